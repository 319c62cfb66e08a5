"""The check that keeps outputs from overwriting inputs or other files, and the search for the inputs to protect."""

import os
import unicodedata
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from torchpdhg.files.cfl import find_data_file, find_header_file
from torchpdhg.files.formats import IMAGE, detect_format, find_format, has_content, list_descriptions
from torchpdhg.files.ome_zarr import find_extra_entry
from torchpdhg.storage.reading import FileError, is_folder, list_files, translate_errors
from torchpdhg.storage.writing import is_case_insensitive

COLLISION = "two inputs would both be written here; rename one of them"


class Guard:
    """A checker that rejects output paths which would overwrite an input file or, unless allowed, any other file.

    Args:
        inputs: Every file and store that is read.
        overwrite: Whether an output may replace what is there, if that is no input.
        in_place: The inputs that were also named as outputs, which `overwrite` replaces too.
        leftovers: Outputs of an unfinished run of the same command, which need no `overwrite`.
    """

    def __init__(
        self, inputs: Iterable[Path], overwrite: bool, in_place: Iterable[Path] = (), leftovers: Iterable[Path] = ()
    ) -> None:
        real = {path.resolve() for path in inputs}
        self._inputs = set(map(identify, real))
        self._holders = set(map(identify, {folder for path in real for folder in path.parents}))
        self._overwrite = overwrite
        self._in_place, self._leftovers = set(map(locate, in_place)), set(map(locate, leftovers))
        self.written: set[Path] = set()

    def check(self, names: Iterable[Path]) -> None:
        """Raise a `FileError` if writing to a path would overwrite an input, or another file, without permission."""
        for name in names:
            if os.path.lexists(name) and (cause := self._find_objection(name)):
                raise FileError(name, cause)

    def claim(self, names: Iterable[Path]) -> None:
        """Check that these output paths may be written, and record them so that a second write to any is rejected."""
        self.check(names := list(names))
        self.written.update(map(locate, names))

    def require_distinct(self, names: Iterable[Path]) -> None:
        """Raise if two output paths name the same file, also on a file system that ignores case."""
        alike: dict[str, list[Path]] = {}
        for name in names:
            alike.setdefault(unicodedata.normalize("NFC", str(name)).casefold(), []).append(name)
        for same in alike.values():
            if len(same) > len(set(map(str, same))) or (len(same) > 1 and is_case_insensitive(same[0].parent)):
                raise FileError(same[0], COLLISION)

    def _find_objection(self, name: Path) -> str | None:
        """Return the reason why an existing path must not be overwritten, or None if it may be."""
        entry = locate(name)
        if entry in self.written:
            return COLLISION
        if name.is_dir() and name.suffix.lower() != ".zarr":
            return "is a folder; name a file to write"
        if entry in self._in_place:
            if not self._overwrite:
                return "is an input; name another output, or pass overwrite=True to replace it"
        elif relation := self._relate_to_inputs(name):
            return f"{relation}; name another output" + ("" if self._overwrite else ", as overwrite=True keeps it too")
        if name.is_dir() and (extra := find_extra_entry(name)) is not None:
            return f"is a folder that holds {extra}, and only a store of one image is replaced; name another output"
        if name.exists() and not os.access(name, os.W_OK):
            return "is write-protected; name another output"
        is_empty_folder = name.is_dir() and not any(name.iterdir())
        if not (self._overwrite or entry in self._leftovers or is_empty_folder):
            return "exists; name another output, or pass overwrite=True"
        return None

    def _relate_to_inputs(self, name: Path) -> str | None:
        if name.exists() and identify(name) in self._inputs:
            return "is an input"
        if name.exists() and identify(name) in self._holders:
            return "holds an input"
        if any(identify(folder) in self._inputs for folder in locate(name).parents):
            return "is part of an input"
        return None


def identify(path: Path) -> object:
    """Return a file's device and inode numbers, which identify it through all its names and links."""
    status = path.stat()
    # Some of Windows' file systems number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def locate(path: Path) -> Path:
    """Make a path absolute and resolve symbolic links in its parent folders, but not in its last component."""
    # A write replaces a link of that name, and not the file that it points to.
    return path.parent.resolve() / path.name


def is_same_path(source: Path, target: Path) -> bool:
    """Tell whether two paths are equal once made absolute; a symbolic link does not equal its target."""
    return os.path.abspath(source) == os.path.abspath(target) and locate(source) == locate(target)


def list_replaceable(sources: list[Path], inputs: list[Path]) -> list[Path]:
    """List the input files that an in-place write may replace: all of `sources`, or none if they refer to other files.

    `sources` are the image's own files, and `inputs` all that reading it opens.
    """
    own = [*sources, *(find_header_file(path) for path in sources if path.suffix.lower() == ".cfl")]
    return own if {path.resolve() for path in inputs} <= {path.resolve() for path in own} else []


def find_inputs(sources: Iterable[Path]) -> list[Path]:
    """List every file and Zarr store that reading these paths would open, including headers and linked files.

    Only headers are read to find them.
    """
    found: dict[Path, None] = {}
    for source in map(find_data_file, sources):
        for path in _list_folder(source) if is_folder(source) else [source]:
            found |= dict.fromkeys([path, *_find_companions(path)])
            # Some readers look for further files beside a link, and some beside what it leads to.
            if path.is_symlink():
                found |= dict.fromkeys(_find_companions(path.resolve()))
    return [path for path in found if path.exists()]


def _list_folder(folder: Path) -> list[Path]:
    """List the files of a folder that is read as one scan or series."""

    def is_read(path: Path) -> bool:
        return named.is_picture if (named := find_format(path)) else has_content(path, IMAGE)

    return list_descriptions(folder) or [path for path in list_files(folder) if is_read(path)]


def _find_companions(path: Path) -> list[Path]:
    # A file that cannot be read leads to nothing, and its reader says why.
    with suppress(FileError, OSError, ModuleNotFoundError), translate_errors(path, ""), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return list(map(Path, detect_format(path, IMAGE).companions(path)))
    return []
