"""Every model against CVXPY."""

import runpy

import cvxpy as cp
import numpy as np
import pytest
import scipy.signal
import torch

import torchpdhg as pdhg
from tests.support.models import BUILDERS, VARIANTS, reference
from tests.support.references import ROOT, blocks, matrix_of, optimum, rand, regularizer, value_at
from torchpdhg.core import tree
from torchpdhg.solvers import ADMM, Accelerated, ChambollePock, DouglasRachford, DualProximalGradient
from torchpdhg.solvers.methods import METHODS

OPTIONS = {
    "relaxed": ChambollePock(relaxation=1.7),
    "safeguarded": ChambollePock(safeguard=True),
    "pock-chambolle": ChambollePock(diagonal="pock-chambolle"),
    "equilibrated": ChambollePock(diagonal="equilibrate"),
    "accelerated dual": Accelerated("dual"),
    "accelerated both": Accelerated("both"),
    "dual without momentum": DualProximalGradient(momentum=False),
    "dual backtracking": DualProximalGradient(backtracking=True),
    "relaxed douglas-rachford": DouglasRachford(1.5),
    "plain admm": ADMM(1.0),
}
CYCLING = {"tv-l1", "inpainting", "basis pursuit", "matrix game", "robust pca", "tgv", "fused lasso"}
# A misfit must be refused, so that a method cannot drop out of these tests unnoticed.
SMOOTH_MODELS = {"lasso, smooth form", "constrained restoration", "mri"}
GENERAL = {"adaptive", "pdfp", "condat_vu"}
TWO_TERM = {
    "chambolle_pock",
    "pdhg",
    "balanced",
    "restarted",
    "gap_guided",
    "admm",
    "relaxed",
    "safeguarded",
    "plain admm",
}
CURVED = {"rof", "rof anisotropic periodic", "huber", "wavelet", "intersection", "separable blocks", "4d-var"}
CURVED |= {f"{norm}-norm approximation" for norm in (1, 2, "inf")}
NO_ENTRIES = {"wavelet", "sum of norms", "4d-var"}
FITS = {
    **{method: set(BUILDERS) for method in GENERAL},
    **{method: set(BUILDERS) - SMOOTH_MODELS for method in TWO_TERM},
    **{method: set(BUILDERS) - SMOOTH_MODELS - NO_ENTRIES for method in ("pock-chambolle", "equilibrated")},
    **dict.fromkeys(("dual_proximal_gradient", "dual without momentum", "dual backtracking"), CURVED),
    **{method: {"wavelet", "robust pca"} for method in ("douglas_rachford", "relaxed douglas-rachford")},
    **{method: {"lasso, smooth form"} for method in ("forward_backward", "fista")},
    "spdhg": set(BUILDERS) - SMOOTH_MODELS | {"mri"},
    "accelerated": CURVED | {"lasso"},
    "accelerated dual": {"huber", "lasso"},
    "accelerated both": {"huber"},
}
# Between them these fit every method.
QUICK = {"huber", "wavelet", "lasso", "lasso, smooth form", "separable blocks"}


def check(name, solution, accuracy):
    model, best = reference(name)
    x = torch.cat([part.flatten() for part in tree.leaves(solution.x)])
    assert solution.converged.all()
    assert value_at(model.objective, model.x, x) == pytest.approx(best, rel=accuracy)
    assert float(solution.objective) == pytest.approx(best, rel=accuracy)
    assert all(np.max(constraint.violation()) <= 10 * accuracy for constraint in model.constraints)
    if solution.gap.isfinite():
        assert float(solution.objective - solution.gap) <= best + 2e-8 * abs(best)


@pytest.mark.parametrize("name", [*BUILDERS, *VARIANTS])
@pytest.mark.sampled(3)
def test_automatic_method(name):
    solve = reference(name)[0].solve
    check(name, solve(), 1e-3)
    check(name, solve(tol=2e-7), 1e-6)


@pytest.mark.parametrize("method", [*METHODS, *OPTIONS])
@pytest.mark.parametrize(
    "name", [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in BUILDERS]
)
def test_every_method(name, method):
    solve, chosen = reference(name)[0].solve, OPTIONS.get(method, method)
    if name not in FITS[method]:
        with pytest.raises(ValueError, match="use method="):
            solve(method=chosen)
    elif method == "pdhg" and name in CYCLING:
        pytest.skip("without extrapolation, convergence needs a strongly convex term")
    else:
        check(name, solve(method=chosen, backend="torch"), 1e-3)


@pytest.mark.parametrize("name", ["rof", "lasso", "matrix game"])
def test_ergodic_gap_falls_as_one_over_n(name):
    model, best = reference(name)
    early, late = (model.solve(method=ChambollePock(average=True), tol=0, max_iter=n) for n in (100, 1000))
    assert 0 <= late.objective - best <= late.gap < early.gap / 5


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("name", ["rof", "tv-l1", "poisson", "huber", "inpainting"])
def test_gap_bounds_the_error_at_every_stage(name, backend):
    model, best = reference(name)
    stages = []
    model.solve(backend=backend, tol=0, max_iter=60, check_every=3, callback=stages.append)
    assert len(stages) == 20
    for stage in stages:
        assert value_at(model.objective, model.x, stage.x) - best <= stage.gap + 1e-8


@pytest.mark.parametrize(
    "path",
    sorted(p for p in (ROOT / "examples").glob("[!_]*.py") if p.stem != "demo"),
    ids=lambda path: path.stem,
)
def test_examples_run(path, capsys):
    runpy.run_path(str(path), run_name="__main__")
    assert "converged=tensor([True])" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["tv", "tgv"])
def test_a_free_boundary(name):
    y, kernel = blocks(6, 5), rand(3, 2) / 3
    scene = cp.Variable(8 * 6)
    blur = matrix_of(lambda v: scipy.signal.convolve2d(v, kernel, "valid"), (8, 6))
    best = optimum(cp.sum_squares(blur @ scene - y.numpy().ravel()) / 2 + regularizer(name, scene, (8, 6), weight=0.05))
    options = {"padding": "free", "regularizer": name, "tol": 1e-6}
    solution = pdhg.deblur(y, kernel, torch.full_like(y, 0.05), **options)
    assert float(solution.objective) == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(solution.x, scene.value.reshape(8, 6)[1:-1, :-1], atol=5e-3)
    assert pdhg.deblur(y, kernel, 0.05, init=solution, **options | {"tol": 1e-4}).iterations == 0
