import pytest
import skimage.data
import torch

import torchpdhg as pdhg
from torchpdhg.estimation import Noise
from torchpdhg.imaging import deblurring
from torchpdhg.imaging.borders import find_cropped
from torchpdhg.operators import Convolution
from torchpdhg.problems.restoration import restore

SCENE = torch.from_numpy(skimage.data.camera()[70:170, 180:290] / 255).float()[None, None]
INNER = ..., slice(10, -10), slice(10, -10)
KERNELS = {"box": torch.ones(4, 4) / 16, "diagonal": torch.eye(9) / 9, "row": torch.ones(1, 7) / 7}


def blur_both_ways(kernel, noise=0.01):
    """Give a crop of the blurred scene, and then the crop blurred circularly, as one batch."""
    blur = Convolution(kernel)
    batch = torch.cat([blur(SCENE)[INNER], blur(SCENE[INNER])])
    return batch + noise * torch.randn(batch.shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize("factor", [1, 255, 1j])
def test_a_crop_is_told_from_a_circular_blur(name, noise, factor):
    y = factor * blur_both_ways(KERNELS[name], noise)
    assert find_cropped(y, KERNELS[name], 2).tolist() == [True, False]


@pytest.mark.parametrize("ndim", [1, 3])
def test_signals_and_volumes(ndim):
    ramp = torch.linspace(0, 1, 48).expand(1, 1, *[24] * (ndim - 1), 48)
    kernel = torch.ones([5] * ndim) / 5**ndim
    y = torch.cat([ramp, Convolution(kernel, ndim)(ramp)])
    y = y + 0.01 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    assert find_cropped(y, kernel, ndim).tolist() == [True, False]


@pytest.mark.parametrize("name", KERNELS)
def test_the_default_sharpens_a_crop(name):
    y = blur_both_ways(KERNELS[name])[:1]
    assert (pdhg.deblur(y, KERNELS[name]).x - SCENE[INNER]).norm() < 0.7 * (y - SCENE[INNER]).norm()


def test_each_sample_gets_its_own_border_and_gradient():
    kernel = KERNELS["box"]
    y = blur_both_ways(kernel).requires_grad_()
    both = pdhg.deblur(y, kernel, 2e-3)
    for index, padding in enumerate(["free", "circular"]):
        named = pdhg.deblur(y, kernel, 2e-3, padding=padding)
        assert torch.equal(both.x[index], named.x[index]) and both.objective[index] == named.objective[index]
        grads = (torch.autograd.grad(each.x[index].square().sum(), y, retain_graph=True)[0] for each in (both, named))
        torch.testing.assert_close(*grads)


def test_a_warm_start_serves_its_own_border_and_does_not_stop_the_other():
    kernel = KERNELS["box"]
    crop, wrapped = blur_both_ways(kernel)
    first = pdhg.deblur(crop, kernel, 2e-3)
    assert pdhg.deblur(crop, kernel, 2e-3, init=first).iterations < first.iterations
    cold = pdhg.deblur(wrapped, kernel, 2e-3)
    for y, init, expected in [(wrapped, first, cold), (crop, cold, first)]:
        torch.testing.assert_close(
            pdhg.deblur(y, kernel, 2e-3, init=init).objective, expected.objective, rtol=3e-4, atol=0
        )


def test_a_regularizer_of_one_shape_keeps_the_circular_border_with_a_warning():
    y, own = blur_both_ways(KERNELS["box"])[:1], pdhg.functions.SquaredL2(SCENE[INNER])
    with pytest.warns(UserWarning, match="padding='free'"):
        solution = pdhg.deblur(y, KERNELS["box"], 0.1, regularizer=own)
    assert torch.equal(solution.x, pdhg.deblur(y, KERNELS["box"], 0.1, regularizer=own, padding="circular").x)


@pytest.mark.parametrize("regularizer", ["tgv", "learned"])
def test_any_default_solution_is_taken_as_a_start(regularizer):
    y, options = blur_both_ways(KERNELS["box"]), {"regularizer": regularizer, "tol": 1e-2}
    for data, more in [(y, {}), (y[:1], {"as_given": True})]:
        first, cold = (pdhg.deblur(data, KERNELS["box"], **options, **each) for each in ({}, more))
        warm = pdhg.deblur(data, KERNELS["box"], init=first, **options, **more)
        torch.testing.assert_close(warm.objective, cold.objective, rtol=2e-2, atol=0)


def test_sparse_beads_are_no_crop():
    generator, bell = torch.Generator().manual_seed(0), torch.exp(-(torch.arange(-4, 5) ** 2) / 4.5)
    kernel = torch.outer(bell, bell) / bell.sum() ** 2
    beads = 5000.0 * (torch.rand(100, 1, 64, 64, generator=generator) < 0.002)
    assert not find_cropped(torch.poisson(Convolution(kernel)(beads).relu(), generator), kernel, 2).any()


def test_a_sloping_background_is_no_crop():
    kernel, level = KERNELS["box"], torch.linspace(0, 300, 90).expand(80, 90)
    y = torch.poisson(Convolution(kernel)(200 * SCENE[INNER]) + level, torch.Generator().manual_seed(0))
    assert pdhg.deblur(y, kernel, 0.05, fidelity="kl", background=level, tol=1e-2).uncropped is None


ENTRIES = torch.tensor([1.0, 2.0, 3.0])
MAPS = ENTRIES.reshape(3, 1, 1, 1).expand(3, 1, 80, 90)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weight": 2e-3 * ENTRIES.numpy(), "bounds": (0, 0.3 * MAPS), "background": 0.01 * ENTRIES},
        {"weight": 2e-3 * MAPS, "regularizer": "huber", "delta": 0.01 * ENTRIES},
        {"noise": 0.01 * ENTRIES},
        {"noise": Noise.white(0.01 * ENTRIES)},
    ],
)
def test_a_mixed_batch_solves_each_sample_once_with_its_own_arguments(options, monkeypatch):
    kernels = torch.stack([torch.ones(9, 9) / 81, KERNELS["diagonal"], KERNELS["diagonal"].flip(0)])[:, None]
    y = torch.stack([blur_both_ways(kernel[0])[index % 2] for index, kernel in enumerate(kernels)])
    named = [pdhg.deblur(y, kernels, padding=padding, tol=1e-2, **options) for padding in ("free", "circular")]
    solved = []
    monkeypatch.setattr(deblurring, "restore", lambda *given: solved.append(len(given[0].y)) or restore(*given))
    both = pdhg.deblur(y, kernels, tol=1e-2, **options)
    assert solved == [2, 1]
    for index in range(3):
        for name in ("x", "objective", "iterations", *(() if "weight" in options else ("weight", "noise"))):
            torch.testing.assert_close(getattr(both, name)[index], getattr(named[index % 2], name)[index])
