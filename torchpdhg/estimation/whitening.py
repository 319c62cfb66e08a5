"""How a solve allows for noise that is not white: the weights of its residual, and the level that is left."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.estimation.noise import measure_spread
from torchpdhg.estimation.record import Noise
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import Resolvent, Traits
from torchpdhg.operators.fourier import filter_by_fft

# Noise is told from detail mostly between these frequencies, in cycles a pixel, so its power there sets the weight.
BAND = 0.14, 0.28
# A camera smooths the flat parts, from which noise is read, more than the rest. So smoothed noise counts for more, by
# the root of how far it is below this share of the picture's standard deviation, up to this factor.
FAINT, MOST_BOOST = 0.1, 1.8
# The rest are for a fixed regularizer, and then for a network. All were chosen on the training set's camera noise, and
# on training photographs with simulated noise. First, the power of that factor, and a further factor for the texture
# that flat parts still hold, which a network would erase.
BOOST_POWERS, CAUTIONS = (1.0, 1.7), (1.0, 0.78)
# The powers of 1/variance that weight a residual: over pixels, over channels and over frequencies.
PIXEL_POWERS, CHANNEL_POWERS, SPECTRAL_POWERS = (0.75, 1.0), (0.4, 1.0), (0.5, 1.0)
# This share of the power in `BAND` is added at all frequencies. Where the noise is gone, so is most of the picture.
FLOOR = 0.1
# The weight is 1 where the power and the floor sum to this share of that in `BAND`.
PIVOTS = 2.0, 1.1
# Where the colours have far less smoothed noise than the brightness, they have lost their detail too, and still hold
# blotches that are too broad to read. Their residual gets this weight.
LEAST_COLOUR = 0.25
# No direction of white noise is taken to have less than one part in this many of the variance.
MOST_COLOUR = 30.0
# The side of the mean that stands in for the clean brightness.
PILOT_SIDE = 7


class Whitening(LinearOperator):
    """A filter with its own `gains` for each direction of a `Noise`, and for each frequency of the last two axes.

    `gains` broadcasts against x. Where they are the same at all frequencies, no FFT is taken.
    """

    traits = Traits(self_contained=True, cheap_normal=True, direct_resolvent=True, cheap_resolvent=True)
    directions: Tensor
    gains: Tensor

    def __init__(self, directions: Tensor, gains: Tensor) -> None:
        super().__init__()
        self._keep("directions", directions)
        self._keep("gains", gains)

    def _filter(self, x: Tensor, gains: Tensor) -> Tensor:
        mixes = self.directions.shape[-1] > 1
        matrix, gains = self.directions.to(x.dtype), gains.to(tree.real_dtype(x))
        parts = (matrix @ x.flatten(2)).reshape(x.shape) if mixes else x
        parts = parts * gains if gains.shape[-2:] == (1, 1) else filter_by_fft(parts, gains, x.shape[-2:], real=True)
        return (matrix.mT @ parts.flatten(2)).reshape(x.shape) if mixes else parts

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self.gains)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self.gains)

    def normal(self, x: Tensor) -> Tensor:
        return self._filter(x, self.gains.square())

    def norm_bound(self, like: Tensor | None) -> Tensor:
        return tree.largest(self.gains)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        return lambda v, t: self._filter(v, 1 / (1 + tree.spread(t, v) * self.gains.square()))

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return Whitening(*tree.select((self.directions, self.gains), index, len(like)))


def adapt_to_grey(noise: Noise, y: Tensor) -> Noise:
    """Give each channel of a grey picture saved as colour the noise of that picture, as the priors expect."""
    channels = noise.directions.shape[-1]
    if noise.spectrum.shape[-1] == 1 or channels == 1 or channels != y.shape[1]:
        return noise
    grey, identity = (y == y[:, :1]).flatten(1).all(1), Noise.white(noise.level, channels).directions
    spectrum = tree.where(grey, noise.spectrum.mean(1, keepdim=True).expand_as(noise.spectrum), noise.spectrum)
    return replace(noise, spectrum=spectrum, directions=tree.where(grey, identity, noise.directions))


def _read_band(noise: Noise) -> tuple[Tensor, Tensor]:
    """Give the (B, C) power of each direction in `BAND`, and whether each sample's power varies with frequency."""
    spectrum = noise.spectrum
    frequencies = torch.arange(16, device=spectrum.device) / 32
    radius = (frequencies[:, None] ** 2 + frequencies**2).sqrt()
    band = ((radius > BAND[0]) & (radius <= BAND[1])).to(spectrum)
    power = (noise.read_spectrum(frequencies, frequencies) * band).sum((-2, -1)) / band.sum()
    return power, (spectrum != spectrum[..., :1, :1]).flatten(1).any(1)


def _choose_reference(power: Tensor, network: bool) -> Tensor:
    """Give the power that a prior is told of. A network leaves any noise above it, and TV's channels share a norm."""
    return power.amax(1, keepdim=True) if network else power.mean(1, keepdim=True)


def compute_white_level(noise: Noise, picture: Tensor | None, network: bool) -> Tensor:
    """Compute the (B,) level of the white noise that calls for as much regularization as this noise does.

    `picture` is the batch from whose flat parts the noise was read, or None if it was read elsewhere.
    """
    if noise.spectrum.shape[-1] == 1:
        return noise.level
    power, smoothed = _read_band(noise)
    level = noise.level * torch.where(smoothed | network, _choose_reference(power, network)[:, 0], 1.0).sqrt()
    if picture is None:
        return level
    boost = tree.ratio(FAINT * measure_spread(picture), noise.level * power.mean(1).sqrt(), 1.0).clamp(1, MOST_BOOST**2)
    return level * torch.where(smoothed, CAUTIONS[network] * boost ** (BOOST_POWERS[network] / 2), 1.0)


def compute_gains(noise: Noise, y: Tensor, network: bool, follow_spectrum: bool) -> Tensor | None:
    """Compute the gains of a `Whitening` for the residual of y, or None if they are all 1.

    They are near 1 in `BAND`. Without `follow_spectrum`, they are 1 for any smoothed noise.
    """
    power, smoothed = _read_band(noise)
    shares, followed = power / power.amax(1, keepdim=True), smoothed & follow_spectrum
    relative = (power / _choose_reference(power, network)).clamp_min(1 / MOST_COLOUR)
    weights = torch.where(smoothed[:, None], 1.0, relative ** -CHANNEL_POWERS[network])
    lost = shares < LEAST_COLOUR**2
    weights = torch.where(followed[:, None] & lost, LEAST_COLOUR, weights)
    weights = weights.reshape(*weights.shape, *[1] * (y.ndim - 2))
    if not network:
        # What a camera leaves has the spectrum of the flat parts only there, and TV gains nothing by following it.
        loud = noise.level * power.mean(1).sqrt() > FAINT / MOST_BOOST * measure_spread(y)
        followed = followed & loud & ~lost.any(1)
    if followed.any():
        relative = noise.compute_spectrum(y) / power.reshape(weights.shape)
        weights = weights * (PIVOTS[network] / (relative + FLOOR)) ** tree.spread(
            SPECTRAL_POWERS[network] * followed, y
        )
    return None if torch.allclose(weights, weights.new_ones(())) else weights.sqrt().to(y.dtype)


def compute_shares(noise: Noise, y: Tensor, known: Tensor | None, network: bool) -> Tensor | None:
    """Compute the weight of each squared residual from the brightness round it in y, or None if all are alike."""
    return estimate_variance(noise, y, known) ** -PIXEL_POWERS[network] if noise.gain.any() else None


def estimate_variance(noise: Noise, y: Tensor, known: Tensor | None) -> Tensor:
    """Estimate each entry's variance over the typical one, from the brightness round it."""

    def average(values: Tensor) -> Tensor:
        planes = values.reshape(-1, 1, *values.shape[-2:])
        return functional.avg_pool2d(planes, PILOT_SIDE, 1, PILOT_SIDE // 2, count_include_pad=False).reshape(y.shape)

    pilot = average(y) if known is None else tree.ratio(average(y * known), average(known.to(y).expand_as(y)))
    return noise.compute_variance(pilot)
