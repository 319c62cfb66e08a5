"""The flaws of real scans are corrected unasked, and clean scans stay as they are."""

import numpy as np
import pytest
import scipy.ndimage
import torch

import torchpdhg as pdhg
from tests.support import flaws
from tests.support.commands import run
from tests.support.sinograms import FAN, chords, distance, ellipses, turn
from torchpdhg import ct, pipelines
from torchpdhg.ct.sinograms import estimate_ray_noise
from torchpdhg.operators import Radon

RANDOM = np.random.default_rng(0)
ANGLES, CENTRE = turn(180), 101.3
EXACT = chords(ANGLES, 200, 0.01, CENTRE).numpy()
COUNTS = RANDOM.poisson(50_000 * np.exp(-EXACT))
CLEAN = -np.log(COUNTS / 50_000).astype(np.float32)
QUICK = {"angles": ANGLES, "fbp": True}


def picture_of(sinogram):
    return ct.filtered_back_projection(sinogram, angles=ANGLES, centre=CENTRE)


@pytest.mark.parametrize("sinogram", [EXACT, CLEAN, -np.log(RANDOM.poisson(100 * np.exp(-EXACT)).clip(0.5) / 100)])
def test_a_clean_scan_stays(sinogram):
    picture = pipelines.ct(sinogram, centre=CENTRE, **QUICK)
    assert distance(picture.array, picture_of(sinogram).float()) < 0.005


@pytest.mark.parametrize("strength", [0.05, 0.2])
@pytest.mark.parametrize(
    ("kind", "left"),
    [
        ("one column", 0.1),
        ("16 columns", 0.3),
        ("all columns", 0.6),
        ("part of the turn", 0.6),
        ("drifting", 0.75),
        ("dead", 0.05),
    ],
)
def test_stripes_of_each_kind(kind, left, strength):
    flawed, truth = flaws.stripes(CLEAN, strength)[kind], picture_of(CLEAN)
    corrected = ct.remove_stripes(ct.fill_dead_columns(flawed), centre=CENTRE)
    assert distance(picture_of(corrected), truth) < left * distance(picture_of(flawed), truth)


def test_round_features_about_the_axis_stay_among_stripes():
    radii = np.hypot(*np.ogrid[-99.5:100, -99.5:100])
    image = scipy.ndimage.gaussian_filter(
        0.05 * (abs(radii - 85) < 1.5) + 0.04 * (abs(radii - 30) < 1) + 0.1 * (radii < 1.5), 0.5
    )
    clean = Radon(ANGLES, 200, centre=CENTRE)(torch.from_numpy(image)).numpy() + CLEAN
    flawed = flaws.stripes(clean, 0.1)["one column"]
    result, truth = picture_of(ct.remove_stripes(flawed, centre=CENTRE)), picture_of(clean).float()
    assert distance(result, truth) < 0.5 * distance(picture_of(flawed), truth)
    assert distance(result[image > 0.02], truth[image > 0.02]) < 0.01


def test_a_stripe_among_whole_counts_that_mostly_show_none():
    counts = RANDOM.poisson(400 * np.exp(-EXACT) * (1 - 0.1 * (np.arange(200) == 70)))
    sinogram = -np.log(counts / 400)
    removed = (sinogram - ct.remove_stripes(sinogram, centre=CENTRE).numpy()).mean(0)
    assert (removed[70], np.abs(np.delete(removed, 70)).max()) == pytest.approx((0.105, 0), abs=0.02)


@pytest.mark.parametrize("height", [0.2, 0.8, 3])
def test_zingers(height):
    clean, flawed = (pipelines.ct(own, flat=50_000, **QUICK) for own in (COUNTS, flaws.zingers(COUNTS, 50_000, height)))
    # Two of the faintest lie on the object's steep edge and pass, and back-projection has no regularizer to hide them.
    assert distance(flawed.array, torch.from_numpy(clean.array)) < (0.015 if height < 0.5 else 0.01)
    assert ("zingers" in clean.notes, "zingers" in flawed.notes) == (False, True)
    if height < 1:
        kept = pipelines.ct(flaws.zingers(COUNTS, 50_000, height), flat=50_000, skip="zingers", **QUICK)
        assert distance(kept.array, torch.from_numpy(clean.array)) > 0.05


@pytest.mark.parametrize("beam", [1 - 0.15 * np.linspace(0, 1, 180), 1 + 0.03 * RANDOM.standard_normal(180)])
def test_a_beam_that_fades_or_flickers(beam):
    picture = pipelines.ct(COUNTS * beam[:, None], flat=50_000, **QUICK)
    assert picture.array.sum() == pytest.approx(pipelines.ct(COUNTS, flat=50_000, **QUICK).array.sum(), rel=0.003)
    assert "drifts" in picture.notes["fading"]
    # Where the object covers the edges, their level is its own.
    assert torch.equal(ct.level_beam(CLEAN[:, 60:140]), torch.from_numpy(CLEAN[:, 60:140]))


def test_an_axis_that_leans():
    rows = np.stack([chords(turn(90), 64, 1 / 28, 32 + shift).numpy() for shift in np.linspace(-2, 2, 9)])
    assert ct.find_axis(rows, angles=turn(90)) == pytest.approx((30, 0.5), abs=0.03)
    picture = pipelines.ct(rows.swapaxes(0, 1), angles="0:180", fbp=True)
    with pytest.warns(UserWarning, match="do not fit"):
        upright = pipelines.ct(rows.swapaxes(0, 1), angles="0:180", fbp=True, skip="lean")
    assert "leans by 4.0" in picture.notes["lean"]
    assert distance(picture.array[0], torch.from_numpy(picture.array[4])) < 0.05
    assert distance(upright.array[0], torch.from_numpy(upright.array[4])) > 0.15


def test_a_detector_that_is_turned():
    volume = ellipses(64).float() * (1 + (torch.arange(48) // 4 % 2))[:, None, None] / 64
    views = scipy.ndimage.gaussian_filter1d(Radon(turn(60), 64)(volume).transpose(0, 1).numpy(), 1, 1)
    options = {"angles": "0:180", "fbp": True, "slices": "10:40:3"}
    picture = pipelines.ct(scipy.ndimage.rotate(views, 3, (1, 2), reshape=False, mode="nearest"), **options)
    assert "turned with it" in picture.notes["lean"]
    assert distance(picture.array, torch.from_numpy(pipelines.ct(views, **options).array)) < 0.05


@pytest.mark.parametrize(("views", "degrees"), [(120, 360), (40, 360), (80, 230)])
def test_a_fan_that_turns_the_other_way(views, degrees):
    angles, geometry = turn(views, degrees), FAN | {"detector_pixel": 0.05}
    sinogram = chords(angles, 64, 0.05, **FAN)
    assert [ct.find_direction(sinogram, angles=sign * angles, **geometry) for sign in (1, -1)] == [1, -1]
    right, wrong = (pipelines.ct(sinogram, angles=sign * angles, fbp=True, **geometry) for sign in (1, -1))
    assert ("direction" in right.notes, "direction" in wrong.notes) == (False, True)
    np.testing.assert_allclose(wrong.array, right.array, atol=1e-3)
    with pytest.warns(UserWarning, match="turns the other way|cannot be found") as caught:
        pdhg.reconstruct_ct(sinogram, angles=-angles, tol=0, max_iter=1, **geometry)
    assert "turns the other way" in str(caught[-1].message)


def test_counts_of_a_whole_turn_with_the_axis_near_one_edge():
    counts = RANDOM.poisson(5000 * np.exp(-chords(turn(120, 360), 40, 0.03, 6.0).numpy()))
    with pytest.warns(UserWarning, match="no flat field"):
        picture = pipelines.ct(counts, angles="0:360", fbp=True, detector_pixel=0.03)
    assert (picture.notes["values"], picture.figures["centre"]) == ("counts", pytest.approx(6, abs=0.2))
    assert np.median(picture.array[picture.array > 0.5]) == pytest.approx(1, abs=0.05)


def test_a_support_and_an_upper_bound_for_a_limited_angle(tmp_path):
    np.save(tmp_path / "scan.npy", chords(turn(30, 70), 48, 1 / 24))
    pdhg.io.write(tmp_path / "mask.png", (ellipses(48) > 0).float())
    words = "ct", tmp_path / "scan.npy", tmp_path / "out.npy", "--angles", "0:70", "--centre", 23.5, "--tol", 0.01
    results = []
    for flags in ([], ["--support", 0.9, "--upper-bound", 1.5], ["--support", tmp_path / "mask.png"]):
        assert run(*words, "--detector-pixel", 1 / 24, *flags) == 0
        results.append(np.load(tmp_path / "out.npy"))
    assert (results[1].max() <= 1.5, results[1][:, 0].any()) == (True, False)
    assert distance(results[2], ellipses(48)) < 0.8 * distance(results[0], ellipses(48))


def test_causes_come_in_order_without_those_ruled_out():
    counts = COUNTS[::4].reshape(45, 50, 4).sum(2)
    with pytest.raises(ValueError, match=r"noise: the data put the axis at 2[45]\.\d, not at centre=15;") as refusal:
        pipelines.ct(counts, angles="0:180", flat=200_000, centre=15, tol=0.02)
    assert [word for word in ("values=", "wider", "not found") if word in str(refusal.value)] == []


def test_noise_that_the_scintillator_blurs_is_seen():
    noise = scipy.ndimage.gaussian_filter1d(0.05 * RANDOM.standard_normal(EXACT.shape), 1)
    white, blurred = (
        torch.from_numpy(EXACT + own)[None, None] for own in (0.05 * RANDOM.standard_normal(EXACT.shape), noise)
    )
    assert float(estimate_ray_noise(white, None, ANGLES)) == pytest.approx(0.05, rel=0.1)
    assert noise.std() < float(estimate_ray_noise(blurred, None, ANGLES)) < 0.05


@pytest.mark.slow
def test_flaws_added_to_the_real_tooth(real_data):
    with pdhg.io.read_projections(real_data / "ct/tooth.h5") as scan:
        counts, flats, darks = (np.asarray(own)[:, 0] for own in (scan.data, scan.flats, scan.darks))
    options = {"angles": scan.angles, "flat": flats, "dark": darks, "fbp": True}
    clean = torch.from_numpy(pipelines.ct(counts, **options).array)
    for flawed, most in [
        (flaws.zingers(counts, flats.mean(0), 0.8), 0.01),
        (counts * (1 - 0.05 * (np.arange(640) == 350)), 0.01),
        (counts * (1 + 0.1 * (np.arange(640) == 250)), 0.01),
        ((counts - darks.mean(0)) * np.linspace(1, 0.85, 181)[:, None] + darks.mean(0), 0.005),
    ]:
        assert distance(pipelines.ct(flawed, **options).array, clean) < most
