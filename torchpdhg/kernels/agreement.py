"""Random inputs for the first-use check of a kernel, and the comparison of its results with torch's."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchpdhg.kernels.autograd import Differentiable


def make_sampler(dtype: torch.dtype, device: torch.device) -> Callable[..., Tensor]:
    """Return a function that draws seeded, positive random tensors that require a gradient."""
    generator = torch.Generator("cpu").manual_seed(0)

    def draw(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return (torch.rand(shape, dtype=dtype, generator=generator, device="cpu") + 0.05).to(device).requires_grad_()

    return draw


def require_agreement(step: Differentiable, tensors: list[Tensor | None], draw: Callable[..., Tensor]) -> None:
    inputs = [each for each in tensors if each is not None and each.requires_grad]
    results, expected = step(*tensors), step.reference(*tensors)
    seeds = [draw(*result.shape).detach() for result in expected]
    grads = (torch.autograd.grad(each, inputs, seeds, materialize_grads=True) for each in (results, expected))
    for ours, theirs in zip(*((*each, *more) for each, more in zip((results, expected), grads)), strict=True):
        tolerance = 2000 * torch.finfo(ours.dtype).eps * max(float(theirs.detach().abs().max()), 1)
        torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)


def require_close(ours: Tensor, theirs: Tensor) -> None:
    """Raise unless two results agree to the rounding of long sums. Products in plain TF32 would not."""
    tolerance = 500 * torch.finfo(ours.dtype).eps * max(float(theirs.abs().max()), 1)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=tolerance)
