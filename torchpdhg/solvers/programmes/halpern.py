"""The CPU kernel for sparse linear and quadratic programmes: restarted Halpern PDHG with its stopping test.

It solves one sample at a time. It takes the steps of `Restarted`. X and Y are the primal and the dual variable, with
the fields of `slices`; V is either of them, and W the other. T is one PDHG iteration on z = (x, y).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.kernels.cpu.compiler import compile_variant
from torchpdhg.kernels.threads import count_threads, run_all
from torchpdhg.solvers.certificate.entrywise import FLOOR, ROW_SHARE, find_dual_tolerance
from torchpdhg.solvers.certificate.monitor import RAY_ACCURACY, REACH
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.methods.restarted import LONGEST_SHARE, NECESSARY, SUFFICIENT
from torchpdhg.solvers.programmes import programme as rule
from torchpdhg.solvers.programmes import slices
from torchpdhg.solvers.programmes.slices import compile_part, multiply, multiply_magnitudes, update_dual, update_primal
from torchpdhg.solvers.solution import Goal, Outcome, Status

LOWER, UPPER, LEAST, MOST, CENTRE, SMOOTHING, STEP, POINT, ANCHOR, RESULT, MOVED, REFLECTED = slices.UPDATED_FIELDS
# Further fields: an entry is taken to have SCALE·GAIN to go, and DIAGONAL is its step before the primal weight.
SCALE, GAIN, DIAGONAL = range(len(slices.UPDATED_FIELDS), FIELDS := 15)
RUNNING, SOLVED, STALLED = Status.UNFINISHED.value, Status.OPTIMAL.value, Status.PRECISION_LIMIT.value
INFEASIBLE, UNBOUNDED, OVERFLOWED = Status.INFEASIBLE.value, Status.UNBOUNDED.value, Status.OVERFLOW.value
ACCURACY = RAY_ACCURACY[torch.float64]
EPS = float(np.finfo(float).eps)
# The rounding of a sum, relative to its terms.
NOISE = 64 * EPS
# A stopping test costs about ten iterations, and comes when the count has grown by this factor.
TEST_GROWTH = 1.1
# An entry counts among the largest from this share of the largest on.
LARGE = 1e-3
# The kernel returns to Python each time the count has doubled, within these numbers of updates for each sample.
LEAST_RUN, LONGEST_RUN = 5e7, 1e9
# What a sample keeps beside its variables. `size`, `slope` and `boost` are the `Programme`'s.
# It `descends` once it has a ray along which the objective falls for ever.
RUN = np.dtype(
    [(name, np.int64) for name in ("iteration", "length", "next_test", "status", "proven", "descends")]
    + [(name, float) for name in ("size", "slope", "boost", "weight", "first_weight", "first_error", "last_error")]
    + [(name, float) for name in ("objective", "gap", "primal_residual", "dual_residual")]
)


class Tolerances(NamedTuple):
    """The stopping tolerances on the objective and on primal and dual feasibility, with the dtype's machine epsilon."""

    tol: float
    rows: float
    columns: float
    eps: float
    use_gap: bool
    certify: bool


@compile_part
def _clamp(value: float, lower: float, upper: float) -> float:
    return min(max(value, lower), upper)


@compile_part
def _find_slope(V: Any, i: int, value: float, dual: float) -> float:
    """Return the subgradient at `value` nearest to `dual`, for the scalar convex function stored in V[:, i]."""
    if V[SMOOTHING, i] > 0:
        least = most = _clamp((value - V[CENTRE, i]) / V[SMOOTHING, i], V[LEAST, i], V[MOST, i])
    else:
        least, most = V[MOST if value > V[CENTRE, i] else LEAST, i], V[LEAST if value < V[CENTRE, i] else MOST, i]
    return _clamp(dual, -math.inf if value <= V[LOWER, i] else least, math.inf if value >= V[UPPER, i] else most)


@compile_part
def _evaluate(V: Any, i: int, value: float) -> float:
    offset, smoothing = value - V[CENTRE, i], V[SMOOTHING, i]
    slope = _clamp(offset / smoothing if offset != 0 else 0.0, V[LEAST, i], V[MOST, i])
    return slope * (offset - smoothing * slope / 2)


@compile_part
def _find_argmax(V: Any, i: int, value: float, dual: float) -> float:
    """Return the maximiser of dual·u − φ(u) nearest to `value`, or ±∞, for the scalar function φ stored in V[:, i]."""
    peak = V[CENTRE, i] + V[SMOOTHING, i] * dual
    least = math.inf if dual > V[MOST, i] else -math.inf if dual <= V[LEAST, i] else peak
    most = -math.inf if dual < V[LEAST, i] else math.inf if dual >= V[MOST, i] else peak
    return _clamp(_clamp(value, least, most), V[LOWER, i], V[UPPER, i])


@compile_part
def _compute_gap(V: Any, i: int, value: float, dual: float) -> float:
    """Compute the Fenchel-Young gap φ(value) + φ*(dual) − value·dual, for the scalar function φ stored in V[:, i]."""
    best = _find_argmax(V, i, value, dual)
    if best == value or math.isinf(best):
        return abs(best - value)
    return abs(_evaluate(V, i, value) - _evaluate(V, i, best) - dual * (value - best))


@compile_part
def _compute_floor(V: Any, sizes: Any, typical: float) -> float:
    largest = 0.0
    for i, size in enumerate(sizes):
        largest = max(largest, size * V[SCALE, i])
    return FLOOR * min(typical, largest)


@compile_part
def _take_magnitudes(vector: Any) -> Any:
    result = np.empty(len(vector))
    for i, value in enumerate(vector):
        result[i] = abs(value)
    return result


@compile_part
def _judge(At: Any, A: Any, X: Any, Y: Any, run: Any, goal: Any) -> int:
    """Test the last iterate for convergence, store its objective, gap and residuals in `run`, and return a status."""
    x, y = X[RESULT], Y[RESULT]
    image, gradient = multiply(A, x), multiply(At, y)
    rows, columns = multiply_magnitudes(A, _take_magnitudes(x)), multiply_magnitudes(At, _take_magnitudes(y))
    objective = error = terms = squares = 0.0
    feasible = stalled = lowest = True
    for i in range(len(y)):
        point = _clamp(image[i], Y[LOWER, i], Y[UPPER, i])
        excess = abs(image[i] - point)
        objective, terms = objective + _evaluate(Y, i, point), terms + abs(y[i]) * rows[i]
        # The dual may lie outside the conjugate's domain by rounding.
        slope, gap = _find_slope(Y, i, point, y[i]), _compute_gap(Y, i, point, y[i])
        error += (gap if gap < math.inf else abs(slope - y[i]) * rows[i]) + abs(y[i]) * excess
        squares += (excess + min(abs(point - _find_argmax(Y, i, point, y[i])), abs(slope - y[i]) / Y[STEP, i])) ** 2
        feasible &= excess <= NOISE * rows[i]
        stalled &= abs(Y[MOVED, i]) <= 4 * EPS * (abs(y[i]) + Y[STEP, i] * rows[i])
        lowest &= abs(point - _find_argmax(Y, i, point, 0.0)) <= max(4 * goal.eps, NOISE) * rows[i]
    run.dual_residual, squares = math.sqrt(squares), 0.0
    floor, balanced, scaling = _compute_floor(X, columns, run.slope), True, 1.0
    for j in range(len(x)):
        slope, gap = _find_slope(X, j, x[j], -gradient[j]), _compute_gap(X, j, x[j], -gradient[j])
        residual, size = abs(slope + gradient[j]), columns[j] + abs(slope) + floor / X[SCALE, j]
        objective, squares = objective + _evaluate(X, j, x[j]), squares + residual**2
        if residual <= (goal.columns + NOISE) * size:
            error += min(gap, residual * abs(x[j]))
        elif gap < math.inf:
            error += gap
        else:
            balanced = False
        if gap == math.inf:
            scaling = min(scaling, -X[MOST if gradient[j] < 0 else LEAST, j] / gradient[j] * (1 - NOISE))
        stalled &= abs(X[MOVED, j]) <= 4 * EPS * (abs(x[j]) + X[STEP, j] * size)
        lowest &= _find_argmax(X, j, x[j], 0.0) == x[j]
    run.objective, run.gap, run.primal_residual, run.proven = objective, math.nan, math.sqrt(squares), False
    if not abs(objective) + terms + run.primal_residual < math.inf:
        return OVERFLOWED
    if feasible and goal.use_gap and (scaling > 0 or lowest):
        # A multiple of y that is dual feasible gives a true bound.
        scaling, gap = 0.0 if lowest else scaling, 0.0
        for i in range(len(y)):
            gap += _compute_gap(Y, i, _clamp(image[i], Y[LOWER, i], Y[UPPER, i]), scaling * y[i])
        for j in range(len(x)):
            gap += _compute_gap(X, j, x[j], -scaling * gradient[j])
        gap += 4 * EPS * terms * scaling
        run.gap, run.proven = gap if gap < math.inf else math.nan, lowest or gap <= goal.tol * abs(objective)
    if run.proven:
        return SOLVED
    small = error <= goal.tol * abs(objective) or abs(objective) + error <= 4 * NOISE * terms
    if (lowest or (balanced and small)) and not goal.certify:
        floor, met = _compute_floor(Y, rows, run.size), True
        for i in range(len(y)):
            excess = abs(image[i] - _clamp(image[i], Y[LOWER, i], Y[UPPER, i]))
            met &= excess <= (goal.rows + NOISE) * (rows[i] + floor / Y[SCALE, i])
        if met:
            return SOLVED
    return STALLED if stalled else RUNNING


@compile_part
def _find_domain_end(V: Any, i: int, direction: float, duals: Any) -> float:
    """Return the domain's upper bound if `direction` > 0, else its lower, for the scalar function stored in V[:, i].

    With `duals` it is the domain of the conjugate.
    """
    bound = V[UPPER if direction > 0 else LOWER, i]
    if not duals:
        return bound
    return V[MOST if direction > 0 else LEAST, i] if math.isinf(bound) else math.copysign(math.inf, direction)


@compile_part
def _is_ray(forward: Any, backward: Any, V: Any, W: Any, origin: Any, least: float, primal: Any) -> bool:
    """Whether the iterate's displacement from `origin` certifies infeasibility or unboundedness.

    It follows Applegate et al. (2024). As a direction of y it must separate Ax from the domain of g, and as one of x it
    must descend for ever. `backward` takes it to the other variable W. Entries that have moved less than `least` times
    their scale are left out.
    """
    sign, other = -1.0 if primal else 1.0, W[RESULT]
    image, terms = multiply(forward, other), multiply_magnitudes(forward, _take_magnitudes(other))
    direction, margin, noise, size = np.zeros(len(image)), 0.0, 0.0, 0.0
    for i in range(len(image)):
        move = V[RESULT, i] - origin[i]
        excess = sign * image[i] - _find_domain_end(V, i, move, primal)
        # An entry that only rounding moves would swamp the margin, if its terms are huge.
        if not (math.isinf(excess) or abs(excess) < NOISE * terms[i] or abs(move) <= least * V[SCALE, i]):
            direction[i], margin = move, margin + move * excess
            noise, size = noise + abs(move) * terms[i], size + move**2 / V[DIAGONAL, i]
    if not margin > 100 * NOISE * noise:
        return False
    response, miss, reach = multiply(backward, direction), 0.0, 0.0
    for j in range(len(other)):
        push = -sign * response[j]
        end = _find_domain_end(W, j, push, primal)
        if push != 0 and math.isinf(end):
            miss, reach = miss + push**2 * W[DIAGONAL, j], reach + abs(push * other[j])
        elif push != 0:
            margin -= push * (end - other[j])
    return miss <= ACCURACY**2 * size and margin > REACH * reach + 100 * NOISE * noise


@compile_part
def _set_steps(matrix: Any, V: Any, W: Any, factor: float) -> None:
    """Compute PDHG's per-entry step sizes for the primal or the dual variable, and store them in its array V.

    Each is V's distance to the solution over |A| times those of the other variable W: ‖Σ^½ A T^½‖ ≤ 1 by Schur's test.
    """
    distances = np.empty(W.shape[1])
    for j in range(len(distances)):
        distances[j] = W[SCALE, j] * W[GAIN, j]
    for i, load in enumerate(multiply_magnitudes(matrix, distances)):
        V[DIAGONAL, i] = rule.SAFETY * V[SCALE, i] * V[GAIN, i] / (load if load > 0 else rule.EMPTY / V[SCALE, i])
        V[STEP, i] = factor * V[DIAGONAL, i]


@compile_part
def _square(V: Any, vector: Any) -> float:
    """Compute Σ vectorᵢ²/stepᵢ, the squared norm weighted by the inverse diagonal step sizes that are stored in V."""
    total = 0.0
    for i, value in enumerate(vector):
        total += value**2 / V[DIAGONAL, i]
    return total


@compile_part
def _measure_distances(matrix: Any, V: Any, W: Any, length: int) -> Any:
    """Return how far each entry of the primal or dual iterate, stored in V, has moved since the last restart."""
    result = multiply_magnitudes(matrix, _take_magnitudes(W[RESULT]))
    for i, terms in enumerate(result):
        distance = abs(V[RESULT, i] - V[ANCHOR, i])
        # A move within rounding error counts as zero.
        result[i] = distance if distance > rule.ROUNDED * length * (abs(V[RESULT, i]) + V[STEP, i] * terms) else 0.0
    return result


@compile_part
def _measure_error(A: Any, X: Any, Y: Any) -> float:
    """Measure the fixed-point error ‖T(z) − z‖, in the norm in which the PDHG iteration T is firmly non-expansive."""
    total = 0.0
    for j in range(X.shape[1]):
        total += X[MOVED, j] ** 2 / X[STEP, j]
    for i, image in enumerate(multiply(A, X[MOVED])):
        total += Y[MOVED, i] * (Y[MOVED, i] / Y[STEP, i] - 2 * image)
    return math.sqrt(max(total, 0.0))


@compile_part
def _adapt_gains(V: Any, distances: Any, count: int) -> None:
    total = 0.0
    for i in range(count):
        total += (distances[i] / V[SCALE, i]) ** 2
    usual = rule.USUAL * math.sqrt(total / count)
    for i in range(count):
        if distances[i] > 0 or V[GAIN, i] != 1:
            growth = math.log(1 + distances[i] / (V[SCALE, i] * usual))
            V[GAIN, i] = math.exp(rule.MEMORY * math.log(V[GAIN, i]) + rule.GAIN_TRUST * growth)


@compile_part
def _anchor(V: Any, factor: float) -> None:
    for i in range(V.shape[1]):
        V[POINT, i] = V[ANCHOR, i] = V[RESULT, i]
        V[STEP, i] = factor * V[DIAGONAL, i]


@compile_part
def _restart(At: Any, A: Any, X: Any, Y: Any, run: Any) -> None:
    """Restart at the latest iterate, and update the primal weight and step sizes from the distances travelled."""
    of_x, of_y = _measure_distances(At, X, Y, run.length), _measure_distances(A, Y, X, run.length)
    a, b, share = _square(X, of_x), _square(Y, of_y), rule.RUNNING_SHARE**2
    ratio = math.sqrt(b / a) / run.weight if a > 0 and b > 0 else rule.RESTING_FACTOR ** np.sign(b - a)
    run.weight *= ratio**rule.WEIGHT_TRUST
    running = a > share * _square(X, X[RESULT]) or b > share * _square(Y, Y[RESULT])
    adapts = run.iteration > rule.PERIOD and run.boost == 1
    if adapts and a > 0 and b > 0 and not (running and run.iteration >= rule.RUNNING_FROM):
        _adapt_gains(X, of_x, len(At.places))
        _adapt_gains(Y, of_y, len(A.places))
        _set_steps(At, X, Y, 1.0)
        _set_steps(A, Y, X, 1.0)
        run.weight *= math.sqrt(_square(Y, of_y) / _square(X, of_x) * a / b)
    _anchor(X, run.boost / run.weight)
    _anchor(Y, run.boost * run.weight)
    run.length = 0


@compile_part
def _has_ray(forward: Any, backward: Any, V: Any, W: Any, zeros: Any, primal: Any) -> bool:
    """Whether any of four candidate directions from the iterates certifies infeasibility or unboundedness.

    They are a variable's last step, its move since the restart, its value, and its largest entries.
    """
    before, largest = np.empty(V.shape[1]), 0.0
    for i in range(len(before)):
        before[i], largest = V[RESULT, i] - V[MOVED, i], max(largest, abs(V[RESULT, i]) / V[SCALE, i])
    for origin, least in ((before, 0.0), (V[ANCHOR], 0.0), (zeros, 0.0), (zeros, LARGE * largest)):
        if _is_ray(forward, backward, V, W, origin, least, primal):
            return True
    return False


@compile_part
def _drop_objective(V: Any) -> None:
    for i in range(V.shape[1]):
        V[LEAST, i] = V[MOST, i] = V[SMOOTHING, i] = V[POINT, i] = V[ANCHOR, i] = 0.0
        V[GAIN, i] = 1.0


@compile_part
def _is_affine(V: Any) -> int:
    affine = True
    for i in range(V.shape[1]):
        affine &= V[LEAST, i] == V[MOST, i]
    return int(affine)


def _advance(At: Any, A: Any, X: Any, Y: Any, runs: Any, sample: int, until: int, goal: Tolerances) -> None:
    """Run restarted Halpern PDHG on one sample, until iteration `until` or until the stopping test ends it."""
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
            update_primal(dual, At.starts, At.columns, At.values, X, share, affine_x + wanted)
            update_dual(reflected, A.starts, A.columns, A.values, Y, share, affine_y + wanted)
        run.iteration, run.length = run.iteration + count, run.length + count
        due = run.iteration % rule.PERIOD == 0
        if (due and run.iteration >= run.next_test and goal.tol > 0) or run.iteration == until:
            run.next_test = int(TEST_GROWTH * run.iteration) if due else run.next_test
            status = _judge(At, A, X, Y, run, goal)
            run.status = RUNNING if goal.tol == 0 else UNBOUNDED if run.descends and status == SOLVED else status
        if run.length == 1:
            run.first_error, run.last_error = _measure_error(A, X, Y), math.inf
        if not due or run.status != RUNNING:
            continue
        error = _measure_error(A, X, Y)
        rising, run.last_error = run.last_error < error <= NECESSARY * run.first_error, error
        fallen = error <= SUFFICIENT * run.first_error
        if not (fallen or rising or run.length >= LONGEST_SHARE * run.iteration):
            continue
        if not fallen and goal.tol > 0 and _has_ray(A, At, Y, X, zeros, np.bool_(False)):
            run.status = INFEASIBLE
        elif not fallen and goal.tol > 0 and _has_ray(At, A, X, Y, zeros, np.bool_(True)):
            # It is unbounded only if it is feasible, which a solve with no objective settles.
            _drop_objective(X)
            _drop_objective(Y)
            run.descends = fresh = True
        else:
            _restart(At, A, X, Y, run)


@cache
def _compile() -> Any:
    """Compile the Numba kernel that runs restarted Halpern PDHG on one sample, or load it from the disk cache."""
    # The cache on disk watches this folder alone, so the constants from elsewhere are part of its key.
    statuses = RUNNING, SOLVED, STALLED, INFEASIBLE, UNBOUNDED, OVERFLOWED
    key = hash((FLOOR, REACH, ACCURACY, SUFFICIENT, NECESSARY, LONGEST_SHARE, *statuses))
    return compile_variant(_advance, f"{key % 2**32:x}")


class Batch:
    """The arrays on which the sparse PDHG kernel works: the matrix in SELL format, and each sample's iterates.

    Each sample also has a `RUN` record. The arrays are on the CPU, and the outcomes on the programme's own device.
    """

    # With no dictionary of attributes, a prepared call neither copies these arrays nor tries to capture the kernel.
    __slots__ = ("matrices", "problem", "runs", "variables")

    def __init__(self, problem: rule.Programme, x: Tensor, y: Tensor) -> None:
        entries, tables = problem.entries, (problem.f.table, problem.g.table)
        self.problem = problem
        self.matrices = slices.slice_matrix(entries.row, entries.col, entries.data, entries.shape)
        self.variables = list(map(_lay_out_fields, self.matrices, tables, problem.scales, (x, y)))
        self.runs = np.zeros(len(x), RUN)
        for name, value in zip(("size", "slope", "first_weight", "boost"), (*problem.guess, problem.boost)):
            self.runs[name] = value.numpy(force=True) if isinstance(value, Tensor) else value

    def advance(self, until: int, goal: Goal) -> Outcome:
        """Run the kernel on each unfinished sample until it stops or reaches `until`, and return the outcome."""
        problem, kernel, (X, Y), runs, tol = self.problem, _compile(), self.variables, self.runs, float(goal.tol)
        limits = ROW_SHARE * tol, find_dual_tolerance(tol, problem.structure.curved)
        eps = tree.eps(problem.source.problem.like)
        tolerances = Tolerances(tol, *limits, eps, bool(goal.use_gap), bool(goal.certify))
        waiting = np.flatnonzero(runs["status"] == RUNNING).tolist()
        work = (problem.entries.nnz + problem.rows) * int((until - runs["iteration"][waiting]).sum())
        samples = iter(waiting)

        # Threads take the samples one by one, so a sample's iterates depend on no other.
        def take_samples(_: int) -> None:
            for sample in samples:
                kernel(*self.matrices, X[sample], Y[sample], runs, sample, until, tolerances)

        run_all(take_samples, range(max(min(count_threads(work), len(waiting)), 1)))
        run = {name: torch.from_numpy(runs[name].copy()) for name in RUN.names or ()}
        status, descends = run["status"], run["descends"] > 0
        values = run["objective"].masked_fill(descends, -math.inf), run["gap"].masked_fill(descends, math.nan)
        others = run["primal_residual"], run["dual_residual"], run["iteration"]
        (x, y), (tau, sigma) = self._read(RESULT), self._read(STEP)
        fields = x, y, status, (run["proven"] > 0) & (status == SOLVED), *values, *others, tau, sigma
        return Outcome(*(field.to(problem.like.device) for field in fields))

    def _read(self, field: int) -> list[Tensor]:
        """Copy one stored quantity, such as the iterates or step sizes, for x and y into (B, entries) tensors.

        The entries are in the programme's own order.
        """
        return [torch.from_numpy(V[:, field].take(A.places, 1)) for V, A in zip(self.variables, self.matrices)]


def _lay_out_fields(matrix: slices.Slices, table: Sequence[Tensor], scale: Tensor, start: Tensor) -> np.ndarray:
    """Pack the primal or dual start, scales and function parameters into one SIMD-aligned (B, fields, entries) array.

    Entries that fill the last slice stay zero.
    """
    shape = len(start), FIELDS, (len(matrix.starts) - 1) * slices.WIDTH
    memory = np.zeros(int(np.prod(shape)) + 8)
    V = memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)
    V[:, SCALE] = V[:, GAIN] = 1
    order = np.argsort(matrix.places)
    for row, value in [*enumerate(table), (SCALE, scale), (POINT, start), (ANCHOR, start)]:
        V[:, row, : len(order)] = value.numpy(force=True).take(order, 1)
    return V


@dataclass(frozen=True)
class CompiledRestarted(Method):
    """Restarted Halpern PDHG in the CPU kernel. It works in place, and so cannot be replayed or differentiated."""

    goal: Goal

    name, judges = "restarted", True

    def init(self, problem: Any, start: State) -> State:
        # A warm start is tested before the kernel has run.
        tau, sigma = problem.start_balance().compute_steps() if start.warm else (None, None)
        return start._replace(tau=tau, sigma=sigma, memory=Batch(problem, start.x, start.y))

    def schedule_check(self, problem: Any, iteration: int) -> int:
        size = problem.entries.nnz + 4 * problem.rows
        count = min(max(iteration, LEAST_RUN / size), LONGEST_RUN / size)
        return iteration + rule.PERIOD * math.ceil(count / rule.PERIOD)

    def advance(self, problem: Any, state: State, count: int, measure: bool) -> State:
        outcome = state.memory.advance(state.iteration + count, self.goal)
        x, y, tau, sigma = outcome.point
        return State(x, y, tau, sigma, state.memory, state.iteration + count, measures=outcome)
