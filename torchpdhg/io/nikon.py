"""The `.xtekct` file of Nikon's CT scanners: lines of `key=value` that describe the numbered TIFF files beside it."""

import math
import re
import warnings
from pathlib import Path, PureWindowsPath
from typing import NamedTuple

import numpy as np

from torchpdhg.io.files import FileError
from torchpdhg.io.geometry import MILLIMETRES

SUFFIX = ".xtekct"


class Description(NamedTuple):
    """Lengths are in mm and angles in degrees. `white` is the value of the open beam, if the file names it."""

    images: list[Path]
    detector_shape: tuple[float | None, float | None]
    geometry: dict[str, float]
    row_pitch: float
    angles: np.ndarray
    white: float | None


def read_xtekct(path: Path) -> Description:
    entries = _entries(path)

    def number(key: str, needed: bool = False) -> float | None:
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

    if (unit := MILLIMETRES.get((entries.get("units") or "mm").lower())) is None:
        raise FileError(path, f"its Units are {entries['units']!r}, which is no known unit of length")
    source, detector, width = (
        unit * (number(key, True) or 0) for key in ("SrcToObject", "SrcToDetector", "DetectorPixelSizeX")
    )
    height = unit * (number("DetectorPixelSizeY") or width / unit)
    if not (0 < source <= detector and width > 0 and height > 0):
        raise FileError(
            path,
            f"its geometry is impossible: SrcToObject is {source:g} mm, SrcToDetector {detector:g} mm, and a pixel "
            f"{height:g}×{width:g} mm, but all must be positive, with the object before the detector",
        )
    # Their signs are not published, and the data do not show them as they do the axis.
    for key, advice in [("DetectorOffsetY", "give centre_row="), ("ObjectTilt", "the axis is taken to be upright")]:
        if value := number(key):
            warnings.warn(f"{path}: its {key} of {value:g} is not applied; {advice}", stacklevel=1)
    images = _images(path, entries)
    count = int(number("Projections") or len(images))
    # The scanner may repeat the first view at the end.
    if not 0 < count <= len(images) <= count + 1:
        raise FileError(path, f"names {count} projections, but {len(images)} numbered TIFF files lie beside it")
    step, first = number("AngularStep") or 360 / count, number("InitialAngle") or 0.0
    listed = _listed_angles(path, entries, count)
    angles = first + (step * np.arange(count) if listed is None else listed - listed[0])
    geometry = {"detector_pixel": width, "source_distance": source, "detector_distance": detector - source}
    shape = number("DetectorPixelsY"), number("DetectorPixelsX")
    return Description(images[:count], shape, geometry, height, angles, number("WhiteLevel") or None)


def _entries(path: Path) -> dict[str, str]:
    """The first value of each key, in lower case. The scan's own section comes first."""
    pairs = (line.partition("=") for line in _text(path).splitlines())
    return {key.strip().lower(): value.strip().strip('"') for key, sign, value in reversed(list(pairs)) if sign}


def _text(path: Path) -> str:
    content = path.read_bytes()
    if content[:2] in (b"\xff\xfe", b"\xfe\xff"):
        return content.decode("utf-16")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _images(path: Path, entries: dict[str, str]) -> list[Path]:
    """Those of the scan's name, in their folder or beside the file. Scans are often renamed, or moved."""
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


def _listed_angles(path: Path, entries: dict[str, str], count: int) -> np.ndarray | None:
    """Those that the stage reported: the second column of the lines that count 1, 2, 3 and so on."""
    names = [f"{stem}{end}" for stem in (entries.get("name", ""), path.stem, "") for end in (".ang", "_ctdata.txt")]
    if (
        source := next((path.with_name(own) for own in names if "/" not in own and path.with_name(own).is_file()), None)
    ) is None:
        return None
    rows = re.findall(r"^\s*(\d+)[:\s]+([-+]?\d+(?:[.,]\d*)?)", _text(source), re.M)
    numbered = {int(index): float(angle.replace(",", ".")) for index, angle in rows}
    if any(index not in numbered for index in range(1, count + 1)):
        raise FileError(source, f"does not list the angles of all {count} projections; mend it, or move it away")
    return np.array([numbered[index] for index in range(1, count + 1)])
