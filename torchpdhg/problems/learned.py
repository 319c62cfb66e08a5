"""Solving an image problem with a prior that holds a network: a learned regularizer, or a denoiser."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host, use_full_precision
from torchpdhg.core.linalg import attach_implicit_gradient, solve_cg
from torchpdhg.core.scalars import MAX_ITER
from torchpdhg.estimation.noise_model import counts_of
from torchpdhg.estimation.weights import fidelity_factor
from torchpdhg.estimation.wiener import Measured, WienerFit, fit_wiener
from torchpdhg.functions import Box, Function, SquaredL2, Zero
from torchpdhg.kernels.tv import is_per_sample
from torchpdhg.operators import Identity
from torchpdhg.operators.custom import check_operator, is_unmatched
from torchpdhg.operators.prepared import list_prepared
from torchpdhg.operators.simplify import is_identity
from torchpdhg.problems.learned_regularizer import Penalty, Round, is_colour
from torchpdhg.problems.priors import Prior, Settings, Weight
from torchpdhg.problems.regularized import Inverse, as_result, bounds_of, solve_reshaped
from torchpdhg.solvers.methods.conjugate import ConjugateGradients, can_move
from torchpdhg.solvers.options import TOL
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status, starting_point

# The rounds before the last only set its weights, so they stop at this many times the tolerance.
EARLY_ROUNDS, LOOSEST_TOL = 100, 0.03
# What leads up to a fixed count of iterations is solved this well, so that its implicit gradient is right.
FIXED_COUNT_TOL = 1e-8
# These options of `solve` concern the answer, and so the last round alone.
OF_THE_LAST = ("init", "callback", "progress", "certify")
# With any other option, conjugate gradients give way to the general methods.
AUTOMATIC = ("auto", "implicit")
OF_ANY_METHOD = (*OF_THE_LAST, "tol", "max_iter", "check_every")


def solve_learned(
    problem: Inverse, data: Measured, weight: Weight, settings: Settings, options: dict[str, Any]
) -> Solution:
    """The last round's solution, with the iterations of all rounds."""
    model, images, tol = settings.regularizer, problem.images, options.get("tol", TOL)
    if settings.ndim < 2:
        raise ValueError("a learned regularizer is for images and volumes; with ndim=1 use 'tv' or 'tgv'")
    noise, factor = _level_and_map(weight, problem)
    if data.y.ndim == 4 and is_colour(data.like):
        # In a grey picture saved as colour the channels share their noise, and brightness holds all of it.
        noise = torch.where((data.y == data.y[:, :1]).flatten(1).all(1), 3**0.5 * noise, noise)
    fit = _first_estimate(problem, data, noise, tol)
    direct = problem.is_least_squares and tol > 0 and not is_unmatched(data.A) and _leaves_the_method_free(options)
    curvature, solutions = fidelity_factor(problem, fit.noise), list[Solution]()

    def minimise(penalty: Penalty, x: Tensor, later: int) -> tuple[Tensor, Tensor]:
        own, stated = _of_early_rounds(options) if later else options, penalty
        with warnings.catch_warnings():
            if later:
                warnings.simplefilter("ignore", ConvergenceWarning)
            if direct:
                solution = _by_conjugate_gradients(problem, Round(data, penalty), x, settings, own, not later)
            else:
                stated = Penalty(penalty.K._replace(weights=tree.scale(penalty.K.weights, curvature)))
                solution = _by_any_method(problem, stated, x, settings, own)
        solutions.append(replace(solution, auxiliary=None if later else stated.K.weights))
        x = problem.whole(solution)
        # Without bounds the two are equal at the solution, and the first is the more exact before it.
        return x, data.descent(x) if direct and settings.bounds is None else penalty.gradient(x)

    model._minimised(fit, minimise, model.rounds, model.rounds, factor, problem.fidelity == "kl")
    last = solutions[-1]
    iteration = last._account.partition(";")[0].rstrip(".")
    unrolled = last.x.requires_grad and not direct and (tol == 0 or options.get("grad") in ("unroll", "checkpoint"))
    fused = is_on_host(data.like) and not unrolled
    filters = "a kernel ran the filters" if fused else "the filters ran in torch"
    account = f"{iteration}, in the last of {len(solutions)} round(s) of a learned regularizer; {filters}."
    maps = last.auxiliary[images.inside(last.auxiliary)]
    return replace(
        last,
        iterations=torch.stack([each.iterations for each in solutions]).sum(0),
        auxiliary=maps,
        backend="fused" if fused else "torch",
        _account=account,
    )


def _of_early_rounds(options: dict[str, Any]) -> dict[str, Any]:
    tol, kept = options.get("tol", TOL), {key: value for key, value in options.items() if key not in OF_THE_LAST}
    return kept | {"tol": max(min(EARLY_ROUNDS * tol, LOOSEST_TOL), tol)}


def _limits(tol: float) -> tuple[int, float]:
    """For a linear solve that only leads up to the answer: its most steps, and by how much its residual must shrink."""
    accuracy = min(3 * math.sqrt(tol or FIXED_COUNT_TOL), 0.04)
    return round(-15 * math.log(accuracy)), accuracy


def _leaves_the_method_free(options: dict[str, Any]) -> bool:
    chosen = {
        key
        for key, value in options.items()
        if value is not None and not (isinstance(value, str) and value in AUTOMATIC)
    }
    return chosen <= set(OF_ANY_METHOD)


def _level_and_map(weight: Weight, problem: Inverse) -> tuple[Tensor, Any]:
    """The (B,) noise level that a weight stands for, and a map's factor on the weights of the filters."""
    level = tree.fill(problem.y, 0.0)
    if not isinstance(weight, Tensor) or is_per_sample(weight):
        return level + (weight.reshape(-1) if isinstance(weight, Tensor) else weight), 1.0
    if weight.ndim == 4 and weight.shape[1] == 3:
        raise ValueError("a learned regularizer mixes the three colours, so weight must be the same for all of them")
    mean = weight.mean(tuple(range(1, weight.ndim)), keepdim=True)
    return level + mean.reshape(-1), problem.images.extend(tree.ratio(weight, mean, 1.0)).square().unsqueeze(-3)


def _first_estimate(problem: Inverse, data: Measured, noise: Tensor, tol: float) -> WienerFit:
    fit = fit_wiener(data, noise, *_limits(tol))
    return fit._replace(level=problem.error_factor * fit.level)


def _box(problem: Inverse, settings: Settings) -> Function:
    return Zero() if settings.bounds is None else Box(*bounds_of(problem.images, settings.bounds))


def _by_conjugate_gradients(
    problem: Inverse, objective: Round, start: Tensor, settings: Settings, options: dict[str, Any], last: bool
) -> Solution:
    box, own = _box(problem, settings), {key: value for key, value in options.items() if key in OF_ANY_METHOD}
    with torch.no_grad():
        gap_from = 0 if own.get("callback") or own.get("progress") else own.get("max_iter", MAX_ITER)
        method = ConjugateGradients(own.get("tol", TOL) * last, gap_from, bool(own.get("certify")))
        own |= {"smooth": objective, "method": method}
        solution = solve_reshaped(problem.images, box, None, None, start.detach(), own)
        x, free = problem.whole(solution), torch.ones((), dtype=torch.bool, device=start.device)
    if not torch.is_grad_enabled():
        return solution
    if settings.bounds is not None:
        with torch.no_grad():
            free = can_move(box, x, descent := -objective.gradient(x))
        # The entries that are held move with their bounds.
        x = torch.where(free, x, box.prox(x + descent.sign() * (1 + x.abs()), 1.0))

    def inverse(grad: Tensor) -> Tensor:
        accuracy, steps = 0.1 * math.sqrt(options.get("tol", TOL)), MAX_ITER
        matrix, preconditioner = (lambda v, f=f: free * f(v) for f in (objective.hessian, objective.preconditioned))
        with use_full_precision(grad):
            return solve_cg(matrix, free * grad, None, steps, accuracy, preconditioner)

    x = attach_implicit_gradient(x, lambda v: -objective.gradient(v), inverse)
    return as_result(replace(solution, x=x), problem.images)


def _by_any_method(
    problem: Inverse, g: Function, start: Tensor, settings: Settings, options: dict[str, Any]
) -> Solution:
    """Minimise the fidelity plus g(x), from `start`."""
    moved = problem._replace(images=problem.images._replace(data=start[problem.images.inside(start)]))
    return moved.solved(Prior(g, Identity(), False), settings, options)


def solve_plug_and_play(
    problem: Inverse, data: Measured, weight: Weight, settings: Settings, options: dict[str, Any]
) -> Solution:
    """The steps of `PlugAndPlay`. The options are those of each step's problem."""
    prior, images, tol = settings.regularizer, problem.images, options.get("tol", TOL)
    if refused := [key for key in OF_THE_LAST if options.get(key)]:
        raise ValueError(f"plug-and-play takes a fixed number of steps and proves nothing, so it has no {refused[0]}=")
    # No solve may follow that would test the adjoint.
    for operator, like in list_prepared(data.A):
        check_operator(operator, like)
    noise, factor = _level_and_map(weight, problem)
    if isinstance(factor, Tensor):
        raise ValueError("a denoiser takes one noise level for each sample, so weight cannot be a map")
    fit, box = _first_estimate(problem, data, noise, tol), _box(problem, settings)
    direct, curvature = problem.is_least_squares, fidelity_factor(problem, fit.noise)
    counts = counts_of(fit.x) if problem.fidelity == "kl" else None

    def prox(x: Tensor, point: Tensor, rho: Tensor) -> Tensor:
        if direct:
            return data.prox(point, rho, *_limits(tol))
        pull = SquaredL2(point, tree.spread(rho * curvature, x) / (1 if counts is None else counts.variance(x)))
        return problem.whole(_by_any_method(problem, pull, x, settings, _of_early_rounds(options)))

    plain = direct and is_identity(data.A)
    x = (
        box.prox(prior._denoised(data.y, fit.noise), 1.0)
        if plain
        else prior._iterated(data, fit, prox, box, counts, _limits(tol))
    )
    steps = 1 if plain else prior.steps
    nothing, never = tree.fill(x, math.nan), torch.zeros(len(x), dtype=torch.bool, device=x.device)
    solution = replace(
        starting_point(x, None),
        converged=never,
        certified=never,
        iterations=never + steps,
        objective=nothing,
        gap=nothing,
        primal_residual=nothing,
        dual_residual=nothing,
        method="plug_and_play",
        backend="torch",
        _status=never + Status.COMPLETED.value,
        _account=f"Took {steps} step(s) of plug-and-play, which minimises no objective and proves nothing.",
    )
    return as_result(solution, images)
