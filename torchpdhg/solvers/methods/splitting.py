"""Splittings other than PDHG: proximal gradient steps on the primal or the dual, Douglas-Rachford, and ADMM."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu, is_readable
from torchpdhg.core.linalg import quantise
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.quadratic import solve_shifted
from torchpdhg.operators.base import Resolvent
from torchpdhg.solvers.methods.base import Method, State, find_epoch_end, require_relaxation
from torchpdhg.solvers.methods.chambolle_pock import is_positive, round_modulus
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.steps import (
    SAFETY,
    SMOOTH_LIMIT,
    StepRule,
    bound_operator_norm,
    compute_diagonal_steps,
    compute_lipschitz,
    find_largest_step,
    limit_gradient_step,
    scale_step,
    shape_step,
)

# Backtracking starts this many halvings above the step that is known to be safe.
HALVINGS = 3


class Momentum(NamedTuple):
    """FISTA's extrapolated point and momentum parameter t, which restarts when a step opposes the motion."""

    point: Tree
    weight: Tensor

    def update(self, old: Tree, new: Tree) -> "Momentum":
        moved = tree.sub(new, old)
        with torch.no_grad():
            weight = torch.where(tree.dot(tree.sub(self.point, new), moved) > 0, 1.0, self.weight)
            following = (1 + (1 + 4 * weight**2).sqrt()) / 2
        return Momentum(tree.add_scaled(new, (weight - 1) / following, moved), following)


def _require_at_most(step: Tree, limit: Tensor, name: str, shown: str) -> None:
    excess = find_largest_step(step, limit).detach() / limit
    if is_readable(excess) and excess.max() > 1.1:
        raise ValueError(f"{name} is {excess.max():.3g} times its limit {shown}; lower it or leave it out")


@dataclass(frozen=True)
class ForwardBackward(Method):
    """Proximal gradient steps, or with momentum FISTA (Beck and Teboulle 2009).

    It minimises f(x) + h(x), where ∇h is L-Lipschitz, by the iteration

        x⁺ = prox_τf(x − τ∇h(x))

    It converges if τ < 2/L, or with momentum if τ ≤ 1/L.

    Args:
        momentum: Step from an extrapolated point, and restart when a step turns against the motion (O'Donoghue and
            Candès 2015).
    """

    divisible = True
    momentum: bool = False

    @property
    def name(self) -> str:
        return "fista" if self.momentum else "forward_backward"

    def check(self, problem: Problem) -> None:
        if problem.h is None:
            raise self.make_misfit_error("it needs a smooth= term", "adaptive")
        if problem.structure.has_g:
            raise self.make_misfit_error("it has no step for g(Kx), so g must be None", "pdfp")

    def init(self, problem: Problem, start: State) -> State:
        by_entries = problem.structure.by_entries and start.tau is None
        with torch.no_grad():
            diagonal = compute_diagonal_steps(problem, start.y, "columns")[0] if by_entries else None
        lipschitz = compute_lipschitz(problem, diagonal)
        assert lipschitz is not None
        limit = (1 if self.momentum else SMOOTH_LIMIT) / lipschitz
        tau, gradient = limit if start.tau is None else start.tau, cast(Function, problem.h).gradient(start.x)
        if start.tau is None and not by_entries:
            tau = limit_gradient_step(problem, start[:2], gradient, limit)
        tau = shape_step(tau, start.x)
        _require_at_most(tau, limit, "tau", "1/L" if self.momentum else "2/L")
        tau = tau if diagonal is None else tau * diagonal
        sigma = shape_step(SAFETY / (find_largest_step(tau, start.x) * bound_operator_norm(problem) ** 2), start.y)
        momentum = Momentum(start.x, torch.ones_like(limit))
        return State(start.x, tree.zeros_like(start.y), tau, sigma, momentum, evaluated=(start.x, gradient))

    def step(self, problem: Problem, state: State) -> State:
        assert problem.h is not None
        point = state.memory.point if self.momentum else state.x
        gradient = problem.h.gradient(point) if (known := state.get_smooth_gradient(point)) is None else known
        x = problem.f.prox(tree.add_scaled(point, state.tau, gradient, -1), state.tau)
        return state._replace(x=x, memory=state.memory.update(state.x, x) if self.momentum else None, evaluated=None)


class _Ascent(NamedTuple):
    momentum: Momentum
    # The step as a multiple of the safe one.
    boost: Tensor


@dataclass(frozen=True)
class DualProximalGradient(Method):
    """Proximal gradient steps on the dual, also called alternating minimisation (Tseng 1991).

    It minimises f(x) + g(Kx), where f is μ-strongly convex, by the iteration

        x  = ∇f*(−Kᴴy)
        y⁺ = prox_σg*(y + σKx)

    It converges if σ ≤ μ/‖K‖². It is dual ascent when g is a constraint, and dual decomposition when f is also
    separable.

    Args:
        momentum: FISTA's momentum on the dual (Beck and Teboulle 2014).
        backtracking: Start from eight times the safe step, and halve it where the curvature demands.
    """

    name, divisible, takes_smooth = "dual_proximal_gradient", True, False
    momentum: bool = True
    backtracking: bool = False

    def check(self, problem: Problem) -> None:
        Method.check(self, problem)
        if not is_positive(problem.f.strong_convexity(problem.like)):
            raise self.make_misfit_error("it needs f strongly convex", "adaptive")

    def _is_closed_form(self, problem: Problem) -> bool:
        """Whether one iteration solves the problem exactly, as when f is a squared distance and K is unitary.

        The answer is then Kᴴ·prox_g(K·data).
        """
        return problem.structure.distance_weight is not None and problem.K.traits.unitary and not self.backtracking

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return 1 if iteration == 0 and self._is_closed_form(problem) else super().schedule_check(problem, iteration)

    def describe(self, problem: Problem, start: State) -> str:
        closed = self._is_closed_form(problem) and not start.has_steps
        return super().describe(problem, start) + ", whose first step is the closed form" * closed

    def init(self, problem: Problem, start: State) -> State:
        one = tree.fill(start.x, 1.0)
        convexity = one * round_modulus(problem.f.strong_convexity(start.x))
        safe = convexity / bound_operator_norm(problem) ** 2
        sigma = shape_step(safe if start.sigma is None else start.sigma, start.y)
        _require_at_most(sigma, safe if self.momentum else SMOOTH_LIMIT * safe, "sigma", "μ/‖K‖²")
        tau = shape_step(SAFETY * safe / (convexity * find_largest_step(sigma, start.y).detach()), start.x)
        memory = _Ascent(Momentum(start.y, one), one * 2**HALVINGS if self.backtracking else one)
        try:
            return State(self._recover_primal(problem, start.y), start.y, tau, sigma, memory)
        except NotImplementedError as error:
            raise self.make_misfit_error(str(error), "accelerated") from None

    @staticmethod
    def _recover_primal(problem: Problem, y: Tree) -> Tree:
        return problem.f.conjugate_argmax(tree.scale(problem.adjoint(y), -1.0))

    def step(self, problem: Problem, state: State) -> State:
        momentum, boost = state.memory
        point = momentum.point if self.momentum else state.y
        at_point = self._recover_primal(problem, point) if self.momentum else state.x
        for _ in range(HALVINGS + 1 if self.backtracking else 1):
            sigma = scale_step(state.sigma, boost, point)
            y = problem.ascend(point, at_point, sigma)
            x = self._recover_primal(problem, y)
            if self.backtracking:
                with torch.no_grad():
                    moved = tree.sub(y, point)
                    curvature = tree.dot(problem.K(tree.sub(at_point, x)), moved)
                    too_long = (boost > 1) & (curvature > tree.dot(tree.divide(moved, sigma), moved))
                if is_eager_cpu(too_long) and not too_long.any():
                    break
                boost = torch.where(too_long, boost / 2, boost)
        momentum = momentum.update(state.y, y) if self.momentum else momentum
        return state._replace(x=x, y=y, memory=_Ascent(momentum, boost))


def _is_unitary(problem: Problem, y: Tree) -> bool:
    return problem.K.traits.unitary and tree.first(y).dtype == tree.first(problem.like).dtype


def _choose_penalty(problem: Problem, start: State) -> Tensor:
    """Choose each sample's penalty parameter for ADMM or Douglas-Rachford, from `sigma` or `tau` if one was given.

    It plays the part of σ.
    """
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
