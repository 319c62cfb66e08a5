"""The contract of `solve` and of the ready-made problems."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, blocks, differences, optimum, rand, randn
from torchpdhg.core.devices import COMPILES_SOLVES
from torchpdhg.functions import L1, Box, Linear, Point, Prox, SquaredL2
from torchpdhg.operators import Convolution, Gradient, Identity, LinearOperator, Matrix
from torchpdhg.solvers import ChambollePock
from torchpdhg.solvers.methods import METHODS
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import compute_diagonal_steps, estimate_scaled_norm

BLUR = torch.ones(3, 3) / 9


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("method", ["chambolle_pock", "pdhg", "accelerated"])
def test_iterates_are_the_textbooks(method, backend):
    y, (D,) = randn(12), differences((12,))
    tau, sigma, x, ahead, dual = 0.4, 0.5, y.numpy(), y.numpy(), np.zeros(12)
    result = pdhg.denoise(y, 0.3, ndim=1, method=method, tau=tau, sigma=sigma, tol=0, max_iter=17, backend=backend)
    for _ in range(17):
        dual = np.clip(dual + sigma * D @ ahead, -0.3, 0.3)
        old, x = x, (x - tau * D.T @ dual + tau * y.numpy()) / (1 + tau)
        theta = {"chambolle_pock": 1, "pdhg": 0, "accelerated": (1 + tau) ** -0.5}[method]
        tau, sigma = (tau * theta, sigma / theta) if method == "accelerated" else (tau, sigma)
        ahead = x + theta * (x - old)
    assert_close(result.x.numpy(), x)
    assert result.iterations.tolist() == [17]


def test_worked_value():
    solution = pdhg.denoise(torch.tensor([1.0, 3.0]).double(), 0.5, ndim=1, tol=1e-12)
    assert_close(solution.x, torch.tensor([1.5, 2.5]).double(), atol=1e-5, rtol=0)
    assert solution.y.flatten().tolist() == pytest.approx([0.5, 0])


def test_equilibration_has_the_worked_norm():
    x, K = torch.zeros(1, 2).double(), Matrix(torch.tensor([[3.0, -1.0], [0.0, 2.0]]).double())
    problem = Problem(L1(), L1(), K, None, x)
    tau, sigma = compute_diagonal_steps(problem, x, "equilibrate")
    # Steps are rounded onto a grid a quarter of an octave apart, and the bound has a margin of 3%.
    assert (1 / tau).flatten().tolist() == pytest.approx([9, 5], rel=0.19)
    assert (1 / sigma).flatten().tolist() == pytest.approx([10, 4], rel=0.19)
    exact = torch.linalg.matrix_norm(sigma.T.sqrt() * K.matrix * tau.sqrt(), 2)
    assert float(exact) == pytest.approx(0.484596, rel=0.19)
    assert float(estimate_scaled_norm(problem.K, problem.like, tau, sigma)) == pytest.approx(
        1.03 * float(exact), rel=1e-3
    )


def test_safeguard_rescues_steps_that_are_too_large():
    y, K = randn(1, 6), 10 * Identity()
    with pytest.raises(ValueError, match=r"tau·sigma·‖K‖² is 100"):
        pdhg.solve(L1(), SquaredL2(y), K, y, tau=1.0, sigma=1.0)
    solution = pdhg.solve(L1(), SquaredL2(y), K, y, tau=1.0, sigma=1.0, method=ChambollePock(safeguard=True), tol=1e-9)
    assert float(solution.tau * solution.sigma) * 100 < 1
    assert_close(solution.x, torch.nn.functional.softshrink(y, 0.1) / 10, atol=1e-5, rtol=0)


@pytest.mark.parametrize("method", [name for name in METHODS if name not in ("forward_backward", "fista")])
def test_every_method_stops_each_sample_alone(method):
    y = torch.stack([randn(1, 16), 300 * randn(1, 16), torch.ones(1, 16).double()])
    options = {
        "ndim": 1,
        "method": method,
        "regularizer": "wavelet" if method == "douglas_rachford" else "tv",
    }
    together = pdhg.denoise(y, torch.tensor([0.5, 1.0, 0.2]), **options)
    for index, weight in enumerate([0.5, 1.0, 0.2]):
        alone = pdhg.denoise(y[index], torch.tensor(weight), **options)
        assert alone.iterations == together.iterations[index]
        assert_close(alone.x, together.x[index])


def ready_made(scale, dtype, size=40):
    torch.manual_seed(3)
    y, known = (scale * blocks(size, size)).to(dtype), rand(size, size) > 0.5
    A, b = randn(40, 80).to(dtype), scale * randn(40).to(dtype)
    maps, mask = pdhg.mri.simulate_coils((size, size), 4), pdhg.mri.sampling_mask((size, size), 3, "grappa", centre=6)
    kspace = pdhg.operators.Sense(maps, mask)(y[None, None])
    return {
        "tv": lambda **o: pdhg.denoise(y, 0.1 * scale, **o),
        "huber": lambda **o: pdhg.denoise(y, 0.1 * scale, regularizer="huber", **o),
        "tgv": lambda **o: pdhg.denoise(y, 0.1 * scale, regularizer="tgv", **o),
        "wavelet": lambda **o: pdhg.denoise(y, 0.1 * scale, regularizer="wavelet", **o),
        "l1": lambda **o: pdhg.denoise(y, 0.7, fidelity="l1", **o),
        "kl": lambda **o: pdhg.denoise(y.abs(), 0.2, fidelity="kl", **o),
        "deblur": lambda **o: pdhg.deblur(y, BLUR, 0.02 * scale, **o),
        "deblur reflect": lambda **o: pdhg.deblur(y, BLUR, 0.02 * scale, padding="reflect", bounds=(0, scale), **o),
        "inpaint": lambda **o: pdhg.inpaint(y, known, 0.05 * scale, **o),
        "lasso": lambda **o: pdhg.lasso(A, b, scale, **o),
        "fused lasso": lambda **o: pdhg.fused_lasso(A, b, 0.3 * scale, scale, **o),
        "mri": lambda **o: pdhg.reconstruct_mri(kspace, 0.02 * scale, maps=maps, **o),
    }


@pytest.mark.parametrize("name", ready_made(1, torch.float32, 24))
def test_default_call_is_accurate_at_any_scale(name):
    best = float(ready_made(1, torch.float64)[name](tol=3e-6).objective)
    counts = []
    for scale in (1e-6, 1, 1e6):
        solution = ready_made(scale, torch.float32)[name]()
        assert solution.converged
        assert float(solution.objective) / scale ** (1 if name in ("l1", "kl") else 2) == pytest.approx(best, rel=3e-4)
        counts.append(int(solution.iterations))
    assert max(counts) <= 1.5 * min(counts) + 10


@pytest.mark.parametrize("method", ["auto", "chambolle_pock", "restarted", "admm"])
@pytest.mark.parametrize(
    "terms",
    [
        (Box(0, 1), Point(2.0), None),
        (SquaredL2(), (Box(upper=0), Box(lower=0.01)), (None, None)),
        (Linear(1.0), Box(upper=1), None),
        (Linear(1.0), L1(0.5), None),
    ],
    ids=["infeasible", "barely infeasible", "unbounded", "diverging"],
)
def test_hopeless_problems_never_converge(terms, method):
    with pytest.warns(pdhg.ConvergenceWarning, match="feasible|bounded"):
        assert not pdhg.solve(*terms, randn(2, 3), method=method, max_iter=600).converged.any()


def test_an_optimum_of_zero_converges():
    A, x = randn(8, 4), randn(1, 4)
    solution = pdhg.solve(None, SquaredL2(x @ A.T), A, 0 * x)
    assert_close(solution.x, x, atol=1e-6, rtol=0)
    feasible = pdhg.solve(Box(0, 1), Point(1.0), torch.ones(1, 3), torch.zeros(1, 3))
    assert float(feasible.x.sum()) == pytest.approx(1, abs=1e-3)


def test_running_out_warns_at_the_callers_line_and_says_what_to_change():
    with pytest.warns(pdhg.ConvergenceWarning, match="Raise max_iter") as caught:
        solution = pdhg.denoise(blocks(), 0.2, max_iter=3)
    assert caught[0].filename == __file__
    assert not solution.converged
    assert solution.iterations == 3


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_warm_start(regularizer):
    y = blocks(24, 24)
    first = pdhg.denoise(y, 0.3, regularizer=regularizer, tol=1e-5)
    again = pdhg.denoise(y, 0.3, regularizer=regularizer, init=first)
    assert again.iterations == 0
    assert_close(again.x, first.x)
    assert again.x.data_ptr() != first.x.data_ptr()
    nearby = pdhg.denoise(y, 0.31, regularizer=regularizer, init=first)
    assert nearby.iterations < pdhg.denoise(y, 0.31, regularizer=regularizer).iterations
    with pytest.raises(ValueError, match="init"):
        pdhg.denoise(blocks(), 0.3, init=first)


def test_a_warm_start_continues_constant_steps_exactly():
    y, options = blocks(), {"tau": 0.1, "tol": 0}
    resumed = pdhg.denoise(y, 0.2, max_iter=8, init=pdhg.denoise(y, 0.2, max_iter=5, **options), **options)
    assert_close(resumed.x, pdhg.denoise(y, 0.2, max_iter=13, **options).x)


def test_callback_sees_results_and_can_stop(capsys):
    seen = []
    solution = pdhg.denoise(
        blocks(), 0.2, tol=1e-12, progress=True, callback=lambda s: seen.append(s) or len(seen) == 2
    )
    assert [(int(s.iterations), s.x.shape) for s in seen] == [(20, (8, 7)), (40, (8, 7))]
    assert solution.iterations == 40
    assert "gap=" in capsys.readouterr().err


def test_own_operator_and_own_prox_need_nothing_else():
    class Sums(LinearOperator):
        def forward(self, x):
            return x.cumsum(1)

    y, x = randn(1, 6), cp.Variable(6)
    optimum(cp.sum_squares(x - y[0].numpy()) / 2 + 0.4 * cp.norm1(cp.cumsum(x)))

    def shrink(v, step):
        return v.sign() * (v.abs() - 0.4 * step).relu()

    for g, K in [(shrink, Sums()), (Prox(shrink, lambda v: 0.4 * v.abs().sum(1)), lambda v: v.cumsum(1))]:
        solution = pdhg.solve(SquaredL2(y), g, K, y, tol=1e-7)
        assert solution.gap.isnan()
        assert_close(solution.x[0].numpy(), x.value, atol=1e-3, rtol=0)


def test_a_real_variable_stays_real_under_a_complex_operator():
    data = randn(1, 4, 5, dtype=COMPLEX)
    solution = pdhg.solve(None, SquaredL2(data), pdhg.operators.FFT(), randn(1, 4, 5), tol=1e-10)
    assert_close(solution.x, pdhg.operators.FFT().H(data).real, atol=1e-4, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("shape", [(6, 5), (2, 6, 5), (3, 2, 6, 5)])
def test_shape_dtype_and_device_are_kept_and_inputs_untouched(shape, dtype, device):
    y, weight = torch.rand(shape, device=device).to(dtype), torch.rand(6, 5, device=device)
    before = y.clone(), weight.clone()
    solution = pdhg.denoise(y, weight)
    assert (solution.x.shape, solution.x.dtype, solution.x.device) == (y.shape, dtype, y.device)
    assert solution.converged.shape == (shape[0] if len(shape) == 4 else 1,)
    assert_close((y, weight), before, atol=0, rtol=0)


def test_numpy_arrays_of_any_layout():
    y = rand(6, 5).numpy()
    frozen = y[::-1].astype(">f8")
    frozen.flags.writeable = False
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_close(pdhg.denoise(frozen, np.float32(0.125)).x, pdhg.denoise(torch.from_numpy(y).flip(0), 0.125).x)
    assert pdhg.denoise(np.array([[65535, 0]], np.uint16), 0).x.tolist() == [[1, 0]]


def test_a_weight_for_each_channel_scales_its_differences():
    y = rand(2, 5, 4)
    solution = pdhg.denoise(y, torch.tensor([0.1, 0.0]).reshape(2, 1, 1), tol=1e-10)
    assert_close(solution.x, torch.stack([pdhg.denoise(y[0], 0.1, tol=1e-10).x, y[1]]), atol=1e-4, rtol=0)


Y, META = torch.rand(2, 1, 6, 6), torch.ones(6, 6, device="meta")
NAN = Y.index_fill(2, torch.tensor([1]), torch.nan)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pdhg.denoise(NAN, 0.1), "y contains NaN.*nan_to_num"),
        (lambda: pdhg.denoise(Y / 0, 0.1), "y contains NaN or infinite"),
        (lambda: pdhg.denoise(Y, -0.1), "weight must be zero or positive"),
        (lambda: pdhg.denoise(Y, Y - 0.5), "weight must be zero or positive"),
        (lambda: pdhg.denoise(Y, float("nan")), "weight contains NaN"),
        (lambda: pdhg.denoise(Y, torch.ones(5, 5)), r"weight has shape \(5, 5\)"),
        (lambda: pdhg.denoise(Y, torch.ones(6)), "weight has 6 entries but y has 2 samples"),
        (lambda: pdhg.denoise(Y, META), r"weight is on meta but y is on cpu.*\.to"),
        (lambda: pdhg.denoise(Y[:0], 0.1), "y is empty"),
        (lambda: pdhg.denoise(Y[None], 0.1), "change ndim"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer="TV"), "regularizer must be one of 'tv'"),
        (lambda: pdhg.denoise(Y - 1, 0.1, fidelity="kl"), "y, with fidelity='kl', must be zero or positive"),
        (lambda: pdhg.denoise(Y, Y, regularizer="wavelet"), "weight cannot be a map"),
        (lambda: pdhg.denoise(Y, 0.1, bounds=1), "bounds must be a pair"),
        (lambda: pdhg.denoise(Y, 0.1, tol=-1), "tol must be"),
        (lambda: pdhg.denoise(Y, 0.1, max_iter=0), "max_iter must be"),
        (lambda: pdhg.denoise(Y, 0.1, method="newton"), "method must be one of"),
        (lambda: pdhg.denoise(Y, 0.1, tau=0), "tau must be positive"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer="wavelet", backend="fused"), "no fused kernel fits"),
        (lambda: pdhg.deblur(Y, torch.ones(3), 0.1), "kernel has shape"),
        (lambda: pdhg.deblur(Y, NAN[0, 0], 0.1), "kernel contains NaN"),
        (lambda: pdhg.deblur(Y, META, 0.1), "kernel is on meta"),
        (lambda: pdhg.inpaint(Y, torch.ones(5, 6), 0.1), "mask has shape"),
        (lambda: pdhg.inpaint(Y, 255 * Y, 0.1), "threshold it"),
        (lambda: pdhg.inpaint(NAN, torch.ones(6, 6), 0.1), "y contains NaN"),
        (lambda: pdhg.lasso(torch.eye(3), torch.ones(2), 1), r"A has shape \(3, 3\) and b has \(2,\)"),
        (lambda: pdhg.fused_lasso(torch.eye(2), torch.ones(2), 1, -1), "tv_weight must be"),
        (lambda: pdhg.solve(SquaredL2(NAN), L1(), None, Y), "target of SquaredL2 in f contains NaN"),
        (lambda: pdhg.solve(SquaredL2(META), L1(), None, Y), "in f is on meta"),
        (lambda: pdhg.solve(None, None, None, (Y, Y[:1])), "same batch axis"),
        (lambda: pdhg.solve(None, L1(), Gradient(), Y[0, 0]), "needs a batch axis"),
        (lambda: pdhg.solve(None, None, None, Y, smooth=L1()), "not smooth"),
        (lambda: pdhg.solve(L1() @ Convolution(BLUR), None, None, Y, method="adaptive"), "pass f as g and A as K"),
    ],
)
def test_bad_input_names_the_argument_and_the_remedy(call, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call()


@pytest.mark.parametrize("share", [0.5, 0.02])
def test_a_wide_lasso_on_working_sets_equals_the_whole_problem(share):
    A, b = randn(60, 1200) * (0.5 + rand(1200)), randn(2, 60).requires_grad_()
    weight = share * float((b.detach() @ A).abs().max())
    narrow, whole = (
        pdhg.lasso(A, b, weight, tol=1e-10),
        pdhg.lasso(A, b, weight, tol=1e-10, method="adaptive"),
    )
    assert (narrow.tau == 0).any()
    assert narrow.converged.all()
    assert_close(narrow.x, whole.x, atol=1e-6, rtol=0)
    assert (narrow.objective - narrow.gap <= whole.objective + 1e-12).all()
    assert_close(*[torch.autograd.grad(solution.x.sum(), b) for solution in (narrow, whole)], atol=1e-4, rtol=1e-3)


def test_a_wide_lasso_cut_short_says_so():
    A, b = randn(60, 1200), randn(60)
    with pytest.warns(pdhg.ConvergenceWarning):
        assert not pdhg.lasso(A, b, 0.01 * float((b @ A).abs().max()), tol=1e-10, max_iter=15).converged


@pytest.mark.parametrize("case", ["plain", "repeated columns", "free coefficients", "complex", "all zero"])
def test_a_wide_lasso_is_right_whether_or_not_its_support_can_be_guessed(case):
    A = randn(80, 1000)
    if case == "repeated columns":
        A[:, 500:] = A[:, :500]
    if case == "complex":
        A = torch.complex(A, A.roll(7, 1))
    b = A[:, 100:106].sum(1) + 0.1 * randn(80)
    weight = torch.full((1000,), 2.0 if case == "all zero" else 0.1, dtype=torch.float64) * (b @ A.conj()).abs().max()
    if case == "free coefficients":
        weight[:3] = 0
    narrow, whole = pdhg.lasso(A, b, weight, tol=1e-8), pdhg.lasso(A, b, weight, tol=1e-8, method="adaptive")
    assert narrow.converged
    assert_close(narrow.objective[0], (A @ narrow.x - b).abs().square().sum() / 2 + weight @ narrow.x.abs())
    assert_close(narrow.objective, whole.objective, rtol=1e-6, atol=0)
    if case == "plain":
        assert narrow.iterations < whole.iterations / 4


@pytest.mark.skipif(not COMPILES_SOLVES, reason="this release of torch cannot trace a solve")
def test_a_solve_that_guesses_its_steps_compiles_whole():
    layer, y = pdhg.nn.TVLayer(0.1, iterations=1, regularizer="tgv"), rand(1, 1, 12, 12)
    torch.compiler.reset()
    assert_close(torch.compile(layer, fullgraph=True, backend="eager")(y), layer(y))
