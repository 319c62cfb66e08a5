"""What every method is: `init` and `step` on an explicit state."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.iteration import Step
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.problem import Measures, Problem
from torchpdhg.solvers.steps import Geometry, complete_steps

# Adaptive methods look at their progress at multiples of this. An epoch ends when it is this share of all
# the iterations so far.
REVIEW_EVERY = 10
EPOCH_SHARE = 0.3


class Start(NamedTuple):
    """The first iterates, the caller's steps if any, and whether the iterates come from an earlier solve."""

    x: Tree
    y: Tree
    tau: Tree | None
    sigma: Tree | None
    warm: bool

    @property
    def has_steps(self) -> bool:
        return self.tau is not None or self.sigma is not None


class State(NamedTuple):
    """`tau` and `sigma` are always valid primal-dual steps: the certificate and implicit gradient use them."""

    x: Tree
    y: Tree
    tau: Tree
    sigma: Tree
    memory: Any = None
    iteration: int = 0
    # Whether the dual is ready for a primal update, or still needs its opening step.
    opened: bool = True
    measures: Measures | None = None
    # The iteration after which the driver calls `review`.
    review_at: int | None = None
    # For a method that draws blocks at random.
    seed: int = 0

    def generator(self) -> "np.random.Generator":
        """This iteration's own, so that a checkpointed backward pass draws the same again."""
        return np.random.default_rng([self.seed, self.iteration])


@dataclass(frozen=True)
class Method:
    """A method holds only its options. The driver owns the loop, batching, stopping and gradients."""

    name: ClassVar[str]
    # Whether it calls `Problem.ascend`, which a kernel can run.
    uses_dual_update: ClassVar[bool] = True
    # Whether autograd through its own steps gives the derivative of the solution.
    exact: ClassVar[bool] = False

    @property
    def divisible(self) -> bool:
        """Whether its state is tensors with the batch first, so that finished samples can leave."""
        return type(self).__module__.startswith("torchpdhg.")

    @property
    def nests(self) -> bool:
        """Whether it takes inner steps towards the prox of g(K·)."""
        return False

    def next_check(self, iteration: int) -> int:
        """When the next stopping test is due. It depends on the count alone, and so on no batch mate."""
        # A test costs several iterations. Spacing them at a tenth of the count bounds that cost and the overshoot.
        return REVIEW_EVERY * (iteration // REVIEW_EVERY + min(max(iteration // 100, 2), 20))

    def check(self, problem: Problem) -> None:
        """Raise `ValueError`, naming a method that fits, if this one does not."""
        if problem.h is not None:
            raise self.misfit("it has no gradient step for smooth=", "pdfp")

    def resolved(self, problem: Problem, start: Start) -> tuple["Method", str]:
        """The method that runs, if this one only chooses among others, and a clause that says so."""
        return self, f"the method was {self.name}"

    def misfit(self, reason: str, alternative: str) -> ValueError:
        return ValueError(f"method {self.name!r} does not fit this problem: {reason}; use method={alternative!r}")

    def init(self, problem: Problem, start: Start) -> State:
        raise NotImplementedError

    def step(self, problem: Problem, state: State) -> State:
        raise NotImplementedError

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        """Take `count` steps; `measure` says that a stopping test follows."""
        for _ in range(count):
            state = self.step(problem, state)._replace(iteration=state.iteration + 1)
        return state

    def review(self, problem: Problem, state: State) -> State:
        """Adapt to the progress so far, and set the next `review_at`."""
        return state

    def result(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        return state.x, state.y

    def settled_steps(self, problem: Problem, state: State) -> tuple[Tree, Tree]:
        """Constant steps for the fixed-point map that the implicit gradient inverts."""
        return state.tau, state.sigma

    def fusable(self, problem: Problem) -> bool:
        """Whether `advance` runs on `Problem.iterate` with steps that a kernel can take."""
        return False


@dataclass(frozen=True)
class Scheduled(Method):
    """A method whose iterations are a list of `Step`s known in advance, which one kernel call can run."""

    def plan(self, problem: Problem, state: State, count: int) -> tuple[list[Step], State]:
        """The next steps, as multiples of the steps in `state`, and the state that follows them."""
        return [Step()] * count, state

    def advance(self, problem: Problem, state: State, count: int, measure: bool) -> State:
        steps, after = self.plan(problem, state, count)
        opening = [] if state.opened else [Step(tau=0.0)]
        x, y, measures = problem.iterate(state.x, state.y, state.tau, state.sigma, opening + steps, measure)
        return after._replace(x=x, y=y, iteration=state.iteration + count, opened=True, measures=measures)

    def fusable(self, problem: Problem) -> bool:
        return True


def step_norm(moved: tuple[Tree, Tree], state: State) -> Tensor:
    """The length of a move of (x, y), in the metric of the steps."""
    with torch.no_grad():
        return tree.dot(tree.divide(moved, (state.tau, state.sigma)), moved).sqrt()


def epoch_end(began: int) -> int:
    return REVIEW_EVERY * max(math.ceil(began / (1 - EPOCH_SHARE) / REVIEW_EVERY), 1)


def constant_steps(problem: Problem, start: Start, diagonal: str | None = None, condat: bool = False) -> State:
    if start.has_steps:
        tau, sigma = complete_steps(problem, start.y, start.tau, start.sigma, condat)
    else:
        geometry = Geometry(problem, start.y, diagonal)
        tau, sigma = geometry.steps(geometry.first_scales(), condat)
    return State(start.x, start.y, tau, sigma, opened=start.warm)


def require_relaxation(relaxation: float) -> None:
    if not 0 < relaxation < 2:
        raise ValueError(f"relaxation must lie strictly between 0 and 2, not {relaxation}")
