"""PDHG that tunes its own steps, for each sample."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import (
    REVIEW_EVERY,
    Method,
    Scheduled,
    State,
    epoch_end,
    relaxed,
    step_norm,
)
from torchpdhg.solvers.methods.chambolle_pock import PDFP
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import (
    Scales,
    Sketch,
    StepRule,
    largest_step,
)

# Recent motion alone feeds back on itself: a small τ moves x little, which asks for a smaller τ. This share
# of the distance is therefore the farthest that the block has been from its start.
LONG_MEMORY = 0.4
TRUST = 0.8
# Long runs circle their solution. From this iteration on, an epoch averages this many of its iterates.
AVERAGE_FROM, AVERAGED = 200, 32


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


def balanced_start(method: Method, problem: Problem, start: State) -> tuple[State, StepRule, Scales]:
    """The first state of a method that rebalances its steps, with their rule and the scales that they come from."""
    if start.has_steps:
        raise method.misfit("it chooses tau and sigma itself", "chambolle_pock" if problem.h is None else "pdfp")
    rule = StepRule(problem, start.y, "columns" if problem.structure.by_entries else None)
    scales = rule.first_scales()
    state = State(start.x, start.y, *rule.steps(scales), warm=start.warm, review_at=REVIEW_EVERY)
    return state, rule, scales


@dataclass(frozen=True)
class Rebalanced(Scheduled):
    """Over-relaxed Chambolle-Pock in epochs of growing length, after each of which the steps are set anew.

    A long epoch ends on the average of its iterates, if that is nearer to a fixed point.
    """

    name = "adaptive"
    relaxation: float

    def init(self, problem: Problem, start: State) -> State:
        state, rule, scales = balanced_start(self, problem, start)
        origin = rule.sketch(start.x, start.y)
        return state._replace(memory=_Epoch(rule, scales, origin, origin, None, REVIEW_EVERY))

    def resume(self, problem: Problem, state: State) -> State:
        """Go on from the iterates and steps of a warm-up."""
        rule, origin = StepRule(problem, state.y), state.memory.origin
        sides = rule.primal.split(state.tau), rule.dual.split(state.sigma)
        scales = Scales(*(torch.stack([largest_step(step, state.x) for step in side], 1).sqrt() for side in sides))
        return _next_epoch(state, rule, scales, rule.sketch(state.x, state.y), rule.sketch(*origin), None)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return relaxed(state, count, self.relaxation), state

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
            closer = _fixed_point_residual(problem, mean, state) < _fixed_point_residual(
                problem, (state.x, state.y), state
            )
            x, y = tree.where(closer, mean, (state.x, state.y))
            state = state._replace(x=x, y=y)
        rule, here = epoch.rule, epoch.rule.sketch(state.x, state.y)
        recent, reach = rule.distances(here, epoch.anchor), rule.distances(here, epoch.origin)
        reach = reach if epoch.reach is None else torch.maximum(reach, epoch.reach)
        scales = rule.rebalanced(epoch.scales, recent ** (1 - LONG_MEMORY) * reach**LONG_MEMORY, TRUST)
        return _next_epoch(state, rule, scales, here, epoch.origin, reach)


@dataclass(frozen=True)
class RebalancedFixedPoint(Rebalanced):
    """The same epochs of PDFP's iteration, for a smooth term."""

    step, advance, fusable = PDFP.step, Method.advance, Method.fusable


def _next_epoch(
    state: State, rule: StepRule, scales: Scales, here: Sketch, origin: Sketch, reach: Tensor | None
) -> State:
    began, end = state.iteration, epoch_end(state.iteration)
    spacing = REVIEW_EVERY * math.ceil((end - began) / (REVIEW_EVERY * AVERAGED)) if began >= AVERAGE_FROM else 0
    tau, sigma = rule.steps(scales)
    memory = _Epoch(rule, scales, here, origin, reach, end, spacing)
    return state._replace(tau=tau, sigma=sigma, memory=memory, review_at=began + spacing if spacing else end)


def _fixed_point_residual(problem: Problem, point: tuple[Tree, Tree], state: State) -> Tensor:
    """‖T(z) − z‖ in the metric of the steps, for z the point and T one iteration."""
    with torch.no_grad():
        moved = tree.sub(problem.fixed_point_step(*point, state.tau, state.sigma), point)
    return problem.over_ranks(step_norm(moved, state))
