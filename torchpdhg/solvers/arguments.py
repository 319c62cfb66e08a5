"""Validating the arguments of `solve`, and holding its keywords in one dataclass."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    require_broadcast,
    require_device,
    require_finite,
    require_nonnegative,
    widen,
)
from torchpdhg.core.devices import is_forward_mode, is_readable, is_traced
from torchpdhg.core.module import is_opaque, list_modules, list_tensors
from torchpdhg.core.scalars import MAX_ITER, is_number, require_choice, require_count
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function, Prox, SeparableSum, Zero
from torchpdhg.functions.custom import check_conjugate
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.custom import as_operator, check_operator
from torchpdhg.operators.simplify import list_prepared
from torchpdhg.solvers.methods.base import Method
from torchpdhg.solvers.problem import Problem
from torchpdhg.solvers.solution import Goal, Solution, WarmStart

TOL = 1e-4


@dataclass(frozen=True, eq=False)
class SolverOptions:
    """The validated keyword arguments of `solve`, such as method, tolerance and step sizes. `solve` explains each."""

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
        """The stopping criterion: the tolerance, and whether a duality gap is used or required."""
        return Goal(self.tol, self.use_gap is None or self.use_gap, self.certify and self.tol > 0)

    @property
    def gradient_mode(self) -> str:
        """The differentiation mode: `grad`, with `"auto"` resolved to implicit if tol > 0 and unrolled if not."""
        return self.grad if self.grad != "auto" else "implicit" if self.tol > 0 else "unroll"

    @property
    def is_implicit(self) -> bool:
        """Whether the solve runs to a tolerance and is differentiated there, so that its start does not matter."""
        return self.tol > 0 and self.gradient_mode == "implicit"

    @property
    def is_recorded(self) -> bool:
        """Whether autograd records the iterations themselves, and not just an implicit gradient of their result."""
        return torch.is_grad_enabled() and self.gradient_mode != "implicit"

    @property
    def is_free(self) -> bool:
        """Whether the caller left the method and step sizes open, so that the objective's terms may be regrouped."""
        return self.method == "auto" and self.tau is None and self.sigma is None

    def may_read(self, x: Tensor) -> bool:
        """Whether the solver may branch on tensor values, which needs tol > 0 and no tracing."""
        return self.tol > 0 and not is_traced(x)


_DEFAULTS = {field.name: field.default for field in fields(SolverOptions)}
SOLVER_KEYWORDS = tuple(_DEFAULTS)


class Terms(NamedTuple):
    """The functions and operator of min f(x) + g(Kx) + h(x), with the starting point x in the working precision."""

    f: Function
    g: Function
    K: LinearOperator
    h: Function | None
    x: Tree


def check_terms(f: Any, g: Any, K: Any, x0: Tree, options: SolverOptions) -> Terms:
    """Convert the arguments of `solve` to functions and an operator, and raise an error on any invalid value."""
    if torch.jit.is_tracing():
        raise ValueError("torch.jit.trace cannot record a solve; use torch.export.export or torch.compile, with tol=0")
    x, stopping = tree.apply(widen, x0), options.tol > 0
    if stopping and is_traced(tree.first(x)) and not torch.compiler.is_compiling():
        raise ValueError("stopping on a tolerance cannot be traced or vmapped; pass tol=0 and max_iter")
    terms = Terms(as_function(f, "f"), as_function(g, "g"), as_operator(K, x), options.smooth, x)
    for leaf in tree.leaves(x):
        require_finite(leaf, "x0")
    _check_tensors(dict(zip(("f", "g", "K", "smooth"), terms[:4], strict=True)), x)
    if stopping:
        refuse_tangents(terms[:4], x)
    return terms


def as_variable(x0: Any) -> Tree:
    if isinstance(x0, list) and x0 and all(isinstance(part, Tensor) for part in x0):
        x0 = tuple(x0)
    if isinstance(x0, tuple) and not x0:
        raise ValueError("x0 is an empty tuple; pass a tensor, or a tuple of tensors")
    x = tree.apply(lambda part: as_data(part, "x0"), x0)
    lead = tree.first(x)
    for leaf in tree.leaves(x):
        if leaf.ndim == 0 or leaf.shape[0] != lead.shape[0]:
            raise ValueError(f"x0 has shape {tree.shapes(x)}; every tensor needs the same batch axis first")
        require_device(leaf, "a part of x0", lead, "its first part")
    return x


def as_function(function: Any, name: str) -> Function:
    """Convert None (zero), a prox callable or a tuple of functions to a `Function`. `name` is for error messages."""
    if function is None:
        return Zero()
    if isinstance(function, Function):
        return function
    if isinstance(function, (tuple, list)):
        return SeparableSum(*[as_function(part, name) for part in function])
    if callable(function) and not isinstance(function, (LinearOperator, type)):
        return Prox(function)
    raise TypeError(f"{name} must be a Function, a prox(x, step), a tuple of them or None, not {function!r:.60}")


def _check_tensors(terms: dict[str, Any], x: Tree) -> None:
    """Raise if a tensor in f, g, K or h is on the wrong device, is not finite, or is a negative weight.

    Parameters may have changed since the terms were built.
    """
    lead = tree.first(x)
    for name, term in terms.items():
        for module in list_modules(term):
            weights = module.__dict__.get("_weight_names", ())
            for key, value in itertools.chain(module._parameters.items(), module._buffers.items()):
                if value is None:
                    continue
                label = f"{key} of {type(module).__name__} in {name}"
                require_device(value, label, lead, "x0")
                if key in weights:
                    require_nonnegative(value, label)
                elif key not in module.__dict__.get("_may_be_infinite", ()):
                    require_finite(value, label)


def _gather_tensors(terms: Sequence[nn.Module | None], variables: Tree) -> list[Tensor]:
    values = [*tree.leaves(variables), *(tensor for term in terms for tensor in list_tensors(term))]
    return [value for value in values if isinstance(value, Tensor)]


def may_need_gradient(terms: Terms, options: SolverOptions) -> bool:
    """Whether any input of a solve requires a gradient, or is user-defined code that may hide a tensor that does."""
    held = _gather_tensors(terms[:4], (terms.x, options.tau, options.sigma))
    hidden = any(is_opaque(term) for term in terms[:4]) or not getattr(options.method, "divisible", True)
    return hidden or any(tensor.requires_grad for tensor in held)


def refuse_tangents(terms: Sequence[nn.Module | None], *variables: Tree) -> None:
    """Raise if an input carries a forward-mode tangent.

    A stopping test does not wait for it, and polishing drops it.
    """
    if is_forward_mode() and any(unpack_dual(t).tangent is not None for t in _gather_tensors(terms, variables)):
        raise ValueError("forward-mode derivatives need a fixed count of iterations; pass tol=0 and max_iter")


def check_claims(problem: Problem, functions: list[tuple[str, Function, Tree]]) -> None:
    """Test numerically that the user-defined operators' adjoints and functions' conjugates are correct.

    It covers all parts that are not self-contained, in K or inside a function.
    """
    if is_readable(tree.first(problem.like)):
        inside = (pair for term in (problem.f, problem.g, problem.h) for pair in list_prepared(term))
        for operator, like in [(problem.K, problem.like), *inside]:
            check_operator(operator, like)
        for name, function, like in functions:
            check_conjugate(function, like, name)


def as_step(step: Any, name: str, like: Tree) -> Tree:
    """Validate a user's step size against the shape of the iterate `like`, and return it as floats or tensors."""
    if step is None:
        return None
    if isinstance(step, tuple):
        if not isinstance(like, tuple) or len(step) != len(like):
            raise ValueError(f"{name} is a tuple of {len(step)}, but its variable has shape {tree.shapes(like)}")
        return tuple(as_step(part, name, variable) for part, variable in zip(step, like, strict=True))
    if not is_number(step):
        step = as_tensor(step, name)
        for leaf in tree.leaves(like):
            require_device(step, name, leaf, "x0")
            require_broadcast(tree.spread(step, leaf), name, leaf.shape, "its variable")
    require_nonnegative(step, name)
    if (is_readable(step) and not step.all()) if isinstance(step, Tensor) else step == 0:
        raise ValueError(f"{name} must be positive; leave it out to have it chosen")
    return step if isinstance(step, Tensor) else float(step)


def adopt_warm_start(init: Any, x: Tree, y: Tree) -> tuple[Tree, Tree]:
    """Check a warm start against this problem's x and y, and return its variables in their dtypes."""
    if not isinstance(init, (Solution, WarmStart)):
        raise TypeError(f"init must be the Solution of an earlier solve, not {type(init).__name__}")
    if tree.shapes((init.x, init.y)) != tree.shapes((x, y)):
        raise ValueError(
            f"init has x and y of shapes {tree.shapes((init.x, init.y))}, but this problem needs "
            f"{tree.shapes((x, y))}; pass the solution of a problem of the same form"
        )

    def adopt(old: Tensor, like: Tensor) -> Tensor:
        require_device(old, "init", like, "x0")
        require_finite(old, "init")
        # Detached: the earlier solve's graph may be gone, and should not grow from step to step.
        return widen(old.detach()).to(like.dtype)

    return tree.apply(adopt, (init.x, init.y), (x, y))


def mark_negative_weights(x: Tree, terms: Sequence[nn.Module | None]) -> Tree:
    """Return x filled with NaN if a function in `terms` has a negative weight tensor, and otherwise unchanged.

    Only weights whose values cannot be read, as when tracing, are tested, since no error can be raised for them.
    """
    for module in (part for term in terms for part in list_modules(term)):
        for name in module.__dict__.get("_weight_names", ()):
            value = getattr(module, name)
            if isinstance(value, Tensor) and not is_readable(value):
                x = tree.scale(x, torch.where((value < 0).any(), torch.nan, 1.0))
    return x
