"""Orthogonal and translation-invariant wavelet transforms."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_eager_cpu, is_transformed
from torchpdhg.core.scalars import require_count
from torchpdhg.operators.base import MatrixFree, Traits, make_traits
from torchpdhg.operators.fourier import apply_periodic_pseudo_inverse


class _WaveletTransform(MatrixFree):
    def __init__(self, name: str, levels: int, ndim: int) -> None:
        import pywt

        super().__init__()
        require_count(levels, "levels")
        require_count(ndim, "ndim")
        if not any(name in pywt.wavelist(family) for family in ("haar", "db", "sym", "coif")):
            raise ValueError(f"name must be an orthogonal wavelet such as 'haar', 'db4' or 'sym8', not {name!r}")
        self.name, self.levels, self.ndim = name, levels, ndim
        # The low-pass and high-pass filters, as numbers, which no cast to float32 can spoil.
        self._taps = tuple(pywt.Wavelet(name).rec_lo), tuple(pywt.Wavelet(name).rec_hi)


class Wavelet(_WaveletTransform):
    """An orthogonal, periodic wavelet transform of the last `ndim` axes, with PyWavelets' filters.

    The coefficients fill a tensor of the input's shape, coarsest first, as `pywt.coeffs_to_array` lays out
    mode `"periodization"`. An odd length passes its last sample on to the coarse part, which keeps the
    transform orthogonal at every size.
    """

    def __init__(self, name: str = "db4", levels: int = 3, ndim: int = 2) -> None:
        super().__init__(name, levels, ndim)

    @property
    def traits(self) -> Traits:
        return make_traits(unitary=True, spatial_axes=self.ndim)

    def _forward(self, x: Tensor) -> Tensor:
        return self._transform(x, inverse=False)

    def _adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, inverse=True)

    def _transform(self, x: Tensor, inverse: bool) -> Tensor:
        if x.is_complex():
            result = torch.stack([x.real, x.imag]).contiguous()
        else:
            result = x.clone(memory_format=torch.contiguous_format)
        by_kernel = is_eager_cpu(x) and not is_transformed() and result.dtype in (torch.float32, torch.float64)
        for level in reversed(range(self.levels)) if inverse else range(self.levels):
            corner = tuple(-(-length // 2**level) for length in x.shape[-self.ndim :])
            axes = [axis for axis in range(-self.ndim, 0) if corner[axis] > 1]
            if by_kernel:
                from torchpdhg.kernels.cpu.wavelets import transform  # Numba is slow to load.

                for axis in axes:
                    transform(result, corner, axis, self._taps, inverse)
            else:
                self._run_level(result, corner, axes, inverse)
        return torch.complex(result[0], result[1]) if x.is_complex() else result

    def _run_level(self, whole: Tensor, corner: tuple[int, ...], axes: list[int], inverse: bool) -> None:
        taps = get_constant(self._taps, whole)
        where: Any = (..., *[slice(length) for length in corner])
        part = whole[where]
        for axis in axes:
            part = (self._merge if inverse else self._split)(part.movedim(axis, -1), taps).movedim(-1, axis)
        whole[where] = part.clone()

    @staticmethod
    def _split(x: Tensor, taps: Tensor) -> Tensor:
        even, width = x.shape[-1] // 2 * 2, taps.shape[1]
        sources = (torch.arange(even + width - 2, device=x.device) - (width // 2 - 1)) % even
        bands = x[..., sources].unfold(-1, width, 2).contiguous() @ taps.T
        return torch.cat([bands[..., 0], x[..., even:], bands[..., 1]], -1)

    @staticmethod
    def _merge(y: Tensor, taps: Tensor) -> Tensor:
        half, width = y.shape[-1] // 2, taps.shape[1]
        # Row 2j + band holds the two output phases that the j-th coefficient of a window feeds.
        polyphase = taps.reshape(2, width // 2, 2).flip(1).transpose(0, 1).reshape(width, 2)
        position = torch.arange(2 * half + width - 2, device=y.device)
        sources = (position // 2 - (width // 2 - 1)) % half + position % 2 * (y.shape[-1] - half)
        samples = (y[..., sources].unfold(-1, width, 2).contiguous() @ polyphase).flatten(-2)
        return torch.cat([samples.roll(1 - width // 2, -1), y[..., half : y.shape[-1] - half]], -1)


class StationaryWavelet(_WaveletTransform):
    """The detail bands of the periodic undecimated wavelet transform: (B, …) ↦ (B, bands, …), finest first.

    Each level has 2^ndim − 1 bands. They are scaled so that their ℓ₁ norm is the mean, over all shifts of the
    image, of the ℓ₁ norm of `Wavelet`'s details.

    >>> StationaryWavelet("haar", 2)(torch.ones(1, 1, 5, 6)).shape
    torch.Size([1, 6, 1, 5, 6])
    """

    def __init__(self, name: str = "haar", levels: int = 3, ndim: int = 2) -> None:
        super().__init__(name, levels, ndim)

    @property
    def traits(self) -> Traits:
        return make_traits(spatial_axes=self.ndim, null_space=1)

    def adjoint_pseudo_inverse(self, r: Tensor) -> Tensor:
        return apply_periodic_pseudo_inverse(self, self.ndim, r)

    def _forward(self, x: Tensor) -> Tensor:
        details: list[Tensor] = []
        for level in range(self.levels):
            bands = [x]
            for axis in range(-self.ndim, 0):
                shifts = [-i * 2**level for i in range(len(self._taps[0]))]
                shifted = [[band.roll(shift, axis) if shift else band for shift in shifts] for band in bands]
                bands = [_combine(copies, taps) for copies in shifted for taps in self._taps]
            x, details = bands[0], details + bands[1:]
        return torch.stack(details, 1)

    def _adjoint(self, y: Tensor) -> Tensor:
        x, count = torch.zeros_like(y[:, 0]), 2**self.ndim - 1
        for level in reversed(range(self.levels)):
            bands = [x, *y[:, level * count : (level + 1) * count].unbind(1)]
            for axis in range(-1, -self.ndim - 1, -1):
                bands = [self._merge(bands[i : i + 2], axis, 2**level) for i in range(0, len(bands), 2)]
            (x,) = bands
        return x

    def _merge(self, pair: list[Tensor], axis: int, stride: int) -> Tensor:
        first, *rest = (_combine(pair, taps) for taps in zip(*self._taps, strict=True))
        return sum((term.roll(i * stride, axis) for i, term in enumerate(rest, 1)), first)

    def norm_bound(self, like: Tensor | None) -> float:
        # A tight frame, with each level weighted by at most this.
        return 2 ** (-self.ndim / 2)


def _combine(terms: list[Tensor], taps: tuple[float, ...]) -> Tensor:
    """Compute the weighted sum Σ terms[i]·taps[i]/2, which is one filter of the undecimated wavelet transform.

    The taps are halved because each stage keeps twice the orthogonal transform's coefficients.
    """
    total = terms[0] * (taps[0] / 2)
    for term, tap in zip(terms[1:], taps[1:], strict=True):
        total = total.add(term, alpha=tap / 2)
    return total
