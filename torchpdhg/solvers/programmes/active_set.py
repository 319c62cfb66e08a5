"""Implicit gradients of a linear or quadratic programme, from one sparse linear system on its active set.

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
from torchpdhg.solvers.analysis.pieces import Piece, flatten, sum_adjoints, unflatten
from torchpdhg.solvers.polish.systems import plan_elimination
from torchpdhg.solvers.programmes.programme import Programme
from torchpdhg.solvers.solution import ConvergenceWarning

# An entry counts as held at a bound or a kink if it is this near to being so, beside its terms.
NEAR = 1e-7
# The system is factorised with this added to its diagonal, if that takes at most so many operations.
SHIFT, MOST_WORK = 1e-9, 2e10
# An entry of a null vector, or of what a solve leaves of the cotangent, counts from this size on.
VISIBLE = 1e-4


class _System:
    """One sample's sparse linear system for implicit differentiation, restricted to entries not at a bound or kink."""

    def __init__(self, skew: Any, slopes: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        self.kept, self.factors = slopes > 0, None
        self.matrix = skew[self.kept][:, self.kept] + sparse.diags_array(1 / slopes[self.kept] - 1)
        if (size := self.matrix.shape[0]) and (size**3 / 3 <= MOST_WORK or self._is_sparse()):
            self.factors = splu((self.matrix + SHIFT * sparse.eye_array(size)).tocsc())

    def _is_sparse(self) -> bool:
        elimination = plan_elimination(self.matrix, MOST_WORK)
        return elimination is not None and elimination.order is not None

    def _split(self, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Solve the adjoint linear system for `rhs` in the least-squares sense, and return (solution, residual).

        The residual lies in the null space. Both are zero outside the system's entries.
        """
        from scipy.sparse.linalg import lsmr

        own, result = rhs[self.kept], np.zeros((2, len(rhs)))
        solution = np.zeros_like(own)
        if self.factors is not None:
            for _ in range(4):
                solution += self.factors.solve(own - self.matrix @ solution)
        elif own.any():
            solution = lsmr(self.matrix, own, atol=1e-13, btol=1e-13, conlim=0, maxiter=20 * len(own))[0]
        result[:, self.kept] = solution, own - self.matrix @ solution
        return result[0], result[1]

    def solve(self, rhs: np.ndarray) -> tuple[np.ndarray, bool]:
        """Solve the system in the least-squares sense, and say whether that solution is exact."""
        solution, rest = self._split(rhs)
        exact = abs(rest).max() <= VISIBLE * abs(rhs).max()
        return self._split(rhs - rest)[0] if rest.any() else solution, exact

    def find_null_vector(self) -> np.ndarray:
        return self._split(np.random.default_rng(0).standard_normal(len(self.kept)))[1]


class ActiveSet(NamedTuple):
    """A linear or quadratic programme's solution, with the set of its entries that lie at a bound or a kink."""

    problem: Programme
    point: tuple[Tensor, Tensor]
    steps: tuple[Tensor, Tensor]
    # What is added to the argument of each prox, which puts it on the held side of a kink that it is near.
    nudges: tuple[Tensor, Tensor]
    # D and E there, and on the other side.
    held: Tensor
    free: Tensor

    @staticmethod
    def find(problem: Programme, x: Tensor, y: Tensor) -> "ActiveSet":
        (a, b), K, magnitudes = problem.scales, problem.K, problem.K.entry_magnitudes(1)
        weight = _measure_size(y / b) / _measure_size(x / a)
        tau, sigma = a**2 / weight, b**2 * weight
        sides = [
            (problem.f.prox, x - tau * K.adjoint(y), tau, x.abs() + tau * magnitudes.adjoint(y.abs()), a, -1),
            (problem.g.prox_conjugate, y + sigma * K(x), sigma, y.abs() + sigma * magnitudes(x.abs()), b, 1),
        ]
        nudges, held, free = [], [], []
        for prox, argument, step, size, scale, sign in sides:
            near = NEAR * (size + scale * _measure_size(size / scale))
            below, above = (_differentiate(prox, argument + side * near, step) for side in (-1, 1))
            up = sign * above > sign * below
            nudges.append(torch.where(up, near, -near))
            held.append(torch.where(up, above, below))
            free.append(torch.where(up, below, above))
        return ActiveSet(problem, (x, y), (tau, sigma), (nudges[0], nudges[1]), torch.cat(held, 1), torch.cat(free, 1))

    def iterate(self) -> tuple[Tensor, Tensor]:
        """Apply one PDHG iteration at the solution, using the caller's own functions so that autograd reaches them."""
        source, direct, rows, shift = self.problem.source
        (x, y), (tau, sigma), like = self.point, self.steps, tree.double(source.like)
        rows, variable = [piece.widen(source.like) for piece in rows], unflatten(x + shift, like)
        images = tuple(piece(variable) for piece in rows)
        descent = x + shift - tau * flatten(sum_adjoints(rows, unflatten(y, images), like)) + self.nudges[0]
        parts, steps = (tree.leaves(unflatten(each, like)) for each in (descent, tau))
        for piece in direct:
            parts[piece.place] = piece.function.prox(parts[piece.place], steps[piece.place])
        ascent = (unflatten(each, images) for each in (y + sigma * flatten(images) + self.nudges[1], sigma))
        duals = tuple(piece.function.prox_conjugate(*each) for piece, *each in zip(rows, *ascent, strict=True))
        return flatten(tuple(parts)), flatten(duals)

    def _find_moving(self) -> np.ndarray:
        """Return a mask of the entries of x and y whose bounds, kinks or constraint-matrix rows require a gradient."""
        source, direct, rows, _ = self.problem.source

        def mark_moving(piece: Piece | None, like: Tensor) -> np.ndarray:
            table = piece and tabulate_function(piece.function, like)
            kinked = table and torch.as_tensor((table.smoothing == 0) & (table.least < table.most)).any()
            held = [*table[:2], table.centre if kinked else None] if table else []
            held += [tensor for block in (piece.blocks.values() if piece else ()) for tensor in list_tensors(block)]
            return np.full(like[0].numel(), any(getattr(each, "requires_grad", False) for each in held))

        own = {piece.place: piece for piece in direct}
        with torch.enable_grad():
            parts = [mark_moving(own.get(place), leaf) for place, leaf in enumerate(tree.leaves(source.like))]
            return np.concatenate(parts + [mark_moving(piece, piece.make_zeros(source.like)) for piece in rows])

    def invert(self, cotangent: Tree) -> Tree:
        """Solve the adjoint system for a cotangent of the solution, and warn if the gradient is not unique.

        The result is the cotangent of `iterate`.
        """
        from scipy import sparse

        (a, b), columns, roots = self.problem.scales, self.point[0].shape[1], torch.cat(self.steps, 1).sqrt()
        matrix = sparse.diags_array(b[0].cpu().numpy()) @ self.problem.entries @ sparse.diags_array(a[0].cpu().numpy())
        skew, moving = sparse.block_array([[None, -matrix.T], [matrix, None]], format="csr"), self._find_moving()
        arrays = (each.cpu().numpy() for each in (torch.cat(cotangent, 1) * roots, self.held, self.free))
        results, doubtful = [], 0
        for rhs, held, free in zip(*arrays, strict=True):
            if not rhs.any():
                results.append(rhs)
                continue
            solution, exact = (system := _System(skew, held)).solve(rhs)
            results.append(np.where(system.kept, solution / np.where(system.kept, held, 1), rhs - skew @ solution))
            null = system.find_null_vector()
            primal = null if (held == free).all() else _System(skew, free).find_null_vector()
            # Another dual matters only where it would price something that takes a gradient.
            dual = np.r_[(skew @ null)[:columns], null[columns:]]
            doubtful += not exact or abs(np.r_[primal[:columns], dual[moving]]).max() > VISIBLE
        if doubtful:
            message = f"the implicit gradient of {doubtful} sample(s) is one of many, because the solution or its dual "
            warnings.warn(f"{message}is not unique. A small squared term makes it unique.", ConvergenceWarning, 2)
        return (roots.new_tensor(np.stack(results)) / roots).split([columns, len(moving) - columns], 1)


def _measure_size(values: Tensor) -> Tensor:
    """Estimate each sample's typical magnitude as the 90th percentile of its non-negligible entries, or 1 if none.

    Neither a huge entry nor vanishing ones sway it. The result is (B, 1).
    """
    values = values.abs()
    values = torch.where(values > 1e-12 * values.amax(1, keepdim=True), values, torch.nan)
    return values.nanquantile(0.9, 1, keepdim=True, interpolation="lower").nan_to_num(1.0)


def _differentiate(prox: Callable[[Tensor, Tensor], Tensor], argument: Tensor, step: Tensor) -> Tensor:
    with torch.enable_grad():
        result = prox(argument := argument.requires_grad_(), step)
        slopes = torch.autograd.grad(result, argument, torch.ones_like(result))[0]
    return torch.where(slopes > 1e-14, slopes.clamp_max(1), 0.0)
