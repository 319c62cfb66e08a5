"""Triton helpers that place a tile on the image, read and write it, and take differences within it.

`T` is a `Tile`. A field with one part for each direction is a tuple of flat vectors. A tensor that is read comes with
its strides along (sample, channel, *space, direction), in reals; an imaginary part follows its real part. A tensor that
is written is contiguous, and no launch reads what another of its programs writes.
"""

# Triton builds a tuple by adding to an empty one.
# mypy: disable-error-code="assignment"

import triton
import triton.language as tl

_MARK = tl.constexpr(2**62 + 1)


def encode(numbers) -> tuple[int, ...]:
    """Disguise sizes or strides as large odd numbers, so that Triton compiles one program for all of them."""
    # It specialises the entries of a tuple on being 1, a multiple of 16 or 32 bits wide, whatever it is told.
    return tuple([2 * number + _MARK.value for number in numbers])


@triton.jit
def decode(number):
    return (number - _MARK) >> 1


@triton.jit
def place_on_axis(lane, AXIS: tl.constexpr, T: tl.constexpr):
    return lane // T.strides[AXIS] % T.shape[AXIS]


@triton.jit
def open_window(sizes, tiles, halo, T: tl.constexpr):
    """Place this program's tile on an image whose `sizes` are (channels, *space).

    Returns its corner (sample, channel, *space), and three masks: the entries that exist, those that this program
    writes, and for each axis those that have a next neighbour. On a periodic axis the corner is each entry's position.
    """
    rest, lane = tl.program_id(0), tl.arange(0, T.size)
    inside, owned = tl.full((T.size,), True, tl.int1), tl.full((T.size,), True, tl.int1)
    corner, links = (), ()
    for axis in tl.static_range(tl.constexpr(T.ndim) - 1, -1, -1):
        length, count, local = decode(sizes[axis + 1]), decode(tiles[axis]).to(tl.int32), place_on_axis(lane, axis, T)
        number, rest = rest % count, rest // count
        origin = number.to(tl.int64) * (T.shape[axis] - 2 * halo)
        left = tl.minimum(length - origin, T.shape[axis] + 1).to(tl.int32)
        if T.periodic:
            # (origin − halo + local) mod length, with no division of 64 bits.
            period = tl.minimum(length, T.shape[axis]).to(tl.int32)
            start = origin + length - 1 - (halo - 1) % period
            position = start - tl.where(start >= length, length, 0) + local % period
            corner = (position - tl.where(position >= length, length, 0),) + corner
            owned &= (local >= halo) & (local < T.shape[axis] - halo) & (local - halo < left)
            links = (local >= 0,) + links
        else:
            inside &= local < left
            owned &= local >= tl.where(number > 0, halo, 0)
            owned &= local < tl.where(number < count - 1, T.shape[axis] - halo, left)
            corner, links = (origin,) + corner, (local < left - 1,) + links
    channels = decode(sizes[0]).to(tl.int32)
    if T.channels > 2:
        real = lane < channels * T.parts * T.pixels
        inside, owned = inside & real, owned & real
    groups = 1 if T.isotropic else channels
    return ((rest // groups).to(tl.int64), (rest % groups).to(tl.int64)) + corner, inside, owned, links


@triton.jit
def point_at(tensor, strides, corner, COMPLEX: tl.constexpr, T: tl.constexpr):
    """Return the pointers to a tile's entries in a tensor. Unless it is COMPLEX, the two parts share an entry."""
    for axis in tl.static_range(tl.constexpr(T.ndim) + 2):
        tensor += corner[axis] * decode(strides[axis])
    # Taken apart, the thread's offset is computed once, and that of each of its registers is the same for all threads.
    lane = tl.arange(0, T.size)
    for half in tl.static_range(2):
        bits = lane % (32 * T.warps) if half == 0 else lane // (32 * T.warps) * (32 * T.warps)
        offset = bits // (T.pixels * T.parts) * decode(strides[1])
        if not T.periodic:
            for axis in tl.static_range(tl.constexpr(T.ndim)):
                offset += place_on_axis(bits, axis, T) * decode(strides[axis + 2])
        tensor += offset + bits // T.pixels % T.parts if COMPLEX else offset
    return tensor


@triton.jit
def load_field(pointers, step, inside, COUNT: tl.constexpr):
    field = ()
    for axis in tl.static_range(COUNT):
        field += (tl.load(pointers + axis * step, inside, 0.0),)
    return field


@triton.jit
def store_field(pointers, step, field, owned, COUNT: tl.constexpr):
    for axis in tl.static_range(COUNT):
        tl.store(pointers + axis * step, field[axis], owned)


@triton.jit
def add_planes(values, COUNT: tl.constexpr, T: tl.constexpr):
    """Sum a pixel's values over each run of COUNT planes, and give the sum to all of them."""
    if COUNT > 1:
        totals = tl.sum(tl.reshape(values, (T.planes // COUNT, COUNT, T.pixels)), 1, keep_dims=True)
        values = tl.reshape(tl.broadcast_to(totals, (T.planes // COUNT, COUNT, T.pixels)), (T.size,))
    return values


@triton.jit
def pair_groups(first, second, T: tl.constexpr):
    """Return, for each direction, the inner product of two fields over the entries that share its norm."""
    products = ()
    if T.isotropic:
        total = first[0] * second[0]
        for axis in tl.static_range(1, tl.constexpr(T.ndim)):
            total += first[axis] * second[axis]
        total = add_planes(total, T.planes, T)
        for _ in tl.static_range(tl.constexpr(T.ndim)):
            products += (total,)
    else:
        for axis in tl.static_range(tl.constexpr(T.ndim)):
            products += (add_planes(first[axis] * second[axis], T.planes, T),)
    return products


@triton.jit
def shift(values, OFFSET: tl.constexpr, T: tl.constexpr):
    # A gather from a flat vector is one store to shared memory and one load. Along an axis it would transpose twice.
    return tl.gather(values, (tl.arange(0, T.size) + OFFSET) & (T.size - 1), 0)


@triton.jit
def take_gradient(image, links, gains, T: tl.constexpr):
    """Compute Kx, the forward differences. They are wrong in the tile's last layer, unless the image ends there."""
    field = ()
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        slope = tl.where(links[axis], shift(image, T.strides[axis], T) - image, 0.0)
        field += (slope * tl.load(gains + axis) if T.spaced else slope,)
    return field


@triton.jit
def take_adjoint(field, links, gains, T: tl.constexpr):
    """Compute Kᴴy, the negative divergence. It is wrong in the tile's first layer, unless the image starts there."""
    total = tl.zeros_like(field[0])
    for axis in tl.static_range(tl.constexpr(T.ndim)):
        flow = tl.where(links[axis], field[axis], 0.0)
        change = (
            tl.where(place_on_axis(tl.arange(0, T.size), axis, T) > 0, shift(flow, -T.strides[axis], T), 0.0) - flow
        )
        change = change * tl.load(gains + axis) if T.spaced else change
        total = change if axis == 0 else total + change
    return total
