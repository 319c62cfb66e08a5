"""Reading pictures, so that writing keeps their depth, axes, geometry and range."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from torchpdhg.files import dicom, hdf5
from torchpdhg.files.cfl import BartArray
from torchpdhg.files.containers import Container, is_complex
from torchpdhg.files.formats import IMAGE, as_container, has_content, read_content
from torchpdhg.files.picture import Picture, build_picture, wrap_array
from torchpdhg.storage.reading import FileError, Record, is_folder, list_files, require_readable, translate_errors


def is_image(path: Path) -> bool:
    return has_content(path, IMAGE)


def list_images(folder: Path) -> list[Path]:
    return [path for path in list_files(folder) if is_image(path)]


def read_image(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], *, key: str | None = None) -> Picture:
    """Read a picture, a stack or a volume, with its geometry. Large files are mapped, and read as they are used.

    Args:
        path: A file; or a folder or a list of files that make up one DICOM series.
        key: The array to read, where an HDF5, MATLAB or .npz file holds several.
    """
    if not isinstance(path, (str, os.PathLike)):
        if len(path) != 1:
            return _read_series([Path(each) for each in path])
        path = path[0]
    if is_folder(Path(path)):
        series = dicom.group_series([each for each in list_images(Path(path)) if dicom.is_dicom(each)])
        if len(series) != 1:
            raise FileError(path, f"is a folder of {len(series)} DICOM series; name one file, or the files of a series")
        return _read_series(series[0])
    with read_content(path, IMAGE) as content:
        if isinstance(content, Picture):
            return content
        picture = content.to_picture() if isinstance(content, BartArray) else _pick_picture(as_container(content), key)
        return replace(picture, format="array", partial=_has_more(content))


def _has_more(content: Record) -> bool:
    """Tell whether a file holds anything that writing one picture to it would not put back."""
    is_hdf5 = isinstance(content, Container) and content.file is not None
    return is_hdf5 and (list(content.file) != [hdf5.NAME] or len(content.file.attrs) > 0)


def _read_series(paths: list[Path]) -> Picture:
    if not paths:
        raise ValueError("path is an empty list; name at least one file")
    for path in paths:
        require_readable(path)
        if not dicom.is_dicom(path):
            raise FileError(path, "is not DICOM, and only a DICOM series is read from several files")
    with translate_errors(paths[0], "a DICOM file"):
        return replace(dicom.read_dicom(*paths), sources=tuple(paths))


def _pick_picture(container: Container, key: str | None) -> Picture:
    """Read the array `key` of a file as a picture, or the only array that can be one."""
    path, arrays = container.path, container.arrays
    images = container.drop_aliases(
        name for name, own in arrays.items() if own.ndim > 1 and (own.dtype.kind in "buif" or is_complex(own.dtype))
    )
    if key is None and len(arrays) != 1 and len(images) != 1:
        among = container.describe_arrays()
        raise FileError(path, f"cannot tell which array is the picture among {among}; name it with key=")
    name = key or next(iter(images or arrays))
    array = container.open_array(name)
    stored = array if isinstance(array, np.ndarray) else container.read_array(name)
    with translate_errors(path, "a picture"):
        geometry = hdf5.read_geometry(array)
    return wrap_array(path, stored) if geometry is None else build_picture(path, stored[..., None], geometry=geometry)
