"""MRI networks that are trained for equal processor time, and scored on held-out scans by fastMRI's rules.

A model that lies in the folder `--models` is not trained again, so delete it to train it anew.
"""

import statistics
import time
from datetime import timedelta

import lightning
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.plugins.environments import LightningEnvironment

import torchpdhg as pdhg
from benchmarks.common import table
from benchmarks.scans import FILES
from torchpdhg.functions import L1
from torchpdhg.nn import CNN, LearnedPrimalDual, MoDL, MRIReconstructor, UNet, UnrolledPDHG, VarNet
from torchpdhg.operators import FilterBank
from torchpdhg.training import MRIData, Reconstruction

HELD_OUT = (*FILES, "mri_raw/chiew_brain_16ch.mat")
ACCELERATION = 4


def build_peer():
    import deepinv

    # Its default denoiser adds its input, so that each untrained cascade would take the whole image away.
    return deepinv.models.VarNet(CNN(2, 2, width=32, depth=4, stride=2), num_cascades=12)


# Each with its learning rate. They suit a minute or two of one thread, and were set by short runs on mri_validation.
NETWORKS = {
    "UNet": (lambda: UNet(width=12, levels=3), 5e-3),
    "VarNet": (lambda: VarNet(8, width=10, levels=1, map_width=4, map_levels=1, normalise=False), 5e-3),
    "MoDL": (lambda: MoDL(6, width=32, depth=4, stride=2, data_steps=4), 5e-3),
    "LearnedPrimalDual": (
        lambda: LearnedPrimalDual(
            6, depth=4, stride=2, memory=2, dual_width=0, complex_valued=True, data_steps=5, data_method="chebyshev"
        ),
        3e-3,
    ),
    "deepinv-VarNet": (build_peer, 5e-3),
    "UnrolledPDHG": (
        lambda: UnrolledPDHG(FilterBank(16, 5), L1(), iterations=30, weight=0.002, tau=1.0, shared=["operator"]),
        1e-2,
    ),
}


class ProcessorTimer(Timer):
    """A limit on the processor time of training, on which the learning rate's schedule then runs too."""

    started = None

    def on_train_batch_end(self, *arguments, **options):
        # The first step may compile kernels.
        self.started = self.started or time.process_time()
        super().on_train_batch_end(*arguments, **options)

    def time_elapsed(self, stage="train"):
        return time.process_time() - self.started if self.started else 0.0


def train(model, rate, options):
    """Train a model for the budget, on the same examples as every other. Returns the number of steps."""
    folders = [str(options.data / name) for name in ("mri_volumes/train", "mri_complex")]
    data = MRIData(
        train_dir=folders,
        val_dir=str(options.data / "mri_validation"),
        width=192,
        coils=6,
        noise=(3e-4, 2.5e-2),
        accelerations=(ACCELERATION,),
        batch_size=1,
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        max_epochs=-1,
        limit_val_batches=0,
        gradient_clip_val=1.0,
        callbacks=ProcessorTimer(timedelta(seconds=options.budget), verbose=False),
        plugins=LightningEnvironment(),
        **dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False),
    )
    trainer.fit(Reconstruction(model, rate, loss="log_mse"), data)
    return trainer.global_step


def find_model(name, options):
    """Load a trained model with its number of steps, after training it if need be."""
    build, rate = NETWORKS[name]
    lightning.seed_everything(0, verbose=False)
    model, path = MRIReconstructor(build()), options.models / f"{options.budget:g}s" / f"{name}.pt"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".steps").write_text(str(train(model, rate, options)))
        pdhg.save(model, path)
    return pdhg.load(path, into=model), path.with_suffix(".steps").read_text()


def run(options):
    trained = {name: find_model(name, options) for name in NETWORKS}
    methods = {"zero-filled": "zero-filled", "tv": "tv"} | {name: model for name, (model, _) in trained.items()}
    methods["mri-lpd"] = "mri-lpd"

    def score(name):
        return pdhg.evaluate(methods, options.data / name, acceleration=ACCELERATION, device=options.device, quiet=True)

    chosen, held_out = score("mri_validation").scores, [row for name in HELD_OUT for row in score(name).scores]
    rows = []
    for name in methods:
        model, steps = trained.get(name, (None, ""))
        weights = f"{sum(each.numel() for each in model.parameters()):,}" if model else ""
        validation, own = ([row for row in scores if row["method"] == name] for scores in (chosen, held_out))
        means = [(validation, "psnr", ".2f"), (own, "psnr", ".2f"), (own, "ssim", ".3f"), (own, "nmse", ".4f")]
        figures = [format(statistics.mean(row[key] for row in scores), form) for scores, key, form in means]
        rows.append([name, weights, steps, *figures, ", ".join(f"{row['psnr']:.1f}" for row in own)])
    header = ["Method", "Weights", "Steps", "Validation PSNR", "PSNR", "SSIM", "NMSE", "PSNR of each scan"]
    table(f"{ACCELERATION}×, after {options.budget:g} s of processor time for each network", header, rows)
