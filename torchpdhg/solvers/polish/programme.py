"""When a sparse programme leaves PDHG for the interior-point method of `segments`, and what its samples share there."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchpdhg.functions.piecewise import Table
from torchpdhg.solvers.polish.ldl import SaddleMatrix
from torchpdhg.solvers.polish.newton import polish_by_newton
from torchpdhg.solvers.polish.segments import Segments
from torchpdhg.solvers.polish.systems import Elimination, Pattern
from torchpdhg.solvers.solution import Goal, Outcome

# The most operations of one factorisation.
MOST_WORK = 1e9
# The whole method's seconds on Netlib's programmes: at the least, and for each row or column, entry and operation.
LEAST_SECONDS, LINE_SECONDS, ENTRY_SECONDS, WORK_SECONDS = 1.2e-2, 5e-6, 1.5e-6, 1e-8
# PDHG first gets this many times as long, so that a solve which it was about to end is hardly delayed.
PATIENCE = 8


class ProgrammePolish:
    """A way to finish one sample of a `Programme`. The factors' pattern is found once for the whole batch."""

    def __init__(self, programme: Any) -> None:
        self.entries, self.scales, self.tried_at = programme.entries, programme.scales, 0

    @cached_property
    def _units(self) -> np.ndarray:
        columns, rows = (scale[0].cpu().numpy() for scale in self.scales)
        # Powers of two leave bounds and slopes exact.
        return np.exp2(np.log2(np.r_[columns, 1 / rows]).round())

    @cached_property
    def _saddle(self) -> SaddleMatrix:
        from scipy import sparse

        columns, rows = np.split(self._units, self.entries.shape[1:])
        return SaddleMatrix(sparse.diags_array(1 / rows) @ self.entries @ sparse.diags_array(columns), MOST_WORK)

    @cached_property
    def _pattern(self) -> Pattern:
        """The matrix of g and then of f, with which answers are checked."""
        from scipy import sparse

        matrix = sparse.csr_array(sparse.vstack([self.entries, sparse.eye_array(self.entries.shape[1])]))
        return Pattern(matrix, [], Elimination(None, np.inf))

    def is_due(self, count: int, spent: float) -> bool:
        """Whether the method is worth its cost, once PDHG has `spent` so many seconds on `count` iterations."""
        least = LEAST_SECONDS + LINE_SECONDS * sum(self.entries.shape) + ENTRY_SECONDS * self.entries.nnz
        left = spent / PATIENCE - least
        return count > 8 * self.tried_at and left > 0 and self._saddle.work <= min(left / WORK_SECONDS, MOST_WORK)

    def __call__(self, problem: Any, goal: Goal, outcome: Outcome) -> Outcome:
        fields = zip(problem.f.table, problem.g.table, strict=True)
        table = Table(*(torch.cat(pair, 1)[0].numpy(force=True) for pair in fields))
        segments = Segments(self._saddle, self._units, table, goal.tol)
        return polish_by_newton(problem, goal, outcome, self._pattern, segments)
