"""A user's own functions."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import require_nonnegative
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function
from torchpdhg.operators.custom import pull_back


def _per_sample(values: Tensor, x: Tree) -> Tensor:
    batch = len(tree.first(x))
    if values.shape[:1] != (batch,) and (batch, values.ndim) != (1, 0):
        raise ValueError(f"value returned shape {tuple(values.shape)}; return one value per sample, ({batch},)")
    return tree.total(values.reshape(batch, -1))


class Prox(Function):
    """A function known by `prox(x, step)`, and optionally by `value(x)`, which returns one value per sample.

    `step` is a number, or a tensor that broadcasts against x and is constant within each sample.

    >>> nonnegative = Prox(lambda x, step: x.relu())
    >>> nonnegative.prox_conjugate(torch.tensor([[-1.0, 2.0]]), 1.0)
    tensor([[-1.,  0.]])
    """

    _wraps_callable = True

    def __init__(self, prox: Callable[[Tree, Any], Tree], value: Callable[[Tree], Tensor] | None = None) -> None:
        super().__init__()
        self.prox_function, self.value = prox, value

    def _argument(self, name: str) -> Any:
        return self.prox_function if name == "prox" else self.value

    def forward(self, x: Tree) -> Tensor:
        return super().forward(x) if self.value is None else _per_sample(self.value(x), x)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.prox_function(x, tree.apply(lambda leaf, s: tree.spread(s, leaf), x, step))


class Smooth(Function):
    """A convex `value(x)`, one per sample, whose gradient comes from autograd and is `lipschitz`-continuous."""

    _wraps_callable = True

    def __init__(self, value: Callable[[Tree], Tensor], lipschitz: float | Tensor) -> None:
        super().__init__()
        require_nonnegative(lipschitz, "lipschitz")
        self.value = value
        self.constant: Any
        self._keep("constant", lipschitz)

    def _argument(self, name: str) -> Any:
        return self.value if name == "value" else self.constant

    def forward(self, x: Tree) -> Tensor:
        return _per_sample(self.value(x), x)

    def gradient(self, x: Tree) -> Tree:
        return pull_back(self, x, tree.filled(x, 1.0))

    def lipschitz(self, like: Tree) -> Tensor | float:
        return tree.detach(self.constant)
