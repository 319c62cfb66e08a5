"""What the CT kernels share: tiles of pixels, their shadows on the detector, and the weights of rays.

Values are two-dimensional. A warp's lanes lie along the last axis, and each thread holds several entries of the first.
"""

import triton
import triton.language as tl

# A warp takes a tile of this many rows and columns of pixels, whose shadow is about one line of the cache wide.
TILE_ROWS, TILE_COLUMNS = tl.constexpr(4), tl.constexpr(8)
LANES = tl.constexpr(32)
# A ray touches the pixels within one of it along a line. The rest covers rounding.
REACH = tl.constexpr(1.001)


def count_tiles(height: int, width: int) -> int:
    return triton.cdiv(height, TILE_ROWS.value) * triton.cdiv(width, TILE_COLUMNS.value)


@triton.jit
def clamp(value, low, high):
    return tl.minimum(tl.maximum(value, low), high)


@triton.jit
def hat(distance, peak):
    """The weight of linear interpolation, if both the distance and the weight are scaled by `peak`.

    That must be at most 1, since a clamp to [0, 1] costs no instruction.
    """
    return clamp(peak - tl.abs(distance), 0.0, 1.0)


@triton.jit
def point_at(base, offset):
    """Add offsets to pointers, and have a warp's lanes lie along the last axis, where Triton 3.6 would take the first.

    The hint overstates, as the addresses are only near one another. It cannot lead to vector accesses, since no program
    here is specialised on the alignment of its tensors.
    """
    return tl.max_contiguous(base + offset, [1, 2])


@triton.jit
def locate_tile(height, width):
    """Find this program's plane, the row and column of each lane's pixel, and whether the image has that pixel.

    The other lanes repeat a pixel at the image's edge.
    """
    down, across, lane = tl.cdiv(height, TILE_ROWS), tl.cdiv(width, TILE_COLUMNS), tl.arange(0, LANES)[None, :]
    tile = tl.program_id(0) % (down * across)
    y, x = tile // across * TILE_ROWS + lane // TILE_COLUMNS, tile % across * TILE_COLUMNS + lane % TILE_COLUMNS
    plane = tl.program_id(0) // (down * across)
    return plane, tl.minimum(y, height - 1), tl.minimum(x, width - 1), (y < height) & (x < width)


@triton.jit
def measure_from_middle(index, length, like):
    return (2 * index - (length - 1)).to(like.dtype.element_ty) * 0.5


@triton.jit
def find_footprint(view, down, right, columns):
    """Find the first detector column whose ray may touch each pixel, and a count that is enough for all the pixels.

    Every column of those ranges exists. `view` points into the table of `tabulate_views`.

    No ray moves by more than one pixel from line to line, so it touches a pixel only if it crosses the diamond between
    the pixel's four neighbours. The range holds that diamond's shadow, or the whole detector beside the source.
    """
    a, b, c, d = tl.load(view), tl.load(view + 1), tl.load(view + 2), tl.load(view + 3)
    depth, change = 1 + c * right + d * down, tl.maximum(tl.abs(c), tl.abs(d)) * REACH
    clear = tl.abs(depth) > 2 * change
    depth = tl.where(clear, depth, 1 + 2 * change)
    place = (a * right + b * down) / depth
    half = tl.maximum(tl.abs(a - place * c), tl.abs(b - place * d)) * REACH / (tl.abs(depth) - change)
    place += tl.load(view + 4) + 1
    first = tl.where(clear, clamp(place - half, 0.0, columns.to(a.dtype)).to(tl.int32), 0)
    end = tl.where(clear, clamp(place + half, 0.0, columns.to(a.dtype)).to(tl.int32), columns)
    count = tl.minimum(tl.max(end - first), columns)
    return clamp(first, 0, columns - count), count


@triton.jit
def weigh_ray(rays, at, y, x):
    """Find the line on which the ray at `rays + at` passes the pixel (y, x), and the pixel's weight in its sum."""
    start, slope = tl.load(point_at(rays, at)), tl.load(point_at(rays + 1, at))
    length, sideways = tl.load(point_at(rays + 2, at)), tl.load(point_at(rays + 3, at)) > 0
    line, across = tl.where(sideways, x, y), tl.where(sideways, y, x)
    return line, hat(start + slope * line - across, 1.0) * length


@triton.jit
def find_lines(start, slope, lines, side):
    """Find a range of lines outside which all of these rays miss the image."""
    slope = tl.where(tl.abs(slope) < 1e-20, 1e-20, slope)
    enter, leave, last = (-start - REACH) / slope, (side - 1 + REACH - start) / slope, lines.to(slope.dtype)
    first, end = clamp(tl.minimum(enter, leave), 0.0, last), clamp(tl.maximum(enter, leave) + 1, 0.0, last)
    return tl.min(tl.where(first < end, first.to(tl.int32), lines)), tl.max(tl.where(first < end, end.to(tl.int32), 0))


@triton.jit
def interpolate_line(line, offset, place, side, real):
    """Interpolate the lines at `line + offset`, which are zero beyond their ends and wherever `real` is false."""
    place = clamp(place, -2.0, side.to(place.dtype))
    floor = tl.floor(place)
    left, share = floor.to(tl.int32), place - floor
    before = tl.load(point_at(line + left, offset), real & (left >= 0) & (left < side), 0.0)
    after = tl.load(point_at(line + left + 1, offset), real & (left >= -1) & (left < side - 1), 0.0)
    return before * (1 - share) + after * share
