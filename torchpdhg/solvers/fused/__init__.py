"""Deciding whether a problem in normal form matches a kernel. Each matcher gives the fused problem, or why not."""

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import require_choice
from torchpdhg.core.devices import is_transformed
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.operators import Gradient
from torchpdhg.operators.block import SecondOrder
from torchpdhg.solvers.fused.tgv import match_tgv
from torchpdhg.solvers.fused.tv import match_tv
from torchpdhg.solvers.methods.base import Method, Start
from torchpdhg.solvers.problem import Problem

MATCHERS = {Gradient: match_tv, SecondOrder: match_tgv}


def choose_backend(backend: str, problem: Problem, method: Method, start: Start, unrolled: bool) -> tuple[Problem, str]:
    """And a clause on how it runs. `unrolled` says that autograd will record the iterations themselves."""
    require_choice(backend, ("auto", "torch", "fused"), "backend")
    match = "backend='torch' was asked for" if backend == "torch" else _match(problem, method, start, unrolled)
    if isinstance(match, Problem):
        return match, match.account
    if backend == "fused":
        raise ValueError(f"no fused kernel fits: {match}; use backend='auto'")
    return problem, f"it ran in torch, because {match}"


def _match(problem: Problem, method: Method, start: Start, unrolled: bool) -> Problem | str:
    if type(problem.K) not in MATCHERS:
        return "K is neither one Gradient nor TGV's operator"
    if tree.first(problem.like).device.type not in ("cpu", "cuda") or is_transformed():
        return "the kernels run on the CPU and on CUDA, outside torch.func transforms and forward mode"
    steps = [step for step in tree.leaves((start.tau, start.sigma)) if isinstance(step, Tensor)]
    if any(step.requires_grad or not is_per_sample(step) for step in steps) or getattr(method, "diagonal", None):
        return "tau and sigma must be constants, one for each sample at most"
    return MATCHERS[type(problem.K)](problem, method, unrolled)
