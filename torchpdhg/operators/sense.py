"""The parallel MRI operators."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.devices import is_eager_cpu, is_traced, is_transformed
from torchpdhg.core.layout import parse_mask
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import get_kind, match_precision
from torchpdhg.core.scalars import require_choice
from torchpdhg.operators.base import LinearOperator, make_traits
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.probing import make_flat_spectrum


class Sense(LinearOperator):
    """x ↦ mask·F(maps·x), from images (B, 1, H, W) to k-space (B, coils, H, W); F is `FFT()`.

    `maps` is (coils, H, W) or (B, coils, H, W), and `None` for one uniform coil. `mask` broadcasts against
    k-space. A mask of shape (…, 1, W) or (…, H, 1) selects whole lines, and `normal` then transforms one
    axis only. With several sets of maps, (B or 1, sets, coils, H, W), x is (B, sets, H, W) and each coil sees the sum.
    With `ndim=3`, (X, Y, Z) takes the place of (H, W). As in `Mask`, entries between 0 and 1 multiply, and the mask may
    be a `Parameter`.
    """

    traits = make_traits(cheap_normal=True)
    maps: Tensor | None
    mask: Tensor | None

    def __init__(self, maps: Any = None, mask: Any = None, ndim: int = 2) -> None:
        super().__init__()
        require_choice(ndim, (2, 3), "ndim")
        self.ndim, self._axes, self._coil = ndim, tuple(range(-ndim, 0)), -ndim - 1
        if mask is not None:
            mask = parse_mask(mask)
            mask = mask if isinstance(mask, nn.Parameter) else mask[(None,) * (ndim - mask.ndim)]
        self._keep("maps", maps)
        self._keep("mask", mask)
        # In a specialised copy: the mask as `normal` takes it, the factors before and after a plain FFT, and kernels.
        self._filter: Tensor | None = None
        self._phases: tuple[Tensor, Tensor] | None = None
        self._kernels: dict[torch.dtype, _Lines | None] | None = None

    def specialised_for(self, like: Tensor) -> "Sense":
        if self.mask is None or (self._filter is not None and self._filter.dtype == tree.real_dtype(like).to_complex()):
            return self
        copy = self._replace(maps=match_precision(self.maps, like))
        phases = None if is_traced(like) else _ramps(like, self.ndim)
        return copy._replace(_filter=self._uncentred_mask(like), _phases=phases, _kernels={})

    def select_samples(self, index: Tensor, like: Tensor) -> "Sense":
        part: Any = super().select_samples(index, like)
        return part if self._filter is None else part._replace(_filter=None).specialised_for(like[: len(index)])

    def normal_spectrum(self, like: Tensor) -> Tensor:
        """The coils spread each sampled line over its neighbours, so no circulant is near KᴴK."""
        return make_flat_spectrum(like)

    def _sampled_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in self._axes if self._pattern().shape[axis] > 1) or (-1,)

    def _pattern(self) -> Tensor:
        """The mask, with all the axes of space."""
        assert self.mask is not None
        return self.mask if self.mask.ndim >= self.ndim else self.mask[(None,) * (self.ndim - self.mask.ndim)]

    def _uncentred_mask(self, like: Tensor) -> Tensor:
        """The mask's square. Masking k-space is a circular convolution, which commutes with the centring shifts."""
        mask = self._pattern()
        twice = mask if mask.dtype == torch.bool else mask.square()
        return torch.fft.ifftshift(twice, self._sampled_axes()).to(tree.real_dtype(like).to_complex())

    def forward(self, x: Tensor) -> Tensor:
        if (lines := self._lines(x, False)) is not None:
            return apply_linear(lines.forward, lines.adjoint, x.to(lines.dtype))
        if self._phases is None:
            return self._sample(centred_fft(self._expand(x), self._axes))
        spectrum = fft.fftn(self._expand(x * self._phases[0]), dim=self._axes, norm="ortho")
        return spectrum * self._sampled(self._phases[1], spectrum)

    def adjoint(self, y: Tensor) -> Tensor:
        if (lines := self._lines(y, True)) is not None:
            return apply_linear(lines.adjoint, lines.forward, y.to(lines.dtype))
        if self._phases is None:
            return self._combine(centred_ifft(self._sample(y), self._axes))
        coils = fft.ifftn(y * self._sampled(self._phases[1].conj(), y), dim=self._axes, norm="ortho")
        return self._combine(coils) * self._phases[0].conj()

    def _sampled(self, factor: Tensor, kspace: Tensor) -> Tensor:
        assert self.mask is not None
        require_broadcast(self.mask, "mask", kspace.shape, "k-space")
        return factor * (self.mask if self.mask.dtype == torch.bool else match_precision(self.mask, kspace))

    def normal(self, x: Tensor) -> Tensor:
        if self.mask is None:
            return self._combine(self._expand(x))
        if (lines := self._lines(x, False)) is not None:
            return apply_linear(lines.normal, lines.normal, x.to(lines.dtype))
        axes = self._sampled_axes()
        mask = self._uncentred_mask(x) if self._filter is None or self.mask.requires_grad else self._filter
        return self._combine(fft.ifftn(fft.fftn(self._expand(x), dim=axes) * mask, dim=axes))

    def _lines(self, value: Tensor, of_coils: bool) -> "_Lines | None":
        """The kernel for these images or this k-space, if the mask selects lines and all shapes plainly fit."""
        maps, mask = self.maps, self.mask
        if maps is None or mask is None or not is_eager_cpu(value) or is_transformed():
            return None
        if maps.requires_grad or mask.requires_grad:
            return None
        if (self.ndim, value.ndim, len(self._sampled_axes())) != (2, 4, 1) or maps.ndim > 5 or mask.ndim > 4:
            return None
        maps = maps if maps.ndim == 5 else maps[(None,) * (4 - maps.ndim)][:, None]
        mask, (sets, coils, *sides) = mask[(None,) * (4 - mask.ndim)], maps.shape[1:]
        wanted = len(value), len(value), coils, *sides
        fits = all(own in (1, full) for own, full in zip((len(maps), *mask.shape), wanted, strict=True))
        if not fits or value.shape[1:] != (coils if of_coils else sets, *sides):
            return None
        if tree.real_dtype(value) not in tree.COMPLEX_DTYPES or not value.numel():
            return None
        known, dtype = {} if self._kernels is None else self._kernels, tree.real_dtype(value).to_complex()
        if dtype not in known:
            known[dtype] = _Lines.of(maps.to(dtype), mask)
        return known[dtype]

    def _expand(self, x: Tensor) -> Tensor:
        if self.maps is None:
            return x
        self._require_fit(x)
        maps = match_precision(self.maps, x)
        return (maps * x.unsqueeze(self._coil)).sum(self._coil - 1) if self._has_sets(x) else maps * x

    def _has_sets(self, x: Tensor) -> bool:
        return self.maps is not None and self.maps.ndim == x.ndim + 1 == self.ndim + 3

    def _require_fit(self, x: Tensor) -> None:
        assert self.maps is not None
        sets = self.maps.shape[1] if self._has_sets(x) else 1
        if x.ndim < self.ndim + 2 or x.shape[self._coil :] != (sets, *self.maps.shape[-self.ndim :]):
            raise ValueError(
                f"maps of shape {tuple(self.maps.shape)} need images of shape "
                f"(batch, {sets}, {', '.join(map(str, self.maps.shape[-self.ndim :]))}), not {tuple(x.shape)}"
            )

    def _combine(self, coils: Tensor) -> Tensor:
        if self.maps is None:
            return coils
        maps = match_precision(self.maps, coils).conj()
        if self._has_sets(coils):
            return (maps * coils.unsqueeze(self._coil - 1)).sum(self._coil)
        return (maps * coils).sum(self._coil, keepdim=True)

    def _sample(self, kspace: Tensor) -> Tensor:
        return kspace if self.mask is None else self._sampled(kspace, kspace)

    def norm_bound(self, like: Tensor | None) -> Tensor | float:
        if self.mask is None or self.mask.dtype == torch.bool:
            return self._gain(like)
        sizes = tree.double(self.mask.abs())
        return self._gain(like) * (tree.largest(sizes) if sizes.ndim == self.ndim + 2 else sizes.max())

    def _gain(self, like: Tensor | None) -> Tensor | float:
        """A bound on the norm without the mask."""
        if self.maps is None:
            return 1.0
        if self.maps.ndim == self.ndim + 3 and (like is None or like.ndim == self.ndim + 2):
            # Gershgorin's bound on each pixel's Gram matrix, which is exact for orthogonal sets.
            gram = (self.maps[:, :, None].conj() * self.maps[:, None]).sum(self._coil)
            return tree.largest(gram.abs().sum(1)).sqrt() * (1 + 1e-6)
        gain = _lengths(self.maps, self._coil) * (1 + 1e-6)
        return tree.largest(gain) if gain.ndim == self.ndim + 1 else gain.max()

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        if self.maps is None or (self.mask is not None and self.mask.shape[self._coil : -self.ndim] > (1,)):
            return super().split_measurements(y)
        coils: list[Any] = [
            (..., slice(n, n + 1), *[slice(None)] * self.ndim) for n in range(self.maps.shape[self._coil])
        ]
        return [
            (self._replace(maps=self.maps[coil], _filter=None, _phases=None, _kernels=None), coil) for coil in coils
        ]


class _Lines(NamedTuple):
    """`Sense` on the CPU kernel, which transforms across the lines. Only sampled lines go on to the other FFT."""

    strips: Any
    # The (lines, length) factors after the plain FFTs, and whether the lines are rows.
    phases: Tensor
    turned: bool

    @staticmethod
    def of(maps: Tensor, mask: Tensor) -> "_Lines | None":
        from torchpdhg.kernels.cpu.sense import Strips, plan_fft

        maps, mask = (maps.mT, mask.mT) if (turned := mask.shape[-2] > 1) else (maps, mask)
        if plan_fft(maps.shape[-1]) is None or not mask.any():
            return None
        before, after = _ramps(maps, 2)
        strips = Strips(maps * before, mask[:, :, 0].to(tree.real_dtype(maps)).expand(-1, -1, maps.shape[-1]))
        return _Lines(strips, after.T[strips.columns], turned)

    @property
    def dtype(self) -> torch.dtype:
        return self.phases.dtype

    def _turned(self, value: Tensor) -> Tensor:
        return value.mT if self.turned else value

    def to_lines(self, x: Tensor) -> Tensor:
        return self.strips.forward(self._turned(x))

    def from_lines(self, lines: Tensor) -> Tensor:
        return self._turned(self.strips.adjoint(lines)).contiguous()

    def lines_of(self, y: Tensor) -> Tensor:
        """The sampled lines of k-space, transformed back along their length."""
        return fft.ifft(self._turned(y).mT[:, :, self.strips.columns] * self.phases.conj(), norm="ortho")

    def forward(self, x: Tensor) -> Tensor:
        lines = fft.fft(self.to_lines(x), norm="ortho").mul_(self.phases)
        kspace = x.new_zeros((*lines.shape[:2], *x.shape[2:]))
        self._turned(kspace)[..., self.strips.columns] = lines.mT
        return kspace

    def adjoint(self, y: Tensor) -> Tensor:
        return self.from_lines(self.lines_of(y))

    def normal(self, x: Tensor) -> Tensor:
        return self._turned(self.strips.normal(self._turned(x))).contiguous()


class _Hybrid(LinearOperator):
    """A specialised `Sense` into hybrid space: (B, coils, sampled lines, length), with no FFT along the lines."""

    traits = make_traits(cheap_normal=True)

    def __init__(self, sense: Sense, shape: tuple[int, ...]) -> None:
        super().__init__()
        self.sense, self.shape = sense, shape

    def _lines(self, like: Tensor) -> Any:
        return self.sense._lines(like.new_empty(()).expand(len(like), *self.shape), True)

    def forward(self, x: Tensor) -> Tensor:
        lines = self._lines(x)
        return apply_linear(lines.to_lines, lines.from_lines, x.to(lines.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        lines = self._lines(y)
        return apply_linear(lines.from_lines, lines.to_lines, y.to(lines.dtype))

    def normal(self, x: Tensor) -> Tensor:
        return self.sense.normal(x)

    def norm_bound(self, like: Tensor | None) -> Tensor | float:
        return self.sense.norm_bound(like)

    def normal_spectrum(self, like: Tensor) -> Tensor:
        return self.sense.normal_spectrum(like)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return _Hybrid(self.sense.specialised_for(like), self.shape)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return _Hybrid(self.sense.select_samples(index, like), self.shape)


def move_to_hybrid_space(A: LinearOperator, kspace: Tensor) -> tuple[LinearOperator, Tensor]:
    """An operator and data with the same ‖Ax − y‖, and fewer entries if a kernel runs A. y is zero off the mask."""
    if (
        not isinstance(A, Sense)
        or get_kind(A) is not Sense
        or A.mask is None
        or (A.mask.ndim == kspace.ndim and len(A.mask) > 1)
    ):
        return A, kspace
    lines = (A := A.specialised_for(kspace))._lines(kspace, True)
    return (A, kspace) if lines is None else (_Hybrid(A, kspace.shape[1:]), lines.lines_of(kspace))


class Coils(LinearOperator):
    """x ↦ maps·x, from images (B, 1, …) to what each coil sees, (B, coils, …). `NUFFT(…) @ Coils(maps)` is SENSE.

    `maps` is (coils, …) or (B, coils, …).
    """

    traits = make_traits()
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
        return match_precision(maps, value)

    def forward(self, x: Tensor) -> Tensor:
        return self._fitted(x, 1) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._fitted(y, 0).conj() * y).sum(1, keepdim=True)

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        if like is None:
            return None
        gain = tree.largest(self._fitted(like, 1).abs().square().sum(1)).sqrt() * (1 + 1e-6)
        return gain if len(gain) > 1 else gain[0]


def _lengths(maps: Tensor, axis: int) -> Tensor:
    """Each pixel's norm over the coils, several times faster than `vector_norm` of complex numbers."""
    maps = maps.resolve_conj()
    squares = torch.view_as_real(maps).square().sum(axis - 1).sum(-1) if maps.is_complex() else maps.square().sum(axis)
    return squares.sqrt()


def _ramps(like: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """The phases that, before and after a plain FFT, stand for the two shifts of a centred one."""
    sides = []
    for length in like.shape[-ndim:]:
        index, middle = torch.arange(length, device=like.device), length // 2
        turns = torch.stack([index * middle, (index - middle) * middle]) % length
        angles = turns.to(tree.widest(like)) * (2 * math.pi / length)
        sides.append(match_precision(torch.polar(torch.ones_like(angles), angles), like))
    phases = sides[0]
    for side in sides[1:]:
        phases = phases[..., None] * side[(slice(None), *[None] * (phases.ndim - 1))]
    return phases.unbind()
