"""The problem as one sum Σ φᵢ(Aᵢx), in which f, g and h are alike. Its dual constraint is Σ Aᵢᴴqᵢ = 0."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import restrict
from torchpdhg.core.module import is_opaque
from torchpdhg.core.tree import Tree
from torchpdhg.functions import Function, LeastSquares, SeparableSum, SquaredL2, TotalVariation, Zero
from torchpdhg.functions.calculus import Composed
from torchpdhg.functions.indicators import Localised
from torchpdhg.operators import Block, Identity, LinearOperator
from torchpdhg.operators.prepared import prepared, range_zeros, unprepared

IDENTITY = Identity()
# A prox with this step is the projection onto the function's domain. It needs float64.
VANISHING = 1e-100


class Piece(NamedTuple):
    """function(Σⱼ blocks[j](xⱼ)), where xⱼ is part j of x, or all of it if x is a tensor."""

    function: Any
    blocks: dict[int, Any]
    # It is part `place` of "f", "g" or "h"; `inside` is the operator that was moved out of that part.
    term: str
    place: int
    inside: LinearOperator | None = None

    def __call__(self, x: Tree) -> Tensor:
        first, *rest = (block(tree.pick(x, column)) for column, block in self.blocks.items())
        return sum(rest, first)

    @property
    def is_direct(self) -> bool:
        """Whether it is a part of f as that stands, so that its prox places x."""
        return self.term == "f" and self.inside is None

    def in_double(self, like: Tree) -> "Piece":
        """For float64 inputs. A spectrum that was computed in float32 stays that coarse, so it is prepared again."""
        return self._replace(blocks={j: _in_double(block, tree.pick(like, j)) for j, block in self.blocks.items()})

    def dual(self, x: Tree, y: Tree, force: Tree, tau: Tree) -> Tensor:
        """Its share of the pair (x, y), for force = Kᴴy + ∇h(x); zero where the pair does not tell."""
        if self.term != "h" and (self.inside is None or self.inside._unitary):
            rotate = self.inside or IDENTITY
            if self.term == "g":
                return rotate(tree.pick(y, self.place))
            x, force, tau = (tree.pick(each, self.place) for each in (x, force, tau))
            return self.function.prox_conjugate(rotate(tree.divide(x, tau) - force), 1 / tau)
        image = self(x)
        return torch.zeros_like(image) if self.function.lipschitz(image) is None else self.function.gradient(image)


class _Widened(LinearOperator):
    """A user's operator, which may take only its own dtype."""

    def __init__(self, operator: LinearOperator, like: Tensor) -> None:
        super().__init__()
        self.operator, self.dtypes = operator, (like.dtype, range_zeros(operator, like).dtype)

    def forward(self, x: Tensor) -> Tensor:
        return tree.double(self.operator(x.to(self.dtypes[0])))

    def adjoint(self, y: Tensor) -> Tensor:
        return tree.double(self.operator.adjoint(y.to(self.dtypes[1])))


def _in_double(operator: LinearOperator, like: Tensor) -> LinearOperator:
    if tree.real_dtype(like) == torch.float64:
        return operator
    return _Widened(operator, like) if is_opaque(operator) else prepared(unprepared(operator), tree.double(like))


def value_of(pieces: Sequence[Piece], x: Tree) -> Tensor:
    """Σ φᵢ(Aᵢx)."""
    return torch.stack([piece.function(piece(x)) for piece in pieces]).sum(0)


def force_of(pieces: Sequence[Piece], duals: Sequence[Tensor], like: Tree) -> Tree:
    """Σ Aᵢᴴqᵢ."""
    parts = [torch.zeros_like(leaf) for leaf in tree.leaves(like)]
    for piece, dual in zip(pieces, duals, strict=True):
        for column, block in piece.blocks.items():
            parts[column] = parts[column] + restrict(block.adjoint(dual), parts[column])
    return tree.rebuild(like, parts)


def dual_of_g(pieces: Sequence[Piece], duals: Sequence[Tensor], like: Tree) -> Tree:
    """The y that goes with the pieces' duals."""
    parts = [torch.zeros_like(leaf) for leaf in tree.leaves(like)]
    for piece, dual in zip(pieces, duals, strict=True):
        if piece.term == "g":
            zeros = parts[piece.place]
            dual = dual.to(zeros.dtype.to_complex() if dual.is_complex() else tree.real_dtype(zeros))
            parts[piece.place] = zeros + restrict((piece.inside or IDENTITY).adjoint(dual), zeros)
    return tree.rebuild(like, parts)


def pieces_of(f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> list[Piece]:
    """There are none if some term couples tensors in a way of its own."""
    columns, pieces = len(tree.leaves(like)), []
    if isinstance(like, tuple) and not all(isinstance(part, Tensor) for part in like):
        return []
    rows: list[dict[int, Any]]
    if isinstance(K, Block) and K._width == columns:
        rows = [{j: block for j, block in enumerate(row) if block is not None} for row in K.rows]
    else:
        rows = [{j: K} for j in range(columns)] if columns == 1 or type(K) is Identity else []
    own: list[dict[int, Any]] = [{j: IDENTITY} for j in range(columns)]
    for term, function, operators in [("g", g, rows), ("f", f, own), ("h", h, own)]:
        if function is None or type(function) is Zero:
            continue
        functions = list(function.functions) if type(function) is SeparableSum else [function]
        if len(functions) != len(operators):
            return []
        for place, (part, blocks) in enumerate(zip(functions, operators, strict=True)):
            if (piece := _opened(Piece(part, blocks, term, place), like)) is None:
                return []
            pieces += [piece] * (type(part) is not Zero)
    return pieces


def _opened(piece: Piece, like: Tree) -> Piece | None:
    """With any operator inside the function moved out."""
    function = piece.function
    column, block = next(iter(piece.blocks.items()))
    image = range_zeros(block, tree.pick(like, column))
    if not isinstance(image, Tensor):
        return None
    inside: Any
    if type(function) is Localised:
        return _opened(piece._replace(function=function.function), like)
    if type(function) is LeastSquares:
        inside, weight = function.operator, function._weight(image)
        image = range_zeros(inside, image)
        if not isinstance(image, Tensor) or function._target(image).dtype != image.dtype:
            return None
        function = SquaredL2(function.target, tree.spread(weight, image))
    elif type(function) is TotalVariation:
        function, inside = function._norm(image), function.differences
    elif type(function) is Composed:
        function, inside = function.function, function.operator
    else:
        return piece
    blocks = {j: inside if type(each) is Identity else inside @ each for j, each in piece.blocks.items()}
    inside = inside if piece.inside is None else inside @ piece.inside
    return _opened(piece._replace(function=function, blocks=blocks, inside=inside), like)
