"""The sums of filtered back-projection and FDK in plain torch, and the choice between those and Triton's."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host, is_recorded, is_traced, is_transformed
from torchpdhg.kernels.agreement import require_close
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.projectors import make_random, suits_triton, tabulate_views
from torchpdhg.kernels.recomputation import pull_back

# torch holds so many places of pixels in views at a time, and fewer on the CPU where autograd keeps a dozen copies.
CHUNK_ENTRIES, RECORDED_ENTRIES = 2**21, 2**18


def sum_views(
    views: Tensor, angles: Tensor, shape: Sequence[int], geometry: Sequence[Any], nearest: float = 0.0
) -> Tensor:
    """Back-project filtered (B, angles, rows, columns) views to (B, Z, H, W), or views with no rows to (B, H, W).

    `geometry` is as in the CPU's `sum_cone_views`, and may hold tensors. No voxel counts as nearer to the source than
    the share `nearest`.
    """
    if is_recorded(angles, *(own for own in geometry if isinstance(own, Tensor))):
        if is_traced(views) or is_transformed():
            return _sum_in_torch(views, angles, shape, geometry, nearest)
        entries = (
            own if isinstance(own, Tensor) else angles.new_full((), own, dtype=tree.widest(views)) for own in geometry
        )
        return _SumOfViews.apply(shape, nearest, views, angles, *entries)
    is_plain = not (is_on_host(views) or is_traced(views) or is_transformed() or is_recorded(views))
    if (
        is_plain
        and suits_triton(views, views.shape[2:], shape)
        and is_trusted(("filtered views", len(shape)), views, partial(compare_with_torch, len(shape)))
    ):
        return _sum_in_triton(views, angles, shape, geometry, nearest)
    return _sum_in_torch(views, angles, shape, geometry, nearest)


class _SumOfViews(torch.autograd.Function):
    """A back-projection with gradients in its geometry, whose backward pass runs a few views at a time again."""

    @staticmethod
    def forward(ctx: Any, shape: Sequence[int], nearest: float, *tensors: Tensor) -> Tensor:
        ctx.call = lambda views, angles, *geometry: [_sum_in_torch(views, angles, shape, geometry, nearest)]
        ctx.save_for_backward(*tensors)
        return ctx.call(*tensors)[0]

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise RuntimeError("back-projection has no second derivatives in its geometry; drop create_graph=True")
        (views, angles, *geometry), needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        totals = [torch.zeros_like(own) for own in (views, angles, *geometry)]
        count = max((RECORDED_ENTRIES if is_on_host(seed) else CHUNK_ENTRIES) // seed.numel(), 1)
        for first in range(0, len(angles), count):
            chunk = slice(first, first + count)
            parts = pull_back(ctx.call, [seed], needed, views[:, chunk], angles[chunk], *geometry)
            for total, part in zip((totals[0][:, chunk], totals[1][chunk], *totals[2:]), parts, strict=True):
                if part is not None:
                    total += part
        return None, None, *(total if need else None for total, need in zip(totals, needed, strict=True))


def sample_views(views: Tensor, grid: Tensor) -> Tensor:
    """Interpolate (N, C, rows, columns) views bilinearly at the places in `grid`, as `grid_sample` counts them.

    Where a place is a pixel's middle, as many are in a regular scan, its gradient is the mean of the two sides' slopes.
    """
    sample = partial(functional.grid_sample, views, padding_mode="border", align_corners=False)
    if not is_recorded(grid):
        return sample(grid)
    nudge = max(1e-10, 4 * tree.eps(grid))
    return (sample(grid + nudge) + sample(grid - nudge)) / 2


def compare_with_torch(ndim: int, dtype: torch.dtype, device: torch.device) -> None:
    """Raise if Triton's sums differ from torch's, for slices or for volumes. One program serves every shape."""
    random, sizes, shape = make_random(), (17, 6) if ndim == 2 else (3, 11, 6), (17, 3, 9)[-ndim:]
    views, angles = (part.to(device, dtype) for part in (random(2, *sizes), 7 * random(sizes[0])))
    arguments = views, angles, shape, (2.3, 1.2, 0.8, 0.1, 4.6, 8.2), 0.7
    require_close(_sum_in_triton(*arguments), _sum_in_torch(*arguments))


def _sum_in_triton(
    views: Tensor, angles: Tensor, shape: Sequence[int], geometry: Sequence[float], nearest: float
) -> Tensor:
    from torchpdhg.kernels.cuda import filtered_views

    centre, columns, rows, curvature, row, level = geometry
    table = tabulate_views(tree.double(angles), columns, curvature, centre, rows, row, level, nearest)
    return filtered_views.sum_views(views, table.to(views.dtype), shape)


def _sum_in_torch(
    views: Tensor, angles: Tensor, shape: Sequence[int], geometry: Sequence[Any], nearest: float
) -> Tensor:
    if len(shape) == 2:
        # A slice is a volume of one plane, and its detector has one row.
        return _sum_in_torch(views[:, :, None], angles, (1, *shape), geometry, nearest)[:, 0]
    views = views.transpose(0, 1)
    (centre, columns, rows, curvature, row, level), volumes = geometry, views.new_zeros((views.shape[1], *shape))
    middles = level, (shape[1] - 1) / 2, (shape[2] - 1) / 2
    rise, down, right = (torch.arange(n, dtype=views.dtype, device=views.device) - m for n, m in zip(shape, middles))
    count = max(CHUNK_ENTRIES // volumes.numel(), 1)
    for chunk, turns in zip(functional.pad(views, [1, 1]).split(count), angles.split(count), strict=True):
        cos, sin = (wave.to(views.dtype)[:, None, None, None] for wave in (turns.cos(), turns.sin()))
        nearness: Any = 1 / (1 - curvature * (sin * right + cos * down[:, None])).clamp_min(nearest) if curvature else 1
        across = (cos * right - sin * down[:, None]) * nearness * columns + centre + 1
        places = across, rise[:, None, None] * nearness * rows + row
        shares = [(2 * place + 1) / n - 1 for place, n in zip(places, chunk.shape[:1:-1], strict=True)]
        grid = torch.stack(torch.broadcast_tensors(*shares), -1).flatten(2, 3)
        values = sample_views(chunk, grid).unflatten(3, shape[1:])
        volumes = volumes + (values * nearness[:, None] ** 2 if curvature else values).sum(0)
    return volumes
