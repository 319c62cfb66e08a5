"""Reading the named arrays of .npy, .npz, MATLAB and HDF5 files, and writing .npy."""

import importlib
import math
import posixpath
import struct
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.files.hdf5 import measure_storage
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import (
    FileError,
    Record,
    inflate,
    iterate_planes,
    join_names,
    require_memory,
    require_size,
    require_stored,
    translate_errors,
)
from torchpdhg.storage.writing import Transaction

# Links can lead to one HDF5 group by ever more ways.
MOST_NAMES = 200_000
# The length of a MATLAB file's header, and that format's codes for kinds of element and of array.
HEADER_BYTES, MATRIX, COMPRESSED, CELL, OBJECT = 128, 14, 15, 1, 3
# About what SciPy's array for one entry of a cell takes, however small it is.
ENTRY_BYTES = 256
# SciPy descends into cells and structs on the C stack.
DEEPEST = 100


@dataclass(frozen=True)
class Container(Record):
    """The arrays of one HDF5, MATLAB or NumPy file, by name, which are read lazily where the format allows.

    A struct's fields are named `struct/field`, and the one array of a .npy file has the empty name.
    """

    arrays: dict[str, Any]
    # Whether the axes are stored in reverse, as in MATLAB's v7.3.
    reversed_axes: bool = False
    # Links that lead nowhere, each with its target.
    broken: dict[str, str] = field(default_factory=dict)

    def open_array(self, name: str) -> Any:
        """Return the named array without loading its data, or raise a `FileError` if it is missing or unreadable."""
        if name in self.broken:
            raise FileError(self.path, f"its array {name} is a link to {self.broken[name]}, which is missing")
        if name not in self.arrays:
            raise FileError(self.path, f"holds no array {name!r}, but {self.describe_arrays()}; name one with key=")
        if self.file is not None:
            with translate_errors(self.path, "an HDF5 file"):
                measure_storage(self.path, self.arrays[name], {})
        return self.arrays[name]

    def read_array(self, name: str) -> np.ndarray:
        """Load the named array, undoing MATLAB's axis reversal and joining (real, imag) pairs as complex."""
        array = self.open_array(name)
        require_memory(self.path, array.shape, array.dtype.itemsize)
        with translate_errors(self.path, "an array"):
            values = to_complex(np.asarray(array[()]))
        return values.T if self.reversed_axes else values

    def drop_aliases(self, names: Iterable[str]) -> list[str]:
        """Remove from `names` those that are HDF5 links to the same array as an earlier name."""
        firsts: dict[Any, str] = {}
        for name in names:
            firsts.setdefault(getattr(self.arrays[name], "id", name), name)
        return list(firsts.values())

    def describe_arrays(self) -> str:
        """List the file's largest arrays with their shapes, and any missing linked files, for an error message."""
        names = sorted(self.drop_aliases(self.arrays), key=lambda name: -math.prod(self.arrays[name].shape))
        found = join_names([f"{name} {tuple(self.arrays[name].shape)}" for name in names], 5) or "no arrays"
        missing = list(dict.fromkeys(self.broken.values()))
        return found + f", and links to the missing {join_names(missing, 2)}" * bool(missing)

    def find_name(self, *names: str, beside: str | None = None) -> str | None:
        """Search the file for an array called one of `names`, in any HDF5 group, and return its full path or None.

        With `beside`, it takes the match nearest to that array, and skips groups with another array of that name.
        """
        keys = [key for name in names for key in self.arrays if posixpath.basename(key).lower() == name]
        if beside is not None:
            own, last = posixpath.split(beside)
            others = {posixpath.dirname(key) for key in self.arrays if posixpath.basename(key) == last} - {own, ""}
            keys = [key for key in keys if posixpath.dirname(key) not in others]
            keys.sort(key=lambda key: -len(posixpath.commonpath([posixpath.dirname(key), own])))
        return next(iter(keys), None)


def is_complex(dtype: np.dtype) -> bool:
    """Tell whether a type is complex, or a pair of real and imaginary parts as MATLAB and HDF5 store them."""
    return dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i"))


def to_complex(array: np.ndarray) -> np.ndarray:
    names = array.dtype.names
    return array if names is None else array[names[0]] + 1j * array[names[1]]


def read_attribute(item: Any, name: str) -> str:
    """Read an HDF5 attribute as text in lower case, which is empty if there is none."""
    return as_text(getattr(item, "attrs", {}).get(name, ""))


def as_text(value: Any) -> str:
    first = next(iter(np.ravel(value)), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip().lower()


def read_npy(path: Path) -> np.ndarray:
    """Map a .npy file into memory, once its header has been checked."""
    with translate_errors(path, "a .npy file"), open(path, "rb") as file:
        shape, dtype = _read_npy_header(path, file)
        require_stored(path, shape, dtype.itemsize)
        return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    with translate_errors(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        require_size(path, (sum(member.file_size for member in archive.infolist()),), 1)
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                shape, dtype = _read_npy_header(path, file)
                require_size(path, shape, dtype.itemsize)
                file.seek(0)
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays


def _read_npy_header(path: Path, file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise FileError(path, "holds pickled Python objects, which are never loaded; save a numeric array")
    return shape, dtype


def write_npy(path: Path, picture: Picture, transaction: Transaction) -> None:
    """Write a picture's raw pixel values as a .npy file, one 2-D image at a time."""
    array = picture.array
    with transaction.open_file(path) as file:
        descriptor = np.lib.format.dtype_to_descr(array.dtype)
        np.lib.format.write_array_header_1_0(file, {"descr": descriptor, "fortran_order": False, "shape": array.shape})
        for plane in iterate_planes(array, 3 if array.shape[-1] <= 4 else 2):
            file.write(plane.tobytes())


def read_hdf5(path: Path, reversed_axes: bool = False) -> Container:
    """Open an HDF5 file and collect its datasets by name without reading them, following soft and external links."""
    h5py = import_extra("h5py", "mri")
    file = h5py.File(path, "r")
    container, groups = Container(path, {}, reversed_axes, file=file), [("", file, {file["/"].id})]
    with container.close_on_failure():
        for prefix, group, ancestors in groups:
            for name in group:
                item = None
                with suppress(KeyError, RuntimeError):
                    item = group[name]
                if item is None:
                    link = group.get(name, getlink=True)
                    container.broken[prefix + name] = getattr(link, "filename", None) or getattr(link, "path", "data")
                elif isinstance(item, h5py.Dataset) and item.shape is not None:
                    container.arrays[prefix + name] = item
                elif isinstance(item, h5py.Group) and item.id not in ancestors and name[0] != "#":
                    groups.append((f"{prefix}{name}/", item, ancestors | {item.id}))
            if len(groups) + len(container.arrays) > MOST_NAMES:
                raise FileError(path, f"holds over {MOST_NAMES} names; copy the scan into a file of its own")
    return container


def read_matlab(path: Path) -> Container:
    if import_extra("h5py", "mri").is_hdf5(path):
        return read_hdf5(path, reversed_axes=True)
    matlab = importlib.import_module("scipy.io")
    if matlab.matlab.matfile_version(path)[0]:
        _require_matlab_size(path)
    else:
        require_size(path, (sum(math.prod(shape) for _, shape, kind in matlab.whosmat(path) if kind != "sparse"),), 16)
    arrays: dict[str, np.ndarray] = {}

    def collect(name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for member in value.dtype.names:
                collect(f"{name}/{member}", value[member].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            arrays[name] = value

    for name, value in matlab.loadmat(path).items():
        collect(name, value)
    return Container(path, arrays)


class _Stream:
    """A forward-only reader over an iterator of byte chunks, which buffers only the latest bytes."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self.parts, self.held, self.start = parts, b"", 0

    def read(self, position: int, count: int) -> bytes:
        """Read up to `count` bytes at `position`, which must not lie before that of the previous read."""
        while self.start + len(self.held) < position + count and (part := next(self.parts, None)) is not None:
            passed = min(position - self.start, len(self.held))
            self.held, self.start = self.held[passed:] + part, self.start + passed
        return self.held[position - self.start : position - self.start + count]


def _require_matlab_size(path: Path) -> None:
    """Raise if the arrays in a MATLAB v5 to v7 file are too large to load, before SciPy reads them all."""
    size = checked = 0
    with open(path, "rb") as file:
        order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            end = file.tell() + length
            parts = iter(lambda end=end: file.read(min(end - file.tell(), 2**20)), b"")  # type: ignore[misc]
            stream = _Stream(inflate(parts) if kind == COMPRESSED else (own for each in ([tag], parts) for own in each))
            for own in _list_sizes(path, stream, order):
                size += own
                # Checking takes longer than a small element does.
                if size > checked + 2**20:
                    require_size(path, (checked := size,), 1)
            file.seek(end)


def _list_sizes(path: Path, stream: _Stream, order: str) -> Iterator[int]:
    """Yield the memory in bytes that each numeric element, cell array or struct of a MATLAB variable will need."""
    position, ends = 0, list[int]()
    while len(tag := stream.read(position, 8)) == 8:
        kind, length = struct.unpack(order + "II", tag)
        ends = [end for end in ends if end > position]
        position += 8
        if kind == MATRIX and length:
            ends.append(position + length)
            if len(ends) > DEEPEST:
                raise FileError(path, f"its cells or structs are nested over {DEEPEST} deep")
            # Its flags and its dimensions are the first two elements, and any arrays in it follow in line.
            _, _, flags, _, _, count = struct.unpack(order + "6I", stream.read(position, 24))
            if CELL <= flags & 255 <= OBJECT:
                dims = stream.read(position + 24, min(count, 256))
                yield ENTRY_BYTES * math.prod(struct.unpack(f"{order}{len(dims) // 4}I", dims))
        elif kind < 2**16:
            # Otherwise the tag itself holds the few bytes of data.
            yield length
            position += -(-length // 8) * 8
