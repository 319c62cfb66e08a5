"""Deciding whether a primal-dual pair is accurate enough, whichever method produced it."""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64, is_eager_cpu, is_traced
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.solvers.certificate import entrywise
from torchpdhg.solvers.certificate.verdict import Goal, Last, Verdict
from torchpdhg.solvers.certificate.zero import is_rounding
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.solution import Status
from torchpdhg.solvers.steps import largest_step

# With no gap, the objective error is at most ⟨residual, x − x*⟩ plus a computable term. The unknown ‖x − x*‖ is
# taken as a share of ‖x‖, or for an image of its distance from its mean. The residual tests guard the assumption.
IMAGE_SHARE, COMPLEX_IMAGE_SHARE, OTHER_SHARE = 0.04, 0.025, 0.1
# Preconditioned iterates are nearer than that, by about the root of the tolerance, down to this factor.
LEAST_NEARNESS = 0.04
# Their estimates are confirmed by the objective's fall since the last full test, so those begin this much sooner.
EARLY_SLACK = 3
ROUNDING = 16


class _Trial(NamedTuple):
    """One trial update from (x, y), which yields exact subgradients."""

    image: Tree
    gradient: Tree
    smooth_gradient: Tree | None
    primal_residual: Tree
    # A point of g's domain near Kx, at which y + σ·(Kx − point) is a subgradient.
    point: Tree
    # Kx − point.
    excess: Tree


class _Norms(NamedTuple):
    """Each part's length in the metric of the steps, in which the units of its entries cancel and ‖K‖ is near 1.

    They are taken once: on images each costs a tenth of an iteration.
    """

    x: Tree
    y: Tree
    image: Tree
    gradient: Tree
    primal_residual: Tree
    excess: Tree


class _Terms(NamedTuple):
    """What an estimate needs besides: g at the trial's point, and the subgradient there paired with the excess."""

    at_point: Tensor
    pairing: Tensor
    # The lengths of Kᴴy and ∇h(x); and where Kx is outside g's domain, those of the subgradient and the point.
    gradients: tuple[Tensor, ...]
    outside: Callable[[], tuple[Tree, Tree]]


class _Measured(NamedTuple):
    trial: _Trial
    norms: _Norms
    # f(x) and g(Kx).
    values: tuple[Tensor, Tensor]
    terms: Callable[[], _Terms]


def lengths(value: Tree, step: Tree, power: float) -> Tree:
    """‖step^power·value‖ for each part."""

    def leaf(part: Tensor, size: Tensor | float) -> Tensor:
        if isinstance(size, Tensor) and size.ndim and size.numel() > len(size):
            return tree.norm(part * size**power)
        return tree.norm(part) * largest_step(size, part) ** power

    return tree.apply(leaf, value, step)


def joined(norms: Tree) -> Tensor:
    """The norm of a whole variable, from those of its parts."""
    return reduce(torch.hypot, tree.leaves(norms))


def _paired(a: Tree, b: Tree) -> Tensor:
    """Σ‖aᵢ‖‖bᵢ‖ over the parts."""
    return reduce(torch.add, tree.leaves(tree.apply(torch.mul, a, b)))


class Certifier(NamedTuple):
    """The stopping test of one solve. Call it without autograd."""

    problem: Problem
    goal: Goal
    # ∇h at the x that it is asked about, if that is known.
    smooth_gradient: Tree = None

    def __call__(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, measures: Measures | None = None
    ) -> tuple[Verdict, Tensor]:
        """The verdict on (x, y), and the gap or error estimate behind it. A kernel's `measures` spare the work."""
        problem, goal = self.problem, self.goal
        measures = measures or problem.measured(x, y, tau, sigma, goal)
        if measures is not None and measures.status is not None:
            return Verdict(measures.status, measures.certified, *measures[:4]), measures.gap
        use_gap = goal.use_gap and not problem.structure.unmatched
        if measures is not None and use_gap:
            gap = measures.gap.clamp_min(0)
            proven = met = goal.is_met(measures.objective, error := gap)
            if measures.estimate is not None and not goal.certify:
                met = goal.is_met(measures.objective, error := measures.error)
            return _verdict(met, proven, measures.objective, gap, *measures[2:4]), error
        smooth = 0.0 if problem.h is None else problem.h(x)
        trial, norms, (rest, at_image), terms = (self._by_slabs if problem.slabs else self._whole)(x, y, tau, sigma)
        rest = rest + smooth
        if problem.structure.constrained and problem.structure.self_contained:
            at_image = torch.where(self._breaks_constraints(trial.image, sigma, norms), math.inf, at_image)
        gap = (
            rest
            + at_image
            - (self._lower_bound(x, y, trial.gradient, trial.smooth_gradient, smooth) if use_gap else math.nan)
        )
        gap = torch.where(gap.isfinite(), gap.clamp_min(0), math.nan)
        objective, error, trusted = rest + at_image, gap, gap.isfinite()
        if not (is_eager_cpu(gap) and trusted.all()):
            objective, estimate, small = self._estimate(x, tau, norms, terms(), rest, at_image)
            error, trusted = torch.where(trusted, gap, estimate), trusted | small
        noise = _noise(x, y, norms)
        close = goal.is_met(objective, error) & goal.is_met(objective, noise / 8)
        converged, gap = trusted & (close | objective.isnan()), gap + noise
        residuals = (
            _plain(norms.primal_residual, trial.primal_residual, tau),
            _plain(norms.excess, trial.excess, sigma),
        )
        verdict = _verdict(converged, goal.is_met(objective, gap), objective, gap, *residuals)
        if goal.tol > 0:
            verdict = self._with_zero(verdict, x, norms, at_image.isfinite(), trusted, error)
        if goal.tol > 0 and entrywise.applies(problem) and verdict.converged.any():
            holds = entrywise.rows_hold(problem, x, trial.image, sigma, goal.tol)
            if not verdict.certified.all():
                residuals = trial.primal_residual, trial.gradient
                holds = holds & (verdict.certified | entrywise.columns_hold(problem, x, y, *residuals, tau, goal.tol))
            verdict = verdict.only(holds | ~verdict.converged)
        if goal.certify and (verdict.converged & ~verdict.certified).any():
            verdict = self.repaired(verdict, x, y, tau, trial.gradient)
            unproven = verdict.converged & ~verdict.certified
            verdict = verdict._replace(status=torch.where(unproven, Status.UNFINISHED, verdict.status))
        return verdict, error

    def _whole(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> _Measured:
        return self._measured(x, y, tau, sigma, self.trial(x, y, tau, sigma))

    def _measured(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, trial: _Trial) -> _Measured:
        norms = _Norms(
            *(lengths(value, step, -0.5) for value, step in [(x, tau), (y, sigma)]),
            *(lengths(value, step, 0.5) for value, step in [(trial.image, sigma), (trial.gradient, tau)]),
            *(lengths(value, step, 0.5) for value, step in [(trial.primal_residual, tau), (trial.excess, sigma)]),
        )

        def terms() -> _Terms:
            subgradient, parts = tree.add_scaled(y, sigma, trial.excess), (joined(norms.gradient),) * 2
            if trial.smooth_gradient is not None:
                both = tree.sub(trial.gradient, trial.smooth_gradient), trial.smooth_gradient
                parts = joined(lengths(both[0], tau, 0.5)), joined(lengths(both[1], tau, 0.5))

            def outside() -> tuple[Tree, Tree]:
                return lengths(subgradient, sigma, -0.5), lengths(trial.point, sigma, 0.5)

            return _Terms(self.problem.g(trial.point), tree.dot(subgradient, trial.excess), parts, outside)

        return _Measured(trial, norms, (self.problem.f(x), self.problem.g(trial.image)), terms)

    def _by_slabs(self, x: Tensor, y: Tensor, tau: Tree, sigma: Tree) -> _Measured:
        """As `_whole`, for a g that is finite everywhere. The trial that it gives is the last slab's."""
        smooth_gradient, sums = cast(Function, self.problem.h).gradient(x), self.no_sums(x, y)
        for slab in self.problem.slabs:
            local = self._replace(smooth_gradient=slab.outer(smooth_gradient))
            trial = _Trial(*map(slab.inner, local.trial(slab.outer(x), slab.outer(y), tau, sigma)))
            sums = sums + self.sums(slab.of(x), slab.of(y), tau, sigma, trial)
        return _Measured(trial, *_from_sums(sums, x, y))

    def sums(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, trial: _Trial) -> Tensor:
        """All that is measured of one part of a volume, as (values, B) that add up over the parts."""
        own = self._measured(x, y, tau, sigma, trial)
        terms = own.terms()
        squares = torch.stack(tree.leaves((*terms.gradients, *own.norms))).square()
        return torch.cat([torch.stack([*own.values, terms.at_point, terms.pairing]), squares])

    @staticmethod
    def no_sums(x: Tree, y: Tree) -> Tensor:
        return tree.fill(x, 0.0).expand(6 + 3 * len(tree.leaves((x, y))), -1)

    def summary(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, sums: Tensor) -> tuple[Tensor, ...]:
        """The objective, its estimated error or NaN if that cannot be trusted yet, and the two residuals."""
        norms, (f, g), terms = _from_sums(sums, x, y)
        objective, estimate, small = self._estimate(x, tau, norms, terms(), f, g)
        residuals = _plain(norms.primal_residual, x, tau), _plain(norms.excess, y, sigma)
        return objective, torch.where(small, estimate, math.nan), *residuals

    def repaired(self, verdict: Verdict, x: Tree, y: Tree, tau: Tree, gradient: Tree | None = None) -> Verdict:
        """The verdict with a true gap where it had none, if the duals can be made feasible."""
        problem = self.problem
        if not verdict.gap.isnan().any() or problem.repair is None or not has_float64(verdict.gap):
            return verdict
        if gradient is None and problem.structure.has_f:
            gradient = problem.gradient(x, y)
        duals, gradient = [piece.dual(x, y, gradient, tau) for piece in problem.pieces], None
        gap = problem.repair._replace(slabs=problem.slabs).gap(x, duals)[0]
        gap = torch.where(verdict.gap.isnan(), gap, verdict.gap)
        proven = verdict.converged & self.goal.is_met(verdict.objective, gap)
        return verdict._replace(gap=gap, certified=verdict.certified | proven)

    def screen(self, x: Tree, y: Tree, tau: Tree, measures: Measures | None, last: Last) -> np.ndarray:
        """The samples that the full test may accept, for a fraction of its operations and one read of the device.

        One that had no gap is judged by the main part of its estimate, beside the objective that it had then.
        """
        problem = self.problem
        if measures is not None and last.gapped.all():
            objective, error = _read(measures.objective, measures.error)
        else:
            (gradient, smooth_gradient), values = self._gradients(x, y), []
            if last.gapped.any():
                smooth = 0.0 if problem.h is None else problem.h(x)
                value = problem.f(x) + problem.g(problem.K(x)) + smooth
                values += [value, value - self._lower_bound(x, y, gradient, smooth_gradient, smooth)]
            if not last.gapped.all():
                values.append(_paired(lengths(self._residual(x, gradient, tau), tau, 0.5), self._distances(x, tau)))
            read = _read(*values)
            objective = np.where(last.gapped, read[0], last.objective)
            error = np.where(last.gapped, read[min(1, len(read) - 1)], read[-1])
        slack = 1 if problem.preconditioner is None else EARLY_SLACK
        return ~((slack * self.goal.tol * abs(objective) < error) & (error < math.inf))

    def _breaks_constraints(self, image: Tree, sigma: Tree, norms: _Norms) -> Tensor:
        """Whether Kx lies outside g's domain in the metric of the steps, where no large entry hides a small one."""
        inside = self.problem.g.prox(image, torch.finfo(tree.real_dtype(tree.first(image))).tiny ** 0.5)
        return joined(lengths(tree.sub(image, inside), sigma, 0.5)) > ROUNDING * tree.eps(image) * joined(norms.x)

    def _gradients(self, x: Tree, y: Tree) -> tuple[Tree, Tree | None]:
        """Kᴴy + ∇h(x), and ∇h(x)."""
        gradient, h, smooth_gradient = self.problem.adjoint(y), self.problem.h, self.smooth_gradient
        if h is not None and smooth_gradient is None:
            smooth_gradient = h.gradient(x)
        return gradient if smooth_gradient is None else tree.add(gradient, smooth_gradient), smooth_gradient

    def _residual(self, x: Tree, gradient: Tree, tau: Tree) -> Tree:
        """The primal residual (x − prox_τf(x − τ·gradient))/τ, damped where h is strongly curved."""
        # With no f the residual is the gradient itself, which the trial update would round away beside a large x.
        problem = self.problem
        if problem.structure.has_f and problem.preconditioner is None:
            gradient = tree.divide(tree.sub(x, problem.f.prox(tree.add_scaled(x, tau, gradient, -1), tau)), tau)
        elif problem.structure.has_f:
            # The same by Moreau's identity, since a τ that suits the largest curvature is too short for the rest.
            gradient = tree.add(
                gradient, problem.f.prox_conjugate(tree.sub(tree.divide(x, tau), gradient), tree.reciprocal(tau))
            )
        return gradient if problem.damping is None else problem.damping(gradient)

    def trial(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> _Trial:
        problem = self.problem
        image, (gradient, smooth_gradient) = problem.K(x), self._gradients(x, y)
        point = problem.g.prox(tree.add(image, tree.divide(y, sigma)), tree.reciprocal(sigma))
        return _Trial(image, gradient, smooth_gradient, self._residual(x, gradient, tau), point, tree.sub(image, point))

    def _lower_bound(
        self, x: Tree, y: Tree, gradient: Tree, smooth_gradient: Tree | None, smooth: Tensor | float
    ) -> Tensor:
        """The dual objective at the largest multiple of y that is dual feasible."""
        f, g, h = self.problem.f, self.problem.g, self.problem.h
        descent = tree.scale(gradient, -1.0)
        scaling = f.dual_scaling(descent)
        if is_eager_cpu(scaling) and not (scaling > 0).any():
            return scaling * math.nan
        of_f, scaling = scaling, torch.minimum(scaling, g.dual_scaling(y))
        usable = scaling.nan_to_num(0.0)
        descent, share = tree.scale(descent, usable), scaling
        if h is not None and not h.traits.nonnegative:
            # Nothing bounds h* between zero and ∇h(x), so that part of the dual is not scaled.
            descent, share = tree.add_scaled(descent, 1 - usable, smooth_gradient, -1), torch.ones_like(share)
            scaling = torch.where(of_f < 1, math.nan, scaling)
        bound = -f.conjugate(descent) - g.conjugate(tree.scale(y, usable))
        if h is not None:
            # h* is convex, known at ∇h(x) by Fenchel's equality, and for a nonnegative h at most 0 at zero.
            bound = bound - share * (tree.dot(smooth_gradient, x) - smooth)
        return torch.where(scaling > 0, bound, math.nan)

    def _estimate(
        self, x: Tree, tau: Tree, norms: _Norms, terms: _Terms, rest: Tensor, at_image: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, an estimate of its error, and whether the KKT residuals are small."""
        tol, feasible = self.goal.tol, at_image.isfinite()
        objective = rest + torch.where(feasible, at_image, terms.at_point)
        dual_error = (at_image - terms.at_point - terms.pairing).abs()
        primal_error = _paired(norms.primal_residual, self._distances(x, tau))

        # With no objective to judge by, or no curvature to keep the solution near, the residuals must be smaller.
        known, noise = self.problem.structure, ROUNDING * tree.eps(x) * joined(norms.x)
        linear = not (known.curved or known.images)
        loose = torch.where(objective.isnan() | linear, tol, math.sqrt(tol))
        largest = reduce(torch.maximum, terms.gradients, 0.1 * joined(norms.y))
        small = joined(norms.primal_residual) <= loose * largest + noise * objective.isnan()
        if not (is_eager_cpu(feasible) and feasible.all()):
            subgradient, points = terms.outside()
            dual_error = torch.where(feasible, dual_error, _paired(subgradient, norms.excess))
            for excess, point, image in zip(*map(tree.leaves, (norms.excess, points, norms.image)), strict=True):
                size = reduce(torch.maximum, [point, image, 0.01 * joined(norms.x)])
                small = small & (feasible | (excess <= tol * size))
        return objective, dual_error + primal_error, small

    def _distances(self, x: Tree, tau: Tree) -> Tree:
        """How far each part of x is taken to be from the solution."""
        if not self.problem.structure.images:
            return tree.scale(lengths(x, tau, -0.5), OTHER_SHARE)
        centred = tree.apply(lambda part: part - part.mean(tuple(range(1, part.ndim)), keepdim=True), x)
        share = COMPLEX_IMAGE_SHARE if tree.first(x).is_complex() else IMAGE_SHARE
        if self.problem.preconditioner is not None:
            share *= min(max(5 * math.sqrt(self.goal.tol), LEAST_NEARNESS), 1)
        return tree.scale(tree.apply(self.problem.over_ranks, lengths(centred, tau, -0.5)), share)

    def _with_zero(
        self, verdict: Verdict, x: Tree, norms: _Norms, feasible: Tensor, trusted: Tensor, error: Tensor
    ) -> Verdict:
        """The verdict, with those samples accepted whose objective is zero but for rounding."""
        problem, noise, size = self.problem, ROUNDING * tree.eps(x), joined(norms.x)
        objective, gap = verdict.objective, verdict.gap
        if problem.structure.nonnegative:
            settled = joined(norms.primal_residual) <= noise * size
            zero = (settled | (objective == 0)) & (feasible | (joined(norms.excess) <= noise * size))
            if is_traced(zero) or not (zero & verdict.running).any():
                return verdict
            zero = zero & (is_rounding(problem.pieces, x) if problem.structure.self_contained else objective == 0)
            gap = torch.where(zero, torch.fmin(gap, objective), gap)
        else:
            zero = trusted & (objective.abs() + error <= noise * size * joined(norms.y))
        status = torch.where(zero & verdict.running, Status.OPTIMAL, verdict.status)
        return verdict._replace(status=status, certified=verdict.certified | (zero & gap.isfinite()), gap=gap)


def _from_sums(sums: Tensor, x: Tree, y: Tree) -> tuple[_Norms, tuple[Tensor, Tensor], Callable[[], _Terms]]:
    (f, g, at_point, pairing), (first, second, *sizes) = sums[:4], sums[4:].sqrt()
    terms = _Terms(at_point, pairing, (first, second), lambda: (tree.apply(lambda _: g * math.nan, y),) * 2)
    return _Norms(*tree.rebuild((x, y, y, x, x, y), sizes)), (f, g), lambda: terms


def _read(*values: Tensor) -> np.ndarray:
    return np.array(torch.stack(values).tolist())


def _verdict(converged: Tensor, proven: Tensor, objective: Tensor, gap: Tensor, *residuals: Tensor) -> Verdict:
    finite = residuals[0] + residuals[1] < math.inf
    converged = converged & finite & ~objective.isinf()
    status = torch.where(converged, Status.OPTIMAL, torch.where(finite, Status.UNFINISHED, Status.OVERFLOW))
    return Verdict(status, converged & proven, objective, gap, *residuals)


def _plain(norms: Tree, value: Tree, step: Tree) -> Tensor:
    """The Euclidean length, from the lengths in the metric of the steps."""

    def leaf(norm: Tensor, part: Tensor, size: Tensor | float) -> Tensor:
        diagonal = isinstance(size, Tensor) and size.ndim and size.numel() > len(size)
        return tree.norm(part) if diagonal else norm * largest_step(size, part) ** -0.5

    return joined(tree.apply(leaf, norms, value, step))


def _noise(x: Tree, y: Tree, norms: _Norms) -> Tensor:
    """An estimate of the rounding error of ⟨Kx, y⟩, and so of the objective and the gap."""
    entries = sum(leaf[0].numel() for leaf in tree.leaves(y))
    return tree.eps(x) * joined(norms.x) * joined(norms.y) / math.sqrt(entries)
