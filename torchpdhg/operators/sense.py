"""The parallel MRI operators."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.devices import at_hand, is_traced, is_transformed
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import in_precision
from torchpdhg.operators.base import LinearOperator, traits_of
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.spectrum import flat_spectrum


class Sense(LinearOperator):
    """x ↦ mask·F(maps·x), from images (B, 1, H, W) to k-space (B, coils, H, W); F is `FFT()`.

    `maps` is (coils, H, W) or (B, coils, H, W), and `None` for one uniform coil. `mask` broadcasts against
    k-space. A mask of shape (…, 1, W) or (…, H, 1) selects whole lines, and `normal` then transforms one
    axis only. With several sets of maps, (B or 1, sets, coils, H, W), x is (B, sets, H, W) and each coil sees the sum.
    """

    traits = traits_of(cheap_normal=True)
    maps: Tensor | None
    mask: Tensor | None

    def __init__(self, maps: Any = None, mask: Any = None) -> None:
        super().__init__()
        self._keep("maps", maps)
        self._keep("mask", None if mask is None else torch.atleast_2d(as_tensor(mask, "mask") != 0))
        # In a specialised copy: the mask as `normal` takes it, and the factors before and after a plain FFT.
        self._filter: Tensor | None = None
        self._phases: tuple[Tensor, Tensor] | None = None

    def specialised_for(self, like: Tensor) -> LinearOperator:
        if self.mask is None:
            return self
        copy = Sense(in_precision(self.maps, like), self.mask)
        copy._filter, copy._phases = self._uncentred_mask(like), None if is_traced(like) else _ramps(like)
        return copy

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        part = super().select_samples(index, like)
        return part if self._filter is None else part.specialised_for(like[: len(index)])

    def normal_spectrum(self, like: Tensor) -> Tensor:
        """The coils spread each sampled line over its neighbours, so no circulant is near KᴴK."""
        return flat_spectrum(like)

    def _sampled_axes(self) -> tuple[int, ...]:
        assert self.mask is not None
        return tuple(axis for axis in (-2, -1) if self.mask.shape[axis] > 1) or (-1,)

    def _uncentred_mask(self, like: Tensor) -> Tensor:
        """Masking k-space is a circular convolution, which commutes with the centring shifts."""
        return torch.fft.ifftshift(self.mask, self._sampled_axes()).to(tree.real_dtype(like).to_complex())

    def forward(self, x: Tensor) -> Tensor:
        if self._phases is None:
            return self._sample(centred_fft(self._expand(x)))
        spectrum = fft.fftn(self._expand(x * self._phases[0]), dim=(-2, -1), norm="ortho")
        return spectrum * self._sampled(self._phases[1], spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        if self._phases is None:
            return self._combine(centred_ifft(self._sample(y)))
        coils = fft.ifftn(y * self._sampled(self._phases[1].conj(), y), dim=(-2, -1), norm="ortho")
        return self._combine(coils) * self._phases[0].conj()

    def _sampled(self, factor: Tensor, kspace: Tensor) -> Tensor:
        assert self.mask is not None
        require_broadcast(self.mask, "mask", kspace.shape, "k-space")
        return factor * self.mask

    def normal(self, x: Tensor) -> Tensor:
        if self.mask is None:
            return self._combine(self._expand(x))
        axes, mask = self._sampled_axes(), self._uncentred_mask(x) if self._filter is None else self._filter
        if axes == (-2,):
            maps = None if self.maps is None else self.maps.mT
            return Sense(maps, self.mask.mT).normal(x.mT).mT
        by_columns = self.maps is not None and axes == (-1,) and x.ndim == 4 and max(self.maps.ndim, mask.ndim) <= 4
        if not (by_columns and at_hand(x)) or self.maps.requires_grad or is_transformed():  # type: ignore[union-attr]
            return self._combine(fft.ifftn(fft.fftn(self._expand(x), dim=axes) * mask, dim=axes))
        from torchpdhg.kernels.cpu.coils import normal_by_strips

        self._require_fit(x)
        maps, mask = (part.reshape((1,) * (4 - part.ndim) + part.shape) for part in (self.maps, mask.real))  # type: ignore[union-attr]
        x = x.to(x.dtype.to_complex()).expand(max(len(x), len(maps), len(mask)), -1, -1, -1)
        require_broadcast(mask, "mask", (len(x), *maps.shape[1:]), "k-space")
        require_broadcast(maps, "maps", (len(x), *maps.shape[1:]), "k-space")
        normal = partial(normal_by_strips, maps.to(x.dtype), mask.expand(-1, -1, -1, x.shape[-1]))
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
        return kspace if self.mask is None else self._sampled(kspace, kspace)

    def norm_bound(self, like: Tensor | None) -> Tensor | float:
        if self.maps is None:
            return 1.0
        if self.maps.ndim == 5 and (like is None or like.ndim == 4):
            # Gershgorin's bound on each pixel's Gram matrix, which is exact for orthogonal sets.
            gram = (self.maps[:, :, None].conj() * self.maps[:, None]).sum(-3)
            return tree.largest(gram.abs().sum(1)).sqrt() * (1 + 1e-6)
        gain = _lengths(self.maps) * (1 + 1e-6)
        return tree.largest(gain) if gain.ndim == 3 else gain.max()

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        if self.maps is None or (self.mask is not None and self.mask.shape[-3:-2] > (1,)):
            return super().split_measurements(y)
        coils = [(..., slice(coil, coil + 1), slice(None), slice(None)) for coil in range(self.maps.shape[-3])]
        return [(Sense(self.maps[coil], self.mask), coil) for coil in coils]


class Coils(LinearOperator):
    """x ↦ maps·x, from images (B, 1, …) to what each coil sees, (B, coils, …). `NUFFT(…) @ Coils(maps)` is SENSE.

    `maps` is (coils, …) or (B, coils, …).
    """

    traits = traits_of()
    _keeps_length = _keeps_frequencies = True
    maps: Tensor

    def __init__(self, maps: Any) -> None:
        super().__init__()
        self._keep("maps", as_tensor(maps, "maps"))

    def _fitted(self, value: Tensor, channels: int) -> Tensor:
        maps = self.maps if self.maps.ndim == value.ndim else self.maps[None]
        if value.shape[1:] != (channels or maps.shape[1], *maps.shape[2:]) or len(maps) not in (1, len(value)):
            wanted = ", ".join(map(str, (channels or "coils", *self.maps.shape[2 - value.ndim :])))
            raise ValueError(f"maps of shape {tuple(self.maps.shape)} need (batch, {wanted}), not {tuple(value.shape)}")
        return in_precision(maps, value)

    def forward(self, x: Tensor) -> Tensor:
        return self._fitted(x, 1) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._fitted(y, 0).conj() * y).sum(1, keepdim=True)

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        if like is None:
            return None
        gain = tree.largest(self._fitted(like, 1).abs().square().sum(1)).sqrt() * (1 + 1e-6)
        return gain if len(gain) > 1 else gain[0]


def _lengths(maps: Tensor) -> Tensor:
    """Each pixel's norm over the coils, several times faster than `vector_norm` of complex numbers."""
    maps = maps.resolve_conj()
    squares = torch.view_as_real(maps).square().sum(-4).sum(-1) if maps.is_complex() else maps.square().sum(-3)
    return squares.sqrt()


def _ramps(like: Tensor) -> tuple[Tensor, Tensor]:
    """The (H, W) phases that, before and after a plain FFT, stand for the two shifts of a centred one."""
    sides = []
    for length in like.shape[-2:]:
        index, middle = torch.arange(length, device=like.device), length // 2
        turns = torch.stack([index * middle, (index - middle) * middle]) % length
        angles = turns.to(tree.widest(like)) * (2 * math.pi / length)
        sides.append(in_precision(torch.polar(torch.ones_like(angles), angles), like))
    return (sides[0][:, :, None] * sides[1][:, None]).unbind()
