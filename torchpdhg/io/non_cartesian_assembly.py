"""Sorting a scanner's non-Cartesian readouts into images."""

import math
from collections.abc import Callable

import numpy as np

from torchpdhg.io.assembly import frames_of, geometry_of, noise_of
from torchpdhg.io.files import FileError, require_size
from torchpdhg.io.geometry import SPATIAL, measured
from torchpdhg.io.non_cartesian import NonCartesianScan, Sampling, cycles_per_unit, sides_of
from torchpdhg.io.readouts import Readouts, Space

# Cycles per mm in a unit of the trajectory: per metre, per cm and per mm, and radians per metre.
PHYSICAL_UNITS = (1e-3, 0.1, 1.0, 1e-3 / (2 * math.pi))
# Of an oversampled field of view, at most this multiple of the wanted one is reconstructed.
WIDEST = 1.5


def assemble_non_cartesian(
    readouts: Readouts, points: Callable[[int], np.ndarray], encoded: Space, wanted: Space, sampling: Sampling
) -> NonCartesianScan:
    path, chosen = readouts.path, np.flatnonzero(readouts.imaging)
    if not len(chosen):
        raise FileError(path, "holds no imaging acquisitions")
    kept = np.stack([readouts.discard[:, 0], readouts.count - readouts.discard[:, 1]], 1)
    if len(np.unique(readouts.coils[chosen])) > 1 or np.ptp(np.diff(kept[chosen])) or np.diff(kept[chosen]).min() < 1:
        raise FileError(path, "its non-Cartesian readouts differ in their number of coils or of samples, or are empty")
    axes, numbers, slices = frames_of(readouts)
    trajectory, partitions = np.stack([points(i)[slice(*kept[i])] for i in chosen.tolist()]), readouts.steps[chosen, 1]
    ndim = 3 if encoded.matrix[2] > 1 or np.ptp(partitions) else 2
    # A third number in a 2-D scan is a density weight. A stack of stars may leave its third axis to the counter.
    stacked = (
        ndim == 3 and np.ptp(partitions) > 0 and (trajectory.shape[2] < 3 or not np.ptp(trajectory[..., 2], 1).any())
    )
    trajectory = trajectory[..., : 2 if stacked else ndim]
    sizes = sides_of(path, sampling.matrix, ndim) if sampling.matrix else wanted.matrix[:ndim]
    if min(sizes) < 2 or trajectory.shape[2] + stacked < ndim:
        raise FileError(path, f"its header gives no {ndim}-D matrix that fits its trajectory; pass --matrix")
    extents = wanted.field_of_view
    # The header's second side often counts spokes, so the readout alone tells the oversampling.
    wider = encoded.field_of_view[0] / extents[0] if min(encoded.field_of_view[0], extents[0]) > 0 else 1.0
    edges = [encoded.matrix[0] / 2] * (encoded.matrix[0] > 0)
    edges += [sizes[0] / (2 * extents[0] * unit) for unit in PHYSICAL_UNITS if extents[0]]
    # Where the header asks for interpolation, the samples end short of the image's edge of k-space.
    reached = min(encoded.matrix[0] / wider / sizes[0], 1.0) if encoded.matrix[0] and not sampling.matrix else 1.0
    sides = [round(size * reached) for size in sizes[: trajectory.shape[2]]]
    trajectory = trajectory * cycles_per_unit(path, trajectory, sides, sampling.edge, edges)
    grid = [*(round(size * min(max(wider, 1.0), WIDEST)) for size in sizes[:2]), *sizes[2:]]
    trajectory = trajectory * (np.array(grid) / sizes)[: trajectory.shape[2]]
    if stacked:
        grid[2] = max(encoded.matrix[2], sizes[2], int(partitions.max()) + 1)
        heights = partitions - (readouts.centre_steps[chosen, 1].max() or grid[2] // 2)
        trajectory = np.concatenate(
            [trajectory, np.broadcast_to(heights[:, None, None], (*trajectory.shape[:2], 1))], 2
        )
    require_size(path, (int(readouts.coils[chosen[0]]), *grid), 8)
    space = [measured(name, size, extent / size, "mm") for name, size, extent in zip(SPATIAL, (*sizes, 1), extents)]
    centre = [n // 2 - (n - size) // 2 for n, size in zip((*grid, 1), (*sizes, 1))][:3]

    def load(image: int) -> tuple[np.ndarray, np.ndarray]:
        own = numbers[chosen] == image
        lines = [readouts.samples(index)[:, slice(*kept[index])] for index in chosen[own]]
        if not lines:
            return np.zeros((readouts.coils[chosen[0]], 1, trajectory.shape[1]), np.complex64), trajectory[:1]
        return np.stack(lines, 1), trajectory[own]

    geometry = geometry_of(readouts, axes, slices, space, centre, [2, 0, 1] if ndim == 2 else [0, 1, 2])
    return NonCartesianScan(path, geometry, load, tuple(grid), noise_of(readouts, int(readouts.coils[chosen[0]])))
