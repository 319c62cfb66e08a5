"""The arithmetic of the stopping test: weighted norms, the estimate of the error, and the verdict.

Nothing here calls a function or an operator of the problem, so on CUDA all of it takes a few launches.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.codegen import fuse
from torchpdhg.solvers.certificate.entrywise import ROUNDING
from torchpdhg.solvers.solution import Goal, Measures, Outcome, Status

# With no gap, the objective error is at most ⟨residual, x − x*⟩ plus a computable term. The unknown ‖x − x*‖ is
# taken as a share of ‖x‖, or for an image of its distance from its mean. The residual tests guard the assumption.
IMAGE_SHARE, COMPLEX_IMAGE_SHARE, OTHER_SHARE = 0.04, 0.025, 0.1
# Preconditioned iterates are nearer than that, by about the root of the tolerance, down to this factor.
LEAST_NEARNESS = 0.04


class Trial(NamedTuple):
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


class Norms(NamedTuple):
    """The step-size-weighted norms of x, y, Kx, the gradient and the residuals, for the stopping test.

    The weights make ‖K‖ ≈ 1. Each tensor has its own norm, taken once: on images it costs a tenth of an iteration.
    """

    x: Tree
    y: Tree
    image: Tree
    gradient: Tree
    primal_residual: Tree
    excess: Tree


class Terms(NamedTuple):
    """The intermediate values from which the objective's error is estimated when no duality gap is available.

    The first two are g at the trial's point, and ⟨subgradient there, excess⟩.
    """

    at_point: Tensor
    pairing: Tensor
    # The lengths of Kᴴy and ∇h(x); and where Kx is outside g's domain, those of the subgradient and the point.
    gradients: tuple[Tensor, ...]
    measure_outside: Callable[[], tuple[Tree, Tree]]


@fuse
def measure_parts(value: Tree, step: Tree, power: float) -> Tree:
    """Compute each sample's weighted norm ‖step^power·value‖, separately for each tensor if `value` is a tuple."""

    def measure(part: Tensor, size: Any) -> Tensor:
        if _is_diagonal(size):
            return tree.norm(part * size**power)
        return tree.norm(part) * _raise(size, power)

    return tree.apply(measure, value, step)


def _is_diagonal(step: Tensor | float) -> bool:
    return isinstance(step, Tensor) and step.ndim > 0 and step.numel() > len(step)


def _raise(step: Tensor | float, power: float) -> Tensor | float:
    """Raise a step size that is one number for each sample to a power, in float64."""
    return (tree.double(step.flatten() if step.ndim else step) if isinstance(step, Tensor) else step) ** power


def join_parts(norms: Tree) -> Tensor:
    """Combine the per-sample norms of several tensors into their joint Euclidean norm, √Σ normᵢ²."""
    return reduce(torch.hypot, tree.leaves(norms))


def _sum_products(a: Tree, b: Tree) -> Tensor:
    """Compute Σ aᵢ·bᵢ from two tuples of norms, which bounds an inner product by Cauchy-Schwarz."""
    return reduce(torch.add, tree.leaves(tree.apply(torch.mul, a, b)))


def unscale(norms: Tree, value: Tree, step: Tree) -> Tensor:
    """Compute each sample's Euclidean norm of `value`, reusing its step-weighted `norms` where the step is a scalar."""

    def measure(norm: Tensor, part: Tensor, size: Tensor | float) -> Tensor:
        return tree.norm(part) if _is_diagonal(size) else norm * _raise(size, -0.5)

    return join_parts(tree.apply(measure, norms, value, step))


def _conclude(met: Tensor, proven: Tensor, objective: Tensor, primal: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sample's status, an overflow if its residuals are not finite, and whether it is certified."""
    finite = primal + dual < math.inf
    met = met & finite & ~objective.isinf()
    return torch.where(met, Status.OPTIMAL, torch.where(finite, Status.UNFINISHED, Status.OVERFLOW)), met & proven


@fuse
def judge_measures(measures: Measures, goal: Goal) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Judge by a kernel's sums; return each sample's status, whether it is certified, its gap and its error."""
    gap = measures.gap.clamp_min(0)
    proven = met = goal.is_met(measures.objective, error := gap)
    if measures.estimate is not None and not goal.certify:
        met = goal.is_met(measures.objective, error := measures.error)
    return *_conclude(met, proven, measures.objective, *measures[2:4]), gap, error


class Judge(NamedTuple):
    """A primal-dual pair with its step sizes, and the few facts about its problem that the verdict depends on."""

    goal: Goal
    x: Tree
    y: Tree
    tau: Tree
    sigma: Tree
    # As in `Structure`.
    images: bool
    curved: bool
    nonnegative: bool
    preconditioned: bool
    # That of `Problem`, if other ranks hold the rest of x.
    join_norms: Callable[[Tensor], Tensor] | None

    @fuse
    def decide(
        self, trial: Trial, rest: Tensor, at_image: Tensor, gap: Tensor, estimated: bool, at_point: Any, *summed: Any
    ) -> tuple[Outcome, Tensor, Tensor]:
        """Return the stopping test's outcome, each sample's error, and the samples whose optimum may be zero.

        `rest` is f(x) + h(x), and g is `at_image` at Kx and `at_point` at the trial's point. `estimated` says that a
        gap may be missing. A volume's `Norms` and `Terms` come already `summed` over its slabs.
        """
        goal, x, y, tau, sigma = self[:5]
        norms = summed[0] if summed else self.measure(trial)
        objective, error, trusted = rest + at_image, gap, gap.isfinite()
        if estimated:
            terms = summed[1] if summed else self.find_terms(trial, norms, at_point)
            objective, estimate, small = self.estimate(norms, terms, rest, at_image)
            error, trusted = torch.where(trusted, gap, estimate), trusted | small
        # The rounding error of ⟨Kx, y⟩, and so of the objective and the gap.
        size = join_parts(norms.x)
        noise = tree.eps(x) * size * join_parts(norms.y) / math.sqrt(tree.count_entries(y))
        close = goal.is_met(objective, error) & goal.is_met(objective, noise / 8)
        converged, gap = trusted & (close | objective.isnan()), gap + noise
        residuals = (
            unscale(norms.primal_residual, x if summed else trial.primal_residual, tau),
            unscale(norms.excess, y if summed else trial.excess, sigma),
        )
        verdict = _conclude(converged, goal.is_met(objective, gap), objective, *residuals)
        rounding = ROUNDING * tree.eps(x) * size
        if self.nonnegative:
            settled = (join_parts(norms.primal_residual) <= rounding) | (objective == 0)
            zero = settled & (at_image.isfinite() | (join_parts(norms.excess) <= rounding))
        else:
            zero = trusted & (objective.abs() + error <= rounding * join_parts(norms.y))
        return Outcome(x, y, *verdict, objective, gap, *residuals, None, tau, sigma), error, zero

    @fuse
    def mark_infeasible(self, at_image: Tensor, image: Tree, inside: Tree) -> Tensor:
        """Make g's value infinite where Kx (`image`) is further than rounding error from its projection `inside`.

        The distance is weighted by the step sizes, so that no large entry hides a small one.
        """
        distance = join_parts(measure_parts(tree.sub(image, inside), self.sigma, 0.5))
        size = join_parts(measure_parts(self.x, self.tau, -0.5))
        return torch.where(distance > ROUNDING * tree.eps(image) * size, math.inf, at_image)

    @fuse
    def guess_error(self, residual: Tree) -> Tensor:
        """Estimate the main part of the objective's error, from the primal residual."""
        return _sum_products(measure_parts(residual, self.tau, 0.5), self._guess_distances())

    def measure(self, trial: Trial) -> Norms:
        tau, sigma = self.tau, self.sigma
        iterates = measure_parts((self.x, self.y), (tau, sigma), -0.5)
        values = trial.image, trial.gradient, trial.primal_residual, trial.excess
        return Norms(*iterates, *measure_parts(values, (sigma, tau, tau, sigma), 0.5))

    def find_terms(self, trial: Trial, norms: Norms, at_point: Tensor) -> Terms:
        subgradient, parts = tree.add_scaled(self.y, self.sigma, trial.excess), (join_parts(norms.gradient),) * 2
        if trial.smooth_gradient is not None:
            adjoint = measure_parts(tree.sub(trial.gradient, trial.smooth_gradient), self.tau, 0.5)
            parts = join_parts(adjoint), join_parts(measure_parts(trial.smooth_gradient, self.tau, 0.5))

        def measure_outside() -> tuple[Tree, Tree]:
            return measure_parts(subgradient, self.sigma, -0.5), measure_parts(trial.point, self.sigma, 0.5)

        return Terms(at_point, tree.dot(subgradient, trial.excess), parts, measure_outside)

    def estimate(self, norms: Norms, terms: Terms, rest: Tensor, at_image: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the objective, its error estimated without a duality gap, and whether the KKT residuals are small."""
        tol, feasible = self.goal.tol, at_image.isfinite()
        objective = rest + torch.where(feasible, at_image, terms.at_point)
        dual_error = (at_image - terms.at_point - terms.pairing).abs()
        primal_error = _sum_products(norms.primal_residual, self._guess_distances())

        # With no objective to judge by, or no curvature to keep the solution near, the residuals must be smaller.
        linear, noise = not (self.curved or self.images), ROUNDING * tree.eps(self.x) * join_parts(norms.x)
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
        if not self.images:
            return tree.scale(measure_parts(x, tau, -0.5), OTHER_SHARE)
        centred = tree.apply(lambda part: part - part.mean(tuple(range(1, part.ndim)), keepdim=True), x)
        share = COMPLEX_IMAGE_SHARE if tree.first(x).is_complex() else IMAGE_SHARE
        if self.preconditioned:
            share *= min(max(5 * math.sqrt(self.goal.tol), LEAST_NEARNESS), 1)
        norms = measure_parts(centred, tau, -0.5)
        return tree.scale(norms if self.join_norms is None else tree.apply(self.join_norms, norms), share)
