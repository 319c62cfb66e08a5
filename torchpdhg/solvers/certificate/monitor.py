"""Comparing successive stopping tests, to detect iterates that diverge or that rounding has stalled."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import has_float64
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function, SeparableSum
from torchpdhg.operators.simplify import is_identity
from torchpdhg.solvers.analysis.pieces import Piece, adjoint_sum
from torchpdhg.solvers.certificate.certifier import joined, lengths
from torchpdhg.solvers.certificate.entrywise import is_negligible, terms_of
from torchpdhg.solvers.certificate.rays import Rays
from torchpdhg.solvers.certificate.verdict import Verdict
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Status
from torchpdhg.solvers.steps import largest_step

FIRST_LOOK = 200
# The iterates have stalled if doubling the count has not brought the error to this share, and a step moves them by
# no more than this many rounding errors.
PROGRESS, ROUNDING = 0.8, 8
RAY_ACCURACY = {torch.float32: 1e-5, torch.float64: 1e-8}


class Monitor(NamedTuple):
    """The record of earlier tests, with which it compares each time the count of iterations has doubled."""

    next_look: int = FIRST_LOOK
    # The least error up to the last look, and up to now.
    earlier: Tensor | None = None
    least: Tensor | None = None
    # x and the pieces' duals at the last test, if a look is near and the problem may have no solution.
    iterates: Tree | None = None

    def after(
        self, problem: Problem, verdict: Verdict, error: Tensor, point: tuple[Tree, Tree, Tree, Tree], count: int
    ) -> tuple["Monitor", Verdict]:
        """The next record, and the verdict with any new status. `point` is (x, y, τ, σ)."""
        error = torch.where(error.isnan(), verdict.primal_residual + verdict.dual_residual, error)
        least = error if self.least is None else torch.fmin(self.least, error)
        if count < 0.8 * self.next_look:
            return self._replace(least=least), verdict
        iterates = (
            _iterates(problem, *point[:3]) if _may_have_no_solution(problem, verdict) and has_float64(error) else None
        )
        if count < self.next_look:
            return self._replace(least=least, iterates=iterates), verdict
        status = torch.full_like(verdict.status, Status.UNFINISHED)
        if self.earlier is not None and (flat := least >= PROGRESS * self.earlier).any():
            status = torch.where(flat & _only_rounds(problem, *point), Status.PRECISION_LIMIT, status)
        if iterates is not None and self.iterates is not None:
            ray = _rays(problem, *point).status(*iterates, *tree.sub(iterates, self.iterates))
            status = torch.where(ray == Status.UNFINISHED, status, ray)
        return Monitor(2 * count, least, least), verdict._replace(
            status=torch.where(verdict.running, status, verdict.status)
        )


def _only_rounds(problem: Problem, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Tensor:
    """Whether one iteration moves (x, y) by no more than their rounding."""
    moved = tree.sub(problem.fixed_point_step(x, y, tau, sigma), (x, y))
    if problem.h is None and not problem.structure.images:
        # Each entry beside its own terms, or a huge one would hide the progress of the rest.
        terms = tree.scale((terms_of(problem, problem.K.H, y), terms_of(problem, problem.K, x)), (tau, sigma))
        sizes = tree.apply(lambda entry, term: entry.abs() + term, (x, y), terms)
        return is_negligible(moved, sizes, 0.0, 0.0, tree.reciprocal((tau, sigma)))
    step, size = (problem.over_ranks(joined(lengths(each, (tau, sigma), -0.5))) for each in (moved, (x, y)))
    return step <= ROUNDING * tree.eps(x) * size


def _may_have_no_solution(problem: Problem, verdict: Verdict) -> bool:
    known = problem.structure
    return bool(
        known.self_contained
        and known.may_have_no_solution
        and problem.pieces
        and (verdict.running & ~(verdict.gap < math.inf)).any()
    )


def _iterates(problem: Problem, x: Tree, y: Tree, tau: Tree) -> Tree:
    gradient = problem.gradient(x, y)
    return tree.double((x, tree.join([piece.dual(x, y, gradient, tau) for piece in problem.pieces])))


def _rays(problem: Problem, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> Rays:
    pieces, wide = [piece.in_double(x) for piece in problem.pieces], tree.double(x)

    def step_of(piece: Piece) -> Tensor:
        step = tree.pick(sigma if piece.term == "g" else tree.reciprocal(tau), piece.place)
        if not is_identity(piece.inside) or not isinstance(step, Tensor):
            gain = 1.0 if piece.inside.traits.unitary else _gain(piece, wide)
            step = tree.spread(largest_step(step, x) / gain, piece(wide))
        return step.double()

    function: Function = SeparableSum(*(p.function for p in pieces)) if len(pieces) > 1 else pieces[0].function
    return Rays(
        function,
        lambda v: tree.join([piece(v) for piece in pieces]),
        lambda duals: adjoint_sum(pieces, tree.leaves(duals), wide),
        tau,
        tree.join([step_of(piece) for piece in pieces]),
        RAY_ACCURACY[tree.real_dtype(tree.first(x))],
    )


def _gain(piece: Piece, like: Tree) -> Tensor:
    """Roughly ‖inside‖², from one random input."""
    noise = tree.random_like(like)
    return (tree.norm(piece(noise)) / tree.norm(noise)).square().clamp_min(1e-100)
