"""The default regularization weights of MRI, from the noise level and the detail in a rough image."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.mri.misfit import Fit
from torchpdhg.operators import Gradient
from torchpdhg.problems.regularizers import REGULARIZERS

# The factor of each regularizer in `compute_misfit_weight`, chosen on two validation scans and on simulations. Any
# other regularizer takes TV's, times its general multiple of TV.
MULTIPLES = {"tv": 0.22, "tv_aniso": 0.18, "tgv": 0.18, "wavelet": 0.37, "ti_wavelet": 0.55, "tv_wavelet": 0.13}
# What `compute_noise_weight` multiplies those by, for a volume's slices and for all of it. These and its two powers
# were fitted to TV's best weights for 55 slices and volumes, of the validation scans and of simulations.
NOISE_MULTIPLES = {2: 3.5, 3: 4.1}
# Exact data still need regularising where they are undersampled.
LEAST_ERROR = 0.01


def compute_noise_weight(fit: Fit, noise: Tensor, regularizer: str) -> Tensor:
    """Compute a volume's (B,) default weight from the noise level σ and a rough image's mean gradient magnitude s.

    A Laplace prior of scale s would ask for σ²/s, and pure noise for σ. The best weights lie nearer the first, and fall
    slowly with the undersampling, as the noise in the back-projected data does.
    """
    unit, noisiness = _measure_error(fit, noise, regularizer)
    return NOISE_MULTIPLES[fit.image.ndim - 2] * unit * noisiness**0.75 * fit.acceleration.clamp_min(2) ** -0.22


def compute_misfit_weight(fit: Fit, error: Tensor, regularizer: str) -> Tensor:
    """Compute the (B,) default weight of slices that were scanned as such, from the whole error of a sample.

    Lines and spokes turn the error of the model into ghosts and streaks, which grow with the undersampling.
    """
    unit, noisiness = _measure_error(fit, error, regularizer)
    return unit * noisiness.sqrt() * fit.acceleration**0.2


def _measure_error(fit: Fit, level: Tensor, regularizer: str) -> tuple[Tensor, Tensor]:
    """Express a (B,) error as a weight of the regularizer, and as a share of the image's mean gradient magnitude."""
    slopes = tree.double(Gradient(fit.image.ndim - 2)(fit.image).abs()).square().sum((1, 2)).sqrt()
    detail = fit.gain * tree.total(slopes) / fit.unknowns.clamp_min(1)
    error = torch.maximum(level, LEAST_ERROR * detail)
    multiple = MULTIPLES.get(regularizer, MULTIPLES["tv"] * REGULARIZERS[regularizer].weight)
    return multiple * fit.gain * error, tree.ratio(error, detail, 1.0).clamp_max(1)
