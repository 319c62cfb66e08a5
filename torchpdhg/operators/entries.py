"""The entries of a real operator, as a SciPy sparse matrix that acts on each sample's flattened tensor."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.inheritance import kind_of
from torchpdhg.operators.base import Adjoint, Composition, Multiple, Sum, range_zeros
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.pointwise import Identity
from torchpdhg.operators.prepared import unprepared
from torchpdhg.operators.sampling import Reshape

# The spacings of the probes, which are primes so that two columns of a row seldom share a probe twice.
SPACINGS = (1, 3, 7, 13, 23, 43, 83, 163)


def entries_of(operator: Any, like: Tensor) -> Any:
    """A float64 COO array; None if the operator is complex, differs between samples, or cannot be `probed`."""
    from scipy import sparse

    operator = unprepared(operator)
    kind, size = kind_of(operator), like[0].numel()
    if like.is_complex() or not isinstance(image := range_zeros(operator, like), Tensor) or image.is_complex():
        return None
    if kind in (Identity, Reshape):
        return sparse.coo_array((np.ones(size), (np.arange(size),) * 2), (size, size))
    if kind is Matrix:
        if (matrix := operator.matrix.detach()).ndim > 2:
            return None
        matrix = (matrix.coalesce() if matrix.is_sparse else matrix.to_sparse()).cpu()
        one = sparse.coo_array((matrix.values().double().numpy(), tuple(matrix.indices().numpy())), matrix.shape)
        return one if size == one.shape[1] else sparse.kron(sparse.eye_array(size // one.shape[1]), one, "coo")
    if kind is Composition:
        parts = entries_of(operator.outer, range_zeros(operator.inner, like)), entries_of(operator.inner, like)
        return None if any(part is None for part in parts) else (parts[0] @ parts[1]).tocoo()
    if kind is Sum:
        parts = entries_of(operator.left, like), entries_of(operator.right, like)
        return None if any(part is None for part in parts) else (parts[0] + parts[1]).tocoo()
    if kind is Adjoint or (kind is Multiple and not getattr(operator.factor, "ndim", 0)):
        inner = entries_of(operator.operator, image if kind is Adjoint else like)
        return None if inner is None else inner.T if kind is Adjoint else inner * float(operator.factor)
    return probed(operator, like)


@torch.no_grad()
def probed(apply: Callable[[Tensor], Tensor], like: Tensor) -> Any:
    """The entries of a linear map with short rows, from its responses to combs of impulses; None if that fails.

    Where a row meets only one impulse of a comb, weighting the impulses by their index tells which. A third, random
    weighting confirms it. Entries that are known are subtracted, and so uncover others under the next spacing.
    """
    from scipy import sparse

    size, rng = like[0].numel(), np.random.default_rng(0)

    def response(vector: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(vector).to(like.device).reshape(like.shape[1:]).expand(like.shape).contiguous()
        return apply(x).reshape(len(like), -1).cpu().numpy()

    weights = np.stack([np.ones(size), np.arange(size), 1 + rng.random(size)], 1)
    expected = response(test := rng.standard_normal(size))
    if not (expected == expected[:1]).all():
        return None
    known = sparse.csr_array((expected.shape[1], size))
    for spacing in SPACINGS:
        found = []
        for start in range(min(spacing, size)):
            comb = weights * (np.arange(size) % spacing == start)[:, None]
            whole = np.stack([response(np.ascontiguousarray(each))[0] for each in comb.T], 1)
            values, moments, checks = (whole - known @ comb).T
            rows = np.flatnonzero(abs(values) > 1e-12 * max(abs(whole[:, 0]).max(), abs(expected).max() * 1e-2))
            columns = np.rint(moments[rows] / values[rows]).clip(0, size - 1).astype(int)
            alone = abs(checks[rows] / values[rows] - comb[columns, 2]) < 1e-9 * comb[columns, 0]
            found.append((values[rows[alone]], rows[alone], columns[alone]))
        values, rows, columns = map(np.concatenate, zip(*found, strict=True))
        known = known + sparse.csr_array((values, (rows, columns)), known.shape)
        if (abs(known @ test - expected[0]) <= 1e-11 * (abs(known) @ abs(test)) + 1e-14 * abs(expected).max()).all():
            return known.tocoo()
    return None
