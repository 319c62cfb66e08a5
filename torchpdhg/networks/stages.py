"""What unrolled networks share: the loop over iterations, mixed-precision calls, and normalising the operator."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import HALF_PRECISION
from torchpdhg.core.devices import is_eager_cpu, is_readable, is_transformed
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import Module, match_precision
from torchpdhg.core.preparation import replay
from torchpdhg.kernels.lanczos import estimate_norm
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import Multiple
from torchpdhg.operators.simplify import compute_once_for

State = TypeVar("State")


def run_stages(
    stage: Callable[[int, State], tuple[State, Tensor]], state: State, count: int, checkpoint: bool, iterates: bool
) -> Tensor:
    """Run `count` iterations of an unrolled network, and return the last image, or with `iterates` a stack of all.

    With `checkpoint`, autograd keeps only the state before every √count stages, and reruns those in the backward pass.
    """

    def run_segment(state: State, first: int, last: int) -> tuple[State, list[Tensor]]:
        images = []
        for index in range(first, last):
            state, image = stage(index, state)
            images += [image] if iterates or index == count - 1 else []
        return state, images

    recomputed = checkpoint and torch.is_grad_enabled() and not is_transformed()
    length, images = math.isqrt(count) if recomputed else count, []
    for first in range(0, count, length):
        if first + length < count:
            # In torch 2.6 this import loads SymPy, which takes a third of a second.
            from torch.utils.checkpoint import checkpoint as checkpointed

            state, more = checkpointed(run_segment, state, first, first + length, use_reentrant=False)
        else:
            state, more = replay(run_segment, state, first, count)
        images += more
    return torch.stack(images) if iterates else images[0]


def select_stage(values: Any, index: int) -> Any:
    """Return iteration `index`'s entry of a list that has one entry per iteration, or a single shared entry."""
    return values[index if len(values) > 1 else 0]


def apply_network(network: nn.Module, x: Tensor, *others: Any) -> Tensor:
    """Compute network(x) in the precision of x, even if autocast or the network's weights make it work in half."""
    # The library's own networks choose the precision of each of their parts.
    given = x if isinstance(network, Module) else cast_to_weights(network, x)
    return match_precision(replay(network, given, *others), x)


def cast_to_weights(network: nn.Module, x: Tensor) -> Tensor:
    """Cast x to half precision if the network's weights are in half precision."""
    weight = next(network.parameters(), x)
    return match_precision(x, weight) if weight.dtype in HALF_PRECISION else x


# Norms in this range count as near 1, and are left alone. It holds blurs, masks, coils and downsampling by up to 4.
LEAST_NORM, MOST_NORM = 0.2, 2.02
# Lanczos steps for an operator that states no norm. They come within a few percent, at the cost of a few iterations.
ROUGH_STEPS = 8


def measure_gain(A: LinearOperator, like: Tensor, most: float = MOST_NORM) -> Tensor | None:
    """Estimate each sample's operator norm ‖A‖, by which a network divides A to normalise it.

    `like` is the back-projection Aᴴy. A norm near 1 is given as 1, and the result is None if all plainly are.
    """
    with torch.no_grad():
        bound = A.norm_bound(like)
        if isinstance(bound, (int, float)) and LEAST_NORM <= bound <= most:
            return None
        near = torch.zeros(len(like), dtype=torch.bool, device=like.device)
        if bound is None:
            # Aᴴy lies mostly along what A amplifies most, so one call of A tells the usual case.
            rough = tree.ratio(tree.norm(A(like)), tree.norm(like), 1.0)
            near = (rough >= LEAST_NORM) & (rough <= most)
            if is_readable(near) and near.all():
                return None
            bound = compute_once_for(A, like, lambda: estimate_norm(A.normal, like, ROUGH_STEPS))
    norm = tree.fill(like, 0.0) + bound
    far = ~near & (norm > 0) & ((norm < LEAST_NORM) | (norm > most))
    return None if is_eager_cpu(far) and not far.any() else torch.where(far, quantise(norm, 64), 1.0)


def normalise(A: LinearOperator, y: Tensor, gain: Tensor) -> tuple[LinearOperator, Tensor]:
    """Divide the operator A and the measurements y by `gain`, a scale factor that is shared or given per sample."""
    gain = torch.where(gain > 0, gain, 1.0).to(tree.real_dtype(y))
    gain = gain.reshape(()) if gain.numel() == 1 else gain
    return Multiple(A, 1 / gain), tree.divide(y, gain)
