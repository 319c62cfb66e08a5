"""The default regularization weights of MRI, from the noise level and the detail in a rough image."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.mri.misfit import Fit
from torchpdhg.operators import Gradient
from torchpdhg.problems.regularizers import REGULARIZERS

# The factor of each regularizer in `compute_default_weight`, chosen on two validation scans and on simulations. Any
# other regularizer takes TV's, times its general multiple of TV.
MULTIPLES = {"tv": 0.22, "tv_aniso": 0.18, "tgv": 0.18, "wavelet": 0.37, "ti_wavelet": 0.55, "tv_wavelet": 0.13}
# What the rule for volumes multiplies those by, for a volume's slices and for all of it. These and its two powers
# were fitted to TV's best weights for 55 slices and volumes, of the validation scans and of simulations.
NOISE_MULTIPLES = {2: 3.5, 3: 4.1}
# Exact data still need regularising where they are undersampled.
LEAST_ERROR = 0.01


def compute_default_weight(fit: Fit, level: Tensor, regularizer: str, by_noise: Tensor | None = None) -> Tensor:
    """Compute the (B,) default weight from the error σ of a sample and a rough image's mean gradient magnitude s.

    A Laplace prior of scale s would ask for σ²/s, and pure noise for σ. Under lines and spokes the best weights lie
    half-way, and rise slowly with the undersampling, as ghosts and streaks do. For the scans of volumes, which
    `by_noise` marks, σ is the noise alone. Their weights lie nearer the first, and fall slowly.
    """
    ndim = fit.image.ndim - 2
    slopes = tree.root(tree.double(Gradient(ndim)(fit.image).abs()).square().sum((1, 2)))
    detail = fit.gain * tree.total(slopes) / fit.unknowns.clamp_min(1)
    error = torch.maximum(level, LEAST_ERROR * detail)
    multiple = MULTIPLES.get(regularizer, MULTIPLES["tv"] * REGULARIZERS[regularizer].weight)
    noisiness = tree.ratio(error, detail, 1.0).clamp_max(1)
    factor = noisiness.sqrt() * fit.acceleration**0.2
    if by_noise is not None:
        steeper = NOISE_MULTIPLES[ndim] * noisiness**0.75 * fit.acceleration.clamp_min(2) ** -0.22
        factor = torch.where(by_noise, steeper, factor)
    return multiple * fit.gain * error * factor
