"""Splitting a volume into slabs of slices with halos, to bound memory or to distribute the volume over ranks."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu, is_recorded
from torchpdhg.core.linalg import attach_adjoint
from torchpdhg.core.ranks import Ranks

# From this many entries on, a solve gives up its short cuts to save memory.
LARGE_VOLUME = 2**22
# A slab holds about so many entries, and at least so many slices.
ENTRIES, THINNEST = 2**19, 8
# A tensor of up to this many fields is sent field by field, which spares copying it into one block.
MOST_FIELDS = 8


def has_slices(value: Any, axis: int = -3) -> bool:
    """Whether `value` is a tensor with more than one entry along `axis`, a negative index."""
    return isinstance(value, Tensor) and value.ndim >= -axis and value.shape[axis] > 1


def cut_slices(value: Any, axis: int, places: range) -> Any:
    """Return a view of a range of slices along an axis of a tensor, or of each tensor in a tuple.

    A value that broadcasts along the axis is returned whole.
    """
    if isinstance(value, tuple):
        return tree.pack_like(value, [cut_slices(part, axis, places) for part in value])
    return value.narrow(axis, places.start, len(places)) if has_slices(value, axis) else value


class Slab(NamedTuple):
    """A slab of a volume: the range of slices that it owns (`own`), and that range extended by its halo (`held`)."""

    own: range
    held: range
    axis: int = -3

    def cut(self, value: Any) -> Any:
        """Return a view of this slab's slices of a volume, without the halo."""
        return cut_slices(value, self.axis, self.own)

    def cut_wide(self, value: Any) -> Any:
        """Return a view of this slab's slices of a volume, including the halo."""
        return cut_slices(value, self.axis, self.held)

    def trim(self, value: Any) -> Any:
        """Drop the halo slices from a result that was computed on the slab with its halo."""
        return cut_slices(value, self.axis, range(self.own.start - self.held.start, self.own.stop - self.held.start))


def _make_slabs(edges: Sequence[int], reach: int, length: int, axis: int) -> list[Slab]:
    runs = itertools.starmap(range, itertools.pairwise(edges))
    return [Slab(own, range(max(own.start - reach, 0), min(own.stop + reach, length)), axis) for own in runs]


def split_into_slabs(x: Tensor) -> list[Slab]:
    """Divide the slices of a (…, D, H, W) volume evenly into slabs, each with a halo of one slice."""
    depth = x.shape[-3]
    count = max(min(x.numel() // ENTRIES, depth // THINNEST), 1)
    return _make_slabs([depth * part // count for part in range(count + 1)], 1, depth, -3)


def map_slabs(
    slabs: Sequence[Slab],
    call: Callable[..., Any],
    inputs: Sequence[Any],
    into: Sequence[Any],
    stencil: Callable[[Any], Any] = lambda value: value,
) -> Any:
    """Compute `call(stencil(inputs[0]), *inputs[1:])` slab by slab into the tensors `into`, or new ones for None.

    Without slabs it is a plain call. Only `stencil` may read neighbouring slices, and then not of what is overwritten.
    """
    first, *others = inputs
    if not slabs:
        return call(stencil(first), *others)
    targets = list(into)
    for slab in slabs:
        for place, result in enumerate(call(slab.trim(stencil(slab.cut_wide(first))), *map(slab.cut, others))):
            if result is not None:
                if targets[place] is None:
                    targets[place] = result.new_empty((*result.shape[:-3], slabs[-1].own.stop, *result.shape[-2:]))
                slab.cut(targets[place]).copy_(result)
    return targets


def map_lines(axis: int, call: Callable[[Tensor], Tensor], x: Tensor, into: Tensor) -> None:
    """Apply `call`, which acts only along `axis`, to x in chunks to save memory, writing the result to `into`.

    `into` may be x.
    """
    other = max((own for own in range(-x.ndim, 0) if (own - axis) % x.ndim), key=lambda own: x.shape[own])
    step = math.ceil((length := x.shape[other]) / math.ceil(x.numel() / ENTRIES))
    for slab in _make_slabs([*range(0, length, step), length], 0, length, other):
        slab.cut(into).copy_(call(slab.cut(x)))


class _Run(NamedTuple):
    """A range of consecutive halo slices to send or receive: the peer's rank, the first local index and the count."""

    rank: int
    first: int
    length: int


class Margins:
    """The halo exchange of a volume sharded over processes, which copies in the slices next to this rank's shard.

    `axis` counts from the end, and `lengths` are the sizes of the ranks' shards. A halo may span several thin shards.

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

    def trim(self, tensor: Tensor) -> Tensor:
        return tensor.narrow(self.axis, self.own.start, len(self.own))

    def pad(self, share: Tensor) -> Tensor:
        """Pad this rank's shard of a volume with halo slices of zeros."""
        shape = list(share.shape)
        shape[self.axis] = len(self.held)
        self.trim(tensor := share.new_zeros(shape)).copy_(share)
        return tensor

    def split_into_slabs(self, x: Tensor, reach: int) -> list[Slab]:
        """Divide this rank's slices of x into slabs with halos of `reach` slices. On a GPU they form a single slab."""
        held = len(self.held)
        depth = max(ENTRIES * held // x.numel(), 2 * THINNEST) if is_eager_cpu(x) else held
        return _make_slabs([*self.own[::depth], self.own.stop], reach, held, self.axis)

    def take(self, whole: Tensor) -> Tensor:
        """Select this rank's slices and their halo from a whole volume; return a single slice unchanged."""
        if not has_slices(whole, self.axis):
            return whole
        return whole.index_select(self.axis, torch.tensor(self.held, device=whole.device) % self.total)

    def refresh(self, tensor: Tensor) -> Tensor:
        """Fill a tensor's halo from the ranks that own those slices; in place, unless autograd records the tensor."""
        if is_recorded(tensor):
            return attach_adjoint(lambda own: self._fill(own.clone()), self._return_margins, tensor)
        return self._fill(tensor)

    def _list_parts(self, tensor: Tensor, runs: list[_Run]) -> list[tuple[int, Tensor]]:
        leading = tensor.shape[: self.axis]
        indices = list(itertools.product(*map(range, leading))) if math.prod(leading) <= MOST_FIELDS else [()]
        return [(run.rank, tensor[index].narrow(self.axis, *run[1:])) for run in runs for index in indices]

    def _fill(self, tensor: Tensor) -> Tensor:
        values = tensor.detach()
        self.ranks.exchange(self._list_parts(values, self._sent), self._list_parts(values, self._received), "margins")
        return tensor

    def _return_margins(self, grad: Tensor) -> Tensor:
        """Add the gradient of each halo slice to the rank that owns the slice, which is the adjoint of the exchange."""
        result = self.pad(self.trim(grad))
        places = self._list_parts(result, self._sent)
        buffers = [(rank, torch.empty_like(place)) for rank, place in places]
        self.ranks.exchange(self._list_parts(grad, self._received), buffers, "gradients")
        for (_, place), (_, buffer) in zip(places, buffers, strict=True):
            place += buffer
        return result
