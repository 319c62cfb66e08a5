"""The parts of a command's work, such as slices or tiles: which rank makes each, and where finished ones are kept."""

import os
import pickle
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.ranks import Ranks
from torchpdhg.storage.reading import FileError, WriteError

# A single process starts to keep its parts after so many seconds, since a shorter run is quickly done again.
WORTH_KEEPING = 1.0
# It keeps them only if the disk has room for so many times those still to come, since the output comes first.
ROOM = 4

# From the rising numbers of some parts to their results: tuples of tensors, numbers, words and dictionaries.
Make = Callable[[Sequence[int]], Iterator[Any]]


@dataclass
class Parts:
    """With no `folder`, the parts are simply made one after another. Ranks hand them to each other through it."""

    folder: Path | None = None
    ranks: Ranks | None = None
    # Whether each rank writes some pages of the output. Otherwise rank 0 writes it all.
    parallel_output: bool = False
    # How many were found finished.
    reused: int = 0
    _began: float = field(default_factory=time.monotonic)

    @property
    def leads(self) -> bool:
        return self.ranks is None or self.ranks.rank == 0

    @property
    def writes(self) -> bool:
        return self.leads or self.parallel_output

    @property
    def worth_keeping(self) -> bool:
        return time.monotonic() > self._began + WORTH_KEEPING

    def share(self, count: int) -> range:
        """This rank's run of so many items."""
        rank, size = (0, 1) if self.ranks is None else (self.ranks.rank, self.ranks.size)
        return range(count * rank // size, count * (rank + 1) // size)

    def written(self, pages: Sequence[int]) -> np.ndarray:
        """Which pages of a result, with these leading axes, this rank needs to hold."""
        marks = np.full(int(np.prod(pages)), self.writes and not self.parallel_output)
        marks[self.share(len(marks))] |= self.parallel_output
        return marks.reshape(pages)

    def each(self, value: Any) -> list[Any]:
        """Every rank's value, once all have come this far."""
        return [value] if self.ranks is None else self.ranks.each(value)

    def results(self, name: str, count: int, make: Make, jointly: bool = False) -> Iterator[Any]:
        """All results in order, with the warnings that came with them. `jointly` says that none can be made alone."""
        if self.folder is None or (count == 1 and self.ranks is None):
            yield from make(range(count))
            return
        paths = [self.folder / f"{name}-{index}" for index in range(count)]
        looked_for = enumerate(paths) if self.leads else ()
        missing = self.each([index for index, path in looked_for if not _is_whole(path)])[0]
        missing = list(range(count)) if jointly and missing else missing
        self.reused += count - len(missing)
        mine = [missing[place] for place in self.share(len(missing))]
        made, fresh = _with_warnings(make(mine)), set(mine)
        if self.ranks is not None:
            self._require_shared(self.folder)
            for index in mine:
                _save(paths[index], next(made))
            fresh.clear()
            self.each(None)
        for index, path in enumerate(paths):
            result, remarks = part = next(made) if index in fresh else _load(path)
            if index in fresh and self.worth_keeping and _has_room(path, ROOM * (count - index) * _size(result)):
                with suppress(WriteError):
                    _save(path, part)
            for remark in remarks:
                warnings.warn(remark, stacklevel=1)
            yield result

    def _require_shared(self, folder: Path) -> None:
        if self.leads:
            folder.mkdir(parents=True, exist_ok=True)
        self.each(None)
        if not folder.is_dir():
            raise FileError(folder.parent.parent, "is not the same folder on all machines; write to a shared disk")


_current: ContextVar[Parts | None] = ContextVar("the parts of the running command", default=None)


def current_parts() -> Parts:
    return _current.get() or Parts()


@contextmanager
def using(parts: Parts) -> Iterator[None]:
    token = _current.set(parts)
    try:
        yield
    finally:
        _current.reset(token)


def _with_warnings(results: Iterator[Any]) -> Iterator[tuple[Any, list[str]]]:
    while True:
        with warnings.catch_warnings(record=True) as remarks:
            result = next(results)
        yield result, [str(remark.message) for remark in remarks]


def _plain(value: Any) -> Any:
    """As the types that load with no code. A view would be saved with all that it is a view of."""
    if isinstance(value, (tuple, list, range)):
        return [_plain(own) for own in value]
    if isinstance(value, Tensor):
        return value.to("cpu", memory_format=torch.contiguous_format, copy=True)
    return value.item() if isinstance(value, np.generic) else value


def _size(value: Any) -> int:
    return sum(map(_size, value)) if isinstance(value, (tuple, list)) else getattr(value, "nbytes", 0)


def _has_room(path: Path, size: int) -> bool:
    return shutil.disk_usage(next(folder for folder in path.parents if folder.exists())).free > size


def _save(path: Path, part: Any) -> None:
    # Two runs of one command may share the folder.
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "wb") as file:
            torch.save(_plain(part), file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except (OSError, RuntimeError) as error:
        cause = getattr(error.__context__ or error, "strerror", None) or "the disk may be full"
        raise WriteError(path.parent.parent, f"cannot be written: {cause}") from error


def _load(path: Path) -> Any:
    """Tensors are mapped, so a rank reads only those that it uses."""
    return torch.load(path, weights_only=True, mmap=True)


def _is_whole(path: Path) -> bool:
    try:
        _load(path)
    except (OSError, RuntimeError, ValueError, pickle.UnpicklingError):
        return False
    return True
