"""Finite differences: the gradient, second differences, and the symmetrised gradient of a vector field."""

import math
from collections.abc import Sequence
from functools import lru_cache, partial, reduce
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.core.slabs import map_lines
from torchpdhg.kernels.codegen import fuse
from torchpdhg.operators.base import LinearOperator, MatrixFree, Resolvent, Traits, make_traits
from torchpdhg.operators.fourier import (
    FourierResolvent,
    apply_dct,
    apply_periodic_pseudo_inverse,
    crop_corner,
    invert_dct,
    make_impulse,
    mirror,
    pad_axis,
)

BOUNDARIES = ("neumann", "periodic")
# All that an operator of differences holds.
STATE = "ndim", "boundary", "spacing", "_sign"
# The most entries of an image with its mirror images, up to which a Poisson solve on a GPU takes one FFT of them.
MOST_MIRRORED = 2**24


def as_spacing(spacing: Sequence[float] | float | None, ndim: int) -> tuple[float, ...] | None:
    """Check a voxel size and return one positive number for each axis, or None if all are 1."""
    if spacing is None:
        return None
    if isinstance(spacing, Tensor) and spacing.requires_grad:
        raise ValueError("spacing is a constant and gets no gradient; detach it")
    given: Any = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    sizes = tuple(given) if isinstance(given, (tuple, list)) else (given,) * ndim
    if len(sizes) != ndim or not all(isinstance(size, Real) and 0 < float(size) < math.inf for size in sizes):
        raise ValueError(f"spacing must be {ndim} positive number(s), one for each axis, not {spacing!r:.60}")
    return None if all(size == 1 for size in sizes) else tuple(float(size) for size in sizes)


def compute_laplacian_spectrum(like: Tensor, ndim: int, spacing: Sequence[float] | None = None) -> Tensor:
    """Compute the eigenvalues of the Laplacian ∇ᵀ∇ with periodic borders, over the last `ndim` axes."""
    total = like.new_zeros((), dtype=tree.real_dtype(like))
    for side, size in zip(like.shape[-ndim:], spacing or (1,) * ndim, strict=True):
        angles = torch.arange(side, dtype=total.dtype, device=total.device) * (2 * math.pi / side)
        total = total[..., None] + (2 - 2 * angles.cos()) / size**2
    return total


class _Differences(MatrixFree):
    # −1 for differences; +1 gives the entries' magnitudes.
    _sign = -1

    def __init__(self, ndim: int = 2, boundary: str = "neumann", spacing: Sequence[float] | None = None) -> None:
        super().__init__()
        require_count(ndim, "ndim")
        require_choice(boundary, BOUNDARIES, "boundary")
        self.ndim, self.boundary, self.spacing = ndim, boundary, as_spacing(spacing, ndim)

    @property
    def traits(self) -> Traits:
        return make_traits(spatial_axes=self.ndim)

    def forward(self, x: Tensor) -> Tensor:
        if x.ndim <= self.ndim:
            raise ValueError(
                f"{type(self).__name__} over {self.ndim} axes needs a batch axis before them, but its input "
                f"has shape {tuple(x.shape)}; add one with x[None]"
            )
        return super().forward(x)

    def _divide_by_size(self, x: Tensor, axis: int) -> Tensor:
        return x if self.spacing is None else x * (1 / self.spacing[axis])

    def _differentiate(self, x: Tensor, axis: int) -> Tensor:
        """Compute the forward difference x[i+1] − x[i] along a spatial axis, with zero at a Neumann boundary."""
        dim, inner = axis - self.ndim, x.shape[axis - self.ndim] - 1
        if self.boundary == "periodic":
            steps = torch.add(x.roll(-1, dim), x, alpha=self._sign)
        else:
            steps = pad_axis(torch.add(x.narrow(dim, 1, inner), x.narrow(dim, 0, inner), alpha=self._sign), dim, 0, 1)
        return self._divide_by_size(steps, axis)

    def _differentiate_adjoint(self, y: Tensor, axis: int) -> Tensor:
        dim, length = axis - self.ndim, y.shape[axis - self.ndim]
        if self.boundary == "periodic":
            steps = torch.add(y.roll(1, dim), y, alpha=self._sign)
        else:
            padded = pad_axis(y.narrow(dim, 0, length - 1), dim, 1, 1)
            steps = torch.add(padded.narrow(dim, 0, length), padded.narrow(dim, 1, length), alpha=self._sign)
        return self._divide_by_size(steps, axis)

    def norm_bound(self, like: Tensor | None) -> float:
        return math.sqrt(4 * sum([size**-2 for size in self.spacing or (1.0,) * self.ndim]))

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self._replace(spacing=self.spacing and tuple(size**power for size in self.spacing), _sign=1)

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}, boundary={self.boundary!r}" + (f", spacing={self.spacing}" if self.spacing else "")


class Gradient(_Differences):
    """Forward differences along the last `ndim` axes, stacked after the batch: (B, …) ↦ (B, ndim, …).

    With `boundary="neumann"` the last difference of each axis is zero; with `"periodic"` it wraps round. Each
    difference is divided by its axis's entry of `spacing`, the voxel size.

    >>> Gradient(1)(torch.tensor([[1.0, 3.0, 6.0]]))
    tensor([[[2., 3., 0.]]])
    """

    fused_state = STATE

    @property
    def traits(self) -> Traits:
        return make_traits(spatial_axes=self.ndim, gradient_order=1, null_space=1, exact_entries=True)

    def _make_range_zeros(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or x.ndim <= self.ndim:
            return super()._make_range_zeros(x)
        return x.new_zeros(()).expand(x.shape[0], self.ndim, *x.shape[1:])

    @fuse
    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([self._differentiate(x, axis) for axis in range(self.ndim)], 1)

    @fuse
    def _adjoint(self, y: Tensor) -> Tensor:
        if self.boundary == "periodic" or not is_eager_cpu(y):
            return reduce(torch.add, [self._differentiate_adjoint(y[:, axis], axis) for axis in range(self.ndim)])
        # In place, which halves the passes over memory.
        result = y.new_zeros((len(y), *y.shape[2:]))
        for axis, part in enumerate(y.unbind(1), -self.ndim):
            inner = part.narrow(axis, 0, part.shape[axis] - 1)
            gain = 1 if self.spacing is None else 1 / self.spacing[axis]
            result.narrow(axis, 1, inner.shape[axis]).add_(inner, alpha=gain)
            result.narrow(axis, 0, inner.shape[axis]).add_(inner, alpha=self._sign * gain)
        return result

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        if self.boundary != "periodic":
            return super().normal_resolvent(like)
        response = self.normal(make_impulse(like[:1], self.ndim))
        return FourierResolvent(fft.fftn(response, dim=tuple(range(-self.ndim, 0))).real, self.ndim)

    def adjoint_pseudo_inverse(self, r: Tensor) -> Tensor:
        """Compute K(KᴴK)⁺r by a Poisson solve, which for Neumann borders takes cosine transforms."""
        if self.boundary == "periodic":
            return apply_periodic_pseudo_inverse(self, self.ndim, r)
        if not is_eager_cpu(r) and r.numel() * 2**self.ndim <= MOST_MIRRORED:
            return self._invert_mirrored(r)
        if r.is_complex():
            return torch.complex(*(self.adjoint_pseudo_inverse(part) for part in (r.real, r.imag)))
        waves, gain, axes = r.to(torch.float64, copy=True), r.new_zeros((), dtype=torch.float64), range(-self.ndim, 0)
        for axis, size in zip(axes, self.spacing or (1.0,) * self.ndim, strict=True):
            angles = torch.arange(r.shape[axis], dtype=torch.float64, device=r.device) * math.pi / (2 * r.shape[axis])
            map_lines(-1, apply_dct, lines := waves.movedim(axis, -1), lines)
            gain = gain[..., None] + (2 * angles.sin() / size).square()
        gain.flatten()[:1].fill_(math.inf)
        waves /= gain
        del gain
        for axis in axes:
            map_lines(-1, invert_dct, lines := waves.movedim(axis, -1), lines)
        result = r.new_empty((len(r), self.ndim, *r.shape[1:]))
        for direction, axis in enumerate(axes):
            map_lines(axis, partial(self._differentiate, axis=direction), waves, result[:, direction])
        return result

    def _invert_mirrored(self, r: Tensor) -> Tensor:
        """Compute K(KᴴK)⁺r with Neumann borders in few launches, by an FFT of r with its mirror images."""
        axes, sides = tuple(range(-self.ndim, 0)), r.shape[-self.ndim :]
        there, back = (fft.fftn, fft.ifftn) if r.is_complex() else (fft.rfftn, fft.irfftn)
        spectrum, gains = there(mirror(tree.double(r), axes), dim=axes), []
        for axis, side, size in zip(axes, sides, self.spacing or (1.0,) * self.ndim, strict=True):
            table = get_constant(_list_eigenvalues(2 * side, size), r, torch.float64)
            gains.append(table[: spectrum.shape[axis]].reshape(-1, *[1] * (-1 - axis)))
        potential = back(_divide_by_sum(spectrum, *gains), s=[2 * side for side in sides], dim=axes)
        return self._forward(crop_corner(potential, sides)).to(r.dtype)


@fuse
def _divide_by_sum(spectrum: Tensor, *gains: Tensor) -> Tensor:
    total = reduce(torch.add, gains)
    return spectrum * torch.where(total > 0, 1 / total, 0.0)


@lru_cache(maxsize=64)
def _list_eigenvalues(length: int, size: float) -> tuple[float, ...]:
    """List the eigenvalues of minus the periodic second difference, with voxels of this size."""
    return tuple((2 * math.sin(math.pi * k / length) / size) ** 2 for k in range(length))


class SecondDifference(_Differences):
    """Second differences x[i−1] − 2x[i] + x[i+1] along each of the last `ndim` axes: (B, …) ↦ (B, ndim, …).

    With `boundary="neumann"` it is zero at both ends, so that a straight line costs nothing.

    >>> SecondDifference(1)(torch.tensor([[1.0, 3.0, 6.0, 9.0]])).int().tolist()
    [[[0, 1, 0, 0]]]
    """

    @property
    def traits(self) -> Traits:
        lines = 2 if self.ndim == 1 else 0
        null_space = 1 if self.boundary == "periodic" else lines
        return make_traits(spatial_axes=self.ndim, null_space=null_space, exact_entries=True)

    def adjoint_pseudo_inverse(self, r: Tensor) -> Tensor:
        if self.boundary == "periodic":
            return apply_periodic_pseudo_inverse(self, self.ndim, r)
        twice = tree.double(r).cumsum(-1).cumsum(-1)[..., :-2] * (self.spacing or (1.0,))[0] ** 2
        return pad_axis(twice, -1, 1, 1)[..., : r.shape[-1]].unsqueeze(1).to(r.dtype)

    def _zero_ends(self, x: Tensor, axis: int) -> Tensor:
        length = x.shape[axis - self.ndim]
        places = torch.arange(length, device=x.device).reshape(-1, *[1] * (self.ndim - 1 - axis))
        return x if self.boundary == "periodic" else x * ((places > 0) & (places < length - 1))

    def _differentiate_twice(self, x: Tensor, axis: int) -> Tensor:
        neighbours = x.roll(1, axis - self.ndim) + x.roll(-1, axis - self.ndim)
        return self._divide_by_size(self._divide_by_size(torch.add(neighbours, x, alpha=2 * self._sign), axis), axis)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.stack([self._zero_ends(self._differentiate_twice(x, axis), axis) for axis in range(self.ndim)], 1)

    def _adjoint(self, y: Tensor) -> Tensor:
        return reduce(torch.add, [self._differentiate_twice(self._zero_ends(y[:, n], n), n) for n in range(self.ndim)])

    def norm_bound(self, like: Tensor | None) -> float:
        return 4 * math.sqrt(sum([size**-4 for size in self.spacing or (1.0,) * self.ndim]))

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return super().entry_magnitudes(power) * 2.0 ** (power - 1)


class SymmetrisedGradient(_Differences):
    """The symmetric part of a vector field's forward differences: (B, ndim, …) ↦ (B, ndim·(ndim+1)/2, …).

    The diagonal entries come first. The others are stored once, times √2, so that the Euclidean norm over
    axis 1 is the Frobenius norm of the symmetric matrix.
    """

    fused_state = STATE

    def _list_pairs(self) -> list[tuple[int, int]]:
        return [(i, j) for i in range(self.ndim) for j in range(i + 1, self.ndim)]

    @fuse
    def _forward(self, x: Tensor) -> Tensor:
        diagonal = [self._differentiate(x[:, i], i) for i in range(self.ndim)]
        mixed = (self._differentiate(x[:, i], j) + self._differentiate(x[:, j], i) for i, j in self._list_pairs())
        return torch.stack(diagonal + [each * 0.5**0.5 for each in mixed], 1)

    @fuse
    def _adjoint(self, y: Tensor) -> Tensor:
        field = [self._differentiate_adjoint(y[:, i], i) for i in range(self.ndim)]
        for index, (i, j) in enumerate(self._list_pairs()):
            mixed = y[:, self.ndim + index] * 0.5**0.5
            field[i] = field[i] + self._differentiate_adjoint(mixed, j)
            field[j] = field[j] + self._differentiate_adjoint(mixed, i)
        return torch.stack(field, 1)


def integrate_second_order(change: Tensor, operator: Any) -> Tensor:
    """Solve ∇ᴴEᴴQ = ∇ᴴ·change for a symmetric tensor field Q, where E is the symmetrised gradient.

    The boundaries are Neumann, and `operator` gives the number of axes and their spacing.

    Running sums along its own axis give each diagonal entry of Q. What a whole line sums to goes into the last
    entry of EᴴQ, which ∇ᴴ ignores.
    """
    ndim, sizes = operator.ndim, operator.spacing or (1.0,) * operator.ndim
    result = change.new_zeros((len(change), ndim * (ndim + 1) // 2, *change.shape[2:]))
    for index, size in enumerate(sizes):
        result[:, index] = -size * tree.double(change[:, index]).cumsum(index - ndim)
        result[:, index].narrow(index - ndim, -1, 1).zero_()
    return result
