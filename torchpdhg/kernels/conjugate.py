"""Preconditioned conjugate gradients on batches of variables."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import can_synchronise, is_on_host, use_full_precision
from torchpdhg.core.linalg import Map, attach_implicit_gradient
from torchpdhg.core.tree import Tree

# Steps of conjugate gradients between two reads of a device.
WAIT_EVERY = 4


class CGState(NamedTuple):
    """The state of conjugate gradients: iterate, residual r, search direction, and ⟨r, preconditioned r⟩ per sample."""

    x: Tree
    residual: Tree
    direction: Tree
    energy: Tensor


def start_cg(x: Tree, residual: Tree, preconditioner: Map | None) -> CGState:
    direction = residual if preconditioner is None else preconditioner(residual)
    return CGState(x, residual, direction, tree.dot(residual, direction))


def advance_cg(matrix: Map, state: CGState, preconditioner: Map | None, active: Any = True) -> CGState:
    image = matrix(state.direction)
    length = tree.ratio(state.energy * active, tree.dot(state.direction, image))
    x, residual = tree.add_scaled(state.x, length, state.direction), tree.add_scaled(state.residual, length, image, -1)
    new = start_cg(x, residual, preconditioner)
    return new._replace(direction=tree.add_scaled(new.direction, tree.ratio(new.energy, state.energy), state.direction))


def solve_cg(
    matrix: Map, rhs: Tree, start: Tree | None, steps: int, tol: float = 0.0, preconditioner: Map | None = None
) -> Tree:
    """Solve matrix(x) = rhs by conjugate gradients, for `steps` steps or until the relative residual is below `tol`."""
    state = start_cg(tree.zeros_like(rhs), rhs, preconditioner)
    enough = max(tol, tree.eps(rhs)) ** 2 * state.energy.detach()
    if start is not None:
        state = start_cg(start, tree.sub(rhs, matrix(start)), preconditioner)
    for count in range(steps):
        active = state.energy > enough
        if tol > 0 and can_synchronise(active) and (is_on_host(active) or count % WAIT_EVERY == 0) and not active.any():
            break
        state = advance_cg(matrix, state, preconditioner, active)
    return state.x


def solve_positive(residual: Map, matrix: Map, start: Tensor, preconditioner: Map, steps: int, tol: float) -> Tensor:
    """Solve a positive definite system Mx = b by preconditioned conjugate gradients, with implicit differentiation.

    It stops once residual(x) = b − Mx has shrunk by the factor `tol`.
    """

    def invert(rhs: Tensor) -> Tensor:
        with use_full_precision(rhs):
            return solve_cg(matrix, rhs, None, steps, tol, preconditioner)

    with torch.no_grad():
        x = start + invert(residual(start))
    return attach_implicit_gradient(x, residual, invert)
