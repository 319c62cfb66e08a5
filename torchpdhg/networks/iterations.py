"""The iterations of an `UnrolledPDHG` as stages, on a kernel where one fits."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host
from torchpdhg.core.iteration import primal_dual_step
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions.simplify import reweight, simplify_function
from torchpdhg.functions.total_variation import match_tv_kernel
from torchpdhg.kernels.autograd import is_eager
from torchpdhg.kernels.filters import FilterKernel
from torchpdhg.kernels.tv import Fidelity, import_launcher
from torchpdhg.networks.stages import apply_network, select_stage
from torchpdhg.operators import FilterBank, Gradient
from torchpdhg.solvers.fused.base import match_fidelity
from torchpdhg.solvers.fused.filters import match_filter_kernel
from torchpdhg.solvers.fused.first_use import is_tv_trusted
from torchpdhg.solvers.fused.learned_steps import build_learned_steps
from torchpdhg.solvers.problem import Problem

# The iterations in one call of TV's kernel, whose backward pass keeps them all in the cache.
RUN = 10

# The arguments of `run_stages`: a stage, the first state, and the count.
Stages = tuple[Callable[[int, Any], tuple[Any, Tensor]], Any, int]
# From y or None for zeros, x, σ and the regularizer's weight to the updated y and Kᴴ of it.
DualUpdate = Callable[[Tree, Tensor, Tensor, Tensor], tuple[Tree, Tensor]]
# From x, y or None, the data and a (B, count, 5) schedule to x and y.
Run = Callable[[Tensor, Tensor | None, Tensor, Tensor], tuple[Tensor, ...]]


class Steps(NamedTuple):
    """The parameters of each PDHG iteration: the (B,) steps τ and σ, θ, and the regularizer's weight."""

    tau: Tensor
    sigma: Tensor
    theta: Tensor
    weight: Tensor


def build_stages(problem: Problem, operators: Sequence[Any], proxes: Any, steps: Steps, iterates: bool) -> Stages:
    """Build the PDHG iterations of `problem` as stages for `run_stages`.

    `problem` gives f, g, h and the start. Each iteration has its own K and prox, or all share one.
    """
    x, count = problem.like, len(steps.tau)
    if problem.h is None and is_eager(x):
        fidelity = match_fidelity(simplify_function(problem.f, x), x)
        if fidelity is not None and (run := _match_tv_run(problem.g, operators[0], x, fidelity)) is not None:
            return _build_kernel_stages(run, x, fidelity.data, steps, 1 if iterates else RUN)
    updates = [_build_dual_update(problem.g, K, x) for K in operators]
    tau, sigma, theta, weight = (each.to(tree.real_dtype(x)).unbind() for each in steps)

    def run_stage(k: int, state: tuple[Tensor, Any]) -> tuple[Any, Tensor]:
        def update_x(x: Tensor, dual: Any) -> Tensor:
            x = problem.descend_along(x, dual[1], tau[k])
            return apply_network(select_stage(proxes, k), x) if len(proxes) else x

        def update_y(dual: Any, x: Tensor) -> Any:
            return select_stage(updates, k + 1)(dual[0], x, sigma[k + 1], weight[k + 1])

        after = primal_dual_step(*state, update_x, update_y, theta[k]) if k < count - 1 else (update_x(*state), None)
        return after, after[0]

    return run_stage, (x, updates[0](None, x, sigma[0], weight[0])), count


def _build_kernel_stages(run: Run, x: Tensor, data: Tensor, steps: Steps, length: int) -> Stages:
    """Build stages that each run `length` whole iterations of TV denoising in one call of the kernel.

    The kernel's first step is a dual update alone, and each later one has the next iteration's dual update.
    """
    tau, sigma, theta, weight = steps
    before = (torch.cat([torch.zeros_like(each[:1]), each]) for each in (tau, theta))
    schedule = _stack_schedule(x, *before, *(torch.cat([each, each[-1:]]) for each in (sigma, weight)))
    runs = schedule.tensor_split(list(range(length + 1, len(tau) + 1, length)), 1)

    def run_stage(index: int, state: tuple[Tensor, Tensor | None]) -> tuple[Any, Tensor]:
        after = run(*state, data, runs[index])
        return after, after[0]

    return run_stage, (x, None), len(runs)


def _stack_schedule(x: Tensor, tau: Tensor, theta: Tensor, sigma: Tensor, weight: Tensor) -> Tensor:
    """Stack the parameters of the iterations as the (B, count, 5) table that the TV kernel reads."""
    columns = torch.broadcast_tensors(tau.T, sigma.T, theta, torch.ones_like(theta), weight)
    return torch.stack([each.to(tree.real_dtype(x)) for each in columns], 2)


def _match_tv_run(g: Any, K: Any, x: Tensor, fidelity: Fidelity) -> Run | None:
    """Find the fused kernel that iterates on g(Kx) and this fidelity, if g(Kx) is a total variation."""
    kernel = match_tv_kernel(g, K, x) if get_kind(K) is Gradient else None
    if kernel is None or not kernel.has_channels:
        return None
    model, constants = kernel.model(fidelity.kind), (kernel.weight, kernel.delta, fidelity.mask)
    if not (is_on_host(x) or is_tv_trusted(model, x, *constants, learned=True)):
        return None
    steps, zeros = build_learned_steps(model, import_launcher(x)), x.new_zeros(()).expand(len(x), K.ndim, *x.shape[1:])
    return lambda x, y, data, schedule: steps(x, zeros if y is None else y, data, *constants, schedule)


def _build_dual_update(g: Any, K: Any, like: Tensor) -> DualUpdate:
    """Build the update y ← prox of σg* at y + σKx, on the kernel of TV or of filter banks where one fits."""
    kernel = match_filter_kernel(g, K, like) if get_kind(K) is FilterBank else None
    run = _match_tv_run(g, K, like, Fidelity("l2", like)) if is_eager(like) else None

    def update(y: Tree, x: Tensor, sigma: Tensor, weight: Tensor) -> tuple[Tree, Tensor]:
        # A prox of the user's own may have made x complex.
        if isinstance(kernel, FilterKernel) and x.dtype == like.dtype:
            shape = (len(x), x.shape[1] // K.channels * K.filters, *x.shape[2:])
            return kernel.ascend(x.new_zeros(shape) if y is None else y, x, sigma, factor=weight)
        if run is not None and x.dtype == like.dtype:
            zero = torch.zeros_like(weight[None])
            y = run(x, y, x.detach(), _stack_schedule(x, zero[None], zero, sigma[None], weight[None]))[1]
        else:
            point = tree.scale(K(x), sigma) if y is None else tree.add_scaled(y, sigma, K(x))
            y = reweight(g, weight).prox_conjugate(point, sigma)
        return y, restrict(K.adjoint(y), like)

    return update
