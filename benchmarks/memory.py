"""Peak memory as the operating system sees it, so that kernels' own workspaces count too. Linux only."""

import multiprocessing
import os
import re
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch


def _status(field):
    return 1024 * int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text("utf-8"))[1])


def _measure(prepare, arguments):
    warm_up, call = prepare(*arguments)
    warm_up()
    if torch.cuda.is_initialized():
        before = torch.cuda.memory_allocated()
        torch.cuda.reset_peak_memory_stats()
        call()
        return torch.cuda.max_memory_allocated() - before
    Path("/proc/self/clear_refs").write_text("5")
    before = _status("VmRSS")
    call()
    return _status("VmHWM") - before


def extra_bytes(prepare, *arguments):
    """The rise in memory during a call, in a new process. `prepare(*arguments)` gives a warm-up and the call."""
    # Freed blocks then go back to the system at once, instead of hiding the next peak.
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "16384"
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_measure, prepare, arguments).result()
    finally:
        del os.environ["MALLOC_MMAP_THRESHOLD_"]


def peak_in_new_process(code):
    """The resident peak of a whole Python process, torch included."""
    code += "; from benchmarks.memory import _status; print(_status('VmHWM'))"
    return int(subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stdout)
