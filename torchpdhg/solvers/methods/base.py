"""What every method is: `init` and `step` on an explicit state."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step, make_relaxed_steps
from torchpdhg.core.module import reset_stale_abilities
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.steps import StepRule, complete_steps

# Adaptive methods look at their progress at multiples of this. An epoch ends when it is this share of all
# the iterations so far.
REVIEW_EVERY = 10
EPOCH_SHARE = 0.3


class State(NamedTuple):
    """The iterates of a `Method`, and all else that it carries along. Make the next one with `_replace`.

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
    measures: Measures | None = None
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

    def _smooth_gradient(self, x: Tree) -> Tree:
        """∇h(x), or None if it is not known."""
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
    # Whether autograd through its own steps gives the derivative of the solution.
    exact = False
    # Whether it gives each sample's status itself, in its `measures`.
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
            raise self.misfit("it has no gradient step for smooth=", "pdfp")

    def init(self, problem: Problem, start: State) -> State:
        """The first state. By default it has constant steps with 1/τ − σ‖K‖² > L/2, the caller's if there are any."""
        return constant_steps(problem, start, condat=True)

    def step(self, problem: Problem, state: State) -> State:
        """The state after one iteration."""
        raise NotImplementedError(f"{type(self).__name__} defines no step method")

    def result(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        """The pair (x, y) that is tested and returned; by default the iterates."""
        return state.x, state.y

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        """Take `count` steps; `measure` says that a stopping test follows."""
        state = state._replace(pause_at=state.iteration + count)
        for _ in range(count):
            if not isinstance(after := self.step(problem, state), State):
                raise TypeError(f"{type(self).__name__}.step must return a State, such as state._replace(x=x, y=y)")
            state = after._replace(iteration=state.iteration + 1)
        return state

    def review(self, problem: Problem, state: State) -> State:
        """Adapt to the progress so far, and set the next `review_at`."""
        return state

    def next_check(self, problem: Problem, iteration: int) -> int:
        """When the next stopping test is due. It depends on no value, and so on no other sample of the batch."""
        # A test costs several iterations. Spacing them at a tenth of the count bounds that cost and the overshoot.
        return REVIEW_EVERY * (iteration // REVIEW_EVERY + min(max(iteration // 100, 2), 20))

    def for_goal(self, goal: Any) -> "Method":
        """The method for a solve to that goal, on which only one that `judges` depends."""
        return self

    def settled_steps(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        """Constant steps for the fixed-point map that the implicit gradient inverts."""
        return state.tau, state.sigma

    def fusable(self, problem: Problem) -> bool:
        """Whether it runs on `Problem.iterate`, with steps that a kernel can take."""
        return False

    def has_inner_steps(self, problem: Problem) -> bool:
        """Whether it approximates the prox of g(K·) by inner iterations."""
        return False

    def describe(self, problem: Problem, start: State) -> str:
        """The clause of `Solution.explain` that says what runs."""
        return f"the method was {self.name}"

    def misfit(self, reason: str, alternative: str) -> ValueError:
        return ValueError(f"method {self.name!r} does not fit this problem: {reason}; use method={alternative!r}")


class Scheduled(Method):
    """A method whose iterations are a list of `Step`s known in advance, which one kernel call can run."""

    divisible, takes_smooth = True, False

    def schedule(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        """The next steps, as multiples of the steps in `state`, and the state that follows them."""
        return [Step()] * count, state

    def step(self, problem: Problem, state: State) -> State:
        return self._iterated(problem, state, 1, False)._replace(iteration=state.iteration)

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        return self._iterated(problem, state, count, measure)

    def _iterated(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        steps, after = self.schedule(problem, state, count)
        dual_update = [] if state.warm else [Step(tau=0.0)]
        x, y, measures = problem.iterate(state.x, state.y, state.tau, state.sigma, dual_update + steps, measure)
        return after._replace(x=x, y=y, iteration=state.iteration + count, warm=True, measures=measures)

    def fusable(self, problem: Problem) -> bool:
        return True


def relaxed(state: State, count: int, relaxation: float, theta: Any = 1.0) -> list[Step]:
    """The next `count` over-relaxed steps. The last one before the driver pauses is plain, so that x is feasible."""
    return make_relaxed_steps(state.iteration, max(state.pause_at - state.iteration, count), relaxation, theta)[:count]


def step_norm(moved: tuple[Tree, Tree], state: State) -> Tensor:
    """√(‖Δx‖²/τ + ‖Δy‖²/σ), the length of a move of (x, y) in the metric of the steps."""
    with torch.no_grad():
        return tree.dot(tree.divide(moved, (state.tau, state.sigma)), moved).sqrt()


def epoch_end(began: int) -> int:
    return REVIEW_EVERY * max(math.ceil(began / (1 - EPOCH_SHARE) / REVIEW_EVERY), 1)


def constant_steps(problem: Problem, start: State, diagonal: str | None = None, condat: bool = False) -> State:
    """`start` with the caller's steps completed, or with those of the step rule."""
    if start.has_steps:
        tau, sigma = complete_steps(problem, start.y, start.tau, start.sigma, condat)
    else:
        rule = StepRule(problem, start.y, diagonal)
        tau, sigma = rule.steps(rule.first_scales(), condat)
    return start._replace(tau=tau, sigma=sigma)


def require_relaxation(relaxation: float) -> None:
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie strictly between 0 and 2, not {relaxation}")
