"""Inverse problems with a nonlinear forward model: their checks, the units of their channels, and a first estimate."""

import math
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any, Self

import torch
from torch import Tensor

from torchpdhg import estimation
from torchpdhg.core import tree
from torchpdhg.core.checks import as_data, as_working_batch, require_device
from torchpdhg.core.devices import is_traced, use_full_precision
from torchpdhg.core.layout import Images
from torchpdhg.core.linalg import quantise
from torchpdhg.core.module import match_precision
from torchpdhg.estimation import Measured, WienerFit
from torchpdhg.functions import Function, SquaredL2
from torchpdhg.operators import Diagonal
from torchpdhg.operators.nonlinear import Jacobian, Nonlinear, check_forward
from torchpdhg.problems import gauss_newton
from torchpdhg.problems.inverse import FIDELITIES, Inverse, is_only_smooth
from torchpdhg.problems.priors import Prior, build_prior, has_network
from torchpdhg.problems.regularizers import HUBER_SHARE, lay_along_channels
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import TOL, SolverOptions, refuse_tangents
from torchpdhg.solvers.reports import show_progress, warn_of_failures
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status

MOST_STEPS = 100
OPTIONS = {"tol", "max_iter", "init", "callback", "progress"}
# Each round of the first estimate takes a few rough steps. The last is the one that converges and leaves more than this
# share of the misfit.
MOST_ROUNDS, ROUGH, SETTLED = 20, SolverOptions(tol=1e-3, max_iter=6), 0.7
# A bound at which forward is singular moves inwards by this share of its distance from the start.
MARGIN = 1e-4
# A start whose data are too large or too small by this factor is rescaled.
WRONG_GAIN = 3.0
# Channels whose effects on the data differ by less than this factor keep their units.
LIKE_UNITS = 2.0
# The least that forward's largest derivative may be. Steps went wrong at a hundredth of these.
LEAST_GAIN = {torch.float32: 1e-8, torch.float64: 1e-14}
# A channel matters if changing it by its own size does this share of what the most effective one does.
MATTERS = 1e-6


class NonlinearProblem(Inverse):
    """The inverse problem y = F(x) + noise, where `A` is F. The noise and the weight are read from its linearisation.

    That is taken at `images.data`, which is also the start.
    """

    A: Any
    # Whether it serves only for a first estimate, which needs no search for the best weight.
    is_rough = False
    # As in `Objective`.
    is_balanced = False

    @property
    def is_least_squares(self) -> bool:
        return False

    @cached_property
    def measured(self) -> Measured:
        x, settings = self.images.data, self.settings
        network = has_network(settings.regularizer)
        jacobian = Jacobian(self.A, x, network and torch.is_grad_enabled() and self.A(x).requires_grad)
        A, y = jacobian, self.y - jacobian.value + jacobian(x)
        if self.inliers is not None:
            A, y = Diagonal(self.inliers) @ A, self.inliers * y
        return Measured(A, y, x.detach(), min(settings.ndim, 2) if network else settings.ndim)

    def noise(self) -> Tensor:
        return estimation.describe_noise(
            self.measured, False, self.y if self.inliers is None else self.inliers * self.y
        ).level

    def weight(self, noise: Tensor) -> Tensor:
        """Choose the weight as if no pixel were far more sensitive than is usual, since those would hide the others."""
        data, x, even = self.measured, self.images.data.detach(), self.replace()
        if ((factors := self.even_out(x)[0]) < 1).any():
            # Those far beyond the limit of the steps go all the way down to the usual sensitivity.
            factors = factors * factors.clamp_min(1 / gauss_newton.UNEVEN)
            even.measured = Measured(data.A @ Diagonal(factors), data.y + data.A((factors - 1) * x), x, data.ndim)
        return Inverse.weight(even, noise)

    def _search_weight(self, fit: WienerFit, tv_weight: Tensor) -> Tensor:
        return tv_weight if self.is_rough else super()._search_weight(fit, tv_weight)

    def make_misfit(self) -> Function:
        """Express the data term as a function of F(x)."""
        if self.inliers is not None:
            return SquaredL2(self.y, self.inliers)
        fidelity = self.settings.fidelity
        return fidelity.translated(self.y) if isinstance(fidelity, Function) else FIDELITIES[fidelity](self.y)

    def solve(self, prior: Prior, options: SolverOptions, guess: Tensor | None = None) -> Solution:
        misfit, box, tol = self.make_misfit(), self.make_box(), options.tol
        smooth = self.settings.fidelity == "l2" or is_only_smooth(misfit, self.y)

        def measure_curvature(value: Tensor) -> Tensor:
            level = tree.norm(value - self.y) + tree.eps(value) * tree.norm(self.y)
            return self.measure_curvature(torch.where(level > 0, level, 1.0) / self.y[0].numel() ** 0.5)

        parts = self.A, misfit, smooth, prior, box, self.settings, self.is_balanced, measure_curvature
        objective = gauss_newton.Objective(*parts)
        bar: Any = show_progress(None, "gauss_newton") if options.progress else nullcontext()
        with torch.no_grad(), use_full_precision(self.y), bar as show:
            x = box.prox(self.start().detach(), 1.0)
            if guess is not None:
                there = Jacobian(self.A, guess := box.prox(guess.detach(), 1.0))
                x = tree.where(there.is_finite & misfit(there.value).isfinite(), guess, x)
            for solution in islice(gauss_newton.iterate(objective, x, tol), options.max_iter):
                answers = [call(_describe(solution, tol)) for call in (show, options.callback) if call]
                if any(answer is True for answer in answers):
                    break
            else:
                code = solution.status_code
                solution = replace(solution, status_code=code + (code == 0) * Status.OUT_OF_ITERATIONS.value)
        if tol > 0:
            warn_of_failures(_describe(solution, tol), tol)
        if torch.is_grad_enabled() and _needs_gradient(objective, solution.x):
            with use_full_precision(self.y):
                solution = replace(solution, x=gauss_newton.attach_gradient(objective, solution, tol))
        return _describe(solution, tol)

    def convert(self, units: Tensor, x: Tensor) -> Self:
        """State the problem for the variable x/units, and start it from x."""
        forward, settings = self.A, self.settings
        if settings.bounds is not None:
            lower, upper = (bound if bound is None else bound / units for bound in self.align_bounds())
            settings = settings._replace(bounds=(lower, upper))
        A = Nonlinear(lambda v: forward(units * v))
        return self.replace(A=A, images=self.images._replace(data=x / units), settings=settings)

    def avoid_singular_bounds(self) -> Self:
        """Move the bounds a little inwards where F has no finite derivative on them, as √x and exp(−t/x) at zero."""
        if self.settings.bounds is None:
            return self
        x, bounds = self.start(), self.align_bounds()
        for side, bound in enumerate(bounds):
            if bound is not None:
                edge = torch.where((edge := bound + torch.zeros_like(x)).isfinite(), edge, x).detach()
                if (singular := Jacobian(self.A, edge).find_singular()).any():
                    bounds[side] = bound + MARGIN * singular * (x - edge)
        return self.replace(settings=self.settings._replace(bounds=tuple(bounds)))

    @torch.no_grad()
    def match_gain(self) -> Self:
        """If F at the start is far larger or smaller than y, rescale the one channel of the start that mends it best.

        A Gauss-Newton step would blame all channels, and carry one such as a decay time to where it has no effect.
        """
        x, misfit, box = self.start(), self.make_misfit(), self.make_box()
        gain = tree.ratio(tree.norm(self.y), tree.norm(value := self.A(x)), 1.0)
        wrong = (gain > 0) & (gain.log().abs() > math.log(WRONG_GAIN))
        shape = (
            x.shape[1:] if gauss_newton.is_list(x) else (*x.shape[1 : -self.settings.ndim], *[1] * self.settings.ndim)
        )
        if not (1 < (count := math.prod(shape)) <= gauss_newton.MOST_PARAMETERS and wrong.any()):
            return self
        best, least = x, misfit(value)
        for chosen in torch.eye(count, device=x.device).bool():
            trial = Jacobian(self.A, moved := box.prox(torch.where(chosen.view(shape), tree.scale(x, gain), x), 1.0))
            better = wrong & trial.is_finite & ((now := misfit(trial.value)) < least)
            best, least = tree.where(better, (moved, now), (best, least))
        return self.replace(images=self.images._replace(data=best))

    def even_out(self, x: Tensor) -> tuple[Tensor, Tensor]:
        sensitivity = gauss_newton.measure_sensitivity(Jacobian(self.A, x), x)
        return gauss_newton.even_out(sensitivity, x.detach(), self.settings.ndim)

    def find_units(self, x: Tensor) -> Tensor:
        """Find the units in which all channels affect the data alike near x. They are rounded like step sizes."""
        if gauss_newton.is_list(x):
            return tree.spread(tree.fill(x, 1.0), x)
        units = gauss_newton.balance_channels(self.even_out(x)[1])
        units = quantise(units, 4) / quantise(torch.ones_like(units), 4)
        return tree.where(tree.largest(units) > LIKE_UNITS, units, torch.ones_like(units))

    @torch.no_grad()
    def estimate_roughly(self, x: Tensor) -> Tensor:
        """Make a first estimate from x with total variation, whose weight is chosen anew as the misfit falls.

        What the linearisation cannot explain counts as noise, so the weight is heavy while x is far from the answer.
        """
        rough, misfit = (
            self.use_tv().replace(is_rough=True, is_balanced=not gauss_newton.is_list(x)),
            self.make_misfit(),
        )
        before, running = misfit(self.A(x)), tree.fill(x, 1.0).bool()
        for _ in range(MOST_ROUNDS):
            problem = rough.convert(units := self.find_units(x), x)
            prior = build_prior(problem.images, tree.spread(problem.choose_weight()[0], x), problem.settings)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                solution = problem.solve(prior, ROUGH)
            x = tree.where(running, self.make_box().prox(units * solution.x, 1.0), x)
            after = misfit(self.A(x))
            if not (
                running := running & ((after < SETTLED * before) | (solution.status_code == Status.OUT_OF_ITERATIONS))
            ).any():
                break
            before = after
        return x

    def use_tv(self) -> Self:
        """Give the problem with total variation for its prior, and no options but the tolerance."""
        given = self.settings
        solver = SolverOptions(tol=given.solver.tol or TOL, max_iter=MOST_STEPS)
        return self.replace(settings=Settings("tv", given.fidelity, given.ndim, given.bounds, solver=solver))


def _describe(solution: Solution, tol: float) -> Solution:
    return replace(
        solution,
        tol=tol,
        tau=None,
        sigma=None,
        method="gauss_newton",
        method_note="took damped Gauss-Newton steps, which seek a stationary point near the start and prove nothing "
        f"about the best one; in the last linear problem, {solution.method_note}",
    )


def _apply_prior(prior: Prior, x: Tensor) -> Any:
    """Apply a regularizer's operator to x, and for TGV to a vector field of zeros."""
    traits = prior.K.traits
    return prior.K((x, x.new_zeros((len(x), traits.spatial_axes, *x.shape[1:]))) if traits.gradient_order == 2 else x)


def _needs_gradient(objective: gauss_newton.Objective, x: Tensor) -> bool:
    g, image = objective.prior.g, _apply_prior(objective.prior, x)
    penalty = g.gradient(image) if is_only_smooth(g, image) else g.prox(image, 1.0)
    parts = penalty, objective.box.prox(x, 1.0), objective.misfit(objective.forward(x))
    return any(part.requires_grad for part in tree.leaves(parts))


def _build_problem(forward: Nonlinear, y: Tensor, start: Any, settings: Settings) -> NonlinearProblem:
    """Check the arguments of a nonlinear reconstruction, and state its problem."""
    options = settings.solver
    if refused := sorted(options.changed - OPTIONS - ({"grad"} if options.grad == "implicit" else set())):
        raise ValueError(
            f"a Nonlinear operator takes no {refused[0]}=: Gauss-Newton chooses its own steps, has an implicit "
            "gradient, and can certify nothing"
        )
    if options.init is not None and not isinstance(options.init, Solution):
        raise TypeError("init must be an earlier Solution; pass a first x as start=")
    if (start := start if options.init is None else options.init.x) is None:
        raise TypeError("a Nonlinear operator needs start=, a first x, which gives its shape and decides where it ends")
    given = as_data(start, "start").detach()
    require_device(given, "start", y, "y")
    if is_traced(y):
        raise ValueError("a nonlinear reconstruction depends on the data at each step, and cannot be traced or vmapped")
    refuse_tangents([forward], y)
    if given.ndim <= settings.ndim or len(given) not in (1, len(y)):
        raise ValueError(
            f"start has shape {tuple(given.shape)}, but must have y's batch axis, of length {len(y)}, and then any "
            f"channels and ndim={settings.ndim} axes of space; add the batch axis, or change ndim"
        )
    x = as_working_batch(given, "start").expand(len(y), *given.shape[1:]).contiguous()
    A: Any = Nonlinear(lambda v: match_precision(forward(v), v))
    settings = settings.with_defaults(max_iter=MOST_STEPS)
    images = Images(x, tuple(x.shape), x.dtype, "start")
    problem = NonlinearProblem(A, match_precision(y, x), images, settings.with_solver(init=None))
    with torch.no_grad():
        box = problem.make_box()
        value = A((x := box.prox(x, 1.0)).clone())
        if value.shape != y.shape or y.is_complex() != value.is_complex():
            raise ValueError(
                f"forward(start) is {value.dtype} of shape {tuple(value.shape)}, but y is {y.dtype} of shape "
                f"{tuple(y.shape)}; they must have one shape, and be both real or both complex"
            )
        check_forward(A, x, lambda v: box.prox(v, 1.0))
    problem = problem.replace(images=images._replace(data=x))
    with torch.no_grad():
        if not problem.make_misfit()(value).isfinite().all():
            raise ValueError("the fidelity has no finite value at forward(start); counts must be predicted above zero")
        flat = tree.norm(Jacobian(A, x).adjoint(tree.random_like(value))) == 0
        if (flat := flat & (tree.norm(value - problem.y) > 0)).any():
            raise ValueError(
                f"the derivative of forward is zero at the start of sample {int(flat.int().argmax())}, so no step "
                "leads away from it; start elsewhere, such as at a constant that is not zero"
            )
        _require_like_units(Jacobian(A, x), x, settings.ndim)
    return problem.match_gain().avoid_singular_bounds()


def _require_like_units(jacobian: Jacobian, x: Tensor, ndim: int) -> None:
    """Refuse units that lie so far apart that the steps would leave x, or one of its channels, where it is."""
    probes = (tree.random_like(jacobian.value, seed) for seed in range(gauss_newton.PROBES))
    gains = torch.stack([jacobian.adjoint(probe).abs() for probe in probes]).amax(0)
    effects = gains * x.abs()
    if not gauss_newton.is_list(x):
        gains, effects = (own.amax(tuple(range(-ndim, 0)), keepdim=True) for own in (gains, effects))
    top, most = (tree.spread(tree.largest(own), own) for own in (gains, effects))
    if (faint := (top > 0) & (top < LEAST_GAIN[tree.real_dtype(x)])).any():
        fault = f"too little for each unit of x for {x.dtype}, in sample {int(faint.int().argmax())}"
    elif ((effects > MATTERS * most) & (gains < 10 * gauss_newton.LEAST_SENSITIVITY * top)).any():
        fault = "over 1e11 times as much for a unit of one channel of x as for a unit of another"
    else:
        return
    raise ValueError(
        f"at the start, forward changes {fault}; give x or y in other units, so that they are of like size"
    )


def restore_nonlinear(
    forward: Nonlinear, y: Tensor, start: Any, weight: Any, settings: Settings, restore: Callable[..., Solution]
) -> Solution:
    """Minimise fidelity(forward(x) − y) + weight·R(x) from `start`, by handing a `NonlinearProblem` to `restore`.

    A weight for each channel multiplies that channel inside R. The default weight is such a one, if their units differ.
    """
    problem = _build_problem(forward, y, start, settings)
    x, network = problem.start(), has_network(settings.regularizer)
    if weight is None and settings.name == "tv" and gauss_newton.is_list(x):
        # Neighbours in a list of parameters have nothing to do with each other.
        weight = 0.0
    if weight is None or network or _needs_delta(settings):
        x = problem.estimate_roughly(x)
    solution = _restore_near(problem, x, weight, restore)
    if weight is None and not network and solution.status_code.all():
        with torch.no_grad():
            misfit = problem.make_misfit()
            # The first estimate ended on a plateau, where the weight was chosen for too much noise.
            escaped = misfit(problem.A(solution.x)) < SETTLED**2 * misfit(problem.A(x))
        if escaped.any():
            x = tree.where(escaped, problem.estimate_roughly(solution.x.detach()), x)
            solution = _restore_near(problem, x, weight, restore)
    return solution


def _needs_delta(settings: Settings) -> bool:
    return settings.name == "huber" and settings.delta is None


def _restore_near(problem: NonlinearProblem, x: Tensor, given: Any, restore: Callable[..., Solution]) -> Solution:
    """Solve from x, with each channel in the unit that the `given` weight implies, or else that suits F there."""
    settings, box = problem.settings, problem.make_box()
    weight = lay_along_channels(problem.images, given, settings)
    network, units = has_network(settings.regularizer), tree.spread(tree.fill(x, 1.0), x)
    if weight is None or network:
        problem, units = problem.replace(is_balanced=not gauss_newton.is_list(x)), problem.find_units(x)
    elif (each := _find_channel_weights(problem.images, weight, settings.ndim)) is not None:
        weight = each.amax(tuple(range(1, each.ndim)), keepdim=True)
        units = weight / each
    problem = problem.convert(units, x)
    if network:
        # A network reads the linearisation, so the point of that must be a solution, which has a gradient.
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            problem = problem.replace(images=problem.images._replace(data=restore(problem.use_tv()).x))
    if _needs_delta(settings):
        delta = quantise(HUBER_SHARE * estimation.measure_spread(problem.start().detach()), 4)
        problem = problem.replace(settings=problem.settings._replace(delta=tree.spread(delta, x)))

    def finish(solution: Solution) -> Solution:
        result = units * solution.x
        # Rounding must not carry x beyond its bounds.
        return replace(solution, x=result + (box.prox(result, 1.0) - result).detach())

    if (callback := settings.solver.callback) is not None:
        problem = problem.replace(settings=problem.settings.with_solver(callback=lambda now: callback(finish(now))))
    solution = finish(restore(problem, weight))
    if given is None and not network and (units != 1).any():
        given = tree.spread(solution.weight, x) / units
    return solution if given is None else replace(solution, weight=given)


def _find_channel_weights(images: Images, weight: Any, ndim: int) -> Tensor | None:
    """Give a weight as (B, C, 1, …) if it is positive and differs only between channels and samples, and else None."""
    if images.align_directions(weight, ndim) is not None or not isinstance(each := images.weight(weight), Tensor):
        return None
    return each if each[0].numel() > 1 and max(each.shape[-ndim:]) == 1 and (each > 0).all() else None
