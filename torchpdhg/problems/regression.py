"""Sparse regression."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import as_data, require_device, require_finite, widen
from torchpdhg.core.devices import wrap_solver_call
from torchpdhg.core.layout import Images
from torchpdhg.core.module import match_precision
from torchpdhg.functions import L1, Bounded, Function, SeparableSum, SquaredL2
from torchpdhg.operators import Gradient, LinearOperator, Matrix, Stack
from torchpdhg.operators.matrix import as_matrix
from torchpdhg.problems.inverse import check_bounds, solve_in_layout
from torchpdhg.problems.keywords import parse_solver_options
from torchpdhg.problems.working_set import is_wide_and_dense, solve_by_working_sets
from torchpdhg.solvers.solution import Solution


class _Centring(LinearOperator):
    """The operator that subtracts the mean along the last axis, twice, since once leaves a large offset's rounding."""

    def forward(self, x: Tensor) -> Tensor:
        x = x - x.mean(-1, keepdim=True)
        return x - x.mean(-1, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)


def _check_data(A: Any, b: Any) -> tuple[Tensor, Tensor, Images]:
    """Check A and b, and give the matrix, the (B, m) targets, and zero coefficients with the result's layout."""
    matrix, targets = as_matrix(A, "A"), as_data(b, "b")
    if targets.ndim not in (1, 2) or targets.shape[-1] != matrix.shape[-2] or matrix.ndim != 2:
        raise ValueError(
            f"A has shape {tuple(matrix.shape)} and b has {tuple(targets.shape)}; pass A as (m, n), and b as "
            "(m,) or (B, m)"
        )
    require_device(matrix, "A", targets, "b")
    require_finite(matrix, "A")
    require_finite(targets, "b")
    dtype = torch.promote_types(matrix.dtype, targets.dtype)
    batch = widen(torch.atleast_2d(targets).to(dtype))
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
    if bounds is None and options.keys() <= {"tol", "max_iter"} and solver.tol > 0 and is_wide_and_dense(matrix):
        solution = solve_by_working_sets(matrix, centred, weight, solver)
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
