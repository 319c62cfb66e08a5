"""Finding a camera's hot and dead pixels: those that stand out more sharply than any light behind the blur could."""

import itertools
import math

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import readable

# A pixel must be this many times as sharp as the PSF. The PSF counts as no wider than a Gaussian of 0.75 pixels, so
# that true points are safe where the kernel is too wide.
MARGIN, LEAST_SHARPNESS = 2.0, 1.5
# Noise may hide this many times the median peak's height of a bead's flanks; set on dim beads behind narrow PSFs.
NOISE = 7.0
# A feature of a kernel below this share of its peak may be noise.
FAINT = 0.02
# A pixel that never changes is stuck if noise would do that less often than this.
CHANCE = 1e-9
LEAST_SLICES, LEAST_SIDE = 4, 8


def mend_stuck_pixels(y: Tensor, kernel: Tensor, ndim: int) -> Tensor:
    """Replace the hot and dead pixels of (B, C, …) pictures or stacks by the median of their neighbours."""
    if ndim < 2 or y.is_complex() or min(y.shape[-2:]) < LEAST_SIDE or not readable(y):
        return y
    kernels = kernel.detach().expand(*y.shape[:2], *kernel.shape[-ndim:]).flatten(0, 1)
    stacks = y.detach().reshape(len(kernels), -1, *y.shape[-2:])
    stuck = torch.stack([_find_stuck(*pair) for pair in zip(stacks, kernels, strict=True)])
    return fill_pixels(y, stuck.reshape(y.shape)) if stuck.any() else y


def _find_stuck(stack: Tensor, kernel: Tensor) -> Tensor:
    """Mark the faulty entries of a (Z, H, W) stack."""
    stuck = torch.zeros_like(stack, dtype=torch.bool)
    if not math.isfinite(bound := MARGIN * max(_measure_sharpness(kernel), LEAST_SHARPNESS)):
        return stuck
    for signed in (stack, -stack):
        stuck |= _find_peaks(signed, bound)
        if len(stack) >= LEAST_SLICES:
            # A fault is in every slice, so it shows best in those with the least else.
            quiet = signed.topk(len(stack) // 2, 0, largest=False, sorted=False).values.mean(0)
            if (found := _find_peaks(quiet, bound)).any():
                stuck |= found & ((signed > rank_neighbours(signed, "replicate")).sum(0) >= len(stack) / 2)
    return stuck | _find_frozen(stack) if len(stack) >= LEAST_SLICES else stuck


def _measure_peaks(planes: Tensor, mode: str) -> tuple[Tensor, Tensor]:
    """Compute each pixel's height above its neighbours, and their height above the lowest pixel within two of it."""
    shoulder, lowest = rank_neighbours(planes, mode), _pad(planes, 2, mode)
    for axis in (-2, -1):
        lowest = lowest.unfold(axis, 5, 1).amin(-1)
    return planes - shoulder, shoulder - lowest


def _measure_sharpness(kernel: Tensor) -> float:
    """Compute the largest ratio of those two heights at a kernel's peaks, and at the dark centres of its rings."""
    height, rise = _measure_peaks(torch.stack([kernel, -kernel]), "constant")
    ratios = (height / rise)[height > FAINT * kernel.max()]
    return float(ratios.max()) if len(ratios) else 0.0


def _find_peaks(planes: Tensor, bound: float) -> Tensor:
    # A mirror would make a cusp of the flank of a bead beyond the edge.
    height, rise = _measure_peaks(planes, "replicate")
    usual = height[height > 0].median().nan_to_num(math.inf)
    return height > bound * (rise + NOISE * usual)


def _find_frozen(stack: Tensor) -> Tensor:
    """Mark the pixels that have one value in all slices, where their neighbours show that this is no chance."""
    repeats = (stack[1:] == stack[:-1]).sum(0).to(stack.dtype)
    around = _pad(repeats, 1, "reflect").unfold(0, 3, 1).unfold(1, 3, 1).sum((2, 3)) - repeats
    # The likeliest count is about √2 times as likely as a repeat. Two repeats more allow for so small a sample.
    chance = math.sqrt(2) * (around + 2) / (8 * (len(stack) - 1))
    return (repeats == len(stack) - 1) & ((len(stack) - 1) * chance.log() < math.log(CHANCE))


def _pad(planes: Tensor, width: int, mode: str) -> Tensor:
    padded = functional.pad(planes.reshape(1, -1, *planes.shape[-2:]), [width] * 4, mode)
    return padded.reshape(*planes.shape[:-2], *padded.shape[-2:])


def rank_neighbours(planes: Tensor, mode: str) -> Tensor:
    """Compute the second largest of each pixel's eight neighbours, so that two faults side by side hide neither."""
    padded, (rows, columns) = _pad(planes, 1, mode), planes.shape[-2:]
    first = second = torch.full_like(planes, -math.inf)
    for row, column in itertools.product(range(3), repeat=2):
        if (row, column) != (1, 1):
            neighbour = padded[..., row : row + rows, column : column + columns]
            first, second = torch.maximum(first, neighbour), torch.maximum(second, torch.minimum(first, neighbour))
    return second


def fill_pixels(planes: Tensor, chosen: Tensor) -> Tensor:
    """Give the chosen pixels the median of the four that lie beside each in its plane."""
    *leading, rows, columns = places = chosen.nonzero(as_tuple=True)
    padded = _pad(planes, 1, "reflect")
    beside = [padded[(*leading, rows + row, columns + column)] for row, column in [(0, 1), (2, 1), (1, 0), (1, 2)]]
    return planes.index_put(places, torch.stack(beside).sort(0).values[1:3].mean(0))
