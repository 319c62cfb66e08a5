"""Matching filter-bank regularizers to the fused kernel that applies K, the dual update and Kᴴ in one pass."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import is_on_host
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import get_kind
from torchpdhg.functions.simplify import GROUP_NORMS
from torchpdhg.kernels.autograd import is_eager
from torchpdhg.kernels.filters import FilterKernel, are_filters_trusted
from torchpdhg.kernels.tv import align_axes, is_per_sample
from torchpdhg.operators.simplify import unwrap_prepared
from torchpdhg.solvers.fused.base import UNTRUSTED, Fused
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Measures

# On CUDA the adjoint is gathered tap by tap, which suits only small banks, and a sample of x is indexed in 32 bits.
MOST_CUDA_TAPS, MOST_CUDA_FILTERS, MOST_CUDA_ENTRIES = 128, 64, 2**29


def match_filter_kernel(g: Any, K: Any, x: Tensor) -> FilterKernel | str:
    """Build the fused kernel for g(Kx) with a `FilterBank` K, or return a string that says why none fits."""
    if not is_eager(x) or x.ndim != K.ndim + 2 or x.shape[1] % K.channels:
        return "the filters' kernel takes (B, C, …) in single or double precision, outside a trace"
    y = x.new_empty(()).expand(len(x), x.shape[1] // K.channels * K.filters, *x.shape[2:])
    if get_kind(g) not in GROUP_NORMS or g._get_axes(y) not in [(), *[(1,)] * (x.shape[1] == K.channels)]:
        return "g must be L1, L21 or Huber, over each entry or over all the filters"
    delta = align_axes(g._align_groups("delta", y), y) if g._smoothed else None
    if delta is not None and not is_per_sample(delta):
        return "Huber's delta must be one for each sample at most"
    weight, joined = align_axes(g._align_groups("weight", y), y), bool(g._get_axes(y))
    kernel = FilterKernel(K._centre_filters(x.real), weight, None if delta is None else delta.flatten(), joined)
    if is_on_host(x):
        return kernel
    if kernel.filters.dtype != torch.float32 or not 0 < math.prod(x.shape[1:]) <= MOST_CUDA_ENTRIES:
        return f"on CUDA the filters' kernel takes single precision, and up to {MOST_CUDA_ENTRIES} entries a sample"
    if K.filters > MOST_CUDA_FILTERS or kernel.filters[0].numel() > MOST_CUDA_TAPS:
        return f"on CUDA the filters' kernel takes up to {MOST_CUDA_FILTERS} filters of {MOST_CUDA_TAPS} taps"
    return kernel if are_filters_trusted(tuple(kernel.filters.shape), joined, x) else UNTRUSTED


def match_filters(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    if not method.uses_dual_update:
        return f"method {method.name!r} does not use the kernel's dual update"
    kernel = match_filter_kernel(problem.g, unwrap_prepared(problem.K), problem.like)
    return kernel if isinstance(kernel, str) else FusedFilters(problem, kernel)


class FusedFilters(Fused):
    """A problem whose regularizer is a filter bank, and whose dual update runs in compiled code."""

    note = "the filters and the dual update ran in a kernel"
    kernel: FilterKernel

    def ascend(self, y: Tensor, x: Tensor, sigma: Any) -> Tensor:
        return self.kernel.ascend(y, x, sigma)[0] if _is_uniform(sigma) else super().ascend(y, x, sigma)

    def iterate(
        self, x: Tensor, y: Tensor, tau: Any, sigma: Any, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tensor, Tensor, Measures | None]:
        if not _is_uniform(sigma):
            return super().iterate(x, y, tau, sigma, steps)
        return *self.kernel.iterate(x, y, self.descend_along, tau, sigma, steps), None


def _is_uniform(step: Any) -> bool:
    return not isinstance(step, Tensor) or is_per_sample(step)
