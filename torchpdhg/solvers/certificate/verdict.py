"""What is asked of an answer, and what is known of it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.solvers.solution import Status

# An answer whose only fault is the rounding to its dtype still converges within this many times the tolerance.
ROUNDED_SLACK = 8


class Verdict(NamedTuple):
    """The result of one stopping test, for each sample."""

    status: Tensor
    certified: Tensor
    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor

    @property
    def converged(self) -> Tensor:
        return self.status == Status.OPTIMAL

    @property
    def running(self) -> Tensor:
        return self.status == Status.UNFINISHED

    def only(self, chosen: Tensor) -> "Verdict":
        """The verdict with the samples that are not chosen marked as unfinished."""
        return self._replace(status=self.status * chosen, certified=self.certified & chosen)


class Last(NamedTuple):
    """What the host remembers of each sample's own last full test."""

    running: np.ndarray
    gapped: np.ndarray
    objective: np.ndarray
    iteration: np.ndarray

    @staticmethod
    def of(verdict: Verdict, iteration: int) -> "Last":
        running, gap, objective = np.array(torch.stack([verdict.running, verdict.gap, verdict.objective]).tolist())
        return Last(running > 0, np.isfinite(gap), objective, np.full(len(gap), iteration))


class Goal(NamedTuple):
    """The arguments of `solve` that say when an answer is good enough."""

    tol: float
    use_gap: bool = True
    certify: bool = False

    def is_met(self, objective: Tensor, error: Tensor) -> Tensor:
        return error <= self.tol * objective.abs()

    def status_once_rounded(self, objective: Tensor, error: Tensor) -> Tensor:
        """The status of an answer that was optimal until it was rounded to its dtype."""
        near = self.is_met(objective, error if self.certify else error / ROUNDED_SLACK)
        return torch.where(near, Status.OPTIMAL, Status.PRECISION_LIMIT)

    def confirmed(self, verdict: Verdict, iteration: int, last: Last) -> Verdict:
        """The verdict, less each estimate that the fall of the objective since the last test belies.

        An error that falls as 1/k² is k/2 times its fall in one iteration.
        """
        objective = verdict.objective
        before, then = objective.new_tensor(last.objective), objective.new_tensor(last.iteration)
        error = (before - objective).abs() * iteration / (2 * (iteration - then))
        return verdict.only(verdict.certified | ~verdict.converged | ~(error > self.tol * objective.abs()))
