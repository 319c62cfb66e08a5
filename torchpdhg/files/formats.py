"""The table of file formats."""

import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.core.checks import import_extra, widen
from torchpdhg.files import bitmaps, containers, dicom, dicom_writing, hdf5, nifti, ome_zarr, tiff
from torchpdhg.files import bitmaps as pages
from torchpdhg.files.cfl import BartArray, find_data_file, find_header_file, read_bart, write_cfl
from torchpdhg.files.containers import Container
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.hdf5 import find_linked_files
from torchpdhg.files.ome_zarr import find_link_targets
from torchpdhg.files.picture import Picture
from torchpdhg.mri.files.twix import read_twix
from torchpdhg.storage.reading import IN_MEMORY, FileError, Record, is_store, require_readable, translate_errors
from torchpdhg.storage.writing import atomic_path, write_npy

IMAGE, KSPACE, PROJECTIONS = CONTENTS = ("image", "kspace", "projections")


@dataclass(frozen=True)
class Format:
    """A kind of file, for `register_format`.

    Args:
        name: What messages call it.
        suffixes: The endings of its files' names, such as `(".raw",)`.
        read: From a path to an array, a dictionary of arrays, or a `Picture`, `Scan`, `NonCartesianScan` or
            `Projections`. Arrays are interpreted as those of an .npz file are, and a memory map is read in pieces.
        write: Takes a path and a `Picture`, and writes that file, and any others beside it.
        holds: Which of `"image"`, `"kspace"` and `"projections"` the commands look for in such files in a folder.
        signatures: The bytes that its files start with, by which they are known under any name.
        check: Takes a path and a `Geometry` before any work starts, and raises if the format cannot hold that.
        companions: From a path to any further files that `read` opens, such as a header. No output replaces them.
        names: Takes a path, a `Geometry`, and the `Picture` or None, and gives the files that `write` will make.
    """

    name: str
    suffixes: tuple[str, ...]
    read: Callable[[Path], Any] | None = None
    write: Callable[[Path, Picture], None] | None = None
    holds: tuple[str, ...] = CONTENTS
    signatures: tuple[bytes, ...] = ()
    check: Callable[[Path, Geometry], Any] | None = None
    companions: Callable[[Path], Iterable[Path]] = lambda _: ()
    names: Callable[[Path, Geometry, Picture | None], Iterable[Path]] = lambda path, *_: [path]


def _bitmap(name: str, suffixes: tuple[str, ...], *signatures: bytes) -> Format:
    read, write = partial(bitmaps.read_bitmap, kind=name), partial(pages.write_pages, kind=name)
    return Format(name, suffixes, read, write, (IMAGE,), signatures, names=pages.name_pages)


def _needs(module: str) -> Callable[[Path, Geometry], Any]:
    return lambda *_: import_extra(module, "mri")


def _write_numpy(path: Path, picture: Picture) -> None:
    write_npy(path, picture.array)


ARRAYS = (KSPACE, PROJECTIONS)
HDF5_SUFFIXES = (".h5", ".hdf5", ".hdf", ".mrd", ".ismrmrd", ".nx", ".nxs")
DICOM = Format(
    "DICOM",
    (".dcm", ".ima"),
    dicom.read_dicom,
    dicom_writing.write_dicom,
    (IMAGE,),
    (),
    _needs("pydicom"),
    names=dicom_writing.name_files,
)
ZARR = Format(
    ome_zarr.NAME,
    (".zarr",),
    ome_zarr.read_zarr,
    ome_zarr.write_zarr,
    (IMAGE, PROJECTIONS),
    (),
    ome_zarr.axes_of,
    find_link_targets,
)
HDF5 = Format("HDF5", HDF5_SUFFIXES[2:], containers.read_hdf5, None, ARRAYS, companions=find_linked_files)
FORMATS = [
    _bitmap("PNG", (".png",), bitmaps.PNG_SIGNATURE),
    _bitmap("JPEG", (".jpg", ".jpeg"), b"\xff\xd8\xff"),
    Format(
        "TIFF",
        (".tif", ".tiff"),
        tiff.read_tiff,
        tiff.write_tiff,
        (IMAGE,),
        (b"II", b"MM"),
        companions=tiff.find_companions,
    ),
    _bitmap("BMP", (".bmp",), b"BM"),
    _bitmap("WEBP", (".webp",), b"RIFF"),
    _bitmap("PPM", (".pgm", ".ppm"), b"P2", b"P3", b"P5", b"P6"),
    Format("GIF", (".gif",), None, pages.write_animations, (), names=pages.name_animations),
    Format("NIfTI", (".nii", ".nii.gz"), nifti.read_nifti, nifti.write_nifti, (IMAGE,), (), nifti.require_even),
    DICOM,
    ZARR,
    Format(".npy", (".npy",), containers.read_numpy, _write_numpy, CONTENTS, (b"\x93NUMPY",)),
    Format(".npz", (".npz",), containers.read_archive, None, ARRAYS),
    Format("MATLAB", (".mat",), containers.read_matlab, None, ARRAYS, companions=find_linked_files),
    replace(HDF5, suffixes=HDF5_SUFFIXES[:2], write=hdf5.write_hdf5, check=_needs("h5py")),
    HDF5,
    Format(
        "BART",
        (".cfl",),
        read_bart,
        write_cfl,
        (KSPACE,),
        companions=lambda path: [find_header_file(path)],
        names=lambda path, *_: [path, find_header_file(path)],
    ),
    Format("Siemens raw", (".dat",), read_twix, None, (KSPACE,)),
]


def register_format(entry: Format) -> None:
    """Let the readers, `write` and the pipelines take one more format. It goes before any other of the same suffix.

    Its files, too, are written whole or not at all: `entry.write` gets the same name in a temporary folder.
    """
    suffixes = (entry.suffixes,) if isinstance(entry.suffixes, str) else entry.suffixes
    if not suffixes or not all(suffix.startswith(".") and len(suffix) > 1 for suffix in suffixes):
        raise ValueError(f"suffixes must be endings such as '.raw', not {entry.suffixes!r}")
    if not set(entry.holds) <= set(CONTENTS):
        raise ValueError(f"holds must be a tuple of some of {CONTENTS}, not {entry.holds!r}")

    def write(path: Path, picture: Picture) -> None:
        assert entry.write is not None
        with atomic_path(path) as temporary:
            entry.write(temporary, picture)

    FORMATS.insert(0, replace(entry, suffixes=tuple(map(str.lower, suffixes)), write=entry.write and write))


def find_format(path: Path, able: str = "read") -> Format | None:
    """The first that is `able` to "read" or "write" a file of this name."""
    return next((own for own in FORMATS if getattr(own, able) and path.name.lower().endswith(own.suffixes)), None)


def has_content(path: Path, content: str) -> bool:
    """Judged by the name; but scanners often give DICOM files no suffix."""
    if (named := find_format(path)) is not None:
        return content in named.holds
    return content == IMAGE and path.name != "DICOMDIR" and dicom.is_dicom(path)


def list_suffixes(able: str, content: str | None = None) -> str:
    chosen = (own for own in FORMATS if getattr(own, able) and content in (None, *own.holds))
    return " ".join(dict.fromkeys(suffix for own in chosen for suffix in own.suffixes))


def detect_format(path: Path, content: str) -> Format:
    """Pictures are often misnamed, so their first bytes decide. Raw data may start with any bytes."""
    named = ZARR if is_store(path) else find_format(path)
    if named is not None and not named.signatures and named is not DICOM:
        return named
    with open(path, "rb") as file:
        start = file.read(256)
    if dicom.is_dicom(path):
        return DICOM
    if found := next((own for own in FORMATS if own.read and start.startswith(own.signatures)), None):
        return found
    if named is not None:
        *names, last = dict.fromkeys(own.name for own in FORMATS if own.read and set(named.holds) & set(own.holds))
        raise FileError(path, f"not a {', '.join(names)} or {last} file")
    kind = {IMAGE: "image", KSPACE: "k-space", PROJECTIONS: "projection"}[content]
    raise FileError(path, f"unknown {kind} format; the name must end in one of {list_suffixes('read', content)}")


def is_path(source: Any) -> bool:
    return isinstance(source, (str, os.PathLike))


def read_content(source: Any, content: str) -> Record:
    """What a file holds, as its format gives it; arrays, also those in memory, come in a `Container`."""
    path = IN_MEMORY
    if is_path(source):
        require_readable(path := find_data_file(Path(source)))
        entry = detect_format(path, content)
        assert entry.read is not None
        with translate_errors(path, f"{'an' if entry is ZARR else 'a'} {entry.name} file"):
            source = entry.read(path)
    if isinstance(source, Record):
        return source
    arrays = source if isinstance(source, Mapping) else {"": source}
    return Container(path, {name: _as_array(value) for name, value in arrays.items()})


def _as_array(value: Any) -> Any:
    if isinstance(value, Tensor):
        return widen(value.detach()).cpu().resolve_conj().resolve_neg().numpy()
    array = value if hasattr(value, "dtype") and hasattr(value, "ndim") else np.asarray(value)
    if array.dtype.kind == "O":
        raise TypeError(f"expected a path or an array of numbers, not {type(value).__name__}")
    return array


def as_container(content: Record) -> Container:
    if isinstance(content, Container):
        return content
    if isinstance(content, Picture):
        return Container(content.path, {"": content.array})
    if isinstance(content, BartArray):
        return Container(content.path, {"": content.array.squeeze()})
    content.close()
    raise FileError(content.path, "holds a raw scan, where an array or a picture is needed")
