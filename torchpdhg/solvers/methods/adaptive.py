"""The default method: a warm-up that suits the problem, and then PDHG that tunes its own steps for each sample."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, accelerate_steps, compute_step_divisor
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import (
    REVIEW_EVERY,
    Method,
    Scheduled,
    State,
    WarmUp,
    find_epoch_end,
    relax_steps,
    require_relaxation,
    start_balanced,
)
from torchpdhg.solvers.methods.chambolle_pock import PDFP
from torchpdhg.solvers.methods.circulant import NearCirculant
from torchpdhg.solvers.methods.inexact import InexactDouglasRachford, InexactFISTA
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import (
    SAFETY,
    Scales,
    Sketch,
    StepRule,
    bound_operator_norm,
    find_largest_step,
    measure_length,
)

# Recent motion alone feeds back on itself: a small τ moves x little, which asks for a smaller τ. This share
# of the distance is therefore the farthest that the block has been from its start.
LONG_MEMORY = 0.4
# A review moves the scales this share of the way to those distances, in logarithms.
TRUST = 0.8
# Long runs circle their solution. From this iteration on, an epoch averages this many of its iterates.
AVERAGE_FROM, AVERAGED = 200, 32
# In the accelerated warm-up, γτ starts as FIRST_PRODUCT / offset. The offset is larger for a warm start.
FIRST_PRODUCT, COLD_OFFSET, WARM_OFFSET = 2.0, 2, 20
# An iteration couples only neighbouring entries, so the warm-up lasts this many times x's longest axis, within limits.
CROSSINGS, SHORTEST, LONGEST = 4, 100, 2000


class _Epoch(NamedTuple):
    rule: StepRule
    scales: Scales
    # The iterates at the start of the epoch and of the solve, and each block's largest distance from the latter.
    anchor: Sketch
    origin: Sketch
    reach: Tensor | None
    end: int
    # The mean of `averaged` iterates, taken `spacing` apart.
    spacing: int = 0
    mean: Any = None
    averaged: int = 0


@dataclass(frozen=True)
class Rebalanced(Scheduled):
    """Over-relaxed Chambolle-Pock that rebalances its step sizes after each of a series of lengthening epochs.

    A long epoch ends on the average of its iterates, if that is nearer to a fixed point.
    """

    name = "adaptive"
    relaxation: float

    def init(self, problem: Problem, start: State) -> State:
        state, rule, scales = start_balanced(self, problem, start)
        origin = rule.sketch(start.x, start.y)
        return state._replace(memory=_Epoch(rule, scales, origin, origin, None, REVIEW_EVERY))

    def resume(self, problem: Problem, state: State) -> State:
        """Start the main phase from the iterates and step sizes at which a warm-up method ended."""
        rule, origin = StepRule(problem, state.y), state.memory.origin
        sides = rule.primal.split(state.tau), rule.dual.split(state.sigma)
        scales = Scales(*(torch.stack([find_largest_step(step, state.x) for step in side], 1).sqrt() for side in sides))
        return _start_epoch(state, rule, scales, rule.sketch(state.x, state.y), rule.sketch(*origin), None)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return relax_steps(state, count, self.relaxation), state

    def review(self, problem: Problem, state: State) -> State:
        epoch = state.memory
        if epoch.spacing:
            count = epoch.averaged + 1
            now = state.x, state.y
            # The first is copied too, since a problem may overwrite its iterates.
            mean = tree.apply(torch.clone, now) if count == 1 else tree.blend(epoch.mean, now, 1 / count)
            if state.iteration < epoch.end:
                following = min(state.iteration + epoch.spacing, epoch.end)
                return state._replace(memory=epoch._replace(mean=mean, averaged=count), review_at=following)
            closer = _measure_residual(problem, mean, state) < _measure_residual(problem, (state.x, state.y), state)
            x, y = tree.where(closer, mean, (state.x, state.y))
            state = state._replace(x=x, y=y)
        rule, here = epoch.rule, epoch.rule.sketch(state.x, state.y)
        recent, reach = rule.measure_distances(here, epoch.anchor), rule.measure_distances(here, epoch.origin)
        reach = reach if epoch.reach is None else torch.maximum(reach, epoch.reach)
        scales = rule.rebalance(epoch.scales, recent ** (1 - LONG_MEMORY) * reach**LONG_MEMORY, TRUST)
        return _start_epoch(state, rule, scales, here, epoch.origin, reach)


@dataclass(frozen=True)
class RebalancedFixedPoint(Rebalanced):
    """The primal-dual fixed point method (PDFP) for a smooth term, with step sizes rebalanced after each epoch."""

    step, advance, is_fusable = PDFP.step, Method.advance, Method.is_fusable


def _start_epoch(
    state: State, rule: StepRule, scales: Scales, here: Sketch, origin: Sketch, reach: Tensor | None
) -> State:
    began, end = state.iteration, find_epoch_end(state.iteration)
    spacing = REVIEW_EVERY * math.ceil((end - began) / (REVIEW_EVERY * AVERAGED)) if began >= AVERAGE_FROM else 0
    tau, sigma = rule.compute_steps(scales)
    memory = _Epoch(rule, scales, here, origin, reach, end, spacing)
    return state._replace(tau=tau, sigma=sigma, memory=memory, review_at=began + spacing if spacing else end)


@torch.no_grad()
def _measure_residual(problem: Problem, point: tuple[Tree, Tree], state: State) -> Tensor:
    """Compute the fixed-point residual ‖T(z) − z‖ of one iteration T at z = `point`, weighted by the step sizes."""
    steps = state.tau, state.sigma
    return problem.join_norms(measure_length(tree.sub(problem.step_pdfp(*point, *steps), point), steps))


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
        steps = accelerate_steps(relax_steps(state, count, self.relaxation), now)
        factor = compute_step_divisor(now) / compute_step_divisor(now + count)
        return steps, state._replace(tau=state.tau * factor, sigma=state.sigma / factor)

    def describe(self, problem: Problem, start: State) -> str:
        return "warmed up with accelerated steps"


@dataclass(frozen=True)
class Adaptive(Method):
    """PDHG that tunes its own step sizes, following the primal weight of Applegate et al. (2021).

    It minimises f(x) + g(Kx) + h(x) by the iteration of `ChambollePock`, over-relaxed, or by that of `PDFP` if there
    is an h. After epochs of growing length, it sets

        τ/σ ≈ (distance that x travelled / distance that y travelled)²

    for each block and sample, and a matrix K gets a step for each row and column. It converges if the steps settle,
    since τσ‖K‖² < 1 and τ < 2/L always hold.

    Where K is a gradient, it warms up with a faster heuristic. With a strongly convex f, the first 100 to 2000
    iterations take accelerated steps. With least squares of a convolution, the first 400 are Douglas-Rachford steps,
    and with any other smooth term the first 1000 are FISTA steps. Both approximate the prox of g(K·) by ten nested
    iterations. With a Poisson loss of a convolution, the first 1000 are those of near-circulant splitting.

    Args:
        relaxation: Over-relaxation of the pair (x, y), between 0 and 2.
    """

    name, divisible = "adaptive", True
    relaxation: float = 1.9

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def _make_main(self, problem: Problem) -> Rebalanced:
        return (Rebalanced if problem.h is None else RebalancedFixedPoint)(self.relaxation)

    def _make_first(self, problem: Problem) -> Method:
        """Choose the warm-up method that suits the problem, or the main method if none does."""
        known = problem.structure
        if known.differences and problem.convolution_fit is not None:
            return InexactDouglasRachford(self.relaxation)
        if problem.poisson_fit is not None:
            return NearCirculant()
        if problem.h is None:
            convexity = problem.f.strong_convexity(problem.like) if known.differences else 0.0
            accelerated = not isinstance(convexity, Tensor) and convexity > 0
            return AcceleratedWarmUp(self.relaxation) if accelerated else self._make_main(problem)
        nested = known.differences or known.second_order or (not known.has_g and problem.preconditioner is not None)
        return InexactFISTA(self.relaxation) if nested else self._make_main(problem)

    def _make_current(self, problem: Problem, state: State) -> Method:
        return self._make_first(problem) if isinstance(state.memory, WarmUp) else self._make_main(problem)

    def init(self, problem: Problem, start: State) -> State:
        return (self._make_main if start.has_steps else self._make_first)(problem).init(problem, start)

    def step(self, problem: Problem, state: State) -> State:
        return self._make_current(problem, state).step(problem, state)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return self._make_current(problem, state).advance(problem, state, count, measure)

    def review(self, problem: Problem, state: State) -> State:
        """Rebalance the step sizes, or after the warm-up switch to the main method, which provably converges."""
        main, state = self._make_main(problem), state._replace(evaluated=None)
        return main.resume(problem, state) if isinstance(state.memory, WarmUp) else main.review(problem, state)

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return self._make_first(problem).schedule_check(problem, iteration)

    def is_fusable(self, problem: Problem) -> bool:
        return self._make_first(problem).is_fusable(problem)

    def has_inner_steps(self, problem: Problem) -> bool:
        """Whether the warm-up approximates the prox of g(K·) by inner iterations."""
        return isinstance(self._make_first(problem), (InexactDouglasRachford, InexactFISTA))

    def describe(self, problem: Problem, start: State) -> str:
        if not isinstance(first := self._make_first(problem), Rebalanced):
            return f"adaptive {first.describe(problem, start)}"
        if problem.h is not None:
            return "adaptive took rebalanced steps, and not the faster nested steps, which need TV or TGV alone in g"
        reason = ", since accelerated ones need f strongly convex by a plain number" * problem.structure.differences
        return f"adaptive took rebalanced steps{reason}"
