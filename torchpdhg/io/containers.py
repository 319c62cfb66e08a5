"""The arrays that a .npy, .npz, MATLAB or HDF5 file holds, by name."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpdhg.core.checks import import_extra
from torchpdhg.io.files import FileError, decoding, read_npy, read_npz, require_readable, require_size

HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".nx", ".nxs")
CONTAINER_SUFFIXES = (*HDF5_SUFFIXES, ".npy", ".npz", ".mat")


class Container(NamedTuple):
    """Arrays are read when they are indexed, where the format allows. A struct's fields are named `struct/field`."""

    path: Path
    arrays: dict[str, Any]
    # The open HDF5 file, if it is one, and whether its axes are in reverse, as in MATLAB's v7.3.
    file: Any = None
    reversed_axes: bool = False

    def whole(self, name: str) -> np.ndarray:
        array = self.arrays[name]
        require_size(self.path, array.shape, array.dtype.itemsize)
        with decoding(self.path, "an array"):
            values = to_complex(np.asarray(array[()]))
        return values.T if self.reversed_axes else values

    def listing(self) -> str:
        return ", ".join(f"{name} {tuple(array.shape)}" for name, array in self.arrays.items()) or "no arrays"

    def named(self, *names: str) -> str | None:
        """The first array whose last name is one of these, in their order."""
        own = {key.rsplit("/", 1)[-1].lower(): key for key in reversed(self.arrays)}
        return next((own[name] for name in names if name in own), None)


def is_complex(dtype: np.dtype) -> bool:
    return dtype.kind == "c" or dtype.names in (("real", "imag"), ("r", "i"))


def to_complex(array: np.ndarray) -> np.ndarray:
    names = array.dtype.names
    return array if names is None else array[names[0]] + 1j * array[names[1]]


@contextmanager
def open_container(path: Path) -> Iterator[Container]:
    require_readable(path)
    suffix = path.suffix.lower()
    if suffix not in CONTAINER_SUFFIXES:
        raise FileError(path, f"unknown format; the name must end in one of {' '.join(CONTAINER_SUFFIXES)}")
    with ExitStack() as files:
        with decoding(path, f"a {suffix} file"):
            if suffix in (".npy", ".npz"):
                container = Container(path, {"": read_npy(path)} if suffix == ".npy" else read_npz(path))
            elif suffix == ".mat" and not import_extra("h5py", "mri").is_hdf5(path):
                container = Container(path, _read_old_mat(path))
            else:
                file = files.enter_context(import_extra("h5py", "mri").File(path, "r"))
                items: dict[str, Any] = {}
                file.visititems(items.__setitem__)
                arrays = {name: item for name, item in items.items() if hasattr(item, "dtype") and name[0] != "#"}
                container = Container(path, arrays, file, suffix == ".mat")
        yield container


def _read_old_mat(path: Path) -> dict[str, np.ndarray]:
    matlab = import_extra("scipy.io", "mri")
    for _, shape, _ in matlab.whosmat(path):
        require_size(path, shape, 16)
    arrays: dict[str, np.ndarray] = {}

    def collect(name: str, value: Any) -> None:
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                collect(f"{name}/{field}", value[field].item())
        elif isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
            arrays[name] = value

    for name, value in matlab.loadmat(path).items():
        collect(name, value)
    return arrays
