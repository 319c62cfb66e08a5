"""Correcting a detector's flaws in a sinogram: uneven gains, zingers, dead columns, a drifting beam and stripes."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from torch import Tensor

from torchpdhg.core.checks import as_tensor
from torchpdhg.ct.sinograms import AIR

# A detector is dead if the open beam gives it less than this share of what its neighbours get.
DEAD = 0.05
# Readings this many times the open beam are cosmic rays or stuck pixels.
BRIGHTEST = 2.0
# A zinger stands out by so many usual steps between neighbours, and by this share of a typical ray.
ZINGER_STEPS, ZINGER_SHARE = 6.0, 0.04
# From one view to the next, a crack moves by a few columns, and spreads over about this many times columns / views.
# It shows by this share of its mass. Both kept the most simulated cracks without sparing zingers added to real scans.
CRACK_SHIFT, CRACK_SPREAD, CRACK_SHARE = 3, 1.5, 0.4
# A column is dead if it varies this many times less than its neighbours, or flickers so many times more.
STILL, RESTLESS, NEIGHBOURS, CLOSE_VIEWS = 8.0, 4.0, 20, 72
# Drift of the air's line integral below this, or below this share of a typical ray, is left.
LEAST_DRIFT = 0.015
# A sinogram with fewer views or columns than this is not corrected.
SHORTEST = 8
# The edge of a stripe stands out by so many deviations, and by this share of a typical ray.
DEVIATIONS, LEAST_SHARE = 4.5, 0.002
# The widest stripe, as a share of the detector, and how nearly its two edges must cancel.
WIDEST, CANCELLING = 0.15, 0.3
# Stripes with soft edges are sought in bins of so many columns.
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


def filter_median(values: np.ndarray, reach: int, axis: int = -1, mode: str = "reflect") -> np.ndarray:
    """Filter an array along one axis by the median of each value and its `reach` neighbours on each side."""
    widths = [(reach, reach) if own == axis % values.ndim else (0, 0) for own in range(values.ndim)]
    padded = np.pad(values, widths, mode)  # type: ignore[call-overload]
    windows = sliding_window_view(padded, 2 * reach + 1, axis)
    return np.partition(windows, reach)[..., reach]


def _compute_typical_ray(values: np.ndarray) -> float:
    """Compute a sinogram's typical line integral through the object, as Σv² / Σ|v|, which ignores the air round it."""
    return float((values**2).sum() / (np.abs(values).sum() or 1))


def _map_sinograms(correct: Callable[[np.ndarray], np.ndarray], sinogram: Any, finite: bool = True) -> Tensor:
    """Apply a NumPy function to each (angles, detectors) sinogram of a tensor on any device, with no gradient."""
    data = as_tensor(sinogram, "sinogram").detach()
    if data.ndim < 2 or data.numel() == 0 or data.is_complex():
        raise ValueError(f"sinogram is {data.dtype} of shape {tuple(data.shape)}; pass real (…, angles, detectors)")
    if finite and not data.isfinite().all():
        raise ValueError("sinogram contains NaN or infinite values; pass it through fill_dead_columns first")
    dtype = torch.float64 if data.dtype == torch.float64 else torch.float32
    planes = data.to("cpu", dtype).reshape(-1, *data.shape[-2:]).numpy()
    return torch.from_numpy(np.stack([correct(plane) for plane in planes])).to(data.device, dtype).reshape(data.shape)


def normalise_counts(counts: Tensor, flat: Tensor, dark: Tensor | float) -> Tensor:
    """Convert (angles, detectors) counts to line integrals by flat- and dark-field correction, with NaN at bad pixels.

    A ray with no counts is taken to have had half of the fewest that any has.
    """
    beam = (flat - dark).nan_to_num(0.0, 0.0, 0.0).expand(counts.shape[1])
    shares, usual = (counts - dark) / beam, torch.from_numpy(filter_median(beam.numpy(), 10))
    lit = shares[(shares > 0) & shares.isfinite()]
    integrals = -shares.clamp_min(lit.min() / 2 if len(lit) else 1.0).log()
    return torch.where((beam > DEAD * usual.clamp_min(0)) & (shares < BRIGHTEST), integrals, torch.nan)


def fill_gaps(values: np.ndarray, bad: np.ndarray) -> np.ndarray:
    """Fill the `bad` entries of a 2-D array by linear interpolation between the nearest good ones of each row."""
    result, index = np.where(bad, 0, values), np.arange(values.shape[1])
    for row in np.flatnonzero(bad.any(1) & ~bad.all(1)):
        result[row, bad[row]] = np.interp(index[bad[row]], index[~bad[row]], values[row, ~bad[row]])
    return result


def remove_zingers(sinogram: Any) -> Tensor:
    """Remove from (…, angles, detectors) line integrals the single bright readings that stray X-rays leave.

    A reading is replaced if it lies far below the medians of its neighbours both along the detector and along the
    angles. Far is six times the usual step between neighbours there, so noise and edges stay. So does a crack that
    only one view looks along, since the views beside it lack the same mass.
    """
    return _map_sinograms(replace_zingers, sinogram)


def replace_zingers(values: np.ndarray) -> np.ndarray:
    """Replace the zingers (isolated bright readings) of one sinogram by interpolation; see `remove_zingers`."""
    if min(values.shape) < SHORTEST:
        return values
    in_time, across = (filter_median(values, 2, axis) for axis in (0, 1))
    depth, least = np.minimum(in_time, across) - values, ZINGER_SHARE * _compute_typical_ray(across)
    if not (suspects := depth > least).any():
        return values
    steps = np.pad(np.abs(np.diff(values, axis=1)), [(3, 3), (4, 4)], "reflect")
    usual = np.median(sliding_window_view(steps, (7, 8))[suspects], (1, 2))
    # A crack that lines up with the rays is bright too, but fades over the views before and after.
    before, after = (
        sliding_window_view(np.pad(depth, [(1, 1), (2, 2)])[own], 5, 1)[suspects].max(1)
        for own in (slice(-2), slice(2, None))
    )
    suspects[suspects] = depth[suspects] > np.maximum(ZINGER_STEPS * usual, 4 * np.minimum(before, after))
    # No crack is brighter than air.
    suspects &= (values < -least) | ~_is_crack(values, np.where(suspects, across - values, 0))
    # Along whichever axis the sinogram is the smoother.
    smoother = int(np.abs(np.diff(values, 2, 0)).mean() < np.abs(np.diff(values, 2, 1)).mean())
    return fill_gaps(values.T, suspects.T).T if smoother else fill_gaps(values, suspects)


def _is_crack(values: np.ndarray, dips: np.ndarray) -> np.ndarray:
    """Mark the dips in a sinogram that are real features of the object, such as cracks, and not zingers.

    Every view sees the same mass, so filling a crack would give its view too much. What a crack lacks in the one view
    that looks along it, the next ones lack too, only spread over more columns. What a zinger takes, they do not.
    """
    from scipy.ndimage import gaussian_filter1d, maximum_filter1d

    # A crack may dip in two views in a row. Any other dip beside it is another zinger, which must not count.
    near = np.pad(maximum_filter1d(dips, 2 * CRACK_SHIFT + 1) > 0, [(1, 1), (0, 0)])
    others = values + dips * ~(near[:-2] | near[2:])
    ends = 2 * others[[1, -2]] - others[[2, -3]]
    excess = values + dips - np.concatenate([ends[:1], (others[:-2] + others[2:]) / 2, ends[1:]])
    width = 2 + CRACK_SPREAD * values.shape[1] / len(values)
    # The beam may flicker, and the object's own outline curves.
    excess = gaussian_filter1d(excess - np.median(excess, 1, keepdims=True), width, mode="constant")
    return excess - filter_median(excess, 3, 0) > CRACK_SHARE * gaussian_filter1d(dips, width, mode="constant")


def fill_dead_columns(sinogram: Any) -> Tensor:
    """Interpolate along the detector over the dead columns and non-finite entries of (…, angles, detectors) sinograms.

    A column is dead if it hardly changes while the object turns in front of its neighbours, or flickers alone.
    """
    return _map_sinograms(lambda values: fill_gaps(values, find_dead_pixels(values)), sinogram, finite=False)


def find_dead_pixels(values: np.ndarray) -> np.ndarray:
    """Mark the entries of one sinogram that are not finite, or lie in a column that is stuck or flickers."""
    bad = ~np.isfinite(values)
    if min(values.shape) < SHORTEST:
        return bad
    rough = fill_gaps(values, bad)
    changes = np.abs(np.diff(rough, axis=0))
    change, flicker = changes.mean(0), np.median(np.abs(np.diff(rough, 2, 0)), 0)
    usual, noise = (filter_median(own, min(NEIGHBOURS, len(change) // 4)) for own in (change, flicker))
    # Only noise makes every living column change.
    still = np.where(noise > 0.5 * usual, STILL, STILL**3) * change < usual
    # Exact data are also still in air, or behind a wall round the axis; but not abruptly, nor far from their sides.
    gap = np.abs(fill_gaps(rough, bad | still) - rough).mean(0)
    beside = sliding_window_view(np.pad(flicker, 4, "reflect"), 9)[:, [0, 1, 7, 8]].max(1)
    restless = flicker > RESTLESS * np.maximum(beside, 0.002 * _compute_typical_ray(rough))
    # Between sparse views, the object's own edges flicker.
    restless &= len(values) >= CLOSE_VIEWS
    lively = np.pad(change, 1, "reflect")
    starts, ends = (np.flatnonzero(np.diff(np.r_[False, still, False].astype(int)) == sign) for sign in (1, -1))
    for start, end in zip(starts, ends, strict=True):
        abrupt = min(lively[start], lively[end + 1]) > STILL / 2 * change[start:end].max()
        air = (start == 0 or end == len(still)) and not rough[:, start:end].any()
        still[start:end] = abrupt and not air and gap[start:end].mean() > 0.25 * max(lively[start], lively[end + 1])
    return bad | still | restless


def level_beam(sinogram: Any) -> Tensor:
    """Correct (…, angles, detectors) line integrals for drift in beam intensity, by subtracting each view's offset.

    The offset is read in the air at the detector's edges. Nothing changes if neither edge shows air throughout, or if
    the offset stays within 1.5%.
    """
    return _map_sinograms(lambda values: values - estimate_drift(values)[:, None], sinogram)


def estimate_drift(values: np.ndarray) -> np.ndarray:
    """Estimate the offset that drift in beam intensity adds to each view of a sinogram, from the air at its edges."""
    views, count = len(values), max(values.shape[1] // 50, 2)
    nothing = np.zeros(views, values.dtype)
    if min(values.shape) < SHORTEST:
        return nothing
    typical = _compute_typical_ray(values - values.min(1, keepdims=True))
    levels, errors = [], []
    for edge in (values[:, : 2 * count], values[:, : -2 * count - 1 : -1]):
        outer, inner = edge[:, :count].mean(1), edge[:, count:].mean(1)
        error = 1.05 * np.median(np.abs(np.diff(outer - inner))) / math.sqrt(2)
        # An object that comes into view, or fills it, slopes. Air only moves as a whole, and starts or ends near zero.
        flat = np.ptp(filter_median(outer - inner, 2)) < 6 * error + 0.1 * np.ptp(outer)
        if flat and np.abs(filter_median(outer, 2)).min() < AIR * typical:
            levels.append((outer + inner) / 2)
            errors.append(error / math.sqrt(2))
    if not levels:
        return nothing
    level, error = np.mean(levels, 0), float(np.mean(errors)) / math.sqrt(len(levels))
    if len(levels) == 2 and np.ptp(filter_median(levels[0] - levels[1], 2)) > 12 * error + 0.3 * np.ptp(level):
        return nothing
    turn = np.linspace(-1, 1, views)
    trend = np.polyval(np.polyfit(turn, level, 3), turn)
    # Flicker about the trend counts as far as it exceeds the error of reading it.
    level = trend + (level - trend) * max(1 - (2 * error / (np.std(level - trend) or 1)) ** 2, 0)
    if np.ptp(level) <= LEAST_DRIFT * min(typical, 1) + 4 * error:
        return nothing
    # What passes in front of the edges is not in the other columns, and taking it off makes neighbouring views differ.
    steps = np.median(np.diff(values, axis=0), axis=1)
    is_object = np.abs(steps - np.diff(level)).sum() > 1.5 * np.abs(steps).sum() + error * views / 4
    return nothing if is_object else level.astype(values.dtype)


def remove_stripes(sinogram: Any, *, centre: float | None = None) -> Tensor:
    """Remove the stripes that cause ring artefacts from (…, angles, detectors) sinograms whose views are in order.

    Three kinds are taken off in turn: strong stripes of any width, found by their edges in the median view; narrow ones
    that come, go or drift; and the faint unevenness of all columns, by as much smoothing of the median view as lowers
    Stein's estimate of its error. Other columns stay as they are. A feature that is truly round about the axis shows
    on both sides of it, and stays too. So does a particle near the axis: there, only steady stripes are removed.

    Args:
        sinogram: Line integrals.
        centre: The detector index of the rotation axis; by default the middle.
    """
    return _map_sinograms(lambda values: values - estimate_stripes(values, centre), sinogram)


def estimate_stripes(values: np.ndarray, centre: float | None) -> np.ndarray:
    """Estimate the additive stripes of one sinogram, which cause ring artefacts; see `remove_stripes`."""
    if len(values) < SHORTEST or values.shape[1] < 2 * SHORTEST:
        return np.zeros_like(values)
    centre, least = (values.shape[1] - 1) / 2 if centre is None else centre, LEAST_SHARE * _compute_typical_ray(values)
    stripes = _find_sharp_stripes(values, centre, least)
    stripes = stripes + _find_blurred_stripes(values - stripes, centre, least)
    stripes = stripes + _find_varying_stripes(values - stripes, centre, least)
    return (stripes + _find_faint_stripes(values - stripes, centre)).astype(values.dtype)


def _mirror(profile: np.ndarray, centre: float) -> np.ndarray:
    """Mirror a profile along the detector about the rotation axis, with NaN where its image lies off the detector."""
    index = np.arange(len(profile))
    return np.interp(2 * centre - index, index, profile, np.nan, np.nan)


def _measure_mirror(profile: np.ndarray, centre: float, signs: np.ndarray) -> np.ndarray:
    """For each detector column, find a profile's largest value near that column's reflection about the rotation axis.

    The values are first multiplied by `signs`, and near means within a column and a half.
    """
    return np.max([np.nan_to_num(_mirror(profile, centre + shift)) * signs for shift in np.arange(-3, 4) / 4], 0)


def _estimate_local_deviation(values: np.ndarray, reach: int = 15) -> np.ndarray:
    """Estimate a robust standard deviation of zero-mean values in a sliding window round each column."""
    local = NORMAL * filter_median(np.abs(values), min(reach, values.shape[-1] // 3))
    return np.maximum(local, np.median(local) / 2)


def _measure_slopes(values: np.ndarray) -> np.ndarray:
    """Measure the typical difference between adjacent columns of a sinogram, in each of a few blocks of views.

    It is the mean of the middle half, since the median of whole counts moves only in jumps.
    """
    parts = (np.sort(part, 0) for part in np.array_split(np.diff(values, axis=1), PARTS))
    return np.array([part[len(part) // 4 : len(part) - len(part) // 4].mean(0) for part in parts])


def _find_sharp_stripes(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Estimate the offset in each detector column of a sinogram's sharp-edged stripes that are constant over views."""
    profile = np.zeros(values.shape[1])
    for places, steps in _pair_edges(values, centre, least):
        span = np.arange(places[0], places[-1] + 1)
        profile[span + 1] += _integrate_steps(np.bincount(places - places[0], steps))
    return profile


def _find_blurred_stripes(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Estimate the offset in each detector column of a sinogram's wide, soft-edged stripes.

    Their edges become sharp when columns are binned.
    """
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
    """Compute a stripe's profile across columns as the cumulative sum of its jumps, after subtracting their mean."""
    return np.cumsum(steps - steps.mean())


def _pair_edges(values: np.ndarray, centre: float, least: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Find a sinogram's stripes, narrowest first, and yield (columns of its edges, jumps at those edges) for each."""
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


def _find_varying_stripes(values: np.ndarray, centre: float, least: float) -> np.ndarray:
    """Estimate a sinogram's narrow stripes (up to three columns) that vary with the angle, as an offset per entry."""
    steps, reach, views = np.diff(values, axis=1), len(values) // PARTS, np.arange(len(values))
    if reach < LEAST_LASTING or values.shape[1] < 8 * SHORTEST:
        return np.zeros(values.shape)
    level = np.cumsum(np.pad(steps - filter_median(steps, 3, mode="edge"), [(0, 0), (1, 0)]), 1)
    excess = level - filter_median(level, 3)
    starts = np.arange(0, len(values), max(reach // 3, 1))
    lasting = np.array([np.median(excess[max(start - reach, 0) : start + reach + 1], 0) for start in starts])
    size = np.abs(lasting).max(0)
    usual = _estimate_local_deviation(lasting.std(0) + np.abs(lasting).mean(0))
    limit = np.maximum(DEVIATIONS * 1.5 * usual, 2 * least)
    signs = np.sign(np.take_along_axis(lasting, np.abs(lasting).argmax(0)[None], 0)[0])
    found = (size > limit) & (_measure_mirror(np.median(lasting, 0), centre, signs) < MIRRORED / 2 * size)
    stripes, index = np.zeros(values.shape), np.arange(len(found))
    found &= np.abs(index - centre) > NEAR_AXIS
    for column in np.flatnonzero(found):
        peak, near = np.abs(lasting[:, column]).argmax(), np.abs(index - column)
        own = (near <= 2) & found & (signs[column] * lasting[peak] > size[column] / 2)
        since = np.abs(views - starts[peak])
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


def _find_faint_stripes(values: np.ndarray, centre: float) -> np.ndarray:
    """Estimate the small offset that uneven detector gain adds to each column of a sinogram."""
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
    noise = _estimate_deviation(np.diff(values[:, 0]))
    air = np.abs(values).max(0) < AIR * _compute_typical_ray(values) + DEVIATIONS * noise
    if air.sum() >= SHORTEST:
        in_air = _estimate_deviation(shared[air]) ** 2 - _estimate_deviation((first - second)[air] / 2) ** 2
        variance = np.minimum(variance, 4 * in_air)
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
