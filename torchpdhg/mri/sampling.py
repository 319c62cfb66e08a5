"""Sampling patterns: Cartesian masks, radial and spiral trajectories, and density compensation.

Line masks have shape (1, W) and select columns. Trajectories are in cycles per field of view.
"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.checks import as_tensor
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.preparation import compute_once
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.mri.echo import LEAST_CALIBRATION
from torchpdhg.mri.options import MASK_KINDS
from torchpdhg.operators.fourier import taper_psf
from torchpdhg.operators.nufft import NUFFT, as_image_shape

# The share of a mask's columns that lie in its centre, as in fastMRI's masks at 4× and 8×.
CENTRAL_SHARE = 0.32
GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2
DENSITY_STEPS, DENSITY_TOLERANCE = 12, 1e-3


def sampling_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    kind: str = "equispaced",
    *,
    centre: int | None = None,
    seed: int = 0,
) -> Tensor:
    """Make a boolean mask that samples one in `acceleration` of (H, W) k-space, its `centre` middle lines included.

    By default the centre is fastMRI's: 8% of the columns at 4×, 4% at 8×, and at least the 6 that coil maps need.

    - `"equispaced"`: the other columns are evenly spaced, from a first one that `seed` chooses.
    - `"random"`: they are drawn uniformly.
    - `"variable_density"`: more of them are drawn near the centre.
    - `"poisson"`: an (H, W) variable-density Poisson disc round a `centre`×`centre` square.
    - `"grappa"`: every `acceleration`-th column, from column `seed` modulo that spacing, and the centre besides. This
      is a scanner's nominal acceleration, and the mask samples more than the others do.

    >>> sampling_mask((8, 12), 3, centre=2).int()
    tensor([[1, 0, 0, 0, 0, 1, 1, 1, 0, 0, 0, 0]], dtype=torch.int32)
    """
    require_choice(kind, MASK_KINDS, "kind")
    if not 1 <= acceleration < math.inf:
        raise ValueError(f"acceleration must be at least 1, not {acceleration}")
    height, width = shape
    centre = count_central_lines(width, acceleration) if centre is None else centre
    require_count(centre, "centre", least=0)
    generator = np.random.default_rng(seed)
    mask = mark_centre(width, centre)
    if kind == "grappa":
        mask[np.arange(seed % math.ceil(acceleration), width, acceleration).astype(int)] = True
        return torch.as_tensor(mask[None])
    if kind == "poisson":
        mask = mark_centre(height, centre)[:, None] & mask
    if not (wanted := round(mask.size / acceleration)):
        raise ValueError(f"an acceleration of {acceleration:g} leaves none of {width} columns")
    if mask.sum() > wanted:
        raise ValueError(
            f"a centre of {centre} alone samples more than 1/{acceleration:g}; lower one of them, or take the "
            "'grappa' pattern, which does not count the centre"
        )
    if kind == "poisson":
        return torch.as_tensor(_draw_poisson_disc(mask, wanted, generator))
    if kind == "equispaced":
        if count := wanted - int(mask.sum()):
            outer = np.flatnonzero(~mask)
            mask[outer[seed % (len(outer) // count) + np.arange(count) * len(outer) // count]] = True
        return torch.as_tensor(mask[None])
    distance = np.abs(np.arange(width) - width // 2) / width
    odds = (np.ones(width) if kind == "random" else 1 / (1 + 8 * distance) ** 2) * ~mask
    if wanted > mask.sum():
        mask[generator.choice(width, wanted - mask.sum(), replace=False, p=odds / odds.sum())] = True
    return torch.as_tensor(mask[None])


def count_central_lines(width: int, acceleration: float) -> int:
    """Count the fully sampled central columns that a mask has by default."""
    return min(max(round(CENTRAL_SHARE * width / acceleration), LEAST_CALIBRATION), round(width / acceleration))


def mark_centre(length: int, count: int) -> np.ndarray:
    start = length // 2 - count // 2
    return (np.arange(length) >= start) & (np.arange(length) < start + count)


def _draw_poisson_disc(centre: np.ndarray, wanted: int, generator: "np.random.Generator") -> np.ndarray:
    """Draw a variable-density Poisson-disc mask of about `wanted` samples, round a fully sampled `centre`.

    Darts are thrown in a fixed order, and the discs' size is bisected until enough of them land.
    """
    height, width = centre.shape
    rows, columns = np.mgrid[:height, :width]
    spacing = 1 + 3 * np.hypot(rows / height - 0.5, columns / width - 0.5)
    # Moving the darts off the grid makes their count change smoothly with the size.
    rows, columns = rows + generator.random(centre.shape), columns + generator.random(centre.shape)
    order = [divmod(int(index), width) for index in generator.permutation(centre.size)]
    small, large = 0.0, math.sqrt(centre.size / max(wanted - centre.sum(), 1))
    for _ in range(16):
        size, mask, covered = (small + large) / 2, centre.copy(), centre.copy()
        for i, j in order:
            if not covered[i, j]:
                mask[i, j], radius = True, size * spacing[i, j]
                reach = int(radius) + 1
                near = np.s_[max(i - reach, 0) : i + reach + 1, max(j - reach, 0) : j + reach + 1]
                covered[near] |= np.hypot(rows[near] - rows[i, j], columns[near] - columns[i, j]) < radius
        if abs(mask.sum() - wanted) <= 0.01 * wanted:
            break
        small, large = (size, large) if mask.sum() > wanted else (small, size)
    return mask


def radial_trajectory(shape: Sequence[int], spokes: int, samples: int | None = None, *, golden: bool = False) -> Tensor:
    """Make a radial k-space trajectory, as a (spokes, samples, 2) tensor of points.

    The spokes divide half a turn evenly. With `golden`, each is 111.25° on from the last, so that any run of them is
    nearly even and can be a frame (Winkelmann et al. 2007). `samples` defaults to twice the image's longer side.
    """
    sides = _check_sides(shape)
    samples = 2 * max(shape) if samples is None else samples
    require_count(spokes, "spokes")
    require_count(samples, "samples")
    angles = torch.arange(spokes, dtype=torch.float64) * (GOLDEN_ANGLE if golden else math.pi / spokes)
    radii = (torch.arange(samples, dtype=torch.float64) - samples // 2) / samples
    return (torch.view_as_real(radii * torch.exp(1j * angles[:, None])) * sides).float()


def spiral_trajectory(
    shape: Sequence[int], arms: int, samples: int | None = None, *, acceleration: float = 1.0, power: float = 1.0
) -> Tensor:
    """Make a spiral k-space trajectory, as an (arms, samples, 2) tensor of points.

    Args:
        samples: The points on each arm; by default enough to lie about half a k-space grid cell apart.
        acceleration: The mean distance between neighbouring turns; 1 samples fully.
        power: The radius grows as this power of the angle, so values above 1 sample the centre more densely.
    """
    sides = _check_sides(shape)
    require_count(arms, "arms")
    if not (0 < acceleration < math.inf and 1 <= power < math.inf):
        raise ValueError(f"acceleration must be positive and power at least 1, not {acceleration} and {power}")
    turns = max(shape) / (2 * arms * acceleration)
    samples = math.ceil(max(shape) * math.hypot(math.pi * turns, 1)) if samples is None else samples
    require_count(samples, "samples")
    # The speed is limited by the radius near the centre, and by the angle further out.
    progress = (torch.arange(samples, dtype=torch.float64) / samples) ** (1 / min(power + 1, power + turns))
    angles = 2 * math.pi * (turns * progress + torch.arange(arms, dtype=torch.float64)[:, None] / arms)
    return (torch.view_as_real(progress**power / 2 * torch.exp(1j * angles)) * sides).float()


def _check_sides(shape: Sequence[int]) -> Tensor:
    if len(as_image_shape(shape)) != 2:
        raise ValueError(f"shape must be (H, W), not {shape}")
    return torch.tensor(shape, dtype=torch.float64)


def density_compensation(trajectory: Any, shape: Sequence[int]) -> Tensor:
    """Compute the area of k-space that each sample stands for, in cells of the grid (Pipe and Menon 1999).

    `NUFFT(trajectory, shape).H(weights * kspace)` is then the gridding reconstruction. Where samples are more than a
    cell apart, the weights stop growing. Gradients reach the trajectory.
    """
    A = NUFFT(trajectory, shape, tolerance=DENSITY_TOLERANCE)
    return compute_once(lambda: _balance_weights(A), A).real.clone(memory_format=torch.contiguous_format)


def _balance_weights(A: NUFFT) -> Tensor:
    weights, gain = A._make_ones(A.trajectory), math.sqrt(math.prod(A._doubled))
    for _ in range(DENSITY_STEPS):
        spread = taper_psf(A._compute_psf(weights, A._doubled), A.shape)
        weights = weights / (gain * A._transform(spread[0], A._doubled, False)).abs()
    return weights


@place_arguments
def bin_frames(kspace: Any, trajectory: Any, spokes: int) -> tuple[Tensor, Tensor]:
    """Split a continuous acquisition into time frames of `spokes` spokes or arms each, for `reconstruct_dynamic_mri`.

    (coils, lines, samples) and (lines, samples, 2) become (frames, coils, spokes, samples) and (frames, spokes,
    samples, 2). Lines that do not fill a last frame are left out, with a warning.
    """
    data, points = as_tensor(kspace, "kspace"), as_tensor(trajectory, "trajectory")
    require_count(spokes, "spokes")
    if points.ndim != 3 or data.shape[-2:] != points.shape[:2] or data.ndim > 3 or len(points) < spokes:
        raise ValueError(
            f"frames of {spokes} spokes need kspace (coils, lines, samples) and a trajectory (lines, samples, 2) of at "
            f"least that many lines, not {tuple(data.shape)} and {tuple(points.shape)}"
        )
    frames, spare = divmod(len(points), spokes)
    if spare:
        warnings.warn(f"the last {spare} of {len(points)} spokes do not fill a frame, and are left out", stacklevel=2)
    data = data.reshape(-1, *points.shape[:2])[:, : frames * spokes].unflatten(1, (frames, spokes))
    return data.transpose(0, 1), points[: frames * spokes].unflatten(0, (frames, spokes))
