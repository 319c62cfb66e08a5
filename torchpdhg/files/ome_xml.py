"""The XML of OME-TIFF, which has an `Image` for each series, such as each position of the stage."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import tifffile

from torchpdhg.files.geometry import SPATIAL, Axis, scale_lengths

STEP_KEYS = {name: f"PhysicalSize{name.upper()}" for name in SPATIAL} | {"time": "TimeIncrement"}
NAMESPACE = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
# What an image keeps from before its `Pixels`, in the schema's order.
KEPT = ("AcquisitionDate", "Description", "StageLabel")


def find_images(root: Element) -> list[Element]:
    """List the OME `Image` elements that have pixels in TIFF files, or all if none says where its pixels are."""
    images = root.findall("{*}Image")
    return [image for image in images if image.find("{*}Pixels/{*}TiffData") is not None] or images


def find_files(root: Element, folder: Path) -> list[Path]:
    """List the files that OME XML names for its pixels, as far as they exist."""
    names = dict.fromkeys(own.get("FileName", "") for own in root.iterfind(".//{*}TiffData/{*}UUID"))
    return [folder / name for name in names if (folder / name).is_file()]


def count_declared(root: Element) -> tuple[int, int]:
    """Count the values that OME XML declares, and the planes, for each of which tifffile sets memory aside."""
    sizes = [[int(own.get(f"Size{axis}", 1)) for axis in "ZCTYX"] for own in root.iterfind("{*}Image/{*}Pixels")]
    runs = [int(own.get("PlaneCount", own.get("NumPlanes", 1))) for own in root.iterfind(".//{*}TiffData")]
    ranges = [
        abs(float(own.get("End", 0)) - float(own.get("Start", 0))) / abs(float(own.get("Step", 1)))
        for own in root.iterfind(".//{*}Modulo/*")
    ]
    return sum(map(math.prod, sizes)), int(max(sum(math.prod(own[:3]) for own in sizes), sum(runs), *ranges))


def read_steps(image: Element) -> dict[str, tuple[float, str]]:
    """Read the step and the unit of each axis of an OME `Image` that has them."""
    pixels: Any = image.find("{*}Pixels")
    return {
        name: (float(pixels.get(key)), pixels.get(f"{key}Unit", "s" if name == "time" else "µm"))
        for name, key in STEP_KEYS.items()
        if pixels is not None and pixels.get(key)
    }


def make_image(axes: Sequence[Axis], channels: Sequence[str] = ()) -> Element:
    """Make an OME `Image` with the voxel size, frame interval and channel names of a picture that has no XML."""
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


def describe(images: Sequence[Element], dtype: Any, shape: tuple[int, ...], letters: str, uuid: str) -> bytes:
    """Make the OME XML of a new TIFF that has one series of this shape for each of `images`, with their details.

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
    """Copy the name, date, steps, channels and stage positions of one OME `Image` to another."""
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
