"""`converged` is true at any scale and offset, gaps bound the error, and hard problems do not stall."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import references, sweep
from tests.support.references import COMPLEX, blocks, rand, randn
from tests.support.volumes import gaussian
from torchpdhg.core import slabs
from torchpdhg.functions import L1, L21, Bounded, Box, LeastSquares, Linear, SquaredL2
from torchpdhg.mri.options import MRIOptions
from torchpdhg.operators import Convolution, Custom, Gradient, Identity, Matrix, SecondDifference
from torchpdhg.solvers import driver, plan

KERNEL = torch.outer(*[torch.tensor([0.25, 0.5, 0.25])] * 2)
IMAGE_PROBLEMS = {
    "deblur": lambda y, w, **o: pdhg.deblur(y, KERNEL, w, **o),
    "reflect": lambda y, w, **o: pdhg.deblur(y, KERNEL, w, padding="reflect", **o),
    "inpaint": lambda y, w, **o: pdhg.inpaint(y, torch.arange(y.numel()).reshape(y.shape) % 3 > 0, w, **o),
    "tgv": lambda y, w, **o: pdhg.denoise(y, w, regularizer="tgv", **o),
}


# Rows in very different units, and data whose offset rounds them.
HARD = [443, 544, 636, 964, 1347, 2044]


@pytest.mark.parametrize(
    "seed", [*range(32), *HARD, *(pytest.param(n, marks=pytest.mark.slow) for n in range(32, 160))]
)
def test_sweep(seed):
    result = sweep.check(seed)
    assert not result.fault, result
    assert result.status == result.expected or not result.double, result


@pytest.mark.parametrize("seed", [15, 127])
def test_mri_meets_its_own_default_tolerance_as_the_sweep_asks(seed):
    result = sweep.check(seed, tol=MRIOptions.TOL)
    assert (result.family, result.status) == ("mri", "optimal")
    assert result.error <= 10 * MRIOptions.TOL


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("K", [Identity(), Matrix(torch.eye(2))])
def test_a_small_cost_on_a_long_range_counts(K, dtype):
    f, g = Bounded(Linear(torch.tensor([-1, -0.003])), 0), Box(None, torch.tensor([1, 1e4]))
    solution = pdhg.solve(f, g, K, torch.zeros(1, 2, dtype=dtype))
    assert (solution.status, solution.certified.item()) == (("optimal",), True)
    assert solution.objective.item() == pytest.approx(-31, rel=1e-4)


@pytest.mark.parametrize("copies", [1, 2000])
def test_problems_with_no_solution_say_so(copies):
    difference, start = Matrix(torch.tensor([[1.0, -1.0]])), torch.zeros(1, copies, 2)
    with pytest.warns(pdhg.ConvergenceWarning, match="unbounded"):
        solution = pdhg.solve(Linear(torch.tensor([-1, 0.999])), Box(None, 1), difference, start)
    assert (solution.status, solution.converged.item()) == (("unbounded",), False)
    with pytest.warns(pdhg.ConvergenceWarning, match="infeasible"):
        solution = pdhg.solve(Box(0, 1), Box(1.01, None), difference, start)
    assert (solution.status, solution.converged.item()) == (("infeasible",), False)


def test_each_sample_has_its_own_status():
    upper = torch.tensor([[2.0], [-1.0]])
    with pytest.warns(pdhg.ConvergenceWarning, match="1 of 2 sample.s. are infeasible"):
        solution = pdhg.solve(Box(0, 1), Box(None, upper), Matrix(torch.ones(1, 3)), torch.ones(2, 3))
    assert solution.status == ("optimal", "infeasible")


def test_running_out_of_iterations_or_of_digits():
    y = blocks(48, 48).float()
    with pytest.warns(pdhg.ConvergenceWarning, match="in 20 iterations"):
        assert pdhg.denoise(y, 0.5, max_iter=20).status == ("out_of_iterations",)
    with pytest.warns(pdhg.ConvergenceWarning, match="rounding allows no better"):
        solution = pdhg.denoise(y, 0.1, tol=1e-12)
    assert (solution.status, solution.iterations.item() < 20_000) == (("precision_limit",), True)


def test_a_small_optimum_beside_a_large_offset_is_not_taken_for_zero():
    t = torch.linspace(0, 1, 100)
    A, b = torch.vander(t, 6), 1000 + (6 * t).sin()
    solution = pdhg.solve(None, SquaredL2(b), Matrix(A), torch.zeros(1, 6))
    best = np.linalg.lstsq(A.double(), b.double())[1].item() / 2
    assert solution.converged
    assert (A.double() @ solution.x[0].double() - b).square().sum() / 2 == pytest.approx(best, rel=1e-3)


def test_lasso_on_a_column_far_from_zero_finds_the_centred_slope():
    column = 300 + 0.1 * torch.randn(200)
    b = 5 * (column - 300) + 0.01 * torch.randn(200)
    solution = pdhg.lasso(torch.stack([torch.ones(200), column], 1), b, 1e-6)
    assert solution.x.flatten()[1].item() == pytest.approx(np.polyfit(column.double(), b.double(), 1)[0], rel=1e-2)


@pytest.mark.parametrize("name", IMAGE_PROBLEMS)
def test_an_offset_changes_neither_the_answer_nor_the_work(name):
    y = (300 + 0.2 * blocks(40, 40)).float()
    near, far = (IMAGE_PROBLEMS[name](image, 0.005) for image in (y - 300, y))
    assert far.converged
    assert far.iterations <= 1.5 * near.iterations
    assert (far.x - 300 - near.x).square().mean().sqrt() < 1e-3


def test_an_offset_keeps_bounds_and_gradients():
    y, weights = blocks(12, 12), randn(12, 12)

    def result(offset):
        image, weight = (y + offset).requires_grad_(), torch.tensor(0.05, dtype=y.dtype, requires_grad=True)
        x = pdhg.deblur(image, KERNEL, weight, bounds=(offset + 0.3, offset + 0.7), tol=1e-9).x
        return x.detach() - offset, *torch.autograd.grad((x * weights).sum(), [image, weight])

    assert_close(result(1000), result(0), atol=2e-3, rtol=2e-3)


@pytest.mark.parametrize(("shape", "weight"), [((3000,), 1e4), ((32, 32), 1e3), ((3, 96, 96), 1e3)])
def test_a_heavy_weight_gives_the_mean_with_a_proof(shape, weight):
    y, ndim = torch.rand(shape), min(len(shape), 2)
    solution = pdhg.denoise(y, weight, ndim=ndim)
    assert (solution.certified.item(), solution.iterations.item() <= 200) == (True, True)
    assert_close(solution.x, y.mean(tuple(range(-ndim, 0)), keepdim=True).expand(shape))


def test_heavy_trend_filtering_gives_the_line_with_a_proof():
    y, t = rand(1, 2000), np.arange(2000)
    solution = pdhg.solve(SquaredL2(y), L1(1e6), SecondDifference(1), y)
    assert (solution.certified.item(), solution.iterations.item() <= 200) == (True, True)
    assert np.allclose(solution.x[0], np.polyval(np.polyfit(t, y[0], 1), t), atol=1e-6)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("name", IMAGE_PROBLEMS)
def test_gaps_of_image_problems_bound_the_error_and_can_be_waited_for(name, boundary):
    y, x, spacing = blocks(10, 9), cp.Variable(90), (1.0, 2.0)
    A = {"inpaint": np.diag(np.arange(90) % 3 > 0), "tgv": np.eye(90)}.get(name)
    A = references.blur_matrix(KERNEL, y.shape, "reflect" if name == "reflect" else "circular") if A is None else A
    kind, periodic = "tgv" if name == "tgv" else "tv", boundary == "periodic"
    penalty = references.regularizer(kind, x, y.shape, periodic=periodic, weight=0.05, spacing=spacing)
    data = y.flatten().numpy() * (np.arange(90) % 3 > 0 if name == "inpaint" else 1)
    best = references.optimum(cp.sum_squares(A @ x - data) / 2 + penalty)
    for options in ({"tol": 3e-2}, {}, {"certify": True}):
        solution = IMAGE_PROBLEMS[name](y, 0.05, boundary=boundary, spacing=spacing, **options)
        assert -1e-7 <= solution.objective - best <= solution.gap + 1e-7
    assert solution.certified
    assert solution.gap <= 1e-4 * solution.objective


def test_mri_has_a_gap():
    maps = pdhg.mri.simulate_coils((24, 24), 3).to(COMPLEX)
    mask = torch.arange(24) % 2 == 0
    kspace = pdhg.operators.Sense(maps[None], mask)(blocks(24, 24).to(COMPLEX)[None, None])
    rough, proven = (pdhg.reconstruct_mri(kspace, 0.02, maps=maps, mask=mask, certify=c) for c in (False, True))
    assert (proven.certified.item(), bool(proven.gap <= 1e-4 * proven.objective)) == (True, True)
    assert rough.objective - proven.objective <= rough.gap < 0.1 * rough.objective


def test_a_bounded_linear_function_has_a_gap():
    solution = pdhg.solve(Bounded(Linear(torch.tensor([1.0, -2, 3])), 0, 1), L1(0.1), Gradient(1), torch.zeros(1, 3))
    assert (solution.objective.item(), solution.certified.item()) == (pytest.approx(-1.8), True)


def test_an_unmatched_pair_is_refused_in_any_term_and_never_certified():
    A, b = randn(6, 3), randn(1, 6)

    def solved(check):
        pair = Custom(lambda x: x @ A.T, lambda y: y @ (A + 0.02), check=check)
        return pdhg.solve(L1(0.1), None, None, b[:, :3], smooth=LeastSquares(pair, b))

    with pytest.raises(ValueError, match="adjoint is wrong"):
        solved(True)
    solution = solved(False)
    assert (solution.certified.item(), solution.gap.isnan().item()) == (False, True)


def batched_problem(name):
    """Four samples of unlike difficulty, each with data and parameters of its own."""
    y, weight = rand(4, 1, 40, 40), torch.tensor([1e-4, 0.3, 1e-3, 0.05], dtype=torch.float64)
    kernel, A, b = 1 + rand(4, 1, 3, 3), randn(4, 1500, 20), randn(4, 1500)
    maps, mask = randn(4, 2, 40, 40, dtype=COMPLEX), rand(4, 1, 1, 40) < 0.7
    kernel[:, :, 1, 1] = 20
    A[1, :, 0] = A[1, :, 1] + 0.05 * A[1, :, 0]
    return {
        "tv": lambda s: pdhg.denoise(y[s], weight[s]),
        "map": lambda s: pdhg.denoise(y[s], weight[s, None, None, None] * y[s]),
        "tgv": lambda s: pdhg.denoise(y[s], weight[s], regularizer="tgv"),
        "inpaint": lambda s: pdhg.inpaint(y[s], mask[s], weight[s]),
        "deblur": lambda s: pdhg.deblur(y[s], kernel[s] / 30, weight[s], bounds=(0.1, None)),
        "smooth": lambda s: pdhg.solve(
            None, L21(weight[s], (1, 2)), Gradient(2), y[s], smooth=LeastSquares(Convolution(kernel[s] / 30, 2), y[s])
        ),
        "mri": lambda s: pdhg.reconstruct_mri(maps[s] * y[s], 10 * weight[s], maps=maps[s], mask=mask[s], tol=1e-3),
        "matrix": lambda s: pdhg.solve(L1(1e3 * weight[s]), SquaredL2(b[s]), Matrix(A[s]), 0 * A[s, 0], tol=1e-9),
    }[name]


@pytest.mark.parametrize("name", ["tv", "map", "tgv", "inpaint", "deblur", "smooth", "mri", "matrix"])
def test_finished_samples_leave_the_batch_and_change_nothing(name, monkeypatch):
    solved, sizes, judge = batched_problem(name), [], driver.Driver.judge
    monkeypatch.setattr(driver, "LEAVING_ENTRIES", 0)
    monkeypatch.setattr(driver.Driver, "judge", lambda d, *both: sizes.append(d.problem.like) or judge(d, *both))
    together = solved(slice(None))
    assert len(pdhg.core.tree.first(sizes[-1])) < 4
    for sample in range(4):
        alone = solved(slice(sample, sample + 1))
        assert together.iterations[sample] == alone.iterations
        assert_close(together.x[sample], alone.x[0])


def test_a_loose_solve_is_no_optimal_start_for_a_close_one():
    truth, kernel, options = torch.zeros(48, 48), gaussian(2.0, 2.0), {"fidelity": "kl", "background": 20}
    truth[(10, 30, 20), (12, 33, 40)] = 3000
    y, options = (
        torch.poisson(pdhg.operators.Convolution(kernel)(truth[None, None]).relu() + 20),
        options | {"weight": 1e-3},
    )
    loose, cold = (pdhg.deblur(y, kernel, tol=tol, **options) for tol in (0.03, 1e-3))
    warm = pdhg.deblur(y, kernel, tol=1e-3, init=loose, **options)
    assert (loose.x - cold.x).norm() > 0.2 * cold.x.norm()
    assert (warm.x - cold.x).norm() < 0.1 * cold.x.norm()


def test_a_bounded_volume_in_slabs_can_be_certified(monkeypatch):
    for module, name, value in [(plan, "LARGE_VOLUME", 1), (slabs, "ENTRIES", 2**9), (slabs, "THINNEST", 2)]:
        monkeypatch.setattr(module, name, value)
    F, truth, gains = pdhg.functions, torch.rand(1, 1, 18, 12, 12), torch.rand(1, 1, 18, 12, 12) + 0.2
    fit = F.LeastSquares(pdhg.operators.Custom(gains.mul, gains.mul), gains * truth)
    terms = F.Box(0, None), F.L21(0.05, (1, 2)), pdhg.operators.Gradient(3), truth
    with torch.no_grad():
        solution = pdhg.solve(*terms, smooth=fit, use_gap=False, tol=1e-3, certify=True)
    assert "slab by slab" in solution.explain()
    assert solution.certified.all()
