"""The Triton kernels of CT, in the interpreter on a simulated GPU and through the compiler."""

import math
import re
from unittest import mock

import pytest
import torch

from benchmarks.simulated_cuda import simulate
from tests.support.simulated import on_simulated_cuda
from tests.support.triton_compiler import CAPABILITIES, compile_clean
from torchpdhg.core.devices import skip_device_checks
from torchpdhg.ct.back_projection import back_project, filtered_back_projection
from torchpdhg.kernels import filtered_views, first_use
from torchpdhg.operators import ConeBeam, Radon

# Uneven and unordered, with the axes and a diagonal, on which rays change from rows to columns.
ANGLES = [0.0, math.pi / 4, 5.1, math.pi / 2, -2.4, 0.3]
FANS = {
    "source inside the corners": {"size": 9, "source_distance": 4.6, "detectors": 13, "detector_pixel": 2.0},
    "parallel": {"size": 9},
    "fine": {"size": 5, "detector_pixel": 0.23, "centre": 3.3},
    "coarse": {"size": 10, "detector_pixel": 3.7, "pixel": 1.3},
    "one pixel": {"size": 1, "detectors": 4},
    "one detector": {"size": 6, "detectors": 1, "source_distance": 9.0},
    "nearly half a turn wide": {"size": 4, "source_distance": 2.01, "detectors": 33},
    "offset fan": {"size": 9, "source_distance": 9, "detector_distance": 5, "centre": -1.0, "pixel": 0.7},
}
CONES = {
    "near": {"shape": (18, 3, 9), "detector_shape": (9, 12), "source_distance": 6.1, "detector_pixel": (4.0, 2.5)},
    "tilted": {"shape": (3, 4, 5), "detector_shape": (4, 5), "tilt": (0.3, -0.1, 0.2)},
    "fine rows": {"shape": (3, 5, 2), "detector_shape": (13, 15), "detector_pixel": (0.4, 0.6)},
    "coarse rows": {"shape": (9, 5, 9), "detector_shape": (3, 4), "detector_pixel": 4.3, "pixel": 0.8},
    "offsets": {"shape": (4, 6, 3), "detector_shape": (9, 7), "centre": 1.2, "centre_row": -2.5, "centre_slice": -1.4},
    "one slice and row": {"shape": (1, 1, 5), "detector_shape": (1, 6), "centre_row": 0.3},
}


def build(name, angles=ANGLES):
    angles = torch.tensor(angles, dtype=torch.float64)
    if name in FANS:
        return Radon(angles, **FANS[name])
    return ConeBeam(angles, **{"source_distance": 12.0, "detector_distance": 5.0} | CONES[name])


def draw(A, count=2, dtype=torch.float64):
    return [0.5 + torch.rand(count, *shape, dtype=dtype) for shape in A._get_shapes()]


def require_near(found, wanted, bound=1e-11):
    error = float((found.detach().cpu() - wanted).abs().max() / wanted.abs().max())
    assert error < bound, error


@pytest.mark.parametrize("name", [*FANS, *CONES])
@pytest.mark.parametrize(("dtype", "bound"), [(torch.float64, 1e-11), (torch.float32, 1e-5)])
@pytest.mark.sampled(5)
@on_simulated_cuda
def test_triton_gives_the_dense_matrix_and_its_transpose(name, dtype, bound):
    """All values are positive, so that a ray that is missed cannot be hidden by another."""
    A = build(name)
    (x, y), shape = draw(A, 1 + (name in FANS), dtype), A._get_shapes()[0]
    matrix = A(torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)).flatten(1)
    A = A.to("cuda")
    require_near(A(x.to("cuda")).flatten(1), x.flatten(1).double() @ matrix, bound)
    require_near(A.H(y.to("cuda")).flatten(1), y.flatten(1).double() @ matrix.T, bound)
    kernel = "rays" if name in FANS else "cones"
    assert all(first_use.is_trusted((kernel, way), x.to("cuda"), None) for way in (0, 1))


@pytest.mark.parametrize("name", ["offset fan", "tilted"])
@on_simulated_cuda
def test_warm_calls_make_one_launch_and_few_operations(name):
    A = build(name, ANGLES[1:3]).to("cuda")
    x, y = (part.to("cuda") for part in draw(A, 1))
    for call, value in [(A, x), (A.adjoint, y)]:
        call(value)
        with simulate() as counts:
            skip_device_checks(call)(value)
        assert (counts.programs, counts.uploads, counts.waits) == (1, 0, 0), counts
        assert counts.operations <= (4 if name == "tilted" else 1), counts


@on_simulated_cuda
def test_a_change_of_the_angles_that_leaves_no_trace_is_followed():
    A, x = Radon(torch.tensor([0.2], device="cuda"), 4), torch.rand(4, 4)
    A(x.to("cuda"))
    A.angles.data += 1
    torch.testing.assert_close(A(x.to("cuda")).cpu(), Radon([1.2], 4)(x))


@on_simulated_cuda
def test_many_lines_and_many_views_take_several_steps():
    wide, many = Radon([0.2, 1.4], 70, detectors=9, detector_pixel=9.0), Radon(torch.arange(37) / 6, 3)
    x, y = draw(wide, 1)[0], draw(many, 1)[1]
    wanted = wide(x), many.H(y)
    require_near(wide.to("cuda")(x.to("cuda")), wanted[0])
    require_near(many.to("cuda").H(y.to("cuda")), wanted[1])


@pytest.mark.parametrize("name", ["offset fan", "tilted"])
@pytest.mark.sampled(2)
@on_simulated_cuda
def test_a_graph_follows_the_angles_and_leaves_no_table_behind(name):
    A, B, graph = build(name, ANGLES[1:3]), build(name, ANGLES[1:3]).to("cuda"), torch.cuda.CUDAGraph()
    y = draw(A, 1)[1]
    on_device = y.to("cuda")
    B.H(on_device)
    A.angles.add_(0.3), B.angles.add_(0.3)
    graph.capture_begin()
    captured = B.H(on_device)
    graph.capture_end()
    require_near(B.H(on_device), A.H(y))
    A.angles.add_(0.3), B.angles.add_(0.3)
    graph.replay()
    require_near(captured, A.H(y))


@on_simulated_cuda
def test_a_warm_filtered_back_projection_of_slices_with_two_axes_uploads_nothing():
    angles, disc = torch.arange(8) * math.pi / 4, torch.nn.functional.pad(torch.ones(3, 3), [2, 3] * 2)
    y = torch.stack([Radon(angles, 8, detectors=12, centre=centre)(disc) for centre in (4.5, 6.0)])
    wanted, y, angles = filtered_back_projection(y, angles=angles, size=4), y.to("cuda"), angles.to("cuda")
    for _ in range(2):
        with simulate() as counts:
            found = filtered_back_projection(y, angles=angles, size=4)
    assert (counts.programs, counts.uploads) == (2, 0), counts
    require_near(found, wanted, 1e-5)


@on_simulated_cuda
def test_kept_tables_follow_changes_of_the_geometry():
    A, B = (Radon(torch.tensor([0.3, 2.0]).double(), 4) for _ in range(2))
    B, y = B.to("cuda"), draw(A, 1)[1]

    def change_unseen(own):
        with torch.inference_mode():
            own.angles = own.angles + 1
            own.H(y.to(own.angles.device))
            own.angles.add_(1)

    changes = [lambda own: None, lambda own: own.angles.add_(0.4), lambda own: setattr(own, "centre", 0.7)]
    for change in [*changes, lambda own: setattr(own, "angles", own.angles.flip(0)), change_unseen]:
        change(A), change(B)
        require_near(B.H(y.to("cuda")), A.H(y))


@on_simulated_cuda
def test_subsets_of_views_add_up_to_the_whole_and_share_the_detector():
    A = build("tilted")
    x, y = draw(A, 1)
    wanted, y = A.H(y), y.to("cuda")
    parts = A.to("cuda").specialised_for(x.to("cuda")).split_measurements(y)
    with mock.patch.object(ConeBeam, "_list_taps", autospec=True, side_effect=ConeBeam._list_taps) as listed:
        require_near(sum(part.H(y[index]) for part, index in parts), wanted)
    assert (len(parts), listed.call_count) == (2, 1), listed.call_count


@on_simulated_cuda
def test_gradients_of_both_orders_and_of_the_angles_equal_the_cpus():
    def differentiate(device, learned):
        A = build("tilted", ANGLES[1:3]).to(device)
        own = x.to(device).clone().requires_grad_()
        target = A.angles.requires_grad_() if learned else own
        (first,) = torch.autograd.grad(A(own).pow(3).sum(), own, create_graph=True)
        return first.detach(), torch.autograd.grad(first.square().sum(), target)[0]

    x = draw(build("tilted"), 1)[0]
    for learned in (False, True):
        for found, wanted in zip(differentiate("cuda", learned), differentiate("cpu", learned), strict=True):
            # A gradient in the angles is a difference of projections, which leaves float64 seven digits.
            require_near(found, wanted, 1e-7 if learned else 1e-9)


@on_simulated_cuda
def test_a_subclass_with_its_own_detector_keeps_an_exact_adjoint():
    class Curved(Radon):
        def offsets(self):
            return super().offsets() ** 3 / 20

    A = Curved(torch.tensor(ANGLES).double(), 9)
    wanted = A.H(y := draw(A)[1])
    require_near(A.to("cuda").H(y.to("cuda")), wanted)


@pytest.mark.parametrize("name", ["source inside the corners", "near", "parallel", "offsets", "one slice and row"])
@pytest.mark.sampled(2)
@on_simulated_cuda
def test_filtered_back_projection_equals_the_cpus(name):
    A = build(name)
    wanted = back_project(A, y := draw(A)[1])
    A, y = A.to("cuda"), y.to("cuda")
    with mock.patch.object(filtered_views, "_sum_in_torch", wraps=filtered_views._sum_in_torch) as in_torch:
        back_project(A, y[:1])
        in_torch.reset_mock()
        require_near(back_project(A, y), wanted, 1e-9)
    assert not in_torch.called
    assert back_project(A, y.requires_grad_()).requires_grad


@on_simulated_cuda
def test_a_projector_that_fails_its_first_check_gives_way_to_torch():
    from torchpdhg.kernels.cuda import footprints

    A = build("parallel")
    wanted = A.H(y := draw(A)[1])
    with (
        mock.patch.object(first_use, "_VERDICTS", {}),
        mock.patch.object(footprints, "REACH", type(footprints.REACH)(0.8)),
        pytest.warns(UserWarning, match="torch runs instead"),
    ):
        require_near(A.to("cuda").H(y.to("cuda")), wanted)


def launch_all(dtype, batch, count, rows, columns, depth, height, width, offset=0):
    from torchpdhg.kernels.cuda import cones, filtered_views, rays

    def make(*shape):
        return torch.empty(math.prod(shape) + offset, dtype=dtype)[offset:].view(shape)

    flat, table, views = make(count * columns, 4), make(count * columns, 8), make(count, 9)
    volumes, sums = make(batch, depth, height, width), make(batch, count, rows, columns)
    rays.project(make(batch, width, width), flat)
    rays.back_project(make(batch, count * columns), flat, (width, width), views)
    cones.project(volumes, table, sums.shape[1:])
    cones.back_project(sums, table, volumes.shape[1:], views)
    filtered_views.sum_views(sums[:, :, 0], views, (width, width))
    filtered_views.sum_views(sums, views, volumes.shape[1:])


@pytest.mark.parametrize("capability", CAPABILITIES)
@pytest.mark.parametrize("dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)])
def test_six_programs_serve_every_size_with_no_spill_fence_or_atomic(dtype, capability):
    def launch():
        for sizes in [(1,) * 7, (16,) * 7, (3, 5, 7, 9, 11, 13, 17, 1)]:
            launch_all(dtype, *sizes)

    binaries = compile_clean(launch, capability)
    assert [each.atomics for each in binaries] == [0] * 6
    # Shared memory there would mean that values move between threads in the inner loops.
    assert not any(each.shared for each in binaries if "cones" in each.name)
    # The hint of `point_at` would make a vector access wrong.
    vectors = r"(LDG|STG)\S*\.(64|128)" if dtype == torch.float32 else r"(LDG|STG)\S*\.128"
    assert not any(re.search(vectors, each.assembly) for each in binaries)
