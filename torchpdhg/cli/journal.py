"""A record of the outputs that a command has finished, from which the same command goes on if it is killed."""

import json
import os
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

from torchpdhg.cli.resume import digest, digest_flags, fingerprint, stamp
from torchpdhg.files.guard import locate
from torchpdhg.storage.reading import FileError, WriteError, is_folder
from torchpdhg.storage.writing import rename


@dataclass(frozen=True)
class Entry:
    """What one job was about to write. Paths are relative to the folder that holds the journal."""

    flags: str
    # The stamps of the files that flags name.
    shared: list[str]
    # The fingerprint of the inputs, which are listed too.
    key: str
    inputs: list[str]
    sources: list[str]
    # For each output: the name of its temporary file, the stamp of that, and the stamp of what it replaces.
    outputs: dict[str, tuple[str, str, str]]
    remarks: list[str]


@dataclass
class Progress:
    """What an earlier run of the same command has done."""

    # The warnings of each source that is finished.
    finished: dict[Path, list[str]]
    # The outputs that it wrote and that nothing has changed since, whether or not they are still up to date.
    outputs: set[Path]


class Journal:
    """Each entry is on disk before its outputs take their names, so no moment of a kill makes a file be done twice."""

    def __init__(self, options: Namespace, shared: Iterable[Path] = ()) -> None:
        self.options, self._flags, self._shared = options, digest_flags(options), list(map(stamp, shared))

    @property
    def _place(self) -> Path:
        output = self.options.output
        return (output if is_folder(output) else output.parent).resolve()

    @property
    def folder(self) -> Path:
        place = self._place
        names = [_shorten(path, place) for path in (self.options.input, self.options.output)]
        return place / f".torchpdhg-{digest(names)[:12]}.finished"

    def record(
        self, key: str, inputs: Iterable[Path], sources: Iterable[Path], waiting: dict[Path, Path], remarks: list[str]
    ) -> None:
        """Note the temporary files in `waiting`, which are about to take their names."""
        shorten = partial(_shorten, place=self._place)
        outputs = {shorten(final): (own.name, stamp(own), stamp(final)) for own, final in waiting.items()}
        entry = Entry(
            self._flags, self._shared, key, [*map(shorten, inputs)], [*map(shorten, sources)], outputs, remarks
        )
        try:
            self.folder.mkdir(exist_ok=True)
            with open(self.folder / digest(entry.sources), "w", encoding="ascii") as file:
                json.dump(asdict(entry), file)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise WriteError(self.options.output, f"cannot be written: {error.strerror}") from None

    def recover(self) -> Progress:
        """Finish any renaming that a kill cut short, and tell which work need not be done again."""
        progress = Progress({}, set())
        for entry in self._read_entries():
            sources, outputs = set(map(self._expand, entry.sources)), self._finish_renaming(entry)
            # What these were made from is gone, so they stand even if the library has changed.
            replaced = sources & outputs
            if replaced and (entry.flags, entry.shared) != (self._flags, self._shared):
                raise FileError(
                    min(replaced),
                    "was already replaced by an unfinished run with other flags or files; "
                    f"start that command again, or delete {self.folder} to take the files as they are now",
                )
            if replaced and len(outputs) < len(entry.outputs):
                message = "was replaced by an unfinished run, but not all the other files of its image were"
                raise FileError(min(replaced), f"{message}; restore them all from a copy, and delete {self.folder}")
            if entry.flags == self._flags:
                progress.outputs |= outputs
                inputs = map(self._expand, entry.inputs)
                if replaced or (len(outputs) == len(entry.outputs) and entry.key == fingerprint(self.options, inputs)):
                    progress.finished |= dict.fromkeys(sources, entry.remarks)
        return progress

    def _finish_renaming(self, entry: Entry) -> set[Path]:
        """Give an entry's temporary files their names, and list its outputs that are as it made them."""
        outputs = set()
        # What a run began with leave to overwrite is finished, since half an image is of no use.
        has_begun = any(stamp(self._expand(name)) == new for name, (_, new, _) in entry.outputs.items())
        may_replace = has_begun or self.options.overwrite
        for name, (temporary, new, old) in entry.outputs.items():
            final = self._expand(name)
            is_due = not os.path.lexists(final) or (may_replace and stamp(final) == old)
            if is_due and stamp(final.with_name(temporary)) == new:
                rename(final.with_name(temporary), final)
            if (now := stamp(final)) == new:
                outputs.add(final)
            elif name in entry.sources and now != old and final.exists():
                raise FileError(
                    final,
                    "was copied or changed after an unfinished run had replaced it; "
                    f"delete {self.folder / digest(entry.sources)} if it is to be done again, or move it away if not",
                )
        return outputs

    def list_outputs(self) -> set[Path]:
        """List the names that earlier runs were to write."""
        return {self._expand(name) for entry in self._read_entries() for name in entry.outputs}

    def remove(self) -> None:
        # Under another name, so that no kill leaves half of it.
        shutil.rmtree(aside := self.folder.with_suffix(".done"), ignore_errors=True)
        with suppress(OSError):
            os.replace(self.folder, aside)
            shutil.rmtree(aside)

    def _expand(self, name: str) -> Path:
        return Path(os.path.normpath(self._place / name))

    def _read_entries(self) -> Iterator[Entry]:
        for path in sorted(self.folder.glob("*")):
            # An entry that a kill cut short has renamed nothing.
            with suppress(ValueError, TypeError):
                yield Entry(**json.loads(path.read_bytes()))


def _shorten(path: Path, place: Path) -> str:
    """Name a path from `place`, so that the two may be moved together. Windows has no way from one drive to another."""
    path = locate(path)
    return os.path.relpath(path, place) if path.drive == place.drive else str(path)
