"""Reading MRI scans from BART files and from plain arrays, where no header names the axes or the trajectory's unit."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg.files.cfl import DIMENSIONS, BartArray
from torchpdhg.files.containers import Container, is_complex, to_complex
from torchpdhg.files.formats import KSPACE, as_container, read_content
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry
from torchpdhg.mri.echo import FULL_SHARE
from torchpdhg.mri.inputs import NORMALISED, find_least_shape
from torchpdhg.mri.scans import AnyScan, Choices, Load, NonCartesianScan, Scan, cut_into_slices
from torchpdhg.operators.nufft import OVERSHOOT
from torchpdhg.storage.reading import FileError, release, require_memory, require_stored

# A longer axis is not taken for the coils unless the user says so.
MOST_COILS = 128
AVERAGE = DIMENSIONS.index("average")
TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coords", "coord", "kloc", "k")
# The usual values at the edge of k-space. A trajectory is taken to be in some units if it ends this near to theirs.
USUAL_EDGES, NEAR_EDGE = (0.5, 1.0, math.pi), 0.85
# In cycles per field of view, neighbouring samples of a readout lie about this far apart.
USUAL_STEPS = (0.05, 2.5)


def choose_array(container: Container, key: str | None, but: str | None = None) -> str:
    """Choose the name of a file's k-space array: `key` if given, or else the one candidate not named `but`."""
    if key is not None:
        return key
    others = container.drop_aliases(name for name in container.arrays if name != but)
    arrays = {name: container.arrays[name] for name in others}
    images = [name for name, a in arrays.items() if is_complex(a.dtype) and sum(n > 1 for n in a.shape) > 1]
    named = [name for name in images if name.lower() in ("kspace", "ksp")]
    for names in (images, named, [] if container.broken else others):
        if len(names) == 1:
            return names[0]
    listing = container.describe_arrays()
    raise FileError(container.path, f"cannot tell which array is k-space among {listing}; name it with key=")


def read_cartesian_array(path: Path, array: Any, choices: Choices, reversed_axes: bool = False) -> Scan:
    """Wrap a Cartesian k-space array as a lazily read scan; `reversed_axes` undoes MATLAB v7.3's axis order."""
    shape = tuple(array.shape[::-1] if reversed_axes else array.shape)
    paired = not is_complex(array.dtype)
    if paired and (array.dtype.kind not in "fi" or shape[-1:] != (2,)):
        raise FileError(path, f"holds {array.dtype} of shape {shape}, but k-space is complex")
    shape = shape[:-1] if paired else shape
    coil_axis, slice_axis = _find_axes(path, shape, choices)
    space = [length for axis, length in enumerate(shape) if length > 1 and axis not in (coil_axis, slice_axis)]
    # A volume that is mapped is transformed coil by coil.
    by_coil = coil_axis is None or (choices.volume and isinstance(array, np.memmap) and not paired)
    require_memory(path, space if by_coil else (shape[coil_axis or 0], *space), 8, "one image")

    def load(index: int) -> np.ndarray:
        where = [slice(index, index + 1) if axis == slice_axis else slice(None) for axis in range(array.ndim)]
        part = to_complex(np.asarray(array[tuple(where[::-1])]).T if reversed_axes else np.asarray(array[tuple(where)]))
        part = part[..., 0] + 1j * part[..., 1] if paired else part
        part = part[None] if coil_axis is None else np.moveaxis(part, coil_axis, 0)
        release(array)
        return part.reshape(len(part), *space)

    stacked = "time" if choices.frame_axis is not None else "page" if choices.volume else "z"
    frames = [] if slice_axis is None else [Axis(stacked, shape[slice_axis])]
    guessed = ["coil"] * (choices.coil_axis is None) + ["slice"] * (choices.stack_axis is None)
    return _build_cartesian_scan(path, load, frames, list(map(Axis, SPATIAL, space)), choices, tuple(guessed))


def _build_cartesian_scan(
    path: Path, load: Load, frames: list[Axis], space: list[Axis], choices: Choices, guessed: tuple[str, ...] = ()
) -> Scan:
    """Build a Cartesian scan from `load`, which reads one frame's k-space, and split any 3-D frames into 2-D slices."""
    if len(space) == 2:
        return Scan(path, Geometry((*frames, *space)), load, bare=True, guessed=guessed)
    if choices.image_axis is None:
        sampled = np.zeros([axis.length for axis in space], bool)
        for coil in (first := load(0)):
            sampled |= coil != 0
            release(first)
        across = _find_complete_axis(path, sampled)
        read_slice = cut_into_slices(load, across, space[across].length, space[across].length)
    else:
        across = SPATIAL.index(choices.image_axis)

        def read_slice(index: int) -> np.ndarray:
            frame, position = divmod(index, space[across].length)
            return np.moveaxis(load(frame), across + 1, 0)[position]

    axes = (*frames, space[across], *space[:across], *space[across + 1 :])
    return Scan(path, Geometry(axes), read_slice, bare=True, volume=True, keeps_order=True)


def _find_complete_axis(path: Path, sampled: np.ndarray) -> int:
    """Find a fully sampled axis of a 3-D mask, along which k-space can be transformed and cut into slices."""
    filled = {}
    for axis in range(3):
        places = sampled.any(tuple(other for other in range(3) if other != axis), keepdims=True)
        if np.array_equal(sampled, sampled.any(axis, keepdims=True) & places):
            filled[axis] = np.trim_zeros(places.ravel()).mean() if places.any() else 1.0
    if max(filled.values(), default=0) < FULL_SHARE:
        raise FileError(path, "is undersampled along all three axes, so it cannot be cut into slices")
    return max(filled, key=filled.__getitem__)


def _find_axes(path: Path, shape: tuple[int, ...], choices: Choices) -> tuple[int | None, int | None]:
    """Infer which axes of an unlabelled k-space array are coils and slices, from its shape and the user's options."""
    coil_axis, slice_axis = choices.check_axes(path, shape)
    if math.prod(shape) == 0 or (coil_axis is not None and coil_axis == slice_axis):
        raise FileError(path, f"k-space of shape {shape} is empty, or its coil and slice axes were given alike")
    free = sorted((a for a, n in enumerate(shape) if n > 1 and a not in (coil_axis, slice_axis)), key=shape.__getitem__)
    wanted = 3 if choices.volume else 2
    if len(free) == wanted + 1 and 2 * shape[free[0]] <= shape[free[1]]:
        if choices.coil_axis is None and shape[free[0]] <= MOST_COILS:
            # A thin slab may have fewer partitions than coils, which come first or last.
            if not choices.volume or free[0] in (min(free), max(free)):
                return free[0], slice_axis
        elif choices.coil_axis is not None and slice_axis is None:
            return coil_axis, free[0]
    if len(free) == wanted:
        return coil_axis, slice_axis
    if len(free) < wanted:
        raise FileError(path, f"k-space of shape {shape} has no {'three' if choices.volume else 'two'} image axes")
    option = "coil_axis= (a number, or 'none')" if choices.coil_axis is None else "slice_axis="
    volume = "" if choices.volume else ", or pass volume=True if three of them are k-space"
    raise FileError(path, f"cannot tell the axes of k-space of shape {shape}; name one with {option}{volume}")


def _list_frame_axes(dims: tuple[int, ...]) -> list[Axis]:
    """List a BART array's batch axes, such as time and slice, slowest first.

    Averages are merged, so they are left out.
    """
    return [axis for axis in list(map(Axis, DIMENSIONS, dims))[:3:-1] if axis.length > 1 and axis.name != "average"]


def _select_image(array: np.ndarray, index: int) -> np.ndarray:
    """Select the data of one image from a BART array, by its flat index over the batch axes.

    The result is (averages, dimensions 0 to 3).
    """
    place: Any = np.unravel_index(index, array.shape[4:AVERAGE] + array.shape[-1:], "F")
    return np.moveaxis(array, AVERAGE, 0)[(..., *place)]


def read_bart(content: BartArray, choices: Choices) -> AnyScan:
    """Convert a BART k-space array to a Cartesian or non-Cartesian scan, averaging any repeated acquisitions."""
    if choices.trajectory is not None:
        return _read_non_cartesian_bart(content, choices)
    path, dims = content.path, content.array.shape
    space, frames = [axis for axis in map(Axis, DIMENSIONS[:3], dims) if axis.length > 1], _list_frame_axes(dims)
    if len(space) < 2:
        raise FileError(path, f"has dimensions {dims[:4]}, which is 1-D data, or non-Cartesian and needs trajectory=")

    def load(index: int) -> np.ndarray:
        kspace = np.moveaxis(_average_repeats(_select_image(content.array, index)), 3, 0)
        return kspace.reshape(dims[3], *(axis.length for axis in space))

    return _build_cartesian_scan(path, load, frames, space, choices)


def _average_repeats(repeats: np.ndarray) -> np.ndarray:
    """Average repeated k-space along the first axis, counting at each point only the repeats that sampled it."""
    return repeats[0] if len(repeats) == 1 else repeats.sum(0) / np.maximum((repeats != 0).sum(0, np.float32), 1)


def find_unit(
    path: Path, points: np.ndarray, sides: Sequence[int], edge: float | None, more: Sequence[Any] = ()
) -> np.ndarray:
    """Find the scale factor for each axis that converts a k-space trajectory to cycles per field of view.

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
    """Build a non-Cartesian scan from a k-space loader and a trajectory, rescaled to cycles per field of view.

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
    """Expand an image matrix size, which may be one number for all axes, to a tuple with one length per axis."""
    if len(sides := np.ravel(matrix).tolist()) not in (1, ndim):
        raise FileError(path, f"its trajectory has {ndim} coordinates, so matrix= takes one side or {ndim}")
    return tuple(sides) * (ndim // len(sides))


def _read_non_cartesian_bart(content: BartArray, choices: Choices) -> NonCartesianScan:
    """Read non-Cartesian k-space from a BART array, and pair it with the user's `trajectory=`.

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
    frames, alike = _list_frame_axes(dims), own[AVERAGE] == 1
    points = np.broadcast_to(np.moveaxis(points, -1, 0), (*own[:4], *dims[4:AVERAGE], own[AVERAGE], dims[-1]))
    count = math.prod(axis.length for axis in frames) if math.prod(own[4:]) > own[AVERAGE] else 1
    lines = np.stack([_select_image(points, index)[..., 0].transpose(0, 3, 2, 1) for index in range(count)])

    def load(index: int) -> np.ndarray:
        # Averages on other points are further lines.
        repeats = _select_image(samples, index)[:, 0].transpose(0, 3, 2, 1)
        return _average_repeats(repeats) if alike else repeats.swapaxes(0, 1)

    return _build_non_cartesian_scan(path, load, lines, frames, choices)


def find_trajectory(container: Container, key: str | None) -> str | None:
    """Find which array in a file is the k-space trajectory, by its name, shape and smoothness; None if none is."""
    name = container.find_name(*TRAJECTORY_NAMES)
    if name is None or name == key:
        return None
    own = container.arrays[name]
    lengths = {n for n in own.shape if n > 3}
    if not is_complex(own.dtype) and not {2, 3} & {*own.shape[:1], *own.shape[-1:]}:
        return None
    others = [array for other, array in container.arrays.items() if other != name and key in (None, other)]
    if not lengths or not any(is_complex(array.dtype) and lengths <= set(array.shape) for array in others):
        return None
    # k may also be k-space itself, whose neighbouring samples have nothing in common.
    values = container.read_array(name).squeeze()
    if not np.isfinite(size := np.abs(values)).all():
        return name
    bends = [np.diff(values, 2, axis) for axis in range(values.ndim) if values.shape[axis] > 3]
    return name if min(np.median(np.abs(bend)) for bend in bends) < 0.02 * np.median(size) else None


def read_samples(container: Container, choices: Choices) -> NonCartesianScan:
    """Read non-Cartesian k-space from a NumPy, MATLAB or HDF5 file, and pair it with the user's `trajectory=`."""
    path, name = container.path, choices.trajectory if isinstance(choices.trajectory, str) else None
    samples = container.read_array(choose_array(container, choices.key, but=name))
    if samples.dtype.kind != "c":
        if samples.shape[-1:] != (2,):
            raise FileError(path, f"holds {samples.dtype} of shape {samples.shape}, but k-space is complex")
        samples = samples[..., 0] + 1j * samples[..., 1]
    return _match_axes(path, samples, np.squeeze(read_trajectory(path, choices.trajectory, container)), choices)


def read_trajectory(path: Path, given: Any, container: Container | None = None) -> np.ndarray:
    """Read a k-space trajectory from a file, an array, or a named dataset beside the k-space; coordinates come last."""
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
    """Build a non-Cartesian scan by matching the unlabelled axes of a k-space array to those of its trajectory.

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
