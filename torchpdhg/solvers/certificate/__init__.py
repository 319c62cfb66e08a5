"""Deciding whether a primal-dual pair is accurate enough, whichever method produced it."""

import math
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu, is_traced
from torchpdhg.core.preparation import replay
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.kernels.codegen import fuse
from torchpdhg.solvers.analysis.repair import tidy_gap
from torchpdhg.solvers.certificate.entrywise import check_entries, is_rounding
from torchpdhg.solvers.certificate.judge import Judge, Norms, Terms, Trial, join_parts, judge_measures, unscale
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Measures, Outcome, Status

# The estimates of preconditioned iterates are confirmed by the objective's fall since the last full test, so those
# begin this much sooner.
EARLY_SLACK = 3
# What is left of a trial update whose sums a kernel has taken.
NO_TRIAL = Trial(*[None] * 6)


class LastTest(NamedTuple):
    """Each sample's most recent stopping test, with the parts that the host needs in NumPy."""

    running: np.ndarray
    gapped: np.ndarray  # Whether the sample had a duality gap.
    # On the device: whether it was running, its gap, its objective, and the iteration of the test.
    results: tuple[Tensor, ...]

    @staticmethod
    def record(outcome: Outcome, earlier: Any, tested: Tensor | None) -> "LastTest":
        """Keep a stopping test's results; samples outside the mask `tested` keep their `earlier` results."""
        results = outcome.running, outcome.gap, outcome.objective, outcome.iterations
        results = results if tested is None else tree.where(tested, results, earlier.results)
        running, gap = np.array(torch.stack(results[:2]).tolist())
        return LastTest(running > 0, np.isfinite(gap), results)

    def keep_running(self, kept: Tensor) -> "LastTest":
        """Drop the samples that have finished. `kept` holds the indices of the others."""
        results = tree.select(self.results, kept, len(self.running))
        return LastTest(self.running[self.running], self.gapped[self.running], results)


@fuse
def confirm(outcome: Outcome, last: tuple[Tensor, ...], tol: float) -> Outcome:
    """Revoke convergence for uncertified samples whose objective is still changing too fast since the `last` results.

    An error that falls as 1/k² is k/2 times its fall in one iteration.
    """
    (*_, before, then), objective, now = last, outcome.objective, outcome.iterations
    error = (before - objective).abs() * now / (2 * (now - then))
    return outcome.resume(outcome.converged & ~outcome.certified & (error > tol * objective.abs()))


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
            status, certified, gap, error = judge_measures(measures, goal)
            objective, _, primal, dual, _ = measures
            return Outcome(x, y, status, certified, objective, gap, primal, dual, None, tau, sigma), error
        trial, (outcome, error, zero) = replay(self._judge_by_trial, use_gap)
        if goal.tol > 0:
            outcome = self._accept_zero(outcome, zero)
            outcome = check_entries(problem, outcome, trial.image, trial.gradient, trial.primal_residual, goal.tol)
        if goal.certify and (outcome.converged & ~outcome.certified).any():
            outcome = repair_gap(problem, goal, outcome, None if problem.slabs else trial.gradient)
            outcome = outcome.resume(outcome.converged & ~outcome.certified)
        return outcome, error

    def _judge_by_trial(self, use_gap: bool) -> tuple[Trial, tuple[Outcome, Tensor, Tensor]]:
        """Take a trial update, and give it with the outcome, the error, and the samples whose objective may be zero."""
        problem, x = self.problem, self.x
        judge, known, smooth = self._make_judge(), problem.structure, 0.0 if problem.h is None else problem.h(x)
        trial, sums = self._sum_slabs() if problem.slabs else (NO_TRIAL, problem.sum_trial(*self[2:6]))
        if sums is not None:
            *summed, rest, at_image = self._unpack(sums)
        else:
            trial, summed = self.try_update(), []
            rest, at_image = problem.f(x), problem.g(trial.image)
        if known.constrained and known.self_contained:
            inside = problem.g.prox(trial.image, torch.finfo(tree.real_dtype(tree.first(trial.image))).tiny ** 0.5)
            at_image = judge.mark_infeasible(at_image, trial.image, inside)
        if use_gap and trial is NO_TRIAL:
            # The one feasible dual that such iterates reach is zero, and its objective is zero too.
            bound: Any = tree.fill(x, 0.0).masked_fill(join_parts(cast(Norms, summed[0]).y) != 0, math.nan)
        else:
            bound = self._bound_below(trial.gradient, trial.smooth_gradient, smooth) if use_gap else math.nan
        rest, gap = _find_gap(rest, smooth, at_image, bound)
        # Where every sample has a gap, no estimate is needed. Only the CPU can tell that for nothing.
        estimated = not (is_eager_cpu(gap) and gap.isfinite().all())
        at_point = problem.g(trial.point) if estimated and not summed else None
        return trial, judge.decide(trial, rest, at_image, gap, estimated, at_point, *summed)

    def _make_judge(self) -> Judge:
        problem, known = self.problem, self.problem.structure
        facts = known.images, known.curved, known.nonnegative, problem.preconditioner is not None
        return Judge(*self[1:6], *facts, problem.join_norms if problem.sharded else None)

    def _sum_slabs(self) -> tuple[Trial, Tensor]:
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

    def sum_part(self, trial: Trial) -> Tensor:
        """Compute the stopping test's function values and squared norms on one slab of a volume.

        They are (values, B) sums that add up over the slabs.
        """
        judge, f, g = self._make_judge(), self.problem.f(self.x), self.problem.g(trial.image)
        terms = judge.find_terms(trial, norms := judge.measure(trial), self.problem.g(trial.point))
        squares = torch.stack(tree.leaves((*terms.gradients, *norms))).square()
        return torch.cat([torch.stack([f, g, terms.at_point, terms.pairing]), squares])

    def _unpack(self, sums: Tensor) -> tuple[Norms, Terms, Tensor, Tensor]:
        """Split the sums accumulated over a volume's slabs into norms, the error estimate's inputs, f(x) and g(Kx)."""
        x, y = self.x, self.y
        (f, g, at_point, pairing), (first, second, *sizes) = sums[:4], sums[4:].sqrt()
        terms = Terms(at_point, pairing, (first, second), lambda: (tree.apply(lambda _: g * math.nan, y),) * 2)
        return Norms(*tree.rebuild((x, y, y, x, x, y), sizes)), terms, f, g

    def summarise(self, sums: Tensor, gap: Tensor) -> Measures:
        """Compute a volume's objective, residuals and error estimate from the sums accumulated over its slabs.

        An untrusted estimate is NaN.
        """
        norms, terms, f, g = self._unpack(sums)
        objective, estimate, small = self._make_judge().estimate(norms, terms, f, g)
        residuals = unscale(norms.primal_residual, self.x, self.tau), unscale(norms.excess, self.y, self.sigma)
        return Measures(objective, gap, *residuals, torch.where(small, estimate, math.nan))

    def screen(self, measures: Any, last: LastTest) -> Tensor:
        """Run a cheap pre-test that marks the running samples which might pass the full stopping test.

        A sample that had no gap is judged by the main part of its estimate, beside the objective that it had then.
        """
        problem, x = self.problem, self.x
        if problem.sums_trials:
            return last.results[0]
        tol = self.goal.tol * (1 if problem.preconditioner is None else EARLY_SLACK)
        if measures is not None and last.gapped.all():
            return _may_pass(last.results, tol, measures, None)
        (gradient, smooth_gradient), measures, guess = self._compute_gradients(), None, None
        if last.gapped.any():
            smooth = 0.0 if problem.h is None else problem.h(x)
            value = problem.f(x) + problem.g(problem.K(x)) + smooth
            measures = Measures(value, value - self._bound_below(gradient, smooth_gradient, smooth), value, value)
        if not last.gapped.all():
            guess = self._make_judge().guess_error(self._compute_residual(gradient))
        return _may_pass(last.results, tol, measures, guess)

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

    def try_update(self) -> Trial:
        """Take one trial primal and dual update from (x, y), and return the resulting gradients and residuals."""
        image, (gradient, smooth_gradient) = self.problem.K(self.x), self._compute_gradients()
        dual = _try_dual_update(self.problem.g, image, self.y, self.sigma)
        return Trial(image, gradient, smooth_gradient, self._compute_residual(gradient), *dual)

    def _bound_below(self, gradient: Tree, smooth_gradient: Tree | None, smooth: Tensor | float) -> Tensor | float:
        """Bound the optimum from below by the dual objective at the largest multiple of y that is dual feasible."""
        f, g, h = self.problem.f, self.problem.g, self.problem.h
        if type(f).conjugate is Function.conjugate:
            return math.nan
        descent = tree.scale(gradient, -1.0)
        scaling = f.dual_scaling(descent)
        if is_eager_cpu(scaling) and not (scaling > 0).any():
            return scaling * math.nan
        of_h = None if h is None else (self.x, smooth_gradient, smooth, h.traits.nonnegative)
        return _evaluate_dual(f, g, self.y, descent, scaling, of_h)

    def _accept_zero(self, outcome: Outcome, zero: Tensor) -> Outcome:
        """Mark as optimal the samples whose objective is zero up to rounding error, of the candidates `zero`."""
        # A tolerance relative to the objective can never be met at zero.
        problem, x, objective, gap = self.problem, outcome.x, outcome.objective, outcome.gap
        if problem.structure.nonnegative:
            if is_traced(zero) or not (zero & outcome.running).any():
                return outcome
            zero = zero & (is_rounding(problem.pieces, x) if problem.structure.self_contained else objective == 0)
            gap = torch.where(zero, torch.fmin(gap, objective), gap)
        status = torch.where(zero & outcome.running, Status.OPTIMAL, outcome.status_code)
        return outcome._replace(status_code=status, certified=outcome.certified | (zero & gap.isfinite()), gap=gap)


@fuse
def _try_dual_update(g: Function, image: Tree, y: Tree, sigma: Tree) -> tuple[Tree, Tree]:
    """Find the point of g's domain that a dual update from y leads to, and how far Kx (`image`) lies beyond it."""
    point = g.prox(tree.add(image, tree.divide(y, sigma)), tree.reciprocal(sigma))
    return point, tree.sub(image, point)


@fuse
def _evaluate_dual(f: Function, g: Function, y: Tree, descent: Tree, of_f: Tensor, smooth: Any) -> Tensor:
    """Evaluate the dual objective at the largest feasible multiple of y, which for f alone is `of_f`.

    `smooth` is None, or x with ∇h(x), h(x), and whether h is never negative.
    """
    scaling = torch.minimum(of_f, g.dual_scaling(y))
    usable, (x, smooth_gradient, value, nonnegative) = scaling.nan_to_num(0.0), smooth or (None, None, 0.0, True)
    descent, share = tree.scale(descent, usable), scaling
    if not nonnegative:
        # Nothing bounds h* between zero and ∇h(x), so that part of the dual is not scaled.
        descent, share = tree.add_scaled(descent, 1 - usable, smooth_gradient, -1), torch.ones_like(share)
        scaling = torch.where(of_f < 1, math.nan, scaling)
    bound = -f.conjugate(descent) - g.conjugate(tree.scale(y, usable))
    if smooth is not None:
        # h* is convex, known at ∇h(x) by Fenchel's equality, and for a nonnegative h at most 0 at zero.
        bound = bound - share * (tree.dot(smooth_gradient, x) - value)
    return torch.where(scaling > 0, bound, math.nan)


@fuse
def _find_gap(at_x: Tensor, smooth: Any, at_image: Tensor, bound: Any) -> tuple[Tensor, Tensor]:
    """Return f(x) + h(x), and the objective's distance from a lower bound; NaN where that is not finite."""
    return (rest := at_x + smooth), tidy_gap(rest + at_image - bound)


@fuse
def _may_pass(last: tuple[Tensor, ...], tol: float, measures: Measures | None, guess: Any) -> Tensor:
    """Mark the running samples that are not plainly short of `tol`, by their gap if they had one, or by a `guess`."""
    running, gap, before, _ = last
    objective, error = (before, guess) if measures is None else (measures.objective, measures.error)
    if measures is not None and guess is not None:
        objective, error = tree.where(gap.isfinite(), (objective, error), (before, guess))
    return running & ~((tol * objective.abs() < error) & (error < math.inf))


def repair_gap(problem: Problem, goal: Goal, outcome: Outcome, gradient: Tree = None) -> Outcome:
    """Compute a duality gap for the samples that lack one, by making their dual variables feasible if possible."""
    if not outcome.gap.isnan().any() or problem.repair is None or not has_float64(outcome.gap):
        return outcome
    duals = problem.find_duals(outcome.x, outcome.y, outcome.tau, gradient)
    repair = problem.repair._replace(slabs=problem.slabs)
    # The gap alone, since no graph can return the generator that comes with it.
    gap = replay(lambda x: repair.bound_gap(x, duals)[0], outcome.x)
    gap, certified = _take_gap(outcome[2:6], goal, gap)
    return outcome._replace(gap=gap, certified=certified)


@fuse
def _take_gap(results: tuple[Tensor, ...], goal: Goal, repaired: Tensor) -> tuple[Tensor, Tensor]:
    """Fill in the missing gaps, and return the gaps with the samples that are now certified."""
    status, certified, objective, gap = results
    gap = torch.where(gap.isnan(), repaired, gap)
    return gap, certified | ((status == Status.OPTIMAL) & goal.is_met(objective, gap))


def start_sums(x: Tree, y: Tree) -> Tensor:
    """Return a zeroed accumulator for the stopping test's function values and squared norms over a volume's slabs."""
    return tree.fill(x, 0.0).expand(6 + 3 * len(tree.leaves((x, y))), -1)
