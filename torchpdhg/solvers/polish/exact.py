"""A problem solved in float64 by Newton steps, until its duals prove the answer or that there is none."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.solvers.analysis.pieces import VANISHING, dual_of_g, flattened, unflattened
from torchpdhg.solvers.certificate.rays import Rays
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.certificate.zero import is_rounding
from torchpdhg.solvers.polish.dense import Dense, System
from torchpdhg.solvers.polish.interior import interiors_of
from torchpdhg.solvers.polish.newton import Newton
from torchpdhg.solvers.polish.sparse import Pattern, Sparse, pattern_of
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes.constants import ROW_SHARE
from torchpdhg.solvers.solution import Status

MOST_STEPS, MOST_SECONDS = 300, 20
# The answer and its proof are exact for a matrix whose entries differ from the problem's by this share at most.
BACKWARD_ERROR = 1e-10
# The share of the tolerance that is aimed at, which leaves the rest for rounding the answer.
AIM = 0.01
# x as the prox of f gives it, from x and a point of φ's domain.
Placed = Callable[[Tensor, Tensor], Tensor]


class Answer(NamedTuple):
    """What polishing found. Only the samples whose status is not UNFINISHED mean anything."""

    x: Tree
    y: Tree
    status: Tensor
    certified: Tensor
    objective: Tensor
    gap: Tensor


class Found(NamedTuple):
    status: Tensor
    x: Tensor
    duals: Tensor
    point: Tensor
    # φ(point) + φ*(duals) − ⟨point, duals⟩, where the duals are not quite a subgradient. NaN if nothing is proven.
    slack: Any = 0.0


def minimised(system: System, x: Tensor, duals: Tensor, tol: float, placed: Placed, steps: int = MOST_STEPS) -> Found:
    """Take Newton steps until each sample is proven optimal or to have no solution."""
    newton, size = Newton(system, x, duals), x.abs()
    rays = _rays(system, newton.columns / newton.balance, newton.rows * newton.balance)
    found = Found(torch.zeros(len(x), dtype=torch.long, device=x.device), x, duals, duals)
    for _ in range(steps):
        active = (found.status == Status.UNFINISHED) & (tree.norm((newton.x, newton.duals)) < 1e100)
        if not active.any():
            break
        if (last := newton.step(active)) is None:
            continue
        # What is left of an entry on its way to zero is no use to any relative test.
        size, x = torch.maximum(size, last.x.abs()), placed(last.x, last.point)
        x = torch.where(x.abs() > 1e-15 * size, x, 0.0)
        objective, gap, proven = assessed(system, x, last.duals, last.point, (newton.columns, newton.rows))
        solved = proven & (gap <= AIM * tol * objective.abs() + _rounding(system, x, last.duals))
        status = torch.where(solved, Status.OPTIMAL, Status.UNFINISHED)
        if (late := last.ended & ~solved & (newton.rounds > 4)).any():
            status = torch.where(late, rays.status(newton.x, newton.duals, last.moved, last.duals_moved), status)
        found = Found(*tree.where(last.ended, (status, x, last.duals, last.point), found[:4]))
    return found


def _rays(system: System, tau: Tensor, sigma: Tensor) -> Rays:
    return Rays(system, system.image, system.adjoint, tau, sigma, 10 * BACKWARD_ERROR)


def _from_inside(system: Sparse, x: Tensor, duals: Tensor, goal: Goal, placed: Placed) -> Found | None:
    """`minimised` for one sample by the interior-point method, or None if that proves nothing."""
    units, start, tiny = system.equilibrated(), (x, duals), torch.full_like(duals, VANISHING)
    rays, optimal = _rays(system, *units), torch.full((1,), Status.OPTIMAL, device=x.device)
    for interior in interiors_of(system, units[1]):
        before = start
        for x, duals, complementarity in interior.path(*start, units):
            image = system.image(x)
            enough = AIM * goal.tol * system.values(system.prox(image, tiny)).sum().abs() + _rounding(system, x, duals)
            # The prox gives exact zeros and bounds, but may move the rows too far.
            step = tree.norm(x * units[0].rsqrt()) / tree.norm(duals * units[1].rsqrt()).clamp_min(VANISHING) / units[1]
            for size in (step, tiny) if complementarity <= enough and not interior.is_elastic else ():
                point = system.prox(system.image(answer := placed(x, system.prox(image + size * duals, size))), tiny)
                objective, gap, proven = assessed(system, answer, duals, point, units)
                slack = (objective + system.conjugate(duals) - tree.dot(point, duals)).abs()
                # Rounded data can make rows disagree by less than the tolerance.
                near = not goal.certify and assessed(system, answer, duals, point, units, ROW_SHARE * goal.tol)[2]
                if (proven or near) and gap + slack <= 4 * enough:
                    return Found(optimal, answer, duals, point, slack if proven else math.nan)
            for direction in (duals, duals - before[1]):
                status = rays.status(x, duals, x - before[0], direction)
                if status == Status.INFEASIBLE or (status == Status.UNBOUNDED and not interior.is_elastic):
                    return Found(status, *start, duals)
            before = x, duals
    return None


def assessed(
    system: System,
    x: Tensor,
    duals: Tensor,
    point: Tensor,
    units: tuple[Tensor, Tensor] | None = None,
    rows: float = BACKWARD_ERROR,
) -> tuple[Tensor, Tensor, Tensor]:
    """The objective with constraints counted as met, its gap, and whether x and the duals are feasible."""
    image, gradient = system.image(x), system.adjoint(duals)
    at_image, at_point, excess = system.values(image), system.values(point), image - point
    objective = torch.where(at_image.isfinite(), at_image, at_point).sum(1)
    broken = at_image.isinf().repeat_interleave(torch.tensor(system.lengths, device=x.device), 1)
    gap = (objective - at_point.sum(1) - tree.dot(duals * ~broken, excess)).abs()
    gap = gap + tree.dot((duals * broken).abs(), excess.abs()) + tree.dot(gradient.abs(), x.abs())
    if units is None:
        return objective, gap, gap.isfinite()
    gradients, images = system.adjoint(duals.abs(), 1), system.image(x.abs(), 1)
    nothing = (objective == 0) & all(f.traits.nonnegative for f in system.functions)
    balanced = _is_negligible(gradient, gradients, units[0]) | nothing
    return objective, gap * ~nothing, balanced & _is_negligible(excess * broken, images + point.abs(), units[1], rows)


def _is_negligible(values: Tensor, terms: Tensor, step: Tensor, error: float = BACKWARD_ERROR) -> Tensor:
    """Whether each value is negligible beside the terms that it sums, or where those vanish beside the others'."""
    floor = 1e-4 * (terms * step.sqrt()).amax(1, keepdim=True) / step.sqrt()
    return (values.abs() <= max(error, BACKWARD_ERROR) * terms + BACKWARD_ERROR * floor).all(1)


def _rounding(system: System, x: Tensor, duals: Tensor) -> Tensor:
    return 4 * tree.eps(x) * tree.dot(duals.abs(), system.image(x.abs(), 1))


def exact_answer(problem: Problem, goal: Goal, x: Tree, y: Tree, tau: Tree, pattern: Pattern | None = None) -> Answer:
    """Polish the whole problem by Newton steps, from the iterates. With a sparse `pattern` it has one sample."""
    pieces, wide, gradient = [piece.in_double(x) for piece in problem.pieces], tree.double(x), problem.gradient(x, y)
    system = Dense(pieces, _unit_vectors(wide)) if pattern is None else Sparse(pieces, wide, pattern)
    duals = flattened(tree.double(tuple(piece.dual(x, y, gradient, tau) for piece in problem.pieces)))

    def placed(flat: Tensor, points: Tensor) -> Tensor:
        """x as the prox of f gives it, and so within its bounds and with exact zeros."""
        parts = tree.leaves(unflattened(flat, wide))
        for piece, point in zip(pieces, unflattened(points, system.like), strict=True):
            if piece.is_direct:
                parts[piece.place] = point
        return flattened(tuple(parts))

    found = _from_inside(system, flattened(wide), duals, goal, placed) if isinstance(system, Sparse) else None
    if found is None:
        steps = MOST_STEPS if pattern is None else min(MOST_STEPS, int(MOST_SECONDS / pattern.seconds))
        found = minimised(system, flattened(wide), duals, goal.tol, placed, steps)
    answer = tree.apply(lambda value, like: value.to(like.dtype), unflattened(found.x, wide), x)
    objective, gap, _ = assessed(system, flattened(tree.double(answer)), found.duals, found.point)
    noise = _rounding(system, found.x, found.duals)
    gap, solved = gap + noise, found.status == Status.OPTIMAL
    if problem.structure.nonnegative:
        feasible = system.values(system.image(found.x)).isfinite().all(1)
        zero = (solved | feasible) & is_rounding(problem.pieces, answer)
        gap = torch.where(zero, torch.fmin(gap, objective), gap)
    else:
        zero = solved & (objective.abs() + gap <= noise * tree.eps(x) / tree.eps(wide) + 2 * noise)
    status = torch.where(solved, goal.status_once_rounded(objective, gap), found.status)
    y = tree.where(solved, dual_of_g(problem.pieces, unflattened(found.duals, system.like), y), y)
    gap = torch.where(zero, gap, gap + found.slack)
    certified, gap = zero | (solved & goal.is_met(objective, gap)), torch.where(solved | zero, gap, math.nan)
    return Answer(
        tree.where(solved | zero, answer, x), y, torch.where(zero, Status.OPTIMAL, status), certified, objective, gap
    )


def sparse_answer(problem: Problem, goal: Goal, x: Tree, y: Tree, tau: Tree) -> Answer:
    """`exact_answer` for one sample with sparse factors, or an unfinished answer if those would take too long."""
    if (pattern := pattern_of(problem.pieces, problem.like)) is not None:
        return exact_answer(problem, goal, x, y, tau, pattern)
    nothing = tree.fill(x, 0.0)
    return Answer(x, y, nothing.long(), nothing.bool(), nothing, nothing)


def _unit_vectors(like: Tree) -> Iterator[Tree]:
    zeros = flattened(tree.zeros_like(like))
    for index in range(count_reals(like)):
        unit = zeros.clone()
        unit[:, index] = 1
        yield unflattened(unit, like)
