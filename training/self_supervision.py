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
from torchpdhg.training.pages import opened

METHODS = ("ssdu", "r2r", "noise2noise")
# The share of the measurements that SSDU holds out, on average.
HELD_OUT = 0.12
# The input of Recorrupted-to-Recorrupted gets this multiple of the noise level added, and the target its inverse taken
# off.
RECORRUPTION = 0.5


def recorrupted(y: Tensor, sigma: Any, noise: Tensor) -> tuple[Tensor, Tensor]:
    """An input and a target with independent errors, for Gaussian noise of level sigma (Pang et al. 2021)."""
    extra = tree.scale(noise, sigma)
    return y + RECORRUPTION * extra, y - extra / RECORRUPTION


class Subsampled(Composition):
    """A `Mask` after an operator, which a network sees at the scale, and through the filter, of the whole one."""

    def norm_bound(self, like: Any) -> Tensor | float | None:
        return self.inner.norm_bound(like)

    def data_preconditioner(self, y: Tensor) -> LinearOperator | None:
        return self.inner.data_preconditioner(y)


def held_out_of(A: LinearOperator, y: Tensor, ndim: int, generator: np.random.Generator) -> Tensor:
    """A random share of the places in y, the same for all samples and channels.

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


def measurements_in(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    """(count, *shape), unscaled. The file holds one set of measurements or a stack, apart from axes of length 1."""
    array = read_npy(path) if path.suffix.lower() == ".npy" else np.moveaxis(opened(path).stored, -1, -3)
    own, wanted = ([length for length in each if length > 1] for each in (array.shape, shape))
    if own[max(len(own) - len(wanted), 0) :] != wanted:
        raise ValueError(
            f"{path} has shape {tuple(own)}, but with noisy=True a file holds measurements, which have shape "
            f"{tuple(wanted)} for this operator; for clean images drop noisy"
        )
    return array.reshape(-1, *shape)
