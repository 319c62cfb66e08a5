"""The operators of parallel MRI: coil sensitivities, and SENSE on a Cartesian grid."""

import cmath
import math
from functools import lru_cache
from typing import Any, Self, cast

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
        self._kernels: dict[torch.dtype, _Kernel | None] | None = None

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
        return copy._replace(_filter=self._make_filter(like), _phases=phases, _kernels={})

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
        if (kernel := self._find_kernel(x, False)) is not None:
            return apply_linear(kernel.forward, kernel.adjoint, x.to(kernel.dtype))
        if self._phases is None:
            return self._apply_mask(kspace := centred_fft(self._expand(x), self._space), kspace)
        return self._sample(fft.fftn(self._spread(x), dim=self._space, norm="ortho"), False)

    def adjoint(self, y: Tensor) -> Tensor:
        if (kernel := self._find_kernel(y, True)) is not None:
            return apply_linear(kernel.adjoint, kernel.forward, y.to(kernel.dtype))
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
        if (kernel := self._find_kernel(x, False)) is not None:
            return apply_linear(kernel.normal, kernel.normal, x.to(kernel.dtype))
        axes = self._find_sampled_axes()
        mask = self._make_filter(x) if self._filter is None or self.mask.requires_grad else self._filter
        return self._combine(fft.ifftn(fft.fftn(self._expand(x), dim=axes) * mask, dim=axes))

    def _find_kernel(self, value: Tensor, of_coils: bool, count: int = 0) -> "_Kernel | None":
        """Return a fast CPU version of this operator if there is one for its mask, and otherwise None.

        `value` is k-space if `of_coils`, and otherwise a batch of images. `count` is the least number of lines.
        """
        maps, mask, rank = self.maps, self.mask, self.ndim + 2
        if maps is None or mask is None or not is_eager_cpu(value) or is_transformed():
            return None
        if maps.requires_grad or mask.requires_grad or value.ndim != rank or maps.ndim > rank + 1 or mask.ndim > rank:
            return None
        # The tables of a mask of points pay only if they are kept.
        if len(axes := self._find_sampled_axes()) > (1 if self._kernels is None else 2):
            return None
        maps = maps if maps.ndim > rank else maps[(None,) * (rank - maps.ndim)][:, None]
        mask, (sets, coils, *sides) = mask[(None,) * (rank - mask.ndim)], maps.shape[1:]
        wanted = len(value), len(value), coils, *sides
        fits = all(own in (1, full) for own, full in zip((len(maps), *mask.shape), wanted, strict=True))
        if not fits or value.shape[1:] != (coils if of_coils else sets, *sides):
            return None
        if (real := tree.real_dtype(value)) not in tree.COMPLEX_DTYPES or not value.numel():
            return None
        known = {} if self._kernels is None else self._kernels
        if real not in known or ((kept := known[real]) is not None and kept.count < count):
            from torchpdhg.kernels.cpu.sense import Grid

            grid = Grid.build([sides[axis] for axis in axes], real)
            known[real] = grid and _Kernel(grid, maps.to(real.to_complex()), mask, axes, max(count, 1))
        return known[real]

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
        space, plain = [slice(None)] * self.ndim, self._replace(_filter=None, _phases=None, _kernels=None)
        coils: list[Any] = [(..., slice(n, n + 1), *space) for n in range(self.maps.shape[self._coil])]
        return [(plain._replace(maps=self.maps[coil]), coil) for coil in coils]


class _Kernel:
    """A fast CPU implementation of the SENSE operator, for masks that vary along one or two axes.

    The other axes are the readout. Only the sampled lines are transformed along it, and `normal` leaves it alone.
    Lines are (B, coils, count, *readout), where a sample that has fewer than `count` is made up with zeros.
    """

    def __init__(self, grid: Any, maps: Tensor, mask: Tensor, axes: tuple[int, ...], count: int) -> None:
        from torchpdhg.kernels.cpu.sense import Strips

        self.dtype, self.space, self.axes = maps.dtype, maps.shape[3:], axes
        self.last = tuple(range(-len(axes), 0))
        self.strips = Strips(maps.movedim(axes, self.last), grid)
        self.readout = self.strips.space[: -len(axes)]
        # The kernel's FFT is a plain one. So the mask is shifted, and the samples differ by a phase.
        mask = mask.movedim(axes, self.last).flatten(1, -len(axes) - 1).expand(-1, -1, *grid.sides)
        mask, size = torch.fft.ifftshift(mask.to(grid.dtype), self.last), math.prod(grid.sides)
        self.gains, self.squares = grid.arrange_gains(mask / size**0.5), grid.arrange_gains(mask.square() / size)
        sampled = mask.any(1)
        self.count = max(count, int(sampled.flatten(1).sum(1).max()))
        frequencies, self.table = grid.list_samples(sampled, self.count)
        self.places, turns = list[Tensor](), torch.zeros_like(frequencies, dtype=torch.float64)
        for side in reversed(grid.sides):
            self.places.insert(0, ((own := frequencies % side) + side // 2) % side)
            frequencies, turns = frequencies // side, turns + (own * (side // 2) % side).double() / side
        shape = len(turns), 1, self.count, *[1] * len(self.readout)
        self.phases = torch.exp(2j * math.pi * turns).to(self.dtype).reshape(shape)
        self.along = tuple(range(-len(self.readout), 0))
        if self.readout:
            self.ramps = _make_phase_ramps(maps.new_empty(()).expand(self.readout), len(self.readout))

    def _turn(self, x: Tensor) -> Tensor:
        return x.movedim(self.axes, self.last)

    def _turn_back(self, x: Tensor) -> Tensor:
        return x.movedim(self.last, self.axes).contiguous()

    def _index(self, kspace: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Give a view of k-space, and the index that takes the (B, count, coils, *readout) lines from it."""
        samples = torch.arange(len(kspace), device=kspace.device)[:, None]
        return kspace.movedim(self.axes, tuple(range(1, 1 + len(self.axes)))), (samples, *self.places)

    def measure(self, x: Tensor) -> Tensor:
        """Compute the lines in hybrid space, which is before the FFT along the readout."""
        lines = self.strips.forward(self._turn(x), self.gains, self.table)
        return lines.view(*lines.shape[:3], *self.readout)

    def spread(self, lines: Tensor) -> Tensor:
        """Apply the adjoint of `measure`."""
        return self._turn_back(self.strips.adjoint(lines, self.gains, self.table))

    def read_out(self, lines: Tensor) -> Tensor:
        """Take lines from hybrid space to k-space."""
        if not self.readout:
            return lines * self.phases
        return fft.fftn(lines * self.ramps[0], dim=self.along, norm="ortho") * self.ramps[1] * self.phases

    def undo_readout(self, lines: Tensor) -> Tensor:
        """Take lines from k-space to hybrid space."""
        lines = lines * self.phases.conj()
        if not self.readout:
            return lines
        return fft.ifftn(lines * self.ramps[1].conj(), dim=self.along, norm="ortho") * self.ramps[0].conj()

    def select_lines(self, kspace: Tensor) -> Tensor:
        view, index = self._index(kspace)
        return view[index].transpose(1, 2).contiguous()

    def forward(self, x: Tensor) -> Tensor:
        lines = self.read_out(self.measure(x))
        view, index = self._index(kspace := x.new_zeros((*lines.shape[:2], *self.space)))
        view[index] = lines.transpose(1, 2)
        return kspace

    def adjoint(self, y: Tensor) -> Tensor:
        return self.spread(self.undo_readout(self.select_lines(y)))

    def normal(self, x: Tensor) -> Tensor:
        return self._turn_back(self.strips.normal(self._turn(x), self.squares))


class _Sampled(Wrapper):
    """The SENSE operator that gives only the sampled lines, in k-space or in hybrid space."""

    operator: Sense

    def __init__(self, sense: Sense, shape: tuple[int, ...], count: int, hybrid: bool) -> None:
        super().__init__(sense)
        # The shape of one sample's k-space, and the number of lines, which stays as samples leave the batch.
        self.shape, self.count, self.hybrid = shape, count, hybrid

    def _get_kernel(self, like: Tensor) -> Any:
        return self.operator._find_kernel(like.new_empty(()).expand(len(like), *self.shape), True, self.count)

    def forward(self, x: Tensor) -> Tensor:
        kernel = self._get_kernel(x)
        lines = apply_linear(kernel.measure, kernel.spread, x.to(kernel.dtype))
        return lines if self.hybrid else kernel.read_out(lines)

    def adjoint(self, y: Tensor) -> Tensor:
        kernel = self._get_kernel(y)
        lines = y.to(kernel.dtype)
        return apply_linear(kernel.spread, kernel.measure, lines if self.hybrid else kernel.undo_readout(lines))

    def _make_range_zeros(self, x: Tensor) -> Tensor:
        kernel = self._get_kernel(x)
        return x.new_zeros((), dtype=kernel.dtype).expand(len(x), self.shape[0], self.count, *kernel.readout)


def drop_unsampled(A: LinearOperator, kspace: Tensor) -> tuple[LinearOperator, Tensor]:
    """Return an equivalent SENSE operator and k-space that hold only the sampled lines.

    Both are returned unchanged unless the fast CPU kernel applies. K-space off the mask must be zero, or be ignored.
    """
    if not isinstance(A, Sense) or get_kind(A) is not Sense or A.mask is None:
        return A, kspace
    if (kernel := (A := A.specialised_for(kspace))._find_kernel(kspace, True)) is None:
        return A, kspace
    return _Sampled(A, kspace.shape[1:], kernel.count, False), kernel.select_lines(kspace)


def move_to_hybrid_space(A: LinearOperator, kspace: Tensor) -> tuple[LinearOperator, Tensor]:
    """Do as `drop_unsampled` does, or go on from its result, and also undo the FFT along the readout."""
    A, lines = drop_unsampled(A, kspace)
    if not isinstance(A, _Sampled) or A.hybrid:
        return A, lines
    return A._replace(hybrid=True), A._get_kernel(lines).undo_readout(lines)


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
