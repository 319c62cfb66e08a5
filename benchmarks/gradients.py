"""Forward plus backward through TV denoising of 8×1×128×128 images with a weight map."""

import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, photograph, seconds, table
from benchmarks.eager import eager_tv
from benchmarks.memory import extra_bytes


def _training_step(mode, count, device, batch=8, side=128):
    y = noisy(photograph(side).expand(batch, 1, side, side)).to(device).requires_grad_()
    weight = (0.05 + 0.1 * torch.rand(y.shape, generator=torch.Generator().manual_seed(1))).to(device).requires_grad_()

    def step():
        if mode == "eager":
            x = eager_tv(y, weight, count)
        else:
            x = pdhg.denoise(y, weight, tol=0, max_iter=count, grad=mode).x
        torch.autograd.grad(x.square().sum(), [y, weight])

    return step


def _with_warm_up(mode, count, device):
    return _training_step(mode, min(count, 300), device, 2, 64), _training_step(mode, count, device)


def run(options):
    cases = [
        ("eager", 100),
        ("unroll", 100),
        ("checkpoint", 100),
        ("implicit", 100),
        ("implicit", 1000),
        ("implicit", 10_000),
    ]
    times = [seconds(_training_step(*case, options.device), 7 if case[1] == 100 else 1) for case in cases]
    peaks = [extra_bytes(_with_warm_up, *case, options.device) for case in cases]
    rows = [
        [
            "Autograd through the eager loop" if mode == "eager" else f'`grad="{mode}"`',
            count,
            milliseconds(duration),
            f"{times[0] / duration:.1f}×" if count == 100 else "",
            f"{peak / 2**20:.1f} MB",
            f"{peak / peaks[0]:.3f}",
        ]
        for (mode, count), duration, peak in zip(cases, times, peaks, strict=True)
    ]
    table(
        "Forward plus backward, 8×1×128×128",
        ["Way", "Iterations", "Time", "Speed-up", "Peak memory", "Share"],
        rows,
    )
