"""A common six-coefficient representation of the separable convex functions that are piecewise linear or quadratic."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.functions.base import Function, Scaled, Traits, Translated
from torchpdhg.functions.indicators import Bounded, Box, ConjugateSet
from torchpdhg.functions.losses import Hinge, Pinball
from torchpdhg.functions.norms import L1, GroupNorm, Huber
from torchpdhg.functions.quadratic import Linear, SquaredL2, Zero
from torchpdhg.functions.scaling import find_shrinkage, indicate


class Table(NamedTuple):
    """The coefficients that define a convex, piecewise linear or quadratic function of one scalar.

    For lower ≤ x ≤ upper, it is the maximum of s·(x − centre) − smoothing·s²/2 over least ≤ s ≤ most.
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    least: Any = 0.0
    most: Any = 0.0
    centre: Any = 0.0
    smoothing: Any = 0.0


def tabulate_function(f: Any, like: Tensor) -> Table | None:
    """Return the coefficients that express f as an elementwise piecewise quadratic, or None if it is not one.

    The inputs must be real, and the coefficients broadcast against the example input `like`.
    """
    kind = get_kind(f)

    def align(name: str, holder: Function = f) -> Tensor:
        return like.new_zeros(()) + holder._align(name, like)

    if kind in (Translated, Scaled, Bounded):
        if (inner := tabulate_function(f.function, like)) is None:
            return None
        if kind is Translated:
            return shift_table(inner, align("shift"))
        if kind is Scaled:
            factor = tree.spread(f._align_factor(like), like)
            least, most, smoothing = inner.least * factor, inner.most * factor, inner.smoothing / factor
            return inner._replace(least=least, most=most, smoothing=smoothing)
        lower, upper = align("lower", f.box).clamp_min(inner.lower), align("upper", f.box).clamp_max(inner.upper)
        return inner._replace(lower=lower, upper=upper) if (lower <= upper).all() else None
    if kind is Piecewise:
        return f.table
    if kind is Zero:
        return Table()
    if kind is Box:
        return Table(align("lower"), align("upper"))
    if kind is ConjugateSet and get_kind(f.function) is Linear:
        return Table(value := align("slope", f.function), value)
    if kind is Linear:
        return Table(least=(slope := align("slope")), most=slope)
    if kind is SquaredL2:
        weight = align("weight")
        most, inverse = torch.where(weight > 0, math.inf, weight), tree.ratio(weight * 0 + 1, weight)
        return Table(least=-most, most=most, centre=align("target"), smoothing=inverse)
    if kind in (L1, Huber, GroupNorm) and all(like.shape[axis] == 1 for axis in f._get_axes(like)):
        weight = align("weight")
        return Table(least=-weight, most=weight, smoothing=tree.ratio(align("delta"), weight) if f._smoothed else 0.0)
    if kind is Pinball:
        return Table(least=(f.quantile - 1) * align("weight"), most=f.quantile * align("weight"))
    if kind is Hinge:
        slope = -align("labels") * align("weight")
        return Table(least=slope.clamp_max(0), most=slope.clamp_min(0), centre=align("labels"))
    return None


def tabulate_norm_sum(f: Any, like: Tensor) -> tuple[Table, Tensor] | None:
    """Express a weighted sum of Euclidean norms f as (piecewise quadratic coefficients, weight of each norm).

    The slopes are unlimited, since dual balls with the weights as radii bound them. Any other function gives None.
    """
    if get_kind(f) not in (GroupNorm, Huber):
        return None
    radius = like.new_zeros(()) + f._align("weight", like)
    most = torch.where(radius > 0, math.inf, radius)
    smoothing = tree.ratio(f._align("delta", like), radius) if f._smoothed else 0.0
    return Table(least=-most, most=most, smoothing=smoothing), radius


def shift_table(table: Table, shift: Tensor) -> Table:
    """Return the piecewise quadratic coefficients of x ↦ f(x − shift), given those of f."""
    return table._replace(lower=table.lower + shift, upper=table.upper + shift, centre=table.centre + shift)


class Piecewise(Function):
    """A separable piecewise quadratic function of (B, n) vectors, with its own coefficients for each element.

    The fields of its `Table` are (B, n) or (1, n).
    """

    lower: Tensor
    upper: Tensor
    least: Tensor
    most: Tensor
    centre: Tensor
    smoothing: Tensor

    def __init__(self, table: Table) -> None:
        super().__init__()
        for name, value in table._asdict().items():
            self.register_buffer(name, value)
        lower, upper = table.lower.isfinite(), table.upper.isfinite()
        facts = (table.least == table.most).all(), (table.smoothing > 0).any(), (lower | upper).any()
        signs = ((table.least <= 0) & (table.most >= 0)).all()
        self.affine, curved, bounded, nonnegative = torch.stack([*facts, signs]).tolist()
        self.traits = Traits(True, True, nonnegative, curved=curved, constraint=bounded)

    @property
    def table(self) -> Table:
        return Table(*(getattr(self, name) for name in Table._fields))

    def _evaluate(self, x: Tensor) -> Tensor:
        offset = x - self.centre
        slope = torch.where(offset != 0, offset / self.smoothing, 0.0).clamp(self.least, self.most)
        return tree.total(slope * (offset - self.smoothing * slope / 2))

    def evaluate_clamped(self, x: Tensor) -> Tensor:
        """Evaluate the function after clamping x to its lower and upper bounds, so that the value is finite."""
        return self._evaluate(x.clamp(self.lower, self.upper))

    def forward(self, x: Tensor) -> Tensor:
        nearest = x.clamp(self.lower, self.upper)
        return self._evaluate(nearest) + indicate((x - nearest).abs(), x.abs(), x)

    def _clamp_slope(self, offset: Tensor, divisor: Tensor) -> Tensor:
        return (offset / divisor).clamp(self.least, self.most)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        step = tree.spread(step, x)
        slope = self.least if self.affine else self._clamp_slope(x - self.centre, step + self.smoothing)
        return (x - step * slope).clamp(self.lower, self.upper)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        step = tree.spread(step, y)
        slope = self.least if self.affine else self._clamp_slope(y - step * self.centre, 1 + step * self.smoothing)
        rest = y - slope
        return slope + (rest - rest.clamp(step * self.lower, step * self.upper))

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        peak = torch.where(y < self.least, -math.inf, self.centre + self.smoothing * y)
        return torch.where(y > self.most, math.inf, peak).clamp(self.lower, self.upper)

    def conjugate(self, y: Tensor) -> Tensor:
        finite = (best := self.conjugate_argmax(y)).nan_to_num(0.0, 0.0, 0.0)
        return torch.where(best.isinf().any(1), math.inf, tree.dot(y, finite) - self._evaluate(finite))

    def dual_scaling(self, y: Tensor) -> Tensor:
        limit = torch.where(y > 0, self.most, -self.least).clamp_min(0) * (1 - 4 * tree.eps(y))
        return find_shrinkage(y.abs() * torch.where(y > 0, self.upper, self.lower).isinf(), limit)
