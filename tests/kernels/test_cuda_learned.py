"""The CUDA kernels behind the learned regularizer: its filters, and its conjugate gradients."""

import warnings
from functools import partial
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate
from tests.kernels.test_cuda_codegen import list_plans, list_sources
from tests.support.simulated import on_simulated_cuda
from tests.support.triton_compiler import compile_clean
from torchpdhg.core import tree
from torchpdhg.kernels import first_use
from torchpdhg.kernels.conjugate import solve_cg
from torchpdhg.operators import Convolution
from torchpdhg.operators.convolution import WeightedFilters
from torchpdhg.problems.learned_regularizer import Penalty
from torchpdhg.solvers.methods.conjugate import ConjugateGradients


def draw_penalty(shape, count, size, dtype):
    taps, real = torch.randn(count, size, size, dtype=torch.float64), dtype.to_real()
    weights = torch.rand(*shape[:-2], count, *shape[-2:], dtype=real)
    return torch.randn(shape, dtype=dtype), (taps - taps.mean((1, 2), keepdim=True)).to(real), weights


def apply_penalty(x, filters, weights):
    return Penalty(WeightedFilters(filters, weights)).gradient(x)


@pytest.mark.parametrize(
    ("shape", "count", "size", "dtype"),
    [
        ((1, 1, 13, 29), 3, 5, torch.float32),
        ((2, 1, 1, 3), 3, 3, torch.complex128),
        ((1, 3, 14, 2), 3, 3, torch.float64),
        pytest.param((1, 1, 21, 10), 2, 7, torch.complex64, marks=pytest.mark.slow),
    ],
)
@on_simulated_cuda
def test_the_weighted_filters_equal_torch_in_one_launch(shape, count, size, dtype):
    x, filters, weights = draw_penalty(shape, count, size, dtype)
    # The wide tensors are recorded, so that torch runs them, and not the CPU's kernel.
    expected = apply_penalty(*tree.double((x, filters, weights.clone().requires_grad_())))
    tensors = [each.to("cuda") for each in (x, filters, weights)]
    apply_penalty(*tensors)
    with simulate() as counts:
        found = apply_penalty(*tensors)
    assert (counts.programs, counts.operations == 0) == (1, shape[1] != 3), counts
    assert_close(found.cpu(), expected.to(dtype), rtol=0, atol=10 * tree.eps(x) * float(expected.detach().abs().max()))


@on_simulated_cuda
def test_the_weighted_filters_have_first_and_second_derivatives():
    x, taps, weights = (each.to("cuda").requires_grad_() for each in draw_penalty((1, 1, 3, 4), 3, 3, torch.float64))

    def measure(x, taps, weights):
        return apply_penalty(x, taps - taps.mean((1, 2), keepdim=True), weights).sin().sum()

    def measure_slopes(*tensors):
        return sum(each.square().sum() for each in torch.autograd.grad(measure(*tensors), tensors, create_graph=True))

    for loss in (measure, measure_slopes):
        grads = torch.autograd.grad(loss(x, taps, weights), (x, taps, weights))
        moves = [1e-7 * torch.randn_like(each) for each in grads]
        ends = [loss(*(each + sign * move for each, move in zip((x, taps, weights), moves))) for sign in (1, -1)]
        expected = float((ends[0] - ends[1]).detach()) / 2
        assert float(sum((grad * move).sum() for grad, move in zip(grads, moves))) == pytest.approx(expected, rel=1e-4)


@on_simulated_cuda
def test_a_kernel_that_fails_its_check_gives_way_with_one_warning():
    from torchpdhg.kernels.cuda import weighted_filters

    tensors = draw_penalty((2, 1, 4, 5), 3, 3, torch.float32)
    with (
        mock.patch.object(weighted_filters, "launch_program"),
        mock.patch.object(first_use, "_VERDICTS", {}),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        found = [apply_penalty(*(each.to("cuda") for each in tensors)).cpu() for _ in range(2)]
    assert ["torch runs instead" in str(each.message) for each in caught] == [True], caught
    assert_close(found[1], apply_penalty(*tensors), rtol=1e-4, atol=1e-4)


@on_simulated_cuda
def test_conjugate_gradients_solve_each_sample_in_four_launches_a_step():
    root = torch.randn(3, 6, 6, dtype=torch.complex128)
    matrix, rhs = root @ root.mH + torch.eye(6), torch.randn(3, 6, 1, dtype=torch.complex128)
    rhs[1] = 0
    solve = partial(solve_cg, matrix.to("cuda").matmul, rhs.to("cuda"), None)
    solve(2)
    with simulate() as counts:
        found = solve(8)
    assert (counts.programs, counts.waits) == (2 + 4 * 8, 0), counts
    assert_close(found.cpu(), torch.from_numpy(np.linalg.solve(matrix.numpy(), rhs.numpy())))


def blur(channels=1, side=12):
    image = torch.nn.functional.interpolate(torch.rand(1, channels, 3, 3), size=side)
    kernel = torch.rand(5, 5) / 12
    return Convolution(kernel)(image) + 0.02 * torch.randn_like(image), kernel


@on_simulated_cuda
def test_the_learned_regularizer_gives_the_same_and_uploads_nothing():
    (y, kernel), advance = blur(), ConjugateGradients.advance
    call = partial(pdhg.deblur, noise=0.02, regularizer="learned", tol=1e-3)
    expected, tensors = call(y, kernel), (y.to("cuda"), kernel.to("cuda"))
    call(*tensors)

    def advance_unseen(*arguments):
        waits, state = counts.waits, advance(*arguments)
        assert counts.waits == waits
        return state

    with simulate() as counts, mock.patch.object(ConjugateGradients, "advance", advance_unseen):
        found = call(*tensors)
    assert counts.uploads == 0 and counts.launches <= 1000 + 20 * int(found.iterations), counts
    assert (found.backend, found.status, int(found.iterations)) == ("fused", expected.status, int(expected.iterations))
    assert_close(found.x.cpu(), expected.x, rtol=0, atol=1e-4)
    # A gap below the rounding of the objective is itself rounding.
    assert_close(found.gap.cpu(), expected.gap, rtol=0.05, atol=tree.eps(y) * float(expected.objective))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["colour", "complex", "bounded", "training"])
@on_simulated_cuda
def test_the_learned_regularizer_has_the_same_gradients(case):
    y, kernel = blur(3 if case == "colour" else 1, 8)
    model, y = pdhg.nn.LearnedRegularizer(4, 3, 3, 2).eval(), y * (1 + 1j if case == "complex" else 1)

    def differentiate(device):
        data, psf = y.to(device).detach().requires_grad_(), kernel.to(device)
        own = {name: each.detach().to(device).requires_grad_() for name, each in model.named_parameters()}
        with torch.nn.utils.stateless._reparametrize_module(model, own):
            if case == "training":
                x = model(data, Convolution(psf), 0.02)
            else:
                x = pdhg.deblur(data, psf, 0.02, regularizer=model, bounds=(0.3, 1) if case == "bounded" else None).x
        grads = torch.autograd.grad(x.abs().square().sum(), (data, own["taps"], own["network.direct.weight"]))
        return [each.detach().cpu() for each in (x, *grads)]

    for found, expected in zip(differentiate("cuda"), differentiate("cpu"), strict=True):
        assert_close(found, expected, rtol=0, atol=5e-3 * float(expected.abs().max()))


@pytest.mark.parametrize(
    ("count", "size", "dtype", "capability"),
    [
        (25, 5, torch.float32, 90),
        pytest.param(25, 5, torch.float32, 80, marks=pytest.mark.slow),
        pytest.param(48, 7, torch.float32, 90, marks=pytest.mark.slow),
        pytest.param(25, 5, torch.float64, 80, marks=pytest.mark.slow),
    ],
)
def test_the_weighted_filters_compile_once_for_all_images(count, size, dtype, capability):
    weighted_filters = pytest.importorskip("torchpdhg.kernels.cuda.weighted_filters")

    def launch():
        for shape, kind in [((1, 1, 32, 32), dtype), ((2, 3, 1, 7), dtype), ((1, 1, 5, 1), dtype.to_complex())]:
            x, filters, weights = draw_penalty(shape, count, size, kind)
            unaligned = torch.cat([x.flatten()[:1], x.flatten()])[1:].view(shape)
            weighted_filters.add_weighted_normal(x, filters, weights, None, 1)
            weighted_filters.add_weighted_normal(unaligned, filters, weights, x, -1)

    assert [each.atomics for each in compile_clean(launch, capability)] == [0]


def deblur_call(side):
    return partial(pdhg.deblur, *blur(side=side), 0.02, regularizer="learned", tol=1e-2)


@pytest.mark.usefixtures("no_triton")
def test_another_size_needs_no_new_generated_program():
    assert list_sources(deblur_call(70)) == list_sources(deblur_call(12)) != set()


@pytest.mark.slow
@pytest.mark.usefixtures("no_triton")
@pytest.mark.parametrize("capability", [80, 90])
def test_the_generated_programs_compile_with_no_spill_or_fence(capability):
    plans = list_plans(deblur_call(12))
    binaries = compile_clean(lambda: [plan.launch(inputs) for plan, inputs in plans], capability)
    assert not any(binary.atomics for binary in binaries)
