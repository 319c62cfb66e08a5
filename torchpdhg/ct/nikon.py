"""The `.xtekct` file of Nikon's CT scanners: an INI file that describes the numbered TIFF files beside it.

Nikon publishes no signs. Those here agree with the readers of the Core Imaging Library (CIL) and of TIGRE.
"""

import configparser
import csv
import math
import re
from collections import ChainMap
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from torchpdhg.ct.angle_lists import convert_minutes, find_unit
from torchpdhg.ct.projections import Alignment
from torchpdhg.files.geometry import MILLIMETRES
from torchpdhg.storage.reading import NUMBER, FileError, read_lines

# An axis that leans further along the beam, in degrees, is that of laminography, whose slices are not the rows.
MOST_TILT = 10.0
# Keys that would move the detector or the axis in ways that are not applied.
UNKNOWN_MOVES = r"detector(roll|tilt|yaw|rotation)\w*|object(yaw|pitch)|(detector|object)offsetz"
# Spaces part the cells of a list of angles, except before a unit or the word "number".
WORD_BREAK = r"[:\s]+(?![:\s(\[#]|(?:no|nr|num(?:ber)?|in|deg(?:ree)?s?|rad(?:ian)?s?)\b)"
# The heading of the projections' numbers. Without it they are the first column.
NUMBER_HEADING = r"proj(ection)?( ?(no|nr|num(ber)?)\.?)?"


class Description(NamedTuple):
    """The metadata of a Nikon CT scan from its `.xtekct` file: image paths, angles and cone-beam geometry.

    Lengths are in mm, pairs are (row, column), and the angles are `Radon`'s but in degrees.
    """

    images: list[Path]
    detector_shape: tuple[float | None, float | None]
    pitches: tuple[float, float]
    angles: np.ndarray
    # The value of the open beam.
    white: float | None
    # From the source, along the detector's normal.
    to_object: float
    to_detector: float
    # How far the normal through the source falls from the detector's middle, towards its last row and column.
    detector_offset: tuple[float, float]
    # The axis's shift towards the last column, and the angles by which its top leans to the first and from the source.
    object_offset: float
    roll: float | None
    tilt: float
    # In older files, the axis's shift at the detector's first and last rows.
    axis_ends: tuple[float, float]


def read_xtekct(path: Path) -> Description:
    """Read and check Nikon's `.xtekct` file, with any list of angles beside it, and find the scan's images."""
    entries = _read_entries(path)

    def read_number(key: str, needed: bool = False) -> float | None:
        if not (text := entries.get(key.lower())):
            if needed:
                raise FileError(path, f"names no {key}, so it does not describe a Nikon CT scan")
            return None
        try:
            if math.isfinite(value := float(text.replace(",", "."))):
                return value
        except ValueError:
            pass
        raise FileError(path, f"its {key} is {text!r}, which is no number")

    def read_length(key: str, needed: bool = False) -> float:
        return (unit or 1) * (read_number(key, needed) or 0.0)

    if (unit := MILLIMETRES.get((entries.get("units") or "mm").lower())) is None:
        raise FileError(path, f"its Units are {entries['units']!r}, which is no known unit of length")
    source, detector, width = (read_length(key, True) for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX"))
    height = read_length("DetectorPixelSizeY") or width
    if not (0 < source <= detector and width > 0 and height > 0):
        raise FileError(
            path,
            f"its geometry is impossible: SrcToObject is {source:g} mm, SrcToDetector {detector:g} mm, and a pixel "
            f"{height:g}×{width:g} mm, but all must be positive, with the object before the detector",
        )
    if moved := [key for key in entries if re.fullmatch(UNKNOWN_MOVES, key) and read_number(key)]:
        raise FileError(path, f"its {moved[0]} of {entries[moved[0]]} cannot be applied; set it to 0 to ignore it")
    for key in ("ObjectTilt", "ObjectRoll"):
        if abs(value := read_number(key) or 0) > MOST_TILT:
            raise FileError(path, f"its {key} is {value:g}°, and an axis that leans by over {MOST_TILT:g}° is not read")
    images = _list_images(path, entries)
    count = int(read_number("Projections") or len(images))
    # The scanner may repeat the first view at the end.
    if not 0 < count <= len(images) <= count + 1:
        raise FileError(path, f"names {count} projections, but {len(images)} numbered TIFF files lie beside it")
    turned = (read_number("AngularStep") or 360 / count) * np.arange(count)
    if (listing := _find_angle_list(path, entries)) is not None:
        listed = _read_angle_list(listing, count)
        turned = (listed - listed[0]) * (-1 if listing.suffix.lower() == ".ang" else 1)
    ends = read_length("CentreOfRotationTop"), read_length("CentreOfRotationBottom")
    return Description(
        images[:count],
        (read_number("DetectorPixelsY"), read_number("DetectorPixelsX")),
        (height, width),
        -(read_number("InitialAngle") or 0.0) - turned,
        read_number("WhiteLevel") or None,
        source,
        detector,
        (read_length("DetectorOffsetY"), -read_length("DetectorOffsetX")),
        sum(ends) / 2 * source / detector if read_number("ObjectOffsetX") is None else read_length("ObjectOffsetX"),
        read_number("ObjectRoll"),
        read_number("ObjectTilt") or 0.0,
        ends,
    )


def locate_detector(scan: Description, shape: tuple[int, ...]) -> tuple[dict[str, float], Alignment | None]:
    """Convert a Nikon scan's geometry to the distances, detector centre and tilt that `ConeBeam` takes."""
    (top, bottom), tilt = scan.axis_ends, math.radians(scan.tilt)
    roll = math.atan2(bottom - top, shape[0] * scan.pitches[0]) if scan.roll is None else math.radians(scan.roll)
    geometry = {"detector_pixel": scan.pitches[1], "source_distance": scan.to_object}
    if not any((*scan.detector_offset, scan.object_offset, roll, tilt)):
        return geometry | {"detector_distance": scan.to_detector - scan.to_object}, None
    # Vectors are from the source, along the detector's rows, its columns and its normal.
    along = np.array([math.cos(roll) * math.cos(tilt), math.sin(roll), -math.cos(roll) * math.sin(tilt)])
    point = np.array([0, scan.object_offset, scan.to_object])
    nearest = point - along * (point @ along)
    source = float(np.linalg.norm(nearest))
    beam = nearest / source
    hit = beam * scan.to_detector / beam[2]
    row, column = (np.array(shape) - 1) / 2 + (hit[:2] + scan.detector_offset) / scan.pitches
    angles = math.atan2(along[1], along[0]), -math.asin(along[2]), math.atan2(-np.cross(beam, along)[2], beam[2])
    geometry |= {"source_distance": source, "detector_distance": max(float(np.linalg.norm(hit)) - source, 0.0)}
    return geometry, Alignment(float(column), float(row), angles)


def _read_entries(path: Path) -> Mapping[str, str]:
    """Parse an `.xtekct` INI file into a mapping with lower-case keys; the scan's own section overrides the others."""
    parser = configparser.ConfigParser(
        allow_no_value=True, delimiters=("=",), inline_comment_prefixes=(";",), strict=False, interpolation=None
    )
    # An indented line would continue the one before it.
    parser.read_file(["[XTekCT]", *(line.strip() for line in read_lines(path))])
    return {key: (value or "").strip('"') for key, value in ChainMap(*parser.values()).items()}


def _list_images(path: Path, entries: Mapping[str, str]) -> list[Path]:
    """List the numbered TIFF files of the Nikon scan that the `.xtekct` file at `path` describes, in order."""
    # Scans get moved, so the images may lie beside the file and not in the folder that it names.
    folders = [path.parent / PureWindowsPath(entries.get("inputfoldername", "")).name, path.parent]
    names = [re.escape(name) for name in (entries.get("inputname"), entries.get("name"), path.stem) if name]
    for folder in filter(Path.is_dir, folders):
        for name in names:
            matches = ((re.fullmatch(rf"{name}[\W_]?(\d+)\.tiff?", own.name, re.I), own) for own in folder.iterdir())
            if found := sorted((int(match[1]), own) for match, own in matches if match):
                if gaps := sorted(set(range(found[0][0], found[-1][0])) - {number for number, _ in found}):
                    raise FileError(path, f"{len(gaps)} of its projections are missing, from number {gaps[0]} on")
                return [own for _, own in found]
    raise FileError(path, f"has no projections beside it, named as {entries.get('name') or path.stem}_0001.tif is")


def _find_angle_list(path: Path, entries: Mapping[str, str]) -> Path | None:
    """Find the `.ang` or `_ctdata.txt` file in which a Nikon scanner lists the angles that its stage reported."""
    beside = {own.name.lower(): own for own in path.parent.iterdir()}
    names = (f"{stem}{end}" for stem in (entries.get("name", ""), path.stem, "") for end in (".ang", "_ctdata.txt"))
    return next((beside[name] for name in map(str.lower, names) if name in beside), None)


def _read_angle_list(path: Path, count: int) -> np.ndarray:
    """Read the first `count` angles of Nikon's list in degrees, from the lines that hold a projection's number."""
    rows: list[tuple[int, str]] = []
    index, column, names, spaced = 0, 1, ["", ""], False
    for line in read_lines(path):
        line = convert_minutes(path, line.lower().strip(" \t|")).replace("°", "")
        # A comma parts the cells only where it follows the first one; elsewhere it is a decimal comma.
        first = re.match(r"\"?(?:[\d.]+\"?\s*?|[a-z][^,;\t|]*)([,;\t|])", line)
        cells = next(csv.reader([line], delimiter=first[1])) if first else re.split(WORD_BREAK, line)
        cells = [cell.strip(" :") for cell in cells]
        if len(rows) < min(count, 3) and (named := [at for at, cell in enumerate(cells) if "angle" in cell]):
            # The counts above the heading are no angles.
            rows, names, spaced = [], cells, not first
            column = min(named, key=lambda at: bool(re.search("tilt|step", cells[at])))
            index = next((at for at, cell in enumerate(cells) if first and re.fullmatch(NUMBER_HEADING, cell)), 0)
        elif len(cells) > max(index, 1) and re.fullmatch(r"\d+(\.0*)?", cells[index]):
            if any(names) and first and first[1] == "," and any(cells[len(names) :]):
                raise FileError(path, f"cannot tell decimal commas from others in {line[:40]!r}; write decimal points")
            # Spaces may also part the words of one name.
            unmatched = spaced and len(cells) != len(names)
            if unmatched and len(cells) > 2 and column > 1:
                raise FileError(path, f"cannot tell which number in {line[:40]!r} is the angle; part them with tabs")
            if (place := 1 if unmatched or column == index else column) < len(cells):
                rows.append((int(float(cells[index])), cells[place]))
    angles = _order_angles(path, rows, count)
    return np.degrees(angles) if find_unit(path, names[column]) == "radians" else angles


def _order_angles(path: Path, rows: list[tuple[int, str]], count: int) -> np.ndarray:
    """Sort (projection number, angle) rows into an array of angles, and raise if one is missing or ambiguous.

    A row of counts or totals repeats a number, but is no part of their run.
    """
    listed: dict[int, list[tuple[bool, str]]] = {}
    numbers = [None, *(number for number, _ in rows), None]
    for before, (number, text), after in zip(numbers, rows, numbers[2:]):
        listed.setdefault(number, []).append((before == number - 1 or after == number + 1, text))
    start, angles = 0 if 0 in listed else 1, []
    for index in range(start, start + count):
        own = listed.get(index, [(False, "")])
        text, *others = {text for in_run, text in own if in_run} or {text for _, text in own}
        if others or not re.fullmatch(NUMBER, text):
            what = "several angles" if others else "no angle"
            raise FileError(path, f"lists {what} for projection {index} of {count}; mend it, or move it away")
        angles.append(float(text.replace(",", ".")))
    return np.array(angles)
