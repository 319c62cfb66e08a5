"""The cone-beam projector."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.cone_scans import BALLS, BEAM, DETECTORS, TRUTH, scan
from tests.support.sinograms import turn
from tests.support.volumes import relative_error, voxels
from torchpdhg.kernels import threads
from torchpdhg.kernels.cones import CONES
from torchpdhg.operators import ConeBeam, Radon, check_adjoint


@pytest.mark.parametrize("detector", DETECTORS)
def test_line_integrals_through_balls(detector):
    angles = torch.cat([turn(8, 360), 7 * torch.rand(5)])
    A = ConeBeam(angles, (64,) * 3, pixel=0.5, **BEAM | detector)
    assert relative_error(A(voxels(BALLS, 64)), scan(angles, **detector)) < 0.02


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("detector", [*DETECTORS, {"centre_slice": -2.5}, {"pixel": 0.1}, {"pixel": 4.0}])
def test_the_kernels_agree_with_torch_and_are_adjoint(detector, dtype):
    A, tolerance = ConeBeam(7 * torch.rand(6), (9, 13, 18), **BEAM | detector), 300 * torch.finfo(dtype).eps
    x, y = torch.randn(2, *A.shape, dtype=dtype), torch.randn(2, 6, *A.detector_shape, dtype=dtype)
    # Under vmap, torch does the work.
    assert relative_error(A(x), torch.func.vmap(A)(x.double())) < tolerance
    assert relative_error(A.H(y), torch.func.vmap(A.H)(y.double())) < tolerance
    assert abs((A(x) * y).sum() - (x * A.H(y)).sum()) < tolerance * A(x).norm() * y.norm()


@pytest.mark.parametrize(
    ("shape", "rows", "height"),
    [((530, 35, 50), 37, 25.0), ((20, 5, 4), 700, 0.04), ((1, 1, 1), 90, 0.02), ((48, 17, 16), 1, 1.0)],
    ids=["several tiles", "fine rows", "one voxel", "one row"],
)
def test_the_kernels_agree_with_torch_at_any_spacing_of_the_rows(shape, rows, height):
    beam = {"detector_shape": (rows, 17), "detector_pixel": (height, shape[2] / 10), "centre_row": 0.4 * rows}
    A = ConeBeam(7 * torch.rand(5), shape, source_distance=60.0, detector_distance=30.0, **beam)
    x, y = torch.randn(1, *shape).double(), torch.randn(1, 5, rows, 17).double()
    assert_close((A(x), A.H(y)), (torch.func.vmap(A)(x), torch.func.vmap(A.H)(y)))


def test_the_middle_plane_is_the_fan_beam():
    angles, x = 7 * torch.rand(9), torch.rand(5, 20, 20).double()
    fan = {"source_distance": 30.0, "detector_distance": 12.0, "centre": 14.2, "pixel": 0.9, "detector_pixel": 1.3}
    cone = ConeBeam(angles, x.shape, detector_shape=(7, 27), **fan)
    assert_close(cone(x)[:, 3], Radon(angles, 20, detectors=27, **fan)(x[2]))


def test_threads_change_nothing(two_threads):
    A = ConeBeam(turn(20, 360), TRUTH.shape, **BEAM)
    results = A(TRUTH), A.H(A(TRUTH))
    torch.set_num_threads(1)
    assert_close((A(TRUTH), A.H(A(TRUTH))), results, atol=0, rtol=0)


@pytest.mark.parametrize("tilt", [0.0, 0.1])
def test_norm_gradients_and_saving(tilt, tmp_path):
    beam = {"detector_shape": (4, 5), "source_distance": 9.0, "detector_distance": 2.0, "tilt": tilt}
    A, x = ConeBeam(turn(3) + 0.1, (3, 4, 5), centre=2.2, **beam), torch.rand(1, 3, 4, 5).double().requires_grad_()
    assert 1 <= A.norm() / torch.linalg.matrix_norm(A(torch.eye(60).view(60, 3, 4, 5)).flatten(1), 2) < 1.3
    check_adjoint(A, x.detach())
    angles, centre = A.angles.clone().requires_grad_(), torch.tensor(2.2).double().requires_grad_()
    assert torch.autograd.gradcheck(A.normal, x, fast_mode=True)
    assert torch.autograd.gradcheck(
        lambda a, c: ConeBeam(a, A.shape, centre=c, **beam).normal(x), (angles, centre), fast_mode=True
    )
    torch.library.opcheck(CONES.operators[0], (x, A._trace_rays(), [3, *A._upright[:2]]))
    pdhg.save(A, tmp_path / "A.pt")
    assert_close(pdhg.load(tmp_path / "A.pt")(x), A(x))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_distance": 20.0}, "source would pass through the volume"),
        ({"detector_distance": -5.0}, "detector_distance must be a positive"),
        ({"detector_shape": 40}, r"must be \(rows, columns\)"),
        ({"detector_pixel": (1, 2, 3)}, "or 2 of them"),
        ({"tilt": 3.0}, "takes radians"),
        ({"centre": 90}, "counts along the 40 detectors"),
        ({"centre_row": math.nan}, "centre_row must be a finite"),
    ],
)
def test_impossible_geometry(change, message):
    with pytest.raises(ValueError, match=message):
        ConeBeam(turn(4), TRUTH.shape, **BEAM | change)


def test_back_projection_of_fine_rows_does_not_depend_on_the_threads(monkeypatch):
    beam = {"detector_shape": (40, 19), "detector_pixel": (0.7, 4.0), "centre_slice": 9.37}
    A = ConeBeam(torch.arange(7.0), (20, 17, 19), source_distance=18.0, detector_distance=60.0, **beam)
    y = torch.randn(1, 7, 40, 19, generator=torch.Generator().manual_seed(0))
    alone = A.H(y)
    monkeypatch.setattr(threads, "count_threads", lambda _: 3)
    assert_close(A.H(y), alone, atol=0, rtol=0)
