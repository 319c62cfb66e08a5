"""A user's own operators, functions and methods get what the library's get."""

import math
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import skimage.data
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import (
    COMPLEX,
    blocks,
    blur_matrix,
    differences,
    optimum,
    rand,
    randn,
    regularizer,
    value_at,
)
from torchpdhg import functions as F
from torchpdhg import operators as O
from torchpdhg.solvers import Method
from torchpdhg.solvers.methods import METHODS

# Drawn on import, before any fixture has seeded the generator.
torch.manual_seed(0)
Y = blocks(9, 8)[None, None]
KERNEL = torch.tensor([[0.0, 0.1, 0.1], [0.1, 0.4, 0.2], [0.0, 0.1, 0.0]]).double()


class OwnL1(F.Function):
    """As a user would write it: with no slack at the edge of the conjugate's domain."""

    def __init__(self, weight=1.0):
        super().__init__()
        self.weight = weight

    def forward(self, x):
        return self.weight * x.abs().flatten(1).sum(1)

    def prox(self, x, step):
        step = step.reshape(-1, *[1] * (x.ndim - 1)) if getattr(step, "ndim", 0) == 1 else step
        return x.sgn() * (x.abs() - self.weight * step).relu()

    def conjugate(self, y):
        return torch.where(y.abs().flatten(1).amax(1) <= self.weight, 0.0, math.inf)


# Subclasses


def plain(kind):
    """A subclass that changes nothing that is computed."""
    return type("Mine", (kind,), {"__doc__": "Mine.", "label": "mine", "describe_me": lambda self: "mine"})


SUBCLASSED = {
    "tv": lambda k: (k(F.SquaredL2)(Y), k(F.L21)(0.1, (1, 2)), k(O.Gradient)(), Y),
    "heavy": lambda k: (k(F.SquaredL2)(Y + 1000), k(F.L1)(100.0), k(O.Gradient)(), Y),
    "signal": lambda k: (k(F.SquaredL2)(Y[0, 0]), k(F.TotalVariation)(0.1, 1), None, Y[0, 0]),
    "blur": lambda k: (
        None,
        (k(F.SquaredL2)(Y), k(F.Huber)(0.1)),
        k(O.Stack)(k(O.Convolution)(KERNEL), O.Gradient()),
        Y,
    ),
    "wavelet": lambda k: (k(F.SquaredL2)(Y), 2 * k(F.L1)(0.1), k(O.Wavelet)(), Y),
    "programme": lambda k: (k(F.Bounded)(k(F.Linear)(Y[0, 0, 0]), 0), k(F.Box)(1), k(O.Matrix)(Y[0, 0]), Y[0, 0, :1]),
}


@pytest.mark.parametrize("name", SUBCLASSED)
def test_a_subclass_that_changes_nothing_loses_nothing(name):
    ours, mine = (pdhg.solve(*SUBCLASSED[name](kind)) for kind in (lambda kind: kind, plain))
    assert (mine.explain(), mine.certified.tolist()) == (ours.explain(), ours.certified.tolist())
    assert_close((mine.x, mine.iterations), (ours.x, ours.iterations), atol=0, rtol=0)


def test_an_override_runs_and_drops_what_its_parent_stated():
    class Tripled(O.Gradient):
        def forward(self, x):
            return 3 * super().forward(x)

        def adjoint(self, y):
            return 3 * super().adjoint(y)

    class Positive(F.L1):
        def forward(self, x):
            return super().forward(x) + F.Box(0)(x)

        def prox(self, x, step):
            return super().prox(x, step).relu()

    solution = pdhg.solve(F.SquaredL2(Y), F.L1(0.05), Tripled(), Y, tol=1e-8)
    assert_close(solution.x, pdhg.denoise(Y, 0.15, regularizer="tv_aniso", tol=1e-8).x, atol=1e-3, rtol=0)
    solution = pdhg.solve(F.SquaredL2(Y - 0.5), Positive(0.1), None, Y)
    assert_close(solution.x, (Y - 0.6).relu())


def test_stated_abilities_are_used_and_checked():
    class Flip(O.LinearOperator):
        traits = O.Traits(unitary=True)

        def forward(self, x):
            return self.gain * x.flip(-1)

        adjoint, gain = forward, 1

    solution = pdhg.solve(F.SquaredL2(Y), F.L1(0.3), Flip(), Y)
    assert solution.iterations == 1
    assert_close(solution.x, torch.nn.functional.softshrink(Y, 0.3))
    with pytest.raises(ValueError, match="states that it is unitary"):
        pdhg.solve(F.SquaredL2(Y), F.L1(0.3), type("Twice", (Flip,), {"gain": 2})(), Y)


def test_a_self_contained_function_is_polished_like_ours():
    class Stated(OwnL1):
        traits = F.Traits(self_contained=True, separable=True, nonnegative=True, norm=True)

    solution = pdhg.denoise(Y, 100.0, regularizer=(Stated(), O.Gradient()))
    assert "flat answer" in solution.explain()
    assert_close(solution.x, Y.mean().expand_as(Y))


# Operators


def photograph(side=64):
    return torch.from_numpy(skimage.data.camera()[64 : 64 + 4 * side : 4, 128 : 128 + 4 * side : 4] / 255).float()


def gaussian(width):
    line = torch.exp(-(torch.arange(-6.0, 7) ** 2) / (2 * width**2))
    return torch.outer(line, line) / line.sum() ** 2


ANGLES = torch.arange(40) * math.pi / 40
SHIFT_INVARIANT = {
    "circular blur": (O.Convolution(gaussian(2.0)), 1e-3, {}),
    "motion, zero padding": (O.Convolution(torch.eye(9) / 9, padding="zeros"), 1e-3, {}),
    "reflected blur": (O.Convolution(gaussian(2.0), padding="reflect"), 1e-3, {}),
    "heavy weight": (O.Convolution(gaussian(2.0)), 3e-2, {}),
    "blur, tgv": (O.Convolution(gaussian(2.0)), 1e-3, {"regularizer": "tgv"}),
    "blur, wavelets": (O.Convolution(gaussian(2.0)), 1e-3, {"regularizer": "wavelet"}),
    "blur, all shifts": (O.Convolution(torch.eye(9) / 9), 1e-3, {"regularizer": "ti_wavelet"}),
    "parallel beam": (O.Radon(ANGLES, 64), 0.5, {}),
    "fan beam, bounded": (O.Radon(2 * ANGLES, 64, source_distance=150), 0.5, {"bounds": (0, None)}),
    "sparse fan beam": (O.Radon(2 * ANGLES[::4], 64, source_distance=100), 0.5, {}),
    "parallel beam, tgv": (O.Radon(ANGLES, 64), 0.5, {"regularizer": "tgv"}),
}


@pytest.mark.parametrize("name", SHIFT_INVARIANT)
def test_a_wrapped_blur_or_projector_is_as_quick_as_ours(name):
    A, weight, options = SHIFT_INVARIANT[name]
    y = A(photograph()[None, None])
    y = y + 0.01 * torch.randn_like(y)
    ours, own = (pdhg.reconstruct(each, y, weight, **options) for each in (A, O.Custom(A.forward, A.adjoint)))
    assert own.iterations <= max(2 * ours.iterations, 60)
    assert_close(own.objective, ours.objective, rtol=3e-4, atol=0)


@pytest.mark.parametrize("name", ["mask", "random matrix", "downsampling"])
def test_an_operator_far_from_shift_invariant_is_solved_as_before(name, monkeypatch):
    A = {
        "mask": O.Mask(rand(32, 32) < 0.5),
        "random matrix": O.Matrix(torch.randn(500, 1024) / 22) @ O.Reshape((1, 32, 32), (1024,)),
        "downsampling": O.Downsample(2),
    }[name]
    call = partial(pdhg.reconstruct, O.Custom(A.forward, A.adjoint), A(photograph(32)[None, None]), 0.01, tol=1e-3)
    probed = call()
    monkeypatch.setattr("torchpdhg.operators.probing.NormalProbe.estimate_spectrum", lambda *_: None)
    assert_close(probed.x, call().x, atol=0, rtol=0)


def test_a_blind_spot_that_the_impulses_miss_does_not_stop_the_solve_early():
    seen = torch.ones(64, 64)
    seen[4:22, 4:28] = 0
    A = O.Mask(seen) @ O.Convolution(gaussian(1.5))
    call = partial(pdhg.reconstruct, A, A(photograph()[None, None]), 1e-3)
    solution = call()
    assert "preconditioned" in solution.explain()
    assert_close(solution.objective, call(tol=0, max_iter=4000).objective, rtol=3e-4, atol=0)


@pytest.mark.parametrize("options", [{"bounds": (0.3, 0.7)}, {"regularizer": "tgv"}, {"regularizer": "wavelet"}])
@pytest.mark.sampled(2)
def test_a_moved_data_term_keeps_its_dual_and_its_gradient(options):
    A, probe = O.Convolution(gaussian(1.0)[4:9, 4:9].double()), randn(1, 1, 16, 16)
    y, own = A(blocks(16, 16)[None, None]).requires_grad_(), O.Custom(A.forward, A.adjoint)
    call = partial(pdhg.reconstruct, own, weight=0.02, tol=1e-6, **options)
    solution = call(y)
    dual = solution.y[-1] if isinstance(solution.y, tuple) else solution.y
    assert_close(dual, A(solution.x) - y)
    assert_close(call(y, init=solution, tol=0, max_iter=3).x, solution.x, atol=1e-3, rtol=0)
    (gradient,) = torch.autograd.grad((call(y, tol=1e-5).x * probe).sum(), y)
    # Along a random direction the slope can be near zero, which no relative test can judge.
    direction = gradient / gradient.std()
    with torch.no_grad():
        slope = ((call(y + 1e-3 * direction).x - call(y - 1e-3 * direction).x) * probe).sum() / 2e-3
    assert float((gradient * direction).sum()) == pytest.approx(float(slope), rel=0.05)


# Functions


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("place", ["f", "g", "f beside h", "fidelity", "deblurring"])
def test_an_own_function_gets_a_certificate(place, dtype):
    A, b, y, x = randn(20, 72).to(dtype), randn(1, 20).to(dtype), Y.to(dtype), cp.Variable(72)
    data, variation = y.double().numpy().ravel(), regularizer("tv_aniso", x, (9, 8))
    if place in ("f", "f beside h"):
        objective = cp.sum_squares(A.double().numpy() @ x - b[0].double().numpy()) / 2 + 0.5 * cp.norm1(x)
        rest = {"g": F.SquaredL2(b), "K": A} if place == "f" else {"g": None, "K": None}
        rest["smooth"] = None if place == "f" else F.LeastSquares(O.Matrix(A), b)
        solution = pdhg.solve(OwnL1(0.5), x0=0 * A[:1], **rest)
    elif place == "g":
        objective = cp.sum_squares(x - data) / 2 + 0.1 * variation
        solution = pdhg.solve(F.SquaredL2(y), 0.1 * OwnL1(), O.Gradient(), y)
    elif place == "fidelity":
        objective = cp.norm1(x - data) + 0.4 * variation
        solution = pdhg.denoise(y, 0.4, regularizer="tv_aniso", fidelity=OwnL1())
    else:
        objective = cp.sum_squares(blur_matrix(KERNEL, (9, 8)) @ x - data) / 2 + 0.05 * variation
        solution = pdhg.deblur(y, KERNEL, 0.05, regularizer=(OwnL1(), O.Gradient()), certify=True)
    best = optimum(objective)
    assert solution.certified
    assert value_at(objective, x, solution.x.double()) - best - 1e-6 * best <= solution.gap <= 1e-4 * solution.objective


def test_the_search_finds_the_scaling_of_a_closed_form():
    y = randn(6, 30) * torch.tensor([0.01, 0.5, 1, 10, 100, 1]).double()[:, None]
    y[-1] = y[-1] / y[-1].abs().max() * (1 + 1e-9)
    found, exact = OwnL1().dual_scaling(y), F.L1().dual_scaling(y)
    assert (found <= exact).all()
    assert ((exact - found) <= 0.2 * torch.minimum(exact, 1 - exact)).all()


@pytest.mark.parametrize(
    "conjugate", [lambda y: y.new_zeros(len(y)), OwnL1(2.0).conjugate, lambda y: -(y.flatten(1).sum(1) ** 2)]
)
def test_a_conjugate_that_would_give_a_false_proof_is_refused(conjugate):
    own = OwnL1(0.1)
    for terms in [
        (F.Prox(own.prox, own, conjugate), F.SquaredL2(Y)),
        (F.SquaredL2(Y), F.Prox(own.prox, own, conjugate)),
    ]:
        with pytest.raises(ValueError, match="not the conjugate"):
            pdhg.solve(*terms, O.Convolution(KERNEL), Y)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 1e3])
def test_an_own_function_starts_from_good_steps(scale):
    y = scale * O.Convolution(gaussian(2.0))(photograph()[None, None])
    ours, own = (
        pdhg.deblur(y, gaussian(2.0), scale * 1e-3, regularizer=(g, O.Gradient()), tol=1e-3) for g in (F.L1(), OwnL1())
    )
    assert own.iterations <= 1.5 * ours.iterations


# Objects for regularizer= and fidelity=


def image_problems():
    maps, mask = pdhg.mri.simulate_coils((9, 8), 3).to(COMPLEX), pdhg.mri.sampling_mask((9, 8), 2, "grappa", centre=2)
    square, angles = blocks(8, 8), torch.arange(6).double() * math.pi / 6
    return {
        "denoise": partial(pdhg.denoise, Y),
        "deblur": partial(pdhg.deblur, Y, KERNEL, padding="free"),
        "inpaint": partial(pdhg.inpaint, Y, rand(9, 8) < 0.6),
        "reconstruct": partial(pdhg.reconstruct, O.Downsample((1, 2)), Y),
        "bounded": partial(pdhg.denoise, Y, bounds=(0.3, 0.7)),
        "mri": partial(pdhg.reconstruct_mri, O.Sense(maps, mask)(Y), maps=maps, mask=mask),
        "ct": partial(pdhg.reconstruct_ct, O.Radon(angles, 8)(square), angles=angles, centre=3.5, size=8),
    }


OBJECTS = {
    "a pair": ({"regularizer": (F.L21(dim=(1, 2)), O.Gradient())}, {}),
    "a function": ({"regularizer": F.TotalVariation()}, {}),
    "an own pair": ({"regularizer": (OwnL1(0.5), lambda x: 2 * O.Gradient()(x))}, {"regularizer": "tv_aniso"}),
    "a sum": (
        {"regularizer": ((F.L21(dim=(1, 2)), 0.5 * OwnL1()), (O.Gradient(), O.Wavelet()))},
        {"regularizer": "tv_wavelet"},
    ),
    "squares": ({"fidelity": F.SquaredL2()}, {}),
    "an own fidelity": ({"fidelity": OwnL1()}, {"fidelity": "l1"}),
    "smooth squares": ({"fidelity": F.Smooth(lambda r: (r * r.conj()).real.flatten(1).sum(1) / 2, 1.0)}, {}),
}


@pytest.mark.parametrize("problem", image_problems())
@pytest.mark.parametrize("name", OBJECTS)
@pytest.mark.sampled(2)
def test_objects_solve_the_problem_that_the_words_do(name, problem):
    call, (objects, words) = image_problems()[problem], OBJECTS[name]
    assert_close(call(0.3, **objects).objective, call(0.3, **words, tol=1e-6).objective, rtol=5e-4, atol=0)


def test_a_series_takes_objects():
    kspace = O.FFT()(randn(4, 1, 6, 6)) * (rand(4, 1, 1, 6) < 0.7)
    call = partial(pdhg.reconstruct_dynamic_mri, kspace, 0.2)
    own = call(regularizer=(OwnL1(), O.Gradient(3)), fidelity=F.SquaredL2())
    assert_close(own.objective, call(time_weight=0.2, regularizer="tv_aniso").objective, rtol=5e-4, atol=0)


@pytest.mark.parametrize("problem", ["denoise", "deblur", "reconstruct"])
@pytest.mark.parametrize("kind", ["l1", "smooth"])
def test_a_function_of_x_against_cvxpy(problem, kind):
    x, matrix = (
        cp.Variable(72),
        np.eye(72)
        if problem == "denoise"
        else blur_matrix(KERNEL, (9, 8), "zeros" if problem == "reconstruct" else "circular"),
    )
    call = {
        "denoise": partial(pdhg.denoise, Y),
        "deblur": partial(pdhg.deblur, Y, KERNEL),
        "reconstruct": partial(pdhg.reconstruct, O.Convolution(KERNEL, padding="zeros"), Y),
    }[problem]
    g, penalty = OwnL1(), cp.norm1(x)
    if kind == "smooth":
        g = F.Smooth(lambda x: O.Gradient()(x).square().flatten(1).sum(1), 16.0)
        penalty = sum(cp.sum_squares(D @ x) for D in differences((9, 8)))
    objective = cp.sum_squares(matrix @ x - Y.numpy().ravel()) / 2 + 0.2 * penalty
    assert value_at(objective, x, call(0.2, regularizer=g).x) == pytest.approx(optimum(objective), rel=5e-4)


@pytest.mark.parametrize("weight", [0.0, torch.tensor([0.05, 0.2]).double(), 0.2 * rand(9, 8)])
def test_a_pair_takes_every_kind_of_weight_and_runs_on_the_kernel(weight):
    y = torch.cat([Y, Y.flip(-1)])
    pair, word = (pdhg.denoise(y, weight, regularizer=each) for each in ((F.L21(dim=(1, 2)), O.Gradient()), "tv"))
    assert_close(pair.x, word.x)
    assert pair.explain() == word.explain() or weight == 0


def test_a_layer_trains_and_saves_its_regularizer(tmp_path):
    layer = pdhg.nn.TVLayer(0.1, regularizer=(F.L1(), O.FilterBank(4, 3)), iterations=5)
    layer(Y.float()).square().sum().backward()
    assert [bool(parameter.grad.any()) for parameter in layer.parameters()] == [True]
    pdhg.save(layer, tmp_path / "layer.pt")
    assert_close(pdhg.load(tmp_path / "layer.pt")(Y.float()), layer(Y.float()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pdhg.denoise(Y, 0.1, regularizer=torch.relu), "may also be a Function or a pair"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer=(O.Gradient(), F.L1())), "may also be a Function or a pair"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer=(F.L1(), F.L2())), r"\(\(g1, g2\), \(K1, K2\)\)"),
        (lambda: pdhg.denoise(Y, 0.1, fidelity=torch.abs), "may also be a Function"),
        (lambda: pdhg.denoise(Y, 0.1, regularizer=F.L1(), spacing=(1, 2)), "spacing= shapes only"),
        (lambda: pdhg.denoise(Y, rand(9, 8), regularizer=OwnL1()), "can be a map only"),
    ],
)
def test_bad_objects_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


# Methods


class Plain(Method):
    def step(self, problem, state):
        x = problem.descend(state.x, state.y, state.tau)
        return state._replace(x=x, y=problem.ascend(state.y, 2 * x - state.x, state.sigma))


@pytest.mark.parametrize("grad", ["implicit", "unroll", "checkpoint"])
def test_an_own_method_gets_stopping_batching_and_gradients(grad):
    y, weights = torch.cat([Y, Y.flip(-1)]), torch.tensor([0.02, 0.2]).double().requires_grad_()
    own, ours = (pdhg.denoise(y, weights, tol=1e-8, **each) for each in ({"method": Plain(), "grad": grad}, {}))
    assert (own.method, own.certified.tolist()) == ("Plain", [True, True])
    assert own.iterations[0] < own.iterations[1]
    assert_close(*(torch.autograd.grad(each.x.square().sum(), weights) for each in (own, ours)), rtol=1e-2, atol=0)


def test_an_own_method_takes_a_smooth_term():
    call = image_problems()["mri"]
    assert_close(call(0.1, method=Plain()).objective, call(0.1).objective, rtol=3e-4, atol=0)


def test_steps_that_no_kernel_takes_keep_their_gradient():
    factor = torch.tensor(0.9).double().requires_grad_()

    class Learned(Plain):
        def init(self, problem, start):
            state = super().init(problem, start)
            return state._replace(sigma=factor * state.sigma)

    results = [pdhg.denoise(Y, 0.1, method=Learned(), tol=0, max_iter=4, backend=b) for b in ("fused", "torch")]
    assert_close(*(torch.autograd.grad(each.x.square().sum(), factor) for each in results))


@pytest.mark.parametrize("name", [*METHODS, "relaxed"])
def test_an_overridden_step_always_runs(name):
    method = METHODS.get(name, pdhg.solvers.ChambollePock(relaxation=1.5))

    class Counted(type(method)):
        calls = 0

        def step(self, problem, state):
            self.calls += 1
            return super().step(problem, state)

    mine = Counted(**{key: value for key, value in vars(method).items() if name != "spdhg"})
    terms = (F.SquaredL2(Y), F.L21(0.1, (1, 2)), None if name == "douglas_rachford" else O.Gradient(), Y)
    smooth = F.LeastSquares(O.Convolution(KERNEL), Y) if name in ("fista", "forward_backward") else None
    call = partial(pdhg.solve, *(terms if smooth is None else (F.L1(0.1), None, None, Y)), smooth=smooth, tol=0)
    assert_close(call(method=mine, max_iter=125).x, call(method=method, max_iter=125).x)
    assert mine.calls == 125


@pytest.mark.parametrize(
    ("method", "message"),
    [(Plain, r"pass Plain\(\)"), (type("Pair", (Method,), {"step": lambda s, p, state: state[:2]})(), "a State")],
)
def test_a_bad_method_is_named(method, message):
    with pytest.raises(TypeError, match=message):
        pdhg.denoise(Y, 0.1, method=method)


def test_a_method_that_moves_x_is_not_judged_by_the_gradient_at_the_old_x():
    class Spoiled(pdhg.solvers.Adaptive):
        def step(self, problem, state):
            state = super().step(problem, state)
            return state._replace(x=state.x * 0.5)

    A, y = pdhg.operators.Downsample(2), torch.rand(1, 1, 8, 8, generator=torch.Generator().manual_seed(0))
    h, K = pdhg.functions.LeastSquares(A, y), pdhg.operators.Gradient()
    solution = pdhg.solve(None, pdhg.functions.L1(0.01), K, A.H(y), smooth=h, method=Spoiled(), tol=0, max_iter=5)
    assert_close(solution.primal_residual.float(), (h.gradient(solution.x) + K.H(solution.y)).norm()[None])
