"""Photon counts behind a blur, and stacks of them, from Python and from the command."""

import cvxpy as cp
import numpy as np
import pytest
import tifffile
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.helpers import blur_matrix, optimum, rand, regularizer, value_at
from tests.test_image_files import failure, run
from tests.volumes import best_richardson_lucy, blurred, gaussian, relative_error, specimen
from torchpdhg.pipelines import images, tiles

KERNEL = gaussian(2, 1, 1)
TRUTH = 200 * specimen("balls", (24, 40, 40))


def counts(background=5.0, truth=TRUTH, kernel=KERNEL):
    return torch.poisson(blurred(truth, kernel).relu() + background)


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
    monkeypatch.setattr(images, "TORCH_TILES", tiles.Tiling(110_000, 0, 0))
    assert run("deblur", source, tmp_path / "tiled.tif", *flags) == 0
    said, (whole, tiled) = capsys.readouterr(), (tifffile.imread(tmp_path / f"{own}.tif") for own in ("whole", "tiled"))
    assert "tiles" in said.out
    assert not said.err
    assert whole.dtype == np.float32
    assert whole.min() == 0 < 255 < whole.max()
    assert relative_error(whole, truth) < 0.25
    assert relative_error(tiled, torch.from_numpy(whole)) < 0.06
    assert pdhg.io.read_image(tmp_path / "whole.tif").geometry.axes[0].step == pytest.approx(3e-4)


def test_what_the_command_says_of_kernels_and_voxels(tmp_path, capsys):
    source, out = write_stack(tmp_path / "stack.tif", counts()[8:16, :16, :16].numpy()), tmp_path / "out.npy"
    kernel, quick = write_stack(tmp_path / "psf.tif", (KERNEL + 0.002).numpy(), 0.2), ("--tol", 0, "--max-iter", 3)
    assert "--volume" in failure(capsys, "deblur", source, out, "--kernel", kernel)
    assert "above all" in failure(capsys, "deblur", source, out, "--gaussian", 1, "--volume", "--background", 1e4)
    assert "3 positive number" in failure(
        capsys, "deblur", source, out, "--gaussian", 1, "--volume", "--spacing", "1,2"
    )
    assert run("deblur", source, out, "--kernel", kernel, "--volume", *quick) == 0
    said = capsys.readouterr().err
    assert "take the camera's offset off it" in said
    assert "but the kernel's 0.2×0.1×0.1" in said
    results = []
    for spacing in ([], ["--spacing", "6,2,2"], ["--spacing", "1,1,1"]):
        assert run("deblur", source, out, "--gaussian", 1, "--volume", *spacing, *quick) == 0
        results.append(np.load(out))
    assert np.allclose(results[0], results[1], atol=1e-3)
    assert not np.allclose(results[0], results[2], atol=1e-3)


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
