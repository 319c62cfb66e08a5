"""Finishing a solve by Newton steps in float64, until optimality, infeasibility or unboundedness is certified.

The method is the proximal method of multipliers, with semismooth Newton steps inside (Li, Sun and Toh 2018). It is
PDHG with each update made implicit, so that the steps may grow without limit, and needs only the proxes.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.analysis.pieces import VANISHING, assemble_dual, cast_like, flatten, unflatten
from torchpdhg.solvers.certificate.entrywise import ROW_SHARE, is_rounding
from torchpdhg.solvers.certificate.monitor import Rays
from torchpdhg.solvers.polish.interior import list_interiors
from torchpdhg.solvers.polish.segments import Segments
from torchpdhg.solvers.polish.systems import Dense, Pattern, Sparse, System, find_pattern
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Outcome, Status

# σ grows after a round of few Newton steps, and falls after one that is cut short at MANY_STEPS. τ grows in any case,
# and alone, and faster, when it is what holds the round back.
FEW_STEPS, MANY_STEPS, GROWTH = 8, 30, 8.0
# The most that σ may exceed the balance of the duals and Ax by, since it multiplies the rounding of Ax.
MOST_GROWTH = 1e8
# A round ends when what a Newton step still gains is this share of what the round has moved, squared.
ROUND_SHARE = 0.01
SEARCHES = 40
# Limits on the Newton steps of one attempt, and on their estimated time.
MOST_STEPS, MOST_SECONDS = 300, 20
# The answer and its proof are exact for a matrix whose entries differ from the problem's by this share at most.
BACKWARD_ERROR = 1e-10
# The share of the tolerance that is aimed at, which leaves the rest for rounding the answer.
AIM = 0.01
# x as the prox of f gives it, from x and a point of φ's domain.
Place = Callable[[Tensor, Tensor], Tensor]


class Round(NamedTuple):
    """The iterates after one outer iteration of the proximal method of multipliers, and how far they moved.

    The duals are a subgradient at `point`, which is near Ax.
    """

    ended: Tensor
    x: Tensor
    duals: Tensor
    point: Tensor
    moved: Tensor
    duals_moved: Tensor


class Newton:
    """The state of the proximal method of multipliers on min φ(Ax), for a batch of samples."""

    def __init__(self, system: System, x: Tensor, duals: Tensor) -> None:
        self.system, self.x, self.anchor, self.duals = system, x, x, duals
        self.columns, self.rows = system.equilibrate()
        image = system.forward(x)
        self.balance = self._find_balance(duals, image, system.prox(image, VANISHING / self.rows), 1.0)
        self.primal_factor, self.dual_factor = GROWTH**2 / self.balance, self.balance
        self.count, self.rounds = torch.zeros_like(x[:, 0]), torch.zeros_like(x[:, 0])

    def _find_balance(self, duals: Tensor, image: Tensor, point: Tensor, fallback: Tensor | float) -> Tensor:
        size = torch.maximum(image.abs(), point.abs())
        balance = (tree.dot(duals / self.rows, duals) / tree.dot(size * self.rows, size)).sqrt()[:, None]
        return torch.where((balance > 0) & balance.isfinite(), balance, fallback)

    def step(self, active: Tensor) -> Round | None:
        """Take one semismooth Newton step, and return the iterates if it ends some sample's outer iteration, else None.

        Only the `active` samples move.
        """
        system, x, tau, sigma = self.system, self.x, self.columns * self.primal_factor, self.rows * self.dual_factor
        image = system.forward(x)
        ascent = self.duals + sigma * image
        duals, drift = system.prox_conjugate(ascent, sigma), (x - self.anchor) / tau
        slope = system.adjoint(duals) + drift
        direction, response = system.linearise(ascent, sigma, tau, -slope)
        direction = direction * active[:, None]
        along, gain = system.forward(direction), -tree.dot(slope, direction)

        def compute_slope(length: Tensor) -> Tensor:
            there = system.prox_conjugate(ascent + length[:, None] * sigma * along, sigma)
            return tree.dot(there - duals, along) + length * tree.dot(direction / tau, direction) - gain

        length = _search_line(compute_slope, gain)
        self.x, self.count = x + length[:, None] * direction, self.count + 1
        primal, dual = tree.dot(drift, x - self.anchor), tree.dot((duals - self.duals) / sigma, duals - self.duals)
        ended = active & ((gain <= ROUND_SHARE * (primal + dual)) | (self.count >= MANY_STEPS))
        if not ended.any():
            return None
        # The duals take their last step along the Jacobian, where σ does not magnify the rounding of x.
        change = response(direction)
        point = image + along + (self.duals - duals - change) / sigma
        balance = self._find_balance(duals, image, point, self.balance)
        mild = self.rows * balance
        settled = duals + change + mild * point
        exact = system.prox_conjugate(settled, mild), system.prox(settled / mild, 1 / mild)
        duals = system.prox_conjugate(ascent + length[:, None] * sigma * along, sigma)
        result = Round(ended, x + direction, *exact, self.x - self.anchor, duals - self.duals)
        self.anchor, self.duals = tree.where(ended, (self.x, duals), (self.anchor, self.duals))
        held_back = primal > GROWTH**2 * dual
        growth = torch.where(self.count <= FEW_STEPS, GROWTH, torch.where(self.count < MANY_STEPS, 2.0, 1 / GROWTH))
        growth = torch.where(held_back, growth.clamp_max(1), growth)[:, None]
        # Duals on their way to zero say nothing of the balance.
        limit = MOST_GROWTH * torch.maximum(balance, 1e-3 * self.balance)
        factors = (
            self.primal_factor * torch.where(held_back, GROWTH**2, GROWTH)[:, None],
            torch.minimum(self.dual_factor * growth, limit),
        )
        self.primal_factor, self.dual_factor = tree.where(ended, factors, (self.primal_factor, self.dual_factor))
        self.count, self.rounds = self.count * ~ended, self.rounds + ended
        return result


def _search_line(compute_slope: Callable[[Tensor], Tensor], gain: Tensor) -> Tensor:
    """Search for a step length up to 1 at which a convex function's directional derivative is nearly zero.

    The derivative starts at −gain, and may bend sharply upwards.
    """
    length = torch.ones_like(gain)
    slope = compute_slope(length)
    low, high, higher = (0 * gain, -gain), (length, slope), (length, slope)
    done = ~(slope > 1e-3 * gain) | ~(gain > 0)
    for count in range(SEARCHES):
        if done.all():
            break
        if count % 2:
            guess = torch.where(high[0] > 8 * low[0], high[0] / 4, (low[0] + high[0]) / 2)
        else:
            beyond = _find_crossing(high, higher)
            guess = torch.where((low[0] < beyond) & (beyond < high[0]), beyond, _find_crossing(low, high))
        length = torch.where(done, length, guess)
        slope = compute_slope(length)
        done = done | ((slope <= 1e-3 * gain) & (slope >= -0.1 * gain))
        low, high, higher = tree.where(slope > 0, (low, (length, slope), high), ((length, slope), high, higher))
    return torch.where(done, length, low[0])


def _find_crossing(a: tuple[Tensor, Tensor], b: tuple[Tensor, Tensor]) -> Tensor:
    return a[0] - a[1] * (b[0] - a[0]) / (b[1] - a[1])


class Found(NamedTuple):
    """The result of the Newton solver for min φ(Ax): each sample's status, flattened x and dual variables."""

    status: Tensor
    x: Tensor
    duals: Tensor
    point: Tensor  # A point near Ax that meets φ's constraints.
    # φ(point) + φ*(duals) − ⟨point, duals⟩, where the duals are not quite a subgradient. NaN if nothing is proven.
    slack: Any = 0.0


def minimise(system: System, x: Tensor, duals: Tensor, tol: float, place: Place, steps: int = MOST_STEPS) -> Found:
    """Minimise φ(Ax) by at most `steps` semismooth Newton steps, until proven optimal, infeasible or unbounded."""
    newton, size = Newton(system, x, duals), x.abs()
    rays = _build_rays(system, newton.columns / newton.balance, newton.rows * newton.balance)
    found = Found(torch.zeros(len(x), dtype=torch.long, device=x.device), x, duals, duals)
    for _ in range(steps):
        active = (found.status == Status.UNFINISHED) & (tree.norm((newton.x, newton.duals)) < 1e100)
        if not active.any():
            break
        if (last := newton.step(active)) is None:
            continue
        # What is left of an entry on its way to zero is no use to any relative test.
        size, x = torch.maximum(size, last.x.abs()), place(last.x, last.point)
        x = torch.where(x.abs() > 1e-15 * size, x, 0.0)
        objective, gap, proven = assess(system, x, last.duals, last.point, (newton.columns, newton.rows))
        solved = proven & (gap <= AIM * tol * objective.abs() + _estimate_rounding(system, x, last.duals))
        status = torch.where(solved, Status.OPTIMAL, Status.UNFINISHED)
        if (late := last.ended & ~solved & (newton.rounds > 4)).any():
            status = torch.where(late, rays.judge(newton.x, newton.duals, last.moved, last.duals_moved), status)
        found = Found(*tree.where(last.ended, (status, x, last.duals, last.point), found[:4]))
    return found


def _build_rays(system: System, tau: Tensor, sigma: Tensor) -> Rays:
    return Rays(system, system.forward, system.adjoint, tau, sigma, 10 * BACKWARD_ERROR)


def _minimise_from_inside(
    system: Sparse, x: Tensor, duals: Tensor, goal: Goal, place: Place, segments: Segments | None
) -> Found | None:
    """Minimise one sample's φ(Ax) by an interior-point method, or return None if it reaches no certificate."""
    units, start, tiny = system.equilibrate(), (x, duals), torch.full_like(duals, VANISHING)
    rays, optimal = _build_rays(system, *units), torch.full((1,), Status.OPTIMAL, device=x.device)
    for interior in list_interiors(system, units[1]) if segments is None else [segments]:
        before, may_descend = start, segments is None and not interior.is_elastic
        for x, duals, complementarity in interior.follow_path(*start, units):
            image = system.forward(x)
            value = system.evaluate(system.prox(image, tiny)).sum().abs()
            enough = AIM * goal.tol * value + _estimate_rounding(system, x, duals)
            # The prox gives exact zeros and bounds, but may move the rows too far.
            step = tree.norm(x * units[0].rsqrt()) / tree.norm(duals * units[1].rsqrt()).clamp_min(VANISHING) / units[1]
            for size in (step, tiny) if complementarity <= enough and not interior.is_elastic else ():
                point = system.prox(system.forward(answer := place(x, system.prox(image + size * duals, size))), tiny)
                objective, gap, proven = assess(system, answer, duals, point, units)
                slack = (objective + system.conjugate(duals) - tree.dot(point, duals)).abs()
                # Rounded data can make rows disagree by less than the tolerance.
                near = not goal.certify and assess(system, answer, duals, point, units, ROW_SHARE * goal.tol)[2]
                if (proven or near) and gap + slack <= 4 * enough:
                    return Found(optimal, answer, duals, point, slack if proven else math.nan)
            for direction in (duals, duals - before[1]):
                status = rays.judge(x, duals, x - before[0], direction)
                if status == Status.INFEASIBLE or (status == Status.UNBOUNDED and may_descend):
                    return Found(status, *start, duals)
            before = x, duals
    return None


def assess(
    system: System, x: Tensor, duals: Tensor, point: Tensor, units: Tree = None, rows: float = BACKWARD_ERROR
) -> tuple[Tensor, Tensor, Tensor]:
    """Evaluate a candidate solution of min φ(Ax), and return (objective, duality gap, whether it is feasible).

    Where Ax violates a summand's constraint, that summand is evaluated at `point`. Both x and `duals` must be feasible.
    """
    image, gradient = system.forward(x), system.adjoint(duals)
    at_image, at_point, excess = system.evaluate(image), system.evaluate(point), image - point
    objective = torch.where(at_image.isfinite(), at_image, at_point).sum(1)
    broken = at_image.isinf().repeat_interleave(torch.tensor(system.lengths, device=x.device), 1)
    gap = (objective - at_point.sum(1) - tree.dot(duals * ~broken, excess)).abs()
    gap = gap + tree.dot((duals * broken).abs(), excess.abs()) + tree.dot(gradient.abs(), x.abs())
    if units is None:
        return objective, gap, gap.isfinite()
    gradients, images = system.adjoint(duals.abs(), 1), system.forward(x.abs(), 1)
    nothing = (objective == 0) & all(f.traits.nonnegative for f in system.functions)
    balanced = _is_negligible(gradient, gradients, units[0]) | nothing
    return objective, gap * ~nothing, balanced & _is_negligible(excess * broken, images + point.abs(), units[1], rows)


def _is_negligible(values: Tensor, terms: Tensor, step: Tensor, error: float = BACKWARD_ERROR) -> Tensor:
    """Whether each sample's residuals are all negligible relative to the magnitudes of the summands that form them.

    Where those summands vanish, the other residuals' summands set the scale.
    """
    floor = 1e-4 * (terms * step.sqrt()).amax(1, keepdim=True) / step.sqrt()
    return (values.abs() <= max(error, BACKWARD_ERROR) * terms + BACKWARD_ERROR * floor).all(1)


def _estimate_rounding(system: System, x: Tensor, duals: Tensor) -> Tensor:
    # A prox with a vanishing step still moves its point by that step times its slope.
    return tree.dot(duals.abs(), 4 * tree.eps(x) * system.forward(x.abs(), 1) + VANISHING * duals.abs())


def polish_by_newton(
    problem: Problem, goal: Goal, outcome: Outcome, pattern: Pattern | None = None, segments: Segments | None = None
) -> Outcome:
    """Refine PDHG iterates to a certified solution by Newton steps in float64.

    With a sparsity `pattern` the steps use a sparse matrix, and the batch must have one sample. With a programme's
    `segments`, only their interior-point method is tried.
    """
    x, y, tau, _ = outcome.point
    pieces, wide = [piece.widen(x) for piece in problem.pieces], tree.double(x)
    system = Dense(pieces, list_unit_vectors(wide)) if pattern is None else Sparse(pieces, wide, pattern)
    duals = flatten(tree.double(tuple(problem.find_duals(x, y, tau))))

    def place(flat: Tensor, points: Tensor) -> Tensor:
        """Overwrite the flattened x with f's prox outputs in `points`, which meet the bounds and have exact zeros."""
        parts = tree.leaves(unflatten(flat, wide))
        for piece, point in zip(pieces, unflatten(points, system.like), strict=True):
            if piece.is_direct:
                parts[piece.place] = point
        return flatten(tuple(parts))

    found = None
    if isinstance(system, Sparse):
        found = _minimise_from_inside(system, flatten(wide), duals, goal, place, segments)
    if found is None and segments is not None:
        return outcome.resume(torch.ones_like(outcome.certified))
    if found is None:
        steps = MOST_STEPS if pattern is None else min(MOST_STEPS, int(MOST_SECONDS / pattern.seconds))
        found = minimise(system, flatten(wide), duals, goal.tol, place, steps)
    answer = cast_like(unflatten(found.x, wide), x)
    objective, gap, _ = assess(system, flatten(tree.double(answer)), found.duals, found.point)
    noise = _estimate_rounding(system, found.x, found.duals)
    gap, solved = gap + noise, found.status == Status.OPTIMAL
    if problem.structure.nonnegative:
        feasible = system.evaluate(system.forward(found.x)).isfinite().all(1)
        zero = (solved | feasible) & is_rounding(problem.pieces, answer)
        gap = torch.where(zero, torch.fmin(gap, objective), gap)
    else:
        zero = solved & (objective.abs() + gap <= noise * tree.eps(x) / tree.eps(wide) + 5 * noise)
    status = goal.judge_rounded(found.status, objective, gap)
    y = tree.where(solved, assemble_dual(problem.pieces, unflatten(found.duals, system.like), y), y)
    gap = torch.where(zero, gap, gap + found.slack)
    certified, gap = zero | (solved & goal.is_met(objective, gap)), torch.where(solved | zero, gap, math.nan)
    x, status = tree.where(solved | zero, answer, x), torch.where(zero, Status.OPTIMAL, status)
    return outcome._replace(x=x, y=y, status_code=status, certified=certified, objective=objective, gap=gap)


def polish_sparse(problem: Problem, goal: Goal, outcome: Outcome) -> Outcome:
    """Finish one sample by Newton steps with a sparse factorisation, or leave it unfinished if that is too costly."""
    if (pattern := find_pattern(problem.pieces, problem.like)) is None:
        return outcome.resume(torch.ones_like(outcome.certified))
    return polish_by_newton(problem, goal, outcome, pattern)


def list_unit_vectors(like: Tree) -> Iterator[Tree]:
    """Yield the standard basis vectors in the shape of `like`, one per real entry and the same for all samples."""
    zeros = flatten(tree.zeros_like(like))
    for index in range(zeros.shape[1]):
        unit = zeros.clone()
        unit[:, index] = 1
        yield unflatten(unit, like)
