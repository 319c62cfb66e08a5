"""Douglas-Rachford and ADMM."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import quantise
from torchpdhg.core.tree import Tree
from torchpdhg.functions.quadratic import solve_shifted
from torchpdhg.operators.base import Resolvent
from torchpdhg.solvers.methods.base import Method, State, find_epoch_end, require_relaxation
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import SAFETY, StepRule, bound_operator_norm, find_largest_step, shape_step


def _is_unitary(problem: Problem, y: Tree) -> bool:
    return problem.K.traits.unitary and tree.first(y).dtype == tree.first(problem.like).dtype


def _choose_penalty(problem: Problem, start: State) -> Tensor:
    """Choose the (B,) penalty of ADMM or Douglas-Rachford, which plays the part of σ, from any step that was given."""
    if start.sigma is not None:
        return find_largest_step(start.sigma, start.y)
    if start.tau is not None:
        return 1 / (find_largest_step(start.tau, start.x) * bound_operator_norm(problem) ** 2)
    rule = StepRule(problem, start.y)
    return find_largest_step(rule.compute_steps(rule.guess_scales())[1], start.y)


def _set_penalty(state: State, penalty: Tensor, norm: Tensor | float) -> State:
    return state._replace(tau=shape_step(SAFETY / (penalty * norm**2), state.x), sigma=shape_step(penalty, state.y))


@dataclass(frozen=True)
class DouglasRachford(Method):
    """Douglas-Rachford splitting (Lions and Mercier 1979).

    It minimises f(x) + g(Kx), where K is the identity or unitary so that g∘K has a prox, by the iteration

        x  = prox_τf(z)
        z⁺ = z + ρ·(prox_τg∘K(2x − z) − x)

    It converges if τ > 0 and 0 < ρ < 2.

    Args:
        relaxation: The ρ above.
    """

    name, divisible, takes_smooth = "douglas_rachford", True, False
    relaxation: float = 1.0

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def init(self, problem: Problem, start: State) -> State:
        if not _is_unitary(problem, start.y):
            raise self.make_misfit_error("it needs a prox of g∘K, so K must be the identity or unitary", "admm")
        penalty = _choose_penalty(problem, start)
        z = tree.add_scaled(start.x, 1 / penalty, problem.adjoint(start.y), -1)
        return _set_penalty(State(start.x, start.y, None, None, (z, shape_step(1 / penalty, z))), penalty, 1.0)

    def step(self, problem: Problem, state: State) -> State:
        z, tau = state.memory
        x = problem.f.prox(z, tau)
        y = problem.ascend(tree.zeros_like(state.y), tree.blend(z, x, 2.0), state.sigma)
        # By Moreau's identity, prox_τg(2x − z) is 2x − z − τKᴴy.
        target = tree.add_scaled(x, tau, problem.adjoint(y), -1)
        return state._replace(x=x, y=y, memory=(tree.blend(z, target, self.relaxation), tau))


class _Split(NamedTuple):
    penalty: Tensor
    norm: Any
    resolvent: Resolvent | None
    # z ≈ Kx; and, when f is split off too, its copy of x is state.x and `multiplier` is that copy's dual.
    z: Tree
    multiplier: Tree | None
    anchor: tuple[Tree, Tree]


@dataclass(frozen=True)
class ADMM(Method):
    """The alternating direction method of multipliers, with relaxation (Eckstein and Bertsekas 1992).

    It minimises f(x) + g(z) subject to z = Kx by the iteration

        x⁺ = argmin f(x) + (σ/2)‖Kx − z + y/σ‖²
        v  = ρKx⁺ + (1 − ρ)z
        z⁺ = prox_g/σ(v + y/σ)
        y⁺ = y + σ(v − z⁺)

    It converges if σ > 0 and 0 < ρ < 2. The penalty σ is `sigma`, and adapts for each sample if that is not given.

    The x-step is the prox of f when K is unitary. Otherwise it solves with I + t·KᴴK, by FFT, factorisation
    or conjugate gradients; unless f is a plain squared error, f then joins g in the second block.

    Args:
        relaxation: The ρ above.
    """

    name = "admm"
    uses_dual_update = takes_smooth = False
    relaxation: float = 1.6

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def init(self, problem: Problem, start: State) -> State:
        unitary = _is_unitary(problem, start.y)
        direct = unitary or problem.structure.distance_weight is not None
        with torch.no_grad():
            resolvent = None if unitary else problem.K.normal_resolvent(start.x)
        multiplier = None if direct else tree.scale(problem.adjoint(start.y), -1.0)
        z, penalty, norm = problem.K(start.x), _choose_penalty(problem, start), bound_operator_norm(problem)
        memory = _Split(penalty, norm, resolvent, z, multiplier, tree.detach((z, start.y)))
        state = State(start.x, start.y, None, None, memory, review_at=None if start.has_steps else find_epoch_end(0))
        return _set_penalty(state, penalty, norm)

    def step(self, problem: Problem, state: State) -> State:
        split: _Split = state.memory
        penalty, f, multiplier = split.penalty, problem.f, split.multiplier
        target = problem.adjoint(tree.add_scaled(split.z, 1 / penalty, state.y, -1))
        if split.resolvent is None:
            x = result = f.prox(target, shape_step(1 / penalty, target))
        elif multiplier is None:
            t = penalty / f.lipschitz(state.x)  # type: ignore[operator]
            rhs = tree.add_scaled(f.conjugate_argmax(tree.zeros_like(target)), t, target)
            x = result = solve_shifted(problem.K, split.resolvent, rhs, t)
        else:
            # The copy of x gets a penalty that weighs like K's.
            copy_penalty = 0.1 * penalty * split.norm**2
            t = penalty / copy_penalty
            rhs = tree.add_scaled(tree.add_scaled(state.x, 1 / copy_penalty, multiplier, -1), t, target)
            x = solve_shifted(problem.K, split.resolvent, rhs, t)
            mixed = tree.add_scaled(tree.blend(state.x, x, self.relaxation), 1 / copy_penalty, multiplier)
            result = f.prox(mixed, shape_step(1 / copy_penalty, x))
            multiplier = tree.scale(tree.sub(mixed, result), copy_penalty)
        ascent = tree.add_scaled(state.y, state.sigma, tree.blend(split.z, problem.K(x), self.relaxation))
        y = problem.g.prox_conjugate(ascent, state.sigma)
        z = tree.divide(tree.sub(ascent, y), state.sigma)
        return state._replace(x=result, y=y, memory=split._replace(z=z, multiplier=multiplier))

    def review(self, problem: Problem, state: State) -> State:
        split: _Split = state.memory
        here = tree.detach((split.z, state.y))
        moved_z, moved_y = map(tree.norm, tree.sub(here, split.anchor))
        change = tree.ratio(moved_y, moved_z * split.penalty * (moved_y > 0), 1.0)
        penalty = split.penalty * quantise(change.sqrt().clamp(0.25, 4), 4)
        memory = split._replace(penalty=penalty, anchor=here)
        state = state._replace(memory=memory, review_at=find_epoch_end(state.iteration))
        return _set_penalty(state, penalty, split.norm)
