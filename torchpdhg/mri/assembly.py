"""Sorting a scanner's readouts into images, each with its place in the patient and among the echoes and frames."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from torchpdhg.files.geometry import SPATIAL, Axis, Geometry, build_axis, is_orthonormal, stack_slices, swap_lps_ras
from torchpdhg.mri.arrays import expand_matrix, find_readout_axis, find_unit, read_trajectory
from torchpdhg.mri.formats import Readouts, Space
from torchpdhg.mri.scans import Choices, Load, NonCartesianScan, Scan, cut_into_slices, require_coils
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad
from torchpdhg.storage.reading import FileError, require_memory, require_stored, spool

# Headers and counters disagree by this many samples through rounding alone.
SLIP = 2
# A grid this many times larger than its data comes from a damaged header.
EMPTIEST = 200
# A header that asks for more interpolation or padding than this is damaged.
LARGEST_GROWTH = 8
NOISE_LINES = 256
# Lines of one image lie within this many mm of each other, unless the slice is thicker.
SAME_PLACE = 1.0
# Cycles per mm in a unit of the trajectory: per metre, per cm and per mm, and radians per metre.
PHYSICAL_UNITS = (1e-3, 0.1, 1.0, 1e-3 / (2 * math.pi))
# Of an oversampled field of view, at most this multiple of the wanted one is reconstructed.
WIDEST = 1.5


class Layout:
    """The Cartesian k-space grid for some of a scanner's readouts: its size, and where each readout lies in it.

    The centre of k-space is in the middle.
    """

    def __init__(self, readouts: Readouts, chosen: np.ndarray, encoded: Space) -> None:
        self.readouts, path = readouts, readouts.path
        if len(np.unique(readouts.coils[chosen])) > 1:
            raise FileError(path, "its lines differ in their number of coils")
        self.coils = int(readouts.coils[chosen][0])
        require_coils(path, self.coils)
        count = readouts.count
        discard = np.where(readouts.backwards[:, None], readouts.discard[:, ::-1], readouts.discard)
        # Each readout's first and last kept sample, once it runs forwards.
        self.kept = np.stack([discard[:, 0], count - discard[:, 1]], 1)
        if self.coils == 0 or (np.diff(self.kept[chosen]) <= 0).any():
            raise FileError(path, "damaged: some of its lines have no samples")
        centres = [self._find_centre_samples(chosen), *readouts.centre_steps.T]
        spans = [(self.kept[:, 0], self.kept[:, 1] - 1), *((step, step) for step in readouts.steps.T)]
        placed = [
            _place_on_axis(span, centre, chosen, length)
            for span, centre, length in zip(spans, centres, encoded.matrix, strict=True)
        ]
        self.starts, self.size = np.stack([start for start, _ in placed], 1), [length for _, length in placed]
        self.field_of_view = list(encoded.field_of_view)
        if encoded.matrix[0] and np.diff(self.kept[chosen]).min() == self.size[0] == 2 * encoded.matrix[0]:
            # The header leaves out the readout's oversampling.
            self.field_of_view[0] *= 2
        require_memory(path, self.size, 8, "one image")
        require_stored(path, (self.coils, *self.size), 8, readouts.stored)
        if math.prod(self.size) > EMPTIEST * count[chosen].sum():
            fault = f"its header and counters ask for a grid of {self.size}, far beyond its data"
            raise FileError(path, f"damaged: {fault}")

    def _find_centre_samples(self, chosen: np.ndarray) -> np.ndarray:
        """Find the index of the k-space centre in each readout, after any reversed readouts have been flipped.

        For a reversed readout ISMRMRD counts as the samples are stored, but Siemens and its converter count after
        the reversal. The echo's place settles it.
        """
        readouts = self.readouts
        stated = np.where(readouts.centre_sample > 0, readouts.centre_sample, readouts.count // 2)
        mirrored, backwards = readouts.count - 1 - stated, np.flatnonzero(chosen & readouts.backwards)
        if not len(backwards):
            return stated
        off_centre = np.abs(readouts.steps[backwards] - np.median(readouts.steps[chosen], axis=0)).sum(1)
        central = backwards[off_centre.argsort()[:256]]
        powers = {i: (np.abs(readouts.samples(i)[:, ::-1]).astype(float) ** 2).sum(0) for i in central}
        strongest = max(powers, key=lambda index: powers[index].max())
        peak, choices = int(powers[strongest].argmax()), (int(mirrored[strongest]), int(stated[strongest]))
        if abs(choices[0] - choices[1]) <= 2 * SLIP:
            forwards = stated[chosen & ~readouts.backwards]
            peak = int(forwards[0]) if len(forwards) else int(readouts.count[strongest]) // 2
        as_stored = abs(choices[0] - peak) <= abs(choices[1] - peak)
        return np.where(readouts.backwards & as_stored, mirrored, stated)

    def choose_sizes(self, axis: int) -> tuple[int, int]:
        """Choose two lengths for an image axis: (after interpolating to the header's voxel size, after cropping)."""
        length, extent, wanted = self.size[axis], self.field_of_view[axis], self.readouts.wanted
        size, kept = wanted.matrix[axis], wanted.field_of_view[axis]
        share = kept / extent if kept > 0 and extent > 0 else None
        if length == 1:
            return 1, 1
        if not (share is None or 1 / LARGEST_GROWTH <= share <= LARGEST_GROWTH) or size > LARGEST_GROWTH * length:
            fault = f"its header asks for {size} voxels over {kept:g} mm from {length} over {extent:g}"
            raise FileError(self.readouts.path, f"damaged: {fault}")
        if size <= 1:
            return length, round(length * (share or 1))
        return (max(size, length) if share is None else round(size / share)), size

    def fill(self, chosen: np.ndarray) -> np.ndarray:
        """Fill a (coils, readout, phase, partition) grid of k-space with the chosen readouts, averaging repeats."""
        kspace, counts = spool((self.coils, *self.size[::-1]), np.complex64), np.zeros(self.size[::-1], np.float32)
        for index in np.flatnonzero(chosen).tolist():
            line, (first, last), (start, *place) = self.readouts.samples(index), self.kept[index], self.starts[index]
            where = (*place[::-1], slice(start, start + last - first))
            kspace[(slice(None), *where)] += (line[:, ::-1] if self.readouts.backwards[index] else line)[:, first:last]
            counts[where] += 1
        kspace /= np.maximum(counts, 1)
        return kspace.transpose(0, 3, 2, 1)

    def fill_like(self, chosen: np.ndarray, other: "Layout") -> np.ndarray:
        """Fill k-space with the chosen readouts, and resample it to another layout's matrix and field of view."""
        kspace = self.fill(chosen)
        sizes = zip(self.field_of_view, other.field_of_view, self.size, strict=True)
        ratios = [wanted / own if own and wanted and length > 1 else 1.0 for own, wanted, length in sizes]
        if self.size == other.size and np.allclose(ratios, 1, atol=1e-3):
            return kspace
        block = torch.from_numpy(np.array(kspace))
        for axis, ratio in enumerate(ratios, 1):
            if abs(ratio - 1) > 1e-3:
                present = block.any(tuple(a for a in range(4) if a != axis)).nonzero()
                part = block.narrow(axis, int(present.min()), int(present.max() - present.min()) + 1).movedim(axis, -1)
                images = crop_or_pad(centred_ifft(part, (-1,)), (round(min(ratio, 8) * part.shape[-1]),))
                block = (centred_fft(images, (-1,)) * part.any(-1, keepdim=True)).movedim(-1, axis)
        return crop_or_pad(block, other.size, centred=True).numpy()


def _place_on_axis(
    span: tuple[np.ndarray, np.ndarray], centre: np.ndarray, chosen: np.ndarray, length: int
) -> tuple[np.ndarray, int]:
    """Compute each readout's start index along one k-space axis, and an axis length that holds all the readouts.

    The length is at least the header's.
    """
    first, last = span
    length = length or int(last[chosen].max()) + 1
    centre = np.where(centre > 0, centre, max(length, int(last[chosen].max()) + 1) // 2)
    before, after = int((centre - first)[chosen].max()), int((last - centre)[chosen].max())
    if before > length // 2 or after > (length - 1) // 2:
        if last[chosen].max() < length and np.abs(centre[chosen] - length // 2).max() <= SLIP:
            return first, length
        length = 2 * max(before, after + 1)
    return first - centre + length // 2, length


def assemble_cartesian(readouts: Readouts) -> Scan:
    """Sort a scanner's Cartesian readouts into a scan of slices, with its calibration lines, noise and geometry."""
    path, imaging, encoded, wanted = readouts.path, readouts.imaging, readouts.encoded, readouts.wanted
    layout = Layout(readouts, imaging, encoded)
    if len(np.unique(readouts.steps[imaging], axis=0)) < 2:
        raise FileError(path, "all its lines have the same line counter, so their places in k-space are unknown")
    axes, numbers, slices = _number_images(readouts)
    _require_one_place(readouts, numbers, max(layout.field_of_view[2], SAME_PLACE))
    grid, sizes = zip(*map(layout.choose_sizes, range(3)), strict=True)
    require_stored(path, (*(axis.length for axis in axes), *np.maximum(grid, layout.size)), 8, readouts.stored)

    # A volume falls into slices along the partitions if no line lacks any, and else along the readout.
    lines = np.unique(np.column_stack([numbers, layout.starts[:, 1:]])[imaging], axis=0)
    volume = layout.size[2] > 1
    across = 2 if len(lines) == len(np.unique(lines[:, :2], axis=0)) * layout.size[2] else 0

    def cut(load_frame: Load) -> Load:
        return cut_into_slices(load_frame, across, grid[across], sizes[across])

    load_calibration, embedded = None, False
    if (extra := readouts.calibration & ~imaging).any():
        # The calibration lines may be a block of their own, or only fill gaps between the others.
        steps = np.unique(readouts.steps[extra & _mark_same_image(readouts, extra)], axis=0)
        apart = readouts.reference is not None or len(steps) > 0.95 * math.prod(np.ptp(steps, axis=0) + 1)
        own = Layout(readouts, extra if apart else imaging | extra, readouts.reference or encoded)
        if own.coils != layout.coils:
            raise FileError(path, f"its calibration lines have {own.coils} coils, and its image {layout.coils}")
        load_calibration = cut(lambda n: own.fill_like(_choose_calibration(readouts, numbers, n, apart), layout))
        embedded = readouts.embedded and not apart

    plane = [axis for axis in range(3) if axis != across]
    space = [
        build_axis(name, size, extent / n, "mm")
        for name, size, extent, n in zip(SPATIAL, sizes, layout.field_of_view, grid, strict=True)
    ]
    if not volume and wanted.field_of_view[2]:
        space[2] = build_axis("z", 1, wanted.field_of_view[2] / max(wanted.matrix[2], 1), "mm")
    is_partial = across == 0 and np.ptp(layout.kept[imaging]) < 0.9 * layout.size[0]
    return Scan(
        path,
        _build_geometry(readouts, axes, slices, space, grid, [across, *plane]),
        cut(lambda frame: layout.fill(imaging & (numbers == frame))),
        grid=(grid[plane[0]], grid[plane[1]]),
        noise=_read_noise(readouts, layout.coils),
        load_calibration=load_calibration,
        embedded=embedded,
        volume=volume,
        notes={"echo": "partial echo, filled with zeros"} if is_partial else {},
    )


def _read_noise(readouts: Readouts, coils: int) -> torch.Tensor | None:
    lines = np.flatnonzero(readouts.noise & (readouts.coils == coils))[:NOISE_LINES]
    return torch.from_numpy(np.concatenate([readouts.samples(index) for index in lines], 1)) if len(lines) else None


def _number_images(readouts: Readouts) -> tuple[list[Axis], np.ndarray, np.ndarray]:
    """Assign each raw readout the index of the image that it belongs to, from its slice, echo and frame counters.

    The results are the axes that count images, each readout's image, and a readout of each slice in the order of their
    places.
    """
    imaging, counters = readouts.imaging, dict(readouts.counters)
    identity = np.column_stack([*counters.values(), readouts.steps, readouts.merged])[imaging]
    for index, custom in enumerate(readouts.custom.T):
        # A counter of the sequence's own is an axis if it tells repeated lines apart.
        wider = np.column_stack([identity, custom[imaging]])
        if np.ptp(custom[imaging]) and len(np.unique(wider, axis=0)) > len(np.unique(identity, axis=0)):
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
        missing = f"{total - present} of its {total} images ({counts}) were not measured, and are black"
        warnings.warn(f"{readouts.path}: {missing}", stacklevel=1)
    return axes, numbers, firsts


def _require_one_place(readouts: Readouts, numbers: np.ndarray, thickness: float) -> None:
    chosen = np.flatnonzero(readouts.imaging)
    _, firsts, inverse = np.unique(numbers[chosen], return_index=True, return_inverse=True)
    leaders = chosen[firsts][inverse]
    if not np.abs(readouts.position[chosen] - readouts.position[leaders]).max() <= thickness / 2:
        raise FileError(readouts.path, "lines of one image differ in position, as when slices share a slice counter")
    if not np.abs(readouts.directions[chosen] - readouts.directions[leaders]).max() <= 0.2:
        raise FileError(readouts.path, "lines of one image differ in read_dir or phase_dir, so it is not Cartesian")


def _choose_calibration(readouts: Readouts, numbers: np.ndarray, frame: int, apart: bool) -> np.ndarray:
    """Mark the readouts from which to estimate the coil sensitivity maps of image number `frame`."""
    own = np.flatnonzero(readouts.imaging & (numbers == frame))
    chosen = readouts.calibration & ~readouts.imaging
    # They must be of the image's slice, and are of its echo and frame too where those have any.
    for name, counter in reversed(list(readouts.counters.items()) if len(own) else []):
        same = chosen & (counter == counter[own[0]])
        if not same.any() and name == "slice":
            raise FileError(readouts.path, f"has no calibration lines for slice {counter[own[0]]}")
        chosen = same if same.any() else chosen & (counter == counter[chosen][0])
    return chosen if apart else chosen | (readouts.imaging & _mark_same_image(readouts, chosen))


def _mark_same_image(readouts: Readouts, chosen: np.ndarray) -> np.ndarray:
    """Mark the readouts that have the same slice, echo and frame counters as the first chosen one."""
    return np.logical_and.reduce([counter == counter[chosen][0] for counter in readouts.counters.values()])


def _build_geometry(
    readouts: Readouts, axes: list[Axis], slices: np.ndarray, space: list[Axis], grid: Sequence[int], order: list[int]
) -> Geometry:
    """Build the geometry of a scan's images from its readouts' positions and directions.

    The images are cropped to `space` from the middle of `grid`. `slices` has a readout of each slice, and `order`
    arranges the three axes of space.
    """
    directions, positions = readouts.directions[slices], readouts.position[slices].astype(float)
    if readouts.mirrored:
        directions = directions * np.array([-1, -1, -1 if space[2].length > 1 else 1])[:, None]
    oriented = is_orthonormal(directions[0])
    irregular = None if np.allclose(directions, directions[0], atol=1e-3) else "its slices differ in orientation"
    to_centre = [(n // 2 - (n - axis.length) // 2) * (axis.step or 1.0) for n, axis in zip(grid, space)]
    corner = positions[0] - np.array(to_centre) @ directions[0]
    if oriented:
        space = [axis._replace(direction=swap_lps_ras(own)) for axis, own in zip(space, directions[0], strict=True)]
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


def assemble_non_cartesian(readouts: Readouts, choices: Choices) -> NonCartesianScan:
    """Sort a scanner's non-Cartesian readouts into a scan of images, with their trajectory, noise and geometry."""
    encoded, wanted = readouts.encoded, readouts.wanted
    path, chosen = readouts.path, np.flatnonzero(readouts.imaging)
    kept = np.stack([readouts.discard[:, 0], readouts.count - readouts.discard[:, 1]], 1)
    if len(np.unique(readouts.coils[chosen])) > 1 or np.ptp(np.diff(kept[chosen])) or np.diff(kept[chosen]).min() < 1:
        raise FileError(path, "its non-Cartesian readouts differ in their number of coils or of samples, or are empty")
    axes, numbers, slices = _number_images(readouts)
    trajectory, partitions = _gather_trajectory(readouts, choices.trajectory, kept), readouts.steps[chosen, 1]
    ndim = 3 if encoded.matrix[2] > 1 or np.ptp(partitions) else 2
    # A third number in a 2-D scan is a density weight. A stack of stars may leave its third axis to the counter.
    stacked = np.ptp(partitions) > 0 and (trajectory.shape[2] < 3 or not np.ptp(trajectory[..., 2], 1).any())
    trajectory = trajectory[..., : 2 if stacked else ndim]
    sizes = expand_matrix(path, choices.matrix, ndim) if choices.matrix is not None else wanted.matrix[:ndim]
    if min(sizes) < 2 or trajectory.shape[2] + stacked < ndim:
        raise FileError(path, f"its header gives no {ndim}-D matrix that fits its trajectory; pass matrix=")
    extents = wanted.field_of_view
    # The header's second side often counts spokes, so the readout alone tells the oversampling.
    wider = encoded.field_of_view[0] / extents[0] if min(encoded.field_of_view[0], extents[0]) > 0 else 1.0
    # Where the header asks for interpolation, the samples end short of the image's edge of k-space.
    reached = min(encoded.matrix[0] / wider / sizes[0], 1.0) if encoded.matrix[0] and choices.matrix is None else 1.0
    sides = [round(size * reached) for size in sizes[: trajectory.shape[2]]]
    edges: list[Any] = [encoded.matrix[0] / 2] * (encoded.matrix[0] > 0)
    if min(spans := np.array(extents[: len(sides)])) > 0:
        edges += [sides / (2 * spans * unit) for unit in PHYSICAL_UNITS]
    trajectory = trajectory * find_unit(path, trajectory, sides, choices.trajectory_edge, edges)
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
        trajectory = np.dstack([trajectory, np.broadcast_to(heights[:, None], trajectory.shape[:2])])
    coils = int(readouts.coils[chosen[0]])
    require_memory(path, (coils, *grid), 8, "one image")
    require_stored(path, (max(coils, math.prod(own.length for own in axes)), *grid), 8, readouts.stored)
    space = [build_axis(name, size, extent / size, "mm") for name, size, extent in zip(SPATIAL, (*sizes, 1), extents)]

    def load(image: int) -> tuple[np.ndarray, np.ndarray]:
        own = numbers[chosen] == image
        lines = [readouts.samples(index)[:, slice(*kept[index])] for index in chosen[own]]
        if not lines:
            return np.zeros((coils, 1, trajectory.shape[1]), np.complex64), trajectory[:1]
        return np.stack(lines, 1), trajectory[own]

    geometry = _build_geometry(readouts, axes, slices, space, (*grid, 1), [2, 0, 1] if ndim == 2 else [0, 1, 2])
    return NonCartesianScan(path, geometry, load, tuple(grid), _read_noise(readouts, coils))


def _gather_trajectory(raw: Readouts, given: Any, kept: np.ndarray) -> np.ndarray:
    """Gather the (readouts, kept samples, coordinates) trajectory of a scan, from its file or from the one `given`.

    One that is given has a line for each line counter or for each readout.
    """
    chosen = np.flatnonzero(raw.imaging)
    if given is None:
        if raw.points is None:
            raise FileError(raw.path, f"is non-Cartesian ({raw.trajectory}), and holds no points; pass trajectory=")
        return np.stack([raw.points(index)[slice(*kept[index])] for index in chosen.tolist()])
    points, counters = np.squeeze(read_trajectory(raw.path, given)), raw.steps[chosen, 0]
    points = points[..., :2] if not points[..., 2:].any() else points
    whole, (first, last) = int(raw.count[chosen[0]]), kept[chosen[0]]
    layouts = [points, points.swapaxes(0, 1)] if points.ndim == 3 else []
    # BART has the readout first, and with as many lines as samples only their directions tell.
    for lines in sorted(layouts, key=lambda own: find_readout_axis(own) != 1):
        by_counter = len(lines) == counters.max() + 1 or (len(chosen) != len(lines) > counters.max() > 0)
        if lines.shape[1] in (whole, last - first) and (by_counter or len(lines) == len(chosen)):
            lines = lines[counters] if by_counter else lines
            return lines[:, first:last] if lines.shape[1] == whole else lines
    raise FileError(
        raw.path,
        f"has {len(chosen)} readouts of {whole} samples, with {counters.max() + 1} line counters, which do not fit "
        f"a trajectory of {points.shape[:-1]} points",
    )
