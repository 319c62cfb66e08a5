"""Parallel MRI reconstruction."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._layout import Images, as_kspace, as_maps, as_mask, image_shape
from torchpdhg._linalg import quantise
from torchpdhg._noise import kspace_noise
from torchpdhg.functions import LeastSquares
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.operators import Sense
from torchpdhg.problems.regularized import DataTerm, solve_regularized, split_settings
from torchpdhg.solvers.solution import Solution

# Default weights as multiples of the noise level, chosen on scans simulated from brain volumes.
NOISE_MULTIPLES = {"tv": 0.12, "tv_aniso": 0.1, "huber": 0.12, "tgv": 0.1, "wavelet": 0.2, "tv_wavelet": 0.07}
# Noise-free data still need regularising where they are undersampled.
LEAST_NOISE = 2e-3


def reconstruct_mri(
    kspace: Any,
    weight: Any = None,
    *,
    mask: Any = None,
    maps: Any = None,
    regularizer: str = "tv",
    boundary: str = "neumann",
    **options: Any,
) -> Solution:
    """Minimise ½‖mask·(F(maps·x) − kspace)‖² + weight·R(x), with F the centred orthonormal FFT.

    Args:
        kspace: Complex (…, coils, H, W), which gives x of shape (…, 1, H, W); or (H, W) for one coil.
        weight: As in `denoise`. None chooses one for each sample from the data's scale and noise.
        mask: True where sampled; it broadcasts against kspace. None reads it from the zeros.
        maps: Coil sensitivities, (coils, H, W) or shaped as kspace. None runs `estimate_maps`.
        regularizer, boundary, **options: As in `denoise`.

    >>> from torchpdhg.mri import sampling_mask, simulate_coils
    >>> maps, mask = simulate_coils((32, 32), 4), sampling_mask((32, 32), 2, centre=8)
    >>> kspace = Sense(maps, mask)(torch.ones(1, 1, 32, 32))
    >>> reconstruct_mri(kspace, 0.01, maps=maps).x.shape
    torch.Size([1, 1, 32, 32])
    """
    scan = as_kspace(kspace)
    settings, options = split_settings(options, regularizer=regularizer, boundary=boundary)
    mask = as_mask(mask, scan)
    data = scan.data * mask
    if maps is not None:
        maps = as_maps(maps, scan)
    elif data.shape[1] > 1:
        maps = estimate_maps(data, mask)
    operator = Sense(maps, mask)
    # Rounded like a step, so that the start's scale is constant under small changes of the maps.
    gain = quantise(tree.filled(data, 0.0) + operator.norm(), 64)
    start = tree.scale(operator.adjoint(data), tree.ratio(torch.ones_like(gain), gain**2))
    if weight is None:
        weight = _default_weight(data, start, gain, regularizer).reshape(*scan.shape[:-3], 1, 1, 1)
        weight = weight[0] if len(scan.shape) == 2 else weight
    images = Images(start, image_shape(scan), scan.dtype, "the image")
    return solve_regularized(images, DataTerm(smooth=LeastSquares(operator, data)), weight, settings, options)


def _default_weight(kspace: Tensor, start: Tensor, gain: Tensor, regularizer: str) -> Tensor:
    noise = torch.maximum(kspace_noise(kspace), LEAST_NOISE * gain * tree.largest(start.detach().abs()))
    return NOISE_MULTIPLES[regularizer] * gain * noise
