"""Adler and Öktem's case: `ct-ellipses` on the modified Shepp-Logan phantom, beside TV at its best weight."""

import math

import numpy as np
import torch
from skimage.metrics import structural_similarity

import torchpdhg as pdhg
from benchmarks.common import noisy, quietly, table
from benchmarks.quality import best_of
from torchpdhg.operators import Radon

SIDE, VIEWS, DETECTORS, NOISE, DRAWS = 128, 30, 182, 0.05, 8
# Toft's table (1996): the value, the half-axes, the centre's x and y, and the angle in degrees.
SHEPP_LOGAN = [
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
]


def draw_shepp_logan():
    places, image = np.linspace(-1, 1, SIDE), np.zeros((SIDE, SIDE))
    for value, across, up, x, y, angle in SHEPP_LOGAN:
        turned = (places - x + 1j * (places[::-1, None] - y)) * np.exp(-1j * math.radians(angle))
        image += value * (np.hypot(turned.real / across, turned.imag / up) <= 1)
    return torch.from_numpy(image).float()


@torch.no_grad()
def run(options):
    phantom, angles = draw_shepp_logan(), torch.arange(VIEWS) * math.pi / VIEWS
    A = Radon(angles, SIDE, detectors=DETECTORS)
    exact = A(phantom)
    y = torch.stack([noisy(exact, NOISE * float(exact.abs().mean()), seed) for seed in range(DRAWS)])
    A, y, angles = (each.to(options.device) for each in (A, y, angles))
    scan = {"angles": angles, "size": SIDE, "centre": (DETECTORS - 1) / 2}

    def psnr(x):
        return float(-10 * (x.cpu() - phantom).square().mean((1, 2)).log10().mean())

    def tune_tv(bounds):
        def solve(weight):
            return quietly(pdhg.reconstruct_ct, y, weight, bounds=bounds, **scan).x

        return solve(best_of(lambda weight: psnr(solve(weight)), 1.0, 2**0.25)[1])

    results = {
        "Filtered back-projection": pdhg.ct.filtered_back_projection(y, **scan),
        "TV at its best weight": tune_tv(None),
        "The same with x ≥ 0": tune_tv((0.0, None)),
        "`ct-ellipses`": pdhg.load("ct-ellipses").to(options.device)(y, A),
    }
    rows = []
    for name, x in results.items():
        ssim = np.mean([structural_similarity(one, phantom.numpy(), data_range=1) for one in x.cpu().numpy()])
        rows.append([name, f"{psnr(x):.2f}", f"{ssim:.3f}"])
    table(f"The Shepp-Logan phantom from {VIEWS} views, over {DRAWS} draws of noise", ["Method", "PSNR", "SSIM"], rows)
