"""PDHG and its published variants: constant, accelerated or adaptive step sizes, and a smooth term."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable
from torchpdhg.core.iteration import Step, primal_dual_step
from torchpdhg.core.linalg import quantise
from torchpdhg.core.scalars import require_choice
from torchpdhg.core.tree import Tree
from torchpdhg.functions.calculus import compute_conjugate_convexity
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.methods.base import (
    REVIEW_EVERY,
    Method,
    Scheduled,
    State,
    relax_steps,
    require_relaxation,
    set_constant_steps,
    start_balanced,
)
from torchpdhg.solvers.problem import Problem, multiply_step
from torchpdhg.solvers.solution import Goal
from torchpdhg.solvers.steps import (
    DIAGONAL_RULES,
    SAFETY,
    Scales,
    StepRule,
    bound_operator_norm,
    complete_steps,
    scale_step,
    shape_step,
)

# The share of the strong convexity that `Accelerated` counts on. All of it shrinks τ too early.
CONVEXITY_SHARE = 0.5
# γτ at a cold start, and at a warm start or a restart.
COLD_PRODUCT, WARM_PRODUCT = 1.0, 0.1
FIRST_RESTART = 400
# The implicit gradient converges at a rate near γτ, so its step is kept from vanishing.
SETTLED_PRODUCT = 0.02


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
        _require_theta(self.theta)
        require_relaxation(self.relaxation)
        require_choice(self.diagonal, (None, *DIAGONAL_RULES), "diagonal")

    def init(self, problem: Problem, start: State) -> State:
        if self.diagonal is not None and start.has_steps:
            raise ValueError("diagonal= chooses the steps itself; drop tau and sigma, or drop diagonal")
        if self.safeguard and start.tau is not None and start.sigma is not None:
            state = start._replace(tau=shape_step(start.tau, start.x), sigma=shape_step(start.sigma, start.y))
        else:
            state = set_constant_steps(problem, start, self.diagonal)
        return state._replace(memory=(start.x, start.y)) if self.average else state

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return relax_steps(state, count, self.relaxation, self.theta), state

    def _iterate(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        if not (self.average or self.safeguard):
            return Scheduled._iterate(self, problem, state, count, measure)
        if not state.warm:
            state = state._replace(y=problem.ascend(state.y, state.x, state.sigma), warm=True)
        for step in self.schedule(problem, state, count)[0]:
            state = self._step_once(problem, state, step)
        return state

    def _step_once(self, problem: Problem, state: State, step: Step) -> State:
        old = state.x, state.y
        new = problem.step(*old, state.tau, state.sigma, step._replace(relaxation=1.0))
        if self.average:
            state = state._replace(memory=tree.blend(state.memory, new, 1 / (state.iteration + 1)))
        if self.safeguard:
            state = _safeguard(problem, state, tree.sub(new[0], state.x))
        x, y = new if step.relaxation == 1 else tree.blend(old, new, step.relaxation)
        return state._replace(x=x, y=y, iteration=state.iteration + 1)

    def result(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        return state.memory if self.average else (state.x, state.y)

    def is_fusable(self, problem: Problem) -> bool:
        return not (self.average or self.safeguard or self.diagonal)


def _require_theta(theta: float) -> None:
    if not 0 <= theta <= 1:
        raise ValueError(f"theta must lie between 0 and 1, not {theta}")


def _safeguard(problem: Problem, state: State, moved: Tree) -> State:
    """Shrink both step sizes in each sample whose last change of x shows that τσ‖K‖² ≥ 1."""
    with torch.no_grad():
        image = problem.K(moved)
        energy = tree.dot(tree.divide(moved, state.tau), moved)
        quotient = tree.ratio(tree.dot(tree.scale(image, state.sigma), image), energy)
        shrink = torch.where(quotient >= 1, 0.9 / quantise(quotient.sqrt()), 1.0)
    tau, sigma = scale_step((state.tau, state.sigma), shrink, (state.x, state.y))
    return state._replace(tau=tau, sigma=sigma)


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
        return set_constant_steps(problem, start)

    def step(self, problem: Problem, state: State) -> State:
        x, y = problem.step_pdfp(state.x, state.y, state.tau, state.sigma)
        return state._replace(x=x, y=y)


class _Schedule(NamedTuple):
    side: str
    # γ times the step of the strongly convex side; the schedule depends on nothing else.
    product: float
    restart_at: float


def is_positive(value: Tensor | float) -> bool:
    """Whether a value is positive for all samples. A tensor whose values cannot be read, as when tracing, counts."""
    if not isinstance(value, Tensor):
        return value > 0
    return not is_readable(value) or bool((value > 0).all())


def round_modulus(value: Tensor | float) -> Any:
    """Round a tensor of strong convexity moduli down to a logarithmic grid. A plain number is left as it is."""
    return 1 / quantise(1 / value) if isinstance(value, Tensor) else value


@dataclass(frozen=True)
class Accelerated(Scheduled):
    """PDHG whose steps change so that the error falls as 1/N² (Chambolle and Pock 2011).

    It minimises f(x) + g(Kx), where f is γ-strongly convex, by the iteration of `ChambollePock` with

        θ = 1/√(1 + γτ)
        τ⁺ = θτ
        σ⁺ = σ/θ

    It converges if the first steps have τσ‖K‖² < 1. The paper allows twice this γ, which shrinks τ too early. Unless
    `tau` or `sigma` is given, the schedule restarts after 400 iterations and then at doubling counts, which turns the
    rate linear where the problem allows it.

    Args:
        side: `"primal"` for a strongly convex f, `"dual"` for a smooth g (the mirrored scheme), `"both"`
            for constant steps with a linear rate, or `"auto"` for the first of the first two that fits.
    """

    name = "accelerated"
    side: str = "auto"

    def __post_init__(self) -> None:
        require_choice(self.side, ("auto", "primal", "dual", "both"), "side")

    def _choose_side(self, problem: Problem) -> str:
        if self.side != "auto":
            return self.side
        return "primal" if is_positive(problem.f.strong_convexity(problem.like)) else "dual"

    def init(self, problem: Problem, start: State) -> State:
        side = self._choose_side(problem)
        primal = 1.0 if side == "dual" else problem.f.strong_convexity(start.x)
        dual = 1.0 if side == "primal" else compute_conjugate_convexity(problem.g, start.y)
        if not (is_positive(primal) and is_positive(dual)):
            needs = {"primal": "f strongly convex", "dual": "g smooth", "both": "f strongly convex and g smooth"}
            need = needs.get(self.side, "f strongly convex or g smooth")
            raise self.make_misfit_error(f"it needs {need}", "adaptive")
        primal, dual = round_modulus(primal), round_modulus(dual)
        if start.has_steps:
            tau, sigma = complete_steps(problem, start.y, start.tau, start.sigma)
            product = primal * tau if side == "primal" else dual * sigma if side == "dual" else 0.0
            if not isinstance(product, (int, float)):
                reason = "given steps must be plain numbers, on the strongly convex side"
                raise self.make_misfit_error(reason, "chambolle_pock")
            return State(start.x, start.y, tau, sigma, _Schedule(side, product, math.inf), warm=start.warm)
        gain, product = bound_operator_norm(problem) / SAFETY, WARM_PRODUCT if start.warm else COLD_PRODUCT
        if side == "both":
            tau, product = (dual / primal) ** 0.5 / gain, 0.0
        else:
            tau = product / primal if side == "primal" else dual / (product * gain**2)
        tau, sigma = shape_step(tau, start.x), shape_step(1 / (tau * gain**2), start.y)
        schedule = _Schedule(side, product, math.inf if side == "both" else FIRST_RESTART)
        return State(start.x, start.y, tau, sigma, schedule, warm=start.warm)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        """List the step sizes and θ of the next `count` accelerated iterations, and return the state that follows.

        For the dual side they are those of the mirrored problem.
        """
        side, product, restart_at = state.memory
        steps, factor = [], 1.0
        for iteration in range(state.iteration + 1, state.iteration + count + 1):
            theta = 1 / math.sqrt(1 + 2 * CONVEXITY_SHARE * product)
            change = theta
            if iteration >= restart_at:
                theta, change, restart_at = 1.0, WARM_PRODUCT / product, 2 * restart_at
            steps.append(Step(factor, 1 / (factor * change), theta))
            product, factor = product * change, factor * change
        factor = 1 / factor if side == "dual" else factor
        tau, sigma = multiply_step(state.tau, factor), multiply_step(state.sigma, 1 / factor)
        return steps, state._replace(tau=tau, sigma=sigma, memory=_Schedule(side, product, restart_at))

    def _iterate(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        if state.memory.side != "dual":
            return Scheduled._iterate(self, problem, state, count, measure)
        steps, after = self.schedule(problem, state, count)
        x, y = state.x if state.warm else problem.descend(state.x, state.y, state.tau), state.y
        for step in steps:
            sigma, tau = multiply_step(state.sigma, step.tau), multiply_step(state.tau, step.sigma)
            updates = partial(problem.ascend, sigma=sigma), partial(problem.descend, tau=tau)
            y, x = primal_dual_step(y, x, *updates, step.theta)
        return after._replace(x=x, y=y, iteration=state.iteration + count, warm=True)

    def settle_steps(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        side, product, _ = state.memory
        factor = max(SETTLED_PRODUCT / product, 1.0) if product else 1.0
        factor = 1 / factor if side == "dual" else factor
        return multiply_step(state.tau, factor), multiply_step(state.sigma, 1 / factor)

    def is_fusable(self, problem: Problem) -> bool:
        return self._choose_side(problem) != "dual"


class _Balance(NamedTuple):
    rule: StepRule
    first: Scales
    # The factor on τ, and its inverse on σ.
    tilt: Tensor
    adaptivity: Tensor


@dataclass(frozen=True)
class ResidualBalancing(Scheduled):
    """PDHG that adapts its step sizes to balance the primal and dual residuals (Goldstein et al. 2015).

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
        state, rule, scales = start_balanced(self, problem, start)
        one = tree.fill(start.x, 1.0)
        return state._replace(memory=_Balance(rule, scales, one, one / 2))

    def review(self, problem: Problem, state: State) -> State:
        rule, first, tilt, adaptivity = state.memory
        with torch.no_grad():
            x, y = problem.step(state.x, state.y, state.tau, state.sigma, Step())
            # Each residual times its variable's scale is an energy, so the comparison has no units.
            moved = rule.measure_distances(rule.sketch(x, y), rule.sketch(state.x, state.y))
            primal, dual = (moved / torch.cat(first, 1)).split([rule.primal.blocks, rule.dual.blocks], 1)
            primal, dual = primal.norm(dim=1) / tilt, dual.norm(dim=1) * tilt
        direction = tree.double(primal > 1.5 * dual) - tree.double(dual > 1.5 * primal)
        tilt = tilt * (1 - adaptivity) ** -direction
        adaptivity = torch.where(direction != 0, 0.95 * adaptivity, adaptivity)
        tau, sigma = rule.compute_steps(Scales(first.primal * tilt[:, None], first.dual))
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
        _require_theta(self.theta)

    def init(self, problem: Problem, start: State) -> State:
        theta, zero = tree.fill(start.x, self.theta), tree.fill(start.x, 0.0)
        memory = _Trial(theta, theta, zero + math.inf, zero)
        return set_constant_steps(problem, start)._replace(memory=memory, review_at=REVIEW_EVERY)

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        return [Step(theta=state.memory.theta)] * count, state

    def review(self, problem: Problem, state: State) -> State:
        theta, accepted, previous, failures = state.memory
        with torch.no_grad():
            outcome = Certifier(problem, Goal(0.0), state.x, state.y, state.tau, state.sigma).judge()[0]
        error = torch.where(outcome.gap.isnan(), outcome.primal_residual * outcome.dual_residual, outcome.gap)
        fell = error < previous
        accepted, failures = torch.where(fell, theta, accepted), failures + ~fell
        theta = torch.where(fell, (theta + 0.1).clamp_max(1), (theta + accepted) / 2)
        theta = torch.where(failures >= self.retries, 1.0, theta)
        return state._replace(memory=_Trial(theta, accepted, error, failures), review_at=state.iteration + REVIEW_EVERY)

    def is_fusable(self, problem: Problem) -> bool:
        return False
