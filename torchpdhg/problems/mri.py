"""Parallel MRI reconstruction."""

from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import without_waiting_at_fixed_counts
from torchpdhg.core.layout import Images, as_kspace, as_maps, as_mask, image_shape
from torchpdhg.mri.espirit import estimate_maps
from torchpdhg.mri.misfit import Fit, least_squares_fit
from torchpdhg.operators import Gradient, Sense
from torchpdhg.problems.reconstruction import first_guess, restored
from torchpdhg.problems.regularized import split_settings
from torchpdhg.solvers.solution import Solution

# The default weight for each regularizer, as a multiple of the rule in `default_weight`.
MULTIPLES = {
    "tv": 0.22,
    "tv_aniso": 0.18,
    "huber": 0.22,
    "tgv": 0.18,
    "wavelet": 0.37,
    "ti_wavelet": 0.55,
    "tv_wavelet": 0.13,
}
# Exact data still need regularising where they are undersampled.
LEAST_ERROR = 0.01


@without_waiting_at_fixed_counts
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
        weight: As in `denoise`. None chooses one for each sample from the error that no image explains.
        mask: True where sampled; it broadcasts against kspace. None reads it from the zeros.
        maps: Coil sensitivities, (coils, H, W) or shaped as kspace. None runs `estimate_maps`. Several sets
            of them, (…, sets, coils, H, W), give one image for each, and their root sum of squares is the picture.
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
    ready, start = first_guess(operator, data)
    if weight is None:
        weight = default_weight(operator, least_squares_fit(operator, data), regularizer).reshape(
            *scan.shape[:-3], 1, 1, 1
        )
        weight = weight[0] if len(scan.shape) == 2 else weight
    images = Images(start, image_shape(scan, start.shape[1]), scan.dtype, "the image")
    return restored(ready, data, images, weight, "l2", settings, options)


def default_weight(A: Sense, fit: Fit, regularizer: str) -> Tensor:
    """A (B,) weight from the error of a sample, σ, and the mean length of the image's gradient, s.

    A Laplace prior of scale s would ask for σ²/s, and pure noise for σ. The best weights of validation scans and
    simulations lie half-way, and rise slowly with the undersampling.
    """
    gain = A.norm(fit.image)
    slopes = tree.double(Gradient()(fit.image).abs()).square().sum((1, 2)).sqrt()
    detail = gain * tree.total(slopes) / fit.unknowns.clamp_min(1)
    error = torch.maximum(fit.level, LEAST_ERROR * detail)
    return (
        MULTIPLES[regularizer]
        * gain
        * error
        * tree.ratio(error, detail, 1.0).clamp_max(1).sqrt()
        * fit.acceleration**0.2
    )
