"""Convolutions: with one kernel under three kinds of padding, and with banks of learnable or weighted filters."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, is_broadcastable
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.linalg import apply_linear, bound_nonnegative_norm
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_choice
from torchpdhg.operators.base import LinearOperator, Resolvent, Traits, make_traits
from torchpdhg.operators.fourier import FourierResolvent, crop_corner, filter_by_fft, find_fast_length, pad_axis

PADDINGS = ("circular", "reflect", "zeros")


class Convolution(LinearOperator):
    """True convolution of the last `ndim` axes with `kernel`, centred at `size // 2`; keeps the shape.

    Leading axes of `kernel` broadcast against the batch and channels. `ndim` defaults to the kernel's own.
    `padding` is `"circular"`, `"reflect"` (as in torch: the edge is not repeated) or `"zeros"`. `method` is
    `"fft"`, `"spatial"`, or `"auto"` for the cheaper.
    """

    kernel: Tensor

    def __init__(self, kernel: Any, ndim: int | None = None, padding: str = "circular", method: str = "auto") -> None:
        super().__init__()
        kernel = as_tensor(kernel, "kernel")
        self.ndim = kernel.ndim if ndim is None else ndim
        if not 1 <= self.ndim <= kernel.ndim or kernel.numel() == 0:
            raise ValueError(f"kernel has shape {tuple(kernel.shape)}; pass a non-empty one with {self.ndim or 1} axes")
        require_choice(padding, PADDINGS, "padding")
        require_choice(method, ("auto", "fft", "spatial"), "method")
        self._keep("kernel", kernel)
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
        """Choose the size of the FFT: that of the input, or a fast size that holds its margins too."""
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
        """List the entries of an axis that circular or reflected padding copies before it and after it."""
        places, period = torch.arange(-before, length + after, device=device), max(2 * length - 2, 1)
        sources = places % length if self.padding == "circular" else torch.minimum(places % period, -places % period)
        return sources[:before], sources[before + length :]

    def _pad(self, x: Tensor) -> Tensor:
        """Extend x by the margins that the kernel reads, as `padding` says."""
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

    def _fold(self, y: Tensor) -> Tensor:
        """Add the margins of y back onto the entries that `_pad` copies them from, which is its adjoint."""
        for axis, before, after in self._list_margins():
            length = y.shape[axis] - before - after
            head, tail = y.narrow(axis, 0, before), y.narrow(axis, before + length, after)
            y = y.narrow(axis, before, length)
            if self.padding == "reflect" and after < length:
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
        """Compute the kernel's Fourier transform on a grid, by default that of `like`."""
        wrapped = match_precision(self.kernel, like)
        for axis, length in enumerate(grid or like.shape[-self.ndim :], -self.ndim):
            size, shape = wrapped.shape[axis], list(wrapped.shape)
            shape[axis] = length
            positions = (torch.arange(size, device=like.device) - size // 2) % length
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
