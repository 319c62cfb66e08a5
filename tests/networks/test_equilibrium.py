"""`UnrolledPDHG` with a shared prox and a tolerance, which is a deep equilibrium model."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from torchpdhg.functions import Huber
from torchpdhg.nn import CNN, Denoiser, UnrolledPDHG
from torchpdhg.operators import Convolution, FilterBank, Mask, Matrix


class Refiner(torch.nn.Module):
    def __init__(self, size=0.05):
        super().__init__()
        self.first, self.last, self.calls = torch.nn.Conv2d(1, 4, 3, padding=1), torch.nn.Conv2d(4, 1, 1), 0
        self.size = size

    def forward(self, x):
        self.calls += 1
        return 0.9 * x + self.size * self.last(self.first(x).tanh())


class Affine(torch.nn.Module):
    def __init__(self, gain, shift=0.0):
        super().__init__()
        self.gain, self.shift = torch.nn.Parameter(torch.tensor(gain)), shift

    def forward(self, x):
        return self.gain * x + self.shift


def build(prox, tol=1e-4, **options):
    return UnrolledPDHG(prox=prox, shared=True, tol=tol, **options)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("gain", [0.8, 1.1])
def test_a_linear_prox_gives_the_closed_form(dtype, gain):
    A, y = torch.randn(9, 6, dtype=dtype) / 4, torch.randn(2, 9, dtype=dtype)
    network = build(Affine(gain), 1e-11, weight=0, ndim=1).double()
    gain = network.proxes[0].gain.detach()
    exact = torch.linalg.solve((1 - gain) * torch.eye(6) + 0.25 * gain * A.mH @ A, 0.25 * gain * A.mH @ y.T).T
    assert_close(network(y, Matrix(A)), exact)


def test_it_is_the_limit_of_the_unrolled_network_and_the_identity_gives_tv():
    y, blur, prox = torch.rand(2, 1, 9, 12), Convolution(torch.ones(3, 3) / 9), Refiner()
    deep = UnrolledPDHG(prox=prox, shared=True, iterations=300, weight=0.02)
    assert_close(build(prox, 1e-6, weight=0.02)(y, blur), deep(y, blur), atol=1e-4, rtol=0)
    assert_close(build(torch.nn.Identity(), 1e-6).eval()(y), pdhg.denoise(y, 0.1, tol=1e-7).x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("parts", [{}, {"operator": FilterBank(3, 3), "regularizer": Huber(delta=0.1)}])
def test_gradients_are_those_of_finite_differences(parts):
    network, y = build(Refiner(0.2), 1e-12, weight=0.02, **parts).double(), torch.rand(2, 1, 6, 7).double()
    kernel, probe = torch.rand(3, 3).double() / 4, torch.randn_like(y)

    def loss():
        return (network(y, Convolution(kernel)) * probe).sum()

    tensors = [y.requires_grad_(), kernel.requires_grad_(), *network.parameters()]
    for tensor, gradient in zip(tensors, torch.autograd.grad(loss(), tensors), strict=True):
        move = 1e-6 * torch.randn_like(tensor)
        with torch.no_grad():
            tensor += move
            above = loss()
            tensor -= 2 * move
            below = loss()
            tensor += move
        assert_close((gradient * move).sum(), (above - below) / 2, rtol=1e-3, atol=1e-10)


def test_memory_does_not_grow_with_the_iterations():
    y, counts = torch.rand(1, 1, 16, 16).double(), []
    for tol in (1e-2, 1e-9):
        network, saved = build(Refiner(), tol).double(), []
        with torch.autograd.graph.saved_tensors_hooks(lambda t, saved=saved: saved.append(t.numel()) or t, lambda t: t):
            network(y).sum().backward()
        counts.append((network.proxes[0].calls, sum(saved)))
    assert counts[1][0] > 4 * counts[0][0]
    assert counts[1][1] == counts[0][1]


def test_a_sample_does_not_depend_on_its_batch():
    y = torch.rand(4, 1, 12, 12) * torch.tensor([1, 100, 0, 1e-3]).reshape(4, 1, 1, 1)
    network = build(Refiner()).double()
    assert_close(network(y.double()), torch.cat([network(one) for one in y.double().split(1)]))


def test_an_offset_does_not_loosen_the_tolerance():
    y, network = torch.rand(1, 1, 12, 12).double(), build(torch.nn.Identity()).double()
    assert_close(network(y + 1000) - 1000, network(y), atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "prox",
    [Affine(1.0, 0.01), Affine(1.0, float("nan")), torch.nn.Dropout(0.2)],
    ids=["drifting", "not a number", "random"],
)
def test_no_fixed_point_gives_a_warning_and_a_finite_image(prox):
    holes = Mask(torch.rand(8, 8) < 0.5)
    with pytest.warns(pdhg.ConvergenceWarning, match="found no fixed point for 2 of 2"):
        assert build(prox, weight=0)(holes(torch.rand(2, 1, 8, 8)), holes).isfinite().all()


def test_a_gradient_that_does_not_exist_gives_a_warning():
    holes = Mask(torch.rand(8, 8) < 0.5)
    x = build(Affine(1.0), weight=0)(holes(torch.rand(1, 1, 8, 8)), holes)
    with pytest.warns(pdhg.ConvergenceWarning, match="gradient at the fixed point did not converge"):
        x.sum().backward()


@pytest.mark.parametrize("prox", [None, Refiner()])
def test_every_parameter_gets_a_gradient_as_ddp_needs(prox):
    network = build(prox)
    with torch.autocast("cpu", torch.bfloat16):
        network(torch.rand(1, 1, 8, 8)).square().sum().backward()
    assert all(each.grad is not None for each in network.parameters())
    assert network.log_weight.grad.any()
    assert not network.log_sigma.grad.any()


def test_it_is_saved_and_loaded(tmp_path):
    model, y = Denoiser(build(CNN(1, 1, width=4))), torch.rand(1, 1, 12, 12)
    torch.nn.init.normal_(model.network.proxes[0].layers[-1].weight, std=0.05)
    pdhg.save(model, tmp_path / "model.pt")
    assert_close(pdhg.load(tmp_path / "model.pt")(y, 0.1), model(y, 0.1))


def test_a_cnn_serves_as_the_prox_of_complex_images():
    prox, y = CNN(2, 2, width=4), torch.randn(1, 1, 7, 9, dtype=torch.complex64)
    torch.nn.init.normal_(prox.layers[-1].weight, std=0.02)
    x, real = build(prox, weight=0)(y), prox(torch.cat([y.real, y.imag], 1))
    assert_close(prox(y), torch.complex(real[:, :1], real[:, 1:]))
    assert_close(x, prox(x - 0.25 * (x - y)), atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="a complex channel counts twice"):
        build(CNN(1, 1))(y)


def test_what_it_cannot_do_is_refused():
    y = torch.rand(1, 1, 8, 8)
    with pytest.raises(ValueError, match="shared=True"):
        UnrolledPDHG(prox=Refiner(), shared=["prox", "weight"], tol=1e-4)
    with pytest.raises(TypeError, match="prox must be an nn"):
        build(torch.relu)
    for call, cause in [
        (lambda: build(Refiner()).solve(y), "minimises no objective"),
        (lambda: build(Refiner(), 0)(y), "tol must be a positive"),
        (lambda: build(Refiner())(y / 0), "y contains NaN"),
        (lambda: torch.func.grad(lambda y: build(Refiner())(y).sum())(y), "cannot be traced"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
