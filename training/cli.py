"""`torchpdhg-train`: LightningCLI with checkpoints, TensorBoard and model export set up."""

import itertools
import sys
import warnings
from argparse import ArgumentError
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from torchpdhg.training.config_files import resolved_configs
from torchpdhg.training.data import TaskData
from torchpdhg.training.module import Reconstruction

from torchpdhg.nn.files import load, save


class TrainingCLI(LightningCLI):
    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(ModelCheckpoint, "best")
        parser.set_defaults({"best.monitor": "val_psnr", "best.mode": "max", "best.filename": "best"})

    def instantiate_trainer(self, **kwargs: Any) -> Any:
        trainer: Any = super().instantiate_trainer(**kwargs)
        # A callback of its own, since `save_last` only follows improvements of the monitored score.
        trainer.callbacks.append(ModelCheckpoint(filename="last"))
        for checkpoint in trainer.checkpoint_callbacks:
            assert isinstance(checkpoint, ModelCheckpoint)
            checkpoint.dirpath = checkpoint.dirpath or str(Path(trainer.default_root_dir).resolve())
            checkpoint._enable_version_counter = False
        return trainer

    def before_fit(self) -> None:
        """A new run moves an earlier run's results aside; a resumed one carries on with them."""
        root = Path(self.trainer.default_root_dir)
        results = [root / name for name in ("best.ckpt", "last.ckpt", "model.pt") if (root / name).exists()]
        if results and self.config["fit"].get("ckpt_path") is None and self.trainer.is_global_zero:
            shelf = next(path for n in itertools.count(1) if not (path := root / f"previous_{n}").exists())
            shelf.mkdir()
            for path in results:
                path.rename(shelf / path.name)
            print(f"Moved the results of an earlier run to {shelf}")

    def after_fit(self) -> None:
        best = getattr(self.trainer.checkpoint_callback, "best_model_path", "")
        if best and self.trainer.is_global_zero and "torchpdhg" in torch.load(best, "cpu", weights_only=True):
            destination = Path(self.trainer.default_root_dir) / "model.pt"
            save(load(best), destination)
            print(f"Saved the best model to {destination}")


def main(arguments: list[str] | None = None) -> None:
    # Dead channels and decaying moments fill with denormal numbers, which many CPUs handle slowly.
    torch.set_flush_denormal(True)
    original = sys.argv
    with resolved_configs(original[1:] if arguments is None else arguments) as resolved, warnings.catch_warnings():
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
                load_from_checkpoint_support=False,
                save_config_kwargs={"overwrite": True},
                parser_kwargs={"prog": "torchpdhg-train", "exit_on_error": False},
            )
        except ArgumentError as error:
            raise ValueError(str(error)) from error
        finally:
            sys.argv = original
            torch.set_flush_denormal(False)
