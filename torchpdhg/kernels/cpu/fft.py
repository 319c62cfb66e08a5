"""FFTs of many lines at once, one in each lane of a vector, and the transposition that puts them there.

Such lines are (length, 2, lanes), with their real and imaginary parts apart. The forward transform decimates in
frequency and the inverse in time (Gentleman and Sande 1966), so the spectrum between them needs no reordering.
"""

import cmath
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpdhg.kernels.cpu.simd import Emitter, Lanes

# Every kernel has these radices, so that the usual lengths share one. A larger prime is unrolled where it is needed.
COMMON, LARGEST = (8, 4, 2, 3, 5), 31

Complex = tuple[Lanes, Lanes]
_intrinsic: Any = intrinsic


class Plan(NamedTuple):
    """The stages, twiddle factors and output order of a mixed-radix FFT."""

    # Each stage's radix, the distance between the entries of one butterfly, and the number of blocks of butterflies.
    stages: np.ndarray
    # exp(−2πik/length) as (length, 2), and the frequency that each entry of the spectrum holds.
    roots: np.ndarray
    frequencies: np.ndarray


@cache
def plan_fft(length: int) -> Plan | None:
    """Plan an FFT of this length, or return None if it has too large a prime factor."""
    radices, left = list[int](), length
    for radix in (*COMMON, *range(7, LARGEST + 1, 2)):
        while left % radix == 0:
            radices, left = [radix, *radices], left // radix
    if left > 1:
        return None
    stages, span, frequencies = [], length, np.zeros(1, np.int64)
    for radix in radices:
        stages.append((radix, span := span // radix, blocks := len(frequencies)))
        frequencies = (frequencies[:, None] + np.arange(radix) * blocks).ravel()
    roots = np.exp(-2j * np.pi * np.arange(length) / length).view(np.float64).reshape(-1, 2)
    return Plan(np.array(stages, np.int64).reshape(-1, 3), roots, frequencies)


def name_radices(*plans: Plan) -> str:
    """Name the radices that a kernel needs for these plans, as `transform` takes them."""
    return "_".join(map(str, sorted({*COMMON, *(radix for plan in plans for radix in plan.stages[:, 0].tolist())})))


def _add_and_subtract(a: Complex, b: Complex, turned: bool = False) -> tuple[Complex, Complex]:
    """Compute a ± b for complex numbers, or a ∓ ib if `turned`."""
    if turned:
        return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _rotate(value: Complex, cos: Any, sin: Any) -> Complex:
    return value[0] * cos - value[1] * sin, value[0] * sin + value[1] * cos


def _butterfly(values: list[Complex]) -> list[Complex]:
    """Compute the DFT of a few entries."""
    if (count := len(values)) == 1:
        return values
    if count % 2 == 0:
        pairs = []
        for k, (even, odd) in enumerate(zip(_butterfly(values[::2]), _butterfly(values[1::2]), strict=True)):
            wave, turned = cmath.rect(1, -2 * math.pi * k / count), 4 * k == count
            pairs.append(
                _add_and_subtract(even, _rotate(odd, wave.real, wave.imag) if k and not turned else odd, turned)
            )
        return [pair[half] for half in (0, 1) for pair in pairs]
    half = range(1, count // 2 + 1)
    sums, differences = zip(*(_add_and_subtract(values[n], values[-n]) for n in half), strict=True)
    result: Any = [tuple(sum((each[part] for each in sums), values[0][part]) for part in (0, 1))] * count
    for k in half:
        waves = [cmath.rect(1, 2 * math.pi * k * n / count) for n in half]
        cosines: Any = [sum((s[part] * w.real for s, w in zip(sums, waves)), values[0][part]) for part in (0, 1)]
        sines: Any = [sum(d[part] * w.imag for d, w in zip(differences, waves)) for part in (0, 1)]
        result[k], result[-k] = _add_and_subtract(cosines, sines, True)
    return result


def _emit_stage(emitter: Emitter, radix: int, inverse: bool, rotates: bool) -> None:
    """Emit the LLVM code of one butterfly stage of an FFT. The inverse swaps the real and imaginary parts."""
    builder, index, lanes = emitter.builder, emitter.index, emitter.vector.count
    line, roots, _, span, blocks = emitter.values
    parts, span = (lanes, 0) if inverse else (0, lanes), span if rotates else index(1)
    with cgutils.for_range(builder, blocks) as block, cgutils.for_range(builder, span) as entry:
        first = builder.add(builder.mul(builder.mul(block.index, span), index(radix)), entry.index)
        places = [builder.mul(builder.add(first, builder.mul(span, index(n))), index(2 * lanes)) for n in range(radix)]

        def twiddled(values: list[Any]) -> list[Any]:
            for n in range(1, radix * rotates):
                root = builder.mul(builder.mul(entry.index, blocks), index(2 * n))
                wave = (Lanes.splat(builder, emitter.load_scalar(roots, root, part), lanes) for part in (0, 1))
                values[n] = _rotate(values[n], *wave)
            return values

        given: Any = [tuple(emitter.load(line, place, part) for part in parts) for place in places]
        for place, value in zip(places, _butterfly(twiddled(given)) if inverse else twiddled(_butterfly(given))):
            for part, own in zip(parts, value, strict=True):
                emitter.store(own, line, place, part)


def _call_shared(emitter: Emitter, name: str, values: list[Any], emit_body: Any) -> None:
    """Call a function whose code `emit_body` emits only once for a kernel, which keeps its compilation short."""
    caller, kind = emitter.builder, ir.FunctionType(ir.VoidType(), [value.type for value in values])
    function = cgutils.get_or_insert_function(caller.module, kind, name)
    if function.is_declaration:
        function.linkage = "internal"
        function.attributes.add("noinline")
        emitter.builder, emitter.values = ir.IRBuilder(function.append_basic_block()), function.args
        emit_body()
        emitter.builder.ret_void()
    caller.call(function, values)


def _build_transform(inverse: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def transform(_: Any, array: Any, offset: Any, stages: Any, roots: Any, radices: Any) -> Any:
        """Transform in place, and without scaling, the lines from `offset` on. `radices` must be a constant."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            emitter = Emitter(context, builder, signature, arguments)
            (array, offset, stages, roots, _), index = emitter.values, emitter.index

            def emit_choice() -> None:
                inner, (radix, span) = emitter.builder, emitter.values[2:4]
                # The last stage has no twiddle factors, and is of radix 8 wherever that divides the length.
                last = inner.and_(inner.icmp_signed("==", radix, index(8)), inner.icmp_signed("==", span, index(1)))
                chosen = inner.select(last, index(0), radix)
                for own in (0, *map(int, radices.literal_value.split("_"))):
                    with inner.if_then(inner.icmp_signed("==", chosen, index(own))):
                        _emit_stage(emitter, own or 8, inverse, own > 0)

            count = builder.extract_value(
                context.make_array(signature.args[2])(context, builder, arguments[2]).shape, 0
            )
            with cgutils.for_range(builder, count) as loop:
                number = builder.sub(builder.sub(count, index(1)), loop.index) if inverse else loop.index
                stage = [emitter.load_scalar(stages, builder.mul(number, index(3)), part) for part in range(3)]
                _call_shared(emitter, f"fft_stage_{inverse}", [emitter.at(array, offset), roots, *stage], emit_choice)

        return types.void(array, types.intp, stages, roots, radices), emit

    return transform


transform, invert = _build_transform(False), _build_transform(True)


def _emit_transposition(emitter: Emitter) -> None:
    """Emit the LLVM code of `transpose`: whole squares go through the registers, and ragged ones entry by entry."""
    builder, index, lanes = emitter.builder, emitter.index, emitter.vector.count
    source, source_pitch, target, target_pitch, rows, columns = emitter.values

    def emit_square(here: Any, there: Any) -> None:
        values = [emitter.load(here, builder.mul(source_pitch, index(n))).value for n in range(lanes)]
        for bit in (1 << n for n in range(lanes.bit_length() - 1)):
            # Each round swaps one bit of the row's number with that bit of the lane's.
            low = [lane + (lanes - bit) * bool(lane & bit) for lane in range(lanes)]
            masks = [ir.VectorType(ir.IntType(32), lanes)([lane + shift for lane in low]) for shift in (0, bit)]
            values = [
                builder.shuffle_vector(values[n & ~bit], values[n | bit], masks[n & bit > 0]) for n in range(lanes)
            ]
        for n, value in enumerate(values):
            emitter.store(Lanes(builder, value), there, builder.mul(target_pitch, index(n)))

    def count_left(total: Any, done: Any) -> Any:
        left = builder.sub(total, done)
        return builder.select(builder.icmp_signed("<", left, index(lanes)), left, index(lanes))

    def locate(here: Any, there: Any, row: Any, column: Any) -> tuple[Any, Any]:
        across, down = builder.mul(row, source_pitch), builder.mul(column, target_pitch)
        return emitter.at(here, across, column), emitter.at(there, down, row)

    with (
        cgutils.for_range_slice(builder, index(0), rows, index(lanes)) as (top, _),
        cgutils.for_range_slice(builder, index(0), columns, index(lanes)) as (left, _),
    ):
        corners, height, width = locate(source, target, top, left), count_left(rows, top), count_left(columns, left)
        with builder.if_else(builder.icmp_signed("==", builder.add(height, width), index(2 * lanes))) as (
            whole,
            ragged,
        ):
            with whole:
                emit_square(*corners)
            with ragged, cgutils.for_range(builder, height) as row, cgutils.for_range(builder, width) as column:
                here, there = locate(*corners, row.index, column.index)
                builder.store(builder.load(here), there)


@_intrinsic
def transpose(_: Any, source: Any, start: Any, target: Any, end: Any, shape: Any) -> Any:
    """Copy a real matrix of this shape to its transpose. `start` and `end` are each a flat offset and a row's pitch."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        emitter = Emitter(context, builder, signature, arguments)
        start, end, shape = (cgutils.unpack_tuple(builder, arguments[n]) for n in (1, 3, 4))
        values = [emitter.at(emitter.values[0], start[0]), start[1], emitter.at(emitter.values[2], end[0]), end[1]]
        _call_shared(emitter, "transpose", [*values, *shape], lambda: _emit_transposition(emitter))

    pair = types.UniTuple(types.intp, 2)
    return types.void(source, pair, target, pair, pair), emit
