"""Sparse programmes: their statuses at real sizes, the kernel, and gradients on the active set."""

import warnings
from contextlib import nullcontext
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import optimize, sparse
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import large_sweep, sweep
from tests.support.devices import as_on_a_gpu, counted
from tests.support.references import REAL, optimum, rand, randn
from tests.support.simulated import on_simulated_cuda
from torchpdhg import functions as F
from torchpdhg import operators as O
from torchpdhg.functions.piecewise import Piecewise, Table, tabulate_function
from torchpdhg.operators.simplify import extract_entries
from torchpdhg.solvers.polish.systems import plan_elimination

SPELLINGS = {
    "sparse": lambda A: (O.Matrix(A), {}),
    "torch": lambda A: (O.Matrix(A), {"backend": "torch"}),
    "dense": lambda A: (O.Matrix(A.toarray()), {}),
    "own": lambda A: (O.Custom((K := O.Matrix(A)).forward, K.adjoint), {"max_iter": 600}),
    "adaptive": lambda A: (O.Matrix(A), {"method": "adaptive", "max_iter": 600}),
}


def quietly(*terms, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdhg.ConvergenceWarning)
        return pdhg.solve(*terms, **options)


def banded_lp(n, seed=0):
    """min ⟨c, x⟩ with 0 ≤ x ≤ upper and Ax ≤ b."""
    draw = sweep.Draw(seed, n)
    A = draw.banded(n // 2, n, 5, min(40, n // 2))
    parts = draw.normal(n), 1 + draw.rng.random(n), A @ draw.rng.random(n) + 0.1
    return A, *map(torch.from_numpy, parts)


def solved_lp(A, c, upper, b, dtype=REAL, **options):
    start = torch.zeros(torch.atleast_2d(c).shape, dtype=dtype, device=c.device)
    return pdhg.solve(F.Bounded(F.Linear(c), 0, upper), F.Box(None, b), O.Matrix(A), start, **options)


def highs(A, c, bounds, rows):
    A = A.toarray()  # Older releases of SciPy refuse long indices here.
    return optimize.milp(c, constraints=optimize.LinearConstraint(A, *rows), bounds=optimize.Bounds(*bounds))


@pytest.mark.parametrize(
    ("seed", "size"),
    [
        *((seed, 2000) for seed in (1, 2, 4, 5, 6, 23)),
        *(pytest.param(seed, 2000, marks=pytest.mark.slow) for seed in (*range(7, 19), 52)),
        pytest.param(1, 20_000, marks=pytest.mark.slow),
    ],
)
def test_large_sweep(seed, size):
    result = large_sweep.check(seed, size)
    assert (result.status, result.fault) == (result.expected, ""), result


@pytest.mark.parametrize("dtype", [torch.float32, REAL])
@pytest.mark.parametrize("supply", [1.2, 0.9])
@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.sampled(3)
def test_a_huge_variable_hides_no_constraint(spelling, supply, dtype):
    rng, line, each = np.random.default_rng(0), np.ones((1, 50)), sparse.eye_array(50)
    A = sparse.block_diag([sparse.vstack([sparse.kron(each, line), sparse.kron(line, each)]), [[1.0]]], "csr")
    demand, cost, bounds = 1 + rng.random(50), np.r_[rng.random(2500), 0], np.r_[np.zeros(2500), 1e9]
    rows = np.r_[np.zeros(50), demand, 1e9], np.r_[np.full(50, supply * demand.mean()), np.full(50, np.inf), 1e9]
    bounds, (K, options) = (bounds, np.where(bounds > 0, bounds, np.inf)), SPELLINGS[spelling](A)
    solution = quietly(
        F.Bounded(F.Linear(cost), *bounds), F.Box(*rows), K, torch.zeros(1, 2501, dtype=dtype), **options
    )
    expected = "optimal" if supply > 1 else "infeasible"
    assert solution.status[0] in (expected, *["out_of_iterations"] * ("max_iter" in options))
    if solution.converged:
        x = solution.x[0].double().numpy()
        assert cost @ x == pytest.approx(highs(A, cost, bounds, rows).fun, rel=2e-4)
        assert abs(A @ x - (A @ x).clip(*rows)).max() < 1e-4


@pytest.mark.parametrize("dtype", [torch.float32, REAL])
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize("spelling", ["sparse", "torch", "own", "adaptive"])
@pytest.mark.sampled(3)
def test_slow_progress_is_not_taken_for_convergence(spelling, smooth, dtype):
    """Columns in pairs that differ by a thousandth: the residuals are small long before the answer is right."""
    draw = sweep.Draw(0, 2000)
    left = draw.banded(4000, 1000, 4)
    A, b = sparse.hstack([left, left + 1e-3 * left.multiply(draw.normal(4000, 1000))], "csr"), torch.randn(1, 4000)
    (K, options), start = SPELLINGS[spelling](A), torch.zeros(1, 2000, dtype=dtype)
    terms = (None, None, None) if smooth else (None, F.SquaredL2(b), K)
    solution = quietly(*terms, start, smooth=F.LeastSquares(K, b) if smooth else None, **options | {"max_iter": 300})
    assert solution.status == ("out_of_iterations",)


@pytest.mark.parametrize(
    "name", ["afiro", "e226", "israel", "standata", "standgub", "25fv47", "80bau3b", "box1", "galenet", "woodinfe"]
)
def test_netlib(name, real_data):
    data = np.load(real_data / "lp" / f"{name}.npz")
    rows, start = (data["row_lower"], data["row_upper"]), torch.zeros(1, len(data["cost"]), dtype=REAL)
    A = sparse.csr_array((data["entries"], (data["rows"], data["columns"])), (len(rows[0]), start.shape[1]))
    f = F.Bounded(F.Linear(data["cost"]), data["lower"], data["upper"])
    solution = quietly(f, F.Box(*rows), O.Matrix(A), start, max_iter=100_000)
    assert solution.status == (str(data["status"]).lower(),)
    if solution.converged:
        x = solution.x[0].numpy()
        assert data["cost"] @ x == pytest.approx(data["optimum"], rel=1e-4)
        assert (abs(A @ x - (A @ x).clip(*rows)) <= 1e-4 * (1 + abs(A) @ abs(x))).all()


@pytest.mark.slow
def test_heavy_trend_filtering_is_proven_by_sparse_factors():
    t = torch.linspace(0, 1, 3000, dtype=REAL)
    y = ((7 * t).sin().abs() + 0.1 * randn(3000))[None]
    solution = pdhg.solve(F.SquaredL2(y), F.L1(300.0), O.SecondDifference(1), y)
    u = cp.Variable(3000)
    objective = cp.sum_squares(u - y[0].numpy()) / 2 + 300 * cp.norm1(cp.diff(u, 2))
    assert solution.certified
    assert solution.objective.item() == pytest.approx(optimum(objective), rel=1e-4)


@pytest.mark.oldest
@pytest.mark.parametrize("dtype", [torch.float32, REAL])
def test_the_kernel_agrees_with_highs_and_starts_warm(dtype):
    A, c, upper, b = banded_lp(400)
    solution = solved_lp(A, c, upper, b, dtype)
    assert (solution.backend, solution.x.dtype, solution.y.dtype) == ("fused", dtype, dtype)
    assert solution.objective.item() == pytest.approx(highs(A, c, (0, upper), (-np.inf, b)).fun, rel=1e-4)
    assert ((solution.x >= 0) & (solution.x <= upper.to(dtype))).all()
    assert solved_lp(A, c, upper, b, dtype, init=solution).iterations <= solution.iterations / 2


def test_the_kernel_takes_the_steps_of_the_torch_path():
    call = partial(solved_lp, *banded_lp(400), tol=1e-12, max_iter=300)
    with pytest.warns(pdhg.ConvergenceWarning):
        kernel, plain = call(), call(backend="torch")
    assert (kernel.backend, plain.backend) == ("fused", "torch")
    assert_close((kernel.x, kernel.y, kernel.tau), (plain.x, plain.y, plain.tau), atol=1e-6, rtol=1e-6)
    assert_close(call(tol=0, backend="fused").x, kernel.x)


def test_each_sample_of_a_batch_is_solved_as_it_is_alone(two_threads):
    A, _, upper, b = banded_lp(400)
    costs, bounds = randn(6, 400), b - 1e3 * (torch.arange(6) == 2)[:, None]
    with pytest.warns(pdhg.ConvergenceWarning, match="1 of 6 sample.s. are infeasible"):
        together = solved_lp(A, costs, upper, bounds)
    for sample in (0, 5):
        alone = solved_lp(A, costs[sample], upper, bounds[sample])
        assert alone.iterations == together.iterations[sample]
        assert_close(alone.x[0], together.x[sample])


def test_a_device_waits_only_at_stopping_tests():
    def reads(count):
        with pytest.warns(pdhg.ConvergenceWarning), as_on_a_gpu():
            options = {"max_iter": count, "check_every": count, "backend": "torch"}
            return counted(partial(solved_lp, *banded_lp(400), **options))["read"]

    assert reads(130) == reads(50)


@on_simulated_cuda
def test_a_small_programme_on_cuda_runs_in_the_cpus_kernel():
    (A, _, upper, b), costs, results = banded_lp(40), randn(2, 40), []
    for device in ("cpu", "cuda"):
        c, rows, seen = costs.to(device).clone().requires_grad_(), b.to(device).clone().requires_grad_(), []
        solution = solved_lp(A, c, upper.numpy(), rows, tol=1e-7, callback=seen.append)
        (solution.x.square().sum() + solution.y.square().sum()).backward()
        again = solved_lp(A, 1.01 * c.detach() + 0.01, upper.numpy(), rows.detach(), tol=1e-7, init=solution)
        assert {solution.backend, again.backend} == {"fused"}
        fields = [value for each in (solution, again, seen[0]) for value in vars(each).values()]
        results.append([c.grad, rows.grad, *(value for value in fields if isinstance(value, torch.Tensor))])
    assert "in a kernel on the CPU, because the programme is too small" in solution.explain()
    for expected, found in zip(*results, strict=True):
        assert found.is_cuda
        assert_close(found.cpu(), expected, equal_nan=True)
    assert solution.objective[0].item() == pytest.approx(highs(A, costs[0], (0, upper), (-np.inf, b)).fun, rel=1e-6)


@on_simulated_cuda
def test_a_large_batch_of_programmes_stays_on_cuda_unless_the_kernel_is_asked_for():
    A, _, upper, b = banded_lp(400)

    def run(batch, backend):
        costs, options = randn(batch, 400).to("cuda"), {"max_iter": 2, "backend": backend}
        with pytest.warns(pdhg.ConvergenceWarning):
            return solved_lp(A, costs, upper.numpy(), b.numpy(), **options).explain()

    assert "faster on its device" in run(100, "auto")
    assert "on the CPU, because backend='fused'" in run(100, "fused")
    assert "it ran in torch" in run(1, "torch")


def test_a_descending_ray_of_an_infeasible_programme_is_not_unboundedness():
    A = sparse.csr_array([[1.0, -1, 0], [-1, 1, 0]])
    solution = quietly(
        F.Linear(-torch.ones(3)), F.Box(torch.tensor([1e-3, 0])), O.Matrix(A), torch.zeros(1, 3, dtype=REAL)
    )
    assert solution.status == ("infeasible",)


def test_fixed_variables_that_meet_a_row_but_for_rounding_are_feasible():
    fixed, A = torch.tensor([1e9, 0.1, 0.2], dtype=REAL), sparse.csr_array([[1.0, 1, 1], [0, 1, 1]])
    total = torch.tensor([1e9 + 0.3, 0.3], dtype=REAL)
    assert pdhg.solve(F.Box(fixed, fixed), F.Point(total), O.Matrix(A), 0 * fixed[None]).converged


def test_huge_fixed_variables_that_cancel_leave_their_row_in_force():
    lower, upper = torch.tensor([0, 1e9, 1e9]), torch.tensor([torch.inf, 1e9, 1e9])
    f, K = F.Bounded(F.Linear(torch.tensor([1.0, 0, 0])), lower, upper), O.Matrix(sparse.csr_array([[1.0, 1, -1]]))
    assert pdhg.solve(f, F.Box(5), K, torch.zeros(1, 3)).x[0, 0].item() == pytest.approx(5, rel=1e-4)


def test_an_optimum_that_is_zero_by_cancellation_converges():
    K, cost = O.Matrix(sparse.csr_array([[1.0, 1, 0], [0, 1, 1]])), F.Linear(torch.tensor([1.0, -1, 1]))
    solution = pdhg.solve(F.Box(0), F.Point(torch.tensor([1.0, 2])), K, torch.zeros(1, 3), smooth=cost)
    assert_close(solution.x, torch.tensor([[0.0, 1, 1]]))


@pytest.mark.parametrize("dtype", [torch.float32, REAL])
def test_an_exact_fit_converges(dtype):
    K, x = O.Matrix(sweep.Draw(0, 200).banded(800, 200, 6)), randn(1, 200).to(dtype)
    solution = pdhg.solve(None, F.SquaredL2(K(x)), K, 0 * x)
    assert_close(solution.x, x, atol=1e-4, rtol=0)


@pytest.mark.oldest
@pytest.mark.parametrize("curved", [False, True])
def test_gradients_agree_with_finite_differences(curved):
    A, c, upper, b = banded_lp(2000)
    A, weights = A.tocoo(), randn(1, 2000)

    def loss(entries, c, upper, b, tol=1e-10):
        K = O.Matrix(torch.sparse_coo_tensor(np.stack(A.coords), entries, A.shape, check_invariants=True))
        f = F.Bounded(F.SquaredL2(-c) if curved else F.Linear(c), 0, upper)
        solution = pdhg.solve(f, F.Box(None, b), K, 0 * weights, tol=tol)
        return (solution.x * weights).sum() + (solution.y * weights[:, :1000]).sum()

    values = [torch.from_numpy(A.data), c, upper, b]
    leaves = [value.clone().requires_grad_() for value in values]
    for index, gradient in enumerate(torch.autograd.grad(loss(*leaves, tol=1e-4), leaves)):
        move = 1e-7 * torch.randn_like(gradient)
        up, down = (loss(*values[:index], values[index] + step, *values[index + 1 :]) for step in (move, -move))
        assert (gradient * move).sum().item() == pytest.approx((up - down).item() / 2, rel=1e-3)


def test_the_zeros_of_a_dense_matrix_get_gradients_too():
    A, b = torch.from_numpy(sweep.Draw(0, 100).banded(400, 100, 5).toarray()).requires_grad_(), randn(1, 400)
    solution = pdhg.solve(None, None, None, torch.zeros(1, 100, dtype=REAL), smooth=F.LeastSquares(O.Matrix(A), b))
    expected = torch.linalg.solve(A.T @ A, A.T @ b[0])
    assert solution.backend == "fused"
    assert_close(*(torch.autograd.grad(x.square().sum(), A)[0] for x in (solution.x, expected)), atol=1e-6, rtol=1e-5)


@pytest.mark.parametrize(
    ("cost", "learned", "unique"),
    [([1, 1], "cost", False), ([1, 1], "bound", False), ([1, 2], "bound", False), ([1, 2], "cost", True)],
)
def test_a_gradient_that_is_one_of_many_says_so(cost, learned, unique):
    """x₀ + x₁ ≥ 1 is stated twice, so its multipliers are never unique."""
    cost, bound = torch.tensor(cost, dtype=REAL), torch.ones(2, dtype=REAL)
    {"cost": cost, "bound": bound}[learned].requires_grad_()
    x = pdhg.solve(
        F.Bounded(F.Linear(cost), 0), F.Box(bound), O.Matrix(torch.ones(2, 2).to_sparse()), 0 * cost.detach()[None]
    ).x
    with nullcontext() if unique else pytest.warns(pdhg.ConvergenceWarning, match="not unique"):
        x[0, 0].backward()
    assert not unique or cost.grad.abs().max() < 1e-9


def test_a_fused_lasso_has_many_duals_but_one_gradient():
    A, b = sweep.Draw(1, 60).banded(200, 60, 6, 30), randn(200).requires_grad_()
    given = [pdhg.fused_lasso(matrix, b, 2.0, 2.0, tol=1e-9).x for matrix in (A, A.toarray())]
    assert 10 < (given[0].abs() < 1e-12).sum() < 59
    assert_close(*(torch.autograd.grad(x.square().sum(), b)[0] for x in given), atol=1e-4, rtol=1e-3)


TABLED = {
    "zero": F.Zero,
    "box": lambda: F.Box(-rand(7), None),
    "point": lambda: F.Point(randn(7)),
    "linear": lambda: F.Bounded(F.Linear(randn(2, 7)), -1, rand(7)),
    "squares": lambda: 3 * F.SquaredL2(randn(7), rand(7) * (torch.arange(7) > 1)),
    "l1": lambda: F.L1(rand(7)).translated(randn(7)),
    "huber": lambda: F.Bounded(F.Huber(rand(2), 0.7), -0.5, 2),
    "hinge": lambda: F.Hinge(randn(7).sign(), 2.0),
    "pinball": lambda: F.Pinball(0.2, rand(7)).translated(1.0),
}


@pytest.mark.parametrize("name", TABLED)
def test_a_table_is_its_function(name):
    f, x, step = TABLED[name](), 2 * randn(2, 7), 0.1 + rand(2, 7)
    tabled = Piecewise(Table(*(field + 0 * x for field in tabulate_function(f, x))))
    point, dual = f.prox(x, step), f.prox_conjugate(x, step)
    assert_close((tabled.prox(x, step), tabled.prox_conjugate(x, step), tabled(point)), (point, dual, f(point)))
    inside, dual = tabled.prox(x / step, 1 / step), tabled.prox_conjugate(x, step)
    assert_close(tabled.conjugate(dual), (inside * dual).sum(1) - f(inside))


@pytest.mark.parametrize(
    "K",
    [
        O.Gradient(boundary="periodic"),
        O.Convolution(rand(5, 5), padding="reflect"),
        2 * O.Wavelet("haar", 2).H + O.Mask(rand(12, 20) > 0.5),
        O.Matrix(randn(3, 20)) @ O.SecondDifference(),
    ],
)
def test_entries_are_found_by_probing(K):
    x = randn(2, 1, 12, 20)
    assert_close(torch.from_numpy(extract_entries(K, x) @ x[1].flatten().numpy()), K(x)[1].flatten())


def test_operators_that_differ_between_samples_or_have_long_rows_give_no_entries():
    assert extract_entries(O.Diagonal(rand(2, 9)), randn(2, 9)) is None
    assert extract_entries(O.Custom(lambda x: x.cumsum(1), like=randn(1, 900)), randn(1, 900)) is None


@pytest.mark.oldest
def test_the_cost_of_a_factorisation_is_known_beforehand():
    line = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(40, 40))
    grid = sparse.kronsum(line, line).tocsr()
    elimination = plan_elimination(grid, 1e9)
    factor = np.linalg.cholesky(grid[elimination.order][:, elimination.order].toarray())
    assert elimination.work == (((factor != 0).sum(0) - 1) ** 2).sum()
    assert plan_elimination(grid, elimination.work / 2) is None
