"""Restarted Halpern PDHG on a `Programme`: in torch, or with its restarts and stopping tests in one CPU kernel."""

import math
from dataclasses import dataclass, replace
from typing import Any

from torchpdhg.core.devices import is_on_host
from torchpdhg.solvers.fused import explain_torch
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.outcome import Goal
from torchpdhg.solvers.programmes.programme import PERIOD, EntryBalance, Programme

# The kernel returns to Python each time the count has doubled, within these numbers of updates for each sample.
LEAST_RUN, LONGEST_RUN = 5e7, 1e9


def choose_programme_method(problem: Programme, options: SolverOptions) -> tuple[Method, str]:
    """Choose the kernel for a programme if it fits, and return the method with a clause that says where it runs."""
    if options.backend == "torch":
        reason = "backend='torch' was asked for"
    elif not is_on_host(problem.like):
        reason = "the kernel for sparse matrices runs on the CPU"
    elif problem.is_dense:
        reason = "the matrix is dense"
    else:
        problem.backend = "fused"
        return CompiledRestarted(options.goal), "whole iterations ran in a kernel"
    return EntrywiseRestarted(), explain_torch(options.backend, reason)


class EntrywiseRestarted(Restarted):
    """Restarted Halpern PDHG in torch, with a step for each entry of a programme's x and y."""

    def _start_balance(self, problem: Any, start: State) -> EntryBalance:
        return problem.start_balance()


@dataclass(frozen=True)
class CompiledRestarted(Method):
    """Restarted Halpern PDHG in the CPU kernel. It works in place, and so cannot be replayed or differentiated."""

    goal: Goal

    name, judges = "restarted", True

    def aim_at(self, goal: Goal) -> Method:
        return replace(self, goal=goal)

    def init(self, problem: Any, start: State) -> State:
        from torchpdhg.solvers.programmes.halpern import Batch

        # A warm start is tested before the kernel has run.
        tau, sigma = problem.start_balance().compute_steps() if start.warm else (None, None)
        return start._replace(tau=tau, sigma=sigma, memory=Batch(problem, start.x, start.y))

    def schedule_check(self, problem: Any, iteration: int) -> int:
        size = problem.entries.nnz + 4 * problem.rows
        count = min(max(iteration, LEAST_RUN / size), LONGEST_RUN / size)
        return iteration + PERIOD * math.ceil(count / PERIOD)

    def advance(self, problem: Any, state: State, count: int, measure: bool) -> State:
        outcome = state.memory.advance(state.iteration + count, self.goal)
        x, y, tau, sigma = outcome.point
        return State(x, y, tau, sigma, state.memory, state.iteration + count, measures=outcome)
