"""The shipped denoisers beside tuned TV, on BSD68 and CBSD68."""

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, seconds, table
from torchpdhg.files.images import list_images, read_image

SIGMAS = (15, 25, 50)
PEAK_COUNTS = 30


def psnr(result, target):
    return float(-10 * (result.clamp(0, 1) - target).square().mean().log10())


def read_folder(options, name, count):
    return [read_image(path).pixels.to(options.device) for path in list_images(options.data / name)[-count:]]


def score(denoiser, images, sigma):
    return np.mean(
        [psnr(denoiser(noisy(x.cpu(), sigma, seed).to(x.device), sigma), x) for seed, x in enumerate(images)]
    )


def tuned_tv(images, sigma):
    ways = [lambda y, sigma, share=share: pdhg.denoise(y, share * sigma).x for share in np.arange(0.45, 1.1, 0.05)]
    return max(ways, key=lambda way: score(way, images, sigma))


def grey(options):
    test, tuning = read_folder(options, "bsd68", 68), read_folder(options, "train400", 24)
    tv = {sigma / 255: tuned_tv(tuning, sigma / 255) for sigma in SIGMAS}
    ways = {
        "TV, weight tuned on training images": lambda y, sigma: tv[sigma](y, sigma),
        "`denoise-pdhg`": pdhg.load("denoise-pdhg").to(options.device),
        "`denoise-lpd`": pdhg.load("denoise-lpd").to(options.device),
        "`denoise-lpd`, eight views": (averaged := pdhg.load("denoise-lpd").to(options.device)),
    }
    averaged.views = 8
    y = noisy(test[0].cpu(), 25 / 255).to(options.device)
    rows = [
        [
            name,
            *(f"{score(way, test, sigma / 255):.2f}" for sigma in SIGMAS),
            milliseconds(seconds(lambda way=way: way(y, 25 / 255))),
        ]
        for name, way in ways.items()
    ]
    table("BSD68, PSNR in dB", ["Way", *(f"σ = {sigma}" for sigma in SIGMAS), "Time per image"], rows)


def colour(options):
    model, images, rows = pdhg.load("denoise-colour").to(options.device), read_folder(options, "cbsd68", 68), []
    for model.views in (1, 4):
        rows.append([model.views, f"{score(model, images, 25 / 255):.2f}"])
    table("`denoise-colour` on CBSD68, PSNR in dB", ["Views", "σ = 25"], rows)


def photons(options):
    model, scores = pdhg.load("denoise-lpd").to(options.device), []
    for seed, x in enumerate(read_folder(options, "bsd68", 12)):
        y = torch.poisson(PEAK_COUNTS * x.cpu(), torch.Generator().manual_seed(seed)).to(x.device) / PEAK_COUNTS
        results = model(y, (y.mean() / PEAK_COUNTS).sqrt()), model(y, gain=1 / PEAK_COUNTS), model(y)
        scores.append([psnr(result, x) for result in results])
    header = ["As Gaussian noise of the mean variance", "With `gain`", "Noise estimated"]
    table(f"12 images at a peak of {PEAK_COUNTS} photons", header, [[f"{mean:.2f}" for mean in np.mean(scores, 0)]])


@torch.no_grad()
def run(options):
    grey(options)
    colour(options)
    photons(options)
