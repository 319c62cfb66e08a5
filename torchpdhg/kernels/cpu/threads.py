"""Worker threads of the library's own. Numba's thread pool would not survive a fork."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

# Fewer updates than this take less time than waking a thread.
LEAST_SHARE = 250_000


def thread_count(updates: int) -> int:
    return max(1, min(torch.get_num_threads(), updates // LEAST_SHARE))


@cache
def _pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the limit costs nothing.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchpdhg")


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def run_all(job: Callable[[Any], None], shares: Sequence[Any]) -> None:
    """Run the first share here and the others on workers."""
    futures = [_pool().submit(job, share) for share in shares[1:]]
    try:
        job(shares[0])
    finally:
        # The workers write through raw addresses, so the tensors must outlive them, interrupt or not.
        if futures:
            wait(futures)
    for future in futures:
        future.result()
