"""The U-Net, VarNet and MoDL, against their papers' formulas and on awkward scans."""

from functools import partial

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.networks import perturbed
from tests.support.scans import write_fastmri
from tests.support.simulated import on_simulated_cuda
from torchpdhg import cli, nn
from torchpdhg.mri import radial_trajectory, root_sum_of_squares, sampling_mask, simulate_coils
from torchpdhg.operators import NUFFT, Coils, Radon, Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft

NETWORKS = {
    "UNet": partial(nn.UNet, width=2, levels=2),
    "complex UNet": partial(nn.UNet, 2, width=2, levels=2),
    "VarNet": partial(nn.VarNet, 2, width=2, levels=1, map_width=2, map_levels=2),
    "MoDL": partial(nn.MoDL, 2, width=4, depth=2, data_steps=3),
}


def build(name, **options):
    return perturbed(nn.MRIReconstructor(NETWORKS[name](), **options)).eval()


def scan(shape=(13, 19), coils=3, batch=2, dtype=torch.complex64):
    mask, maps = sampling_mask(shape, 2, "random", centre=6), simulate_coils(shape, coils).to(dtype)
    return Sense(maps, mask)(torch.randn(batch, 1, *shape, dtype=dtype)), mask, maps


@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.oldest
def test_any_scan_gives_what_it_gives_alone_and_after_loading(name, tmp_path):
    model, (kspace, mask, maps) = build(name), scan()
    x = model(kspace, mask, maps)
    assert x.shape == (2, 1, 13, 19)
    assert x.is_complex() == (name in ("MoDL", "complex UNet"))
    close = partial(assert_close, atol=2e-4, rtol=1e-3)
    for scale in (1e-25, 1e20):
        close(model(scale * kspace, mask, maps) / scale, x)
    close(model.train()(kspace[1].numpy(), mask.numpy(), maps.numpy()), x[1])
    close(model(kspace.mT, mask.mT, maps.mT).mT, x)
    assert not model(0 * kspace, mask, maps).any()
    assert model(*scan((3, 12), 1)).isfinite().all()
    x.abs().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())
    pdhg.save(model, tmp_path / "model.pt")
    close(
        pdhg.load(tmp_path / "model.pt").double()(kspace.cdouble(), mask, maps),
        x.to(torch.result_type(x, x.real.double())),
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_a_batch_may_mix_kinds_of_mask(name):
    model, (_, columns, maps) = build(name, views=2), scan((14, 14))
    points = (torch.rand(14, 14) < 0.4) | (columns & columns.T)
    for kinds in ([columns, points], [columns, columns.T]):
        mask = torch.stack([each.expand(14, 14) for each in kinds])[:, None]
        kspace = Sense(maps, mask)(torch.randn(2, 1, 14, 14, dtype=torch.complex64))
        alone = torch.stack([model(*pair, maps) for pair in zip(kspace, mask, strict=True)])
        assert_close(model(kspace, mask, maps), alone, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", ["UNet", "VarNet"])
def test_untrained_they_are_zero_filling_and_need_no_maps(name):
    kspace = scan()[0]
    x = nn.MRIReconstructor(NETWORKS[name](), views=4).eval()(kspace)
    assert_close(x.flatten(), root_sum_of_squares(kspace).flatten())


def test_varnet_follows_its_papers_formula_in_k_space():
    network, (y, mask, _) = perturbed(NETWORKS["VarNet"]()).double(), scan((9, 20), dtype=torch.complex128)
    mask = torch.tensor([[1, 0, 0, 1, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 1, 0, 0]]) > 0
    centre, y = (torch.arange(20) >= 7) & (torch.arange(20) < 13), torch.randn_like(y) * mask
    maps = torch.cat([network.map_network(coil) for coil in centred_ifft(y * centre).split(1, 1)], 1)
    maps, k = maps / maps.norm(dim=1, keepdim=True), y
    for cascade, step in zip(network.cascades, network.data_weights, strict=True):
        image = (maps.conj() * centred_ifft(k)).sum(1, keepdim=True)
        k = k - step * mask * (k - y) - centred_fft(maps * cascade(image))
    assert_close(network.estimate_maps(y, mask), maps)
    assert_close(network(y, Sense(None, mask), iterates=True)[-1], centred_ifft(k).norm(dim=1, keepdim=True))


def test_modl_follows_its_papers_formula_with_exact_solves():
    network = perturbed(nn.MoDL(2, width=4, depth=2, data_steps=60, checkpoint=True)).double()
    y, mask, maps = scan((3, 12), batch=1, dtype=torch.complex128)
    matrix = (centred_fft(maps * torch.eye(36).reshape(36, 1, 3, 12)) * mask).flatten(1).T
    x = back = matrix.mH @ y.flatten()
    weight = network.log_weight.exp()
    for _ in range(2):
        z = x + torch.complex(*network.denoiser(torch.stack([x.real, x.imag]).reshape(1, 2, 3, 12))[0]).flatten()
        x = torch.linalg.solve(matrix.mH @ matrix + weight * torch.eye(36), back + weight * z)
    ours = network(y, Sense(maps, mask)).flatten()
    assert_close(ours, x)
    gradients = (torch.autograd.grad(each.abs().sum(), list(network.parameters())) for each in (ours, x))
    assert_close(*gradients, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("name", ["UNet", "VarNet", "MoDL"])
def test_the_gradient_in_the_scan_is_that_of_finite_differences(name):
    model, (kspace, mask, maps) = build(name).double(), scan(dtype=torch.complex128)
    move = torch.randn_like(kspace) * mask
    gradient = torch.autograd.grad(model(kspace.requires_grad_(), mask, maps).abs().sum(), kspace)[0]
    after, before = (model(kspace + step * move, mask, maps).abs().sum() for step in (1e-7, -1e-7))
    assert_close((gradient.conj() * move).real.sum(), (after - before) / 2e-7, atol=1e-4, rtol=1e-4)


def test_the_default_sizes_are_the_published_ones():
    """The counts are those of fastMRI's `Unet(1, 1)` and `VarNet()`, and of MoDL's five layers of 64 filters."""
    with torch.device("meta"):
        counts = [sum(each.numel() for each in kind().parameters()) for kind in (nn.UNet, nn.VarNet, nn.MoDL)]
    assert counts == [7_756_097, 29_936_966, 9 * 64 * (2 + 3 * 64 + 2) + 4 * 64 + 2 + 1]


def test_what_they_cannot_take_is_refused():
    (kspace, mask, maps), points = scan((16, 16)), radial_trajectory((16, 16), 6)
    samples = (NUFFT(points, (16, 16)) @ Coils(maps))(torch.randn(1, 1, 16, 16, dtype=torch.complex64))
    for name in NETWORKS:
        call = partial(build(name), samples, maps=maps, trajectory=points, shape=(16, 16))
        if name in ("UNet", "VarNet"):
            with pytest.raises(ValueError, match="takes no trajectory"):
                call()
        else:
            assert call().shape == (1, 1, 16, 16)
    for call, words in [
        (lambda: build("VarNet")(kspace, torch.arange(16) % 2 == 0), "no calibration region"),
        (lambda: nn.Reconstructor(NETWORKS["VarNet"]())(kspace, Sense(maps, mask)), "MRIReconstructor"),
        (lambda: nn.Denoiser(NETWORKS["MoDL"]())(torch.rand(8, 8), 0.1), "complex_valued=False"),
        (lambda: NETWORKS["UNet"]()(torch.rand(1, 3, 8, 8)), r"maps \(batch, 1, H, W\)"),
        (lambda: nn.MRIReconstructor(nn.UNet(1, 3, 2, 1))(kspace, mask), "one image"),
        (lambda: nn.UNet(2, 3, residual=True), "needs 2 outputs"),
        (lambda: build("VarNet").describe_export(), "no ONNX form"),
        (lambda: nn.MoDL(weight=0), "positive"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()


@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.oldest
def test_a_unet_is_a_backbone_and_a_denoiser(ndim, tmp_path):
    y = torch.rand(2, 1, *(3, 5, 9)[-ndim:])
    primal_dual = nn.LearnedPrimalDual(2, primal=nn.UNet(width=2, levels=1), dual=nn.UNet(1, 1, 2, 1), ndim=ndim)
    for network in (primal_dual, nn.UNet(width=2, levels=2, ndim=ndim)):
        model = nn.Denoiser(network)
        assert_close(model(y, 0.1), y)
        pdhg.save(perturbed(model), tmp_path / "model.pt")
        assert not torch.allclose(model(y, 0.1), y, atol=1e-3)
        assert_close(pdhg.load(tmp_path / "model.pt")(100 * y + 7, 10.0), 100 * model(y, 0.1) + 7, atol=1e-2, rtol=0)


def test_they_serve_other_operators():
    A, x = Radon(torch.linspace(0, 3, 12), 12), torch.rand(1, 1, 12, 12)
    errors = [
        (nn.Reconstructor(network)(A(x), A) - x).norm() / x.norm()
        for network in (NETWORKS["MoDL"](complex_valued=False), NETWORKS["UNet"]())
    ]
    assert errors[0] < errors[1] < 0.8


@pytest.mark.parametrize("sets", [1, 2])
def test_the_command_takes_a_model_of_magnitudes(sets, tmp_path):
    write_fastmri(tmp_path / "scan.h5", slices=1)
    pdhg.save(nn.MRIReconstructor(NETWORKS["VarNet"]()), tmp_path / "model.pt")
    results = []
    for name, flags in [("a.npy", ["--model", tmp_path / "model.pt"]), ("b.npy", ["--weight", 1e-9])]:
        assert cli.main(list(map(str, ["mri", tmp_path / "scan.h5", tmp_path / name, "--sets", sets, *flags]))) == 0
        results.append(np.abs(np.load(tmp_path / name)))
    assert np.linalg.norm(results[0] - results[1]) < 0.1 * np.linalg.norm(results[1])


@pytest.mark.slow
@on_simulated_cuda
def test_they_run_on_a_gpu():
    for name in NETWORKS:
        model, inputs = build(name), scan(batch=1)
        expected = model(*inputs)
        x = model.cuda()(*(each.cuda() for each in inputs))
        x.abs().sum().backward()
        assert_close(x.cpu(), expected, atol=1e-3, rtol=1e-3)
