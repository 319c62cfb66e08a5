"""A CPU kernel for the primal half of an unrolled denoising iteration, which takes torch twenty passes with autograd.

With e = data − Kᴴy − x and s = τ/(1 + τ), the update is x + s·e, and the extrapolated point x + (1 + θ)·s·e.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import compile_variant
from torchpdhg.kernels.cpu.filter_passes import PASS_OPTIONS
from torchpdhg.kernels.threads import run_in_shares

# Threads share out runs of so many entries, each with its own sums, so that their count has no say in any result.
RUN = 2**14

_kernel: Any = partial(compile_variant, key="primal", **PASS_OPTIONS)


@_kernel
def _move(inputs: Any, shares: Any, reach: Any, results: Any, low: int, high: int) -> None:
    (x, adjoint, data), (moved, ahead), samples = inputs, results, len(shares)
    for task in range(low, high):
        n, start = task % samples, task // samples * RUN
        share = shares[n]
        for i in range(np.uint64(start), np.uint64(min(start + RUN, x.shape[1]))):
            old = x[n, i]
            move = share * (data[n, i] - adjoint[n, i] - old)
            moved[n, i], ahead[n, i] = old + move, old + reach * move


@_kernel
def _move_back(inputs: Any, shares: Any, reach: Any, results: Any, low: int, high: int) -> None:
    (x, adjoint, data, of_moved, of_ahead), (to_x, to_adjoint, sums), samples = inputs, results, len(shares)
    for task in range(low, high):
        n, start = task % samples, task // samples * RUN
        share, first, second = shares[n], x.dtype.type(0), x.dtype.type(0)
        for i in range(np.uint64(start), np.uint64(min(start + RUN, x.shape[1]))):
            error, one, other = data[n, i] - adjoint[n, i] - x[n, i], of_moved[n, i], of_ahead[n, i]
            pull = share * (one + reach * other)
            to_x[n, i], to_adjoint[n, i] = one + other - pull, -pull
            first, second = first + one * error, second + other * error
        sums[0, task], sums[1, task] = first, second


def _launch(kernel: Any, images: Sequence[Tensor], tau: Tensor, theta: Tensor, *sums: np.ndarray) -> list[Tensor]:
    """Run a kernel on real images of one shape, and return the two that it writes."""
    x, steps = images[0], tau.numpy(force=True)
    inputs = tuple(np.ascontiguousarray(each.numpy(force=True)).reshape(len(x), -1) for each in images)
    results = np.empty_like(inputs[0]), np.empty_like(inputs[0])
    job = partial(kernel, inputs, steps / (1 + steps), steps.dtype.type(1 + theta.item()), (*results, *sums))
    run_in_shares(job, len(x) * -(-inputs[0].shape[1] // RUN), x.numel())
    return [torch.from_numpy(each.reshape(x.shape)) for each in results]


def primal_step(x: Tensor, adjoint: Tensor, data: Tensor, tau: Tensor, theta: Tensor) -> tuple[Tensor, ...]:
    return tuple(_launch(_move, (x, adjoint, data), tau, theta))


def primal_step_backward(grads: Sequence[Any], needed: Sequence[bool], *tensors: Tensor) -> list[Tensor | None]:
    x, adjoint, data, tau, theta = tensors
    seeds, steps = [torch.zeros_like(x) if each is None else each for each in grads], tau.numpy(force=True)
    sums = np.empty((2, x.shape[0] * -(-x[0].numel() // RUN)))
    to_x, to_adjoint = _launch(_move_back, (x, adjoint, data, *seeds), tau, theta, sums)
    first, second = sums.reshape(2, -1, len(steps)).sum(1)
    to_tau, to_theta = (first + (1 + theta.item()) * second) / (1 + steps) ** 2, second @ (steps / (1 + steps))
    return [to_x, to_adjoint, -to_adjoint if needed[2] else None, tau.new_tensor(to_tau), theta.new_tensor(to_theta)]
