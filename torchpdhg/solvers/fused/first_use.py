"""Trying each CUDA kernel on a tiny problem before trusting it with a real one."""

import importlib.util
import warnings

import torch
from torch import Tensor

from torchpdhg.core.devices import is_traced
from torchpdhg.core.iteration import Step
from torchpdhg.functions import L1, Function, SquaredL2
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.kernels.variant import Variant, describe, gains
from torchpdhg.operators import Gradient
from torchpdhg.solvers.problem import Problem

_VERDICTS: dict[tuple[Variant, torch.dtype, torch.device], bool] = {}


def cuda_kernel_works(model: str, x: Tensor, weight: Tensor, delta: Tensor | None, mask: Tensor | None) -> bool:
    """x is (B, C, …). A kernel that has not been tried is not used while tracing or capturing a graph."""
    variant = describe(model, x, weight, mask, delta is not None)
    key = (variant, x.dtype, x.device)
    if key not in _VERDICTS:
        if is_traced(x) or (x.is_cuda and torch.cuda.is_current_stream_capturing()):
            return False
        _VERDICTS[key] = importlib.util.find_spec("triton") is not None and _passes(model, *key)
    return _VERDICTS[key]


def _passes(model: str, variant: Variant, dtype: torch.dtype, device: torch.device) -> bool:
    try:
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved),
        ):
            compare_with_torch(model, variant, dtype, device)
    except Exception as error:
        cause = " ".join(str(error).split())[:200]
        warnings.warn(f"the Triton kernel failed its check on {device}, so torch runs instead: {cause}", stacklevel=2)
        return False
    return True


def compare_with_torch(model: str, variant: Variant, dtype: torch.dtype, device: torch.device) -> None:
    """Raise if the Triton programs' iterates or gradients differ from the torch path's."""
    from torchpdhg.kernels.cuda import launch

    generator, space, real = torch.Generator().manual_seed(0), (3, 5, 19)[-variant.ndim :], dtype.to_real()

    def draw(*shape: int, dtype: torch.dtype = dtype) -> Tensor:
        return (torch.rand(shape, dtype=dtype, generator=generator) + 0.05).to(device).requires_grad_()

    x, data = draw(2, variant.channels, *space), draw(2, variant.channels, *space)
    y = draw(2, variant.ndim, variant.channels, *space)
    weight = draw(2, variant.weights or 1, *(space if variant.weights else [1] * variant.ndim), dtype=real)
    delta = draw(2, dtype=real) if variant.huber else None
    mask = draw(2, variant.masks, *space, dtype=real).detach() if variant.masks else None
    tau, sigma = (draw(2, dtype=real).detach() / 4 for _ in range(2))
    steps = [Step(0.0), Step(1.0, 0.9, 0.8, 1.5), Step()]

    f: Function = L1().translated(data) if variant.fidelity == "l1" else SquaredL2(data, 1.0 if mask is None else mask)
    g = GroupNorm(weight[:, None], () if variant.regularizer == "aniso" else (1, 2), delta)
    K = Gradient(
        variant.ndim,
        "periodic" if variant.periodic else "neumann",
        [1 / gain for gain in gains(model).values()] or None,
    )
    expected = Problem(f, g, K, None, x).iterate(x, y, tau, sigma, steps)[:2]
    seeds = [draw(*result.shape).detach() for result in expected]
    expected_grads = torch.autograd.grad(expected, [x, y, data, weight, *([] if delta is None else [delta])], seeds)
    with torch.no_grad():
        arguments = (x, y, data, weight, delta, mask, tau, sigma, [v for step in steps for v in step], model)
        results = [
            *launch.tv_iterations(*arguments, None, None, False)[:2],
            *launch.tv_iterations_backward(*seeds, *arguments),
        ]
        tolerance = 2000 * torch.finfo(real).eps
        torch.testing.assert_close(results, [*expected, *expected_grads], rtol=tolerance, atol=tolerance)
