"""What a prepared call keeps from one run to the next: results that the measurements do not change, and CUDA graphs.

A prepared call runs the plain call's own code again. Each kept result is looked up by the values that it was computed
from, so it is never out of date, and nothing needs to know which of those came from the measurements.
"""

import math
import threading
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import can_synchronise, is_recorded, is_transformed
from torchpdhg.core.graphs import Graphs
from torchpdhg.core.inventory import HiddenStateError, Inventory
from torchpdhg.core.tree import Tree

Result = TypeVar("Result")
# So many calls in a row may leave a result or a graph unused before it is dropped. A row of tiles has three shapes, and
# a long solve needs graphs that most others do not.
RESULT_LIFE, GRAPH_LIFE = 3, 64

# The running preparation is no argument, since a prepared call may be a user's own function that calls the library.
_thread = threading.local()


@dataclass
class _Kept:
    # Copies, since the caller may change a tensor in place.
    copies: list[list[Tensor]]
    sources: tuple[Any, ...]
    result: Any
    last_call: int

    def fits(self, given: Inventory) -> bool:
        """Whether the `given` sources and its own, which the result may hold, have the values that it came from."""
        if not all(map(_has_values, given.tensors, self.copies)):
            return False
        try:
            own = Inventory(*self.sources, derived=False)
        except HiddenStateError:
            return False
        if own.description != given.description or is_recorded(*own.tensors):
            return False
        return all(
            old is new or _has_values(old, copy) for old, new, copy in zip(own.tensors, given.tensors, self.copies)
        )


class Preparation:
    """The results and CUDA graphs that a series of like calls share. Each call runs inside `with activate():`.

    A result is kept only if the tensors that it depends on have at most `most_bytes` in all.
    """

    def __init__(self, most_bytes: float = math.inf) -> None:
        self.most_bytes, self.kept = most_bytes, dict[Hashable, list[_Kept]]()
        self.graphs, self.lock = Graphs(partial(_make_current, None)), threading.RLock()
        self.stream: Any = None

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy starts with nothing kept.
        return Preparation, (self.most_bytes,)

    @contextmanager
    def activate(self) -> Iterator[None]:
        """Run one call of the series, after dropping what the last few have not used."""
        with self.lock, _make_current(self):
            self.graphs.forget_older(GRAPH_LIFE)
            oldest = self.graphs.calls - RESULT_LIFE
            recent = ((key, [own for own in kept if own.last_call >= oldest]) for key, kept in self.kept.items())
            self.kept = {key: kept for key, kept in recent if kept}
            if torch.cuda.is_initialized() and not torch.cuda.is_current_stream_capturing():
                # All calls share the graphs' buffers, so one on another stream waits for the last.
                if (stream := torch.cuda.current_stream()) != self.stream and self.stream is not None:
                    stream.wait_stream(self.stream)
                self.stream = stream
            yield

    def recall(self, compute: Callable[[], Result], sources: tuple[Any, ...]) -> Result:
        try:
            inventory = Inventory(*sources, derived=False)
        except HiddenStateError:
            return compute()
        tensors = inventory.tensors
        if is_recorded(*tensors) or not all(map(can_synchronise, tensors)):
            return compute()
        values = list(map(_list_values, tensors))
        if sum(own.nbytes for parts in values for own in parts) > self.most_bytes:
            return compute()
        # Autograd refuses tensors that were made in inference mode.
        key = compute.__code__, inventory.description, torch.is_inference_mode_enabled()
        for kept in self.kept.get(key, ()):
            if kept.fits(inventory):
                kept.last_call = self.graphs.calls
                return kept.result
        kept = _Kept([[own.clone() for own in parts] for parts in values], sources, compute(), self.graphs.calls)
        self.kept.setdefault(key, []).insert(0, kept)
        return kept.result


def _list_values(tensor: Tensor) -> list[Tensor]:
    if tensor.layout == torch.strided:
        return [tensor.detach()]
    entries = tensor.detach().to_sparse_coo()
    return [entries._indices(), entries._values()]


def _has_values(tensor: Tensor, values: list[Tensor]) -> bool:
    return all(map(torch.equal, _list_values(tensor), values))


@contextmanager
def _make_current(preparation: Preparation | None) -> Iterator[None]:
    before, _thread.preparation = getattr(_thread, "preparation", None), preparation
    try:
        yield
    finally:
        _thread.preparation = before


def _get_current() -> Preparation | None:
    if torch.compiler.is_compiling() or (preparation := getattr(_thread, "preparation", None)) is None:
        return None
    captured = torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing()
    return None if captured or is_transformed() or torch.jit.is_tracing() else preparation


def is_prepared() -> bool:
    """Whether a prepared call is running, in which `compute_once` keeps results."""
    return _get_current() is not None


def compute_once(compute: Callable[[], Result], *sources: Any) -> Result:
    """Return `compute()`, or in a prepared call its earlier result if the `sources` then had the same values.

    `sources` must cover all that it depends on, and the result must never be changed. Nothing is kept while autograd
    follows a source. An object whose class has `_never_changes` is compared by its identity.
    """
    return compute() if (preparation := _get_current()) is None else preparation.recall(compute, sources)


def describe_form(like: Tree) -> list[Any]:
    """Give a variable's shapes, dtypes and devices, as a source for what does not depend on its values."""
    return [(leaf.shape, leaf.dtype, leaf.device) for leaf in tree.leaves(like)]


def replay(function: Callable[..., Result], *arguments: Any) -> Result:
    """Return `function(*arguments)`, which in a prepared call on CUDA becomes a graph if it never waits for the GPU."""
    if (preparation := _get_current()) is None or not torch.cuda.is_initialized():
        return function(*arguments)
    return preparation.graphs.run(function, *arguments)
