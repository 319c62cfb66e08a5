"""Equal problems run alike, and the pieces that the normal form rests on."""

import re

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, ROOT, blocks, optimum, rand, randn
from torchpdhg.core import tree
from torchpdhg.functions import (
    L1,
    L21,
    Bounded,
    Box,
    Conjugate,
    Huber,
    LeastSquares,
    Linear,
    SquaredL2,
    TotalVariation,
)
from torchpdhg.operators import Convolution, Custom, Downsample, Gradient, Identity, Matrix
from torchpdhg.operators.custom import as_operator

BLUR = torch.tensor([[1.0, 2, 1], [2, 4, 2], [0, 2, 1]]).double() / 15


def problems():
    """Each is x0 and its terms, as (function, operator or None); one that is None may be f."""
    y, A = blocks(12, 10)[None, None], randn(9, 6)
    tv = (L21(0.1, (1, 2)), Gradient())
    return {
        "tv": (y, [(SquaredL2(y), None), tv]),
        "huber": (y, [(SquaredL2(y), None), (Huber(0.1, 0.05, (1, 2)), Gradient())]),
        "tv-l1": (y, [(L1().translated(y), None), (L1(0.4), Gradient())]),
        "deblur": (y, [(SquaredL2(y), Convolution(BLUR)), tv]),
        "super-resolution": (y, [(SquaredL2(Downsample(2)(y)), Downsample(2)), tv]),
        "bounded": (y, [(Box(0.3, 0.7), None), (SquaredL2(y), Convolution(BLUR, padding="reflect")), tv]),
        "lasso": (0 * A[:1], [(L1(0.5), None), (SquaredL2(randn(1, 9)), Matrix(A))]),
    }


def respelt(function, operator, random, x):
    """The same term, after a few seeded rewrites."""
    for kind in random.integers(6, size=3):
        factor = float(random.choice([0.25, 4.0]))
        image = x if operator is None else operator(x)
        if kind == 0:
            function = factor * (function * (1 / factor))
        elif kind == 1:
            shift = torch.randn_like(image)
            function = (
                function.translated(shift).translated(-shift)
                if type(function) in (SquaredL2, Box)
                else function.translated(0.0)
            )
        elif kind == 2:
            function = Conjugate(Conjugate(function))
        elif kind == 3:
            function = function @ Identity()
        elif kind == 4 and operator is not None:
            operator = (Identity() @ operator @ Identity()).H.H
        elif kind == 5 and type(function) is L21:
            function, operator = factor * L21(function.weight / factor / 2, function.dim), -2 * operator
        elif kind == 5 and type(function) is SquaredL2:
            function = factor * SquaredL2(weight=1 / factor).translated(function.target)
    return function, operator


def solved(x, terms, random=None):
    """The plain spelling, or with `random` another one, and the number that its objective was multiplied by."""
    direct, rest, scale = [t for t in terms if t[1] is None], [t for t in terms if t[1] is not None], 1.0
    if random is not None:
        scale = float(random.choice([1.0, 8.0]))
        direct, rest = ([respelt(scale * f, K, random, x) for f, K in part] for part in (direct, rest))
        if random.random() < 0.5:
            direct, rest = [], rest + direct
        rest = [rest[index] for index in random.permutation(len(rest))]
        if len(rest) == 3 and random.random() < 0.5:
            rest = [rest[0], tuple(zip(*rest[1:], strict=True))]
    g, K = zip(*rest, strict=True) if len(rest) > 1 else rest[0]
    return pdhg.solve(direct[0][0] if direct else None, g, K, x, tol=1e-7), K, scale


@pytest.mark.parametrize("name", problems())
def test_equal_problems_run_alike(name):
    x, terms = problems()[name]
    plain = solved(x, terms)[0]
    for seed in range(5):
        solution, K, scale = solved(x, terms, np.random.default_rng(seed))
        assert (solution.method, solution.backend, solution.explain()) == (plain.method, plain.backend, plain.explain())
        assert_close(solution.x, plain.x, atol=2e-3, rtol=0)
        assert_close(solution.objective, scale * plain.objective, rtol=1e-6, atol=0)
        assert solution.iterations <= 1.5 * plain.iterations + 20
        assert tree.shapes(solution.y) == tree.shapes(as_operator(K)(x))


Y = blocks(9, 8)[None, None]
SPELLINGS = {
    "scaled": (3 * SquaredL2(Y), L21(0.15, (1, 2)), -2 * Gradient()),
    "stacked": (None, (L21(0.1, (1, 2)), SquaredL2(2 * Y, 0.25)), (Gradient(), 2 * Identity())),
    "absolute": (None, (L21(0.4, (1, 2)), L1().translated(Y)), (Gradient(), None)),
    "downsampled": (None, (SquaredL2(Y[..., ::2]), L21(0.1, (1, 2))), (Downsample((1, 2)), Gradient())),
    "function": (SquaredL2(Y), TotalVariation(0.1), None),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_dual_and_the_steps_are_those_of_the_problem_as_stated(name):
    f, g, K = SPELLINGS[name]
    solution = pdhg.solve(f, g, K, Y, tol=1e-9)
    pull = as_operator(K).H(solution.y)
    assert_close(pull if f is None else pull + f.gradient(solution.x), 0 * Y, atol=2e-4, rtol=0)
    assert pdhg.solve(f, g, K, Y, init=solution).iterations == 0
    again = pdhg.solve(f, g, K, Y, init=solution, tau=solution.tau, sigma=solution.sigma, tol=0, max_iter=3)
    assert_close(again.x, solution.x, atol=1e-3, rtol=0)


def test_total_variation_runs_on_the_kernel_wherever_it_stands():
    plain = pdhg.denoise(Y, 0.1)
    for f, g, smooth in [(TotalVariation(0.1), None, SquaredL2(Y)), (SquaredL2(Y), 0.1 * TotalVariation(), None)]:
        solution = pdhg.solve(f, g, None, Y, smooth=smooth)
        assert solution.explain() == plain.explain()
        assert_close(solution.x, plain.x)


@pytest.mark.parametrize("length", [1, 2, 60])
def test_the_exact_prox_in_one_dimension(length):
    y, weights, x = 1000 + randn(3, length).cumsum(1), 2 * rand(3, length), cp.Variable((3, length))
    weights[1, ::4] = 0
    jumps = cp.sum(cp.multiply(weights[:, :-1].numpy(), cp.abs(cp.diff(x, axis=1)))) if length > 1 else 0
    optimum(cp.sum_squares(x - (y - 1000).numpy()) / 2 + 0.7 * jumps)
    np.testing.assert_allclose(TotalVariation(weights, 1).prox(y, 0.7) - 1000, x.value, atol=1e-4)
    inputs = (y.requires_grad_(), (weights + 0.1).requires_grad_())
    assert torch.autograd.gradcheck(lambda y, w: TotalVariation(w, 1).prox(y, 0.7), inputs, fast_mode=True)


def counted(operator, calls, **options):
    return Custom(lambda x: calls.append(1) or operator(x), lambda y: calls.append(1) or operator.H(y), **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda A, **o: pdhg.solve(L1(0.1), SquaredL2(Y), A, Y, **o),
        lambda A, **o: pdhg.solve(L1(0.1), None, None, Y, smooth=LeastSquares(A, Y), **o),
        lambda A, **o: pdhg.reconstruct(A, Y, 0.1, **o),
    ],
)
def test_one_iteration_makes_few_calls(call):
    calls = []
    call(counted(Convolution(BLUR), calls, norm=1.0), tol=0, max_iter=1)
    assert len(calls) <= 11 - ("solve" in call.__code__.co_names)


def test_a_spectrum_is_computed_once_and_not_kept(monkeypatch):
    calls, response = [], Convolution._compute_response
    monkeypatch.setattr(Convolution, "_compute_response", lambda *a: calls.append(1) or response(*a))
    A = Convolution(randn(5, 5), padding="reflect")
    first = pdhg.solve(Box(0, 1), SquaredL2(Y), A, Y, tol=0, max_iter=30).x
    assert len(calls) == 1
    A.kernel.mul_(2)
    assert_close(pdhg.solve(Box(0, 1), SquaredL2(2 * Y), A, Y, tol=0, max_iter=30).x, first, atol=0.05, rtol=0)


def test_a_box_makes_a_linear_functions_gap_finite():
    c = randn(1, 5)
    solution = pdhg.solve(Bounded(Linear(c), 0, 1), L1(0.1), None, 0 * c)
    assert solution.objective - solution.gap <= (c + 0.1).clamp_max(0).sum() + 1e-12 <= solution.objective + 2e-12


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: pdhg.denoise(Y, 0.1), "whole iterations ran in a kernel"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer="wavelet"), "in torch, because K is neither"),
        (lambda: pdhg.denoise(Y.expand(1, 17, 9, 8), 0.1), "16 channels"),
        (lambda: pdhg.denoise(Y, 0.1, bounds=(0, 1)), "only TV ran in a kernel, because"),
        (lambda: pdhg.solve(Box(0), L1(0.1), None, Y, smooth=SquaredL2(Y)), "nested steps, which need TV or TGV"),
        (lambda: pdhg.deblur(Y, torch.ones(3, 3) / 9, 0.1), "split the blur"),
        (lambda: pdhg.denoise(Y[0, 0, 0], 0.1, ndim=1), "solved exactly"),
        (lambda: pdhg.reconstruct_mri(randn(2, 6, 6, dtype=COMPLEX), 0.1), "took nested steps"),
    ],
)
def test_a_solution_explains_itself_in_one_sentence(call, words):
    sentence = call().explain()
    assert words in sentence
    assert (sentence[0].isupper(), sentence.count(". "), sentence[-1]) == (True, 0, ".")


def test_only_the_simplifier_and_the_matchers_know_classes_or_private_attributes():
    names = "|".join({*pdhg.functions.__all__, *pdhg.operators.__all__} - {"Function", "LinearOperator"})
    for path in (ROOT / "torchpdhg" / "solvers").rglob("*.py"):
        text = path.read_text("utf-8")
        assert "__module__" not in text, path
        rewrites = path.parent.name == "presolve" or path.match("programmes/__init__.py")
        if not rewrites and path.parent.name != "fused":
            assert not re.search(rf"get_kind|(isinstance|type)\(.*\b({names})\b", text), path
            assert not re.search(r"\b(f|g|h|K|function|operator|block)\._[a-z]", text), path
