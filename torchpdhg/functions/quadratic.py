"""Zero, linear and quadratic functions."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._linalg import apply_linear, restrict
from torchpdhg._module import is_opaque, tensors_of
from torchpdhg._tree import Tree
from torchpdhg.functions.base import Function, extreme, indicator
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import Inverse


class Zero(Function):
    """The function that is 0 everywhere."""

    _separable = True

    def forward(self, x: Tree) -> Tensor:
        return tree.filled(x, 0.0)

    def prox(self, x: Tree, step: Any) -> Tree:
        return x

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        return tree.zeros_like(y)

    def conjugate(self, y: Tree) -> Tensor:
        return indicator(tree.norm(y), 0.0, tree.first(y))

    def gradient(self, x: Tree) -> Tree:
        return tree.zeros_like(x)

    def lipschitz(self, like: Tree) -> float:
        return 0.0

    def _least(self) -> float:
        return 0.0


class Linear(Function):
    """⟨slope, x⟩."""

    _separable = True
    slope: Any

    def __init__(self, slope: Any) -> None:
        super().__init__()
        self._keep("slope", slope)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) + self._held("slope", x)

    def forward(self, x: Tensor) -> Tensor:
        return tree.dot(self.gradient(x), x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return x - tree.spread(step, x) * self._held("slope", x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self.gradient(y)

    def conjugate(self, y: Tensor) -> Tensor:
        slope = self.gradient(y)
        return indicator(tree.norm(y - slope), tree.norm(slope), y)

    def lipschitz(self, like: Tensor) -> float:
        return 0.0

    def _slope(self, like: Tensor, size: Tensor) -> Tensor:
        return tree.norm(self.gradient(like))


class SquaredL2(Function):
    """½ Σ weight·|x − target|². A zero weight leaves its entry free."""

    _separable = True
    target: Any
    weight: Any

    def __init__(self, target: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        self._keep("target", target)
        self._keep_weight("weight", weight)

    def _pointwise(self, x: Tensor) -> Tensor:
        error = x - self._held("target", x)
        return self._held("weight", x) / 2 * tree.real_product(error, error)

    def forward(self, x: Tensor) -> Tensor:
        return tree.total(self._pointwise(x))

    def prox(self, x: Tensor, step: Any) -> Tensor:
        pull = tree.spread(step, x) * self._held("weight", x)
        return x + pull / (1 + pull) * (self._held("target", x) - x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        step, weight = tree.spread(step, y), self._held("weight", y)
        return (y - step * self._held("target", y)) * (weight / (weight + step))

    def _weights(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like.real) + self._held("weight", like)

    def _argmax(self, y: Tensor) -> Tensor:
        weights = self._weights(y)
        return self._held("target", y) + y * tree.ratio(torch.ones_like(weights), weights)

    def conjugate(self, y: Tensor) -> Tensor:
        midpoint = (self._argmax(y) + self._held("target", y)) / 2
        return tree.dot(y, midpoint) + indicator(y.abs() * (self._weights(y) == 0), 0.0, y)

    def _dual_shrink(self, y: Tensor) -> Tensor:
        if not isinstance(self.weight, Tensor) and self.weight > 0:
            return tree.filled(y, 1.0)
        return torch.where(tree.total(y.abs() * (self._weights(y) == 0)) > 0, math.nan, tree.filled(y, 1.0))

    def gradient(self, x: Tensor) -> Tensor:
        return self._held("weight", x) * (x - self._held("target", x))

    def lipschitz(self, like: Tensor) -> Tensor | float:
        return extreme(self._held("weight", like), like, torch.amax)

    def strong_convexity(self, like: Tensor) -> Tensor | float:
        return extreme(self._held("weight", like), like, torch.amin)

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tensor) -> Tensor:
        return tree.norm(torch.zeros_like(like) + self._held("target", like))

    def _slope(self, like: Tensor, size: Tensor) -> Tensor:
        return tree.total(self._weights(like)) / like[0].numel() * torch.maximum(size, self._size(like))


class LeastSquares(Function):
    """(weight/2)·‖operator(x) − target‖², for a `weight` that is a number or one per sample.

    It is smooth. Its prox is an FFT solve for a circular convolution, a factorisation for a dense matrix,
    and conjugate gradients otherwise.
    """

    target: Any
    weight: Any

    def __init__(self, operator: LinearOperator, target: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError("operator must be an operator; wrap a tensor in Matrix and a function in Custom")
        self.operator = operator
        self._keep("target", target)
        self._keep_weight("weight", weight)
        self._cache: dict[str, Any] | None = None

    def _prepared(self, like: Tree) -> Function:
        copy = LeastSquares(self.operator, self.target, self.weight)
        copy._cache = {"pull": self._pull(like), "weight": self._weight(like)}
        return copy

    def _weight(self, x: Tree) -> Any:
        if self._cache is not None:
            return self._cache["weight"]
        return self._one_per_sample("weight", tree.first(x)) if isinstance(self.weight, Tensor) else self.weight

    def _target(self, image: Tensor) -> Tensor:
        if isinstance(self.target, Tensor) and self.target.is_complex():
            image = image.to(image.dtype.to_complex())
        return torch.zeros_like(image) + self._held("target", image)

    def _pull(self, like: Tree) -> Tree:
        """Aᴴb."""
        if self._cache is not None:
            return self._cache["pull"]
        target = tree.apply(self._target, tree.detach(self.operator(like)))
        return tree.apply(restrict, self.operator.adjoint(target), like)

    def forward(self, x: Tree) -> Tensor:
        error = tree.apply(lambda image: image - self._target(image), self.operator(x))
        return self._weight(x) / 2 * tree.dot(error, error)

    def gradient(self, x: Tree) -> Tree:
        slope = tree.sub(tree.apply(restrict, self.operator.normal(x), x), self._pull(x))
        weight = self._weight(x)
        return slope if not isinstance(weight, Tensor) and weight == 1 else tree.scale(slope, weight)

    def prox(self, x: Tree, step: Any) -> Tree:
        cache = {} if self._cache is None else self._cache
        if "inverse" not in cache:
            with torch.no_grad():
                cache["inverse"] = self.operator._inverse(x)
        # A recorded pass must not depend on earlier ones, or a checkpoint would replay it differently.
        recorded = torch.is_grad_enabled()
        if recorded or cache.get("step") is not step:
            t = tree.filled(x, 1.0) * self._weight(x) * per_sample_step(step)
            cache.update(step=None if recorded else step, t=t, shift=tree.scale(self._pull(x), t))
        return solve_shifted(self.operator, cache["inverse"], tree.add(x, cache["shift"]), cache["t"])

    def lipschitz(self, like: Tree) -> Tensor:
        return tree.filled(like, 1.0) * tree.detach(self._weight(like)) * self.operator.norm(like) ** 2

    def _least(self) -> float:
        return 0.0

    def _size(self, like: Tree) -> Tensor:
        # Where steepest descent from zero first lands.
        pull = self._pull(like)
        return tree.norm(pull) * tree.ratio(tree.norm(pull), tree.norm(self.operator(pull))) ** 2

    def _slope(self, like: Tree, size: Tensor) -> Tensor:
        return self._weight(like) * tree.norm(self._pull(like))


def per_sample_step(step: Any) -> Any:
    """A step that is the same for all entries of a sample, as a number or a 1-D tensor."""
    step = tree.leaves(step)[0]
    if not isinstance(step, Tensor) or step.ndim == 0:
        return step
    if step.numel() != len(step):
        raise ValueError("this prox couples all entries, so its step must be a number or one per sample")
    return step.reshape(-1)


def solve_shifted(operator: LinearOperator, inverse: Inverse, rhs: Tree, t: Tensor) -> Tree:
    """(I + t·AᴴA)⁻¹rhs, differentiable in rhs, t and A without differentiating the linear solver."""

    def solve(v: Tree) -> Tree:
        return inverse(v, t.detach() if t.requires_grad else t)

    x = apply_linear(solve, solve, rhs, rhs)
    if not torch.is_grad_enabled():
        return x
    if not (is_opaque(operator) or any(tensor.requires_grad for tensor in (t, *tensors_of(operator)))):
        return x
    fixed = tree.detach(x)
    stiffness = tree.scale(tree.apply(restrict, operator.normal(fixed), fixed), t)
    return tree.sub(x, apply_linear(solve, solve, tree.sub(stiffness, tree.detach(stiffness)), rhs))
