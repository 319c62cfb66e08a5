"""Working through a large volume a few slices at a time, so that what is computed on the way stays small."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from torch import Tensor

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


def slabs_of(x: Tensor) -> list[Slab]:
    depth = x.shape[-3]
    count = max(min(x.numel() // ENTRIES, depth // THINNEST), 1)
    return [Slab(depth * part // count, depth * (part + 1) // count) for part in range(count)]


def overwriting(slabs: Sequence[Slab], call: Callable[..., Any], inputs: Sequence[Any], into: Sequence[Any]) -> Any:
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


def along(axis: int, call: Callable[[Tensor], Tensor], x: Tensor, into: Tensor) -> None:
    """Write `call(x)`, which mixes entries only along one axis, a part at a time. `into` may be x."""
    other = max((own for own in range(x.ndim) if own != axis % x.ndim), key=lambda own: x.shape[own])
    step = math.ceil(x.shape[other] / math.ceil(x.numel() / ENTRIES))
    for first in range(0, x.shape[other], step):
        length = min(step, x.shape[other] - first)
        into.narrow(other, first, length).copy_(call(x.narrow(other, first, length)))
