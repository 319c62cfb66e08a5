"""Problems that need no iteration: 1-D TV and wavelet denoising."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from torch.autograd import gradcheck
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import references
from tests.support.references import rand, randn

SIGNALS = {
    "noise": lambda: randn(3, 2, 40),
    "whole numbers": lambda: torch.randint(3, (3, 2, 40)).double(),
    "one entry": lambda: randn(3, 2, 1),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_signals_with_weight_maps_agree_with_cvxpy(name):
    y = SIGNALS[name]()
    weight = rand(*y.shape).mul(4).floor() * torch.tensor([0.05, 0.5, 30])[:, None, None]
    solution = pdhg.denoise(y, weight, ndim=1, regularizer="tv_aniso", spacing=(2.0,))
    assert (solution.iterations.tolist(), solution.certified.all()) == ([1, 1, 1], True)
    for data, bounds, found, objective in zip(y, weight, solution.x, solution.objective, strict=True):
        x = cp.Variable(data.shape)
        jumps = cp.sum(cp.multiply(bounds[:, :-1], cp.abs(cp.diff(x, axis=1)))) / 2 if data.shape[1] > 1 else 0
        assert objective.item() == pytest.approx(references.optimum(cp.sum_squares(x - data) / 2 + jumps), abs=1e-7)
        assert np.allclose(found, x.value, atol=1e-3)
    assert_close(solution.x, y - pdhg.operators.Gradient(1, spacing=(2.0,)).H(solution.y))
    assert (solution.y[:, 0].abs() <= weight).all()


def test_a_smooth_signal_takes_the_other_algorithm_and_is_proven_too():
    from torchpdhg.kernels.cpu import chains

    y = torch.linspace(0, 1, 20_000, dtype=torch.float64) ** 2
    assert not chains._pull_string(y.numpy(), np.array([5.0]), np.zeros(len(y), np.int8))
    x = pdhg.denoise(y, 5.0, ndim=1, tol=1e-12).x
    dual, jumps = (x - y).cumsum(0), x.diff()
    assert dual.abs().max() <= 5 + 1e-9
    assert_close((dual[:-1] * jumps, dual[-1].item()), (5 * jumps.abs(), 0.0))


def test_the_gap_is_that_of_the_rounded_answer():
    y = 5 + torch.randn(2, 1, 300)
    solution = pdhg.denoise(y, 2.0, ndim=1)
    x, dual, K = solution.x.double(), solution.y.double(), pdhg.operators.Gradient(1)
    primal = ((x - y).square() / 2 + 2 * K(x)[:, 0].abs()).sum((1, 2))
    assert_close(solution.objective, primal)
    assert_close(solution.gap, primal - (K.H(dual) * y - K.H(dual).square() / 2).sum((1, 2)), atol=1e-11, rtol=0)


def test_gradients_of_signals_are_exact():
    def both(y, weight):
        solution = pdhg.denoise(y, weight, ndim=1)
        return solution.x, solution.y

    assert gradcheck(both, (randn(2, 1, 12).requires_grad_(), (0.2 + rand(2, 1, 12)).requires_grad_()))


def test_wavelet_denoising_is_one_soft_threshold():
    y = rand(32, 24)
    solution = pdhg.denoise(y, 0.2, regularizer="wavelet", wavelet="db2", levels=2)
    flat, layout = pywt.coeffs_to_array(pywt.wavedec2(y.numpy(), "db2", "periodization", level=2))
    shrunk = pywt.array_to_coeffs(pywt.threshold(flat, 0.2), layout, "wavedec2")
    assert (solution.iterations.item(), solution.certified.item()) == (1, True)
    assert np.allclose(solution.x, pywt.waverec2(shrunk, "db2", "periodization"))
