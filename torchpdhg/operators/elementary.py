"""Elementary operators, which scale, keep, drop or rearrange entries."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast
from torchpdhg.core.layout import parse_mask
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_count
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Resolvent, make_traits
from torchpdhg.operators.fourier import pad_axis


class Identity(LinearOperator):
    """The identity operator, x ↦ x."""

    traits = make_traits(unitary=True, direct_resolvent=True, cheap_resolvent=True, exact_entries=True)

    def forward(self, x: Tree) -> Tree:
        return x

    def adjoint(self, y: Tree) -> Tree:
        return y

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self


class Diagonal(LinearOperator):
    """A diagonal operator, x ↦ diagonal·x, for a real or complex `diagonal` that broadcasts against x."""

    traits = make_traits(direct_resolvent=True, cheap_resolvent=True)
    diagonal: Tensor

    def __init__(self, diagonal: Any) -> None:
        super().__init__()
        self._keep("diagonal", as_tensor(diagonal, "diagonal"), diagonal)

    def _get_entries(self) -> Tensor:
        return self.diagonal

    def _align_factor(self, x: Tensor) -> Tensor:
        require_broadcast(self._get_entries(), f"the tensor of {type(self).__name__}", x.shape, "its input")
        return match_precision(self._get_entries(), x)

    def forward(self, x: Tensor) -> Tensor:
        return self._align_factor(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._align_factor(y).conj() * y

    def norm_bound(self, like: Tensor | None) -> Tensor:
        entries = self._get_entries()
        size = tree.double(entries) if entries.dtype == torch.bool else entries.abs()
        return tree.largest(size) if like is not None and size.ndim == like.ndim else size.max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        entries = self._get_entries().detach()
        return Diagonal(entries if entries.dtype == torch.bool else entries.abs() ** power)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        squared = self._align_factor(like).detach().abs().square()
        return lambda v, t: v / (1 + tree.spread(t, v) * squared)


class Mask(Diagonal):
    """A masking operator, x ↦ mask·x. Booleans or whole numbers, such as 0 and 255, keep the non-zero entries.

    Entries between 0 and 1 multiply, and so do all entries of a mask that takes a gradient.
    """

    mask: Tensor

    def __init__(self, mask: Any) -> None:
        LinearOperator.__init__(self)
        self._keep("mask", parse_mask(mask), mask)

    def _get_entries(self) -> Tensor:
        return self.mask


class Crop(LinearOperator):
    """An operator that cuts `(before, after)` entries off the last `len(margins)` axes; its adjoint pads zeros.

    >>> Crop([(1, 0)])(torch.tensor([[1.0, 2.0, 3.0]]))
    tensor([[2., 3.]])
    """

    traits, _keeps_length = make_traits(), True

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
        return functional.pad(y, [width for pair in self.margins[::-1] for width in pair]) if self.margins else y

    def norm_bound(self, like: Tensor | None) -> float:
        return 1.0

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self


class Reshape(LinearOperator):
    """An operator that gives samples of shape `before` the shape `after`.

    >>> Reshape((2, 3), (6,))(torch.ones(4, 2, 3)).shape
    torch.Size([4, 6])
    """

    traits = make_traits(unitary=True)

    def __init__(self, before: Sequence[int], after: Sequence[int]) -> None:
        super().__init__()
        self.before, self.after = tuple(before), tuple(after)
        if math.prod(before) != math.prod(after) or min(*before, *after) < 1:
            raise ValueError(f"shapes {self.before} and {self.after} must be positive and have as many entries")

    def forward(self, x: Tensor) -> Tensor:
        if tuple(x.shape[1:]) != self.before:
            raise ValueError(f"Reshape takes samples of shape {self.before}, not {tuple(x.shape[1:])}")
        return x.reshape(x.shape[0], *self.after)

    def adjoint(self, y: Tensor) -> Tensor:
        return y.reshape(y.shape[0], *self.before)

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self


class Downsample(LinearOperator):
    """An operator that shrinks the last `ndim` axes by `factor`, to each block's mean (`average`) or first entry.

    >>> Downsample(2, ndim=1)(torch.tensor([[1.0, 3.0, 5.0, 9.0]]))
    tensor([[2., 7.]])
    """

    traits = make_traits()

    def __init__(self, factor: int | Sequence[int], ndim: int = 2, average: bool = True) -> None:
        super().__init__()
        self.factor = (factor,) * ndim if isinstance(factor, int) else tuple(factor)
        self.ndim, self.average = len(self.factor), average
        for each in self.factor:
            require_count(each, "factor")

    def forward(self, x: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factor, -self.ndim):
            if x.ndim <= self.ndim or x.shape[axis] % factor:
                raise ValueError(
                    f"factor {self.factor} does not divide the last axes of shape {tuple(x.shape)}; crop it"
                )
            blocks = x.unflatten(axis, (-1, factor))
            x = blocks.mean(axis) if self.average else blocks.select(axis, 0)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for axis, factor in enumerate(self.factor, -self.ndim):
            if self.average:
                y = y.repeat_interleave(factor, axis) / factor
            else:
                y = pad_axis(y.unsqueeze(axis), axis, 0, factor - 1).flatten(axis - 1, axis)
        return y

    def norm_bound(self, like: Tensor | None) -> float:
        return math.prod(self.factor) ** -0.5 if self.average else 1.0

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self * math.prod(self.factor) ** (1 - power) if self.average else self
