"""The public `solve` function, which minimises f(x) + g(Kx) + h(x) by any of the methods."""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any, cast

import torch

from torchpdhg.core import tree
from torchpdhg.core.devices import use_full_precision, wrap_solver_call
from torchpdhg.core.scalars import MAX_ITER
from torchpdhg.functions import Function
from torchpdhg.solvers import arguments
from torchpdhg.solvers.analysis.pieces import cast_like
from torchpdhg.solvers.arguments import TOL, SolverOptions
from torchpdhg.solvers.certificate import repair_gap
from torchpdhg.solvers.driver import Driver, Observer
from torchpdhg.solvers.implicit import attach_gradient
from torchpdhg.solvers.methods.base import Method, State
from torchpdhg.solvers.plan import Plan, make_plan
from torchpdhg.solvers.presolve import Postsolve, presolve
from torchpdhg.solvers.reports import show_progress, warn_of_failures
from torchpdhg.solvers.solution import Solution


@wrap_solver_call
def solve(
    f: Any,
    g: Any,
    K: Any,
    x0: Any,
    *,
    smooth: Function | None = None,
    method: str | Method = "auto",
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    tau: Any = None,
    sigma: Any = None,
    grad: str = "auto",
    backend: str = "auto",
    init: Solution | None = None,
    callback: Callable[[Solution], Any] | None = None,
    progress: bool = False,
    check_every: int | None = None,
    use_gap: bool = True,
    certify: bool = False,
) -> Solution:
    """Minimise f(x) + g(Kx) + smooth(x), for each sample of a batch.

    Args:
        f, g: Functions with a prox. A tuple is their separable sum, a callable is `prox(x, step)`, and None
            is zero.
        K: An operator. A tuple is a stack, and None is the identity. A matrix, a linear callable, a SciPy
            `LinearOperator` or a deepinv physics object is wrapped.
        x0: The start: a tensor or a tuple of tensors, batch first. It fixes the shape, dtype and device.
        smooth: A function with a Lipschitz gradient.
        method: `"auto"`, a name, or a `Method`: one from `torchpdhg.solvers`, or your own.
        tol: A sample stops when gap ≤ tol·|objective|, or with no gap when its KKT residuals imply a like
            accuracy. 0 runs exactly `max_iter` iterations.
        max_iter: Reaching it with tol > 0, like any `status` but optimal, raises a `ConvergenceWarning`.
        tau, sigma: Constant steps, chosen if left out: numbers, (B,) tensors or diagonal tensors.
        grad: `"unroll"`, `"checkpoint"` or `"implicit"`; `"auto"` is implicit if tol > 0, else unroll.
        backend: `"torch"`, `"fused"` (an error if no kernel fits), or `"auto"`.
        init: An earlier `Solution` to start from. No gradient flows into it.
        callback: Called with the current `Solution` at each stopping test. Returning True stops the solve.
        progress: Show a progress bar.
        check_every: Iterations between stopping tests; by default 20, growing to a tenth of the count.
        use_gap: False stops on the residuals even where there is a gap, for a problem whose gap is far too loose.
        certify: Stop only on a gap that proves the tolerance, never on an estimate. It can take several times as long.

    >>> from torchpdhg.functions import L1, SquaredL2
    >>> from torchpdhg.operators import Gradient
    >>> y = torch.tensor([[1.0, 3.0]])
    >>> solve(SquaredL2(y), L1(0.5), Gradient(1), y, tol=1e-7).x.round(decimals=2)
    tensor([[1.5000, 2.5000]])
    """
    others = init, callback, progress, check_every, use_gap, certify
    options = SolverOptions(smooth, method, tol, max_iter, tau, sigma, grad, backend, *others)
    return _solve(f, g, K, x0, options, tol=tol)


def solve_with(f: Any, g: Any, K: Any, x0: Any, options: SolverOptions) -> Solution:
    """Minimise f(x) + g(Kx) + options.smooth(x) as `solve` does, with its keywords already parsed."""
    return _solve(f, g, K, x0, options, tol=options.tol)


@wrap_solver_call
def _solve(f: Any, g: Any, K: Any, x0: Any, options: SolverOptions, *, tol: float) -> Solution:
    """Solve min f(x) + g(Kx) + h(x): validate, presolve, choose and run a method, postsolve, and warn on failure.

    `tol` is a keyword because the wrapper reads it.
    """
    x0 = arguments.as_variable(x0)
    terms = arguments.check_terms(f, g, K, x0, options)
    # With nothing to differentiate, the search for an implicit gradient is spared too.
    differentiable = torch.is_grad_enabled() and arguments.may_need_gradient(terms, options)
    with use_full_precision(tree.first(terms.x)), torch.set_grad_enabled(differentiable):
        problem, start, postsolve = presolve(terms, options)
        solution = run_plan(make_plan(problem, start, options), start, postsolve)
    if tol > 0:
        # A term that is not self-contained may hold a tangent where it could not be seen.
        arguments.refuse_tangents([], solution.x)
        warn_of_failures(solution, tol)
    x = solution.x if tol > 0 else arguments.mark_negative_weights(solution.x, [terms.f, terms.g, terms.h])
    if tree.first(terms.x).dtype != tree.first(x0).dtype:
        x = cast_like(x, x0)
    return solution if x is solution.x else replace(solution, x=x)


def run_plan(plan: Plan, start: State, postsolve: Postsolve) -> Solution:
    """Run the chosen method from `start`, attach the gradient, and return the postsolved solution."""
    problem, method, options, grad = plan.problem, plan.method, plan.options, plan.grad
    driver, stopping, callback = Driver(plan), options.tol > 0, options.callback

    def call_back(now: Solution) -> Any:
        # With slabs, later iterations overwrite the iterates.
        return cast(Any, callback)(postsolve(replace(now, x=now.x.clone(), y=now.y.clone()) if problem.slabs else now))

    if stopping or callback is not None or options.progress:
        with torch.set_grad_enabled(torch.is_grad_enabled() and grad == "unroll"), ExitStack() as stack:
            observers: list[Observer] = [] if callback is None else [call_back]
            if options.progress:
                observers.append(stack.enter_context(show_progress(None if stopping else driver.max_iter, method.name)))
            outcome = driver.run(method.init(problem, start), start.warm, observers)
        if grad == "checkpoint":
            x, y, _ = Driver(plan).run_checkpointed(method.init(problem, start), outcome.iterations)
            outcome = outcome._replace(x=x, y=y)
    else:
        with torch.no_grad() if grad == "implicit" else nullcontext():
            state = method.init(problem, start)
            if grad == "checkpoint":
                state = driver.run_checkpointed(state)[2]
            outcome = driver.judge(driver.advance(state, options.max_iter, measure=True), problem)[0]
    if grad == "implicit":
        outcome = attach_gradient(plan, start, outcome)
    if stopping:
        with torch.no_grad():
            outcome = repair_gap(problem, options.goal, outcome)
        if start.warm and not problem.slabs:
            # A warm start may have taken no iteration, and the result must not share memory with it.
            outcome = outcome._replace(x=tree.apply(torch.clone, outcome.x), y=tree.apply(torch.clone, outcome.y))
    return postsolve(driver.make_solution(outcome))
