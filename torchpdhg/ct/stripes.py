"""Removing the stripes that uneven detector columns leave in a sinogram, and that become rings."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.ct.corrections import SHORTEST, compute_typical_ray, filter_median, map_sinograms
from torchpdhg.ct.sinograms import AIR

# The edge of a stripe stands out by so many deviations, and by this share of a typical ray.
DEVIATIONS, LEAST_SHARE = 4.5, 0.002
# The widest stripe, as a share of the detector, and how nearly its two edges must cancel.
WIDEST, CANCELLING = 0.15, 0.3
BIN = 6
# An edge is the object's if its mirror image about the axis has this share of its strength.
MIRRORED = 0.4
# The angles are cut into this many parts, and a stripe that varies lasts for at least about one of them.
PARTS = 6
# It is the object's if the columns beside show its like in this share of the nearby views.
PASSING = 0.15
# Or if its slopes on the two sides differ by this share of it. Tracks cannot be followed in parts of fewer views.
CUSP, LEAST_LASTING = 0.4, 12
# Within so many columns of the axis, a particle's track lingers as a stripe that varies does (simulated up to 5). An
# edge there is a stripe's only if it keeps this share of its strength in every part of the scan.
NEAR_AXIS, STEADY = 8, 0.5
# The smoothing widths that are tried on the mean view, and the columns over which they are compared.
WIDTHS, COMPARED = (1.0, 2.0, 4.0, 8.0), 31
# From the median absolute value to the standard deviation.
NORMAL = 1.4826


def remove_stripes(sinogram: Any, *, centre: float | None = None) -> Tensor:
    """Remove the stripes, which become rings, from (…, angles, detectors) line integrals in the order of their views.

    Three kinds are taken off in turn: strong stripes of any width, found by their edges in the median view; narrow ones
    that come, go or drift; and the faint unevenness of all columns, by as much smoothing of the median view as lowers
    Stein's estimate of its error. Other columns stay as they are. A feature that is truly round about the axis shows
    on both sides of it, and stays too. So does a particle near the axis: there, only steady stripes are removed.

    Args:
        sinogram: Line integrals.
        centre: The detector index of the rotation axis; by default the middle.
    """
    return map_sinograms(lambda values: values - estimate_stripes(values, centre), sinogram)


def estimate_stripes(values: np.ndarray, centre: float | None) -> np.ndarray:
    """Estimate the stripes of one (angles, detectors) array, as `remove_stripes` describes."""
    if len(values) < SHORTEST or values.shape[1] < 2 * SHORTEST:
        return np.zeros_like(values)
    centre, least = (values.shape[1] - 1) / 2 if centre is None else centre, LEAST_SHARE * compute_typical_ray(values)
    stripes = _find_sharp(values, centre, least)
    stripes = stripes + _find_blurred(values - stripes, centre, least)
    stripes = stripes + _find_varying(values - stripes, centre, least)
    return (stripes + _find_faint(values - stripes, centre)).astype(values.dtype)


def _mirror(profile: np.ndarray, centre: float) -> np.ndarray:
    """Mirror a profile along the detector about the rotation axis, with NaN where its image lies off the detector."""
    index = np.arange(len(profile))
    return np.interp(2 * centre - index, index, profile, np.nan, np.nan)


def _measure_mirror(profile: np.ndarray, centre: float, signs: np.ndarray) -> np.ndarray:
    """Measure a profile's largest value with these signs within a column and a half of each column's mirror image."""
    return np.max([np.nan_to_num(_mirror(profile, centre + shift)) * signs for shift in np.arange(-3, 4) / 4], 0)


def _estimate_local_deviation(values: np.ndarray, reach: int = 15) -> np.ndarray:
    """Estimate a robust standard deviation round each column, and at least half the usual one."""
    local = NORMAL * filter_median(np.abs(values), min(reach, values.shape[-1] // 3))
    return np.maximum(local, np.median(local) / 2)


def _measure_slopes(values: np.ndarray) -> np.ndarray:
    """Measure the usual step from each column of a sinogram to the next, in each of a few parts of the scan.

    It is the mean of the middle half, since the median of whole counts moves only in jumps.
    """
    parts = (np.sort(part, 0) for part in np.array_split(np.diff(values, axis=1), PARTS))
    return np.array([part[len(part) // 4 : len(part) - len(part) // 4].mean(0) for part in parts])


def _find_sharp(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Find the profile of a sinogram's stripes whose edges are sharp, and at the same columns in all views."""
    profile = np.zeros(values.shape[1])
    for places, steps in _pair_edges(values, centre, least):
        span = np.arange(places[0], places[-1] + 1)
        profile[span + 1] += _integrate_steps(np.bincount(places - places[0], steps))
    return profile


def _find_blurred(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Find the profile of a sinogram's wide stripes with soft edges, which become sharp when columns are binned."""
    count, slopes, profile = values.shape[1] // BIN, np.diff(values, axis=1), np.zeros(values.shape[1])
    for shift in range(0, BIN * (count >= 4 * SHORTEST), BIN // 2):
        binned = (values - profile)[:, shift : shift + (count - 1) * BIN].reshape(len(values), -1, BIN).mean(2)
        for places, steps in _pair_edges(binned, (centre - shift + 0.5) / BIN - 0.5, 2 * least):
            start, end = shift + places[0] * BIN - 1, shift + (places[-1] + 2) * BIN
            if start >= BIN and end + BIN < len(profile) and not profile[start:end].any():
                left, right = (np.median(slopes[:, first : first + BIN], 1) for first in (start - BIN, end))
                rest = slopes[:, start:end] - np.linspace(left, right, end - start, axis=1)
                parts = np.array([_integrate_steps(np.median(part, 0)) for part in np.array_split(rest, PARTS)])
                found = np.median(parts, 0)
                steady = np.median(np.abs(parts - found).max(1)) < 0.4 * np.abs(found).max()
                # The object's own curve would show as another height than that of the edges.
                if steady and 0.7 < np.abs(found).max() / np.abs(np.cumsum(steps)).max() < 1.8:
                    profile[start + 1 : end + 1] = found
    return profile


def _integrate_steps(steps: np.ndarray) -> np.ndarray:
    """Integrate the steps between columns to a stripe's profile, tilted so that it ends at zero."""
    return np.cumsum(steps - steps.mean())


def _pair_edges(values: np.ndarray, centre: float, least: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the places and sizes of each stripe's edges in a sinogram, which add up to about zero, narrowest first."""
    parts, estimates = _measure_slopes(values), []
    # The object's slope is read over few columns where it is rough, and over more where it is smooth.
    for reach in (2, 7):
        own = parts - filter_median(parts, reach, mode="edge")
        edges = np.median(own, 0)
        usual = _estimate_local_deviation(
            edges if reach > 2 else np.median(parts - (np.roll(parts, 2, 1) + np.roll(parts, -2, 1)) / 2, 0)
        )
        # The object's own edges move, so they differ between the parts.
        error = np.hypot(usual, NORMAL * np.median(np.abs(own - edges), 0) / np.sqrt(PARTS))
        estimates.append([edges, error, (own * np.sign(edges)).min(0)])
    edges, error, weakest = np.where(estimates[0][1] < estimates[1][1], *estimates)
    free = _measure_mirror(edges, centre - 0.5, -np.sign(edges)) < MIRRORED * np.abs(edges)
    free &= (np.abs(np.arange(len(edges)) + 0.5 - centre) > NEAR_AXIS) | (weakest > STEADY * np.abs(edges))
    strong, fair, weak = (
        np.abs(edges) > np.maximum(share * DEVIATIONS * error, share * least) for share in (1, 0.7, 0.4)
    )

    def follow_stripe(first: int, way: int) -> list[int]:
        places, level = [first], edges[first]
        for place in range(first + way, int(np.clip(first + way * WIDEST * len(edges), -1, len(edges))), way):
            clear = weak[place] if abs(place - first) <= 4 else fair[place]
            if clear and unused[place] and free[place] and abs(level + edges[place]) < CANCELLING * abs(level):
                return sorted([*places, place])
            beside = abs(place - places[-1]) == 1
            if unused[place] and free[place] and (strong[place] or (weak[place] and beside)):
                places, level = [*places, place], level + edges[place]
        return []

    unused = np.ones(len(edges), bool)
    while closures := [
        own for n in np.flatnonzero(strong & free & unused) for way in (1, -1) if (own := follow_stripe(int(n), way))
    ]:
        narrowest = min(own[-1] - own[0] for own in closures)
        for places in map(np.array, closures):
            if np.ptp(places) == narrowest and unused[places].all():
                unused[places] = False
                yield places, edges[places]


def _find_varying(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Find a sinogram's stripes of up to three columns that change with the angle, as an array of its shape."""
    steps, reach, views = np.diff(values, axis=1), len(values) // PARTS, np.arange(len(values))
    if reach < LEAST_LASTING or values.shape[1] < 8 * SHORTEST:
        return np.zeros(values.shape)
    level = np.cumsum(np.pad(steps - filter_median(steps, 3, mode="edge"), [(0, 0), (1, 0)]), 1)
    excess = level - filter_median(level, 3)
    starts = np.arange(0, len(values), max(reach // 3, 1))
    lasting = np.array([np.median(excess[max(start - reach, 0) : start + reach + 1], 0) for start in starts])
    size, limit = (
        np.abs(lasting).max(0),
        np.maximum(DEVIATIONS * 1.5 * _estimate_local_deviation(lasting.std(0) + np.abs(lasting).mean(0)), 2 * least),
    )
    signs = np.sign(np.take_along_axis(lasting, np.abs(lasting).argmax(0)[None], 0)[0])
    found = (size > limit) & (_measure_mirror(np.median(lasting, 0), centre, signs) < MIRRORED / 2 * size)
    stripes, index = np.zeros(values.shape), np.arange(len(found))
    found &= np.abs(index - centre) > NEAR_AXIS
    for column in np.flatnonzero(found):
        peak, near = np.abs(lasting[:, column]).argmax(), np.abs(index - column)
        own, since = (
            (near <= 2) & found & (signs[column] * lasting[peak] > size[column] / 2),
            np.abs(views - starts[peak]),
        )
        # A small feature lingers where its track turns, but it comes there through the columns beside.
        beside = signs[column] * excess[since < 2 * reach][:, (near <= 4) & ~own]
        passing = (filter_median(beside, 1, 0) > size[column] / 2).any(1).mean()
        # The tangent of a curved wall is a cusp, with other slopes on its two sides.
        first, last = np.flatnonzero(own)[[0, -1]]
        left, right = (steps[since <= reach, place] for place in np.clip([first - 2, last + 1], 0, len(index) - 2))
        if passing < PASSING and abs(np.median(left - right)) < CUSP * size[column]:
            drift = filter_median(excess[:, column], max(reach // 3, 2))
            stripes[:, column] = drift.clip(-2 * size[column], 2 * size[column])
    return stripes


def _find_faint(values: np.ndarray, centre: float) -> np.ndarray:
    """Find the profile of the small differences in gain between all of a sinogram's columns."""
    from scipy import ndimage

    slopes = _measure_slopes(values)
    profile = np.cumsum(np.r_[0, np.sort(slopes, 0)[1:-1].mean(0)])
    # What is common to the parts of the scan, and not to the two sides of the axis, is the detector's.
    bends = np.pad(np.diff(slopes), [(0, 0), (1, 1)]) / np.sqrt(6)
    first, second = np.median(bends[: PARTS // 2], 0), np.median(bends[PARTS // 2 :], 0)
    common, own = (_estimate_deviation(first + sign * second) / 2 for sign in (1, -1))
    if not common > 1.5 * own:
        return np.zeros(len(profile))
    shared = (first + second) / 2
    variance = np.minimum(_estimate_local_deviation(shared, 50), 2 * common) ** 2 - own**2
    lopsided = shared - _mirror(shared, round(2 * centre) / 2)
    if np.isfinite(lopsided).mean() > 0.3:
        variance = np.minimum(variance, _estimate_deviation(lopsided[np.isfinite(lopsided)]) ** 2 / 2 * 1.3 - own**2)
    # Exact data of a round object have fine patterns of their own, but none in air.
    air = np.abs(values).max(0) < AIR * compute_typical_ray(values) + DEVIATIONS * _estimate_deviation(
        np.diff(values[:, 0])
    )
    if air.sum() >= SHORTEST:
        variance = np.minimum(
            variance, 4 * (_estimate_deviation(shared[air]) ** 2 - _estimate_deviation((first - second)[air] / 2) ** 2)
        )
    variance = variance.clip(0)
    best, lowest = np.zeros(len(profile)), variance
    for width in WIDTHS:
        # Twicing makes the filter exact for parabolas.
        rest = np.stack([profile, np.eye(1, len(profile), len(profile) // 2)[0]])
        for _ in range(2):
            rest = rest - ndimage.gaussian_filter1d(rest, width, mode="nearest")
        risk = ndimage.uniform_filter1d(rest[0] ** 2, COMPARED) + variance * (1 - 2 * rest[1, len(profile) // 2])
        best, lowest = np.where(risk < lowest, rest[0], best), np.minimum(risk, lowest)
    # A particle near the axis is in the median view too. It shows by moving more than the stripes or the rest do.
    moves, near = np.ptp(bends, 0), np.abs(np.arange(len(profile)) - centre) <= NEAR_AXIS
    return best * ~ndimage.binary_dilation(near & (moves > max(common, DEVIATIONS * np.median(moves))), iterations=2)


def _estimate_deviation(values: np.ndarray) -> float:
    return NORMAL * float(np.median(np.abs(values)))
