"""BART's files: complex64 in Fortran order, beside a header of dimensions that each have a fixed meaning."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.io.arrays import scan_of_frames
from torchpdhg.io.files import FileError, Record, release, require_memory, require_stored
from torchpdhg.io.geometry import Axis
from torchpdhg.io.picture import Picture, picture_of
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.io.writing import atomic_file

DIMENSIONS = (
    *("x", "y", "z", "coil", "maps", "echo", "set", "coefficient"),
    *("iteration", "shift", "time", "phase", "level", "slab", "average", "page"),
)
AVERAGE = DIMENSIONS.index("average")


@dataclass(frozen=True)
class BartArray(Record):
    """`array` is a map of the file, with an axis for each of BART's dimensions."""

    array: np.ndarray

    def picture(self) -> Picture:
        """The first two axes of space that are in use are its rows and columns."""
        dims = self.array.shape
        space = sorted(range(3), key=lambda rank: dims[rank] == 1)
        ranks = [rank for rank in (*range(len(dims) - 1, 2, -1), space[2]) if dims[rank] > 1] + space[:2]
        others = [rank for rank in range(len(dims)) if rank not in ranks]
        stored = self.array.transpose([*others, *ranks])[(0,) * len(others)]
        return picture_of(self.path, stored[..., None], [Axis(DIMENSIONS[rank], dims[rank]) for rank in ranks])


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def data_path(path: Path) -> Path:
    """BART names a pair of files by their stem, and users may name the header."""
    if path.suffix.lower() == ".hdr" or (not path.exists() and path.with_name(path.name + ".cfl").exists()):
        return path.with_name(path.name.removesuffix(path.suffix if path.suffix.lower() == ".hdr" else "") + ".cfl")
    return path


def read_bart(path: Path) -> BartArray:
    header = header_path(path)
    if not header.exists():
        raise FileError(path, f"its header {header.name} is missing; a .cfl file does not hold its own shape")
    lines = [
        line
        for line in header.read_text("utf-8-sig", "replace").splitlines()
        if line.strip() and not line.startswith("#")
    ]
    if not lines or not all(word.isdecimal() and int(word) > 0 for word in lines[0].split()):
        raise FileError(header, "does not start with a line of dimensions")
    dims = [*map(int, lines[0].split()), *[1] * len(DIMENSIONS)]
    require_stored(path, dims, 8)
    require_memory(path, dims[:3], 8, "one image")
    if path.stat().st_size != 8 * math.prod(dims):
        state = "cut short" if path.stat().st_size < 8 * math.prod(dims) else "too long"
        raise FileError(
            path, f"is {state}: {path.stat().st_size} bytes, where {header.name} declares {8 * math.prod(dims)}"
        )
    if math.prod(dims[len(DIMENSIONS) :]) > 1:
        raise FileError(header, f"has more than BART's {len(DIMENSIONS)} dimensions")
    return BartArray(path, np.memmap(path, np.complex64, "r", shape=tuple(dims[: len(DIMENSIONS)]), order="F"))


def frame_axes(dims: tuple[int, ...]) -> list[Axis]:
    """Those that count images, slowest first. Averages are merged, so they do not."""
    return [axis for axis in list(map(Axis, DIMENSIONS, dims))[:3:-1] if axis.length > 1 and axis.name != "average"]


def by_image(array: np.ndarray, index: int) -> np.ndarray:
    """(averages, dimensions 0 to 3) of the image that `frame_axes` counts so."""
    place: Any = np.unravel_index(index, array.shape[4:AVERAGE] + array.shape[-1:], "F")
    return np.moveaxis(array, AVERAGE, 0)[(..., *place)]


def cartesian_scan(content: BartArray, choices: Choices) -> Scan:
    path, dims = content.path, content.array.shape
    space, frames = [axis for axis in map(Axis, DIMENSIONS[:3], dims) if axis.length > 1], frame_axes(dims)
    if len(space) < 2:
        raise FileError(path, f"has dimensions {dims[:4]}, which is 1-D data, or non-Cartesian and needs trajectory=")

    def load(index: int) -> np.ndarray:
        kspace = np.moveaxis(averaged(by_image(content.array, index)), 3, 0)
        return kspace.reshape(dims[3], *(axis.length for axis in space))

    return scan_of_frames(path, load, frames, space, choices)


def averaged(repeats: np.ndarray) -> np.ndarray:
    """The mean of those that were measured, along the first axis."""
    return repeats[0] if len(repeats) == 1 else repeats.sum(0) / np.maximum((repeats != 0).sum(0, np.float32), 1)


def write_cfl(path: Path, picture: Picture) -> None:
    """An axis that BART has no name for takes the last dimension that is free."""
    images, geometry = picture.with_channels_first()
    names = [axis.name for axis in geometry.axes]
    free = [rank for rank, name in enumerate(DIMENSIONS) if name not in (*names, "average")]
    ranks = [
        DIMENSIONS.index(name) if name in DIMENSIONS and name not in names[:place] else free.pop()
        for place, name in enumerate(names)
    ]
    lengths = dict(zip(ranks, images.shape, strict=True))
    dims = [lengths.get(rank, 1) for rank in range(max(5, *(rank + 1 for rank in ranks if lengths[rank] > 1)))]
    view = images.transpose(np.argsort(ranks)[::-1])
    with atomic_file(header_path(path)) as header, atomic_file(path) as file:
        header.write(f"# Dimensions\n{' '.join(map(str, dims))}\n".encode())
        for index in np.ndindex(*view.shape[:-2]):
            file.write(view[index].astype(np.complex64).tobytes())
            release(images)
