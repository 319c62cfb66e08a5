"""FFTs of several lines at once, one in each lane, for kernels that keep a line in the cache between two steps.

A line is (length, 2, lanes): real and imaginary parts apart. The forward transform decimates in frequency and the
inverse in time (Gentleman and Sande 1966), so the spectrum between them needs no reordering.
"""

import cmath
import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchpdhg.kernels.cpu.lanes import Emitter, Lanes

# Every kernel has these radices, so that the usual lengths share one. A larger prime is unrolled where it is needed.
COMMON, LARGEST = (4, 2, 3, 5), 31

Complex = tuple[Lanes, Lanes]


class Plan(NamedTuple):
    # Each stage's radix, and the distance between the entries of one butterfly.
    stages: np.ndarray
    # exp(−2πik/length) as (length, 2), and the frequency that each entry of the spectrum holds.
    roots: np.ndarray
    frequencies: np.ndarray
    radices: tuple[int, ...]


@cache
def plan_for(length: int) -> Plan | None:
    """None if the length has too large a prime factor."""
    stages, left, frequencies = [], length, np.zeros(1, np.int64)
    for radix in (*COMMON, *range(7, LARGEST + 1, 2)):
        while left % radix == 0:
            frequencies = (frequencies[:, None] + np.arange(radix) * (length // left)).ravel()
            stages.append((radix, left := left // radix))
    if left > 1:
        return None
    roots = np.exp(-2j * np.pi * np.arange(length) / length).view(np.float64).reshape(-1, 2)
    radices = tuple(sorted({*COMMON, *(radix for radix, _ in stages)}))
    return Plan(np.array(stages, np.int64).reshape(-1, 2), roots, frequencies, radices)


def _sum_and_difference(a: Complex, b: Complex, turned: bool = False) -> tuple[Complex, Complex]:
    """a ± b, or a ∓ ib."""
    if turned:
        return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _butterfly(values: list[Complex]) -> list[Complex]:
    """The DFT of 2, 4 or an odd number of entries."""
    if (count := len(values)) == 2:
        return list(_sum_and_difference(values[0], values[1]))
    if count == 4:
        even, odd = _butterfly(values[::2]), _butterfly(values[1::2])
        first, second = _sum_and_difference(even[0], odd[0]), _sum_and_difference(even[1], odd[1], True)
        return [first[0], second[0], first[1], second[1]]
    half = range(1, count // 2 + 1)
    sums, differences = zip(*(_sum_and_difference(values[n], values[-n]) for n in half), strict=True)
    result: Any = [tuple(sum((each[part] for each in sums), values[0][part]) for part in (0, 1))] * count
    for k in half:
        waves = [cmath.rect(1, 2 * math.pi * k * n / count) for n in half]
        cosines: Any = [sum((s[part] * w.real for s, w in zip(sums, waves)), values[0][part]) for part in (0, 1)]
        sines: Any = [sum(d[part] * w.imag for d, w in zip(differences, waves)) for part in (0, 1)]
        result[k], result[-k] = _sum_and_difference(cosines, sines, True)
    return result


def _emit_stage(emitter: Emitter, radix: int, inverse: bool) -> None:
    """With real and imaginary parts swapped, the forward formulas give the inverse."""
    builder, index, lanes = emitter.builder, emitter.index, emitter.vector.count
    line, roots, _, span, blocks = emitter.values
    parts = (lanes, 0) if inverse else (0, lanes)
    with cgutils.for_range(builder, blocks) as block, cgutils.for_range(builder, span) as entry:
        first = builder.add(builder.mul(builder.mul(block.index, span), index(radix)), entry.index)
        places = [builder.mul(builder.add(first, builder.mul(span, index(n))), index(2 * lanes)) for n in range(radix)]

        def twiddled(values: list[Any]) -> list[Any]:
            for n in range(1, radix):
                root = builder.mul(builder.mul(entry.index, blocks), index(2 * n))
                cos, sin = (Lanes.splat(builder, emitter.entry(roots, root, part), lanes) for part in (0, 1))
                values[n] = values[n][0] * cos - values[n][1] * sin, values[n][0] * sin + values[n][1] * cos
            return values

        given: Any = [tuple(emitter.load(line, place, part) for part in parts) for place in places]
        for place, value in zip(places, _butterfly(twiddled(given)) if inverse else twiddled(_butterfly(given))):
            for part, own in zip(parts, value, strict=True):
                emitter.store(own, line, place, part)


def _stage_of(inverse: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def stage(_: Any, line: Any, roots: Any, radix: Any, span: Any, blocks: Any, radices: Any) -> Any:
        """One stage in place, on `blocks` runs of radix·span entries. `radices` is a constant such as "2_3_4_5"."""

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            emitter = Emitter(context, builder, signature, arguments)
            del emitter.values[-1]
            for own in map(int, radices.literal_value.split("_")):
                with builder.if_then(builder.icmp_signed("==", arguments[2], emitter.index(own))):
                    _emit_stage(emitter, own, inverse)

        return types.void(line, roots, types.intp, types.intp, types.intp, radices), emit

    return stage


forward_stage, inverse_stage = _stage_of(False), _stage_of(True)
