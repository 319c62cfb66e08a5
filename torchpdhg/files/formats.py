"""The registry of file formats, the detection of a file's format, and reading a file with that format's reader."""

import importlib
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
from torch import Tensor

from torchpdhg.core.checks import import_extra, widen
from torchpdhg.files import bitmaps, containers, dicom, dicom_writing, hdf5, nifti, ome_zarr, tiff, tiff_writing
from torchpdhg.files.cfl import BartArray, find_data_file, find_header_file, read_bart, write_cfl
from torchpdhg.files.containers import Container
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.picture import Picture
from torchpdhg.storage.reading import IN_MEMORY, FileError, Record, is_store, require_readable, translate_errors

Action = Literal["read", "write"]

IMAGE, KSPACE, PROJECTIONS = CONTENTS = ("image", "kspace", "projections")


@dataclass(frozen=True)
class Format:
    """A description of a file format: its suffixes, its reader and writer, and what kinds of data its files hold.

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
        check_copy: Takes a path and a `Picture` that is to be restored, and raises if the format would lose some of it.
        recognise: Tells from its content whether a file is of this format, for one whose files may have no suffix.
        floats: Whether it stores floating-point values.
        paged: Whether it may write a file for each page.
        records_history: Whether its files state how the picture was made.
        describes_folder: Whether a folder that holds such a file is read as that file.
        stage: The library's own writers are given here. They also take the `Transaction` that opens their files.
        parallel: Whether `stage` takes `ranks=`, each of which then writes its own pages.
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
    _: KW_ONLY
    check_copy: Callable[[Path, Picture], None] = lambda *_: None
    recognise: Callable[[Path], bool] | None = None
    floats: bool = True
    paged: bool = False
    records_history: bool = False
    describes_folder: bool = False
    stage: Callable[..., None] | None = None
    parallel: bool = False

    @property
    def is_picture(self) -> bool:
        """Whether this format's files hold only images, so that a folder of them may be one scan or series."""
        return self.holds == (IMAGE,)

    def can(self, action: Action) -> bool:
        """Tell whether the format has a reader, for `"read"`, or a writer, for `"write"`."""
        return bool(self.read if action == "read" else self.write or self.stage)


def _make_bitmap_format(name: str, suffixes: tuple[str, ...], *signatures: bytes) -> Format:
    return Format(
        name,
        suffixes,
        partial(bitmaps.read_bitmap, kind=name),
        stage=partial(bitmaps.write_pages, kind=name),
        holds=(IMAGE,),
        signatures=signatures,
        names=bitmaps.name_pages,
        check_copy=bitmaps.require_faithful,
        floats=False,
        paged=True,
    )


ARRAYS = (KSPACE, PROJECTIONS)
ZARR = Format(
    ome_zarr.NAME,
    (".zarr",),
    ome_zarr.read_zarr,
    stage=ome_zarr.write_zarr,
    holds=(IMAGE, PROJECTIONS),
    check=ome_zarr.place_axes,
    companions=ome_zarr.find_link_targets,
    parallel=True,
)
HDF5 = Format("HDF5", (".hdf",), containers.read_hdf5, holds=ARRAYS, companions=hdf5.find_linked_files)
FORMATS = [
    _make_bitmap_format("PNG", (".png",), bitmaps.PNG_SIGNATURE),
    _make_bitmap_format("JPEG", (".jpg", ".jpeg"), b"\xff\xd8\xff"),
    Format(
        "TIFF",
        (".tif", ".tiff"),
        tiff.read_tiff,
        stage=tiff_writing.write_tiff,
        holds=(IMAGE,),
        signatures=(b"II", b"MM"),
        companions=tiff.find_companions,
    ),
    _make_bitmap_format("BMP", (".bmp",), b"BM"),
    _make_bitmap_format("WEBP", (".webp",), b"RIFF"),
    _make_bitmap_format("PPM", (".pgm", ".ppm"), b"P2", b"P3", b"P5", b"P6"),
    Format(
        "GIF",
        (".gif",),
        stage=bitmaps.write_animations,
        holds=(),
        names=bitmaps.name_animations,
        check_copy=bitmaps.refuse_animation,
        floats=False,
        paged=True,
    ),
    Format(
        "NIfTI",
        (".nii", ".nii.gz"),
        nifti.read_nifti,
        stage=nifti.write_nifti,
        holds=(IMAGE,),
        check=nifti.require_even,
    ),
    Format(
        "DICOM",
        (".dcm", ".ima"),
        dicom.read_dicom,
        stage=dicom_writing.write_dicom,
        holds=(IMAGE,),
        check=lambda *_: import_extra("pydicom", "mri"),
        names=dicom_writing.name_files,
        check_copy=dicom_writing.require_faithful,
        recognise=dicom.is_dicom,
        floats=False,
        paged=True,
        records_history=True,
    ),
    ZARR,
    Format(".npy", (".npy",), containers.read_npy, stage=containers.write_npy, signatures=(b"\x93NUMPY",)),
    Format(".npz", (".npz",), containers.read_npz, holds=ARRAYS),
    Format("MATLAB", (".mat",), containers.read_matlab, holds=ARRAYS, companions=hdf5.find_linked_files),
    replace(HDF5, suffixes=(".h5", ".hdf5"), stage=hdf5.write_hdf5, check=lambda *_: import_extra("h5py", "mri")),
    HDF5,
    Format(
        "BART",
        (".cfl",),
        read_bart,
        stage=write_cfl,
        holds=(KSPACE,),
        companions=lambda path: [find_header_file(path)],
        names=lambda path, *_: [path, find_header_file(path)],
    ),
]


def register_format(entry: Format) -> None:
    """Register a file format for all reading and writing, with priority over any other format of the same suffix.

    Its files, too, are written whole or not at all: `entry.write` gets the same name in a temporary folder.
    """
    suffixes = (entry.suffixes,) if isinstance(entry.suffixes, str) else entry.suffixes
    if not suffixes or not all(suffix.startswith(".") and len(suffix) > 1 for suffix in suffixes):
        raise ValueError(f"suffixes must be endings such as '.raw', not {entry.suffixes!r}")
    if not set(entry.holds) <= set(CONTENTS):
        raise ValueError(f"holds must be a tuple of some of {CONTENTS}, not {entry.holds!r}")
    FORMATS.insert(0, replace(entry, suffixes=tuple(map(str.lower, suffixes))))


@cache
def _import_subject_formats() -> list[Format]:
    """Import the file formats that other subpackages, such as MRI and CT, list as `FORMATS` in their `formats.py`.

    They are found on disk, so the table is the same whichever folders a program has imported.
    """
    here = Path(__file__)
    subjects = sorted(path.parent.name for path in here.parents[1].glob("*/formats.py") if path != here)
    return [entry for name in subjects for entry in importlib.import_module(f"torchpdhg.{name}.formats").FORMATS]


def iterate_formats(action: Action) -> Iterator[Format]:
    """Yield the file formats that support reading, or writing, in order of priority.

    A search that ends early imports no other subpackage's readers.
    """
    yield from (entry for entry in FORMATS if entry.can(action))
    yield from (entry for entry in _import_subject_formats() if entry.can(action))


def find_format(path: Path, action: Action = "read") -> Format | None:
    """Find the format that reads or writes a file of this name, by its suffix."""
    return next((entry for entry in iterate_formats(action) if path.name.lower().endswith(entry.suffixes)), None)


def has_content(path: Path, content: str) -> bool:
    """Tell by its suffix or first bytes whether a file can hold `content`, which is images, k-space or projections.

    `content` says which of the three.
    """
    if (named := find_format(path)) is not None:
        return content in named.holds
    # That name is the index of a disk of DICOM files.
    return path.name != "DICOMDIR" and _recognise_format(path, content) is not None


def _recognise_format(path: Path, content: str | None = None) -> Format | None:
    chosen = (entry for entry in FORMATS if content in (None, *entry.holds))
    return next((entry for entry in chosen if entry.recognise and entry.recognise(path)), None)


def list_descriptions(folder: Path) -> list[Path]:
    """List the metadata files in a folder that describe the whole folder as one scan, such as a CT parameter file."""
    visible = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    return [path for path in visible if (named := find_format(path)) and named.describes_folder]


def list_suffixes(action: Action, content: str | None = None) -> str:
    """Join with spaces the suffixes of the readable or writable formats, optionally only those that hold `content`."""
    chosen = (entry for entry in iterate_formats(action) if content in (None, *entry.holds))
    return " ".join(dict.fromkeys(suffix for entry in chosen for suffix in entry.suffixes))


def detect_format(path: Path, content: str) -> Format:
    """Detect an existing file's format, or raise a `FileError` that lists the supported formats.

    Pictures are often misnamed, so their first bytes decide. Raw data may start with any bytes, so their name does.
    """
    named = ZARR if is_store(path) else find_format(path)
    if named is not None and not (named.signatures or named.recognise):
        return named
    if found := _recognise_format(path):
        return found
    with open(path, "rb") as file:
        start = file.read(256)
    if found := next((entry for entry in iterate_formats("read") if start.startswith(entry.signatures)), None):
        return found
    if named is not None:
        *names, last = dict.fromkeys(own.name for own in iterate_formats("read") if set(named.holds) & set(own.holds))
        raise FileError(path, f"not a {', '.join(names)} or {last} file")
    kind = {KSPACE: "k-space", PROJECTIONS: "projection"}.get(content, content)
    raise FileError(path, f"unknown {kind} format; the name must end in one of {list_suffixes('read', content)}")


def is_path(source: Any) -> bool:
    return isinstance(source, (str, os.PathLike))


def read_content(source: Any, content: str) -> Record:
    """Load a path or in-memory arrays as an image, a raw MRI or CT scan, or a collection of named arrays."""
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
    """Convert a loaded image or array file to a collection of named arrays; raise for a raw MRI or CT scan."""
    if isinstance(content, Container):
        return content
    if isinstance(content, Picture):
        return Container(content.path, {"": content.array})
    if isinstance(content, BartArray):
        return Container(content.path, {"": content.array.squeeze()})
    content.close()
    raise FileError(content.path, "holds a raw scan, where an array or a picture is needed")
