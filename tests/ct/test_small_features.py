"""The default corrections and coil maps keep small true features."""

import numpy as np
import pytest

from tests.support import flaws
from torchpdhg import ct, pipelines

COLUMNS, CENTRE = 128, 64.0


def ellipse(angles, x, y, a, b, turn=0.0):
    """Its exact sinogram, averaged over each detector."""
    offsets = (np.arange(8 * COLUMNS) + 0.5) / 8 - 0.5 - CENTRE - (x * np.cos(angles) + y * np.sin(angles))[:, None]
    reach = (a**2 * np.cos(angles - turn) ** 2 + b**2 * np.sin(angles - turn) ** 2)[:, None]
    return (2 * a * b / reach * np.sqrt((reach - offsets**2).clip(0))).reshape(len(angles), COLUMNS, 8).mean(2)


def scan(angles, feature=0.0):
    counts = np.random.default_rng(0).poisson(3e4 * np.exp(-0.015 * ellipse(angles, 3, -2, 52, 44, 0.3) - feature))
    return -np.log(counts / 3e4).astype(np.float32)


def share_removed(part, before, after):
    return float((part * (before - np.asarray(after))).sum() / (part**2).sum())


@pytest.mark.parametrize("views", [45, 180])
@pytest.mark.parametrize(("radius", "density"), [(0.6, 0.3), (1.0, 0.15), (2.5, 0.1), (1.2, -0.015)])
def test_a_particle_or_a_pore_near_the_axis(views, radius, density):
    angles = np.arange(views) * np.pi / views
    for distance, direction in [(1, 0), (2, 0.8), (2, 1.57), (2, 4.2), (3, 1.57), (5, 0.8)]:
        particle = density * ellipse(angles, distance * np.cos(direction), distance * np.sin(direction), radius, radius)
        sinogram = scan(angles, particle)
        assert share_removed(particle, sinogram, ct.remove_stripes(sinogram, centre=CENTRE)) < 0.03


def test_a_particle_near_the_axis_of_an_uneven_detector():
    angles, uneven = np.arange(180) * np.pi / 180, 0.02 * np.random.default_rng(1).standard_normal(COLUMNS)
    without = ct.remove_stripes(scan(angles) + uneven, centre=CENTRE)
    for x, y, radius, density in [(-1, -1.7, 1.5, 0.05), (0, 2, 0.7, 0.3), (1.4, 1.4, 1.5, 0.1)]:
        particle = density * ellipse(angles, x, y, radius, radius)
        seen = ct.remove_stripes(scan(angles) + uneven + particle, centre=CENTRE) - without
        assert abs(share_removed(particle, particle, seen)) < 0.15


@pytest.mark.parametrize("column", [59, 62, 67, 70])
def test_a_stripe_near_the_axis_still_goes(column):
    angles = np.arange(180) * np.pi / 180
    stripe = 0.05 * (np.arange(COLUMNS) == column) * np.ones((180, 1))
    sinogram = scan(angles, stripe)
    assert share_removed(stripe, sinogram, ct.remove_stripes(sinogram, centre=CENTRE)) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("views", [30, 45, 90])
@pytest.mark.parametrize("turn", [0.0, 0.02, 0.7, np.pi / 2])
def test_a_crack_among_zingers(views, turn):
    angles = np.arange(views) * np.pi / views
    for half_length, half_width in [(13, 0.7), (26, 0.4), (36, 1.0)]:
        crack = -0.015 * ellipse(angles, 7.5, 5.5, half_length, half_width, turn)
        clean = scan(angles, crack)
        assert share_removed(crack, clean, ct.remove_zingers(clean)) < 0.03
        flawed = -np.log(flaws.zingers(np.exp(-clean), 1, 0.5, 2e-3))
        # One in twenty lies on the body's steep edge, and is never suspected.
        assert share_removed(flawed - clean, flawed, ct.remove_zingers(flawed)) > 0.9


def test_both_keep_their_contrast_in_the_default_picture():
    angles = np.arange(45) * np.pi / 45
    features = 0.1 * ellipse(angles, 0, 2, 2.5, 2.5) - 0.015 * ellipse(angles, 20, -15, 20, 0.5, 0.7)
    default, uncorrected = (
        pipelines.ct(scan(angles, features), angles=angles, fbp=True, centre=CENTRE, skip=skip).array
        for skip in ((), ("stripes", "zingers"))
    )
    assert np.abs(default - uncorrected).max() < 0.001
