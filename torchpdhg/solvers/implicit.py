"""Implicit differentiation of a solution, in memory that does not grow with the number of iterations.

A solution z is a fixed point of the iteration S, so a cotangent v gives the parameters (∂S/∂θ)ᵀu, where
u = v + (∂S/∂z)ᵀu. That system is singular when the dual is not unique, as with TV; averaged iterations
converge on it all the same, where a Krylov method can break down.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_traced, use_full_precision
from torchpdhg.core.iteration import Step
from torchpdhg.core.linalg import invert_once
from torchpdhg.core.module import list_tensors
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.arguments import TOL
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.driver import Driver
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.plan import Plan
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes.active_set import ActiveSet
from torchpdhg.solvers.programmes.programme import Programme
from torchpdhg.solvers.solution import ConvergenceWarning, Outcome

# Iterations in S: more make each product with its Jacobian cheaper per iteration, and cost memory.
RUN = {"torch": 4, "fused": 10}
# The over-relaxation of all but the last of those iterations.
RELAXATION = 1.8
# The adjoint system gets this many iterations, unless a solve to a tolerance was allowed far fewer.
LEAST_ITERATIONS, ADJOINT_BUDGET = 20_000, 4
# Which edges and zeros are active settles later than the objective does, and the derivative depends on them. It is
# taken where the tolerance is this many times smaller, down to FINE_TOL, within this many times the iterations.
REFINEMENT, FINE_TOL, REFINEMENT_BUDGET = 100, 1e-6, 20
# A programme converges linearly, so its active set is read from a finer solution still.
ACTIVE_SET_TOL = 1e-8

Map = Callable[[Tree], Tree]


def attach_gradient(plan: Plan, start: State, outcome: Outcome) -> Outcome:
    """Make a solution's x and y differentiable in the problem's parameters, by implicit differentiation."""
    solution = tree.detach((outcome.x, outcome.y))
    if torch.compiler.is_compiling() or is_traced(tree.first(solution)):
        raise ValueError("the implicit gradient cannot be traced; use tol=0 with grad='unroll'")
    if isinstance(problem := plan.problem, Programme):
        if any(tensor.requires_grad for term in problem.source.problem.terms for tensor in list_tensors(term)):
            return _attach_on_active_set(plan, problem, start, outcome)
    elif any(leaf.requires_grad for leaf in tree.leaves(_iterate(problem, solution, outcome.settled_steps, 1))):
        return _attach_by_iterating(plan, start, outcome)
    return outcome


def _attach_by_iterating(plan: Plan, start: State, outcome: Outcome) -> Outcome:
    """Attach a backward pass that solves the adjoint system by its Neumann series."""
    problem, tol, allowed = plan.problem, plan.options.tol, plan.options.max_iter
    length = RUN["torch" if problem.h is not None or not problem.whole else "fused"]
    budget = min(REFINEMENT_BUDGET * max(int(outcome.iterations.max()), 100), allowed) if tol else allowed
    outcome, point, rough = _refine(plan, start, outcome, max(tol / REFINEMENT, FINE_TOL), budget)
    steps = outcome.settled_steps

    def iterate(z: Tree) -> Tree:
        return _iterate(problem, z, steps, length)

    def measure(v: Tree) -> Tensor:
        return problem.join_norms(tree.dot(tree.scale(v, steps), v).sqrt())

    def invert(cotangent: Tree) -> Tree:
        accuracy = max(0.03 * math.sqrt(tol or TOL), 100 * tree.eps(point))
        least = min(ADJOINT_BUDGET * allowed, LEAST_ITERATIONS) if tol else LEAST_ITERATIONS
        with use_full_precision(tree.first(point)):
            return _solve_adjoint(iterate, point, cotangent, measure, accuracy, max(allowed, least, length) // length)

    return _attach(outcome, iterate(point), invert, rough, f"Lower tol to {tol / REFINEMENT:g}")


def _attach_on_active_set(plan: Plan, problem: Programme, start: State, outcome: Outcome) -> Outcome:
    """Attach a backward pass that solves a linear or quadratic programme's adjoint system on its active set."""
    outcome, point, rough = _refine(plan, start, outcome, ACTIVE_SET_TOL, plan.options.max_iter)
    with torch.no_grad():
        active = ActiveSet.find(problem, *point)
    return _attach(outcome, active.iterate(), active.invert, rough, "Raise max_iter")


def _attach(outcome: Outcome, iterated: Tree, invert: Map, rough: int, advice: str) -> Outcome:
    """Make the solution's x and y differentiable by the implicit function theorem, given an adjoint system's solver.

    `invert` solves that system, and `iterated` is the fixed-point map S at the solution. The backward pass warns, with
    the `advice`, if refining has left some samples `rough`.
    """

    def warn_and_invert(cotangent: Tree) -> Tree:
        if rough:
            message = f"the implicit gradient of {rough} sample(s) may be off by more than 1%, because their solution "
            warnings.warn(f"{message}settles slowly. {advice}.", ConvergenceWarning, 2)
        return invert(cotangent)

    solution = tree.detach((outcome.x, outcome.y))
    x, y = tree.rebuild(solution, _AtSolution.apply(solution, warn_and_invert, *tree.leaves(iterated)))
    return outcome._replace(x=x, y=y)


@torch.no_grad()
def _refine(plan: Plan, start: State, outcome: Outcome, tol: float, budget: int) -> tuple[Outcome, Tree, int]:
    """Continue a solve to the tighter tolerance `tol`, in at most `budget` iterations, before differentiating it.

    Nothing is done if `tol` is not tighter. It returns the outcome, the point at which to linearise, and how many
    samples fell short.
    """
    x, y = tree.detach((outcome.x, outcome.y))
    if not (plan.options.tol > tol and outcome.converged.any()):
        return outcome, (x, y), 0
    options = replace(plan.options, tol=tol, max_iter=budget, certify=False)
    method = replace(cast(Any, plan.method), goal=options.goal) if plan.method.judges else plan.method
    state = method.init(plan.problem, start._replace(x=x, y=y, warm=True))
    finer = Driver(plan._replace(method=method, options=options)).run(state, warm=True)
    # A loss passes the error of x on to the gradient, so an answer that rests on an estimate is replaced too.
    if (estimated := outcome.converged & ~outcome.certified).any():
        again = Certifier(plan.problem, plan.options.goal, *finer.point).judge()[0]
        better = again._replace(iterations=finer.iterations).take(finer.converged, finer)
        better = better._replace(iterations=outcome.iterations + finer.iterations)
        outcome = outcome.take(estimated & better.converged, better)
    return outcome, (finer.x, finer.y), int((outcome.converged & finer.running).sum())


def _iterate(problem: Problem, z: Tree, steps: Tree, count: int) -> Tree:
    """Apply the fixed-point map S to z = (x, y): `count` primal-dual iterations at the constant step sizes (τ, σ)."""
    (x, y), (tau, sigma) = z, steps
    if problem.h is None:
        return problem.iterate(x, y, tau, sigma, [Step(relaxation=RELAXATION)] * (count - 1) + [Step()])[:2]
    for _ in range(count):
        x, y = problem.step_pdfp(x, y, tau, sigma)
    return x, y


def _solve_adjoint(
    iterate: Map, z: Tree, cotangent: Tree, size: Callable[[Tree], Tensor], accuracy: float, limit: int
) -> Tree:
    """Sum the Neumann series u = Σₖ (Jᵀ)ᵏ·cotangent, where J is the Jacobian of `iterate` at z."""
    with torch.enable_grad():
        inputs = [leaf.detach().requires_grad_() for leaf in tree.leaves(z)]
        outputs = tree.leaves(iterate(tree.rebuild(z, inputs)))
    live = [output for output in outputs if output.requires_grad]

    # Each term of the series is the residual of the sum before it.
    total = term = cotangent
    enough = accuracy * size(cotangent)
    active = enough > 0
    for _ in range(limit):
        seeds = [seed for seed, output in zip(tree.leaves(term), outputs, strict=True) if output.requires_grad]
        products = torch.autograd.grad(live, inputs, seeds, retain_graph=True, materialize_grads=True)
        term = tree.rebuild(z, products)
        total = tree.add_scaled(total, active.float(), term)
        active = active & (size(term) > enough)
        if not active.any():
            return total
    message = f"the implicit gradient of {int(active.sum())} sample(s) did not converge: the solution may not be "
    message += "unique, or not differentiable here. Lower tol, raise max_iter, or use grad='checkpoint'."
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return total


class _AtSolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, solution: Tree, invert: Map, *iterated: Tensor) -> Any:
        ctx.invert, ctx.structure = invert, tree.apply(lambda _: None, solution)
        ctx.save_for_backward(*iterated)
        return tuple(leaf.clone() for leaf in tree.leaves(solution))

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> Any:
        return None, None, *tree.leaves(invert_once(ctx.invert, tree.rebuild(ctx.structure, grads), ctx.saved_tensors))
