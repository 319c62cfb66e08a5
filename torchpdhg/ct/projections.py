"""X-ray projections, read a few detector rows at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpdhg.files.containers import read_attribute
from torchpdhg.files.picture import HUGE, MISSING_MARKS
from torchpdhg.operators.radon import is_in_degrees
from torchpdhg.storage.reading import FileError, Record, release, require_memory, spool, translate_errors

# The names of an array of angles.
ANGLE_NAMES = ("theta", "angles", "angle")
# Rows are read in blocks of this many entries, since files store whole projections one after another.
BLOCK_ENTRIES = 2**25


@dataclass(frozen=True)
class Stack:
    """A lazily read (images, rows, columns) stack of detector images.

    `load` reads a range of rows as float32, with NaN where values are missing.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    load: Callable[[slice], np.ndarray] = field(repr=False)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self.load(slice(None)), dtype)

    @property
    def block_rows(self) -> int:
        """The number of detector rows to read at a time."""
        return max(BLOCK_ENTRIES // (self.shape[0] * self.shape[2]), 1)


class Alignment(NamedTuple):
    """The alignment of a cone beam's detector: the rotation axis's column, the source's row, and three tilt angles."""

    centre: float
    centre_row: float
    tilt: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Projections(Record):
    """The raw projections of a CT scan, with any flat and dark fields, angles and geometry.

    Attributes:
        path: The file or folder that it came from.
        data: The (angles, rows, columns) readings. `data.load(slice(a, b))` reads some rows, and `np.asarray` all.
        flats, darks: Images of the open beam and with no beam, in the same form, or None.
        angles: In radians, or None if the file names none.
        angle_unit: The unit that the file's angles were taken to be in.
        geometry: Whichever of `Radon`'s `detector_pixel`, `source_distance` and `detector_distance` are known, in mm.
        row_pitch: The distance between the detector's rows in mm, if it is known.
        alignment: `ConeBeam`'s `centre`, `centre_row` and `tilt`, if the file says that the detector or axis is offset.
    """

    data: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    angles: np.ndarray | None = field(default=None, repr=False)
    angle_unit: str = "radians"
    geometry: dict[str, float] = field(default_factory=dict)
    row_pitch: float | None = None
    alignment: Alignment | None = None
    # The array itself, where nothing says which axis counts the angles.
    bare: Any = field(default=None, repr=False)
    # Whether the file states the first angle apart from the steps, so that it holds whichever way the scan turns.
    fixed_start: bool = False

    @property
    def aspect(self) -> float:
        """The height of a detector pixel over its width."""
        width = self.geometry.get("detector_pixel", 1.0)
        return (self.row_pitch or width) / width

    def with_angles(self, angles: Any, unit: str | None = None) -> "Projections":
        """Copy the scan with new projection angles, which with no `unit` are taken as degrees if they exceed 4π."""
        values = np.array(angles, float).ravel()
        unit = unit or ("degrees" if len(values) and is_in_degrees(torch.from_numpy(values)) else "radians")
        return replace(self, angles=np.deg2rad(values) if unit == "degrees" else values, angle_unit=unit)

    def stated_angles(self) -> np.ndarray | None:
        """Give the scan's angles in the unit that its file has them in."""
        return np.rad2deg(self.angles) if self.angles is not None and self.angle_unit == "degrees" else self.angles

    def with_angle_axis(self, axis: int) -> "Projections":
        """Copy a scan that was read from a plain array, taking that array's `axis` as the axis of the angles."""
        if not 0 <= axis < self.bare.ndim:
            raise FileError(self.path, f"angle_axis={axis} is not an axis of its shape {self.bare.shape}")
        return replace(self, data=wrap_stack(self.path, self.bare, axis))

    def transpose(self, scratch: Path | None = None) -> "Projections":
        """Copy the scan with the rows and columns of each image swapped. A large copy lies in the folder `scratch`."""

        def copy(stack: Stack) -> Stack:
            (count, height, width), step = stack.shape, stack.block_rows
            stored = spool((width, count, height), np.float32, scratch)
            for first in range(0, height, step):
                stored[..., first : first + step] = stack.load(slice(first, first + step)).transpose(2, 0, 1)
                release(stored)
            return wrap_stack(self.path, stored, 1)

        data, flats, darks = copy(self.data), self.flats and copy(self.flats), self.darks and copy(self.darks)
        width = self.geometry.get("detector_pixel")
        geometry = self.geometry | ({"detector_pixel": self.row_pitch} if self.row_pitch else {})
        return replace(self, data=data, flats=flats, darks=darks, geometry=geometry, row_pitch=width, bare=None)


def read_angle_unit(item: Any) -> str | None:
    """Read the unit of an HDF5 dataset of angles from its attributes: degrees, radians or None."""
    return {"deg": "degrees", "rad": "radians", "°": "degrees"}.get(read_attribute(item, "units")[:3])


def wrap_stack(path: Path, array: Any, axis: int = 0, chosen: Any = slice(None)) -> Stack:
    """Wrap an array of projection images, indexed by `axis`, as a lazily read `Stack`; a 2-D array is one sinogram."""
    if array.dtype.kind not in "uif" or array.ndim not in (2, 3) or not math.prod(array.shape):
        raise FileError(path, f"holds {array.dtype} of shape {array.shape}, which is no stack of real projections")
    others = [length for position, length in enumerate(array.shape) if position != axis]
    require_memory(path, (others[-1], others[-1]), 4, "a slice as wide as its detector")
    require_memory(path, (array.shape[axis], others[-1]), 4, "one sinogram")

    def load(rows: slice) -> np.ndarray:
        if hasattr(array, "id") and not array.id.valid:
            raise FileError(path, "was closed; use what was read from it inside the `with` block")
        with translate_errors(path, "projections"):
            part = array[()][..., None] if array.ndim == 2 else array[(slice(None), rows) if axis == 0 else rows]
            values = np.moveaxis(part, axis, 0)[chosen]
            if array.dtype.kind == "f" and not max(MISSING_MARKS) < values.min() <= values.max() < HUGE:
                values = np.where(np.isin(values, MISSING_MARKS) | (np.abs(values) > HUGE), np.nan, values)
            values = np.array(values, np.float32)
        release(array)
        return values.transpose(0, 2, 1)[:, rows] if array.ndim == 2 else values

    count = len(np.arange(array.shape[axis])[chosen])
    return Stack((count, *[1] * (array.ndim == 2), *others), array.dtype, load)


def wrap_field(path: Path, array: Any, data: Stack, axis: int = 0) -> Stack:
    """Wrap flat-field or dark-field images as a lazily read `Stack`.

    A single image may lack the first axis, or be one number.
    """
    if math.prod(array.shape) == 1:
        array = np.full(data.shape[1:], np.ravel(array[()])[0])
    one = array.ndim == 1 or (array.ndim == 2 and data.shape[1] > 1)
    return wrap_stack(path, np.asarray(array[()])[None]) if one else wrap_stack(path, array, axis)
