"""Smooth terms with little or no curvature, and sums of functions."""

from functools import cache

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import differences, group_norms, optimum, rand, randn
from torchpdhg.functions import L1, L21, Box, LeastSquares, Linear, Simplex, Smooth, SquaredL2
from torchpdhg.operators import Custom, Gradient, Matrix
from torchpdhg.solvers.methods import METHODS

SHAPE = (3, 8, 9)
generator = np.random.default_rng(0)
PICTURE = np.kron(generator.random((2, 3)), np.ones((4, 3))) + 0.2 * generator.normal(size=SHAPE[1:])
COST = torch.tensor((PICTURE - np.array([0.1, 0.5, 0.9])[:, None, None]) ** 2)[None].float()
UNIFORM = torch.full_like(COST, 1 / 3)


@cache
def potts_optimum(curvature=0.0, box=False):
    u = cp.Variable(COST.numel())
    labels, cost = cp.reshape(u, (3, -1), order="C"), COST.double().numpy().ravel()
    variation = cp.sum(group_norms([D @ u for D in differences(SHAPE, 2)]))
    objective = (cost - 0.1 * box) @ u + 0.1 * variation + curvature / 2 * cp.sum_squares(u)
    return optimum(objective, [u >= 0, u <= 1 if box else cp.sum(labels, axis=0) == 1])


def potts_value(u, curvature=0.0):
    assert u.min() >= 0
    assert_close(u.sum(1), torch.ones_like(u[:, 0]))
    return float(Linear(COST)(u) + L21(0.1, 1)(Gradient()(u)) + curvature / 2 * u.square().sum())


def segment(f=None, start=UNIFORM, **options):
    return pdhg.solve(f or Simplex(dim=1), L21(0.1, 1), Gradient(), start, **options)


# The others need a strongly convex f, no g, or a unitary K.
UNFIT = {"accelerated", "dual_proximal_gradient", "forward_backward", "fista", "douglas_rachford", "gap_guided"}


@pytest.mark.parametrize("method", ["auto", *sorted(METHODS.keys() - UNFIT - {"pdhg"})])
def test_potts_segmentation(method):
    solution = segment(smooth=Linear(COST), method=method, tol=1e-3)
    assert solution.status == ("optimal",) and solution.certified
    assert potts_value(solution.x) - potts_optimum() <= solution.gap + 1e-6
    assert potts_value(solution.x) == pytest.approx(potts_optimum(), rel=1.1e-3)


FLAT = {
    "a formula": lambda c: Smooth(lambda u: (COST * u + c / 2 * u.square()).sum((1, 2, 3)), c),
    "a sum": lambda c: Linear(COST) + SquaredL2(0.0, c),
}


@pytest.mark.parametrize("curvature", [0.0, 1e-20, 1e-9, 1e-5, 1e-3])
@pytest.mark.parametrize("name", FLAT)
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 100}], ids=["to a tolerance", "fixed count"])
def test_any_flat_term(name, curvature, options):
    solution = segment(smooth=FLAT[name](curvature), **options)
    assert solution.iterations <= 200
    assert potts_value(solution.x, curvature) == pytest.approx(potts_optimum(curvature), rel=3e-4)


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_a_start_at_zero_in_any_units(scale):
    terms = Box(0, 1), L21(0.1 * scale, 1), Gradient(), 0 * COST
    solution = pdhg.solve(*terms, smooth=Linear(scale * (COST - 0.1)), max_iter=300)
    assert float(solution.objective) / scale == pytest.approx(potts_optimum(box=True), rel=3e-4)


def test_a_start_at_zero_does_not_hold_back_a_curved_term():
    y = 1e4 * COST
    h = Smooth(lambda x: (x - y).square().sum((1, 2, 3)) / 2, 1.0)
    solution = pdhg.solve(None, L21(500.0, (1, 2)), Gradient(), 0 * y, smooth=h, max_iter=100)
    assert_close(solution.objective, pdhg.denoise(y, 500.0, tol=1e-6).objective, rtol=3e-4, atol=0)


@pytest.mark.parametrize("method", ["auto", "fista", "forward_backward", "pdfp", "condat_vu"])
def test_a_linear_term_with_no_g(method):
    options = {"smooth": Linear(COST), "method": method, "tol": 0, "max_iter": 200}
    x = pdhg.solve(SquaredL2(UNIFORM, 2.0), None, None, 0 * COST, **options).x
    assert_close(x, UNIFORM - COST / 2, atol=2e-4, rtol=0)
    labels = pdhg.solve(Simplex(dim=1), None, None, UNIFORM, smooth=Linear(COST), method=method, tol=1e-3).x
    assert_close(labels.sum(1), torch.ones_like(labels[:, 0]))
    assert float(Linear(COST)(labels)) == pytest.approx(float(COST.amin(1).sum()), rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "chambolle_pock", "restarted"])
def test_a_sum_as_f(method):
    for f in (Simplex(dim=1) + Linear(COST), 2 * (Linear(COST / 4) + Simplex(dim=1) + Linear(COST / 4))):
        solution = segment(f, method=method, tol=1e-3)
        assert solution.certified and (method != "auto" or solution.iterations <= 100)
        assert potts_value(solution.x) == pytest.approx(potts_optimum(), rel=1.1e-3)


def test_the_smooth_terms_of_a_sum_go_by_their_gradient():
    solution = segment(Simplex(dim=1) + SquaredL2(0.0, 0.2) + Linear(COST / 2), smooth=Linear(COST / 2))
    assert potts_value(solution.x, 0.2) == pytest.approx(potts_optimum(0.2), rel=2e-4)
    A, b, x = randn(6, 4), randn(1, 6), cp.Variable(4)
    solution = pdhg.solve(L1(0.3) + Box(0.0) + LeastSquares(Matrix(A), b), None, None, 0 * b[:, :4], tol=1e-7)
    expected = optimum(0.3 * cp.norm1(x) + cp.sum_squares(A.numpy() @ x - b[0].numpy()) / 2, [x >= 0])
    assert float(solution.objective) == pytest.approx(expected, rel=1e-6)
    solution = pdhg.solve(L1(0.3) + Box(0.0) + SquaredL2(b), None, None, 0 * b, tol=1e-9)
    assert_close(solution.x, (b - 0.3).relu(), atol=1e-4, rtol=0)


def test_a_sum_with_no_prox_is_refused():
    with pytest.raises(NotImplementedError, match="the sum of Simplex and L21 has no prox; pass its terms apart"):
        segment(Simplex(dim=1) + L21(1.0, 1))
    with pytest.raises(NotImplementedError, match=r"as g=\(g1, g2\) with K=\(K, K\)"):
        pdhg.solve(SquaredL2(COST), L1() + SquaredL2(), Gradient(), COST)


def test_gradients_reach_the_slope_of_a_sum():
    def solve(slope):
        return pdhg.solve(SquaredL2(y) + Linear(slope), L1(0.1), Gradient(1), y, tol=1e-12).x

    y = randn(1, 5)
    assert torch.autograd.gradcheck(solve, rand(1, 5).requires_grad_(), eps=1e-4, atol=1e-3)


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 30}, {"grad": "checkpoint"}], ids=str)
def test_a_formula_needs_a_gradient_only_for_what_it_captures(options):
    def solve(target):
        h = Smooth(lambda x: (x - target).square().sum(1) / 2, 1.0)
        return pdhg.solve(L1(0.5), None, None, torch.zeros(1, 3), smooth=h, **options).x

    target = torch.tensor([[2.0, 0.1, -1.0]])
    assert_close(solve(target).numpy(), np.float32([[1.5, 0, -0.5]]), atol=1e-3, rtol=0)
    solve(2 * target.requires_grad_()).sum().backward()
    assert_close(target.grad, torch.tensor([[2.0, 0, 2.0]]), atol=1e-2, rtol=0)


def test_a_derived_adjoint_needs_a_gradient_only_for_what_it_captures():
    factor, y = torch.tensor(2.0), torch.ones(1, 3)
    K = Custom(lambda x: factor * x, like=y)
    assert not K.H(y).requires_grad
    factor.requires_grad_()
    assert torch.autograd.grad(K.H(y).sum(), factor) == (3,)
