"""Where the echo lies in k-space, and what was measured round it. k-space here is (coils, H, W)."""

import math

import torch
from torch import Tensor
from torch.nn import functional

# The fewest calibration lines that give usable maps.
LEAST_CALIBRATION = 6
# An echo this near the middle counts as centred: the object's own phase moves it as far.
NEAR = 2
# Noise alone stays below this multiple of its median power.
LEAST_PEAK = 30
FULL_SHARE = 0.95

Region = tuple[slice, slice]


def echo_offset(kspace: Tensor) -> tuple[int, int]:
    """How many samples the echo lies from the middle, along each axis."""
    strength = kspace.abs()
    power = (strength / strength.max().clamp_min(torch.finfo(strength.dtype).tiny)).square().sum(0)
    if not power.any() or power.max() < LEAST_PEAK * power[power > 0].median():
        return 0, 0
    # One spike is not an echo, so a sample counts only as far as two of its neighbours bear it out.
    around = functional.pad(power[None], [1, 1, 1, 1], mode="circular")[0].unfold(0, 3, 1).unfold(1, 3, 1).flatten(2)
    support = around.topk(3).values[..., -1]
    peak = divmod(int(torch.minimum(power, 100 * support).argmax()), power.shape[1])
    rows, columns = (place - length // 2 for place, length in zip(peak, power.shape, strict=True))
    return (rows, columns) if max(abs(rows), abs(columns)) > NEAR else (0, 0)


def recentred(data: Tensor, offset: tuple[int, int]) -> Tensor:
    return data.roll((-offset[0], -offset[1]), (-2, -1))


def phase_ramp(shape: torch.Size, offset: tuple[int, int], like: Tensor) -> Tensor:
    """The factor on an image that moves its k-space by `offset` samples."""
    rows, columns = (
        (torch.arange(length, dtype=torch.float64) - length // 2) * shift / length
        for length, shift in zip(shape, offset, strict=True)
    )
    return torch.exp(2j * math.pi * (rows[:, None] + columns)).to(like.dtype).to(like.device)


def sampled_round(sampled: Tensor, offset: tuple[int, int], largest: int) -> Region:
    """Grow a fully sampled rectangle from `offset` off the middle, one edge at a time."""
    mask = sampled.cpu().numpy()
    edges = [[length // 2 + shift, length // 2 + shift + 1] for length, shift in zip(mask.shape, offset, strict=True)]
    growing = bool(mask[edges[0][0], edges[1][0]])
    while growing:
        growing = False
        for axis, end, change in ((0, 0, -1), (0, 1, 1), (1, 0, -1), (1, 1, 1)):
            trial = [list(edge) for edge in edges]
            trial[axis][end] += change
            low, high = trial[axis]
            fits = low >= 0 and high <= mask.shape[axis] and high - low <= largest
            if fits and mask[slice(*trial[0]), slice(*trial[1])].all():
                edges, growing = trial, True
    return slice(*edges[0]), slice(*edges[1])


def sides(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]


def calibration_region(sampled: Tensor, offset: tuple[int, int], largest: int) -> Region:
    """The fully sampled rectangle round the echo, or round the middle if the echo missed the calibration lines."""
    region = sampled_round(sampled, offset, largest)
    return region if min(sides(region)) >= LEAST_CALIBRATION else sampled_round(sampled, (0, 0), largest)


def is_full(sampled: Tensor) -> bool:
    """Whether an (H, W) mask is fully sampled. fastMRI pads with zeros, so a full scan need not fill its grid."""
    places = sampled.nonzero()
    (top, left), (bottom, right) = (places.amin(0), places.amax(0)) if len(places) else ((0, 0), (0, 0))
    return bool(sampled[top : bottom + 1, left : right + 1].float().mean() >= FULL_SHARE)


def taper(length: int, like: Tensor) -> Tensor:
    """A Hann window with no zero at either end."""
    return torch.hann_window(length + 2, False, device=like.device, dtype=like.real.dtype)[1:-1]


def windowed(kspace: Tensor, region: Region) -> Tensor:
    """Only the region, tapered, which gives a blurred image with no ringing."""
    height, width = sides(region)
    result = torch.zeros_like(kspace)
    result[(..., *region)] = kspace[(..., *region)] * torch.outer(taper(height, kspace), taper(width, kspace))
    return result
