"""Safe reading and writing, whatever the format."""

import math
import os
import uuid
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import numpy as np

LIMIT_VARIABLE = "TORCHPDHG_MAX_GB"
DEFAULT_LIMIT_GB = 8.0


class FileError(ValueError):
    """A file that cannot be used; the message is one line that starts with its path."""

    def __init__(self, path: str | os.PathLike[str], cause: str) -> None:
        super().__init__(f"{path}: {' '.join(cause.split())}")


def require_readable(path: Path) -> None:
    if not path.exists():
        raise FileError(path, "no such file")
    if path.is_dir():
        raise FileError(path, "is a folder, not a file")
    if path.stat().st_size == 0:
        raise FileError(path, "the file is empty")


def require_size(path: Path, shape: Sequence[int], item_size: int) -> None:
    """Refuse an array from its header alone, before any memory is set aside for it."""
    limit = float(os.environ.get(LIMIT_VARIABLE, DEFAULT_LIMIT_GB))
    declared = math.prod(int(length) for length in shape) * item_size / 2**30
    if declared > limit:
        raise FileError(
            path,
            f"declares {declared:.3g} GB of data, above the limit of {limit:g} GB; {LIMIT_VARIABLE} raises it",
        )


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever a reader library raises on a bad file into a `FileError`."""
    try:
        yield
    except (FileError, ModuleNotFoundError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise FileError(path, f"damaged, cut short or not {kind} ({error})") from error


def require_writable(path: Path) -> None:
    if path.is_dir():
        raise FileError(path, "is a folder; name a file to write")
    if not path.parent.is_dir():
        raise FileError(path, f"cannot be written: the folder {path.parent} does not exist")
    probe = _temporary(path)
    try:
        probe.touch(exist_ok=False)
    except OSError as error:
        raise FileError(path, f"cannot be written: {error.strerror}") from None
    probe.unlink()


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A temporary path with the same suffixes, which replaces `path` only if the block succeeds."""
    final = Path(path)
    require_writable(final)
    temporary = _temporary(final)
    try:
        yield temporary
        os.replace(temporary, final)
    finally:
        temporary.unlink(missing_ok=True)


def _temporary(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:]).lower()}")


def read_npy(path: Path) -> np.ndarray:
    """A memory-mapped .npy array."""
    with decoding(path, "a .npy file"), open(path, "rb") as file:
        _check_npy_header(path, file)
        return np.load(path, mmap_mode="r", allow_pickle=False)


def read_npz(path: Path) -> dict[str, np.ndarray]:
    with decoding(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        require_size(path, (sum(member.file_size for member in archive.infolist()),), 1)
        arrays = {}
        for name in archive.namelist():
            with archive.open(name) as file:
                _check_npy_header(path, file)
                file.seek(0)
                arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
        return arrays


def _check_npy_header(path: Path, file: IO[bytes]) -> None:
    formats = np.lib.format
    read_header = formats.read_array_header_1_0 if formats.read_magic(file) == (1, 0) else formats.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        raise FileError(path, "holds pickled Python objects, which are never loaded; save a numeric array")
    require_size(path, shape, dtype.itemsize)


def write_npy(path: Path, array: np.ndarray) -> None:
    with atomic_path(path) as temporary, open(temporary, "wb") as file:
        np.save(file, array, allow_pickle=False)
