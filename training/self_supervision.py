"""Examples with no clean image, in which a model is judged on measurements that it was not given."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.files.containers import read_npy
from torchpdhg.operators import LinearOperator, Mask
from torchpdhg.operators.base import Composition
from torchpdhg.training.data import Draw, Random
from torchpdhg.training.pages import open_picture

METHODS = ("ssdu", "r2r", "noise2noise")
# The share of the measurements that SSDU holds out, on average.
HELD_OUT = 0.12
# Of an undersampled scan's samples outside this many central ones, this share is kept for validation.
ALWAYS_KEPT, RESERVED = 8, 0.1
# Recorrupted-to-Recorrupted adds this multiple of new noise to the input, and takes its inverse off the target.
RECORRUPTION = 0.5


def recorrupt(y: Tensor, sigma: Any, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Make a Recorrupted-to-Recorrupted input and target from y, which has Gaussian noise (Pang et al. 2021)."""
    extra = tree.scale(noise, sigma)
    return y + RECORRUPTION * extra, y - extra / RECORRUPTION


class Subsampled(Composition):
    """A forward operator followed by a mask. It reuses the norm bound and preconditioner of the unmasked operator."""

    def norm_bound(self, like: Any) -> Tensor | float | None:
        return self.inner.norm_bound(like)

    def data_preconditioner(self, y: Tensor) -> LinearOperator | None:
        return self.inner.data_preconditioner(y)


def draw_held_out(A: LinearOperator, y: Tensor, ndim: int, generator: Random) -> Tensor:
    """Draw a mask of the measurements in y that SSDU hides, the same for all samples and channels.

    The share may be as low as none, since the model will be given all of them. Where the operator filters its data
    along rows, as CT's does, whole rows are held out.
    """
    shape = list(y.shape[max(y.ndim - ndim, min(y.ndim - 1, 2)) :])
    shape[-1] = shape[-1] if len(shape) == 1 or A.data_preconditioner(y) is None else 1
    if (count := int(np.prod(shape))) < 2:
        raise ValueError(f"measurements of shape {tuple(y.shape[1:])} are too few to hold some out")
    held = generator.permutation(count) < round(generator.uniform(0, 2 * HELD_OUT) * count)
    return torch.from_numpy(held.reshape(shape)).to(y.device)


def hide_measurements(A: LinearOperator, held_out: Tensor) -> LinearOperator:
    return Subsampled(Mask(~held_out), A)


def split_samples(sampled: Tensor, draw: Draw) -> tuple[Tensor, Tensor]:
    """Split a k-space sampling mask into an input mask and a held-out loss mask, for self-supervised training (SSDU).

    Validation predicts samples that training never sees.
    """
    rows, columns = ((torch.arange(length) - length // 2).abs() > ALWAYS_KEPT // 2 for length in sampled.shape)
    places = (sampled & (rows[:, None] | columns)).flatten().nonzero()[:, 0]
    if len(places) < 2:
        raise ValueError(f"{draw.source.path} has too few samples outside its centre to hold some out")
    places, reserved = places[Random(0).permutation(len(places))], max(round(RESERVED * len(places)), 1)

    def mark(chosen: Tensor) -> Tensor:
        return torch.zeros(sampled.numel(), dtype=torch.bool).index_fill(0, chosen, True).reshape(sampled.shape)

    seen, free = sampled & ~mark(places[:reserved]), places[reserved:]
    if not draw.training:
        return seen, sampled & ~seen
    held_out = mark(free[draw.generator.permutation(len(free))[: max(round(HELD_OUT * len(free)), 1)]])
    return seen & ~held_out, held_out


def read_measurements(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """Read a file of one set of measurements, or a stack of them, as an unscaled (count, *shape) array."""
    array = read_npy(path) if path.suffix.lower() == ".npy" else np.moveaxis(open_picture(path).stored, -1, -3)
    own, wanted = ([length for length in each if length > 1] for each in (array.shape, shape))
    if own[max(len(own) - len(wanted), 0) :] != wanted:
        raise ValueError(
            f"{path} has shape {tuple(own)}, but with noisy=True a file holds measurements, which have shape "
            f"{tuple(wanted)} for this operator; for clean images drop noisy"
        )
    return array.reshape(-1, *shape)
