"""The CPU TV kernels' loops over image rows, compiled and cached for each type of problem.

Images are (slabs, lines, width): a 2-D image has one line in each slab, and a 1-D signal one slab. A flat
variant has its last two axes in one, and so is swept as if it had one axis fewer.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import njit

from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.rows import (
    back_through_adjoint,
    back_through_both,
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
from torchpdhg.kernels.cpu.workspace import ZEROS, lay_out_fields, pointer, transfer
from torchpdhg.kernels.variant import Variant


@njit(forceinline=True, **OPTIONS)
def _locate_row(slabs: Any, line: int, tape: int, grid: Any) -> Any:
    """Compute the offsets in the scratch buffer of an image row and of the neighbouring rows in its stencil.

    `slabs` holds the offsets of the previous, this and the next slice, or −1 for none. `PLACES` names the results.
    """
    lines, row, pitch, width, columns, periodic = grid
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
        columns,
    )


@njit(forceinline=True, **OPTIONS)
def _read_scalars(table: Any, sample: int, work: Any) -> Any:
    def read(index: int) -> Any:
        return pointer(table[index, 0] + sample * table[index, 1], work)[0]

    return read(0), read(1), read(2), read(3), read(4), read(5), read(6), read(7), read(8), read(9), read(10), read(11)


@njit(forceinline=True, **OPTIONS)
def _read_step(schedule: Any, index: int) -> Any:
    return schedule[index, 0], schedule[index, 1], schedule[index, 2], schedule[index, 3], schedule[index, 4]


@njit(forceinline=True, **OPTIONS)
def _locate_slab(slab: int, low: int, high: int, ring: Any) -> Any:
    base, size, slot_mask = ring
    slot = slab - low
    before = base + ((slot - 1) & slot_mask) * size if slab > low else -1
    after = base + ((slot + 1) & slot_mask) * size if slab < high - 1 else -1
    return before, base + (slot & slot_mask) * size, after


@njit(forceinline=True, **OPTIONS)
def _locate_taped(slabs: Any, line: int, start: int, grid: Any) -> Any:
    """Compute the scratch-buffer offsets of a row, its neighbours, and the values saved for its backward pass.

    This iteration's saved values lie `start` entries into the row.
    """
    return _locate_row(slabs, line, slabs[1] + line * grid[1] + start, grid)


@njit(forceinline=True, **OPTIONS)
def _transfer_slab(table: Any, work: Any, offset: int, grid: Any, sample: int, slab: int, store: bool) -> None:
    lines, row, pitch, width = grid[:4]
    for line in range(lines):
        transfer(table, work, offset + line * row, pitch, width, (sample, slab, line), np.bool_(store))


@cache
def build_forward_sweep(variant: Variant) -> Any:
    """Compile the kernel that runs all TV iterations in one pass over memory.

    Slabs stream through a ring in cache. As slab t enters, iteration k works on slab t − k, and the slab
    that leaves is measured and written out. A task is a band of one sample; it recomputes a margin as deep
    as the iterations instead of waiting for its neighbours, so threads never meet. Likewise only the lines
    in the range `kept` are measured and written.
    """
    key, count, periodic = variant.key, lay_out_fields(variant).extrapolated.stop, variant.periodic
    wraps = periodic and variant.ndim > 1

    def forward(tables: Any, shape: Any, schedules: Any, tasks: Any, work: Any, sums: Any, kept: Any) -> None:
        sources, sinks, scalars = tables
        slabs, lines, width, pitch, columns, slot_mask = shape
        steps, row = schedules.shape[1], count * pitch
        grid, ring = (lines, row, pitch, width, columns, periodic), ((ZEROS + count) * pitch, lines * row, slot_mask)
        for task in range(len(tasks)):
            sample, first, last = tasks[task, 0], tasks[task, 1], tasks[task, 2]
            values, schedule = _read_scalars(scalars, sample, work), schedules[sample % len(schedules)]
            low, high = first - steps - 1, last + steps + 1
            if not wraps:
                low, high = max(low, 0), min(high, slabs)
            for front in range(low, last + steps):
                if front < high:
                    offset = _locate_slab(front, low, high, ring)[1]
                    _transfer_slab(sources, work, offset, grid, sample, front % slabs, False)
                for k in range(max(front - high, 0), min(steps, front - low + 1)):
                    slab, coefficients = front - k, _read_step(schedule, k) + values
                    if slab < first - (steps - k) - 1:
                        break  # From here on, nothing can reach the band in the iterations that remain.
                    near, behind = _locate_slab(slab, low, high, ring), _locate_slab(slab - 1, low, high, ring)
                    for line in range(max(kept[0] - (steps - k) - 1, 0), min(kept[1] + (steps - k) + 1, lines)):
                        places = _locate_row(near, line, 0, grid) + _locate_row(behind, line, 0, grid)
                        if slab == low:
                            update_first(key, work, places, coefficients)
                        elif slab < high:
                            update(key, work, places, coefficients)
                        else:
                            update_last(key, work, places, coefficients)
                slab = front - steps
                if slab >= first:
                    near = _locate_slab(slab, low, high, ring)
                    for line in range(kept[0], kept[1]):
                        if len(sums):
                            terms = measure_row(
                                key, work, _locate_row(near, line, 0, grid), _read_step(schedule, steps - 1) + values
                            )
                            for index in range(len(terms)):
                                sums[index, sample, slab] += terms[index]
                        transfer(sinks, work, near[1] + line * row, pitch, width, (sample, slab, line), np.bool_(True))

    return compile_variant(forward, key, **OPTIONS)


@cache
def build_backward_sweep(variant: Variant) -> Any:
    """Compile the kernel that recomputes the TV iterations and backpropagates through them, in one memory pass.

    Each row of the ring holds its own tape. A slab that has had its last iteration takes the incoming gradients, and
    goes back through the iterations as the front moves on. With learned steps, `sums` gets each slab's share of their
    gradients, as (B, slabs, iterations, 4).
    """
    fields, key, periodic = lay_out_fields(variant), variant.key, variant.periodic
    count, taped, wraps = fields.grad_argument.stop, fields.taped_moves.stop, periodic and variant.ndim > 1
    grads_start, grads_stop, learned = fields.grad_data.start, fields.grad_delta.stop, variant.learned

    def backward(tables: Any, shape: Any, schedules: Any, tasks: Any, work: Any, sums: Any) -> None:
        sources, seeds, state_sinks, parameter_sinks, scalars = tables
        slabs, lines, width, pitch, columns, slot_mask = shape
        steps = schedules.shape[1]
        row = (count + steps * taped) * pitch
        grid, ring = (lines, row, pitch, width, columns, periodic), ((ZEROS + count) * pitch, lines * row, slot_mask)
        for task in range(len(tasks)):
            sample, first, last = tasks[task, 0], tasks[task, 1], tasks[task, 2]
            values, schedule = _read_scalars(scalars, sample, work), schedules[sample % len(schedules)]
            # An error at a cut travels one slab in each iteration, forwards and then back.
            low, high = first - 2 * steps - 2, last + 2 * steps + 2
            if not wraps:
                low, high = max(low, 0), min(high, slabs)
            for front in range(low, last + 2 * steps):
                if front < high:
                    offset = _locate_slab(front, low, high, ring)[1]
                    _transfer_slab(sources, work, offset, grid, sample, front % slabs, False)
                for k in range(max(front - high, 0), min(steps, front - low + 1)):
                    slab, coefficients, tape = front - k, _read_step(schedule, k) + values, (count + k * taped) * pitch
                    near, behind = _locate_slab(slab, low, high, ring), _locate_slab(slab - 1, low, high, ring)
                    for line in range(lines):
                        places = _locate_taped(near, line, tape, grid) + _locate_taped(behind, line, tape, grid)
                        if slab == low:
                            record_first(key, work, places, coefficients)
                        elif slab < high:
                            record(key, work, places, coefficients)
                        else:
                            record_last(key, work, places, coefficients)
                turn = front - steps
                if low <= turn < high:
                    offset = _locate_slab(turn, low, high, ring)[1]
                    _transfer_slab(seeds, work, offset, grid, sample, turn % slabs, False)
                    for start in range(offset, offset + lines * row, row):
                        for index in range(start + grads_start * pitch, start + grads_stop * pitch):
                            work[np.uint64(index)] = 0
                for done in range(max(turn - high + 1, 0), min(steps, turn - low) + 1):
                    k, slab = max(steps - 1 - done, 0), turn - done
                    if slab < first - k - 2:
                        break
                    coefficients, tape = _read_step(schedule, k) + values, (count + k * taped) * pitch
                    near, counts = _locate_slab(slab, low, high, ring), learned and first <= slab < last
                    for line in range(lines):
                        places = _locate_taped(near, line, tape, grid)
                        if done == 0:
                            terms = back_through_projection(key, work, places, coefficients)
                        elif done < steps:
                            terms = back_through_both(key, work, places, coefficients)
                        else:
                            terms = back_through_adjoint(key, work, places, coefficients)
                        if counts:
                            sums[sample, slab, k, 1] += terms[1]
                            sums[sample, slab, k, 3] += terms[0]
                    for line in range(lines if done < steps else 0):
                        terms = back_through_fit(key, work, _locate_taped(near, line, tape, grid), coefficients)
                        for index in range(3 if counts else 0):
                            sums[sample, slab, k, index] += terms[index]
                if turn - steps >= first:
                    offset = _locate_slab(turn - steps, low, high, ring)[1]
                    _transfer_slab(state_sinks, work, offset, grid, sample, turn - steps, True)
                    _transfer_slab(
                        parameter_sinks, work, offset + grads_start * pitch, grid, sample, turn - steps, True
                    )

    return compile_variant(backward, key, **OPTIONS)
