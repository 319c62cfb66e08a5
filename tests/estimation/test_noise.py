"""The record of the noise, and the solves that use it, on noise that is not white and on partly blank pictures."""

import io
from functools import partial

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from PIL import Image, ImageDraw, ImageFont
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.simulated import on_simulated_cuda
from tests.support.tasks import best_tv, camera, decibels, noisy
from torchpdhg.estimation.whitening import compute_gains
from torchpdhg.operators import Convolution, Gradient


def as_tensor(pixels):
    array = torch.from_numpy(np.array(pixels)) / 255
    return (array.permute(2, 0, 1) if array.ndim == 3 else array[None])[None].contiguous()


def read_picture(path):
    return as_tensor(Image.open(path))


def astronaut(side=96):
    return as_tensor(skimage.data.astronaut()[40 : 40 + side, 150 : 150 + side])


def gaussian(width):
    line = torch.exp(-0.5 * (torch.arange(-5, 6) / width) ** 2)
    return torch.outer(line, line) / line.sum() ** 2


def smeared(x, level):
    return x + level * Convolution(gaussian(1.0) / gaussian(1.0).norm())(torch.randn_like(x))


def compressed(x, quality):
    Image.fromarray((255 * x[0, 0].clamp(0, 1)).round().byte().numpy()).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return as_tensor(Image.open(file))


def draw_print(size):
    """Draw a page of letters of this size, or of lines if it is 0."""
    draw = ImageDraw.Draw(page := Image.new("L", (160, 160) if size else (640, 640), 255))
    for row, ends in enumerate(torch.randint(640, (40, 4)).tolist()):
        if size:
            words = (3 * "The quick brown fox jumps over the lazy dog. ")[row:]
            draw.text((0, 1.2 * size * row), words, fill=44, font=ImageFont.load_default(size))
        else:
            draw.line(ends, fill=44, width=3)
    return as_tensor(page.resize((160, 160), Image.Resampling.BOX))


def uneven(x):
    return x + torch.tensor([0.02, 0.04, 0.1])[:, None, None] * torch.randn_like(x)


def gain(x, y, clean):
    return decibels(x, clean) - decibels(y, clean)


@pytest.mark.parametrize("level", [0.02, 0.1])
@pytest.mark.parametrize("clean", [camera(128), astronaut()], ids=["grey", "colour"])
def test_white_noise_is_white_and_takes_the_plain_solve(clean, level):
    noise = pdhg.estimate_noise(y := noisy(clean, level))
    assert noise.is_white.all()
    assert float(noise) == pytest.approx(level, rel=0.15)
    assert_close(noise.covariance[0], float(noise) ** 2 * torch.eye(clean.shape[1]).double())
    solution = pdhg.denoise(y)
    assert torch.equal(solution.x, pdhg.denoise(y, solution.weight).x)


def test_the_spectrum_whitens_noise_of_another_size():
    noise = pdhg.estimate_noise(smeared(torch.zeros(1, 1, 192, 192), 0.04))
    assert float(noise) == pytest.approx(0.04, rel=0.2)
    other = smeared(torch.zeros(1, 1, 70, 90), 0.04)
    white = noise.whiten(other, floor=0.01)
    correlations = [float((each[..., 1:] * each[..., :-1]).mean() / each.var()) for each in (other, white)]
    assert correlations[0] > 0.7 > 0.4 > correlations[1]
    assert_close(noise.whiten(white, floor=0.01, inverse=True), other, atol=1e-5, rtol=0)


def test_the_covariance_of_the_channels_is_found():
    clean = astronaut(128)
    noise = pdhg.estimate_noise(clean + 0.05 * (torch.randn_like(clean) + torch.randn(128, 128)))
    assert_close(noise.covariance[0], 0.05**2 * (1 + torch.eye(3)).double(), rtol=0.25, atol=0)


@pytest.mark.parametrize(("scale", "offset"), [(1.0, 0.0), (1e-12, 1e-11), (1e9, -3e9)])
def test_the_gain_is_found_in_any_units(scale, offset):
    noise = pdhg.estimate_noise(scale * torch.poisson(50 * camera(160)) + offset)
    assert float(noise.gain) == pytest.approx(scale, rel=0.25)
    assert float(noise) ** 2 == pytest.approx(scale * (float(noise.brightness) - offset), rel=0.25)


@pytest.mark.parametrize(("regularizer", "least"), [("tv", 2), ("learned", 2.5), ("plugged", 2)])
def test_smeared_noise_is_removed(regularizer, least):
    prior = pdhg.PlugAndPlay("denoise-pdhg") if regularizer == "plugged" else regularizer
    y = smeared(clean := camera(128), 10 / 255)
    assert gain(pdhg.denoise(y, regularizer=prior, tol=1e-3).x, y, clean) > least


@pytest.mark.parametrize("call", ["denoise", "bounded", "deblur", "inpaint"])
@pytest.mark.parametrize("kind", ["photons", "uneven"])
def test_a_weighted_solve_beats_a_plain_one_and_can_be_repeated(kind, call):
    clean, known = astronaut(), torch.arange(96) % 32 > 1
    solve = {
        "denoise": pdhg.denoise,
        "bounded": partial(pdhg.denoise, bounds=(0, 1)),
        "deblur": partial(pdhg.deblur, kernel=gaussian(0.7)),
        "inpaint": partial(pdhg.inpaint, mask=known),
    }[call]
    sharp = Convolution(gaussian(0.7))(clean) if call == "deblur" else clean
    y = torch.poisson(30 * sharp) / 30 if kind == "photons" else uneven(sharp)
    solution = solve(y, tol=1e-3)
    assert solution.converged.all() and not solution.noise_model.is_white.any()
    assert decibels(solution.x, clean) > decibels(solve(y, noise=solution.noise, tol=1e-3).x, clean)
    assert torch.equal(solve(y, noise=solution.noise_model, tol=1e-3).x, solution.x)
    assert torch.equal(solve(y, weight=solution.weight, noise=solution.noise_model, tol=1e-3).x, solution.x)


@pytest.mark.slow
def test_the_objective_and_the_gap_are_those_of_the_weighted_problem():
    y, seen = uneven(astronaut(64)).double(), []
    rough = pdhg.denoise(y, tol=1e-2, callback=lambda now: seen.append(now.x))
    noise, x = rough.noise_model, rough.x
    data = (compute_gains(noise, y, False, True) * noise.rotate(x - y)).square().sum() / 2
    assert_close(rough.objective, data + rough.weight * Gradient()(x).square().sum((1, 2)).sqrt().sum())
    exact = pdhg.denoise(y, tol=1e-7, init=rough)
    assert rough.certified and 0 <= rough.objective - exact.objective <= rough.gap
    assert (seen[-1] - x).std() < 0.02
    assert pdhg.denoise(y, tol=1e-6, init=exact).iterations < exact.iterations / 3


@pytest.mark.slow
def test_a_sample_does_not_depend_on_its_batch():
    clean = astronaut(64).double()
    y = torch.cat([noisy(clean, 0.05), uneven(clean), smeared(clean, 0.06), torch.poisson(20 * clean)])
    together = pdhg.denoise(y, tol=1e-6)
    for index, sample in enumerate(y):
        alone = pdhg.denoise(sample, tol=1e-6)
        assert_close(alone.weight[0], together.weight[index])
        assert (alone.x - together.x[index]).std() < 2e-3 * sample.std()


@pytest.mark.parametrize(
    "make", [uneven, lambda x: torch.poisson(30 * x) + noisy(0 * x, 0.1)], ids=["uneven", "photons"]
)
@pytest.mark.slow
def test_the_gradient_follows_the_weighted_solve(make):
    y = make(astronaut()).double().requires_grad_()
    assert not pdhg.estimate_noise(y).is_white
    assert torch.autograd.gradcheck(lambda y: pdhg.denoise(y, tol=0, max_iter=5).x, y, eps=1e-8, fast_mode=True)


@pytest.mark.slow
@on_simulated_cuda
def test_noise_that_is_not_white_is_read_on_a_gpu():
    clean = astronaut(64)
    for y in (uneven(clean), smeared(clean, 0.06), torch.poisson(20 * clean)):
        there, here = (pdhg.estimate_noise(each) for each in (y.cuda(), y))
        assert_close(there.to("cpu").covariance, here.covariance, rtol=0.05, atol=1e-5)
        assert there.whiten(y.cuda(), floor=0.1).is_cuda


def test_a_record_must_fit_its_image():
    noise = pdhg.estimate_noise(uneven(astronaut(64)))
    assert pdhg.denoise(torch.rand(2, 3, 9, 9), noise=noise).noise.shape == (2,)
    with pytest.raises(ValueError, match="noise describes 3 channels, but y has 1"):
        pdhg.denoise(camera(16), noise=noise)
    with pytest.raises(ValueError, match="holds the noise of 2 samples"):
        float(noise[[0, 0]])


def test_a_compressed_picture_is_deblurred():
    clean, kernel = camera(128), gaussian(1.5)
    y = compressed(noisy(Convolution(kernel, padding="reflect")(clean), 2 / 255), 85)
    call = partial(pdhg.deblur, y, kernel, padding="free", tol=1e-3)
    assert decibels(call().x, clean) > decibels(call(noise=2 / 255).x, clean) - 0.3


@pytest.mark.parametrize("dark", [0.0, 0.05, 0.5])
def test_photons_on_an_empty_field_are_read_from_the_object(dark):
    places = torch.arange(128.0) - 64
    y = torch.poisson(clean := dark + 5.0 * (places[:, None] ** 2 + places**2 < 35**2))
    assert decibels(pdhg.denoise(y).x, clean) > decibels(pdhg.denoise(y, fidelity="kl", tol=1e-3).x, clean) - 1
    assert gain(pdhg.denoise(y).x, y, clean) > 10


@pytest.mark.parametrize("size", [0, 8, 11, 20])
def test_clean_print_and_drawings_stay(size):
    y = draw_print(size)
    assert (pdhg.denoise(y).x - y).abs().max() < 2 / 255


@pytest.mark.parametrize("kind", ["bar", "rounded bar", "mosaic", "canvas"])
def test_the_weight_follows_the_noisy_part(kind):
    y = noisy(camera(160), 0.1)
    wanted, places = pdhg.denoise(y, tol=1e-2).weight, torch.linspace(0, 1, 160)
    if kind == "canvas":
        y = torch.nn.functional.pad(y, [53] * 4, value=0.5)
    elif kind == "mosaic":
        y[..., :40, 40:80], y[..., 80:, :80] = 0.3, 0.7
        y = torch.fft.ifft2(torch.fft.fft2(y)).real
    else:
        y[..., -16:, :] = 0.5 + 0.3 * torch.sin(4 * places + 9 * places[:16, None])
        y = y if kind == "bar" else (255 * y).round() / 255
    assert_close(pdhg.denoise(y, tol=1e-2).weight, wanted, rtol=0.25, atol=0)


@pytest.mark.parametrize("name", ["grass", "gravel", "brick"])
def test_texture_is_not_taken_for_noise(name):
    clean = as_tensor(getattr(skimage.data, name)()[:256, :256])
    call = partial(pdhg.denoise, noisy(clean, 0.005))
    assert decibels(call().x, clean) > best_tv(call, clean) - 1


@pytest.mark.slow
def test_real_photographs_gain(real_data):
    gains = []
    for path in sorted((real_data / "camera_noise" / "train").glob("*_real.JPG"))[::6]:
        y, clean = (as_tensor(Image.open(str(path).replace("_real", kind))) for kind in ("_real", "_mean"))
        gains.append(gain(pdhg.denoise(y, tol=1e-3).x, y, clean))
    assert min(gains) > 0 and np.mean(gains) > 1.7


def test_a_confocal_slice_is_denoised_as_counts_are(real_data):
    stack = torch.from_numpy(tifffile.imread(real_data / "microscopy" / "confocal_nucleus.tif")).float()
    # The neighbouring slices show nearly the same, with noise of their own.
    y, others = stack[3], (stack[2] + stack[4]) / 2
    default, counts = ((pdhg.denoise(y, fidelity=own, tol=1e-3).x - others).norm() for own in ("l2", "kl"))
    assert default < counts < (y - others).norm()


@pytest.mark.parametrize(("picture", "shake"), [(1, 3), (2, 1)])
def test_real_camera_shake_is_not_grainy(real_data, picture, shake):
    folder = real_data / "camera_shake"
    y, sharp = (
        as_tensor(Image.open(folder / name)) for name in (f"shaken{picture}_{shake}.png", f"sharp{picture}.png")
    )

    def score(noise):
        x = pdhg.deblur(y, np.load(folder / f"kernel{shake}.npy"), noise=noise, padding="free", tol=1e-3).x
        shifted = (x.roll((down, across), (2, 3)) for down in range(-6, 7) for across in range(-6, 7))
        return max(decibels(each[..., 20:-20, 20:-20], sharp[..., 20:-20, 20:-20]) for each in shifted)

    assert score(None) > score(2.5 / 255) - 0.5


@pytest.mark.parametrize(
    ("name", "level"),
    [("train400/test_012.png", 10), ("train400/test_172.png", 5), ("colour_train/35091.jpg", 2)],
    ids=["rock", "water", "lichen"],
)
def test_texture_all_over_is_not_read_as_smoothed_noise(real_data, name, level):
    clean = read_picture(real_data / name)
    noise = pdhg.estimate_noise(noisy(clean if clean.shape[1] == 1 else clean[..., 64:192, 64:192], level / 255))
    assert noise.is_white and float(noise) < 1.6 * level / 255


def test_a_bright_beard_is_not_read_as_growth_with_brightness(real_data):
    clean = read_picture(real_data / "train400" / "test_119.png")
    assert pdhg.estimate_noise(noisy(clean.expand(6, -1, -1, -1), 10 / 255)).is_white.all()


def test_skewed_texture_is_not_read_as_smoothed_noise():
    field = smeared(torch.zeros(1, 1, 160, 160), 1.0)
    assert not pdhg.estimate_noise(field).is_white
    assert pdhg.estimate_noise(field + 0.2 * field**2).is_white


def test_noise_that_is_smeared_along_the_rows_is_found():
    line = gaussian(1.5).sum(0, keepdim=True)
    noise = Convolution(line / line.norm())(smeared(torch.zeros(1, 1, 160, 160), 0.03))
    assert float(pdhg.estimate_noise(noise + torch.linspace(0, 1, 160))) == pytest.approx(float(noise.std()), rel=0.25)


def test_fur_is_bounded_by_the_quietest_part(real_data):
    stem = real_data / "camera_noise" / "train" / "Canon5D2_5_200_3200_toy_12"
    y, clean = (read_picture(f"{stem}_{kind}.JPG") for kind in ("real", "mean"))
    # The flat parts of the other photographs read about 0.4 of their true noise, which the solves allow for.
    assert 0.3 < float(pdhg.estimate_noise(y)) / float((y - clean).std()) < 0.65


def test_texture_in_the_gaps_of_a_blur_is_not_noise(real_data):
    clean, kernel = read_picture(real_data / "train400" / "test_180.png")[..., :128, :128], torch.eye(9) / 9
    assert pdhg.deblur(noisy(Convolution(kernel)(clean), 0.002), kernel, tol=0, max_iter=1).noise_model.is_white


def test_compressed_print_keeps_its_ink():
    y = compressed(draw_print(16), 75)
    assert (pdhg.denoise(y).x - y).abs().max() < 12 / 255


@pytest.mark.parametrize("size", [7, 9])
@pytest.mark.parametrize("kind", ["white", "clipped", "compressed"])
def test_dense_print_gets_no_worse(kind, size):
    clean = draw_print(size)
    y = compressed(clean, 90) if kind == "compressed" else noisy(clean, 0.1)
    y = y.clamp(0, 1) if kind == "clipped" else y
    assert gain(pdhg.denoise(y, tol=1e-3).x, y, clean) > (1 if kind == "white" else 0)
