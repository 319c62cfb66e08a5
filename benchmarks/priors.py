"""Learned and plug-and-play priors, and the default weight, beside TV at its best weight and deepinv's DPIR."""

from functools import partial

import deepinv
import numpy as np
import torch
from torch.nn import functional

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, photograph, quietly, side_by_side, table
from benchmarks.quality import best_of
from benchmarks.scans import FILES, OTHERS, cases
from torchpdhg.files.images import read_image
from torchpdhg.operators import Convolution, Downsample, Identity, Mask, Radon

SIDE, EVERY = 256, 9
TASKS = [
    ("Denoising", 25 / 255),
    ("Motion blur", 0.01),
    ("Motion blur", 0.04),
    ("2× enlarging", 0.01),
    ("Inpainting", 0.01),
]
BRAINS = (*FILES, *(f"mri_raw/{name}" for name in OTHERS if "brain" in name))
SMOOTHER, VIEWS = ("camera", "astronaut", "coffee", "chelsea"), 45


def photographs(options, every=1):
    return [
        read_image(path).grey().to(options.device) for path in sorted((options.data / "bsd68").glob("*.png"))[::every]
    ]


def psnr(x, clean):
    return float(-10 * (x.clamp(0, 1) - clean).square().mean().log10())


def problems(options, task, level, images=None):
    """For the middle of some test images: the image, its operator, the data, and the call that restores them."""
    kernels = sorted((options.data / "blur_kernels").glob("*.npy"))
    for seed, image in enumerate(images or photographs(options, EVERY)):
        top, left = ((length - SIDE) // 2 for length in image.shape[-2:])
        clean = image[..., top : top + SIDE, left : left + SIDE]
        kernel = torch.from_numpy(np.load(kernels[seed % len(kernels)])).to(clean)
        known = torch.from_numpy(np.random.default_rng(seed).random((SIDE, SIDE)) < 0.5).to(clean.device)
        A, call = {
            "Denoising": (Identity(), pdhg.denoise),
            "Motion blur": (Convolution(kernel), lambda y, *more, k=kernel, **named: pdhg.deblur(y, k, *more, **named)),
            "2× enlarging": (Downsample(2), partial(pdhg.reconstruct, Downsample(2))),
            "Inpainting": (Mask(known), lambda y, *more, m=known, **named: pdhg.inpaint(y, m, *more, **named)),
        }[task]
        y = noisy(A(clean).cpu(), level, seed).to(clean.device) * (known if task == "Inpainting" else 1)
        yield clean, A, y, partial(call, y)


def default_and_best(call, score, tol=1e-3):
    default = call(None)
    return score(default.x), best_of(lambda w: score(quietly(call, w, tol=tol).x), float(default.weight))[0]


def dpir(A, y, level, denoiser):
    physics = deepinv.physics.LinearPhysics(A, A.adjoint, max_iter=50, tol=1e-5)
    # Where pixels are missing it needs an interpolated start.
    start, blur = A.adjoint(y), Convolution(torch.outer(*[y.new_tensor([1.0, 4, 12, 4, 1])] * 2), padding="zeros")
    if isinstance(A, (Mask, Downsample)):
        start = blur(start) / blur(A.normal(torch.ones_like(start))).clamp_min(1e-6)
    return deepinv.optim.DPIR(level, denoiser, y.device)(y, physics, init=(start, start))


def tasks(options, images=None):
    prior, rows = pdhg.PlugAndPlay("denoise-lpd"), []
    for task, level in TASKS:
        scores = []
        for clean, A, y, call in problems(options, task, level, images):
            score = partial(psnr, clean=clean)
            ours = [score(call(regularizer=regularizer).x) for regularizer in ("learned", prior)]
            theirs = [score(dpir(A, y, factor * level, prior.denoiser)) for factor in (0.7, 1, 2.5)]
            scores.append([default_and_best(call, score)[1], *ours, *theirs])
        tv, learned, plugged, *theirs = np.mean(scores, 0)
        rows.append([f"{task}, {level:.0%} noise", tv, learned - tv, plugged - tv, max(theirs) - tv])
    rows.append(["Mean", *np.mean([row[1:] for row in rows], 0)])
    header = ["Task", "TV, best weight", '`"learned"`', "`PlugAndPlay`", "DPIR"]
    table(
        "PSNR in dB, and gains on it", header, [[a, f"{b:.2f}", *(f"{c:+.2f}" for c in rest)] for a, b, *rest in rows]
    )


def smoother_photographs(options):
    tasks(options, [photograph(SIDE, name)[None, None].to(options.device) for name in SMOOTHER])


def bsd68(options):
    scores = [
        psnr(pdhg.denoise(noisy(x.cpu(), 25 / 255, seed).to(x.device), noise=25 / 255, regularizer="learned").x, x)
        for seed, x in enumerate(photographs(options))
    ]
    table("BSD68 at σ = 25", ["Images", '`"learned"`'], [[len(scores), f"{np.mean(scores):.2f} dB"]])


def heads(options):
    """For each real CT slice: its name, its attenuation, and the call that reconstructs it from few noisy views."""
    angles, radii = torch.arange(VIEWS) * np.pi / VIEWS, torch.linspace(-1, 1, SIDE).square()
    for seed, path in enumerate(sorted((options.data / "ct_slices").glob("*.dcm"))):
        # From Hounsfield units to multiples of water's attenuation.
        clean = functional.interpolate(read_image(path).grey() / 1000 + 1, (SIDE, SIDE), mode="area")[0, 0]
        clean = clean.clamp_min(0) * (radii[:, None] + radii < 1)
        rays = Radon(angles, SIDE)(clean)
        y = noisy(rays, 0.005 * float(rays.max()), seed).to(options.device)
        yield path.stem, clean, partial(pdhg.reconstruct_ct, y, angles=angles.to(y.device), size=SIDE)


def scans(options):
    def row(name, call, score):
        best = default_and_best(call, score)[1]
        gains = [score(call(None, regularizer=each).x) - best for each in ("learned", pdhg.PlugAndPlay("denoise-lpd"))]
        return [name, f"{best:.2f}", *(f"{gain:+.2f}" for gain in gains)]

    rows = [row(c.name, c.reconstruct, lambda x, c=c: c.psnr(x * c.maps.any(0))) for c in cases(options, BRAINS)]
    for name, clean, call in heads(options):
        rows.append(row(name, call, lambda x, c=clean: float(-10 * ((x.cpu() - c) / c.max()).square().mean().log10())))
    table("Scans: PSNR in dB, and gains on it", ["Scan", "TV, best weight", '`"learned"`', "`PlugAndPlay`"], rows)


def weights(options):
    levels, rows = (0.005, 0.02, 0.1), []
    for task in dict.fromkeys(task for task, _ in TASKS):
        cells, ratios = [], []
        for level in levels:
            losses = []
            for clean, _, _, call in problems(options, task, level):
                default, best = default_and_best(call, partial(psnr, clean=clean))
                losses.append(max(best - default, 0))
            ratios.append(np.divide(*side_by_side([call, partial(call, float(call().weight))], 2)))
            cells.append(f"{np.mean(losses):.2f} ({max(losses):.2f})")
        rows.append([task, *cells, f"{min(ratios):.1f} to {max(ratios):.1f}×"])
    header = ["Task", *(f"{level:.1%} noise" for level in levels), "Time over one solve"]
    table("What TV's default weight loses, in dB: the mean (and the worst)", header, rows)


def speed(options):
    rows, denoiser = [], pdhg.PlugAndPlay("denoise-lpd").denoiser.to(options.device)
    for level in (0.01, 0.04):
        _, _, y, call = next(problems(options, "Motion blur", level))
        calls = [partial(call, regularizer=each) for each in ("learned", pdhg.PlugAndPlay(denoiser, steps=8))]
        times = side_by_side([*calls, lambda y=y: [denoiser(y, 0.1) for _ in range(8)]], 3)
        rows.append([f"{level:.0%}", *map(milliseconds, times)])
    table(
        "Deblurring 256²", ["Noise", '`"learned"`', "Eight steps of `PlugAndPlay`", "Their denoiser calls alone"], rows
    )


def run(options):
    with torch.no_grad():
        for part in (speed, bsd68, tasks, smoother_photographs, scans, weights):
            part(options)
