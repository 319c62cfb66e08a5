"""Networks and layers under an operator whose norm is far from 1."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import blocks
from torchpdhg import nn
from torchpdhg.functions import L1, L21, LeastSquares, SquaredL2
from torchpdhg.operators import Convolution, Custom, Downsample, Gradient, Radon

X = blocks(24, 24, noise=0)[None, None].float()
RADON, BLUR = Radon(torch.arange(24) * math.pi / 24, 24), Convolution(torch.ones(3, 3) / 9)


def error_of(x):
    return float((x.detach() - X).norm() / X.norm())


@pytest.mark.parametrize(
    "make",
    [
        lambda: nn.UnrolledPDHG(iterations=40),
        lambda: nn.UnrolledPDHG(iterations=40, constrain=True),
        lambda: nn.UnrolledPDHG(iterations=40, tau=1.0),
        lambda: nn.UnrolledPDHG(iterations=40, weight=0, prox=torch.nn.ReLU()),
        lambda: nn.UnrolledPDHG(shared=True, tol=1e-3),
        lambda: nn.LearnedPrimalDual(2, width=4, data_steps=4),
        lambda: nn.LearnedPrimalDual(2, width=4, data_steps=4, data_method="chebyshev"),
        lambda: nn.SolverLayer(L1(), Gradient(), weight=0.1, iterations=30),
    ],
)
def test_a_projector(make):
    assert error_of(make()(RADON(X), RADON)) < 0.3


@pytest.mark.parametrize("scale", [1e-4, 0.05, 3.0, 1e4])
@pytest.mark.parametrize("stated", [True, False], ids=["a stated norm", "an estimated one"])
def test_the_units_of_the_operator_do_not_matter(scale, stated):
    A = scale * BLUR if stated else Custom(lambda x: scale * BLUR(x), like=X)
    for make in (
        lambda s: nn.UnrolledPDHG(weight=0.01 * s**2),
        lambda s: nn.LearnedPrimalDual(2, width=4, data_steps=3, data_method="chebyshev"),
        lambda s: nn.SolverLayer(L1(), Gradient(), weight=0.01 * s**2, iterations=30),
    ):
        usual, scaled = make(1)(BLUR(X), BLUR), make(scale)(A(X), A)
        assert (scaled - usual).norm() < 0.02 * usual.norm()


def test_a_heavily_weighted_fidelity():
    heavy = nn.UnrolledPDHG(fidelity=SquaredL2(weight=100.0), weight=1.0)(BLUR(X), BLUR)
    assert_close(heavy, nn.UnrolledPDHG(weight=0.01)(BLUR(X), BLUR), atol=2e-3, rtol=0)


@pytest.mark.parametrize(("gain", "curvature", "tau"), [(1.9, 1.0, 1.0), (1.9, 4.0, 0.25), (1.0, 1.0, 3.0)])
def test_no_first_step_diverges(gain, curvature, tau):
    network = nn.UnrolledPDHG(fidelity=SquaredL2(weight=curvature), tau=tau, weight=0.01, iterations=30)
    assert error_of(network(gain * BLUR(X), gain * BLUR)) < 0.2


def test_a_stable_weighted_fidelity_keeps_its_step():
    options = {"smooth": LeastSquares(BLUR, BLUR(X), 5.0), "method": "condat_vu", "tau": 0.25, "tol": 0, "max_iter": 10}
    expected = pdhg.solve(None, L21(0.1, (1, 2)), Gradient(), BLUR.H(BLUR(X)), **options).x
    assert_close(nn.UnrolledPDHG(fidelity=SquaredL2(weight=5.0))(BLUR(X), BLUR), expected)


def test_a_norm_near_one_is_told_by_one_call():
    calls = []
    A = Custom(lambda x: calls.append(1) or BLUR(x), lambda y: calls.append(1) or BLUR.H(y))
    nn.LearnedPrimalDual(5, width=4)(BLUR(X), A)
    assert len(calls) == 1 + 1 + 2 * 5


@pytest.mark.parametrize(("A", "tau"), [(RADON, 1e-3), (Downsample(4), 0.25), (2.5 * BLUR, 0.25), (0.01 * BLUR, 5e3)])
def test_a_step_that_suits_the_operator_stands(A, tau):
    y, options = A(X), {"method": "condat_vu", "tau": tau, "tol": 0, "max_iter": 10}
    expected = pdhg.solve(None, L21(0.1, (1, 2)), Gradient(), A.H(y), smooth=LeastSquares(A, y), **options).x
    assert_close(nn.UnrolledPDHG(tau=tau)(y, A), expected, atol=1e-5 * float(expected.abs().max()), rtol=0)


def test_the_gradient_in_the_operator_is_exact():
    network, x = nn.UnrolledPDHG(iterations=3).double(), blocks(6, 6)[None, None]
    kernel = 5 * torch.rand(3, 3, dtype=torch.float64)
    y = Convolution(kernel)(x)
    assert torch.autograd.gradcheck(lambda k: network(y, Convolution(k)), kernel.requires_grad_())
