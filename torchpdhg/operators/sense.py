"""The Cartesian parallel MRI operator."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._checks import as_tensor, require_broadcast
from torchpdhg._module import in_precision
from torchpdhg.operators.base import LinearOperator
from torchpdhg.operators.fourier import centred_fft, centred_ifft


class Sense(LinearOperator):
    """x ↦ mask·F(maps·x), from images (B, 1, H, W) to k-space (B, coils, H, W); F is `FFT()`.

    `maps` is (coils, H, W) or (B, coils, H, W), and `None` for one uniform coil. `mask` broadcasts against
    k-space. A mask of shape (…, 1, W) or (…, H, 1) selects whole lines, and `normal` then transforms one
    axis only.
    """

    maps: Tensor | None
    mask: Tensor | None

    def __init__(self, maps: Any = None, mask: Any = None) -> None:
        super().__init__()
        self._keep("maps", maps)
        self._keep("mask", None if mask is None else torch.atleast_2d(as_tensor(mask, "mask") != 0))

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(centred_fft(self._expand(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._combine(centred_ifft(self._sample(y)))

    def normal(self, x: Tensor) -> Tensor:
        coils = self._expand(x)
        if self.mask is None:
            return self._combine(coils)
        # Masking k-space is a circular convolution, which commutes with the centring shifts.
        axes = tuple(axis for axis in (-2, -1) if self.mask.shape[axis] > 1) or (-1,)
        mask = torch.fft.ifftshift(self.mask, axes)
        spectrum = torch.fft.fftn(coils, dim=axes)
        return self._combine(torch.fft.ifftn(spectrum * mask.to(spectrum.dtype), dim=axes))

    def _expand(self, x: Tensor) -> Tensor:
        if self.maps is None:
            return x
        if x.ndim < 4 or x.shape[-3] != 1 or x.shape[-2:] != self.maps.shape[-2:]:
            raise ValueError(
                f"maps of shape {tuple(self.maps.shape)} need images of shape "
                f"(batch, 1, {self.maps.shape[-2]}, {self.maps.shape[-1]}), not {tuple(x.shape)}"
            )
        return in_precision(self.maps, x) * x

    def _combine(self, coils: Tensor) -> Tensor:
        if self.maps is None:
            return coils
        return (in_precision(self.maps, coils).conj() * coils).sum(-3, keepdim=True)

    def _sample(self, kspace: Tensor) -> Tensor:
        if self.mask is None:
            return kspace
        require_broadcast(self.mask, "mask", kspace.shape, "k-space")
        return kspace * self.mask

    def _bound(self, like: Tensor | None) -> Tensor | float:
        if self.maps is None:
            return 1.0
        gain = torch.linalg.vector_norm(self.maps, dim=-3) * (1 + 1e-6)
        return tree.largest(gain) if gain.ndim == 3 else gain.max()
