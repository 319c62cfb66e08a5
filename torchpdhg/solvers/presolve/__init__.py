"""Rewriting a problem into the form that is fastest to solve, and its solution back into the caller's terms.

Every term is simplified, which changes no iterate. If the solver is also free to choose its method and steps, the
problem is taken apart into terms fᵢ(Kᵢx), and each is put where it costs least.

Only this, the rewriting into `programmes` and the kernels' matchers in `fused` name the classes of the terms.
"""

from collections.abc import Callable

from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_traced, is_transformed
from torchpdhg.solvers import arguments
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.presolve.centring import find_centring
from torchpdhg.solvers.presolve.form import NormalForm, regroup_sums
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.programmes import find_flattening
from torchpdhg.solvers.solution import Solution

# From the solution of a presolved problem to that of the caller's.
Postsolve = Callable[[Solution], Solution]


def presolve(terms: arguments.Terms, options: SolverOptions) -> tuple[Problem, State, Postsolve]:
    """Rewrite the caller's terms, and return the problem to solve, its start, and the way back from its solution."""
    x, init, warm, was_optimal = terms.x, options.init, options.init is not None, None
    automatic = options.is_free and options.may_read(tree.first(x))
    form = NormalForm(regroup_sums(terms, options), options.is_free, automatic)
    problem, y = form.problem, form.zeros
    arguments.check_claims(problem, form.list_functions() if options.tol > 0 else [])
    if warm:
        x, y = arguments.adopt_warm_start(init, x, form.make_stated_zeros())
        y = form.adopt_dual(y, init.lifted_dual if isinstance(init, Solution) else None)
    if isinstance(init, Solution) and init.tol is not None:
        was_optimal = init.converged.to(tree.first(x).device) & (init.tol <= options.tol)
    if _may_flatten(options, tree.first(x)) and (flattening := find_flattening(problem, form.zeros)) is not None:
        start = State(*flattening.start(x, y, warm), None, None, warm=warm)
        return flattening.problem, start, lambda solution: form.restore(flattening.undo(solution, options.goal))
    if (centring := find_centring(problem) if automatic else None) is not None:
        problem, x = centring.problem, centring.start(x, warm)
        problem.like = centring.start(problem.like, False)

    def postsolve(solution: Solution) -> Solution:
        return form.restore(solution if centring is None else centring.undo(solution, options.goal))

    steps = arguments.as_step(options.tau, "tau", x), arguments.as_step(options.sigma, "sigma", y)
    return problem, State(x, y, *steps, warm=warm, was_optimal=was_optimal), postsolve


def _may_flatten(options: SolverOptions, x: Tensor) -> bool:
    """Whether the options let a problem become a `Programme`, which runs `Restarted` and records no gradient."""
    restarted = options.method in ("auto", "restarted", Restarted()) and options.tau is None and options.sigma is None
    # At a fixed count it waits to be asked for, since it reads the data.
    wanted = options.tol > 0 or options.backend == "fused"
    return restarted and wanted and not (options.is_recorded or is_traced(x) or is_transformed())
