"""CPU kernels for the cone-beam projector, its transpose, and the back-projection of FDK.

Volumes and views are stored as vertical columns (profiles), with the height along the lanes of a vector. All three
kernels then read a blend of two neighbouring profiles at evenly spaced heights, which one load and a permutation fetch
together.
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
from torchpdhg.kernels.cpu.simd import (
    fill,
    get_first_lane,
    load,
    minimum,
    permute,
    pick,
    relu,
    store,
    to_float,
    truncate,
)
from torchpdhg.kernels.threads import run_in_shares

LANES = 8
# So many lines of a volume, or so many views, stay in the cache together.
BAND = 16
# What is noted of each profile in a band: its weight, that of its neighbour, and the spacing of the heights in it.
OWN, NEXT, SPACING = range(3)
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
    used, top = min(int((LANES - 2 - SLACK) / most) + 1, LANES), fill(real(sizes[0] + 1), LANES)
    below, above = -1 - levels[0] - levels[2], sizes[0] - levels[0] + levels[2]
    first = int(max(levels[1] + min(below / least, below / most), 0))
    end = int(min(levels[1] + max(above / least, above / most) + 1, sizes[1]))
    one, level = fill(real(1), LANES), fill(real(levels[0] + 1), LANES)
    kept = minimum(relu(one * used - load(lanes, 0, LANES)), one)
    for entry in range(first, end, used):
        lift, total = load(lanes, 0, LANES) + (entry - levels[1]), fill(real(0), LANES)
        for each in range(count):
            rise = minimum(relu(lift * notes[SPACING, each] + level), top)
            index = truncate(rise)
            start, within = places[each] + get_first_lane(index), index - get_first_lane(index)
            window = (
                load(source, start, LANES) * notes[OWN, each] + load(source, start + step, LANES) * notes[NEXT, each]
            )
            lower = permute(window, within)
            total = total + (lower + (permute(window, within + 1) - lower) * (rise - to_float(index, rise)))
        store(target, at + entry + 1, load(target, at + entry + 1, LANES) + total * kept)


@_part
def _write(volume: Any, step: int, count: int, spare: Any, sums: Any, at: int, sizes: Any, levels: Any) -> None:
    """Back-project one detector column into the voxel columns that its rays cross, which `spare` lists.

    This is the transpose of `_read`. Each voxel gathers from the rays that pass within one voxel of it.
    """
    (places, notes, lanes), real = spare, volume.dtype.type
    least, most = _bound_spacings(notes, count)
    used, taps = min(int((LANES - 1 - SLACK) * least) + 1, LANES), min(math.ceil(2 / least), sizes[1])
    below, above = -levels[1], sizes[1] - 1 - levels[1]
    first = max(math.floor(levels[0] + min(below * least, below * most)), 0)
    end = min(math.floor(levels[0] + max(above * least, above * most)) + 2, sizes[0])
    one, top, after = fill(real(1), LANES), fill(real(sizes[1]), LANES), fill(real(levels[1] + 1), LANES)
    kept = minimum(relu(one * used - load(lanes, 0, LANES)), one)
    for entry in range(first, end, used):
        lowest = load(lanes, 0, LANES) + (entry - 1 - levels[0])
        for each in range(count):
            spacing = notes[SPACING, each]
            index = truncate(minimum(relu(lowest * (real(1) / spacing) + after), top))
            row, within = get_first_lane(index), index - get_first_lane(index)
            rising, total = (to_float(index, one) - levels[1]) * spacing - lowest, fill(real(0), LANES)
            for tap in range(taps):
                weight = relu(minimum(rising, one + one - rising))
                total, rising = (
                    total + pick(sums, at + 1 + min(row + tap, sizes[1]), within) * weight,
                    rising + spacing,
                )
            start, total = places[each] + entry + 1, total * kept
            store(volume, start, load(volume, start, LANES) + total * notes[OWN, each])
            store(volume, start + step, load(volume, start + step, LANES) + total * notes[NEXT, each])


@_kernel
def _gather(volume: Any, rays: Any, sums: Any, sizes: Any, spare: Any, low: int, high: int) -> None:
    for band in range(0, max(volume.shape[:2]), BAND):
        for column in range(low, high):
            ray = rays[column]
            count, step = _cross(ray, volume.shape, band, band + BAND, spare)
            if count:
                _read(volume, step, count, spare, sums, column * sums.shape[1], sizes, (ray[SLICE], ray[ROW], 0.0))


@_kernel
def _scatter(volume: Any, rays: Any, sums: Any, sizes: Any, sideways: int, spare: Any, low: int, high: int) -> None:
    for band in range(low, high, BAND):
        for column in range(len(rays)):
            ray = rays[column]
            if ray[SIDEWAYS] == sideways:
                count, step = _cross(ray, volume.shape, band, min(band + BAND, high), spare)
                if count:
                    _write(volume, step, count, spare, sums, column * sums.shape[1], sizes, (ray[SLICE], ray[ROW]))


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

    Data start at index 1. An odd number of SIMD vectors in each column spreads the columns over the whole cache.
    """
    return like.new_zeros((*shape, ((length + 2 * LANES) // LANES | 1) * LANES))


def _run(kernel: Callable[..., None], like: Tensor, arguments: Sequence[Any], length: int, work: int) -> None:
    real, given = like.numpy().dtype, [own.numpy() if isinstance(own, Tensor) else own for own in arguments]

    def job(low: int, high: int) -> None:
        kernel(*given, (np.empty(BAND, np.int64), np.empty((3, BAND), real), np.arange(LANES, dtype=real)), low, high)

    run_in_shares(job, length, work)


def project(volumes: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    (depth, height, width), (views, rows, columns), rays = volumes.shape[1:], shape, rays.double().contiguous()
    padded, result = (
        _allocate_profiles(volumes, (height + 2, width + 2), depth),
        volumes.new_empty((len(volumes), *shape)),
    )
    for volume, own in zip(volumes.detach(), result, strict=True):
        sums = _allocate_profiles(volumes, [len(rays)], rows)
        padded[1:-1, 1:-1, 1 : depth + 1] = volume.permute(1, 2, 0)
        _run(_gather, sums, (padded, rays, sums, (depth, rows)), len(rays), own.numel() * height)
        own.copy_(sums[:, 1 : rows + 1].unflatten(0, (views, columns)).mT)
    return result


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    (depth, height, width), (views, rows, columns), rays = shape, sums.shape[1:], rays.double().contiguous()
    packed, result = _allocate_profiles(sums, [len(rays)], rows), sums.new_empty((len(sums), *shape))
    for own, volume in zip(sums.detach(), result, strict=True):
        padded = _allocate_profiles(sums, (height + 2, width + 2), depth)
        packed.unflatten(0, (views, columns))[..., 1 : rows + 1] = own.mT
        # Threads share out the lines, which are the rows for some rays and the columns for the others.
        for sideways, lines in enumerate((height, width)):
            _run(_scatter, packed, (padded, rays, packed, (depth, rows), sideways), lines, own.numel() * lines)
        volume.copy_(padded[1:-1, 1:-1, 1 : depth + 1].permute(2, 0, 1))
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
        packed[:, 1:-1, 1 : rows + 1] = views.mT
        packed[..., 0], packed[..., rows + 1] = packed[..., 1], packed[..., rows]
        _run(_sum_views, packed, (packed, waves, volume, (rows, depth), constants), height, count * math.prod(shape))
    return volume[..., 1 : depth + 1].permute(2, 0, 1).contiguous()
