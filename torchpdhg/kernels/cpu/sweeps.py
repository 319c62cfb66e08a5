"""The loops over rows, compiled and cached for each variant.

Images are (slabs, lines, width): a 2-D image has one line in each slab, and a 1-D signal one slab.
"""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from torchpdhg.kernels.cpu.compiled import compiled
from torchpdhg.kernels.cpu.memory import OPTIONS, pointer, transfer
from torchpdhg.kernels.cpu.rows import (
    back_through_adjoint,
    back_through_fit,
    back_through_projection,
    measure_row,
    record,
    record_first,
    record_last,
    update,
    update_first,
    update_last,
)
from torchpdhg.kernels.cpu.workspace import ZEROS, fields_of
from torchpdhg.kernels.variant import Variant


@njit(forceinline=True, **OPTIONS)
def _places(slabs: Any, line: int, tape: int, grid: Any) -> Any:
    """`slabs` holds the offsets of the previous, this and the next slab, with −1 where there is none."""
    lines, row, pitch, width, periodic = grid
    zeros, here = ZEROS * pitch, slabs[1] + line * row
    before = zeros if slabs[0] < 0 else slabs[0] + line * row
    own, after = (zeros, here) if slabs[2] < 0 else (here, slabs[2] + line * row)
    wrap = (lines - 1) * row
    above = here - row if line > 0 else here + wrap if periodic else zeros
    below = here + row if line < lines - 1 else here - wrap if periodic else here
    return (
        here,
        before,
        own,
        after,
        above,
        here if periodic or line < lines - 1 else zeros,
        below,
        tape,
        pitch,
        width,
    )


@njit(forceinline=True, **OPTIONS)
def _sample_scalars(table: Any, sample: int, work: Any) -> Any:
    def read(index: int) -> Any:
        return pointer(table[index, 0] + sample * table[index, 1], work)[0]

    return read(0), read(1), read(2), read(3), read(4), read(5), read(6), read(7), read(8), read(9), read(10), read(11)


@njit(forceinline=True, **OPTIONS)
def _step(schedule: Any, index: int) -> Any:
    return schedule[index, 0], schedule[index, 1], schedule[index, 2], schedule[index, 3]


@njit(forceinline=True, **OPTIONS)
def _in_ring(slab: int, low: int, high: int, ring: Any) -> Any:
    base, size, slot_mask = ring
    slot = slab - low
    before = base + ((slot - 1) & slot_mask) * size if slab > low else -1
    after = base + ((slot + 1) & slot_mask) * size if slab < high - 1 else -1
    return before, base + (slot & slot_mask) * size, after


@njit(forceinline=True, **OPTIONS)
def _in_stack(k: int, slab: int, line: int, grid: Any, stack: Any) -> Any:
    """The places of a row when the whole sample is in the workspace, followed by each iteration's tape."""
    lines, row, _, _, periodic = grid
    base, slabs, tape_row = stack
    size = lines * row
    before = base + (slab - 1) * size if slab > 0 else base + (slabs - 1) * size if periodic else -1
    after = base + (slab + 1) * size if slab < slabs - 1 else base if periodic else -1
    tape = base + slabs * size + ((k * slabs + slab) * lines + line) * tape_row
    return _places((before, base + slab * size, after), line, tape, grid)


@njit(**OPTIONS)
def _transfer_band(table: Any, work: Any, field: int, band: Any, grid: Any, stack: Any, store: bool) -> None:
    """The stack starts at the sample's slab `low`, and slabs `begin` to `end` are moved."""
    (lines, row, pitch, width, _), (sample, slabs, low, begin, end) = grid, band
    for slab in range(begin, end):
        for line in range(lines):
            offset = stack[0] + ((slab - low) * lines + line) * row + field * pitch
            transfer(table, work, offset, pitch, width, (sample, slab % slabs, line), store)


@cache
def _source_digest() -> str:
    """Numba watches only the file that defines a kernel, but these kernels are built from several."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:8]


def _compile(function: Callable[..., None], key: str) -> Any:
    function.__name__ = function.__qualname__ = f"{function.__name__}_{key}_{_source_digest()}"
    return compiled(function, **OPTIONS)


@cache
def forward_sweep(variant: Variant) -> Any:
    """All iterations in one pass over memory.

    Slabs stream through a ring in cache. As slab t enters, iteration k works on slab t − k, and the slab
    that leaves is measured and written out. A task is a band of one sample; it recomputes a margin as deep
    as the iterations instead of waiting for its neighbours, so threads never meet.
    """
    key, count, periodic = variant.key, fields_of(variant).extrapolated.stop, variant.periodic
    wraps = periodic and variant.ndim > 1

    def forward(tables: Any, shape: Any, schedule: Any, tasks: Any, work: Any, sums: Any) -> None:
        sources, sinks, scalars = tables
        slabs, lines, width, pitch, slot_mask = shape
        steps, row = len(schedule), count * pitch
        grid, ring = (lines, row, pitch, width, periodic), ((ZEROS + count) * pitch, lines * row, slot_mask)
        for task in range(len(tasks)):
            sample, first, last = tasks[task, 0], tasks[task, 1], tasks[task, 2]
            values = _sample_scalars(scalars, sample, work)
            low, high = first - steps - 1, last + steps + 1
            if not wraps:
                low, high = max(low, 0), min(high, slabs)
            for front in range(low, last + steps):
                if front < high:
                    offset = _in_ring(front, low, high, ring)[1]
                    for line in range(lines):
                        where = (sample, front % slabs, line)
                        transfer(sources, work, offset + line * row, pitch, width, where, False)
                for k in range(max(front - high, 0), min(steps, front - low + 1)):
                    slab, coefficients = front - k, _step(schedule, k) + values
                    if slab < first - (steps - k) - 1:
                        break  # From here on, nothing can reach the band in the iterations that remain.
                    near, behind = _in_ring(slab, low, high, ring), _in_ring(slab - 1, low, high, ring)
                    for line in range(lines):
                        places = _places(near, line, 0, grid) + _places(behind, line, 0, grid)
                        if slab == low:
                            update_first(key, work, places, coefficients)
                        elif slab < high:
                            update(key, work, places, coefficients)
                        else:
                            update_last(key, work, places, coefficients)
                slab = front - steps
                if slab >= first:
                    near = _in_ring(slab, low, high, ring)
                    for line in range(lines):
                        if len(sums):
                            terms = measure_row(
                                key, work, _places(near, line, 0, grid), _step(schedule, steps - 1) + values
                            )
                            for index in range(4):
                                sums[index, sample, slab] += terms[index]
                        transfer(sinks, work, near[1] + line * row, pitch, width, (sample, slab, line), True)

    return _compile(forward, key)


@cache
def backward_sweep(variant: Variant) -> Any:
    """Repeat the iterations onto a tape, then run it backwards. A task is a band with its margins, low to high."""
    fields = fields_of(variant)
    key, count, taped, periodic = (
        variant.key,
        fields.grad_argument.stop,
        fields.taped_primal.stop,
        variant.periodic,
    )
    grads_start, grads_stop = fields.grad_data.start, fields.grad_delta.stop

    def backward(tables: Any, shape: Any, schedule: Any, tasks: Any, work: Any) -> None:
        sources, seeds, state_sinks, parameter_sinks, scalars = tables
        height, lines, width, pitch = shape
        steps, row = len(schedule), count * pitch
        grid = (lines, row, pitch, width, periodic)
        for task in range(len(tasks)):
            sample, low, high = tasks[task, 0], tasks[task, 3], tasks[task, 4]
            held, own = (sample, height, low, low, high), (sample, height, low, tasks[task, 1], tasks[task, 2])
            slabs, values = high - low, _sample_scalars(scalars, sample, work)
            stack = ((ZEROS + count) * pitch, slabs, taped * pitch)
            _transfer_band(sources, work, 0, held, grid, stack, False)
            # Each iteration follows a slab behind the last, so that the state stays in cache; unless slabs wrap round.
            lag = slabs + 2 if periodic else 1
            for front in range(slabs + 1 + lag * (steps - 1)):
                for k in range(max(-((slabs - front) // lag), 0), min(front // lag + 1, steps)):
                    slab, coefficients = front - lag * k, _step(schedule, k) + values
                    for line in range(lines):
                        places = _in_stack(k, slab, line, grid, stack) + _in_stack(k, slab - 1, line, grid, stack)
                        if slab == 0:
                            record_first(key, work, places, coefficients)
                        elif slab < slabs:
                            record(key, work, places, coefficients)
                        else:
                            record_last(key, work, places, coefficients)
            _transfer_band(seeds, work, 0, held, grid, stack, False)
            for start in range(stack[0], stack[0] + slabs * lines * row, row):
                for index in range(start + grads_start * pitch, start + grads_stop * pitch):
                    work[np.uint64(index)] = 0
            for front in range(slabs + 2 + lag * (steps - 1)):
                for done in range(max(-((slabs + 1 - front) // lag), 0), min(front // lag + 1, steps)):
                    k, slab = steps - 1 - done, front - lag * done - 1
                    coefficients = _step(schedule, k) + values
                    # The three stages follow one another. A periodic boundary needs the last slab's first one at once.
                    due = slab < slabs - 1 if periodic else 0 <= slab < slabs
                    for line in range(lines if due else 0):
                        places = _in_stack(k, slab if slab >= 0 else slabs - 1, line, grid, stack)
                        back_through_projection(key, work, places, coefficients)
                    for line in range(lines if 0 <= slab < slabs else 0):
                        back_through_fit(key, work, _in_stack(k, slab, line, grid, stack), coefficients)
                    for line in range(lines if slab > 0 else 0):
                        back_through_adjoint(key, work, _in_stack(k, slab - 1, line, grid, stack), coefficients)
            _transfer_band(state_sinks, work, 0, own, grid, stack, True)
            _transfer_band(parameter_sinks, work, grads_start, own, grid, stack, True)

    return _compile(backward, key)
