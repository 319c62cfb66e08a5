"""Weights for each direction, and in space and time, against CVXPY."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.networks import perturbed
from tests.support.references import (
    COMPLEX,
    blur_matrix,
    differences,
    group_norms,
    matrix_of,
    optimum,
    rand,
    randn,
    value_at,
)
from torchpdhg import nn
from torchpdhg.functions import L1, L21
from torchpdhg.operators import FFT, Gradient, Radon


def penalty(name, x, shape, weights, periodic=False):
    """`weights` is (ndim, *shape)."""
    matrices, ndim = differences(shape, len(weights), periodic), len(weights)
    slopes = [cp.multiply(np.ravel(w), D @ x) for w, D in zip(weights, matrices, strict=True)]
    return cp.sum(group_norms(slopes, int(np.prod(shape[:-ndim])))) if name == "tv" else sum(map(cp.norm1, slopes))


@pytest.mark.parametrize("name", ["tv", "tv_aniso"])
@pytest.mark.parametrize(("shape", "ndim", "boundary"), [((3, 4, 5), 3, "neumann"), ((2, 5, 6), 2, "periodic")])
def test_denoising_with_a_map_for_each_direction_is_fused_and_optimal(name, shape, ndim, boundary):
    y, weights = rand(*shape), 0.3 * rand(ndim, *shape) * (rand(ndim, *shape) > 0.1)
    solution = pdhg.denoise(y, weights, regularizer=name, ndim=ndim, boundary=boundary, tol=1e-7, backend="fused")
    x = cp.Variable(y.numel())
    objective = cp.sum_squares(x - y.flatten().numpy()) / 2 + penalty(name, x, shape, weights, boundary == "periodic")
    assert value_at(objective, x, solution.x) == pytest.approx(optimum(objective), rel=1e-6)
    assert solution.certified.all()
    assert float(solution.objective) == pytest.approx(optimum(objective), rel=1e-6)


@pytest.mark.parametrize("name", ["tv", "tv_aniso"])
def test_the_kernel_and_torch_agree_on_gradients(name):
    y, weights = rand(2, 1, 5, 6, dtype=COMPLEX).requires_grad_(), 0.2 * rand(2, 2, 1, 5, 6)
    inputs = [y, weights.requires_grad_()] if name == "tv_aniso" else [y]
    call = partial(pdhg.denoise, y, weights, regularizer=name, boundary="periodic", tol=0, max_iter=15)
    assert_close(*(torch.autograd.grad(call(backend=each).x.abs().sum(), inputs) for each in ("fused", "torch")))
    exact = partial(pdhg.denoise, y.detach().real[:1, :, :3, :3], regularizer=name, tol=1e-13)
    maps = (weights[:1, ..., :3, :3].detach() / 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda w: exact(w).x, maps, eps=1e-5, atol=1e-3, fast_mode=True)


def test_every_spelling_of_the_directions_is_the_same():
    y, weights = rand(5, 6), 0.2 * rand(2, 5, 6)
    call = partial(pdhg.denoise, regularizer="tv_aniso", tol=1e-9)
    expected = call(y, weights).x
    for image, maps in [(y[None], weights), (y[None], weights[:, None]), (y[None, None], weights[None])]:
        assert_close(call(image, maps).x.squeeze(), expected)
    assert_close(call(y, weights, regularizer=(L1(), Gradient())).x, expected)
    assert_close(call(y, weights, regularizer=(L21(dim=(1, 2)), Gradient())).x, call(y, weights, regularizer="tv").x)
    for image, maps, options, words in [
        (y, rand(3, 5, 6), {}, "give its axis 0 the length 2"),
        (y.expand(2, 1, 5, 6), weights, {}, "does not broadcast"),
        (y, -weights, {}, "zero or positive"),
        (y, weights, {"regularizer": "tgv"}, "no weight for each direction"),
        (y, weights, {"regularizer": (L1(), pdhg.operators.Identity())}, "only for L1 or L21 of a Gradient"),
    ]:
        with pytest.raises(ValueError, match=words):
            call(image, maps, **options)


@pytest.mark.parametrize("name", ["tv", "tv_aniso"])
@pytest.mark.parametrize("task", ["deblur", "inpaint", "reconstruct", "ct", "mri"])
def test_every_problem_takes_a_map_for_each_direction(task, name):
    shape, weights, options = (6, 6), 0.02 + 0.1 * rand(2, 6, 6), {"regularizer": name, "tol": 1e-7}
    truth, kernel, known, angles = rand(*shape), rand(3, 3) / 4, rand(*shape) > 0.3, torch.arange(5) * 0.6
    x, constraints = cp.Variable(36, complex=task == "mri"), []
    if task == "ct":
        matrix, constraints = matrix_of(lambda v: Radon(angles, 6)(torch.from_numpy(v)[None, None]), shape), [x >= 0]
    elif task == "mri":
        matrix = matrix_of(lambda v: known * FFT()(torch.from_numpy(v)[None, None]), shape)
    else:
        matrix = np.diag(known.flatten()) if task == "inpaint" else blur_matrix(kernel, shape)
    y = torch.from_numpy(matrix @ truth.flatten().numpy()).reshape(-1, *([6] if task != "ct" else [len(matrix) // 5]))
    result = {
        "deblur": lambda: pdhg.deblur(y, kernel, weights, **options),
        "inpaint": lambda: pdhg.inpaint(y, known, weights, **options),
        "reconstruct": lambda: pdhg.reconstruct(
            pdhg.operators.Convolution(kernel), y[None, None], weights[None], **options
        ),
        "ct": lambda: pdhg.reconstruct_ct(y, weights, angles=angles, size=6, centre=(y.shape[1] - 1) / 2, **options),
        "mri": lambda: pdhg.reconstruct_mri(y, weights, mask=known, **options),
    }[task]().x
    objective = cp.sum_squares(matrix @ x - y.flatten().numpy()) / 2 + penalty(name, x, shape, weights)
    assert value_at(objective, x, result) == pytest.approx(optimum(objective, constraints), rel=1e-5)


@pytest.mark.parametrize("name", ["tv", "tv_aniso"])
@pytest.mark.parametrize("directions", [0, 1, 2])
def test_a_series_takes_maps_in_space_and_time(name, directions):
    shape, mask = (3, 4, 5), rand(3, 1, 1, 5) > 0.3
    kspace, time = randn(3, 1, 4, 5, dtype=COMPLEX) * mask, 0.5 * rand(3, 1, 4, 5)
    space = 0.3 * rand(3, directions, 4, 5) if directions else torch.tensor(0.1).double()
    solution = pdhg.reconstruct_dynamic_mri(kspace, space, time_weight=time, mask=mask, regularizer=name, tol=1e-7)
    matrix, x = matrix_of(lambda v: mask * FFT()(torch.from_numpy(v)[:, None]), shape), cp.Variable(60, complex=True)
    weights = torch.cat([time, space.expand(3, 2, 4, 5)], 1).transpose(0, 1)
    objective = cp.sum_squares(matrix @ x - kspace.flatten().numpy()) / 2 + penalty(name, x, shape, weights)
    assert value_at(objective, x, solution.x) == pytest.approx(optimum(objective), rel=1e-5)
    assert solution.backend == "fused"


def test_a_series_names_a_wrong_map_and_gives_one_to_ones_own_regularizer():
    kspace, maps = randn(3, 1, 4, 5, dtype=COMPLEX), 0.3 * rand(3, 1, 4, 5)
    call = partial(pdhg.reconstruct_dynamic_mri, kspace, tol=1e-9)
    named = call(maps, time_weight=maps, regularizer="tv_aniso")
    assert_close(call(maps, regularizer=(L1(), Gradient(3))).x, named.x, atol=1e-4, rtol=0)
    for options, words in [
        ({"weight": rand(3)}, r"a map of shape \(3, 1, 4, 5\)"),
        ({"time_weight": rand(3, 2, 4, 5)}, "does not broadcast"),
        ({"weight": maps, "regularizer": "llr"}, "cannot be a map"),
    ]:
        with pytest.raises(ValueError, match=words):
            call(**options)


def series(frames=6, side=32):
    times, (rows, columns) = (
        torch.arange(frames)[:, None, None],
        torch.meshgrid(*[torch.arange(side)] * 2, indexing="ij"),
    )
    truth = 0.3 + 0.7 * (torch.hypot(rows - 15.0, columns - 12.0 - times) < 7)[:, None]
    mask = torch.stack([pdhg.mri.sampling_mask((side, side), 4, "random", centre=4, seed=n) for n in range(frames)])
    maps = pdhg.mri.simulate_coils((side, side), 3)
    return (
        (FFT()(truth * maps) + 0.02 * randn(frames, 3, side, side, dtype=torch.complex64)) * mask[:, None],
        mask,
        maps,
    )


def test_a_heavy_weight_in_time_converges_in_few_iterations():
    """Momentum that is never reset piles up the errors of the inner steps, and takes over 900."""
    kspace, _, maps = series(8)
    solution = pdhg.reconstruct_dynamic_mri(
        kspace, 0.002, time_weight=0.01, maps=maps, regularizer="tv_aniso", tol=1e-3
    )
    assert solution.iterations < 400


def test_the_model_solves_the_problem_of_its_maps_at_any_scale(tmp_path):
    model, (kspace, mask, maps) = perturbed(nn.DynamicMRIReconstructor(nn.CNN(16, 3, 4, ndim=3), tol=1e-5)), series()
    pdhg.save(model, tmp_path / "model.pt")
    with torch.no_grad():
        x, (weight, time_weight) = model.eval()(kspace, mask, maps), model.weights(kspace, mask, maps)
        options = {"time_weight": time_weight, "maps": maps, "regularizer": "tv_aniso", "tol": 1e-5}
        assert_close(pdhg.reconstruct_dynamic_mri(kspace, weight, **options).x, x, atol=0.02, rtol=0)
        scaled = pdhg.load(tmp_path / "model.pt")(1e4 * kspace[None], None, maps[None])
        assert_close(scaled[0] / 1e4, x, atol=0.02, rtol=0)
    assert time_weight.std() > 0.05 * time_weight.mean()
