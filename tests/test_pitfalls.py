"""Faults that users of other libraries have met. Those of files and training are in their own test files."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, blocks, peak_bytes, rand, randn
from torchpdhg.core import tree
from torchpdhg.functions import L1, SquaredL2
from torchpdhg.operators import (
    FFT,
    Block,
    Convolution,
    Custom,
    Diagonal,
    Gradient,
    Identity,
    Mask,
    Matrix,
    Sense,
)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("grad", ["unroll", "checkpoint", "implicit"])
@pytest.mark.parametrize("regularizer", ["tv", "tv_aniso", "huber"])
@pytest.mark.parametrize(("level", "weight"), [(0.0, 0.1), (0.0, 0.0), (0.7, 0.1), (0.7, 0.0)])
@pytest.mark.sampled(5)
def test_gradient_of_a_norm_at_zero(level, weight, regularizer, grad, backend):
    y, weight = torch.full((8, 8), level, requires_grad=True), torch.tensor(weight, requires_grad=True)
    x = pdhg.denoise(y, weight, regularizer=regularizer, grad=grad, backend=backend).x
    (x * torch.rand(8, 8)).sum().backward()
    assert y.grad.isfinite().all()
    assert weight.grad.isfinite()


@pytest.mark.parametrize("iterations", [None, 5])
def test_no_state_is_kept_between_calls(iterations):
    y, blur = blocks()[None], Convolution(torch.nn.Parameter(rand(2, 2)))
    layer = pdhg.nn.SolverLayer(
        L1(), Gradient(), forward_operator=blur, weight=0.1, learnable=True, iterations=iterations
    )
    results = [layer(y), layer(y)]
    grads = [torch.autograd.grad(result.square().sum(), list(layer.parameters())) for result in results]
    assert_close((results[0], grads[0]), (results[1], grads[1]), atol=0, rtol=0)


@pytest.mark.parametrize("padding", ["circular", "reflect"])
def test_kernel_is_not_cut_off_from_the_graph(padding):
    y, kernel = rand(5, 5), rand(3, 3)
    kernel = (kernel / kernel.sum()).requires_grad_()
    assert torch.autograd.gradcheck(lambda k: pdhg.deblur(y, k, 0.05, padding=padding, tol=0, max_iter=15).x, kernel)


def test_lasso_gradient_is_exact():
    def solve(weight):
        return pdhg.lasso(torch.eye(2).double(), torch.tensor([3, 0.5]).double(), weight, tol=1e-12).x

    weight = torch.tensor(1.0).double()
    assert solve(weight).tolist() == pytest.approx([2, 0], abs=1e-5)
    assert torch.autograd.functional.jacobian(solve, weight).tolist() == pytest.approx([-1, 0], abs=1e-5)


@pytest.mark.parametrize("options", [{"tau": 0.1}, {"method": "accelerated"}])
def test_memory_does_not_grow_with_iterations(options):
    y = blocks(32, 32)
    short, long = (
        peak_bytes(lambda n=n: pdhg.denoise(y, 0.1, tol=0, max_iter=n, backend="torch", **options)) for n in (10, 1000)
    )
    assert long == short


@pytest.mark.parametrize("gain", [10, 0.01])
@pytest.mark.parametrize("given", [{}, {"tau": 0.5}, {"sigma": 0.5}])
def test_steps_follow_the_norm(gain, given):
    y = torch.tensor([[3.0, -0.5, -2.0]]).double()
    solution = pdhg.solve(SquaredL2(y), L1(0.1), gain * Identity(), y, tol=1e-8, **given)
    assert 0.9 < float(solution.tau * solution.sigma) * gain**2 <= 1
    assert_close(solution.x, torch.nn.functional.softshrink(y, 0.1 * gain), atol=1e-3, rtol=0)


def test_norm_is_never_underestimated():
    values = torch.linspace(0.01, 1, 900)
    assert Diagonal(values).norm() >= 1
    assert Matrix(values.diag()).norm() >= 1
    assert Custom(lambda x: values * x, like=values[None]).norm(values[None]) >= 1
    assert Matrix(torch.tensor([[0.0, 1], [0, 0]])).norm() >= 1
    assert Block([[Identity(), Identity()]]).norm() >= 2**0.5


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
@pytest.mark.parametrize("shape", [(5, 7), (1, 7), (1, 1)])
def test_adjoint_at_the_border(shape, boundary):
    K, x, y = Gradient(2, boundary), randn(1, *shape), randn(1, 2, *shape)
    assert_close(tree.dot(K(x), y), tree.dot(x, K.H(y)))


def test_even_kernel_is_centred():
    impulse, kernel = torch.zeros(1, 8, 8), torch.rand(4, 4)
    impulse[0, 4, 4] = 1
    for method in ("fft", "spatial"):
        assert_close(Convolution(kernel, method=method)(impulse)[0, 2:6, 2:6], kernel)


def test_shift_on_odd_sizes():
    impulse = torch.zeros(1, 5, 7)
    impulse[0, 2, 3] = 1
    assert_close(FFT()(impulse), torch.full((1, 5, 7), 35**-0.5, dtype=torch.complex64))


def test_imaginary_part_is_kept():
    assert_close(L1().prox(torch.tensor([[3 + 4j, 0]]), 1.0), torch.tensor([[2.4 + 3.2j, 0]]))
    maps = torch.randn(2, 3, 3, dtype=torch.complex64)
    for cast in (lambda m: m.to(torch.float64), lambda m: m.double(), lambda m: m.to(COMPLEX)):
        assert_close(cast(Sense(maps)).maps, maps.to(COMPLEX))
        assert_close(cast(Sense(torch.nn.Parameter(maps))).maps.data, maps.to(COMPLEX))


def test_array_weights():
    assert L1([1.0, 3.0])(torch.tensor([[1.0, -2.0]])) == 7


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_weights_go_to_samples(backend):
    y, weights = rand(4, 1, 4, 4), [0, 0.1, 0.2, 0.3]
    separate = torch.stack(
        [pdhg.denoise(image, weight, backend=backend).x for image, weight in zip(y, weights, strict=True)]
    )
    assert_close(pdhg.denoise(y, torch.tensor(weights, dtype=y.dtype), backend=backend).x, separate)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("options", [{}, {"regularizer": "tgv"}, {"fidelity": "l1"}])
def test_result_does_not_depend_on_batch_mates(options, backend):
    y = blocks(12, 12)[None, None]
    alone, beside = (pdhg.denoise(batch, 0.5, backend=backend, **options) for batch in (y, torch.cat([y, 1000 * y])))
    assert_close(beside.x[:1], alone.x)
    assert beside.iterations[0] == alone.iterations[0]


def test_shared_maps_keep_the_batch():
    maps, images = pdhg.mri.simulate_coils((6, 6), 3), torch.rand(11, 1, 6, 6)
    assert_close(pdhg.reconstruct_mri(Sense(maps)(images), 1e-4, maps=maps).x.real, images, atol=2e-3, rtol=0)


def test_weight_convention():
    assert pdhg.denoise(torch.tensor([0.0, 1.0]), 0.1, ndim=1).x.tolist() == pytest.approx([0.1, 0.9], abs=1e-3)


@pytest.mark.parametrize("scale", [1e-6, 2000])
def test_data_scale(scale):
    y = blocks(16, 16).float()
    plain, scaled = pdhg.denoise(y, 0.1), pdhg.denoise(scale * y, scale * 0.1)
    assert_close(scaled.x / scale, plain.x)
    assert scaled.iterations == plain.iterations


def test_kspace_near_1e13():
    mask = pdhg.mri.sampling_mask((32, 32), 2, "grappa", centre=12)
    kspace = Sense(pdhg.mri.simulate_coils((32, 32), 4), mask)(blocks(32, 32, 0.02).float()[None, None])
    plain, scaled = pdhg.reconstruct_mri(kspace), pdhg.reconstruct_mri(1e13 * kspace)
    assert_close(scaled.x / 1e13, plain.x, atol=5e-3, rtol=0)
    assert scaled.iterations <= 1.5 * plain.iterations


def test_integers_do_not_wrap():
    assert pdhg.denoise(torch.tensor([255, 0], dtype=torch.uint8), 0, ndim=1).x.tolist() == [1, 0]


@pytest.mark.parametrize("regularizer", ["tv", "tv_aniso", "huber", "tgv"])
def test_a_flat_red_image_is_unchanged(regularizer):
    red = torch.zeros(3, 8, 8)
    red[0] = 1
    assert_close(pdhg.denoise(red, 0.5, regularizer=regularizer).x, red)


def test_steps_follow_a_changed_operator(device):
    y, mask, gain = torch.full((1, 4), 5.0), Mask(torch.tensor([1, 1, 0, 0])), Diagonal(torch.ones(4))
    K = gain @ mask
    assert pdhg.solve(SquaredL2(y), L1(), K, y, tol=1e-7).x.tolist() == [pytest.approx([4, 4, 5, 5], abs=0.01)]
    K, y = K.double().to(device), y.double().to(device)
    mask.mask, gain.diagonal = ~mask.mask, 30 * gain.diagonal
    assert pdhg.solve(SquaredL2(y), L1(), K, y, tol=1e-9).x.tolist() == [pytest.approx([5, 5, 0, 0], abs=0.01)]
