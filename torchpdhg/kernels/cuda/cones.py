"""The cone-beam projector and its transpose in Triton. Both gather, so neither needs atomics.

A thread takes several rays or voxels that lie above one another, and so share all the work within a slice. A program
is one warp, whose threads agree on the length of a loop with no barrier. The programs of one slab are neighbours in the
grid, so that what they read stays in the cache. `ROW` and `SLICE` must be the same for all rays.
"""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.footprints import (
    LANES,
    clamp,
    count_tiles,
    find_footprint,
    find_lines,
    hat,
    interpolate_line,
    locate_tile,
    measure_from_middle,
    point_at,
    weigh_ray,
)
from torchpdhg.kernels.cuda.programs import launch_program

# A thread takes this many bytes of rows or of slices. Twice as many would leave room for too few warps.
ROW_BYTES, SLICE_BYTES = 32, 64
SIZES = ["count", "rows", "columns", "depth", "height", "width"]


@triton.jit(do_not_specialize=["volumes", "turned", "rays", "sums", *SIZES])
def sum_along_cones(volumes, turned, rays, sums, count, rows, columns, depth, height, width, ROWS: tl.constexpr):
    """Each lane follows the rays to one column. Those that run sideways read transposed slices, so loads coalesce."""
    blocks, slabs, plane = tl.cdiv(count * columns, LANES), tl.cdiv(rows, ROWS), height * width
    slab, ray = tl.program_id(0) // blocks, tl.program_id(0) % blocks * LANES + tl.arange(0, LANES)[None, :]
    sample, row = (slab // slabs).to(tl.int64), slab % slabs * ROWS + tl.arange(0, ROWS)[:, None]
    entry = rays + 8 * tl.minimum(ray, count * columns - 1).to(tl.int64)
    start, slope, sideways = tl.load(entry), tl.load(entry + 1), tl.load(entry + 3) > 0
    scale, growth, lift, level = tl.load(entry + 4), tl.load(entry + 5), row - tl.load(rays + 6), tl.load(rays + 7)
    lines, side = tl.where(sideways, width, height), tl.where(sideways, height, width)
    volume = tl.where(sideways, turned, volumes) + sample * depth * plane
    # A volume of one slice has no second one to interpolate with.
    top, has_second = tl.maximum(depth - 2, 0).to(start.dtype), (depth > 1).to(tl.int32)
    line, end = find_lines(start, slope, lines, side)
    total = tl.zeros((ROWS, LANES), start.dtype)
    while line < end:
        rise = level + lift * (scale + growth * line)
        below = clamp(rise, 0.0, top).to(tl.int32)
        rise -= below.to(rise.dtype)
        for tap in tl.static_range(2):
            first = volume + line * side + tap * has_second * plane
            value = interpolate_line(first, below.to(tl.int64) * plane, start + slope * line, side, line < lines)
            total += value * hat(rise - tap, has_second.to(rise.dtype) if tap else 1.0)
        line += 1
    at = point_at(sums, ((sample * count + ray // columns) * rows + row) * columns + ray % columns)
    tl.store(at, total * tl.load(entry + 2), (ray < count * columns) & (row < rows))


@triton.jit(do_not_specialize=["sums", "rays", "views", "volumes", *SIZES])
def gather_from_cones(sums, rays, views, volumes, count, rows, columns, depth, height, width, SLICES: tl.constexpr):
    """Each lane sums the rays that touch a few voxels above one pixel.

    A range of rows that would leave the detector is moved back onto it, where the rows that it gains weigh nothing.
    """
    slab, y, x, inside = locate_tile(height, width)
    down, right = measure_from_middle(y, height, sums), measure_from_middle(x, width, sums)
    slabs, step = tl.cdiv(depth, SLICES), tl.arange(0, SLICES)[:, None]
    sample, bottom = (slab // slabs).to(tl.int64), slab % slabs * SLICES
    middle, lift = tl.load(rays + 6), bottom - tl.load(rays + 7)
    # No ray's length is √2 times another's, so weights in this unit are below 1.
    unit = 2 * tl.load(rays + 2)
    sums += sample * count * rows * columns
    total = tl.zeros((SLICES, LANES), down.dtype)
    while count > 0:
        column, taps = find_footprint(views, down, right, columns)
        while taps > 0:
            ray = 8 * column.to(tl.int64)
            line, weight = weigh_ray(rays, ray, y.to(down.dtype), x.to(down.dtype))
            weight *= 1 / unit
            # The rays to this column pass the pixel at evenly spaced heights.
            spacing = tl.load(rays + ray + 4) + tl.load(rays + ray + 5) * line
            density = 1 / tl.where(tl.abs(spacing) < 1e-20, 1e-20, spacing)
            needed = tl.minimum(tl.ceil(2 * tl.abs(density)), rows.to(down.dtype)).to(tl.int32)
            needed = tl.minimum(tl.max(tl.where(weight == 0, 0, needed)), rows)
            row = middle + 1 + lift * density - tl.abs(density) + step * density
            row = clamp(row, 0.0, (rows - needed).to(down.dtype)).to(tl.int32)
            rise = weight * spacing
            distance = (row.to(down.dtype) - middle) * rise - lift * weight - step * weight
            at, offset = sums + column, row * columns
            while needed > 0:
                total += tl.load(point_at(at, offset)) * hat(distance, weight)
                at, distance, needed = at + columns, distance + rise, needed - 1
            column, taps = column + 1, taps - 1
        sums, rays, views, count = sums + rows * columns, rays + 8 * columns, views + 5, count - 1
    z = bottom + step
    target = point_at(volumes, (sample * depth + z) * height * width + (y * width + x))
    tl.store(target, total * unit, inside & (z < depth))


def project(volumes: Tensor, rays: Tensor, shape: Sequence[int], *_: Any) -> Tensor:
    sums, rows = volumes.new_empty((len(volumes), *shape)), ROW_BYTES // volumes.element_size()
    blocks = len(sums) * triton.cdiv(shape[1], rows) * triton.cdiv(len(rays), LANES.value)
    tensors = volumes.contiguous(), volumes.mT.contiguous(), rays, sums
    launch_program(sum_along_cones, blocks, sums, *tensors, *shape, *volumes.shape[1:], rows, num_warps=1)
    return sums


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int], views: Tensor) -> Tensor:
    volumes, slices = sums.new_empty((len(sums), *shape)), SLICE_BYTES // sums.element_size()
    blocks = len(sums) * triton.cdiv(shape[0], slices) * count_tiles(*shape[1:])
    tensors = sums.contiguous(), rays, views, volumes
    launch_program(gather_from_cones, blocks, sums, *tensors, *sums.shape[1:], *shape, slices, num_warps=1)
    return volumes
