"""Operators that keep some entries and drop the rest."""

from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from torchpdhg._checks import require_count
from torchpdhg.operators.base import LinearOperator


class Crop(LinearOperator):
    """Cuts `(before, after)` entries off each of the last `len(margins)` axes. The adjoint pads with zeros.

    >>> Crop([(1, 0)])(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[2., 3.]])
    """

    def __init__(self, margins: Sequence[tuple[int, int] | int]) -> None:
        super().__init__()
        self.margins = [(pair, pair) if isinstance(pair, int) else tuple(pair) for pair in margins]
        for before, after in self.margins:
            require_count(before, "each margin", least=0)
            require_count(after, "each margin", least=0)

    def forward(self, x: Tensor) -> Tensor:
        for axis, (before, after) in enumerate(self.margins, -len(self.margins)):
            if x.ndim <= -axis or x.shape[axis] <= before + after:
                raise ValueError(f"margins {self.margins} leave nothing of an input of shape {tuple(x.shape)}")
            x = x.narrow(axis, before, x.shape[axis] - before - after)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return functional.pad(y, [width for pair in self.margins[::-1] for width in pair])

    def _bound(self, like: Tensor | None) -> float:
        return 1.0

    def _magnitude(self, power: int) -> LinearOperator:
        return self
