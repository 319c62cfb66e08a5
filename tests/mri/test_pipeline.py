"""`torchpdhg.pipelines`, and Cartesian volumes in the library's own calls."""

import nibabel
import numpy as np
import pytest
import torch

import torchpdhg as pdhg
from tests.support.cartesian_files import HALF, IMAGE, KSPACE, saved
from tests.support.commands import run
from tests.support.exchange import TRUTH, exchange
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from tests.support.sinograms import distance
from tests.support.spokes import IMAGE as SMALL
from tests.support.spokes import KSPACE as SPOKES
from tests.support.spokes import POINTS
from torchpdhg.functions import L21, SquaredL2
from torchpdhg.mri import problem
from torchpdhg.mri.dynamic import SERIES_REGULARIZERS
from torchpdhg.operators import Gradient, Sense, check_adjoint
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
        (problem, "fit_least_squares", KSPACE * HALF, {}),
        (problem.Samples, "compute_areas", SPOKES, {"trajectory": POINTS, "skip": "delays"}),
    ],
)
def test_the_dear_preparations_are_made_once(owner, name, scan, options, monkeypatch):
    calls, call = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(name) or call(*arguments))
    mri(scan, tol=0.1, **options)
    assert len(calls) == 1


def test_the_regularizers_for_series_are_offered_and_take_only_their_own_weights():
    assert set(SERIES_REGULARIZERS) <= set(MRIPipeline.WORDS)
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


@pytest.mark.parametrize("mask", [(1, 4, 1), (5, 1, 1), (4, 3), (5, 4, 3)])
@pytest.mark.parametrize("sets", [(), (1, 2)])
def test_sense_for_volumes(mask, sets):
    maps, mask = torch.randn(*sets, 2, 5, 4, 3, dtype=torch.complex128), torch.rand(mask) < 0.6
    x = torch.randn(1, max(sets, default=1), 5, 4, 3, dtype=torch.complex128)
    A = Sense(maps, mask, ndim=3).specialised_for(x)
    coils = (maps.reshape(1, -1, 2, 5, 4, 3) * x[:, :, None]).sum(1)
    torch.testing.assert_close(
        A(x), mask * torch.from_numpy(to_kspace(coils, (2, 3, 4))), atol=1e-5, rtol=0, check_dtype=False
    )
    torch.testing.assert_close(A.normal(x), A.H(A(x)))
    check_adjoint(A, x)
    assert A(x).norm() <= A.norm(x) * x.norm()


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
