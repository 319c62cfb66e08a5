"""Deciding whether a primal-dual pair is accurate enough, whichever method produced it."""

import math
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._checks import readable
from torchpdhg._tree import Tree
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


class Certifier:
    """The stopping test of one solve."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        # The largest energy seen so far, against which an objective counts as zero.
        self.peak: Tensor | None = None

    def __call__(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, measures: Measures | None = None) -> Verdict:
        """Call without autograd. `measures` spares the work when a kernel has done it."""
        if measures is not None:
            gap = measures.gap.clamp_min(0)
            return Verdict(gap <= self.tol * measures.objective, measures.objective, gap, *measures[2:])
        problem, probe = self.problem, self._probe(x, y, tau, sigma)
        smooth = 0.0 if problem.h is None else problem.h(x)
        rest, at_image = problem.f(x) + smooth, problem.g(probe.image)
        gap = rest + at_image - self._lower_bound(x, y, probe, smooth)
        gap = torch.where(gap.isfinite(), gap.clamp_min(0), math.nan)
        objective, error, balanced = rest + at_image, gap, gap.isfinite()
        if not (readable(gap) and balanced.all()):
            objective, estimate, plausible = self._estimate(x, y, tau, sigma, probe, rest, at_image)
            error, balanced = torch.where(balanced, gap, estimate), balanced | plausible
        accurate = error <= self.tol * objective.abs()
        converged = (balanced & (accurate | objective.isnan())) | self._is_zero(x, y, tau, probe, objective, error)
        residuals = tree.norm(probe.primal_residual), tree.norm(tree.sub(probe.image, probe.point))
        return Verdict(converged & ~objective.isinf() & (sum(residuals) < math.inf), objective, gap, *residuals)

    def _probe(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> _Probe:
        problem = self.problem
        image, force = problem.K(x), problem.adjoint(y)
        slope = None if problem.h is None else problem.h.gradient(x)
        force = force if slope is None else tree.add(force, slope)
        moved = problem.f.prox(tree.add_scaled(x, tau, force, -1), tau)
        point = problem.g.prox(tree.add(image, tree.divide(y, sigma)), tree.reciprocal(sigma))
        return _Probe(image, force, slope, tree.divide(tree.sub(x, moved), tau), point)

    def _lower_bound(self, x: Tree, y: Tree, probe: _Probe, smooth: Tensor | float) -> Tensor:
        """The dual objective at the largest multiple of y that is dual feasible."""
        f, g, h = self.problem.f, self.problem.g, self.problem.h
        pull = tree.scale(probe.force, -1.0)
        shrink = torch.minimum(f._dual_shrink(pull), g._dual_shrink(y))
        usable = shrink.nan_to_num(0.0)
        bound = -f.conjugate(tree.scale(pull, usable)) - g.conjugate(tree.scale(y, usable))
        if h is not None:
            # h* is convex, known at ∇h(x) by Fenchel's equality, and at most −inf h at zero.
            rest = torch.where(shrink < 1, (1 - shrink) * h._least(), 0.0)
            bound = bound - shrink * (tree.dot(probe.slope, x) - smooth) + rest
        return torch.where(shrink > 0, bound, math.nan)

    def _estimate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, probe: _Probe, rest: Tensor, at_image: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The objective, an estimate of its error, and whether the KKT residuals are small."""
        problem = self.problem
        excess = tree.sub(probe.image, probe.point)
        subgradient = tree.add_scaled(y, sigma, excess)
        at_point, feasible = problem.g(probe.point), at_image.isfinite()
        objective = rest + torch.where(feasible, at_image, at_point)
        dual_error = torch.where(
            feasible,
            (at_image - at_point - tree.dot(subgradient, excess)).abs(),
            _paired_norms(subgradient, excess),
        )
        primal_error = DISTANCE_SHARE * _paired_norms(probe.primal_residual, x)
        # A residual at the level of rounding cannot fall further, and then counts for less.
        rounding = tree.eps(x) * tree.norm(tree.divide(x, tau))
        at_floor = tree.norm(probe.primal_residual) <= 4 * rounding
        estimate = dual_error + torch.where(at_floor, FLOOR_DISCOUNT * primal_error, primal_error)

        # With no objective to judge by, the residuals themselves must reach the tolerance.
        loose = torch.where(objective.isnan(), self.tol, math.sqrt(self.tol))
        pulled = tree.norm(probe.force if probe.slope is None else tree.sub(probe.force, probe.slope))
        # A low estimate of ‖K‖, since τσ‖K‖² is near 1.
        gain = (largest_step(tau, x) * largest_step(sigma, x)).rsqrt()
        forces = torch.maximum(pulled, 0.1 * gain * tree.norm(y))
        if probe.slope is not None:
            forces = torch.maximum(forces, tree.norm(probe.slope))
        plausible = tree.norm(probe.primal_residual) <= loose * forces + ROUNDING * rounding * objective.isnan()
        for part, point, image in zip(*map(tree.leaves, (excess, probe.point, probe.image)), strict=True):
            size = reduce(torch.maximum, [tree.norm(point), tree.norm(image), 0.01 * gain * tree.norm(x)])
            plausible = plausible & (feasible | (tree.norm(part) <= self.tol * size))
        return objective, estimate, plausible

    def _is_zero(self, x: Tree, y: Tree, tau: Tree, probe: _Probe, objective: Tensor, error: Tensor) -> Tensor:
        """Whether x has settled on an optimum of zero, which no relative test can accept."""
        energy = torch.maximum(objective.abs(), _paired_norms(probe.image, y)).nan_to_num(0.0, 0.0)
        energy = torch.maximum(energy, tree.norm(probe.force) * tree.norm(x))
        self.peak = energy if self.peak is None else torch.maximum(self.peak, energy)
        noise = ROUNDING * tree.eps(x)
        settled = tree.norm(tree.scale(probe.primal_residual, tau)) <= noise * tree.norm(x)
        excess = tree.norm(tree.sub(probe.image, probe.point))
        settled = settled & (excess <= noise * torch.maximum(tree.norm(probe.image), tree.norm(x)))
        return settled & (torch.maximum(objective.abs(), error) <= noise * self.peak)


def _paired_norms(a: Tree, b: Tree) -> Tensor:
    """Σ‖aᵢ‖‖bᵢ‖ over the parts, which does not depend on the units of any part."""
    pairs = zip(tree.leaves(a), tree.leaves(b), strict=True)
    return reduce(torch.add, [tree.norm(u) * tree.norm(v) for u, v in pairs])
