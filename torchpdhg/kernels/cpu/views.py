"""The last step of filtered back-projection on the CPU: each pixel sums the views where its rays meet them."""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.cpu.compiled import compiled_variant
from torchpdhg.kernels.cpu.memory import OPTIONS
from torchpdhg.kernels.cpu.rays import lane_groups
from torchpdhg.kernels.cpu.vectors import load, store
from torchpdhg.kernels.threads import in_shares


@cache
def _kernel(lanes: int) -> Any:
    def summed(views: Any, waves: Any, across: Any, geometry: Any, image: Any, spare: Any, low: int, high: int) -> None:
        (centre, per_length, curvature, nearest), size, real = geometry, len(across), views.dtype.type
        (index, before, after), last = spare, real(views.shape[1] - 2)
        for row in range(low, high):
            for view in range(len(views)):
                cos, sin = waves[view, 0], waves[view, 1]
                along, depth = sin * across[row], real(1) - curvature * cos * across[row]
                # A loop of its own, which the compiler turns into vector instructions.
                for column in range(size):
                    nearness = real(1) / max(depth - curvature * sin * across[column], nearest)
                    place = min(max((cos * across[column] - along) * nearness * per_length + centre, real(0)), last)
                    index[column] = np.int32(place)
                    after[column] = (place - real(index[column])) * nearness * nearness
                    before[column] = nearness * nearness - after[column]
                for column in range(size):
                    at, own = (view * views.shape[1] + index[column]) * lanes, (row * size + column) * lanes
                    total = load(image, own, lanes) + load(views, at, lanes) * before[column]
                    store(image, own, total + load(views, at + lanes, lanes) * after[column])

    return compiled_variant(summed, str(lanes), **OPTIONS)


def summed_views(views: Tensor, angles: Tensor, across: Tensor, geometry: tuple[float, float, float, float]) -> Tensor:
    """(B, angles, detectors) to (B, size, size), with pixels at the places `across` each axis.

    `geometry` holds the centre, the detectors per unit of length, the reciprocal of the source's distance, and the
    least share of that distance at which a pixel is taken to lie. A view is zero beyond its ends.
    """
    size, real = len(across), across.numpy().dtype.type
    waves = torch.stack([angles.cos(), angles.sin()], 1).to(views.dtype).numpy()
    constants = waves, across.numpy(), tuple(map(real, (geometry[0] + 1, *geometry[1:])))
    images = views.new_empty((len(views), size, size))

    def job(kernel: Any, low: int, high: int) -> None:
        kernel((np.empty(size, np.int32), np.empty(size, real), np.empty(size, real)), low, high)

    for group, count, lanes in lane_groups(views):
        own = functional.pad(views[group].detach().permute(1, 2, 0), [0, lanes - count, 1, 2]).contiguous()
        image = views.new_zeros((size, size, lanes))
        in_shares(
            partial(job, partial(_kernel(lanes), own.numpy(), *constants, image.numpy())), size, len(angles) * size**2
        )
        images[group] = image[..., :count].permute(2, 0, 1)
    return images
