"""Writing TIFF files: plain ones, and the hyperstacks of ImageJ and OME."""

import math
import re
import uuid
import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from torchpdhg.files.geometry import MILLIMETRES, SPATIAL, Geometry
from torchpdhg.files.picture import Picture, find_full_scale
from torchpdhg.files.tiff import LETTERS, NO_DATA_TAG, STEP_KEYS, Header, make_ome_image
from torchpdhg.storage.writing import Transaction

# What stands in for the types that OME lacks.
OME_TYPES = {"f2": "f4", "i8": "f8", "u8": "f8"}
# Plain TIFF has 32-bit offsets.
BIG = 2**32 - 2**25
NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
# What an image keeps from before its `Pixels`, in the schema's order.
KEPT = ("AcquisitionDate", "Description", "StageLabel")


def write_tiff(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write an image as a TIFF of the same variant (plain, ImageJ or OME) as the file that it was read from.

    OME is chosen for an .ome name, and to keep a slice spacing where the input's variant cannot be reused.
    """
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


def _write_ome(path: Path, picture: Picture, images: tuple[Element, ...], transaction: Transaction) -> None:
    """Write a picture as OME-TIFF, copying the metadata in `images`, the input file's OME XML `Image` elements.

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
    if len(images) != len(indices):
        images = (images[:1] or (make_ome_image(geometry.axes),)) * len(indices)
    # In place of a random one, so that the same picture gives the same file.
    content = f"{geometry} {[zlib.crc32(np.ascontiguousarray(plane).data) for plane in picture.planes()]}"
    dtype = np.dtype(OME_TYPES.get(picture.exported_dtype.str[1:], picture.exported_dtype))
    shape, name = picture.stored.shape[split:], str(uuid.uuid5(uuid.NAMESPACE_OID, content))
    xml: bytes | None = _make_ome_xml(images, dtype, shape, "".join(letters[split:]) + "S", name)
    big = picture.stored.size * dtype.itemsize > BIG
    with transaction.open_file(path) as file, tifffile.TiffWriter(file, bigtiff=big, ome=False) as writer:
        for index in indices:
            own = Geometry(geometry.of_page(index).axes[split:])
            part = replace(picture, stored=picture.stored[index], geometry=own)
            _write_series(writer, part, Header("ome"), dtype, description=xml, metadata=None)
            xml = None


def _make_ome_xml(images: Sequence[Element], dtype: Any, shape: tuple[int, ...], letters: str, uuid: str) -> bytes:
    """Build the OME XML for a new TIFF of this shape and dtype, copying metadata from the input's `Image` elements.

    `shape` and `letters` end in the samples of a pixel.
    """
    xml = tifffile.OmeXml(UUID=uuid)
    layout = shape[: len(shape) - (shape[-1] == 1)]
    for _ in images:
        xml.addimage(dtype, layout, (math.prod(shape[:-3]), 1, 1, *shape[-3:]), axes=letters[: len(layout)])  # type: ignore[arg-type]
    root = ElementTree.fromstring(xml.tostring())
    for new, old in zip(root.findall("{*}Image"), images, strict=True):
        _copy_details(old, new)
    for element in root.iter():
        element.tag = element.tag.removeprefix(f"{{{NAMESPACE}}}")
    root.set("xmlns", NAMESPACE)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)


def _copy_details(old: Element, new: Element) -> None:
    """Copy the name, date, voxel sizes, channels and stage positions from one OME `Image` element to another."""
    source: Any = old.find("{*}Pixels")
    pixels: Any = new.find("{*}Pixels")
    new.set("Name", old.get("Name", new.get("Name", "")))
    for name in reversed(KEPT):
        if (found := old.find(f"{{*}}{name}")) is not None:
            new.insert(0, Element(name, found.attrib))
            new[0].text = found.text
    pixels.attrib |= {key: value for key, value in source.items() if key.removesuffix("Unit") in STEP_KEYS.values()}
    for channel, known in zip(pixels.findall("{*}Channel"), source.findall("{*}Channel")):
        channel.attrib |= {key: value for key, value in known.items() if key not in ("ID", "SamplesPerPixel")}
    pixels.extend(Element("Plane", plane.attrib) for plane in source.findall("{*}Plane"))


def _spell_axes(picture: Picture) -> str:
    """Spell a picture's axes in tifffile's letters, such as ZYXS."""
    names = (axis.name for axis in picture.geometry.axes)
    letters = "".join(LETTERS.get(name, name if len(name) == 1 else "Q") for name in names)
    return letters + "S" * (picture.stored.shape[-1] > 1)


def _suits_imagej(picture: Picture) -> bool:
    """Tell whether an ImageJ TIFF can store a picture's axis order and dtype; for RGB it allows only 8 bits."""
    types = ("uint8", "uint16", "int16", "float32") if picture.stored.shape[-1] == 1 else ("uint8",)
    ordered = re.fullmatch("T?Z?C?YXS?", _spell_axes(picture)) is not None
    return ordered and picture.exported_dtype.name in types and picture.channels in (1, 3)


def _rename_axes(geometry: Geometry) -> Geometry:
    """Rename a geometry's axes for TIFF: y, x and z in space, cardiac phases as time, and echoes as channels."""
    own = [axis.name for axis in geometry.leading]
    names = ["z" if name in SPATIAL else name for name in own] + ["y", "x"]
    for name, known in [("phase", "time"), ("echo", "channel")]:
        names = [known if each == name and known not in own else each for each in names]
    axes = tuple(axis._replace(name=name) for axis, name in zip(geometry.axes, names, strict=True))
    return replace(geometry, axes=axes)


def _needs_ome(geometry: Geometry) -> bool:
    """Tell whether a geometry has a slice spacing or frame interval, which only OME-TIFF stores for every dtype."""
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
    """Compute tifffile's resolution keywords from a picture's pixel size, or none if it is unknown or out of range."""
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
