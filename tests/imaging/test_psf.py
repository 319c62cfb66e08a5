"""Point spread functions as programs and microscopes save them."""

import contextlib

import numpy as np
import pytest
import tifffile
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.volumes import blurred, gaussian, relative_error, specimen
from torchpdhg.imaging.psf import read_psf, stack_kernels, tidy_kernel

# A change that no test expects is a failure.
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WIDTHS = (1.5, 1.2, 1.2)
# Its sides are even, and its peak is at n/2.
PSF = pad(gaussian(*WIDTHS), [2, 1, 2, 1, 1, 0])
TRUTH = 200 * specimen("balls", (16, 24, 24))
COUNTS = {"fidelity": "kl", "ndim": 3, "background": 5}
FLAGS = ("--volume", "--fidelity", "kl", "--background", 5, "--padding", "circular")


def told(words="as_given=True"):
    return pytest.warns(UserWarning, match=words) if words else contextlib.nullcontext()


def spot(shape, widths, centre=None):
    centre, widths = centre or [size // 2 for size in shape], np.broadcast_to(widths, len(shape))
    values = np.exp(-sum(((x - a) / b) ** 2 for x, a, b in zip(np.indices(shape), centre, widths)) / 2)
    return torch.from_numpy(values / values.sum()).float()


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


def both_ways(tmp_path, stack, psf, words=None):
    """The results of the command and of Python."""
    assert run("deblur", stack, tmp_path / "out.npy", "--kernel", psf, *FLAGS) == 0
    with told(words):
        solution = pdhg.deblur(pdhg.io.read_image(stack), pdhg.io.read_image(psf), **COUNTS)
    return torch.from_numpy(np.load(tmp_path / "out.npy")), solution.x


FLAWS = {
    "corner": torch.fft.ifftshift,
    "corner in XY": lambda kernel: torch.fft.ifftshift(kernel, (-2, -1)),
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
    with told():
        tidied = tidy_kernel(torch.stack([kernel, FLAWS[flaw](kernel)]), kernel.ndim)
    assert distance(tidied[0], kernel) < 1e-6
    assert distance(tidied[1], kernel) < 0.005


@pytest.mark.parametrize("flaw", FLAWS)
def test_a_real_psf_is_put_right(real_data, flaw):
    kernel = torch.from_numpy(tifffile.imread(real_data / "microscopy" / "bead_psf.tif"))
    assert tidy_kernel(kernel, 3, measured=True) is kernel
    with told():
        assert distance(tidy_kernel(FLAWS[flaw](kernel), 3), kernel) < 0.02


@pytest.mark.parametrize("flaw", ["corner", "n/2 - 1", "hot pixel, corner"])
@pytest.mark.sampled(2)
def test_python_and_the_command_take_flawed_psfs(tmp_path, flaw):
    y, kernel = counts(), FLAWS[flaw](PSF)
    expected = pdhg.deblur(y, PSF, **COUNTS).x
    assert relative_error(expected, TRUTH) < 0.6 * relative_error(y - 5, TRUTH)
    with told():
        assert relative_error(pdhg.deblur(y, kernel / kernel.sum(), **COUNTS).x, expected) < 0.02
    for x in both_ways(
        tmp_path,
        write(tmp_path / "y.tif", y, voxel=(0.1, 0.1)),
        write(tmp_path / "k.tif", 900 * kernel, voxel=(0.1, 0.1)),
        "k.tif: .*as_given=True",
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


def widefield(pixel, step, aberration):
    """The PSF of an oil objective, by Fourier optics on pixels three times as fine."""
    squares = sum(f**2 for f in np.meshgrid(*[np.fft.fftfreq(96, pixel / 3)] * 2))
    radii, axial = squares / (1.4 / 0.52) ** 2, np.sqrt(np.maximum((1.515 / 0.52) ** 2 - squares, 0))
    phases = axial * step * np.arange(-10, 11)[:, None, None] + aberration * radii**2
    fine = np.fft.fftshift(abs(np.fft.ifft2((radii < 1) * np.exp(2j * np.pi * phases))) ** 2, (1, 2))
    return torch.from_numpy(np.roll(fine, 1, 1)).roll(1, 2).reshape(21, 32, 3, 32, 3).sum((2, 4)).float()


def test_the_structure_of_an_exact_kernel_stays():
    side, (z, y, x) = (21, 21), torch.from_numpy(np.indices((15, 21, 21))).float()
    flat = [0.7 * spot(side, 3) + 0.3 * spot(side, 0.01, [10, column]) for column in (10, 12, 15)]
    deep = [widefield(*case) for case in [(0.065, 0.2, 0), (0.11, 0.3, 0), (0.16, 0.5, 0), (0.26, 1, 0)]]
    for width in (0.4, 0.5, 0.7, 0.8):
        flat.append(spot(side, width) + 0.3 * spot(side, width, [14, 16]))
        flat.append(spot(side, width) + 0.2 * (spot(side, width, [10, 4]) + spot(side, width, [10, 16])))
        deep.append(torch.exp(-(((z - 7) / 3) ** 2 + ((y - 10) / width) ** 2 + ((x - 3 - z) / width) ** 2) / 2))
    deep.append(spot(z.shape, 1.2, [7, 10, 6]) + 0.45 * spot(z.shape, 1.2, [7, 10, 14]))
    for number, kernel in enumerate([*flat, *deep]):
        assert tidy_kernel(kernel, kernel.ndim, kernel.ndim == 3) is kernel, number


@pytest.mark.parametrize("level", [0.2, 5])
def test_a_noisy_bead_loses_its_hot_pixel_and_nothing_else(level):
    bead = widefield(0.11, 0.3, 0)
    bead = torch.poisson(5000 * bead / bead.max() + 20) - 20
    assert tidy_kernel(bead, 3, True) is bead
    with told("hot pixels are removed"):
        changed = tidy_kernel(hot := heated(bead, level), 3, True) != hot
    assert torch.equal(changed, hot != bead)


def test_a_bright_cluster_in_a_psf_is_reported_and_is_not_its_centre(tmp_path):
    kernel = PSF.clone()
    kernel[6, 2:4, 3:5] = 3 * PSF.max()
    with told("spike beside its centre"):
        psf = read_psf(pdhg.io.read_image(write(tmp_path / "k.tif", kernel)), True)
    assert_close(psf.kernels[0], kernel / kernel.sum())


def test_a_psf_wrapped_along_z_and_a_flat_disc_are_centred():
    disc = (spot((16, 16), 4, [7, 7]) > 0.6 * spot((16, 16), 4, [7, 7]).max()).float()
    for given, right in [(torch.fft.ifftshift(PSF, 0), PSF), (disc, disc.roll((1, 1), (0, 1)))]:
        with told():
            assert distance(tidy_kernel(given, given.ndim), right) < 1e-6


@pytest.mark.parametrize("flaw", ["n/2 - 1", "hot pixel, corner"])
def test_a_kernel_that_requires_a_gradient_is_changed_alike(flaw):
    y, kernel = TRUTH[8].double() / 200, FLAWS[flaw](PSF[6] / PSF[6].sum()).double()
    live, step = kernel.clone().requires_grad_(), 1e-6 * kernel * torch.randn_like(kernel)

    def solve(kernel, **more):
        return pdhg.deblur(y, kernel, 0.05, tol=0, max_iter=10, **more).x

    with told("being trained"):
        x = solve(live)
    x.square().sum().backward()
    with told():
        plain, above, below = (solve(kernel + sign * step) for sign in (0, 1, -1))
    assert_close(x, plain)
    assert float((above.square() - below.square()).sum() / 2) == pytest.approx(float((live.grad * step).sum()), 1e-3)
    assert_close(solve(live, as_given=True), solve(kernel, as_given=True))
    assert relative_error(solve(kernel, as_given=True), plain) > 0.1


def test_real_camera_shake_stays(real_data):
    paths = [*real_data.glob("blur_kernels/*.npy"), *real_data.glob("camera_shake/*.npy")]
    assert len(paths) == 6
    for kernel in (torch.from_numpy(np.load(path)) for path in paths):
        for widths in ([0] * 4, [0, 1, 0, 1], [1, 0, 1, 0], [0, 9, 4, 0]):
            padded = pad(kernel, widths)
            assert tidy_kernel(padded, 2) is padded
        wide = pad(kernel, [20] * 4)
        with told():
            assert_close(tidy_kernel(torch.fft.ifftshift(wide), 2), wide)


@pytest.mark.parametrize("voxel", [(0.1, 0.05), (0.45, 0.16), (0.2, 0.1)])
@pytest.mark.sampled(3)
def test_a_psf_on_other_voxels_is_resampled(tmp_path, voxel):
    kernel = gaussian(WIDTHS[0] * 0.3 / voxel[0], *[WIDTHS[1] * 0.1 / voxel[1]] * 2)
    stack = write(tmp_path / "y.tif", counts())
    expected = both_ways(tmp_path, stack, write(tmp_path / "true.tif", PSF))
    for x, wanted in zip(
        both_ways(tmp_path, stack, write(tmp_path / "k.tif", kernel, voxel=voxel), "is resampled"), expected
    ):
        assert relative_error(x, wanted) < 0.03


@pytest.mark.parametrize(
    ("stack", "psf", "spacing", "words"),
    [
        ((0.3, 0.1), (1, 0.1), None, "not resampled along Z;"),
        ((0.3, 0.1), (1, 1), None, "not resampled along ZYX"),
        ((1, 0.1), (0.3, 0.1), None, "not resampled along Z;"),
        ((1, 1), (2, 2), None, "not resampled along ZYX"),
        ((0.1, 0.1), (0.3, 0.1), None, "not resampled along Z;"),
        ((0.7, 0.1), (0.3, 0.1), (0.3, 0.1, 0.1), None),
        ((0.7, 0.1), (0.3, 0.1), (3, 1, 1), None),
        ((0.7, 0.2), (0.3, 0.1), (0.3, 0.1, 0.1), None),
        ((1, 1), (0.3, 0.1), (0.5, 0.1, 0.1), "not resampled along Z;"),
    ],
)
def test_a_doubtful_voxel_size_resamples_nothing(tmp_path, capsys, stack, psf, spacing, words):
    paths = write(tmp_path / "y.tif", counts(), voxel=stack), write(tmp_path / "k.tif", PSF, voxel=psf)
    options = {"ndim": 3, "spacing": spacing, "tol": 0, "max_iter": 5}
    with told(words):
        x = pdhg.deblur(*map(pdhg.io.read_image, paths), 0.1, **options).x
    assert relative_error(x, pdhg.deblur(counts(), PSF, 0.1, **options).x) < 1e-4
    flags = ("--spacing", ",".join(map(str, spacing))) if spacing else ()
    assert run("deblur", paths[0], tmp_path / "x.npy", "--kernel", paths[1], *FLAGS, *flags) == 0
    assert relative_error(np.load(tmp_path / "x.npy"), TRUTH) < 0.7 * relative_error(counts() - 5, TRUTH)
    assert [words in line for line in capsys.readouterr().err.splitlines()] == [True] * bool(words)


@pytest.mark.parametrize("step", [1, 0.1])
def test_a_spacing_confirms_a_doubtful_step(tmp_path, step):
    kernel = gaussian(WIDTHS[0] * 2, *WIDTHS[1:])
    paths = (
        write(tmp_path / "y.tif", counts(), voxel=(step, 0.1)),
        write(tmp_path / "k.tif", kernel, voxel=(step / 2, 0.1)),
    )
    pictures, options = (
        list(map(pdhg.io.read_image, paths)),
        {"ndim": 3, "spacing": (step, 0.1, 0.1), "tol": 0, "max_iter": 5},
    )
    with told("is resampled along Z,"):
        x = pdhg.deblur(*pictures, 0.1, **options).x
    assert relative_error(x, pdhg.deblur(counts(), PSF, 0.1, **options).x) < 0.01
    x = pdhg.deblur(*pictures, 0.1, as_given=True, **options).x
    assert relative_error(x, pdhg.deblur(counts(), kernel, 0.1, **options).x) < 1e-4


def test_the_command_uses_a_kernel_as_given(tmp_path, capsys):
    stack, psf = write(tmp_path / "y.tif", counts()), write(tmp_path / "k.tif", PSF.roll(-1, -1), voxel=(0.2, 0.05))
    assert run("deblur", stack, tmp_path / "x.npy", "--kernel", psf, *FLAGS, "--as-given") == 0
    assert not capsys.readouterr().err
    assert (
        relative_error(np.load(tmp_path / "x.npy"), TRUTH.roll(1, -1)) < 0.2 < relative_error(TRUTH, TRUTH.roll(1, -1))
    )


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


@pytest.mark.parametrize("name", ["bounds", "delta"])
def test_a_hyperstack_takes_bounds_and_a_width_in_its_own_shape(tmp_path, name):
    # With as many slices as channels, a map whose axes stayed would fit, and be wrong.
    generator = torch.Generator().manual_seed(0)
    y, values = torch.rand(3, 3, 8, 8, generator=generator), torch.rand(3, 1, 8, 8, generator=generator)
    picture = pdhg.io.read_image(write(tmp_path / "y.tif", y, "ZCYX"))

    def deblur(y, values):
        given = {"bounds": (None, values)} if name == "bounds" else {"delta": values}
        options = {"ndim": 3, "regularizer": "huber", "tol": 0, "max_iter": 5, "backend": "torch"}
        return pdhg.deblur(y, torch.ones(1, 3, 3) / 9, 0.1, **options, **given).x

    assert_close(deblur(picture, values), deblur(y.transpose(0, 1), values.transpose(0, 1)).transpose(0, 1))
