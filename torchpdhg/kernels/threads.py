"""Running the parts of a CPU kernel's work in parallel, on as many threads as torch uses.

After each of its own operations, torch's OpenMP threads spin for milliseconds and would compete with any
others, so on Linux the shares run on those very threads. They do not survive a fork (nor does Numba's
pool), so a forked process, like any other platform, gets plain threads.
"""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import torch

# Fewer updates than this take less time than starting a thread on them.
LEAST_SHARE = 250_000

_BODY = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
_forked = False


def count_threads(updates: int) -> int:
    return max(1, min(torch.get_num_threads(), updates // LEAST_SHARE))


@cache
def _find_openmp() -> Any:
    if sys.platform != "linux" or not torch.backends.openmp.is_available():
        return None
    return getattr(ctypes.CDLL(None), "GOMP_parallel", None)


@cache
def _get_pool() -> ThreadPoolExecutor:
    # Threads start on demand, so the limit costs nothing.
    return ThreadPoolExecutor(max_workers=256, thread_name_prefix="torchpdhg")


def _note_fork() -> None:
    global _forked
    _forked = True
    _get_pool.cache_clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def run_all(job: Callable[[Any], None], shares: Sequence[Any]) -> None:
    """Call `job` on each item of `shares`, in parallel threads.

    It returns, or raises, only when no job is running, since jobs write through raw addresses.
    """
    if len(shares) == 1:
        return job(shares[0])
    waiting, errors = list(shares), []

    def work(_: Any = None) -> None:
        try:
            while (share := _pop(waiting)) is not None:
                job(share)
        except BaseException as error:
            errors.append(error)

    if _forked or _find_openmp() is None:
        futures = [_get_pool().submit(work) for _ in shares[1:]]
        try:
            work()
        finally:
            wait(futures)
    else:
        _find_openmp()(_BODY(work), None, len(shares), 0)
    if errors:
        raise errors[0]


def run_in_shares(job: Callable[[int, int], None], length: int, updates: int) -> None:
    """Split `range(length)` into equal parts, and call `job(low, high)` on each in parallel.

    `updates` is the amount of work, which decides how many threads are worth starting.
    """
    threads = min(count_threads(updates), max(length, 1))
    run_all(lambda part: job(length * part // threads, length * (part + 1) // threads), range(threads))


def _pop(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None
