"""PDHG that tunes its own steps, for each sample."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg import _tree as tree
from torchpdhg._tree import Tree
from torchpdhg.operators import Matrix
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.methods.base import (
    Method,
    Scheduled,
    Start,
    State,
    constant_steps,
    relaxed_steps,
    require_relaxation,
)
from torchpdhg.solvers.problem import Problem, Step
from torchpdhg.solvers.steps import Geometry, Scales

# An epoch ends when it is this share of all the iterations so far.
EPOCH_SHARE = 0.3


class _Epoch(NamedTuple):
    geometry: Geometry
    scales: Scales
    anchor: tuple[Tree, Tree]
    began: int


def balanced_start(method: Method, problem: Problem, start: Start) -> tuple[State, Geometry, Scales]:
    if start.has_steps:
        raise method.misfit("it chooses tau and sigma itself", "chambolle_pock" if problem.h is None else "pdfp")
    by_entries = isinstance(problem.K, Matrix) and problem.h is None
    geometry = Geometry(problem, start.y, "columns" if by_entries else None)
    scales = geometry.first_scales()
    return State(start.x, start.y, *geometry.steps(scales), opened=start.warm), geometry, scales


@dataclass(frozen=True)
class Adaptive(Scheduled):
    """Over-relaxed Chambolle-Pock, or PDFP if there is a smooth term, with steps set from distances.

    After epochs of growing length, each block's step moves towards the distance that the block travelled,
    as the primal weight does in Applegate et al. (2021). A matrix K also gets diagonal steps.
    """

    name = "adaptive"
    adaptive = True
    relaxation: float = 1.9

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def check(self, problem: Problem) -> None:
        return

    def init(self, problem: Problem, start: Start) -> State:
        state, geometry, scales = balanced_start(self, problem, start)
        return state._replace(memory=_Epoch(geometry, scales, tree.detach((start.x, start.y)), 0))

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return relaxed_steps(state, count, self.relaxation), state

    def step(self, problem: Problem, state: State) -> State:
        x, y = problem.fixed_point_step(state.x, state.y, state.tau, state.sigma)
        return state._replace(x=x, y=y)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return (Scheduled if problem.h is None else Method).advance(self, problem, state, count, measure)

    def review(self, problem: Problem, state: State) -> State:
        geometry, scales, anchor, began = state.memory
        if state.iteration - began < EPOCH_SHARE * state.iteration:
            return state
        here = tree.detach((state.x, state.y))
        scales = geometry.rebalanced(scales, *tree.sub(here, anchor))
        tau, sigma = geometry.steps(scales)
        return state._replace(tau=tau, sigma=sigma, memory=_Epoch(geometry, scales, here, state.iteration))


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
    adaptive = True

    def init(self, problem: Problem, start: Start) -> State:
        state, geometry, scales = balanced_start(self, problem, start)
        one = tree.filled(start.x, 1.0)
        return state._replace(memory=_Balance(geometry, scales, one, one / 2))

    def review(self, problem: Problem, state: State) -> State:
        geometry, first, tilt, adaptivity = state.memory
        with torch.no_grad():
            x, y = problem.step(state.x, state.y, state.tau, state.sigma, Step())
            # Each residual times its variable's scale is an energy, so the comparison has no units.
            primal = geometry.primal.distances(tree.sub(x, state.x)).div(first.primal).norm(dim=1) / tilt
            dual = geometry.dual.distances(tree.sub(y, state.y)).div(first.dual).norm(dim=1) * tilt
        direction = (primal > 1.5 * dual).double() - (dual > 1.5 * primal).double()
        tilt = tilt * (1 - adaptivity) ** -direction
        adaptivity = torch.where(direction != 0, 0.95 * adaptivity, adaptivity)
        tau, sigma = geometry.steps(Scales(first.primal * tilt[:, None], first.dual))
        return state._replace(tau=tau, sigma=sigma, memory=_Balance(geometry, first, tilt, adaptivity))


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
    adaptive = True
    theta: float = 0.5
    retries: int = 3

    def __post_init__(self) -> None:
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie between 0 and 1, not {self.theta}")

    def init(self, problem: Problem, start: Start) -> State:
        theta, zero = tree.filled(start.x, self.theta), tree.filled(start.x, 0.0)
        return constant_steps(problem, start)._replace(memory=_Trial(theta, theta, zero + math.inf, zero))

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
        return state._replace(memory=_Trial(theta, accepted, error, failures))

    def fusable(self, problem: Problem) -> bool:
        return False
