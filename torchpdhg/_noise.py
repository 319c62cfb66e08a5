"""Estimating the noise level of images and of k-space."""

import math

import torch
from torch import Tensor

MOST_PATCHES = 200_000


def image_noise(image: Tensor) -> float:
    """The standard deviation of white Gaussian noise in a (C, H, W) image.

    Patches of a clean image span few directions, so the weakest eigenvalues of their covariance are the
    noise's; those spread symmetrically, which tells where they end (Chen, Zhu and Heng 2015).
    """
    size = min(7, max(min(image.shape[1:]) // 4, 1))
    stride = math.ceil(math.sqrt(image.numel() / MOST_PATCHES))
    planes = torch.cat([image.real, image.imag]) if image.is_complex() else image
    patches = planes.unfold(1, size, stride).unfold(2, size, stride).reshape(-1, size**2).double()
    if size == 1:
        raise ValueError("the image is too small to estimate its noise from; give the weight or the noise level")
    powers = torch.linalg.eigvalsh(patches.T.cov()).clamp_min(0)
    for count in range(len(powers), 1, -1):
        if powers[:count].mean() <= powers[:count].quantile(0.5):
            return float(powers[:count].mean().sqrt())
    return float(powers[0].sqrt())


def kspace_noise(kspace: Tensor) -> Tensor:
    """The (B,) noise level of (B, coils, H, W) k-space, from its weakest sampled points."""
    power = kspace.detach().abs().double().square().mean(1).flatten(1)
    coils = kspace.shape[1]
    # Most of k-space is mostly noise. The lower quartile of a noise-only mean over coils, by Wilson and Hilferty.
    quartile = (1 - 1 / (9 * coils) - 0.6745 / math.sqrt(9 * coils)) ** 3
    return (torch.where(power > 0, power, math.nan).nanquantile(0.25, 1) / quartile).sqrt().nan_to_num(0.0)
