"""Deciding whether a fused kernel can run a presolved problem."""

from typing import Any

from torchpdhg.core import tree
from torchpdhg.core.devices import is_transformed
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.operators import FilterBank, Gradient
from torchpdhg.operators.base import Composition
from torchpdhg.operators.block import SecondOrder
from torchpdhg.operators.simplify import unwrap_prepared
from torchpdhg.solvers.fused.base import are_constants
from torchpdhg.solvers.fused.filters import match_filters
from torchpdhg.solvers.fused.tv import match_first_block, match_tgv, match_tv
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Problem

# Each matcher gives the problem on its kernel, or the reason that it does not fit.
MATCHERS = {Gradient: match_tv, Composition: match_tv, SecondOrder: match_tgv, FilterBank: match_filters}


def choose_backend(
    backend: str, problem: Problem, method: Method, unrolled: bool, steps: Tree = None
) -> tuple[Problem, str]:
    """Switch a problem to a fused kernel if one fits, and return it with a note on the choice for `Solution.explain`.

    `unrolled` says that autograd records the iterations.
    """
    match = "backend='torch' was asked for" if backend == "torch" else _match_kernel(problem, method, steps, unrolled)
    if isinstance(match, Problem):
        return match, match.note
    return problem, explain_torch(backend, match)


def explain_torch(backend: str, reason: str) -> str:
    """Return a note on why no fused kernel ran, or raise an error if `backend` is "fused"."""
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
