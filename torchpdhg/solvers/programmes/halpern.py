"""Restarted Halpern PDHG on one sample, with its restarts and tests. `solvers.Restarted` is the same in torch."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from torchpdhg.kernels.cpu.compiler import compile_variant
from torchpdhg.solvers.programmes import constants as rule
from torchpdhg.solvers.programmes.slices import (
    ANCHOR,
    DIAGONAL,
    GAIN,
    LEAST,
    MOST,
    MOVED,
    POINT,
    REFLECTED,
    RESULT,
    SCALE,
    SMOOTHING,
    STEP,
    dual_update,
    magnitudes_times,
    part,
    primal_update,
    times,
)
from torchpdhg.solvers.programmes.stopping import INFEASIBLE, RUNNING, SOLVED, UNBOUNDED, is_ray, judge, magnitudes

# A stopping test costs about ten iterations, and comes when the count has grown by this factor.
TEST_GROWTH = 1.1
# An entry counts among the largest from this share of the largest on.
LARGE = 1e-3
# What a sample keeps beside its variables. `size`, `slope` and `boost` are the `Programme`'s.
# It `descends` once it has a ray along which the objective falls for ever.
RUN = np.dtype(
    [(name, np.int64) for name in ("iteration", "length", "next_test", "status", "proven", "descends")]
    + [(name, float) for name in ("size", "slope", "boost", "weight", "first_weight", "first_error", "last_error")]
    + [(name, float) for name in ("objective", "gap", "primal_residual", "dual_residual")]
)


class Goal(NamedTuple):
    """The tolerances of the objective, the rows and the columns, and the rounding error of the caller's dtype."""

    tol: float
    rows: float
    columns: float
    eps: float
    use_gap: bool
    certify: bool


@part
def _set_steps(matrix: Any, V: Any, W: Any, factor: float) -> None:
    """Each entry's distance over the sum of |A| times the other side's, for which ‖Σ^½ A T^½‖ ≤ 1 by Schur's test."""
    distances = np.empty(W.shape[1])
    for j in range(len(distances)):
        distances[j] = W[SCALE, j] * W[GAIN, j]
    for i, load in enumerate(magnitudes_times(matrix, distances)):
        V[DIAGONAL, i] = rule.SAFETY * V[SCALE, i] * V[GAIN, i] / (load if load > 0 else rule.EMPTY / V[SCALE, i])
        V[STEP, i] = factor * V[DIAGONAL, i]


@part
def _squared(V: Any, vector: Any) -> float:
    """Its squared length in the metric of the diagonal."""
    total = 0.0
    for i, value in enumerate(vector):
        total += value**2 / V[DIAGONAL, i]
    return total


@part
def _distances(matrix: Any, V: Any, W: Any, length: int) -> Any:
    """How far each entry has gone in this run, or zero if rounding may have taken it there."""
    result = magnitudes_times(matrix, magnitudes(W[RESULT]))
    for i, terms in enumerate(result):
        distance = abs(V[RESULT, i] - V[ANCHOR, i])
        result[i] = distance if distance > rule.ROUNDED * length * (abs(V[RESULT, i]) + V[STEP, i] * terms) else 0.0
    return result


@part
def _error(A: Any, X: Any, Y: Any) -> float:
    """‖T(z) − z‖ in the norm in which T is firmly non-expansive."""
    total = 0.0
    for j in range(X.shape[1]):
        total += X[MOVED, j] ** 2 / X[STEP, j]
    for i, image in enumerate(times(A, X[MOVED])):
        total += Y[MOVED, i] * (Y[MOVED, i] / Y[STEP, i] - 2 * image)
    return math.sqrt(max(total, 0.0))


@part
def _adapt_gains(V: Any, distances: Any, count: int) -> None:
    total = 0.0
    for i in range(count):
        total += (distances[i] / V[SCALE, i]) ** 2
    usual = rule.USUAL * math.sqrt(total / count)
    for i in range(count):
        if distances[i] > 0 or V[GAIN, i] != 1:
            growth = math.log(1 + distances[i] / (V[SCALE, i] * usual))
            V[GAIN, i] = math.exp(rule.MEMORY * math.log(V[GAIN, i]) + rule.GAIN_TRUST * growth)


@part
def _anchor(V: Any, factor: float) -> None:
    for i in range(V.shape[1]):
        V[POINT, i] = V[ANCHOR, i] = V[RESULT, i]
        V[STEP, i] = factor * V[DIAGONAL, i]


@part
def _restart(At: Any, A: Any, X: Any, Y: Any, run: Any) -> None:
    """Set the primal weight and the gains from the distances travelled, and anchor the next run at T(z)."""
    of_x, of_y = _distances(At, X, Y, run.length), _distances(A, Y, X, run.length)
    a, b, share = _squared(X, of_x), _squared(Y, of_y), rule.RUNNING_SHARE**2
    ratio = math.sqrt(b / a) / run.weight if a > 0 and b > 0 else rule.RESTING_FACTOR ** np.sign(b - a)
    run.weight *= ratio**rule.WEIGHT_TRUST
    running = a > share * _squared(X, X[RESULT]) or b > share * _squared(Y, Y[RESULT])
    adapts = run.iteration > rule.PERIOD and run.boost == 1
    if adapts and a > 0 and b > 0 and not (running and run.iteration >= rule.RUNNING_FROM):
        _adapt_gains(X, of_x, len(At.places))
        _adapt_gains(Y, of_y, len(A.places))
        _set_steps(At, X, Y, 1.0)
        _set_steps(A, Y, X, 1.0)
        run.weight *= math.sqrt(_squared(Y, of_y) / _squared(X, of_x) * a / b)
    _anchor(X, run.boost / run.weight)
    _anchor(Y, run.boost * run.weight)
    run.length = 0


@part
def _runs_off(forward: Any, backward: Any, V: Any, W: Any, zeros: Any, primal: Any) -> bool:
    """Whether the last step, the last run, the whole way or its largest entries are a ray."""
    before, largest = np.empty(V.shape[1]), 0.0
    for i in range(len(before)):
        before[i], largest = V[RESULT, i] - V[MOVED, i], max(largest, abs(V[RESULT, i]) / V[SCALE, i])
    for origin, least in ((before, 0.0), (V[ANCHOR], 0.0), (zeros, 0.0), (zeros, LARGE * largest)):
        if is_ray(forward, backward, V, W, origin, least, primal):
            return True
    return False


@part
def _drop_objective(V: Any) -> None:
    for i in range(V.shape[1]):
        V[LEAST, i] = V[MOST, i] = V[SMOOTHING, i] = V[POINT, i] = V[ANCHOR, i] = 0.0
        V[GAIN, i] = 1.0


@part
def _is_affine(V: Any) -> int:
    affine = True
    for i in range(V.shape[1]):
        affine &= V[LEAST, i] == V[MOST, i]
    return int(affine)


def _advance(At: Any, A: Any, X: Any, Y: Any, runs: Any, sample: int, until: int, goal: Goal) -> None:
    run, zeros = runs[sample], np.zeros(max(X.shape[1], Y.shape[1]))
    affine_x, affine_y, dual, reflected = _is_affine(X), _is_affine(Y), Y[POINT], X[REFLECTED]
    fresh = run.iteration == 0
    while run.status == RUNNING and run.iteration < until:
        if fresh:
            run.weight, run.length, fresh = run.first_weight, 0, False
            _set_steps(At, X, Y, run.boost / run.weight)
            _set_steps(A, Y, X, run.boost * run.weight)
        count = 1 if run.length == 0 else min(until - run.iteration, rule.PERIOD - run.iteration % rule.PERIOD)
        for k in range(count):
            share, wanted = 1 / (run.length + k + 2), 2 * (k == count - 1)
            primal_update(dual, At.starts, At.columns, At.values, X, share, affine_x + wanted)
            dual_update(reflected, A.starts, A.columns, A.values, Y, share, affine_y + wanted)
        run.iteration, run.length = run.iteration + count, run.length + count
        due = run.iteration % rule.PERIOD == 0
        if (due and run.iteration >= run.next_test and goal.tol > 0) or run.iteration == until:
            run.next_test, status = (
                int(TEST_GROWTH * run.iteration) if due else run.next_test,
                judge(At, A, X, Y, run, goal),
            )
            run.status = RUNNING if goal.tol == 0 else UNBOUNDED if run.descends and status == SOLVED else status
        if run.length == 1:
            run.first_error, run.last_error = _error(A, X, Y), math.inf
        if not due or run.status != RUNNING:
            continue
        error = _error(A, X, Y)
        rising, run.last_error = run.last_error < error <= rule.NECESSARY * run.first_error, error
        fallen = error <= rule.SUFFICIENT * run.first_error
        if not (fallen or rising or run.length >= rule.LONGEST_SHARE * run.iteration):
            continue
        if not fallen and goal.tol > 0 and _runs_off(A, At, Y, X, zeros, np.bool_(False)):
            run.status = INFEASIBLE
        elif not fallen and goal.tol > 0 and _runs_off(At, A, X, Y, zeros, np.bool_(True)):
            # It is unbounded only if it is feasible, which a solve with no objective settles.
            _drop_objective(X)
            _drop_objective(Y)
            run.descends = fresh = True
        else:
            _restart(At, A, X, Y, run)


@cache
def advance() -> Any:
    """The kernel (Aᵀ, A, X, Y, runs, sample, until, goal), which iterates up to `until` unless it can stop."""
    return compile_variant(_advance, "")
