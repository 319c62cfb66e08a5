"""Dividing a job's slices or tiles among ranks, and checkpointing the finished ones on disk."""

import os
import pickle
import shutil
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from torchpdhg.core.preparation import Preparation
from torchpdhg.core.ranks import Ranks
from torchpdhg.files.picture import find_share
from torchpdhg.storage.reading import FileError, WriteError

# A single process starts to keep its parts after so many seconds, since a shorter run is quickly done again.
WORTH_KEEPING = 1.0
# It keeps them only if the disk has room for so many times those still to come, since the output comes first.
ROOM = 4
# Items share only what comes from so few bytes, since coil maps of volumes would be held several times over.
MOST_KEPT_BYTES = 2**25

# From some items, in their order, to their results: tuples of tensors, numbers, words and dictionaries.
Make = Callable[[Sequence[Any]], Iterator[Any]]


@dataclass
class Parts:
    """A scheduler that divides an image's slices or tiles among ranks, and checkpoints them to resume after a crash.

    Both happen through files in `folder`. With no folder, one process makes the parts in turn and keeps nothing.
    """

    folder: Path | None = None
    ranks: Ranks | None = None
    # Whether each rank writes some pages of the output. Otherwise rank 0 writes it all.
    parallel_output: bool = False
    # How many parts were found finished.
    reused: int = 0
    _began: float = field(default_factory=time.monotonic)

    @property
    def leads(self) -> bool:
        """Whether this process is rank 0, or works alone."""
        return self.ranks is None or self.ranks.rank == 0

    @property
    def writes(self) -> bool:
        """Whether this process takes part in writing the output."""
        return self.leads or self.parallel_output

    def mark_written(self, pages: Sequence[int]) -> np.ndarray:
        """Return a boolean mask that marks which 2-D images of the output stack this rank writes to the file.

        `pages` is the shape of the result's leading axes, and of the mask.
        """
        marks = np.full(int(np.prod(pages)), self.leads and not self.parallel_output)
        marks[find_share(len(marks), self.ranks)] |= self.parallel_output
        return marks.reshape(pages)

    def exchange(self, value: Any) -> list[Any]:
        """Wait for all ranks, and return the list of the values that they passed (an all-gather)."""
        return [value] if self.ranks is None else self.ranks.gather(value)

    def gather(
        self, name: str, items: Sequence[Any], make: Make, quiet: bool = True, jointly: bool = False
    ) -> Iterator[Any]:
        """Yield in order the results of `make` for `items`, sharing the work among ranks and reusing checkpoints.

        A result that was kept comes back with lists for its tuples, and its warnings are raised again.

        Args:
            name: What an item is called, in the progress bar and in the names of the kept files.
            items: All of them, the same on every rank.
            make: It gets the items that this rank must make, and yields their results.
            quiet: Whether to show no progress bar.
            jointly: Whether the ranks make their items in one collective call, so that none can be made alone.
        """

        def make_with_bar(chosen: Sequence[Any]) -> Iterator[Any]:
            # The work runs outside tqdm's frames, so that its warnings point at the caller.
            with tqdm(total=len(chosen), unit=name, leave=False, disable=quiet or None) as bar:
                for result in _share_preparation(make, chosen):
                    yield result
                    bar.update()

        if self.folder is None or (len(items) == 1 and self.ranks is None):
            yield from make_with_bar(items)
            return
        paths = [self.folder / f"{name}-{index}" for index in range(len(items))]
        mine = self._choose_own(paths, jointly)
        made, fresh = _record_warnings(make_with_bar([items[index] for index in mine])), set(mine)
        if self.ranks is not None:
            self._require_shared(self.folder)
            for index in mine:
                _save(paths[index], next(made))
            fresh.clear()
            self.exchange(None)
        for index, path in enumerate(paths):
            result, remarks = part = next(made) if index in fresh else _load(path)
            if index in fresh and self._is_worth_keeping(path, (len(paths) - index) * _count_bytes(result)):
                with suppress(WriteError):
                    _save(path, part)
            for remark in remarks:
                warnings.warn(remark, stacklevel=1)
            yield result

    def _choose_own(self, paths: list[Path], jointly: bool) -> list[int]:
        """List the indices of the slices or tiles that this rank must compute: its share of the unfinished ones."""
        looked_for = enumerate(paths) if self.leads else ()
        missing = self.exchange([index for index, path in looked_for if not _is_whole(path)])[0]
        missing = list(range(len(paths))) if jointly and missing else missing
        self.reused += len(paths) - len(missing)
        return [missing[place] for place in find_share(len(missing), self.ranks)]

    def _is_worth_keeping(self, path: Path, bytes_to_come: int) -> bool:
        if time.monotonic() <= self._began + WORTH_KEEPING:
            return False
        return shutil.disk_usage(next(filter(Path.exists, path.parents))).free > ROOM * bytes_to_come

    def _require_shared(self, folder: Path) -> None:
        if self.leads:
            folder.mkdir(parents=True, exist_ok=True)
        self.exchange(None)
        if not folder.is_dir():
            raise FileError(folder.parent.parent, "is not the same folder on all machines; write to a shared disk")


def _share_preparation(make: Make, items: Sequence[Any]) -> Iterator[Any]:
    """Yield the results of `make`, which makes each item as a prepared call would, with what the others left."""
    results, preparation = make(items), Preparation(MOST_KEPT_BYTES)
    for _ in items:
        with preparation.activate() if len(items) > 1 else nullcontext():
            result = next(results)
        yield result
        del result


def _record_warnings(results: Iterator[Any]) -> Iterator[tuple[Any, list[str]]]:
    """Yield each result of an iterator with the messages of the warnings raised while it was computed."""
    while True:
        with warnings.catch_warnings(record=True) as remarks:
            result = next(results)
        yield result, [str(remark.message) for remark in remarks]


def _make_plain(value: Any) -> Any:
    """Convert a result to lists, CPU tensors and Python scalars, which `torch.load(weights_only=True)` accepts.

    Tensors are copied, since a view would be saved with all that it is a view of.
    """
    if isinstance(value, (tuple, list, range)):
        return [_make_plain(own) for own in value]
    if isinstance(value, Tensor):
        return value.to("cpu", memory_format=torch.contiguous_format, copy=True)
    return value.item() if isinstance(value, np.generic) else value


def _count_bytes(value: Any) -> int:
    return sum(map(_count_bytes, value)) if isinstance(value, (tuple, list)) else getattr(value, "nbytes", 0)


def _save(path: Path, part: Any) -> None:
    # Two runs of one command may share the folder.
    temporary = path.with_name(f".{uuid.uuid4().hex}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with open(temporary, "wb") as file:
            torch.save(_make_plain(part), file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except (OSError, RuntimeError) as error:
        cause = getattr(error.__context__ or error, "strerror", None) or "the disk may be full"
        raise WriteError(path.parent.parent, f"cannot be written: {cause}") from error


def _load(path: Path) -> Any:
    """Load a checkpointed slice or tile with memory-mapped tensors, so that a rank reads only what it uses."""
    return torch.load(path, weights_only=True, mmap=True)


def _is_whole(path: Path) -> bool:
    try:
        _load(path)
    except (OSError, RuntimeError, ValueError, pickle.UnpicklingError):
        return False
    return True
