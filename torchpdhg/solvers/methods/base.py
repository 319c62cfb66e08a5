"""The base classes and the state of the solver's methods, and the step-size helpers that they share."""

import math
from functools import cached_property
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core.iteration import Step, make_relaxed_steps
from torchpdhg.core.module import reset_stale_abilities
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Measures, Outcome
from torchpdhg.solvers.steps import Scales, StepRule, complete_steps

# Adaptive methods look at their progress at multiples of this. An epoch ends when it is this share of all
# the iterations so far.
REVIEW_EVERY = 10
EPOCH_SHARE = 0.3


class State(NamedTuple):
    """The iterates, step sizes and any other memory of a `Method` between iterations. Make the next with `_replace`.

    Attributes:
        x, y: The primal and dual iterates, batch first.
        tau, sigma: Steps with τσ‖K‖² < 1, which the stopping test and the implicit gradient use too. Each is a number,
            or broadcasts against its variable. In the state that `init` gets, they are the caller's, or None.
        memory: Whatever else the method keeps.
        iteration: How many steps have been taken. The solver counts them.
        warm: Whether y already goes with x, as it does in a warm start.
    """

    x: Tree
    y: Tree
    tau: Tree
    sigma: Tree
    memory: Any = None
    iteration: int = 0
    warm: bool = True
    # What a kernel measured for the stopping test.
    measures: Measures | Outcome | None = None
    # A point and ∇h there, if the method has them.
    evaluated: tuple[Tree, Tree] | None = None
    # The iterations after which the driver calls `review`, and after which it next looks at the iterates.
    review_at: int | None = None
    pause_at: int = 0
    # Which samples of a warm start had met this solve's tolerance.
    was_optimal: Tensor | None = None

    @property
    def has_steps(self) -> bool:
        return self.tau is not None or self.sigma is not None

    def get_smooth_gradient(self, x: Tree) -> Tree:
        """Return ∇h(x) if the method has kept it, and otherwise None."""
        return self.evaluated[1] if self.evaluated is not None and self.evaluated[0] is x else None


class Method:
    """An iteration that `solve` can run. The solver supplies the loop, the stopping test, batching and gradients.

    A subclass defines `step`, and `init` if it keeps more than the iterates. It treats each sample by itself, and keeps
    what changes in the `State`, since a checkpointed gradient runs the steps again. Methods other than `init`, `step`,
    `check` and `result` are the solver's own, and may change.

    Attributes:
        name: What `Solution.method` says; by default the name of the class.
        divisible: Whether all that it keeps for each sample is in tensors of the state, batch first, inside tuples at
            most. Finished samples then leave the batch.
    """

    divisible = False
    # Whether it has a gradient step for h, and whether it calls `Problem.ascend`, which a kernel can run.
    takes_smooth = uses_dual_update = True
    # Whether it gives each sample's status itself, as an `Outcome` in its `measures`.
    judges = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        reset_stale_abilities(cls, Method, {"advance": ("step",), "divisible": ("init", "step")})

    @cached_property
    def name(self) -> str:
        return type(self).__name__

    def check(self, problem: Problem) -> None:
        """Raise `ValueError` if the method does not fit the problem."""
        if problem.h is not None and not self.takes_smooth:
            raise self.make_misfit_error("it has no gradient step for smooth=", "pdfp")

    def init(self, problem: Problem, start: State) -> State:
        """Make the initial state, by default with the caller's step sizes or constant ones with 1/τ − σ‖K‖² > L/2."""
        return set_constant_steps(problem, start, condat=True)

    def step(self, problem: Problem, state: State) -> State:
        """Take one iteration, and return the state after it."""
        raise NotImplementedError(f"{type(self).__name__} defines no step method")

    def result(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        """Return the pair (x, y) that is tested and given to the caller; by default the iterates."""
        return state.x, state.y

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        """Run `count` iterations, and return the new state. `measure` says that a stopping test follows."""
        state = state._replace(pause_at=state.iteration + count)
        for _ in range(count):
            if not isinstance(after := self.step(problem, state), State):
                raise TypeError(f"{type(self).__name__}.step must return a State, such as state._replace(x=x, y=y)")
            state = after._replace(iteration=state.iteration + 1)
        return state

    def complete_measures(self, problem: Problem, state: State) -> State:
        """Finish the measures for a stopping test. Unlike `advance`, just before it, this may read the device."""
        return state

    def review(self, problem: Problem, state: State) -> State:
        """Adapt parameters such as step sizes to the progress so far, and set `review_at` for the next adaptation."""
        return state

    def schedule_check(self, problem: Problem, iteration: int) -> int:
        """Return the iteration of the next stopping test.

        It depends on no tensor's values, and so on no other sample.
        """
        # A test costs several iterations. Spacing them at a tenth of the count bounds that cost and the overshoot.
        return REVIEW_EVERY * (iteration // REVIEW_EVERY + min(max(iteration // 100, 2), 20))

    def settle_steps(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        """Return constant step sizes (τ, σ) for the fixed-point iteration that implicit differentiation uses."""
        return state.tau, state.sigma

    def is_fusable(self, problem: Problem) -> bool:
        """Whether the method's iterations are the textbook PDHG updates, which compiled code can run in its place."""
        return False

    def describe(self, problem: Problem, start: State) -> str:
        """Return a phrase that names the algorithm in use, for the sentence of `Solution.explain`."""
        return f"the method was {self.name}"

    def make_misfit_error(self, reason: str, alternative: str) -> ValueError:
        return ValueError(f"method {self.name!r} does not fit this problem: {reason}; use method={alternative!r}")


class Scheduled(Method):
    """A method whose step sizes are known in advance, so that compiled code can run many iterations in one call."""

    divisible, takes_smooth = True, False

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        """List step-size factors, θ and relaxation for the next `count` iterations, and return the state after them.

        Their step sizes are multiples of those in `state`.
        """
        return [Step()] * count, state

    def step(self, problem: Problem, state: State) -> State:
        return self._iterate(problem, state, 1, False)._replace(iteration=state.iteration)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return self._iterate(problem, state, count, measure)

    def _iterate(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        steps, after = self.schedule(problem, state, count)
        dual_update = [] if state.warm else [Step(tau=0.0)]
        x, y, measures = problem.iterate(state.x, state.y, state.tau, state.sigma, dual_update + steps, measure)
        return after._replace(x=x, y=y, iteration=state.iteration + count, warm=True, measures=measures)

    def is_fusable(self, problem: Problem) -> bool:
        return True


def relax_steps(state: State, count: int, relaxation: float, theta: Any = 1.0) -> list[Step]:
    """List the step-size factors, extrapolation θ and relaxation of each of the next `count` PDHG iterations.

    The last before the driver pauses is not relaxed, so that x is feasible.
    """
    return make_relaxed_steps(state.iteration, max(state.pause_at - state.iteration, count), relaxation, theta)[:count]


def find_epoch_end(began: int) -> int:
    return REVIEW_EVERY * max(math.ceil(began / (1 - EPOCH_SHARE) / REVIEW_EVERY), 1)


def set_constant_steps(problem: Problem, start: State, diagonal: str | None = None, condat: bool = False) -> State:
    """Set constant step sizes in the initial state, keeping any that the caller gave and choosing the rest."""
    if start.has_steps:
        tau, sigma = complete_steps(problem, start.y, start.tau, start.sigma, condat)
    else:
        rule = StepRule(problem, start.y, diagonal)
        tau, sigma = rule.compute_steps(rule.guess_scales(), condat)
    return start._replace(tau=tau, sigma=sigma)


def require_relaxation(relaxation: float) -> None:
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie strictly between 0 and 2, not {relaxation}")


class WarmUp(NamedTuple):
    """The memory of a warm-up phase: the iterates that it started from, and the warm-up method's private data.

    The phase ends at the state's `review_at`.
    """

    origin: tuple[Tree, Tree]
    own: Any


def start_balanced(method: Method, problem: Problem, start: State) -> tuple[State, StepRule, Scales]:
    """Return an adaptive method's initial state, its step-size rule, and the guessed distances to the solution."""
    if start.has_steps:
        alternative = "chambolle_pock" if problem.h is None else "pdfp"
        raise method.make_misfit_error("it chooses tau and sigma itself", alternative)
    rule = StepRule(problem, start.y, "columns" if problem.structure.by_entries else None)
    scales = rule.guess_scales()
    state = State(start.x, start.y, *rule.compute_steps(scales), warm=start.warm, review_at=REVIEW_EVERY)
    return state, rule, scales
