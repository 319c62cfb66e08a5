"""The nuclear norm of small blocks of a series of images."""

from typing import Any

from torch import Tensor
from torch.nn import functional

from torchpdhg.functions.norms import Nuclear


class LocalNuclear(Nuclear):
    """weight·Σ‖block‖∗ for (B, C, frames, H, W), with each square of pixels a matrix that has a row for each frame."""

    traits, typical_scales = Nuclear.traits, Nuclear.typical_scales

    def __init__(self, weight: Any, block: int) -> None:
        super().__init__(weight)
        self.block = block

    def _matrices(self, x: Tensor) -> Tensor:  # type: ignore[override]
        # Columns of zeros change no singular value, and stay zero in the prox.
        padded = functional.pad(x, [0, -x.shape[-1] % self.block, 0, -x.shape[-2] % self.block])
        squares = padded.unflatten(4, (-1, self.block)).unflatten(3, (-1, self.block))
        return squares.permute(0, 1, 3, 5, 2, 4, 6).flatten(5)

    def _series(self, matrices: Tensor, like: Tensor) -> Tensor:
        squares = matrices.unflatten(5, (self.block, self.block)).permute(0, 1, 4, 2, 5, 3, 6)
        return squares.flatten(5).flatten(3, 4)[..., : like.shape[-2], : like.shape[-1]]

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self._series(super().prox(x, step), x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self._series(super().prox_conjugate(y, step), y)
