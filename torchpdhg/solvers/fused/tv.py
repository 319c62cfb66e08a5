"""TV on a kernel: whole iterations of denoising, or the regularizer's half of any other problem."""

import math
from collections.abc import Sequence
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core.devices import is_on_host
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import get_kind
from torchpdhg.functions import Zero
from torchpdhg.functions.total_variation import fits_kernels, flatten_directions, match_tv_kernel
from torchpdhg.kernels.tv import MOST_CHANNELS, Fidelity, TVKernel, align_axes
from torchpdhg.operators import Diagonal, Gradient
from torchpdhg.operators.base import Composition
from torchpdhg.operators.prepared import unwrap_prepared
from torchpdhg.solvers.fused.base import Fused, are_constants, match_fidelity
from torchpdhg.solvers.fused.first_use import is_tv_trusted
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Measures, Problem, times

# What a core's own cache holds of a kernel's working set.
CACHE_BYTES = 400_000


def match_tv(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    x, whole = problem.like, cast(Any, unwrap_prepared(problem.K))
    K: Any = whole.inner if (scaled := get_kind(whole) is Composition) else whole
    if not fits_kernels(x, K.ndim):
        return f"x must be (B, C, …) with up to 3 axes and {MOST_CHANNELS} channels"
    kernel = match_tv_kernel(problem.g, K, x)
    if kernel is None:
        return "g must be L1, L21 or Huber, over each entry or over all directions and channels"
    if scaled and (kernel := _with_scales(kernel, whole.outer, x)) is None:
        return "only on the CPU does a kernel take a Diagonal after Gradient, and only a real one with no gradient"
    fidelity = match_fidelity(problem.f, x) if problem.h is None and method.fusable(problem) else None
    if fidelity is None and not method.uses_dual_update:
        return f"method {method.name!r} does not use the kernel's dual update"
    fused = FusedRegularizer(problem, kernel) if fidelity is None else FusedTV(problem, kernel, fidelity)
    if not is_on_host(x) and not fused.works_on_cuda():
        return "Triton is missing, or its kernel failed a first check"
    return fused


def match_first_block(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    if get_kind(K := problem.K.as_blocks()[0][0]) is not Gradient:
        return "the regularizer's operator is not a Gradient"
    match = match_tv(Problem(Zero(), problem.g.as_sum()[0], cast(Any, K), None, problem.like), method, unrolled)
    return match if isinstance(match, str) else FusedBlock(problem, match)


class FusedBlock(Fused):
    """A stack of terms, with the dual update of the first in a kernel."""

    account = "only TV's dual update ran in a kernel"

    def __init__(self, problem: Problem, first: Problem) -> None:
        super().__init__(problem)
        self.first = first

    def ascend_block(self, index: int, y: Tensor, x: Tensor, sigma: Tensor) -> Tensor:
        return super().ascend_block(index, y, x, sigma) if index else self.first.ascend(y, x, sigma)


def _with_scales(kernel: TVKernel, outer: Any, x: Tensor) -> TVKernel | None:
    """The kernel for isotropic TV of differences that `outer` has multiplied."""
    if get_kind(outer) is not Diagonal or kernel.kind != "iso" or not is_on_host(x):
        return None
    y = x.unsqueeze(1).expand(-1, kernel.ndim(x), *x.shape[1:])
    scales = align_axes(outer._align_factor(y), y)
    if scales.is_complex() or (scales.requires_grad and torch.is_grad_enabled()):
        return None
    scales, weight = (
        flatten_directions(scales, y, kernel.has_channels),
        align_axes(kernel.weight, kernel.with_channels(x)),
    )
    shape = torch.broadcast_shapes(weight.shape, scales[:, :1].shape)
    maps = torch.cat([weight.expand(shape), scales.expand(shape[0], -1, *shape[2:])], 1)
    return kernel._replace(kind="scaled", weight=maps)


class FusedRegularizer(Fused):
    """Any f and h, with the dual update of TV in a kernel."""

    account = "only TV ran in a kernel, because whole iterations need an ℓ₂ or ℓ₁ distance for f and no smooth term"
    kernel: TVKernel

    def __init__(self, problem: Problem, kernel: TVKernel) -> None:
        super().__init__(problem)
        self.kernel = kernel

    def _works(self, fidelity: Fidelity) -> bool:
        kernel = self.kernel
        data, mask = kernel.with_channels(fidelity.data), kernel.with_channels(fidelity.mask)
        return is_tv_trusted(kernel.model(fidelity.kind), data, kernel.weight, kernel.delta, mask)

    def works_on_cuda(self) -> bool:
        plain, weighted = Fidelity("l2", self.like), Fidelity("l2", self.like, align_axes(1.0, self.like))
        return self._works(plain) and (self.whole or self._works(weighted))

    def ascend(self, y: Tensor, x: Tensor, sigma: Any) -> Tensor:
        if not are_constants(sigma):
            return super().ascend(y, x, sigma)
        return self.kernel.run(x, y, Fidelity("given" if is_on_host(x) else "l2", x), sigma, sigma, [Step(tau=0.0)])[1]

    def step(self, x: Tensor, y: Tensor, tau: Any, sigma: Any, step: Step) -> tuple[Tensor, Tensor]:
        """On the CPU the kernel also takes the extrapolation and the relaxation."""
        if not is_on_host(x) or step.tau == 0 or isinstance(step.theta, Tensor) or not are_constants(sigma):
            return super().step(x, y, tau, sigma, step)
        update = Fidelity("given", self.descend(x, y, times(tau, step.tau)))
        return self.kernel.run(x, y, update, sigma, sigma, [step])[:2]


class FusedTV(FusedRegularizer):
    """Whole iterations of TV denoising in a kernel."""

    account = "whole iterations ran in a kernel"
    whole = True

    def __init__(self, problem: Problem, kernel: TVKernel, fidelity: Fidelity) -> None:
        super().__init__(problem, kernel)
        self.fidelity, x = fidelity, problem.like
        plain = fidelity.kind == "l2" and fidelity.mask is None
        self.measures = plain or fidelity.lower is not None
        tracked = [fidelity.data, kernel.weight, kernel.delta, x]
        recorded = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tracked)
        # The backward pass tapes one run, and the forward one holds a slab of five fields per iteration.
        sample_bytes = 5 * x.element_size() * math.prod(x.shape[1:])
        small = sample_bytes <= CACHE_BYTES and kernel.boundary == "neumann"
        # The ring of a 20-step run has 32 slabs.
        narrow = 32 * sample_bytes // x.shape[-kernel.ndim(x)] <= 2 * CACHE_BYTES
        if not is_on_host(x):
            self.longest_run = 10 if recorded else 250
        else:
            self.longest_run = 250 if small and not recorded else 20 if narrow else 10

    def works_on_cuda(self) -> bool:
        return self._works(self.fidelity) and super().works_on_cuda()

    def iterate(
        self, x: Tensor, y: Tensor, tau: Any, sigma: Any, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tensor, Tensor, Measures | None]:
        if not are_constants(tau, sigma):
            return super().iterate(x, y, tau, sigma, steps)
        measure = measure and self.measures
        x, y, sums = self.kernel.run(x, y, self.fidelity, tau, sigma, steps, measure)
        return x, y, Measures(*sums.unbind()) if measure else None
