"""The convex conjugate as a function of its own."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function, Traits, Wrapper, is_zero
from torchpdhg.functions.scales import Scales, scales


class Conjugate(Wrapper):
    """The convex conjugate f*, as a function of its own."""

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
        return conjugate_convexity(self.function, like)

    def conjugate_argmax(self, y: Tree) -> Tree:
        return self.function.gradient(y)

    def typical_scales(self, like: Tree) -> Scales:
        inner = super().typical_scales(like)
        return scales(like, inner.slope, inner.size)


def conjugate_convexity(function: Function, like: Tree) -> Tensor | float:
    """The strong convexity of f*, which is 1/L for an L-smooth f."""
    lipschitz = function.lipschitz(like)
    if lipschitz is None or is_zero(lipschitz):
        return 0.0
    return tree.ratio(torch.ones_like(lipschitz), lipschitz) if isinstance(lipschitz, Tensor) else 1 / lipschitz
