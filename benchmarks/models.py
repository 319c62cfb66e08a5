"""The shipped models beside tuned TV, on BSD68, the validation patient and the two real scans."""

import numpy as np
import torch
from torchpdhg.training import MRIData
from torchpdhg.training.module import comparable

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, seconds, table
from benchmarks.scans import cases
from torchpdhg.io.images import list_images, read_image

SIGMAS = (15, 25, 50)
TV_WEIGHTS = (6e-5, 1.25e-4, 2.5e-4, 5e-4, 1e-3, 2e-3)


def psnr(result, target):
    return float(-10 * torch.nn.functional.mse_loss(*comparable(result, target)).log10())


def _denoising_score(denoiser, images, sigma):
    return np.mean(
        [psnr(denoiser(noisy(x.cpu(), sigma, seed).to(x.device), sigma), x) for seed, x in enumerate(images)]
    )


def denoising(options):
    test, tuning = (
        [read_image(path).pixels.to(options.device) for path in list_images(options.data / name)[-count:]]
        for name, count in [("bsd68", 68), ("train400", 24)]
    )

    def tv(share):
        return lambda y, sigma: pdhg.denoise(y, share * sigma).x

    shares = {
        s: max(np.arange(0.45, 1.1, 0.05), key=lambda share: _denoising_score(tv(share), tuning, s / 255))
        for s in SIGMAS
    }
    ways = {"TV, weight tuned on training images": (lambda y, sigma: tv(shares[round(255 * sigma)])(y, sigma), "")}
    for name in ("denoise-pdhg", "denoise-lpd"):
        model = pdhg.load(name).to(options.device)
        ways[f"`{name}`"] = (model, f"{sum(parameter.numel() for parameter in model.parameters()):,}")
    y = noisy(test[0].cpu(), 25 / 255).to(options.device)
    rows = [
        [
            name,
            size,
            *(f"{_denoising_score(way, test, s / 255):.2f}" for s in SIGMAS),
            milliseconds(seconds(lambda way=way: way(y, 25 / 255))),
        ]
        for name, (way, size) in ways.items()
    ]
    table("BSD68, PSNR in dB", ["Way", "Parameters", *(f"σ = {s}" for s in SIGMAS), "Time per image"], rows)


def mri(options):
    model, rows = pdhg.load("mri-lpd").to(options.device), []

    def tv(kspace, mask, maps, weight):
        return pdhg.reconstruct_mri(kspace, weight, mask=mask, maps=maps, tol=1e-3).x * maps.any(0)

    def add_row(name, learned, by_weight):
        weight = max(by_weight, key=by_weight.get)
        rows.append(
            [
                name,
                f"{by_weight[weight]:.2f} ({weight or 'default'})",
                f"{learned:.2f}",
                f"{learned - by_weight[weight]:+.2f}",
            ]
        )

    for acceleration, weights in [(4, (None, 5e-4, 1e-3, 2e-3)), (8, (None, 1e-3))]:
        data = MRIData(val_dir=str(options.data / "mri_volumes" / "val"), val_acceleration=acceleration, val_every=7)
        examples = [
            ([part.to(options.device) for part in e["inputs"]], e["target"][None].to(options.device))
            for e in data.examples("val")
        ]

        def score(way, examples=examples):
            return np.mean([psnr(way(*inputs)[None], target) for inputs, target in examples])

        by_weight = {w: score(lambda *inputs, w=w: tv(*inputs, w)) for w in weights}
        add_row(f"Validation patient, {len(examples)} slices, {acceleration}×", score(model), by_weight)
    for case in cases(options):
        inputs = (case.kspace, case.mask, case.maps)
        add_row(
            f"`{case.name}`, 4×",
            case.psnr(model(*inputs)),
            {w: case.psnr(tv(*inputs, w)) for w in TV_WEIGHTS},
        )
    table("MRI, PSNR in dB", ["Data", "Tuned TV (weight)", "`mri-lpd`", "Gain"], rows)
    print(f"\n`mri-lpd` on {tuple(case.kspace.shape)}: {milliseconds(seconds(lambda: model(*inputs)))}")


def run(options):
    with torch.no_grad():
        denoising(options)
        mri(options)
