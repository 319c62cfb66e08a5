"""Resuming a killed command: the on-disk journal of finished outputs, and checkpoints of the current one."""

import hashlib
import json
import os
import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from functools import cache, partial
from pathlib import Path

import torchpdhg
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.formats import find_format
from torchpdhg.files.guard import locate
from torchpdhg.storage.reading import FileError, WriteError, is_folder, walk_files
from torchpdhg.storage.writing import rename
from torchpdhg.workflow.parts import Parts

# Flags that do not change the result.
HARMLESS = ("input", "output", "quiet", "overwrite", "device", "force")


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _digest_flags(flags: Namespace) -> str:
    return _digest(sorted((name, str(value)) for name, value in vars(flags).items() if name not in HARMLESS))


def stamp(path: Path) -> str:
    """Hash the size and modification time of a file, or of all files in a Zarr store, to detect changes.

    Renaming does not change the hash.
    """
    marks = []
    for own in walk_files(path):
        with suppress(OSError):
            marks.append((os.path.relpath(own, path), (status := own.stat()).st_size, status.st_mtime_ns))
    return _digest(marks)


def fingerprint(flags: Namespace, inputs: Iterable[Path]) -> str:
    """Hash all that a result depends on: the flags, the library's code, and each input's size and modification time."""
    stamps = [(str(path.resolve()), stamp(path)) for path in inputs]
    return _digest((torchpdhg.__version__, _digest_library(), _digest_flags(flags), stamps))


@cache
def _digest_library() -> str:
    """Hash the library's code and shipped weights, which in a clone may change without a new version number."""
    files = sorted(path for kind in ("*.py", "*.pt") for path in Path(torchpdhg.__file__).parent.rglob(kind))
    return _digest([hashlib.sha256(path.read_bytes()).digest() for path in files])


@contextmanager
def keep_parts(target: Path, key: str, ranks: Ranks | None) -> Iterator[Parts]:
    """Yield an object that checkpoints the finished slices or tiles of the output `target` in a hidden folder.

    Only parts with the same fingerprint `key` are used again. They stay until the output is written, or until bad input
    makes a single process give it up.
    """
    root = target.with_name(f".{target.name[:50]}-{_digest(target.name)[:6]}.parts")
    folder = root / Parts(ranks=ranks).exchange(key)[0]
    output, resumed = find_format(target, "write"), folder.exists()
    parts = Parts(folder, ranks, parallel_output=output is not None and output.parallel)
    for stale in root.glob("*") if parts.leads else ():
        if stale != folder:
            shutil.rmtree(stale, ignore_errors=True)
    try:
        yield parts
    except ValueError as error:
        if ranks is None and not resumed and not isinstance(error, OSError):
            shutil.rmtree(root, ignore_errors=True)
        raise
    parts.exchange(None)
    if parts.leads:
        shutil.rmtree(root, ignore_errors=True)


@dataclass(frozen=True)
class Entry:
    """A progress log entry for one processed input: its paths, its outputs, hashes to detect changes, and warnings.

    Paths are relative to the folder of the outputs.
    """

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


class Journal:
    """An on-disk progress log of the outputs that a command has finished, from which a killed command resumes.

    Each entry is on disk before its outputs take their names, so no moment of a kill makes a file be done twice.
    """

    def __init__(self, flags: Namespace, shared: Iterable[Path] = ()) -> None:
        self.flags, self._flags_digest = flags, _digest_flags(flags)
        self._shared = list(map(stamp, shared))

    @property
    def _place(self) -> Path:
        output = self.flags.output
        return (output if is_folder(output) else output.parent).resolve()

    @property
    def folder(self) -> Path:
        """The hidden folder of the progress log, beside the outputs and named by a hash of the command's paths."""
        place = self._place
        names = [_shorten(path, place) for path in (self.flags.input, self.flags.output)]
        return place / f".torchpdhg-{_digest(names)[:12]}.finished"

    def record(
        self, key: str, inputs: Iterable[Path], sources: Iterable[Path], pending: dict[Path, Path], remarks: list[str]
    ) -> None:
        """Log on disk that an input has been processed, before its temporary files are renamed to the output paths."""
        shorten = partial(_shorten, place=self._place)
        outputs = {shorten(final): (own.name, stamp(own), stamp(final)) for own, final in pending.items()}
        entry = Entry(
            self._flags_digest, self._shared, key, [*map(shorten, inputs)], [*map(shorten, sources)], outputs, remarks
        )
        try:
            self.folder.mkdir(exist_ok=True)
            with open(self.folder / _digest(entry.sources), "w", encoding="ascii") as file:
                json.dump(asdict(entry), file)
                file.flush()
                os.fsync(file.fileno())
        except OSError as error:
            raise WriteError(self.flags.output, f"cannot be written: {error.strerror}") from None

    def recover(self) -> tuple[dict[Path, list[str]], set[Path]]:
        """Finish renaming a killed command's temporary files, and return its (finished inputs, intact outputs).

        Each finished input comes with its warnings. The outputs are those still unmodified, up to date or not.
        """
        finished: dict[Path, list[str]] = {}
        unchanged: set[Path] = set()
        for entry in self._read_entries():
            sources, outputs = set(map(self._expand, entry.sources)), self._finish_renaming(entry)
            # What these were made from is gone, so they stand even if the library has changed.
            replaced = sources & outputs
            if replaced and (entry.flags, entry.shared) != (self._flags_digest, self._shared):
                raise FileError(
                    min(replaced),
                    "was already replaced by an unfinished run with other flags or files; "
                    f"start that command again, or delete {self.folder} to take the files as they are now",
                )
            if replaced and len(outputs) < len(entry.outputs):
                message = "was replaced by an unfinished run, but not all the other files of its image were"
                raise FileError(min(replaced), f"{message}; restore them all from a copy, and delete {self.folder}")
            if entry.flags == self._flags_digest:
                unchanged |= outputs
                inputs = map(self._expand, entry.inputs)
                if replaced or (len(outputs) == len(entry.outputs) and entry.key == fingerprint(self.flags, inputs)):
                    finished |= dict.fromkeys(sources, entry.remarks)
        return finished, unchanged

    def _finish_renaming(self, entry: Entry) -> set[Path]:
        """Rename a log entry's leftover temporary files to their output paths, and return the intact outputs."""
        outputs = set()
        # What a run began with leave to overwrite is finished, since half an image is of no use.
        has_begun = any(stamp(self._expand(name)) == new for name, (_, new, _) in entry.outputs.items())
        may_replace = has_begun or self.flags.overwrite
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
                    f"delete {self.folder / _digest(entry.sources)} if it is to be done again, or move it away if not",
                )
        return outputs

    def list_outputs(self) -> set[Path]:
        """List the output paths that earlier, unfinished runs recorded in the journal."""
        return {self._expand(name) for entry in self._read_entries() for name in entry.outputs}

    def remove(self) -> None:
        """Delete the journal, once the command has no more use for it."""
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
    """Express a path relative to the folder `place`, or as an absolute path if it is on another drive."""
    # A relative path stays valid when both are moved together.
    path = locate(path)
    return os.path.relpath(path, place) if path.drive == place.drive else str(path)
