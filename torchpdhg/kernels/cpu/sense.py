"""A CPU kernel for multi-coil MRI: multiply by each coil's map, take an FFT, weight it, and go back, all in the cache.

A strip of image rows fills the lanes of a vector, and is transformed along the rows. Under a mask of whole lines that
is all, and each strip is a task. Otherwise a task is a plane, whose columns are then transposed into the lanes and
transformed too. Planes may be padded with zeros, as the normal operator of a non-uniform FFT needs.
"""

import math
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.fft import Plan, invert, name_radices, plan_fft, transform, transpose
from torchpdhg.kernels.cpu.simd import fill, get_vector_bytes, load, store
from torchpdhg.kernels.threads import run_in_shares

FORWARD, ADJOINT, NORMAL = range(3)
# A sample with fewer planes than this is shared among threads by groups of so many coils, whatever their count.
FEW_PLANES, GROUP = 8, 4


class Grid(NamedTuple):
    """The FFT of lines or of planes, and the order in which the kernel holds its spectrum."""

    plans: tuple[Plan, ...]
    dtype: torch.dtype
    lanes: int

    @staticmethod
    def build(sides: Any, dtype: torch.dtype) -> "Grid | None":
        """Plan for one or two sides and a real dtype, or return None if a side has too large a prime factor."""
        plans: Any = tuple(map(plan_fft, sides))
        return None if any(plan is None for plan in plans) else Grid(plans, dtype, get_vector_bytes() // dtype.itemsize)

    @property
    def sides(self) -> list[int]:
        return [len(plan.frequencies) for plan in self.plans]

    def arrange(self, spectra: np.ndarray, filler: int = 0) -> np.ndarray:
        """Reorder (…, *sides) values at a plain FFT's frequencies as (…, blocks, length, lanes or 1)."""
        for axis, plan in enumerate(self.plans, -len(self.plans)):
            spectra = spectra.take(plan.frequencies, axis)
        if len(self.plans) == 1:
            return spectra[..., None, :, None]
        margins = [(0, 0)] * (spectra.ndim - 1) + [(0, -spectra.shape[-1] % self.lanes)]
        spectra = np.pad(spectra, margins, constant_values=filler)
        return spectra.reshape(*spectra.shape[:-1], -1, self.lanes).swapaxes(-3, -2)

    def arrange_gains(self, gains: Tensor) -> np.ndarray:
        """Make the kernel's table of real (B or 1, coils or 1, *sides) factors, which multiply an unscaled FFT.

        Fewer than B tables each serve a run of neighbouring samples.
        """
        table = self.arrange(gains.to(self.dtype).numpy())
        return np.array(np.broadcast_to(table, (*table.shape[:-1], self.lanes)), order="C")

    def list_samples(self, sampled: Tensor, count: int) -> tuple[Tensor, tuple[np.ndarray, np.ndarray]]:
        """List `count` flat frequencies for each (B or 1, *sides) boolean mask, and the kernel's table of them.

        A mask with fewer samples is made up with frequencies that it leaves out. The list goes column by column, so
        that it is the same in every precision, whatever the number of lanes.
        """
        order = self.arrange(np.arange(math.prod(self.sides)).reshape(self.sides), -1)
        (blocks, length, width), order = order.shape, order.swapaxes(1, 2).ravel()
        ranks = (~sampled.flatten(1).numpy()[:, order] | (order < 0)).astype(np.int8) + (order < 0)
        chosen = np.sort(np.argsort(ranks, 1, kind="stable")[:, :count], 1)
        starts = np.stack([np.searchsorted(own, np.arange(blocks + 1) * length * width) for own in chosen])
        slots = chosen % length * 2 * self.lanes + chosen // length % width
        return torch.from_numpy(order[chosen]), (np.ascontiguousarray(slots, np.int64), starts.astype(np.int64))


_NO_SAMPLES = np.zeros((1, 1), np.int64), np.zeros((1, 1), np.int64)


class Strips:
    """The multi-coil MRI operator for given maps, with the FFT of a `Grid` along the last axis or the last two.

    `maps` is (B or 1, sets, coils, *space) in any strides, and x is (B, sets, *space). The samples are
    (B, coils, count, rest), where `rest` counts the entries of the axes that are not transformed.
    """

    def __init__(self, maps: Tensor, grid: Grid) -> None:
        self.grid, (batch, sets, self.coils, *self.space) = grid, maps.shape
        self.rest, planar = math.prod(self.space[: -len(grid.plans)]), len(grid.plans) == 2
        planes, rows, width = (self.rest, *self.space[-2:]) if planar else (1, self.rest, self.space[-1])
        strips = -(-rows // grid.lanes)
        # The rows of a task, and its strips.
        self.task = (rows, strips) if planar else (grid.lanes, 1)
        self.groups = -(-self.coils // GROUP) if planar and planes < FEW_PLANES else 1
        packed = torch.empty((batch, sets, self.coils, planes, strips, 2 * width, grid.lanes), **self._like)
        if rows % grid.lanes:
            packed[..., -1, :, :] = 0
        self.maps = packed.numpy().reshape(batch, sets, self.coils, planes * strips, width, 2, grid.lanes)
        # Strided maps are copied a coil at a time, which saves memory.
        for index in [()] if maps.is_contiguous() else np.ndindex(*maps.shape[:3]):
            source, target = _as_floats(maps[index]).reshape(-1, rows, 2 * width), self.maps[index].reshape(-1)
            run_in_shares(partial(_build_packer(grid.lanes), source, target), len(source), source.size)

    @property
    def _like(self) -> dict[str, Any]:
        return {"dtype": self.grid.dtype, "device": "cpu"}

    def forward(self, x: Tensor, gains: np.ndarray, table: Any) -> Tensor:
        samples = x.new_empty((len(x), self.coils, table[0].shape[1], self.rest))
        self._run(FORWARD, x, samples, gains, table)
        return samples

    def adjoint(self, samples: Tensor, gains: np.ndarray, table: Any) -> Tensor:
        return self._sum_coils(ADJOINT, samples, gains, table)

    def normal(self, x: Tensor, gains: np.ndarray) -> Tensor:
        return self._sum_coils(NORMAL, x, gains, _NO_SAMPLES)

    def _sum_coils(self, mode: int, given: Tensor, gains: np.ndarray, table: Any) -> Tensor:
        result = given.new_empty((self.groups * len(given), self.maps.shape[1], *self.space))
        self._run(mode, given, result, gains, table)
        return result if self.groups == 1 else sum(result.chunk(self.groups)[1:], result[: len(given)])

    def _run(self, mode: int, given: Tensor, result: Tensor, gains: np.ndarray, table: Any) -> None:
        grid, (_, sets, _, strips, width, _, lanes), span = self.grid, self.maps.shape, self.task[1]
        plans = [(plan.stages, plan.roots.astype(self.maps.dtype)) for plan in (grid.plans[-1], grid.plans[0])]
        sizes = len(grid.plans) == 2, len(given), self.groups, math.prod(self.space[:-1]), self.rest, *self.task
        arrays = _as_floats(given).reshape(-1), _as_floats(result).reshape(-1)
        kernel = _build_kernel(name_radices(*grid.plans), lanes)
        kernel = partial(kernel, mode, tuple(map(int, sizes)), self.maps, gains, table, tuple(plans), arrays)
        columns = max(grid.sides[0], span * lanes)
        lengths = [sets * span * width] * 2 + [span * (grid.sides[-1] + -grid.sides[-1] % lanes), columns]

        def job(low: int, high: int) -> None:
            kernel(tuple(torch.zeros(2 * lanes * length, **self._like).numpy() for length in lengths), low, high)

        run_in_shares(job, self.groups * len(given) * strips // span, 4 * len(given) * self.maps[0].size // 2)


def _as_floats(values: Tensor) -> np.ndarray:
    return torch.view_as_real(values.detach().resolve_conj().resolve_neg().contiguous()).numpy()


@cache
def _build_packer(lanes: int) -> Any:
    def pack(source: Any, target: Any, low: int, high: int) -> None:
        _, rows, width = source.shape
        for plane in range(low, high):
            for top in range(0, rows, lanes):
                end = (plane * (rows + -rows % lanes) + top) * width, lanes
                transpose(source, ((plane * rows + top) * width, width), target, end, (min(lanes, rows - top), width))

    return compile_variant(pack, str(lanes), **OPTIONS)


@cache
def _build_kernel(radices: str, lanes: int) -> Any:
    def strips(
        mode: int,
        sizes: Any,
        maps: Any,
        gains: Any,
        table: Any,
        plans: Any,
        arrays: Any,
        work: Any,
        low: int,
        high: int,
    ) -> None:
        planar, batch, groups, all_rows, rest, task_rows, span = sizes
        (slots, starts), (across, down), (given, result), (image, total, lines, column) = table, plans, arrays, work
        (_, sets, coils, all_strips, width, _, _), (_, _, blocks, length, _) = maps.shape, gains.shape
        pitch, zero, tasks = 2 * lanes, fill(maps.dtype.type(0), lanes), all_strips // span
        # The floats in a strip of the image, in one of its padded spectrum, and in the maps of one set.
        size, padded, one_set = width * pitch, len(lines) // span, coils * all_strips * width * pitch
        spectrum = column if planar else lines
        for number in range(low, high):
            group, sample, task = number // tasks // batch, number // tasks % batch, number % tasks
            rows = min(task_rows, all_rows - task * task_rows)
            for at in range(sets * span * (mode != ADJOINT)):
                top = (sample * sets + at // span) * all_rows + task * task_rows + at % span * lanes
                shape = min(lanes, rows - at % span * lanes), 2 * width
                transpose(given, (top * 2 * width, 2 * width), image, (at * size, lanes), shape)
            for at in range(0, len(total) * (mode != FORWARD), lanes):
                store(total, at, zero)
            for coil in range(coils * group // groups, coils * (group + 1) // groups):
                first = sample % len(maps) * sets * one_set + (coil * all_strips + task * span) * size
                for strip in range(span * (mode != ADJOINT)):
                    for at in range(0, size, pitch):
                        real = imaginary = zero
                        for own in range(sets):
                            here, there = first + own * one_set + strip * size + at, (own * span + strip) * size + at
                            a, b = load(maps, here, lanes), load(maps, here + lanes, lanes)
                            c, d = load(image, there, lanes), load(image, there + lanes, lanes)
                            real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
                        store(lines, strip * padded + at, real)
                        store(lines, strip * padded + at + lanes, imaginary)
                    for at in range(size, padded, lanes):
                        store(lines, strip * padded + at, zero)
                    transform(lines, strip * padded, across[0], across[1], radices)
                for block in range(blocks):
                    for at in range(2 * span * planar * (mode != ADJOINT)):
                        here, there = at // 2 * padded + block * lanes * pitch, at // 2 * lanes * pitch
                        part = at % 2 * lanes
                        transpose(lines, (here + part, pitch), column, (there + part, pitch), (lanes, lanes))
                    if planar or mode == ADJOINT:
                        for at in range(span * lanes * pitch * (mode != ADJOINT), len(spectrum), lanes):
                            store(spectrum, at, zero)
                    if planar and mode != ADJOINT:
                        transform(column, 0, down[0], down[1], radices)
                    # Where this block's samples lie, and how many neighbours along the other axes each has here.
                    mine, run, begin, end = sample % len(slots), 1 if planar else rows, 0, 0
                    if mode != NORMAL:
                        begin, end = starts[mine, block], starts[mine, block + 1]
                    origin = (sample * coils + coil) * slots.shape[1] * rest + task * (1 if planar else lanes)
                    for index in range(begin, end * (mode == ADJOINT)):
                        here, there = np.uintp(slots[mine, index]), np.uintp(2 * (origin + index * rest))
                        for row in range(np.uintp(run)):
                            spectrum[here + row] = given[there + row + row]
                            spectrum[here + row + np.uintp(lanes)] = given[there + row + row + np.uintp(1)]
                    mask = (sample * len(gains) // batch * gains.shape[1] + coil % gains.shape[1]) * blocks + block
                    for at in range(0, length * lanes, lanes):
                        gain = load(gains, mask * length * lanes + at, lanes)
                        store(spectrum, 2 * at, load(spectrum, 2 * at, lanes) * gain)
                        store(spectrum, 2 * at + lanes, load(spectrum, 2 * at + lanes, lanes) * gain)
                    for index in range(begin, end * (mode == FORWARD)):
                        here, there = np.uintp(slots[mine, index]), np.uintp(2 * (origin + index * rest))
                        for row in range(np.uintp(run)):
                            result[there + row + row] = spectrum[here + row]
                            result[there + row + row + np.uintp(1)] = spectrum[here + row + np.uintp(lanes)]
                    if planar and mode != FORWARD:
                        invert(column, 0, down[0], down[1], radices)
                        for at in range(2 * span):
                            here, there = at // 2 * padded + block * lanes * pitch, at // 2 * lanes * pitch
                            part = at % 2 * lanes
                            transpose(column, (there + part, pitch), lines, (here + part, pitch), (lanes, lanes))
                for strip in range(span * (mode != FORWARD)):
                    invert(lines, strip * padded, across[0], across[1], radices)
                    for own in range(sets):
                        for at in range(0, size, pitch):
                            here, there = first + own * one_set + strip * size + at, (own * span + strip) * size + at
                            a, b = load(maps, here, lanes), load(maps, here + lanes, lanes)
                            c = load(lines, strip * padded + at, lanes)
                            d = load(lines, strip * padded + at + lanes, lanes)
                            store(total, there, load(total, there, lanes) + a * c + b * d)
                            store(total, there + lanes, load(total, there + lanes, lanes) + a * d - b * c)
            for at in range(sets * span * (mode != FORWARD)):
                top = ((group * batch + sample) * sets + at // span) * all_rows + task * task_rows + at % span * lanes
                shape = 2 * width, min(lanes, rows - at % span * lanes)
                transpose(total, (at * size, lanes), result, (top * 2 * width, 2 * width), shape)

    return compile_variant(strips, f"{radices}_{lanes}", **OPTIONS)
