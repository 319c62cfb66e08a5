"""Reading and writing BART's .cfl files: complex64 in Fortran order, with the dimensions in a .hdr file."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchpdhg.files.geometry import Axis
from torchpdhg.files.picture import Picture, build_picture
from torchpdhg.storage.reading import FileError, Record, iterate_planes, require_memory, require_stored
from torchpdhg.storage.writing import Transaction

DIMENSIONS = (
    *("x", "y", "z", "coil", "maps", "echo", "set", "coefficient"),
    *("iteration", "shift", "time", "phase", "level", "slab", "average", "page"),
)


@dataclass(frozen=True)
class BartArray(Record):
    """The content of a BART .cfl file, as a memory-mapped `array` with an axis for each of BART's 16 dimensions."""

    array: np.ndarray

    def to_picture(self) -> Picture:
        """View the BART array as an image stack, with its first two spatial axes longer than 1 as rows and columns."""
        dims = self.array.shape
        space = sorted(range(3), key=lambda rank: dims[rank] == 1)
        ranks = [rank for rank in (*range(len(dims) - 1, 2, -1), space[2]) if dims[rank] > 1] + space[:2]
        others = [rank for rank in range(len(dims)) if rank not in ranks]
        stored = self.array.transpose([*others, *ranks])[(0,) * len(others)]
        return build_picture(self.path, stored[..., None], [Axis(DIMENSIONS[rank], dims[rank]) for rank in ranks])


def find_header_file(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def find_data_file(path: Path) -> Path:
    """Return the .cfl path of a BART .cfl/.hdr pair named by its stem or header, and any other path unchanged."""
    if path.suffix.lower() == ".hdr":
        return path.with_suffix(".cfl")
    return data if not path.exists() and (data := path.with_name(path.name + ".cfl")).exists() else path


def read_bart(path: Path) -> BartArray:
    header = find_header_file(path)
    if not header.exists():
        raise FileError(path, f"its header {header.name} is missing; a .cfl file does not hold its own shape")
    text = header.read_text("utf-8-sig", "replace")
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    if not lines or not all(word.isdecimal() and int(word) > 0 for word in lines[0].split()):
        raise FileError(header, "does not start with a line of dimensions")
    dims = [*map(int, lines[0].split()), *[1] * len(DIMENSIONS)]
    require_stored(path, dims, 8)
    require_memory(path, dims[:3], 8, "one image")
    if (size := path.stat().st_size) != (declared := 8 * math.prod(dims)):
        state = "cut short" if size < declared else "too long"
        raise FileError(path, f"is {state}: {size} bytes, where {header.name} declares {declared}")
    if math.prod(dims[len(DIMENSIONS) :]) > 1:
        raise FileError(header, f"has more than BART's {len(DIMENSIONS)} dimensions")
    return BartArray(path, np.memmap(path, np.complex64, "r", shape=tuple(dims[: len(DIMENSIONS)]), order="F"))


def write_cfl(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write a picture as BART's .cfl and .hdr files.

    An axis that BART has no name for takes the last free dimension.
    """
    images, geometry = picture.with_channels_first()
    names = [axis.name for axis in geometry.axes]
    free = [rank for rank, name in enumerate(DIMENSIONS) if name not in (*names, "average")]
    ranks = [
        DIMENSIONS.index(name) if name in DIMENSIONS and name not in names[:place] else free.pop()
        for place, name in enumerate(names)
    ]
    lengths = dict(zip(ranks, images.shape, strict=True))
    dims = [lengths.get(rank, 1) for rank in range(max(5, *(rank + 1 for rank in ranks if lengths[rank] > 1)))]
    with transaction.open_file(find_header_file(path)) as header, transaction.open_file(path) as file:
        header.write(f"# Dimensions\n{' '.join(map(str, dims))}\n".encode())
        for plane in iterate_planes(images.transpose(np.argsort(ranks)[::-1])):
            file.write(plane.astype(np.complex64).tobytes())
