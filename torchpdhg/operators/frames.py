"""An operator on a batch, applied to the frames of one series."""

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.operators.base import LinearOperator, traits_of


class Frames(LinearOperator):
    """From (1, C, frames, …) to (1, frames, …), where `operator` takes the frames as its batch."""

    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator, self.traits = operator, traits_of(operator, cheap_normal=operator.traits.cheap_normal)

    def forward(self, x: Tensor) -> Tensor:
        return self.operator(_batch(x))[None]

    def adjoint(self, y: Tensor) -> Tensor:
        return series(self.operator.adjoint(y[0]))

    def normal(self, x: Tensor) -> Tensor:
        return series(self.operator.normal(_batch(x)))

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return Frames(self.operator.specialised_for(_batch(like)))

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        return None if like is None else tree.double(self.operator.norm(_batch(like))).max()

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        each = self.operator.normal_spectrum(_batch(like))
        return None if each is None else series(each.amax(0, keepdim=True))


def _batch(x: Tensor) -> Tensor:
    return x[0].transpose(0, 1)


def series(frames: Tensor) -> Tensor:
    return frames.transpose(0, 1).contiguous()[None]
