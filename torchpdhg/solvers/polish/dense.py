"""A sum of pieces as min φ(Ax), on real float64 vectors, and its form with a dense matrix for each sample."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.functions import Function
from torchpdhg.solvers.analysis.pieces import Piece, flattened, unflattened

EQUILIBRATIONS = 30


class System:
    """φ, and what Newton steps need of its matrix. `like` has an argument for each piece's function."""

    def __init__(self, pieces: Sequence[Piece], like: tuple[Tensor, ...]) -> None:
        self.functions, self.like = [piece.function for piece in pieces], like
        self.lengths = [count_reals(part) for part in like]
        self._last_steps: tuple[Any, Any] = (None, None)

    def image(self, x: Tensor, power: int = 0) -> Tensor:
        """Ax; with a `power` of 1 or 2, that power of the entries' magnitudes stands for A."""
        raise NotImplementedError

    def adjoint(self, duals: Tensor, power: int = 0) -> Tensor:
        raise NotImplementedError

    def linearised(
        self, point: Tensor, sigma: Tensor, tau: Tensor, rhs: Tensor
    ) -> tuple[Tensor, Callable[..., Tensor]]:
        """(AᵀΣJA + 1/τ)⁻¹·rhs and the map ΣJA, for J the Jacobian of `prox_conjugate` at the point."""
        raise NotImplementedError

    def _row_steps(self) -> Tensor:
        """The squares of factors that equilibrate the rows."""
        raise NotImplementedError

    def values(self, point: Tensor) -> Tensor:
        """The value of each piece, as (B, pieces)."""
        return torch.stack([f(part) for f, part in zip(self.functions, unflattened(point, self.like), strict=True)], 1)

    def conjugate(self, duals: Tensor) -> Tensor:
        parts = zip(self.functions, unflattened(duals, self.like), strict=True)
        return torch.stack([f.conjugate(part) for f, part in parts]).sum(0)

    def _steps(self, step: Tensor) -> list[Tensor]:
        if step is not self._last_steps[0]:
            parts = unflattened(step, self.like)
            self._last_steps = step, [f.usable_step(part.real) for f, part in zip(self.functions, parts, strict=True)]
        return self._last_steps[1]

    def _each(self, name: str, point: Tensor, step: Tensor) -> Tensor:
        triples = zip(self.functions, unflattened(point, self.like), self._steps(step), strict=True)
        return flattened(tuple(getattr(f, name)(part, size) for f, part, size in triples))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._each("prox", x, step)

    def prox_conjugate(self, y: Tensor, step: Tensor) -> Tensor:
        return self._each("prox_conjugate", y, step)

    def equilibrated(self) -> tuple[Tensor, Tensor]:
        """T and Σ that give the columns of Σ^½ A T^½ a length of 1, and its rows equal lengths where φ allows."""
        sigma = self._row_steps()
        steps = [step.expand(like.shape) for step, like in zip(self._steps(sigma), self.like, strict=True)]
        sigma = flattened(
            tuple(s * (1 + 1j) if like.is_complex() else s for s, like in zip(steps, self.like, strict=True))
        )
        return _inverse(self.adjoint(sigma, 2)), sigma


class Dense(System):
    """Column j of its matrix is the pieces' image of the j-th variable of `basis`."""

    def __init__(self, pieces: Sequence[Piece], basis: Iterable[Tree]) -> None:
        columns = []
        for variable in basis:
            columns.append(flattened(like := tuple(piece(variable) for piece in pieces)))
        super().__init__(pieces, like)
        self._powers = (matrix := torch.stack(columns, 2)), matrix.abs(), matrix.square()

    def image(self, x: Tensor, power: int = 0) -> Tensor:
        return _times(self._powers[power], x)

    def adjoint(self, duals: Tensor, power: int = 0) -> Tensor:
        return (duals[:, None] @ self._powers[power])[:, 0]

    def _row_steps(self) -> Tensor:
        sigma = torch.ones_like(self._powers[0][:, :, 0])
        for _ in range(min(EQUILIBRATIONS, self._powers[0].shape[2])):
            sigma = _inverse(self.image(_inverse(self.adjoint(sigma, 2)), 2))
            sigma = sigma / sigma.amax(1, keepdim=True)
        return sigma

    def linearised(
        self, point: Tensor, sigma: Tensor, tau: Tensor, rhs: Tensor
    ) -> tuple[Tensor, Callable[..., Tensor]]:
        products, matrix = [], self._powers[0]
        parts = point.split(self.lengths, 1), matrix.split(self.lengths, 1)
        for f, like, size, part, rows in zip(self.functions, self.like, self._steps(sigma), *parts, strict=True):
            # J is symmetric.
            vjp = torch.func.vjp(partial(flat_prox_conjugate, f, like, size), part)[1]
            if f.traits.separable and not like.is_complex():
                products.append(vjp(torch.ones_like(part))[0][:, :, None] * rows)
            else:
                products.append(torch.vmap(vjp, 2, 2)(rows)[0])
        response = sigma[:, :, None] * torch.cat(products, 1)
        return _solved(matrix.mT @ response, 1 / tau, rhs), partial(_times, response)


def _times(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x[:, :, None])[:, :, 0]


def flat_prox_conjugate(function: Function, like: Tensor, step: Tensor, vector: Tensor) -> Tensor:
    return flattened(function.prox_conjugate(unflattened(vector, like), step))


def _inverse(sums: Tensor) -> Tensor:
    """1/sums. An empty row or column gets the largest of the others, so that it does not hold its group back."""
    inverse = torch.where(sums > 1e-24 * sums.amax(1, keepdim=True), 1 / sums, 0.0)
    largest = inverse.amax(1, keepdim=True)
    return torch.where(inverse > 0, inverse, torch.where(largest > 0, largest, 1.0))


def _solved(gram: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
    """(gram + diagonal)⁻¹·rhs, with enough added to the diagonal that rounding leaves it positive definite."""
    entries = gram.diagonal(dim1=1, dim2=2)
    entries += diagonal + 4 * rhs.shape[1] ** 0.5 * tree.eps(rhs) * entries
    factor, failed = torch.linalg.cholesky_ex(gram)
    result = torch.cholesky_solve(rhs[:, :, None], factor)[:, :, 0]
    return tree.where(failed == 0, result, rhs / entries).nan_to_num(0.0, 0.0, 0.0)
