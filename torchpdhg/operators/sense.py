"""The operators of parallel MRI: coil sensitivities, and SENSE on a Cartesian grid."""

import cmath
import math
from functools import lru_cache
from typing import Any, NamedTuple, Self, cast

import torch
from torch import Tensor, nn

from torchpdhg.core import fft, tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_eager_cpu, is_traced, is_transformed
from torchpdhg.core.layout import parse_mask
from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.module import get_kind, match_precision
from torchpdhg.core.scalars import require_choice
from torchpdhg.kernels.codegen import fuse
from torchpdhg.operators.base import LinearOperator, Wrapper, make_traits
from torchpdhg.operators.fourier import centred_fft, centred_ifft
from torchpdhg.operators.probing import make_flat_spectrum


class Sense(LinearOperator):
    """The SENSE operator of parallel MRI: x ↦ mask·FFT(maps·x), from images (B, 1, H, W) to k-space (B, coils, H, W).

    The transform is `FFT()`. `maps` is (coils, H, W) or (B, coils, H, W), and `None` for one uniform coil. `mask`
    broadcasts against k-space. A mask of shape (…, 1, W) or (…, H, 1) selects whole lines, and `normal` then transforms
    one axis only. With several sets of maps, (B or 1, sets, coils, H, W), x is (B, sets, H, W) and each coil sees the
    sum. With `ndim=3`, (X, Y, Z) takes the place of (H, W). As in `Mask`, entries between 0 and 1 multiply, and the
    mask may be a `Parameter`.
    """

    traits = make_traits(cheap_normal=True)
    fused_state = "maps", "mask", "ndim", "_filter", "_phases"
    maps: Tensor | None
    mask: Tensor | None

    def __init__(self, maps: Any = None, mask: Any = None, ndim: int = 2) -> None:
        super().__init__()
        require_choice(ndim, (2, 3), "ndim")
        self.ndim, self._space, self._coil = ndim, tuple(range(-ndim, 0)), -ndim - 1
        if (given := mask) is not None:
            mask = parse_mask(mask)
            mask = mask if isinstance(mask, nn.Parameter) else mask[(None,) * (ndim - mask.ndim)]
        self._keep("maps", maps)
        self.register_buffer("mask", None) if mask is None else self._keep("mask", mask, given)
        # In a specialised copy: the mask as `normal` takes it, the factors before and after a plain FFT, and kernels.
        self._filter: Tensor | None = None
        self._phases: tuple[Tensor, Tensor] | None = None
        self._line_kernels: dict[torch.dtype, _Lines | None] | None = None

    def _set_mask(self, mask: Tensor) -> Self:
        """Give a new operator a mask that has been parsed already, and return the operator.

        A learned mask may hold any values, but once converted without autograd it would pass for a given one.
        """
        self._keep("mask", mask)
        return self

    def specialised_for(self, like: Tensor) -> "Sense":
        if self.mask is None or (self._filter is not None and self._filter.dtype == tree.real_dtype(like).to_complex()):
            return self
        copy = self._replace(maps=match_precision(self.maps, like))
        phases = None if is_traced(like) else _make_phase_ramps(like, self.ndim)
        return copy._replace(_filter=self._make_filter(like), _phases=phases, _line_kernels={})

    def select_samples(self, index: Tensor, like: Tensor) -> "Sense":
        part: Any = super().select_samples(index, like)
        return part if self._filter is None else part._replace(_filter=None).specialised_for(like[: len(index)])

    def normal_spectrum(self, like: Tensor) -> Tensor:
        """Return a flat spectrum, which turns off Fourier preconditioning.

        The coils spread each sampled line in k-space, so no circulant matrix is close to KᴴK.
        """
        return make_flat_spectrum(like)

    def _find_sampled_axes(self) -> tuple[int, ...]:
        return tuple(axis for axis in self._space if self._get_full_mask().shape[axis] > 1) or (-1,)

    def _get_full_mask(self) -> Tensor:
        """Return the sampling mask, with leading axes added until it has at least `ndim` axes."""
        assert self.mask is not None
        return self.mask if self.mask.ndim >= self.ndim else self.mask[(None,) * (self.ndim - self.mask.ndim)]

    def _make_filter(self, like: Tensor) -> Tensor:
        """Make the k-space filter of the normal operator AᴴA: the squared sampling mask, in uncentred FFT order.

        The centring shifts commute with this filter, so `normal` leaves them out.
        """
        mask = self._get_full_mask()
        twice = mask if mask.dtype == torch.bool else mask.square()
        return torch.fft.ifftshift(twice, self._find_sampled_axes()).to(tree.real_dtype(like).to_complex())

    def forward(self, x: Tensor) -> Tensor:
        if (lines := self._find_line_kernel(x, False)) is not None:
            return apply_linear(lines.forward, lines.adjoint, x.to(lines.dtype))
        if self._phases is None:
            return self._apply_mask(kspace := centred_fft(self._expand(x), self._space), kspace)
        return self._sample(fft.fftn(self._spread(x), dim=self._space, norm="ortho"), False)

    def adjoint(self, y: Tensor) -> Tensor:
        if (lines := self._find_line_kernel(y, True)) is not None:
            return apply_linear(lines.adjoint, lines.forward, y.to(lines.dtype))
        if self._phases is None:
            return self._combine(centred_ifft(self._apply_mask(y, y), self._space))
        return self._gather(fft.ifftn(self._sample(y, True), dim=self._space, norm="ortho"))

    @fuse
    def _spread(self, x: Tensor) -> Tensor:
        """Make what each coil sees, times the phases that come before a plain FFT."""
        return self._expand(x * cast(Any, self._phases)[0])

    @fuse
    def _gather(self, coils: Tensor) -> Tensor:
        """Apply the adjoint of `_spread`."""
        return self._combine(coils) * cast(Any, self._phases)[0].conj()

    @fuse
    def _sample(self, kspace: Tensor, adjoint: bool) -> Tensor:
        """Multiply by the mask, and by the phases that come after a plain FFT or by their conjugates."""
        phases = cast(Any, self._phases)[1]
        return kspace * self._apply_mask(phases.conj() if adjoint else phases, kspace)

    def _apply_mask(self, value: Tensor, kspace: Tensor) -> Tensor:
        """Multiply `value` by the sampling mask, if there is one, after checking the mask's shape against `kspace`."""
        if self.mask is None:
            return value
        require_broadcast(self.mask, "mask", kspace.shape, "k-space")
        return value * (self.mask if self.mask.dtype == torch.bool else match_precision(self.mask, kspace))

    def normal(self, x: Tensor) -> Tensor:
        if self.mask is None:
            return self._combine(self._expand(x))
        if (lines := self._find_line_kernel(x, False)) is not None:
            return apply_linear(lines.normal, lines.normal, x.to(lines.dtype))
        axes = self._find_sampled_axes()
        mask = self._make_filter(x) if self._filter is None or self.mask.requires_grad else self._filter
        return self._combine(fft.ifftn(fft.fftn(self._expand(x), dim=axes) * mask, dim=axes))

    def _find_line_kernel(self, value: Tensor, of_coils: bool) -> "_Lines | None":
        """Return a fast CPU version of this operator if its mask samples whole k-space lines, and otherwise None.

        `value` is k-space if `of_coils`, and otherwise a batch of images.
        """
        maps, mask = self.maps, self.mask
        if maps is None or mask is None or not is_eager_cpu(value) or is_transformed():
            return None
        if maps.requires_grad or mask.requires_grad:
            return None
        if (self.ndim, value.ndim, len(self._find_sampled_axes())) != (2, 4, 1) or maps.ndim > 5 or mask.ndim > 4:
            return None
        maps = maps if maps.ndim == 5 else maps[(None,) * (4 - maps.ndim)][:, None]
        mask, (sets, coils, *sides) = mask[(None,) * (4 - mask.ndim)], maps.shape[1:]
        wanted = len(value), len(value), coils, *sides
        fits = all(own in (1, full) for own, full in zip((len(maps), *mask.shape), wanted, strict=True))
        if not fits or value.shape[1:] != (coils if of_coils else sets, *sides):
            return None
        if tree.real_dtype(value) not in tree.COMPLEX_DTYPES or not value.numel():
            return None
        known, dtype = {} if self._line_kernels is None else self._line_kernels, tree.real_dtype(value).to_complex()
        if dtype not in known:
            known[dtype] = _Lines.build(maps.to(dtype), mask)
        return known[dtype]

    def _expand(self, x: Tensor) -> Tensor:
        if self.maps is None:
            return x
        sets, sides = self.maps.shape[1] if self._has_sets(x) else 1, self.maps.shape[-self.ndim :]
        if x.ndim < self.ndim + 2 or x.shape[self._coil :] != (sets, *sides):
            raise ValueError(
                f"maps of shape {tuple(self.maps.shape)} need images of shape "
                f"(batch, {sets}, {', '.join(map(str, sides))}), not {tuple(x.shape)}"
            )
        maps = match_precision(self.maps, x)
        return (maps * x.unsqueeze(self._coil)).sum(self._coil - 1) if self._has_sets(x) else maps * x

    def _has_sets(self, x: Tensor) -> bool:
        return self.maps is not None and self.maps.ndim == x.ndim + 1 == self.ndim + 3

    @fuse
    def _combine(self, coils: Tensor) -> Tensor:
        if self.maps is None:
            return coils
        maps = match_precision(self.maps, coils).conj()
        if self._has_sets(coils):
            return (maps * coils.unsqueeze(self._coil - 1)).sum(self._coil)
        return (maps * coils).sum(self._coil, keepdim=True)

    def norm_bound(self, like: Tensor | None) -> Tensor | float:
        if self.mask is None or self.mask.dtype == torch.bool:
            return self._bound_coil_gain(like)
        sizes = tree.double(self.mask.abs())
        return self._bound_coil_gain(like) * (tree.largest(sizes) if sizes.ndim == self.ndim + 2 else sizes.max())

    @fuse
    def _bound_coil_gain(self, like: Tensor | None) -> Tensor | float:
        """Bound the unmasked operator's norm by the largest gain of the coil sensitivity maps at any pixel."""
        if self.maps is None:
            return 1.0
        if self.maps.ndim == self.ndim + 3 and (like is None or like.ndim == self.ndim + 2):
            # Gershgorin's bound on each pixel's Gram matrix, which is exact for orthogonal sets.
            gram = (self.maps[:, :, None].conj() * self.maps[:, None]).sum(self._coil)
            return tree.largest(gram.abs().sum(1)).sqrt() * (1 + 1e-6)
        # This is several times faster than `vector_norm` of complex numbers.
        parts = torch.view_as_real(self.maps.resolve_conj()) if self.maps.is_complex() else self.maps[..., None]
        gain = parts.square().sum(self._coil - 1).sum(-1).sqrt() * (1 + 1e-6)
        return tree.largest(gain) if gain.ndim == self.ndim + 1 else gain.max()

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        if self.maps is None or (self.mask is not None and self.mask.shape[self._coil : -self.ndim] > (1,)):
            return super().split_measurements(y)
        space, plain = [slice(None)] * self.ndim, self._replace(_filter=None, _phases=None, _line_kernels=None)
        coils: list[Any] = [(..., slice(n, n + 1), *space) for n in range(self.maps.shape[self._coil])]
        return [(plain._replace(maps=self.maps[coil]), coil) for coil in coils]


class _Lines(NamedTuple):
    """A fast CPU implementation of the SENSE operator for masks that sample whole k-space lines.

    Only the sampled lines go through the second FFT.
    """

    strips: Any
    # The (lines, length) factors after the plain FFTs, and whether the lines are rows.
    phases: Tensor
    turned: bool

    @staticmethod
    def build(maps: Tensor, mask: Tensor) -> "_Lines | None":
        from torchpdhg.kernels.cpu.sense import Strips, plan_fft

        maps, mask = (maps.mT, mask.mT) if (turned := mask.shape[-2] > 1) else (maps, mask)
        if plan_fft(maps.shape[-1]) is None or not mask.any():
            return None
        before, after = _make_phase_ramps(maps, 2)
        strips = Strips(maps * before, mask[:, :, 0].to(tree.real_dtype(maps)).expand(-1, -1, maps.shape[-1]))
        return _Lines(strips, after.T[strips.columns], turned)

    @property
    def dtype(self) -> torch.dtype:
        return self.phases.dtype

    def _turn(self, value: Tensor) -> Tensor:
        return value.mT if self.turned else value

    def measure_lines(self, x: Tensor) -> Tensor:
        return self.strips.forward(self._turn(x))

    def spread_lines(self, lines: Tensor) -> Tensor:
        return self._turn(self.strips.adjoint(lines)).contiguous()

    def extract_lines(self, y: Tensor) -> Tensor:
        """Select the sampled lines of k-space, and apply the inverse FFT along the readout direction."""
        return fft.ifft(self._turn(y).mT[:, :, self.strips.columns] * self.phases.conj(), norm="ortho")

    def forward(self, x: Tensor) -> Tensor:
        lines = fft.fft(self.measure_lines(x), norm="ortho").mul_(self.phases)
        kspace = x.new_zeros((*lines.shape[:2], *x.shape[2:]))
        self._turn(kspace)[..., self.strips.columns] = lines.mT
        return kspace

    def adjoint(self, y: Tensor) -> Tensor:
        return self.spread_lines(self.extract_lines(y))

    def normal(self, x: Tensor) -> Tensor:
        return self._turn(self.strips.normal(self._turn(x))).contiguous()


class _Hybrid(Wrapper):
    """The SENSE operator without the readout FFT, which maps images to hybrid space: (B, coils, lines, readout)."""

    def __init__(self, sense: Sense, shape: tuple[int, ...]) -> None:
        super().__init__(sense)
        self.shape = shape

    def _get_kernel(self, like: Tensor) -> Any:
        return cast(Sense, self.operator)._find_line_kernel(like.new_empty(()).expand(len(like), *self.shape), True)

    def forward(self, x: Tensor) -> Tensor:
        lines = self._get_kernel(x)
        return apply_linear(lines.measure_lines, lines.spread_lines, x.to(lines.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        lines = self._get_kernel(y)
        return apply_linear(lines.spread_lines, lines.measure_lines, y.to(lines.dtype))


def move_to_hybrid_space(A: LinearOperator, kspace: Tensor) -> tuple[LinearOperator, Tensor]:
    """Return an equivalent SENSE operator and data in hybrid space: sampled lines only, inverse FFT along the readout.

    Both are returned unchanged unless the fast CPU kernel for whole lines applies.

    The k-space must be zero off the mask.
    """
    if not isinstance(A, Sense) or get_kind(A) is not Sense or A.mask is None:
        return A, kspace
    if A.mask.ndim == kspace.ndim and len(A.mask) > 1:
        return A, kspace
    lines = (A := A.specialised_for(kspace))._find_line_kernel(kspace, True)
    return (A, kspace) if lines is None else (_Hybrid(A, kspace.shape[1:]), lines.extract_lines(kspace))


class Coils(LinearOperator):
    """The coil sensitivities as an operator: x ↦ maps·x, from images (B, 1, …) to what each coil sees, (B, coils, …).

    `maps` is (coils, …) or (B, coils, …). `NUFFT(…) @ Coils(maps)` is SENSE.
    """

    traits = make_traits()
    _keeps_length = _keeps_frequencies = True
    maps: Tensor

    def __init__(self, maps: Any) -> None:
        super().__init__()
        self._keep("maps", as_tensor(maps, "maps"), maps)

    def _align_maps(self, value: Tensor, channels: int) -> Tensor:
        maps = self.maps if self.maps.ndim == value.ndim else self.maps[None]
        if value.shape[1:] != (channels or maps.shape[1], *maps.shape[2:]) or len(maps) not in (1, len(value)):
            wanted = ", ".join(map(str, (channels or "coils", *self.maps.shape[2 - value.ndim :])))
            raise ValueError(f"maps of shape {tuple(self.maps.shape)} need (batch, {wanted}), not {tuple(value.shape)}")
        return match_precision(maps, value)

    def forward(self, x: Tensor) -> Tensor:
        return self._align_maps(x, 1) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._align_maps(y, 0).conj() * y).sum(1, keepdim=True)

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        if like is None:
            return None
        gain = tree.largest(self._align_maps(like, 1).abs().square().sum(1)).sqrt() * (1 + 1e-6)
        return gain if len(gain) > 1 else gain[0]


def _make_phase_ramps(like: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Make the two phase ramps that replace ifftshift and fftshift when multiplied in before and after a plain FFT."""
    dtype = tree.real_dtype(like).to_complex()
    sides = [get_constant(_list_phases(length), like, dtype) for length in like.shape[-ndim:]]
    phases = sides[0]
    for side in sides[1:]:
        phases = phases[..., None] * side[(slice(None), *[None] * (phases.ndim - 1))]
    return phases[0], phases[1]


@lru_cache(maxsize=64)
def _list_phases(length: int) -> tuple[tuple[complex, ...], ...]:
    middle, unit = length // 2, 2 * math.pi / length
    return tuple(
        tuple(cmath.rect(1, (n - start) * middle % length * unit) for n in range(length)) for start in (0, middle)
    )
