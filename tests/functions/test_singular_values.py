"""The nuclear norm on a GPU, where large matrices are decomposed through their shorter side."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu
from torchpdhg.functions import Nuclear, singular_values
from torchpdhg.operators import FFT

DTYPES = [torch.float32, torch.complex64, torch.float64, torch.complex128]


def make_matrices(shape, dtype):
    """Matrices whose singular values are plain, spread over 15 decades, repeated, of rank one, and zero."""
    values = torch.tensor(
        [[3, 2, 1, 0.4, 0.2], [1, 1e-3, 1e-6, 1e-9, 1e-15], [2, 2, 2, 0, 0], [1, 0, 0, 0, 0], [0] * 5]
    )
    wide = torch.promote_types(dtype, torch.float64)
    left, right = (torch.linalg.qr(torch.randn(5, side, 5, dtype=wide)).Q for side in shape)
    return (left * values[:, None] @ right.mH).to(dtype)[:, None]


@pytest.mark.parametrize("shape", [(5, 64), (40, 5), (33, 34)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_values_and_proxes_equal_those_of_the_svd(shape, dtype):
    x, limit = make_matrices(shape, dtype), 100 * torch.finfo(dtype).eps

    def run(x):
        proxes = [way(x, 1.0) for f in (Nuclear(0.5), Nuclear(1e-10)) for way in (f.prox, f.prox_conjugate)]
        return singular_values.compute_singular_values(x).sort().values, *proxes

    with as_on_a_gpu(), mock.patch.object(singular_values, "LARGEST_BATCH", 2):
        found = run(x)
    for own, expected in zip(found, run(x.to(torch.promote_types(dtype, torch.float64)))):
        assert_close(own, expected.to(own.dtype), rtol=0, atol=limit)


@pytest.mark.parametrize("shape", [(5, 64), (40, 5)])
@pytest.mark.parametrize("dtype", DTYPES)
def test_gradients_equal_those_of_the_svd(shape, dtype):
    x, weight = make_matrices(shape, dtype).requires_grad_(), torch.tensor(0.5, requires_grad=True)
    seed = torch.randn_like(x)

    def run():
        f = Nuclear(weight)
        proxes = (torch.autograd.grad(way(x, 1.0), (x, weight), seed) for way in (f.prox, f.prox_conjugate))
        return *proxes, torch.autograd.grad(f(x[:1]), x)

    with as_on_a_gpu():
        found = run()
    assert_close(found, run(), rtol=0, atol=500 * torch.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", DTYPES)
def test_nan_in_one_matrix_gives_nan_there_alone(dtype):
    x = make_matrices((5, 64), dtype)
    x[1, 0, 0, 0] = torch.nan
    with as_on_a_gpu():
        assert Nuclear()(x).isnan().tolist() == [False, True, False, False, False]
        assert Nuclear().prox(x, 1.0).isnan().flatten(1).any(1).tolist() == [False, True, False, False, False]


def test_llr_decomposes_only_what_cusolver_takes_as_a_batch():
    kspace = FFT()(torch.rand(1, 1, 8, 16) + 0.1 * torch.rand(6, 1, 8, 16)) * (torch.rand(6, 1, 1, 16) > 0.3)
    expected, sides = pdhg.reconstruct_dynamic_mri(kspace, 0.05, regularizer="llr"), []

    def watch(name):
        call = getattr(torch.linalg, name)
        return lambda x, **options: sides.append(max(x.shape[-2:])) or call(x, **options)

    with as_on_a_gpu(), mock.patch.multiple(torch.linalg, **{name: watch(name) for name in ("svd", "svdvals", "eigh")}):
        found = pdhg.reconstruct_dynamic_mri(kspace, 0.05, regularizer="llr")
    assert len(sides) >= found.iterations
    assert max(sides) <= 32
    assert found.converged
    assert_close(found.objective, expected.objective, rtol=1e-4, atol=0)
    assert_close(found.x, expected.x, rtol=0, atol=1e-2)
