"""The linear operator interface and its algebra."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import is_number
from torchpdhg.core.linalg import conjugate_gradients, norm_bound, restrict
from torchpdhg.core.module import Module, in_precision
from torchpdhg.core.tree import Tree

Inverse = Callable[[Tree, Tensor], Tree]


class LinearOperator(Module):
    """A linear map on batches: `K(x)`, `K.H`, `K @ L`, `K + L`, `2 * K` and `K.norm()`.

    A subclass defines `forward` and `adjoint`. Given only a forward function, use `Custom`.

    >>> from torchpdhg.operators import Gradient, Identity
    >>> K = Identity() + 2 * (Gradient(1).H @ Gradient(1))
    >>> K(torch.tensor([[0.0, 1.0, 0.0]]))
    tensor([[-2.,  5., -2.]])
    """

    _unitary = False
    # Whether `_inverse` costs about one application, and whether `normal` costs less than two.
    _cheap_inverse = False
    _cheap_normal = False
    # Whether it leaves each frequency of an image nearly as it is, as smooth coil maps do.
    _keeps_frequencies = False
    # Whether the first axis of its tensors is the batch, where their shapes would not tell.
    _holds_samples: bool | None = None

    def forward(self, x: Tree) -> Tree:
        raise NotImplementedError(f"{type(self).__name__} defines no forward method")

    def adjoint(self, y: Tree) -> Tree:
        """Kᴴy."""
        raise NotImplementedError(
            f"{type(self).__name__} defines no adjoint; define one, or wrap it in Custom(K, like=x) to have "
            "autograd derive it"
        )

    def normal(self, x: Tree) -> Tree:
        """KᴴKx."""
        return self.adjoint(self(x))

    def norm(self, like: Tree | None = None) -> Tensor:
        """An upper bound on the operator norm, in float64: one for all samples or one for each.

        `like` is an input of the right shape. Operators with no closed-form bound need it. Nothing is
        cached, so the bound always describes the operator as it is now.
        """
        with torch.no_grad():
            bound = self._bound(like)
        if bound is None:
            if like is None:
                raise ValueError(f"the norm of {type(self).__name__} depends on its input; call norm(like=x)")
            return norm_bound(self.normal, like)
        if isinstance(bound, Tensor):
            return tree.double(bound)
        lead = torch.empty(()) if like is None else tree.first(like)
        return torch.full((), bound, dtype=tree.widest(lead), device=lead.device)

    def _specialised(self, like: Tree) -> "LinearOperator":
        """The same map for inputs such as `like` alone, with what every call needs computed once."""
        return self

    def _bound(self, like: Tree | None) -> Tensor | float | None:
        """A closed-form bound on the norm, if there is one."""
        return 1.0 if self._unitary else None

    def _magnitude(self, power: int) -> "LinearOperator":
        """The operator whose entries are |Kᵢⱼ|^power, or bounds on them."""
        raise ValueError(
            f"diagonal steps need the entries of K, which {type(self).__name__} does not give; "
            "use method='auto', which balances blocks without them"
        )

    def _stiffness(self, like: Tree) -> Tensor | None:
        """Up to a factor, the gain of KᴴK at each frequency of x, if that is far from even.

        It broadcasts against x, in the order of a plain FFT, and is longer than 1 only along the batch and in space.
        """
        return None

    def _evening(self, y: Tensor) -> "LinearOperator | None":
        """A filter on results such as y, after which all frequencies count about alike. Networks learn faster so."""
        return None

    def _subsets(self, y: Tensor) -> list[tuple["LinearOperator", Any]]:
        """Operators that share its work, each with the index of its part of the result y."""
        return [(self, ...)]

    def _inverse(self, like: Tree) -> Inverse:
        """The map (v, t) ↦ (I + t·KᴴK)⁻¹v, for a (B,) tensor t. It is called without autograd."""
        if self._unitary:
            return lambda v, t: tree.divide(v, 1 + t)

        def solve(v: Tree, t: Tensor) -> Tree:
            def matrix(x: Tree) -> Tree:
                return tree.add_scaled(x, t, tree.apply(restrict, self.normal(x), x))

            return conjugate_gradients(matrix, v, None, steps=500, tol=10 * tree.eps(v))

        return solve

    @property
    def _keeps_length(self) -> bool:
        """Whether composing with it changes a norm little or not at all."""
        return self._unitary

    @property
    def H(self) -> "LinearOperator":
        """The adjoint as an operator."""
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        return Composition(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + (-other)

    def __mul__(self, factor: Any) -> "LinearOperator":
        if not (is_number(factor) or (isinstance(factor, Tensor) and factor.ndim == 0)):
            raise TypeError("an operator is multiplied by a scalar; use @ to compose, or Diagonal for a map")
        return Multiple(self, factor)

    __rmul__ = __mul__

    def __neg__(self) -> "LinearOperator":
        return self * -1.0


class Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator
        self._unitary = operator._unitary

    def forward(self, x: Tree) -> Tree:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tree) -> Tree:
        return self.operator(y)

    def _bound(self, like: Tree | None) -> Tensor | float | None:
        return self.operator._bound(None if like is None else self(like))

    def _magnitude(self, power: int) -> LinearOperator:
        return self.operator._magnitude(power).H

    @property
    def H(self) -> LinearOperator:
        return self.operator


class Multiple(LinearOperator):
    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__()
        self.operator = operator
        self.factor: Any
        self._keep("factor", factor)
        self._cheap_normal = operator._cheap_normal

    def forward(self, x: Tree) -> Tree:
        return tree.apply(lambda v: in_precision(self.factor, v) * v, self.operator(x))

    def adjoint(self, y: Tree) -> Tree:
        factor = self.factor.conj() if isinstance(self.factor, Tensor) else self.factor.conjugate()
        return self.operator.adjoint(tree.apply(lambda v: in_precision(factor, v) * v, y))

    def normal(self, x: Tree) -> Tree:
        return tree.apply(lambda v: in_precision(abs(self.factor) ** 2, v) * v, self.operator.normal(x))

    def _specialised(self, like: Tree) -> LinearOperator:
        return Multiple(self.operator._specialised(like), self.factor)

    def _bound(self, like: Tree | None) -> Tensor | float | None:
        bound = self.operator._bound(like)
        return None if bound is None else abs(self.factor) * bound

    def _magnitude(self, power: int) -> LinearOperator:
        return self.operator._magnitude(power) * abs(self.factor) ** power

    def _stiffness(self, like: Tree) -> Tensor | None:
        return self.operator._stiffness(like)

    def _subsets(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return [(part * self.factor, index) for part, index in self.operator._subsets(y)]


class Composition(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner
        self._unitary = outer._unitary and inner._unitary
        self._cheap_normal = outer._cheap_normal

    def forward(self, x: Tree) -> Tree:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tree) -> Tree:
        return self.inner.adjoint(self.outer.adjoint(y))

    def normal(self, x: Tree) -> Tree:
        return self.inner.adjoint(self.outer.normal(self.inner(x)))

    def _specialised(self, like: Tree) -> LinearOperator:
        inner = self.inner._specialised(like)
        if type(self.outer)._specialised is LinearOperator._specialised:
            return Composition(self.outer, inner)
        with torch.no_grad():
            between = inner(like)
        return Composition(self.outer._specialised(between), inner)

    def _bound(self, like: Tree | None) -> Tensor | float | None:
        if like is not None and not (self.outer._keeps_length or self.inner._keeps_length):
            return None  # The product of the norms can be far too large.
        outer = self.outer._bound(None if like is None else self.inner(like))
        inner = self.inner._bound(like)
        return None if outer is None or inner is None else outer * inner

    def _magnitude(self, power: int) -> LinearOperator:
        return self.outer._magnitude(power) @ self.inner._magnitude(power)

    def _stiffness(self, like: Tree) -> Tensor | None:
        return self.outer._stiffness(like) if self.inner._keeps_frequencies else None

    def _subsets(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        return [(part @ self.inner, index) for part, index in self.outer._subsets(y)]


class Sum(LinearOperator):
    def __init__(self, left: LinearOperator, right: LinearOperator) -> None:
        super().__init__()
        self.left, self.right = left, right

    def forward(self, x: Tree) -> Tree:
        return tree.add(self.left(x), self.right(x))

    def adjoint(self, y: Tree) -> Tree:
        return tree.add(self.left.adjoint(y), self.right.adjoint(y))

    def _specialised(self, like: Tree) -> LinearOperator:
        return Sum(self.left._specialised(like), self.right._specialised(like))

    def _bound(self, like: Tree | None) -> Tensor | float | None:
        if like is not None:
            return None  # The sum of the norms can be far too large.
        left, right = self.left._bound(None), self.right._bound(None)
        return None if left is None or right is None else left + right

    def _magnitude(self, power: int) -> LinearOperator:
        return self.left._magnitude(power) + self.right._magnitude(power)
