"""The error that JPEG's blocks leave in a blurred picture, which is too smooth to be read as noise."""

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.estimation.noise import measure_spread

SIDE = 8
# About so many lines are read, and a shorter one has too few blocks.
LINES, SHORTEST = 256, 6 * SIDE
# This share of the steps are the picture's own edges, and count only as much as the next.
EDGES = 0.03
# Blocks show if, along both axes, the steps at their seams have this many times the usual power.
LEAST_EXCESS = 1.3
# The slope's power may differ between the places in a block by this multiple of the seams', plus a share by chance.
MOST_SLOPE, SCATTER = 2.0, 0.5
# Beside a lone step the third difference has a quarter of its power, and beside the end of a ramp a half or more.
MOST_BESIDE = 0.4
# No compression leaves an error above this share of the picture's spread.
MOST_SHARE = 0.1
# Cosines below this many times the error are dropped, and white noise of this share of it hides the gaps that they
# leave in the spectrum. All these were set on simulated shakes, saved at qualities of 40 to 95.
THRESHOLD, DITHER = 3.5, 0.7


@torch.no_grad()
def estimate_block_error(y: Tensor) -> Tensor:
    """Estimate the (B,) level of the error in (B, …, H, W) pictures from the steps between their blocks, or give 0."""
    if y.is_complex() or min(y.shape[-2:]) < SHORTEST:
        return tree.fill(y, 0.0)
    spread, excesses, wides = measure_spread(y), [], []
    for lines in (y, y.mT):
        lines = tree.divide(lines[..., :: max(lines.shape[-2] // LINES, 1), :], spread)
        # A lone step has this third difference, and a blurred edge has almost none.
        length = (lines.shape[-1] - 3) // SIDE * SIDE
        power, slopes = (own[..., :length].square().flatten(1) for own in (lines.diff(3) / 2, lines.diff()))
        limited = power.minimum(power.kthvalue(round((1 - EDGES) * power.shape[1]), keepdim=True).values)
        phases, power, slopes = (own.unflatten(1, (-1, SIDE)).mean(1) for own in (limited, power, slopes))
        seam, usual = phases.amax(1), phases.median(1).values
        wides.append(_is_wider_than_a_step(power, slopes))
        excesses.append((seam - usual) * (seam > LEAST_EXCESS * usual))
    # A seam joins the errors of two blocks.
    return (torch.minimum(*excesses) / 2).sqrt().clamp_max(MOST_SHARE) * spread * ~(wides[0] & wides[1])


def _is_wider_than_a_step(thirds: Tensor, slopes: Tensor) -> Tensor:
    """Tell blurred edges that were drawn on a grid from seams, by the (B, 8) powers of two differences in a block."""
    excess = thirds - thirds.median(1, keepdim=True).values
    peak, place = excess.max(1)
    beside = (excess.roll(1, 1) + excess.roll(-1, 1)).gather(1, place[:, None])[:, 0] / 2
    steep = slopes.amax(1) - slopes.amin(1) > MOST_SLOPE * peak + SCATTER * slopes.mean(1)
    return steep | (beside > MOST_BESIDE * peak)


def remove_blocks(y: Tensor, level: float) -> Tensor:
    """Replace the blocks of an (H, W) picture by white noise, through its cosine transform on every shifted grid."""
    places = torch.arange(SIDE, device=y.device).to(y)
    basis = functional.normalize((torch.pi / SIDE * places[:, None] * (places + 0.5)).cos())
    (height, width), limit = y.shape, THRESHOLD * level * (places[:, None] + places > 0)
    padded = functional.pad(y[None], [SIDE] * 4, mode="reflect")[0]
    total = torch.zeros_like(padded)
    for top in range(SIDE):
        for left in range(SIDE):
            blocks, sums = (own[top:, left:].unfold(0, SIDE, SIDE).unfold(1, SIDE, SIDE) for own in (padded, total))
            cosines = basis @ blocks @ basis.T
            sums += basis.T @ (cosines * (cosines.abs() > limit)) @ basis
    noise = torch.randn(y.shape, generator=torch.Generator().manual_seed(0), dtype=y.dtype, device="cpu").to(y)
    return total[SIDE : SIDE + height, SIDE : SIDE + width] / SIDE**2 + DITHER * level * noise
