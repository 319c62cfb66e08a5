"""`reconstruct_mri` on Cartesian and on non-Cartesian scans."""

from argparse import Namespace

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.non_cartesian import errors, radial, spiral
from benchmarks.quality import default_and_best, folded_errors
from benchmarks.scans import VALIDATION, cases
from tests.support.references import COMPLEX, differences, randn
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from tests.support.trajectories import IMAGE, SHAPE, direct, distance, lengths, points, scan
from torchpdhg import mri
from torchpdhg.mri import density_compensation, radial_trajectory, simulate_coils, spiral_trajectory
from torchpdhg.operators import NUFFT, Sense, check_adjoint
from torchpdhg.operators.sense import move_to_hybrid_space


@pytest.mark.parametrize("regularizer", ["tv", "tgv", "wavelet", "tv_wavelet"])
def test_reconstruction_needs_nothing_but_kspace(regularizer):
    image = phantom(41, 48)
    kspace = torch.from_numpy(to_kspace(coil_images(image, 6))) + 0.005 * torch.randn(6, 41, 48, dtype=torch.complex64)
    kspace = kspace * mri.sampling_mask((41, 48), 3, "grappa", centre=14)
    x = pdhg.reconstruct_mri(
        kspace, regularizer=regularizer, tol=1e-3, wavelet="haar" if "wavelet" in regularizer else None
    ).x
    assert x.shape == (1, 41, 48)
    assert relative_error(x, image) < 0.7 * relative_error(mri.root_sum_of_squares(kspace), image)


def test_shapes_and_per_sample_weights():
    kspace = randn(2, 3, 1, 6, 5, dtype=COMPLEX)
    assert pdhg.reconstruct_mri(kspace).x.shape == (2, 3, 1, 6, 5)
    assert pdhg.reconstruct_mri(kspace[0, 0, 0]).x.shape == (6, 5)
    together = pdhg.reconstruct_mri(kspace[0], torch.tensor([0.1, 0.2, 0.5]).double()).x
    assert_close(together[2], pdhg.reconstruct_mri(kspace[0, 2], 0.5).x)
    for bad, message in [
        ({"maps": kspace[0, :, 0]}, "one .* map per coil"),
        ({"mask": torch.ones(6)}, "mask has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdhg.reconstruct_mri(kspace, **bad)
    with pytest.raises(ValueError, match="view_as_complex"):
        pdhg.reconstruct_mri(torch.view_as_real(kspace))


def test_real_scans_match_the_reference_figures(real_data):
    for case, zero_filled, sigpy in zip(
        cases(Namespace(data=real_data, device="cpu")), (25.45, 25.61), (35.47, 39.78), strict=True
    ):
        assert case.psnr(mri.root_sum_of_squares(case.kspace)) == pytest.approx(zero_filled, abs=0.05)
        assert case.psnr(case.reconstruct(None, tol=0, max_iter=60).x) > sigpy


def test_nested_iterations_cross_the_background_sooner_and_hand_over(monkeypatch):
    image, mask = torch.zeros(1, 1, 48, 48), pdhg.mri.sampling_mask((48, 48), 3, "grappa", centre=8)
    image[..., 16:32, 18:30] = 1 + torch.rand(16, 12)
    maps = pdhg.mri.simulate_coils((48, 48), 4) * torch.nn.functional.max_pool2d(image[0], 9, 1, 4).bool()
    kspace = pdhg.operators.Sense(maps, mask)(image + 0.05)

    def objective(count, **options):
        return pdhg.reconstruct_mri(kspace, 0.03, mask=mask, maps=maps, tol=0, max_iter=count, **options).objective

    best = objective(900)
    assert objective(100) - best < (objective(100, method="pdfp") - best) / 10
    monkeypatch.setattr("torchpdhg.solvers.methods.inexact.FISTA_LENGTH", 100)
    assert objective(900) == pytest.approx(best, rel=1e-3)


def test_the_default_weight_is_near_the_best(real_data):
    for case in cases(Namespace(data=real_data, device="cpu"), VALIDATION[:1]):
        default, best = default_and_best(case)
        assert best - 0.5 < default


@pytest.mark.slow
def test_the_folded_brain_is_level_with_bart(real_data):
    ours, theirs = folded_errors(real_data)
    assert ours < 1.2 * (theirs if theirs > 0 else 0.04)


@pytest.mark.parametrize("turned", [False, True])
def test_hybrid_space_keeps_the_misfit_and_the_answer(turned):
    generator = torch.Generator().manual_seed(0)
    maps = torch.randn(2, 3, 20, 18, dtype=torch.cdouble, generator=generator)
    mask = (torch.arange(20) % 3 < 2)[:, None] if turned else torch.arange(18) % 3 < 2
    x, other = torch.randn(2, 2, 1, 20, 18, dtype=torch.cdouble, generator=generator)
    A = Sense(maps, mask)
    hybrid, data = move_to_hybrid_space(A, y := A(other))
    assert data.numel() < 0.75 * y.numel()
    assert_close((hybrid(x) - data).norm(), (A(x) - y).norm())
    assert_close(hybrid.H(data), A.H(y))
    # A named method keeps the data in k-space.
    results = []
    for method in ("auto", "adaptive"):
        given = y.clone().requires_grad_()
        solution = pdhg.reconstruct_mri(given, 0.3, maps=maps, mask=mask, method=method, tol=1e-6, check=False)
        results.append((solution.x, solution.objective, *torch.autograd.grad(solution.x.abs().sum(), given)))
    assert_close(*results, atol=1e-4, rtol=1e-4)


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


@pytest.mark.slow
def test_real_scans_beat_gridding(real_data):
    for gridded, ours in map(errors, (radial(real_data), spiral(real_data))):
        assert ours < 0.95 * gridded


@pytest.mark.slow
def test_a_misfit_at_the_dense_centre_does_not_end_a_solve_early(real_data):
    scan = radial(real_data)
    options = {"trajectory": scan.trajectory[scan.kept], "shape": scan.shape, "boundary": "periodic", "check": False}
    rough, fine = (pdhg.reconstruct_mri(scan.kspace[:, scan.kept], 1e-4, tol=tol, **options) for tol in (1e-3, 1e-4))
    assert rough.objective < 1.001 * fine.objective


@pytest.mark.parametrize("mask", [(1, 4, 1), (5, 1, 1), (4, 3), (5, 4, 3)])
@pytest.mark.parametrize("sets", [(), (1, 2)])
def test_sense_for_volumes(mask, sets):
    maps, mask = torch.randn(*sets, 2, 5, 4, 3, dtype=torch.complex128), torch.rand(mask) < 0.6
    x = torch.randn(1, max(sets, default=1), 5, 4, 3, dtype=torch.complex128)
    A = Sense(maps, mask, ndim=3).specialised_for(x)
    coils = (maps.reshape(1, -1, 2, 5, 4, 3) * x[:, :, None]).sum(1)
    torch.testing.assert_close(
        A(x), mask * torch.from_numpy(to_kspace(coils, (2, 3, 4))), atol=1e-5, rtol=0, check_dtype=False
    )
    torch.testing.assert_close(A.normal(x), A.H(A(x)))
    check_adjoint(A, x)
    assert A(x).norm() <= A.norm(x) * x.norm()


@pytest.mark.parametrize("call", [pdhg.reconstruct_mri, pdhg.reconstruct_dynamic_mri])
def test_the_default_tolerance_is_finer_for_a_gradient_or_a_certificate(call):
    image = torch.rand(2, 1, 16, 16, generator=torch.Generator().manual_seed(0))
    kspace, weight = Sense(mask=torch.arange(16) % 4 < 3)(image), torch.tensor(0.05, requires_grad=True)
    assert (call(kspace, 0.05).tol, call(kspace, 0.05, tol=1e-2).tol) == (1e-3, 1e-2)
    assert call(kspace, weight).tol == call(kspace, 0.05, certify=True).tol == 1e-4
    with torch.no_grad():
        assert call(kspace, weight).tol == 1e-3
