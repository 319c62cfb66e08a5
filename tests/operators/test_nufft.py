"""The non-uniform Fourier transform."""

import copy
import pickle
import sys
from contextlib import nullcontext
from functools import cache
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu
from tests.support.simulated import on_simulated_cuda
from tests.support.trajectories import SHAPE, direct, distance, points
from torchpdhg.mri import density_compensation
from torchpdhg.operators import FFT, NUFFT, check_adjoint, nufft


@pytest.fixture(params=["finufft", "torch"])
def path(request):
    with mock.patch.object(nufft, "has_finufft", lambda: request.param == "finufft"):
        yield


def install_cufinufft(monkeypatch, sign=1):
    """Put finufft behind cufinufft's interface. Return the plans for `SHAPE`, and the options that name the stream."""
    finufft, plans, options = pytest.importorskip("finufft"), [], {"gpu_device_id": 0, "gpu_stream": 0}

    class Plan:
        def __init__(self, nufft_type, n_modes, n_trans, eps, isign, dtype, upsampfac, gpu_device_id, gpu_stream):
            self.plan = finufft.Plan(nufft_type, n_modes, n_trans, eps, sign * isign, dtype, upsampfac=upsampfac)
            self.stream, self.sortings = gpu_stream, 0
            plans.extend([self] * (n_modes == SHAPE))

        def __reduce__(self):
            raise ValueError("ctypes objects containing pointers cannot be pickled")

        def setpts(self, *axes):
            self.plan.setpts(*(axis.cpu().numpy().copy() for axis in axes))
            self.sortings += 1

        def execute(self, data):
            assert self.stream == options["gpu_stream"]
            return torch.from_numpy(self.plan.execute(data.cpu().numpy())).to(data.device)

    monkeypatch.setitem(sys.modules, "cufinufft", SimpleNamespace(Plan=Plan))
    monkeypatch.setattr(nufft, "has_cufinufft", lambda device: True)
    monkeypatch.setattr(nufft, "_get_cuda_options", lambda device: options)
    monkeypatch.setattr(nufft, "is_cufinufft_working", cache(nufft.is_cufinufft_working.__wrapped__))
    return plans, options


@pytest.mark.parametrize("sign", [1, -1])
def test_cufinufft_runs_on_a_device_unless_it_fails_its_check(monkeypatch, sign):
    plans, _ = install_cufinufft(monkeypatch, sign)
    t, x = points(SHAPE, 50), torch.randn(1, *SHAPE, dtype=torch.cfloat)
    A, matrix = NUFFT(t, SHAPE), direct(t, SHAPE).cfloat()
    with as_on_a_gpu(), pytest.warns(match="cufinufft failed its check") if sign < 0 else nullcontext():
        assert distance(A.H(A(x)).flatten(), matrix.mH @ (matrix @ x.flatten())) < 1e-4
    assert len(plans) == (2 if sign > 0 else 0)


def test_an_operator_keeps_its_plans_and_follows_its_points(monkeypatch, tmp_path):
    (plans, options), x = install_cufinufft(monkeypatch), torch.randn(3, *SHAPE, dtype=torch.cdouble)
    A = NUFFT(torch.nn.Parameter(points(SHAPE, 50)), SHAPE)

    def count_after(A, x):
        with as_on_a_gpu():
            assert distance(A(x).detach(), x.flatten(1) @ direct(A.trajectory.detach(), SHAPE).T) < 1e-10
        return len(plans), sum(plan.sortings for plan in plans)

    with torch.inference_mode():
        assert count_after(A, x) == (1, 1)
    assert count_after(A, 2 * x) == count_after(A.specialised_for(x), x) == (1, 1)
    A.trajectory.data.mul_(0.5)
    assert count_after(A, x) == (1, 2)
    assert count_after(A, x[:1]) == count_after(A, x) == (2, 3)
    options["gpu_stream"] = 1
    assert count_after(A, x) == (3, 4)
    pdhg.save(A, tmp_path / "A.pt")
    others = copy.deepcopy(A), pickle.loads(pickle.dumps(A)), pdhg.load(tmp_path / "A.pt"), A.to("cpu")
    assert [count_after(other, x)[0] for other in others] == [4, 5, 6, 7]


@pytest.mark.skipif(not nufft.has_finufft(), reason="the stand-in for cufinufft runs finufft")
@on_simulated_cuda
def test_a_cuda_graph_holds_the_transform_though_cufinufft_is_there():
    with pytest.MonkeyPatch.context() as monkeypatch:
        (plans, _), t, x = install_cufinufft(monkeypatch), points(SHAPE, 50), torch.randn(1, *SHAPE, dtype=torch.cfloat)
        A, given, graph = NUFFT(t.to("cuda"), SHAPE), torch.zeros_like(x).to("cuda"), torch.cuda.CUDAGraph()
        A(given)
        graph.capture_begin()
        samples = A(given)
        graph.capture_end()
    given.copy_(x)
    graph.replay()
    assert len(plans) == 1
    assert distance(samples.cpu().flatten(), direct(t, SHAPE).cfloat() @ x.flatten()) < 1e-5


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


@pytest.mark.parametrize("tolerance", [1e-3, 5e-5, 1e-6])
@pytest.mark.parametrize("shape", [(24, 20), (12, 12, 12)])
def test_few_points_meet_each_tolerance_in_single_precision(shape, tolerance):
    generator = torch.Generator().manual_seed(0)
    points = (torch.rand(200, len(shape), generator=generator) - 0.5) * torch.tensor(shape)
    x = torch.randn(shape, dtype=torch.cfloat, generator=generator)
    exact = NUFFT(points.double(), shape)(x.cdouble())
    assert (NUFFT(points, shape, tolerance=tolerance)(x) - exact).norm() < tolerance * exact.norm()
