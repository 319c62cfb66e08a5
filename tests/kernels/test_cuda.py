"""The CUDA path, as far as it can be checked on any machine; with a GPU, on the GPU."""

import pytest
import torch
from torch._subclasses import FakeTensorMode

import torchpdhg as pdhg
from torchpdhg.kernels import first_use as trust
from torchpdhg.kernels.variant import Variant
from torchpdhg.solvers.fused import first_use

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
PLAIN = Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False)


def test_without_triton_the_torch_path_runs(monkeypatch):
    monkeypatch.setattr(trust.importlib.util, "find_spec", lambda _: None)
    monkeypatch.setattr(trust, "_VERDICTS", {})
    assert not first_use.is_tv_trusted("iso l2 neumann", torch.ones(1, 1, 4, 4), torch.tensor(0.1), None, None)


@pytest.fixture
def fake_cuda():
    try:
        with FakeTensorMode():
            on_cuda(2)[:, None]
    except RuntimeError:
        pytest.skip("this torch needs a driver even for fake CUDA tensors")


def on_cuda(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="cuda")


FIXED = {"tol": 0, "max_iter": 11}
PLACED = {
    **{
        name: lambda name=name: pdhg.denoise(on_cuda(2, 1, 8, 8), on_cuda(2), regularizer=name, **FIXED)
        for name in ("tv", "huber", "tgv", "wavelet")
    },
    "l1": lambda: pdhg.denoise(on_cuda(8, 8), 0.5, fidelity="l1", **FIXED),
    "deblur": lambda: pdhg.deblur(on_cuda(8, 8), on_cuda(4, 4), 0.1, **FIXED),
    "inpaint": lambda: pdhg.inpaint(on_cuda(8, 8), on_cuda(8, 8, dtype=torch.bool), 0.1, bounds=(0, 1), **FIXED),
    "lasso": lambda: pdhg.lasso(on_cuda(2, 3), on_cuda(2), 0.1, **FIXED),
    "mri": lambda: pdhg.reconstruct_mri(
        on_cuda(2, 8, 8, dtype=torch.complex64), 0.1, maps=on_cuda(2, 8, 8, dtype=torch.complex64), **FIXED
    ),
}


@pytest.mark.parametrize("name", PLACED)
def test_fixed_counts_stay_on_the_device_and_never_read_it(name, fake_cuda):
    """A fake tensor has no values, so any host synchronisation raises, as does any stray CPU tensor."""
    with FakeTensorMode(), torch.no_grad():
        solution = PLACED[name]()
    assert {solution.x.device.type, solution.gap.device.type, solution.iterations.device.type} == {"cuda"}


def test_a_checked_kernel_is_chosen_for_cuda_tensors(monkeypatch, fake_cuda):
    monkeypatch.setattr(trust, "_VERDICTS", {((PLAIN, False), torch.float32, torch.device("cuda", 0)): True})
    with FakeTensorMode(), torch.no_grad():
        solution = pdhg.denoise(on_cuda(8, 8), 0.1, **FIXED)
    assert (solution.backend, solution.x.device.type) == ("fused", "cuda")


@needs_gpu
def test_a_fixed_count_is_captured_in_a_cuda_graph():
    y, graph = torch.rand(2, 1, 64, 64, device="cuda"), torch.cuda.CUDAGraph()
    pdhg.denoise(y, 0.1, **FIXED)
    with torch.cuda.graph(graph):
        captured = pdhg.denoise(y, 0.1, **FIXED).x
    y.uniform_()
    graph.replay()
    torch.testing.assert_close(captured, pdhg.denoise(y, 0.1, **FIXED).x)
