"""The pseudo-inverse of a regularizer's adjoint, and the null space of that regularizer's operator A."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.operators import LinearOperator


class PseudoInverse(NamedTuple):
    # r ↦ the least q with Aᴴq = r, for an r orthogonal to the null space.
    solve: Callable[[Tensor], Tensor]
    # The null space holds the polynomials with this many coefficients over the last `ndim` axes.
    ndim: int
    coefficients: int

    def null_part(self, x: Tensor) -> Tensor:
        """The projection of x onto the null space."""
        return self.polynomial(self.coefficients_of(x), x) if self.coefficients else x.new_zeros(()).expand_as(x)

    def coefficients_of(self, x: Tensor) -> Tensor:
        """The mean of x, and for a line then its slope, along the last axis."""
        level = x.mean(tuple(range(-self.ndim, 0)), keepdim=True)
        if self.coefficients == 1:
            return level
        slope = (x * (ramp := _ramp(x))).sum(-1, keepdim=True) / ramp.square().sum().clamp_min(0.5)
        return torch.cat([level, slope], -1)

    def polynomial(self, coefficients: Tensor, like: Tensor) -> Tensor:
        level = coefficients[..., :1].expand_as(like)
        return level if self.coefficients == 1 else level + coefficients[..., 1:] * _ramp(like)


def _ramp(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-1], dtype=tree.real_dtype(x), device=x.device) - (x.shape[-1] - 1) / 2


def pseudo_inverse_of(operator: LinearOperator) -> PseudoInverse | None:
    traits = operator.traits
    inverse = PseudoInverse(operator.adjoint_pseudo_inverse, traits.spatial_axes, traits.null_space)
    return inverse if traits.unitary or traits.null_space else None
