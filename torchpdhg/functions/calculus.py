"""Convex functions built from others: the convex conjugate, and the separable sum f₁(x₁) + f₂(x₂) + …"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function, Traits, Wrapper, combine_traits, is_zero
from torchpdhg.functions.scaling import Scales, make_scales


class Conjugate(Wrapper):
    """The convex conjugate f* of a function, as a function of its own."""

    @property
    def traits(self) -> Traits:
        inner = self.function.traits
        return Traits(inner.self_contained, inner.separable, curved=inner.curved, constraint=True)

    def forward(self, x: Tree) -> Tensor:
        return self.function.conjugate(x)

    def conjugate(self, y: Tree) -> Tensor:
        return self.function(y)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.function.prox_conjugate(x, step)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        return self.function.prox(y, step)

    def gradient(self, x: Tree) -> Tree:
        return self.function.conjugate_argmax(x)

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        convexity = self.function.strong_convexity(like)
        return None if is_zero(convexity) else 1 / convexity

    def strong_convexity(self, like: Tree) -> Tensor | float:
        return compute_conjugate_convexity(self.function, like)

    def conjugate_argmax(self, y: Tree) -> Tree:
        return self.function.gradient(y)

    def typical_scales(self, like: Tree) -> Scales:
        inner = super().typical_scales(like)
        return make_scales(like, inner.slope, inner.size)


def compute_conjugate_convexity(function: Function, like: Tree) -> Tensor | float:
    """Compute the strong convexity of f*, which is 1/L for an f whose gradient is L-Lipschitz."""
    lipschitz = function.lipschitz(like)
    if lipschitz is None or is_zero(lipschitz):
        return 0.0
    return tree.ratio(torch.ones_like(lipschitz), lipschitz) if isinstance(lipschitz, Tensor) else 1 / lipschitz


class SeparableSum(Function):
    """A sum of functions of separate variables: (x₁, x₂, …) ↦ f₁(x₁) + f₂(x₂) + …"""

    def __init__(self, *functions: Function) -> None:
        super().__init__()
        if len(functions) < 2 or not all(isinstance(function, Function) for function in functions):
            raise TypeError("SeparableSum takes two or more functions, each as an argument of its own")
        self.functions: Any = nn.ModuleList(functions)

    @property
    def traits(self) -> Traits:
        return combine_traits(self.functions)._replace(separable=False)

    def as_sum(self) -> list[Function]:
        return list(self.functions)

    def usable_step(self, step: Tree) -> Tree:
        return self._map_terms(lambda f, part: f.usable_step(part), step)

    def specialised_for(self, like: Tree) -> Function:
        return SeparableSum(*self._map_terms(lambda f, part: f.specialised_for(part), like))

    def select_samples(self, index: Tensor, like: Tree) -> Function:
        return SeparableSum(*self._map_terms(lambda f, part: f.select_samples(index, part), like))

    def _map_terms(self, call: Callable[..., Any], x: Tree, *shared: Any) -> tuple[Any, ...]:
        if not isinstance(x, tuple) or len(x) != len(self.functions):
            raise ValueError(
                f"a SeparableSum of {len(self.functions)} functions takes a tuple of as many variables, but "
                f"got shape {tree.shapes(x)}"
            )
        return tuple(call(f, x[n], *[tree.pick(value, n) for value in shared]) for n, f in enumerate(self.functions))

    def forward(self, x: Tree) -> Tensor:
        return reduce(torch.add, self._map_terms(lambda f, part: f(part), x))

    def conjugate(self, y: Tree) -> Tensor:
        return reduce(torch.add, self._map_terms(lambda f, part: f.conjugate(part), y))

    def prox(self, x: Tree, step: Any) -> Tree:
        return self._map_terms(lambda f, part, s: f.prox(part, s), x, step)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        return self._map_terms(lambda f, part, s: f.prox_conjugate(part, s), y, step)

    def gradient(self, x: Tree) -> Tree:
        return self._map_terms(lambda f, part: f.gradient(part), x)

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        constants = self._map_terms(lambda f, part: f.lipschitz(part), like)
        if any(constant is None for constant in constants):
            return None
        return _combine(constants, like, max, torch.maximum)

    def strong_convexity(self, like: Tree) -> Tensor | float:
        constants = self._map_terms(lambda f, part: f.strong_convexity(part), like)
        return 0.0 if any(is_zero(c) for c in constants) else _combine(constants, like, min, torch.minimum)

    def dual_scaling(self, y: Tree) -> Tensor:
        return reduce(torch.minimum, self._map_terms(lambda f, part: f.dual_scaling(part), y))

    def conjugate_argmax(self, y: Tree) -> Tree:
        return self._map_terms(lambda f, part: f.conjugate_argmax(part), y)

    def typical_scales(self, like: Tree) -> Scales:
        parts = zip(*self._map_terms(lambda f, part: f.typical_scales(part), like), strict=True)
        return Scales(*[reduce(torch.hypot, part) for part in parts])


def _combine(constants: tuple[Any, ...], like: Tree, on_numbers: Any, on_tensors: Any) -> Tensor | float:
    if not any(isinstance(constant, Tensor) for constant in constants):
        return on_numbers(constants)
    return reduce(on_tensors, [tree.fill(like, 0.0) + constant for constant in constants])
