"""Estimating a blur from the picture alone."""

import io

import numpy as np
import pytest
import skimage.data
import torch
from PIL import Image
from scipy import ndimage, optimize

import torchpdhg as pdhg
from tests.support.commands import failure, psnr, run
from tests.support.simulated import on_simulated_cuda
from torchpdhg.estimation import allow_for_blocks, allow_for_kernel_error
from torchpdhg.estimation.blocks import estimate_block_error
from torchpdhg.imaging import blind
from torchpdhg.imaging.kernel_spectrum import Periodogram

SCENE = torch.from_numpy(skimage.data.camera()[60:220, 170:340] / 255).float()
SHARP = SCENE[20:-20, 20:-21]
# A hook, which is like neither its mirror images nor its transpose. Its centre of mass is near the middle.
HOOK = torch.zeros(9, 9)
HOOK[0:7, 3], HOOK[6, 3:8] = 1 / 11, 1 / 11


def shake(kernel, noise=0.005):
    blurred = pdhg.operators.Convolution(kernel)(SCENE[None])[0, 20:-20, 20:-21]
    return blurred + noise * torch.randn(SHARP.shape, generator=torch.Generator().manual_seed(0))


def compare(found, true):
    """The correlation of two kernels at their best shift, after a slight smoothing."""
    a, b = (ndimage.gaussian_filter(np.pad(own.double().numpy(), 12), 0.7) for own in (found, true))
    spectra = [np.fft.rfft2(own / np.linalg.norm(own), (80, 80)) for own in (a, b)]
    return np.fft.irfft2(spectra[0] * spectra[1].conj()).max()


@pytest.fixture(scope="module")
def found():
    return pdhg.estimate_kernel(shake(HOOK), 13)


def test_the_kernel_is_found_turned_and_centred_as_deblur_takes_it(found):
    assert found.shape == (13, 13) and found.min() >= 0 and float(found.sum()) == pytest.approx(1)
    assert compare(found, HOOK) > 0.95 > compare(found, HOOK.flip(0, 1)) + 0.1
    assert ndimage.center_of_mass(found.numpy()) == pytest.approx((6, 6), abs=0.5)
    y = shake(HOOK)
    assert (pdhg.deblur(y, found).x - SHARP).norm() < 0.6 * (y - SHARP).norm()


def test_the_default_weight_allows_for_the_error_of_a_kernel(found):
    y = (255 * shake(HOOK, 0)).round() / 255
    default = pdhg.deblur(y, found)
    for_noise = pdhg.deblur(y, found, noise=default.noise, tol=1e-3)
    assert default.weight > 4 * for_noise.weight and default.iterations < 600
    assert (default.x - SHARP).norm() < (for_noise.x - SHARP).norm()
    assert pdhg.deblur(y, found, noise=default.noise_model, tol=1e-2).weight == default.weight


def test_that_allowance_costs_an_exact_kernel_little():
    default = pdhg.deblur(y := shake(HOOK), HOOK, tol=1e-2)
    assert float(default.weight) == pytest.approx(
        float(pdhg.deblur(y, HOOK, noise=default.noise, tol=1e-2).weight), 0.1
    )
    # With no noise, this is 40 dB inside the border.
    assert (pdhg.deblur(shake(HOOK, 0), HOOK).x - SHARP)[9:-9, 9:-9].std() < 0.01


def compress(image, quality):
    Image.fromarray((255 * image.clamp(0, 1)).round().byte().numpy()).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return torch.from_numpy(np.asarray(Image.open(file)) / 255).float()


def test_the_default_weight_allows_for_the_blocks_of_a_jpeg_file():
    y = compress(shake(HOOK), 70)
    levels = estimate_block_error(torch.stack([y[:-3, :-5], y[3:, 5:] * 1e-6, shake(HOOK)[3:, 5:]])[:, None])
    assert (levels / (y - shake(HOOK, 0)).std()).tolist() == pytest.approx([1, 1e-6, 0], rel=0.5)
    default = pdhg.deblur(y, HOOK, tol=1e-3)
    errors = [(pdhg.deblur(y, HOOK, factor * default.weight, tol=1e-3).x - SHARP).norm() for factor in (1 / 3, 3)]
    assert (default.x - SHARP).norm() < 1.03 * min(errors)


@pytest.mark.slow
def test_the_blocks_of_a_jpeg_file_are_not_taken_for_sharp_edges():
    assert compare(pdhg.estimate_kernel(compress(shake(HOOK), 50), 13), HOOK) > 0.9


@pytest.mark.slow
@on_simulated_cuda
def test_a_picture_on_a_gpu_gets_the_same_kernel_and_weight():
    y = shake(HOOK, 0.001)[30:94, 30:94]
    kernel, moved = pdhg.estimate_kernel(y, 11), pdhg.estimate_kernel(y.cuda(), 11)
    assert moved.is_cuda and compare(moved.cpu(), kernel) > 0.99
    levels = [
        allow_for_kernel_error(own[None, None], HOOK.to(own), own.new_full([1], 0.002).double())
        for own in (y, y.cuda())
    ]
    assert levels[1].is_cuda and 0.002 < float(levels[1]) == pytest.approx(float(levels[0])), levels
    y = compress(y, 50)[None, None]
    levels = [allow_for_blocks(own, HOOK.to(own.device), own.new_zeros(1).double()) for own in (y, y.cuda())]
    assert levels[1].is_cuda and 0 < float(levels[1]) == pytest.approx(float(levels[0]), 0.02), levels


@pytest.mark.slow
def test_each_sample_gets_the_kernel_that_it_gets_alone_at_any_scale(found):
    y = torch.stack([shake(HOOK).double() * 1e-12 + 1e-9, shake(HOOK.T).double()])[:, None].expand(-1, 3, -1, -1)
    with torch.inference_mode():
        kernels = pdhg.estimate_kernel(y.numpy(), 13)
    assert kernels.shape == (2, 1, 13, 13) and kernels.dtype == torch.float64
    assert compare(kernels[0, 0], found) > 0.99 and compare(kernels[1, 0], HOOK.T) > 0.95
    assert torch.equal(kernels[1, 0], pdhg.estimate_kernel(y[1], 13))


def test_a_generous_size_may_be_even_and_oblong():
    kernel = pdhg.estimate_kernel(shake(HOOK), (24, 30))
    assert kernel.shape == (24, 30) and compare(kernel, HOOK) > 0.95
    assert ndimage.center_of_mass(kernel.numpy()) == pytest.approx((12, 15), abs=0.5)


def test_a_size_that_is_too_small_is_reported():
    with pytest.warns(UserWarning, match=r"further than size=5 holds; try size=1[1-5] "):
        assert pdhg.estimate_kernel(shake(HOOK), 5).shape == (5, 5)


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_sharp_picture_gives_a_point(noise):
    assert pdhg.estimate_kernel(shake(torch.ones(1, 1), noise), 10)[5, 5] == 1


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ["checkerboard", pytest.param("brick", marks=pytest.mark.slow)])
def test_a_sharp_pattern_gives_a_point(name):
    assert pdhg.estimate_kernel(getattr(skimage.data, name)()[:200, :200], 15)[7, 7] == 1


@pytest.mark.slow
def test_the_blur_of_a_pattern_is_found_by_its_edges_or_not_at_all():
    board = ndimage.rotate(skimage.data.checkerboard() / 255, 17, order=1, reshape=False)
    kernel = pdhg.estimate_kernel(ndimage.convolve(board, HOOK)[30:-30, 30:-30], 13)
    assert compare(kernel, HOOK) > 0.85 > compare(kernel, HOOK.flip(0, 1))
    rows, columns = np.indices((160, 160))
    with pytest.warns(UserWarning, match="is a regular pattern"):
        assert pdhg.estimate_kernel(0.5 * (rows // 6 % 2 + columns // 11 % 2), 15)[7, 7] == 1


def test_a_half_turn_is_not_confirmed():
    spectrum = Periodogram(shake(HOOK).double().numpy(), 8)
    assert blind._is_confirmed(HOOK.double().numpy(), spectrum, False)
    assert not blind._is_confirmed(HOOK.flip(0, 1).double().numpy(), spectrum, False)


@pytest.mark.slow
def test_a_blur_that_is_not_found_is_reported(monkeypatch):
    # The search ends on a wide kernel that is not the picture's.
    monkeypatch.setattr(blind, "_polish", lambda *_: np.pad(np.eye(15)[::-1] / 15, 1))
    with pytest.warns(UserWarning, match="seems blurred"):
        assert pdhg.estimate_kernel(shake(HOOK), 13)[6, 6] == 1


@pytest.mark.parametrize("noise", [0, 1])
def test_a_picture_of_nothing_gives_a_point_and_a_warning(noise):
    y = 3 + noise * torch.randn(2, 1, 64, 64, generator=torch.Generator().manual_seed(0))
    with pytest.warns(UserWarning, match=r"y\[[01]\] has too little detail"):
        assert (pdhg.estimate_kernel(y, 7)[:, 0, 3, 3] == 1).all()


@pytest.mark.slow
def test_a_large_picture_is_read_where_it_has_detail(monkeypatch):
    monkeypatch.setattr(blind, "REGION", 128)
    y = torch.from_numpy(np.pad(shake(HOOK, 0).numpy(), ((900, 40), (100, 700)), "linear_ramp", end_values=0.5))
    y = y + 0.005 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    assert compare(pdhg.estimate_kernel(y, 13), HOOK) > 0.9


@pytest.mark.parametrize(
    ("y", "size", "cause"),
    [
        (SHARP, 0, "whole number"),
        (SHARP, 7.0, "whole number"),
        (SHARP, (3, 3, 3), "whole number"),
        (SHARP, 61, "too small to show a blur of 61×61"),
        (SHARP[:20], 3, "at least 32"),
        (SHARP * 1j, 7, "complex"),
        (SHARP * torch.nan, 7, "NaN"),
        (SHARP[..., None].expand(-1, -1, 3), 7, "channels last"),
    ],
)
def test_bad_input_is_named(y, size, cause):
    with pytest.raises(ValueError, match=cause):
        pdhg.estimate_kernel(y, size)


def test_the_spectrum_gives_its_optimiser_the_true_gradient(monkeypatch):
    def check(measure, start, steps):
        start = start + 0.3 * np.random.default_rng(0).normal(size=start.shape)
        numeric = optimize.approx_fprime(start, lambda point: measure(point)[0], 1e-7)
        errors.append(np.abs(measure(start)[1] - numeric).max() / np.abs(numeric).max())
        return start, 0.0

    errors = []
    monkeypatch.setattr("torchpdhg.imaging.kernel_spectrum._minimise", check)
    Periodogram(shake(HOOK)[:41, :46].double().numpy(), 4).refine(HOOK.double().numpy())
    assert len(errors) == 2 and max(errors) < 1e-4


def save(path, image):
    Image.fromarray((255 * image.clamp(0, 1)).round().byte().numpy()).save(path)
    return path


def test_the_command_saves_a_kernel_that_repeats_its_result(tmp_path):
    source, kernel = save(tmp_path / "in.png", shake(HOOK)), tmp_path / "kernel.npy"
    assert run("deblur", source, tmp_path / "a.png", "--blind", 13, "--save-kernel", kernel) == 0
    assert run("deblur", source, tmp_path / "b.png", "--kernel", kernel) == 0
    before, first, second = (np.asarray(Image.open(tmp_path / f"{name}.png")) for name in ("in", "a", "b"))
    assert psnr(first, 255 * SHARP.numpy()) > psnr(before, 255 * SHARP.numpy()) + 3
    assert np.abs(first.astype(int) - second).max() <= 1 and compare(torch.from_numpy(np.load(kernel)), HOOK) > 0.95


@pytest.mark.slow
def test_each_page_in_a_folder_gets_its_own_kernel(tmp_path):
    (folder := tmp_path / "in").mkdir()
    np.save(folder / "pages.npy", torch.stack([shake(HOOK), shake(HOOK.T)]).numpy())
    assert run("deblur", folder, tmp_path / "out", "--blind", 13, "--save-kernel", tmp_path / "kernels") == 0
    kernels, pages = (torch.from_numpy(np.load(tmp_path / name)) for name in ("kernels/pages.npy.npy", "out/pages.npy"))
    assert compare(kernels[0], HOOK) > 0.95 and compare(kernels[1], HOOK.T) > 0.95
    assert (pages[1] - SHARP).norm() < 0.6 * (shake(HOOK.T) - SHARP).norm()


def test_the_command_refuses_what_it_cannot_do(tmp_path, capsys):
    source, target = save(tmp_path / "in.png", SHARP), tmp_path / "out.png"
    for flags, cause in [
        (["--blind", 9, "--volume"], "drop --volume"),
        (["--gaussian", 1, "--save-kernel", tmp_path / "k.npy"], "--blind"),
        (["--blind", 9, "--save-kernel", source], "is an input"),
        (["--blind", 9, "--save-kernel", target], "also the output"),
        (["--blind", 9, "--save-kernel", tmp_path / "k.xyz"], "unknown image format"),
        (["--blind", 99], "too small"),
    ]:
        assert cause in failure(capsys, "deblur", source, target, *flags)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("square", [8, 16])
def test_drawn_edges_on_a_grid_are_not_taken_for_the_blocks_of_a_jpeg_file(square):
    board = (np.add.outer(*[np.arange(128) // square] * 2) % 2).astype(float)
    blurred = np.stack([ndimage.gaussian_filter(board, 1), *(ndimage.uniform_filter(board, n) for n in (3, 5, 9))])
    noisy = blurred + 0.005 * np.random.default_rng(0).normal(size=blurred.shape)
    assert not estimate_block_error(torch.from_numpy(noisy)[:, None]).any()


def test_a_circular_simulation_and_a_point_get_no_allowance_for_the_kernel():
    wrapped, point = pdhg.operators.Convolution(HOOK)(SHARP[None])[0], torch.ones(1, 1)
    for y, kernel, padding in [(wrapped, HOOK, None), (SHARP, point, "free")]:
        y = y + 0.002 * torch.randn_like(y)
        default = pdhg.deblur(y, kernel, padding=padding, tol=1e-2)
        stated = pdhg.deblur(y, kernel, padding=padding, noise=default.noise, tol=1e-2)
        assert float(default.weight) == pytest.approx(float(stated.weight), 0.05)
