"""Where the echo lies in k-space, and what was measured round it. k-space here is (coils, H, W), or a volume."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

# The fewest calibration lines that give usable maps.
LEAST_CALIBRATION = 6
# An echo this near the middle counts as centred: the object's own phase moves it as far.
NEAR = 2
# Noise alone stays below this multiple of its median power.
LEAST_PEAK = 30
FULL_SHARE = 0.95
# The echo is one of so many strongest samples.
CANDIDATES = 4096

Region = tuple[Any, ...]
Offset = tuple[int, ...]


def find_echo_offset(kspace: Tensor) -> Offset:
    """How many samples the echo lies from the middle, along each axis."""
    strength = kspace.abs()
    power = (strength / strength.max().clamp_min(torch.finfo(strength.dtype).tiny)).square().sum(0)
    centred = (0,) * power.ndim
    if not power.any() or power.max() < LEAST_PEAK * power[power > 0].median():
        return centred
    # One spike is not an echo, so a sample counts only as far as two of its neighbours bear it out.
    strongest = power.flatten().topk(min(CANDIDATES, power.numel())).indices
    places, sizes = torch.stack(torch.unravel_index(strongest, power.shape), 1), strongest.new_tensor(power.shape)
    steps = torch.cartesian_prod(*[strongest.new_tensor([-1, 0, 1])] * power.ndim)
    support = power[((places[:, None] + steps) % sizes).unbind(-1)].topk(3).values[:, -1]
    peak = places[torch.minimum(power.flatten()[strongest], 100 * support).argmax()]
    offset = tuple((peak - sizes // 2).tolist())
    return offset if max(map(abs, offset)) > NEAR else centred


def recentre(data: Tensor, offset: Offset) -> Tensor:
    return data.roll([-shift for shift in offset], tuple(range(-len(offset), 0)))


def phase_ramp(shape: Sequence[int], offset: Offset, like: Tensor) -> Tensor:
    """The factor on an image that moves its k-space by `offset` samples."""
    turns = [
        (torch.arange(length, dtype=torch.float64) - length // 2) * shift / length
        for length, shift in zip(shape, offset, strict=True)
    ]
    return (
        torch.exp(2j * math.pi * torch.stack(torch.meshgrid(turns, indexing="ij")).sum(0))
        .to(like.dtype)
        .to(like.device)
    )


def sampled_round(sampled: Tensor, offset: Offset, largest: int) -> Region:
    """Grow a fully sampled box from `offset` off the middle, one edge at a time."""
    mask = sampled.cpu().numpy()
    edges = [[length // 2 + shift, length // 2 + shift + 1] for length, shift in zip(mask.shape, offset, strict=True)]
    growing = bool(mask[tuple(low for low, _ in edges)])
    while growing:
        growing = False
        for axis, end in np.ndindex(mask.ndim, 2):
            trial = [list(edge) for edge in edges]
            trial[axis][end] += 2 * end - 1
            low, high = trial[axis]
            fits = low >= 0 and high <= mask.shape[axis] and high - low <= largest
            if fits and mask[tuple(slice(*edge) for edge in trial)].all():
                edges, growing = trial, True
    return tuple(slice(*edge) for edge in edges)


def sides(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]


def calibration_region(sampled: Tensor, offset: Offset, largest: int) -> Region:
    """The fully sampled rectangle round the echo, or round the middle if the echo missed the calibration lines."""
    region = sampled_round(sampled, offset, largest)
    return region if suffices(region, sampled.shape) else sampled_round(sampled, (0,) * len(offset), largest)


def suffices(region: Region, shape: Sequence[int]) -> bool:
    """Whether coil maps can be made from it. A thin slab has only so many partitions."""
    return all(
        side >= min(LEAST_CALIBRATION, n if len(shape) > 2 else math.inf) for side, n in zip(sides(region), shape)
    )


def is_fully_sampled(sampled: Tensor) -> bool:
    """Whether an (H, W) mask is fully sampled. fastMRI pads with zeros, so a full scan need not fill its grid."""
    places = sampled.nonzero()
    (top, left), (bottom, right) = (places.amin(0), places.amax(0)) if len(places) else ((0, 0), (0, 0))
    return bool(sampled[top : bottom + 1, left : right + 1].float().mean() >= FULL_SHARE)


def taper(length: int, like: Tensor) -> Tensor:
    """A Hann window with no zero at either end."""
    return torch.hann_window(length + 2, False, device=like.device, dtype=like.real.dtype)[1:-1]


def windowed(kspace: Tensor, region: Region, offset: Offset | None = None) -> Tensor:
    """Only the region, tapered, which gives a blurred image with no ringing.

    The taper peaks in the region's middle, or at an echo `offset` from that of k-space that lies well to one side.
    """
    tapers = []
    for axis, part in enumerate(region, -len(region)):
        side = part.stop - part.start
        before = side // 2 if offset is None else kspace.shape[axis] // 2 + offset[axis] - part.start
        if 0 <= before < side and abs(before - side // 2) > NEAR:
            after = side - 1 - before
            tapers.append(torch.cat([taper(2 * before + 1, kspace)[:before], taper(2 * after + 1, kspace)[after:]]))
        else:
            tapers.append(taper(side, kspace))
    result = torch.zeros_like(kspace)
    result[(..., *region)] = kspace[(..., *region)] * torch.stack(torch.meshgrid(tapers, indexing="ij")).prod(0)
    return result
