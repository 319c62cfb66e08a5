"""Writing training checkpoints atomically, reading them safely, finding one to resume, and keeping old ones."""

import errno
import itertools
import os
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import TorchCheckpointIO

from torchpdhg.model_files import read_contents
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, join_names
from torchpdhg.storage.writing import open_atomically

Checkpoint = dict[str, Any]
# A random name that all the checkpoints of a run share, also after a resume.
RUN_KEY = "torchpdhg_run"
# Where a `ModelCheckpoint`'s state holds a file's path. Those in `best_k_models` are its keys.
PATHS = ("best_model_path", "kth_best_model_path", "last_model_path")
BEST, LAST, MODEL = "best.ckpt", "last.ckpt", "model.pt"
# Lightning writes these when SLURM is about to requeue the job.
REQUEUED = "hpc_ckpt_*.ckpt"


class WholeCheckpoints(TorchCheckpointIO):
    """A Lightning plugin that writes each checkpoint atomically, and reads one without running code.

    Lightning's own writer copies over the old checkpoint, and its reader can unpickle any object.
    """

    def save_checkpoint(self, checkpoint: Checkpoint, path: Any, storage_options: Any = None) -> None:
        if "://" in str(path):
            return super().save_checkpoint(checkpoint, path, storage_options)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with open_atomically(path) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> Checkpoint:
        with fetch_file(path) as local:
            return read_checkpoint(local)


@contextmanager
def fetch_file(source: Any) -> Iterator[Path]:
    """Yield a local path for a file given as a path, URL or open file, copying the last two to a temporary file."""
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
    """A mixin that makes Lightning's `load_from_checkpoint` safe, by never building classes that the file names."""

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *args: Any, **kwargs: Any) -> Any:
        """Build the module from a checkpoint as Lightning does, if the file holds only tensors and plain values."""
        with fetch_file(checkpoint_path) as path:
            kwargs = cls._find_arguments(path, read_contents(path)) | kwargs | {"_instantiator": None}
            return super().load_from_checkpoint(path, *args, **kwargs)  # type: ignore[misc]

    @classmethod
    def _find_arguments(cls, path: Path, checkpoint: Checkpoint) -> dict[str, Any]:
        """Return the constructor arguments that override a checkpoint's saved hyperparameters, which by default are
        none.
        """
        return {}


def read_checkpoint(path: Path) -> Checkpoint:
    """Read a checkpoint that Lightning wrote, and refuse any other file. No code in it is run."""
    checkpoint = read_contents(path)
    kinds = {"state_dict": dict, "global_step": int, "pytorch-lightning_version": str, "callbacks": dict}
    if not all(isinstance(({"callbacks": {}} | checkpoint).get(key), kind) for key, kind in kinds.items()):
        raise FileError(path, "is not a checkpoint of a training run; give a model file as --model.model")
    return checkpoint


def identify_run(checkpoint: Checkpoint) -> str:
    """Return the ID of the training run that wrote a checkpoint.

    One of release 0.1 has no ID, so its folder and weight shapes are hashed.
    """
    if RUN_KEY in checkpoint:
        return str(checkpoint[RUN_KEY])
    folders = [state.get("dirpath") for state in _get_file_states(checkpoint).values()]
    shapes = [getattr(weight, "shape", None) for weight in checkpoint["state_dict"].values()]
    return f"{zlib.crc32(ascii((folders[:1], shapes)).encode()):08x}"


def read_if_of_run(path: str | Path, run: str) -> Checkpoint | None:
    """Load the checkpoint at `path` if it was written by the training run whose ID is `run`, or else return None."""
    with suppress(ValueError, OSError):
        if identify_run(checkpoint := read_checkpoint(Path(path))) == run:
            return checkpoint
    return None


def remove_folders(checkpoint: Checkpoint) -> None:
    """Strip the folders from the paths that a checkpoint's callbacks hold, so that it can be moved or shared."""
    for key, state in _get_file_states(checkpoint).items():
        checkpoint["callbacks"][key] = _move_files(state, "")


def restore_folders(checkpoint: Checkpoint, trainer: Any) -> None:
    """Rewrite the `ModelCheckpoint` paths in a loaded checkpoint to point at this run's files in the current folder.

    A callback replaces and removes the files in its state, so it is given none that another run or the user made.
    """
    run, states = identify_run(checkpoint), _get_file_states(checkpoint)
    for callback in trainer.checkpoint_callbacks:
        if not isinstance(callback, ModelCheckpoint) or (key := callback.state_key) not in states:
            continue
        folder, state = str(callback.dirpath), states[key]
        if "://" in folder:
            checkpoint["callbacks"][key] = _move_files(state, folder)
            continue
        # The run may have found a better model after it wrote this checkpoint.
        later = read_if_of_run(Path(folder, f"{callback.filename}{callback.FILE_EXTENSION}"), run) or {}
        state = _get_file_states(later).get(key, state)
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


def _get_file_states(checkpoint: Checkpoint) -> dict[str, dict[str, Any]]:
    """Pick the states of the `ModelCheckpoint` callbacks out of a checkpoint."""
    states = checkpoint.get("callbacks", {})
    return {key: state for key, state in states.items() if isinstance(state, dict) and "best_model_path" in state}


def _move_files(state: dict[str, Any], folder: str) -> dict[str, Any]:
    """Copy a `ModelCheckpoint` state with its file paths rewritten into `folder`, and without its `dirpath`."""
    old = str(state.get("dirpath") or "")

    def move(path: str) -> str:
        name = path.removeprefix(old).lstrip("/\\") if old and path.startswith(old) else path
        return path and os.path.join(folder, os.path.basename(name) if os.path.isabs(name) else name)

    scores = {move(path): score for path, score in state.get("best_k_models", {}).items()}
    moved = state | {name: move(state.get(name) or "") for name in PATHS} | {"best_k_models": scores}
    return {name: value for name, value in moved.items() if name != "dirpath"}


def find_checkpoints(root: Path, word: str = "last") -> list[Path]:
    """List the checkpoint files in `root` that match Lightning's `--ckpt_path` keyword `last`, `best` or `hpc`."""
    requeued = sorted(root.glob(REQUEUED), key=lambda path: (len(path.name), path.name), reverse=True)
    named = {"last": [root / LAST, *requeued, root / BEST], "best": [root / BEST], "hpc": requeued}[word]
    return [path for path in named if path.is_file()]


def choose_furthest(paths: Sequence[Path]) -> Path | None:
    """Choose the checkpoint with the most training steps.

    Only the run of the first readable file counts. Unreadable ones are skipped, since a kill may have cut one short.
    """
    if len(paths) < 2:
        return next(iter(paths), None)
    steps, run = {}, None
    for path in paths:
        with suppress(FileError):
            checkpoint = read_checkpoint(path)
            run = run or identify_run(checkpoint)
            if "optimizer_states" in checkpoint and identify_run(checkpoint) == run:
                steps[path] = checkpoint["global_step"]
    return max(steps, key=steps.__getitem__, default=paths[0])


def prepare_folder(root: Path, source: Path | None, inputs: Sequence[Path], best_key: str) -> None:
    """Move earlier checkpoints and models in the output folder aside, so that training overwrites none of them.

    `source` is the checkpoint to resume from, or None for a new run.

    A resumed run keeps its best checkpoint and model, and fetches the first if it has come from another folder.
    `best_key` is the state key of the callback that writes it, which changes with the score that it follows.
    """
    # The model goes last, since other ranks take a folder with checkpoints and no model for an unfinished run's.
    found = [path for path in [*find_checkpoints(root), root / MODEL] if os.path.lexists(path)]
    if source is None:
        return shelve(root, found, inputs)
    start = read_checkpoint(source)
    run = identify_run(start)
    ours = {path: own for path in found if (own := read_if_of_run(path, run))}
    kept = {path for path, own in ours.items() if path.name != BEST and own["global_step"] <= start["global_step"]}
    kept |= {root / BEST} if best_key in ours.get(root / BEST, {}).get("callbacks", {}) else set()
    kept |= {root / MODEL} if ours else set()
    shelve(root, [path for path in found if path not in kept], [*inputs, source])
    if not (root / BEST).exists() and read_if_of_run(source.with_name(BEST), run):
        with open_atomically(root / BEST) as file:
            file.write(source.with_name(BEST).read_bytes())


def shelve(root: Path, paths: Sequence[Path], inputs: Sequence[Path] = ()) -> None:
    """Move files into a new backup folder `root/previous_N`.

    Any of the `inputs` is copied instead, since other ranks have yet to read it.
    """
    if not paths:
        return
    shelf = next(path for n in itertools.count(1) if not os.path.lexists(path := root / f"previous_{n}"))
    shelf.mkdir()
    for path in paths:
        if any(path.resolve() == own.resolve() for own in inputs):
            shutil.copy2(path, shelf / path.name)
        else:
            path.rename(shelf / path.name)
    print(f"Moved {join_names([path.name for path in paths])} of an earlier run to {escape(shelf)}")


def retire_requeued(root: Path) -> None:
    """Move a finished run's SLURM requeue checkpoints to a subfolder, so that the next job does not resume them."""
    for path in find_checkpoints(root, "hpc"):
        (root / "requeued").mkdir(exist_ok=True)
        path.rename(find_free_name(root / "requeued" / path.name))


def find_free_name(path: Path) -> Path:
    """Return the path, or if it is taken the first free one with `-v1`, `-v2` and so on, as Lightning numbers them."""
    others = (path.with_stem(f"{path.stem}-v{number}") for number in itertools.count(1))
    return next(own for own in itertools.chain([path], others) if not os.path.lexists(own))


@contextmanager
def lock_folder(root: Path) -> Iterator[None]:
    """Hold a file lock on a training output folder (not on Windows), and raise if another process already holds it."""
    root.mkdir(parents=True, exist_ok=True)
    with open(root / ".training", "a") as file:
        if sys.platform != "win32":
            import fcntl

            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise FileError(root, "another run is training here; set --trainer.default_root_dir") from None
        yield
