"""The one place that decides how a problem is solved."""

from typing import Any, NamedTuple

import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu, is_on_host, is_transformed
from torchpdhg.core.module import get_kind, list_tensors
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.slabs import LARGE_VOLUME, has_slices, split_into_slabs
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.tv import TVKernel
from torchpdhg.operators import FilterBank, Gradient
from torchpdhg.operators.base import Composition
from torchpdhg.operators.block import SecondOrder
from torchpdhg.operators.prepared import unwrap_prepared
from torchpdhg.solvers.fused.base import are_constants
from torchpdhg.solvers.fused.filters import match_filters
from torchpdhg.solvers.fused.tv import Exact, match_chains, match_first_block, match_tgv, match_tv
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes.programme import Programme

# Each matcher gives the problem on its kernel, or the reason that it does not fit.
MATCHERS = {Gradient: match_tv, Composition: match_tv, SecondOrder: match_tgv, FilterBank: match_filters}


class Plan(NamedTuple):
    """Every choice of one solve: the problem on its backend, the method, and how both are to be run."""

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
    """Choose the method, the backend and the kind of gradient for a presolved problem."""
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
    """Whether a problem can be updated slab by slab: TV of one large volume on the CPU, beside a smooth term."""
    x, kernel, f = problem.like, problem.kernel, problem.f
    if not isinstance(kernel, TVKernel) or problem.h is None or problem.convolution_fit or x.is_complex():
        return False
    # All else must treat the slices alike.
    held = [*list_tensors(f), kernel.weight, problem.preconditioner and problem.preconditioner.gains]
    local = kernel.ndim(x) == 3 and kernel.boundary == "neumann" and f.traits.separable and f.traits.self_contained
    return local and is_eager_cpu(x) and len(x) == 1 and x.numel() >= LARGE_VOLUME and not any(map(has_slices, held))


def _choose_method(method: str | Method, problem: Problem, start: State) -> Method:
    """Turn the option `method` into a `Method`, and check that it fits the problem."""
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
    """Choose the kernel for a programme if it fits, and return the method with a clause that says where it runs."""
    if options.backend == "torch":
        reason = "backend='torch' was asked for"
    elif not is_on_host(problem.like):
        reason = "the kernel for sparse matrices runs on the CPU"
    elif problem.is_dense:
        reason = "the matrix is dense"
    else:
        # Importing Numba takes time.
        from torchpdhg.solvers.programmes.halpern import CompiledRestarted

        problem.backend = "fused"
        return CompiledRestarted(options.goal), "whole iterations ran in a kernel"
    return METHODS["restarted"], _explain_torch(options.backend, reason)


def choose_backend(
    backend: str, problem: Problem, method: Method, unrolled: bool, steps: Tree = None
) -> tuple[Problem, str]:
    """Put a problem on a kernel if one fits, and return it with the clause of `Solution.explain` that says so.

    `unrolled` says that autograd records the iterations.
    """
    match = "backend='torch' was asked for" if backend == "torch" else _match_kernel(problem, method, steps, unrolled)
    if isinstance(match, Problem):
        return match, match.note
    return problem, _explain_torch(backend, match)


def _explain_torch(backend: str, reason: str) -> str:
    """Word the clause that says why no kernel ran, or raise an error if `backend` asked for one."""
    if backend == "fused":
        raise ValueError(f"no fused kernel fits: {reason}; use backend='auto'")
    return f"it ran in torch, because {reason}"


def _match_kernel(problem: Problem, method: Method, steps: Tree, unrolled: bool) -> Problem | str:
    K: Any = unwrap_prepared(problem.K)
    counts = problem.poisson_fit is not None and isinstance(method, Adaptive)
    known = get_kind(K.inner) is Gradient if get_kind(K) is Composition else get_kind(K) in MATCHERS
    if not (counts or known):
        return "K is neither one Gradient nor TGV's operator nor a FilterBank"
    if tree.first(problem.like).device.type not in ("cpu", "cuda") or is_transformed():
        return "the kernels run on the CPU and on CUDA, outside torch.func transforms and forward mode"
    if not are_constants(steps) or getattr(method, "diagonal", None):
        return "tau and sigma must be constants, one for each sample at most"
    return (match_first_block if counts else MATCHERS[get_kind(K)])(problem, method, unrolled)
