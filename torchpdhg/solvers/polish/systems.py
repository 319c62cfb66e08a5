"""A problem as min φ(Ax) on real float64 vectors, with a dense or a sparse A, and the factorisations that it needs."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.tree import Tree, count_reals
from torchpdhg.functions import Function
from torchpdhg.solvers.analysis.pieces import Piece, assemble_matrix, flatten, unflatten
from torchpdhg.solvers.steps import equilibrate, equilibrate_sparse

# A dense factorisation does this many of SuperLU's operations in the time of one.
DENSE_SPEED = 30
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
# The most rounds of equilibrating a dense matrix.
EQUILIBRATIONS = 30
# Limits on the entries that a prox may couple, on the products that form AᵀA, and on the operations of its factors.
LARGEST_GROUP, MOST_PRODUCTS, MOST_FACTOR_WORK = 16, 3e7, 2e9


def _count_cholesky_work(starts: Any, columns: Any, limit: float) -> float:
    """Count the operations of a Cholesky factorisation of a symmetric CSR pattern, and stop beyond `limit`.

    Row i of the factor is the union of the paths in the elimination tree from the row's entries up to i (Liu 1990).
    """
    size = len(starts) - 1
    parents, marks, lengths, work = np.full(size, -1), np.full(size, -1), np.zeros(size, np.int64), 0.0
    for i in range(size):
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and marks[j] != i:
                parents[j] = i if parents[j] < 0 else parents[j]
                marks[j], lengths[j], work = i, lengths[j] + 1, work + 2 * lengths[j] + 1
                j = parents[j]
        if work > limit:
            break
    return work


@cache
def _compile_count() -> Callable[..., float]:
    # Importing Numba takes time, and most solves factorise nothing.
    from torchpdhg.kernels.cpu.compiler import compile_kernel

    return compile_kernel(_count_cholesky_work)


class Elimination(NamedTuple):
    """A plan for Cholesky factorisation: a fill-reducing ordering (None if dense) and its operation count."""

    order: np.ndarray | None
    work: float

    def factorise(self, matrix: Any) -> Callable[[np.ndarray], np.ndarray] | None:
        """Factorise a positive definite matrix and return its solver, or None if rounding has made it singular."""
        from scipy.sparse.linalg import splu

        if (order := self.order) is None:
            factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix.toarray()))
            solve = partial(torch.cholesky_solve, input2=factor)
            return None if failed else lambda v: solve(torch.from_numpy(v)[:, None])[:, 0].numpy()
        try:
            factors = splu(matrix.tocsr()[order].tocsc()[:, order], "NATURAL", **SYMMETRIC)
        except RuntimeError:
            return None
        return lambda v: factors.solve(v[order])[np.argsort(order)]


def count_cholesky_work(pattern: Any, limit: float) -> float:
    """Count the operations of factorising a symmetric CSR matrix in its own order, and stop beyond `limit`."""
    return _compile_count()(pattern.indptr.astype(np.int64), pattern.indices.astype(np.int64), limit)


def plan_elimination(pattern: Any, limit: float) -> Elimination | None:
    """Find the minimum-degree order for a symmetric matrix; None if factorising it takes over `limit` operations."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    dense = Elimination(None, (size := pattern.shape[0]) ** 3 / 3 / DENSE_SPEED)
    # SciPy gives the order only with a factorisation, so this is one that drops everything.
    pattern = pattern.astype(bool) * 1e-9 + sparse.eye_array(size)
    order = np.argsort(spilu(pattern.tocsc(), 0.5, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC).perm_c)
    work = count_cholesky_work(pattern.tocsr()[order][:, order], min(limit, dense.work))
    best = Elimination(order, work) if work <= dense.work else dense
    return best if best.work <= limit else None


def _split_steps(functions: list[Function], like: Tree, step: Tensor) -> list[Tensor]:
    return [f.usable_step(part.real) for f, part in zip(functions, unflatten(step, like), strict=True)]


class System:
    """A convex problem min φ(Ax) on real vectors, with the matrix products and linear solves for Newton steps.

    `like` holds an example argument of each summand of φ.
    """

    def __init__(self, pieces: Sequence[Piece], like: tuple[Tensor, ...]) -> None:
        self.functions, self.like = [piece.function for piece in pieces], like
        self.lengths = [count_reals(part) for part in like]
        # A line search takes many proxes with one step.
        self._split_steps = lru_cache(maxsize=1)(partial(_split_steps, self.functions, like))

    def forward(self, x: Tensor, power: int = 0) -> Tensor:
        """Compute Ax, or with a `power` of 1 or 2 multiply x by the entrywise |A| or |A|² instead."""
        raise NotImplementedError

    def adjoint(self, duals: Tensor, power: int = 0) -> Tensor:
        raise NotImplementedError

    def linearise(self, point: Tensor, sigma: Tensor, tau: Tensor, rhs: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        """Solve the semismooth Newton system (AᵀΣJA + 1/τ)·d = rhs, in which J is the dual prox's Jacobian at `point`.

        Return d and a function that applies ΣJA.
        """
        raise NotImplementedError

    def _equilibrate_rows(self) -> Tensor:
        """Find the squares of factors that equilibrate the rows of A."""
        raise NotImplementedError

    def evaluate(self, point: Tensor) -> Tensor:
        """Evaluate each summand of φ at its slice of the flat vector `point`, giving a (B, summands) tensor."""
        return torch.stack([f(part) for f, part in zip(self.functions, unflatten(point, self.like), strict=True)], 1)

    def conjugate(self, duals: Tensor) -> Tensor:
        parts = zip(self.functions, unflatten(duals, self.like), strict=True)
        return torch.stack([f.conjugate(part) for f, part in parts]).sum(0)

    def _map_prox(self, name: str, point: Tensor, step: Tensor) -> Tensor:
        triples = zip(self.functions, unflatten(point, self.like), self._split_steps(step), strict=True)
        return flatten(tuple(getattr(f, name)(part, size) for f, part, size in triples))

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        return self._map_prox("prox", x, step)

    def prox_conjugate(self, y: Tensor, step: Tensor) -> Tensor:
        return self._map_prox("prox_conjugate", y, step)

    def equilibrate(self) -> tuple[Tensor, Tensor]:
        """Compute diagonal scalings T and Σ that equilibrate A, so that the columns of Σ^½ A T^½ have unit length.

        Its rows get equal lengths where φ allows.
        """
        sigma = self._equilibrate_rows()
        steps = [step.expand(like.shape) for step, like in zip(self._split_steps(sigma), self.like, strict=True)]
        sigma = flatten(tuple(s * (1 + 1j) if like.is_complex() else s for s, like in zip(steps, self.like)))
        return _invert(self.adjoint(sigma, 2)), sigma


class Dense(System):
    """The problem min φ(Ax) with A stored as a dense matrix for each sample.

    Column j is A applied to the j-th variable of `basis`.
    """

    def __init__(self, pieces: Sequence[Piece], basis: Iterable[Tree]) -> None:
        columns = []
        for variable in basis:
            columns.append(flatten(like := tuple(piece(variable) for piece in pieces)))
        super().__init__(pieces, like)
        self._powers = (matrix := torch.stack(columns, 2)), matrix.abs(), matrix.square()

    def forward(self, x: Tensor, power: int = 0) -> Tensor:
        return _multiply_dense(self._powers[power], x)

    def adjoint(self, duals: Tensor, power: int = 0) -> Tensor:
        return (duals[:, None] @ self._powers[power])[:, 0]

    def _equilibrate_rows(self) -> Tensor:
        rows, passes = torch.ones_like(self._powers[0][:, :, 0]), min(EQUILIBRATIONS, self._powers[0].shape[2])
        return equilibrate(partial(self.forward, power=2), partial(self.adjoint, power=2), rows, _invert, passes)

    def linearise(self, point: Tensor, sigma: Tensor, tau: Tensor, rhs: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        products, matrix = [], self._powers[0]
        parts = point.split(self.lengths, 1), matrix.split(self.lengths, 1)
        for f, like, size, part, rows in zip(self.functions, self.like, self._split_steps(sigma), *parts, strict=True):
            # J is symmetric.
            vjp = torch.func.vjp(partial(_apply_prox_conjugate, f, like, size), part)[1]
            if f.traits.separable and not like.is_complex():
                products.append(vjp(torch.ones_like(part))[0][:, :, None] * rows)
            else:
                products.append(torch.vmap(vjp, 2, 2)(rows)[0])
        response = sigma[:, :, None] * torch.cat(products, 1)
        return _solve_shifted(matrix.mT @ response, 1 / tau, rhs), partial(_multiply_dense, response)


def _multiply_dense(matrix: Tensor, x: Tensor) -> Tensor:
    return (matrix @ x[:, :, None])[:, :, 0]


def _apply_prox_conjugate(function: Function, like: Tensor, step: Tensor, vector: Tensor) -> Tensor:
    return flatten(function.prox_conjugate(unflatten(vector, like), step))


def _invert(sums: Tensor) -> Tensor:
    """Take reciprocals of a matrix's row or column sums, giving an empty row or column the largest reciprocal.

    It then does not hold the others back.
    """
    inverse = torch.where(sums > 1e-24 * sums.amax(1, keepdim=True), 1 / sums, 0.0)
    largest = inverse.amax(1, keepdim=True)
    return torch.where(inverse > 0, inverse, torch.where(largest > 0, largest, 1.0))


def _solve_shifted(gram: Tensor, diagonal: Tensor, rhs: Tensor) -> Tensor:
    """Solve (gram + diag(diagonal))·x = rhs by Cholesky, with a small shift that keeps it positive definite."""
    entries = gram.diagonal(dim1=1, dim2=2)
    entries += diagonal + 4 * rhs.shape[1] ** 0.5 * tree.eps(rhs) * entries
    factor, failed = torch.linalg.cholesky_ex(gram)
    result = torch.cholesky_solve(rhs[:, :, None], factor)[:, :, 0]
    return tree.where(failed == 0, result, rhs / entries).nan_to_num(0.0, 0.0, 0.0)


class Pattern(NamedTuple):
    """The sparse structure for Newton steps: the matrix A, the rows that each prox couples, and a Cholesky ordering.

    The ordering is that of AᵀJA. Each summand's groups of coupled rows are (groups, entries) indices.
    """

    matrix: Any
    groups: list[np.ndarray]
    elimination: Elimination

    @property
    def seconds(self) -> float:
        return estimate_newton_seconds(self.matrix.shape[0], self.elimination.work)


def estimate_newton_seconds(rows: int, work: float = 0.0) -> float:
    """Estimate the time of one sparse Newton step from the matrix's rows and the operations of its factorisation."""
    return 1e-2 + 2e-6 * rows + 1e-9 * work


def find_pattern(pieces: Sequence[Piece], like: Tree) -> Pattern | None:
    """Assemble the problem's sparse matrix and Cholesky ordering, or return None if Newton steps would be too slow."""
    groups = [_find_groups(piece.function, piece.make_zeros(like)[:1]) for piece in pieces]
    if max(each.shape[1] for each in groups) > LARGEST_GROUP or (matrix := assemble_matrix(pieces, like)) is None:
        return None
    matrix = matrix.tocsr()
    coupled = _assemble_blocks(groups, [np.ones((*each.shape, each.shape[1])) for each in groups]) @ abs(matrix)
    if np.diff(coupled.indptr).astype(float) @ np.diff(matrix.indptr) > MOST_PRODUCTS:
        return None
    elimination = plan_elimination(abs(matrix).T @ coupled, MOST_FACTOR_WORK)
    return elimination and Pattern(matrix, groups, elimination)


def _find_groups(function: Any, image: Tensor) -> np.ndarray:
    """Group the entries of a function's argument that its prox couples, which are those that must share a step."""
    step = function.usable_step(torch.arange(image.numel(), dtype=torch.float64).reshape(image.shape))
    labels = step.expand(image.shape).flatten().numpy()
    return np.argsort(labels, kind="stable").reshape(-1, int((labels == 0).sum()))


def _assemble_blocks(groups: list[np.ndarray], values: list[np.ndarray]) -> Any:
    """Assemble a sparse matrix, block-diagonal up to ordering, from the dense blocks `values` at indices `groups`."""
    from scipy import sparse

    starts = np.cumsum([0, *(each.size for each in groups)])
    places = [np.broadcast_arrays(at + each[:, :, None], at + each[:, None]) for at, each in zip(starts, groups)]
    data, rows, columns = (np.concatenate([part.ravel() for part in parts]) for parts in (values, *zip(*places)))
    return sparse.csr_array((data, (rows, columns)), (starts[-1],) * 2)


def _multiply_sparse(matrix: Any, vector: Tensor) -> Tensor:
    return vector.new_tensor(matrix @ vector[0].cpu().numpy())[None]


class Sparse(System):
    """The problem min φ(Ax) with A stored as a SciPy sparse matrix, for one real sample."""

    def __init__(self, pieces: Sequence[Piece], like: Tree, pattern: Pattern) -> None:
        super().__init__(pieces, tuple(tree.double(piece.make_zeros(like)) for piece in pieces))
        self.pattern, matrix = pattern, pattern.matrix
        self._powers = [(each, each.T.tocsr()) for each in (matrix, abs(matrix), matrix * matrix)]

    def forward(self, x: Tensor, power: int = 0) -> Tensor:
        return _multiply_sparse(self._powers[power][0], x)

    def adjoint(self, duals: Tensor, power: int = 0) -> Tensor:
        return _multiply_sparse(self._powers[power][1], duals)

    def _equilibrate_rows(self) -> Tensor:
        return self.like[0].new_tensor(equilibrate_sparse(self.pattern.matrix.tocoo())[1] ** 2)[None]

    def linearise(self, point: Tensor, sigma: Tensor, tau: Tensor, rhs: Tensor) -> tuple[Tensor, Callable[..., Tensor]]:
        from scipy import sparse

        (matrix, groups, elimination), blocks = self.pattern, []
        parts = zip(self.functions, self.like, self._split_steps(sigma), point.split(self.lengths, 1), groups)
        for f, like, size, part, members in parts:
            vjp, columns = torch.func.vjp(partial(_apply_prox_conjugate, f, like, size), part)[1], []
            for member in members.T:
                unit = torch.zeros_like(part).index_fill_(1, torch.from_numpy(member).to(part.device), 1)
                columns.append(vjp(unit)[0][0].cpu().numpy()[members])
            blocks.append(np.stack(columns, 2))
        response = sparse.diags_array(sigma[0].cpu().numpy()) @ _assemble_blocks(groups, blocks) @ matrix
        gram = self._powers[0][1] @ response
        added, vector = 1 / tau[0].cpu().numpy() + 64 * tree.eps(rhs) * gram.diagonal(), rhs[0].cpu().numpy()
        solve = elimination.factorise(gram + sparse.diags_array(added))
        direction = vector / (gram.diagonal() + added) if solve is None else solve(vector)
        return rhs.new_tensor(direction)[None].nan_to_num(0.0, 0.0, 0.0), partial(_multiply_sparse, response)
