"""Signs that an array is not centred Cartesian k-space. Each takes one (coils, H, W) slice with signal in it."""

import math

import torch
from torch import Tensor

from torchpdhg.mri.echo import find_echo_offset, sampled_round, sides
from torchpdhg.operators.fourier import centred_ifft, crop_or_pad

# k-space is far more peaked than its image, so an axis that is this much less peaked is none of k-space.
FLATTER = 2.0
# Shorter axes say too little.
SHORTEST = 8
GHOST_GRID, GHOST_LINES, GHOST_PHASES = 64, 16, 32


def _power(data: Tensor) -> Tensor:
    return (data.abs() / data.abs().max()).square().sum(0).double()


def peakedness(profile: Tensor) -> float:
    """1 if the power is spread evenly over the entries that have any, and their count if it lies in one."""
    return float((profile > 0).sum() * profile.square().sum() / profile.sum() ** 2)


def find_image_like_axes(kspace: Tensor) -> list[int]:
    """The axes, of 0 and 1, along which the data look like an image, or repeat as radial spokes do."""
    found = []
    for axis in (0, 1):
        own, transformed = (_power(data).sum(1 - axis) for data in (kspace, centred_ifft(kspace, (axis + 1,))))
        if len(own) >= SHORTEST and peakedness(transformed) > FLATTER * peakedness(own) * len(own) / int(
            (own > 0).sum()
        ):
            found.append(axis)
    return found


def has_echo(kspace: Tensor) -> bool:
    """Whether the strongest few neighbouring samples stand clear of the rest, as those of noise do not."""
    power = _power(kspace)
    nearby = torch.nn.functional.avg_pool2d(power[None], 3, 1, 1)[0] / torch.nn.functional.avg_pool2d(
        (power > 0).double()[None], 3, 1, 1
    )[0].clamp_min(1 / 3)
    return min(power.shape) < SHORTEST or bool(nearby.max() > (2 + 8 / len(kspace) ** 0.5) * power[power > 0].mean())


def uncentred_axes(kspace: Tensor) -> list[int]:
    """The axes along which the echo lies at the edge, as a plain FFT leaves it."""
    offsets = zip(find_echo_offset(kspace), kspace.shape[1:], strict=True)
    return [axis for axis, (shift, length) in enumerate(offsets) if abs(shift) >= 0.45 * length - 1]


def split_contrast(kspace: Tensor) -> list[float]:
    """For each axis, the image's power at its edges over that in its middle; large if it is split across them."""
    region = sampled_round(kspace.any(0), (0, 0), GHOST_GRID)
    if min(sides(region)) < SHORTEST:
        return [1.0, 1.0]
    power, contrasts = _power(centred_ifft(kspace[(..., *region)])), []
    for profile in (power.sum(1), power.sum(0)):
        reach = max(len(profile) // 16, 1)
        edge, middle = (profile.roll(reach - centre)[: 2 * reach + 1].sum() for centre in (0, len(profile) // 2))
        contrasts.append(float(edge / middle.clamp_min(1e-30)))
    return contrasts


def ghost_share(kspace: Tensor) -> float:
    """How far the image's ℓ₁ norm falls when every other line is shifted, turned in phase or reversed.

    Uncorrected EPI has a ghost at half the field of view, which the right correction folds back into the object.
    """
    region = sampled_round(kspace.any(0), (0, 0), GHOST_GRID)
    if min(sides(region)) < GHOST_LINES:
        return 0.0
    block = crop_or_pad(kspace[(..., *region)], [length // 2 * 2 for length in sides(region)]) / kspace.abs().max()
    return max(_ghost_along_columns(block), _ghost_along_columns(block.mT))


def _ghost_along_columns(block: Tensor) -> float:
    rows, device = block.shape[1], block.device
    odd = torch.arange(block.shape[2], device=device) % 2 == 1
    turns = torch.exp(2j * math.pi * torch.arange(GHOST_PHASES, device=device) / GHOST_PHASES)
    places = torch.arange(rows, device=device) - rows // 2
    # The phase at each row, for each delay in samples and each constant phase.
    delays = torch.arange(-40, 41, device=device)[:, None, None] / 10
    phases = (
        (delays * places / rows * GHOST_PHASES).round().long() + torch.arange(GHOST_PHASES, device=device)[:, None]
    ) % GHOST_PHASES
    first, norms = centred_ifft(block * ~odd), []
    for lines in (block, block.flip(1)):
        second = centred_ifft(lines * odd)
        power, cross = (first.abs().square() + second.abs().square()).sum(0), 2 * (first.conj() * second).sum(0)
        table = (power + (turns[:, None, None] * cross).real).clamp_min(0).sqrt().sum(2)
        norms.append(table[phases, places + rows // 2].sum(2))
    return float(1 - torch.stack(norms).min() / norms[0][40, 0])
