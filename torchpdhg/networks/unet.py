"""The U-Net, as a reconstruction network of its own and as a part of others."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, widen
from torchpdhg.core.layout import name_space_axes
from torchpdhg.core.module import Module, match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_choice, require_count
from torchpdhg.networks.stages import cast_to_weights
from torchpdhg.operators.custom import as_operator

# The slope of the leaky ReLUs in fastMRI's network.
LEAK = 0.2


class UNet(Module):
    """A U-Net (Ronneberger et al. 2015) for inputs of any size, with the layers of fastMRI's (Zbontar et al. 2018).

    Each level has two convolutions of side 3, and the next has half the side and twice the channels. The input is
    standardised, and the output is scaled back. Unlike fastMRI's, the last layer starts at zero and gives a change.

    Called as `network(y, A)`, as the wrappers call it, it works on Aᴴy. Complex channels count twice, so `UNet(2)`
    restores a complex image. With one input it takes the root sum of squares of a complex Aᴴy, and gives a magnitude:
    `MRIReconstructor(UNet())` is fastMRI's baseline, and needs no coil maps.

    Args:
        inputs, outputs: The channels; by default there are as many outputs as inputs.
        width: Channels at the finest level.
        levels: How often the sides are halved.
        residual: Whether the input is added to the output. None adds it if the two have the same channels.
        normalise: Whether to standardise the input and, by instance normalisation, each layer's output. Without that
            the network is local, so it does on whole images what it learned on patches, and sees any constant input.
        ndim: Axes of space, from 1 to 3.

    >>> UNet(3, 2, width=4)(torch.rand(1, 3, 9, 21)).shape
    torch.Size([1, 2, 9, 21])
    """

    def __init__(
        self,
        inputs: int = 1,
        outputs: int | None = None,
        width: int = 32,
        levels: int = 4,
        *,
        residual: bool | None = None,
        normalise: bool = True,
        ndim: int = 2,
    ) -> None:
        super().__init__()
        outputs = inputs if outputs is None else outputs
        for name, value in [("inputs", inputs), ("outputs", outputs), ("width", width), ("levels", levels)]:
            require_count(value, name)
        require_choice(ndim, (1, 2, 3), "ndim")
        if residual and inputs != outputs:
            raise ValueError(f"residual=True adds the input, so it needs {inputs} outputs, not {outputs}")
        self.inputs, self.outputs, self.width, self.levels = inputs, outputs, width, levels
        self.residual = inputs == outputs if residual is None else residual
        self.normalise, self.ndim = normalise, ndim
        convolution = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[ndim - 1]
        transposed = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)[ndim - 1]

        def activate(layer: Any) -> list[nn.Module]:
            if normalise:
                return [layer, nn.GroupNorm(layer.out_channels, layer.out_channels, affine=False), nn.LeakyReLU(LEAK)]
            nn.init.kaiming_normal_(layer.weight, LEAK)
            return [layer, nn.LeakyReLU(LEAK)]

        def build_level(before: int, after: int) -> nn.Module:
            layers = (convolution(count, after, 3, padding=1, bias=not normalise) for count in (before, after))
            return nn.Sequential(*(part for layer in layers for part in activate(layer)))

        sizes = [width * 2**level for level in range(levels + 1)]
        self.down = nn.ModuleList(map(build_level, [inputs, *sizes], sizes))
        self.enlarge = nn.ModuleList(
            nn.Sequential(*activate(transposed(2 * size, size, 2, 2, bias=not normalise))) for size in sizes[-2::-1]
        )
        self.up = nn.ModuleList(build_level(2 * size, size) for size in sizes[-2::-1])
        self.last = convolution(width, outputs, 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)

    @property
    def channels(self) -> int:
        """The channels that a `Denoiser` gives it at once."""
        return self.inputs

    @property
    def needs_maps(self) -> bool:
        """Whether an `MRIReconstructor` gives it coil maps."""
        return self.inputs > 1

    @place_arguments
    def forward(self, y: Tensor, operator: Any = None) -> Tensor:
        x = as_data(y, "y")
        if operator is not None:
            x = as_operator(operator, name="operator").adjoint(widen(x))
            x = combine_magnitudes(x) if x.is_complex() and self.inputs == 1 else x
            if self.outputs != self.inputs:
                raise ValueError(f"a UNet that restores one image needs {self.inputs} output(s), not {self.outputs}")
        planes = torch.cat([x.real, x.imag], 1) if x.is_complex() and x.ndim > 1 else x
        if planes.ndim != self.ndim + 2 or planes.shape[1] != self.inputs or (x.is_complex() and self.outputs % 2):
            raise ValueError(
                f"this UNet maps (batch, {self.inputs}, {name_space_axes(self.ndim)}) to {self.outputs} channel(s), "
                f"where a complex channel counts twice, so it cannot take {x.dtype} of shape {tuple(x.shape)}"
            )
        wide = widen(planes)
        if self.normalise:
            centred = wide - wide.mean(tuple(range(2, x.ndim)), keepdim=True)
            # In float64, so that the squares of faint or bright images keep their range.
            spread = tree.root(tree.double(centred).square().mean(tuple(range(1, x.ndim)), keepdim=True)).to(wide.dtype)
            change = spread * self._run_levels(tree.ratio(centred, spread))
        else:
            change = self._run_levels(wide)
        result = wide + change if self.residual else change
        return match_precision(torch.complex(*result.chunk(2, 1)) if x.is_complex() else result, x)

    def _run_levels(self, x: Tensor) -> Tensor:
        space, block = x.shape[2:], 2**self.levels
        # Instance normalisation needs more than one pixel at the coarsest level.
        margins = [n for length in space[::-1] for n in (0, torch.sym_max(-length % block, 2 * block - length))]
        features = cast_to_weights(self, functional.pad(x, margins, mode="replicate"))
        # Channels last, in a form that vmap accepts.
        features, skipped = self.down[0](features.movedim(1, -1).contiguous().movedim(-1, 1)), []
        pool = (functional.avg_pool1d, functional.avg_pool2d, functional.avg_pool3d)[self.ndim - 1]
        for level in list(self.down)[1:]:
            skipped.append(features)
            features = level(pool(features, 2))
        for enlarge, level in zip(self.enlarge, self.up, strict=True):
            features = level(torch.cat([enlarge(features), skipped.pop()], 1))
        result = self.last(features)
        for axis, length in enumerate(space, 2):
            result = result.narrow(axis, 0, length)
        return result.to(x.dtype)


def combine_magnitudes(images: Tensor) -> Tensor:
    """Compute the root sum of squares over the channels of (B, C, …) images, with a finite gradient at zero."""
    return tree.root(tree.real_product(images, images).sum(1, keepdim=True))
