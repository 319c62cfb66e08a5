"""Replaying a function as a CUDA graph whenever it is called again with arguments of the same form.

A graph reads fixed addresses, but each call brings new objects. So the tensors that the arguments can reach are listed,
those that change from call to call are copied to the graph's own buffers, and its results are copied out of them.
"""

import gc
import pickle
import random
import warnings
import weakref
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from torchpdhg.core.constants import list_captured_constants
from torchpdhg.core.devices import is_recorded
from torchpdhg.core.inventory import MOST_READ, SCALARS, HiddenStateError, Inventory, describe_layout, is_plain

# Beside a tensor of more bytes, an operation takes the GPU about as long as Python takes to launch it (10 µs at 3 TB/s,
# for three such tensors). A graph would then only cost memory.
MOST_BYTES = 2**24
# A long solve has a graph for each stretch between stopping tests. Those beyond this count run eagerly.
MOST_GRAPHS = 256
# A replay runs the very kernels that the eager run did, so only sums with atomics can differ, by this many roundings.
ROUNDINGS = 1000
# What torch says of an operation that waits for the device.
WAIT_MESSAGE = "called a synchronizing CUDA operation"

# From the objects that the arguments can reach, and the tensors that a replay gave, to the function's result.
Rebuild = Callable[[list[Any], list[Tensor]], Any]


class _Graph(NamedTuple):
    graph: Any
    # By their places among the arguments' tensors: those that it reads where they lie, and buffers for the others.
    in_place: dict[int, tuple[Tensor, int]]
    buffers: dict[int, Tensor]
    results: list[Tensor]
    rebuild: Rebuild

    def fits(self, tensors: list[Tensor]) -> bool:
        return all(tensors[place].data_ptr() == address for place, (_, address) in self.in_place.items())

    def replay(self, inventory: Inventory) -> Any:
        _copy_all(list(self.buffers.values()), [inventory.tensors[place] for place in self.buffers])
        with torch.inference_mode():
            self.graph.replay()
        _copy_all(results := list(map(_allocate_like, self.results)), self.results)
        return self.rebuild(inventory.objects, results)


@dataclass
class _Entry:
    """What is known of one function with one form of arguments."""

    # The tensors that it has had every time, with None for each that has changed.
    constants: list[weakref.ref[Tensor] | None]
    last_call: int
    graph: _Graph | None = None
    # Whether it must always run eagerly.
    eager: bool = False


class Graphs:
    """The CUDA graphs of one prepared call. A function is captured when it comes a second time with like arguments.

    `suspend` gives a context in which functions neither use these graphs nor recall earlier results.
    """

    def __init__(self, suspend: Callable[[], Any]) -> None:
        self.suspend, self.entries = suspend, dict[Hashable, _Entry]()
        # All graphs share their buffers and their memory, since no two run at once.
        self.buffers: weakref.WeakValueDictionary[Hashable, Tensor] = weakref.WeakValueDictionary()
        self.streams: dict[torch.device, Any] = {}
        # The count of calls so far, and the last of them in which some function had no verdict yet.
        self.calls, self.last_news = 0, -1
        self.failed = False

    def forget_older(self, calls: int) -> None:
        """Begin a new call, and drop each graph that so many calls in a row have not needed."""
        self.calls += 1
        self.entries = {key: entry for key, entry in self.entries.items() if self.calls - entry.last_call <= calls}

    def run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Return `function(*arguments)`, by a replay where that is possible."""
        try:
            inventory = Inventory(function, *arguments)
        except HiddenStateError:
            return function(*arguments)
        tensors = inventory.tensors
        devices = {tensor.device for tensor in tensors if tensor.is_cuda}
        if self.failed or len(devices) != 1 or is_recorded(*tensors) or not all(map(_is_capturable, tensors)):
            return function(*arguments)
        key = _make_key(inventory)
        if (entry := self.entries.get(key)) is None:
            if len(self.entries) < MOST_GRAPHS:
                self.entries[key], self.last_news = _Entry(list(map(weakref.ref, tensors)), self.calls), self.calls
            return function(*arguments)
        entry.last_call = self.calls
        if entry.eager:
            return function(*arguments)
        with torch.cuda.device(device := devices.pop()):
            if entry.graph is not None and entry.graph.fits(tensors):
                return entry.graph.replay(inventory)
            entry.constants = [old if old and old() is new else None for old, new in zip(entry.constants, tensors)]
            entry.graph, self.last_news = None, self.calls
            return self._run_and_capture(entry, inventory, lambda: function(*arguments), device, function, *arguments)

    def _run_and_capture(
        self, entry: _Entry, inventory: Inventory, call: Callable[[], Any], device: torch.device, *roots: Any
    ) -> Any:
        """Run a call eagerly and return its result. If it can be captured, give `entry` a graph that agrees with it."""
        tensors = inventory.tensors
        changing = [place for place, own in enumerate(tensors) if own.is_cuda and entry.constants[place] is None]
        entry.eager = any(not _is_worth_copying(tensors[place]) for place in changing)
        if entry.eager:
            return call()
        if device not in self.streams:
            self.streams[device] = torch.cuda.Stream()
        key, before = _make_key(inventory), [_compact(tensors[place]).clone() for place in changing]
        counters = _read_counters(tensors)
        # On the caller's stream, since code from outside torch may know no other.
        with self.suspend(), _watch_for_waits() as waits:
            result = call()
        entry.eager = True
        try:
            # A replay would not repeat a change that the call makes to its arguments.
            if waits or _make_key(after := Inventory(*roots)) != key or counters != _read_counters(after.tensors):
                return result
            if any(old is not new for old, new in zip(tensors, after.tensors, strict=True)):
                return result
            if not all(_agree(old, _compact(tensors[place]), 0) for old, place in zip(before, changing, strict=True)):
                return result
            expected = _take_apart(result, inventory)[1]
            if any(own.requires_grad or not _is_worth_copying(own) for own in expected):
                return result
            graph = self._capture(inventory, call, changing, expected, device)
            replayed = _take_apart(graph.replay(inventory), inventory)[1]
            if not all(_agree(*pair, ROUNDINGS) for pair in zip(replayed, expected, strict=True)):
                raise RuntimeError("its first replay gave another answer, as it does if the call draws random numbers")
            entry.graph, entry.eager = graph, False
        except HiddenStateError:
            pass
        except Exception as error:
            self.failed, cause = True, " ".join(str(error).split())[:200]
            warnings.warn(f"a CUDA graph failed its check on {device}, so the call runs eagerly: {cause}", stacklevel=2)
        return result

    def _capture(
        self, inventory: Inventory, call: Callable[[], Any], changing: list[int], like: list[Tensor], device: Any
    ) -> _Graph:
        tensors, graph = inventory.tensors, torch.cuda.CUDAGraph()
        buffers = dict(zip(changing, self._find_buffers("in", [tensors[place] for place in changing]), strict=True))
        outputs = self._find_buffers("out", like)
        # Whatever the caller later does to a tensor, the memory that the graph reads must stay.
        in_place = {
            n: (own.detach(), own.data_ptr()) for n, own in enumerate(tensors) if own.is_cuda and n not in buffers
        }
        others = (entry.graph for entry in self.entries.values() if entry.graph is not None)
        pools = [other.graph.pool() for other in others if other.results[0].device == device]
        pool = pools[0] if pools else torch.cuda.graph_pool_handle()
        with self.suspend(), _use_stream(self.streams[device]), ExitStack() as stack:
            for place, buffer in buffers.items():
                stack.callback(setattr, tensors[place], "data", tensors[place].data)
                tensors[place].data = buffer
            # Autocast frees its copies of the weights when its block ends, so the graph must make its own.
            stack.callback(torch.set_autocast_cache_enabled, torch.is_autocast_cache_enabled())
            torch.set_autocast_cache_enabled(False)
            # Collecting an old graph in the middle would spoil the capture.
            stack.callback(gc.enable if gc.isenabled() else gc.disable)
            gc.disable()
            # The eager run has already given any warning.
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            # Libraries set up their workspace for each stream, which they cannot do during a capture.
            call()
            # In older releases of torch, all graphs write to two tensors of the generator that the first one makes.
            with torch.inference_mode(False):
                graph.register_generator_state(torch.cuda.default_generators[device.index])
            with torch.inference_mode():
                graph.capture_begin(pool=pool, capture_error_mode="thread_local")
            stack.callback(_end_capture, graph, device, pool)
            with _MemoryWatch() as watch:
                result = call()
            rebuild, results = _take_apart(result, inventory)
            _copy_all(outputs, results)
        if watch.given - _locate_all((buffers, in_place, list_captured_constants())):
            raise HiddenStateError("a tensor that the arguments do not lead to, and that may change unseen")
        return _Graph(graph, in_place, buffers, outputs, rebuild)

    def _find_buffers(self, side: str, tensors: list[Tensor]) -> list[Tensor]:
        """Find or allocate a distinct buffer with the layout of each tensor."""
        counts, buffers = defaultdict[Hashable, int](int), []
        for tensor in tensors:
            counts[layout := (side, describe_layout(tensor), tensor.is_inference())] += 1
            if (buffer := self.buffers.get((layout, counts[layout]))) is None:
                buffer = self.buffers[layout, counts[layout]] = _allocate_like(tensor)
            buffers.append(buffer)
        return buffers


def _end_capture(graph: Any, device: torch.device, pool: Any) -> None:
    """End a capture. If CUDA has refused it, tidy up what older releases of torch then leave, and raise."""
    try:
        graph.capture_end()
    except RuntimeError:
        for name in ("_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool"):
            with suppress(AttributeError, RuntimeError):
                getattr(torch._C, name)(device.index, pool)
        # Only the end of a capture sets the random generator back to its ordinary mode.
        with suppress(RuntimeError), torch.inference_mode():
            (empty := torch.cuda.CUDAGraph()).capture_begin(capture_error_mode="thread_local")
            empty.capture_end()
        raise


def _make_key(inventory: Inventory) -> Hashable:
    """Sum up all that a capture freezes: the arguments' form, the values of their CPU tensors, and torch's modes."""
    hosts = (own.detach().resolve_conj().resolve_neg() for own in inventory.tensors if not own.is_cuda)
    values = tuple(
        own.reshape(-1).clone(memory_format=torch.contiguous_format).view(torch.uint8).numpy().tobytes()
        for own in hosts
    )
    autocast = torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda")
    products = torch.backends.cuda.matmul, getattr(torch.backends.cudnn, "conv", torch.backends.cudnn)
    # torch 2.9 renamed these flags.
    rounding = tuple(getattr(flags, "fp32_precision", None) or flags.allow_tf32 for flags in products)
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.are_deterministic_algorithms_enabled()
    return inventory.description, values, autocast, rounding, modes


def _take_apart(result: Any, inventory: Inventory) -> tuple[Rebuild, list[Tensor]]:
    """Split a function's result into a function that builds it from other tensors, and the tensors that it made."""
    rebuild = _follow(result, inventory, made := list[Tensor]())
    if not made:
        raise HiddenStateError("a result with no new tensor")
    return rebuild, made


def _follow(value: Any, inventory: Inventory, made: list[Tensor]) -> Rebuild:
    """Return a function that builds one part of a result again, and add the part's new tensors to `made`."""
    kind = type(value)
    if kind in SCALARS:
        return lambda *_: value
    if (place := inventory.places.get(id(value))) is not None:
        return lambda objects, _: objects[place]
    if kind is Tensor:
        if (number := next((n for n, own in enumerate(made) if own is value), len(made))) == len(made):
            made.append(value)
        return lambda _, tensors: tensors[number]
    if isinstance(value, (tuple, list)):
        parts, build = [_follow(own, inventory, made) for own in value], getattr(kind, "_make", kind)
        return lambda *found: build([part(*found) for part in parts])
    if kind is not dict and not is_plain(value):
        raise HiddenStateError(kind.__name__)
    named = {name: _follow(own, inventory, made) for name, own in (value if kind is dict else vars(value)).items()}

    def fill(*found: Any) -> Any:
        filled = {} if kind is dict else object.__new__(kind)
        (filled if kind is dict else vars(filled)).update({name: part(*found) for name, part in named.items()})
        return filled

    return fill


@contextmanager
def _use_stream(stream: Any) -> Iterator[None]:
    stream.wait_stream(usual := torch.cuda.current_stream())
    try:
        with torch.cuda.stream(stream):
            yield
    finally:
        usual.wait_stream(stream)


@contextmanager
def _watch_for_waits() -> Iterator[list[Any]]:
    """Yield a list that on leaving holds an entry for each time that the host waited for the GPU."""
    # Finding out by a failed capture can leave torch's allocator and random generator broken.
    before, waits = torch.cuda.get_sync_debug_mode(), list[Any]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", "Synchronization debug mode")
        warnings.filterwarnings("always", WAIT_MESSAGE)
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield waits
        finally:
            torch.cuda.set_sync_debug_mode(before)
    for each in caught:
        if WAIT_MESSAGE in str(each.message):
            waits.append(each)
        else:
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)


def _is_capturable(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and (tensor.is_cuda or tensor.nbytes <= MOST_READ)


def _is_worth_copying(tensor: Tensor) -> bool:
    return tensor.is_cuda and tensor.layout == torch.strided and _compact(tensor).nbytes <= MOST_BYTES


class _MemoryWatch(TorchFunctionMode):
    """Notes each piece of a GPU's memory that Python hands to torch or Triton, and that it did not see being made."""

    def __init__(self) -> None:
        super().__init__()
        self.made, self.given = set[int](), set[int]()

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), options: Any = None) -> Any:
        self.given |= _locate_all((arguments, options)) - self.made
        self.made |= _locate_all(result := function(*arguments, **options or {})) - self.given
        return result


def _locate_all(values: Any) -> set[int]:
    """Find where the memory of each CUDA tensor among nested values begins. A sparse one stands for itself."""
    tensors = (own for own in tree_leaves(values) if isinstance(own, Tensor) and own.is_cuda)
    return {own.untyped_storage().data_ptr() if own.layout == torch.strided else id(own) for own in tensors}


def _read_counters(tensors: list[Tensor]) -> Any:
    """Read what shows that a tensor was written to, or that the host drew a random number."""
    generators = random.getstate(), pickle.dumps(np.random.get_state()), torch.get_rng_state().tolist()
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors], generators


def _compact(tensor: Tensor) -> Tensor:
    """View each entry of an expanded tensor once."""
    if 0 not in (strides := tensor.stride()):
        return tensor
    return tensor[tuple(slice(None if stride else 1) for stride in strides)]


def _allocate_like(tensor: Tensor) -> Tensor:
    with torch.inference_mode(tensor.is_inference()):
        blank = torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device=tensor.device)
        blank = blank.conj() if tensor.is_conj() else blank
        return torch._neg_view(blank) if tensor.is_neg() else blank


def _copy_all(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """Copy each source to its target, by one launch for all the contiguous ones of a dtype."""
    groups = defaultdict[Any, list[tuple[Tensor, Tensor]]](list)
    with torch.inference_mode():
        for target, source in zip(map(_compact, targets), map(_compact, sources), strict=True):
            if target.is_contiguous() and not (target.is_conj() or target.is_neg()):
                groups[target.dtype].append((target, source))
            else:
                target.copy_(source)
        for pairs in groups.values():
            torch._foreach_copy_([target for target, _ in pairs], [source for _, source in pairs])


def _agree(found: Tensor, expected: Tensor, roundings: int) -> bool:
    """Whether two tensors differ by at most so many rounding errors of the largest finite entry."""
    if not (expected.is_floating_point() or expected.is_complex()) or not expected.numel():
        return torch.equal(found, expected)
    size = float(expected.abs().nan_to_num(0, 0, 0).max())
    accuracy = min(roundings * torch.finfo(expected.dtype).eps, 0.02)
    return torch.allclose(found, expected, 0, accuracy * size, equal_nan=True)
