"""Stabilising the variance of photon counts."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.estimation.noise import estimate_noise
from torchpdhg.estimation.record import LEAST_VARIANCE, Noise

# Black counts as this share of the mean brightness, so that no noise level is zero.
DARK = 0.05


class PoissonGaussian(NamedTuple):
    """A Poisson-Gaussian noise model, in which a pixel of mean m has the variance sigma² + gain·(m − offset)."""

    sigma: float
    gain: float = 0.0
    offset: float = 0.0


def fit_noise_model(image: Tensor, counts: bool = False) -> PoissonGaussian:
    """Reduce what `estimate_noise` finds in a (C, …) image or signal to the parameters of `apply_anscombe`.

    With `counts`, noise that shows no growth is taken for that of photons all the same.
    """
    noise = estimate_noise(image[None], min(image.ndim - 1, 3))
    level, gain, brightness = float(noise), float(noise.gain), float(noise.brightness)
    if gain > 0:
        return PoissonGaussian(0.0, gain, brightness - level**2 / gain)
    return PoissonGaussian(0.0, level**2 / brightness) if counts and brightness > 0 else PoissonGaussian(level)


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


class GrowthScale(NamedTuple):
    """Like `CountScale`, for noise whose growth a record gives. It leaves a sample with no growth as it is."""

    noise: Noise

    def compute_variance(self, x: Tensor) -> Tensor:
        return self.noise.compute_variance(x)

    def _read_line(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Give the typical brightness, and the slope of the relative variance."""
        slope = tree.ratio(self.noise.gain, self.noise.level**2)
        return tree.spread(self.noise.brightness, like), tree.spread(slope, like)

    def stabilise(self, x: Tensor) -> Tensor:
        """Integrate 1/√variance from the typical brightness to x, which makes the noise as strong as it is there."""
        (typical, slope), variance = self._read_line(x), self.compute_variance(x)
        # Where the variance has reached its floor, the curve goes on as a line.
        curved, root = tree.ratio(variance - 1, slope, x - typical), variance.sqrt()
        return typical + 2 * curved / (1 + root) + (x - typical - curved) / root

    def invert(self, value: Tensor) -> Tensor:
        typical, slope = self._read_line(value)
        root = (1 + slope * (value - typical) / 2).clamp_min(LEAST_VARIANCE**0.5)
        curved = tree.ratio(2 * (root - 1), slope, value - typical)
        return typical + curved * (1 + root) / 2 + (value - typical - curved) * root
