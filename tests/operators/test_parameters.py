"""Every tensor of every operator as a parameter, through the solver, the networks and the direct methods."""

import copy
import inspect
import itertools
import math
import warnings
from functools import cache, partial

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.derivatives import check_gradients
from tests.support.references import COMPLEX, REAL, blocks
from tests.support.simulated import on_simulated_cuda
from torchpdhg import operators as op
from torchpdhg.ct import fdk, filtered_back_projection
from torchpdhg.functions import Huber, LeastSquares, SquaredL2
from torchpdhg.functions.singular_values import threshold_singular_values
from torchpdhg.mri import density_compensation, estimate_maps, radial_trajectory, simulate_coils

GENERATOR = torch.Generator().manual_seed(0)


def draw(*shape, dtype=REAL):
    return torch.randn(shape, dtype=dtype, generator=GENERATOR)


def between(low, high, *shape):
    return low + (high - low) * torch.rand(shape, dtype=REAL, generator=GENERATOR)


def as_tensors(**values):
    return {name: torch.as_tensor(value, dtype=REAL) for name, value in values.items()}


SIDE = 12
GRID = SIDE, SIDE
IMAGE = blocks(*GRID, noise=0)[None, None] + 0.05 * draw(2, 1, *GRID)
VOLUME = torch.nn.functional.pad(between(0.5, 1, 1, 1, 4, 4, 4), [2, 2, 2, 2, 1, 1])
MAPS, LINES, KERNEL = simulate_coils(GRID, 3).to(COMPLEX), between(0.3, 0.9, 1, SIDE), between(0.1, 1, 5, 4) / 10
POINTS = radial_trajectory(GRID, 7, 16, golden=True).double() + 0.05 * draw(7, 16, 2)
HALF_TURN, TURN = torch.arange(10).double() * math.pi / 10, torch.arange(9).double() * 0.698 + 0.05 * draw(9)
PARALLEL = as_tensors(angles=HALF_TURN + 0.02 * draw(10), centre=7.3, pixel=1.1, detector_pixel=1.2)
# In the first view, and in the one square to it, these rays meet the middles of the pixels, where the slope jumps.
REGULAR = as_tensors(angles=HALF_TURN, centre=7.5, pixel=1, detector_pixel=1)
FAN = as_tensors(angles=TURN, centre=7.2, pixel=0.9, detector_pixel=1.3, source_distance=30, detector_distance=9)
CONE = FAN | as_tensors(
    centre=5.2, centre_row=3.4, centre_slice=2.3, detector_pixel=[1.1, 1.3], tilt=[0.05, -0.1, 0.08]
)
CONE_BEAM = partial(op.ConeBeam, shape=VOLUME.shape[2:], detector_shape=(8, 11))


def build_filter_bank(weight):
    bank = op.FilterBank(3, 3)
    del bank.weight
    bank.weight = weight
    return bank


def build_sparse(matrix):
    return op.Matrix(matrix.to_sparse())


# How each operator is built from its tensors, those tensors, and an input. The name starts with that of the class.
CASES = {
    "Coils": (op.Coils, {"maps": MAPS}, IMAGE.to(COMPLEX)),
    "ConeBeam": (CONE_BEAM, CONE, VOLUME),
    "Convolution": (op.Convolution, {"kernel": KERNEL}, IMAGE),
    "Convolution, mirrored": (partial(op.Convolution, padding="reflect"), {"kernel": KERNEL[:3, :3] * 2}, IMAGE),
    "Custom": (lambda gain: op.Custom(lambda x: (gain * x).cumsum(-1) / 4, like=IMAGE), {"gain": LINES}, IMAGE),
    "Diagonal": (op.Diagonal, {"diagonal": between(0.5, 1, *GRID) + 0.2j * draw(*GRID)}, IMAGE.to(COMPLEX)),
    "FilterBank": (build_filter_bank, {"weight": draw(3, 1, 3, 3) / 4}, IMAGE),
    "Mask": (op.Mask, {"mask": between(0.3, 0.9, *GRID)}, IMAGE),
    "Matrix": (op.Matrix, {"matrix": draw(14, SIDE) / 4}, IMAGE),
    "Matrix, sparse": (build_sparse, {"matrix": draw(14, SIDE) / 4}, IMAGE),
    "NUFFT": (partial(op.NUFFT, shape=GRID), {"trajectory": POINTS, "weights": between(0.2, 1, 16)}, IMAGE.to(COMPLEX)),
    "Radon": (partial(op.Radon, size=SIDE, detectors=16), PARALLEL, IMAGE),
    "Radon, fan": (partial(op.Radon, size=SIDE, detectors=16), FAN, IMAGE),
    "Sense": (op.Sense, {"maps": MAPS, "mask": LINES}, IMAGE.to(COMPLEX)),
    "arithmetic": (
        lambda factor, kernel, mask: op.Convolution(kernel).H @ op.Mask(mask) + op.Identity() * factor,
        as_tensors(factor=0.3, kernel=KERNEL, mask=LINES),
        IMAGE,
    ),
}
# These hold no tensor, or only those of the operators inside them.
WITHOUT_TENSORS = """Block Crop Downsample FFT Foreign Gradient Identity LinearOperator Reshape SecondDifference Stack
    StationaryWavelet SymmetrisedGradient Wavelet""".split()  # noqa: SIM905

SMOOTH = {"regularizer": "huber", "delta": 0.1}
UNROLLED, LEARNED = {"tol": 0, "max_iter": 4}, {"regularizer": "learned"}


def converge(call, *arguments, **options):
    """Run a solve to a tolerance, which must be far tighter for a difference than for an implicit gradient."""
    return call(*arguments, **options, tol=1e-8 if torch.is_grad_enabled() else 1e-13)


def solve(A, y, x, **options):
    return pdhg.solve(LeastSquares(A, y), Huber(0.1, 0.1), op.Gradient(), x, smooth=SquaredL2(x, 0.1), **options).x


def solve_with_blocks(A, y, x, **options):
    K = op.Stack(A, op.Block([[op.Gradient()]]))
    return pdhg.solve(SquaredL2(x), (SquaredL2(y), Huber(0.1, 0.1)), K, x, **options).x


def reconstruct(A, y, x, weight=0.1, **options):
    return pdhg.reconstruct(A, y, weight, **{"ndim": x.ndim - 2} | options).x


def unroll(A, y, x, **options):
    return pdhg.nn.UnrolledPDHG(ndim=x.ndim - 2, iterations=3, **options).double()(y, A)


def build_disturbed(build):
    """Build a network with the same random weights each time, of which none is zero."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = build().double()
        for parameter in network.parameters():
            parameter.data += 0.05 * torch.randn_like(parameter)
    return network


def run_primal_dual(A, y, x, **options):
    options |= {"width": 4, "ndim": x.ndim - 2, "complex_valued": x.is_complex()}
    return build_disturbed(lambda: pdhg.nn.LearnedPrimalDual(2, **options))(y, A)


ROUTES = {
    "products": lambda A, y, x: (A(x), A.H(y), A.normal(x), A.specialised_for(x).normal(x)),
    "solve, unrolled": partial(solve_with_blocks, **UNROLLED),
    "solve, implicit": partial(converge, solve_with_blocks),
    "solve, checkpointed": partial(solve_with_blocks, grad="checkpoint", **UNROLLED),
    "solve, least squares": partial(solve, tol=0, max_iter=2),
    "reconstruct, unrolled": partial(reconstruct, **UNROLLED),
    "reconstruct, implicit": partial(converge, reconstruct, weight=0.3, **SMOOTH),
    "reconstruct, default weight": partial(reconstruct, weight=None, **UNROLLED),
    "reconstruct, learned": partial(converge, reconstruct, weight=None, **LEARNED),
    "reconstruct, stochastic": partial(reconstruct, method="spdhg", **UNROLLED),
    "Reconstructor": lambda A, y, x: pdhg.nn.Reconstructor(
        pdhg.nn.UnrolledPDHG(ndim=x.ndim - 2, iterations=2)
    ).double()(y, A),
    "SolverLayer": lambda A, y, x: pdhg.nn.SolverLayer(Huber(0.1), op.Gradient(), iterations=5)(y, A),
    "UnrolledPDHG": unroll,
    "LearnedPrimalDual": lambda A, y, x: run_primal_dual(A, y, x, data_steps=0 if y.ndim == x.ndim else 1),
    "LearnedPrimalDual, data steps": partial(run_primal_dual, data_steps=2, data_method="chebyshev"),
}


@cache
def measure(name):
    build, tensors, x = CASES[name]
    y = build(**tensors)(x)
    return y + 0.02 * y.std() * torch.randn(y.shape, dtype=y.dtype, generator=torch.Generator().manual_seed(1))


def test_every_operator_and_every_tensor_is_walked():
    classes = {name for name in op.__all__ if inspect.isclass(getattr(op, name))} - {"Traits", "Nonlinear"}
    assert classes == {name.split(",")[0] for name in CASES} - {"arithmetic"} | set(WITHOUT_TENSORS)
    for name, tensors in [("Radon", FAN), ("ConeBeam", CONE)]:
        counts = {"size", "detectors", "shape", "detector_shape"}
        assert set(inspect.signature(getattr(op, name)).parameters) - counts == set(tensors)


# Their inner solves take too long for a test, and their neighbours run the same code.
TOO_LONG = [("ConeBeam", "solve, least squares"), ("ConeBeam", "reconstruct, learned"), ("ct, fan", "learned")]
TOO_LONG += [("deblur, free border", "default weight, implicit"), ("ct, axis found", "learned")]
TOO_LONG += [("ct, axis found", "implicit"), ("Convolution, mirrored", "reconstruct, learned")]


def pair_up(names, others):
    return [pair for pair in itertools.product(names, others) if pair not in TOO_LONG]


@pytest.mark.sampled(3)
@pytest.mark.parametrize(("name", "route"), pair_up(CASES, ROUTES))
def test_gradients_are_those_of_finite_differences(name, route):
    build, tensors, x = CASES[name]
    check_gradients(lambda y, **own: ROUTES[route](build(**own), y, x), tensors | {"y": measure(name)})


@cache
def load(name):
    return pdhg.load(name).double().requires_grad_(False)


KSPACE = op.FFT()(MAPS * IMAGE) + 0.03 * draw(2, 3, *GRID, dtype=COMPLEX)
SAMPLES = op.NUFFT(POINTS, GRID)(MAPS * IMAGE) + 0.03 * draw(2, 3, 7, 16, dtype=COMPLEX)
CARTESIAN, RADIAL = (
    {"kspace": KSPACE, "mask": LINES, "maps": MAPS},
    {"kspace": SAMPLES, "trajectory": POINTS, "maps": MAPS},
)
BLURRED = {"y": measure("Convolution"), "kernel": KERNEL}
SLICES = {name: {"sinogram": measure(name)[:, 0]} | CASES[name][1] for name in ("Radon", "Radon, fan")}
PROJECTIONS = {"projections": measure("ConeBeam")[0, 0]} | CONE


def leave_out(tensors, *names):
    return {name: value for name, value in tensors.items() if name not in names}


PROBLEMS = {
    "deblur": (pdhg.deblur, BLURRED),
    "deblur, free border": (partial(pdhg.deblur, padding="free"), BLURRED),
    "deblur, counts": (partial(pdhg.deblur, fidelity="kl"), BLURRED | {"y": 20 * BLURRED["y"].abs()}),
    "inpaint": (pdhg.inpaint, {"y": IMAGE, "mask": CASES["Mask"][1]["mask"]}),
    "mri": (partial(pdhg.reconstruct_mri, check=False), CARTESIAN),
    "mri, points": (partial(pdhg.reconstruct_mri, check=False), CARTESIAN | {"mask": CASES["Mask"][1]["mask"]}),
    "mri, radial": (partial(pdhg.reconstruct_mri, shape=GRID, compensate=True, check=False), RADIAL),
    "ct": (partial(pdhg.reconstruct_ct, size=SIDE), SLICES["Radon"]),
    "ct, fan": (
        partial(pdhg.reconstruct_ct, fidelity="weighted"),
        leave_out(SLICES["Radon, fan"], "pixel") | {"sinogram": measure("Radon, fan")[:, 0] / 8},
    ),
    "ct, axis found": (pdhg.reconstruct_ct, leave_out(SLICES["Radon"], "centre")),
    "cone beam": (partial(pdhg.reconstruct_cone_beam, shape=VOLUME.shape[2:]), PROJECTIONS),
}
SETTINGS = {
    "unrolled": {"weight": 0.05} | UNROLLED,
    "implicit": {"weight": 0.3} | SMOOTH,
    "default weight, unrolled": UNROLLED,
    "default weight, implicit": SMOOTH,
    "learned": LEARNED,
}


@pytest.mark.sampled(4)
@pytest.mark.parametrize(("name", "setting"), pair_up(PROBLEMS, SETTINGS))
def test_ready_made_problems(name, setting):
    (call, tensors), options = PROBLEMS[name], SETTINGS[setting]
    call = call if "tol" in options else partial(converge, call)
    check_gradients(lambda **own: call(**own, **options).x, tensors)


def grid(kspace, trajectory, maps):
    return (op.NUFFT(trajectory, GRID) @ op.Coils(maps)).H(density_compensation(trajectory, GRID) * kspace)


def reconstruct_series(**arguments):
    return pdhg.reconstruct_dynamic_mri(**arguments, **UNROLLED).x


def run_baseline(build, **arguments):
    return pdhg.nn.MRIReconstructor(build_disturbed(build)).eval()(**arguments)


def find_equilibrium(y, kernel):
    prox = nn.Conv2d(1, 1, 1, bias=False)
    nn.init.constant_(prox.weight, 0.8)
    network = pdhg.nn.UnrolledPDHG(regularizer=Huber(0.1, 0.1), prox=prox, shared=True, tol=1e-12)
    return network.double().eval()(y, op.Convolution(kernel))


CALLS = {
    "back-projection": (filtered_back_projection, SLICES["Radon"]),
    "back-projection, fan": (filtered_back_projection, SLICES["Radon, fan"]),
    "back-projection, short scan": (
        filtered_back_projection,
        leave_out(SLICES["Radon, fan"], "pixel") | {"angles": 0.7 * TURN},
    ),
    "fdk": (partial(fdk, shape=VOLUME.shape[2:]), PROJECTIONS),
    "fdk, default grid": (fdk, leave_out(PROJECTIONS, "pixel", "centre_slice") | as_tensors(tilt=0)),
    "back-projection, regular": (filtered_back_projection, SLICES["Radon"] | REGULAR),
    "projection, regular": (lambda **own: op.Radon(size=SIDE, detectors=16, **own).normal(IMAGE), REGULAR),
    "projection, no tilt": (
        lambda **own: CONE_BEAM(**own).normal(VOLUME),
        CONE | as_tensors(tilt=0, detector_pixel=1.2, centre=5, centre_row=3.5, centre_slice=2.5),
    ),
    "projection, tiny": (
        lambda x, **own: op.Radon(size=4, detectors=5, **own)(x),
        FAN | as_tensors(x=IMAGE[0, 0, 1:5, 2:6], angles=TURN[:3], centre=2.2),
    ),
    "gridding": (grid, RADIAL),
    "mri-lpd": (lambda **own: load("mri-lpd")(**own), CARTESIAN),
    "mri-lpd, radial": (lambda **own: load("mri-lpd")(**own, shape=GRID), RADIAL),
    "MoDL": (partial(run_baseline, lambda: pdhg.nn.MoDL(2, width=4, depth=2, data_steps=3)), CARTESIAN),
    "VarNet": (
        partial(run_baseline, lambda: pdhg.nn.VarNet(1, width=2, levels=1, map_width=2, map_levels=1)),
        leave_out(CARTESIAN, "maps"),
    ),
    "an equilibrium": (find_equilibrium, BLURRED),
    "a series": (reconstruct_series, CARTESIAN),
    "a series, radial": (partial(reconstruct_series, shape=GRID), RADIAL),
    "a series, low rank": (partial(reconstruct_series, regularizer="llr"), CARTESIAN),
    "Deblurrer": (lambda **own: pdhg.nn.Deblurrer(pdhg.nn.UnrolledPDHG(iterations=3)).double()(**own), BLURRED),
    "plug-and-play": (
        lambda **own: pdhg.deblur(**own, regularizer=pdhg.PlugAndPlay(load("denoise-lpd"), 2), tol=1e-11).x,
        BLURRED,
    ),
    "plug-and-play, mri": (
        lambda **own: (
            pdhg.reconstruct_mri(**own, check=False, regularizer=pdhg.PlugAndPlay(load("denoise-lpd"), 2), tol=1e-11).x
        ),
        CARTESIAN,
    ),
}


@pytest.mark.filterwarnings("ignore:.*an iterative reconstruction does better", "ignore:mask holds fractions")
@pytest.mark.parametrize("name", CALLS)
def test_direct_methods_and_models(name):
    check_gradients(*CALLS[name])


@pytest.mark.parametrize("name", ["Radon, fan", "ConeBeam", "NUFFT"])
def test_second_derivatives(name):
    build, tensors, x = CASES[name]

    @torch.enable_grad()
    def differentiate(**own):
        own = {key: value if value.requires_grad else value.clone().requires_grad_() for key, value in own.items()}
        return torch.autograd.grad(build(**own).normal(x).abs().square().sum(), [*own.values()], create_graph=True)

    check_gradients(differentiate, tensors)


IMPLICIT = {
    "a solve": lambda y, kernel: pdhg.deblur(y, kernel, 0.3, **SMOOTH, backend="torch").x,
    "a learned regularizer": lambda y, kernel: pdhg.deblur(y, kernel, **LEARNED).x,
    "an equilibrium": find_equilibrium,
}


@pytest.mark.parametrize("name", IMPLICIT)
def test_an_implicit_gradient_refuses_a_second_derivative_of_a_linear_loss(name):
    kernel = nn.Parameter(KERNEL.clone())
    loss = (IMPLICIT[name](BLURRED["y"], kernel) * IMAGE).sum()
    (plain,), (recorded,) = (torch.autograd.grad(loss, kernel, None, True, twice) for twice in (False, True))
    assert_close(recorded, plain)
    with pytest.raises(RuntimeError, match="no second derivative"):
        torch.autograd.grad(recorded.sum(), kernel)


def test_the_second_derivative_of_a_linear_solve_is_right_or_refused():
    def loss(kernel, x=IMAGE):
        return (LeastSquares(op.Convolution(kernel), IMAGE).prox(x, 0.7) * IMAGE).sum()

    kernel, x, slope = nn.Parameter(KERNEL.clone()), IMAGE.clone().requires_grad_(), torch.func.grad(loss)
    for first, second in [(kernel, kernel), (x, kernel), (kernel, x)]:
        with pytest.raises(RuntimeError, match="no second derivative in its operator"):
            torch.autograd.grad(torch.autograd.grad(loss(kernel, x), first, create_graph=True)[0].sum(), second)
    curvatures = [
        torch.autograd.grad(torch.autograd.grad(loss(own, x) ** 2, x, create_graph=True)[0].sum(), x)
        for own in (kernel, KERNEL)
    ]
    assert_close(*curvatures)
    (low_rank,) = torch.autograd.grad((threshold_singular_values(x, torch.ones(2)) * IMAGE).sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="nuclear norm has no second derivative"):
        torch.autograd.grad(low_rank.sum(), x)
    second = torch.func.grad(lambda kernel: slope(kernel).sum())(KERNEL)
    assert_close(second, (slope(KERNEL + 1e-6) - slope(KERNEL - 1e-6)) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", [name for name in CASES if name not in ("Custom", "Matrix, sparse")])
def test_parameters_are_registered_saved_and_never_stale(name, tmp_path):
    (build, tensors, x), y = CASES[name], measure(name)
    parameters = {key: nn.Parameter(value.clone()) for key, value in tensors.items()}
    A = build(**parameters)
    assert {*map(id, A.parameters())} == {*map(id, parameters.values())}
    assert len(A.state_dict()) == len(parameters)

    def run(A):
        return A(x), A.H(y), A.normal(x), A.norm(x), reconstruct(A, y, x, **UNROLLED)

    with torch.no_grad():
        prepared = pdhg.prepare(lambda y: reconstruct(A, y, x, **UNROLLED), y)
    for _ in range(2):
        run(A)[-1].abs().sum().backward()
        for key, parameter in parameters.items():
            # Through `.data`, which leaves no trace. The tilt grows enough to need a larger upright detector.
            parameter.data += 0.2 if key == "tilt" else 0.02 * parameter.data.abs().mean()
    with torch.no_grad():
        expected = run(build(**{key: value.data for key, value in parameters.items()}))
        pdhg.save(A, tmp_path / "A.pt")
        loaded = pdhg.load(tmp_path / "A.pt")
        assert_close((run(A), run(loaded), prepared(y)), (expected, expected, expected[-1]))
    assert_close(dict(loaded.named_parameters()), dict(A.named_parameters()))
    single = copy.deepcopy(A).float()
    assert {parameter.real.dtype for parameter in single.parameters()} == {torch.float32}
    single(x.to(torch.cfloat if x.is_complex() else torch.float)).abs().square().sum().backward()
    A.zero_grad()
    A(x).abs().square().sum().backward()
    for low, high in zip(single.parameters(), A.parameters(), strict=True):
        assert (low.grad - high.grad).norm() < 1e-2 * high.grad.norm()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["projection, tiny", "back-projection, fan", "fdk"])
@on_simulated_cuda
def test_a_device_gets_the_gradients_of_the_cpu(name):
    call, tensors = CALLS[name]

    def differentiate(device):
        own = {key: nn.Parameter(value.to(device, copy=True)) for key, value in tensors.items()}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*an iterative reconstruction does better")
            call(**own).square().sum().backward()
        return [value.grad.cpu() for value in own.values()]

    assert_close(differentiate("cuda"), differentiate("cpu"), rtol=1e-4, atol=1e-5)


def test_a_sparse_parameter_trains():
    dense, y = nn.Parameter(CASES["Matrix"][1]["matrix"].clone()), measure("Matrix")
    entries = dense.detach().to_sparse()
    sparse = nn.Parameter(torch.sparse_coo_tensor(entries.indices(), entries.values(), check_invariants=True))
    for A in map(op.Matrix, (dense, sparse)):
        optimizer = torch.optim.SGD(A.parameters(), 0.01)
        for _ in range(2):
            optimizer.zero_grad()
            reconstruct(A, y, IMAGE, **SMOOTH, tol=1e-10).square().sum().backward()
            optimizer.step()
    assert_close(sparse.to_dense(), dense, atol=1e-4, rtol=0)


@torch.inference_mode()
def test_a_learned_mask_keeps_its_meaning_without_autograd():
    mask = nn.Parameter(torch.linspace(-0.8, 2.3, SIDE))
    A = op.Sense(MAPS, mask)
    found = pdhg.reconstruct_mri(KSPACE, 0.1, mask=mask, maps=MAPS, check=False, tol=1e-8).x
    assert_close(found, pdhg.reconstruct(A, mask * KSPACE, 0.1, tol=1e-8).x, atol=1e-3, rtol=0)
    assert load("mri-lpd")(KSPACE, mask, MAPS).isfinite().all()


def test_gradients_stay_finite_where_there_is_no_signal():
    maps, image = simulate_coils((48, 48), 2), torch.zeros(2, 1, 48, 48)
    maps[:, :20], image[0, 0, 36:44, 20:30] = 0, 1
    tensors = [each.requires_grad_() for each in (op.Sense(maps)(image), (torch.arange(48) % 3 > 0).float(), maps)]
    given = dict(zip(("kspace", "mask", "maps"), tensors, strict=True))
    for x in (pdhg.load("mri-lpd")(**given), pdhg.reconstruct_mri(**given, **UNROLLED).x):
        assert all(each.isfinite().all() for each in torch.autograd.grad(x.abs().square().sum(), tensors))
    A = op.Radon(nn.Parameter(HALF_TURN.float()), 48, centre=nn.Parameter(torch.tensor(23.5)))
    pdhg.reconstruct_ct(A(image), angles=A.angles, centre=A.centre, **UNROLLED).x.square().sum().backward()
    assert all(each.grad.isfinite().all() for each in A.parameters())


def test_what_cannot_be_given_is_refused():
    points, kspace = nn.Parameter(POINTS.clone()), KSPACE.clone().requires_grad_()
    x = pdhg.reconstruct_mri(SAMPLES[0], 0.1, trajectory=points, shape=GRID, **UNROLLED).x
    with pytest.raises(RuntimeError, match="estimated have no gradient in the trajectory; pass maps="):
        x.abs().sum().backward()
    radial = {"kspace": SAMPLES[0].clone().requires_grad_(), "trajectory": POINTS, "shape": GRID}
    for maps in (estimate_maps(kspace, ndim=2), estimate_maps(**radial)):
        with pytest.raises(RuntimeError, match="no gradient in the k-space that they come from"):
            maps.abs().sum().backward()
    model = pdhg.nn.DynamicMRIReconstructor(pdhg.nn.CNN(16, 3, width=4, ndim=3), rounds=1, iterations=2).double()
    loss = model(kspace, LINES, MAPS).abs().sum()
    torch.autograd.grad(loss, [*model.parameters()], retain_graph=True)
    with pytest.raises(RuntimeError, match="only in its own weights"):
        loss.backward()
    x = filtered_back_projection(**SLICES["Radon"] | {"angles": (angles := nn.Parameter(HALF_TURN.clone()))})
    with pytest.raises(RuntimeError, match="no second derivatives in its geometry"):
        torch.autograd.grad(x.sum(), angles, create_graph=True)
    with pytest.raises(ValueError, match="spacing is a constant"):
        op.Gradient(spacing=nn.Parameter(torch.ones(2)))
    with pytest.raises(ValueError, match="tilt is a list that holds a Parameter"):
        CONE_BEAM(**CONE | {"tilt": (nn.Parameter(torch.zeros(())), 0, 0)})
    for wrong in (torch.ones(2), torch.tensor(-1.0), torch.tensor(math.nan), torch.tensor(1j)):
        with pytest.raises(ValueError, match="pixel must be a positive number"):
            op.Radon(TURN, SIDE, pixel=wrong)


def test_descent_finds_the_centre_and_the_angles_of_an_unknown_object():
    places = torch.cartesian_prod(*[torch.arange(48.0)] * 2)
    discs = torch.tensor([[14.0, 15], [33, 12], [24, 26], [11, 31], [36, 33]])
    image = (torch.cdist(places, discs) < torch.arange(3, 8) * 0.8).sum(1).float().view(1, 1, 48, 48)
    nominal = torch.arange(40) * math.pi / 40
    angles = nominal + 0.03 * torch.randn(40)
    y = op.Radon(angles, 48, centre=25.3)(image) + 0.05 * torch.randn(40, 48)
    A, solution = op.Radon(nn.Parameter(nominal.clone()), 48, centre=nn.Parameter(torch.tensor(23.5))), None
    optimizer = torch.optim.Adam([{"params": A.angles, "lr": 3e-3}, {"params": A.centre, "lr": 0.2}], betas=(0.7, 0.99))
    for _ in range(50):
        with torch.no_grad():
            solution = pdhg.reconstruct(A, y, 3.0, init=solution, tol=0, max_iter=10)
        optimizer.zero_grad()
        (A(solution.x) - y).square().sum().backward()
        optimizer.step()
    assert abs(A.centre - 25.3) < 0.05
    assert (A.angles - angles).std() < (nominal - angles).std() / 5


def test_the_gradient_in_the_geometry_keeps_no_crossings():
    A, saved = op.Radon(nn.Parameter(torch.arange(30) * math.pi / 30), 64), []
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor.numel()) or tensor, lambda t: t):
        filtered_back_projection(
            A(torch.nn.functional.pad(torch.ones(32, 32), [16] * 4)), angles=A.angles, centre=A.centre
        )
    assert max(saved) < 30 * 64 * 64 / 10
