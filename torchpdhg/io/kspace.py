"""Opening k-space files of every supported kind."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchpdhg.io.arrays import choose_array, scan_of_array
from torchpdhg.io.cfl import data_path, read_cfl
from torchpdhg.io.containers import CONTAINER_SUFFIXES, Container, is_complex, open_container, to_complex
from torchpdhg.io.files import FileError, decoding, require_readable, require_size
from torchpdhg.io.geometry import Geometry, measured
from torchpdhg.io.ismrmrd_files import Encoding, read_ismrmrd
from torchpdhg.io.non_cartesian import NonCartesianScan, Sampling, read_arrays, read_bart, trajectory_in
from torchpdhg.io.scan import Choices, Scan
from torchpdhg.io.twix import read_twix

KSPACE_SUFFIXES = (*CONTAINER_SUFFIXES, ".dat", ".cfl")
# Any of these marks a file as fastMRI's, whose 3-D k-space is slices of one coil.
FASTMRI_NAMES = ("ismrmrd_header", "reconstruction_rss", "reconstruction_esc", "acquisition", "patient_id")


def is_kspace_file(path: Path) -> bool:
    return path.suffix.lower() in KSPACE_SUFFIXES


@contextmanager
def open_scan(path: Path, choices: Choices = Choices()) -> Iterator[Scan]:  # noqa: B008
    with open_any_scan(path, choices, Sampling()) as scan:
        if isinstance(scan, NonCartesianScan):
            raise FileError(path, "is non-Cartesian, and only Cartesian k-space serves here")
        yield scan


@contextmanager
def open_any_scan(path: Path, choices: Choices, sampling: Sampling) -> Iterator[Scan | NonCartesianScan]:
    require_readable(path := data_path(path))
    suffix = path.suffix.lower()
    if not is_kspace_file(path):
        raise FileError(path, f"unknown k-space format; the name must end in one of {' '.join(KSPACE_SUFFIXES)}")
    with ExitStack() as files:
        with decoding(path, f"a {suffix} file"):
            if suffix == ".cfl":
                scan = read_cfl(path, choices) if sampling.trajectory is None else read_bart(path, sampling)
            elif suffix == ".dat":
                scan = read_twix(path, files.enter_context(open(path, "rb")))
            else:
                scan = _read_container(files.enter_context(open_container(path)), choices, sampling)
        if isinstance(scan, Scan) and any(sampling):
            raise FileError(path, "is read as Cartesian, so --matrix and the flags of a trajectory do not apply")
        yield scan


def _read_container(container: Container, choices: Choices, sampling: Sampling) -> Scan | NonCartesianScan:
    path, arrays, file, matlab = container
    groups = [
        name.removesuffix("data")
        for name in arrays
        if name.endswith("data") and name.removesuffix("data") + "xml" in arrays
    ]
    if groups:
        group = groups[0] if choices.key is None else choices.key.strip("/") + "/"
        if (len(groups) > 1 and choices.key is None) or group not in groups:
            raise FileError(path, f"holds the ISMRMRD groups {', '.join(groups)}; name one with --key")
        return read_ismrmrd(path, arrays[group + "data"], arrays[group + "xml"][0], choices.encoding, sampling)
    if trajectory := sampling.trajectory or trajectory_in(container, choices.key):
        return read_arrays(container, choices, sampling._replace(trajectory=trajectory))
    kspace = None if file is None or matlab else arrays.get("kspace")
    if choices[:4] == Choices()[:4] and kspace is not None and is_complex(kspace.dtype):
        marked = any(name in arrays or name in file.attrs for name in FASTMRI_NAMES)
        if kspace.ndim == 4 or (kspace.ndim == 3 and marked):
            return replace(_read_fastmri(path, arrays), bare=not marked, guessed=() if marked else ("coil", "slice"))
    key = "" if "" in arrays else choose_array(path, arrays, choices.key)
    return scan_of_array(path, arrays[key], choices, reversed_axes=matlab)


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
        if encoding.trajectory != "cartesian":
            raise FileError(path, f"holds non-Cartesian ({encoding.trajectory}) data; pass --trajectory")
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
