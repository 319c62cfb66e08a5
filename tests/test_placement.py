"""Arrays, lists and SciPy matrices beside CUDA data, on the simulated device."""

import copy
import math
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import torchpdhg as pdhg
from benchmarks.simulated_cuda import simulate
from tests.support.simulated import on_simulated_cuda
from torchpdhg import ct, mri, nn
from torchpdhg import functions as F
from torchpdhg import operators as O
from torchpdhg.core import tree
from torchpdhg.core.module import list_tensors

N = 12
SHORT = {"tol": 0, "max_iter": 2, "backend": "torch"}
CONE = {"source_distance": 40.0, "detector_distance": 4.0, "shape": (4, 4, 4)}


def make_inputs(convert=np.asarray):
    """The data as tensors on the device, and all else as arrays or lists."""
    random = np.random.default_rng(0)

    def draw(*shape):
        return random.uniform(0.5, 1, shape).astype(np.float32)

    data = {"y": draw(2, 1, N, N), "x": draw(2, 5), "b": draw(2, 4), "sinogram": draw(6, N), "views": draw(6, 4, 6)}
    data |= {"kspace": draw(2, N, N) + 1j, "series": draw(3, 2, N, N) + 1j, "spokes": draw(2, 8, 2 * N) + 1j}
    others = {"map": draw(N, N), "kernel": draw(3, 3) / 7, "pair": draw(2) / 9, "row": draw(5), "matrix": draw(4, 5)}
    others |= {"mask": draw(N, N) > 0.6, "maps": draw(2, N, N) + 0.5j, "angles": np.arange(6) * math.pi / 6}
    others |= {"trajectory": mri.radial_trajectory((N, N), 8, 2 * N).numpy(), "density": draw(8, 2 * N)}
    others |= {"flat": 2 + draw(N), "noise": draw(2, 30) + 1j * draw(2, 30), "start": draw(2, 5)}
    return SimpleNamespace(
        **{name: torch.from_numpy(value).to("cuda") for name, value in data.items()},
        **{name: convert(value) for name, value in others.items()},
        sparse=sparse.csr_array(others["matrix"]),
        dense=others["matrix"],
    )


def solve(f, g, K, x0, **options):
    return pdhg.solve(f, g, K, x0, **SHORT | options)


def radial(v):
    return {"trajectory": v.trajectory, "shape": (N, N)}


def unrolled(v):
    return nn.LearnedPrimalDual(1, width=2, depth=2).to("cuda")


CALLS = {
    "weight map": lambda v: pdhg.denoise(v.y, v.map, bounds=(v.map, None), **SHORT),
    "weights": lambda v: pdhg.denoise(v.y, v.pair, bounds=[0, v.map], **SHORT),
    "noise": lambda v: pdhg.denoise(v.y, noise=v.pair, **SHORT),
    "huber": lambda v: pdhg.denoise(v.y, 0.1, regularizer="huber", delta=v.pair, spacing=[1, 2], **SHORT),
    "own terms": lambda v: pdhg.denoise(
        v.y, 0.1, regularizer=(F.L1(v.map), O.Convolution(v.kernel)), fidelity=F.SquaredL2(0.0, v.map), **SHORT
    ),
    "image": lambda v: pdhg.denoise(v.map, v.y[0, 0], **SHORT),
    "inpaint": lambda v: pdhg.inpaint(v.y, v.mask, 0.1, **SHORT),
    "deblur": lambda v: pdhg.deblur(v.y, v.kernel, v.pair, fidelity="kl", background=v.map, **SHORT),
    "reconstruct": lambda v: pdhg.reconstruct(O.Mask(v.mask) @ O.Convolution(v.kernel), v.y, v.map, **SHORT),
    "reconstruct sparse": lambda v: pdhg.reconstruct(v.sparse, v.b, 0.1, ndim=1, **SHORT),
    "reconstruct dense": lambda v: pdhg.reconstruct(v.dense, v.b, 0.1, ndim=1, **SHORT),
    "lasso": lambda v: pdhg.lasso(v.matrix, v.b, v.row, bounds=(None, v.row), intercept=True, **SHORT),
    "lasso targets": lambda v: pdhg.lasso(v.x, v.pair, 0.01, **SHORT),
    "fused lasso": lambda v: pdhg.fused_lasso(v.sparse, v.b, v.pair, v.pair, **SHORT),
    "start": lambda v: solve(F.SquaredL2(v.x), F.L1(), O.Matrix(v.matrix), v.start),
    "steps": lambda v: solve(F.SquaredL2(v.start), F.L1(), v.sparse, v.x, tau=v.pair, sigma=v.pair),
    "stack": lambda v: solve(
        F.Box(None, v.row), (F.L1(v.pair), F.KL(v.row)), [v.dense, None], v.x, smooth=F.Linear(v.row)
    ),
    "scipy operator": lambda v: solve(F.SquaredL2(v.start), F.L1(), aslinearoperator(v.sparse), v.x),
    "custom": lambda v: solve(F.SquaredL2(v.start), F.L1(), O.Custom(O.Matrix(v.matrix), like=v.x), v.x),
    "mri": lambda v: pdhg.reconstruct_mri(v.kspace, v.map, mask=v.mask, maps=v.maps, **SHORT),
    "radial": lambda v: pdhg.reconstruct_mri(v.spokes, 0.1, maps=v.maps, **radial(v), **SHORT),
    "series": lambda v: pdhg.reconstruct_dynamic_mri(
        v.series, v.map, time_weight=v.map, mask=v.mask, maps=v.maps, **SHORT
    ),
    "maps": lambda v: pdhg.estimate_maps(v.spokes, **radial(v)).abs(),
    "prewhiten": lambda v: mri.prewhiten(v.kspace, v.noise),
    "bin": lambda v: mri.bin_frames(v.spokes, v.trajectory, 4),
    "delays": lambda v: mri.correct_delays(v.spokes, v.trajectory),
    "delay": lambda v: mri.estimate_delays(v.spokes, v.trajectory).to("cuda"),
    "field": lambda v: v.x * mri.field_of_view_needed(v.spokes, v.trajectory),
    "ct": lambda v: pdhg.reconstruct_ct(v.sinogram, v.map, angles=v.angles, flat=v.flat, centre=5.5, **SHORT),
    "cone": lambda v: pdhg.reconstruct_cone_beam(v.views[:2], 0.1, angles=v.angles[:2], centre=2.5, **CONE, **SHORT),
    "fbp": lambda v: ct.filtered_back_projection(v.sinogram, angles=v.angles, centre=5.5),
    "fdk": lambda v: ct.fdk(v.views, angles=np.arange(6) * math.pi / 3, centre=2.5, **CONE),
    "centre": lambda v: v.x * ct.find_centre(v.sinogram, angles=v.angles),
    "tv layer": lambda v: (nn.TVLayer(v.map, **SHORT)(v.y), nn.TVLayer(**SHORT)(v.y, v.map)),
    "solver layer": lambda v: nn.SolverLayer(F.L1(), weight=v.row, **SHORT)(v.b, v.sparse),
    "unrolled": lambda v: nn.UnrolledPDHG(iterations=2).to("cuda")(v.y, O.Diagonal(v.map)),
    "denoiser": lambda v: nn.Denoiser(unrolled(v))(v.y, v.pair),
    "deblurrer": lambda v: nn.Deblurrer(unrolled(v))(v.y, v.kernel),
    "reconstructor": lambda v: nn.Reconstructor(unrolled(v))(v.y, O.Mask(v.mask)),
    "mri network": lambda v: pdhg.load("mri-lpd").to("cuda")(v.kspace, v.mask, v.maps),
    "regularizer": lambda v: nn.LearnedRegularizer(4, 3, 4, 1).to("cuda")(v.y, O.Mask(v.mask), v.pair),
}
OPERATORS = {
    "Convolution": lambda v: (O.Convolution(v.kernel), v.y),
    "Diagonal": lambda v: (2 * O.Diagonal(v.map) + O.Mask(v.mask).H, v.y),
    "Matrix": lambda v: (O.Stack(O.Matrix(v.matrix), O.Matrix(v.sparse)), v.x),
    "Sense": lambda v: (O.Sense(v.maps, v.mask), v.y + 0j),
    "Sense, mixed": lambda v: (O.Sense(v.kspace, v.mask), v.y + 0j),
    "NUFFT": lambda v: (O.NUFFT(v.trajectory, (N, N), weights=v.density, tolerance=1e-2) @ O.Coils(v.maps), v.y + 0j),
    "Radon": lambda v: (O.Radon(v.angles, N), v.y),
    "ConeBeam": lambda v: (O.ConeBeam(v.angles, detector_shape=(4, 6), **CONE), v.y[..., :4, :4].expand(2, 4, 4, 4)),
}
FUNCTIONS = {
    "norms": lambda v: [F.L1(v.row), F.L2(v.pair), F.Huber(v.row, v.row), F.Linf(v.pair), F.TotalVariation(v.pair, 1)],
    "fits": lambda v: [F.SquaredL2(v.start, v.row), F.LeastSquares(O.Matrix(v.matrix), v.b, v.pair), F.Linear(v.row)],
    "losses": lambda v: [F.KL(v.row), F.Hinge([1, -1, 1, 1, -1], v.row), F.Pinball(0.3, v.row)],
    "sets": lambda v: [F.Box(v.row, v.x + 1), F.HalfSpace(v.row, v.pair), F.Point(v.row), F.Simplex(v.pair)],
    "balls": lambda v: [F.L1Ball(v.pair), F.L2Ball(v.pair), F.Bounded(F.L1(), v.row)],
    "calculus": lambda v: [F.L1().translated(v.row) * v.pair, F.Conjugate(F.L1(v.row))],
}


def as_list(array):
    return array.tolist()


def compare(run, convert):
    """Require the same answers from arrays or lists as from tensors that are on the device already."""
    answers = []
    for way in (lambda array: torch.from_numpy(np.array(convert(array))).to("cuda"), convert):
        torch.manual_seed(0)
        # The data are random, and the checks of a scan say so.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            result = run(make_inputs(way))
        answers.append(tree.leaves(result.x if isinstance(result, pdhg.Solution) else result))
    for expected, found in zip(*answers, strict=True):
        assert found.is_cuda
        torch.testing.assert_close(found.cpu(), expected.cpu(), equal_nan=True)


def mark_slow(names):
    """Leave the cases that take seconds, mostly in Triton's interpreter, out of the main set."""
    slow = ("ct", "cone", "fdk", "maps", "radial", "unrolled", "regularizer", "Radon", "ConeBeam", "norms")
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", mark_slow(CALLS))
@on_simulated_cuda
def test_a_call_moves_arrays_to_its_data(name):
    compare(CALLS[name], np.asarray)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", ["weights", "inpaint", "deblur", "lasso", "start", "steps", "mri", "fbp", "denoiser"])
@on_simulated_cuda
def test_a_call_moves_lists_to_its_data(name):
    compare(CALLS[name], as_list)


@pytest.mark.parametrize("name", mark_slow(OPERATORS))
@on_simulated_cuda
def test_an_operator_built_from_arrays_takes_cuda_data(name):
    def run(v):
        A, x = OPERATORS[name](v)
        return A(x), A.H(A(x)), A.specialised_for(x).normal(x)

    compare(run, as_list)


@pytest.mark.parametrize("name", mark_slow(FUNCTIONS))
@on_simulated_cuda
def test_a_function_built_from_arrays_takes_cuda_data(name):
    compare(lambda v: tuple((f(v.x), f.prox(v.x, 0.5), f.conjugate(v.x)) for f in FUNCTIONS[name](v)), np.asarray)


@on_simulated_cuda
def test_the_callers_objects_stay_on_the_cpu_and_later_edits_count():
    v = make_inputs()
    A, f = O.Convolution(v.kernel) @ O.Diagonal(v.map), F.SquaredL2(v.map)
    held, before = [*list_tensors(A), *list_tensors(f)], A(v.y)
    solve(f, F.L1(), A, v.y)
    assert all(old is new and not new.is_cuda for old, new in zip(held, [*list_tensors(A), *list_tensors(f)]))
    v.map *= 2
    for each in (A, copy.deepcopy(A).double(), pickle.loads(pickle.dumps(A))):
        torch.testing.assert_close(each(v.y).cpu(), 2 * before.cpu())


@on_simulated_cuda
def test_a_cpu_tensor_beside_cuda_data_is_an_error():
    v = make_inputs(torch.from_numpy)
    for name in ("weight map", "inpaint", "deblur", "lasso", "stack", "radial", "ct"):
        with pytest.raises(ValueError, match=r"is on cpu but .* is on cuda:0"):
            CALLS[name](v)


WARM = {
    "wavelet": lambda v: pdhg.denoise(v.y, 0.1, regularizer="wavelet", **SHORT),
    "Wavelet": lambda v: O.Wavelet()(v.y),
    "tgv": lambda v: pdhg.denoise(v.y, 0.1, regularizer="tgv", **SHORT),
    "inpaint": lambda v: pdhg.inpaint(v.y, v.mask, 0.1, **SHORT),
    "lasso": lambda v: pdhg.lasso(v.matrix, v.b, 0.5, tol=1e-2),
    "radial": lambda v: pdhg.reconstruct_mri(v.spokes, **radial(v), **SHORT),
    "series": lambda v: pdhg.reconstruct_dynamic_mri(v.series, maps=v.maps, regularizer="llr", **SHORT),
    "network": lambda v: nn.Denoiser(v.network)(v.y),
    "plug and play": lambda v: pdhg.PlugAndPlay("denoise-lpd")._denoise(v.y, v.pair),
}


@pytest.mark.parametrize("name", mark_slow(WARM))
@on_simulated_cuda
def test_a_warm_call_uploads_nothing(name):
    v = make_inputs(lambda array: torch.from_numpy(array).to("cuda"))
    v.network = unrolled(v)
    for _ in range(2):
        with simulate() as counts:
            WARM[name](v)
    assert counts.operations > 0 == counts.uploads, counts


@on_simulated_cuda
def test_a_shipped_prior_stays_on_the_cpu_and_its_changed_weights_count():
    y, prior = make_inputs().y, pdhg.PlugAndPlay("denoise-lpd")

    def run(y, prior):
        return pdhg.denoise(y, noise=0.1, regularizer=prior).x.cpu()

    before = run(y, prior)
    assert not any(weight.is_cuda for weight in prior.parameters())
    for weight in prior.parameters():
        weight.data.mul_(0.9)
    expected = run(y.cpu(), prior)
    assert (expected - before).abs().max() > 1e-2
    torch.testing.assert_close(run(y, prior), expected, rtol=0, atol=1e-4)
    torch.testing.assert_close(run(y, pdhg.PlugAndPlay("denoise-lpd")), before)
