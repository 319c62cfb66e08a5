"""The Lightning module that all tasks share, with its losses and scores."""

import math
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.strategies.launchers import _MultiProcessingLauncher
from torch import Tensor, nn
from torchmetrics.functional.image import structural_similarity_index_measure
from torchvision.utils import make_grid

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, require_nonnegative, widen
from torchpdhg.core.scalars import require_choice
from torchpdhg.model_files import CHECKPOINT_KEY, CHECKPOINT_PREFIX, LEARNED_OPERATOR, describe, load, restore_operator
from torchpdhg.mri.retrospective import choose_sets, combine_and_crop
from torchpdhg.networks.foreign import apply_with_physics, takes_physics
from torchpdhg.networks.tasks import has_iterates
from torchpdhg.operators import NUFFT, Coils, LinearOperator, Sense
from torchpdhg.storage.reading import FileError
from torchpdhg.storage.writing import open_atomically
from torchpdhg.training.checkpoints import (
    RUN_KEY,
    PlainArguments,
    find_free_name,
    identify_run,
    remove_folders,
    restore_folders,
    shelve,
)
from torchpdhg.training.data import Example, TaskData, get_ndim
from torchpdhg.training.learned_operators import adopt_operator, match_checkpoint, require_gradients
from torchpdhg.training.scores import VolumeMean, measure_slices, number_volumes
from torchpdhg.training.soap import Soap

# A data module's example or a list of them, or any loader's (*inputs, target).
Batch = Any
# Where a checkpoint holds the plain arguments of `Reconstruction`.
SETTINGS_KEY = "torchpdhg_settings"
SETTINGS = ("learning_rate", "optimizer", "loss", "deep_supervision", "operator_learning_rate")
OPTIMIZERS = {"soap": Soap, "adam": torch.optim.Adam}
# The learning rate rises over this share of a run, or over so many steps if their number is unknown.
WARM_UP, WARM_UP_STEPS = 0.02, 20
LOSSES = ("mse", "log_mse", "l1", "ssim")
# The side of SSIM's window.
WINDOW = 11


class Reconstruction(PlainArguments, lightning.LightningModule):
    """A Lightning module that trains an image reconstruction model by a loss between its outputs and the targets.

    It takes the examples of a data module, or any loader's `(*inputs, target)`. If the data module's operator has
    parameters, the model takes it as `model.learned_operator`, and they train and are saved with it.

    Args:
        model: A `Denoiser`, `MRIReconstructor` or other model that suits the data; or the name or file of one. A real
            output is compared with the magnitude of a complex target. A deepinv network gets the data's operator as
            its physics.
        learning_rate: The peak rate: it rises over the first 2% of the steps or of `max_time`, and falls linearly
            to zero. For data of unknown length it falls from epoch to epoch.
        optimizer: `soap` needs far fewer steps on small networks; `adam` has cheaper ones.
        loss: `mse` is weighted as the data module says; `log_mse` is the negative of PSNR, up to scale. `l1` is the
            mean absolute error, and `ssim` one minus the structural similarity. Any function or module of
            `(output, target)` serves too, and is not trained.
        weights: A model file whose weights go into `model`, for one with parts of your own.
        deep_supervision: The weight of the mean loss of the earlier iterates, beside the last one's.
        operator_learning_rate: The peak rate for the operator's parameters, if it is not `learning_rate`. A step moves
            each by about this much, in its own units.
    """

    def __init__(
        self,
        model: nn.Module | str,
        learning_rate: float = 3e-3,
        optimizer: Literal["soap", "adam"] = "soap",
        loss: Literal["mse", "log_mse", "l1", "ssim"] | nn.Module | Callable[[Tensor, Tensor], Tensor] = "mse",
        weights: str | None = None,
        deep_supervision: float = 0.0,
        operator_learning_rate: float | None = None,
    ) -> None:
        super().__init__()
        require_choice(optimizer, list(OPTIMIZERS), "optimizer")
        if isinstance(loss, type):
            raise TypeError(f"loss must be an object, not a class; pass {loss.__name__}()")
        if not callable(loss):
            require_choice(loss, LOSSES, "loss", "a function of (output, target)")
        self.model = load(model).train() if isinstance(model, (str, Path)) else model
        if weights is not None:
            load(weights, into=self.model).train()
        self.starts_trained = self.model is not model or weights is not None
        self.learning_rate, self.optimizer, self.loss = learning_rate, optimizer, loss
        self.deep_supervision, self.run_name = deep_supervision, uuid.uuid4().hex
        self.operator_learning_rate = operator_learning_rate
        names = [f"{stage}_{name}" for stage in ("val", "test") for name in ("psnr", "ssim", "nmse")]
        self._means = nn.ModuleDict({name: VolumeMean(in_db=name.endswith("psnr")) for name in names})
        # The samples that this rank has scored in this epoch.
        self._scored = 0
        require_nonnegative(deep_supervision, "deep_supervision")
        require_nonnegative(operator_learning_rate or 0, "operator_learning_rate")
        if deep_supervision and not has_iterates(self.model):
            raise ValueError(
                f"deep_supervision needs a model that takes iterates=, which a {type(self.model).__name__} does not"
            )

    def setup(self, stage: str) -> None:
        if isinstance(data := getattr(self.trainer, "datamodule", None), TaskData):
            data.require_suited(self.model)
            adopt_operator(self.model, data, stage == "fit")
        self._exempt_operator_buffers()

    def teardown(self, stage: str) -> None:
        # In training mode, a learned mask would give a random draw.
        getattr(self.model, LEARNED_OPERATOR, nn.Module()).eval()

    def _exempt_operator_buffers(self) -> None:
        # DDP would write to these between measuring and the backward pass, which autograd refuses. They never change.
        prefix = f"{CHECKPOINT_PREFIX}{LEARNED_OPERATOR}."
        if names := [name for name, _ in self.named_buffers() if name.startswith(prefix)]:
            self._ddp_params_and_buffers_to_ignore = names

    def state_dict(self, *arguments: Any, **options: Any) -> Any:
        state = super().state_dict(*arguments, **options)
        # A spawned run returns nothing but this to the main process, whose model has yet to get the operator.
        launcher = None if self._trainer is None else self.trainer.strategy.launcher
        if isinstance(launcher, _MultiProcessingLauncher) and hasattr(state, "_metadata"):
            state._metadata[CHECKPOINT_KEY] = describe(self.model)
        return state

    def load_state_dict(self, state_dict: Any, strict: bool = True, assign: bool = False) -> Any:
        # Lightning loads a spawned run's result in this way, and checkpoints strictly.
        if not strict:
            header = getattr(state_dict, "_metadata", {}).get(CHECKPOINT_KEY, {})
            restore_operator(self.model, header, state_dict, CHECKPOINT_PREFIX)
        return super().load_state_dict(state_dict, strict, assign)

    def forward(self, *inputs: Tensor, **options: Any) -> Tensor:
        if not takes_physics(self.model):
            return self.model(*inputs, **options)
        y, *others = inputs
        if "trajectory" in options:
            return apply_with_physics(self.model, y, NUFFT(options["trajectory"], options["shape"]) @ Coils(others[1]))
        if len(others) == 2 and y.is_complex() and not options:
            return apply_with_physics(self.model, y, Sense(others[1], others[0]))
        if len(others) == 1 and isinstance(others[0], LinearOperator):
            return apply_with_physics(self.model, y, others[0])
        if len(others) == 1 and hasattr(others[0], "A"):
            return self.model(*inputs, **options)
        raise ValueError(
            f"a {type(self.model).__name__} takes (y, physics), so it needs MRIData, CTData or OperatorData; for "
            "a trajectory wrap it in MRIReconstructor, and for DeblurData in Deblurrer"
        )

    def _reconstruct(self, batch: Example, **options: Any) -> Tensor:
        return self(*batch["inputs"], **batch.get("options", {}), **options)

    def training_step(self, batch: Batch, index: int) -> Tensor:
        losses = torch.cat([self._supervise(part) for part in self._as_examples(batch)])
        if index == 0 and isinstance(data := getattr(self._trainer, "datamodule", None), TaskData):
            require_gradients(self.model, data, losses)
        self.log("train_loss", losses.mean(), prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def _supervise(self, batch: Example) -> Tensor:
        """Run the model on a batch, and compute the loss of each sample."""
        if not self.deep_supervision:
            return _compute_losses(self.loss, self._reconstruct(batch), batch)
        *earlier, last = (_compute_losses(self.loss, x, batch) for x in self._reconstruct(batch, iterates=True))
        return last + self.deep_supervision * sum(earlier) / max(len(earlier), 1)

    def _as_examples(self, batch: Batch) -> list[Example]:
        if isinstance(batch, dict) or isinstance(batch[0], dict):
            return [batch] if isinstance(batch, dict) else batch
        if isinstance(batch, Tensor) or len(batch) < 2:
            raise ValueError(
                "a batch must hold (input, …, target); for noisy images alone, use DenoiseData(noisy=True)"
            )
        *inputs, target = (
            as_data(part, "batch") if part.dtype in (torch.uint8, torch.uint16) and part.ndim > 1 else part
            for part in batch
        )
        if target.ndim == inputs[0].ndim == (get_ndim(self.model) or 2) + 1:
            inputs[0], target = inputs[0][:, None], target[:, None]
        inputs[0], target = as_data(inputs[0], "the input"), widen(as_data(target, "the target"))
        spread = (target - target.mean()).abs().square().mean().clamp_min(1e-30)
        return [Example(inputs=tuple(inputs), target=target, weight=50 / spread, name=None)]

    def validation_step(self, batch: Batch, index: int) -> None:
        self._score_batch("val", batch, index)

    def test_step(self, batch: Batch, index: int) -> None:
        self._score_batch("test", batch, index)

    def on_predict_start(self) -> None:
        """Move an existing predictions folder to a backup, and raise an error if the input data lies inside it."""
        folder, data = Path(self.trainer.default_root_dir) / "predictions", getattr(self.trainer, "datamodule", None)
        for _, name in data.list_folders() if isinstance(data, TaskData) else []:
            if Path(name).resolve().is_relative_to(folder.resolve()):
                raise FileError(name, "is both read and written; give the trainer another default_root_dir")
        if self.trainer.is_global_zero and any(folder.glob("*")):
            shelve(folder.parent, [folder])
        self.trainer.strategy.barrier()

    def predict_step(self, batch: Batch, index: int) -> None:
        """Write each result of a batch to its own `.npy` file. Each rank writes its share, so nothing is gathered."""
        folder = Path(self.trainer.default_root_dir) / "predictions"
        folder.mkdir(parents=True, exist_ok=True)
        for part in self._as_examples(batch):
            for number, result in enumerate(self._reconstruct(part)):
                name = part["name"][number] if part["name"] else f"{self.global_rank}_{index:05d}_{number:03d}"
                with open_atomically(_claim_name(folder / f"{name}.npy")) as file:
                    np.save(file, widen(result).squeeze(0).cpu().numpy())

    def _score_batch(self, stage: str, batch: Batch, index: int) -> None:
        self._scored = self._scored if index else 0
        for part in self._as_examples(batch):
            self._score(stage, part, index)

    def _log_scores(self, stage: str, terms: dict[str, tuple[Tensor, ...]], names: Any = None) -> None:
        volumes = number_volumes(names, self._scored, terms["psnr"][0], self.trainer)
        self._scored += len(volumes)
        for name, own in terms.items():
            mean: Any = self._means[f"{stage}_{name}"]
            mean.update(volumes, *own)
            self.log(f"{stage}_{name}", mean, prog_bar=name != "nmse", batch_size=len(volumes))

    def _score(self, stage: str, batch: Example, index: int) -> None:
        if (scoring := batch.get("scoring")) is not None:
            maps = choose_sets(self.model, scoring.sets)
            output = widen(self(*batch["inputs"][:2], maps) if maps.ndim == 5 else self._reconstruct(batch))
            # This refuses an output of the wrong shape. There may be an image for each set of maps.
            _pair_with_target(output[:, :1] if output.shape[1] == scoring.sets.shape[1] else output, batch)
            targets, grid = scoring.reference, [int(sides[0]) for sides in scoring.grid]
            results = combine_and_crop(output, grid, targets.shape[2:]) * tree.spread(scoring.gain, targets)
        else:
            results, targets = _pair_with_target(self._reconstruct(batch), batch)
            if _find_operator(batch) is not None:
                error = (results - targets).abs().square().flatten(1).mean(1)
                if "held_out" in batch:
                    # The coil images peak at 1, so this is the error of the samples on the scale of an image's.
                    error = error * targets.shape[1] / batch["held_out"].float().mean((1, 2, 3))
                return self._log_scores(stage, {"psnr": (error,)})
            results, targets = scale_for_scores(results, targets.to(widen(batch["target"]).dtype))
            if not batch["target"].is_complex():
                # Results are clipped to [0, 1] by custom, but not on a side where their target goes further.
                low, high = (tree.spread(own, targets) for own in targets.flatten(1).aminmax(dim=1))
                results = results.clamp(torch.where(low < 0, -math.inf, 0.0), torch.where(high > 1, math.inf, 1.0))
        self._log_scores(stage, measure_slices(results, targets), scoring and scoring.volume)
        if index < 3 and isinstance(self.logger, TensorBoardLogger) and results.ndim > 3:
            panels = torch.stack([results[0], targets[0], 5 * (results[0] - targets[0]).abs()]).clamp(0, 1)
            while panels.ndim > 4:
                panels = panels[:, :, panels.shape[2] // 2]
            panels = panels if panels.shape[1] == 3 else panels[:, :1]
            tag = f"{stage}_result_target_error/{index}"
            self.logger.experiment.add_image(tag, make_grid(panels), self.global_step)

    def configure_optimizers(self) -> Any:
        named = self.named_parameters()
        trainable = [each for name, each in named if each.requires_grad and not name.startswith("loss.")]
        operator = set((getattr(self.model, LEARNED_OPERATOR, None) or nn.Module()).parameters())
        rate = self.learning_rate if self.operator_learning_rate is None else self.operator_learning_rate
        groups: list[dict[str, Any]] = [
            {"params": [each for each in trainable if each not in operator]},
            {"params": [each for each in trainable if each in operator], "lr": rate},
        ]
        if self.operator_learning_rate is not None and not operator:
            raise ValueError(
                "operator_learning_rate is set, but the data's operator has no parameters; give it an nn.Parameter, "
                "or name its tensors in learn"
            )
        optimizer = OPTIMIZERS[self.optimizer]([group for group in groups if group["params"]], lr=self.learning_rate)
        trainer: Any = self.trainer
        steps, epochs = trainer.estimated_stepping_batches, trainer.max_epochs or -1
        timers: list[Any] = [each for each in trainer.callbacks if isinstance(each, Timer) and each.time_remaining()]

        def scale_rate(step: int) -> float:
            used = max((1 - t.time_remaining() / (t.time_remaining() + t.time_elapsed()) for t in timers), default=0.0)
            # With a clock each, the ranks would take different steps, and their weights would drift apart.
            used = trainer.strategy.broadcast(used) if timers else used
            if 0 < steps < math.inf:
                risen, used = max((step + 1) / steps, used) / WARM_UP, max(step / steps, used)
            else:
                risen = used / WARM_UP if timers else (step + 1) / WARM_UP_STEPS
                used = max(trainer.current_epoch / epochs, used)
            return max(min(risen, (1 - used) / (1 - WARM_UP), 1.0), 0.0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, scale_rate)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CHECKPOINT_KEY], checkpoint[RUN_KEY] = describe(self.model), self.run_name
        settings = {name: getattr(self, name) for name in SETTINGS}
        checkpoint[SETTINGS_KEY] = {name: own for name, own in settings.items() if type(own) in (str, int, float)}
        remove_folders(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._trainer is not None:
            self.run_name = identify_run(checkpoint) if self.trainer.state.fn == "fit" else self.run_name
            restore_folders(checkpoint, self.trainer)
            match_checkpoint(self.model, checkpoint, self.trainer)
            self._exempt_operator_buffers()

    @classmethod
    def _find_arguments(cls, path: Path, checkpoint: dict[str, Any]) -> dict[str, Any]:
        if cls.__init__ is not Reconstruction.__init__:
            return {}
        return checkpoint.get(SETTINGS_KEY, {}) | {"model": str(path), "weights": None}


def _claim_name(path: Path) -> Path:
    """Reserve an unused file name, `path` or a numbered variant, by creating it empty.

    Scans in different folders may share their name.
    """
    while True:
        with suppress(FileExistsError):
            (free := find_free_name(path)).touch(exist_ok=False)
            return free


def _find_operator(batch: Example) -> Any:
    """Return the operator that maps the model's output to a self-supervised batch's target measurements, or None."""
    return Sense(batch["inputs"][2], batch["held_out"]) if "held_out" in batch else batch.get("operator")


def _pair_with_target(result: Tensor, batch: Example) -> tuple[Tensor, Tensor]:
    """Return the (prediction, target) that the loss compares: images, or measurements if self-supervised."""
    result, target = widen(result), widen(batch["target"])
    if "held_out" in batch and not result.is_complex():
        raise ValueError(
            "the scans are undersampled, so the model must predict their k-space, but it gives a magnitude with no "
            "phase; train it on fully sampled scans, or take a model with a complex output, such as MoDL"
        )
    if (operator := _find_operator(batch)) is not None:
        result = operator(result)
    elif target.is_complex() and not result.is_complex():
        target = batch.get("magnitude", target).abs()
    if result.shape != target.shape:
        raise ValueError(f"the model gives shape {tuple(result.shape)}, but the target has {tuple(target.shape)}")
    return result, target


def _compute_losses(loss: str | Callable[[Tensor, Tensor], Tensor], output: Tensor, batch: Example) -> Tensor:
    """Compute the loss of each sample of a model's output against the batch's target."""
    result, target = _pair_with_target(output, batch)
    of_images = _find_operator(batch) is None
    if not isinstance(loss, str):
        value = loss(result, target)
        if not isinstance(value, Tensor) or value.is_complex():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"the loss must return a real tensor, not a {kind}")
        return value.mean().expand(len(target))
    if loss == "l1":
        return (result - target).abs().flatten(1).mean(1)
    if loss == "ssim":
        if not of_images:
            raise ValueError("loss='ssim' compares images, but self-supervised training has only measurements")
        # The magnitude of a complex target is scaled as that is, by its peak.
        return 1 - compute_ssim(*scale_for_scores(result, target.to(widen(batch["target"]).dtype)))
    squared = tree.real_product(result - target, result - target)
    if target.is_complex() and of_images:
        # Scores look at magnitudes; the complex error keeps the phase right too.
        squared = 0.25 * squared + (result.abs() - target.abs()).square()
    error = squared.flatten(1).mean(1)
    return (error + 1e-12).log() if loss == "log_mse" else batch["weight"] * error


def scale_for_scores(result: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Scale a result and its target to real images with a peak of 1, for PSNR and SSIM.

    Photographs stay as they are, and other images are divided by the target's range or peak.
    """
    if not target.is_complex():
        low, high = target.aminmax()
        # Noise carries [0, 1] data a little past its ends; data in other units go far past them.
        if low < -4 or high > 5:
            result, target = ((image - low) / (high - low).clamp_min(1e-30) for image in (result, target))
        return result.float(), target.float()
    peak = tree.spread(tree.largest(target.abs()).clamp_min(1e-30), target)
    return result.abs() / peak, target.abs() / peak


def compute_ssim(result: Tensor, target: Tensor) -> Tensor:
    """Compute the (B,) structural similarity of images with a range of 1.

    Volumes and series are scored slice by slice, and signals along their one axis.
    """

    def as_planes(x: Tensor) -> Tensor:
        return x.flatten(1, -3) if x.ndim > 3 else x.reshape(len(x), -1, 1, x.shape[-1]).expand(-1, -1, WINDOW, -1)

    with torch.autocast(result.device.type, enabled=False):
        scores: Any = structural_similarity_index_measure(
            as_planes(result), as_planes(target), data_range=1.0, reduction="none"
        )
    return scores
