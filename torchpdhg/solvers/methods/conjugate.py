"""Preconditioned conjugate gradients, for a convex quadratic with or without bounds on x."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.functions import Function
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import CGState, advance_cg, compute_fall, solve_cg, start_cg
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Measures

# The error is estimated from the fall of the objective over this many steps (Hestenes and Stiefel 1952), and over the
# last third of all steps, up to the second number, since it can pause for long.
WINDOW, LONGEST_WINDOW = 5, 200
# For a proof, the error itself is solved for until its residual has shrunk by this factor.
PROOF_TOL = 1e-4
# A tight gap follows the estimate within a few steps. By this iteration only rounding can have held it up.
WAIT_FOR_GAP = 200
# A step so long that any bound stops it.
FAR = 1e30


class Quadratic(Function):
    """The interface of a convex quadratic for conjugate gradients: Hessian product, preconditioner and error bound."""

    # Whether `bound_gap` is near enough to the true error for a solve to wait for it.
    has_tight_gap = False

    def apply_hessian(self, v: Tensor) -> Tensor:
        raise NotImplementedError

    def precondition(self, residual: Tensor) -> Tensor:
        """Apply a positive approximation of the Hessian's inverse to `residual`."""
        raise NotImplementedError

    def evaluate_with_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def bound_gap(self, x: Tensor, residual: Tensor) -> Tensor:
        """Bound the objective's error ½⟨residual, Hessian⁻¹·residual⟩ from above."""
        raise NotImplementedError

    def is_rounding(self, value: Tensor) -> Tensor:
        """Whether a value of the objective is zero up to rounding error."""
        raise NotImplementedError


class _Memory(NamedTuple):
    conjugate: CGState
    # How far the objective fell in each of the last steps, the latest first.
    falls: tuple[Tensor, ...]
    # From `advance` to `complete_measures`: the gradient in the free entries, and whether the objective is rounding.
    tested: tuple[Tensor, Tensor] | None = None


def can_move(box: Function, x: Tensor, direction: Tensor) -> Tensor:
    """Mark the entries of x that can move along `direction` without leaving the bounds of `box`."""
    return (box.prox(torch.add(x, direction.sgn(), alpha=FAR), 1.0) != x) | (direction == 0)


def _restart(problem: Any, x: Tensor, residual: Tensor) -> CGState:
    """Start conjugate gradients at x, with the preconditioner restricted to the entries not held at a bound."""
    if not problem.structure.has_f:
        return start_cg(x, residual, problem.h.precondition)
    free = can_move(problem.f, x, residual)
    return start_cg(x, residual, lambda r: free * problem.h.precondition(free * r))


@fuse
def _guess_steps(residual: Tensor, energy: Tensor) -> tuple[Tensor, Tensor]:
    tau = tree.spread(tree.ratio(energy.abs(), tree.dot(residual, residual), 1.0), residual)
    return tau, 1 / tau


@fuse
def _estimate_error(value: Tensor, gradient: Tensor, scaled: Tensor, rounding: Tensor, *falls: Tensor) -> Measures:
    """Estimate the objective's error from its preconditioned gradient `scaled`, and from two guesses by its falls."""
    estimate = torch.maximum(torch.maximum(falls[0].abs(), falls[1]), tree.dot(gradient, scaled) / 2)
    return Measures(value, value, tree.norm(gradient), tree.fill(value, 0.0), estimate.masked_fill(rounding, 0.0))


@dataclass(frozen=True)
class ConjugateGradients(Method):
    """Preconditioned conjugate gradients for a convex quadratic, with or without bounds. It records no gradient.

    With a box, each step is taken in the entries that are free, is projected, and is then shortened to the least
    value along it. The directions follow Polak and Ribière's rule.

    Args:
        tol: The gap costs several steps, so it is computed only once the estimated relative error is below this.
        gap_from: Or from this iteration on. Until then the objective itself stands in for it.
        prove: Make the gap tight, at the cost of a linear solve.
    """

    name, uses_dual_update = "conjugate_gradients", False
    tol: float = 0.0
    gap_from: float = math.inf
    prove: bool = False

    def describe(self, problem: Problem, start: State) -> str:
        return f"the method was {'projected and ' * problem.structure.has_f}preconditioned conjugate gradients"

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        return iteration + WINDOW * (1 + iteration // 60)

    def init(self, problem: Problem, start: State) -> State:
        h: Any = problem.h
        x = problem.f.prox(start.x, 1.0)
        residual = -h.gradient(x)
        conjugate = _restart(problem, x, residual)
        # The steps serve only the test for a stall, so the curvature along one direction will do.
        return State(x, start.y, *_guess_steps(residual, conjugate.energy), _Memory(conjugate, ()))

    def step(self, problem: Problem, state: State) -> State:
        h: Any = problem.h
        old = state.memory.conjugate
        if problem.structure.has_f:
            new = self._step_projected(problem, old)
            fall: Any = compute_fall(new.residual, new.x, old.x, old.residual)
        else:
            fall = (new := advance_cg(h.apply_hessian, old, h.precondition, measure=True)).fall
        kept = min(max(state.iteration // 3, WINDOW - 1), LONGEST_WINDOW)
        return state._replace(x=new.x, memory=_Memory(new, (fall, *state.memory.falls[:kept])), measures=None)

    def _step_projected(self, problem: Problem, old: CGState) -> CGState:
        h: Any = problem.h
        direction = old.direction * can_move(problem.f, old.x, old.direction)
        length = tree.ratio(tree.dot(old.residual, direction), tree.dot(direction, h.apply_hessian(direction)))
        end = problem.f.prox(tree.add_scaled(old.x, length, direction), 1.0)
        image = h.apply_hessian(move := end - old.x)
        slope, curvature = tree.dot(old.residual, move), tree.dot(move, image)
        # The whole move is kept while it gains half of what the best would, so that entries reach their bounds.
        share = tree.ratio(slope, curvature).clamp_min(0)
        share = torch.where(share > 0.6, 1.0, share)
        x = tree.where(share == 1, end, tree.add_scaled(old.x, share, move))
        residual = tree.add_scaled(old.residual, share, image, -1)
        new = _restart(problem, x, residual)
        kept = tree.ratio(new.energy - tree.dot(new.direction, old.residual), old.energy).clamp_min(0)
        combined = tree.add_scaled(new.direction, kept, direction * can_move(problem.f, x, residual))
        # After a move that failed, the residual itself is a direction whose projection descends.
        return new._replace(direction=tree.where(share > 0, combined, residual))

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        state = Method.advance(self, problem, state, count, measure)
        return self._measure(problem, state) if measure else state

    def _measure(self, problem: Problem, state: State) -> State:
        """Compute the objective and an error estimate for the stopping test, from a recomputed residual.

        The recurrence's own residual never stops falling.
        """
        h: Any = problem.h
        value, gradient = h.evaluate_with_gradient(state.x)
        # The multipliers of the active bounds take up their part of the residual.
        gradient = gradient * can_move(problem.f, state.x, -gradient) if problem.structure.has_f else gradient
        falls, rounding = torch.stack(state.memory.falls), h.is_rounding(value)
        recent, whole = falls[:WINDOW].sum(0), falls.sum(0)
        # An error that falls as 1/k² is k/2 times its fall in one step.
        recent = recent * (state.iteration / (2 * WINDOW)) if state.iteration > 2 * WINDOW else recent
        measures = _estimate_error(value, gradient, h.precondition(gradient), rounding, recent, whole)
        return state._replace(measures=measures, memory=state.memory._replace(tested=(gradient, rounding)))

    def complete_measures(self, problem: Problem, state: State) -> State:
        """Compute the gap of the samples that are near enough for it to matter."""
        h: Any = problem.h
        measures: Any = state.measures
        gradient, rounding = state.memory.tested
        state, late = state._replace(memory=state.memory._replace(tested=None)), state.iteration >= self.gap_from
        if not (self.tol or late):
            return state
        value, gap, estimate = measures.objective, measures.gap, measures.estimate
        near = estimate <= self.tol * value
        # A tight gap costs less than to wait for the answer.
        if late or h.has_tight_gap or near.any():
            bound = torch.fmin(h.bound_gap(state.x, -gradient), value)
            gap = bound if late else torch.where(near, bound, value)
        if h.has_tight_gap and state.iteration < WAIT_FOR_GAP:
            estimate = gap.masked_fill(rounding, 0.0)
        if self.prove and (unproven := near & (gap > self.tol * value)).any():
            # Unlike x, the correction is too small to be rounded away. The loose bound covers only what it leaves.
            steps, residual = 20 * max(state.iteration, 2 * WINDOW), -gradient
            image = h.apply_hessian(
                change := solve_cg(h.apply_hessian, residual, None, steps, PROOF_TOL, h.precondition)
            )
            tight = tree.dot(residual - image / 2, change) + h.bound_gap(state.x, residual - image)
            gap = torch.where(unproven, torch.fmin(gap, tight), gap)
        return state._replace(measures=measures._replace(gap=gap, estimate=estimate))
