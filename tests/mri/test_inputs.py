"""The layouts of k-space and of trajectories that users pass."""

import math

import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import KSPACE
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from tests.support.trajectories import SHAPE, scan
from torchpdhg.mri import radial_trajectory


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


VOLUME = phantom(24, 20)[:, :, None] * (abs(np.arange(16) - 8) < 6) * np.linspace(0.6, 1, 16)
MAPS = coil_images(np.ones((24, 20, 16))) * np.exp(1j * np.outer(np.arange(4), np.linspace(0, 1, 16)))[:, None, None]
SOLID = to_kspace(MAPS * VOLUME, (1, 2, 3))


def test_a_cartesian_volume(device):
    mask = torch.rand(20, 16) < 0.4
    mask[5:15, 3:13] = True
    kspace = (torch.from_numpy(SOLID) * mask).to(device)
    maps = pdhg.estimate_maps(kspace, ndim=3)
    assert np.abs((maps.cpu().numpy().conj() * MAPS).sum(0))[VOLUME > 0].min() > 0.99
    x = pdhg.reconstruct_mri(kspace[None], tol=1e-3, ndim=3).x
    assert x.shape == (1, 1, 24, 20, 16)
    assert relative_error(x.cpu(), VOLUME) < 0.04
    assert pdhg.reconstruct_mri(to_kspace(VOLUME, (0, 1, 2)), 0.0, ndim=3).x.shape == VOLUME.shape


@pytest.mark.parametrize("call", [pdhg.estimate_maps, pdhg.reconstruct_mri])
@pytest.mark.parametrize(
    ("kspace", "ndim", "advice"),
    [
        (SOLID, None, "ndim=3"),
        (SOLID[0], None, "ndim=3"),
        (KSPACE.transpose(1, 2, 0), None, r"movedim\(-1, -3\)"),
        (SOLID.transpose(1, 2, 3, 0), 3, r"movedim\(-1, -4\)"),
        (np.stack([KSPACE] * 3), 3, "ndim=2"),
    ],
)
def test_a_layout_that_would_be_misread_is_refused(call, kspace, ndim, advice):
    with pytest.raises(ValueError, match=advice):
        call(kspace, ndim=ndim)
