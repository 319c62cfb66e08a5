"""Rewriting a problem into the form that is fastest to solve, and its solution back into the caller's terms.

Apart from the kernels' matchers in `fused/`, this is the only part of the solver that names the terms' classes.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_traced, is_transformed
from torchpdhg.solvers import arguments
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.methods.restarted import Restarted
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.presolve.centring import Centring, centring_of
from torchpdhg.solvers.presolve.form import NormalForm
from torchpdhg.solvers.presolve.programme import Flattening, flattening_of
from torchpdhg.solvers.presolve.sums import regroup_sums
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Solution


class Presolved(NamedTuple):
    problem: Problem
    start: State
    form: NormalForm
    change: Centring | Flattening | None
    goal: Goal

    def postsolve(self, solution: Solution) -> Solution:
        """The solution of the problem as the caller stated it."""
        return self.form.restored(solution if self.change is None else self.change.undone(solution, self.goal))


def presolve(terms: arguments.Terms, init: Any, options: SolverOptions) -> Presolved:
    x, warm = terms.x, init is not None
    automatic = options.is_free and options.may_read(tree.first(x))
    form = NormalForm(regroup_sums(terms, options), options.is_free, automatic)
    problem, y = form.problem, form.zeros
    arguments.check_claims(problem, form.functions() if options.tol > 0 else [])
    if warm:
        x, y = arguments.warm_start(init, x, form.stated_zeros())
        y = form.dual_from(y, init)
    if _may_flatten(options, tree.first(x)) and (flattening := flattening_of(problem, form.zeros)) is not None:
        start = State(*flattening.start(x, y, warm), None, None, warm=warm)
        return Presolved(flattening.problem, start, form, flattening, options.goal)
    if (centring := centring_of(problem) if automatic else None) is not None:
        problem, x = centring.problem, centring.start(x, warm)
        problem.like = centring.start(problem.like, False)
    steps = arguments.as_step(options.tau, "tau", x), arguments.as_step(options.sigma, "sigma", y)
    was_optimal = (
        init.converged.to(tree.first(x).device) & (init.tol <= options.tol)
        if isinstance(init, Solution) and init.tol is not None
        else None
    )
    return Presolved(problem, State(x, y, *steps, warm=warm, was_optimal=was_optimal), form, centring, options.goal)


def _may_flatten(options: SolverOptions, x: Tensor) -> bool:
    """A programme runs `Restarted` on constants. At a fixed count it waits to be asked for, since it reads the data."""
    restarted = options.method in ("auto", "restarted", Restarted()) and options.tau is None and options.sigma is None
    recorded = torch.is_grad_enabled() and options.gradient_mode != "implicit"
    return (
        restarted
        and not (recorded or is_traced(x) or is_transformed())
        and (options.tol > 0 or options.backend == "fused")
    )
