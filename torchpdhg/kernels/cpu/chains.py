"""Exact 1-D TV denoising in linear time, by dynamic programming (Johnson 2013)."""

from typing import Any

import numpy as np
from numba import njit


def _jumps(data: Any, weights: Any, signs: Any) -> None:
    """For each row, the sign of x[i+1] − x[i] at the minimiser of ½‖x − data‖² + Σ weights[i]·|x[i+1] − x[i]|.

    The cost of the entries so far, as a function of the last, has a piecewise linear derivative. Its knots are kept
    in order with the change of slope and offset at each, and every step clips it to ± the next weight.
    """
    count = data.shape[1]
    knots, slopes, offsets = np.empty(2 * count), np.empty(2 * count), np.empty(2 * count)
    lows, highs = np.empty(count), np.empty(count)
    for row in range(len(data)):
        # Measured from the first entry, so that an offset costs no digits.
        first, last, before, origin = count, count - 1, 0.0, np.float64(data[row, 0])
        for i in range(count):
            weight, value = weights[row, i] if i < count - 1 else 0.0, data[row, i] - origin
            slope, offset = 1.0, -value - before
            while first <= last and slope * knots[first] + offset <= -weight:
                slope, offset, first = slope + slopes[first], offset + offsets[first], first + 1
            lows[i], first = (-weight - offset) / slope, first - 1
            knots[first], slopes[first], offsets[first] = lows[i], slope, offset + weight
            slope, offset = 1.0, -value + before
            while last > first and slope * knots[last] + offset >= weight:
                slope, offset, last = slope - slopes[last], offset - offsets[last], last - 1
            highs[i], last, before = (weight - offset) / slope, last + 1, weight
            knots[last], slopes[last], offsets[last] = highs[i], -slope, weight - offset
        level = lows[count - 1]
        for i in range(count - 2, -1, -1):
            signs[row, i] = 1 if level > highs[i] else -1 if level < lows[i] else 0
            level = min(max(level, lows[i]), highs[i])


try:
    jumps = njit(cache=True, nogil=True)(_jumps)
except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
    jumps = njit(nogil=True)(_jumps)
