"""Non-Cartesian sampling patterns in cycles per field of view, and the weights that even out their density."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import as_tensor, require_count
from torchpdhg.operators.nufft import NUFFT, checked_shape, tapered

GOLDEN_ANGLE = math.pi * (math.sqrt(5) - 1) / 2
DENSITY_STEPS, DENSITY_TOLERANCE = 12, 1e-3


def radial_trajectory(shape: Sequence[int], spokes: int, samples: int | None = None, *, golden: bool = False) -> Tensor:
    """(spokes, samples, 2) lines through the centre, with twice the image's side in samples unless that is given.

    They divide half a turn evenly. With `golden`, each is 111.25° on from the last, so that any run of them is
    nearly even and can be a frame (Winkelmann et al. 2007).
    """
    sides = _sides(shape)
    samples = 2 * max(shape) if samples is None else samples
    require_count(spokes, "spokes")
    require_count(samples, "samples")
    angles = torch.arange(spokes, dtype=torch.float64) * (GOLDEN_ANGLE if golden else math.pi / spokes)
    radii = (torch.arange(samples, dtype=torch.float64) - samples // 2) / samples
    return (torch.view_as_real(radii * torch.exp(1j * angles[:, None])) * sides).float()


def spiral_trajectory(
    shape: Sequence[int], arms: int, samples: int | None = None, *, acceleration: float = 1.0, power: float = 1.0
) -> Tensor:
    """(arms, samples, 2) spirals from the centre outwards, with about half a cycle between samples by default.

    Args:
        acceleration: The mean distance between neighbouring turns; 1 samples fully.
        power: The radius grows as this power of the angle, so values above 1 sample the centre more densely.
    """
    sides = _sides(shape)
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


def _sides(shape: Sequence[int]) -> Tensor:
    if len(checked_shape(shape)) != 2:
        raise ValueError(f"shape must be (H, W), not {shape}")
    return torch.tensor(shape, dtype=torch.float64)


def density_compensation(trajectory: Any, shape: Sequence[int]) -> Tensor:
    """The area of k-space that each sample stands for, in cells of the grid (Pipe and Menon 1999).

    `NUFFT(trajectory, shape).H(weights * kspace)` is then the gridding reconstruction. Where samples are more than a
    cell apart, the weights stop growing. They carry no gradient.
    """
    with torch.no_grad():
        A = NUFFT(trajectory, shape, tolerance=DENSITY_TOLERANCE)
        weights, gain = A._ones(A.trajectory), math.sqrt(math.prod(A._doubled))
        for _ in range(DENSITY_STEPS):
            spread = tapered(A._spread(weights, A._doubled), A.shape)
            weights = weights / (gain * A._transformed(spread[0], A._doubled, False)).abs()
        return weights.real.contiguous()


def bin_frames(kspace: Any, trajectory: Any, spokes: int) -> tuple[Tensor, Tensor]:
    """Cut one long acquisition into frames of so many spokes or arms, for `reconstruct_dynamic_mri`.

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
