"""TV denoising of real signals, which needs no iteration."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import get_kind
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.functions.total_variation import solve_tv_1d
from torchpdhg.operators import Gradient
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.solvers.fused.base import Fused
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.steps import SAFETY, bound_operator_norm


def match_chains(problem: Problem) -> Problem | None:
    known, x = problem.structure, problem.like
    g: Any = problem.g
    K: Any = problem.K
    if not (
        known.differences
        and known.distance_weight == 1
        and problem.h is None
        and get_kind(g) in (L1, GroupNorm)
        and not g.traits.curved
    ):
        return None
    if (get_kind(problem.f), get_kind(K)) != (SquaredL2, Gradient):
        return None
    dual = make_range_zeros(K, x)
    alone = K.ndim == 1 and all(dual.shape[axis] == 1 for axis in g._axes(dual))
    return Fused(problem) if alone and K.boundary == "neumann" and not x.is_complex() else None


@dataclass(frozen=True)
class Exact(Method):
    """Solves 1-D TV denoising in `init`, and takes no step. It bears the name of the method that it stands in for."""

    name, exact = "adaptive", True

    def describe(self, problem: Problem, start: State) -> str:
        return "the signal was solved exactly"

    def next_check(self, problem: Problem, iteration: int) -> int:
        return super().next_check(problem, iteration) if iteration else 1

    def init(self, problem: Any, start: State) -> State:
        x, size = problem.like, (problem.K.spacing or (1.0,))[0]
        weight = problem.g._align_groups("weight", make_range_zeros(problem.K, x))
        weight = weight if isinstance(weight, Tensor) else x.new_full((), weight)
        weight = weight.reshape((1,) * (x.ndim + 1 - weight.ndim) + weight.shape)[:, 0] / size
        data = problem.f._align("target", x)
        data = data.expand_as(x) if isinstance(data, Tensor) else torch.full_like(x, data)
        x, dual, (objective, gap, squares) = solve_tv_1d(data, weight)
        step = SAFETY / bound_operator_norm(problem)
        measures = Measures(objective, gap, squares.sqrt() / (1 + step), tree.fill(x, 0.0))
        return State(x, (dual if size == 1 else dual * size)[:, None], step, step, measures=measures)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return state._replace(iteration=state.iteration + count)
