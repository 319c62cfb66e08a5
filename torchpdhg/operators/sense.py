"""The Cartesian parallel MRI operator."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.devices import at_hand
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import in_precision
from torchpdhg.operators.base import LinearOperator
from torchpdhg.operators.fourier import centred_fft, centred_ifft

# Entries of all coils that are transformed at once on the CPU.
STRIP_ENTRIES = 2**17


class Sense(LinearOperator):
    """x ↦ mask·F(maps·x), from images (B, 1, H, W) to k-space (B, coils, H, W); F is `FFT()`.

    `maps` is (coils, H, W) or (B, coils, H, W), and `None` for one uniform coil. `mask` broadcasts against
    k-space. A mask of shape (…, 1, W) or (…, H, 1) selects whole lines, and `normal` then transforms one
    axis only. With several sets of maps, (B or 1, sets, coils, H, W), x is (B, sets, H, W) and each coil sees the sum.
    """

    _cheap_normal = True
    maps: Tensor | None
    mask: Tensor | None

    def __init__(self, maps: Any = None, mask: Any = None) -> None:
        super().__init__()
        self._keep("maps", maps)
        self._keep("mask", None if mask is None else torch.atleast_2d(as_tensor(mask, "mask") != 0))
        # In a specialised copy: the mask as `normal` takes it.
        self._filter: Tensor | None = None

    def _specialised(self, like: Tensor) -> LinearOperator:
        if self.mask is None or type(self) is not Sense:
            return self
        copy = Sense(in_precision(self.maps, like), self.mask)
        copy._filter = self._uncentred_mask(like)
        return copy

    def _sampled_axes(self) -> tuple[int, ...]:
        assert self.mask is not None
        return tuple(axis for axis in (-2, -1) if self.mask.shape[axis] > 1) or (-1,)

    def _uncentred_mask(self, like: Tensor) -> Tensor:
        """Masking k-space is a circular convolution, which commutes with the centring shifts."""
        return torch.fft.ifftshift(self.mask, self._sampled_axes()).to(tree.real_dtype(like).to_complex())

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(centred_fft(self._expand(x)))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._combine(centred_ifft(self._sample(y)))

    def normal(self, x: Tensor) -> Tensor:
        if self.mask is None:
            return self._combine(self._expand(x))
        axes, mask = self._sampled_axes(), self._uncentred_mask(x) if self._filter is None else self._filter
        if axes == (-2,):
            maps = None if self.maps is None else self.maps.mT
            return Sense(maps, self.mask.mT).normal(x.mT).mT
        if self.maps is None or self.maps.requires_grad or self.maps.ndim > 4 or axes != (-1,) or not at_hand(x):
            return self._combine(torch.fft.ifftn(torch.fft.fftn(self._expand(x), dim=axes) * mask, dim=axes))
        self._require_fit(x)
        normal = partial(_normal_by_strips, in_precision(self.maps, x), mask)
        return apply_linear(normal, normal, x)

    def _expand(self, x: Tensor) -> Tensor:
        if self.maps is None:
            return x
        self._require_fit(x)
        maps = in_precision(self.maps, x)
        return (maps * x.unsqueeze(-3)).sum(-4) if self._has_sets(x) else maps * x

    def _has_sets(self, x: Tensor) -> bool:
        return self.maps is not None and self.maps.ndim == x.ndim + 1 == 5

    def _require_fit(self, x: Tensor) -> None:
        assert self.maps is not None
        sets = self.maps.shape[1] if self._has_sets(x) else 1
        if x.ndim < 4 or x.shape[-3] != sets or x.shape[-2:] != self.maps.shape[-2:]:
            raise ValueError(
                f"maps of shape {tuple(self.maps.shape)} need images of shape "
                f"(batch, {sets}, {self.maps.shape[-2]}, {self.maps.shape[-1]}), not {tuple(x.shape)}"
            )

    def _combine(self, coils: Tensor) -> Tensor:
        if self.maps is None:
            return coils
        maps = in_precision(self.maps, coils).conj()
        return (maps * coils.unsqueeze(-4)).sum(-3) if self._has_sets(coils) else (maps * coils).sum(-3, keepdim=True)

    def _sample(self, kspace: Tensor) -> Tensor:
        if self.mask is None:
            return kspace
        require_broadcast(self.mask, "mask", kspace.shape, "k-space")
        return kspace * self.mask

    def _bound(self, like: Tensor | None) -> Tensor | float:
        if self.maps is None:
            return 1.0
        if self.maps.ndim == 5 and (like is None or like.ndim == 4):
            # Gershgorin's bound on each pixel's Gram matrix, which is exact for orthogonal sets.
            gram = (self.maps[:, :, None].conj() * self.maps[:, None]).sum(-3)
            return tree.largest(gram.abs().sum(1)).sqrt() * (1 + 1e-6)
        gain = torch.linalg.vector_norm(self.maps, dim=-3) * (1 + 1e-6)
        return tree.largest(gain) if gain.ndim == 3 else gain.max()


def _normal_by_strips(maps: Tensor, mask: Tensor, x: Tensor) -> Tensor:
    """With a column mask the rows are independent, so a strip of them can stay in cache throughout."""
    rows = max(STRIP_ENTRIES // (len(x) * maps.shape[-3] * x.shape[-1]), 1)
    strips = []
    for part, image in zip(maps.split(rows, -2), x.split(rows, -2), strict=True):
        coils = torch.fft.ifft(torch.fft.fft(part * image).mul_(mask / x.shape[-1]), norm="forward")
        summed = torch.view_as_real(coils.conj_physical_().mul_(part)).sum(-4, keepdim=True)
        strips.append(torch.view_as_complex(summed))
    return torch.cat(strips, -2).conj_physical_()
