"""The pages of image files, in units that training can use."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.images import read_image
from torchpdhg.files.picture import Index, Picture, compute_brightness

# The range of a file in other units is read from so many of its pages, without this share of outliers at each end.
SAMPLED_PAGES, OUTLIERS = 8, 1e-3


class Page(NamedTuple):
    path: Path
    # Into the file's axes. None stands for a whole axis: one of `space`, or its channels taken together.
    place: tuple[int | None, ...]
    number: int
    # The positions of the axes of space or time.
    space: tuple[int, ...] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(opened(self.path).geometry.shape[axis] for axis in self.space)


class Units(NamedTuple):
    """The values that count as 0 and 1."""

    black: float
    white: float

    def applied(self, pixels: Tensor) -> Tensor:
        return ((pixels - self.black) / (self.white - self.black)).float()


def opened(path: Path) -> Picture:
    return _opened(path, path.stat().st_mtime_ns)


@lru_cache(maxsize=256)
def _opened(path: Path, _: int) -> Picture:
    return read_image(path).without_ink()


def pages_of(path: Path, channels: int = 1, ndim: int = 2, in_time: bool = False) -> list[Page]:
    """Its rows, pictures, or volumes and series. A file with both slices and frames gives volumes unless `in_time`."""
    picture = opened(path)
    geometry, last = picture.geometry, len(picture.geometry.shape) - 1
    joined = [
        position
        for position, axis in enumerate(geometry.leading)
        if axis.name == "channel" and axis.length == channels > 1
    ]
    if channels not in (1, picture.channels) and not joined and (picture.channels, channels) != (1, 3):
        raise ValueError(f"{path} has {picture.channels} channel(s), but channels is {channels}")
    stacked = [axis for axis in (geometry.depth(), geometry.time()) if axis is not None and geometry.shape[axis] > 1]
    if ndim == 3 and not stacked:
        raise ValueError(f"{path} has shape {geometry.shape}, with no slices or frames, but ndim is 3")
    space = (stacked[-in_time], last - 1, last) if ndim == 3 else (last - 1, last)[-ndim:]
    whole = {*space, *joined}
    indices = np.ndindex(*(1 if axis in whole else length for axis, length in enumerate(geometry.shape)))
    return [
        Page(path, tuple(None if axis in whole else place for axis, place in enumerate(index)), number, space)
        for number, index in enumerate(indices)
    ]


def read_page(page: Page, channels: int = 1, window: tuple[slice, ...] = ()) -> Tensor:
    """(channels, …) as the library reads them. With one channel, colour becomes brightness."""
    parts = dict(zip(page.space, window))
    index: Index = tuple(parts.get(axis, slice(None)) if at is None else at for axis, at in enumerate(page.place))
    kept = [axis for axis, at in enumerate(page.place) if at is None]
    pixels = (
        opened(page.path)
        .read(index)
        .movedim([1 + kept.index(axis) for axis in page.space], [*range(-len(page.space), 0)])
    )
    pixels = pixels.flatten(0, -len(page.space) - 1)
    return compute_brightness(pixels[None])[0] if channels == 1 else pixels.expand(channels, *pixels.shape[1:])


def units_of(path: Path, stated: tuple[float, float] | None = None) -> Units:
    """Pictures in 0 to 1 or 0 to 255 keep that scale, noise included. Any other file gets its own range."""
    picture = opened(path)
    if stated is not None:
        return Units(stated[0] / picture.full_scale, stated[1] / picture.full_scale)
    if picture.dtype.itemsize == 1 and picture.dtype.kind != "i":
        return Units(0.0, 1.0 if picture.full_scale > 1 or picture.dtype == bool else 255.0)
    pages = pages_of(path)
    values = torch.cat([read_page(page).flatten() for page in pages[:: -(-len(pages) // SAMPLED_PAGES)]])
    if values.is_complex():
        raise ValueError(f"{path} is complex; save its real and imaginary parts as two channels")
    values = values if picture.padding is None else values[values != picture.padding]
    low, high = (float(value) for value in np.quantile(values[:: len(values) // 10**6 + 1], [OUTLIERS, 1 - OUTLIERS]))
    for white in (1.0, 255.0):
        if low >= -0.5 * white and 0.25 * white <= high <= 1.5 * white:
            return Units(0.0, white)
    return Units(low, high if high > low else low + 1)
