"""Files of one picture for a screen: PNG, JPEG, BMP, WebP and the Netpbm formats."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import replace
from io import BytesIO
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, PngImagePlugin, PpmImagePlugin, WebPImagePlugin

from torchpdhg.io.files import FileError, import_codecs, inflate, require_size
from torchpdhg.io.geometry import MILLIMETRES, measured
from torchpdhg.io.picture import Picture, full_scale_of, picture_of, quantised, upright
from torchpdhg.io.writing import atomic_file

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


def read_bitmap(path: Path, kind: str) -> Picture:
    with PLUGINS[kind](path) as image:
        require_size(path, (*image.size, len(image.getbands())), 4, blank=kind == "PNG")
        if kind != "JPEG" and getattr(image, "n_frames", 1) > 1:
            raise FileError(path, "is an animation; save its frames as a TIFF of many pages")
        array, header = _read_png(path, image) if kind == "PNG" else (_pixels(image), None)
        array = np.atleast_3d(array)
        across, down = image.info.get("dpi") or image.info.get("aspect") or (0, 0)
        unit = "inch" if "dpi" in image.info else None
        axes = [
            measured(name, length, 1 / float(density) if density else None, unit)
            for name, length, density in zip("yx", array.shape, (down, across))
        ]
        cmyk = image.mode == "CMYK"
        details = {"alpha": array.shape[-1] in (2, 4) and not cmyk, "profile": image.info.get("icc_profile")}
        picture = picture_of(path, array, axes, cmyk=cmyk, format=kind, header=header, **details)
        return upright(picture, image.getexif().get(ORIENTATION_TAG))


def _read_png(path: Path, image: Any) -> tuple[np.ndarray, list[tuple[bytes, bytes]]]:
    """Its pixels, and the chunks that describe their colours."""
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


def _pixels(image: Any) -> np.ndarray:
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


def as_shown(picture: Picture, kind: str) -> Picture:
    """The one page as a viewer shows it, in a type that the format holds."""
    picture = picture if kind == "JPEG" else picture.without_ink()
    (page,), scale = picture.planes(), picture.full_scale
    if page.dtype.kind in "fc":
        page = np.where(picture.is_missing(page), -np.inf, np.abs(page) if page.dtype.kind == "c" else page)
    if picture.palette is not None:
        page, scale = (picture.palette[page[..., 0]] >> 8).astype(np.uint8), 255
    if picture.window is not None:
        black, white = picture.window
        page, scale = (page.astype(np.float32) - black) / ((white - black) or 1), 1
    wide = kind in ("PNG", "PPM") and page.dtype.itemsize > 1 and picture.window is None
    wide = wide and (kind == "PNG" or picture.channels == 1)
    dtype = np.dtype(np.uint16 if wide else np.uint8)
    if page.dtype == bool and kind == "PNG" and not picture.alpha:
        dtype = page.dtype
    if page.dtype != dtype or scale != full_scale_of(dtype):
        page = quantised(page.astype(np.float32) / scale, dtype, full_scale_of(dtype))
    return replace(picture, stored=np.ascontiguousarray(page))


def write_bitmap(path: Path, picture: Picture, kind: str) -> None:
    picture = as_shown(picture, kind)
    array, (rows, columns) = picture.stored, picture.geometry.axes[-2:]
    if kind == "PNG":
        with atomic_file(path) as file:
            file.write(_png_bytes(path, picture))
        return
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
    with atomic_file(path) as file:
        image.save(file, kind, **options)


def _png_bytes(path: Path, picture: Picture) -> bytes:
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
        per_metre = [
            round((1e3 if rows.unit else 1e3 * rows.step) / axis.step) for axis in (columns, rows) if axis.step
        ]
        if 1 <= min(per_metre) <= max(per_metre) < 2**31:
            chunks.append((b"pHYs", struct.pack(">IIB", *per_metre, bool(rows.unit))))
    packed = (
        struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data)) for kind, data in chunks
    )
    after_header = len(PNG_SIGNATURE) + 25
    return b"".join([encoded[:after_header], *packed, encoded[after_header:]])
