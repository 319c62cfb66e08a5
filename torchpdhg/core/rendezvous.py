"""Forming the process group of the ranks that `torchrun` has started, or has started again."""

import time
from collections.abc import Callable
from datetime import timedelta
from typing import Any, NamedTuple

import torch
from torch import distributed

# Seconds between looks at the store. A blocking read would keep the process from handling signals.
LOOK_EVERY = 0.02


class Start(NamedTuple):
    """One start of all the ranks: this one's place, how many starts came before, and a store with no keys of those."""

    rank: int
    size: int
    restarts: int
    store: Any

    def form_group(self, backend: str, timeout: timedelta) -> None:
        """Make these ranks the default process group."""
        self.store.set_timeout(timeout)
        store = distributed.PrefixStore("group", self.store)
        distributed.init_process_group(backend, store=store, rank=self.rank, world_size=self.size, timeout=timeout)


def prefix_of(restarts: int) -> str:
    return f"torchpdhg/{restarts}"


def meet_ranks(seconds: float) -> Start:
    """Wait so long for the other ranks, at the address in torchrun's variables.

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
    return Start(rank, size, restarts, distributed.PrefixStore(prefix_of(restarts), store))


def choose_backend(start: Start, gpu: int | None) -> str:
    """The backends for ranks on these GPUs, or on none. NCCL needs each rank to have a GPU to itself."""
    start.store.set(f"gpu/{start.rank}", "none" if gpu is None else str(torch.cuda.get_device_properties(gpu).uuid))
    gpus = {start.store.get(f"gpu/{rank}") for rank in range(start.size)} - {b"none"}
    return "cpu:gloo,cuda:nccl" if len(gpus) == start.size else "gloo"
