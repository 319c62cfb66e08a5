"""A sum of pieces as min φ(Ax), with a dense float64 matrix for each sample and real vectors."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, length_of
from torchpdhg.functions import Function
from torchpdhg.solvers.analysis.pieces import Piece

EQUILIBRATIONS = 30


def flattened(value: Tree) -> Tensor:
    parts = [torch.view_as_real(leaf.resolve_conj()) if leaf.is_complex() else leaf for leaf in tree.leaves(value)]
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def unflattened(vector: Tensor, like: Tree) -> Tree:
    def leaf(part: Tensor, like: Tensor) -> Tensor:
        return (torch.complex(part[:, ::2], part[:, 1::2]) if like.is_complex() else part).reshape(-1, *like.shape[1:])

    likes = tree.leaves(like)
    return tree.rebuild(like, map(leaf, vector.split([length_of(each) for each in likes], 1), likes))


class Dense:
    """φ, and its matrix. Column j is the pieces' image of the j-th variable of `basis`."""

    def __init__(self, pieces: Sequence[Piece], basis: Iterable[Tree]) -> None:
        self.functions, columns = [piece.function for piece in pieces], []
        for variable in basis:
            self.like = tuple(piece(variable) for piece in pieces)
            columns.append(flattened(self.like))
        self.matrix = torch.stack(columns, 2)
        self.lengths = [length_of(like) for like in self.like]
        self._last_steps: tuple[Any, Any] = (None, None)

    def image(self, x: Tensor) -> Tensor:
        return (self.matrix @ x[:, :, None])[:, :, 0]

    def adjoint(self, duals: Tensor) -> Tensor:
        return (duals[:, None] @ self.matrix)[:, 0]

    def values(self, point: Tensor) -> Tensor:
        """The value of each piece, as (B, pieces)."""
        return torch.stack([f(part) for f, part in zip(self.functions, unflattened(point, self.like), strict=True)], 1)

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

    def jacobian_times_matrix(self, point: Tensor, step: Tensor) -> Tensor:
        """JA, for J the Jacobian of `prox_conjugate` at the point, which is symmetric."""
        products = []
        parts = point.split(self.lengths, 1), self.matrix.split(self.lengths, 1)
        for f, like, size, part, rows in zip(self.functions, self.like, self._steps(step), *parts, strict=True):
            vjp = torch.func.vjp(partial(_flat_prox_conjugate, f, like, size), part)[1]
            if f.traits.separable and not like.is_complex():
                products.append(vjp(torch.ones_like(part))[0][:, :, None] * rows)
            else:
                products.append(torch.vmap(vjp, 2, 2)(rows)[0])
        return torch.cat(products, 1)

    def equilibrated(self) -> tuple[Tensor, Tensor]:
        """T and Σ that give the columns of Σ^½ A T^½ a length of 1, and its rows equal lengths where φ allows."""
        squares = self.matrix.square()
        sigma = torch.ones_like(squares[:, :, 0])
        for _ in range(min(EQUILIBRATIONS, squares.shape[2])):
            sigma = _inverse((squares @ _inverse((sigma[:, None] @ squares)[:, 0])[:, :, None])[:, :, 0])
            sigma = sigma / sigma.amax(1, keepdim=True)
        steps = [step.expand(like.shape) for step, like in zip(self._steps(sigma), self.like, strict=True)]
        sigma = flattened(
            tuple(s * (1 + 1j) if like.is_complex() else s for s, like in zip(steps, self.like, strict=True))
        )
        return _inverse((sigma[:, None] @ squares)[:, 0]), sigma


def _flat_prox_conjugate(function: Function, like: Tensor, step: Tensor, vector: Tensor) -> Tensor:
    return flattened(function.prox_conjugate(unflattened(vector, like), step))


def _inverse(sums: Tensor) -> Tensor:
    """1/sums. An empty row or column gets the largest of the others, so that it does not hold its group back."""
    inverse = torch.where(sums > 1e-24 * sums.amax(1, keepdim=True), 1 / sums, 0.0)
    largest = inverse.amax(1, keepdim=True)
    return torch.where(inverse > 0, inverse, torch.where(largest > 0, largest, 1.0))
