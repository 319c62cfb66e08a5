"""Opening k-space files of every supported kind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg.core.checks import import_extra
from torchpdhg.io.arrays import choose_array, is_complex, scan_of_array, to_complex
from torchpdhg.io.cfl import read_cfl
from torchpdhg.io.files import FileError, decoding, read_npy, read_npz, require_readable, require_size
from torchpdhg.io.geometry import Geometry, measured
from torchpdhg.io.ismrmrd_files import Encoding, read_ismrmrd
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.io.twix import read_twix

HDF5_SUFFIXES = (".h5", ".hdf5", ".mrd", ".ismrmrd")
KSPACE_SUFFIXES = (*HDF5_SUFFIXES, ".dat", ".cfl", ".npy", ".npz", ".mat")
# Any of these marks a file as fastMRI's, whose 3-D k-space is slices of one coil.
FASTMRI_NAMES = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc", "acquisition", "patient_id")


def is_kspace_file(path: Path) -> bool:
    return path.suffix.lower() in KSPACE_SUFFIXES


@contextmanager
def open_scan(path: Path, choices: Choices = Choices()) -> Iterator[Scan]:  # noqa: B008
    if path.suffix.lower() == ".hdr" or (not path.exists() and path.with_name(path.name + ".cfl").exists()):
        path = path.with_name(path.name.removesuffix(path.suffix if path.suffix.lower() == ".hdr" else "") + ".cfl")
    require_readable(path)
    suffix = path.suffix.lower()
    if not is_kspace_file(path):
        raise FileError(path, f"unknown k-space format; the name must end in one of {' '.join(KSPACE_SUFFIXES)}")
    with ExitStack() as files:
        with decoding(path, f"a {suffix} file"):
            if suffix == ".cfl":
                scan = read_cfl(path, choices)
            elif suffix == ".dat":
                scan = read_twix(path, files.enter_context(open(path, "rb")))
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
        return read_ismrmrd(path, datasets[group + "data"], datasets[group + "xml"][0], choices.encoding)
    matlab, kspace = path.suffix.lower() == ".mat", datasets.get("kspace")
    if not matlab and choices[:4] == Choices()[:4] and kspace is not None and is_complex(kspace.dtype):
        marked = any(name in datasets or name in file.attrs for name in FASTMRI_NAMES)
        if kspace.ndim == 4 or (kspace.ndim == 3 and marked):
            return replace(_read_fastmri(path, datasets), bare=not marked, guessed=() if marked else ("coil", "slice"))
    arrays = {name: item for name, item in datasets.items() if not name.startswith("#")}
    return scan_of_array(path, arrays[choose_array(path, arrays, choices.key)], choices, reversed_axes=matlab)


def _read_fastmri(path: Path, datasets: dict[str, Any]) -> Scan:
    """(slices, [coils,] readout, phase), with zero columns as padding and a `mask` in the test sets."""
    kspace = datasets["kspace"]
    require_size(path, kspace.shape, 8)
    mask, (count, *_, height, width) = None, kspace.shape
    sizes, steps = (height, width), [0.0] * 3
    if "mask" in datasets:
        if datasets["mask"].size != width:
            raise FileError(path, f"its mask has shape {datasets['mask'].shape}, but k-space has {width} columns")
        mask = torch.from_numpy(np.asarray(datasets["mask"]).reshape(1, -1) != 0)
    if "ismrmrd_header" in datasets:
        encoding = Encoding(path, np.asarray(datasets["ismrmrd_header"][()]).item())
        matrix, extents = encoding.space("encodedSpace")
        wanted = encoding.space("reconSpace").matrix
        sizes, steps = (wanted[0], wanted[1]), [mm / max(n, 1) for mm, n in zip(extents, matrix, strict=True)]
    for name in ("reconstruction_rss", "reconstruction_esc"):
        sizes = datasets[name].shape[-2:] if name in datasets else sizes
    lengths = (min(sizes[0] or height, height), min(sizes[1] or width, width), count)
    rows, columns, slices = (measured(*axis, "mm") for axis in zip("xyz", lengths, steps, strict=True))
    return Scan(
        path,
        Geometry((slices, rows, columns)),
        lambda index: to_complex(kspace[index]).reshape(-1, height, width),
        mask,
    )
