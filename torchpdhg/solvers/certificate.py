"""Deciding whether a primal-dual pair is accurate enough, whichever method produced it."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import readable
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.steps import largest_step

# With no gap, the objective error is at most ⟨residual, x − x*⟩ plus a computable term. The unknown
# ‖x − x*‖ is taken as this share of ‖x‖; the residual test in `_estimate` guards the assumption.
DISTANCE_SHARE = 0.02
FLOOR_DISCOUNT = 0.2
ROUNDING = 16


class Verdict(NamedTuple):
    converged: Tensor
    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor


class _Probe(NamedTuple):
    """One trial update from (x, y), which yields exact subgradients."""

    image: Tree
    force: Tree
    slope: Tree | None
    primal_residual: Tree
    # A point of g's domain near Kx, at which y + σ·(Kx − point) is a subgradient.
    point: Tree
    # Kx − point.
    excess: Tree


class _Norms(NamedTuple):
    """The norm of each part of these variables, taken once: on images each costs a tenth of an iteration."""

    x: Tree
    y: Tree
    image: Tree
    force: Tree
    primal_residual: Tree
    excess: Tree
    # A low estimate of ‖K‖, since τσ‖K‖² is near 1.
    gain: Tensor


class Certifier:
    """The stopping test of one solve."""

    def __init__(self, problem: Problem, tol: float, use_gap: bool = True) -> None:
        self.problem, self.tol, self.use_gap = problem, tol, use_gap and not problem.structure.unmatched
        # The largest energy seen so far, against which an objective counts as zero.
        self.peak: Tensor | None = None

    def __call__(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, measures: Measures | None = None) -> Verdict:
        """Call without autograd. `measures` spares the work when a kernel has done it."""
        if measures is not None and self.use_gap:
            gap = measures.gap.clamp_min(0)
            return Verdict(gap <= self.tol * measures.objective, measures.objective, gap, *measures[2:])
        problem, probe = self.problem, self._probe(x, y, tau, sigma)
        lengths = tree.apply(tree.norm, (x, y, probe.image, probe.force, probe.primal_residual, probe.excess))
        norms = _Norms._make((*lengths, (largest_step(tau, x) * largest_step(sigma, x)).rsqrt()))
        smooth = 0.0 if problem.h is None else problem.h(x)
        rest, at_image = problem.f(x) + smooth, problem.g(probe.image)
        gap = rest + at_image - (self._lower_bound(x, y, probe, smooth) if self.use_gap else math.nan)
        gap = torch.where(gap.isfinite(), gap.clamp_min(0), math.nan)
        objective, error, balanced = rest + at_image, gap, gap.isfinite()
        if not (readable(gap) and balanced.all()):
            objective, estimate, plausible = self._estimate(x, y, tau, sigma, probe, norms, rest, at_image)
            error, balanced = torch.where(balanced, gap, estimate), balanced | plausible
        accurate = error <= self.tol * objective.abs()
        zero = self._is_zero(x, tau, probe, norms, objective, error)
        converged = (balanced & (accurate | objective.isnan())) | zero
        residuals = _joined(norms.primal_residual), _joined(norms.excess)
        return Verdict(converged & ~objective.isinf() & (sum(residuals) < math.inf), objective, gap, *residuals)

    def _probe(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> _Probe:
        problem = self.problem
        image, force = problem.K(x), problem.adjoint(y)
        slope = None if problem.h is None else problem.h.gradient(x)
        force = force if slope is None else tree.add(force, slope)
        moved = problem.f.prox(tree.add_scaled(x, tau, force, -1), tau)
        point = problem.g.prox(tree.add(image, tree.divide(y, sigma)), tree.reciprocal(sigma))
        return _Probe(image, force, slope, tree.divide(tree.sub(x, moved), tau), point, tree.sub(image, point))

    def _lower_bound(self, x: Tree, y: Tree, probe: _Probe, smooth: Tensor | float) -> Tensor:
        """The dual objective at the largest multiple of y that is dual feasible."""
        f, g, h = self.problem.f, self.problem.g, self.problem.h
        pull = tree.scale(probe.force, -1.0)
        shrink = f._dual_shrink(pull)
        if readable(shrink) and not (shrink > 0).any():
            return shrink * math.nan
        shrink = torch.minimum(shrink, g._dual_shrink(y))
        usable = shrink.nan_to_num(0.0)
        bound = -f.conjugate(tree.scale(pull, usable)) - g.conjugate(tree.scale(y, usable))
        if h is not None:
            # h* is convex, known at ∇h(x) by Fenchel's equality, and at most −inf h at zero.
            rest = torch.where(shrink < 1, 0.0 if h._nonnegative else -math.inf, 0.0)
            bound = bound - shrink * (tree.dot(probe.slope, x) - smooth) + rest
        return torch.where(shrink > 0, bound, math.nan)

    def _estimate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, probe: _Probe, norms: _Norms, rest: Tensor, at_image: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, an estimate of its error, and whether the KKT residuals are small."""
        subgradient = tree.add_scaled(y, sigma, probe.excess)
        at_point, feasible = self.problem.g(probe.point), at_image.isfinite()
        objective = rest + torch.where(feasible, at_image, at_point)
        dual_error = (at_image - at_point - tree.dot(subgradient, probe.excess)).abs()
        residual, primal_error = (
            _joined(norms.primal_residual),
            DISTANCE_SHARE * _paired(norms.primal_residual, norms.x),
        )
        # A residual at the level of rounding cannot fall further, and then counts for less.
        rounding = tree.eps(x) * tree.norm(tree.divide(x, tau))
        primal_error = torch.where(residual <= 4 * rounding, FLOOR_DISCOUNT * primal_error, primal_error)

        # With no objective to judge by, the residuals themselves must reach the tolerance.
        loose = torch.where(objective.isnan(), self.tol, math.sqrt(self.tol))
        forces = _joined(norms.force)
        if probe.slope is not None:
            forces = torch.maximum(tree.norm(tree.sub(probe.force, probe.slope)), tree.norm(probe.slope))
        forces = torch.maximum(forces, 0.1 * norms.gain * _joined(norms.y))
        plausible = residual <= loose * forces + ROUNDING * rounding * objective.isnan()
        if not (readable(feasible) and feasible.all()):
            violation = _paired(tree.apply(tree.norm, subgradient), norms.excess)
            dual_error = torch.where(feasible, dual_error, violation)
            for excess, point, image in zip(*map(tree.leaves, (norms.excess, probe.point, norms.image)), strict=True):
                size = reduce(torch.maximum, [tree.norm(point), image, 0.01 * norms.gain * _joined(norms.x)])
                plausible = plausible & (feasible | (excess <= self.tol * size))
        return objective, dual_error + primal_error, plausible

    def _is_zero(self, x: Tree, tau: Tree, probe: _Probe, norms: _Norms, objective: Tensor, error: Tensor) -> Tensor:
        """Whether x has settled on an optimum of zero, which no relative test can accept."""
        size, noise = _joined(norms.x), ROUNDING * tree.eps(x)
        energy = torch.maximum(objective.abs(), _paired(norms.image, norms.y)).nan_to_num(0.0, 0.0)
        # Kx and Kᴴy may both vanish at the optimum, as in a fair game; their rounding errors do not.
        pull = torch.maximum(_joined(norms.force), norms.gain * _joined(norms.y))
        energy = torch.maximum(energy, pull * size)
        self.peak = energy if self.peak is None else torch.maximum(self.peak, energy)
        small = torch.maximum(objective.abs(), error) <= noise * self.peak
        if readable(small) and not small.any():
            return small
        settled = tree.norm(tree.scale(probe.primal_residual, tau)) <= noise * size
        return small & settled & (_joined(norms.excess) <= noise * torch.maximum(_joined(norms.image), size))


def _joined(norms: Tree) -> Tensor:
    return reduce(torch.hypot, tree.leaves(norms))


def _paired(a: Tree, b: Tree) -> Tensor:
    """Σ‖aᵢ‖‖bᵢ‖ over the parts, which does not depend on the units of any part."""
    return reduce(torch.add, tree.leaves(tree.apply(torch.mul, a, b)))
