"""Blurs."""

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
from torchpdhg.operators.fourier import FourierResolvent, filter_by_fft, find_fast_length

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
        if not self._by_fft():
            return self
        copy = Convolution(self.kernel, self.ndim, self.padding, self.method)
        grid = self._grid(like.shape)
        response = self._response(like, grid)
        if not (like.is_complex() or self.kernel.is_complex()):
            response = response[..., : grid[-1] // 2 + 1].contiguous()
        copy._spectra = response, response.conj().resolve_conj()
        return copy

    def _grid(self, shape: torch.Size) -> list[int]:
        """The size of the transform: that of the input, or with its margins and a little more, to be a fast one."""
        if self.padding == "circular":
            return list(shape[-self.ndim :])
        return [find_fast_length(shape[axis] + before + after) for axis, before, after in self._margins()]

    def forward(self, x: Tensor) -> Tensor:
        self._require_fit(x)
        if self.kernel.requires_grad:
            return self._forward(x)
        return apply_linear(self._forward, self._adjoint, x)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.kernel.requires_grad:
            return self._adjoint(y)
        return apply_linear(self._adjoint, self._forward, y)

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

    def _by_fft(self) -> bool:
        small = math.prod(self.kernel.shape[-self.ndim :]) <= 9
        return self.method == "fft" or (self.method == "auto" and not small)

    def _forward(self, x: Tensor) -> Tensor:
        if self.padding == "circular" and self._by_fft():
            return self._filter(x, adjoint=False)
        result = self._filter(self._padded(x), adjoint=False)
        for axis, before, _ in self._margins():
            result = result.narrow(axis, before, x.shape[axis])
        return result

    def _adjoint(self, y: Tensor) -> Tensor:
        if self.padding == "circular" and self._by_fft():
            return self._filter(y, adjoint=True)
        widths = [width for _, *pair in reversed(self._margins()) for width in pair]
        return self._folded(self._filter(functional.pad(y, widths), adjoint=True))

    def _padded(self, x: Tensor) -> Tensor:
        for axis, before, after in self._margins():
            x = self._pad(x, axis, before, after)
        return x

    def _folded(self, y: Tensor) -> Tensor:
        for axis, before, after in self._margins():
            y = self._fold(y, axis, before, after)
        return y

    def _margins(self) -> list[tuple[int, int, int]]:
        sizes = self.kernel.shape
        return [(axis, (sizes[axis] - 1) // 2, sizes[axis] // 2) for axis in range(-self.ndim, 0)]

    def _sources(self, length: int, before: int, after: int, device: torch.device) -> Tensor:
        positions = torch.arange(-before, length + after, device=device)
        if self.padding == "circular":
            return positions % length
        period = max(2 * length - 2, 1)
        return torch.minimum(positions % period, -positions % period)

    def _pad(self, x: Tensor, axis: int, before: int, after: int) -> Tensor:
        if self.padding == "zeros":
            return functional.pad(x, [0, 0] * (-1 - axis) + [before, after])
        if self.padding == "reflect" and after < (length := x.shape[axis]):
            return torch.cat(
                [x.narrow(axis, 1, before).flip(axis), x, x.narrow(axis, length - 1 - after, after).flip(axis)], axis
            )
        sources = self._sources(x.shape[axis], before, after, x.device)
        ends = x.index_select(axis, sources[:before]), x.index_select(axis, sources[len(sources) - after :])
        return torch.cat([ends[0], x, ends[1]], axis)

    def _fold(self, y: Tensor, axis: int, before: int, after: int) -> Tensor:
        length = y.shape[axis] - before - after
        inner = y.narrow(axis, before, length)
        if self.padding == "zeros":
            return inner
        if self.padding == "reflect" and after < length:
            inner = inner.clone()
            inner.narrow(axis, 1, before).add_(y.narrow(axis, 0, before).flip(axis))
            inner.narrow(axis, length - 1 - after, after).add_(y.narrow(axis, before + length, after).flip(axis))
            return inner
        sources = self._sources(length, before, after, y.device)
        inner = inner.index_add(axis, sources[:before], y.narrow(axis, 0, before))
        return inner.index_add_(axis, sources[before + length :], y.narrow(axis, before + length, after))

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        """Circular convolution, or its adjoint."""
        if self._by_fft():
            shape, real = x.shape[-self.ndim :], not self.kernel.is_complex()
            grid = list(shape) if self.padding == "circular" else [find_fast_length(length) for length in shape]
            if self._spectra is not None and (self._spectra[0].shape[-1] == grid[-1] or not x.is_complex()):
                response = self._spectra[adjoint]
            else:
                response = self._response(x, grid).conj() if adjoint else self._response(x, grid)
            result = filter_by_fft(x, response, grid, real)
            corner = [slice(None)] * (result.ndim - len(shape)) + [slice(length) for length in shape]
            return result[tuple(corner)]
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

    def _response(self, like: Tensor, grid: list[int] | None = None) -> Tensor:
        """The kernel's spectrum on a grid, by default that of `like`."""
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
            gain = self._response(like).abs() * (1 + 10 * tree.eps(like))
        else:
            gain = self.kernel.abs().sum(tuple(range(-self.ndim, 0)), keepdim=True) * (1 + 1e-6)
        return tree.largest(gain) if like is not None and gain.ndim == like.ndim else gain.max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return Convolution(self.kernel.detach().abs() ** power, self.ndim, self.padding, self.method)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        if self.padding != "circular" or (self.kernel.is_complex() and not like.is_complex()):
            return super().normal_resolvent(like)
        return FourierResolvent(self._response(like).detach().abs().square(), self.ndim)
