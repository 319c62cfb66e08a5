"""Opening k-space files of every supported kind."""

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg._checks import import_extra
from torchpdhg.io.files import FileError, decoding, read_npy, read_npz, require_readable, require_size
from torchpdhg.io.ismrmrd_files import Encoding, read_ismrmrd
from torchpdhg.io.scan import Choices, Scan, choose_array, is_complex, scan_of_array
from torchpdhg.operators.fourier import centred_ifft

HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
KSPACE_SUFFIXES = (*HDF5_SUFFIXES, ".cfl", ".npy", ".npz", ".mat")


@contextmanager
def open_scan(path: Path, choices: Choices = Choices()) -> Iterator[Scan]:  # noqa: B008
    if path.suffix.lower() == ".hdr" or (not path.exists() and path.with_name(path.name + ".cfl").exists()):
        path = path.with_name(path.name.removesuffix(path.suffix if path.suffix.lower() == ".hdr" else "") + ".cfl")
    require_readable(path)
    suffix = path.suffix.lower()
    if suffix not in KSPACE_SUFFIXES:
        raise FileError(path, f"unknown k-space format; the name must end in one of {' '.join(KSPACE_SUFFIXES)}")
    with ExitStack() as files:
        with decoding(path, f"a {suffix} file"):
            if suffix == ".cfl":
                scan = _read_cfl(path)
            elif suffix == ".npy":
                scan = scan_of_array(path, read_npy(path), choices)
            elif suffix == ".npz":
                arrays = read_npz(path)
                scan = scan_of_array(path, arrays[choose_array(path, arrays, choices.key)], choices)
            elif suffix == ".mat" and not import_extra("h5py", "mri").is_hdf5(path):
                scan = _read_old_mat(path, choices)
            else:
                scan = _read_hdf5(path, files.enter_context(import_extra("h5py", "mri").File(path, "r")), choices)
        yield scan


def header_path(path: Path) -> Path:
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def _read_cfl(path: Path) -> Scan:
    """BART's axes are three of space, then coils, then anything else, in Fortran order."""
    header = header_path(path)
    if not header.exists():
        raise FileError(path, f"its header {header.name} is missing; a .cfl file does not hold its own shape")
    lines = [line for line in header.read_text("utf-8-sig").splitlines() if line.strip() and not line.startswith("#")]
    if not lines or not all(word.isdigit() and int(word) > 0 for word in lines[0].split()):
        raise FileError(header, "does not start with a line of dimensions")
    dims = [*map(int, lines[0].split()), 1, 1, 1]
    require_size(path, dims, 8)
    if path.stat().st_size != 8 * math.prod(dims):
        state = "cut short" if path.stat().st_size < 8 * math.prod(dims) else "too long"
        raise FileError(
            path,
            f"is {state}: {path.stat().st_size} bytes, where {header.name} declares {8 * math.prod(dims)}",
        )
    frames = np.memmap(path, np.complex64, "r", shape=(math.prod(dims[4:]), *dims[3::-1])).transpose(0, 1, 4, 3, 2)
    plane = [length for length in dims[:3] if length > 1]
    if len(plane) < 2:
        raise FileError(
            path,
            f"has dimensions {lines[0].strip()}, which is non-Cartesian or 1-D data; only Cartesian grids are read",
        )
    if len(plane) == 2:
        return Scan(path, len(frames), lambda index: frames[index].reshape(dims[3], *plane))
    volumes: dict[int, np.ndarray] = {}

    def load(index: int) -> np.ndarray:
        # The readout is fully sampled, so transforming along it leaves independent slices.
        frame, position = divmod(index, dims[0])
        if frame not in volumes:
            volumes.clear()
            volumes[frame] = centred_ifft(torch.from_numpy(np.array(frames[frame])), (1,)).numpy()
        return volumes[frame][:, position]

    return Scan(path, len(frames) * dims[0], load)


def _read_old_mat(path: Path, choices: Choices) -> Scan:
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
    return scan_of_array(path, arrays[choose_array(path, arrays, choices.key)], choices)


def _read_hdf5(path: Path, file: Any, choices: Choices) -> Scan:
    datasets: dict[str, Any] = {}
    file.visititems(lambda name, item: datasets.update({name: item} if hasattr(item, "dtype") else {}))
    groups = [
        name.removesuffix("data")
        for name in datasets
        if name.endswith("data") and name.removesuffix("data") + "xml" in datasets
    ]
    if groups:
        group = groups[0] if choices.key is None else choices.key.strip("/") + "/"
        if (len(groups) > 1 and choices.key is None) or group not in groups:
            raise FileError(path, f"holds the ISMRMRD groups {', '.join(groups)}; name one with --key")
        return read_ismrmrd(path, datasets[group + "data"], datasets[group + "xml"][0])
    matlab = path.suffix.lower() == ".mat"
    kspace = datasets.get("kspace")
    if (
        not matlab
        and choices == Choices()
        and kspace is not None
        and kspace.ndim in (3, 4)
        and is_complex(kspace.dtype)
    ):
        return _read_fastmri(path, datasets)
    arrays = {name: item for name, item in datasets.items() if not name.startswith("#")}
    return scan_of_array(path, arrays[choose_array(path, arrays, choices.key)], choices, reversed_axes=matlab)


def _read_fastmri(path: Path, datasets: dict[str, Any]) -> Scan:
    """(slices, [coils,] readout, phase), with zero columns as padding and a `mask` in the test sets."""
    kspace = datasets["kspace"]
    require_size(path, kspace.shape, 8)
    mask, crop, voxel = None, None, None
    if "mask" in datasets:
        if datasets["mask"].size != kspace.shape[-1]:
            raise FileError(
                path,
                f"its mask has shape {datasets['mask'].shape}, but k-space has {kspace.shape[-1]} columns",
            )
        mask = torch.from_numpy(np.asarray(datasets["mask"]).reshape(1, -1) != 0)
    if "ismrmrd_header" in datasets:
        encoding = Encoding(path, np.asarray(datasets["ismrmrd_header"][()]).item())
        matrix = encoding.matrix("reconSpace")
        crop, voxel = (matrix[0], matrix[1]), encoding.voxel()
    for name in ("reconstruction_rss", "reconstruction_esc"):
        crop = datasets[name].shape[-2:] if name in datasets else crop
    return Scan(path, len(kspace), lambda index: kspace[index].reshape(-1, *kspace.shape[-2:]), mask, crop, voxel)
