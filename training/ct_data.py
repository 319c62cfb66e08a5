"""Sparse-view CT examples."""

import math
from typing import Any

import torch

from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.operators import Radon
from torchpdhg.training.data import Draw
from torchpdhg.training.mri_simulation import draw_ellipse_phantom
from torchpdhg.training.operator_data import OperatorData


class CTData(OperatorData):
    """Slices seen from a few angles over half a turn, as `(sinogram, Radon)`. Without files they are random ellipses.

    Args:
        views: The number of angles.
        patch_size: Side of the slices.
        noise: Level of the Gaussian noise, as a share of the sinogram's root mean square.
        **options: As in `OperatorData`. With `noisy`, the files are (views, detectors) sinograms, or stacks of them.
    """

    def __init__(self, views: int = 16, patch_size: int = 64, noise: float = 0.01, **options: Any) -> None:
        require_count(views, "views")
        projector = Radon(torch.arange(views) * math.pi / views, patch_size)
        super().__init__(projector, patch_size, noise, **options)
        require_choice(self.ndim, (2,), "ndim of CTData")
        self.operator = projector

    def _clean(self, draw: Draw) -> torch.Tensor:
        if draw.source.path in self._built_in_files():
            return draw_ellipse_phantom(self.patch_size, draw.generator)[None]
        return super()._clean(draw)
