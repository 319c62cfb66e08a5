"""`torchpdhg.pipelines.mri`, its steps and its priors."""

import nibabel
import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import HALF, IMAGE, KSPACE, saved
from tests.support.commands import run
from tests.support.exchange import TRUTH, exchange
from tests.support.scans import coil_images, relative_error, to_kspace
from tests.support.sinograms import distance
from tests.support.spokes import IMAGE as SMALL
from tests.support.spokes import KSPACE as SPOKES
from tests.support.spokes import POINTS
from torchpdhg.functions import L21, SquaredL2
from torchpdhg.mri import measurements
from torchpdhg.operators import Gradient
from torchpdhg.pipelines import MRIPipeline, ct, mri


def test_the_mri_steps_alone(tmp_path, device):
    scan = pdhg.io.read_kspace(saved(tmp_path, np.roll(KSPACE * HALF, 7, 1)))
    pipeline = MRIPipeline(device=device)
    survey = pipeline.survey(scan)
    frames = pipeline.find_maps(pipeline.correct(survey, survey.groups[0]))
    assert (frames.offset, frames.maps.shape, frames.maps.device.type) == ((7, 0), (1, 6, 48, 48), device.type)
    picture = pipeline.assemble(survey, [pipeline.solve(frames)])
    assert relative_error(picture.array, IMAGE) < 0.03
    assert "(7, 0)" in picture.notes["echo"]
    np.testing.assert_array_equal(picture, pipeline(scan))
    with pytest.raises(ValueError, match="give coil_axis= to read_kspace"):
        mri(scan, coil_axis=0)


def blurred(x, sigma):
    return pdhg.denoise(x, sigma, tol=1e-2).x


PRIORS = {
    "pair": lambda: {"regularizer": (L21(1.0, (1, 2)), Gradient())},
    "callable": lambda: {"regularizer": pdhg.PlugAndPlay(blurred, 4)},
    "learned": lambda: {"regularizer": "learned"},
    "denoiser": lambda: {"model": pdhg.load("denoise-lpd")},
}


@pytest.mark.sampled(4)
@pytest.mark.parametrize("name", PRIORS)
def test_every_kind_of_prior(name, tmp_path):
    options = PRIORS[name]() | {"tol": 0.01}
    assert relative_error(mri(1e4 * KSPACE * HALF, **options).array, 1e4 * IMAGE) < 0.05
    assert relative_error(mri(SPOKES, trajectory=POINTS, **options).array, SMALL) < 0.15
    assert distance(ct(exchange(tmp_path), slices=1, **options).array / 0.05, TRUTH[1]) < 0.15


@pytest.mark.parametrize(
    ("owner", "name", "scan", "options"),
    [
        (measurements, "fit_least_squares", KSPACE * HALF, {}),
        (measurements.Samples, "compute_areas", SPOKES, {"trajectory": POINTS, "skip": "delays"}),
    ],
)
def test_the_dear_preparations_are_made_once(owner, name, scan, options, monkeypatch):
    calls, call = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or call(*arguments))
    mri(scan, tol=0.1, **options)
    assert len(calls) == 1


def test_the_regularizers_for_series_are_offered_and_take_only_their_own_weights():
    assert MRIPipeline(regularizer="tv_llr").prior.word == "tv_llr"
    with pytest.raises(ValueError, match="only one weight; drop time_weight="):
        mri(np.stack([KSPACE] * 2), frame_axis=0, regularizer="llr", time_weight=1.0)


def test_a_function_of_ones_own_sees_the_datas_units():
    """With one coil and no gaps, ½‖x − y‖² + ½‖x‖² is least at y/2, whatever their scale."""
    with pytest.warns(UserWarning, match="unexplained"):
        picture = mri(to_kspace(300 * IMAGE), regularizer=SquaredL2(), weight=1.0)
    assert relative_error(picture.array, 150 * IMAGE) < 0.01


def test_models_for_any_operator_and_for_series():
    network = pdhg.nn.LearnedPrimalDual(2, complex_valued=True, data_steps=8)
    assert relative_error(mri(KSPACE * HALF, model=pdhg.nn.Reconstructor(network)).array, IMAGE) < 0.1
    series = pdhg.nn.DynamicMRIReconstructor(pdhg.nn.CNN(16, 3, 4, 2, ndim=3), rounds=1)
    picture = mri(np.stack([KSPACE * HALF] * 3), frame_axis=0, model=series)
    assert relative_error(picture.array, np.stack([IMAGE] * 3)) < 0.1


@pytest.mark.parametrize("given", ["maps", "calibration", "spokes", "model"])
def test_non_cartesian_scans_take_maps_references_and_models(given, tmp_path):
    flags = {
        "maps": ["--maps", saved(tmp_path, pdhg.mri.simulate_coils((24, 24), 3).numpy(), "maps.npy")],
        "calibration": ["--calibration", saved(tmp_path, to_kspace(coil_images(SMALL, 3))[:, 4:20, 4:20], "low.npy")],
        "spokes": ["--calibration", saved(tmp_path, 5 * SPOKES, "other.npy")],
        "model": ["--model", "mri-lpd"],
    }[given]
    points = saved(tmp_path, POINTS, "points.npy")
    assert run("mri", saved(tmp_path, SPOKES), tmp_path / "out.nii", "--trajectory", points, *flags) == 0
    assert relative_error(nibabel.load(tmp_path / "out.nii").get_fdata(), SMALL) < 0.12


def test_maps_of_other_coils_are_refused_for_spokes():
    with pytest.raises(ValueError, match="maps= belongs to this scan"):
        mri(SPOKES, trajectory=POINTS, maps=pdhg.mri.simulate_coils((24, 24), 3).flip(0))


@pytest.mark.parametrize("radial", [False, True])
def test_one_set_of_ones_own_maps_needs_no_axis_of_sets(radial):
    pipeline = pdhg.pipelines.MRIPipeline(tol=0.01, **({"trajectory": POINTS} if radial else {"sets": 1}))
    survey = pipeline.survey(SPOKES if radial else KSPACE)
    frames = pipeline.find_maps(pipeline.correct(survey, survey.groups[0]))
    assert torch.equal(pipeline.solve(frames._replace(maps=frames.maps[0])).images, pipeline.solve(frames).images)


def test_the_solvers_warning_points_at_the_caller():
    with pytest.warns(pdhg.ConvergenceWarning) as caught:
        pdhg.pipelines.mri(KSPACE, undersample=2, centre=12, max_iter=3, tol=1e-6, force=True)
    assert {own.filename for own in caught if own.category is pdhg.ConvergenceWarning} == {__file__}
