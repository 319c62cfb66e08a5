"""Writing files whole or not at all, whatever the format."""

import gc
import io
import os
import shutil
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.ranks import Ranks
from torchpdhg.storage.reading import FileError, WriteError, has_zarr_header, release

# On Windows, a mapping that awaits collection or a virus scanner may hold a file for a moment. These are seconds.
REPLACE_PAUSES = (0.0, 0.1, 0.5)
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

# The temporary files of the enclosing `written_at_the_end`, each with the name that it is to take.
_waiting: ContextVar[dict[Path, Path] | None] = ContextVar("files that wait for their names", default=None)


class _Output(io.RawIOBase):
    """A file that records its first failed write, for `open_atomically` to report.

    Libraries never see the failure, since HDF5 crashes on one. They get no descriptor either, since Pillow and NumPy
    would write to it directly and overlook a short write.
    """

    def __init__(self, file: io.FileIO) -> None:
        self.file, self.name = file, str(file.name)
        self.failure: OSError | None = None

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def readinto(self, buffer: Any) -> int:
        return self.file.readinto(buffer) or 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self.file.seek(offset, whence)

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        with self.recording():
            while rest and self.failure is None:
                rest = rest[self.file.write(rest) :]
        if rest:
            self.file.seek(len(rest), os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        with self.recording():
            self.file.truncate(size)
        return self.tell() if size is None else size

    @contextmanager
    def recording(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A binary file that replaces `path` only if the block succeeds and every byte has reached the disk."""
    final = Path(path)
    _require_file_name(final)
    temporary = _temporary(final)
    with written_at_the_end() as waiting:
        waiting[temporary] = final
        try:
            with io.FileIO(temporary, "w+") as file:
                output = _Output(file)
                try:
                    yield output
                    with output.recording():
                        os.fsync(file.fileno())
                finally:
                    if output.failure is not None:
                        raise WriteError(final, f"cannot be written: {output.failure.strerror}") from None
        except BaseException:
            _discard(temporary)
            del waiting[temporary]
            raise


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """The same name in a new folder, for a writer that opens its own files. They move beside `path` on success."""
    _require_file_name(path)
    with written_at_the_end() as waiting:
        (folder := _temporary(path)).mkdir()
        waiting[folder] = path
        try:
            yield folder / path.name
            if not (folder / path.name).is_file():
                raise WriteError(path, "was not written: the format's writer made no file under the name that it got")
            for made in sorted(folder.iterdir()):
                final = path.with_name(made.name)
                waiting[made.rename(_temporary(final))] = final
        finally:
            _discard(folder)
            del waiting[folder]


@contextmanager
def atomic_store(path: Path, ranks: Ranks | None) -> Iterator[Path]:
    """The name of a new folder that all the ranks fill, header first. It replaces `path` once each has succeeded."""
    require_writable(path)
    temporary = _temporary(path) if ranks is None else ranks.each(_temporary(path))[0]
    with written_at_the_end() as waiting:
        if ranks is None or ranks.rank == 0:
            waiting[temporary] = path
        try:
            yield temporary
            if ranks is not None:
                ranks.each(None)
            if not has_zarr_header(temporary):
                raise FileError(path, "was written by another run at the same time")
        except BaseException as error:
            if waiting.pop(temporary, None):
                _discard(temporary)
            if isinstance(error, OSError):
                raise WriteError(path, f"cannot be written: {error.strerror or error}") from None
            raise


@contextmanager
def written_at_the_end() -> Iterator[dict[Path, Path]]:
    """Files that the block writes take their names when it ends, and only if it succeeds.

    Windows replaces no file that is open or mapped, so an output that is also an input must wait for its reader.
    """
    if (waiting := _waiting.get()) is not None:
        yield waiting
        return
    token, renaming = _waiting.set(waiting := {}), False

    def settle() -> None:
        """Once one file has its name, an interruption gives the others theirs."""
        for temporary, final in waiting.items():
            if renaming and temporary.exists():
                rename(temporary, final)
            _discard(temporary)

    try:
        with _called_on_signals(settle):
            yield waiting
            renaming = True
            for temporary, final in waiting.items():
                rename(temporary, final)
    except Exception:
        # Those that are left stay on disk if some have their names, so that the same command can finish.
        if renaming and not all(temporary.exists() for temporary in waiting):
            waiting.clear()
        renaming = False
        raise
    finally:
        _waiting.reset(token)
        settle()


@contextmanager
def _called_on_signals(tidy: Callable[[], None]) -> Iterator[None]:
    """A signal that would end the process still does, after `tidy`. A program's own handlers stay."""

    def end(number: int, _: Any) -> None:
        try:
            tidy()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    main = threading.current_thread() is threading.main_thread()
    numbers = [number for number in ENDING_SIGNALS if main and signal.getsignal(number) is signal.SIG_DFL]
    for number in numbers:
        signal.signal(number, end)
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)


def require_writable(path: Path) -> None:
    """Raise unless a new file can be made beside `path`."""
    if not path.parent.is_dir():
        raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
    probe = _temporary(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None
    probe.unlink(missing_ok=True)


def _require_file_name(path: Path) -> None:
    if path.is_dir():
        raise FileError(path, "is a folder; name a file to write")
    require_writable(path)


def is_case_insensitive(folder: Path) -> bool:
    """Whether names that differ only in case are one file there, as is usual on Windows and macOS."""
    probe = _temporary(folder / "probe")
    probe.touch(exist_ok=False)
    try:
        return probe.with_name(probe.name.upper()).exists()
    finally:
        probe.unlink()


def rename(temporary: Path, final: Path) -> None:
    """Give a finished file or store its name, and the permissions of what had that name."""
    with suppress(OSError):
        if final.is_dir() == temporary.is_dir():
            shutil.copymode(final, temporary)
    if temporary.is_dir():
        return _rename_store(temporary, final)
    for pause in REPLACE_PAUSES:
        with suppress(PermissionError):
            return os.replace(temporary, final)
        gc.collect()
        time.sleep(pause)
    try:
        os.replace(temporary, final)
    except PermissionError:
        raise FileError(final, "cannot be replaced: it is read-only, or open in another program") from None


def _rename_store(temporary: Path, final: Path) -> None:
    old = _temporary(final)
    try:
        if os.path.lexists(final):
            os.replace(final, old)
        os.replace(temporary, final)
    except OSError as error:
        raise WriteError(final, f"cannot be written: {error.strerror}; another run may be writing it") from None
    finally:
        if os.path.lexists(old) and not os.path.lexists(final):
            os.replace(old, final)
    remove_leftovers([final])


def remove_leftovers(written: Iterable[Path]) -> None:
    """Remove what killed runs had begun under these names. A slower run of the same name then fails."""
    finals = {(path.parent, _prefix(path)): path for path in written}
    for folder in {folder for folder, _ in finals}:
        for leftover in sorted(folder.glob(".*.part")):
            # While the name is free, another run may have set the old store aside, and have to put it back.
            if (final := finals.get((folder, leftover.name.rsplit(".", 2)[0]))) and os.path.lexists(final):
                # Under another name, so that a run which is still filling it never finds half of it.
                with suppress(OSError):
                    os.replace(leftover, aside := _temporary(final))
                    _discard(aside)


def _discard(temporary: Path) -> None:
    # A writer that failed may still hold it, and its own error is the one to report.
    if temporary.is_dir() and not temporary.is_symlink():
        return shutil.rmtree(temporary, ignore_errors=True)
    with suppress(FileNotFoundError, PermissionError):
        temporary.unlink()


def _temporary(path: Path) -> Path:
    return path.parent / f"{_prefix(path)}.{uuid.uuid4().hex[:12]}.part"


def _prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}"


def write_npy(path: Path, array: np.ndarray) -> None:
    with open_atomically(path) as file:
        descriptor = np.lib.format.dtype_to_descr(array.dtype)
        np.lib.format.write_array_header_1_0(file, {"descr": descriptor, "fortran_order": False, "shape": array.shape})
        for index in np.ndindex(*array.shape[: -2 - (array.shape[-1] <= 4)]):
            file.write(array[index].tobytes())
            release(array)
