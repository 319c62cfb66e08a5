"""The operator and the regularizer that treat a series of frames as one unknown."""

from typing import Any

from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.functions.norms import Nuclear
from torchpdhg.operators.base import LinearOperator, make_traits


class Frames(LinearOperator):
    """An operator on a batch of images, applied to one series: from (1, C, frames, …) to (1, frames, …)."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.traits = operator, make_traits(operator, cheap_normal=operator.traits.cheap_normal)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(_as_batch(x))[None]

    def adjoint(self, y: Tensor) -> Tensor:
        return as_series(self.operator.adjoint(y[0]))

    def normal(self, x: Tensor) -> Tensor:
        return as_series(self.operator.normal(_as_batch(x)))

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return Frames(self.operator.specialised_for(_as_batch(like)))

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        return None if like is None else tree.double(self.operator.norm(_as_batch(like))).max()

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        each = self.operator.normal_spectrum(_as_batch(like))
        return None if each is None else as_series(each.amax(0, keepdim=True))


def _as_batch(x: Tensor) -> Tensor:
    return x[0].transpose(0, 1)


def as_series(frames: Tensor) -> Tensor:
    """Rearrange a (frames, C, …) batch as the one (1, C, frames, …) sample that the solver works on."""
    return frames.transpose(0, 1).contiguous()[None]


class LocalNuclear(Nuclear):
    """The locally low-rank regularizer: weight times the sum of the nuclear norms of the blocks of a series.

    x is (B, C, frames, H, W), and each square of pixels is a matrix that has a row for each frame.
    """

    traits, typical_scales = Nuclear.traits, Nuclear.typical_scales

    def __init__(self, weight: Any, block: int) -> None:
        super().__init__(weight)
        self.block = block

    def _matrices(self, x: Tensor) -> Tensor:  # type: ignore[override]
        # Columns of zeros change no singular value, and stay zero in the prox.
        padded = functional.pad(x, [0, -x.shape[-1] % self.block, 0, -x.shape[-2] % self.block])
        squares = padded.unflatten(4, (-1, self.block)).unflatten(3, (-1, self.block))
        return squares.permute(0, 1, 3, 5, 2, 4, 6).flatten(5)

    def _join_blocks(self, matrices: Tensor, like: Tensor) -> Tensor:
        squares = matrices.unflatten(5, (self.block, self.block)).permute(0, 1, 4, 2, 5, 3, 6)
        return squares.flatten(5).flatten(3, 4)[..., : like.shape[-2], : like.shape[-1]]

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self._join_blocks(super().prox(x, step), x)

    def prox_conjugate(self, y: Tensor, step: Any) -> Tensor:
        return self._join_blocks(super().prox_conjugate(y, step), y)
