"""Reconstruction with a nonlinear forward model."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.simulated_cuda import use_cpu_kernels
from tests.support.simulated import on_simulated_cuda
from torchpdhg.functions import L1, Huber, SquaredL2
from torchpdhg.operators import FFT, Convolution, Custom, Gradient, Nonlinear, Stack

TIMES = torch.tensor([10.0, 30.0, 60.0, 100.0]).view(-1, 1, 1)


def draw(*shape, seed=0, dtype=torch.float32):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def picture(side=16):
    x = torch.full((1, 1, side, side + 1), 0.3)
    x[..., side // 4 : -side // 4, 2 : side // 2] = 0.9
    x[..., side // 2 :, side // 3 :] += 0.2
    return x


def diffract(x):
    return FFT()(torch.exp(4j * draw(4, *x.shape[-2:])) * x).abs()


def decay(x, rate=1.0):
    return x[:, :1] * torch.exp(-rate * TIMES / x[:, 1:])


def bend(x, rate=1.0):
    return torch.cat([torch.exp(-rate * x), torch.sin(rate * x) + 1], 1)


def measure(forward, x, noise=0.05):
    y = forward(x)
    return y + noise * draw(*y.shape, seed=1, dtype=y.dtype)


def error(x, truth):
    return float((x - truth).norm() / truth.norm())


X = picture()
Y, START, F = measure(diffract, X), torch.full_like(X, 0.5), Nonlinear(diffract)
MAPS, FLAT = torch.cat([X, 40 + 60 * X.flip(-2)], 1), torch.cat([START, 160 * START], 1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"regularizer": "tgv"},
        {"regularizer": "tv_wavelet"},
        {"bounds": (0.35, 0.8)},
        pytest.param({"fidelity": "l1"}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_a_linear_forward_gives_the_linear_answer(options):
    gains = torch.tensor([1.0, 3.0]).view(2, 1, 1)
    A = pdhg.operators.Diagonal(gains) @ Convolution(torch.tensor([[0.1, 0.7, 0.2]]))
    y = measure(A, torch.cat([X, X.flip(-1)], 1)[..., 4:12, 4:12])
    linear = pdhg.reconstruct(A, y, 0.05, tol=1e-5, **options)
    solution = pdhg.reconstruct(Nonlinear(A), y, 0.05, start=torch.zeros_like(y), **options)
    assert float(solution.objective) == pytest.approx(float(linear.objective), rel=5e-4)
    assert error(solution.x, linear.x) < 0.02


def test_a_smooth_problem_with_bounds_and_unlike_units_agrees_with_scipy():
    y = measure(decay, MAPS[..., 5:9, 6:10].double(), 0.02)
    start, prior = FLAT[..., :4, :4].double(), (SquaredL2(), Gradient())
    upper = torch.tensor([1.0, 90.0]).double().view(2, 1, 1)

    def residual(v):
        x = torch.from_numpy(v).view_as(start)
        return torch.cat([(decay(x) - y).flatten(), 1e-3 * Gradient()(x).flatten()]).numpy()

    limits = 0, upper.expand(2, 4, 4).flatten().numpy()
    peer = scipy.optimize.least_squares(residual, start.flatten().numpy(), bounds=limits, x_scale="jac", ftol=1e-14)
    ours = pdhg.reconstruct(Nonlinear(decay), y, 1e-6, start=start, regularizer=prior, bounds=(0, upper), tol=1e-9)
    assert (ours.x == upper).any() and (ours.x <= upper).all()
    assert float(ours.objective) == pytest.approx(peer.cost, rel=1e-6)
    assert_close(ours.x.flatten(), torch.from_numpy(peer.x), rtol=1e-3, atol=0)


def test_a_list_of_parameters_is_fitted_from_numpy_arrays():
    times = torch.linspace(0, 200, 30).double()
    curve = Nonlinear(lambda p: p[:, :1] * torch.exp(-times / p[:, 1:]))
    y = measure(curve, torch.tensor([[1000.0, 80.0]]).double(), 5).numpy()
    peer = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-t / b), times.numpy(), y[0], (900, 70))[0]
    ours = pdhg.reconstruct(curve, y, start=np.array([[1.0, 20.0]]), ndim=1)
    assert ours.x[0].numpy() == pytest.approx(peer, rel=1e-4)


def test_the_solution_is_stationary_and_claims_no_more():
    seen = []
    solution = pdhg.reconstruct(F, Y, start=START, callback=seen.append)
    assert solution.status == ("stationary",) and solution.converged and len(seen) == solution.iterations
    assert not solution.certified and solution.gap.isnan() and "prove nothing" in solution.explain()
    assert float(solution.noise) == pytest.approx(0.05, rel=0.15)
    variation = torch.linalg.vector_norm(Gradient()(solution.x), dim=1).sum()
    assert_close(solution.objective[0], (F(solution.x) - Y).square().sum() / 2 + solution.weight[0] * variation)
    with pytest.warns(pdhg.ConvergenceWarning, match="may not be stationary"):
        early = pdhg.reconstruct(F, Y, solution.weight, start=START, max_iter=1)
    assert early.status == ("out_of_iterations",) and early.primal_residual > 3 * solution.primal_residual
    assert error(pdhg.reconstruct(F, Y, solution.weight, init=early).x, solution.x) < 0.005


@pytest.mark.parametrize(
    "prior",
    [
        *("tv_aniso", "huber", "tgv", "wavelet", "ti_wavelet"),
        pytest.param((L1(), Gradient()), id="own"),
        pytest.param("learned", marks=pytest.mark.slow),
        pytest.param(pdhg.PlugAndPlay("denoise-lpd"), id="plugged", marks=pytest.mark.slow),
    ],
)
def test_each_prior_with_its_default_weight_beats_none(prior):
    plain, solution = (pdhg.reconstruct(F, Y, weight, start=START, regularizer=prior) for weight in (0.005, None))
    assert solution.status == ("completed" if isinstance(prior, pdhg.PlugAndPlay) else "stationary",)
    assert error(solution.x, X) < min(error(plain.x, X), 0.07)


def test_no_sample_depends_on_its_batch():
    y = torch.cat([Y, measure(diffract, 100 * X.flip(-1), 20), 0 * Y])
    together = pdhg.reconstruct(F, y, start=START)
    for index in range(2):
        alone = pdhg.reconstruct(F, y[index : index + 1], start=START)
        assert together.iterations[index] == alone.iterations and error(together.x[index], alone.x[0]) < 1e-4
    assert together.x[2].abs().max() < 1e-5


@pytest.mark.parametrize("units", [(1.0, 1.0), (1000.0, 1.0), (1.0, 0.001)])
def test_maps_are_found_in_any_units_from_a_bound_where_the_model_is_singular(units):
    y, forward = units[0] * measure(decay, MAPS, 0.02), Nonlinear(partial(decay, rate=units[1]))
    start = FLAT * torch.tensor([1.0, units[1]]).view(2, 1, 1)
    solution = pdhg.reconstruct(forward, y, start=start, bounds=(0, None))
    assert (
        error(solution.x[0, 0] / units[0], MAPS[0, 0]) < 0.03 and error(solution.x[0, 1] / units[1], MAPS[0, 1]) < 0.06
    )
    if units == (1.0, 1.0):
        assert error(pdhg.reconstruct(forward, y, solution.weight, start=start).x, solution.x) < 0.003


@pytest.mark.parametrize(
    ("forward", "inverse"), [(torch.log, torch.exp), (lambda x: x**0.4, lambda y: y.relu() ** 2.5)]
)
def test_dark_pixels_where_the_model_is_steep_set_neither_the_weight_nor_the_steps(forward, inverse):
    truth = torch.where(X > 0.3, X, 0.001)
    y = measure(forward, truth)
    solution = pdhg.reconstruct(Nonlinear(forward), y, start=START, bounds=(0, None))
    assert solution.iterations < 15 and error(solution.x, truth) < error(inverse(y), truth)


def test_unsigned_integers_are_refused_since_their_scale_is_open():
    with pytest.raises(TypeError, match="on the scale of the model"):
        pdhg.reconstruct(Nonlinear(torch.exp), (1000 * X).numpy().astype(np.uint16), start=START)


def test_a_start_that_is_far_too_large_does_not_end_the_solve_early():
    intensity = Nonlinear(lambda x: diffract(x).square())
    near, far = (pdhg.reconstruct(intensity, Y.square(), 0.02, start=size * START).x for size in (1, 3000))
    assert error(far, near) < 0.005


def test_a_complex_image_is_found_up_to_its_phase_in_inference_mode():
    truth = X * torch.exp(1j * X.flip(-1))
    with torch.inference_mode():
        x = pdhg.reconstruct(F, measure(diffract, truth, 0.01), start=START + 0j).x
    assert error(x * (x.conj() * truth).sum().sgn(), truth) < 0.03


def test_a_forward_that_is_nan_in_places_is_solved_or_reported():
    solution = pdhg.reconstruct(Nonlinear(torch.log), y := measure(torch.log, X, 0.1), start=10 * START)
    assert error(solution.x, X) < 0.7 * error(y.exp(), X) and float(solution.noise) == pytest.approx(0.1, rel=0.3)
    with pytest.warns(pdhg.ConvergenceWarning, match="stalled"):
        blocked = pdhg.reconstruct(Nonlinear(torch.sqrt), (X - 0.5)[..., 4:8, :4], 0.001, start=START[..., :4, :4])
    assert not blocked.converged and blocked.x.isfinite().all()


@pytest.mark.slow
@on_simulated_cuda
def test_it_runs_on_cuda():
    x, times = MAPS[..., 4:12, 4:12].to("cuda"), TIMES.to("cuda")
    forward = Nonlinear(lambda x: x[:, :1] * torch.exp(-times / x[:, 1:]))
    with use_cpu_kernels():
        start = FLAT[..., :8, :8].to("cuda")
        solution = pdhg.reconstruct(forward, 10 * forward(x), start=start, bounds=(0, None), tol=0.01)
    assert solution.x.device == x.device and error(solution.x[0, 1], x[0, 1]) < 0.05


SMALL = X[..., 3:9, 4:10].double()
GRADIENTS = {
    "tv": (bend, SMALL, 0.02, {"bounds": (0.35, 1.0)}),
    "units": (decay, MAPS[..., 3:9, 4:10].double(), torch.tensor([0.01, 1e-4]).double().view(2, 1, 1), {}),
    "complex": (lambda x, rate: x * (1 + 0.3 * rate * x.abs().square()), SMALL * torch.exp(1j * SMALL.mT), 0.02, {}),
    "kl": (bend, SMALL, 0.02, {"fidelity": "kl"}),
    "own": (bend, SMALL, 0.3, {"fidelity": Huber(1.0, 0.05)}),
    "default": (bend, SMALL, None, {}),
    "plugged": (bend, SMALL, 0.05, {"regularizer": pdhg.PlugAndPlay("denoise-lpd", 3)}),
    "learned": (bend, SMALL, 0.05, {"regularizer": "learned"}),
}


@pytest.mark.parametrize("name", ["tv", *(pytest.param(name, marks=pytest.mark.slow) for name in list(GRADIENTS)[1:])])
def test_gradients_agree_with_finite_differences(name):
    forward, truth, weight, options = GRADIENTS[name]
    y, start = measure(partial(forward, rate=1.0), truth), truth.mean((-2, -1), keepdim=True).expand_as(truth)

    def loss(change):
        model, data = Nonlinear(partial(forward, rate=1 + change[0])), y + change[1] * draw(*y.shape, seed=2)
        own = None if weight is None else weight * (1 + change[2])
        x = pdhg.reconstruct(model, data, own, start=start, tol=1e-11, **options).x
        return (x * draw(*x.shape, seed=3, dtype=x.dtype)).real.sum()

    (gradient,) = torch.autograd.grad(loss(change := torch.zeros(3).double().requires_grad_()), change)
    expected = torch.stack([(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * torch.eye(3).double()])
    assert_close(gradient, expected, rtol=5e-3, atol=1e-4)


def test_a_module_gets_a_gradient_but_not_away_from_a_stationary_point():
    kernel = torch.nn.Parameter(torch.tensor([[0.2, 0.6, 0.2]]))
    model = Convolution(kernel) @ Nonlinear(torch.exp)
    solve = partial(pdhg.reconstruct, model, model(X).detach(), 0.02, start=START)
    solve().x.sum().backward()
    # A kernel that is larger by a small share lowers every pixel by as much.
    assert float((kernel.grad * kernel.detach()).sum()) == pytest.approx(-X.numel(), rel=0.02)
    with pytest.raises(ValueError, match="needs tol > 0"):
        solve(tol=0, max_iter=2).x.sum().backward()


def test_it_composes_with_linear_operators_and_is_refused_as_one():
    square = Nonlinear(torch.square)
    assert_close((FFT() @ square @ Gradient())(X), FFT()(Gradient()(X) ** 2))
    for call in (
        lambda: pdhg.solve(SquaredL2(X), L1(), square, X),
        lambda: pdhg.denoise(X, 0.1, regularizer=(L1(), square)),
        lambda: pdhg.nn.LearnedRegularizer()(X, square),
        lambda: pdhg.reconstruct((square, square), (X, X)),
        lambda: FFT() + square,
        lambda: 2 * square,
        lambda: square.H,
        lambda: L1() @ square,
    ):
        with pytest.raises(TypeError, match="must be linear"):
            call()
    with pytest.raises(TypeError, match="must be operators"):
        Stack(square, FFT())
    with pytest.raises(TypeError, match="start= is for"):
        pdhg.reconstruct(Custom(torch.square, like=X), X, start=X)


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (torch.square, {"start": None}, "needs start="),
        (torch.square, {"start": 0 * X}, "derivative of forward is zero"),
        (torch.square, {"start": X[0, 0]}, "must have y's batch axis"),
        (torch.square, {"certify": True}, "takes no certify="),
        (torch.square, {"grad": "unroll"}, "takes no grad="),
        (torch.neg, {"fidelity": "kl"}, "no finite value"),
        (torch.log, {"start": -X}, "^forward is NaN"),
        (torch.sqrt, {"start": 0 * X}, "derivative of forward is NaN"),
        (lambda x: x[..., 1:], {}, "but y is"),
        (FFT(), {}, "both real or both complex"),
        (lambda x: (x, x), {}, "must return one tensor"),
        (lambda x: x.detach().exp(), {}, "cannot follow"),
        (lambda x: torch.from_numpy(np.exp(x.numpy())), {}, "cannot follow"),
        (lambda x: x * x.detach(), {}, "differs from finite differences"),
        (lambda x: x / x.mean(), {}, "mixes the samples"),
        (lambda x: x + 0.01 * torch.randn_like(x), {}, "two results"),
    ],
)
def test_bad_arguments_are_named(forward, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdhg.reconstruct(Nonlinear(forward), torch.cat([X, X]), 0.1, **{"start": X} | options)


@pytest.mark.parametrize("gain", [1e-18, 1e-12, 1e-7, 1e8])
def test_units_that_lie_far_apart_are_solved_or_refused(gain):
    x, F = picture(8), Nonlinear(lambda x: gain * x.square())
    solve = partial(pdhg.reconstruct, F, F(x), 0, start=torch.ones_like(x))
    if gain > 1e-8:
        assert_close(solve().x, x, atol=1e-4, rtol=0)
    else:
        with pytest.raises(ValueError, match="give x or y in other units"):
            solve()


def test_parameters_whose_units_lie_far_apart_are_fitted_or_refused():
    def fit(rate):
        times, true = torch.linspace(0.1, 3, 20) / rate, torch.tensor([[1.0, rate]])
        F = Nonlinear(lambda x: x[:, :1] * torch.exp(-times * x[:, 1:]))
        return pdhg.reconstruct(F, F(true), start=true * torch.tensor([0.7, 1.5]), ndim=1).x / true

    for rate in (1e-9, 1e9):
        assert_close(fit(rate), torch.ones(1, 2), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="one channel of x as for a unit of another"):
        fit(1e12)
