"""Restarted Halpern PDHG."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.methods.base import REVIEW_EVERY, Method, State, step_norm
from torchpdhg.solvers.methods.rebalanced import balanced_start
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import Scales, StepRule

# Restart when the error has fallen to SUFFICIENT; or to NECESSARY and is rising; or the run is this share
# of all iterations (Applegate et al. 2021).
SUFFICIENT, NECESSARY, LONGEST_SHARE = 0.2, 0.8, 0.36


class _Run(NamedTuple):
    rule: StepRule
    scales: Scales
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
        state, rule, scales = balanced_start(self, problem, start)
        point, zero = (start.x, start.y), tree.filled(start.x, 0.0)
        return state._replace(memory=_Run(rule, scales, point, point, point, zero, zero, zero + math.inf))

    def step(self, problem: Problem, state: State) -> State:
        run: _Run = state.memory
        x, y = problem.step(*run.point, state.tau, state.sigma, Step())
        moved, length = tree.sub((x, y), run.point), run.length + 1
        if state.iteration % REVIEW_EVERY == 0:
            run = run._replace(first_error=torch.where(length == 1, step_norm(moved, state), run.first_error))
        point = tree.blend(tree.add((x, y), moved), run.anchor, 1 / (length + 1))
        return state._replace(x=x, y=y, memory=run._replace(point=point, moved=moved, length=length))

    def review(self, problem: Problem, state: State) -> State:
        run: _Run = state.memory
        here, error = (state.x, state.y), step_norm(run.moved, state)
        restart = (
            (error <= SUFFICIENT * run.first_error)
            | ((error <= NECESSARY * run.first_error) & (error > run.last_error))
            | (run.length >= LONGEST_SHARE * state.iteration)
        )
        rule = run.rule
        travelled = rule.distances(rule.sketch(*here), rule.sketch(*run.anchor))
        balanced = rule.rebalanced(run.scales, travelled, trust=0.5)
        scales = Scales(*tree.where(restart, tuple(balanced), tuple(run.scales)))
        run = run._replace(
            scales=scales,
            anchor=tree.where(restart, here, run.anchor),
            point=tree.where(restart, here, run.point),
            length=run.length * ~restart,
            last_error=torch.where(restart, math.inf, error),
        )
        tau, sigma = rule.steps(scales)
        return state._replace(tau=tau, sigma=sigma, memory=run, review_at=state.iteration + REVIEW_EVERY)
