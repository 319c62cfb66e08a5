"""Restoring an image file in overlapping tiles, in memory that does not grow with the file.

A page is one 2-D image or 3-D volume of the file.
"""

import itertools
import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.ranks import Ranks, as_dtensor
from torchpdhg.files.picture import Index, Picture
from torchpdhg.workflow.parts import Parts

# The noise of a tiled page is read from this many of its tiles.
SAMPLED_TILES = 5
# A tile is sampled at once if this share of its pixels differ from their neighbours. Emptier ones wait for better.
FILLED_SHARE = 0.5
# A number in the description of a page's method.
NUMBER = re.compile(r"(?<= )(\d+(?:\.\d+)?(?:e[-+]\d+)?)\b")
# Neighbouring tiles may disagree by this share of the picture's range before a seam counts as visible.
SEAM_SHARE = 0.02
# A volume may overshoot its type's range by this factor before that is reported.
CLIPPED = 1.2

# A box in a page, with a slice for each of its two or three axes.
Region = tuple[slice, ...]
# A page's index along each of the picture's leading axes.
Place = tuple[int, ...]


class Tiling(NamedTuple):
    """The limits for cutting an image into overlapping tiles: the largest uncut size, the tile size and the halo."""

    # A page of at most so many entries stays whole.
    whole: float
    # The most entries of a tile, with its margin.
    entries: int
    # So many pixels round each tile are computed and dropped.
    margin: int


class Tile(NamedTuple):
    """A tile of an image or volume: the region that is computed, with its halo, and the core that is kept."""

    outer: Region
    core: Region

    def crop(self, pixels: Tensor, region: Region) -> Tensor:
        """Crop the tile's (C, …) pixels to a region that is given in the whole image's coordinates."""
        pairs = zip(region, self.outer, strict=True)
        return pixels[:, *(slice(own.start - outer.start, own.stop - outer.start) for own, outer in pairs)]

    @property
    def borders(self) -> list[Region]:
        """The one-pixel strips just before this tile's core on each axis, where it overlaps a neighbouring tile."""
        return [
            (*self.core[:axis], slice(own.start - 1, own.start), *self.core[axis + 1 :])
            for axis, own in enumerate(self.core)
            if own.start > self.outer[axis].start
        ]


class Page(NamedTuple):
    """One image or volume of a stack: its index, its voxel spacing, and the pixels of a few of its tiles."""

    picture: Picture
    place: Place
    # Some of its tiles, and the (C, …) pixels of their cores.
    tiles: list[Tile]
    samples: list[Tensor]
    spacing: tuple[float, ...] | None
    # Whether the page has several tiles that are restored apart.
    is_tiled: bool

    @property
    def ndim(self) -> int:
        """The number of spatial dimensions, 2 or 3."""
        return len(self.tiles[0].core)


# From a tile's (C, …) pixels and the tile to its result, and a few words on how that was made. The result's standard
# deviations, if it has any, follow it as C more channels.
Restore = Callable[[Tensor, Tile], tuple[Tensor, str]]
Plan = Callable[[Page], Restore]


class Layout(NamedTuple):
    """The division of an image stack into separately processed images or volumes (pages), and of each into tiles."""

    picture: Picture
    # The position of the axis that joins slices in a volume, if any.
    depth: int | None
    tiles: list[Tile]
    # Whether the tiles are the slabs of one `DTensor`, with one for each rank.
    sharded: bool = False

    @property
    def axes(self) -> list[int]:
        """The indices of the stack's spatial axes: the slice axis if it is processed in 3-D, then rows and columns."""
        count = len(self.picture.geometry.axes)
        return [axis for axis in (self.depth, count - 2, count - 1) if axis is not None]

    @property
    def places(self) -> list[Place]:
        """The index tuple, over the stack's leading axes, of each image or volume that is processed separately."""
        leading = self.picture.geometry.shape[:-2]
        return list(np.ndindex(*(1 if axis == self.depth else length for axis, length in enumerate(leading))))

    def locate(self, place: Place, region: Region) -> Index:
        """Build the index tuple that selects from the whole stack `region` of the image or volume at index `place`."""
        return (*(region[0] if axis == self.depth else own for axis, own in enumerate(place)), *region[-2:])


def cut_tiles(shape: tuple[int, ...], channels: int, tiling: Tiling) -> list[Tile]:
    """Cut an image or volume into overlapping tiles, subdividing the longest side until each is small enough."""
    counts, margin = [1] * len(shape), tiling.margin

    def measure_sides() -> list[int]:
        return [min(math.ceil(n / count) + 2 * margin, n) for n, count in zip(shape, counts, strict=True)]

    if channels * math.prod(shape) > tiling.whole:
        while channels * math.prod(sides := measure_sides()) > tiling.entries and max(sides) > 3 * margin:
            counts[int(np.argmax(sides))] += 1

    def cut_axis(length: int, count: int) -> list[tuple[slice, slice]]:
        # Cuts at multiples of 8 keep a network's pixel blocks in step from tile to tile.
        cuts = sorted({*(length * part // count // 8 * 8 for part in range(count)), length})
        return [(slice(max(a - margin, 0), min(b + margin, length)), slice(a, b)) for a, b in itertools.pairwise(cuts)]

    return [Tile(*zip(*spans, strict=True)) for spans in itertools.product(*map(cut_axis, shape, counts))]


def plan_layout(picture: Picture, depth: int | None, tiling: Tiling, ranks: Ranks | None) -> Layout:
    """Divide an image stack into images or volumes, and each of those into tiles or into one slab per rank.

    Ranks solve one image together where a single process would not tile it, unless each can take other images.
    """
    layout = Layout(picture, depth, [])
    shape = tuple(picture.geometry.shape[axis] for axis in layout.axes)
    layout = layout._replace(tiles=cut_tiles(shape, picture.channels, tiling))
    if ranks is None or len(layout.tiles) > 1 or shape[0] < ranks.size:
        return layout
    if len(layout.places) >= ranks.size and tiling.whole < math.inf:
        return layout
    cuts = itertools.pairwise(shape[0] * rank // ranks.size for rank in range(ranks.size + 1))
    slabs = [(slice(*cut), *layout.tiles[0].core[1:]) for cut in cuts]
    return layout._replace(tiles=[Tile(slab, slab) for slab in slabs], sharded=True)


def restore_picture(
    layout: Layout,
    result: Picture,
    deviations: Picture | None,
    plan: Plan,
    parts: Parts,
    device: torch.device,
    quiet: bool,
) -> str:
    """Restore (denoise, deblur, …) an image stack tile by tile into `result`, and return the method's description.

    Each rank fills only the pages that it writes, and rank 0 all of any `deviations`.
    `plan` sees each page first, and gives the function that restores its tiles. Seams and clipping get a warning.
    """
    picture, tiles = layout.picture, layout.tiles
    units, make = list(itertools.product(layout.places, tiles)), partial(_restore_tiles, layout, plan, device)
    if layout.sharded:
        results: Iterator[Any] = itertools.chain.from_iterable(
            parts.gather(f"slab of page {number}", [(place, tile) for tile in tiles], make, quiet, jointly=True)
            for number, place in enumerate(layout.places)
        )
    else:
        results = parts.gather("tile" if len(tiles) > 1 else "page", units, make, quiet)
    written, seam, peak, hows = parts.mark_written(picture.geometry.shape[:-2]), 0.0, 0.0, dict[Place, str]()
    for place, tile in units:
        core, borders, span, top, hows[place] = next(results)
        peak = max(peak, top)
        if written[(index := layout.locate(place, tile.core))[:-2]].any():
            result.put(index, core[: picture.channels], picture)
        if deviations is not None and parts.leads:
            deviations.put(index, core[picture.channels :].real, picture)
        for border, values in zip(tile.borders, borders, strict=True):
            if result.padding is None and span and written[(index := layout.locate(place, border))[:-2]].any():
                seam = max(seam, float((values.cpu() - result.read(index)).abs().mean()) / span)
        del core, borders
    _warn_of_flaws(layout, result, peak, max(parts.exchange(seam)))
    how = _merge_descriptions(list(hows.values()))
    return how + (f", in {len(tiles)} {'slabs' if layout.sharded else 'tiles'}" if len(tiles) > 1 else "")


def _merge_descriptions(descriptions: list[str]) -> str:
    """Describe all pages in one line. Those with the same words share a clause, with a range for each number."""
    groups: dict[tuple[str, ...], list[list[str]]] = {}
    for description in descriptions:
        pieces = NUMBER.split(description)
        groups.setdefault(tuple(pieces[::2]), []).append(pieces[1::2])
    clauses = []
    for words, rows in groups.items():
        ends = ((min(column, key=float), max(column, key=float)) for column in zip(*rows, strict=True))
        ranges = [least if least == most else f"{least} to {most}" for least, most in ends]
        clause = "".join(word + span for word, span in zip(words, [*ranges, ""], strict=True))
        clauses.append(clause + (f" ({len(rows)} of {len(descriptions)} pages)" if len(groups) > 1 else ""))
    return "; ".join(clauses)


def _restore_tiles(
    layout: Layout, plan: Plan, device: torch.device, units: Sequence[tuple[Place, Tile]]
) -> Iterator[Any]:
    """Restore (denoise, deblur, …) each tile, and yield a tuple that starts with its pixels without the halo.

    Each result is the core, the border strips, the page's range of values, the core's maximum, and the method's
    description.
    """
    picture, tiles, planned = layout.picture, layout.tiles, None
    is_tiled = len(tiles) > 1 and not layout.sharded
    for place, tile in units:
        if place != planned:
            sampled = _choose_samples(layout, place) if is_tiled else [tile]
            samples = [picture.read(layout.locate(place, own.core)).to(device) for own in sampled]
            spacing = picture.geometry.of_page(place).spacing(layout.axes)
            restore = plan(Page(picture, place, sampled, samples, spacing, is_tiled))
            planned, span = place, max(float((sample - sample.mean()).abs().max()) for sample in samples)
            del samples
        pixels = picture.read(layout.locate(place, tile.outer)).to(device)
        restored, how = restore(_as_shard(pixels, tiles[-1].core[0].stop) if layout.sharded else pixels, tile)
        restored = cast(Any, restored).to_local() if layout.sharded else restored
        core = tile.crop(restored, tile.core)
        borders = [tile.crop(restored[: len(pixels)], own) for own in tile.borders]
        yield core, borders, span, float(core[: len(pixels)].real.max()), how
        del pixels, restored, core, borders


def _choose_samples(layout: Layout, place: Place) -> list[Tile]:
    """Choose a few tiles from all over a page, and pass over the blank ones, which say nothing of its noise."""
    tiles, shares = layout.tiles, dict[int, float]()
    step = math.ceil(len(tiles) / SAMPLED_TILES)
    for index in sorted(range(len(tiles)), key=lambda index: index % step):
        pixels = layout.picture.read(layout.locate(place, tiles[index].core))
        shares[index] = int((pixels[..., 1:] != pixels[..., :-1]).sum()) / pixels.numel()
        if sum(share >= FILLED_SHARE for share in shares.values()) == SAMPLED_TILES:
            break
    fullest = sorted(shares, key=lambda index: -shares[index])[:SAMPLED_TILES]
    return [tiles[index] for index in sorted(fullest) if shares[index] >= FILLED_SHARE * shares[fullest[0]]]


def _as_shard(pixels: Tensor, length: int) -> Tensor:
    """Wrap this rank's (C, …) slab as a `DTensor` sharded along the first spatial axis, of global size `length`."""
    from torch.distributed.tensor import DeviceMesh, Shard

    mesh = DeviceMesh.from_group(cast(Any, torch.distributed.group.WORLD), pixels.device.type)
    return as_dtensor(pixels, mesh, [Shard(1)], 1, length)


def _warn_of_flaws(layout: Layout, result: Picture, peak: float, seam: float) -> None:
    """Warn if a result exceeds the range of its integer dtype, or if neighbouring tiles leave a visible seam.

    `peak` is the result's maximum, and `seam` the tiles' largest disagreement as a fraction of the range.
    """
    path = layout.picture.path
    if layout.depth is not None and result.dtype.kind in "ui":
        top = np.iinfo(result.dtype).max if result.full_scale == 1 else 1
        if peak > CLIPPED * top:
            message = f"the result is up to {peak / top:.2g} times what {result.dtype} holds, and is clipped"
            warnings.warn(f"{path}: {message}; convert it to floats first", stacklevel=1)
    if seam > SEAM_SHARE:
        message = f"its tiles differ by {seam:.0%} of its range where they meet, so seams may show"
        warnings.warn(f"{path}: {message}; a lower weight=, or smaller holes, would hide them", stacklevel=1)
