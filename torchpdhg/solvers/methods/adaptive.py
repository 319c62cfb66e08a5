"""PDHG that tunes its own steps, for each sample."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._tree import Tree
from torchpdhg.functions import LeastSquares, Zero
from torchpdhg.operators import Gradient, Matrix
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.methods.base import (
    REVIEW_EVERY,
    Method,
    Scheduled,
    Start,
    State,
    constant_steps,
    epoch_end,
    relaxed_steps,
    require_relaxation,
    step_norm,
)
from torchpdhg.solvers.problem import Problem, Step
from torchpdhg.solvers.steps import (
    SAFETY,
    SMOOTH_LIMIT,
    Geometry,
    Scales,
    Sketch,
    largest_step,
    operator_norm,
    shaped,
    smoothness,
)

# With a γ-strongly convex f, γτ starts as OPENING_SCALE / (k + offset), as in the accelerated method, which
# needs no measurements. The offset is larger for a warm start.
OPENING_LENGTH, OPENING_SCALE, COLD_OFFSET, WARM_OFFSET = 100, 2.0, 2, 20
# A kernel's step costs far less than ∇h, so a nested opening takes several after each gradient step, with a τ
# that is this share of the outer one. It has no proof of convergence, so PDFP takes over in the end.
NESTED_LENGTH, INNER_STEPS, INNER_SHARE = 1000, 10, 0.2
# Recent motion alone feeds back on itself: a small τ moves x little, which asks for a smaller τ. This share
# of the distance is therefore the farthest that the block has been from its start.
LONG_MEMORY = 0.4
TRUST = 0.8
# Long runs circle their solution. From this iteration on, an epoch averages this many of its iterates.
AVERAGE_FROM, AVERAGED = 200, 32


class _Opening(NamedTuple):
    offset: int
    origin: Any


class _Epoch(NamedTuple):
    geometry: Geometry
    scales: Scales
    anchor: Sketch
    origin: Sketch
    reach: Tensor | None
    end: int
    spacing: int = 0
    mean: Any = None
    averaged: int = 0


def balanced_start(method: Method, problem: Problem, start: Start) -> tuple[State, Geometry, Scales]:
    if start.has_steps:
        raise method.misfit("it chooses tau and sigma itself", "chambolle_pock" if problem.h is None else "pdfp")
    by_entries = isinstance(problem.K, Matrix) and problem.h is None
    geometry = Geometry(problem, start.y, "columns" if by_entries else None)
    scales = geometry.first_scales()
    state = State(start.x, start.y, *geometry.steps(scales), opened=start.warm, review_at=REVIEW_EVERY)
    return state, geometry, scales


@dataclass(frozen=True)
class Adaptive(Scheduled):
    """Over-relaxed Chambolle-Pock, or PDFP if there is a smooth term, with steps set from distances.

    After epochs of growing length, each block's step moves towards the distance that the block travelled,
    as the primal weight does in Applegate et al. (2021). A long epoch ends on the average of its iterates,
    if that is nearer to a fixed point. A matrix K also gets diagonal steps. With a strongly convex f and a
    gradient for K, the first 100 iterations instead follow a falling schedule. With least squares for h, a
    gradient for K and no f, each of the first 1000 is a gradient step, then ten steps towards the prox of g(K·).
    """

    name = "adaptive"
    relaxation: float = 1.9

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def check(self, problem: Problem) -> None:
        return

    def init(self, problem: Problem, start: Start) -> State:
        convexity = problem.f.strong_convexity(start.x)
        scheduled = type(problem.K) is Gradient and problem.h is None and not start.has_steps
        if scheduled and not isinstance(convexity, Tensor) and convexity > 0:
            offset = WARM_OFFSET if start.warm else COLD_OFFSET
            tau = OPENING_SCALE / (offset * convexity)
            sigma = (SAFETY / operator_norm(problem)) ** 2 / tau
            memory = _Opening(offset, (start.x, start.y))
            return State(start.x, start.y, tau, sigma, memory, opened=start.warm, review_at=OPENING_LENGTH)
        nested = (type(problem.f), type(problem.K), type(problem.h)) == (Zero, Gradient, LeastSquares)
        if nested and not start.has_steps and (lipschitz := smoothness(problem)) is not None:
            outer, norm = SMOOTH_LIMIT / lipschitz, operator_norm(problem)
            steps = shaped(outer, start.x), shaped((SAFETY / norm) ** 2 / outer, start.y)
            return State(start.x, start.y, *steps, _Opening(0, (start.x, start.y)), review_at=NESTED_LENGTH)
        state, geometry, scales = balanced_start(self, problem, start)
        origin = geometry.sketch(start.x, start.y)
        return state._replace(memory=_Epoch(geometry, scales, origin, origin, None, REVIEW_EVERY))

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        steps = relaxed_steps(state, count, self.relaxation)
        if isinstance(state.memory, _Epoch):
            return steps, state
        now = state.iteration + state.memory.offset
        steps = [Step(now / (now + i), (now + i + 1) / now, 1.0, step.relaxation) for i, step in enumerate(steps)]
        factor = now / (now + count)
        return steps, state._replace(tau=state.tau * factor, sigma=state.sigma / factor)

    def step(self, problem: Problem, state: State) -> State:
        if isinstance(state.memory, _Opening) and problem.h is not None:
            point = tree.add_scaled(state.x, state.tau, problem.h.gradient(state.x), -1)
            steps = relaxed_steps(state._replace(iteration=0), INNER_STEPS, self.relaxation)
            inner = INNER_SHARE * state.tau, state.sigma / INNER_SHARE
            x, y = problem.approach_prox(state.x, state.y, point, 1 / state.tau, *inner, steps)
        else:
            x, y = problem.fixed_point_step(state.x, state.y, state.tau, state.sigma)
        return state._replace(x=x, y=y)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return (Scheduled if problem.h is None else Method).advance(self, problem, state, count, measure)

    def review(self, problem: Problem, state: State) -> State:
        epoch = state.memory
        if isinstance(epoch, _Opening):
            geometry = Geometry(problem, state.y)
            scales = Scales(*(largest_step(step, state.x).sqrt()[:, None] for step in (state.tau, state.sigma)))
            here = geometry.sketch(state.x, state.y)
            return _next_epoch(state, geometry, scales, here, geometry.sketch(*epoch.origin), None)
        if epoch.spacing:
            count = epoch.averaged + 1
            mean = (state.x, state.y) if count == 1 else tree.blend(epoch.mean, (state.x, state.y), 1 / count)
            if state.iteration < epoch.end:
                following = min(state.iteration + epoch.spacing, epoch.end)
                return state._replace(memory=epoch._replace(mean=mean, averaged=count), review_at=following)
            closer = _unrest(problem, mean, state) < _unrest(problem, (state.x, state.y), state)
            x, y = tree.where(closer, mean, (state.x, state.y))
            state = state._replace(x=x, y=y)
        geometry, here = epoch.geometry, epoch.geometry.sketch(state.x, state.y)
        recent, reach = geometry.distances(here, epoch.anchor), geometry.distances(here, epoch.origin)
        reach = reach if epoch.reach is None else torch.maximum(reach, epoch.reach)
        scales = geometry.rebalanced(epoch.scales, recent ** (1 - LONG_MEMORY) * reach**LONG_MEMORY, TRUST)
        return _next_epoch(state, geometry, scales, here, epoch.origin, reach)


def _next_epoch(
    state: State, geometry: Geometry, scales: Scales, here: Sketch, origin: Sketch, reach: Tensor | None
) -> State:
    began, end = state.iteration, epoch_end(state.iteration)
    spacing = REVIEW_EVERY * math.ceil((end - began) / (REVIEW_EVERY * AVERAGED)) if began >= AVERAGE_FROM else 0
    tau, sigma = geometry.steps(scales)
    memory = _Epoch(geometry, scales, here, origin, reach, end, spacing)
    return state._replace(tau=tau, sigma=sigma, memory=memory, review_at=began + spacing if spacing else end)


def _unrest(problem: Problem, point: tuple[Tree, Tree], state: State) -> Tensor:
    """How far one iteration moves the point."""
    with torch.no_grad():
        moved = tree.sub(problem.fixed_point_step(*point, state.tau, state.sigma), point)
    return step_norm(moved, state)


class _Balance(NamedTuple):
    geometry: Geometry
    first: Scales
    tilt: Tensor
    adaptivity: Tensor


@dataclass(frozen=True)
class ResidualBalancing(Scheduled):
    """Raises τ and lowers σ while the primal residual is the larger, and the reverse (Goldstein et al. 2015).

    Each change is smaller than the last, so the steps settle.
    """

    name = "balanced"

    def init(self, problem: Problem, start: Start) -> State:
        state, geometry, scales = balanced_start(self, problem, start)
        one = tree.filled(start.x, 1.0)
        return state._replace(memory=_Balance(geometry, scales, one, one / 2))

    def review(self, problem: Problem, state: State) -> State:
        geometry, first, tilt, adaptivity = state.memory
        with torch.no_grad():
            x, y = problem.step(state.x, state.y, state.tau, state.sigma, Step())
            # Each residual times its variable's scale is an energy, so the comparison has no units.
            moved = geometry.distances(geometry.sketch(x, y), geometry.sketch(state.x, state.y))
            primal, dual = (moved / torch.cat(first, 1)).split([geometry.primal.blocks, geometry.dual.blocks], 1)
            primal, dual = primal.norm(dim=1) / tilt, dual.norm(dim=1) * tilt
        direction = (primal > 1.5 * dual).double() - (dual > 1.5 * primal).double()
        tilt = tilt * (1 - adaptivity) ** -direction
        adaptivity = torch.where(direction != 0, 0.95 * adaptivity, adaptivity)
        tau, sigma = geometry.steps(Scales(first.primal * tilt[:, None], first.dual))
        memory = _Balance(geometry, first, tilt, adaptivity)
        return state._replace(tau=tau, sigma=sigma, memory=memory, review_at=state.iteration + REVIEW_EVERY)


class _Trial(NamedTuple):
    theta: Tensor
    accepted: Tensor
    error: Tensor
    failures: Tensor


@dataclass(frozen=True)
class GapGuided(Scheduled):
    """Tries a larger θ ≤ 1, keeps it if the gap falls, and otherwise backs off.

    A heuristic: after `retries` failures θ stays at 1. Where there is no gap, the residuals stand in for it.
    """

    name = "gap_guided"
    theta: float = 0.5
    retries: int = 3

    def __post_init__(self) -> None:
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie between 0 and 1, not {self.theta}")

    def init(self, problem: Problem, start: Start) -> State:
        theta, zero = tree.filled(start.x, self.theta), tree.filled(start.x, 0.0)
        memory = _Trial(theta, theta, zero + math.inf, zero)
        return constant_steps(problem, start)._replace(memory=memory, review_at=REVIEW_EVERY)

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return [Step(theta=state.memory.theta)] * count, state

    def review(self, problem: Problem, state: State) -> State:
        theta, accepted, previous, failures = state.memory
        with torch.no_grad():
            verdict = Certifier(problem, 0.0)(state.x, state.y, state.tau, state.sigma)
        error = torch.where(verdict.gap.isnan(), verdict.primal_residual * verdict.dual_residual, verdict.gap)
        fell = error < previous
        accepted, failures = torch.where(fell, theta, accepted), failures + ~fell
        theta = torch.where(fell, (theta + 0.1).clamp_max(1), (theta + accepted) / 2)
        theta = torch.where(failures >= self.retries, 1.0, theta)
        return state._replace(memory=_Trial(theta, accepted, error, failures), review_at=state.iteration + REVIEW_EVERY)

    def fusable(self, problem: Problem) -> bool:
        return False
