"""Solving directly under a very large weight, where the solution lies in the regularizer's null space.

Dual variables are then built that prove it optimal.
"""

import math

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.solvers.analysis.pieces import VANISHING, assemble_dual, cast_like, evaluate_pieces, flatten, unflatten
from torchpdhg.solvers.analysis.repair import Repair
from torchpdhg.solvers.certificate.entrywise import is_rounding
from torchpdhg.solvers.polish.newton import AIM, list_unit_vectors, minimise
from torchpdhg.solvers.polish.systems import Dense
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Outcome, Status


def count_flat_unknowns(repair: Repair, like: Tree) -> int:
    """Count the dimensions of the regularizer's null space, for one sample."""
    image = tree.first(like)
    return repair.inverse.coefficients * count_reals(image) // math.prod(image.shape[-repair.inverse.ndim :])


def is_nearly_flat(repair: Repair, x: Tree, objective: Tensor) -> Tensor:
    """Whether projecting x onto the regularizer's null space does not raise the objective."""
    flat = repair.inverse.null_space.project(tree.first(x))
    return ~(evaluate_pieces([repair.pieces[i] for i in repair.others], flat) > (1 + 1e-3) * objective)


def polish_flat(problem: Problem, goal: Goal, outcome: Outcome) -> Outcome:
    """Minimise the data terms over the regularizer's null space by Newton steps, and certify that by a duality gap."""
    assert problem.repair is not None
    x, y, tau, _ = outcome.point
    repair = problem.repair._replace(pieces=[piece.widen(x) for piece in problem.pieces])
    image, inverse = tree.double(tree.first(x)), repair.inverse.null_space
    duals = [tree.double(dual) for dual in problem.find_duals(x, y, tau)]
    start, data = inverse.fit(image), [repair.pieces[i] for i in repair.others]
    dense = Dense(data, (inverse.expand(unit, image).contiguous() for unit in list_unit_vectors(start)))
    level = inverse.expand(start, image)
    first = [
        duals[i] if piece.function.lipschitz(duals[i]) is None else piece.function.gradient(piece(level))
        for i, piece in zip(repair.others, data, strict=True)
    ]
    found = minimise(dense, flatten(start), flatten(tuple(first)), goal.tol, lambda x, _: x)
    for index, dual in zip(repair.others, unflatten(found.duals, dense.like), strict=True):
        duals[index] = dual

    def expand(coefficients: Tensor) -> Tree:
        flat = inverse.expand(coefficients, image).clone()
        for piece in data:
            flat = piece.function.prox(flat, VANISHING) if piece.is_direct else flat
        return (flat, *tree.double(tree.zeros_like(x[1:]))) if isinstance(x, tuple) else flat

    best = unflatten(found.x, start)
    exact = expand(_round_to_grid(best, image, tree.eps(image)))
    # The least duals prove a weight well above the critical one, and the iterates' own a weight near it.
    least = [dual if index in repair.others else torch.zeros_like(dual) for index, dual in enumerate(duals)]
    (gap, proof), (other_gap, other_proof) = repair.bound_gap(exact, least, near=False), repair.bound_gap(exact, duals)
    proof, gap = tree.where(gap <= other_gap.nan_to_num(math.inf), (tuple(proof), gap), (tuple(other_proof), other_gap))
    answer = cast_like(expand(_round_to_grid(best, image, tree.eps(x))), x)
    unrounded, objective = (evaluate_pieces(repair.pieces, v) for v in (exact, tree.double(answer)))
    solved, gap = goal.is_met(unrounded, gap / (1 - AIM)), (gap + objective - unrounded).clamp_min(0)
    status = goal.judge_rounded(torch.where(solved, Status.OPTIMAL, Status.UNFINISHED), objective, gap)
    certified = solved & goal.is_met(objective, gap)
    if problem.structure.nonnegative:
        zero = objective.isfinite() & is_rounding(problem.pieces, answer)
        status, certified = torch.where(zero, Status.OPTIMAL, status), certified | zero
        gap = torch.fmin(gap, objective)
    y = assemble_dual(problem.pieces, proof, y)
    return outcome._replace(x=answer, y=y, status_code=status, certified=certified, objective=objective, gap=gap)


def _round_to_grid(coefficients: Tensor, image: Tensor, eps: float) -> Tensor:
    """Round a linear ramp's offset and slope so that its second differences are exactly zero in floating point.

    A large regularization weight would magnify any that are not.
    """
    if coefficients.shape[-1] == 1:
        return coefficients
    parts = torch.view_as_real(coefficients).movedim(-1, -2) if coefficients.is_complex() else coefficients
    reach = parts[..., :1].abs() + parts[..., 1:].abs() * image.shape[-1] / 2
    grid = torch.exp2(torch.log2(reach.clamp_min(1e-30) * 1.01).floor()) * eps * parts.new_tensor([1, 2])
    parts = (parts / grid).round() * grid
    return torch.complex(parts[..., 0, :], parts[..., 1, :]) if coefficients.is_complex() else parts
