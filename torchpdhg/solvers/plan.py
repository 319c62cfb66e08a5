"""Choosing a solve's method, backend, gradient mode and polishing, all in one place."""

from typing import NamedTuple

import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu, is_on_host
from torchpdhg.core.module import list_tensors
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.slabs import LARGE_VOLUME, has_slices, split_into_slabs
from torchpdhg.kernels.tv import TVKernel
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.fused import choose_backend, explain_torch
from torchpdhg.solvers.fused.tv import Exact, match_chains
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes.programme import Programme


class Plan(NamedTuple):
    """The choices of how to solve one problem: its backend, method, differentiation mode and whether to polish."""

    problem: Problem
    method: Method
    options: SolverOptions
    # The clauses of `Solution.explain`.
    method_note: str
    backend_note: str
    # "unroll", "checkpoint" or "implicit", and whether autograd then records the iterations themselves.
    grad: str
    recorded: bool
    # Whether a stalled sample may be polished, and whether finished samples may leave the batch.
    polish: bool = False
    shrink: bool = False


def make_plan(problem: Problem, start: State, options: SolverOptions) -> Plan:
    """Choose the method, the backend and the differentiation mode for a presolved problem."""
    x, known, recorded = tree.first(problem.like), problem.structure, options.is_recorded
    automatic = options.is_free and options.may_read(x)
    if automatic and options.backend != "torch" and (chains := match_chains(problem)) is not None:
        method: Method = Exact()
        problem, note = chains, "a kernel ran"
    elif isinstance(problem, Programme):
        method, note = _choose_programme_method(problem, options)
    else:
        method = _choose_method(options.method, problem, start)
        problem, note = choose_backend(options.backend, problem, method, recorded, (start.tau, start.sigma))
        if options.is_free and not (torch.is_grad_enabled() or options.goal.use_gap) and _is_sliceable(problem):
            problem.slabs, note = split_into_slabs(x), f"{note}; the volume was updated in place, slab by slab"
    grad = options.gradient_mode if torch.is_grad_enabled() and not isinstance(method, Exact) else "unroll"
    polish = automatic and not recorded and known.self_contained and not known.unmatched and has_float64(x)
    shrink = options.may_read(x) and method.divisible and not (start.has_steps or (recorded and grad == "unroll"))
    return Plan(problem, method, options, method.describe(problem, start), note, grad, recorded, polish, shrink)


def _is_sliceable(problem: Problem) -> bool:
    """Whether a problem can be solved slab by slab to save memory: TV plus a smooth term, on one large CPU volume."""
    x, kernel, f = problem.like, problem.kernel, problem.f
    if not isinstance(kernel, TVKernel) or problem.h is None or problem.convolution_fit or x.is_complex():
        return False
    if kernel.separate:
        return False
    # All else must treat the slices alike.
    held = [*list_tensors(f), kernel.weight, problem.preconditioner and problem.preconditioner.gains]
    local = kernel.ndim(x) == 3 and kernel.boundary == "neumann" and f.traits.separable and f.traits.self_contained
    return local and is_eager_cpu(x) and len(x) == 1 and x.numel() >= LARGE_VOLUME and not any(map(has_slices, held))


def _choose_method(method: str | Method, problem: Problem, start: State) -> Method:
    """Resolve a method's name or "auto" to a `Method` object, and raise if that method cannot solve the problem."""
    if isinstance(method, type) and issubclass(method, Method):
        raise TypeError(f"method must be an object, not a class; pass {method.__name__}()")
    if not isinstance(method, Method):
        require_choice(method, ("auto", *METHODS), "method")
        method = METHODS[_name_best_method(problem, start) if method == "auto" else method]
    method.check(problem)
    return method


def _name_best_method(problem: Problem, start: State) -> str:
    """Name the method that `method="auto"` stands for on a problem."""
    known = problem.structure
    if start.has_steps:
        return "chambolle_pock" if problem.h is None else "pdfp"
    if problem.h is not None:
        return "adaptive" if known.has_g or problem.preconditioner is not None else "fista"
    if known.distance_weight is not None and problem.K.traits.unitary:
        return "dual_proximal_gradient"
    # With no curvature anywhere the iterates circle the solution, which only restarts cure.
    return "restarted" if known.holds_matrix and not known.curved else "adaptive"


def _choose_programme_method(problem: Programme, options: SolverOptions) -> tuple[Method, str]:
    """Choose the compiled or the torch restarted PDHG for a linear or quadratic programme, with a note on why."""
    moved = not is_on_host(problem.like)
    if options.backend == "torch":
        reason = "backend='torch' was asked for"
    elif problem.is_dense:
        reason = "the matrix is dense"
    elif moved and options.backend == "auto" and not problem.is_small:
        reason = "the programme is large enough to be faster on its device than in the CPU's kernel"
    else:
        # Importing Numba takes time.
        from torchpdhg.solvers.programmes.halpern import CompiledRestarted

        problem.backend = "fused"
        why = "the programme is too small to fill its device" if problem.is_small else "backend='fused' was asked for"
        where = f" on the CPU, because {why}" if moved else ""
        return CompiledRestarted(options.goal), f"whole iterations ran in a kernel{where}"
    return METHODS["restarted"], explain_torch(options.backend, reason)
