"""The error bars of the learned regularizer: their coverage and their cost, beside deepinv's Langevin sampler."""

from functools import partial

import deepinv
import numpy as np
import torch
from scipy.stats import spearmanr
from torch.nn import functional

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, side_by_side, table, timed
from benchmarks.priors import BRAINS, EVERY, TASKS, heads, photographs, problems, psnr
from benchmarks.scans import cases
from torchpdhg.operators import Convolution, Identity

SAMPLED = {"regularizer": "learned", "samples": 16, "seed": 0}
SCORES = ["Covered", "In the least sure tenth", "Rank correlation"]
# A 90% interval reaches so many standard deviations to each side.
REACH = 1.645
LANGEVIN_SIDE, LANGEVIN_STEPS = 96, 2000


def score(x, std, truth, where=...):
    error, std = (x - truth.to(x.device)).abs()[where].flatten().cpu(), std[where].flatten().cpu()
    covered = (error <= REACH * std).float()
    return float(covered.mean()), float(covered[std >= std.quantile(0.9)].mean()), spearmanr(std, error).statistic


def format_scores(scores):
    covered, least_sure, correlation = scores
    return [f"{covered:.0%}", f"{least_sure:.0%}", f"{correlation:.2f}"]


def pictures(options):
    rows = []
    for task, level in TASKS:
        scores, regions = [], []
        for clean, _, _, call in problems(options, task, level):
            solution = call(**SAMPLED)
            scores.append(score(solution.x, solution.std, clean))
            found, drawn, true = (
                functional.avg_pool2d(own, 8) for own in (solution.x[0], solution.samples[:, 0], clean[0])
            )
            regions.append(score(found, (drawn - found).square().mean(0).sqrt(), true)[0])
        ratio = np.divide(*side_by_side([partial(call, **SAMPLED), partial(call, regularizer="learned")], 1))
        worst = f"{min(own[0] for own in scores):.0%}"
        cells = [*format_scores(np.mean(scores, 0)), worst, f"{np.mean(regions):.0%}", f"{ratio:.1f}×"]
        rows.append([f"{task}, {level:.0%} noise", *cells])
    lines = torch.arange(256, device=options.device) % 32 < 20
    known, scores = lines[:, None] | lines, []
    for clean, *_ in problems(options, "Inpainting", 0.01):
        solution = pdhg.inpaint(noisy(clean.cpu(), 0.01).to(clean.device), known, **SAMPLED)
        scores.append(score(solution.x, solution.std, clean, (..., ~known)))
    rows.append(["Inside holes of 12×12", *format_scores(np.mean(scores, 0)), f"{np.min(scores, 0)[0]:.0%}", "", ""])
    table("90% intervals", ["Task", *SCORES, "Worst image", "Means of 8×8", "Time over one solve"], rows)


def scans(options):
    rows = []
    for case in cases(options, BRAINS):
        solution, tissue = case.reconstruct(None, **SAMPLED), case.reference > 0.1 * case.reference.max()
        rows.append([case.name, *format_scores(score(solution.x, solution.std, case.combined, tissue))])
    for name, clean, call in heads(options):
        solution = call(**SAMPLED)
        rows.append([name, *format_scores(score(solution.x, solution.std, clean, clean > 0.5))])
    table("90% intervals in tissue", ["Scan", *SCORES], rows)


def run_langevin(A, y, level, sigma, start):
    """The mean and the deviation of plug-and-play ULA, at the largest step of Laumont et al. (2022)."""
    denoiser, step = pdhg.load("denoise-lpd").to(y.device), 0.9 / (1 / level**2 + 1 / sigma**2)
    terms = deepinv.optim.ScorePrior(denoiser), deepinv.optim.L2(level)
    chain = deepinv.sampling.ULA(*terms, step, sigma, max_iter=LANGEVIN_STEPS, thinning=2)
    mean, variance = chain.sample(y, deepinv.physics.LinearPhysics(A, A.adjoint), x_init=start, seed=0)
    return mean, variance.sqrt()


def langevin(options):
    clean = photographs(options, EVERY)[1][..., 100 : 100 + LANGEVIN_SIDE, 100 : 100 + LANGEVIN_SIDE]
    kernel, rows = torch.from_numpy(np.load(min((options.data / "blur_kernels").glob("*.npy")))).to(clean), []
    for task, A, level in [("Denoising", Identity(), 0.1), ("Motion blur", Convolution(kernel), 0.01)]:
        y = noisy(A(clean).cpu(), level).to(clean.device)
        call = partial(pdhg.reconstruct, A, y, noise=level, **SAMPLED)
        start = call().x
        duration, solution = timed(call)
        results = [("Ours", duration, (solution.x, solution.std))]
        for sigma in (5, 10):
            results.append((f"ULA, σ = {sigma}", *timed(partial(run_langevin, A, y, level, sigma / 255, start))))
        for name, duration, (x, std) in results:
            quality = f"{psnr(x, clean):.2f}"
            rows.append([task, name, milliseconds(duration), quality, *format_scores(score(x, std, clean))])
    table("Beside Langevin sampling", ["Task", "Sampler", "Time", "PSNR of the mean", *SCORES], rows)


def run(options):
    with torch.no_grad():
        for part in (pictures, scans, langevin):
            part(options)
