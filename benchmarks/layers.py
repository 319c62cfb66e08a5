"""TV on a network's feature maps beside a convolution, and an iteration of TGV on a volume beside one of TV."""

import time
from functools import partial

import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, table
from tests.support import volumes

FEATURES = [(16, 256, 14, 14), (16, 64, 56, 56)]
SIDE, ITERATIONS = 128, 100


def best_times(calls, turns):
    """Each call's least warm time: processor time on one thread, which others' work hardly moves, else wall time."""
    clock = time.process_time if torch.get_num_threads() == 1 else time.perf_counter

    def once(call):
        start = clock()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        return clock() - start

    return [min(each) for each in zip(*([once(call) for call in calls] for _ in range(turns)), strict=True)]


def compare(case, calls, beside, turns, count=1):
    ours, theirs = best_times(calls, turns)
    return [case, milliseconds(ours / count), beside, milliseconds(theirs / count), f"{ours / theirs:.2g}× as long"]


def feature_maps(shape, device):
    x, seed = (noisy(torch.zeros(shape), 1.0, index).to(device) for index in range(2))
    x, channels = x.relu().requires_grad_(), shape[1]
    layer = pdhg.nn.TVLayer(torch.full((channels,), 0.1), learnable=True, iterations=20, per_channel=True)
    layers = layer.to(device), torch.nn.Conv2d(channels, channels, 3, padding=1, device=device)
    calls = [lambda own=own: torch.autograd.grad(own(x), [x, *own.parameters()], seed) for own in layers]
    return compare(f"`TVLayer` on {'×'.join(map(str, shape))}", calls, "A 3×3 convolution", 5)


def volume(device):
    y = noisy(volumes.voxels(volumes.balls(), SIDE).float()).to(device)
    solve = partial(pdhg.denoise, weight=0.1, ndim=3, tol=0, max_iter=ITERATIONS)
    calls = [partial(solve, y, regularizer=name) for name in ("tgv", "tv")]
    return compare(f"An iteration of TGV on {SIDE}³", calls, "One of TV", 2, ITERATIONS)


def run(options):
    rows = [*(feature_maps(shape, options.device) for shape in FEATURES), volume(options.device)]
    table("Feature maps and volumes", ["Case", "Ours", "Beside", "Theirs", "Ratio"], rows)
