"""Iterations of TV on a kernel, with a gradient for each iteration's steps, extrapolation and weight."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.functions import L1, Function, SquaredL2
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.kernels.autograd import Differentiable
from torchpdhg.kernels.variant import find_variant, read_gains
from torchpdhg.operators import Gradient
from torchpdhg.solvers.problem import Problem


def build_learned_steps(model: str, launch: Any) -> Differentiable:
    """Build TV iterations on a kernel as a function that is differentiable in each iteration's steps too.

    It takes x, y, data, weight, delta, mask and the tensor form of a `Schedule`, and gives (x, y).

    `launch` is the module of a device's kernels. No step may be relaxed.
    """

    def arrange(*tensors: Any) -> tuple[Any, ...]:
        one = tensors[-1].new_ones(())
        return *tensors[:-1], one, one, tensors[-1], model

    def forward(*tensors: Any) -> tuple[Tensor, ...]:
        return launch.tv_iterations(*arrange(*tensors), None, None, False)[:2]

    def backward(grads: Sequence[Tensor | None], _: Any, *tensors: Any) -> list[Tensor | None]:
        seeds = (like.new_zeros(()).expand_as(like) if grad is None else grad for grad, like in zip(grads, tensors))
        *results, sums = launch.tv_iterations_backward(*seeds, *arrange(*tensors))
        (tau, sigma, theta, factor), steps = sums.to(tensors[-1].dtype).unbind(2), tensors[-1]
        tau, sigma, factor = (tree.ratio(each, steps[..., i]) for each, i in [(tau, 0), (sigma, 1), (factor, 4)])
        to_steps = torch.stack([tau, sigma, theta, torch.zeros_like(tau), factor], 2)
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
    """Build the f, g and K that a TV kernel stands for. `weight` has as many axes as `data`."""
    variant = find_variant(model, data, weight, mask, delta is not None)
    f = L1().translated(data) if variant.fidelity == "l1" else SquaredL2(data, 1.0 if mask is None else mask)
    weight = weight.unflatten(1, (variant.ndim if variant.weights > variant.channels else 1, -1))
    g = GroupNorm(weight, () if variant.regularizer == "aniso" else (1, 2), delta)
    spacing = [1 / gain for gain in read_gains(model).values()] or None
    return f, g, Gradient(variant.ndim, "periodic" if variant.periodic else "neumann", spacing)
