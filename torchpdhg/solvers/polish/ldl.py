"""Sparse LDLᵀ factorisation of the saddle-point matrices [[P, Aᵀ], [A, −R]], for one A and any positive diagonals.

Such a matrix can be factorised in any order without pivoting (Vanderbei 1995), so the pattern is worked out once.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np

from torchpdhg.solvers.polish.systems import count_cholesky_work

# A row or column with this many times the root of the size in entries is eliminated last, as in AMD.
LONG = 10


def _rank_by_degree(starts: Any, neighbours: Any, limit: float) -> Any:
    """Find when to eliminate each row of a symmetric pattern, by approximate minimum degree (Amestoy et al. 1996).

    It gives up once the factors would take `limit` operations, where SuperLU's ordering would go on for minutes.
    An eliminated row stands for the clique of its neighbours, whose members are kept in `pool`.
    """
    size, work, least, used = len(starts) - 1, 0.0, 0, 0
    ranks, marks, seen, lengths = np.full(size, size), np.full(size, -1), np.full(size, -1), np.zeros(size, np.int64)
    ends, firsts, outside, pool = starts[1:].copy(), lengths.copy(), lengths.copy(), lengths.copy()
    # The rows of each degree form a ring, which begins at size + degree.
    after, before = np.arange(2 * size + 1), np.arange(2 * size + 1)

    def link(i: int, degree: int) -> None:
        after[i], before[i] = after[size + degree], size + degree
        before[after[i]], after[size + degree] = i, i

    def unlink(i: int) -> None:
        after[before[i]], before[after[i]] = after[i], before[i]

    for i in range(size):
        link(i, ends[i] - starts[i])
    for rank in range(size):
        while after[size + least] >= size:
            least += 1
        pivot = after[size + least]
        unlink(pivot)
        pool = np.concatenate((pool, pool)) if used + size > len(pool) else pool
        ranks[pivot], marks[pivot], firsts[pivot] = rank, rank, used
        for at in range(starts[pivot], ends[pivot]):
            j = neighbours[at]
            for i in pool[firsts[j] : firsts[j] + lengths[j]] if ranks[j] < size else neighbours[at : at + 1]:
                if marks[i] != rank:
                    marks[i], pool[used], used = rank, i, used + 1
            lengths[j] = 0
        lengths[pivot] = count = used - firsts[pivot]
        work += count**2
        if work + float(count) ** 3 / 3 > 2 * limit:
            break
        # How many members of each other clique lie outside the new one.
        for i in pool[used - count : used]:
            for j in neighbours[starts[i] : ends[i]]:
                outside[j], seen[j] = (outside[j] if seen[j] == rank else lengths[j]) - 1, rank
        for i in pool[used - count : used]:
            degree, end = count - 1, starts[i]
            for j in neighbours[starts[i] : ends[i]]:
                if j != pivot and (outside[j] > 0 if ranks[j] < size else marks[j] != rank):
                    neighbours[end], end, degree = j, end + 1, degree + max(outside[j], 1)
            neighbours[end], ends[i], degree = pivot, end + 1, min(degree, size - rank - 2)
            unlink(i)
            link(i, degree)
            least = min(least, degree)
    return ranks


def _list_factor_rows(starts: Any, columns: Any) -> Any:
    """Find the pattern of a Cholesky factor below its diagonal, as the starts and the columns of its rows."""
    size = len(starts) - 1
    parents, marks, ends, found = np.full(size, -1), np.full(size, -1), np.zeros(size + 1, np.int64), [np.int32(0)]
    for i in range(size):
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and marks[j] != i:
                found.append(np.int32(j))
                parents[j] = i if parents[j] < 0 else parents[j]
                marks[j], j = i, parents[j]
        ends[i + 1] = len(found) - 1
    return ends, np.array(found)[1:]


def _factorise(starts: Any, rows: Any, row_starts: Any, columns: Any, values: Any, pivots: Any) -> None:
    """Overwrite the entries below the diagonal by those of L, column by column, and the diagonal by D."""
    work, reached, one = np.zeros(len(pivots)), starts.copy(), np.uint32(1)
    for j in range(len(pivots)):
        pivot = pivots[j]
        for at in range(row_starts[j], row_starts[j + 1]):
            k = columns[at]
            here, end = reached[k], starts[k + one]
            factor, reached[k] = values[here] * pivots[k], here + one
            pivot -= factor * values[here]
            if rows[end - one] - rows[here] == end - one - here:
                # With no gaps, as in the last columns, the loop takes vector instructions.
                target, source = work[j + 1 :], values[here + one : end]
                for p in range(len(source)):
                    target[p] -= factor * source[p]
            else:
                for p in range(here + one, end):
                    work[rows[p]] -= factor * values[p]
        # Elimination only takes a pivot further from zero. One that rounding has spoilt is left out (Wright 1999).
        pivots[j] = pivot if pivot / pivots[j] > 0.5 else 1e40 * pivots[j]
        for p in range(starts[j], starts[j + 1]):
            values[p] = (values[p] + work[rows[p]]) / pivots[j]
            work[rows[p]] = 0.0


def _substitute(starts: Any, rows: Any, values: Any, pivots: Any, vector: Any) -> None:
    """Overwrite a vector by its product with the inverse of LDLᵀ."""
    for j in range(len(pivots)):
        entry = vector[j]
        for p in range(starts[j], starts[j + 1]):
            vector[rows[p]] -= values[p] * entry
    for j in range(len(pivots) - 1, -1, -1):
        entry = vector[j] / pivots[j]
        for p in range(starts[j], starts[j + 1]):
            entry -= values[p] * vector[rows[p]]
        vector[j] = entry


@cache
def _compile(function: Callable[..., Any]) -> Any:
    # Importing Numba takes time, and most solves factorise nothing.
    from torchpdhg.kernels.cpu.compiler import compile_kernel

    return compile_kernel(function)


def _get_indices(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)


class SaddleMatrix:
    """The symmetric matrix [[0, Aᵀ], [A, 0]], which can be factorised with a diagonal added.

    `work` counts the operations of one factorisation, and is exact if it is within `limit`.
    """

    def __init__(self, A: Any, limit: float) -> None:
        from scipy import sparse

        self.A, self.matrix = sparse.csr_array(A), sparse.csr_array(sparse.block_array([[None, A.T], [A, None]]))
        long = np.diff(self.matrix.indptr) > LONG * self.matrix.shape[0] ** 0.5
        short = np.flatnonzero(~long)
        ranks = _compile(_rank_by_degree)(*_get_indices(self.matrix[short][:, short]), limit)
        self.order = np.r_[short[np.argsort(ranks, kind="stable")], np.flatnonzero(long)]
        self.places = np.argsort(self.order)
        self.lower = sparse.tril(self.matrix[self.order][:, self.order], format="csr")
        self.work = count_cholesky_work(self.lower, limit)

    @cached_property
    def _pattern(self) -> tuple[list[np.ndarray], np.ndarray]:
        """The factor's pattern by columns and by rows, and the matrix's entries in their places in it."""
        from scipy import sparse

        ends, columns = _compile(_list_factor_rows)(*_get_indices(self.lower))
        factor = sparse.csr_array((np.ones(len(columns)), columns, ends), self.lower.shape).tocsc()
        # The imaginary parts keep the zeros of the fill stored.
        factor = (self.lower.tocsc() + 1j * factor).sorted_indices()
        # Unsigned indices spare Numba its test for negative ones.
        return [each.astype(np.uint32) for each in (factor.indptr, factor.indices, ends, columns)], factor.data.real

    def factorise(self, diagonal: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Return the solver of the matrix plus a diagonal that is positive on A's columns and negative on its rows."""
        pattern, values, pivots = self._pattern[0], self._pattern[1].copy(), diagonal[self.order]
        _compile(_factorise)(*pattern, values, pivots)

        def solve(vector: np.ndarray) -> np.ndarray:
            _compile(_substitute)(*pattern[:2], values, pivots, result := vector[self.order])
            return result[self.places]

        return solve
