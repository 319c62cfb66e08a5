"""Checking a CT geometry against its data: missing rays, inconsistent views, wrong angular range or direction."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.ct import axis
from torchpdhg.ct.axis import FEWEST
from torchpdhg.ct.sinograms import (
    AIR,
    as_sinogram,
    build_probe,
    get_beam,
    is_truncated,
    measure_arc,
    measure_typical_ray,
)
from torchpdhg.operators import Radon
from torchpdhg.operators.radon import as_angles

# Back-projection loses about the share of the lines that is missing. Less than this is not worth a warning.
MOST_MISSING = 0.015
# A gap inside a scan is a hole if it is this many times the usual one, and this many radians.
HOLE_STEPS, LEAST_HOLE = 10.0, math.radians(10)
# Angles are random if a gap's logarithm is usually this far from the usual one's. Random ones give 0.77, golden 0.48.
UNEVEN = 0.55
# The lines are counted in this many directions.
DIRECTIONS = 720
# An object whose edge rays reach this share of a typical one is cut off too deeply for the filter's continuation.
DEEP_CUT = 0.25
# The fit has at most so many views and detectors, and so many steps.
VIEWS, DETECTORS, STEPS = 120, 56, 40
# Its slice is this many times as wide as the detector if that cuts the object off.
OUTSIDE = 1.5
# The views disagree if the fit leaves this share of the data, and this share of how they change with the angle. On
# simulated scans, strong beam hardening left 1% and 7%; angles off by a factor of two left at least 2.6% and 24%.
MISFIT, MISFIT_OF_CHANGE = 0.02, 0.18
# The mean row of a cone beam is only nearly a fan. A real one left 3% and 18%, and 8% and 47% with wrong angles.
CONE_LEEWAY = 2.0
# The angles are also tried times these factors. One wins if it leaves less than this share of the squared residual:
# on simulated and real scans with the right angles none left under 0.55. Below the last share, nothing is tried.
STRETCHES, BETTER_ARC, LEAST_MISFIT = [1.07**power for power in range(-4, 5) if power], 0.45, 0.002
# With fewer views or degrees than these, wrong angles often won.
ARC_VIEWS, LEAST_ARC = 60, 170
# To find the direction of a turn, the slices are averaged in so many bands, and at most so many views are compared.
BANDS, DIRECTION_VIEWS = 8, 180
# Opposite rays are compared on at most so many detectors, in so many sectors of the turn; a fit has fewer detectors.
PAIRED_DETECTORS, SECTORS, FITTED_DETECTORS = 256, 24, 64
# A direction wins if its fit leaves less than this share of the other's squared residual. On 16 views, chance gave 0.8.
BETTER_DIRECTION = 0.72


def describe_missing_rays(A: Radon, sinograms: Tensor) -> str | None:
    """Compose a warning if sinograms lack rays through the object (limited angles or truncation); else return None."""
    data = _pick_strongest(sinograms)
    share, arc = _measure_missing_share(A, data), measure_arc(A.angles)
    # A gap of two steps belongs to the sampling. Random views leave over seven at their ends in 1 scan of 140.
    if share > max(MOST_MISSING, (7 if _is_random(A.angles) else 2) / len(A.angles)):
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


@torch.no_grad()
def describe_misfit(A: Radon, sinograms: Tensor, cone: bool = False) -> str | None:
    """Compose a warning if a coarse reconstruction of sinograms leaves a large residual; else return None.

    What is the same in all views, such as an uneven beam, does not count. The rows of a `cone` beam cross many slices,
    so it is their mean that is judged, and more leniently.
    """
    data, leeway = (sinograms.mean(0), CONE_LEEWAY) if cone else (_pick_strongest(sinograms), 1.0)
    if min(data.shape) < FEWEST or not data.any():
        return None
    views = A.angles.detach().argsort()[:: math.ceil(len(data) / VIEWS)]
    binned, coarse = _coarsen(A._replace(angles=A.angles.detach()[views]), data[views])
    residual = _fit_residual(coarse, binned)
    # Beyond the noise is what neighbouring detectors have in common, less three times the error of that estimate.
    products = residual[..., 1:] * residual[..., :-1]
    left = float((products.sum() - 3 * products.norm()).relu().sqrt())
    of_data, of_change = (left / (float(own.norm()) or 1.0) for own in (binned, binned - binned.mean(1, keepdim=True)))
    if of_data < leeway * MISFIT or of_change < leeway * MISFIT_OF_CHANGE:
        return None
    return f"the data do not fit this geometry, and {of_data:.0%} of them are unexplained beyond their noise"


def _pick_strongest(sinograms: Tensor) -> Tensor:
    data = sinograms.detach()
    return data[torch.linalg.vector_norm(data, dim=(1, 2)).argmax()]


def _find_radius(A: Radon, data: Tensor) -> float:
    """Find the object's radius, as the farthest offset from the axis at which it casts a shadow in a sinogram."""
    return float((A.offsets().detach().abs() * _find_shadow(data)).max())


def _find_shadow(data: Tensor) -> Tensor:
    """Mark the detector pixels in the object's shadow, whose mean over a sinogram's views is above that of air."""
    return data.mean(0) > AIR * measure_typical_ray(data[None])


def _is_random(angles: Tensor) -> bool:
    gaps = (angles.detach() % (2 * math.pi)).sort().values.diff()
    logs = gaps[gaps > 1e-4].log()
    return bool((logs - logs.median()).abs().median() > UNEVEN)


def _find_holes(angles: Tensor) -> tuple[Tensor, Tensor]:
    """Find the start and the length of each large gap in a scan's angular coverage of the full circle."""
    turned, arc = (angles.detach() % (2 * math.pi)).sort().values, measure_arc(angles)
    gaps = turned.diff(append=turned[:1] + 2 * math.pi)
    step = gaps[gaps > 1e-4].median()
    # Among n random angles, the widest gap exceeds log₂(n / p) median ones with a chance of p, here 1 in 1,000.
    holes = gaps > max((math.log2(1000 * len(gaps)) if _is_random(angles) else HOLE_STEPS) * float(step), LEAST_HOLE)
    if not arc.is_full:
        holes[gaps.argmax()] = True
        step = torch.maximum(step, gaps.max() + arc.length - 2 * math.pi)
    return turned[holes] + step / 2, gaps[holes] - step


def _measure_missing_share(A: Radon, data: Tensor) -> float:
    """Estimate the fraction of the lines through the object that the scan did not measure in either direction."""
    (starts, lengths), radius = _find_holes(A.angles), _find_radius(A, data)
    offsets = torch.linspace(-radius, radius, 64, dtype=starts.dtype, device=starts.device)
    angles = torch.arange(0.5, DIRECTIONS, dtype=starts.dtype, device=starts.device)[:, None] * 2 * math.pi / DIRECTIONS
    opposite = angles + math.pi - 2 * (offsets / (A.source_distance or math.inf)).atan()

    def is_measured(angles: Tensor, offsets: Tensor) -> Tensor:
        index = offsets / A.pitch + float(A.centre)
        in_hole = ((angles[..., None] - starts) % (2 * math.pi) < lengths).any(-1)
        return ~in_hole & (index >= -0.5) & (index <= A.detectors - 0.5)

    # Beyond an edge that shows air, there is nothing to measure.
    shadow, places = _find_shadow(data), A.offsets().detach()
    is_air = ((offsets < places[0]) & ~shadow[0]) | ((offsets > places[-1]) & ~shadow[-1])
    known = is_measured(angles, offsets) | is_measured(opposite, -offsets) | is_air | is_air.flip(0)
    return 1 - float(known.float().mean())


@torch.no_grad()
def describe_wrong_arc(A: Radon, data: Tensor) -> str | None:
    """Compose a warning if a wider or narrower angular range fits a sinogram clearly better; else return None.

    Over half a turn, a false axis and a bent slice explain most of such an error, so the misfit itself stays small.
    """
    steps = (A.angles.detach().diff(prepend=A.angles.detach()[:1]) + math.pi) % (2 * math.pi) - math.pi
    turned = steps.cumsum(0)
    arc = math.degrees(float(turned[-1].abs())) * len(data) / max(len(data) - 1, 1)
    if len(data) < ARC_VIEWS or arc < LEAST_ARC or data.shape[1] < FEWEST or not data.any():
        return None
    views = turned.argsort()[:: math.ceil(len(data) / VIEWS)]
    binned, coarse = _coarsen(A._replace(angles=turned[views] % (2 * math.pi)), data[views])

    def stretch(factor: float) -> Radon:
        angles = factor * turned[views] % (2 * math.pi)
        centre = axis.locate_centre(binned[0], angles, get_beam(coarse))
        return coarse._replace(angles=angles, centre=centre or coarse.centre)

    def measure(A: Radon) -> float:
        # Smoothing drops the error of the coarse pixels, and each view's mean is the beam's.
        residual = _fit_residual(A, binned)
        smooth = functional.avg_pool1d(functional.avg_pool1d(residual - residual.mean(2, keepdim=True), 2, 1), 2, 1)
        return float(smooth.square().sum())

    given = min(measure(coarse), measure(stretch(1.0)))
    if given < (LEAST_MISFIT * float(binned.norm())) ** 2:
        return None
    least, factor = min((measure(stretch(own)), own) for own in STRETCHES)
    if least >= BETTER_ARC * given:
        return None
    return f"the data do not fit a turn of {arc:.0f}° as well as one of about {round(factor * arc, -1):.0f}°"


def _coarsen(A: Radon, data: Tensor) -> tuple[Tensor, Radon]:
    """Bin one sinogram to (1, views, few detectors), so that it is quick to fit, and build its projector."""
    scaled = (data / (data.abs().max() or 1)).float()[None]
    # With fewer views than detectors, any angles would fit.
    most, room = min(DETECTORS, max(len(data) // 2, FEWEST)), OUTSIDE if is_truncated(scaled, A.angles) else 1.0
    return _bin_detectors(scaled, A, most, room)


def _fit_residual(A: Radon, sinograms: Tensor) -> Tensor:
    """Fit nonnegative slices to sinograms, and return the residual with each detector pixel's mean subtracted.

    The fit is FISTA with the steps of SIRT.
    """
    ready = A.specialised_for(sinograms)
    target = ready.adjoint(sinograms)
    x = ahead = torch.zeros_like(target)
    steps = tree.ratio(x + 1, ready.normal(x + 1))
    for count in range(STEPS):
        x, old = (ahead - steps * (ready.normal(ahead) - target)).relu(), x
        ahead = x + count / (count + 3) * (x - old)
    residual = ready(x) - sinograms
    return residual - residual.mean(1, keepdim=True)


def _bin_detectors(sinograms: Tensor, A: Radon, most: int, room: float = OUTSIDE) -> tuple[Tensor, Radon]:
    """Bin sinograms to at most `most` detector pixels, and build the matching coarse projector.

    Its slice is `room` times as wide as the detector.
    """
    width = math.ceil(A.detectors / most)
    binned, pitch = functional.avg_pool1d(sinograms, width), A.pitch * width
    radius = min(room * float(A.offsets().detach().abs().max()) + pitch, 0.7 * (A.source_distance or math.inf))
    return binned, Radon(
        A.angles,
        max(math.floor(2 * radius / pitch), 1),
        detectors=binned.shape[-1],
        centre=min(max((float(A.centre) + 0.5) / width - 0.5, -1), binned.shape[-1]),
        pixel=pitch,
        detector_pixel=A._width * width,
        source_distance=A.source_distance,
        detector_distance=A.detector_distance,
    )


@fall_back_to_cpu
def find_direction(
    sinogram: Any, *, angles: Any, centre: Any = None, source_distance: Any = None, **geometry: Any
) -> int:
    """Find which way a fan-beam scan turns: −1 if it fits clearly better with its angles negated, and 1 otherwise.

    Each ray is compared with its opposite under both signs. Where that does not decide, a coarse slice is fitted each
    way. In a parallel beam the two only mirror the picture, so the result is 1. The geometry is as in `Radon`, and with
    no `centre` each sign gets its own. The sinograms may be the rows of a cone beam, in their order.
    """
    data = as_sinogram(sinogram).detach()
    if source_distance is None or min(data.shape[-2:]) < FEWEST:
        return 1
    rows, turns = data.reshape(-1, *data.shape[-2:]), as_angles(angles).detach().cpu()
    bands = torch.stack([band.mean(0) for band in rows.tensor_split(min(BANDS, len(rows)))]).cpu()
    with torch.device("cpu"):
        # Only rays that are measured twice can disagree.
        if measure_arc(turns).length < math.pi:
            return 1
        A = build_probe(bands, turns, geometry | {"centre": centre, "source_distance": source_distance})
        bands, A = _bin_detectors(bands, A, min(PAIRED_DETECTORS, 2 * len(turns)))
        given, other = (
            axis.locate_centre(bands.mean(0), sign * turns, get_beam(A)) if centre is None else None for sign in (1, -1)
        )
        forward = A._replace(centre=given or other or A.centre)
        backward = A._replace(centre=other or given or A.centre, angles=-A.angles)
        if abs(evidence := _compare_opposites(bands, forward, backward)) > axis.SIGNIFICANT:
            return 1 if evidence > 0 else -1
        return -1 if _measure_fit_error(bands, backward) < BETTER_DIRECTION * _measure_fit_error(bands, forward) else 1


def _compare_opposites(bands: Tensor, forward: Radon, backward: Radon) -> float:
    """Compute a t statistic for whether conjugate rays agree better under the `forward` rotation than the `backward`.

    It is 0 if few rays are measured from both sides.
    """
    if measure_arc(forward.angles).widths.max() >= axis.COARSE_VIEWS:
        return 0.0
    squares = []
    for band in bands.double():
        if (pair := axis.pair_opposites(band, forward, True, DIRECTION_VIEWS)) is None:
            return 0.0
        (own, given, first), (_, other, second) = pair(forward.centre, 1), pair(backward.centre, -1)
        if (usable := first & second).sum() <= axis.LEAST_OVERLAP * usable.numel():
            return 0.0
        errors = _subtract_means(torch.stack([given, other]) - own, usable)
        # A leaning axis shifts each band a little, which adds a multiple of its slope.
        slope = _subtract_means(torch.gradient(own, dim=1)[0], usable)
        errors = errors - slope * (errors * slope).sum((1, 2), keepdim=True) / slope.square().sum().clamp_min(1e-300)
        squares.append(errors.square().sum(2))
    gains = torch.stack(squares).sum(0).diff(dim=0)[0]
    return axis.compute_t_value(torch.stack([part.sum() for part in gains.tensor_split(min(SECTORS, len(gains)))]))


@torch.no_grad()
def _measure_fit_error(bands: Tensor, A: Radon) -> float:
    """Reconstruct coarse slices from (slices, angles, detectors) sinograms, and return the residual's squared norm."""
    views = torch.arange(0, len(A.angles), math.ceil(len(A.angles) / DIRECTION_VIEWS))
    # With fewer views than detectors, any angles would fit.
    most = min(FITTED_DETECTORS, max(len(views) // 2, FEWEST))
    binned, A = _bin_detectors(bands[:, views].float(), A._replace(angles=A.angles[views]), most)
    residual = _fit_residual(A, binned / (binned.abs().max() or 1))
    return float((residual - residual.mean(2, keepdim=True)).square().sum())


def _subtract_means(sinograms: Tensor, usable: Tensor) -> Tensor:
    """Remove stripes and flicker by subtracting each sinogram column's and view's mean over the `usable` rays."""
    for dim in (-2, -1):
        means = (sinograms * usable).sum(dim, keepdim=True) / usable.sum(dim, keepdim=True).clamp_min(1)
        sinograms = (sinograms - means) * usable
    return sinograms
