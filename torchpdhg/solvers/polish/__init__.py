"""Polishing: finishing stalled samples with a direct or Newton solver that certifies their optimality.

When that is tried depends on a sample's own sizes and count of iterations, never on the rest of its batch.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.polish.flat import count_flat_unknowns, is_nearly_flat, polish_flat
from torchpdhg.solvers.polish.newton import polish_by_newton, polish_sparse
from torchpdhg.solvers.polish.programme import ProgrammePolish
from torchpdhg.solvers.polish.systems import estimate_newton_seconds, find_pattern
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Outcome, Status

# The first iteration at which an answer in the regularizer's null space is tried.
FIRST_FLAT = 100
# Newton steps on n unknowns cost about as much as n²/16 iterations, and so wait until that many are spent.
EARLIEST_NEWTON, LATEST_NEWTON = 400, 10_000
# Limits on rows·n²: for Newton steps at all, and for replacing an estimate by a proof.
MOST_WORK, PROOF_WORK = 5e9, 5e7
# Entries of the matrices that are held at once.
MOST_ENTRIES = 2**24
# Of sparse Newton steps: the most rows, and their usual number.
MOST_SPARSE_ROWS, USUAL_STEPS = 300_000, 40

# Each way returns the polished outcome, in which a sample that it could not end is unfinished.
Way = Callable[[Problem, Goal, Outcome], Outcome]
NOTES: dict[Any, str] = {
    polish_flat: "a flat answer was proven directly",
    polish_by_newton: "Newton steps ended it",
    polish_sparse: "Newton steps with sparse factors ended it",
    ProgrammePolish: "an interior-point method with sparse factors ended it",
}


class Polisher:
    """The step that finishes stalled samples with a direct or Newton solver, when that is worth its cost.

    `notes` has a clause for each such solver that has finished a sample.
    """

    def __init__(self, goal: Goal, problem: Any) -> None:
        self.goal, self.next_flat, self.newton_tried_at, self.notes = goal, FIRST_FLAT, 0, set[str]()
        # What a sparse Newton step takes, once that is known.
        self.seconds: float | None = None
        sparse = problem.is_programme and not problem.is_dense and problem.rows <= MOST_SPARSE_ROWS
        self.interior = ProgrammePolish(problem) if sparse else None

    def polish(self, problem: Problem, outcome: Outcome, fresh: Tensor, count: int, last: bool) -> Outcome:
        """Try a direct or Newton solver on the unfinished or uncertified samples for which one is now worth its cost.

        `fresh` marks the samples that had not stopped before. A `count` of 0 iterations only seeks proofs, and `last`
        says that no iteration is left.
        """
        unknowns, rows = tree.count_reals(problem.like), problem.rows
        if count >= self.next_flat and (repair := problem.repair) is not None and repair.others:
            self.next_flat, columns = 2 * count, count_flat_unknowns(repair, outcome.x)
            wanted = _is_stuck(outcome, fresh) & (0 < rows * columns <= 4 * MOST_ENTRIES)
            if wanted.any():
                wanted = wanted & is_nearly_flat(repair, outcome.x, outcome.objective)
                outcome = self._apply(polish_flat, problem, outcome, wanted, columns)
        spent = math.inf if last and count >= LATEST_NEWTON else count * problem.estimate_iteration_seconds()
        if (way := self.interior) and (wanted := _is_stuck(outcome, fresh)).any() and way.is_due(count, spent):
            way.tried_at, outcome = count, self._apply(way, problem, outcome, wanted, MOST_ENTRIES)
        if not 0 < (work := rows * unknowns**2) <= MOST_WORK or problem.is_programme:
            wanted = _is_stuck(outcome, fresh) & (problem.is_divisible or len(fresh) == 1)
            if not self._is_sparse_due(problem, outcome, wanted, count, spent):
                return outcome
            self.newton_tried_at = count
            return self._apply(polish_sparse, problem, outcome, wanted, MOST_ENTRIES)
        if due := count >= max(min(unknowns**2 // 16, LATEST_NEWTON), EARLIEST_NEWTON, 8 * self.newton_tried_at):
            self.newton_tried_at = count
        wanted = _is_stuck(outcome, fresh, due)
        if work <= PROOF_WORK and not problem.structure.images:
            wanted = wanted | (fresh & outcome.converged & ~outcome.certified)
        return self._apply(polish_by_newton, problem, outcome, wanted, unknowns)

    def _is_sparse_due(self, problem: Problem, outcome: Outcome, wanted: Tensor, count: int, spent: float) -> bool:
        """Whether to try sparse Newton steps now: the iterations have run out, or have already cost as much time."""
        real = not any(leaf.is_complex() for leaf in tree.leaves((outcome.x, outcome.y)))
        if not (real and 0 < problem.rows <= MOST_SPARSE_ROWS and count >= 8 * self.newton_tried_at):
            return False
        if spent < USUAL_STEPS * estimate_newton_seconds(problem.rows) or not wanted.any():
            return False
        if self.seconds is None:
            first = problem if len(wanted) == 1 else problem.select_samples(wanted.nonzero()[0])
            pattern = find_pattern(first.pieces, first.like)
            self.seconds = math.inf if pattern is None else pattern.seconds
        return self.seconds < math.inf and spent >= USUAL_STEPS * self.seconds

    def _apply(self, way: Way, problem: Problem, outcome: Outcome, wanted: Tensor, columns: int) -> Outcome:
        """Run the polishing solver `way` on the samples marked in `wanted`, in groups small enough to fit in memory.

        Each sample's matrix has `columns` columns.
        """
        if not wanted.any():
            return outcome
        batch, room = len(wanted), max(MOST_ENTRIES // (problem.rows * columns), 1)
        if problem.is_divisible:
            groups = wanted.nonzero()[:, 0].split(room)
        else:
            groups = (torch.arange(batch, device=wanted.device),) * (batch <= 4 * room)
        for index in groups:
            part = problem if len(index) == batch else problem.select_samples(index)
            answer = way(part, self.goal, tree.select(outcome, index, batch))
            if (ended := wanted[index] & ~answer.running).any():
                tested = Certifier(part, Goal(0.0, False), *answer.point).judge()[0]
                answer = answer._replace(primal_residual=tested.primal_residual, dual_residual=tested.dual_residual)
                outcome = outcome.put(index[ended], tree.select(answer, ended.nonzero()[:, 0], len(index)))
                self.notes.add(NOTES[way if way in NOTES else type(way)])
        return outcome


def _is_stuck(outcome: Outcome, fresh: Tensor, due: bool = True) -> Tensor:
    """Return a mask of the samples that have just stalled at the precision limit or, if `due`, are still running.

    `fresh` marks those that had not stopped before.
    """
    return fresh & ((outcome.status_code == Status.PRECISION_LIMIT) | (outcome.running & due))
