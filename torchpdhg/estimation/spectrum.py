"""Reading the spectrum of a picture's noise, and the directions in which its channels share it."""

import math
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft
from torchpdhg.core.constants import get_constant
from torchpdhg.estimation.patches import GRAIN, choose_stride, get_table, measure_cells
from torchpdhg.operators.fourier import make_cosine_basis

# The side of a patch; the most patches to look at; and how many, at least and as a share, count as flat.
SIDE, MOST_PATCHES, LEAST_FLAT, FLAT_SHARE = 16, 1100, 12, 0.1
# The edges of rings of frequencies, in half cycles across a patch, and the say of each in the choice of flat patches.
EDGES, SAYS = (1.5, 2.5, 4.5, 6.5, 9, 12, 16, 30), (0.1, 0.2, 0.25, 0.25, 0.2, 0.0, 0.0)
# The scores of that choice lie within this span for noise alone.
NOISE_SPAN = 0.7
# As shares of the picture's standard deviation: the least noise that is more than a photograph's grain, the noise
# that makes up most of a picture, and the most that a camera leaves in the top ring, in grey and in colour.
LOUD, DOMINANT, CAMERA_FLOORS = 0.08, 0.28, (0.021, 0.04)
# The logarithm of a camera's power falls by at least this much from the third ring to the last.
CAMERA_FALL = 2.0
# Neighbours in flat patches are equal this often where noise is near the rounding of a file, and where it is as weak.
SOME_TIES, MANY_TIES = 0.03, 0.14
# The limits from here to `LEAST_SHARE` part the training set's camera noise, and simulated smoothed noise, from the
# texture of 700 training photographs and crops. The flat patches of Gaussian noise have up to this coherence, kurtosis
# and skewness. Each is followed by the excess that counts as one sign of texture.
COHERENCE, KURTOSIS, SKEWNESS = (0.18, 0.1), (3.1, 1.0), (0.05, 0.1)
# A camera's noise shows those signs too, but the more it shows, the fainter it is. As a share of the picture's standard
# deviation, it is at most `BOLDEST` over the signs to this power. With few ties, noise is more nearly Gaussian, and the
# limit falls to `LEAST_BOLD` of that.
BOLDEST, SIGN_POWER, LEAST_BOLD = 0.8, 1.7, 0.25
# No signs count against a reading below the first share if it is like a camera's, and none at all below the second.
FAINT, FAINTEST = 0.06, 0.033
# Noise is at most so many times what the quietest few patches hold. Those are sought among so many, and between these
# tones, since a camera flattens the shadows and the highlights.
ABOVE_QUIETEST, FEW, MANY, TONES = 2.1, 4, 5000, (0.1, 0.85)
# A reading of which less than this share can be noise is dropped.
LEAST_SHARE = 0.3
# The lowest frequencies hold the picture even in flat patches, so their noise is at most this many times a ring's.
PLATEAU = 2.0
# Channels share white noise if its variance differs by this factor between directions, or by the second even in grain.
UNEVEN, VERY_UNEVEN, MOST_CHANNELS = 1.5, 30.0, 16
# A blur's gaps are sought in windows of this side, between these frequencies. Its power there is below this share.
WINDOW, GAP_BAND, GAP_POWER = 64, (0.2, 0.35), 0.004
# The noise in the gaps over the leak, times that noise over the top ring's, stayed below this with white noise on 50
# blurred training photographs. Real shaken photographs are below it too, but have this share of equal neighbours.
LEAK_MARGIN, FLAT_TIES = 13.0, 0.2


class Spectrum(NamedTuple):
    """The (C, n, n) power of one picture's noise, along each of its (C, C) directions; see `Noise`."""

    power: Tensor
    directions: Tensor


class _Flat(NamedTuple):
    """The flattest patches with their (C, N, SIDE²) cosine coefficients, and the ring powers of every patch."""

    pixels: Tensor
    waves: Tensor
    rings: Tensor


def read_spectrum(image: Tensor, region: Tensor, blur: Tensor | None = None) -> Spectrum | None:
    """Read the spectrum of the noise in a real (C, D, H, W) image, or give None if it is white or cannot be told.

    The image has a standard deviation of 1. `region` is a (C·D, h, w) grid over it, true where noise may be read.
    `blur` is a (H, W) point spread function that the picture has passed through, and its noise has not.
    """
    if (flat := _find_flat_patches(image, region)) is None:
        return None
    rings = _get_rings(flat.waves)
    directions = _find_directions(flat.waves, rings[2:].sum(0))[1]
    power = (directions @ flat.waves.flatten(1)).unflatten(1, (-1, SIDE**2)).square().mean(1)
    profiles = power @ rings.T
    if blur is not None and (found := _scale_to_gaps(power, profiles, flat, image, blur)) is not None:
        return Spectrum(_smooth(found), directions)
    if not _is_noise(profiles, flat, blur):
        return _read_covariance(flat.waves, profiles)
    share = _find_noise_share(flat, directions[0], image, region)
    # Texture is mostly brightness, so what the weakest direction holds is noise in all of them.
    weakest = float(profiles[-1, 3] / profiles[0, 3]) if len(power) > 1 else 0.0
    if (kept := max(share**2, min(weakest, 1.0))) < LEAST_SHARE**2:
        return _read_covariance(flat.waves, profiles)
    power = power * (kept * profiles[:1, 3:4] / profiles[:, 3:4].clamp_min(1e-20)).clamp_max(1) if kept < 1 else power
    profiles = power @ rings.T
    # A steep spectrum goes on rising further.
    rise = (profiles[:, 2:3] / profiles[:, 3:4].clamp_min(1e-20)).clamp_min(PLATEAU)
    plateau = torch.minimum(profiles[:, :2].mean(1, keepdim=True), rise * profiles[:, 2:3])
    return Spectrum(_smooth(torch.where(get_table(_make_radii, SIDE, power) > EDGES[2], power, plateau)), directions)


def _make_radii(side: int) -> Tensor:
    return (torch.arange(side)[:, None] ** 2 + torch.arange(side) ** 2).sqrt().flatten()


def _make_rings(side: int) -> Tensor:
    radii = _make_radii(side)
    rings = torch.stack([(radii > low) & (radii <= high) for low, high in pairwise(EDGES)]).double()
    return rings / rings.sum(1, keepdim=True)


def _get_rings(like: Tensor) -> Tensor:
    """Give the matrix that averages a patch's frequencies over each ring."""
    return get_table(_make_rings, SIDE, like)


def _cut_patches(image: Tensor, region: Tensor, stride: int) -> Tensor:
    """Cut the (C, N, SIDE, SIDE) patches that lie in the region of any channel."""
    # An odd stride meets the blocks of a JPEG file at every offset.
    patches = image.unfold(2, SIDE, stride | 1).unfold(3, SIDE, stride | 1)
    outside = functional.adaptive_max_pool2d((~region).float(), patches.shape[2:4]).unflatten(0, (-1, image.shape[1]))
    return patches[:, outside.amin(0) == 0]


def _transform(patches: Tensor) -> Tensor:
    basis = get_table(make_cosine_basis, SIDE, patches)
    return (((patches - patches[..., :1, :1]) @ basis.T).mT.contiguous() @ basis.T).mT.flatten(2)


def _find_flat_patches(image: Tensor, region: Tensor) -> _Flat | None:
    if min(image.shape[-2:]) < 2 * SIDE:
        return None
    count = image[0].numel()
    stride = max(choose_stride(count, MOST_PATCHES), min(choose_stride(count, MOST_PATCHES // 3), SIDE // 2))
    patches = _cut_patches(image, region, stride)
    if patches.shape[1] < 3 * LEAST_FLAT:
        return None
    waves = _transform(patches)
    logs = (waves.square().mean(0) @ _get_rings(waves).T).clamp_min(1e-20).log()
    scores, order = (logs @ get_constant(SAYS, logs)).sort()
    alike = int((scores < scores[len(scores) // 20] + NOISE_SPAN).sum())
    # Where nearly all patches hold noise alone, the flattest would only be those in which it happens to be weak.
    flattest = order[: alike if alike > 0.75 * len(order) else max(int(FLAT_SHARE * len(order)), LEAST_FLAT)]
    return _Flat(patches[:, flattest], waves[:, flattest].double(), logs)


def _find_directions(waves: Tensor, band: Tensor) -> tuple[Tensor, Tensor]:
    """Find the variances and the principal directions of the channels in a band of frequencies, the largest first."""
    chosen = (waves * (band > 0)).flatten(1)
    variances, vectors = torch.linalg.eigh(chosen @ chosen.T / (waves.shape[1] * (band > 0).sum()))
    # Rounded, so that they are constants to the gradient.
    return variances.flip(0), torch.linalg.qr((vectors.flip(1) * 1024).round()).Q.T


def _smooth(power: Tensor) -> Tensor:
    square = power.unflatten(1, (SIDE, SIDE)).clamp_min(1e-6 * power.max())
    return functional.avg_pool2d(square.log(), 3, 1, 1, count_include_pad=False).exp()


def _is_noise(profiles: Tensor, flat: _Flat, blur: Tensor | None) -> bool:
    """Whether the flat patches hold smoothed noise, and not texture over white noise.

    The power of smoothed noise is level at low frequencies and then falls, while that of texture falls throughout.
    `profiles` holds each direction's power in each ring. The limits are on logarithms of power. They part the training
    set's camera noise, and simulated smoothed and compressed noise, from 93 training photographs with white noise
    of 0.5 to 2%.
    """
    logs, weakest = profiles.mean(0).clamp_min(1e-20).log().tolist(), profiles[-1].tolist()
    low, middle, fall, top = logs[0] - logs[2], logs[2] - logs[4], logs[2] - logs[6], logs[5] - logs[6]
    has_colour = len(profiles) > 1 and weakest[3] > 1e-3 * math.exp(logs[6])
    if top < 0.38 and fall < 3.5 and weakest[3] < 60 * weakest[6]:
        return False
    ties = _count_ties(flat)
    # White noise shows in the colours, where a photograph has little texture.
    if has_colour and weakest[3] < 2.5 * weakest[6] and ties < 0.3:
        return False
    # A blur gives the picture itself a steep fall, but then a steeper one than its own.
    if blur is not None and fall > min(_measure_fall(blur), 5.0):
        return False
    if logs[3] > 2 * math.log(LOUD):
        # Print is as steady as noise, but far from Gaussian.
        flattest, usual = measure_cells(flat.pixels)
        if flattest < 0.1 * usual:
            return False
        span = _measure_span(flat.rings)
        steady = span < min(0.9 - low / 2 + fall / 10, 0.7) and fall > max(1.1, 1.2 * low) and top > 0.53
        # A mild smoothing falls ever faster, while texture levels off towards the white noise under it.
        steady = steady and (fall > 2.3 or top > 1.2 * (logs[4] - logs[5]))
        # Compression leaves the power level up to the middle, and cuts off the top.
        compressed = top > 0.38 and middle < 0.45 * top and low < 2.3
        # Sand and ripples come near to both, so what makes up most of a picture must be as even as noise alone.
        if (steady or compressed) and (logs[3] < 2 * math.log(DOMINANT) or span < 0.45 or fall > 2.3):
            return True
        # No photograph has so much fine detail in its colours, and none at the top.
        if has_colour and weakest[3] > max(LOUD**2, 60 * weakest[6]):
            return True
    if fall > 3.5 and low < min(middle - 0.45, 2.1):
        return True
    # A camera removes noise unevenly, and leaves next to none at the top.
    steep = (top > 0.8 and fall > CAMERA_FALL) if ties > SOME_TIES else (top > 1.15 and fall > 3.2)
    return steep and fall > 0.9 * low and logs[6] < 2 * math.log(CAMERA_FLOORS[has_colour and fall > 3.2])


def _count_ties(flat: _Flat) -> float:
    """Give the share of neighbours that are equal, as they are where noise is as weak as the rounding of a file."""
    return float((flat.pixels.diff() == 0).float().mean())


def _measure_span(rings: Tensor) -> float:
    """Compute the range of the logarithm of the power over the flattest third of the patches."""
    ends = (rings[:, 2:4] + rings[:, 3:5]).quantile(get_constant((0.05, 0.35), rings), 0) / 2
    return float(ends.diff(dim=0).min())


def _find_noise_share(flat: _Flat, direction: Tensor, image: Tensor, region: Tensor) -> float:
    """Find the share of the flat patches' amplitude along a direction that may be noise, where the rest is texture."""
    waves = torch.tensordot(direction, flat.waves, 1)
    profile = _get_rings(waves) @ waves.square().mean(0)
    level = math.sqrt(float(profile[3]) / len(image))
    if level <= FAINTEST:
        return 1.0
    ties = _count_ties(flat)
    rounded = min(max((ties / MANY_TIES) ** 2, LEAST_BOLD), 1.0)
    limit = rounded * BOLDEST / max(_count_signs(waves, profile, _measure_span(flat.rings)), 0.01) ** SIGN_POWER
    limit = max(limit, FAINT if ties > SOME_TIES and profile[2] > math.exp(CAMERA_FALL) * profile[6] else FAINTEST)
    # It fades, so that a picture near the limit does not lose all its gain.
    share = 1 - max(math.log2(level / limit), 0.0) / math.sqrt(rounded)
    quietest = _measure_quietest(torch.tensordot(direction.to(image), image, 1), region, profile)
    return max(min(share, max((ABOVE_QUIETEST * quietest) ** 1.5, FAINTEST / level)), 0.0)


def _measure_quietest(planes: Tensor, region: Tensor, profile: Tensor) -> float:
    """Compute the amplitude of the quietest patches of (D, H, W) planes, as a share of that in the rings' `profile`."""
    patches = _cut_patches(planes[None], region, max(choose_stride(planes.numel(), MANY), SIDE // 4))[0]
    tones = (patches.mean((1, 2)) - planes.min()) / (planes.max() - planes.min())
    waves = _transform(patches[None, (tones > TONES[0]) & (tones < TONES[1])])[0]
    if len(waves) < FEW:
        return 1.0
    logs = (waves.square() @ _get_rings(waves)[1:4].T).clamp_min(1e-20).log().mean(1)
    return math.exp(float(logs.topk(FEW, largest=False).values.mean() - profile[1:4].log().mean()) / 2)


def _count_signs(waves: Tensor, profile: Tensor, span: float) -> float:
    """Measure how far the (N, SIDE²) cosine coefficients of patches are from those of Gaussian noise."""
    gains = ((_get_rings(waves)[2:5] > 0) / profile[2:5, None].clamp_min(1e-20).sqrt()).sum(0)
    basis = get_table(make_cosine_basis, SIDE, waves)
    white = basis.T @ (waves * gains).unflatten(1, (SIDE, SIDE)) @ basis
    white = white / white.square().mean((1, 2), keepdim=True).sqrt().clamp_min(1e-20)
    # The structure tensor of each patch, from the differences along its diagonals.
    u, v = white[:, 1:, 1:] - white[:, :-1, :-1], white[:, 1:, :-1] - white[:, :-1, 1:]
    total = (u * u + v * v).sum((1, 2)).clamp_min(1e-20)
    slanted, upright = (u * u - v * v).sum((1, 2)) / total, 2 * (u * v).sum((1, 2)) / total
    shape = _count_excess(white.pow(4).mean(), KURTOSIS) + _count_excess(white.pow(3).mean().abs(), SKEWNESS)
    whole, varying = (
        shape + _count_excess((slanted**2 + each**2).mean().sqrt(), COHERENCE)
        for each in (upright, upright - upright.mean())
    )
    # Noise may be smeared along the rows or the columns, but then it shows next to no other sign.
    return (span + 0.6) * (min(whole, 4 * varying) if span < NOISE_SPAN else whole)


def _count_excess(value: Tensor, scale: tuple[float, float]) -> float:
    return max(float(value) - scale[0], 0.0) / scale[1]


def _measure_fall(blur: Tensor) -> float:
    """Compute the logarithm of the power that a blur passes in the third ring over that in the last."""
    step = math.ceil(max(blur.shape) / 2 / SIDE)
    passed = fft.fftn(blur, s=(2 * SIDE * step,) * 2).abs().square()[::step, ::step]
    rings = _get_rings(passed) @ passed[:SIDE, :SIDE].flatten()
    return float((rings[2] / rings[6].clamp_min(1e-20)).log())


def _read_covariance(waves: Tensor, profiles: Tensor) -> Spectrum | None:
    """Read white noise that is stronger in some directions than in others, or give None if it is alike in all."""
    if len(waves) <= 1:
        return None
    # A constant channel, such as an opaque alpha, says nothing of the others' noise.
    if not (varies := waves.flatten(1).any(1)).all() and _read_covariance(waves[varies], profiles) is None:
        return None
    band = _get_rings(waves)[-2:].sum(0)
    variances, directions = _find_directions(waves, band)
    most, least = float(variances[0]), float(variances[-1])
    # The eigenvalues of a sample covariance spread by themselves (Marchenko and Pastur 1967).
    chance = (1 + 2 * math.sqrt(len(waves) / (waves.shape[1] * int((band > 0).sum())))) ** 4
    uneven = most > chance * UNEVEN * least and (most > least + len(waves) * GRAIN**2 or most > VERY_UNEVEN * least)
    # A direction whose power still falls holds texture.
    if not uneven or profiles[0, 3] > UNEVEN * profiles[0, -1]:
        return None
    return Spectrum(variances.clamp_min(1e-6 * most)[:, None, None].expand(-1, SIDE, SIDE), directions)


def _scale_to_gaps(power: Tensor, profiles: Tensor, flat: _Flat, image: Tensor, blur: Tensor) -> Tensor | None:
    """Scale the flat patches' `power` to the noise at the frequencies that a blur removes, or give None if it is white.

    There the whole picture shows its noise, and also what compression and a wrong kernel have added at its edges.
    """
    profile = profiles.mean(0)
    if profile[4] < 2.5 * profile[6]:
        return None
    noise, leak = _read_gaps(image, blur)
    # Texture that leaks into narrow gaps passes for noise. In a picture with truly flat parts it is worth the risk.
    if noise <= 1.3 * profile[6] or (noise**2 < LEAK_MARGIN * leak * profile[6] and _count_ties(flat) < FLAT_TIES):
        return None
    scaled = torch.maximum(power * noise / profile[3:5].mean(), profiles[:, -1:].minimum(power))
    # The frequencies below the gaps, where the noise cannot be read, are taken to hold somewhat more.
    plateau = PLATEAU * noise * profiles[:, 3:4] / profile[3]
    return torch.where(get_table(_make_radii, SIDE, power) > EDGES[4], scaled.minimum(plateau), plateau)


def _read_gaps(image: Tensor, blur: Tensor) -> tuple[float, float]:
    """Fit the spectrum of an image in `GAP_BAND` as that of a blurred photograph plus a constant.

    Give the constant, and the photograph's power in the deepest gaps. Both are 0 if the blur has no gaps there.
    """
    side = min(WINDOW, *image.shape[-2:])
    stride = max(side // 2, choose_stride(image.numel(), 200))
    taper = torch.hann_window(side, False, dtype=image.dtype, device=image.device)
    window = torch.outer(taper, taper) / taper.square().sum()
    pieces = image.unfold(2, side, stride).unfold(3, side, stride).reshape(-1, side, side)
    seen = fft.fftn((pieces - pieces.mean((1, 2), keepdim=True)) * window, dim=(1, 2)).abs().square().mean(0)
    length = 2 * side * math.ceil(max(blur.shape) / 2 / side)
    step, frequencies = length // side, torch.fft.fftfreq(length, device=image.device)
    radius = (frequencies[:, None] ** 2 + frequencies**2).sqrt()
    passed, leak = (fft.fftn(each, s=(length, length)).abs().square() for each in (blur / blur.abs().sum(), window))
    # The power of photographs falls about as the frequency to the −2.6, and the window smears it.
    signal = fft.ifftn(fft.fftn(passed * radius.clamp_min(0.04) ** -2.6) * fft.fftn(leak)).real
    band = ((radius > GAP_BAND[0]) & (radius <= GAP_BAND[1]))[::step, ::step]
    seen, signal, passed = (each[band].double() for each in (seen, signal[::step, ::step], passed[::step, ::step]))
    if not (passed.quantile(0.1) < GAP_POWER and seen.min() > 0):
        return 0.0, 0.0
    design = torch.stack([signal.relu() / signal.mean().clamp_min(1e-30), torch.ones_like(signal)], 1)
    expected = seen.mean() * (design[:, 0] + 0.1)
    # Whittle's likelihood, by reweighted least squares.
    for _ in range(6):
        weighted = design / expected[:, None]
        parts = torch.linalg.pinv(weighted.T @ weighted) @ (weighted.T @ (seen / expected))
        expected = design @ parts.clamp_min(1e-3 * seen.min())
    return float(parts[1]), float(parts[0].relu() * design[:, 0].quantile(0.1))
