"""Reading training images from files, normalising their range, and pairing noisy files with their targets."""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchpdhg.estimation import PoissonGaussian, fit_noise_model
from torchpdhg.files.images import list_images, read_image
from torchpdhg.files.picture import Index, Picture, compute_brightness
from torchpdhg.storage.reading import join_names

# The range of a file in other units is read from so many of its pages, without this share of outliers at each end.
SAMPLED_PAGES, OUTLIERS = 8, 1e-3
# The faults in pairing files that an error lists.
MOST_LISTED = 30
# The files or pages whose range and noise level are kept. Each is a few numbers.
MOST_CACHED = 2**18

Result = TypeVar("Result")


class Page(NamedTuple):
    """A reference to one row, 2-D image, volume or series in an image file, from which training examples are cut."""

    path: Path
    # Into the file's axes. None stands for a whole axis: one of `space`, or its channels taken together.
    place: tuple[int | None, ...]
    number: int
    # The positions of the axes of space or time.
    space: tuple[int, ...] = ()

    @property
    def picture(self) -> Picture:
        return open_picture(self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.picture.geometry.shape[axis] for axis in self.space)

    def read(self, channels: int = 1, window: tuple[slice, ...] = ()) -> Tensor:
        """Read this image, or a window of it, as a (channels, …) tensor.

        With one channel, colour becomes brightness.
        """
        parts, ndim = dict(zip(self.space, window)), len(self.space)
        index: Index = tuple(parts.get(axis, slice(None)) if at is None else at for axis, at in enumerate(self.place))
        kept = [axis for axis, at in enumerate(self.place) if at is None]
        pixels = self.picture.read(index).movedim([1 + kept.index(axis) for axis in self.space], [*range(-ndim, 0)])
        pixels = pixels.flatten(0, -ndim - 1)
        return compute_brightness(pixels[None])[0] if channels == 1 else pixels.expand(channels, *pixels.shape[1:])

    def name_example(self, index: int) -> str:
        return f"{index:05d}_{self.path.name.split('.')[0]}"


class Units(NamedTuple):
    """The pixel values that count as 0 and 1 in training."""

    black: float
    white: float

    def normalise(self, pixels: Tensor) -> Tensor:
        return ((pixels - self.black) / (self.white - self.black)).float()


def cache_by_file(size: int) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Make an LRU cache decorator whose entries expire when their file is modified.

    The cached function's first argument is a path, or has one as `path`.
    """

    def decorate(read: Callable[..., Result]) -> Callable[..., Result]:
        cached = functools.lru_cache(size)(lambda modified, *arguments: read(*arguments))
        return lambda source, *others: cached(getattr(source, "path", source).stat().st_mtime_ns, source, *others)

    return decorate


@cache_by_file(256)
def open_picture(path: Path) -> Picture:
    return read_image(path).without_ink()


def list_pages(path: Path, channels: int = 1, ndim: int = 2, in_time: bool = False) -> list[Page]:
    """List references to the rows (`ndim` 1), 2-D images (2), or volumes or time series (3) in an image file.

    A file with both slices and frames gives volumes, or with `in_time` series.
    """
    picture = open_picture(path)
    geometry, last = picture.geometry, len(picture.geometry.shape) - 1
    joined = [at for at, axis in enumerate(geometry.leading) if axis.name == "channel" and axis.length == channels > 1]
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


@cache_by_file(MOST_CACHED)
def measure_units(path: Path, stated: tuple[float, ...] | None) -> Units:
    """Find the pixel values of an image file to normalise to 0 and 1, using the range `stated` if it is given.

    Pictures in 0 to 1 or 0 to 255 keep that scale, noise included. Any other file gets its own range.
    """
    picture = open_picture(path)
    if stated is not None:
        return Units(stated[0] / picture.full_scale, stated[1] / picture.full_scale)
    if picture.dtype.itemsize == 1 and picture.dtype.kind != "i":
        return Units(0.0, 1.0 if picture.full_scale > 1 or picture.dtype == bool else 255.0)
    pages = list_pages(path)
    values = torch.cat([page.read().flatten() for page in pages[:: -(-len(pages) // SAMPLED_PAGES)]])
    if values.is_complex():
        raise ValueError(f"{path} is complex; save its real and imaginary parts as two channels")
    values = values if picture.padding is None else values[values != picture.padding]
    low, high = (float(value) for value in np.quantile(values[:: len(values) // 10**6 + 1], [OUTLIERS, 1 - OUTLIERS]))
    for white in (1.0, 255.0):
        if low >= -0.5 * white and 0.25 * white <= high <= 1.5 * white:
            return Units(0.0, white)
    return Units(low, high if high > low else low + 1)


@cache_by_file(MOST_CACHED)
def estimate_page_noise(page: Page, units: Units, channels: int) -> PoissonGaussian:
    """Estimate one training image's noise model in the same way as the `denoise` command.

    A model then later sees the levels that it was trained on.
    """
    return fit_noise_model(units.normalise(page.read(channels)))


def _name_without_suffix(path: Path, folder: Path) -> str:
    """Return a file's path relative to `folder` without its suffix, so that paired files may differ in format."""
    return Path(path.relative_to(folder).as_posix().removesuffix(".gz")).with_suffix("").as_posix()


def _read_shape(path: Path) -> tuple[int, ...]:
    picture = open_picture(path)
    return tuple(length for length in (*picture.geometry.shape, picture.channels) if length > 1)


def find_partners(folders: Sequence[Path], clean: Path) -> dict[Path, Path]:
    """Map each image file in `folders` to the same-named target in `clean`, or raise an error listing all faults."""
    targets, by_name = list_images(clean), defaultdict(list)
    for path in targets:
        by_name[_name_without_suffix(path, clean)].append(path)
    found, used, faults = {}, set(), []
    for folder in folders:
        for path in list_images(folder):
            namesakes, shown = by_name[_name_without_suffix(path, folder)], path.relative_to(folder)
            candidates = [clean / shown] if clean / shown in namesakes else namesakes
            used |= set(candidates)
            if len(candidates) != 1:
                faults.append(f"{shown} has {'several partners' if candidates else 'no partner'}")
            elif _read_shape(path) != _read_shape(candidates[0]):
                faults.append(f"{shown} has shape {_read_shape(path)} but its partner {_read_shape(candidates[0])}")
            else:
                found[path] = candidates[0]
    faults += [f"{path.relative_to(clean)} is only in {clean}" for path in targets if path not in used]
    if faults:
        raise ValueError(
            f"the files of {', '.join(map(str, folders))} and {clean} do not pair up: {join_names(faults, MOST_LISTED)}"
        )
    return found
