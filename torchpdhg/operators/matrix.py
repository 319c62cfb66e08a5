"""Dense and sparse matrices as linear operators."""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor
from torchpdhg.core.devices import has_float64, is_traced, is_transformed
from torchpdhg.core.linalg import apply_linear, bound_largest_eigenvalue
from torchpdhg.core.module import match_precision
from torchpdhg.core.placement import convert_sparse
from torchpdhg.operators.base import LinearOperator, Resolvent, Traits, make_traits

# Up to this size the Gram matrix is cheaper than Lanczos steps.
SMALL_SIDE = 256
# Beside each sparse Matrix and not in it, so that the operator can still be copied and saved.
_COMPRESSED: "WeakKeyDictionary[Matrix, Callable[..., Tensor]]" = WeakKeyDictionary()


def as_matrix(matrix: Any, name: str) -> Tensor:
    """Convert a matrix to a dense tensor, or any sparse one of torch or SciPy to a coalesced COO tensor."""
    matrix = convert_sparse(matrix, name) if hasattr(matrix, "tocoo") else as_tensor(matrix, name)
    sparse = matrix.layout != torch.strided
    if matrix.ndim not in ((2,) if sparse else (2, 3)) or 0 in matrix.shape:
        raise ValueError(f"{name} has shape {tuple(matrix.shape)}; pass a non-empty (m, n) matrix")
    if not (matrix.is_floating_point() or matrix.is_complex()):
        matrix = matrix.float()
    if sparse and isinstance(matrix, nn.Parameter):
        # A converted copy would not train. An optimizer's steps leave it uncoalesced anyway.
        if not matrix.is_sparse:
            raise ValueError(f"{name} is a Parameter of layout {matrix.layout}; make it from {name}.to_sparse_coo()")
    elif sparse and not (matrix.is_sparse and matrix.is_coalesced()):
        matrix = matrix.to_sparse_coo().coalesce()
    return matrix


class Matrix(LinearOperator):
    """A matrix as an operator: x ↦ Ax along the last axis of x.

    `matrix` is (m, n), dense or sparse (torch or SciPy), or (B, m, n) for one dense matrix per sample.
    """

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        self._keep("matrix", as_matrix(matrix, "matrix"), matrix)

    @property
    def traits(self) -> Traits:
        return make_traits(direct_resolvent=not self.matrix.is_sparse, matrix=True, exact_entries=True)

    def select_samples(self, index: Tensor, like: Tensor) -> LinearOperator:
        return self._replace(matrix=tree.select(self.matrix, index, len(like))) if self.matrix.ndim == 3 else self

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._multiply(y, adjoint=True)

    def _make_range_zeros(self, x: Tensor) -> Tensor:
        if not (self.matrix.is_sparse and isinstance(x, Tensor) and x.shape[1:][-1:] == self.matrix.shape[1:]):
            return super()._make_range_zeros(x)
        # A first sparse product would compress the matrix.
        zero = x.new_zeros((), dtype=x.dtype.to_complex() if self.matrix.is_complex() else x.dtype)
        return zero.expand(*x.shape[:-1], self.matrix.shape[0])

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        rows, columns = self.matrix.shape[-2:]
        inputs, outputs = (rows, columns) if adjoint else (columns, rows)
        if x.ndim < 2 or x.shape[-1] != inputs:
            raise ValueError(
                f"a matrix of shape {tuple(self.matrix.shape)} cannot take a variable of shape "
                f"{tuple(x.shape)}; pass shape (batch, {inputs})"
            )
        if self.matrix.is_sparse:
            if not (self.matrix.requires_grad or is_traced(x) or is_transformed()) and has_float64(x):
                x = x.to(x.dtype.to_complex()) if self.matrix.is_complex() else x
                there, back = (partial(self._multiply_compressed, way) for way in (adjoint, not adjoint))
                return apply_linear(there, back, x)
            matrix = self.matrix.coalesce()
            target, source = matrix.indices().flip(0) if adjoint else matrix.indices()
            values = match_precision(matrix.values(), x)
            terms = x.index_select(-1, source) * (values.conj() if adjoint else values)
            return terms.new_zeros((*x.shape[:-1], outputs)).index_add(-1, target, terms)
        matrix = match_precision(self.matrix, x)
        if matrix.dtype != x.dtype:
            common = torch.promote_types(matrix.dtype, x.dtype)
            matrix, x = matrix.to(common), x.to(common)
        return _multiply_right(x, matrix.conj() if adjoint else matrix.mT)

    def _multiply_compressed(self, adjoint: bool, x: Tensor) -> Tensor:
        """Multiply x by the sparse matrix or its adjoint, using a cached CSR copy that is kept up to date."""
        values = self.matrix._values()
        versions = [part._version for part in (self.matrix, values) if not part.is_inference()]
        if self not in _COMPRESSED:
            _COMPRESSED[self] = lru_cache(2)(_compress)
        matrix = _COMPRESSED[self](self.matrix, adjoint, x.dtype, values.data_ptr(), *versions)
        vectors = x.reshape(-1, x.shape[-1]).resolve_conj()
        product = matrix @ vectors[0].contiguous() if len(vectors) == 1 else (matrix @ vectors.T.contiguous()).T
        return product.reshape(*x.shape[:-1], -1).contiguous()

    def specialised_for(self, like: Tensor) -> LinearOperator:
        return Matrix(self.matrix.coalesce()) if self.matrix.is_sparse else self

    def _is_small(self) -> bool:
        return not self.matrix.is_sparse and min(self.matrix.shape[-2:]) <= SMALL_SIDE

    def norm_bound(self, like: Tensor | None) -> Tensor | None:
        if self._is_small():
            matrix = tree.double(self.matrix.detach())
            gram = matrix @ matrix.mH if matrix.shape[-2] <= matrix.shape[-1] else matrix.mH @ matrix
            return bound_largest_eigenvalue(gram).sqrt() * (1 + 1e-6)
        if like is None:
            shape = len(self.matrix) if self.matrix.ndim == 3 else 1, self.matrix.shape[-1]
            return self.norm(torch.zeros(shape, dtype=self.matrix.dtype, device=self.matrix.device)).squeeze(0)
        return None

    def entry_magnitudes(self, power: int) -> LinearOperator:
        return Matrix(self.matrix.detach().abs() ** power)

    def normal_resolvent(self, like: Tensor) -> Resolvent:
        if self.matrix.is_sparse or (self.matrix.is_complex() and not like.is_complex()):
            return super().normal_resolvent(like)
        # One factorisation serves every t.
        _, singular, basis = torch.linalg.svd(match_precision(self.matrix.detach(), like), full_matrices=False)
        basis = basis.to(like.dtype)
        squared = singular.square().reshape(-1, *[1] * (like.ndim - 2), singular.shape[-1])

        def solve(v: Tensor, t: Tensor) -> Tensor:
            gain = tree.spread(t, v) * squared
            return v - _multiply_right(_multiply_right(v, basis.mT) * (gain / (1 + gain)), basis.conj())

        return solve


def _compress(matrix: Tensor, adjoint: bool, dtype: torch.dtype, *stamp: int) -> Tensor:
    """Convert a sparse COO matrix or its adjoint to CSR; `stamp` is unused here, and serves only as a cache key."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support")
        rows = (matrix.detach().t() if adjoint else matrix.detach()).coalesce().to_sparse_csr()
        index = torch.int32 if max(rows._nnz(), *rows.shape) < 2**31 else torch.int64
        starts, columns, values = rows.crow_indices().to(index), rows.col_indices().to(index), rows.values().to(dtype)
        values = values.conj_physical() if adjoint else values
        return torch.sparse_csr_tensor(starts, columns, values, rows.shape, check_invariants=False)


def _multiply_right(x: Tensor, matrix: Tensor) -> Tensor:
    if matrix.ndim == 2:
        return x @ matrix
    return (x.reshape(x.shape[0], -1, x.shape[-1]) @ matrix).reshape(*x.shape[:-1], -1)
