"""Iterations of `method="auto"` against plain Chambolle-Pock with its best steps."""

import math

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import best_on_grid, noisy, photograph, quietly, table
from torchpdhg.functions import Conjugate, Simplex
from torchpdhg.operators import Convolution, Matrix

ACCURACY = 1e-4
# τ from 1e-5 to 100, four to a decade; σ is the largest that converges, so τ/σ spans 14 decades.
GRID = 10 ** np.arange(-5, 2.01, 0.25)


def gaussian_kernel(width=2.0, size=13):
    profile = torch.exp(-0.5 * ((torch.arange(size) - size // 2) / width) ** 2)
    return torch.outer(profile, profile) / profile.sum() ** 2


def problems(seed=0, name="camera", size=128):
    """Each as a function of `solve`'s keywords, in float64."""
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    image = photograph(size, name).double()
    y = noisy(image, seed=seed)
    impulses = torch.where(normal(size, size).abs() > 1.28, (normal(size, size) > 0).double(), image)
    kernel = gaussian_kernel().double()
    blurred = noisy(Convolution(kernel)(image[None])[0], 0.01, seed)
    known = normal(size, size) > 0.5
    A = normal(100, 300) / 10
    scaled = A * torch.logspace(-1.5, 1.5, 300)
    sparse_b = scaled @ (normal(300) * (normal(300) > 1.5)) + 0.01 * normal(100)
    steps_b = A @ (normal(15) * (normal(15) > 0)).repeat_interleave(20) + 0.01 * normal(100)
    payoff = Matrix(normal(100, 150) + 0.5)
    mixed = torch.full((1, 150), 1 / 150, dtype=torch.float64)
    return {
        "ROF": lambda **o: pdhg.denoise(y, 0.1, **o),
        "TV-L1": lambda **o: pdhg.denoise(impulses, 0.7, fidelity="l1", **o),
        "TGV": lambda **o: pdhg.denoise(y, 0.1, regularizer="tgv", **o),
        "Deblurring": lambda **o: pdhg.deblur(blurred, kernel, 1e-3, **o),
        "Inpainting": lambda **o: pdhg.inpaint(image, known, 0.02, **o),
        "LASSO, columns scaled over 3 decades": lambda **o: pdhg.lasso(scaled, sparse_b, 0.1, **o),
        "Fused LASSO": lambda **o: pdhg.fused_lasso(A, steps_b, 0.01, 0.1, **o),
        "Matrix game": lambda **o: pdhg.solve(Simplex(), Conjugate(Simplex()), payoff, mixed, **o),
    }


def iterations_to(problem, target, cap, **options):
    """The first multiple of 10 at which the objective is below `target`, or None."""

    def reached(solution):
        return bool(solution.objective <= target)

    solution = quietly(problem, tol=0, max_iter=cap, check_every=10, callback=reached, **options)
    return int(solution.iterations) if reached(solution) else None


def target_of(problem):
    optimum = float(quietly(problem, tol=1e-7, max_iter=30_000).objective)
    return optimum + ACCURACY * abs(optimum)


def plain_chambolle_pock(problem, target, start=300):
    def count_for(tau, cap):
        return iterations_to(problem, target, cap, method="chambolle_pock", tau=float(tau))

    return best_on_grid(count_for, sorted(GRID, key=lambda tau: abs(math.log(tau / 0.03))), start=start)


def run(options):
    rows, ratios = [], []
    for name, problem in problems().items():
        target = target_of(problem)
        ours, default = iterations_to(problem, target, 20_000), problem()
        plain, tau = plain_chambolle_pock(problem, target, start=3 * ours)
        ratios.append(ours / (plain or 20_000))
        best = f"{plain} (τ = {tau:.2g})" if plain else "over 20000"
        rows.append([name, default.method, ours, best, f"{ratios[-1]:.2f}", int(default.iterations)])
    rows.append(["Geometric mean", "", "", "", f"{np.exp(np.mean(np.log(ratios))):.2f}", ""])
    header = ["Problem", "`auto` picks", "`auto`", "Best plain", "Ratio", "Default call stops at"]
    table("Iterations to a relative objective error of 1e-4", header, rows)
