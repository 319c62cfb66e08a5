"""The error of an MRI scan's samples as a `Noise` record, whose channels are the coils: estimating and whitening it."""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.estimation import Noise, check_noise
from torchpdhg.mri.misfit import compute_residuals
from torchpdhg.operators import LinearOperator

# This share of an estimated covariance is replaced by white noise, since the maps' error is not spread evenly
# over the image. It was chosen on the validation scans and on simulations.
SHRINKAGE = 0.4
# The steps of that fit.
STEPS = 16
# No mixture of coils is taken to have less than this share of the mean variance.
LEAST_VARIANCE = 0.01
# A given record counts as white from sample to sample if no frequency has over this many times the mean power.
MOST_POWER = 2.0


def estimate_coil_noise(level: Tensor, A: LinearOperator, kspace: Tensor, areas: Tensor | None = None) -> Noise:
    """Estimate how the coils share an error of this (B,) level, from the residual of a least-squares fit.

    That holds the noise and the maps' error together. The other arguments are those of `fit_least_squares`.
    """
    unit = level.detach().clamp_min(1e-30)
    parts = compute_residuals(A, tree.divide(kspace, unit), areas, STEPS)
    own, white, whole = (part.flatten(2) @ part.flatten(2).mH for part in parts)
    # A fit takes up more of the noise in some mixtures of coils than in others, as it does of white noise.
    power, coils = tree.ratio(_trace(own), _trace(white)), kspace.shape[1]
    excess = tree.scale(
        tree.divide(own, power.clamp_min(1e-12)) - white, tree.ratio(coils * power.sgn(), _trace(whole))
    )
    changes, directions = _decompose(excess)
    variances = (1 + (1 - SHRINKAGE) * changes.clamp_min(-1)).to(level)
    spectrum, zero = variances / variances.mean(1, keepdim=True), torch.zeros_like(level)
    return Noise(level, spectrum[..., None, None], directions.mH, zero, zero)


def _trace(matrices: Tensor) -> Tensor:
    return tree.double(matrices.diagonal(0, -2, -1).real).sum(-1)


@fall_back_to_cpu
def _decompose(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices)
    return values, vectors


def check_coil_noise(noise: Noise, kspace: Tensor) -> Noise:
    """Refuse a `noise=` record that does not suit (B, coils, …) k-space, and give the one that is used for it."""
    level, (channels, coils) = check_noise(noise, kspace), (noise.spectrum.shape[1], kspace.shape[1])
    if channels not in (1, coils):
        raise ValueError(f"noise describes {channels} channels, but kspace has {coils} coil(s)")
    variances = noise.spectrum.mean((-2, -1), keepdim=True)
    if noise.gain.any() or (noise.spectrum > MOST_POWER * variances).any():
        raise ValueError(
            "noise is smoothed or grows with brightness, but that of k-space must be alike and independent from sample "
            "to sample; estimate it from a scan with no signal, or pass a number"
        )
    spectrum, directions = (each.to(level.device) for each in (variances, noise.directions))
    spectrum, directions = (each.expand(len(level), *each.shape[1:]) for each in (spectrum, directions))
    return Noise(level, spectrum, directions, *[torch.zeros_like(level)] * 2)


def find_coil_whitening(noise: Noise) -> Tensor | None:
    """Find the (B, coils, coils) matrices that make a record's noise white at the same level; None if it is so now."""
    if noise.is_white.all():
        return None
    return noise.build_matrix(noise.spectrum.mean((-2, -1)).clamp_min(LEAST_VARIANCE).rsqrt())
