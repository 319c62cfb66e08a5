"""Reading and writing PNG, JPEG, BMP, WebP and Netpbm, with a numbered file per 2-D image, and writing GIF."""

import math
import os
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, PpmImagePlugin, WebPImagePlugin

from torchpdhg.files.geometry import MILLIMETRES, Geometry, build_axis
from torchpdhg.files.picture import Picture, build_picture, find_full_scale, find_value_range, quantise, turn_upright
from torchpdhg.storage.reading import FileError, import_codecs, inflate, join_names, require_size
from torchpdhg.storage.writing import Transaction

ORIENTATION_TAG = 274
PNG_SIGNATURE = b"\x89PNG\r\n\x1a\n"
# The chunks that say which colours the numbers stand for.
COLOUR_CHUNKS = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
# The plugins skip Image.open's pixel limit, which is below real use; require_size stands in for it.
PLUGINS: dict[str, Any] = {
    "PNG": PngImagePlugin.PngImageFile,
    "JPEG": JpegImagePlugin.JpegImageFile,
    "BMP": BmpImagePlugin.BmpImageFile,
    "WEBP": WebPImagePlugin.WebPImageFile,
    "PPM": PpmImagePlugin.PpmImageFile,
}
OPTIONS: dict[str, dict[str, Any]] = {
    "JPEG": {"quality": 95, "subsampling": 0},
    "WEBP": {"lossless": True, "exact": True},
}
FRAME_MILLISECONDS = 100
# A few bright pixels should not darken a picture.
WHITE_PERCENTILE = 99.9


def read_bitmap(path: Path, kind: str) -> Picture:
    with PLUGINS[kind](path) as image:
        require_size(path, (*image.size, len(image.getbands())), 4, blank=kind == "PNG")
        if kind != "JPEG" and getattr(image, "n_frames", 1) > 1:
            raise FileError(path, "is an animation; save its frames as a TIFF of many pages")
        array, header = _read_png(path, image) if kind == "PNG" else (_decode_pixels(image), None)
        array = np.atleast_3d(array)
        across, down = image.info.get("dpi") or image.info.get("aspect") or (0, 0)
        unit = "inch" if "dpi" in image.info else None
        axes = [
            build_axis(name, length, 1 / float(density) if density else None, unit)
            for name, length, density in zip("yx", array.shape, (down, across))
        ]
        cmyk = image.mode == "CMYK"
        details = {"alpha": array.shape[-1] in (2, 4) and not cmyk, "profile": image.info.get("icc_profile")}
        picture = build_picture(path, array, axes, cmyk=cmyk, format=kind, header=header, **details)
        return turn_upright(picture, image.getexif().get(ORIENTATION_TAG))


def _read_png(path: Path, image: Any) -> tuple[np.ndarray, list[tuple[bytes, bytes]]]:
    """Decode a PNG's pixels, and gather the chunks that describe their colours."""
    chunks = list(_split_chunks(data := path.read_bytes()))
    colours = [(kind, bytes(content)) for kind, content in chunks if kind in COLOUR_CHUNKS]
    depth, keyed, indexed = chunks[0][1][8], "transparency" in image.info, image.mode == "P"
    # Pillow reduces 16-bit colour to 8 bits, and applies a transparent level only at 8 bits.
    if (depth == 16 and image.mode != "I;16") or (keyed and depth != 8 and not indexed):
        return import_codecs(path).png_decode(data), colours
    # It also leaves rows black if the data end early.
    row_bytes = 1 + math.ceil(image.width * len(image.getbands()) * depth / 8)
    sizes = map(len, inflate(content for kind, content in chunks if kind == b"IDAT"))
    if not any(size >= image.height * row_bytes for size in accumulate(sizes)):
        raise ValueError("its last rows are missing")
    if keyed or indexed:
        image = image.convert(("RGB" if indexed else image.mode) + "A" * keyed)
    return np.asarray(image), colours


def _decode_pixels(image: Any) -> np.ndarray:
    if image.mode == "P":
        colours = np.asarray(image.convert("RGB"))
        return colours[..., 0] if (colours == colours[..., :1]).all() else colours
    return np.asarray(image).astype(np.uint16) if image.mode == "I" else np.asarray(image)


def _split_chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    start, kind, view = len(PNG_SIGNATURE), b"", memoryview(data)
    while start + 8 <= len(data) and kind != b"IEND":
        length, kind = struct.unpack_from(">I4s", data, start)
        end = start + 8 + length
        if kind == b"IDAT" and zlib.crc32(view[start + 4 : end]) != int.from_bytes(view[end : end + 4]):
            raise ValueError("its pixels fail their checksum")
        yield kind, view[start + 8 : end]
        start = end + 4


def require_faithful(path: Path, picture: Picture) -> None:
    """Raise if one bitmap file would lose part of a picture: extra slices or channels, its phase or its range."""
    if picture.pages > 1 or picture.dtype.kind == "c" or not _has_colours(picture):
        _refuse(path, f"{picture.pages} page(s) of {picture.channels} {picture.dtype} channel(s)")
    if (outside := _find_unusual_range(picture)) is not None:
        _refuse(path, "{} values from {:g} to {:g}".format(picture.dtype, *outside))


def refuse_animation(path: Path, _: Picture) -> None:
    """Raise an error that rejects GIF as the output format for a restored image, since it has only 256 shades."""
    _refuse(path, "more than 256 shades")


def _refuse(path: Path, what: str) -> NoReturn:
    raise FileError(path, f"{path.suffix.lower()} cannot hold {what}; write .tif or .npy")


def _has_colours(picture: Picture) -> bool:
    return picture.cmyk or picture.channels in (1, 3)


def _find_unusual_range(picture: Picture) -> tuple[float, float] | None:
    """Return an image's (min, max) if it needs rescaling for display, being signed or far outside [0, 1]; else None."""
    low, high = (value / picture.full_scale for value in find_value_range(picture))
    is_outside = picture.window is None and (picture.dtype.kind == "i" or low < -1 or high > 2)
    return (low, high) if is_outside else None


def fit_window(path: Path, picture: Picture, keeps_range: bool = False) -> Picture:
    """Set the black and white levels of an image that needs them for display, and warn if its range or phase is lost.

    `keeps_range` says that the format stores values of any range, so that they need not be scaled.
    """
    if not _has_colours(picture):
        _refuse(path, f"{picture.channels} channels")
    if not np.isfinite(find_value_range(picture)).all():
        _refuse(path, "NaN or infinite values")
    if picture.reconstructed and picture.window is None:
        levels = (np.percentile(picture.exported(plane), WHITE_PERCENTILE) for plane in picture.planes())
        return replace(picture, window=(0.0, float(max(levels)) or 1.0))
    if picture.dtype.kind == "c" and not picture.reconstructed:
        warnings.warn(f"{path}: holds only the magnitude; write .npy to keep the phase", stacklevel=1)
    if not keeps_range and (outside := _find_unusual_range(picture)) is not None:
        warnings.warn("{}: shows {:g} as black and {:g} as white".format(path, *outside), stacklevel=1)
        return replace(picture, window=(outside[0] * picture.full_scale, outside[1] * picture.full_scale))
    return picture


def holds_16_bits(kind: str, picture: Picture) -> bool:
    """Tell whether the format named `kind` can be written with 16 bits for each of a picture's channels."""
    return kind == "PNG" or (kind == "PPM" and picture.channels == 1)


def render_page(picture: Picture, kind: str) -> Picture:
    """Convert one 2-D image to display values by its palette and black and white levels, for the file format `kind`.

    `kind` names the file format, such as "PNG".
    """
    picture = picture if kind == "JPEG" else picture.without_ink()
    (page,), scale = picture.planes(), picture.full_scale
    if page.dtype.kind in "fc":
        page = np.where(picture.is_missing(page), -np.inf, np.abs(page) if page.dtype.kind == "c" else page)
    if picture.palette is not None:
        page, scale = (picture.palette[page[..., 0]] >> 8).astype(np.uint8), 255
    if picture.window is not None:
        black, white = picture.window
        page, scale = (page.astype(np.float32) - black) / ((white - black) or 1), 1
    wide = holds_16_bits(kind, picture) and page.dtype.itemsize > 1 and picture.window is None
    dtype = np.dtype(np.uint16 if wide else np.uint8)
    if page.dtype == bool and kind == "PNG" and not picture.alpha:
        dtype = page.dtype
    if page.dtype != dtype or scale != find_full_scale(dtype):
        page = quantise(page.astype(np.float32) / scale, dtype, find_full_scale(dtype))
    return replace(picture, stored=np.ascontiguousarray(page))


def _save_by_pillow(file: Any, picture: Picture, kind: str) -> None:
    """Save a 2-D image of display values with Pillow, in any format but PNG, with its ICC profile and pixel size."""
    array, (rows, columns) = picture.stored, picture.geometry.axes[-2:]
    if picture.alpha and kind != "WEBP":
        warnings.warn(f"{picture.path}: {kind} has no alpha channel; write .png to keep it", stacklevel=1)
        array = array[..., :-1]
    if picture.cmyk:
        image = Image.frombytes("CMYK", array.shape[1::-1], array.tobytes())
    else:
        image = Image.fromarray(array[..., 0] if array.shape[-1] == 1 else array)
    options = {**OPTIONS.get(kind, {}), "icc_profile": picture.profile}
    if rows.unit == columns.unit == "mm" and rows.step and columns.step:
        dpi = MILLIMETRES["inch"] / columns.step, MILLIMETRES["inch"] / rows.step
        options |= {"dpi": dpi} if 1 <= min(dpi) <= max(dpi) < 2**16 else {}
    image.save(file, kind, **options)


def _encode_png(path: Path, picture: Picture) -> bytes:
    """Encode a 2-D image of display values as PNG bytes, with its colour chunks, ICC profile and pixel size."""
    array, (rows, columns) = picture.stored, picture.geometry.axes[-2:]
    array = array[..., 0] if array.shape[-1] == 1 else array
    if array.dtype.itemsize == 1 or array.ndim == 2:
        buffer = BytesIO()
        Image.fromarray(array).save(buffer, "PNG")
        encoded = buffer.getvalue()
    else:
        encoded = bytes(import_codecs(path).png_encode(array))
    chunks = list(picture.header) if picture.format == "PNG" else []
    if picture.profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.profile)))
    if rows.step and columns.step:
        per_metre = [round((1e3 if rows.unit else 1e3 * rows.step) / step) for step in (columns.step, rows.step)]
        if 1 <= min(per_metre) <= max(per_metre) < 2**31:
            chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, bool(rows.unit))))
    packed = (
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data)) for kind, data in chunks
    )
    after_header = len(PNG_SIGNATURE) + 25
    return b"".join([encoded[:after_header], *packed, encoded[after_header:]])


def name_pages(path: Path, geometry: Geometry, _: Picture | None = None) -> list[Path]:
    """List a numbered file path for each 2-D image of a stack, such as `name_000.png` or `name_echo001_000.png`."""
    counted = [position for position, axis in enumerate(geometry.leading) if axis.length > 1]
    labels = {p: geometry.axes[p].name * (p != counted[-1] or geometry.depth() not in (p, None)) for p in counted}
    return [
        path.with_stem(path.stem + "".join(f"_{label}{index[p]:03d}" for p, label in labels.items()))
        for index in np.ndindex(*geometry.shape[:-2])
    ]


def name_animations(path: Path, geometry: Geometry, _: Picture | None = None) -> list[Path]:
    played = _find_played_axis(geometry)
    return name_pages(path, Geometry(tuple(axis for place, axis in enumerate(geometry.axes) if place != played)))


def _find_played_axis(geometry: Geometry) -> int | None:
    return next((axis for axis in (geometry.time(), geometry.depth()) if axis is not None), None)


def _take_page(picture: Picture, stored: np.ndarray) -> Picture:
    return replace(picture, stored=stored, geometry=Geometry(picture.geometry.axes[-2:]), padding=picture.missing_value)


def write_pages(path: Path, picture: Picture, transaction: Transaction, kind: str) -> None:
    """Write each 2-D image of a stack to its own bitmap file, all with the same black and white levels."""
    picture = fit_window(path, picture)
    for name, plane in zip(names := name_pages(path, picture.geometry), picture.planes(), strict=True):
        page = render_page(_take_page(picture, plane), kind)
        with transaction.open_file(name) as file:
            if kind == "PNG":
                file.write(_encode_png(name, page))
            else:
                _save_by_pillow(file, page, kind)
    if len(names) > 1:
        numbered = re.compile(rf"{re.escape(path.stem)}(_[a-z]*\d{{3,}})+{re.escape(path.suffix)}")
        if stale := sorted(set(filter(numbered.fullmatch, os.listdir(path.parent))) - {name.name for name in names}):
            warnings.warn(f"{path}: {join_names(stale, 3)} beside its pages are not of this picture", stacklevel=1)


def write_animations(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write an image stack as animated GIFs that play through time, or through the slices if it has no time axis."""
    picture = fit_window(path, picture)
    played, stored = _find_played_axis(picture.geometry), picture.stored
    series = stored[..., None, :, :, :] if played is None else np.moveaxis(stored, played, -4)
    for name, index in zip(name_animations(path, picture.geometry), np.ndindex(*series.shape[:-4]), strict=True):
        frames = (render_page(_take_page(picture, plane), "GIF").stored for plane in series[index])
        first, *rest = (Image.fromarray(own[..., 0] if own.shape[-1] < 3 else own[..., :3]) for own in frames)
        with transaction.open_file(name) as file:
            first.save(file, "GIF", save_all=True, append_images=rest, duration=FRAME_MILLISECONDS, loop=0)
