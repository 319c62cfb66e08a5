"""Comparing successive stopping tests, to detect iterates that diverge, that still drift, or that have stalled."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64
from torchpdhg.core.tree import Tree
from torchpdhg.functions import SeparableSum
from torchpdhg.functions.blur import find_bounded_blur_margins
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.analysis.pieces import VANISHING, Piece, sum_adjoints
from torchpdhg.solvers.certificate.entrywise import is_negligible, sum_terms
from torchpdhg.solvers.certificate.judge import join_parts, measure_parts
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Outcome, Status
from torchpdhg.solvers.steps import find_largest_step, measure_length

# The iteration at which tests are first compared.
FIRST_LOOK = 200
# The iterates have stalled if doubling the count has not brought the error to this share, and a step moves them by
# no more than this many rounding errors.
PROGRESS, STALL_ROUNDING = 0.8, 8
# A ray rules out any solution within this many times the size of the iterates, and must be this accurate.
REACH = 1000
RAY_ACCURACY = {torch.float32: 1e-5, torch.float64: 1e-8}
# A flat image has no contrast to be judged by, so this share of its norm counts as contrast.
LEAST_CONTRAST = 0.01
# A warm start counts as this many iterations, about as many as a point takes to gather most of its mass.
HEAD_START = 100


class Rays(NamedTuple):
    """A test for certificates that min φ(Ax) is infeasible or unbounded, from the direction of diverging iterates.

    It follows Applegate et al. (2024). All of it is in float64. `accuracy` is how nearly the direction must meet its
    conditions.
    """

    # Anything with `prox` and `prox_conjugate`.
    function: Any
    image: Callable[[Tree], Tree]
    adjoint: Callable[[Tree], Tree]
    # Steps that give lengths their units, with ‖Σ^½ A T^½‖ near 1.
    tau: Tree
    sigma: Tree
    accuracy: float

    def judge(self, x: Tree, duals: Tree, moved: Tree, duals_moved: Tree) -> Tensor:
        """Give the status INFEASIBLE or UNBOUNDED where the iterates' last move proves it, and UNFINISHED elsewhere."""
        # Where the duals run off too, the problem may be infeasible, which comes first.
        quiet = measure_length(duals_moved, self.sigma) <= 100 * self.accuracy * measure_length(moved, self.tau)
        unbounded = torch.where(quiet & self._is_descending(duals, moved), Status.UNBOUNDED, Status.UNFINISHED)
        return torch.where(self._is_separating(x, duals_moved), Status.INFEASIBLE, unbounded)

    def _is_separating(self, x: Tree, direction: Tree) -> Tensor:
        """Whether the dual direction certifies infeasibility: a w with Aᴴw = 0 separates A's range from φ's domain."""
        image, tiny = self.image(x), tree.apply(lambda step: VANISHING / step, self.sigma)
        beyond = tree.add(self.function.prox(image, tiny), tree.divide(direction, self.sigma))
        point = self.function.prox(beyond, tiny)
        normal = tree.scale(tree.sub(beyond, point), self.sigma)
        miss, margin = self.adjoint(normal), tree.dot(normal, tree.sub(image, point))
        doubt = _sum_magnitude_products(miss, x) + 1e-3 * self.accuracy * _sum_magnitude_products(normal, image)
        sizes = measure_length(normal, self.sigma), measure_length(direction, self.sigma), measure_length(x, self.tau)
        return self._is_proof(margin - REACH * doubt, measure_length(miss, tree.reciprocal(self.tau)), *sizes)

    def _is_descending(self, duals: Tree, direction: Tree) -> Tensor:
        """Whether the primal direction certifies unboundedness, in that φ(Ax) decreases without limit along it."""
        image, tiny = self.image(direction), tree.apply(lambda step: VANISHING * step, self.sigma)
        beyond = tree.add_scaled(self.function.prox_conjugate(duals, tiny), self.sigma, image)
        slope = self.function.prox_conjugate(beyond, tiny)
        miss = tree.sub(image, ray := tree.divide(tree.sub(beyond, slope), self.sigma))
        doubt = _sum_magnitude_products(miss, slope) + 1e-3 * self.accuracy * _sum_magnitude_products(ray, slope)
        size, margin = measure_length(direction, self.tau), -tree.dot(slope, ray) - REACH * doubt
        sizes = size, size, measure_length(slope, self.sigma)
        return self._is_proof(margin, measure_length(miss, tree.reciprocal(self.sigma)), *sizes)

    def _is_proof(self, margin: Tensor, miss: Tensor, size: Tensor, whole: Tensor, other: Tensor) -> Tensor:
        """Whether a candidate ray is a valid certificate: its margin exceeds rounding and its violation is negligible.

        `size`, `whole` and `other` are the lengths of the ray, of the direction that it is part of, and of the other
        variable.
        """
        # What the projection leaves of a direction that is no ray is only rounding, and so is a tiny margin.
        real = (size > self.accuracy * whole) & (margin > 1e-4 * self.accuracy * size * other)
        return real & (miss <= self.accuracy * size)


def _sum_magnitude_products(a: Tree, b: Tree) -> Tensor:
    """Compute Σ|aᵢ||bᵢ| for each sample, a bound on the inner product that is tighter than ‖a‖‖b‖."""
    return tree.dot(*tree.apply(torch.abs, (a, b)))


class Monitor(NamedTuple):
    """A detector of stalled or diverging samples, which compares errors each time the iteration count doubles."""

    next_look: int = FIRST_LOOK
    # The least error up to the last look, and up to now.
    earlier: Tensor | None = None
    least: Tensor | None = None
    # x and the pieces' duals at the last test, if a look is near and the problem may have no solution.
    iterates: Tree | None = None

    def update(self, problem: Problem, outcome: Outcome, error: Tensor, count: int) -> tuple["Monitor", Outcome]:
        """Record the test after `count` iterations, and stop the samples that have stalled or have no solution."""
        error = torch.where(error.isnan(), outcome.primal_residual + outcome.dual_residual, error)
        least = error if self.least is None else torch.fmin(self.least, error)
        if count < 0.8 * self.next_look:
            return self._replace(least=least), outcome
        point, known, iterates = outcome.point, problem.structure, None
        doubtful = known.self_contained and known.may_have_no_solution and has_float64(error) and problem.pieces
        if doubtful and (outcome.running & ~(outcome.gap < math.inf)).any():
            iterates = tree.double((outcome.x, tree.join(problem.find_duals(*point[:3]))))
        if count < self.next_look:
            return self._replace(least=least, iterates=iterates), outcome
        status = torch.full_like(outcome.status_code, Status.UNFINISHED)
        if self.earlier is not None and (flat := least >= PROGRESS * self.earlier).any():
            status = torch.where(flat & _is_stalled(problem, *point), Status.PRECISION_LIMIT, status)
        if iterates is not None and self.iterates is not None:
            ray = _build_rays(problem, *point).judge(*iterates, *tree.sub(iterates, self.iterates))
            status = torch.where(ray == Status.UNFINISHED, status, ray)
        status = torch.where(outcome.running, status, outcome.status_code)
        return Monitor(2 * count, least, least), outcome._replace(status_code=status)


def _is_stalled(problem: Problem, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """Whether one iteration changes (x, y) by no more than rounding error."""
    moved = tree.sub(problem.step_pdfp(x, y, tau, sigma), (x, y))
    if problem.h is None and not problem.structure.images:
        # Each entry beside its own terms, or a huge one would hide the progress of the rest.
        terms = tree.scale((sum_terms(problem, problem.K.H, y), sum_terms(problem, problem.K, x)), (tau, sigma))
        sizes = tree.apply(lambda entry, term: entry.abs() + term, (x, y), terms)
        return is_negligible(moved, sizes, 0.0, 0.0, tree.reciprocal((tau, sigma)))
    step, size = (problem.join_norms(join_parts(measure_parts(each, (tau, sigma), -0.5))) for each in (moved, (x, y)))
    return step <= STALL_ROUNDING * tree.eps(x) * size


def _build_rays(problem: Problem, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Rays:
    pieces, wide = [piece.widen(x) for piece in problem.pieces], tree.double(x)

    def find_step(piece: Piece) -> Tensor:
        step = tree.pick(sigma if piece.term == "g" else tree.reciprocal(tau), piece.place)
        if not is_identity(piece.inside) or not isinstance(step, Tensor):
            gain = 1.0 if piece.inside.traits.unitary else _estimate_gain(piece, wide)
            step = tree.spread(find_largest_step(step, x) / gain, piece(wide))
        return step.double()

    return Rays(
        SeparableSum(*(piece.function for piece in pieces)) if len(pieces) > 1 else pieces[0].function,
        lambda v: tree.join([piece(v) for piece in pieces]),
        lambda duals: sum_adjoints(pieces, tree.leaves(duals), wide),
        tau,
        tree.join([find_step(piece) for piece in pieces]),
        RAY_ACCURACY[tree.real_dtype(tree.first(x))],
    )


def _estimate_gain(piece: Piece, like: Tree) -> Tensor:
    """Estimate ‖Av‖²/‖v‖² for one summand's operator A, from a single random input v."""
    noise = tree.random_like(like)
    return (tree.norm(piece(noise)) / tree.norm(noise)).square().clamp_min(1e-100)


class Drift(NamedTuple):
    """An extra stopping test for deconvolution with bounds, which checks that x itself has stopped moving.

    `image` is None where the test does not apply. With a bound such as x ≥ 0, mass gathers into points that are far
    narrower than the kernel. That takes hundreds of iterations and hardly changes the objective, most of which is the
    noise where x is zero.
    """

    # The part of x that the data show, as it was at the last stopping test.
    image: Tensor | None
    iteration: int
    margins: tuple[tuple[int, int], ...] = ()
    # Which samples of a warm start had met this solve's tolerance.
    was_optimal: Tensor | None = None

    @staticmethod
    def start(problem: Problem, x: Tree, tol: float, was_optimal: Tensor | None = None) -> "Drift":
        margins = find_bounded_blur_margins(*problem.terms) if tol > 0 else None
        return Drift(None, 0) if margins is None else Drift(_crop(x, margins), 0, margins, was_optimal)

    def update(self, x: Tree, iteration: int, tol: float) -> tuple["Drift", Tensor | None]:
        """Record x, and mark the samples whose estimated relative distance from their limit is below √tol.

        A result of None marks all samples. A distance that falls as 1/k is k times its fall in one iteration.
        """
        if self.image is None or iteration == self.iteration:
            return self, self.was_optimal
        with torch.no_grad():
            image = _crop(x, self.margins)
            age = iteration + HEAD_START * (self.was_optimal is not None)
            distance = tree.norm(image - self.image) * age / (iteration - self.iteration)
            contrast = tree.norm(image - image.mean(tuple(range(1, image.ndim)), keepdim=True))
            moving = distance > math.sqrt(tol) * (contrast + LEAST_CONTRAST * tree.norm(image))
        return self._replace(image=image, iteration=iteration), ~moving


def _crop(x: Tree, margins: tuple[tuple[int, int], ...]) -> Tensor:
    image = tree.first(x).detach()
    for axis, (before, after) in enumerate(margins, -len(margins)):
        image = image.narrow(axis, before, image.shape[axis] - before - after)
    return image.clone()
