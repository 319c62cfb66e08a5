"""Estimates of a convex function's magnitudes for initial step sizes, and the scaling of points into its domain."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.tree import Tree

# The growth of a function is measured at this many times the size of its example, and at twice that.
FAR = 1e3


class Scales(NamedTuple):
    """Estimates, for a convex function, of the norm of its minimiser, the norm of its subgradient and its curvature.

    Each is a (B,) tensor, and 0 if unknown. Further out, the subgradients grow to `curvature` times the point.
    """

    size: Tensor
    slope: Tensor
    curvature: Tensor

    def estimate_slope(self, size: Tensor) -> Tensor:
        """Estimate the norm of the function's subgradient at a point whose norm is `size`."""
        return torch.maximum(self.slope, self.curvature * size)


def make_scales(like: Tree, size: Any = 0.0, slope: Any = 0.0, curvature: Any = 0.0) -> Scales:
    zero = tree.fill(like, 0.0)
    return Scales(*(zero + each if isinstance(each, Tensor) or each else zero for each in (size, slope, curvature)))


def probe_scales(function: Any, like: Tree) -> Scales:
    """Estimate a convex function's minimiser norm, subgradient norm and curvature from its values at two far points.

    This works if the function grows as a norm or as its square.
    """
    root = math.sqrt(tree.count_entries(like))
    far = tree.scale(tree.random_like(like), FAR * (tree.norm(like) / root).clamp_min(1))
    # The value is asked only where the prox has put a point, and so inside the domain.
    points = [function.prox(tree.scale(far, factor), 1.0) for factor in (1.0, 2.0)]
    (first, second), (near, length) = (tree.fill(like, 0.0) + function(u) for u in points), map(tree.norm, points)
    power = (second / first).log() / (length / near).log()
    slope = torch.where((power - 1).abs() < 0.4, second / length, 0.0).relu()
    curvature = torch.where((power - 2).abs() < 0.4, 2 * second / length**2, 0.0).relu()
    gain = slope / length + curvature
    # So long a step lands near a minimiser.
    step = torch.where(gain > 0, FAR / gain, 1.0)
    size = tree.norm(function.prox(tree.zeros_like(like), tree.apply(lambda x: tree.spread(step, x), like)))
    size = torch.where(gain > 0, size.nan_to_num(0.0, 0.0), 0.0)
    return Scales(size, slope + curvature * size, curvature)


def reduce_per_sample(value: Any, like: Tensor, reduce: Any) -> Tensor | float:
    """Reduce a tensor to one value per sample by `reduce` (`torch.amin` or `torch.amax`); return a number as it is."""
    if not isinstance(value, Tensor):
        return value
    values = value.detach().to(tree.widest(like)).to(like.device)
    per_sample = values.reshape(len(values) if values.ndim == like.ndim else 1, -1)
    return reduce(per_sample, 1).expand(len(like))


# How far outside its set, in rounding errors, a point may lie and still count as inside.
SLACK = 32
# The search halves the range of log(s/(1 − s)) this often, from this lower end.
BISECTIONS, LEAST_LOGIT = 8, -8.0


def indicate(excess: Tensor, size: Any, like: Tensor) -> Tensor:
    """Evaluate a constraint's indicator per sample: 0 if the violation `excess` is within rounding error, else ∞.

    The rounding error is relative to the magnitude `size`.
    """
    outside = (excess > SLACK * tree.eps(like) * size).reshape(len(excess), -1).any(1)
    return torch.where(outside, math.inf, tree.fill(like, 0.0))


def mark_unbounded(slope: Tensor, limit: Any) -> Tensor:
    """Return ∞ with the sign of `slope` where |slope| exceeds `limit` by more than rounding error, and 0 elsewhere."""
    return torch.where(slope.abs() > (1 + SLACK * tree.eps(slope)) * limit, slope.sign() * math.inf, 0.0)


def find_shrinkage(size: Tensor, limit: Any) -> Tensor:
    """Find each sample's largest s ≤ 1 with s·size ≤ limit everywhere; NaN where the limit is zero."""
    if not isinstance(limit, Tensor) and limit > 0:
        return (limit / tree.largest(size)).clamp_max(1)
    limit = torch.zeros_like(size) + limit
    allowed = torch.where(size > limit, torch.where(limit > 0, limit / size, math.nan), 1.0)
    return -tree.largest(-allowed)


def search_scaling(function: Callable[[Tree], Tensor], y: Tree) -> Tensor:
    """Bisect for each sample's largest s ≤ 1 at which a convex function of s·y is finite; NaN if none is found.

    The bisection resolves 1 − s to about a tenth of itself, since a duality gap grows in proportion to that.
    """
    one, margin = tree.fill(y, 1.0), 4 * tree.eps(y)
    inside = (value := one * function(y)) < math.inf
    if is_eager_cpu(value) and (inside | value.isnan()).all():
        return torch.where(inside, one, math.nan)
    low, high = one * LEAST_LOGIT, one * -math.log(margin)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        finite = one * function(tree.scale(y, middle.sigmoid())) < math.inf
        low, high = torch.where(finite, middle, low), torch.where(finite, high, middle)
    # The margin covers a caller that rounds the product in another order.
    return torch.where(inside, one, torch.where(low > LEAST_LOGIT, low.sigmoid() * (1 - margin), math.nan))


def keep_scale(function: Any, y: Tree) -> Tensor:
    """Return the factor 1 for each sample, which leaves the dual variable y unscaled in the duality gap.

    It is the `dual_scaling` of a conjugate that is finite everywhere, or only on a cone or a point.
    """
    return tree.fill(y, 1.0)
