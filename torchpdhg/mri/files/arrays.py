"""Cartesian scans from BART's files, and from bare arrays whose axes no header names."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.files.cfl import DIMENSIONS, BartArray
from torchpdhg.files.containers import Container, is_complex, to_complex
from torchpdhg.files.geometry import SPATIAL, Axis, Geometry
from torchpdhg.mri.files.scans import Choices, Load, Scan, cut_into_slices, find_complete_axis
from torchpdhg.storage.reading import FileError, release, require_memory

# A longer axis is not taken for the coils unless the user says so.
MOST_COILS = 128
AVERAGE = DIMENSIONS.index("average")


def choose_array(container: Container, key: str | None, but: str | None = None) -> str:
    """Choose the name of the array in a file that holds k-space: `key` if it is given, and never `but`."""
    if key is not None:
        return key
    others = container.drop_aliases(name for name in container.arrays if name != but)
    arrays = {name: container.arrays[name] for name in others}
    images = [name for name, a in arrays.items() if is_complex(a.dtype) and sum(n > 1 for n in a.shape) > 1]
    named = [name for name in images if name.lower() in ("kspace", "ksp")]
    for names in (images, named, [] if container.broken else others):
        if len(names) == 1:
            return names[0]
    listing = container.describe_arrays()
    raise FileError(container.path, f"cannot tell which array is k-space among {listing}; name it with key=")


def read_cartesian_array(path: Path, array: Any, choices: Choices, reversed_axes: bool = False) -> Scan:
    """Make a Cartesian scan that reads an array lazily.

    With `reversed_axes` they are stored in reverse, as MATLAB's v7.3 files do.
    """
    shape = tuple(array.shape[::-1] if reversed_axes else array.shape)
    paired = not is_complex(array.dtype)
    if paired and (array.dtype.kind not in "fi" or shape[-1:] != (2,)):
        raise FileError(path, f"holds {array.dtype} of shape {shape}, but k-space is complex")
    shape = shape[:-1] if paired else shape
    coil_axis, slice_axis = _find_axes(path, shape, choices)
    space = [length for axis, length in enumerate(shape) if length > 1 and axis not in (coil_axis, slice_axis)]
    # A volume that is mapped is transformed coil by coil.
    by_coil = coil_axis is None or (choices.volume and isinstance(array, np.memmap) and not paired)
    require_memory(path, space if by_coil else (shape[coil_axis or 0], *space), 8, "one image")

    def load(index: int) -> np.ndarray:
        where = [slice(index, index + 1) if axis == slice_axis else slice(None) for axis in range(array.ndim)]
        part = to_complex(np.asarray(array[tuple(where[::-1])]).T if reversed_axes else np.asarray(array[tuple(where)]))
        part = part[..., 0] + 1j * part[..., 1] if paired else part
        part = part[None] if coil_axis is None else np.moveaxis(part, coil_axis, 0)
        release(array)
        return part.reshape(len(part), *space)

    stacked = "time" if choices.frame_axis is not None else "page" if choices.volume else "z"
    frames = [] if slice_axis is None else [Axis(stacked, shape[slice_axis])]
    guessed = ["coil"] * (choices.coil_axis is None) + ["slice"] * (choices.stack_axis is None)
    return _build_cartesian_scan(path, load, frames, list(map(Axis, SPATIAL, space)), choices, tuple(guessed))


def _build_cartesian_scan(
    path: Path, load: Load, frames: list[Axis], space: list[Axis], choices: Choices, guessed: tuple[str, ...] = ()
) -> Scan:
    """Build a scan from a reader of (coils, *space) frames of k-space, and cut any volumes into slices."""
    if len(space) == 2:
        return Scan(path, Geometry((*frames, *space)), load, bare=True, guessed=guessed)
    if choices.image_axis is None:
        sampled = np.zeros([axis.length for axis in space], bool)
        for coil in (first := load(0)):
            sampled |= coil != 0
            release(first)
        across = find_complete_axis(path, sampled)
        read_slice = cut_into_slices(load, across, space[across].length, space[across].length)
    else:
        across = SPATIAL.index(choices.image_axis)

        def read_slice(index: int) -> np.ndarray:
            frame, position = divmod(index, space[across].length)
            return np.moveaxis(load(frame), across + 1, 0)[position]

    axes = (*frames, space[across], *space[:across], *space[across + 1 :])
    return Scan(path, Geometry(axes), read_slice, bare=True, volume=True, keeps_order=True)


def _find_axes(path: Path, shape: tuple[int, ...], choices: Choices) -> tuple[int | None, int | None]:
    """Find the axes of the coils and of the slices in bare k-space, from the user's choices and the lengths."""
    coil_axis, slice_axis = choices.check_axes(path, shape)
    if math.prod(shape) == 0 or (coil_axis is not None and coil_axis == slice_axis):
        raise FileError(path, f"k-space of shape {shape} is empty, or its coil and slice axes were given alike")
    free = sorted((a for a, n in enumerate(shape) if n > 1 and a not in (coil_axis, slice_axis)), key=shape.__getitem__)
    wanted = 3 if choices.volume else 2
    if len(free) == wanted + 1 and 2 * shape[free[0]] <= shape[free[1]]:
        if choices.coil_axis is None and shape[free[0]] <= MOST_COILS:
            # A thin slab may have fewer partitions than coils, which come first or last.
            if not choices.volume or free[0] in (min(free), max(free)):
                return free[0], slice_axis
        elif choices.coil_axis is not None and slice_axis is None:
            return coil_axis, free[0]
    if len(free) == wanted:
        return coil_axis, slice_axis
    if len(free) < wanted:
        raise FileError(path, f"k-space of shape {shape} has no {'three' if choices.volume else 'two'} image axes")
    option = "coil_axis= (a number, or 'none')" if choices.coil_axis is None else "slice_axis="
    volume = "" if choices.volume else ", or pass volume=True if three of them are k-space"
    raise FileError(path, f"cannot tell the axes of k-space of shape {shape}; name one with {option}{volume}")


def list_frame_axes(dims: tuple[int, ...]) -> list[Axis]:
    """List the dimensions of a BART file that count images, slowest first.

    Averages are merged, so they are left out.
    """
    return [axis for axis in list(map(Axis, DIMENSIONS, dims))[:3:-1] if axis.length > 1 and axis.name != "average"]


def select_image(array: np.ndarray, index: int) -> np.ndarray:
    """Select one image of a BART array by its number along `list_frame_axes`, as (averages, dimensions 0 to 3)."""
    place: Any = np.unravel_index(index, array.shape[4:AVERAGE] + array.shape[-1:], "F")
    return np.moveaxis(array, AVERAGE, 0)[(..., *place)]


def read_cartesian_bart(content: BartArray, choices: Choices) -> Scan:
    """Make a Cartesian scan from a BART array, with its averages merged."""
    path, dims = content.path, content.array.shape
    space, frames = [axis for axis in map(Axis, DIMENSIONS[:3], dims) if axis.length > 1], list_frame_axes(dims)
    if len(space) < 2:
        raise FileError(path, f"has dimensions {dims[:4]}, which is 1-D data, or non-Cartesian and needs trajectory=")

    def load(index: int) -> np.ndarray:
        kspace = np.moveaxis(average_repeats(select_image(content.array, index)), 3, 0)
        return kspace.reshape(dims[3], *(axis.length for axis in space))

    return _build_cartesian_scan(path, load, frames, space, choices)


def average_repeats(repeats: np.ndarray) -> np.ndarray:
    """Average repeated k-space along the first axis, counting at each point only the repeats that sampled it."""
    return repeats[0] if len(repeats) == 1 else repeats.sum(0) / np.maximum((repeats != 0).sum(0, np.float32), 1)
