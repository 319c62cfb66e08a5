"""Image geometry: each axis's meaning, voxel spacing and direction, and the origin in patient coordinates.

Readers build a `Geometry`, and writers keep as much of it as their format holds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchpdhg.storage.reading import FileError

Vector = tuple[float, float, float]

SPATIAL = ("x", "y", "z")
MILLIMETRES = {
    **dict.fromkeys(("m", "meter", "metre"), 1e3),
    **dict.fromkeys(("in", "inch", "inches"), 25.4),
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "microns", "micrometer"), 1e-3),
    **dict.fromkeys(("å", "\\u00c5", "angstrom"), 1e-7),
    **{"cm": 10.0, "mm": 1.0, "nm": 1e-6, "pm": 1e-9},
    **{"centimeter": 10.0, "millimeter": 1.0, "nanometer": 1e-6, "picometer": 1e-9},
}
SECONDS = {"h": 3600.0, "min": 60.0, "s": 1.0, "sec": 1.0, "ms": 1e-3, "msec": 1e-3, "µs": 1e-6, "usec": 1e-6}
# Slices may stray from an even grid by this share of their spacing.
EVEN = 0.02
# Voxel sizes that differ by this share are the same but for the digits that headers round to.
SAME_SIZE = 1e-3


class Axis(NamedTuple):
    """One axis of an image array: its name, length, sample spacing with its unit, and direction in space.

    `name` is x, y or z, or a word such as time, echo or channel; "page" is an axis of unknown meaning.
    """

    name: str
    length: int
    # From one entry to the next, in `unit`: "mm", "s", or "" where the file names none.
    step: float | None = None
    unit: str = ""
    # A unit vector towards the patient's right, front and head.
    direction: Vector | None = None


def build_axis(name: str, length: int, step: float | None, unit: str | None) -> Axis:
    """Build an `Axis`, converting its sample spacing to mm or seconds and dropping an invalid spacing."""
    if step is None or not 0 < step < math.inf:
        return Axis(name, length)
    factor = (MILLIMETRES if name in SPATIAL else SECONDS).get((unit or "").strip().lower())
    if factor is None:
        return Axis(name, length, float(step))
    return Axis(name, length, float(step) * factor, "mm" if name in SPATIAL else "s")


def fill_steps(axes: Sequence[Axis]) -> list[float]:
    """List the axes' sample spacings, using the finest known one where a spacing is missing.

    A spacing with no unit counts as missing if another axis is in mm.
    """
    lengths = any(axis.unit == "mm" for axis in axes)
    known = [axis.step if axis.unit == "mm" or not lengths else None for axis in axes]
    finest = min(filter(None, known), default=1.0)
    return [step or finest for step in known]


def scale_lengths(axes: Sequence[Axis]) -> tuple[list[float], str]:
    """Return the voxel spacings of spatial axes and their unit: mm, µm if the finest is below 10 µm, or none."""
    steps = fill_steps(axes)
    unit, factor = ("µm", 1000) if min(steps) < 0.01 else ("mm", 1)
    if not any(axis.unit == "mm" for axis in axes):
        return steps, ""
    return [float(f"{step * factor:.12g}") for step in steps], unit


@dataclass(frozen=True)
class Geometry:
    """The geometry of an image array: its axes with their spacings and directions, and its origin in space.

    The last two axes are the rows and columns.
    """

    axes: tuple[Axis, ...]
    # The centre of the first voxel, in mm.
    origin: Vector | None = None
    # Why the slices form no even grid, if they do not.
    irregular: str | None = None
    # If the voxel's size changes along the first axis, the geometry at each of its entries. `axes` then has no sizes.
    variants: tuple["Geometry", ...] = field(default=(), repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def leading(self) -> tuple[Axis, ...]:
        """The axes before the rows and columns."""
        return self.axes[:-2]

    def of_page(self, index: Sequence[int]) -> "Geometry":
        """Return the geometry of the stack's 2-D image at `index`, which is `self` unless the voxel sizes vary."""
        return self.variants[index[0]] if self.variants else self

    def require_one_size(self, path: Path) -> None:
        """Raise a `FileError` if the stack's images differ in voxel size, since the output file can state only one."""
        if self.variants:
            kept = "OME-TIFF" if self.axes[0].name == "series" else "DICOM"
            raise FileError(path, f"holds one voxel size, but the input's pages differ in pixel spacing; write {kept}")

    def depth(self) -> int | None:
        """Return the index of the slice axis, which stacks 2-D images into a volume, or None if there is none."""
        for names in (SPATIAL, ("slab",), ("page",)):
            found = [index for index, axis in enumerate(self.leading) if axis.name in names and axis.length > 1]
            if found:
                return found[-1]
        return next((index for index, axis in enumerate(self.leading) if axis.name in SPATIAL), None)

    def time(self) -> int | None:
        """Return the index of the time axis (cardiac phases, or else repetitions), or None if there is none."""
        names = [axis.name if axis.length > 1 else "" for axis in self.leading]
        return next((names.index(name) for name in ("phase", "time") if name in names), None)

    def spacing(self, positions: Sequence[int]) -> tuple[float, ...] | None:
        """Compute the voxel spacings of the axes at these indices relative to the finest, or None if isotropic.

        An unknown one counts as 1.
        """
        steps = fill_steps([self.axes[position] for position in positions])
        ratios = tuple(round(step / min(steps), 6) for step in steps)
        return ratios if max(ratios) > 1.001 else None

    def affine(self, axes: Sequence[Axis]) -> np.ndarray:
        """Compute the 4×4 affine from voxel indices along three axes to mm; with no orientation it only scales."""
        matrix = np.diag([*fill_steps(axes), 1.0])
        if self.origin is not None:
            first, second, third = (axis.direction for axis in axes)
            assert first is not None and second is not None
            directions = np.array([first, second, third or np.cross(first, second)]).T
            matrix[:3, :3], matrix[:3, 3] = directions @ matrix[:3, :3], self.origin
        return matrix

    def with_axis(self, position: int, axis: Axis) -> "Geometry":
        axes = list(self.axes)
        axes[position] = axis
        return replace(self, axes=tuple(axes))


def merge_geometries(variants: Sequence[Geometry]) -> Geometry:
    """Merge the geometries of a stack's images into one; if their voxel sizes differ, it also lists the originals."""
    columns = list(zip(*(variant.axes for variant in variants), strict=True))
    alike = [np.allclose([own.step or 0 for own in axes], axes[0].step or 0, SAME_SIZE, 0) for axes in columns]
    sized = all(same for same, axes in zip(alike, columns, strict=True) if axes[0].name in SPATIAL)
    axes = tuple(
        first if (sized if first.name in SPATIAL else same) else Axis(first.name, first.length)
        for same, (first, *_) in zip(alike, columns, strict=True)
    )
    return replace(variants[0], axes=axes, variants=() if sized else tuple(variants))


def swap_lps_ras(vector: Sequence[float] | np.ndarray) -> Vector:
    """Convert a vector between DICOM's coordinates (left, back, head) and NIfTI's (right, front, head), either way."""
    left, back, head = (float(value) for value in vector)
    return -left, -back, head


def is_orthonormal(directions: np.ndarray) -> bool:
    return bool(np.allclose(directions @ directions.T, np.eye(len(directions)), atol=1e-2))


def stack_slices(positions: np.ndarray, normal: np.ndarray, thickness: float | None) -> tuple[Axis, str | None]:
    """Build the z axis from sorted DICOM slice positions, and return it with a message if they are unevenly spaced."""
    if len(positions) == 1:
        return build_axis("z", 1, thickness, "mm")._replace(direction=swap_lps_ras(normal)), None
    steps = np.diff(positions, axis=0)
    mean = steps.mean(0)
    size = float(np.linalg.norm(mean))
    if not size > 0 or np.linalg.norm(steps - mean, axis=1).max() > EVEN * size:
        gaps = np.linalg.norm(steps, axis=1)
        cause = f"its slices are unevenly spaced, {gaps.min():.3g} to {gaps.max():.3g} mm apart"
        return Axis("z", len(positions)), cause
    return Axis("z", len(positions), size, "mm", swap_lps_ras(mean / size)), None
