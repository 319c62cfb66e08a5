"""The data types of a solve: the stopping criterion, a stopping test's result, and the returned `Solution`."""

from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import widen
from torchpdhg.core.tree import Tree

# An answer whose only fault is the rounding to its dtype still converges within this many times the tolerance.
ROUNDED_SLACK = 8


class ConvergenceWarning(UserWarning):
    """The warning that a solve, or its implicit gradient, stopped short of the tolerance."""


class Status(IntEnum):
    """Why a sample stopped, as the number that `Solution.status_code` holds."""

    UNFINISHED = 0
    OPTIMAL = 1
    OUT_OF_ITERATIONS = 2
    PRECISION_LIMIT = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    OVERFLOW = 6
    COMPLETED = 7
    STATIONARY = 8
    STALLED = 9


class WarmStart(NamedTuple):
    """A primal-dual pair (x, y) to pass as `init=` to `solve`, for a warm start without an earlier `Solution`."""

    x: Tree
    y: Tree


class LiftedDual(NamedTuple):
    """The dual variable of the presolved problem, kept for warm starts when it differs from the caller's dual y."""

    # For each part of y: the index of its term in the caller's g, if any, and whether an operator was moved out.
    layout: list[tuple[int | None, bool]]
    y: Tree


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Solution:
    """The result of `solve`: x and y, with each sample's status, objective and gap. Only x and y carry gradients.

    Attributes:
        x: The primal solution.
        y: The dual solution, shaped as Kx.
        status_code: (B,) `status` as whole numbers.
        iterations: (B,) iterations that each sample took.
        objective: (B,) float64; NaN if a function gives no value. A constraint in g counts as met.
        gap: (B,) float64 bound on the objective's distance from the optimum; NaN where there is none.
        primal_residual: (B,) ‖x − prox_τf(x − τ(Kᴴy + ∇h(x)))‖ / τ.
        dual_residual: (B,) ‖y − prox_σg*(y + σKx)‖ / σ.
        tau: The primal step when the last sample stopped.
        sigma: The dual step then.
        method: The method that ran.
        backend: `"fused"` if a kernel ran all or part of each iteration, else `"torch"`.
        auxiliary: From the ready-made problems, TGV's vector field, the LASSO's intercept, or the weight maps of a
            learned regularizer; otherwise None.
        certified: (B,) whether `gap` proves that the tolerance is met. Elsewhere `converged` rests on an estimate.
        weight: From the image problems, the regularizer's weight: the one given, or (B,) if it was chosen. One
            that was chosen under `per_channel=True` broadcasts against x instead, and `noise` may then be (B, C).
        noise: (B,) the level of the noise, if the weight was chosen from it or a `Noise` was given; otherwise None.
        noise_model: The whole `Noise` record that was used, which `noise=` takes; otherwise None.
        tol: The tolerance that `converged` refers to.
        method_note: The clause of `explain()` on the iteration.
        backend_note: The clauses of `explain()` on the backend, and on any polishing.
        uncropped: Where x is a crop of the image that was solved for, that whole image, as (B, C, …); otherwise None.
        lifted_dual: The solver's own dual variable where y does not determine it, for a warm start; otherwise None.
        draws: `samples`, with their own axis last, so that the batch stays first; otherwise None.
    """

    x: Tree
    y: Tree
    status_code: Tensor
    certified: Tensor
    iterations: Tensor
    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    tau: Tree = None
    sigma: Tree = None
    tol: float | None = None
    method: str
    backend: str
    method_note: str
    backend_note: str = ""
    auxiliary: Any = None
    weight: Any = None
    noise: Any = None
    noise_model: Any = None
    uncropped: Tensor | None = None
    lifted_dual: LiftedDual | None = None
    draws: Tensor | None = None

    @property
    def samples(self) -> Tensor | None:
        """(N, *x.shape) draws from the posterior, if `samples=N` asked for them; otherwise None."""
        return None if self.draws is None else self.draws.movedim(-1, 0)

    @property
    def std(self) -> Tensor | None:
        """The root mean square of `samples` − x, which is real and shaped as x; None without samples."""
        return None if self.samples is None else measure_deviation(self.samples, self.x)

    @property
    def converged(self) -> Tensor:
        """(B,) whether each sample met the tolerance."""
        return (self.status_code == Status.OPTIMAL) | (self.status_code == Status.STATIONARY)

    @property
    def status(self) -> tuple[str, ...]:
        """Why each sample stopped.

        It is `"optimal"`, `"out_of_iterations"`, `"precision_limit"`, `"infeasible"`, `"unbounded"` or `"overflow"`;
        or `"unfinished"` in a callback, and after one has ended the solve. Plug-and-play, which minimises
        nothing, gives `"completed"`. A nonlinear problem gives `"stationary"` in place of `"optimal"`, since a better
        x may lie elsewhere, and `"stalled"` if its steps have vanished while its residual has not.
        """
        return tuple(Status(code).name.lower() for code in self.status_code.tolist())

    def explain(self) -> str:
        """Say in one sentence which method and backend ran, and why a faster one did not fit."""
        sentence = "; ".join(filter(None, (self.method_note, self.backend_note)))
        return f"{sentence[:1].upper()}{sentence[1:]}."

    def __repr__(self) -> str:
        shown = ("converged", "certified", "iterations", "objective", "gap", "method", "backend")
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def measure_deviation(samples: Tensor, x: Any) -> Tensor:
    """Compute the root mean square distance from x to (N, *x.shape) samples, with no squares to overflow."""
    centre = widen(x.detach())
    spreads = ((sample - centre).abs() / len(samples) ** 0.5 for sample in samples)
    return reduce(torch.hypot, spreads).to(tree.real_dtype(x))


class Goal(NamedTuple):
    """The stopping criterion of a solve: the relative tolerance, and whether a duality gap is used or required."""

    tol: float
    use_gap: bool = True
    certify: bool = False

    def is_met(self, objective: Tensor, error: Tensor) -> Tensor:
        """Whether each sample's error is within the relative tolerance of its objective."""
        return error <= self.tol * objective.abs()

    def judge_rounded(self, status: Tensor, objective: Tensor, error: Tensor) -> Tensor:
        """Downgrade optimal samples to `PRECISION_LIMIT` if rounding x to its dtype has made their error too large."""
        near = self.is_met(objective, error if self.certify else error / ROUNDED_SLACK)
        return torch.where((status == Status.OPTIMAL) & ~near, Status.PRECISION_LIMIT, status)


class Measures(NamedTuple):
    """Each sample's objective, duality gap and residuals, when a kernel or method computes them as it iterates.

    They are (B,), and spare the stopping test that work.
    """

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
    """A primal-dual pair with the status, objective, gap and residuals from its stopping test.

    The fields are those of `Solution`, and one more.
    """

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
        """The iterates and their step sizes, as (x, y, τ, σ)."""
        return self.x, self.y, self.tau, self.sigma

    def resume(self, chosen: Tensor) -> "Outcome":
        """Mark the chosen samples as unfinished."""
        return self._replace(status_code=self.status_code * ~chosen, certified=self.certified & ~chosen)

    def take(self, chosen: Tensor, other: "Outcome") -> "Outcome":
        """Replace the samples in the mask `chosen` by those of another outcome, keeping this outcome's step sizes."""
        return Outcome(*(tree.where(chosen, other[:-3], self[:-3]) + self[-3:]))

    def put(self, index: Tensor, part: "Outcome") -> "Outcome":
        """Write a smaller batch's outcome into the samples at `index`, keeping this outcome's step sizes."""
        return Outcome(*(tree.scatter(self[:-3], index, part[:-3]) + self[-3:]))
