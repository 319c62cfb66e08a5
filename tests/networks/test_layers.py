"""Solver layers and unrolled networks: their values, gradients and tracing."""

from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.networks import LAYERS, perturbed
from tests.support.references import COMPLEX, blocks, rand, randn
from torchpdhg import nn
from torchpdhg.core.devices import COMPILES_SOLVES
from torchpdhg.functions import L1, L21, Huber, LeastSquares, SquaredL2
from torchpdhg.operators import Convolution, FilterBank, Gradient, Matrix, Sense
from torchpdhg.solvers import implicit


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("constrain", [False, True])
@pytest.mark.parametrize("learned_filters", [False, True])
def test_untrained_network_equals_the_solver(learned_filters, constrain, shared):
    K, g = (FilterBank(6, 3), L1) if learned_filters else (Gradient(), lambda w=1.0: L21(w, (1, 2)))
    y, options = rand(2, 1, 9, 8), {"shared": shared, "constrain": constrain, "weight_map": nn.CNN(1, 1)}
    network = nn.UnrolledPDHG(K, g(), iterations=7, weight=0.07, tau=0.3, **options).double()
    assert_close(network(y), pdhg.solve(SquaredL2(y), g(0.07), K, y, tau=0.3, tol=0, max_iter=7).x)


def test_untrained_network_with_a_forward_operator_equals_condat_vu():
    y, A = rand(2, 1, 9, 8), Convolution(rand(3, 3) / 4)
    options = {"smooth": LeastSquares(A, y), "method": "condat_vu", "tau": 0.25, "tol": 0, "max_iter": 6}
    expected = pdhg.solve(None, L21(0.1, (1, 2)), Gradient(), A.H(y), **options).x
    assert_close(nn.UnrolledPDHG(iterations=6).double()(y, A), expected)


def test_only_the_chosen_parts_learn_and_each_gets_a_gradient():
    parts = {
        "operator": FilterBank(4, 3),
        "regularizer": L1(),
        "prox": torch.nn.Conv2d(1, 1, 1),
        "iterations": 3,
    }
    network = nn.UnrolledPDHG(**parts, weight=0.02, shared=["prox"])
    assert (len(network.operators), len(network.proxes), len(network.log_tau)) == (3, 1, 3)
    network(torch.rand(2, 1, 8, 8)).square().sum().backward()
    assert all(parameter.grad.abs().sum() > 0 for parameter in network.parameters())
    frozen = nn.UnrolledPDHG(**parts, learn=["steps"])
    assert [name for name, p in frozen.named_parameters() if p.requires_grad] == ["log_tau", "log_sigma"]
    assert parts["operator"].weight.requires_grad


def test_constrained_steps_converge_whatever_is_learned():
    network, y = (
        perturbed(nn.UnrolledPDHG(FilterBank(4, 3), L1(), iterations=4, constrain=True), 1.0),
        torch.rand(1, 1, 6, 6),
    )
    problems = [pdhg.solvers.problem.Problem(L1(), L1(), K, None, y) for K in network.operators]
    for K, tau, sigma in zip(network.operators, *network._compute_steps(problems, network.tau), strict=True):
        matrix = torch.autograd.functional.jacobian(K, y).reshape(-1, 36)
        assert tau * sigma * torch.linalg.matrix_norm(matrix, 2) ** 2 < 1


def test_a_shared_network_runs_to_a_certificate_and_trains_implicitly():
    y, options = rand(1, 1, 6, 6), {"shared": True, "constrain": True, "weight": 0.05, "tau": 1.0}
    long = nn.UnrolledPDHG(FilterBank(3, 3), Huber(delta=0.05), iterations=200, **options).double()
    converged = nn.UnrolledPDHG(long.operators[0], Huber(delta=0.05), tol=1e-12, **options).double()
    assert converged.solve(y).gap < 1e-4
    grads = [
        torch.autograd.grad(model(y).square().sum(), [model.log_weight, model.operators[0].weight])
        for model in (long, converged)
    ]
    assert_close(*grads, atol=1e-5, rtol=1e-4)
    with pytest.raises(ValueError, match="shared=True"):
        nn.UnrolledPDHG(tol=1e-4)


@pytest.mark.parametrize("data_steps", [0, 3])
@pytest.mark.parametrize("coils", [None, 1, 3])
def test_learned_primal_dual_fits_an_example(coils, data_steps):
    x = blocks(9, 10).float()[None, None]
    A = (
        Convolution(torch.ones(2, 2) / 4)
        if coils is None
        else Sense(pdhg.mri.simulate_coils((9, 10), coils), torch.arange(10) % 3 != 0)
    )
    network = nn.LearnedPrimalDual(2, width=8, stride=2, complex_valued=coils is not None, data_steps=data_steps)
    optimizer, losses = torch.optim.Adam(network.parameters(), 3e-3), []
    for _ in range(25):
        optimizer.zero_grad()
        losses.append((network(A(x), A) - x).abs().square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.5 * losses[0]
    assert all(parameter.grad is not None for parameter in network.parameters())


def test_learned_primal_dual_takes_measurements_that_are_not_images():
    A = pdhg.operators.Custom(lambda x: Matrix(torch.eye(16)[:5])(x.flatten(1)), like=torch.zeros(1, 1, 4, 4))
    assert nn.LearnedPrimalDual(1, data_steps=2)(torch.ones(2, 5), A).shape == (2, 1, 4, 4)
    with pytest.raises(ValueError, match="data_steps"):
        nn.LearnedPrimalDual(1)(torch.ones(2, 5), A)


def test_layers_equal_the_functions():
    y, A = rand(2, 1, 6, 6), Convolution(torch.tensor([[0.7, 0.3]]).double())
    assert_close(nn.TVLayer(0.1, regularizer="huber")(y), pdhg.denoise(y, 0.1, regularizer="huber").x)
    assert_close(nn.TVLayer(iterations=5)(y, y), pdhg.denoise(y, y, tol=0, max_iter=5).x)
    general = nn.SolverLayer(L21(dim=(1, 2)), Gradient(), weight=0.1, tol=1e-10)
    assert_close(general(y), pdhg.denoise(y, 0.1, tol=1e-10).x)
    assert_close(general(y, A), pdhg.deblur(y, A.kernel, 0.1, tol=1e-10).x, atol=1e-4, rtol=0)


@pytest.mark.parametrize("iterations", [None, 30])
def test_a_learnable_weight_finds_the_one_that_made_the_target(iterations):
    y, layer = blocks(16, 16).float(), nn.TVLayer(0.02, learnable=True, iterations=iterations)
    target, optimizer = pdhg.denoise(y, 0.05).x, torch.optim.SGD(layer.parameters(), 1.0)
    for _ in range(25):
        optimizer.zero_grad()
        (layer(y) - target).square().sum().backward()
        optimizer.step()
    assert float(layer.weight.detach()) == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize("name", [pytest.param(n, marks=[pytest.mark.oldest] * (n == "tv torch")) for n in LAYERS])
@pytest.mark.sampled(9)
def test_fixed_count_layers_compile_whole(name):
    layer, y = LAYERS[name](), torch.rand(2, 1, 6, 7, requires_grad=True)
    torch.compiler.reset()
    # Inductor needs a C++ compiler and many seconds, so one case goes through it.
    backend, whole = "inductor" if name == "tv fused" else "aot_eager", True
    if not COMPILES_SOLVES and isinstance(layer, (nn.TVLayer, nn.SolverLayer)):
        with pytest.raises(RuntimeError, match="tracing a solve needs torch"):
            torch.compile(layer, fullgraph=True)(y)
        torch.compiler.reset()
        whole = False
    compiled = torch.compile(layer, fullgraph=whole, backend=backend)
    results = [model(y) for model in (layer, compiled)]
    assert_close(*results)
    inputs = [y, *layer.parameters()]
    grads = [torch.autograd.grad(result.square().sum(), inputs, materialize_grads=True) for result in results]
    assert_close(*grads, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.oldest
def test_fixed_count_layers_under_export_vmap_autocast_and_inference(name):
    layer, y, other = LAYERS[name](), torch.rand(2, 1, 6, 7), torch.rand(2, 1, 6, 7)
    expected = layer(other)
    assert_close(torch.export.export(layer, (y,), strict=False).module()(other), expected)
    assert_close(torch.func.vmap(layer)(torch.stack([y, other]))[1], expected)
    with torch.inference_mode():
        assert_close(layer(other), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(
            layer(other).float(),
            expected,
            **({"atol": 0.05, "rtol": 0} if name in ("unrolled", "primal-dual") else {}),
        )


def test_half_precision_is_computed_in_float32():
    y = torch.rand(1, 1, 8, 8).half()
    assert torch.equal(nn.TVLayer(iterations=50)(y), nn.TVLayer(iterations=50)(y.float()).half())


def test_a_negative_weight_that_cannot_be_checked_gives_nan():
    weights = torch.tensor([0.1, -0.1])
    result = torch.func.vmap(lambda weight: nn.TVLayer(iterations=3)(torch.ones(4, 4), weight))(weights)
    assert result.isnan().flatten(1).all(1).tolist() == [False, True]


def test_denoiser_works_in_any_units():
    model, y = (
        perturbed(nn.Denoiser(nn.LearnedPrimalDual(1, width=4, stride=2))),
        (255 * torch.rand(3, 7, 9)).to(torch.uint8),
    )
    expected = model(y / 255, 0.1)
    assert_close(model(y, 25.5), expected)
    assert_close(model(y.double().numpy() + 1000, 25.5), 255 * expected.double() + 1000, atol=0.01, rtol=0)
    assert_close(model(torch.stack([y, y]) / 255, torch.tensor([0.1, 0.0])), torch.stack([expected, y / 255]))


def test_mri_model_works_at_any_scale_and_in_either_direction():
    model = perturbed(nn.MRIReconstructor(nn.LearnedPrimalDual(1, width=4, complex_valued=True, data_steps=2)))
    maps, mask = pdhg.mri.simulate_coils((9, 12), 3), pdhg.mri.sampling_mask((9, 12), 2, "grappa", centre=4)
    kspace = randn(3, 9, 12, dtype=COMPLEX).cfloat() * mask
    expected = model(kspace, mask, maps)
    for scale in (1e-9, 1e13):
        assert_close(model(scale * kspace, None, 2 * maps) * 2 / scale, expected, atol=1e-4, rtol=1e-3)
    assert_close(model(kspace.mT, mask.mT, maps.mT).mT, expected)


def test_a_network_may_have_no_regularizer():
    y, blur = torch.rand(1, 1, 9, 9), pdhg.operators.Convolution(torch.ones(3, 3) / 9)
    x = blur.adjoint(y)
    for _ in range(3):
        x = torch.tanh(x - 0.25 * blur.adjoint(blur(x) - y))
    assert_close(nn.UnrolledPDHG(prox=torch.nn.Tanh(), weight=0, iterations=3)(y, blur), x)
    with pytest.warns(UserWarning, match="PlugAndPlay"):
        nn.UnrolledPDHG(prox=pdhg.load("denoise-pdhg"), shared=True)


def test_a_one_channel_bank_takes_each_colour_alone():
    network, y = (
        nn.UnrolledPDHG(pdhg.operators.FilterBank(6, 3), pdhg.functions.L1(), iterations=3),
        torch.rand(2, 3, 8, 8),
    )
    assert_close(network(y), torch.cat([network(plane) for plane in y.split(1, 1)], 1))
    with pytest.raises(ValueError, match="C a multiple of 2"):
        pdhg.operators.FilterBank(6, 3, channels=2)(y)


@pytest.mark.parametrize("delta", [None, 1e-8])
def test_implicit_training_with_kinks_is_bounded_and_warns(delta):
    g = pdhg.functions.L1() if delta is None else pdhg.functions.Huber(delta=torch.nn.Parameter(torch.tensor(delta)))
    network = nn.UnrolledPDHG(pdhg.operators.FilterBank(8, 3), g, shared=True, tol=1e-4)
    adjoint = mock.patch.object(implicit, "_solve_adjoint", wraps=implicit._solve_adjoint)
    with adjoint as called, pytest.warns(pdhg.ConvergenceWarning) as caught:
        network(blocks(16, 16).float()[None, None]).square().sum().backward()
    assert any("use Huber with a fixed delta" in str(each.message) for each in caught)
    assert called.call_args.args[-1] * implicit.RUN["torch"] <= 2000


def test_a_denoiser_warns_if_a_network_with_no_ndim_has_differences_for_volumes():
    with pytest.warns(UserWarning, match="pass ndim=3"):
        nn.Denoiser(nn.SolverLayer(L1(), pdhg.operators.Gradient(3)))
