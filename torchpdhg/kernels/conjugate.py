"""Preconditioned conjugate gradients on batches of variables."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import can_synchronise, is_on_host, use_full_precision
from torchpdhg.core.linalg import Map, attach_implicit_gradient
from torchpdhg.core.preparation import replay
from torchpdhg.core.tree import Tree
from torchpdhg.kernels.codegen import fuse

# Steps between two reads of a device. With a good preconditioner one or two are enough, so those are read too.
WAIT_EVERY = 4


class CGState(NamedTuple):
    """The state of conjugate gradients: iterate, residual r, search direction, and ⟨r, preconditioned r⟩ per sample."""

    x: Tree
    residual: Tree
    direction: Tree
    energy: Tensor
    # How far the last step lowered the quadratic, if that was asked for.
    fall: Tensor | None = None


def start_cg(x: Tree, residual: Tree, preconditioner: Map | None) -> CGState:
    direction = residual if preconditioner is None else preconditioner(residual)
    return CGState(x, residual, direction, tree.dot(residual, direction))


def advance_cg(
    matrix: Map, state: CGState, preconditioner: Map | None, enough: Tensor | None = None, measure: bool = False
) -> CGState:
    """Take one step, but not for the samples whose energy is down to `enough`. `measure` asks for the `fall`."""
    x, residual = _move(state.x, state.residual, state.direction, matrix(state.direction), state.energy, enough)
    descent = residual if preconditioner is None else preconditioner(residual)
    moved = (x, state.x, state.residual) if measure else ()
    return CGState(x, residual, *_turn(residual, descent, state.direction, state.energy, *moved))


@fuse
def _move(x: Tree, residual: Tree, direction: Tree, image: Tree, energy: Tensor, enough: Any) -> Any:
    length = tree.ratio(energy if enough is None else energy * (energy > enough), tree.dot(direction, image))
    return tree.add_scaled(x, length, direction), tree.add_scaled(residual, length, image, -1)


@fuse
def _turn(residual: Tree, descent: Tree, direction: Tree, before: Tensor, *moved: Tree) -> Any:
    energy = tree.dot(residual, descent)
    direction = tree.add_scaled(descent, tree.ratio(energy, before), direction)
    return direction, energy, compute_fall(residual, *moved) if moved else None


@fuse
def compute_fall(residual: Tree, x: Tree, old_x: Tree, old_residual: Tree) -> Tensor:
    """Compute how far a quadratic fell between two points, from its negative gradients there."""
    return tree.dot(tree.sub(x, old_x), tree.add(residual, old_residual)) / 2


@fuse
def _measure_start(rhs: Tree, direction: Tree, share: float) -> tuple[Tensor, Tensor]:
    """Give the energy at zero, and the share of it at which to stop."""
    energy = tree.dot(rhs, direction)
    return energy, share * energy.detach()


def solve_cg(
    matrix: Map, rhs: Tree, start: Tree | None, steps: int, tol: float = 0.0, preconditioner: Map | None = None
) -> Tree:
    """Solve matrix(x) = rhs by conjugate gradients, for `steps` steps or until the relative residual is below `tol`."""
    direction = rhs if preconditioner is None else preconditioner(rhs)
    energy, enough = _measure_start(rhs, direction, max(tol, tree.eps(rhs)) ** 2)
    state = CGState(tree.zeros_like(rhs), rhs, direction, energy)
    if start is not None:
        state = start_cg(start, tree.sub(rhs, matrix(start)), preconditioner)
    reads = tol > 0 and can_synchronise(enough)
    done, host = 0, is_on_host(enough)
    while done < steps and not (reads and (done or host) and not any((state.energy > enough).tolist())):
        stretch = 1 if host or done < 2 else WAIT_EVERY - done % WAIT_EVERY
        count = min(stretch, steps - done) if reads else steps
        state, done = replay(_take_steps, matrix, state, preconditioner, enough, count), done + count
    return state.x


def _take_steps(matrix: Map, state: CGState, preconditioner: Map | None, enough: Tensor, count: int) -> CGState:
    for _ in range(count):
        state = advance_cg(matrix, state, preconditioner, enough)
    return state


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
