"""Choosing the tile that one Triton program of TV works on, and how many iterations each launch runs.

A program reads a tile, iterates on it in registers, and writes the part that its border has not yet spoilt. That
border, the halo, grows by a pixel with each iteration, so tiles overlap. The image's own edges need none.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from torchpdhg.kernels.variant import Variant

# The bytes of one field of a tile. Twice as many would not fit the registers of a multiprocessor.
TILE_BYTES = 16384
# The tile is halved for each of these that a variant's count of fields exceeds. Above them, the compiler spilt.
MOST_FIELDS = (6, 11)
# The gradients and the tape that the backward pass holds, counted as further fields.
BACKWARD_FIELDS = 6
# A longer tile would mostly idle on a batch of short signals.
SIGNAL_PIXELS = 256
# What it costs to read and write a tile and to launch a program, in iterations of one tile. They are estimates for an
# H100, from the counts of instructions, 3 TB/s and 10 µs.
TRANSFER_COST, LAUNCH_COST = 5, 2000
# The largest share of a tile's side that each halo may take. Beyond it, bytes for each iteration rise again.
HALO_SHARE = 0.2


@dataclass(frozen=True)
class Tile:
    """All that is fixed when a Triton program of TV is compiled. No size of the image or the batch is among it.

    A tile is a flat vector over (channels, parts, *shape). It holds all `channels` that share a norm, padded to a power
    of two. `weights` counts the maps that a pixel of one channel has: none, one, or one for each direction.
    `measures` says that the program can take the stopping test's sums.
    """

    shape: tuple[int, ...]
    channels: int
    parts: int
    isotropic: bool
    periodic: bool
    spaced: bool
    l1: bool
    masked: bool
    weights: int
    huber: bool
    measures: bool
    itemsize: int

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def pixels(self) -> int:
        return math.prod(self.shape)

    @property
    def planes(self) -> int:
        return self.channels * self.parts

    @property
    def size(self) -> int:
        return self.planes * self.pixels

    @property
    def strides(self) -> tuple[int, ...]:
        return tuple(math.prod(self.shape[axis + 1 :]) for axis in range(self.ndim))

    @property
    def tiny(self) -> float:
        return 1.1e-19 if self.itemsize == 4 else 1e-37

    @property
    def warps(self) -> int:
        # 16 bytes of each field for a thread, or 32 in the largest tiles. Float64 needs a thread's 255 registers.
        return min(max(self.size * self.itemsize // 512, 4), 64 // self.itemsize)


@lru_cache(maxsize=256)
def choose_tile(variant: Variant, itemsize: int, bounded: bool = False, backward: bool = False) -> Tile:
    """Choose the largest and squarest tile that fits the registers, for reals of `itemsize` bytes.

    `bounded` says that x has bounds, without which an ℓ₁ or masked data term has no gap.
    """
    isotropic, l1, masked = variant.regularizer == "iso", variant.fidelity == "l1", variant.masks > 0
    channels = 1 << (variant.channels - 1).bit_length() if isotropic else 1
    weights = variant.ndim if variant.weights > variant.channels else min(variant.weights, 1)
    extras = [l1, masked, weights, variant.huber, variant.periodic, bounded and (l1 or masked)]
    # Three separate norms, and the routines of float64, each take about as many registers as a field.
    extras += [not isotropic and variant.ndim == 3, itemsize == 8]
    fields = 2 + variant.ndim + sum(extras) + backward * BACKWARD_FIELDS
    size = TILE_BYTES // itemsize >> sum(fields > most for most in MOST_FIELDS)
    # A side of 4 is the least that has an inside.
    pixels = max(size // (channels * variant.parts), 4**variant.ndim)
    bits = (min(pixels, SIGNAL_PIXELS) if variant.ndim == 1 else pixels).bit_length() - 1
    shape = tuple(1 << (bits + axis) // variant.ndim for axis in range(variant.ndim))
    flags = isotropic, variant.periodic, variant.spaced, l1, masked
    measures = not backward and (bounded or not (l1 or masked))
    return Tile(shape, channels, variant.parts, *flags, weights, variant.huber, measures, itemsize)


class Launch(NamedTuple):
    """One launch: its first iteration, how many it runs, its halo, and the number of tiles along each axis."""

    first: int
    depth: int
    halo: int
    tiles: tuple[int, ...]


def _count_tiles(tile: Tile, space: tuple[int, ...], halo: int) -> tuple[int, ...]:
    edges = 0 if tile.periodic else 2 * halo
    return tuple(
        1 if edges and length <= side else -((edges - length) // (side - 2 * halo))
        for length, side in zip(space, tile.shape, strict=True)
    )


@lru_cache(maxsize=1024)
def plan_launches(tile: Tile, shape: tuple[int, ...], iterations: int, measure: bool) -> tuple[Launch, ...]:
    """Split the iterations on a (B, C, …) image into the launches of least estimated time.

    Small images take deep launches, which are few, and large ones shallow launches, which repeat little work.
    """
    # The stopping sums reach as far as one more iteration.
    space, total, copies = shape[2:], iterations + measure, shape[0] * -(-shape[1] // tile.channels)
    cut = [side for length, side in zip(space, tile.shape, strict=True) if tile.periodic or length > side]
    deepest = min(max(int(HALO_SHARE * min(cut)), 1), total) if cut else total

    def split(number: int) -> tuple[Launch, ...]:
        halos = [(total + index) // number for index in reversed(range(number))]
        firsts = [sum(halos[:index]) for index in range(number)]
        return tuple(
            Launch(first, min(halo, iterations - first), halo, _count_tiles(tile, space, halo))
            for first, halo in zip(firsts, halos, strict=True)
        )

    def estimate(launches: tuple[Launch, ...]) -> int:
        return sum(LAUNCH_COST + copies * math.prod(each.tiles) * (TRANSFER_COST + each.halo) for each in launches)

    return min(map(split, sorted({-(-total // depth) for depth in range(1, deepest + 1)})), key=estimate)


def count_bytes(shape: tuple[int, ...], iterations: int = 10, measure: bool = False) -> float:
    """Count the bytes that plain float32 TV denoising of a (B, C, …) image moves, for each entry and iteration.

    Every read of a halo counts, though most come from the cache. The few numbers that a whole tile shares do not.
    """
    space, moved = shape[2:], 0
    tile = choose_tile(Variant("iso", "l2", False, len(space), shape[1], 1, 0, 0, False, False), 4)
    for _, depth, halo, tiles in plan_launches(tile, tuple(shape), iterations, measure):
        read = math.prod(length + 2 * halo * (number - 1) for length, number in zip(space, tiles, strict=True))
        moved += 4 * (tile.ndim + 2) * read + 4 * (tile.ndim + 1) * math.prod(space) * (depth > 0)
    return moved / (iterations * math.prod(space))
