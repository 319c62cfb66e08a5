"""When the CUDA kernels of quadratic roughness penalties apply, their first-use checks, and their gradients."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import is_recorded, use_full_precision
from torchpdhg.kernels.agreement import make_sampler, require_close
from torchpdhg.kernels.autograd import Differentiable
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.fusion import is_plain_cuda
from torchpdhg.kernels.recomputation import pull_back

# A thread keeps two values for each tap in registers, which holds 7×7 in float32 and 5×5 in float64.
MOST_TAP_BYTES = 200
# A plane is indexed in 32 bits.
MOST_PIXELS = 2**29
# A call in torch's own operations, with the arguments of the kernel that it stands in for.
Reference = Callable[..., Tensor]


def has_weighted_kernel(reference: Reference, x: Tensor, count: int, size: int) -> bool:
    """Whether a Triton program serves `add_weighted_normal` for images like x, and `count` filters of this size."""
    if not is_plain_cuda(x) or size**2 * x.dtype.to_real().itemsize > MOST_TAP_BYTES:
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
    fits = is_plain_cuda(x, filters, weights, other) and (other.shape, other.dtype) == (x.shape, x.dtype)
    fits = fits and weights.shape == (*x.shape[:-2], count, *x.shape[-2:])
    if not (
        fits and filters.dtype == weights.dtype == x.dtype.to_real() and has_weighted_kernel(reference, x, count, size)
    ):
        return reference(x, filters, weights, base, sign)
    from torchpdhg.kernels.cuda import penalties  # Triton is slow to load.

    def run_in_torch(*tensors: Tensor | None) -> tuple[Tensor]:
        with use_full_precision(x):
            return (reference(*tensors, sign),)

    forward = partial(penalties.add_weighted_normal, sign=sign)
    return Differentiable(forward, partial(pull_back, run_in_torch), run_in_torch)(x, filters, weights, base)[0]


def add_laplacian(
    reference: Reference, x: Tensor, factor: Tensor, base: Tensor, sign: int, ndim: int, periodic: bool
) -> Tensor:
    """Compute base + sign·factor·∇ᴴ∇x over the last `ndim` axes, for a (B, 1, …) factor.

    `reference` takes the same arguments, and runs where the kernel cannot or autograd records.
    """
    arguments = x, factor, base, sign, ndim, periodic
    if not is_plain_cuda(x, factor, base) or is_recorded(x, factor, base) or ndim > 3 or factor.numel() != len(x):
        return reference(*arguments)
    alike = (base.shape, base.dtype, factor.dtype) == (x.shape, x.dtype, x.dtype.to_real())
    if not (alike and is_trusted("laplacian", x, partial(compare_laplacian, reference))):
        return reference(*arguments)
    from torchpdhg.kernels.cuda import penalties

    return penalties.add_laplacian(*arguments)


def compare_weighted_normal(reference: Reference, count: int, size: int, dtype: torch.dtype, device: Any) -> None:
    """Raise if the Triton kernel of weighted filters and torch differ, on a random image of several tiles."""
    from torchpdhg.kernels.cuda import penalties

    draw, real = make_sampler(dtype, device), dtype.to_real()
    with torch.no_grad():
        taps, weights = draw(count, size, size, dtype=real), draw(1, 1, count, 15, 31, dtype=real)
        arguments = draw(1, 1, 15, 31), taps - taps.mean((1, 2), keepdim=True), weights, draw(1, 1, 15, 31), -1
        require_close(penalties.add_weighted_normal(*arguments)[0], reference(*arguments))


def compare_laplacian(reference: Reference, dtype: torch.dtype, device: torch.device) -> None:
    """Raise if the Triton kernel of the Laplacian and torch differ, on a random volume with either kind of border."""
    from torchpdhg.kernels.cuda import penalties

    draw = make_sampler(dtype, device)
    with torch.no_grad():
        for periodic in (False, True):
            arguments = draw(2, 3, 5, 37), draw(2, 1, 1, 1, dtype=dtype.to_real()), draw(2, 3, 5, 37), -1, 3, periodic
            require_close(penalties.add_laplacian(*arguments), reference(*arguments))
