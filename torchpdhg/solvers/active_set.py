"""Gradients at the solution of a `Programme`, from one sparse linear system on its active set.

The solution is a fixed point of (x, y) ↦ (prox_τf(x − τAᵀy), prox_σg*(y + σAx)). With D and E the derivatives of the
two proxes, which are diagonal, and A scaled by the steps, a cotangent (u, v) asks for the (p, q) with

    (1/D − 1)·p − Aᵀq = u,    Ap + (1/E − 1)·q = v

on the entries where D and E are not zero. A null vector of this system is another solution, primal or dual.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import list_tensors
from torchpdhg.core.tree import Tree
from torchpdhg.functions.piecewise import tabulate_function
from torchpdhg.solvers.analysis.factors import elimination_of
from torchpdhg.solvers.analysis.pieces import Piece, adjoint_sum, flattened, unflattened
from torchpdhg.solvers.programme import Programme
from torchpdhg.solvers.solution import ConvergenceWarning

# An entry counts as held at a bound or a kink if it is this near to being so, beside its terms.
NEAR = 1e-7
# The system is factorised with this added to its diagonal, if that takes at most so many operations.
SHIFT, MOST_WORK = 1e-9, 2e10
# An entry of a null vector, or of what a solve leaves of the cotangent, counts from this size on.
VISIBLE = 1e-4


class _System:
    """The system of one sample, on the entries whose `slopes` (D and E, joined) are not zero."""

    def __init__(self, skew: Any, slopes: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.kept, self.factors = slopes > 0, None
        self.matrix = skew[self.kept][:, self.kept] + sparse.diags_array(1 / slopes[self.kept] - 1)
        if (size := self.matrix.shape[0]) and (size**3 / 3 <= MOST_WORK or self._is_sparse()):
            self.factors = splu((self.matrix + SHIFT * sparse.eye_array(size)).tocsc())

    def _is_sparse(self) -> bool:
        elimination = elimination_of(self.matrix, MOST_WORK)
        return elimination is not None and elimination.order is not None

    def solved(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A solution, and the part of `rhs` that has none, which is a null vector. Both are zero elsewhere."""
        from scipy.sparse.linalg import lsmr

        own, result = rhs[self.kept], np.zeros((2, len(rhs)))
        if self.factors is not None:
            solution = np.zeros_like(own)
            for _ in range(4):
                solution += self.factors.solve(own - self.matrix @ solution)
        else:
            solution = (
                lsmr(self.matrix, own, atol=1e-13, btol=1e-13, conlim=0, maxiter=20 * len(own))[0] if own.any() else own
            )
        result[:, self.kept] = solution, own - self.matrix @ solution
        return result[0], result[1]

    def solution(self, rhs: np.ndarray) -> tuple[np.ndarray, bool]:
        """The least-squares solution, and whether it is exact."""
        solution, rest = self.solved(rhs)
        exact = abs(rest).max() <= VISIBLE * abs(rhs).max()
        return self.solved(rhs - rest)[0] if rest.any() else solution, exact

    def null_vector(self) -> np.ndarray:
        return self.solved(np.random.default_rng(0).standard_normal(len(self.kept)))[1]


class ActiveSet(NamedTuple):
    problem: Programme
    point: tuple[Tensor, Tensor]
    steps: tuple[Tensor, Tensor]
    # What is added to the argument of each prox, which puts it on the held side of a kink that it is near.
    nudges: tuple[Tensor, Tensor]
    # D and E there, and on the other side.
    held: Tensor
    free: Tensor

    @staticmethod
    def at(problem: Programme, x: Tensor, y: Tensor) -> "ActiveSet":
        (a, b), K, magnitudes = problem.scales, problem.K, problem.K.entry_magnitudes(1)
        weight = _large(y / b) / _large(x / a)
        tau, sigma = a**2 / weight, b**2 * weight
        sides = [
            (problem.f.prox, x - tau * K.adjoint(y), tau, x.abs() + tau * magnitudes.adjoint(y.abs()), a, -1),
            (problem.g.prox_conjugate, y + sigma * K(x), sigma, y.abs() + sigma * magnitudes(x.abs()), b, 1),
        ]
        nudges, held, free = [], [], []
        for prox, argument, step, size, scale, sign in sides:
            near = NEAR * (size + scale * _large(size / scale))
            below, above = (_derivative(prox, argument + side * near, step) for side in (-1, 1))
            up = sign * above > sign * below
            nudges.append(torch.where(up, near, -near))
            held.append(torch.where(up, above, below))
            free.append(torch.where(up, below, above))
        return ActiveSet(problem, (x, y), (tau, sigma), (nudges[0], nudges[1]), torch.cat(held, 1), torch.cat(free, 1))

    def iterated(self) -> tuple[Tensor, Tensor]:
        """The map at the solution, made of the caller's own terms so that autograd reaches their tensors."""
        source, direct, rows, shift = self.problem.source
        (x, y), (tau, sigma), like = self.point, self.steps, tree.double(source.like)
        rows, variable = [piece.in_double(source.like) for piece in rows], unflattened(x + shift, like)
        images = tuple(piece(variable) for piece in rows)
        descent = x + shift - tau * flattened(adjoint_sum(rows, unflattened(y, images), like)) + self.nudges[0]
        parts, steps = (tree.leaves(unflattened(each, like)) for each in (descent, tau))
        for piece in direct:
            parts[piece.place] = piece.function.prox(parts[piece.place], steps[piece.place])
        ascent = (unflattened(each, images) for each in (y + sigma * flattened(images) + self.nudges[1], sigma))
        duals = tuple(piece.function.prox_conjugate(*each) for piece, *each in zip(rows, *ascent, strict=True))
        return flattened(tuple(parts)), flattened(duals)

    def _moving(self) -> np.ndarray:
        """The entries of x and y whose bounds, kinks or rows of A take a gradient."""
        source, direct, rows, _ = self.problem.source

        def moves(piece: Piece | None, like: Tensor) -> np.ndarray:
            table = piece and tabulate_function(piece.function, like)
            kinked = table and torch.as_tensor((table.smoothing == 0) & (table.least < table.most)).any()
            held = [*table[:2], table.centre if kinked else None] if table else []
            held += [tensor for block in (piece.blocks.values() if piece else ()) for tensor in list_tensors(block)]
            return np.full(like[0].numel(), any(getattr(each, "requires_grad", False) for each in held))

        own = {piece.place: piece for piece in direct}
        with torch.enable_grad():
            parts = [moves(own.get(place), leaf) for place, leaf in enumerate(tree.leaves(source.like))]
            return np.concatenate(parts + [moves(piece, piece.range_zeros(source.like)) for piece in rows])

    def inverse(self, cotangent: Tree) -> Tree:
        """The cotangent of `iterated` that gives the solution's gradient. It warns if that is not unique."""
        from scipy import sparse

        (a, b), columns, roots = self.problem.scales, self.point[0].shape[1], torch.cat(self.steps, 1).sqrt()
        matrix = sparse.diags_array(b[0].cpu().numpy()) @ self.problem.entries @ sparse.diags_array(a[0].cpu().numpy())
        skew, moving = sparse.block_array([[None, -matrix.T], [matrix, None]], format="csr"), self._moving()
        arrays = (each.cpu().numpy() for each in (torch.cat(cotangent, 1) * roots, self.held, self.free))
        results, doubtful = [], 0
        for rhs, held, free in zip(*arrays, strict=True):
            if not rhs.any():
                results.append(rhs)
                continue
            solution, exact = (system := _System(skew, held)).solution(rhs)
            results.append(np.where(system.kept, solution / np.where(system.kept, held, 1), rhs - skew @ solution))
            null = system.null_vector()
            primal = null if (held == free).all() else _System(skew, free).null_vector()
            # Another dual matters only where it would price something that takes a gradient.
            dual = np.r_[(skew @ null)[:columns], null[columns:]]
            doubtful += not exact or abs(np.r_[primal[:columns], dual[moving]]).max() > VISIBLE
        if doubtful:
            message = f"the implicit gradient of {doubtful} sample(s) is one of many, because the solution or its dual "
            warnings.warn(f"{message}is not unique. A small squared term makes it unique.", ConvergenceWarning, 2)
        return (roots.new_tensor(np.stack(results)) / roots).split([columns, len(moving) - columns], 1)


def _large(values: Tensor) -> Tensor:
    """A (B, 1) magnitude that neither one huge entry sways, nor many that are on their way to zero; 1 if all are."""
    values = values.abs()
    values = torch.where(values > 1e-12 * values.amax(1, keepdim=True), values, torch.nan)
    return values.nanquantile(0.9, 1, keepdim=True, interpolation="lower").nan_to_num(1.0)


def _derivative(prox: Callable[[Tensor, Tensor], Tensor], argument: Tensor, step: Tensor) -> Tensor:
    with torch.enable_grad():
        result = prox(argument := argument.requires_grad_(), step)
        slopes = torch.autograd.grad(result, argument, torch.ones_like(result))[0]
    return torch.where(slopes > 1e-14, slopes.clamp_max(1), 0.0)
