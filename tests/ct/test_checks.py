"""The CT pipeline tells wrong angles from right ones, and from an object that moved a little."""

import re
import warnings

import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.sinograms import chords, turn
from torchpdhg.ct.checks import judge_residual, measure_energies
from torchpdhg.ct.consistency import describe_missing_rays
from torchpdhg.operators import Radon

FAN = {"source_distance": 4.0, "detector_distance": 2.0, "detector_pixel": 0.04}


def doubts(scan, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdhg.pipelines.CTPipeline(fbp=True, **options).survey(scan)
    return " ".join(str(own.message) for own in caught)


@pytest.mark.parametrize(("true", "stated"), [(220, 180), (150, 180), (330, 360), (180, 200)])
def test_an_arc_that_is_a_little_wrong(true, stated):
    sinogram = chords(turn(120, true), 90, 1 / 32) + 0.005 * torch.randn(120, 90)
    said = re.search(rf"do not fit a turn of {stated}°.* about (\d+)°", doubts(sinogram, angles=f"0:{stated}"))
    assert int(said[1]) == pytest.approx(true, rel=0.08)
    assert "do not fit" not in doubts(sinogram, angles=f"0:{true}")


def test_given_angles_that_contradict_the_file(tmp_path):
    np.savez(source := tmp_path / "scan.npz", data=chords(turn(20), 32, 1 / 16).numpy(), angles=9.0 * np.arange(20))
    assert "differs by up to 19° from its own, which run from 0° to 171°" in doubts(source, angles="0:200")
    assert [doubts(source, angles=same) for same in ("0:180", "90:-90")] == ["", ""]


def test_random_angles_lack_no_rays_unless_their_arc_is_short():
    def count_warnings(arc):
        scans = (torch.from_numpy(np.random.default_rng(seed).uniform(0, arc, 150)) for seed in range(30))
        return sum(bool(describe_missing_rays(Radon(own, 32), chords(own, 32, 1 / 14)[None])) for own in scans)

    assert (count_warnings(np.pi), count_warnings(0.9 * np.pi)) == (0, 30)


@pytest.mark.parametrize(
    ("fault", "sign", "options", "is_excused"),
    [("local", 1, {}, True), ("broad", 1, {}, False), ("local", -1, {}, False), ("local", 1, {"weight": 1.0}, False)],
)
def test_a_local_residual_is_excused_only_if_the_geometry_is_confirmed(fault, sign, options, is_excused):
    angles, places = turn(90, 360), torch.arange(90.0)
    data = chords(angles, 90, **FAN).float()
    track = places - 45 - 20 * angles.float().sin()[:, None]
    residual = torch.exp(-(track**2)) if fault == "local" else torch.sin(track / 6)
    predicted = data + 0.09 * residual * data.norm() / residual.norm()
    misfit = measure_energies(predicted[None, None], data[None, None], None, 1e-4, True)
    pipeline = pdhg.pipelines.CTPipeline(angles=sign * angles.numpy(), skip="direction", **FAN, **options)
    survey = pipeline.survey(data)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        share, notes = judge_residual(survey, pipeline, [misfit])
    assert (share, bool(notes), len(caught)) == (pytest.approx(0.09, abs=0.001), is_excused, int(not is_excused))


@pytest.mark.slow
def test_the_real_tooth(real_data):
    assert doubts(real_data / "ct/tooth.h5", slices=0, angles="0:180") == ""
    assert re.search("differs.*do not fit a turn of 200°", doubts(real_data / "ct/tooth.h5", slices=0, angles="0:200"))
