"""The end-to-end variational network, which learns its own coil maps."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, widen
from torchpdhg.core.devices import is_readable
from torchpdhg.core.module import Module, match_precision
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_count
from torchpdhg.networks.stages import apply_network, run_stages
from torchpdhg.networks.unet import UNet, combine_magnitudes
from torchpdhg.operators import Coils, Sense
from torchpdhg.operators.fourier import centred_ifft


class VarNet(Module):
    """The end-to-end variational network for Cartesian MRI, which learns its coil maps (Sriram et al. 2020).

    One `UNet` turns each coil's image of the fully sampled centre of k-space into its map S. From the measured k-space
    k = y, each cascade then does

        k ← k − η·M(k − y) − F S UNet(Sᴴ F⁻¹ k),

    with its own network and step η, where M is the mask. The result is the root sum of squares of F⁻¹k, so it is a
    magnitude. Wrap it in `MRIReconstructor`; any maps that are passed go unused.

    The default sizes are the paper's. Unlike there, each `UNet` starts at zero, and that of the maps gives a change to
    its input, so the untrained network is zero-filling with the usual low-resolution maps.

    Args:
        iterations: The cascades.
        width, levels: Shape of each cascade's `UNet`.
        map_width, map_levels: Shape of the `UNet` for the maps.
        normalise: As in `UNet`.
        checkpoint: Memory grows only as the square root of `iterations`, at the cost of a second forward pass.
    """

    ndim = 2
    needs_maps = False

    def __init__(
        self,
        iterations: int = 12,
        *,
        width: int = 18,
        levels: int = 4,
        map_width: int = 8,
        map_levels: int = 4,
        normalise: bool = True,
        checkpoint: bool = False,
    ) -> None:
        super().__init__()
        for name, value in [("iterations", iterations), ("map_width", map_width), ("map_levels", map_levels)]:
            require_count(value, name)
        self.iterations, self.width, self.levels = iterations, width, levels
        self.map_width, self.map_levels, self.normalise, self.checkpoint = map_width, map_levels, normalise, checkpoint
        self.map_network = UNet(2, 2, map_width, map_levels, normalise=normalise)
        self.cascades = nn.ModuleList(
            UNet(2, 2, width, levels, residual=False, normalise=normalise) for _ in range(iterations)
        )
        self.data_weights = nn.Parameter(torch.ones(iterations))

    @place_arguments
    def forward(self, kspace: Tensor, operator: Any = None, *, iterates: bool = False) -> Tensor:
        """Reconstruct (B, 1, H, W) magnitudes from (B, coils, H, W) k-space and a `Sense`, which gives only its mask.

        With `iterates`, the result is the image after each cascade, along a new first axis.
        """
        if not isinstance(operator, Sense) or operator.mask is None or operator.ndim != 2:
            raise TypeError("VarNet is for Cartesian MRI and needs its mask; wrap it as MRIReconstructor(VarNet())")
        coils = Coils(self.estimate_maps(kspace, operator.mask))
        # The cascades run on the coil images F⁻¹k, where a mask of lines needs an FFT along only one axis.
        start = (A := Sense()._set_mask(operator.mask)).adjoint(widen(as_data(kspace, "kspace")))
        A, steps = A.specialised_for(start), match_precision(self.data_weights, start)

        def iterate(index: int, images: Tensor) -> tuple[Tensor, Tensor]:
            change = coils(apply_network(self.cascades[index], coils.adjoint(images)))
            images = images - steps[index] * (A.normal(images) - start) - change
            return images, combine_magnitudes(images) if iterates or index == self.iterations - 1 else images

        return run_stages(iterate, start, self.iterations, self.checkpoint, iterates)

    @place_arguments
    def estimate_maps(self, kspace: Tensor, mask: Tensor) -> Tensor:
        """Compute the learned coil maps of (B, coils, H, W) k-space, which have unit norm over the coils."""
        data = widen(as_data(kspace, "kspace"))
        if data.ndim != 4 or not data.is_complex():
            raise ValueError(f"kspace must be complex and (batch, coils, H, W), not {data.dtype} {tuple(data.shape)}")
        centre = _mark_calibration((torch.as_tensor(mask) != 0).expand(data.shape).all(1, keepdim=True))
        if is_readable(centre) and (data.flatten(1).any(1) & ~centre.flatten(1).any(1)).any():
            raise ValueError(
                "no calibration region: VarNet learns its coil maps from the fully sampled middle of k-space, and the "
                "mask has none; MoDL and LearnedPrimalDual take maps from elsewhere"
            )
        blurred = centred_ifft(data * centre)
        maps = apply_network(self.map_network, blurred.flatten(0, 1)[:, None]).reshape(blurred.shape)
        # A coil that measured nothing gets no map.
        maps = maps * (data != 0).flatten(2).any(2)[..., None, None]
        size = combine_magnitudes(maps)
        return maps * tree.ratio(torch.ones_like(size), size)


def _mark_calibration(sampled: Tensor) -> Tensor:
    """Mark the widest fully sampled band of lines, or square of points, round the middle of (B, 1, H, W) masks."""
    distance = torch.zeros((), device=sampled.device)
    for axis in (2, 3):
        length, varies = sampled.shape[axis], (sampled != sampled.narrow(axis, 0, 1)).flatten(1).any(1)
        offsets = (torch.arange(length, device=sampled.device) - length // 2 + 0.5).abs()
        distance = torch.maximum(distance, varies.reshape(-1, 1, 1, 1) * offsets.reshape(-1, *[1] * (3 - axis)))
    return distance < torch.where(sampled, math.inf, distance).amin((2, 3), keepdim=True)
