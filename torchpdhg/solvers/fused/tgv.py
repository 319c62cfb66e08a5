"""2-D TGV on a kernel: whole iterations of denoising and inpainting, or the inner steps of any other problem."""

from collections.abc import Sequence
from typing import Any, cast

import torch

from torchpdhg.core.devices import is_on_host
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import get_kind
from torchpdhg.core.tree import Tree
from torchpdhg.functions import SeparableSum, Zero
from torchpdhg.functions.total_variation import match_tv_kernel
from torchpdhg.kernels.tv import Fidelity, TGVKernel, align_axes, is_per_sample
from torchpdhg.solvers.fused.base import Fused, are_constants, match_fidelity
from torchpdhg.solvers.fused.first_use import is_tv_trusted
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Measures, Problem


def match_tgv(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    f, g, K, x = cast(Any, (problem.f, problem.g, problem.K, problem.like[0]))
    inner = method.has_inner_steps(problem)
    if not (K.ndim == 2 and x.ndim == 4 and (inner or (problem.h is None and method.fusable(problem)))):
        return "the TGV kernel runs Chambolle-Pock steps on 2-D images"
    if get_kind(f) is not SeparableSum or get_kind(g) is not SeparableSum or get_kind(f.functions[1]) is not Zero:
        return "f and g are not TGV's"
    fidelity = Fidelity("l2", x, align_axes(1.0, x)) if inner else match_fidelity(f.functions[0], x)
    parts = [match_tv_kernel(part, K, x) for part in g.functions]
    weights = [part.weight for part in parts if part and part.kind == "iso" and part.delta is None]
    if fidelity is None or len(weights) != 2 or not all(map(is_per_sample, weights)):
        return "the TGV kernel takes an ℓ₂ or ℓ₁ fidelity, few channels and no weight maps"
    kernel = TGVKernel(weights, K.boundary, K.spacing)
    if not is_on_host(x) and unrolled:
        return "on CUDA the TGV kernel has no backward pass, so it needs grad='implicit'"
    if not (is_on_host(x) or is_tv_trusted(kernel.model(fidelity.kind), x, weights[0], None, fidelity.mask)):
        return "Triton is missing, or its kernel failed a first check"
    return FusedTGV(problem, kernel, None if inner else fidelity)


class FusedTGV(Fused):
    """With no `fidelity`, the kernel serves only inner steps."""

    longest_run = 10
    kernel: TGVKernel

    def __init__(self, problem: Problem, kernel: TGVKernel, fidelity: Fidelity | None) -> None:
        super().__init__(problem)
        self.kernel, self.fidelity, self.whole = kernel, fidelity, fidelity is not None and is_on_host(fidelity.data)
        self.account = "only TGV ran in a kernel" if fidelity is None else "whole iterations ran in a kernel"

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        if self.fidelity is None or not are_constants(tau, sigma) or (torch.is_grad_enabled() and not is_on_host(x[0])):
            return super().iterate(x, y, tau, sigma, steps)
        return *self.kernel.run(x, y, self.fidelity, tau, sigma, steps), None
