"""A bank of filters, a weight for each response and the bank's adjoint, as one Triton program with no atomics.

It adds its result to a multiple of another image, and takes a complex image as real pairs.
"""

import math

import triton
import triton.language as tl
from torch import Tensor

from torchpdhg.kernels.cuda.programs import launch_program, view_as_real
from torchpdhg.kernels.cuda.stencils import compile_once

# A tile with its halo has these rows, and gives each thread two pixels if their taps take at most so many bytes.
# Otherwise it is half as wide, since registers would spill.
ROWS, WARPS, MOST_TAP_BYTES = 16, 8, 100


@triton.jit
def _locate_nearest(row, column, height, width):
    return tl.minimum(tl.maximum(row, 0), height - 1) * width + tl.minimum(tl.maximum(column, 0), width - 1)


@triton.jit
def _shift(tiles, sources, AXIS: tl.constexpr):
    """Take each entry from another place along an axis, or zero if that lies outside the tile."""
    valid = (sources >= 0) & (sources < tiles.shape[AXIS])
    return tl.where(valid, tl.gather(tiles, tl.broadcast_to(tl.where(valid, sources, 0), tiles.shape), AXIS), 0.0)


@triton.jit
def _fold_borders(sums, places, length, AXIS: tl.constexpr):
    """Add what lies beyond either end of an axis to the pixel at that end, which is the adjoint of replicating it."""
    before = tl.sum(tl.where(places < 0, sums, 0.0), AXIS, keep_dims=True)
    after = tl.sum(tl.where(places >= length, sums, 0.0), AXIS, keep_dims=True)
    return sums + tl.where(places == 0, before, 0.0) + tl.where(places == length - 1, after, 0.0)


@compile_once
def weighted_normal(
    x, filters, weights, base, result, gain, height, width, parts,
    COUNT: tl.constexpr, SIZE: tl.constexpr, TAPS: tl.constexpr, ROWS: tl.constexpr, COLUMNS: tl.constexpr,
):  # fmt: skip
    """Filter one tile, weight the responses, and gather their adjoint. It writes the tile without its halo."""
    REACH: tl.constexpr = SIZE // 2
    down, across = tl.cdiv(height, ROWS - 2 * REACH), tl.cdiv(width, COLUMNS - 2 * REACH)
    part, tile = tl.program_id(0) % parts, tl.program_id(0) // parts
    top = tile // across % down * (ROWS - 2 * REACH) - REACH
    left = tile % across * (COLUMNS - 2 * REACH) - REACH
    plane, pixels = (tile // across // down).to(tl.int64), height.to(tl.int64) * width
    origin = plane * pixels * parts + part

    tap = tl.arange(0, TAPS)[:, None, None]
    i, j = tl.arange(0, ROWS)[None, :, None], tl.arange(0, COLUMNS)[None, None, :]
    is_tap, row, column = tap < SIZE * SIZE, top + i, left + j
    below, beside = tl.where(is_tap, tap // SIZE - REACH, 0), tl.where(is_tap, tap % SIZE - REACH, 0)
    own = _locate_nearest(row, column, height, width)
    near = _locate_nearest(row + below, column + beside, height, width)
    inside = (row >= 0) & (row < height) & (column >= 0) & (column < width)
    # The filters ignore a constant, but their rounding would not.
    patches = tl.load(x + origin + near * parts) - tl.load(x + origin + own * parts)
    spread = tl.zeros_like(patches)
    weights += plane * COUNT * pixels
    weight = tl.load(weights + own, inside, 0.0)
    for f in range(COUNT):
        # Too few warps fit on a multiprocessor to hide a load, so each is started one filter ahead.
        weights += pixels
        ahead = tl.load(weights + own, inside & (f + 1 < COUNT), 0.0)
        taps = tl.load(filters + f * SIZE * SIZE + tap, is_tap, 0.0)
        spread += taps * (weight * tl.sum(taps * patches, 0, keep_dims=True))
        weight = ahead

    # A cell gets each tap's share from the cell that lies as far the other way.
    sums = tl.sum(_shift(_shift(spread, j - beside, 2), i - below, 1), 0)
    # A tile that writes a border pixel also holds all that lies beyond it, and all the responses that reach there.
    rows, columns = top + tl.arange(0, ROWS)[:, None], left + tl.arange(0, COLUMNS)[None, :]
    sums = _fold_borders(_fold_borders(sums, rows, height, 0), columns, width, 1)
    written = (rows >= top + REACH) & (rows < tl.minimum(top + ROWS - REACH, height))
    written = written & (columns >= left + REACH) & (columns < tl.minimum(left + COLUMNS - REACH, width))
    at = origin + (rows * width + columns) * parts
    tl.store(result + at, sums + gain * tl.load(base + at, written & (gain != 0), 0.0), written)


def add_weighted_normal(x: Tensor, filters: Tensor, weights: Tensor, base: Tensor | None, sign: int) -> tuple[Tensor]:
    """Compute Wᵀ(weights·Wx) + sign·base for zero-mean filters W, with replicate padding."""
    result, (height, width), size = x.new_empty(x.shape), x.shape[-2:], filters.shape[-1]
    parts, images = 1 + x.is_complex(), view_as_real(x)
    columns = 2 * ROWS if size**2 * filters.element_size() <= MOST_TAP_BYTES else ROWS
    count = math.prod(x.shape[:-2]) * -(-height // (ROWS - size + 1)) * -(-width // (columns - size + 1)) * parts
    other, gain = (images, 0.0) if base is None else (view_as_real(base), float(sign))
    tensors = images, view_as_real(filters), view_as_real(weights), other, view_as_real(result)
    constants = len(filters), size, triton.next_power_of_2(size**2), ROWS, columns
    launch_program(weighted_normal, count, x, *tensors, gain, height, width, parts, *constants, num_warps=WARPS)
    return (result,)
