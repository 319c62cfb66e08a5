"""The convex function interface."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, is_number, require_broadcast, require_nonnegative
from torchpdhg.core.module import Module, in_precision
from torchpdhg.core.tree import Tree

if TYPE_CHECKING:
    from torchpdhg.operators import LinearOperator

# How far outside its set, in rounding errors, a point may lie and still count as inside.
SLACK = 32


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


class Function(Module):
    """A closed convex function of each sample: `f(x)` is a (B,) float64 tensor.

    A subclass needs only `prox`. With `forward` a solution reports its objective, and with `conjugate` too,
    its duality gap. `2 * f` scales, `f @ A` composes, and `f.translated(b)` is x ↦ f(x − b).

    A `step` is a number, a (B,) tensor, or a tensor that broadcasts against x and is constant over the
    entries that the function couples.
    """

    # Whether the prox acts on each entry alone, and whether the value is never below zero.
    _separable = False
    _nonnegative = False

    def forward(self, x: Tree) -> Tensor:
        """The value; NaN if it is unknown."""
        return tree.filled(x, math.nan)

    def prox(self, x: Tree, step: Any) -> Tree:
        """argmin_u f(u) + ‖u − x‖² / (2·step)."""
        raise NotImplementedError(f"{type(self).__name__} has no prox; if it is smooth, pass it as smooth=")

    def conjugate(self, y: Tree) -> Tensor:
        """f*(y) = sup_x ⟨x, y⟩ − f(x); NaN if it is unknown."""
        return tree.filled(y, math.nan)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        """The prox of f*; by default from Moreau's identity."""
        return tree.add_scaled(y, step, self.prox(tree.divide(y, step), tree.reciprocal(step)), -1)

    def gradient(self, x: Tree) -> Tree:
        """∇f(x), for a smooth function."""
        raise NotImplementedError(f"{type(self).__name__} is not smooth; pass it as f or g, not as smooth=")

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        """A Lipschitz constant of the gradient on inputs shaped as `like`; None if f is not smooth."""
        return None

    def strong_convexity(self, like: Tree) -> Tensor | float:
        """A γ ≥ 0 for which f − (γ/2)‖·‖² is convex."""
        return 0.0

    def translated(self, shift: Any) -> "Function":
        from torchpdhg.functions.calculus import Translated

        return Translated(self, shift)

    def __mul__(self, factor: Any) -> "Function":
        from torchpdhg.functions.calculus import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__

    def __matmul__(self, operator: "LinearOperator") -> "Function":
        from torchpdhg.functions.calculus import Composed

        return Composed(self, operator)

    def _dual_shrink(self, y: Tree) -> Tensor:
        """The largest s ≤ 1 that puts s·y in the domain of f*; NaN if no scaling can be relied on to."""
        return tree.filled(y, 1.0)

    def _argmax(self, y: Tree) -> Tree:
        """∇f*(y), the x that maximises ⟨x, y⟩ − f(x); for a separable f, ±∞ in the entries that have none."""
        raise NotImplementedError(f"{type(self).__name__} does not give the gradient of its conjugate")

    def _scales(self, like: Tree) -> Scales:
        """Rough sizes to start the steps from."""
        return scales(like)

    def _keep_weight(self, name: str, value: Any) -> None:
        value = value if is_number(value) else as_tensor(value, name)
        require_nonnegative(value, name)
        self._keep(name, value)
        self._weight_names: tuple[str, ...] = (*self.__dict__.get("_weight_names", ()), name)

    def _held(self, name: str, x: Tensor) -> Any:
        """The attribute `name`, ready to broadcast against x."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        label = f"{name} of {type(self).__name__}"
        if name in self.__dict__.get("_weight_names", ()) and value.shape == x.shape[:1] and len(x) > 1:
            if x.shape == (len(x), len(x)):
                raise ValueError(
                    f"{label} could be one per sample or one per entry; give it shape ({len(x)}, 1) or (1, {len(x)})"
                )
            value = value.reshape((-1,) + (1,) * (x.ndim - 1))
        require_broadcast(value, label, x.shape, "its argument")
        if value.is_complex() and not x.is_complex():
            raise ValueError(f"{label} is complex but its argument is real; make x0 complex")
        return in_precision(value, x)

    def _one_per_sample(self, name: str, x: Tensor) -> Tensor:
        """The attribute `name`, a number or one per sample, as a (B,) tensor in the precision of x."""
        value = getattr(self, name)
        if not isinstance(value, Tensor):
            return tree.filled(x, value).to(tree.real_dtype(x))
        if value.numel() != 1 and not value.numel() == len(value) == len(x):
            raise ValueError(
                f"{name} of {type(self).__name__} has shape {tuple(value.shape)}; pass a number or one per sample"
            )
        return in_precision(value, x).to(x.device).reshape(-1).expand(len(x))

    def _require_real(self, x: Tensor) -> None:
        if x.is_complex():
            raise ValueError(f"{type(self).__name__} needs ordered values, but its argument is complex")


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


def extreme(value: Any, like: Tensor, reduce: Any) -> Tensor | float:
    """A held number as it is, or a held tensor's per-sample `torch.amin` or `torch.amax`."""
    if not isinstance(value, Tensor):
        return value
    values = value.detach().to(tree.widest(like)).to(like.device)
    per_sample = values.reshape(len(values) if values.ndim == like.ndim else 1, -1)
    return reduce(per_sample, 1).expand(len(like))
