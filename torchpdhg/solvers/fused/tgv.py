"""Whole iterations of 2-D TGV denoising on a kernel."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.tree import Tree
from torchpdhg.functions import SeparableSum, Zero
from torchpdhg.functions.total_variation import kernel_for
from torchpdhg.kernels.tv import Fidelity, is_per_sample, real_tensor, schedule
from torchpdhg.kernels.variant import model_name
from torchpdhg.solvers.fused.fidelity import Fused, match_fidelity
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Measures, Problem


def match_tgv(problem: Problem, method: Method, unrolled: bool) -> Problem | str:
    f, g, K, x = problem.f, problem.g, problem.K, problem.like[0]
    if not (problem.h is None and method.fusable(problem) and K.ndim == 2 and x.ndim == 4 and x.device.type == "cpu"):
        return "the TGV kernel runs Chambolle-Pock steps on 2-D images on the CPU"
    if type(f) is not SeparableSum or type(g) is not SeparableSum or type(f.functions[1]) is not Zero:
        return "f and g are not TGV's"
    fidelity, parts = match_fidelity(f.functions[0], x), [kernel_for(part, K, x) for part in g.functions]
    weights = [part.weight for part in parts if part and part.kind == "iso" and part.delta is None]
    if fidelity is None or fidelity.mask is not None or len(weights) != 2 or not all(map(is_per_sample, weights)):
        return "the TGV kernel takes an unmasked ℓ₂ or ℓ₁ fidelity, few channels and no weight maps"
    if unrolled and any(tensor.requires_grad for tensor in (fidelity.data, *weights, *tree.leaves(problem.like))):
        return "the TGV kernel has no backward pass, so it needs grad='implicit'"
    return FusedTGV(problem, fidelity, weights)


class FusedTGV(Fused):
    """It falls back on torch while autograd is recording."""

    account = "whole iterations ran in a kernel"
    longest_run = 10

    def __init__(self, problem: Problem, fidelity: Fidelity, weights: list[Tensor]) -> None:
        super().__init__(problem)
        K: Any = problem.K
        self.data, self.weights = fidelity.data, weights
        self.model = model_name("tgv", fidelity.kind, K.boundary, K.spacing)

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        if torch.is_grad_enabled() and any(t.requires_grad for t in (*x, *y, self.data, *self.weights)):
            return super().iterate(x, y, tau, sigma, steps)
        sizes = tree.leaves(tree.apply(lambda leaf, step: real_tensor(step, leaf), (x, y), (tau, sigma)))
        state = torch.ops.torchpdhg.tgv_iterations(
            [*x, *y], self.data, self.weights, sizes, schedule(steps), self.model
        )
        return tuple(state[:2]), tuple(state[2:]), None
