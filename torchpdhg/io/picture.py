"""An image file's pixels, read and written a piece at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.io.files import FileError, release, spool
from torchpdhg.io.geometry import Axis, Geometry

Index = tuple[int | slice, ...]


@dataclass(frozen=True)
class Picture:
    """`stored` is upright and (pages…, H, W, channels), in the file's type, and is often a map of the file."""

    path: Path
    stored: np.ndarray
    geometry: Geometry
    # The stored value that is read as 1. Measurements, such as Hounsfield units, keep their values.
    full_scale: int = 1
    # Whether the last channel is opacity.
    alpha: bool = False
    # Whether an array had an axis for its one channel.
    channel_axis: bool = False
    cmyk: bool = False
    profile: bytes | None = None
    # How a viewer shows measurements: the values for black and white, or a (levels, 3) table of 16-bit colours.
    window: tuple[float, float] | None = None
    palette: np.ndarray | None = None
    # A value that marks pixels with no data.
    padding: float | None = None
    # The format that was read, and whatever else of its header a file of the same format keeps.
    format: str = ""
    header: Any = None

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype.newbyteorder("=")

    @property
    def channels(self) -> int:
        return self.stored.shape[-1] - self.alpha

    @property
    def pages(self) -> int:
        return math.prod(self.stored.shape[:-3])

    def read(self, index: Index) -> Tensor:
        """(channels, …) floats. `index` leaves out the channels."""
        part = np.moveaxis(self.stored[index][..., : self.channels], -1, 0)
        values = np.array(part, np.promote_types(self.dtype, np.float32), order="C")
        release(self.stored)
        if not np.isfinite(values).all():
            raise FileError(self.path, "holds NaN or infinite pixels; replace them first")
        values /= self.full_scale
        return torch.from_numpy(values)

    @property
    def pixels(self) -> Tensor:
        """All of it, as (pages, channels, H, W)."""
        return self.read(()).reshape(self.channels, -1, *self.stored.shape[-3:-1]).transpose(0, 1)

    def grey(self) -> Tensor:
        """(pages, 1, H, W) brightness."""
        return brightness(self.without_ink().pixels)

    def blank(self, folder: Path) -> "Picture":
        """A picture like this one, for `write` to fill."""
        return replace(self, stored=spool(self.stored.shape, self.dtype, folder))

    def write(self, index: Index, pixels: Tensor, source: "Picture") -> None:
        """Store (channels, …) floats, beside the opacity and padding that `source` has there."""
        values, original = pixels.detach().cpu().movedim(0, -1).numpy(), source.stored[index]
        values = quantised(values, self.dtype, self.full_scale)
        if self.padding is not None:
            values = np.where(original == self.padding, original, values)
        self.stored[index][..., : self.channels] = values
        self.stored[index][..., self.channels :] = original[..., self.channels :]
        release(self.stored)
        release(source.stored)

    def planes(self) -> Iterator[np.ndarray]:
        """Each (H, W, channels) page as it is stored."""
        for index in np.ndindex(*self.stored.shape[:-3]):
            yield self.stored[index]
            release(self.stored)

    def without_ink(self) -> "Picture":
        if not self.cmyk:
            return self
        light = 1 - self.stored[..., :4].astype(np.float32) / self.full_scale
        colour = quantised(light[..., :3] * light[..., 3:], self.dtype, self.full_scale)
        return replace(self, stored=np.concatenate([colour, self.stored[..., 4:]], -1), cmyk=False, profile=None)


def brightness(pixels: Tensor) -> Tensor:
    """Of (B, C, …) images, as (B, 1, …)."""
    if pixels.shape[1] != 3:
        return pixels.mean(1, keepdim=True)
    return 0.299 * pixels[:, :1] + 0.587 * pixels[:, 1:2] + 0.114 * pixels[:, 2:]


def value_range(picture: Picture) -> tuple[float, float]:
    """Of the stored values; of their magnitudes, if they are complex."""
    planes = (np.abs(plane) if picture.dtype.kind == "c" else plane for plane in picture.planes())
    lows, highs = zip(*((float(plane.min()), float(plane.max())) for plane in planes), strict=True)
    return min(lows), max(highs)


def full_scale_of(dtype: np.dtype) -> int:
    return int(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else 1


def quantised(values: np.ndarray, dtype: np.dtype, full_scale: int) -> np.ndarray:
    """Floats that count `full_scale` as 1, in a file's type."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind in "ui":
        values = np.rint(values * full_scale).clip(
            np.iinfo(dtype).min, full_scale if full_scale > 1 else np.iinfo(dtype).max
        )
    return values.astype(dtype)


def picture_of(path: Path, stored: np.ndarray, axes: list[Axis] | None = None, **details: Any) -> Picture:
    """A checked picture of (pages…, H, W, channels); without `axes`, the pages mean nothing in particular."""
    if stored.dtype.kind not in "buifc" or stored.ndim < 3 or stored.size == 0:
        raise FileError(path, f"holds {stored.dtype} of shape {stored.shape[:-1]}, which is not an image")
    names = ["page"] * (stored.ndim - 3) + ["y", "x"]
    geometry = Geometry(tuple(axes or map(Axis, names, stored.shape)))
    return Picture(path, stored, **{"geometry": geometry, "full_scale": full_scale_of(stored.dtype), **details})


def upright(picture: Picture, orientation: int | None) -> Picture:
    """Apply an EXIF or TIFF orientation."""
    stored, geometry = picture.stored, picture.geometry
    if orientation in (5, 6, 7, 8):
        rows, columns = geometry.axes[-2:]
        stored = stored.swapaxes(-3, -2)
        geometry = geometry.with_axis(-2, columns._replace(name="y")).with_axis(-1, rows._replace(name="x"))
    flips = [-2] * (orientation in (2, 3, 6, 7)) + [-3] * (orientation in (3, 4, 7, 8))
    return replace(picture, stored=np.flip(stored, tuple(flips)), geometry=geometry)
