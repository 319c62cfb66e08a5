"""The step that all image problems end in: choose the weight, and solve with the kind of prior that was given."""

from dataclasses import replace
from typing import Any

import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import use_full_precision
from torchpdhg.estimation.noise_level import spread_of
from torchpdhg.estimation.weights import default_weight, noise_of
from torchpdhg.functions import SquaredL2
from torchpdhg.problems.inverse import FIDELITIES, Context, DataTerm, require_fidelity
from torchpdhg.problems.learned import solve_learned, solve_plug_and_play
from torchpdhg.problems.learned_regularizer import LearnedRegularizer
from torchpdhg.problems.priors import Settings, build_prior, has_network
from torchpdhg.problems.regularized import Inverse
from torchpdhg.solvers.solution import Solution

# Beside an ℓ₁ fidelity, a residual of so many times the data's median step marks an outlier. In flat data, this share
# of their spread stands in for that step.
OUTLIER, LEAST_ROUGHNESS = 4.0, 0.02


def restored(problem: Inverse, weight: Any, settings: Settings, options: dict[str, Any]) -> Solution:
    """Minimise fidelity(Ax − y) + weight·R(x)."""
    if problem.shares is None:
        require_fidelity(problem.fidelity, list(FIDELITIES))
    images, network = problem.images, has_network(settings.regularizer)
    if weight is not None and not network:
        maps = images.align_directions(weight, settings.ndim)
        prior = build_prior(images, images.weight(weight) if maps is None else maps, settings)
        return replace(problem.solved(prior, settings, options), weight=weight)
    with use_full_precision(images.data):
        # What lies between the steps keeps the working precision.
        inner, noise = problem._replace(images=images._replace(dtype=images.data.dtype)), None
        inner = _without_outliers(inner, settings) if network and inner.is_robust else inner
        # The networks see planes, whatever else x holds.
        data = inner.measured(min(settings.ndim, 2) if network else settings.ndim)
        if weight is None:
            noise = noise_of(inner, settings.noise, data)
            level = noise * inner.noise_factor
            chosen = level if network else default_weight(inner, level, data, settings)
            weight, shaped = chosen.detach(), tree.spread(chosen, images.data)
        else:
            shaped = images.weight(weight)
        if network:
            run = solve_learned if isinstance(settings.regularizer, LearnedRegularizer) else solve_plug_and_play
            solution = run(inner, data, shaped, settings, options)
        else:
            solution = problem.solved(build_prior(images, shaped, settings), settings, options)
    return replace(solution, x=solution.x.to(images.dtype), weight=weight, noise=tree.detach(noise))


def _without_outliers(problem: Inverse, settings: Settings) -> Inverse:
    """Least squares on the measurements that TV's fit does not reject (Cai, Chan and Nikolova 2008).

    A network would take outliers for detail, and lower its weights until they stayed.
    """
    with torch.no_grad():
        robust = restored(problem, None, Settings("tv", settings.ndim, settings.bounds), {"tol": 1e-3})
        y, fitted = problem.y, problem.A(problem.whole(robust))
        steps = y.flatten(1).diff().abs()
        roughness = torch.maximum(steps.median(1).values, LEAST_ROUGHNESS * spread_of(y))
        kept = ((y - fitted).abs() <= tree.spread(OUTLIER * roughness, y)).to(tree.real_dtype(y))

    def term(context: Context) -> DataTerm:
        return context.composite(problem.A, y, lambda index: SquaredL2(y[index], kept[index]))

    return problem._replace(fidelity="weighted", shares=kept, term=term)
