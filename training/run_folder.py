"""The folder of a run: finding the checkpoint to go on from, and keeping what was there before."""

import errno
import itertools
import os
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, join_names
from torchpdhg.storage.writing import open_atomically
from torchpdhg.training.checkpoints import identify_run, read_checkpoint, read_if_of_run

BEST, LAST, MODEL = "best.ckpt", "last.ckpt", "model.pt"
# Lightning writes these when SLURM is about to requeue the job.
REQUEUED = "hpc_ckpt_*.ckpt"


def find_checkpoints(root: Path, word: str = "last") -> list[Path]:
    """The files that `--ckpt_path` can mean by `last`, `best` or `hpc`."""
    requeued = sorted(root.glob(REQUEUED), key=lambda path: (len(path.name), path.name), reverse=True)
    named = {"last": [root / LAST, *requeued, root / BEST], "best": [root / BEST], "hpc": requeued}[word]
    return [path for path in named if path.is_file()]


def choose_furthest(paths: Sequence[Path]) -> Path | None:
    """The checkpoint with the most steps among those of the first one's run. A kill may have cut one short."""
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
    """Move aside what a run from the checkpoint `source`, or a new run, would write over or be confused by.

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
    """Move files to a new folder `previous_N`. One of the `inputs` is copied, since other ranks have yet to read it."""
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
    """Move a finished run's requeue checkpoints out of the way, or the next job in this folder would resume them."""
    for path in find_checkpoints(root, "hpc"):
        (root / "requeued").mkdir(exist_ok=True)
        path.rename(find_free_name(root / "requeued" / path.name))


def find_free_name(path: Path) -> Path:
    """The path, or if it is taken the first free one with `-v1`, `-v2` and so on, as Lightning numbers them."""
    others = (path.with_stem(f"{path.stem}-v{number}") for number in itertools.count(1))
    return next(own for own in itertools.chain([path], others) if not os.path.lexists(own))


@contextmanager
def lock_folder(root: Path) -> Iterator[None]:
    """Refuse a folder in which another process is training, where the system has locks. A kill releases it."""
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
