"""The options of `solve`, checked."""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torchpdhg.core.devices import is_traced
from torchpdhg.core.scalars import is_number, require_choice, require_count
from torchpdhg.solvers.certificate.verdict import Goal


def is_free(method: Any, tau: Any, sigma: Any) -> bool:
    """Whether the solver chooses the method and the steps, and so may move terms between f, g and h."""
    return method == "auto" and tau is None and sigma is None


class Options(NamedTuple):
    method: Any
    goal: Goal
    max_iter: int
    check_every: int | None
    tau: Any
    sigma: Any
    grad: str
    backend: str

    def checked(self) -> "Options":
        """The same options with `grad` resolved, or an error that names a wrong one."""
        if not is_number(tol := self.goal.tol) or not 0 <= tol < math.inf:
            raise ValueError(f"tol must be zero or a positive number, not {tol!r}")
        require_count(self.max_iter, "max_iter")
        require_count(1 if self.check_every is None else self.check_every, "check_every")
        require_choice(self.grad, ("auto", "unroll", "checkpoint", "implicit"), "grad")
        require_choice(self.backend, ("auto", "torch", "fused"), "backend")
        grad = self.grad if self.grad != "auto" else "implicit" if tol > 0 else "unroll"
        return self._replace(grad=grad, goal=self.goal._replace(certify=self.goal.certify and tol > 0))

    @property
    def free(self) -> bool:
        return is_free(self.method, self.tau, self.sigma)

    def may_read(self, x: Tensor) -> bool:
        """Whether what runs may depend on the values of the data, as it may not at a fixed count or in a trace."""
        return self.goal.tol > 0 and not is_traced(x)


TOL = 1e-4
