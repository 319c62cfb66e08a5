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
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from torchpdhg.core.ranks import Ranks
from torchpdhg.io.files import FileError, WriteError, has_zarr_header, is_store, release

# On Windows, a mapping that awaits collection or a virus scanner may hold a file for a moment. These are seconds.
REPLACE_PAUSES = (0.0, 0.1, 0.5)
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]

# The temporary files of the enclosing `written_at_the_end`, each with the name that it is to take.
_waiting: ContextVar[dict[Path, Path] | None] = ContextVar("files that wait for their names", default=None)


class _Output(io.RawIOBase):
    """A file that records its first failed write, for `atomic_file` to report.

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
def atomic_file(path: str | os.PathLike[str]) -> Iterator[Any]:
    """A binary file that replaces `path` only if the block succeeds and every byte has reached the disk."""
    final = Path(path)
    require_writable(final)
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
    """A name with the same ending, for a writer that opens its own file. It replaces `path` on success."""
    require_writable(path)
    temporary = path.with_name(_temporary(path).name + "".join(path.suffixes))
    with written_at_the_end() as waiting:
        waiting[temporary] = path
        try:
            yield temporary
            if not temporary.is_file():
                raise WriteError(path, "was not written: the format's writer made no file under the name that it got")
        except BaseException:
            _discard(temporary)
            del waiting[temporary]
            raise


@contextmanager
def atomic_store(path: Path, ranks: Ranks | None) -> Iterator[Path]:
    """The name of a new folder that all the ranks fill. It replaces `path` once each has succeeded."""
    require_writable(path)
    # The same name in every run, so that what a killed one left is removed by the next.
    temporary = path.with_name(f".{zlib.crc32(os.fsencode(path.name)):08x}.part")
    with written_at_the_end() as waiting:
        if ranks is None or ranks.rank == 0:
            _discard(temporary)
            waiting[temporary] = path
        try:
            yield temporary
            if ranks is not None:
                ranks.each(None)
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
    token = _waiting.set(waiting := {})
    try:
        with _discarded_on_signals(waiting):
            yield waiting
            for temporary, final in waiting.items():
                _replace(temporary, final)
    finally:
        _waiting.reset(token)
        for temporary in waiting:
            _discard(temporary)


@contextmanager
def _discarded_on_signals(waiting: dict[Path, Path]) -> Iterator[None]:
    """A signal that would end the process still does, after removing the files. A program's own handlers stay."""

    def end(number: int, _: Any) -> None:
        for temporary in waiting:
            _discard(temporary)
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
    if path.is_dir() and not (is_store(path) and (has_zarr_header(path) or not any(path.iterdir()))):
        raise FileError(path, "is a folder; name a file to write")
    if not path.parent.is_dir():
        raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
    probe = _temporary(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None
    probe.unlink()


def ignores_case(folder: Path) -> bool:
    """Whether names that differ only in case are one file there, as is usual on Windows and macOS."""
    probe = _temporary(folder / "probe")
    probe.touch(exist_ok=False)
    try:
        return probe.with_name(probe.name.upper()).exists()
    finally:
        probe.unlink()


def _replace(temporary: Path, final: Path) -> None:
    if temporary.is_dir() and final.exists():
        os.replace(final, old := _temporary(final))
        os.replace(temporary, final)
        return _discard(old)
    for pause in REPLACE_PAUSES:
        with suppress(PermissionError):
            return os.replace(temporary, final)
        gc.collect()
        time.sleep(pause)
    try:
        os.replace(temporary, final)
    except PermissionError:
        raise FileError(final, "cannot be replaced: it is read-only, or open in another program") from None


def _discard(temporary: Path) -> None:
    # A writer that failed may still hold it, and its own error is the one to report.
    if temporary.is_dir() and not temporary.is_symlink():
        return shutil.rmtree(temporary, ignore_errors=True)
    with suppress(FileNotFoundError, PermissionError):
        temporary.unlink()


def _temporary(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}.part")


def write_npy(path: Path, array: np.ndarray) -> None:
    with atomic_file(path) as file:
        descriptor = np.lib.format.dtype_to_descr(array.dtype)
        np.lib.format.write_array_header_1_0(file, {"descr": descriptor, "fortran_order": False, "shape": array.shape})
        for index in np.ndindex(*array.shape[: -2 - (array.shape[-1] <= 4)]):
            file.write(array[index].tobytes())
            release(array)
