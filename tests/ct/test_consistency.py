"""Back-projection says when rays are missing or the views disagree, and is silent on good scans."""

import warnings

import pytest
import torch

import torchpdhg as pdhg
from tests.support.sinograms import FAN, chords, turn
from torchpdhg.ct import filtered_back_projection
from torchpdhg.ct.consistency import describe_misfit, describe_missing_rays
from torchpdhg.ct.sinograms import build_radon
from torchpdhg.operators import Radon

FLAT = {"detector_pixel": 1 / 32}
FANNED = FAN | {"detector_pixel": 0.045}


def doubts(sinogram, angles, **geometry):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filtered_back_projection(sinogram, angles=angles, **geometry)
    return " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(
    ("angles", "detectors", "geometry", "words"),
    [
        (turn(75, 150), 64, FLAT, "cover 150°, and need at least 180°; 17% of the lines"),
        (turn(75, 150).flip(0) - 1, 64, FLAT, "17% of the lines"),
        (turn(110, 220), 40, FLAT | {"centre": 6.0}, "cover 220°, and need a whole turn"),
        (turn(110, 220), 40, FLAT | {"centre": 33.0}, "need a whole turn"),
        (turn(90, 180), 90, FANNED, "cover 180°, and need at least 21"),
        (torch.cat([turn(30, 60), turn(30, 60) + torch.pi]), 64, FLAT, "have gaps; 67% of the lines"),
        (torch.cat([turn(40, 80), turn(40, 80) + 1.745]), 64, FLAT, "have gaps; 11% of the lines"),
        (turn(90), 24, FLAT, "wider than the detector"),
    ],
)
def test_missing_rays(angles, detectors, geometry, words):
    said = doubts(chords(angles, detectors, **geometry), angles, **geometry)
    assert ("rays are missing" in said, words in said, "do not fit" in said) == (True, True, False), said


@pytest.mark.parametrize(
    ("true", "stated", "geometry"),
    [
        (turn(90, 360), turn(90, 180), FLAT),
        (turn(90, 180), turn(90, 360), FLAT),
        (turn(90, 360), turn(90, 310), FLAT),
        (turn(30, 180), turn(30, 360), FLAT),
        (turn(90), turn(90)[torch.arange(90) * 37 % 90], FLAT),
        (turn(90, 360), -turn(90, 360), FANNED),
    ],
)
def test_wrong_angles(true, stated, geometry):
    sinogram = chords(true, 90, **geometry) + 0.02 * torch.randn(len(true), 90)
    # The slice of air beside it must not hide it.
    assert "do not fit" in doubts(torch.stack([0 * sinogram, sinogram]), stated, **geometry)


@pytest.mark.parametrize(
    ("angles", "detectors", "geometry"),
    [
        (turn(90), 64, FLAT),
        (turn(13), 64, FLAT),
        (torch.linspace(0, torch.pi, 61).double(), 64, FLAT),
        (torch.arange(100).double() * 1.9416 % (2 * torch.pi), 64, FLAT),
        (torch.pi * torch.rand(60, generator=torch.Generator().manual_seed(0)).double(), 64, FLAT),
        (turn(90), 100, FLAT | {"centre": 30.0}),
        (turn(120, 360), 40, FLAT | {"centre": 6.0}),
        (turn(120, 220), 90, FANNED),
        (turn(120, 360), 90, FANNED),
    ],
)
def test_good_scans_with_their_usual_flaws(angles, detectors, geometry):
    exact = chords(angles, detectors, **geometry)
    noisy = -(torch.poisson(200 * torch.exp(-exact)).clamp_min(0.5) / 200).log()
    A = build_radon(exact, angles, None, **{"centre": (detectors - 1) / 2} | geometry)
    for sinogram in (exact, 1e-20 * exact, noisy, exact - 0.1 * exact**2, exact + 0.02 * torch.randn(detectors)):
        assert (describe_missing_rays(A, sinogram[None]), describe_misfit(A, sinogram[None])) == (None, None)


def test_air_and_a_few_points():
    points = torch.zeros(64, 64)
    points[15, 40] = points[45, 25] = 1
    for views in (12, 90):
        A = Radon(turn(views), 64)
        for sinogram in (A(points), 0 * A(points), torch.randn(views, 64)):
            assert (describe_missing_rays(A, sinogram[None]), describe_misfit(A, sinogram[None])) == (None, None)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "factor"), [("tooth.h5", 2), ("htc2022_tb_full.mat", 0.5)])
def test_real_scans(real_data, name, factor):
    pipeline = pdhg.pipelines.CTPipeline(slices=-1)
    (row,) = pipeline.correct(survey := pipeline.survey(real_data / "ct" / name))
    angles, geometry = torch.as_tensor(survey.scan.angles), survey.scan.geometry
    assert doubts(row.values, angles, **geometry) == ""
    assert "do not fit" in doubts(row.values, factor * angles, **geometry)
