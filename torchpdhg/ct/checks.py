"""Checking a CT reconstruction's residual and geometry, and naming the likely causes of a poor fit."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.ct.axis import FEWEST
from torchpdhg.ct.consistency import (
    DETECTORS,
    describe_misfit,
    describe_missing_rays,
    describe_wrong_arc,
    find_direction,
)
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.sinograms import build_probe
from torchpdhg.ct.survey import Survey, stack_rows
from torchpdhg.operators import Radon
from torchpdhg.storage.reading import FileError
from torchpdhg.workflow.options import ANYWAY

# Shares of the data, beyond their noise, that are left unexplained: the first is a warning, and the second an error.
DOUBTFUL, WRONG = 0.06, 0.15
# Rows with less of the strongest one's energy are mostly air, and are not judged.
FAINT = 0.1
# Noise that a scintillator blurs is at most this many times what neighbouring pixels show. A real scan had 1.3.
MOST_BLURRED = 2.0
# The median difference of two independent normal values, in their standard deviations.
MEDIAN_STEP = 0.954
# An edge that is a pixel or two out of place leaves a residual of both signs, which cancels in bins of so many pixels.
PLAY = 4
# A fault that touches less than this share of the rays is local, as a loose particle is.
LOCAL = 0.05
# The views are compared with one another on so many rows of a cone beam, or of separate slices.
JUDGED_CONE_ROWS, JUDGED_ROWS = 32, 5


class Energies(NamedTuple):
    """The squared norm of a CT reconstruction's residual minus that expected of noise, and the data's squared norm."""

    unexplained: float = 0.0
    data: float = 0.0
    # The residual's broad part, which is binned, and has its worst few bins capped.
    broad: float = 0.0


def measure_energies(
    predicted: Tensor, data: Tensor, shares: Tensor | None, noise: float, flat_known: bool
) -> Energies:
    """Compute the squared norm of the CT residual `predicted − data`, with the noise subtracted, and that of `data`.

    Where the open beam was only guessed, what is left in all views alike is the beam's, and does not count.
    """
    energy = float(tree.dot(data, data if shares is None else shares * data))
    residual = (predicted - data)[0, 0]
    if not flat_known:
        residual -= residual.mean(0)
    if shares is not None:
        residual *= shares[0, 0].sqrt()
    width = min(PLAY, math.ceil(data.shape[-1] / DETECTORS))
    views = residual.reshape(len(residual), -1, data.shape[-1])
    bins = min(width, views.shape[1]), width
    # This scale keeps the level of white noise, and the energy of what is smooth.
    coarse = functional.avg_pool2d(views, bins) * math.prod(bins) ** 0.5
    cap = coarse.abs().flatten().kthvalue(math.ceil((1 - LOCAL) * coarse.numel())).values
    return Energies(_subtract_noise(views, noise), energy, _subtract_noise(coarse.clamp(-cap, cap), noise))


def _subtract_noise(views: Tensor, noise: float) -> float:
    """Compute the sum of squares of a residual sinogram, minus the part expected from noise.

    The noise is read between views, since no two share it even if the detector blurs it.
    """
    steps = views.flatten(1)[:, :: views.numel() // 10**6 | 1].diff(dim=0).abs()
    level = min(max(float(steps.median()) / MEDIAN_STEP, noise), MOST_BLURRED * noise)
    return max(float(tree.dot(views[None], views[None])) - views.numel() * level**2, 0.0)


def judge_residual(survey: Survey, options: CTOptions, energies: Sequence[Energies]) -> tuple[float, dict[str, str]]:
    """Warn or raise if a CT reconstruction fits its data poorly, and return (relative residual, notes for the user).

    The relative residual is the worst slice's ‖Ax − y‖ / ‖y‖, after the part expected from noise is subtracted.
    """
    strongest = max((data for _, data, _ in energies), default=0.0)
    judged = [(left / energy, coarse / energy) for left, energy, coarse in energies if energy >= FAINT * strongest > 0]
    share, coarse = (max(own) ** 0.5 for own in zip((0.0, 0.0), *judged, strict=True))
    if share <= DOUBTFUL:
        return share, {}
    if coarse <= DOUBTFUL and share <= WRONG and _is_geometry_confirmed(survey, options):
        return share, {"detail": f"{share:.0%} unexplained at edges or in a few rays, as if something moved a little"}
    causes = _describe_causes(survey, options)
    message = f"the picture leaves {share:.0%} of the data unexplained, beyond their noise: {causes}"
    # What lies far outside the detector's view is in the data, and in no picture.
    if share > WRONG and not (options.force or options.weight is not None or survey.truncated):
        raise FileError(survey.scan.path, f"{message}; {ANYWAY}")
    warnings.warn(f"{survey.scan.path}: {message}", stacklevel=1)
    return share, {}


def _is_geometry_confirmed(survey: Survey, options: CTOptions) -> bool:
    """Whether a CT scan's rotation axis was found, and its data agree with its stated angles and rotation direction.

    It is False if an option that the user gave may explain a poor fit.
    """
    if survey.found is None or _list_settings(survey, options):
        return False
    scan, (A, data) = survey.scan, _read_judged_rows(survey, options)
    with torch.device("cpu"):
        is_reversed = find_direction(data, angles=scan.angles, **scan.geometry) < 0
        return not (is_reversed or describe_misfit(A, data, survey.cone) or describe_wrong_arc(A, data.mean(0)))


def judge_back_projection(survey: Survey, options: CTOptions) -> None:
    """Warn if a scan has missing rays or inconsistent geometry, before it is reconstructed by back-projection.

    Back-projection computes no residual that would show these faults.
    """
    scan, (A, data) = survey.scan, _read_judged_rows(survey, options)
    with torch.device("cpu"):
        missing = describe_missing_rays(A, data)
        misfit = describe_wrong_arc(A, data.mean(0)) or describe_misfit(A, data, survey.cone)
    if missing:
        warnings.warn(f"{scan.path}: {missing}; the solver does better than fbp=True", stacklevel=1)
    if misfit:
        warnings.warn(f"{scan.path}: {misfit}: {_describe_causes(survey, options)}", stacklevel=1)


def _read_judged_rows(survey: Survey, options: CTOptions) -> tuple[Radon, Tensor]:
    """Read a few detector rows' sinograms for checking a scan's geometry, and build their projector.

    They are rows from all over a cone beam, or else the strongest of a few, since each may have its own centre.
    """
    scan, every = survey.scan, range(survey.scan.data.shape[1]) if survey.cone else survey.rows
    step = math.ceil(len(every) / (JUDGED_CONE_ROWS if survey.cone else JUDGED_ROWS))
    chosen = every[(step - 1) // 2 :: step]
    data, rows = stack_rows(survey, chosen, options.corrections), torch.tensor(chosen, device="cpu")
    energies = data.square().sum((1, 2)).double()
    judged = slice(None) if survey.cone else [int(energies.argmax())]
    data, row = data[judged], float((rows * energies)[judged].sum() / energies[judged].sum().clamp_min(1e-300))
    with torch.device("cpu"):
        return build_probe(data, scan.angles, scan.geometry | {"centre": survey.axis.at(row)}), data


def _list_settings(survey: Survey, options: CTOptions) -> list[str]:
    """List the options that the user gave and that may cause a poor fit, as phrases for a message."""
    shown = None if survey.found is None else survey.found.at((survey.scan.data.shape[1] - 1) / 2)
    causes = {
        f"the data put the axis at {shown or 0:.1f}, not at centre={options.centre}": (
            shown is not None and options.centre is not None and abs(shown - options.centre) > 1
        ),
        "support= or upper_bound= may be too tight": options.support is not None or options.upper_bound is not None,
        "weight= may be too large": options.weight is not None,
        "model= may not suit this scan": options.prior.network is not None,
        "tilt= may be wrong": options.tilt is not None,
        "the axis may lean, which skip= leaves uncorrected": not options.corrects("lean"),
    }
    return [cause for cause, possible in causes.items() if possible]


def _describe_causes(survey: Survey, options: CTOptions) -> str:
    """Describe the likely causes of a poor fit, in order, without those that the data or the options rule out."""
    scan, found, fan = survey.scan, survey.found, "source_distance" in survey.scan.geometry
    kind = "counts" if survey.counts else "line integrals"
    causes = {
        "the object is wider than the detector": survey.truncated,
        "the angles may be wrong (angles=, angle_unit=)": True,
        "the axis was not found (centre=)": found is None,
        "the axis may lie the other way across the detector (rotation_axis=)": scan.data.shape[1] >= FEWEST,
        "the distances may be wrong (source_distance=, detector_distance=, detector_pixel=)": fan,
        "the beam may be a fan (source_distance=, detector_distance=)": not fan,
        f"the values may not be {kind} (values=, flat=)": scan.flats is None,
        "the object may have moved, or hardened the beam": True,
    }
    return "; or ".join(_list_settings(survey, options) + [cause for cause, possible in causes.items() if possible])
