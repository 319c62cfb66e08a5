"""Operators that act on each entry alone."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.masks import parse_mask
from torchpdhg.core.module import in_precision
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Resolvent, traits_of


class Identity(LinearOperator):
    """x ↦ x."""

    traits = traits_of(unitary=True, direct_resolvent=True, cheap_resolvent=True, exact_entries=True)

    def forward(self, x: Tree) -> Tree:
        return x

    def adjoint(self, y: Tree) -> Tree:
        return y

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self


class Diagonal(LinearOperator):
    """x ↦ diagonal·x, for a real or complex `diagonal` that broadcasts against x."""

    traits = traits_of(direct_resolvent=True, cheap_resolvent=True)
    diagonal: Tensor

    def __init__(self, diagonal: Any) -> None:
        super().__init__()
        self._keep("diagonal", as_tensor(diagonal, "diagonal"))

    def _entries(self) -> Tensor:
        return self.diagonal

    def _factor(self, x: Tensor) -> Tensor:
        require_broadcast(self._entries(), f"the tensor of {type(self).__name__}", x.shape, "its input")
        return in_precision(self._entries(), x)

    def forward(self, x: Tensor) -> Tensor:
        return self._factor(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._factor(y).conj() * y

    def norm_bound(self, like: Tensor | None) -> Tensor:
        entries = self._entries()
        size = tree.double(entries) if entries.dtype == torch.bool else entries.abs()
        return tree.largest(size) if like is not None and size.ndim == like.ndim else size.max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        entries = self._entries().detach()
        return Diagonal(entries if entries.dtype == torch.bool else entries.abs() ** power)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        squared = self._factor(like).detach().abs().square()
        return lambda v, t: v / (1 + tree.spread(t, v) * squared)


class Mask(Diagonal):
    """x ↦ mask·x. A mask of booleans or of whole numbers, such as 0 and 255, keeps the entries where it is not zero.

    Entries between 0 and 1 multiply, and so do all entries of a mask that takes a gradient.
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        LinearOperator.__init__(self)
        self._keep("mask", parse_mask(mask))

    def _entries(self) -> Tensor:
        return self.mask
