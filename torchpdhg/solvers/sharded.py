"""Denoising a volume that ranks share: the usual method, on a problem whose updates and sums span all of them.

An iteration couples only neighbouring slices. So a rank takes several on its own slices and their margins, as if that
were all, and spoils only the margins. Its neighbours then send it the right ones.
"""

import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.iteration import Step
from torchpdhg.core.slabs import ENTRIES, LARGE_VOLUME, THINNEST, Margins
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.solvers.analysis.repair import fenchel_young
from torchpdhg.solvers.certificate.certifier import Certifier
from torchpdhg.solvers.certificate.verdict import Goal
from torchpdhg.solvers.driver import Driver
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.fused.tv import FusedTV
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.options import SolverOptions
from torchpdhg.solvers.plan import Plan
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.solution import Solution
from torchpdhg.solvers.solve import run

# Iterations between exchanges. The first dual update and the stopping test each need one slice more.
RUN = 10
MARGIN = RUN + 2
# TGV's gap takes two differences.
REACH = 2
# Iterations between tests that run in torch, beside a kernel that is many times as fast.
SLOW_TEST_EVERY = 60

# From the places of some held slices to f, g and K for those alone, and an x.
Terms = Callable[[range], tuple[Function, Function, LinearOperator, Tree]]


class Sharded(Problem):
    """The margins of every iterate that it takes or gives are right."""

    longest_run, repair, sharded = RUN, None, True

    def __init__(self, local: Problem, terms: Terms, margins: Margins, needs_copies: bool) -> None:
        vars(self).update({name: value for name, value in vars(local).items() if name != "longest_run"})
        self.local, self.terms, self.margins = local, terms, margins
        self.backend, self.whole = local.backend, local.whole
        x = tree.first(self.like)
        # The CPU kernel can sweep, and measure, a band of its first axis.
        self.banded = isinstance(local, FusedTV) and is_eager_cpu(x) and local.kernel.ndim(x) == -margins.axis > 1
        # One large volume then keeps a single copy of its iterates.
        volume = len(x) == 1 and margins.axis == -3 and x.numel() >= LARGE_VOLUME // 4 and not x.is_complex()
        self.in_place = volume and bool(margins.own) and cast(Any, self.K).boundary == "neumann" and not needs_copies
        self._latest: Any = None

    @property
    def side(self) -> int:
        return max(self.margins.total, *tree.first(self.like).select(self.margins.axis, 0).shape[1:])

    def over_ranks(self, norms: Tensor) -> Tensor:
        return self.margins.ranks.reduce(norms.square()).sqrt()

    def iterate(
        self, x: Tree, y: Tree, tau: Tree, sigma: Tree, steps: Sequence[Step], measure: bool = False
    ) -> tuple[Tree, Tree, Measures | None]:
        measures, local = None, cast(FusedTV, self.local)
        if self.banded and not torch.is_grad_enabled():
            # Only what this made itself is overwritten, since the start is the data.
            in_place = self.in_place and self._latest is not None and self._latest() is x
            how = {"band": self.margins.own, "in_place": in_place}
            x, y, sums = local.kernel.run(x, y, local.fidelity, tau, sigma, steps, measure, **how)
            self._latest = weakref.ref(x)
            if measure:
                sums = self.margins.ranks.reduce(torch.cat([sums[:2], sums[2:].square()]))
                measures = Measures(*sums[:2], *sums[2:].sqrt())
        else:
            x, y, _ = local.iterate(x, y, tau, sigma, steps)
        x, y = tree.apply(self.margins.refresh, (x, y))
        return x, y, measures

    def fixed_point_step(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> tuple[Tree, Tree]:
        return tree.apply(self.margins.refresh, self.local.fixed_point_step(x, y, tau, sigma))

    def _slabs(self) -> Iterator[tuple[range, range]]:
        """The rank's own slices, a few at a time; and each time with those that their differences read."""
        own, held = self.margins.own, len(self.margins.held)
        depth = (
            max(ENTRIES * held // tree.first(self.like).numel(), 2 * THINNEST)
            if is_eager_cpu(tree.first(self.like))
            else held
        )
        for first in own[::depth]:
            inner = range(first, min(first + depth, own.stop))
            yield inner, range(max(first - REACH, 0), min(inner.stop + REACH, held))

    def _cut(self, value: Tree, places: range, within: range = range(0)) -> Tree:
        return tree.apply(lambda leaf: leaf.narrow(self.margins.axis, places.start - within.start, len(places)), value)

    def _part(self, places: range) -> Problem:
        f, g, K, like = self.terms(places)
        return Problem(f, g, K, None, like)

    def _feasible(self, y: Tree) -> Tree:
        """TGV's duals with the first replaced, so that the vector field's part of Kᴴy is zero."""
        return (cast(Any, self.K.as_blocks()[1][1]).adjoint(y[1]), y[1]) if self.structure.second_order else y

    def measured(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, goal: Goal) -> Measures:
        ranks, zero = self.margins.ranks, tree.fill(x, 0.0)
        scaling = reduce(
            torch.minimum,
            (
                self.terms(inner)[1].dual_scaling(self._cut(self._feasible(self._cut(y, outer)), inner, outer))
                for inner, outer in self._slabs()
            ),
            zero + 1,
        )
        scaling, gap, parts = ranks.reduce(scaling, "MIN"), zero, []
        for inner, outer in self._slabs():
            own, wider = Certifier(self._part(inner), goal), Certifier(self._part(outer), goal)
            trial = wider.trial(self._cut(x, outer), self._cut(y, outer), tau, sigma)
            trial = type(trial)(*(value if value is None else self._cut(value, inner, outer) for value in trial))
            parts.append(own.sums(self._cut(x, inner), self._cut(y, inner), tau, sigma, trial))
            dual = tree.scale(self._feasible(self._cut(y, outer)), scaling)
            gradient = self._cut(self.K.adjoint(dual), inner, outer)
            if self.structure.second_order:
                gradient = gradient[0], torch.zeros_like(gradient[1])
            gap = gap + fenchel_young(own.problem.f, self._cut(x, inner), tree.scale(gradient, -1.0))
            gap = gap + fenchel_young(own.problem.g, trial.image, self._cut(dual, inner, outer))
        certifier = Certifier(self, goal)
        sums = ranks.reduce(torch.cat([gap[None], sum(parts, certifier.no_sums(x, y))]))
        objective, estimate, *residuals = certifier.summary(x, y, tau, sigma, sums[1:])
        gap = torch.where(sums[0].isfinite(), sums[0], math.nan)
        return Measures(objective, gap, residuals[0], residuals[1], estimate if self.structure.second_order else None)


def solve_sharded(
    terms: Terms,
    margins: Margins,
    options: SolverOptions,
    *rest: Any,
) -> Solution:
    """The solution on the held slices. Any `level` was taken off the data, and is put back."""
    init, callback, progress, level = rest if rest[1:] else (options.init, options.callback, options.progress, *rest)
    (f, g, K, x), method, goal = terms(range(len(margins.held))), Adaptive(), options.goal
    start = State(*(init or (x, make_range_zeros(K, x))), None, None, warm=init is not None)
    recorded = torch.is_grad_enabled() and options.gradient_mode != "implicit"
    local, backend = choose_backend(options.backend, Problem(f, g, K, None, x), method, recorded)
    problem = Sharded(local, terms, margins, torch.is_grad_enabled() or callback is not None)
    every = options.check_every or (SLOW_TEST_EVERY if local.whole and not problem.banded else None)
    backend += f"; {margins.ranks.size} rank(s) exchanged margins after every {RUN}"
    grad = options.gradient_mode if torch.is_grad_enabled() else "unroll"
    limits = goal, options.max_iter, every, grad, recorded
    plan = Plan(method, method.describe(problem, start), backend, *limits, polish=False, shrink=False)

    def raised(solution: Solution, sign: int = 1) -> Solution:
        image, *others = tree.leaves(solution.x)
        return solution if level is None else replace(solution, x=tree.join([image + sign * level, *others]))

    solution = run(Driver(problem, plan), start, callback and (lambda current: callback(raised(current))), progress)
    if level is None:
        return solution
    with torch.no_grad():
        rounded = raised(raised(solution), -1).x
        objective, gap = problem.measured(rounded, solution.y, solution.tau, solution.sigma, goal)[:2]
    kept = goal.status_once_rounded(objective, gap if goal.certify else objective - solution.objective)
    status = torch.where(solution.converged, kept, solution.status_code)
    flags: Any = {"certified": solution.certified & goal.is_met(objective, gap)}
    return replace(raised(solution), objective=objective, gap=gap, status_code=status, **flags)
