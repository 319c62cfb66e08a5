"""The small convolutional network inside the learned parts."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core.devices import is_traced
from torchpdhg.core.layout import name_space_axes
from torchpdhg.core.module import Module
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.networks.stages import cast_to_weights

# Without a leak, a third of the units die early in training.
LEAK = 0.1


class CNN(Module):
    """A network of `depth` convolutions of side 3 with leaky ReLUs between, for inputs of any size.

    It takes (B, inputs, …) with `ndim` axes of space, from 1 to 3, and untrained it returns zeros. It works on blocks
    of side `stride` folded into channels, which divides the cost by the size of a block and multiplies the field of
    view by `stride`. A complex channel counts twice, so `CNN(2, 2)` maps a complex image to another.
    """

    def __init__(
        self, inputs: int, outputs: int, width: int = 32, depth: int = 3, stride: int = 1, ndim: int = 2
    ) -> None:
        super().__init__()
        for name, value in [("inputs", inputs), ("outputs", outputs), ("width", width), ("stride", stride)]:
            require_count(value, name)
        require_count(depth, "depth")
        require_choice(ndim, (1, 2, 3), "ndim")
        self.inputs, self.outputs, self.width, self.depth, self.stride = inputs, outputs, width, depth, stride
        self.ndim, convolution = ndim, (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1]
        sizes = [inputs * stride**ndim, *[width] * (depth - 1), outputs * stride**ndim]
        layers = [convolution(sizes[i], sizes[i + 1], 3, padding=1) for i in range(depth)]
        for layer in layers:
            nn.init.kaiming_normal_(layer.weight, nonlinearity="linear" if layer is layers[0] else "relu")
            nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
        nn.init.zeros_(layers[-1].weight)
        self.layers = nn.ModuleList(layers)

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex() and x.ndim > 1:
            if 2 * x.shape[1] != self.inputs or self.outputs % 2:
                raise ValueError(
                    f"this CNN maps {self.inputs} to {self.outputs} channel(s), where a complex channel counts twice, "
                    f"so it cannot take {x.dtype} of shape {tuple(x.shape)}"
                )
            return torch.complex(*self.forward(torch.cat([x.real, x.imag], 1)).chunk(2, 1))
        if x.ndim != self.ndim + 2 or x.shape[1] != self.inputs:
            raise ValueError(
                f"this CNN has ndim={self.ndim} and takes (batch, {self.inputs}, {name_space_axes(self.ndim)}), "
                f"not {tuple(x.shape)}"
            )
        space = x.shape[2:]
        # A trace must serve every size.
        if is_traced(x) or any(length % self.stride for length in space):
            x = functional.pad(x, [n for length in space[::-1] for n in (0, -length % self.stride)], mode="replicate")
        # Channels last, in a form that vmap accepts.
        features = self._fold_blocks(cast_to_weights(self, x)).movedim(1, -1).contiguous().movedim(-1, 1)
        for index, layer in enumerate(self.layers):
            features = layer(functional.leaky_relu_(features, LEAK) if index else features)
        result = self._unfold_blocks(features)
        for axis, length in enumerate(space, 2):
            result = result.narrow(axis, 0, length)
        return result.to(x.dtype)

    def _fold_blocks(self, x: Tensor) -> Tensor:
        """Fold each block of side `stride` into channels, as `pixel_unshuffle` does in two dimensions."""
        if self.ndim == 2:
            return functional.pixel_unshuffle(x, self.stride)
        for axis in range(-self.ndim, 0):
            x = x.unflatten(axis, (-1, self.stride)).movedim(axis, 2).flatten(1, 2)
        return x

    def _unfold_blocks(self, x: Tensor) -> Tensor:
        """Unfold channels into blocks of side `stride`, as `pixel_shuffle` does in two dimensions."""
        if self.ndim == 2:
            return functional.pixel_shuffle(x, self.stride)
        for axis in range(-1, -self.ndim - 1, -1):
            x = x.unflatten(1, (-1, self.stride)).movedim(2, axis).flatten(axis - 1, axis)
        return x
