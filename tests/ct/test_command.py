"""`torchpdhg ct`."""

import re

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import tifffile
import torch

from tests.support.commands import failure, run
from tests.support.exchange import COUNTS, DARKS, DEGREES, FLATS, INTEGRALS, TRUTH, exchange
from tests.support.sinograms import FAN, chords, distance, turn
from torchpdhg.ct import remove_stripes
from torchpdhg.io import read_projections
from torchpdhg.pipelines import CTPipeline

QUICK = ("--tol", 0.02)


def result(source, *flags, name="out.npy"):
    assert run("ct", source, source.with_name(name), *QUICK, *flags) == 0
    return np.load(source.with_name(name)) if name.endswith(".npy") else source.with_name(name)


def refusal(capsys, source, *flags):
    line = failure(capsys, "ct", source, source.with_name("refused.tif"), *QUICK, *flags)
    assert not source.with_name("refused.tif").exists()
    return line


@pytest.mark.parametrize("theta", [DEGREES, np.deg2rad(DEGREES)])
def test_data_exchange_with_faulty_pixels(theta, tmp_path, capsys):
    counts, flats = COUNTS.copy(), FLATS.copy()
    counts[:, 0, 13] = flats[:, 0, 13] = 300
    counts[:, 1, 25], counts[7, 2, 9], counts[9, 2, 20] = 18_000, 65_535, 0
    assert distance(result(exchange(tmp_path, counts, theta, flats)) / 0.05, TRUTH) < 0.12
    report = capsys.readouterr().out
    assert float(re.search(r"axis at (\S+);", report)[1]) == pytest.approx(20.4, abs=0.2)
    assert "2 dead pixel" in report


def test_nxtomo_keeps_the_voxel_size(tmp_path):
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        file["frames"] = np.concatenate([DARKS, FLATS[:4], COUNTS, COUNTS[:1], FLATS[4:]])
    with h5py.File(source := tmp_path / "scan.nx", "w") as file:
        detector = file.create_group("entry0000/instrument/detector")
        detector["data"] = h5py.ExternalLink("frames.h5", "frames")
        detector["image_key"] = [2] + [1] * 4 + [0] * 60 + [3] + [1] * 4
        file["entry0000/sample/rotation_angle"] = np.r_[[0] * 5, DEGREES, [0] * 5]
        for axis, size in [("x", 5e-5), ("y", 1e-4)]:
            detector[f"{axis}_pixel_size"] = size
            detector[f"{axis}_pixel_size"].attrs["units"] = "m"
    volume = nibabel.load(result(source, name="out.nii.gz"))
    assert volume.header.get_zooms() == pytest.approx((0.05, 0.05, 0.1))
    assert distance(volume.get_fdata().T, TRUTH) < 0.12
    with tifffile.TiffFile(result(source, "--slices", "0:3:2", "--fbp", name="out.tif")) as file:
        assert 'PhysicalSizeZ="0.2' in file.ome_metadata
        assert distance(file.asarray(), TRUTH[::2]) < 0.2


def test_a_folder_of_tiffs(tmp_path, capsys):
    (folder := tmp_path / "scan").mkdir()
    for name, stack in {"view": COUNTS, "flat": FLATS, "dark": DARKS}.items():
        for index, image in enumerate(stack):
            tifffile.imwrite(folder / f"{name}_{index}.tif", image, photometric="minisblack")
    assert "--angles" in refusal(capsys, folder)
    assert distance(result(folder, "--angles", "0:180", "--detector-pixel", 0.05, "--slices", 1), TRUTH[1]) < 0.12


def test_a_stack_with_its_fields_and_angles_in_files(tmp_path):
    tifffile.imwrite(source := tmp_path / "scan.tif", COUNTS, photometric="minisblack")
    tifffile.imwrite(tmp_path / "flat.tif", FLATS, photometric="minisblack")
    np.save(tmp_path / "dark.npy", DARKS[0])
    (tmp_path / "angles.csv").write_text("\r\n".join(map(str, DEGREES)), "utf-8-sig")
    flags = "--flat", tmp_path / "flat.tif", "--dark", tmp_path / "dark.npy", "--angles", tmp_path / "angles.csv"
    assert distance(result(source, *flags, "--fidelity", "poisson") / 0.05, TRUTH) < 0.12


def test_bare_arrays(tmp_path, capsys):
    np.save(source := tmp_path / "scan.npy", INTEGRALS[:, 1].T)
    assert distance(result(source, "--angles", "0:177:", "--angle-axis", 1) / 0.05, TRUTH[1]) < 0.12
    np.save(source, 900 * np.exp(-INTEGRALS[:, 1]))
    assert distance(result(source, "--angles", "0:180") / 0.05, TRUTH[1]) < 0.12
    assert "no flat field" in capsys.readouterr().err
    np.save(source, 900 * np.exp(-INTEGRALS[:, 1, 10:30]))
    assert "--values" in refusal(capsys, source, "--angles", "0:180")


def test_a_fan_beam_struct(tmp_path):
    distances = {"distanceSourceOrigin": 3.0, "distanceSourceDetector": 4.5, "pixelSizePost": 0.075}
    sinogram = chords(turn(60, 360), 40, 0.075, **FAN).numpy()
    scipy.io.savemat(
        tmp_path / "scan.mat", {"Ct": {"sinogram": sinogram, "parameters": {"angles": 2 * DEGREES, **distances}}}
    )
    assert distance(result(tmp_path / "scan.mat"), TRUTH[1]) < 0.12


@pytest.mark.parametrize(
    ("changes", "flags", "cause"),
    [
        ({"theta": DEGREES[:-1]}, (), "59 angles"),
        ({"theta": 0 * DEGREES}, (), "do not fit"),
        ({"theta": np.deg2rad(DEGREES)}, ("--angle-unit", "degrees"), "--angle-unit"),
        ({"flats": FLATS[..., 1:]}, (), "flat fields are"),
        ({}, ("--centre", 12), "unexplained"),
        ({}, ("--slices", "7:9"), "picks none"),
        ({}, ("--angles", "a:b"), "neither a file nor a range"),
    ],
)
def test_bad_input_is_named(changes, flags, cause, tmp_path, capsys):
    assert cause in refusal(capsys, exchange(tmp_path, **changes), *flags)


def test_stripes_go_and_a_tube_round_the_axis_stays():
    across = torch.linspace(-1, 1, 200)
    tube = (2 * ((0.8**2 - across**2).relu().sqrt() - (0.77**2 - across**2).relu().sqrt())).expand(50, -1)
    stripes = 0.004 * torch.randn(200)
    assert (remove_stripes(tube + stripes) - tube).abs().median() < 0.6 * stripes.abs().median()
    assert distance(remove_stripes(tube), tube) < 0.02


@pytest.mark.slow
def test_the_real_tooth(real_data, tmp_path, capsys):
    assert run("ct", real_data / "ct/tooth.h5", tmp_path / "tooth.tif", "--fbp") == 0
    assert float(re.search(r"axis at (\S+);", capsys.readouterr().out)[1]) == pytest.approx(296, abs=0.5)
    assert tifffile.imread(tmp_path / "tooth.tif").shape == (2, 640, 640)


def write_nxtomo(path, entry="entry0000", flipped=(False, False), counts=COUNTS):
    nxtomo, units = pytest.importorskip("nxtomo"), pytest.importorskip("pint").get_application_registry()
    scan = nxtomo.NXtomo()
    detector, frames = scan.instrument.detector, np.concatenate([DARKS, FLATS, counts, counts[:1]])
    detector.data = np.ascontiguousarray(np.flip(frames, [axis for axis in (1, 2) if flipped[axis - 1]]))
    detector.image_key_control = [2] + [1] * 8 + [0] * 60 + [-1]
    detector.set_transformation_from_ud_flipped(flipped[0])
    detector.set_transformation_from_lr_flipped(flipped[1])
    detector.x_pixel_size = detector.y_pixel_size = 500 * units.micrometer
    scan.sample.x_pixel_size = scan.sample.y_pixel_size = 50 * units.micrometer
    scan.sample.rotation_angle = np.r_[[0] * 9, DEGREES, 0] * units.degree
    scan.save(str(path), entry, overwrite=False)
    return path


@pytest.mark.parametrize("flipped", [(False, False), (False, True), (True, False), (True, True)])
def test_files_of_the_nxtomo_package(flipped, tmp_path):
    with read_projections(write_nxtomo(tmp_path / "scan.nx", flipped=flipped)) as scan:
        assert (scan.geometry["detector_pixel"], scan.row_pitch) == pytest.approx((0.05, 0.05))
        np.testing.assert_allclose(scan.angles, np.deg2rad(DEGREES))
        np.testing.assert_array_equal(scan.data.load(slice(0, 2)), COUNTS[:, :2])
        np.testing.assert_array_equal(scan.flats, FLATS)


def test_each_entry_and_exchange_group_has_its_own_fields(tmp_path, capsys):
    source = write_nxtomo(write_nxtomo(tmp_path / "scan.nx"), "entry0001", counts=COUNTS[::-1])
    assert "entry0000, entry0001; name one with --key" in refusal(capsys, source)
    np.testing.assert_array_equal(read_projections(source, key="entry0001").data, COUNTS[::-1])
    with h5py.File(source := exchange(tmp_path), "a") as file:
        for name, array in {"data": COUNTS[:30], "data_white": 2 * FLATS, "theta": 2 * DEGREES[:30]}.items():
            file[f"exchange1/{name}"] = array
    scan = read_projections(source, key="exchange1/data")
    assert (np.asarray(scan.flats).mean() / FLATS.mean(), scan.darks, len(scan.angles)) == (pytest.approx(2), None, 30)


def test_a_range_of_angles_may_start_below_zero(tmp_path):
    np.save(source := tmp_path / "scan.npy", INTEGRALS[:, 1])
    turned, upright = (result(source, "--fbp", "--angles", ends) for ends in ("-90:90", "0:180"))
    assert distance(np.rot90(turned).copy(), torch.from_numpy(upright)) < 0.01


def test_a_real_nexus_file_with_external_links(real_data):
    with read_projections(real_data / "ct/diamond_k11/k11-18014.nxs") as scan:
        assert (scan.data.shape, scan.flats.shape[0], scan.darks.shape[0]) == ((3001, 22, 26), 100, 100)
        assert np.degrees(scan.angles[[0, -1]]) == pytest.approx([90, 270], abs=0.01)
        assert np.asarray(scan.darks).max() < np.asarray(scan.data).min()


def test_the_ct_steps_alone(device):
    pipeline = CTPipeline(angles=DEGREES, flat=FLATS, dark=DARKS, detector_pixel=0.05, tol=0.02, device=device)
    survey = pipeline.survey(COUNTS)
    A = pipeline.find_geometry(survey)
    picture = pipeline.assemble(survey, A, [pipeline.solve(row, A) for row in pipeline.correct(survey, [1])])
    assert picture.figures["centre"] == pytest.approx(20.4, abs=0.2)
    assert (distance(picture.array[1], TRUTH[1]) < 0.12, picture.array[0].any()) == (True, False)
