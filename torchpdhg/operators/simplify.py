"""Rewriting an operator as the plainest one that is equal to it, and recognising the ones that have a fast path."""

import math
from typing import Any

from torch import Tensor, nn

from torchpdhg.core.inheritance import kind_of
from torchpdhg.core.module import parts_of
from torchpdhg.operators.base import Adjoint, Composition, LinearOperator, Multiple
from torchpdhg.operators.block import Block, SecondOrder
from torchpdhg.operators.gradient import Gradient, SymmetrisedGradient
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.pointwise import Identity
from torchpdhg.operators.prepared import unprepared


def is_identity(K: LinearOperator) -> bool:
    return kind_of(K) is Identity


def compose(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    """outer @ inner, with no identity left in it."""
    return inner if is_identity(outer) else outer if is_identity(inner) else outer @ inner


def factored(K: Any) -> tuple[float, LinearOperator]:
    """A real number, and the plainest operator whose multiple by it is K."""
    kind = kind_of(K)
    if kind is Multiple and isinstance(K.factor, (int, float)) and 0 < abs(K.factor) < math.inf:
        factor, inner = factored(K.operator)
        return factor * K.factor, inner
    if kind is Adjoint:
        factor, inner = factored(K.operator)
        return factor, inner if is_identity(inner) else inner.H
    if kind is Composition:
        (first, outer), (second, inner) = factored(K.outer), factored(K.inner)
        return first * second, compose(outer, inner)
    if kind is Block and K._height == K._width == 1:
        return factored(K.blocks[0])
    return 1.0, K


def plain_operator(K: Any) -> LinearOperator:
    factor, inner = factored(K)
    if kind_of(inner) is Block:
        inner = Block([[block and plain_operator(block) for block in row] for row in inner.as_blocks()])
    return inner if factor == 1 else inner * factor


def second_order_of(rows: list[list[Any]]) -> SecondOrder | None:
    """TGV's operator, if these are its two rows of blocks."""
    if [[block is not None for block in row] for row in rows] != [[True, True], [False, True]]:
        return None
    slopes, (factor, plain), bends = rows[0][0], factored(unprepared(rows[0][1])), unprepared(rows[1][1])
    if (kind_of(slopes), factor, kind_of(plain), kind_of(bends)) != (Gradient, -1, Identity, SymmetrisedGradient):
        return None
    geometry, other = ((each.ndim, each.boundary, each.spacing) for each in (slopes, bends))
    return SecondOrder(*geometry) if geometry == other else None  # type: ignore[arg-type]


def small_shared_matrix(K: LinearOperator, *terms: nn.Module | None) -> Tensor | None:
    """The entries of K, if it is a small dense matrix and no matrix in the terms differs between the samples."""
    plain: Any = unprepared(K)
    shared = all(part.matrix.ndim == 2 for term in terms for part in parts_of(term) if isinstance(part, Matrix))
    return plain.matrix if shared and kind_of(plain) is Matrix and plain._is_small() else None
