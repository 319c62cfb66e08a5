import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, REAL, blur_matrix, optimum, rand, randn, regularizer
from torchpdhg import functions as fn
from torchpdhg import operators as op
from torchpdhg.core import tree
from torchpdhg.functions.indicators import Localised

SHAPE = (3, 4)
generator = np.random.default_rng(0)
W = generator.uniform(0.2, 2, SHAPE)
B = generator.normal(size=SHAPE)
COUNTS = np.abs(B) * (W > 0.6)
LABELS = np.sign(B)
A = generator.normal(size=(5, 4))
KERNEL = generator.normal(size=(2, 3))


def flat(x):
    return cp.vec(x, order="C")


def inner(a, x):
    total = cp.sum(cp.multiply(a, x))
    return cp.real(total) if x.is_complex() else total


# A function; the same in CVXPY, as a value or a list of constraints; and whether it takes complex input.
CASES = {
    "zero": (fn.Zero(), lambda x: 0 * cp.sum(cp.abs(x)), True),
    "linear": (fn.Linear(B), lambda x: inner(B, x), True),
    "squared": (fn.SquaredL2(B, W), lambda x: cp.sum_squares(cp.multiply(np.sqrt(W / 2), x - B)), True),
    "least squares dense": (
        fn.LeastSquares(op.Matrix(A), 1.0, 0.7),
        lambda x: 0.35 * cp.sum_squares(x @ A.T - 1),
        True,
    ),
    "least squares fft": (
        fn.LeastSquares(op.Convolution(KERNEL), B),
        lambda x: cp.sum_squares(blur_matrix(KERNEL, SHAPE) @ flat(x) - B.ravel()) / 2,
        True,
    ),
    "least squares cg": (
        fn.LeastSquares(op.Convolution(KERNEL, padding="reflect"), B),
        lambda x: cp.sum_squares(blur_matrix(KERNEL, SHAPE, "reflect") @ flat(x) - B.ravel()) / 2,
        True,
    ),
    "l1": (fn.L1(W), lambda x: cp.sum(cp.multiply(W, cp.abs(x))), True),
    "l2": (fn.L2(1.5), lambda x: 1.5 * cp.norm(flat(x)), True),
    "linf": (fn.Linf(1.5), lambda x: 1.5 * cp.max(cp.abs(x)), True),
    "l21": (fn.L21(0.8, dim=1), lambda x: 0.8 * cp.sum(cp.norm(cp.abs(x), axis=0)), True),
    "huber": (fn.Huber(2.0, 0.5), lambda x: 2 * cp.sum(cp.huber(cp.abs(x), 0.5)), True),
    "huber groups": (
        fn.Huber(1.0, 2.0, -1),
        lambda x: cp.sum(cp.huber(cp.norm(cp.abs(x), axis=1), 2)) / 4,
        True,
    ),
    "kl": (fn.KL(COUNTS), lambda x: cp.sum(cp.kl_div(COUNTS, x)), False),
    "hinge": (
        fn.Hinge(LABELS, W),
        lambda x: cp.sum(cp.multiply(W, cp.pos(1 - cp.multiply(LABELS, x)))),
        False,
    ),
    "nuclear": (fn.Nuclear(0.9), lambda x: 0.9 * cp.normNuc(x), True),
    "box": (fn.Box(-0.5, W), lambda x: [x >= -0.5, x <= W], False),
    "half box": (fn.Box(0.0), lambda x: [x >= 0], False),
    "l1 ball": (fn.L1Ball(2.0), lambda x: [cp.sum(cp.abs(x)) <= 2], True),
    "l2 ball": (fn.L2Ball(1.5), lambda x: [cp.norm(flat(x)) <= 1.5], True),
    "simplex": (fn.Simplex(2.0), lambda x: [x >= 0, cp.sum(x) == 2], False),
    "simplices": (fn.Simplex(2.0, dim=1), lambda x: [x >= 0, cp.sum(x, axis=0) == 2], False),
    "pinball": (fn.Pinball(0.8, W), lambda x: cp.sum(cp.multiply(W, cp.maximum(0.8 * x, -0.2 * x))), False),
    "total variation": (fn.TotalVariation(0.4), lambda x: regularizer("tv", flat(x), SHAPE, weight=0.4), True),
    "total variation 1-d": (
        fn.TotalVariation(0.4, 1, isotropic=False),
        lambda x: 0.4 * cp.sum(cp.abs(cp.diff(x, axis=1))),
        False,
    ),
    "bounded linear": (fn.Bounded(fn.Linear(B), 0, 1), lambda x: (inner(B, x), [x >= 0, x <= 1]), False),
    "tilted": (fn.Simplex(2.0) + fn.Linear(B), lambda x: (inner(B, x), [x >= 0, cp.sum(x) == 2]), False),
    "tilted squares": (
        fn.Linear(B).translated(1.0) + fn.SquaredL2(B),
        lambda x: inner(B, x - 1) + cp.sum_squares(x - B) / 2,
        True,
    ),
    "half-space": (fn.HalfSpace(B, -1.0), lambda x: [inner(B, x) <= -1], True),
    "point": (fn.Point(B), lambda x: [x == B], True),
    "scaled": (3 * fn.Linf(), lambda x: 3 * cp.max(cp.abs(x)), True),
    "translated": (fn.L1(0.5).translated(B), lambda x: 0.5 * cp.sum(cp.abs(x - B)), True),
    "conjugate": (fn.Conjugate(fn.Simplex()), cp.max, False),
    "bounded": (fn.Bounded(fn.L1(0.5), -0.2), lambda x: (0.5 * cp.sum(cp.abs(x)), [x >= -0.2]), False),
    "bounded squares": (
        fn.Bounded(fn.SquaredL2(B), 0, 1),
        lambda x: (cp.sum_squares(x - B) / 2, [x >= 0, x <= 1]),
        False,
    ),
    "localised": (Localised(fn.L1().translated(B), -99, 99), lambda x: cp.sum(cp.abs(x - B)), False),
    "unitary": (fn.L2() @ op.Wavelet("haar", 1), lambda x: cp.norm(flat(x)), True),
    "own prox": (
        fn.Prox(lambda x, t: x / (1 + 2 * t), lambda x: x.abs().square().sum((1, 2))),
        cp.sum_squares,
        True,
    ),
}
NO_CONJUGATE = {"least squares dense", "least squares fft", "least squares cg", "own prox"}
NO_CONJUGATE |= {"total variation", "total variation 1-d"}
VARIANTS = [(name, dtype) for name, case in CASES.items() for dtype in [REAL, COMPLEX][: 1 + case[2]]]
SMOOTH = {
    "own": fn.Smooth(lambda x: torch.nn.functional.softplus(x).sum((1, 2)), 0.25),
    "composed": fn.Huber(1.0, 0.5).translated(1.0) @ op.Matrix(A),
    "sum": fn.Huber(1.0, 0.5) + fn.SquaredL2(B, W),
    "conjugate": fn.Conjugate(2 * fn.SquaredL2(B, W)),
    **{name: CASES[name][0] for name in ("linear", "squared", "least squares cg", "huber", "huber groups")},
}
SUM = fn.SeparableSum(fn.L1(0.5), fn.SquaredL2(B))


def test_every_function_has_a_case():
    covered = {
        type(part) for f in [*(case[0] for case in CASES.values()), *SMOOTH.values(), SUM] for part in f.modules()
    }

    def descendants(kind):
        return {d for child in kind.__subclasses__() for d in {child, *descendants(child)}}

    own = {k for k in descendants(fn.Function) if k.__module__.startswith("torchpdhg") and k.__name__[0] != "_"}
    bases = {"Wrapper", "ConjugateSet", "Quadratic"}
    # These are tested with the problems that use them.
    apart = {"Piecewise", "Penalty", "Round", "LocalNuclear", "Transmission"}
    assert {kind.__name__ for kind in own - covered} == bases | apart


@pytest.mark.parametrize(("name", "dtype"), VARIANTS)
def test_prox_and_value_match_a_brute_force_minimiser(name, dtype):
    function, reference, _ = CASES[name]
    v, step, x = 1.5 * randn(1, *SHAPE, dtype=dtype), 0.7, cp.Variable(SHAPE, complex=dtype == COMPLEX)
    model = reference(x)
    value, constraints = model if isinstance(model, tuple) else (0, model) if isinstance(model, list) else (model, [])
    least = optimum(value + cp.sum_squares(x - v[0].numpy()) / (2 * step), constraints)
    point = function.prox(v, step)
    assert_close(point[0].numpy(), x.value, atol=3e-4, rtol=0)
    assert float(function(point) + (point - v).abs().square().sum() / (2 * step)) == pytest.approx(least, abs=1e-6)


@pytest.mark.parametrize(("name", "dtype"), VARIANTS)
@given(seed=st.integers(0, 999), scale=st.sampled_from([0.1, 1.0, 10.0]))
def test_moreau_and_fenchel_young(name, dtype, seed, scale):
    torch.manual_seed(seed)
    function, v, steps = CASES[name][0], scale * randn(2, *SHAPE, dtype=dtype), rand(2) * 2 + 0.1
    x, y = function.prox(v, steps), function.prox_conjugate(v / steps[:, None, None], 1 / steps)
    assert_close(x + steps[:, None, None] * y, v)
    assert_close(function.prox(v[1:], float(steps[1])), x[1:])
    if name in NO_CONJUGATE:
        assert function.conjugate(y).isnan().all()
        return
    assert_close(function(x) + function.conjugate(y), tree.dot(x, y), atol=1e-8, rtol=1e-8)
    other = function.prox(randn(2, *SHAPE, dtype=dtype), 1.0)
    assert (function(other) + function.conjugate(y) >= tree.dot(other, y) - 1e-8).all()


@pytest.mark.parametrize(("name", "dtype"), VARIANTS)
@pytest.mark.oldest
def test_prox_gradient_is_exact_and_finite_at_zero(name, dtype):
    function = CASES[name][0]
    inputs = (randn(2, *SHAPE, dtype=dtype).requires_grad_(), (rand(2) + 0.5).requires_grad_())
    # An iterated prox is too rough for the finest differences.
    loose = {"eps": 1e-3, "atol": 1e-3} if name == "total variation" else {}
    assert torch.autograd.gradcheck(
        lambda v, t: function.prox(v, t) + function.prox_conjugate(v, t), inputs, fast_mode=True, **loose
    )
    zero = torch.zeros(1, *SHAPE, dtype=dtype, requires_grad=True)
    total = (function.prox(zero, 0.5) + function.prox_conjugate(zero, 0.5) + zero).real.sum()
    assert torch.autograd.grad(total, zero)[0].isfinite().all()


@pytest.mark.parametrize("name", [name for name in CASES if name != "own prox"])
def test_functions_survive_saving(name, tmp_path):
    pdhg.save(CASES[name][0], tmp_path / "f.pt")
    v = randn(2, *SHAPE)
    assert_close(pdhg.load(tmp_path / "f.pt").prox(v, 0.5), CASES[name][0].prox(v, 0.5))


@pytest.mark.parametrize("name", SMOOTH)
def test_gradient_and_lipschitz_constant(name):
    function, x, direction = SMOOTH[name], randn(2, *SHAPE), randn(2, *SHAPE)
    slope = (function(x + 1e-6 * direction) - function(x - 1e-6 * direction)) / 2e-6
    assert_close(tree.dot(function.gradient(x), direction), slope, atol=1e-6, rtol=1e-6)
    change = tree.norm(function.gradient(0.1 * x + 0.01 * direction) - function.gradient(0.1 * x))
    assert (change <= function.lipschitz(x) * tree.norm(0.01 * direction) + 1e-12).all()


def test_separable_sum_takes_a_step_for_each_part():
    x = (torch.tensor([[2.0, -0.1]]).double(), randn(1, *SHAPE))
    first, second = SUM.prox(x, (2.0, 1.0))
    assert first.tolist() == [[1.0, 0.0]]
    assert_close(second, (x[1] + torch.from_numpy(B)) / 2)
    assert float(SUM(x)) == pytest.approx(1.05 + float((x[1] - torch.from_numpy(B)).square().sum()) / 2)


@pytest.mark.parametrize("name", ["l1", "squared", "kl", "hinge", "box", "bounded", "translated"])
def test_separable_prox_takes_a_step_for_each_entry(name):
    function, v, steps = CASES[name][0], randn(1, *SHAPE), rand(1, *SHAPE) + 0.1
    one_by_one = [function.prox(v, float(step)).flatten()[i] for i, step in enumerate(steps.flatten())]
    assert_close(function.prox(v, steps).flatten(), torch.stack(one_by_one))


@pytest.mark.parametrize("name", ["box", "l1 ball", "l2 ball", "simplex", "half-space", "point"])
def test_indicators_are_infinite_outside(name):
    assert CASES[name][0](10 * torch.from_numpy(B)[None]) == math.inf


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: fn.L1(-1), "weight must be zero or positive"),
        (lambda: fn.Box(1, 0), "lower is above upper"),
        (lambda: fn.Hinge([0, 1]), "labels must be"),
        (lambda: fn.KL([-1.0]), "target must be zero or positive"),
        (lambda: fn.Bounded(fn.L2(), 0), "couples its entries"),
        (lambda: fn.L21(torch.ones(2, 3))(torch.ones(1, 2, 3)), "varies inside a group"),
        (lambda: fn.L1(torch.ones(3))(torch.ones(3, 3)), "one per sample or one per entry"),
        (lambda: fn.SquaredL2(torch.ones(2, 3))(torch.ones(1, 3)), "does not broadcast"),
        (lambda: fn.Box(0).prox(torch.ones(1, 2, dtype=COMPLEX), 1), "complex"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
