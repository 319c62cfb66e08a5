from unittest import mock

import scipy.sparse
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, rand, randn
from torchpdhg import operators as op


def test_scipy_sparse_matrix():
    A, x = scipy.sparse.random(5, 8, 0.4, "csr", random_state=0), randn(2, 8)
    assert_close(op.Matrix(A)(x).numpy(), x.numpy() @ A.T.toarray())


def test_a_sparse_matrix_follows_changes_of_its_values():
    dense, x = randn(5, 4, dtype=COMPLEX) * (rand(5, 4) < 0.6), randn(2, 3, 4)
    K = pdhg.operators.Matrix(dense.to_sparse())
    for factor in (1, 2):
        image = x.to(COMPLEX) @ (factor * dense).T
        assert_close((K(x), K.H(image)), (image, image @ (factor * dense).conj()))
        K.matrix.values().mul_(2)


def test_a_sparse_matrix_is_compressed_once_for_each_direction():
    K, x = op.Matrix(torch.eye(3).to_sparse()), torch.ones(1, 3)
    with mock.patch("torch.sparse_csr_tensor", wraps=torch.sparse_csr_tensor) as compress:
        assert_close(K.normal(K.normal(x)), x)
    assert compress.call_count == 2
