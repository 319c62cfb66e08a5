"""Restarted Halpern PDHG."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State, start_balanced
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import Scales, StepRule, measure_length

# Restart when the error has fallen to SUFFICIENT; or to NECESSARY and is rising; or the run is this share
# of all iterations (Applegate et al. 2021).
SUFFICIENT, NECESSARY, LONGEST_SHARE = 0.2, 0.8, 0.36


class _BlockBalance(NamedTuple):
    """The data from which restarted PDHG computes its step sizes: each block's estimated distance to the solution."""

    rule: StepRule
    scales: Scales
    period: int = REVIEW_EVERY

    def compute_steps(self) -> Tree:
        return self.rule.compute_steps(self.scales)

    def measure_error(self, problem: Problem, moved: Tree, steps: Tree) -> Tensor:
        return measure_length(moved, steps)

    def rebalance(self, here: Tree, anchor: Tree, length: Tensor, iteration: int) -> "_BlockBalance":
        travelled = self.rule.measure_distances(self.rule.sketch(*here), self.rule.sketch(*anchor))
        return self._replace(scales=self.rule.rebalance(self.scales, travelled, trust=0.5))

    def where(self, chosen: Tensor, other: "_BlockBalance") -> "_BlockBalance":
        return self._replace(scales=Scales(*tree.where(chosen, tuple(self.scales), tuple(other.scales))))


class _Run(NamedTuple):
    balance: Any
    anchor: tuple[Tree, Tree]
    point: tuple[Tree, Tree]
    moved: tuple[Tree, Tree]
    length: Tensor
    first_error: Tensor
    last_error: Tensor


@dataclass(frozen=True)
class Restarted(Method):
    """Restarted Halpern PDHG (Lu and Yang 2024).

    It minimises f(x) + g(Kx). With T one iteration of `ChambollePock` on z = (x, y), the k-th iteration after a restart
    at z₀ is

        z⁺ = (k·(2T(z) − z) + z₀)/(k + 1)

    It restarts when ‖T(z) − z‖ has fallen enough, and then rebalances the steps. It converges if τσ‖K‖² < 1, and
    linearly on linear programs and matrix games, where the plain iterates circle the solution.
    """

    name, divisible, takes_smooth = "restarted", True, False

    def init(self, problem: Problem, start: State) -> State:
        if problem.is_programme:
            balance = cast(Any, problem).start_balance()
        else:
            balance = _BlockBalance(*start_balanced(self, problem, start)[1:])
        point, zero = (start.x, start.y), tree.fill(start.x, 0.0)
        run = _Run(balance, point, point, point, zero, zero, zero + math.inf)
        tau, sigma = balance.compute_steps()
        return State(start.x, start.y, tau, sigma, run, warm=start.warm, review_at=balance.period)

    def step(self, problem: Problem, state: State) -> State:
        run: _Run = state.memory
        x, y = problem.step(*run.point, state.tau, state.sigma, Step())
        moved, length = tree.sub((x, y), run.point), run.length + 1
        if state.iteration % run.balance.period == 0:
            with torch.no_grad():
                error = run.balance.measure_error(problem, moved, (state.tau, state.sigma))
            run = run._replace(first_error=torch.where(length == 1, error, run.first_error))
        point = tree.blend(tree.add((x, y), moved), run.anchor, 1 / (length + 1))
        return state._replace(x=x, y=y, memory=run._replace(point=point, moved=moved, length=length))

    def review(self, problem: Problem, state: State) -> State:
        run: _Run = state.memory
        with torch.no_grad():
            here, error = (state.x, state.y), run.balance.measure_error(problem, run.moved, (state.tau, state.sigma))
        restart = (
            (error <= SUFFICIENT * run.first_error)
            | ((error <= NECESSARY * run.first_error) & (error > run.last_error))
            | (run.length >= LONGEST_SHARE * state.iteration)
        )
        run = run._replace(
            balance=run.balance.rebalance(here, run.anchor, run.length, state.iteration).where(restart, run.balance),
            anchor=tree.where(restart, here, run.anchor),
            point=tree.where(restart, here, run.point),
            length=run.length * ~restart,
            last_error=torch.where(restart, math.inf, error),
        )
        tau, sigma = run.balance.compute_steps()
        return state._replace(tau=tau, sigma=sigma, memory=run, review_at=state.iteration + run.balance.period)
