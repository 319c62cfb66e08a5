"""Point spread functions as programs and microscopes save them."""

import numpy as np
import pytest
import tifffile
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.test_image_files import failure, run
from tests.volumes import blurred, gaussian, relative_error, specimen
from torchpdhg.problems.psf import stack_kernels, tidy_kernel

WIDTHS = (1.5, 1.2, 1.2)
# Its sides are even, and its peak is at n/2.
PSF = pad(gaussian(*WIDTHS), [2, 1, 2, 1, 1, 0])
TRUTH = 200 * specimen("balls", (16, 24, 24))
COUNTS = {"fidelity": "kl", "ndim": 3, "background": 5}
FLAGS = ("--volume", "--fidelity", "kl", "--background", 5, "--padding", "circular")


def counts(kernel=PSF):
    return torch.poisson(blurred(TRUTH, kernel).relu() + 5, torch.Generator().manual_seed(0))


def heated(kernel, level, slices=slice(None)):
    result = kernel.clone()
    result[(*[slices] * (kernel.ndim - 2), kernel.shape[-2] // 2 + 3, kernel.shape[-1] // 2 - 2)] += (
        level * kernel.max()
    )
    return result


def distance(kernel, other):
    """The share of the light that lies elsewhere."""
    first, second = stack_kernels([kernel / kernel.sum(), other / other.sum()])
    return float((first - second).abs().sum() / 2)


def write(path, values, axes="ZYX", voxel=(0.3, 0.1)):
    metadata = {"axes": axes, "spacing": voxel[0], "unit": "um"}
    tifffile.imwrite(path, np.asarray(values), imagej=True, resolution=(1 / voxel[1],) * 2, metadata=metadata)
    return path


def both_ways(tmp_path, stack, psf):
    """The results of the command and of Python."""
    assert run("deblur", stack, tmp_path / "out.npy", "--kernel", psf, *FLAGS) == 0
    solution = pdhg.deblur(pdhg.io.read_image(stack), pdhg.io.read_image(psf), **COUNTS)
    return torch.from_numpy(np.load(tmp_path / "out.npy")), solution.x


FLAWS = {
    "corner": torch.fft.ifftshift,
    "n/2 - 1": lambda kernel: kernel.roll([-1] * kernel.ndim, list(range(kernel.ndim))),
    "n/2 - 1 in one axis": lambda kernel: kernel.roll(-1, -1),
    "hot voxel": lambda kernel: heated(kernel, 10, len(kernel) // 2 + 1),
    "hot pixel": lambda kernel: heated(kernel, 0.5),
    "hot pixel, corner": lambda kernel: torch.fft.ifftshift(heated(kernel, 3)),
}


@pytest.mark.parametrize("flaw", FLAWS)
@pytest.mark.parametrize(
    "kernel", [PSF, PSF[6], pad(gaussian(1, 0.5, 0.5), [3, 2, 3, 2, 1, 0])], ids=str.split("3 2 narrow")
)
def test_a_flawed_spot_is_put_right(kernel, flaw):
    assert tidy_kernel(kernel, kernel.ndim) is kernel
    tidied = tidy_kernel(torch.stack([kernel, FLAWS[flaw](kernel)]), kernel.ndim)
    assert distance(tidied[0], kernel) < 1e-6
    assert distance(tidied[1], kernel) < 0.005


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_real_psf_is_put_right(real_data, flaw):
    kernel = torch.from_numpy(tifffile.imread(real_data / "microscopy" / "bead_psf.tif"))
    assert tidy_kernel(kernel, 3, measured=True) is kernel
    assert distance(tidy_kernel(FLAWS[flaw](kernel), 3), kernel) < 0.02


@pytest.mark.parametrize("flaw", ["corner", "n/2 - 1", "hot pixel, corner"])
@pytest.mark.sampled(2)
def test_python_and_the_command_take_flawed_psfs(tmp_path, flaw):
    y, kernel = counts(), FLAWS[flaw](PSF)
    expected = pdhg.deblur(y, PSF, **COUNTS).x
    assert relative_error(expected, TRUTH) < 0.6 * relative_error(y - 5, TRUTH)
    assert relative_error(pdhg.deblur(y, kernel / kernel.sum(), **COUNTS).x, expected) < 0.02
    for x in both_ways(
        tmp_path,
        write(tmp_path / "y.tif", y, voxel=(0.1, 0.1)),
        write(tmp_path / "k.tif", 900 * kernel, voxel=(0.1, 0.1)),
    ):
        assert relative_error(x, expected) < 0.02


def deliberate_kernels():
    spot, dot = gaussian(1, 1), pad(torch.ones(1, 1), [5] * 4)
    return [
        torch.eye(11),
        torch.eye(10),
        torch.ones(6, 6),
        pad(torch.ones(1, 7), [0, 1, 3, 4]),
        pad(spot, [6, 0, 0, 4]),
        pad(gaussian(1, 1, 1), [0, 2, 0, 2, 0, 2]),
        0.5 ** (torch.arange(8)[:, None] + torch.arange(8)),
        dot + 0.3 * dot.roll(3, 1),
        dot + 0.5 * pad(spot, [2] * 4),
        dot.roll((-5, -5), (0, 1)) + dot.roll((5, 5), (0, 1)),
        pad(spot, [0, 20, 0, 20]) + 0.3 * pad(spot, [20, 0, 20, 0]),
        *torch.rand(20, 6, 6),
    ]


def test_a_kernel_that_is_off_its_middle_on_purpose_stays():
    for number, kernel in enumerate(deliberate_kernels()):
        assert tidy_kernel(kernel, kernel.ndim) is kernel, number
    trained = torch.fft.ifftshift(PSF).requires_grad_()
    assert tidy_kernel(trained, 3) is trained


def test_real_camera_shake_stays(real_data):
    paths = [*real_data.glob("blur_kernels/*.npy"), *real_data.glob("camera_shake/*.npy")]
    assert len(paths) == 6
    for kernel in (torch.from_numpy(np.load(path)) for path in paths):
        for widths in ([0] * 4, [0, 1, 0, 1], [1, 0, 1, 0], [0, 9, 4, 0]):
            padded = pad(kernel, widths)
            assert tidy_kernel(padded, 2) is padded
        wide = pad(kernel, [20] * 4)
        assert_close(tidy_kernel(torch.fft.ifftshift(wide), 2), wide)


@pytest.mark.parametrize("voxel", [(0.1, 0.05), (0.45, 0.16), (0.2, 0.1)])
@pytest.mark.sampled(3)
def test_a_psf_on_other_voxels_is_resampled(tmp_path, voxel):
    kernel = gaussian(WIDTHS[0] * 0.3 / voxel[0], *[WIDTHS[1] * 0.1 / voxel[1]] * 2)
    stack = write(tmp_path / "y.tif", counts())
    expected = both_ways(tmp_path, stack, write(tmp_path / "true.tif", PSF))
    for x, wanted in zip(both_ways(tmp_path, stack, write(tmp_path / "k.tif", kernel, voxel=voxel)), expected):
        assert relative_error(x, wanted) < 0.03


def test_sizes_that_say_nothing_of_the_optics_are_not_used(tmp_path):
    stack, psf = write(tmp_path / "y.tif", counts()), write(tmp_path / "k.tif", PSF, voxel=(1000, 1000))
    with pytest.warns(UserWarning, match="so it is not resampled"):
        x = pdhg.deblur(pdhg.io.read_image(stack), pdhg.io.read_image(psf), **COUNTS).x
    assert relative_error(x, pdhg.deblur(counts(), PSF, **COUNTS).x) < 0.01
    for name, values, dots in [("photo.tif", TRUTH[8], 300), ("blur.tif", gaussian(1, 1), 72)]:
        tifffile.imwrite(tmp_path / name, values.numpy(), resolution=(dots, dots), resolutionunit="inch")
    x = pdhg.deblur(*(pdhg.io.read_image(tmp_path / name) for name in ("photo.tif", "blur.tif")), 1.0).x
    assert relative_error(x, pdhg.deblur(TRUTH[8], gaussian(1, 1), 1.0).x) < 0.01


@pytest.mark.parametrize("layout", ["ImageJ", "first", "last"])
def test_each_channel_has_its_own_psf(tmp_path, capsys, layout):
    kernels = stack_kernels([gaussian(1, 0.8, 0.8), gaussian(2, 1.8, 1.8)])
    y, axis = torch.stack([counts(kernel) for kernel in kernels]), {"ImageJ": 1, "first": 0, "last": 3}[layout]

    def save(name, values):
        if layout == "ImageJ":
            return write(tmp_path / f"{name}.tif", values.movedim(0, 1), "ZCYX", (0.1, 0.1))
        np.save(tmp_path / f"{name}.npy", values.movedim(0, axis).numpy())
        return tmp_path / f"{name}.npy"

    psf = save("k", kernels * torch.tensor([1.0, 30.0]).view(2, 1, 1, 1))
    for x in both_ways(tmp_path, save("y", y), psf):
        for result, data in zip(x.unbind(axis), y, strict=True):
            assert relative_error(result, TRUTH) < 0.7 * relative_error(data - 5, TRUTH)
            assert float(result.sum() / TRUTH.sum()) == pytest.approx(1, abs=0.02)
    said = failure(capsys, "deblur", write(tmp_path / "one.tif", y[0]), tmp_path / "o.tif", "--kernel", psf, *FLAGS)
    assert "has 2 channels, but the picture has 1" in said


def test_a_hyperstack_takes_maps_and_a_start_in_its_own_shape(tmp_path):
    picture = pdhg.io.read_image(write(tmp_path / "y.tif", torch.stack([counts()] * 2, 1), "ZCYX"))
    options = COUNTS | {"background": np.full(picture.array.shape, 5, np.float32), "tol": 1e-3}
    first = pdhg.deblur(picture, PSF, 0.02, **options)
    assert relative_error(first.x[:, 1], TRUTH) < 0.2
    assert pdhg.deblur(picture, PSF, 0.02, init=first, **options).iterations == 0
