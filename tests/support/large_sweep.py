"""The families of `sweep` at thousands of unknowns: sparse, badly scaled, ill-conditioned, or with a huge entry."""

from contextlib import nullcontext
from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np
from scipy import sparse

import torchpdhg as tp
from tests.support import sweep
from tests.support.sweep import Case, wide
from torchpdhg import functions as F
from torchpdhg import operators as O
from torchpdhg.solvers import polish

HUGE = 1e9


def paired(draw, A):
    """Each second column is its neighbour's, but for a share of 1e-1 to 1e-3."""
    left = A[:, ::2].tocoo()
    right = left.data * (1 + 10 ** draw.rng.uniform(-3, -1) * draw.normal(left.nnz))
    places = np.r_[left.row, left.row], np.r_[2 * left.col, 2 * left.col + 1]
    return sparse.csr_array((np.r_[left.data, right], places), A.shape)


def programme(draw, kind):
    """Rows Ax ≤ b and Ex = e, with lower ≤ x ≤ upper, around a known point, and a last variable that stands apart."""
    rng, n, t = draw.rng, draw.size, draw.tensor
    m, k = n // 2, n // 8 * (kind != "unbounded")
    A, inside = draw.banded(m + k, n, draw.pick(4, 8))[rng.permutation(m + k)], rng.random(n)
    A = paired(draw, A) if rng.random() < 0.3 else A
    cost = rng.random(n) - A.T @ np.r_[rng.random(m) * (rng.random(m) < 0.5), draw.normal(k)]
    if kind == "unbounded":
        ray = (0.1 + rng.random(n)) * (rng.random(n) < draw.pick(1, 0.05))
        A = sparse.diags_array(np.where(A @ ray > 0, -1.0, 1.0)) @ A
        cost -= (cost @ ray / (ray @ ray) + 10 ** rng.uniform(-2, 0)) * ray
    b = A @ inside + np.r_[0.1 + rng.random(m), np.zeros(k)]
    if kind == "infeasible":
        mix = np.bincount(rng.integers(m, size=20), rng.random(20), m + k)
        row = 0.1 * (mix @ A != 0) - mix @ A
        A, b, m = sparse.vstack([sparse.csr_array(row[None]), A]), np.r_[-mix @ b - 10 ** rng.uniform(-1, 0), b], m + 1
    huge, lower, upper = draw.pick(None, "fixed", "row", "cost", "bound"), np.zeros(n + 1), np.full(n + 1, np.inf)
    A, b, cost = (
        sparse.block_diag([A, [[1.0]]], "csr"),
        np.r_[b, HUGE if huge in ("fixed", "row") else 0],
        np.r_[cost, 0],
    )
    lower[n], upper[n] = (HUGE, HUGE) if huge == "fixed" else (0, np.inf)
    cost[n] = HUGE * (huge == "cost")
    if huge == "bound" and kind != "unbounded":
        upper[rng.integers(n)] = HUGE
    rows, columns = np.r_[draw.units(m + k), 1], np.r_[draw.units(n), 1]
    shift = np.r_[np.full(n, draw.offset * draw.double * (kind != "lp" or rng.random() < 0.3)), 0]
    matrix, exact = draw.matrix(sparse.diags_array(rows) @ A @ sparse.diags_array(1 / columns))
    b, lower, upper = draw.rounded(rows * (b + A @ shift), columns * (lower + shift), columns * (upper + shift))
    (cost,) = draw.rounded(draw.weight * cost / columns)
    root, exact_root = draw.matrix(
        draw.scale * sparse.hstack([draw.banded(n, n, 4), sparse.csr_array((n, 1))]) / columns
    )
    (target,) = draw.rounded(exact_root @ (columns * shift) + 3 * draw.scale * draw.normal(n))
    quadratic = kind == "qp" or (kind == "infeasible" and rng.random() < 0.3)
    f = F.Box(t(lower), t(upper)) if quadratic else F.Bounded(F.Linear(t(cost)), t(lower), t(upper))
    g, smooth = F.Box(t(np.r_[np.full(m, -np.inf), b[m:]]), t(b)), F.LeastSquares(O.Matrix(root), t(target))

    # The model leaves out the last variable and its row, and the huge bound, which cannot matter.
    u, free = cp.Variable(n), sparse.diags_array(columns).tocsr()[:, :n]
    left, right = (sparse.diags_array(1 / rows) @ exact @ free)[:-1] @ u, ((b - exact @ lower) / rows)[:-1]
    if quadratic:
        unit = draw.scale**2
        objective = cp.sum_squares(exact_root @ free / draw.scale @ u - (target - exact_root @ lower) / draw.scale) / 2
    else:
        unit, objective = draw.weight, cost @ free / draw.weight @ u + cost @ lower / draw.weight

    def violation(solution):
        x = wide(solution.x[0])
        excess = np.r_[(exact @ x - b)[:m], abs(exact @ x - b)[m:]] / (
            abs(exact) @ (abs(x - lower) + columns) + 1e-3 * abs(b)
        )
        return max(np.nanmax(excess), ((lower - x) / columns).max(), ((x - upper) / columns).max())

    return Case(
        partial(tp.solve, f, g, O.Matrix(matrix), t(np.zeros((1, n + 1))), smooth=smooth if quadratic else None),
        objective,
        lambda solution: u.save_value(((wide(solution.x[0]) - lower) / columns)[:n]),
        unit,
        (u >= 0, left[:m] <= right[:m], *([left[m:] == right[m:]] if k else [])),
        violation,
    )


def regression(draw, kind):
    rng, n, scale, t = draw.rng, draw.size, draw.scale, draw.tensor
    m = draw.pick(n // 2, 2 * n) if "lasso" in kind else 3 * n
    A = draw.banded(m, n, 8)
    if kind == "polynomial":
        # Polynomials in the monomial basis, one after the other.
        terms = draw.pick(4, 5, 8)
        A = sparse.block_diag([np.vander(rng.random(3 * terms), terms, True) for _ in range(n // terms)], "csr")
    elif rng.random() < 0.4:
        A = paired(draw, A)
    A = abs(A) if (bounded := kind != "quantile" and rng.random() < 0.3) else A
    b, columns = A @ (draw.normal(n) * (rng.random(n) < 0.4)) + 0.3 * draw.normal(m), draw.units(n)
    # One column whose units are far from all others'.
    columns[rng.integers(n)] *= draw.pick(1, 1e-6)
    (matrix, A), (b,) = draw.matrix(A @ sparse.diags_array(1 / columns)), draw.rounded(scale * b)
    u, start, weight = cp.Variable(n), t(np.zeros((1, n))), draw.weight**0.5 * scale
    x, residual = cp.multiply(columns, u), A @ sparse.diags_array(columns) @ u - b / scale
    objective, unit, bounds = cp.sum_squares(residual) / 2, scale**2, (0, None) if bounded else None
    if kind == "polynomial":
        solve = partial(tp.solve, bounds and F.Box(0), F.SquaredL2(t(b)), O.Matrix(matrix), start)
    elif kind == "quantile":
        solve = partial(tp.solve, None, F.Pinball(0.3).translated(-t(b)), O.Matrix(-matrix), start)
        objective, unit = cp.sum(cp.maximum(-0.3 * residual, 0.7 * residual)), scale
    elif kind == "lasso":
        solve, objective = (
            partial(tp.lasso, matrix, t(b), weight, bounds=bounds),
            objective + weight / scale * cp.norm1(x),
        )
    else:
        solve = partial(tp.fused_lasso, matrix, t(b), weight, 2 * weight, bounds=bounds)
        objective += weight / scale * (cp.norm1(x) + 2 * cp.norm1(cp.diff(x)))
    return Case(
        solve, objective, lambda s: u.save_value(wide(s.x).ravel() / columns / scale), unit, (u >= 0,) * bounded
    )


MAKERS = {sweep.programme: programme, sweep.regression: regression, sweep.imaging: sweep.imaging}


def build(seed, size):
    maker, family = sweep.FAMILIES[seed % len(sweep.FAMILIES)]
    draw = sweep.Draw((seed, size), size)
    return family, draw, MAKERS[maker](draw, family)


def check(seed, size, known=None, factorised=True, **options):
    """`factorised=False` also puts the sparse factors out of reach, as a matrix that fills in would."""
    with nullcontext() if factorised else mock.patch.object(polish, "MOST_SPARSE_ROWS", 0):
        return sweep.check(seed, known, partial(build, size=size), **options)
