"""Atomic writing of files of any format, through temporary files that are renamed on success."""

import gc
import io
import os
import shutil
import signal
import threading
import time
import uuid
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Self

from torchpdhg.storage.reading import FileError, WriteError

# On Windows, a mapping that awaits collection or a virus scanner may hold a file for a moment. These are seconds.
REPLACE_PAUSES = (0.0, 0.1, 0.5)
ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class _Output(io.RawIOBase):
    """A binary file that records its first failed write, for `Transaction.open_file` to report.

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
        with self.record_failure():
            while rest and self.failure is None:
                rest = rest[self.file.write(rest) :]
        if rest:
            self.file.seek(len(rest), os.SEEK_CUR)
        return size

    def truncate(self, size: int | None = None) -> int:
        with self.record_failure():
            self.file.truncate(size)
        return self.tell() if size is None else size

    @contextmanager
    def record_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.failure = self.failure or error


class Transaction:
    """An atomic write of several files: temporary files are renamed to their final paths if the `with` succeeds.

    Windows replaces no file that is open or mapped, so an output that is also an input must wait for its reader.
    A signal that would end the process still does, once the temporary files are gone. A program's own handlers stay.

    Attributes:
        pending: Each temporary file or folder, with the name that it is to take.
    """

    def __init__(self) -> None:
        self.pending: dict[Path, Path] = {}
        self._renaming = False

    def __enter__(self) -> Self:
        is_main = threading.current_thread() is threading.main_thread()
        self._signals = [number for number in ENDING_SIGNALS if is_main and signal.getsignal(number) is signal.SIG_DFL]
        for number in self._signals:
            signal.signal(number, self._end_process)
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: Any) -> None:
        try:
            self._renaming = failure is None
            for temporary, final in self.pending.items() if self._renaming else ():
                rename(temporary, final)
        except Exception:
            # Those that are left stay on disk if some have their names, so that the same command can finish.
            if not all(temporary.exists() for temporary in self.pending):
                self.pending.clear()
            self._renaming = False
            raise
        finally:
            for number in self._signals:
                signal.signal(number, signal.SIG_DFL)
            self._settle()

    def _settle(self) -> None:
        """Clean up this atomic write: finish renaming its temporary files if that had begun, or else delete them."""
        for temporary, final in self.pending.items():
            if self._renaming and temporary.exists():
                rename(temporary, final)
            _discard(temporary)

    def _end_process(self, number: int, _: Any) -> None:
        try:
            self._settle()
        finally:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    @contextmanager
    def reserve(self, path: Path) -> Iterator[Path]:
        """Yield a temporary path that will be renamed to `path` on commit, and is deleted if the `with` block fails.

        It may become a file or a folder.
        """
        require_writable(path)
        self.pending[temporary := _name_temporary(path)] = path
        try:
            yield temporary
        except BaseException:
            self._abandon(temporary)
            raise

    def _abandon(self, temporary: Path) -> None:
        _discard(temporary)
        del self.pending[temporary]

    @contextmanager
    def open_file(self, path: Path) -> Iterator[Any]:
        """Open a temporary binary file that will replace `path` on commit, and raise if any write to it fails.

        The block succeeds only once every byte has reached the disk.
        """
        _refuse_folder(path)
        with self.reserve(path) as temporary, io.FileIO(temporary, "w+") as file:
            output = _Output(file)
            try:
                yield output
                with output.record_failure():
                    os.fsync(file.fileno())
            finally:
                if output.failure is not None:
                    raise WriteError(path, f"cannot be written: {output.failure.strerror}") from None

    @contextmanager
    def redirect(self, path: Path) -> Iterator[Path]:
        """Yield a temporary path for a third-party writer; the files that it creates move beside `path` on commit."""
        _refuse_folder(path)
        with self.reserve(path) as folder:
            folder.mkdir()
            yield folder / path.name
            if not (folder / path.name).is_file():
                raise WriteError(path, "was not written: the format's writer made no file under the name that it got")
            for made in sorted(folder.iterdir()):
                final = path.with_name(made.name)
                self.pending[made.rename(_name_temporary(final))] = final
        self._abandon(folder)


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[Any]:
    """Open a binary file that replaces `path` only if the block succeeds and every byte has reached the disk."""
    with Transaction() as transaction, transaction.open_file(Path(path)) as file:
        yield file


def require_writable(path: Path) -> None:
    """Raise an error if no file can be created in the folder that contains `path`."""
    if not path.parent.is_dir():
        raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
    probe = _name_temporary(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None
    probe.unlink(missing_ok=True)


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise FileError(path, "is a folder; name a file to write")


def is_case_insensitive(folder: Path) -> bool:
    """Tell whether a folder's file system ignores the case of names, as on Windows and macOS."""
    probe = _name_temporary(folder / "probe")
    probe.touch(exist_ok=False)
    try:
        return probe.with_name(probe.name.upper()).exists()
    finally:
        probe.unlink()


def rename(temporary: Path, final: Path) -> None:
    """Rename a temporary file or Zarr store to its final path, keeping the permissions of any file it replaces."""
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
    old = _name_temporary(final)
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
    """Delete the temporary files that killed runs left for these outputs.

    A slower run that is still writing the same output then fails.
    """
    finals = {(path.parent, _make_prefix(path)): path for path in written}
    for folder in {folder for folder, _ in finals}:
        for leftover in sorted(folder.glob(".*.part")):
            # While the name is free, another run may have set the old store aside, and have to put it back.
            if (final := finals.get((folder, leftover.name.rsplit(".", 2)[0]))) and os.path.lexists(final):
                # Under another name, so that a run which is still filling it never finds half of it.
                with suppress(OSError):
                    os.replace(leftover, aside := _name_temporary(final))
                    _discard(aside)


def _discard(temporary: Path) -> None:
    # A writer that failed may still hold it, and its own error is the one to report.
    if temporary.is_dir() and not temporary.is_symlink():
        return shutil.rmtree(temporary, ignore_errors=True)
    with suppress(FileNotFoundError, PermissionError):
        temporary.unlink()


def _name_temporary(path: Path) -> Path:
    return path.parent / f"{_make_prefix(path)}.{uuid.uuid4().hex[:12]}.part"


def _make_prefix(path: Path) -> str:
    return f".{zlib.crc32(os.fsencode(path.name)):08x}"
