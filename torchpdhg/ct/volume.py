"""From the corrected rows of a cone-beam scan to a volume."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.ct.back_projection import fdk_of
from torchpdhg.ct.cone_scans import cone_projector
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.rows import Flaws, Sinogram
from torchpdhg.ct.survey import Survey
from torchpdhg.operators import ConeBeam
from torchpdhg.storage.reading import release, spool

# FDK makes so many voxels at a time.
SLAB_VOXELS = 2**26


class Cone(NamedTuple):
    """The projector of the slices that were asked for, and the detector rows that see them, in bins of that side."""

    A: ConeBeam
    rows: range
    binning: int


def cone_of(survey: Survey, options: CTOptions) -> Cone:
    scan, (views, height, columns) = survey.scan, survey.scan.data.shape
    width = scan.geometry.get("detector_pixel", 1.0)
    pitches, row = (scan.row_pitch or width, width), survey.centre_row
    tilt = math.atan(survey.axis.lean * width / pitches[0]), *(scan.alignment.tilt[1:] if scan.alignment else (0, 0))
    geometry = {"detector_distance": 0.0, **scan.geometry, "detector_pixel": pitches, "tilt": tilt}
    geometry |= {"centre": survey.axis.at(row), "centre_row": row}
    like = torch.empty((), device=options._device).expand(views, height, columns)
    angles = torch.as_tensor(scan.angles, device="cpu")
    whole = cone_projector(like, angles, None, geometry)
    pixel = options.pixel or whole.pixel * whole.shape[1] / (options.size or whole.shape[1])
    side, per_row = options.size or max(round(whole.pixel * whole.shape[1] / pixel), 1), whole.row_pitch / pixel
    first, last = survey.rows[0], survey.rows[-1]
    slices = max(round((last + 1 - first) * per_row), 1)
    geometry |= {"pixel": pixel, "centre_slice": (slices - 1) / 2 + (row - (first + last) / 2) * per_row}
    A = cone_projector(like, angles, (slices, side, side), geometry)
    # Rays much closer than the voxels cost time and add nothing.
    binning = max(min(math.floor(pixel / max(whole.row_pitch, whole.fan.pitch) + 1e-6), len(rows := _rows_of(A))), 1)
    rows = rows[: len(rows) // binning * binning]
    centres = [(place + 0.5) / binning - 0.5 for place in (survey.axis.at(row), row - rows[0])]
    geometry |= {"centre": centres[0], "centre_row": centres[1], "detector_pixel": [binning * own for own in pitches]}
    return Cone(
        cone_projector(like[:, : len(rows) // binning, : columns // binning], angles, A.shape, geometry), rows, binning
    )


def _rows_of(A: ConeBeam) -> range:
    """Those on which the shadow of the volume's inner cylinder falls."""
    reach, (rows, columns) = A.shape[1] * A.pixel / 2 / A.source_distance, A.detector_shape
    heights = [(level - A.centre_slice) * A.pixel / A.row_pitch for level in (-1, A.shape[0])]
    upright = [height / (1 + sign * reach) for height in heights for sign in (-1, 1)]
    corners = [[height, side - float(A.centre), 1] for height in upright for side in (0, columns - 1)]
    tilted = np.linalg.solve(A._compute_homography().numpy(), np.array(corners).T)
    # FDK sets the rows upright in place, so it needs them both where they are and where they go.
    places = A.centre_row + np.r_[upright, tilted[0] / tilted[2]]
    return range(max(math.floor(places.min() - 1), 0), min(math.ceil(places.max() + 1) + 1, rows))


def gathered(cone: Cone, sinograms: Iterable[Sinogram], options: CTOptions) -> tuple[np.ndarray, list[Flaws]]:
    """The binned (rows, angles, columns) line integrals, on disk if they are large; and each row's flaws."""
    (rows, columns), flaws = cone.A.detector_shape, []
    stored = spool((rows, len(cone.A.angles), columns), np.float32, options._folder)
    for index, sinogram in enumerate(sinograms):
        stored[index // cone.binning] += functional.avg_pool1d(sinogram.values, cone.binning).numpy() / cone.binning
        release(stored)
        flaws.append(sinogram.flaws)
    return stored, flaws


def fdk_slices(A: ConeBeam, stored: np.ndarray, chosen: Sequence[int]) -> Iterator[Tensor]:
    """These rising slices, a slab of neighbours at a time, from the rows that see it."""
    depth = max(SLAB_VOXELS // math.prod(A.shape[1:]), 1)
    for _, run in itertools.groupby(enumerate(chosen), lambda pair: (pair[1] - pair[0], pair[1] // depth)):
        levels = [level for _, level in run]
        slab = A._padded((-levels[0], levels[-1] + 1 - A.shape[0]), 0)
        rows = _rows_of(slab)
        part = slab._replace(detector_shape=(len(rows), A.detector_shape[1]), centre_row=A.centre_row - rows[0])
        yield from fdk_of(
            part, torch.from_numpy(stored[rows.start : rows.stop]).transpose(0, 1)[None].to(A.angles.device)
        )[0]
        release(stored)
