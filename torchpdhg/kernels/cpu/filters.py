"""Launching the CPU filter-bank kernels on torch tensors, with padding and threads."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.filter_passes import (
    BLOCK_BYTES,
    FILTERS,
    PITCH,
    ROWS,
    TAPS,
    TILE,
    VECTORS,
    Bank,
    Scratch,
    build_backward_pass,
    build_forward_pass,
    build_weighted_pass,
    group_rows,
)
from torchpdhg.kernels.cpu.workspace import allocate
from torchpdhg.kernels.padding import Padding, compute_offsets
from torchpdhg.kernels.threads import count_threads, run_all

# A batch is cut into about this many bands, of at least so many entries. The thread count has no say, and so none in
# the order of any sum.
BANDS, LEAST_BAND = 32, 16384
# A coefficient takes as long as this many of the updates that `count_threads` counts.
WORK = 3


@lru_cache(maxsize=32)
def _tabulate_bank(padding: Padding, count: int) -> tuple[np.ndarray, tuple[Any, ...]]:
    """Compute the index tables for convolving a padded image with `count` filters: tap order and memory offsets."""
    lines, taps = compute_offsets(padding)
    # Taps of one group lie in different lines where they can, since stores that overlap wait for each other.
    order = np.arange(len(taps)).reshape(-1, padding.size).T.flatten()
    targets = np.resize(taps[order], (-(-len(taps) // ROWS), ROWS))
    rows = np.arange(-(-count // ROWS) * ROWS + FILTERS) * PITCH
    return order, (
        lines,
        np.resize(taps, len(taps) + TAPS),
        targets,
        rows,
        rows[:-FILTERS].reshape(-1, ROWS),
        padding.width,
    )


@lru_cache(maxsize=32)
def _cut_bands(padding: Padding, batch: int, itemsize: int) -> list[int]:
    """Split an image into bands of rows for the threads, and return the band boundaries in SIMD blocks.

    The taps of a band reach no further than the next band.
    """
    space, block = padding.space, BLOCK_BYTES // itemsize
    blocks = math.prod(space[:-1]) * -(-padding.width // block)
    slabs = space[0] if len(space) > 1 else blocks
    least = padding.size * (1 if len(space) > 1 else padding.parts)
    bands = max(min(BANDS // batch, blocks * block // LEAST_BAND, slabs // least), 1)
    return [slabs * band // bands * (blocks // slabs) for band in range(bands + 1)]


class _Run:
    """One filter-bank pass on the CPU: it pads the images, and runs compiled code on each band of rows."""

    def __init__(self, padding: Padding, filters: Tensor, batch: int) -> None:
        # The arrays are NumPy's, since each call to torch costs more.
        matrix = _to_real_array(filters).reshape(len(filters), -1)
        order, tables = _tabulate_bank(padding, len(matrix))
        self.bank = Bank(len(matrix), group_rows(matrix), group_rows(matrix.T[order]), *tables)
        self.padding, self.shape, self.dtype = padding, (batch, *padding.shape), matrix.dtype
        self.cuts = _cut_bands(padding, batch, matrix.itemsize)

    def launch(self, kernel: Any, arguments: Callable[[int, int, np.ndarray], Sequence[Any]]) -> Tensor:
        """Run a compiled kernel in parallel on bands of each image's rows, and return the sum of its outputs, cropped.

        `arguments` gives the kernel's remaining arguments, from the sample, the band, and its output array.
        """
        bands = len(self.cuts) - 1
        # Neighbouring bands overlap, so they add to two copies by turns.
        sums = np.zeros((min(bands, 2), self.shape[0], math.prod(self.shape[1:])), self.dtype)

        def job(tasks: Iterable[tuple[int, int]], scratch: Scratch) -> None:
            for n, band in tasks:
                kernel(self.bank, *self.cuts[band : band + 2], scratch, *arguments(n, band, sums[band % 2, n]))

        self.share_out(job, bands)
        inside = sums.reshape(len(sums), *self.shape)[self.padding.inside]
        x = inside[0].copy() if bands == 1 else np.add(*inside, order="C")
        return torch.from_numpy(x if self.padding.parts == 1 else x.view(np.result_type(x, np.complex64)))

    def share_out(self, job: Callable[[Iterable[tuple[int, int]], Scratch], None], bands: int) -> None:
        """Call `job` in each thread, with that thread's (sample, band) pairs and its scratch memory."""
        bank, batch = self.bank, self.shape[0]

        def work(tasks: range) -> None:
            memory = np.zeros((2 * len(bank.rows) + 5) * PITCH, self.dtype)
            memory = memory[-memory.ctypes.data % 64 // memory.itemsize :][: len(memory) - PITCH]
            tiles, pixels = memory[4 * PITCH :].reshape(2, -1), memory[: 4 * PITCH].reshape(4, -1)
            scratch = Scratch(np.empty((TILE, 3), np.int64), tiles[0], tiles[1], pixels)
            job((divmod(task, bands) for task in tasks), scratch)

        count = batch * bands
        threads = min(count_threads(batch * len(bank.lines) * bank.width * bank.filters * WORK), count)
        run_all(work, [range(count * i // threads, count * (i + 1) // threads) for i in range(threads)])

    def pad(self, x: Tensor | None) -> np.ndarray:
        """Pad images with zeros, and flatten them to (N, entries). None stands for images of zeros."""
        images = np.zeros(self.shape, self.dtype)
        if x is not None:
            images[self.padding.inside] = _to_real_array(x)
        return images.reshape(len(images), -1)

    def bind_inputs(
        self, x: Tensor, y: Tensor, weight: Tensor, factor: Tensor, smoothing: Tensor | None, relaxation: float
    ) -> Callable[[int], tuple[Any, ...]]:
        """Convert the dual update's inputs to arrays, and return a function from a sample's index to its inputs."""
        # The first dual is a broadcast zero, which is not worth spelling out for every filter.
        duals = _flatten_channels(y if any(y.stride()[:2]) else y[:1, :1])
        images, factors, number = self.pad(x), _to_real_array(factor), self.dtype.type
        weight = weight[:1] if weight.stride(0) == 0 else weight
        weights = _flatten_channels(
            weight if math.prod(weight.shape[2:]) == 1 else weight.expand(-1, -1, *self.padding.space)
        )
        widths = np.zeros_like(factors) if smoothing is None else _to_real_array(smoothing)
        constants = number(relaxation - 1), number(np.finfo(self.dtype).tiny ** 0.5)
        return lambda n: (
            images[n],
            duals[n % len(duals)],
            weights[n % len(weights)],
            (factors[n], widths[n], *constants),
        )


def _to_real_array(x: Tensor) -> np.ndarray:
    """Convert a tensor to a contiguous real array, with the two parts of a complex entry side by side."""
    array = np.ascontiguousarray(x.numpy(force=True))
    return array.view(array.real.dtype)


def _flatten_channels(y: Tensor) -> np.ndarray:
    """Convert images to a real array of shape (N, channels, entries)."""
    return _to_real_array(y).reshape(*y.shape[:2], -1)


def filter_step(
    filters: Tensor, x: Tensor, y: Tensor, *terms: Any, relaxation: float, joined: bool
) -> tuple[Tensor, Tensor]:
    """Take PDHG's dual update for the filter bank K on the CPU, and return the new y and Kᴴy. See `make_dual_step`."""
    run, dual = _Run(Padding.of(x, filters), filters, len(x)), allocate(y.shape, y.dtype)
    inputs, duals, parts = run.bind_inputs(x, y, *terms, relaxation), _flatten_channels(dual), run.padding.parts  # type: ignore[call-arg]
    kernel = build_forward_pass(parts, parts == 1 and not joined and terms[2] is None)
    return dual, run.launch(kernel, lambda n, _, sums: (inputs(n), joined, duals[n], sums))


def filter_step_backward(
    grads: Sequence[Tensor | None],
    needed: Sequence[bool],
    filters: Tensor,
    x: Tensor,
    y: Tensor,
    *terms: Any,
    relaxation: float,
    joined: bool,
) -> list[Tensor | None]:
    run, (weight, factor, smoothing) = _Run(Padding.of(x, filters), filters, len(x)), terms
    inputs, parts = run.bind_inputs(x, y, weight, factor, smoothing, relaxation), run.padding.parts
    nothing, (count, taps) = np.empty((len(x), 0, 0), run.dtype), (len(filters), math.prod(filters.shape[1:]))
    of_dual, of_adjoint = nothing if grads[0] is None else _flatten_channels(grads[0]), run.pad(grads[1])
    # A gradient that is not wanted is written over and over to one row for each sample.
    to_y = allocate(y.shape if needed[2] else (len(y), 1, *y.shape[2:]), y.dtype)
    to_weight = allocate((*weight.shape[:2], *y.shape[2:]), weight.dtype) if needed[3] else None
    duals, weights = _flatten_channels(to_y), nothing if to_weight is None else _flatten_channels(to_weight)
    tasks, groups = (len(x), len(run.cuts) - 1), (-(-count // FILTERS) * needed[0], -(-taps // TAPS))
    lanes = BLOCK_BYTES // VECTORS // run.dtype.itemsize
    products, totals = np.zeros((*tasks, *groups, FILTERS, TAPS, lanes), run.dtype), np.zeros((*tasks, 2))

    def arguments(n: int, band: int, sums: np.ndarray) -> tuple[Any, ...]:
        results = sums, duals[n], weights[n], products[n, band], totals[n, band]
        return inputs(n), joined, (of_dual[n], of_adjoint[n]), results

    to_x = run.launch(build_backward_pass(parts, parts == 1 and not joined and smoothing is None), arguments)
    matrix = np.einsum("nbftijl->fitj", products).reshape(groups[0] * FILTERS, groups[1] * TAPS)[:count, :taps]
    to_factor, to_smoothing = map(torch.from_numpy, totals.sum(1).T.astype(run.dtype))
    return [
        torch.from_numpy(matrix.reshape(filters.shape)) if needed[0] else None,
        to_x,
        to_y if needed[2] else None,
        None if to_weight is None else to_weight.sum_to_size(weight.shape),
        to_factor,
        None if smoothing is None else to_smoothing,
    ]


def apply_weighted_normal(x: Tensor, filters: Tensor, weights: Tensor) -> Tensor:
    """Compute Wᵀ(weights·Wx) for a filter bank W, with replicate padding at the image borders.

    x is (N, parts, H, W), `filters` (F, size, size) and `weights` (N, F, H, W), which the parts share.
    """
    (_, parts, height, width), size = x.shape, filters.shape[-1]
    images, gains = _to_real_array(x).reshape(-1, height, width), _flatten_channels(weights)
    run, result = _Run(Padding((height, width), 1, size, 1), filters, len(images)), np.empty_like(images)
    bands = max(min(height // size, height * width // LEAST_BAND), 1)
    cuts, kernel = [height * band // bands for band in range(bands + 1)], build_weighted_pass()
    edges = np.empty((len(images), bands, size - 1, width), run.dtype)

    def job(tasks: Iterable[tuple[int, int]], scratch: Scratch) -> None:
        room = tuple(np.zeros((2, height // bands + size, run.shape[-1]), run.dtype))
        for n, band in tasks:
            own = images[n], gains[n // parts], room, result[n], edges[n, band]
            kernel(run.bank, cuts[band], cuts[band + 1], scratch, *own)

    run.share_out(job, bands)
    for k in range(size // 2):
        # The rows beyond the image are copies of its first and last.
        result[:, [max(cut - size // 2 + k, 0) for cut in cuts[:-1]]] += edges[:, :, k]
        result[:, [min(cut + k, height - 1) for cut in cuts[1:]]] += edges[:, :, size // 2 + k]
    return torch.from_numpy(result.reshape(x.shape))
