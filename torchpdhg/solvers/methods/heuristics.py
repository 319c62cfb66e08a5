"""Two published rules for adapting PDHG as it runs."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Scheduled, State, constant_steps
from torchpdhg.solvers.methods.rebalanced import balanced_start
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import Scales, StepRule


class _Balance(NamedTuple):
    rule: StepRule
    first: Scales
    # The factor on τ, and its inverse on σ.
    tilt: Tensor
    adaptivity: Tensor


@dataclass(frozen=True)
class ResidualBalancing(Scheduled):
    """PDHG that keeps its two residuals alike (Goldstein et al. 2015).

    It minimises f(x) + g(Kx) by the iteration of `ChambollePock`. After every ten, if the primal residual is over 1.5
    times the dual one, it sets

        τ⁺ = τ/(1 − α)
        σ⁺ = σ·(1 − α)
        α⁺ = 0.95·α

    and it does the reverse if the dual one is the larger. It converges if τσ‖K‖² < 1, which the changes preserve,
    because α starts at ½ and shrinks, so that the steps settle.
    """

    name = "balanced"

    def init(self, problem: Problem, start: State) -> State:
        state, rule, scales = balanced_start(self, problem, start)
        one = tree.fill(start.x, 1.0)
        return state._replace(memory=_Balance(rule, scales, one, one / 2))

    def review(self, problem: Problem, state: State) -> State:
        rule, first, tilt, adaptivity = state.memory
        with torch.no_grad():
            x, y = problem.step(state.x, state.y, state.tau, state.sigma, Step())
            # Each residual times its variable's scale is an energy, so the comparison has no units.
            moved = rule.distances(rule.sketch(x, y), rule.sketch(state.x, state.y))
            primal, dual = (moved / torch.cat(first, 1)).split([rule.primal.blocks, rule.dual.blocks], 1)
            primal, dual = primal.norm(dim=1) / tilt, dual.norm(dim=1) * tilt
        direction = tree.double(primal > 1.5 * dual) - tree.double(dual > 1.5 * primal)
        tilt = tilt * (1 - adaptivity) ** -direction
        adaptivity = torch.where(direction != 0, 0.95 * adaptivity, adaptivity)
        tau, sigma = rule.steps(Scales(first.primal * tilt[:, None], first.dual))
        memory = _Balance(rule, first, tilt, adaptivity)
        return state._replace(tau=tau, sigma=sigma, memory=memory, review_at=state.iteration + REVIEW_EVERY)


class _Trial(NamedTuple):
    theta: Tensor
    accepted: Tensor
    error: Tensor
    failures: Tensor


@dataclass(frozen=True)
class GapGuided(Scheduled):
    """PDHG (Chambolle and Pock 2011) with a heuristic search for the extrapolation θ, which has no paper of its own.

    It minimises f(x) + g(Kx) by the iteration of `ChambollePock`. After every ten, it sets

        θ⁺ = min(θ + 0.1, 1)             if the gap fell
        θ⁺ = (θ + the last good θ)/2     otherwise

    Where there is no gap, the residuals stand in for it. It converges if τσ‖K‖² < 1 once θ has reached 1.

    Args:
        theta: The first θ.
        retries: After this many failures, θ stays at 1.
    """

    name = "gap_guided"
    theta: float = 0.5
    retries: int = 3

    def __post_init__(self) -> None:
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie between 0 and 1, not {self.theta}")

    def init(self, problem: Problem, start: State) -> State:
        theta, zero = tree.fill(start.x, self.theta), tree.fill(start.x, 0.0)
        memory = _Trial(theta, theta, zero + math.inf, zero)
        return constant_steps(problem, start)._replace(memory=memory, review_at=REVIEW_EVERY)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return [Step(theta=state.memory.theta)] * count, state

    def review(self, problem: Problem, state: State) -> State:
        theta, accepted, previous, failures = state.memory
        with torch.no_grad():
            verdict = Certifier(problem, Goal(0.0))(state.x, state.y, state.tau, state.sigma)[0]
        error = torch.where(verdict.gap.isnan(), verdict.primal_residual * verdict.dual_residual, verdict.gap)
        fell = error < previous
        accepted, failures = torch.where(fell, theta, accepted), failures + ~fell
        theta = torch.where(fell, (theta + 0.1).clamp_max(1), (theta + accepted) / 2)
        theta = torch.where(failures >= self.retries, 1.0, theta)
        return state._replace(memory=_Trial(theta, accepted, error, failures), review_at=state.iteration + REVIEW_EVERY)

    def fusable(self, problem: Problem) -> bool:
        return False
