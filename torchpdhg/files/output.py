"""Writing a picture to any format."""

import os
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.core.ranks import Ranks
from torchpdhg.files.cfl import find_data_file
from torchpdhg.files.formats import (
    IMAGE,
    Format,
    as_container,
    find_format,
    iterate_formats,
    list_suffixes,
    read_content,
)
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.guard import Guard, find_inputs, is_same_path, list_replaceable
from torchpdhg.files.picture import Picture, wrap_array
from torchpdhg.storage.reading import IN_MEMORY, FileError
from torchpdhg.storage.writing import Transaction


def write(path: str | os.PathLike[str], picture: Picture | Tensor | np.ndarray) -> None:
    """Write a picture in the format that the name ends in, with as much of its geometry and header as that holds.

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
    """Make the guard of a picture's own files. It lets `path` be replaced if the picture is all that it holds."""
    inputs, is_whole = find_inputs(picture.sources), not picture.reconstructed and not picture.partial
    own = [source for source in map(find_data_file, picture.sources) if is_whole and is_same_path(source, path)]
    return Guard(inputs, overwrite=True, in_place=list_replaceable(own, inputs))


def write_picture(path: Path, picture: Picture, transaction: Transaction, ranks: Ranks | None = None) -> None:
    """Write a picture's files in a transaction, with no check of what they replace; that is for a `Guard`.

    All the `ranks` call it for a format that is `parallel`, and only the first of them for any other.
    """
    entry = choose_format(path, picture.geometry, picture)
    if entry.write is not None:
        with transaction.redirect(path) as temporary:
            entry.write(temporary, picture)
    elif entry.stage is not None:
        entry.stage(path, picture, transaction, **({"ranks": ranks} if entry.parallel else {}))


def choose_format(path: Path, geometry: Geometry | None = None, picture: Picture | None = None) -> Format:
    """Choose the format to write, by the name. It raises if a library is missing, or the geometry does not fit.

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
    """Wrap a tensor or an array as a picture. One or three entries just before the rows are its channels."""
    array = np.asarray(as_container(read_content(values, IMAGE)).open_array(""))
    if array.ndim > 2 and array.shape[-1] > 4 and array.shape[-3] in (1, 3):
        rank = array.ndim
        picture = wrap_array(IN_MEMORY, np.moveaxis(array, -3, -1))
        return replace(picture, array_axes=(*range(rank - 3), rank - 1, rank - 3, rank - 2))
    return wrap_array(IN_MEMORY, array)
