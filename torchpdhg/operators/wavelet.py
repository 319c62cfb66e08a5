"""Orthogonal wavelet transforms."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import require_count
from torchpdhg._linalg import apply_linear
from torchpdhg._module import in_precision
from torchpdhg.operators.base import LinearOperator


class Wavelet(LinearOperator):
    """An orthogonal, periodic wavelet transform of the last `ndim` axes, with PyWavelets' filters.

    The coefficients fill a tensor of the input's shape, coarsest first, as `pywt.coeffs_to_array` lays out
    mode `"periodization"`. An odd length passes its last sample on to the coarse part, which keeps the
    transform orthogonal at every size.
    """

    _unitary = True

    def __init__(self, name: str = "db4", levels: int = 3, ndim: int = 2) -> None:
        import pywt

        super().__init__()
        require_count(levels, "levels")
        require_count(ndim, "ndim")
        families = ("haar", "db", "sym", "coif")
        if not any(name in pywt.wavelist(family) for family in families):
            raise ValueError(f"name must be an orthogonal wavelet such as 'haar', 'db4' or 'sym8', not {name!r}")
        self.name, self.levels, self.ndim = name, levels, ndim
        wavelet = pywt.Wavelet(name)
        # Numbers rather than a buffer: a cast to float32 and back would cost the orthogonality.
        self._taps = (tuple(wavelet.rec_lo), tuple(wavelet.rec_hi))

    def forward(self, x: Tensor) -> Tensor:
        return apply_linear(self._analyse, self._synthesise, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return apply_linear(self._synthesise, self._analyse, y)

    def _analyse(self, x: Tensor) -> Tensor:
        return self._transform(x, self._split, range(self.levels))

    def _synthesise(self, y: Tensor) -> Tensor:
        return self._transform(y, self._merge, range(self.levels - 1, -1, -1))

    def _transform(self, x: Tensor, stage: Callable[[Tensor, Tensor], Tensor], levels: range) -> Tensor:
        taps = in_precision(torch.tensor(self._taps, dtype=torch.float64), x).to(x.device, non_blocking=True)
        result = (torch.stack([x.real, x.imag]) if x.is_complex() else x).clone()
        for level in levels:
            corner: Any = (..., *[slice(-(-length // 2**level)) for length in x.shape[-self.ndim :]])
            part = result[corner]
            for axis in range(-self.ndim, 0):
                if part.shape[axis] > 1:
                    part = stage(part.movedim(axis, -1), taps).movedim(-1, axis)
            result[corner] = part.clone()
        return torch.complex(result[0], result[1]) if x.is_complex() else result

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
