"""With `per_channel=True`, each channel gets what it would get as a grey image."""

import math
from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import blocks, rand, randn
from tests.support.simulated import on_simulated_cuda
from torchpdhg.core.devices import COMPILES_SOLVES
from torchpdhg.operators import Downsample

KERNEL = torch.tensor([[0.1, 0.2, 0.1], [0.1, 0.4, 0.1]]).double()
CALLS = {
    "denoise": pdhg.denoise,
    "huber": lambda y, *weight, **more: pdhg.denoise(y, *weight, regularizer="huber", **more),
    "inpaint": lambda y, *weight, **more: pdhg.inpaint(y, torch.arange(y.shape[-1]) % 5 > 0, *weight, **more),
    "deblur": lambda y, *weight, **more: pdhg.deblur(y, KERNEL, *weight, padding="free", **more),
    "reconstruct": lambda y, *weight, **more: pdhg.reconstruct(Downsample(2), y, *weight, **more),
    "tgv": lambda y, *weight, **more: pdhg.denoise(y, *weight, regularizer="tgv", **more),
    "signals": lambda y, *weight, **more: pdhg.denoise(y[..., 0, :], *weight, ndim=1, **more),
    "counts": lambda y, *weight, **more: pdhg.denoise(y.abs(), *weight, fidelity="kl", **more),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled(4)
def test_each_channel_is_solved_as_if_alone(name):
    # With as many samples as channels, the weights could be taken for either.
    y, weights = rand(2, 2, 6, 7), [0.03, 0.1]
    together = CALLS[name](y, weights, per_channel=True, tol=1e-7)
    alone = [CALLS[name](y[:, [index]], weight, tol=1e-7) for index, weight in enumerate(weights)]
    assert together.backend == "fused" and together.converged.all()
    assert_close(together.objective, sum(each.objective for each in alone), rtol=1e-5, atol=0)
    assert_close(together.x, torch.cat([each.x for each in alone], 1), atol=5e-3, rtol=0)


@pytest.mark.parametrize("name", ["denoise", "inpaint", "deblur"])
def test_each_channel_gets_its_own_default_weight(name):
    y = torch.stack([blocks(32, 32, 0.03), 50 * blocks(32, 32, 0.2)])
    solution = CALLS[name](y, per_channel=True, tol=0, max_iter=2)
    alone = [CALLS[name](each, tol=0, max_iter=2) for each in y]
    assert_close(solution.weight.flatten(), torch.cat([each.weight for each in alone]))
    assert_close(solution.noise[0], torch.cat([each.noise for each in alone]))
    for again in ({"weight": solution.weight}, {"noise": solution.noise}):
        assert_close(CALLS[name](y, per_channel=True, tol=0, max_iter=2, **again).x, solution.x)


@pytest.mark.parametrize("name", ["denoise", "inpaint", "deblur"])
def test_a_list_of_noise_levels_means_the_channels(name):
    y, levels = rand(2, 2, 12, 13), torch.tensor([0.05, 0.2]).double()
    solve = partial(CALLS[name], per_channel=True, tol=0, max_iter=1, backend="torch")
    assert_close(solve(y, noise=levels).noise, levels.expand(2, 2))
    assert_close(solve(y[0], noise=levels.tolist()).noise, levels[None])
    for shape in [(2, 1), (2, 1, 1, 1)]:
        assert_close(solve(y, noise=levels.view(shape)).noise, levels[:, None].expand(2, 2))
    with pytest.raises(ValueError, match=r"per_channel=True, noise has shape \(3,\)"):
        solve(y, noise=[0.1, 0.2, 0.3])


@pytest.mark.parametrize("per_channel", [False, True])
@pytest.mark.parametrize(("regularizer", "name"), [("tgv", "tgv_ratio"), ("tv_wavelet", "wavelet_ratio")])
def test_a_list_of_ratios_is_read_as_one_of_weights(regularizer, name, per_channel):
    # The width is that of the lists too.
    y, weights, ratios = rand(8, 8, 8, 8), 0.02 + 0.1 * rand(8), 0.1 + rand(8)
    steps = {"method": "chambolle_pock", "tau": 0.2, "sigma": 0.2, "tol": 0, "max_iter": 5, "backend": "torch"}
    solve = partial(pdhg.denoise, regularizer=regularizer, per_channel=per_channel, **steps)
    first = (slice(None), slice(1)) if per_channel else slice(1)
    alone = solve(y[first], float(weights[0]), **{name: float(ratios[0])})
    assert_close(solve(y, weights, **{name: ratios}).x[first], alone.x)


def test_the_weights_of_a_batch_with_two_borders_are_not_a_list(monkeypatch):
    y = rand(2, 2, 16, 16)
    monkeypatch.setattr("torchpdhg.imaging.deblurring.find_cropped", lambda *_: torch.tensor([True, False]))
    options = {"per_channel": True, "tol": 0, "max_iter": 1, "backend": "torch"}
    assert pdhg.deblur(y, KERNEL, noise=pdhg.estimate_noise(y), **options).weight.shape == (2, 1, 1, 1)


def test_noise_that_channels_share_does_not_turn_them():
    y = 0.1 * randn(1, 64, 64) + 0.02 * randn(3, 64, 64)
    noise, own = pdhg.estimate_noise(y), (pdhg.functions.L21(1.0, 1), pdhg.operators.Gradient())
    assert not noise.is_white
    named, stated = (pdhg.denoise(y, 0.05, noise=noise, **how) for how in ({"per_channel": True}, {"regularizer": own}))
    assert_close(named.objective, stated.objective, rtol=3e-4, atol=0)


@pytest.mark.parametrize("iterations", [7, None])
def test_the_gradients_of_the_layer(iterations):
    y, weight = rand(2, 3, 3, 4).requires_grad_(), (0.02 + 0.1 * rand(3)).requires_grad_()
    layer = pdhg.nn.TVLayer(iterations=iterations, per_channel=True, **{} if iterations else {"tol": 1e-12})
    assert torch.autograd.gradcheck(layer, (y, weight), eps=1e-4, atol=2e-3, fast_mode=True)


def test_a_nan_stays_in_its_call():
    y, layer = torch.rand(2, 3, 5, 7), pdhg.nn.TVLayer(iterations=5, per_channel=True)
    expected = layer(y)
    kernel = pdhg.kernels.tv.TVKernel("iso", torch.tensor(0.1), None, "neumann", None, True, separate=True)
    bad = torch.full_like(y, math.nan)
    kernel.run(bad, torch.stack([bad, bad], 1), pdhg.kernels.tv.Fidelity("l2", bad), 0.3, 0.3, [(1, 1, 1, 1)] * 6)
    assert torch.equal(layer(y), expected)


def test_the_layer_is_saved_and_runs_under_autocast(tmp_path):
    layer = pdhg.nn.TVLayer(0.01 + 0.05 * torch.rand(20), learnable=True, iterations=5, per_channel=True)
    y = torch.rand(2, 20, 5, 6).bfloat16()
    pdhg.save(layer, tmp_path / "layer.pt")
    loaded = pdhg.load(tmp_path / "layer.pt")
    with torch.autocast("cpu"):
        x = loaded(y.contiguous(memory_format=torch.channels_last))
    assert torch.equal(x, layer(y.float()).bfloat16()) and torch.equal(x[1], layer(y[1]))
    x.square().sum().backward()
    assert (loaded.log_weight.grad < 0).all()


@pytest.mark.slow
@pytest.mark.skipif(not COMPILES_SOLVES, reason="this torch cannot trace a solve")
def test_the_layer_compiles_whole():
    layer = pdhg.nn.TVLayer(0.1 + torch.rand(20), learnable=True, iterations=5, per_channel=True)
    y = torch.rand(2, 20, 5, 6, requires_grad=True)
    results = [own(y) for own in (layer, torch.compile(layer, fullgraph=True, backend="aot_eager"))]
    assert_close(*([x, *torch.autograd.grad(x.square().sum(), [y, layer.log_weight])] for x in results))


@pytest.mark.slow
@on_simulated_cuda
def test_the_layer_on_a_gpu():
    y, weight, results = torch.rand(1, 2, 5, 6), torch.tensor([0.05, 0.2]), []
    for device in ("cpu", "cuda"):
        inputs = [each.detach().to(device).requires_grad_() for each in (y, weight)]
        solution = pdhg.denoise(*inputs, per_channel=True, tol=0, max_iter=3, backend="fused")
        grads = torch.autograd.grad(solution.x.square().sum(), inputs)
        results.append([each.cpu() for each in (solution.x, solution.objective.float(), *grads)])
    assert_close(*results)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weight": [0.1, 0.2]}, r"2 entries but y has 3 channels.*\(B, 1, 1, 1\)"),
        ({"regularizer": "learned"}, "per_channel= shapes only regularizer='tv'"),
        ({"per_channel": "yes"}, "per_channel must be one of True, False"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pdhg.denoise(rand(2, 3, 6, 7), **{"per_channel": True} | options)
