"""How much of a scan no image can explain: its noise, and the error of its maps."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import conjugate_gradients
from torchpdhg.noise import kspace_noise
from torchpdhg.operators import Sense

FIT_STEPS, FIT_TOL = 8, 1e-4
# With a smaller share of spare equations the residual says little, and the weakest samples stand in. They hold
# signal too, so only part of their level counts.
LEAST_SPARE, WEAK_SHARE = 0.1, 0.45


class Fit(NamedTuple):
    """A rough least-squares image, and (B,) measures of the scan."""

    image: Tensor
    # ‖Ax − y‖², over this many samples of all coils, with this many pixels inside the maps.
    residual: Tensor
    samples: Tensor
    unknowns: Tensor
    # The error of one sample.
    level: Tensor
    acceleration: Tensor


def least_squares_fit(A: Sense, kspace: Tensor, steps: int = FIT_STEPS) -> Fit:
    """`kspace` is (B, coils, H, W), and zero where A does not sample."""
    with torch.no_grad():
        pull = A.adjoint(kspace)
        # Scanner values can have squares outside float32's range.
        size = tree.largest(pull.abs()).clamp_min(torch.finfo(tree.real_dtype(pull)).tiny)
        image = conjugate_gradients(A.normal, tree.divide(pull, size), None, steps, FIT_TOL)
        error = A(image) - tree.divide(kspace, size)
        residual, samples = tree.dot(error, error) * size**2, tree.total((kspace != 0).float()).clamp_min(1)
        unknowns = tree.total((pull != 0).float()) if A.maps is not None else tree.filled(pull, pull[0].numel())
        spare = (1 - unknowns / samples).clamp_min(0)
        unseen = (WEAK_SHARE * kspace_noise(kspace)) ** 2 * (1 - spare / LEAST_SPARE).clamp_min(0)
        level = (residual / samples / spare.clamp_min(LEAST_SPARE) + unseen).sqrt()
        return Fit(tree.scale(image, size), residual, samples, unknowns, level, kspace[0].numel() / samples)


def unexplained_share(maps: Tensor, coil_images: Tensor) -> float:
    """The share of (coils, H, W) images, in norm, that lies outside orthonormal (sets, coils, H, W) maps."""
    images = coil_images / coil_images.abs().max().clamp_min(1e-37)
    inside = (maps * (maps.conj() * images).sum(1, keepdim=True)).sum(0)
    return float((images - inside).norm() / images.norm().clamp_min(1e-18))
