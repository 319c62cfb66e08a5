"""Reading TIFF files: plain ones, and the hyperstacks of ImageJ, OME and Zeiss's LSM, in grey, RGB or CMYK."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis, merge_geometries, scale_lengths
from torchpdhg.files.picture import Picture, build_picture, find_full_scale, quantise, turn_upright
from torchpdhg.storage.reading import (
    FREE_PIECES,
    FileError,
    capture_logs,
    import_codecs,
    release,
    require_memory,
    require_stored,
    spool,
)

LETTERS = {"x": "X", "y": "Y", "z": "Z", "time": "T", "channel": "C", "page": "Q"}
NAMES = {letter: name for name, letter in LETTERS.items()} | {"I": "page"}
RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
# What tifffile works out for itself when it writes ImageJ's description.
IMAGEJ_COUNTS = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack", "order")
# A page with under this share of the main one's pixels, and the same proportions, is a preview.
PREVIEW_SHARE = 1 / 8
# GDAL's tag for the value of pixels with no data.
NO_DATA_TAG = 42113
# What tifffile decodes without imagecodecs.
BUILT_IN = [COMPRESSION[name] for name in ("NONE", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA")]
# The least that a page takes in a file of very many: ten tags, with no pixels.
PAGE_BYTES = 128
# On a damaged file tifffile logs the fault in these words, and goes on with fewer pages or with zeros.
DAMAGE = ("missing", "page", "corrupt", "series", "reshape", "segment", "Offsets")
# The attributes of OME's `Pixels` that hold the step of each axis.
STEP_KEYS = {name: f"PhysicalSize{name.upper()}" for name in SPATIAL} | {"time": "TimeIncrement"}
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


class Header(NamedTuple):
    """The metadata to copy from an input TIFF to the output: its variant (plain, ImageJ or OME) and its fields.

    `flavour` is "plain", "imagej" with ImageJ's metadata, or "ome" with an `Image` for each series.
    """

    flavour: str
    metadata: dict[str, Any] = {}  # noqa: RUF012
    images: tuple[Element, ...] = ()


def read_tiff(path: Path) -> Picture:
    with capture_logs("tifffile") as complaints, _open(path) as (file, files):
        series = _choose_series(path, file)
        page: Any = series[0].keyframe
        if not file.is_lsm:
            _require_known_colours(path, page)
        shape, size = (len(series), *series[0].shape), page.dtype.itemsize
        require_stored(
            path, shape, size, _measure_files(files), math.prod(shape) // page.size, blank=page.dtype == bool
        )
        if page.compression not in BUILT_IN or page.predictor > 2 or page.bitspersample not in (1, 8, 16, 32, 64, 128):
            import_codecs(path)
        letters = "#" + series[0].axes
        stored = _read_samples(path, series)
        stored = np.moveaxis(stored, letters.index("S"), -1) if "S" in letters else stored[..., None]
        letters = letters.replace("S", "")
        if len(series) == 1:
            stored, letters = stored[0], letters[1:]
            # Micro-Manager's positions.
            letters = letters.replace("R", "#") if series[0].kind == "mmstack" else letters
        order = sorted(range(len(letters)), key=lambda rank: {"#": -1, "Y": 1, "X": 2}.get(letters[rank], 0))
        stored, words = stored.transpose(*order, -1), NAMES | {"#": "series" if file.is_ome else "page"}
        axes = [Axis(words.get(letters[rank], letters[rank]), length) for rank, length in zip(order, stored.shape)]
        header, geometry = _read_header(file, series, axes)
        picture = build_picture(path, stored, geometry=geometry, profile=page.iccprofile, format="TIFF", header=header)
        picture = replace(picture, partial=len(series) < len(file.series))
        if (mark := page.tags.valueof(NO_DATA_TAG)) is not None and picture.dtype.kind in "uif":
            # As the pixels round it.
            mark = float(str(mark).replace(",", "."))
            picture = replace(picture, padding=float(picture.dtype.type(mark)) if picture.dtype.kind == "f" else mark)
        for complaint in complaints:
            if any(word in complaint.split("> ")[-1] for word in DAMAGE):
                raise FileError(path, f"damaged or cut short ({complaint})")
        # Zeiss calls any two channels RGB, and its palettes only colour intensities.
        if not file.is_lsm:
            picture = _convert_colours(picture, page, keep_palette=file.is_imagej and not file.is_ome)
        return turn_upright(picture, page.tags.valueof("Orientation"))


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, list[Path]]]:
    """Open a TIFF with its OME metadata, and yield the open file and the paths of all files in its dataset.

    tifffile sets memory aside for every page, real or declared, so their number is checked first.
    """
    with ExitStack() as opened:
        file, files = opened.enter_context(tifffile.TiffFile(path)), [path]
        root = ElementTree.fromstring(file.ome_metadata or "") if file.is_ome else None
        if root is not None and (pointer := root.find("{*}BinaryOnly")) is not None:
            files.append(companion := path.parent / pointer.get("MetadataFile", ""))
            file, root = _open_binary(path, root.get("UUID"), companion)
            opened.enter_context(file)
        files = list(dict.fromkeys(files + ([] if root is None else _find_ome_files(root, path.parent))))
        if file.is_micromanager or file.is_ndtiff:
            files += [own for own in path.parent.iterdir() if _is_of_set(own, path) and own not in files]
        most = max(FREE_PIECES, file.filehandle.size // PAGE_BYTES)
        with suppress(IndexError):
            file.pages[most]
            require_stored(path, (), 1, file.filehandle.size, most + 1, PAGE_BYTES)
        if root is not None:
            values, planes = _count_ome_values(root)
            pieces = max(planes, values // file.pages.first.size)
            require_stored(path, (values,), 1, _measure_files(files), pieces, blank=True)
        yield file, files


def _open_binary(path: Path, uuid: str | None, companion: Path) -> tuple[Any, Element | None]:
    """Open an OME-TIFF whose XML metadata lie in a companion file, and return it with the XML's root element.

    The companion is a text file or the first TIFF of the set.
    """
    if not companion.is_file():
        warnings.warn(f"{path}: its axes and voxel size are unknown, as {companion.name} is missing", stacklevel=1)
        return tifffile.TiffFile(path, is_ome=False), None
    if companion.suffix.lower() not in (".ome", ".xml"):
        file = tifffile.TiffFile(companion)
        return file, ElementTree.fromstring(file.ome_metadata or "")
    root = ElementTree.parse(companion).getroot()
    # By this, tifffile knows which planes are in the file at hand.
    root.set("UUID", uuid or "")
    return tifffile.TiffFile(path, omexml=ElementTree.tostring(root, "unicode"), is_shaped=False), root


def _is_of_set(other: Path, path: Path) -> bool:
    """Tell whether Micro-Manager wrote two files for one acquisition."""
    stem = re.match(r".*(_MMStack|NDTiffStack)", path.name)
    return other.name == "NDTiff.index" or bool(stem and other.name.startswith(stem[0]) and other.suffix == ".tif")


def _measure_files(files: list[Path]) -> Iterator[int]:
    return (file.stat().st_size for file in files if file.is_file())


def find_companions(path: Path) -> list[Path]:
    """List the other files of the multi-file dataset that a TIFF belongs to, such as a multi-file OME-TIFF."""
    with capture_logs("tifffile"), warnings.catch_warnings(action="ignore"), _open(path) as (_, files):
        return files[1:]


def _choose_series(path: Path, file: Any) -> list[Any]:
    """List a TIFF's image series without its thumbnails and masks, and warn if any are left out."""
    if file.is_lsm:
        return file.series[:1]

    def count_pixels(series: Any) -> int:
        return int(series.keyframe.imagelength * series.keyframe.imagewidth)

    def is_preview(series: Any) -> bool:
        page, main = series.keyframe, largest.keyframe
        alike = abs(page.imagelength - page.imagewidth * main.imagelength / main.imagewidth) <= 1.5
        small = count_pixels(series) <= PREVIEW_SHARE * count_pixels(largest) and len(series.pages) == 1
        return series is not largest and (page.is_reduced or page.is_mask or (small and alike))

    largest = max(file.series, key=count_pixels)
    kept = [series for series in file.series if not is_preview(series)]
    if len(kept) < len(file.series):
        warnings.warn(f"{path}: left out {len(file.series) - len(kept)} preview page(s)", stacklevel=1)
    if len({(series.shape, series.dtype, series.keyframe.photometric) for series in kept}) > 1:
        raise FileError(path, "its pages differ in size or type; save them as separate files")
    return kept


def _read_samples(path: Path, series: list[Any]) -> np.ndarray:
    """Read the pixels of TIFF series as a (series, …) array, memory-mapped if contiguous, else decoded page by page."""
    first, page = series[0], series[0].keyframe
    converted = _needs_libtiff(page)
    if len(series) == 1 and not first.is_multifile and first.dataoffset is not None and not converted:
        dtype = np.dtype(page.parent.byteorder + first.dtype.char)
        return np.memmap(page.parent.filehandle.path, dtype, "r", first.dataoffset, (1, *first.shape))
    require_memory(path, page.shape, max(page.dtype.itemsize, 4), "one page")
    stored = spool((len(series), *first.shape), np.dtype(np.uint8) if converted else first.dtype)
    planes, read_bytes = stored.reshape(-1, *page.shape), lru_cache(1)(Path.read_bytes)
    for plane, source in zip(planes, (one for each in series for one in each.pages), strict=True):
        if source is None or not all(source.databytecounts):
            raise FileError(path, "damaged or cut short (some of its pages or strips are missing)")
        # tifffile leaves the further files of a set closed.
        with ExitStack() as opened:
            if (handle := source.parent.filehandle).closed:
                handle.open()
                opened.callback(handle.close)
            if converted:
                rgb = _decode_by_libtiff(read_bytes(Path(handle.path)), source.aspage())
                plane[:] = np.moveaxis(rgb, -1, page.axes.index("S"))
            else:
                plane[:] = source.asarray()
        release(stored)
    return stored


def _read_header(file: Any, series: list[Any], axes: list[Axis]) -> tuple[Header, Geometry]:
    """Read a TIFF's plain, ImageJ or OME metadata, and its geometry: `axes` with the spacings that the file states."""

    def measure(steps: dict[str, tuple[Any, Any]]) -> Geometry:
        return Geometry(tuple(build_axis(axis.name, axis.length, *steps.get(axis.name, (None, None))) for axis in axes))

    page = series[0].keyframe
    unit, steps = RESOLUTION_UNITS.get(int(page.resolutionunit)), {}
    for name in "xy":
        count, length = page.tags.valueof(f"{name.upper()}Resolution", (0, 0))
        steps[name] = (length / count if count and (unit or count != length or file.is_imagej) else None, unit)
    if file.is_ome and (images := _find_ome_images(ElementTree.fromstring(file.ome_metadata))):
        count = axes[0].length if axes[0].name == "series" else 1
        if series[0].kind == "ome" and len(images) == len(file.series):
            places = {id(own): place for place, own in enumerate(file.series)}
            images = [images[places[id(own)]] for own in series]
        if len(images) != count:
            # Names and positions could not be told apart.
            return Header("ome"), measure(steps | _read_ome_steps(images[0]))
        geometry = merge_geometries([measure(steps | _read_ome_steps(image)) for image in images])
        return Header("ome", images=tuple(images)), geometry
    if file.is_lsm:
        info = file.lsm_metadata
        steps = {name: (info[f"VoxelSize{name.upper()}"], "m") for name in SPATIAL}
        geometry = measure(steps | {"time": (info.get("TimeIntervall"), "s")})
        image = make_ome_image(geometry.axes, info.get("ChannelColors", {}).get("ColorNames", ()))
        return Header("ome", images=(image,)), geometry
    if file.is_imagej:
        metadata = {key: value for key, value in file.imagej_metadata.items() if key not in IMAGEJ_COUNTS}
        unit = metadata.get("unit", unit)
        steps |= {name: (steps[name][0], metadata.get(f"{name}unit", unit)) for name in "xy"}
        # ImageJ leaves out a spacing of 1.
        steps["z"] = (metadata.get("spacing", 1.0 if "unit" in metadata else None), metadata.get("zunit", unit))
        steps["time"] = (metadata.get("finterval"), metadata.get("tunit", "s"))
        return Header("imagej", metadata), measure(steps)
    return Header("plain"), measure(steps)


def _find_ome_images(root: Element) -> list[Element]:
    """List the `Image` elements of OME XML that have a `TiffData` entry, or all of them if none has one."""
    images = root.findall("{*}Image")
    return [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None] or images


def _find_ome_files(root: Element, folder: Path) -> list[Path]:
    """List the existing files that OME XML names as holding its pixel data."""
    names = dict.fromkeys(own.get("FileName", "") for own in root.iterfind(".//{*}TiffData/{*}UUID"))
    return [folder / name for name in names if (folder / name).is_file()]


def _count_ome_values(root: Element) -> tuple[int, int]:
    """Return the (number of pixel values, number of 2-D planes) that OME XML declares."""
    # The planes matter because tifffile allocates memory for each.
    sizes = [[int(own.get(f"Size{axis}", 1)) for axis in "ZCTYX"] for own in root.iterfind("{*}Image/{*}Pixels")]
    runs = [int(own.get("PlaneCount", own.get("NumPlanes", 1))) for own in root.iterfind(".//{*}TiffData")]
    ranges = [
        abs(float(own.get("End", 0)) - float(own.get("Start", 0))) / abs(float(own.get("Step", 1)))
        for own in root.iterfind(".//{*}Modulo/*")
    ]
    return sum(map(math.prod, sizes)), int(max(sum(math.prod(own[:3]) for own in sizes), sum(runs), *ranges))


def _read_ome_steps(image: Element) -> dict[str, tuple[float, str]]:
    """Read the voxel sizes and the frame interval, with their units, from an OME `Image` element, by axis name."""
    pixels: Any = image.find("{*}Pixels")
    return {
        name: (float(pixels.get(key)), pixels.get(f"{key}Unit", "s" if name == "time" else "µm"))
        for name, key in STEP_KEYS.items()
        if pixels is not None and pixels.get(key)
    }


def make_ome_image(axes: Sequence[Axis], channels: Sequence[str] = ()) -> Element:
    """Build an OME XML `Image` element that states the axes' voxel size and frame interval, and the channel names."""
    space = [axis for axis in axes if axis.name in SPATIAL]
    steps, unit = scale_lengths(space)
    known = {axis.name: (step, unit or "pixel") for axis, step in zip(space, steps, strict=True) if axis.step}
    known = known if unit or set(steps) != {1} else {}
    known |= {axis.name: (axis.step, "s") for axis in axes if axis.name == "time" and axis.step and axis.unit == "s"}
    pixels = SubElement(image := Element("Image"), "Pixels")
    for name, (step, unit) in known.items():
        pixels.attrib |= {STEP_KEYS[name]: str(step), f"{STEP_KEYS[name]}Unit": unit}
    pixels.extend(Element("Channel", Name=name) for name in channels)
    return image


def _require_known_colours(path: Any, page: Any) -> None:
    name = getattr(page.photometric, "name", page.photometric)
    if page.photometric not in COLOUR_SAMPLES or page.tags.valueof("InkSet", 1) != 1:
        raise FileError(path, f"its colours are of the kind {name}, which is not read; save it as RGB or grey")
    if page.samplesperpixel < COLOUR_SAMPLES[page.photometric]:
        raise FileError(path, f"is {name} with only {page.samplesperpixel} sample(s); save it as RGB or grey")


def _needs_libtiff(page: Any) -> bool:
    """Tell whether a TIFF page is YCbCr that only libtiff can convert to RGB, which is all but interleaved JPEG.

    libtiff applies the coefficients, ranges and subsampling.
    """
    return page.photometric == PHOTOMETRIC.YCBCR and (page.compression not in JPEG or page.planarconfig != 1)


def _decode_by_libtiff(data: bytes, page: Any) -> np.ndarray:
    rgb = import_codecs(page.parent.filehandle.path).tiff_decode(data, index=page.index, asrgb=True)[..., :3]
    # It has already applied the orientation's flips, but not its transposition.
    flips = (page.tags.valueof("Orientation", 1) - 1) % 4
    return np.flip(rgb, (1,) * (flips in (1, 2)) + (0,) * (flips in (2, 3)))


def _convert_colours(picture: Picture, page: Any, keep_palette: bool) -> Picture:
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
            cause = f"is MINISWHITE with {dtype} values, which have no black; save it as MINISBLACK"
            raise FileError(picture.path, cause)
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
