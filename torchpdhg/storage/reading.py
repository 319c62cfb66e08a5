"""What all file readers share: errors that name a file, size limits against bad headers, and disk-backed arrays."""

import importlib
import logging
import math
import mmap
import os
import shutil
import tempfile
import warnings
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np

from torchpdhg.storage.escaping import escape

LIMIT_VARIABLE = "TORCHPDHG_MAX_GB"
DEFAULT_LIMIT_GB = 8.0
# Any file may declare FREE_BYTES, or FREE_BLANK_BYTES if its format stores blank areas, as in a mask, in no room.
FREE_BYTES, FREE_BLANK_BYTES = 2**27, 2**30
# The largest ratios of declared to stored bytes. The first is a little more than deflate can pack 8-bit values, which
# count as floats. The second holds beyond the default limit, and leaves room for a volume that is 99% blank.
MOST_PACKING, MOST_LARGE_PACKING = 4400, 400
# Each page or chunk costs time, however small it is. Beyond FREE_PIECES, each must have PIECE_BYTES stored.
FREE_PIECES, PIECE_BYTES = 20_000, 16
# Larger results and decoded files wait on disk.
SPOOL_BYTES = 2**24
# What Windows leaves in folders of pictures.
SYSTEM_FILES = ("thumbs.db", "desktop.ini")
# What messages call data that came from no file.
IN_MEMORY = Path("<array>")
# The most letters of a message, and of what a library's own error adds to it.
LONGEST_CAUSE, LONGEST_QUOTE = 600, 160
# A number with a decimal point or a decimal comma, in lower case.
NUMBER = r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:e[+-]?\d+)?"


class FileError(ValueError):
    """The error for a file that cannot be used. Its message is one line that starts with the path."""

    def __init__(self, path: str | os.PathLike[str], cause: str) -> None:
        self.path, self.cause = path, shorten_line(cause, LONGEST_CAUSE)
        super().__init__(f"{escape(path)}: {self.cause}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.path, self.cause)


def shorten_line(text: str, most: int) -> str:
    """Shorten text to one printable line of about `most` characters, cutting the middle since advice comes last."""
    line = escape(" ".join(text.split()))
    return line if len(line) <= most else f"{line[: most // 2]} … {line[-most // 2 :]}"


@dataclass(frozen=True)
class Record:
    """The base class of data read from a file, such as an image or a scan, which holds its path and open handle.

    A record that reads lazily holds its file open until `close`, or the end of a `with`.
    """

    path: Path
    file: Any = field(default=None, kw_only=True, repr=False, compare=False)
    # The absolute paths that it was made from. `write` protects these, and the files that they lead to.
    sources: tuple[Path, ...] = field(default=(), kw_only=True, repr=False, compare=False)

    def __post_init__(self) -> None:
        named = self.sources or [self.path] * (self.path != IN_MEMORY)
        object.__setattr__(self, "sources", tuple(Path(own).absolute() for own in named))

    def close(self) -> None:
        """Close the file that the data are read from, if one is held open."""
        if self.file is not None:
            self.file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    @contextmanager
    def close_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.close()
            raise

    def require_open(self) -> None:
        # An HDF5 file is false once it is closed.
        if self.file is not None and getattr(self.file, "closed", not self.file):
            raise FileError(self.path, "was closed; use what was read from it inside the `with` block")


class WriteError(FileError, OSError):
    """The error for a file that the system refused to write, as on a full disk."""


def is_store(path: Path) -> bool:
    """Tell whether a path names a Zarr store, which is a folder on disk and counts as one file."""
    return path.suffix.lower() == ".zarr" or has_zarr_header(path)


def has_zarr_header(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup", ".zarray"))


def is_folder(path: Path) -> bool:
    """Tell whether a path is a folder of files, as opposed to a file or a Zarr store."""
    return path.is_dir() and not is_store(path)


def require_readable(path: Path) -> None:
    if not path.exists():
        raise FileError(path, "no such file")
    if is_folder(path):
        raise FileError(path, "is a folder, not a file")
    if path.is_file() and path.stat().st_size == 0:
        raise FileError(path, "the file is empty")


def read_limit() -> float | None:
    """Read the user's limit on the size of an input, in bytes, if there is one."""
    if (text := os.environ.get(LIMIT_VARIABLE)) is None:
        return None
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 2**30
    raise FileError(LIMIT_VARIABLE, f"must be a positive number of gigabytes, such as 16, not {text!r}")


def require_size(path: Path, shape: Sequence[int], item_size: int, blank: bool = False) -> None:
    """Raise if a file declares an array too large for the memory limit, or far larger than the file could hold.

    It is for an array that will be read whole, and runs before any memory is allocated.
    """
    require_memory(path, shape, item_size)
    require_stored(path, shape, item_size, blank=blank)


def require_memory(path: Path, shape: Sequence[int], item_size: int, what: str = "data") -> None:
    """Raise a `FileError` if an array of this shape, read from a file, would exceed the memory limit."""
    if path == IN_MEMORY:
        return
    limit, declared = read_limit() or DEFAULT_LIMIT_GB * 2**30, math.prod(map(int, shape)) * item_size
    if declared > limit:
        raise FileError(
            path,
            f"declares {declared / 2**30:.3g} GB {'of' if what == 'data' else 'for'} {what}, above the limit of "
            f"{limit / 2**30:g} GB; {LIMIT_VARIABLE} raises it",
        )


def require_stored(
    path: Path,
    shape: Sequence[int],
    item_size: int,
    stored: int | Iterable[int] | None = None,
    pieces: int = 1,
    piece_bytes: int = PIECE_BYTES,
    blank: bool = False,
) -> None:
    """Raise if a file's header declares far more data than is on disk, or more than the user's size limit.

    It is for an array that is read piece by piece.

    Args:
        path: The file to blame.
        shape, item_size: What it declares.
        stored: Its bytes on disk, or those of its files, which are counted only as far as needed. None asks `path`.
        pieces: Its pages or chunks.
        piece_bytes: What each must have stored, on average, if they are many.
        blank: Whether blank areas take next to no room in its format.
    """
    if path == IN_MEMORY:
        return
    if read_limit() is not None:
        require_memory(path, shape, item_size)
        return
    values = math.prod(map(int, shape))
    declared, as_floats = values * item_size / 2**30, values * max(item_size, 4)
    packing = MOST_PACKING if as_floats <= DEFAULT_LIMIT_GB * 2**30 else MOST_LARGE_PACKING
    for_data = as_floats // packing * (values * item_size > (FREE_BLANK_BYTES if blank else FREE_BYTES))
    needed, total = max(for_data, pieces * piece_bytes * (pieces > FREE_PIECES)), 0
    stored = path.stat().st_size if stored is None else stored
    sizes = iter(stored if isinstance(stored, Iterable) else [stored])
    while total < needed and (size := next(sizes, None)) is not None:
        total += size
    if total >= needed:
        return
    what = f"{declared:.3g} GB of data" if total < for_data else f"{pieces} or more pages or chunks"
    if total < for_data and declared > DEFAULT_LIMIT_GB:
        what += f", above the limit of {DEFAULT_LIMIT_GB:g} GB,"
    advice = f"set {LIMIT_VARIABLE} to read it anyway"
    raise FileError(path, f"declares {what} in only {total} bytes, so it looks empty or damaged; {advice}")


def inflate(pieces: Iterable[Any], bits: int = zlib.MAX_WBITS) -> Iterator[bytes]:
    """Decompress a zlib stream incrementally, yielding chunks of at most 17 MB; `bits` is zlib's `wbits`."""
    stream = zlib.decompressobj(bits)
    for piece in pieces:
        for start in range(0, len(piece), 2**14):
            yield stream.decompress(piece[start : start + 2**14])
            if stream.eof:
                return


def import_codecs(path: Path) -> ModuleType:
    """Import the optional imagecodecs package, or raise a `FileError` that says this file needs it."""
    try:
        return importlib.import_module("imagecodecs")
    except ModuleNotFoundError:
        raise FileError(path, "its kind of pixels or compression needs a codec; run pip install imagecodecs") from None


def list_files(folder: Path) -> list[Path]:
    """List the files and Zarr stores below a folder, recursively and sorted, without hidden or system files."""
    found = []
    # Unlike `iterdir`, this passes over a folder that may not be read.
    for path in sorted(folder.glob("*")):
        if path.name.startswith(".") or path.name.lower() in SYSTEM_FILES:
            continue
        if is_folder(path):
            found += [] if path.is_symlink() else list_files(path)
        elif path.is_file() or path.is_dir():
            found.append(path)
    return found


def join_names(names: Sequence[str], most: int = 10) -> str:
    """Join names for a message, with a count of those beyond the first `most`."""
    return ", ".join(map(escape, names[:most])) + (f" and {len(names) - most} more" if len(names) > most else "")


def spool(shape: Sequence[int], dtype: Any, folder: Path | None = None) -> np.ndarray:
    """Allocate an array of zeros, memory-mapped to a temporary file in `folder` if it is large."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= SPOOL_BYTES:
        return np.zeros(shape, dtype)
    place = folder or tempfile.gettempdir()
    # A mapped file that outgrows its disk would end the process.
    if shutil.disk_usage(place).free >= size:
        with suppress(OSError), tempfile.TemporaryFile(dir=folder) as file:
            return np.memmap(file, dtype, "w+", shape=tuple(shape))
    raise WriteError(place, f"has no room for {size / 2**30:.3g} GB of working data")


def release(array: Any) -> None:
    """Let the operating system free the resident memory of a memory-mapped array; do nothing for other arrays."""
    while array is not None and not isinstance(array, mmap.mmap):
        array = getattr(array, "base", None)
    if array is not None and hasattr(mmap, "MADV_DONTNEED"):
        array.madvise(mmap.MADV_DONTNEED)


def iterate_planes(array: np.ndarray, rank: int = 2) -> Iterator[np.ndarray]:
    """Yield each subarray over the last `rank` axes, freeing a memory-mapped array's resident memory after each."""
    for index in np.ndindex(*array.shape[:-rank]):
        yield array[index]
        release(array)


@contextmanager
def capture_logs(*names: str) -> Iterator[list[str]]:
    """Collect the warnings that the named libraries log, in place of printing them."""
    messages: list[str] = []

    def keep(record: logging.LogRecord) -> bool:
        messages.extend([record.getMessage()] * (record.levelno >= logging.WARNING))
        return False

    for name in names:
        logging.getLogger(name).addFilter(keep)
    try:
        yield messages
    finally:
        for name in names:
            logging.getLogger(name).removeFilter(keep)


@contextmanager
def translate_errors(path: Path, kind: str) -> Iterator[None]:
    """Turn any error that a third-party reader raises on a bad file into a `FileError`, and mute its warnings."""
    try:
        with capture_logs("nibabel.global", "pydicom", "imagecodecs"), warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=r"(?!torchpdhg)")
            yield
    except (FileError, ModuleNotFoundError, MemoryError, PermissionError):
        raise
    except Exception as error:
        quote = shorten_line(str(error), LONGEST_QUOTE)
        raise FileError(path, f"damaged, cut short or not {kind} ({quote})") from error


def read_text(path: Path) -> str:
    """Read a text file in UTF-8, in Windows-1252, or in the encoding that its byte order mark names."""
    from bs4 import UnicodeDammit

    with capture_logs("bs4.dammit"):
        return UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""


def read_lines(path: Path) -> list[str]:
    """Read the lines of a text file of numbers, with hyphens for Unicode minus signs and no DOS end-of-file mark."""
    return read_text(path).replace("−", "-").replace("\x1a", "").splitlines()


def walk_files(path: Path) -> Iterator[Path]:
    """Yield the path if it is a file, or else every file and link below it, in a fixed order and following no links."""
    if not path.is_dir():
        yield path
    for folder, folders, names in os.walk(path):
        folders.sort()
        links = [name for name in folders if os.path.islink(os.path.join(folder, name))]
        yield from (Path(folder, name) for name in sorted(names + links))
