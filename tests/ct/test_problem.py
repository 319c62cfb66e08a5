"""CT reconstruction of slices, and stochastic PDHG."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import differences, peak_bytes
from tests.support.sinograms import FAN, GEOMETRIES, chords, distance, ellipses, turn
from torchpdhg.ct import filtered_back_projection, find_centre, scans
from torchpdhg.ct.problem import Transmission
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import Matrix, Radon, Sense, Stack
from torchpdhg.solvers import SPDHG


@pytest.mark.parametrize("geometry", GEOMETRIES[1:])
@pytest.mark.parametrize(("batch", "dtype"), [(1, torch.float32), (19, torch.float32), (3, torch.float64)])
def test_the_kernel_of_filtered_back_projection_agrees_with_torch(geometry, batch, dtype):
    angles = turn(30, 360)
    sinograms = (chords(angles, 75, **geometry) * torch.rand(batch, 1, 1)).to(dtype)
    by_kernel, in_torch = (
        filtered_back_projection(sinograms.requires_grad_(recorded), angles=angles, size=45, pixel=0.05, **geometry)
        for recorded in (False, True)
    )
    assert distance(by_kernel, in_torch.detach()) < 200 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("views", "degrees", "detectors", "geometry"),
    [
        (90, 180, 90, {"centre": 40.3}),
        (181, 360, 90, {"centre": 50.8}),
        (180, 360, 50, {"centre": 12.4}),
        (180, 360, 90, FAN | {"centre": 41.7, "detector_pixel": 0.045}),
        (120, 240, 90, FAN | {"centre": 46.1, "detector_pixel": 0.045}),
        (12, 180, 90, {"centre": 47.6}),
        (12, 360, 90, FAN | {"centre": 47.6, "detector_pixel": 0.045}),
        (120, 180, 40, {"centre": 22.2}),
    ],
)
def test_the_axis_is_found_and_back_projection_inverts(views, degrees, detectors, geometry):
    angles, geometry = turn(views, degrees), {"detector_pixel": 1 / 32} | geometry
    sinogram = chords(angles, detectors, **geometry) + 0.005 * torch.randn(views, detectors)
    centre = geometry.pop("centre")
    assert find_centre(sinogram, angles=angles, **geometry) == pytest.approx(centre, abs=0.25)
    if views > 12 and detectors > 40:
        image = filtered_back_projection(sinogram, angles=angles, size=64, pixel=1 / 32, **geometry)
        assert distance(image, ellipses(64)) < 0.13


ANGLES = turn(20)
SINOGRAM = chords(ANGLES, 40, 0.05)


@pytest.mark.parametrize("fidelity", ["l2", "weighted", "poisson"])
@pytest.mark.parametrize("method", ["auto", "spdhg"])
def test_agrees_with_cvxpy(fidelity, method):
    angles, geometry = turn(7), {"size": 8, "pixel": 0.25, "detector_pixel": 0.2, "centre": 5.3}
    counts = torch.poisson(30 * torch.exp(-chords(angles, 11, 0.2, 5.3)))
    counts[2, 5] = 0 if fidelity != "l2" else 1
    solution = pdhg.reconstruct_ct(
        counts, 0.01, angles=angles, flat=30, fidelity=fidelity, method=method, tol=1e-6, **geometry
    )
    matrix = Radon(angles, detectors=11, **geometry)(torch.eye(64).double().view(64, 8, 8)).flatten(1).T.numpy()
    x, t = cp.Variable(64, nonneg=True), counts.flatten().numpy() / 30
    u, logs = matrix @ x, np.log(np.maximum(t, 1e-9))
    misfit = {
        "l2": cp.sum_squares(u + logs) / 2,
        "weighted": t @ cp.square(u + logs) / 2,
        "poisson": cp.sum(cp.exp(-u)) + t @ (u + logs - 1),
    }[fidelity]
    objective = misfit + 0.01 * cp.sum(cp.norm(cp.vstack([D @ x for D in differences((8, 8))]), 2, axis=0))
    best = cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    x.value = solution.x.flatten().numpy()
    assert objective.value == pytest.approx(best, rel=1e-5)
    assert not float(solution.gap) < objective.value - best - 1e-7


def test_the_poisson_loss_is_consistent():
    f, u, step = (
        Transmission(torch.rand(1, 50).double() * 1.3),
        4 * torch.randn(1, 50).double(),
        10 ** (4 * torch.randn(1, 50).double().tanh()),
    )
    near, slope = f.prox(u, step), f.gradient(u)
    assert_close(near + step * f.gradient(near), u)
    assert_close(f(u) + f.conjugate(slope), (u * slope).sum(1))


@pytest.mark.parametrize("regularizer", ["tv", "tgv", "ti_wavelet"])
def test_defaults_suit_each_slice_in_any_unit(regularizer):
    noisy = (SINOGRAM + 0.02 * torch.randn(20, 40)).float()
    options = {"angles": ANGLES, "regularizer": regularizer, "tol": 1e-2}
    x = pdhg.reconstruct_ct(torch.stack([noisy, 1e3 * noisy])[None], detector_pixel=0.05, **options).x[0]
    assert x.min() >= 0
    assert distance(x[0], ellipses(40)) < 0.12
    assert distance(x[1] / 1e3, x[0]) < 0.02
    assert distance(pdhg.reconstruct_ct(noisy, **options).x * 20, x[0]) < 0.02


def test_an_object_wider_than_the_detector():
    x = pdhg.reconstruct_ct(chords(turn(60), 26, 0.05), angles=turn(60), detector_pixel=0.05, tol=1e-2).x
    assert distance(x[4:-4, 4:-4], ellipses(40)[11:-11, 11:-11]) < 0.15
    with pytest.warns(UserWarning, match="rays that miss"):
        pdhg.reconstruct_ct(SINOGRAM, angles=ANGLES, size=12, tol=0, max_iter=1)


@pytest.mark.parametrize(
    ("sinogram", "options", "cause"),
    [
        (SINOGRAM, {"angles": ANGLES[:-1]}, "angles has 19 entries"),
        (SINOGRAM.T, {}, "transposed"),
        (SINOGRAM, {"angles": ANGLES.rad2deg()}, "looks like degrees"),
        (5e3 * torch.exp(-SINOGRAM), {}, "raw counts"),
        ((5e3 * torch.exp(-SINOGRAM)).to(torch.uint16), {}, "raw counts"),
        (-torch.log((3 * torch.exp(-SINOGRAM)).floor()), {}, "zero counts"),
        (SINOGRAM, {"flat": torch.zeros(40)}, "flat must be positive"),
        (100 * SINOGRAM, {"fidelity": "poisson"}, "needs line integrals"),
        (SINOGRAM, {"centre": 90}, "centre is 90"),
        (SINOGRAM, {"size": 40, "source_distance": 3.0}, "source inside"),
    ],
)
def test_bad_input_is_named(sinogram, options, cause):
    with pytest.raises(ValueError, match=cause):
        pdhg.reconstruct_ct(sinogram, **{"angles": ANGLES} | options)


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {"tol": 1e-10}), ("spdhg", {"tol": 1e-10}), ("spdhg", {"tol": 0, "max_iter": 25, "grad": "checkpoint"})],
)
def test_gradients_of_a_reconstruction(method, options):
    y, change = chords(turn(6), 8, 0.25).requires_grad_(), torch.randn(6, 8).double()

    def loss(y):
        smooth = {"regularizer": "huber", "delta": 0.5, "bounds": None, "centre": 3.5, "size": 8}
        return pdhg.reconstruct_ct(y, 0.3, angles=turn(6), method=method, **smooth, **options).x.square().sum()

    with torch.no_grad():
        expected = (loss(y + 1e-4 * change) - loss(y - 1e-4 * change)) / 2e-4
    assert float((torch.autograd.grad(loss(y), y)[0] * change).sum()) == pytest.approx(float(expected), rel=0.01)


def test_spdhg_on_any_stack_is_seeded_and_certified():
    A, b = torch.randn(12, 5).double(), torch.randn(2, 12).double()
    terms = L1(0.5), [SquaredL2(part) for part in b.split(4, 1)], Stack(*map(Matrix, A.split(4))), 0 * A[:2]
    first, same, other = (pdhg.solve(*terms, method=SPDHG(seed), tol=1e-8) for seed in (1, 1, 2))
    assert first.certified.all()
    assert torch.equal(first.x, same.x)
    assert not torch.equal(first.x, other.x)
    assert_close(first.x, pdhg.lasso(A, b, 0.5, tol=1e-9).x, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="3 block"):
        pdhg.solve(*terms, method=SPDHG(probabilities=[1, 2]))


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
def test_spdhg_over_coils(regularizer):
    maps, mask = pdhg.mri.simulate_coils((12, 12), 3), pdhg.mri.sampling_mask((12, 12), 2, "grappa", centre=2)
    kspace = Sense(maps, mask)(ellipses(12)[None, None])
    drawn, plain = (
        pdhg.reconstruct_mri(kspace, 0.02, maps=maps, regularizer=regularizer, method=m) for m in ("spdhg", "auto")
    )
    assert len(drawn.y) == 4 + (regularizer == "tgv")
    assert_close(drawn.objective, plain.objective, rtol=1e-3, atol=0)


def _stack(*leading, size=24):
    scales = torch.linspace(0.5, 2, math.prod(leading)).double().reshape(*leading, 1, 1)
    sinograms = Radon(turn(20), size)(ellipses(size) * scales)
    return sinograms + 0.1 * torch.randn(sinograms.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": torch.linspace(0.2, 2, 6).view(2, 3)},
        {"weight": torch.linspace(0.2, 2, 6), "regularizer": "tgv"},
        {"weight": torch.linspace(0.2, 2, 3 * 24).view(3, 24, 1)},
        {"weight": torch.linspace(0.2, 2, 12).view(2, 2, 3, 1, 1), "regularizer": "tv_aniso"},
        {"noise": torch.linspace(0.1, 0.3, 6), "bounds": (0.0, torch.linspace(0.5, 2, 6).view(2, 3, 1, 1))},
    ],
)
def test_a_tall_stack_is_solved_in_groups_as_it_would_be_whole(options, monkeypatch):
    def solved(**more):
        return pdhg.reconstruct_ct(_stack(2, 3), angles=turn(20), centre=11.5, tol=1e-2, **options, **more)

    whole = solved()
    again = solved(init=whole)
    monkeypatch.setattr(scans, "GROUP_PIXELS", 4 * 24**2)
    for grouped, expected in [(solved(), whole), (solved(init=whole), again)]:
        for name in ("x", "y", "auxiliary", "iterations", "objective", "converged", "weight", "noise"):
            assert_close(getattr(grouped, name), getattr(expected, name))
        assert (grouped.status, grouped.explain()) == (expected.status, expected.explain())


def test_groups_pass_gradients_and_bound_the_memory(monkeypatch):
    def solved(sinograms):
        return pdhg.reconstruct_ct(sinograms, 0.5, angles=turn(20), centre=11.5, tol=0, max_iter=5, backend="torch").x

    y = _stack(32).requires_grad_()
    results = []
    for pixels in (10**6, 2 * 24**2):
        monkeypatch.setattr(scans, "GROUP_PIXELS", pixels)
        results.append((torch.autograd.grad(solved(y).square().sum(), y), peak_bytes(lambda: solved(y.detach()))))
    assert_close(results[0][0], results[1][0])
    assert results[1][1] < 0.3 * results[0][1]


def test_each_slice_has_its_own_weight_whatever_its_neighbours():
    y, options = _stack(2), {"angles": turn(20), "centre": 11.5, "size": 24, "tol": 0, "max_iter": 20}
    y[1] += 10
    for weight in (None, torch.tensor([0.2, 3.0])):
        both = pdhg.reconstruct_ct(y, weight, **options).x
        for index in range(2):
            alone = pdhg.reconstruct_ct(y[index], weight if weight is None else weight[index], **options).x
            assert_close(both[index], alone)


@pytest.mark.parametrize("views, columns", [(slice(20), slice(None)), (slice(None), slice(16, 48))])
def test_missing_rays_do_not_end_a_solve_early(views, columns):
    noise = 0.2 * torch.randn(48, 64, generator=torch.Generator().manual_seed(0))
    y = (Radon(turn(48), 64)(ellipses(64)).float() + noise)[views, columns]
    rough, fine = (
        pdhg.reconstruct_ct(y, 0.5, angles=turn(48)[views], centre=(y.shape[1] - 1) / 2, **options)
        for options in ({"tol": 1e-3}, {"tol": 0, "max_iter": 600})
    )
    assert rough.objective < fine.objective * (1 + 2e-3)


def test_a_warning_about_the_axis_names_the_callers_line():
    sinograms = torch.stack([SINOGRAM, torch.linspace(0, 2, 40).expand(20, -1)])
    with pytest.warns(UserWarning, match="views of sample 1") as caught:
        pdhg.reconstruct_ct(sinograms, angles=ANGLES, tol=0, max_iter=1)
    assert caught[0].filename == __file__
