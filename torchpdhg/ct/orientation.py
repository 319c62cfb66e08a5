"""Finding from the data which way a scan turns, and whether its axis lies along the detector's rows or columns."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.ct.axis import COARSE_VIEWS, LEAST_OVERLAP, locate_centre, pair_opposites
from torchpdhg.ct.consistency import bin_detectors, fit_nonnegative
from torchpdhg.ct.sinograms import as_sinogram, build_radon, measure_arc
from torchpdhg.operators import Radon
from torchpdhg.operators.radon import as_angles

# The slices are averaged in so many bands, and at most so many of their views are compared.
BANDS, VIEWS = 8, 180
# Opposite rays are compared on at most so many detectors; a fit has fewer.
DETECTORS, FIT_DETECTORS = 256, 64
# Fewer views than this tell nothing, and nor do fewer pixels across the axis.
FEWEST = 12
# Evidence counts if it is so many standard errors, over so many sectors of the turn. Chance gives that once in 1,000.
SIGNIFICANT, SECTORS = 3.5, 24
# A fit decides if it leaves less than this share of the other's squared residual. On 16 views, chance gave 0.8.
BETTER = 0.72
# The axis lies along the rows if their sums vary this many times more than the columns' do. In simulated scans of eight
# kinds of object, with cones of up to 50°, the sums across the axis varied less, and for a thin helix about as much.
MORE_MOTION = 1.5
# Motion below this share of the data's spread may be the beam's. Edges below this share of the mean ray are air.
LEAST_MOTION, AIR = 0.005, 0.25


@fall_back_to_cpu
def find_direction(sinogram: Any, *, angles: Any, **geometry: Any) -> int:
    """−1 if a fan-beam scan fits clearly better with its angles negated, and 1 otherwise.

    Each ray is compared with its opposite under both signs. Where that does not decide, a coarse slice is fitted each
    way. In a parallel beam the two only mirror the picture, so the result is 1. The arguments are as in `find_centre`,
    and `geometry` may hold the `centre`. The sinograms may be the rows of a cone beam, in their order.
    """
    data = as_sinogram(sinogram).detach()
    if geometry.get("source_distance") is None or min(data.shape[-2:]) < FEWEST:
        return 1
    with torch.device("cpu"):
        rows, turns = data.reshape(-1, *data.shape[-2:]), as_angles(angles).detach().cpu()
        # Only rays that are measured twice can disagree.
        if measure_arc(turns).length < math.pi:
            return 1
        bands = torch.stack([band.mean(0) for band in rows.tensor_split(min(BANDS, len(rows)))]).cpu()
        bands, A = bin_detectors(
            bands, build_radon(bands, turns, 1, geometry | {"pixel": 1e-30}), min(DETECTORS, 2 * len(turns))
        )
        # Each direction gets the centre that suits it best.
        beam = {name: getattr(A, name) for name in ("detector_pixel", "source_distance", "detector_distance")}
        given, other = (
            locate_centre(bands.mean(0), sign * turns, beam) if geometry.get("centre") is None else None
            for sign in (1, -1)
        )
        ways = (
            A._replace(centre=given or other or A.centre),
            A._replace(centre=other or given or A.centre, angles=-A.angles),
        )
        if (errors := _compare_opposites(bands, ways)) is not None and abs(
            evidence := _compare_errors(errors)
        ) > SIGNIFICANT:
            return 1 if evidence > 0 else -1
        return -1 if _measure_fit_error(bands, ways[1]) < BETTER * _measure_fit_error(bands, ways[0]) else 1


def _compare_opposites(bands: Tensor, ways: tuple[Radon, Radon]) -> Tensor | None:
    """The (2, views) squared differences between opposite rays, for each direction; None if too few rays have both."""
    if measure_arc(ways[0].angles).widths.max() >= COARSE_VIEWS:
        return None
    squares = []
    for band in bands.double():
        if (pair := pair_opposites(band, ways[0], True, VIEWS)) is None:
            return None
        (own, given, first), (_, other, second) = (pair(A.centre, sign) for A, sign in zip(ways, (1, -1), strict=True))
        if (usable := first & second).sum() <= LEAST_OVERLAP * usable.numel():
            return None
        errors = _keep_changes(torch.stack([given, other]) - own, usable)
        # A leaning axis shifts each band a little, which adds a multiple of its slope.
        slope = _keep_changes(torch.gradient(own, dim=1)[0], usable)
        errors = errors - slope * (errors * slope).sum((1, 2), keepdim=True) / slope.square().sum().clamp_min(1e-300)
        squares.append(errors.square().sum(2))
    return torch.stack(squares).sum(0)


@torch.no_grad()
def _measure_fit_error(bands: Tensor, A: Radon) -> float:
    """The squared residual of coarse slices that are fitted to the bands."""
    views = torch.arange(0, len(A.angles), math.ceil(len(A.angles) / VIEWS))
    # With fewer views than detectors, any angles would fit.
    binned, A = bin_detectors(
        bands[:, views].float(), A._replace(angles=A.angles[views]), min(FIT_DETECTORS, max(len(views) // 2, FEWEST))
    )
    binned = binned / (binned.abs().max() or 1)
    ready = A.specialised_for(binned)
    residual = _keep_changes(ready(fit_nonnegative(ready, binned)) - binned, torch.ones_like(binned[0]))
    return float(residual.square().sum())


def _keep_changes(sinograms: Tensor, usable: Tensor) -> Tensor:
    """Take off each detector's mean and each view's, over the usable rays, since stripes and flicker lie in those."""
    for axis in (-2, -1):
        means = (sinograms * usable).sum(axis, keepdim=True) / usable.sum(axis, keepdim=True).clamp_min(1)
        sinograms = (sinograms - means) * usable
    return sinograms


def _compare_errors(errors: Tensor) -> float:
    """By how many standard errors the second row of (2, views) errors exceeds the first."""
    gains = (errors[1] - errors[0]).tensor_split(min(SECTORS, errors.shape[1]))
    return _compute_t_value(torch.stack([part.sum() for part in gains]))


def _compute_t_value(values: Tensor) -> float:
    """The mean of independent values, in its standard errors."""
    return float((values.mean() / values.std() * len(values) ** 0.5).nan_to_num(0.0))


class _Change(NamedTuple):
    """How profiles vary with the angle: in all; in what neighbouring views share; and the latter in standard errors."""

    total: float
    shared: float
    significance: float


def is_axis_along_rows(views: Tensor) -> bool:
    """Whether (angles, rows, columns) line integrals, in the order of their angles, turn about a horizontal axis.

    Matter moves across the axis and hardly along it. So the sum of each line of pixels that crosses the axis stays the
    same, while the sums of the lines that run along it form a sinogram.
    """
    if views.shape[1] < FEWEST or len(views) < 4:
        return False
    rows, columns = _measure_motion(views), _measure_motion(views.mT)
    least = max(MORE_MOTION * columns.shared, (LEAST_MOTION * float(views.std())) ** 2)
    return rows.significance > SIGNIFICANT and rows.shared > least and rows.total > columns.total


def _measure_motion(views: Tensor) -> _Change:
    """How the rows' means vary as the object turns."""
    still, count = views.mean(0), max(views.shape[2] // 16, 1)
    profiles, edges = views.mean(2).double(), torch.cat([views[..., :count], views[..., -count:]], 2).mean(2)
    darkest = still.flatten().kthvalue(max(still.numel() // 20, 1)).values
    # Bands that drift in the beam, as a monochromator's do, show in the air too.
    has_air = edges.mean() - darkest < AIR * (still.mean() - darkest)
    return min(_measure_change(own) for own in [profiles, *[profiles - edges] * bool(has_air)])


def _measure_change(profiles: Tensor) -> _Change:
    """How (angles, rows) values vary with the angle, apart from flicker and from a change of all rows in scale."""
    usual = profiles.mean(0)
    basis = torch.linalg.qr(torch.stack([torch.ones_like(usual), usual], 1)).Q
    changes = (profiles - usual) - (profiles - usual) @ basis @ basis.T
    shared, likeness = (
        (changes[1:] * changes[:-1]).mean(),
        torch.cosine_similarity(changes[1:], changes[:-1], eps=1e-30),
    )
    return _Change(float(changes.square().mean()), float(shared), _compute_t_value(likeness))
