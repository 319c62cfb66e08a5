"""Turning a TIFF's samples into grey, RGB or CMYK, as its tags say that a viewer must."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchpdhg.files.picture import Picture, find_full_scale, quantise
from torchpdhg.storage.reading import FileError, import_codecs, release, spool

JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
COLOUR_SAMPLES = {
    **dict.fromkeys((PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}
# From XYZ over the D50 white to linear sRGB, with Bradford's adaptation.
TO_RGB = np.array(
    [[3.1338561, -1.6168667, -0.4906146], [-0.9787684, 1.9161415, 0.0334540], [0.0719453, -0.2289914, 1.4052427]]
)
D50 = np.array([0.96422, 1.0, 0.82521])


def require_known_colours(path: Any, page: Any) -> None:
    name = getattr(page.photometric, "name", page.photometric)
    if page.photometric not in COLOUR_SAMPLES or page.tags.valueof("InkSet", 1) != 1:
        raise FileError(path, f"its colours are of the kind {name}, which is not read; save it as RGB or grey")
    if page.samplesperpixel < COLOUR_SAMPLES[page.photometric]:
        raise FileError(path, f"is {name} with only {page.samplesperpixel} sample(s); save it as RGB or grey")


def needs_libtiff(page: Any) -> bool:
    """Tell whether a TIFF page is YCbCr outside JPEG, whose coefficients, ranges and subsampling libtiff applies."""
    return page.photometric == PHOTOMETRIC.YCBCR and (page.compression not in JPEG or page.planarconfig != 1)


def decode_by_libtiff(data: bytes, page: Any) -> np.ndarray:
    rgb = import_codecs(page.parent.filehandle.path).tiff_decode(data, index=page.index, asrgb=True)[..., :3]
    # It has already applied the orientation's flips, but not its transposition.
    flips = (page.tags.valueof("Orientation", 1) - 1) % 4
    return np.flip(rgb, (1,) * (flips in (1, 2)) + (0,) * (flips in (2, 3)))


def convert_colours(picture: Picture, page: Any, keep_palette: bool) -> Picture:
    """Turn the samples of a TIFF into grey, RGB or CMYK, with any opacity last and not premultiplied.

    `keep_palette` says that a palette only colours intensities, which are what is restored.
    """
    kind, dtype, colours = page.photometric, picture.dtype, COLOUR_SAMPLES[page.photometric]
    if dtype.kind == "u" and dtype.itemsize <= 2 and isinstance(page.bitspersample, int):
        picture = replace(picture, full_scale=min(2**page.bitspersample - 1, picture.full_scale))
    scale = picture.full_scale
    opacities = [colours + i for i, extra in enumerate(page.extrasamples) if extra != EXTRASAMPLE.UNSPECIFIED]
    if opacities and opacities[0] < picture.stored.shape[-1]:
        order = sorted(range(picture.stored.shape[-1]), key=lambda channel: channel == opacities[0])
        picture = picture if order == sorted(order) else _map_pixels(picture, lambda v: v[..., order])
        picture = replace(picture, alpha=True)
        if page.extrasamples[opacities[0] - colours] == EXTRASAMPLE.ASSOCALPHA:
            picture = _map_pixels(picture, lambda v: _unpremultiply(v, scale))
    if kind == PHOTOMETRIC.PALETTE:
        # Some programs fill the 16-bit table with 8-bit values.
        table = page.colormap.T.astype(np.uint16) * np.uint16(257 if page.colormap.max() < 256 else 1)
        if keep_palette and not picture.alpha:
            return replace(picture, palette=table)
        picture = _map_pixels(
            picture, lambda v: np.dstack([table[v[..., 0].astype(int)], _widen_to_16_bits(v[..., 1:], scale)])
        )
        return replace(picture, full_scale=find_full_scale(table.dtype))
    if kind == PHOTOMETRIC.MINISWHITE:
        if dtype.kind not in "bu":
            raise FileError(
                picture.path, f"is MINISWHITE with {dtype} values, which have no black; save it as MINISBLACK"
            )
        white = True if dtype.kind == "b" else dtype.type(2**page.bitspersample - 1)
        return _map_pixels(picture, lambda v: np.dstack([v[..., :1] ^ white, v[..., 1:]]))
    if kind in (PHOTOMETRIC.CIELAB, PHOTOMETRIC.ICCLAB):
        picture = _map_pixels(picture, lambda v: _convert_lab(v, kind == PHOTOMETRIC.CIELAB))
        return replace(picture, profile=None, full_scale=find_full_scale(picture.dtype))
    return replace(picture, cmyk=kind == PHOTOMETRIC.SEPARATED)


def _map_pixels(picture: Picture, convert: Callable[[np.ndarray], np.ndarray]) -> Picture:
    """Apply a conversion of (H, W, channels) values to a whole picture, a strip at a time."""
    first = convert(picture.stored[(0,) * (picture.stored.ndim - 3)][:1, :1])
    result = spool((*picture.stored.shape[:-1], first.shape[-1]), first.dtype)
    for index, plane in zip(np.ndindex(*result.shape[:-3]), picture.planes(), strict=True):
        for top in range(0, len(plane), 256):
            result[index][top : top + 256] = convert(plane[top : top + 256])
        release(result)
    return replace(picture, stored=result)


def _widen_to_16_bits(values: np.ndarray, scale: int) -> np.ndarray:
    return quantise(values / scale, np.dtype(np.uint16), 65535)


def _unpremultiply(values: np.ndarray, scale: int) -> np.ndarray:
    opacity = values[..., -1:].astype(np.float32)
    colour = values[..., :-1] / np.where(opacity > 0, opacity, np.inf)
    return np.dstack([quantise(colour, values.dtype, scale), values[..., -1:]])


def _convert_lab(values: np.ndarray, signed: bool) -> np.ndarray:
    """Convert L*a*b* values to sRGB. `signed` says that integers store a* and b* with a sign."""
    dtype, size = values.dtype.newbyteorder("="), values.dtype.itemsize
    lightness, chroma = values[..., :1].astype(float), values[..., 1:3].astype(float)
    if dtype.kind in "ui":
        dtype, levels = np.dtype(f"u{size}"), 256**size
        lightness = lightness % levels * 100 / (levels - 1)
        chroma = ((chroma + signed * levels // 2) % levels - levels // 2) * 256 / levels
    y = (lightness + 16) / 116
    roots = np.dstack([y + chroma[..., :1] / 500, y, y - chroma[..., 1:] / 200])
    linear = ((D50 * np.where(roots > 6 / 29, roots**3, (roots - 4 / 29) * 108 / 841)) @ TO_RGB.T).clip(0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return np.dstack([quantise(rgb, dtype, find_full_scale(dtype)), values[..., 3:].astype(dtype)])
