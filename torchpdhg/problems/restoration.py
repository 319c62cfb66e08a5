"""Solving an inverse problem with a fixed, learned or plug-and-play prior, and choosing any missing weight."""

import math
import warnings
from dataclasses import fields, replace
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, as_tensor, as_working_batch, require_device
from torchpdhg.core.devices import is_on_host, use_full_precision, wrap_solver_call
from torchpdhg.core.layout import Images, as_images
from torchpdhg.core.linalg import attach_implicit_gradient, quantise
from torchpdhg.core.module import get_kind, list_tensors
from torchpdhg.core.ranks import get_sharding, is_sharded
from torchpdhg.core.scalars import MAX_ITER, is_number, require_choice
from torchpdhg.estimation import CountScale, Noise, WienerFit, check_noise, fit_wiener, measure_spread
from torchpdhg.estimation.counts import GrowthScale
from torchpdhg.functions import Function, SquaredL2
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.kernels.tv import fold_channels, is_per_sample
from torchpdhg.operators import Diagonal, Identity, LinearOperator, Mask, Nonlinear
from torchpdhg.operators.block import Distributed, gather_shards
from torchpdhg.operators.custom import as_operator, check_operator, is_unmatched, join_measurements
from torchpdhg.operators.simplify import is_identity, list_prepared, prepare_operator
from torchpdhg.problems.free_border import fill_free_border
from torchpdhg.problems.inverse import Inverse, as_result, solve_in_layout
from torchpdhg.problems.keywords import parse_settings
from torchpdhg.problems.learned_regularizer import LearnedRegularizer, Penalty, Round, is_colour
from torchpdhg.problems.nonlinear import restore_nonlinear
from torchpdhg.problems.posterior import draw_samples, measure_excess_noise, share_seed, state_posterior
from torchpdhg.problems.priors import Prior, build_prior, has_network
from torchpdhg.problems.regularizers import lay_along_channels
from torchpdhg.problems.settings import Settings
from torchpdhg.problems.weighted import Whitened, weigh_residuals
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.methods.conjugate import ConjugateGradients, can_move
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status

# Beside an ℓ₁ fidelity, a residual of so many times the data's median step marks an outlier. In flat data, this share
# of their spread stands in for that step.
OUTLIER, LEAST_ROUGHNESS = 4.0, 0.02
# The rounds before the last only set its weights, so they stop at this many times the tolerance.
EARLY_ROUNDS, LOOSEST_TOL = 100, 0.03
# What leads up to a fixed count of iterations is solved this well, so that its implicit gradient is right.
FIXED_COUNT_TOL = 1e-8
# These options of `solve` concern the answer, and so the last round alone. The values turn them off.
OF_THE_LAST: dict[str, Any] = {"init": None, "callback": None, "progress": False, "certify": False}
# With any option but these, conjugate gradients give way to the general methods.
OF_ANY_METHOD = {*OF_THE_LAST, "tol", "max_iter", "check_every", "grad"}


def restore(problem: Inverse, weight: Any = None) -> Solution:
    """Minimise a problem's fidelity(Ax − y) + weight·R(x). A weight of None is chosen from the data."""
    problem = fill_free_border(problem, weight, restore)
    images, settings = problem.images, problem.settings
    network = has_network(settings.regularizer)
    described = isinstance(settings.noise, Noise)
    if weight is not None and not (network or described):
        prior = build_prior(images, _align_weight(images, weight, settings), settings)
        return replace(problem.solve(prior, settings.solver), weight=weight)
    apart = settings.per_channel and images.count_channels(settings.ndim) > 1
    if apart and not described and (found := _choose_channel_weights(problem)) is not None:
        return replace(restore(problem, found[0]), weight=found[0].detach(), noise=found[1].detach())
    with use_full_precision(images.data):
        if network:
            # What lies between the rounds keeps the working precision.
            problem = _reject_outliers(problem.replace(images=images._replace(dtype=images.data.dtype)))
        noise = problem.choose_noise_model() if weight is None or described else None
        if (given := weight) is None:
            chosen = problem.choose_weight(noise)[0]
            shaped = tree.spread(chosen, images.data)
            weight = (shaped if apart and len(chosen) > 1 else chosen).detach()
        else:
            shaped = images.weight(weight) if network else _align_weight(images, weight, settings)
        excess: Any = 1.0
        if noise is not None and (described or settings.noise is None):
            excess = measure_excess_noise(problem, noise) if settings.samples else excess
            problem = weigh_residuals(problem, noise, given)
        if isinstance(settings.regularizer, LearnedRegularizer):
            solution = _solve_learned(problem, shaped, excess)
        elif network:
            solution = _run_plug_and_play(problem, shaped)
        else:
            solution = problem.solve(build_prior(images, shaped, settings), settings.solver)
    draws = None if solution.draws is None else solution.draws.to(images.dtype)
    solution = replace(solution, x=solution.x.to(images.dtype), draws=draws, weight=weight)
    return solution if noise is None else replace(solution, noise=noise.level.detach(), noise_model=noise.detach())


def merge_solutions(chosen: Tensor, first: Any, second: Any) -> Any:
    """Merge two solutions or records of one batch, taking the `chosen` samples from the first."""
    if second is None:
        return first
    if isinstance(first, (Solution, Noise)):
        names = [field.name for field in fields(first)]
        return replace(first, **{n: merge_solutions(chosen, getattr(first, n), getattr(second, n)) for n in names})
    if not isinstance(first, Tensor) or first.numel() < len(chosen):
        return first
    if first.shape != second.shape:
        return None
    return tree.where(chosen, *(each.reshape(len(chosen), -1) for each in (first, second))).reshape(first.shape)


def _align_weight(images: Images, weight: Any, settings: Settings) -> Tensor | float:
    weight = lay_along_channels(images, weight, settings)
    return images.weight(weight) if (maps := images.align_directions(weight, settings.ndim)) is None else maps


def _choose_channel_weights(problem: Inverse) -> tuple[Tensor, Tensor] | None:
    """Choose the weight that each channel would get alone, and return it as a map with the (B, C) noise levels.

    The result is None where the operator or the fidelity may mix the channels.
    """
    images, settings, noise = problem.images, problem.settings, problem.settings.noise
    if not isinstance(settings.fidelity, str):
        return None
    sizes, ndim = images.data.shape[:2], settings.ndim
    if not (noise is None or is_number(noise)):
        noise = as_tensor(noise, "noise")
        noise = (noise if noise.shape == sizes else check_noise(noise, problem.y)[:, None].expand(sizes)).flatten()
    # Maps do not fit the channels alone, and matter little to the weight.
    own = settings._replace(noise=noise, bounds=None, delta=settings.delta if is_number(settings.delta) else None)
    with use_full_precision(images.data):
        if (alone := problem.split_channels(own)) is None:
            return None
        weight = alone.choose_weight(record := alone.choose_noise_model())[0]
    return weight.reshape(images.shape[:-ndim] + (1,) * ndim), record.level.reshape(sizes)


def _reject_outliers(problem: Inverse) -> Inverse:
    """Replace a robust data term by least squares on the inliers of a TV reconstruction (Cai, Chan and Nikolova 2008).

    A network would take outliers for detail, and lower its weights until they stayed.
    """
    settings, fidelity = problem.settings, problem.settings.fidelity
    if not (fidelity.traits.norm if isinstance(fidelity, Function) else fidelity == "l1"):
        return problem
    with torch.no_grad():
        by_tv = Settings("tv", fidelity, settings.ndim, settings.bounds, solver=SolverOptions(tol=1e-3))
        y, fitted = problem.y, problem.A(problem.get_uncropped(restore(problem.replace(settings=by_tv))))
        steps = y.flatten(1).diff().abs()
        roughness = torch.maximum(steps.median(1).values, LEAST_ROUGHNESS * measure_spread(y))
        kept = ((y - fitted).abs() <= tree.spread(OUTLIER * roughness, y)).to(tree.real_dtype(y))
    return problem.replace(settings=settings._replace(fidelity="l2"), inliers=kept)


def _solve_learned(problem: Inverse, weight: Tensor | float, excess: Any) -> Solution:
    """Solve an inverse problem with a learned regularizer, as a sequence of reweighted convex subproblems.

    Return the last subproblem's solution, with the iteration count of them all. Any samples allow for `excess` times
    the noise that the weight states.
    """
    settings, options, data = problem.settings, problem.settings.solver, problem.measured
    if settings.ndim < 2:
        raise ValueError("a learned regularizer is for images and volumes; with ndim=1 use 'tv' or 'tgv'")
    noise, factor = _split_weight(problem, weight)
    if data.y.ndim == 4 and is_colour(data.like):
        # In a grey picture saved as colour the channels share their noise, and brightness holds all of it.
        noise = torch.where((data.y == data.y[:, :1]).flatten(1).all(1), 3**0.5 * noise, noise)
    plain, growth = _split_growth(problem)
    fit = _fit_first_estimate(plain, noise)
    counts = CountScale(fit.x) if settings.fidelity == "kl" else growth
    implicit = options.is_implicit
    direct = problem.is_least_squares and implicit and not is_unmatched(data.A) and options.changed <= OF_ANY_METHOD
    curvature, solutions = problem.measure_curvature(fit.noise), list[Solution]()

    def minimise(penalty: Penalty, x: Tensor, later: int) -> tuple[Tensor, Tensor]:
        own, stated = _loosen(options) if later else options, penalty
        with warnings.catch_warnings():
            if later:
                warnings.simplefilter("ignore", ConvergenceWarning)
            if direct:
                solution = _solve_round_by_cg(problem, Round(data, penalty), x, own, not later)
            else:
                stated = Penalty(penalty.K._replace(weights=tree.scale(penalty.K.weights, curvature)))
                solution = problem.solve(Prior(stated, Identity()), own, x)
        solutions.append(replace(solution, auxiliary=None if later else stated.K.weights))
        x = problem.get_uncropped(solution)
        if settings.samples and not later:
            accuracy = _choose_cg_limits(options.tol)[1]
            # A weight map states the noise at each pixel.
            local = factor.squeeze(-3).sqrt() if isinstance(factor, Tensor) else factor
            level = tree.spread(excess * fit.noise, x) * local
            draws = draw_samples(problem, state_posterior(data, penalty, fit), x, level, accuracy)
            solutions[-1] = replace(solutions[-1], draws=draws)
        # Without bounds the two are equal at the solution, and the first is the more exact before it.
        return x, data.back_project_residual(x) if direct and settings.bounds is None else penalty.gradient(x)

    model = settings.regularizer
    model._run_rounds(fit, minimise, model.rounds, model.rounds, factor, counts)
    last = solutions[-1]
    fused = (implicit or not last.x.requires_grad) if is_on_host(data.like) else model._has_kernel(data.like)
    return replace(
        last,
        iterations=torch.stack([each.iterations for each in solutions]).sum(0),
        auxiliary=last.auxiliary[problem.images.inside(last.auxiliary)],
        backend="fused" if fused else "torch",
        method_note=f"{last.method_note}, in the last of {len(solutions)} round(s) of a learned regularizer",
        backend_note="a kernel ran the filters" if fused else "the filters ran in torch",
    )


def _solve_round_by_cg(
    problem: Inverse, objective: Round, start: Tensor, options: SolverOptions, last: bool
) -> Solution:
    """Minimise one quadratic subproblem of a learned regularizer by conjugate gradients, within any bounds.

    The result carries its implicit gradient.
    """
    box, bounded = problem.make_box(), problem.settings.bounds is not None
    with torch.no_grad():
        gap_from = 0 if options.callback or options.progress else options.max_iter
        method = ConjugateGradients(options.tol * last, gap_from, bool(options.certify))
        own = replace(options, smooth=objective, method=method)
        solution = solve_in_layout(problem.images, box, None, None, start.detach(), own)
        x, free = problem.get_uncropped(solution), torch.ones((), dtype=torch.bool, device=start.device)
    if not torch.is_grad_enabled():
        return solution
    if bounded:
        with torch.no_grad():
            free = can_move(box, x, descent := -objective.gradient(x))
        # The entries that are held move with their bounds.
        x = torch.where(free, x, box.prox(x + descent.sign() * (1 + x.abs()), 1.0))

    def invert_hessian(grad: Tensor) -> Tensor:
        matrix, preconditioner = (lambda v, f=f: free * f(v) for f in (objective.apply_hessian, objective.precondition))
        with use_full_precision(grad):
            return solve_cg(matrix, free * grad, None, MAX_ITER, 0.1 * math.sqrt(options.tol), preconditioner)

    x = attach_implicit_gradient(x, lambda v: -objective.gradient(v), invert_hessian)
    return as_result(replace(solution, x=x), problem.images)


def _run_plug_and_play(given: Inverse, weight: Tensor | float) -> Solution:
    """Solve an inverse problem by plug-and-play ADMM. The solver's options apply to each step's data subproblem."""
    # In denoising, both terms of each data step would get the same weights, which cancel.
    denoises = isinstance(given, Whitened) and is_identity(given.plain.A)
    problem, growth = _split_growth(given) if denoises else (given, None)
    prior, options, data = problem.settings.regularizer, problem.settings.solver, problem.measured
    if refused := [name for name in OF_THE_LAST if getattr(options, name)]:
        raise ValueError(f"plug-and-play takes a fixed number of steps and proves nothing, so it has no {refused[0]}=")
    # No solve may follow that would test the adjoint.
    for operator, like in list_prepared(data.A):
        check_operator(operator, like)
    noise, factor = _split_weight(problem, weight)
    if isinstance(factor, Tensor):
        raise ValueError("a denoiser takes one noise level for each sample, so weight cannot be a map")
    fit, box, limits = _fit_first_estimate(problem, noise), problem.make_box(), _choose_cg_limits(options.tol)
    curvature = problem.measure_curvature(fit.noise)
    counts = CountScale(fit.x) if problem.settings.fidelity == "kl" else growth

    def prox(x: Tensor, point: Tensor, rho: Tensor) -> Tensor:
        if problem.is_least_squares:
            return data.prox(point, rho, *limits)
        pull = SquaredL2(point, tree.spread(rho * curvature, x) / (1 if counts is None else counts.compute_variance(x)))
        return problem.get_uncropped(problem.solve(Prior(pull, Identity()), _loosen(options), x))

    steps: Any
    if problem.is_least_squares and is_identity(data.A) and growth is None:
        x, steps = box.prox(prior._denoise(data.y, fit.noise), 1.0), 1
    else:
        x, steps = prior._iterate(data, fit, prox, box, counts, limits), prior.steps
    if denoises and (alone := cast(Whitened, given).find_unweighted()).any():
        # A sample with white noise gets the one step that it would get alone.
        x = tree.where(alone, box.prox(prior._denoise(cast(Whitened, given).plain.y, fit.noise), 1.0), x)
        steps = torch.where(alone, 1, steps)
    unknown, never = tree.fill(x, math.nan), torch.zeros(len(x), dtype=torch.bool, device=x.device)
    solution = Solution(
        x=x,
        y=None,
        status_code=never + Status.COMPLETED.value,
        certified=never,
        iterations=never + steps,
        objective=unknown,
        gap=unknown,
        primal_residual=unknown,
        dual_residual=unknown,
        method="plug_and_play",
        backend="torch",
        method_note=f"took {steps} step(s) of plug-and-play, which minimises no objective and proves nothing",
    )
    return as_result(solution, problem.images)


def _split_growth(problem: Inverse) -> tuple[Inverse, GrowthScale | None]:
    """Give the problem without the weights for noise that grows with brightness, and the scale that evens it out.

    A network knows nothing of weighted residuals, so it sees the image on that scale.
    """
    if not isinstance(problem, Whitened) or problem.growth is None:
        return problem, None
    return problem.plain, GrowthScale(problem.growth)


def _split_weight(problem: Inverse, weight: Tensor | float) -> tuple[Tensor, Any]:
    """Split a regularization weight into each sample's mean, and the square of each pixel's ratio to that mean.

    A learned regularizer takes the mean as its noise level. The ratio is 1 unless the weight varies over the image.
    """
    level = tree.fill(problem.y, 0.0)
    if not isinstance(weight, Tensor) or is_per_sample(weight):
        return level + (weight.reshape(-1) if isinstance(weight, Tensor) else weight), 1.0
    if weight.ndim == 4 and weight.shape[1] == 3:
        raise ValueError("a learned regularizer mixes the three colours, so weight must be the same for all of them")
    mean = weight.mean(tuple(range(1, weight.ndim)), keepdim=True)
    return level + mean.reshape(-1), problem.images.extend(tree.ratio(weight, mean, 1.0)).square().unsqueeze(-3)


def _fit_first_estimate(problem: Inverse, noise: Tensor) -> WienerFit:
    fit = fit_wiener(problem.measured, noise, *_choose_cg_limits(problem.settings.solver.tol))
    return fit._replace(level=problem.error_factor * fit.level)


def _choose_cg_limits(tol: float) -> tuple[int, float]:
    """Return the iteration limit and tolerance of an inner conjugate gradient solve, given the outer solve's `tol`."""
    accuracy = min(3 * math.sqrt(tol or FIXED_COUNT_TOL), 0.04)
    return round(-15 * math.log(accuracy)), accuracy


def _loosen(options: SolverOptions) -> SolverOptions:
    """Return solver options for an intermediate solve: a looser tolerance, no warm start, callback or certificate."""
    return replace(options, tol=max(min(EARLY_ROUNDS * options.tol, LOOSEST_TOL), options.tol), **OF_THE_LAST)


class DenoisingProblem(Inverse):
    """The inverse problem in which the image itself is measured."""

    is_image = True

    def __init__(self, y: Any, settings: Settings) -> None:
        images = as_images(y, settings.ndim)
        super().__init__(Identity(), images.data, images, settings)

    def split_channels(self, settings: Settings) -> Inverse:
        return DenoisingProblem(fold_channels(self.y, self.y), settings)


@wrap_solver_call
def reconstruct(
    A: Any,
    y: Any,
    weight: Any = None,
    *,
    noise: Any = None,
    regularizer: Any = "tv",
    fidelity: Any = "l2",
    ndim: int = 2,
    start: Any = None,
    **options: Any,
) -> Solution:
    """Minimise ½‖A(x) − y‖² + weight·R(x), for any linear or `Nonlinear` operator A.

    Gradients reach y, the weight and A's parameters. `solution.explain()` says how it was solved.

    Args:
        A: An operator, a matrix, a SciPy `LinearOperator` or a deepinv physics object. Wrap a function of your own
            in `Custom` if it is linear, and else in `Nonlinear`.
        y: The measurements, batch first. x is shaped as `A.H(y)`, and is real if that is or if there are `bounds`.
            For a `DTensor` that is sharded along a later axis, A is the block that gives this rank's shard. Every
            rank then gets the same x, as a plain tensor. For a `Stack` or a stacked physics, y has one part for each.
        weight: A number, a (B,) tensor, or a map that broadcasts against x. None chooses one for each sample.
        ndim: How many trailing axes of x are spatial. Any between those and the batch are channels.
        start: The first x, which a `Nonlinear` A needs and no other takes. x has its shape and precision, and is a
            stationary point near it. `max_iter` then counts Gauss-Newton steps, 100 by default.
        noise, regularizer, fidelity, **options: As in `denoise`.

    >>> from torchpdhg.operators import Downsample
    >>> reconstruct(Downsample(2), torch.rand(1, 3, 8, 8), 0.01).x.shape
    torch.Size([1, 3, 16, 16])
    """
    if start is not None and not isinstance(A, Nonlinear):
        raise TypeError("start= is for A=Nonlinear(forward); a linear problem needs none, and resumes from init=")
    if is_sharded(y):
        ranks, axis = get_sharding(y, "y")
        with ranks.fail_together():
            ranks.require_same_options(weight=weight, regularizer=regularizer, fidelity=fidelity, **options)
            options = share_seed(options, ranks)
            whole, lengths = gather_shards(y, ranks, axis, "y", 1 - y.ndim)
            A = Distributed(as_operator(A, name="A"), ranks, axis, lengths)
            options |= {"regularizer": regularizer, "fidelity": fidelity, "ndim": ndim, "noise": noise}
            return reconstruct(A, whole, weight, **options)
    require_choice(ndim, (1, 2, 3), "ndim")
    A, y = join_measurements(A, y)
    given, A = as_data(y, "y"), A if isinstance(A, Nonlinear) else as_operator(A, name="A")
    # The problems' short cuts for a `Mask` hold only where it keeps or drops each entry.
    A = Diagonal(A.mask) if isinstance(A, Mask) and get_kind(A) is Mask and A.mask.dtype != torch.bool else A
    if given.ndim < 2:
        raise ValueError(f"y has shape {tuple(given.shape)}, but its first axis must be the batch; pass y[None]")
    data = as_working_batch(given, "y")
    for tensor in list_tensors(A):
        require_device(tensor, "a tensor of A", data, "y")
    settings = parse_settings(
        "reconstruct", options, regularizer=regularizer, fidelity=fidelity, ndim=ndim, noise=noise
    )
    if isinstance(A, Nonlinear):
        if settings.samples:
            raise ValueError("error bars need a Gaussian posterior, which only a linear A has; drop samples=")
        if (dtype := as_tensor(y, "y").dtype) in (torch.uint8, torch.uint16):
            raise TypeError(f"y is {dtype}, which may mean counts or 0 to 1; pass floats on the scale of the model")
        return restore_nonlinear(A, data, start, weight, settings, restore)
    with use_full_precision(data):
        A, start = compute_first_guess(A, data, real=settings.bounds is not None)
    if start.ndim <= ndim or len(start) != len(data):
        raise ValueError(
            f"A.H(y) has shape {tuple(start.shape)}, but must have y's batch axis and then ndim={ndim} axes of space; "
            "change ndim, or compose A with a Reshape"
        )
    dtype = given.dtype if given.is_complex() == start.is_complex() else start.dtype
    images = Images(start, tuple(start.shape), dtype, "x")
    return restore(Inverse(A, data, images, settings).replace(is_image=data.ndim == start.ndim), weight)


def compute_first_guess(A: LinearOperator, y: Tensor, real: bool = False) -> tuple[LinearOperator, Tensor]:
    """Return the operator A with its norm cached, and the starting image Aᴴy/‖A‖²."""
    back = A.adjoint(y)
    if not isinstance(back, Tensor):
        raise ValueError(f"A.H(y) has shape {tree.shapes(back)}, but x must be one tensor; use solve for several")
    back = back.real if real and back.is_complex() else back
    A = A if A.traits.cheap_resolvent else prepare_operator(A, back)
    return A, _divide_by_square(back, A.norm(back))


@fuse
def _divide_by_square(back: Tensor, norm: Tensor) -> Tensor:
    # Rounded like a step, so that the start's scale is constant under small changes of A.
    gain = quantise(tree.fill(back, 0.0) + norm, 64)
    return tree.scale(back, tree.ratio(tree.fill(back, 1.0), gain**2))
