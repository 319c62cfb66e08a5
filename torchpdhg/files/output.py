"""Writing a picture to any format."""

import os
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.files.bitmaps import PLUGINS
from torchpdhg.files.cfl import find_data_file
from torchpdhg.files.dicom_writing import NOT_REWRITTEN, is_rewritable
from torchpdhg.files.formats import DICOM, Format, as_container, find_format, list_suffixes, read_content
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.guard import Guard, find_inputs, is_same_path, list_replaceable
from torchpdhg.files.picture import Picture, find_value_range, wrap_array
from torchpdhg.storage.reading import IN_MEMORY, FileError
from torchpdhg.storage.writing import written_at_the_end

FOR_SCREENS = (*PLUGINS, "GIF")
SEVERAL_FILES = (*FOR_SCREENS, "DICOM")
# A few bright pixels should not darken a picture.
WHITE_PERCENTILE = 99.9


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
    path = Path(path)
    picture = picture if isinstance(picture, Picture) else _as_picture(picture)
    _protect_sources(path, picture, name_outputs(path, picture.geometry, picture))
    with written_at_the_end() as waiting:
        write_picture(path, picture)
        _protect_sources(path, picture, waiting.values())


def _protect_sources(path: Path, picture: Picture, names: Iterable[Path]) -> None:
    # Only a name that exists can be an input, and looking for the inputs takes time.
    if taken := [name for name in names if os.path.lexists(name)]:
        inputs, whole = find_inputs(picture.sources), not picture.reconstructed and not picture.partial
        own = [source for source in map(find_data_file, picture.sources) if whole and is_same_path(source, path)]
        Guard(inputs, True, list_replaceable(own, inputs)).check(taken)


def name_outputs(path: Path, geometry: Geometry, picture: Picture | None = None) -> list[Path]:
    """List the files that writing to `path` will make. A format that cannot hold the picture is refused."""
    return list(choose_format(path, geometry, picture).names(path, geometry, picture))


def write_picture(path: Path, picture: Picture) -> None:
    """Write a picture to names that a `Guard` has passed."""
    entry = choose_format(path, picture.geometry, picture)
    if entry.name in FOR_SCREENS or (entry is DICOM and not is_rewritable(picture)):
        picture = _for_viewing(path, picture, entry)
    assert entry.write is not None
    with written_at_the_end():
        entry.write(path, picture)


def choose_format(path: Path, geometry: Geometry | None = None, picture: Picture | None = None) -> Format:
    """The format to write. A missing library, or a geometry that it cannot hold, is found before the work starts."""
    unnamed = picture is not None and picture.format == "DICOM" and find_format(picture.path) is None
    entry = find_format(path, "write") or (DICOM if unnamed else None)
    if entry is None:
        raise FileError(path, f"unknown image format; end the name in one of {list_suffixes('write')}")
    # Several files each state their own voxel size, and so do the positions of an OME-TIFF.
    if geometry and geometry.variants and geometry.axes[0].name != "series" and entry.name not in SEVERAL_FILES:
        geometry.require_one_size(path)
    if entry.check is not None:
        entry.check(path, geometry or Geometry(()))
    return entry


def require_faithful(path: Path, picture: Picture) -> None:
    """Refuse a format that would split the picture into several files, or lose its phase, its range or its header."""
    if picture.partial and is_same_path(picture.sources[0], path):
        raise FileError(path, "holds more than this picture, which replacing it would lose; name another output")
    if (name := choose_format(path, picture.geometry, picture).name) == "GIF":
        raise _cannot_hold(path, "more than 256 shades")
    if name == picture.format == "DICOM" and not is_rewritable(picture):
        raise FileError(path, f"{NOT_REWRITTEN}; write .nii.gz or .tif")
    if name in PLUGINS:
        if picture.pages > 1 or picture.dtype.kind == "c" or not _has_colours(picture):
            raise _cannot_hold(path, f"{picture.pages} page(s) of {picture.channels} {picture.dtype} channel(s)")
        if (outside := _range_outside(picture)) is not None:
            raise _cannot_hold(path, "{} values from {:g} to {:g}".format(picture.dtype, *outside))


def _as_picture(values: Any) -> Picture:
    array = np.asarray(as_container(read_content(values, "image")).array(""))
    if array.ndim > 2 and array.shape[-1] > 4 and array.shape[-3] in (1, 3):
        rank = array.ndim
        picture = wrap_array(IN_MEMORY, np.moveaxis(array, -3, -1))
        return replace(picture, array_axes=(*range(rank - 3), rank - 1, rank - 3, rank - 2))
    return wrap_array(IN_MEMORY, array)


def _cannot_hold(path: Path, what: str) -> FileError:
    return FileError(path, f"{path.suffix.lower()} cannot hold {what}; write .tif or .npy")


def _has_colours(picture: Picture) -> bool:
    return picture.cmyk or picture.channels in (1, 3)


def _range_outside(picture: Picture) -> tuple[float, float] | None:
    """The range of values that have no window and are not meant as [0, 1], past whose ends noise carries a little."""
    low, high = (value / picture.full_scale for value in find_value_range(picture))
    is_outside = picture.window is None and (picture.dtype.kind == "i" or low < -1 or high > 2)
    return (low, high) if is_outside else None


def _for_viewing(path: Path, picture: Picture, entry: Format) -> Picture:
    """With a window, where its values need one."""
    if not _has_colours(picture):
        raise _cannot_hold(path, f"{picture.channels} channels")
    if not np.isfinite(find_value_range(picture)).all():
        raise _cannot_hold(path, "NaN or infinite values")
    if picture.reconstructed and picture.window is None:
        levels = (np.percentile(picture.exported(plane), WHITE_PERCENTILE) for plane in picture.planes())
        return replace(picture, window=(0.0, float(max(levels)) or 1.0))
    if picture.dtype.kind == "c" and not picture.reconstructed:
        warnings.warn(f"{path}: holds only the magnitude; write .npy to keep the phase", stacklevel=3)
    if (outside := _range_outside(picture)) is not None and (entry is not DICOM or picture.channels > 1):
        warnings.warn("{}: shows {:g} as black and {:g} as white".format(path, *outside), stacklevel=3)
        picture = replace(picture, window=(outside[0] * picture.full_scale, outside[1] * picture.full_scale))
    return picture
