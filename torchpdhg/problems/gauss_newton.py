"""Damped Gauss-Newton steps for min misfit(F(x)) + g(Kx), each of which is a linear inverse problem.

This is the method of Levenberg and Marquardt with the regularizer kept whole (Lewis and Wright 2016).
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.layout import Images
from torchpdhg.core.linalg import Map
from torchpdhg.functions import Function
from torchpdhg.functions.base import Traits
from torchpdhg.kernels.lanczos import estimate_norm
from torchpdhg.operators import Block, Diagonal, LinearOperator
from torchpdhg.operators.base import Composition
from torchpdhg.operators.nonlinear import Jacobian
from torchpdhg.problems.inverse import Context, DataTerm, Inverse
from torchpdhg.problems.priors import Prior
from torchpdhg.problems.settings import Settings
from torchpdhg.solvers.arguments import TOL, SolverOptions
from torchpdhg.solvers.implicit import FINE_TOL, REFINEMENT
from torchpdhg.solvers.solution import ConvergenceWarning, Solution, Status

# The damping, as a share of the data term's mean curvature: at first, at least, and where it no longer hides an error.
FIRST_DAMPING, LEAST_DAMPING, SLIGHT_DAMPING = 0.1, 1e-9, 1e-4
# The damping falls if a step gains the first share of what its linear problem promised, and rises below the second.
GOOD_GAIN, POOR_GAIN, LESS_DAMPING, MORE_DAMPING = 0.75, 0.25, 0.125, 4.0
# Early linear problems are soon outdated, so step k gets FIRST + MORE·k iterations, up to PER_DIGIT per digit of tol.
FIRST_ITERATIONS, MORE_ITERATIONS, PER_DIGIT = 20, 10, 40
MOST_HALVINGS = 60
# A sample whose objective has risen by this share in one step goes on with a method that provably converges.
RISE, STEADY = 0.003, "pdfp"
# After so many negligible steps in a row, x counts as lying at a kink; after the second number, as stuck.
KINK_STEPS, IDLE_STEPS = 3, 10
# A norm is estimated anew for each step, so by few Lanczos steps and with a wider margin.
NORM_STEPS, NORM_MARGIN = 10, 1.05
PROBES, MOST_PARAMETERS = 4, 24
# A channel whose sensitivity is below this share of the largest counts as having no effect.
LEAST_SENSITIVITY = 1e-12
# Pixels are held to the first multiple of the usual sensitivity, which the scatter of the probes stays below, if one
# exceeds the second. For milder cases, such as maps of T2, that saved no steps and made each dearer.
UNEVEN, VERY_UNEVEN = 4.0, 16.0
# For a gradient: the most steps that refine x, the iterations on Newton's model, and by what share that may move x.
REFINING_STEPS, MODEL_ITERATIONS, STRAY = 12, 1000, 0.05
# A residual of so many rounding errors of the data counts as zero.
ROUNDING = 4


def is_list(x: Tensor) -> bool:
    """Whether each sample of x is a short list of parameters, which may each have a unit, and not a signal."""
    return x.ndim == 2 and x.shape[1] <= MOST_PARAMETERS


def measure_sensitivity(jacobian: Jacobian, x: Tensor) -> Tensor:
    """Estimate the norm of each column of the Jacobian. Random signs make that exact for a model of single pixels."""
    value = jacobian.value
    power = sum(jacobian.adjoint(tree.random_like(value, 3 + n).sgn()).abs().square() for n in range(PROBES))
    return (power * ((1 + value.is_complex()) / (1 + x.is_complex()) / PROBES)).sqrt()


def even_out(sensitivity: Tensor, x: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Give factors that shrink the pixels that are far more sensitive than usual, and each channel's sensitivity.

    Such pixels, like the dark ones under a logarithm, would set the steps and the weight for all. They have about one
    value, so the usual sensitivity is a mean in which each pixel counts by its distance from that value.
    """
    if is_list(x):
        return torch.ones_like(sensitivity), sensitivity
    axes, power = tuple(range(-ndim, 0)), sensitivity.square()
    mean = partial(torch.mean, dim=axes, keepdim=True)
    distance = (x - tree.ratio(mean(power * x), mean(power))).abs().square()
    limit = UNEVEN * tree.ratio(mean(power * distance), mean(distance)).sqrt()
    uneven = (sensitivity.amax(axes, keepdim=True) > VERY_UNEVEN / UNEVEN * limit) & (limit > 0)
    factors = torch.where(uneven & (sensitivity > limit), limit / sensitivity, 1.0)
    return factors, mean(power * factors.square()).sqrt()


def balance_channels(sensitivity: Tensor) -> Tensor:
    """Give each channel the unit in which it moves the data as much as the most sensitive one does in its own."""
    top = tree.spread(tree.largest(sensitivity), sensitivity)
    return tree.ratio(top, torch.where(sensitivity > LEAST_SENSITIVITY * top, sensitivity, 0.0), 1.0)


class _Rescaled(Composition):
    """An operator on a variable whose channels are multiplied by `scale`, with a bound on its norm."""

    def __init__(self, operator: LinearOperator, scale: Tensor, bound: Tensor) -> None:
        super().__init__(operator, Diagonal(scale))
        known, self.bound = operator.traits, bound
        self.traits = type(known)(spatial_axes=known.spatial_axes, gradient_order=known.gradient_order)

    def norm_bound(self, like: Any) -> Tensor:
        return self.bound

    def specialised_for(self, like: Any) -> LinearOperator:
        return self


class _SmoothPart(Function):
    """The smooth terms of a linear problem: ½⟨d, Hd⟩ + ⟨slope, d⟩ + misfit(value + Jd), with d = x − centre."""

    traits = Traits(curved=True)

    def __init__(self, step: "Step", hessian: Map, bound: Tensor, slope: Any = 0.0) -> None:
        super().__init__()
        self.step, self.hessian, self.bound, self.slope = step, hessian, bound, slope

    def forward(self, x: Tensor) -> Tensor:
        step, d = self.step, x - self.step.start()
        own = tree.dot(d, self.hessian(d) / 2 + self.slope)
        return own + step.objective.misfit(step.value + step.A(d)) if step.objective.is_smooth else own

    def gradient(self, x: Tensor) -> Tensor:
        step, d = self.step, x - self.step.start()
        own = self.hessian(d) + self.slope
        return own + step.A.adjoint(step.find_dual(d, None)) if step.objective.is_smooth else own

    def lipschitz(self, like: Tensor) -> Tensor:
        step = self.step
        if not step.objective.is_smooth:
            return self.bound
        return self.bound + tree.detach(step.objective.misfit.lipschitz(step.value)) * step.A.norm(like) ** 2


class Objective(NamedTuple):
    """The problem of minimising misfit(forward(x)) + prior(x) within the bounds `box`, which `settings` states too."""

    forward: Map
    misfit: Function
    # Whether the misfit is used by its gradient, and not by its prox.
    is_smooth: bool
    prior: Prior
    box: Function
    settings: Settings
    # Whether the units of x's channels already suit each other, so that no step needs to rescale them.
    is_balanced: bool
    # From F(x) to the (B,) c for which (c/2)‖F(x) − y‖² is near the misfit.
    measure_curvature: Map

    def evaluate(self, x: Tensor, auxiliary: Any, value: Tensor) -> Tensor:
        """Compute the objective at x, where forward(x) is `value`. It is NaN if the prior has no finite value."""
        penalty = self.prior.g(self.prior.K(x if auxiliary is None else (x, auxiliary)))
        return self.misfit(value) + torch.where(penalty.isfinite(), penalty, math.nan)


class Step(Inverse):
    """The linear inverse problem that stands for a nonlinear one near x. Its variable is x/scale."""

    smooth: Function

    def __init__(self, objective: Objective, jacobian: Jacobian, x: Tensor, sensitivity: Tensor) -> None:
        factors, self.sensitivity = even_out(sensitivity, x, objective.settings.ndim)
        scale = tree.spread(tree.fill(x, 1.0), x) if objective.is_balanced else balance_channels(self.sensitivity)
        scale = scale * factors if (factors < 1).any() else scale
        self.objective, self.value, self.scale = objective, jacobian.value, scale
        norm = NORM_MARGIN * estimate_norm(lambda v: scale * jacobian.normal(scale * v), x, NORM_STEPS)
        images = Images(x / scale, tuple(x.shape), x.dtype, "x")
        super().__init__(_Rescaled(jacobian, scale, norm), jacobian.value, images, objective.settings)

    def align_bounds(self) -> list[Any]:
        return [bound if bound is None else bound / self.scale for bound in super().align_bounds()]

    def data_term(self, context: Context) -> DataTerm:
        if self.objective.is_smooth:
            return DataTerm(smooth=self.smooth)
        misfit = self.objective.misfit.translated(self.A(self.start()) - self.value)
        return DataTerm(smooth=self.smooth, composite=[(misfit, self.A)])

    def find_dual(self, d: Tensor, solution: Any) -> Tensor:
        """Find the misfit's slope after the move d, from its gradient or else from a solution's dual variable."""
        if self.objective.misfit.lipschitz(self.value) is not None:
            return self.objective.misfit.gradient(self.value + self.A(d))
        return tree.leaves(solution.y)[-1]

    def minimise(self, smooth: Function, last: Solution | None, tol: float, max_iter: int, careful: Tensor) -> Solution:
        """Solve with the given smooth terms, from x and the other variables of the `last` step.

        The `careful` samples skip the solver's fast warm-up, which can swing under a heavy weight if it is cut short.
        """
        (g, K, first_order), scale, x = self.objective.prior, self.scale, self.start()

        def rescale(part: LinearOperator) -> LinearOperator:
            return _Rescaled(part, scale, part.norm(x) * tree.largest(scale))

        if scale[0].numel() > 1:
            # Only the first column acts on x. TGV's vector field keeps its units.
            rows = K.as_blocks()
            K = Block([[first and rescale(first), *rest] for first, *rest in rows]) if len(rows) > 1 else rescale(K)
        init, self.smooth = last and replace(last, x=x, lifted_dual=None), smooth

        def solve(method: Any) -> Solution:
            options = SolverOptions(method=method, tol=tol, max_iter=max_iter, init=init, use_gap=False)
            return self.solve(Prior(g, K, first_order), options)

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            if not careful.any():
                return solve("auto")
            return solve(STEADY) if careful.all() else _merge(careful, solve(STEADY), solve("auto"))


def _merge(chosen: Tensor, first: Solution, second: Solution) -> Solution:
    """Take the `chosen` samples from the first solution, and the others from the second."""
    names = ("x", "y", "auxiliary", "status_code", "iterations", "objective", "primal_residual", "dual_residual")
    pairs = {name: (getattr(first, name), getattr(second, name)) for name in names}
    return replace(first, **{name: tree.where(chosen, *pair) for name, pair in pairs.items() if pair[0] is not None})


class Move(NamedTuple):
    """Where a step has led, and how well its linear problem foretold the objective there. All else is (B,)."""

    x: Tensor
    jacobian: Jacobian
    # The factor for the damping, and whether the step had to be shortened because F was not finite.
    factor: Tensor
    blocked: Tensor


def _search_line(step: Step, x: Tensor, d: Tensor, dual: Tensor, mu: Tensor) -> Move:
    """Halve the step d from x until F and its derivative are finite and the objective has fallen."""
    objective, value, change = step.objective, step.value, step.A(d)
    # The linear problem's optimality says that the prior falls by at least this, so its value is never needed.
    fall, before = tree.dot(dual, change) + mu * tree.dot(d, d), objective.misfit(value)
    slack = ROUNDING * tree.eps(x) * (tree.norm(dual * value) + before.abs())
    length, blocked = tree.fill(x, 1.0), tree.fill(x, 0.0).bool()
    for left in reversed(range(MOST_HALVINGS)):
        moved = objective.box.prox(tree.add_scaled(x, length, step.scale * d), 1.0)
        jacobian = Jacobian(objective.forward, moved)
        gain, blocked = before - objective.misfit(jacobian.value) + length * fall + slack, blocked | ~jacobian.is_finite
        if (accepted := (jacobian.is_finite & (gain >= 0)) | (length == 0)).all():
            break
        length = torch.where(accepted, length, length / 2 * (left > 1))
    promise = before - objective.misfit(value + change) + fall
    factor = torch.where(gain >= GOOD_GAIN * promise, LESS_DAMPING, 1.0)
    poor = (length < 1) | (gain < POOR_GAIN * promise)
    return Move(moved, jacobian, torch.where(poor, MORE_DAMPING / length.clamp_min(0.25), factor), blocked)


def iterate(objective: Objective, x: Tensor, tol: float) -> Iterator[Solution]:
    """Yield the solution after each Gauss-Newton step from x, until all samples have stopped. Call it without autograd.

    A sample that has stopped stays as it is.
    """
    jacobian, last, result = Jacobian(objective.forward, x), None, None
    damping, size, idle = (tree.fill(x, value) for value in (FIRST_DAMPING, math.inf, 0.0))
    # Blank data have no size of their own, by which to tell rounding errors.
    running, least, sensitivity = idle == 0, tree.eps(x) * tree.norm(jacobian.value), x.real.new_zeros(())
    careful, most = ~running, round(PER_DIGIT * max(-math.log10(tol or TOL), 1))
    for count in itertools.count(1):
        # A channel whose effect fades must not get ever longer steps.
        sensitivity = torch.maximum(measure_sensitivity(jacobian, x), sensitivity / 2)
        step, curvature = Step(objective, jacobian, x, sensitivity), objective.measure_curvature(jacobian.value)
        steepness = curvature * torch.where((top := tree.largest(step.sensitivity)) > 0, top, 1.0) ** 2
        mu, budget = damping * steepness, min(FIRST_ITERATIONS + MORE_ITERATIONS * (count - 1), most)
        last = step.minimise(_SmoothPart(step, partial(tree.scale, factor=mu), mu), last, tol or TOL, budget, careful)
        d = tree.where(running & tree.norm(last.x).isfinite(), last.x - step.start(), torch.zeros_like(x))
        dual, change = step.find_dual(d, last), step.A(d)
        x, jacobian, factor, blocked = _search_line(step, x, d, dual, mu)

        # The step is the residual of the optimality condition, in the metric of the linear problem.
        residual, value = curvature * tree.dot(change, change) + mu * tree.dot(d, d), jacobian.value
        total, earlier = objective.evaluate(x, last.auxiliary, value), size
        size = torch.where(total.isnan(), objective.misfit(value), total).abs()
        rounded = residual <= curvature * (ROUNDING * tree.eps(x) * torch.maximum(least, tree.norm(value))) ** 2
        careful = careful | (running & (total > (1 + RISE) * earlier))
        level = (size - earlier).abs() <= tol * size
        idle = (idle + 1) * (rounded | level | (last.converged & (residual <= tol * size)))
        # Where the data say little of x, a linear problem is slow to meet its own test, so a plainer one stands in.
        solved = last.converged | ((idle >= KINK_STEPS) & (last.primal_residual**2 <= tol * size * steepness))
        # Damping shortens a step whatever the residual, so it must be slight or needed, and is allowed for. At a kink
        # of F the residual never vanishes, so less is asked there.
        exposed = ~blocked & ((damping <= SLIGHT_DAMPING) | (factor >= 1) | (last.iterations == 0))
        small = residual * damping.clamp_min(1) <= torch.where(idle >= KINK_STEPS, math.sqrt(tol), tol) * size
        met = ((idle > 0) & solved & exposed & small) | (rounded & (damping <= SLIGHT_DAMPING))
        code = last.status_code
        stuck = torch.where(code == Status.PRECISION_LIMIT, code, (damping > 1) * Status.STALLED) * (idle >= IDLE_STEPS)
        failed = (code == Status.INFEASIBLE) | (code == Status.UNBOUNDED) | (code == Status.OVERFLOW)
        # After a first step that was finite, an overflow says that the derivative of F grows without bound.
        code = torch.where((code == Status.OVERFLOW) & (count > 1), Status.STALLED, code)
        status = torch.where(failed, code, torch.where(met, Status.STATIONARY, stuck)) * (tol > 0)

        slope = objective.misfit.gradient(value) if objective.is_smooth else dual
        mismatch = step.scale * jacobian.adjoint(slope) - step.A.adjoint(dual) - tree.scale(d, mu)
        now = replace(last, x=x, status_code=status, iterations=torch.full_like(code, count), objective=total)
        now = replace(now, certified=running & False, gap=total * math.nan)
        now = replace(now, primal_residual=last.primal_residual + tree.norm(mismatch))
        yield (result := now if result is None else _merge(running, now, result))
        if not (running := result.status_code == Status.UNFINISHED).any():
            return
        damping = (damping * factor).clamp(LEAST_DAMPING, 1 / LEAST_DAMPING)


class _WithGradientOf(torch.autograd.Function):
    """An autograd function that gives x the gradient of `model`, and calls `complain` before it is used."""

    @staticmethod
    def forward(ctx: Any, model: Tensor, x: Tensor, complain: Callable[[], None]) -> Tensor:
        ctx.complain = complain
        return x.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Any:
        ctx.complain()
        return grad, None, None


def attach_gradient(objective: Objective, solution: Solution, tol: float) -> Tensor:
    """Refine a stationary x, and give it the gradient that the implicit function theorem gives it.

    That is the gradient of Newton's quadratic model at x, which has the second derivatives that Gauss-Newton drops.
    """
    forward, x, stationary = objective.forward, solution.x, solution.converged
    with torch.no_grad():
        if tol > (fine := max(tol / REFINEMENT, FINE_TOL)) and stationary.any():
            *_, solution = itertools.islice(iterate(objective, x, fine), REFINING_STEPS)
            x = tree.where(stationary, solution.x, x)
        jacobian = Jacobian(forward, x)
        step = Step(objective, jacobian, x, measure_sensitivity(jacobian, x))
        dual, scale = step.find_dual(torch.zeros_like(x), solution), step.scale
        second = jacobian.make_hessian(dual)

        def hessian(d: Tensor) -> Tensor:
            return scale * second(scale * d)

        bound = NORM_MARGIN * estimate_norm(lambda d: hessian(hessian(d)), x, NORM_STEPS)
    # The parameters of forward move its value, and the slope Jᴴ·dual.
    slope: Any = 0.0
    if (value := forward(x)).requires_grad:
        step.value, moving = value, scale * Jacobian(forward, x, attached=True).adjoint(dual)
        slope = moving - moving.detach()
    smooth = _SmoothPart(step, hessian, bound, slope)
    model = step.minimise(smooth, replace(solution, tol=None), tol or TOL, MODEL_ITERATIONS, stationary & False).x
    strayed = ~(tree.norm(model.detach() - step.start()) <= STRAY * tree.norm(step.start()))

    def complain() -> None:
        if tol == 0:
            raise ValueError("only a stationary point of a nonlinear problem has a gradient, so it needs tol > 0")
        if count := int((strayed | ~stationary).sum()):
            message = f"the gradient of {count} sample(s) may be far off, since x is not at an isolated local minimum; "
            warnings.warn(f"{message}lower tol, or raise max_iter or the weight.", ConvergenceWarning, 2)

    return _WithGradientOf.apply(scale * model, x, complain)
