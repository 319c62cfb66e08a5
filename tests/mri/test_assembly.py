"""Sorting a scanner's Cartesian and non-Cartesian readouts into images."""

import re

import ismrmrd
import nibabel
import numpy as np
import pytest
from PIL import Image

from tests.support.cartesian_files import CALIBRATION, IMAGE, KSPACE, XML, reconstruct, refusal, saved, scanned
from tests.support.commands import run
from tests.support.scans import (
    coil_images,
    header,
    lines_of,
    phantom,
    relative_error,
    to_kspace,
    write_ismrmrd,
    write_twix,
)
from tests.support.spokes import IMAGE as SMALL
from tests.support.spokes import KSPACE as SPOKES
from tests.support.spokes import POINTS, QUICK, measured
from torchpdhg import pipelines
from torchpdhg.io import read_kspace


@pytest.mark.parametrize("counted", ["as stored", "after reversal"])
@pytest.mark.parametrize("first", [0, 12])
def test_reversed_lines(first, counted, tmp_path):
    def lines(reverse):
        for samples, counters, _ in lines_of(np.pad(KSPACE[:, first:], [(0, 0), (3, 0), (0, 0)], constant_values=9)):
            centre, count = 27 - first, samples.shape[1]
            if reverse and counters["kspace_encode_step_1"] % 2:
                centre = count - 1 - centre if counted == "as stored" else centre
                yield samples[:, ::-1], counters | {"center_sample": centre, "discard_post": 3}, ismrmrd.ACQ_IS_REVERSE
            else:
                yield samples, counters | {"center_sample": centre, "discard_pre": 3}, None

    plain = reconstruct(scanned(tmp_path, lines(False)))
    np.testing.assert_array_equal(reconstruct(scanned(tmp_path, lines(True))), plain)
    assert relative_error(plain, IMAGE) < 0.06


def test_a_reference_scan_with_an_encoding_of_its_own(tmp_path):
    wide = to_kspace(coil_images(np.pad(IMAGE, [(24, 24), (0, 0)]), 6))
    images = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(wide, (1, 2))), (1, 2))[:, 24:72]
    reference = lines_of(to_kspace(images)[:, 12:36, 14:34], flag=CALIBRATION, encoding_space_ref=1)
    second = re.search("<encoding>.*</encoding>", header((24, 20, 1), (24, 20, 1), extents=[(96, 96, 2)] * 2))[0]
    xml = header((96, 48, 1), (48, 48, 1)).replace("</encoding>", "</encoding>" + second)
    assert (
        relative_error(reconstruct(scanned(tmp_path, lines_of(wide, range(0, 48, 2)) + reference, xml)), IMAGE) < 0.05
    )


def test_slices_are_sorted_and_placed_in_the_patient(tmp_path, capsys):
    read, phase, normal = np.array([[0, 0.6, 0.8], [1, 0, 0], [0, 0.8, -0.6]])

    def lines(heights):
        for number, height in enumerate(heights):
            place = {
                "position": [5, -7, 9] + height * normal,
                "read_dir": read,
                "phase_dir": phase,
                "slice_dir": normal,
            }
            for echo in range(2):
                yield from lines_of((1 + height) * 0.5**echo * KSPACE[:1], slice=number, contrast=echo, **place)

    assert run("mri", scanned(tmp_path, lines([0, 12, 6, 18])), tmp_path / "out.nii.gz") == 0
    volume = nibabel.load(tmp_path / "out.nii.gz")
    assert (volume.shape, volume.header.get_xyzt_units()[0]) == ((48, 48, 4, 2), "mm")
    np.testing.assert_allclose(volume.header.get_zooms()[:3], (2, 2, 6))
    sums = volume.get_fdata().sum((0, 1))
    np.testing.assert_allclose(sums / sums[0, 0], np.outer([1, 7, 13, 19], [1, 0.5]), rtol=1e-3)
    in_patient = [5, -7, 9] + 2 * (30 - 24) * read + 2 * (3 - 24) * phase + 12 * normal
    for affine in (volume.get_sform(), volume.get_qform()):
        np.testing.assert_allclose(
            nibabel.affines.apply_affine(affine, (30, 3, 2)), in_patient * [-1, -1, 1], atol=1e-3
        )
    assert run("mri", tmp_path / "scan.mrd", tmp_path / "out.png") == 0
    assert (tmp_path / "out_echo001_003.png").exists()
    assert "unevenly spaced" in refusal(capsys, scanned(tmp_path, lines([0, 6, 18])), output="uneven.nii")
    assert reconstruct(tmp_path / "scan.mrd").shape == (2, 3, 48, 48)


@pytest.mark.parametrize("first", [8, 20])
def test_the_headers_matrix(first, tmp_path):
    """48 of 64 lines, as a lower resolution; and 36, with the grid and its centre stated for those alone."""
    image = phantom(64, 64)
    limits = f"<kspace_encoding_step_1><center>{32 - first}</center></kspace_encoding_step_1>"
    limits = f"<encodingLimits>{limits}</encodingLimits>"
    xml = header((64, 56 - first, 1), (64, 64, 1), extra=limits, extents=[(128, 128, 5)] * 2)
    source = scanned(tmp_path, lines_of(to_kspace(coil_images(image))[..., first:56]), xml)
    result = np.abs(reconstruct(source))
    assert relative_error(result * image.sum() / result.sum(), image) < 0.12
    assert run("mri", source, tmp_path / "out.nii") == 0
    assert nibabel.load(tmp_path / "out.nii").header.get_zooms() == (2, 2, 5)


def test_a_counter_of_the_sequences_own_is_an_axis(tmp_path):
    lines = [line for n in range(2) for line in lines_of((1 + n) * KSPACE, user=[0, 0, n, 0, 0, 0, 0, 0])]
    assert relative_error(reconstruct(scanned(tmp_path, lines)), np.stack([IMAGE, 2 * IMAGE])) < 0.03


@pytest.mark.parametrize(
    ("lines", "xml", "cause"),
    [
        (lines_of(KSPACE), header((48, 48, 1), (48, 48, 1), "epi"), "EPI"),
        (lines_of(KSPACE, flag=ismrmrd.ACQ_COMPRESSION1), XML, "COMPRESSION"),
        (lines_of(KSPACE, flag=ismrmrd.ACQ_IS_NAVIGATION_DATA), XML, "no imaging"),
        (lines_of(KSPACE) + lines_of(KSPACE[:3], average=1), XML, "number of coils"),
        (lines_of(KSPACE) + lines_of(KSPACE, position=[0, 0, 30]), XML, "differ in position"),
        ([(KSPACE[..., 24], {}, None)] * 9, XML, "same line counter"),
        (lines_of(KSPACE), header((48, 48, 1), (48, 9000, 1)), "damaged"),
        (
            lines_of(KSPACE),
            XML.replace(
                "</encoding>",
                "<parallelImaging><multiband><multiband_factor>2</multiband_factor></multiband></parallelImaging></encoding>",
            ),
            "multiband",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 30 else "",
)
def test_what_cannot_be_honoured_is_named(lines, xml, cause, tmp_path, capsys):
    assert cause in refusal(capsys, scanned(tmp_path, lines, xml))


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
    lines = [(SPOKES[:, n], weighted[n], {"kspace_encode_step_1": n}) for n in range(21)]
    source = write_spokes(tmp_path / "scan.mrd", header(encoded, (24, 24, 1), "goldenangle"), lines)
    assert run("mri", source, tmp_path / "out.nii", *QUICK) == 0
    volume = nibabel.load(tmp_path / "out.nii")
    assert volume.header.get_zooms() == (2, 2, 2)
    assert relative_error(volume.get_fdata(), SMALL) < 0.15


def test_a_stack_of_stars(tmp_path):
    volume = SMALL[..., None] * np.array([0.2, 0.6, 1, 0.4])
    planes = to_kspace(np.stack([measured(volume[..., z]) for z in range(4)]), (0,))
    lines = [(planes[z, :, n], POINTS[n] / 24, {"kspace_encode_step_2": z}) for z in range(4) for n in range(21)]
    source = write_spokes(tmp_path / "scan.mrd", header((24, 24, 4), (24, 24, 4), "radial"), lines)
    assert relative_error(reconstruct(source, *QUICK), volume) < 0.2


def test_frames_are_joint_and_make_an_animation(tmp_path, capsys):
    truth = np.stack([SMALL + level * (SMALL > 0.9) for level in (0, 0.3, 0.6)])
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


@pytest.mark.parametrize(("pixel", "per_mm"), [(1.15, 1), (1.8, 10), (1.15, 1000), (1.05, 1.05)])
def test_a_trajectorys_unit_is_the_one_that_fits_best(pixel, per_mm, tmp_path):
    lines = [(SPOKES[:, n], POINTS[n] / (24 * pixel) * per_mm, {}) for n in range(21)]
    xml = header((24, 24, 1), (24, 24, 1), "radial", extents=[(24 * pixel, 24 * pixel, 5)] * 2)
    np.testing.assert_allclose(read_kspace(write_spokes(tmp_path / "a.mrd", xml, lines)).read()[1], POINTS, atol=1e-4)


@pytest.mark.parametrize("points", [POINTS, POINTS.T / 24])
def test_a_scanners_spokes_take_a_trajectory(points, tmp_path, capsys):
    order = np.random.default_rng(0).permutation(21).tolist()
    write_ismrmrd(
        source := tmp_path / "a.mrd", header((48, 21, 1), (24, 24, 1), "radial"), lines_of(SPOKES.swapaxes(1, 2), order)
    )
    assert "pass --trajectory" in refusal(capsys, source)
    assert relative_error(reconstruct(source, "--trajectory", saved(tmp_path, points), *QUICK), SMALL) < 0.15
    assert "do not fit" in refusal(capsys, source, "--trajectory", saved(tmp_path, POINTS[:9]))
    settings = {"sKSpace.ucTrajectory": "0x2", "sSliceArray.asSlice[0].dPhaseFOV": 48}
    write_twix(source := tmp_path / "a.dat", [(SPOKES[:, n], {"Lin": n}, []) for n in order], settings)
    assert relative_error(reconstruct(source, "--trajectory", saved(tmp_path, points), *QUICK), SMALL) < 0.15


def test_a_slab_that_is_oversampled_and_interpolated_keeps_its_thickness(tmp_path):
    """Twelve partitions cover 120 mm, of which 100 are wanted in 20 slices. The object is 60 mm thick."""
    profile = 6 * np.sinc((np.arange(12) - 6) / 2)
    lines = [
        (SPOKES[:, n] * np.float32(profile[z]), POINTS[n] / 24, {"kspace_encode_step_2": z})
        for z in range(12)
        for n in range(21)
    ]
    xml = header((24, 24, 12), (24, 24, 20), "radial", extents=[(48, 48, 120), (48, 48, 100)])
    picture = pipelines.mri(write_spokes(tmp_path / "scan.mrd", xml, lines), tol=0, max_iter=10)
    column, depth = np.abs(picture.array[12, 12]), picture.geometry.axes[2]
    assert (depth.length, depth.step) == (20, 5)
    assert column.sum() / column[8:13].mean() * depth.step == pytest.approx(60, abs=4)
