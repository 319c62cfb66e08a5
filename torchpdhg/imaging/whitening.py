"""Filtering an image so that a denoiser that knows only white noise can remove correlated noise from it."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.layout import mix_colours
from torchpdhg.estimation import Noise, measure_spread
from torchpdhg.operators.fourier import filter_by_fft, find_fast_length

# Colour differences below this share of the noise level hold none of the noise.
GREY_SHARE = 0.1
# The filter divides the power by the spectrum, with a mean of 1, plus this. Whitening fully would make the picture
# unlike any that the network has seen. It was chosen on training photographs with simulated noise.
FLOOR = 0.1
# A camera smooths the flat parts, where noise is read, more than the rest. So its noise is taken to be this many times
# as strong, and is whitened only to this power. These and the next were set on photographs from three cameras, and on
# sharper ones with simulated noise, which want a lower level and a higher power.
CAMERA_BOOST, CAMERA_POWER = 1.7, 0.4
# Two signs of a camera, each fully there below its first number and gone above its second: the noise's level over the
# picture's standard deviation, and the noise's power in the colours over that in the brightness.
FAINT, COLOURLESS = (0.06, 0.14), (0.15, 0.5)
# Noise counts as smoothed in the same way, by the square of its spectrum's mean over the mean of the square.
SMOOTHED = (0.8, 1.0)
# A mean over frequencies weighs each as a photograph's power does, which levels off below this many cycles a pixel.
KNEE = 0.05
# The image is extended by this many pixels, beyond which the filter has next to no weight.
MARGIN = 16


class Whitening(NamedTuple):
    """A filter for each plane of an image, and the level of the nearly white noise that it leaves."""

    # (B, C, …, rows, columns), on the frequencies of the extended image.
    gains: Tensor
    # (B, C, 1, …)
    level: Tensor

    def apply(self, planes: Tensor) -> Tensor:
        return _filter_extended(planes, self.gains)

    def undo(self, planes: Tensor) -> Tensor:
        return _filter_extended(planes, 1 / self.gains)


def find_grey(planes: Tensor, level: Tensor) -> Tensor:
    """Tell which samples of a (B, 3, …) batch of brightness and colour differences are grey, beside their noise."""
    return planes[:, 1:].square().mean(tuple(range(1, planes.ndim)), keepdim=True) < (GREY_SHARE * level) ** 2


def plan_whitening(noise: Noise, planes: Tensor) -> Whitening:
    """Design the whitening filters for a (B, C, …, H, W) batch, whose colours `mix_colours` has separated."""
    sides = (find_fast_length(side + 2 * MARGIN) for side in planes.shape[-2:])
    down, across = (torch.fft.fftfreq(side, dtype=planes.dtype, device=planes.device) for side in sides)
    spectrum, level = noise.read_spectrum(down, across), tree.spread(noise.level, planes)
    if spectrum.shape[1] > 1:
        shares = mix_colours(noise.directions.mT, inverse=False).square()
        spectrum = (shares[..., None, None] * spectrum[:, None]).sum(2)
    spectrum = spectrum[(slice(None), slice(None), *[None] * (planes.ndim - 4))]
    weights = 1 / (down[:, None] ** 2 + across**2 + KNEE**2)
    camera = _fade(tree.ratio(level, tree.spread(measure_spread(planes), planes), 1.0), FAINT)

    def average(power: Tensor) -> Tensor:
        return (power * weights).sum((-2, -1), keepdim=True) / weights.sum()

    if planes.shape[1] == 3:
        power, coloured = average(spectrum).expand(-1, 3, *[-1] * (planes.ndim - 2)), ~find_grey(planes, level)
        colourless = _fade(tree.ratio(power[:, 1:].mean(1, keepdim=True), power[:, :1], 1.0), COLOURLESS)
        camera = torch.where(coloured, (camera + colourless) / 2, camera)
        level = level * torch.cat([torch.ones_like(coloured), coloured, coloured], 1)
        # A camera's colour noise is blotches that hardly show in a flat patch, and colours have little detail to lose.
        spectrum = torch.maximum(spectrum, spectrum[:, :1])
    mean = average(spectrum)
    shape = tree.ratio(spectrum, mean)
    response = (shape + FLOOR) ** (camera * (1 - CAMERA_POWER) - 1)
    # What stands out of the rest would pass for detail, so the level leans towards the peaks.
    left = average((shape * response).square()).sqrt()
    # Noise that is flat in every plane has not been smoothed.
    boost = CAMERA_BOOST ** (camera * _fade(1 / average(shape.square()).clamp_min(1), SMOOTHED))
    return Whitening(response.sqrt(), level * boost * (mean * left).sqrt())


def _fade(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """Give 1 below the first end and 0 above the second, with a straight line between."""
    return ((ends[1] - value) / (ends[1] - ends[0])).clamp(0, 1)


def _filter_extended(planes: Tensor, gains: Tensor) -> Tensor:
    """Filter the last two axes, which are first mirrored out to the size of `gains` so that nothing wraps round."""
    (height, width), grid = planes.shape[-2:], gains.shape[-2:]
    widths = [MARGIN, grid[1] - width - MARGIN, MARGIN, grid[0] - height - MARGIN]
    mode = "reflect" if max(widths[:2]) < width and max(widths[2:]) < height else "replicate"
    extended = functional.pad(planes.flatten(0, -3), widths, mode).unflatten(0, planes.shape[:-2])
    return filter_by_fft(extended, gains, grid, real=True)[..., MARGIN : MARGIN + height, MARGIN : MARGIN + width]
