"""Gradients at the solution, in memory that does not grow with the iterations.

A solution z is a fixed point of the iteration S, so a cotangent v gives the parameters (∂S/∂θ)ᵀu, where
u = v + (∂S/∂z)ᵀu. That system is singular when the dual is not unique, as with TV; averaged iterations
converge on it all the same, where a Krylov method can break down.
"""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchpdhg.core import tree
from torchpdhg.core.devices import is_traced, use_full_precision
from torchpdhg.core.iteration import Step
from torchpdhg.core.module import list_tensors
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.active_set import ActiveSet
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal, Verdict
from torchpdhg.solvers.driver import Driver, Outcome, merged
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programme import Programme
from torchpdhg.solvers.solution import ConvergenceWarning

# Iterations in S: more make each product with its Jacobian cheaper per iteration, and cost memory.
RUN = {"torch": 4, "fused": 10}
RELAXATION = 1.8
# Used when tol=0 gives no accuracy to aim at.
DEFAULT_TOL = 1e-4
# The adjoint system gets this many iterations, unless a solve to a tolerance was allowed far fewer.
LEAST_ITERATIONS, ADJOINT_BUDGET = 20_000, 4
# Which edges and zeros are active settles later than the objective does, and the derivative depends on them. It is
# taken where the tolerance is this many times smaller, down to FINE_TOL, within this many times the iterations.
REFINEMENT, FINE_TOL, REFINEMENT_BUDGET = 100, 1e-6, 20
# A programme converges linearly, so its active set is read from a finer solution still.
ACTIVE_SET_TOL = 1e-8


def with_implicit_gradient(driver: Driver, start: State, outcome: Outcome) -> Outcome:
    """The outcome, with x and y differentiable in whatever the problem's terms depend on."""
    problem, tol, point = driver.problem, driver.plan.goal.tol, tree.detach((outcome.x, outcome.y))
    if torch.compiler.is_compiling() or is_traced(tree.first(point)):
        raise ValueError("the implicit gradient cannot be traced; use tol=0 with grad='unroll'")
    if isinstance(problem, Programme):
        return _on_active_set(driver, problem, start, outcome)
    if not any(leaf.requires_grad for leaf in tree.leaves(_iterate(problem, point, *outcome.settled_steps, 1))):
        return outcome
    length, rough = RUN["torch" if problem.h is not None or not problem.whole else "fused"], 0
    if tol > FINE_TOL and outcome.verdict.converged.any():
        with torch.no_grad():
            budget = min(REFINEMENT_BUDGET * max(int(outcome.iterations.max()), 100), driver.plan.max_iter)
            outcome, point, rough = _refined(driver, start, outcome, max(tol / REFINEMENT, FINE_TOL), budget)
    steps = outcome.settled_steps

    def iteration(z: Tree) -> Tree:
        return _iterate(problem, z, *steps, length)

    def size(v: Tree) -> Tensor:
        return problem.over_ranks(tree.dot(tree.scale(v, steps), v).sqrt())

    def invert(cotangent: Tree) -> Tree:
        _warn_of_rough(rough, f"Lower tol to {tol / REFINEMENT:g}")
        accuracy = max(0.03 * math.sqrt(tol or DEFAULT_TOL), 100 * tree.eps(point))
        allowed = driver.plan.max_iter
        limit = (
            max(allowed, min(ADJOINT_BUDGET * allowed, LEAST_ITERATIONS) if tol else LEAST_ITERATIONS, length) // length
        )
        with use_full_precision(tree.first(point)):
            return _solve_adjoint(iteration, point, cotangent, size, accuracy, limit)

    return _attached(outcome, iteration(point), invert)


def _on_active_set(driver: Driver, problem: Programme, start: State, outcome: Outcome) -> Outcome:
    source, point, rough = problem.source.problem, (outcome.x, outcome.y), 0
    if not any(
        tensor.requires_grad for term in (source.f, source.g, source.K, source.h) for tensor in list_tensors(term)
    ):
        return outcome
    with torch.no_grad():
        if driver.plan.goal.tol > ACTIVE_SET_TOL and outcome.verdict.converged.any():
            outcome, point, rough = _refined(driver, start, outcome, ACTIVE_SET_TOL, driver.plan.max_iter)
        active = ActiveSet.at(problem, *point)

    def invert(cotangent: Tree) -> Tree:
        _warn_of_rough(rough, "Raise max_iter")
        return active.inverse(cotangent)

    return _attached(outcome, active.iterated(), invert)


def _attached(outcome: Outcome, iterated: Tree, invert: Callable[[Tree], Tree]) -> Outcome:
    solution = tree.detach((outcome.x, outcome.y))
    x, y = tree.rebuild(solution, _AtSolution.apply(solution, invert, *tree.leaves(iterated)))
    return outcome._replace(x=x, y=y)


def _warn_of_rough(count: int, advice: str) -> None:
    if count:
        message = f"the implicit gradient of {count} sample(s) may be off by more than 1%, because their solution "
        warnings.warn(f"{message}settles slowly. {advice}.", ConvergenceWarning, 3)


def _refined(driver: Driver, start: State, outcome: Outcome, tol: float, budget: int) -> tuple[Outcome, Tree, int]:
    """Solve on to a finer tolerance. Returns the outcome, the point at which to linearise, and how many fell short."""
    problem, goal, verdict = driver.problem, driver.plan.goal, outcome.verdict
    method = driver.plan.method.for_goal(finer := Goal(tol, goal.use_gap))
    state = method.init(problem, start._replace(x=tree.detach(outcome.x), y=tree.detach(outcome.y), warm=True))
    result = Driver(problem, driver.plan._replace(method=method, goal=finer, max_iter=budget)).run(state, [], True)[0]
    # A loss passes the error of x on to the gradient, so an answer that rests on an estimate is replaced too.
    if (replaced := verdict.converged & ~verdict.certified).any():
        again = Certifier(problem, goal)(result.x, result.y, *result.steps)[0]
        again = Verdict(*tree.where(result.verdict.converged, tuple(result.verdict), tuple(again)))
        better = result._replace(verdict=again, iterations=outcome.iterations + result.iterations)
        outcome = merged(replaced & again.converged, better, outcome)
    return outcome, (result.x, result.y), int((verdict.converged & result.verdict.running).sum())


def _iterate(problem: Problem, z: Tree, tau: Tree, sigma: Tree, count: int) -> Tree:
    x, y = z
    if problem.h is None:
        return problem.iterate(x, y, tau, sigma, [Step(relaxation=RELAXATION)] * (count - 1) + [Step()])[:2]
    for _ in range(count):
        x, y = problem.fixed_point_step(x, y, tau, sigma)
    return x, y


def _solve_adjoint(
    iteration: Callable[[Tree], Tree],
    z: Tree,
    cotangent: Tree,
    size: Callable[[Tree], Tensor],
    accuracy: float,
    limit: int,
) -> Tree:
    """u = Σₖ (Jᵀ)ᵏ·cotangent, for J the Jacobian of the iteration at z."""
    with torch.enable_grad():
        inputs = [leaf.detach().requires_grad_() for leaf in tree.leaves(z)]
        outputs = tree.leaves(iteration(tree.rebuild(z, inputs)))
    live = [index for index, output in enumerate(outputs) if output.requires_grad]

    # Each term of the series is the residual of the sum before it.
    total = term = cotangent
    enough = accuracy * size(cotangent)
    active = enough > 0
    for _ in range(limit):
        seeds = tree.leaves(term)
        products = torch.autograd.grad(
            [outputs[i] for i in live],
            inputs,
            [seeds[i] for i in live],
            retain_graph=True,
            materialize_grads=True,
        )
        term = tree.rebuild(z, products)
        total = tree.add_scaled(total, active.float(), term)
        active = active & (size(term) > enough)
        if not active.any():
            return total
    warnings.warn(
        f"the implicit gradient of {int(active.sum())} sample(s) did not converge: the solution may not be "
        "unique, or not differentiable here. Lower tol, raise max_iter, or use grad='checkpoint'.",
        ConvergenceWarning,
        stacklevel=2,
    )
    return total


class _AtSolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tree, invert: Callable[[Tree], Tree], *iterated: Tensor) -> Any:
        ctx.invert, ctx.structure = invert, tree.apply(lambda _: None, solution)
        return tuple(leaf.clone() for leaf in tree.leaves(solution))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return None, None, *tree.leaves(ctx.invert(tree.rebuild(ctx.structure, grads)))
