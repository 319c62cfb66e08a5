"""When the CUDA kernel of a learned regularizer's weighted filters applies, its first-use check, and its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import use_full_precision
from torchpdhg.kernels.agreement import make_sampler, require_close
from torchpdhg.kernels.autograd import Differentiable, is_eager
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.recomputation import pull_back

# A thread keeps two values for each tap in registers, which holds 7×7 in float32 and 5×5 in float64.
MOST_TAP_BYTES = 200
# A plane is indexed in 32 bits.
MOST_PIXELS = 2**29
# A call in torch's own operations, with the arguments of the kernel that it stands in for.
Reference = Callable[..., Tensor]


def _is_plain_cuda(*tensors: Tensor) -> bool:
    """Whether all are float tensors on one CUDA device that have entries, and whose memory a program can read."""
    return all(
        each.is_cuda
        and is_eager(each)
        and each.device == tensors[0].device
        and each.numel() > 0
        and not torch._C._functorch.is_legacy_batchedtensor(each)
        for each in tensors
    )


def has_weighted_kernel(reference: Reference, x: Tensor, count: int, size: int) -> bool:
    """Whether a Triton program serves `add_weighted_normal` for images like x, and `count` filters of this size."""
    if not _is_plain_cuda(x) or size**2 * x.dtype.to_real().itemsize > MOST_TAP_BYTES:
        return False
    compare = partial(compare_weighted_normal, reference, count, size)
    return x.shape[-2] * x.shape[-1] <= MOST_PIXELS and is_trusted(("weighted", count, size), x, compare)


def add_weighted_normal(
    reference: Reference, x: Tensor, filters: Tensor, weights: Tensor, base: Tensor | None, sign: int
) -> Tensor:
    """Compute Wᵀ(weights·Wx) + sign·base for a bank W of zero-mean filters, with replicate padding.

    x is (…, H, W), `filters` (F, size, size) and `weights` (…, F, H, W). `reference` takes the same arguments. It runs
    where the kernel cannot, and gives the gradients.
    """
    other, (count, size) = x if base is None else base, filters.shape[:2]
    fits = _is_plain_cuda(x, filters, weights, other) and (other.shape, other.dtype) == (x.shape, x.dtype)
    fits = fits and weights.shape == (*x.shape[:-2], count, *x.shape[-2:])
    if not (
        fits and filters.dtype == weights.dtype == x.dtype.to_real() and has_weighted_kernel(reference, x, count, size)
    ):
        return reference(x, filters, weights, base, sign)
    from torchpdhg.kernels.cuda import weighted_filters  # Triton is slow to load.

    def run_in_torch(*tensors: Tensor | None) -> tuple[Tensor]:
        with use_full_precision(x):
            return (reference(*tensors, sign),)

    forward = partial(weighted_filters.add_weighted_normal, sign=sign)
    return Differentiable(forward, partial(pull_back, run_in_torch), run_in_torch)(x, filters, weights, base)[0]


def compare_weighted_normal(reference: Reference, count: int, size: int, dtype: torch.dtype, device: Any) -> None:
    """Raise if the Triton kernel of weighted filters and torch differ, on a random image of several tiles."""
    from torchpdhg.kernels.cuda import weighted_filters

    draw, real = make_sampler(dtype, device), dtype.to_real()
    with torch.no_grad():
        taps, weights = draw(count, size, size, dtype=real), draw(1, 1, count, 15, 31, dtype=real)
        arguments = draw(1, 1, 15, 31), taps - taps.mean((1, 2), keepdim=True), weights, draw(1, 1, 15, 31), -1
        require_close(weighted_filters.add_weighted_normal(*arguments)[0], reference(*arguments))
