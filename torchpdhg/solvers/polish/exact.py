"""A small problem solved in float64 by Newton steps, until its duals prove the answer or that there is none."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, length_of
from torchpdhg.solvers.analysis.pieces import dual_of_g
from torchpdhg.solvers.certificate.rays import Rays
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.certificate.zero import is_rounding
from torchpdhg.solvers.polish.dense import Dense, flattened, unflattened
from torchpdhg.solvers.polish.newton import Newton, Round
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Status

MOST_STEPS = 300
# The answer and its proof are exact for a matrix whose entries differ from the problem's by this share at most.
BACKWARD_ERROR = 1e-10
# The share of the tolerance that is aimed at, which leaves the rest for rounding the answer.
AIM = 0.01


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


def minimised(dense: Dense, x: Tensor, duals: Tensor, tol: float, placed: Callable[[Round], Tensor]) -> Found:
    """Take Newton steps until each sample is proven optimal or to have no solution. `placed` gives a round's x."""
    newton, size = Newton(dense, x, duals), x.abs()
    rays = Rays(
        dense,
        dense.image,
        dense.adjoint,
        newton.columns / newton.balance,
        newton.rows * newton.balance,
        10 * BACKWARD_ERROR,
    )
    found = Found(torch.zeros(len(x), dtype=torch.long, device=x.device), x, duals, duals)
    for _ in range(MOST_STEPS):
        active = (found.status == Status.UNFINISHED) & (tree.norm((newton.x, newton.duals)) < 1e100)
        if not active.any():
            break
        if (last := newton.step(active)) is None:
            continue
        # What is left of an entry on its way to zero is no use to any relative test.
        size, x = torch.maximum(size, last.x.abs()), placed(last)
        x = torch.where(x.abs() > 1e-15 * size, x, 0.0)
        objective, gap, proven = assessed(dense, x, last.duals, last.point, newton)
        solved = proven & (gap <= AIM * tol * objective.abs() + _rounding(dense, x, last.duals))
        status = torch.where(solved, Status.OPTIMAL, Status.UNFINISHED)
        if (late := last.ended & ~solved & (newton.rounds > 4)).any():
            status = torch.where(late, rays.status(newton.x, newton.duals, last.moved, last.duals_moved), status)
        found = Found(*tree.where(last.ended, (status, x, last.duals, last.point), tuple(found)))
    return found


def assessed(
    dense: Dense, x: Tensor, duals: Tensor, point: Tensor, units: Newton | None = None
) -> tuple[Tensor, Tensor, Tensor]:
    """The objective with constraints counted as met, its gap, and whether x and the duals are feasible."""
    image, gradient, magnitudes = dense.image(x), dense.adjoint(duals), dense.matrix.abs()
    at_image, at_point, excess = dense.values(image), dense.values(point), image - point
    objective = torch.where(at_image.isfinite(), at_image, at_point).sum(1)
    broken = at_image.isinf().repeat_interleave(torch.tensor(dense.lengths, device=x.device), 1)
    gap = (objective - at_point.sum(1) - tree.dot(duals * ~broken, excess)).abs()
    gap = gap + tree.dot((duals * broken).abs(), excess.abs()) + tree.dot(gradient.abs(), x.abs())
    if units is None:
        return objective, gap, gap.isfinite()
    gradients, images = (duals.abs()[:, None] @ magnitudes)[:, 0], (magnitudes @ x.abs()[:, :, None])[:, :, 0]
    nothing = (objective == 0) & all(f.traits.nonnegative for f in dense.functions)
    balanced = _is_negligible(gradient, gradients, units.columns) | nothing
    return objective, gap * ~nothing, balanced & _is_negligible(excess * broken, images + point.abs(), units.rows)


def _is_negligible(values: Tensor, terms: Tensor, step: Tensor) -> Tensor:
    """Whether each value is negligible beside the terms that it sums, or where those vanish beside the others'."""
    floor = 1e-4 * (terms * step.sqrt()).amax(1, keepdim=True) / step.sqrt()
    return (values.abs() <= BACKWARD_ERROR * (terms + floor)).all(1)


def _rounding(dense: Dense, x: Tensor, duals: Tensor) -> Tensor:
    return 4 * tree.eps(x) * tree.dot(duals.abs(), (dense.matrix.abs() @ x.abs()[:, :, None])[:, :, 0])


def exact_answer(problem: Problem, goal: Goal, x: Tree, y: Tree, tau: Tree) -> Answer:
    """Polish the whole problem by Newton steps, from the iterates."""
    pieces, wide, gradient = [piece.in_double(x) for piece in problem.pieces], tree.double(x), problem.gradient(x, y)
    dense = Dense(pieces, _unit_vectors(wide))
    duals = flattened(tree.double(tuple(piece.dual(x, y, gradient, tau) for piece in problem.pieces)))

    def placed(last: Round) -> Tensor:
        """x as the prox of f gives it, and so within its bounds and with exact zeros."""
        parts = tree.leaves(unflattened(last.x, wide))
        for piece, point in zip(pieces, unflattened(last.point, dense.like), strict=True):
            if piece.is_direct:
                parts[piece.place] = point
        return flattened(tuple(parts))

    found = minimised(dense, flattened(wide), duals, goal.tol, placed)
    answer = tree.apply(lambda value, like: value.to(like.dtype), unflattened(found.x, wide), x)
    objective, gap, _ = assessed(dense, flattened(tree.double(answer)), found.duals, found.point)
    noise = _rounding(dense, found.x, found.duals)
    gap, solved = gap + noise, found.status == Status.OPTIMAL
    if problem.structure.nonnegative:
        feasible = dense.values(dense.image(found.x)).isfinite().all(1)
        zero = (solved | feasible) & is_rounding(problem.pieces, answer)
        gap = torch.where(zero, torch.fmin(gap, objective), gap)
    else:
        zero = solved & (objective.abs() + gap <= noise * tree.eps(x) / tree.eps(wide) + 2 * noise)
    status = torch.where(solved, goal.status_once_rounded(objective, gap), found.status)
    y = tree.where(solved, dual_of_g(problem.pieces, unflattened(found.duals, dense.like), y), y)
    certified, gap = zero | (solved & goal.is_met(objective, gap)), torch.where(solved | zero, gap, math.nan)
    return Answer(
        tree.where(solved | zero, answer, x), y, torch.where(zero, Status.OPTIMAL, status), certified, objective, gap
    )


def _unit_vectors(like: Tree) -> Iterator[Tree]:
    zeros = flattened(tree.zeros_like(like))
    for index in range(length_of(like)):
        unit = zeros.clone()
        unit[:, index] = 1
        yield unflattened(unit, like)
