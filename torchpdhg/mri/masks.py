"""Seeded sampling masks. Line masks have shape (1, W) and select columns."""

import math

import numpy as np
import torch
from torch import Tensor

from torchpdhg.choices import MASK_KINDS
from torchpdhg.core.checks import require_choice, require_count


def sampling_mask(
    shape: tuple[int, int],
    acceleration: float = 4,
    kind: str = "equispaced",
    *,
    centre: int = 24,
    seed: int = 0,
) -> Tensor:
    """A boolean mask for (H, W) k-space whose `centre` middle lines are all sampled.

    - `"equispaced"`: every `acceleration`-th column, from column `seed` modulo that spacing, plus the centre.
    - `"random"`: W / `acceleration` columns in all, the others drawn uniformly.
    - `"variable_density"`: likewise, with more of them near the centre.
    - `"poisson"`: an (H, W) variable-density Poisson disc round a `centre`×`centre` square.

    >>> sampling_mask((8, 12), 4, centre=2).int()
    tensor([[1, 0, 0, 0, 1, 1, 1, 0, 1, 0, 0, 0]], dtype=torch.int32)
    """
    require_choice(kind, MASK_KINDS, "kind")
    require_count(centre, "centre", least=0)
    if not 1 <= acceleration < math.inf:
        raise ValueError(f"acceleration must be at least 1, not {acceleration}")
    height, width = shape
    generator = np.random.default_rng(seed)
    mask = _middle(width, centre)
    if kind == "equispaced":
        mask[np.arange(seed % math.ceil(acceleration), width, acceleration).astype(int)] = True
        return torch.as_tensor(mask[None])
    if kind == "poisson":
        mask = _middle(height, centre)[:, None] & mask
    wanted = round(mask.size / acceleration)
    if mask.sum() > wanted:
        raise ValueError(f"a centre of {centre} alone samples more than 1/{acceleration:g}; lower one of them")
    if kind == "poisson":
        return torch.as_tensor(_poisson_disc(mask, wanted, generator))
    distance = np.abs(np.arange(width) - width // 2) / width
    odds = (np.ones(width) if kind == "random" else 1 / (1 + 8 * distance) ** 2) * ~mask
    if wanted > mask.sum():
        mask[generator.choice(width, wanted - mask.sum(), replace=False, p=odds / odds.sum())] = True
    return torch.as_tensor(mask[None])


def _middle(length: int, count: int) -> np.ndarray:
    start = length // 2 - count // 2
    return (np.arange(length) >= start) & (np.arange(length) < start + count)


def _poisson_disc(centre: np.ndarray, wanted: int, generator: "np.random.Generator") -> np.ndarray:
    """Throw darts in a fixed order, and bisect on the discs' size until enough of them land."""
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
