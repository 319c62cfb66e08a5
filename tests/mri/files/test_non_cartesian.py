"""`torchpdhg mri` on non-Cartesian files and on series."""

import math
import subprocess

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
from PIL import Image

from tests.support.cartesian_files import needs_bart, reconstruct, saved
from tests.support.commands import failure, run
from tests.support.scans import (
    coil_images,
    header,
    lines_of,
    read_cfl,
    relative_error,
    to_kspace,
    write_cfl,
    write_ismrmrd,
    write_twix,
)
from tests.support.spokes import IMAGE, KSPACE, POINTS, measured
from torchpdhg import pipelines
from torchpdhg.io import read_kspace

QUICK = ("--tol", 0, "--max-iter", 40)


def refusal(capsys, source, *flags):
    return failure(capsys, "mri", source, source.with_name("out.npy"), *flags)


@pytest.mark.parametrize(
    ("kspace", "points", "flags"),
    [
        (KSPACE, POINTS, ()),
        (KSPACE.T, (POINTS[..., 0] + 1j * POINTS[..., 1]).T / 24, ("--matrix", 24)),
        (KSPACE, POINTS.T * math.pi / 12, ("--matrix", 24, 24)),
        (KSPACE.reshape(3, -1), POINTS.reshape(-1, 2) * 40, ("--matrix", 24, "--trajectory-edge", 480)),
    ],
)
def test_arrays_in_any_layout_and_unit(kspace, points, flags, tmp_path):
    result = reconstruct(saved(tmp_path, kspace), "--trajectory", saved(tmp_path, points, "t.npy"), *flags, *QUICK)
    assert relative_error(result, IMAGE) < 0.15


def test_a_trajectory_beside_the_samples_is_found(tmp_path, capsys):
    scipy.io.savemat(source := tmp_path / "scan.mat", {"data": KSPACE.T, "k": (POINTS @ [1, 1j]).T / 24})
    assert "--matrix" in refusal(capsys, source)
    assert relative_error(reconstruct(source, "--matrix", 24, *QUICK), IMAGE) < 0.15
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
    assert cause in refusal(capsys, saved(tmp_path, KSPACE), "--trajectory", saved(tmp_path, points, "t.npy"), *flags)


def write_spokes(path, xml, lines):
    with ismrmrd.Dataset(path, "dataset") as dataset:
        dataset.write_xml_header(xml)
        for samples, points, counters in lines:
            line = ismrmrd.Acquisition.from_array(np.ascontiguousarray(samples), np.array(points, np.float32))
            line.read_dir[0] = line.phase_dir[1] = line.slice_dir[2] = 1
            for name, value in counters.items():
                setattr(line.idx, name, value)
            dataset.append_acquisition(line)
    return path


@pytest.mark.parametrize(("unit", "encoded"), [(1 / 24, (24, 24, 1)), (2.0, (48, 21, 1)), (1000 / 48, (48, 48, 1))])
def test_ismrmrd_in_any_unit(unit, encoded, tmp_path):
    weighted = np.concatenate([POINTS * unit, np.ones((21, 48, 1))], 2)
    lines = [(KSPACE[:, n], weighted[n], {"kspace_encode_step_1": n}) for n in range(21)]
    source = write_spokes(tmp_path / "scan.mrd", header(encoded, (24, 24, 1), "goldenangle"), lines)
    assert run("mri", source, tmp_path / "out.nii", *QUICK) == 0
    volume = nibabel.load(tmp_path / "out.nii")
    assert volume.header.get_zooms() == (2, 2, 2)
    assert relative_error(volume.get_fdata(), IMAGE) < 0.15


def test_a_stack_of_stars(tmp_path):
    volume = IMAGE[..., None] * np.array([0.2, 0.6, 1, 0.4])
    planes = to_kspace(np.stack([measured(volume[..., z]) for z in range(4)]), (0,))
    lines = [(planes[z, :, n], POINTS[n] / 24, {"kspace_encode_step_2": z}) for z in range(4) for n in range(21)]
    source = write_spokes(tmp_path / "scan.mrd", header((24, 24, 4), (24, 24, 4), "radial"), lines)
    assert relative_error(reconstruct(source, *QUICK), volume) < 0.2


def test_frames_are_joint_and_make_an_animation(tmp_path, capsys):
    truth = np.stack([IMAGE + level * (IMAGE > 0.9) for level in (0, 0.3, 0.6)])
    kspace = np.concatenate([measured(truth[n], POINTS[7 * n : 7 * n + 7]) for n in range(3)], 1)
    lines = [(kspace[:, n], POINTS[n], {"repetition": n // 7}) for n in range(21)]
    source = write_spokes(tmp_path / "scan.mrd", header((24, 24, 1), (24, 24, 1), "radial"), lines)
    joint = reconstruct(source, *QUICK)
    assert "3 frames together" in capsys.readouterr().out
    assert relative_error(joint, truth) < min(0.2, relative_error(reconstruct(source, "--separately", *QUICK), truth))
    flags = "--trajectory", saved(tmp_path, POINTS, "t.npy"), "--spokes-per-frame", 7, *QUICK
    assert run("mri", saved(tmp_path, kspace), tmp_path / "out.gif", *flags) == 0
    with Image.open(tmp_path / "out.gif") as animation:
        assert animation.n_frames == 3
        animation.seek(2)
        assert np.corrcoef(np.asarray(animation.convert("L")).ravel(), np.abs(joint[2]).ravel())[0, 1] > 0.999


@pytest.mark.parametrize("regularizer", ["tv", "llr"])
def test_cartesian_frames(regularizer, tmp_path, capsys):
    truth = np.stack([IMAGE + level * (IMAGE > 0.9) for level in np.linspace(0, 0.3, 6)])
    mask = (np.arange(24) + np.arange(6)[:, None]) % 3 == 0
    with h5py.File(source := tmp_path / "scan.h5", "w") as file:
        file["kspace"] = np.stack([to_kspace(coil_images(frame)) for frame in truth]) * mask[:, None, None]
    flags = "--coil-axis", 1, "--regularizer", regularizer, *QUICK
    assert relative_error(reconstruct(source, "--frame-axis", 0, *flags), truth) < 0.08
    assert "--frame-axis" in refusal(capsys, source, "--slice-axis", 0, "--time-weight", 1, *flags)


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
    repeats = np.stack([KSPACE[0], 3 * KSPACE[0] * (np.arange(48) < 9)], -1).reshape(21, 48, *[1] * 12, 2)
    write_cfl(tmp_path / "cartesian.cfl", repeats)
    np.testing.assert_allclose(
        read_kspace(tmp_path / "cartesian").read()[0], KSPACE[0] * (1 + (np.arange(48) < 9)), rtol=1e-5
    )


@pytest.mark.parametrize(("pixel", "per_mm"), [(1.15, 1), (1.8, 10), (1.15, 1000), (1.05, 1.05)])
def test_a_trajectorys_unit_is_the_one_that_fits_best(pixel, per_mm, tmp_path):
    lines = [(KSPACE[:, n], POINTS[n] / (24 * pixel) * per_mm, {}) for n in range(21)]
    xml = header((24, 24, 1), (24, 24, 1), "radial", extents=[(24 * pixel, 24 * pixel, 5)] * 2)
    np.testing.assert_allclose(read_kspace(write_spokes(tmp_path / "a.mrd", xml, lines)).read()[1], POINTS, atol=1e-4)


@pytest.mark.parametrize("points", [POINTS, POINTS.T / 24])
def test_a_scanners_spokes_take_a_trajectory(points, tmp_path, capsys):
    order = np.random.default_rng(0).permutation(21).tolist()
    write_ismrmrd(
        source := tmp_path / "a.mrd", header((48, 21, 1), (24, 24, 1), "radial"), lines_of(KSPACE.swapaxes(1, 2), order)
    )
    assert "pass --trajectory" in refusal(capsys, source)
    assert relative_error(reconstruct(source, "--trajectory", saved(tmp_path, points), *QUICK), IMAGE) < 0.15
    assert "do not fit" in refusal(capsys, source, "--trajectory", saved(tmp_path, POINTS[:9]))
    settings = {"sKSpace.ucTrajectory": "0x2", "sSliceArray.asSlice[0].dPhaseFOV": 48}
    write_twix(source := tmp_path / "a.dat", [(KSPACE[:, n], {"Lin": n}, []) for n in order], settings)
    assert relative_error(reconstruct(source, "--trajectory", saved(tmp_path, points), *QUICK), IMAGE) < 0.15


def test_a_slab_that_is_oversampled_and_interpolated_keeps_its_thickness(tmp_path):
    """Twelve partitions cover 120 mm, of which 100 are wanted in 20 slices. The object is 60 mm thick."""
    profile = 6 * np.sinc((np.arange(12) - 6) / 2)
    lines = [
        (KSPACE[:, n] * np.float32(profile[z]), POINTS[n] / 24, {"kspace_encode_step_2": z})
        for z in range(12)
        for n in range(21)
    ]
    xml = header((24, 24, 12), (24, 24, 20), "radial", extents=[(48, 48, 120), (48, 48, 100)])
    picture = pipelines.mri(write_spokes(tmp_path / "scan.mrd", xml, lines), tol=0, max_iter=10)
    column, depth = np.abs(picture.array[12, 12]), picture.geometry.axes[2]
    assert (depth.length, depth.step) == (20, 5)
    assert column.sum() / column[8:13].mean() * depth.step == pytest.approx(60, abs=4)
