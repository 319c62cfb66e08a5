"""The arguments of `solve`, checked, with its keywords as one record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.devices import is_traced
from torchpdhg.core.scalars import MAX_ITER, is_number, require_choice, require_count
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.solution import Goal, Solution, WarmStart

TOL = 1e-4


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """The keywords of `solve`, whose docstring explains each one. A bad value raises an error that names it."""

    smooth: Function | None = None
    method: str | Method = "auto"
    tol: float = TOL
    max_iter: int = MAX_ITER
    tau: Tree = None
    sigma: Tree = None
    grad: str = "auto"
    backend: str = "auto"
    init: Solution | WarmStart | None = None
    callback: Callable[[Solution], Any] | None = None
    progress: bool = False
    check_every: int | None = None
    # None counts as True, but lets a ready-made problem put in a default of its own.
    use_gap: bool | None = None
    certify: bool = False

    def __post_init__(self) -> None:
        if not is_number(self.tol) or not 0 <= self.tol < math.inf:
            raise ValueError(f"tol must be zero or a positive number, not {self.tol!r}")
        require_count(self.max_iter, "max_iter")
        require_count(1 if self.check_every is None else self.check_every, "check_every")
        require_choice(self.grad, ("auto", "unroll", "checkpoint", "implicit"), "grad")
        require_choice(self.backend, ("auto", "torch", "fused"), "backend")
        if self.smooth is not None and not isinstance(self.smooth, Function):
            raise TypeError("smooth must be a Function; wrap a callable in Smooth(value, lipschitz)")

    @property
    def changed(self) -> frozenset[str]:
        """The names of the options that are not at their defaults."""

        def is_default(value: Any, default: Any) -> bool:
            return value is default or (isinstance(value, (str, int, float)) and value == default)

        return frozenset(name for name, default in _DEFAULTS.items() if not is_default(getattr(self, name), default))

    @property
    def goal(self) -> Goal:
        """The options that say when an answer is good enough."""
        return Goal(self.tol, self.use_gap is None or self.use_gap, self.certify and self.tol > 0)

    @property
    def gradient_mode(self) -> str:
        """The option `grad`, with `"auto"` resolved to implicit at a tolerance and to unrolled at a fixed count."""
        return self.grad if self.grad != "auto" else "implicit" if self.tol > 0 else "unroll"

    @property
    def is_recorded(self) -> bool:
        """Whether autograd records the iterations themselves, and not just an implicit gradient of their result."""
        return torch.is_grad_enabled() and self.gradient_mode != "implicit"

    @property
    def is_free(self) -> bool:
        """Whether the solver chooses the method and the steps, and so may move terms between f, g and h."""
        return self.method == "auto" and self.tau is None and self.sigma is None

    def may_read(self, x: Tensor) -> bool:
        """Whether the solver's choices may depend on the data's values, which a fixed count or a trace forbids."""
        return self.tol > 0 and not is_traced(x)


_DEFAULTS = {field.name: field.default for field in fields(SolverOptions)}
SOLVER_KEYWORDS = tuple(_DEFAULTS)
