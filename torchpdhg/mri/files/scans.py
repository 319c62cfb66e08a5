"""A scan as a sequence of 2-D slices of k-space."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.geometry import Geometry
from torchpdhg.mri.echo import FULL_SHARE
from torchpdhg.operators.fourier import centred_ifft, crop_or_pad, resample_by_fft
from torchpdhg.storage.reading import FileError, Record, release, require_memory, spool, translate_errors

Load = Callable[[int], np.ndarray]

# Work on coils grows with the square of their number. The largest arrays have 128 or 256.
MOST_CHANNELS = 1024


class Choices(NamedTuple):
    """What the user said of an ambiguous file. Axes count as the file stores them; "none" means one coil."""

    key: str | None = None
    coil_axis: int | str | None = None
    slice_axis: int | None = None
    # A bare array has three axes of k-space.
    volume: bool = False
    encoding: int | None = None
    # The file holds images, such as coil maps, so a volume is only cut along this axis of it.
    image_axis: str | None = None
    # The slice axis counts frames.
    in_time: bool = False

    @property
    def stack_option(self) -> str:
        return "frame_axis" if self.in_time else "slice_axis"


@dataclass(frozen=True)
class Scan(Record):
    """Cartesian k-space, read one slice at a time. A volume is cut into slices along an axis that is fully sampled.

    Attributes:
        path: The file that it came from.
        geometry: That of the images.
        load: From the number of a slice, counted through `geometry.leading`, to its (coils, H, W) samples.
        mask: The file's own sampling mask, if it has one. Samples that were not measured are also zero.
        noise: (coils, samples) measured with no signal, if there are any.
        notes: What was found and done so far, as a phrase for each topic.
    """

    geometry: Geometry
    load: Load = field(repr=False)
    mask: Tensor | None = field(default=None, repr=False)
    # Images are interpolated to this size, if any, and then cropped to the geometry's.
    grid: tuple[int, int] | None = None
    noise: Tensor | None = field(default=None, repr=False)
    # Lines for the coil maps. If `embedded`, the header says that they come from the image's own sequence.
    load_calibration: Load | None = field(default=None, repr=False)
    embedded: bool = False
    # Whether no header says where the centre is, and which of the axes were only guessed.
    bare: bool = False
    guessed: tuple[str, ...] = ()
    # Whether the slices were cut from a volume of k-space.
    volume: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    # Whether an array of the result goes back to the order x, y, z.
    keeps_order: bool = False

    @property
    def slices(self) -> int:
        """How many there are, of all frames and echoes."""
        return math.prod(self.geometry.shape[:-2])

    @property
    def kspace(self) -> Tensor:
        """All of it, as (slices, coils, H, W)."""
        return torch.stack([self.read(index) for index in range(self.slices)])

    def read(self, index: int = 0, calibration: bool = False) -> Tensor:
        """One slice as (coils, H, W) complex64; with `calibration`, the lines for its coil maps, if it has any."""
        self.require_open()
        index = range(self.slices)[index]
        load = self.load_calibration if calibration and self.load_calibration else self.load
        with translate_errors(self.path, "k-space"):
            source = load(index)
            require_memory(self.path, source.shape, 8, "one slice")
            require_coils(self.path, len(source))
            kspace = torch.from_numpy(np.array(source, np.complex64, order="C"))
            release(source)
        if not kspace.isfinite().all():
            raise FileError(self.path, f"slice {index} holds NaN or infinite samples")
        return kspace

    def finished(self, image: Tensor) -> Tensor:
        """(…, H, W) images on the grid of k-space, as the header wants them."""
        return crop_or_pad(image if self.grid is None else resample_by_fft(image, self.grid), self.geometry.shape[-2:])


def require_coils(path: Path, count: int) -> None:
    if count > MOST_CHANNELS:
        raise FileError(path, f"has {count} coils, above the limit of {MOST_CHANNELS}; is that axis really the coils'?")


def complete_axis(path: Path, sampled: np.ndarray) -> int:
    """The axis of a 3-D mask along which all lines have the same samples, with the fewest gaps between them."""
    filled = {}
    for axis in range(3):
        places = sampled.any(tuple(other for other in range(3) if other != axis), keepdims=True)
        if np.array_equal(sampled, sampled.any(axis, keepdims=True) & places):
            filled[axis] = np.trim_zeros(places.ravel()).mean() if places.any() else 1.0
    if max(filled.values(), default=0) < FULL_SHARE:
        raise FileError(path, "is undersampled along all three axes, so it cannot be cut into slices")
    return max(filled, key=filled.__getitem__)


def sliced(volume: Load, axis: int, grid: int, depth: int) -> Load:
    """Slices from volumes of (coils, X, Y, Z) k-space, transformed along `axis` onto `grid` points and cropped."""

    @lru_cache(maxsize=1)
    def transformed(frame: int) -> np.ndarray:
        kspace = np.moveaxis(volume(frame), axis + 1, -1)
        result = spool((depth, *kspace.shape[:-1]), np.complex64)
        for index, coil in enumerate(kspace):
            hybrid = centred_ifft(torch.from_numpy(np.array(coil, np.complex64)), (-1,))
            # Rounding would otherwise fill the lines that were not measured.
            hybrid = crop_or_pad(resample_by_fft(hybrid, (grid,)), (depth,)) * hybrid.any(-1, keepdim=True)
            result[:, index] = hybrid.movedim(-1, 0).numpy()
            release(kspace)
            release(result)
        return result

    return lambda index: transformed(index // depth)[index % depth]
