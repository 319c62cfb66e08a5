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


class RequeueAtStepThree(lightning.Callback):
    """What Lightning does on SLURM's signal, and then the end of the job."""

    def on_train_batch_start(self, trainer, *_):
        if trainer.global_step == 3:
            trainer.save_checkpoint(trainer._checkpoint_connector.hpc_save_path(trainer.default_root_dir))
            raise SystemExit("requeued")


class SlowClockAndOneCrash(lightning.Callback):
    """Rank 1's clock is ahead, and it dies once in the second epoch. Each rank records its steps' rates."""

    def __init__(self):
        self.rates = {}

    def on_train_batch_start(self, trainer, *_):
        (timer,) = (each for each in trainer.callbacks if isinstance(each, lightning.pytorch.callbacks.Timer))
        timer._offset += 10_000 * trainer.global_rank
        self.rates[trainer.global_step] = trainer.optimizers[0].param_groups[0]["lr"]
        if (trainer.global_step, trainer.global_rank, os.environ["TORCHELASTIC_RESTART_COUNT"]) == (3, 1, "0"):
            os.kill(os.getpid(), signal.SIGKILL)

    def on_train_end(self, trainer, module):
        path = Path(trainer.default_root_dir) / f"rank{trainer.global_rank}.pt"
        torch.save({"weights": module.state_dict(), "rates": self.rates}, path)
