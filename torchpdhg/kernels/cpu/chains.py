"""Exact 1-D TV denoising in linear time.

A taut string (Condat 2013) is the fastest way on most signals, but on a smooth one it rescans ever more. Such a row
goes to dynamic programming (Johnson 2013).
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import compile_kernel
from torchpdhg.kernels.threads import count_threads, run_all

# An entry costs about as much as this many updates of an iteration.
ENTRY_COST = 20
# The string gives up when it has scanned the row this many times.
MOST_SCANS = 8


class Chains(NamedTuple):
    """The exact solutions of 1-D TV denoising for a batch, with their duals, jump signs, objectives and gaps."""

    x: Tensor
    dual: Tensor
    # Of x[i+1] − x[i], before x was rounded.
    signs: Tensor
    # (3, rows): the objective, the gap, and the squared misfit of the dual, all of the rounded values.
    sums: Tensor


def solve_chains(data: Tensor, weights: Tensor) -> Chains:
    """Minimise ½‖x − data‖² + Σ weights[i]·|x[i+1] − x[i]| for each row. `weights` may be one column."""
    inputs = [part.detach().cpu().contiguous().numpy() for part in (data, weights)]
    outputs = [np.empty(data.shape, dtype) for dtype in (inputs[0].dtype, inputs[0].dtype, np.int8)]
    outputs.append(np.empty((3, len(data))))
    threads = min(len(data), count_threads(ENTRY_COST * data.numel()))
    run_all(lambda rows: _solve(rows, *inputs, *outputs), np.array_split(np.arange(len(data)), threads))
    return Chains(*(torch.from_numpy(output) for output in outputs))


@compile_kernel
def _solve(rows: Any, data: Any, weights: Any, x: Any, dual: Any, signs: Any, sums: Any) -> None:
    for row in rows:
        values, bounds = data[row], weights[row]
        signs[row] = 0
        if not _pull_string(values, bounds, signs[row]):
            _run_dynamic_programme(values, bounds, signs[row])
        _fill(values, bounds, signs[row], x[row], dual[row])
        sums[0, row], sums[1, row], sums[2, row] = _measure(values, bounds, x[row], dual[row])


@compile_kernel
def _pull_string(values: Any, bounds: Any, signs: Any) -> bool:
    """Find the jumps of the 1-D TV solution by the taut string.

    A run goes on while some level keeps all its duals within their weights, and ends where that level was set.
    """
    last, one, along = np.uint64(len(values) - 1), np.uint64(1), np.uint64(len(bounds) > 1)
    begin, pull, budget = np.uint64(0), 0.0, MOST_SCANS * len(values)
    while begin < last:
        # Measured from the run's first entry, so that an offset costs no digits.
        origin, total, count = np.float64(values[begin]), -pull, 0.0
        i, low, high, low_at, high_at = begin, -np.inf, np.inf, begin, begin
        while True:
            weight = np.float64(bounds[i * along]) if i < last else 0.0
            total, count = total + (values[i] - origin), count + 1
            share = 1 / count
            least, most = (total - weight) * share, (total + weight) * share
            if most < low or least > high:
                break
            if i == last:
                return True
            low_at, high_at = i if least >= low else low_at, i if most <= high else high_at
            low, high, i = max(low, least), min(high, most), i + one
        end, sign = (low_at, -1) if most < low else (high_at, 1)
        signs[end], pull, begin, budget = sign, sign * np.float64(bounds[end * along]), end + one, budget - int(count)
        if budget < 0:
            return False
    return True


@compile_kernel
def _run_dynamic_programme(values: Any, bounds: Any, signs: Any) -> None:
    """Find the jumps of the 1-D TV solution by dynamic programming.

    The cost of the entries so far, as a function of the last, has a piecewise linear derivative.

    Its knots are kept in order with the change of slope and offset at each, and every step clips it to ± the next
    weight. The way back clips each level to where its step did.
    """
    count, along = len(values), len(bounds) > 1
    knots, limits = np.empty((2 * count, 3)), np.empty((count, 2))
    first, last, before, origin = count, count - 1, 0.0, np.float64(values[0])
    for i in range(count):
        weight, value = np.float64(bounds[i * along]) if i < count - 1 else 0.0, values[i] - origin
        slope, offset = 1.0, weight - value - before
        while first <= last and slope * knots[first, 0] + offset <= 0:
            slope, offset, first = slope + knots[first, 1], offset + knots[first, 2], first + 1
        limits[i, 0], first = -offset / slope, first - 1
        knots[first, 0], knots[first, 1], knots[first, 2] = limits[i, 0], slope, offset
        slope, offset = 1.0, before - value - weight
        while last > first and slope * knots[last, 0] + offset >= 0:
            slope, offset, last = slope - knots[last, 1], offset - knots[last, 2], last - 1
        limits[i, 1], last, before = -offset / slope, last + 1, weight
        knots[last, 0], knots[last, 1], knots[last, 2] = limits[i, 1], -slope, -offset
    level = limits[count - 1, 0]
    for i in range(count - 2, -1, -1):
        signs[i] = 1 if level > limits[i, 1] else -1 if level < limits[i, 0] else 0
        level = min(max(level, limits[i, 0]), limits[i, 1])


@compile_kernel
def _fill(values: Any, bounds: Any, signs: Any, x: Any, dual: Any) -> None:
    """Write the 1-D TV solution and its dual variable, given the signs of the solution's jumps.

    Each run is at its mean, moved by the weights of the jumps at its ends.
    """
    last, one, along = np.uint64(len(values) - 1), np.uint64(1), np.uint64(len(bounds) > 1)
    begin, pull = np.uint64(0), 0.0
    while begin <= last:
        end, origin, total = begin, np.float64(values[begin]), 0.0
        while end < last and signs[end] == 0:
            end += one
            total += values[end] - origin
        outgoing = signs[end] * np.float64(bounds[end * along])
        level = (total + outgoing - pull) / (end - begin + one)
        for i in range(begin, end):
            pull += level - (values[i] - origin)
            x[i], dual[i] = level + origin, min(max(pull, -bounds[i * along]), bounds[i * along])
        x[end], dual[end], pull, begin = level + origin, outgoing, outgoing, end + one


@partial(compile_kernel, fastmath={"reassoc", "contract"})
def _measure(values: Any, bounds: Any, x: Any, dual: Any) -> Any:
    error, along = np.float64(x[0]) - values[0], len(bounds) > 1
    objective, slack, squares = 0.5 * error * error, 0.0, (error - dual[0]) ** 2
    for i in range(len(values) - 1):
        error, jump = np.float64(x[i + 1]) - values[i + 1], np.float64(x[i + 1]) - x[i]
        cost = (bounds[i] if along else bounds[0]) * abs(jump)
        objective, slack = objective + 0.5 * error * error + cost, slack + (cost - dual[i] * jump)
        squares += (error + (np.float64(dual[i]) - dual[i + 1])) ** 2
    return objective, max(slack, 0.0) + 0.5 * squares, squares
