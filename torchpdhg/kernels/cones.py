"""The cone-beam projector and its transpose in plain torch, by bilinear interpolation (Joseph 1982).

Volumes are (B, Z, H, W) and sums (B, views, rows, columns). The rays to one column of the detector lie above one
another, so they share a row of the (views·columns, 8) `rays`. It starts as in `rays.py`. On line l, the ray to row r is
at the height `SLICE + (r − ROW)·(SCALE + l·GROWTH)`. All have the length of the level ray; the operator corrects that.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.projectors import CHUNK_ENTRIES, Projector, draw_fan

START, SLOPE, LENGTH, SIDEWAYS, SCALE, GROWTH, ROW, SLICE = range(8)


def _list_taps(rays: Tensor, shape: Sequence[int], rows: int, like: Tensor) -> Iterator[list[tuple[Tensor, Tensor]]]:
    """Yield the voxel indices and bilinear interpolation weights along cone-beam rays, a chunk of rays at a time."""
    depth, height, width = shape
    lines, index = torch.arange(max(height, width), device=rays.device), torch.arange(rows, device=rays.device)[:, None]
    for part in rays.split(max(CHUNK_ENTRIES // (len(lines) * rows * len(like)), 1)):
        start, slope, length, sideways, scale, growth, row, level = part[:, :, None, None].unbind(1)
        count, side, along, across = (
            torch.where(sideways > 0, *pair)
            for pair in [(width, height), (height, width), (1, width + 2), (width + 2, 1)]
        )
        place = (start + 1 + slope * lines).clamp_min(0).minimum(side + 1)
        rise = (level + 1 + (index - row) * (scale + growth * lines)).clamp(0, depth + 1)
        left, below = place.detach().floor().minimum(side), rise.detach().floor().clamp_max(depth)
        plane, length = (height + 2) * (width + 2), length * (lines < count)
        corner = below.long() * plane + (lines.minimum(count) + 1) * along + left.long() * across
        right, above = ((place - left) * length).to(like.dtype), (rise - below).to(like.dtype)
        beside: list[tuple[Any, Tensor]] = [(0, length.to(like.dtype) - right), (across, right)]
        yield [(corner + (a + b), u * v) for a, u in beside for b, v in [(0, 1 - above), (plane, above)]]


def project_in_torch(volumes: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    (views, rows, columns), flat = shape, functional.pad(volumes, [1] * 6).flatten(1)
    chunks = _list_taps(rays, volumes.shape[1:], rows, volumes)
    sums = [torch.stack([(flat[:, index] * weight).sum(3) for index, weight in taps]).sum(0) for taps in chunks]
    return torch.cat(sums, 1).unflatten(1, (views, columns)).mT


def back_project_in_torch(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    padded, columns, done = [side + 2 for side in shape], sums.mT.flatten(1, 2), 0
    flat = sums.new_zeros((len(sums), *padded)).flatten(1)
    for taps in _list_taps(rays, shape, sums.shape[2], sums):
        index, weight = (torch.stack(part) for part in zip(*taps, strict=True))
        values, done = columns[:, None, done : done + index.shape[1], :, None], done + index.shape[1]
        flat = flat.index_add(1, index.flatten(), (values * weight).flatten(1))
    return flat.unflatten(1, padded)[:, 1:-1, 1:-1, 1:-1]


def _draw_example(random: Any) -> tuple[Tensor, ...]:
    """Draw small volumes and sums, and the tables of a cone, on which the Triton kernels are compared with torch."""
    fan, views = draw_fan(random(3) + 2 * torch.arange(3, device="cpu"), 11, 3, 9)
    heights = [0.7 + random(33), 0.05 * random(33), *(random(1).expand(33) + middle for middle in (5, 9))]
    return random(2, 17, 3, 9), random(2, 3, 11, 11), torch.cat([fan, torch.stack(heights, 1)], 1), views


CONES = Projector("cones", project_in_torch, back_project_in_torch, _draw_example)
