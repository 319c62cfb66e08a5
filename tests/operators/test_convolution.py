import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import REAL, blur_matrix, rand, randn
from torchpdhg import operators as op


@pytest.mark.parametrize("method", ["fft", "spatial"])
@pytest.mark.parametrize("padding", ["circular", "reflect", "zeros"])
@pytest.mark.parametrize("size", [(3, 3), (4, 2), (1, 5)])
def test_convolution_is_scipys(size, padding, method):
    x, kernel = randn(1, 6, 7), randn(*size)
    expected = blur_matrix(kernel, (6, 7), padding) @ x.numpy().ravel()
    assert_close(op.Convolution(kernel, padding=padding, method=method)(x).numpy().ravel(), expected)


def test_the_norm_of_a_reflected_blur_is_a_close_bound():
    x = torch.zeros(1, 1, 9, 11, dtype=torch.float64)
    for kernel in (torch.ones(3, 5), torch.eye(5), torch.eye(4)[:1], torch.eye(3) - 0.2):
        A = pdhg.operators.Convolution(kernel.double(), padding="reflect")
        true = torch.linalg.matrix_norm(A(torch.eye(99).double().view(99, 1, 9, 11)).flatten(1), 2)
        assert true <= A.norm(x) <= 1.15 * true


def test_a_resolvent_follows_its_step_when_that_changes_in_place():
    A, v, t = op.Convolution(rand(3, 3)), randn(2, 1, 6, 5), torch.ones(2, dtype=REAL)
    resolvent = A.normal_resolvent(v)
    for factor in (1, 1, 3):
        x = resolvent(v, t.mul_(factor))
        assert_close(x + t[0] * A.normal(x), v)
