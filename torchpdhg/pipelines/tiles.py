"""Restoring a picture page by page and tile by tile, in memory that does not grow with the file."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.io.picture import Index, Picture

# The noise of a tiled page is read from this many of its tiles.
SAMPLED_TILES = 5
# Neighbouring tiles may disagree by this share of the picture's range before a seam counts as visible.
SEAM_SHARE = 0.02
# A volume may overshoot its type's range by this factor before that is reported.
CLIPPED = 1.2


class Tiling(NamedTuple):
    """A page of at most `whole` entries is one tile. Others are cut, and each tile's margin is computed and dropped."""

    whole: float
    entries: int
    margin: int


class Tile(NamedTuple):
    outer: tuple[slice, ...]
    core: tuple[slice, ...]

    def within(self, part: tuple[slice, ...]) -> tuple[slice, ...]:
        return (
            slice(None),
            *(slice(a.start - b.start, a.stop - b.start) for a, b in zip(part, self.outer, strict=True)),
        )


# From a tile's (C, …) pixels and place to its result, and a few words on how it was made.
Restore = Callable[[Tensor, Tile], tuple[Tensor, str]]


class Page(NamedTuple):
    """What is known of a page before it is restored: the cores of some of its tiles, and those tiles."""

    samples: list[Tensor]
    tiles: list[Tile]
    picture: Picture
    spacing: tuple[float, ...] | None


Plan = Callable[[Page], Restore]


def tiles_of(shape: tuple[int, ...], channels: int, tiling: Tiling) -> list[Tile]:
    counts = [1] * len(shape)

    def sides() -> list[int]:
        return [min(-(-n // count) + 2 * tiling.margin, n) for n, count in zip(shape, counts, strict=True)]

    if channels * math.prod(shape) > tiling.whole:
        while channels * math.prod(sides()) > tiling.entries and max(sides()) > 3 * tiling.margin:
            counts[int(np.argmax(sides()))] += 1
    # Cuts at multiples of 8 keep a network's pixel blocks in step from tile to tile.
    cuts = [
        sorted({*(n * part // count // 8 * 8 for part in range(count)), n})
        for n, count in zip(shape, counts, strict=True)
    ]
    return [
        Tile(
            tuple(
                slice(max(a - tiling.margin, 0), min(b + tiling.margin, n))
                for (a, b), n in zip(spans, shape, strict=True)
            ),
            tuple(slice(*span) for span in spans),
        )
        for spans in itertools.product(*map(itertools.pairwise, cuts))
    ]


def restore_picture(
    picture: Picture,
    result: Picture,
    depth: int | None,
    plan: Plan,
    tiling: Tiling,
    device: torch.device,
    quiet: bool,
) -> tuple[Picture, str]:
    """Fill `result`. `depth` is the position of the axis that joins the rows and columns in a volume, if any does."""
    shape = picture.geometry.shape
    joined = [*([] if depth is None else [depth]), len(shape) - 2, len(shape) - 1]
    tiles = tiles_of(tuple(shape[axis] for axis in joined), picture.channels, tiling)
    pages = list(np.ndindex(*(1 if axis == depth else length for axis, length in enumerate(shape[:-2]))))
    seam, peak, how = 0.0, 0.0, ""
    with tqdm(
        total=len(pages) * len(tiles), unit="tile" if len(tiles) > 1 else "page", leave=False, disable=quiet or None
    ) as bar:
        for page in pages:

            def index(part: tuple[slice, ...], page: tuple[int, ...] = page) -> Index:
                return (*(part[0] if axis == depth else place for axis, place in enumerate(page)), *part[-2:])

            sampled = tiles[:: math.ceil(len(tiles) / SAMPLED_TILES)]
            samples = [picture.read(index(tile.core)).to(device) for tile in sampled]
            restore, span = plan(Page(samples, sampled, picture, picture.geometry.spacing(joined))), _span(samples)
            del samples
            for tile in tiles:
                restored, how = restore(picture.read(index(tile.outer)).to(device), tile)
                result.put(index(tile.core), restored[tile.within(tile.core)], picture)
                peak = max(peak, float(restored[tile.within(tile.core)].real.max()))
                for border in _borders(tile) if result.padding is None and span else ():
                    change = restored[tile.within(border)].cpu() - result.read(index(border))
                    seam = max(seam, float(change.abs().mean()) / span)
                bar.update()
    top = np.iinfo(result.dtype).max if result.dtype.kind in "ui" and result.full_scale == 1 else 1
    if depth is not None and result.dtype.kind in "ui" and peak > CLIPPED * top:
        message = f"the result is up to {peak / top:.2g} times what {result.dtype} holds, and is clipped"
        warnings.warn(f"{picture.path}: {message}; convert it to floats first", stacklevel=1)
    if seam > SEAM_SHARE:
        warnings.warn(
            f"{picture.path}: its tiles differ by {seam:.0%} of its range where they meet, so seams may show; "
            "a lower weight=, or smaller holes, would hide them",
            stacklevel=1,
        )
    return result, how + (f", in {len(tiles)} tiles" if len(tiles) > 1 else "")


def _span(samples: list[Tensor]) -> float:
    return max(float((sample - sample.mean()).abs().max()) for sample in samples)


def _borders(tile: Tile) -> Iterator[tuple[slice, ...]]:
    """The last entries of the tiles before this one, which are already written."""
    for axis, part in enumerate(tile.core):
        if part.start:
            yield (*tile.core[:axis], slice(part.start - 1, part.start), *tile.core[axis + 1 :])
