"""The one loop: it advances a method, and stops each sample when that sample is done."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.drift import Drift
from torchpdhg.solvers.certificate.monitor import Monitor
from torchpdhg.solvers.certificate.verdict import Last, Verdict
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.methods.base import REVIEW_EVERY, State
from torchpdhg.solvers.plan import Plan
from torchpdhg.solvers.polish.schedule import FIRST_FLAT, Polisher
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Solution, Status

Observer = Callable[[Solution], Any]
# Finished samples leave once they are this share of the batch and hold this many entries, which pays for the copy.
LEAVING_SHARE, LEAVING_ENTRIES = 0.25, 4096


class Outcome(NamedTuple):
    """Each sample as it was when it stopped."""

    x: Tree
    y: Tree
    iterations: Tensor
    verdict: Verdict
    # (τ, σ) at the last test that the sample was in the batch for, and those for its implicit gradient.
    steps: tuple[Tree, Tree]
    settled_steps: tuple[Tree, Tree]


class Driver(NamedTuple):
    """Carries out a plan on a problem."""

    problem: Problem
    plan: Plan
    polisher: Polisher = Polisher()

    def advance(self, state: State, until: int, measure: bool = False) -> State:
        while state.iteration < until:
            state = self._one_run(state, until, measure)
        return state

    def _one_run(self, state: State, until: int, measure: bool) -> State:
        method, problem = self.plan.method, self.problem
        if state.iteration == state.review_at:
            state = method.review(problem, state)
        end = min(until, state.review_at or until, (state.iteration // problem.longest_run + 1) * problem.longest_run)
        return method.advance(problem, state, end - state.iteration, measure and end == until)

    def next_check(self, iteration: int) -> int:
        plan = self.plan
        due = iteration + plan.check_every if plan.check_every else plan.method.next_check(self.problem, iteration)
        return min(due, plan.max_iter)

    def _certifier(self, state: State, x: Tree) -> Certifier:
        return Certifier(self.problem, self.plan.goal, state._smooth_gradient(x))

    def judge(self, state: State) -> tuple[Outcome, Tensor]:
        """The outcome of a full stopping test, and each sample's gap or error estimate."""
        x, y = self.plan.method.result(self.problem, state)
        with torch.no_grad():
            verdict, error = self._certifier(state, x)(x, y, state.tau, state.sigma, state.measures)
        count = state.measures and state.measures.iterations
        count = torch.full(error.shape, state.iteration, device=error.device) if count is None else count
        steps = tree.detach(((state.tau, state.sigma), self.plan.method.settled_steps(self.problem, state)))
        return Outcome(x, y, count, verdict, *steps), error

    def solution(self, outcome: Outcome) -> Solution:
        verdict = outcome.verdict
        spent = verdict.running & (outcome.iterations >= self.plan.max_iter)
        return Solution(
            x=outcome.x,
            y=outcome.y,
            iterations=outcome.iterations,
            objective=verdict.objective,
            gap=verdict.gap,
            primal_residual=verdict.primal_residual,
            dual_residual=verdict.dual_residual,
            tau=outcome.steps[0],
            sigma=outcome.steps[1],
            method_note=self.plan.iteration,
            backend_note=self.plan.backend,
            method=self.plan.method.name,
            backend=self.problem.backend,
            certified=verdict.certified,
            tol=self.plan.goal.tol,
            status_code=torch.where(spent, Status.OUT_OF_ITERATIONS, verdict.status),
        )

    def run(self, state: State, observers: list[Observer], warm: bool) -> tuple[Outcome, frozenset[str]]:
        """Iterate until all samples stop; and what polishing did. The host waits for the device only at the tests."""
        driver, monitor, finished, stopping = self, Monitor(), None, self.plan.goal.tol > 0
        # Once samples have left: the whole batch as they left it, and where the others belong in it.
        whole: Outcome | None = None
        index: Any = None
        # A warm start may be good enough as it is.
        target = 0 if warm and stopping else self.next_check(0)
        # A thorough test comes each time the count has doubled. In between, a cheap screen comes first.
        thorough_at = 0
        in_parts = self.problem.slabs or self.problem.sharded
        screened = stopping and not (self.problem.structure.may_have_no_solution or self.plan.method.judges or in_parts)
        last: Any = None
        drift = Drift.start(self.problem, state.x, self.plan.goal.tol, state.was_optimal)
        while True:
            # Not `advance`, during which this frame would keep a third copy of the iterates alive.
            while state.iteration < target:
                state = driver._one_run(state, target, measure=True)
            count, target = state.iteration, self.next_check(state.iteration)
            drift, settled = drift.after(state.x, count, self.plan.goal.tol)
            passed = (
                driver._screened(state, last) if screened and count < min(thorough_at, self.plan.max_iter) else None
            )
            if not (passed is None or passed.any() or observers):
                continue
            outcome, error = driver._tested(state, last)
            if settled is not None:
                outcome = outcome._replace(verdict=outcome.verdict.only(settled | ~outcome.verdict.converged))
            if passed is None:
                thorough_at = max(2 * count, FIRST_FLAT)
            elif not passed.all():
                outcome = outcome._replace(verdict=outcome.verdict.only(torch.tensor(passed, device=error.device)))
            if finished is not None:
                outcome = merged(~finished.verdict.running, finished, outcome)
            early = count < FIRST_FLAT and driver.problem.structure.images
            if stopping and not (early or outcome.verdict.certified.all()):
                looking = error if passed is None else None
                driver, monitor, outcome = driver._reviewed(monitor, outcome, looking, finished, count)
            if stopping:
                now = Last.of(outcome.verdict, count)
                last = now if passed is None else Last(*(np.where(passed, *two) for two in zip(now, last, strict=True)))
            active = last.running if stopping else np.ones(len(error), bool)
            ended = not active.any() or count >= self.plan.max_iter
            if ended or observers:
                current = outcome if whole is None else tree.scatter(whole, index, _for_each_sample(outcome))
                answers = [observer(self.solution(current)) for observer in observers]
                if ended or any(answer is True for answer in answers):
                    return current, driver.polisher.notes
                del current
            finished = None if active.all() else outcome
            if driver._lets_leave(int((~active).sum()), state):
                kept, outcome = outcome.verdict.running.nonzero()[:, 0], _for_each_sample(outcome)
                whole, index = (outcome, kept) if whole is None else (tree.scatter(whole, index, outcome), index[kept])
                driver = driver._for_samples(kept)
                (state, monitor, drift), finished = tree.select((state, monitor, drift), kept, len(active)), None
                last = Last(*(part[active] for part in last))
            del outcome

    def _tested(self, state: State, last: Last | None) -> tuple[Outcome, Tensor]:
        """`judge`, but an estimate that relies on a preconditioner must be borne out by the objective."""
        preconditioner = self.problem.preconditioner
        if self.plan.goal.tol == 0 or preconditioner is None or not (state.iteration or preconditioner.estimated):
            return self.judge(state)
        if last is None:
            plain = copy.copy(self.problem)
            plain.preconditioner = None
            return self._replace(problem=plain).judge(state)
        outcome, error = self.judge(state)
        return outcome._replace(verdict=self.plan.goal.confirmed(outcome.verdict, state.iteration, last)), error

    def _screened(self, state: State, last: Last) -> np.ndarray:
        """The running samples that the full test may accept."""
        with torch.no_grad():
            x, y = self.plan.method.result(self.problem, state)
            return self._certifier(state, x).screen(x, y, state.tau, state.measures, last) & last.running

    def _reviewed(
        self, monitor: Monitor, outcome: Outcome, error: Tensor | None, finished: Outcome | None, count: int
    ) -> tuple["Driver", Monitor, Outcome]:
        """Let the monitor and the polisher amend the outcome. `error` is None unless the test is a thorough one."""
        point, polisher, verdict = (outcome.x, outcome.y, *outcome.steps), self.polisher, outcome.verdict
        with torch.no_grad():
            if error is not None and not self.plan.method.judges:
                monitor, verdict = monitor.after(self.problem, verdict, error, point, count)
            if not self.plan.polish:
                return self, monitor, outcome._replace(verdict=verdict)
            fresh = torch.ones_like(verdict.running) if finished is None else finished.verdict.running
            progress = 0 if error is None else count, fresh, count >= self.plan.max_iter
            polisher, verdict, (x, y, *_) = polisher.after(self.problem, self.plan.goal, verdict, point, *progress)
        return self._replace(polisher=polisher), monitor, outcome._replace(x=x, y=y, verdict=verdict)

    def _lets_leave(self, count: int, state: State) -> bool:
        """Whether `count` finished samples should leave the batch."""
        batch = len(tree.first(state.x))
        entries = count * sum(leaf[0].numel() for leaf in tree.leaves((state.x, state.y)))
        worth = count >= LEAVING_SHARE * batch and entries >= LEAVING_ENTRIES
        return worth and self.plan.shrink and self.problem.is_divisible

    def _for_samples(self, index: Tensor) -> "Driver":
        backend, part = "auto" if self.problem.backend == "fused" else "torch", self.problem.for_samples(index)
        return self._replace(problem=choose_backend(backend, part, self.plan.method, self.plan.recorded)[0])

    def run_checkpointed(self, state: State, iterations: Tensor | None = None) -> tuple[Tree, Tree, State]:
        """Iterate with autograd, keeping about √N states and recomputing the rest in the backward pass.

        `iterations` replays an earlier `run`, whose samples stopped at those counts.
        """
        # In older releases of torch this import takes half a second.
        from torch.utils.checkpoint import checkpoint

        stops = [self.plan.max_iter] if iterations is None else sorted(set(iterations.tolist()))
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
            here = self.plan.method.result(self.problem, state)
            result = here if result is None or iterations is None else tree.where(iterations < stop, result, here)
        assert result is not None
        return *result, state

    def _check_after(self, iteration: int) -> int:
        """Where a replay must break as the tests did, since a relaxed method ends each run with a plain step."""
        every = self.plan.check_every
        return self.plan.max_iter if every is None else (iteration // every + 1) * every


def merged(chosen: Tensor, these: Outcome, others: Outcome) -> Outcome:
    """The chosen samples of `these` among the rest of `others`, whose steps it keeps."""
    x, y, iterations, verdict = tree.where(chosen, these[:4], others[:4])
    return others._replace(x=x, y=y, iterations=iterations, verdict=Verdict(*verdict))


def _for_each_sample(outcome: Outcome) -> Outcome:
    """The outcome with its steps as tensors whose first axis is the batch."""

    def leaf(variable: Tensor, step: Any) -> Tensor:
        return step * tree.spread(tree.fill(variable, 1.0), variable)

    steps, settled = (tree.apply(leaf, (outcome.x, outcome.y), each) for each in outcome[4:])
    return outcome._replace(steps=steps, settled_steps=settled)
