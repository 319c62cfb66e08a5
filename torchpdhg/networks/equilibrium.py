"""The fixed point of an iteration with learned parts, and its gradient in constant memory (Bai et al. 2019)."""

import math
import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.devices import can_synchronise, is_transformed, use_full_precision
from torchpdhg.core.linalg import Map, as_divisor, attach_implicit_gradient
from torchpdhg.core.tree import Tree
from torchpdhg.solvers.implicit import ADJOINT_BUDGET
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.solvers.solution import ConvergenceWarning

# Anderson acceleration mixes so many past moves. Its damping bounds a jump where the map only drifts.
MEMORY, DAMPING = 5, 1e-8
# A sample is given up if its residual has not fallen by a tenth in so many iterations, nor in the last half of all.
PATIENCE = 100
# The gradient's system is solved to this multiple of √tol, beyond which the error of the fixed point itself decides.
ADJOINT_ACCURACY = 0.3
# A residual within so many rounding errors of the start's size counts as zero.
ROUNDING = 8


def find_equilibrium(step: Map, start: Tree, units: Tree, tol: float, limit: int) -> Tree:
    """Find each sample's z = step(z) in at most `limit` steps, and differentiate it by the implicit function theorem.

    z is a pair of an image and further variables, which `units` makes comparable. A sample is done when a step moves
    it by less than `tol` times the spread of the first image. If one never is, there is a warning, and the result is
    the point that moved least.
    """
    image = tree.first(start)
    if not can_synchronise(image) or is_transformed():
        raise ValueError("the search for a fixed point cannot be traced or transformed; set tol to None to unroll")

    def advance(z: Tensor) -> Tensor:
        with use_full_precision(z):
            return _pack(tree.scale(step(tree.divide(_unpack(z, start), units)), units))

    def invert(cotangent: Tensor) -> Tensor:
        with torch.enable_grad():
            moved = advance(point := fixed.detach().requires_grad_())

        def pull_back(u: Tensor) -> Tensor:
            with use_full_precision(u):
                return cotangent + torch.autograd.grad(moved, point, u, retain_graph=True)[0]

        accuracy = ADJOINT_ACCURACY * math.sqrt(tol)
        total, error = _iterate_anderson(pull_back, cotangent, tree.norm(cotangent), accuracy, ADJOINT_BUDGET * limit)
        _warn_of_residuals(error, accuracy, "the gradient at the fixed point did not converge", "so it may be wrong")
        return total

    with torch.no_grad():
        # Neither an offset of the data nor an iterate that runs away may loosen the test.
        spread = tree.norm(image - image.mean(tuple(range(1, image.ndim)), keepdim=True))
        fixed, error = _iterate_anderson(advance, _pack(tree.scale(start, units)), spread, tol, limit)
    _warn_of_residuals(error, tol, "found no fixed point", "so the result is only the iterate that moved least")
    return tree.divide(_unpack(attach_implicit_gradient(fixed, lambda z: advance(z) - z, invert), start), units)


def _pack(z: Tree) -> Tensor:
    """Join the real numbers of each sample into one row."""
    parts = (torch.view_as_real(leaf.resolve_conj()) if leaf.is_complex() else leaf for leaf in tree.leaves(z))
    return torch.cat([part.flatten(1) for part in parts], 1)


def _unpack(rows: Tensor, like: Tree) -> Tree:
    def shape(part: Tensor, leaf: Tensor) -> Tensor:
        return (torch.complex(part[:, ::2], part[:, 1::2]) if leaf.is_complex() else part).reshape(leaf.shape)

    leaves = tree.leaves(like)
    return tree.rebuild(like, map(shape, rows.split([tree.count_reals(leaf) for leaf in leaves], 1), leaves))


def _iterate_anderson(
    advance: Callable[[Tensor], Tensor], z: Tensor, size: Tensor, tol: float, limit: int
) -> tuple[Tensor, Tensor]:
    """Solve z = advance(z) for each row by Anderson acceleration (Walker and Ni 2011).

    It returns each row's best point and its residual, relative to `size` or to the first move if that is larger.
    """
    image, eps = advance(z), tree.eps(z)
    residual = image - z
    size = torch.maximum(size, tree.norm(residual).nan_to_num(0.0, 0.0))
    size = as_divisor(torch.maximum(size, ROUNDING * eps * (tree.norm(z) + size) / tol))
    moves, changes = z.new_zeros((2, len(z), MEMORY, z.shape[1]))
    best, least, mark, waited = z, tree.fill(z, math.inf), tree.fill(z, math.inf), tree.fill(z, 0.0)
    running = torch.ones_like(least, dtype=torch.bool)
    for count in range(limit):
        # A move can vanish in the rounding of a huge iterate.
        error = (tree.norm(residual) + eps * tree.norm(z)) / size
        better = running & (error < least)
        best, least = tree.where(better, z, best), torch.where(better, error, least)
        mark, waited = torch.where(fell := least < 0.9 * mark, least, mark), torch.where(fell, 0.0, waited + 1)
        if not (running := running & (least > tol) & (waited < max(PATIENCE, count / 2))).any():
            break
        # A row that has ended stays finite, since layers such as batch normalisation mix the samples.
        z = tree.where(running, image - _mix(moves, changes, residual), best)
        after = advance(z)
        moves[:, count % MEMORY], changes[:, count % MEMORY] = after - image, after - z - residual
        image, residual = after, after - z
    return best, least


def _mix(moves: Tensor, changes: Tensor, residual: Tensor) -> Tensor:
    """Combine the past moves with the weights for which their changes of the residual best explain the last one."""
    with use_full_precision(residual):
        gram, wanted = tree.double((changes @ changes.mT, changes @ residual[..., None]))
        diagonal = gram.diagonal(dim1=1, dim2=2)
        diagonal += as_divisor(100 * tree.eps(residual) * diagonal + DAMPING * tree.dot(residual, residual)[:, None])
        return (torch.linalg.solve_ex(gram, wanted)[0].mT.to(moves) @ moves)[:, 0]


def _warn_of_residuals(error: Tensor, tol: float, fault: str, effect: str) -> None:
    if failed := int((error > tol).sum()):
        warnings.warn(
            f"{fault} for {failed} of {len(error)} sample(s), {effect}: the residual is {float(error.max()):.1e}, and "
            f"{tol:g} was wanted. Start from a prox that damps what the operator does not see, such as a denoiser, "
            "keep it from amplifying, use no dropout in it, or raise tol.",
            ConvergenceWarning,
            stacklevel=find_caller_level(),
        )
