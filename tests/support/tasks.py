"""Five inverse problems on one photograph, and their scores."""

import skimage.data
import torch

from torchpdhg.operators import Convolution, Downsample, Identity, Mask

SHAKE = torch.eye(7).flip(0) * torch.linspace(1, 2, 7) / 10.5


def camera(side=96):
    return torch.from_numpy(skimage.data.camera()[100 : 100 + side, 200 : 200 + side])[None, None] / 255


def noisy(x, level):
    return x + level * torch.randn_like(x)


def decibels(x, clean):
    return float(-10 * (x - clean).abs().square().mean().log10())


def best_tv(call, clean):
    weight = call(None, tol=1e-3).weight
    return max(decibels(call(weight * factor, tol=1e-3).x, clean) for factor in (0.25, 0.5, 0.7, 1, 1.4, 2))


def five_tasks(side=96):
    known = Mask(torch.rand(side, side) < 0.5)
    blur = Convolution(SHAKE)
    return {
        "denoising": (Identity(), 0.1),
        "blur 1%": (blur, 0.01),
        "blur 4%": (blur, 0.04),
        "enlarging": (Downsample(2), 0.01),
        "inpainting": (known, 0.01),
    }


def measured(task, clean):
    A, level = five_tasks(clean.shape[-1])[task]
    y = noisy(A(clean), level)
    return A, A(y) if task == "inpainting" else y
