"""The Triton kernels of TV and TGV: their values in the interpreter, their traffic, and what they compile to."""

import dataclasses
import itertools
import math
from functools import partial
from unittest import mock

import pytest
import torch

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate
from tests.support.simulated import on_simulated_cuda
from tests.support.triton_compiler import CAPABILITIES, compile_clean, compiling
from torchpdhg.core.iteration import Step, make_relaxed_steps
from torchpdhg.kernels import first_use as trust
from torchpdhg.kernels import tv
from torchpdhg.kernels.cuda import tiling
from torchpdhg.kernels.variant import Variant, encode_model
from torchpdhg.solvers.fused import first_use

PLAIN = Variant("iso", "l2", False, 2, 1, 1, 0, 0, False, False)
VARIANTS = [
    (PLAIN, torch.float32),
    (Variant("aniso", "l1", True, 2, 1, 2, 2, 0, False, True, True), torch.complex128),
    (Variant("iso", "l2", True, 3, 2, 1, 1, 1, True, True), torch.float64),
    (Variant("tgv", "l2", False, 2, 1, 2, 0, 1, False, True), torch.complex128),
    (Variant("aniso", "l1", False, 3, 2, 2, 2, 0, False, True), torch.complex128),
    (Variant("aniso", "l2", True, 2, 2, 1, 0, 2, True, False), torch.float64),
    (Variant("iso", "l2", False, 2, 3, 1, 0, 0, True, False, True), torch.float64),
    (Variant("iso", "l1", False, 1, 1, 1, 0, 0, False, True), torch.float32),
    (Variant("tgv", "l1", True, 2, 2, 1, 0, 0, False, False), torch.float32),
    # A weight for each direction and channel.
    (Variant("aniso", "l2", False, 3, 2, 1, 6, 0, False, False), torch.float64),
    (Variant("iso", "l1", False, 2, 5, 2, 1, 0, True, False), torch.complex128),
]


def model_of(variant):
    spacing = (0.5, 2.0, 1.25)[: variant.ndim] if variant.spaced else None
    return encode_model(variant.regularizer, variant.fidelity, "periodic" if variant.periodic else "neumann", spacing)


def compare(variant, dtype, space=None):
    arguments = model_of(variant), variant, dtype, torch.device("cuda", 0), space
    first_use.compare_iterates(*arguments, bounded=variant != PLAIN and not dtype.is_complex)
    if variant.regularizer != "tgv":
        first_use.compare_gradients(*arguments)


@pytest.mark.parametrize(("variant", "dtype"), VARIANTS)
@pytest.mark.sampled(6)
@on_simulated_cuda
def test_the_kernels_agree_with_torch(variant, dtype):
    compare(variant, dtype, (3, 5, 19) if variant.ndim == 3 else None)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
@pytest.mark.parametrize(("variant", "dtype"), VARIANTS)
def test_the_kernels_agree_with_torch_on_the_gpu(variant, dtype):
    compare(variant, dtype)
    compare(variant, dtype, (37, 150, 170)[-variant.ndim :])


def shrink_tiles():
    """Tiles of 256 pixels at most, so that a small image has tiles with neighbours on all sides."""

    def choose_small(*arguments):
        tile = tiling.choose_tile(*arguments)
        return dataclasses.replace(tile, shape={1: (16,), 2: (16, 16), 3: (4, 8, 8)}[tile.ndim])

    return mock.patch("torchpdhg.kernels.cuda.launch.choose_tile", choose_small)


@pytest.mark.parametrize(
    ("space", "periodic", "count"),
    [
        ((23, 9), False, 5),
        ((3,), True, 7),
        ((5, 9, 3), False, 2),
        ((1, 21), True, 4),
        ((27,), False, 7),
        ((9, 16), False, 12),
    ],
)
@pytest.mark.sampled(6)
@on_simulated_cuda
def test_several_launches_on_many_tiles_agree_with_torch(space, periodic, count):
    variant = PLAIN._replace(ndim=len(space), periodic=periodic, weights=1, learned=count == 7)
    with shrink_tiles(), mock.patch.object(first_use, "STEPS", make_relaxed_steps(0, count, 1.7)):
        compare(variant, torch.float64, space)


@on_simulated_cuda
def test_inner_steps_are_one_launch_that_reads_views_in_place():
    """The image is transposed, its dual broadcast, the point cropped, and the mask a row."""
    draw = partial(torch.randn, dtype=torch.complex64)
    wholes = draw(2, 1, 40, 9), draw(1, 2, 1, 1, 40), draw(2, 1, 12, 45), torch.rand(2, 1, 1, 80), torch.rand(2, 3) / 3

    def prepare(device):
        x, y, point, mask, scalars = (each.to(device) for each in wholes)
        weight, tau, sigma = scalars.unbind(1)
        fidelity = tv.Fidelity("l2", point[..., 1:10, 3:43], mask[..., ::2])
        kernel = tv.TVKernel("iso", weight.view(2, 1, 1, 1), None, "neumann", None, True)
        steps = make_relaxed_steps(0, 10, 1.9)
        return partial(kernel.run, x.mT, y.expand(2, 2, 1, 9, 40), fidelity, tau, sigma, steps)

    run = prepare("cuda")
    run()
    with simulate() as counts:
        x, y, _ = run()
    assert (counts.programs, counts.operations, counts.uploads, counts.waits) == (1, 0, 0, 0), counts
    # The second run would differ had the first changed its inputs.
    torch.testing.assert_close((x.cpu(), y.cpu()), prepare("cpu")()[:2])


@on_simulated_cuda
def test_a_training_step_takes_few_launches():
    network, noisy = pdhg.nn.UnrolledPDHG(iterations=10), torch.rand(2, 1, 20, 40)
    expected = torch.autograd.grad(network(noisy).square().mean(), list(network.parameters()))
    network, noisy = network.to("cuda"), noisy.to("cuda")
    for _ in range(2):
        with simulate() as counts:
            grads = torch.autograd.grad(network(noisy).square().mean(), list(network.parameters()))
    assert counts.launches <= 80, counts
    assert counts.uploads == counts.waits == 0, counts
    torch.testing.assert_close([each.cpu() for each in grads], list(expected), rtol=1e-3, atol=1e-7)


@pytest.mark.parametrize("shape", [(1, 1, 70, 130), (1, 1, 18, 5, 17)])
@pytest.mark.sampled(2)
@on_simulated_cuda
def test_the_formula_counts_the_bytes_that_the_interpreter_moves(shape):
    from triton.runtime.interpreter import InterpreterBuilder

    moved = []

    def watch(name, place):
        original = getattr(InterpreterBuilder, name)

        def counted(builder, *arguments):
            mask = arguments[place].data
            moved.append(4 * int(mask.sum()) * (mask.size == 4096))
            return original(builder, *arguments)

        return mock.patch.object(InterpreterBuilder, name, counted)

    x, y = torch.rand(shape).to("cuda"), torch.rand(1, len(shape) - 2, *shape[1:]).to("cuda")
    kernel = tv.TVKernel("iso", torch.tensor(0.1).to("cuda"), None, "neumann", None, True)
    with watch("create_masked_load", 1), watch("create_masked_store", 2):
        kernel.run(x, y, tv.Fidelity("l2", x), 0.3, 0.25, [Step()] * 3, measure=True)
    assert sum(moved) == round(tiling.count_bytes(shape, 3, measure=True) * 3 * x.numel()), sum(moved)


@pytest.mark.parametrize("iterations", [10, 11, 20, 30, 250])
@pytest.mark.parametrize("measure", [False, True])
def test_the_traffic_of_an_iteration(iterations, measure):
    for batch, side in itertools.product((1, 16), (100, 256, 512, 1000, 4096)):
        assert tiling.count_bytes((batch, 1, side, side), iterations, measure) <= 10
    for side in (32, 64, 128, 256, 512, 1024):
        assert tiling.count_bytes((1, 1, side, side, side), iterations, measure) <= 36


def launch_on_ones(variant, dtype, space=(5, 6, 7), batch=2, offset=0):
    """Launch all programs of a variant, on tensors that start `offset` entries into their memory."""
    from torchpdhg.kernels.cuda import launch

    def make(*shape, dtype=dtype):
        return torch.ones(math.prod(shape) + offset, dtype=dtype)[offset:].view(shape)

    space, real = space[-variant.ndim :], partial(make, dtype=dtype.to_real())
    x, y = make(batch, variant.channels, *space), make(batch, variant.ndim, variant.channels, *space)
    scalar, mask = real(batch), real(batch, variant.masks, *space) if variant.masks else None
    schedule = real(batch, 3, 5) if variant.learned else [1.0] * 4 * batch, model_of(variant)
    if variant.regularizer == "tgv":
        state = [x, y, y, make(batch, 3, *x.shape[1:])]
        return launch.tgv_iterations(state, x, mask, [scalar] * 2, [scalar] * 4, *schedule)
    weight = real(batch, variant.weights, *space) if variant.weights else scalar
    arguments = x, y, x, weight, scalar if variant.huber else None, mask, scalar, scalar, *schedule
    launch.tv_iterations(*arguments, None, None, False)
    if not dtype.is_complex:
        launch.tv_iterations(*arguments, scalar, scalar, True)
    return launch.tv_iterations_backward(x, y, *arguments)


# What denoising, training, deblurring, MRI and CT run, in 2-D and 3-D, in colour, and with the most channels.
SHIPPED = [
    (PLAIN._replace(learned=True), torch.float32),
    (PLAIN._replace(regularizer="tgv"), torch.float32),
    (PLAIN._replace(ndim=3), torch.float32),
    (PLAIN._replace(masks=1), torch.float32),
    (PLAIN._replace(masks=1, parts=2), torch.complex64),
    (PLAIN._replace(masks=1, ndim=3, spaced=True), torch.float32),
    (PLAIN._replace(masks=1, ndim=3, parts=2), torch.complex64),
    (PLAIN._replace(channels=3), torch.float32),
    (PLAIN._replace(channels=16, ndim=3, parts=2), torch.complex64),
]


# Each program is compiled for both GPUs, and the other variants take turns.
@pytest.mark.parametrize(
    ("variant", "dtype", "capability"),
    [(*each, capability) for each in SHIPPED[:2] for capability in CAPABILITIES[::-1]]
    + [(*each, capability) for each, capability in zip(SHIPPED[2:] + VARIANTS[1:3], itertools.cycle(CAPABILITIES))],
)
@pytest.mark.sampled(15)
def test_no_program_spills_or_fences(variant, dtype, capability):
    binaries = compile_clean(partial(launch_on_ones, variant, dtype), capability)
    assert not any(each.atomics for each in binaries)


@pytest.mark.parametrize(
    ("variant", "names"),
    [
        (SHIPPED[0][0], ["iterate", "finish_sums", "iterate", "iterate_backward"]),
        (SHIPPED[1][0], ["update_image", "update_field", "update_order", "update_order"]),
    ],
)
def test_other_sizes_and_alignments_compile_nothing_new(variant, names):
    with compiling(90) as binaries:
        for space, batch, offset in [((5, 6), 2, 0), ((1, 1), 1, 1), ((64, 160), 16, 0), ((131, 1), 3, 3)]:
            launch_on_ones(variant, torch.float32, space, batch, offset=offset)
    assert [each.name for each in binaries] == names


def break_program(name):
    """A context in which one Triton program gets the last column of its dual wrong, and which records all launches."""
    from torchpdhg.kernels.cuda import launch

    def launch_and_spoil(program, *arguments, original=launch.launch_program, **named):
        original(program, *arguments, **named)
        if program.__name__ == name:
            named["y_out"][..., -1].zero_()

    return mock.patch.object(launch, "launch_program", side_effect=launch_and_spoil)


@on_simulated_cuda
def test_a_kernel_that_fails_its_first_check_is_dropped_with_one_warning():
    noisy = torch.rand(8, 8)
    with mock.patch.object(trust, "_VERDICTS", {}), break_program("iterate"), pytest.warns(UserWarning) as caught:
        solutions = [pdhg.denoise(noisy.to("cuda"), 0.1, tol=0, max_iter=3) for _ in range(2)]
    assert ["torch runs instead" in str(each.message) for each in caught] == [True]
    assert [each.backend for each in solutions] == ["torch"] * 2
    torch.testing.assert_close(solutions[0].x.cpu(), pdhg.denoise(noisy, 0.1, tol=0, max_iter=3).x)


CALLS = {
    "denoise": lambda y: pdhg.denoise(y, 0.1, tol=0, max_iter=3, grad="unroll").x,
    "deblur": lambda y: pdhg.deblur(y, y.new_ones(3, 3) / 9, 0.01, tol=0, max_iter=2, grad="unroll").x,
    "network": lambda y: pdhg.nn.UnrolledPDHG(iterations=3).to(y.device)(y),
    "implicit": lambda y: pdhg.denoise(y, 0.02, tol=1e-6, grad="implicit").x,
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.sampled(4)
@on_simulated_cuda
def test_a_faulty_backward_pass_costs_only_the_gradient_its_kernel(name):
    def differentiate(y):
        return torch.autograd.grad(CALLS[name](y.requires_grad_()).square().sum(), y)[0].cpu()

    noisy = torch.rand(1, 1, 8, 8)
    with mock.patch.object(trust, "_VERDICTS", {}), break_program("iterate_backward") as launches:
        with torch.no_grad():
            CALLS[name](noisy.to("cuda"))
        compiled = {(call.kwargs["T"], call.kwargs["TAPE"]) for call in launches.call_args_list if "T" in call.kwargs}
        assert [tape for _, tape in compiled] == [0], compiled
        with pytest.warns(UserWarning, match="torch runs instead") as caught:
            grad = differentiate(noisy.to("cuda"))
        assert len(caught) == 1
        launches.reset_mock()
        with torch.no_grad():
            CALLS[name](noisy.to("cuda"))
        assert launches.called
    torch.testing.assert_close(grad, differentiate(noisy), rtol=1e-3, atol=1e-3)
