"""The solver's own records: what is asked of an answer, and what a stopping test finds."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.solution import Status

# An answer whose only fault is the rounding to its dtype still converges within this many times the tolerance.
ROUNDED_SLACK = 8


class Goal(NamedTuple):
    """The arguments of `solve` that say when an answer is good enough."""

    tol: float
    use_gap: bool = True
    certify: bool = False

    def is_met(self, objective: Tensor, error: Tensor) -> Tensor:
        """Whether each sample's error is within the relative tolerance of its objective."""
        return error <= self.tol * objective.abs()

    def judge_rounded(self, status: Tensor, objective: Tensor, error: Tensor) -> Tensor:
        """Give the status `PRECISION_LIMIT` to optimal samples whose error is too large once x has been rounded."""
        near = self.is_met(objective, error if self.certify else error / ROUNDED_SLACK)
        return torch.where((status == Status.OPTIMAL) & ~near, Status.PRECISION_LIMIT, status)


class Measures(NamedTuple):
    """The (B,) sums that a kernel or a method takes as it iterates, which spare the stopping test its own."""

    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    # An estimate of the objective's error, where the gap is loose.
    estimate: Tensor | None = None

    @property
    def error(self) -> Tensor:
        return self.gap if self.estimate is None else torch.fmin(self.gap, self.estimate)


class Outcome(NamedTuple):
    """A primal-dual pair with the result of its stopping test. The fields are those of `Solution`, and one more."""

    x: Tree
    y: Tree
    status_code: Tensor
    certified: Tensor
    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    # The driver fills in the rest. The last is (τ, σ) for the implicit gradient.
    iterations: Any = None
    tau: Tree = None
    sigma: Tree = None
    settled_steps: Tree = None

    @property
    def converged(self) -> Tensor:
        return self.status_code == Status.OPTIMAL

    @property
    def running(self) -> Tensor:
        return self.status_code == Status.UNFINISHED

    @property
    def point(self) -> tuple[Tree, Tree, Tree, Tree]:
        """The iterates and their steps, as (x, y, τ, σ)."""
        return self.x, self.y, self.tau, self.sigma

    def resume(self, chosen: Tensor) -> "Outcome":
        """Mark the chosen samples as unfinished."""
        return self._replace(status_code=self.status_code * ~chosen, certified=self.certified & ~chosen)

    def take(self, chosen: Tensor, other: "Outcome") -> "Outcome":
        """Replace the chosen samples by those of another outcome, but keep all the steps."""
        return Outcome(*(tree.where(chosen, other[:-3], self[:-3]) + self[-3:]))

    def put(self, index: Tensor, part: "Outcome") -> "Outcome":
        """Replace the samples at `index` by all those of a smaller outcome, but keep all the steps."""
        return Outcome(*(tree.scatter(self[:-3], index, part[:-3]) + self[-3:]))
