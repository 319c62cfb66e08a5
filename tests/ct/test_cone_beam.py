"""FDK and the reconstruction of cone-beam scans; and solving a large volume in place."""

import cvxpy as cp
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.cone_scans import BALLS, BEAM, DETECTORS, SIDE, TRUTH, scan
from tests.support.references import differences, group_norms, matrix_of, optimum, peak_bytes, value_at
from tests.support.sinograms import turn
from tests.support.volumes import chords, relative_error, voxels
from torchpdhg.core import slabs, tree
from torchpdhg.functions import quadratic
from torchpdhg.operators import ConeBeam
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.solvers import plan


def test_bad_projections():
    angles = turn(12, 360)
    y, call = scan(angles), pdhg.reconstruct_cone_beam
    for data, geometry, message in [
        (y.transpose(0, 1), BEAM, "angles has 12 entries"),
        (y[:, 0], BEAM, r"pass \(…, angles, rows, columns\)"),
        (y, {"source_distance": 80}, "needs detector_distance="),
        (y, BEAM | {"source_distance": 10, "detector_distance": 0}, "in one unit"),
        (1000 * torch.exp(-y / 20), BEAM, "looks like raw counts"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(data, angles=angles, **geometry)


@pytest.mark.parametrize(
    ("degrees", "detector"),
    [
        (360, {}),
        (215, {}),
        (360, {"detector_shape": (36, 26), "centre": 5.4}),
        (360, DETECTORS[2]),
        (360, DETECTORS[1]),
    ],
)
def test_fdk(degrees, detector):
    angles = turn(degrees // 4, degrees)
    y, geometry = scan(angles, **detector), BEAM | detector | {"shape": TRUTH.shape, "angles": angles}
    volume = pdhg.ct.fdk(y, **geometry)
    assert relative_error(volume[8:-8, 8:-8, 8:-8], TRUTH[8:-8, 8:-8, 8:-8]) < 0.06
    assert_close(pdhg.ct.fdk(y.requires_grad_(), **geometry), volume, atol=1e-4, rtol=0)


@pytest.mark.slow
def test_against_rtk():
    pytest.importorskip("itk")
    from benchmarks.rtk import RTK

    angles = turn(60, 360)
    A = ConeBeam(angles, TRUTH.shape, **BEAM | DETECTORS[1])
    assert relative_error(A(TRUTH), RTK(A).project(TRUTH)) < 1e-3
    ours, inside = pdhg.ct.fdk(A(TRUTH), angles=angles, shape=A.shape, **BEAM | DETECTORS[1]), (slice(6, -6),) * 3
    assert relative_error(ours[inside], RTK(A).fdk(A(TRUTH))[inside]) < 1e-3


def test_thirty_noisy_views_with_an_unknown_axis():
    angles = turn(30, 360)
    y, geometry = scan(angles, 0.02, centre=21.1), BEAM | {"shape": TRUTH.shape, "angles": angles}
    solution = pdhg.reconstruct_cone_beam(y, **geometry)
    assert solution.converged.all()
    assert solution.x.min() >= 0
    assert relative_error(solution.x, TRUTH) < 0.1 < relative_error(pdhg.ct.fdk(y, **geometry), TRUTH)


def test_against_cvxpy():
    angles, shape = turn(5, 360), (3, 4, 4)
    beam = {"detector_shape": (6, 8), "source_distance": 12.0, "detector_distance": 0.0, "centre": 3.4}
    A, truth = ConeBeam(angles, shape, **beam), torch.zeros(shape).double()
    truth[1, 1:3, 1:] = 1
    y, x = A(truth), cp.Variable(truth.numel())
    misfit = matrix_of(lambda v: A(torch.from_numpy(v)), shape) @ x - y.flatten().numpy()
    objective = cp.sum_squares(misfit) / 2 + 0.3 * cp.sum(group_norms([D @ x for D in differences(shape)]))
    solution = pdhg.reconstruct_cone_beam(y, 0.3, angles=angles, shape=shape, tol=1e-6, **beam)
    assert value_at(objective, x, solution.x) == pytest.approx(optimum(objective, [x >= 0]), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        *({"regularizer": name} for name in (*list(REGULARIZERS)[1:], "learned")),
        {"regularizer": pdhg.PlugAndPlay("denoise-lpd")},
        {"regularizer": (pdhg.functions.L1(), pdhg.operators.Gradient(3)), "weight": 3.0},
        {"fidelity": "l1"},
        {"method": "spdhg"},
    ],
    ids=str,
)
@pytest.mark.sampled(4)
def test_every_regularizer(options):
    angles = turn(30, 360)
    y, geometry = scan(angles, 0.02), BEAM | {"shape": TRUTH.shape, "angles": angles, "centre": 19.5}
    x = pdhg.reconstruct_cone_beam(y, tol=1e-2, **geometry | options).x
    assert relative_error(x, TRUTH) < 0.7 * relative_error(pdhg.ct.fdk(y, **geometry), TRUTH)


@pytest.mark.slow
def test_counts_in_a_batch_with_a_gradient():
    angles, weight = turn(24, 360), torch.tensor([0.05, 0.3], requires_grad=True)
    counts, beam = torch.poisson(3000 * torch.exp(-scan(angles) / 16)), BEAM | {"centre": 19.5, "tol": 1e-2}
    x = pdhg.reconstruct_cone_beam(
        counts.expand(2, -1, -1, -1), weight, angles=angles, flat=3000, shape=TRUTH.shape, **beam
    ).x
    assert relative_error(16 * x[0].detach(), TRUTH) < 0.1
    x[1].diff().abs().sum().backward()
    assert weight.grad[0] == 0 > weight.grad[1]


@pytest.mark.parametrize(("row", "slices"), [(5.5, slice(10, 22)), (-1.5, slice(17, 29))])
def test_an_object_that_is_longer_than_the_cone(row, slices):
    angles, detector = turn(40, 360), {"detector_shape": (12, 40), "centre_row": row}
    x = pdhg.reconstruct_cone_beam(scan(angles, 0.005, **detector), angles=angles, **BEAM | detector).x
    assert relative_error(x[2:-2, 4:-4, 4:-4], TRUTH[slices][2:-2]) < 0.09


def test_a_long_object_comes_out_as_alone_beside_a_dense_one():
    angles, detector = turn(24, 360), {"detector_shape": (8, 20), "detector_pixel": 3.0, "centre": 9.5}
    bead = torch.tensor([[0.0, 0.1, 0.1, 0.3, 25.0]], dtype=torch.float64)
    data = torch.stack([chords(own, SIDE / 2, angles, **BEAM | detector) / 16 for own in (BALLS, bead)])
    both = pdhg.reconstruct_cone_beam(data, angles=angles, **BEAM | detector)
    for sample, own in enumerate(data):
        alone = pdhg.reconstruct_cone_beam(own, angles=angles, **BEAM | detector)
        assert relative_error(both.x[sample], alone.x) < 1e-4
        assert (both.iterations[sample], both.weight[sample]) == (alone.iterations, pytest.approx(alone.weight.item()))
    assert relative_error(both.x[0, 1:-1, 2:-2, 2:-2], voxels(BALLS, 16, 4)[5:11] / 16) < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("place", [(0, 0, 0.85), (0.85, 0.1, 0.1)])
def test_a_faint_marker_outside_the_body_stays(place):
    """It is three voxels wide, at 7% of the body's level. TV takes some of so small a feature's contrast."""
    spheres = torch.tensor([(0, 0, 0, 0.6, 1.0), (*place, 0.07, 0.07)], dtype=torch.float64)
    angles, beam = turn(60, 360), {"source_distance": 120.0, "detector_distance": 0.0}
    fine = chords(spheres, 20, angles, detector_shape=(120, 120), detector_pixel=1 / 3, **beam)
    x = pdhg.reconstruct_cone_beam(torch.nn.functional.avg_pool2d(fine, 3) / 20, angles=angles, **beam).x
    marker = voxels(spheres[1:], 40, 4) / 20
    assert x[marker > 0].sum() > 0.4 * marker.sum()


@pytest.mark.filterwarnings("ignore:the rotation axis cannot be found")
def test_the_counts_of_a_pipe_that_is_wider_than_the_detector_are_taken():
    """Its walls make the edges of each view the darkest, as they are in line integrals that pass for counts."""
    offsets = torch.linspace(-0.9, 0.9, 16)
    counts = 1000 * torch.exp((1 - offsets**2).sqrt() - (1.5 - offsets**2).sqrt()).expand(8, 4, -1)
    beam = {"source_distance": 200.0, "detector_distance": 0.0}
    x = pdhg.reconstruct_cone_beam(counts, angles=turn(8, 360), flat=1000, tol=0, max_iter=1, **beam).x
    assert x.shape == (4, 16, 16)


def test_a_cone_that_turns_the_other_way():
    angles = turn(60, 360)
    with pytest.warns(UserWarning, match="turns the other way"):
        pdhg.reconstruct_cone_beam(
            scan(-angles),
            angles=angles,
            tol=0,
            max_iter=1,
            **BEAM,
        )


@pytest.fixture
def all_large(monkeypatch):
    """A small volume is treated as one of 256³ is."""
    for module in (plan, quadratic):
        monkeypatch.setattr(module, "LARGE_VOLUME", 1)
    for module, name, value in [(slabs, "ENTRIES", 2**11), (slabs, "THINNEST", 2), (tree, "LARGE", 2**14)]:
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize("options", [{}, {"spacing": (2.0, 1.0, 0.7)}, {"bounds": None, "regularizer": "huber"}])
def test_solving_in_place_changes_no_iterate(options, two_threads, request):
    angles, beam = turn(6, 360), BEAM | {"detector_shape": (140, 16), "centre": 7.5}
    truth = torch.nn.functional.pad(torch.rand(110, 6, 6), [3, 3, 3, 3, 10, 10])
    y, kept = ConeBeam(angles, truth.shape, **beam)(truth), []
    options = options | beam | {"angles": angles, "shape": truth.shape, "tol": 0, "max_iter": 20}
    plain = pdhg.reconstruct_cone_beam(y, 0.1, **options)
    request.getfixturevalue("all_large")
    lean = pdhg.reconstruct_cone_beam(y, 0.1, callback=lambda s: kept.append((s.x, s.x.clone())), **options)
    assert "in place" in lean.explain()
    assert "in place" not in plain.explain()
    for name in ("x", "y", "objective", "primal_residual"):
        assert relative_error(getattr(lean, name), getattr(plain, name)) < 1e-3, name
    assert_close(*kept[0])
    start = lean.x.clone()
    assert pdhg.reconstruct_cone_beam(y, 0.1, init=lean, **options).objective < lean.objective
    assert_close(lean.x, start)


@pytest.mark.slow
def test_the_memory_and_gap_of_a_large_volume(all_large, capsys, monkeypatch):
    monkeypatch.setattr("torchpdhg.ct.problem.LARGE", 1)
    angles, beam, found = turn(16, 360), BEAM | {"detector_shape": (48, 48), "detector_pixel": 1.0}, []
    y = scan(angles, 0.01, **beam)
    peak = peak_bytes(lambda: found.append(pdhg.reconstruct_cone_beam(y, angles=angles, centre=23.5, **beam)))
    assert peak < 12 * (found[0].x.nbytes + y.nbytes)
    assert "adaptive" in capsys.readouterr().err
    best = pdhg.reconstruct_cone_beam(y, angles=angles, centre=23.5, init=found[0], tol=0, max_iter=20, **beam)
    assert 0 < found[0].objective - best.objective < found[0].gap < 0.2 * best.objective
