"""The default method: a warm-up that suits the problem, and then PDHG with rebalanced steps."""

from dataclasses import dataclass

from torch import Tensor

from torchpdhg.solvers.methods.base import Method, State, require_relaxation
from torchpdhg.solvers.methods.circulant import NearCirculant
from torchpdhg.solvers.methods.inexact import InexactDouglasRachford, InexactFISTA
from torchpdhg.solvers.methods.rebalanced import Rebalanced, RebalancedFixedPoint
from torchpdhg.solvers.methods.warm_up import AcceleratedWarmUp, WarmUp
from torchpdhg.solvers.problem import Problem


@dataclass(frozen=True)
class Adaptive(Method):
    """PDHG that sets its own steps, by the idea of the primal weight (Applegate et al. 2021).

    It minimises f(x) + g(Kx) + h(x) by the iteration of `ChambollePock`, over-relaxed, or by that of `PDFP` if there
    is an h. After epochs of growing length, it sets

        τ/σ ≈ (distance that x travelled / distance that y travelled)²

    for each block and sample, and a matrix K gets a step for each row and column. It converges if the steps settle,
    since τσ‖K‖² < 1 and τ < 2/L always hold.

    Where K is a gradient, it warms up with a faster heuristic. With a strongly convex f, the first 100 to 2000
    iterations take accelerated steps. With a blur, the first 400 are Douglas-Rachford steps, and with any other smooth
    term the first 1000 are FISTA steps. Both of those approximate the prox of g(K·) by ten nested iterations.
    With photon counts behind a blur, the first 1000 are those of near-circulant splitting.

    Args:
        relaxation: Over-relaxation of the pair (x, y), between 0 and 2.
    """

    name, divisible = "adaptive", True
    relaxation: float = 1.9

    def __post_init__(self) -> None:
        require_relaxation(self.relaxation)

    def _main(self, problem: Problem) -> Rebalanced:
        return (Rebalanced if problem.h is None else RebalancedFixedPoint)(self.relaxation)

    def _first(self, problem: Problem) -> Method:
        """The warm-up, or the main method if none fits."""
        known = problem.structure
        if known.differences and problem.blur is not None:
            return InexactDouglasRachford(self.relaxation)
        if problem.counted_blur is not None:
            return NearCirculant()
        if problem.h is None:
            convexity = problem.f.strong_convexity(problem.like) if known.differences else 0.0
            accelerated = not isinstance(convexity, Tensor) and convexity > 0
            return AcceleratedWarmUp(self.relaxation) if accelerated else self._main(problem)
        nested = known.differences or known.second_order or (not known.has_g and problem.preconditioner is not None)
        return InexactFISTA(self.relaxation) if nested else self._main(problem)

    def _current(self, problem: Problem, state: State) -> Method:
        return self._first(problem) if isinstance(state.memory, WarmUp) else self._main(problem)

    def init(self, problem: Problem, start: State) -> State:
        return (self._main if start.has_steps else self._first)(problem).init(problem, start)

    def step(self, problem: Problem, state: State) -> State:
        return self._current(problem, state).step(problem, state)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return self._current(problem, state).advance(problem, state, count, measure)

    def review(self, problem: Problem, state: State) -> State:
        """At the end of the warm-up, switch to the main method, which has a proof of convergence."""
        main, state = self._main(problem), state._replace(evaluated=None)
        return main.resume(problem, state) if isinstance(state.memory, WarmUp) else main.review(problem, state)

    def next_check(self, problem: Problem, iteration: int) -> int:
        return self._first(problem).next_check(problem, iteration)

    def fusable(self, problem: Problem) -> bool:
        return self._first(problem).fusable(problem)

    def has_inner_steps(self, problem: Problem) -> bool:
        return self._first(problem).has_inner_steps(problem)

    def describe(self, problem: Problem, start: State) -> str:
        if not isinstance(first := self._first(problem), Rebalanced):
            return f"adaptive {first.describe(problem, start)}"
        if problem.h is not None:
            return "adaptive took rebalanced steps, and not the faster nested steps, which need TV or TGV alone in g"
        reason = ", since accelerated ones need f strongly convex by a plain number" * problem.structure.differences
        return f"adaptive took rebalanced steps{reason}"
