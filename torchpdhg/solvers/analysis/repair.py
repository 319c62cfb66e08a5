"""Making nearly feasible dual variables satisfy Σ Aᵢᴴqᵢ = 0, so that they give a valid duality gap.

It serves a data term beside a regularizer. The regularizer's dual absorbs the violation through a pseudo-inverse. The
data terms absorb the part of it that lies in the regularizer's null space. All duals are then scaled until they are
back in their conjugates' domains.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.slabs import Slab
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function
from torchpdhg.functions.base import is_zero
from torchpdhg.kernels.codegen import fuse
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.operators.fourier import apply_periodic_pseudo_inverse
from torchpdhg.operators.gradient import integrate_second_order
from torchpdhg.operators.simplify import is_identity, match_second_order
from torchpdhg.solvers.analysis.pieces import Piece, sum_adjoints

# The most steps of conjugate gradients on the null space.
MOST_NULL_STEPS = 12


class PseudoInverse(NamedTuple):
    """The pseudo-inverse of Aᴴ, for the operator A of a regularizer, and the null space of A."""

    # r ↦ the least q with Aᴴq = r, for an r orthogonal to the null space.
    solve: Callable[[Tensor], Tensor]
    # The null space holds the polynomials with this many coefficients over the last `ndim` axes.
    ndim: int
    coefficients: int

    @property
    def null_space(self) -> "NullSpace":
        return NullSpace(self.ndim, self.coefficients)


class NullSpace(NamedTuple):
    """The polynomials with so many coefficients over the last `ndim` axes, which a regularizer ignores."""

    ndim: int
    coefficients: int

    def project(self, x: Tensor) -> Tensor:
        """Project x onto the null space of the regularizer's operator."""
        return self.expand(self.fit(x), x) if self.coefficients else x.new_zeros(()).expand_as(x)

    def fit(self, x: Tensor) -> Tensor:
        """Fit a constant, or a linear ramp if the regularizer ignores ramps, to x; return the mean or (mean, slope)."""
        level = x.mean(tuple(range(-self.ndim, 0)), keepdim=True)
        if self.coefficients == 1:
            return level
        slope = (x * (ramp := _make_ramp(x))).sum(-1, keepdim=True) / ramp.square().sum().clamp_min(0.5)
        return torch.cat([level, slope], -1)

    def expand(self, coefficients: Tensor, like: Tensor) -> Tensor:
        level = coefficients[..., :1].expand_as(like)
        return level if self.coefficients == 1 else level + coefficients[..., 1:] * _make_ramp(like)

    @fuse
    def split(self, excess: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """Return `excess` without its part in this space, and a bound on that part's product with `image`."""
        left = self.project(excess)
        return excess - left, tree.norm(left) * tree.norm(image)

    @fuse
    def cancel(self, level: Tensor, wanted: Tensor, total: Tensor, values: Tree, changes: Tree) -> Tree:
        """Subtract from `values` the multiple of `changes` for which `total` has the part `wanted` along `level`."""
        length = tree.ratio(tree.dot(level, wanted), tree.dot(level, self.project(total)))
        return tree.add_scaled(values, length, changes, -1)


def _make_ramp(x: Tensor) -> Tensor:
    return torch.arange(x.shape[-1], dtype=tree.real_dtype(x), device=x.device) - (x.shape[-1] - 1) / 2


class Repair(NamedTuple):
    """A correction that makes dual variables satisfy Σ Aᵢᴴqᵢ = 0, so that the duality gap is finite."""

    pieces: list[Piece]
    # The regularizer is piece `first`, or for TGV pieces 0 and 1.
    first: int
    # The pseudo-inverse of the regularizer's operator, which gives the correction.
    inverse: PseudoInverse
    second_order: bool
    # The slabs of a large volume, in which the gap is then summed.
    slabs: Sequence[Slab] = ()

    @property
    def others(self) -> list[int]:
        """The indices of the objective's summands other than the regularizer."""
        return [i for i in range(len(self.pieces)) if not self.first <= i <= self.first + self.second_order]

    def bound_gap(self, x: Tree, duals: list[Tensor], near: bool = True) -> tuple[Tensor, Iterator[Tensor]]:
        """Make the dual variables feasible, and return the duality gap at x together with those feasible duals.

        The gap is NaN where no bound holds. `near` says that the duals nearly meet their constraint.
        """
        pieces, duals, image = self.pieces, list(duals), tree.first(x)
        if self.second_order:
            bends = pieces[1].blocks[1]
            duals[0] = bends.adjoint(duals[1])
        excess = tree.first(sum_adjoints(pieces, duals, x))
        taker = next((i for i in self.others if self.second_order and _has_finite_conjugate(pieces[i], image)), None)
        if taker is not None and near:
            duals[taker], gap = duals[taker] - excess, tree.fill(x, 0.0)
        else:
            excess = self._remove_null_part(image, duals, excess)
            excess, gap = self.inverse.null_space.split(excess, image)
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
        parts = list(self._list_parts(duals))
        scaling = reduce(torch.minimum, [piece.function.dual_scaling(dual) for piece, dual, _ in parts])
        for piece, dual, slab in parts:
            value = piece(x) if slab is None else slab.trim(piece(slab.cut_wide(x)))
            gap = _add_gap(gap, piece.function, value, dual, scaling)
        proof = (tree.scale(dual, scaling) for dual in duals)
        return tidy_gap(gap), proof

    def _list_parts(self, duals: list[Tensor]) -> Iterator[tuple[Piece, Tensor, Slab | None]]:
        """Yield each of the objective's summands with its dual variable, in slabs for a large volume."""
        for piece, dual in zip(self.pieces, duals, strict=True):
            if self.slabs and piece.term != "h":
                yield from ((piece, slab.cut(dual), slab) for slab in self.slabs)
            else:
                yield piece, dual, None

    def _remove_null_part(self, image: Tensor, duals: list[Tensor], excess: Tensor) -> Tensor:
        """Adjust the data terms' duals until Σ Aᵢᴴqᵢ is orthogonal to the regularizer's null space.

        `excess` is that sum before the adjustment, and the result is the sum after it.
        """
        inverse, pieces = self.inverse.null_space, self.pieces
        chosen = [i for i in self.others if set(pieces[i].blocks) == {0} and _is_data(pieces[i], image)]
        if not chosen or inverse.coefficients == 0:
            return excess
        data = [pieces[i] for i in chosen]

        def respond(level: Tensor) -> tuple[list[Tensor], Tensor]:
            changes = [_mask_ignored(piece.function, piece(level)) for piece in data]
            return changes, sum_adjoints(data, changes, image)

        unknowns, wanted = inverse.coefficients * math.prod(image.shape[1 : -inverse.ndim]), inverse.project(excess)
        # With one unknown the first direction is the answer, which spares applying the operators twice.
        level = wanted
        if unknowns > 1:
            level = solve_cg(lambda v: inverse.project(respond(v)[1]), wanted, None, MOST_NULL_STEPS, 1e-6)
        changes, total = respond(level)
        excess, *moved = inverse.cancel(level, wanted, total, (excess, *[duals[i] for i in chosen]), (total, *changes))
        for index, dual in zip(chosen, moved, strict=True):
            duals[index] = dual
        return excess


@fuse
def _add_gap(gap: Tensor, function: Function, value: Tensor, dual: Tensor, scaling: Tensor) -> Tensor:
    return gap + compute_fenchel_gap(function, value, tree.scale(dual, scaling))


@fuse
def tidy_gap(gap: Tensor) -> Tensor:
    """Make a duality gap zero where rounding has made it negative, and NaN where it is not finite."""
    return torch.where(gap.isfinite(), gap.clamp_min(0), math.nan)


def compute_fenchel_gap(function: Function, value: Tensor, dual: Tensor) -> Tensor:
    """Compute the Fenchel-Young gap φ(u) + φ*(q) − ⟨q, u⟩ of a function, which is never negative."""
    return function.conjugate(dual) + (function(value) - tree.dot(dual, value))


def match_repair(pieces: list[Piece], like: Tree) -> Repair | None:
    """Find a way to make duals satisfy Σ Aᵢᴴqᵢ = 0, or None if no regularizer's operator has a pseudo-inverse."""
    rows = [[piece.blocks.get(j) for j in (0, 1)] for piece in pieces[:2] if _is_regularizer(piece, like)]
    if all(set(piece.blocks) == {0} for piece in pieces[2:]) and (K := match_second_order(rows)) is not None:
        slopes, bends = pieces[0].blocks[0], pieces[1].blocks[1]
        solve = partial(apply_periodic_pseudo_inverse, bends @ slopes, K.ndim) if K.boundary == "periodic" else None
        return Repair(pieces, 0, PseudoInverse(solve or slopes.adjoint_pseudo_inverse, K.ndim, 1), True)
    if any(set(piece.blocks) != {0} for piece in pieces):
        return None
    found = []
    for index, piece in enumerate(pieces):
        A = piece.blocks[0]
        if (A.traits.unitary or A.traits.null_space) and _is_regularizer(piece, like):
            inverse = PseudoInverse(A.adjoint_pseudo_inverse, A.traits.spatial_axes, A.traits.null_space)
            found.append(Repair(pieces, index, inverse, False))
    # Where a unitary operator stands beside differences, it is these that make the problem one of images.
    return max(found, key=lambda r: (r.inverse.coefficients, pieces[r.first].function.traits.norm), default=None)


def _is_affine(piece: Piece, like: Tree) -> bool:
    """Whether a summand's function is affine, so that its dual variable is fixed and cannot be adjusted."""
    return not piece.function.traits.curved and is_zero(piece.function.lipschitz(piece.make_zeros(like)))


def _is_regularizer(piece: Piece, like: Tree) -> bool:
    traits = piece.function.traits
    return traits.norm or not (traits.curved or traits.constraint or _is_affine(piece, like))


def _is_data(piece: Piece, like: Tree) -> bool:
    traits = piece.function.traits
    return not traits.norm and (traits.curved or not (traits.constraint or _is_affine(piece, like)))


def _is_strongly_convex(function: Function, like: Tensor) -> bool:
    return not isinstance(convexity := function.strong_convexity(like), Tensor) and convexity > 0


def _has_finite_conjugate(piece: Piece, image: Tensor) -> bool:
    """Whether a summand acts directly on the image and is strongly convex, so its conjugate is finite everywhere."""
    return is_identity(piece.blocks.get(0)) and _is_strongly_convex(piece.function, image)  # type: ignore[arg-type]


def _mask_ignored(function: Function, change: Tensor) -> Tensor:
    """Return `change`, a correction to a function's dual variable, zeroed at the entries that the function ignores."""
    # The dual variable must stay 0 at an ignored entry.
    if _is_strongly_convex(function, change):
        return change
    try:
        return change * (function.prox_conjugate(torch.full_like(change, math.pi / 10), 1.0) != 0)
    except NotImplementedError:
        return change
