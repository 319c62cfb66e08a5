"""The first recipes beside TV at its best weight, on images that neither training nor validation has seen."""

import json

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import table
from benchmarks.models import psnr, read_folder
from benchmarks.own_data import trained
from benchmarks.quality import best_of
from torchpdhg.operators import Convolution, Downsample, Mask
from torchpdhg.training import CTData
from torchpdhg.training.mri_simulation import draw_ellipse_phantom

SIDE = 48
KERNEL = {"kernel": [[1 / 25] * 5] * 5}
MASK = {"mask": (np.random.default_rng(0).random((SIDE, SIDE)) < 0.5).astype(int).tolist()}


def scores(model, A, images, noise, **options):
    exact = A(images)
    level = noise * exact.square().mean((1, 2, 3), keepdim=True).sqrt()
    y = exact + level * torch.randn(exact.shape, generator=torch.Generator().manual_seed(0))

    def mean(results):
        return np.mean([psnr(*pair) for pair in zip(results, images, strict=True)])

    tv = best_of(lambda weight: mean(pdhg.reconstruct(A, y, weight, tol=1e-3, **options).x), 0.3 * float(level.mean()))[
        0
    ]
    return f"{tv:.2f}", f"{mean(model(y, A)):.2f}"


@torch.no_grad()
def run(options):
    phantoms = torch.stack([draw_ellipse_phantom(64, np.random.default_rng([9, seed]))[None] for seed in range(32)])
    photographs = torch.cat(
        [image[..., 136 : 136 + SIDE, 136 : 136 + SIDE].cpu() for image in read_folder(options, "bsd68", 68)]
    )
    rows = [
        [
            f"`ct-quick`{words}",
            *scores(trained("--config=ct-quick", *flags), CTData().operator, phantoms, 0.01, bounds=(0, None)),
        ]
        for words, flags in [("", []), (" with `noisy`, by SSDU", ["--data.noisy=true"])]
    ]
    for name, kind, arguments in [
        ("2× enlarging", Downsample, {"factor": 2}),
        ("a 5×5 blur", Convolution, KERNEL),
        ("half of the pixels", Mask, MASK),
    ]:
        operator = {"class_path": f"torchpdhg.operators.{kind.__name__}", "init_args": arguments}
        model = trained("--config=operator-quick", f"--data.operator={json.dumps(operator)}")
        rows.append([f"`operator-quick`, {name}", *scores(model, kind(**arguments), photographs, 0.02)])
    table("PSNR in dB", ["Recipe", "TV at its best weight", "The network"], rows)
