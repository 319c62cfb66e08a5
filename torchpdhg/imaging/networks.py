"""Layers and wrappers that denoise or deblur images, for any units, channels and kind of noise."""

import warnings
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor
from torchpdhg.core.devices import is_readable, wrap_solver_call
from torchpdhg.core.layout import Images, as_images, mix_colours
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_choice
from torchpdhg.estimation import Noise, apply_anscombe, estimate_noise, invert_anscombe
from torchpdhg.imaging.denoising import solve_denoising
from torchpdhg.imaging.whitening import find_grey, plan_whitening
from torchpdhg.model_files import load
from torchpdhg.networks.layers import WeightedLayer
from torchpdhg.networks.stages import apply_network
from torchpdhg.networks.tasks import ExportedCall, Task, finish_results
from torchpdhg.operators import Convolution, Gradient
from torchpdhg.problems.keywords import build_settings, parse_settings

# What a network sees as the noise level, whatever it was.
NETWORK_NOISE = 0.25
# No noise is this large, so the bound only matters far outside the trained range.
MOST_CHANGE = 8 * NETWORK_NOISE
# Beyond this, float16 rounds by more than the noise level, and a network's features may overflow.
MOST_HALF = 512.0
# The axes along which each view is mirrored; half of the views are transposed too.
FLIPS = [(), (-2, -1), (-2,), (-1,)]


class Denoiser(Task):
    """A wrapper called as `model(y, sigma)`, which removes noise of level `sigma` from images.

    y is (H, W), (C, H, W) or (B, C, H, W). `sigma` is in the units of y (0 to 255 for uint8): a number or one per
    sample for white noise, or a `Noise`. With `gain`, the noise is that of photon counts: y = offset + gain·counts,
    plus Gaussian noise of level `sigma`. With neither, `estimate_noise` reads the noise from y. Noise that grows with
    brightness is removed under a transform that makes its variance constant, and correlated noise under a filter that
    makes it nearly white.

    The network sees images without their mean and scaled so that the noise level is ¼, so the model works in any
    units. Three channels are first turned into brightness and two colour differences. A network whose `channels`
    is that of the image sees them all together, and any other sees one at a time. The real and imaginary parts of a
    complex image are denoised apart, each with half of the variance sigma².

    Args:
        network: From (B, channels, …) to the same.
        views: Outside training, the result is the mean over 1, 2, 4 or 8 turned and mirrored copies of the image.
            A volume is turned about its first axis, and a signal has only two views.
        ndim: Axes of space, from 1 for signals to 3 for volumes and series. None takes the network's own, or else 2.
    """

    takes_noise_level = True
    fine_tuning_config = "denoise-finetune"

    def __init__(self, network: nn.Module, views: int = 1, ndim: int | None = None) -> None:
        super().__init__(network)
        own = getattr(network, "ndim", None)
        self.views, self.ndim = views, (own or 2) if ndim is None else ndim
        require_choice(self.ndim, (1, 2, 3), "ndim")
        require_choice(views, (1, 2, 4, 8) if self.ndim > 1 else (1, 2), "views")
        if own not in (None, self.ndim):
            raise ValueError(f"ndim is {ndim}, but the network has ndim={own}; build both with the same")
        if own is ndim is None and any(isinstance(part, Gradient) and part.ndim == 3 for part in network.modules()):
            warnings.warn("the network has a 3-D Gradient, but is given slices; pass ndim=3", stacklevel=2)

    def _count_channels(self) -> int:
        return getattr(self.network, "channels", 1)

    @property
    def fine_tuning_data(self) -> dict[str, Any]:
        """The channel count and number of spatial axes that the training data need for fine-tuning this denoiser."""
        return {"channels": self._count_channels(), "ndim": self.ndim}

    def describe_export(self, channels: int | None = None) -> ExportedCall:
        """Describe the ONNX graph from `y`, (B, channels, …), and `sigma`, (B,), to the denoised images."""
        y = torch.zeros(2, channels or self._count_channels(), *(29, 37, 43)[-self.ndim :])
        return ExportedCall(
            {"y": y, "sigma": torch.ones(2)},
            [(0, *range(2, y.ndim)), (0,)],
            lambda model, y, sigma: model(y, sigma.reshape(-1, *[1] * (y.ndim - 1))),
        )

    @place_arguments
    def forward(
        self, y: Any, sigma: Any = None, gain: Any = None, offset: Any = 0.0, *, iterates: bool = False
    ) -> Tensor:
        raw = as_tensor(y, "y")
        images = as_images(raw, self.ndim)
        if images.data.is_complex() and gain is not None:
            raise ValueError("y is complex, so it holds no photon counts; drop gain")
        data = self._cast_input(images.data)
        unit = torch.iinfo(raw.dtype).max if raw.dtype in (torch.uint8, torch.uint16) else 1
        record = sigma if isinstance(sigma, Noise) else None
        if record is not None:
            _require_record_fits(record, data, gain)
        number = 0.0 if sigma is None or record is not None else sigma
        level = _spread_level(images, data.real, number, "sigma") / unit

        def denoise_part(part: Tensor, share: float = 1.0) -> list[Tensor]:
            if record is not None or (sigma is None and gain is None):
                noise = estimate_noise(part, self.ndim) if record is None else record.rescale(share)
                return self._denoise_described(part, noise.to(part), iterates)
            if gain is None:
                return self._denoise_gaussian(part, level * share, iterates)
            zero = tree.spread(as_tensor(offset, "offset").to(data).reshape(-1), data) / unit
            return self._denoise_counts(part, level, _spread_level(images, data, gain, "gain") / unit, zero, iterates)

        if not data.is_complex():
            return finish_results(denoise_part(data), iterates, images.restore)
        parts = (denoise_part(part, 0.5**0.5) for part in (data.real, data.imag))
        return finish_results([torch.complex(*pair) for pair in zip(*parts, strict=True)], iterates, images.restore)

    def _denoise_described(self, data: Tensor, noise: Noise, iterates: bool) -> list[Tensor]:
        """Denoise images by the record of their noise, which is of each sample or of one for all."""
        correlated, growing = (noise.spectrum != 1).flatten(1).any(1) & (self.ndim > 1), noise.gain > 0
        if len(noise) > 1 and any(kind.any() and not kind.all() for kind in (correlated, growing)):
            alone = (self._denoise_described(one, noise[index], iterates) for index, one in enumerate(data.split(1)))
            return [torch.cat(each) for each in zip(*alone, strict=True)]
        level, gain, typical = (tree.spread(own, data) for own in (noise.level, noise.gain, noise.brightness))
        if growing.any():
            counts = (0.0, gain, typical - level**2 / gain)
            even = replace(noise, level=torch.ones_like(noise.level), gain=torch.zeros_like(noise.gain))
            results = self._denoise_described(apply_anscombe(data, *counts), even, iterates)
            return [invert_anscombe(clean, *counts) for clean in results]
        if correlated.any():
            return self._denoise_correlated(data, noise, iterates)
        return self._denoise_gaussian(data, level, iterates)

    def _denoise_correlated(self, image: Tensor, noise: Noise, iterates: bool) -> list[Tensor]:
        """Remove noise that is correlated in space or between channels, by filtering it to be nearly white first."""
        planes = mix_colours(image - image.mean(tuple(range(2, image.ndim)), keepdim=True), inverse=False)
        whitening = plan_whitening(noise, planes)
        unit = whitening.level / NETWORK_NOISE
        changes = self._find_changes(tree.ratio(whitening.apply(planes), unit), iterates)
        return [image + mix_colours(whitening.undo(unit * change), inverse=True) for change in changes]

    def _denoise_counts(
        self, data: Tensor, sigma: Tensor, gain: Tensor, offset: Tensor, iterates: bool
    ) -> list[Tensor]:
        """Remove Poisson and Gaussian noise under the generalised Anscombe transform."""
        if is_readable(gain) and not gain.all():
            raise ValueError("gain must be positive; leave it out for Gaussian noise alone")
        results = self._denoise_gaussian(apply_anscombe(data, sigma, gain, offset), torch.ones_like(sigma), iterates)
        return [invert_anscombe(clean, sigma, gain, offset) for clean in results]

    def _denoise_gaussian(self, data: Tensor, level: Tensor, iterates: bool) -> list[Tensor]:
        """Remove Gaussian noise of standard deviation `level` with the network, and list the denoised images."""
        # The network sees luminance and chrominance, scaled to the noise level at which it was trained.
        unit, space = level / NETWORK_NOISE, tuple(range(2, data.ndim))
        planes = mix_colours(data - data.mean(space, keepdim=True), inverse=False)
        if data.shape[1] == 3:
            # In a grey picture saved as colour the channels share their noise, and brightness holds all of it.
            grey = find_grey(planes, level)
            brightness = (torch.arange(3, device=data.device) == 0).reshape(3, *[1] * self.ndim)
            unit = torch.where(grey, 3**0.5 * unit * brightness, unit)
        changes = self._find_changes(tree.ratio(planes, unit), iterates)
        return [data + mix_colours(unit * change, inverse=True) for change in changes]

    def _find_changes(self, scaled: Tensor, iterates: bool) -> list[Tensor]:
        """List what the network adds to planes whose noise level is `NETWORK_NOISE`."""
        if next(self.parameters(), scaled).dtype == torch.float16:
            scaled = scaled.clamp(-MOST_HALF, MOST_HALF)
        changes = (result - scaled for result in self._denoise_scaled(scaled, iterates))
        return [change.clamp(-MOST_CHANGE, MOST_CHANGE) for change in changes]

    def _denoise_scaled(self, planes: Tensor, iterates: bool) -> list[Tensor]:
        """Run the denoising network on normalised image planes, and average over rotations and flips (self-ensemble).

        The planes' noise level is `NETWORK_NOISE`.
        """
        images = planes if self._count_channels() > 1 else planes.flatten(0, 1).unsqueeze(1)
        views = 1 if self.training else self.views
        flips = FLIPS[: (views + 1) // 2] if self.ndim > 1 else FLIPS[::3][:views]
        results = self._average_flips(images, flips, iterates)
        if views > 1 and self.ndim > 1:
            turned = self._average_flips(images.mT, FLIPS[: views // 2], iterates)
            results = [(result + other.mT) / 2 for result, other in zip(results, turned, strict=True)]
        return [result.reshape(planes.shape) for result in results]

    def _average_flips(self, images: Tensor, flips: list[tuple[int, ...]], iterates: bool) -> list[Tensor]:
        """Run the network on mirrored copies of the images, mirror each result back, and average them."""

        def average(results: Tensor) -> Tensor:
            first, *others = results.unflatten(0, (len(flips), -1)).unbind()
            return sum((other.flip(axes) for other, axes in zip(others, flips[1:], strict=True)), first) / len(flips)

        views = torch.cat([images, *(images.flip(axes) for axes in flips[1:])])
        return [average(results) for results in self._run_network(iterates, views)]


class ColourDenoiser(Denoiser):
    """A colour denoiser made of a frozen greyscale `Denoiser` and a network that corrects its result.

    Args:
        grey: A `Denoiser`, or its name or file.
        network: From six channels, the grey model's result and what it removed, to a correction of three.
    """

    def __init__(self, grey: Denoiser | str, network: nn.Module) -> None:
        model = load(grey) if isinstance(grey, str) else grey
        if not isinstance(model, Denoiser):
            raise ValueError(f"grey must be a Denoiser, not a {type(model).__name__}")
        Task.__init__(self, network)
        self.grey, self.ndim = model.requires_grad_(False).train(), model.ndim

    @property
    def views(self) -> int:
        """The number of rotated and flipped copies of the image that the greyscale denoiser averages over."""
        return self.grey.views

    @views.setter
    def views(self, count: int) -> None:
        self.grey.views = count

    def _count_channels(self) -> int:
        return 3

    def _denoise_scaled(self, planes: Tensor, iterates: bool) -> list[Tensor]:
        *earlier, last = self.grey._denoise_scaled(planes, iterates)
        if planes.shape[1] == 3:
            coloured = planes[:, 1:].abs().amax(tuple(range(1, planes.ndim)), keepdim=True) > 0
            last = last + coloured * apply_network(self.network, torch.cat([last, planes - last], 1))
        return [*earlier, last]


class Deblurrer(Task):
    """A wrapper called as `model(y, kernel)`, which deblurs images in [0, 1] under circular convolution.

    It takes one channel at a time. `kernel` is (h, w), or (B, 1, h, w) for one per sample, and has as many axes of
    space as the network's `ndim`.
    """

    fine_tuning_config = "deblur-quick"

    @place_arguments
    def forward(self, y: Any, kernel: Any, *, iterates: bool = False) -> Tensor:
        ndim = getattr(self.network, "ndim", None) or 2
        images = as_images(y, ndim)
        data, blur = self._cast_input(images.data), Convolution(kernel, ndim=ndim)
        planes = [self._run_network(iterates, plane, blur) for plane in data.split(1, 1)]
        return finish_results([torch.cat(each, 1) for each in zip(*planes, strict=True)], iterates, images.restore)


def _require_record_fits(noise: Noise, data: Tensor, gain: Any) -> None:
    """Refuse a record of noise that comes with a `gain`, or that is of other samples or channels than the images."""
    if gain is not None:
        raise ValueError("sigma is a Noise, which holds its own gain; drop gain")
    samples, channels = noise.spectrum.shape[:2]
    if samples not in (1, len(data)) or channels not in (1, data.shape[1]):
        raise ValueError(
            f"sigma is the Noise of {samples} sample(s) with {channels} channel(s), but y has {len(data)} with "
            f"{data.shape[1]}"
        )


def _spread_level(images: Images, like: Tensor, value: Any, name: str) -> Tensor:
    """Expand a noise level or photon gain to one value per sample, in a shape that broadcasts against the images."""
    first = like[(slice(None), *[slice(1)] * (like.ndim - 1))]
    return (torch.ones_like(first) * images.weight(value, name)).to(like.dtype)


class TVLayer(WeightedLayer):
    """A layer that denoises by total variation or another regularizer: `denoise(y, weight).x` as a module.

    Args:
        weight: A number, a map, or with `per_channel` one for each channel. `forward` can replace it, with a predicted
            map for example.
        learnable: Train the weight; it stays positive.
        iterations: A fixed count, which `torch.compile`, `torch.export`, `vmap` and CUDA graphs need. None
            stops on the tolerance, and back-propagates implicitly.
        **options: Keywords of `denoise`. For a network's feature maps pass `per_channel=True`, which smooths each
            channel by itself. By default the channels share one norm, which does little where they are many.

    >>> layer = TVLayer(0.1, learnable=True, iterations=20)
    >>> layer(torch.rand(2, 3, 16, 16)).square().mean().backward()
    >>> bool(layer.log_weight.grad < 0)
    True
    """

    def __init__(
        self, weight: Any = 0.1, *, learnable: bool = False, iterations: int | None = None, **options: Any
    ) -> None:
        parse_settings("TVLayer", options, ("learnable", "iterations"))
        super().__init__(weight, learnable, iterations, options)

    @classmethod
    def _from_record(
        cls, weight: Any = 0.1, *, learnable: bool = False, iterations: Any = None, **options: Any
    ) -> Self:
        """Build the layer from the arguments saved in a model file, without the constructor's checks of its keywords.

        A file may hold a setting that its regularizer ignores, or `sigma` without `tau`.
        """
        layer = cls.__new__(cls)
        WeightedLayer.__init__(layer, weight, learnable, iterations, options)
        return layer

    @place_arguments
    def forward(self, y: Tensor, weight: Any = None) -> Tensor:
        return self._solve(y, self.weight if weight is None else weight, **self._get_options())

    @wrap_solver_call
    def _solve(self, y: Tensor, weight: Any, **options: Any) -> Tensor:
        return solve_denoising(y, weight, build_settings(options)).x
