"""The answer under a heavy weight: the best x in the regularizer's null space, and duals that prove it."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.solvers.analysis.pieces import VANISHING, dual_of_g, flattened, unflattened, value_of
from torchpdhg.solvers.analysis.pseudo_inverse import PseudoInverse
from torchpdhg.solvers.analysis.repair import Repair
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.certificate.zero import is_rounding
from torchpdhg.solvers.polish.dense import Dense
from torchpdhg.solvers.polish.exact import AIM, Answer, minimised
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Status


def flat_unknowns(repair: Repair, like: Tree) -> int:
    """The dimension of the regularizer's null space, for one sample."""
    image = tree.first(like)
    return repair.inverse.coefficients * count_reals(image) // math.prod(image.shape[-repair.inverse.ndim :])


def looks_flat(repair: Repair, x: Tree, objective: Tensor) -> Tensor:
    """Whether projecting x onto the regularizer's null space does not raise the objective."""
    flat = repair.inverse.null_part(tree.first(x))
    return ~(value_of([repair.pieces[i] for i in repair.others], flat) > (1 + 1e-3) * objective)


def flat_answer(problem: Problem, goal: Goal, x: Tree, y: Tree, tau: Tree) -> Answer:
    """Minimise the data terms over the null space by Newton steps, and repair the duals into a proof."""
    assert problem.repair is not None
    repair = problem.repair._replace(pieces=[piece.in_double(x) for piece in problem.pieces])
    image, gradient, inverse = tree.double(tree.first(x)), problem.gradient(x, y), repair.inverse
    duals = [tree.double(piece.dual(x, y, gradient, tau)) for piece in problem.pieces]
    start, data = inverse.coefficients_of(image), [repair.pieces[i] for i in repair.others]
    dense = Dense(data, _basis(inverse, start, image))
    first = [
        duals[i]
        if piece.function.lipschitz(duals[i]) is None
        else piece.function.gradient(piece(inverse.polynomial(start, image)))
        for i, piece in zip(repair.others, data, strict=True)
    ]
    found = minimised(dense, flattened(start), flattened(tuple(first)), goal.tol, lambda x, _: x)
    for index, dual in zip(repair.others, unflattened(found.duals, dense.like), strict=True):
        duals[index] = dual

    def whole(coefficients: Tensor) -> Tree:
        flat = inverse.polynomial(coefficients, image).clone()
        for piece in data:
            flat = piece.function.prox(flat, VANISHING) if piece.is_direct else flat
        return (flat, *tree.double(tree.zeros_like(x[1:]))) if isinstance(x, tuple) else flat

    best = unflattened(found.x, start)
    exact = whole(_on_grid(best, image, tree.eps(image)))
    # The least duals prove a weight well above the critical one, and the iterates' own a weight near it.
    least = [dual if index in repair.others else torch.zeros_like(dual) for index, dual in enumerate(duals)]
    (gap, proof), (other_gap, other_proof) = repair.gap(exact, least, near=False), repair.gap(exact, duals)
    proof, gap = tree.where(gap <= other_gap.nan_to_num(math.inf), (tuple(proof), gap), (tuple(other_proof), other_gap))
    answer = tree.apply(lambda value, like: value.to(like.dtype), whole(_on_grid(best, image, tree.eps(x))), x)
    unrounded, objective = (value_of(repair.pieces, v) for v in (exact, tree.double(answer)))
    solved, gap = goal.is_met(unrounded, gap / (1 - AIM)), (gap + objective - unrounded).clamp_min(0)
    status = torch.where(solved, goal.status_once_rounded(objective, gap), Status.UNFINISHED)
    certified = solved & goal.is_met(objective, gap)
    if problem.structure.nonnegative:
        zero = objective.isfinite() & is_rounding(problem.pieces, answer)
        status, certified = torch.where(zero, Status.OPTIMAL, status), certified | zero
        gap = torch.fmin(gap, objective)
    return Answer(answer, dual_of_g(problem.pieces, proof, y), status, certified, objective, gap)


def _basis(inverse: PseudoInverse, coefficients: Tensor, image: Tensor) -> Iterator[Tensor]:
    for unit in torch.eye(count_reals(coefficients), dtype=torch.float64, device=image.device):
        yield inverse.polynomial(unflattened(unit.expand(len(image), -1), coefficients), image).contiguous()


def _on_grid(coefficients: Tensor, image: Tensor, eps: float) -> Tensor:
    """The coefficients, rounded so that their line is exactly straight, since a heavy weight multiplies any bend."""
    if coefficients.shape[-1] == 1:
        return coefficients
    parts = torch.view_as_real(coefficients).movedim(-1, -2) if coefficients.is_complex() else coefficients
    reach = parts[..., :1].abs() + parts[..., 1:].abs() * image.shape[-1] / 2
    grid = torch.exp2(torch.log2(reach.clamp_min(1e-30) * 1.01).floor()) * eps * parts.new_tensor([1, 2])
    parts = (parts / grid).round() * grid
    return torch.complex(parts[..., 0, :], parts[..., 1, :]) if coefficients.is_complex() else parts
