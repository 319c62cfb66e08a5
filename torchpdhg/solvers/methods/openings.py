"""The handover from a method that starts well on one kind of problem to one that ends well on any."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, fall, falling, relaxed_steps
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import Method, Scheduled, Start, State
from torchpdhg.solvers.methods.rebalanced import Rebalanced
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, operator_norm

# γτ starts as FALLING_SCALE / offset. The offset is larger for a warm start.
FALLING_SCALE, COLD_OFFSET, WARM_OFFSET = 2.0, 2, 20
# An iteration carries news by one pixel. The opening lasts for this many crossings of the image, within these counts.
CROSSINGS, SHORTEST, LONGEST = 4, 100, 2000


class Opening(NamedTuple):
    """The memory of a method that opens."""

    origin: tuple[Tree, Tree]
    own: Any


@dataclass(frozen=True)
class Falling(Scheduled):
    """For a γ-strongly convex f: γτ falls on a fixed schedule, at first as 2/k, which needs no measurements."""

    name = "falling"
    relaxation: float

    def init(self, problem: Problem, start: Start) -> State:
        offset = WARM_OFFSET if start.warm else COLD_OFFSET
        tau = FALLING_SCALE / (offset * problem.f.strong_convexity(start.x))
        sigma = (SAFETY / operator_norm(problem)) ** 2 / tau
        memory = Opening((start.x, start.y), offset)
        side = max(tree.first(start.x).shape[1:])
        length = min(max(CROSSINGS * side // SHORTEST, 1) * SHORTEST, LONGEST)
        return State(start.x, start.y, tau, sigma, memory, opened=start.warm, review_at=length)

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        now = state.iteration + state.memory.own
        steps = falling(relaxed_steps(state.iteration, count, self.relaxation), now)
        factor = fall(now) / fall(now + count)
        return steps, state._replace(tau=state.tau * factor, sigma=state.sigma / factor)


@dataclass(frozen=True)
class Handover(Method):
    """The opening until its `review_at`, and then the other method, which has a proof of convergence."""

    name = "adaptive"
    opening: Method
    then: Rebalanced

    @property
    def nests(self) -> bool:
        return self.opening.nests

    def next_check(self, iteration: int) -> int:
        return self.opening.next_check(iteration)

    def _current(self, state: State) -> Method:
        return self.opening if isinstance(state.memory, Opening) else self.then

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
