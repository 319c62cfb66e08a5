"""Checking and normalising the arguments of `solve`."""

import itertools
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    is_number,
    require_broadcast,
    require_device,
    require_finite,
    require_nonnegative,
    widen,
)
from torchpdhg.core.devices import in_forward_mode, readable
from torchpdhg.core.module import is_opaque, parts_of, tensors_of
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function, Prox, SeparableSum, Zero
from torchpdhg.operators import LinearOperator
from torchpdhg.operators.custom import check_own_code
from torchpdhg.operators.prepared import prepared_in
from torchpdhg.solvers.normal_form.form import NormalForm
from torchpdhg.solvers.solution import Solution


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
    if function is None:
        return Zero()
    if isinstance(function, Function):
        return function
    if isinstance(function, (tuple, list)):
        return SeparableSum(*[as_function(part, name) for part in function])
    if callable(function) and not isinstance(function, (LinearOperator, type)):
        return Prox(function)
    raise TypeError(f"{name} must be a Function, a prox(x, step), a tuple of them or None, not {function!r:.60}")


def check_terms(terms: dict[str, nn.Module | None], x: Tree) -> None:
    """Look at every tensor that the terms hold; parameters may have moved since they were built."""
    lead = tree.first(x)
    for name, term in terms.items():
        for module in parts_of(term):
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


def _tensors(terms: list[nn.Module | None], variables: Tree) -> list[Tensor]:
    values = [*tree.leaves(variables), *(tensor for term in terms for tensor in tensors_of(term))]
    return [value for value in values if isinstance(value, Tensor)]


def may_need_gradient(terms: list[nn.Module | None], *variables: Tree) -> bool:
    return any(t.requires_grad for t in _tensors(terms, variables)) or any(is_opaque(term) for term in terms)


def refuse_tangents(terms: list[nn.Module | None], *variables: Tree) -> None:
    """A stopping test does not wait for a tangent to converge, and the direct finishes would drop it."""
    if in_forward_mode() and any(unpack_dual(t).tangent is not None for t in _tensors(terms, variables)):
        raise ValueError("forward-mode derivatives need a fixed count of iterations; pass tol=0 and max_iter")


def check_own_operators(form: NormalForm) -> None:
    """Wherever they sit: in K, or inside a function."""
    problem, lead = form.problem, tree.first(form.x)
    if readable(lead):
        for operator, like in [
            (problem.K, form.x),
            *(pair for term in (problem.f, problem.g, problem.h) for pair in prepared_in(term)),
        ]:
            check_own_code(operator, like)


def as_step(step: Any, name: str, like: Tree) -> Tree:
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
    if (readable(step) and not step.all()) if isinstance(step, Tensor) else step == 0:
        raise ValueError(f"{name} must be positive; leave it out to have it chosen")
    return step if isinstance(step, Tensor) else float(step)


def warm_start(init: Any, x: Tree, y: Tree) -> tuple[Tree, Tree]:
    if not isinstance(init, Solution):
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


def poisoned(x: Tree, terms: list[nn.Module | None]) -> Tree:
    """Where weights cannot be read without a synchronisation, a negative one turns the result into NaN."""
    for module in (part for term in terms for part in parts_of(term)):
        for name in module.__dict__.get("_weight_names", ()):
            value = getattr(module, name)
            if isinstance(value, Tensor) and not readable(value):
                x = tree.scale(x, torch.where((value < 0).any(), torch.nan, 1.0))
    return x
