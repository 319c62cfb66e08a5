"""A scan as a sequence of 2-D slices, and how a bare array becomes one."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.io.files import FileError, decoding, require_size

MOST_COILS = 128


class Choices(NamedTuple):
    """What the user said of an ambiguous file. Axes count as the file stores them; "none" means one coil."""

    key: str | None = None
    coil_axis: int | str | None = None
    slice_axis: int | None = None


@dataclass(frozen=True)
class Scan:
    """Centred k-space that is read one slice at a time."""

    path: Path
    slices: int
    load: Callable[[int], np.ndarray]
    # The file's own sampling mask, the size that it asks images to be cropped to, and its voxels in mm.
    mask: Tensor | None = None
    crop: tuple[int, int] | None = None
    voxel: tuple[float, float, float] | None = None
    # (coils, samples) measured with no signal.
    noise: Tensor | None = None
    # Calibration lines that were measured apart from the image's.
    load_calibration: Callable[[int], np.ndarray] | None = None

    def read(self, index: int, calibration: bool = False) -> Tensor:
        """(coils, H, W) complex64."""
        load = self.load_calibration if calibration and self.load_calibration else self.load
        with decoding(self.path, "k-space"):
            kspace = torch.from_numpy(np.array(load(index), np.complex64, order="C"))
        if not kspace.isfinite().all():
            raise FileError(self.path, f"slice {index} holds NaN or infinite samples")
        return kspace


def is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i"))


def to_complex(array: np.ndarray) -> np.ndarray:
    names = array.dtype.names
    return array if names is None else array[names[0]] + 1j * array[names[1]]


def choose_array(path: Path, arrays: Mapping[str, Any], key: str | None) -> str:
    """The name of the k-space among a container's arrays."""
    found = ", ".join(f"{name} {tuple(array.shape)}" for name, array in arrays.items()) or "no arrays"
    if key is not None:
        if key not in arrays:
            raise FileError(path, f"holds no array {key!r}, but {found}; name one with --key")
        return key
    images = [name for name, a in arrays.items() if is_complex(a.dtype) and sum(n > 1 for n in a.shape) > 1]
    named = [name for name in images if name.lower() in ("kspace", "ksp")]
    for names in (images, named, list(arrays)):
        if len(names) == 1:
            return names[0]
    raise FileError(path, f"cannot tell which array is k-space among {found}; name it with --key")


def scan_of_array(path: Path, array: Any, choices: Choices, reversed_axes: bool = False) -> Scan:
    """`array` is indexed lazily. MATLAB's v7.3 files store its axes in reverse."""
    shape = tuple(array.shape[::-1] if reversed_axes else array.shape)
    require_size(path, shape, array.dtype.itemsize)
    paired = not is_complex(array.dtype)
    if paired and (array.dtype.kind not in "fi" or shape[-1:] != (2,)):
        raise FileError(path, f"holds {array.dtype} of shape {shape}, but k-space is complex")
    shape = shape[:-1] if paired else shape
    coil_axis, slice_axis = _find_axes(path, shape, choices)

    def load(index: int) -> np.ndarray:
        where = [slice(index, index + 1) if axis == slice_axis else slice(None) for axis in range(array.ndim)]
        part = to_complex(np.asarray(array[tuple(where[::-1])]).T if reversed_axes else np.asarray(array[tuple(where)]))
        part = part[..., 0] + 1j * part[..., 1] if paired else part
        part = part[None] if coil_axis is None else np.moveaxis(part, coil_axis, 0)
        return part.reshape(len(part), *(length for length in part.shape[1:] if length > 1))

    return Scan(path, 1 if slice_axis is None else shape[slice_axis], load)


def _find_axes(path: Path, shape: tuple[int, ...], choices: Choices) -> tuple[int | None, int | None]:
    def checked(axis: Any, flag: str) -> int | None:
        if axis in (None, "none"):
            return None
        if not -len(shape) <= axis < len(shape):
            raise FileError(path, f"{flag} {axis} is not an axis of k-space of shape {shape}")
        return axis % len(shape)

    coil_axis, slice_axis = (
        checked(choices.coil_axis, "--coil-axis"),
        checked(choices.slice_axis, "--slice-axis"),
    )
    if math.prod(shape) == 0 or (coil_axis is not None and coil_axis == slice_axis):
        raise FileError(path, f"k-space of shape {shape} is empty, or its coil and slice axes were given alike")
    free = sorted((a for a, n in enumerate(shape) if n > 1 and a not in (coil_axis, slice_axis)), key=shape.__getitem__)
    if len(free) == 3 and 2 * shape[free[0]] <= shape[free[1]]:
        if choices.coil_axis is None and shape[free[0]] <= MOST_COILS:
            return free[0], slice_axis
        if choices.coil_axis is not None and slice_axis is None:
            return coil_axis, free[0]
    if len(free) == 2:
        return coil_axis, slice_axis
    if len(free) < 2:
        raise FileError(path, f"k-space of shape {shape} has no two image axes")
    flag = "--coil-axis (a number, or none)" if choices.coil_axis is None else "--slice-axis"
    raise FileError(path, f"cannot tell the axes of k-space of shape {shape}; name one with {flag}")
