"""The memory that a MATLAB file up to version 7 asks for, found before SciPy reads all of its arrays."""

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
from torchpdhg.storage.reading import (
    FileError,
    Record,
    inflate,
    join_names,
    require_memory,
    require_size,
    require_stored,
    translate_errors,
)


def read_npy(path: Path) -> np.ndarray:
    """A memory-mapped .npy array."""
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


HEADER_BYTES, MATRIX, COMPRESSED, CELL, OBJECT = 128, 14, 15, 1, 3
# About what SciPy's array for one entry of a cell takes, however small it is.
ENTRY_BYTES = 256
# SciPy descends into cells and structs on the C stack.
DEEPEST = 100


class Stream:
    """Bytes that arrive in parts, of which only the latest is held."""

    def __init__(self, parts: Iterator[bytes]) -> None:
        self.parts, self.held, self.start = parts, b"", 0

    def read(self, position: int, count: int) -> bytes:
        """Read at a position that is not before the last one. The answer is short at the end."""
        while self.start + len(self.held) < position + count and (part := next(self.parts, None)) is not None:
            passed = min(position - self.start, len(self.held))
            self.held, self.start = self.held[passed:] + part, self.start + passed
        return self.held[position - self.start : position - self.start + count]


def require_matlab_size(path: Path) -> None:
    """Refuse a file of version 5 to 7 that declares too much, also inside its structs and cells."""
    size = checked = 0
    with open(path, "rb") as file:
        order = "<" if file.read(HEADER_BYTES)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(order + "II", tag)
            end = file.tell() + length
            parts = iter(lambda end=end: file.read(min(end - file.tell(), 2**20)), b"")  # type: ignore[misc]
            stream = Stream(inflate(parts) if kind == COMPRESSED else (own for each in ([tag], parts) for own in each))
            for own in _list_sizes(path, stream, order):
                size += own
                # Checking takes longer than a small element does.
                if size > checked + 2**20:
                    require_size(path, (checked := size,), 1)
            file.seek(end)


def _list_sizes(path: Path, stream: Stream, order: str) -> Iterator[int]:
    """Give the bytes of each run of numbers in a variable, and of the entries of each cell or struct, as they come."""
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


# Links can lead to one group by ever more ways.
MOST_NAMES = 200_000
# About what a chunk takes in HDF5's index, beside its data.
INDEX_BYTES = 32


@dataclass(frozen=True)
class Container(Record):
    """Arrays are read when they are indexed, where the format allows. A struct's fields are named `struct/field`."""

    arrays: dict[str, Any]
    # Whether the axes are stored in reverse, as in MATLAB's v7.3.
    reversed_axes: bool = False
    # Links that lead nowhere, each with its target.
    broken: dict[str, str] = field(default_factory=dict)

    def array(self, name: str) -> Any:
        """Not yet read, but known to be readable."""
        if name in self.broken:
            raise FileError(self.path, f"its array {name} is a link to {self.broken[name]}, which is missing")
        if name not in self.arrays:
            raise FileError(self.path, f"holds no array {name!r}, but {self.describe_arrays()}; name one with key=")
        if self.file is not None:
            with translate_errors(self.path, "an HDF5 file"):
                _measure_storage(self.path, self.arrays[name], {})
        return self.arrays[name]

    def whole(self, name: str) -> np.ndarray:
        array = self.array(name)
        require_memory(self.path, array.shape, array.dtype.itemsize)
        with translate_errors(self.path, "an array"):
            values = to_complex(np.asarray(array[()]))
        return values.T if self.reversed_axes else values

    def drop_aliases(self, names: Iterable[str]) -> list[str]:
        """The first name of each array that links give several."""
        firsts: dict[Any, str] = {}
        for name in names:
            firsts.setdefault(getattr(self.arrays[name], "id", name), name)
        return list(firsts.values())

    def describe_arrays(self) -> str:
        """The largest arrays, and any files that are missing."""
        names = sorted(self.drop_aliases(self.arrays), key=lambda name: -math.prod(self.arrays[name].shape))
        found = join_names([f"{name} {tuple(self.arrays[name].shape)}" for name in names], 5) or "no arrays"
        missing = list(dict.fromkeys(self.broken.values()))
        return found + f", and links to the missing {join_names(missing, 2)}" * bool(missing)

    def named(self, *names: str, beside: str | None = None) -> str | None:
        """The first array whose last name is one of these, in their order.

        With `beside`, the nearest to that array, and none from the group of another array of its name.
        """
        keys = [key for name in names for key in self.arrays if posixpath.basename(key).lower() == name]
        if beside is not None:
            own, last = posixpath.split(beside)
            others = {posixpath.dirname(key) for key in self.arrays if posixpath.basename(key) == last} - {own, ""}
            keys = [key for key in keys if posixpath.dirname(key) not in others]
            keys.sort(key=lambda key: -len(posixpath.commonpath([posixpath.dirname(key), own])))
        return next(iter(keys), None)


def is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i"))


def to_complex(array: np.ndarray) -> np.ndarray:
    names = array.dtype.names
    return array if names is None else array[names[0]] + 1j * array[names[1]]


def read_attribute(item: Any, name: str) -> str:
    """An HDF5 attribute as text in lower case, which is empty if there is none."""
    return as_text(getattr(item, "attrs", {}).get(name, ""))


def as_text(value: Any) -> str:
    first = next(iter(np.ravel(value)), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip().lower()


def read_numpy(path: Path) -> Container:
    return Container(path, {"": read_npy(path)})


def read_archive(path: Path) -> Container:
    return Container(path, read_npz(path))


def read_matlab(path: Path) -> Container:
    if import_extra("h5py", "mri").is_hdf5(path):
        return read_hdf5(path, reversed_axes=True)
    matlab = importlib.import_module("scipy.io")
    if matlab.matlab.matfile_version(path)[0]:
        require_matlab_size(path)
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


def read_hdf5(path: Path, reversed_axes: bool = False) -> Container:
    """Soft and external links are followed, which HDF5's own search does not do."""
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


def _measure_storage(path: Path, dataset: Any, seen: dict[Any, int | None]) -> int:
    """Count the bytes behind an array, and refuse it if they are missing or far too few.

    HDF5 fills in zeros, in silence, for what was never written and for the parts of a virtual array that it cannot
    find. `seen` holds the arrays met so far, with None for those that lead to this one.
    """
    h5py, holder = import_extra("h5py", "mri"), Path(dataset.file.filename)
    if (identity := (holder.resolve(), dataset.name)) in seen:
        if seen[identity] is None:
            raise FileError(path, f"its virtual array {dataset.name} leads back to itself")
        return seen[identity] or 0

    def find(name: str) -> Path:
        places = [holder] if name == "." else [holder.parent / name, holder.parent / Path(name).name, Path(name)]
        if (found := next((place for place in places if place.is_file()), None)) is None:
            raise FileError(path, f"its array {dataset.name} lies in the file {name}, which is missing")
        return found

    seen[identity], chunks = None, 1
    if dataset.external:
        stored = sum(find(name).stat().st_size for name in {name for name, *_ in dataset.external})
    else:
        stored = dataset.id.get_storage_size()
    if dataset.chunks:
        chunks = math.prod(-(-length // side) for length, side in zip(dataset.shape, dataset.chunks, strict=True))
        stored += INDEX_BYTES * dataset.id.get_num_chunks()
        require_memory(path, dataset.chunks, dataset.dtype.itemsize, "one chunk")
    parts = dataset.virtual_sources() if dataset.is_virtual else ()
    for name, key in {(part.file_name, part.dset_name) for part in parts}:
        with h5py.File(find(name), "r") as source:
            if (part := source.get(key)) is None:
                raise FileError(path, f"its array {dataset.name} lies at {key} in {name}, which is missing")
            stored += _measure_storage(path, part, seen)
    require_stored(path, dataset.shape, dataset.dtype.itemsize, stored, chunks)
    _require_filters(path, dataset)
    seen[identity] = stored
    return stored


def _require_filters(path: Path, dataset: Any) -> None:
    h5py = import_extra("h5py", "mri")
    settings = dataset.id.get_create_plist()
    for number, *_, label in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            with suppress(ModuleNotFoundError):
                importlib.import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(number):
            packing = label.decode(errors="replace").split(";")[0] or f"filter {number}"
            raise FileError(path, f"is compressed by {packing}; run pip install hdf5plugin to read it")
