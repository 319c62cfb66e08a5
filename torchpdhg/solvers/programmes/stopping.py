"""The stopping test of one sample, which judges each row and each column beside the terms that it sums.

X and Y are the primal and the dual variable, with the fields of `slices`.
"""

import math
from typing import Any

import numpy as np

from torchpdhg.solvers.programmes.constants import FLOOR, RAY_ACCURACY, REACH
from torchpdhg.solvers.programmes.slices import (
    CENTRE,
    DIAGONAL,
    LEAST,
    LOWER,
    MOST,
    MOVED,
    RESULT,
    SCALE,
    SMOOTHING,
    STEP,
    UPPER,
    magnitudes_times,
    part,
    times,
)

RUNNING, SOLVED, STALLED, INFEASIBLE, UNBOUNDED, OVERFLOWED = range(6)
EPS = float(np.finfo(float).eps)
# The rounding of a sum, relative to its terms.
NOISE = 64 * EPS


@part
def _clamped(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


@part
def _slope(V: Any, i: int, value: float, dual: float) -> float:
    """The subgradient at `value` that is nearest to `dual`."""
    if V[SMOOTHING, i] > 0:
        least = most = _clamped((value - V[CENTRE, i]) / V[SMOOTHING, i], V[LEAST, i], V[MOST, i])
    else:
        least, most = V[MOST if value > V[CENTRE, i] else LEAST, i], V[LEAST if value < V[CENTRE, i] else MOST, i]
    return _clamped(dual, -math.inf if value <= V[LOWER, i] else least, math.inf if value >= V[UPPER, i] else most)


@part
def _value(V: Any, i: int, value: float) -> float:
    offset, smoothing = value - V[CENTRE, i], V[SMOOTHING, i]
    slope = _clamped(offset / smoothing if offset != 0 else 0.0, V[LEAST, i], V[MOST, i])
    return slope * (offset - smoothing * slope / 2)


@part
def _argmax(V: Any, i: int, value: float, dual: float) -> float:
    """The point nearest to `value` at which `dual` is a subgradient; infinite if there is none."""
    peak = V[CENTRE, i] + V[SMOOTHING, i] * dual
    least = math.inf if dual > V[MOST, i] else -math.inf if dual <= V[LEAST, i] else peak
    most = -math.inf if dual < V[LEAST, i] else math.inf if dual >= V[MOST, i] else peak
    return _clamped(_clamped(value, least, most), V[LOWER, i], V[UPPER, i])


@part
def _gap(V: Any, i: int, value: float, dual: float) -> float:
    """φ(value) + φ*(dual) − value·dual, which is never negative."""
    best = _argmax(V, i, value, dual)
    if best == value or math.isinf(best):
        return abs(best - value)
    return abs(_value(V, i, value) - _value(V, i, best) - dual * (value - best))


@part
def _floor(V: Any, sizes: Any, typical: float) -> float:
    largest = 0.0
    for i, size in enumerate(sizes):
        largest = max(largest, size * V[SCALE, i])
    return FLOOR * min(typical, largest)


@part
def magnitudes(vector: Any) -> Any:
    result = np.empty(len(vector))
    for i, value in enumerate(vector):
        result[i] = abs(value)
    return result


@part
def judge(At: Any, A: Any, X: Any, Y: Any, run: Any, goal: Any) -> int:
    """The status of T(z). Its objective, gap and residuals go into `run`."""
    x, y = X[RESULT], Y[RESULT]
    image, gradient = times(A, x), times(At, y)
    rows, columns = magnitudes_times(A, magnitudes(x)), magnitudes_times(At, magnitudes(y))
    objective = error = terms = squares = 0.0
    feasible = stalled = lowest = True
    for i in range(len(y)):
        point = _clamped(image[i], Y[LOWER, i], Y[UPPER, i])
        excess = abs(image[i] - point)
        objective, terms = objective + _value(Y, i, point), terms + abs(y[i]) * rows[i]
        # The dual may lie outside the conjugate's domain by rounding.
        slope, gap = _slope(Y, i, point, y[i]), _gap(Y, i, point, y[i])
        error += (gap if gap < math.inf else abs(slope - y[i]) * rows[i]) + abs(y[i]) * excess
        squares += (excess + min(abs(point - _argmax(Y, i, point, y[i])), abs(slope - y[i]) / Y[STEP, i])) ** 2
        feasible &= excess <= NOISE * rows[i]
        stalled &= abs(Y[MOVED, i]) <= 4 * EPS * (abs(y[i]) + Y[STEP, i] * rows[i])
        lowest &= abs(point - _argmax(Y, i, point, 0.0)) <= max(4 * goal.eps, NOISE) * rows[i]
    run.dual_residual, squares = math.sqrt(squares), 0.0
    floor, balanced, scaling = _floor(X, columns, run.slope), True, 1.0
    for j in range(len(x)):
        slope, gap = _slope(X, j, x[j], -gradient[j]), _gap(X, j, x[j], -gradient[j])
        residual, size = abs(slope + gradient[j]), columns[j] + abs(slope) + floor / X[SCALE, j]
        objective, squares = objective + _value(X, j, x[j]), squares + residual**2
        if residual <= (goal.columns + NOISE) * size:
            error += min(gap, residual * abs(x[j]))
        elif gap < math.inf:
            error += gap
        else:
            balanced = False
        if gap == math.inf:
            scaling = min(scaling, -X[MOST if gradient[j] < 0 else LEAST, j] / gradient[j] * (1 - NOISE))
        stalled &= abs(X[MOVED, j]) <= 4 * EPS * (abs(x[j]) + X[STEP, j] * size)
        lowest &= _argmax(X, j, x[j], 0.0) == x[j]
    run.objective, run.gap, run.primal_residual, run.proven = objective, math.nan, math.sqrt(squares), False
    if not abs(objective) + terms + run.primal_residual < math.inf:
        return OVERFLOWED
    if feasible and goal.use_gap and (scaling > 0 or lowest):
        # A multiple of y that is dual feasible gives a true bound.
        scaling, gap = 0.0 if lowest else scaling, 0.0
        for i in range(len(y)):
            gap += _gap(Y, i, _clamped(image[i], Y[LOWER, i], Y[UPPER, i]), scaling * y[i])
        for j in range(len(x)):
            gap += _gap(X, j, x[j], -scaling * gradient[j])
        gap += 4 * EPS * terms * scaling
        run.gap, run.proven = gap if gap < math.inf else math.nan, lowest or gap <= goal.tol * abs(objective)
    if run.proven:
        return SOLVED
    small = error <= goal.tol * abs(objective) or abs(objective) + error <= 4 * NOISE * terms
    if (lowest or (balanced and small)) and not goal.certify:
        floor, met = _floor(Y, rows, run.size), True
        for i in range(len(y)):
            excess = abs(image[i] - _clamped(image[i], Y[LOWER, i], Y[UPPER, i]))
            met &= excess <= (goal.rows + NOISE) * (rows[i] + floor / Y[SCALE, i])
        if met:
            return SOLVED
    return STALLED if stalled else RUNNING


@part
def _end(V: Any, i: int, direction: float, duals: Any) -> float:
    """Where the domain of φ, or with `duals` that of φ*, ends in that direction."""
    bound = V[UPPER if direction > 0 else LOWER, i]
    if not duals:
        return bound
    return V[MOST if direction > 0 else LEAST, i] if math.isinf(bound) else math.copysign(math.inf, direction)


@part
def is_ray(forward: Any, backward: Any, V: Any, W: Any, origin: Any, least: float, primal: Any) -> bool:
    """Whether V's last result, less `origin`, proves that there is no solution (Applegate et al. 2024).

    As a direction of y it must separate Ax from the domain of g, and as one of x it must descend for ever. `backward`
    takes it to the other variable W. Entries that have moved less than `least` times their scale are left out.
    """
    sign, other = -1.0 if primal else 1.0, W[RESULT]
    image, terms = times(forward, other), magnitudes_times(forward, magnitudes(other))
    direction, margin, noise, size = np.zeros(len(image)), 0.0, 0.0, 0.0
    for i in range(len(image)):
        move = V[RESULT, i] - origin[i]
        excess = sign * image[i] - _end(V, i, move, primal)
        # An entry that only rounding moves would swamp the margin, if its terms are huge.
        if not (math.isinf(excess) or abs(excess) < NOISE * terms[i] or abs(move) <= least * V[SCALE, i]):
            direction[i], margin = move, margin + move * excess
            noise, size = noise + abs(move) * terms[i], size + move**2 / V[DIAGONAL, i]
    if not margin > 100 * NOISE * noise:
        return False
    response, miss, reach = times(backward, direction), 0.0, 0.0
    for j in range(len(other)):
        push = -sign * response[j]
        end = _end(W, j, push, primal)
        if push != 0 and math.isinf(end):
            miss, reach = miss + push**2 * W[DIAGONAL, j], reach + abs(push * other[j])
        elif push != 0:
            margin -= push * (end - other[j])
    return miss <= RAY_ACCURACY**2 * size and margin > REACH * reach + 100 * NOISE * noise
