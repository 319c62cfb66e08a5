"""The CPU kernels against the torch path."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchpdhg as pdhg
from tests.support.references import COMPLEX, REAL, rand, run_python
from torchpdhg.core import tree
from torchpdhg.kernels import threads

# Shape, dtype, the weight's shape, the mask's shape, and further keywords.
CASES = {
    "1-d": ((2, 1, 37), REAL, (), None, {"ndim": 1}),
    "1-d periodic huber": (
        (1, 2, 16),
        REAL,
        (),
        None,
        {"ndim": 1, "boundary": "periodic", "regularizer": "huber"},
    ),
    "2-d float32": ((2, 1, 33, 19), torch.float32, (2, 1, 1, 1), None, {}),
    "2-d map": ((2, 1, 9, 8), REAL, (9, 8), None, {}),
    "colour periodic l1": ((1, 3, 5, 9), REAL, (), None, {"boundary": "periodic", "fidelity": "l1"}),
    "anisotropic maps": ((2, 2, 6, 7), REAL, (2, 2, 6, 7), (2, 2, 6, 7), {"regularizer": "tv_aniso"}),
    "huber masked": ((2, 1, 7, 6), REAL, (), (7, 6), {"regularizer": "huber"}),
    "complex": ((2, 1, 6, 9), COMPLEX, (), None, {}),
    "complex anisotropic l1": (
        (1, 2, 6, 5),
        COMPLEX,
        (),
        None,
        {"regularizer": "tv_aniso", "fidelity": "l1"},
    ),
    "3-d": ((2, 1, 4, 5, 9), REAL, (), None, {"ndim": 3}),
    "3-d spaced": ((2, 1, 4, 5, 9), REAL, (), None, {"ndim": 3, "spacing": (3, 0.5, 1.25)}),
    "3-d periodic": ((1, 1, 3, 4, 5), REAL, (3, 4, 5), None, {"ndim": 3, "boundary": "periodic"}),
    "tgv spaced": ((2, 1, 13, 11), REAL, (2, 1, 1, 1), None, {"regularizer": "tgv", "spacing": (2, 0.5)}),
    "tgv masked": ((1, 2, 7, 9), REAL, (), (7, 9), {"regularizer": "tgv"}),
    "tgv complex": ((2, 1, 6, 5), COMPLEX, (), None, {"regularizer": "tgv", "boundary": "periodic", "fidelity": "l1"}),
    "tgv 3-d": (
        (2, 1, 5, 6, 9),
        REAL,
        (2, 1, 1, 1, 1),
        None,
        {"regularizer": "tgv", "ndim": 3, "spacing": (2, 1, 0.5)},
    ),
    "tgv 3-d periodic": ((1, 2, 4, 3, 5), REAL, (), (3, 5), {"regularizer": "tgv", "ndim": 3, "boundary": "periodic"}),
    "apart": ((2, 19, 5, 7), torch.float32, (19, 1, 1), None, {"per_channel": True}),
    "apart huber maps": ((2, 3, 6, 7), REAL, (3, 1, 7), (2, 1, 6, 1), {"per_channel": True, "regularizer": "huber"}),
    "apart 3-d complex": ((2, 2, 3, 4, 5), COMPLEX, (), None, {"per_channel": True, "ndim": 3, "spacing": (2, 1, 3)}),
    "apart periodic": ((2, 3, 5, 4), REAL, (2, 1, 1, 1), None, {"per_channel": True, "boundary": "periodic"}),
    "tgv apart": ((2, 3, 6, 5), REAL, (2, 3, 1, 1), None, {"per_channel": True, "regularizer": "tgv"}),
    "many anisotropic": ((2, 17, 4, 5), REAL, (1, 2, 17, 4, 5), None, {"regularizer": "tv_aniso"}),
    **{f"thin {shape}": (shape, REAL, (), None, {}) for shape in [(1, 1, 1, 1), (1, 1, 1, 7), (1, 1, 7, 1)]},
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sampled(3)
def test_values_certificates_and_gradients_agree(name, device):
    shape, dtype, weight_shape, mask_shape, options = CASES[name]
    # On CUDA the TGV kernel has no backward pass.
    device = "cpu" if name.startswith("tgv") else device
    y = rand(*shape, dtype=dtype).to(device).requires_grad_()
    base = 0.6 if options.get("fidelity") == "l1" else 0.1
    weight = (base * (0.5 + rand(*weight_shape, dtype=dtype.to_real()))).to(device).requires_grad_()
    data = (y,) if mask_shape is None else (y, rand(*mask_shape).to(device) > 0.3)
    probe, results = torch.randn_like(y), []
    for backend in ("torch", "fused"):
        solution = (pdhg.denoise if len(data) == 1 else pdhg.inpaint)(
            *data, weight, tol=0, max_iter=27, backend=backend, **options
        )
        assert solution.backend == backend
        loss = (solution.x * probe).real.sum() + tree.dot(solution.y, solution.y).sum()
        results.append(
            [
                solution.x,
                solution.y,
                solution.objective,
                solution.gap,
                *torch.autograd.grad(loss, [y, weight]),
            ]
        )
        residuals = torch.stack([solution.primal_residual, solution.dual_residual])
        results[-1].append(residuals)
    tolerance = 2e-4 if dtype == torch.float32 else 1e-9
    assert_close(results[0][:-1], results[1][:-1], atol=tolerance, rtol=tolerance, equal_nan=True)
    # The kernel measures with its last iteration's steps, and torch with the next ones.
    assert_close(results[0][-1], results[1][-1], atol=1e-6, rtol=0.05)


def test_deblurring_and_mri_use_the_fused_half():
    y, maps = rand(8, 9), pdhg.mri.simulate_coils((8, 9), 2)
    kspace = rand(2, 8, 9, dtype=COMPLEX)
    for call in (
        lambda **o: pdhg.deblur(y, y[:3, :3], 0.1, **o),
        lambda **o: pdhg.reconstruct_mri(kspace, 0.1, maps=maps, **o),
    ):
        fused = call(tol=0, max_iter=15)
        assert fused.backend == "fused"
        assert_close(fused.x, call(tol=0, max_iter=15, backend="torch").x)


def test_gradients_through_nested_steps_agree():
    y, maps = rand(8, 9).requires_grad_(), pdhg.mri.simulate_coils((8, 9), 2)
    kernel, weight = (rand(3, 4) / 6).requires_grad_(), torch.tensor(0.05, dtype=REAL, requires_grad=True)
    calls = [partial(pdhg.deblur, y, kernel, weight, padding=name) for name in ("circular", "reflect", "free")]
    calls += [
        lambda prior=prior, **o: pdhg.reconstruct_mri(
            y * maps, weight, maps=maps, mask=torch.arange(9) % 3 > 0, **prior, **o
        )
        for prior in ({"regularizer": "tgv"}, {"regularizer": "tv_wavelet", "levels": 1})
    ]
    for call in calls:
        fused, plain = (
            torch.autograd.grad(
                call(tol=0, max_iter=12, backend=name).x.abs().square().sum(), [y, kernel, weight], allow_unused=True
            )
            for name in ("fused", "torch")
        )
        assert_close(fused, plain)
        with torch.no_grad():
            losses = []
            for change in (1e-7, -2e-7):
                weight += change
                losses.append(call(tol=0, max_iter=12).x.abs().square().sum())
            weight += 1e-7
        assert_close(fused[2], (losses[0] - losses[1]) / 2e-7, rtol=1e-3, atol=1e-5)


def test_views_are_read_in_place():
    for y in (
        rand(9, 14).T,
        rand(20, 20)[1::2, 3::3],
        rand(1, 7).expand(6, 7),
        rand(5, 6, dtype=COMPLEX).conj(),
    ):
        assert_close(pdhg.denoise(y, 0.1).x, pdhg.denoise(y.clone().resolve_conj().contiguous(), 0.1).x, atol=0, rtol=0)


@pytest.mark.parametrize("options", [{}, {"boundary": "periodic"}, {"regularizer": "tgv"}])
@pytest.mark.parametrize("batch", [1, 3])
def test_results_do_not_depend_on_the_thread_count(batch, options, monkeypatch):
    y, shares, run_all = rand(batch, 1, 190, 21), [], threads.run_all
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    monkeypatch.setattr(
        "torchpdhg.kernels.cpu.launch.run_all",
        lambda job, parts: (shares.append(len(parts)), run_all(job, parts)),
    )
    solutions = []
    for count in (1, 4):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        solutions.append(pdhg.denoise(y, 0.4, tol=0, max_iter=20, callback=lambda _: None, **options))
        assert shares[-1] == count
    assert_close((solutions[0].x, solutions[0].gap), (solutions[1].x, solutions[1].gap), atol=0, rtol=0, equal_nan=True)


@pytest.mark.parametrize("options", [{}, {"boundary": "periodic"}, {"regularizer": "tgv", "spacing": (2, 0.5)}])
@pytest.mark.oldest
def test_the_backward_pass_of_one_image_is_shared_between_threads(options, monkeypatch):
    y, weight = rand(300, 7).requires_grad_(), torch.tensor(0.4, dtype=REAL, requires_grad=True)
    shares, run_all, grads = [], threads.run_all, []
    monkeypatch.setattr(threads, "LEAST_SHARE", 1)
    monkeypatch.setattr(
        "torchpdhg.kernels.cpu.launch.run_all", lambda job, parts: (shares.append(len(parts)), run_all(job, parts))
    )
    for count in (1, 3):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        x = pdhg.denoise(y, weight, tol=0, max_iter=20, **options).x
        grads.append(torch.autograd.grad(x.square().sum(), [y, weight]))
        assert shares[-1] == count
    assert_close(*grads, atol=0, rtol=0)


class _Denoised(torch.utils.data.Dataset):
    def __init__(self, images):
        self.images = images

    def __len__(self):
        return len(self.images)

    def __getitem__(self, index):
        # The kernel's own pool must survive the fork; torch's OpenMP threads would not.
        torch.get_num_threads = lambda: 2
        return pdhg.denoise(self.images[index], 0.1).x


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_forked_workers_and_python_threads(two_threads):
    images = torch.rand(4, 260, 260)
    expected = torch.stack([pdhg.denoise(image, 0.1).x for image in images])
    assert torch.get_num_threads() == 2
    loader = DataLoader(_Denoised(images), batch_size=2, num_workers=2, multiprocessing_context="fork", timeout=120)
    assert torch.equal(torch.cat(list(loader)), expected)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(lambda image: pdhg.denoise(image, 0.1).x, images))), expected)


@pytest.mark.slow
def test_compilation_is_cached_across_processes():
    pdhg.denoise(torch.rand(8, 8), 0.1)
    code = """
import torch, torchpdhg
from torchpdhg.kernels.cpu.sweeps import build_forward_sweep
from torchpdhg.kernels.variant import Variant
torchpdhg.denoise(torch.rand(8, 8), 0.1)
statistics = build_forward_sweep(Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False)).stats
print(len(statistics.cache_hits), len(statistics.cache_misses))
"""
    assert run_python(code, env=os.environ).split() == ["1", "0"]


@pytest.mark.slow
def test_a_first_run_says_that_it_compiles_and_compiles_one_kernel(tmp_path):
    command = [sys.executable, "-W", "error", "-c", "import torch, torchpdhg; torchpdhg.denoise(torch.rand(40, 40))"]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (subprocess.run(command, env=environment, capture_output=True, check=True).stderr for _ in "12")
    assert (first.count(b"compiling"), second) == (1, b"")
    assert len([*tmp_path.rglob("*.nbc")]) == 1


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_float32_projection_is_exact_to_rounding(scale):
    y = scale * torch.rand(1, 1, 40, 50)
    y[..., :20] = 0
    single, double = (pdhg.denoise(data, 0.1 * scale, tol=0, max_iter=30) for data in (y, y.double()))
    assert single.y.double().norm(dim=1).max() <= 0.1 * scale * (1 + 1e-6)
    assert_close(single.x.double(), double.x, atol=1e-5 * scale, rtol=0)


@pytest.mark.skipif(torch.backends.cpu.get_cpu_capability() != "AVX512", reason="the other tests run without AVX-512")
def test_kernels_run_with_avx2_alone():
    code = """
import torch, torchpdhg
y = torch.rand(20, 37)
a, b = (torchpdhg.denoise(y, 0.1, backend=name).x for name in ("fused", "torch"))
print(float((a - b).abs().max()))
"""
    lesser = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"}
    assert float(run_python(code, env=os.environ | lesser)) < 1e-4


@pytest.mark.slow
def test_opcheck():
    x, data, weight, delta = (
        t.requires_grad_() for t in (rand(2, 1, 5, 6), rand(2, 1, 5, 6), rand(1, 1, 5, 6), rand(2))
    )
    y, step, schedule = (
        rand(2, 2, 1, 5, 6).requires_grad_(),
        torch.tensor(0.3).double(),
        [1.0, 1.0, 1.0, 1.5] * 2,
    )
    arguments = (x, y, data, weight, delta, None, step, step, schedule, "iso l2 neumann")
    operators = torch.ops.torchpdhg
    constants = [a.detach() if isinstance(a, torch.Tensor) else a for a in arguments]
    x0, y0 = constants[:2]
    state = [x0, y0, y0, rand(2, 3, 1, 5, 6)]
    tgv = (data, None, [step, step], [step] * 4, schedule, "tgv l2 neumann")
    for operator, inputs in [
        (operators.tv_iterations, (*arguments, None, None, True)),
        (operators.tv_iterations_backward, (x0, y0, *constants)),
        (operators.tgv_iterations, (state, *tgv)),
        (operators.tgv_iterations_backward, (state, state, x0, *tgv[1:])),
    ]:
        assert set(torch.library.opcheck(operator.default, inputs).values()) == {"SUCCESS"}


def test_a_tensor_that_only_wraps_others_never_reaches_a_kernel():
    from torch.testing._internal.two_tensor import TwoTensor

    class Tagged(torch.Tensor):
        pass

    y, K = torch.rand(1, 1, 8, 8), pdhg.operators.Gradient()
    network = pdhg.nn.UnrolledPDHG(K, pdhg.functions.L21(0.1, (1, 2)), iterations=2)
    for call in (lambda own: pdhg.denoise(own, 0.1), lambda own: pdhg.denoise(y, own), network):
        with pytest.raises(TypeError, match="is a TwoTensor"):
            call(TwoTensor(y, y))
    assert torch.equal(pdhg.denoise(y.as_subclass(Tagged), 0.1).x, pdhg.denoise(y, 0.1).x)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize("count", [1, 4])
def test_strips_of_lines_and_bands_change_nothing(in_place, count, two_threads, monkeypatch):
    from torchpdhg.core.iteration import Step
    from torchpdhg.kernels.cpu import launch
    from torchpdhg.kernels.tv import Fidelity, TVKernel

    data, y = torch.rand(1, 1, 70, 83, 9), 0.05 * torch.randn(1, 3, 1, 70, 83, 9)
    kernel = TVKernel("iso", torch.tensor(0.3), None, "neumann", None, True)
    constants = Fidelity("l2", data), 0.3, 0.25, [Step(relaxation=1.9)] * (count - 1) + [Step()], True
    *whole, sums = kernel.run(x := torch.rand_like(data), y, *constants)
    monkeypatch.setattr(launch, "RING_BYTES", 1)
    shares = []
    for band in (range(9), range(9, 70)):
        *state, share = kernel.run(x.clone(), y.clone(), *constants, band=band, in_place=in_place)
        assert all(torch.equal(a[..., band, :, :], b[..., band, :, :]) for a, b in zip(state, whole, strict=True))
        shares.append(share)
    torch.testing.assert_close(torch.cat([sum(shares)[:2], torch.hypot(*shares)[2:]]), sums)


@pytest.mark.parametrize("name", [name for name in CASES if name.startswith("tgv")])
@pytest.mark.sampled(3)
def test_the_kernel_takes_the_sums_of_the_stopping_test_of_tgv(name, monkeypatch):
    from torchpdhg.solvers.certificate import Certifier
    from torchpdhg.solvers.fused.tv import FusedTGV

    shape, dtype, _, mask_shape, options = CASES[name]
    y, seen, sum_trial = rand(*shape, dtype=dtype), [], FusedTGV.sum_trial

    def compare(problem, *point):
        certifier, sums = Certifier(problem, pdhg.solvers.solution.Goal(0.0), *point), sum_trial(problem, *point)
        seen.append(assert_close(sums, certifier.sum_part(certifier.try_update()), rtol=1e-8, atol=1e-12))
        return sums

    monkeypatch.setattr(FusedTGV, "sum_trial", compare)
    monkeypatch.setattr("torchpdhg.solvers.fused.tv.LEAST_SUMMED", 1)
    data = (y,) if mask_shape is None else (y, rand(*mask_shape) > 0.3)
    (pdhg.denoise if len(data) == 1 else pdhg.inpaint)(*data, 0.3, tol=0, max_iter=13, **options)
    assert seen


@pytest.mark.parametrize(("weight", "options"), [(0.1, {}), (0.1, {"certify": True}), (0.0, {"tol": 0, "max_iter": 3})])
def test_tgv_stops_alike_on_the_sums_of_the_kernel(weight, options, monkeypatch):
    solve = partial(
        pdhg.denoise, rand(2, 1, 5, 6, 7), weight, regularizer="tgv", ndim=3, spacing=(2, 1, 0.5), **options
    )
    plain = solve()
    monkeypatch.setattr("torchpdhg.solvers.fused.tv.LEAST_SUMMED", 1)
    summed, names = solve(), ("x", "iterations", "status_code", "certified", "objective", "gap", "dual_residual")
    assert_close(*({name: getattr(each, name) for name in names} for each in (summed, plain)))


@pytest.mark.parametrize("width", [3, 16, 41])
def test_complex_rows_of_any_length_enter_and_leave_the_kernel(width):
    y = torch.randn(2, 1, 5, width, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    fused, plain = (pdhg.denoise(y, 0.3, tol=0, max_iter=12, backend=backend) for backend in ("fused", "torch"))
    assert_close((fused.x, fused.y), (plain.x, plain.y))
