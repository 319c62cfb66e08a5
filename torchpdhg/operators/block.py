"""Operators between tuples of variables."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.linalg import largest_eigenvalue
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Traits, traits_of
from torchpdhg.operators.gradient import Gradient, SymmetrisedGradient
from torchpdhg.operators.pointwise import Identity


class Block(LinearOperator):
    """A block matrix: `rows[i][j]` maps variable j to result i, and `None` is a zero block.

    It takes and returns tuples, except that a single row or column stands for a bare tensor.

    >>> from torchpdhg.operators import Identity
    >>> Block([[Identity(), 2 * Identity()]])((torch.ones(1, 2), torch.ones(1, 2)))
    tensor([[3., 3.]])
    """

    def __init__(self, rows: Sequence[Sequence[LinearOperator | None]]) -> None:
        super().__init__()
        if not rows or any(len(row) != len(rows[0]) for row in rows):
            raise ValueError("rows must be non-empty and of equal length; write None for a zero block")
        present = [[block is not None for block in row] for row in rows]
        if not all(any(line) for line in [*present, *zip(*present, strict=True)]):
            raise ValueError("every row and column of a block matrix needs an operator; drop the empty one")
        blocks = [block for row in rows for block in row if block is not None]
        if not all(isinstance(block, LinearOperator) for block in blocks):
            raise TypeError("blocks must be operators; wrap a tensor in Matrix and a function in Custom")
        self._height, self._width = len(rows), len(rows[0])
        self._places = [(i, j) for i, row in enumerate(present) for j, there in enumerate(row) if there]
        self.blocks = nn.ModuleList(blocks)

    @property
    def traits(self) -> Traits:
        return traits_of(*self.blocks)

    @property
    def rows(self) -> list[list[LinearOperator | None]]:
        grid: list[list[LinearOperator | None]] = [[None] * self._width for _ in range(self._height)]
        for i, j, block in self._entries():
            grid[i][j] = block
        return grid

    def as_blocks(self) -> list[list[LinearOperator | None]]:
        return self.rows

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        parts = self._columns(like)
        return self._with(blocks=nn.ModuleList(b.select_samples(index, parts[j]) for _, j, b in self._entries()))

    def _entries(self) -> list[tuple[int, int, LinearOperator]]:
        return [(i, j, block) for (i, j), block in zip(self._places, self.blocks, strict=True)]  # type: ignore[misc]

    def _columns(self, x: Tree) -> tuple[Tree, ...]:
        return _parts(x, self._width)

    def forward(self, x: Tree) -> Tree:
        parts = self._columns(x)
        return _gather([(i, block(parts[j])) for i, j, block in self._entries()], self._height)

    def adjoint(self, y: Tree) -> Tree:
        parts = _parts(y, self._height)
        return _gather([(j, block.adjoint(parts[i])) for i, j, block in self._entries()], self._width)

    def norm_bound(self, like: Tree | None) -> Tensor | None:
        parts = (None,) * self._width if like is None else _parts(like, self._width)
        norms = {(i, j): block.norm(parts[j]) for i, j, block in self._entries()}
        table = norm_table(norms, self._height, self._width)
        return largest_eigenvalue(table.mT @ table).sqrt()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return Block([[None if b is None else b.entry_magnitudes(power) for b in row] for row in self.rows])


class Stack(Block):
    """x ↦ (K₁x, K₂x, …)."""

    def __init__(self, *operators: LinearOperator) -> None:
        super().__init__([[operator] for operator in operators])

    @property
    def operators(self) -> list[LinearOperator]:
        return [block for _, _, block in self._entries()]


class SecondOrder(Block):
    """TGV's operator: (x, w) ↦ (∇x − w, Ew), with E the symmetrised gradient."""

    def __init__(self, ndim: int = 2, boundary: str = "neumann", spacing: Sequence[float] | None = None) -> None:
        gradient = Gradient(ndim, boundary, spacing)
        super().__init__([[gradient, -Identity()], [None, SymmetrisedGradient(ndim, boundary, spacing)]])
        self.ndim, self.boundary, self.spacing = ndim, boundary, gradient.spacing

    @property
    def traits(self) -> Traits:
        return traits_of(spatial_axes=self.ndim, gradient_order=2)


def norm_table(norms: dict[tuple[int, int], Tensor], height: int, width: int) -> Tensor:
    """The blocks' norms as a (…, height, width) tensor."""
    zero = torch.zeros_like(reduce(torch.add, norms.values()))
    cells = [zero + norms.get((i, j), 0.0) for i in range(height) for j in range(width)]
    return torch.stack(cells, -1).unflatten(-1, (height, width))


def _parts(x: Tree, count: int) -> tuple[Tree, ...]:
    if count == 1:
        return (x,)
    if not isinstance(x, tuple) or len(x) != count:
        raise ValueError(f"this block operator takes a tuple of {count} variables, but got {tree.shapes(x)}")
    return x


def _gather(terms: list[tuple[int, Tree]], count: int) -> Tree:
    sums = tuple(reduce(tree.add, [term for at, term in terms if at == index]) for index in range(count))
    return sums[0] if count == 1 else sums
