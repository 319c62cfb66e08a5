"""A true duality gap for a data term beside a regularizer, from duals that miss their constraint Σ Aᵢᴴqᵢ = 0.

The regularizer's dual absorbs the violation through a pseudo-inverse. The data terms absorb the part of it that lies in
the regularizer's null space. All duals are then scaled until they are back in their conjugates' domains.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import solve_cg
from torchpdhg.core.slabs import Slab
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.base import is_zero
from torchpdhg.operators.fourier import apply_periodic_pseudo_inverse
from torchpdhg.operators.gradient import integrate_second_order
from torchpdhg.operators.simplify import is_identity, match_second_order
from torchpdhg.solvers.analysis.pieces import Piece, adjoint_sum
from torchpdhg.solvers.analysis.pseudo_inverse import PseudoInverse, pseudo_inverse_of

MOST_NULL_STEPS = 12


class Repair(NamedTuple):
    pieces: list[Piece]
    # The regularizer is piece `first`, or for TGV pieces 0 and 1.
    first: int
    inverse: PseudoInverse
    second_order: bool
    # Those of the problem.
    slabs: Sequence[Slab] = ()

    @property
    def others(self) -> list[int]:
        """The pieces that are not the regularizer."""
        return [i for i in range(len(self.pieces)) if not self.first <= i <= self.first + self.second_order]

    def gap(self, x: Tree, duals: list[Tensor], near: bool = True) -> tuple[Tensor, Iterator[Tensor]]:
        """A bound on the objective's error at x, NaN if none results, and the duals that prove it.

        `near` says that the duals nearly meet their constraint.
        """
        pieces, duals, image = self.pieces, list(duals), tree.first(x)
        if self.second_order:
            bends = pieces[1].blocks[1]
            duals[0] = bends.adjoint(duals[1])
        excess = tree.first(adjoint_sum(pieces, duals, x))
        taker = next((i for i in self.others if self.second_order and _takes_any_dual(pieces[i], image)), None)
        if taker is not None and near:
            duals[taker], gap = duals[taker] - excess, tree.fill(x, 0.0)
        else:
            excess = self._without_null_part(image, duals, excess)
            left = self.inverse.null_part(excess)
            excess, gap = excess - left, tree.norm(left) * tree.norm(image)
            change = self.inverse.solve(excess)
            del excess
            if self.slabs:
                duals[self.first] = change.neg_().add_(duals[self.first])
            elif not self.second_order:
                duals[self.first] = duals[self.first] - change
            else:
                periodic = pieces[0].blocks[0].boundary == "periodic"
                duals[1] = duals[1] - (change if periodic else integrate_second_order(change, pieces[0].blocks[0]))
                duals[0] = bends.adjoint(duals[1])
        scaling = reduce(torch.minimum, [piece.function.dual_scaling(dual) for piece, dual, _ in self._parts(duals)])
        for piece, dual, slab in self._parts(duals):
            value = piece(x) if slab is None else slab.inner(piece(slab.outer(x)))
            gap = gap + fenchel_young(piece.function, value, tree.scale(dual, scaling))
        proof = (tree.scale(dual, scaling) for dual in duals)
        return torch.where(gap.isfinite(), gap.clamp_min(0), math.nan), proof

    def _parts(self, duals: list[Tensor]) -> Iterator[tuple[Piece, Tensor, Slab | None]]:
        """Each piece and its dual; those of f and g for each slab, if there are any."""
        for piece, dual in zip(self.pieces, duals, strict=True):
            if self.slabs and piece.term != "h":
                yield from ((piece, slab.of(dual), slab) for slab in self.slabs)
            else:
                yield piece, dual, None

    def _without_null_part(self, image: Tensor, duals: list[Tensor], excess: Tensor) -> Tensor:
        """Move the data terms' duals until the excess has no part in the null space, and return the new excess."""
        inverse, pieces = self.inverse, self.pieces
        chosen = [i for i in self.others if set(pieces[i].blocks) == {0} and _is_data(pieces[i], image)]
        if not chosen or inverse.coefficients == 0:
            return excess
        data = [pieces[i] for i in chosen]
        last: dict[str, Any] = {}

        def response(level: Tensor) -> Tensor:
            last["changes"] = [_where_it_counts(piece.function, piece(level)) for piece in data]
            last["sum"] = adjoint_sum(data, last["changes"], image)
            return inverse.null_part(last["sum"])

        unknowns, wanted = inverse.coefficients * math.prod(image.shape[1 : -inverse.ndim]), inverse.null_part(excess)
        # With one unknown the first direction is the answer, which spares applying the operators twice.
        level = wanted if unknowns == 1 else solve_cg(response, wanted, None, MOST_NULL_STEPS, 1e-6)
        length = tree.ratio(tree.dot(level, wanted), tree.dot(level, response(level)))
        for index, change in zip(chosen, last["changes"], strict=True):
            duals[index] = tree.add_scaled(duals[index], length, change, -1)
        return tree.add_scaled(excess, length, last["sum"], -1)


def fenchel_young(function: Function, value: Tensor, dual: Tensor) -> Tensor:
    """φ(u) + φ*(q) − ⟨q, u⟩, which is never negative."""
    return function.conjugate(dual) + (function(value) - tree.dot(dual, value))


def repair_of(pieces: list[Piece], like: Tree) -> Repair | None:
    """None unless some piece is a regularizer after an operator that has a pseudo-inverse."""
    rows = [[piece.blocks.get(j) for j in (0, 1)] for piece in pieces[:2] if _is_regularizer(piece, like)]
    if all(set(piece.blocks) == {0} for piece in pieces[2:]) and (K := match_second_order(rows)) is not None:
        slopes, bends = pieces[0].blocks[0], pieces[1].blocks[1]
        solve = partial(apply_periodic_pseudo_inverse, bends @ slopes, K.ndim) if K.boundary == "periodic" else None
        return Repair(pieces, 0, PseudoInverse(solve or slopes.adjoint_pseudo_inverse, K.ndim, 1), True)
    if any(set(piece.blocks) != {0} for piece in pieces):
        return None
    inverses = [(i, pseudo_inverse_of(p.blocks[0])) for i, p in enumerate(pieces) if _is_regularizer(p, like)]
    found = [Repair(pieces, index, inverse, False) for index, inverse in inverses if inverse is not None]
    # Where a unitary operator stands beside differences, it is these that make the problem one of images.
    return max(found, key=lambda r: (r.inverse.coefficients, pieces[r.first].function.traits.norm), default=None)


def _is_affine(piece: Piece, like: Tree) -> bool:
    """An affine function has one dual only, so it can absorb nothing."""
    return not piece.function.traits.curved and is_zero(piece.function.lipschitz(piece.range_zeros(like)))


def _is_regularizer(piece: Piece, like: Tree) -> bool:
    traits = piece.function.traits
    return traits.norm or not (traits.curved or traits.constraint or _is_affine(piece, like))


def _is_data(piece: Piece, like: Tree) -> bool:
    traits = piece.function.traits
    return not traits.norm and (traits.curved or not (traits.constraint or _is_affine(piece, like)))


def _is_strongly_convex(function: Function, like: Tensor) -> bool:
    return not isinstance(convexity := function.strong_convexity(like), Tensor) and convexity > 0


def _takes_any_dual(piece: Piece, image: Tensor) -> bool:
    """Whether it is a function of the image itself whose conjugate is finite everywhere."""
    return is_identity(piece.blocks.get(0)) and _is_strongly_convex(piece.function, image)  # type: ignore[arg-type]


def _where_it_counts(function: Function, change: Tensor) -> Tensor:
    """`change`, with zeros where the function ignores its argument, since there its dual must stay zero."""
    if _is_strongly_convex(function, change):
        return change
    try:
        return change * (function.prox_conjugate(torch.full_like(change, math.pi / 10), 1.0) != 0)
    except NotImplementedError:
        return change
