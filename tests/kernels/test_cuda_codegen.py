"""Functions that `fuse` turns into Triton programs give torch's values, compile cleanly, and give way if they must."""

import math
from functools import partial
from unittest import mock

import pytest
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate
from tests.support.devices import as_on_a_gpu
from tests.support.simulated import on_simulated_cuda
from tests.support.triton_compiler import CAPABILITIES, compile_clean
from torchpdhg.core import tree
from torchpdhg.core.linalg import quantise
from torchpdhg.functions import L21, SquaredL2
from torchpdhg.kernels import codegen, first_use
from torchpdhg.kernels.codegen import arithmetic, fuse, source
from torchpdhg.operators import Gradient, Radon, Sense


def real_arithmetic(a, b, s):
    t, b = tree.spread(s, a), b.expand_as(a)
    chosen = torch.where((a > b) & ~(a >= 1) | (b == 0), a / b, 2 - a)
    bounded = a.clamp(-0.5, 0.5), torch.maximum(a, b), torch.minimum(a, t), torch.fmin(a, b), a.relu(), -a.nan_to_num(3)
    smooth = a.sqrt(), a.abs() ** -0.5, b**2, b**3, b.abs() ** 0.3, a.log(), a.exp(), torch.hypot(a, b), 1 / b
    mixed = torch.lerp(a, b, t), torch.addcmul(a, t, b, value=-1), torch.addcdiv(a, b, t), torch.add(a, b, alpha=3)
    return chosen, *bounded, *smooth, *mixed, a.isfinite(), a.isinf(), a.isnan(), quantise(s), a.masked_fill(b < 0, 7)


def complex_arithmetic(a, b, s):
    z = torch.complex(a, b)
    w = z.conj() * (z * (1 - 2j) + a) / tree.spread(s, z)
    return w, w.abs(), w.real, w.imag, z != 0, torch.lerp(z, w, 0.75), tree.dot(z, w), z.mean((1, 2, 3)), z.sum(1)


def moves(a, b, s):
    padded = functional.pad(a[..., 1:, ::2], [1, 2, 0, 1], value=5.0)
    return padded, torch.stack([a, b.expand_as(a)], 1), torch.cat([a.flip(-1), a.roll(-2, 3)], 2), a[:, 1] * 2


def rounds_of_sums(a, b, s):
    centred = a - a.mean((1, 2, 3), keepdim=True)
    scaled = tree.divide(centred, tree.norm(centred) * s)
    length = torch.linalg.vector_norm(a, dim=(1, 2, 3))
    return scaled, tree.largest(-a.abs()), tree.total(scaled * b), (a > 3).flatten(1).any(1), length, a.amax(1)


# Each with its number of launches.
CASES = {real_arithmetic: 1, complex_arithmetic: 2, moves: 1, rounds_of_sums: 4}


def draw(shape, dtype=torch.float32):
    """A dense tensor, one that is transposed and lacks the batch axis, and a number for each sample."""
    b = torch.randn(shape[1], shape[3], shape[2], dtype=dtype).mT
    return torch.randn(shape, dtype=dtype), b, torch.rand(shape[0], dtype=torch.float64) + 0.1


def count_warm(call):
    call()
    with simulate() as counts:
        return call(), counts


@pytest.mark.parametrize("function", CASES)
@pytest.mark.parametrize(("shape", "dtype"), [((3, 2, 5, 7), torch.float32), ((1, 3, 37, 21), torch.float64)])
@on_simulated_cuda
def test_a_fused_function_gives_the_values_of_torch(function, shape, dtype):
    a, b, s = draw(shape, dtype)
    if len(a) > 1:
        a[1, 0, 0, :3], b[0, 1, 1] = torch.tensor([math.nan, 0, -1]), 0
        a[2, 1, 1, :2] = torch.tensor([math.inf, -math.inf] if function is real_arithmetic else [9.0, 0])
    fused, moved = fuse(function), [each.to("cuda") for each in (a, b, s)]
    # With two blocks at most, each of them loops.
    with mock.patch.object(source, "MOST_BLOCKS", 2):
        found, counts = count_warm(lambda: fused(*moved))
    assert (counts.operations, counts.programs, counts.waits, counts.uploads) == (0, CASES[function], 0, 0), counts
    assert_close([each.cpu() for each in found], list(function(a, b, s)), equal_nan=True, rtol=2e-5, atol=2e-5)


@on_simulated_cuda
def test_a_remembered_plan_follows_numbers_attributes_strides_and_aliases():
    add, g = fuse(lambda a, b, factor: a + factor * b * b), L21(0.5)
    a, b = torch.randn(2, 2, 6, 6).unbind()
    u, v = a.to("cuda"), b.to("cuda")
    for ours, theirs in [
        ((u, u, 2), (a, a, 2)),
        ((u, v, 2), (a, b, 2)),
        ((u, v, 3), (a, b, 3)),
        ((u, v.mT, 3), (a, b.mT, 3)),
    ]:
        found, counts = count_warm(partial(add, *ours))
        assert counts.programs == 1
        assert_close(found.cpu(), add(*theirs))
    for g.weight, g.dim in [(0.5, 1), (0.25, 1), (0.25, 2)]:
        assert_close(g.prox(u, 1.0).cpu(), g.prox(a, 1.0))


@on_simulated_cuda
def test_torch_runs_what_a_program_would_get_wrong():
    class Counted(SquaredL2):
        def forward(self, x):
            return super().forward(x) * self.factor

    x, hidden = torch.ones(2, 3).to("cuda"), [torch.ones(3).to("cuda")]
    own, hooked, seen = Counted(), SquaredL2(), []
    hooked.register_forward_hook(lambda *_: seen.append(0))
    evaluate, close_over = fuse(lambda f, x: f(x) + 0), fuse(lambda x: x * hidden[0] + 2 - 1)
    read, change = fuse(lambda x: x * x.sum().item() + 0), fuse(lambda x: x.add_(1) * 1 + 0)
    for own.factor in (1, 2):
        hidden[0] = hidden[0] * own.factor
        assert evaluate(own, x).tolist() == [1.5 * own.factor] * 2
        assert evaluate(hooked, x).tolist() == [1.5] * 2
        assert close_over(x).sum().item() == 6 * (own.factor + 1)
        assert read(x * own.factor).sum().item() == 36 * own.factor**2
    assert len(seen) == 2
    leaf = x.clone().requires_grad_()
    assert torch.autograd.grad(SquaredL2(0.0, 3.0)(leaf).sum(), leaf)[0].tolist() == [[3.0] * 3] * 2
    change(x)
    assert x.sum().item() == 12


@pytest.mark.parametrize("axes", [(1, 2), 2])
@on_simulated_cuda
def test_entries_that_cancel_or_are_below_one_count_as_true(axes):
    x, is_used = torch.tensor([[[0.25, -0.25], [0, 0], [0, 0]]]), fuse(lambda x: (x * 2 - x).any(axes))
    assert is_used(x.to("cuda")).tolist() == is_used(x).tolist()


@on_simulated_cuda
def test_a_remembered_plan_follows_the_default_dtype():
    x, third = torch.ones(2, 3).to("cuda"), fuse(lambda x: (x > 0) / 3 + 1)
    third(x)
    torch.set_default_dtype(torch.float64)
    try:
        assert third(x).tolist() == [[1 / 3 + 1] * 3] * 2
    finally:
        torch.set_default_dtype(torch.float32)


@on_simulated_cuda
def test_a_wrong_program_gives_way_with_a_warning():
    x, clip = torch.tensor([[-1.0, 2.0]]).to("cuda"), fuse(lambda x: x.relu() * 4 / 2)
    with mock.patch.dict(arithmetic.FORMULAS, relu="{0} + 1"), pytest.warns(UserWarning, match="failed its check"):
        assert clip(x).tolist() == [[0, 4]]
    assert clip(x).tolist() == [[0, 4]]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@on_simulated_cuda
def test_the_poisson_solve_by_mirror_images_is_that_by_cosines(dtype):
    K, r = Gradient(2, spacing=(1.0, 2.5)), torch.randn(2, 1, 6, 9, dtype=dtype)
    assert_close(K.adjoint_pseudo_inverse(r.to("cuda")).cpu(), K.adjoint_pseudo_inverse(r))


@pytest.mark.parametrize("size", [(3, 4), (1, 6)])
@on_simulated_cuda
def test_reflection_and_its_adjoint_are_those_of_the_cpu(size):
    kernel, x = torch.rand(size), torch.randn(2, 1, 6, 7)
    ours, theirs = (pdhg.operators.Convolution(kernel.to(device), padding="reflect") for device in ("cuda", "cpu"))
    assert_close((ours(x.to("cuda")).cpu(), ours.adjoint(x.to("cuda")).cpu()), (theirs(x), theirs.adjoint(x)))


@pytest.mark.slow
@on_simulated_cuda
def test_samples_that_stop_apart_get_the_cpus_counts_with_no_upload():
    y, weight = torch.rand(3, 1, 8, 8), torch.tensor([0.005, 0.03, 0.08])
    expected, moved = pdhg.denoise(y, weight, check_every=5), (y.to("cuda"), weight.to("cuda"))
    found, counts = count_warm(lambda: pdhg.denoise(*moved, check_every=5))
    assert len(set(expected.iterations.tolist())) == 3
    assert (found.iterations.tolist(), counts.uploads) == (expected.iterations.tolist(), 0), counts


def list_main_calls(side, device="cpu"):
    torch.manual_seed(0)
    axis = torch.linspace(-1, 1, side)
    image, kernel = (axis[:, None].hypot(axis) < 0.7).float()[None, None], torch.ones(5, 5) / 25
    noisy, blurred = image + 0.1 * torch.randn_like(image), pdhg.operators.Convolution(kernel)(image)
    blurred = blurred + 0.01 * torch.randn_like(image)
    maps, mask = (
        pdhg.mri.simulate_coils((side, side), source.MOST_TERMS),
        pdhg.mri.sampling_mask((side, side), 2, "grappa", centre=8),
    )
    tensors = noisy, kernel, blurred, maps, mask, Sense(maps, mask)(noisy + 0j)
    noisy, kernel, blurred, maps, mask, kspace = (each.to(device) for each in tensors)
    return {
        "deblur": lambda: pdhg.deblur(blurred, kernel, 1e-3, tol=1e-3),
        "mri": lambda: pdhg.reconstruct_mri(kspace, 0.03, mask=mask, maps=maps, tol=1e-3),
    }


@pytest.mark.slow
@pytest.mark.parametrize("name", ["deblur", "mri"])
@on_simulated_cuda
def test_a_main_call_gets_the_stopping_test_and_the_gap_of_the_cpu(name):
    expected, found = (list_main_calls(16, device)[name]() for device in ("cpu", "cuda"))
    for field in (
        "status_code",
        "certified",
        "iterations",
        "x",
        "objective",
        "gap",
        "primal_residual",
        "dual_residual",
    ):
        assert_close(getattr(found, field).cpu(), getattr(expected, field), rtol=1e-2, atol=1e-5, msg=field)


def list_plans(call):
    """The plan of each fused function that `call` would run on a GPU, with its CPU tensors. Torch does the work."""
    plans, known = {}, {}

    def run(function, arguments, _, run=codegen._run):
        def note(plan, inputs):
            plans[*(stage.source for stage in plan.stages), *(each.dtype for each in inputs)] = plan, inputs
            with first_use.pause_fusion():
                return function(*arguments)

        with mock.patch.object(codegen._Plan, "run", note):
            return run(function, arguments, known.setdefault(function, {}))

    with as_on_a_gpu(), mock.patch.multiple(codegen, _run=run, _is_on_cuda=lambda _: True, is_trusted=lambda *_: True):
        call()
    return list(plans.values())


def list_sources(call):
    return {stage.source for plan, _ in list_plans(call) for stage in plan.stages}


def list_short_calls(side, batch, weight):
    y, kernel, angles = torch.rand(batch, 1, side, side + 3), torch.ones(3, 3) / 9, torch.arange(side) * math.pi / side
    sinogram, short = Radon(angles, side)(torch.rand(side, side)), {"tol": 0, "max_iter": 1}
    return {
        "periodic": lambda: pdhg.deblur(y, kernel, weight, padding="circular", **short),
        "reflect": lambda: pdhg.deblur(y, kernel, weight, padding="reflect", **short),
        "tgv": lambda: pdhg.denoise(y, weight, regularizer="tgv", **short),
        "ct": lambda: pdhg.reconstruct_ct(sinogram, weight, angles=angles, centre=(sinogram.shape[1] - 1) / 2, **short),
    }


@pytest.mark.usefixtures("no_triton")
@pytest.mark.parametrize("name", ["periodic", "reflect", "tgv", "ct"])
def test_other_sizes_and_weights_need_no_new_program(name):
    first = list_sources(list_short_calls(12, 2, 0.1)[name])
    assert len(first) > 10
    assert list_sources(list_short_calls(40, 3, 0.03)[name]) == first


@pytest.mark.usefixtures("no_triton")
@pytest.mark.parametrize("capability", CAPABILITIES[::-1])
@pytest.mark.parametrize("name", ["operations", "deblur", "mri", "reflect", "tgv", "ct"])
@pytest.mark.sampled(12)
def test_the_programs_compile_with_no_spill_or_fence(name, capability):
    def run_cases():
        for function in CASES:
            fuse(function)(*draw((3, 2, 5, 7)))

    plans = list_plans(({"operations": run_cases} | list_main_calls(16) | list_short_calls(16, 1, 0.1))[name])
    binaries = compile_clean(lambda: [plan.launch(inputs) for plan, inputs in plans], capability)
    assert not any(binary.atomics for binary in binaries)
