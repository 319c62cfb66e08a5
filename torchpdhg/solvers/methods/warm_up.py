"""Methods that start fast on one kind of problem, before `Adaptive` switches to one that converges on any."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchpdhg.core.iteration import Step, accelerate_steps, compute_step_divisor
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import Scheduled, State, relaxed
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, bound_operator_norm

# γτ starts as FIRST_PRODUCT / offset. The offset is larger for a warm start.
FIRST_PRODUCT, COLD_OFFSET, WARM_OFFSET = 2.0, 2, 20
# An iteration couples only neighbouring pixels, so the warm-up lasts this many times the image's side, within limits.
CROSSINGS, SHORTEST, LONGEST = 4, 100, 2000


class WarmUp(NamedTuple):
    """The memory of a warm-up: the iterates that it started from, and its own. It ends at the state's `review_at`."""

    origin: tuple[Tree, Tree]
    own: Any


@dataclass(frozen=True)
class AcceleratedWarmUp(Scheduled):
    """Over-relaxed PDHG for a γ-strongly convex f, with the accelerated steps τ = 2/(γk) and τσ‖K‖² just below 1."""

    relaxation: float

    def init(self, problem: Problem, start: State) -> State:
        offset = WARM_OFFSET if start.warm else COLD_OFFSET
        tau = FIRST_PRODUCT / (offset * problem.f.strong_convexity(start.x))
        sigma = (SAFETY / bound_operator_norm(problem)) ** 2 / tau
        length = min(max(CROSSINGS * problem.side // SHORTEST, 1) * SHORTEST, LONGEST)
        return start._replace(tau=tau, sigma=sigma, memory=WarmUp((start.x, start.y), offset), review_at=length)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        now = state.iteration + state.memory.own
        steps = accelerate_steps(relaxed(state, count, self.relaxation), now)
        factor = compute_step_divisor(now) / compute_step_divisor(now + count)
        return steps, state._replace(tau=state.tau * factor, sigma=state.sigma / factor)

    def describe(self, problem: Problem, start: State) -> str:
        return "warmed up with accelerated steps"
