"""TIFF files: plain ones, and the hyperstacks of ImageJ and OME."""

import math
import uuid
import warnings
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchpdhg.io import tiff_colours
from torchpdhg.io.files import FileError, import_codecs, logged, release, require_size, spool
from torchpdhg.io.geometry import MILLIMETRES, SPATIAL, Axis, Geometry, measured
from torchpdhg.io.picture import Picture, full_scale_of, picture_of, upright
from torchpdhg.io.writing import atomic_file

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
BUILT_IN = [tifffile.COMPRESSION[name] for name in ("NONE", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "LZMA")]
# Plain TIFF has 32-bit offsets.
BIG = 2**32 - 2**25


class Header(NamedTuple):
    flavour: str
    metadata: dict[str, Any]


# On a damaged file tifffile logs the fault, and goes on with fewer pages or with zeros.
DAMAGE = ("missing", "page", "corrupt", "series", "reshape", "segment", "Offsets")


def read_tiff(path: Path) -> Picture:
    with logged("tifffile") as complaints, tifffile.TiffFile(path) as file:
        series = _main_series(path, file)
        page: Any = series[0].keyframe
        tiff_colours.require_known_colours(path, page)
        require_size(path, (len(series), *series[0].shape), max(page.dtype.itemsize, 4))
        if page.compression not in BUILT_IN or page.predictor > 2 or page.bitspersample not in (1, 8, 16, 32, 64, 128):
            import_codecs(path)
        letters = series[0].axes
        stored = _samples(file, series)
        stored = np.moveaxis(stored, letters.index("S") + 1, -1) if "S" in letters else stored[..., None]
        letters = letters.replace("S", "")
        stored = np.moveaxis(stored, [letters.index("Y") + 1, letters.index("X") + 1], [-3, -2])
        names = [NAMES.get(letter, letter) for letter in letters if letter not in "YX"] + ["y", "x"]
        stored, names = (
            (stored[0], names) if len(series) == 1 else (stored, ["series" if file.is_ome else "page", *names])
        )
        header, steps = _header(file, page)
        axes = [measured(name, length, *steps.get(name, (None, None))) for name, length in zip(names, stored.shape)]
        picture = picture_of(path, stored, axes, profile=page.iccprofile, format="TIFF", header=header)
        if (mark := page.tags.valueof(NO_DATA_TAG)) is not None and picture.dtype.kind in "uif":
            # As the pixels round it.
            mark = float(str(mark).replace(",", "."))
            picture = replace(picture, padding=float(picture.dtype.type(mark)) if picture.dtype.kind == "f" else mark)
        for complaint in complaints:
            if any(word in complaint.split("> ")[-1] for word in DAMAGE):
                raise FileError(path, f"damaged or cut short ({complaint})")
        picture = tiff_colours.as_viewed(picture, page, keep_palette=header.flavour == "imagej")
        return upright(picture, page.tags.valueof("Orientation"))


def _main_series(path: Path, file: Any) -> list[Any]:
    def area(series: Any) -> int:
        return int(series.keyframe.imagelength * series.keyframe.imagewidth)

    def is_preview(series: Any) -> bool:
        page, main = series.keyframe, largest.keyframe
        alike = abs(page.imagelength - page.imagewidth * main.imagelength / main.imagewidth) <= 1.5
        small = area(series) <= PREVIEW_SHARE * area(largest) and len(series.pages) == 1
        return series is not largest and (page.is_reduced or page.is_mask or (small and alike))

    largest = max(file.series, key=area)
    kept = [series for series in file.series if not is_preview(series)]
    if len(kept) < len(file.series):
        warnings.warn(f"{path}: left out {len(file.series) - len(kept)} preview page(s)", stacklevel=1)
    if len({(series.shape, series.dtype, series.keyframe.photometric) for series in kept}) > 1:
        raise FileError(path, "its pages differ in size or type; save them as separate files")
    return kept


def _samples(file: Any, series: list[Any]) -> np.ndarray:
    """(series, …) as stored: a map of the file if they lie there in one piece, and otherwise decoded page by page."""
    first, page = series[0], series[0].keyframe
    converted = tiff_colours.needs_libtiff(page)
    if len(series) == 1 and first.dataoffset is not None and not converted:
        dtype = np.dtype(file.byteorder + first.dtype.char)
        return np.memmap(file.filehandle.path, dtype, "r", first.dataoffset, (1, *first.shape))
    stored = spool((len(series), *first.shape), np.dtype(np.uint8) if converted else first.dtype)
    planes, data = stored.reshape(-1, *page.shape), Path(file.filehandle.path).read_bytes() if converted else b""
    for plane, source in zip(planes, (one for each in series for one in each.pages), strict=True):
        if source is None or not all(source.databytecounts):
            raise FileError(file.filehandle.path, "damaged or cut short (some of its pages or strips are missing)")
        if converted:
            plane[:] = np.moveaxis(tiff_colours.by_libtiff(data, source.aspage()), -1, page.axes.index("S"))
        else:
            plane[:] = source.asarray()
        release(stored)
    return stored


def _header(file: Any, page: Any) -> tuple[Header, dict[str, tuple[Any, Any]]]:
    """And the step and unit of each axis that has them."""
    unit, steps = RESOLUTION_UNITS.get(int(page.resolutionunit)), {}
    for name in "xy":
        count, length = page.tags.valueof(f"{name.upper()}Resolution", (0, 0))
        steps[name] = (length / count if count and (unit or count != length or file.is_imagej) else None, unit)
    if file.is_ome:
        pixels: Any = ElementTree.fromstring(file.ome_metadata).find(".//{*}Pixels")
        keys = {name: f"PhysicalSize{name.upper()}" for name in SPATIAL} | {"time": "TimeIncrement"}
        for name, key in keys.items():
            if pixels.get(key):
                steps[name] = (float(pixels.get(key)), pixels.get(f"{key}Unit", "s" if name == "time" else "µm"))
        channels = [
            {k: v for k, v in c.items() if k not in ("ID", "SamplesPerPixel")} for c in pixels.findall("{*}Channel")
        ]
        kept = {key: pixels.get(key) for name in keys.values() for key in (name, f"{name}Unit") if pixels.get(key)}
        return Header("ome", kept | ({"Channel": channels} if any(channels) else {})), steps
    if file.is_imagej:
        metadata = {key: value for key, value in file.imagej_metadata.items() if key not in IMAGEJ_COUNTS}
        unit = metadata.get("unit", unit)
        steps |= {name: (steps[name][0], metadata.get(f"{name}unit", unit)) for name in "xy"}
        # ImageJ leaves out a spacing of 1.
        steps["z"] = (metadata.get("spacing", 1.0 if "unit" in metadata else None), metadata.get("zunit", unit))
        steps["time"] = (metadata.get("finterval"), metadata.get("tunit", "s"))
        return Header("imagej", metadata), steps
    return Header("plain", {}), steps


def write_tiff(path: Path, picture: Picture) -> None:
    if picture.format != "TIFF":
        picture = replace(picture, geometry=_renamed(picture.geometry))
    header = picture.header if picture.format == "TIFF" else _header_for(picture.geometry.axes)
    if header.flavour == "ome" and picture.geometry.axes[0].name == "series":
        geometry = replace(picture.geometry, axes=picture.geometry.axes[1:])
        parts = [replace(picture, stored=part, geometry=geometry) for part in picture.stored]
    else:
        parts = [picture]
    if header.flavour == "ome":
        # In place of a random one, so that the same picture gives the same file.
        content = f"{picture.geometry} {[zlib.crc32(np.ascontiguousarray(plane).data) for plane in picture.planes()]}"
        header = Header("ome", header.metadata | {"UUID": str(uuid.uuid5(uuid.NAMESPACE_OID, content))})
    imagej = header.flavour == "imagej"
    flavour = {"bigtiff": picture.stored.nbytes > BIG and not imagej, "ome": header.flavour == "ome", "imagej": imagej}
    with atomic_file(path) as file, tifffile.TiffWriter(file, **flavour) as writer:  # type: ignore[arg-type]
        for part in parts:
            _write_series(writer, part, header)


def _renamed(geometry: Geometry) -> Geometry:
    """In TIFF, rows are y, columns x and slices z, whichever way they lie. Frames are time, and echoes channels."""
    own = [axis.name for axis in geometry.leading]
    names = ["z" if name in SPATIAL else name for name in own] + ["y", "x"]
    for name, known in [("phase", "time"), ("echo", "channel")]:
        names = [known if each == name and known not in own else each for each in names]
    return replace(
        geometry, axes=tuple(axis._replace(name=name) for axis, name in zip(geometry.axes, names, strict=True))
    )


def _header_for(axes: tuple[Axis, ...]) -> Header:
    """OME is the flavour that holds voxel sizes of any type of pixel."""
    if not any(axis.step and axis.unit for axis in axes[:-2]) or any(
        axis.name not in (*SPATIAL, "time", "channel") for axis in axes
    ):
        return Header("plain", {})
    metadata: dict[str, Any] = {}
    for axis in axes:
        key = "TimeIncrement" if axis.name == "time" else f"PhysicalSize{axis.name.upper()}"
        metadata |= {key: axis.step, f"{key}Unit": axis.unit} if axis.unit else {}
    return Header("ome", metadata)


def _write_series(writer: Any, picture: Picture, header: Header) -> None:
    channels, samples, dtype = picture.channels, picture.stored.shape[-1], picture.exported_dtype
    colours = 4 if picture.cmyk else 3 if channels == 3 else 1
    photometric = "palette" if picture.palette is not None else {1: "minisblack", 3: "rgb", 4: "separated"}[colours]
    letters = "".join(
        LETTERS.get(axis.name, axis.name if len(axis.name) == 1 else "Q") for axis in picture.geometry.axes
    )
    shape = picture.stored.shape if samples > 1 else picture.stored.shape[:-1]
    packed = picture.full_scale not in (1, full_scale_of(dtype))
    planes = (
        np.ascontiguousarray(picture.exported(plane), dtype).reshape(shape[len(letters) - 2 :])
        for plane in picture.planes()
    )
    writer.write(
        planes,
        shape=shape,
        dtype=dtype,
        photometric=photometric,
        planarconfig="contig" if samples > 1 else None,
        extrasamples=["unspecified"] * (channels - colours) + ["unassalpha"] * picture.alpha or None,
        bitspersample=int(math.log2(picture.full_scale + 1)) if packed else None,
        colormap=None if picture.palette is None else picture.palette.T,
        iccprofile=picture.profile,
        extratags=[] if picture.padding is None else [(NO_DATA_TAG, "s", 0, repr(picture.padding), True)],
        metadata={**header.metadata, "axes": letters + "S" * (samples > 1)},
        **_resolution(picture, header),
    )


def _resolution(picture: Picture, header: Header) -> dict[str, Any]:
    rows, columns = picture.geometry.axes[-2:]
    if not (rows.step and columns.step):
        return {}
    if header.flavour == "imagej" and "unit" in header.metadata:
        units = [str(header.metadata.get(f"{name}unit", header.metadata["unit"])).lower() for name in "xy"]
        sizes, unit = [MILLIMETRES.get(name, 1.0) for name in units], "none"
    else:
        sizes, unit = ([10.0] * 2, "centimeter") if rows.unit else ([1.0] * 2, "none")
    density = sizes[0] / columns.step, sizes[1] / rows.step
    return {"resolution": density, "resolutionunit": unit} if 2**-31 < min(density) <= max(density) < 2**31 else {}


def find_companions(path: Path) -> list[Path]:
    """List the files of the set that a TIFF belongs to, such as those of a multi-file OME-TIFF."""
    with logged("tifffile"), tifffile.TiffFile(path) as file:
        if not (file.is_ome or file.is_micromanager or file.is_ndtiff):
            return []
        pages = (page for series in file.series for page in series.pages if page is not None)
        return [Path(name) for name in dict.fromkeys(page.parent.filehandle.path for page in pages)]
