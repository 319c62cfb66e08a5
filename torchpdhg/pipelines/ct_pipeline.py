"""From X-ray projections in a file to slices."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.core.checks import as_tensor, is_number
from torchpdhg.ct.fbp import back_projected
from torchpdhg.ct.sinograms import projector, ray_noise
from torchpdhg.io.files import FileError, release, spool
from torchpdhg.io.formats import is_path
from torchpdhg.io.geometry import Axis, Geometry
from torchpdhg.io.images import read_image
from torchpdhg.io.picture import Picture
from torchpdhg.io.projection_files import read_projections
from torchpdhg.io.projections import Projections
from torchpdhg.operators import Radon
from torchpdhg.pipelines.ct_rows import Flaws, Sinogram, levelled, sinograms
from torchpdhg.pipelines.ct_survey import Survey, surveyed
from torchpdhg.pipelines.options import ANYWAY, CTOptions
from torchpdhg.problems.ct import GEOMETRY, projected, solved_slices

# Shares of the data, beyond their noise, that are left unexplained: the first is a warning, and the second an error.
DOUBTFUL, WRONG = 0.06, 0.15
# Rows with less of the strongest one's energy are mostly air, and are not judged.
FAINT = 0.1


class Slice(NamedTuple):
    """A (size, size) image, and the energies of what it leaves unexplained beyond the noise, and of the data."""

    sinogram: Sinogram
    image: Tensor
    unexplained: float = 0.0
    energy: float = 0.0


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
        weight, regularizer, tol, max_iter: As in `reconstruct_ct`.
        model: A shipped name, a model file or a module, in place of the solver. A denoiser becomes a plug-and-play
            prior. A module of your own is called as `model(sinogram, A)`.
        device, quiet, scratch: As in `MRIPipeline`.
        key: As in `io.read_projections`.
        angles: In place of the file's: an array, a file, `"0:180"` without the end, or `"0:180:"` with it.
        angle_unit: `"degrees"` or `"radians"`. None takes the file's, or degrees if the angles go beyond 4π.
        angle_axis: The axis of a bare array that counts them. None takes the first of their length.
        flat, dark: Images of the open beam and with no beam, as files, folders, arrays or numbers.
        values: Whether the data are `"counts"` or `"integrals"`. None finds out.
        centre: The detector column of the rotation axis. None finds it.
        detector_pixel, source_distance, detector_distance: As in `Radon`, in mm, in place of the file's.
        size, pixel: The side of a slice in pixels, and of a pixel in mm. None covers what the detector sees.
        slices: The detector rows to reconstruct: a number, a `slice`, or text such as `"100:200:10"`.
        fidelity: As in `reconstruct_ct`. None is `"weighted"` for counts, and else `"l2"`.
        fbp: Whether to stop at filtered back-projection, which is much faster.
        skip: The corrections to leave out, of `"zingers"`, `"dead"`, `"stripes"`, `"fading"`, `"lean"` and
            `"direction"`.
        keep_rings: The same as skipping `"stripes"`.
        support: Where the object may be: a radius round the axis in the unit of `pixel`, or a mask or its file.
        upper_bound: The largest attenuation. With `support`, it helps most where the angles are limited.
        allow_negative: Whether the attenuation may be below zero.
        force: Whether to give a picture even of data that it does not explain.
    """

    def __call__(self, scan: Any) -> Picture:
        with ExitStack() as files:
            stored = self.read(scan)
            survey = self.survey(stored if stored is scan else files.enter_context(stored))
            A = self.find_geometry(survey)
            rows = tqdm(
                self.correct(survey), total=len(survey.rows), unit="slice", leave=False, disable=self.quiet or None
            )
            return self.assemble(survey, A, (self.solve(sinogram, A) for sinogram in rows))

    def read(self, scan: Any) -> Projections:
        """`io.read_projections` with these options. A record stays as it is."""
        if isinstance(scan, Projections) and self.key is not None:
            raise FileError(scan.path, "has been read already; give key= to read_projections")
        return scan if isinstance(scan, Projections) else read_projections(scan, key=self.key)

    @torch.no_grad()
    def survey(self, scan: Any) -> Survey:
        """Settle the angles, the fields, the lengths, the rows, whether the values are counts, and the axis."""
        return surveyed(scan if isinstance(scan, Projections) else self.read(scan), self)

    def correct(self, survey: Survey, rows: Sequence[int] | None = None) -> Iterator[Sinogram]:
        """The line integrals of these rising rows, or of the survey's, with the detector's faults taken out."""
        arguments = survey.scan, survey.rows if rows is None else rows, survey.counts, self, survey.axis
        return levelled(*arguments, survey.slope) if survey.slope else sinograms(*arguments)

    def find_geometry(self, survey: Survey) -> Radon:
        """The projector of the middle row, on the device."""
        scan, (views, height, columns) = survey.scan, survey.scan.data.shape
        if "source_distance" in scan.geometry and height > 2:
            message = "each row is taken as a fan, which blurs a cone beam's outer slices"
            warnings.warn(f"{scan.path}: {message}", stacklevel=1)
        like, angles = torch.empty(views, columns, device=self._device), torch.as_tensor(scan.angles, device="cpu")
        geometry = scan.geometry | {"centre": survey.axis.at((height - 1) / 2)}
        whole = projector(like, angles, None, geometry)
        geometry["pixel"] = self.pixel or whole.pixel * whole.size / (self.size or whole.size)
        return projector(like, angles, self.size, geometry)

    @torch.no_grad()
    def solve(self, sinogram: Sinogram, A: Radon) -> Slice:
        """One slice, in attenuation per unit of length, round the axis as it falls in that row."""
        data = sinogram.values.to(self._device)[None, None]
        if sinogram.centre not in (None, A.centre):
            geometry: dict[str, Any] = {name: getattr(A, name) for name in GEOMETRY} | {"centre": sinogram.centre}
            A = Radon(A.angles, A.size, **geometry)
        fidelity = self.fidelity or ("weighted" if sinogram.from_counts else "l2")
        if self.fbp:
            return Slice(sinogram, back_projected(A, data[0])[0])
        shares = torch.exp(-data) if fidelity in ("weighted", "poisson") else None
        if self._network is None:
            settings = self._settings() | {"weight": self.weight, "bounds": self._bounds(A)}
            solution = solved_slices(A, data, shares, (), fidelity, self.support is None, settings)
            image, predicted = solution.x, projected(A, solution)
        else:
            image = self._network(data, A)[0, 0]
            predicted = A(image)
        weights = torch.ones_like(data) if shares is None else shares
        left = float((weights * (predicted - data) ** 2).sum() - data.numel() * ray_noise(data, shares, A.angles) ** 2)
        return Slice(sinogram, image, max(left, 0.0), float((weights * data**2).sum()))

    def assemble(self, survey: Survey, A: Radon, slices: Iterable[Slice]) -> Picture:
        """Join slices into one picture, and check that it explains the data. Rows with no slice are black."""
        scan, rows, geometry = survey.scan, survey.rows, _geometry(survey, A)
        stored, flaws, misfits = spool((*geometry.shape, 1), np.float32, self._folder), [], []
        for sinogram, image, *misfit in slices:
            if not image.isfinite().all():
                raise FileError(scan.path, "the result holds NaN or infinite values; check weight= and the lengths")
            stored.reshape(-1, A.size, A.size)[rows.index(sinogram.row)] = image.cpu().numpy()
            release(stored)
            flaws.append(sinogram.flaws)
            misfits.append(misfit)
        figures = {"centre": A.centre, "lean": survey.axis.lean} | (
            {} if self.fbp else {"unexplained": self._judged(survey, misfits)}
        )
        notes = (
            {
                "size": f"{len(rows)} slice(s) of {A.size}×{A.size} from {len(A.angles)} views",
                "values": "counts" if survey.counts else "line integrals",
                "axis": f"axis at {A.centre:.2f}",
                "unit": f"attenuation per {'mm' if 'detector_pixel' in scan.geometry else 'detector pixel'}",
            }
            | survey.notes
            | _flaw_notes(flaws)
        )
        history = self._history("ct")
        return Picture(scan.path, stored, geometry, history=history, reconstructed=True, notes=notes, figures=figures)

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

    def _judged(self, survey: Survey, misfits: list[list[float]]) -> float:
        strongest = max((energy for _, energy in misfits), default=0.0)
        share = max((left / energy for left, energy in misfits if energy >= FAINT * strongest > 0), default=0.0) ** 0.5
        if share > DOUBTFUL:
            causes = "; or ".join(self._likely_causes(survey))
            message = f"the picture leaves {share:.0%} of the data unexplained, beyond their noise: {causes}"
            # What lies far outside the detector's view is in the data, and in no picture.
            if share > WRONG and not (self.force or self.weight is not None or survey.truncated):
                raise FileError(survey.scan.path, f"{message}; {ANYWAY}")
            warnings.warn(f"{survey.scan.path}: {message}", stacklevel=1)
        return share

    def _likely_causes(self, survey: Survey) -> list[str]:
        """In order. An axis that the data show rules out that cause, and a flat field rules out the kind of values."""
        scan, found, fan = survey.scan, survey.found, "source_distance" in survey.scan.geometry
        shown = None if found is None else found.at((scan.data.shape[1] - 1) / 2)
        causes = {
            f"the data put the axis at {shown or 0:.1f}, not at centre={self.centre}": (
                shown is not None and self.centre is not None and abs(shown - self.centre) > 1
            ),
            "support= or upper_bound= may be too tight": self.support is not None or self.upper_bound is not None,
            "weight= may be too large": self.weight is not None,
            "model= may not suit this scan": self._network is not None,
            "the object is wider than the detector": survey.truncated,
            "the angles may be wrong (angles=, angle_unit=)": True,
            "the axis was not found (centre=)": found is None,
            "the distances may be wrong (source_distance=, detector_distance=, detector_pixel=)": fan,
            "the beam may be a fan (source_distance=, detector_distance=)": not fan,
            f"the values may not be {'counts' if survey.counts else 'line integrals'} (values=, flat=)": scan.flats
            is None,
            "the object may have moved, or hardened the beam": True,
        }
        return [cause for cause, possible in causes.items() if possible]


def _flaw_notes(flaws: list[Flaws]) -> dict[str, str]:
    dead, zingers, stripes, drifts = zip(Flaws(), *flaws, strict=True)
    notes = {
        "dead": (sum(dead), f"{sum(dead)} dead pixel(s) filled in"),
        "zingers": (sum(zingers), f"{sum(zingers)} zinger(s) or lost reading(s) replaced"),
        "stripes": (max(stripes), f"stripes of up to {max(stripes):.2g} removed"),
        "fading": (max(drifts), f"a beam that drifts by {1 - math.exp(-max(drifts)):.0%} levelled"),
    }
    return {topic: note for topic, (size, note) in notes.items() if size}


def _geometry(survey: Survey, A: Radon) -> Geometry:
    scan, rows = survey.scan, survey.rows
    unit = "mm" if "detector_pixel" in scan.geometry else ""
    depth = rows.step * (scan.row_pitch or 1.0) * A.pitch / A.detector_pixel
    axes = [Axis("z", len(rows), depth, unit)] * (len(rows) > 1) + [Axis(name, A.size, A.pixel, unit) for name in "yx"]
    return Geometry(tuple(axes))
