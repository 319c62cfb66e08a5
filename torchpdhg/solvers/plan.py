"""The one place that decides how a problem is solved."""

from typing import NamedTuple

import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu
from torchpdhg.core.module import list_tensors
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.slabs import LARGE_VOLUME, has_slices, split_into_slabs
from torchpdhg.kernels.tv import TVKernel
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.fused import choose_backend, in_torch
from torchpdhg.solvers.fused.chains import Exact, match_chains
from torchpdhg.solvers.fused.programmes import CompiledRestarted, misfit_of
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programme import Programme


class Plan(NamedTuple):
    """Every choice of one solve."""

    method: Method
    # Clauses that say which iteration runs and where, and why no faster one fits.
    iteration: str
    backend: str
    goal: Goal
    max_iter: int
    check_every: int | None
    # "unroll", "checkpoint" or "implicit", and whether autograd then records the iterations themselves.
    grad: str
    recorded: bool
    # Whether a stalled sample may be polished, and whether finished samples may leave the batch.
    polish: bool
    shrink: bool


def make_plan(problem: Problem, start: State, options: SolverOptions) -> tuple[Plan, Problem]:
    """The plan, and the problem on the backend that it names."""
    x, known = tree.first(problem.like), problem.structure
    recorded = torch.is_grad_enabled() and options.gradient_mode != "implicit"
    automatic = options.is_free and options.may_read(x)
    if automatic and options.backend != "torch" and (chains := match_chains(problem)) is not None:
        method: Method = Exact()
        problem, backend = chains, "a kernel ran"
    elif isinstance(problem, Programme):
        reason = "backend='torch' was asked for" if options.backend == "torch" else misfit_of(problem)
        method = Restarted() if reason else CompiledRestarted(options.goal)
        problem.backend = "torch" if reason else "fused"
        backend = in_torch(options.backend, reason) if reason else "whole iterations ran in a kernel"
    else:
        method = _method(options.method, problem, start)
        problem, backend = choose_backend(options.backend, problem, method, recorded, (start.tau, start.sigma))
        if options.is_free and not (torch.is_grad_enabled() or options.goal.use_gap) and _splits_into_slabs(problem):
            problem.slabs, backend = split_into_slabs(x), f"{backend}; the volume was updated in place, slab by slab"
    grad = options.gradient_mode if torch.is_grad_enabled() and not method.exact else "unroll"
    polish = automatic and not recorded and known.self_contained and not known.unmatched and has_float64(x)
    shrink = options.may_read(x) and method.divisible and not (start.has_steps or (recorded and grad == "unroll"))
    limits = options.goal, options.max_iter, options.check_every
    return Plan(method, method.describe(problem, start), backend, *limits, grad, recorded, polish, shrink), problem


def _splits_into_slabs(problem: Problem) -> bool:
    """Whether it is TV of one large volume on the CPU, beside a smooth term, and all else treats its slices alike."""
    x, kernel, f = problem.like, problem.kernel, problem.f
    if not isinstance(kernel, TVKernel) or problem.h is None or problem.blur is not None or x.is_complex():
        return False
    held = [*list_tensors(f), kernel.weight, problem.preconditioner and problem.preconditioner.gains]
    local = kernel.ndim(x) == 3 and kernel.boundary == "neumann" and f.traits.separable and f.traits.self_contained
    return local and is_eager_cpu(x) and len(x) == 1 and x.numel() >= LARGE_VOLUME and not any(map(has_slices, held))


def _method(method: str | Method, problem: Problem, start: State) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not a class; pass {method.__name__}()")
    if not isinstance(method, Method):
        require_choice(method, ("auto", *METHODS), "method")
        method = METHODS[_automatic(problem, start) if method == "auto" else method]
    method.check(problem)
    return method


def _automatic(problem: Problem, start: State) -> str:
    """The name of the method for `method="auto"`."""
    known = problem.structure
    if start.has_steps:
        return "chambolle_pock" if problem.h is None else "pdfp"
    if problem.h is not None:
        return "adaptive" if known.has_g or problem.preconditioner is not None else "fista"
    if known.distance_weight is not None and problem.K.traits.unitary:
        return "dual_proximal_gradient"
    # With no curvature anywhere the iterates circle the solution, which only restarts cure.
    return "restarted" if known.holds_matrix and not known.curved else "adaptive"
