"""When a direct way is worth its cost. It depends on a sample's own sizes and count, never on its batch mates."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.operators.prepared import range_zeros
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal, Verdict
from torchpdhg.solvers.finish.dense import length_of
from torchpdhg.solvers.finish.exact import Answer, exact_answer
from torchpdhg.solvers.finish.flat import flat_answer, flat_unknowns, looks_flat
from torchpdhg.solvers.normal_form.samples import placed, taken
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Status

FIRST_FLAT = 100
# Newton steps on n unknowns cost about as much as n²/16 iterations, and so wait until that many are spent.
EARLIEST_NEWTON, LATEST_NEWTON = 400, 10_000
# Limits on rows·n²: for Newton steps at all, and for replacing an estimate by a proof.
MOST_WORK, PROOF_WORK = 5e9, 5e7
# Entries of the matrices that are held at once.
MOST_ENTRIES = 2**24

Way = Callable[[Problem, Goal, Tree, Tree, Tree], Answer]


class Finisher(NamedTuple):
    unknowns: int
    rows: int
    next_flat: int
    next_newton: int
    # A clause for each way that has ended a sample.
    notes: frozenset[str] = frozenset()

    def after(
        self, problem: Problem, goal: Goal, verdict: Verdict, point: tuple[Tree, Tree, Tree, Tree], count: int, fresh: Tensor
    ) -> tuple["Finisher", Verdict, Tree, Tree]:
        """`point` is (x, y, τ, σ). `fresh` marks the samples that no earlier test has stopped."""
        finisher, (x, y, *steps) = self, point
        repair, stalled = problem.repair, fresh & (verdict.status == Status.PRECISION_LIMIT)
        if count >= self.next_flat and repair is not None and repair.others:
            columns, finisher = flat_unknowns(repair, x), finisher._replace(next_flat=2 * count)
            wanted = (verdict.running | stalled) & (0 < self.rows * columns <= 4 * MOST_ENTRIES)
            if wanted.any() and (wanted := wanted & looks_flat(repair, x, verdict.objective)).any():
                verdict, x, y, found = self._try(flat_answer, problem, goal, verdict, (x, y, *steps), wanted, columns)
                finisher = finisher._replace(notes=finisher.notes | {"a flat answer was proven directly"} if found else finisher.notes)
        work, wanted = self.rows * self.unknowns**2, stalled & ~verdict.converged
        if count >= self.next_newton:
            wanted, finisher = wanted | verdict.running, finisher._replace(next_newton=8 * count)
        if work <= PROOF_WORK and not problem.structure.images:
            wanted = wanted | (fresh & verdict.converged & ~verdict.certified)
        if work <= MOST_WORK and wanted.any():
            verdict, x, y, found = self._try(exact_answer, problem, goal, verdict, (x, y, *steps), wanted, self.unknowns)
            finisher = finisher._replace(notes=finisher.notes | {"Newton steps ended it"} if found else finisher.notes)
        return finisher, verdict, x, y

    def _try(
        self, way: Way, problem: Problem, goal: Goal, verdict: Verdict, point: Tree, wanted: Tensor, columns: int
    ) -> tuple[Verdict, Tree, Tree, bool]:
        batch, room = len(wanted), max(MOST_ENTRIES // (self.rows * columns), 1)
        result, anything = (verdict, *point[:2]), False
        if problem.is_divisible:
            groups = wanted.nonzero()[:, 0].split(room)
        else:
            groups = (torch.arange(batch, device=wanted.device),) * (batch <= 4 * room)
        for index in groups:
            part = problem if len(index) == batch else problem.for_samples(index)
            x, y, tau, sigma = taken(point, index, batch)
            answer = way(part, goal, x, y, tau)
            ended = wanted[index] & (answer.status != Status.UNFINISHED)
            if ended.any():
                residuals = Certifier(part, Goal(0.0, False))(answer.x, answer.y, tau, sigma)[0][4:]
                new = Verdict(*answer[2:], *residuals), answer.x, answer.y
                result, anything = placed(result, index[ended], taken(new, ended.nonzero()[:, 0], len(index))), True
        return *result, anything


def finisher_for(problem: Problem) -> Finisher | None:
    """None if a function is a user's own, whose prox may have no Jacobian or take no float64."""
    if not problem.structure.own or problem.structure.unmatched:
        return None
    unknowns = length_of(problem.like)
    due = min(max(unknowns**2 // 16, EARLIEST_NEWTON), LATEST_NEWTON)
    rows = sum(length_of(range_zeros(next(iter(p.blocks.values())), tree.pick(problem.like, min(p.blocks)))) for p in problem.pieces)
    return Finisher(unknowns, rows, FIRST_FLAT, due) if rows else None
