"""Samples of the Gaussian posterior whose mean the last round of a learned regularizer finds."""

import warnings
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.ranks import Ranks
from torchpdhg.core.scalars import require_count
from torchpdhg.estimation import Measured, Noise, WienerFit, adapt_to_grey, compute_white_level
from torchpdhg.kernels.conjugate import advance_cg, solve_cg, start_cg
from torchpdhg.operators.convolution import WeightedFilters, as_planes
from torchpdhg.operators.custom import is_unmatched
from torchpdhg.problems.inverse import Inverse
from torchpdhg.problems.learned_regularizer import LearnedRegularizer, Penalty, Round, decorrelate, is_colour
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import ConvergenceWarning

# The first sample is solved this many times more closely than the others, to learn how many steps they need.
PILOT_FACTOR = 1000
# The error of the others is judged in blocks of this side. The blocks' means may be off by so many times the accuracy,
# and the worst block by so many. At the default those are 9% and 21%, where 16 samples scatter by 18%.
BLOCK, MEAN_SLACK, BLOCK_SLACK = 16, 3, 7
# In a hole, a filter's response gains this share of the variance of the picture's differences. With it, the intervals
# held in holes of 4 to 20 pixels in training photographs.
HOLE_DETAIL = 0.4


def check_sampling(settings: Settings) -> None:
    """Refuse `samples` and `seed` unless they are whole numbers and the settings give a Gaussian posterior."""
    if settings.samples is None:
        if settings.seed is not None:
            raise ValueError("seed= repeats the draws of samples=; pass that too, or drop it")
        return
    require_count(settings.samples, "samples")
    if settings.seed is not None:
        require_count(settings.seed, "seed", least=0)
    if not isinstance(settings.regularizer, LearnedRegularizer):
        raise ValueError("error bars need a Gaussian posterior, which this prior has not; pass regularizer='learned'")
    if not (isinstance(settings.fidelity, str) and settings.fidelity in ("l2", "weighted")):
        raise ValueError(
            "error bars need a Gaussian posterior, which only a squared error has; leave out fidelity=. The estimated "
            "noise then still grows with the brightness, as that of counts does"
        )
    if settings.solver.smooth is not None:
        raise ValueError("error bars need a Gaussian posterior, which leaves no room for another term; drop smooth=")


def share_seed(options: dict[str, Any], ranks: Ranks) -> dict[str, Any]:
    """Give a call's keywords one seed on all ranks if it draws samples, since they solve for each sample together."""
    if options.get("samples") is None or options.get("seed") is not None:
        return options
    return options | {"seed": ranks.gather(int(torch.randint(2**31, (), device="cpu")))[0]}


def measure_excess_noise(problem: Inverse, noise: Noise) -> Tensor:
    """Compute how many times each sample's noise exceeds the level that a network is told, or 1 if it does not.

    A network is told less than there is of smoothed noise, so that it spares the texture.
    """
    whole = compute_white_level(adapt_to_grey(noise, problem.y), None, network=True)
    return tree.ratio(whole, problem.compute_white_level(noise), 1.0).clamp_min(1)


@torch.no_grad()
def state_posterior(data: Measured, penalty: Penalty, fit: WienerFit) -> Round:
    """State the quadratic whose Hessian the samples follow: the last round's, with lower weights inside any holes.

    A hole is filled smoothly, and the network then takes it for a flat region, of which it is sure. The picture's own
    mean amount of detail is a better guess there.
    """
    near, K = data.approximation, penalty.K
    if not (data.has_support or (near.mean > 0).all()):
        raise ValueError("nothing of x is measured, so its error has no bound; check the mask or the operator")
    unseen = tree.spread(near.diagonal, near.values) & (near.values == 0)
    unseen = unseen if near.seen is None else unseen | (near.seen == 0)
    if near.held or not unseen.any():
        return Round(data, penalty)
    planes = (unseen.all(1, keepdim=True).expand_as(unseen) if is_colour(unseen) else unseen).flatten(0, -3)
    # A hole is made of whole squares of 3×3. Smaller gaps are bridged well enough for the weights to hold.
    middles = functional.avg_pool2d(functional.pad(planes.to(K.weights), [1] * 4), 3, 1) > 0.99
    holes = functional.max_pool2d(middles.to(K.weights), 3, 1, 1).reshape(unseen.shape)
    variance = tree.scale(holes, HOLE_DETAIL * (fit.detail / fit.noise) ** 2).unsqueeze(-3)
    return Round(data, Penalty(WeightedFilters(K.filters, K.weights / (1 + variance * K.weights)), penalty.spectra))


@torch.no_grad()
def draw_samples(problem: Inverse, objective: Round, x: Tensor, noise: Tensor, accuracy: float) -> Tensor:
    """Draw from the Gaussian with the mean x and the covariance noise²·H⁻¹, where H is the Hessian of `objective`.

    Each sample solves H·d = Aᴴe₁ + Kᴴe₂ for white noise e₁ and e₂, since that right side has the covariance H
    (Papandreou and Yuille 2010). The samples are clipped to any bounds, and lie along a new last axis of the result.
    """
    settings, images, data, box = problem.settings, problem.images, objective.data, problem.make_box()
    if is_unmatched(data.A):
        raise ValueError("error bars need the true adjoint of A; drop samples=, or give the operator its own adjoint")
    # The noise of complex measurements of a complex x is stated for both parts together.
    level = problem.posterior_factor * noise * (0.5**0.5 if data.y.is_complex() and x.is_complex() else 1)
    draws, steps = x.new_empty((settings.samples or 0, *images.shape), dtype=images.dtype), 0
    for draw, rhs in zip(draws, _draw_right_sides(objective, settings.seed)):
        if steps:
            deviation = solve_cg(objective.apply_hessian, rhs, None, steps, 0.0, objective.precondition)
        else:
            deviation, steps = _solve_pilot(objective, rhs, accuracy, settings.solver.max_iter)
        draw.copy_(images.restore(box.prox(x + level * deviation, 1.0)))
    return draws.movedim(0, -1)


def _draw_right_sides(objective: Round, seed: int | None) -> Iterator[Tensor]:
    """Yield independent Gaussian images whose covariance is the Hessian of `objective`."""
    data, K = objective.data, objective.penalty.K
    # A seed gives the same numbers for every device.
    generator, device = (
        (None, data.y.device) if seed is None else (torch.Generator("cpu").manual_seed(int(seed) % 2**64), "cpu")
    )

    def draw_white(shape: torch.Size, dtype: torch.dtype) -> Tensor:
        parts = torch.randn((*shape, 1 + dtype.is_complex), generator=generator, dtype=dtype.to_real(), device=device)
        return (torch.view_as_complex(parts) if dtype.is_complex else parts[..., 0]).to(data.y.device)

    while True:
        of_prior = decorrelate(K.adjoint(draw_white(K.weights.shape, data.like.dtype)), inverse=True)
        yield data.approximation.project(of_prior + data.adjoint(draw_white(data.y.shape, data.y.dtype)))


def _solve_pilot(objective: Round, rhs: Tensor, accuracy: float, limit: int) -> tuple[Tensor, int]:
    """Solve closely for one sample's deviation, and then again to count the steps that come within `accuracy` of it.

    A small residual alone would not do. Conjugate gradients come last to what is least sure, such as the middle of a
    hole or the mean of a region, and that is a tiny part of the residual.
    """

    def pool(values: Tensor) -> Tensor:
        sides = [min(BLOCK, side) for side in rhs.shape[-2:]]
        return functional.avg_pool2d(values.reshape(len(rhs), -1, *rhs.shape[-2:]), sides, ceil_mode=True)

    def measure(d: Tensor) -> tuple[Tensor, Tensor]:
        """Give the root mean square of d in each block, and the norm of the blocks' means."""
        return pool(tree.real_product(d, d)).sqrt(), tree.norm(pool(as_planes(d)))

    tol = max(accuracy / PILOT_FACTOR, tree.eps(rhs))
    exact = solve_cg(objective.apply_hessian, rhs, None, limit, tol, objective.precondition)
    (sizes, means), energy = measure(exact), tree.dot(rhs, exact)
    # This draw may happen to leave the middle of a hole where it is, so the trial lifts all that is far less sure.
    excess = (sizes - 4 * tree.spread(sizes.flatten(1).median(1).values, sizes)).relu()
    lift = functional.interpolate(excess, rhs.shape[-2:]).reshape(rhs.shape)
    target = exact + objective.data.approximation.project(tree.scale(lift, tree.dot(lift, exact.real).sign()))
    state, steps = start_cg(torch.zeros_like(rhs), objective.apply_hessian(target), objective.precondition), 0
    enough = tol**2 * state.energy
    # Nearer to the limit, the first solve may itself have been cut short.
    while (steps := steps + 1) <= limit // 2:
        state = advance_cg(objective.apply_hessian, state, objective.precondition, enough)
        in_blocks, in_means = measure(error := target - state.x)
        is_far = (in_means > MEAN_SLACK * accuracy * means) | (tree.dot(state.residual, error) > accuracy**2 * energy)
        if not (is_far.any() | (in_blocks > BLOCK_SLACK * accuracy * sizes).any()):
            return exact, steps
    message = f"the samples did not settle in {limit} steps, so their spread may be too small; raise max_iter="
    warnings.warn(message, ConvergenceWarning, stacklevel=find_caller_level())
    return exact, limit
