"""Masks whose entries lie between 0 and 1, which multiply and take gradients."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, blocks, optimum, rand, randn, regularizer, value_at
from torchpdhg.functions import LeastSquares
from torchpdhg.mri import sampling_mask, simulate_coils
from torchpdhg.operators import FFT, Mask, Sense
from torchpdhg.operators.sense import move_to_hybrid_space

SIDE = 16
MAPS = simulate_coils((SIDE, SIDE), 3).to(COMPLEX)
X = blocks(SIDE, SIDE, noise=0)[None, None].to(COMPLEX)
SHAPES = [(), (SIDE,), (1, SIDE), (SIDE, 1), (SIDE, SIDE), (2, 1, 1, SIDE), (3, 1, SIDE)]


def draw_mask(*shape):
    return rand(*shape) * (rand(*shape) < 0.7) if shape else torch.tensor(0.25).double()


@pytest.mark.parametrize("shape", SHAPES, ids=str)
@pytest.mark.parametrize("learned", [False, True])
def test_every_path_of_sense_multiplies(shape, learned):
    mask, x, y = draw_mask(*shape), randn(2, 1, SIDE, SIDE, dtype=COMPLEX), randn(2, 3, SIDE, SIDE, dtype=COMPLEX)

    def adjoint(y):
        return (MAPS.conj() * FFT().H(mask * y)).sum(1, keepdim=True)

    plain, image = Sense(MAPS, torch.nn.Parameter(mask) if learned else mask), mask * FFT()(MAPS * x)
    assert len(list(plain.parameters())) == learned
    for A in (plain, plain.specialised_for(x)):
        assert_close((A(x), A.H(y), A.normal(x)), (image, adjoint(y), adjoint(image)))
        assert_close(A.norm(x).max(), mask.max(), rtol=1e-5, atol=0)
        assert_close(torch.cat([part(x) for part, _ in A.split_measurements(y)], 1), image)
        hybrid, data = move_to_hybrid_space(A, mask * y)
        assert_close((hybrid(x) - data).norm(), (image - mask * y).norm())


def test_a_number_multiplies_in_any_precision():
    x = torch.rand(2, 1, SIDE, SIDE)
    assert_close(Mask(0.25)(x), x / 4)
    assert_close(Sense(MAPS, 0.25)(x), Sense(MAPS)(x) / 4)
    assert float(Mask(0.25).norm()) == float(Sense(None, 0.25).norm()) == 0.25


@pytest.mark.parametrize("kind", [bool, np.uint8, np.uint16, np.int64, np.float32, np.float64, np.complex64])
@pytest.mark.parametrize("white", [1, 255])
def test_marks_keep_their_meaning(kind, white):
    known, y = sampling_mask((SIDE, SIDE), 2, "grappa", centre=4).expand(SIDE, SIDE), X.real.float()
    picture = (white * known.numpy()).astype(kind)
    assert torch.equal(Mask(picture)(y), known * y)
    assert torch.equal(Sense(MAPS, picture)(X), Sense(MAPS, known)(X))
    assert torch.equal(pdhg.inpaint(y, picture, 0.01).x, pdhg.inpaint(y, known, 0.01).x)
    if kind is np.float32:
        assert torch.equal(torch.vmap(lambda mask: Mask(mask)(y))(torch.tensor(picture)[None])[0], known * y)


def test_shades_of_a_picture_are_refused():
    with pytest.raises(ValueError, match=r"reaches 255, .* divide it by its largest entry, or threshold it"):
        Mask([0, 127.5, 255])
    for outside in (-1, 2):
        with pytest.raises(ValueError, match=f"reaches {outside}, "):
            Mask([[0, outside], [0.5, 1]])
    jpeg = np.array([0, 3, 251, 255], np.uint8)
    for picture in (jpeg, jpeg.astype(np.float32)):
        with pytest.raises(ValueError, match=r"shades between 0 and 255, .* mask > 127"):
            Mask(picture)
    assert Mask([0, 1, 4]).mask.tolist() == Mask([0, 251, 255]).mask.tolist() == [False, True, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("white", [1, 255])
def test_rounding_errors_mark_nothing(dtype, white):
    known = rand(37, 50) < 0.4
    rounded = torch.fft.ifft2(torch.fft.fft2(white * known.to(dtype)))
    assert rounded.real[~known].any()
    for mask in (rounded, rounded.real):
        assert torch.equal(Mask(mask).mask, known)
    assert torch.equal(Mask(1e-9 * known.to(dtype)).mask, 1e-9 * known.to(dtype))


def test_a_network_warns_of_factors_that_it_never_saw():
    model, lines = pdhg.load("mri-lpd").double(), sampling_mask((1, SIDE), 2, centre=4)
    with pytest.warns(UserWarning, match="pass mask != 0"):
        model(KSPACE, lines * torch.linspace(0.1, 1, SIDE), MAPS)
    model(KSPACE, lines * 0.99, MAPS)


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("call", ["inpaint", "reconstruct"])
def test_the_objective_is_the_stated_one(call, fidelity):
    y, mask, x = blocks(), draw_mask(8, 7), cp.Variable(56)
    factors, options = mask.numpy().ravel(), {"fidelity": fidelity, "tol": 1e-6}
    if call == "inpaint":
        solution = pdhg.inpaint(torch.where(mask > 0, y, torch.nan), mask, 0.05, **options)
        error = cp.multiply(factors, x - y.numpy().ravel())
    else:
        solution = pdhg.reconstruct(Mask(mask), y[None, None], 0.05, **options)
        error = cp.multiply(factors, x) - y.numpy().ravel()
    objective = (cp.sum_squares(error) / 2 if fidelity == "l2" else cp.norm1(error)) + regularizer(
        "tv", x, (8, 7), weight=0.05
    )
    assert value_at(objective, x, solution.x) == pytest.approx(optimum(objective), rel=1e-5)


@pytest.mark.parametrize("regularizer", ["tv", "learned"])
def test_the_scale_of_a_mask_leaves_the_default_picture_and_the_noise_level(regularizer):
    lines, known = sampling_mask((SIDE, SIDE), 2, "grappa", centre=4), rand(SIDE, SIDE) < 0.7
    kspace, y = Sense(MAPS)(X) + 0.02 * randn(1, 3, SIDE, SIDE, dtype=COMPLEX), blocks(SIDE, SIDE)
    for call, mask in [
        (lambda mask, **more: pdhg.reconstruct_mri(kspace, mask=mask, maps=MAPS, **more), lines),
        (
            lambda mask, **more: pdhg.reconstruct_dynamic_mri(
                kspace.expand(2, -1, -1, -1), mask=mask, maps=MAPS, **more
            ),
            lines,
        ),
        (lambda mask, **more: pdhg.inpaint(y, mask, **more), known),
    ]:
        whole, faint = (call(each, regularizer=regularizer) for each in (mask, mask / 4))
        assert_close(faint.noise, whole.noise)
        assert (faint.x - whole.x).norm() < 5e-3 * whole.x.norm()


KSPACE = Sense(MAPS)(X) + 0.05 * torch.randn(
    1, 3, SIDE, SIDE, dtype=COMPLEX, generator=torch.Generator().manual_seed(0)
)
NOISY = Sense(MAPS).H(KSPACE).real
SMOOTH = {"regularizer": "huber", "delta": 0.1}
EXACT, FIXED = SMOOTH | {"tol": 1e-13}, SMOOTH | {"tol": 0, "max_iter": 8}
CALLS = {
    "Sense": lambda mask: Sense(MAPS, mask).specialised_for(X).normal(X),
    "a prox": lambda mask: LeastSquares(Mask(mask), NOISY).prox(X.real, 0.7),
    "inpaint": lambda mask: pdhg.inpaint(NOISY, mask, 0.05, **EXACT).x,
    "inpaint, unrolled": lambda mask: pdhg.inpaint(NOISY, mask, 0.05, **FIXED).x,
    "reconstruct": lambda mask: pdhg.reconstruct(Mask(mask), NOISY, 0.05, **EXACT).x,
    "Fourier": lambda mask: pdhg.reconstruct(Mask(mask) @ FFT(), FFT()(NOISY), 0.05, **EXACT).x,
    "mri": lambda mask: pdhg.reconstruct_mri(KSPACE, 0.05, mask=mask, maps=MAPS, **EXACT).x,
    "mri, unrolled": lambda mask: pdhg.reconstruct_mri(KSPACE, 0.05, mask=mask, maps=MAPS, **FIXED).x,
    "a series": lambda mask: (
        pdhg.reconstruct_dynamic_mri(
            torch.cat([KSPACE, KSPACE / 2]), 0.05, time_weight=0.01, mask=mask, maps=MAPS, tol=0, max_iter=4
        ).x
    ),
    "a network": lambda mask: pdhg.nn.UnrolledPDHG(iterations=3).double()(KSPACE, Sense(MAPS, mask)),
}


@pytest.mark.parametrize(
    ("name", "hard"),
    [(name, False) for name in CALLS] + [(name, True) for name in ("Sense", "a prox", "mri", "a network")],
)
def test_a_parameter_gets_the_gradient_of_finite_differences(name, hard):
    start = sampling_mask((SIDE, SIDE), 1.3, "grappa", centre=4).double() if hard else 0.3 + 0.6 * rand(1, SIDE)
    mask, direction, probe = torch.nn.Parameter(start), randn(*start.shape), randn(SIDE, SIDE)

    def loss(mask):
        return (probe * CALLS[name](mask).real).sum()

    loss(mask).backward()
    with torch.no_grad():
        slope = (loss(start + 1e-4 * direction) - loss(start - 1e-4 * direction)) / 2e-4
    assert float((mask.grad * direction).sum()) == pytest.approx(float(slope), rel=5e-3)


def test_a_learned_mask_trains_and_is_saved(tmp_path):
    A = Sense(MAPS, torch.nn.Parameter(torch.full((SIDE,), 0.5)))
    layer = pdhg.nn.SolverLayer(pdhg.functions.L1(), forward_operator=A, weight=0.05, iterations=5)
    optimiser, losses = torch.optim.SGD(layer.parameters(), 0.5), []
    for _ in range(5):
        optimiser.zero_grad()
        (loss := (layer(Sense(MAPS)(X)) - X).abs().square().mean()).backward()
        optimiser.step()
        losses.append(float(loss.detach()))
    assert losses[-1] < losses[0] / 2
    pdhg.save(layer, tmp_path / "layer.pt")
    assert_close(list(pdhg.load(tmp_path / "layer.pt").parameters()), [A.mask])
