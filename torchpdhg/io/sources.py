"""Finding every file that is read when a path is given to a reader."""

import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchpdhg.io import nikon
from torchpdhg.io.cfl import data_path
from torchpdhg.io.files import FileError, decoding, files_in, is_folder
from torchpdhg.io.formats import IMAGE, format_named, format_of, holds
from torchpdhg.io.projection_files import descriptions_in


def find_inputs(sources: Iterable[Path]) -> list[Path]:
    """List the files and stores that reading these paths opens. Only headers are read."""
    found: dict[Path, None] = {}
    for source in map(data_path, sources):
        for path in _list_folder(source) if is_folder(source) else [source]:
            # Some readers look for further files beside a link, and some beside what it leads to.
            found |= dict.fromkeys(
                [path, *_find_companions(path), *(_find_companions(path.resolve()) if path.is_symlink() else ())]
            )
    return [path for path in found if path.exists()]


def _list_folder(folder: Path) -> list[Path]:
    """List the files of a folder that is read as one scan or series."""

    def is_read(path: Path) -> bool:
        return named.holds == (IMAGE,) if (named := format_named(path)) else holds(path, IMAGE)

    return descriptions_in(folder) or [path for path in files_in(folder) if is_read(path)]


def _find_companions(path: Path) -> list[Path]:
    # A file that cannot be read leads to nothing, and its reader says why.
    with suppress(FileError, OSError, ModuleNotFoundError), decoding(path, ""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if path.suffix.lower() == nikon.SUFFIX:
            lists = [own for own in path.parent.iterdir() if own.suffix.lower() in (".ang", ".txt")]
            return [*nikon.read_xtekct(path).images, *sorted(lists)]
        return list(map(Path, format_of(path, IMAGE).companions(path)))
    return []
