"""A wrapper that lets autograd differentiate a compiled kernel any number of times."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.devices import is_traced, is_transformed


class Differentiable(NamedTuple):
    """A differentiable callable that pairs a compiled kernel with its backward pass and a plain torch equivalent."""

    forward: Callable[..., tuple[Tensor, ...]]
    # It first takes the gradient of each result, or None, and which of the tensors need theirs.
    backward: Callable[..., Sequence[Tensor | None]]
    # `forward` in torch's own operations, for second derivatives and batches of gradients.
    reference: Callable[..., tuple[Tensor, ...]]

    def __call__(self, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        if torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in tensors):
            return _Recorded.apply(self, *tensors)
        return self.forward(*tensors)


def is_eager(x: Tensor) -> bool:
    """Whether x is a plain float CPU or CUDA tensor, neither traced nor transformed, as compiled kernels need."""
    if is_traced(x):
        return False
    plain = type(x) in (Tensor, torch.nn.Parameter) and x.dtype.to_real() in (torch.float32, torch.float64)
    return plain and x.device.type in ("cpu", "cuda") and not is_transformed()


class _Recorded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, step: Differentiable, *tensors: Tensor | None) -> tuple[Tensor, ...]:
        ctx.step = step
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return step.forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> Any:
        tensors, needed, twice = ctx.saved_tensors, ctx.needs_input_grad[1:], torch.is_grad_enabled()
        given = [grad for grad in grads if grad is not None]
        if not given:
            return (None,) * (1 + len(tensors))
        if not (twice or is_traced(given[0]) or torch._C._functorch.is_legacy_batchedtensor(given[0])):
            return None, *ctx.step.backward(grads, needed, *tensors)
        with torch.enable_grad():
            # One input may depend on another, and the views keep their derivatives apart.
            views = [each.view_as(each) if need else each for each, need in zip(tensors, needed, strict=True)]
            results = [each for each, grad in zip(ctx.step.reference(*views), grads, strict=True) if grad is not None]
        inputs = [each for each, need in zip(views, needed, strict=True) if need]
        pulled = iter(torch.autograd.grad(results, inputs, given, create_graph=twice, allow_unused=True))
        return None, *(next(pulled) if need else None for need in needed)
