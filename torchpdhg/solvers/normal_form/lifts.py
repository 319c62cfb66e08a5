"""The regularizers' operators for which Aᴴq = r can be solved outright, and what each of them cannot see."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.operators import Gradient, LinearOperator, SecondDifference, StationaryWavelet
from torchpdhg.operators.fourier import cosine_transform, filter_by, inverse_cosine_transform
from torchpdhg.operators.prepared import unprepared


class Lift(NamedTuple):
    # r ↦ the least q with Aᴴq = r, for an r with no flat part.
    solve: Callable[[Tensor], Tensor]
    # What is flat has Ax = 0: a polynomial with this many coefficients over the last `ndim` axes.
    ndim: int
    coefficients: int

    def flat_part(self, x: Tensor) -> Tensor:
        """The projection onto the null space of A."""
        return self.flat(self.coefficients_of(x), x) if self.coefficients else x.new_zeros(()).expand_as(x)

    def coefficients_of(self, x: Tensor) -> Tensor:
        """The level, and for a line then its slope, along the last axis."""
        level = x.mean(tuple(range(-self.ndim, 0)), keepdim=True)
        if self.coefficients == 1:
            return level
        return torch.cat(
            [level, (x * (ramp := _ramp(x))).sum(-1, keepdim=True) / ramp.square().sum().clamp_min(0.5)], -1
        )

    def flat(self, coefficients: Tensor, like: Tensor) -> Tensor:
        level = coefficients[..., :1].expand_as(like)
        return level if self.coefficients == 1 else level + coefficients[..., 1:] * _ramp(like)


def _ramp(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-1], dtype=tree.real_dtype(x), device=x.device) - (x.shape[-1] - 1) / 2


def lift_of(operator: LinearOperator) -> Lift | None:
    plain: Any = unprepared(operator)
    kind = type(plain)
    if kind is StationaryWavelet or (kind in (Gradient, SecondDifference) and plain.boundary == "periodic"):
        return periodic_lift(plain, plain.ndim)
    if kind is Gradient:
        return Lift(partial(_by_cosines, plain), plain.ndim, 1)
    if kind is SecondDifference and plain.ndim == 1:
        return Lift(partial(_by_sums, plain), 1, 2)
    return Lift(operator, 0, 0) if operator._unitary else None


def periodic_lift(operator: LinearOperator, ndim: int) -> Lift:
    """For a bank of circular filters that pass all but the constants."""
    return Lift(partial(_by_fourier, operator, ndim), ndim, 1)


def _by_fourier(operator: LinearOperator, ndim: int, r: Tensor) -> Tensor:
    grid = r.shape[-ndim:]
    impulse = torch.zeros((1, *grid), dtype=torch.float64, device=r.device)
    impulse.flatten()[0] = 1
    gain = fft.fftn(operator(impulse)[0], dim=tuple(range(-len(grid), 0))).abs().square().sum(0)
    gain.flatten()[0] = math.inf
    # In float64, since the operator takes differences of a potential that is far larger than they are.
    return operator(filter_by(tree.double(r), 1 / gain, grid, real=True)).to(r.dtype)


def _by_cosines(operator: Gradient, r: Tensor) -> Tensor:
    """Cosines are the eigenvectors of the Laplacian with Neumann borders."""
    if r.is_complex():
        return torch.complex(*(_by_cosines(operator, part) for part in (r.real, r.imag)))
    waves, gain = r.double(), r.new_zeros((), dtype=torch.float64)
    # Each pass moves the axis that it has transformed to the front of the spatial ones.
    for size in reversed(operator.spacing or (1.0,) * operator.ndim):
        angles = torch.arange(length := waves.shape[-1], dtype=torch.float64, device=r.device) * math.pi / (2 * length)
        waves = cosine_transform(waves).movedim(-1, -operator.ndim)
        gain = (2 * angles.sin() / size).square().reshape(-1, *[1] * gain.ndim) + gain
    gain.flatten()[0] = math.inf
    potential = waves / gain
    for _ in range(operator.ndim):
        potential = inverse_cosine_transform(potential).movedim(-1, -operator.ndim)
    return operator(potential).to(r.dtype)


def _by_sums(operator: SecondDifference, r: Tensor) -> Tensor:
    twice = tree.double(r).cumsum(-1).cumsum(-1)[..., :-2] * (operator.spacing or (1.0,))[0] ** 2
    return functional.pad(twice, [1, 1])[..., : r.shape[-1]].unsqueeze(1).to(r.dtype)


def lift_second_order(change: Tensor, operator: Any) -> Tensor:
    """A Q with ∇ᴴEᴴQ = ∇ᴴ·change, for TGV's E with Neumann borders.

    Running sums along its own axis give each diagonal entry of Q. What a whole line sums to goes into the last
    entry of EᴴQ, which ∇ᴴ ignores.
    """
    ndim, sizes = operator.ndim, operator.spacing or (1.0,) * operator.ndim
    result = change.new_zeros((len(change), ndim * (ndim + 1) // 2, *change.shape[2:]))
    for index, size in enumerate(sizes):
        result[:, index] = -size * tree.double(change[:, index]).cumsum(index - ndim)
        result[:, index].narrow(index - ndim, -1, 1).zero_()
    return result
