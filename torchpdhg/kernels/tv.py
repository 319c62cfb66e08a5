"""A TV problem in the terms of its kernels."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.kernels.ops import tv_iterations
from torchpdhg.kernels.variant import model_name

# Channels are unrolled, so compile time grows with them.
MOST_CHANNELS = 16


class Fidelity(NamedTuple):
    """Its tensors are shaped as x is."""

    kind: str
    data: Tensor
    mask: Tensor | None = None
    lower: Tensor | None = None
    upper: Tensor | None = None


class TVKernel(NamedTuple):
    """A regularizer that the kernels run, on x of shape (B, C, …) or, without `has_channels`, (B, …)."""

    kind: str
    weight: Tensor
    delta: Tensor | None
    boundary: str
    spacing: tuple[float, ...] | None
    has_channels: bool

    def model(self, fidelity: str) -> str:
        return model_name(self.kind, fidelity, self.boundary, self.spacing)

    def ndim(self, x: Tensor) -> int:
        return x.ndim - 1 - self.has_channels

    def with_channels(self, x: Any) -> Any:
        return x if self.has_channels or x is None else x[:, None]

    def run(
        self,
        x: Tensor,
        y: Tensor,
        fidelity: Fidelity,
        tau: Any,
        sigma: Any,
        steps: Sequence[Step],
        measure: bool = False,
        **how: Any,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """`how` holds the CPU kernel's `in_place` or `band`, which take no gradient."""
        kind, data, mask, lower, upper = fidelity
        x, y, sums = tv_iterations(
            self.with_channels(x),
            y if self.has_channels else y[:, :, None],
            self.with_channels(data),
            self.weight,
            self.delta,
            self.with_channels(mask),
            real_tensor(tau, x),
            real_tensor(sigma, x),
            schedule(steps),
            self.model(kind),
            lower,
            upper,
            measure,
            **how,
        )
        return (x, y, sums) if self.has_channels else (x[:, 0], y[:, :, 0], sums)


class TGVKernel(NamedTuple):
    """TGV of 2-D images, with one weight of each order for a sample. Variables and steps are pairs."""

    weights: list[Tensor]
    boundary: str
    spacing: tuple[float, ...] | None

    def model(self, fidelity: str) -> str:
        return model_name("tgv", fidelity, self.boundary, self.spacing)

    def run(self, x: Any, y: Any, fidelity: Fidelity, tau: Any, sigma: Any, steps: Sequence[Step]) -> tuple[Any, Any]:
        sizes = tree.leaves(tree.apply(lambda leaf, step: real_tensor(step, leaf), (x, y), (tau, sigma)))
        constants = fidelity.data, self.weights, sizes, schedule(steps), self.model(fidelity.kind), fidelity.mask
        state = torch.ops.torchpdhg.tgv_iterations([*x, *y], *constants)
        return tuple(state[:2]), tuple(state[2:])


def schedule(steps: Sequence[Step]) -> list[float]:
    return [value for step in steps for value in step]


def is_per_sample(value: Tensor) -> bool:
    return value.ndim == 0 or value.numel() == len(value)


def real_tensor(value: Any, like: Tensor) -> Tensor:
    dtype = tree.real_dtype(like)
    if isinstance(value, Tensor):
        return value if value.dtype == dtype and value.device == like.device else value.to(like.device, dtype)
    return torch.full((), value, dtype=dtype, device=like.device)


def aligned(value: Any, like: Tensor) -> Tensor:
    """With as many axes as `like`."""
    tensor = value if isinstance(value, Tensor) and value.is_complex() else real_tensor(value, like)
    return tensor if tensor.ndim == like.ndim else tensor.reshape((1,) * (like.ndim - tensor.ndim) + tensor.shape)
