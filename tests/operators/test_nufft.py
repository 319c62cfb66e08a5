"""The non-uniform Fourier transform."""

import sys
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

from tests.support.devices import as_on_a_gpu
from tests.support.trajectories import SHAPE, direct, distance, points
from torchpdhg.mri import density_compensation
from torchpdhg.operators import FFT, NUFFT, check_adjoint, nufft


@pytest.fixture(params=["finufft", "torch"])
def path(request):
    with mock.patch.object(nufft, "has_finufft", lambda: request.param == "finufft"):
        yield


@pytest.mark.parametrize("sign", [1, -1])
def test_cufinufft_runs_on_a_device_unless_it_fails_its_check(monkeypatch, sign):
    finufft, plans = pytest.importorskip("finufft"), []

    class Plan:
        """cufinufft's interface."""

        def __init__(self, nufft_type, n_modes, n_trans, eps, isign, dtype, upsampfac, gpu_device_id, gpu_stream):
            self.plan = finufft.Plan(nufft_type, n_modes, n_trans, eps, sign * isign, dtype, upsampfac=upsampfac)
            plans.append(n_modes)

        def setpts(self, *axes):
            self.plan.setpts(*(axis.numpy() for axis in axes))

        def execute(self, data):
            return torch.from_numpy(self.plan.execute(data.numpy()))

    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=Plan))
    monkeypatch.setattr(nufft, "has_cufinufft", lambda device: True)
    monkeypatch.setattr(nufft, "_get_cuda_options", lambda device: {"gpu_device_id": 0, "gpu_stream": 0})
    monkeypatch.setattr(nufft, "is_cufinufft_working", cache(nufft.is_cufinufft_working.__wrapped__))
    t, x = points(SHAPE, 50), torch.randn(1, *SHAPE, dtype=torch.cfloat)
    A, matrix = NUFFT(t, SHAPE), direct(t, SHAPE).cfloat()
    with as_on_a_gpu(), pytest.warns(match="cufinufft failed its check") if sign < 0 else nullcontext():
        assert distance(A.H(A(x)).flatten(), matrix.mH @ (matrix @ x.flatten())) < 1e-4
    assert plans.count(SHAPE) == (2 if sign > 0 else 0)


@pytest.mark.parametrize("shape", [(17,), (13, 18), (1, 6), (5, 8, 7)])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.complex64, None), (torch.complex128, None), (torch.cfloat, 1e-3)]
)
def test_against_a_direct_sum(path, shape, dtype, tolerance):
    t, x = points(shape, 6, 11), torch.randn(2, 3, *shape, dtype=dtype)
    A, matrix = NUFFT(t, shape, tolerance=tolerance), direct(t, shape)
    expected, limit = x.flatten(2).cdouble() @ matrix.T, tolerance or (1e-6 if dtype == torch.complex64 else 1e-12)
    assert A(x).shape == (2, 3, 6, 11)
    assert distance(A(x).flatten(2), expected) < limit
    assert distance(A.H(expected.view(2, 3, 6, 11).to(dtype)).flatten(2), expected @ matrix.conj()) < limit
    assert distance(A.normal(x).flatten(2), expected @ matrix.conj()) < 2 * limit
    assert 1 <= A.norm(x) / torch.linalg.matrix_norm(matrix, 2) < 1.04
    check_adjoint(A, x)


@pytest.mark.parametrize("shape", [(8, 8), (7, 10), (4, 5, 3)])
def test_on_the_grid_it_is_the_fft(path, shape):
    t = torch.stack(torch.meshgrid([torch.arange(n) - n // 2 for n in shape], indexing="ij"), -1)
    x = torch.randn(2, *shape, dtype=torch.complex128)
    assert_close(NUFFT(t, shape)(x), FFT(len(shape))(x))
    assert_close(density_compensation(t, shape), torch.ones(shape), atol=0.01, rtol=0)


@pytest.mark.parametrize("call", ["forward", "adjoint", "normal"])
def test_gradcheck_in_image_trajectory_and_weights(path, call):
    t, w = (0.9 * points((4, 5), 2, 3)).requires_grad_(), (torch.rand(2, 3).double() + 0.5).requires_grad_()
    x = torch.randn((2, 3) if call == "adjoint" else (2, 4, 5), dtype=torch.complex128, requires_grad=True)
    assert torch.autograd.gradcheck(
        lambda x, t, w: getattr(NUFFT(t, (4, 5), weights=w, batched=True), call)(x), (x, t, w), fast_mode=True
    )


def test_each_sample_may_have_its_own_points():
    t, x = points(SHAPE, 3, 40), torch.randn(3, 2, *SHAPE, dtype=torch.complex128)
    A = NUFFT(t, SHAPE, batched=True)
    assert_close(A(x), torch.stack([NUFFT(own, SHAPE)(image) for own, image in zip(t, x, strict=True)]))
    assert_close(A.normal(x), A.H(A(x)))
    assert_close(torch.func.vmap(NUFFT(t[0], SHAPE))(x), NUFFT(t[0], SHAPE)(x))
