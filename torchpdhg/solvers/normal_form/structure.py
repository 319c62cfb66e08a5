"""What methods, steps and the certificate may know of a problem in normal form."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.module import parts_of
from torchpdhg.core.tree import Tree
from torchpdhg.functions import (
    KL,
    Box,
    Conjugate,
    Function,
    HalfSpace,
    Huber,
    LeastSquares,
    SeparableSum,
    Simplex,
    SquaredL2,
    Zero,
)
from torchpdhg.functions.calculus import Wrapper
from torchpdhg.functions.norms import GroupNorm
from torchpdhg.operators import (
    Block,
    Custom,
    Gradient,
    Identity,
    LinearOperator,
    Matrix,
    SecondDifference,
    StationaryWavelet,
    Wavelet,
)
from torchpdhg.operators.block import SecondOrder
from torchpdhg.operators.prepared import unprepared

CURVED = (SquaredL2, LeastSquares, Huber, KL)
CONSTRAINING = (Box, Conjugate, HalfSpace, KL, Simplex)
BESIDE_MATRICES = (Matrix, Identity, Gradient, SecondDifference)
SPATIAL = (Gradient, SecondDifference, StationaryWavelet, Wavelet)


class Structure(NamedTuple):
    has_f: bool
    has_g: bool
    # The weight of f, if f is a squared distance and that is one positive number.
    distance_weight: float | None
    # K is a gradient, so steps towards the prox of g(K·) are cheap.
    differences: bool
    # K is TGV's operator, and neither f nor h looks at its vector field.
    second_order: bool
    # Whether the operators are matrices, or simple ones beside them, whose entries then set diagonal steps; and
    # whether K holds a matrix anywhere.
    by_entries: bool
    holds_matrix: bool
    # Whether every matrix is the same for all samples.
    shared_matrices: bool
    # h, if it is a least-squares term, whose operator then counts among those.
    fit: LeastSquares | None
    # Whether f or g is curved anywhere. If neither is, the problem is like a linear program.
    curved: bool
    # Whether a regularizer takes differences or wavelets, as for an image or a signal, and no matrix gives units.
    images: bool
    # Whether no term is ever negative, and whether g holds a constraint.
    nonnegative: bool
    constrained: bool
    # Whether every function is the library's, with no code of a user's.
    own: bool
    # An operator's adjoint is not claimed to match, so no gap holds.
    unmatched: bool
    # The functions of the variable's blocks and of the dual's, which may each have a step of their own, and the
    # operator between each pair that has one.
    primal: list[Function]
    dual: list[Function]
    entries: list[tuple[int, int, LinearOperator]]

    def small_shared_matrix(self, operator: LinearOperator) -> Matrix | None:
        plain = unprepared(operator)
        return plain if self.shared_matrices and isinstance(plain, Matrix) and plain._is_small() else None

    @property
    def may_have_no_solution(self) -> bool:
        return self.constrained or not self.nonnegative


def structure_of(f: Any, g: Any, K: Any, h: Function | None) -> Structure:
    parts = [part for term in (f, g) for part in parts_of(term)]
    primal, dual, entries = [f], [g], [(0, 0, K)]
    if isinstance(K, Block) and _splits(f, K._width) and _splits(g, K._height):
        primal, dual = ([*term.functions] if count > 1 else [term] for term, count in ((f, K._width), (g, K._height)))
        entries = K._entries()
    squares = isinstance(f, SquaredL2)
    every, blocks = [*parts, *parts_of(K), *parts_of(h)], [unprepared(block) for _, _, block in entries]
    blocks += [unprepared(h.operator)] if isinstance(h, LeastSquares) else []
    simple = all(isinstance(block, BESIDE_MATRICES) for block in blocks) and type(K) is not Gradient
    by_entries = simple and any(isinstance(b, Matrix) for b in blocks) and (h is None or isinstance(h, LeastSquares))
    return Structure(
        has_f=not all(type(part) is Zero for part in (f.functions if type(f) is SeparableSum else [f])),
        has_g=not isinstance(g, Zero),
        distance_weight=f.weight if squares and not isinstance(f.weight, Tensor) and f.weight > 0 else None,
        differences=type(K) is Gradient,
        second_order=type(K) is SecondOrder and all(term is None or _ignores_field(term) for term in (f, h)),
        by_entries=by_entries,
        holds_matrix=any(isinstance(part, Matrix) for part in parts_of(K)),
        shared_matrices=all(part.matrix.ndim == 2 for part in every if isinstance(part, Matrix)),
        fit=h if isinstance(h, LeastSquares) else None,
        curved=any(isinstance(part, CURVED) for part in parts),
        images=any(isinstance(part, SPATIAL) for part in every) and not by_entries,
        nonnegative=all(term._nonnegative for term in (f, g, h) if term is not None),
        constrained=any(isinstance(part, CONSTRAINING) for part in parts_of(g)),
        own=all(
            type(p).__module__.startswith("torchpdhg.") and not p._wraps_callable
            for p in every
            if isinstance(p, Function)
        ),
        unmatched=any(isinstance(part, Custom) and not part.check for part in every),
        primal=primal,
        dual=dual,
        entries=entries,
    )


def _ignores_field(term: Function) -> bool:
    return type(term) is SeparableSum and type(term.functions[1]) is Zero


def _splits(function: Function, blocks: int) -> bool:
    return blocks == 1 or isinstance(function, SeparableSum)


def usable_step(f: Function, step: Tree) -> Tree:
    """The largest step below the diagonal `step` that is constant over the entries that f's prox couples."""
    if isinstance(f, SeparableSum):
        return f._each(usable_step, step)
    if isinstance(f, Wrapper):
        return usable_step(f.function, step)
    if f._separable:
        return step
    if isinstance(f, GroupNorm) or (isinstance(f, Simplex) and f.dim is not None):
        axes = f._axes(step) if isinstance(f, GroupNorm) else (f.dim,)
        return step.amin(axes, keepdim=True) if axes else step
    least = torch.stack([leaf.reshape(len(leaf), -1).amin(1) for leaf in tree.leaves(step)]).amin(0)
    return tree.apply(lambda leaf: tree.spread(least, leaf), step)
