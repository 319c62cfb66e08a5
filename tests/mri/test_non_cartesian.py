"""The non-uniform Fourier transform, and reconstruction from radial, spiral and dynamic scans."""

import math
import sys
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import scipy.io
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.non_cartesian import errors, radial, series_scores, spiral
from tests.support.devices import as_on_a_gpu
from tests.support.references import differences
from tests.support.scans import phantom, relative_error
from torchpdhg.mri import bin_frames, density_compensation, radial_trajectory, simulate_coils, spiral_trajectory
from torchpdhg.operators import FFT, NUFFT, Coils, Sense, check_adjoint, gridding

SHAPE = (32, 28)
IMAGE = torch.from_numpy(phantom(*SHAPE)).float()
MAPS = simulate_coils(SHAPE, 4)


@pytest.fixture(params=["finufft", "torch"])
def path(request):
    with mock.patch.object(gridding, "has_finufft", lambda: request.param == "finufft"):
        yield


@pytest.mark.parametrize("sign", [1, -1])
def test_cufinufft_runs_on_a_device_unless_it_fails_its_check(monkeypatch, sign):
    finufft, plans = pytest.importorskip("finufft"), []

    class Plan:
        """cufinufft's interface."""

        def __init__(self, nufft_type, n_modes, n_trans, eps, isign, dtype, upsampfac, gpu_device_id, gpu_stream):
            self.plan = finufft.Plan(nufft_type, n_modes, n_trans, eps, sign * isign, dtype, upsampfac=upsampfac)
            plans.append(n_modes)

        def setpts(self, *axes):
            self.plan.setpts(*(axis.numpy() for axis in axes))

        def execute(self, data):
            return torch.from_numpy(self.plan.execute(data.numpy()))

    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=Plan))
    monkeypatch.setattr(gridding, "has_cufinufft", lambda device: True)
    monkeypatch.setattr(gridding, "_get_cuda_options", lambda device: {"gpu_device_id": 0, "gpu_stream": 0})
    monkeypatch.setattr(gridding, "is_cufinufft_working", cache(gridding.is_cufinufft_working.__wrapped__))
    t, x = points(SHAPE, 50), torch.randn(1, *SHAPE, dtype=torch.cfloat)
    A, matrix = NUFFT(t, SHAPE), direct(t, SHAPE).cfloat()
    with as_on_a_gpu(), pytest.warns(match="cufinufft failed its check") if sign < 0 else nullcontext():
        assert distance(A.H(A(x)).flatten(), matrix.mH @ (matrix @ x.flatten())) < 1e-4
    assert plans.count(SHAPE) == (2 if sign > 0 else 0)


def points(shape, *count):
    return (torch.rand(*count, len(shape), dtype=torch.float64) - 0.5) * torch.tensor(shape)


def direct(trajectory, shape):
    places = torch.cartesian_prod(*[(torch.arange(n).double() - n // 2) / n for n in shape]).reshape(-1, len(shape))
    return torch.exp(-2j * math.pi * (trajectory.flatten(0, -2).double() @ places.T)) / math.sqrt(math.prod(shape))


def distance(result, expected):
    return float((result - expected).norm() / expected.norm())


@pytest.mark.parametrize("shape", [(17,), (13, 18), (1, 6), (5, 8, 7)])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, None), (torch.complex128, None), (torch.cfloat, 1e-3)]
)
def test_against_a_direct_sum(path, shape, dtype, tolerance):
    t, x = points(shape, 6, 11), torch.randn(2, 3, *shape, dtype=dtype)
    A, matrix = NUFFT(t, shape, tolerance=tolerance), direct(t, shape)
    expected, limit = x.flatten(2).cdouble() @ matrix.T, tolerance or (1e-6 if dtype == torch.complex64 else 1e-12)
    assert A(x).shape == (2, 3, 6, 11)
    assert distance(A(x).flatten(2), expected) < limit
    assert distance(A.H(expected.view(2, 3, 6, 11).to(dtype)).flatten(2), expected @ matrix.conj()) < limit
    assert distance(A.normal(x).flatten(2), expected @ matrix.conj()) < 2 * limit
    assert 1 <= A.norm(x) / torch.linalg.matrix_norm(matrix, 2) < 1.04
    check_adjoint(A, x)


@pytest.mark.parametrize("shape", [(8, 8), (7, 10), (4, 5, 3)])
def test_on_the_grid_it_is_the_fft(path, shape):
    t = torch.stack(torch.meshgrid([torch.arange(n) - n // 2 for n in shape], indexing="ij"), -1)
    x = torch.randn(2, *shape, dtype=torch.complex128)
    assert_close(NUFFT(t, shape)(x), FFT(len(shape))(x))
    assert_close(density_compensation(t, shape), torch.ones(shape), atol=0.01, rtol=0)


@pytest.mark.parametrize("call", ["forward", "adjoint", "normal"])
def test_gradcheck_in_image_trajectory_and_weights(path, call):
    t, w = (0.9 * points((4, 5), 2, 3)).requires_grad_(), (torch.rand(2, 3).double() + 0.5).requires_grad_()
    x = torch.randn((2, 3) if call == "adjoint" else (2, 4, 5), dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, t, w: getattr(NUFFT(t, (4, 5), weights=w, batched=True), call)(x), (x, t, w), fast_mode=True
    )


def test_each_sample_may_have_its_own_points():
    t, x = points(SHAPE, 3, 40), torch.randn(3, 2, *SHAPE, dtype=torch.complex128)
    A = NUFFT(t, SHAPE, batched=True)
    assert_close(A(x), torch.stack([NUFFT(own, SHAPE)(image) for own, image in zip(t, x, strict=True)]))
    assert_close(A.normal(x), A.H(A(x)))
    assert_close(torch.func.vmap(NUFFT(t[0], SHAPE))(x), NUFFT(t[0], SHAPE)(x))


@pytest.mark.parametrize(
    "t",
    [
        radial_trajectory(SHAPE, 60),
        radial_trajectory(SHAPE, 89, golden=True),
        spiral_trajectory(SHAPE, 4),
        spiral_trajectory(SHAPE, 6, power=2, acceleration=0.5),
    ],
)
def test_gridding_a_full_scan(t):
    smooth = torch.nn.functional.avg_pool2d(IMAGE[None], 3, 1, 1)[0]
    A = NUFFT(t, SHAPE)
    assert distance(A.H(density_compensation(t, SHAPE) * A(smooth)), smooth) < 0.08


def scan(t, noise=0.01):
    kspace = NUFFT(t, SHAPE)(MAPS * IMAGE)
    return kspace + noise * torch.randn_like(kspace)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda t: t.movedim(-1, 0), "coordinates on its last axis"),
        (lambda t: t[:-1], r"trajectory \(11, 64, 2\), which do not fit"),
        (lambda t: 2 * t, "trajectory is out of range"),
        (lambda t: t / 32, "looks normalised"),
        (lambda t: t / 32 * 2 * math.pi, "looks normalised"),
        (lambda t: t / t, "trajectory contains NaN"),
        (torch.view_as_complex, "must be real"),
    ],
)
def test_a_bad_trajectory_is_named(change, cause):
    t = radial_trajectory(SHAPE, 12)
    with pytest.raises(ValueError, match=cause):
        pdhg.reconstruct_mri(scan(t), trajectory=change(t), shape=SHAPE)


@pytest.mark.parametrize("t", [radial_trajectory(SHAPE, 13, golden=True), spiral_trajectory(SHAPE, 3, acceleration=2)])
def test_defaults_beat_gridding_at_any_scale(t):
    kspace = scan(t)
    gridded = NUFFT(t, SHAPE).H(density_compensation(t, SHAPE) * kspace).norm(dim=0)
    x = pdhg.reconstruct_mri(torch.stack([kspace, 1e4 * kspace]), trajectory=t, shape=SHAPE, tol=1e-3).x
    assert x.shape == (2, 1, *SHAPE)
    assert relative_error(x[0], IMAGE.numpy()) < 0.5 * relative_error(gridded, IMAGE.numpy())
    assert distance(x[1] / 1e4, x[0]) < 0.02


def test_a_volume_and_one_bare_coil():
    t, volume = points((8, 10, 6), 1500), torch.zeros(8, 10, 6)
    volume[2:6, 3:8, 1:4] = 1
    kspace = NUFFT(t, volume.shape)(volume)
    assert distance(pdhg.reconstruct_mri(kspace, 0.01, trajectory=t, tol=1e-3).x, volume) < 0.02
    coils = torch.stack([kspace, 0.5j * kspace])
    assert distance(pdhg.reconstruct_mri(coils, trajectory=t, tol=1e-3).x[0].abs(), volume * 1.25**0.5) < 0.1


def lengths(*parts):
    return cp.sum(cp.norm(cp.vstack([f(part) for part in parts for f in (cp.real, cp.imag)]), 2, axis=0))


@pytest.mark.parametrize("regularizer", ["tv", pytest.param("tgv", marks=pytest.mark.slow), "wavelet"])
def test_the_preconditioned_method_agrees_with_a_plain_one_and_cvxpy(regularizer):
    shape, t = (8, 8), radial_trajectory((8, 8), 7).double()
    maps = simulate_coils(shape, 2).cdouble()
    kspace = NUFFT(t, shape)(maps * torch.from_numpy(phantom(8, 8))) + 0.05 * torch.randn(2, 7, 16, dtype=torch.cdouble)
    options = {"trajectory": t, "shape": shape, "maps": maps, "regularizer": regularizer, "tol": 1e-6}
    solution = pdhg.reconstruct_mri(kspace, 0.05, **options)
    assert "preconditioned" in solution.explain()
    best = (
        float(pdhg.reconstruct_mri(kspace, 0.05, method="pdfp", **options).objective) if regularizer != "tv" else None
    )
    if best is None:
        x, matrix = cp.Variable(64, complex=True), torch.cat([direct(t, shape) * coil.flatten() for coil in maps])
        misfit = cp.sum_squares(matrix.numpy() @ x - kspace.flatten().numpy()) / 2
        best = cp.Problem(cp.Minimize(misfit + 0.05 * lengths(*(D @ x for D in differences(shape))))).solve()
    assert float(solution.objective) == pytest.approx(best, rel=1e-5)


@pytest.mark.slow
def test_a_trajectory_can_be_learned_through_the_solver():
    shape, truth = (8, 8), torch.from_numpy(phantom(8, 8))
    t, change = 0.9 * radial_trajectory(shape, 5).double(), torch.randn(5, 16, 2).double()

    def loss(t, **options):
        x = pdhg.reconstruct_mri(
            NUFFT(t, shape)(truth), 0.05, trajectory=t, shape=shape, regularizer="huber", delta=0.1, **options
        ).x
        return (x - truth).abs().square().sum()

    for options in ({"tol": 0, "max_iter": 6}, {"tol": 1e-11}):
        (slope,) = torch.autograd.grad(loss(t.requires_grad_(), **options), t)
        with torch.no_grad():
            expected = (loss(t + 1e-5 * change, **options) - loss(t - 1e-5 * change, **options)) / 2e-5
        assert float((slope * change).sum()) == pytest.approx(float(expected), rel=0.01)


def test_an_unrolled_network_trains_with_it():
    t = radial_trajectory(SHAPE, 8)
    A = NUFFT(t, SHAPE, weights=density_compensation(t, SHAPE)) @ Coils(MAPS)
    network = pdhg.nn.LearnedPrimalDual(2, width=8, complex_valued=True, data_steps=3)
    model, x, losses = pdhg.nn.Reconstructor(network), IMAGE[None, None].cfloat(), []
    optimiser = torch.optim.Adam(model.parameters(), 3e-3)
    for _ in range(15):
        optimiser.zero_grad()
        losses.append((model(A(x), A) - x).abs().square().mean())
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < 0.8 * losses[0]


def test_lightning_and_unrolled_pdhg_take_it_too(tmp_path):
    import lightning

    from torchpdhg.training import OperatorData, Reconstruction

    t = radial_trajectory((24, 24), 8)
    A = NUFFT(t, (24, 24), weights=density_compensation(t, (24, 24))) @ Coils(simulate_coils((24, 24), 2))
    model = pdhg.nn.Reconstructor(pdhg.nn.UnrolledPDHG(iterations=2))
    before = [weight.clone() for weight in model.parameters()]
    trainer = lightning.Trainer(max_steps=2, default_root_dir=tmp_path, enable_progress_bar=False, accelerator="cpu")
    trainer.fit(Reconstruction(model), OperatorData(A, 24, complex_valued=True, batch_size=2))
    assert any(
        not torch.equal(old, new) and new.isfinite().all() for old, new in zip(before, model.parameters(), strict=True)
    )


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
def test_real_scans_beat_gridding(real_data):
    for gridded, ours in map(errors, (radial(real_data), spiral(real_data))):
        assert ours < 0.95 * gridded


@pytest.mark.slow
def test_a_real_series_gains_from_its_frames(real_data):
    truth = torch.from_numpy(scipy.io.loadmat(real_data / "mri_dynamic/montesinos_rat_cine.mat")["image0"])
    alone, joint = series_scores(truth.permute(2, 0, 1), ["tv"])
    assert joint > alone + 2


@pytest.mark.slow
def test_a_misfit_at_the_dense_centre_does_not_end_a_solve_early(real_data):
    scan = radial(real_data)
    options = {"trajectory": scan.trajectory[scan.kept], "shape": scan.shape, "boundary": "periodic", "check": False}
    rough, fine = (pdhg.reconstruct_mri(scan.kspace[:, scan.kept], 1e-4, tol=tol, **options) for tol in (1e-3, 1e-4))
    assert rough.objective < 1.001 * fine.objective
