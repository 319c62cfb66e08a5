"""The Poisson loss of X-ray counts, as a function of the line integrals."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.scaling import Scales, find_shrinkage, indicate, make_scales

NEWTON_STEPS = 6


class Transmission(Function):
    """The Poisson loss Σ exp(−u) + t·u of line integrals u, less its least value, for a measured transmission t.

    Below u = 0, which no real object reaches, exp(−u) goes on as its parabola, so that the curvature is at most 1.
    """

    traits = Traits(self_contained=True, separable=True, nonnegative=True)
    shares: Tensor

    def __init__(self, shares: Tensor) -> None:
        super().__init__()
        self._keep("shares", shares)

    def forward(self, u: Tensor) -> Tensor:
        t, u = tree.double((self._align("shares", u), u))
        return tree.total(torch.exp(-u.relu()) + (-u).relu() * (1 - u / 2) + t * u + _conjugate_of_decay(t))

    def gradient(self, u: Tensor) -> Tensor:
        return self._align("shares", u) - torch.where(u < 0, 1 - u, torch.exp(-u.clamp_min(0)))

    def lipschitz(self, like: Tensor) -> float:
        return 1.0

    def conjugate(self, y: Tensor) -> Tensor:
        t = tree.double(self._align("shares", y))
        return indicate(y - t, 1.0, y) + tree.total(_conjugate_of_decay((t - y).relu()) - _conjugate_of_decay(t))

    def dual_scaling(self, y: Tensor) -> Tensor:
        return find_shrinkage(y, self._align("shares", y))

    def prox(self, u: Tensor, step: Any) -> Tensor:
        return u - tree.spread(step, u) * self.prox_conjugate(tree.divide(u, step), tree.reciprocal(step))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        """Compute the prox of the conjugate as t − m, where m + step·log m = t − y, by Newton's method on log(m/step)."""
        t, step = self._align("shares", y), tree.spread(step, y) + torch.zeros_like(y[..., :1])
        level = (t - y) / step - step.log()
        root = torch.where(level > 1, level.clamp_min(1).log(), level).detach()
        for _ in range(NEWTON_STEPS):
            root = root - (root.exp() + root - level) / (root.exp() + 1)
        return t - torch.where(t - y > 1, (t - y + step) / (1 + step), step * root.exp())

    def typical_scales(self, like: Tensor) -> Scales:
        t = self._align("shares", like).expand_as(like)
        size, curvature = tree.norm(t.clamp_min(math.exp(-10)).log()), tree.total(t) / like[0].numel()
        return make_scales(like, size, curvature * size, curvature)


def _conjugate_of_decay(m: Tensor) -> Tensor:
    """Compute the largest value of −m·u − exp(−u) over u, with exp(−u) continued as a parabola below 0."""
    return torch.where(m > 1, (m - 1) ** 2 / 2 - 1, torch.xlogy(m, m.clamp_min(1e-300)) - m)
