"""Photon counts behind a blur, and stacks of them, from Python and from the command."""

import itertools

import cvxpy as cp
import nibabel
import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.references import blur_matrix, optimum, rand, regularizer, value_at
from tests.support.stacks import KERNEL, TRUTH, counts
from tests.support.volumes import best_richardson_lucy, blurred, gaussian, relative_error, specimen
from torchpdhg.imaging import pipeline
from torchpdhg.imaging.stuck_pixels import mend_stuck_pixels
from torchpdhg.workflow import tiles


@pytest.mark.parametrize(
    ("shape", "name", "padding", "options"),
    [
        ((4, 5, 6), "tv", "circular", {"background": 2.0}),
        ((4, 5, 6), "tv_aniso", "circular", {"spacing": (2.5, 1, 1)}),
        ((4, 5, 6), "huber", "reflect", {"background": 1.0, "delta": 0.1}),
        ((8, 8), "tv_wavelet", "circular", {"background": 1.0, "wavelet": "haar", "levels": 2}),
        ((8, 7), "tv", "circular", {"background": 3.0, "bounds": None}),
    ],
)
@pytest.mark.sampled(2)
def test_against_cvxpy(shape, name, padding, options):
    kernel, x = rand(*(3, 2, 3)[-len(shape) :]), cp.Variable(int(np.prod(shape)))
    y = torch.poisson(20 * rand(*shape) ** 4)
    model = blur_matrix(kernel, shape, padding) @ x + options.get("background", 0)
    prior = regularizer(name, x, shape, len(shape), weight=0.1, spacing=options.get("spacing"))
    objective = cp.sum(cp.kl_div(y.flatten().numpy(), model)) + prior
    solution = pdhg.deblur(y, kernel, 0.1, fidelity="kl", ndim=len(shape), regularizer=name, padding=padding, **options)
    assert ("near-circulant" in solution.explain()) == (padding == "circular")
    assert (solution.x.min() >= 0) == ("bounds" not in options)
    best = optimum(objective, [] if "bounds" in options else [x >= 0])
    assert float(solution.objective) == pytest.approx(best, rel=5e-4)
    if "background" in options and "bounds" not in options:
        assert value_at(objective, x, solution.x) == pytest.approx(best, rel=5e-4)


@pytest.mark.parametrize(("kind", "background"), [("balls", 5.0), ("balls", 0.0), ("cells", 20.0)])
def test_it_beats_richardson_lucy_at_its_best(kind, background):
    truth = 200 * specimen(kind, TRUTH.shape)
    y = counts(background, truth)
    solution = pdhg.deblur(y, KERNEL, fidelity="kl", ndim=3, background=background)
    assert solution.converged.all()
    assert solution.iterations <= 80
    assert relative_error(solution.x, truth) < best_richardson_lucy(y, KERNEL, background, truth)[0]


def test_units_batches_and_warm_starts():
    y, options = torch.stack([counts(), counts(1.0, TRUTH / 10)])[:, None], {"fidelity": "kl", "ndim": 3}
    both = pdhg.deblur(y, KERNEL, background=torch.tensor([5.0, 1.0]), **options)
    alone = pdhg.deblur(y[1] / 1000, 50 * KERNEL, background=1e-3, **options)
    assert relative_error(alone.x * 50_000, both.x[1]) < 0.03
    first = pdhg.deblur(y[0], KERNEL, 0.01, background=5, **options)
    assert pdhg.deblur(y[0], KERNEL, 0.01, background=5, init=first, **options).iterations == 0


@pytest.mark.parametrize("options", [{"tol": 1e-10}, {"tol": 0, "max_iter": 15}])
def test_gradients(options):
    y, kernel = (
        torch.poisson(30 * rand(3, 4, 5)) + 1,
        (rand(2, 2, 2) + torch.eye(8)[0].view(2, 2, 2) * 4).requires_grad_(),
    )
    level, weight = (torch.tensor(value, dtype=torch.float64, requires_grad=True) for value in (2.0, 0.05))

    def solved(kernel, level, weight):
        return pdhg.deblur(
            y, kernel, weight, fidelity="kl", ndim=3, background=level, regularizer="huber", delta=1.0, **options
        ).x

    assert torch.autograd.gradcheck(solved, (kernel, level, weight), eps=1e-5, atol=1e-3, rtol=1e-2, fast_mode=True)


def test_a_background_with_other_noise_or_in_the_wrong_unit():
    y, kernel = torch.rand(12, 12), torch.ones(3, 3) / 9
    assert_close(pdhg.deblur(y + 3, kernel, 0.05, background=3).x, pdhg.deblur(y, kernel, 0.05).x, atol=1e-3, rtol=0)
    with pytest.raises(ValueError, match="16-bit images run from 0 to 1"):
        pdhg.deblur((1000 * y).to(torch.uint16), kernel, background=100)
    with pytest.raises(ValueError, match="background must be zero or positive"):
        pdhg.deblur(y, kernel, background=-1)


def write_stack(path, values, step=0.3):
    metadata = {"axes": "ZYX", "spacing": step, "unit": "um"}
    tifffile.imwrite(path, values, imagej=True, resolution=(10, 10), metadata=metadata)
    return path


@pytest.mark.slow
def test_the_command_with_tiles_and_a_kernel_off_its_middle(tmp_path, monkeypatch, capsys):
    truth = torch.cat([TRUTH, TRUTH.flip(0), TRUTH.flip(1)], 2) * 1.6
    source = write_stack(tmp_path / "stack.tif", counts(5.0, truth).clamp_max(255).byte().numpy())
    kernel = write_stack(tmp_path / "psf.tif", torch.nn.functional.pad(KERNEL, [0, 7, 5, 0, 0, 0]).numpy())
    flags = ("--kernel", kernel, "--volume", "--fidelity", "kl", "--background", 5)
    assert run("deblur", source, tmp_path / "whole.tif", *flags) == 0
    monkeypatch.setattr(pipeline, "TORCH_TILES", tiles.Tiling(110_000, 0, 0))
    assert run("deblur", source, tmp_path / "tiled.tif", *flags) == 0
    said, (whole, tiled) = capsys.readouterr(), (tifffile.imread(tmp_path / f"{own}.tif") for own in ("whole", "tiled"))
    assert "tiles" in said.out
    assert ["is moved by (0, -2, 4)" in line for line in said.err.splitlines()] == [True, True]
    assert whole.dtype == np.float32
    assert whole.min() == 0 < 255 < whole.max()
    assert relative_error(whole, truth) < 0.25
    assert relative_error(tiled, torch.from_numpy(whole)) < 0.06
    assert pdhg.io.read_image(tmp_path / "whole.tif").geometry.axes[0].step == pytest.approx(3e-4)


def test_what_the_command_says_of_kernels_and_voxels(tmp_path, capsys):
    source, out = write_stack(tmp_path / "stack.tif", counts()[8:16, :16, :16].numpy()), tmp_path / "out.npy"
    kernel, quick = write_stack(tmp_path / "psf.tif", (KERNEL + 0.002).numpy()), ("--tol", 0, "--max-iter", 3)
    assert "--volume" in failure(capsys, "deblur", source, out, "--kernel", kernel)
    assert "above all" in failure(capsys, "deblur", source, out, "--gaussian", 1, "--volume", "--background", 1e4)
    assert "3 positive number" in failure(
        capsys, "deblur", source, out, "--gaussian", 1, "--volume", "--spacing", "1,2"
    )
    assert run("deblur", source, out, "--kernel", kernel, "--volume", *quick) == 0
    said = capsys.readouterr().err
    assert "take the camera's offset off it" in said
    results = []
    for spacing in ([], ["--spacing", "6,2,2"], ["--spacing", "1,1,1"]):
        assert run("deblur", source, out, "--gaussian", 1, "--volume", *spacing, *quick) == 0
        results.append(np.load(out))
    assert np.allclose(results[0], results[1], atol=1e-3)
    assert not np.allclose(results[0], results[2], atol=1e-3)


COUNTS = {"fidelity": "kl", "ndim": 3}
FAULTS = {
    "saturated": lambda column: 0 * column + 65535,
    "frozen": lambda column: 0 * column + 60,
    "hot": lambda column: column + 400,
    "dead": lambda column: 0 * column,
}


@pytest.mark.parametrize("side", [1, 2])
@pytest.mark.parametrize("fault", FAULTS)
def test_stuck_pixels_are_found_in_the_dark_in_the_light_and_at_the_edge(fault, side):
    clean = counts(20.0)
    y, expected = clean.clone(), torch.zeros_like(clean, dtype=torch.bool)
    for row, column in [(3, 4), (16, 17), (0, 20)]:
        place = slice(None), slice(row, row + side), slice(column, column + side)
        y[place], expected[place] = FAULTS[fault](y[place]), True
    with pytest.warns(UserWarning, match=f"y: {3 * side**2} stuck pixel"):
        mended = mend_stuck_pixels(y, KERNEL)
    assert torch.equal(mended[~expected], clean[~expected])
    assert ((mended - clean).abs() < 6 * mended.sqrt()).all()


@pytest.mark.parametrize(
    ("widths", "assumed"), [((6, 0.5, 0.5), 0.7), ((1.5, 0.45, 0.45), 0.6), ((1, 0.7, 0.7), 3), ((2, 1.3, 1.3), 3)]
)
def test_beads_and_fibres_are_no_stuck_pixels_behind_a_wider_kernel(widths, assumed):
    kernel, places = gaussian(*widths), (torch.rand(40, 48, 48) < 3e-4).float()
    places[:, 10, 10] = places[:, 30:32, 30:32] = 0.1
    for light, background, slices in itertools.product((30, 1e3, 1e6), (0, 0.3, 10), (1, 4, 16)):
        y = counts(background, light * places, kernel)[12 : 12 + slices]
        assert mend_stuck_pixels(y, kernel) is y
        assert mend_stuck_pixels(y, gaussian(2, assumed, assumed)) is y
        assert light < 1e6 or mend_stuck_pixels(clipped := y.clamp(max=float(y[:, 10, 10].min())), kernel) is clipped


@pytest.mark.parametrize("rate", [0.005, 0.05, 0.3, 3])
def test_amplified_photons_are_no_stuck_pixels(rate):
    rng = np.random.default_rng(0)
    y = torch.from_numpy(rng.gamma(rng.poisson(rate, (16, 96, 96)), 300) + rng.normal(100, 5, (16, 96, 96)))
    for stack in (y, y[:8], y[:1]):
        assert mend_stuck_pixels(stack, KERNEL) is stack


def test_a_pattern_of_stuck_pixels_is_reported_and_left():
    y = counts(20.0)
    y[:, ::4, ::4] = 0
    with pytest.warns(UserWarning, match="100 pixels look stuck"):
        assert mend_stuck_pixels(y, KERNEL) is y


def test_real_stacks_have_only_the_stuck_pixels_that_they_are_given(real_data):
    bead, kernel, nucleus = (
        torch.from_numpy(tifffile.imread(real_data / "microscopy" / f"{name}.tif")).float()
        for name in ("bead", "bead_psf", "confocal_nucleus")
    )
    for y, psf in [(bead, kernel), (kernel, kernel), (nucleus, KERNEL)]:
        assert mend_stuck_pixels(y, psf) is y
        y, middle = y.clone(), y.shape[-1] // 2
        y[:, 3, 4] = y[:, middle + 5, middle] = 4 * y.max()
        with pytest.warns(UserWarning, match="y: 2 stuck"):
            mend_stuck_pixels(y, psf)


def test_tiles_and_bands_report_their_stuck_pixels_once(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(pipeline, "TORCH_TILES", tiles.Tiling(2**14, 2**14, 0))
    monkeypatch.setattr(pipeline, "WIDEST_MARGIN", 8)
    monkeypatch.setattr(pipeline, "BAND", 1)
    y = counts(20.0)
    y[:, 15:17, 11], y[:, 39, 30], y[:, 5, 30] = 30_000, 30_000, 30_000
    np.save(tmp_path / "y.npy", y.numpy())
    np.save(tmp_path / "k.npy", torch.fft.ifftshift(KERNEL).numpy())
    flags = ("--kernel", tmp_path / "k.npy", "--volume", "--fidelity", "kl", "--background", 20)
    assert run("deblur", tmp_path / "y.npy", tmp_path / "x.npy", *flags) == 0
    said = capsys.readouterr()
    assert "tiles" in said.out
    assert said.err.count("stuck") == said.err.count("4 stuck") == said.err.count("is moved") == 1
    assert relative_error(np.load(tmp_path / "x.npy"), TRUTH) < 0.75 * relative_error(counts(0.0), TRUTH)


@pytest.mark.parametrize("more", [(), ("--weight", 0.02), ("--fidelity", "l2")])
@pytest.mark.sampled(3)
def test_the_command_with_a_stuck_pixel_and_no_offset(tmp_path, more):
    y = (blurred(TRUTH, KERNEL) if "l2" in more else counts(0.0)) + 4 * torch.randn_like(TRUTH)
    faulty, errors = y.clone(), []
    faulty[:, 20, 11], faulty[:, 5, 30] = 30_000, -2000
    np.save(tmp_path / "psf.npy", KERNEL.numpy())
    flags = ("--kernel", tmp_path / "psf.npy", "--volume", "--fidelity", "kl", *more)
    for stack in (y, faulty):
        np.save(tmp_path / "y.npy", stack.round().short().numpy())
        assert run("deblur", tmp_path / "y.npy", tmp_path / "x.npy", *flags) == 0
        errors.append(relative_error(np.load(tmp_path / "x.npy"), TRUTH))
    assert errors[1] < 1.05 * errors[0] < 0.75 * relative_error(y, TRUTH)


def test_counts_without_their_offset_do_as_well_as_with_it():
    y = torch.stack([counts(100.0), counts(5.0)])[:, None]
    with_offset = pdhg.deblur(y, KERNEL, background=torch.tensor([100.0, 5.0]), **COUNTS).x
    y[0] -= 100
    y[0, 0, :, 9, 9] = 60_000
    with pytest.warns(UserWarning, match="1 stuck"):
        without = pdhg.deblur(y, KERNEL, background=torch.tensor([0.0, 5.0]), **COUNTS).x
    assert relative_error(without[0, 0], TRUTH) < 1.1 * relative_error(with_offset[0, 0], TRUTH)
    assert_close(without[1], with_offset[1])
    with pytest.raises(ValueError, match="mostly below zero"):
        pdhg.deblur(counts() - 1000, KERNEL, **COUNTS)


def three_beads(light):
    truth = torch.zeros(12, 24, 24)
    truth[(6, 4, 7), (6, 17, 12), (7, 9, 18)] = light
    return counts(10.0, truth, gaussian(1.5, 1.2, 1.2))


@pytest.mark.parametrize(
    ("light", "options"),
    [(2e4, {"padding": "free"}), (2e3, {"padding": "free"}), (2e4, {"padding": "free", "regularizer": "huber"})],
)
@pytest.mark.sampled(3)
def test_beads_are_optimal_only_near_the_solution(light, options):
    y, kernel, options = three_beads(light), gaussian(1.5, 1.2, 1.2), COUNTS | {"background": 10} | options
    solution = pdhg.deblur(y, kernel, **options)
    assert solution.status == ("optimal",)
    assert relative_error(solution.x, pdhg.deblur(y, kernel, tol=0, max_iter=1000, **options).x) < 0.08
    with pytest.warns(pdhg.ConvergenceWarning):
        early = pdhg.deblur(y, kernel, max_iter=30, **options)
    assert not early.converged
    assert relative_error(pdhg.deblur(y, kernel, init=early, **options).x, solution.x) < 0.12


def test_sparse_points_against_cvxpy():
    truth, kernel = torch.zeros(24, 24), gaussian(1.5, 1.5)
    truth[(6, 17, 12), (7, 9, 18)] = 3000
    matrix, x = blur_matrix(kernel.double(), truth.shape, "circular"), cp.Variable(truth.numel())
    y = torch.poisson(torch.as_tensor(matrix @ truth.flatten().double().numpy()).view(24, 24) + 10)
    prior = regularizer("tv", x, truth.shape, 2, weight=0.005)
    optimum(cp.sum(cp.kl_div(y.flatten().numpy(), matrix @ x + 10)) + prior, [x >= 0])
    solution = pdhg.deblur(y, kernel, 0.005, fidelity="kl", background=10, tol=1e-2)
    assert relative_error(solution.x, torch.from_numpy(x.value).view(24, 24)) < 0.1


@pytest.mark.slow
def test_the_command_gathers_beads_as_python_does(tmp_path):
    y = three_beads(2e4)
    np.save(tmp_path / "y.npy", y.numpy())
    flags = ("--gaussian", 1.2, "--volume", "--fidelity", "kl", "--background", 10)
    assert run("deblur", tmp_path / "y.npy", tmp_path / "x.npy", *flags) == 0
    close = pdhg.deblur(y, gaussian(1.2, 1.2, 1.2), background=10, padding="free", tol=0, max_iter=700, **COUNTS)
    assert relative_error(np.load(tmp_path / "x.npy"), close.x) < 0.08


@pytest.mark.parametrize(
    ("source", "target"),
    [("npy", "npy"), ("nii", "nii.gz"), ("scaled.nii", "nii"), ("h5", "h5"), ("tif", "nii"), ("zarr", "zarr")],
)
@pytest.mark.parametrize("volume", [("--volume",), ()])
@pytest.mark.sampled(3)
def test_integers_come_out_as_floats(tmp_path, source, target, volume):
    y = three_beads(5e3)
    y, path = (y * 250 / y.max()).byte().numpy(), tmp_path / f"y.{source}"
    if source == "scaled.nii":
        image = nibabel.Nifti1Image(y.T, np.eye(4))
        image.header.set_slope_inter(2, 0)
        nibabel.save(image, path)
    else:
        pdhg.io.write(path, y)
    given = pdhg.io.read_image(path).array.astype(np.float32)
    np.save(tmp_path / "floats.npy", given)
    flags = ("--gaussian", 1.2, *volume, "--fidelity", "kl", "--tol", 0, "--max-iter", 20)
    assert run("deblur", path, tmp_path / f"x.{target}", *flags) == 0
    assert run("deblur", tmp_path / "floats.npy", tmp_path / "expected.npy", *flags) == 0
    x = pdhg.io.read_image(tmp_path / f"x.{target}").array
    assert x.dtype == np.float32
    assert x.max() > 1.2 * given.max()
    assert relative_error(np.array(x), torch.from_numpy(np.load(tmp_path / "expected.npy"))) < 0.03


@pytest.mark.slow
def test_a_real_bead_is_hollow_on_a_clean_background(real_data):
    y, kernel = (
        torch.from_numpy(tifffile.imread(real_data / "microscopy" / name)) for name in ("bead.tif", "bead_psf.tif")
    )
    x = pdhg.deblur(y, kernel / kernel.sum(), fidelity="kl", ndim=3, background=200, padding="free").x
    shell, outside = x[25, 31, 24:40].max(), x.clone()
    outside[17:34, 22:42, 22:42] = 0
    assert x.min() >= 0
    assert x[25, 31, 31] < 0.3 * shell
    assert outside.quantile(0.99) < 0.02 * shell
