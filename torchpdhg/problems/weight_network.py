"""The network that reads the weights of a learned regularizer from the previous solution."""

from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.operators.filter_bank import make_cosine_filters

# The number and the side of the first layer's filters, and the slope of the leaky ReLUs.
FEATURES, SIZE, LEAK = 32, 5, 0.1
# Each side is halved twice.
MULTIPLE = 4
# So many pixels are worked on at once. A weight depends on none that is further away than REACH.
PIXELS, REACH = 2**18, 24


class WeightNetwork(nn.Module):
    """A small U-Net on the logarithms of local energies, from (N, parts, 2, H, W) to (N, outputs, H, W) logits.

    The two channels are the image and the penalty's gradient there. The parts, real and imaginary, add their
    energies, so the result depends on neither the image's offset nor its sign or phase.
    """

    def __init__(self, outputs: int, width: int, conditions: int) -> None:
        super().__init__()
        waves = make_cosine_filters(FEATURES, SIZE, 1)
        self.analysis = nn.Parameter(torch.cat([2 * waves, waves * (torch.arange(FEATURES) < 24).view(-1, 1, 1, 1)], 1))
        coarse = 4 * width // 3
        self.condition = nn.Sequential(nn.Linear(conditions, 32), nn.SiLU(), nn.Linear(32, width + FEATURES))
        self.down = nn.ModuleList([nn.Conv2d(FEATURES, width, 2, 2), nn.Conv2d(width, coarse, 2, 2)])
        self.layers = nn.ModuleList(nn.Conv2d(n, n, 3, padding=1) for n in (width, coarse, coarse, width, width))
        self.up: Any = nn.ModuleList([nn.Conv2d(coarse, 4 * width, 1), nn.Conv2d(width, 4 * FEATURES, 1)])
        self.mix: Any = nn.Conv2d(FEATURES, FEATURES, 1)
        self.direct: Any = nn.Conv2d(FEATURES, outputs, 1)
        self.last: Any = nn.Conv2d(FEATURES, outputs, 1)
        # Untrained, each weight falls with the local energy, as in iteratively reweighted least squares.
        nn.init.constant_(self.direct.weight, -3 / FEATURES)
        nn.init.zeros_(self.last.weight)

    def forward(self, images: Tensor, conditions: Tensor) -> Tensor:
        """Compute the logits, in the precision and on the device of the images, a few planes or rows at a time."""
        if (self.analysis.dtype, self.analysis.device) != (images.dtype, images.device):
            weights = {name: value.to(images) for name, value in self.named_parameters()}
            return torch.func.functional_call(self, weights, (images, conditions))
        (count, *_, height, width), logits = images.shape, None
        if count * height * width <= PIXELS:
            return self._compute_logits(images, conditions)
        planes, rows = max(PIXELS // (height * width), 1), max(PIXELS // width // MULTIPLE * MULTIPLE, 8 * REACH)
        for first in range(0, count, planes):
            for top in range(0, height, rows):
                chosen, before = slice(first, first + planes), min(top, REACH)
                part = self._compute_logits(
                    images[chosen, ..., top - before : top + rows + REACH, :], conditions[chosen]
                )
                logits = part.new_empty((count, part.shape[1], height, width)) if logits is None else logits
                logits[chosen, :, top : top + rows] = part[:, :, before : before + rows]
        return cast(Tensor, logits)

    def _compute_logits(self, images: Tensor, conditions: Tensor) -> Tensor:
        (count, parts), (height, width) = images.shape[:2], images.shape[-2:]
        margins = [SIZE // 2, SIZE // 2 + -width % MULTIPLE, SIZE // 2, SIZE // 2 + -height % MULTIPLE]
        padded = functional.pad(images.flatten(0, 1), margins, mode="replicate")
        image, gradient = self.analysis.split(1, 1)
        filters = torch.cat([image - image.mean((2, 3), keepdim=True), gradient], 1)
        # At full size the channels are last and the work is in place, since fresh memory costs more than the sums.
        if torch.is_grad_enabled() and (padded.requires_grad or filters.requires_grad):
            # A product with the patches has a far faster backward pass than a convolution of two channels.
            responses = functional.unfold(padded, SIZE).mT @ filters.flatten(1).T.expand(len(padded), -1, -1)
            energy = responses.square().unflatten(1, (padded.shape[-2] - SIZE + 1, -1))
        else:
            energy = (
                functional.conv2d(padded.contiguous(memory_format=torch.channels_last), filters)
                .movedim(1, -1)
                .square_()
            )
        features = (energy if parts == 1 else energy.unflatten(0, (count, parts)).sum(1)).add_(1).log_()
        inner, outer = self.condition(conditions).split([self.down[0].out_channels, FEATURES], 1)
        fine = self._apply_block(0, self.down[0](features.movedim(-1, 1)).add_(inner[..., None, None]))
        coarse = self._apply_block(2, self._apply_block(1, self.down[1](fine)))
        fine = self._apply_block(4, self._apply_block(3, fine + functional.pixel_shuffle(self.up[0](coarse), 2)))
        # The last layer up, with its pixel shuffle.
        order = torch.arange(4 * FEATURES, device=images.device).view(-1, 4).T.flatten()
        up = functional.linear(fine.movedim(1, -1), self.up[1].weight.flatten(1)[order], self.up[1].bias[order])
        hidden = functional.linear(features, self.mix.weight.flatten(1), self.mix.bias).add_(outer[:, None, None])
        hidden.view(count, -1, 2, up.shape[2], 2 * FEATURES).add_(up.unflatten(-1, (2, -1)).transpose(2, 3))
        direct, last = (layer.weight.flatten(1).expand(count, -1, -1) for layer in (self.direct, self.last))
        logits = torch.baddbmm((self.direct.bias + self.last.bias)[:, None], direct, features.flatten(1, 2).mT)
        logits.baddbmm_(last, functional.leaky_relu_(hidden, LEAK).flatten(1, 2).mT)
        return logits.unflatten(2, features.shape[1:3])[..., :height, :width]

    def _apply_block(self, index: int, x: Tensor) -> Tensor:
        return self.layers[index](functional.leaky_relu(x, LEAK)).add_(x)
