"""Reading and writing a picture in any format, keeping its bit depth, axes, geometry and range of values."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.core.ranks import Ranks
from torchpdhg.files import dicom, hdf5
from torchpdhg.files.cfl import BartArray, find_data_file
from torchpdhg.files.containers import Container, is_complex
from torchpdhg.files.formats import (
    IMAGE,
    Format,
    as_container,
    find_format,
    has_content,
    iterate_formats,
    list_suffixes,
    read_content,
)
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.guard import Guard, find_inputs, is_same_path, list_replaceable
from torchpdhg.files.picture import Picture, build_picture, wrap_array
from torchpdhg.storage.reading import (
    IN_MEMORY,
    FileError,
    Record,
    is_folder,
    list_files,
    require_readable,
    translate_errors,
)
from torchpdhg.storage.writing import Transaction


def is_image(path: Path) -> bool:
    return has_content(path, IMAGE)


def list_images(folder: Path) -> list[Path]:
    return [path for path in list_files(folder) if is_image(path)]


def read_image(path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], *, key: str | None = None) -> Picture:
    """Read a picture, a stack or a volume, with its geometry. Large files are memory-mapped and read lazily.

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
    """Tell whether an HDF5 file holds other data beside the picture, which overwriting it would lose."""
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
    """Read the array named `key` from a file as an image; with no key, read the file's only image-like array."""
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


def write(path: str | os.PathLike[str], picture: Picture | Tensor | np.ndarray) -> None:
    """Write a picture in the format of the path's suffix, with as much of its geometry and header as the format holds.

    The file is written whole or not at all. PNG and its kin get a numbered file for each page, and a warning says
    where they, or DICOM, lose the phase or the range of the values.

    A file that exists is replaced, but never one that the picture was made from. The exception is a picture that is
    written back to the very file that it is the whole content of.

    Args:
        path: A file in a folder that exists.
        picture: A `Picture`; or a tensor or array, as (…, H, W) pages, (…, 3, H, W) colours or (…, H, W, channels).
    """
    target, image = Path(path), picture if isinstance(picture, Picture) else _as_picture(picture)
    make_guard = cache(lambda: _guard_sources(target, image))

    def check(names: Iterable[Path]) -> None:
        # Only a name that exists can be an input, and looking for the inputs takes time.
        if taken := [name for name in names if os.path.lexists(name)]:
            make_guard().check(taken)

    check(choose_format(target, image.geometry, image).names(target, image.geometry, image))
    with Transaction() as transaction:
        write_picture(target, image, transaction)
        check(transaction.pending.values())


def _guard_sources(path: Path, picture: Picture) -> Guard:
    """Build the check that keeps a write from overwriting the files that a picture was read from.

    It allows `path` itself to be replaced if the picture is that file's whole content.
    """
    inputs, is_whole = find_inputs(picture.sources), not picture.reconstructed and not picture.partial
    own = [source for source in map(find_data_file, picture.sources) if is_whole and is_same_path(source, path)]
    return Guard(inputs, overwrite=True, in_place=list_replaceable(own, inputs))


def write_picture(path: Path, picture: Picture, transaction: Transaction, ranks: Ranks | None = None) -> None:
    """Write a picture to temporary files that `transaction` later renames, without checking what they overwrite.

    That check is left to a `Guard`. All `ranks` call this for a `parallel` format, and only rank 0 for any other.
    """
    entry = choose_format(path, picture.geometry, picture)
    if entry.write is not None:
        with transaction.redirect(path) as temporary:
            entry.write(temporary, picture)
    elif entry.stage is not None:
        entry.stage(path, picture, transaction, **({"ranks": ranks} if entry.parallel else {}))


def choose_format(path: Path, geometry: Geometry | None = None, picture: Picture | None = None) -> Format:
    """Choose the output format by the path's suffix, and raise if its library is missing or it cannot hold the axes.

    A picture whose file had no suffix, as DICOM often has none, keeps its format under such a name.
    """
    entry = find_format(path, "write")
    if entry is None and picture is not None and find_format(picture.path) is None:
        entry = next((own for own in iterate_formats("write") if own.recognise and own.name == picture.format), None)
    if entry is None:
        raise FileError(path, f"unknown image format; end the name in one of {list_suffixes('write')}")
    # Several files each state their own voxel size, and so do the positions of an OME-TIFF.
    if geometry and geometry.variants and geometry.axes[0].name != "series" and not entry.paged:
        geometry.require_one_size(path)
    if entry.check is not None:
        entry.check(path, geometry or Geometry(()))
    return entry


def _as_picture(values: Any) -> Picture:
    """Attach axis meanings to a tensor or array so that it can be written; (…, 1 or 3, H, W) is channels-first."""
    array = np.asarray(as_container(read_content(values, IMAGE)).open_array(""))
    if array.ndim > 2 and array.shape[-1] > 4 and array.shape[-3] in (1, 3):
        rank = array.ndim
        picture = wrap_array(IN_MEMORY, np.moveaxis(array, -3, -1))
        return replace(picture, array_axes=(*range(rank - 3), rank - 1, rank - 3, rank - 2))
    return wrap_array(IN_MEMORY, array)
