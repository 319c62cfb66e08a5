"""Examples measured by any linear operator."""

from typing import Any

import numpy as np
import torch
from torchpdhg.training.data import Draw, Example, gaussian_noise
from torchpdhg.training.image_data import ImageData
from torchvision.transforms.v2 import functional as transforms

from torchpdhg.core import tree
from torchpdhg.nn import Reconstructor
from torchpdhg.operators import Custom, LinearOperator
from torchpdhg.operators.foreign import as_operator


class OperatorData(ImageData):
    """Images measured by your own physics, as `(y, operator)`, which a `Reconstructor` or a bare network takes.

    Args:
        operator: Anything that `solve` takes for K, on images of shape (B, channels, patch_size, patch_size).
        patch_size: Side of the images. Validation and testing take the middle of each file.
        noise: Level of the Gaussian noise, as a share of the measurements' root mean square.
        complex_valued: Whether the images are complex, as they must be where `operator.H` gives complex ones.
    """

    task = Reconstructor
    _not_for_workers = ("trainer", "operator")

    def __init__(
        self,
        operator: torch.nn.Module | Any,
        patch_size: int = 48,
        noise: float = 0.01,
        complex_valued: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(patch_size, **options)
        self.noise, self.dtype = noise, torch.complex64 if complex_valued else torch.float32
        like = torch.zeros(1, self.channels, patch_size, patch_size, dtype=self.dtype)
        A = as_operator(operator, like, "operator")
        # The norm is found once, and not at every step.
        self.operator: LinearOperator = Custom(A, A.H, norm=float(A.norm(like).max()), normal=A.normal, check=False)

    def _make(self, draw: Draw) -> Example:
        image = transforms.center_crop(self._clean(draw), [self.patch_size] * 2).to(self.dtype)
        return self._example(draw, (torch.tensor(draw.generator.integers(2**62)),), image, 1000.0)

    def on_after_batch_transfer(self, batch: Example, dataloader_idx: int) -> Example:
        """The measuring is done here, on the model's device and for the whole batch. An example holds its seed."""
        A = self.operator.to(batch["target"].device)
        with torch.no_grad():
            y = A(batch["target"])
        noise = [gaussian_noise(y[0], np.random.default_rng(seed)) for seed in batch["inputs"][0].tolist()]
        level = self.noise * tree.norm(y) / y[0].numel() ** 0.5
        return batch | {"inputs": (tree.add_scaled(y, level, torch.stack(noise).to(y.device)), A)}
