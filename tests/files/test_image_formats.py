"""Files as microscopes, scanners and photo programs write them."""

import io
import struct
import sys
import zlib

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageCms

import torchpdhg as pdhg
from tests.support.commands import RANDOM, copy, failure, pixels, psnr, run
from tests.support.pictures import png_chunk, write_dicom
from tests.support.references import blocks, run_python
from torchpdhg.estimation import estimate_noise
from torchpdhg.imaging import pipeline
from torchpdhg.workflow.tiles import Tiling

PHOTO = skimage.data.astronaut()[100:164, 180:260]


def test_grey_saved_as_colour(tmp_path):
    noisy = Image.fromarray((PHOTO[..., 1] + RANDOM.normal(0, 20, (64, 80))).clip(0, 255).astype(np.uint8))
    for mode in ("L", "RGB"):
        noisy.convert(mode).save(tmp_path / "in.png")
        assert (
            run("denoise", tmp_path / "in.png", tmp_path / f"{mode}.png", "--model", "denoise-lpd", "--sigma", 20) == 0
        )
    grey, colour = (np.asarray(Image.open(tmp_path / f"{mode}.png").convert("RGB"), int) for mode in ("L", "RGB"))
    assert np.abs(grey - colour).max() <= 1


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_hyperstacks(flavour, tmp_path):
    stack = pixels(2, 4, 3, 9, 10, dtype=np.uint16)
    if flavour == "imagej":
        metadata = {"spacing": 1.5, "unit": "um", "finterval": 0.25, "Labels": [str(n) for n in range(24)]}
    else:
        metadata = {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.5, "PhysicalSizeZ": 1500.0, "PhysicalSizeZUnit": "nm"}
        metadata |= {"TimeIncrement": 0.25, "Channel": {"Name": ["DAPI", "GFP", "RFP"]}}
    options = {flavour: True, "resolution": (2, 2), "photometric": "minisblack"}
    tifffile.imwrite(tmp_path / "in.tif", stack, metadata={"axes": "TZCYX", **metadata}, **options)
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif", "--volume", "--weight", 0.1) == 0
    with tifffile.TiffFile(tmp_path / "out.tif") as file:
        assert file.series[0].axes == "TZCYX"
        alone = pdhg.denoise(stack[1, :, 2], 0.1, ndim=3, spacing=(3, 1, 1)).x
        np.testing.assert_allclose(file.asarray()[1, :, 2], 65535 * alone, atol=0.51)
        if flavour == "imagej":
            assert metadata.items() <= file.imagej_metadata.items()
            assert file.pages[0].resolution == (2, 2)
        else:
            for words in ('PhysicalSizeZ="1500.0"', 'PhysicalSizeZUnit="nm"', 'TimeIncrement="0.25"', 'Name="GFP"'):
                assert words in file.ome_metadata
    volume = nibabel.load(copy(tmp_path / "in.tif", tmp_path / "out.nii"))
    np.testing.assert_allclose(volume.header.get_zooms(), (5e-4, 5e-4, 1.5e-3, 0.25, 1))
    np.testing.assert_array_equal(volume.dataobj, stack.transpose(4, 3, 1, 0, 2))


def test_frames_are_not_a_volume(tmp_path, capsys):
    stack = pixels(5, 9, 10)
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "TYX"})
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif", "--volume", "--weight", 0.1) == 0
    assert "no Z axis" in capsys.readouterr().err
    np.testing.assert_allclose(tifffile.imread(tmp_path / "out.tif")[2], 255 * pdhg.denoise(stack[2], 0.1).x, atol=0.51)


def lab(path):
    profiles = ImageCms.createProfile("sRGB"), ImageCms.createProfile("LAB")
    ImageCms.profileToProfile(Image.fromarray(PHOTO), *profiles, outputMode="LAB").save(path)


def premultiplied(path):
    opacity = RANDOM.integers(128, 256, (64, 80, 1))
    tifffile.imwrite(
        path, np.dstack([np.rint(PHOTO * (opacity / 255)), opacity]).astype(np.uint8), extrasamples=["assocalpha"]
    )


def with_thumbnail(path, flag):
    with tifffile.TiffWriter(path) as file:
        file.write(PHOTO[::4, ::4], subfiletype=flag, metadata=None)
        file.write(PHOTO, metadata=None)


TIFFS = {
    "lab": (lab, 45),
    "ycbcr": (lambda path: Image.fromarray(PHOTO).convert("YCbCr").save(path), 43),
    "ycbcr turned": (
        lambda path: tifffile.imwrite(
            path,
            np.asarray(Image.fromarray(np.rot90(PHOTO)).convert("YCbCr")),
            photometric="ycbcr",
            subsampling=(1, 1),
            extratags=[(274, "H", 1, 6)],
        ),
        43,
    ),
    "jpeg": (lambda path: tifffile.imwrite(path, PHOTO, compression="jpeg", compressionargs={"level": 98}), 35),
    "premultiplied": (premultiplied, 50),
    "planar": (lambda path: tifffile.imwrite(path, PHOTO.transpose(2, 0, 1), photometric="rgb", byteorder=">"), 99),
    "12 bits": (lambda path: tifffile.imwrite(path, (PHOTO * (4095 / 255)).round().astype("u2"), bitspersample=12), 50),
    "palette": (lambda path: Image.fromarray(PHOTO).quantize(256).save(path), 33),
    "thumbnail": (lambda path: with_thumbnail(path, 1), 99),
    "unmarked thumbnail": (lambda path: with_thumbnail(path, 0), 99),
}


@pytest.mark.parametrize("name", TIFFS)
def test_tiff_as_a_viewer_shows_it(name, tmp_path):
    write, least = TIFFS[name]
    try:
        write(tmp_path / "in.tif")
    except (NotImplementedError, TypeError):
        if name != "12 bits":
            raise
        pytest.skip("this imagecodecs cannot write such a file")
    for source in (tmp_path / "in.tif", copy(tmp_path / "in.tif", tmp_path / "again.tif")):
        shown = np.asarray(Image.open(copy(source, tmp_path / "out.png")))[..., :3]
        assert psnr(shown + 1e-3, PHOTO) > least


def test_imagejs_look_up_table_colours_intensities(tmp_path):
    table = np.outer([0, 1, 0.5], np.arange(256) * 257).astype(np.uint16)
    tifffile.imwrite(tmp_path / "in.tif", PHOTO[..., 0], imagej=True, colormap=table)
    with tifffile.TiffFile(copy(tmp_path / "in.tif", tmp_path / "out.tif")) as file:
        np.testing.assert_array_equal(file.asarray(), PHOTO[..., 0])
        np.testing.assert_array_equal(file.pages[0].colormap, table)
    np.testing.assert_array_equal(
        Image.open(copy(tmp_path / "in.tif", tmp_path / "out.png")), table.T[PHOTO[..., 0]] >> 8
    )


def test_raw_sensor_tiff_is_refused(tmp_path, capsys):
    tifffile.imwrite(tmp_path / "in.tif", PHOTO[..., 0], photometric="cfa")
    assert "CFA" in failure(capsys, "denoise", tmp_path / "in.tif", tmp_path / "out.tif")


def test_four_bit_png_with_a_transparent_level_and_a_gamma(tmp_path):
    chunks = [(b"IHDR", struct.pack(">IIBBBBB", 4, 1, 4, 0, 0, 0, 0)), (b"gAMA", struct.pack(">I", 100_000))]
    chunks += [(b"tRNS", b"\0\5"), (b"IDAT", zlib.compress(b"\0\x05\xaf")), (b"IEND", b"")]
    (tmp_path / "in.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(png_chunk(*chunk) for chunk in chunks))
    result = Image.open(copy(tmp_path / "in.png", tmp_path / "out.png"))
    assert np.asarray(result).tolist() == [[[0, 255], [85, 0], [170, 255], [255, 255]]]
    assert result.info["gamma"] == 1


def test_a_mixed_folder(tmp_path, capsys):
    source, affine = tmp_path / "in", np.array([[0, -2, 0, 9], [0.5, 0, 0, -4], [0, 0, 3, 1], [0, 0, 0, 1]])
    source.mkdir()
    for name in ("a.bmp", "b.webp", "c.ppm"):
        Image.fromarray(PHOTO).save(source / name, lossless=True)
    volume = nibabel.Nifti1Image(pixels(9, 8, 3, 2, dtype=np.int16), affine)
    volume.header.set_slope_inter(0.5, -100)
    volume.header.set_xyzt_units("micron", "msec")
    nibabel.save(volume, source / "d.nii.gz")
    write_dicom(source / "IM0001", pixels(9, 8, dtype=np.uint16) >> 4)
    (source / "notes.txt").write_text("not an image")
    assert run("denoise", source, tmp_path / "out", "--weight", 0) == 0
    assert "notes.txt" in capsys.readouterr().err
    for name in ("a.bmp", "b.webp", "c.ppm"):
        np.testing.assert_array_equal(Image.open(tmp_path / "out" / name), PHOTO)
    before, after = (nibabel.load(folder / "d.nii.gz") for folder in (source, tmp_path / "out"))
    assert before.header == after.header
    np.testing.assert_array_equal(before.get_fdata(), after.get_fdata())
    before, after = (pydicom.dcmread(folder / "IM0001") for folder in (source, tmp_path / "out"))
    np.testing.assert_array_equal(before.pixel_array, after.pixel_array)
    assert (after.RescaleIntercept, after.PixelSpacing, after.ImageType[0]) == (-1024, [0.5, 0.25], "DERIVED")
    assert before.SOPInstanceUID != after.SOPInstanceUID


def test_a_dicom_series_as_a_volume(tmp_path, capsys):
    (tmp_path / "in").mkdir()
    stack = pixels(3, 9, 8, dtype=np.uint16) >> 4
    for name, z in zip("abc", (1, 2, 0), strict=True):
        write_dicom(tmp_path / "in" / f"{name}.dcm", stack[z], ImagePositionPatient=[10, 20, 30 + z])
    expected = pdhg.denoise(stack - 1024.0, 300, ndim=3, spacing=(4, 2, 1)).x.numpy()
    for output in ("out.nii.gz", "out"):
        assert run("denoise", tmp_path / "in", tmp_path / output, "--volume", "--weight", 300) == 0
    volume = nibabel.load(tmp_path / "out.nii.gz")
    np.testing.assert_allclose(volume.get_fdata().T, expected, atol=0.5)
    np.testing.assert_allclose(volume.affine[:3], [[-0.25, 0, 0, -10], [0, -0.5, 0, -20], [0, 0, 1, 30]])
    np.testing.assert_allclose(pydicom.dcmread(tmp_path / "out" / "b.dcm").pixel_array - 1024.0, expected[2], atol=1)
    write_dicom(tmp_path / "in" / "d.dcm", stack[0], ImagePositionPatient=[10, 20, 40])
    assert "unevenly spaced" in failure(capsys, "denoise", tmp_path / "in", tmp_path / "uneven", "--volume")


@pytest.mark.parametrize("inverted", [False, True])
def test_dicom_is_shown_through_its_window(inverted, tmp_path):
    tags = {"WindowCenter": 0.5, "WindowWidth": 201, "PhotometricInterpretation": f"MONOCHROME{2 - inverted}"}
    write_dicom(tmp_path / "in.dcm", np.array([[0, 924, 1074, 4000]], np.uint16), **tags)
    shown = np.asarray(Image.open(copy(tmp_path / "in.dcm", tmp_path / "out.png")))
    assert (255 - shown if inverted else shown).tolist() == [[0, 0, 191, 255]]


def test_real_ct_slices(real_data, tmp_path):
    assert run("denoise", real_data / "ct_slices", tmp_path) == 0
    pairs = [
        [pydicom.dcmread(path), pydicom.dcmread(tmp_path / path.name)] for path in (real_data / "ct_slices").iterdir()
    ]
    assert len({after.SeriesInstanceUID for _, after in pairs}) == 1
    for before, after in pairs:
        assert before.ImagePositionPatient == after.ImagePositionPatient
        np.testing.assert_array_equal(before.pixel_array == -1500, after.pixel_array == -1500)
        assert 0.2 < np.abs(before.pixel_array - after.pixel_array).mean() < 5


def test_deblurring_a_crop_leaves_its_border_no_worse(tmp_path):
    import scipy.ndimage

    scene, crop = skimage.data.camera().astype(float), np.s_[140:204, 220:290]
    kernel = np.eye(9) / 9
    blurred = (scipy.ndimage.convolve(scene, kernel)[crop] + RANDOM.normal(0, 1, (64, 70))).round()
    Image.fromarray(blurred.clip(0, 255).astype(np.uint8)).save(tmp_path / "in.png")
    np.save(tmp_path / "kernel.npy", kernel)
    assert run("deblur", tmp_path / "in.png", tmp_path / "out.png", "--kernel", tmp_path / "kernel.npy") == 0
    border = ~np.pad(np.ones((56, 62), bool), 4)
    result = np.asarray(Image.open(tmp_path / "out.png"))
    assert psnr(result[border], scene[crop][border]) > psnr(blurred[border], scene[crop][border]) + 1
    assert psnr(result, scene[crop]) > psnr(blurred, scene[crop]) + 4


@pytest.mark.parametrize("scene", [0 * PHOTO, PHOTO // 16, PHOTO // 4, 255 - PHOTO // 8])
def test_the_noise_of_a_clipped_picture(scene):
    clean = torch.from_numpy(np.kron(scene[..., 0], np.ones((3, 3))))[None]
    assert float(estimate_noise((clean + 25 * torch.randn_like(clean)).clamp(0, 255).round())) == pytest.approx(
        25, rel=0.1
    )


def test_channels_last_are_named():
    for call in (lambda y: pdhg.denoise(y, 0.1), lambda y: pdhg.load("denoise-lpd")(y[None], 0.1)):
        with pytest.raises(ValueError, match=r"looks like \(H, W, C\).*movedim\(-1, -3\)"):
            call(PHOTO)


@pytest.mark.parametrize("volume", [False, True])
def test_tiles_leave_no_seams(volume, tmp_path, monkeypatch, capsys):
    array = torch.stack([blocks(90, 100) for _ in range(3)]).float().numpy()
    np.save(tmp_path / "in.npy", array)
    monkeypatch.setattr(pipeline, "KERNEL_TILES", Tiling(0, 64 * 64, 16))
    assert run("denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--weight", 0.05, *["--volume"] * volume) == 0
    assert "tiles" in capsys.readouterr().out
    whole = pdhg.denoise(array if volume else array[:, None], 0.05, ndim=2 + volume).x.squeeze()
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), whole, atol=3e-3)
    assert (
        run("denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--weight", 9, "--tol", 0.01, *["--volume"] * volume)
        == 0
    )
    assert "seams may show" in capsys.readouterr().err


def test_a_long_file_shows_its_progress(tmp_path, monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda _: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    tifffile.imwrite(tmp_path / "in.tif", pixels(7, 9, 9))
    copy(tmp_path / "in.tif", tmp_path / "out.tif")
    assert "0/7" in terminal.getvalue()


def test_running_out_of_memory_is_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pipeline, "restore", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(PHOTO.copy()))
    assert "too large for the memory" in failure(capsys, "denoise", tmp_path / "in.png", tmp_path / "out.png")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("suffix", [".tif", ".nii", ".npy"])
def test_memory_does_not_grow_with_the_file(suffix, tmp_path):
    code = """
import re, sys
from torchpdhg.cli import main
for name in sys.argv[1:]:
    assert main(["denoise", name, name.replace("in.", "out."), "--weight", "0.01", "--tol", "0.1", "--quiet"]) == 0
    print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""
    for pages in (20, 200):
        stack, path = RANDOM.random((pages, 512, 512), np.float32), tmp_path / f"{pages}in{suffix}"
        writers = {".tif": tifffile.imwrite, ".npy": np.save}
        writers.get(suffix, lambda path, stack: nibabel.save(nibabel.Nifti1Image(stack.T, np.eye(4)), path))(
            path, stack
        )
    small, large = map(int, run_python(code, tmp_path / f"20in{suffix}", tmp_path / f"200in{suffix}").split())
    assert 1024 * (large - small) < 0.15 * stack.nbytes
