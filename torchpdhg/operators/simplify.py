"""Rewriting an operator as the plainest equal one or as a sparse matrix, and matching those with a fast path."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchpdhg.core.module import get_kind, list_modules
from torchpdhg.operators.base import Adjoint, Composition, LinearOperator, Multiple, Sum, make_range_zeros
from torchpdhg.operators.block import Block, SecondOrder
from torchpdhg.operators.elementary import Identity, Reshape
from torchpdhg.operators.gradient import Gradient, SymmetrisedGradient
from torchpdhg.operators.matrix import Matrix
from torchpdhg.operators.prepared import unwrap_prepared


def is_identity(K: LinearOperator) -> bool:
    return get_kind(K) is Identity


def compose(outer: LinearOperator, inner: LinearOperator) -> LinearOperator:
    """Form the product outer @ inner of two operators, leaving out either one that is the identity."""
    if is_identity(outer):
        return inner
    return outer if is_identity(inner) else outer @ inner


def split_factor(K: Any) -> tuple[float, LinearOperator]:
    """Split an operator K into a real number and the plainest operator that it multiplies."""
    kind = get_kind(K)
    if kind is Multiple and isinstance(K.factor, (int, float)) and 0 < abs(K.factor) < math.inf:
        factor, inner = split_factor(K.operator)
        return factor * K.factor, inner
    if kind is Adjoint:
        factor, inner = split_factor(K.operator)
        return factor, inner if is_identity(inner) else inner.H
    if kind is Composition:
        (first, outer), (second, inner) = split_factor(K.outer), split_factor(K.inner)
        return first * second, compose(outer, inner)
    if kind is Block and K._height == K._width == 1:
        return split_factor(K.blocks[0])
    return 1.0, K


def simplify_operator(K: Any) -> LinearOperator:
    """Rewrite an operator with its real factors gathered into one and its identities removed."""
    factor, inner = split_factor(K)
    if get_kind(inner) is Block:
        inner = cast(Block, inner)._map_blocks(lambda block, _: simplify_operator(block))
    return inner if factor == 1 else inner * factor


def match_second_order(rows: list[list[Any]]) -> SecondOrder | None:
    """Return the operator of total generalised variation if these rows of blocks make it up, and else None."""
    if [[block is not None for block in row] for row in rows] != [[True, True], [False, True]]:
        return None
    slopes, (factor, plain), bends = rows[0][0], split_factor(unwrap_prepared(rows[0][1])), unwrap_prepared(rows[1][1])
    if (get_kind(slopes), factor, get_kind(plain), get_kind(bends)) != (Gradient, -1, Identity, SymmetrisedGradient):
        return None
    geometry, other = ((each.ndim, each.boundary, each.spacing) for each in (slopes, bends))
    return SecondOrder(*geometry) if geometry == other else None  # type: ignore[arg-type]


def match_small_matrix(K: LinearOperator, *terms: nn.Module | None) -> Tensor | None:
    """Return the entries of K if it is a small dense matrix and no matrix in the terms differs between samples."""
    plain: Any = unwrap_prepared(K)
    shared = all(part.matrix.ndim == 2 for term in terms for part in list_modules(term) if isinstance(part, Matrix))
    return plain.matrix if shared and get_kind(plain) is Matrix and plain._is_small() else None


# The spacings of the probes, which are primes so that two columns of a row seldom share a probe twice.
SPACINGS = (1, 3, 7, 13, 23, 43, 83, 163)


def extract_entries(operator: Any, like: Tensor) -> Any:
    """Write an operator as a float64 SciPy COO matrix that acts on each sample's flattened tensor.

    It is None if the operator is complex, differs between samples, or defeats `probe_entries`.
    """
    from scipy import sparse

    operator = unwrap_prepared(operator)
    kind, size = get_kind(operator), like[0].numel()
    if like.is_complex() or not isinstance(image := make_range_zeros(operator, like), Tensor) or image.is_complex():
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
        outer = extract_entries(operator.outer, make_range_zeros(operator.inner, like))
        inner = extract_entries(operator.inner, like)
        return None if outer is None or inner is None else (outer @ inner).tocoo()
    if kind is Sum:
        left, right = extract_entries(operator.left, like), extract_entries(operator.right, like)
        return None if left is None or right is None else (left + right).tocoo()
    if kind is Adjoint:
        inner = extract_entries(operator.operator, image)
        return None if inner is None else inner.T
    if kind is Multiple and not getattr(operator.factor, "ndim", 0):
        inner = extract_entries(operator.operator, like)
        return None if inner is None else inner * float(operator.factor)
    return probe_entries(operator, like)


@torch.no_grad()
def probe_entries(apply: Callable[[Tensor], Tensor], like: Tensor) -> Any:
    """Recover the entries of a linear map with short rows from its responses to combs of impulses, or return None.

    Where a row meets only one impulse of a comb, weighting the impulses by their index tells which. A third, random
    weighting confirms it. Entries that are known are subtracted, and so uncover others under the next spacing.
    """
    from scipy import sparse

    size, rng = like[0].numel(), np.random.default_rng(0)

    def respond(vector: np.ndarray) -> np.ndarray:
        x = torch.from_numpy(vector).to(like.device).reshape(like.shape[1:]).expand(like.shape).contiguous()
        return apply(x).reshape(len(like), -1).cpu().numpy()

    weights = np.stack([np.ones(size), np.arange(size), 1 + rng.random(size)], 1)
    expected = respond(test := rng.standard_normal(size))
    if not (expected == expected[:1]).all():
        return None
    known = sparse.csr_array((expected.shape[1], size))
    for spacing in SPACINGS:
        found = []
        for start in range(min(spacing, size)):
            comb = weights * (np.arange(size) % spacing == start)[:, None]
            whole = np.stack([respond(np.ascontiguousarray(each))[0] for each in comb.T], 1)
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
