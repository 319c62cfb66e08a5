"""The sliced ELLPACK (SELL) sparse format, with SIMD matrix-vector products fused with the PDHG updates.

The format is that of Kreutzer et al. (2014). A slice is as many rows as a vector has lanes. Rows are sorted by their
length, so that little of a slice is padding. Each variable is a float64 array with a row for each of the fields below,
and a column for each entry in that order.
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
compile_part: Any = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)  # type: ignore[call-overload]
WIDTH = get_vector_bytes() // 8
# The table of a `Piecewise` function comes first. POINT is the Halpern iterate z, RESULT is T(z), MOVED is T(z) − z,
# and REFLECTED is 2T(z) − z.
UPDATED_FIELDS = range(12)
LOWER, UPPER, LEAST, MOST, CENTRE, SMOOTHING, STEP, POINT, ANCHOR, RESULT, MOVED, REFLECTED = UPDATED_FIELDS


class Slices(NamedTuple):
    # Slice s is starts[s]:starts[s + 1] of the next two, with the rows' k-th entries side by side.
    starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray
    # Where each row of the matrix lies.
    places: np.ndarray


def slice_matrix(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> tuple[Slices, Slices]:
    """Convert a COO matrix to the sliced ELLPACK format, and return its transpose and itself in that format.

    Each takes vectors in the other's order of rows.
    """
    counts = np.bincount(columns, minlength=shape[1]), np.bincount(rows, minlength=shape[0])
    orders = [np.argsort(-count, kind="stable") for count in counts]
    places = [np.empty_like(order) for order in orders]
    for place, order in zip(places, orders, strict=True):
        place[order] = np.arange(len(order))
    indices = places[0][columns], places[1][rows]

    def build_side(side: int) -> Slices:
        starts = np.concatenate([[0], WIDTH * counts[side][orders[side][::WIDTH]].cumsum()])
        sources, entries = _fill_slices(starts, indices[side], indices[1 - side], values, WIDTH)
        return Slices(starts, sources, entries, places[side])

    return build_side(0), build_side(1)


@compile_kernel
def _fill_slices(starts: Any, rows: Any, columns: Any, values: Any, width: int) -> Any:
    places, entries = np.zeros(starts[-1], np.int32), np.zeros(starts[-1])
    counts = np.zeros(len(starts) * width, np.int64)
    for k, row in enumerate(rows):
        at = starts[row // width] + counts[row] * width + row % width
        places[at], entries[at] = columns[k], values[k]
        counts[row] += 1
    return places, entries


def _build_slice_loop(body: Callable[..., None], take_magnitudes: bool = False) -> Any:
    """Build a Numba intrinsic for a sliced ELLPACK matrix-vector product, which passes each slice's sums to `body`.

    It takes (source, starts, columns, values, target, first, second).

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
                emit.add(total, (abs(factors) if take_magnitudes else factors) * Lanes(builder, gathered))
            here = emit.at(target, builder.mul(loop.index, emit.index(WIDTH)))
            body(
                lambda row: emit.load(here, builder.mul(pitch, emit.index(row))),
                lambda row, value: emit.store(value, here, builder.mul(pitch, emit.index(row))),
                emit.read_cell(total),
                *options,
            )

    def type_call(
        _: Any, source: Any, starts: Any, columns: Any, values: Any, target: Any, first: Any, second: Any
    ) -> Any:
        return types.void(source, starts, columns, values, target, first, second), build

    return intrinsic(type_call)


def _store(load: Any, store: Any, sums: Lanes, *_: Any) -> None:
    store(0, sums)


def _build_update(primal: bool) -> Callable[..., None]:
    """Build the SIMD code for the primal or the dual half of a reflected Halpern PDHG iteration.

    The anchor has the weight `share`. Of the two bits of `flags`, the first says that the function is affine, and the
    second that T(z) is wanted.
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


update_primal, update_dual = _build_slice_loop(_build_update(True)), _build_slice_loop(_build_update(False))


def _build_product(kernel: Any) -> Any:
    @compile_part
    def compute_product(matrix: Slices, vector: Any) -> Any:
        result = np.empty((len(matrix.starts) - 1) * WIDTH)
        kernel(vector, matrix.starts, matrix.columns, matrix.values, result, 0, 0)
        return result

    return compute_product


multiply = _build_product(_build_slice_loop(_store))
multiply_magnitudes = _build_product(_build_slice_loop(_store, take_magnitudes=True))
