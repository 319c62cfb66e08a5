"""The Poisson, hinge and pinball (quantile) losses."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.devices import is_readable
from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.scaling import Scales, find_shrinkage, indicate, make_scales


class KL(Function):
    """The Poisson (Kullback-Leibler) loss Σ x − target + target·log(target / x) for x ≥ 0, zero at `target`."""

    traits = Traits(self_contained=True, separable=True, nonnegative=True, curved=True, constraint=True)
    target: Any

    def __init__(self, target: Any) -> None:
        super().__init__()
        self._keep("target", as_tensor(target, "target"), target)
        require_nonnegative(self.target, "target")

    def _align_counts(self, x: Tensor) -> Tensor:
        self._require_real(x)
        return self._align("target", x)

    def forward(self, x: Tensor) -> Tensor:
        counts, x = tree.double((self._align_counts(x), x))
        terms = x - counts + torch.xlogy(counts, counts) - torch.xlogy(counts, x.clamp_min(0))
        return tree.total(torch.where(x < 0, math.inf, terms))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        step = tree.spread(step, x)
        centre, product = x - step, step * self._align_counts(x)
        root = (centre.square() + 4 * product).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        # The positive root of a quadratic, in whichever form does not cancel.
        return torch.where(centre > 0, (centre + root) / 2, 2 * product / (root + centre.abs()))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        half = (y - 1) / 2
        square = torch.addcmul(tree.spread(step, y) * self._align_counts(y), half, half)
        return 1 + (half - square.clamp_min(torch.finfo(y.dtype).tiny).sqrt())

    def conjugate(self, y: Tensor) -> Tensor:
        room = (1 - tree.double(y)).clamp_min(0)
        return indicate(y - 1, 1.0, y) - tree.total(torch.xlogy(tree.double(self._align_counts(y)), room))

    def dual_scaling(self, y: Tensor) -> Tensor:
        return find_shrinkage(y, 1 - 4 * tree.eps(y))

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return tree.ratio(self._align_counts(y).expand_as(y), 1 - y, math.inf)

    def typical_scales(self, like: Tensor) -> Scales:
        return make_scales(like, tree.norm(self._align_counts(like).expand_as(like)), 0.3 * math.sqrt(like[0].numel()))


class Hinge(Function):
    """The hinge loss Σ weight·max(0, 1 − labels·x), for `labels` of ±1."""

    traits = Traits(self_contained=True, separable=True, nonnegative=True)
    labels: Any
    weight: Any

    def __init__(self, labels: Any = 1.0, weight: Any = 1.0) -> None:
        super().__init__()
        signs = as_tensor(labels, "labels")
        if is_readable(signs) and not (signs.abs() == 1).all():
            raise ValueError("labels must be −1 or +1; for 0 and 1, pass 2·labels − 1")
        self._keep("labels", labels)
        self._keep_weight("weight", weight)

    def _align_terms(self, x: Tensor) -> tuple[Any, Tensor]:
        self._require_real(x)
        return self._align("labels", x), torch.zeros_like(x) + self._align("weight", x)

    def forward(self, x: Tensor) -> Tensor:
        labels, weight = self._align_terms(x)
        return tree.total(weight * (1 - labels * x).relu())

    def prox(self, x: Tensor, step: Any) -> Tensor:
        labels, weight = self._align_terms(x)
        return x + labels * torch.minimum((1 - labels * x).relu(), tree.spread(step, x) * weight)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        labels, weight = self._align_terms(y)
        return -labels * torch.minimum((tree.spread(step, y) - labels * y).relu(), weight)

    def conjugate(self, y: Tensor) -> Tensor:
        labels, weight = self._align_terms(y)
        signed = labels * y
        return tree.total(signed) + indicate(torch.maximum(signed, -signed - weight), weight, y)

    def typical_scales(self, like: Tensor) -> Scales:
        return make_scales(like, math.sqrt(like[0].numel()), tree.norm(self._align_terms(like)[1]))


class Pinball(Function):
    """The pinball loss Σ weight·max(quantile·x, (quantile − 1)·x), whose minimiser is that quantile.

    x is the observation minus the prediction, so a fit of Aw to b has `Pinball(q).translated(-b)` and K = −A.

    >>> Pinball(0.9)(torch.tensor([[2.0, -1.0]])).float()
    tensor([1.9000])
    """

    traits = Traits(self_contained=True, separable=True, nonnegative=True)
    weight: Any

    def __init__(self, quantile: float = 0.5, weight: Any = 1.0) -> None:
        super().__init__()
        if not 0 <= quantile <= 1:
            raise ValueError(f"quantile must lie between 0 and 1, not {quantile}")
        self.quantile = float(quantile)
        self._keep_weight("weight", weight)

    def _compute_slopes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._require_real(x)
        weight = torch.zeros_like(x) + self._align("weight", x)
        return (self.quantile - 1) * weight, self.quantile * weight

    def forward(self, x: Tensor) -> Tensor:
        below, above = self._compute_slopes(x)
        return tree.total(torch.maximum(below * x, above * x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        below, above = self._compute_slopes(x)
        return x - x.clamp(tree.spread(step, x) * below, tree.spread(step, x) * above)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return y.clamp(*self._compute_slopes(y))

    def conjugate(self, y: Tensor) -> Tensor:
        below, above = self._compute_slopes(y)
        return indicate(torch.maximum(y - above, below - y), above - below, y)

    def dual_scaling(self, y: Tensor) -> Tensor:
        below, above = self._compute_slopes(y)
        return find_shrinkage(y.abs(), torch.where(y > 0, above, -below))

    def typical_scales(self, like: Tensor) -> Scales:
        below, above = self._compute_slopes(like)
        return make_scales(like, slope=tree.norm((-below * above).sqrt()))
