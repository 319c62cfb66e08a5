"""Finding a camera's hot and dead pixels: those that are wrong at one place all through a stack.

A spike in one slice, or in a flat picture, is left alone, since a bead or an amplified photon can look the same.
"""

import math
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import is_readable
from torchpdhg.solvers.reports import find_caller_level

# One bead may fill all the slices of a stack that is not deep, so more evidence is asked there.
LEAST_SLICES, DEEP, LEAST_SIDE = 4, 8, 8
# A hot pixel's neighbours rise by less than this share of its height, and by this many times less than the PSF's do.
# That keeps a fibre along Z that is 0.5 pixels wide, however wide the kernel is.
MOST_FLANK, MARGIN = 0.1, 4.0
# A pixel that never changes is stuck if noise would do that less often than this.
CHANCE = 1e-9
# More than this share of the pixels, and one line of them, are a pattern and no fault.
MOST_SHARE = 0.01
# A pixel's surroundings are the square ring at this distance, which is clear of a 2×2 cluster.
REACH = 2
RING = np.array([place for place in np.ndindex(5, 5) if 0 in place or 4 in place]).T - REACH
Pixels = tuple[np.ndarray, ...]


def mend_stuck_pixels(y: Tensor, kernel: Tensor) -> Tensor:
    """Replace the stuck pixels of (…, Z, H, W) stacks by the mean of their neighbours, with a warning."""
    if not is_readable(y):
        return y
    return fill_pixels(y, report_stuck_pixels(find_stuck_pixels(y, kernel), "y"))


def find_stuck_pixels(y: Tensor, kernel: Tensor) -> Tensor:
    """Mark the stuck pixels of (…, Z, H, W) stacks, in a mask of (…, 1, H, W)."""
    stuck = torch.zeros(*y.shape[:-3], 1, *y.shape[-2:], dtype=torch.bool)
    if not y.is_complex() and y.shape[-3] >= LEAST_SLICES and min(y.shape[-2:]) >= LEAST_SIDE:
        kernels = kernel.detach().cpu().expand(*y.shape[:-3], *kernel.shape[-3:])
        for index in np.ndindex(*y.shape[:-3]):
            stack = y.detach()[index].cpu().float().numpy()
            flank = _measure_flank(kernels[index])
            stuck[index] = torch.from_numpy(_find_frozen(stack, flank) | _find_hot(stack, flank))
    return stuck.to(y.device)


def report_stuck_pixels(stuck: Tensor, name: object) -> Tensor:
    """Warn of the stuck (hot or dead) camera pixels in a mask, and return a mask of the pixels to be replaced.

    A stack with implausibly many is left alone.
    """
    most = MOST_SHARE * math.prod(stuck.shape[-2:]) + max(stuck.shape[-2:])
    chosen = stuck & (stuck.sum((-2, -1), keepdim=True) <= most)
    if left := int(stuck.sum() - chosen.sum()):
        message = "pixels look stuck, which is too many to be faults, so they are left; correct them if they are"
        warnings.warn(f"{name}: {left} {message}", stacklevel=find_caller_level())
    if count := int(chosen.sum()):
        message = f"{count} stuck pixel(s) are filled in from their neighbours; pass as_given=True to keep them"
        warnings.warn(f"{name}: {message}", stacklevel=find_caller_level())
    return chosen


def _find_frozen(stack: np.ndarray, flank: float) -> np.ndarray:
    """Return a mask of the stuck pixels and lines of a stack, whose value is the same in every slice."""
    steps, top = len(stack) - 1, stack.max()
    repeats = (stack[1:] == stack[:-1]).sum(0)
    stuck = np.zeros_like(repeats, bool)
    for inside, beside, sides in _list_clusters(repeats == steps):
        # The likeliest count is about √2 times as likely as a repeat. The quarter allows for so small a sample.
        chance = math.sqrt(2) * (repeats[beside].mean() + 0.25) / steps
        if min(sides) <= 2 and steps * math.log(chance) < math.log(CHANCE):
            # Light that saturates the camera is frozen too, but has flanks in all slices.
            clipped = (stack[0][inside] == top).all() and (_measure_rises(stack, inside, beside)[1] > 0).mean() > 0.9
            stuck[inside] = not clipped or _is_flankless(stack, inside, beside, flank)
    return stuck


def _find_hot(stack: np.ndarray, flank: float) -> np.ndarray:
    """Return an (H, W) mask of a stack's hot pixels: tiny spots that are sharper than the PSF and in most slices."""
    from scipy import ndimage

    mean = stack.mean(0)
    excess = np.abs(mean - ndimage.median_filter(mean, 2 * REACH + 1, mode="mirror"))
    marked = (excess > 8 * np.median(excess)) & (4 * excess > ndimage.maximum_filter(excess, 3))
    heights = _measure_heights(stack, places := marked.nonzero())
    usual = np.median(heights, 0)
    marked[places] = (heights * np.sign(usual) > np.abs(usual) / 2).mean(0) >= 0.9
    stuck = np.zeros_like(marked)
    for inside, beside, sides in _list_clusters(marked):
        if max(sides) <= 2:
            stuck[inside] = _is_flankless(stack, inside, beside, flank)
    return stuck


def _list_clusters(marked: np.ndarray) -> Iterator[tuple[Pixels, Pixels, list[int]]]:
    """List each connected component of a mask: its pixels, those beside it, and its height and width."""
    from scipy import ndimage

    labels = ndimage.label(marked, np.ones((3, 3)))[0]
    for number, box in enumerate(ndimage.find_objects(labels), 1):
        window = tuple(slice(max(part.start - 1, 0), part.stop + 1) for part in box)
        own = labels[window] == number
        inside, beside = (
            tuple(index + part.start for index, part in zip(mask.nonzero(), window, strict=True))
            for mask in (own, ndimage.binary_dilation(own) & ~own)
        )
        if len(beside[0]):
            yield inside, beside, [part.stop - part.start for part in box]


def _measure_heights(stack: np.ndarray, pixels: Pixels) -> np.ndarray:
    """Compute how far some pixels of a stack lie above the median of the ring round them, as (Z, pixels)."""
    rows, columns = (
        (size - 1) - np.abs((size - 1) - np.abs(index[:, None] + steps))
        for index, steps, size in zip(pixels, RING, stack.shape[1:], strict=True)
    )
    return np.stack([plane[pixels] - np.median(plane[rows, columns], 1) for plane in stack])


def _measure_rises(stack: np.ndarray, inside: Pixels, beside: Pixels) -> tuple[np.ndarray, np.ndarray]:
    """Return two arrays of per-slice heights above the background: of a spot (`inside`) and its rim (`beside`)."""
    heights = _measure_heights(stack, inside).mean(1)
    spot, sides = (stack[:, rows, columns].mean(1) for rows, columns in (inside, beside))
    return heights, sides - (spot - heights)


def _is_flankless(stack: np.ndarray, inside: Pixels, beside: Pixels, flank: float) -> bool:
    """Whether a spot is too sharp to be real light, because its neighbours are far dimmer than the PSF would make them.

    `flank` is the height of the PSF beside its peak, as a fraction of the peak.
    """
    # A narrow bead that lies between pixels lights them alike, and has far lower flanks.
    share = min(flank ** min(len(inside[0]), 4) / (MARGIN * max(DEEP / len(stack), 1)), MOST_FLANK)
    heights, flanks = _measure_rises(stack, inside, beside)
    height = np.median(heights)
    rise = max(np.sign(height) * flanks.mean(), 0) + 3 * flanks.std() / math.sqrt(len(stack))
    return bool(rise < share * abs(height))


def _measure_flank(kernel: Tensor) -> float:
    """Compute how bright the four neighbours of a PSF's peak are, as a fraction of the peak (background subtracted)."""
    plane = functional.pad(kernel[kernel.flatten(1).amax(1).argmax()], [REACH] * 4).double().numpy()
    row, column = np.unravel_index(plane.argmax(), plane.shape)
    if not plane.max() > 0:
        return 0.0
    height = _measure_heights(plane[None], (np.array([row]), np.array([column]))).item()
    drop = plane.max() - plane[row + np.array([-1, 1, 0, 0]), column + np.array([0, 0, -1, 1])].mean()
    return max(1 - drop / height, 0.0) if height > 0 else 0.0


def fill_pixels(planes: Tensor, chosen: Tensor) -> Tensor:
    """Replace each pixel in the mask `chosen` by the mean of its unmasked in-plane neighbours."""
    if not chosen.any():
        return planes
    chosen = chosen.expand(planes.shape)
    *leading, rows, columns = places = chosen.nonzero(as_tuple=True)
    height, width = planes.shape[-2:]
    # Beyond the edge this is the pixel itself, which counts for nothing.
    beside = [
        (*leading, (rows + down).clamp(0, height - 1), (columns + right).clamp(0, width - 1))
        for down, right in [(-1, 0), (1, 0), (0, -1), (0, 1)]
    ]
    good = torch.stack([~chosen[index] for index in beside])
    means = (torch.stack([planes[index] for index in beside]) * good).sum(0) / good.sum(0).clamp(min=1)
    filled, enclosed = planes.index_put(places, means), chosen.clone().index_put(places, ~good.any(0))
    return fill_pixels(filled, enclosed) if good.any() else planes
