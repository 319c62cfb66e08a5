"""Sorting a scanner's readouts into images, each with its place in the patient and among the echoes and frames."""

import math
import warnings

import numpy as np
import torch

from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis, is_orthonormal, stack_slices, swap_lps_ras
from torchpdhg.mri.files.readouts import Acquisitions, Layout, Readouts, Space
from torchpdhg.mri.files.scans import Load, Scan, sliced
from torchpdhg.storage.reading import FileError, require_stored

# A header that asks for more interpolation or padding than this is damaged.
LARGEST_GROWTH = 8
NOISE_LINES = 256
# Lines of one image lie within this many mm of each other, unless the slice is thicker.
SAME_PLACE = 1.0


def assemble(raw: Acquisitions) -> Scan:
    readouts, encoded, wanted, reference = raw.readouts, raw.encoded, raw.wanted, raw.reference
    path, imaging = readouts.path, readouts.imaging
    if not imaging.any():
        raise FileError(path, "holds no imaging acquisitions")
    layout = Layout(readouts, imaging, encoded)
    if len(np.unique(readouts.steps[imaging], axis=0)) < 2:
        raise FileError(path, "all its lines have the same line counter, so their places in k-space are unknown")
    axes, numbers, slices = frames_of(readouts)
    _require_one_place(readouts, numbers, max(layout.field_of_view[2], SAME_PLACE))
    grid, sizes = zip(*(_sizes(readouts, layout, wanted, axis) for axis in range(3)), strict=True)
    require_stored(path, (*(axis.length for axis in axes), *np.maximum(grid, layout.size)), 8, readouts.stored)

    # A volume falls into slices along the partitions if no line lacks any, and else along the readout.
    lines = np.unique(np.column_stack([numbers, layout.starts[:, 1:]])[imaging], axis=0)
    volume = layout.size[2] > 1
    across = 2 if len(lines) == len(np.unique(lines[:, :2], axis=0)) * layout.size[2] else 0

    def slices_of(frames: Load) -> Load:
        return sliced(frames, across, grid[across], sizes[across])

    calibration, load_calibration = readouts.calibration, None
    if (calibration & ~imaging).any():
        apart = _separate(readouts, reference)
        own = (
            Layout(readouts, calibration & ~imaging, reference or encoded)
            if apart
            else Layout(readouts, imaging | calibration, encoded)
        )
        if own.coils != layout.coils:
            raise FileError(path, f"its calibration lines have {own.coils} coils, and its image {layout.coils}")
        load_calibration = slices_of(
            lambda frame: own.grid_like(_calibration_for(readouts, numbers, frame, apart), layout)
        )

    plane = [axis for axis in range(3) if axis != across]
    space = [
        build_axis(name, size, extent / n, "mm")
        for name, size, extent, n in zip(SPATIAL, sizes, layout.field_of_view, grid, strict=True)
    ]
    if not volume and wanted.field_of_view[2]:
        space[2] = build_axis("z", 1, wanted.field_of_view[2] / max(wanted.matrix[2], 1), "mm")
    centre = [n // 2 - (n - size) // 2 for n, size in zip(grid, sizes, strict=True)]
    return Scan(
        path,
        geometry_of(readouts, axes, slices, space, centre, [across, *plane]),
        slices_of(lambda frame: layout.grid(imaging & (numbers == frame))),
        grid=(grid[plane[0]], grid[plane[1]]),
        noise=noise_of(readouts, layout.coils),
        load_calibration=load_calibration,
        embedded=load_calibration is not None and readouts.embedded and not apart,
        volume=volume,
        notes={"echo": "partial echo, filled with zeros"}
        if across == 0 and np.ptp(layout.kept[imaging]) < 0.9 * layout.size[0]
        else {},
    )


def noise_of(readouts: Readouts, coils: int) -> torch.Tensor | None:
    lines = np.flatnonzero(readouts.noise & (readouts.coils == coils))[:NOISE_LINES]
    return torch.from_numpy(np.concatenate([readouts.samples(index) for index in lines], 1)) if len(lines) else None


def _sizes(readouts: Readouts, layout: Layout, wanted: Space, axis: int) -> tuple[int, int]:
    """The points across the encoded field of view that give the wanted voxel, and how many of them are kept."""
    length, extent = layout.size[axis], layout.field_of_view[axis]
    size, kept = wanted.matrix[axis], wanted.field_of_view[axis]
    share = kept / extent if kept > 0 and extent > 0 else None
    if length == 1:
        return 1, 1
    if not (share is None or 1 / LARGEST_GROWTH <= share <= LARGEST_GROWTH) or size > LARGEST_GROWTH * length:
        raise FileError(
            readouts.path, f"damaged: its header asks for {size} voxels over {kept:g} mm from {length} over {extent:g}"
        )
    if size <= 1:
        return length, round(length * (share or 1))
    return (max(size, length) if share is None else round(size / share)), size


def frames_of(readouts: Readouts) -> tuple[list[Axis], np.ndarray, np.ndarray]:
    """The axes that count images, each readout's image, and a readout of each slice, in the order of their places."""
    imaging, counters = readouts.imaging, dict(readouts.counters)
    identity = np.column_stack([*counters.values(), readouts.steps, readouts.merged])[imaging]
    for index, custom in enumerate(readouts.custom.T):
        # A counter of the sequence's own is an axis if it tells repeated lines apart.
        if np.ptp(custom[imaging]) and len(
            np.unique(wider := np.column_stack([identity, custom[imaging]]), axis=0)
        ) > len(np.unique(identity, axis=0)):
            counters, identity = {f"user{index}": custom, **counters}, wider
    firsts = np.flatnonzero(imaging)[np.unique(counters["slice"][imaging], return_index=True)[1]]
    normal = readouts.directions[firsts[0], 2]
    parallel = np.allclose(np.abs(readouts.directions[firsts, 2] @ normal), 1, atol=1e-3)
    firsts = firsts[np.argsort(readouts.position[firsts] @ normal, kind="stable")] if parallel else firsts
    axes, numbers = [], np.zeros(len(imaging), np.int64)
    for name, counter in counters.items():
        values = counter[firsts] if name == "slice" else np.unique(counter[imaging])
        if len(values) > 1 or name == "slice":
            ranks = np.full(int(counter.max()) + 1, -len(imaging) * 2**16)
            ranks[values] = range(len(values))
            axes.append(Axis(name, len(values)))
            numbers = np.where(numbers < 0, -1, numbers * len(values) + ranks[counter]).clip(-1)
    total, present = math.prod(axis.length for axis in axes), len(np.unique(numbers[imaging]))
    counts = ", ".join(f"{axis.length} of {axis.name}" for axis in axes)
    if 2 * present <= total:
        raise FileError(readouts.path, f"its counters ({counts}) name {total} images, but it holds only {present}")
    if present < total:
        warnings.warn(
            f"{readouts.path}: {total - present} of its {total} images ({counts}) were not measured, and are black",
            stacklevel=1,
        )
    return axes, numbers, firsts


def _require_one_place(readouts: Readouts, numbers: np.ndarray, thickness: float) -> None:
    chosen = np.flatnonzero(readouts.imaging)
    _, firsts, inverse = np.unique(numbers[chosen], return_index=True, return_inverse=True)
    leaders = chosen[firsts][inverse]
    if not np.abs(readouts.position[chosen] - readouts.position[leaders]).max() <= thickness / 2:
        raise FileError(readouts.path, "lines of one image differ in position, as when slices share a slice counter")
    if not np.abs(readouts.directions[chosen] - readouts.directions[leaders]).max() <= 0.2:
        raise FileError(readouts.path, "lines of one image differ in read_dir or phase_dir, so it is not Cartesian")


def _separate(readouts: Readouts, reference: Space | None) -> bool:
    """Whether the calibration lines stand by themselves, or only fill the gaps between the image's lines."""
    chosen = readouts.calibration & ~readouts.imaging
    lines = np.unique(readouts.steps[chosen & _companions(readouts, chosen)], axis=0)
    return reference is not None or len(lines) > 0.95 * math.prod(np.ptp(lines, axis=0) + 1)


def _calibration_for(readouts: Readouts, numbers: np.ndarray, frame: int, apart: bool) -> np.ndarray:
    """The lines of the same slice, and as far as there are any, of the same echo, phase and repetition."""
    own = np.flatnonzero(readouts.imaging & (numbers == frame))
    chosen = readouts.calibration & ~readouts.imaging
    for name, counter in reversed(list(readouts.counters.items()) if len(own) else []):
        same = chosen & (counter == counter[own[0]])
        if not same.any() and name == "slice":
            raise FileError(readouts.path, f"has no calibration lines for slice {counter[own[0]]}")
        chosen = same if same.any() else chosen & (counter == counter[chosen][0])
    return chosen if apart else chosen | (readouts.imaging & _companions(readouts, chosen))


def _companions(readouts: Readouts, chosen: np.ndarray) -> np.ndarray:
    """The readouts that have the counters of the first chosen one."""
    return np.logical_and.reduce([counter == counter[chosen][0] for counter in readouts.counters.values()])


def geometry_of(
    readouts: Readouts, axes: list[Axis], slices: np.ndarray, space: list[Axis], centre: list[int], order: list[int]
) -> Geometry:
    directions, positions = readouts.directions[slices], readouts.position[slices].astype(float)
    if readouts.mirrored:
        directions = directions * np.array([-1, -1, -1 if space[2].length > 1 else 1])[:, None]
    oriented = is_orthonormal(directions[0])
    irregular = None if np.allclose(directions, directions[0], atol=1e-3) else "its slices differ in orientation"
    corner = (
        positions[0]
        - np.array([index * (axis.step or 1.0) for index, axis in zip(centre, space, strict=True)]) @ directions[0]
    )
    if oriented:
        space = [
            axis._replace(direction=swap_lps_ras(direction))
            for axis, direction in zip(space, directions[0], strict=True)
        ]
    *frames, stack = axes
    if space[2].length > 1:
        frames += [stack._replace(name="slab")] * (stack.length > 1)
        irregular = irregular or ("it has several slabs" if stack.length > 1 else None)
    elif np.ptp(positions, axis=0).any():
        space[2], uneven = stack_slices(positions, directions[0, 2], space[2].step)
        irregular = irregular or uneven
    else:
        space[2] = space[2]._replace(length=stack.length)
    origin = swap_lps_ras(corner) if oriented and irregular is None else None
    return Geometry((*frames, *(space[axis] for axis in order)), origin, irregular)
