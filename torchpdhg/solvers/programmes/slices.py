"""A sparse matrix in slices of rows (SELL, Kreutzer et al. 2014), its products, and the PDHG updates that follow them.

A slice is as many rows as a vector has lanes. Rows are sorted by their length, so that little of a slice is padding.
Each variable is a float64 array with a row for each of the fields below, and a column for each entry in that order.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpdhg.kernels.cpu.compiler import compile_kernel
from torchpdhg.kernels.cpu.simd import Emitter, Lanes, get_vector_bytes

# Compiles a function that only kernels call.
part: Any = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]
WIDTH = get_vector_bytes() // 8
# The table of a `Piecewise` function comes first. POINT is the Halpern iterate z, RESULT is T(z), MOVED is T(z) − z,
# and REFLECTED is 2T(z) − z.
LOWER, UPPER, LEAST, MOST, CENTRE, SMOOTHING, STEP, POINT, ANCHOR, RESULT, MOVED, REFLECTED = range(12)
# An entry is taken to have SCALE·GAIN to go, and DIAGONAL is its step before the primal weight.
SCALE, GAIN, DIAGONAL = range(12, FIELDS := 15)


class Slices(NamedTuple):
    # Slice s is starts[s]:starts[s + 1] of the next two, with the rows' k-th entries side by side.
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    # Where each row of the matrix lies.
    places: np.ndarray


def sliced(rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]) -> tuple[Slices, Slices]:
    """The transpose and the matrix, each taking vectors in the order in which the other gives them."""
    counts = np.bincount(columns, minlength=shape[1]), np.bincount(rows, minlength=shape[0])
    orders = [np.argsort(-count, kind="stable") for count in counts]
    places = [np.empty_like(order) for order in orders]
    for place, order in zip(places, orders, strict=True):
        place[order] = np.arange(len(order))
    indices = places[0][columns], places[1][rows]

    def one(side: int) -> Slices:
        starts = np.concatenate([[0], WIDTH * counts[side][orders[side][::WIDTH]].cumsum()])
        sources, entries = _filled(starts, indices[side], indices[1 - side], values, WIDTH)
        return Slices(starts, sources, entries, places[side])

    return one(0), one(1)


@compile_kernel
def _filled(starts: Any, rows: Any, columns: Any, values: Any, width: int) -> Any:
    places, entries = np.zeros(starts[-1], np.int32), np.zeros(starts[-1])
    counts = np.zeros(len(starts) * width, np.int64)
    for k, row in enumerate(rows):
        at = starts[row // width] + counts[row] * width + row % width
        places[at], entries[at] = columns[k], values[k]
        counts[row] += 1
    return places, entries


def _each_slice(body: Callable[..., None], magnitudes: bool = False) -> Any:
    """The intrinsic (source, starts, columns, values, target, first, second), which calls `body` on each slice's sums.

    `body` gets functions that load and store a row of the target there, the sums, and the last two arguments.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = Emitter(context, builder, signature, arguments)
        source, starts, columns, values, target, *options = emit.values
        count = builder.sub(context.make_array(signature.args[1])(context, builder, arguments[1]).nitems, emit.index(1))
        pitch, total = builder.mul(count, emit.index(WIDTH)), emit.make_cell()
        with cgutils.for_range(builder, count) as loop:
            builder.store(emit.vector(None), total)
            ends = emit.load_scalar(starts, loop.index), emit.load_scalar(starts, loop.index, 1)
            with cgutils.for_range_slice(builder, *ends, emit.index(WIDTH)) as (k, _):
                gathered, factors = emit.vector(None), emit.load(values, k)
                for lane in range(WIDTH):
                    entry = emit.load_scalar(source, builder.zext(emit.load_scalar(columns, k, lane), emit.index))
                    gathered = builder.insert_element(gathered, entry, emit.index(lane))
                emit.add(total, (abs(factors) if magnitudes else factors) * Lanes(builder, gathered))
            here = emit.at(target, builder.mul(loop.index, emit.index(WIDTH)))
            body(
                lambda row: emit.load(here, builder.mul(pitch, emit.index(row))),
                lambda row, value: emit.store(value, here, builder.mul(pitch, emit.index(row))),
                emit.read_cell(total),
                *options,
            )

    def typed(_: Any, source: Any, starts: Any, columns: Any, values: Any, target: Any, first: Any, second: Any) -> Any:
        return types.void(source, starts, columns, values, target, first, second), build

    return intrinsic(typed)


def _store(load: Any, store: Any, sums: Lanes, *_: Any) -> None:
    store(0, sums)


def _update(primal: bool) -> Callable[..., None]:
    """One side of a reflected Halpern iteration, in which the anchor has the weight `share`.

    Of the two bits of `flags`, the first says that the function is affine, and the second that T(z) is wanted.
    """

    def body(load: Any, store: Any, sums: Lanes, share: Any, flags: Any) -> None:
        builder, point, step = sums.builder, load(POINT), load(STEP)
        affine, wanted = (builder.trunc(builder.lshr(flags, flags.type(bit)), cgutils.bool_t) for bit in (0, 1))
        trial = point - step * sums if primal else point + step * sums
        slope = cgutils.alloca_once_value(builder, load(LEAST).value)
        with builder.if_then(builder.not_(affine)):
            if primal:
                free = (trial - load(CENTRE)) / (step + load(SMOOTHING))
            else:
                free = (trial - step * load(CENTRE)) / (step * load(SMOOTHING) + 1)
            builder.store(free.at_least(load(LEAST)).at_most(load(MOST)).value, slope)
        slope = Lanes(builder, builder.load(slope))
        if primal:
            result = (trial - step * slope).at_least(load(LOWER)).at_most(load(UPPER))
        else:
            rest = trial - slope
            result = slope + (rest - rest.at_least(step * load(LOWER)).at_most(step * load(UPPER)))
        reflected = result + (moved := result - point)
        store(POINT, reflected + Lanes.splat(builder, share, WIDTH) * (load(ANCHOR) - reflected))
        if primal:
            store(REFLECTED, reflected)
        with builder.if_then(wanted):
            store(RESULT, result)
            store(MOVED, moved)

    return body


primal_update, dual_update = _each_slice(_update(True)), _each_slice(_update(False))


def _multiplier(kernel: Any) -> Any:
    @part
    def multiplied(matrix: Slices, vector: Any) -> Any:
        result = np.empty((len(matrix.starts) - 1) * WIDTH)
        kernel(vector, matrix.starts, matrix.columns, matrix.values, result, 0, 0)
        return result

    return multiplied


times, magnitudes_times = _multiplier(_each_slice(_store)), _multiplier(_each_slice(_store, magnitudes=True))
