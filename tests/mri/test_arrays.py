"""Scans from bare arrays and from BART's files."""

import math
import subprocess

import numpy as np
import pytest
import scipy.io

from tests.support.cartesian_files import IMAGE, KSPACE, needs_bart, reconstruct, refusal, saved
from tests.support.commands import run
from tests.support.scans import coil_images, phantom, read_cfl, relative_error, to_kspace, write_cfl
from tests.support.spokes import IMAGE as SMALL
from tests.support.spokes import KSPACE as SPOKES
from tests.support.spokes import POINTS, QUICK
from torchpdhg.io import read_kspace


@pytest.mark.parametrize("undersampled_axis", [None, 1, 2])
@pytest.mark.slow
def test_a_bare_volume(undersampled_axis, tmp_path, capsys):
    volume = phantom(32, 28)[:, :, None] * np.hanning(12)
    kspace = to_kspace(coil_images(volume), (1, 2, 3))
    if undersampled_axis:
        np.moveaxis(kspace, undersampled_axis, 0)[[1, 3, 5, -5, -3, -1]] = 0
    source = saved(tmp_path, kspace)
    assert "--volume" in refusal(capsys, source)
    assert "--volume" in refusal(capsys, source, "--coil-axis", 0)
    assert relative_error(reconstruct(source, "--volume"), volume) < 0.01
    assert "--volume" in refusal(capsys, saved(tmp_path, to_kspace(volume, (0, 1, 2))))


def test_bart_axes_stay_where_they_are(tmp_path):
    frames = KSPACE.transpose(1, 2, 0).reshape(1, 48, 48, 6, *[1] * 7) * np.arange(1, 4, dtype=np.float32)
    frames = frames * np.array([1, 0.5], np.float32).reshape(2, 1, 1, 1, 1, 1)
    write_cfl(tmp_path / "in.cfl", frames)
    assert run("mri", tmp_path / "in.cfl", tmp_path / "out.cfl") == 0
    result = read_cfl(tmp_path / "out.cfl")
    assert result.shape == (1, 48, 48, 1, 1, 2, 1, 1, 1, 1, 3)
    assert relative_error(result, np.multiply.outer(IMAGE, np.outer([1, 0.5], [1, 2, 3]))) < 0.03


def bart(folder, *words):
    subprocess.run(["bart", *map(str, words)], cwd=folder, check=True, capture_output=True)


@needs_bart
def test_files_of_bart(tmp_path, capsys):
    for words in ["phantom -x 64 -s 4 -k k", "fft -iu 3 k coils", "rss 8 coils truth", "ecalib -m1 k maps"]:
        bart(tmp_path, *words.split())
    for flags in ([], ["--maps", tmp_path / "maps.cfl"]):
        assert run("mri", tmp_path / "k.cfl", tmp_path / "ours.cfl", *flags) == 0
        bart(tmp_path, "cabs", "ours", "magnitude")
        bart(tmp_path, "nrmse", "-t", 0.06, "truth", "magnitude")
    bart(tmp_path, *["traj", "-r", "-x", "64", "-y", "50", "t"])
    bart(tmp_path, *["phantom", "-s", "4", "-k", "-t", "t", "radial"])
    assert "radial" in refusal(capsys, tmp_path / "radial.cfl")


@pytest.mark.parametrize(
    ("kspace", "points", "flags"),
    [
        (SPOKES, POINTS, ()),
        (SPOKES.T, (POINTS[..., 0] + 1j * POINTS[..., 1]).T / 24, ("--matrix", 24)),
        (SPOKES, POINTS.T * math.pi / 12, ("--matrix", 24, 24)),
        (SPOKES.reshape(3, -1), POINTS.reshape(-1, 2) * 40, ("--matrix", 24, "--trajectory-edge", 480)),
    ],
)
def test_arrays_in_any_layout_and_unit(kspace, points, flags, tmp_path):
    result = reconstruct(saved(tmp_path, kspace), "--trajectory", saved(tmp_path, points, "t.npy"), *flags, *QUICK)
    assert relative_error(result, SMALL) < 0.15


def test_a_trajectory_beside_the_samples_is_found(tmp_path, capsys):
    scipy.io.savemat(source := tmp_path / "scan.mat", {"data": SPOKES.T, "k": (POINTS @ [1, 1j]).T / 24})
    assert "--matrix" in refusal(capsys, source)
    assert relative_error(reconstruct(source, "--matrix", 24, *QUICK), SMALL) < 0.15
    assert "--undersample" in refusal(capsys, source, "--matrix", 24, "--undersample", 2)


@pytest.mark.parametrize(
    ("points", "flags", "cause"),
    [
        (POINTS[:-1], (), "do not fit"),
        (POINTS * np.nan, (), "NaN"),
        (POINTS * 40, (), "--matrix"),
        (POINTS * 40, ("--matrix", 24), "--trajectory-edge"),
        (np.roll(POINTS, 20, 1), (), "not strongest"),
        (POINTS[..., 0], (), "coordinates"),
    ],
)
def test_a_bad_trajectory_is_named(points, flags, cause, tmp_path, capsys):
    assert cause in refusal(capsys, saved(tmp_path, SPOKES), "--trajectory", saved(tmp_path, points, "t.npy"), *flags)


@needs_bart
def test_barts_own_radial_phantom(tmp_path):
    for words in ["traj -r -x 32 -y 41 t", "phantom -s 4 -k -t t k", "nufft -i t k coils", "rss 8 coils theirs"]:
        subprocess.run(["bart", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    assert run("mri", tmp_path / "k", tmp_path / "ours.cfl", "--trajectory", tmp_path / "t", *QUICK) == 0
    ours, theirs = (np.abs(read_cfl(tmp_path / f"{name}.cfl")).ravel() for name in ("ours", "theirs"))
    assert np.corrcoef(ours, theirs)[0, 1] > 0.9


@needs_bart
def test_barts_axes_are_never_guessed_and_its_averages_are_merged(tmp_path):
    for words in ["traj -r -x 64 -y 60 t", "phantom -k -t t k", "scale 3 k more", "join 14 k more both"]:
        subprocess.run(["bart", *words.split()], cwd=tmp_path, check=True, capture_output=True)
    kspace, points = read_kspace(tmp_path / "both", trajectory=tmp_path / "t").read()
    np.testing.assert_allclose(kspace[0].T, 2 * read_cfl(tmp_path / "k.cfl").squeeze(), rtol=1e-5)
    assert points.shape == (60, 64, 2)
    # The same as bare arrays, where neighbouring spokes are nearer than neighbouring samples.
    assert read_kspace(kspace.mT, trajectory=points.transpose(0, 1)).read()[1].shape == (60, 64, 2)
    repeats = np.stack([SPOKES[0], 3 * SPOKES[0] * (np.arange(48) < 9)], -1).reshape(21, 48, *[1] * 12, 2)
    write_cfl(tmp_path / "cartesian.cfl", repeats)
    np.testing.assert_allclose(
        read_kspace(tmp_path / "cartesian").read()[0], SPOKES[0] * (1 + (np.arange(48) < 9)), rtol=1e-5
    )
