"""The flaws of radial scans are corrected unasked, and clean scans stay as they are."""

import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support import flaws
from tests.support.scans import coil_images, phantom, relative_error
from torchpdhg import mri, pipelines
from torchpdhg.operators import NUFFT

IMAGE = phantom(48, 48)
COILS = torch.from_numpy(coil_images(IMAGE)).cfloat()
POINTS = flaws.spokes(48, 40, None)
SPOKES = NUFFT(POINTS, (48, 48))(COILS[None])[0]
RADIAL = {"matrix": 48, "trajectory_edge": 24, "tol": 0.01}


@pytest.mark.parametrize(("count", "turn", "coils"), [(25, 180, 4), (25, 360, 1), (60, None, 4), (25, 180, 1)])
@pytest.mark.parametrize("delays", [[[0.6, 0], [0, 0.6]], [[0.3, 0.1], [0.1, -0.8]], [[-3, 0], [0, -2.5]]])
@pytest.mark.sampled(5)
def test_gradient_delays(count, turn, coils, delays):
    points = flaws.spokes(48, count, turn)
    kspace = NUFFT(flaws.delayed(points, delays), (48, 48))(COILS[None, :coils])
    estimate = mri.estimate_delays(kspace + 0.01 * torch.randn_like(kspace), points)
    assert (estimate - torch.tensor(delays)).abs().max() < 0.05


def test_delays_and_phases_are_corrected_and_reported():
    clean = pipelines.mri(SPOKES, trajectory=POINTS, **RADIAL)
    assert clean.notes.keys() == {"size", "lines"}
    phases = (POINTS[:, -1] - POINTS[:, 0]) @ torch.tensor([0.3, -0.2]) / 42
    kspace, stated = SPOKES * torch.exp(1j * phases)[:, None], flaws.delayed(POINTS, -0.6 * torch.eye(2))
    picture = pipelines.mri(kspace, trajectory=stated, **RADIAL)
    assert "0.60 and 0.60 samples" in picture.notes["delays"]
    assert relative_error(picture.array, IMAGE) < 1.3 * relative_error(clean.array, IMAGE)
    with pytest.warns(UserWarning, match="off by gradient delays of up to 0.60"):
        raw = pipelines.mri(kspace, trajectory=stated, skip="delays", force=True, **RADIAL)
    assert relative_error(raw.array, IMAGE) > 1.5 * relative_error(clean.array, IMAGE)


@pytest.mark.parametrize("weight", [None, 0.01])
def test_python_warns_of_a_wrong_trajectory(weight):
    def solve(points):
        return pdhg.reconstruct_mri(SPOKES, weight, trajectory=points, shape=(48, 48), tol=0.01)

    with pytest.warns(UserWarning, match="gradient delays") as caught:
        solve(flaws.delayed(POINTS, 0.6 * torch.eye(2)))
    assert ("angles" in str(caught[0].message), caught[0].filename) == (False, __file__)
    with pytest.warns(UserWarning, match="its trajectory may be wrong") as caught:
        solve(flaws.spokes(48, 40, 180))
    assert "delays of" not in str(caught[0].message)


def test_an_object_wider_than_the_matrix():
    assert mri.field_of_view_needed(SPOKES, POINTS) == 1
    picture = pipelines.mri(SPOKES, trajectory=POINTS / 2, matrix=24, trajectory_edge=12, tol=0.01)
    assert relative_error(2 * picture.array, IMAGE[12:36, 12:36]) < 0.06
    assert "object is wider" in picture.notes["width"]
    with pytest.raises(ValueError, match="beyond their noise: the object is up to") as refusal:
        pipelines.mri(SPOKES, trajectory=POINTS / 2, matrix=24, trajectory_edge=12, tol=0.01, skip="width")
    assert "trajectory" not in str(refusal.value)


def test_streak_weights_leave_the_object_and_what_it_encloses():
    image = torch.from_numpy(np.pad(np.where(IMAGE > 0.9, 0.01, IMAGE), 24))
    weights = mri.streak_weights(image, 0.08)
    assert (weights[image > 0].median(), weights[0, 0] > 30) == (pytest.approx(1, abs=0.01), True)
    assert (mri.streak_weights(image, 0) == 1).all()


@pytest.mark.slow
def test_a_real_heart_from_25_spokes(real_data):
    picture = pipelines.mri(real_data / "mri_noncartesian/radial_heart_12ch.mat", matrix=256)
    image = np.abs(picture.array)
    assert picture.notes.keys() >= {"delays", "streaks"}
    assert image[:, 216:].mean() < 0.02 * image[130:190, 100:160].mean()
