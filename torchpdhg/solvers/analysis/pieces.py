"""The objective f(x) + g(Kx) + h(x) rewritten as one sum of "pieces" Σ φᵢ(Aᵢx). Its dual constraint is Σ Aᵢᴴqᵢ = 0."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.linalg import restrict
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.functions import Function
from torchpdhg.operators import Identity, LinearOperator
from torchpdhg.operators.base import make_range_zeros
from torchpdhg.operators.simplify import compose, extract_entries, is_identity, widen_operator

IDENTITY = Identity()
# A prox with this step is the projection onto the function's domain. It needs float64.
VANISHING = 1e-100


class Piece(NamedTuple):
    """One summand φ(Σⱼ Aⱼxⱼ) of the objective: a function φ, and a linear operator Aⱼ for each tensor xⱼ it uses."""

    function: Any
    blocks: dict[int, Any]
    # It is part `place` of "f", "g" or "h"; `inside` is the operator that was moved out of that part.
    term: str
    place: int
    inside: LinearOperator = IDENTITY

    def __call__(self, x: Tree) -> Tensor:
        """Apply this summand's linear operator to x, giving the argument Aᵢx of its function."""
        first, *rest = (block(tree.pick(x, column)) for column, block in self.blocks.items())
        return sum(rest, first)

    @property
    def is_direct(self) -> bool:
        """Whether this summand is a term of f with no linear operator inside, so that its prox acts directly on x."""
        return self.term == "f" and is_identity(self.inside)

    def make_zeros(self, like: Tree) -> Tree:
        column, block = next(iter(self.blocks.items()))
        return make_range_zeros(block, tree.pick(like, column))

    def widen(self, like: Tree) -> "Piece":
        """Return a copy of this summand whose operators take float64 inputs."""
        return self._replace(blocks={j: widen_operator(block, tree.pick(like, j)) for j, block in self.blocks.items()})

    def find_dual(self, x: Tree, y: Tree, gradient: Tree, tau: Tree) -> Tensor:
        """Recover this summand's dual variable qᵢ from the iterates (x, y), given gradient = Kᴴy + ∇h(x).

        It is zero where they do not determine it.
        """
        if self.term != "h" and self.inside.traits.unitary:
            if self.term == "g":
                return self.inside(tree.pick(y, self.place))
            x, gradient, tau = (tree.pick(each, self.place) for each in (x, gradient, tau))
            return self.function.prox_conjugate(self.inside(tree.divide(x, tau) - gradient), 1 / tau)
        image = self(x)
        return torch.zeros_like(image) if self.function.lipschitz(image) is None else self.function.gradient(image)


def evaluate_pieces(pieces: Sequence[Piece], x: Tree) -> Tensor:
    """Evaluate the objective Σ φᵢ(Aᵢx) for each sample."""
    return torch.stack([piece.function(piece(x)) for piece in pieces]).sum(0)


def sum_adjoints(pieces: Sequence[Piece], duals: Sequence[Tensor], like: Tree) -> Tree:
    """Compute Σ Aᵢᴴqᵢ over the summands' operators Aᵢ and dual variables qᵢ, which is zero at a solution."""
    likes, sums = tree.leaves(like), dict[int, Tensor]()
    for piece, dual in zip(pieces, duals, strict=True):
        for column, block in piece.blocks.items():
            term = restrict(block.adjoint(dual), likes[column])
            sums[column] = sums[column] + term if column in sums else term.to(torch.result_type(term, likes[column]))
    return tree.rebuild(like, [sums[n] if n in sums else torch.zeros_like(leaf) for n, leaf in enumerate(likes)])


def assemble_dual(pieces: Sequence[Piece], duals: Sequence[Tensor], like: Tree) -> Tree:
    """Assemble the dual variable y of g(Kx) from the dual variables of the objective's summands."""
    parts = [torch.zeros_like(leaf) for leaf in tree.leaves(like)]
    for piece, dual in zip(pieces, duals, strict=True):
        if piece.term == "g":
            zeros = parts[piece.place]
            dual = dual.to(zeros.dtype.to_complex() if dual.is_complex() else tree.real_dtype(zeros))
            parts[piece.place] = zeros + restrict(piece.inside.adjoint(dual), zeros)
    return tree.rebuild(like, parts)


def cast_like(value: Tree, like: Tree) -> Tree:
    """Cast each tensor in a tensor or tuple `value` to the dtype of its counterpart in `like`."""
    return tree.apply(lambda leaf, other: leaf.to(other.dtype), value, like)


def flatten(value: Tree) -> Tensor:
    """Flatten and concatenate a tensor or tuple of tensors into one real (B, entries) matrix."""
    parts = [torch.view_as_real(leaf.resolve_conj()) if leaf.is_complex() else leaf for leaf in tree.leaves(value)]
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def unflatten(vector: Tensor, like: Tree) -> Tree:
    def leaf(part: Tensor, like: Tensor) -> Tensor:
        return (torch.complex(part[:, ::2], part[:, 1::2]) if like.is_complex() else part).reshape(-1, *like.shape[1:])

    likes = tree.leaves(like)
    return tree.rebuild(like, map(leaf, vector.split([count_reals(each) for each in likes], 1), likes))


def assemble_matrix(pieces: Sequence[Piece], like: Tree) -> Any:
    """Stack the summands' linear operators into one SciPy COO matrix, or return None if their entries are unknown."""
    from scipy import sparse

    parts, found, height = tree.leaves(like), [], 0
    starts = np.cumsum([0, *map(count_reals, parts)])
    for piece in pieces:
        for column, block in piece.blocks.items():
            if (entries := extract_entries(widen_operator(block, parts[column]), tree.double(parts[column]))) is None:
                return None
            found.append((entries.data, entries.row + np.int64(height), entries.col + starts[column]))
        height += entries.shape[0]
    values, rows, columns = map(np.concatenate, zip(*found, strict=True))
    kept = values != 0
    return sparse.coo_array((values[kept], (rows[kept], columns[kept])), (height, int(starts[-1])))


def list_pieces(f: Function, g: Function, K: LinearOperator, h: Function | None, like: Tree) -> list[Piece]:
    """Split f(x) + g(Kx) + h(x) into summands φᵢ(Aᵢx), or return an empty list if it cannot be split.

    That happens when a term couples several tensors in a way of its own.
    """
    columns, pieces, blocks = len(tree.leaves(like)), [], K.as_blocks()
    if isinstance(like, tuple) and not all(isinstance(part, Tensor) for part in like):
        return []
    own: list[dict[int, Any]] = [{j: IDENTITY} for j in range(columns)]
    rows = [{j: block for j, block in enumerate(row) if block is not None} for row in blocks]
    rows = rows if len(blocks[0]) == columns else own if is_identity(K) else []
    for term, function, operators in [("g", g, rows), ("f", f, own), ("h", h, own)]:
        if function is None or function.traits.zero:
            continue
        if len(functions := function.as_sum()) != len(operators):
            return []
        for place, (part, row) in enumerate(zip(functions, operators, strict=True)):
            if (piece := _decompose(Piece(part, row, term, place), like)) is None:
                return []
            pieces += [piece] * (not part.traits.zero)
    return pieces


def _decompose(piece: Piece, like: Tree) -> Piece | None:
    """Rewrite a summand (φ∘B)(Ax) as φ(BAx), or return None if the resulting φ has no known conjugate."""
    if not isinstance(image := piece.make_zeros(like), Tensor):
        return None
    if (composition := piece.function.as_composition(image)) is None:
        # A least-squares term that keeps its operator has no conjugate.
        return None if piece.function.traits.quadratic and not piece.function.traits.separable else piece
    function, inside = composition
    blocks = {j: compose(inside, block) for j, block in piece.blocks.items()}
    return _decompose(piece._replace(function=function, blocks=blocks, inside=compose(inside, piece.inside)), like)
