"""The denoisers and the commands on noise that is not white, and on pages that are partly blank."""

import io
import re
from dataclasses import replace
from functools import cache, partial

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageDraw
from scipy.ndimage import gaussian_filter

import torchpdhg as pdhg
from tests.support.commands import psnr, run
from tests.support.simulated import on_simulated_cuda
from torchpdhg.estimation.counts import GrowthScale
from torchpdhg.estimation.whitening import Whitening
from torchpdhg.imaging import pipeline
from torchpdhg.workflow.tiles import Tiling

GREY, COLOUR = skimage.data.camera()[64:192, 160:288], skimage.data.astronaut()[40:168, 150:278]
load = cache(pdhg.load)


def add_noise(clean, level, smear=0.0):
    noise = gaussian_filter(np.random.default_rng(0).normal(size=clean.shape), smear, axes=(0, 1))
    return clean + level * noise / noise.std()


def as_tensor(picture):
    return torch.from_numpy(np.atleast_3d(picture) / 255).float().movedim(-1, 0)


def restore_file(picture, folder, *arguments):
    Image.fromarray(picture.clip(0, 255).round().astype(np.uint8)).save(folder / "in.png")
    assert run(arguments[0], folder / "in.png", folder / "out.png", *arguments[1:]) == 0
    return np.asarray(Image.open(folder / "out.png"))


def measure_gain(result, noisy, clean):
    return float(20 * ((noisy - clean).norm() / (result - clean).norm()).log10())


@pytest.mark.parametrize(
    ("name", "picture"), [("denoise-pdhg", GREY), ("denoise-lpd", GREY), ("denoise-colour", COLOUR)]
)
@torch.no_grad()
def test_a_denoiser_removes_smeared_noise(name, picture):
    clean, noisy = as_tensor(picture), as_tensor(add_noise(picture, 10, 1))
    blind, as_white = (measure_gain(load(name)(noisy, *told), noisy, clean) for told in ((), (10 / 255,)))
    assert blind > max(2, as_white + 1)


@torch.no_grad()
def test_a_record_serves_other_sizes_units_and_batches():
    model, smeared, white = load("denoise-colour"), *(as_tensor(add_noise(COLOUR, 10, smear)) for smear in (1, 0))
    record, result = pdhg.estimate_noise(smeared), model(smeared)
    torch.testing.assert_close(
        model(1000 * smeared - 50, record.rescale(1000, -50)), 1000 * result - 50, atol=0.1, rtol=0
    )
    torch.testing.assert_close(model(torch.stack([white, smeared]))[1], result, atol=1e-4, rtol=0)
    torch.testing.assert_close(model(smeared[:, :120], record)[:, :40], result[:, :40], atol=0.01, rtol=0)
    assert model(smeared[:, :3, :2], record).isfinite().all()
    with pytest.raises(ValueError, match="3 channel"):
        model(smeared[:1], record)
    with pytest.raises(ValueError, match="drop gain"):
        model(smeared, record, 0.1)


@torch.no_grad()
def test_a_grey_picture_saved_as_colour_stays_grey():
    clean, noisy = (as_tensor(each).expand(3, -1, -1) for each in (GREY, add_noise(GREY, 10, 1)))
    result = load("denoise-colour")(noisy)
    assert (result - result[0]).abs().max() < 1e-5 and measure_gain(result, noisy, clean) > 2


@pytest.mark.slow
@on_simulated_cuda
def test_correlated_noise_is_removed_on_a_gpu_as_on_the_cpu():
    noisy, model = as_tensor(add_noise(COLOUR, 10, 1)), pdhg.load("denoise-colour").requires_grad_(False)
    record, patch = pdhg.estimate_noise(noisy), noisy[:, :24, :24]
    expected = model(patch, record)
    torch.testing.assert_close(model.to("cuda")(patch.to("cuda"), record).cpu(), expected, atol=1e-3, rtol=0)


def test_gradients_pass_the_filter_of_correlated_noise():
    noisy = as_tensor(add_noise(GREY, 10, 1)).double()
    model, record = pdhg.load("denoise-colour").double(), pdhg.estimate_noise(noisy)
    patch = noisy[:, :12, :12].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda y: model(y, record), patch, eps=1e-8, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize("flags", [(), ("--model", "denoise-lpd")])
def test_a_drawing_stays_as_it_is(flags, tmp_path):
    page = Image.new("L", (128, 96), 255)
    ImageDraw.Draw(page).multiline_text((4, 4), "Clean black text\non a white page\n" * 3, fill=44)
    drawing = np.asarray(page)
    assert np.abs(restore_file(drawing, tmp_path, "denoise", *flags) - drawing.astype(int)).max() <= 2


@pytest.mark.parametrize("flags", [(), ("--model", "denoise-lpd")])
def test_the_command_finds_and_names_smeared_noise(flags, tmp_path, capsys):
    noisy = add_noise(GREY, 10, 1)
    assert psnr(restore_file(noisy, tmp_path, "denoise", *flags), GREY) > psnr(noisy, GREY) + 2
    assert float(re.search(r"correlated noise of level ([\d.]+)", capsys.readouterr().out)[1]) == pytest.approx(
        10, rel=0.3
    )
    restore_file(noisy, tmp_path, "denoise", "--sigma", 10, *flags)
    assert "white noise of level 10" in capsys.readouterr().out


@pytest.mark.parametrize("smear", [0, 1])
@pytest.mark.parametrize("flags", [(), ("--model", "denoise-pdhg")])
def test_tiles_share_the_noise_of_the_one_part_that_has_any(flags, smear, tmp_path, monkeypatch):
    noisy, canvas, part = add_noise(GREY, 12, smear), np.full((256, 384), 200.0), np.s_[:128, 128:256]
    alone = psnr(restore_file(noisy, tmp_path, "denoise", *flags), GREY)
    canvas[part] = noisy
    for name in ("KERNEL_TILES", "MODEL_TILES"):
        monkeypatch.setattr(pipeline, name, Tiling(0, 160 * 160, 16))
    assert psnr(restore_file(canvas, tmp_path, "denoise", *flags)[part], GREY) > alone - 0.5 > psnr(noisy, GREY) + 1


@pytest.mark.parametrize("flags", [(), ("--model", "denoise-lpd")])
def test_deblurring_a_jpeg_file_sharpens_it(flags, tmp_path):
    blurred = add_noise(gaussian_filter(skimage.data.camera() / 1, 1.5)[64:192, 160:288], 2)
    Image.fromarray(blurred.clip(0, 255).round().astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=85)
    compressed = np.asarray(Image.open(file))
    result = restore_file(compressed, tmp_path, "deblur", "--gaussian", 1.5, *flags)
    assert psnr(result, GREY) > psnr(compressed, GREY) + 2


def test_plug_and_play_beats_tv_with_a_free_border(tmp_path):
    blurred = add_noise(gaussian_filter(skimage.data.camera() / 1, 1.5)[64:160, 160:256], 1)
    tv, plugged = (
        psnr(restore_file(blurred, tmp_path, "deblur", "--gaussian", 1.5, *flags), GREY[:96, :96])
        for flags in ((), ("--model", "denoise-lpd"))
    )
    assert plugged > tv + 0.3


@torch.no_grad()
def test_plug_and_play_denoises_a_white_sample_alike_beside_a_smeared_one():
    batch = torch.stack([as_tensor(add_noise(GREY, 10, smear)) for smear in (0, 1)])
    prior = pdhg.PlugAndPlay("denoise-pdhg", steps=3)
    together = pdhg.denoise(batch, regularizer=prior)
    assert together.noise_model.is_white.tolist() == [True, False] and together.iterations.tolist() == [1, 3]
    torch.testing.assert_close(together.x[0], pdhg.denoise(batch[0], regularizer=prior).x)


@pytest.mark.parametrize("regularizer", ["tv", "tgv", "wavelet"])
def test_weighted_and_plain_solves_start_from_each_other(regularizer):
    kernel = torch.ones(3, 3) / 9
    counts = torch.poisson(200 * pdhg.operators.Convolution(kernel)(as_tensor(GREY[:96, :96])[None]))
    solve = partial(pdhg.deblur, counts, kernel, regularizer=regularizer, tol=1e-2)
    weighted = solve()
    plain = solve(weighted.weight, init=weighted)
    again = solve(init=plain)
    assert not weighted.noise_model.is_white and plain.converged and again.converged
    assert float(again.objective) == pytest.approx(float(weighted.objective), rel=0.02)


def test_the_line_of_a_stack_covers_all_its_pages(tmp_path, capsys):
    pages = [add_noise(GREY, *noise) for noise in ((20, 0), (10, 1), (10, 0))]
    tifffile.imwrite(tmp_path / "in.tif", np.float32(pages), photometric="minisblack")
    assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif") == 0
    line = capsys.readouterr().out
    least, most = map(float, re.search(r"white noise of level ([\d.]+) to ([\d.]+),.*?2 of 3 pages", line).groups())
    assert (least, most) == pytest.approx((10, 20), rel=0.15) and "correlated noise" in line


@pytest.mark.parametrize("field", [0, 0.05, 0.2])
def test_a_few_photons_on_a_black_field_are_no_drawing(field):
    spots = gaussian_filter(1.0 * (np.random.default_rng(0).random((96, 96)) < 0.002), 1.5)
    clean = torch.from_numpy(20 * spots / spots.max() + field).float()
    noise = pdhg.estimate_noise(3 * (counts := torch.poisson(clean)) + 100)
    assert float(noise.gain) == pytest.approx(3, rel=0.05)
    assert float(noise) == pytest.approx(3 * float((counts - clean).std()), rel=0.15)


@pytest.mark.parametrize("picture", [GREY, COLOUR], ids=["grey", "colour"])
@pytest.mark.parametrize("kind", ["speckle", "louder in the dark"])
@torch.no_grad()
def test_noise_that_follows_no_line_is_not_read_where_it_is_weakest(picture, kind):
    clean = as_tensor(picture)
    noisy = clean + 0.1 * torch.randn_like(clean) * (clean if kind == "speckle" else (1 - clean).sqrt())
    assert float(pdhg.estimate_noise(noisy)) == pytest.approx(float((noisy - clean).std()), rel=0.35)
    assert (load("denoise-colour")(noisy) - clean).norm() < 0.6 * (noisy - clean).norm()


def test_a_constant_channel_leaves_white_noise_white():
    noisy = as_tensor(add_noise(COLOUR, 12))
    assert pdhg.estimate_noise(torch.cat([noisy, torch.ones_like(noisy[:1])])).is_white


@pytest.mark.parametrize("prior", ["tv", "learned", "plugged"])
@torch.no_grad()
def test_photons_in_a_small_part_of_the_picture_are_denoised_as_by_their_likelihood(prior):
    clean = torch.nn.functional.pad(8 * as_tensor(GREY)[:, ::4, ::4], [16] * 4) + 0.1
    call = partial(pdhg.denoise, torch.poisson(clean), tol=1e-3)
    regularizer = pdhg.PlugAndPlay("denoise-lpd") if prior == "plugged" else prior
    default, likelihood = ((call(regularizer=regularizer, fidelity=own).x - clean).norm() for own in ("l2", "kl"))
    assert default < likelihood


def test_the_scale_of_growing_noise_has_the_inverse_root_of_its_variance_as_slope():
    noise = replace(pdhg.Noise.white(torch.tensor([2.0, 2.0])), gain=torch.tensor([3.0, 0]), brightness=torch.ones(2))
    scale, x = GrowthScale(noise), torch.linspace(-3, 9, 40).repeat(2, 1, 1, 1).requires_grad_()
    (slopes,) = torch.autograd.grad((even := scale.stabilise(x)).sum(), x)
    torch.testing.assert_close((slopes, scale.invert(even)), (noise.compute_variance(x).rsqrt(), x), rtol=0, atol=1e-4)


def test_whitening_is_the_matrix_that_it_states():
    directions, x = torch.linalg.qr(torch.randn(1, 3, 3)).Q, torch.randn(1, 3, 4, 5)
    W = Whitening(directions, 1 + torch.fft.fft2(torch.randn(1, 3, 4, 5)).abs())
    matrix = torch.autograd.functional.jacobian(W, x).reshape(60, 60)
    found = W.adjoint(x), W.normal(x), W.normal_resolvent(x)(x, torch.ones(1)), W.norm(x).float()
    gram, v = matrix.T @ matrix, x.flatten()
    expected = matrix.T @ v, gram @ v, torch.linalg.solve(torch.eye(60) + gram, v), torch.linalg.svdvals(matrix)[:1]
    torch.testing.assert_close([each.flatten() for each in found], list(expected), rtol=1e-3, atol=1e-3)
