"""TV denoising of a 512×512 photograph, beside scikit-image, PyProximal, deepinv and an eager loop."""

from functools import partial

import deepinv
import numpy as np
import pylops
import pyproximal
import torch
from pyproximal.optimization.primaldual import PrimalDual
from skimage.restoration import denoise_tv_chambolle

import torchpdhg as pdhg
from benchmarks.common import (
    best_on_grid,
    first_reaching,
    least_count,
    milliseconds,
    noisy,
    photograph,
    side_by_side,
    table,
    total_variation,
)
from benchmarks.eager import eager_tv

WEIGHT, ACCURACY = 0.1, 1e-4


def run(options):
    image = noisy(photograph())
    y, on_device = image.numpy(), image.to(options.device)
    reference = pdhg.denoise(image.double(), WEIGHT, tol=1e-7)
    lowest = float(reference.objective - reference.gap)

    def error(x):
        x = np.asarray(x.cpu() if isinstance(x, torch.Tensor) else x, np.float64).reshape(y.shape)
        return (np.square(x - y).sum() / 2 + WEIGHT * total_variation(x)) / lowest - 1

    def good(x):
        return error(x) <= ACCURACY

    def with_skimage(count):
        return denoise_tv_chambolle(y, WEIGHT, eps=0, max_num_iter=count)

    def with_pyproximal(tau, count, callback=None):
        f, g = pyproximal.L2(b=y.ravel()), pyproximal.L21(ndim=2, sigma=WEIGHT)
        K = pylops.Gradient(y.shape, edge=False, kind="forward", dtype="float32")
        return PrimalDual(f, g, K, y.ravel(), tau, 1 / (8 * tau), niter=count, callback=callback)

    def with_deepinv(tau, rho, count):
        # A fresh instance each time, since it warm-starts itself.
        return deepinv.models.TVDenoiser(tau=tau, rho=rho, n_it_max=count, crit=0)(on_device[None, None], WEIGHT)

    def plain_count(tau, cap):
        """PyProximal's iteration is plain Chambolle-Pock, so the fused solver can search its grid quickly."""
        settings = {"method": "chambolle_pock", "tau": tau, "tol": 0, "max_iter": cap, "check_every": 4}
        solution = pdhg.denoise(image, WEIGHT, callback=lambda s: bool(good(s.x)), **settings)
        return int(solution.iterations) if good(solution.x) else None

    def deepinv_count(steps, cap):
        return least_count(lambda n: good(with_deepinv(*steps, n)), cap) if good(with_deepinv(*steps, cap)) else None

    _, plain = best_on_grid(plain_count, (0.04, 0.03, 0.05, 0.02, 0.07), start=400)
    grid = [(tau, rho) for rho in (1.9, 1.85, 1.95, 1.8) for tau in (0.03, 0.04, 0.022, 0.05)]
    _, tuned = best_on_grid(deepinv_count, grid, start=110)
    peers = {
        "scikit-image `denoise_tv_chambolle`": (
            with_skimage,
            least_count(lambda n: good(with_skimage(n)), 1024),
        ),
        f"PyProximal `PrimalDual`, tuned (τ = {plain})": (
            partial(with_pyproximal, plain),
            first_reaching(partial(with_pyproximal, plain), good, 2000),
        ),
    }
    for label, steps, start in [
        ("its own steps", (0.01, 1.99), 512),
        (f"tuned (τ = {tuned[0]}, ρ = {tuned[1]})", tuned, 128),
    ]:
        call = partial(with_deepinv, *steps)
        peers[f"deepinv `TVDenoiser`, {label}"] = (
            call,
            least_count(lambda n, call=call: good(call(n)), start),
        )
    loop = partial(eager_tv, on_device, WEIGHT)
    peers["Eager torch loop, accelerated"] = (loop, first_reaching(loop, good, 2000))

    default = partial(pdhg.denoise, on_device, WEIGHT)
    solution, (ours, *durations) = default(), side_by_side([default, *(partial(*peer) for peer in peers.values())], 3)
    rows = [
        [
            "torchpdhg `denoise(y, 0.1)`",
            int(solution.iterations),
            f"{error(solution.x):.1e}",
            milliseconds(ours),
            "1",
        ]
    ]
    for (name, (call, count)), duration in zip(peers.items(), durations, strict=True):
        rows.append([name, count, f"{error(call(count)):.1e}", milliseconds(duration), f"{duration / ours:.0f}×"])
    table(
        "512×512 TV denoising to a relative error of 1e-4",
        ["Way", "Iterations", "Error", "Time", "Over ours"],
        rows,
    )
