"""The public entry to every method."""

import math
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch

from torchpdhg.core import tree
from torchpdhg.core.checks import is_number, is_traced, require_choice, require_count, require_finite, widen
from torchpdhg.functions import Function
from torchpdhg.operators.foreign import as_operator
from torchpdhg.solvers import arguments
from torchpdhg.solvers.certificate import Certifier
from torchpdhg.solvers.driver import Driver, Observer, Outcome
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.implicit import attach_implicit_gradient
from torchpdhg.solvers.methods import choose_method
from torchpdhg.solvers.methods.base import Method, Start, State
from torchpdhg.solvers.normal_form.form import NormalForm
from torchpdhg.solvers.solution import ConvergenceWarning, Solution

MAX_ITER = 20_000


def solve(
    f: Any,
    g: Any,
    K: Any,
    x0: Any,
    *,
    smooth: Function | None = None,
    method: str | Method = "auto",
    tol: float = 1e-4,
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
) -> Solution:
    """Minimise f(x) + g(Kx) + smooth(x), for each sample of a batch.

    Args:
        f, g: Functions with a prox. A tuple is their separable sum, a callable is `prox(x, step)`, and None
            is zero.
        K: An operator. A tuple is a stack, and None is the identity. A matrix, a linear callable, a SciPy
            `LinearOperator` or a deepinv physics object is wrapped.
        x0: The start: a tensor or a tuple of tensors, batch first. It fixes the shape, dtype and device.
        smooth: A function with a Lipschitz gradient.
        method: `"auto"`, a name, or an object from `torchpdhg.solvers`.
        tol: A sample stops when gap ≤ tol·|objective|, or with no gap when its KKT residuals imply a like
            accuracy. 0 runs exactly `max_iter` iterations.
        max_iter: Reaching it with tol > 0 raises a `ConvergenceWarning`.
        tau, sigma: Constant steps, chosen if left out: numbers, (B,) tensors or diagonal tensors.
        grad: `"unroll"`, `"checkpoint"` or `"implicit"`; `"auto"` is implicit if tol > 0, else unroll.
        backend: `"torch"`, `"fused"` (an error if no kernel fits), or `"auto"`.
        init: An earlier `Solution` to start from. No gradient flows into it.
        callback: Called with the current `Solution` at each stopping test. Returning True stops the solve.
        progress: Show a progress bar.
        check_every: Iterations between stopping tests; by default 20, growing to a tenth of the count.
        use_gap: False stops on the residuals even where there is a gap, for a problem whose gap is far too loose.

    >>> from torchpdhg.functions import L1, SquaredL2
    >>> from torchpdhg.operators import Gradient
    >>> y = torch.tensor([[1.0, 3.0]])
    >>> solve(SquaredL2(y), L1(0.5), Gradient(1), y, tol=1e-7).x.round(decimals=2)
    tensor([[1.5000, 2.5000]])
    """
    if not is_number(tol) or not 0 <= tol < math.inf:
        raise ValueError(f"tol must be zero or a positive number, not {tol!r}")
    require_count(max_iter, "max_iter")
    require_count(1 if check_every is None else check_every, "check_every")
    require_choice(grad, ("auto", "unroll", "checkpoint", "implicit"), "grad")
    if smooth is not None and not isinstance(smooth, Function):
        raise TypeError("smooth must be a Function; wrap a callable in Smooth(value, lipschitz)")
    given = arguments.as_variable(x0)
    x = tree.apply(widen, given)
    lead = tree.first(x)
    if tol > 0 and is_traced(lead) and not torch.compiler.is_compiling():
        raise ValueError("stopping on a tolerance cannot be traced or vmapped; pass tol=0 and max_iter")
    f, g, K = arguments.as_function(f, "f"), arguments.as_function(g, "g"), as_operator(K, x)
    for leaf in tree.leaves(x):
        require_finite(leaf, "x0", synchronise=tol > 0)
    arguments.check_terms({"f": f, "g": g, "K": K, "smooth": smooth}, x, synchronise=tol > 0)
    if grad == "auto":
        grad = "implicit" if tol > 0 else "unroll"

    # With nothing to differentiate, the search for an implicit gradient is spared too.
    recorded = torch.is_grad_enabled() and arguments.may_need_gradient([f, g, K, smooth], x, tau, sigma)
    with _full_precision(lead), torch.set_grad_enabled(recorded):
        form = NormalForm(f, g, K, smooth, x, free=method == "auto" and tau is None and sigma is None)
        arguments.check_own_operators(form, synchronise=tol > 0)
        y = form.zeros
        if init is not None:
            x, y = arguments.warm_start(init, x, form.stated_zeros())
            y = form.dual_from(y, init)
        start = Start(x, y, arguments.as_step(tau, "tau", x), arguments.as_step(sigma, "sigma", y), init is not None)
        chosen, how = choose_method(method, form.problem, start)
        problem, where = choose_backend(backend, form.problem, chosen, start, grad != "implicit" and recorded)
        driver = Driver(problem, chosen, tol, max_iter, check_every, use_gap)
        observer = None if callback is None else lambda current: callback(form.restored(current))
        solution = form.restored(_run(driver, start, grad, observer, progress))
    solution = replace(solution, _account=f"{how[0].upper()}{how[1:]}; {where}.")
    x = solution.x if tol > 0 else arguments.poisoned(solution.x, [f, g, smooth])
    if lead.dtype != tree.first(given).dtype:
        x = tree.apply(lambda leaf, like: leaf.to(like.dtype), x, given)
    return solution if x is solution.x else replace(solution, x=x)


def _full_precision(x: torch.Tensor) -> AbstractContextManager[Any]:
    """Autocast would run operators in half precision, where no tolerance can be met."""
    kind = x.device.type
    if kind in ("cpu", "cuda") and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


def _run(driver: Driver, start: Start, grad: str, callback: Observer | None, progress: bool) -> Solution:
    problem, method = driver.problem, driver.method
    if not torch.is_grad_enabled():
        grad = "unroll"
    watched = driver.tol > 0 or callback is not None or progress
    state: State
    if watched:
        with torch.set_grad_enabled(torch.is_grad_enabled() and grad == "unroll"):
            outcome, state = _run_watched(driver, start, callback, progress)
        if grad == "checkpoint":
            x, y, _ = driver.run_checkpointed(method.init(problem, start), outcome.iterations)
            outcome = outcome._replace(x=x, y=y)
    else:
        with torch.no_grad() if grad == "implicit" else nullcontext():
            state = method.init(problem, start)
            if grad == "checkpoint":
                state = driver.run_checkpointed(state)[2]
            state = driver.advance(state, driver.max_iter, measure=True)
            outcome = driver.judge(state, Certifier(problem, 0.0, driver.use_gap))
    if grad == "implicit":
        steps = method.settled_steps(problem, state)
        x, y = attach_implicit_gradient(problem, outcome.x, outcome.y, *steps, driver.tol, driver.max_iter)
        outcome = outcome._replace(x=x, y=y)
    if state.iteration == 0:
        outcome = outcome._replace(x=tree.apply(torch.clone, outcome.x), y=tree.apply(torch.clone, outcome.y))
    return driver.solution(outcome, state)


def _run_watched(driver: Driver, start: Start, callback: Observer | None, progress: bool) -> tuple[Outcome, State]:
    observers = [] if callback is None else [callback]
    if not progress:
        outcome, state = driver.run(driver.method.init(driver.problem, start), observers, start.warm)
    else:
        from tqdm.auto import tqdm

        with tqdm(total=None if driver.tol > 0 else driver.max_iter, desc=driver.method.name) as bar:

            def show(solution: Solution) -> None:
                gap = (solution.gap / solution.objective.abs()).max()
                done = f"{int(solution.converged.sum())}/{len(solution.converged)}"
                bar.set_postfix({"converged": done} | ({} if gap.isnan() else {"gap": f"{gap:.1e}"}), refresh=False)
                bar.update(int(solution.iterations.max()) - bar.n)

            outcome, state = driver.run(driver.method.init(driver.problem, start), [*observers, show], start.warm)
    if driver.tol > 0 and not outcome.verdict.converged.all():
        _warn(driver, outcome, state)
    return outcome, state


def _warn(driver: Driver, outcome: Outcome, state: State) -> None:
    verdict = outcome.verdict
    failed = ~verdict.converged
    subject = f"{int(failed.sum())} of {len(failed)} sample(s)"
    if not verdict.primal_residual.isfinite().all():
        message = f"{subject} did not converge, and some overflowed. Check that the problem is bounded and convex"
        message += ", that any steps or Lipschitz constant given are right, and that the data fit their dtype."
    elif state.iteration < driver.max_iter:
        return  # The callback chose to stop.
    else:
        worst = (verdict.gap / verdict.objective.abs())[failed].max()
        reached = "" if worst.isnan() else f" (relative gap {worst:.1e})"
        message = f"{subject} did not reach tol={driver.tol:g} in {driver.max_iter} iterations{reached}. "
        message += "Raise max_iter or tol, or continue with init=solution"
        if driver.tol < 1000 * tree.eps(outcome.x):
            message += "; float32 may be too coarse for this tol, so try float64"
        message += "." if worst.isfinite() else "; also check that the problem is feasible and bounded."
    warnings.warn(message, ConvergenceWarning, stacklevel=_caller_level())


def _caller_level() -> int:
    """The stack level of the first frame outside torchpdhg and torch."""
    inside = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(torch.__file__) + os.sep)
    level, frame = 1, sys._getframe(1)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        level, frame = level + 1, frame.f_back
    return level
