"""Samples of the learned regularizer's posterior: their covariance, their coverage, and every way to ask for them."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.learned import dense, last_round
from tests.support.scans import phantom
from tests.support.simulated import on_simulated_cuda
from tests.support.sinograms import ellipses, turn
from tests.support.tasks import SHAKE, camera, five_tasks, measured, noisy
from torchpdhg.functions import Huber, SquaredL2
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.operators import FFT, Convolution, Custom, Mask, Nonlinear, Radon, Sense
from torchpdhg.problems import posterior
from torchpdhg.problems.inverse import Inverse

learned = partial(pdhg.reconstruct, regularizer="learned")
denoise = partial(pdhg.denoise, regularizer="learned")


def realify(values):
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


@pytest.mark.sampled(3)
@pytest.mark.parametrize("case", ["colour", "complex", "real x of complex y", "rays", "inpainting", "enlarging"])
def test_the_samples_have_the_exact_covariance(case):
    side, count = 4 if case == "colour" else 6, 150
    clean, bounds = camera(side).double(), (-9, 9) if case == "real x of complex y" else None
    if case == "colour":
        A, clean = Convolution(SHAKE[2:5, 2:5].double() * 2), clean * torch.tensor([1, 0.8, 0.5]).view(3, 1, 1)
    elif "complex" in case:
        A, clean = Mask(torch.arange(side) != 1) @ FFT(), clean * (1 if bounds else 0.6 + 0.8j)
    else:
        A = Radon(turn(3).double(), side) if case == "rays" else five_tasks(side)[case][0]
    y = noisy(A(clean), 0.05)
    # The copies of a batch each get samples of their own.
    solution = learned(A, y.expand(20, *y.shape[1:]), 0.05, bounds=bounds, samples=count, seed=0)
    rows, prior = dense(lambda unit: A(unit.to(clean.dtype)), clean.shape), last_round(solution, clean.shape)
    if clean.is_complex():
        rows, prior = np.hstack([rows, 1j * rows]), np.kron(np.eye(2), prior)
    hessian = realify(rows).T @ realify(rows) + prior.T @ prior
    level = 0.05 * 0.5 ** (y.is_complex() / 2)
    deviations = realify((solution.samples - solution.x).flatten(0, 1).flatten(1).T.numpy())
    white = np.linalg.cholesky(hessian).T @ deviations / (level * Inverse.posterior_factor)
    # The eigenvalues of a white sample's covariance lie within Marchenko and Pastur's edges.
    reach = 1.15 * (len(white) / white.shape[1]) ** 0.5
    roots = np.linalg.svd(white, compute_uv=False) / white.shape[1] ** 0.5
    assert 1 - reach < roots.min() < roots.max() < 1 + reach
    assert np.abs(white.mean(1)).max() < 4.5 / white.shape[1] ** 0.5


def test_the_middle_of_a_hole_gets_its_whole_spread(monkeypatch):
    known, y = torch.ones(64, 64, dtype=torch.bool), noisy(camera(64), 0.01)
    known[20:44, 20:44] = False

    def draw_middle():
        solution = pdhg.inpaint(y, known, 0.01, regularizer="learned", samples=3, seed=0)
        return (solution.samples - solution.x)[1:, ..., 26:38, 26:38]

    usual = draw_middle()
    monkeypatch.setattr(posterior, "_solve_pilot", lambda _, rhs, *__: (rhs, 500))
    assert (usual - draw_middle()).norm() < 0.2 * usual.norm()


def test_intervals_hold_inside_holes_and_need_some_data():
    clean, lines = camera(), torch.arange(96) % 24 < 16
    known = (lines[:, None] | lines).roll((-8, -8), (0, 1))
    solution = pdhg.inpaint(clean, known, regularizer="learned", samples=8, seed=0, tol=1e-3)
    assert 0.8 < ((solution.x - clean).abs() <= 1.645 * solution.std)[..., ~known].float().mean() < 0.97
    with pytest.raises(ValueError, match="nothing of x is measured"):
        pdhg.inpaint(clean, known & False, regularizer="learned", samples=2, seed=np.int64(1))


@pytest.mark.sampled(5)
@pytest.mark.parametrize("task", list(five_tasks()))
def test_intervals_cover_the_truth(task):
    A, y = measured(task, clean := camera())
    solution = learned(A, y, samples=16, seed=0)
    covered = (solution.x - clean).abs() <= 1.645 * solution.std
    assert 0.85 < covered.float().mean() < 0.96
    assert covered[solution.std > solution.std.quantile(0.9)].float().mean() > 0.75


@pytest.mark.parametrize("kind", ["smoothed", "photons", "a weight map"])
def test_intervals_follow_noise_that_is_not_white(kind):
    clean, weight = camera(128), None
    if kind == "smoothed":
        y = clean + Convolution(torch.outer(*[torch.tensor([1.0, 2, 1]) / 4] * 2))(0.2 * torch.randn_like(clean))
    elif kind == "photons":
        y = torch.poisson(40 * clean) / 40
    else:
        weight = torch.where(torch.arange(128) < 64, 0.03, 0.1).expand_as(clean)
        y = clean + weight * torch.randn_like(clean)
    solution = denoise(y, weight, samples=16, seed=0)
    for half in ((solution.x - clean).abs() <= 1.645 * solution.std).chunk(2, -1):
        assert 0.83 < half.float().mean() < 0.97


def test_a_seed_repeats_the_samples_and_they_leave_the_rest_alone():
    y = noisy(camera(24)[0, 0], 0.1).requires_grad_()
    plain, state = denoise(y), torch.get_rng_state()
    first, again, other = (denoise(y, samples=3, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(torch.get_rng_state(), state)
    assert (plain.samples, plain.std, first.samples.shape) == (None, None, (3, 24, 24))
    assert torch.equal(first.x, plain.x) and first.x.requires_grad and not first.std.requires_grad
    assert torch.equal(first.samples, again.samples) and not torch.equal(first.samples, other.samples)
    assert_close(first.std, (first.samples - first.x).square().mean(0).sqrt())
    unseeded = [denoise(y, samples=1).samples for _ in range(2)]
    torch.set_rng_state(state)
    assert torch.equal(denoise(y, samples=1).samples, unseeded[0]) and not torch.equal(*unseeded)


def test_samples_keep_the_bounds_the_units_and_the_dtype():
    y = noisy(camera(24), 0.1)
    bounded = denoise(y, samples=3, bounds=(0.2, 0.25)).samples
    assert (bounded.min(), bounded.max()) == (0.2, 0.25)
    plain, large, half = (denoise(own, samples=2, seed=0) for own in (y, 1e9 * y + 3e9, y.half()))
    assert_close(large.std / 1e9, plain.std, atol=3e-3, rtol=0)
    assert half.std.dtype == half.samples.dtype == torch.float16
    assert denoise(torch.zeros(8, 8), samples=2).std.max() < 1e-6


def scan(side=32, frames=()):
    maps, mask = simulate_coils((side, side), 4), sampling_mask((side, side), 2, centre=8)
    image = torch.as_tensor(phantom(side, side)).to(torch.complex64).expand(*frames or (1,), 1, side, side)
    return noisy(Sense(maps)(image), 0.02) * mask, {"mask": mask, "maps": maps}


def build_calls():
    (kspace, named), image, series = scan(), camera(32), scan(frames=(3,))[0]
    crop, wide = camera(64)[..., 8:-8, 8:-8], Convolution(SHAKE)(camera(64))[..., 8:-8, 8:-8]
    angles, points = turn(36), pdhg.mri.radial_trajectory((32, 32), 20)
    rays = torch.stack([Radon(angles, 24, detectors=32, centre=at)(ellipses(24).float()) for at in (14, 17, 14)])
    spokes = pdhg.operators.NUFFT(points, (32, 32))(image.to(torch.complex64))
    head, pair = torch.as_tensor(phantom(32, 32)), noisy(torch.cat([wide, Convolution(SHAKE)(crop)]), 0.005)
    return {
        "a volume": (image, partial(pdhg.denoise, noisy(image.expand(2, 1, 3, 32, 32), 0.1), ndim=3)),
        "mixed borders": (crop, partial(pdhg.deblur, pair, SHAKE)),
        "another method": (image, partial(pdhg.denoise, noisy(image, 0.1), method="condat_vu")),
        "mri": (head, partial(pdhg.reconstruct_mri, kspace[0], **named)),
        "radial mri": (image, partial(pdhg.reconstruct_mri, noisy(spokes, 0.02), trajectory=points, shape=(32, 32))),
        "a series": (head, partial(pdhg.reconstruct_dynamic_mri, series, **named)),
        "ct with two axes": (
            ellipses(24),
            partial(pdhg.reconstruct_ct, noisy(rays, 0.3)[None], angles=angles, size=24),
        ),
    }


@pytest.mark.sampled(4)
@pytest.mark.parametrize(
    "name",
    [
        "mri",
        "a volume",
        "another method",
        "mixed borders",
        "radial mri",
        "a series",
        "ct with two axes",
    ],
)
def test_each_problem_scatters_samples_round_its_answer(name):
    truth, call = build_calls()[name]
    solution = call(regularizer="learned", samples=8, seed=0)
    x, samples, std = solution.x, solution.samples, solution.std
    assert (samples.shape, samples.dtype, std.shape, std.dtype) == ((8, *x.shape), x.dtype, x.shape, x.real.dtype)
    assert 0.5 < std.norm() / (x - truth).norm() < 2.5
    # The mean of eight is nearer by a factor of √8, if they are not clipped.
    assert (samples.mean(0) - x).norm() < (0.6 if "ct" in name else 0.42) * std.norm()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regularizer": "tv"}, "pass regularizer='learned'"),
        ({"regularizer": pdhg.PlugAndPlay(lambda x, sigma: x)}, "pass regularizer='learned'"),
        ({"fidelity": "kl"}, "leave out fidelity="),
        ({"fidelity": "l1"}, "leave out fidelity="),
        ({"fidelity": Huber(1.0, 0.1)}, "leave out fidelity="),
        ({"smooth": SquaredL2()}, "drop smooth="),
        ({"samples": 0}, "samples must be a whole number of at least 1"),
        ({"samples": True}, "samples must be a whole number"),
        ({"seed": 0.5}, "seed must be a whole number"),
        ({"samples": None, "seed": 1}, "pass that too"),
    ],
)
def test_what_has_no_gaussian_posterior_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        pdhg.denoise(torch.rand(8, 8), **{"regularizer": "learned", "samples": 2} | options)


def test_operators_with_no_gaussian_posterior_are_refused():
    y = torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match="only a linear A"):
        learned(Nonlinear(torch.exp), y, start=y, samples=2)
    with pytest.raises(ValueError, match="true adjoint"):
        learned(Custom(lambda x: x, lambda y: y + 0.1 * y.roll(1, -1), check=False), y, 0.1, samples=2)


@pytest.mark.slow
@on_simulated_cuda
def test_a_seed_gives_the_same_samples_on_a_gpu():
    y = noisy(camera(12), 0.1)
    here, there = (denoise(own, 0.1, samples=2, seed=0) for own in (y, y.to("cuda")))
    assert there.std.is_cuda and denoise(y.to("cuda"), 0.1, samples=1).samples.is_cuda
    assert_close(there.samples.cpu(), here.samples, atol=5e-3, rtol=0)
