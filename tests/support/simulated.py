"""Running a test on the simulated GPU, in one child process that has Triton's interpreter and lasts for all tests."""

import faulthandler
import functools
import importlib
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import pytest
import torch

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate


def _start():
    os.environ["TRITON_INTERPRET"] = "1"
    torch.set_num_threads(1)
    faulthandler.enable()


@functools.cache
def _get_child():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start)


def _run(module, name, arguments):
    test = getattr(importlib.import_module(module), name).__wrapped__
    torch.manual_seed(0)
    with warnings.catch_warnings(), simulate():
        warnings.filterwarnings("error", module="torchpdhg")
        warnings.filterwarnings("error", category=pdhg.ConvergenceWarning)
        try:
            test(**arguments)
        except pytest.fail.Exception as failure:  # It cannot be pickled.
            raise AssertionError(str(failure)) from None


def on_simulated_cuda(test):
    """The test runs inside `simulate()`, and may open further blocks to count. Its arguments must pickle.

    Put this below the marks. The child's asserts show no values, so give them as the message.
    """

    @functools.wraps(test)
    def run(**arguments):
        pytest.importorskip("triton", minversion="3.6")
        try:
            _get_child().submit(_run, test.__module__, test.__name__, arguments).result()
        except BrokenProcessPool:
            # The next test gets a new child.
            _get_child.cache_clear()
            raise

    return run
