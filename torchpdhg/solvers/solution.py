"""What a solve returns."""

from dataclasses import dataclass, fields
from enum import IntEnum
from typing import Any

from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solve, or its implicit gradient, stopped short of the tolerance."""


class Status(IntEnum):
    UNFINISHED = 0
    OPTIMAL = 1
    OUT_OF_ITERATIONS = 2
    PRECISION_LIMIT = 3
    INFEASIBLE = 4
    UNBOUNDED = 5
    OVERFLOW = 6
    COMPLETED = 7


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The answer and its certificate. Only the variables carry gradients.

    Attributes:
        x: The primal solution.
        y: The dual solution, shaped as Kx.
        converged: (B,) whether each sample met the tolerance.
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
        weight: From the image problems, the regularizer's weight: the one given, or (B,) if it was chosen.
        noise: (B,) the noise level from which the weight was chosen; otherwise None.
        tol: The tolerance that `converged` refers to.
    """

    x: Any
    y: Any
    converged: Tensor
    iterations: Tensor
    objective: Tensor
    gap: Tensor
    primal_residual: Tensor
    dual_residual: Tensor
    tau: Any
    sigma: Any
    method: str
    backend: str
    auxiliary: Any = None
    # Where x is a crop of what was solved for, the whole of it, from which a warm start goes on.
    _scene: Any = None
    # Likewise the dual that was solved for, after its layout, where y does not determine it.
    _dual: Any = None
    _account: str = ""
    certified: Any = None
    _status: Any = None
    weight: Any = None
    noise: Any = None
    tol: Any = None

    @property
    def status(self) -> tuple[str, ...]:
        """Why each sample stopped.

        It is `"optimal"`, `"out_of_iterations"`, `"precision_limit"`, `"infeasible"`, `"unbounded"` or `"overflow"`;
        or `"unfinished"` in a callback, and after one has ended the solve. Plug-and-play, which minimises
        nothing, gives `"completed"`.
        """
        codes = self._status if self._status is not None else Status.OUT_OF_ITERATIONS - self.converged.long()
        return tuple(Status(code).name.lower() for code in codes.tolist())

    def explain(self) -> str:
        """One sentence on the method and the backend, and on why a faster one did not fit."""
        return self._account

    def __repr__(self) -> str:
        shown = ("converged", "certified", "iterations", "objective", "gap", "method", "backend")
        return f"Solution({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


def starting_point(x: Any, y: Any) -> Solution:
    """A `Solution` that holds only the variables, which is all that `init=` reads."""
    unknown: dict[str, Any] = {field.name: None for field in fields(Solution)}
    return Solution(**unknown | {"x": x, "y": y})
