"""A circulant that bounds the curvature of a smooth term, for operators that sample some frequencies far more."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import fft, tree
from torchpdhg.core.linalg import norm_bound, quantise, restrict
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function, LeastSquares, SeparableSum, Zero
from torchpdhg.functions.calculus import Composed
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.prepared import range_zeros

# The metric evens out the spectrum, so few Lanczos steps come near its top. A step may be half as long again.
SCALING_STEPS = 8
# A wider range would leave the duals of the low frequencies lagging.
WIDEST_RANGE = 60


class Metric(NamedTuple):
    """The term is a function of operator(x) with at most this curvature."""

    operator: LinearOperator
    curvature: Any
    # The eigenvalues of the metric's inverse, scaled so that the largest is 1.
    gains: Tensor

    def inverse(self, like: Tensor) -> Tensor:
        """The eigenvalues of M⁻¹ for each sample, with M scaled to be about as stiff as the term."""
        root = self.gains.sqrt()
        norm = norm_bound(
            lambda v: filtered(restrict(self.operator.normal(filtered(v, root)), v), root), like, SCALING_STEPS
        )
        return self.gains / tree.spread(quantise((self.curvature * norm**2).clamp_min(1e-30), 16), like)

    def damped(self, force: Tree) -> Tree:
        image, *others = tree.leaves(force)
        return tree.rebuild(force, [filtered(image, self.gains), *others])


def metric_of(h: Function | None, like: Tree) -> Metric | None:
    x, term = tree.first(like), h
    if type(h) is SeparableSum and all(type(other) is Zero for other in h.functions[1:]):
        term = h.functions[0]
    if type(term) is not LeastSquares and type(term) is not Composed:
        return None
    with torch.no_grad():
        if (stiffness := term.operator._stiffness(x)) is None:
            return None
        squares = isinstance(term, LeastSquares)
        curvature = tree.detach(term._weight(x)) if squares else term.function.lipschitz(range_zeros(term.operator, x))  # type: ignore[operator, union-attr]
        share = (stiffness / tree.spread(tree.largest(stiffness), stiffness)).clamp_min(1 / WIDEST_RANGE)
        gains = quantise(1 / share, 8).to(tree.real_dtype(x))
        gains = gains / tree.spread(tree.largest(gains), gains)
    return None if curvature is None else Metric(term.operator, curvature, gains)


def filtered(x: Tensor, gains: Tensor) -> Tensor:
    axes = tuple(axis for axis in range(1, x.ndim) if gains.shape[axis] > 1) or (x.ndim - 1,)
    if x.is_complex():
        return fft.ifftn(fft.fftn(x, dim=axes) * gains, dim=axes)
    half = gains.narrow(axes[-1], 0, x.shape[axes[-1]] // 2 + 1)
    return fft.irfftn(fft.rfftn(x, dim=axes) * half, [x.shape[axis] for axis in axes], axes)
