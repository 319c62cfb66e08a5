"""2-D TV beside deepinv, the speed of memory, prox_tv and an eager loop."""

from functools import partial

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import least_count, milliseconds, noisy, photograph, seconds, total_variation
from benchmarks.eager import eager_tv
from benchmarks.ratios.rows import faster, peer

ACCURACY, SIDE, COUNT = 1e-4, 4096, 100
# The best of the grid in the `denoising` suite.
DEEPINV_STEPS = {"tau": 0.05, "rho": 1.9}


def _good(y, weight, penalty, **options):
    reference = pdhg.denoise(y.double(), weight, tol=1e-6, max_iter=50_000, **options)
    lowest = float(reference.objective - reference.gap)

    def good(x):
        x = np.asarray(torch.as_tensor(x).cpu(), np.float64).reshape(y.shape)
        return np.square(x - y.numpy()).sum() / 2 + weight * penalty(x) <= lowest * (1 + ACCURACY)

    return good


def bandwidth(device):
    """Bytes read and written per second by the best of a copy, an addition and an update in place."""
    a, b, c = (torch.ones(2 * SIDE**2, device=device) for _ in range(3))
    calls = [(2, lambda: c.copy_(a)), (3, lambda: torch.add(a, b, out=c)), (3, lambda: c.add_(a))]
    return max(arrays * a.nbytes / seconds(call, 9) for arrays, call in calls)


def streaming(device):
    y, rows = noisy(photograph()), []
    if (deepinv := peer("deepinv")) is not None:

        def theirs(count):
            return deepinv.models.TVDenoiser(n_it_max=count, crit=0, **DEEPINV_STEPS)(y[None, None].to(device), 0.1)

        good = _good(y, 0.1, total_variation)
        tuned = partial(theirs, least_count(lambda count: good(theirs(count)), 96))
        rows.append(faster("512², weight 0.1", partial(pdhg.denoise, y.to(device), 0.1), "deepinv, tuned", tuned))
    large, speed = noisy(photograph().repeat(SIDE // 512, SIDE // 512)).to(device), bandwidth(device)
    each, streamed = seconds(lambda: pdhg.denoise(large, 0.1, tol=0, max_iter=COUNT), 3) / COUNT, 36 * SIDE**2 / speed
    beside = f"36 bytes a pixel at {speed / 1e9:.0f} GB/s", milliseconds(streamed)
    return [*rows, ["4096², one iteration", milliseconds(each), *beside, f"{streamed / each:.3g}× as fast"]]


def heavy(device):
    if (prox_tv := peer("prox_tv")) is None:
        return []
    y = noisy(photograph())
    good = _good(y, 2.0, lambda x: sum(abs(np.diff(x, axis=a)).sum() for a in (0, 1)), regularizer="tv_aniso")

    def theirs(count):
        return prox_tv.tv1_2d(y.double().numpy(), 2.0, n_threads=torch.get_num_threads(), max_iters=count)

    ours = partial(pdhg.denoise, y.to(device), 2.0, regularizer="tv_aniso")
    count = least_count(lambda count: good(theirs(count)), 64)
    return [faster("512², anisotropic, weight 2", ours, f"prox_tv, {count} rounds", partial(theirs, count))]


def _both_ways(forward, *inputs):
    return torch.autograd.grad(forward(*inputs).square().sum(), inputs)


def gradients(device):
    def fixed(y, weight, **options):
        return pdhg.denoise(y, weight, tol=0, max_iter=COUNT, **options).x

    rows, eager = [], partial(eager_tv, iterations=COUNT)
    for name, y in [("8×128²", photograph(128).expand(8, 1, -1, -1)), ("one 512²", photograph()[None, None])]:
        inputs = noisy(y).to(device).requires_grad_(), torch.full(y.shape, 0.1, device=device, requires_grad=True)
        ours, theirs = (partial(_both_ways, forward, *inputs) for forward in (fixed, eager))
        rows.append(faster(f"Forward plus backward, {name}", ours, "An eager loop", theirs))
    inputs = noisy(photograph(256)).to(device).requires_grad_(), torch.tensor(0.1, device=device, requires_grad=True)
    ours, theirs = (
        partial(_both_ways, partial(fixed, regularizer="tgv", backend=b), *inputs) for b in ("auto", "torch")
    )
    return [*rows, faster("The same for TGV, 256²", ours, "Our torch path", theirs)]
