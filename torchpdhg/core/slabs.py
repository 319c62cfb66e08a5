"""Working through a large volume a few slices at a time, so that what is computed on the way stays small."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.ranks import Ranks, linear

# From this many entries on, a solve gives up its short cuts to save memory.
LARGE_VOLUME = 2**22
# A slab holds about so many entries, and at least so many slices.
ENTRIES, THINNEST = 2**19, 8


class Slab(NamedTuple):
    """Some slices, on the third axis from the end. What does not vary along that axis belongs to every slab."""

    first: int
    end: int

    def outer(self, value: Any) -> Any:
        """These slices and their two neighbours, from which differences and their adjoint come out right."""
        return _sliced(value, max(self.first - 1, 0), self.end + 1)

    def inner(self, value: Any) -> Any:
        """These slices, of what was computed from `outer`."""
        return _sliced(value, min(self.first, 1), min(self.first, 1) + self.end - self.first)

    def of(self, value: Any) -> Any:
        return _sliced(value, self.first, self.end)


def has_slices(value: Any) -> bool:
    return isinstance(value, Tensor) and value.ndim >= 3 and value.shape[-3] > 1


def _sliced(value: Any, first: int, end: int) -> Any:
    return value[..., first:end, :, :] if has_slices(value) else value


def split_into_slabs(x: Tensor) -> list[Slab]:
    depth = x.shape[-3]
    count = max(min(x.numel() // ENTRIES, depth // THINNEST), 1)
    return [Slab(depth * part // count, depth * (part + 1) // count) for part in range(count)]


def map_slabs(slabs: Sequence[Slab], call: Callable[..., Any], inputs: Sequence[Any], into: Sequence[Any]) -> Any:
    """The results of `call(*inputs)`; with slabs, in the tensors `into`, or in new ones where those are None.

    An input that is overwritten must not be read at neighbouring slices.
    """
    if not slabs:
        return call(*inputs)
    targets = list(into)
    for slab in slabs:
        for place, result in enumerate(call(*map(slab.outer, inputs))):
            if result is not None:
                if targets[place] is None:
                    targets[place] = result.new_empty((*result.shape[:-3], slabs[-1].end, *result.shape[-2:]))
                slab.of(targets[place]).copy_(slab.inner(result))
    return targets


def map_lines(axis: int, call: Callable[[Tensor], Tensor], x: Tensor, into: Tensor) -> None:
    """Write `call(x)`, which mixes entries only along one axis, a part at a time. `into` may be x."""
    other = max((own for own in range(x.ndim) if own != axis % x.ndim), key=lambda own: x.shape[own])
    step = math.ceil(x.shape[other] / math.ceil(x.numel() / ENTRIES))
    for first in range(0, x.shape[other], step):
        length = min(step, x.shape[other] - first)
        into.narrow(other, first, length).copy_(call(x.narrow(other, first, length)))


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

    def take(self, whole: Tensor) -> Tensor:
        """The held slices of a map that all ranks have, and that may be constant along the axis."""
        if whole.ndim < -self.axis or whole.shape[self.axis] == 1:
            return whole
        return whole.index_select(self.axis, torch.tensor(self.held, device=whole.device) % self.total)

    def refresh(self, tensor: Tensor) -> Tensor:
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
