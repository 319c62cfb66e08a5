"""Resampling by a sparse matrix, whose transpose gathers too and so is deterministic on a GPU."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional


class Rows(NamedTuple):
    """A sparse matrix, as the columns and weights of its entries, and the place at which each row starts in them."""

    columns: Tensor
    weights: Tensor
    starts: Tensor


def tabulate_taps(taps: Iterable[tuple[Tensor, Tensor]], length: int) -> tuple[Rows, Rows]:
    """Make the matrix that sums weighted entries of a vector of this length, and its transpose.

    Each tap has an index and a weight for every row.
    """
    columns, weights = (torch.stack(part, 1).flatten(1) for part in zip(*taps, strict=True))
    count, narrow = columns.shape[1], max(columns.numel(), length) < 2**31
    columns, weights = columns.flatten().to(torch.int32 if narrow else torch.int64), weights.flatten()
    ordered, order = columns.sort(stable=True)
    like: dict[str, Any] = {"dtype": columns.dtype, "device": columns.device}
    starts = torch.searchsorted(ordered, torch.arange(length, **like), out_int32=narrow)
    transpose = Rows((order // count).to(columns.dtype), weights[order], starts)
    return Rows(columns, weights, torch.arange(0, len(columns), count, **like)), transpose


class Resample(torch.autograd.Function):
    """The product of a sparse matrix and a dense one, given the sparse one's transpose for the gradient."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, matrix: Rows, transpose: Rows) -> Tensor:
        ctx.opposite = transpose, matrix
        columns, weights, starts = matrix
        return functional.embedding_bag(columns, values.detach(), starts, mode="sum", per_sample_weights=weights)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor, None, None]:
        return Resample.apply(seed.contiguous(), *ctx.opposite), None, None
