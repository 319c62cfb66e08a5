"""Constraints: functions that are 0 on a convex set and ∞ outside it."""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.devices import is_readable
from torchpdhg.core.placement import place_beside
from torchpdhg.functions.base import Function, Traits, Wrapper
from torchpdhg.functions.calculus import Conjugate
from torchpdhg.functions.norms import GroupNorm, Linf, project_simplex
from torchpdhg.functions.quadratic import Linear
from torchpdhg.functions.scaling import Scales, indicate, keep_scale, make_scales
from torchpdhg.kernels.codegen import fuse
from torchpdhg.operators import Identity, LinearOperator


class _Set(Function):
    """The indicator function of a convex set, whose prox is the projection onto it."""

    traits = Traits(self_contained=True, nonnegative=True, constraint=True)
    dual_scaling = keep_scale

    def typical_scales(self, like: Tensor) -> Scales:
        return make_scales(like, tree.norm(self.prox(torch.zeros_like(like), 1.0)))


class Box(_Set):
    """The constraint lower ≤ x ≤ upper. Each bound is a number, a tensor, or None for no bound."""

    traits = Traits(self_contained=True, separable=True, nonnegative=True, constraint=True)
    fused_state = "lower", "upper"
    lower: Any
    upper: Any

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        super().__init__()
        self._may_be_infinite = ("lower", "upper")
        self._keep("lower", -math.inf if lower is None else lower)
        self._keep("upper", math.inf if upper is None else upper)
        placed = place_beside(self)
        ordered = placed.lower <= placed.upper
        if (is_readable(ordered) and not ordered.all()) if isinstance(ordered, Tensor) else not ordered:
            raise ValueError("bounds are NaN, or lower is above upper; pass lower ≤ upper")

    def _align_bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        self._require_real(x)
        zero = x.new_zeros(())
        return zero + self._align("lower", x), zero + self._align("upper", x)

    @fuse
    def forward(self, x: Tensor) -> Tensor:
        return indicate((x - self.prox(x, 1.0)).abs(), tree.spread(tree.largest(x.abs()), x), x)

    @fuse
    def prox(self, x: Tensor, step: Any) -> Tensor:
        return x.clamp(*self._align_bounds(x))

    @fuse
    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        # In this form a slack constraint gets a multiplier of exactly zero.
        (lower, upper), step = self._align_bounds(y), tree.spread(step, y)
        above = torch.where(upper.isfinite(), y - step * upper.nan_to_num(posinf=0), 0.0).relu()
        return above - torch.where(lower.isfinite(), step * lower.nan_to_num(neginf=0) - y, 0.0).relu()

    @fuse
    def conjugate(self, y: Tensor) -> Tensor:
        lower, upper = self._align_bounds(y)
        return tree.total(y * torch.where(y > 0, upper, torch.where(y < 0, lower, 0.0)))


class Bounded(Wrapper):
    """An elementwise (separable) convex function plus the box constraint lower ≤ x ≤ upper."""

    _argument_paths: ClassVar = {"lower": "box.lower", "upper": "box.upper"}

    def __init__(self, function: Function, lower: Any = None, upper: Any = None) -> None:
        super().__init__(function)
        if not function.traits.separable:
            raise ValueError(
                f"{type(function).__name__} couples its entries, so clamping does not give its prox; put a Box "
                "in g, with an Identity block in K"
            )
        self.box = Box(lower, upper)

    @property
    def traits(self) -> Traits:
        return self.function.traits._replace(zero=False, norm=False, quadratic=False, constraint=True)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x) + self.box(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self.box.prox(self.function.prox(x, step), step)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        # Moreau's identity on the clamped part alone, so that cancellation cannot carry the rest out of f*'s domain.
        point, inverse = tree.divide(y, step), tree.reciprocal(step)
        clamped = self.function.prox(point, inverse) - self.prox(point, inverse)
        return tree.add_scaled(self.function.prox_conjugate(y, step), step, clamped)

    def conjugate(self, y: Tensor) -> Tensor:
        try:
            # Each entry maximises a concave function on an interval: at its peak, or at the end nearest to that.
            best = self.conjugate_argmax(y)
        except NotImplementedError:
            return super().conjugate(y)
        finite = best.nan_to_num(0.0, 0.0, 0.0)
        return torch.where(tree.total(best.isinf().float()) > 0, math.inf, tree.dot(y, finite) - self.function(finite))

    def dual_scaling(self, y: Tensor) -> Tensor:
        lower, upper = self.box._align_bounds(y)
        return self.function.dual_scaling(y * torch.where(y > 0, upper, lower).isinf())

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return self.box.prox(self.function.conjugate_argmax(y), 1.0)


class Localised(Bounded):
    """A convex function with known bounds on the solution, which tighten the duality gap but do not constrain x."""

    # The box counts in the dual alone.
    traits, conjugate, conjugate_argmax = Bounded.traits, Bounded.conjugate, Bounded.conjugate_argmax
    prox_conjugate, typical_scales, dual_scaling = Bounded.prox_conjugate, Bounded.typical_scales, keep_scale

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self.function.prox(x, step)

    def strong_convexity(self, like: Tensor) -> float:
        return 0.0

    def as_composition(self, like: Tensor) -> tuple[Function, LinearOperator]:
        return self.function, Identity()


class ConjugateSet(Conjugate):
    """The indicator function of a set, stated as the conjugate of a norm or of a linear function."""

    dual_scaling = keep_scale
    _argument_paths: ClassVar = {"radius": "function.weight", "dim": "function.dim", "value": "function.slope"}

    @property
    def traits(self) -> Traits:
        return super().traits._replace(nonnegative=True)


class L2Ball(ConjugateSet):
    """The constraint ‖x‖₂ ≤ radius, for each sample or each group along the axes `dim`. Move it with `translated`."""

    def __init__(self, radius: Any = 1.0, dim: int | Sequence[int] | None = None) -> None:
        require_nonnegative(as_tensor(radius, "radius"), "radius")
        super().__init__(GroupNorm(radius, dim))


class L1Ball(ConjugateSet):
    """The constraint ‖x‖₁ ≤ radius, for each sample."""

    def __init__(self, radius: Any = 1.0) -> None:
        require_nonnegative(as_tensor(radius, "radius"), "radius")
        super().__init__(Linf(radius))


class Point(ConjugateSet):
    """The constraint x = value."""

    def __init__(self, value: Any = 0.0) -> None:
        super().__init__(Linear(value))


class Simplex(_Set):
    """The constraint x ≥ 0 and Σx = total, for each sample, or along the axis `dim` for each pixel.

    Its conjugate is total·max(y).
    """

    total: Any

    def __init__(self, total: Any = 1.0, dim: int | None = None) -> None:
        super().__init__()
        self._keep_weight("total", total)
        self.dim = dim

    def usable_step(self, step: Tensor) -> Tensor:
        return super().usable_step(step) if self.dim is None else step.amin(self.dim, keepdim=True)

    def _split_groups(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return x as (B, vectors, entries), and the (B, 1) total that each of those vectors must sum to."""
        self._require_real(x)
        if self.dim is not None and not (-x.ndim < self.dim < x.ndim and self.dim):
            raise ValueError(f"dim={self.dim} must name an axis after the batch of an input shaped {tuple(x.shape)}")
        rows = x.reshape(len(x), -1) if self.dim is None else x.movedim(self.dim, -1)
        groups = rows.reshape(len(x), -1, rows.shape[-1])
        return groups, self._align_samples("total", x)[:, None]

    def forward(self, x: Tensor) -> Tensor:
        groups, total = self._split_groups(x)
        return indicate(torch.maximum((groups.sum(2, dtype=tree.widest(x)) - total).abs(), -groups.amin(2)), total, x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        groups, total = self._split_groups(x)
        kept = project_simplex(groups.flatten(0, 1), total.expand(groups.shape[:2]).flatten())
        if self.dim is None:
            return kept.reshape(x.shape)
        return kept.reshape(x.movedim(self.dim, -1).shape).movedim(-1, self.dim)

    def conjugate(self, y: Tensor) -> Tensor:
        groups, total = self._split_groups(y)
        return tree.total(total * tree.double(groups.amax(2)))

    def typical_scales(self, like: Tensor) -> Scales:
        groups, total = self._split_groups(like)
        return make_scales(like, tree.double(total[:, 0]) * math.sqrt(groups.shape[1] / groups.shape[2]))


class HalfSpace(_Set):
    """The constraint ⟨normal, x⟩ ≤ offset, with one `offset` for all samples or one for each."""

    normal: Any
    offset: Any

    def __init__(self, normal: Any, offset: Any = 0.0) -> None:
        super().__init__()
        self._keep("normal", as_tensor(normal, "normal"), normal)
        self._keep("offset", offset)
        if is_readable(self.normal) and not self.normal.any():
            raise ValueError("normal is zero, so it bounds no half-space; pass a non-zero one")

    def select_samples(self, index: Tensor, like: Tensor) -> Function:
        return super().select_samples(index, like)._replace(offset=tree.select(self.offset, index, len(like)))

    def _align_plane(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        normal = self._align("normal", x).expand_as(x)
        return normal, self._align_samples("offset", x), tree.dot(normal, normal)

    def forward(self, x: Tensor) -> Tensor:
        normal, offset, squared = self._align_plane(x)
        return indicate(tree.dot(normal, x) - offset, squared.sqrt() * tree.norm(x), x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        normal, offset, squared = self._align_plane(x)
        return tree.add_scaled(x, (tree.dot(normal, x) - offset).relu() / squared, normal, -1)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        normal, offset, squared = self._align_plane(y)
        level = (tree.spread(step, y) * tree.spread(offset, y)).reshape(len(y))
        return tree.scale(normal.to(y.dtype), (tree.dot(normal, y) - level).relu() / squared)

    def conjugate(self, y: Tensor) -> Tensor:
        normal, offset, squared = self._align_plane(y)
        multiple = (tree.dot(normal, y) / squared).relu()
        return multiple * offset + indicate(tree.norm(tree.add_scaled(y, multiple, normal, -1)), tree.norm(y), y)
