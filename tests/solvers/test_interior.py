"""The interior-point method that finishes sparse programmes which are degenerate and badly scaled."""

from functools import partial
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import sparse
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.solvers.test_programmes import highs, quietly
from tests.support.references import REAL, optimum
from tests.support.simulated import on_simulated_cuda
from torchpdhg import functions as F
from torchpdhg import operators as O
from torchpdhg.solvers.polish import programme
from torchpdhg.solvers.polish.ldl import SaddleMatrix

NOTE = "interior-point method"


@pytest.fixture
def at_once(monkeypatch):
    """A solve that leaves PDHG after forty iterations, and has no more."""
    monkeypatch.setattr(programme, "PATIENCE", 1e-9)
    return partial(quietly, max_iter=40)


def make_network(seed=3, size=120):
    """A flux balance with redundant rows, blocked reactions, loose bounds and a last reaction that needs traces.

    With the seeds 1 and 12 it cannot have them, and the optimum is zero.
    """
    rng = np.random.default_rng(seed)
    S = np.zeros((size, 2 * size))
    for column in S.T[:-1]:
        column[rng.choice(size, 3, replace=False)] = -1, 1, rng.choice([-2, -1, 0, 1])
    S[:12, -1], S[-1], S[-2] = -(10 ** rng.uniform(-6, 1, 12)), 0, 0
    S[-1, :5], S[-2] = 1, S[0] + 2 * S[1]
    lower = np.where(rng.random(2 * size) < 0.4, -1000.0, 0)
    lower[:5] = lower[-1] = 0
    return sparse.csr_array(S), -np.eye(2 * size)[-1], lower, np.where(rng.random(2 * size) < 0.5, 1000.0, 10)


def balance(solve, S, cost, lower, upper, dtype=REAL, device="cpu", **options):
    start = torch.zeros(len(np.atleast_2d(upper)), S.shape[1], dtype=dtype).to(device)
    return solve(F.Bounded(F.Linear(cost), lower, upper), F.Box(0, 0), O.Matrix(S), start, **options)


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("seed", "backend", "scale"),
    [(1, "auto", 1), (12, "auto", 1), (3, "torch", 1), (4, "auto", 1e-6), (6, "auto", 1e6)],
)
def test_a_flux_balance_is_proven_with_duals_that_bound_it(at_once, seed, backend, scale):
    S, cost, lower, upper = make_network(seed)
    solution = balance(at_once, S, cost / scale, scale * lower, scale * upper, backend=backend)
    assert NOTE in solution.explain()
    assert solution.certified
    x, best = solution.x[0].numpy() / scale, highs(S, cost, (lower, upper), (0, 0)).fun
    prices = cost + scale * S.T @ solution.y[0].numpy()
    assert [cost @ x, np.minimum(prices * lower, prices * upper).sum()] == pytest.approx([best] * 2, abs=1e-5)
    assert abs(S @ x).max() < 1e-9


def test_each_sample_gets_its_own_status_and_the_answer_that_it_gets_alone(at_once):
    S, cost, lower, upper = make_network()
    best, lower, upper = highs(S, cost, (lower, upper), (0, 0)).fun, np.tile(lower, (3, 1)), np.tile(upper, (3, 1))
    upper[1, -1], lower[2, -1], upper[2, -1], lower[2, 0] = 0, -best / 2, -best, 1e-3
    together = balance(at_once, S, cost, lower, upper, torch.float32)
    assert together.status == ("optimal", "optimal", "infeasible")
    assert together.objective[:2].tolist() == pytest.approx([best, 0])
    assert torch.equal(balance(at_once, S, cost, lower[0], upper[0], torch.float32).x[0], together.x[0])


@pytest.mark.parametrize(("excess", "status"), [(1e-8, "out_of_iterations"), (1e-3, "infeasible")])
def test_rows_that_disagree_by_rounding_alone_are_not_called_infeasible(at_once, excess, status):
    rng, line, each = np.random.default_rng(0), np.ones((1, 20)), sparse.eye_array(20)
    A, supply = sparse.vstack([sparse.kron(each, line), sparse.kron(line, each)], "csr"), 1 + rng.random(20)
    rows = F.Point(torch.from_numpy(np.r_[supply, supply[::-1] * (1 + excess)]))
    solution = at_once(F.Bounded(F.Linear(rng.random(400)), 0), rows, O.Matrix(A), torch.zeros(1, 400, dtype=REAL))
    assert solution.status == (status,)


@pytest.mark.parametrize(
    ("function", "expression"),
    [
        (lambda t: F.L1(1.0).translated(t), lambda e: cp.norm1(e)),
        (lambda t: F.SquaredL2(t), lambda e: cp.sum_squares(e) / 2),
        (lambda t: F.Huber(1.0, 0.5).translated(t), lambda e: cp.sum(cp.huber(e, 0.5))),
    ],
)
@pytest.mark.parametrize("on_rows", [False, True])
def test_kinks_and_curves_agree_with_cvxpy(at_once, function, expression, on_rows):
    S, cost, lower, upper = make_network()
    target, x = 3 * np.random.default_rng(0).standard_normal(S.shape[not on_rows]), cp.Variable(S.shape[1])
    term, limits = function(torch.from_numpy(target)), [x >= lower, x <= upper]
    if on_rows:
        terms, best = (F.Bounded(F.Linear(cost), lower, upper), term), (cost @ x + expression(S @ x - target), limits)
    else:
        terms, best = (F.Bounded(term, lower, upper), F.Box(0, 0)), (expression(x - target), [*limits, S @ x == 0])
    solution = at_once(*terms, O.Matrix(S), torch.zeros(1, S.shape[1], dtype=REAL))
    assert NOTE in solution.explain()
    assert solution.objective.item() == pytest.approx(optimum(*best), rel=1e-6)


def test_the_gradient_in_the_bounds_agrees_with_finite_differences(at_once):
    S, cost, lower, upper = make_network()
    # Round bounds would tie, and put the optimum at a kink.
    lower, upper = [lower, upper] * np.random.default_rng(1).uniform(1, 2, (2, len(cost)))
    f = F.Bounded(F.Linear(cost), lower, bound := torch.tensor(upper, requires_grad=True))
    x = at_once(f, F.Box(0, 0), O.Matrix(S), torch.zeros(1, len(cost), dtype=REAL)).x
    with pytest.warns(pdhg.ConvergenceWarning, match="not unique"):
        (-x[0, -1]).backward()
    move = 1e-5 * np.random.default_rng(0).random(len(upper))
    up, down = (highs(S, cost, (lower, upper + step), (0, 0)).fun for step in (move, -move))
    assert up < down
    assert bound.grad.numpy() @ move == pytest.approx((up - down) / 2, rel=1e-4)


@on_simulated_cuda
def test_the_answer_stays_on_its_device():
    solve = partial(pdhg.solve, max_iter=40)
    with mock.patch.object(programme, "PATIENCE", 1e-9):
        there, here = (balance(solve, *make_network(), device=device) for device in ("cuda", "cpu"))
    assert there.x.is_cuda
    assert there.certified
    assert_close(there.x.cpu(), here.x)


@pytest.mark.oldest
def test_the_factors_solve_a_saddle_system_with_a_full_row():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((150, 300)) * (rng.random((150, 300)) < 0.02)
    A[7] = 1
    diagonal, rhs = np.r_[0.1 + rng.random(300), -0.1 - rng.random(150)], rng.standard_normal(450)
    saddle = SaddleMatrix(sparse.csr_array(A), 1e9)
    assert saddle.order[-1] == 307
    assert saddle.factorise(diagonal)(rhs) == pytest.approx(
        np.linalg.solve(saddle.matrix.toarray() + np.diag(diagonal), rhs)
    )


@pytest.mark.parametrize("name", ["iJO1366", "perold"])
def test_hard_real_programmes_are_proven_by_default(name, real_data):
    data = np.load(real_data / "lp" / f"{name}.npz")
    rows, start = (data["row_lower"], data["row_upper"]), torch.zeros(1, len(data["cost"]), dtype=REAL)
    A = sparse.csr_array((data["entries"], (data["rows"], data["columns"])), (len(rows[0]), start.shape[1]))
    f = F.Bounded(F.Linear(data["cost"]), data["lower"], data["upper"])
    solution = pdhg.solve(f, F.Box(*rows), O.Matrix(A), start, certify=True)
    assert NOTE in solution.explain()
    assert solution.objective.item() == pytest.approx(float(data["optimum"]), rel=1e-8)
