"""`reconstruct` with a user's own physics, and the pieces that go with it."""

import cvxpy as cp
import lightning
import pytest
import scipy.ndimage
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import (
    blocks,
    blur_matrix,
    matrix_of,
    optimum,
    rand,
    randn,
    regularizer,
    settings_of,
    value_at,
)
from tests.support.scans import phantom
from tests.support.training import QUIET
from torchpdhg.functions import L1, LeastSquares, Linear, Pinball, Simplex, SquaredL2
from torchpdhg.operators import Convolution, Custom, Downsample, Foreign, Gradient, Matrix, Reshape, SecondDifference
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.training import OperatorData, Reconstruction

SHAPE = (8, 4)
KERNEL = torch.tensor([[0.0, 0.1, 0.1], [0.1, 0.4, 0.2], [0.0, 0.1, 0.0]]).double()


def own_blur(x, kernel=KERNEL):
    return torch.nn.functional.conv2d(x, kernel.flip(0, 1)[None, None], padding=1)


PHYSICS = {
    "super-resolution": (Downsample(2), matrix_of(lambda x: x.reshape(4, 2, 2, 2).mean((1, 3)), SHAPE)),
    "own blur": (Custom(own_blur, like=torch.zeros(1, 1, *SHAPE)), blur_matrix(KERNEL, SHAPE, "zeros")),
}


@pytest.mark.parametrize("physics", PHYSICS)
@pytest.mark.parametrize(
    ("name", "fidelity", "bounds"),
    [*((name, "l2", None) for name in REGULARIZERS), ("tv", "l1", None), ("tv", "kl", None), ("tv", "l2", (0.3, 0.7))],
)
def test_against_cvxpy(physics, name, fidelity, bounds):
    (A, matrix), x = PHYSICS[physics], cp.Variable(32)
    y = A(blocks(*SHAPE)[None, None]).abs()
    error = matrix @ x - y.numpy().ravel()
    data = {
        "l2": cp.sum_squares(error) / 2,
        "l1": cp.norm1(error),
        "kl": cp.sum(cp.kl_div(y.numpy().ravel(), matrix @ x)),
    }
    objective = data[fidelity] + regularizer(name, x, SHAPE, weight=0.02)
    best = optimum(objective, [] if bounds is None else [x >= bounds[0], x <= bounds[1]])
    options = {"regularizer": name, "fidelity": fidelity, "bounds": bounds} | settings_of(name)
    assert value_at(objective, x, pdhg.reconstruct(A, y, 0.02, **options).x) == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize(
    "options", [{"tol": 1e-10}, {"tol": 0, "max_iter": 12}, {"tol": 0, "max_iter": 12, "grad": "checkpoint"}]
)
@pytest.mark.parametrize("own", [False, True])
def test_gradients_reach_the_operator(own, options):
    y, probe, direction = blocks(*SHAPE)[None, None], randn(1, 1, *SHAPE), randn(3, 3)

    def loss(kernel):
        A = Custom(lambda x: own_blur(x, kernel), like=y) if own else Convolution(kernel, padding="zeros", method="fft")
        return (pdhg.reconstruct(A, y, 0.05, regularizer="huber", delta=0.1, **options).x * probe).sum()

    kernel = KERNEL.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(loss(kernel), kernel)
    slope = (loss(KERNEL + 1e-5 * direction) - loss(KERNEL - 1e-5 * direction)) / 2e-5
    assert float((gradient * direction).sum()) == pytest.approx(float(slope.detach()), rel=1e-2)


def test_ones_own_sense_takes_no_more_iterations():
    maps, mask = pdhg.mri.simulate_coils((48, 48), 4), pdhg.mri.sampling_mask((48, 48), 3, "grappa", centre=8)
    kspace = pdhg.operators.Sense(maps, mask)(torch.from_numpy(phantom(48, 48)).float()[None, None])

    def sense(x):
        return mask * torch.fft.fftshift(torch.fft.fft2(torch.fft.ifftshift(maps * x, (2, 3)), norm="ortho"), (2, 3))

    # Unrolled steps start from the back-projection too, and not from a least-squares fit.
    ours = pdhg.reconstruct_mri(kspace, 0.01, maps=maps, grad="unroll", tol=1e-4)
    own = pdhg.reconstruct(Custom(sense, like=ours.x), kspace, 0.01)
    assert own.explain() == ours.explain()
    assert own.iterations <= 1.5 * ours.iterations
    assert_close(own.objective, ours.objective, rtol=2e-4, atol=0)
    assert not pdhg.reconstruct(Custom(sense, like=ours.x), kspace, 0.01, bounds=(0, None), tol=1e-2).x.is_complex()


class Physics(torch.nn.Module):
    """As deepinv has it: calling it adds noise."""

    def A(self, x):
        return own_blur(x)

    def A_adjoint(self, y):
        return own_blur(y, KERNEL.flip(0, 1))

    def forward(self, x):
        return self.A(x) + torch.randn_like(x)


def test_other_libraries_operators():
    (A, matrix), y = PHYSICS["own blur"], blocks(*SHAPE)[None, None].requires_grad_()
    theirs, results = scipy.sparse.linalg.aslinearoperator(matrix), []
    for operator, data in [
        (A, y),
        (Physics(), y),
        (Foreign(theirs, SHAPE), y.flatten(1)),
        (Matrix(matrix) @ Reshape(SHAPE, (32,)), y.flatten(1)),
    ]:
        x = pdhg.reconstruct(operator, data, 0.02, tol=1e-8).x.flatten()
        results.append((x, torch.autograd.grad(x.square().sum(), y)))
    for result in results[1:]:
        assert_close(result, results[0], atol=2e-3, rtol=0)
    b = y.detach().flatten(1)
    assert_close(
        pdhg.solve(L1(0.1), SquaredL2(b), theirs, b, tol=1e-8).x,
        pdhg.lasso(matrix, b, 0.1, tol=1e-8).x,
        atol=1e-3,
        rtol=0,
    )


def test_wrong_claims_about_an_operator_are_refused():
    y = blocks(*SHAPE)[None, None]
    right = {"function": own_blur, "adjoint_function": Physics().A_adjoint}
    for claims, message in [
        ({"adjoint_function": own_blur}, "adjoint is wrong"),
        ({"normal": own_blur}, "normal"),
        ({"norm": 0.1}, "norm= is below"),
    ]:
        for call in (
            lambda A: pdhg.reconstruct(A, y, 0.1),
            lambda A: pdhg.solve(L1(), None, None, y, smooth=LeastSquares(A, y)),
        ):
            with pytest.raises(ValueError, match=message):
                call(Custom(**right | claims))
    unmatched = Custom(own_blur, lambda v: 1.01 * Physics().A_adjoint(v), check=False)
    solution = pdhg.solve(SquaredL2(y), L1(0.1), unmatched, y)
    assert solution.gap.isnan()
    assert_close(solution.x, pdhg.solve(SquaredL2(y), L1(0.1), Custom(**right), y).x, atol=5e-3, rtol=0)


@pytest.mark.parametrize(
    ("A", "y", "message"),
    [
        (own_blur, torch.ones(1, 1, 4, 4), r"Custom\(A, like=x\)"),
        (torch.eye(4), torch.ones(1, 4), "change ndim"),
        (torch.eye(4), torch.ones(4), "batch"),
    ],
)
def test_bad_calls_are_named(A, y, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pdhg.reconstruct(A, y, 0.1)


@pytest.mark.parametrize("kind", ["dense", "sparse", "wide"])
def test_lasso_with_an_intercept(kind):
    A = randn(30, 1000 if kind == "wide" else 6) * (rand(30, 1) > 0.2)
    A[:, 0] = 300 + 0.1 * A[:, 0] if kind == "dense" else A[:, 0]
    b, x, c = 50 + A[:, :3].sum(1) + 0.05 * randn(30), cp.Variable(A.shape[1]), cp.Variable()
    best = optimum(cp.sum_squares(A.numpy() @ x + c - b.numpy()) / 2 + 0.1 * cp.norm1(x))
    solution = pdhg.lasso(scipy.sparse.csr_array(A) if kind == "sparse" else A, b, 0.1, intercept=True, tol=1e-7)
    value = (A @ solution.x + solution.auxiliary - b).square().sum() / 2 + 0.1 * solution.x.abs().sum()
    assert [float(value), float(solution.objective)] == pytest.approx([best] * 2, rel=1e-5)


def test_quantile_trend_filtering():
    y, x = randn(1, 30).cumsum(1), cp.Variable(30)
    residual = y[0].numpy() - x
    best = optimum(cp.sum(cp.maximum(0.8 * residual, -0.2 * residual)) + cp.norm1(cp.diff(x, 2)))
    terms = (Pinball(0.8).translated(-y), L1()), (-pdhg.operators.Identity(), SecondDifference(1))
    assert float(pdhg.solve(None, *terms, y, tol=1e-5).objective) == pytest.approx(best, rel=2e-4)


def test_segmentation_with_a_simplex_at_each_pixel():
    costs, x = rand(1, 3, 4, 5), cp.Variable(60)
    objective = costs.numpy().ravel() @ x + regularizer("tv", x, (3, 4, 5), weight=0.1)
    best = optimum(objective, [x >= 0, x[:20] + x[20:40] + x[40:] == 1])
    solution = pdhg.solve(Simplex(dim=1), pdhg.functions.L21(0.1, (1, 2)), Gradient(), 0 * costs, smooth=Linear(costs))
    assert float(solution.objective) == pytest.approx(best, rel=2e-4)


@pytest.mark.parametrize(
    "network", [pdhg.nn.UnrolledPDHG(iterations=3, weight=0.01), pdhg.nn.LearnedPrimalDual(1, width=8)]
)
def test_training_on_ones_own_physics(network):
    model = Reconstruction(pdhg.nn.Reconstructor(network), learning_rate=1e-2)
    data = OperatorData(lambda x: 40 * x.unflatten(-1, (-1, 2)).sum(-1), patch_size=24, batch_size=4, noise=0.05)
    trainer = lightning.Trainer(max_steps=60, logger=False, enable_checkpointing=False, **QUIET)
    before = trainer.validate(model, data, verbose=False)[0]["val_psnr"]
    trainer.fit(model, data)
    assert 15 < before < trainer.validate(model, data, verbose=False)[0]["val_psnr"] - 0.5
