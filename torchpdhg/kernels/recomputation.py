"""A backward pass that runs a kernel's torch equivalent again, to save memory or for want of one to trust."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import use_full_precision


def pull_back(call: Callable[..., Any], grads: Any, needed: Sequence[bool], *tensors: Any) -> list[Tensor | None]:
    """Run `call` on the tensors with autograd, and give the gradients of those that need one.

    `grads` has the gradient of each result, or None.
    """
    leaves: Any = [each if each is None else each.detach().requires_grad_(need) for each, need in zip(tensors, needed)]
    with torch.enable_grad(), use_full_precision(tensors[0]):
        results, seeds = zip(*(pair for pair in zip(call(*leaves), grads, strict=True) if pair[1] is not None))
        pulled = iter(torch.autograd.grad(results, [each for each, need in zip(leaves, needed) if need], seeds))
    return [next(pulled) if need else None for need in needed]
