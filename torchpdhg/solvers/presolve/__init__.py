"""Rewriting a problem into the form that is fastest to solve, and its solution back into the caller's terms.

Apart from the kernels' matchers in `fused/`, this is the only part of the solver that names the terms' classes.
"""

from typing import Any, NamedTuple

from torchpdhg.core import tree
from torchpdhg.solvers import arguments
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.options import Options
from torchpdhg.solvers.presolve.centring import Centring, centring_of
from torchpdhg.solvers.presolve.form import NormalForm
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Solution


class Presolved(NamedTuple):
    problem: Problem
    start: State
    form: NormalForm
    centring: Centring | None
    goal: Goal

    def postsolve(self, solution: Solution) -> Solution:
        """The solution of the problem as the caller stated it."""
        return self.form.restored(solution if self.centring is None else self.centring.undone(solution, self.goal))


def presolve(terms: arguments.Terms, init: Any, options: Options) -> Presolved:
    x, warm = terms.x, init is not None
    automatic = options.free and options.may_read(tree.first(x))
    form = NormalForm(terms, options.free, automatic)
    problem, y = form.problem, form.zeros
    arguments.check_claims(problem, form.functions() if options.goal.tol > 0 else [])
    if warm:
        x, y = arguments.warm_start(init, x, form.stated_zeros())
        y = form.dual_from(y, init)
    if (centring := centring_of(problem) if automatic else None) is not None:
        problem, x = centring.problem, centring.start(x, warm)
        problem.like = centring.start(problem.like, False)
    steps = arguments.as_step(options.tau, "tau", x), arguments.as_step(options.sigma, "sigma", y)
    return Presolved(problem, State(x, y, *steps, warm=warm), form, centring, options.goal)
