"""Whether back-projection can be trusted: were all lines through the object measured, and do the views agree?"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.ct.sinograms import AIR, arc_of, is_truncated, typical
from torchpdhg.operators import LinearOperator, Radon

# Back-projection loses about the share of the lines that is missing. Less than this is not worth a warning.
MOST_MISSING = 0.015
# A gap inside a scan is a hole if it is this many times the usual one, and this many radians. Random angles leave none.
HOLE_STEPS, LEAST_HOLE = 10.0, math.radians(10)
# The lines are counted in this many directions.
DIRECTIONS = 720
# An object whose edge rays reach this share of a typical one is cut off too deeply for the filter's continuation.
DEEP_CUT = 0.25
# The fit has at most so many views and detectors, and so many steps. Fewer views than the last always fit.
VIEWS, DETECTORS, STEPS, FEWEST = 120, 56, 40, 12
# Its slice is this many times as wide as the detector if that cuts the object off.
OUTSIDE = 1.5
# The views disagree if the fit leaves this share of the data, and this share of how they change with the angle. On
# simulated scans, strong beam hardening left 1% and 7%; angles off by a factor of two left at least 2.6% and 24%.
MISFIT, MISFIT_OF_CHANGE = 0.02, 0.18
# The mean row of a cone beam is only nearly a fan. A real one left 3% and 18%, and 8% and 47% with wrong angles.
CONE_LEEWAY = 2.0


class Misfit(NamedTuple):
    """What no slice explains, beyond the noise: as a share of the data, and of how the data change with the angle."""

    of_data: float
    of_change: float


def describe_missing_rays(A: Radon, sinograms: Tensor) -> str | None:
    """A sentence on the lines through the object that (B, angles, detectors) sinograms lack; None if they lack none."""
    data = _pick_strongest(sinograms)
    share, arc = measure_missing_share(A, data), arc_of(A.angles)
    # Sparse or random views leave gaps of a step or two, which belong to the sampling.
    if share > max(MOST_MISSING, 2 / len(A.angles)):
        fan = 2 * math.degrees(math.atan(_find_radius(A, data) / (A.source_distance or math.inf)))
        covered = f"the views cover {math.degrees(arc.length):.0f}°"
        if len(_find_holes(A.angles)[0]) > (0 if arc.is_full else 1):
            cause = "the angles have gaps"
        elif math.degrees(arc.length) < 180 + fan:
            cause = f"{covered}, and need at least {180 + fan:.0f}°"
        else:
            cause = f"{covered}, and need a whole turn with the axis so near one edge"
        return f"rays are missing, so back-projection is wrong: {cause}; {share:.0%} of the lines were not measured"
    if is_truncated(data[None], A.angles, DEEP_CUT):
        return "rays are missing, so back-projection's levels are wrong: the object is wider than the detector"
    return None


def describe_misfit(A: Radon, sinograms: Tensor, cone: bool = False) -> str | None:
    """A sentence that says that no slice explains these (B, angles, detectors) sinograms; None if one does.

    The rows of a `cone` beam cross many slices, so it is their mean that is judged, and more leniently.
    """
    misfit = measure_misfit(A, sinograms.mean(0) if cone else _pick_strongest(sinograms))
    leeway = CONE_LEEWAY if cone else 1.0
    if misfit.of_data < leeway * MISFIT or misfit.of_change < leeway * MISFIT_OF_CHANGE:
        return None
    return f"the data do not fit this geometry, and {misfit.of_data:.0%} of them are unexplained beyond their noise"


def _pick_strongest(sinograms: Tensor) -> Tensor:
    data = sinograms.detach()
    return data[torch.linalg.vector_norm(data, dim=(1, 2)).argmax()]


def _find_radius(A: Radon, data: Tensor) -> float:
    """The farthest offset from the axis at which the object casts a shadow."""
    return float((A.offsets().detach().abs() * _find_shadow(data)).max())


def _find_shadow(data: Tensor) -> Tensor:
    """The detectors that see the object in a good part of the views."""
    return data.mean(0) > AIR * typical(data[None])


def _find_holes(angles: Tensor) -> tuple[Tensor, Tensor]:
    """The starts and the lengths of the parts of the circle that hold no views."""
    turned, arc = (angles.detach() % (2 * math.pi)).sort().values, arc_of(angles)
    gaps = turned.diff(append=turned[:1] + 2 * math.pi)
    step = gaps[gaps > 1e-4].median()
    holes = gaps > max(HOLE_STEPS * float(step), LEAST_HOLE)
    if not arc.is_full:
        holes[gaps.argmax()] = True
        step = torch.maximum(step, gaps.max() + arc.length - 2 * math.pi)
    return turned[holes] + step / 2, gaps[holes] - step


def measure_missing_share(A: Radon, data: Tensor) -> float:
    """The share of the lines through the object, as far out as one sinogram shows it, that no ray ran along."""
    (starts, lengths), radius = _find_holes(A.angles), _find_radius(A, data)
    offsets = torch.linspace(-radius, radius, 64, dtype=starts.dtype, device=starts.device)
    angles = torch.arange(0.5, DIRECTIONS, dtype=starts.dtype, device=starts.device)[:, None] * 2 * math.pi / DIRECTIONS
    opposite = angles + math.pi - 2 * (offsets / (A.source_distance or math.inf)).atan()

    def is_measured(angles: Tensor, offsets: Tensor) -> Tensor:
        index = offsets / A.pitch + float(A.centre)
        in_hole = ((angles[..., None] - starts) % (2 * math.pi) < lengths).any(-1)
        return ~in_hole & (index >= -0.5) & (index <= A.detectors - 0.5)

    # Beyond an edge that shows air, there is nothing to measure.
    shadow = _find_shadow(data)[[0, -1]]
    first, last = A.offsets().detach()[[0, -1]]
    is_air = ((offsets < first) & ~shadow[0]) | ((offsets > last) & ~shadow[1])
    known = is_measured(angles, offsets) | is_measured(opposite, -offsets) | is_air | is_air.flip(0)
    return 1 - float(known.float().mean())


@torch.no_grad()
def measure_misfit(A: Radon, data: Tensor) -> Misfit:
    """Fit a coarse slice to one sinogram. What is the same in all views, such as an uneven beam, does not count."""
    if min(data.shape) < FEWEST or not data.any():
        return Misfit(0.0, 0.0)
    views = A.angles.detach().argsort()[:: math.ceil(len(data) / VIEWS)]
    # With fewer views than detectors, any angles would fit.
    width = math.ceil(A.detectors / min(DETECTORS, max(len(views) // 2, FEWEST)))
    binned = functional.avg_pool1d((data[views] / data.abs().max()).float(), width)[None]
    pitch, reach = A.pitch * width, float(A.offsets().detach().abs().max())
    reach = reach * OUTSIDE if is_truncated(binned, A.angles) else reach
    coarse = Radon(
        A.angles.detach()[views],
        math.floor(2 * min(reach + pitch, 0.7 * (A.source_distance or math.inf)) / pitch),
        detectors=binned.shape[-1],
        centre=min(max((float(A.centre) + 0.5) / width - 0.5, -1), binned.shape[-1]),
        pixel=pitch,
        detector_pixel=A.detector_pixel * width,
        source_distance=A.source_distance,
        detector_distance=A.detector_distance,
    ).specialised_for(binned)
    residual = coarse(fit_nonnegative(coarse, binned)) - binned
    moving, change = (own - own.mean(1, keepdim=True) for own in (residual, binned))
    left = _measure_beyond_noise(moving)
    return Misfit(left / (float(binned.norm()) or 1.0), left / (float(change.norm()) or 1.0))


def _measure_beyond_noise(residual: Tensor) -> float:
    """The norm of what neighbouring detectors have in common, less three times the error of that estimate."""
    products = residual[..., 1:] * residual[..., :-1]
    return float((products.sum() - 3 * products.norm()).relu().sqrt())


def fit_nonnegative(A: LinearOperator, data: Tensor) -> Tensor:
    """Least squares over x ≥ 0, by FISTA with the steps of SIRT."""
    target = A.adjoint(data)
    x = ahead = torch.zeros_like(target)
    steps = tree.ratio(x + 1, A.normal(x + 1))
    for count in range(STEPS):
        x, old = (ahead - steps * (A.normal(ahead) - target)).relu(), x
        ahead = x + count / (count + 3) * (x - old)
    return x
