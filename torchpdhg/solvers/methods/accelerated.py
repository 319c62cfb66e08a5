"""PDHG for strongly convex terms."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core.devices import is_readable
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.core.linalg import quantise
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.tree import Tree
from torchpdhg.functions.calculus import compute_conjugate_convexity
from torchpdhg.solvers.methods.base import Scheduled, State
from torchpdhg.solvers.problem import Problem, times
from torchpdhg.solvers.steps import SAFETY, bound_operator_norm, complete_steps, shaped

# The share of the strong convexity that the schedule counts on. All of it shrinks τ too early.
CONVEXITY_SHARE = 0.5
# γτ at a cold start, and at a warm start or a restart.
COLD_PRODUCT, WARM_PRODUCT = 1.0, 0.1
FIRST_RESTART = 400
# The implicit gradient converges at a rate near γτ, so its step is kept from vanishing.
SETTLED_PRODUCT = 0.02


class _Schedule(NamedTuple):
    side: str
    # γ times the step of the strongly convex side; the schedule depends on nothing else.
    product: float
    restart_at: float


def is_positive(value: Tensor | float) -> bool:
    """Whether it is positive for all samples; a tensor that cannot be read is taken to be."""
    if not isinstance(value, Tensor):
        return value > 0
    return not is_readable(value) or bool((value > 0).all())


def constant(value: Tensor | float) -> Any:
    """A modulus of strong convexity, rounded down onto the grid that `quantise` uses."""
    return 1 / quantise(1 / value) if isinstance(value, Tensor) else value


@dataclass(frozen=True)
class Accelerated(Scheduled):
    """PDHG whose steps change so that the error falls as 1/N² (Chambolle and Pock 2011).

    It minimises f(x) + g(Kx), where f is γ-strongly convex, by the iteration of `ChambollePock` with

        θ = 1/√(1 + γτ)
        τ⁺ = θτ
        σ⁺ = σ/θ

    It converges if the first steps have τσ‖K‖² < 1. The paper allows twice this γ, which shrinks τ too early. Unless
    `tau` or `sigma` is given, the schedule restarts after 400 iterations and then at doubling counts, which turns the
    rate linear where the problem allows it.

    Args:
        side: `"primal"` for a strongly convex f, `"dual"` for a smooth g (the mirrored scheme), `"both"`
            for constant steps with a linear rate, or `"auto"` for the first of the first two that fits.
    """

    name = "accelerated"
    side: str = "auto"

    def __post_init__(self) -> None:
        require_choice(self.side, ("auto", "primal", "dual", "both"), "side")

    def _side(self, problem: Problem) -> str:
        if self.side != "auto":
            return self.side
        return "primal" if is_positive(problem.f.strong_convexity(problem.like)) else "dual"

    def init(self, problem: Problem, start: State) -> State:
        side = self._side(problem)
        primal = 1.0 if side == "dual" else problem.f.strong_convexity(start.x)
        dual = 1.0 if side == "primal" else compute_conjugate_convexity(problem.g, start.y)
        if not (is_positive(primal) and is_positive(dual)):
            needs = {
                "primal": "f strongly convex",
                "dual": "g smooth",
                "both": "f strongly convex and g smooth",
            }
            raise self.misfit(f"it needs {needs.get(self.side, 'f strongly convex or g smooth')}", "adaptive")
        primal, dual = constant(primal), constant(dual)
        if start.has_steps:
            tau, sigma = complete_steps(problem, start.y, start.tau, start.sigma)
            product = primal * tau if side == "primal" else dual * sigma if side == "dual" else 0.0
            if not isinstance(product, (int, float)):
                raise self.misfit("given steps must be plain numbers, on the strongly convex side", "chambolle_pock")
            return State(start.x, start.y, tau, sigma, _Schedule(side, product, math.inf), warm=start.warm)
        gain, product = bound_operator_norm(problem) / SAFETY, WARM_PRODUCT if start.warm else COLD_PRODUCT
        if side == "both":
            tau, product = (dual / primal) ** 0.5 / gain, 0.0
        else:
            tau = product / primal if side == "primal" else dual / (product * gain**2)
        tau, sigma = shaped(tau, start.x), shaped(1 / (tau * gain**2), start.y)
        schedule = _Schedule(side, product, math.inf if side == "both" else FIRST_RESTART)
        return State(start.x, start.y, tau, sigma, schedule, warm=start.warm)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        """For the dual side, the steps are those of the mirrored problem."""
        side, product, restart_at = state.memory
        steps, factor = [], 1.0
        for iteration in range(state.iteration + 1, state.iteration + count + 1):
            theta = 1 / math.sqrt(1 + 2 * CONVEXITY_SHARE * product)
            change = theta
            if iteration >= restart_at:
                theta, change, restart_at = 1.0, WARM_PRODUCT / product, 2 * restart_at
            steps.append(Step(factor, 1 / (factor * change), theta))
            product, factor = product * change, factor * change
        factor = 1 / factor if side == "dual" else factor
        tau, sigma = times(state.tau, factor), times(state.sigma, 1 / factor)
        return steps, state._replace(tau=tau, sigma=sigma, memory=_Schedule(side, product, restart_at))

    def _iterated(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        if state.memory.side != "dual":
            return Scheduled._iterated(self, problem, state, count, measure)
        steps, after = self.schedule(problem, state, count)
        x, y = state.x if state.warm else problem.descend(state.x, state.y, state.tau), state.y
        for step in steps:
            y, x = _mirrored_step(problem, y, x, times(state.sigma, step.tau), times(state.tau, step.sigma), step)
        return after._replace(x=x, y=y, iteration=state.iteration + count, warm=True)

    def settled_steps(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        side, product, _ = state.memory
        factor = max(SETTLED_PRODUCT / product, 1.0) if product else 1.0
        factor = 1 / factor if side == "dual" else factor
        return times(state.tau, factor), times(state.sigma, 1 / factor)

    def fusable(self, problem: Problem) -> bool:
        return self._side(problem) != "dual"


def _mirrored_step(problem: Problem, y: Tree, x: Tree, sigma: Tree, tau: Tree, step: Step) -> tuple[Tree, Tree]:
    return primal_dual_step(
        y, x, lambda y, x: problem.ascend(y, x, sigma), lambda x, y: problem.descend(x, y, tau), step.theta
    )
