"""PDHG with constant steps, and its options."""

from dataclasses import dataclass

import torch

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.linalg import quantise
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.equilibration import DIAGONAL_RULES
from torchpdhg.solvers.methods.base import (
    Method,
    Scheduled,
    State,
    constant_steps,
    relaxed,
    require_relaxation,
)
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import shaped


@dataclass(frozen=True)
class ChambollePock(Scheduled):
    """The primal-dual hybrid gradient method with constant steps (Chambolle and Pock 2011).

    It minimises f(x) + g(Kx) by the iteration

        y⁺ = prox_σg*(y + σKx̄)
        x⁺ = prox_τf(x − τKᴴy⁺)
        x̄ = x⁺ + θ(x⁺ − x)

    It converges if θ = 1 and τσ‖K‖² < 1.

    Args:
        theta: The extrapolation. 0 is the original PDHG, which can cycle without strong convexity.
        relaxation: Over-relaxation of the pair (x, y), between 0 and 2.
        average: Return the running average of the iterates, whose gap falls as 1/N.
        diagonal: Diagonal steps, `"pock-chambolle"` (from sums of |Kᵢⱼ|) or `"equilibrate"` (from row and
            column norms).
        safeguard: Accept any `tau` and `sigma`, and shrink both whenever τσ‖KΔx‖² reaches ‖Δx‖².
    """

    name = "chambolle_pock"
    theta: float = 1.0
    relaxation: float = 1.0
    average: bool = False
    diagonal: str | None = None
    safeguard: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.theta <= 1:
            raise ValueError(f"theta must lie between 0 and 1, not {self.theta}")
        require_relaxation(self.relaxation)
        require_choice(self.diagonal, (None, *DIAGONAL_RULES), "diagonal")

    def init(self, problem: Problem, start: State) -> State:
        if self.diagonal is not None and start.has_steps:
            raise ValueError("diagonal= chooses the steps itself; drop tau and sigma, or drop diagonal")
        if self.safeguard and start.tau is not None and start.sigma is not None:
            state = start._replace(tau=shaped(start.tau, start.x), sigma=shaped(start.sigma, start.y))
        else:
            state = constant_steps(problem, start, self.diagonal)
        return state._replace(memory=(start.x, start.y)) if self.average else state

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return relaxed(state, count, self.relaxation, self.theta), state

    def _iterated(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        if not (self.average or self.safeguard):
            return Scheduled._iterated(self, problem, state, count, measure)
        if not state.warm:
            state = state._replace(y=problem.ascend(state.y, state.x, state.sigma), warm=True)
        for step in self.schedule(problem, state, count)[0]:
            state = self._single_step(problem, state, step)
        return state

    def _single_step(self, problem: Problem, state: State, step: Step) -> State:
        old = state.x, state.y
        new = problem.step(*old, state.tau, state.sigma, step._replace(relaxation=1.0))
        if self.average:
            state = state._replace(memory=tree.blend(state.memory, new, 1 / (state.iteration + 1)))
        if self.safeguard:
            state = _safeguarded(problem, state, tree.sub(new[0], state.x))
        x, y = new if step.relaxation == 1 else tree.blend(old, new, step.relaxation)
        return state._replace(x=x, y=y, iteration=state.iteration + 1)

    def result(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        return state.memory if self.average else (state.x, state.y)

    def fusable(self, problem: Problem) -> bool:
        return not (self.average or self.safeguard or self.diagonal)


def _safeguarded(problem: Problem, state: State, moved: Tree) -> State:
    """The state with both steps shrunk in each sample whose last move shows that τσ‖K‖² ≥ 1."""
    with torch.no_grad():
        image = problem.K(moved)
        energy = tree.dot(tree.divide(moved, state.tau), moved)
        quotient = tree.ratio(tree.dot(tree.scale(image, state.sigma), image), energy)
        shrink = torch.where(quotient >= 1, 0.9 / quantise(quotient.sqrt()), 1.0)

    def shrunk(step: Tree, like: Tree) -> Tree:
        return tree.apply(lambda leaf, s: s * tree.spread(shrink, leaf), like, step)

    return state._replace(tau=shrunk(state.tau, state.x), sigma=shrunk(state.sigma, state.y))


@dataclass(frozen=True)
class CondatVu(Scheduled):
    """PDHG with a gradient step on a smooth term (Condat 2013, Vũ 2013).

    It minimises f(x) + g(Kx) + h(x), where ∇h is L-Lipschitz, by the iteration

        x⁺ = prox_τf(x − τ∇h(x) − τKᴴy)
        y⁺ = prox_σg*(y + σK(2x⁺ − x))

    It converges if 1/τ − σ‖K‖² > L/2.
    """

    name, takes_smooth = "condat_vu", True


@dataclass(frozen=True)
class PDFP(Method):
    """The primal-dual fixed point method (Chen, Huang and Zhang 2016).

    It minimises f(x) + g(Kx) + h(x), where ∇h is L-Lipschitz, by the iteration

        u  = prox_τf(x − τ∇h(x) − τKᴴy)
        y⁺ = prox_σg*(y + σKu)
        x⁺ = prox_τf(x − τ∇h(x) − τKᴴy⁺)

    It converges if τ < 2/L and τσ‖K‖² < 1. In the paper's terms, γ = τ and λ = τσ.
    """

    name, divisible = "pdfp", True

    def init(self, problem: Problem, start: State) -> State:
        return constant_steps(problem, start)

    def step(self, problem: Problem, state: State) -> State:
        x, y = problem.fixed_point_step(state.x, state.y, state.tau, state.sigma)
        return state._replace(x=x, y=y)
