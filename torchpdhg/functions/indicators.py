"""Constraints: functions that are 0 on a convex set and ∞ outside it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._checks import as_tensor, readable, require_nonnegative
from torchpdhg.functions.base import Function, indicator
from torchpdhg.functions.calculus import Conjugate, Wrapper
from torchpdhg.functions.norms import GroupNorm, Linf
from torchpdhg.functions.projections import project_simplex
from torchpdhg.functions.quadratic import Linear


class Box(Function):
    """lower ≤ x ≤ upper. Each bound is a number, a tensor, or None for no bound."""

    _separable = True
    lower: Any
    upper: Any

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        self._keep("lower", -math.inf if lower is None else lower)
        self._keep("upper", math.inf if upper is None else upper)
        ordered = self.lower <= self.upper
        if (readable(ordered) and not ordered.all()) if isinstance(ordered, Tensor) else not ordered:
            raise ValueError("bounds are NaN, or lower is above upper; pass lower ≤ upper")

    def _bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._require_real(x)
        zero = x.new_zeros(())
        return zero + self._held("lower", x), zero + self._held("upper", x)

    def forward(self, x: Tensor) -> Tensor:
        return indicator((x - self.prox(x, 1.0)).abs(), tree.spread(tree.largest(x.abs()), x), x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return x.clamp(*self._bounds(x))

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        # In this form a slack constraint gets a multiplier of exactly zero.
        (lower, upper), step = self._bounds(y), tree.spread(step, y)
        above = torch.where(upper.isfinite(), y - step * upper.nan_to_num(posinf=0), 0.0).relu()
        return above - torch.where(lower.isfinite(), step * lower.nan_to_num(neginf=0) - y, 0.0).relu()

    def conjugate(self, y: Tensor) -> Tensor:
        lower, upper = self._bounds(y)
        return tree.total(y * torch.where(y > 0, upper, torch.where(y < 0, lower, 0.0)))

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return tree.norm(self.prox(torch.zeros_like(like), 1.0))


class Bounded(Wrapper):
    """f restricted to lower ≤ x ≤ upper, for an f that acts on each entry alone."""

    def __init__(self, function: Function, lower: Any = None, upper: Any = None) -> None:
        super().__init__(function)
        if not function._separable:
            raise ValueError(
                f"{type(function).__name__} couples its entries, so clamping does not give its prox; put a Box "
                "in g, with an Identity block in K"
            )
        self.box = Box(lower, upper)

    def _argument(self, name: str) -> Any:
        return getattr(self if name == "function" else self.box, name)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x) + self.box(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self.box.prox(self.function.prox(x, step), step)

    def conjugate(self, y: Tensor) -> Tensor:
        if self.function._pointwise(y) is None:
            return super().conjugate(y)
        # Each entry maximises a concave function on an interval: at its peak, or at an end.
        peak = self._argmax(y)
        best = torch.full_like(y, -math.inf)
        for end in (peak, *self.box._bounds(y)):
            point = torch.where(end.isfinite(), end, peak)
            best = torch.maximum(best, y * point - self.function._pointwise(point))  # type: ignore[operator]
        shrink = self._dual_shrink(y).nan_to_num(0.0)
        return tree.total(best) + indicator(1 - shrink, 1.0, y)

    def strong_convexity(self, like: Tensor) -> Tensor | float:
        return self.function.strong_convexity(like)

    def _dual_shrink(self, y: Tensor) -> Tensor:
        lower, upper = self.box._bounds(y)
        return self.function._dual_shrink(y * torch.where(y > 0, upper, lower).isinf())

    def _argmax(self, y: Tensor) -> Tensor:
        return self.box.prox(self.function._argmax(y), 1.0)


class Localised(Bounded):
    """f itself, with a box known to hold a minimiser of the whole problem, which tightens the gap."""

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self.function.prox(x, step)

    def strong_convexity(self, like: Tensor) -> float:
        return 0.0


class _Ball(Conjugate):
    def _argument(self, name: str) -> Any:
        return getattr(self.function, "weight" if name == "radius" else name)

    def _least(self) -> float:
        return 0.0


class L2Ball(_Ball):
    """‖x‖₂ ≤ radius, for each sample or for each group along the axes `dim`. Move it with `translated`."""

    def __init__(self, radius: Any = 1.0, dim: int | Sequence[int] | None = None) -> None:
        require_nonnegative(as_tensor(radius, "radius"), "radius")
        super().__init__(GroupNorm(radius, dim))


class L1Ball(_Ball):
    """‖x‖₁ ≤ radius, for each sample."""

    def __init__(self, radius: Any = 1.0) -> None:
        require_nonnegative(as_tensor(radius, "radius"), "radius")
        super().__init__(Linf(radius))


class Point(Conjugate):
    """x = value."""

    def __init__(self, value: Any = 0.0) -> None:
        super().__init__(Linear(value))

    def _argument(self, name: str) -> Any:
        return self.function.slope

    def _least(self) -> float:
        return 0.0


class Simplex(Function):
    """x ≥ 0 and Σx = total, for each sample. Its conjugate is total·max(y)."""

    total: Any

    def __init__(self, total: Any = 1.0) -> None:
        super().__init__()
        self._keep_weight("total", total)

    def _total(self, x: Tensor) -> Tensor:
        self._require_real(x)
        return self._one_per_sample("total", x)

    def forward(self, x: Tensor) -> Tensor:
        total = self._total(x)
        return indicator(torch.maximum((tree.total(x) - total).abs(), tree.largest(-x)), total, x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return project_simplex(x, self._total(x))

    def conjugate(self, y: Tensor) -> Tensor:
        return self._total(y) * tree.largest(y)

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return self._total(like).double() / math.sqrt(like[0].numel())


class HalfSpace(Function):
    """⟨normal, x⟩ ≤ offset, with one `offset` for all samples or one for each."""

    normal: Any
    offset: Any

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        super().__init__()
        self._keep("normal", as_tensor(normal, "normal"))
        self._keep("offset", offset)
        if readable(self.normal) and not self.normal.any():
            raise ValueError("normal is zero, so it bounds no half-space; pass a non-zero one")

    def _plane(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        normal = self._held("normal", x).expand_as(x)
        return normal, self._one_per_sample("offset", x), tree.dot(normal, normal)

    def forward(self, x: Tensor) -> Tensor:
        normal, offset, squared = self._plane(x)
        return indicator(tree.dot(normal, x) - offset, squared.sqrt() * tree.norm(x), x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        normal, offset, squared = self._plane(x)
        return tree.add_scaled(x, (tree.dot(normal, x) - offset).relu() / squared, normal, -1)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        normal, offset, squared = self._plane(y)
        level = (tree.spread(step, y) * tree.spread(offset, y)).reshape(len(y))
        return tree.scale(normal.to(y.dtype), (tree.dot(normal, y) - level).relu() / squared)

    def conjugate(self, y: Tensor) -> Tensor:
        normal, offset, squared = self._plane(y)
        multiple = (tree.dot(normal, y) / squared).relu()
        return multiple * offset + indicator(tree.norm(tree.add_scaled(y, multiple, normal, -1)), tree.norm(y), y)

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return tree.norm(self.prox(torch.zeros_like(like), 1.0))
