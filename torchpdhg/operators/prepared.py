"""Operators made ready for one solve."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import Inverse, LinearOperator
from torchpdhg.operators.block import Block, SecondOrder
from torchpdhg.operators.gradient import Gradient
from torchpdhg.operators.pointwise import Identity


class _Prepared(LinearOperator):
    """An operator for one shape, dtype and device. The caller's own is left as it was.

    What carries a gradient, such as a spectrum, is computed here and now. The constants wait for their first use.
    """

    def __init__(self, operator: LinearOperator, like: Tree) -> None:
        super().__init__()
        self.operator, self._like = operator._specialised(like), [tree.detach(like)]
        self._unitary, self._cheap_inverse = operator._unitary, operator._cheap_inverse
        self._cheap_normal = operator._cheap_normal
        self._known: dict[str, Any] = {}

    def _once(self, name: str, compute: Any) -> Any:
        if name not in self._known:
            with torch.no_grad():
                self._known[name] = compute(self._like[0])
        return self._known[name]

    def forward(self, x: Tree) -> Tree:
        return self.operator(x)

    def adjoint(self, y: Tree) -> Tree:
        return self.operator.adjoint(y)

    def normal(self, x: Tree) -> Tree:
        return self.operator.normal(x)

    def _bound(self, like: Tree | None) -> Tensor | float:
        bound = self._once("bound", self.operator._bound)
        return self._once("norm", self.operator.norm) if bound is None else bound

    def _magnitude(self, power: int) -> LinearOperator:
        return self.operator._magnitude(power)

    def _stiffness(self, like: Tree) -> Tensor | None:
        return self._once("stiffness", self.operator._stiffness)

    def _subsets(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return self.operator._subsets(y)

    def _inverse(self, like: Tree) -> Inverse:
        return self._once("inverse", self.operator._inverse)


def prepared(operator: LinearOperator, like: Tree) -> LinearOperator:
    """Blocks stay blocks, and what has nothing to prepare stays itself."""
    if type(operator) in (_Prepared, Identity, Gradient, SecondOrder):
        return operator
    if isinstance(operator, Block) and type(operator).__module__ == Block.__module__:
        parts = operator._columns(like)
        return Block(
            [[block and prepared(block, part) for block, part in zip(row, parts, strict=True)] for row in operator.rows]
        )
    return _Prepared(operator, like)


def unprepared(operator: LinearOperator) -> LinearOperator:
    return operator.operator if type(operator) is _Prepared else operator


def prepared_in(module: nn.Module | None) -> list[tuple[LinearOperator, Tree]]:
    """The outermost prepared operators that it holds, each with its input."""
    if type(module) is _Prepared:
        return [(module, module._like[0])]
    return [pair for child in (module._modules.values() if module is not None else ()) for pair in prepared_in(child)]


def range_zeros(operator: LinearOperator, x: Tree) -> Tree:
    """Zeros shaped as the operator's result, which take no memory."""
    if type(operator) is Gradient and isinstance(x, Tensor) and x.ndim > operator.ndim:
        return x.new_zeros(()).expand(x.shape[0], operator.ndim, *x.shape[1:])

    def zeros(x: Tree) -> Tree:
        with torch.no_grad():
            image = operator(x)
        if any(leaf.shape[:1] != tree.first(x).shape[:1] for leaf in tree.leaves(image)):
            raise ValueError(f"K maps shape {tree.shapes(x)} to {tree.shapes(image)}; it must keep the batch axis")
        return tree.apply(lambda leaf: leaf.new_zeros(()).expand(leaf.shape), image)

    return operator._once("range", zeros) if type(operator) is _Prepared else zeros(x)
