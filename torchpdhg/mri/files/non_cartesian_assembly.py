"""Sorting a scanner's non-Cartesian readouts into images."""

import math
from typing import Any

import numpy as np

from torchpdhg.files.geometry import SPATIAL, build_axis
from torchpdhg.mri.files.assembly import LARGEST_GROWTH, frames_of, geometry_of, noise_of
from torchpdhg.mri.files.non_cartesian import (
    NonCartesianScan,
    Sampling,
    cycles_per_unit,
    points_of,
    readout_axis,
    sides_of,
)
from torchpdhg.mri.files.readouts import Acquisitions
from torchpdhg.storage.reading import FileError, require_memory, require_stored

# Cycles per mm in a unit of the trajectory: per metre, per cm and per mm, and radians per metre.
PHYSICAL_UNITS = (1e-3, 0.1, 1.0, 1e-3 / (2 * math.pi))
# Of an oversampled field of view, at most this multiple of the wanted one is reconstructed.
WIDEST = 1.5


def assemble_non_cartesian(raw: Acquisitions, sampling: Sampling) -> NonCartesianScan:
    readouts, encoded, wanted = raw.readouts, raw.encoded, raw.wanted
    path, chosen = readouts.path, np.flatnonzero(readouts.imaging)
    if not len(chosen):
        raise FileError(path, "holds no imaging acquisitions")
    kept = np.stack([readouts.discard[:, 0], readouts.count - readouts.discard[:, 1]], 1)
    if len(np.unique(readouts.coils[chosen])) > 1 or np.ptp(np.diff(kept[chosen])) or np.diff(kept[chosen]).min() < 1:
        raise FileError(path, "its non-Cartesian readouts differ in their number of coils or of samples, or are empty")
    axes, numbers, slices = frames_of(readouts)
    trajectory, partitions = _trajectory(raw, sampling.trajectory, chosen, kept), readouts.steps[chosen, 1]
    ndim = 3 if encoded.matrix[2] > 1 or np.ptp(partitions) else 2
    # A third number in a 2-D scan is a density weight. A stack of stars may leave its third axis to the counter.
    stacked = (
        ndim == 3 and np.ptp(partitions) > 0 and (trajectory.shape[2] < 3 or not np.ptp(trajectory[..., 2], 1).any())
    )
    trajectory = trajectory[..., : 2 if stacked else ndim]
    sizes = sides_of(path, sampling.matrix, ndim) if sampling.matrix else wanted.matrix[:ndim]
    if min(sizes) < 2 or trajectory.shape[2] + stacked < ndim:
        raise FileError(path, f"its header gives no {ndim}-D matrix that fits its trajectory; pass matrix=")
    extents = wanted.field_of_view
    # The header's second side often counts spokes, so the readout alone tells the oversampling.
    wider = encoded.field_of_view[0] / extents[0] if min(encoded.field_of_view[0], extents[0]) > 0 else 1.0
    # Where the header asks for interpolation, the samples end short of the image's edge of k-space.
    reached = min(encoded.matrix[0] / wider / sizes[0], 1.0) if encoded.matrix[0] and not sampling.matrix else 1.0
    sides = [round(size * reached) for size in sizes[: trajectory.shape[2]]]
    edges: list[Any] = [encoded.matrix[0] / 2] * (encoded.matrix[0] > 0)
    if min(spans := np.array(extents[: len(sides)])) > 0:
        edges += [sides / (2 * spans * unit) for unit in PHYSICAL_UNITS]
    trajectory = trajectory * cycles_per_unit(path, trajectory, sides, sampling.edge, edges)
    grid = [*(round(size * min(max(wider, 1.0), WIDEST)) for size in sizes[:2]), *sizes[2:]]
    trajectory = trajectory * (np.array(grid) / sizes)[: trajectory.shape[2]]
    if stacked:
        # The partitions count cycles of the encoded slab, which oversampling makes thicker than the wanted one.
        count = max(encoded.matrix[2], int(partitions.max()) + 1)
        heights = partitions - (readouts.centre_steps[chosen, 1].max() or count // 2)
        known = min(extents[2], encoded.field_of_view[2]) > 0
        thicker = encoded.field_of_view[2] / extents[2] if known else max(count / sizes[2], 1)
        if not 1 / LARGEST_GROWTH <= thicker <= LARGEST_GROWTH:
            raise FileError(path, f"damaged: its header's two slabs differ {thicker:.3g} times in thickness")
        grid[2] = max(round(sizes[2] * thicker), -2 * int(heights.min()), 2 * int(heights.max()) + 1)
        step = extents[2] * thicker / grid[2]
        sizes = (*sizes[:2], min(round(grid[2] / thicker), grid[2]))
        extents = (*extents[:2], step * sizes[2])
        trajectory = np.concatenate(
            [trajectory, np.broadcast_to(heights[:, None, None], (*trajectory.shape[:2], 1))], 2
        )
    require_memory(path, (readouts.coils[chosen[0]], *grid), 8, "one image")
    require_stored(
        path, (max(readouts.coils[chosen[0]], math.prod(own.length for own in axes)), *grid), 8, readouts.stored
    )
    space = [build_axis(name, size, extent / size, "mm") for name, size, extent in zip(SPATIAL, (*sizes, 1), extents)]
    centre = [n // 2 - (n - size) // 2 for n, size in zip((*grid, 1), (*sizes, 1))][:3]

    def load(image: int) -> tuple[np.ndarray, np.ndarray]:
        own = numbers[chosen] == image
        lines = [readouts.samples(index)[:, slice(*kept[index])] for index in chosen[own]]
        if not lines:
            return np.zeros((readouts.coils[chosen[0]], 1, trajectory.shape[1]), np.complex64), trajectory[:1]
        return np.stack(lines, 1), trajectory[own]

    geometry = geometry_of(readouts, axes, slices, space, centre, [2, 0, 1] if ndim == 2 else [0, 1, 2])
    return NonCartesianScan(path, geometry, load, tuple(grid), noise_of(readouts, int(readouts.coils[chosen[0]])))


def _trajectory(raw: Acquisitions, given: Any, chosen: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """(readouts, kept samples, coordinates). One that is given has a line for each line counter or each readout."""
    if given is None:
        if raw.points is None:
            raise FileError(raw.path, f"is non-Cartesian ({raw.trajectory}), and holds no points; pass trajectory=")
        return np.stack([raw.points(index)[slice(*kept[index])] for index in chosen.tolist()])
    points, counters = np.squeeze(points_of(raw.path, given)), raw.readouts.steps[chosen, 0]
    points = points[..., :2] if not points[..., 2:].any() else points
    whole, (first, last) = int(raw.readouts.count[chosen[0]]), kept[chosen[0]]
    layouts = [points, points.swapaxes(0, 1)] if points.ndim == 3 else []
    # BART has the readout first, and with as many lines as samples only their directions tell.
    for lines in sorted(layouts, key=lambda own: readout_axis(own) != 1):
        by_counter = len(lines) == counters.max() + 1 or (len(chosen) != len(lines) > counters.max() > 0)
        if lines.shape[1] in (whole, last - first) and (by_counter or len(lines) == len(chosen)):
            lines = lines[counters] if by_counter else lines
            return lines[:, first:last] if lines.shape[1] == whole else lines
    raise FileError(
        raw.path,
        f"has {len(chosen)} readouts of {whole} samples, with {counters.max() + 1} line counters, which do not fit "
        f"a trajectory of {points.shape[:-1]} points",
    )
