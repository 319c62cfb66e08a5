"""BART's files: complex64 in Fortran order, beside a header of dimensions that each have a fixed meaning."""

import math
from pathlib import Path

import numpy as np

from torchpdhg.io.arrays import scan_of_frames
from torchpdhg.io.files import FileError, atomic_path, release, require_size
from torchpdhg.io.geometry import Axis, Geometry
from torchpdhg.io.scan import Choices, Scan

DIMENSIONS = (
    *("x", "y", "z", "coil", "maps", "echo", "set", "coefficient"),
    *("iteration", "shift", "time", "phase", "level", "slab", "average", "page"),
)


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def read_cfl(path: Path, choices: Choices) -> Scan:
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
    dims = [*map(int, lines[0].split()), 1, 1, 1]
    require_size(path, dims, 8)
    if path.stat().st_size != 8 * math.prod(dims):
        state = "cut short" if path.stat().st_size < 8 * math.prod(dims) else "too long"
        raise FileError(
            path, f"is {state}: {path.stat().st_size} bytes, where {header.name} declares {8 * math.prod(dims)}"
        )
    axes = [Axis(name, length) for name, length in zip(DIMENSIONS, dims, strict=False)]
    space, frames = ([axis for axis in part if axis.length > 1] for part in (axes[:3], axes[:3:-1]))
    if len(space) < 2 or math.prod(dims[len(DIMENSIONS) :]) > 1:
        raise FileError(
            path,
            f"has dimensions {lines[0].strip()}, which is non-Cartesian or 1-D data; only Cartesian grids are read",
        )
    data = np.memmap(path, np.complex64, "r", shape=(math.prod(dims[4:]), *dims[3::-1])).transpose(0, 1, 4, 3, 2)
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
    with atomic_path(header_path(path)) as header, atomic_path(path) as temporary, open(temporary, "wb") as file:
        header.write_text(f"# Dimensions\n{' '.join(map(str, dims))}\n")
        for index in np.ndindex(*view.shape[:-2]):
            file.write(view[index].tobytes())
            release(images)
