"""The one loop: it advances a method, and stops each sample when that sample is done."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.certificate import Certifier, Verdict
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Solution

Observer = Callable[[Solution], Any]


class Outcome(NamedTuple):
    """Each sample as it was when it stopped."""

    x: Tree
    y: Tree
    iterations: Tensor
    verdict: Verdict


class Driver(NamedTuple):
    """Runs one method on one problem."""

    problem: Problem
    method: Method
    tol: float
    max_iter: int
    check_every: int | None
    use_gap: bool

    def advance(self, state: State, until: int, measure: bool = False) -> State:
        while state.iteration < until:
            state = self._one_run(state, until, measure)
        return state

    def _one_run(self, state: State, until: int, measure: bool) -> State:
        method, problem = self.method, self.problem
        if state.iteration == state.review_at:
            state = method.review(problem, state)
        end = min(until, state.review_at or until, (state.iteration // problem.longest_run + 1) * problem.longest_run)
        return method.advance(problem, state, end - state.iteration, measure and end == until)

    def next_check(self, iteration: int) -> int:
        """The schedule depends on the count alone, so no sample's result depends on its batch mates."""
        # A test costs several iterations. Spacing them at a tenth of the count bounds that cost and the overshoot.
        spacing = self.check_every or REVIEW_EVERY * min(max(iteration // 100, 2), 20)
        return min(iteration + spacing, self.max_iter)

    def judge(self, state: State, certifier: Certifier) -> Outcome:
        x, y = self.method.result(self.problem, state)
        with torch.no_grad():
            verdict = certifier(x, y, state.tau, state.sigma, state.measures)
        count = torch.full(verdict.converged.shape, state.iteration, device=verdict.converged.device)
        return Outcome(x, y, count, verdict)

    def solution(self, outcome: Outcome, state: State) -> Solution:
        tau, sigma = tree.detach((state.tau, state.sigma))
        return Solution(
            outcome.x,
            outcome.y,
            iterations=outcome.iterations,
            tau=tau,
            sigma=sigma,
            method=self.method.name,
            backend=self.problem.backend,
            **outcome.verdict._asdict(),
        )

    def run(self, state: State, observers: list[Observer], warm: bool) -> tuple[Outcome, State]:
        """Iterate with stopping tests. The host waits for the device only at those."""
        certifier = Certifier(self.problem, self.tol, self.use_gap)
        finished: Outcome | None = None
        done: Tensor | None = None
        # A warm start may be good enough as it is.
        target = 0 if warm and self.tol > 0 else self.next_check(0)
        while True:
            # Not `advance`, during which this frame would keep a third copy of the iterates alive.
            while state.iteration < target:
                state = self._one_run(state, target, measure=True)
            outcome = self.judge(state, certifier)
            if finished is not None and done is not None:
                outcome = _merge(done, finished, outcome)
            verdict = outcome.verdict
            done = (verdict.converged & (self.tol > 0)) | ~(verdict.primal_residual < math.inf)
            stopped = [observer(self.solution(outcome, state)) is True for observer in observers]
            count = int(done.sum()) if self.tol > 0 else 0
            if count == len(done) or state.iteration >= self.max_iter or any(stopped):
                return outcome, state
            finished, target = outcome if count else None, self.next_check(state.iteration)
            del outcome

    def run_checkpointed(self, state: State, iterations: Tensor | None = None) -> tuple[Tree, Tree, State]:
        """Iterate with autograd, keeping about √N states and recomputing the rest in the backward pass.

        `iterations` replays an earlier `run`, whose samples stopped at those counts.
        """
        stops = [self.max_iter] if iterations is None else sorted(set(iterations.tolist()))
        span = REVIEW_EVERY * math.ceil(math.sqrt(stops[-1]) / (2 * REVIEW_EVERY))

        def segment(state: State, until: int) -> State:
            while state.iteration < until:
                replayed = until if iterations is None else min(until, self._check_after(state.iteration))
                state = self.advance(state, replayed)
            return state

        result = None
        for stop in stops:
            while state.iteration < stop:
                until = min(stop, (state.iteration // span + 1) * span)
                state = checkpoint(segment, state, until, use_reentrant=False, preserve_rng_state=False)
            here = self.method.result(self.problem, state)
            result = here if result is None or iterations is None else tree.where(iterations < stop, result, here)
        assert result is not None
        return *result, state

    def _check_after(self, iteration: int) -> int:
        """A relaxed method ends each run with a plain step, so a replay must break where the tests did."""
        return self.max_iter if self.check_every is None else (iteration // self.check_every + 1) * self.check_every


def _merge(done: Tensor, finished: Outcome, current: Outcome) -> Outcome:
    x, y, iterations, verdict = tree.where(done, tuple(finished), tuple(current))
    return Outcome(x, y, iterations, Verdict(*verdict))
