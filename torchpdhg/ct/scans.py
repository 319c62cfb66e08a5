"""Batches of CT scans, of slices or cone-beam volumes, with their projectors and the padding that their grids need."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeAlias

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_working_batch
from torchpdhg.core.devices import is_readable
from torchpdhg.core.module import list_tensors
from torchpdhg.core.ranks import Ranks
from torchpdhg.ct import sinograms
from torchpdhg.ct.axis import NEAR_VIEWS, find_each_centre, locate_centre
from torchpdhg.ct.consistency import find_direction
from torchpdhg.ct.options import COUNT_FIDELITIES
from torchpdhg.ct.sinograms import AIR, BEAM, POINT, build_radon, get_beam
from torchpdhg.kernels.filtered_views import sample_views
from torchpdhg.operators import ConeBeam, LinearOperator, Radon
from torchpdhg.operators.block import Distributed, PerSample, as_per_sample
from torchpdhg.operators.radon import as_angles, read_numbers
from torchpdhg.solvers.reports import find_caller_level

# An object that the detector cuts off is solved for on a slice that is wider by this share on each side.
OUTSIDE = 0.2
# Slices with so many pixels in all are solved together. The kernel of a fan beam takes so many at once.
GROUP_PIXELS, LANES = 2**22, 8
# So many detector rows stand for a cone-beam scan.
SAMPLED_ROWS = 12
# The rows within this angle of the source's plane count as a fan. They may not be this much fainter than the others.
FLAT, FAINT = math.radians(1), 0.2
# The side of a default volume is at most this multiple of the source's distance, which keeps its corners inside.
WIDEST = 1.35
# A volume's default tolerance, and that for an object that is longer than the cone, whose dropped ends settle last.
TOL, LONG_TOL = 1e-3, 1e-2

# For each axis of space, the entries before and after the result that are solved for and then dropped.
Margins: TypeAlias = tuple[tuple[int, int], ...]


class Extent(NamedTuple):
    """The padding that a reconstruction grid needs in order to hold the whole of a scanned object."""

    margins: Margins
    # The solver's default tolerance for this scan, if it differs from the usual one.
    tol: float | None = None


class Scans:
    """A batch of CT sinograms, each with its `Radon` projector onto a shared image grid; `ConeScans` is for volumes.

    Args:
        data: (B, 1, angles, …) line integrals.
        alone: The projector that each scan would have alone. `projectors` holds them on the largest of their grids, and
            only those take gradients.
        transmission: The share of the beam that passed along each ray, if the fidelity needs it.
        ranks: The processes that share out a cone beam's views.
        centre_found: Whether the rotation axis comes from the data, and not from the user.
    """

    # The number of axes of space, what messages call the result, and the keywords that describe the geometry.
    NDIM, NAME = 2, "the slices"
    GEOMETRY: tuple[str, ...] = (*BEAM, "pixel", "centre", "detectors")
    _locate_centre: Callable[..., float | None] = staticmethod(locate_centre)
    _build_projector: Callable[..., LinearOperator] = staticmethod(build_radon)

    def __init__(
        self,
        data: Tensor,
        alone: LinearOperator,
        transmission: Tensor | None = None,
        ranks: Ranks | None = None,
        centre_found: bool = False,
    ) -> None:
        self.data, self.transmission, self.ranks, self.centre_found = data, transmission, ranks, centre_found
        given = as_per_sample(alone, len(data))
        self.alone = given.convert(lambda A: A._freeze())
        self.shape = max([A.shape if self.NDIM == 3 else (A.size, A.size) for A in self.alone.operators])
        self.projectors = given.convert(self._resize)

    @classmethod
    def parse(
        cls,
        value: Any,
        angles: Any,
        size: Any,
        flat: Any = None,
        fidelity: Any = "l2",
        ranks: Ranks | None = None,
        /,
        centre: Any = None,
        **geometry: Any,
    ) -> tuple[Self, tuple[int, ...]]:
        """Validate sinograms, find any missing rotation centre, and return a `Scans` batch and its result's shape."""
        given, is_weighted = cls._check(value, flat is None), fidelity in COUNT_FIDELITIES
        layout = (-1, 1, *given.shape[-cls.NDIM :])
        if flat is None:
            data = as_working_batch(given.reshape(layout), "sinogram")
            transmission = sinograms.compute_transmission(data, fidelity) if is_weighted else None
        else:
            data, transmission = sinograms.convert_counts(given, flat, layout)
        if centre is None:
            # Line integrals that were passed as counts would lead the search astray. The true counts of a hollow
            # object that is wider than the detector look the same, and a cone beam often zooms in on one.
            if flat is not None and cls.NDIM == 2:
                sinograms.require_line_integrals(data)
            centres = find_each_centre(data.detach()[:, 0], lambda scan: cls._locate_centre(scan, angles, geometry))
            places = {own: place for place, own in enumerate(dict.fromkeys(centres))}
            distinct = [cls._build_projector(given, angles, size, centre=own, **geometry) for own in places]
            alone: LinearOperator = PerSample(distinct, [places[own] for own in centres])
        else:
            alone = cls._build_projector(given, angles, size, centre=centre, **geometry)
        scans = cls(data, alone, transmission if is_weighted else None, ranks, centre is None)
        return scans, (*given.shape[: -cls.NDIM], *scans.shape)

    @staticmethod
    def _check(value: Any, is_integrals: bool) -> Tensor:
        data = sinograms.as_sinogram(value)
        if is_integrals:
            sinograms.require_line_integrals(data)
        return data

    def _resize(self, A: Any) -> LinearOperator:
        return A._resize(self.shape[-1])

    def select(self, index: Tensor) -> Self:
        """Select the scans at `index` as a smaller batch, which keeps the full batch's reconstruction grid."""
        transmission = None if self.transmission is None else self.transmission[index]
        return type(self)(self.data[index], self.projectors.select(index), transmission, self.ranks)

    def pick_rows(self, rays: Tensor) -> Tensor:
        """Extract a few detector rows' sinograms, as (B·rows, 1, angles, columns); 2-D scans are returned whole."""
        return rays

    @cached_property
    def ray_noise(self) -> Tensor:
        """The estimated noise level of the line integrals, for each scan's sinogram or a few rows of a cone-beam scan.

        It is multiplied by the square root of any transmission.
        """
        # The first use may need no gradient, though a later one does.
        with torch.enable_grad():
            transmission = None if self.transmission is None else self.pick_rows(self.transmission)
            angles = self.alone.get_operator(0).angles
            return sinograms.estimate_ray_noise(self.pick_rows(self.data), transmission, angles)

    def is_reversed(self, sample: int) -> bool:
        """Whether one fan- or cone-beam scan of the batch fits its data clearly better with the angles negated."""
        A = self.alone.get_operator(sample)
        return A.source_distance is not None and find_direction(self.data[sample], angles=A.angles, **get_beam(A)) < 0

    def find_extents(self, widen: bool) -> list[Extent]:
        """Find how much each scan's reconstruction grid must be padded to hold all of the object that its rays crossed.

        Without `widen`, the sides get none, and an object that reaches beyond them is a warning.
        """
        return [Extent(((side, side),) * 2) for side in self._find_side_margins(widen)[1]]

    def _find_side_margins(self, widen: bool) -> tuple[list[int], list[int]]:
        """Find how many pixels of sideways padding each scan needs, as two lists: for its own grid, and the batch's."""
        rows, fans = self.pick_rows(self.data)[:, 0].unflatten(0, (len(self.data), -1)), self.alone.convert(get_plane)
        if len(fans.operators) == 1:
            return (alone := _measure_overhang(fans.get_operator(0), rows, widen)), alone
        margins = fans.map_groups(
            lambda A, own: torch.tensor(_measure_overhang(A, own, widen), device=own.device), rows
        )
        alone, sizes = margins.tolist(), [fans.get_operator(sample).size for sample in range(len(rows))]
        return alone, [max(own - (max(self.shape[-2:]) - size) // 2, 0) for own, size in zip(alone, sizes, strict=True)]

    def extend(self, margins: Margins) -> LinearOperator:
        """Build the projector of the whole batch on the reconstruction grid padded by `margins`."""
        return self.projectors.convert(lambda A: A._resize(A.size + sum(margins[-1]))).simplify()

    def limit_group(self, margins: Margins) -> int:
        """Choose the largest number of scans with these margins to solve at once, which bounds the memory."""
        unit = LANES if self.alone.get_operator(0).source_distance else 1
        return unit * max(GROUP_PIXELS // (unit * (self.shape[-1] + sum(margins[-1])) ** 2), 1)


def build_cone_beam(
    views: Tensor, angles: Any, shape: Any, /, detector_shape: Any = None, pixel: Any = None, **geometry: Any
) -> ConeBeam:
    """Build the `ConeBeam` projector for `views`, onto a volume of `shape`, by default all that the detector sees."""
    angles, (count, rows, columns) = as_angles(angles), views.shape[-3:]
    if len(angles) != count:
        hint = "; pass projections.transpose(-3, -2)" if len(angles) == rows else ""
        raise ValueError(
            f"angles has {len(angles)} entries, but the projections of shape {tuple(views.shape)} have {count} views "
            f"on their third axis from the end{hint}"
        )
    if detector_shape and tuple(detector_shape) != (rows, columns):
        raise ValueError(f"detector_shape is {detector_shape}, but each view is {rows, columns}")
    stated = {name: own for name, own in geometry.items() if own is not None}
    stated["detector_shape"] = rows, columns
    if missing := [name for name in ("source_distance", "detector_distance") if name not in stated]:
        raise ValueError(f"a cone beam needs {'= and '.join(missing)}=, measured from the axis in the unit of pixel")
    angles = angles.to(tree.widest(views)).to(views.device)
    if shape is not None:
        return ConeBeam(angles, shape, pixel=1.0 if pixel is None else pixel, **stated)
    given = ConeBeam(angles, (1, 1, 1), pixel=POINT, **stated)
    side_of_voxel = pixel or given.fan.pitch
    # The shape follows from the present values, and the voxel and the level keep their gradients.
    probe, pixel = given._freeze(), read_numbers(side_of_voxel)
    parallel = {"centre": probe.centre, "pixel": pixel, "detector_pixel": probe.fan.pitch}
    side = build_radon(views[..., 0, :], angles, None, **parallel).size
    if side * pixel / 2 >= probe.source_distance:
        raise ValueError(
            f"source_distance is {probe.source_distance:g}, but the detector sees {side * pixel / 2:.3g} to each side "
            "of the axis, so the source would be inside the object; give the distances and detector_pixel= in one unit"
        )
    side = max(min(side, math.floor(WIDEST * probe.source_distance / pixel) - 2), 1)
    slices = max(round(rows * probe.row_pitch / pixel), 1)
    level = (slices - 1) / 2 + (given.centre_row - (rows - 1) / 2) * given.row_pitch / side_of_voxel
    return ConeBeam(angles, (slices, side, side), pixel=side_of_voxel, **{"centre_slice": level} | stated)


class ConeScans(Scans):
    """A batch of cone-beam scans, each with its own projector, which all map from one voxel grid."""

    NDIM, NAME = 3, "the volume"
    GEOMETRY = (*BEAM, "pixel", "centre", "detector_shape", "centre_row", "centre_slice", "tilt")
    _build_projector = staticmethod(build_cone_beam)

    def __init__(self, data: Tensor, *others: Any) -> None:
        super().__init__(data, *others)
        # The rows that stand for a scan divide its energy evenly.
        energy = tree.double(torch.linalg.vector_norm(data.detach(), dim=(1, 2, 4))).square().cumsum(1)
        shares = (torch.arange(SAMPLED_ROWS, device=data.device) + 0.5) / SAMPLED_ROWS
        self.rows = (energy[:, None] < (energy[:, -1:] * shares)[..., None]).sum(2)

    @staticmethod
    def _check(value: Any, is_integrals: bool) -> Tensor:
        data = sinograms.as_sinogram(value, "projections")
        if data.ndim < 3:
            raise ValueError(f"projections has shape {tuple(data.shape)}; pass (…, angles, rows, columns)")
        if is_integrals:
            rows = data[..., :: math.ceil(data.shape[-2] / SAMPLED_ROWS), :]
            sinograms.require_line_integrals(rows.transpose(-3, -2))
        return data

    @staticmethod
    def _locate_centre(scan: Tensor, angles: Any, geometry: dict[str, Any]) -> float | None:
        """Estimate a cone-beam scan's centre of rotation from its central or averaged detector rows; None on failure.

        Over a whole turn, any row is as symmetric round the axis as that of a fan is.
        """
        A = build_cone_beam(scan, angles, (1, 1, 1), **geometry | {"pixel": POINT})._freeze()
        views, reach = undo_tilt(A, scan), max(FLAT * A.source_distance / A.row_pitch, 0.5)
        first, last = max(math.ceil(A.centre_row - reach), 0), max(math.floor(A.centre_row + reach) + 1, 0)
        plane, whole = views[:, first:last].mean(1), views.mean(1)
        fans = [plane, whole] if plane.mean(0).std() >= FAINT * whole.mean(0).std() else [whole]
        # Few views are judged by moments, which need all the photons; many by opposite rays, which need a plane.
        if sinograms.measure_arc(A.angles).widths.max() >= NEAR_VIEWS:
            fans.reverse()
        found = (locate_centre(sinogram, A.angles, get_beam(A.fan)) for sinogram in fans)
        return next((centre for centre in found if centre is not None), None)

    def _resize(self, A: Any) -> LinearOperator:
        return A._replace(shape=self.shape, fan=A.fan._resize(max(self.shape[1:])))

    def pick_rows(self, rays: Tensor) -> Tensor:
        samples = torch.arange(len(rays), device=rays.device)[:, None]
        return rays[:, 0].transpose(1, 2)[samples, self.rows].flatten(0, 1)[:, None]

    def is_reversed(self, sample: int) -> bool:
        A = self.alone.get_operator(sample)
        rows = undo_tilt(A, self.data[sample, 0].detach()).transpose(0, 1)
        return find_direction(rows, angles=A.angles, centre=A.centre, **get_beam(A.fan)) < 0

    def find_extents(self, widen: bool) -> list[Extent]:
        extents = []
        for sample, (own, side) in enumerate(zip(*self._find_side_margins(widen), strict=True)):
            ends, is_long = _find_outer_slices(self.alone.get_operator(sample), self.data[sample, 0], own)
            extents.append(Extent((ends, (side, side), (side, side)), LONG_TOL if is_long else TOL))
        return extents

    def extend(self, margins: Margins) -> LinearOperator:
        padded, ranks = self.projectors.convert(lambda A: A._pad_volume(margins[0], margins[1][0])), self.ranks
        if ranks is None:
            return padded.simplify()
        angles = padded.get_operator(0).angles
        if len(angles) < ranks.size or any(tensor.requires_grad for tensor in list_tensors(padded)):
            raise ValueError("across ranks, each needs at least one view, and the geometry takes no gradient")
        runs = angles.tensor_split(ranks.size)
        block = padded.convert(lambda A: A._replace(fan=A.fan._replace(angles=runs[ranks.rank]), _table=None))
        return Distributed(block.simplify(), ranks, -3, [len(run) for run in runs], padded.simplify())

    def limit_group(self, margins: Margins) -> int:
        return len(self.data)


def get_plane(A: Radon | ConeBeam) -> Radon:
    """Get the 2-D projector of one slice: `A` itself if it is a `Radon`, or else the cone beam's central fan beam."""
    return A.fan if isinstance(A, ConeBeam) else A


def undo_tilt(A: ConeBeam, views: Tensor) -> Tensor:
    """Resample (views, rows, columns) projections onto the detector as it would stand without its tilt."""
    if not A._is_tilted:
        return views
    tilted = A._locate_pixels(A._compute_homography().inverse())
    places = zip(tilted, (A.centre_row, A.centre), A.detector_shape, strict=True)
    grid = torch.stack([(2 * (place + middle) + 1) / length - 1 for place, middle, length in places][::-1], -1)
    return sample_views(views[None], grid.to(views.dtype)[None])[0]


def _measure_overhang(A: Radon, data: Tensor, widen: bool) -> list[int]:
    """Measure, from each scan's sinograms, by how many pixels its object extends beyond the reconstruction grid.

    Without `widen` the result is 0, and such an object is a warning.
    """
    if not is_readable(data):
        return [0] * len(data)
    rows = data.detach().flatten(0, 1)
    if widen:
        strongest = sinograms.measure_typical_ray(rows).view(data.shape[:2]).amax(1)
        shadows = (data.detach().amax((1, 2)) > 2 * AIR * strongest[:, None]) * A.offsets().abs()
        cut_off = sinograms.is_cut_off(rows, strongest.repeat_interleave(data.shape[1])).view(data.shape[:2]).any(1)
        radii = (shadows.amax(1) / A.pixel * (1 + 2 * OUTSIDE * tree.double(cut_off))).tolist()
        room = max(math.ceil(((A.source_distance or 1e30) / A.pixel * 0.7 - A.size / 2) - 1), 0)
        return [min(math.ceil(radius - A.size / 2), room) if radius > 0.52 * A.size else 0 for radius in radii]
    with torch.no_grad():
        missed = rows * (A(data.new_ones((A.size, A.size))) == 0)
    if (tree.total(missed) > AIR / 2 * tree.total(rows.abs())).any():
        warnings.warn(
            f"rays that miss the slice of {A.size} pixels show an object, so the picture is wrong near its edges; "
            "enlarge size or pixel, or check the centre",
            stacklevel=find_caller_level(),
        )
    return [0] * len(data)


def _find_outer_slices(A: ConeBeam, scan: Tensor, sides: int) -> tuple[tuple[int, int], bool]:
    """Count the extra slices needed at each end of a cone-beam volume to hold the object that the rays cross.

    It also returns whether the object extends beyond the cone.
    """
    if not is_readable(scan):
        return (0, 0), False
    levels = scan.detach().mean((0, 2))
    seen, ends = (levels > AIR / 2 * levels.max()).nonzero()[:, 0].tolist(), []
    if not seen:
        return (0, 0), False
    reach = (math.hypot(*A.shape[1:]) / 8**0.5 + sides) * A.pixel / A.source_distance
    heights = A._locate_pixels(A._compute_homography())[0] * A.row_pitch / A.pixel
    for sign, row, last, edge in [(-1, seen[0], 0, 0), (1, seen[-1], len(levels) - 1, A.shape[0] - 1)]:
        height, room = float((sign * heights[row]).max()), sign * (edge - A.centre_slice)
        # A point's highest shadow is above it, and a ray that leaves the object's top may climb on behind the axis.
        needed = height + abs(height) * reach * (row == last or height < 0)
        ends.append(math.ceil(needed - room + 1 + A._is_tilted) if needed > room + 0.5 else 0)
    return (ends[0], ends[1]), (seen[0] == 0 and ends[0] > 0) or (seen[-1] == len(levels) - 1 and ends[1] > 0)
