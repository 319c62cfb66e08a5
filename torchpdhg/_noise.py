"""Estimating the noise level of images and of k-space."""

import math

import torch
from torch import Tensor

from torchpdhg.operators.fourier import cosine_basis

MOST_PATCHES, LEAST_PATCHES, FLAT_SHARE = 200_000, 200, 0.1
# A patch with more of its pixels at black or white is left out.
MOST_CLIPPED = 0.75


def image_noise(image: Tensor) -> float:
    """The standard deviation of white Gaussian noise in a (C, H, W) image.

    Patches are ranked by their low cosine frequencies, and the noise is read from the high ones of the
    flattest. The two sets are independent, so the choice does not bias the reading (Ponomarenko et al. 2007).
    Where pixels are clipped at the image's lowest or highest value, the power that was cut off is put back.
    """
    size = min(8, *image.shape[1:])
    if size < 3:
        raise ValueError("the image is too small to estimate its noise from; give the weight or the noise level")
    stride = math.ceil(math.sqrt(image.numel() / MOST_PATCHES))
    planes = torch.cat([image.real, image.imag]) if image.is_complex() else image
    patches = planes.unfold(1, size, stride).unfold(2, size, stride).reshape(-1, size, size).double()
    clipped = torch.maximum(*((patches == bound).double().mean((1, 2)) for bound in (planes.min(), planes.max())))
    # Saturated and padded areas hold no noise to read.
    usable = (patches.amax((1, 2)) > patches.amin((1, 2))) & (clipped <= MOST_CLIPPED)
    if not usable.any():
        return 0.0
    waves = cosine_basis(size).to(patches)
    power = (waves @ patches[usable] @ waves.T).square() / _clipped_variance(clipped[usable])[:, None, None]
    order = torch.arange(size, device=image.device)
    frequency = order[:, None] + order
    detail = power[:, (frequency > 0) & (frequency < size)].sum(1)
    flattest = detail.argsort()[: max(int(FLAT_SHARE * len(patches)), LEAST_PATCHES)]
    return float(power[flattest][:, frequency >= size].mean(0).median().sqrt())


def _clipped_variance(share: Tensor) -> Tensor:
    """The variance of a standard normal variable whose lowest `share` is clipped."""
    level = -torch.special.ndtri(share.clamp_min(1e-9))
    density = torch.exp(-0.5 * level**2) / math.sqrt(2 * math.pi)
    return (level**2 + 1) * (1 - share) + level * density - (level * (1 - share) + density) ** 2


def kspace_noise(kspace: Tensor) -> Tensor:
    """The (B,) noise level of (B, coils, H, W) k-space, from its weakest sampled points."""
    power = kspace.detach().abs().double().square().mean(1).flatten(1)
    coils = kspace.shape[1]
    # Most of k-space is mostly noise. The lower quartile of a noise-only mean over coils, by Wilson and Hilferty.
    quartile = (1 - 1 / (9 * coils) - 0.6745 / math.sqrt(9 * coils)) ** 3
    return (torch.where(power > 0, power, math.nan).nanquantile(0.25, 1) / quartile).sqrt().nan_to_num(0.0)
