"""The `Picture` class: an image's pixels with its geometry and header, read and written a piece at a time."""

import itertools
import math
import warnings
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.geometry import Axis, Geometry
from torchpdhg.storage.reading import FileError, Record, release, spool

Index = tuple[int | slice, ...]

# Programs mark a missing float by one of these, or by a value this far from zero.
MISSING_MARKS, HUGE = (-999.0, -9999.0, -32767.0, -32768.0, -99999.0, -999999.0), 1e30
# A missing pixel this near to a known one takes its value.
FILL_REACH = 4


@dataclass(frozen=True)
class Picture(Record):
    """An image, stack or volume with its voxel geometry and file header, as read from a file or reconstructed.

    Attributes:
        path: The file that it came from.
        stored: Upright and (pages…, H, W, channels), in the file's type. It is often memory-mapped.
        geometry: The meaning, step and direction of each axis but the channels.
        window: The values that a viewer shows as black and white, or None for [0, 1].
        notes: What a pipeline found and did, as a phrase for each topic.
        figures: The numbers that a pipeline measured, by name.
        uncertainty: The standard deviation of each pixel, as a picture in the same units, if a pipeline drew samples.
    """

    stored: np.ndarray = field(repr=False)
    geometry: Geometry
    # The stored value that is read as 1. Measurements, such as Hounsfield units, keep their values.
    full_scale: int = 1
    # Whether the last channel is opacity.
    alpha: bool = False
    # The axes of `stored` that `array` has, in order. None leaves out only that of a single channel.
    array_axes: tuple[int, ...] | None = None
    cmyk: bool = False
    profile: bytes | None = field(default=None, repr=False)
    window: tuple[float, float] | None = None
    # A (levels, 3) table of 16-bit colours, through which a viewer shows the values.
    palette: np.ndarray | None = field(default=None, repr=False)
    # The value that the header names for pixels with no data.
    padding: float | None = None
    # Whether those pixels are read as they are, since their value lies near the others, as that of air does in CT.
    keeps_padding: bool = field(default=False, kw_only=True)
    # Whether its floats are written back by the type and scale of its header, which larger values may not fit.
    rescaled: bool = field(default=False, kw_only=True)
    # The format that was read, and whatever else of its header a file of the same format keeps.
    format: str = ""
    header: Any = field(default=None, repr=False)
    # How it was made, for the formats that record that.
    history: str = ""
    # Whether it holds floats that the type and the range in its header may not hold.
    widened: bool = False
    # Whether its values name objects, so that restoring them would make nonsense.
    labels: bool = False
    # A pipeline's result has no natural white, and only the formats for arrays keep its phase.
    reconstructed: bool = False
    # Whether its file holds further arrays or pages, which writing it back would lose.
    partial: bool = False
    # Further pictures that a command writes together with this one, by their paths.
    extras: dict[Path, "Picture"] = field(default_factory=dict, repr=False, kw_only=True)
    uncertainty: "Picture | None" = field(default=None, repr=False, kw_only=True)
    notes: dict[str, str] = field(default_factory=dict)
    figures: dict[str, float] = field(default_factory=dict)

    @property
    def dtype(self) -> np.dtype:
        return self.stored.dtype.newbyteorder("=")

    @property
    def channels(self) -> int:
        """The number of channels, not counting an alpha channel."""
        return self.stored.shape[-1] - self.alpha

    @property
    def pages(self) -> int:
        """The number of 2-D images in the picture."""
        return math.prod(self.stored.shape[:-3])

    @property
    def array(self) -> np.ndarray:
        """The raw pixel values as a NumPy array, as written to a .npy file; `np.asarray(picture)` gives the same."""
        rank = self.stored.ndim
        axes = self.array_axes or range(rank - (self.stored.shape[-1] == 1))
        view = self.stored.transpose([*(axis for axis in range(rank) if axis not in axes), *axes])
        return view[(0,) * (rank - len(axes))]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.array, dtype) if copy else np.asarray(self.array, dtype)

    @cached_property
    def missing_value(self) -> float | None:
        """The value that marks pixels with no data: the header's, or one such as -9999 far from all the others."""
        if self.padding is not None or self.dtype.kind != "f" or not self.format:
            return self.padding
        for mark in self._extremes:
            if mark in MISSING_MARKS or HUGE < abs(mark) < math.inf:
                others = (
                    np.abs(plane[plane != mark]) if abs(mark) > HUGE else -plane[plane != mark]
                    for plane in self.planes()
                )
                reach = max(float(values.max(initial=-math.inf)) for values in others)
                if -math.inf < reach < abs(mark) * (1e-6 if abs(mark) > HUGE else 0.5):
                    warnings.warn(f"{self.path}: its pixels of {mark:g} are taken as missing data", stacklevel=1)
                    return mark
        return None

    @cached_property
    def _extremes(self) -> tuple[float, float]:
        return _find_range(self.planes())

    def scan_together(self, ranks: Ranks | None) -> None:
        """Compute and cache a float image stack's min and max, with each rank reading a share of the images."""
        # The no-data value is detected from these extremes.
        if ranks is not None and self.dtype.kind == "f":
            pages = find_share(self.pages, ranks)
            shares = ranks.gather(_find_range(self.planes(pages)) if pages else ())
            vars(self)["_extremes"] = _find_range(map(np.array, shares))

    def is_missing(self, values: np.ndarray) -> np.ndarray:
        """Return a boolean mask of the raw pixel `values` that equal the picture's no-data value."""
        mark = self.missing_value
        return np.zeros(values.shape, bool) if mark is None else np.isnan(values) if mark != mark else values == mark

    def read(self, index: Index = ()) -> Tensor:
        """Read the region `index` of the picture as a (channels, …) float tensor, with no-data pixels filled in.

        `index` leaves out the channels. Pictures of 1 to 16 bits count as [0, 1]. Measurements, such as Hounsfield
        units, keep their values.
        """
        part = np.moveaxis(self.stored[index][..., : self.channels], -1, 0)
        values = np.array(part, np.promote_types(self.dtype, np.float32), order="C")
        release(self.stored)
        if self.missing_value is not None and not self.keeps_padding:
            for channel, missing in zip(values, self.is_missing(part), strict=True):
                _fill_missing(channel, missing)
        if not np.isfinite(values).all():
            raise FileError(self.path, "holds NaN or infinite pixels; replace them first")
        values /= self.full_scale
        return torch.from_numpy(values)

    @property
    def pixels(self) -> Tensor:
        """The whole picture as a tensor of shape (2-D images, channels, H, W)."""
        return self.read().reshape(self.channels, -1, *self.stored.shape[-3:-1]).transpose(0, 1)

    def with_pixels(self, pixels: Any) -> "Picture":
        """Return a copy of the picture with new pixel values, keeping its dtype, geometry and header.

        The new values are shaped like the `pixels` property.
        """
        values, (*pages, height, width, _) = as_tensor(pixels, "pixels"), self.stored.shape
        wanted = (self.pages, self.channels, height, width)
        if [n for n in values.shape if n != 1] != [n for n in wanted if n != 1]:
            raise ValueError(f"pixels has shape {tuple(values.shape)}, but the picture's are {wanted}")
        if values.is_complex() and self.dtype.kind != "c":
            raise ValueError(f"pixels is complex, but the picture is {self.dtype}; pass pixels.abs()")
        result = self.blank()
        result.put((), values.reshape(wanted).transpose(0, 1).reshape(-1, *pages, height, width), self)
        checksum = zlib.crc32(np.ascontiguousarray(result.stored).data)
        return replace(result, history=f"{self.history} {checksum:08x}".strip())

    def grey(self) -> Tensor:
        """Convert the picture to greyscale, as a tensor of shape (2-D images, 1, H, W)."""
        return compute_brightness(self.without_ink().pixels)

    def blank(self, folder: Path | None = None) -> "Picture":
        """Allocate a picture of zeros with this one's dtype, geometry and header, to receive a result."""
        return replace(self, stored=spool(self.stored.shape, self.dtype, folder), padding=self.missing_value)

    def blank_floats(self, folder: Path | None = None) -> "Picture":
        """Allocate a picture of zeros with this one's shape, geometry and header, but with the dtype float32."""
        stored = spool(self.stored.shape, np.float32, folder)
        return replace(self, stored=stored, padding=self.missing_value, palette=None, widened=True)

    def put(self, index: Index, pixels: Tensor, source: "Picture") -> None:
        """Write (channels, …) floats into a region of the picture, copying alpha and no-data pixels from `source`."""
        values = pixels.detach().cpu().movedim(0, -1).numpy()
        if not np.isfinite(values).all():
            raise FileError(self.path, "the result holds NaN or infinite values; scale the data, or lower weight=")
        values = quantise(values, self.dtype, self.full_scale)
        if self.padding is not None:
            colours = source.stored[index][..., : self.channels]
            values = np.where(source.is_missing(colours), colours, values)
        self.stored[index][..., : self.channels] = values
        if self.alpha:
            self.stored[index][..., -1] = source.stored[index][..., -1]
        release(self.stored)
        release(source.stored)

    def planes(self, pages: range | None = None) -> Iterator[np.ndarray]:
        """Yield each 2-D image's raw values as (H, W, channels), or only the images in the range `pages`."""
        run = (None,) if pages is None else (pages.start, pages.stop)
        for index in itertools.islice(np.ndindex(*self.stored.shape[:-3]), *run):
            yield self.stored[index]
            release(self.stored)

    def with_channels_first(self) -> tuple[np.ndarray, Geometry]:
        """Return (pixel array, geometry) with any alpha channel dropped; several channels become the first axis."""
        picture = self.without_ink()
        if picture.channels == 1:
            return picture.stored[..., 0], self.geometry
        axes = (Axis("channel", picture.channels), *self.geometry.axes)
        return np.moveaxis(picture.stored[..., : picture.channels], -1, 0), replace(self.geometry, axes=axes)

    def exported(self, values: np.ndarray) -> np.ndarray:
        """Return the magnitude of `values` if this picture is a complex reconstructed image, and otherwise `values`.

        It is for formats that keep no phase.
        """
        return np.abs(values) if self.reconstructed and self.dtype.kind == "c" else values

    @property
    def exported_dtype(self) -> np.dtype:
        """The dtype in which the pixels are saved: real for a complex reconstruction, which is saved as a magnitude."""
        return self.exported(np.zeros(1, self.dtype)).dtype

    def without_ink(self) -> "Picture":
        """Convert a CMYK picture to RGB, and return any other picture unchanged."""
        if not self.cmyk:
            return self
        light = 1 - self.stored[..., :4].astype(np.float32) / self.full_scale
        colour = quantise(light[..., :3] * light[..., 3:], self.dtype, self.full_scale)
        return replace(self, stored=np.concatenate([colour, self.stored[..., 4:]], -1), cmyk=False, profile=None)


def _fill_missing(values: np.ndarray, missing: np.ndarray) -> None:
    """Fill in the missing pixels of an image, in place.

    Beside the data they take the nearest known value, so that no edge arises, and further away the median.
    """
    if missing.all():
        values[...] = 0
    elif missing.any():
        from scipy.ndimage import distance_transform_edt

        distances, nearest = distance_transform_edt(missing, return_indices=True)
        values[...] = np.where(distances <= FILL_REACH, values[tuple(nearest)], np.median(values[~missing]))


def compute_brightness(pixels: Tensor) -> Tensor:
    """Compute the (B, 1, …) brightness of (B, C, …) images: the luma of RGB, and otherwise the channels' mean."""
    if pixels.shape[1] != 3:
        return pixels.mean(1, keepdim=True)
    return 0.299 * pixels[:, :1] + 0.587 * pixels[:, 1:2] + 0.114 * pixels[:, 2:]


def find_share(count: int, ranks: Ranks | None) -> range:
    """Return the range of `count` items that this distributed process handles; a lone process handles all."""
    rank, size = (0, 1) if ranks is None else (ranks.rank, ranks.size)
    return range(count * rank // size, count * (rank + 1) // size)


def find_value_range(picture: Picture) -> tuple[float, float]:
    """Return the (min, max) of an image's stored values, or of their magnitudes if complex, without no-data floats."""
    kind = picture.dtype.kind
    known = (plane[~picture.is_missing(plane)] if kind == "f" else plane for plane in picture.planes())
    return _find_range(map(np.abs, known) if kind == "c" else known)


def _find_range(arrays: Iterable[np.ndarray]) -> tuple[float, float]:
    """Find the least and the greatest value of some arrays. Both are NaN if any value is, and 0 if there is none."""
    ends = [float(end) for array in arrays if array.size for end in (array.min(), array.max())] or [0.0]
    return float(np.min(ends)), float(np.max(ends))


def find_full_scale(dtype: np.dtype) -> int:
    """Find the stored value that stands for white: the largest of an 8- or 16-bit unsigned type, and otherwise 1."""
    return int(np.iinfo(dtype).max) if dtype.kind == "u" and dtype.itemsize <= 2 else 1


def quantise(values: np.ndarray, dtype: np.dtype, full_scale: int) -> np.ndarray:
    """Multiply floats by `full_scale` and convert them to `dtype`, rounding and clipping if it is an integer type."""
    if dtype.kind == "b":
        return values >= 0.5
    if dtype.kind in "ui":
        top = full_scale if full_scale > 1 else np.iinfo(dtype).max
        return np.rint(values * full_scale).clip(np.iinfo(dtype).min, top).astype(dtype)
    return (values if full_scale == 1 else values * full_scale).astype(dtype)


def build_picture(path: Path, stored: np.ndarray, axes: list[Axis] | None = None, **details: Any) -> Picture:
    """Build an image with its geometry from an (…, H, W, channels) array; raise if that is empty or not numeric."""
    if stored.dtype.kind not in "buifc" or stored.ndim < 3 or stored.size == 0:
        raise FileError(path, f"holds {stored.dtype} of shape {stored.shape[:-1]}, which is not an image")
    names = ["page"] * (stored.ndim - 3) + ["y", "x"]
    geometry = Geometry(tuple(axes or map(Axis, names, stored.shape)))
    return Picture(path, stored, **{"geometry": geometry, "full_scale": find_full_scale(stored.dtype), **details})


def wrap_array(path: Path, array: np.ndarray) -> Picture:
    """Build an image with a default geometry from an array, whose last axis is the channels if its length is ≤ 4."""
    has_channels = array.ndim > 2 and array.shape[-1] <= 4
    return build_picture(path, array if has_channels else array[..., None], array_axes=tuple(range(array.ndim)))


def _transpose(geometry: Geometry) -> Geometry:
    *leading, rows, columns = geometry.axes
    axes = (*leading, columns._replace(name="y"), rows._replace(name="x"))
    return replace(geometry, axes=axes, variants=tuple(map(_transpose, geometry.variants)))


def turn_upright(picture: Picture, orientation: int | None) -> Picture:
    """Flip and transpose a picture as its EXIF or TIFF orientation says."""
    stored, geometry = picture.stored, picture.geometry
    if orientation in (5, 6, 7, 8):
        stored, geometry = stored.swapaxes(-3, -2), _transpose(geometry)
    flips = [-2] * (orientation in (2, 3, 6, 7)) + [-3] * (orientation in (3, 4, 7, 8))
    return replace(picture, stored=np.flip(stored, tuple(flips)), geometry=geometry)
