"""Image files, read so that writing keeps their depth, alpha, orientation and range."""

import struct
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
import torch
from PIL import Image, ImageOps, JpegImagePlugin, PngImagePlugin
from torch import Tensor

from torchpdhg.io.files import (
    FileError,
    atomic_path,
    decoding,
    read_npy,
    require_readable,
    require_size,
    write_npy,
)

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy")
ORIENTATION_TAG = 274
PNG_SIGNATURE, JPEG_SIGNATURE = b"\x89PNG\r\n\x1a\n", b"\xff\xd8\xff"


@dataclass(frozen=True)
class Picture:
    """Upright (pages, channels, H, W) pixels, and how the file stored them.

    Booleans, uint8 and uint16 are scaled to [0, 1]; every other type keeps its values.
    """

    pixels: Tensor
    dtype: np.dtype
    alpha: Tensor | None = None
    pages: tuple[int, ...] = ()
    channel_axis: bool = False
    cmyk: bool = False
    profile: bytes | None = None

    def with_pixels(self, pixels: Tensor) -> "Picture":
        return replace(self, pixels=pixels.detach().cpu())

    def grey(self) -> Tensor:
        """(pages, 1, H, W) brightness."""
        pixels = _to_rgb(self).pixels
        if pixels.shape[1] != 3:
            return pixels.mean(1, keepdim=True)
        return 0.299 * pixels[:, :1] + 0.587 * pixels[:, 1:2] + 0.114 * pixels[:, 2:]


def full_scale(dtype: np.dtype) -> int:
    """The stored value that is read as 1."""
    return int(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else 1


def list_images(folder: Path) -> list[Path]:
    found = (path for path in folder.rglob("*") if path.suffix.lower() in IMAGE_SUFFIXES and path.is_file())
    return sorted(path for path in found if not any(p.startswith(".") for p in path.relative_to(folder).parts))


def read_image(path: Path) -> Picture:
    require_readable(path)
    with open(path, "rb") as file:
        signature = file.read(8)
    if signature.startswith(b"\x93NUMPY"):
        array = read_npy(path)
        return _from_array(path, array, channel_axis=array.ndim > 2 and array.shape[-1] <= 4, alpha=False)
    if signature[:2] in (b"II", b"MM"):
        with decoding(path, "a TIFF image"):
            return _read_tiff(path)
    if signature.startswith((PNG_SIGNATURE, JPEG_SIGNATURE)):
        with decoding(path, "a PNG or JPEG image"):
            return _read_png_or_jpeg(path, png=signature == PNG_SIGNATURE)
    raise FileError(path, "not a PNG, JPEG, TIFF or .npy file")


def _read_png_or_jpeg(path: Path, png: bool) -> Picture:
    # The plugins skip Image.open's pixel limit, which is below real use; require_size stands in for it.
    with (PngImagePlugin.PngImageFile if png else JpegImagePlugin.JpegImageFile)(path) as image:
        require_size(path, (*image.size, len(image.getbands())), 4)
        if getattr(image, "n_frames", 1) > 1 and png:
            raise FileError(path, "is an animated PNG; save its frames as a TIFF of many pages")
        with open(path, "rb") as file:
            (depth,) = struct.unpack("24xB", file.read(25))
        profile = image.info.get("icc_profile")
        if png and depth == 16:
            # Pillow would reduce 16-bit colour to 8 bits.
            array = _upright(imagecodecs.png_decode(path.read_bytes()), image.getexif().get(ORIENTATION_TAG), 0)
        else:
            upright = ImageOps.exif_transpose(image)
            if upright.mode == "P" or "transparency" in upright.info:
                colour = "RGB" if upright.mode in ("P", "RGB") else "L"
                upright = upright.convert(colour + "A" * upright.has_transparency_data)
            array = np.asarray(upright)
        alpha = png and array.ndim == 3 and array.shape[-1] in (2, 4)
        picture = _from_array(path, array, channel_axis=array.ndim == 3, alpha=alpha)
        return replace(picture, cmyk=image.mode == "CMYK", profile=profile)


def _read_tiff(path: Path) -> Picture:
    with tifffile.TiffFile(path) as file:
        page: Any = file.pages.first
        if len({(series.shape, series.dtype) for series in file.series}) > 1:
            raise FileError(path, "its pages differ in size or type; save them as separate files")
        require_size(path, (len(file.series), *file.series[0].shape), max(page.dtype.itemsize, 4))
        array, axes = np.stack([series.asarray() for series in file.series]), "Q" + file.series[0].axes
        if "S" in axes:
            array = np.moveaxis(array, axes.index("S"), -1)
        array = array[0] if len(array) == 1 else array
        channel_axis = "S" in axes
        if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
            array, channel_axis = page.colormap.T[array], True
        elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and array.dtype.kind in "bu":
            array = ~array
        orientation = page.tags.valueof(ORIENTATION_TAG)
        array = _upright(array, orientation, array.ndim - 2 - channel_axis)
        alpha = bool(page.extrasamples) and page.extrasamples[-1] != tifffile.EXTRASAMPLE.UNSPECIFIED
        picture = _from_array(path, array, channel_axis, alpha)
        return replace(picture, cmyk=page.photometric == tifffile.PHOTOMETRIC.SEPARATED, profile=page.iccprofile)


def _upright(array: np.ndarray, orientation: int | None, row_axis: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        array = array.swapaxes(row_axis, row_axis + 1)
    if orientation in (2, 3, 6, 7):
        array = np.flip(array, row_axis + 1)
    return np.flip(array, row_axis) if orientation in (3, 4, 7, 8) else array


def _from_array(path: Path, array: np.ndarray, channel_axis: bool, alpha: bool) -> Picture:
    if array.dtype.kind not in "buifc" or array.ndim < 2 or array.size == 0:
        raise FileError(path, f"holds {array.dtype} of shape {array.shape}, which is not an image")
    dtype = array.dtype.newbyteorder("=")
    planes = np.moveaxis(array, -1, -3) if channel_axis else array[..., None, :, :]
    values = np.array(planes, np.promote_types(dtype, np.float32), order="C")
    values /= full_scale(dtype)
    if not np.isfinite(values).all():
        raise FileError(path, "holds NaN or infinite pixels; replace them first")
    pixels = torch.from_numpy(values).reshape(-1, *planes.shape[-3:])
    colour, opacity = (pixels[:, :-1], pixels[:, -1:]) if alpha else (pixels, None)
    return Picture(colour, dtype, opacity, planes.shape[:-3], channel_axis)


def _to_rgb(picture: Picture) -> Picture:
    if not picture.cmyk:
        return picture
    light = 1 - picture.pixels
    return replace(picture, pixels=light[:, :3] * light[:, 3:], cmyk=False, profile=None)


def require_storable(path: Path, picture: Picture) -> None:
    """Refuse a format that would lose pages, channels or the range of values."""
    suffix = path.suffix.lower()
    if suffix not in IMAGE_SUFFIXES:
        raise FileError(path, f"unknown image format; end the name in one of {' '.join(IMAGE_SUFFIXES)}")
    if suffix in (".tif", ".tiff", ".npy"):
        return
    pages, channels = _to_rgb(picture).pixels.shape[:2]
    if pages > 1 or channels not in (1, 3) or picture.pixels.is_complex():
        shape = f"{pages} page(s) of {channels} {picture.dtype} channel(s)"
        raise FileError(path, f"{suffix} cannot hold {shape}; write .tif or .npy")
    # Noise carries [0, 1] data a little past its ends; data in other units go far past them.
    if picture.dtype.kind == "i" or picture.pixels.min() < -1 or picture.pixels.max() > 2:
        span = f"{picture.pixels.min():g} to {picture.pixels.max():g}"
        raise FileError(path, f"{suffix} cannot hold {picture.dtype} values from {span}; write .tif or .npy")


def write_image(path: Path, picture: Picture) -> None:
    suffix = path.suffix.lower()
    if suffix == ".npy":
        write_npy(path, _to_array(picture, picture.dtype))
        return
    with atomic_path(path) as temporary:
        if suffix in (".tif", ".tiff"):
            _write_tiff(temporary, picture)
        elif suffix == ".png":
            _write_png(temporary, _to_rgb(picture))
        else:
            if picture.alpha is not None:
                warnings.warn(f"{path}: JPEG has no alpha channel; write .png to keep it", stacklevel=2)
            array = _to_array(replace(picture, alpha=None, pages=()), np.dtype(np.uint8))
            mode = {1: "L", 3: "RGB", 4: "CMYK"}[picture.pixels.shape[1]]
            image = Image.frombytes(mode, array.shape[1::-1], array.tobytes())
            image.save(temporary, "JPEG", quality=95, subsampling=0, icc_profile=picture.profile)


def _write_png(path: Path, picture: Picture) -> None:
    narrow = picture.dtype.itemsize == 1
    binary = picture.dtype == bool and picture.alpha is None
    dtype = np.dtype(bool if binary else np.uint8 if narrow else np.uint16)
    array = _to_array(replace(picture, pages=(), channel_axis=False), dtype)
    if narrow:
        Image.fromarray(array).save(path, "PNG", icc_profile=picture.profile)
    else:
        path.write_bytes(imagecodecs.png_encode(array))


def _write_tiff(path: Path, picture: Picture) -> None:
    channels = picture.pixels.shape[1]
    extra = [] if picture.cmyk or channels == 3 else ["unspecified"] * (channels - 1)
    extra += ["unassalpha"] * (picture.alpha is not None)
    tifffile.imwrite(
        path,
        _to_array(replace(picture, channel_axis=False), picture.dtype),
        photometric="separated" if picture.cmyk else "rgb" if channels == 3 else "minisblack",
        planarconfig="contig" if channels > 1 or extra else None,
        extrasamples=extra or None,
        iccprofile=picture.profile,
    )


def _to_array(picture: Picture, dtype: np.dtype) -> np.ndarray:
    planes = picture.pixels if picture.alpha is None else torch.cat([picture.pixels, picture.alpha], 1)
    values = planes.movedim(1, -1).reshape(*picture.pages, *planes.shape[2:], -1).numpy()
    if values.shape[-1] == 1 and not picture.channel_axis:
        values = values[..., 0]
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind in "ui":
        values = np.rint(values * full_scale(dtype)).clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return np.ascontiguousarray(values, dtype)
