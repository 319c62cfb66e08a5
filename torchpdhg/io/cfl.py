"""BART's files: complex64 in Fortran order, beside a header of dimensions that each have a fixed meaning."""

import math
from pathlib import Path

import numpy as np

from torchpdhg.io.arrays import scan_of_frames
from torchpdhg.io.files import FileError, release, require_readable, require_size
from torchpdhg.io.geometry import Axis, Geometry
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.io.writing import atomic_file

DIMENSIONS = (
    *("x", "y", "z", "coil", "maps", "echo", "set", "coefficient"),
    *("iteration", "shift", "time", "phase", "level", "slab", "average", "page"),
)


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def data_path(path: Path) -> Path:
    """BART names a pair of files by their stem, and users may name the header."""
    if path.suffix.lower() == ".hdr" or (not path.exists() and path.with_name(path.name + ".cfl").exists()):
        return path.with_name(path.name.removesuffix(path.suffix if path.suffix.lower() == ".hdr" else "") + ".cfl")
    return path


def cfl_array(path: Path) -> np.ndarray:
    """A map of the file, with an axis for each of BART's dimensions."""
    require_readable(path := data_path(path))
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
    require_size(path, dims, 8)
    if path.stat().st_size != 8 * math.prod(dims):
        state = "cut short" if path.stat().st_size < 8 * math.prod(dims) else "too long"
        raise FileError(
            path, f"is {state}: {path.stat().st_size} bytes, where {header.name} declares {8 * math.prod(dims)}"
        )
    if math.prod(dims[len(DIMENSIONS) :]) > 1:
        raise FileError(header, f"has more than BART's {len(DIMENSIONS)} dimensions")
    return np.memmap(path, np.complex64, "r", shape=tuple(dims[: len(DIMENSIONS)]), order="F")


def frame_axes(dims: tuple[int, ...]) -> list[Axis]:
    """Those that count images, slowest first."""
    return [axis for axis in list(map(Axis, DIMENSIONS, dims))[:3:-1] if axis.length > 1]


def read_cfl(path: Path, choices: Choices) -> Scan:
    array = cfl_array(path)
    dims = array.shape
    space, frames = [axis for axis in map(Axis, DIMENSIONS[:3], dims) if axis.length > 1], frame_axes(dims)
    if len(space) < 2:
        raise FileError(path, f"has dimensions {dims[:4]}, which is 1-D data, or non-Cartesian and needs --trajectory")
    data = array.T.reshape(-1, *dims[3::-1]).transpose(0, 1, 4, 3, 2)
    shape = (dims[3], *(axis.length for axis in space))
    return scan_of_frames(path, lambda index: data[index].reshape(shape), frames, space, choices)


def write_cfl(path: Path, images: np.ndarray, geometry: Geometry) -> None:
    """An axis that BART has no name for takes the last dimension that is free."""
    names = [axis.name for axis in geometry.axes]
    free = [rank for rank, name in enumerate(DIMENSIONS) if name not in names]
    ranks = [DIMENSIONS.index(name) if name in DIMENSIONS else free.pop() for name in names]
    lengths = dict(zip(ranks, images.shape, strict=True))
    dims = [lengths.get(rank, 1) for rank in range(max(5, *(rank + 1 for rank in ranks if lengths[rank] > 1)))]
    view = images.transpose(np.argsort(ranks)[::-1])
    with atomic_file(header_path(path)) as header, atomic_file(path) as file:
        header.write(f"# Dimensions\n{' '.join(map(str, dims))}\n".encode())
        for index in np.ndindex(*view.shape[:-2]):
            file.write(view[index].tobytes())
            release(images)
