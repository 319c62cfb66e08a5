"""A wide LASSO solved on the few columns that matter.

A column whose correlation with the dual is within its weight has a zero coefficient. When that holds for
every column left out, the small problem's solution, gap and gradient are those of the whole one.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.scalars import MAX_ITER
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import Matrix
from torchpdhg.problems.active_set import columns_to_add, guess_lasso, take_columns
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status, starting_point
from torchpdhg.solvers.solve import solve

LEAST_COLUMNS = 1000
# Until the set is complete, this many iterations are enough to tell which columns it lacks.
SCOUTING_ITERATIONS = 10


def suits_working_sets(matrix: Tensor, options: dict[str, Any]) -> bool:
    plain = options.keys() <= {"tol", "max_iter"} and options.get("tol", 1) != 0
    return plain and not matrix.is_sparse and matrix.shape[1] >= max(LEAST_COLUMNS, matrix.shape[0])


def lasso_by_working_sets(matrix: Tensor, targets: Tensor, weight: Tensor | float, options: dict[str, Any]) -> Solution:
    weights = targets.real.new_zeros((len(targets), matrix.shape[1])) + weight
    samples = [_solve_one(matrix, b[None], w[None], options) for b, w in zip(targets, weights, strict=True)]
    per_sample = [name for name, value in vars(samples[0]).items() if isinstance(value, Tensor)]
    joined: dict[str, Any] = {name: torch.cat([getattr(s, name) for s in samples]) for name in per_sample}
    return replace(samples[0], **joined)


def _solve_one(matrix: Tensor, b: Tensor, weights: Tensor, options: dict[str, Any]) -> Solution:
    budget, spent = options.get("max_iter", MAX_ITER), 0
    x, y, correlation = (part[None] for part in guess_lasso(matrix, b[0], weights[0]))
    chosen = x[0].nonzero()[:, 0]
    solution, finished, size = None, False, len(chosen)
    while True:
        pressure, missing, added = columns_to_add(correlation[0], weights[0], chosen)
        if solution is not None and finished and (missing == 0 or spent >= budget):
            break
        # After a full solve the set only grows, so the rounds must end.
        kept = chosen if finished else x[0].nonzero()[:, 0]
        size = min(len(pressure), max(size + added, len(kept) + 1))
        chosen = pressure.index_fill(0, kept, torch.inf).topk(size).indices.sort().values
        terms = L1(weights[:, chosen]), SquaredL2(b), Matrix(take_columns(matrix, chosen)), x[:, chosen]
        finished = missing <= size // 16 or spent + 2 * SCOUTING_ITERATIONS > budget
        start = starting_point(x[:, chosen], y)
        if finished:
            solution = solve(*terms, init=start, **{**options, "max_iter": budget - spent})
        else:
            with torch.no_grad():
                solution = solve(*terms, init=start, tol=0, max_iter=SCOUTING_ITERATIONS)
        spent += int(solution.iterations)
        x, previous, y = torch.zeros_like(x).index_copy(1, chosen, solution.x.detach()), y, solution.y.detach()
        if not torch.equal(y, previous):
            correlation = y @ matrix.detach().conj()
    if missing and solution.converged:
        warnings.warn(
            f"the LASSO did not converge in {budget} iterations. Raise max_iter.",
            ConvergenceWarning,
            stacklevel=4,
        )
    return replace(
        solution,
        x=torch.zeros_like(x).index_copy(1, chosen, solution.x),
        converged=solution.converged & (missing == 0),
        certified=solution.certified & (missing == 0),
        _status=solution._status if missing == 0 else torch.full_like(solution._status, Status.OUT_OF_ITERATIONS),
        iterations=torch.full_like(solution.iterations, spent),
        gap=solution.gap if missing == 0 else solution.gap * torch.nan,
        tau=torch.zeros_like(weights).detach().index_copy(1, chosen, solution.tau),
    )
