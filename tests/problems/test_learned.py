"""The learned regularizer: its kernel, the problem that it certifies, its gradients, and what it gains."""

from contextlib import nullcontext
from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.ndimage
import scipy.optimize
import skimage.data
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu, as_on_mps
from tests.support.learned import dense, last_round
from tests.support.references import blocks
from tests.support.scans import phantom
from tests.support.tasks import SHAKE, best_tv, camera, decibels, five_tasks, measured, noisy
from torchpdhg.functions import Huber
from torchpdhg.nn import LearnedRegularizer
from torchpdhg.operators import NUFFT, Convolution, Custom, Downsample, Mask, Radon, Sense
from torchpdhg.operators.convolution import WeightedFilters
from torchpdhg.problems import weight_network

learned = partial(pdhg.reconstruct, regularizer="learned")


@pytest.mark.oldest
@pytest.mark.parametrize(
    ("shape", "size", "count", "dtype"),
    [
        ((2, 1, 7, 9), 5, 25, torch.float64),
        ((1, 2, 33, 40), 7, 8, torch.complex128),
        ((1, 1, 1, 3), 3, 4, torch.float32),
    ],
)
def test_weighted_filters_against_scipy(shape, size, count, dtype):
    x = torch.randn(shape, dtype=dtype)
    filters, weights = torch.randn(count, size, size).double(), torch.rand(*shape[:2], count, *shape[2:]).double()
    K, close = WeightedFilters(filters, weights), partial(assert_close, atol=1e-4, rtol=1e-4, check_dtype=False)
    theirs = [scipy.ndimage.correlate(x.numpy(), taps[None, None], mode="nearest") for taps in filters.numpy()]
    close(K(x), weights.sqrt() * torch.from_numpy(np.stack(theirs, 2)))
    pdhg.operators.check_adjoint(K, x)
    close(K.normal(x), K.adjoint(K(x)))


def test_the_kernel_does_not_depend_on_the_threads(two_threads):
    x, K = torch.randn(1, 1, 171, 130), WeightedFilters(torch.randn(25, 5, 5), torch.rand(1, 1, 25, 171, 130))
    both = K.normal(x)
    torch.set_num_threads(1)
    assert torch.equal(K.normal(x), both)
    assert_close(both, K.adjoint(K(x)), atol=1e-3, rtol=1e-4)


@pytest.mark.parametrize("bounds", [None, (0.1, 0.6)])
@pytest.mark.parametrize(
    ("task", "channels"), [("denoising", 1), ("blur 1%", 3), ("enlarging", 1), ("inpainting", 1), ("rays", 1)]
)
def test_the_last_round_is_solved_as_its_status_and_gap_say(task, channels, bounds):
    clean = torch.from_numpy(skimage.data.astronaut()[100:110, 200:210, :channels]).movedim(-1, 0)[None] / 255
    A = Radon(torch.arange(5) * 0.6, 10) if task == "rays" else five_tasks(10)[task][0]
    y = A(noisy(clean, 0.02))
    for certify in (False, True):
        solution = learned(A, y, 0.02, bounds=bounds, certify=certify)
        rows = np.vstack([dense(A, clean.shape), last_round(solution, clean.shape)])
        target = np.pad(y.double().flatten(), (0, len(rows) - y.numel()))
        limits = bounds or (-np.inf, np.inf)
        square = np.linalg.cholesky(rows.T @ rows).T
        best = scipy.optimize.lsq_linear(
            square, np.linalg.solve(square.T, rows.T @ target), limits, "bvls", tol=1e-14
        ).x
        least, value = (np.square(rows @ x - target).sum() / 2 for x in (best, solution.x.double().flatten().numpy()))
        assert solution.status == ("optimal",)
        assert float(solution.objective) == pytest.approx(value, rel=1e-4)
        assert value - least <= min(1e-4 * value, float(solution.gap) + 1e-6 * value)
        assert solution.certified or not (certify or task == "denoising")
        assert limits[0] - 1e-7 <= solution.x.min() <= solution.x.max() <= limits[1] + 1e-7


@pytest.mark.parametrize("task", ["wide blur", "hole"])
def test_the_estimate_holds_on_slow_problems_and_float32_can_prove_it(task):
    known = torch.ones(96, 96).index_put((torch.arange(30, 60)[:, None], torch.arange(30, 60)), torch.tensor(0.0))
    A = Mask(known) if task == "hole" else Convolution(torch.ones(7, 7) / 49)
    y = noisy(A(camera()), 0.003)
    usual, proved = learned(A, y), learned(A, y, certify=True)
    assert proved.certified
    assert usual.objective - (proved.objective - proved.gap) <= 2e-4 * usual.objective


def test_photon_counts_against_cvxpy():
    y = torch.poisson(50 * camera(10).double()) / 50 + 0.02
    solution = pdhg.denoise(y, regularizer="learned", fidelity="kl", tol=1e-8)
    x = cp.Variable(100)
    fit = cp.sum(x) - y.flatten().numpy() @ cp.log(x)
    cp.Problem(cp.Minimize(fit + cp.sum_squares(last_round(solution, y.shape) @ x) / 2)).solve("CLARABEL")
    assert_close(solution.x.flatten(), torch.from_numpy(x.value), atol=1e-3, rtol=0)


def test_any_method_solves_the_same_problem():
    y = noisy(camera(20), 0.05).double()
    usual, other = (pdhg.denoise(y, 0.05, regularizer="learned", tol=1e-9, method=m) for m in ("auto", "fista"))
    assert (usual.method, other.method) == ("conjugate_gradients", "fista")
    assert_close(usual.x, other.x, atol=1e-3, rtol=0)


@pytest.mark.parametrize("case", ["free", "bounded", "colour", "complex", "chosen weight", "unrolled"])
def test_gradients_against_finite_differences(case):
    model = pdhg.load("learned").double()
    model.rounds = 2
    clean = camera(12).double().expand(-1, 3 if case == "colour" else 1, -1, -1) * (1 + 1j if case == "complex" else 1)
    kernel = torch.rand(3, 3).double() / 4.5
    inputs = [
        noisy(Convolution(kernel)(clean), 0.03),
        kernel,
        *torch.tensor([0.03, float(clean.real.median())]).double(),
    ]
    seed, taps = torch.randn_like(inputs[0]), model.taps.detach().clone()
    options = {"tol": 0, "max_iter": 15} if case == "unrolled" else {"tol": 1e-14}

    def loss(y, kernel, weight, bound, taps):
        model._parameters["taps"] = taps
        weight, bounds = None if case == "chosen weight" else weight, (bound, None) if case == "bounded" else None
        return (pdhg.deblur(y, kernel, weight, regularizer=model, bounds=bounds, **options).x * seed).real.sum()

    inputs = [value.clone().requires_grad_() for value in (*inputs, taps)]
    grads = torch.autograd.grad(loss(*inputs), inputs, materialize_grads=True)
    for index, grad in enumerate(grads):
        # A longer step would cross the kinks of the network.
        step = 1e-8 * torch.randn_like(grad)
        with torch.no_grad():
            ends = [loss(*(v + sign * step if i == index else v for i, v in enumerate(inputs))) for sign in (1, -1)]
        assert float((grad.conj() * step).real.sum()) == pytest.approx(
            float(ends[0] - ends[1]) / 2, rel=5e-3, abs=1e-13
        )


@pytest.mark.oldest
@pytest.mark.parametrize("task", five_tasks())
def test_it_beats_tv_at_its_best_weight(task):
    A, y = measured(task, clean := camera())
    assert decibels(learned(A, y).x, clean) > best_tv(partial(pdhg.reconstruct, A, y), clean) + 0.7


def other_problems():
    grey, colour = camera(64), torch.from_numpy(skimage.data.astronaut()[60:124, 180:244]).movedim(-1, 0)[None] / 255
    wave = grey * torch.exp(2j * torch.linspace(0, 1, 64))
    maps, mask = pdhg.mri.simulate_coils((64, 64), 4), pdhg.mri.sampling_mask((64, 64), 3, "grappa", centre=10)
    points, angles = pdhg.mri.radial_trajectory((64, 64), 24), torch.arange(16) * np.pi / 16
    disc = grey[0, 0] * (torch.from_numpy(phantom(64, 64)).abs() > 0)
    spots, volume = torch.rand_like(grey), torch.stack([camera(40)[0, 0].roll(9 * i, 1) for i in range(3)])
    rays = Radon(angles, 64)(disc) / 32
    return {
        "colour": (colour, partial(pdhg.denoise, noisy(colour, 0.1))),
        "grey as colour": (grey, partial(pdhg.denoise, noisy(grey, 0.1).expand(-1, 3, -1, -1))),
        "complex": (wave, partial(pdhg.denoise, noisy(wave, 0.1))),
        "volume": (volume, partial(pdhg.denoise, noisy(volume, 0.1), ndim=3)),
        "impulses": (
            grey,
            partial(pdhg.denoise, torch.where(spots < 0.1, (20 * spots).floor(), noisy(grey, 0.04)), fidelity="l1"),
        ),
        "counts": (grey, partial(pdhg.denoise, torch.poisson(40 * grey) / 40, fidelity="kl")),
        "own fidelity": (grey, partial(pdhg.denoise, noisy(grey, 0.1), fidelity=Huber(delta=0.2))),
        "free border": (
            grey[..., 3:-3, 3:-3],
            partial(pdhg.deblur, noisy(Convolution(SHAKE)(grey), 0.02)[..., 3:-3, 3:-3], SHAKE, padding="free"),
        ),
        "own operator": (
            grey,
            partial(pdhg.reconstruct, Custom(Downsample(2).forward, like=grey), noisy(Downsample(2)(grey), 0.02)),
        ),
        "mri": (wave, partial(pdhg.reconstruct_mri, noisy(Sense(maps)(wave), 0.03) * mask, maps=maps)),
        "radial": (
            wave,
            partial(
                pdhg.reconstruct_mri,
                noisy(NUFFT(points, (64, 64))(maps * wave), 0.03),
                maps=maps,
                trajectory=points,
                shape=(64, 64),
                compensate=True,
            ),
        ),
        "ct": (disc / 32, partial(pdhg.reconstruct_ct, noisy(rays, 0.01), angles=angles, size=64)),
        "ct counts": (
            disc / 32,
            partial(pdhg.reconstruct_ct, torch.poisson(1e4 * (-rays).exp()), flat=1e4, angles=angles, size=64),
        ),
    }


@pytest.mark.parametrize("prior", ["learned", "denoise-lpd"])
@pytest.mark.parametrize("name", other_problems())
@pytest.mark.sampled(3)
def test_every_problem_takes_a_network_and_gains_on_the_default(name, prior):
    clean, call = other_problems()[name]
    solution = call(regularizer=prior if prior == "learned" else pdhg.PlugAndPlay(prior), tol=1e-3)
    assert solution.status == ("optimal" if prior == "learned" else "completed",)
    # This small slice with a hard outline suits TV. The denoiser ends 0.7 dB below it, and "learned" 0.2 dB.
    slack = (0.4 if prior == "learned" else 1.0) if name.startswith("ct") else 0.0
    assert decibels(solution.x, clean) > decibels(call(tol=1e-3).x, clean) - slack


def test_a_series_is_regularised_frame_by_frame():
    frames = torch.cat([camera(32), camera(32).flip(-1)]) + 0j
    maps, mask = pdhg.mri.simulate_coils((32, 32), 4), pdhg.mri.sampling_mask((32, 32), 2, "grappa", centre=8)
    kspace = noisy(Sense(maps)(frames), 0.03) * mask
    together = pdhg.reconstruct_dynamic_mri(kspace, maps=maps, regularizer="learned").x
    assert decibels(together, frames) > decibels(pdhg.reconstruct_mri(kspace, maps=maps).x, frames)


def test_x_is_zero_outside_the_coil_maps():
    inside = torch.from_numpy(phantom(48, 48)).abs() > 0
    A = Sense(pdhg.mri.simulate_coils((48, 48), 4) * inside, pdhg.mri.sampling_mask((48, 48), 2, "grappa", centre=8))
    x = learned(A, A(noisy(camera(48) + 0j, 0.02))).x
    assert not x[..., ~inside].any()
    assert decibels(x, camera(48) * inside) > 30


@pytest.mark.parametrize(("gain", "offset"), [(255, 0), (1e-7, 0), (1e9, 0), (1, 100), (-1, 0), (1j, 0)])
def test_units_offset_and_phase_do_not_matter(gain, offset):
    y = noisy(Convolution(SHAKE)(camera(40)) * (1 + 0j if gain == 1j else 1), 0.02)
    usual, other = (pdhg.deblur(data, SHAKE, regularizer="learned") for data in (y, gain * y + offset))
    assert_close(other.weight, abs(gain) * usual.weight, rtol=0.02, atol=0)
    assert decibels((other.x - offset) / gain, usual.x) > 55


def test_samples_are_independent_and_the_weight_repeats_the_answer():
    y = torch.cat([noisy(camera(40), 0.02), 3 * noisy(camera(40).mT, 0.1)])
    both = pdhg.denoise(y, regularizer="learned")
    assert_close(both.weight, torch.tensor([0.02, 0.3]).double(), rtol=0.25, atol=0)
    assert_close(pdhg.denoise(y[1], float(both.weight[1]), regularizer="learned").x, both.x[1], atol=5e-3, rtol=0)
    assert both.auxiliary.shape == (2, 1, 25, 40, 40)


@pytest.mark.parametrize("memory", [False, True])
def test_the_network_gives_the_same_in_strips(monkeypatch, memory):
    network = LearnedRegularizer(width=8, memory=memory).network.double()
    torch.nn.init.normal_(network.last.weight)
    inputs = torch.randn(2, 1, 2, 410, 9).double(), torch.randn(2, 14).double()

    def run_two_rounds():
        return network(*inputs, network(*inputs)[1])

    whole = run_two_rounds()
    assert torch.equal(whole[0], network(*inputs)[0]) != memory
    monkeypatch.setattr(weight_network, "PIXELS", 100)
    assert_close(run_two_rounds(), whole, atol=1e-10, rtol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_mixed_precision_keeps_the_gradient_at_faint_noise(dtype):
    model, clean = LearnedRegularizer(width=8, rounds=2, memory=True), blocks(24, 24, 0).float()[None, None]
    y, slopes = noisy(clean, 0.002), []
    for enabled in (False, True):
        with torch.autocast("cpu", dtype, enabled):
            x = model(y, noise=0.002)
        slopes += torch.autograd.grad((x - clean).norm(), model.network.direct.weight)
    assert (slopes[1] - slopes[0]).norm() < 0.1 * slopes[0].norm()


def test_a_weight_map_smooths_where_it_is_large():
    y, weight = noisy(torch.zeros(32, 32), 0.1), torch.where(torch.arange(32) < 16, 0.002, 0.2).expand(32, 32)
    x = pdhg.denoise(y, weight, regularizer="learned").x
    assert x[:, :12].std() > 0.09 > 0.02 > x[:, 20:].std()


@pytest.mark.parametrize("y", [torch.zeros(9, 9), torch.full((9, 9), 0.3), torch.rand(1, 1), torch.rand(2, 5)])
def test_flat_and_tiny_images(y):
    solution = pdhg.deblur(y, torch.ones(3, 3) / 9, regularizer="learned")
    assert solution.converged
    assert (solution.x - y.mean()).abs().max() <= 30 * y.std(correction=0) + 1e-6


@pytest.mark.parametrize("prior", ["learned", pdhg.PlugAndPlay("denoise-pdhg", steps=3)], ids=["learned", "denoiser"])
@pytest.mark.parametrize("imitation", [as_on_a_gpu, as_on_mps])
def test_a_device_gives_the_same(imitation, prior, device, request):
    if device.type == "cpu":
        request.getfixturevalue("no_triton")
    y = noisy(Convolution(SHAKE)(camera(32)), 0.02)
    usual = pdhg.deblur(y, SHAKE, 0.02, regularizer=prior)
    with imitation() if device.type == "cpu" else nullcontext():
        other = pdhg.deblur(y.to(device), SHAKE.to(device), 0.02, regularizer=prior)
    assert other.x.device.type == device.type
    assert decibels(other.x.cpu(), usual.x) > 55


def test_inference_mode_half_precision_and_autocast():
    y = noisy(camera(24), 0.05)
    with torch.inference_mode():
        usual = pdhg.denoise(y, 0.05, regularizer="learned").x
    with torch.autocast("cpu"):
        assert_close(pdhg.denoise(y, 0.05, regularizer="learned").x, usual)
    assert_close(pdhg.denoise(y.half(), 0.05, regularizer="learned").x, usual.half(), atol=0.01, rtol=0)


def test_too_few_iterations_warn_once_and_can_be_continued():
    call = partial(pdhg.inpaint, camera(32), torch.rand(32, 32) < 0.3, 0.01, regularizer="learned", max_iter=5)
    with pytest.warns(pdhg.ConvergenceWarning) as caught:
        rough = call()
        further = call(init=rough)
    assert (len(caught), rough.status) == (2, ("out_of_iterations",))
    assert further.objective < rough.objective


def test_a_model_or_its_file_is_a_regularizer(tmp_path):
    model, y = LearnedRegularizer(filters=7, size=3, width=6, rounds=2), blocks(16, 16).float()
    pdhg.save(model, tmp_path / "own.pt")
    results = [pdhg.denoise(y, regularizer=given) for given in (model, tmp_path / "own.pt", str(tmp_path / "own.pt"))]
    assert [each.x.requires_grad for each in results] == [True, False, False]
    assert_close(results[0].x, results[2].x)
    assert "2 round(s)" in results[0].explain()


@pytest.mark.parametrize(
    ("options", "error", "cause"),
    [
        ({"regularizer": "denoise-lpd"}, ValueError, "goes in PlugAndPlay"),
        ({"regularizer": lambda x, sigma: x}, ValueError, "goes in PlugAndPlay"),
        ({"regularizer": "missing.pt"}, FileNotFoundError, "no such file"),
        ({"regularizer": "learnt"}, ValueError, "'learned'"),
        ({"ndim": 1}, ValueError, "for images and volumes"),
        ({"spacing": (1, 2)}, ValueError, "spacing= shapes only"),
        ({"noise": -1}, ValueError, "noise"),
        ({"noise": torch.ones(3)}, ValueError, "one for each of the 1 sample"),
        ({"tolerance": 1}, TypeError, "tolerance"),
    ],
)
def test_refusals(options, error, cause):
    with pytest.raises(error, match=cause):
        pdhg.denoise(torch.rand(12, 12), **{"regularizer": "learned"} | options)


@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("options", [{}, {"bounds": (0.1, 0.9)}], ids=str)
def test_denoising_is_certified_at_any_tolerance(tol, options):
    clean = torch.nn.functional.interpolate(torch.rand(3, 1, 3, 3), size=32)
    y = clean + torch.tensor([0.01, 0.1, 0.4]).view(3, 1, 1, 1) * torch.randn_like(clean)
    solution = pdhg.denoise(y, regularizer="learned", tol=tol, **options)
    assert solution.certified.all() and (solution.gap <= tol * solution.objective).all()
