"""The base class of problems that use a fused kernel, and conversions between functions and kernel inputs."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import L1, Function, SquaredL2
from torchpdhg.functions.base import Translated
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.functions.simplify import is_one
from torchpdhg.kernels.autograd import Differentiable
from torchpdhg.kernels.tv import Fidelity, align_axes, is_per_sample
from torchpdhg.kernels.variant import find_variant, read_gains
from torchpdhg.operators import Gradient
from torchpdhg.solvers.problem import Problem

UNTRUSTED = "Triton is missing, or its kernel failed a first check"


class Fused(Problem):
    """A problem that runs some or all of its PDHG updates in a compiled kernel."""

    backend = "fused"

    def __init__(self, problem: Problem, kernel: Any = None) -> None:
        self.__dict__.update(problem.__dict__)
        self.kernel = kernel


def are_constants(*steps: Tree) -> bool:
    """Whether the step sizes have at most one value per sample and need no gradient, as the kernels require."""
    return not any(isinstance(s, Tensor) and (s.requires_grad or not is_per_sample(s)) for s in tree.leaves(steps))


def match_fidelity(f: Any, x: Tensor) -> Fidelity | None:
    """Convert f to the ℓ₂ or ℓ₁ data term that a TV kernel takes, or return None if it is neither."""

    def read(holder: Function, name: str) -> Tensor:
        value = holder._align(name, x)
        value = value if isinstance(value, Tensor) else x.new_full((), value)
        return (value if value.shape == x.shape else value.expand_as(x)).to(x.dtype)

    bounds: list[Tensor] = []
    if get_kind(f) is Localised:
        bounds, f = [align_axes(bound, x) for bound in f.box._align_bounds(x)], f.function
        bounds = bounds if all(map(is_per_sample, bounds)) else []
    if get_kind(f) is Translated and get_kind(f.function) is L1:
        return Fidelity("l1", read(f, "shift"), None, *bounds) if is_one(f.function.weight) else None
    if get_kind(f) is not SquaredL2 or (isinstance(f.weight, Tensor) and f.weight.requires_grad):
        return None
    mask = None if is_one(f.weight) else align_axes(f._align("weight", x), x)
    return Fidelity("l2", read(f, "target"), mask, *bounds)


def build_learned_steps(model: str, launch: Any) -> Differentiable:
    """Build a function that runs compiled TV denoising iterations and is differentiable in their step sizes too.

    It takes x, y, data, weight, delta, mask and the tensor form of a `Schedule`, and gives (x, y).

    `launch` is the module of a device's kernels. No step may be relaxed.
    """

    def arrange(*tensors: Any) -> tuple[Any, ...]:
        one = get_constant(1.0, tensors[-1])
        return *tensors[:-1], one, one, tensors[-1], model

    def forward(*tensors: Any) -> tuple[Tensor, ...]:
        return launch.tv_iterations(*arrange(*tensors), None, None, False)[:2]

    def backward(grads: Sequence[Tensor | None], _: Any, *tensors: Any) -> list[Tensor | None]:
        seeds = (
            get_constant(0.0, like).expand_as(like) if grad is None else grad for grad, like in zip(grads, tensors)
        )
        *results, sums = launch.tv_iterations_backward(*seeds, *arrange(*tensors))
        # All but θ's are gradients of logarithms, and the relaxation has none.
        steps = tensors[-1]
        sums = torch.cat([sums, sums[..., 3:]], 2).to(steps.dtype)
        to_steps = (sums / steps).masked_fill_(steps <= 0, 0)
        to_steps[..., 2], to_steps[..., 3] = sums[..., 2], get_constant(0.0, steps)
        return [*results, *[None] * (6 - len(results)), to_steps]

    def reference(x: Tensor, y: Tensor, data: Tensor, weight: Tensor, delta: Any, mask: Any, steps: Tensor) -> Any:
        for tau, sigma, theta, _, factor in steps.permute(1, 2, 0):
            terms = build_tv_terms(model, data, tree.spread(factor, x) * weight, delta, mask)
            x, y = Problem(*terms, None, x).step(x, y, tau, sigma, Step(theta=theta))
        return x, y

    return Differentiable(forward, backward, reference)


def build_tv_terms(
    model: str, data: Tensor, weight: Tensor, delta: Any, mask: Any
) -> tuple[Function, Function, Gradient]:
    """Build f, g and K of the TV denoising problem min f(x) + g(Kx) that the string `model` and the tensors describe.

    `weight` has as many axes as `data`.
    """
    variant = find_variant(model, data, weight, mask, delta is not None)
    f = L1().translated(data) if variant.fidelity == "l1" else SquaredL2(data, 1.0 if mask is None else mask)
    weight = weight.unflatten(1, (variant.ndim if variant.weights > variant.channels else 1, -1))
    g = GroupNorm(weight, () if variant.regularizer == "aniso" else (1, 2), delta)
    spacing = [1 / gain for gain in read_gains(model).values()] or None
    return f, g, Gradient(variant.ndim, "periodic" if variant.periodic else "neumann", spacing)
