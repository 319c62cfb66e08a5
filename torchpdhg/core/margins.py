"""A volume that ranks share along one axis, each with copies of its neighbours' nearest slices."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.ranks import Ranks, linear

# A tensor of up to this many fields is sent field by field, which spares copying it into one block.
MOST_FIELDS = 8


class _Run(NamedTuple):
    """Neighbouring slices that go to a rank or come from it, by their place among this rank's."""

    rank: int
    first: int
    length: int


class Margins:
    """`axis` counts from the end, and `lengths` are the ranks' shares of it. A margin may span several thin shares.

    Attributes:
        held: The numbers of the slices that this rank holds. Those of a periodic axis may lie beyond its ends.
        own: Where this rank's share is among them.
    """

    def __init__(self, ranks: Ranks, axis: int, lengths: Sequence[int], width: int, periodic: bool) -> None:
        self.ranks, self.axis, self.total = ranks, axis, (total := sum(lengths))
        shares = [range(*ends) for ends in itertools.pairwise([0, *itertools.accumulate(lengths)])]
        low, high, turns = (-width, total + width, math.ceil(width / total)) if periodic else (0, total, 0)
        held = [range(max(share.start - width, low), min(share.stop + width, high)) for share in shares]
        self.held, me = held[ranks.rank], ranks.rank
        self.own = range(shares[me].start - self.held.start, shares[me].stop - self.held.start)
        self._sent: list[_Run] = []
        self._received: list[_Run] = []
        for other, shift in itertools.product(range(ranks.size), range(-turns * total, turns * total + 1, total)):
            for source, target, runs, offset in [(me, other, self._sent, shift), (other, me, self._received, 0)]:
                first = max(shares[source].start + shift, held[target].start)
                length = min(shares[source].stop + shift, held[target].stop) - first
                if length > 0 and (other != me or shift):
                    runs.append(_Run(other, first - offset - self.held.start, length))

    def inside(self, tensor: Tensor) -> Tensor:
        return tensor.narrow(self.axis, self.own.start, len(self.own))

    def padded(self, share: Tensor) -> Tensor:
        """With zeros for its margins."""
        shape = list(share.shape)
        shape[self.axis] = len(self.held)
        self.inside(tensor := share.new_zeros(shape)).copy_(share)
        return tensor

    def taken(self, whole: Tensor) -> Tensor:
        """The held slices of a map that all ranks have, and that may be constant along the axis."""
        if whole.ndim < -self.axis or whole.shape[self.axis] == 1:
            return whole
        return whole.index_select(self.axis, torch.tensor(self.held, device=whole.device) % self.total)

    def refreshed(self, tensor: Tensor) -> Tensor:
        """With its margins as their owners have them; in place, unless autograd records it."""
        if tensor.requires_grad and torch.is_grad_enabled():
            return linear(lambda own: self._fill(own.clone()), self._return_margins, tensor)
        return self._fill(tensor)

    def _parts(self, tensor: Tensor, runs: list[_Run]) -> list[tuple[int, Tensor]]:
        leading = tensor.shape[: self.axis]
        indices = list(itertools.product(*map(range, leading))) if math.prod(leading) <= MOST_FIELDS else [()]
        return [(run.rank, tensor[index].narrow(self.axis, *run[1:])) for run in runs for index in indices]

    def _fill(self, tensor: Tensor) -> Tensor:
        values = tensor.detach()
        self.ranks.exchange(self._parts(values, self._sent), self._parts(values, self._received), "margins")
        return tensor

    def _return_margins(self, grad: Tensor) -> Tensor:
        """The transpose of `_fill`: each margin is added to its owner's slices."""
        result = self.padded(self.inside(grad))
        places = self._parts(result, self._sent)
        buffers = [(rank, torch.empty_like(place)) for rank, place in places]
        self.ranks.exchange(self._parts(grad, self._received), buffers, "gradients")
        for (_, place), (_, buffer) in zip(places, buffers, strict=True):
            place += buffer
        return result
