"""The 2-D CT projector and its transpose in Triton. Both gather, so neither needs atomics."""

from collections.abc import Sequence
from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.footprints import (
    LANES,
    count_tiles,
    find_footprint,
    find_lines,
    interpolate_line,
    locate_tile,
    measure_from_middle,
    point_at,
    weigh_ray,
)
from torchpdhg.kernels.cuda.programs import launch_program

# A program takes this many lines, or views, at a time, so that one small image has enough loads in flight.
LINES, VIEWS, WARPS = 32, 16, 4


@triton.jit(do_not_specialize=["images", "turned", "rays", "sums", "count", "size"])
def sum_along_rays(images, turned, rays, sums, count, size, LINES: tl.constexpr):
    """Each lane follows one ray. Those that run sideways read the transposed image, so that all loads coalesce."""
    blocks = tl.cdiv(count, LANES)
    sample, ray = (tl.program_id(0) // blocks).to(tl.int64), tl.program_id(0) % blocks * LANES
    ray += tl.arange(0, LANES)[None, :]
    entry = rays + 4 * tl.minimum(ray, count - 1).to(tl.int64)
    start, slope = tl.load(entry), tl.load(entry + 1)
    image = tl.where(tl.load(entry + 3) > 0, turned, images) + sample * size * size
    first, end = find_lines(start, slope, size, size)
    total = tl.zeros((LINES, LANES), start.dtype)
    while first < end:
        line = first + tl.arange(0, LINES)[:, None]
        total += interpolate_line(image, line * size, start + slope * line, size, line < size)
        first += LINES
    tl.store(sums + sample * count + ray, tl.sum(total, 0)[None, :] * tl.load(entry + 2), ray < count)


@triton.jit(do_not_specialize=["sums", "rays", "views", "images", "count", "columns", "size"])
def gather_from_rays(sums, rays, views, images, count, columns, size, VIEWS: tl.constexpr):
    """Each lane sums the rays that touch one pixel."""
    sample, y, x, inside = locate_tile(size, size)
    down, right = measure_from_middle(y, size, sums), measure_from_middle(x, size, sums)
    sums += sample.to(tl.int64) * count * columns
    total, first = tl.zeros((VIEWS, LANES), down.dtype), 0
    while first < count:
        index = first + tl.arange(0, VIEWS)[:, None]
        view = tl.minimum(index, count - 1)
        ray, taps = find_footprint(views + 5 * view.to(tl.int64), down, right, columns)
        ray += view * columns
        while taps > 0:
            _, weight = weigh_ray(rays, 4 * ray.to(tl.int64), y.to(down.dtype), x.to(down.dtype))
            total += weight * tl.load(point_at(sums, ray), index < count, 0.0)
            ray, taps = ray + 1, taps - 1
        first += VIEWS
    tl.store(images + sample.to(tl.int64) * size * size + (y * size + x), tl.sum(total, 0)[None, :], inside)


def project(images: Tensor, rays: Tensor, *_: Any) -> Tensor:
    sums, blocks = images.new_empty((len(images), len(rays))), len(images) * triton.cdiv(len(rays), LANES.value)
    tensors = images.contiguous(), images.mT.contiguous(), rays, sums
    launch_program(sum_along_rays, blocks, sums, *tensors, len(rays), images.shape[-1], LINES, num_warps=WARPS)
    return sums


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int], views: Tensor) -> Tensor:
    images, blocks = sums.new_empty((len(sums), *shape)), len(sums) * count_tiles(*shape)
    arguments = sums.contiguous(), rays, views, images, len(views), len(rays) // len(views), shape[-1]
    launch_program(gather_from_rays, blocks, sums, *arguments, VIEWS, num_warps=WARPS)
    return images
