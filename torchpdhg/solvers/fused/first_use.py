"""The tiny problems on which the CUDA kernels of TV and TGV are compared with torch."""

import math
from collections.abc import Callable, Hashable
from functools import partial

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.functions import SeparableSum, Zero
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.kernels.agreement import make_sampler, require_agreement
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.tv import flatten_steps
from torchpdhg.kernels.variant import Variant, find_variant
from torchpdhg.operators.block import SecondOrder
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.fused.base import build_learned_steps, build_tv_terms
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal


def is_tv_trusted(
    model: str, x: Tensor, weight: Tensor, delta: Tensor | None, mask: Tensor | None, learned: bool = False
) -> bool:
    """Whether the CUDA TV kernel for this (B, C, …) input agrees with torch on a small test problem."""
    variant = find_variant(model, x, weight, mask, delta is not None)._replace(learned=learned)
    return _is_trusted_at_size(variant, x, partial(compare_with_torch, model, variant))


def _is_trusted_at_size(variant: Hashable, x: Tensor, compare: Callable[..., None]) -> bool:
    # The same remainders, and so the same specialisation.
    small = tuple(length if length < 2 else 2 + (length - 2) % 16 for length in x.shape[2:])
    return is_trusted((variant, find_specialisation(tuple(x.shape[2:]))), x, partial(compare, space=small))


def find_specialisation(space: tuple[int, ...]) -> tuple[tuple[bool, bool], ...]:
    """Return a pair (equals 1, is a multiple of 16) for each of an image's pixel count, height and width."""
    # Triton compiles a separate program for each case.
    return tuple((bool(size == 1), bool(size % 16 == 0)) for size in (math.prod(space), *space[-2:]))


def compare_with_torch(
    model: str, variant: Variant, dtype: torch.dtype, device: torch.device, space: tuple[int, ...]
) -> None:
    """Raise if the Triton TV or TGV kernel and torch differ in iterates, gap or gradients, on a random problem."""
    from torchpdhg.kernels.cuda import launch

    draw, real = make_sampler(dtype, device), dtype.to_real()
    tolerance, steps = 2000 * torch.finfo(real).eps, [Step(0.0), Step(1.0, 0.9, 0.8, 1.5), Step()]
    agree = partial(torch.testing.assert_close, rtol=tolerance, atol=tolerance)

    x, data = draw(2, variant.channels, *space), draw(2, variant.channels, *space)
    y = draw(2, variant.ndim, variant.channels, *space)
    weight = draw(2, variant.weights or 1, *(space if variant.weights else [1] * variant.ndim), dtype=real)
    delta = draw(2, dtype=real) if variant.huber else None
    mask = draw(2, variant.masks, *space, dtype=real).detach() if variant.masks else None
    tau, sigma, *others = (draw(2, dtype=real).detach() / 4 for _ in range(4))

    if variant.learned:
        learned = torch.where(torch.arange(5, device=device) == 3, 1, draw(2, 3, 5, dtype=real))
        return require_agreement(build_learned_steps(model, launch), [x, y, data, weight, delta, mask, learned], draw)
    f, g, K = build_tv_terms(model, data, weight, delta, mask)
    if variant.regularizer == "tgv":
        state = [x, draw(*y.shape), y, draw(2, 3, *x.shape[1:])]
        both = SeparableSum(g, GroupNorm(weight[:, None] / 2, (1, 2)))
        terms = SeparableSum(f, Zero()), both, SecondOrder(K.ndim, K.boundary, K.spacing)
        with torch.no_grad():
            pairs = tuple(state[:2]), tuple(state[2:]), (tau, others[0]), (sigma, others[1])
            expected = Problem(*terms, None, pairs[0]).iterate(*pairs, steps)[:2]
            sizes = tree.leaves(pairs[2:])
            results = launch.tgv_iterations(state, data, mask, [weight, weight / 2], sizes, flatten_steps(steps), model)
        return agree(results, tree.leaves(expected))
    plain = variant.fidelity == "l2" and mask is None
    bounds = [None, None] if plain or dtype.is_complex else [tau * 0 - 1, tau * 0 + 3]
    problem = Problem(f if bounds[0] is None else Localised(f, -1, 3), g, K, None, x)
    expected = problem.iterate(x, y, tau, sigma, steps)[:2]
    seeds = [draw(*result.shape).detach() for result in expected]
    expected_grads = torch.autograd.grad(expected, [x, y, data, weight, *([] if delta is None else [delta])], seeds)
    with torch.no_grad():
        arguments = x, y, data, weight, delta, mask, tau, sigma, flatten_steps(steps), model
        measured = plain or bounds[0] is not None
        *results, sums = launch.tv_iterations(*arguments, *bounds, measured)
        agree([*results, *launch.tv_iterations_backward(*seeds, *arguments)], [*expected, *expected_grads])
        if measured:
            found = Certifier(problem, Goal(0.0), *expected, tau, sigma).judge()[0]
            agree(sums, torch.stack([found.objective, found.gap, found.primal_residual, found.dual_residual]))
