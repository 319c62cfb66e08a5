"""The small convolutional network inside the learned parts."""

from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core.checks import require_count
from torchpdhg.core.devices import is_traced
from torchpdhg.core.module import Module

# Without a leak, a third of the units die early in training.
LEAK = 0.1


class CNN(Module):
    """`depth` 3×3 convolutions with leaky ReLUs between, for images of any size. Untrained, it returns zeros.

    It works on blocks of `stride`×`stride` pixels folded into channels, which divides the cost by `stride`²
    and multiplies the field of view by `stride`.
    """

    def __init__(self, inputs: int, outputs: int, width: int = 32, depth: int = 3, stride: int = 1) -> None:
        super().__init__()
        for name, value in [("inputs", inputs), ("outputs", outputs), ("width", width), ("stride", stride)]:
            require_count(value, name)
        require_count(depth, "depth")
        self.inputs, self.outputs, self.width, self.depth, self.stride = inputs, outputs, width, depth, stride
        sizes = [inputs * stride**2, *[width] * (depth - 1), outputs * stride**2]
        layers = [nn.Conv2d(sizes[i], sizes[i + 1], 3, padding=1) for i in range(depth)]
        for layer in layers:
            nn.init.kaiming_normal_(layer.weight, nonlinearity="linear" if layer is layers[0] else "relu")
            nn.init.zeros_(layer.bias)  # type: ignore[arg-type]
        nn.init.zeros_(layers[-1].weight)
        self.layers = nn.ModuleList(layers)

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        # A trace must serve every size.
        if is_traced(x) or height % self.stride or width % self.stride:
            x = functional.pad(x, [0, -width % self.stride, 0, -height % self.stride], mode="replicate")
        # Channels last, in a form that vmap accepts.
        features = functional.pixel_unshuffle(x, self.stride).movedim(1, -1).contiguous().movedim(-1, 1)
        for index, layer in enumerate(self.layers):
            features = layer(functional.leaky_relu_(features, LEAK) if index else features)
        return functional.pixel_shuffle(features, self.stride).narrow(-2, 0, height).narrow(-1, 0, width).to(x.dtype)
