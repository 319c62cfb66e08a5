"""The simulated GPU refuses what a real one would, or the tests that run on it would prove nothing."""

import pytest
import torch

from benchmarks.simulated_cuda import Counts, simulate
from tests.support.simulated import on_simulated_cuda


@on_simulated_cuda
def test_it_counts_operations_transfers_and_waits():
    with simulate() as counts:
        x = torch.ones(3).to("cuda")
        y = (2 * x + torch.zeros(3, device="cuda")).reshape(1, 3)
        assert (y.device, y.tolist(), float(y[0, 0])) == (torch.device("cuda", 0), [[2, 2, 2]], 2)
    assert counts == Counts(operations=3, waits=2, uploads=1), counts


@on_simulated_cuda
def test_it_keeps_the_host_and_the_device_apart():
    x = torch.ones(3, device="cuda", requires_grad=True)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(3)
    with pytest.raises(TypeError, match="numpy"):
        x.detach().numpy()
    (x * torch.tensor(2.0)).cpu().sum().backward()
    assert x.grad.is_cuda and x.grad.tolist() == [2, 2, 2]


def capture(call):
    graph = torch.cuda.CUDAGraph()
    graph.capture_begin()
    try:
        return graph, call()
    finally:
        graph.capture_end()


@on_simulated_cuda
def test_a_graph_computes_nothing_until_it_is_replayed_on_the_same_memory():
    x, total = torch.ones(3, device="cuda"), torch.zeros(3, device="cuda")
    graph, y = capture(lambda: 2 * total.add_(x))
    assert y.isnan().all() and not total.any()
    x.fill_(5)
    graph.replay()
    assert y.tolist() == [10, 10, 10]
    x.data = x.clone()
    with pytest.raises(RuntimeError, match="freed"):
        graph.replay()


@pytest.mark.parametrize("name", ["wait", "upload"])
@on_simulated_cuda
def test_a_capture_may_neither_wait_nor_upload(name):
    x = torch.ones(3, device="cuda")
    with pytest.raises(RuntimeError, match="capturing"):
        capture(lambda: x.sum().item() if name == "wait" else x.new_tensor([1, 2]))
