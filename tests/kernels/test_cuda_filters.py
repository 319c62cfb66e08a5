"""The CUDA kernels of a filter bank's dual update."""

import warnings
from functools import partial
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate
from tests.support.simulated import on_simulated_cuda
from tests.support.triton_compiler import compile_clean
from torchpdhg.core import tree
from torchpdhg.kernels import first_use
from torchpdhg.kernels.filters import make_dual_step
from torchpdhg.operators import FilterBank

slow = partial(pytest.param, marks=pytest.mark.slow)


def draw_inputs(shape, space, dtype, weight_shape=(1,), smoothed=True, batch=2):
    x, y = (torch.randn(batch, each, *space, dtype=dtype) for each in shape[1::-1])
    weight = 3 * torch.rand(batch, *weight_shape, *[1] * (1 + len(space) - len(weight_shape)))
    return [torch.randn(shape) / 3, x, y, weight, torch.rand(batch) + 1, torch.rand(batch) if smoothed else None]


@pytest.mark.parametrize(
    ("shape", "space", "dtype", "joined", "weight_shape", "smoothed", "seeded"),
    [
        ((24, 1, 5, 5), (7, 11), torch.float32, False, (24,), False, (1,)),
        slow((33, 2, 3, 3, 3), (2, 1, 4), torch.complex64, True, (1, 2, 1, 4), True, (0, 1)),
        ((3, 1, 7), (2,), torch.complex64, False, (3, 2), True, (0,)),
    ],
)
@on_simulated_cuda
def test_values_and_gradients_equal_torch_in_float64(shape, space, dtype, joined, weight_shape, smoothed, seeded):
    step, tensors = make_dual_step(False, 1.5, joined), draw_inputs(shape, space, dtype, weight_shape, smoothed)
    seeds = [torch.randn_like(each) for each in (tensors[2], tensors[1])]

    def differentiate(call, convert):
        inputs = [each if each is None else convert(each).requires_grad_() for each in tensors]
        results, given = call(*inputs), [each for each in inputs if each is not None]
        grads = torch.autograd.grad([results[n] for n in seeded], given, [convert(seeds[n]) for n in seeded])
        return [each.detach().cpu() for each in (*results, *grads)]

    with simulate() as counts:
        found = differentiate(step, lambda each: each.to("cuda"))
    assert counts.programs >= 5, counts
    for ours, theirs in zip(found, differentiate(step.reference, tree.double), strict=True):
        assert_close(tree.double(ours), theirs, rtol=0, atol=5e-6 * float(theirs.abs().max()))


@on_simulated_cuda
def test_inference_checks_no_backward_pass_and_a_wrong_one_gives_way():
    from torchpdhg.kernels.cuda import filters

    K = FilterBank(3, 3)
    network, y = pdhg.nn.UnrolledPDHG(K, pdhg.functions.L1(), iterations=2), torch.rand(1, 1, 5, 6)
    with torch.no_grad():
        K.weight.add_(0.01 * torch.randn_like(K.weight))
    launch, names, moved = filters.launch_program, [], y.to("cuda")

    def launch_all_but_one(program, *arguments, **named):
        names.append(program.__name__)
        launch(program, *arguments, **named)
        if program is filters.filter_gradient:
            named["to_filters"].mul_(1.001)

    def differentiate():
        return torch.autograd.grad(network(moved).square().sum(), K.weight)[0].cpu()

    network.to("cuda")
    with (
        mock.patch.object(first_use, "_VERDICTS", {}),
        mock.patch.object(filters, "launch_program", launch_all_but_one),
    ):
        with torch.no_grad():
            network(moved)
        assert set(names) == {"filter_forward", "filter_adjoint"}, names
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            by_torch = differentiate()
    assert ["torch runs instead" in str(each.message) for each in caught] == [True], caught
    assert_close(by_torch, differentiate(), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("shape", "joined", "dtype", "capability"),
    [
        ((24, 1, 5, 5), False, torch.float32, 90),
        slow((24, 1, 5, 5), False, torch.float32, 80),
        slow((48, 1, 7, 7), False, torch.float32, 80),
        slow((48, 1, 7, 7), False, torch.float32, 90),
    ],
)
def test_the_programs_compile_once_for_all_images_and_have_no_atomics(shape, joined, dtype, capability):
    filters, options = pytest.importorskip("torchpdhg.kernels.cuda.filters"), {"relaxation": 1.0, "joined": joined}

    def launch():
        for space, weights, batch in [((16, 16, 16), (1,), 2), ((3, 1, 7), (shape[0],), 1), ((1, 5, 1), (1, 1), 3)]:
            tensors = draw_inputs(shape, space[2 - len(shape) :], dtype, weights, batch > 1, batch)
            tensors[1] = torch.cat([tensors[1][:1], tensors[1]])[1:]
            dual, adjoint = filters.filter_step(*tensors, **options)
            needed = [True, True, True, batch > 1, True, False]
            filters.filter_step_backward((dual if batch > 1 else None, adjoint), needed, *tensors, **options)

    binaries = compile_clean(launch, capability)
    assert [each.name for each in binaries] == [f"filter_{n}" for n in ("forward", "adjoint", "backward", "gradient")]
    assert not any(each.atomics for each in binaries)
