"""The 2-D CT projector and its transpose in plain torch, by linear interpolation along rays (Joseph 1982).

Images are (B, size, size) and sums (B, R). Each row of the (R, 4) `rays` holds where the ray crosses the image's first
line, how far it moves from line to line, its length between two lines, and 1 if those lines are columns, not rows.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.projectors import CHUNK_ENTRIES, Projector, draw_fan


def _list_taps(rays: Tensor, size: int, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Yield the pixel indices and the two linear interpolation weights along each ray, in chunks of rays.

    An index is that of the padded pixel to the left of a crossing.
    """
    lines = torch.arange(size, device=rays.device)
    for part in rays.split(max(CHUNK_ENTRIES // (size * len(like)), 1)):
        start, slope, length, sideways = part[:, :, None].unbind(1)
        place = (start + 1 + slope * lines).clamp(0, size + 1)
        left = place.detach().floor().clamp_max(size)
        index, right = (sideways.long() * size + lines) * (size + 2) + left.long(), (place - left) * length
        yield index, (length - right).to(like.dtype), right.to(like.dtype)


def project_in_torch(images: Tensor, rays: Tensor, *_: Any) -> Tensor:
    flat = functional.pad(torch.stack([images, images.mT], 1), [1, 1]).flatten(1)
    taps = _list_taps(rays, images.shape[-1], images)
    return torch.cat([(flat[:, index] * left + flat[:, index + 1] * right).sum(2) for index, left, right in taps], 1)


def back_project_in_torch(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    size = shape[-1]
    flat, done = sums.new_zeros((len(sums), 2 * size * (size + 2))), 0
    for index, *weights in _list_taps(rays, size, sums):
        values, done = sums[:, done : done + len(index), None], done + len(index)
        for offset, weight in enumerate(weights):
            flat = flat.index_add(1, index.flatten() + offset, (values * weight).flatten(1))
    planes = flat.unflatten(1, (2, size, size + 2))[..., 1:-1]
    return planes[:, 0] + planes[:, 1].mT


def _draw_example(random: Any) -> tuple[Tensor, ...]:
    """Draw small images and sums, and the tables of a fan, on which the Triton kernels are compared with torch."""
    return random(2, 9, 9), random(2, 17 * 5), *draw_fan(7 * random(17), 5, 9, 9)


RAYS = Projector("rays", project_in_torch, back_project_in_torch, _draw_example)
