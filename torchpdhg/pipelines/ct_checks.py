"""Judging whether a CT picture can be trusted, and naming the likely causes if not."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.ct.consistency import describe_misfit, describe_missing_rays
from torchpdhg.ct.orientation import FEWEST
from torchpdhg.ct.sinograms import projector
from torchpdhg.io.files import FileError
from torchpdhg.pipelines.ct_rows import Sinogram
from torchpdhg.pipelines.ct_survey import Survey
from torchpdhg.pipelines.options import ANYWAY, CTOptions

# Shares of the data, beyond their noise, that are left unexplained: the first is a warning, and the second an error.
DOUBTFUL, WRONG = 0.06, 0.15
# Rows with less of the strongest one's energy are mostly air, and are not judged.
FAINT = 0.1
# Noise that a scintillator blurs is at most this many times what neighbouring pixels show. A real scan had 1.3.
MOST_BLURRED = 2.0
# The median difference of two independent normal values, in their standard deviations.
MEDIAN_STEP = 0.954


def measure_energies(
    predicted: Tensor, data: Tensor, shares: Tensor | None, noise: Tensor, flat_known: bool
) -> tuple[float, float]:
    """The energy of the residual beyond the noise, and that of the data, which are (1, 1, angles, …).

    Where the open beam was only guessed, what is left in all views alike is the beam's, and does not count.
    """
    energy = float(tree.dot(data, data if shares is None else shares * data))
    residual = predicted - data
    if not flat_known:
        residual -= residual.mean(2, keepdim=True)
    if shares is not None:
        residual *= shares.sqrt()
    # Noise is independent from view to view, even where the detector blurs it.
    steps = residual.flatten(3)[..., :: residual.numel() // 10**6 | 1].diff(dim=2).abs()
    level = min(max(float(steps.median()) / MEDIAN_STEP, float(noise)), MOST_BLURRED * float(noise))
    return max(float(tree.dot(residual, residual)) - data.numel() * level**2, 0.0), energy


def judge_residual(survey: Survey, options: CTOptions, misfits: list[list[float]]) -> float:
    """The largest share of a slice's data that is left unexplained. Too much is a warning or an error."""
    strongest = max((energy for _, energy in misfits), default=0.0)
    share = max((left / energy for left, energy in misfits if energy >= FAINT * strongest > 0), default=0.0) ** 0.5
    if share > DOUBTFUL:
        causes = "; or ".join(list_causes(survey, options))
        message = f"the picture leaves {share:.0%} of the data unexplained, beyond their noise: {causes}"
        # What lies far outside the detector's view is in the data, and in no picture.
        if share > WRONG and not (options.force or options.weight is not None or survey.truncated):
            raise FileError(survey.scan.path, f"{message}; {ANYWAY}")
        warnings.warn(f"{survey.scan.path}: {message}", stacklevel=1)
    return share


def judge_back_projection(survey: Survey, options: CTOptions, sinograms: Sequence[Sinogram]) -> None:
    """Warn if these rows lack rays or fit no slice, since back-projection leaves no residual to judge."""
    scan, data = survey.scan, torch.stack([own.values for own in sinograms])
    energies, rows = data.square().sum((1, 2)).double(), torch.tensor([own.row for own in sinograms], device="cpu")
    # A cone's rows are judged by their mean, and others by the strongest, since each may have its own centre.
    judged = slice(None) if survey.cone else [int(energies.argmax())]
    data, row = data[judged], float((rows * energies)[judged].sum() / energies[judged].sum().clamp_min(1e-300))
    with torch.device("cpu"):
        A = projector(data, scan.angles, 1, scan.geometry | {"centre": survey.axis.at(row), "pixel": 1e-30})
        missing, misfit = describe_missing_rays(A, data), describe_misfit(A, data, survey.cone)
    if missing:
        warnings.warn(f"{scan.path}: {missing}; the solver does better than fbp=True", stacklevel=1)
    if misfit:
        warnings.warn(f"{scan.path}: {misfit}: {'; or '.join(list_causes(survey, options))}", stacklevel=1)


def list_causes(survey: Survey, options: CTOptions) -> list[str]:
    """The likely causes of a poor fit, in order, without those that the data or the options rule out."""
    scan, found, fan = survey.scan, survey.found, "source_distance" in survey.scan.geometry
    shown = None if found is None else found.at((scan.data.shape[1] - 1) / 2)
    kind = "counts" if survey.counts else "line integrals"
    causes = {
        f"the data put the axis at {shown or 0:.1f}, not at centre={options.centre}": (
            shown is not None and options.centre is not None and abs(shown - options.centre) > 1
        ),
        "support= or upper_bound= may be too tight": options.support is not None or options.upper_bound is not None,
        "weight= may be too large": options.weight is not None,
        "model= may not suit this scan": options._network is not None,
        "the object is wider than the detector": survey.truncated,
        "the angles may be wrong (angles=, angle_unit=)": True,
        "the axis was not found (centre=)": found is None,
        "the axis may lie the other way across the detector (rotation_axis=)": scan.data.shape[1] >= FEWEST,
        "the distances may be wrong (source_distance=, detector_distance=, detector_pixel=)": fan,
        "the beam may be a fan (source_distance=, detector_distance=)": not fan,
        f"the values may not be {kind} (values=, flat=)": scan.flats is None,
        "the object may have moved, or hardened the beam": True,
    }
    return [cause for cause, possible in causes.items() if possible]
