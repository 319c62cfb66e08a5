"""A non-Cartesian scan as a sequence of images' samples, and how bare arrays and BART's files become one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.cfl import BartArray
from torchpdhg.files.containers import Container, is_complex
from torchpdhg.files.formats import KSPACE, as_container, read_content
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry
from torchpdhg.mri.files.arrays import AVERAGE, averaged, by_image, choose_array, frame_axes
from torchpdhg.mri.files.scans import Choices, require_coils
from torchpdhg.mri.non_cartesian import NORMALISED, least_shape
from torchpdhg.operators.nufft import OVERSHOOT
from torchpdhg.storage.reading import FileError, Record, require_memory, require_stored, translate_errors

TRAJECTORY_NAMES = ("trajectory", "traj", "ktraj", "k_traj", "coords", "coord", "kloc", "k")
# The usual values at the edge of k-space. A trajectory is taken to be in some units if it ends this near to theirs.
USUAL_EDGES, NEAR_EDGE = (0.5, 1.0, math.pi), 0.85
# In cycles per field of view, neighbouring samples of a readout lie about this far apart.
USUAL_STEPS = (0.05, 2.5)


class Sampling(NamedTuple):
    """What the user said: the points or where they are, the image's sides, and the edge of k-space."""

    trajectory: Any = None
    matrix: Sequence[int] | None = None
    edge: float | None = None


@dataclass(frozen=True)
class NonCartesianScan(Record):
    """Radial, spiral or any other samples, read one image at a time.

    Attributes:
        path: The file that it came from.
        geometry: That of the images, which are slices or volumes.
        load: From the number of an image to what `read` gives, as arrays.
        grid: The sides of the field of view that the points count cycles of. Images are cropped from it.
        noise: (coils, samples) measured with no signal, if there are any.
        notes: What was found and done so far, as a phrase for each topic.
    """

    geometry: Geometry
    load: Callable[[int], tuple[np.ndarray, np.ndarray]] = field(repr=False)
    grid: tuple[int, ...]
    noise: Tensor | None = field(default=None, repr=False)
    bare: bool = False
    notes: dict[str, str] = field(default_factory=dict)

    @property
    def images(self) -> int:
        """How many there are, of all slices, frames and echoes."""
        return math.prod(self.geometry.shape[: -len(self.grid)])

    def read(self, index: int = 0) -> tuple[Tensor, Tensor]:
        """One image's (coils, lines, samples) k-space, and its (lines, samples, ndim) trajectory."""
        self.require_open()
        index = range(self.images)[index]
        with translate_errors(self.path, "k-space"):
            samples, points = self.load(index)
        require_coils(self.path, len(samples))
        if not np.isfinite(samples).all():
            raise FileError(self.path, f"image {index} holds NaN or infinite samples")
        return torch.from_numpy(np.array(samples, np.complex64)), torch.from_numpy(np.array(points, np.float32))

    def in_frames(self, spokes: int) -> tuple["NonCartesianScan", int]:
        """With each image's lines cut into frames, and how many are left over."""
        frames, spare = divmod(len(self.load(0)[1]), spokes)
        if not frames:
            raise FileError(self.path, f"has {spare} spokes for each image, fewer than spokes_per_frame={spokes}")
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
    path: Path, points: np.ndarray, sides: Sequence[int], edge: float | None, more: Sequence[Any] = ()
) -> np.ndarray:
    """For each axis. `more` holds further values at the edge of k-space that a header makes likely."""
    reaches, half = _reaches(path, points), np.array(sides) / 2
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


def _reaches(path: Path, points: np.ndarray) -> np.ndarray:
    if not np.isfinite(points).all():
        raise FileError(path, "its trajectory holds NaN or infinite values")
    return np.abs(points).reshape(-1, points.shape[-1]).max(0)


def _step(points: np.ndarray, axis: int) -> float:
    steps = np.linalg.norm(np.diff(points, axis=axis), axis=-1)
    return float(np.median(steps)) if steps.size else math.inf


def readout_axis(points: np.ndarray) -> int:
    """Spokes and arms are turned copies, so the radius changes along a readout. Of such axes, the finest."""
    radii = np.linalg.norm(points, axis=-1)
    spreads = [radii.std(axis).mean() for axis in range(radii.ndim)]
    return min(range(radii.ndim), key=lambda axis: (spreads[axis] < 0.2 * max(spreads), _step(points, axis)))


def _scan(
    path: Path, samples: Callable[[int], np.ndarray], points: np.ndarray, frames: list[Axis], sampling: Sampling
) -> NonCartesianScan:
    """`samples` gives an image's (coils, …, readout), and `points` is (images or 1, …, readout, coordinates)."""
    points = points[..., :2] if not points[..., 2:].any() else points
    reach, (*_, length, ndim), step = _reaches(path, points).max(), points.shape, _step(points[0], -2)
    if sampling.matrix is not None:
        grid = sides_of(path, sampling.matrix, ndim)
        points = points * cycles_per_unit(path, points, grid, sampling.edge)
    elif sampling.edge or reach <= NORMALISED or not USUAL_STEPS[0] < step < USUAL_STEPS[1]:
        raise FileError(
            path,
            f"its non-Cartesian trajectory reaches {reach:.4g} in steps of {step:.2g}, so it is not in cycles "
            "per field of view; pass the image's side with matrix=",
        )
    else:
        grid = least_shape(torch.from_numpy(points.astype(np.float32)))
        # One stray point would ask for any size.
        require_stored(path, grid, 8, 8 * points[0, ..., 0].size)
    require_memory(path, grid, 8, "one image")

    def load(index: int) -> tuple[np.ndarray, np.ndarray]:
        kspace = samples(index)
        return kspace.reshape(len(kspace), -1, length), points[index % len(points)].reshape(-1, length, ndim)

    return NonCartesianScan(path, Geometry((*frames, *map(Axis, SPATIAL, grid))), load, grid, bare=True)


def sides_of(path: Path, matrix: Sequence[int], ndim: int) -> tuple[int, ...]:
    if len(matrix) not in (1, ndim):
        raise FileError(path, f"its trajectory has {ndim} coordinates, so matrix= takes one side or {ndim}")
    return tuple(matrix) * (ndim // len(matrix))


def bart_scan(content: BartArray, sampling: Sampling) -> NonCartesianScan:
    """Both files have the readout and the lines on dimensions 1 and 2, and the same meaning for those from 4 on."""
    path, samples, points = content.path, content.array, points_of(content.path, sampling.trajectory)
    dims, own = samples.shape, (points.shape[-1], *points.shape[:-1])
    if len(own) != len(dims):
        return _matched(path, np.squeeze(samples), np.squeeze(points), Choices(), sampling)
    if (
        dims[0] != 1
        or own[1:4] != (*dims[1:3], 1)
        or any(n not in (1, m) for n, m in zip(own[4:], dims[4:], strict=True))
    ):
        raise FileError(path, f"has dimensions {dims[:11]}, which do not fit those of its trajectory, {own[:11]}")
    frames, alike = frame_axes(dims), own[AVERAGE] == 1
    points = np.broadcast_to(np.moveaxis(points, -1, 0), (*own[:4], *dims[4:AVERAGE], own[AVERAGE], dims[-1]))
    count = math.prod(axis.length for axis in frames) if math.prod(own[4:]) > own[AVERAGE] else 1
    lines = np.stack([by_image(points, index)[..., 0].transpose(0, 3, 2, 1) for index in range(count)])

    def load(index: int) -> np.ndarray:
        """Averages on other points are further lines."""
        repeats = by_image(samples, index)[:, 0].transpose(0, 3, 2, 1)
        return averaged(repeats) if alike else repeats.swapaxes(0, 1)

    return _scan(path, load, lines, frames, sampling)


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
    path, name = container.path, sampling.trajectory if isinstance(sampling.trajectory, str) else None
    samples = container.whole(choose_array(container, choices.key, but=name))
    if samples.dtype.kind != "c":
        if samples.shape[-1:] != (2,):
            raise FileError(path, f"holds {samples.dtype} of shape {samples.shape}, but k-space is complex")
        samples = samples[..., 0] + 1j * samples[..., 1]
    return _matched(path, samples, np.squeeze(points_of(path, sampling.trajectory, container)), choices, sampling)


def points_of(path: Path, given: Any, container: Container | None = None) -> np.ndarray:
    """The trajectory that was given for the scan in `path`, with the coordinates last."""
    if container is not None and isinstance(given, str) and given in container.arrays:
        points = container.whole(given)
    else:
        with read_content(given, KSPACE) as content:
            if isinstance(content, BartArray):
                return np.moveaxis(content.array.real, 0, -1)
            other = as_container(content)
            key = next(iter(other.arrays)) if len(other.arrays) == 1 else other.named(*TRAJECTORY_NAMES)
            if key is None:
                raise FileError(other.path, f"holds no array named trajectory, but {other.describe_arrays()}")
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
    for axis, option in [(choices.coil_axis, "coil_axis"), (choices.slice_axis, choices.stack_option)]:
        if isinstance(axis, int) and not -len(shape) <= axis < len(shape):
            raise FileError(path, f"{option}={axis} is not an axis of k-space of shape {shape}")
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
            raise FileError(path, f"cannot tell the coils' axis in k-space of shape {shape}; name it with coil_axis=")
        for coil, rest, layout in fits[:1]:
            first = [axis for axis in (stack, coil) if axis is not None] + rest
            lengths = [1 if axis is None else shape[axis] for axis in (stack, coil, *rest)]
            ordered = np.moveaxis(samples, first, range(len(first))).reshape(lengths)
            frames = [] if stack is None else [Axis("time" if choices.in_time else "page", shape[stack])]
            _reaches(path, layout)
            readout = readout_axis(layout[0])
            ordered, layout = np.moveaxis(ordered, readout + 2, -1), np.moveaxis(layout, readout + 1, -2)
            return _scan(path, ordered.__getitem__, layout, frames, sampling)
    raise FileError(
        path,
        f"its trajectory has {points.shape[:-1]} points, which do not fit k-space of shape {shape}; "
        "name an axis of slices or frames with slice_axis= or frame_axis=",
    )
