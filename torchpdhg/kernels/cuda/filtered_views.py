"""The sums of filtered back-projection and FDK in Triton."""

from collections.abc import Sequence

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.cones import SIZES, SLICE_BYTES
from torchpdhg.kernels.cuda.footprints import LANES, clamp, count_tiles, hat, locate_tile, measure_from_middle, point_at
from torchpdhg.kernels.cuda.programs import launch_program
from torchpdhg.kernels.cuda.rays import VIEWS, WARPS


@triton.jit
def blend_columns(view, left, before, after):
    return tl.load(point_at(view, left)) * before + tl.load(point_at(view + 1, left)) * after


@triton.jit(do_not_specialize=["values", "views", "volumes", *SIZES])
def sum_filtered_views(
    values, views, volumes, count, rows, columns, depth, height, width, VIEWS: tl.constexpr, SLICES: tl.constexpr
):
    """Each lane sums one pixel over `VIEWS` views of one row at a time, or else `SLICES` voxels over one view."""
    slab, y, x, inside = locate_tile(height, width)
    down, right, slabs = (
        measure_from_middle(y, height, views),
        measure_from_middle(x, width, views),
        tl.cdiv(depth, SLICES),
    )
    sample, z = (slab // slabs).to(tl.int64), slab % slabs * SLICES + tl.arange(0, SLICES)[:, None]
    centre, middle, nearest = tl.load(views + 4), tl.load(views + 6), tl.load(views + 8)
    lift, last = (z - tl.load(views + 7)) * tl.load(views + 5), (columns - 2).to(down.dtype)
    total, first = tl.zeros((VIEWS * SLICES, LANES), down.dtype), 0
    while first < count:
        index = first + tl.arange(0, VIEWS)[:, None]
        own = tl.minimum(index, count - 1).to(tl.int64)
        view = views + 9 * own
        nearness = 1 / tl.maximum(1 + tl.load(view + 2) * right + tl.load(view + 3) * down, nearest)
        place = (tl.load(view) * right + tl.load(view + 1) * down) * nearness + centre
        left, weight = clamp(place, 0.0, last).to(tl.int32), tl.where(index < count, nearness * nearness, 0.0)
        before, after = hat(place - left, 1.0) * weight, hat(place - left - 1, 1.0) * weight
        at = values + (sample * count + own) * rows * columns
        if SLICES == 1:
            total += blend_columns(at, left, before, after)
        else:
            rise = clamp(lift * nearness + middle, 0.0, (rows - 1).to(down.dtype))
            row = tl.minimum(rise.to(tl.int32), tl.maximum(rows - 2, 0))
            lower = blend_columns(at, row * columns + left, before, after)
            upper = blend_columns(at + tl.where(rows > 1, columns, 0), row * columns + left, before, after)
            total += lower + (upper - lower) * (rise - row)
        first += VIEWS
    if VIEWS > 1:
        total = tl.sum(total, 0)[None, :]
    target = point_at(volumes, (sample * depth + z) * height * width + (y * width + x))
    tl.store(target, total, inside & (z < depth))


def sum_views(values: Tensor, views: Tensor, shape: Sequence[int]) -> Tensor:
    """Sum (B, views, rows, columns) values to (B, Z, H, W), or (B, views, columns) to (B, H, W).

    There must be at least two columns. `views` is as `kernels.filtered_views` tabulates it.
    """
    result, (count, *_, columns) = values.new_empty((len(values), *shape)), values.shape[1:]
    if len(shape) == 2:
        rows, depth, together, slices, warps = 1, 1, VIEWS, 1, WARPS
    else:
        rows, depth, together, slices, warps = values.shape[2], shape[0], 1, SLICE_BYTES // values.element_size(), 1
    blocks = len(values) * triton.cdiv(depth, slices) * count_tiles(*shape[-2:])
    arguments = values.contiguous(), views, result, count, rows, columns, depth, *shape[-2:], together, slices
    launch_program(sum_filtered_views, blocks, values, *arguments, num_warps=warps)
    return result
