"""A sparse `Programme` on the CPU, whose iterations, restarts and stopping tests all run in one kernel."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import is_on_host
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.problem import Measures
from torchpdhg.solvers.programme import EntryBalance, Programme
from torchpdhg.solvers.programmes import constants
from torchpdhg.solvers.solution import Status

# The kernel returns to Python each time the count has doubled, within these numbers of updates for each sample.
LEAST_RUN, LONGEST_RUN = 5e7, 1e9
STATUSES = (
    Status.UNFINISHED,
    Status.OPTIMAL,
    Status.PRECISION_LIMIT,
    Status.INFEASIBLE,
    Status.UNBOUNDED,
    Status.OVERFLOW,
)


def misfit_of(problem: Programme) -> str | None:
    """Why the kernel cannot run it."""
    if not is_on_host(problem.like):
        return "the kernel for sparse matrices runs on the CPU"
    return "the matrix is dense" if problem.is_dense else None


@dataclass(frozen=True)
class CompiledRestarted(Method):
    """`Restarted` in the kernel. Its memory is changed in place, so it cannot be replayed or differentiated."""

    goal: Goal

    name, judges = "restarted", True

    def for_goal(self, goal: Goal) -> Method:
        return replace(self, goal=goal)

    def init(self, problem: Any, start: State) -> State:
        from torchpdhg.solvers.programmes.launch import Batch

        tables = [[field.numpy() for field in function.table] for function in (problem.f, problem.g)]
        scales, point = ([each.numpy() for each in pair] for pair in (problem.scales, start[:2]))
        guess = [*(each.numpy() for each in problem.guess), problem.boost]
        batch = Batch(problem.entries, tables, scales, point, guess)
        # A warm start is tested before the kernel has run.
        tau, sigma = EntryBalance.of(problem).steps() if start.warm else (None, None)
        return start._replace(tau=tau, sigma=sigma, memory=batch)

    def next_check(self, problem: Any, iteration: int) -> int:
        size = problem.entries.nnz + 4 * sum(problem.entries.shape)
        count = min(max(iteration, LEAST_RUN / size), LONGEST_RUN / size)
        return iteration + constants.PERIOD * math.ceil(count / constants.PERIOD)

    def advance(self, problem: Any, state: State, count: int, measure: bool) -> State:
        from torchpdhg.solvers.programmes import halpern, slices

        (tol, use_gap, certify), batch = self.goal, state.memory
        tolerances = constants.ROW_SHARE * tol, constants.dual_tolerance(tol, problem.structure.curved)
        eps = tree.eps(problem.source.problem.like)
        batch.advance(state.iteration + count, halpern.Goal(float(tol), *tolerances, eps, bool(use_gap), bool(certify)))
        (x, y), (tau, sigma) = (map(torch.from_numpy, batch.field(row)) for row in (slices.RESULT, slices.STEP))
        runs = {name: torch.from_numpy(batch.runs[name].copy()) for name in batch.runs.dtype.names}
        status, descends = torch.from_numpy(np.take(STATUSES, batch.runs["status"])), runs["descends"] > 0
        measures = Measures(
            runs["objective"].masked_fill(descends, -math.inf),
            runs["gap"].masked_fill(descends, math.nan),
            runs["primal_residual"],
            runs["dual_residual"],
            status=status,
            certified=(runs["proven"] > 0) & (status == Status.OPTIMAL),
            iterations=runs["iteration"],
        )
        return State(x, y, tau, sigma, batch, state.iteration + count, measures=measures)
