"""The noise level and the weight that are chosen when none is given."""

from functools import partial

import numpy as np
import pytest
import torch
from PIL import Image
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.exchange import exchange
from tests.support.references import blocks
from tests.support.scans import phantom
from tests.support.tasks import SHAKE, best_tv, camera, decibels, five_tasks, noisy
from torchpdhg.functions import L1, L21
from torchpdhg.imaging import pipeline
from torchpdhg.operators import FFT, Convolution, Gradient, Mask, Matrix, Radon, Reshape, Wavelet
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.workflow import tiles


@pytest.mark.parametrize("level", [0.005, 0.02, 0.1])
@pytest.mark.parametrize("task", ["denoising", "blur 1%", "enlarging", "inpainting"])
@pytest.mark.sampled(2)
def test_tv_is_near_its_best_weight(task, level):
    clean, A = camera(128), five_tasks(128)[task][0]
    y = noisy(A(clean), level)
    call = partial(pdhg.reconstruct, A, A(y) if task == "inpainting" else y)
    assert decibels(call(tol=1e-3).x, clean) > best_tv(call, clean) - 0.5


@pytest.mark.parametrize(
    "regularizer",
    [*REGULARIZERS, (L21(100.0, dim=(1, 2)), Gradient()), (L1(1e-3), Wavelet())],
    ids=lambda r: str(r)[:12],
)
@pytest.mark.sampled(4)
def test_any_regularizer_is_near_its_best_weight(regularizer):
    call = partial(pdhg.denoise, noisy(clean := camera(64), 0.05), regularizer=regularizer)
    assert decibels(call(tol=1e-3).x, clean) > best_tv(call, clean) - 0.5


@pytest.mark.parametrize("level", [0.002, 0.05])
def test_strong_edges_do_not_lower_the_weight_of_a_flat_image(level):
    clean = torch.from_numpy(phantom(96, 96)).abs().float().mul(8).round() / 8
    call = partial(pdhg.denoise, noisy(clean, level))
    assert decibels(call().x, clean) > best_tv(call, clean) - 1


def test_the_edges_of_a_clean_drawing_are_not_noise():
    drawing, known = blocks(48, 40, 0).float(), torch.rand(48, 40) < 0.5
    for solution in (pdhg.denoise(drawing), pdhg.denoise(drawing.round()), pdhg.inpaint(drawing, known)):
        assert solution.noise < 0.002
    framed = torch.nn.functional.pad(noisy(drawing, 0.05), [30] * 4, value=0.5)
    assert float(pdhg.denoise(framed).noise) == pytest.approx(0.05, rel=0.3)
    spotted = torch.where(torch.rand(48, 40) < 0.03, 2.0, drawing)
    assert (pdhg.denoise(spotted, regularizer="learned", fidelity="l1").x - drawing).abs().mean() < 0.005


def test_spikes_and_signals_get_their_weight_by_search():
    spikes, steps = 1.0 * (torch.rand(1, 1, 64, 64) < 0.02), torch.randn(20).repeat_interleave(50)
    for clean, options in [(spikes, {"regularizer": L1()}), (steps, {"ndim": 1})]:
        call = partial(pdhg.denoise, noisy(clean, 0.1), **options)
        assert decibels(call().x, clean) > best_tv(call, clean) - 0.5


def operators():
    flat = Reshape((1, 48, 48), (48 * 48,))
    return {
        "mask after blur": Mask(torch.rand(48, 48) < 0.6) @ Convolution(SHAKE),
        "tall matrix": Matrix(torch.randn(3500, 48 * 48) / 48) @ flat,
        "rays": Radon(torch.arange(60) * np.pi / 60, 48) * 0.05,
        "fourier": Mask(pdhg.mri.sampling_mask((48, 48), 2, "grappa", centre=8)) @ FFT(),
    }


@pytest.mark.parametrize("name", operators())
def test_the_noise_of_any_operator_is_found(name):
    A = operators()[name]
    clean = A(camera(48))
    assert float(pdhg.reconstruct(A, noisy(clean, 0.05) * (clean != 0), tol=1e-2).noise) == pytest.approx(0.05, rel=0.3)


@pytest.mark.oldest
def test_the_solution_says_which_weight_it_used():
    y = torch.cat([noisy(camera(48), 0.02), 1e4 * noisy(camera(48), 0.1)])
    solution = pdhg.denoise(y)
    assert_close(solution.noise, torch.tensor([0.02, 1e3]).double(), rtol=0.2, atol=0)
    assert torch.equal(pdhg.denoise(y, solution.weight).x, solution.x)
    assert_close(pdhg.denoise(y[1]).weight, solution.weight[1:], rtol=0.02, atol=0)
    assert (pdhg.denoise(y, 0.3).weight, pdhg.denoise(y, 0.3).noise) == (0.3, None)
    assert (pdhg.denoise(y, noise=2 * solution.noise).weight > 1.9 * solution.weight).all()
    assert_close(pdhg.denoise(y, spacing=(5, 5)).weight, 5 * solution.weight, rtol=0.02, atol=0)


def test_scanners_take_a_noise_level_and_any_regularizer():
    maps, mask = pdhg.mri.simulate_coils((32, 32), 4), pdhg.mri.sampling_mask((32, 32), 2, "grappa", centre=8)
    kspace, angles = noisy(pdhg.operators.Sense(maps)(camera(32) + 0j), 0.02) * mask, torch.arange(20) * np.pi / 20
    rays = noisy(Radon(angles, 32, detectors=48)(camera(32)[0, 0]), 0.2)
    for level, call in [
        (0.02, partial(pdhg.reconstruct_mri, kspace, maps=maps, tol=1e-3)),
        (0.2, partial(pdhg.reconstruct_ct, rays, angles=angles, size=32, tol=1e-3)),
    ]:
        usual = call()
        assert call(noise=3 * usual.noise).weight > 2 * usual.weight
        assert_close(call(usual.weight).x, usual.x, atol=1e-3, rtol=0)
        own = call(noise=level, regularizer=(L21(dim=(1, 2)), Gradient()))
        assert decibels(own.x, camera(32)) > decibels(usual.x, camera(32)) - 1


def test_the_gradient_follows_the_chosen_weight():
    y = noisy(camera(10), 0.1).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: pdhg.denoise(y, tol=0, max_iter=20).x, y, fast_mode=True)


def test_what_cannot_be_chosen_says_so():
    with pytest.warns(UserWarning, match="noise is 25, but the data vary by only"):
        pdhg.denoise((255 * camera(16)).byte(), noise=25)
    with pytest.raises(ValueError, match="cannot be traced or vmapped; pass a weight"):
        torch.vmap(lambda y: pdhg.denoise(y, tol=0, max_iter=3).x)(torch.rand(2, 8, 8))


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    clean, known = camera(96)[0, 0], torch.rand(96, 96) < 0.5
    inputs = {"deblur": noisy(Convolution(SHAKE)(clean[None])[0], 0.03), "inpaint": noisy(clean, 0.03) * known}
    for name, image in (inputs | {"denoise": noisy(clean, 0.1), "kernel": SHAKE}).items():
        np.save(name, image.numpy())
    Image.fromarray(known.numpy()).save("known.png")
    return {
        "denoise": (pdhg.denoise, []),
        "deblur": (partial(pdhg.deblur, kernel=SHAKE, padding="free", tol=1e-3), ["--kernel", "kernel.npy"]),
        "inpaint": (partial(pdhg.inpaint, mask=known, tol=1e-3), ["--mask", "known.png"]),
    }


@pytest.mark.parametrize(
    ("command", "flags", "options"),
    [
        *((command, [], {}) for command in ("denoise", "deblur", "inpaint")),
        ("denoise", ["--regularizer", "learned"], {"regularizer": "learned"}),
        ("deblur", ["--model", "learned", "--sigma", "0.04"], {"regularizer": "learned", "noise": 0.04}),
        ("inpaint", ["--model", "denoise-pdhg"], {"regularizer": pdhg.PlugAndPlay("denoise-pdhg")}),
    ],
)
def test_a_command_and_its_call_agree(command, flags, options, files):
    call, needed = files[command]
    assert run(command, f"{command}.npy", "out.npy", *needed, *flags) == 0
    assert_close(torch.from_numpy(np.load("out.npy")), call(np.load(f"{command}.npy"), **options).x, atol=3e-3, rtol=0)


@pytest.mark.parametrize("flags", [[], ["--regularizer", "learned"]])
def test_tiles_share_a_weight_that_suits_them(flags, files, monkeypatch):
    arguments = "inpaint", "inpaint.npy", "out.npy", "--mask", "known.png", *flags
    scores = []
    for tiling in (pipeline.MODEL_TILES, tiles.Tiling(0, 80 * 80, 16)):
        monkeypatch.setattr(pipeline.InpaintPipeline, "_choose_tiling", lambda *_, tiling=tiling, **__: tiling)
        assert run(*arguments) == 0
        scores.append(decibels(torch.from_numpy(np.load("out.npy")), camera(96)))
    assert 0 < abs(scores[0] - scores[1]) < 0.3


def test_the_deblur_command_on_real_camera_shake(real_data, tmp_path):
    kernel = torch.from_numpy(np.load(path := real_data / "blur_kernels" / "levin_2.npy")).float()
    clean, y = (each[0, 0, 16:-16, 16:-16] for each in (camera(160), noisy(Convolution(kernel)(camera(160)), 0.03)))
    np.save(tmp_path / "in.npy", y.numpy())
    assert run("deblur", tmp_path / "in.npy", tmp_path / "out.npy", "--kernel", path) == 0
    best = best_tv(partial(pdhg.deblur, y, kernel, padding="free"), clean)
    assert decibels(torch.from_numpy(np.load(tmp_path / "out.npy")), clean) > best - 0.5


def test_the_ct_command_takes_priors(tmp_path, capsys):
    scan, results = exchange(tmp_path), []
    for flags in ([], ["--regularizer", "learned"], ["--model", "denoise-pdhg"]):
        assert run("ct", scan, tmp_path / "out.npy", "--slices", "0", *flags) == 0
        results.append(np.load(tmp_path / "out.npy"))
    assert all(0 < np.linalg.norm(each - results[0]) < 0.25 * np.linalg.norm(results[0]) for each in results[1:])
    assert "needs a Reconstructor or a Denoiser" in failure(
        capsys, "ct", scan, tmp_path / "x.npy", "--model", "mri-lpd"
    )
    pdhg.save(pdhg.nn.Reconstructor(pdhg.nn.UnrolledPDHG(iterations=20, weight=1e-6, tau=1.0)), tmp_path / "own.pt")
    assert run("ct", scan, tmp_path / "out.npy", "--slices", "0", "--model", tmp_path / "own.pt") == 0
    assert np.linalg.norm(np.load(tmp_path / "out.npy") - results[0]) < 0.25 * np.linalg.norm(results[0])
    assert "uses no prior" in failure(capsys, "ct", scan, tmp_path / "x.npy", "--fbp", "--regularizer", "learned")
