"""Operators of other libraries, and whatever else a caller may pass for one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchpdhg.core.linalg import apply_linear
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator
from torchpdhg.operators.block import Stack
from torchpdhg.operators.custom import Custom
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.pointwise import Identity


class Foreign(Custom):
    """A SciPy `LinearOperator` (or PyLops operator), or a linear deepinv physics object, without its noise.

    SciPy's runs on the CPU, on each sample as a vector, and passes gradients to its input alone. `shape` is that of
    one sample of x, if it is not a vector. `norm` and `check` are those of `Custom`.

    >>> import numpy, scipy.sparse.linalg
    >>> Foreign(scipy.sparse.linalg.aslinearoperator(numpy.ones((1, 4))), (2, 2))(torch.ones(1, 2, 2))
    tensor([[4.]])
    """

    def __init__(
        self, source: Any, shape: Sequence[int] | None = None, *, norm: float | None = None, check: bool = True
    ) -> None:
        if not is_foreign(source):
            raise TypeError(f"{type(source).__name__} has neither matvec and rmatvec, nor A and A_adjoint")
        if hasattr(source, "rmatvec"):
            super().__init__(self._by_numpy, self._back_by_numpy, norm=norm, check=check)
        else:
            super().__init__(source.A, source.A_adjoint, norm=norm, check=check)
        self.source, self.shape = source, shape

    def _product(self, x: Tensor, adjoint: bool = False) -> Tensor:
        rows = x.detach().flatten(1).resolve_conj().cpu().numpy()
        if rows.shape[1] != self.source.shape[not adjoint]:
            raise ValueError(
                f"an operator of shape {self.source.shape} cannot take samples of shape {tuple(x.shape[1:])}"
            )
        result = torch.from_numpy(
            np.stack([(self.source.rmatvec if adjoint else self.source.matvec)(row).ravel() for row in rows])
        )
        result = result.to(x.device, x.dtype.to_complex() if result.is_complex() else x.dtype)
        return result.reshape(len(x), *self.shape) if adjoint and self.shape is not None else result

    def _by_numpy(self, x: Tensor) -> Tensor:
        return apply_linear(self._product, lambda y: self._product(y, True).reshape(x.shape), x)

    def _back_by_numpy(self, y: Tensor) -> Tensor:
        return apply_linear(lambda y: self._product(y, True), self._product, y)


def is_foreign(value: Any) -> bool:
    return hasattr(value, "rmatvec") or (isinstance(value, nn.Module) and hasattr(value, "A_adjoint"))


def as_operator(value: Any, like: Tree | None = None, name: str = "K") -> LinearOperator:
    """`like` is an input, from which the adjoint of a bare function is derived."""
    if value is None:
        return Identity()
    if isinstance(value, LinearOperator) and type(value).adjoint is not LinearOperator.adjoint:
        return value
    if isinstance(value, (tuple, list)):
        return Stack(*[as_operator(part, like, name) for part in value])
    if is_foreign(value):
        return Foreign(value, like.shape[1:] if isinstance(like, Tensor) else None)
    if isinstance(value, type) or hasattr(value, "prox"):
        raise TypeError(f"{name} must be an operator, not {value!r:.60}; the order is solve(f, g, K, x0)")
    if hasattr(value, "A") and hasattr(value, "A_dagger"):
        raise TypeError(f"{name} is a physics object with no A_adjoint, so it is not linear")
    if callable(value) and like is None:
        raise TypeError(f"{name} is a bare function, whose input is unknown; pass Custom({name}, like=x)")
    return Custom(value, like=like) if callable(value) else Matrix(value)
