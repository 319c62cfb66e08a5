"""From X-ray projections in a file to slices or a volume."""

import itertools
import math
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.scalars import is_number
from torchpdhg.ct.back_projection import back_projected
from torchpdhg.ct.checks import judge_back_projection, judge_residual, measure_energies
from torchpdhg.ct.cone_beam import solved_volumes
from torchpdhg.ct.cone_scans import sinograms_at, typical_rows
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.problem import GEOMETRY, projected, solved_slices
from torchpdhg.ct.projections import Projections
from torchpdhg.ct.reading import read_projections
from torchpdhg.ct.rows import Flaws, Sinogram, levelled, sinograms
from torchpdhg.ct.sinograms import build_radon, estimate_ray_noise
from torchpdhg.ct.survey import Survey, surveyed
from torchpdhg.ct.volume import cone_of, fdk_slices, gathered
from torchpdhg.files.formats import is_path
from torchpdhg.files.geometry import Axis, Geometry
from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Picture
from torchpdhg.operators import ConeBeam, Radon
from torchpdhg.storage.reading import FileError, release, spool
from torchpdhg.workflow.parts import Make, current_parts


class Slice(NamedTuple):
    """A (size, size) image, and the energies of its residual beyond the noise, the data, and its own broad part."""

    sinogram: Sinogram
    image: Tensor
    unexplained: float = 0.0
    energy: float = 0.0
    coarse: float = 0.0


def ct(scan: Any, **options: Any) -> Picture:
    """The slices of a CT scan, as `torchpdhg ct` makes them. It is `CTPipeline(**options)(scan)`.

    Args:
        scan: A file or a folder, what `io.read_projections` gives, or an array.
        **options: Those of `CTPipeline`, which are the command's flags.

    >>> square = torch.nn.functional.pad(torch.ones(8, 8), [8] * 4)
    >>> ct(Radon(torch.arange(30) * torch.pi / 30, 24)(square), angles="0:180", fbp=True).array.shape
    (24, 24)
    """
    return CTPipeline(**options)(scan)


class CTPipeline(CTOptions):
    """The options of a CT reconstruction, and its steps. Calling it on a scan runs them all and gives a `Picture`.

    The picture's `notes` say what was found and done. Its `figures` hold the axis as `centre` and `lean`, and
    `unexplained`, the share of the data beyond their noise that it does not explain. Doubts are warnings.

    Args:
        weight, regularizer, tol, max_iter: As in `reconstruct_ct`. No `tol` is 1e-3, or as in `reconstruct_cone_beam`.
        model: A shipped name, a model file or a module, in place of the solver. A denoiser becomes a plug-and-play
            prior. A module of your own is called as `model(sinogram, A)`.
        device, quiet, scratch: As in `MRIPipeline`.
        key: As in `io.read_projections`.
        angles: In place of the file's: an array, a file, `"0:180"` without the end, or `"0:180:"` with it.
        angle_unit: `"degrees"` or `"radians"`. None takes the file's, or degrees if the angles go beyond 4π.
        angle_axis: The axis of a bare array that counts them. None takes the first of their length.
        flat, dark: Images of the open beam and with no beam, as files, folders, arrays or numbers.
        values: Whether the data are `"counts"` or `"integrals"`. None finds out.
        rotation_axis: `"vertical"` or `"horizontal"`, as a projection is displayed. None finds out. With a horizontal
            axis the projections are transposed, and the other options count their new rows and columns.
        centre: The detector column of the rotation axis. None finds it.
        detector_pixel, source_distance, detector_distance: As in `Radon`, in mm, in place of the file's. With a source
            and more than two rows, the beam is a cone.
        centre_row, tilt: As in `ConeBeam`, but with one angle in degrees. None takes the file's row or the
            middle one, and finds the tilt.
        size, pixel: The side of a slice in pixels, and of a pixel in mm. None covers what the detector sees.
        slices: The detector rows to reconstruct: a number, a `slice`, or text such as `"100:200:10"`.
        fidelity: As in `reconstruct_ct`. None is `"weighted"` for counts, and else `"l2"`.
        fbp: Whether to stop at filtered back-projection, which is much faster.
        skip: The corrections to leave out, of `"zingers"`, `"dead"`, `"stripes"`, `"fading"`, `"lean"`,
            `"direction"` and `"cone"`. Without the last, each row of a cone beam is taken as a fan.
        keep_rings: The same as skipping `"stripes"`.
        support: Where the object may be: a radius round the axis in the unit of `pixel`, or a mask or its file.
        upper_bound: The largest attenuation. With `support`, it helps most where the angles are limited.
        allow_negative: Whether the attenuation may be below zero.
        force: Whether to give a picture even of data that it does not explain.
    """

    def __call__(self, scan: Any, check: Callable[[Geometry], Any] = lambda _: None) -> Picture:
        """`check` sees the slices' geometry before any is solved for."""
        with ExitStack() as files:
            stored = self.read(scan)
            survey = self.survey(stored if stored is scan else files.enter_context(stored))
            if survey.cone:
                check(_volume_geometry(survey, cone_of(survey, self).A))
                return self.solve_volume(survey)
            A = self.find_geometry(survey)
            check(_stack_geometry(survey, A))

            def solved(rows: Sequence[int]) -> Iterator[Any]:
                for sinogram in self.correct(survey, rows):
                    yield sinogram._replace(values=torch.empty(0)), *self.solve(sinogram, A)[1:]

            slices = self._shared("slice", survey.rows, solved)
            return self.assemble(survey, A, (Slice(_sinogram(first), *rest) for first, *rest in slices))

    def _shared(self, unit: str, items: range, make: Make) -> Iterator[Any]:
        """What `make` gives for all the items, of which this rank makes only some that are not finished."""

        def made(chosen: Sequence[int]) -> Iterator[Any]:
            results = make([items[place] for place in chosen])
            yield from tqdm(results, total=len(chosen), unit=unit, leave=False, disable=self.quiet or None)

        return current_parts().results(unit, len(items), made)

    def read(self, scan: Any) -> Projections:
        """`io.read_projections` with these options. A record stays as it is."""
        if isinstance(scan, Projections) and self.key is not None:
            raise FileError(scan.path, "has been read already; give key= to read_projections")
        return scan if isinstance(scan, Projections) else read_projections(scan, key=self.key)

    @torch.no_grad()
    def survey(self, scan: Any) -> Survey:
        """Settle the angles, the fields, the lengths, the rows, whether the values are counts, and the axis."""
        survey = surveyed(scan if isinstance(scan, Projections) else self.read(scan), self)
        if self.fbp:
            judge_back_projection(survey, self, partial(self.correct, survey))
        return survey

    def correct(self, survey: Survey, rows: Sequence[int] | None = None) -> Iterator[Sinogram]:
        """The line integrals of these rising rows, or of the survey's, with the detector's faults taken out."""
        arguments = survey.scan, survey.rows if rows is None else rows, survey.counts, self, survey.axis
        return levelled(*arguments, survey.slope) if survey.slope else sinograms(*arguments)

    def find_geometry(self, survey: Survey) -> Radon:
        """The projector of the middle row, on the device."""
        scan, (views, height, columns) = survey.scan, survey.scan.data.shape
        if survey.cone:
            message = "each row is taken as a fan, which blurs a cone beam's outer slices; see solve_volume"
            warnings.warn(f"{scan.path}: {message}", stacklevel=1)
        like, angles = torch.empty(views, columns, device=self._device), torch.as_tensor(scan.angles, device="cpu")
        geometry = scan.geometry | {"centre": survey.axis.at((height - 1) / 2)}
        whole = build_radon(like, angles, None, geometry)
        geometry["pixel"] = self.pixel or whole.pixel * whole.size / (self.size or whole.size)
        return build_radon(like, angles, self.size, geometry)

    @torch.no_grad()
    def solve(self, sinogram: Sinogram, A: Radon) -> Slice:
        """One slice, in attenuation per unit of length, round the axis as it falls in that row."""
        data = sinogram.values.to(self._device)[None, None]
        if sinogram.centre not in (None, A.centre):
            geometry: dict[str, Any] = {name: getattr(A, name) for name in GEOMETRY} | {"centre": sinogram.centre}
            A = Radon(A.angles, A.size, **geometry)
        if self.fbp:
            return Slice(sinogram, back_projected(A, data[0])[0])
        fidelity, shares = self._fidelity(data, sinogram.from_counts)
        if self._network is None:
            settings = self._settings() | {"weight": self.weight, "bounds": self._bounds(A)}
            solution = solved_slices(A, data, shares, (), fidelity, self.support is None, settings)
            image, predicted = solution.x, projected(A, solution)
        else:
            image = self._network(data, A)[0, 0]
            predicted = A(image)
        noise = estimate_ray_noise(data, shares, A.angles)
        return Slice(sinogram, image, *measure_energies(predicted, data, shares, noise, not sinogram.beam_guessed))

    @torch.no_grad()
    def solve_volume(self, survey: Survey) -> Picture:
        """For a cone beam, all the steps after `survey`. The voxels are cubes, and the slices are solved together."""
        cone = cone_of(survey, self)
        misfits: list[Any] = []
        A, rows = cone.A, self._shared("row", cone.rows, partial(self.correct, survey))
        sinograms, flaws = gathered(cone, map(_sinogram, rows), self)
        if self.fbp:
            slices: Iterable[Tensor] = self._shared("slice", range(A.shape[0]), partial(fdk_slices, A, sinograms))
        else:
            data = torch.from_numpy(sinograms).transpose(0, 1).contiguous().to(self._device)[None, None]
            del sinograms
            slices, misfits = self._volume(data, A, survey)
        geometry = _volume_geometry(survey, A)
        stored = spool((*geometry.shape, 1), np.float32, self._folder)
        for index, image in enumerate(itertools.islice(slices, 0, None, survey.rows.step)):
            _store(survey, stored, index, image)
        notes = {"beam": "cone beam" + f", with the detector binned by {cone.binning}" * (cone.binning > 1)}
        return self._picture(survey._replace(notes=notes | survey.notes), stored, geometry, flaws, misfits)

    def _volume(self, data: Tensor, A: ConeBeam, survey: Survey) -> tuple[Tensor, list[Any]]:
        fidelity, shares = self._fidelity(data, survey.counts)
        if self._network is None:
            settings = self._settings() | {"weight": self.weight, "bounds": self._bounds(A.fan)}
            ranks = current_parts().ranks
            if self.tol is None:
                del settings["tol"]
            settings["progress"] = not self.quiet and sys.stderr.isatty() and self._word is not None
            solution, whole = solved_volumes(A, data, shares, (), fidelity, self.support is None, settings, ranks)
            volume, scene = solution.x, solution.x if solution._scene is None else solution._scene
        elif any(getattr(part, "ndim", None) == 2 for part in getattr(self._network, "modules", list)()):
            raise ValueError(f"{self._name} is a model for slices; drop it, or take the rows as fans with skip='cone'")
        else:
            whole, volume = A, (scene := self._network(data, A))[0, 0]
        rows = typical_rows(data)
        noise = estimate_ray_noise(
            sinograms_at(data, rows), None if shares is None else sinograms_at(shares, rows), A.angles
        )
        flat_known = survey.scan.flats is not None or not survey.counts
        return volume, [measure_energies(whole(scene), data, shares, noise.mean(), flat_known)]

    def _fidelity(self, data: Tensor, counts: bool) -> tuple[Any, Tensor | None]:
        """And the transmission, if it needs that."""
        fidelity = self.fidelity or ("weighted" if counts else "l2")
        return fidelity, torch.exp(-data) if fidelity in ("weighted", "poisson") else None

    def assemble(self, survey: Survey, A: Radon, slices: Iterable[Slice]) -> Picture:
        """Join slices into one picture, and check that it explains the data. Rows with no slice are black."""
        rows, geometry = survey.rows, _stack_geometry(survey, A)
        stored, flaws, misfits = spool((*geometry.shape, 1), np.float32, self._folder), [], []
        for sinogram, image, *misfit in slices:
            _store(survey, stored, rows.index(sinogram.row), image)
            flaws.append(sinogram.flaws)
            misfits.append(misfit)
        return self._picture(survey, stored, geometry, flaws, misfits)

    def _picture(
        self, survey: Survey, stored: Any, geometry: Geometry, flaws: list[Flaws], misfits: list[Any]
    ) -> Picture:
        scan, (*slices, side, _), centre = survey.scan, geometry.shape, survey.axis.at(survey.centre_row)
        share, remarks = judge_residual(survey, self, misfits, partial(self.correct, survey))
        figures = {"centre": centre, "lean": survey.axis.lean} | ({} if self.fbp else {"unexplained": share})
        notes = (
            {
                "size": f"{math.prod(slices)} slice(s) of {side}×{side} from {scan.data.shape[0]} views",
                "values": "counts" if survey.counts else "line integrals",
                "axis": f"axis at {centre:.2f}",
                "unit": f"attenuation per {'mm' if 'detector_pixel' in scan.geometry else 'detector pixel'}",
            }
            | survey.notes
            | _flaw_notes(flaws)
            | remarks
        )
        return Picture(
            scan.path,
            stored,
            geometry,
            sources=(*scan.sources, *self.sources),
            history=self._history("ct"),
            reconstructed=True,
            notes=notes,
            figures=figures,
        )

    def _bounds(self, A: Radon) -> tuple[Any, Any] | None:
        lower, upper = -math.inf if self.allow_negative else 0.0, self.upper_bound or math.inf
        if self.support is None:
            return None if lower == -upper else (None if self.allow_negative else lower, self.upper_bound)
        if is_number(self.support):
            places = (torch.arange(A.size, device=self._device) - (A.size - 1) / 2) * A.pixel
            inside = torch.hypot(places[:, None], places) <= self.support
        else:
            mask = (
                read_image(self.support).grey() if is_path(self.support) else as_tensor(self.support, "support").float()
            )
            inside = (mask.abs() > mask.abs().max() / 2).squeeze().to(self._device)
        if inside.shape != (A.size, A.size) or not inside.any():
            raise ValueError(
                f"support= must mark some of {A.size}×{A.size} pixels, not {int(inside.sum())} of {tuple(inside.shape)}"
            )
        return torch.where(inside, lower, 0.0) if self.allow_negative else 0.0, torch.where(inside, upper, 0.0)


def _sinogram(fields: Sequence[Any]) -> Sinogram:
    sinogram = Sinogram(*fields)
    return sinogram._replace(flaws=Flaws(*sinogram.flaws))


def _flaw_notes(flaws: list[Flaws]) -> dict[str, str]:
    dead, zingers, stripes, drifts = zip(Flaws(), *flaws, strict=True)
    notes = {
        "dead": (sum(dead), f"{sum(dead)} dead pixel(s) filled in"),
        "zingers": (sum(zingers), f"{sum(zingers)} zinger(s) or lost reading(s) replaced"),
        "stripes": (max(stripes), f"stripes of up to {max(stripes):.2g} removed"),
        "fading": (max(drifts), f"a beam that drifts by {1 - math.exp(-max(drifts)):.0%} levelled"),
    }
    return {topic: note for topic, (size, note) in notes.items() if size}


def _store(survey: Survey, stored: np.ndarray, index: int, image: Tensor) -> None:
    if not current_parts().written(stored.shape[:-3]).flat[index]:
        return
    if not image.isfinite().all():
        raise FileError(survey.scan.path, "the result holds NaN or infinite values; check weight= and the lengths")
    stored.reshape(-1, *image.shape)[index] = image.cpu().numpy()
    release(stored)


def _stack_geometry(survey: Survey, A: Radon) -> Geometry:
    depth = survey.rows.step * (survey.scan.row_pitch or 1.0) * A.pitch / A.detector_pixel
    return _geometry(survey, A, len(survey.rows), depth)


def _volume_geometry(survey: Survey, A: ConeBeam) -> Geometry:
    return _geometry(survey, A.fan, len(range(0, A.shape[0], step := survey.rows.step)), step * A.pixel)


def _geometry(survey: Survey, A: Radon, slices: int, depth: float) -> Geometry:
    unit = "mm" if "detector_pixel" in survey.scan.geometry else ""
    axes = [Axis("z", slices, depth, unit)] * (slices > 1) + [Axis(name, A.size, A.pixel, unit) for name in "yx"]
    return Geometry(tuple(axes))
