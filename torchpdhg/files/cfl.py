"""BART's files: complex64 in Fortran order, beside a header of dimensions that each have a fixed meaning."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpdhg.files.geometry import Axis
from torchpdhg.files.picture import Picture, build_picture
from torchpdhg.storage.reading import FileError, Record, release, require_memory, require_stored
from torchpdhg.storage.writing import open_atomically

DIMENSIONS = (
    *("x", "y", "z", "coil", "maps", "echo", "set", "coefficient"),
    *("iteration", "shift", "time", "phase", "level", "slab", "average", "page"),
)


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
        return build_picture(self.path, stored[..., None], [Axis(DIMENSIONS[rank], dims[rank]) for rank in ranks])


def find_header_file(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def find_data_file(path: Path) -> Path:
    """BART names a pair of files by their stem, and users may name the header."""
    if path.suffix.lower() == ".hdr" or (not path.exists() and path.with_name(path.name + ".cfl").exists()):
        return path.with_name(path.name.removesuffix(path.suffix if path.suffix.lower() == ".hdr" else "") + ".cfl")
    return path


def read_bart(path: Path) -> BartArray:
    header = find_header_file(path)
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
    with open_atomically(find_header_file(path)) as header, open_atomically(path) as file:
        header.write(f"# Dimensions\n{' '.join(map(str, dims))}\n".encode())
        for index in np.ndindex(*view.shape[:-2]):
            file.write(view[index].astype(np.complex64).tobytes())
            release(images)
