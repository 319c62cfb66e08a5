"""The classes that hold an MRI scan and read its k-space lazily: Cartesian by slice, and non-Cartesian by image."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchpdhg.files.geometry import SPATIAL, Axis, Geometry
from torchpdhg.mri.options import ReadOptions
from torchpdhg.operators.fourier import centred_ifft, crop_or_pad, resample_by_fft
from torchpdhg.storage.reading import FileError, Record, release, require_memory, spool, translate_errors

Load = Callable[[int], np.ndarray]

# Work on coils grows with the square of their number. The largest arrays have 128 or 256.
MOST_CHANNELS = 1024


@dataclass(frozen=True, kw_only=True)
class Choices(ReadOptions):
    """The user's options for reading a k-space file that lacks metadata, such as its coil axis and trajectory.

    Axes count as the file stores them.
    """

    # The file holds images, such as coil maps, so a volume is only cut along this axis of it.
    image_axis: str | None = None

    @property
    def stack_axis(self) -> int | None:
        return self.slice_axis if self.frame_axis is None else self.frame_axis

    def check_axes(self, path: Path, shape: tuple[int, ...]) -> tuple[int | None, int | None]:
        """Validate the user's coil axis and slice or frame axis against `shape`, and return both as indices ≥ 0."""
        for name in ("coil_axis", "slice_axis", "frame_axis"):
            if (axis := getattr(self, name)) not in (None, "none") and not -len(shape) <= axis < len(shape):
                raise FileError(path, f"{name}={axis} is not an axis of k-space of shape {shape}")
        coil = None if self.coil_axis in (None, "none") else int(self.coil_axis) % len(shape)
        return coil, None if self.stack_axis is None else self.stack_axis % len(shape)


@dataclass(frozen=True)
class _BaseScan(Record, ABC):
    """The base class of Cartesian and non-Cartesian MRI scans, which holds the geometry of their images."""

    geometry: Geometry
    # The names of the axes that count places in space, and not echoes or frames.
    SLICE_AXES: ClassVar[tuple[str, ...]] = (*SPATIAL, "slab")

    @property
    @abstractmethod
    def ndim(self) -> int:
        """The number of spatial axes of each reconstructed image: 2 for slices, or 3 for whole volumes."""

    @property
    def page_shape(self) -> tuple[int, ...]:
        """The shape of the scan's leading axes, such as frames, echoes and slices, which index its images."""
        return self.geometry.shape[: -self.ndim]

    @property
    def image_shape(self) -> tuple[int, ...]:
        return self.geometry.shape[-self.ndim :]

    @cached_property
    def slice_numbers(self) -> np.ndarray:
        """For each image of the scan, the number of the slice that it shows, which its frames and echoes share."""
        shape = [axis.length if axis.name in self.SLICE_AXES else 1 for axis in self.geometry.axes[: -self.ndim]]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.page_shape).ravel()

    @property
    def depth(self) -> int:
        """The number of different slices in space."""
        return int(self.slice_numbers[-1]) + 1


@dataclass(frozen=True)
class Scan(_BaseScan):
    """Cartesian k-space, read one slice at a time. A volume is cut into slices along an axis that is fully sampled.

    Attributes:
        path: The file that it came from.
        geometry: The axes of the images, and their place in the patient.
        load: From the number of a slice, counted through `geometry.leading`, to its (coils, H, W) samples.
        mask: The file's own sampling mask, if it has one. Samples that were not measured are also zero.
        noise: (coils, samples) measured with no signal, if there are any.
        notes: What was found and done so far, as a phrase for each topic.
    """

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
    # The magnitude images that the file holds for scoring, as fastMRI's do.
    load_target: Load | None = field(default=None, repr=False)

    @property
    def ndim(self) -> int:
        return 2

    @cached_property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.read(0).shape)

    @property
    def slices(self) -> int:
        """The number of slices in the scan, counting those of all frames and echoes."""
        return math.prod(self.page_shape)

    @property
    def kspace(self) -> Tensor:
        """The whole scan's k-space, as (slices, coils, H, W)."""
        return torch.stack([self.read(index) for index in range(self.slices)])

    def read(self, index: int = 0, calibration: bool = False) -> Tensor:
        """Read one slice's (coils, H, W) complex64 k-space or, with `calibration`, any separate calibration lines."""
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
        """Interpolate and crop (…, H, W) images from the grid of k-space to the matrix that the header asks for."""
        return crop_or_pad(image if self.grid is None else resample_by_fft(image, self.grid), self.geometry.shape[-2:])


@dataclass(frozen=True)
class NonCartesianScan(_BaseScan):
    """Radial, spiral or any other k-space off the grid, read one image at a time.

    Attributes:
        path: The file that it came from.
        geometry: The axes of the images, which are slices or volumes, and their place in the patient.
        load: From the number of an image to what `read` gives, as arrays.
        grid: The sides of the field of view that the points count cycles of. Images are cropped from it.
        noise: (coils, samples) measured with no signal, if there are any.
        notes: What was found and done so far, as a phrase for each topic.
    """

    load: Callable[[int], tuple[np.ndarray, np.ndarray]] = field(repr=False)
    grid: tuple[int, ...]
    noise: Tensor | None = field(default=None, repr=False)
    bare: bool = False
    notes: dict[str, str] = field(default_factory=dict)
    SLICE_AXES = (*SPATIAL, "slab", "page")

    @property
    def ndim(self) -> int:
        return len(self.grid)

    @property
    def volume(self) -> bool:
        return self.ndim == 3

    @cached_property
    def sample_shape(self) -> tuple[int, ...]:
        return tuple(self.read(0)[0].shape)

    @property
    def images(self) -> int:
        """The number of images in the scan, counting all slices, frames and echoes."""
        return math.prod(self.page_shape)

    def read(self, index: int = 0) -> tuple[Tensor, Tensor]:
        """Read one image's (coils, lines, samples) k-space, and its (lines, samples, ndim) trajectory."""
        self.require_open()
        index = range(self.images)[index]
        with translate_errors(self.path, "k-space"):
            samples, points = self.load(index)
        require_coils(self.path, len(samples))
        if not np.isfinite(samples).all():
            raise FileError(self.path, f"image {index} holds NaN or infinite samples")
        return torch.from_numpy(np.array(samples, np.complex64)), torch.from_numpy(np.array(points, np.float32))

    def in_frames(self, spokes: int) -> tuple["NonCartesianScan", int]:
        """Split a continuous acquisition into time frames of `spokes` spokes; return (new scan, spokes left over)."""
        frames, spare = divmod(len(self.load(0)[1]), spokes)
        if not frames:
            raise FileError(self.path, f"has {spare} spokes for each image, fewer than spokes_per_frame={spokes}")
        axes = [axis._replace(name="set") if axis.name == "time" else axis for axis in self.geometry.axes]
        axes.insert(-self.ndim, Axis("time", frames))

        def load(index: int) -> tuple[np.ndarray, np.ndarray]:
            (samples, points), first = self.load(index // frames), index % frames * spokes
            return samples[:, first : first + spokes], points[first : first + spokes]

        return replace(self, geometry=replace(self.geometry, axes=tuple(axes)), load=load), spare


AnyScan = Scan | NonCartesianScan


def require_coils(path: Path, count: int) -> None:
    if count > MOST_CHANNELS:
        raise FileError(path, f"has {count} coils, above the limit of {MOST_CHANNELS}; is that axis really the coils'?")


def cut_into_slices(volume: Load, axis: int, grid: int, depth: int) -> Load:
    """Turn a loader of (coils, X, Y, Z) k-space into a loader of 2-D slices, by an inverse FFT along one axis.

    Each volume is transformed along `axis` onto `grid` points, of which the middle `depth` are kept.
    """

    @lru_cache(maxsize=1)
    def transform(frame: int) -> np.ndarray:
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

    return lambda index: transform(index // depth)[index % depth]
