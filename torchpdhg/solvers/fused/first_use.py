"""The tiny problems on which the CUDA kernels of TV and TGV are compared with torch."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.functions import SeparableSum, Zero
from torchpdhg.functions.indicators import Localised
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.kernels.agreement import make_sampler, require_agreement
from torchpdhg.kernels.autograd import Differentiable
from torchpdhg.kernels.cuda.tiling import choose_tile
from torchpdhg.kernels.first_use import is_trusted
from torchpdhg.kernels.tv import flatten_steps
from torchpdhg.kernels.variant import Variant, find_variant
from torchpdhg.operators.block import SecondOrder
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.fused.base import build_learned_steps, build_tv_terms
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal

STEPS = (Step(0.0), Step(1.0, 0.9, 0.8, 1.5), Step())


def is_tv_trusted(
    model: str,
    x: Tensor,
    weight: Tensor,
    delta: Tensor | None,
    mask: Tensor | None,
    backward: bool = False,
    bounded: bool = False,
    learned: bool = False,
) -> bool:
    """Whether the CUDA TV kernel for this (B, C, …) input agrees with torch on a small test problem.

    With `backward` its gradients must agree too, and with `learned` those of the steps as well. `bounded` says that
    it will be given bounds on x.
    """
    variant = _simplify_variant(find_variant(model, x, weight, mask, delta is not None))
    if not is_trusted((variant, bounded), x, partial(compare_iterates, model, variant, bounded=bounded)):
        return False
    variant = variant._replace(learned=learned)
    return not backward or is_trusted((variant, "backward"), x, partial(compare_gradients, model, variant))


def _simplify_variant(variant: Variant) -> Variant:
    """Return the variant that stands for all that are compiled to the same programs."""
    channels = min(variant.channels, 2) if variant.regularizer == "aniso" else variant.channels
    weights = variant.weights and (channels if variant.regularizer == "aniso" else 1)
    weights *= variant.ndim if variant.weights > variant.channels else 1
    return variant._replace(channels=channels, weights=weights, masks=variant.masks and channels)


def _draw_problem(variant: Variant, draw: Callable[..., Tensor], real: torch.dtype, space: Sequence[int]) -> list[Any]:
    """Draw x, y, the data, the weight, δ, the mask, τ and σ of two samples."""
    image = (2, variant.channels, *space)
    return [
        draw(*image),
        draw(2, variant.ndim, *image[1:]),
        draw(*image),
        draw(2, variant.weights or 1, *(space if variant.weights else [1] * variant.ndim), dtype=real),
        draw(2, dtype=real) if variant.huber else None,
        draw(2, variant.masks, *space, dtype=real).detach() if variant.masks else None,
        *(draw(2, dtype=real).detach() / 4 for _ in range(2)),
    ]


def _choose_space(variant: Variant, real: torch.dtype, **kind: bool) -> list[int]:
    """Return the size of an image that reaches beyond one tile along each axis."""
    tile = choose_tile(variant, real.itemsize, **kind)
    return [side + 1 + axis for axis, side in enumerate(tile.shape)]


@torch.no_grad()
def compare_iterates(
    model: str,
    variant: Variant,
    dtype: torch.dtype,
    device: torch.device,
    space: Sequence[int] | None = None,
    bounded: bool = False,
) -> None:
    """Raise if the Triton TV or TGV kernel and torch differ in iterates or stopping sums, on a random problem."""
    from torchpdhg.kernels.cuda import launch

    draw, real, tgv = make_sampler(dtype, device), dtype.to_real(), variant.regularizer == "tgv"
    tolerance = 2000 * torch.finfo(real).eps
    agree = partial(torch.testing.assert_close, rtol=tolerance, atol=tolerance)
    space = space or ((17, 19) if tgv else _choose_space(variant, real, bounded=bounded))
    tensors = _draw_problem(variant, draw, real, space)
    x, y, data, weight, delta, mask, tau, sigma = tensors
    f, g, K = build_tv_terms(model, data, weight, delta, mask)
    if tgv:
        state = [x, draw(*y.shape), y, draw(2, 3, *x.shape[1:])]
        both = SeparableSum(g, GroupNorm(weight[:, None] / 2, (1, 2)))
        terms = SeparableSum(f, Zero()), both, SecondOrder(K.ndim, K.boundary, K.spacing)
        pairs = tuple(state[:2]), tuple(state[2:]), (tau, tau / 2), (sigma, sigma / 3)
        expected = Problem(*terms, None, pairs[0]).iterate(*pairs, STEPS)[:2]
        sizes = tree.leaves(pairs[2:])
        results = launch.tgv_iterations(state, data, mask, [weight, weight / 2], sizes, flatten_steps(STEPS), model)
        return agree(results, tree.leaves(expected))
    bounds = [tau * 0 - 1, tau * 0 + 3] if bounded else [None, None]
    problem = Problem(Localised(f, -1, 3) if bounded else f, g, K, None, x)
    expected = problem.iterate(x, y, tau, sigma, STEPS)[:2]
    measured = bounded or (variant.fidelity == "l2" and mask is None)
    *results, sums = launch.tv_iterations(*tensors, flatten_steps(STEPS), model, *bounds, measured)
    agree(results, list(expected))
    if measured:
        found = Certifier(problem, Goal(0.0), *expected, tau, sigma).judge()[0]
        agree(sums, torch.stack([found.objective, found.gap, found.primal_residual, found.dual_residual]))


def compare_gradients(
    model: str, variant: Variant, dtype: torch.dtype, device: torch.device, space: Sequence[int] | None = None
) -> None:
    """Raise if the Triton TV kernel and torch differ in gradients, on a random problem."""
    from torchpdhg.kernels.cuda import launch

    draw, real, options = make_sampler(dtype, device), dtype.to_real(), (flatten_steps(STEPS), model)

    def iterate(*tensors: Any) -> Any:
        x, y, *terms, tau, sigma = tensors
        return Problem(*build_tv_terms(model, *terms), None, x).iterate(x, y, tau, sigma, STEPS)[:2]

    def pull_back(grads: Any, _: Any, *tensors: Any) -> list[Tensor | None]:
        return [*launch.tv_iterations_backward(*grads, *tensors, *options), *[None] * 4][: len(tensors)]

    def compare() -> None:
        tensors = _draw_problem(variant, draw, real, space or _choose_space(variant, real, backward=True))
        if not variant.learned:
            return require_agreement(Differentiable(iterate, pull_back, iterate), tensors, draw)
        steps = torch.where(torch.arange(5, device=device) == 3, 1, draw(2, len(STEPS), 5, dtype=real))
        require_agreement(build_learned_steps(model, launch), [*tensors[:6], steps], draw)

    try:
        compare()
    except AssertionError:
        # The gradient jumps at the edge of the dual ball, and rounding may put one pixel on either side of that.
        compare()
