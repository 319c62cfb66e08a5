"""A command under `torchrun`: joining the other ranks, and stopping all of them when one fails or is lost."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from typing import Any, NoReturn

import torch
from torch import distributed

from torchpdhg.core.ranks import Ranks, choose_backend, make_store_prefix, meet_ranks
from torchpdhg.workflow.console import EXPECTED_ERRORS

# In seconds: between looks at the others, the silence after which a rank counts as lost, the same while they start,
# and how long a stopped rank may take to remove its temporary files.
LOOK_EVERY, SILENCE, FIRST_SILENCE, GRACE = 0.5, 60, 300, 5
# A rank waits for as long as another may work, since the heartbeat tells whether that one lives.
LONGEST_WAIT = timedelta(days=30)
AGAIN = "start the command again to go on from its finished parts"
LOST = f"stopped, because a rank died or was terminated; {AGAIN}"


class _Watch(threading.Thread):
    """A heartbeat thread, which stops this process when another rank fails or falls silent.

    It raises this rank's count in torchrun's store, and reads the next rank's count and any reason to stop.
    """

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.rank, self.size, self.ended = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"]), threading.Event()
        self.store: Any = None
        self.restarts = 0
        self._first = threading.Lock()

    def report(self, cause: str) -> None:
        """Print the fatal error `cause`, unless another rank has already printed one."""
        if not self._first.acquire(blocking=False):
            return
        try:
            first = self.store.add("stopped", 1) == 1
        except (RuntimeError, AttributeError):
            # The ranks' TCP store is unreachable, so one rank on each machine prints.
            first = os.environ.get("LOCAL_RANK", str(self.rank)) == "0"
        if first:
            print(f"torchpdhg: error: {cause}", file=sys.stderr, flush=True)

    def run(self) -> None:
        try:
            cause = self._wait_for_trouble()
        except RuntimeError:
            cause = LOST
            # The store goes with the first machine, also at the proper end.
            self.ended.wait(2)
        if not self.ended.is_set():
            self.report(cause)
            signal.raise_signal(signal.SIGTERM)
            # A main thread that waits in a collective handles no signal.
            time.sleep(GRACE)
            os._exit(1)

    def _wait_for_trouble(self) -> str:
        """Send heartbeats until the command ends or another rank stops responding, and return the reason to stop."""
        address, port = os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"])
        client = distributed.TCPStore(address, port, timeout=timedelta(seconds=FIRST_SILENCE))
        client.set_timeout(timedelta(seconds=SILENCE))
        self.store = distributed.PrefixStore(make_store_prefix(self.restarts), client)
        neighbour, beats, heard = (self.rank + 1) % self.size, 0, time.monotonic()
        while not self.ended.wait(LOOK_EVERY) and not self.store.add("stopped", 0):
            self.store.add(str(self.rank), 1)
            if (now := self.store.add(str(neighbour), 0)) != beats:
                beats, heard = now, time.monotonic()
            elif time.monotonic() > heard + (limit := SILENCE if beats else FIRST_SILENCE):
                return f"stopped, because rank {neighbour} has not answered for {limit} s; {AGAIN}"
        return LOST


def run_on_ranks(run: Callable[[Ranks], int], on_cpu: bool, wording: Callable[[BaseException], str]) -> int:
    """Set up torchrun's process group, call `run` on this rank, and return the highest exit status of all ranks.

    After a failure, which `wording` describes, the process ends here, since torch would wait for the others.
    """
    watch = _Watch()

    def stop(*_: Any) -> NoReturn:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        watch.report(LOST)
        raise SystemExit(1)

    signal.signal(signal.SIGTERM, stop)
    try:
        start, gpu = meet_ranks(FIRST_SILENCE), None
        watch.restarts = start.restarts
        watch.start()
        if torch.cuda.is_available() and not on_cpu:
            torch.cuda.set_device(gpu := int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count())
        start.form_group(choose_backend(start, gpu), LONGEST_WAIT)
        status = max((ranks := Ranks()).gather(run(ranks)))
    except BaseException as error:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        lost = isinstance(error, distributed.DistError) or (isinstance(error, RuntimeError) and "gloo" in str(error))
        if isinstance(error, Exception) and not (lost or isinstance(error, EXPECTED_ERRORS)):
            sys.excepthook(*sys.exc_info())
        watch.report(wording(error) if isinstance(error, Exception) and not lost else LOST)
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(1)
    watch.ended.set()
    watch.join()
    distributed.destroy_process_group()
    return status
