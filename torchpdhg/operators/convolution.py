"""Convolutions: with one kernel under three kinds of padding, and with banks of learnable or weighted filters."""

import itertools
import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, is_broadcastable, widen
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_eager_cpu, is_recorded, is_transformed, use_full_precision
from torchpdhg.core.layout import name_space_axes
from torchpdhg.core.linalg import apply_linear, bound_nonnegative_norm
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.filters import CORRELATIONS, TRANSPOSES
from torchpdhg.operators.base import LinearOperator, Resolvent, Traits, make_traits
from torchpdhg.operators.fourier import (
    FourierResolvent,
    crop_corner,
    filter_by_fft,
    find_fast_length,
    make_cosine_basis,
    pad_axis,
)

PADDINGS = ("circular", "reflect", "zeros")


class Convolution(LinearOperator):
    """Convolution (not correlation) of the last `ndim` axes with `kernel`, centred at `size // 2`; keeps the shape.

    Leading axes of `kernel` broadcast against the batch and channels. `ndim` defaults to the kernel's own.
    `padding` is `"circular"`, `"reflect"` (as in torch: the edge is not repeated) or `"zeros"`. `method` is
    `"fft"`, `"spatial"`, or `"auto"` for the cheaper.
    """

    fused_state = "kernel", "ndim", "padding", "method", "_spectra"
    kernel: Tensor

    def __init__(self, kernel: Any, ndim: int | None = None, padding: str = "circular", method: str = "auto") -> None:
        super().__init__()
        given, kernel = kernel, as_tensor(kernel, "kernel")
        self.ndim = kernel.ndim if ndim is None else ndim
        if not 1 <= self.ndim <= kernel.ndim or kernel.numel() == 0:
            raise ValueError(f"kernel has shape {tuple(kernel.shape)}; pass a non-empty one with {self.ndim or 1} axes")
        require_choice(padding, PADDINGS, "padding")
        require_choice(method, ("auto", "fft", "spatial"), "method")
        self._keep("kernel", kernel, given)
        self.padding, self.method = padding, method
        # In a specialised copy: the spectrum and its conjugate, as `filter_by_fft` takes them.
        self._spectra: tuple[Tensor, Tensor] | None = None

    @property
    def traits(self) -> Traits:
        circulant = self.padding == "circular" and not self.kernel.is_complex()
        return make_traits(direct_resolvent=circulant, cheap_resolvent=circulant)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        if self.kernel.ndim < like.ndim:
            return self
        kernel, spectra = tree.select((self.kernel, self._spectra), index, len(like))
        return self._replace(kernel=kernel, _spectra=spectra)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        self._require_fit(like)
        if not self._is_by_fft():
            return self
        grid = self._choose_grid(like.shape)
        response = self._compute_response(like, grid)
        if not (like.is_complex() or self.kernel.is_complex()):
            response = response[..., : grid[-1] // 2 + 1].contiguous()
        copy = Convolution(self.kernel, self.ndim, self.padding, self.method)
        copy._spectra = response, response.conj().resolve_conj()
        return copy

    def _choose_grid(self, shape: torch.Size) -> list[int]:
        """Choose the FFT size: the input's for circular padding, or else a fast size for the padded input."""
        if self.padding == "circular":
            return list(shape[-self.ndim :])
        return [find_fast_length(shape[axis] + before + after) for axis, before, after in self._list_margins()]

    def forward(self, x: Tensor) -> Tensor:
        self._require_fit(x)
        return self._forward(x) if self.kernel.requires_grad else apply_linear(self._forward, self._adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._adjoint(y) if self.kernel.requires_grad else apply_linear(self._adjoint, self._forward, y)

    def normal(self, x: Tensor) -> Tensor:
        if self.padding != "circular" or self._spectra is None or x.is_complex() or self.kernel.is_complex():
            return super().normal(x)
        self._require_fit(x)
        return filter_by_fft(x, self._spectra[0] * self._spectra[1], x.shape[-self.ndim :], real=True)

    def _require_fit(self, x: Tensor) -> None:
        if x.ndim <= self.ndim or not is_broadcastable(self.kernel.shape[: -self.ndim], x.shape[: -self.ndim]):
            raise ValueError(
                f"kernel of shape {tuple(self.kernel.shape)} does not fit an input of shape {tuple(x.shape)}; "
                f"the input needs a batch axis, and the axes before the last {self.ndim} must broadcast"
            )

    def _is_by_fft(self) -> bool:
        small = math.prod(self.kernel.shape[-self.ndim :]) <= 9
        return self.method == "fft" or (self.method == "auto" and not small)

    def _forward(self, x: Tensor) -> Tensor:
        if self.padding == "circular" and self._is_by_fft():
            return self._filter(x, adjoint=False)
        result = self._filter(self._pad(x), adjoint=False)
        for axis, before, _ in self._list_margins():
            result = result.narrow(axis, before, x.shape[axis])
        return result

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.padding == "circular" and self._is_by_fft():
            return self._filter(y, adjoint=True)
        widths = [width for _, *pair in reversed(self._list_margins()) for width in pair]
        return self._fold(self._filter(functional.pad(y, widths), adjoint=True))

    def _list_margins(self) -> list[tuple[int, int, int]]:
        sizes = self.kernel.shape
        return [(axis, (sizes[axis] - 1) // 2, sizes[axis] // 2) for axis in range(-self.ndim, 0)]

    def _list_sources(self, length: int, before: int, after: int, device: torch.device) -> tuple[Tensor, Tensor]:
        """Return the source indices that circular or reflect padding copies to the two ends of an axis."""
        places, period = torch.arange(-before, length + after, device=device), max(2 * length - 2, 1)
        sources = places % length if self.padding == "circular" else torch.minimum(places % period, -places % period)
        return sources[:before], sources[before + length :]

    @fuse
    def _pad(self, x: Tensor) -> Tensor:
        """Pad x by the kernel's half-widths, in this operator's padding mode."""
        for axis, before, after in self._list_margins():
            length = x.shape[axis]
            if self.padding == "zeros":
                x = pad_axis(x, axis, before, after)
            elif self.padding == "reflect" and after < length:
                first, last = x.narrow(axis, 1, before), x.narrow(axis, length - 1 - after, after)
                x = torch.cat([first.flip(axis), x, last.flip(axis)], axis)
            else:
                first, last = self._list_sources(length, before, after, x.device)
                x = torch.cat([x.index_select(axis, first), x, x.index_select(axis, last)], axis)
        return x

    @fuse
    def _fold(self, y: Tensor) -> Tensor:
        """Apply the adjoint of padding: crop y, and add its border onto the entries that it was copied from."""
        for axis, before, after in self._list_margins():
            length = y.shape[axis] - before - after
            head, tail = y.narrow(axis, 0, before), y.narrow(axis, before + length, after)
            y = y.narrow(axis, before, length)
            if self.padding == "reflect" and after < length and not is_eager_cpu(y):
                # Not in place, so that it can be fused.
                y = y + pad_axis(head.flip(axis), axis, 1, length - 1 - before)
                y = y + pad_axis(tail.flip(axis), axis, length - 1 - after, 1)
            elif self.padding == "reflect" and after < length:
                y = y.clone()
                y.narrow(axis, 1, before).add_(head.flip(axis))
                y.narrow(axis, length - 1 - after, after).add_(tail.flip(axis))
            elif self.padding != "zeros":
                first, last = self._list_sources(length, before, after, y.device)
                y = y.index_add(axis, first, head).index_add_(axis, last, tail)
        return y

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        """Convolve x circularly with the kernel, or apply the adjoint of that."""
        if self._is_by_fft():
            shape, real = x.shape[-self.ndim :], not self.kernel.is_complex()
            grid = list(shape) if self.padding == "circular" else [find_fast_length(length) for length in shape]
            if self._spectra is not None and (self._spectra[0].shape[-1] == grid[-1] or not x.is_complex()):
                response = self._spectra[adjoint]
            else:
                response = self._compute_response(x, grid)
                response = response.conj() if adjoint else response
            return crop_corner(filter_by_fft(x, response, grid, real), shape)
        kernel = match_precision(self.kernel, x)
        kernel = kernel.conj() if adjoint else kernel
        axes, sizes = tuple(range(-self.ndim, 0)), kernel.shape[-self.ndim :]
        taps: list[tuple[int, ...]] = [()]
        for size in sizes:
            taps = [(*tap, index) for tap in taps for index in range(size)]
        terms = (
            kernel[(..., *tap, *[None] * self.ndim)]
            * x.roll([(i - n // 2) * (-1 if adjoint else 1) for i, n in zip(tap, sizes, strict=True)], axes)
            for tap in taps
        )
        return sum(terms, next(terms))

    def _compute_response(self, like: Tensor, grid: list[int] | None = None) -> Tensor:
        """Compute the kernel's frequency response on an FFT grid, by default the size of the input `like`."""
        wrapped = match_precision(self.kernel, like)
        for axis, length in enumerate(grid or like.shape[-self.ndim :], -self.ndim):
            size, shape = wrapped.shape[axis], list(wrapped.shape)
            shape[axis] = length
            positions = get_constant(tuple((n - size // 2) % length for n in range(size)), like, torch.int64)
            wrapped = wrapped.new_zeros(shape).index_add(axis, positions, wrapped)
        return fft.fftn(wrapped, dim=tuple(range(-self.ndim, 0)))

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        if self.padding == "reflect":
            if like is None or self.kernel.is_complex() or not (is_eager_cpu(self.kernel) and (self.kernel >= 0).all()):
                return None
            return bound_nonnegative_norm(self.normal, like.real, 3)
        if like is not None and self.padding == "circular":
            gain = self._compute_response(like).abs() * (1 + 10 * tree.eps(like))
        else:
            gain = self.kernel.abs().sum(tuple(range(-self.ndim, 0)), keepdim=True) * (1 + 1e-6)
        return tree.largest(gain) if like is not None and gain.ndim == like.ndim else gain.max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return Convolution(self.kernel.detach().abs() ** power, self.ndim, self.padding, self.method)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        if self.padding != "circular" or (self.kernel.is_complex() and not like.is_complex()):
            return super().normal_resolvent(like)
        return FourierResolvent(self._compute_response(like).detach().abs().square(), self.ndim)


class FilterBank(LinearOperator):
    """A learnable analysis operator: `filters` zero-mean filters of odd `size` along `ndim` axes, with zero padding.

    Maps (B, channels, …) to (B, filters, …). An image with a multiple of those channels is filtered group by
    group, so a one-channel bank takes each colour alone. The filters start as the lowest cosine patterns, scaled so
    that the operator's norm is 1.
    """

    traits = make_traits()

    def __init__(self, filters: int = 24, size: int = 5, channels: int = 1, ndim: int = 2) -> None:
        super().__init__()
        require_count(filters, "filters")
        require_count(channels, "channels")
        require_choice(ndim, (1, 2, 3), "ndim")
        if size < 3 or size % 2 == 0:
            raise ValueError(f"size must be odd and at least 3, not {size}")
        self.filters, self.size, self.channels, self.ndim = filters, size, channels, ndim
        self.weight = nn.Parameter(make_cosine_filters(filters, size, channels, ndim))
        with torch.no_grad():
            self.weight.div_(self.norm())

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self

    def _centre_filters(self, like: Tensor) -> Tensor:
        weight = match_precision(self.weight, like)
        return (weight - weight.mean(tuple(range(2, weight.ndim)), keepdim=True)).to(like.dtype)

    def _split_groups(self, x: Tensor, channels: int) -> Tensor:
        """Reshape x from (B, G·channels, …) to (B·G, channels, …), moving its G groups of channels into the batch."""
        if x.ndim != self.ndim + 2 or x.shape[1] % channels:
            raise ValueError(
                f"this FilterBank takes (B, C, {name_space_axes(self.ndim)}) with C a multiple of {channels}, "
                f"not shape {tuple(x.shape)}"
            )
        return x if x.shape[1] == channels else x.unflatten(1, (-1, channels)).flatten(0, 1)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim == self.ndim + 1 and len(x) == self.channels:
            return self(x[None])[0]
        groups = self._split_groups(x, self.channels)
        result = CORRELATIONS[self.ndim - 1](groups, self._centre_filters(x), padding=self.size // 2)
        return result.reshape(x.shape[0], -1, *x.shape[2:])

    def adjoint(self, y: Tensor) -> Tensor:
        groups, kernels, padding = self._split_groups(y, self.filters), self._centre_filters(y), self.size // 2
        if self.ndim == 2 and is_eager_cpu(y):
            # On the CPU, a convolution with so few outputs is five times slower than a product and a sum of shifts.
            taps = kernels.flatten(1).T.expand(len(groups), -1, -1) @ groups.flatten(2)
            result = functional.fold(taps, y.shape[2:], self.size, padding=padding)
        else:
            result = TRANSPOSES[self.ndim - 1](groups, kernels, padding=padding)
        return result.reshape(y.shape[0], -1, *y.shape[2:])

    def norm_bound(self, like: Tensor | None) -> Tensor:
        grid, filters = 24 * self.size, self._centre_filters(widen(self.weight)).transpose(0, 1)
        with use_full_precision(filters):
            autocorrelation = CORRELATIONS[self.ndim - 1](filters, filters, padding=self.size - 1)
        gain = fft.rfftn(autocorrelation, s=(grid,) * self.ndim).abs().sum(0).max()
        # The gain is a trigonometric polynomial, so Bernstein's inequality bounds it between grid points.
        return (gain / math.cos(self.ndim * math.pi * (self.size - 1) / grid)).sqrt()


def make_cosine_filters(filters: int, size: int, channels: int, ndim: int = 2) -> Tensor:
    waves, bank = make_cosine_basis(size), torch.zeros(filters, channels, *[size] * ndim)
    orders = sorted(itertools.product(range(size), repeat=ndim), key=lambda order: math.hypot(*order))[1:]
    for index in range(filters):
        repeat, position = divmod(index // channels, len(orders))
        pattern = reduce(lambda a, b: a[..., None] * b, (waves[order] for order in orders[position]))
        # Past a full basis, shifted copies keep the filters distinct.
        bank[index, index % channels] = pattern.roll((repeat,) * ndim, tuple(range(ndim)))
    return bank


def as_planes(x: Tensor) -> Tensor:
    """Reshape real images to (N, 1, H, W), and complex ones to (N, 2, H, W) real and imaginary parts."""
    planes = x.reshape(-1, 1, *x.shape[-2:])
    return torch.cat([planes.real, planes.imag], 1) if x.is_complex() else planes


def _join_planes(planes: Tensor, shape: tuple[int, ...]) -> Tensor:
    return (torch.complex(*planes.unbind(1)) if planes.shape[1] == 2 else planes).reshape(shape)


class WeightedFilters(LinearOperator):
    """A bank of 2-D filters with replicate padding, whose responses are multiplied by per-pixel √weights.

    `filters` is (F, size, size), and `weights` has the shape of the result, (B, …, F, H, W).
    """

    traits = make_traits(cheap_normal=True)
    filters: Tensor
    weights: Tensor

    def __init__(self, filters: Tensor, weights: Tensor) -> None:
        super().__init__()
        self._keep("filters", filters)
        self._keep("weights", weights)

    def forward(self, x: Tensor) -> Tensor:
        return match_precision(self.weights, x).sqrt() * self._analyse(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._synthesise(match_precision(self.weights, y).sqrt() * y)

    def normal(self, x: Tensor) -> Tensor:
        filters, weights = match_precision(self.filters, x), match_precision(self.weights, x)
        if is_recorded(x, filters, weights) or not is_eager_cpu(x) or is_transformed():
            return self._synthesise(weights * self._analyse(x))
        from torchpdhg.kernels.cpu.filters import apply_weighted_normal  # Numba is slow to load.

        return _join_planes(apply_weighted_normal(as_planes(x), filters, weights.flatten(0, -4)), x.shape)

    def _analyse(self, x: Tensor) -> Tensor:
        # As a product with the patches, whose backward pass is far faster than a one-channel convolution's.
        size, planes = self.filters.shape[-1], as_planes(x)
        padded = functional.pad(planes, [size // 2] * 4, mode="replicate")
        patches = functional.unfold(padded, size).unflatten(1, (planes.shape[1], -1))
        matrix = match_precision(self.filters, x).flatten(1).expand(*planes.shape[:2], -1, -1)
        return _join_planes(matrix @ patches, (*x.shape[:-2], len(self.filters), *x.shape[-2:]))

    def _synthesise(self, y: Tensor) -> Tensor:
        size, reach = self.filters.shape[-1], self.filters.shape[-1] // 2
        planes = as_planes(y.flatten(-2))
        patches = match_precision(self.filters, y).flatten(1).T.expand(*planes.shape[:2], -1, -1) @ planes
        x = functional.fold(patches.flatten(1, 2), tuple(side + 2 * reach for side in y.shape[-2:]), size)
        for axis in (-2, -1):
            before, x, after = x.split([reach, y.shape[axis], reach], axis)
            ends = get_constant((0, y.shape[axis] - 1), y, torch.int64)
            x = x.index_add(axis, ends, torch.cat([before.sum(axis, True), after.sum(axis, True)], axis))
        return _join_planes(x, (*y.shape[:-3], *y.shape[-2:]))

    def compute_normal_diagonal(self) -> Tensor:
        """Approximate the diagonal of KᴴK, assuming that the weights vary slowly across the image."""
        return torch.einsum("...fhw,f->...hw", self.weights, self.filters.square().sum((1, 2)))
