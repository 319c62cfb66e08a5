"""The maps of standard deviations that the commands and the pipelines write."""

from pathlib import Path

import nibabel
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.pictures import write_dicom
from tests.support.scans import phantom, to_kspace, write_fastmri
from tests.support.sinograms import ellipses, turn
from tests.support.tasks import camera, noisy
from torchpdhg.cli import main
from torchpdhg.imaging import pipeline
from torchpdhg.operators import Radon
from torchpdhg.workflow import tiles

LEARNED = ("--regularizer", "learned", "--samples", 4, "--uncertainty")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(path):
    return pdhg.io.read_image(path).array


def photograph(side=32):
    return (255 * noisy(camera(side), 0.08).clamp(0, 1))[0, 0].round().byte().numpy()


def test_the_map_is_in_the_values_of_the_file_and_leaves_the_picture_alone():
    Image.fromarray(pixels := photograph()).save("a.png")
    assert run("denoise", "a.png", "plain.png", "--regularizer", "learned") == 0
    assert run("denoise", "a.png", "b.png", *LEARNED, "map.tif") == run(
        "denoise", "a.png", "b.png", *LEARNED, "map.png"
    )
    expected = 255 * pdhg.denoise(pixels, regularizer="learned", samples=4).std.numpy()
    assert np.linalg.norm(read("map.tif")) == pytest.approx(np.linalg.norm(expected), 0.07)
    assert np.abs(read("map.png") - read("map.tif")).max() <= 0.5
    assert Path("b.png").read_bytes() == Path("plain.png").read_bytes()


def test_each_page_has_samples_of_its_own():
    np.save("a.npy", np.stack([photograph(16)] * 5))
    assert run("denoise", "a.npy", "b.npy", *LEARNED, "map.npy") == 0
    assert np.corrcoef(read("map.npy").reshape(5, -1))[0, 1:].max() < 0.7


def test_a_scaled_volume_gives_a_map_with_its_geometry_and_no_offset():
    affine, stored = np.diag([-0.5, 0.7, 3, 1]), np.stack([photograph(24)] * 2, -1).astype(np.int16)
    (image := nibabel.Nifti1Image(stored, affine)).header.set_slope_inter(2, 1000)
    image.to_filename("a.nii")
    assert run("denoise", "a.nii", "b.nii", *LEARNED, "map.nii.gz") == 0
    found = nibabel.load("map.nii.gz")
    assert np.allclose(found.affine, affine) and found.shape == stored.shape
    assert 2 * 255 * 0.01 < found.get_fdata().mean() < 2 * 255 * 0.08


def test_a_dicom_map_is_not_clipped_by_the_scale_of_its_source():
    write_dicom(
        Path("a.dcm"), photograph().astype(np.uint16), RescaleSlope=1, RescaleIntercept=500, PixelSpacing=[0.5, 0.6]
    )
    for name in ("map.dcm", "map.npy"):
        assert run("denoise", "a.dcm", "b.dcm", *LEARNED, name) == 0
    assert np.abs(read("map.dcm") - read("map.npy")).max() < 1e-2 < read("map.npy").min()
    assert [axis.step for axis in pdhg.io.read_image("map.dcm").geometry.axes[-2:]] == [0.5, 0.6]


def test_a_map_has_no_opacity_and_its_inks_are_not_turned_into_light(capsys):
    pixels = np.stack([photograph(16) for _ in range(4)], -1)
    Image.fromarray(pixels).save("alpha.png")
    Image.fromarray(pixels[..., :3]).save("opaque.png")
    for name in ("alpha", "opaque"):
        assert run("denoise", f"{name}.png", "b.png", *LEARNED, f"{name}.npy") == 0
    assert np.array_equal(read("alpha.npy"), read("opaque.npy"))
    tifffile.imwrite("inks.tif", pixels, photometric="separated")
    for name in ("map.npy", "map.h5"):
        assert run("denoise", "inks.tif", "b.tif", *LEARNED, name) == 0
    assert np.array_equal(read("map.h5"), np.moveaxis(read("map.npy"), -1, 0))
    assert "cannot hold 4 channels" in failure(capsys, "denoise", "inks.tif", "b.tif", *LEARNED, "map.png")


@pytest.mark.parametrize(
    ("bits", "name", "kept"), [(16, "map.png", True), (16, "map.bmp", False), (12, "map.png", False)]
)
def test_whole_numbers_keep_the_units_or_a_warning_gives_the_scale(bits, name, kept, capsys):
    tifffile.imwrite("a.tif", 16 * photograph(16).astype(np.uint16), bitspersample=bits)
    for own in ("map.npy", name):
        assert run("denoise", "a.tif", "b.tif", *LEARNED, own) == 0
    exact = read("map.npy")
    assert (f"{exact.max():.3g} as white" in capsys.readouterr().err) != kept
    assert np.abs(read(name) - (exact if kept else 255 * exact / exact.max())).max() < 0.51


@pytest.mark.parametrize("name", ["map.npy", "map.nii"])
def test_the_map_of_doubles_has_their_range(name):
    nibabel.Nifti1Image(1e-60 * photograph(16), np.eye(4)).to_filename("a.nii")
    assert run("denoise", "a.nii", "b.nii", *LEARNED, name) == 0
    assert 255 * 0.01 < 1e60 * float(read(name).mean()) < 255 * 0.08


def test_a_map_takes_the_geometry_from_a_header_but_not_what_the_values_mean():
    zarr = pytest.importorskip("zarr")
    pixels, fields = photograph(16), {"unit": "um", "xorigin": 5, "min": 90, "max": 200, "cf": 0, "c0": -99, "c1": 1}
    tifffile.imwrite("a.tif", pixels, imagej=True, metadata=fields)
    (image := nibabel.Nifti1Image(pixels, np.eye(4))).header.set_intent("z score")
    image.to_filename("a.nii")
    pdhg.io.write("a.zarr", pixels)
    zarr.open_group("a.zarr").attrs["omero"] = {"channels": [{"window": {"start": 90, "end": 200}}]}
    for suffix in ("tif", "nii", "zarr"):
        assert run("denoise", f"a.{suffix}", f"b.{suffix}", *LEARNED, f"map.{suffix}") == 0
    for stem, is_map in [("b", False), ("map", True)]:
        with tifffile.TiffFile(f"{stem}.tif") as file:
            assert fields.keys() & file.imagej_metadata.keys() == ({"unit", "xorigin"} if is_map else fields.keys())
        assert nibabel.load(f"{stem}.nii").header.get_intent()[0] == ("none" if is_map else "z score")
        assert ("omero" in zarr.open_group(f"{stem}.zarr").attrs) != is_map


def test_a_map_takes_the_place_of_no_slice(capsys):
    Path("in").mkdir()
    for number in range(2):
        write_dicom(Path(f"in/{number}.dcm"), photograph(16).astype(np.uint16), ImagePositionPatient=[0, 0, number])
    before = Path("in/1.dcm").read_bytes()
    assert "is also the output" in failure(capsys, "denoise", "in", "in", "--volume", *LEARNED, "in/1.dcm")
    assert Path("in/1.dcm").read_bytes() == before
    write_fastmri(Path("scan.h5"))
    pdhg.io.write("x.zarr", photograph(16))
    assert "shares its store" in failure(capsys, "mri", "scan.h5", "x.zarr", *LEARNED, "x.zarr/map.tif")


@pytest.mark.slow
def test_tiles_fill_the_whole_map(monkeypatch):
    Image.fromarray(np.stack([photograph(96) for _ in range(3)], -1)).save("a.png")
    assert run("denoise", "a.png", "b.png", *LEARNED, "whole.npy") == 0
    monkeypatch.setattr(pipeline, "MODEL_TILES", tiles.Tiling(0, 3 * 64 * 64, 16))
    assert run("denoise", "a.png", "b.png", *LEARNED, "tiled.npy") == 0
    tiled, whole = (read(name).reshape(3, 32, 3, 32, 3).mean((1, 3)) for name in ("tiled.npy", "whole.npy"))
    assert np.abs(tiled / whole - 1).max() < 0.25


def test_a_folder_gets_a_folder_of_maps():
    Path("in/deeper").mkdir(parents=True)
    Image.fromarray(photograph(16)).save("in/a.png")
    np.save("in/deeper/a.npy", photograph(16))
    for _ in range(2):
        assert run("denoise", "in", "out", *LEARNED, "in/maps") == 0
    assert sorted(path.as_posix() for path in Path("in/maps").rglob("*.*")) == [
        "in/maps/a.png.tif",
        "in/maps/deeper/a.npy",
    ]


def test_a_map_replaces_nothing_and_needs_a_posterior(capsys):
    Image.fromarray(photograph(16)).save("a.png")
    for flags, message in [
        ((*LEARNED, "a.png"), "is an input"),
        ((*LEARNED, "b.png"), "is also the output"),
        ((*LEARNED, "map.xyz"), "unknown image format"),
        ((*LEARNED, "map.tif", "--fidelity", "kl"), "leave out --fidelity"),
        (("--uncertainty", "map.tif"), "pass --regularizer learned"),
        (("--regularizer", "learned", "--samples", 4), "pass that too"),
    ]:
        assert message in failure(capsys, "denoise", "a.png", "b.png", *flags)
    Path("map.tif").write_text("mine", "utf-8")
    assert main(["denoise", "a.png", "b.png", *map(str, LEARNED), "map.tif"]) == 1
    assert Path("map.tif").read_text("utf-8") == "mine" and not Path("b.png").exists()


def test_mri_gives_the_same_map_from_python_and_in_the_units_of_the_scan():
    write_fastmri(Path("scan.h5"))
    assert run("mri", "scan.h5", "x.nii", "--undersample", 2, *LEARNED, "map.nii") == 0
    result = pdhg.pipelines.mri("scan.h5", undersample=2, regularizer="learned", samples=4, uncertainty="python.nii")
    assert Path("map.nii").read_bytes() == Path("python.nii").read_bytes()
    assert np.array_equal(nibabel.load("map.nii").affine, nibabel.load("x.nii").affine)
    assert result.uncertainty.array.shape == result.array.shape
    assert 0 < np.linalg.norm(result.uncertainty.array) < 0.2 * np.linalg.norm(result.array)


def test_the_map_of_ct_follows_the_unit_of_length():
    rays = noisy(Radon(turn(20), 24)(ellipses(24).float()), 0.05).numpy()
    options = {"angles": "0:180", "regularizer": "learned", "samples": 4}
    coarse, fine = (pdhg.pipelines.ct(rays, detector_pixel=size, **options) for size in (1.0, 0.1))
    assert fine.uncertainty.geometry == fine.geometry
    assert np.linalg.norm(fine.uncertainty.array) / np.linalg.norm(coarse.uncertainty.array) == pytest.approx(10, 0.05)
    assert torch.as_tensor(coarse.uncertainty.array).max() > 0


def test_the_bars_are_no_wider_where_the_object_lies_in_the_second_set_of_maps():
    maps, truth = np.zeros((2, 2, 24, 24), np.complex64), phantom(24, 24)
    maps[0, 0] = maps[1, 1] = 1
    left, noise = np.arange(24) < 12, np.random.default_rng(0).normal(0, 0.01, (2, 2, 24, 24))
    kspace = to_kspace(np.stack([truth * left, truth * ~left]) + noise[0] + 1j * noise[1])
    std = pdhg.pipelines.mri(kspace, coil_axis=0, maps=maps, regularizer="learned", samples=4).uncertainty.array
    first, second = (std[(truth > 0) & side].mean() for side in (left, ~left))
    assert second == pytest.approx(first, 0.3) and first < 0.03


def test_maps_among_the_scans_are_not_taken_for_projections():
    Path("in").mkdir()
    np.save("in/a.npy", noisy(Radon(turn(20), 24)(ellipses(24).float()), 0.05).numpy())
    for _ in range(2):
        assert run("ct", "in", "out", "--angles", "0:180", "--format", "png", *LEARNED, "in/maps") == 0
    assert [path.name for path in Path("out").iterdir()] == ["a.png"]


def test_a_pipeline_says_that_uncertainty_is_no_switch():
    with pytest.raises(TypeError, match="pass samples="):
        pdhg.pipelines.CTPipeline(regularizer="learned", uncertainty=True)
