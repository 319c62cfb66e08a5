"""The tiny problems on which the CUDA kernels of filters are compared with torch."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.kernels.agreement import make_sampler, require_agreement
from torchpdhg.kernels.filters import FilterKernel, make_dual_step
from torchpdhg.kernels.first_use import is_trusted


def are_filters_trusted(kernel: FilterKernel, x: Tensor) -> bool:
    shape, space = tuple(kernel.filters.shape), tuple(2 + (length - 2) % 16 for length in x.shape[2:])
    return is_trusted((shape, kernel.joined, space), x, partial(compare_filters, shape, kernel.joined, space=space))


def compare_filters(
    shape: tuple[int, ...], joined: bool, dtype: torch.dtype, device: torch.device, space: tuple[int, ...]
) -> None:
    """Raise if the Triton filter-bank kernel and torch differ in values or gradients, on a random test problem."""
    draw, real, (count, channels) = make_sampler(dtype, device), dtype.to_real(), shape[:2]
    filters, weight = draw(*shape, dtype=real) - 0.55, draw(2, 1 if joined else count, *space, dtype=real)
    # About half of the groups lie inside their ball.
    x, y = ((draw(2, each, *space) - 0.55) / (count**0.5 if joined else 1) for each in (channels, count))
    tensors: Any = [filters, x, y, weight, draw(2, dtype=real), draw(2, dtype=real) / 4]
    require_agreement(make_dual_step(False, 1.5, joined), tensors, draw)
