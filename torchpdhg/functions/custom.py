"""Convex functions from a user's own prox or formula, and a numerical check of a user's convex conjugate."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import require_nonnegative
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function
from torchpdhg.functions.scaling import Scales, make_scales
from torchpdhg.operators.custom import pull_back

Value = Callable[[Tree], Tensor]
# The Fenchel-Young inequality may fail by this share of its terms, which leaves room for rounding.
SLACK = 1e-3


def _evaluate(value: Value | None, x: Tree) -> Tensor:
    """Call the user's function `value` on x and sum its output per sample, or return NaN if `value` is None."""
    if value is None:
        return tree.fill(x, torch.nan)
    values, batch = value(x), len(tree.first(x))
    if values.shape[:1] != (batch,) and (batch, values.ndim) != (1, 0):
        raise ValueError(f"value returned shape {tuple(values.shape)}; return one value per sample, ({batch},)")
    return tree.total(values.reshape(batch, -1))


class Prox(Function):
    """A convex function known by its proximal map `prox(x, step)`, and optionally by `value(x)`, one per sample.

    With `conjugate(y)` too, which likewise returns one value per sample, solutions get a duality gap.

    `step` is a number, or a tensor that broadcasts against x and is constant within each sample.

    >>> nonnegative = Prox(lambda x, step: x.relu())
    >>> nonnegative.prox_conjugate(torch.tensor([[-1.0, 2.0]]), 1.0)
    tensor([[-1.,  0.]])
    """

    _argument_paths: ClassVar = {"prox": "prox_function", "conjugate": "conjugate_function"}

    def __init__(
        self, prox: Callable[[Tree, Any], Tree], value: Value | None = None, conjugate: Value | None = None
    ) -> None:
        super().__init__()
        self.prox_function, self.value, self.conjugate_function = prox, value, conjugate

    def conjugate(self, y: Tree) -> Tensor:
        return _evaluate(self.conjugate_function, y)

    def typical_scales(self, like: Tree) -> Scales:
        return make_scales(like) if self.value is None else super().typical_scales(like)

    def forward(self, x: Tree) -> Tensor:
        return _evaluate(self.value, x)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.prox_function(x, tree.apply(lambda leaf, s: tree.spread(s, leaf), x, step))


class Smooth(Function):
    """A smooth convex function defined by a user's `value(x)`, one per sample, and differentiated by autograd.

    `lipschitz` is a Lipschitz constant of the gradient.
    """

    _argument_paths: ClassVar = {"lipschitz": "constant"}

    def __init__(self, value: Value, lipschitz: float | Tensor) -> None:
        super().__init__()
        require_nonnegative(lipschitz, "lipschitz")
        self.value = value
        self._keep("constant", lipschitz)

    def forward(self, x: Tree) -> Tensor:
        return _evaluate(self.value, x)

    def gradient(self, x: Tree) -> Tree:
        return pull_back(self, x, tree.fill(x, 1.0))

    def lipschitz(self, like: Tree) -> Tensor | float:
        return tree.detach(self.constant)


def check_conjugate(function: Function, like: Tree, name: str) -> None:
    """Check a user's convex conjugate by the Fenchel-Young inequality, lest the duality gap be false."""
    if function.traits.self_contained:
        return
    with torch.no_grad():
        zero = tree.fill(like, 0.0)
        if (zero + function.conjugate(tree.zeros_like(like))).isnan().all():
            return
        size, slope, _ = function.typical_scales(like)
        noise = tree.random_like(like)
        length = torch.where(size > 0, size, tree.norm(noise))
        step = tree.apply(lambda leaf: tree.spread(tree.ratio(length / 8, slope, 1.0), leaf), like)
        point = tree.scale(noise, length / tree.norm(noise))
        u = function.prox(point, step)
        value, subgradient = torch.as_tensor(function(u)), tree.divide(tree.sub(point, u), step)
        if value.numel() != len(tree.first(like)):
            raise ValueError(f"{name} returned shape {tuple(value.shape)}; return one value per sample")
        for factor in (0.5, 0.99, 4.0):
            conjugate = zero + function.conjugate(tree.scale(subgradient, factor))
            product = factor * tree.dot(u, subgradient)
            if (value + conjugate - product < -SLACK * (value.abs() + conjugate.abs() + product.abs())).any():
                raise ValueError(
                    f"the conjugate of {name} is below ⟨x, y⟩ − f(x) at a test point, so it is not the conjugate of "
                    "its value; check its factors and signs, and that it returns inf outside its domain"
                )
