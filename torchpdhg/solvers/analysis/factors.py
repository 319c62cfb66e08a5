"""Sparse factorisations by SciPy's SuperLU, whose cost is known before they start."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

# A dense factorisation does this many of SuperLU's operations in the time of one.
DENSE_SPEED = 30
SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}


class Elimination(NamedTuple):
    """An order of the unknowns that keeps the factors sparse, or None if they are dense; and the operations taken."""

    order: np.ndarray | None
    work: float

    def solver(self, matrix: Any) -> Callable[[np.ndarray], np.ndarray] | None:
        """The inverse of a positive definite matrix within the pattern; None if rounding has made it singular."""
        from scipy.sparse.linalg import splu

        if (order := self.order) is None:
            factor, failed = torch.linalg.cholesky_ex(torch.from_numpy(matrix.toarray()))
            return (
                None if failed else lambda v: torch.cholesky_solve(torch.from_numpy(v)[:, None], factor)[:, 0].numpy()
            )
        try:
            factors = splu(matrix.tocsr()[order].tocsc()[:, order], "NATURAL", **SYMMETRIC)
        except RuntimeError:
            return None
        return lambda v: factors.solve(v[order])[np.argsort(order)]


def elimination_of(pattern: Any, limit: float) -> Elimination | None:
    """The minimum-degree order for a symmetric matrix, or None if its factorisation takes over `limit` operations."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    from torchpdhg.solvers.analysis.fill import cholesky_work

    dense = Elimination(None, (size := pattern.shape[0]) ** 3 / 3 / DENSE_SPEED)
    # SciPy gives the order only with a factorisation, so this is one that drops everything.
    pattern = pattern.astype(bool) * 1e-9 + sparse.eye_array(size)
    order = np.argsort(spilu(pattern.tocsc(), 0.5, 1, permc_spec="MMD_AT_PLUS_A", **SYMMETRIC).perm_c)
    ordered = pattern.tocsr()[order][:, order]
    work = cholesky_work(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64), min(limit, dense.work))
    best = Elimination(order, work) if work <= dense.work else dense
    return best if best.work <= limit else None
