"""The progress bar of a solve, and the warnings for samples that did not converge."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch

from torchpdhg.core import tree
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status

CAUSES = {
    "infeasible": "are infeasible: no x meets all the constraints.",
    "unbounded": "are unbounded: the objective falls without end.",
    "overflow": "did not converge, and some overflowed. Check that the problem is bounded and convex, that any steps "
    "or Lipschitz constant given are right, and that the data fit their dtype.",
    "stalled": "stalled: the steps have vanished, but the residual has not, so x may not be stationary. forward may "
    "have a kink there, or be undefined just beyond; add bounds, smooth it, or raise tol.",
}


@contextmanager
def show_progress(total: int | None, name: str) -> Iterator[Callable[[Solution], None]]:
    """Open a progress bar, and yield the callback that updates it from each `Solution`."""
    from tqdm.auto import tqdm

    with tqdm(total=total, desc=name) as bar:

        def show(solution: Solution) -> None:
            gap = (solution.gap / solution.objective.abs()).max()
            done = f"{int(solution.converged.sum())}/{len(solution.converged)}"
            bar.set_postfix({"converged": done} | ({} if gap.isnan() else {"gap": f"{gap:.1e}"}), refresh=False)
            bar.update(int(solution.iterations.max()) - bar.n)

        yield show


def warn_of_failures(solution: Solution, tol: float) -> None:
    """Issue one warning that covers all the samples that did not converge. One that a callback stopped is left out."""
    statuses, sentences = solution.status, []
    for status in sorted(set(statuses) - {"optimal", "stationary", "unfinished"}):
        chosen = solution.status_code == Status[status.upper()]
        cause = CAUSES.get(status) or _describe_shortfall(solution, chosen, status, tol)
        sentences.append(f"{statuses.count(status)} of {len(statuses)} sample(s) {cause}")
    if sentences:
        warnings.warn(" ".join(sentences), ConvergenceWarning, stacklevel=find_caller_level())


def _describe_shortfall(solution: Solution, chosen: torch.Tensor, status: str, tol: float) -> str:
    worst = (solution.gap / solution.objective.abs())[chosen].max()
    reached, single = "" if worst.isnan() else f" (relative gap {worst:.1e})", tree.eps(solution.x) > 1e-10
    if status == "precision_limit":
        advice = "try float64, or raise tol" if single else "raise tol, or rescale the problem"
        return f"did not reach tol={tol:g}, because rounding allows no better{reached}; {advice}."
    message = f"did not reach tol={tol:g} in {int(solution.iterations[chosen].max())} iterations{reached}. "
    message += "Raise max_iter or tol, or continue with init=solution"
    if solution.method == "gauss_newton":
        return f"{message}. Its x may not be stationary; a nearer start, bounds or a larger weight can help."
    if tol < 1000 * tree.eps(solution.x):
        message += "; float32 may be too coarse for this tol, so try float64"
    return message + ("." if worst.isfinite() else "; also check that the problem is feasible and bounded.")


def find_caller_level() -> int:
    """Find the `stacklevel` for a warning that points at the first frame outside torchpdhg and torch."""
    inside = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    return level
