"""A non-Cartesian scan as a sequence of images' samples, and how bare arrays and BART's files become one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.io.arrays import choose_array
from torchpdhg.io.cfl import cfl_array, frame_axes
from torchpdhg.io.containers import Container, is_complex, open_container
from torchpdhg.io.files import FileError, decoding
from torchpdhg.io.geometry import SPATIAL, Axis, Geometry
from torchpdhg.io.scan import Choices
from torchpdhg.mri.non_cartesian import NORMALISED, least_shape
from torchpdhg.operators.nufft import OVERSHOOT

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coords", "coord", "kloc", "k")
# The usual values at the edge of k-space. A trajectory is taken to be in some units if it ends this near to theirs.
USUAL_EDGES, NEAR_EDGE = (0.5, 1.0, math.pi), 0.85
# In cycles per field of view, neighbouring samples of a readout lie about this far apart.
USUAL_STEPS = (0.05, 2.5)


class Sampling(NamedTuple):
    """What the user said of the trajectory: a file or an array's name, the image's sides, and the edge of k-space."""

    trajectory: str | None = None
    matrix: Sequence[int] | None = None
    edge: float | None = None


@dataclass(frozen=True)
class NonCartesianScan:
    """`load` counts through the images, and gives (coils, lines, samples) and (lines, samples, ndim) in cycles."""

    path: Path
    geometry: Geometry
    load: Callable[[int], tuple[np.ndarray, np.ndarray]]
    # Images are reconstructed on this grid, and cropped to the geometry's last axes.
    grid: tuple[int, ...]
    noise: Tensor | None = None
    bare: bool = False
    keeps_order: bool = False

    def read(self, index: int) -> tuple[Tensor, Tensor]:
        with decoding(self.path, "k-space"):
            samples, points = self.load(index)
        if not np.isfinite(samples).all():
            raise FileError(self.path, f"image {index} holds NaN or infinite samples")
        return torch.from_numpy(np.array(samples, np.complex64)), torch.from_numpy(np.array(points, np.float32))

    def in_frames(self, spokes: int) -> tuple["NonCartesianScan", int]:
        """With each image's lines cut into frames, and how many are left over."""
        frames, spare = divmod(len(self.load(0)[1]), spokes)
        if not frames:
            raise FileError(self.path, f"has {spare} spokes for each image, fewer than --spokes-per-frame {spokes}")
        axes, rank = (
            [axis._replace(name="set") if axis.name == "time" else axis for axis in self.geometry.axes],
            len(self.grid),
        )

        def load(index: int) -> tuple[np.ndarray, np.ndarray]:
            (samples, points), first = self.load(index // frames), index % frames * spokes
            return samples[:, first : first + spokes], points[first : first + spokes]

        geometry = replace(self.geometry, axes=(*axes[:-rank], Axis("time", frames), *axes[-rank:]))
        return replace(self, geometry=geometry, load=load), spare


def cycles_per_unit(
    path: Path, points: np.ndarray, sides: Sequence[int], edge: float | None, more: Sequence[float] = ()
) -> np.ndarray:
    """For each axis. `more` holds further values at the edge of k-space that a header makes likely."""
    reaches, half = _reaches(path, points), np.array(sides) / 2
    for edges in [edge] if edge else [*USUAL_EDGES, half, *more]:
        if (reaches / edges * half <= half + OVERSHOOT).all() and (edge or (reaches / edges).max() >= NEAR_EDGE):
            return half / edges
    raise FileError(
        path,
        f"its trajectory reaches {reaches.max():.4g}, which is not the edge of a {'×'.join(map(str, sides))} matrix "
        f"in {'those' if edge else 'any usual'} units; pass --trajectory-edge with its value at the edge of k-space",
    )


def _reaches(path: Path, points: np.ndarray) -> np.ndarray:
    if not np.isfinite(points).all():
        raise FileError(path, "its trajectory holds NaN or infinite values")
    return np.abs(points).reshape(-1, points.shape[-1]).max(0)


def _scan(
    path: Path, samples: np.ndarray, points: np.ndarray, frames: list[Axis], sampling: Sampling
) -> NonCartesianScan:
    """`samples` is (images, coils, …), and `points` (images or 1, …, coordinates)."""
    points = points[..., :2] if not points[..., 2:].any() else points
    reach, ndim = _reaches(path, points).max(), points.shape[-1]
    steps = [
        float(np.median(np.linalg.norm(np.diff(points[0], axis=axis), axis=-1))) if length > 1 else math.inf
        for axis, length in enumerate(points.shape[1:-1])
    ]
    # The readout is the axis along which the points move least.
    readout = int(np.argmin(steps))
    samples, points = np.moveaxis(samples, readout + 2, -1), np.moveaxis(points, readout + 1, -2)
    if sampling.matrix is not None:
        grid = sides_of(path, sampling.matrix, ndim)
        points = points * cycles_per_unit(path, points, grid, sampling.edge)
    elif sampling.edge or reach <= NORMALISED or not USUAL_STEPS[0] < min(steps) < USUAL_STEPS[1]:
        raise FileError(
            path,
            f"its non-Cartesian trajectory reaches {reach:.4g} in steps of {min(steps):.2g}, so it is not in cycles "
            "per field of view; pass the image's side with --matrix",
        )
    else:
        grid = least_shape(torch.from_numpy(points.astype(np.float32)))

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        length = samples.shape[-1]
        return samples[index].reshape(samples.shape[1], -1, length), points[index % len(points)].reshape(
            -1, length, ndim
        )

    return NonCartesianScan(path, Geometry((*frames, *map(Axis, SPATIAL, grid))), load, grid, bare=True)


def sides_of(path: Path, matrix: Sequence[int], ndim: int) -> tuple[int, ...]:
    if len(matrix) not in (1, ndim):
        raise FileError(path, f"its trajectory has {ndim} coordinates, so --matrix takes one side or {ndim}")
    return tuple(matrix) * (ndim // len(matrix))


def read_bart(path: Path, sampling: Sampling) -> NonCartesianScan:
    """Both files have the readout and the lines on dimensions 1 and 2, and the same meaning for those from 4 on."""
    samples, points = cfl_array(path), _trajectory(path, str(sampling.trajectory), None)
    dims, own = samples.shape, (points.shape[-1], *points.shape[:-1])
    if len(own) != len(dims):
        return _matched(path, np.squeeze(samples), np.squeeze(points), Choices(), sampling)
    if (
        dims[0] != 1
        or own[1:4] != (*dims[1:3], 1)
        or any(n not in (1, m) for n, m in zip(own[4:], dims[4:], strict=True))
    ):
        raise FileError(path, f"has dimensions {dims[:11]}, which do not fit those of its trajectory, {own[:11]}")
    points = np.broadcast_to(np.moveaxis(points, -1, 0), (*own[:4], *dims[4:])).T
    lines = points.reshape(-1, *points.shape[-3:])
    return _scan(path, samples.T.reshape(-1, *dims[3:0:-1]), lines, frame_axes(dims), sampling)


def trajectory_in(container: Container, key: str | None) -> str | None:
    """The name of an array that, by its name and shape, is the trajectory of another."""
    name = container.named(*TRAJECTORY_NAMES)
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
    values = container.whole(name).squeeze()
    size, bends = np.abs(values), [np.diff(values, 2, axis) for axis in range(values.ndim) if values.shape[axis] > 3]
    return (
        name
        if not np.isfinite(size).all() or min(np.median(np.abs(bend)) for bend in bends) < 0.02 * np.median(size)
        else None
    )


def read_arrays(container: Container, choices: Choices, sampling: Sampling) -> NonCartesianScan:
    path, name = container.path, str(sampling.trajectory)
    arrays = {key: array for key, array in container.arrays.items() if key != name}
    samples = container.whole(choose_array(path, arrays, choices.key))
    if samples.dtype.kind != "c":
        if samples.shape[-1:] != (2,):
            raise FileError(path, f"holds {samples.dtype} of shape {samples.shape}, but k-space is complex")
        samples = samples[..., 0] + 1j * samples[..., 1]
    return _matched(path, samples, np.squeeze(_trajectory(path, name, container)), choices, sampling)


def _trajectory(path: Path, name: str, container: Container | None) -> np.ndarray:
    """With the coordinates last."""
    source = Path(name)
    if container is not None and name in container.arrays:
        points = container.whole(name)
    elif source.suffix.lower() in (".cfl", ".hdr") or Path(f"{name}.cfl").exists():
        return np.moveaxis(cfl_array(source).real, 0, -1)
    else:
        with open_container(source) as other:
            key = next(iter(other.arrays)) if len(other.arrays) == 1 else other.named(*TRAJECTORY_NAMES)
            if key is None:
                raise FileError(source, f"holds no array named trajectory, but {other.listing()}")
            points = np.array(other.whole(key))
    points = np.squeeze(points)
    if points.dtype.kind == "c":
        return np.stack([points.real, points.imag], -1)
    if points.ndim < 2 or not {2, 3} & {points.shape[0], points.shape[-1]}:
        raise FileError(
            path, f"its trajectory has shape {points.shape}, with no first or last axis of 2 or 3 coordinates"
        )
    return points if points.shape[-1] in (2, 3) else np.moveaxis(points, 0, -1)


def _matched(
    path: Path, samples: np.ndarray, points: np.ndarray, choices: Choices, sampling: Sampling
) -> NonCartesianScan:
    """The coils' axis is the one that the trajectory lacks. Its other axes may come in reverse."""
    shape = samples.shape
    for axis, flag in [(choices.coil_axis, "--coil-axis"), (choices.slice_axis, "--slice-axis or --frame-axis")]:
        if isinstance(axis, int) and not -len(shape) <= axis < len(shape):
            raise FileError(path, f"{flag} {axis} is not an axis of k-space of shape {shape}")
    stack = None if choices.slice_axis is None else choices.slice_axis % len(shape)
    free = [axis for axis, length in enumerate(shape) if length > 1 and axis != stack]
    stated = [choices.coil_axis % len(shape)] if isinstance(choices.coil_axis, int) else [None]
    for own in (points, np.moveaxis(points.T, 0, -1)):
        layouts = [own[None]] + ([] if stack is None else [own, np.moveaxis(own, -2, 0)])
        fits = [
            (coil, rest, layout)
            for coil in (stated if choices.coil_axis is not None else [None, *free])
            for rest in [[axis for axis in free if axis != coil]]
            for layout in layouts
            if layout.shape[1:-1] == tuple(shape[axis] for axis in rest) and len(layout) in (1, shape[stack or 0])
        ]
        if len({coil for coil, *_ in fits}) > 1:
            raise FileError(path, f"cannot tell the coils' axis in k-space of shape {shape}; name it with --coil-axis")
        for coil, rest, layout in fits[:1]:
            first = [axis for axis in (stack, coil) if axis is not None] + rest
            lengths = [1 if axis is None else shape[axis] for axis in (stack, coil, *rest)]
            ordered = np.moveaxis(samples, first, range(len(first))).reshape(lengths)
            frames = [] if stack is None else [Axis("time" if choices.in_time else "page", shape[stack])]
            return _scan(path, ordered, layout, frames, sampling)
    raise FileError(
        path,
        f"its trajectory has {points.shape[:-1]} points, which do not fit k-space of shape {shape}; "
        "name an axis of slices or frames with --slice-axis or --frame-axis",
    )
