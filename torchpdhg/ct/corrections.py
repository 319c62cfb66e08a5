"""Turning a detector's readings into line integrals, and correcting zingers, dead columns and a drifting beam."""

import math
from collections.abc import Callable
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
SHORTEST = 8


def filter_median(values: np.ndarray, reach: int, axis: int = -1, mode: str = "reflect") -> np.ndarray:
    """Filter an array along one axis by the median of each value and its `reach` neighbours on each side."""
    widths = [(reach, reach) if own == axis % values.ndim else (0, 0) for own in range(values.ndim)]
    padded = np.pad(values, widths, mode)  # type: ignore[call-overload]
    windows = sliding_window_view(padded, 2 * reach + 1, axis)
    return np.partition(windows, reach)[..., reach]


def compute_typical_ray(values: np.ndarray) -> float:
    """Compute the usual line integral through the object in a sinogram, however much air surrounds it."""
    return float((values**2).sum() / (np.abs(values).sum() or 1))


def map_sinograms(correct: Callable[[np.ndarray], np.ndarray], sinogram: Any, finite: bool = True) -> Tensor:
    """Apply a correction of (angles, detectors) arrays to a stack of them, on any device and with no gradient."""
    data = as_tensor(sinogram, "sinogram").detach()
    if data.ndim < 2 or data.numel() == 0 or data.is_complex():
        raise ValueError(f"sinogram is {data.dtype} of shape {tuple(data.shape)}; pass real (…, angles, detectors)")
    if finite and not data.isfinite().all():
        raise ValueError("sinogram contains NaN or infinite values; pass it through fill_dead_columns first")
    dtype = torch.float64 if data.dtype == torch.float64 else torch.float32
    planes = data.to("cpu", dtype).reshape(-1, *data.shape[-2:]).numpy()
    return torch.from_numpy(np.stack([correct(plane) for plane in planes])).to(data.device, dtype).reshape(data.shape)


def normalise_counts(counts: Tensor, flat: Tensor, dark: Tensor | float) -> Tensor:
    """Convert (angles, detectors) counts to line integrals by the flat and dark fields, with NaN at useless pixels.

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
    return map_sinograms(replace_zingers, sinogram)


def replace_zingers(values: np.ndarray) -> np.ndarray:
    """Replace the zingers of one (angles, detectors) array, as `remove_zingers` describes."""
    if min(values.shape) < SHORTEST:
        return values
    in_time, across = (filter_median(values, 2, axis) for axis in (0, 1))
    depth, least = np.minimum(in_time, across) - values, ZINGER_SHARE * compute_typical_ray(across)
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
    """Mark the dips of a sinogram that belong to the object, since filling them would give their view too much mass.

    Every view sees the same mass. What a crack lacks in the one view that looks along it, the next ones lack too, only
    spread over more columns. What a zinger takes, they do not.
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
    """Fill the dead columns of (…, angles, detectors) line integrals, and all that is not finite, along the detector.

    A column is dead if it hardly changes while the object turns in front of its neighbours, or flickers alone.
    """
    return map_sinograms(lambda values: fill_gaps(values, find_dead_pixels(values)), sinogram, finite=False)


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
    restless = flicker > RESTLESS * np.maximum(beside, 0.002 * compute_typical_ray(rough))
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
    """Remove from (…, angles, detectors) line integrals the level that a fading or flickering beam adds to each view.

    The level is read in the air at the detector's edges. Nothing changes if neither edge shows air throughout, or if
    the level stays within 1.5%.
    """
    return map_sinograms(lambda values: values - estimate_drift(values)[:, None], sinogram)


def estimate_drift(values: np.ndarray) -> np.ndarray:
    """Estimate the level that a drifting beam adds to each view of one sinogram, from the air at its edges."""
    views, count = len(values), max(values.shape[1] // 50, 2)
    nothing = np.zeros(views, values.dtype)
    if min(values.shape) < SHORTEST:
        return nothing
    typical, levels, errors = (
        compute_typical_ray(values - values.min(1, keepdims=True)),
        list[np.ndarray](),
        list[float](),
    )
    for edge in (values[:, : 2 * count], values[:, : -2 * count - 1 : -1]):
        outer, inner = edge[:, :count].mean(1), edge[:, count:].mean(1)
        error = 1.05 * np.median(np.abs(np.diff(outer - inner))) / math.sqrt(2)
        # An object that comes into view, or fills it, slopes. Air only moves as a whole, and starts or ends near zero.
        flat = np.ptp(filter_median(outer - inner, 2)) < 6 * error + 0.1 * np.ptp(outer)
        if flat and np.abs(filter_median(outer, 2)).min() < AIR * typical:
            levels, errors = [*levels, (outer + inner) / 2], [*errors, error / math.sqrt(2)]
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
