"""Cases for `benchmarks.report`, each of which goes wrong in its own way."""

import itertools
import os
import time
import warnings

import torch

import torchpdhg as pdhg
from benchmarks.report_cases import TV, Case

builds = itertools.count(1)


def wrong(device, side):
    """Its first build is the device's, and its second the CPU's."""
    answer = torch.ones(side) * 1.01 ** next(builds)
    return lambda: answer


def not_a_number(device, side):
    return lambda: torch.full((side,), torch.nan)


def unfused(device, side):
    y = torch.rand(side, side)
    return lambda: pdhg.denoise(y, 0.1, backend="torch", tol=0, max_iter=2).x


def distrusted(device, side):
    return lambda: warnings.warn("the Triton kernel failed its check on cuda:0", stacklevel=1) or torch.ones(1)


CASES = {
    "right": Case(lambda device, side: lambda: torch.ones(side), (), 1e-3),
    "wrong": Case(wrong, (), 1e-3),
    "not_a_number": Case(not_a_number, (), 1e-3),
    "unfused": Case(unfused, (TV,), 1e-3),
    "distrusted": Case(distrusted, (), 1e-3),
    "raises": Case(lambda device, side: lambda: 1 / 0, (), 1e-3),
    "crashes": Case(lambda device, side: lambda: print("last words", flush=True) or os._exit(3), (), 1e-3),
    "hangs": Case(lambda device, side: lambda: time.sleep(3600), (), 1e-3),
}
