"""CPU kernels for the cone-beam projector, its transpose, and the back-projection of FDK.

Volumes and views are stored as vertical columns (profiles), with the height along the lanes of a vector. All three
kernels then read a blend of two neighbouring profiles at evenly spaced heights, which a load of two vectors and a
permutation fetch together.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from numba import njit
from torch import Tensor

from torchpdhg.kernels.cones import GROWTH, LENGTH, ROW, SCALE, SIDEWAYS, SLICE, SLOPE, START
from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.fft import transpose
from torchpdhg.kernels.cpu.simd import (
    fill,
    get_first_lane,
    get_vector_bytes,
    load,
    look_up,
    minimum,
    relu,
    round_down,
    store,
    to_float,
    truncate,
)
from torchpdhg.kernels.cpu.workspace import NUMPY_TYPES, allocate
from torchpdhg.kernels.threads import run_in_shares

REGISTER_BYTES = get_vector_bytes()
LANES = REGISTER_BYTES // 4
WINDOW = 2 * LANES
# So many lines of a volume, or so many views, are summed in a register.
BAND = 16
# A band is cut into tiles of about this size, which stay in a core's own cache while all the views pass through them.
# A ray slants into the next tile, so they have a least width.
TILE_BYTES, NARROWEST = 2**19, 16
# What is noted of each profile in a band: its weight, its neighbour's, the spacing of the heights in it, and 1 / that.
OWN, NEXT, SPACING, INVERSE = range(4)
# Rounding must not take the last lane out of a window.
SLACK = 0.02

_kernel: Any = partial(compile_variant, key="cones", **OPTIONS)
_part: Any = njit(**OPTIONS)


@_part
def _cross(ray: Any, shape: Any, first: int, end: int, spare: Any) -> tuple[int, int]:
    """Find the vertical voxel columns that one detector column's rays cross, and their interpolation weights.

    Write those in image rows or columns `first` to `end` to `spare`. Return their count and the stride to a neighbour.
    """
    (places, notes, _), (height, width, pitch), count = spare, shape, 0
    lines, side, along, across = (width, height, 1, width) if ray[SIDEWAYS] else (height, width, width, 1)
    for line in range(first, min(end, lines - 2)):
        place = ray[START] + 1 + ray[SLOPE] * line
        if 0 < place < side - 1:
            right = (place - int(place)) * ray[LENGTH]
            places[count] = ((line + 1) * along + int(place) * across) * pitch
            notes[OWN, count], notes[NEXT, count] = ray[LENGTH] - right, right
            notes[SPACING, count] = ray[SCALE] + ray[GROWTH] * line
            count += 1
    return count, across * pitch


@_part
def _bound_spacings(notes: Any, count: int) -> tuple[float, float]:
    least, most = math.inf, 0.0
    for each in range(count):
        least, most = min(least, notes[SPACING, each]), max(most, notes[SPACING, each])
    return least, most


@_part
def _read(source: Any, step: int, count: int, spare: Any, target: Any, at: int, sizes: Any, levels: Any) -> None:
    """Forward-project or back-project into one vertical column of `target`, by summing interpolated `source` columns.

    `spare` lists those columns. `sizes` are the lengths of a source and a target column. `levels` holds the heights
    that coincide in the two, and how far the entries beyond the source's ends reach.
    """
    (places, notes, lanes), real = spare, source.dtype.type
    least, most = _bound_spacings(notes, count)
    used, top = int(min((WINDOW - 2 - SLACK) / most + 1, LANES)), fill(real(sizes[0] + 1), LANES)
    below, above = -1 - levels[0] - levels[2], sizes[0] - levels[0] + levels[2]
    first = int(max(levels[1] + min(below / least, below / most), 0))
    end = int(min(levels[1] + max(above / least, above / most) + 1, sizes[1]))
    one, level = fill(real(1), LANES), fill(real(levels[0] + 1), LANES)
    kept = minimum(relu(one * used - load(lanes, 0, LANES)), one)
    for entry in range(first - first % used, end, used):
        lift, total = load(lanes, 0, LANES) + (entry - levels[1]), fill(real(0), LANES)
        for each in range(count):
            rise = minimum(relu(lift * notes[SPACING, each] + level), top)
            index = truncate(rise)
            start, within = places[each] + get_first_lane(index), index - get_first_lane(index)
            window = (
                load(source, start, WINDOW) * notes[OWN, each] + load(source, start + step, WINDOW) * notes[NEXT, each]
            )
            lower = look_up(window, within)
            total = total + (lower + (look_up(window, within + 1) - lower) * (rise - to_float(index, rise)))
        store(target, at + entry + 1, load(target, at + entry + 1, LANES) + total * kept)


@njit(forceinline=True, **OPTIONS)
def _load_rows(sums: Any, at: int, sizes: Any, row: int) -> Any:
    """Load a window of a detector column from `row` on. One that lies beyond an end gets the zeros next to it."""
    return load(sums, at + 1 - WINDOW + min(max(row + WINDOW, 0), sizes[1] + WINDOW), WINDOW)


@_part
def _write(
    volume: Any, step: int, count: int, spare: Any, sums: Any, at: int, sizes: Any, levels: Any, spacings: Any
) -> None:
    """Back-project one detector column into the voxel columns that its rays cross, which `spare` lists.

    This is the transpose of `_read`. Each voxel gathers from the rays that pass within one voxel of it. `spacings`
    bounds those of the columns.
    """
    (places, notes, lanes), (least, most), real = spare, spacings, volume.dtype.type
    used, reach = int(min((WINDOW - 4 - SLACK) * least + 1, LANES)), math.ceil(1 / least)
    below, above = -levels[1], sizes[1] - 1 - levels[1]
    first = math.floor(max(levels[0] + min(below * least, below * most), 0))
    end = math.floor(min(levels[0] + max(above * least, above * most) + 2, sizes[0]))
    one, centre = fill(real(1), LANES), fill(real(levels[1]), LANES)
    kept = minimum(relu(one * used - load(lanes, 0, LANES)), one)
    for each in range(count):
        notes[INVERSE, each] = real(1) / notes[SPACING, each]
    for entry in range(first - first % used, end, used):
        height = load(lanes, 0, LANES) + (entry - levels[0])
        for each in range(count):
            # The last ray below each voxel, and the weights that it and the next would have if none were negative.
            spacing, last = notes[SPACING, each], round_down(height * notes[INVERSE, each] + centre)
            index, drop = truncate(last), (last - centre) * spacing - height
            row, within = get_first_lane(index), index - get_first_lane(index)
            lower, upper = one + drop, one - spacing - drop
            window = _load_rows(sums, at, sizes, row - 1)
            total = look_up(window, within + 1) * relu(lower) + look_up(window, within + 2) * relu(upper)
            # Most geometries need no more than the four rays that share this window.
            if reach > 1:
                total = total + look_up(window, within) * relu(lower - spacing)
                total = total + look_up(window, within + 3) * relu(upper - spacing)
                for tap in range(2, reach):
                    down, up = _load_rows(sums, at, sizes, row - tap), _load_rows(sums, at, sizes, row + 1 + tap)
                    total = total + look_up(down, within) * relu(lower - spacing * real(tap))
                    total = total + look_up(up, within) * relu(upper - spacing * real(tap))
            start, total = places[each] + entry + 1, total * kept
            store(volume, start, load(volume, start, LANES) + total * notes[OWN, each])
            store(volume, start + step, load(volume, start + step, LANES) + total * notes[NEXT, each])


@_part
def _is_in_tile(ray: Any, band: int, tile: int, width: int, tiles: int) -> bool:
    """Whether this tile takes the ray's whole way through a band, which is so for one tile: that at its middle."""
    place = ray[START] + ray[SLOPE] * (band + BAND / 2)
    return (tile == 0 or place >= tile * width) and (tile == tiles - 1 or place < (tile + 1) * width)


@_part
def _cut_tiles(volume: Any, sideways: int) -> tuple[int, int]:
    """Find the width of the tiles of a band of lines, and their count."""
    width = max(TILE_BYTES // (BAND * volume.shape[2] * volume.itemsize), NARROWEST)
    return width, max(volume.shape[1 - sideways] // width, 1)


@_kernel
def _gather(volume: Any, rays: Any, sums: Any, sizes: Any, sideways: int, spare: Any, low: int, high: int) -> None:
    width, tiles = _cut_tiles(volume, sideways)
    for band in range(0, volume.shape[sideways] - 2, BAND):
        for tile in range(tiles):
            for column in range(low, high):
                ray = rays[column]
                if ray[SIDEWAYS] == sideways and _is_in_tile(ray, band, tile, width, tiles):
                    count, step = _cross(ray, volume.shape, band, band + BAND, spare)
                    if count:
                        levels = ray[SLICE], ray[ROW], 0.0
                        _read(volume, step, count, spare, sums, column * sums.shape[1], sizes, levels)


@_kernel
def _scatter(volume: Any, rays: Any, sums: Any, sizes: Any, sideways: int, spare: Any, low: int, high: int) -> None:
    width, tiles = _cut_tiles(volume, sideways)
    for band in range(low - low % BAND, high, BAND):
        for tile in range(tiles):
            for column in range(len(rays)):
                ray = rays[column]
                if ray[SIDEWAYS] == sideways and _is_in_tile(ray, band, tile, width, tiles):
                    # The bounds decide the rounding, so they are the whole band's even if threads share it.
                    count, step = _cross(ray, volume.shape, band, band + BAND, spare)
                    spacings, levels = _bound_spacings(spare[1], count), (ray[SLICE], ray[ROW])
                    if band < low or high < band + BAND:
                        count, step = _cross(ray, volume.shape, max(band, low), min(band + BAND, high), spare)
                    if count:
                        _write(volume, step, count, spare, sums, column * sums.shape[1], sizes, levels, spacings)


@_kernel
def _copy_transposed(source: Any, target: Any, shape: Any, strides: Any, _: Any, low: int, high: int) -> None:
    plane, step, page, pitch = strides
    for outer in range(low, high):
        transpose(source, (outer * plane, step), target, (outer * page, pitch), shape)


@_kernel
def _sum_views(views: Any, waves: Any, volume: Any, sizes: Any, geometry: Any, spare: Any, low: int, high: int) -> None:
    (places, notes, _), (centre, columns, rows, curvature, row, level) = spare, geometry
    (height, width, pitch), (count, side, step) = volume.shape, views.shape
    for band in range(0, count, BAND):
        for profile in range(low * width, high * width):
            down, right, met = profile // width - (height - 1) / 2, profile % width - (width - 1) / 2, 0
            for view in range(band, min(band + BAND, count)):
                cos, sin = waves[view, 0], waves[view, 1]
                nearness = 1 / (1 - curvature * (sin * right + cos * down))
                place = (cos * right - sin * down) * nearness * columns + centre
                if 0 <= place < side - 1:
                    after = (place - int(place)) * nearness * nearness
                    places[met], notes[SPACING, met] = (view * side + int(place)) * step, nearness * rows
                    notes[OWN, met], notes[NEXT, met] = nearness * nearness - after, after
                    met += 1
            if met:
                _read(views, step, met, spare, volume, profile * pitch, sizes, (row, level, math.inf))


def _allocate_profiles(like: Tensor, shape: Sequence[int], length: int) -> Tensor:
    """Allocate a zero tensor of shape (*shape, padded length), for vertical columns of voxels or detector pixels.

    Data start at index 1, which is aligned, and a window may be loaded from anywhere. A padded length that is no
    multiple of four SIMD vectors spreads the columns over the whole cache.
    """
    vectors = -(-length // LANES) + 1
    shape = (*shape, (vectors + (vectors % 4 == 0)) * LANES)
    memory = np.zeros(math.prod(shape) + 3 * WINDOW, NUMPY_TYPES[like.dtype])
    first = WINDOW + -(memory.ctypes.data + memory.itemsize) % REGISTER_BYTES // memory.itemsize
    return torch.from_numpy(memory[first : first + math.prod(shape)].reshape(shape))


def _run(kernel: Callable[..., None], like: Tensor, arguments: Sequence[Any], length: int, work: int) -> None:
    real, given = like.numpy().dtype, [own.numpy() if isinstance(own, Tensor) else own for own in arguments]

    def job(low: int, high: int) -> None:
        kernel(*given, (np.empty(BAND, np.int64), np.empty((4, BAND), real), np.arange(LANES, dtype=real)), low, high)

    run_in_shares(job, length, work)


def _transpose(source: Tensor, target: Tensor) -> None:
    """Copy (N, rows, columns) to (N, columns, rows), which torch does several times more slowly."""
    if source.stride(2) != 1 or source.is_neg() or not source.numel():
        target.copy_(source.mT)
        return
    spans = [1 + sum((n - 1) * step for n, step in zip(own.shape, own.stride())) for own in (source, target)]
    flat = [own.as_strided([span], [1]) for own, span in zip((source, target), spans, strict=True)]
    strides = *source.stride()[:2], *target.stride()[:2]
    _run(_copy_transposed, target, (*flat, tuple(source.shape[1:]), strides), len(source), source.numel())


def project(volumes: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    (depth, height, width), (views, rows, columns), rays = volumes.shape[1:], shape, rays.double().contiguous()
    padded = _allocate_profiles(volumes, (height + 2, width + 2), depth)
    result = allocate((len(volumes), *shape), volumes.dtype)
    for volume, own in zip(volumes.detach(), result, strict=True):
        sums = _allocate_profiles(volumes, [len(rays)], rows)
        _transpose(volume.transpose(0, 1), padded[1:-1, 1:-1, 1 : depth + 1])
        for sideways, lines in enumerate((height, width)):
            _run(_gather, sums, (padded, rays, sums, (depth, rows), sideways), len(rays), own.numel() * lines)
        _transpose(sums[:, 1 : rows + 1].unflatten(0, (views, columns)), own)
    return result


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    (depth, height, width), (views, rows, columns), rays = shape, sums.shape[1:], rays.double().contiguous()
    # A whole window of zeros lies between one column and the next.
    packed, result = _allocate_profiles(sums, [len(rays)], rows + LANES), allocate((len(sums), *shape), sums.dtype)
    for own, volume in zip(sums.detach(), result, strict=True):
        padded = _allocate_profiles(sums, (height + 2, width + 2), depth)
        _transpose(own, packed.unflatten(0, (views, columns))[..., 1 : rows + 1])
        # Threads share out the lines, which are the rows for some rays and the columns for the others.
        for sideways, lines in enumerate((height, width)):
            _run(_scatter, packed, (padded, rays, packed, (depth, rows), sideways), lines, own.numel() * lines)
        _transpose(padded[1:-1, 1:-1, 1 : depth + 1], volume.transpose(0, 1))
    return result


def sum_cone_views(groups: Iterable[Any], like: Tensor, shape: Sequence[int], geometry: Sequence[float]) -> Tensor:
    """Back-project the filtered (views, angles) in `groups` with the distance weights of FDK.

    `geometry` holds the axis's column, the columns and rows for each voxel there, the reciprocal of the source's
    distance in voxels, and the row and the slice of the source's plane. A view is zero beyond its sides, and its
    first and last rows go on.
    """
    (depth, height, width), constants = shape, (geometry[0] + 1, *map(float, geometry[1:]))
    volume = _allocate_profiles(like, (height, width), depth)
    for views, angles in groups:
        count, rows, columns = views.shape
        packed, waves = (
            _allocate_profiles(like, (count, columns + 2), rows),
            torch.stack([angles.cos(), angles.sin()], 1).double(),
        )
        _transpose(views, packed[:, 1:-1, 1 : rows + 1])
        packed[..., 0], packed[..., rows + 1] = packed[..., 1], packed[..., rows]
        _run(_sum_views, packed, (packed, waves, volume, (rows, depth), constants), height, count * math.prod(shape))
    _transpose(volume[..., 1 : depth + 1], (result := allocate(shape, like.dtype)).transpose(0, 1))
    return result
