"""Methods that start well on one kind of problem, and the handover to one that ends well on any."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, falling, relaxed_steps
from torchpdhg.core.tree import Tree
from torchpdhg.functions.total_variation import approach_prox
from torchpdhg.solvers.methods.base import Method, Scheduled, Start, State
from torchpdhg.solvers.methods.proximal_gradient import Momentum
from torchpdhg.solvers.methods.rebalanced import Rebalanced
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, operator_norm, shaped, smoothness

# γτ starts as FALLING_SCALE / offset. The offset is larger for a warm start.
FALLING_LENGTH, FALLING_SCALE, COLD_OFFSET, WARM_OFFSET = 100, 2.0, 2, 20
# Momentum is stable for τL below 4/3. The inner steps have a τ that is a share of the outer one.
NESTED_LENGTH, OUTER_STEP, INNER_STEPS, INNER_SHARE = 1000, 1.25, 10, 0.2


class _Opening(NamedTuple):
    origin: tuple[Tree, Tree]
    own: Any


@dataclass(frozen=True)
class Falling(Scheduled):
    """For a γ-strongly convex f: γτ falls as 2/k, as in the accelerated method, which needs no measurements."""

    name = "falling"
    relaxation: float

    def init(self, problem: Problem, start: Start) -> State:
        offset = WARM_OFFSET if start.warm else COLD_OFFSET
        tau = FALLING_SCALE / (offset * problem.f.strong_convexity(start.x))
        sigma = (SAFETY / operator_norm(problem)) ** 2 / tau
        memory = _Opening((start.x, start.y), offset)
        return State(start.x, start.y, tau, sigma, memory, opened=start.warm, review_at=FALLING_LENGTH)

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        now = state.iteration + state.memory.own
        steps, factor = falling(relaxed_steps(state.iteration, count, self.relaxation), now), now / (now + count)
        return steps, state._replace(tau=state.tau * factor, sigma=state.sigma / factor)


@dataclass(frozen=True)
class Nested(Method):
    """For a smooth term and TV: FISTA, whose prox is a few steps on from the last, which cost far less than ∇h."""

    name = "nested"
    relaxation: float

    def init(self, problem: Problem, start: Start) -> State:
        outer = OUTER_STEP / smoothness(problem)  # type: ignore[operator]
        steps = shaped(outer, start.x), shaped((SAFETY / operator_norm(problem)) ** 2 / outer, start.y)
        memory = _Opening((start.x, start.y), Momentum(start.x, tree.filled(start.x, 1.0)))
        return State(start.x, start.y, *steps, memory, review_at=NESTED_LENGTH)

    def step(self, problem: Problem, state: State) -> State:
        assert problem.h is not None
        momentum: Momentum = state.memory.own
        slope = problem.h.gradient(momentum.point)
        # Where the data do not reach, nothing damps the momentum, and the inexact prox would keep it swinging.
        ahead = torch.where(slope != 0, momentum.point, state.x)
        point = tree.add_scaled(ahead, state.tau, slope, -1)
        inner = INNER_SHARE * state.tau, state.sigma / INNER_SHARE, relaxed_steps(0, INNER_STEPS, self.relaxation)
        x, y = approach_prox(problem.g, problem.K, problem.kernel, (ahead, state.y), point, 1 / state.tau, *inner)
        return state._replace(
            x=x, y=y, memory=state.memory._replace(own=momentum._replace(point=ahead).after(state.x, x))
        )


@dataclass(frozen=True)
class Handover(Method):
    """The opening until its `review_at`, and then the other method, which has a proof of convergence."""

    name = "adaptive"
    opening: Method
    then: Rebalanced

    def _current(self, state: State) -> Method:
        return self.opening if isinstance(state.memory, _Opening) else self.then

    def init(self, problem: Problem, start: Start) -> State:
        return self.opening.init(problem, start)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return self._current(state).advance(problem, state, count, measure)

    def review(self, problem: Problem, state: State) -> State:
        if self._current(state) is self.opening:
            return self.then.resume(problem, state, state.memory.origin)
        return self.then.review(problem, state)

    def fusable(self, problem: Problem) -> bool:
        return self.opening.fusable(problem)
