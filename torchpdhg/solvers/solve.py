"""The public entry to every method."""

import math
from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Any, cast

import torch

from torchpdhg.core import tree
from torchpdhg.core.checks import is_number, require_choice, require_count, require_finite, widen
from torchpdhg.core.devices import full_precision, has_float64, is_traced, solving
from torchpdhg.functions import Function
from torchpdhg.operators.foreign import as_operator
from torchpdhg.solvers import arguments
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.driver import Driver, Observer
from torchpdhg.solvers.finish.schedule import Finisher
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.fused.chains import Exact, match_chains
from torchpdhg.solvers.implicit import with_implicit_gradient
from torchpdhg.solvers.methods import choose_method
from torchpdhg.solvers.methods.base import Method, Start
from torchpdhg.solvers.normal_form.centring import centring_of
from torchpdhg.solvers.normal_form.form import NormalForm
from torchpdhg.solvers.reports import progress_bar, warn_of_failures
from torchpdhg.solvers.solution import Solution

MAX_ITER = 20_000


@solving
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
        method: `"auto"`, a name, or an object from `torchpdhg.solvers`.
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
    if not is_number(tol) or not 0 <= tol < math.inf:
        raise ValueError(f"tol must be zero or a positive number, not {tol!r}")
    require_count(max_iter, "max_iter")
    require_count(1 if check_every is None else check_every, "check_every")
    require_choice(grad, ("auto", "unroll", "checkpoint", "implicit"), "grad")
    if smooth is not None and not isinstance(smooth, Function):
        raise TypeError("smooth must be a Function; wrap a callable in Smooth(value, lipschitz)")
    if torch.jit.is_tracing():
        raise ValueError("torch.jit.trace cannot record a solve; use torch.export.export or torch.compile, with tol=0")
    given = arguments.as_variable(x0)
    x = tree.apply(widen, given)
    lead = tree.first(x)
    if tol > 0 and is_traced(lead) and not torch.compiler.is_compiling():
        raise ValueError("stopping on a tolerance cannot be traced or vmapped; pass tol=0 and max_iter")
    f, g, K = arguments.as_function(f, "f"), arguments.as_function(g, "g"), as_operator(K, x)
    for leaf in tree.leaves(x):
        require_finite(leaf, "x0")
    arguments.check_terms({"f": f, "g": g, "K": K, "smooth": smooth}, x)
    if tol > 0:
        arguments.refuse_tangents([f, g, K, smooth], x)
    if grad == "auto":
        grad = "implicit" if tol > 0 else "unroll"

    # With nothing to differentiate, the search for an implicit gradient is spared too.
    recorded = torch.is_grad_enabled() and arguments.may_need_gradient([f, g, K, smooth], x, tau, sigma)
    with full_precision(lead), torch.set_grad_enabled(recorded):
        free, goal = method == "auto" and tau is None and sigma is None, Goal(tol, use_gap, certify and tol > 0)
        form = NormalForm(f, g, K, smooth, x, free)
        arguments.check_own_operators(form)
        y = form.zeros
        if init is not None:
            x, y = arguments.warm_start(init, x, form.stated_zeros())
            y = form.dual_from(y, init)
        # Whether the solver may look at values, and so do more than iterate on the problem as it stands.
        watchful, unrolled = tol > 0 and not is_traced(lead), recorded and grad != "implicit"
        centring, problem = centring_of(form.problem) if free and watchful else None, form.problem
        if centring is not None:
            problem = centring.problem
            x, problem.like = centring.start(x, init is not None), centring.start(problem.like, False)
        start = Start(x, y, arguments.as_step(tau, "tau", x), arguments.as_step(sigma, "sigma", y), init is not None)
        if free and watchful and backend in ("auto", "fused") and (chains := match_chains(problem)) is not None:
            problem, chosen, how, where = chains, cast(Method, Exact()), "the signal was solved exactly", "a kernel ran"
        else:
            chosen, how = choose_method(method, problem, start)
            problem, where = choose_backend(backend, problem, chosen, start, unrolled)
        driver = Driver(problem, chosen, goal, max_iter, check_every)
        # A user's own prox may have no Jacobian, or take no float64.
        if (
            watchful
            and free
            and not unrolled
            and problem.structure.own
            and not problem.structure.unmatched
            and has_float64(lead)
        ):
            driver = driver._replace(finisher=Finisher())
        if watchful and not (unrolled and grad == "unroll") and not start.has_steps:
            driver = driver._replace(rebuild=lambda part: choose_backend(backend, part, chosen, start, unrolled)[0])

        def stated(solution: Solution) -> Solution:
            return form.restored(solution if centring is None else centring.undone(solution, goal))

        observer = None if callback is None else lambda current: callback(stated(current))
        solution, notes = _run(driver, start, grad, observer, progress)
        solution = replace(stated(solution), _account="; ".join([how[0].upper() + how[1:], where, *notes]) + ".")
    if tol > 0:
        # A user's own code may hold a tangent where it could not be seen.
        arguments.refuse_tangents([], solution.x)
        warn_of_failures(solution, tol)
    x = solution.x if tol > 0 else arguments.poisoned(solution.x, [f, g, smooth])
    if lead.dtype != tree.first(given).dtype:
        x = tree.apply(lambda leaf, like: leaf.to(like.dtype), x, given)
    return solution if x is solution.x else replace(solution, x=x)


def _run(
    driver: Driver, start: Start, grad: str, callback: Observer | None, progress: bool
) -> tuple[Solution, list[str]]:
    problem, method, tol = driver.problem, driver.method, driver.goal.tol
    notes: list[str] = []
    if method.exact or not torch.is_grad_enabled():
        grad = "unroll"
    if tol > 0 or callback is not None or progress:
        with torch.set_grad_enabled(torch.is_grad_enabled() and grad == "unroll"), ExitStack() as stack:
            observers = [] if callback is None else [callback]
            if progress:
                observers.append(stack.enter_context(progress_bar(None if tol > 0 else driver.max_iter, method.name)))
            outcome, notes = driver.run(method.init(problem, start), observers, start.warm)
        if grad == "checkpoint":
            x, y, _ = driver.run_checkpointed(method.init(problem, start), outcome.iterations)
            outcome = outcome._replace(x=x, y=y)
    else:
        with torch.no_grad() if grad == "implicit" else nullcontext():
            state = method.init(problem, start)
            if grad == "checkpoint":
                state = driver.run_checkpointed(state)[2]
            outcome = driver.judge(driver.advance(state, driver.max_iter, measure=True))[0]
    if grad == "implicit":
        outcome = with_implicit_gradient(driver, start, outcome)
    x, y = outcome.x, outcome.y
    if tol > 0:
        with torch.no_grad():
            verdict = Certifier(problem, driver.goal).repaired(outcome.verdict, x, y, outcome.steps[0])
        outcome = outcome._replace(verdict=verdict)
    if start.warm and tol > 0:
        # It may have taken no iteration, and must not share memory with its start.
        x, y = tree.apply(torch.clone, (x, y))
    return driver.solution(outcome._replace(x=x, y=y)), notes
