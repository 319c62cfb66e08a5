"""A CPU kernel for the SENSE operator, for k-space masks that sample whole columns.

The image rows are then independent, and the kernel has an FFT of its own. A strip of rows fills the lanes of a vector.
It is multiplied by a coil's map, transformed along the rows, masked, transformed back and summed over the coils, all in
the first cache.

A line is (length, 2, lanes), with its real and imaginary parts apart. The forward transform decimates in frequency and
the inverse in time (Gentleman and Sande 1966), so the spectrum between them needs no reordering.
"""

import cmath
import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.simd import Emitter, Lanes, fill, get_vector_bytes, load, store
from torchpdhg.kernels.threads import run_in_shares

# Every kernel has these radices, so that the usual lengths share one. A larger prime is unrolled where it is needed.
COMMON, LARGEST = (4, 2, 3, 5), 31

Complex = tuple[Lanes, Lanes]


class Plan(NamedTuple):
    """The stages, twiddle factors and output order of a mixed-radix FFT."""

    # Each stage's radix, and the distance between the entries of one butterfly.
    stages: np.ndarray
    # exp(−2πik/length) as (length, 2), and the frequency that each entry of the spectrum holds.
    roots: np.ndarray
    frequencies: np.ndarray
    radices: tuple[int, ...]


@cache
def plan_fft(length: int) -> Plan | None:
    """Plan an FFT of this length, or return None if it has too large a prime factor."""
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


def _add_and_subtract(a: Complex, b: Complex, turned: bool = False) -> tuple[Complex, Complex]:
    """Compute a ± b for complex numbers, or a ∓ ib if `turned`."""
    if turned:
        return (a[0] + b[1], a[1] - b[0]), (a[0] - b[1], a[1] + b[0])
    return (a[0] + b[0], a[1] + b[1]), (a[0] - b[0], a[1] - b[1])


def _butterfly(values: list[Complex]) -> list[Complex]:
    """Compute the DFT of 2, 4 or an odd number of entries."""
    if (count := len(values)) == 2:
        return list(_add_and_subtract(values[0], values[1]))
    if count == 4:
        even, odd = _butterfly(values[::2]), _butterfly(values[1::2])
        first, second = _add_and_subtract(even[0], odd[0]), _add_and_subtract(even[1], odd[1], True)
        return [first[0], second[0], first[1], second[1]]
    half = range(1, count // 2 + 1)
    sums, differences = zip(*(_add_and_subtract(values[n], values[-n]) for n in half), strict=True)
    result: Any = [tuple(sum((each[part] for each in sums), values[0][part]) for part in (0, 1))] * count
    for k in half:
        waves = [cmath.rect(1, 2 * math.pi * k * n / count) for n in half]
        cosines: Any = [sum((s[part] * w.real for s, w in zip(sums, waves)), values[0][part]) for part in (0, 1)]
        sines: Any = [sum(d[part] * w.imag for d, w in zip(differences, waves)) for part in (0, 1)]
        result[k], result[-k] = _add_and_subtract(cosines, sines, True)
    return result


def _emit_stage(emitter: Emitter, radix: int, inverse: bool) -> None:
    """Emit the LLVM code of one butterfly stage of an FFT. The inverse swaps the real and imaginary parts."""
    builder, index, lanes = emitter.builder, emitter.index, emitter.vector.count
    line, roots, _, span, blocks = emitter.values
    parts = (lanes, 0) if inverse else (0, lanes)
    with cgutils.for_range(builder, blocks) as block, cgutils.for_range(builder, span) as entry:
        first = builder.add(builder.mul(builder.mul(block.index, span), index(radix)), entry.index)
        places = [builder.mul(builder.add(first, builder.mul(span, index(n))), index(2 * lanes)) for n in range(radix)]

        def twiddled(values: list[Any]) -> list[Any]:
            for n in range(1, radix):
                root = builder.mul(builder.mul(entry.index, blocks), index(2 * n))
                cos, sin = (Lanes.splat(builder, emitter.load_scalar(roots, root, part), lanes) for part in (0, 1))
                values[n] = values[n][0] * cos - values[n][1] * sin, values[n][0] * sin + values[n][1] * cos
            return values

        given: Any = [tuple(emitter.load(line, place, part) for part in parts) for place in places]
        for place, value in zip(places, _butterfly(twiddled(given)) if inverse else twiddled(_butterfly(given))):
            for part, own in zip(parts, value, strict=True):
                emitter.store(own, line, place, part)


def _build_stage(inverse: bool) -> Any:
    @intrinsic(prefer_literal=True)
    def stage(_: Any, line: Any, roots: Any, radix: Any, span: Any, blocks: Any, radices: Any) -> Any:
        """Run one butterfly stage of an FFT in place, on `blocks` blocks of radix·span entries.

        `radices` is a constant such as "2_3_4_5".
        """

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            emitter = Emitter(context, builder, signature, arguments)
            del emitter.values[-1]
            for own in map(int, radices.literal_value.split("_")):
                with builder.if_then(builder.icmp_signed("==", arguments[2], emitter.index(own))):
                    _emit_stage(emitter, own, inverse)

        return types.void(line, roots, types.intp, types.intp, types.intp, radices), emit

    return stage


forward_stage, inverse_stage = _build_stage(False), _build_stage(True)


FORWARD, ADJOINT, NORMAL = range(3)


class Strips:
    """The multi-coil MRI operator: multiply by sensitivity maps, FFT along the width, and keep the sampled columns.

    `maps` is (B or 1, sets, coils, H, W), `mask` (B or 1, coils or 1, W), x (B, sets, H, W), and the
    samples (B, coils, columns, H). `plan_fft` must have a plan for W. The FFT is orthonormal, and `mask` weights it.
    """

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        self.dtype, (self.sets, self.coils, self.height, self.width) = maps.dtype, maps.shape[1:]
        self.lanes, plan = 2 * get_vector_bytes() // maps.element_size(), plan_fft(self.width)
        assert plan is not None
        parts = functional.pad(_view_as_real(maps), [0, 0, 0, 0, 0, -self.height % self.lanes])
        self.maps = parts.unflatten(3, (-1, self.lanes)).permute(0, 3, 2, 1, 5, 6, 4).contiguous().numpy()
        self.columns = mask.flatten(0, 1).any(0).nonzero()[:, 0]
        gains = np.ascontiguousarray(mask.numpy()[..., plan.frequencies], self.maps.dtype)
        slots = np.argsort(plan.frequencies)[self.columns.numpy()]
        roots = plan.roots.astype(self.maps.dtype)
        # For each mode. The normal operator meets the mask twice.
        self.tables = [(plan.stages, roots, own, slots) for own in (gains, gains, gains**2)]
        self.radices = "_".join(map(str, plan.radices))

    def forward(self, x: Tensor) -> Tensor:
        samples = x.new_empty((len(x), self.coils, len(self.columns), self.height))
        self._run(FORWARD, x, samples, x)
        return samples

    def adjoint(self, samples: Tensor) -> Tensor:
        result = samples.new_empty((len(samples), self.sets, self.height, self.width))
        self._run(ADJOINT, result, samples, result)
        return result

    def normal(self, x: Tensor) -> Tensor:
        result = x.new_empty(x.shape)
        self._run(NORMAL, x, result, result)
        return result

    def _run(self, mode: int, x: Tensor, samples: Tensor, result: Tensor) -> None:
        arrays = tuple(_view_as_real(each).contiguous().numpy() for each in (x, samples, result))
        gain = 1 / self.width if mode == NORMAL else self.width**-0.5
        kernel = partial(_build_kernel(self.radices, self.lanes), mode, gain, self.maps, self.tables[mode], arrays)

        def job(low: int, high: int) -> None:
            work = torch.zeros((3, self.sets, *self.maps.shape[4:]), dtype=self.dtype.to_real(), device="cpu").numpy()
            kernel((work[0], work[1], work[2]), low, high)

        run_in_shares(job, len(x) * self.maps.shape[1], 4 * self.coils * x.numel())


def _view_as_real(values: Tensor) -> Tensor:
    return torch.view_as_real(values.detach().resolve_conj().resolve_neg())


@cache
def _build_kernel(radices: str, lanes: int) -> Any:
    def strips(mode: int, gain: float, maps: Any, tables: Any, arrays: Any, work: Any, low: int, high: int) -> None:
        (stages, roots, gains, slots), (x, samples, result), (image, line, total) = tables, arrays, work
        count, coils, sets, width = maps.shape[1:5]
        pitch, zero = 2 * lanes, fill(maps.dtype.type(0), lanes)
        for task in range(low, high):
            sample, top = task // count, task % count * lanes
            rows = min(lanes, x.shape[2] - top)
            for own in range(sets * (mode != ADJOINT)):
                for row in range(rows):
                    for column in range(width):
                        image[own, column, 0, row] = x[sample, own, top + row, column, 0]
                        image[own, column, 1, row] = x[sample, own, top + row, column, 1]
            for at in range(0, sets * width * pitch, lanes):
                store(total, at, zero)
            for coil in range(coils):
                first = ((sample % len(maps) * count + task % count) * coils + coil) * sets * width * pitch
                for at in range(0, width * pitch, pitch):
                    real = imaginary = zero
                    for here in range(at, sets * width * pitch * (mode != ADJOINT), width * pitch):
                        a, b = load(maps, first + here, lanes), load(maps, first + here + lanes, lanes)
                        c, d = load(image, here, lanes), load(image, here + lanes, lanes)
                        real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
                    store(line, at, real)
                    store(line, at + lanes, imaginary)
                for stage in range(len(stages) * (mode != ADJOINT)):
                    radix, span = stages[stage, 0], stages[stage, 1]
                    forward_stage(line, roots, radix, span, width // (radix * span), radices)
                for column in range(len(slots) * (mode == ADJOINT)):
                    for row in range(rows):
                        line[0, slots[column], 0, row] = samples[sample, coil, column, top + row, 0]
                        line[0, slots[column], 1, row] = samples[sample, coil, column, top + row, 1]
                mask = gains[sample % len(gains), coil % gains.shape[1]]
                for at in range(2 * width):
                    store(line, at * lanes, load(line, at * lanes, lanes) * (mask[at >> 1] * maps.dtype.type(gain)))
                if mode == FORWARD:
                    for column in range(len(slots)):
                        for row in range(rows):
                            samples[sample, coil, column, top + row, 0] = line[0, slots[column], 0, row]
                            samples[sample, coil, column, top + row, 1] = line[0, slots[column], 1, row]
                    continue
                for stage in range(len(stages) - 1, -1, -1):
                    radix, span = stages[stage, 0], stages[stage, 1]
                    inverse_stage(line, roots, radix, span, width // (radix * span), radices)
                for own in range(sets):
                    for at in range(0, width * pitch, pitch):
                        here = own * width * pitch + at
                        a, b = load(maps, first + here, lanes), load(maps, first + here + lanes, lanes)
                        c, d = load(line, at, lanes), load(line, at + lanes, lanes)
                        store(total, here, load(total, here, lanes) + a * c + b * d)
                        store(total, here + lanes, load(total, here + lanes, lanes) + a * d - b * c)
            for own in range(sets * (mode != FORWARD)):
                for row in range(rows):
                    for column in range(width):
                        result[sample, own, top + row, column, 0] = total[own, column, 0, row]
                        result[sample, own, top + row, column, 1] = total[own, column, 1, row]

    return compile_variant(strips, f"{radices}_{lanes}", **OPTIONS)
