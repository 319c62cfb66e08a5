"""The arrays that a .npy, .npz, MATLAB or HDF5 file holds, by name."""

import importlib
import math
import posixpath
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.io.files import (
    FileError,
    Record,
    decoding,
    listed,
    read_npy,
    read_npz,
    require_memory,
    require_size,
    require_stored,
)
from torchpdhg.io.matlab_sizes import require_matlab_size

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
            raise FileError(self.path, f"holds no array {name!r}, but {self.listing()}; name one with key=")
        if self.file is not None:
            with decoding(self.path, "an HDF5 file"):
                _measure_storage(self.path, self.arrays[name], {})
        return self.arrays[name]

    def whole(self, name: str) -> np.ndarray:
        array = self.array(name)
        require_memory(self.path, array.shape, array.dtype.itemsize)
        with decoding(self.path, "an array"):
            values = to_complex(np.asarray(array[()]))
        return values.T if self.reversed_axes else values

    def distinct(self, names: Iterable[str]) -> list[str]:
        """The first name of each array that links give several."""
        firsts: dict[Any, str] = {}
        for name in names:
            firsts.setdefault(getattr(self.arrays[name], "id", name), name)
        return list(firsts.values())

    def listing(self) -> str:
        """The largest arrays, and any files that are missing."""
        names = sorted(self.distinct(self.arrays), key=lambda name: -math.prod(self.arrays[name].shape))
        found = listed([f"{name} {tuple(self.arrays[name].shape)}" for name in names], 5) or "no arrays"
        missing = list(dict.fromkeys(self.broken.values()))
        return found + f", and links to the missing {listed(missing, 2)}" * bool(missing)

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


def attribute(item: Any, name: str) -> str:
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
    with container.closed_on_failure():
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
