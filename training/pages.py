"""The pages of image files, in units that training can use."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.io.images import read_image
from torchpdhg.io.picture import Index, Picture, brightness

# The range of a file in other units is read from so many of its pages, without this share of outliers at each end.
SAMPLED_PAGES, OUTLIERS = 8, 1e-3


class Page(NamedTuple):
    path: Path
    # Into the file's leading axes; None stands for its channels, taken together.
    place: tuple[int | None, ...]
    number: int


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


def pages_of(path: Path, channels: int = 1) -> list[Page]:
    picture = opened(path)
    joined = [axis.name == "channel" and axis.length == channels > 1 for axis in picture.geometry.leading]
    if channels not in (1, picture.channels) and not any(joined) and (picture.channels, channels) != (1, 3):
        raise ValueError(f"{path} has {picture.channels} channel(s), but channels is {channels}")
    indices = np.ndindex(*(1 if join else length for join, length in zip(joined, picture.geometry.shape, strict=False)))
    return [
        Page(path, tuple(None if join else place for join, place in zip(joined, index, strict=True)), number)
        for number, index in enumerate(indices)
    ]


def read_page(page: Page, channels: int = 1, window: tuple[slice, ...] = ()) -> Tensor:
    """(channels, H, W) as the library reads them. With one channel, colour becomes brightness."""
    index: Index = (*(slice(None) if place is None else place for place in page.place), *window)
    pixels = opened(page.path).read(index).flatten(0, -3)
    return brightness(pixels[None])[0] if channels == 1 else pixels.expand(channels, -1, -1)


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
