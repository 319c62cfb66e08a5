"""New functions from old ones."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import readable
from torchpdhg.core.linalg import restrict
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function, Scales, scales
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.prepared import range_zeros


class Wrapper(Function):
    """A function whose properties are those of the one inside, unless it says otherwise."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        if not isinstance(function, Function):
            raise TypeError(f"expected a Function, not {type(function).__name__}; wrap a prox in Prox")
        self.function = function
        self._separable, self._nonnegative = function._separable, function._nonnegative

    def _scales(self, like: Tree) -> Scales:
        return self.function._scales(like)


class Scaled(Wrapper):
    """factor·f, for a positive number or one per sample. Written `factor * f`."""

    factor: Any

    def __init__(self, function: Function, factor: Any) -> None:
        super().__init__(function)
        self._keep_weight("factor", factor)
        value = torch.as_tensor(self.factor)
        if readable(value) and not value.all():
            raise ValueError("factor must be positive; for no term at all, use Zero()")

    def _factor(self, x: Tree) -> Any:
        return self._one_per_sample("factor", tree.first(x)) if isinstance(self.factor, Tensor) else self.factor

    def _times(self, step: Any, factor: Any, x: Tree) -> Tree:
        return tree.apply(lambda leaf, s: tree.spread(s, leaf) * tree.spread(factor, leaf), x, step)

    def forward(self, x: Tree) -> Tensor:
        return self._factor(x) * self.function(x)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.function.prox(x, self._times(step, self._factor(x), x))

    def conjugate(self, y: Tree) -> Tensor:
        return self._factor(y) * self.function.conjugate(tree.divide(y, self._factor(y)))

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        factor = self._factor(y)
        inner = self.function.prox_conjugate(tree.divide(y, factor), self._times(step, 1 / factor, y))
        return tree.scale(inner, factor)

    def gradient(self, x: Tree) -> Tree:
        return tree.scale(self.function.gradient(x), self._factor(x))

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        inner = self.function.lipschitz(like)
        return None if inner is None else tree.detach(self._factor(like)) * inner

    def strong_convexity(self, like: Tree) -> Tensor | float:
        inner = self.function.strong_convexity(like)
        return 0.0 if is_zero(inner) else tree.detach(self._factor(like)) * inner

    def _dual_shrink(self, y: Tree) -> Tensor:
        return self.function._dual_shrink(tree.divide(y, self._factor(y)))

    def _argmax(self, y: Tree) -> Tree:
        return self.function._argmax(tree.divide(y, self._factor(y)))

    def _scales(self, like: Tree) -> Scales:
        size, slope, curvature = self.function._scales(like)
        return Scales(size, self._factor(like) * slope, self._factor(like) * curvature)


class Translated(Wrapper):
    """x ↦ f(x − shift). Written `f.translated(shift)`."""

    shift: Any

    def __init__(self, function: Function, shift: Any) -> None:
        super().__init__(function)
        self._keep("shift", shift)

    def _shift(self, x: Tensor) -> Tensor:
        shift = self._held("shift", x)
        return shift.expand_as(x) if isinstance(shift, Tensor) else torch.full_like(x, shift)

    def forward(self, x: Tensor) -> Tensor:
        return self.function(x - self._shift(x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        shift = self._shift(x)
        return shift + self.function.prox(x - shift, step)

    def conjugate(self, y: Tensor) -> Tensor:
        return self.function.conjugate(y) + tree.dot(self._shift(y), y)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self.function.prox_conjugate(tree.add_scaled(y, step, self._shift(y), -1), step)

    def gradient(self, x: Tensor) -> Tensor:
        return self.function.gradient(x - self._shift(x))

    def lipschitz(self, like: Tensor) -> Tensor | float | None:
        return self.function.lipschitz(like)

    def strong_convexity(self, like: Tensor) -> Tensor | float:
        return self.function.strong_convexity(like)

    def _dual_shrink(self, y: Tensor) -> Tensor:
        return self.function._dual_shrink(y)

    def _argmax(self, y: Tensor) -> Tensor:
        return self._shift(y) + self.function._argmax(y)

    def _scales(self, like: Tensor) -> Scales:
        inner = self.function._scales(like)
        return inner._replace(size=torch.maximum(tree.norm(self._shift(like)), inner.size))


class Conjugate(Wrapper):
    """The convex conjugate f*, as a function of its own."""

    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._nonnegative = False

    def forward(self, x: Tree) -> Tensor:
        return self.function.conjugate(x)

    def conjugate(self, y: Tree) -> Tensor:
        return self.function(y)

    def prox(self, x: Tree, step: Any) -> Tree:
        return self.function.prox_conjugate(x, step)

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        return self.function.prox(y, step)

    def gradient(self, x: Tree) -> Tree:
        return self.function._argmax(x)

    def lipschitz(self, like: Tree) -> Tensor | float | None:
        convexity = self.function.strong_convexity(like)
        return None if is_zero(convexity) else 1 / convexity

    def strong_convexity(self, like: Tree) -> Tensor | float:
        return conjugate_convexity(self.function, like)

    def _argmax(self, y: Tree) -> Tree:
        return self.function.gradient(y)

    def _scales(self, like: Tree) -> Scales:
        inner = self.function._scales(like)
        return scales(like, inner.slope, inner.size)


class Composed(Function):
    """x ↦ f(operator(x)), written `f @ operator`: smooth if f is, and with a prox if the operator is unitary."""

    def __init__(self, function: Function, operator: LinearOperator) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError("f @ A takes an operator; wrap a tensor in Matrix and a function in Custom")
        self.function, self.operator, self._nonnegative = function, operator, function._nonnegative

    def forward(self, x: Tree) -> Tensor:
        return self.function(self.operator(x))

    def _rotated(self, x: Tree) -> Tree | None:
        image = self.operator(x) if self.operator._unitary else None
        # A real variable does not reach all of a complex transform's range.
        return image if image is not None and tree.first(image).dtype == tree.first(x).dtype else None

    def prox(self, x: Tree, step: Any) -> Tree:
        image = self._rotated(x)
        if image is None:
            raise NotImplementedError(
                "f @ A has a prox only for a unitary A (with complex x, if A is complex); pass f as g and A "
                "as K, or use LeastSquares for a squared error"
            )
        return self.operator.adjoint(self.function.prox(image, step))

    def conjugate(self, y: Tree) -> Tensor:
        image = self._rotated(y)
        return super().conjugate(y) if image is None else self.function.conjugate(image)

    def _dual_shrink(self, y: Tree) -> Tensor:
        image = self._rotated(y)
        return super()._dual_shrink(y) if image is None else self.function._dual_shrink(image)

    def gradient(self, x: Tree) -> Tree:
        return tree.apply(restrict, self.operator.adjoint(self.function.gradient(self.operator(x))), x)

    def lipschitz(self, like: Tree) -> Tensor | None:
        inner = self.function.lipschitz(range_zeros(self.operator, like))
        return None if inner is None else inner * self.operator.norm(like) ** 2

    def _scales(self, like: Tree) -> Scales:
        (size, slope, curvature), norm = (
            self.function._scales(range_zeros(self.operator, like)),
            self.operator.norm(like),
        )
        return Scales(tree.ratio(size, norm), norm * slope, norm**2 * curvature)


def is_zero(value: Tensor | float) -> bool:
    """Whether a constant is zero by construction, without looking into a tensor."""
    return not isinstance(value, Tensor) and value == 0


def conjugate_convexity(function: Function, like: Tree) -> Tensor | float:
    """The strong convexity of f*, which is 1/L for an L-smooth f."""
    lipschitz = function.lipschitz(like)
    if lipschitz is None or is_zero(lipschitz):
        return 0.0
    return tree.ratio(torch.ones_like(lipschitz), lipschitz) if isinstance(lipschitz, Tensor) else 1 / lipschitz
