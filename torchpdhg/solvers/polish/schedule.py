"""When polishing is worth its cost. It depends on a sample's own sizes and count, never on the rest of its batch."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal, Verdict
from torchpdhg.solvers.polish.exact import Answer, exact_answer, sparse_answer
from torchpdhg.solvers.polish.flat import flat_answer, flat_unknowns, looks_flat
from torchpdhg.solvers.polish.sparse import pattern_of, step_seconds
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programme import Programme
from torchpdhg.solvers.solution import Status

FIRST_FLAT = 100
# Newton steps on n unknowns cost about as much as n²/16 iterations, and so wait until that many are spent.
EARLIEST_NEWTON, LATEST_NEWTON = 400, 10_000
# Limits on rows·n²: for Newton steps at all, and for replacing an estimate by a proof.
MOST_WORK, PROOF_WORK = 5e9, 5e7
# Entries of the matrices that are held at once.
MOST_ENTRIES = 2**24
# Of sparse Newton steps: the most rows, and their usual number.
MOST_SPARSE_ROWS, USUAL_STEPS = 300_000, 40

Way = Callable[[Problem, Goal, Tree, Tree, Tree], Answer]
NOTES: dict[Way, str] = {
    flat_answer: "a flat answer was proven directly",
    exact_answer: "Newton steps ended it",
    sparse_answer: "Newton steps with sparse factors ended it",
}


class Polisher(NamedTuple):
    next_flat: int = FIRST_FLAT
    newton_tried_at: int = 0
    # What a sparse Newton step takes, once that is known.
    seconds: Any = None
    # A clause for each way that has ended a sample.
    notes: frozenset[str] = frozenset()

    def after(
        self, problem: Problem, goal: Goal, verdict: Verdict, point: Tree, count: int, fresh: Tensor, last: bool
    ) -> tuple["Polisher", Verdict, Tree]:
        """Polish the samples that are due, and return the next schedule, verdict and point (x, y, τ, σ).

        A `count` of 0 only seeks proofs. `fresh` marks the samples that had not stopped before, and `last` says
        that no iteration is left.
        """
        polisher, unknowns, rows = self, count_reals(problem.like), problem.rows
        if count >= self.next_flat and (repair := problem.repair) is not None and repair.others:
            polisher, columns = polisher._replace(next_flat=2 * count), flat_unknowns(repair, point[0])
            wanted = _is_stuck(verdict, fresh, True) & (0 < rows * columns <= 4 * MOST_ENTRIES)
            if wanted.any() and (wanted := wanted & looks_flat(repair, point[0], verdict.objective)).any():
                polisher, verdict, point = polisher._try(flat_answer, problem, goal, verdict, point, wanted, columns)
        work = rows * unknowns**2
        if not 0 < work <= MOST_WORK or isinstance(problem, Programme):
            return polisher._sparse(problem, goal, verdict, point, count, fresh, last)
        due = count >= max(min(unknowns**2 // 16, LATEST_NEWTON), EARLIEST_NEWTON, 8 * self.newton_tried_at)
        polisher, wanted = polisher._replace(newton_tried_at=count) if due else polisher, _is_stuck(verdict, fresh, due)
        if work <= PROOF_WORK and not problem.structure.images:
            wanted = wanted | (fresh & verdict.converged & ~verdict.certified)
        if wanted.any():
            return polisher._try(exact_answer, problem, goal, verdict, point, wanted, unknowns)
        return polisher, verdict, point

    def _sparse(
        self, problem: Problem, goal: Goal, verdict: Verdict, point: Tree, count: int, fresh: Tensor, last: bool
    ) -> tuple["Polisher", Verdict, Tree]:
        """Newton steps with sparse factors, once the iterations have taken as long as they would, or have run out."""
        real = not any(leaf.is_complex() for leaf in tree.leaves(point[:2]))
        if not (real and 0 < problem.rows <= MOST_SPARSE_ROWS and count >= 8 * self.newton_tried_at):
            return self, verdict, point
        spent = math.inf if last and count >= LATEST_NEWTON else count * _seconds_of_iteration(problem)
        wanted = _is_stuck(verdict, fresh, True) & (problem.is_divisible or len(fresh) == 1)
        if spent < USUAL_STEPS * step_seconds(problem.rows) or not wanted.any():
            return self, verdict, point
        if self.seconds is None:
            first = problem if len(wanted) == 1 else problem.for_samples(wanted.nonzero()[0])
            pattern = pattern_of(first.pieces, first.like)
            self = self._replace(seconds=math.inf if pattern is None else pattern.seconds)
        if self.seconds == math.inf or spent < USUAL_STEPS * self.seconds:
            return self, verdict, point
        tried = self._replace(newton_tried_at=count)
        return tried._try(sparse_answer, problem, goal, verdict, point, wanted, MOST_ENTRIES)

    def _try(
        self, way: Way, problem: Problem, goal: Goal, verdict: Verdict, point: Tree, wanted: Tensor, columns: int
    ) -> tuple["Polisher", Verdict, Tree]:
        batch, room = len(wanted), max(MOST_ENTRIES // (problem.rows * columns), 1)
        result, notes = (verdict, *point[:2]), self.notes
        if problem.is_divisible:
            groups = wanted.nonzero()[:, 0].split(room)
        else:
            groups = (torch.arange(batch, device=wanted.device),) * (batch <= 4 * room)
        for index in groups:
            part = problem if len(index) == batch else problem.for_samples(index)
            x, y, tau, sigma = tree.select(point, index, batch)
            answer = way(part, goal, x, y, tau)
            ended = wanted[index] & (answer.status != Status.UNFINISHED)
            if ended.any():
                residuals = Certifier(part, Goal(0.0, False))(answer.x, answer.y, tau, sigma)[0][4:]
                new = Verdict(*answer[2:], *residuals), answer.x, answer.y
                result = tree.scatter(result, index[ended], tree.select(new, ended.nonzero()[:, 0], len(index)))
                notes |= {NOTES[way]}
        return self._replace(notes=notes), result[0], (*result[1:], *point[2:])


def _is_stuck(verdict: Verdict, fresh: Tensor, due: bool) -> Tensor:
    return fresh & ((verdict.status == Status.PRECISION_LIMIT) | (verdict.running & due))


def _seconds_of_iteration(problem: Problem) -> float:
    """Roughly, for one sample. A clock would make the answer depend on the machine's load."""
    if isinstance(problem, Programme) and problem.backend == "fused":
        return 1.5e-9 * (problem.entries.nnz + 2 * problem.rows)
    return 1e-9 * problem.rows if problem.whole else 2e-4 + 1e-8 * problem.rows
