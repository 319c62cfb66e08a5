"""Estimating the noise of images and of the measurements of any operator."""

import math
import warnings
from dataclasses import replace
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.devices import has_float64, is_on_host, use_full_precision
from torchpdhg.core.layout import as_images
from torchpdhg.core.linalg import quantise
from torchpdhg.estimation.patches import SIDE, Reading, choose_stride, read_masked_level, read_patches
from torchpdhg.estimation.record import Noise
from torchpdhg.estimation.spectrum import MOST_CHANNELS, Spectrum, read_spectrum
from torchpdhg.estimation.wiener import Measured, fit_wiener
from torchpdhg.operators import Identity
from torchpdhg.operators.fourier import filter_by_fft
from torchpdhg.operators.gradient import compute_laplacian_spectrum
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.reports import find_caller_level

# A signal has no noise if at most this share of its changes of value are followed by another.
LONE_CHANGES = 0.35
# Up to this `Reading.slope`, the noise of one channel is white in any case.
WHITE_SLOPE = 1.3
# The relative variance of the eigenvalues that `_may_be_uneven` lets pass. Variances of 3 to 2 give twice as much.
LEAST_SCATTER = 0.007
# A point spread function is sought within this many pixels of its centre, and has this share of its energy there.
BLUR_REACH, BLUR_SHARE = 31, 0.99
# Measurements are smooth if, for a random x whose power lies below this frequency, they read as noise of less than this
# share of their spread.
SMOOTH_FREQUENCY, SMOOTH_SHARE = 0.1, 0.2
# How often a fit and the noise level that it leaves are computed from each other.
FIT_ROUNDS = 4
# No estimate is below this share of the data's spread, at which a solve leaves a clean picture as it is.
LEAST_SHARE = 0.002
# No noise is this many times the spread of the data that hold it.
IMPOSSIBLE = 5


def estimate_noise(y: Any, ndim: int = 2) -> Noise:
    """Estimate the noise of each image: its level, spectrum, growth with brightness and covariance between channels.

    The noise is read from the flattest parts of y, leaving out those that are blank, clipped or drawn. What cannot be
    told from white noise counts as white, and a clean picture gets a level near zero. Pass the result as `noise=`.

    Args:
        y: An image or a batch, laid out as for `denoise`.
        ndim: How many trailing axes are spatial. Signals and complex images are read for a level alone.

    >>> noise = estimate_noise(0.1 * torch.randn(64, 64))
    >>> round(float(noise), 1), bool(noise.is_white)
    (0.1, True)
    """
    data = as_images(y, ndim).data.detach()
    with use_full_precision(data):
        return describe_noise(Measured(Identity(), data, data, ndim))


def estimate_level(data: Measured) -> Tensor:
    """Estimate the (B,) standard deviation of the noise in the measurements of any operator, taking it for white."""
    return describe_noise(data, whole=False).level


def describe_noise(data: Measured, whole: bool = True, original: Tensor | None = None) -> Noise:
    """Estimate the noise in the measurements of any operator; without `whole`, only its level.

    It is read from the flattest parts of y if A keeps a smooth x smooth, and otherwise from what a fit leaves of y.
    More than a level is read only where y is a real image, as after a blur or a mask. If `data` is the
    linearisation of a nonlinear problem, its `original` measurements are read, if it acts on each entry alone.
    """
    data.require_values()
    linear, original = original is None, data.y if original is None else original
    with torch.no_grad():
        y, plain = original.detach(), is_identity(data.A)
        known = torch.ones_like(y, dtype=torch.bool) if plain else data.find_measured() | (y != 0)
        readings = [_read_sample(*pair, data) for pair in zip(y, known, strict=True)]
        level, spread = _list_levels(readings, y), measure_spread(y)
        trusted = level.isfinite()
        if not plain:
            trusted = trusted & (_is_smoothness_kept(data, known) if linear else _is_entrywise(data))
        if not trusted.all():
            level = torch.where(trusted, level, _estimate_from_residual(data, known, 0.2 * spread))
        pictured = not y.is_complex() and y.ndim == data.like.ndim > 3 and y.shape[1] == data.like.shape[1]
        find_blurs, records = cache(lambda: _find_blurs(data)), []
        for index, reading in enumerate(readings):
            record = Noise.white(
                level[index : index + 1], y.shape[1] if pictured and y.shape[1] <= MOST_CHANNELS else 1
            )
            record = replace(record, brightness=record.gain + reading.brightness)
            if whole and pictured and trusted[index]:
                find_blur = None if plain else lambda index=index: find_blurs()[index]
                record = _complete(record, reading, y[index], spread[index], find_blur)
            records.append(record)
        noise = Noise.join(records)
    return _round_record(replace(noise, level=torch.maximum(noise.level, LEAST_SHARE * spread)), original)


def _complete(white: Noise, reading: Reading, image: Tensor, spread: Tensor, find_blur: Any) -> Noise:
    """Add the growth and the spectrum to the record of one (C, …, H, W) image."""
    shared = 1 < len(image) <= MOST_CHANNELS
    uneven = shared and _may_be_uneven(image / spread)
    if not (reading.gain or (reading.regions and (uneven or reading.slope > WHITE_SLOPE or len(reading.regions) > 1))):
        return white
    if (blur := find_blur and find_blur()) is False:
        return white
    if reading.gain:
        return replace(white, level=white.gain + reading.level, gain=white.gain + reading.gain)
    planes = (image / spread).reshape(len(image) if shared else 1, -1, *image.shape[-2:])
    planes, blur = (each if each is None or has_float64(each) else each.cpu() for each in (planes, blur))
    found: Spectrum | None = None
    for region in reading.regions:
        found = found or read_spectrum(planes, region.to(planes.device), blur)
    if found is None:
        return white
    power, directions = (each[None].to(spread.dtype).to(spread.device) for each in found)
    level, spectrum = power.mean().sqrt()[None] * spread, quantise(power / power.mean(), 32)
    spectrum = spectrum / spectrum.mean()
    return replace(white, level=level, spectrum=spectrum, directions=directions)


def _may_be_uneven(image: Tensor) -> bool:
    """Tell quickly whether the finest detail of a (C, …, H, W) image is stronger in some directions than in others."""
    step = 2 * choose_stride(image[0].numel(), 4 * 64**2)
    rows = image[..., 1::step, :] - image[..., :-1:step, :]
    detail = (rows[..., 1::step] - rows[..., :-1:step]).flatten(1)
    # Each pixel counts alike, so that edges do not.
    detail = detail / detail.square().sum(0).sqrt().clamp_min(1e-20)
    scatter = detail @ detail.T
    return bool(scatter.square().sum() * len(image) > (1 + LEAST_SCATTER) * scatter.trace() ** 2)


def _find_blurs(data: Measured) -> list[Any]:
    """Find each sample's point spread function: None if A only masks, and False if y is no picture of x."""
    impulse, sides = torch.zeros_like(data.like), data.y.shape[-2:]
    if data.y.shape == data.like.shape and data.approximation.diagonal.all():
        return [None] * len(impulse)
    # As large as a pixel of y, so that an operator that drops pixels sees some of it.
    rows, columns = (
        slice(own // 2, own // 2 + max(round(own / side - 0.4), 1))
        for own, side in zip(impulse.shape[-2:], sides, strict=True)
    )
    impulse[..., rows, columns] = 1
    response = data.A(impulse).flatten(1, -3).mean(1)
    rows, columns = (slice(max(side // 2 - BLUR_REACH, 0), side // 2 + BLUR_REACH + 1) for side in sides)
    near = response[:, rows, columns]
    compact = (tree.dot(near, near) > BLUR_SHARE * tree.dot(response, response)).tolist()
    return [own if is_compact else False for own, is_compact in zip(near, compact, strict=True)]


def _round_record(noise: Noise, y: Tensor) -> Noise:
    """Round a record in units of y's standard deviation, so that its gradient is that of y's scale and offset."""
    noise = replace(noise, level=round_to_spread(noise.level, y))
    if not noise.gain.any():
        return noise
    spread, mean = measure_spread(y), tree.total(y) / y[0].numel()
    steps = (1024 * (noise.brightness - mean) / spread).detach().round()
    return replace(noise, gain=round_to_spread(noise.gain, y), brightness=mean + steps / 1024 * spread)


def estimate_row_noise(rows: Tensor, weights: Tensor | None = None) -> Tensor:
    """Estimate each sample's white noise level from the median absolute third difference along its rows.

    With `weights`, each difference is first multiplied by the square root of its weight.
    """
    if rows.shape[-1] < 4:
        return tree.fill(rows, 0.0)
    rough = rows.diff(3).abs() / math.sqrt(20)
    rough = (rough if weights is None else rough * tree.root(weights[..., 1:-2])).flatten(1)
    # Air that was clipped or masked holds no noise to read.
    return tree.double(torch.where(rough > 0, rough, math.nan).nanmedian(1).values.nan_to_num(0.0)) / 0.6745


def _is_noise_free(signal: Tensor) -> bool:
    """Whether a 1-D signal is piecewise constant with no noise, so that a noise estimate would only see its jumps.

    Under noise, even clipped or sparse, at least half of the changes of value are followed by another.
    """
    changes = signal[1:] != signal[:-1]
    return bool((changes[1:] & changes[:-1]).sum() <= LONE_CHANGES * changes.sum())


def measure_spread(y: Tensor) -> Tensor:
    """Compute the (B,) standard deviation of each sample's entries."""
    centred = y - y.mean(tuple(range(1, y.ndim)), keepdim=True)
    return (tree.dot(centred, centred) / y[0].numel() + torch.finfo(tree.real_dtype(y)).tiny).sqrt()


def round_to_spread(value: Tensor, y: Tensor) -> Tensor:
    """Round the ratio of `value` to y's standard deviation, and return that ratio times the standard deviation."""
    spread = measure_spread(y)
    # Only y gets a gradient.
    return quantise(value.detach() / spread.detach(), 64) * spread


def check_noise(noise: Any, y: Tensor) -> Tensor:
    """Validate a `noise=` level and return it as a (B,) tensor.

    Warn if it is far above y's standard deviation, which suggests the wrong units.
    """
    level = noise.level if isinstance(noise, Noise) else as_tensor(noise, "noise")
    require_nonnegative(level, "noise")
    if level.numel() not in (1, len(y)):
        raise ValueError(
            f"noise must be a number, or one for each of the {len(y)} sample(s), not of shape {tuple(level.shape)}"
        )
    # A scalar on the CPU joins any device with no upload.
    level = tree.fill(y, 0.0) + (level if level.ndim == 0 and is_on_host(level) else level.reshape(-1).to(y.device))
    spread = measure_spread(y.detach())
    if y[0].numel() >= 100 and (wrong := (level > IMPOSSIBLE * spread) & (spread > 1e-18)).any():
        warnings.warn(
            f"noise is {level[wrong][0]:.3g}, but the data vary by only {spread[wrong][0]:.3g}; give it in "
            "their units, in which 8- and 16-bit images run from 0 to 1",
            stacklevel=find_caller_level(),
        )
    return level


def _is_smoothness_kept(data: Measured, known: Tensor) -> Tensor:
    """Whether, for each sample, the forward operator of `data` maps a smooth image to smooth measurements."""
    if (pointwise := data.approximation.diagonal & (data.y.shape == data.like.shape)).all():
        return pointwise
    gains = 1 / (compute_laplacian_spectrum(data.probe.noise, data.ndim) + SMOOTH_FREQUENCY**2)
    smooth = data.A(filter_by_fft(data.probe.noise, gains, gains.shape, real=True))
    levels = _list_levels([_read_sample(*pair, data) for pair in zip(smooth, known, strict=True)], smooth)
    return pointwise | (levels < SMOOTH_SHARE * measure_spread(smooth))


def _is_entrywise(data: Measured) -> Tensor:
    """Whether, for each sample, AᴴA is diagonal and A keeps the zeros of a sparse image."""
    probe = data.probe.noise
    zeros = data.A(probe * (probe.real > 0)) == 0
    return data.approximation.diagonal & (tree.total(zeros) > zeros[0].numel() / 4)


def estimate_count_noise(data: Measured, y: Tensor) -> Tensor:
    """Estimate the standard deviation of Poisson noise in each sample of counts y, at its mean non-zero count."""
    # The root of a count has the same noise at any brightness.
    roots = data.with_data(data.y.detach().clamp_min(0).sqrt())
    return round_to_spread(2 * estimate_level(roots) * compute_mean_count(y).detach().sqrt(), y)


def compute_mean_count(y: Tensor) -> Tensor:
    """Compute the (B,) mean of the counts that are not zero, or 1 if all are."""
    return tree.ratio(tree.total(y), tree.total(y != 0), 1.0).clamp_min(1e-30)


def _list_levels(readings: list[Reading], y: Tensor) -> Tensor:
    return torch.cat([tree.fill(y[:1], reading.level) for reading in readings]) * (1 + y.is_complex()) ** 0.5


def _read_sample(sample: Tensor, seen: Tensor, data: Measured) -> Reading:
    """Read the noise of one sample of y from the entries that are `seen`. The level is NaN if they are too few."""

    def read_rows() -> float:
        signal = sample[seen]
        parts = torch.view_as_real(signal).T if signal.is_complex() else signal
        return float(estimate_row_noise(parts[None])) if len(signal) >= 2 * SIDE else math.nan

    complete = bool(seen.all())
    if _is_noise_free(sample.flatten() if complete else sample[seen]):
        return Reading(0.0)
    if data.ndim == 1 or sample.ndim == 1 or min(sample.shape[-2:]) < SIDE:
        return Reading(read_rows())
    planes, known = sample.reshape(-1, *sample.shape[-2:]), seen.reshape(-1, *sample.shape[-2:])
    if planes.is_complex():
        planes, known = torch.cat([planes.real, planes.imag]), known.repeat(2, 1, 1)
    reading = read_patches(planes, None if complete else known, is_identity(data.A))
    if not complete:
        reading = reading if reading.gain else reading._replace(level=read_masked_level(planes, known))
    # Measurements such as sinograms may be smooth along their rows alone.
    same = data.y.shape == data.like.shape or reading.gain
    return reading if same else reading._replace(level=min(reading.level, read_rows()))


def _estimate_from_residual(data: Measured, known: Tensor, level: Tensor) -> Tensor:
    """Estimate each sample's noise level from the residual Ax − y of a Wiener reconstruction x (MacKay 1992)."""
    per_entry = 1 + (data.y.is_complex() and not data.like.is_complex())
    count = tree.total(known.float())
    for _ in range(FIT_ROUNDS):
        fit = fit_wiener(data, level)
        # The degrees of freedom that the fit leaves to the residual.
        spare = (count - fit.freedom * data.like[0].numel() / per_entry).clamp_min(0.02 * count)
        level = tree.norm(data.A(fit.x) - data.y) / spare.clamp_min(1e-9).sqrt()
    return level
