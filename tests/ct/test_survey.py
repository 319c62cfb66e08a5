"""Which way a scan turns and how its axis lies, and what back-projection says of scans that it cannot trust."""

import re
import warnings

import numpy as np
import pytest
import scipy.ndimage
import torch

import torchpdhg as pdhg
from tests.support.commands import run
from tests.support.sinograms import chords as fan_chords
from tests.support.sinograms import turn
from tests.support.volumes import balls, chords, relative_error
from torchpdhg.ct.axis import is_axis_along_rows, locate_mirror_axis

BEAM = {"source_distance": 8.0, "detector_distance": 24.0, "detector_pixel": 0.4}
LAB = {"source_distance": 308.7, "detector_distance": 149, "detector_pixel": 0.7406}


def scan(angles, spheres=None, noise=0.0, shape=(28, 40), **geometry):
    """With noise come stripes and a flickering beam."""
    views = chords(balls() if spheres is None else spheres, 1.4, angles, detector_shape=shape, **BEAM | geometry) / 2
    random = np.random.default_rng(0)
    flaws = sum(random.standard_normal(own) for own in (views.shape, shape, (len(views), 1, 1)))
    return views + noise * torch.from_numpy(flaws).float()


def with_rods():
    """A plain body between three posts, which pass beyond the detector's edges."""
    places = [(z, 1.5 * np.sin(a), 1.5 * np.cos(a), 0.15, 1) for a in (0, 2.1, 4.2) for z in np.arange(-1.5, 1.5, 0.1)]
    return torch.tensor([(0, 0.02, 0, 0.7, 1), *places], dtype=torch.float64)


SCANS = {
    "whole": (turn(90, 360), {"noise": 0.01}),
    "offset": (turn(90, 360), {"centre": 9.3, "tilt": (0.03, 0, 0)}),
    "short": (turn(70, 230), {"centre": 21.0, "noise": 0.005}),
    "sparse": (turn(24, 360), {}),
    "golden": (torch.arange(90).double() * 2.39996 % (2 * np.pi), {}),
    "cut off": (turn(90, 360), {"detector_pixel": 0.15, "noise": 0.003}),
    "posts": (turn(120, 360), {"spheres": with_rods(), "noise": 0.02}),
}


@pytest.mark.parametrize("name", SCANS)
def test_the_axis_and_the_direction_are_found(name):
    angles, options = SCANS[name]
    views, beam = scan(angles, **options), {key: options.get(key, value) for key, value in BEAM.items()}
    ordered = views[angles.argsort()]
    assert (is_axis_along_rows(ordered), is_axis_along_rows(ordered.mT)) == (False, True)
    assert [pdhg.ct.find_direction(views.transpose(0, 1), angles=sign * angles, **beam) for sign in (1, -1)] == [1, -1]


def test_a_scan_that_shows_neither_is_left_as_it_is():
    angles, ball = turn(60, 360), torch.tensor([[0, 0, 0, 0.7, 1.0]], dtype=torch.float64)
    views = scan(angles, ball, 0.01)
    bands = 0.03 * torch.sin(torch.arange(28.0)[:, None] + angles.float()[:, None, None])
    assert not any(map(is_axis_along_rows, (views, views.mT, views + bands)))
    assert [pdhg.ct.find_direction(views.transpose(0, 1), angles=sign * angles, **BEAM) for sign in (1, -1)] == [1, 1]


@pytest.mark.parametrize("beam", [BEAM, pytest.param({}, marks=pytest.mark.slow)])
def test_a_horizontal_axis_with_a_flat_field(beam, tmp_path, capsys):
    flat = np.random.default_rng(0).uniform(4000, 6000, (28, 40))
    counts = flat * np.exp(
        -scan(turn(60, 360), centre=20.4, **{} if beam else {"source_distance": 1e4, "detector_pixel": 0.1}).numpy()
    )
    upright = pdhg.pipelines.ct(counts, flat=flat, angles="0:360", fbp=True, **beam)
    np.save(tmp_path / "scan.npy", counts.swapaxes(1, 2))
    np.save(tmp_path / "flat.npy", flat.T)
    flags = [word for key, value in beam.items() for word in (f"--{key.replace('_', '-')}", value)]
    words = "ct", tmp_path / "scan.npy", tmp_path / "out.npy", "--flat", tmp_path / "flat.npy", "--angles", "0:360"
    for more in ([], ["--rotation-axis", "horizontal"]):
        assert run(*words, "--fbp", *flags, *more) == 0
        assert "transposed" in capsys.readouterr().out
        assert relative_error(np.load(tmp_path / "out.npy"), torch.from_numpy(upright.array)) < 1e-4
    assert run(*words, "--fbp", *flags, "--rotation-axis", "vertical") == 0
    assert "transposed" not in capsys.readouterr().out


@pytest.mark.parametrize("rows", [2, 8])
def test_a_thin_band_round_a_horizontal_axis(rows):
    views = scan(turn(90, 360), noise=0.005, shape=(rows, 40))
    assert (is_axis_along_rows(views), is_axis_along_rows(views.mT)) == (False, True)
    assert "transposed" in pdhg.pipelines.CTPipeline(angles="0:360", **BEAM).survey(views.mT.numpy()).notes


def test_counts_with_no_air_at_their_sides_may_turn_about_a_horizontal_axis():
    counts = 1000 * np.exp(-(np.sin(np.linspace(0, np.pi, 20)) ** 2))[:, None] * np.ones((12, 20, 16))
    with pytest.raises(ValueError, match=r"no air.*rotation_axis='horizontal'"):
        pdhg.pipelines.ct(counts, angles="0:360")


def test_few_views_of_a_cut_off_object_show_the_axis_by_their_symmetry():
    views = scan(turn(36, 360), noise=0.003, detector_pixel=0.15, centre=21.2)
    survey = pdhg.pipelines.CTPipeline(angles="0:360", **BEAM | {"detector_pixel": 0.15}).survey(views.numpy())
    assert survey.axis.at(13.5) == pytest.approx(21.2, abs=0.25)
    assert locate_mirror_axis(torch.randn(36, 28, 40).std(0), None, 1.0) is None


def test_posts_at_the_edges_are_not_a_drifting_beam_and_shaded_corners_not_the_open_one():
    integrals = scan(turn(120, 360), with_rods(), shape=(6, 100), detector_pixel=0.16).numpy()
    counts = np.random.default_rng(0).poisson(500 * np.exp(-integrals)).astype(float)
    counts[:, 0, :3] /= 3
    counts[:, 0, -3:] /= 3
    pipeline = pdhg.pipelines.CTPipeline(angles="0:360", centre=49.5, skip=("stripes", "direction"), **BEAM)
    with pytest.warns(UserWarning, match="no flat field") as caught:
        rows = list(pipeline.correct(pipeline.survey(counts)))
    assert len(caught) == 1
    errors = np.stack([own.values for own in rows], 1) - integrals
    assert errors[..., 5:-5].mean(2).std(0).max() < 0.015
    assert abs(errors[:, 0, 5:-5].mean()) < 0.05


def test_blurred_noise_and_an_uneven_beam_are_not_unexplained():
    angles, random = turn(48, 360), np.random.default_rng(0)
    exact = 0.3 * scan(angles, shape=(6, 40)).numpy()
    noise = scipy.ndimage.gaussian_filter1d(0.04 * random.standard_normal(exact.shape), 0.55)
    counts = 1000 * np.exp(-exact - noise) * np.linspace(1.06, 0.94, 40)
    with pytest.warns(UserWarning, match="no flat field"):
        assert pdhg.pipelines.ct(counts, angles="0:360", centre=19.5, **BEAM).figures["unexplained"] < 0.06


DOUBTS = [
    (150, 150, 19.5, "rays are missing.*cover 150°"),
    (220, 220, 5.0, "rays are missing.*whole turn"),
    (360, 180, 19.5, "do not fit|rays are missing"),
    (360, 720, 19.5, "do not fit"),
    (360, 360, 5.0, None),
    (230, 230, 19.5, None),
]


@pytest.mark.parametrize("kind", ["parallel", "fdk", pytest.param("cone", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("true", "stated", "centre", "message"), DOUBTS)
def test_back_projection_says_what_it_lacks(kind, true, stated, centre, message):
    spheres = torch.cat([balls(), torch.tensor([[0.1, 0.4, 0.3, 0.3, 2.0]])])
    views = scan(turn(90, true), spheres, centre=centre)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if kind == "fdk":
            pdhg.ct.fdk(views, angles=turn(90, stated), centre=centre if true == stated else None, **BEAM)
        elif kind == "cone":
            pdhg.pipelines.ct(views, angles=f"0:{stated}", centre=centre, fbp=True, **BEAM)
        else:
            pdhg.pipelines.ct(
                fan_chords(turn(90, true), 40, 0.05, centre), angles=f"0:{stated}", centre=centre, fbp=True
            )
    said = " ".join(str(own.message) for own in caught)
    assert re.search(message, said) if message else not said


def measure_lattice(image):
    """The strength of the sharpest line in the spectrum of a ring inside the tube, at the lattice's period or finer."""
    radius = np.hypot(*np.ogrid[-87:88, -87:88])
    ring = (radius > 25) & (radius < 46)
    return np.abs(np.fft.fftshift(np.fft.fft2((image - image[ring].mean()) * ring)))[radius > 15].max() / ring.sum()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no flat field")
def test_the_real_lattice_is_sharp_however_it_is_given(real_data):
    stored, options = pdhg.io.read_projections(real_data / "ct/lab_cone_beam"), LAB | {"fbp": True, "slices": "106:114"}
    first = pdhg.pipelines.ct(stored, angles="0:360", **options)
    upright = np.asarray(stored.data).swapaxes(1, 2)
    second = pdhg.pipelines.ct(upright, angles="360:0", **options)
    assert [{"transposed", "direction"} & set(own.notes) for own in (first, second)] == [
        {"transposed", "direction"},
        set(),
    ]
    assert relative_error(first.array, torch.from_numpy(second.array)) < 0.01
    with pytest.warns(UserWarning, match="do not fit|no flat"):
        smeared = pdhg.pipelines.ct(upright, angles="0:360", skip="direction", **options)
    assert measure_lattice(first.array.mean(0)) > 1.5 * measure_lattice(smeared.array.mean(0))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*no flat field")
def test_tv_explains_the_real_lattice(real_data):
    picture = pdhg.pipelines.ct(real_data / "ct/lab_cone_beam", angles="0:-360", slices="96:98", tol=0.03, **LAB)
    assert picture.figures["unexplained"] < 0.06
    assert measure_lattice(picture.array.mean(0)) > 0.0005
