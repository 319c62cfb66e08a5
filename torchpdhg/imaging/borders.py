"""Telling a crop of a blurred scene from an image whose blur wrapped round its borders."""

import torch
from torch import Tensor
from torch.nn import functional

# Lines are averaged in this many bands, which takes away most of their noise.
BANDS = 16
# The power of the noise over that of the scene's differences that the test assumes.
NOISE_SHARE = 0.01
# A seam counts if it exceeds the sharpest step elsewhere. Few profiles do so by chance, and need this margin in all.
CHANCE = 8.0
# A side of up to this length has too few other places to compare its seam with.
SHORT_SIDE = 32


@torch.no_grad()
def find_cropped(y: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    """Mark, as (B,), the samples of a blurred (B, C, …) batch that a circular convolution cannot have made.

    Where opposite borders meet, a circular convolution leaves a blurred step, and a crop leaves a sharp one. The
    result is on the CPU, where the few profiles that are tested cost no launches.
    """
    cropped, kernel = torch.zeros(len(y), dtype=torch.bool, device="cpu"), kernel.cpu()
    for axis in range(-ndim, 0):
        if kernel.shape[axis] > 1 and y.shape[axis] > SHORT_SIDE:
            lines = y.movedim(axis, -1).reshape(*y.shape[:2], -1, y.shape[axis])
            bands = min(BANDS, lines.shape[2])
            profiles = lines[:, :, : lines.shape[2] // bands * bands].unflatten(2, (bands, -1)).mean(3)
            spread = kernel.movedim(axis, -1).reshape(*kernel.shape[:-ndim], -1, kernel.shape[axis])
            cropped |= _has_sharp_seam(profiles.cpu(), spread.sum(-2, keepdim=True))
    return cropped


def _has_sharp_seam(profiles: Tensor, spread: Tensor) -> Tensor:
    """Test whether a sharp step fits the ends of (B, C, N, n) profiles far better than one blurred by `spread`.

    Both fits are by least squares, weighted by the spectrum that the differences of a blurred, noisy scene have.
    """
    side, size = profiles.shape[-1], spread.shape[-1]
    spread = spread / spread.abs().sum(-1, keepdim=True)
    transfer = torch.fft.fft(functional.pad(spread, (0, side - size)).roll(-(size // 2), -1))
    passed = transfer.abs().square()
    weights = (passed + NOISE_SHARE).reciprocal()
    weighted = torch.fft.fft(profiles - profiles.roll(1, -1)) * weights
    total, height = weights.mean(-1, keepdim=True), weighted.mean(-1, keepdim=True)
    sharp = (height.abs().square() / total).sum((1, 2, 3))
    blurred = ((weighted * transfer.conj()).mean(-1).abs().square() / (weights * passed).mean(-1)).sum((1, 2))
    # What a sharp step explains at each other place, once the seam's is taken off.
    others = (torch.fft.ifft(weighted - weights * height / total).abs().square() / total).sum((1, 2))
    return sharp - blurred > (1 + CHANCE / profiles.shape[2]) * others.amax(1)
