"""Sparse regression: the LASSO, with working sets for a wide matrix, and the fused LASSO."""

import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import as_data, as_working_batch, require_device, require_finite
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.layout import Images
from torchpdhg.core.module import match_precision
from torchpdhg.core.placement import place_argument
from torchpdhg.functions import L1, Bounded, Function, SeparableSum, SquaredL2
from torchpdhg.operators import Gradient, LinearOperator, Matrix, Stack
from torchpdhg.operators.matrix import as_matrix
from torchpdhg.problems.inverse import check_bounds, solve_in_layout
from torchpdhg.problems.keywords import parse_solver_options
from torchpdhg.solvers.arguments import SolverOptions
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


class _Centring(LinearOperator):
    """The linear operator that subtracts the mean along the last axis.

    It does so twice, since one pass leaves the rounding error of a large offset.
    """

    def forward(self, x: Tensor) -> Tensor:
        x = x - x.mean(-1, keepdim=True)
        return x - x.mean(-1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)


def _check_data(A: Any, b: Any) -> tuple[Tensor, Tensor, Images]:
    """Validate a regression's A and b, and return the matrix, the (B, m) targets and an all-zero starting x."""
    targets = as_data(b, "b")
    # Unlike the A of other calls, this one may be a list of rows.
    matrix = as_matrix(place_argument(A, "matrix", targets.device), "A")
    if targets.ndim not in (1, 2) or targets.shape[-1] != matrix.shape[-2] or matrix.ndim != 2:
        raise ValueError(
            f"A has shape {tuple(matrix.shape)} and b has {tuple(targets.shape)}; pass A as (m, n), and b as "
            "(m,) or (B, m)"
        )
    require_device(matrix, "A", targets, "b")
    require_finite(matrix, "A")
    dtype = torch.promote_types(matrix.dtype, targets.dtype)
    batch = as_working_batch(torch.atleast_2d(targets).to(dtype), "b")
    zeros = batch.new_zeros((len(batch), matrix.shape[1]))
    start = Images(zeros, (*targets.shape[:-1], matrix.shape[1]), dtype, "x")
    return match_precision(matrix, batch), batch, start


def _make_penalty(weight: Any, bounds: Any) -> Function:
    return L1(weight) if bounds is None else Bounded(L1(weight), *check_bounds(bounds))


@wrap_solver_call
def lasso(
    A: Any, b: Any, weight: Any, *, bounds: tuple[Any, Any] | None = None, intercept: bool = False, **options: Any
) -> Solution:
    """Minimise ½‖Ax − b‖² + weight·‖x‖₁.

    Args:
        A: (m, n), dense or sparse (torch or SciPy).
        b: (m,), or (B, m) for B problems.
        weight: A number, a (B,) tensor, or one per coefficient: (n,), (1, n) or (B, n).
        bounds: `(lower, upper)` on x, with None for no bound.
        intercept: Fit Ax + c in place of Ax, with no penalty on c, which the solution's `auxiliary` then holds.
        **options: Keywords of `solve`. Given none but `tol` and `max_iter`, a wide dense A of 1000 columns or
            more is solved on working sets of its columns, from an active-set guess that may need no iteration.

    >>> lasso(torch.eye(2), torch.tensor([3.0, 0.5]), 1.0, tol=1e-7).x.round(decimals=3)
    tensor([2., 0.])
    """
    solver = parse_solver_options("lasso", options, ("bounds", "intercept"))
    matrix, targets, start = _check_data(A, b)
    weight, K, centred = start.weight(weight), Matrix(matrix), targets
    design: LinearOperator = K
    if intercept:
        # The best intercept is the residual's mean, so centred data give the same coefficients.
        centred, matrix = _Centring()(targets), matrix if matrix.is_sparse else _Centring()(matrix.T).T.contiguous()
        design = _Centring() @ K if matrix.is_sparse else Matrix(matrix)
    wide = not matrix.is_sparse and matrix.shape[1] >= max(LEAST_COLUMNS, matrix.shape[0])
    if wide and bounds is None and options.keys() <= {"tol", "max_iter"} and solver.tol > 0:
        solution = _solve_by_working_sets(matrix, centred, weight, solver)
        solution = replace(solution, x=start.restore(solution.x))
    else:
        solution = solve_in_layout(start, _make_penalty(weight, bounds), SquaredL2(centred), design, start.data, solver)
    if not intercept:
        return solution
    residuals = targets - K(solution.x.reshape(start.data.shape).to(targets.dtype))
    return replace(solution, auxiliary=residuals.mean(1).reshape(start.shape[:-1]).to(start.dtype))


@wrap_solver_call
def fused_lasso(
    A: Any, b: Any, weight: Any, tv_weight: Any, *, bounds: tuple[Any, Any] | None = None, **options: Any
) -> Solution:
    """Minimise ½‖Ax − b‖² + weight·‖x‖₁ + tv_weight·Σ|x[i+1] − x[i]|. The arguments are those of `lasso`.

    >>> fused_lasso(torch.eye(2), torch.tensor([1.0, 3.0]), 0.0, 0.5, tol=1e-6).x.round(decimals=2)
    tensor([1.5000, 2.5000])
    """
    solver = parse_solver_options("fused_lasso", options, ("bounds",))
    matrix, targets, start = _check_data(A, b)
    jumps = start.weight(tv_weight, "tv_weight")
    g = SeparableSum(SquaredL2(targets), L1(jumps[:, None] if isinstance(jumps, Tensor) else jumps))
    K = Stack(Matrix(matrix), Gradient(1))
    return solve_in_layout(start, _make_penalty(start.weight(weight), bounds), g, K, start.data, solver)


def _solve_by_working_sets(matrix: Tensor, targets: Tensor, weight: Tensor | float, options: SolverOptions) -> Solution:
    """Solve the LASSO for each row of `targets`, on a growing set of the matrix's columns.

    A column whose correlation with the dual is within its weight has a zero coefficient. When that holds for
    every column left out, the small problem's solution, gap and gradient are those of the whole one.
    """
    weights = targets.real.new_zeros((len(targets), matrix.shape[1])) + weight
    samples = [_solve_one(matrix, b[None], w[None], options) for b, w in zip(targets, weights, strict=True)]
    per_sample = [name for name, value in vars(samples[0]).items() if isinstance(value, Tensor)]
    joined: dict[str, Any] = {name: torch.cat([getattr(s, name) for s in samples]) for name in per_sample}
    return replace(samples[0], **joined)


def _solve_one(matrix: Tensor, b: Tensor, weights: Tensor, options: SolverOptions) -> Solution:
    """Solve the LASSO for one target b on a subset of the columns, which grows until the full problem is solved."""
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
    if missing:
        # What holds for the working set then says nothing of the whole problem.
        status = torch.full_like(solution.status_code, Status.OUT_OF_ITERATIONS)
        never = torch.zeros_like(solution.certified)
        solution = replace(solution, status_code=status, certified=never, gap=solution.gap * torch.nan)
    return replace(
        solution,
        x=torch.zeros_like(x).index_copy(1, chosen, solution.x),
        iterations=torch.full_like(solution.iterations, spent),
        tau=torch.zeros_like(weights).detach().index_copy(1, chosen, solution.tau),
    )


def _take_columns(matrix: Tensor, chosen: Tensor) -> Tensor:
    # Unlike index_select, gather uses every thread.
    return matrix.gather(1, chosen.expand(len(matrix), -1))


def _rank_columns(
    correlation: Tensor, weights: Tensor, inside: Tensor, violation: float = 1.0
) -> tuple[Tensor, int, int]:
    """Score each LASSO column by |correlation|/weight, to choose which join the working set `inside`.

    Return the scores, the number of outside columns that score above `violation`, and how many to add.
    """
    pressure = correlation.abs() / weights.detach().clamp_min(torch.finfo(weights.dtype).tiny)
    missing = int((pressure.index_fill(0, inside, 0) > violation).sum())
    return pressure, missing, min(missing, max(FIRST_COLUMNS, len(inside)))


@torch.no_grad()
def _guess_solution(matrix: Tensor, b: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Guess a LASSO solution x by an active-set method, and return x, the residual y = Ax − b, and Aᴴy.

    Given the support and its signs, the solution is that of a small linear system. Exchanging all wrong entries
    at once usually finds them in a few steps, but may cycle, so this only supplies a start for the solver.
    The guess never has a higher objective than x = 0.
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
    """Solve a small LASSO from its Gram matrix by block pivoting on the coefficients' signs.

    `signs` is the first guess, with 0 for a coefficient outside the support.
    """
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
