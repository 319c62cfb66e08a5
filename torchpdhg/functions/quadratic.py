"""Zero, linear and quadratic functions."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_recorded, is_traced, is_transformed
from torchpdhg.core.linalg import apply_linear, refuse_second_derivative, restrict
from torchpdhg.core.module import is_opaque, list_tensors
from torchpdhg.core.slabs import LARGE_VOLUME
from torchpdhg.core.tree import Tree
from torchpdhg.functions.base import Function, Traits
from torchpdhg.functions.scaling import Scales, indicate, keep_scale, make_scales, mark_unbounded, reduce_per_sample
from torchpdhg.kernels.codegen import fuse
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import Resolvent, make_range_zeros
from torchpdhg.operators.fourier import FourierResolvent
from torchpdhg.operators.simplify import prepare_operator


class Zero(Function):
    """The function that is 0 everywhere."""

    traits = Traits(self_contained=True, separable=True, nonnegative=True, zero=True)
    fused_state = ()
    dual_scaling = keep_scale

    def forward(self, x: Tree) -> Tensor:
        return tree.fill(x, 0.0)

    def prox(self, x: Tree, step: Any) -> Tree:
        return x

    def prox_conjugate(self, y: Tree, step: Any) -> Tree:
        return tree.zeros_like(y)

    def conjugate(self, y: Tree) -> Tensor:
        return indicate(tree.norm(y), 0.0, tree.first(y))

    def gradient(self, x: Tree) -> Tree:
        return tree.zeros_like(x)

    def lipschitz(self, like: Tree) -> float:
        return 0.0

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return mark_unbounded(y, 0.0)

    def typical_scales(self, like: Tree) -> Scales:
        return make_scales(like)


class Linear(Function):
    """The linear function ⟨slope, x⟩."""

    traits = Traits(self_contained=True, separable=True)
    dual_scaling = keep_scale
    slope: Any

    def __init__(self, slope: Any) -> None:
        super().__init__()
        self._keep("slope", slope)

    def gradient(self, x: Tensor) -> Tensor:
        return torch.zeros_like(x) + self._align("slope", x)

    def forward(self, x: Tensor) -> Tensor:
        return tree.dot(self.gradient(x), x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return x - tree.spread(step, x) * self._align("slope", x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self.gradient(y)

    def conjugate(self, y: Tensor) -> Tensor:
        slope = self.gradient(y)
        return indicate(tree.norm(y - slope), tree.norm(slope), y)

    def lipschitz(self, like: Tensor) -> float:
        return 0.0

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        return mark_unbounded(y - self.gradient(y), 0.0)

    def typical_scales(self, like: Tensor) -> Scales:
        return make_scales(like, slope=tree.norm(self.gradient(like)))


class SquaredL2(Function):
    """The squared distance ½ Σ weight·|x − target|². A zero weight leaves its entry free."""

    traits = Traits(self_contained=True, separable=True, nonnegative=True, curved=True, quadratic=True)
    fused_state = "target", "weight"
    target: Any
    weight: Any

    def __init__(self, target: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        self._keep("target", target)
        self._keep_weight("weight", weight)

    @fuse
    def forward(self, x: Tensor) -> Tensor:
        error = x - self._align("target", x)
        if x.is_complex() and not isinstance(self.weight, Tensor):
            # This takes half the memory, which counts for large measurements.
            return self.weight / 2 * tree.dot(error, error)
        return tree.total(self._align("weight", x) / 2 * tree.real_product(error, error))

    @fuse
    def prox(self, x: Tensor, step: Any) -> Tensor:
        gain = tree.spread(step, x) * self._align("weight", x)
        return x + gain / (1 + gain) * (self._align("target", x) - x)

    @fuse
    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        step, weight = tree.spread(step, y), self._align("weight", y)
        return (y - step * self._align("target", y)) * (weight / (weight + step))

    def _expand_weight(self, like: Tensor) -> Tensor:
        return torch.zeros_like(like.real) + self._align("weight", like)

    def _compute_peak(self, y: Tensor) -> Tensor:
        weights = self._expand_weight(y)
        return self._align("target", y) + y * tree.ratio(torch.ones_like(weights), weights)

    def conjugate_argmax(self, y: Tensor) -> Tensor:
        if y.is_complex() or (not isinstance(self.weight, Tensor) and self.weight > 0):
            return self._compute_peak(y)
        return self._align("target", y) + (y / self._align("weight", y)).nan_to_num(0.0, math.inf, -math.inf)

    @fuse
    def conjugate(self, y: Tensor) -> Tensor:
        if not isinstance(self.weight, Tensor) and self.weight > 0:
            return tree.dot(y, y / (2 * self.weight) + self._align("target", y))
        midpoint = (self._compute_peak(y) + self._align("target", y)) / 2
        return tree.dot(y, midpoint) + indicate(y.abs() * (self._expand_weight(y) == 0), 0.0, y)

    def dual_scaling(self, y: Tensor) -> Tensor:
        if not isinstance(self.weight, Tensor) and self.weight > 0:
            return tree.fill(y, 1.0)
        return torch.where(tree.total(y.abs() * (self._expand_weight(y) == 0)) > 0, math.nan, tree.fill(y, 1.0))

    def gradient(self, x: Tensor) -> Tensor:
        return self._align("weight", x) * (x - self._align("target", x))

    def lipschitz(self, like: Tensor) -> Tensor | float:
        return reduce_per_sample(self._align("weight", like), like, torch.amax)

    def strong_convexity(self, like: Tensor) -> Tensor | float:
        return reduce_per_sample(self._align("weight", like), like, torch.amin)

    @fuse
    def typical_scales(self, like: Tensor) -> Scales:
        size = tree.norm(torch.zeros_like(like) + self._align("target", like))
        curvature = tree.total(self._expand_weight(like)) / like[0].numel()
        return Scales(size, curvature * size, curvature)


class LeastSquares(Function):
    """The squared error (weight/2)·‖operator(x) − target‖², for a `weight` that is a number or one per sample.

    It is smooth. Its prox is an FFT solve for a circular convolution, a factorisation for a dense matrix,
    and conjugate gradients otherwise.
    """

    traits = Traits(self_contained=True, nonnegative=True, curved=True, quadratic=True)
    dual_scaling = keep_scale
    target: Any
    weight: Any

    def __init__(self, operator: LinearOperator, target: Any = 0.0, weight: Any = 1.0) -> None:
        super().__init__()
        if not isinstance(operator, LinearOperator):
            raise TypeError("operator must be an operator; wrap a tensor in Matrix and a function in Custom")
        self.operator = operator
        self._keep("target", target)
        self._keep_weight("weight", weight)
        # Aᴴb, in the copy that a solve makes, unless it is large and no iteration needs it.
        self._adjoint_target: list[Tree] = []

    def specialised_for(self, like: Tree) -> "LeastSquares":
        """Return a copy with constants such as Aᴴ·target precomputed for inputs of the shape and dtype of `like`."""
        copy = LeastSquares(prepare_operator(self.operator, like), self.target, self.weight)
        traits, small = copy.operator.traits, tree.count_reals(like) < LARGE_VOLUME
        if small or traits.cheap_normal or traits.direct_resolvent or is_opaque(copy.operator):
            copy._adjoint_target.append(copy.back_project_target(like))
        return copy

    def select_samples(self, index: Tensor, like: Tree) -> Function:
        batch, image = len(tree.first(like)), tree.first(make_range_zeros(self.operator, like))
        batched = getattr(self.target, "ndim", 0) >= image.ndim
        return self._replace(
            operator=self.operator.select_samples(index, like),
            target=tree.select(self.target, index, batch) if batched else self.target,
            weight=tree.select(self.weight, index, batch),
            _adjoint_target=[tree.select(each, index, batch) for each in self._adjoint_target],
        )

    def as_composition(self, like: Tree) -> tuple[Function, LinearOperator] | None:
        image = make_range_zeros(self.operator, like)
        if not isinstance(image, Tensor) or self._promote(image[:1, ..., :1]).dtype != image.dtype:
            return None
        return SquaredL2(self.target, tree.spread(self._align_weight(like), image)), self.operator

    def _align_weight(self, x: Tree) -> Any:
        return self._align_samples("weight", tree.first(x)) if isinstance(self.weight, Tensor) else self.weight

    def _promote(self, image: Tensor) -> Tensor:
        complex_ = isinstance(self.target, Tensor) and self.target.is_complex()
        return image.to(image.dtype.to_complex()) if complex_ else image

    def _align_target(self, image: Tensor) -> Any:
        return self._align("target", self._promote(image))

    def _expand_target(self, image: Tensor) -> Tensor:
        image = self._promote(image)
        return torch.zeros_like(image) + self._align("target", image)

    def back_project_target(self, like: Tree) -> Tree:
        """Compute Aᴴb, the operator's adjoint applied to the target."""
        if self._adjoint_target:
            return self._adjoint_target[0]
        target = tree.apply(self._expand_target, make_range_zeros(self.operator, like))
        return restrict(self.operator.adjoint(target), like)

    def _compute_residual(self, x: Tree) -> Tree:
        return tree.apply(lambda image: image - self._align_target(image), self.operator(x))

    def forward(self, x: Tree) -> Tensor:
        images = self.operator(x)
        return _measure_misfit(images, tree.apply(self._align_target, images), self._align_weight(x))

    def gradient(self, x: Tree) -> Tree:
        if self.operator.traits.cheap_normal or is_opaque(self.operator):
            slope = tree.sub(restrict(self.operator.normal(x), x), self.back_project_target(x))
        else:
            # The adjoint then damps the rounding of Ax, which matters where the error is small.
            slope = restrict(self.operator.adjoint(self._compute_residual(x)), x)
        weight = self._align_weight(x)
        return slope if not isinstance(weight, Tensor) and weight == 1 else tree.scale(slope, weight)

    def prox(self, x: Tree, step: Any) -> Tree:
        with torch.no_grad():
            resolvent = self.operator.normal_resolvent(x)
        t = _multiply_samples(x, self._align_weight(x), flatten_step(step))
        plain = not (torch.is_grad_enabled() or is_traced(x))
        if plain and isinstance(resolvent, FourierResolvent) and self._adjoint_target:
            return resolvent(x, t, self.back_project_target(x))
        return solve_shifted(self.operator, resolvent, tree.add_scaled(x, t, self.back_project_target(x)), t)

    def lipschitz(self, like: Tree) -> Tensor:
        return _multiply_samples(like, tree.detach(self._align_weight(like)), self.operator.norm(like) ** 2)

    def typical_scales(self, like: Tree) -> Scales:
        # The size is where steepest descent from zero first lands.
        slope = tree.norm(descent := self.back_project_target(like))
        size = slope * tree.ratio(slope, tree.norm(self.operator(descent))) ** 2
        return make_scales(like, size, self._align_weight(like) * slope)


@fuse
def _multiply_samples(like: Tree, first: Any, second: Any) -> Tensor:
    """Multiply two numbers or (B,) tensors, giving one float64 for each sample of `like`."""
    return tree.fill(like, 1.0) * first * second


@fuse
def _measure_misfit(images: Tree, targets: Tree, weight: Any) -> Tensor:
    return weight / 2 * tree.dot(error := tree.sub(images, targets), error)


def flatten_step(step: Any) -> Any:
    """Return a step size as a number or a 1-D tensor with one value per sample, and raise if it is per element."""
    step = tree.leaves(step)[0]
    if not isinstance(step, Tensor) or step.ndim == 0:
        return step
    if step.numel() != len(step):
        raise ValueError("this prox couples all entries, so its step must be a number or one per sample")
    return step.reshape(-1)


def solve_shifted(operator: LinearOperator, resolvent: Resolvent, rhs: Tree, t: Tensor) -> Tree:
    """Solve (I + t·AᴴA)x = rhs, differentiably in rhs, t and A, without differentiating the linear solver."""

    def solve(v: Tree) -> Tree:
        return resolvent(v, t.detach())

    x = apply_linear(solve, solve, rhs, rhs)
    if not torch.is_grad_enabled():
        return x
    if not (is_opaque(operator) or any(tensor.requires_grad for tensor in (t, *list_tensors(operator)))):
        return x
    fixed = tree.detach(x)
    shift = tree.scale(restrict(operator.normal(fixed), fixed), t)
    correction = apply_linear(solve, solve, tree.sub(shift, tree.detach(shift)), rhs)
    if is_transformed():
        x = tree.sub(x, correction)
        # A transform cannot be refused in its backward pass, and one more correction is right to second order.
        excess = tree.sub(tree.add_scaled(x, t, restrict(operator.normal(x), x)), rhs)
        return tree.sub(x, apply_linear(solve, solve, tree.sub(excess, tree.detach(excess)), rhs))
    if not is_recorded(*tree.leaves(shift)):
        return tree.sub(x, correction)
    reason = "a linear solve has no second derivative in its operator or step; unroll a method with no such solve, "
    reason += "as with method='condat_vu', tol=0 and backend='torch'"

    def subtract(leaf: Tensor, change: Tensor, source: Tensor) -> Tensor:
        # Only the second derivative in rhs alone is whole.
        return refuse_second_derivative(leaf - refuse_second_derivative(change, reason, leaf), reason, source)

    return tree.apply(subtract, x, correction, shift)
