from functools import partial

import pytest
import skimage.data
import torch
from torch.autograd import forward_ad, gradcheck
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, blocks, peak_bytes, rand, randn
from torchpdhg.functions import L1, LeastSquares, SquaredL2
from torchpdhg.operators import Matrix
from torchpdhg.solvers import Accelerated, ChambollePock, DualProximalGradient
from torchpdhg.solvers.methods import METHODS

EXTRA = [
    ChambollePock(relaxation=1.5, average=True),
    ChambollePock(diagonal="equilibrate"),
    Accelerated("dual"),
    Accelerated("both"),
    DualProximalGradient(backtracking=True),
]


def ridge_problem(method):
    """One that `method` fits, as a function of its data, weight and operator."""

    def solve(b, weight, A, **options):
        x0 = torch.zeros(2, 3, dtype=b.dtype)
        if method in ("forward_backward", "fista", "pdfp", "condat_vu"):
            g = L1(weight) if method in ("pdfp", "condat_vu") else None
            return pdhg.solve(L1(weight), g, None, x0, smooth=LeastSquares(Matrix(A), b), method=method, **options).x
        if method == "douglas_rachford":
            return pdhg.solve(LeastSquares(Matrix(A), b), L1(weight), None, x0, method=method, **options).x
        g = pdhg.functions.Huber(weight, 0.4)
        return pdhg.solve(SquaredL2(b[:, :3]), g, A, x0, method=method, **options).x

    return solve, [t.requires_grad_() for t in (randn(2, 4), torch.tensor(0.3).double(), randn(4, 3))]


def assert_matches_finite_differences(solve, inputs, **options):
    """Along a random direction of each input, on a converged solve."""
    result = solve(*inputs, **options)
    probe = torch.randn_like(result)
    grads = torch.autograd.grad((result * probe).real.sum(), inputs)
    for index, grad in enumerate(grads):
        direction = torch.randn_like(grad)
        with torch.no_grad():
            moved = [[v + h * direction if i == index else v for i, v in enumerate(inputs)] for h in (1e-5, -1e-5)]
            ahead, behind = (solve(*point, tol=0, max_iter=options["max_iter"]) for point in moved)
        expected = float(((ahead - behind) * probe).real.sum() / 2e-5)
        assert float((grad.conj() * direction).real.sum()) == pytest.approx(expected, rel=1e-4, abs=1e-7)


@pytest.mark.parametrize("grad", ["unroll", "checkpoint"])
@pytest.mark.parametrize("method", [*METHODS, *EXTRA], ids=str)
def test_every_method_has_the_exact_derivative_of_its_iterations(method, grad):
    solve, inputs = ridge_problem(method)
    assert gradcheck(lambda *v: solve(*v, tol=0, max_iter=23, grad=grad), inputs, fast_mode=True)


@pytest.mark.parametrize("method", [*METHODS, *EXTRA[1:]], ids=str)
@pytest.mark.sampled(5)
def test_every_method_has_an_implicit_gradient(method):
    solve, inputs = ridge_problem(method)
    steps = 3000 if "ccelerated" in str(method) else 500
    assert_matches_finite_differences(solve, inputs, tol=1e-13, max_iter=steps, grad="implicit")


IMAGING = {
    "tv with a map": (lambda y, w, **o: pdhg.denoise(y, w, **o).x, (2, 1, 4, 5)),
    "anisotropic periodic": (
        lambda y, w, **o: pdhg.denoise(y, w, regularizer="tv_aniso", boundary="periodic", **o).x,
        (2, 1, 4, 5),
    ),
    "huber": (lambda y, w, **o: pdhg.denoise(y, w, regularizer="huber", **o).x, (2, 1, 1, 1)),
    "inpaint": (lambda y, w, **o: pdhg.inpaint(y, torch.arange(20).reshape(4, 5) != 7, w, **o).x, ()),
    "kl": (lambda y, w, **o: pdhg.denoise(y, w, fidelity="kl", **o).x, ()),
}


def imaging_inputs(weight_shape):
    return [(rand(2, 1, 4, 5) + 0.1).requires_grad_(), (0.03 + 0.05 * rand(*weight_shape)).requires_grad_()]


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("grad", ["unroll", "checkpoint"])
@pytest.mark.parametrize("name", IMAGING)
@pytest.mark.sampled(7)
def test_gradcheck_of_imaging(name, grad, backend):
    solve, shape = IMAGING[name]
    options = {"tol": 0, "max_iter": 25, "grad": grad, "backend": backend}
    assert gradcheck(lambda *v: solve(*v, **options), imaging_inputs(shape), fast_mode=True)


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("name", IMAGING)
@pytest.mark.sampled(5)
def test_implicit_gradient_of_imaging(name, backend):
    solve, shape = IMAGING[name]
    assert_matches_finite_differences(solve, imaging_inputs(shape), tol=1e-12, max_iter=1500, backend=backend)


@pytest.mark.slow
def test_implicit_gradient_reaches_kernels_maps_and_tgv():
    y, kernel = rand(4, 5).requires_grad_(), (torch.eye(2).double() * torch.tensor([1, 0.3])).requires_grad_()
    assert_matches_finite_differences(
        lambda y, k, **o: pdhg.deblur(y, k, 0.03, **o).x, [y, kernel], tol=1e-12, max_iter=700
    )
    assert_matches_finite_differences(
        lambda y, **o: pdhg.denoise(y, 0.01, regularizer="tgv", **o).x, [y], tol=1e-12, max_iter=5000
    )
    kspace, maps = (
        randn(3, 4, 4, dtype=COMPLEX).requires_grad_(),
        randn(3, 4, 4, dtype=COMPLEX).requires_grad_(),
    )
    mask = torch.tensor([True, False, True, True])
    assert_matches_finite_differences(
        lambda k, m, **o: pdhg.reconstruct_mri(k, 0.1, mask=mask, maps=m, **o).x,
        [kspace, maps],
        tol=1e-12,
        max_iter=600,
    )


@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_checkpoint_equals_unroll_when_samples_stop_apart(backend):
    y, weights = torch.stack([blocks(), blocks()])[:, None].requires_grad_(), torch.tensor([0.02, 0.5])
    solutions = [pdhg.denoise(y, weights, grad=grad, backend=backend, tol=1e-6) for grad in ("unroll", "checkpoint")]
    assert solutions[0].iterations[0] < solutions[0].iterations[1]
    assert_close(solutions[0].x, solutions[1].x)
    assert_close(*[torch.autograd.grad(solution.x.square().sum(), y) for solution in solutions])


def test_given_steps_and_the_start_get_gradients():
    def solve(x0, tau):
        return pdhg.solve(SquaredL2(1.0), L1(0.2), pdhg.operators.Gradient(1), x0, tau=tau, tol=0, max_iter=6).x

    assert gradcheck(solve, [randn(2, 5).requires_grad_(), torch.tensor([0.3, 0.1]).double().requires_grad_()])


def test_a_tensor_captured_by_an_own_function_gets_its_gradient():
    def solve(scales, **options):
        return pdhg.solve(SquaredL2(y), L1(0.1), lambda x: scales * x, y, **options).x

    y = randn(1, 5)
    assert_matches_finite_differences(solve, [(rand(5) + 1).requires_grad_()], tol=1e-13, max_iter=300)


def test_second_derivatives_work_in_torch_and_are_refused_by_kernels():
    y = rand(3, 3).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda v: pdhg.denoise(v, 0.1, tol=0, max_iter=4, backend="torch").x, y, fast_mode=True
    )
    (first,) = torch.autograd.grad(pdhg.denoise(y, 0.1, tol=0, max_iter=4).x.square().sum(), y, create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        first.square().sum().backward()


@pytest.mark.slow
def test_memory_of_each_mode():
    y = blocks(48, 48).float().requires_grad_()

    def peak(grad, count):
        options = {"tol": 0, "max_iter": count, "grad": grad, "backend": "torch", "tau": 0.1}
        return peak_bytes(lambda: pdhg.denoise(y, 0.02, **options).x.square().sum().backward())

    assert peak("implicit", 400) == peak("implicit", 40)
    assert peak("checkpoint", 400) < min(peak("unroll", 400) / 8, 3 * peak("checkpoint", 100))


@pytest.mark.parametrize("name", ["tgv", "deblur", "inpaint"])
@pytest.mark.sampled(5)
def test_default_implicit_gradients_are_within_a_percent(name):
    clean = torch.from_numpy(skimage.data.camera()[100:124, 200:224] / 255)
    kernel, known = torch.ones(3, 3, dtype=clean.dtype) / 9, rand(24, 24) < 0.6
    blurred = pdhg.operators.Convolution(kernel, 2)(clean[None, None])[0, 0]
    y = (blurred if name == "deblur" else clean) + 0.02 * randn(24, 24)
    call = {
        "tgv": partial(pdhg.denoise, regularizer="tgv"),
        "deblur": lambda y, weight, **options: pdhg.deblur(y, kernel, weight / 5, **options),
        "inpaint": lambda y, weight, **options: pdhg.inpaint(y, known, weight, **options),
    }[name]
    weight = torch.tensor(0.05, requires_grad=True)
    (call(y.float(), weight).x - clean).square().sum().backward()
    low, high = ((call(y, 0.05 + step, tol=1e-9).x - clean).square().sum() for step in (-2e-5, 2e-5))
    assert weight.grad.item() == pytest.approx((high - low).item() / 4e-5, rel=1e-2)


def test_an_implicit_gradient_that_may_be_rough_names_the_tolerance():
    y = rand(40, 40).requires_grad_()
    x = pdhg.denoise(y, 0.2, regularizer="tgv", tol=1e-2, max_iter=100).x
    with pytest.warns(pdhg.ConvergenceWarning, match="Lower tol to 0.0001"):
        x.square().sum().backward()


@pytest.mark.filterwarnings("ignore:.*torch.jit", "ignore::torch.jit.TracerWarning")
def test_forward_mode_is_right_or_refused_and_jit_is_refused():
    y, direction = rand(1, 1, 8, 8), randn(1, 1, 8, 8)

    def denoised(y, **options):
        return pdhg.denoise(y, 0.1, **{"tol": 0, "max_iter": 30} | options).x

    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(denoised(forward_ad.make_dual(y, direction))).tangent
        with pytest.raises(ValueError, match="forward-mode"):
            denoised(forward_ad.make_dual(y, direction), tol=1e-4)
    assert_close(tangent, (denoised(y + 1e-6 * direction) - denoised(y - 1e-6 * direction)) / 2e-6)
    with pytest.raises(ValueError, match=r"use torch\.export"):
        torch.jit.trace(lambda y: denoised(y), y)
