"""Unrolled networks: kernels, dimensions, backbones, iterates, checkpoints and half precision."""

from functools import partial
from unittest import mock

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.networks import Unrolled, denoisers, perturbed
from tests.support.references import COMPLEX, blocks, rand, randn
from tests.support.scans import coil_images, phantom, to_kspace
from torchpdhg import nn
from torchpdhg.functions import L1, L21, Huber, SquaredL2
from torchpdhg.kernels import autograd
from torchpdhg.operators import FFT, Convolution, FilterBank, Gradient, Identity, Mask

SPACES = [(21,), (9, 11), (5, 6, 7)]
BLUR = Convolution(torch.tensor([[0.5, 0.3], [0.1, 0.1]]).double())
# A network, the shape of its input, and A.
FUSED = {
    "tv": (lambda: Unrolled(iterations=23), (2, 1, 9, 19), None),
    "colour": (lambda: Unrolled(weight_map=nn.CNN(3, 1, 4), constrain=True, shared=["steps"]), (2, 3, 9, 8), None),
    "robust": (
        lambda: Unrolled(
            Gradient(2, "periodic"), Huber(1.0, torch.nn.Parameter(torch.tensor(0.05)), (1, 2)), L1(), weight=0.6
        ),
        (1, 1, 9, 8),
        None,
    ),
    "series": (lambda: Unrolled(regularizer=L1(), weight_map=nn.CNN(1, 3, 4, ndim=3), ndim=3), (2, 1, 4, 5, 6), None),
    "tv deblur": (lambda: Unrolled(), (2, 1, 9, 8), BLUR),
    "filters": (lambda: Unrolled(FilterBank(4, 3), L1(), weight_map=nn.CNN(1, 4, 4)), (2, 1, 9, 8), None),
    "filters colour": (lambda: Unrolled(FilterBank(4, 3), L1(), weight_map=nn.CNN(3, 12, 4)), (2, 3, 9, 8), None),
    "filters deblur": (lambda: Unrolled(FilterBank(4, 3), Huber(delta=0.1), prox=torch.nn.Tanh()), (2, 1, 9, 8), BLUR),
}


def with_gradients(model, *inputs):
    x = model(*inputs)
    return x, torch.autograd.grad(x.abs().square().sum(), [inputs[0], *model.parameters()], materialize_grads=True)


@pytest.mark.parametrize("name", FUSED)
def test_the_kernels_give_the_values_and_gradients_of_torch(name):
    build, shape, A = FUSED[name]
    model, y = perturbed(build().double()), rand(*shape).requires_grad_()
    with mock.patch.object(autograd._Recorded, "apply", wraps=autograd._Recorded.apply) as kernel:
        fused = with_gradients(model, y, A)
        calls = kernel.call_count
        with mock.patch.object(autograd, "is_transformed", lambda: True):
            plain = with_gradients(model, y, A)
    whole = isinstance(model.operators[0], Gradient) and A is None
    # In denoising, the primal steps between a filter bank's dual updates have a kernel too.
    halves = model.iterations if A is not None else 2 * model.iterations - 1
    assert calls == kernel.call_count == (-(-model.iterations // 10) if whole else halves)
    assert_close(fused, plain)


@pytest.mark.parametrize("name", ["tv", "filters"])
def test_a_network_on_a_kernel_has_the_derivatives_of_finite_differences(name):
    parts = {"operator": FilterBank(2, 3), "regularizer": L1()} if name == "filters" else {}
    model, y = perturbed(Unrolled(**parts, iterations=3).double()), rand(1, 1, 3, 4).requires_grad_()
    names, values = zip(*model.named_parameters(), strict=True)

    def call(y, *values):
        return torch.func.functional_call(model, dict(zip(names, values, strict=True)), y)

    assert torch.autograd.gradcheck(call, (y, *values))
    assert torch.autograd.gradgradcheck(call, (y, *values), fast_mode=True)


@pytest.mark.parametrize("boundary", ["neumann", "periodic"])
def test_learned_steps_are_summed_once_across_threads(boundary, monkeypatch):
    model, y = perturbed(Unrolled(Gradient(2, boundary)).double()), rand(1, 1, 150, 9).requires_grad_()
    alone = with_gradients(model, y)
    monkeypatch.setattr("torchpdhg.kernels.threads.LEAST_SHARE", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert_close(with_gradients(model, y), alone)


def test_the_default_regularizer_does_not_pass_for_a_filter_banks():
    with pytest.warns(UserWarning, match="pass L1"):
        nn.UnrolledPDHG(FilterBank(4, 3))


@pytest.mark.parametrize("space", SPACES)
def test_denoisers_of_any_dimension_save_load_and_export(space, tmp_path):
    y, other = torch.rand(2, 3, *space), torch.rand(2, 3, *space)
    for model in denoisers(len(space)):
        pdhg.save(model, tmp_path / "model.pt")
        expected, sigma = model(y, 0.1), torch.tensor(0.1)
        assert torch.equal(pdhg.load(tmp_path / "model.pt")(y, 0.1), expected)
        assert_close(model(255 * y[0, 0], 25.5), 255 * model(y[:1, :1], 0.1)[0, 0], atol=1e-2, rtol=0)
        assert_close(torch.export.export(model, (other, sigma), strict=False).module()(y, sigma), expected)
        assert model(y, 0.01, gain=0.02).shape == model(y).shape == y.shape


@pytest.mark.parametrize("space", SPACES)
def test_untrained_networks_of_any_dimension_equal_the_solver(space):
    y, ndim = rand(2, 1, *space), len(space)
    for K, g in [(Gradient(ndim), lambda w: L21(w, (1, 2))), (FilterBank(4, 3, ndim=ndim).double(), L1)]:
        expected = pdhg.solve(SquaredL2(y), g(0.05), K, y, tau=0.25, tol=0, max_iter=4, backend="torch").x
        assert_close(Unrolled(K, g(1.0)).double()(y), expected)


@pytest.mark.parametrize("space", SPACES)
def test_a_strided_cnn_sees_its_neighbours_and_no_further(space):
    x = randn(1, 2, *(3 * length for length in space)).requires_grad_()
    perturbed(nn.CNN(2, 3, 4, depth=2, stride=2, ndim=len(space)).double())(x)[(0, 1, *[7] * len(space))].backward()
    seen = x.grad[0].abs().sum(0).nonzero()
    assert (seen.amin(0).tolist(), seen.amax(0).tolist()) == ([2] * len(space), [11] * len(space))


def test_a_volume_denoiser_is_a_prior_and_names_a_wrong_dimension():
    model, y = nn.Denoiser(Unrolled(ndim=3, iterations=30, weight=0.15)), 0.1 * torch.randn(8, 9, 10)
    assert pdhg.denoise(y, 0.1, regularizer=pdhg.PlugAndPlay(model), ndim=3).x.std() < 0.03
    for call, words in [
        (lambda: pdhg.denoise(y[0], 0.1, regularizer=pdhg.PlugAndPlay(model)), "is for volumes"),
        (lambda: model(y[0], 0.1), "ndim=3"),
        (lambda: nn.Denoiser(nn.LearnedPrimalDual(1), ndim=3), "network has ndim=2"),
        (lambda: Unrolled(FilterBank(), L1(), ndim=3), "operator has ndim=2"),
        (lambda: nn.CNN(1, 1, ndim=3)(y[None, :1]), "ndim=3"),
        (lambda: nn.LearnedPrimalDual(1, ndim=4), "ndim"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


def test_a_network_takes_the_axes_of_its_operator_unless_it_is_told():
    assert [nn.Denoiser(Unrolled(K)).ndim for K in (None, Gradient(1), 2 * Gradient(3), Identity())] == [2, 1, 3, 2]
    assert nn.Denoiser(Unrolled(Gradient(1), ndim=2))(torch.rand(2, 1, 5, 6), 0.1).shape == (2, 1, 5, 6)
    with pytest.raises(ValueError, match="operator has ndim=3"):
        Unrolled(Gradient(3), ndim=2)


@pytest.mark.slow
def test_a_wrapped_network_with_checkpoints_compiles_whole():
    model, y = denoisers(3, checkpoint=True)[1].train(), torch.rand(1, 1, 4, 6, 6, requires_grad=True)
    torch.compiler.reset()
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    assert_close(with_gradients(compiled, y, 0.1), with_gradients(model, y, 0.1), atol=1e-3, rtol=1e-3)


def convolution(inputs, outputs):
    return torch.nn.Conv2d(inputs, outputs, 3, padding=1)


@pytest.mark.parametrize("kind", ["function", "module", "list", "shared"])
def test_own_backbones_follow_the_papers_iteration(kind):
    def given(*channels):
        one, several = convolution(*channels), [convolution(*channels) for _ in range(3)]
        return {"function": convolution, "module": one, "list": several, "shared": [one] * 3}[kind]

    model = nn.LearnedPrimalDual(3, memory=2, dual_memory=1, primal=given(3, 2), dual=given(3, 1)).double()
    y = rand(2, 1, 6, 7)
    f, h = BLUR.H(y).repeat(1, 2, 1, 1), torch.zeros_like(y)
    for k in range(3):
        h = h + model.dual[k % len(model.dual)](torch.cat([h, BLUR(f[:, 1:]), y], 1))
        f = f + model.primal[k % len(model.primal)](torch.cat([f, BLUR.H(h)], 1))
    assert_close(model(y, BLUR), f[:, :1])
    assert len(list(model.parameters())) == (4 if kind == "shared" else 12)


def test_backbones_are_saved_or_named_and_their_faults_explained(tmp_path):
    y, path = torch.rand(1, 1, 6, 6), tmp_path / "model.pt"
    model = perturbed(nn.LearnedPrimalDual(2, primal=partial(nn.CNN, width=3, depth=5), checkpoint=True))
    pdhg.save(model, path)
    assert torch.equal(pdhg.load(path)(y), model(y))
    pdhg.save(model := nn.LearnedPrimalDual(2, dual=convolution), path)
    with pytest.raises(ValueError, match="holds Conv2d"):
        pdhg.load(path)
    assert torch.equal(pdhg.load(path, into=nn.LearnedPrimalDual(2, dual=convolution))(y), model(y))
    for wrong in (convolution(6, 1), convolution(2, 5)):
        with pytest.raises(
            (ValueError, RuntimeError), match=r"primal network must map shape \(1, 6, 6, 6\) to \(1, 5,"
        ):
            nn.LearnedPrimalDual(2, primal=wrong)(y)
    with pytest.raises(ValueError, match="lists 2 networks"):
        nn.LearnedPrimalDual(3, primal=[convolution(6, 5), convolution(6, 5)])
    with pytest.raises(TypeError, match="must be a module"):
        nn.LearnedPrimalDual(3, primal="unet")


@pytest.mark.parametrize("parts", [{}, {"operator": FilterBank(4, 3), "regularizer": L1()}], ids=["tv", "filters"])
def test_the_iterates_are_the_results_of_shorter_networks(parts):
    y = rand(2, 1, 7, 8)
    shorter = [Unrolled(**parts, iterations=count).double()(y) for count in range(1, 13)]
    assert_close(Unrolled(**parts, iterations=12).double()(y, iterates=True), torch.stack(shorter))


def scan(coils=4, size=(32, 40)):
    mask, maps = pdhg.mri.sampling_mask(size, 2, "grappa", centre=10), pdhg.mri.simulate_coils(size, coils)
    return torch.from_numpy(to_kspace(coil_images(phantom(*size), coils))) * mask, mask, maps


def test_every_model_returns_its_iterates():
    noisy, small = torch.rand(3, 12, 14), partial(perturbed, nn.LearnedPrimalDual(2, width=4))
    for model, inputs, count in [
        (pdhg.load("denoise-pdhg"), (noisy.cfloat(), 0.1), 8),
        (pdhg.load("denoise-lpd"), (noisy,), 3),
        (pdhg.load("denoise-colour"), (noisy, 0.01, 0.01), 3),
        (pdhg.load("mri-lpd"), scan(), 8),
        (pdhg.load("learned"), (noisy[None], None, 0.1), 3),
        (nn.Deblurrer(small()), (noisy, BLUR.kernel), 2),
        (nn.Reconstructor(small()), (noisy[None], BLUR), 2),
    ]:
        model.views = 2
        iterates = model(*inputs, iterates=True)
        assert len(iterates) == count
        assert_close(iterates[-1], model(*inputs))
        assert not torch.allclose(iterates[0], iterates[-1])
    with pytest.raises(ValueError, match="has no iterates="):
        nn.Denoiser(convolution(1, 1))(noisy, 0.1, iterates=True)


DEEP = {
    "tv": lambda count, **options: nn.UnrolledPDHG(iterations=10 * count, **options),
    "filters": lambda count, **options: nn.UnrolledPDHG(FilterBank(4, 3), L1(), iterations=count, **options),
    "prox": lambda count, **options: nn.UnrolledPDHG(prox=torch.nn.Dropout(0.1), iterations=count, **options),
    "primal-dual": lambda count, **options: nn.LearnedPrimalDual(count, width=4, data_steps=2, **options),
}


@pytest.mark.parametrize("name", DEEP)
def test_checkpoints_keep_the_gradients_and_store_the_root_of_the_depth(name):
    y, results = torch.rand(1, 1, 40, 40, requires_grad=True), []
    for checkpoint in (False, True):
        torch.manual_seed(0)
        results.append(with_gradients(perturbed(DEEP[name](7, checkpoint=checkpoint), 0.01), y))
    assert_close(*results, atol=0, rtol=0)

    def stored(count, checkpoint):
        images = {}

        def pack(tensor):
            images[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
            return tensor

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            result = DEEP[name](count, checkpoint=checkpoint)(y)
        return result.requires_grad * sum(size for size in images.values() if size >= y.nbytes)

    assert stored(36, False) > 3.5 * stored(9, False)
    assert stored(36, True) < 2.3 * stored(9, True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("name", ["denoise-pdhg", "denoise-lpd", "denoise-colour", "mri-lpd", "learned"])
def test_shipped_models_run_one_view_and_in_half_precision(name, dtype):
    y = blocks(24, 24).float().expand(1, 3, -1, -1) + 0.05 * torch.randn(1, 3, 24, 24)
    inputs = scan() if name == "mri-lpd" else (y, None, 0.1) if name == "learned" else (y, 0.1)
    model = pdhg.load(name).requires_grad_(False)
    assert getattr(model, "views", 1) == 1
    expected, model = model(*inputs), model.to(dtype)
    assert (model(*inputs) - expected).abs().square().mean().sqrt() < 0.005 * expected.abs().max()
    if name.startswith("denoise"):
        assert model(y.to(dtype), 0.1).dtype == dtype
        assert_close(model(y, 1e-7), y)


def test_under_autocast_no_half_precision_reaches_an_fft():
    def widened(transform):
        def checked(x, *arguments, **options):
            assert x.dtype in (torch.float32, torch.complex64)
            return transform(x, *arguments, **options)

        return checked

    y, A = torch.rand(1, 1, 8, 8), Convolution(torch.rand(3, 3), method="fft")
    with mock.patch("torchpdhg.core.fft.rfftn", widened(torch.fft.rfftn)), torch.autocast("cpu", torch.bfloat16):
        for model in (Unrolled(prox=convolution(1, 1)), nn.LearnedPrimalDual(2, primal=convolution, dual=convolution)):
            assert model(y, A).dtype == torch.float32
        assert Unrolled(FilterBank(4, 3), L1(), constrain=True)(y, A).dtype == torch.float32


def test_a_complex_series_is_reconstructed_in_three_dimensions():
    A, x = Mask(torch.rand(4, 1, 6) > 0.3) @ FFT(), randn(2, 1, 4, 5, 6, dtype=COMPLEX)
    primal_dual = nn.LearnedPrimalDual(1, width=4, complex_valued=True, data_steps=2, conditions=1, ndim=3).double()
    assert_close(A(primal_dual(A(x), A, rand(2, 1))), A(x))
    model = perturbed(Unrolled(regularizer=L1(), weight_map=nn.CNN(2, 3, 4, ndim=3), ndim=3).double())
    fused = with_gradients(model, A(x).requires_grad_(), A)
    with mock.patch.object(autograd, "is_transformed", lambda: True):
        assert_close(with_gradients(model, A(x).requires_grad_(), A), fused)


def test_the_default_device_is_followed_and_no_generator_minds_it():
    try:
        with FakeTensorMode():
            torch.empty(2, device="cuda")[:, None]
    except RuntimeError:
        pytest.skip("this torch needs a driver even for fake CUDA tensors")
    devices, rand = [], torch.rand

    def recorded(*arguments, generator, device=None, **options):
        devices.append((generator.device.type, torch.device(device or torch.get_default_device()).type))
        return rand(*arguments, device=device, **options)

    with FakeTensorMode(), torch.device("cuda"), mock.patch.object(torch, "rand", recorded):
        assert pdhg.mri.simulate_coils((8, 8), 2).is_cuda
    assert set(devices) == {("cpu", "cpu")}
