"""Checkpoints that are written whole, are read without running code, and name no folder."""

import os
import shutil
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchpdhg.model_files.records import read_contents
from torchpdhg.storage.reading import FileError
from torchpdhg.storage.writing import open_atomically

Checkpoint = dict[str, Any]
# A random name that all the checkpoints of a run share, also after a resume.
RUN_KEY = "torchpdhg_run"
# Where a `ModelCheckpoint`'s state holds a file's path. Those in `best_k_models` are its keys.
PATHS = ("best_model_path", "kth_best_model_path", "last_model_path")


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning's own writer copies over the old checkpoint, and its reader can unpickle any object."""

    def save_checkpoint(self, checkpoint: Checkpoint, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with open_atomically(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Checkpoint:
        with local_file(path) as local:
            return read_checkpoint(local)


@contextmanager
def local_file(source: Any) -> Iterator[Path]:
    """A path itself, or a temporary copy of what a URL or an open file holds."""
    named = isinstance(source, (str, os.PathLike))
    if named and "://" not in str(source):
        yield Path(source).expanduser()
        return
    with tempfile.TemporaryDirectory(prefix="torchpdhg-") as folder:
        copy = Path(folder, "checkpoint")
        if named:
            get_filesystem(source).get_file(source, str(copy))
        else:
            with open(copy, "wb") as file:
                shutil.copyfileobj(source, file)
        yield copy


class PlainArguments:
    """For a Lightning module or data module: a checkpoint's hyperparameters are passed to it as values, never built."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Lightning's method, for a checkpoint that holds only tensors and plain values."""
        with local_file(checkpoint_path) as path:
            read_contents(path)
            kwargs = cls._arguments_from(path) | kwargs | {"_instantiator": None}
            return super().load_from_checkpoint(path, *args, **kwargs)  # type: ignore[misc]

    @classmethod
    def _arguments_from(cls, path: Path) -> dict[str, Any]:
        """The constructor arguments that replace those in the checkpoint."""
        return {}


def read_checkpoint(path: Path) -> Checkpoint:
    """The contents of a file that Lightning wrote. No code in it is run."""
    checkpoint = read_contents(path)
    kinds = {"state_dict": dict, "global_step": int, "pytorch-lightning_version": str, "callbacks": dict}
    if not all(isinstance(({"callbacks": {}} | checkpoint).get(key), kind) for key, kind in kinds.items()):
        raise FileError(path, "is not a checkpoint of a training run; give a model file as --model.model")
    return checkpoint


def identify_run(checkpoint: Checkpoint) -> str:
    """The name of the run that wrote it. Those of release 0.1 have none, and are told by their folder and shapes."""
    if RUN_KEY in checkpoint:
        return str(checkpoint[RUN_KEY])
    folders = [state.get("dirpath") for state in _file_states(checkpoint).values()]
    shapes = [getattr(weight, "shape", None) for weight in checkpoint["state_dict"].values()]
    return f"{zlib.crc32(ascii((folders[:1], shapes)).encode()):08x}"


def read_if_of_run(path: str | Path, run: str) -> Checkpoint | None:
    """The checkpoint at this path, if there is one and that run wrote it."""
    with suppress(ValueError, OSError):
        if identify_run(checkpoint := read_checkpoint(Path(path))) == run:
            return checkpoint
    return None


def remove_folders(checkpoint: Checkpoint) -> None:
    """Name the files that the checkpoint's callbacks keep track of without their folder."""
    for key, state in _file_states(checkpoint).items():
        checkpoint["callbacks"][key] = _move_files(state, "")


def restore_folders(checkpoint: Checkpoint, trainer: Any) -> None:
    """Point each `ModelCheckpoint` at the files of this run that are in its folder now.

    A callback replaces and removes the files in its state, so it is given none that another run or the user made.
    """
    run, states = identify_run(checkpoint), _file_states(checkpoint)
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint) or (key := callback.state_key) not in states:
            continue
        folder, state = str(callback.dirpath), states[key]
        if "://" in folder:
            checkpoint["callbacks"][key] = _move_files(state, folder)
            continue
        # The run may have found a better model after it wrote this checkpoint.
        later = read_if_of_run(Path(folder, f"{callback.filename}{callback.FILE_EXTENSION}"), run) or {}
        state = _file_states(later).get(key, state)
        here = _move_files(state, folder)
        kept = {path for path in {*map(here.get, PATHS), *here["best_k_models"]} if path and read_if_of_run(path, run)}
        beside = _move_files(state, os.path.dirname(os.path.abspath(trainer.ckpt_path or "")))
        if here["best_model_path"] in kept:
            checkpoint["callbacks"][key] = here | {
                **{name: here[name] if here[name] in kept else "" for name in PATHS},
                "best_k_models": {path: score for path, score in here["best_k_models"].items() if path in kept},
            }
        elif callback.monitor is not None and read_if_of_run(beside["best_model_path"], run):
            # From another folder Lightning takes only the best model's path, which it never writes to.
            checkpoint["callbacks"][key] = beside | {"dirpath": os.path.dirname(beside["best_model_path"])}
        else:
            del checkpoint["callbacks"][key]


def _file_states(checkpoint: Checkpoint) -> dict[str, dict[str, Any]]:
    """The states of its `ModelCheckpoint` callbacks."""
    states = checkpoint.get("callbacks", {})
    return {key: state for key, state in states.items() if isinstance(state, dict) and "best_model_path" in state}


def _move_files(state: dict[str, Any], folder: str) -> dict[str, Any]:
    """A callback's state with its files in another folder, which it does not state."""
    old = str(state.get("dirpath") or "")

    def move(path: str) -> str:
        name = path.removeprefix(old).lstrip("/\\") if old and path.startswith(old) else path
        return path and os.path.join(folder, os.path.basename(name) if os.path.isabs(name) else name)

    scores = {move(path): score for path, score in state.get("best_k_models", {}).items()}
    moved = state | {name: move(state.get(name) or "") for name in PATHS} | {"best_k_models": scores}
    return {name: value for name, value in moved.items() if name != "dirpath"}
