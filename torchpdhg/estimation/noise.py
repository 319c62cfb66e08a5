"""Estimating the noise level of images and measurements, and stabilising the variance of photon counts."""

import math
import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_nonnegative
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import fall_back_to_cpu, is_on_host
from torchpdhg.core.layout import as_images
from torchpdhg.core.linalg import quantise
from torchpdhg.estimation.record import Noise
from torchpdhg.estimation.spectrum import read_spectrum
from torchpdhg.estimation.wiener import Measured, fit_wiener
from torchpdhg.operators import Identity
from torchpdhg.operators.fourier import filter_by_fft, make_cosine_basis
from torchpdhg.operators.gradient import compute_laplacian_spectrum
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.reports import find_caller_level

# The most patches to look at, the fewest to read a level from, and the share of them that counts as flat.
MOST_PATCHES, LEAST_PATCHES, FLAT_SHARE = 200_000, 200, 0.1
# To read one level for a whole image: the share of its patches, and the say of the middle frequencies in their choice.
FLATTEST_SHARE, MIDDLE_WEIGHT = 0.03, 4.0
# The correction for texture in the highest frequencies, which was chosen on training photographs with white noise.
FLAT_RATIO, TEXTURE_POWER, MOST_TEXTURE = 1.1, 1.5, 4.0
# Patches that overlap by more than half add little, unless there are fewer than this many.
ENOUGH_PATCHES, HALF_PATCH = 5000, 4
# A signal has no noise if at most this share of its changes of value are followed by another.
LONE_CHANGES = 0.35
# With a mask, patches are so large that they hold this many known pixels.
MASKED_PIXELS, MOST_MASKED_PATCHES = 32, 1500
# A patch with more of its pixels at black or white is left out.
MOST_CLIPPED = 0.75
# Noise counts as Poisson if its variance, in this many bands of brightness, grows so many times along a line, from
# which it strays by at most this share.
BANDS, LEAST_GROWTH, MOST_STRAY = 8, 2.0, 0.25
# Black counts as this share of the mean brightness, so that no noise level is zero.
DARK = 0.05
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


class PoissonGaussian(NamedTuple):
    """A Poisson-Gaussian noise model, in which a pixel of mean m has the variance sigma² + gain·(m − offset)."""

    sigma: float
    gain: float = 0.0
    offset: float = 0.0


class _Patches(NamedTuple):
    """Statistics of an image's patches: the mean, the power at low and at high frequencies, and the share clipped."""

    mean: Tensor
    detail: Tensor
    fine: Tensor
    clipped: Tensor

    def select(self, which: Tensor) -> "_Patches":
        return _Patches(*(part[which] for part in self))

    def undo_clipping(self) -> "_Patches":
        """Drop the mostly saturated patches, and correct the others' power for the variance lost to clipping."""
        usable = self.select(self.clipped <= MOST_CLIPPED)
        kept = _compute_clipped_variance(usable.clipped)
        return usable._replace(detail=usable.detail / kept, fine=usable.fine / kept[:, None])

    def select_flattest(self, share: float = FLAT_SHARE) -> "_Patches":
        ranked = self.detail.argsort()
        count = max(int(share * len(ranked)), LEAST_PATCHES)
        # Clipping ties the two sets together, so the more there is, the less the choice may rest on the ranking.
        return self.select(ranked[: max(int(1.5 * float(self.clipped[ranked[:count]].mean()) * len(ranked)), count)])

    def measure_variance(self) -> float:
        return float(self.fine.mean(0).median())


def _compute_clipped_variance(share: Tensor) -> Tensor:
    """Compute the variance of max(z, t) for a standard normal z, where t is its quantile at probability `share`."""
    level = -torch.special.ndtri(share.clamp_min(1e-9))
    density = torch.exp(-0.5 * level**2) / math.sqrt(2 * math.pi)
    return (level**2 + 1) * (1 - share) + level * density - (level * (1 - share) + density) ** 2


def _choose_stride(image: Tensor, most: int) -> int:
    return math.ceil(math.sqrt(image.numel() / most))


def _split_complex(image: Tensor) -> Tensor:
    return torch.cat([image.real, image.imag]) if image.is_complex() else image


def _cut_patches(planes: Tensor, size: int, stride: int) -> Tensor:
    return planes.unfold(1, size, stride).unfold(2, size, stride).reshape(-1, size * size)


def _get_cosine_basis(size: int, like: Tensor) -> Tensor:
    return get_constant(tuple(map(tuple, make_cosine_basis(size).tolist())), like)


def _analyse_patches(image: Tensor, stride: int, highest: bool = False) -> _Patches:
    """Compute the mean, DCT power and clipped fraction of the 8×8 patches of a (C, H, W) image.

    With `highest`, the middle frequencies count as detail too, and `fine` holds their mean and that of the rest.
    """
    size = min(8, *image.shape[1:])
    if size < 3:
        raise ValueError("the image is too small to estimate its noise from; give the weight or the noise level")
    planes = _split_complex(image)
    low, high = planes.aminmax()
    # At a scale of 1 and without their offsets, the squares of any image's values keep their precision.
    unit = (high - low).clamp_min(torch.finfo(planes.dtype).tiny)
    patches = _cut_patches((planes - low) / unit, size, stride)
    power = ((patches - patches[:, :1]) @ torch.kron(*[_get_cosine_basis(size, patches)] * 2).T).square_()
    order = torch.arange(size, device=image.device)
    frequency = (order[:, None] + order).flatten()
    bands, fine = ((frequency > 0) & (frequency < size)).to(power), frequency >= ((11 * size) // 8 if highest else size)
    detail = power @ (bands + MIDDLE_WEIGHT * (middle := (frequency >= size) & ~fine))
    means = torch.stack([middle, fine], 1).to(power)
    power = power @ (means / means.sum(0).clamp_min(1)) if highest else power[:, fine]
    at_bounds = torch.stack([planes == low, planes == high]).to(power)
    clipped = at_bounds.unfold(2, size, stride).sum(-1).unfold(3, size, stride).sum(-1).amax(0).flatten() / size**2
    low, unit = low.double(), unit.double()
    found = _Patches(
        low + unit * patches.mean(1).double(), unit**2 * detail.double(), unit**2 * power.double(), clipped.double()
    )
    # Saturated and padded areas hold no noise to read.
    return found.select(detail > 0)


def _measure_level(patches: _Patches) -> float:
    usable = patches.undo_clipping()
    return math.sqrt(usable.select_flattest().measure_variance()) if len(usable.mean) else 0.0


@fall_back_to_cpu
def estimate_image_noise(image: Tensor) -> float:
    """Estimate the standard deviation of white Gaussian noise in a (C, H, W) image.

    Patches are ranked by their low and middle cosine frequencies, and the noise is read from the highest ones of the
    flattest. The two sets are independent, so the choice does not bias the reading (Ponomarenko et al. 2007).
    Where pixels are clipped at the image's lowest or highest value, the power that was cut off is put back.
    """
    stride = max(min(_choose_stride(image, ENOUGH_PATCHES), HALF_PATCH), _choose_stride(image, MOST_PATCHES // 20))
    patches = _analyse_patches(image, stride, highest=True).undo_clipping()
    if not len(patches.mean):
        return 0.0
    middle, highest = patches.select_flattest(FLATTEST_SHARE).fine.mean(0).tolist()
    # Where the power still falls with the frequency, some of the highest is texture too.
    excess = min(max(middle / (FLAT_RATIO * highest or 1), 1) ** TEXTURE_POWER, MOST_TEXTURE)
    return math.sqrt(highest / excess)


@fall_back_to_cpu
def _estimate_masked_noise(image: Tensor, known: Tensor) -> float:
    """Estimate the white noise level of a (C, H, W) image from its `known` pixels, or return NaN if they are too few.

    Low cosine frequencies are fitted to the known pixels of each patch. Patches are ranked by the fit's power, and the
    noise is read from what it leaves.
    """
    planes, known = _split_complex(image), known.repeat(1 + image.is_complex(), 1, 1)
    size = min(math.ceil(math.sqrt(MASKED_PIXELS / max(float(known.float().mean()), 0.05))), *image.shape[1:])
    stride = _choose_stride(planes, MOST_MASKED_PATCHES)
    patches, seen = (_cut_patches(each, size, stride).double() for each in (planes, known))
    waves, count = _get_cosine_basis(size, patches), seen.sum(1)
    basis = torch.stack([torch.outer(waves[i], waves[j]).flatten() for i in range(5) for j in range(5 - i)], 1)
    centred = seen * (patches - (seen * patches).sum(1, keepdim=True) / count[:, None].clamp_min(1))
    gram = (seen @ (basis[:, :, None] * basis[:, None]).flatten(1)).unflatten(1, (basis.shape[1], -1))
    root = torch.linalg.cholesky(gram + 1e-10 * torch.eye(basis.shape[1], dtype=gram.dtype, device=gram.device))
    fitted = torch.linalg.solve_triangular(root, (centred @ basis)[..., None], upper=False).square().sum((1, 2))
    # Where whole lines are missing, some of the frequencies cannot be told apart, and take up no pixel.
    rank, total = (root.diagonal(dim1=1, dim2=2) > 1e-3).sum(1).clamp_min(1), centred.square().sum(1)
    # Saturated and padded areas hold no noise to read.
    usable = (count >= rank + 8) & (total > 1e-20 * patches.square().sum(1))
    if not usable.any():
        return 0.0 if (count >= rank + 8).any() else math.nan
    flattest = (fitted / rank)[usable].argsort()[: max(int(FLAT_SHARE / 2 * int(usable.sum())), LEAST_PATCHES // 4)]
    return math.sqrt(max(float((total - fitted)[usable][flattest].sum() / (count - rank)[usable][flattest].sum()), 0.0))


def estimate_row_noise(rows: Tensor, weights: Tensor | None = None) -> Tensor:
    """Estimate each sample's white noise level from the median absolute third difference along its rows.

    With `weights`, each difference is first multiplied by the square root of its weight.
    """
    if rows.shape[-1] < 4:
        return tree.fill(rows, 0.0)
    rough = rows.detach().diff(3).abs() / math.sqrt(20)
    rough = (rough if weights is None else rough * weights[..., 1:-2].sqrt()).flatten(1)
    # Air that was clipped or masked holds no noise to read.
    return tree.double(torch.where(rough > 0, rough, math.nan).nanmedian(1).values.nan_to_num(0.0)) / 0.6745


def _is_noise_free(signal: Tensor) -> bool:
    """Whether a 1-D signal is piecewise constant with no noise, so that a noise estimate would only see its jumps.

    Under noise, even clipped or sparse, at least half of the changes of value are followed by another.
    """
    changes = signal[1:] != signal[:-1]
    return bool((changes[1:] & changes[:-1]).sum() <= LONE_CHANGES * changes.sum())


@fall_back_to_cpu
def fit_noise_model(image: Tensor, counts: bool = False) -> PoissonGaussian:
    """Fit a noise model to an image: Poisson-Gaussian if `counts` or if noise grows with brightness, else Gaussian.

    The last two axes of `image` are those of a picture. A (C, L) signal is read for Gaussian noise alone.
    """
    if image.ndim == 2:
        return PoissonGaussian(float(estimate_row_noise(image[None])))
    image = image.flatten(0, -3)
    patches = _analyse_patches(image, _choose_stride(image, MOST_PATCHES))
    if len(patches.mean) >= BANDS * LEAST_PATCHES:
        bands = [patches.select(part) for part in patches.mean.argsort().chunk(BANDS)]
        flat = [band.select_flattest(3 * FLAT_SHARE) for band in bands]
        means = torch.tensor([float(band.mean.mean()) for band in flat]).double()
        variances = torch.tensor([band.measure_variance() for band in flat]).double()
        design = torch.stack([means - means[0], torch.ones_like(means)], 1) / variances.clamp_min(1e-300)[:, None]
        gain, darkest = torch.linalg.lstsq(design, torch.ones_like(means)[:, None]).solution[:, 0].tolist()
        stray = float((design @ design.new_tensor([gain, darkest]) - 1).square().mean().sqrt())
        # Gaussian noise that is clipped at black also has less variance in the dark.
        growing = _measure_level(bands[-1]) ** 2 > LEAST_GROWTH * min(map(_measure_level, bands[:2])) ** 2
        if gain > 0 and darkest > 0 and (counts or (growing and stray < MOST_STRAY)):
            return PoissonGaussian(0.0, gain, float(means[0]) - darkest / gain)
    level = _measure_level(patches)
    if counts and level > 0 and (mean := float(patches.select_flattest().mean.mean())) > 0:
        return PoissonGaussian(0.0, level**2 / mean)
    return PoissonGaussian(level)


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


def estimate_noise(y: Any, ndim: int = 2) -> Noise:
    """Estimate the noise of each image: its level, spectrum, growth with brightness and covariance between channels.

    y is laid out as for `denoise`. Pass the result as `noise=`.

    >>> noisy = 0.1 * torch.randn(64, 64)
    >>> round(float(estimate_noise(noisy)), 1)
    0.1
    """
    data = as_images(y, ndim).data.detach()
    return describe_noise(Measured(Identity(), data, data, ndim))


def describe_noise(data: Measured) -> Noise:
    """Estimate the whole record of the noise in measurements that are an image."""
    level, records = estimate_level(data), []
    for index, sample in enumerate(data.y.detach()):
        record = Noise.white(level[index : index + 1], len(sample))
        planar = data.ndim > 1 and not sample.is_complex()
        if planar and (found := read_spectrum(sample.reshape(len(sample), -1, *sample.shape[-2:]))) is not None:
            power, directions = (part[None] for part in found)
            own = power.mean().sqrt()[None]
            record = replace(record, level=own, spectrum=power / own**2, directions=directions)
        records.append(record)
    return Noise.join(records)


def estimate_level(data: Measured) -> Tensor:
    """Estimate the (B,) standard deviation of white noise in the measurements of any operator.

    It is read from the flattest parts of y if A keeps a smooth x smooth, and otherwise from what a fit leaves of y.
    """
    data.require_values()
    with torch.no_grad():
        y = data.y.detach()
        known = torch.ones_like(y, dtype=torch.bool) if is_identity(data.A) else data.find_measured() | (y != 0)
        level = _read_levels(y, known, data)
        trusted = level.isfinite()
        if not is_identity(data.A):
            trusted &= _is_smoothness_kept(data, known)
        if not trusted.all():
            level = torch.where(trusted, level, _estimate_from_residual(data, known, 0.2 * measure_spread(y)))
    return round_to_spread(torch.maximum(level, LEAST_SHARE * measure_spread(y)), data.y)


def _is_smoothness_kept(data: Measured, known: Tensor) -> Tensor:
    """Whether, for each sample, the forward operator of `data` maps a smooth image to smooth measurements."""
    if (pointwise := data.approximation.diagonal & (data.y.shape == data.like.shape)).all():
        return pointwise
    gains = 1 / (compute_laplacian_spectrum(data.probe.noise, data.ndim) + SMOOTH_FREQUENCY**2)
    smooth = data.A(filter_by_fft(data.probe.noise, gains, gains.shape, real=True))
    return pointwise | (_read_levels(smooth, known, data) < SMOOTH_SHARE * measure_spread(smooth))


def estimate_count_noise(data: Measured, y: Tensor) -> Tensor:
    """Estimate the standard deviation of Poisson noise in each sample of counts y, at its mean non-zero count."""
    # The root of a count has the same noise at any brightness.
    roots = data.with_data(data.y.detach().clamp_min(0).sqrt())
    return round_to_spread(2 * estimate_level(roots) * compute_mean_count(y).detach().sqrt(), y)


def compute_mean_count(y: Tensor) -> Tensor:
    """Compute the (B,) mean of the counts that are not zero, or 1 if all are."""
    return tree.ratio(tree.total(y), tree.total(y != 0), 1.0).clamp_min(1e-30)


def _read_levels(y: Tensor, known: Tensor, data: Measured) -> Tensor:
    """Estimate each sample's noise standard deviation from the entries of y where the mask `known` is true.

    The level is NaN where too few entries are known.
    """

    def read(sample: Tensor, seen: Tensor) -> float:
        def read_rows() -> float:
            signal = sample[seen]
            parts = torch.view_as_real(signal).T if signal.is_complex() else signal
            return float(estimate_row_noise(parts[None])) if len(signal) >= 2 * LEAST_SIDE else math.nan

        complete = bool(seen.all())
        if _is_noise_free(sample.flatten() if complete else sample[seen]):
            return 0.0
        if data.ndim == 1 or sample.ndim == 1 or min(sample.shape[-2:]) < LEAST_SIDE:
            return read_rows()
        planes = sample.reshape(-1, *sample.shape[-2:])
        level = estimate_image_noise(planes) if complete else _estimate_masked_noise(planes, seen.reshape_as(planes))
        # Measurements such as sinograms may be smooth along their rows alone.
        return level if y.shape == data.like.shape else min(level, read_rows())

    levels = [tree.fill(y[:1], read(*pair)) for pair in zip(y, known, strict=True)]
    return torch.cat(levels) * (1 + y.is_complex()) ** 0.5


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


def apply_anscombe(y: Tensor, sigma: Any, gain: Any, offset: Any) -> Tensor:
    """Apply the generalised Anscombe transform, after which Poisson-Gaussian noise has a level near 1."""
    return 2 * ((y - offset) / gain + (sigma / gain) ** 2 + 3 / 8).clamp_min(1e-6).sqrt()


def invert_anscombe(mean: Tensor, sigma: Any, gain: Any, offset: Any) -> Tensor:
    """Recover the mean of y from that of its Anscombe transform, by Mäkitalo and Foi's (2013) unbiased inverse."""
    d, root = mean.clamp_min(1.5**0.5), 1.5**0.5
    counts = d**2 / 4 + root / (4 * d) - 11 / (8 * d**2) + 5 * root / (8 * d**3) - 1 / 8
    return offset + gain * (counts - (sigma / gain) ** 2)


class CountScale:
    """The Anscombe transform, scaled to give all photon counts the noise level of an image's mean brightness."""

    def __init__(self, x: Tensor) -> None:
        self.mean = x.relu().mean(tuple(range(1, x.ndim)), keepdim=True).clamp_min(1e-30)

    def compute_variance(self, x: Tensor) -> Tensor:
        """Compute the Poisson noise variance at each pixel, relative to the variance at the mean brightness."""
        return (x.relu() / self.mean + DARK) / (1 + DARK)

    def stabilise(self, x: Tensor) -> Tensor:
        """Apply the variance-stabilising (Anscombe) transform to photon counts, extended linearly below zero."""
        root = self.compute_variance(x).sqrt()
        return 2 * (1 + DARK) * self.mean * root + x.clamp_max(0) / root

    def invert(self, value: Tensor) -> Tensor:
        """Invert the variance-stabilising transform, which gives photon counts again."""
        root, least = value / (2 * (1 + DARK) * self.mean), (DARK / (1 + DARK)) ** 0.5
        return (1 + DARK) * self.mean * torch.where(root > least, root**2 - least**2, 2 * least * (root - least))
