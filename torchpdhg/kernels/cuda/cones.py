"""The cone-beam projector and its transpose in Triton. Each lane follows one ray through one volume."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.programs import launch_program

BLOCK = 128


@triton.jit(do_not_specialize=["views", "rows", "columns", "depth", "height", "width"])
def trace(
    volumes, rays, sums, views, rows, columns, depth, height, width, TRANSPOSED: tl.constexpr, BLOCK: tl.constexpr
):
    count = views.to(tl.int64) * rows * columns
    blocks = (count + BLOCK - 1) // BLOCK
    sample = tl.program_id(0) // blocks
    ray = (tl.program_id(0) % blocks) * BLOCK + tl.arange(0, BLOCK)
    real = ray < count
    entry = rays + 8 * (ray // (rows * columns) * columns + ray % columns)
    start, slope, length = tl.load(entry, real, -2.0), tl.load(entry + 1, real, 0.0), tl.load(entry + 2, real, 0.0)
    sideways = tl.load(entry + 3, real, 0.0) > 0
    lift = (ray // columns % rows).to(start.dtype) - tl.load(entry + 6, real, 0.0)
    first, climb = (
        tl.load(entry + 7, real, 0.0) + lift * tl.load(entry + 4, real, 0.0),
        lift * tl.load(entry + 5, real, 0.0),
    )
    lines, side = tl.where(sideways, width, height), tl.where(sideways, height, width)
    along, across, plane = tl.where(sideways, 1, width), tl.where(sideways, width, 1), height.to(tl.int64) * width
    value = tl.load(sums + sample * count + ray, real, 0.0) * length if TRANSPOSED else length * 0
    line = height * 0
    while line < tl.maximum(height, width):
        place = tl.minimum(tl.maximum(start + slope * line, -2.0), side + 1.0)
        rise = tl.minimum(tl.maximum(first + climb * line, -2.0), depth + 1.0)
        left, below = tl.floor(place), tl.floor(rise)
        for tap in tl.static_range(4):
            column, level = left.to(tl.int32) + tap % 2, below.to(tl.int32) + tap // 2
            weight = (1 - tl.abs(place - column)) * (1 - tl.abs(rise - level))
            inside = (line < lines) & (column >= 0) & (column < side) & (level >= 0) & (level < depth)
            at = volumes + (sample * depth + level) * plane + line * along + column * across
            if TRANSPOSED:
                tl.atomic_add(at, value * weight, inside)
            else:
                value += tl.load(at, inside, 0.0) * weight
        line += 1
    if not TRANSPOSED:
        tl.store(sums + sample * count + ray, value * length, real)


def _launch(volumes: Tensor, rays: Tensor, sums: Tensor, transposed: bool) -> None:
    count, shapes = len(sums) * triton.cdiv(sums[0].numel(), BLOCK), (*sums.shape[1:], *volumes.shape[1:])
    launch_program(trace, count, sums, volumes, rays.to(sums.dtype).contiguous(), sums, *shapes, transposed, BLOCK)


def project(volumes: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    sums = volumes.new_empty((len(volumes), *shape))
    _launch(volumes.resolve_neg().contiguous(), rays, sums, False)
    return sums


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    volumes = sums.new_zeros((len(sums), *shape))
    _launch(volumes, rays, sums.resolve_neg().contiguous(), True)
    return volumes
