"""The CT pipeline, from X-ray projections in a file to a picture of slices or of a volume."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.ranks import Ranks
from torchpdhg.core.scalars import is_number
from torchpdhg.ct.back_projection import back_project
from torchpdhg.ct.checks import Energies, judge_back_projection, judge_residual, measure_energies
from torchpdhg.ct.formats import read_projections
from torchpdhg.ct.options import COUNT_FIDELITIES, FIDELITIES, CTOptions, choose_fidelity
from torchpdhg.ct.problem import CTProblem
from torchpdhg.ct.projections import Projections
from torchpdhg.ct.scans import ConeScans, Scans, build_cone_beam, get_plane
from torchpdhg.ct.sinograms import build_radon, get_beam, measure_radii
from torchpdhg.ct.survey import Flaws, Sinogram, Survey, describe_flaws, read_rows, survey_scan
from torchpdhg.files.formats import is_path
from torchpdhg.files.geometry import Axis, Geometry
from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.operators import ConeBeam, Radon
from torchpdhg.problems.inverse import require_fidelity
from torchpdhg.problems.restoration import restore
from torchpdhg.storage.reading import FileError, release, spool
from torchpdhg.workflow.options import document_options
from torchpdhg.workflow.parts import Parts
from torchpdhg.workflow.uncertainty import attach_map, write_map

# FDK makes so many voxels at a time.
SLAB_VOXELS = 2**26


class Slice(NamedTuple):
    """A reconstructed (size, size) CT slice, with its sinogram, the energies of its fit, and any uncertainty."""

    sinogram: Sinogram
    image: Tensor
    energies: Energies = Energies()
    std: Tensor | None = None


def ct(scan: Any, **options: Any) -> Picture:
    """Reconstruct a CT scan as `torchpdhg ct` does. It is `CTPipeline(**options)(scan)`.

    Args:
        scan: A file or a folder, what `io.read_projections` gives, or an array.
        **options: Those of `CTPipeline`, which are the command's flags.

    >>> square = torch.nn.functional.pad(torch.ones(8, 8), [8] * 4)
    >>> ct(Radon(torch.arange(30) * torch.pi / 30, 24)(square), angles="0:180", fbp=True).array.shape
    (24, 24)
    """
    return CTPipeline(**options)(scan)


@document_options
class CTPipeline(CTOptions):
    """A configurable CT pipeline, which is called on a scan and returns the reconstructed volume with its metadata.

    The result's `notes` say what was found and done. Its `figures` hold the axis as `centre` and `lean`, and
    `unexplained`, the share of the data beyond their noise that it does not explain. Doubts are warnings. A `model` of
    your own is called as `model(sinogram, A)`.
    """

    NETWORKS = (Reconstructor,)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fidelity(self.fidelity or "l2", FIDELITIES)
        is_direct = self.prior.network is not None or self.fbp
        if is_direct and (self.support is not None or self.upper_bound is not None):
            raise ValueError("support= and upper_bound= need the solver; drop them, or drop fbp=True and model=")
        if self.fbp and self.prior.word is None:
            raise ValueError("fbp=True uses no prior; drop it, or drop model= and regularizer=")
        self.require_posterior(fidelity=self.fidelity)

    def __call__(
        self, scan: Any, check: Callable[[Geometry], Any] = lambda _: None, parts: Parts | None = None
    ) -> Picture:
        """Reconstruct a CT scan from start to finish: read it, find its rotation axis, correct it, solve and assemble.

        `check` is called on the result's geometry first, and `parts` distributes and checkpoints the work.
        """
        with ExitStack() as files:
            stored, parts = self.read(scan), parts or Parts()
            survey = self.survey(stored if stored is scan else files.enter_context(stored))
            if survey.cone:
                return write_map(self.map_path, self.solve_volume(survey, check, parts))
            A = self.find_geometry(survey)
            check(_build_geometry(survey, A))

            def solve_rows(rows: Sequence[int]) -> Iterator[Slice]:
                for sinogram in self.correct(survey, rows):
                    # Only the image is worth keeping on disk.
                    yield self.solve(sinogram, A)._replace(sinogram=sinogram._replace(values=torch.empty(0)))

            # A part that was kept on disk comes back as plain lists.
            kept = parts.gather("slice", survey.rows, solve_rows, self.quiet)
            slices = (Slice(Sinogram(*first), *rest) for first, *rest in kept)
            return write_map(self.map_path, self.assemble(survey, A, slices, parts))

    def read(self, scan: Any) -> Projections:
        """Read projections from a file, a folder or an array. A scan that is already open is returned as it is."""
        if isinstance(scan, Projections) and self.key is not None:
            raise FileError(scan.path, "has been read already; give key= to read_projections")
        return scan if isinstance(scan, Projections) else read_projections(scan, key=self.key)

    @torch.no_grad()
    def survey(self, scan: Any) -> Survey:
        """Determine a scan's angles, flat and dark fields, geometry and rotation axis, and whether it holds counts."""
        survey = survey_scan(scan if isinstance(scan, Projections) else self.read(scan), self)
        if self.fbp:
            judge_back_projection(survey, self)
        return survey

    def correct(self, survey: Survey, rows: Sequence[int] | None = None) -> Iterator[Sinogram]:
        """Yield the sinogram of each detector row, corrected for dead pixels, zingers, beam drift and stripes.

        `rows` must be in ascending order, and defaults to the survey's.
        """
        return read_rows(survey, survey.rows if rows is None else rows, self.corrections)

    def find_geometry(self, survey: Survey) -> Radon:
        """Build the `Radon` projector for the scan's middle detector row, on the pipeline's device."""
        scan, (views, height, columns) = survey.scan, survey.scan.data.shape
        if survey.cone:
            message = "each row is taken as a fan, which blurs a cone beam's outer slices; see solve_volume"
            warnings.warn(f"{scan.path}: {message}", stacklevel=1)
        like, angles = torch.empty(views, columns, device=self.torch_device), torch.as_tensor(scan.angles, device="cpu")
        geometry = scan.geometry | {"centre": survey.axis.at((height - 1) / 2)}
        pixel = _choose_pixel(build_radon(like, angles, None, **geometry), self)
        return build_radon(like, angles, self.size, pixel=pixel, **geometry)

    @torch.no_grad()
    def solve(self, sinogram: Sinogram, A: Radon) -> Slice:
        """Reconstruct one slice, in attenuation per unit length, from its sinogram at that row's rotation centre."""
        data = sinogram.values.to(self.torch_device)
        if sinogram.centre not in (None, A.centre):
            A = Radon(A.angles, A.size, detectors=A.detectors, centre=sinogram.centre, pixel=A.pixel, **get_beam(A))
        if self.fbp:
            return Slice(sinogram, back_project(A, data[None])[0])
        return Slice(sinogram, *self._reconstruct(A, data, sinogram.from_counts, sinogram))

    def assemble(self, survey: Survey, A: Radon, slices: Iterable[Slice], parts: Parts | None = None) -> Picture:
        """Stack the reconstructed slices into a volume with metadata, and check their fit. Missing slices are zero."""
        flaws, energies = [], []

        def number_images() -> Iterator[tuple[int, tuple[Tensor, Tensor | None]]]:
            for sinogram, image, own, std in slices:
                flaws.append(sinogram.flaws)
                energies.append(own)
                yield survey.rows.index(sinogram.row), (image, std)

        stored = self._store(survey, A, number_images(), parts or Parts())
        return self._build_picture(survey, A, stored, flaws, energies)

    @torch.no_grad()
    def solve_volume(
        self, survey: Survey, check: Callable[[Geometry], Any] = lambda _: None, parts: Parts | None = None
    ) -> Picture:
        """Reconstruct a cone-beam scan as one volume of cubic voxels, solving for all its slices jointly."""
        (A, rows, binning), parts = _plan_cone(survey, self), parts or Parts()
        flaws, energies, std = list[Flaws](), list[Energies](), None
        check(_build_geometry(survey, A))
        binned = spool((A.detector_shape[0], len(A.angles), A.detector_shape[1]), np.float32, self.scratch_folder)
        for index, kept in enumerate(parts.gather("row", rows, partial(self.correct, survey), self.quiet)):
            sinogram = Sinogram(*kept)
            binned[index // binning] += functional.avg_pool1d(sinogram.values, binning).numpy() / binning
            release(binned)
            flaws.append(sinogram.flaws)
        if self.fbp:
            slices: Any = parts.gather("slice", range(A.shape[0]), partial(_back_project_slabs, A, binned), self.quiet)
        else:
            data = torch.from_numpy(binned).transpose(0, 1).contiguous().to(self.torch_device)
            del binned
            slices, fit, std = self._reconstruct(A, data, survey.counts, sinogram, parts.ranks)
            energies.append(fit)
        pairs = zip(slices, itertools.repeat(None) if std is None else std)
        stored = self._store(survey, A, enumerate(itertools.islice(pairs, 0, None, survey.rows.step)), parts)
        notes = {"beam": "cone beam" + f", with the detector binned by {binning}" * (binning > 1)}
        return self._build_picture(survey._replace(notes=notes | survey.notes), A, stored, flaws, energies)

    def _reconstruct(
        self, A: Radon | ConeBeam, rays: Tensor, is_counts: bool, row: Sinogram, ranks: Ranks | None = None
    ) -> tuple[Tensor, Energies, Tensor | None]:
        """Reconstruct a slice or volume from line integrals `rays`, and measure its residual and any uncertainty."""
        data, fidelity, network = rays[None, None], choose_fidelity(self.fidelity, is_counts), self.prior.network
        is_cone, transmission = isinstance(A, ConeBeam), torch.exp(-data) if fidelity in COUNT_FIDELITIES else None
        scans = (ConeScans if is_cone else Scans)(data, A, transmission, ranks)
        if network is None:
            bounds, (extent,) = self._build_bounds(get_plane(A)), scans.find_extents(widen=self.support is None)
            settings = self.make_settings(fidelity=fidelity, ndim=scans.NDIM, bounds=bounds).for_part(row.row)
            if is_cone:
                progress = not self.quiet and sys.stderr.isatty() and self.prior.word is not None
                settings = settings.with_solver(tol=extent.tol if self.tol is None else self.tol, progress=progress)
            solution = restore(problem := CTProblem(scans, extent, settings, scans.shape), self.weight)
            image, predicted, std = solution.x, problem.A(problem.get_uncropped(solution)), solution.std
        elif is_cone and any(getattr(part, "ndim", None) == 2 for part in getattr(network, "modules", list)()):
            advice = "drop it, or take the rows as fans with skip='cone'"
            raise ValueError(f"{self.prior.name} is a model for slices; {advice}")
        else:
            predicted, image, std = A(x := network(data, A)), x[0, 0], None
        noise = float(scans.ray_noise.mean())
        return image, measure_energies(predicted, data, transmission, noise, not row.beam_guessed), std

    def _build_bounds(self, A: Radon) -> tuple[Any, Any] | None:
        """Build the lower and upper bounds on the attenuation, from the options for negativity, maximum and support."""
        lower, upper = -math.inf if self.allow_negative else 0.0, self.upper_bound or math.inf
        if self.support is None:
            return None if lower == -upper else (None if self.allow_negative else lower, self.upper_bound)
        if is_number(self.support):
            inside = measure_radii(A, (A.size, A.size)) <= self.support
        else:
            given = self.support
            mask = read_image(given).grey() if is_path(given) else as_tensor(given, "support").float()
            inside = (mask.abs() > mask.abs().max() / 2).squeeze().to(self.torch_device)
        if inside.shape != (A.size, A.size) or not inside.any():
            marked = f"{int(inside.sum())} of {tuple(inside.shape)}"
            raise ValueError(f"support= must mark some of {A.size}×{A.size} pixels, not {marked}")
        return torch.where(inside, lower, 0.0) if self.allow_negative else 0.0, torch.where(inside, upper, 0.0)

    def _store(
        self, survey: Survey, A: Radon | ConeBeam, images: Iterable[tuple[int, Any]], parts: Parts
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Copy the (index, (image, std)) slices that this process is to write into volumes, kept on disk if large."""
        shape = (*_build_geometry(survey, A).shape, 1)
        stored = spool(shape, np.float32, self.scratch_folder)
        deviations = spool(shape, np.float32, self.scratch_folder) if self.sample_count else None
        is_written = parts.mark_written(stored.shape[:-3]).ravel()
        for index, (image, std) in images:
            if deviations is not None and std is not None and parts.leads:
                deviations.reshape(-1, *std.shape)[index] = std.cpu().numpy()
                release(deviations)
            if is_written[index]:
                if not image.isfinite().all():
                    message = "the result holds NaN or infinite values; check weight= and the lengths"
                    raise FileError(survey.scan.path, message)
                stored.reshape(-1, *image.shape)[index] = image.cpu().numpy()
                release(stored)
        return stored, deviations

    def _build_picture(
        self, survey: Survey, A: Radon | ConeBeam, volumes: Any, flaws: list[Flaws], energies: list[Energies]
    ) -> Picture:
        """Attach geometry, notes and statistics to the reconstructed volume, and warn or raise if it fits poorly."""
        stored, deviations = volumes
        scan, (*slices, side, _, _), centre = survey.scan, stored.shape, survey.axis.at(survey.centre_row)
        share, remarks = judge_residual(survey, self, energies)
        notes = {
            "size": f"{math.prod(slices)} slice(s) of {side}×{side} from {scan.data.shape[0]} views",
            "values": "counts" if survey.counts else "line integrals",
            "axis": f"axis at {centre:.2f}",
            "unit": f"attenuation per {'mm' if 'detector_pixel' in scan.geometry else 'detector pixel'}",
        }
        result = Picture(
            scan.path,
            stored,
            _build_geometry(survey, A),
            sources=(*scan.sources, *self.sources),
            history=self.describe("ct"),
            reconstructed=True,
            notes=notes | survey.notes | describe_flaws(flaws) | remarks,
            figures={"centre": centre, "lean": survey.axis.lean} | ({} if self.fbp else {"unexplained": share}),
        )
        return attach_map(result, None if deviations is None else replace(result, stored=deviations))


def _choose_pixel(whole: Radon, options: CTOptions) -> float:
    """Choose the reconstruction's pixel size: the user's, or else one at which the slice spans the field of view."""
    return options.pixel or whole.pixel * whole.size / (options.size or whole.size)


def _build_geometry(survey: Survey, A: Radon | ConeBeam) -> Geometry:
    """Build the geometry of the reconstructed CT image: the names, lengths and voxel sizes of its axes."""
    step, unit, plane = survey.rows.step, "mm" if "detector_pixel" in survey.scan.geometry else "", get_plane(A)
    if isinstance(A, ConeBeam):
        slices, depth = math.ceil(A.shape[0] / step), step * A.pixel
    else:
        slices, depth = len(survey.rows), step * (survey.scan.row_pitch or 1.0) * A.pitch / A.detector_pixel
    axes = [Axis("z", slices, depth, unit)] * (slices > 1) + [Axis(name, plane.size, A.pixel, unit) for name in "yx"]
    return Geometry(tuple(axes))


def _plan_cone(survey: Survey, options: CTOptions) -> tuple[ConeBeam, range, int]:
    """Set up a cone-beam reconstruction, and return (projector, detector rows to read, detector binning factor)."""
    scan, (views, height, columns), row = survey.scan, survey.scan.data.shape, survey.centre_row
    width = scan.geometry.get("detector_pixel", 1.0)
    pitches = scan.row_pitch or width, width
    tilt = math.atan(survey.axis.lean / scan.aspect), *(scan.alignment.tilt[1:] if scan.alignment else (0, 0))
    geometry = {"detector_distance": 0.0, **scan.geometry, "detector_pixel": pitches, "tilt": tilt}
    geometry |= {"centre": survey.axis.at(row), "centre_row": row}
    like = torch.empty((), device=options.torch_device).expand(views, height, columns)
    angles = torch.as_tensor(scan.angles, device="cpu")
    whole = build_cone_beam(like, angles, None, **geometry)
    pixel, first, last = _choose_pixel(whole.fan, options), survey.rows[0], survey.rows[-1]
    side, per_row = options.size or max(round(whole.pixel * whole.shape[1] / pixel), 1), whole.row_pitch / pixel
    slices = max(round((last + 1 - first) * per_row), 1)
    geometry |= {"pixel": pixel, "centre_slice": (slices - 1) / 2 + (row - (first + last) / 2) * per_row}
    rows = _find_shadow_rows(build_cone_beam(like, angles, (slices, side, side), **geometry))
    # Rays much closer than the voxels cost time and add nothing.
    binning = max(min(math.floor(pixel / max(whole.row_pitch, whole.fan.pitch) + 1e-6), len(rows)), 1)
    rows = rows[: len(rows) // binning * binning]
    centres = [(place + 0.5) / binning - 0.5 for place in (survey.axis.at(row), row - rows[0])]
    geometry |= {"centre": centres[0], "centre_row": centres[1], "detector_pixel": [binning * own for own in pitches]}
    binned = like[:, : len(rows) // binning, : columns // binning]
    return build_cone_beam(binned, angles, (slices, side, side), **geometry), rows, binning


def _find_shadow_rows(A: ConeBeam) -> range:
    """Find the range of detector rows onto which the cylinder inscribed in a cone-beam volume projects."""
    reach, (rows, columns) = A.shape[1] * A.pixel / 2 / A.source_distance, A.detector_shape
    heights = [(level - A.centre_slice) * A.pixel / A.row_pitch for level in (-1, A.shape[0])]
    upright = [height / (1 + sign * reach) for height in heights for sign in (-1, 1)]
    corners = [[height, side - float(A.centre), 1] for height in upright for side in (0, columns - 1)]
    tilted = np.linalg.solve(A._compute_homography().numpy(), np.array(corners).T)
    # FDK sets the rows upright in place, so it needs them both where they are and where they go.
    places = A.centre_row + np.r_[upright, tilted[0] / tilted[2]]
    return range(max(math.floor(places.min() - 1), 0), min(math.ceil(places.max() + 1) + 1, rows))


def _back_project_slabs(A: ConeBeam, stored: np.ndarray, chosen: Sequence[int]) -> Iterator[Tensor]:
    """Yield the chosen slices by FDK, a slab at a time, reading only the detector rows that each slab projects onto.

    `stored` is (rows, angles, columns), and `chosen` is in ascending order.
    """
    depth = max(SLAB_VOXELS // math.prod(A.shape[1:]), 1)
    for _, run in itertools.groupby(enumerate(chosen), lambda pair: (pair[1] - pair[0], pair[1] // depth)):
        levels = [level for _, level in run]
        slab = A._pad_volume((-levels[0], levels[-1] + 1 - A.shape[0]), 0)
        rows = _find_shadow_rows(slab)
        slab = slab._replace(detector_shape=(len(rows), A.detector_shape[1]), centre_row=A.centre_row - rows[0])
        views = torch.from_numpy(stored[rows.start : rows.stop]).transpose(0, 1).to(A.angles.device)
        yield from back_project(slab, views[None])[0]
        release(stored)
