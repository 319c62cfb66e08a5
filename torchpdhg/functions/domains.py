"""Testing that a point lies in a function's domain, and scaling it until it does."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import at_hand
from torchpdhg.core.tree import Tree

# How far outside its set, in rounding errors, a point may lie and still count as inside.
SLACK = 32
# The search halves the range of log(s/(1 − s)) this often, from this lower end.
BISECTIONS, LEAST_LOGIT = 8, -8.0


def indicator(excess: Tensor, size: Any, like: Tensor) -> Tensor:
    """Per sample, 0 if no `excess` is above the rounding error of `size`, and ∞ otherwise."""
    outside = (excess > SLACK * tree.eps(like) * size).reshape(len(excess), -1).any(1)
    return torch.where(outside, math.inf, tree.filled(like, 0.0))


def unbounded(slope: Tensor, limit: Any) -> Tensor:
    """±∞ where `slope` is beyond ±`limit` by more than rounding, and 0 elsewhere."""
    return torch.where(slope.abs() > (1 + SLACK * tree.eps(slope)) * limit, slope.sign() * math.inf, 0.0)


def shrink_to(size: Tensor, limit: Any) -> Tensor:
    """Per sample, the largest s ≤ 1 with s·size ≤ limit everywhere; NaN where the limit is zero."""
    if not isinstance(limit, Tensor) and limit > 0:
        return (limit / tree.largest(size)).clamp_max(1)
    limit = torch.zeros_like(size) + limit
    allowed = torch.where(size > limit, torch.where(limit > 0, limit / size, math.nan), 1.0)
    return -tree.largest(-allowed)


def searched_scaling(function: Callable[[Tree], Tensor], y: Tree) -> Tensor:
    """Per sample, nearly the largest s ≤ 1 at which the convex `function` of s·y is finite; NaN if none is found.

    The bisection resolves 1 − s to about a tenth of itself, since a duality gap grows in proportion to that.
    """
    one, margin = tree.filled(y, 1.0), 4 * tree.eps(y)
    inside = (value := one * function(y)) < math.inf
    if at_hand(value) and (inside | value.isnan()).all():
        return torch.where(inside, one, math.nan)
    low, high = one * LEAST_LOGIT, one * -math.log(margin)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        finite = one * function(tree.scale(y, middle.sigmoid())) < math.inf
        low, high = torch.where(finite, middle, low), torch.where(finite, high, middle)
    # The margin covers a caller that rounds the product in another order.
    return torch.where(inside, one, torch.where(low > LEAST_LOGIT, low.sigmoid() * (1 - margin), math.nan))


def unscaled(function: Any, y: Tree) -> Tensor:
    """`dual_scaling` for a conjugate that is finite everywhere, or on a cone or a point, where no scaling helps."""
    return tree.filled(y, 1.0)
