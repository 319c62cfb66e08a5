"""The CPU parallel-beam projector and its transpose in float32, vectorised over eight evenly spaced rays.

Eight neighbouring rays cross a line within a few pixels, so two loads and two permutations fetch all that they read.
The transpose gathers likewise: eight neighbouring pixels lie between a few rays. That needs the rays to be at least a
pixel apart, so a view of closer rays is dealt into several interleaved subsets, each of which is a row of `subsets`.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.simd import fill, load, pick, relu, store, to_float

# A place within eight entries fills 32 bits.
LANES, BITS = 8, 29
ONE = 1 << BITS
# So many lines stay in the cache together: where they are read, and where they are also written.
BAND, WRITTEN_BAND = 64, 8
# Zeros on each side of a line or a subset, into which a band's outer rays and pixels reach.
PAD = BAND + 2 * LANES
# Pixels by which a ray may miss its even place, and the range of spacings for which the kernel pays and is precise.
UNEVEN, CLOSEST, WIDEST = 1e-8, 1 / 16, 7.0
# The columns of `subsets`.
FIRST, STRIDE, COUNT, START, SPACING, SLOPE, LENGTH, SIDEWAYS = range(8)

_kernel: Any = partial(compile_variant, key="parallel", **OPTIONS)


@_kernel
def _fill_subsets(rays: Any, table: Any) -> int:
    first = rows = 0
    while first < len(rays):
        start, slope, length, sideways = rays[first, 0], rays[first, 1], rays[first, 2], rays[first, 3]
        end, spacing = first + 1, rays[min(first + 1, len(rays) - 1), 0] - start
        while end < len(rays) and abs(rays[end, 0] - start - (end - first) * spacing) <= UNEVEN:
            if rays[end, 1] != slope or rays[end, 2] != length or rays[end, 3] != sideways:
                break
            end += 1
        if end - first < 2 * LANES or not CLOSEST <= abs(spacing) <= WIDEST or not abs(slope) <= 1:
            return 0
        spacing = (rays[end - 1, 0] - start) / (end - 1 - first)
        step = math.ceil((1 - UNEVEN) / abs(spacing))
        for offset in range(step):
            own, row = first + offset if spacing > 0 else end - 1 - offset, table[rows]
            row[FIRST], row[STRIDE] = own, step if spacing > 0 else -step
            row[COUNT] = (end - first - offset + step - 1) // step
            row[START], row[SPACING] = rays[own, 0], max(step * abs(spacing), 1.0)
            row[SLOPE], row[LENGTH], row[SIDEWAYS] = slope, length, sideways
            rows += 1
        first = end
    return rows


def find_subsets(rays: np.ndarray) -> np.ndarray:
    """Group parallel-beam rays into subsets of evenly spaced rays, and return a table with one row per subset.

    The table is empty if some ray belongs to no such subset.
    """
    table = np.empty((len(rays), 8))
    return table[: _fill_subsets(rays, table)].copy()


def choose_pitch(length: int) -> int:
    """Choose the padded length of an image row. An odd number of cache lines spreads a column over the whole cache."""
    return ((length + 2 * PAD + 15) // 16 | 1) * 16


@_kernel
def gather(planes: Any, subsets: Any, sums: Any, spare: Any, low: int, high: int) -> None:
    """Forward-project an image along the groups of parallel rays `low` to `high`, adding the integrals to `sums`.

    `planes` is (2, size, pitch): the image and its transpose, `PAD` entries in.
    """
    size, pitch, totals, offsets = planes.shape[1], planes.shape[2], spare[0], spare[1]
    for band in range(0, size, BAND):
        lines = min(BAND, size - band)
        for subset in range(low, high):
            row = subsets[subset]
            start, spacing, slope = row[START] + band * row[SLOPE], row[SPACING], row[SLOPE]
            first = max(math.ceil((-1 - start - max(slope * lines, 0.0)) / spacing), 0)
            end = min(math.floor((size - start - min(slope * lines, 0.0)) / spacing) + 1, int(row[COUNT]))
            used, step = int((LANES - 1) / spacing) + 1, np.int64(round(slope * ONE))
            for lane in range(LANES):
                offsets[lane] = min(int(lane * spacing * ONE), (LANES - 1) * ONE)
            spread, top = load(offsets, 0, LANES), (int(row[SIDEWAYS]) * size + band) * pitch + PAD
            for ray in range(first, end, used):
                place = np.int64(round((start + ray * spacing) * ONE)) + (top << BITS)
                phase, level = fill(np.uint32(place & (ONE - 1)), LANES), fill(np.float32(0), LANES)
                rise = level
                for _ in range(lines):
                    within = phase + spread
                    left = pick(planes, place >> BITS, within >> BITS)
                    right = pick(planes, (place >> BITS) + 1, within >> BITS)
                    level, rise = level + left, rise + (right - left) * to_float(within & (ONE - 1), left)
                    place, phase = place + step + (pitch << BITS), (phase + step) & (ONE - 1)
                store(totals, 0, (level + rise * (1 / ONE)) * row[LENGTH])
                for lane in range(min(used, end - ray)):
                    sums[np.uint64(int(row[FIRST]) + (ray + lane) * int(row[STRIDE]))] += totals[lane]


@_kernel
def pack(sums: Any, subsets: Any, packed: Any) -> None:
    """Copy each ray subset's sinogram values, scaled by ray length, into its own padded row of `packed`."""
    for subset in range(len(subsets)):
        row = subsets[subset]
        first, stride = int(row[FIRST]), int(row[STRIDE])
        for ray in range(int(row[COUNT])):
            packed[subset, PAD + ray] = sums[np.uint64(first + ray * stride)] * row[LENGTH]


@_kernel
def scatter(planes: Any, subsets: Any, packed: Any, spare: Any, low: int, high: int) -> None:
    """Back-project a sinogram onto the image and its transpose, for the bands of rows numbered `low` to `high`.

    A band has `WRITTEN_BAND` rows.
    """
    size, pitch, offsets = planes.shape[1], planes.shape[2], spare[1]
    for band in range(low * WRITTEN_BAND, high * WRITTEN_BAND, WRITTEN_BAND):
        lines = min(WRITTEN_BAND, size - band)
        for subset in range(len(subsets)):
            row = subsets[subset]
            start, spacing, slope = row[START] + band * row[SLOPE], row[SPACING], row[SLOPE]
            first = max(math.floor(start + min(slope * lines, 0.0) - 1), 0) // LANES * LANES
            end = min(math.ceil(start + max(slope * lines, 0.0) + (row[COUNT] - 1) * spacing + 1), size)
            per_pixel = ONE / spacing
            for lane in range(LANES):
                offsets[lane] = int(lane * per_pixel)
            spread, step = load(offsets, 0, LANES), np.int64(round(LANES * per_pixel))
            one, lowest = fill(np.float32(1), LANES), fill(np.float32(1 - spacing), LANES)
            for line in range(lines):
                place = np.int64(round((first - start - line * slope) * per_pixel))
                place += (subset * packed.shape[1] + PAD) << BITS
                phase = fill(np.uint32(place & (ONE - 1)), LANES)
                top = (int(row[SIDEWAYS]) * size + band + line) * pitch + PAD
                for pixel in range(top + first, top + end, LANES):
                    within = phase + spread
                    left = pick(packed, place >> BITS, within >> BITS)
                    right = pick(packed, (place >> BITS) + 1, within >> BITS)
                    distance = to_float(within & (ONE - 1), left) * (1 / per_pixel)
                    total = load(planes, pixel, LANES) + left * relu(one - distance)
                    store(planes, pixel, total + right * relu(lowest + distance))
                    place, phase = place + step, (phase + step) & (ONE - 1)
