"""The branches for a GPU give the CPU's answers and errors, in few operations. Those with a device run on it."""

import os
from contextlib import nullcontext
from functools import partial
from unittest import mock

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu, as_on_mps, counted, with_tf32
from tests.support.references import blocks, run_python
from torchpdhg.functions import LeastSquares
from torchpdhg.operators import NUFFT, Custom, Radon, Sense

pytestmark = pytest.mark.usefixtures("no_triton")


def problems(device="cpu"):
    torch.manual_seed(0)
    y, kernel = blocks(24, 20).float().to(device), torch.ones(5, 5, device=device) / 25
    A, maps = torch.randn(30, 12).to(device), pdhg.mri.simulate_coils((24, 20), 3).to(device)
    mask = (torch.arange(20, device=device) % 3 < 2).expand(24, 20)
    kspace = Sense(maps, mask)(y[None, None] + 0j)
    blur = Custom(lambda x: functional.conv2d(x, kernel[None, None], padding=2), like=y[None, None])
    angles, points = torch.arange(9, device=device) * 0.35, pdhg.mri.radial_trajectory((24, 20), 9).to(device)
    spokes, sinogram = NUFFT(points, (24, 20))(maps * y), Radon(angles, 20, detectors=30)(y[:20])
    return {
        "ct": partial(pdhg.reconstruct_ct, sinogram, angles=angles, size=20, centre=14.5),
        "spdhg": partial(pdhg.reconstruct_ct, sinogram, 1.0, angles=angles, size=20, centre=14.5, method="spdhg"),
        "radial": partial(pdhg.reconstruct_mri, spokes, 0.1, trajectory=points, shape=(24, 20), maps=maps),
        "series": partial(pdhg.reconstruct_dynamic_mri, torch.cat([kspace, 1.1 * kspace]), 0.05, maps=maps),
        "tv": partial(pdhg.denoise, y, 0.3),
        "signal": partial(pdhg.denoise, y, 0.3, ndim=1, regularizer="tv_aniso"),
        "tgv": partial(pdhg.denoise, y, 0.1, regularizer="tgv"),
        "wavelet": partial(pdhg.denoise, y, 0.1, regularizer="wavelet"),
        "poisson": partial(pdhg.denoise, y.abs(), 0.1, fidelity="kl"),
        "inpaint": partial(pdhg.inpaint, y, mask, 0.1),
        "deblur": partial(pdhg.deblur, y, kernel, 0.01),
        "reflect": partial(pdhg.deblur, y, kernel, 0.01, padding="reflect"),
        "own blur": partial(pdhg.reconstruct, blur, y[None, None], 0.01),
        "lasso": partial(pdhg.lasso, A, A[:, 0] + A[:, 1].sin(), 2.0),
        "mri": partial(pdhg.reconstruct_mri, kspace, maps=maps),
    }


NAMES = list(problems())


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("kind", ["gpu", "tf32", "mps"])
def test_a_device_gets_the_answer_of_the_cpu(kind, name):
    call = problems()[name]
    expected = call()
    with as_on_mps() if kind == "mps" else as_on_a_gpu(), with_tf32() if kind == "tf32" else nullcontext():
        solution = call()
    assert solution.converged
    assert solution.iterations <= 1.5 * expected.iterations
    assert solution.objective.item() == pytest.approx(expected.objective.item(), rel=2e-4)


@pytest.mark.parametrize("name", NAMES)
def test_a_real_device_gets_the_answer_of_the_cpu(name, device, monkeypatch):
    if device.type == "cpu":
        pytest.skip("no GPU")
    monkeypatch.undo()
    solution = problems(device)[name]()
    assert (solution.converged.item(), solution.x.device.type) == (True, device.type)
    assert solution.objective.item() == pytest.approx(problems()[name]().objective.item(), rel=2e-4)


@pytest.mark.oldest
def test_the_imitation_of_tf32_rounds_and_a_solve_restores_the_flags():
    A = torch.randn(8, 8)
    with as_on_a_gpu(), with_tf32():
        problems()["lasso"]()
        product = A @ A
    assert 1e-4 < (product - A @ A).abs().max() < 1e-1


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda y: pdhg.denoise(y * torch.nan, 0.1), "y contains NaN"),
        (lambda y: pdhg.denoise(y, -y.abs()), "weight must be zero or positive"),
        (lambda y: pdhg.denoise(y - 5, 0.1, fidelity="kl"), "must be zero or positive"),
        (lambda y: pdhg.inpaint(y, 255 * y, 0.1), "threshold it"),
        (lambda y: pdhg.denoise(y, 0.1, tau=1.0, sigma=1.0), "must be below 1"),
        (lambda y: pdhg.load("denoise-lpd")(y * torch.nan, 0.1), "y contains NaN"),
    ],
)
def test_a_device_gets_the_errors_of_the_cpu(call, words):
    with as_on_a_gpu(), pytest.raises(ValueError, match=words):
        call(blocks().float())


@pytest.mark.parametrize("name", ["tv", "tgv", "inpaint", "deblur", "lasso", "mri"])
def test_a_fixed_count_never_waits(name):
    call = problems()[name]
    with as_on_a_gpu():
        assert counted(partial(call, tol=0, max_iter=12, **{"weight": 0.01} if name == "mri" else {}))["read"] == 0


@pytest.mark.parametrize("imitation", [as_on_a_gpu, as_on_mps])
def test_models_see_a_line_mask_and_need_no_float64(imitation):
    (kspace,), maps = problems()["mri"].args, problems()["mri"].keywords["maps"]
    noisy = blocks().float(), 0.1
    for name, inputs in [("mri-lpd", (kspace.mT, None, maps.mT)), ("denoise-pdhg", noisy), ("denoise-lpd", noisy)]:
        model = pdhg.load(name).requires_grad_(False)
        expected = model(*inputs)
        with imitation():
            result = model.to("cpu")(*inputs)
        assert_close(result, expected, atol=1e-4, rtol=1e-3)


@pytest.mark.oldest
@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_the_flags_of_tf32_can_be_read_inside_a_solve_and_are_put_back(precision):
    def flags():
        return (
            torch.backends.cudnn.allow_tf32,
            torch.backends.cuda.matmul.allow_tf32,
            torch.get_float32_matmul_precision(),
        )

    seen, newer = [], [torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)]
    untouched = [getattr(flag, "fp32_precision", None) for flag in newer] if newer[1] else []
    torch.set_float32_matmul_precision(precision)
    try:
        before = flags()
        with as_on_a_gpu():
            pdhg.denoise(blocks().float(), 0.1, backend="torch", callback=lambda _: seen.append(flags()))
        assert (set(seen), flags()) == ({(False, False, "highest")}, before)
    finally:
        torch.set_float32_matmul_precision("highest")
        for flag, value in zip(newer, untouched):
            flag.fp32_precision = value


def test_conjugate_gradients_stop_as_on_the_cpu():
    A, v, calls = torch.randn(40, 40) / 10, torch.randn(1, 40), []
    f = LeastSquares(Custom(lambda x: calls.append(0) or x @ A.T, lambda y: y @ A), v)
    counts = []
    for imitation in (nullcontext, as_on_a_gpu):
        calls.clear()
        with imitation(), torch.no_grad():
            f.prox(v, 1.0)
        counts.append(len(calls))
    assert counts[0] <= counts[1] <= counts[0] + 4


def for_each_test(call):
    """What one more stopping test adds."""
    with pytest.warns(pdhg.ConvergenceWarning):
        often, seldom = (counted(partial(call, tol=1e-12, max_iter=80, check_every=n)) for n in (10, 20))
    often.subtract(seldom)
    return {name: count / 4 for name, count in often.items()}


@pytest.mark.parametrize("name", ["tv", "tgv", "inpaint", "deblur", "reflect", "lasso", "mri"])
def test_operations_in_a_stopping_test(name):
    with as_on_a_gpu():
        counts = for_each_test(problems()[name])
    assert counts["operations"] <= 80
    assert counts["read"] == 1


def test_operations_in_an_mri_iteration():
    """The call of the TV kernel counts as one."""
    from torchpdhg.solvers.methods import inexact

    def one_call(g, K, kernel, start, point, *rest):
        return point.clone(), start[1]

    with as_on_a_gpu(), mock.patch.object(inexact, "approach_prox", one_call):
        call = partial(problems()["mri"], weight=0.01, mask=torch.arange(20) % 3 < 2, tol=0)
        few, many = (counted(partial(call, max_iter=count))["operations"] for count in (20, 40))
    assert (many - few) / 20 <= 16


def under_the_interpreter():
    from torch.utils._python_dispatch import _disable_current_modes

    from torchpdhg.kernels.cuda import launch

    names, launched = ("tv", "inpaint", "tgv", "deblur", "mri"), []
    expected = [problems()[name](tol=0, max_iter=3) for name in names]
    launching = launch.launch_program

    def uncounted(program, *arguments, **own):
        launched.append(program.__name__)
        with _disable_current_modes():
            launching(program, *arguments, **own)

    with as_on_a_gpu(), torch.no_grad(), mock.patch.object(launch, "launch_program", uncounted):
        for name, reference in zip(names, expected, strict=True):
            solution = problems()[name](tol=0, max_iter=3)
            assert solution.backend == "fused"
            assert_close((solution.x, solution.objective), (reference.x, reference.objective), atol=1e-5, rtol=1e-4)
        launched.clear()
        counts = for_each_test(problems()["tv"])
    # Eight tests in one solve and four in the other.
    assert launched.count("finish_sums") == 12
    print(counts["operations"] + 1 <= 10, counts["read"])


@pytest.mark.slow
def test_solves_on_the_triton_path_and_the_cost_of_its_stopping_test():
    pytest.importorskip("triton")
    code = "from tests.test_devices import under_the_interpreter; under_the_interpreter()"
    assert run_python(code, env=os.environ | {"TRITON_INTERPRET": "1"}) == "True 1.0\n"
