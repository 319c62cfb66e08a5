"""`torchpdhg mri` on every format."""

import os
import re

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
import scipy.io
from PIL import Image

import torchpdhg as pdhg
from tests.support.cartesian_files import reconstruct
from tests.support.commands import failure, run
from tests.support.scans import (
    coil_images,
    header,
    phantom,
    relative_error,
    to_kspace,
    write_cfl,
    write_fastmri,
    write_ismrmrd,
)

IMAGE = phantom(32, 40)
KSPACE = to_kspace(coil_images(IMAGE))


def write_new_mat(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = KSPACE.transpose(1, 2, 0)[:, :, None].T
        file["raw"] = np.rec.fromarrays([stored.real, stored.imag], names=["real", "imag"])


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("first.npy", lambda path: np.save(path, KSPACE)),
        ("last.npy", lambda path: np.save(path, 1e13 * KSPACE.transpose(1, 2, 0)[None])),
        ("pairs.npy", lambda path: np.save(path, np.stack([KSPACE.real, KSPACE.imag], -1))),
        ("one coil.npy", lambda path: np.save(path, to_kspace(IMAGE))),
        ("several.npz", lambda path: np.savez(path, mask=IMAGE > 0, data=KSPACE)),
        ("old.MAT", lambda path: scipy.io.savemat(path, {"scan": {"k": KSPACE, "te": 3.0}}, appendmat=False)),
        ("new.mat", write_new_mat),
        ("bart.cfl", lambda path: write_cfl(path, KSPACE.transpose(1, 2, 0)[:, :, None])),
    ],
)
def test_arrays_are_found_without_flags(name, write, tmp_path):
    write(tmp_path / name)
    assert relative_error(reconstruct(tmp_path / name) / (1e13 if name == "last.npy" else 1), IMAGE) < 0.03


def test_ambiguous_files_say_which_flag_settles_them(tmp_path, capsys):
    np.savez(tmp_path / "two.npz", a=KSPACE, b=2 * KSPACE)
    assert re.search(r"a \(4, 32, 40\), b .*--key", failure(capsys, "mri", tmp_path / "two.npz", tmp_path / "out.npy"))
    assert relative_error(reconstruct(tmp_path / "two.npz", "--key", "b"), 2 * IMAGE) < 0.03
    np.save(tmp_path / "four.npy", np.stack([KSPACE, 2 * KSPACE], 1))
    assert re.search(
        r"\(4, 2, 32, 40\).*--coil-axis", failure(capsys, "mri", tmp_path / "four.npy", tmp_path / "out.npy")
    )
    assert relative_error(reconstruct(tmp_path / "four.npy", "--coil-axis", 0)[1], 2 * IMAGE) < 0.03
    np.save(tmp_path / "slices.npy", KSPACE)
    assert reconstruct(tmp_path / "slices.npy", "--coil-axis", "none").shape == (4, 32, 40)


@pytest.mark.parametrize("model", [[], ["--model", "mri-lpd"]])
def test_fastmri_layouts(model, tmp_path):
    (tmp_path / "in").mkdir()
    mask = pdhg.mri.sampling_mask((1, 44), 2, "grappa", centre=14)[0].numpy()
    layouts = {
        "single": {"coils": None, "padding": 2, "width": 48},
        "test": {"mask": mask, "width": 44},
        "narrow": {},
    }
    truths = {name: write_fastmri(tmp_path / "in" / f"{name}.h5", **layout) for name, layout in layouts.items()}
    assert run("mri", tmp_path / "in", tmp_path / "out", "--format", "h5", *model) == 0
    for name, truth in truths.items():
        with h5py.File(tmp_path / "out" / f"{name}.h5") as file:
            assert relative_error(file["reconstruction"][:], truth) < 0.09


def test_ismrmrd_2d_with_oversampling_noise_averages_and_any_order(tmp_path):
    kspace = to_kspace(coil_images(np.pad(IMAGE, [(16, 16), (0, 0)])))
    sampled = pdhg.mri.sampling_mask((1, 40), 2, "grappa", centre=16)[0].nonzero().flatten().tolist()
    lines = [
        (
            (1 + z) * gain * kspace[:, :, line],
            {"kspace_encode_step_1": line, "slice": z, "average": average},
            None,
        )
        for line in np.random.default_rng(0).permutation(sampled)
        for z in (1, 0)
        for average, gain in enumerate([0.5, 1.5])
    ]
    noise = np.exp(2j * np.pi * np.outer(np.arange(4), np.arange(64)) / 64)
    lines += [(noise, {}, ismrmrd.ACQ_IS_NOISE_MEASUREMENT), (99 * noise, {}, ismrmrd.ACQ_IS_NAVIGATION_DATA)]
    write_ismrmrd(tmp_path / "scan.mrd", header((64, 40, 1), (32, 40, 1)), lines)
    assert relative_error(reconstruct(tmp_path / "scan.mrd"), np.stack([IMAGE, 2 * IMAGE])) < 0.05


def test_ismrmrd_with_separate_calibration(tmp_path):
    lines = [(KSPACE[:, :, line], {"kspace_encode_step_1": line}, None) for line in range(0, 40, 2)]
    lines += [
        (7 * KSPACE[:, :, line], {"kspace_encode_step_1": line}, ismrmrd.ACQ_IS_PARALLEL_CALIBRATION)
        for line in range(10, 30)
    ]
    mode = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    write_ismrmrd(tmp_path / "scan.h5", header((32, 40, 1), (32, 40, 1), extra=mode), lines)
    assert relative_error(reconstruct(tmp_path / "scan.h5"), IMAGE) < 0.05


def test_volumes(tmp_path):
    volume = (0.2 + phantom(16, 18))[:, :, None] * np.array([1.0, 2.0, 3.0])
    kspace = to_kspace(coil_images(volume, 1), (1, 2, 3))
    lines = [
        (kspace[:, :, y, z], {"kspace_encode_step_1": y, "kspace_encode_step_2": z}, None)
        for y in range(18)
        for z in range(3)
    ]
    write_ismrmrd(tmp_path / "full.mrd", header((16, 18, 3), (16, 18, 3)), lines)
    assert relative_error(reconstruct(tmp_path / "full.mrd", "--weight", 1e-4), volume.transpose(2, 0, 1)) < 0.01
    write_ismrmrd(tmp_path / "holed.mrd", header((16, 18, 3), (16, 18, 3)), lines[1:])
    assert relative_error(reconstruct(tmp_path / "holed.mrd", "--weight", 1e-3), volume) < 0.02
    write_cfl(tmp_path / "volume.cfl", kspace.transpose(1, 2, 3, 0))
    assert relative_error(reconstruct(tmp_path / "volume.cfl", "--weight", 1e-4), volume) < 0.01


def test_every_output_format(tmp_path):
    write_fastmri(tmp_path / "scan.h5")
    expected = reconstruct(tmp_path / "scan.h5", "--coils", 3)
    for name in ("x.png", "x.cfl", "x.nii.gz"):
        assert run("mri", tmp_path / "scan.h5", tmp_path / name, "--coils", 3) == 0
    assert (tmp_path / "x.hdr").read_text("utf-8").splitlines()[1] == "32 32 2 1 1"
    np.testing.assert_array_equal(
        np.fromfile(tmp_path / "x.cfl", np.complex64).reshape(32, 32, 2, order="F"),
        expected.transpose(1, 2, 0),
    )
    volume = nibabel.load(tmp_path / "x.nii.gz")
    np.testing.assert_allclose(volume.get_fdata(), np.abs(expected).transpose(1, 2, 0), rtol=1e-6)
    assert volume.header.get_zooms() == (2, 2, 2)
    np.testing.assert_allclose(
        Image.open(tmp_path / "x_000.png"), 255 * np.abs(expected[0]) / np.abs(expected).max(), atol=3
    )


def test_undersampling_is_scored(tmp_path, capsys):
    np.save(tmp_path / "full.npy", KSPACE)
    result = reconstruct(tmp_path / "full.npy", "--undersample", 2, "--centre", 12)
    psnr, ssim = map(float, re.search(r"PSNR (\S+) dB, SSIM (\S+)", capsys.readouterr().out).groups())
    assert psnr == pytest.approx(-10 * np.log10(np.mean((np.abs(result) - IMAGE) ** 2)), abs=0.5)
    assert 0.5 < ssim < 1
    np.save(tmp_path / "half.npy", KSPACE * (np.arange(40) % 2 == 0))
    assert "already undersampled" in failure(
        capsys, "mri", tmp_path / "half.npy", tmp_path / "out.npy", "--undersample", 2
    )


def cut(write):
    return lambda path: (write(path), os.truncate(path, path.stat().st_size // 2))


def huge_fastmri(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("kspace", (1000, 32, 4000, 4000), np.complex64, chunks=(1, 1, 100, 100))


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("gaps.npy", lambda path: np.save(path, KSPACE * (np.arange(40) % 2 == 0)), "no calibration region"),
        (
            "radial.mrd",
            lambda path: write_ismrmrd(path, header((32, 40, 1), (32, 40, 1), "radial"), [(KSPACE[:, :, 0], {}, None)]),
            "non-Cartesian",
        ),
        ("alone.cfl", lambda path: path.write_bytes(KSPACE.tobytes()), "alone.hdr is missing"),
        ("cut.cfl", cut(lambda path: write_cfl(path, KSPACE)), "cut short"),
        ("cut.h5", cut(write_fastmri), "cut short"),
        ("cut.mat", cut(lambda path: scipy.io.savemat(path, {"k": KSPACE})), "cut short"),
        ("cut.npz", cut(lambda path: np.savez(path, KSPACE)), "cut short"),
        ("objects.npz", lambda path: np.savez(path, np.array([{}])), "never loaded"),
        ("real.npy", lambda path: np.save(path, IMAGE), "k-space is complex"),
        ("nan.npy", lambda path: np.save(path, KSPACE * np.nan), "NaN"),
        ("huge.h5", huge_fastmri, "above the limit"),
        ("scan.dat", lambda path: path.write_bytes(b"twix"), "cut short"),
        ("scan.7", lambda path: path.write_bytes(b"P file"), "unknown k-space format"),
    ],
)
def test_bad_scans_are_one_line(name, write, cause, tmp_path, capsys):
    write(tmp_path / name)
    line = failure(capsys, "mri", tmp_path / name, tmp_path / "out.png")
    assert name in line
    assert cause in line


@pytest.mark.slow
def test_every_real_file_of_one_scan_reconstructs_with_no_flags(real_data, tmp_path, capsys):
    assert run("mri", real_data / "mri_raw", tmp_path, "--format", "npy") == 1
    images = [np.abs(np.load(path)) for path in tmp_path.glob("*.npy")]
    assert len(images) == 9
    # This file holds two scans, and nothing says which is wanted.
    (line,) = capsys.readouterr().err.splitlines()
    assert ("partial_echo_phantom_2ch.mat" in line, "name it with --key" in line) == (True, True)
    for image in images:
        # An object in the middle and darkness in the corners: no shift or scrambled lines.
        height, width = image.shape[-2:]
        assert image[..., height // 3 : -height // 3, width // 3 : -width // 3].mean() > 3 * image[..., :8, :8].mean()
