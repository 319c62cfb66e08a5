"""Rough sizes of a function's arguments and subgradients, from which the first steps are chosen."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree

# The growth of a function is measured at this many times the size of its example, and at twice that.
FAR = 1e3


class Scales(NamedTuple):
    """(B,) norms, each 0 if unknown: of the points that matter to a function, and of its subgradients there.

    Further out, the subgradients grow to `curvature` times the point.
    """

    size: Tensor
    slope: Tensor
    curvature: Tensor

    def slope_at(self, size: Tensor) -> Tensor:
        return torch.maximum(self.slope, self.curvature * size)


def scales(like: Tree, size: Any = 0.0, slope: Any = 0.0, curvature: Any = 0.0) -> Scales:
    zero = tree.filled(like, 0.0)
    return Scales(zero + size, zero + slope, zero + curvature)


def probed_scales(function: Any, like: Tree) -> Scales:
    """From the values at two far points, if they grow as a norm or as its square does. Otherwise all are unknown."""
    root = math.sqrt(sum(leaf[0].numel() for leaf in tree.leaves(like)))
    far = tree.scale(tree.random_like(like), FAR * (tree.norm(like) / root).clamp_min(1))
    # The value is asked only where the prox has put a point, and so inside the domain.
    points = [function.prox(tree.scale(far, factor), 1.0) for factor in (1.0, 2.0)]
    (first, second), (near, length) = (tree.filled(like, 0.0) + function(u) for u in points), map(tree.norm, points)
    power = (second / first).log() / (length / near).log()
    slope = torch.where((power - 1).abs() < 0.4, second / length, 0.0).relu()
    curvature = torch.where((power - 2).abs() < 0.4, 2 * second / length**2, 0.0).relu()
    gain = slope / length + curvature
    # So long a step lands near a minimiser.
    step = torch.where(gain > 0, FAR / gain, 1.0)
    size = tree.norm(function.prox(tree.zeros_like(like), tree.apply(lambda x: tree.spread(step, x), like)))
    size = torch.where(gain > 0, size.nan_to_num(0.0, 0.0), 0.0)
    return Scales(size, slope + curvature * size, curvature)


def extreme(value: Any, like: Tensor, reduce: Any) -> Tensor | float:
    """A held number as it is, or a held tensor's per-sample `torch.amin` or `torch.amax`."""
    if not isinstance(value, Tensor):
        return value
    values = value.detach().to(tree.widest(like)).to(like.device)
    per_sample = values.reshape(len(values) if values.ndim == like.ndim else 1, -1)
    return reduce(per_sample, 1).expand(len(like))
