"""TIFF files: plain ones, and the hyperstacks of ImageJ, OME and Zeiss's LSM."""

import math
import re
import uuid
import warnings
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
import tifffile

from torchpdhg.files import ome_xml, tiff_colours
from torchpdhg.files.geometry import MILLIMETRES, SPATIAL, Axis, Geometry, build_axis, merge_geometries
from torchpdhg.files.picture import Picture, build_picture, find_full_scale, turn_upright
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
from torchpdhg.storage.writing import Transaction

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
# The least that a page takes in a file of very many: ten tags, with no pixels.
PAGE_BYTES = 128
# What stands in for the types that OME lacks.
OME_TYPES = {"f2": "f4", "i8": "f8", "u8": "f8"}
# Plain TIFF has 32-bit offsets.
BIG = 2**32 - 2**25
# On a damaged file tifffile logs the fault in these words, and goes on with fewer pages or with zeros.
DAMAGE = ("missing", "page", "corrupt", "series", "reshape", "segment", "Offsets")


class Header(NamedTuple):
    """What a TIFF output keeps of the TIFF that was read.

    The flavour is "plain", "imagej" with ImageJ's metadata, or "ome" with an `Image` for each series.
    """

    flavour: str
    metadata: dict[str, Any] = {}  # noqa: RUF012
    images: tuple[ElementTree.Element, ...] = ()


def read_tiff(path: Path) -> Picture:
    with capture_logs("tifffile") as complaints, _open(path) as (file, files):
        series = _choose_series(path, file)
        page: Any = series[0].keyframe
        if not file.is_lsm:
            tiff_colours.require_known_colours(path, page)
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
            picture = tiff_colours.convert_colours(picture, page, keep_palette=file.is_imagej and not file.is_ome)
        return turn_upright(picture, page.tags.valueof("Orientation"))


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, list[Path]]]:
    """Open a TIFF with its OME metadata, wherever they are, and list the files that those name.

    tifffile sets memory aside for every page, real or declared, so their number is checked first.
    """
    with ExitStack() as opened:
        file, files = opened.enter_context(tifffile.TiffFile(path)), [path]
        root = ElementTree.fromstring(file.ome_metadata or "") if file.is_ome else None
        if root is not None and (pointer := root.find("{*}BinaryOnly")) is not None:
            files.append(companion := path.parent / pointer.get("MetadataFile", ""))
            file, root = _open_binary(path, root.get("UUID"), companion)
            opened.enter_context(file)
        files = list(dict.fromkeys(files + ([] if root is None else ome_xml.find_files(root, path.parent))))
        if file.is_micromanager or file.is_ndtiff:
            files += [own for own in path.parent.iterdir() if _is_of_set(own, path) and own not in files]
        most = max(FREE_PIECES, file.filehandle.size // PAGE_BYTES)
        with suppress(IndexError):
            file.pages[most]
            require_stored(path, (), 1, file.filehandle.size, most + 1, PAGE_BYTES)
        if root is not None:
            values, planes = ome_xml.count_declared(root)
            pieces = max(planes, values // file.pages.first.size)
            require_stored(path, (values,), 1, _measure_files(files), pieces, blank=True)
        yield file, files


def _open_binary(path: Path, uuid: str | None, companion: Path) -> tuple[Any, ElementTree.Element | None]:
    """Open an OME-TIFF whose XML is in a companion, which is a text file or the first TIFF of its set."""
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
    """List the files of the set that a TIFF belongs to, such as those of a multi-file OME-TIFF."""
    with capture_logs("tifffile"), warnings.catch_warnings(action="ignore"), _open(path) as (_, files):
        return files[1:]


def _choose_series(path: Path, file: Any) -> list[Any]:
    """Choose the series of a TIFF that make up its picture, and warn of the previews that are left out."""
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
    """Read TIFF series as (series, …): mapped if they lie in one piece, and otherwise decoded page by page."""
    first, page = series[0], series[0].keyframe
    converted = tiff_colours.needs_libtiff(page)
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
                rgb = tiff_colours.decode_by_libtiff(read_bytes(Path(handle.path)), source.aspage())
                plane[:] = np.moveaxis(rgb, -1, page.axes.index("S"))
            else:
                plane[:] = source.asarray()
        release(stored)
    return stored


def _read_header(file: Any, series: list[Any], axes: list[Axis]) -> tuple[Header, Geometry]:
    """Read a TIFF's flavour and metadata, and give `axes` the steps that it states."""

    def measure(steps: dict[str, tuple[Any, Any]]) -> Geometry:
        return Geometry(tuple(build_axis(axis.name, axis.length, *steps.get(axis.name, (None, None))) for axis in axes))

    page = series[0].keyframe
    unit, steps = RESOLUTION_UNITS.get(int(page.resolutionunit)), {}
    for name in "xy":
        count, length = page.tags.valueof(f"{name.upper()}Resolution", (0, 0))
        steps[name] = (length / count if count and (unit or count != length or file.is_imagej) else None, unit)
    if file.is_ome and (images := ome_xml.find_images(ElementTree.fromstring(file.ome_metadata))):
        count = axes[0].length if axes[0].name == "series" else 1
        if series[0].kind == "ome" and len(images) == len(file.series):
            places = {id(own): place for place, own in enumerate(file.series)}
            images = [images[places[id(own)]] for own in series]
        if len(images) != count:
            # Names and positions could not be told apart.
            return Header("ome"), measure(steps | ome_xml.read_steps(images[0]))
        geometry = merge_geometries([measure(steps | ome_xml.read_steps(image)) for image in images])
        return Header("ome", images=tuple(images)), geometry
    if file.is_lsm:
        info = file.lsm_metadata
        steps = {name: (info[f"VoxelSize{name.upper()}"], "m") for name in SPATIAL}
        geometry = measure(steps | {"time": (info.get("TimeIntervall"), "s")})
        image = ome_xml.make_image(geometry.axes, info.get("ChannelColors", {}).get("ColorNames", ()))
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


def write_tiff(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write a picture as a plain, ImageJ or OME TIFF: the kind that was read, unless the name or voxels need OME."""
    if picture.format != "TIFF":
        picture.geometry.require_one_size(path)
        picture = replace(picture, geometry=_rename_axes(picture.geometry))
    header = picture.header if picture.format == "TIFF" else None
    if header is None or (header.flavour == "imagej" and not _suits_imagej(picture)):
        header = Header("ome" if _needs_ome(picture.geometry) else "plain")
    if header.flavour == "ome" or path.stem.lower().endswith(".ome"):
        _write_ome(path, replace(picture, palette=None), header.images, transaction)
        return
    imagej, letters = header.flavour == "imagej", _spell_axes(picture)
    big = picture.stored.nbytes > BIG and not imagej
    with (
        transaction.open_file(path) as file,
        tifffile.TiffWriter(file, bigtiff=big, imagej=imagej, ome=False) as writer,
    ):
        _write_series(writer, picture, header, picture.exported_dtype, metadata=header.metadata | {"axes": letters})


def _write_ome(path: Path, picture: Picture, images: tuple[ElementTree.Element, ...], transaction: Transaction) -> None:
    """Write a picture as OME-TIFF, with the details of the OME `images` that it was read from.

    Pages of no known meaning become slices, or else frames. Each entry of an axis that OME lacks is a series.
    """
    geometry, letters = picture.geometry, list(_spell_axes(picture).removesuffix("S"))
    for place in reversed(range(len(letters))):
        if geometry.axes[place].name == "page" and not images:
            letters[place] = next((letter for letter in "ZTC" if letter not in letters), "#")
    # Its modulo annotations hold further axes, but only those of a file that had them.
    held = "ZTCYX" + "APRHEQ" * bool(images and images[0].get("ID"))
    apart = (p for p, letter in enumerate(letters) if letter not in held or geometry.axes[p].name == "series")
    split = max(apart, default=-1) + 1
    indices = list(np.ndindex(*geometry.shape[:split]))
    images = (
        images if len(images) == len(indices) else (images[:1] or (ome_xml.make_image(geometry.axes),)) * len(indices)
    )
    # In place of a random one, so that the same picture gives the same file.
    content = f"{geometry} {[zlib.crc32(np.ascontiguousarray(plane).data) for plane in picture.planes()]}"
    dtype = np.dtype(OME_TYPES.get(picture.exported_dtype.str[1:], picture.exported_dtype))
    shape, name = picture.stored.shape[split:], str(uuid.uuid5(uuid.NAMESPACE_OID, content))
    xml: bytes | None = ome_xml.describe(images, dtype, shape, "".join(letters[split:]) + "S", name)
    big = picture.stored.size * dtype.itemsize > BIG
    with transaction.open_file(path) as file, tifffile.TiffWriter(file, bigtiff=big, ome=False) as writer:
        for index in indices:
            own = Geometry(geometry.of_page(index).axes[split:])
            part = replace(picture, stored=picture.stored[index], geometry=own)
            _write_series(writer, part, Header("ome"), dtype, description=xml, metadata=None)
            xml = None


def _spell_axes(picture: Picture) -> str:
    """Spell a picture's axes in tifffile's letters, such as ZYXS."""
    names = (axis.name for axis in picture.geometry.axes)
    letters = "".join(LETTERS.get(name, name if len(name) == 1 else "Q") for name in names)
    return letters + "S" * (picture.stored.shape[-1] > 1)


def _suits_imagej(picture: Picture) -> bool:
    """Tell whether ImageJ's flavour holds a picture's axes and its type, which for RGB is 8 bits alone."""
    types = ("uint8", "uint16", "int16", "float32") if picture.stored.shape[-1] == 1 else ("uint8",)
    ordered = re.fullmatch("T?Z?C?YXS?", _spell_axes(picture)) is not None
    return ordered and picture.exported_dtype.name in types and picture.channels in (1, 3)


def _rename_axes(geometry: Geometry) -> Geometry:
    """Name axes as TIFF does: rows y, columns x and slices z, with frames as time and echoes as channels."""
    own = [axis.name for axis in geometry.leading]
    names = ["z" if name in SPATIAL else name for name in own] + ["y", "x"]
    for name, known in [("phase", "time"), ("echo", "channel")]:
        names = [known if each == name and known not in own else each for each in names]
    return replace(
        geometry, axes=tuple(axis._replace(name=name) for axis, name in zip(geometry.axes, names, strict=True))
    )


def _needs_ome(geometry: Geometry) -> bool:
    """Tell whether a geometry has steps between its pages, which only OME holds for every type of pixel."""
    space = [place for place, axis in enumerate(geometry.axes) if axis.name in SPATIAL]
    sized = any(axis.step and axis.unit for axis in geometry.leading) or (len(space) > 2 and geometry.spacing(space))
    return bool(sized) and all(axis.name in (*SPATIAL, "time", "channel") for axis in geometry.axes)


def _write_series(writer: Any, picture: Picture, header: Header, dtype: np.dtype, **description: Any) -> None:
    channels, samples = picture.channels, picture.stored.shape[-1]
    colours = 4 if picture.cmyk else 3 if channels == 3 else 1
    photometric = "palette" if picture.palette is not None else {1: "minisblack", 3: "rgb", 4: "separated"}[colours]
    shape = picture.stored.shape if samples > 1 else picture.stored.shape[:-1]
    packed = picture.full_scale not in (1, find_full_scale(dtype))
    planes = (
        np.ascontiguousarray(picture.exported(plane), dtype).reshape(shape[picture.stored.ndim - 3 :])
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
        **description,
        **_compute_resolution(picture, header),
    )


def _compute_resolution(picture: Picture, header: Header) -> dict[str, Any]:
    """Give tifffile's keywords for the size of a picture's pixels, or none if that is unknown or does not fit."""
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
