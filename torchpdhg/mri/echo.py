"""Locating the echo (the peak) of Cartesian k-space and its calibration region, and partial Fourier filling.

k-space here is (coils, H, W), or a volume.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.operators.fourier import centred_fft, centred_ifft

# The fewest calibration lines that give usable maps.
LEAST_CALIBRATION = 6
# An echo this near the middle counts as centred: the object's own phase moves it as far.
NEAR = 2
# Noise alone stays below this multiple of its median power.
LEAST_PEAK = 30
# With this share of its samples, k-space counts as fully sampled.
FULL_SHARE = 0.95
# The echo is one of so many strongest samples.
CANDIDATES = 4096
# One side counts as cut short if it lacks this share of the other, and this many of the widest gap between samples.
LEAST_MISSING, LEAST_GAPS = 0.15, 3
POCS_STEPS = 8

Region = tuple[Any, ...]
Offset = tuple[int, ...]


def sum_power(data: Tensor) -> Tensor:
    """Sum the squared magnitudes of complex data over the coils, in a unit near their peak."""
    # The magnitude of a complex number takes many times as long as its squares.
    parts = torch.view_as_real(data.detach().resolve_conj())
    peak = torch.maximum(parts.amax(), -parts.amin()).clamp_min(torch.finfo(parts.dtype).tiny)
    return torch.add(*(parts / peak).square_().sum(0).unbind(-1))


def find_echo_offset(kspace: Tensor) -> Offset:
    """Find the offset, in samples along each axis, of the k-space peak (the echo) from the middle of the array."""
    power = sum_power(kspace)
    centred = (0,) * power.ndim
    if not power.any() or power.max() < LEAST_PEAK * power[power > 0].median():
        return centred
    # One spike is not an echo, so a sample counts only as far as two of its neighbours bear it out.
    strongest = power.flatten().topk(min(CANDIDATES, power.numel())).indices
    sizes = get_constant(tuple(power.shape), strongest)
    strides = get_constant(tuple(math.prod(power.shape[axis + 1 :]) for axis in range(power.ndim)), strongest)
    places = strongest[:, None] // strides % sizes
    steps = torch.cartesian_prod(*[get_constant((-1, 0, 1), strongest)] * power.ndim)
    support = power[((places[:, None] + steps) % sizes).unbind(-1)].topk(3).values[:, -1]
    peak = places[torch.minimum(power.flatten()[strongest], 100 * support).argmax()]
    offset = tuple((peak - sizes // 2).tolist())
    return offset if max(map(abs, offset)) > NEAR else centred


def recentre(data: Tensor, offset: Offset) -> Tensor:
    """Roll k-space or its mask so that an echo at `offset` from the middle comes to the middle."""
    return data.roll([-shift for shift in offset], tuple(range(-len(offset), 0)))


def make_phase_ramp(shape: Sequence[int], offset: Offset, like: Tensor) -> Tensor:
    """Make the linear phase on an image that moves its k-space by `offset` samples."""
    turns = [
        (torch.arange(length, dtype=tree.widest(like), device=like.device) - length // 2) * shift / length
        for length, shift in zip(shape, offset, strict=True)
    ]
    ramp = torch.exp(2j * math.pi * torch.stack(torch.meshgrid(turns, indexing="ij")).sum(0))
    return ramp.to(like.dtype)


def find_sampled_box(sampled: Tensor, offset: Offset, largest: int) -> Region:
    """Find a fully sampled box in a k-space mask by growing it outwards from the centre plus `offset`.

    No side exceeds `largest`.
    """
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


def get_sides(region: Region) -> list[int]:
    return [part.stop - part.start for part in region]


def find_calibration_region(sampled: Tensor, offset: Offset, largest: int) -> Region:
    """Find the fully sampled calibration region round the peak of k-space.

    If that region is too small for coil maps, the one round the middle is taken.
    """
    region = find_sampled_box(sampled, offset, largest)
    return region if is_large_enough(region, sampled.shape) else find_sampled_box(sampled, (0,) * len(offset), largest)


def is_large_enough(region: Region, shape: Sequence[int]) -> bool:
    """Whether a calibration region of k-space is large enough to estimate coil sensitivity maps from."""
    # A thin slab needs only all its partitions.
    needed = np.minimum(LEAST_CALIBRATION, shape) if len(shape) > 2 else LEAST_CALIBRATION
    return bool((np.array(get_sides(region)) >= needed).all())


def is_fully_sampled(sampled: Tensor) -> bool:
    """Whether an (H, W) mask is fully sampled, apart from a border of zeros such as fastMRI pads with."""
    places = sampled.nonzero()
    (top, left), (bottom, right) = (places.amin(0), places.amax(0)) if len(places) else ((0, 0), (0, 0))
    return bool(sampled[top : bottom + 1, left : right + 1].float().mean() >= FULL_SHARE)


def _make_taper(length: int, like: Tensor) -> Tensor:
    """Make a Hann window with no zero at either end."""
    return torch.hann_window(length + 2, False, device=like.device, dtype=like.real.dtype)[1:-1]


def apply_window(kspace: Tensor, region: Region, offset: Offset | None = None) -> Tensor:
    """Taper `region` of k-space with a Hann window and zero the rest, for a low-resolution image with no ringing.

    The taper peaks in the region's middle, or at an echo `offset` from that of k-space that lies well to one side.
    """
    tapers = []
    for axis, part in enumerate(region, -len(region)):
        side = part.stop - part.start
        before = side // 2 if offset is None else kspace.shape[axis] // 2 + offset[axis] - part.start
        if 0 <= before < side and abs(before - side // 2) > NEAR:
            after = side - 1 - before
            rising, falling = _make_taper(2 * before + 1, kspace), _make_taper(2 * after + 1, kspace)
            tapers.append(torch.cat([rising[:before], falling[after:]]))
        else:
            tapers.append(_make_taper(side, kspace))
    result = torch.zeros_like(kspace)
    result[(..., *region)] = kspace[(..., *region)] * torch.stack(torch.meshgrid(tapers, indexing="ij")).prod(0)
    return result


class Reach(NamedTuple):
    """How many samples of k-space were measured before and after the echo, along one axis."""

    before: int
    after: int


def find_partial_axes(mask: Tensor, offset: tuple[int, ...]) -> dict[int, Reach]:
    """Find the partial Fourier axes of an (H, W) mask, which stop short on one side of the echo."""
    found = {}
    for axis, shift in enumerate(offset):
        places, length = mask.any(1 - axis).nonzero().flatten(), mask.shape[axis]
        if len(places) < 2:
            continue
        first, last, gap = int(places[0]), int(places[-1]), int(places.diff().max())
        reach = Reach(length // 2 + shift - first, last - length // 2 - shift)
        missing = min(max(reach) - min(reach), first if reach.before < reach.after else length - 1 - last)
        if min(reach) > 0 and missing >= max(LEAST_MISSING * max(reach), LEAST_GAPS * gap):
            found[axis] = reach
    return found


def fill_partial_fourier(image: Tensor, reaches: dict[int, Reach]) -> Tensor:
    """Fill in the side of k-space that a partial Fourier scan omits, for (…, H, W) images whose echo is centred.

    Where the phase is smooth, each side of k-space follows from the other (Haacke et al. 1991). The same is first
    tried on lines that were measured, and the filling counts only as far as it brings those back.
    """
    kspace = centred_fft(image)
    narrowed = {
        axis: Reach(*(length * 2 // 3 if length == min(reach) else length for length in reach))
        for axis, reach in reaches.items()
    }
    held_out = _mark_known(kspace, reaches) & ~_mark_known(kspace, narrowed)
    scale = kspace.abs().max().clamp_min(1e-37)
    guess, truth = _run_pocs(kspace, narrowed) * held_out / scale, kspace * held_out / scale
    trust = ((guess.conj() * truth).real.sum() / guess.abs().square().sum().clamp_min(1e-30)).clamp(0, 1)
    return centred_ifft(kspace + trust * (_run_pocs(kspace, reaches) - kspace))


def _mark_known(kspace: Tensor, reaches: dict[int, Reach]) -> Tensor:
    """Mark the k-space samples that partial Fourier filling leaves unchanged.

    They are all but the missing ones whose mirror image was measured.
    """
    known = torch.ones(kspace.shape[-2:], dtype=torch.bool, device=kspace.device)
    for axis, (before, after) in reaches.items():
        places = torch.arange(known.shape[axis], device=known.device) - known.shape[axis] // 2
        known &= (((places >= -before) & (places <= after)) | (places.abs() > max(before, after))).unsqueeze(1 - axis)
    return known


def _run_pocs(kspace: Tensor, reaches: dict[int, Reach]) -> Tensor:
    """Estimate the missing side of k-space by imposing in turn the phase of its centre and the known samples (POCS)."""
    shape = kspace.shape[-2:]
    halves = [min(reaches[axis]) if axis in reaches else (length - 1) // 2 for axis, length in enumerate(shape)]
    centre = tuple(slice(n // 2 - half, n // 2 + half + 1) for n, half in zip(shape, halves, strict=True))
    phase, known = centred_ifft(apply_window(kspace, centre)).sgn(), _mark_known(kspace, reaches)
    estimate = kspace * known
    for _ in range(POCS_STEPS):
        estimate = torch.where(known, kspace, centred_fft((centred_ifft(estimate) * phase.conj()).real * phase))
    return estimate
