"""Solving a TV or TGV problem on a volume that is sharded across distributed ranks, with halo exchange.

The usual method runs, on a problem whose updates and sums span all ranks. An iteration couples only neighbouring
slices. So a rank takes several on its own slices and their margins, as if that were all, and spoils only the margins.
Its neighbours then send it the right ones.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import is_eager_cpu
from torchpdhg.core.iteration import Step
from torchpdhg.core.slabs import LARGE_VOLUME, Margins
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.solvers.analysis.repair import compute_fenchel_gap
from torchpdhg.solvers.arguments import SolverOptions
from torchpdhg.solvers.certificate import Certifier, start_sums
from torchpdhg.solvers.fused import choose_backend
from torchpdhg.solvers.fused.tv import FusedTV
from torchpdhg.solvers.methods.adaptive import Adaptive
from torchpdhg.solvers.methods.base import State
from torchpdhg.solvers.plan import Plan
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Measures, Solution
from torchpdhg.solvers.solve import run_plan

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
    """One rank's part of a TV or TGV problem on a sharded volume, which exchanges halos every few iterations."""

    longest_run, repair, sharded = RUN, None, True

    def __init__(self, local: Problem, build_terms: Terms, margins: Margins, needs_copies: bool) -> None:
        vars(self).update({name: value for name, value in vars(local).items() if name != "longest_run"})
        self.local, self.build_terms, self.margins = local, build_terms, margins
        self.backend, self.whole = local.backend, local.whole
        x = tree.first(self.like)
        # The CPU kernel can sweep, and measure, a band of its first axis.
        ndim = local.kernel.ndim(x) if isinstance(local, FusedTV) and not local.kernel.separate else 0
        self.banded = is_eager_cpu(x) and ndim == -margins.axis > 1
        # One large volume then keeps a single copy of its iterates.
        volume = len(x) == 1 and margins.axis == -3 and x.numel() >= LARGE_VOLUME // 4 and not x.is_complex()
        self.in_place = volume and bool(margins.own) and cast(Any, self.K).boundary == "neumann" and not needs_copies
        self._latest: Any = None

    @property
    def side(self) -> int:
        return max(self.margins.total, *tree.first(self.like).select(self.margins.axis, 0).shape[1:])

    def join_norms(self, norms: Tensor) -> Tensor:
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

    def step_pdfp(self, x: Tree, y: Tree, tau: Tree, sigma: Tree) -> tuple[Tree, Tree]:
        return tree.apply(self.margins.refresh, self.local.step_pdfp(x, y, tau, sigma))

    def _build_part(self, places: range) -> Problem:
        f, g, K, like = self.build_terms(places)
        return Problem(f, g, K, None, like)

    def _make_feasible(self, y: Tree) -> Tree:
        """Recompute TGV's first dual variable from its second, so that the vector field's part of Kᴴy is zero."""
        return (cast(Any, self.K.as_blocks()[1][1]).adjoint(y[1]), y[1]) if self.structure.second_order else y

    def measure(self, x: Tree, y: Tree, tau: Tree, sigma: Tree, goal: Goal) -> Measures:
        ranks, gap, sums = self.margins.ranks, tree.fill(x, 0.0), start_sums(x, y)
        slabs, scaling = self.margins.split_into_slabs(tree.first(x), REACH), gap + 1
        for slab in slabs:
            dual = slab.trim(self._make_feasible(slab.cut_wide(y)))
            scaling = torch.minimum(scaling, self.build_terms(slab.own)[1].dual_scaling(dual))
        scaling = ranks.reduce(scaling, "MIN")
        for slab in slabs:
            own, wider = self._build_part(slab.own), self._build_part(slab.held)
            trial = slab.trim(Certifier(wider, goal, slab.cut_wide(x), slab.cut_wide(y), tau, sigma).try_update())
            sums = sums + Certifier(own, goal, slab.cut(x), slab.cut(y), tau, sigma).sum_part(trial)
            dual = tree.scale(self._make_feasible(slab.cut_wide(y)), scaling)
            gradient = slab.trim(self.K.adjoint(dual))
            if self.structure.second_order:
                gradient = gradient[0], torch.zeros_like(gradient[1])
            gap = gap + compute_fenchel_gap(own.f, slab.cut(x), tree.scale(gradient, -1.0))
            gap = gap + compute_fenchel_gap(own.g, trial.image, slab.trim(dual))
        sums = ranks.reduce(torch.cat([gap[None], sums]))
        gap = torch.where(sums[0].isfinite(), sums[0], math.nan)
        measures = Certifier(self, goal, x, y, tau, sigma).summarise(sums[1:], gap)
        return measures if self.structure.second_order else measures._replace(estimate=None)


def solve_sharded(build_terms: Terms, margins: Margins, options: SolverOptions, level: Tensor | None) -> Solution:
    """Solve a TV or TGV problem on a volume sharded across ranks, and return the solution on this rank's slices.

    `options.init` is a start on those slices. Any `level` was taken off the data, and is put back.
    """
    (f, g, K, x), method, goal, init = build_terms(range(len(margins.held))), Adaptive(), options.goal, options.init
    start = State(*((init.x, init.y) if init else (x, make_range_zeros(K, x))), None, None, warm=init is not None)
    local, note = choose_backend(options.backend, Problem(f, g, K, None, x), method, options.is_recorded)
    problem = Sharded(local, build_terms, margins, torch.is_grad_enabled() or options.callback is not None)
    if options.check_every is None and local.whole and not problem.banded:
        options = replace(options, check_every=SLOW_TEST_EVERY)
    note += f"; {margins.ranks.size} rank(s) exchanged margins after every {RUN}"
    grad = options.gradient_mode if torch.is_grad_enabled() else "unroll"
    plan = Plan(problem, method, options, method.describe(problem, start), note, grad, options.is_recorded)

    def add_level(solution: Solution, sign: int = 1) -> Solution:
        image, *others = tree.leaves(solution.x)
        return solution if level is None else replace(solution, x=tree.join([image + sign * level, *others]))

    solution = run_plan(plan, start, add_level)
    if level is None:
        return solution
    with torch.no_grad():
        objective, gap = problem.measure(add_level(solution, -1).x, solution.y, solution.tau, solution.sigma, goal)[:2]
    error = gap if goal.certify else objective - solution.objective
    status = goal.judge_rounded(solution.status_code, objective, error)
    certified = solution.certified & goal.is_met(objective, gap)
    return replace(solution, status_code=status, certified=certified, objective=objective, gap=gap)
