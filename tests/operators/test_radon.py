"""The Radon transform, for parallel and fan beams."""

import numpy as np
import pytest
import skimage.transform
import torch
from torch.testing import assert_close

from tests.support.sinograms import FAN, GEOMETRIES, chords, distance, ellipses, turn
from torchpdhg.kernels import rays
from torchpdhg.operators import Radon


@pytest.mark.parametrize("size", [63, 64])
@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_projections(size, geometry):
    angles, geometry = torch.cat([turn(8, 360), 7 * torch.rand(9)]), {"detector_pixel": 2 / size} | geometry
    A, x = Radon(angles, size, detectors=75, pixel=2 / size, **geometry), ellipses(size)
    assert distance(A(x), chords(angles, 75, **geometry)) < 0.015
    u, v = torch.randn(2, 3, size, size).double(), torch.randn(2, 3, 17, 75).double()
    assert float((A(u) * v).sum()) == pytest.approx(float((u * A.H(v)).sum()), rel=1e-12)
    assert distance(A(u.float()), A(u)) < 1e-6
    assert_close(A(u[0]).flatten(1), rays.project_in_torch(u[0], A._trace_rays()), atol=1e-8, rtol=0)
    assert_close(
        A.H(v[0]), rays.back_project_in_torch(v[0].flatten(1), A._trace_rays(), (size, size)), atol=1e-8, rtol=0
    )


@pytest.mark.parametrize(
    ("size", "detectors", "width", "centre"),
    [(70, 70, 1.0, None), (131, 40, 2.7, 3.2), (20, 150, 0.21, 120.6), (9, 17, 6.9, None), (33, 20, 9.0, None)],
)
@pytest.mark.parametrize("batch", [1, 11])
@pytest.mark.parametrize("fan", [None, 300.0])
def test_the_vector_kernels_agree_with_torch(size, detectors, width, centre, batch, fan):
    angles = torch.cat([turn(8, 360), 7 * torch.rand(5)])
    A = Radon(angles, size, detectors=detectors, detector_pixel=width, centre=centre, source_distance=fan)
    u, v = torch.randn(batch, size, size), torch.randn(batch, 13, detectors)
    assert distance(A(u).flatten(1), rays.project_in_torch(u.double(), A._trace_rays())) < 1e-6
    assert distance(A.H(v), rays.back_project_in_torch(v.double().flatten(1), A._trace_rays(), (size, size))) < 1e-6
    assert abs((A(u).double() * v).sum() - (u.double() * A.H(v)).sum()) < 1e-7 * A(u).norm() * v.norm()


@pytest.mark.parametrize("geometry", GEOMETRIES)
def test_against_astra(geometry):
    astra = pytest.importorskip("astra")
    angles, x, width = 7 * torch.rand(11).double(), ellipses(63), geometry.get("detector_pixel", 2 / 63)
    fan = [geometry[name] for name in FAN if name in geometry]
    beam = astra.geom_2vec(astra.create_proj_geom("fanflat" if fan else "parallel", width, 75, angles.numpy(), *fan))
    beam["Vectors"][:, 2:4] += (37 - geometry.get("centre", 37)) * beam["Vectors"][:, 4:]
    kind = astra.create_projector(
        "line_fanflat" if fan else "linear", beam, astra.create_vol_geom(63, 63, -1, 1, -1, 1)
    )
    ours = Radon(angles, 63, detectors=75, pixel=2 / 63, **{"detector_pixel": width} | geometry)(x)
    assert distance(astra.create_sino(x.float().numpy(), kind)[1], ours) < (0.015 if fan else 1e-4)


@pytest.mark.oldest
def test_against_scikit_image():
    theirs = skimage.transform.radon(ellipses(65).numpy(), np.arange(0, 180, 12.0)).T
    assert distance(theirs, Radon(turn(15), 65)(ellipses(65))) < 0.005


def test_threads_change_nothing(two_threads):
    A, x = Radon(turn(40), 130), torch.rand(3, 130, 130)
    results = A(x), A.H(A(x))
    torch.set_num_threads(1)
    assert_close((A(x), A.H(A(x))), results)


def test_norm_gradients_and_compiling():
    A, x = Radon(turn(5), 6, **{"source_distance": 9.0, "centre": 2.2}), torch.rand(1, 6, 6).double().requires_grad_()
    assert 1 <= A.norm() / torch.linalg.matrix_norm(A(torch.eye(36).view(36, 6, 6)).flatten(1), 2) < 1.05
    assert torch.autograd.gradcheck(A.normal, x)
    assert torch.autograd.gradgradcheck(lambda x: A(x).square(), x)
    angles, centre = (turn(5) + 0.1).requires_grad_(), torch.tensor(2.2).double().requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x, a, c: Radon(a, 6, centre=c).normal(x), (x, angles, centre), fast_mode=True
    )
    assert_close(torch.compile(A.normal, fullgraph=True, backend="aot_eager")(x), A.normal(x))
    assert_close(torch.func.vmap(A)(x), A(x))
    torch.library.opcheck(torch.ops.torchpdhg.project_rays, (x, rays := A._trace_rays(), [len(rays)]))
