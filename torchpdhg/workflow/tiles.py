"""Restoring a picture page by page and tile by tile, in memory that does not grow with the file."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.core.ranks import as_dtensor
from torchpdhg.files.picture import Index, Picture
from torchpdhg.workflow.parts import current_parts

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
    # Its place along each of the picture's leading axes.
    place: tuple[int, ...]


Plan = Callable[[Page], Restore]


def cut_tiles(shape: tuple[int, ...], channels: int, tiling: Tiling) -> list[Tile]:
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


class Layout(NamedTuple):
    """A picture's pages and their tiles. `depth` is the position of the axis that joins slices in a volume, if any."""

    picture: Picture
    depth: int | None
    tiles: list[Tile]
    # Whether the tiles are the slabs of one `DTensor`, with one for each rank.
    sharded: bool

    @property
    def pages(self) -> list[tuple[int, ...]]:
        leading = self.picture.geometry.shape[:-2]
        return list(np.ndindex(*(1 if axis == self.depth else length for axis, length in enumerate(leading))))

    def place(self, page: tuple[int, ...], part: tuple[slice, ...]) -> Index:
        return (*(part[0] if axis == self.depth else place for axis, place in enumerate(page)), *part[-2:])


def _joined(picture: Picture, depth: int | None) -> list[int]:
    count = len(picture.geometry.axes)
    return [*([] if depth is None else [depth]), count - 2, count - 1]


def plan_layout(picture: Picture, depth: int | None, tiling: Tiling, shardable: bool) -> Layout:
    """Ranks solve a page together where a single process would solve it whole, if they cannot each take other pages."""
    shape, ranks = tuple(picture.geometry.shape[axis] for axis in _joined(picture, depth)), current_parts().ranks
    layout = Layout(picture, depth, cut_tiles(shape, picture.channels, tiling), False)
    if ranks is None or not shardable or len(layout.tiles) > 1 or shape[0] < ranks.size:
        return layout
    if len(layout.pages) >= ranks.size and tiling.whole < math.inf:
        return layout
    cuts = itertools.pairwise(shape[0] * rank // ranks.size for rank in range(ranks.size + 1))
    slabs = [(slice(*cut), *layout.tiles[0].core[1:]) for cut in cuts]
    return layout._replace(tiles=[Tile(slab, slab) for slab in slabs], sharded=True)


def _made(
    layout: Layout, units: list[Any], plan: Plan, device: torch.device, quiet: bool, chosen: Sequence[int]
) -> Iterator[Any]:
    """Of each chosen pair of a page and a tile: its core, its borders, the page's range, and how it was made."""
    picture, tiles = layout.picture, layout.tiles
    shown = tqdm(
        [units[n] for n in chosen], unit="tile" if len(tiles) > 1 else "page", leave=False, disable=quiet or None
    )
    planned = None
    for page, tile in shown:
        if page != planned:
            spacing = picture.geometry.of_page(page).spacing(_joined(picture, layout.depth))
            sampled = [tile] if layout.sharded else tiles[:: math.ceil(len(tiles) / SAMPLED_TILES)]
            samples = [picture.read(layout.place(page, own.core)).to(device) for own in sampled]
            restore, span = plan(Page(samples, sampled, picture, spacing, page)), _span(samples)
            planned = page
            del samples
        pixels = picture.read(layout.place(page, tile.outer)).to(device)
        restored, how = restore(_as_shard(pixels, tiles[-1].core[0].stop) if layout.sharded else pixels, tile)
        restored = cast(Any, restored).to_local() if layout.sharded else restored
        core, *borders = (restored[tile.within(part)] for part in (tile.core, *_borders(tile)))
        yield core, borders, (span, float(core.real.max())), how
        del pixels, restored, core, borders


def _as_shard(pixels: Tensor, length: int) -> Tensor:
    from torch.distributed.tensor import DeviceMesh, Shard

    mesh = DeviceMesh.from_group(cast(Any, torch.distributed.group.WORLD), pixels.device.type)
    return as_dtensor(pixels, mesh, [Shard(1)], 1, length)


def restore_picture(
    layout: Layout, result: Picture, plan: Plan, device: torch.device, quiet: bool
) -> tuple[Picture, str]:
    """Fill those pages of `result` that this rank writes."""
    (picture, depth, tiles, sharded), parts = layout, current_parts()
    units = list(itertools.product(layout.pages, tiles))
    groups = [units[first : first + len(tiles)] for first in range(0, len(units), len(tiles))] if sharded else [units]
    written, seam, peak, how = parts.written(picture.geometry.shape[:-2]), 0.0, 0.0, ""
    for number, group in enumerate(groups):
        made = partial(_made, layout, group, plan, device, quiet)
        for (page, tile), part in zip(group, parts.results(f"tile{number}", len(group), made, sharded), strict=True):
            (core, borders, (span, top), how), index = part, layout.place(page, tile.core)
            peak = max(peak, top)
            if written[index[:-2]].any():
                result.put(index, core, picture)
            for border, values in zip(_borders(tile), borders, strict=True):
                if result.padding is None and span and written[(index := layout.place(page, border))[:-2]].any():
                    seam = max(seam, float((values.cpu() - result.read(index)).abs().mean()) / span)
            del part, core, borders
    seam = max(parts.each(seam))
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
    return result, how + (f", in {len(tiles)} {'slabs' if sharded else 'tiles'}" if len(tiles) > 1 else "")


def _span(samples: list[Tensor]) -> float:
    return max(float((sample - sample.mean()).abs().max()) for sample in samples)


def _borders(tile: Tile) -> Iterator[tuple[slice, ...]]:
    """The last entries of the tiles before this one, which are already written."""
    for axis, part in enumerate(tile.core):
        if part.start > tile.outer[axis].start:
            yield (*tile.core[:axis], slice(part.start - 1, part.start), *tile.core[axis + 1 :])
