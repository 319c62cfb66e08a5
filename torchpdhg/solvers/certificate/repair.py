"""A true duality gap for a data term beside a regularizer, from duals that miss their constraint.

What the duals leave of Σ Aᵢᴴqᵢ = 0 is handed to the regularizer, whose operator can be inverted outright, apart from
a flat remainder that the data terms take. All duals then shrink until they are back in their domains.
"""

import math
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import conjugate_gradients
from torchpdhg.core.tree import Tree
from torchpdhg.functions import KL, Function, SquaredL2
from torchpdhg.functions.calculus import Translated
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.operators import Gradient, Identity, SymmetrisedGradient
from torchpdhg.operators.prepared import unprepared
from torchpdhg.solvers.normal_form.lifts import Lift, lift_of, lift_second_order, periodic_lift
from torchpdhg.solvers.normal_form.pieces import Piece, force_of
from torchpdhg.solvers.normal_form.simplify import factored

MOST_FLAT_STEPS = 12


class Repair(NamedTuple):
    pieces: list[Piece]
    # The regularizer is piece `first`, or for TGV pieces 0 and 1.
    first: int
    lift: Lift
    second_order: bool

    @property
    def others(self) -> list[int]:
        return [i for i in range(len(self.pieces)) if not self.first <= i <= self.first + self.second_order]

    def gap(self, x: Tree, duals: list[Tensor], near: bool = True) -> tuple[Tensor, list[Tensor]]:
        """A bound on the objective's error at x, NaN if none results, and the duals that prove it.

        `near` says that the duals nearly meet their constraint.
        """
        pieces, duals, image = self.pieces, list(duals), tree.first(x)
        if self.second_order:
            bends = pieces[1].blocks[1]
            duals[0] = bends.adjoint(duals[1])
        excess = tree.first(force_of(pieces, duals, x))
        taker = next((i for i in self.others if _takes_any_force(pieces[i])), None)
        if taker is not None and self.second_order and near:
            duals[taker], left = duals[taker] - excess, tree.filled(x, 0.0)
        else:
            excess = self._levelled(image, duals, excess)
            flat = self.lift.flat_part(excess)
            change, left = self.lift.solve(excess - flat), tree.norm(flat) * tree.norm(image)
            if not self.second_order:
                duals[self.first] = duals[self.first] - change
            else:
                periodic = pieces[0].blocks[0].boundary == "periodic"
                duals[1] = duals[1] - (change if periodic else lift_second_order(change, pieces[0].blocks[0]))
                duals[0] = bends.adjoint(duals[1])
        shrink = reduce(torch.minimum, [p.function._dual_shrink(q) for p, q in zip(pieces, duals, strict=True)])
        duals = [tree.scale(dual, shrink) for dual in duals]
        gap = left
        for piece, dual in zip(pieces, duals, strict=True):
            gap = gap + piece.function.conjugate(dual) + _less_product(piece.function, piece(x), dual)
        return torch.where(gap.isfinite(), gap.clamp_min(0), math.nan), duals

    def _levelled(self, image: Tensor, duals: list[Tensor], excess: Tensor) -> Tensor:
        """Move the data terms' duals until the excess has no flat part, and return the new excess."""
        chosen = [i for i in self.others if _is_data(self.pieces[i].function) and set(self.pieces[i].blocks) == {0}]
        if not chosen or self.lift.coefficients == 0:
            return excess
        data = [self.pieces[i] for i in chosen]
        last: dict[str, Any] = {}

        def response(level: Tensor) -> Tensor:
            last["changes"] = [_where_it_counts(piece.function, piece(level)) for piece in data]
            last["force"] = force_of(data, last["changes"], image)
            return self.lift.flat_part(last["force"])

        unknowns = self.lift.coefficients * math.prod(image.shape[1 : -self.lift.ndim])
        wanted = self.lift.flat_part(excess)
        # With one unknown the first direction is the answer, which spares applying the operators twice.
        level = wanted if unknowns == 1 else conjugate_gradients(response, wanted, None, MOST_FLAT_STEPS, 1e-6)
        length = tree.ratio(tree.dot(level, wanted), tree.dot(level, response(level)))
        for index, change in zip(chosen, last["changes"], strict=True):
            duals[index] = tree.add_scaled(duals[index], length, change, -1)
        return tree.add_scaled(excess, length, last["force"], -1)


def _less_product(function: Function, value: Tensor, dual: Tensor) -> Tensor:
    return function(value) - tree.dot(dual, value)


def repair_of(pieces: list[Piece]) -> Repair | None:
    """None unless some piece is a norm after an operator that can be inverted."""
    if _opens_with_tgv(pieces):
        slopes, bends = pieces[0].blocks[0], pieces[1].blocks[1]
        lift: Any = periodic_lift(bends @ slopes, slopes.ndim) if slopes.boundary == "periodic" else lift_of(slopes)
        return Repair(pieces, 0, lift, True)
    if any(set(piece.blocks) != {0} for piece in pieces):
        return None
    norms = [(i, lift_of(piece.blocks[0])) for i, piece in enumerate(pieces) if isinstance(piece.function, GroupNorm)]
    found = [Repair(pieces, index, lift, False) for index, lift in norms if lift is not None]
    # Where a unitary operator stands beside differences, it is these that make the problem one of images.
    return max(found, key=lambda repair: repair.lift.coefficients, default=None)


def _opens_with_tgv(pieces: list[Piece]) -> bool:
    """Whether the first two are norms of ∇x − w and of Ew, and no other holds w."""
    if [set(piece.blocks) for piece in pieces] != [{0, 1}, {1}, *[{0}] * (len(pieces) - 2)]:
        return False
    slopes, bends = pieces[0].blocks[0], unprepared(pieces[1].blocks[1])
    factor, plain = factored(unprepared(pieces[0].blocks[1]))
    kinds = type(slopes), factor, type(plain), type(bends)
    norms = all(isinstance(piece.function, GroupNorm) for piece in pieces[:2])
    return (
        norms and kinds == (Gradient, -1, Identity, SymmetrisedGradient) and bends.extra_repr() == slopes.extra_repr()
    )


def _is_data(function: Function) -> bool:
    return type(function) in (SquaredL2, KL) or (
        type(function) is Translated and isinstance(function.function, GroupNorm)
    )


def _takes_any_force(piece: Piece) -> bool:
    plain = type(piece.function) is SquaredL2 and not isinstance(piece.function.weight, Tensor)
    return plain and piece.function.weight > 0 and set(piece.blocks) == {0} and type(piece.blocks[0]) is Identity


def _where_it_counts(function: Any, change: Tensor) -> Tensor:
    """Zero where the function ignores its argument, since there its dual must stay zero."""
    inner = function.function if type(function) is Translated else function
    weight = inner._held("weight", change) if hasattr(inner, "weight") else None
    return change * (weight > 0) if isinstance(weight, Tensor) else change
