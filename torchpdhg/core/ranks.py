"""Process groups of `torch.distributed`: forming one, and differentiable collectives that raise errors on all ranks."""

import builtins
import sys
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributed

from torchpdhg.core.linalg import attach_adjoint

FAILED = 2**40
OUT_OF_STEP = (
    "the ranks fell out of step, with rank 0 at {} and rank {} at {}. Each must make the same call, for an x of the "
    "same shape, on the same kind of processor and with as many threads"
)


def is_sharded(value: Any) -> bool:
    """Whether the value is a `DTensor`, checked without the slow import of `torch.distributed.tensor`."""
    module = sys.modules.get("torch.distributed.tensor") if type(value).__name__ == "DTensor" else None
    return module is not None and isinstance(value, module.DTensor)


def get_sharding(value: Any, name: str) -> tuple["Ranks", int]:
    """Return the process group over which a `DTensor` is sharded, and the sharded axis as a negative index."""
    split = [(place, own) for place, own in enumerate(value.placements) if not own.is_replicate()]
    if len(split) != 1 or type(split[0][1]).__name__ != "Shard":
        raise ValueError(f"{name} must be sharded along one axis, but has the placements {value.placements}")
    return Ranks(value.device_mesh.get_group(split[0][0])), split[0][1].dim % value.ndim - value.ndim


def as_dtensor(shard: Tensor, mesh: Any, placements: Sequence[Any], axis: int, length: int) -> Any:
    """Wrap this rank's shard as a `DTensor` of total `length` along the sharded axis; the shards may be uneven."""
    from torch.distributed.tensor import DTensor

    shape = list(shard.shape)
    shape[axis] = length
    whole = torch.empty(shape, device="meta")
    return DTensor.from_local(shard, mesh, placements, shape=whole.shape, stride=whole.stride())


class Ranks:
    """A process group whose collectives are differentiable, and raise on all ranks when one rank fails.

    A value that all ranks hold has the same gradient in each, as a replicated `DTensor` has.

    Each collective first checks that all ranks have come to the same one, and that none has failed.
    """

    def __init__(self, group: Any = None) -> None:
        self.group, self.rank, self.size = group, distributed.get_rank(group), distributed.get_world_size(group)
        # A group that was made with no backend's name has the name "undefined", but this says what it uses.
        self._backends = dict(pair.split(":") for pair in distributed.get_backend_config(group).split(","))
        self._device = "cpu" if "cpu" in self._backends else next(iter(self._backends))
        self._stopped = False

    def _choose_device(self, tensor: Tensor) -> torch.device | str:
        """Choose the device from which the group can send a tensor: the CPU for gloo, and a GPU for NCCL."""
        return self._device if self._backends.get(tensor.device.type, "gloo") == "gloo" else tensor.device

    def _agree(self, step: str, failure: Exception | None = None) -> None:
        """Check that all ranks have reached the collective named `step` and none has failed; else raise on all."""
        code = zlib.crc32(step.encode()) if failure is None else FAILED
        codes = torch.tensor([code, -code], device=self._device)
        # It stays set if this raises, since a rank that has gone answers no more.
        self._stopped = True
        distributed.all_reduce(codes, distributed.ReduceOp.MAX, self.group)
        highest, lowest = codes.abs().tolist()
        if highest == FAILED:
            causes = self._gather_objects(failure and (type(failure).__name__, str(failure)))
            rank, (kind, message) = next(pair for pair in enumerate(causes) if pair[1])
            if failure is not None:
                raise failure
            known = kind in ("ValueError", "TypeError", "MemoryError")
            raise (getattr(builtins, kind) if known else RuntimeError)(f"on rank {rank}: {message}")
        if highest != lowest:
            steps = self._gather_objects(step)
            rank = next(rank for rank, own in enumerate(steps) if own != steps[0])
            raise RuntimeError(OUT_OF_STEP.format(steps[0], rank, steps[rank]))
        self._stopped = False

    @contextmanager
    def fail_together(self) -> Iterator[None]:
        """Return a context in which an exception on one rank is also raised on the others, at their next collective."""
        try:
            yield
        except Exception as error:
            if not self._stopped:
                self._agree("an error", error)
            raise
        self._agree("the end")

    def _gather_objects(self, value: Any) -> list[Any]:
        values = [None] * self.size
        distributed.all_gather_object(values, value, self.group)
        return values

    def gather(self, value: Any) -> list[Any]:
        """Collect one small Python value from every rank, in the order of the ranks."""
        self._agree("a gathering")
        return self._gather_objects(value)

    def require_same(self, **values: Any) -> None:
        first, *others = self.gather(values)
        for rank, theirs in enumerate(others, 1):
            for name in first | theirs:
                if theirs.get(name) != first.get(name):
                    raise ValueError(
                        f"{name} is {first.get(name)!s:.60} on rank 0 but {theirs.get(name)!s:.60} on rank {rank}; "
                        "give all ranks the same"
                    )

    def require_same_options(self, **options: Any) -> None:
        """Raise if a number, string or None among the keywords differs between ranks; `progress` may differ."""
        plain = {name: own for name, own in options.items() if own is None or isinstance(own, (int, float, str))}
        self.require_same(**plain | {"progress": None})

    def reduce(self, value: Tensor, how: str = "SUM") -> Tensor:
        """All-reduce a tensor over the ranks with the named `ReduceOp`, such as SUM or MIN, without a gradient."""
        self._agree(f"a {how.lower()} of {value.dtype}{list(value.shape)}")
        result = value.detach().resolve_conj().to(self._choose_device(value))
        result = result.clone(memory_format=torch.contiguous_format)
        parts = torch.view_as_real(result) if result.is_complex() else result
        distributed.all_reduce(parts, getattr(distributed.ReduceOp, how), self.group)
        return result.to(value.device)

    def sum_parts(self, part: Tensor) -> Tensor:
        return attach_adjoint(self.reduce, Tensor.clone, part)

    def share(self, value: Tensor) -> Tensor:
        """Return a replicated tensor unchanged, with a backward pass that sums its gradient over all ranks."""
        return attach_adjoint(Tensor.clone, self.reduce, value) if value.requires_grad else value

    def join(self, part: Tensor, axis: int, lengths: Sequence[int]) -> Tensor:
        """All-gather the ranks' shards and concatenate them along an axis, on which their sizes are `lengths`."""
        return attach_adjoint(partial(self._join, axis, lengths), partial(self._split, axis, lengths), part)

    def split(self, whole: Tensor, axis: int, lengths: Sequence[int]) -> Tensor:
        """Split a replicated tensor along an axis into shards of the given lengths, and return this rank's shard."""
        return attach_adjoint(partial(self._split, axis, lengths), partial(self._join, axis, lengths), whole)

    def _split(self, axis: int, lengths: Sequence[int], whole: Tensor) -> Tensor:
        return whole.split(list(lengths), axis)[self.rank].clone(memory_format=torch.contiguous_format)

    def _join(self, axis: int, lengths: Sequence[int], part: Tensor) -> Tensor:
        shape = list(part.shape)
        if shape[axis] != lengths[self.rank]:
            raise ValueError(f"a result has shape {tuple(shape)}, but the shard's axis {axis} has {lengths[self.rank]}")
        shape[axis] = sum(lengths)
        places = (whole := part.new_empty(shape)).split(list(lengths), axis)
        sends = [(rank, part) for rank in range(self.size) if part.numel()]
        self.exchange(sends, [pair for pair in enumerate(places) if pair[1].numel()], f"a join of {part.dtype}{shape}")
        return whole

    def exchange(self, sends: Sequence[tuple[int, Tensor]], places: Sequence[tuple[int, Tensor]], step: str) -> None:
        """Send and receive tensors point to point, given (rank, tensor) pairs to send and (rank, buffer) pairs to fill.

        The messages between two ranks are matched in order.
        """
        self._agree(step)
        kept = iter([tensor for rank, tensor in sends if rank == self.rank])
        copies = [(place, next(kept)) for rank, place in places if rank == self.rank]
        operations, peers = [], distributed.get_process_group_ranks(self.group or distributed.group.WORLD)
        for call, pairs in [(distributed.irecv, places), (distributed.isend, sends)]:
            counts = [0] * self.size
            for rank, tensor in pairs:
                if rank != self.rank:
                    buffer = tensor.resolve_conj().to(self._choose_device(tensor)).contiguous()
                    if call is distributed.irecv and buffer is not tensor:
                        copies.append((tensor, buffer))
                    raw = buffer.view(-1).view(torch.uint8)
                    operations.append(distributed.P2POp(call, raw, peers[rank], self.group, counts[rank]))
                    counts[rank] += 1
        for request in distributed.batch_isend_irecv(operations) if operations else ():
            request.wait()
        for place, buffer in copies:
            place.copy_(buffer)


# Seconds between looks at the store. A blocking read would keep the process from handling signals.
LOOK_EVERY = 0.02


class Start(NamedTuple):
    """The result of a torchrun rendezvous: this process's rank, the world size, restart count and key-value store."""

    rank: int
    size: int
    restarts: int
    store: Any

    def form_group(self, backend: str, timeout: timedelta) -> None:
        """Initialise the default `torch.distributed` process group from this rendezvous."""
        self.store.set_timeout(timeout)
        store = distributed.PrefixStore("group", self.store)
        distributed.init_process_group(backend, store=store, rank=self.rank, world_size=self.size, timeout=timeout)


def make_store_prefix(restarts: int) -> str:
    return f"torchpdhg/{restarts}"


def meet_ranks(seconds: float) -> Start:
    """Wait up to `seconds` for the other ranks, at the address in torchrun's environment variables.

    torchrun keeps its store when it restarts the ranks, with their old addresses in it. Its own count of restarts
    can differ from machine to machine, so rank 0 keeps the count in the store, and tells it to each rank that asks.
    """
    store, rank, size = next(distributed.rendezvous("env://", timeout=timedelta(seconds=seconds)))
    desk, deadline = distributed.PrefixStore("torchpdhg", store), time.monotonic() + seconds

    def wait_until(done: Callable[[], bool]) -> None:
        while not done():
            if time.monotonic() > deadline:
                raise TimeoutError(f"not all {size} ranks have started within {seconds:g} s")
            time.sleep(LOOK_EVERY)

    def answer_all() -> bool:
        for ticket in range(len(answered) + 1, desk.add("asked", 0) + 1):
            desk.set(f"answer/{ticket}", str(restarts))
            answered.append(ticket)
        return desk.add(f"told/{restarts}", 0) == size - 1

    if rank == 0:
        answered: list[int] = []
        restarts = desk.add("starts", 1) - 1
        wait_until(answer_all)
    else:
        answer = f"answer/{desk.add('asked', 1)}"
        wait_until(lambda: desk.check([answer]))
        restarts = int(desk.get(answer))
        desk.add(f"told/{restarts}", 1)
    return Start(rank, size, restarts, distributed.PrefixStore(make_store_prefix(restarts), store))


def choose_backend(start: Start, gpu: int | None) -> str:
    """Choose the `torch.distributed` backend: NCCL and gloo if each rank has its own GPU, and otherwise gloo alone."""
    start.store.set(f"gpu/{start.rank}", "none" if gpu is None else str(torch.cuda.get_device_properties(gpu).uuid))
    gpus = {start.store.get(f"gpu/{rank}") for rank in range(start.size)} - {b"none"}
    return "cpu:gloo,cuda:nccl" if len(gpus) == start.size else "gloo"
