"""Lightning callbacks for runs in other processes."""

import os
import signal
from pathlib import Path

import lightning
import torch


class KillAtStepFive(lightning.Callback):
    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 5:
            os.kill(os.getpid(), signal.SIGKILL)


class RecordRank(lightning.Callback):
    def __init__(self):
        self.masks = {"train": [], "val": []}

    def on_train_batch_start(self, trainer, module, batch, *_):
        self.masks["train"].append(batch["inputs"][1])

    def on_validation_batch_start(self, trainer, module, batch, *_):
        self.masks["val"].append(batch["inputs"][1])

    def on_train_end(self, trainer, module):
        path = Path(trainer.default_root_dir) / f"rank{trainer.global_rank}.pt"
        torch.save({"weights": module.state_dict(), **self.masks}, path)
