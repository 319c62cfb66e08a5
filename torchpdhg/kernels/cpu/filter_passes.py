"""CPU kernels that apply a filter bank, update the coefficients, and apply the bank's adjoint in one pass.

The image is laid out as in `padding.py`. A tile is a few blocks of entries that follow each other, and its coefficients
stay in the core's cache from the first product to the last. Indices are unsigned where a loop should vectorise, since
those need no test for wrapping round.

The inner loops are small matrix products whose sums stay in vector registers. An operand is a flat array, a start in
it, and a table of offsets from there, so one loop serves any filter's shape.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpdhg.kernels.cpu.compiler import compile_variant
from torchpdhg.kernels.cpu.simd import Emitter, Lanes, get_vector_bytes, prefetch

# A product keeps this many rows of sums, of this many vectors each. That width is a block.
ROWS, VECTORS = 5, 2
BLOCK_BYTES = VECTORS * get_vector_bytes()
# A correlation keeps the sums of this many filters with this many taps. AVX-512 has twice the registers.
FILTERS, TAPS = 4, 5 if get_vector_bytes() == 64 else 3
CACHE_LINE = 64


def group_rows(matrix: np.ndarray) -> np.ndarray:
    """Split a matrix's rows into zero-padded groups of a fixed size for SIMD, shaped (groups, columns, group size)."""
    filled = np.zeros((-(-len(matrix) // ROWS) * ROWS, matrix.shape[1]), matrix.dtype)
    filled[: len(matrix)] = matrix
    return np.ascontiguousarray(filled.reshape(-1, ROWS, matrix.shape[1]).transpose(0, 2, 1))


def _build_product(adds: bool) -> Any:
    """Build a Numba intrinsic that multiplies a few rows of filter taps by a block of image patches, using SIMD.

    It computes target[at + rows[r] + i] = Σₖ factors[k, r]·source[start + columns[k] + i].

    With `adds`, the first `count` sums of each row are added to the target, and the rows may overlap there.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = Emitter(context, builder, signature, arguments)
        factors, source, start, columns, length, target, at, rows, count = emit.values
        lanes, cells = emit.vector.count, [[emit.make_cell() for _ in range(VECTORS)] for _ in range(ROWS)]
        with cgutils.for_range(builder, length) as loop:
            values = [
                emit.load(source, start, emit.load_scalar(columns, loop.index), v * lanes) for v in range(VECTORS)
            ]
            for row in range(ROWS):
                factor = emit.load_scalar(factors, builder.mul(loop.index, emit.index(ROWS)), row)
                for cell, value in zip(cells[row], values, strict=True):
                    emit.add(cell, Lanes.splat(builder, factor, lanes) * value)
        for row in range(ROWS):
            place = emit.at(target, at, emit.load_scalar(rows, row))
            for v, total in enumerate(map(emit.read_cell, cells[row])):
                emit.store(
                    emit.load(place, v * lanes) + emit.mask_tail(total, count, v) if adds else total, place, v * lanes
                )

    def typed(
        _: Any,
        factors: Any,
        source: Any,
        start: Any,
        columns: Any,
        length: Any,
        target: Any,
        at: Any,
        rows: Any,
        count: Any,
    ) -> Any:
        index = types.int64
        return types.void(factors, source, index, columns, index, target, index, rows, index), build

    return intrinsic(typed)


set_product, add_product = _build_product(False), _build_product(True)


def _build_correlation(whole: bool) -> Any:
    """Build a Numba intrinsic that accumulates the gradient with respect to a few filters' taps.

    It computes sums[f, t] += Σᵢ coefficients[rows[f] + at + i]·source[taps[t] + start + i], lane by lane.

    Each of the first `length` of `blocks` is (start, at, the count of i). It takes either the whole blocks or the
    others, since the masks of those leave too few registers for the sums.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emit = Emitter(context, builder, signature, arguments)
        sums, coefficients, rows, source, taps, blocks, length = emit.values
        lanes, pairs = emit.vector.count, [(f, t) for f in range(FILTERS) for t in range(TAPS)]
        cells = {pair: emit.make_cell(emit.load(sums, index * lanes)) for index, pair in enumerate(pairs)}
        lines = [emit.at(coefficients, emit.load_scalar(rows, f)) for f in range(FILTERS)]
        shifted = [emit.at(source, emit.load_scalar(taps, t)) for t in range(TAPS)]
        with cgutils.for_range(builder, length) as loop:
            start, at, count = (emit.load_scalar(blocks, builder.mul(loop.index, emit.index(3)), i) for i in range(3))
            with builder.if_then(builder.icmp_signed("==" if whole else "!=", count, emit.index(VECTORS * lanes))):
                for v in range(VECTORS):
                    values = [emit.load(each, start, v * lanes) for each in shifted]
                    values = values if whole else [emit.mask_tail(value, count, v) for value in values]
                    for f, line in enumerate(lines):
                        coefficient = emit.load(line, at, v * lanes)
                        for t, value in enumerate(values):
                            emit.add(cells[f, t], coefficient * value)
        for index, pair in enumerate(pairs):
            emit.store(emit.read_cell(cells[pair]), sums, index * lanes)

    def typed(_: Any, sums: Any, coefficients: Any, rows: Any, source: Any, taps: Any, blocks: Any, length: Any) -> Any:
        return types.void(sums, coefficients, rows, source, taps, blocks, types.int64), build

    return intrinsic(typed)


correlate_whole, correlate_ends = _build_correlation(True), _build_correlation(False)


def _build_row_loop(body: Callable[..., tuple[list[Lanes], Lanes | None]]) -> Any:
    """Build a Numba intrinsic `f(inputs, outputs, count, scalars)` that runs `body` on `count` entries of some rows.

    `body` takes a vector of each input and each scalar, and gives those of the outputs, and a term of the sum that `f`
    returns. Numba's own loops first test whether the rows overlap, which on a tile takes as long as the work.
    """

    def typed(_: Any, inputs: Any, outputs: Any, count: Any, scalars: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            rows = [*cgutils.unpack_tuple(builder, arguments[0]), *cgutils.unpack_tuple(builder, arguments[1])]
            emit, end = Emitter(context, builder, types.void(*inputs, *outputs), rows), arguments[2]
            whole, totals = builder.and_(end, emit.index(-emit.vector.count)), []
            for start, stop, lanes in [(emit.index(0), whole, emit.vector.count), (whole, end, 1)]:
                emit.vector = ir.VectorType(emit.vector.element, lanes)
                numbers = [Lanes.splat(builder, each, lanes) for each in cgutils.unpack_tuple(builder, arguments[3])]
                cell = emit.make_cell()
                with cgutils.for_range_slice(builder, start, stop, emit.index(lanes)) as (i, _):
                    values, term = body(*(emit.load(row, i) for row in emit.values[: len(inputs)]), *numbers)
                    for row, value in zip(emit.values[len(inputs) :], values, strict=True):
                        emit.store(value, row, i)
                    if term is not None:
                        emit.add(cell, term)
                totals.append(emit.read_cell(cell).sum())
            return builder.fadd(*totals)

        return scalars.dtype(inputs, outputs, types.int64, scalars), build

    return intrinsic(typed)


def _clamp_and_relax(v: Lanes, old: Lanes, limit: Lanes, overshoot: Lanes) -> Lanes:
    value = v.if_above(limit, limit, (-limit).if_above(v, -limit, v))
    return value + overshoot * (value - old)


@_build_row_loop
def _clip(z: Lanes, old: Lanes, w: Lanes, factor: Lanes, overshoot: Lanes) -> tuple[list[Lanes], None]:
    """Give the new dual twice, from Kx and the old dual."""
    return [_clamp_and_relax(old + z, old, factor * w, overshoot)] * 2, None


@_build_row_loop
def _clip_back(
    z: Lanes, t: Lanes, seed: Lanes, old: Lanes, w: Lanes, factor: Lanes, overshoot: Lanes
) -> tuple[list[Lanes], Lanes]:
    """Give the new dual, whose gradient is t + seed, and the gradients of Kx, the old dual, the limit and `factor`."""
    limit, v, t = factor * w, old + z, t + seed
    grad = (overshoot + 1) * t
    pulled = abs(v).if_above(limit, 0.0, grad)
    along = v.if_above(0.0, grad - pulled, pulled - grad)
    return [_clamp_and_relax(v, old, limit, overshoot), pulled, pulled - overshoot * t, along], along * w


# The entries in a tile, and from one filter's coefficients to the next one's.
TILE, PITCH = 256, 288
PASS_OPTIONS: dict[str, Any] = {"_nrt": False, "fastmath": {"contract", "reassoc", "nsz"}}
_inlined = njit(forceinline=True, error_model="numpy", **PASS_OPTIONS)
_index = np.uint64


class Bank(NamedTuple):
    """A filter bank laid out for SIMD matrix products: its taps in groups of rows, and their memory offsets."""

    filters: int
    # The factors of the filters and of their adjoint.
    analysis: np.ndarray
    synthesis: np.ndarray
    # Offsets in the image: of each line, of each tap, and of the taps in the adjoint's groups.
    lines: np.ndarray
    taps: np.ndarray
    targets: np.ndarray
    # Offsets of each filter's coefficients, and of those in the groups of the analysis.
    rows: np.ndarray
    row_groups: np.ndarray
    width: int


class Scratch(NamedTuple):
    blocks: np.ndarray
    # Two tiles of coefficients, and four lines of one number for each pixel.
    first: np.ndarray
    second: np.ndarray
    pixels: np.ndarray


@_inlined
def _fill_tile(bank: Bank, block: int, stop: int, scratch: Scratch) -> tuple[int, int, int]:
    """List in `scratch` the offsets of the next SIMD blocks of pixels, as many as fit in one cache-sized tile.

    Return the number of blocks, the index of their first entry, and their total count of entries.
    """
    size = BLOCK_BYTES // scratch.first.itemsize
    per_line, count, entries = -(-bank.width // size), 0, 0
    line, column = block // per_line, block % per_line * size
    start = line * bank.width + column
    while block + count < stop and entries + size <= TILE:
        row = scratch.blocks[count]
        row[0], row[1], row[2] = bank.lines[line] + column, entries, min(size, bank.width - column)
        count, entries, column = count + 1, entries + row[2], column + size
        if column >= bank.width:
            line, column = line + 1, 0
    return count, start, entries


@_inlined
def _fetch(coefficients: Any, start: int, group: int, groups: int) -> None:
    """Ask for a block of the (filters, entries) `coefficients`, in the share of the filters that falls to one group.

    They lie in too many streams for the processor to foresee, and waiting for them took as long as the products do.
    """
    while group < len(coefficients):
        for line in range(BLOCK_BYTES // CACHE_LINE):
            prefetch(coefficients, group * coefficients.shape[1] + start + line * (CACHE_LINE // coefficients.itemsize))
        group += groups


@_inlined
def _analyse(bank: Bank, image: Any, blocks: Any, count: int, out: Any, needed: Any, start: int) -> None:
    """Apply the filters to a tile of the image, and meanwhile fetch a tile of the array `needed` from `start` on."""
    for group in range(len(bank.analysis)):
        factors, rows = bank.analysis[group], bank.row_groups[group]
        for b in range(count):
            _fetch(needed, start + blocks[b, 1], group, len(bank.analysis))
            set_product(factors, image, blocks[b, 0], bank.taps, len(factors), out, blocks[b, 1], rows, 0)


@_inlined
def _synthesise(bank: Bank, coefficients: Any, blocks: Any, count: int, out: Any, needed: Any, start: int) -> None:
    """Add the filters' adjoint of a tile of coefficients to `out`, and meanwhile fetch as `_analyse` does."""
    for group in range(len(bank.synthesis)):
        factors, rows = bank.synthesis[group], bank.targets[group]
        for b in range(count):
            _fetch(needed, start + blocks[b, 1], group, len(bank.synthesis))
            add_product(
                factors, coefficients, blocks[b, 1], bank.rows, bank.filters, out, blocks[b, 0], rows, blocks[b, 2]
            )


@_inlined
def _correlate(bank: Bank, coefficients: Any, image: Any, blocks: Any, count: int, sums: Any) -> None:
    for f in range(sums.shape[0]):
        for t in range(sums.shape[1]):
            rows, taps = bank.rows[f * FILTERS :], bank.taps[t * TAPS :]
            correlate_whole(sums[f, t], coefficients, rows, image, taps, blocks, count)
            if bank.width % (BLOCK_BYTES // image.itemsize):
                correlate_ends(sums[f, t], coefficients, rows, image, taps, blocks, count)


# Without reference counts, only a function that Numba itself inlines can return a view.
@njit(inline="always", **PASS_OPTIONS)
def _pick(coefficients: Any, f: int, start: int) -> Any:
    """Return the coefficients of filter `f` from `start` on. If there is only one row, all the filters share it."""
    return coefficients[min(f, len(coefficients) - 1), start:]


@njit(inline="always", **PASS_OPTIONS)
def _read_weights(weight: Any, f: int, start: int, count: int, spare: Any) -> Any:
    """Return the regularization weights of filter `f` at `count` pixels from `start` on.

    `weight` is (filters or 1, pixels or 1).
    """
    own = weight[f if len(weight) > 1 else 0]
    if len(own) > 1:
        return own[start : start + count]
    if f == 0 or len(weight) > 1:
        value = own[0]
        for i in range(_index(count)):
            spare[i] = value
    return spare[:count]


def _apply_weighted_normal(
    bank: Bank, first: int, last: int, scratch: Scratch, x: Any, weight: Any, band: Any, out: Any, edges: Any
) -> None:
    """Compute Kᴴ(weight·Kx) for a filter bank K with replicate padding, from the rows `first` to `last` of an image.

    `band` is room for those rows with their padding, and for their sums. The sums for the rows beyond them go to
    `edges`, and the others to `out`.
    """
    (image, sums), (height, width), rows, reach = band, x.shape, last - first, len(edges) // 2
    for row in range(rows + 2 * reach):
        source, line, total = x[min(max(first + row - reach, 0), height - 1)], image[row], sums[row]
        inside = line[reach:]
        for i in range(_index(width)):
            inside[i] = source[i]
        for i in range(reach):
            line[i], inside[width + i] = source[0], source[width - 1]
        for i in range(_index(len(total))):
            total[i] = 0
    block, stop = 0, rows * -(-width // (BLOCK_BYTES // x.itemsize))
    while block < stop:
        count, start, entries = _fill_tile(bank, block, stop, scratch)
        start += first * width
        _analyse(bank, image, scratch.blocks, count, scratch.first, weight, start)
        for f in range(bank.filters):
            line, own = scratch.first[f * PITCH :], weight[f, start:]
            for i in range(_index(entries)):
                line[i] *= own[i]
        _synthesise(bank, scratch.first, scratch.blocks, count, sums, weight, start + entries)
        block += count
    for row in range(rows + 2 * reach):
        total, inside = sums[row], sums[row, reach:]
        target = edges[row] if row < reach else out[first + row - reach] if row < rows + reach else edges[row - rows]
        for i in range(_index(width)):
            target[i] = inside[i]
        for i in range(reach):
            target[0] += total[i]
            target[width - 1] += inside[width + i]


@cache
def build_weighted_pass() -> Any:
    return compile_variant(_apply_weighted_normal, "", **PASS_OPTIONS)


@cache
def build_forward_pass(parts: int, clips: bool) -> Any:
    """Compile the CPU kernel for PDHG's dual update with a filter bank K, which also computes Kᴴy of the new y.

    `clips` says that each real entry has its own norm and no smoothing, which makes the prox a clamp.
    """

    def forward(
        bank: Bank, first: int, last: int, scratch: Scratch, inputs: Any, joined: bool, dual: Any, adjoint: Any
    ) -> None:
        x, y, weight, (factor, smoothing, overshoot, tiny) = inputs
        members, scales = bank.filters if joined else 1, scratch.pixels[1]
        while first < last:
            count, start, entries = _fill_tile(bank, first, last, scratch)
            _analyse(bank, x, scratch.blocks, count, scratch.first, y, start)
            for group in range(0, bank.filters, members):
                w = _read_weights(weight, group, start // parts, entries // parts, scratch.pixels[0])
                if clips:
                    z, old, new = scratch.first[group * PITCH :], _pick(y, group, start), dual[group, start:]
                    _clip((z, old, w), (z, new), entries, (factor, overshoot))
                    continue
                scales[: len(w)] = 0
                for f in range(group, group + members):
                    z, old = scratch.first[f * PITCH :], _pick(y, f, start)
                    for i in range(_index(len(w))):
                        for part in range(parts):
                            j = _index(parts) * i + _index(part)
                            z[j] += old[j]
                            scales[i] += z[j] * z[j]
                for i in range(_index(len(w))):
                    scales[i] = factor * w[i] / max(np.sqrt(scales[i]), factor * w[i] + smoothing, tiny)
                for f in range(group, group + members):
                    z, old, new = scratch.first[f * PITCH :], _pick(y, f, start), dual[f, start:]
                    for i in range(_index(len(w))):
                        for part in range(parts):
                            j = _index(parts) * i + _index(part)
                            value = z[j] * scales[i]
                            z[j] = new[j] = value + overshoot * (value - old[j])
            _synthesise(bank, scratch.first, scratch.blocks, count, adjoint, dual, start + entries)
            first += count

    return _compile_pass(forward, parts, clips)


@cache
def build_backward_pass(parts: int, clips: bool) -> Any:
    """Compile the backward pass of a filter bank's dual update.

    It computes Kx again. An empty array stands for a gradient that is zero, or that is not wanted.
    """

    def backward(
        bank: Bank, first: int, last: int, scratch: Scratch, inputs: Any, joined: bool, seeds: Any, grads: Any
    ) -> None:
        x, y, weight, (factor, smoothing, overshoot, tiny) = inputs
        (of_dual, of_adjoint), (to_x, to_y, to_weight, to_filters, totals) = seeds, grads
        members, zero, share = bank.filters if joined else 1, factor - factor, overshoot + x.dtype.type(1)
        scales, radial, along = scratch.pixels[1], scratch.pixels[2], scratch.pixels[3]
        while first < last:
            count, start, entries = _fill_tile(bank, first, last, scratch)
            _analyse(bank, x, scratch.blocks, count, scratch.first, y, start)
            _analyse(bank, of_adjoint, scratch.blocks, count, scratch.second, of_dual, start)
            # The first tile becomes the updated dual variable, and the second the gradient of Kx.
            for group in range(0, bank.filters, members):
                w = _read_weights(weight, group, start // parts, entries // parts, scratch.pixels[0])
                if clips:
                    z, t = scratch.first[group * PITCH :], scratch.second[group * PITCH :]
                    # A clamp leaves `radial` at zero.
                    rows = z, t, of_dual[group, start:] if len(of_dual) else radial, _pick(y, group, start), w
                    total = _clip_back(rows, (z, t, _pick(to_y, group, start), along), entries, (factor, overshoot))
                    if not len(to_weight):
                        totals[0] += total
                        continue
                else:
                    for f in range(group, group + members if len(of_dual) else group):
                        t, seed = scratch.second[f * PITCH :], of_dual[f, start:]
                        for i in range(_index(entries)):
                            t[i] += seed[i]
                    scales[: len(w)], along[: len(w)], through_floors = 0, 0, zero
                    for f in range(group, group + members):
                        z, t, old = scratch.first[f * PITCH :], scratch.second[f * PITCH :], _pick(y, f, start)
                        for i in range(_index(len(w))):
                            for part in range(parts):
                                j = _index(parts) * i + _index(part)
                                z[j] += old[j]
                                scales[i] += z[j] * z[j]
                                along[i] += z[j] * t[j]
                    for i in range(_index(len(w))):
                        size, floor = np.sqrt(scales[i]), max(factor * w[i] + smoothing, tiny)
                        reach = max(size, floor)
                        scales[i], pull = factor * w[i] / reach, share * along[i] / reach
                        radial[i], through = (pull / reach, zero) if size > floor else (zero, pull * scales[i])
                        along[i], through_floors = pull - through, through_floors + through
                    totals[1] -= through_floors
                    for f in range(group, group + members):
                        z, t = scratch.first[f * PITCH :], scratch.second[f * PITCH :]
                        old, back = _pick(y, f, start), _pick(to_y, f, start)
                        for i in range(_index(len(w))):
                            for part in range(parts):
                                j = _index(parts) * i + _index(part)
                                value, pulled = z[j] * scales[i], scales[i] * (share * t[j] - z[j] * radial[i])
                                back[j] = pulled - overshoot * t[j]
                                z[j], t[j] = value + overshoot * (value - old[j]), pulled
                totals[0] += _pull_through_weights(along, w, factor, to_weight, group, start // parts)
            _synthesise(bank, scratch.second, scratch.blocks, count, to_x, to_y, start + entries)
            _correlate(bank, scratch.first, of_adjoint, scratch.blocks, count, to_filters)
            _correlate(bank, scratch.second, x, scratch.blocks, count, to_filters)
            first += count

    return _compile_pass(backward, parts, clips)


@_inlined
def _pull_through_weights(grad: Any, w: Any, factor: Any, to_weight: Any, f: int, start: int) -> Any:
    """Backpropagate through a per-pixel weight w times a scalar `factor`, and return the scalar's gradient.

    The gradient of w goes to `to_weight`, where filters that share one weight add theirs up.
    """
    total = factor - factor
    for i in range(_index(len(w))):
        total += grad[i] * w[i]
    if len(to_weight):
        out = to_weight[f if len(to_weight) > 1 else 0, start:]
        if f == 0 or len(to_weight) > 1:
            for i in range(_index(len(w))):
                out[i] = factor * grad[i]
        else:
            for i in range(_index(len(w))):
                out[i] += factor * grad[i]
    return total


def _compile_pass(function: Callable[..., None], parts: int, clips: bool) -> Any:
    return compile_variant(function, f"{parts}_{int(clips)}", **PASS_OPTIONS)
