"""A wide LASSO solved on the few columns that matter, from an active-set guess.

A column whose correlation with the dual is within its weight has a zero coefficient. When that holds for
every column left out, the small problem's solution, gap and gradient are those of the whole one.
"""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import Matrix
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status, WarmStart
from torchpdhg.solvers.solve import solve_with

# Working sets are for matrices with at least this many columns.
LEAST_COLUMNS = 1000
# Until the set is complete, so few iterations are enough to tell which columns it lacks.
SCOUTING = SolverOptions(tol=0, max_iter=10)
# The guess adds columns so many times, and each time exchanges wrong signs at most so often.
ROUNDS, EXCHANGES = 8, 8
# Columns added in the first round; later rounds add as many as the support has.
FIRST_COLUMNS = 128
# Beyond this the factorisations cost more than the iterations that they spare.
MOST_COLUMNS = 1024
# A correlation counts as above its weight from this ratio on, which rounding does not reach.
VIOLATION = 1 + 1e-5


def is_wide_and_dense(matrix: Tensor) -> bool:
    """Tell whether a matrix has so many columns that the LASSO is faster on working sets of them."""
    return not matrix.is_sparse and matrix.shape[1] >= max(LEAST_COLUMNS, matrix.shape[0])


def solve_by_working_sets(matrix: Tensor, targets: Tensor, weight: Tensor | float, options: SolverOptions) -> Solution:
    """Solve the LASSO for each row of `targets`, on a growing set of the matrix's columns."""
    weights = targets.real.new_zeros((len(targets), matrix.shape[1])) + weight
    samples = [_solve_one(matrix, b[None], w[None], options) for b, w in zip(targets, weights, strict=True)]
    per_sample = [name for name, value in vars(samples[0]).items() if isinstance(value, Tensor)]
    joined: dict[str, Any] = {name: torch.cat([getattr(s, name) for s in samples]) for name in per_sample}
    return replace(samples[0], **joined)


def _solve_one(matrix: Tensor, b: Tensor, weights: Tensor, options: SolverOptions) -> Solution:
    """Solve the LASSO for one (1, m) target, adding columns until none outside the set is above its weight."""
    budget, spent = options.max_iter, 0
    x, y, correlation = (part[None] for part in _guess_solution(matrix, b[0], weights[0]))
    chosen = x[0].nonzero()[:, 0]
    solution, finished, size = None, False, len(chosen)
    while True:
        pressure, missing, added = _rank_columns(correlation[0], weights[0], chosen)
        if solution is not None and finished and (missing == 0 or spent >= budget):
            break
        # After a full solve the set only grows, so the rounds must end.
        kept = chosen if finished else x[0].nonzero()[:, 0]
        size = min(len(pressure), max(size + added, len(kept) + 1))
        chosen = pressure.index_fill(0, kept, torch.inf).topk(size).indices.sort().values
        terms = L1(weights[:, chosen]), SquaredL2(b), Matrix(_take_columns(matrix, chosen)), x[:, chosen]
        finished = missing <= size // 16 or spent + 2 * SCOUTING.max_iter > budget
        own = replace(options, max_iter=budget - spent) if finished else SCOUTING
        with torch.set_grad_enabled(finished and torch.is_grad_enabled()):
            solution = solve_with(*terms, replace(own, init=WarmStart(x[:, chosen], y)))
        spent += int(solution.iterations)
        x, previous, y = torch.zeros_like(x).index_copy(1, chosen, solution.x.detach()), y, solution.y.detach()
        if not torch.equal(y, previous):
            correlation = y @ matrix.detach().conj()
    if missing and solution.converged:
        message = f"the LASSO did not converge in {budget} iterations. Raise max_iter."
        warnings.warn(message, ConvergenceWarning, stacklevel=find_caller_level())
    return replace(
        solution,
        x=torch.zeros_like(x).index_copy(1, chosen, solution.x),
        certified=solution.certified & (missing == 0),
        status_code=torch.full_like(solution.status_code, Status.OUT_OF_ITERATIONS)
        if missing
        else solution.status_code,
        iterations=torch.full_like(solution.iterations, spent),
        gap=solution.gap if missing == 0 else solution.gap * torch.nan,
        tau=torch.zeros_like(weights).detach().index_copy(1, chosen, solution.tau),
    )


def _take_columns(matrix: Tensor, chosen: Tensor) -> Tensor:
    # Unlike index_select, gather uses every thread.
    return matrix.gather(1, chosen.expand(len(matrix), -1))


def _rank_columns(
    correlation: Tensor, weights: Tensor, inside: Tensor, violation: float = 1.0
) -> tuple[Tensor, int, int]:
    """Compute each column's correlation over its weight, how many outside the set exceed it, and how many to add."""
    pressure = correlation.abs() / weights.detach().clamp_min(torch.finfo(weights.dtype).tiny)
    missing = int((pressure.index_fill(0, inside, 0) > violation).sum())
    return pressure, missing, min(missing, max(FIRST_COLUMNS, len(inside)))


@torch.no_grad()
def _guess_solution(matrix: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Guess the LASSO's x, its dual y = Ax − b and Aᴴy by an active-set method, with no higher objective than x = 0.

    Given the support and its signs, the solution is that of a small linear system. Exchanging all wrong entries
    at once usually finds them in a few steps, but may cycle, so this only supplies a start for the solver.
    """
    x, y, correlation = b.new_zeros(len(weights)), -b, -b @ matrix.conj()
    if b.is_complex():
        return x, y, correlation
    support, columns, objective = b.new_zeros(0, dtype=torch.long), matrix[:, :0], float(y @ y) / 2
    for _ in range(ROUNDS):
        pressure, _, count = _rank_columns(correlation, weights, support, VIOLATION)
        count = min(count, min(len(b) // 2, MOST_COLUMNS) - len(support))
        if count <= 0:
            break
        added = pressure.index_fill_(0, support, 0).topk(count, sorted=False).indices
        chosen, columns = torch.cat([support, added]), torch.cat([columns, _take_columns(matrix, added)], 1)
        values = _exchange(columns.T @ columns, b @ columns, weights[chosen], -correlation[chosen].sign())
        residual = columns @ values - b
        lowered = float(residual @ residual / 2 + weights[chosen] @ values.abs())
        if not lowered < objective:
            break
        kept = values.nonzero()[:, 0]
        support, columns, objective = chosen[kept], _take_columns(columns, kept), lowered
        x, y, correlation = torch.zeros_like(x).index_copy_(0, chosen, values), residual, residual @ matrix
    return x, y, correlation


def _exchange(gram: Tensor, correlation: Tensor, weights: Tensor, signs: Tensor) -> Tensor:
    """Solve the LASSO on a few columns by exchanging wrong signs, from a guess in which 0 is outside the support."""
    values = torch.zeros_like(correlation)
    for _ in range(EXCHANGES):
        active = signs.abs()
        system = gram * torch.outer(active, active)
        system.diagonal().add_(1 - active)
        factor, failed = torch.linalg.cholesky_ex(system)
        if failed:
            break
        values = torch.cholesky_solve((active * correlation - weights * signs)[:, None], factor)[:, 0]
        slope = correlation - gram @ values
        leaving, entering = values * signs * weights < 0, (1 - active) * slope.abs() > VIOLATION * weights
        if not (leaving | entering).any():
            break
        signs = torch.where(entering, slope.sign(), signs.masked_fill(leaving, 0))
    return values
