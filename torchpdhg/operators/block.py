"""Operators assembled from several others: block matrices, one operator per sample, and one per distributed rank."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.constants import get_constant
from torchpdhg.core.devices import is_recorded
from torchpdhg.core.linalg import bound_largest_eigenvalue
from torchpdhg.core.ranks import Ranks
from torchpdhg.core.tree import Tree
from torchpdhg.operators.base import LinearOperator, Traits, Wrapper, make_range_zeros, make_traits
from torchpdhg.operators.elementary import Identity
from torchpdhg.operators.gradient import Gradient, SymmetrisedGradient


class Block(LinearOperator):
    """A block matrix of operators: `rows[i][j]` maps input j to output i, and `None` is a zero block.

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
        return make_traits(*self.blocks)

    @property
    def rows(self) -> list[list[LinearOperator | None]]:
        grid: list[list[LinearOperator | None]] = [[None] * self._width for _ in range(self._height)]
        for i, j, block in self._list_blocks():
            grid[i][j] = block
        return grid

    def as_blocks(self) -> list[list[LinearOperator | None]]:
        return self.rows

    def _map_blocks(self, change: Callable[[LinearOperator, Any], LinearOperator], like: Tree = None) -> "Block":
        """Return a block matrix with each block replaced by `change(block, x)`, x being its column's part of `like`."""
        parts = _unpack(like, self._width)
        return Block([[b and change(b, part) for b, part in zip(row, parts, strict=True)] for row in self.rows])

    def select_samples(self, index: Tensor, like: Tree) -> LinearOperator:
        return self._replace(blocks=self._map_blocks(lambda block, x: block.select_samples(index, x), like).blocks)

    def _list_blocks(self) -> list[tuple[int, int, LinearOperator]]:
        return [(i, j, block) for (i, j), block in zip(self._places, self.blocks, strict=True)]  # type: ignore[misc]

    def forward(self, x: Tree) -> Tree:
        parts = _unpack(x, self._width)
        return _sum_by_place([(i, block(parts[j])) for i, j, block in self._list_blocks()], self._height)

    def adjoint(self, y: Tree) -> Tree:
        parts = _unpack(y, self._height)
        return _sum_by_place([(j, block.adjoint(parts[i])) for i, j, block in self._list_blocks()], self._width)

    def norm_bound(self, like: Tree | None) -> Tensor | None:
        parts = _unpack(like, self._width)
        norms = {(i, j): block.norm(parts[j]) for i, j, block in self._list_blocks()}
        table = tabulate_norms(norms, self._height, self._width)
        return bound_largest_eigenvalue(table.mT @ table).sqrt()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self._map_blocks(lambda block, _: block.entry_magnitudes(power))


class Stack(Block):
    """A vertical stack of operators that all take the same input: x ↦ (K₁x, K₂x, …)."""

    def __init__(self, *operators: LinearOperator) -> None:
        super().__init__([[operator] for operator in operators])

    @property
    def operators(self) -> list[LinearOperator]:
        return [block for _, _, block in self._list_blocks()]


class SecondOrder(Block):
    """The operator of total generalised variation: (x, w) ↦ (∇x − w, Ew), with E the symmetrised gradient."""

    def __init__(self, ndim: int = 2, boundary: str = "neumann", spacing: Sequence[float] | None = None) -> None:
        gradient = Gradient(ndim, boundary, spacing)
        super().__init__([[gradient, -Identity()], [None, SymmetrisedGradient(ndim, boundary, spacing)]])
        self.ndim, self.boundary, self.spacing = ndim, boundary, gradient.spacing

    @property
    def traits(self) -> Traits:
        return make_traits(spatial_axes=self.ndim, gradient_order=2)

    def _make_range_zeros(self, x: Tree) -> Tree:
        image, field = _unpack(x, 2)
        slopes = make_range_zeros(Gradient(self.ndim), image)
        if (field.shape, field.dtype) != (slopes.shape, slopes.dtype):
            return super()._make_range_zeros(x)
        return slopes, slopes[:, :1].expand(-1, self.ndim * (self.ndim + 1) // 2, *slopes.shape[2:])


def tabulate_norms(norms: dict[tuple[int, int], Tensor], height: int, width: int) -> Tensor:
    """Arrange the norms of a block matrix's blocks as a (…, height, width) tensor, with 0 for a missing block."""
    zero = torch.zeros_like(reduce(torch.add, norms.values()))
    cells = [zero + norms.get((i, j), 0.0) for i in range(height) for j in range(width)]
    return torch.stack(cells, -1).unflatten(-1, (height, width))


def _unpack(x: Tree, count: int) -> tuple[Tree, ...]:
    if count == 1 or x is None:
        return (x,) * count
    if not isinstance(x, tuple) or len(x) != count:
        raise ValueError(f"this block operator takes a tuple of {count} variables, but got {tree.shapes(x)}")
    return x


def _sum_by_place(terms: list[tuple[int, Tree]], count: int) -> Tree:
    return tree.join([reduce(tree.add, [term for at, term in terms if at == index]) for index in range(count)])


class PerSample(LinearOperator):
    """A linear operator that applies a different one of several operators to each sample of a batch.

    Sample b gets `operators[owners[b]]`. The operators hold no per-sample data, and must agree in shapes and spectra.
    """

    def __init__(self, operators: Sequence[LinearOperator], owners: Sequence[int]) -> None:
        super().__init__()
        self.operators: Any = nn.ModuleList(operators)
        self.owners, self.traits = list(owners), make_traits(*operators)

    def get_operator(self, sample: int) -> Any:
        return self.operators[self.owners[sample]]

    def simplify(self) -> Any:
        """Return the single operator if all samples share one, and otherwise this `PerSample` itself."""
        return self.operators[0] if len(self.operators) == 1 else self

    def convert(self, change: Callable[[Any], LinearOperator]) -> "PerSample":
        """Return a copy of this per-sample operator with `change` applied to each operator that it holds."""
        return PerSample([change(operator) for operator in self.operators], self.owners)

    def select(self, index: Tensor | slice) -> "PerSample":
        """Restrict this per-sample operator to the samples at `index`, dropping the operators that they do not use."""
        if isinstance(index, slice):
            owners = self.owners[index]
        else:
            owners = [self.owners[n] for n in index.tolist()] if len(self.operators) > 1 else [0] * len(index)
        places = {owner: place for place, owner in enumerate(sorted(set(owners)))}
        return PerSample([self.operators[owner] for owner in places], [places[owner] for owner in owners])

    def map_groups(self, call: Callable[[Any, Tensor], Tensor], batch: Tensor) -> Tensor:
        """Run `call(operator, samples)` on each group of samples that share an operator, and reassemble the batch."""
        if len(self.operators) == 1:
            return call(self.operators[0], batch)
        order = get_constant(tuple(self.owners), batch, torch.int64).argsort(stable=True)
        sizes = [self.owners.count(owner) for owner in range(len(self.operators))]
        groups = zip(self.operators, order.split(sizes), strict=True)
        return torch.cat([call(operator, batch[samples]) for operator, samples in groups])[order.argsort()]

    def forward(self, x: Tensor) -> Tensor:
        return self.map_groups(lambda operator, own: operator(own), x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.map_groups(lambda operator, own: operator.adjoint(own), y)

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return self.convert(lambda operator: operator.specialised_for(like))

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self.select(index)

    def norm_bound(self, like: Tensor | None) -> Tensor:
        return torch.stack([operator.norm(like) for operator in self.operators]).max()

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return self.convert(lambda operator: operator.entry_magnitudes(power))

    def normal_spectrum(self, like: Tensor) -> Tensor | None:
        return self.get_operator(0).normal_spectrum(like)

    def split_measurements(self, y: Tensor) -> list[tuple[LinearOperator, Any]]:
        subsets = zip(*(operator.split_measurements(y) for operator in self.operators), strict=True)
        return [(PerSample([block for block, _ in pairs], self.owners), pairs[0][1]) for pairs in subsets]


def as_per_sample(operator: LinearOperator, batch: int) -> PerSample:
    """Wrap one operator as a `PerSample` (an operator for each of `batch` samples), unless it is one already."""
    return operator if isinstance(operator, PerSample) else PerSample([operator], [0] * batch)


class Distributed(Wrapper):
    """A stacked operator x ↦ (A₁x, A₂x, …) in which each process applies one block, and the outputs are all-gathered.

    All ranks hold the whole x and the whole result, so a solver runs alike in each. `whole` is the operator that the
    blocks make up, if it is known; it gives the norm and the spectrum.
    """

    def __init__(
        self, block: LinearOperator, ranks: Ranks, axis: int, lengths: Sequence[int], whole: Any = None
    ) -> None:
        super().__init__(block)
        self.ranks, self.axis, self.lengths, self.whole = ranks, axis, lengths, whole
        # The solver's choices follow from these, and must be the same in all ranks.
        self.traits = Traits(whole is not None and whole.traits.self_contained, cheap_normal=whole is None)

    def forward(self, x: Tensor) -> Tensor:
        return self.ranks.join(self.operator(self.ranks.share(x)), self.axis, self.lengths)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.ranks.sum_parts(self.operator.adjoint(self.ranks.split(y, self.axis, self.lengths)))

    def normal(self, x: Tensor) -> Tensor:
        return self.ranks.sum_parts(self.operator.normal(self.ranks.share(x)))

    def norm_bound(self, like: Tree | None) -> Tensor | float | None:
        return None if self.whole is None else self.whole.norm_bound(like)

    def normal_spectrum(self, like: Tree) -> Tensor | None:
        return None if self.whole is None else self.whole.normal_spectrum(like)


def gather_shards(y: Any, ranks: Ranks, axis: int, name: str, first: int) -> tuple[Tensor, list[int]]:
    """All-gather a `DTensor` into a full tensor on every rank, and return it with the lengths of its shards.

    The axes before `first` must not be sharded.
    """
    if axis < first:
        raise ValueError(f"{name} is sharded by samples, which are independent; pass {name}.to_local()")
    shard = y.to_local()
    ranks.require_same(**{name: (y.shape, y.dtype, is_recorded(y))})
    lengths = ranks.gather(shard.shape[axis])
    if not all(lengths):
        raise ValueError(f"rank {lengths.index(0)} holds none of {name}; use fewer ranks")
    return ranks.join(shard, axis, lengths), lengths
