"""The joint reconstruction of a series of frames."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.non_cartesian import series_scores
from tests.support.references import differences
from tests.support.trajectories import IMAGE, MAPS, SHAPE, distance, lengths
from torchpdhg.mri import bin_frames, radial_trajectory
from torchpdhg.operators import FFT, NUFFT, Sense


def series(count=6):
    spot = torch.zeros(count, 1, *SHAPE)
    spot[..., 8:14, 10:16] = torch.linspace(0, 0.6, count)[:, None, None, None]
    return IMAGE + spot


@pytest.mark.parametrize("regularizer", ["tv", "tv_aniso", "llr", "tv_llr"])
def test_frames_help_each_other(regularizer):
    truth = series()
    mask = (torch.rand(6, 28).argsort(0) < 1 + ("llr" in regularizer))[:, None, None]
    mask[..., 13:16] |= "llr" in regularizer
    kspace = Sense(MAPS, mask)(truth)
    kspace += 0.005 * torch.randn_like(kspace) * mask
    joint = pdhg.reconstruct_dynamic_mri(kspace, regularizer=regularizer, tol=0, max_iter=150).x
    alone = pdhg.reconstruct_mri(kspace, maps=MAPS, tol=0, max_iter=150).x
    assert joint.shape == truth.shape
    assert distance(joint.abs(), truth) < (0.85 if "llr" in regularizer else 0.5) * distance(alone.abs(), truth)


def test_a_mask_with_three_axes_is_one_for_each_frame():
    full, mask = Sense(MAPS)(series(4)), torch.rand(4, *SHAPE) < 0.5
    options = {"time_weight": 0.01, "maps": MAPS, "tol": 0, "max_iter": 2}
    given = pdhg.reconstruct_dynamic_mri(full, 0.01, mask=mask, **options).x
    assert_close(given, pdhg.reconstruct_dynamic_mri(full * mask[:, None], 0.01, **options).x)


def test_golden_angle_spokes_in_frames():
    truth, t = series(), radial_trajectory(SHAPE, 31, golden=True)
    kspace = torch.stack([NUFFT(t[n], SHAPE)(MAPS * truth[min(n // 5, 5)]) for n in range(31)], 1)
    with pytest.warns(UserWarning, match="last 1 of 31"):
        frames, own = bin_frames(kspace, t, 5)
    solution = pdhg.reconstruct_dynamic_mri(frames, trajectory=own, shape=SHAPE, tol=0, max_iter=100)
    assert distance(solution.x.abs(), truth) < 0.12
    assert_close(solution.x.abs()[:, 0, 10, 12], truth[:, 0, 10, 12], atol=0.15, rtol=0)


@pytest.mark.parametrize(
    ("regularizer", "space", "time"),
    [("tv", 0.02, 0.05), ("tv_aniso", 0.05, 0.02), ("tv", 0, 0.05), ("llr", 0.1, None)],
)
def test_a_series_agrees_with_cvxpy(regularizer, space, time):
    mask, truth = torch.rand(3, 1, 4, 3) < 0.7, torch.randn(3, 1, 4, 3, dtype=torch.complex128)
    kspace = FFT()(truth) * mask
    options = {"time_weight": time, "regularizer": regularizer, "tol": 1e-7} | (
        {"block": 2} if regularizer == "llr" else {}
    )
    solution = pdhg.reconstruct_dynamic_mri(kspace, space, **options)
    x, fourier = cp.Variable(36, complex=True), FFT()(torch.eye(36).cdouble().view(36, 3, 1, 4, 3)) * mask
    if regularizer == "llr":
        index = np.arange(36).reshape(3, 4, 3)
        blocks = [index[:, i : i + 2, j : j + 2].reshape(3, -1) for i in (0, 2) for j in (0, 2)]
        penalty = space * sum(cp.normNuc(cp.vstack([x[row] for row in block])) for block in blocks)
    else:
        slopes = [weight * D @ x for weight, D in zip((time, space, space), differences((3, 4, 3)), strict=True)]
        penalty = lengths(*slopes) if regularizer == "tv" else sum(map(lengths, slopes))
    misfit = cp.sum_squares(fourier.flatten(1).T.numpy() @ x - kspace.flatten().numpy()) / 2
    best = cp.Problem(cp.Minimize(misfit + penalty)).solve(cp.CLARABEL)
    x.value = solution.x.flatten().numpy()
    assert (misfit + penalty).value == pytest.approx(best, rel=1e-5)
    assert pdhg.reconstruct_dynamic_mri(kspace, space, init=solution, **options).iterations <= 20


def test_both_weights_of_a_series_get_gradients():
    kspace = FFT()(torch.randn(3, 1, 4, 4, dtype=torch.complex128))

    def loss(space, time):
        return pdhg.reconstruct_dynamic_mri(kspace, space, time_weight=time, tol=1e-10).x.abs().square().sum()

    weights = [torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (0.1, 0.2)]
    expected = [(loss(0.1 + a, 0.2 + b) - loss(0.1 - a, 0.2 - b)) / 2e-3 for a, b in [(1e-3, 0), (0, 1e-3)]]
    assert_close(list(torch.autograd.grad(loss(*weights), weights)), expected, rtol=0.01, atol=0)


@pytest.mark.slow
def test_a_real_series_gains_from_its_frames(real_data):
    truth = torch.from_numpy(scipy.io.loadmat(real_data / "mri_dynamic/montesinos_rat_cine.mat")["image0"])
    alone, joint = series_scores(truth.permute(2, 0, 1), ["tv"])
    assert joint > alone + 2
