"""The level of white noise in the measurements of any operator."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.linalg import quantise
from torchpdhg.estimation.noise_model import (
    estimate_image_noise,
    estimate_masked_noise,
    estimate_row_noise,
    is_noise_free,
)
from torchpdhg.estimation.wiener import Measured, fit_wiener
from torchpdhg.operators.fourier import filter_by_fft
from torchpdhg.operators.gradient import compute_laplacian_spectrum
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.reports import find_caller_level

# Planes with a shorter side are read along their rows.
LEAST_SIDE = 8
# Measurements are smooth if, for a random x whose power lies below this frequency, they read as noise of less than this
# share of their spread.
SMOOTH_FREQUENCY, SMOOTH_SHARE = 0.1, 0.2
# How often a fit and the noise level that it leaves are computed from each other.
FIT_ROUNDS = 4
# Noise that was smoothed, as in a CT slice, reads as nearly none. No estimate is below this share of the data's spread.
LEAST_SHARE = 0.002
# No noise is this many times the spread of the data that hold it.
IMPOSSIBLE = 5


def measure_spread(y: Tensor) -> Tensor:
    """Compute the (B,) standard deviation of each sample's entries."""
    centred = y - y.mean(tuple(range(1, y.ndim)), keepdim=True)
    return (tree.dot(centred, centred) / y[0].numel() + torch.finfo(tree.real_dtype(y)).tiny).sqrt()


def round_to_spread(value: Tensor, y: Tensor) -> Tensor:
    """Round an estimate that scales with y to a share of y's standard deviation, so that its gradient is known."""
    spread = measure_spread(y)
    return quantise(value.detach() / spread.detach(), 64) * spread


def check_noise(noise: Any, y: Tensor) -> Tensor:
    """Check a `noise=` argument and give it as a (B,) tensor, with a warning if its units seem not to be y's."""
    level = as_tensor(noise, "noise")
    require_nonnegative(level, "noise")
    if level.numel() not in (1, len(y)):
        raise ValueError(
            f"noise must be a number, or one for each of the {len(y)} sample(s), not of shape {tuple(level.shape)}"
        )
    level = tree.fill(y, 0.0) + level.reshape(-1).to(y.device)
    spread = measure_spread(y.detach())
    if y[0].numel() >= 100 and (wrong := (level > IMPOSSIBLE * spread) & (spread > 1e-18)).any():
        warnings.warn(
            f"noise is {level[wrong][0]:.3g}, but the data vary by only {spread[wrong][0]:.3g}; give it in "
            "their units, in which 8- and 16-bit images run from 0 to 1",
            stacklevel=find_caller_level(),
        )
    return level


def estimate_noise(data: Measured) -> Tensor:
    """Estimate the (B,) standard deviation of white noise in the measurements of any operator.

    It is read from the flattest parts of y if A keeps a smooth x smooth, and otherwise from what a fit leaves of y.
    """
    data.require_values()
    with torch.no_grad():
        y, ndim = data.y.detach(), data.ndim
        known = torch.ones_like(y, dtype=torch.bool) if is_identity(data.A) else data.find_measured() | (y != 0)
        level = _read_levels(y, known, data)
        trusted = level.isfinite()
        if (
            not is_identity(data.A)
            and not (pointwise := data.approximation.diagonal & (y.shape == data.like.shape)).all()
        ):
            noise = data.probe.noise
            gains = 1 / (compute_laplacian_spectrum(noise, ndim) + SMOOTH_FREQUENCY**2)
            smooth = data.A(filter_by_fft(noise, gains, gains.shape, real=True))
            trusted &= pointwise | (_read_levels(smooth, known, data) < SMOOTH_SHARE * measure_spread(smooth))
        if not trusted.all():
            level = torch.where(trusted, level, _estimate_from_residual(data, known, 0.2 * measure_spread(y)))
    return round_to_spread(torch.maximum(level, LEAST_SHARE * measure_spread(data.y.detach())), data.y)


def estimate_count_noise(data: Measured, y: Tensor) -> Tensor:
    """Estimate the (B,) level that the Poisson noise in `data` has at the mean of the counts y."""
    # The root of a count has the same noise at any brightness.
    roots = data.with_data(data.y.detach().clamp_min(0).sqrt())
    return round_to_spread(2 * estimate_noise(roots) * compute_mean_count(y).detach().sqrt(), y)


def compute_mean_count(y: Tensor) -> Tensor:
    """Compute the (B,) mean of the counts that are not zero, or 1 if all are."""
    return tree.ratio(tree.total(y), tree.total(y != 0), 1.0).clamp_min(1e-30)


def _read_levels(y: Tensor, known: Tensor, data: Measured) -> Tensor:
    """Read each sample's noise level from the known entries of y: in patches, or else along rows. NaN if too few."""

    def read(sample: Tensor, seen: Tensor) -> float:
        def read_rows() -> float:
            signal = sample[seen]
            parts = torch.view_as_real(signal).T if signal.is_complex() else signal
            return float(estimate_row_noise(parts[None])) if len(signal) >= 2 * LEAST_SIDE else math.nan

        complete = bool(seen.all())
        if is_noise_free(sample.flatten() if complete else sample[seen]):
            return 0.0
        if data.ndim == 1 or sample.ndim == 1 or min(sample.shape[-2:]) < LEAST_SIDE:
            return read_rows()
        planes = sample.reshape(-1, *sample.shape[-2:])
        level = estimate_image_noise(planes) if complete else estimate_masked_noise(planes, seen.reshape(planes.shape))
        # Measurements such as sinograms may be smooth along their rows alone.
        return level if y.shape == data.like.shape else min(level, read_rows())

    return (
        tree.fill(y, 0.0).new_tensor([read(*pair) for pair in zip(y, known, strict=True)]) * (1 + y.is_complex()) ** 0.5
    )


def _estimate_from_residual(data: Measured, known: Tensor, level: Tensor) -> Tensor:
    """Estimate the noise level from a Wiener fit's residual over its spare degrees of freedom (MacKay 1992)."""
    per_entry = 1 + (data.y.is_complex() and not data.like.is_complex())
    count = tree.total(known.float())
    for _ in range(FIT_ROUNDS):
        fit = fit_wiener(data, level)
        spare = (count - fit.freedom * data.like[0].numel() / per_entry).clamp_min(0.02 * count)
        level = tree.norm(data.A(fit.x) - data.y) / spare.clamp_min(1e-9).sqrt()
    return level
