"""Operators and functions given as a user's own, beside the library's."""

import math
from functools import partial

import torch
from torch.nn.functional import conv2d

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, photograph, side_by_side, table
from benchmarks.steps import gaussian_kernel
from torchpdhg.operators import Convolution, Custom, Gradient, Radon

SIDE = 256


def own_l1():
    def prox(x, step):
        return x.sign() * (x.abs() - step).relu()

    def conjugate(y):
        return torch.where(y.abs().flatten(1).amax(1) <= 1, 0.0, math.inf)

    return pdhg.functions.Prox(prox, lambda x: x.abs().flatten(1).sum(1), conjugate)


def row(name, *calls):
    solutions, times = [call() for call in calls], side_by_side(calls, 1)
    cells = [f"{int(each.iterations)}, in {milliseconds(time)}" for each, time in zip(solutions, times, strict=True)]
    return [name, *cells, f"{float(solutions[1].objective / solutions[0].objective) - 1:+.0e}"]


def compare_prepared(x, device):
    kernel, rows = gaussian_kernel().to(device), []
    blur, motion = Convolution(kernel), torch.eye(9, device=device)[None, None] / 9
    for name, A, weight in [
        ("Gaussian, by FFT", Custom(blur.forward, blur.adjoint), 1e-3),
        ("The same with the default weight", Custom(blur.forward, blur.adjoint), None),
        ("Motion, by `conv2d` and autograd", Custom(partial(conv2d, weight=motion, padding=4), like=x), 1e-3),
    ]:
        example, y = (noisy(A(x.to(device)).cpu(), 0.01, seed).to(device) for seed in (1, 2))
        fast = pdhg.prepare(pdhg.reconstruct, A, example, weight)
        plain, ready = side_by_side([partial(pdhg.reconstruct, A, y, weight), partial(fast, y)], 3)
        rows.append([name, milliseconds(plain), milliseconds(ready), f"{ready / plain:.2f}"])
    table("A blur of one's own", ["Blur", "Plain call", "Prepared", "Ratio"], rows)


@torch.no_grad()
def run(options):
    x, angles, rows = photograph(SIDE)[None, None], torch.arange(90) * math.pi / 90, []
    for name, A, noise, weight, settings in [
        ("Gaussian blur, circular", Convolution(gaussian_kernel()), 0.01, 1e-3, {}),
        ("The same, reflected borders", Convolution(gaussian_kernel(), padding="reflect"), 0.01, 1e-3, {}),
        (
            "Diagonal motion of 15 pixels, zero padding",
            Convolution(torch.eye(15) / 15, padding="zeros"),
            0.02,
            3e-3,
            {},
        ),
        ("Parallel beam, 90 views", Radon(angles, SIDE), 0.5, 2.0, {}),
        (
            "Fan beam, 45 views, x ≥ 0",
            Radon(2 * angles[::2], SIDE, source_distance=500),
            0.5,
            2.0,
            {"bounds": (0, None)},
        ),
    ]:
        y, A = noisy(A(x), noise).to(options.device), A.to(options.device)
        operators = A, Custom(A.forward, A.adjoint)
        rows.append(row(name, *(partial(pdhg.reconstruct, each, y, weight, **settings) for each in operators)))
    denoise = partial(pdhg.denoise, noisy(x).to(options.device), 0.1, certify=True)
    priors = [(g, Gradient()) for g in (pdhg.functions.L1(), own_l1())]
    rows.append(row("ℓ₁ of the gradient, certified", *(partial(denoise, regularizer=prior) for prior in priors)))
    compare_prepared(x, options.device)
    table(f"Iterations of default calls at {SIDE}²", ["Part", "The library's", "Given as one's own", "Objective"], rows)
