"""Images as people have them, through the command line."""

import os
import struct
import zlib

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

import torchpdhg as pdhg
from tests.support.commands import RANDOM, copy, failure, pixels, run
from tests.support.pictures import png_chunk
from tests.support.references import blocks
from torchpdhg.estimation import estimate_noise
from torchpdhg.imaging import pipeline


@pytest.fixture
def photo(tmp_path):
    path = tmp_path / "été à Köln.PNG"
    Image.fromarray((255 * blocks(48, 40, 0.06).clamp(0, 1)).byte().numpy()).save(path)
    return path


def error_of(path):
    return np.abs(np.asarray(Image.open(path)) / 255 - blocks(48, 40, 0).numpy()).mean()


@pytest.mark.parametrize("channels", [(), (2,), (3,), (4,)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_png_keeps_depth_and_alpha(dtype, channels, tmp_path):
    array = pixels(5, 7, *channels, dtype=dtype)
    (tmp_path / "in.png").write_bytes(imagecodecs.png_encode(array))
    result = imagecodecs.png_decode(copy(tmp_path / "in.png", tmp_path / "out.png").read_bytes())
    np.testing.assert_array_equal(result, array, strict=True)


def test_one_bit_and_palette_png(tmp_path):
    Image.fromarray(pixels(5, 7) > 128).save(tmp_path / "bits.png")
    Image.fromarray(pixels(5, 7, 3)).quantize(8).save(tmp_path / "palette.png", transparency=2)
    for name, mode in [("bits.png", "1"), ("palette.png", "RGBA")]:
        result = Image.open(copy(tmp_path / name, tmp_path / "out.png"))
        assert result.mode == mode
        np.testing.assert_array_equal(result, Image.open(tmp_path / name).convert(mode))


def test_alpha_is_not_denoised(tmp_path):
    array = pixels(9, 9, 4)
    Image.fromarray(array).save(tmp_path / "in.png")
    assert run("denoise", tmp_path / "in.png", tmp_path / "out.tif", "--weight", 1) == 0
    result = tifffile.imread(tmp_path / "out.tif")
    np.testing.assert_array_equal(result[..., 3], array[..., 3])
    assert result[..., :3].std() < array[..., :3].std() / 2


@pytest.mark.parametrize("orientation", range(1, 9))
def test_rotated_files_come_out_upright(orientation, tmp_path):
    exif, array = Image.Exif(), pixels(4, 6, 3)
    exif[274] = orientation
    for name in ("in.JPG", "in.png"):
        Image.fromarray(array).save(tmp_path / name, exif=exif)
        upright = ImageOps.exif_transpose(Image.open(tmp_path / name))
        np.testing.assert_array_equal(Image.open(copy(tmp_path / name, tmp_path / "out.png")), upright)
    tifffile.imwrite(tmp_path / "in.tif", array, extratags=[(274, "H", 1, orientation)])
    np.testing.assert_array_equal(Image.open(copy(tmp_path / "in.tif", tmp_path / "out.png")), upright)


def test_cmyk_jpeg(tmp_path):
    Image.new("CMYK", (16, 16), (200, 30, 90, 40)).save(tmp_path / "in.jpeg", quality=100)
    for name, mode in [("out.jpg", "CMYK"), ("out.tif", "CMYK"), ("out.png", "RGB")]:
        result = Image.open(copy(tmp_path / "in.jpeg", tmp_path / name))
        assert result.mode == mode
        np.testing.assert_allclose(np.asarray(result, float), Image.open(tmp_path / "in.jpeg").convert(mode), atol=2)


@pytest.mark.parametrize("suffix", [".TIFF", ".npy"])
@pytest.mark.parametrize(
    "array",
    [
        pixels(5, 7, dtype=np.uint16),
        pixels(6, 5, 7, dtype=np.uint16),
        pixels(2, 5, 7, 3),
        pixels(5, 7, dtype=np.int16) - 9000,
        RANDOM.normal(0, 3000, (5, 7)).astype(np.float32),
        RANDOM.normal(0, 1e-5, (5, 7, 3)),
    ],
    ids=lambda array: f"{array.dtype}{array.shape}",
)
def test_tiff_and_npy_keep_type_pages_and_range(array, suffix, tmp_path):
    source, target = tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    if suffix == ".npy":
        np.save(source, array)
    else:
        tifffile.imwrite(source, array, photometric="rgb" if array.shape[-1] == 3 else "minisblack", compression="lzw")
    np.testing.assert_array_equal(
        (np.load if suffix == ".npy" else tifffile.imread)(copy(source, target)), array, strict=True
    )


def test_pages_written_one_by_one_and_as_a_volume(tmp_path):
    stack = pixels(3, 6, 7)
    first, *rest = map(Image.fromarray, stack)
    first.save(tmp_path / "in.tif", save_all=True, append_images=rest)
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif", "--weight", 0.1, "--volume") == 0
    np.testing.assert_allclose(
        tifffile.imread(tmp_path / "out.tif"), 255 * pdhg.denoise(stack, 0.1, ndim=3).x, atol=0.51
    )


@pytest.mark.parametrize(
    "flags",
    [
        [],
        ["--weight", 0.1],
        ["--fidelity", "l1"],
        ["--model", "denoise-pdhg"],
        ["--model", "denoise-lpd", "--sigma", 15],
    ],
)
def test_denoising_helps(flags, photo, tmp_path):
    assert run("denoise", photo, tmp_path / "out.png", *flags) == 0
    assert error_of(tmp_path / "out.png") < error_of(photo) / 2


def test_deblur_and_inpaint(tmp_path):
    clean, kernel = (
        blocks(48, 40, 0)[None],
        torch.tensor([[0, 0, 0, 0, 0], [1, 1, 2, 0, 0], [0, 0, 1, 0, 0]]) / 5,
    )
    known = torch.rand(48, 40) > 0.5
    blurred = pdhg.operators.Convolution(kernel, padding="reflect")(clean)
    for name, image in [
        ("blurred", blurred[0]),
        ("kernel", kernel),
        ("holes", clean[0] * known),
        ("mask", known),
    ]:
        Image.fromarray((255 * image).round().byte().numpy()).save(tmp_path / f"{name}.png")
    out = tmp_path / "out.png"
    assert run("deblur", tmp_path / "blurred.png", out, "--kernel", tmp_path / "kernel.png") == 0
    assert error_of(out) < error_of(tmp_path / "blurred.png") / 4
    assert run("inpaint", tmp_path / "holes.png", out, "--mask", tmp_path / "mask.png") == 0
    assert error_of(out) < 0.02
    pdhg.save(pdhg.nn.Deblurrer(pdhg.nn.UnrolledPDHG(iterations=3, weight=0.01)), tmp_path / "model.pt")
    assert run("deblur", tmp_path / "blurred.png", out, "--gaussian", 1, "--model", tmp_path / "model.pt") == 0
    assert Image.open(out).size == (40, 48)


@pytest.mark.parametrize("sigma", [5, 25, 50])
def test_noise_estimate(sigma):
    import skimage.data

    image = torch.from_numpy(skimage.data.coins()).float()[None]
    assert float(estimate_noise(image + sigma * torch.randn_like(image))) == pytest.approx(sigma, rel=0.12)


def test_one_bad_file_does_not_lose_the_folder(photo, tmp_path, capsys):
    folder = tmp_path / "in"
    (folder / "deep").mkdir(parents=True)
    (folder / "a.png").write_bytes(photo.read_bytes()[:200])
    photo.rename(folder / "deep" / photo.name)
    assert "a.png: damaged" in failure(capsys, "denoise", folder, tmp_path / "out")
    assert [path.name for path in (tmp_path / "out").rglob("*.*")] == [photo.name]


def huge_png(path):
    header = png_chunk(b"IHDR", struct.pack(">IIBBBBB", 200_000, 200_000, 8, 0, 0, 0, 0))
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + header + png_chunk(b"IDAT", zlib.compress(b"0")) + png_chunk(b"IEND", b""))


def huge_npy(path):
    with open(path, "wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**6)})


@pytest.mark.parametrize(
    ("name", "make", "cause"),
    [
        ("missing.png", lambda path: None, "no such file"),
        ("empty.png", lambda path: path.touch(), "is empty"),
        ("text.jpg", lambda path: path.write_text("hello, world"), "not a PNG, JPEG, TIFF"),
        (
            "cut.tif",
            lambda path: (tifffile.imwrite(path, pixels(64, 64)), os.truncate(path, 1000)),
            "cut short",
        ),
        (
            "cut.jpg",
            lambda path: (Image.fromarray(pixels(64, 64)).save(path), os.truncate(path, 900)),
            "cut short",
        ),
        ("cut.npy", lambda path: (np.save(path, pixels(64, 64)), os.truncate(path, 1000)), "cut short"),
        ("objects.npy", lambda path: np.save(path, np.array([{}, {}])), "never loaded"),
        ("nan.npy", lambda path: np.save(path, np.full((4, 4), np.nan)), "NaN"),
        ("huge.png", huge_png, "above the limit of 8 GB"),
        ("huge.npy", huge_npy, "above the limit of 8 GB"),
        ("pages.tif", lambda path: tifffile.imwrite(path, pixels(5, 8, 8)), "cannot hold 5 page"),
        ("counts.npy", lambda path: np.save(path, 900.0 * pixels(8, 8)), "write .tif or .npy"),
    ],
)
def test_bad_input_is_one_line_and_writes_nothing(name, make, cause, tmp_path, capsys):
    make(tmp_path / name)
    assert cause in failure(capsys, "denoise", tmp_path / name, tmp_path / "out.png")
    assert {path.name for path in tmp_path.iterdir()} <= {name}


def test_bad_destinations_are_found_before_the_work(photo, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pipeline, "restore", lambda *_, **__: pytest.fail("the work began"))
    assert "does not exist" in failure(capsys, "denoise", photo, tmp_path / "nowhere" / "out.png")
    assert "unknown image format" in failure(capsys, "denoise", photo, tmp_path / "out.xyz")
    assert "256 shades" in failure(capsys, "denoise", photo, tmp_path / "out.gif")
    assert "needs a Denoiser" in failure(capsys, "denoise", photo, tmp_path / "out.png", "--model", "mri-lpd")
    assert "not available" in failure(capsys, "denoise", photo, tmp_path / "out.png", "--device", "cuda:99")


def test_a_bad_flag_is_one_line(capsys):
    with pytest.raises(SystemExit, match="2"):
        run("denoise", "a.png", "b.png", "--weight", "-1")
    assert capsys.readouterr().err.count("\n") == 1
