"""Tomography in NeXus files: NXtomo entries and subentries, and detectors that only have its image keys."""

import math
import posixpath
import warnings
from typing import Any

import numpy as np

from torchpdhg.ct.projections import Projections, Stack, wrap_stack
from torchpdhg.files.containers import Container, as_text, read_attribute
from torchpdhg.files.geometry import MILLIMETRES
from torchpdhg.storage.reading import FileError, join_names

PROJECTION, FLAT, DARK = 0, 1, 2
ANGLE_WORDS = ("theta", "angle", "rot", "omega")


def read_angle_unit(item: Any) -> str | None:
    """Read the unit of an HDF5 dataset of angles from its attributes: degrees, radians or None."""
    return {"deg": "degrees", "rad": "radians", "°": "degrees"}.get(read_attribute(item, "units")[:3])


def read_millimetres(item: Any) -> float | None:
    """Read the length in an HDF5 dataset in mm, or give None if it has no known unit or is not positive."""
    factor = MILLIMETRES.get(read_attribute(item, "units") or read_attribute(item, "unit"))
    size = float(item[(0,) * item.ndim]) * factor if factor else 0.0
    return size if 0 < size < math.inf else None


def find_detector(container: Container, key: str | None) -> str | None:
    """Find the NeXus group that holds a scan's frames and image keys, or give None if the file has none.

    `key` may name the group, its frames, or an entry above it.
    """
    arrays, chosen = container.arrays, (key or "").strip("/")
    groups = [posixpath.dirname(name) for name in arrays if posixpath.basename(name) == "image_key"]
    groups = [group for group in groups if f"{group}/data/".startswith(chosen + "/" * bool(chosen))]
    # An entry's own detector, and a subentry of NXtomo, go before other links to the same frames.
    groups.sort(key=lambda group: (not group.endswith("instrument/detector"), "instrument" not in group))
    frames = container.drop_aliases(name for group in groups if (name := f"{group}/data") in arrays)
    frames = [name for name in frames if arrays[name].ndim > 1]
    if len(frames) > 1:
        entries = [_get_entry(name) for name in frames]
        names = entries if len(set(entries)) == len(entries) else frames
        raise FileError(container.path, f"holds the scans {join_names(names, 5)}; name one with key=")
    missing = [group for group in groups if f"{group}/data" in container.broken]
    return posixpath.dirname(frames[0]) if frames else next(iter(missing), None)


def _get_entry(name: str) -> str:
    return name.rsplit("/instrument/", 1)[0] if "/instrument/" in name else name.split("/")[0]


def read_nexus(container: Container, detector: str) -> Projections:
    """Read the projections, fields, pixel size and angles that belong to one detector of a NeXus file."""
    path, arrays, entry = container.path, container.arrays, _get_entry(detector)
    frames = container.open_array(f"{detector}/data")
    # The control key also marks the frames that were only taken for alignment.
    keys = container.read_array(
        f"{detector}/image_key" + "_control" * (f"{detector}/image_key_control" in arrays)
    ).ravel()
    if len(keys) != len(frames) or PROJECTION not in keys:
        raise FileError(path, f"has {len(frames)} images, but {len(keys)} image keys or none for a projection")
    flips = _read_flips(container, entry, detector)
    data, flats, darks = (
        _flip(wrap_stack(path, frames, 0, keys == key), *flips) if key in keys else None
        for key in (PROJECTION, FLAT, DARK)
    )
    assert data is not None
    # The size at the sample allows for the optics and the beam's spread, and that of the detector may not.
    columns, rows = (
        read_millimetres(arrays.get(f"{entry}/sample/{name}")) or read_millimetres(arrays.get(f"{detector}/{name}"))
        for name in ("x_pixel_size", "y_pixel_size")
    )
    scan = Projections(
        path, data, flats, darks, geometry={"detector_pixel": columns} if columns else {}, row_pitch=rows
    )
    if (name := _find_angles(container, entry, f"{detector}/data", (len(keys), data.shape[0]))) is None:
        return scan
    angles = container.read_array(name).ravel()
    return scan.with_angles(
        angles[keys == PROJECTION] if len(angles) == len(keys) else angles, read_angle_unit(arrays[name])
    )


def _find_angles(container: Container, entry: str, frames: str, counts: tuple[int, int]) -> str | None:
    """Find the name of a NeXus scan's angles: NXtomo's own, or the one turning axis that NXdata sets by the frames."""
    arrays = container.arrays
    if (standard := f"{entry}/sample/rotation_angle") in arrays:
        return standard
    beside = {posixpath.dirname(name) for name, array in arrays.items() if array.id == arrays[frames].id}
    names = container.drop_aliases(
        name
        for name, array in arrays.items()
        if posixpath.dirname(name) in beside
        and array.shape in [(count,) for count in counts]
        and any(word in posixpath.basename(name).lower() for word in ANGLE_WORDS)
    )
    # A readback is truer than the value that was asked for.
    names = [name for name in names if not name.endswith("_set")] or names
    return names[0] if len(names) == 1 else None


def _read_flips(container: Container, entry: str, detector: str) -> tuple[bool, bool]:
    """Read whether a NeXus detector records its rows and its columns in reverse, by a field or by half a turn."""
    arrays, group = container.arrays, container.file[entry]
    flips = [
        (name := f"{detector}/{axis}_flipped") in arrays and as_text(container.open_array(name)[()]) in ("true", "1")
        for axis in "yx"
    ]
    # Before its version 2, ESRF's writer had x along the beam and z upwards. NeXus has z along the beam and y upwards.
    old = read_attribute(group, "NeXus_Coordinate_System") != "mcstas" and read_attribute(group, "version")[:2] in (
        "0.",
        "1.",
    )
    for name, turn in arrays.items():
        if (
            name.startswith(f"{detector}/transformations/")
            and read_attribute(turn, "transformation_type") == "rotation"
        ):
            degrees = float(turn[(0,) * turn.ndim]) * (180 / math.pi if read_angle_unit(turn) == "radians" else 1)
            across, up, beam = np.roll(np.ravel(turn.attrs.get("vector", (0, 0, 0))) != 0, -old)
            half_turns = round(degrees / 180)
            if abs(degrees - 180 * half_turns) > 1e-3:
                warnings.warn(f"{container.path}: its detector's turn of {degrees:g}° is not applied", stacklevel=1)
            elif half_turns % 2:
                flips = [flips[0] ^ bool(across or beam), flips[1] ^ bool(up or beam)]
    return flips[0], flips[1]


def _flip(stack: Stack, rows: bool, columns: bool) -> Stack:
    def load(wanted: slice) -> np.ndarray:
        places = range(stack.shape[1])[:: -1 if rows else 1][wanted]
        block = stack.load(slice(min(places), max(places) + 1))[:, :: places.step]
        return np.ascontiguousarray(block[..., ::-1] if columns else block)

    return Stack(stack.shape, stack.dtype, load) if rows or columns else stack
