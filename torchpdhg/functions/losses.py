"""Data terms for counts and for labels."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._checks import as_tensor, readable, require_nonnegative
from torchpdhg.functions.base import Function, indicator, shrink_to


class KL(Function):
    """Σ x − target + target·log(target / x) for x ≥ 0: the Poisson loss, zero at `target`."""

    _separable = True
    target: Any

    def __init__(self, target: Any) -> None:
        super().__init__()
        target = as_tensor(target, "target")
        require_nonnegative(target, "target")
        self._keep("target", target)

    def _counts(self, x: Tensor) -> Tensor:
        self._require_real(x)
        return self._held("target", x)

    def _pointwise(self, x: Tensor) -> Tensor:
        counts, x = self._counts(x).double(), x.double()
        terms = x - counts + torch.xlogy(counts, counts) - torch.xlogy(counts, x.clamp_min(0))
        return torch.where(x < 0, math.inf, terms)

    def forward(self, x: Tensor) -> Tensor:
        return tree.total(self._pointwise(x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        step = tree.spread(step, x)
        centre, product = x - step, step * self._counts(x)
        root = (centre.square() + 4 * product).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        # The positive root of a quadratic, in whichever form does not cancel.
        return torch.where(centre > 0, (centre + root) / 2, 2 * product / (root + centre.abs()))

    def conjugate(self, y: Tensor) -> Tensor:
        room = (1 - y.double()).clamp_min(0)
        return indicator(y - 1, 1.0, y) - tree.total(torch.xlogy(self._counts(y).double(), room))

    def _dual_shrink(self, y: Tensor) -> Tensor:
        return shrink_to(y, 1 - 4 * tree.eps(y))

    def _argmax(self, y: Tensor) -> Tensor:
        return tree.ratio(self._counts(y).expand_as(y), 1 - y)

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return tree.norm(self._counts(like).expand_as(like))

    def _slope(self, like: Tensor, size: Tensor) -> Tensor:
        return tree.filled(like, 0.3 * math.sqrt(like[0].numel()))


class Hinge(Function):
    """Σ weight·max(0, 1 − labels·x), for `labels` of ±1."""

    _separable = True
    labels: Any
    weight: Any

    def __init__(self, labels: Any = 1.0, weight: Any = 1.0) -> None:
        super().__init__()
        signs = as_tensor(labels, "labels")
        if readable(signs) and not (signs.abs() == 1).all():
            raise ValueError("labels must be −1 or +1; for 0 and 1, pass 2·labels − 1")
        self._keep("labels", labels)
        self._keep_weight("weight", weight)

    def _terms(self, x: Tensor) -> tuple[Any, Tensor]:
        self._require_real(x)
        return self._held("labels", x), torch.zeros_like(x) + self._held("weight", x)

    def forward(self, x: Tensor) -> Tensor:
        labels, weight = self._terms(x)
        return tree.total(weight * (1 - labels * x).relu())

    def prox(self, x: Tensor, step: Any) -> Tensor:
        labels, weight = self._terms(x)
        return x + labels * torch.minimum((1 - labels * x).relu(), tree.spread(step, x) * weight)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        labels, weight = self._terms(y)
        return -labels * torch.minimum((tree.spread(step, y) - labels * y).relu(), weight)

    def conjugate(self, y: Tensor) -> Tensor:
        labels, weight = self._terms(y)
        signed = labels * y
        return tree.total(signed) + indicator(torch.maximum(signed, -signed - weight), weight, y)

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return tree.filled(like, math.sqrt(like[0].numel()))

    def _slope(self, like: Tensor, size: Tensor) -> Tensor:
        return tree.norm(self._terms(like)[1])
