"""`torchpdhg-train`: LightningCLI with checkpoints, TensorBoard and model export set up."""

import copy
import filecmp
import itertools
import logging
import math
import os
import sys
import warnings
from argparse import ArgumentError
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, SaveConfigCallback
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import DDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from torchpdhg.core.ranks import meet_ranks
from torchpdhg.model_files import OwnPart, fill_weights, list_shipped_models, load, save
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, require_readable
from torchpdhg.training.checkpoints import (
    LAST,
    MODEL,
    WholeCheckpoints,
    choose_furthest,
    fetch_file,
    find_checkpoints,
    find_free_name,
    lock_folder,
    prepare_folder,
    read_checkpoint,
    retire_requeued,
)
from torchpdhg.training.config_files import guard_settings, require_safe
from torchpdhg.training.data import TaskData
from torchpdhg.training.learned_operators import adopt_operator
from torchpdhg.training.module import Reconstruction

# torch's own, for ranks that wait for one another.
DEFAULT_TIMEOUT = timedelta(minutes=30)
# The flags that name a file. Each is parted from its value before the parser sees it.
FILE_FLAGS = ("--config=", "--model.model=", "--ckpt_path=")


class ConfigRecord(SaveConfigCallback):
    """A callback that saves the run's full config under an unused file name.

    With no logger it lies beside the user's own config, which it must not overwrite.
    """

    def setup(self, trainer: Any, pl_module: Any, stage: str) -> None:
        self.config_filename = find_free_name(Path(trainer.log_dir, "config.yaml")).name
        super().setup(trainer, pl_module, stage)


class StartingModel(Callback):
    """A callback that checkpoints the pretrained model's weights and validation score, as fine-tuning's baseline."""

    def __init__(self) -> None:
        self.record: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self.record

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.record = state_dict


class TrainingCLI(LightningCLI):
    """LightningCLI that resumes a run by itself, loses no earlier result, and saves the best model as a model file."""

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ModelCheckpoint, "best")
        parser.set_defaults({"best.monitor": "val_psnr", "best.mode": "max", "best.filename": "best"})

    def _add_instantiators(self) -> None:
        """Do nothing, so that Lightning stores no config in checkpoints and never builds a model from one."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        try:
            super().parse_arguments(parser, args)
        except RecursionError:
            raise ValueError("the settings are nested too deeply, or a config names itself") from None

    def _parse_ckpt_path(self) -> None:
        """Ignore a checkpoint's hyperparameters, since Lightning would build whatever they name."""

    def before_instantiate_classes(self) -> None:
        require_safe(self.config)

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        trainer: Any = super().instantiate_trainer(**kwargs)
        self.root = Path(trainer.default_root_dir)
        # A callback of its own, since `save_last` only follows improvements of the monitored score.
        trainer.callbacks.append(ModelCheckpoint(filename="last"))
        self.start = StartingModel()
        trainer.callbacks.insert(0, self.start)
        if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            trainer.strategy.checkpoint_io = WholeCheckpoints()
        for checkpoint in trainer.checkpoint_callbacks:
            if isinstance(checkpoint, ModelCheckpoint):
                checkpoint.dirpath = checkpoint.dirpath or str(self.root.resolve())
                # `prepare_folder` makes room for these two. Any other name that is taken gets a number.
                ours = checkpoint.dirpath == str(self.root.resolve()) and checkpoint.filename in ("best", "last")
                checkpoint._enable_version_counter = not ours
        return trainer

    def _run_subcommand(self, subcommand: str) -> None:
        restarted = self._meet_again() or int(os.environ.get("SLURM_RESTART_COUNT") or 0) > 0
        with ExitStack() as stack:
            if subcommand == "fit" and self.trainer.is_global_zero:
                stack.enter_context(lock_folder(self.root))
            given = self.config[subcommand].get("ckpt_path")
            if given is not None and "://" in str(given):
                given = stack.enter_context(fetch_file(given))
            self.source = self._find_source(None if given is None else str(given), restarted)
            # A checkpoint and the starting model both hold the operator, so the model needs it before they are read.
            adopt_operator(self.model.model, self.datamodule, subcommand == "fit")
            if self.source is not None:
                self._require_usable(self.source)
            stack.enter_context(_escape_logged_paths([self.root, self.root.resolve(), self.source]))
            super()._run_subcommand(subcommand)

    def _require_usable(self, path: Path) -> None:
        """Refuse a checkpoint that cannot be resumed or does not fit the model, before any file is moved."""
        checkpoint = read_checkpoint(path)
        if self.subcommand == "fit" and "optimizer_states" not in checkpoint:
            raise FileError(path, "holds no state of a run to resume; give it as --model.model")
        fill_weights(self.model, checkpoint["state_dict"], path)

    def _meet_again(self) -> bool:
        """Connect the distributed processes if torchrun may restart them, and return whether this run is a restart."""
        strategy = self.trainer.strategy
        if not int(os.environ.get("TORCHELASTIC_MAX_RESTARTS") or 0) or torch.distributed.is_initialized():
            return False
        start = meet_ranks(DEFAULT_TIMEOUT.total_seconds())
        if isinstance(strategy, DDPStrategy):
            start.form_group(strategy._get_process_group_backend(), strategy._timeout or DEFAULT_TIMEOUT)
        return start.restarts > 0

    def _find_source(self, given: str | None, restarted: bool) -> Path | None:
        """Find the checkpoint to resume or evaluate from, given the `--ckpt_path` value, or return None.

        A requeued or restarted job takes the one of its run with the most steps.
        """
        fitting, unfinished = self.subcommand == "fit", not (self.root / MODEL).exists()
        if given is None:
            requeued = SLURMEnvironment.detect() and find_checkpoints(self.root, "hpc")
            if not (fitting and (requeued or (restarted and unfinished))):
                return None
            given = "last"
        named = find_checkpoints(self.root, given) if given in ("last", "best", "hpc") else [Path(given).expanduser()]
        # A job's script can say `last` from its first start on.
        if not named and not (fitting and given == "last"):
            raise FileError(self.root, f"holds no checkpoint for --ckpt_path {given}")
        if named:
            require_readable(named[0])
        return choose_furthest(named + (find_checkpoints(self.root) if fitting and restarted else []))

    def _prepare_subcommand_kwargs(self, subcommand: str) -> dict[str, Any]:
        self._start_from(self.source)
        return super()._prepare_subcommand_kwargs(subcommand) | {"ckpt_path": None}

    def _start_from(self, path: Path | None) -> None:
        """Set the checkpoint that the trainer's next call loads.

        Given none under SLURM, it would look for one itself.
        """
        connector = self.trainer._checkpoint_connector
        connector._ckpt_path, connector._user_managed = path and str(path), True

    def before_fit(self) -> None:
        """Move an earlier run's results aside unless it is being resumed, and validate a pretrained starting model."""
        if self.trainer.is_global_zero:
            named = [self.config["fit"]["model"].get(key) for key in ("model", "weights")]
            inputs = [Path(name) for name in named if isinstance(name, str)]
            prepare_folder(self.root, self.source, inputs, self.config_init["fit"]["best"].state_key)
        if self.model.starts_trained and self.source is None:
            self.start.record = {"score": self._validate(), "weights": copy.deepcopy(self.model.model.state_dict())}

    def _validate(self) -> float:
        """Score the model as it is now by its PSNR on the validation data."""
        self._start_from(None)
        if not self.trainer.limit_val_batches:
            return -math.inf
        scores = self.trainer.validate(self.model, self.datamodule, verbose=False)
        return scores[0]["val_psnr"] if scores else -math.inf

    def after_fit(self) -> None:
        """Save whichever validates best of the best checkpoint, the final model and the pretrained starting model."""
        trainer = self.trainer
        checkpoint: Any = trainer.checkpoint_callback
        best, root = getattr(checkpoint, "best_model_path", ""), self.root
        candidates: list[tuple[float, Any, str]] = []
        if best:
            score = checkpoint.best_model_score if getattr(checkpoint, "monitor", None) == "val_psnr" else math.inf
            # The callback lacks the score if its file is in another folder, or was written by a spawned process.
            if score is None:
                score = read_checkpoint(Path(best))["callbacks"][checkpoint.state_key]["best_model_score"]
            candidates.append((float(score), best, "the best model"))
        if not best or trainer.fit_loop.epoch_loop.batch_progress.current.completed % trainer.num_training_batches:
            trainer.save_checkpoint(root / LAST)
            candidates.append((self._validate(), self.model.model, "the last model"))
        if self.start.record:
            start = copy.deepcopy(self.model.model)
            start.load_state_dict(self.start.record["weights"])
            what = "the starting model, which training did not improve on,"
            candidates.append((self.start.record["score"], start, what))
        _, model, what = max(candidates, key=lambda each: -math.inf if math.isnan(each[0]) else each[0])
        if trainer.is_global_zero:
            self._save_model(load(model, into=self.model.model) if isinstance(model, str) else model)
            print(f"Saved {what} to {escape(root / MODEL)}")
            retire_requeued(root)

    def _save_model(self, model: torch.nn.Module) -> None:
        """Save the trained model as the run's `model.pt`, first renaming any different file of that name."""
        path = self.root / MODEL
        save(model, new := find_free_name(path.with_name(f".{MODEL}")))
        if os.path.lexists(path) and not (path.is_file() and filecmp.cmp(path, new, shallow=False)):
            path.rename(kept := find_free_name(path))
            print(f"Kept the earlier model as {escape(kept)}")
        new.replace(path)

    def before_test(self) -> None:
        if not self.model.starts_trained and self.source is None:
            raise ValueError("the model is untrained; name a trained one with --model.model, or pass --ckpt_path")

    before_predict = before_test


def _complete_arguments(arguments: list[str]) -> list[str]:
    """Add a fine-tuning config to a training command line that names a model or checkpoint but no config."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith(FILE_FLAGS) else [word])]
    model = checkpoint = None
    for index, (flag, name) in enumerate(itertools.pairwise(words)):
        is_file = os.path.isfile(name)
        if flag == "--ckpt_path" and is_file:
            read_checkpoint(Path(checkpoint := name))
        # Anything else is the name of a class.
        is_model = is_file or name in list_shipped_models() or name.endswith((".pt", ".ckpt"))
        if flag == "--model.model" and (is_model or not name.replace(".", "").isidentifier()):
            try:
                model = load(name)
            except OwnPart:
                words[index] = "--model.weights"
    flags = {word.split("=")[0] for word in words}
    if checkpoint is not None and words[0] != "fit" and not flags & {"--config", "-c", "--model", "--model.model"}:
        model, words = load(checkpoint), [*words, "--model.model", checkpoint]
    if model is None or flags & {"--config", "-c", "--data"}:
        return words
    config = getattr(model, "fine_tuning_config", "denoise-finetune")
    settings = [f"--data.{name}={value}" for name, value in getattr(model, "fine_tuning_data", {}).items()]
    return [words[0], "--config", config, *settings, *words[1:]]


@contextmanager
def _escape_logged_paths(paths: list[Path | None]) -> Iterator[None]:
    """Within this context, escape control characters in these file paths wherever Lightning logs them."""

    def escape_names(record: logging.LogRecord) -> bool:
        for name in (str(path) for path in paths if path is not None):
            record.msg = str(record.msg).replace(name, escape(name))
        return True

    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    logger.addFilter(escape_names)
    try:
        yield
    finally:
        logger.removeFilter(escape_names)


def main(arguments: list[str] | None = None) -> None:
    """Run `torchpdhg-train` on these arguments, or on those of the process."""
    # Dead channels and decaying moments fill with denormal numbers, which many CPUs handle slowly.
    torch.set_flush_denormal(True)
    original = sys.argv
    words = _complete_arguments(original[1:] if arguments is None else arguments)
    with guard_settings(words) as resolved, warnings.catch_warnings():
        # The logs are always there first, and `before_fit` protects earlier results.
        warnings.filterwarnings("ignore", "Checkpoint directory .* exists and is not empty")
        # DDP starts the other ranks from sys.argv, and Lightning warns if it is given both.
        sys.argv = [original[0], *resolved]
        try:
            TrainingCLI(
                Reconstruction,
                TaskData,
                subclass_mode_data=True,
                seed_everything_default=0,
                auto_configure_optimizers=False,
                save_config_callback=ConfigRecord,
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"prog": "torchpdhg-train", "exit_on_error": False},
            )
        except (ArgumentError, MisconfigurationException) as error:
            raise ValueError(str(error)) from error
        finally:
            sys.argv = original
            torch.set_flush_denormal(False)
