"""The one check that stands between a writer and the files that already exist."""

import os
from collections.abc import Iterable
from pathlib import Path

from torchpdhg.io.cfl import header_path
from torchpdhg.io.files import FileError
from torchpdhg.io.stores import find_extra_entry

COLLISION = "two inputs would both be written here; rename one of them"


class Guard:
    """Decides which names may be written.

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
        """Raise a `FileError` if writing any of these names would lose data."""
        for name in names:
            if os.path.lexists(name) and (cause := self._find_objection(name)):
                raise FileError(name, cause)

    def claim(self, names: Iterable[Path]) -> None:
        """Check names that are about to be written, and refuse them from then on."""
        self.check(names := list(names))
        self.written.update(map(locate, names))

    def _find_objection(self, name: Path) -> str | None:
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
    """Give a value that is equal for all the names of one file."""
    status = path.stat()
    # Some of Windows' file systems number no files.
    return (status.st_dev, status.st_ino) if status.st_ino else path.resolve()


def locate(path: Path) -> Path:
    """Give the absolute name that a write would replace, which is a link itself and not what it leads to."""
    return path.parent.resolve() / path.name


def is_very_path(source: Path, target: Path) -> bool:
    """Tell whether two paths are spelt alike, apart from the working folder. A link is another path."""
    return os.path.abspath(source) == os.path.abspath(target) and locate(source) == locate(target)


def list_replaceable(sources: list[Path], inputs: list[Path]) -> list[Path]:
    """List the files that writing an image over its `sources` replaces: none, if it also lies in other `inputs`."""
    own = [*sources, *(header_path(path) for path in sources if path.suffix.lower() == ".cfl")]
    return own if {path.resolve() for path in inputs} <= {path.resolve() for path in own} else []
