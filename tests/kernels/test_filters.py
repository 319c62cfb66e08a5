"""The filter bank's kernel, against SciPy, finite differences and the torch path."""

import numpy as np
import pytest
import scipy.ndimage
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, REAL, blocks, matrix_of, rand, randn
from torchpdhg.functions import L1, L21, Huber, LeastSquares, SquaredL2
from torchpdhg.kernels import threads
from torchpdhg.kernels.filters import make_dual_step, make_primal_step
from torchpdhg.operators import Convolution, FilterBank
from torchpdhg.operators.convolution import WeightedFilters

# Space, (filters, channels, size), dtype, whether the filters share a norm, smoothing, the weight's shape, relaxation.
CASES = {
    "maps": ((9, 37), (7, 1, 5), REAL, False, False, (7, 9, 37), 1.0),
    "bands": ((200, 190), (6, 2, 3), REAL, False, False, (1, 200, 1), 1.6),
    "signal": ((40_000,), (4, 2, 5), REAL, False, True, (4, 1), 1.6),
    "volume": ((12, 40, 70), (6, 1, 3), COMPLEX, True, True, (1, 12, 40, 70), 1.3),
    "complex": ((5, 16), (11, 1, 3), COMPLEX, False, False, (1, 1, 1), 1.0),
    "thin": ((3, 1), (6, 1, 7), torch.float32, False, False, (1, 1, 1), 0.0),
}


def inputs_of(space, bank, dtype, joined, smooth, weight):
    (count, channels, size), real = bank, dtype.to_real()
    tensors = [
        0.2 * randn(count, channels, *[size] * len(space), dtype=real),
        randn(2, channels, *space, dtype=dtype),
        0.3 * randn(2, count, *space, dtype=dtype),
        (3 if joined else 1) * rand(2, *weight, dtype=real),
        0.5 + rand(2, dtype=real),
    ]
    return [each.requires_grad_() for each in tensors] + [rand(2, dtype=real).requires_grad_() if smooth else None]


@pytest.mark.parametrize("name", CASES)
def test_values_and_gradients_equal_those_of_torchs_convolutions(name):
    *case, relaxation = CASES[name]
    step, inputs = make_dual_step(True, relaxation, case[3]), inputs_of(*case)
    results = step(*inputs), step.reference(*inputs)
    seeds, live = [torch.randn_like(each) for each in results[0]], [each for each in inputs if each is not None]
    ours, theirs = ((*each, *torch.autograd.grad(each, live, seeds)) for each in results)
    for a, b in zip(ours, theirs, strict=True):
        assert (a - b).abs().max() <= 500 * torch.finfo(a.dtype).eps * max(b.abs().max(), 1)


def test_a_step_equals_scipys_filters_and_a_clamp():
    filters, x, y, weight, factor, _ = (
        each if each is None else each.detach() for each in inputs_of(*CASES["maps"][:6])
    )
    dual, adjoint = make_dual_step(True, 1.0, False)(filters, x, y, weight, factor, None)
    coefficients = np.stack([scipy.ndimage.correlate(x[1, 0], each[0], mode="constant") for each in filters])
    expected = (y[1] + torch.from_numpy(coefficients)).clamp(-factor[1] * weight[1], factor[1] * weight[1])
    assert_close(dual[1], expected)
    pairs = zip(expected, filters, strict=True)
    assert_close(adjoint[1, 0].numpy(), sum(scipy.ndimage.convolve(z, each[0], mode="constant") for z, each in pairs))


@pytest.mark.parametrize("joined", [False, True])
def test_first_and_second_derivatives_equal_finite_differences(joined):
    inputs, step = inputs_of((3, 4), (2, 1, 3), REAL, joined, joined, (1, 3, 4)), make_dual_step(True, 1.5, joined)
    assert torch.autograd.gradcheck(step, inputs, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(step, inputs)


@pytest.mark.parametrize("joined", [False, True])
def test_a_broadcast_dual_that_takes_no_gradient(joined):
    step, inputs = make_dual_step(True, 1.5, joined), inputs_of((9, 37), (7, 1, 5), REAL, joined, joined, (1, 9, 37))
    inputs[2] = randn(9, 37).expand(2, 7, -1, -1)
    live, seed = [inputs[index] for index in (0, 1, 3, 4)], randn(2, 1, 9, 37)
    assert_close(
        *((*each, *torch.autograd.grad(each[1], live, seed)) for each in (step(*inputs), step.reference(*inputs)))
    )


def test_the_primal_step_is_the_prox_and_has_its_gradients():
    step, shape = make_primal_step(), (2, 1, 130, 131)
    inputs = [each.requires_grad_() for each in (randn(*shape), randn(*shape), randn(*shape), rand(2), rand(1)[0])]
    x, adjoint, data, tau, theta = inputs
    moved = SquaredL2(data).prox(x - tau.view(2, 1, 1, 1) * adjoint, tau)
    results, seeds = (step(*inputs), (moved, moved + theta * (moved - x))), (randn(*shape), randn(*shape))
    assert_close(*((*each, *torch.autograd.grad(each, inputs, seeds)) for each in results))
    assert_close(step.reference(*inputs), results[1])


@pytest.mark.parametrize(("shape", "size"), [((2, 1, 270, 190), 5), ((1, 2, 1, 3), 7), ((1, 1, 7, 9000), 3)])
def test_weighted_filters_across_bands_and_borders(shape, size):
    x, K = randn(*shape, dtype=COMPLEX), WeightedFilters(randn(6, size, size), rand(*shape[:2], 6, *shape[2:]))
    assert_close(K.normal(x), K.adjoint(K(x)))


def test_results_do_not_depend_on_the_thread_count(monkeypatch):
    inputs, results, shares, run_all = inputs_of(*CASES["bands"][:6]), [], [], threads.run_all
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    monkeypatch.setattr(
        "torchpdhg.kernels.cpu.filters.run_all", lambda job, parts: (shares.append(len(parts)), run_all(job, parts))
    )
    for count in (1, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        dual, adjoint = make_dual_step(True, 1.0, False)(*inputs)
        results.append((dual, adjoint, *torch.autograd.grad(adjoint.square().sum(), inputs[:5])))
    assert shares == [1, 1, 4, 4]
    assert_close(*results, atol=0, rtol=0)


@pytest.mark.parametrize("g", [L1(0.05), L21(0.2), Huber(0.1, 0.02)], ids=type)
@pytest.mark.parametrize("kind", ["denoise", "colour", "deblur", "pdfp"])
def test_the_solver_takes_the_kernel_and_the_same_steps(kind, g):
    K, y = FilterBank(5, 3).double(), blocks(12, 11).expand(2, 3 if kind == "colour" else 1, -1, -1).requires_grad_()
    blurred = {"smooth": LeastSquares(Convolution(rand(3, 3) / 4), y), "method": "pdfp" if kind == "pdfp" else "auto"}
    f, options = (SquaredL2(y), {}) if kind in ("denoise", "colour") else (None, blurred)
    auto, plain = (pdhg.solve(f, g, K, y, tol=0, max_iter=25, backend=each, **options) for each in ("auto", "torch"))
    # One norm over the filters of all the colours is not one of the kernel's.
    assert auto.backend == ("torch" if kind == "colour" and isinstance(g, L21) else "fused")
    assert_close(*((s.x, s.y, *torch.autograd.grad(s.x.square().sum(), [y, K.weight])) for s in (auto, plain)))


@pytest.mark.parametrize("shape", [(23,), (7, 8), (7, 7, 8)])
def test_a_bank_of_any_dimension_has_its_adjoint_and_a_tight_norm(shape):
    K = FilterBank(4, 3, channels=2, ndim=len(shape)).double()
    K.weight.data += 0.2 * torch.randn_like(K.weight)
    pdhg.operators.check_adjoint(K, rand(1, 2, *shape))
    with torch.no_grad():
        matrix = matrix_of(lambda x: K(torch.from_numpy(x)[None]).numpy(), (2, *shape))
        assert 0.75 * K.norm() < np.linalg.norm(matrix, 2) <= K.norm()
        assert K(torch.ones(1, 2, *shape).double())[(..., *[slice(1, -1)] * len(shape))].abs().max() < 1e-12
