"""Non-Cartesian scans from bare arrays and BART's files, and the layouts and units of their trajectories."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg.files.cfl import BartArray
from torchpdhg.files.containers import Container, is_complex
from torchpdhg.files.formats import KSPACE, as_container, read_content
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry
from torchpdhg.mri.files.arrays import AVERAGE, average_repeats, choose_array, list_frame_axes, select_image
from torchpdhg.mri.files.scans import Choices, NonCartesianScan
from torchpdhg.mri.inputs import NORMALISED, find_least_shape
from torchpdhg.operators.nufft import OVERSHOOT
from torchpdhg.storage.reading import FileError, require_memory, require_stored

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coords", "coord", "kloc", "k")
# The usual values at the edge of k-space. A trajectory is taken to be in some units if it ends this near to theirs.
USUAL_EDGES, NEAR_EDGE = (0.5, 1.0, math.pi), 0.85
# In cycles per field of view, neighbouring samples of a readout lie about this far apart.
USUAL_STEPS = (0.05, 2.5)


def find_unit(
    path: Path, points: np.ndarray, sides: Sequence[int], edge: float | None, more: Sequence[Any] = ()
) -> np.ndarray:
    """Find the unit of a trajectory, as the factor on each axis that turns it into cycles per field of view.

    `edge` is the user's value at the edge of k-space, and `more` holds further values that a header makes likely.
    """
    reaches, half = _measure_reach(path, points), np.array(sides) / 2
    fitting = [
        edges
        for edges in ([edge] if edge else [half, *USUAL_EDGES, *more])
        if (reaches / edges * half <= half + OVERSHOOT).all() and (edge or (reaches / edges).max() >= NEAR_EDGE)
    ]
    if fitting:
        # Readouts end at the edge, or up to a cell before it.
        cells = [half.max() * (1 - (reaches / edges).max()) for edges in fitting]
        return half / fitting[int(np.argmin([max(short - 1, -short, 1e-3) + 1e-4 * abs(short) for short in cells]))]
    raise FileError(
        path,
        f"its trajectory reaches {reaches.max():.4g}, which is not the edge of a {'×'.join(map(str, sides))} matrix "
        f"in {'those' if edge else 'any usual'} units; pass trajectory_edge= with its value at the edge of k-space",
    )


def _measure_reach(path: Path, points: np.ndarray) -> np.ndarray:
    """Measure a trajectory's largest magnitude in each coordinate, and refuse one that is not finite."""
    if not np.isfinite(points).all():
        raise FileError(path, "its trajectory holds NaN or infinite values")
    return np.abs(points).reshape(-1, points.shape[-1]).max(0)


def _measure_step(points: np.ndarray, axis: int) -> float:
    steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
    return float(np.median(steps)) if steps.size else math.inf


def find_readout_axis(points: np.ndarray) -> int:
    """Find the axis of a trajectory that runs along each readout.

    Spokes and arms are turned copies, so the radius changes along a readout. Of such axes, it has the finest steps.
    """
    radii = np.linalg.norm(points, axis=-1)
    spreads = [radii.std(axis).mean() for axis in range(radii.ndim)]
    return min(range(radii.ndim), key=lambda axis: (spreads[axis] < 0.2 * max(spreads), _measure_step(points, axis)))


def _build_non_cartesian_scan(
    path: Path, samples: Callable[[int], np.ndarray], points: np.ndarray, frames: list[Axis], choices: Choices
) -> NonCartesianScan:
    """Build a scan from a reader of samples and their trajectory, which it scales to cycles per field of view.

    `samples` gives an image's (coils, …, readout), and `points` is (images or 1, …, readout, coordinates).
    """
    points = points[..., :2] if not points[..., 2:].any() else points
    reach, (*_, length, ndim), step = _measure_reach(path, points).max(), points.shape, _measure_step(points[0], -2)
    if choices.matrix is not None:
        grid = expand_matrix(path, choices.matrix, ndim)
        points = points * find_unit(path, points, grid, choices.trajectory_edge)
    elif choices.trajectory_edge or reach <= NORMALISED or not USUAL_STEPS[0] < step < USUAL_STEPS[1]:
        raise FileError(
            path,
            f"its non-Cartesian trajectory reaches {reach:.4g} in steps of {step:.2g}, so it is not in cycles "
            "per field of view; pass the image's side with matrix=",
        )
    else:
        grid = find_least_shape(torch.from_numpy(points.astype(np.float32)))
        # One stray point would ask for any size.
        require_stored(path, grid, 8, 8 * points[0, ..., 0].size)
    require_memory(path, grid, 8, "one image")

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace = samples(index)
        return kspace.reshape(len(kspace), -1, length), points[index % len(points)].reshape(-1, length, ndim)

    return NonCartesianScan(path, Geometry((*frames, *map(Axis, SPATIAL, grid))), load, grid, bare=True)


def expand_matrix(path: Path, matrix: int | Sequence[int], ndim: int) -> tuple[int, ...]:
    """Expand the option `matrix`, which may be one side for all axes, to a side for each of `ndim` axes."""
    if len(sides := np.ravel(matrix).tolist()) not in (1, ndim):
        raise FileError(path, f"its trajectory has {ndim} coordinates, so matrix= takes one side or {ndim}")
    return tuple(sides) * (ndim // len(sides))


def read_non_cartesian_bart(content: BartArray, choices: Choices) -> NonCartesianScan:
    """Make a non-Cartesian scan from a BART array and the trajectory that `choices` names.

    Both files have the readout and the lines on dimensions 1 and 2, and the same meaning for those from 4 on.
    """
    path, samples, points = content.path, content.array, read_trajectory(content.path, choices.trajectory)
    dims, own = samples.shape, (points.shape[-1], *points.shape[:-1])
    if len(own) != len(dims):
        unnamed = replace(choices, coil_axis=None, slice_axis=None, frame_axis=None)
        return _match_axes(path, np.squeeze(samples), np.squeeze(points), unnamed)
    broadcasts = all(n in (1, m) for n, m in zip(own[4:], dims[4:], strict=True))
    if dims[0] != 1 or own[1:4] != (*dims[1:3], 1) or not broadcasts:
        raise FileError(path, f"has dimensions {dims[:11]}, which do not fit those of its trajectory, {own[:11]}")
    frames, alike = list_frame_axes(dims), own[AVERAGE] == 1
    points = np.broadcast_to(np.moveaxis(points, -1, 0), (*own[:4], *dims[4:AVERAGE], own[AVERAGE], dims[-1]))
    count = math.prod(axis.length for axis in frames) if math.prod(own[4:]) > own[AVERAGE] else 1
    lines = np.stack([select_image(points, index)[..., 0].transpose(0, 3, 2, 1) for index in range(count)])

    def load(index: int) -> np.ndarray:
        # Averages on other points are further lines.
        repeats = select_image(samples, index)[:, 0].transpose(0, 3, 2, 1)
        return average_repeats(repeats) if alike else repeats.swapaxes(0, 1)

    return _build_non_cartesian_scan(path, load, lines, frames, choices)


def find_trajectory(container: Container, key: str | None) -> str | None:
    """Find the name of an array in a file that, by its name, shape and smoothness, is the trajectory of another."""
    name = container.find_name(*TRAJECTORY_NAMES)
    if name is None or name == key:
        return None
    own = container.arrays[name]
    lengths = sorted(n for n in own.shape if n > 3)
    if not is_complex(own.dtype) and not {2, 3} & {*own.shape[:1], *own.shape[-1:]}:
        return None
    others = [
        a for other, a in container.arrays.items() if other != name and is_complex(a.dtype) and key in (None, other)
    ]
    if not lengths or not any(all(n in array.shape for n in lengths) for array in others):
        return None
    # k may also be k-space itself, whose neighbouring samples have nothing in common.
    values = container.read_array(name).squeeze()
    if not np.isfinite(size := np.abs(values)).all():
        return name
    bends = [np.diff(values, 2, axis) for axis in range(values.ndim) if values.shape[axis] > 3]
    return name if min(np.median(np.abs(bend)) for bend in bends) < 0.02 * np.median(size) else None


def read_non_cartesian_arrays(container: Container, choices: Choices) -> NonCartesianScan:
    """Make a non-Cartesian scan from the k-space in a file of arrays, and the trajectory that `choices` names."""
    path, name = container.path, choices.trajectory if isinstance(choices.trajectory, str) else None
    samples = container.read_array(choose_array(container, choices.key, but=name))
    if samples.dtype.kind != "c":
        if samples.shape[-1:] != (2,):
            raise FileError(path, f"holds {samples.dtype} of shape {samples.shape}, but k-space is complex")
        samples = samples[..., 0] + 1j * samples[..., 1]
    return _match_axes(path, samples, np.squeeze(read_trajectory(path, choices.trajectory, container)), choices)


def read_trajectory(path: Path, given: Any, container: Container | None = None) -> np.ndarray:
    """Read the trajectory that was given for the scan in `path`, with its coordinates on the last axis."""
    if container is not None and isinstance(given, str) and given in container.arrays:
        points = container.read_array(given)
    else:
        with read_content(given, KSPACE) as content:
            if isinstance(content, BartArray):
                return np.moveaxis(content.array.real, 0, -1)
            other = as_container(content)
            key = next(iter(other.arrays)) if len(other.arrays) == 1 else other.find_name(*TRAJECTORY_NAMES)
            if key is None:
                raise FileError(other.path, f"holds no array named trajectory, but {other.describe_arrays()}")
            points = np.array(other.read_array(key))
    points = np.squeeze(points)
    if points.dtype.kind == "c":
        return np.stack([points.real, points.imag], -1)
    if points.ndim < 2 or not {2, 3} & {points.shape[0], points.shape[-1]}:
        fault = f"its trajectory has shape {points.shape}, with no first or last axis of 2 or 3 coordinates"
        raise FileError(path, fault)
    return points if points.shape[-1] in (2, 3) else np.moveaxis(points, 0, -1)


def _match_axes(path: Path, samples: np.ndarray, points: np.ndarray, choices: Choices) -> NonCartesianScan:
    """Make a scan by matching the axes of bare k-space to those of its trajectory.

    The coils' axis is the one that the trajectory lacks. The trajectory's axes may come in reverse.
    """
    shape = samples.shape
    stated, stack = choices.check_axes(path, shape)
    free = [axis for axis, length in enumerate(shape) if length > 1 and axis != stack]
    for own in (points, np.moveaxis(points.T, 0, -1)):
        layouts = [own[None]] + ([] if stack is None else [own, np.moveaxis(own, -2, 0)])
        fits = [
            (coil, rest, layout)
            for coil in ([stated] if choices.coil_axis is not None else [None, *free])
            for rest in [[axis for axis in free if axis != coil]]
            for layout in layouts
            if layout.shape[1:-1] == tuple(shape[axis] for axis in rest) and len(layout) in (1, shape[stack or 0])
        ]
        if len({coil for coil, *_ in fits}) > 1:
            raise FileError(path, f"cannot tell the coils' axis in k-space of shape {shape}; name it with coil_axis=")
        for coil, rest, layout in fits[:1]:
            first = [axis for axis in (stack, coil) if axis is not None] + rest
            lengths = [1 if axis is None else shape[axis] for axis in (stack, coil, *rest)]
            ordered = np.moveaxis(samples, first, range(len(first))).reshape(lengths)
            frames = [] if stack is None else [Axis("page" if choices.frame_axis is None else "time", shape[stack])]
            _measure_reach(path, layout)
            readout = find_readout_axis(layout[0])
            ordered, layout = np.moveaxis(ordered, readout + 2, -1), np.moveaxis(layout, readout + 1, -2)
            return _build_non_cartesian_scan(path, ordered.__getitem__, layout, frames, choices)
    raise FileError(
        path,
        f"its trajectory has {points.shape[:-1]} points, which do not fit k-space of shape {shape}; "
        "name an axis of slices or frames with slice_axis= or frame_axis=",
    )
