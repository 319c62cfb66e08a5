"""Deciding whether a primal-dual pair is accurate enough, whichever method produced it."""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu, is_traced
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.solvers.certificate.entrywise import ROUNDING, check_entries, is_rounding
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Measures, Outcome, Status
from torchpdhg.solvers.steps import find_largest_step

# With no gap, the objective error is at most ⟨residual, x − x*⟩ plus a computable term. The unknown ‖x − x*‖ is
# taken as a share of ‖x‖, or for an image of its distance from its mean. The residual tests guard the assumption.
IMAGE_SHARE, COMPLEX_IMAGE_SHARE, OTHER_SHARE = 0.04, 0.025, 0.1
# Preconditioned iterates are nearer than that, by about the root of the tolerance, down to this factor.
LEAST_NEARNESS = 0.04
# Their estimates are confirmed by the objective's fall since the last full test, so those begin this much sooner.
EARLY_SLACK = 3


class _Trial(NamedTuple):
    """The results of one trial PDHG update from (x, y): Kx, the gradients and the residuals.

    They yield exact subgradients. `image` is Kx.
    """

    image: Tree
    gradient: Tree
    smooth_gradient: Tree | None
    primal_residual: Tree
    # A point of g's domain near Kx, at which y + σ·(Kx − point) is a subgradient.
    point: Tree
    # Kx − point.
    excess: Tree


class _Norms(NamedTuple):
    """The step-size-weighted norms of x, y, Kx, the gradient and the residuals, for the stopping test.

    The weights make ‖K‖ ≈ 1. Each tensor has its own norm, taken once: on images it costs a tenth of an iteration.
    """

    x: Tree
    y: Tree
    image: Tree
    gradient: Tree
    primal_residual: Tree
    excess: Tree


class _Terms(NamedTuple):
    """The intermediate values from which the objective's error is estimated when no duality gap is available.

    The first two are g at the trial's point, and ⟨subgradient there, excess⟩.
    """

    at_point: Tensor
    pairing: Tensor
    # The lengths of Kᴴy and ∇h(x); and where Kx is outside g's domain, those of the subgradient and the point.
    gradients: tuple[Tensor, ...]
    measure_outside: Callable[[], tuple[Tree, Tree]]


class LastTest(NamedTuple):
    """A NumPy record of each sample's most recent stopping test, such as its objective and iteration number."""

    running: np.ndarray
    gapped: np.ndarray  # Whether the sample had a duality gap.
    objective: np.ndarray
    iteration: np.ndarray

    @staticmethod
    def record(outcome: Outcome, iteration: int, earlier: Any, tested: np.ndarray | None) -> "LastTest":
        """Copy a stopping test's results to NumPy; samples outside the mask `tested` keep their `earlier` results."""
        running, gap, objective = _read(outcome.running, outcome.gap, outcome.objective)
        now = LastTest(running > 0, np.isfinite(gap), objective, np.full(len(gap), iteration))
        return now if tested is None else LastTest(*(np.where(tested, *two) for two in zip(now, earlier, strict=True)))

    def confirm(self, outcome: Outcome, iteration: int, tol: float) -> Outcome:
        """Revoke convergence for uncertified samples whose objective is still changing too fast since the last test.

        An error that falls as 1/k² is k/2 times its fall in one iteration.
        """
        objective = outcome.objective
        before, then = objective.new_tensor(self.objective), objective.new_tensor(self.iteration)
        error = (before - objective).abs() * iteration / (2 * (iteration - then))
        return outcome.resume(outcome.converged & ~outcome.certified & (error > tol * objective.abs()))


def measure_parts(value: Tree, step: Tree, power: float) -> Tree:
    """Compute each sample's weighted norm ‖step^power·value‖, separately for each tensor if `value` is a tuple."""

    def measure(part: Tensor, size: Any) -> Tensor:
        if _is_diagonal(size):
            return tree.norm(part * size**power)
        return tree.norm(part) * find_largest_step(size, part) ** power

    return tree.apply(measure, value, step)


def _is_diagonal(step: Tensor | float) -> bool:
    return isinstance(step, Tensor) and step.ndim > 0 and step.numel() > len(step)


def join_parts(norms: Tree) -> Tensor:
    """Combine the per-sample norms of several tensors into their joint Euclidean norm, √Σ normᵢ²."""
    return reduce(torch.hypot, tree.leaves(norms))


def _sum_products(a: Tree, b: Tree) -> Tensor:
    """Compute Σ aᵢ·bᵢ from two tuples of norms, which bounds an inner product by Cauchy-Schwarz."""
    return reduce(torch.add, tree.leaves(tree.apply(torch.mul, a, b)))


class Certifier(NamedTuple):
    """The stopping test of a primal-dual pair (x, y), in norms weighted by the step sizes. Call it without autograd."""

    problem: Problem
    goal: Goal
    x: Tree
    y: Tree
    tau: Tree
    sigma: Tree
    # ∇h(x), if that is known.
    smooth_gradient: Tree = None

    def judge(self, measures: Any = None) -> tuple[Outcome, Tensor]:
        """Run the stopping test on (x, y), and return its outcome with each sample's duality gap or estimated error.

        A kernel's `Measures` spare the work, and the `Outcome` of a method that judges by itself stands as it is.
        """
        problem, goal, x, y, tau, sigma, _ = self
        if isinstance(measures := measures or problem.measure(x, y, tau, sigma, goal), Outcome):
            return measures, measures.gap
        use_gap = goal.use_gap and not problem.structure.unmatched
        if measures is not None and use_gap:
            gap = measures.gap.clamp_min(0)
            proven = met = goal.is_met(measures.objective, error := gap)
            if measures.estimate is not None and not goal.certify:
                met = goal.is_met(measures.objective, error := measures.error)
            return self._conclude(met, proven, measures.objective, gap, *measures[2:4]), error
        smooth = 0.0 if problem.h is None else problem.h(x)
        if problem.slabs:
            trial, sums = self._sum_slabs()
            norms, terms, rest, at_image = self._unpack(sums)
        else:
            trial, terms = self.try_update(), None
            norms, rest, at_image = self._measure(trial), problem.f(x), problem.g(trial.image)
        rest = rest + smooth
        if problem.structure.constrained and problem.structure.self_contained:
            at_image = torch.where(self._is_infeasible(trial.image, norms), math.inf, at_image)
        objective = rest + at_image
        gap = objective - (self._bound_below(trial.gradient, trial.smooth_gradient, smooth) if use_gap else math.nan)
        error = gap = torch.where(gap.isfinite(), gap.clamp_min(0), math.nan)
        trusted = gap.isfinite()
        if not (is_eager_cpu(gap) and trusted.all()):
            terms = self._find_terms(trial, norms) if terms is None else terms
            objective, estimate, small = self._estimate(norms, terms, rest, at_image)
            error, trusted = torch.where(trusted, gap, estimate), trusted | small
        # The rounding error of ⟨Kx, y⟩, and so of the objective and the gap.
        entries = sum(leaf[0].numel() for leaf in tree.leaves(y))
        noise = tree.eps(x) * join_parts(norms.x) * join_parts(norms.y) / math.sqrt(entries)
        close = goal.is_met(objective, error) & goal.is_met(objective, noise / 8)
        converged, gap = trusted & (close | objective.isnan()), gap + noise
        primal = _unscale(norms.primal_residual, trial.primal_residual, tau)
        dual = _unscale(norms.excess, trial.excess, sigma)
        outcome = self._conclude(converged, goal.is_met(objective, gap), objective, gap, primal, dual)
        if goal.tol > 0:
            outcome = self._accept_zero(outcome, norms, at_image.isfinite(), trusted, error)
            outcome = check_entries(problem, outcome, trial.image, trial.gradient, trial.primal_residual, goal.tol)
        if goal.certify and (outcome.converged & ~outcome.certified).any():
            outcome = repair_gap(problem, goal, outcome, None if problem.slabs else trial.gradient)
            outcome = outcome.resume(outcome.converged & ~outcome.certified)
        return outcome, error

    def _conclude(self, met: Tensor, proven: Tensor, objective: Tensor, gap: Tensor, *residuals: Tensor) -> Outcome:
        """Build the stopping test's `Outcome`, and mark the samples whose residuals are not finite as overflowed."""
        primal, dual = residuals
        finite = primal + dual < math.inf
        met = met & finite & ~objective.isinf()
        status = torch.where(met, Status.OPTIMAL, torch.where(finite, Status.UNFINISHED, Status.OVERFLOW))
        return Outcome(self.x, self.y, status, met & proven, objective, gap, primal, dual, None, self.tau, self.sigma)

    def _measure(self, trial: _Trial) -> _Norms:
        tau, sigma = self.tau, self.sigma
        iterates = measure_parts((self.x, self.y), (tau, sigma), -0.5)
        values = trial.image, trial.gradient, trial.primal_residual, trial.excess
        return _Norms(*iterates, *measure_parts(values, (sigma, tau, tau, sigma), 0.5))

    def _find_terms(self, trial: _Trial, norms: _Norms) -> _Terms:
        subgradient, parts = tree.add_scaled(self.y, self.sigma, trial.excess), (join_parts(norms.gradient),) * 2
        if trial.smooth_gradient is not None:
            adjoint = measure_parts(tree.sub(trial.gradient, trial.smooth_gradient), self.tau, 0.5)
            parts = join_parts(adjoint), join_parts(measure_parts(trial.smooth_gradient, self.tau, 0.5))

        def measure_outside() -> tuple[Tree, Tree]:
            return measure_parts(subgradient, self.sigma, -0.5), measure_parts(trial.point, self.sigma, 0.5)

        return _Terms(self.problem.g(trial.point), tree.dot(subgradient, trial.excess), parts, measure_outside)

    def _sum_slabs(self) -> tuple[_Trial, Tensor]:
        """Sum the stopping test's function values and squared norms over a large volume, one slab at a time.

        Return the last slab's trial update and the sums. The term g(Kx) must hold no constraint.
        """
        x, y = self.x, self.y
        smooth_gradient, sums = cast(Function, self.problem.h).gradient(x), start_sums(x, y)
        for slab in self.problem.slabs:
            wide = self._replace(x=slab.cut_wide(x), y=slab.cut_wide(y), smooth_gradient=slab.cut_wide(smooth_gradient))
            trial = slab.trim(wide.try_update())
            sums = sums + self._replace(x=slab.cut(x), y=slab.cut(y)).sum_part(trial)
        return trial, sums

    def sum_part(self, trial: _Trial) -> Tensor:
        """Compute the stopping test's function values and squared norms on one slab of a volume.

        They are (values, B) sums that add up over the slabs.
        """
        norms, f, g = self._measure(trial), self.problem.f(self.x), self.problem.g(trial.image)
        terms = self._find_terms(trial, norms)
        squares = torch.stack(tree.leaves((*terms.gradients, *norms))).square()
        return torch.cat([torch.stack([f, g, terms.at_point, terms.pairing]), squares])

    def _unpack(self, sums: Tensor) -> tuple[_Norms, _Terms, Tensor, Tensor]:
        """Split the sums accumulated over a volume's slabs into norms, the error estimate's inputs, f(x) and g(Kx)."""
        x, y = self.x, self.y
        (f, g, at_point, pairing), (first, second, *sizes) = sums[:4], sums[4:].sqrt()
        terms = _Terms(at_point, pairing, (first, second), lambda: (tree.apply(lambda _: g * math.nan, y),) * 2)
        return _Norms(*tree.rebuild((x, y, y, x, x, y), sizes)), terms, f, g

    def summarise(self, sums: Tensor, gap: Tensor) -> Measures:
        """Compute a volume's objective, residuals and error estimate from the sums accumulated over its slabs.

        An untrusted estimate is NaN.
        """
        norms, terms, f, g = self._unpack(sums)
        objective, estimate, small = self._estimate(norms, terms, f, g)
        residuals = _unscale(norms.primal_residual, self.x, self.tau), _unscale(norms.excess, self.y, self.sigma)
        return Measures(objective, gap, *residuals, torch.where(small, estimate, math.nan))

    def screen(self, measures: Any, last: LastTest) -> np.ndarray:
        """Run a cheap pre-test that marks the samples which might pass the full stopping test.

        It reads the device once. A sample that had no gap is judged by the main part of its estimate, beside the
        objective that it had then.
        """
        problem, x = self.problem, self.x
        if measures is not None and last.gapped.all():
            objective, error = _read(measures.objective, measures.error)
        else:
            (gradient, smooth_gradient), values = self._compute_gradients(), []
            if last.gapped.any():
                smooth = 0.0 if problem.h is None else problem.h(x)
                value = problem.f(x) + problem.g(problem.K(x)) + smooth
                values += [value, value - self._bound_below(gradient, smooth_gradient, smooth)]
            if not last.gapped.all():
                residual = measure_parts(self._compute_residual(gradient), self.tau, 0.5)
                values.append(_sum_products(residual, self._guess_distances()))
            read = _read(*values)
            objective = np.where(last.gapped, read[0], last.objective)
            error = np.where(last.gapped, read[min(1, len(read) - 1)], read[-1])
        slack = 1 if problem.preconditioner is None else EARLY_SLACK
        return ~((slack * self.goal.tol * abs(objective) < error) & (error < math.inf))

    def _is_infeasible(self, image: Tree, norms: _Norms) -> Tensor:
        """Whether Kx (`image`) breaks a constraint in the term g(Kx) by more than rounding error.

        The distance is weighted by the step sizes, so that no large entry hides a small one.
        """
        inside = self.problem.g.prox(image, torch.finfo(tree.real_dtype(tree.first(image))).tiny ** 0.5)
        distance = join_parts(measure_parts(tree.sub(image, inside), self.sigma, 0.5))
        return distance > ROUNDING * tree.eps(image) * join_parts(norms.x)

    def _compute_gradients(self) -> tuple[Tree, Tree | None]:
        """Compute the Lagrangian's gradient Kᴴy + ∇h(x), and also ∇h(x) by itself."""
        gradient, h, smooth_gradient = self.problem.adjoint(self.y), self.problem.h, self.smooth_gradient
        if h is not None and smooth_gradient is None:
            smooth_gradient = h.gradient(self.x)
        return gradient if smooth_gradient is None else tree.add(gradient, smooth_gradient), smooth_gradient

    def _compute_residual(self, gradient: Tree) -> Tree:
        """Compute the primal residual (x − prox_τf(x − τ·gradient))/τ for the stopping test."""
        # With no f the residual is the gradient itself, which the trial update would round away beside a large x.
        problem, x, tau = self.problem, self.x, self.tau
        if problem.structure.has_f and problem.preconditioner is None:
            gradient = tree.divide(tree.sub(x, problem.f.prox(tree.add_scaled(x, tau, gradient, -1), tau)), tau)
        elif problem.structure.has_f:
            # The same by Moreau's identity, since a τ that suits the largest curvature is too short for the rest.
            ascent = tree.sub(tree.divide(x, tau), gradient)
            gradient = tree.add(gradient, problem.f.prox_conjugate(ascent, tree.reciprocal(tau)))
        # Damp the frequencies at which the smooth term's Hessian is largest.
        return gradient if problem.damping is None else problem.damping(gradient)

    def try_update(self) -> _Trial:
        """Take one trial primal and dual update from (x, y), and return the resulting gradients and residuals."""
        image, (gradient, smooth_gradient) = self.problem.K(self.x), self._compute_gradients()
        point = self.problem.g.prox(tree.add(image, tree.divide(self.y, self.sigma)), tree.reciprocal(self.sigma))
        return _Trial(image, gradient, smooth_gradient, self._compute_residual(gradient), point, tree.sub(image, point))

    def _bound_below(self, gradient: Tree, smooth_gradient: Tree | None, smooth: Tensor | float) -> Tensor:
        """Bound the optimum from below by the dual objective at the largest multiple of y that is dual feasible."""
        f, g, h = self.problem.f, self.problem.g, self.problem.h
        descent = tree.scale(gradient, -1.0)
        scaling = f.dual_scaling(descent)
        if is_eager_cpu(scaling) and not (scaling > 0).any():
            return scaling * math.nan
        of_f, scaling = scaling, torch.minimum(scaling, g.dual_scaling(self.y))
        usable = scaling.nan_to_num(0.0)
        descent, share = tree.scale(descent, usable), scaling
        if h is not None and not h.traits.nonnegative:
            # Nothing bounds h* between zero and ∇h(x), so that part of the dual is not scaled.
            descent, share = tree.add_scaled(descent, 1 - usable, smooth_gradient, -1), torch.ones_like(share)
            scaling = torch.where(of_f < 1, math.nan, scaling)
        bound = -f.conjugate(descent) - g.conjugate(tree.scale(self.y, usable))
        if h is not None:
            # h* is convex, known at ∇h(x) by Fenchel's equality, and for a nonnegative h at most 0 at zero.
            bound = bound - share * (tree.dot(smooth_gradient, self.x) - smooth)
        return torch.where(scaling > 0, bound, math.nan)

    def _estimate(self, norms: _Norms, terms: _Terms, rest: Tensor, at_image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the objective, its error estimated without a duality gap, and whether the KKT residuals are small."""
        tol, feasible = self.goal.tol, at_image.isfinite()
        objective = rest + torch.where(feasible, at_image, terms.at_point)
        dual_error = (at_image - terms.at_point - terms.pairing).abs()
        primal_error = _sum_products(norms.primal_residual, self._guess_distances())

        # With no objective to judge by, or no curvature to keep the solution near, the residuals must be smaller.
        known, noise = self.problem.structure, ROUNDING * tree.eps(self.x) * join_parts(norms.x)
        linear = not (known.curved or known.images)
        loose = torch.where(objective.isnan() | linear, tol, math.sqrt(tol))
        largest = reduce(torch.maximum, terms.gradients, 0.1 * join_parts(norms.y))
        small = join_parts(norms.primal_residual) <= loose * largest + noise * objective.isnan()
        if not (is_eager_cpu(feasible) and feasible.all()):
            subgradient, points = terms.measure_outside()
            dual_error = torch.where(feasible, dual_error, _sum_products(subgradient, norms.excess))
            for excess, point, image in zip(*map(tree.leaves, (norms.excess, points, norms.image)), strict=True):
                size = reduce(torch.maximum, [point, image, 0.01 * join_parts(norms.x)])
                small = small & (feasible | (excess <= tol * size))
        return objective, dual_error + primal_error, small

    def _guess_distances(self) -> Tree:
        """Guess how far each tensor of x is from the solution, as a heuristic fraction of that tensor's norm."""
        x, tau = self.x, self.tau
        if not self.problem.structure.images:
            return tree.scale(measure_parts(x, tau, -0.5), OTHER_SHARE)
        centred = tree.apply(lambda part: part - part.mean(tuple(range(1, part.ndim)), keepdim=True), x)
        share = COMPLEX_IMAGE_SHARE if tree.first(x).is_complex() else IMAGE_SHARE
        if self.problem.preconditioner is not None:
            share *= min(max(5 * math.sqrt(self.goal.tol), LEAST_NEARNESS), 1)
        return tree.scale(tree.apply(self.problem.join_norms, measure_parts(centred, tau, -0.5)), share)

    def _accept_zero(self, outcome: Outcome, norms: _Norms, inside: Tensor, trusted: Tensor, error: Tensor) -> Outcome:
        """Mark as optimal the samples whose objective is zero up to rounding error."""
        # A tolerance relative to the objective can never be met at zero.
        problem, x, objective, gap = self.problem, outcome.x, outcome.objective, outcome.gap
        noise, size = ROUNDING * tree.eps(x), join_parts(norms.x)
        if problem.structure.nonnegative:
            settled = join_parts(norms.primal_residual) <= noise * size
            zero = (settled | (objective == 0)) & (inside | (join_parts(norms.excess) <= noise * size))
            if is_traced(zero) or not (zero & outcome.running).any():
                return outcome
            zero = zero & (is_rounding(problem.pieces, x) if problem.structure.self_contained else objective == 0)
            gap = torch.where(zero, torch.fmin(gap, objective), gap)
        else:
            zero = trusted & (objective.abs() + error <= noise * size * join_parts(norms.y))
        status = torch.where(zero & outcome.running, Status.OPTIMAL, outcome.status_code)
        return outcome._replace(status_code=status, certified=outcome.certified | (zero & gap.isfinite()), gap=gap)


def repair_gap(problem: Problem, goal: Goal, outcome: Outcome, gradient: Tree = None) -> Outcome:
    """Compute a duality gap for the samples that lack one, by making their dual variables feasible if possible."""
    missing = outcome.gap.isnan()
    if not missing.any() or problem.repair is None or not has_float64(outcome.gap):
        return outcome
    duals = problem.find_duals(outcome.x, outcome.y, outcome.tau, gradient)
    gap = problem.repair._replace(slabs=problem.slabs).bound_gap(outcome.x, duals)[0]
    gap = torch.where(missing, gap, outcome.gap)
    proven = outcome.converged & goal.is_met(outcome.objective, gap)
    return outcome._replace(gap=gap, certified=outcome.certified | proven)


def start_sums(x: Tree, y: Tree) -> Tensor:
    """Return a zeroed accumulator for the stopping test's function values and squared norms over a volume's slabs."""
    return tree.fill(x, 0.0).expand(6 + 3 * len(tree.leaves((x, y))), -1)


def _read(*values: Tensor) -> np.ndarray:
    return np.array(torch.stack(values).tolist())


def _unscale(norms: Tree, value: Tree, step: Tree) -> Tensor:
    """Compute each sample's Euclidean norm of `value`, reusing its step-weighted `norms` where the step is a scalar."""

    def measure(norm: Tensor, part: Tensor, size: Tensor | float) -> Tensor:
        return tree.norm(part) if _is_diagonal(size) else norm * find_largest_step(size, part) ** -0.5

    return join_parts(tree.apply(measure, norms, value, step))
