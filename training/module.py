"""The Lightning module that all tasks share."""

from pathlib import Path
from typing import Any, Literal

import lightning
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from torch import Tensor, nn
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure
from torchpdhg.training.data import Example
from torchpdhg.training.soap import Soap
from torchvision.utils import make_grid

from torchpdhg import _tree as tree
from torchpdhg.io.files import write_npy
from torchpdhg.nn.files import CHECKPOINT_KEY, describe, load


class Reconstruction(lightning.LightningModule):
    """Trains `model(*inputs)` to give the target.

    Args:
        model: A `Denoiser`, `Deblurrer` or `MRIReconstructor`, to suit the data module.
        learning_rate: The peak rate: it rises over the first 2% of the steps, and falls linearly to zero.
        optimizer: `soap` needs far fewer steps on small networks; `adam` has cheaper ones.
        loss: `mse` is weighted as the data module says; `log_mse` is the negative of PSNR, up to scale.
    """

    def __init__(
        self,
        model: nn.Module | str,
        learning_rate: float = 3e-3,
        optimizer: Literal["soap", "adam"] = "soap",
        loss: Literal["mse", "log_mse"] = "mse",
    ) -> None:
        super().__init__()
        self.model = load(model).train() if isinstance(model, str) else model
        self.learning_rate, self.optimizer, self.loss = learning_rate, optimizer, loss

    def forward(self, *inputs: Tensor) -> Tensor:
        return self.model(*inputs)

    def training_step(self, batch: Example | list[Example], index: int) -> Tensor:
        losses = torch.cat([self._losses(part) for part in (batch if isinstance(batch, list) else [batch])])
        self.log("train_loss", losses.mean(), prog_bar=True, batch_size=len(losses))
        return losses.mean()

    def _losses(self, batch: Example) -> Tensor:
        result, target = self(*batch["inputs"]), batch["target"]
        squared = tree.real_product(result - target, result - target)
        if target.is_complex():
            # Scores look at magnitudes; the complex error keeps the phase right too.
            squared = 0.25 * squared + (result.abs() - target.abs()).square()
        error = squared.flatten(1).mean(1)
        return (error + 1e-12).log() if self.loss == "log_mse" else batch["weight"] * error

    def validation_step(self, batch: Example, index: int) -> None:
        self._score("val", batch, index)

    def test_step(self, batch: Example, index: int) -> None:
        self._score("test", batch, index)

    def predict_step(self, batch: Example, index: int) -> None:
        """Each rank writes its own share, so nothing is gathered or held in memory."""
        folder = Path(self.trainer.default_root_dir) / "predictions"
        folder.mkdir(parents=True, exist_ok=True)
        for name, result in zip(batch["name"], self(*batch["inputs"]), strict=True):
            write_npy(folder / f"{name}.npy", result[0].cpu().numpy())

    def _score(self, stage: str, batch: Example, index: int) -> None:
        results, targets = comparable(self(*batch["inputs"]), batch["target"])
        psnr = peak_signal_noise_ratio(results, targets, 1.0, reduction="elementwise_mean", dim=(1, 2, 3))
        ssim: Any = structural_similarity_index_measure(results, targets, data_range=1.0)
        scores = {f"{stage}_psnr": psnr, f"{stage}_ssim": ssim}
        self.log_dict(scores, prog_bar=True, batch_size=len(targets), sync_dist=True)
        if index < 3 and isinstance(self.logger, TensorBoardLogger):
            panels = torch.stack([results[0], targets[0], 5 * (results[0] - targets[0]).abs()]).clamp(0, 1)
            self.logger.experiment.add_image(
                f"{stage}_result_target_error/{index}", make_grid(panels), self.global_step
            )

    def configure_optimizers(self) -> Any:
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = (Soap if self.optimizer == "soap" else torch.optim.Adam)(trainable, lr=self.learning_rate)
        steps = max(self.trainer.estimated_stepping_batches, 1)

        def factor(step: int) -> float:
            return max(min((step + 1) / (0.02 * steps), (1 - step / steps) / 0.98, 1.0), 0.0)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A model with parts of the user's own still resumes; only `load` cannot rebuild it.
        try:
            checkpoint[CHECKPOINT_KEY] = describe(self.model)
        except TypeError:
            return


def comparable(result: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Real images with peak 1: photographs are clipped, and MRI magnitudes divided by the target's peak."""
    if not target.is_complex():
        return result.float().clamp(0, 1), target
    peak = target.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-30)
    return result.abs() / peak, target.abs() / peak
