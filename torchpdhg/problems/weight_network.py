"""The network that reads a learned regularizer's weights from the previous solution."""

from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core.constants import get_constant
from torchpdhg.operators.convolution import make_cosine_filters

# The number and the side of the network's first filters, and the slope of its leaky ReLUs.
FEATURES, SIZE, LEAK = 32, 5, 0.1
# A network with memory has so many further filters, which are twice as wide.
WIDE_FEATURES = 48
# The network halves each side twice.
MULTIPLE = 4
# It works on so many pixels at once. A weight depends on none that is further away than REACH.
PIXELS, REACH = 2**18, 32


class WeightNetwork(nn.Module):
    """A small U-Net that predicts the logits of a learned regularizer's per-pixel filter weights.

    It works on the logarithms of local energies, and maps (N, parts, 2, H, W) to (N, outputs, H, W).

    The two channels are the image and the penalty's gradient there. The parts, real and imaginary, add their
    energies, so the result depends on neither the image's offset nor its sign or phase. With `memory` it is deeper,
    has wider filters too, and reads the features that it computed for the round before.
    """

    def __init__(self, outputs: int, width: int, conditions: int, memory: bool) -> None:
        super().__init__()
        waves = make_cosine_filters(FEATURES, SIZE, 1)
        self.analysis = nn.Parameter(torch.cat([2 * waves, waves * (torch.arange(FEATURES) < 24).view(-1, 1, 1, 1)], 1))
        coarse, self.memory = 3 * width // 2 if memory else 4 * width // 3, memory
        self.condition = nn.Sequential(nn.Linear(conditions, 32), nn.SiLU(), nn.Linear(32, width + FEATURES))
        self.down: Any = nn.ModuleList([nn.Conv2d(FEATURES, width, 2, 2), nn.Conv2d(width, coarse, 2, 2)])
        widths = (width, coarse, coarse, width, width, *(coarse,) * (2 * memory))
        self.layers = nn.ModuleList(nn.Conv2d(n, n, 3, padding=1) for n in widths)
        self.up: Any = nn.ModuleList([nn.Conv2d(coarse, 4 * width, 1), nn.Conv2d(width, 4 * FEATURES, 1)])
        self.mix: Any = nn.Conv2d(FEATURES, FEATURES, 1)
        self.direct: Any = nn.Conv2d(FEATURES, outputs, 1)
        self.last: Any = nn.Conv2d(FEATURES, outputs, 1)
        # Untrained, each weight falls with the local energy, as in iteratively reweighted least squares.
        nn.init.constant_(self.direct.weight, -3 / FEATURES)
        nn.init.zeros_(self.last.weight)
        if memory:
            waves = make_cosine_filters(WIDE_FEATURES, 2 * SIZE, 1)
            self.wide_analysis = nn.Parameter(torch.cat([waves, waves], 1))
            self.wide, self.recall = (nn.Linear(n, width, bias=False) for n in (WIDE_FEATURES, width))

    def forward(
        self, images: Tensor, conditions: Tensor, state: Any = None, narrow: torch.dtype | None = None
    ) -> tuple[Tensor, Tensor | None]:
        """Predict from an image how strongly each regularizing filter is penalised at each pixel, as logits.

        The second result is the `state` for the next round, if there is memory. The images set the precision and the
        device, but all that follows the energies runs in `narrow` if that is given.
        """
        if (self.analysis.dtype, self.analysis.device) != (images.dtype, images.device):
            weights = {name: value.to(images) for name, value in self.named_parameters()}
            return torch.func.functional_call(self, weights, (images, conditions, state, narrow))
        count, *_, height, width = images.shape
        if count * height * width <= PIXELS:
            return self._compute_logits(images, conditions, state, narrow)
        planes, rows = max(PIXELS // (height * width), 1), max(PIXELS // width // MULTIPLE * MULTIPLE, 8 * REACH)
        logits = images.new_empty((count, self.last.out_channels, height, width))
        sides = (-(-side // MULTIPLE) * 2 for side in (height, width))
        kept = images.new_empty((count, *sides, self.recall.in_features)) if self.memory else None
        for first in range(0, count, planes):
            for top in range(0, height, rows):
                chosen, before = slice(first, first + planes), min(top, REACH)
                start, stop = top - before, top + rows + REACH
                recalled = None if state is None else state[chosen, start // 2 : stop // 2]
                strip = images[chosen, ..., start:stop, :]
                part, features = self._compute_logits(strip, conditions[chosen], recalled, narrow)
                logits[chosen, :, top : top + rows] = part[:, :, before : before + rows]
                if kept is not None:
                    kept[chosen, top // 2 : (top + rows) // 2] = features[:, before // 2 : (before + rows) // 2]
        return logits, kept

    def _compute_logits(self, images: Tensor, conditions: Tensor, state: Any, narrow: Any) -> tuple[Tensor, Any]:
        # The channels are last throughout, and the four pixels of each 2×2 cell lie side by side among them.
        (count, parts), (height, width) = images.shape[:2], images.shape[-2:]
        margins = [SIZE - 1, SIZE - 1 + -width % MULTIPLE, SIZE - 1, SIZE - 1 + -height % MULTIPLE]
        padded = functional.pad(images.flatten(0, 1), margins, mode="replicate")
        cells = functional.pixel_unshuffle(padded, 2).contiguous(memory_format=torch.channels_last)
        framed = functional.pad(_centre(self.analysis), [1] * 4)
        shifted = [framed[..., i : i + SIZE + 1, j : j + SIZE + 1] for i in (1, 0) for j in (1, 0)]
        features = _measure_energies(cells[..., 1:-1, 1:-1], torch.cat(shifted), parts, narrow)
        wide = _measure_energies(cells, _centre(self.wide_analysis), parts, narrow) if self.memory else None
        with torch.autocast(images.device.type, narrow) if narrow else nullcontext():
            logits, state = self._run_layers(features, wide, conditions, state)
        logits = logits.view(count, *features.shape[1:3], 2, 2, -1).permute(0, 5, 1, 3, 2, 4).flatten(4).flatten(2, 3)
        return logits[..., :height, :width].to(images.dtype), state if self.memory else None

    def _run_layers(self, features: Tensor, wide: Any, conditions: Tensor, state: Any) -> tuple[Tensor, Tensor]:
        """Compute each pixel's logits from the cells' energies, and the U-Net's last features."""
        inner, outer = self.condition(conditions)[:, None].split([self.down[0].out_channels, FEATURES], -1)
        fine = functional.linear(
            features.flatten(1, 2), self.down[0].weight.movedim(1, -1).flatten(1), self.down[0].bias
        )
        fine = fine.add_(inner).flatten(0, 1)
        for source, layer in [(wide, self.wide), (state, self.recall)] if self.memory else []:
            fine = fine if source is None else torch.addmm(fine, source.flatten(0, 2), layer.weight.T)
        fine = self._apply_block(0, fine.unflatten(0, features.shape[:3]).movedim(-1, 1))
        coarse = self.down[1](fine)
        for index in (1, 2, *range(5, len(self.layers))):
            coarse = self._apply_block(index, coarse)
        fine = self._apply_block(4, self._apply_block(3, fine + functional.pixel_shuffle(self.up[0](coarse), 2)))
        fine = fine.movedim(1, -1)
        weight, bias = (each.reshape(FEATURES, 4, -1).transpose(0, 1) for each in (self.up[1].weight, self.up[1].bias))
        hidden = functional.linear(fine, weight.flatten(0, 1), (bias[..., 0] + self.mix.bias).flatten())
        hidden = hidden.view(len(outer), -1, FEATURES).add_(outer).view(-1, FEATURES)
        hidden = torch.addmm(hidden, features := features.view(-1, FEATURES), self.mix.weight.flatten(1).T)
        logits = functional.linear(features, self.direct.weight.flatten(1), self.direct.bias + self.last.bias)
        return torch.addmm(logits, functional.leaky_relu_(hidden, LEAK), self.last.weight.flatten(1).T), fine

    def _apply_block(self, index: int, x: Tensor) -> Tensor:
        return self.layers[index](functional.leaky_relu(x, LEAK)).add_(x)


def _centre(filters: Tensor) -> Tensor:
    """Give the filters' first channel a mean of zero, so that they ignore the image's offset."""
    return torch.addcmul(filters, filters.mean((2, 3), keepdim=True), get_constant((-1.0, 0.0), filters).view(2, 1, 1))


def _measure_energies(cells: Tensor, filters: Tensor, parts: int, narrow: Any) -> Tensor:
    """Compute log(1 + response²) of filters at every second pixel, with the squares of an image's parts added."""
    responses = functional.conv2d(cells, functional.pixel_unshuffle(filters, 2)).movedim(1, -1).to(narrow)
    energy = responses.square() if parts == 1 else responses.unflatten(0, (-1, parts)).square().sum(1)
    return energy.log1p_().contiguous()
