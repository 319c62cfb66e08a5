"""The solver's main loop, which advances a method and stops each sample once it passes the stopping test."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.preparation import replay
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.codegen import fuse
from torchpdhg.solvers.certificate import Certifier, LastTest, confirm
from torchpdhg.solvers.certificate.monitor import Drift, Monitor
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.methods.base import REVIEW_EVERY, State
from torchpdhg.solvers.plan import Plan
from torchpdhg.solvers.polish import FIRST_FLAT, Polisher
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Outcome, Solution, Status
from torchpdhg.solvers.steps import scale_step

Observer = Callable[[Solution], Any]
# Finished samples leave once they are this share of the batch and hold this many entries, which pays for the copy.
LEAVING_SHARE, LEAVING_ENTRIES = 0.25, 4096


class Driver:
    """The main loop of one solve, which iterates, tests for convergence and drops finished samples from the batch.

    Its `problem` holds the samples that remain.
    """

    def __init__(self, plan: Plan) -> None:
        self.plan, self.problem, self.method = plan, plan.problem, plan.method
        self.goal, self.max_iter = plan.options.goal, plan.options.max_iter
        self.polisher = Polisher(self.goal, plan.problem) if plan.polish else None
        # Once samples have left: the whole batch as they left it, and where the others belong in it.
        self.departed: tuple[Outcome, Tensor] | None = None

    def advance(self, state: State, until: int, measure: bool = False) -> State:
        """Iterate until the iteration count reaches `until`. `measure` says that a stopping test follows."""
        while state.iteration < until:
            state = self._advance_once(state, until, measure)
        return state

    def _advance_once(self, state: State, until: int, measure: bool) -> State:
        """Adapt the step sizes if due, then run one chunk of iterations, up to `until` or the next adaptation."""
        if state.iteration == state.review_at:
            state = self.method.review(self.problem, state)
        problem, longest = self.problem, self.problem.longest_run
        end = min(until, state.review_at or until, (state.iteration // longest + 1) * longest)
        arguments = problem, state, end - state.iteration, (tested := measure and end == until)
        state = self._replay(self.method.advance, *arguments)
        return self.method.complete_measures(problem, state) if tested else state

    def _replay(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # A kernel of whole iterations takes fewer launches than a replay and its copies would.
        return function(*arguments) if self.problem.whole else replay(function, *arguments)

    def _schedule_check(self, iteration: int) -> int:
        every = self.plan.options.check_every
        due = iteration + every if every else self.method.schedule_check(self.plan.problem, iteration)
        return min(due, self.max_iter)

    def _make_certifier(self, state: State, problem: Problem) -> Certifier:
        x, y = self.method.result(problem, state)
        return Certifier(problem, self.goal, x, y, state.tau, state.sigma, state.get_smooth_gradient(x))

    def judge(self, state: State, problem: Problem) -> tuple[Outcome, Tensor]:
        """Run the full stopping test on a state, and return its outcome with each sample's gap or estimated error."""
        certifier = self._make_certifier(state, problem)
        with torch.no_grad():
            outcome, error = certifier.judge(state.measures)
        if outcome.iterations is None:
            outcome = outcome._replace(iterations=torch.full(error.shape, state.iteration, device=error.device))
        tau, sigma, settled = tree.detach((state.tau, state.sigma, self.method.settle_steps(problem, state)))
        return outcome._replace(tau=tau, sigma=sigma, settled_steps=settled), error

    def make_solution(self, outcome: Outcome) -> Solution:
        """Convert a stopping test's outcome to the public `Solution`, marking samples that have reached `max_iter`."""
        outcome = outcome._replace(status_code=_mark_spent(outcome.status_code, outcome.iterations, self.max_iter))
        shared: Any = {name: value for name, value in zip(Outcome._fields, outcome) if name != "settled_steps"}
        return Solution(
            **shared,
            tol=self.goal.tol,
            method=self.method.name,
            backend=self.plan.problem.backend,
            method_note=self.plan.method_note,
            backend_note="; ".join([self.plan.backend_note, *sorted(self.polisher.notes if self.polisher else ())]),
        )

    def run(self, state: State, warm: bool, observers: Sequence[Observer] = ()) -> Outcome:
        """Iterate until every sample has stopped or an observer callback returns True, and return the outcome.

        The CPU waits for the device only at the stopping tests.
        """
        problem, monitor, finished, stopping = self.problem, Monitor(), None, self.goal.tol > 0
        # A warm start may be good enough as it is.
        target = 0 if warm and stopping else self._schedule_check(0)
        # A thorough test comes each time the count has doubled. In between, a cheap screen comes first.
        thorough_at, in_parts = 0, problem.slabs or problem.sharded
        screened = stopping and not (problem.structure.may_have_no_solution or self.method.judges or in_parts)
        last: Any = None
        drift = Drift.start(problem, state.x, self.goal.tol, state.was_optimal)
        while True:
            # Not `advance`, during which this frame would keep a third copy of the iterates alive.
            while state.iteration < target:
                state = self._advance_once(state, target, measure=True)
            count, target = state.iteration, self._schedule_check(state.iteration)
            drift, settled = drift.update(state.x, count, self.goal.tol)
            passed = None
            if screened and count < min(thorough_at, self.max_iter):
                with torch.no_grad():
                    passed = self._replay(self._make_certifier(state, self.problem).screen, state.measures, last)
                if not (any(read := passed.tolist()) or observers):
                    continue
            outcome, error = self._judge_and_confirm(state, last)
            if settled is not None:
                outcome = outcome.resume(outcome.converged & ~settled)
            if passed is None:
                thorough_at = max(2 * count, FIRST_FLAT)
            elif not all(read):
                outcome = outcome.resume(~passed)
            if finished is not None:
                outcome = outcome.take(~finished.running, finished)
            early = count < FIRST_FLAT and self.problem.structure.images
            if stopping and not (early or outcome.certified.all()):
                with torch.no_grad():
                    if passed is None and not self.method.judges:
                        monitor, outcome = monitor.update(self.problem, outcome, error, count)
                    outcome = self._polish(outcome, finished, count, thorough=passed is None)
            last = LastTest.record(outcome, last, None if passed is None or all(read) else passed) if stopping else None
            active = last.running if stopping else np.ones(len(error), bool)
            ended = not active.any() or count >= self.max_iter
            if ended or observers:
                current = outcome if self.departed is None else tree.scatter(*self.departed, _spread_steps(outcome))
                answers = [observer(self.make_solution(current)) for observer in observers]
                if ended or any(answer is True for answer in answers):
                    return current
                del current
            finished = None if active.all() else outcome
            if self._is_worth_shrinking(int((~active).sum()), state):
                state, monitor, drift = tree.select((state, monitor, drift), kept := self._shrink(outcome), len(active))
                last, finished = last.keep_running(kept), None
            del outcome

    def _judge_and_confirm(self, state: State, last: LastTest | None) -> tuple[Outcome, Tensor]:
        """Run the stopping test; with a preconditioner, also confirm that the objective has stopped decreasing."""
        preconditioner = self.problem.preconditioner
        if self.goal.tol == 0 or preconditioner is None or not (state.iteration or preconditioner.estimated):
            return self.judge(state, self.problem)
        if last is None:
            plain = copy.copy(self.problem)
            plain.preconditioner = None
            return self.judge(state, plain)
        outcome, error = self.judge(state, self.problem)
        return confirm(outcome, last.results, self.goal.tol), error

    def _polish(self, outcome: Outcome, finished: Outcome | None, count: int, thorough: bool) -> Outcome:
        if self.polisher is None:
            return outcome
        fresh = torch.ones_like(outcome.running) if finished is None else finished.running
        return self.polisher.polish(self.problem, outcome, fresh, count if thorough else 0, count >= self.max_iter)

    def _is_worth_shrinking(self, count: int, state: State) -> bool:
        """Whether dropping `count` finished samples from the batch is allowed and saves more than the copy costs."""
        entries = count * sum(leaf[0].numel() for leaf in tree.leaves((state.x, state.y)))
        worth = count >= LEAVING_SHARE * len(tree.first(state.x)) and entries >= LEAVING_ENTRIES
        return worth and self.plan.shrink and self.problem.is_divisible

    def _shrink(self, outcome: Outcome) -> Tensor:
        """Set the finished samples aside, and return the indices of those that stay in the batch."""
        kept, outcome = outcome.running.nonzero()[:, 0], _spread_steps(outcome)
        if self.departed is None:
            self.departed = outcome, kept
        else:
            self.departed = tree.scatter(*self.departed, outcome), self.departed[1][kept]
        backend = "auto" if self.problem.backend == "fused" else "torch"
        self.problem = choose_backend(backend, self.problem.select_samples(kept), self.method, self.plan.recorded)[0]
        return kept

    def run_checkpointed(self, state: State, iterations: Tensor | None = None) -> tuple[Tree, Tree, State]:
        """Iterate with autograd, keeping about √N states and recomputing the rest in the backward pass.

        `iterations` replays an earlier `run`, whose samples stopped at those counts.
        """
        # In older releases of torch this import takes half a second.
        from torch.utils.checkpoint import checkpoint

        stops = [self.max_iter] if iterations is None else sorted(set(iterations.tolist()))
        span = REVIEW_EVERY * math.ceil(math.sqrt(stops[-1]) / (2 * REVIEW_EVERY))
        # A replay must break where the tests did, since a relaxed method ends each run with a plain step.
        every = None if iterations is None else self.plan.options.check_every

        def run_segment(state: State, until: int) -> State:
            while state.iteration < until:
                state = self.advance(state, min(until, (state.iteration // every + 1) * every) if every else until)
            return state

        result: Any = None
        for stop in stops:
            while state.iteration < stop:
                until = min(stop, (state.iteration // span + 1) * span)
                state = checkpoint(run_segment, state, until, use_reentrant=False, preserve_rng_state=False)
            here = self.method.result(self.problem, state)
            result = here if result is None or iterations is None else tree.where(iterations < stop, result, here)
        return result[0], result[1], state


@fuse
def _mark_spent(status: Tensor, iterations: Tensor, limit: int) -> Tensor:
    return torch.where((status == Status.UNFINISHED) & (iterations >= limit), Status.OUT_OF_ITERATIONS, status)


def _spread_steps(outcome: Outcome) -> Outcome:
    """Expand the step sizes in a stopping test's outcome to tensors whose first axis is the batch."""
    ones, variables = tree.fill(outcome.x, 1.0), (outcome.x, outcome.y)
    tau, sigma = scale_step((outcome.tau, outcome.sigma), ones, variables)
    return outcome._replace(tau=tau, sigma=sigma, settled_steps=scale_step(outcome.settled_steps, ones, variables))
