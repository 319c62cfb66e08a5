"""An operator whose blocks of measurements are applied by different ranks."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.ranks import Ranks
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Traits


class Distributed(LinearOperator):
    """x ↦ (A₁x, A₂x, …), joined along an axis, where each rank applies its own block.

    All ranks hold the whole x and the whole result, so a solver runs alike in each. `whole` is the operator that the
    blocks make up, if it is known; it gives the norm and the spectrum.
    """

    def __init__(
        self, block: LinearOperator, ranks: Ranks, axis: int, lengths: Sequence[int], whole: Any = None
    ) -> None:
        super().__init__()
        self.block, self.ranks, self.axis, self.lengths, self.whole = block, ranks, axis, lengths, whole
        # The solver's choices follow from these, and must be the same in all ranks.
        self.traits = Traits(whole is not None and whole.traits.self_contained, cheap_normal=whole is None)

    def forward(self, x: Tensor) -> Tensor:
        return self.ranks.joined(self.block(self.ranks.shared(x)), self.axis, self.lengths)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.ranks.summed(self.block.adjoint(self.ranks.own(y, self.axis, self.lengths)))

    def normal(self, x: Tensor) -> Tensor:
        return self.ranks.summed(self.block.normal(self.ranks.shared(x)))

    def specialised_for(self, like: Tree) -> LinearOperator:
        return self._with(block=self.block.specialised_for(like))

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return self._with(block=self.block.select_samples(index, like))

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        return None if self.whole is None else self.whole.norm_bound(like)

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        return None if self.whole is None else self.whole.normal_spectrum(like)


def gathered(y: Any, ranks: Ranks, axis: int, name: str, first: int) -> tuple[Tensor, list[int]]:
    """The whole of a `DTensor` in every rank, and the lengths of its shards. No axis before `first` may be sharded."""
    if axis < first:
        raise ValueError(f"{name} is sharded by samples, which are independent; pass {name}.to_local()")
    shard = y.to_local()
    ranks.require_same(**{name: (y.shape, y.dtype, y.requires_grad and torch.is_grad_enabled())})
    lengths = ranks.each(shard.shape[axis])
    if not all(lengths):
        raise ValueError(f"rank {lengths.index(0)} holds none of {name}; use fewer ranks")
    return ranks.joined(shard, axis, lengths), lengths
