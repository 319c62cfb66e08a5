"""Solves across ranks, beside those of one process. Each `check_` function runs in every rank."""

import math
from dataclasses import replace

import pytest
import torch
from torch import distributed
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.ranks import joined, sharded, steps, torchrun
from torchpdhg.functions import TotalVariation
from torchpdhg.operators import ConeBeam, Custom, Sense


def agrees(y, axis, weight=0.1, lengths=None, shared_weight=None, **options):
    """The objective is within the tolerance of a much finer solve's, and the gap bounds the difference."""
    ours = pdhg.denoise(sharded(y, axis, lengths), weight if shared_weight is None else shared_weight, **options)
    alone = pdhg.denoise(y, weight, **options)
    fine = pdhg.denoise(
        y.to(torch.promote_types(y.dtype, torch.float64)),
        alone.weight,
        **options | {"tol": options.get("tol", 1e-4) / 50},
    )
    x, error, tol = joined(ours.x), ours.objective - fine.objective, options.get("tol", 1e-4)
    case = y.shape, axis, options, error / fine.objective, ours.iterations, alone.iterations
    assert ours.converged.all(), case
    assert (x.shape, x.dtype, ours.x.placements[0].dim) == (y.shape, y.dtype, axis % y.ndim), case
    assert (error.abs() <= tol * fine.objective).all(), case
    assert (error <= ours.gap + 1e-6 * fine.objective).all(), case
    # The objective is 1-strongly convex.
    assert (x - fine.x).norm() ** 2 <= 3 * tol * fine.objective.sum(), case
    assert y.ndim == 1 or (ours.iterations <= 1.5 * alone.iterations + 60).all(), case
    return ours, alone


def check_a_volume():
    ours, alone = agrees(y := steps(41, 12, 18), 0, ndim=3)
    assert (ours.backend, bool(ours.certified), int(ours.iterations)) == ("fused", True, int(alone.iterations))
    assert_close(ours.gap, alone.gap, rtol=0.01, atol=0)
    assert_close(joined(ours.y), alone.y, atol=1e-5, rtol=0)
    x = joined(ours.x)
    value = (x - y).square().sum() / 2 + TotalVariation(0.1, ndim=3)(x[None, None])
    assert_close(ours.objective, value, rtol=1e-5, atol=0)


def check_a_volume_in_place():
    y = steps(290, 100, 110)
    for threads in (1, 2):
        torch.set_num_threads(threads)
        part = sharded(y, 0)
        ours, alone = (pdhg.denoise(own, 0.05, ndim=3, tol=1e-3) for own in (part, y))
        assert_close((joined(ours.x), ours.gap, ours.iterations), (alone.x, alone.gap, alone.iterations))
        assert torch.equal(joined(part), y)
    torch.set_num_threads(1)


def check_models_and_layouts():
    size = distributed.get_world_size()
    for regularizer in ("tv", "tv_aniso", "huber", "tgv"):
        agrees(steps(9, 40, 10), 1, ndim=3, regularizer=regularizer, spacing=(2, 1, 1.5))
        agrees(steps(2, 3, 20, 45), 3, torch.tensor([0.05, 0.2]), regularizer=regularizer, boundary="periodic")
        agrees(steps(50, 16), 0, lengths=[3, *[0] * (size - 2), 47], regularizer=regularizer, backend="torch")
    assert agrees(steps(60, 20), 0, regularizer="tgv", certify=True, tol=1e-3)[0].certified.all()
    assert agrees(steps(60, 20), 0, regularizer="tgv")[0].backend == "fused"
    agrees(steps(2, 30), 0, boundary="periodic")
    agrees(steps(1, 30), 0)
    agrees(steps(100), 0, ndim=1)
    agrees(steps(40, 20, dtype=torch.complex64), 0)
    agrees(steps(60, 60, dtype=torch.float64), 1, 0.5, tol=1e-6)
    agrees(steps(40, 20) + 300, 0, tol=1e-3)
    weights = 0.2 * torch.rand(40, 20)
    for axis in (0, 1):
        agrees(steps(40, 20), axis, weights)
        agrees(steps(40, 20), axis, weights, shared_weight=sharded(weights, axis))
    for y, weight in [(torch.full((30, 9), 0.3), 0.1), (steps(30, 9), 0.0)]:
        assert_close(joined(pdhg.denoise(sharded(y, 0), weight).x), y)
    y = (100 * steps(30, 9).clamp(0, 2)).to(torch.uint16)
    assert_close(joined(pdhg.denoise(sharded(y, 0), 1e-4).x), pdhg.denoise(y, 1e-4).x, atol=1e-6, rtol=0)


def check_default_weights_counts_and_warm_starts():
    from torchpdhg.imaging import sharded as module

    y = steps(40, 48, 44)
    for axis in (0, 2):
        ours, alone = agrees(y, axis, None, ndim=3)
        assert_close((ours.weight, ours.noise), (alone.weight, alone.noise))
    half_blank = torch.cat([y[0], torch.zeros_like(y[0])], -1)
    assert_close(pdhg.denoise(sharded(half_blank, 0)).weight, pdhg.denoise(half_blank).weight)
    module.WHOLE_ENTRIES, module.BLOCK_ENTRIES = 0, 30_000
    assert_close(pdhg.denoise(sharded(y, 0), ndim=3).weight, alone.weight, rtol=0.2, atol=0)
    fixed = {"ndim": 3, "tol": 0, "max_iter": 37}
    assert_close(joined(pdhg.denoise(sharded(y, 1), 0.1, **fixed).x), pdhg.denoise(y, 0.1, **fixed).x)
    for regularizer in ("tv", "tgv"):
        part, seen = sharded(y[0], 1), []
        first = pdhg.denoise(part, 0.1, regularizer=regularizer, callback=lambda now, seen=seen: seen.append(now.x))
        assert seen[-1].shape == part.shape
        assert pdhg.denoise(part, 0.1, regularizer=regularizer, init=first, tol=2e-4).iterations == 0
    with pytest.warns(pdhg.ConvergenceWarning, match="in 20 iterations"):
        pdhg.denoise(sharded(y[0], 0), 1.0, max_iter=20)
    with pytest.warns(pdhg.ConvergenceWarning, match="rounding allows no better"):
        pdhg.denoise(sharded(y[0], 0), 0.1, tol=1e-12)


def check_gradients():
    for axis, options in [
        (0, {"tol": 0, "max_iter": 25}),
        (1, {"tol": 0, "max_iter": 45, "grad": "checkpoint", "boundary": "periodic"}),
        (1, {"tol": 1e-9, "regularizer": "huber"}),
        (0, {"tol": 1e-9}),
        (0, {"tol": 1e-6, "regularizer": "tgv"}),
    ]:
        y, target = steps(31, 27, dtype=torch.float64).requires_grad_(), torch.randn(31, 27, dtype=torch.float64)
        weight = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
        expected = torch.autograd.grad((pdhg.denoise(y, weight, **options).x * target).sum(), (y, weight))
        part = sharded(y.detach(), axis).requires_grad_()
        (pdhg.denoise(part, weight, **options).x * sharded(target, axis)).sum().backward()
        for ours, theirs in zip((joined(part.grad), weight.grad), expected, strict=True):
            assert (ours - theirs).norm() <= (5e-3 if options["tol"] else 1e-9) * theirs.norm(), options
    ends = [pdhg.denoise(y.detach(), 0.05 + change, tol=1e-11, regularizer="huber").x for change in (1e-5, -1e-5)]
    loss = (pdhg.denoise(part, weight, tol=1e-9, regularizer="huber").x * sharded(target, 0)).sum()
    assert_close(torch.autograd.grad(loss, weight)[0], ((ends[0] - ends[1]) * target).sum() / 2e-5, rtol=1e-2, atol=0)


def check_refusals():
    size = distributed.get_world_size()
    y, last = steps(2, 30, 20), distributed.get_rank() == size - 1
    bad = y.clone()
    bad[0, -1, 0] = math.nan
    photons = replace(pdhg.Noise.white(torch.tensor([0.1])), gain=torch.tensor([0.01]))
    for call, message in [
        (lambda: pdhg.denoise(sharded(bad, 1), 0.1), "y contains NaN"),
        (lambda: pdhg.denoise(sharded(y, 1), 0.2 if last else 0.1), "weight is 0.1 on rank 0 but 0.2"),
        (lambda: pdhg.denoise(sharded(y, 1), torch.tensor(0.2 if last else 0.1)), "the sum of weight"),
        (lambda: pdhg.denoise(sharded(y, 1), 0.1, tol=-1 if last else 1e-3), "tol must be"),
        (lambda: pdhg.denoise(sharded(y, 0), 0.1), "not one of its last ndim=2"),
        (lambda: pdhg.denoise(sharded(y, 1), 0.1, regularizer="wavelet"), "for a DTensor, regularizer"),
        (lambda: pdhg.denoise(sharded(y, 1), 0.1, fidelity="l1"), "no fidelity= for a DTensor"),
        (lambda: pdhg.denoise(sharded(y, 1), 0.1, noise=photons), "noise must be white"),
        (lambda: pdhg.denoise(sharded(y, 1), sharded(y.abs(), 2)), "sharded as y is"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(TypeError, match=r"pass y.full_tensor\(\)"):
        pdhg.deblur(sharded(y, 1), torch.ones(3, 3))
    with pytest.raises(RuntimeError, match="out of step"):
        pdhg.denoise(sharded(y, 1), 1.0, callback=lambda _: last)
    with pytest.raises(RuntimeError, match=r"rank 0 at a sum of torch.float32\[1, 1, 30, 20\]"):
        pdhg.reconstruct(Custom(lambda x: x, lambda y: y[..., 1:] if last else y), sharded(steps(1, size, 30, 20), 1))
    agrees(y, 1)


def check_blocks_of_coils():
    maps, mask = pdhg.mri.simulate_coils((24, 24), 5), pdhg.mri.sampling_mask((24, 24), 2, "grappa", centre=4)
    y = Sense(maps, mask)(steps(1, 1, 24, 24).to(torch.complex64))
    own = Sense(sharded(maps, 0).to_local(), mask)
    for options in ({}, {"weight": 0.02, "fidelity": "l1", "tol": 1e-3}):
        ours, alone = pdhg.reconstruct(own, sharded(y, 1), **options), pdhg.reconstruct(Sense(maps, mask), y, **options)
        assert_close(ours.objective, alone.objective, rtol=2 * options.get("tol", 0.02), atol=0)
        assert (ours.x - alone.x).norm() < 0.02 * alone.x.norm()
        assert (joined(sharded(ours.x, 0, [1] + [0] * (distributed.get_world_size() - 1))) == ours.x).all()


def check_blocks_with_samples():
    torch.manual_seed(0)
    gains = 0.5 + torch.rand(4, 12, 12)
    y, own = gains * steps(1, 1, 12, 12), sharded(gains, 0).to_local()
    torch.manual_seed(distributed.get_rank())
    A = Custom(lambda x: own * x, lambda y: (own * y).sum(1, keepdim=True))
    samples = pdhg.reconstruct(A, sharded(y, 1), 0.05, regularizer="learned", samples=2).samples
    assert (joined(sharded(samples, 0, [2] + [0] * (distributed.get_world_size() - 1))) == samples).all()


def check_blocks_of_views_with_gradients():
    gains = (0.5 + torch.rand(4, 12, 12, dtype=torch.float64)).requires_grad_()
    y, weight = steps(1, 4, 12, 12, dtype=torch.float64).requires_grad_(), torch.tensor(0.1, requires_grad=True)
    lengths = [1] * (distributed.get_world_size() - 1)
    lengths.append(4 - len(lengths))

    def gradients(gains, y):
        A = Custom(lambda x: gains * x, lambda y: (gains * y).sum(1, keepdim=True))
        x = pdhg.reconstruct(A, y, weight, regularizer="huber", delta=0.1, tol=1e-9).x
        return torch.autograd.grad(x.square().sum(), (gains, y, weight))

    expected, own = gradients(gains, y), sharded(gains.detach(), 0, lengths).to_local().requires_grad_()
    ours = gradients(own, sharded(y.detach(), 1, lengths).requires_grad_())
    assert_close(ours[0], sharded(expected[0], 0, lengths).to_local(), rtol=1e-3, atol=1e-4)
    assert_close((joined(ours[1]), ours[2]), expected[1:], rtol=1e-3, atol=1e-4)


def check_a_cone_beam():
    angles, beam = torch.arange(20) * math.pi / 10, {"source_distance": 50, "detector_distance": 0}
    cube = torch.nn.functional.pad(torch.ones(6, 6, 6), [5] * 6)
    views = ConeBeam(angles, cube.shape, detector_shape=(16, 16), **beam)(cube) + 0.05 * torch.randn(20, 16, 16)
    ours, alone = (pdhg.reconstruct_cone_beam(own, angles=angles, **beam) for own in (sharded(views, 0), views))
    assert ours.iterations == alone.iterations
    assert_close(ours.x, alone.x, atol=1e-3, rtol=0)
    # A callback keeps scans with different axes in one solve.
    pair = sharded(torch.stack([views, views.roll(1, -1)]), 1)
    for options in ({}, {"callback": lambda solution: None}):
        both = pdhg.reconstruct_cone_beam(pair, angles=angles, **beam, **options).x
        assert (both - alone.x).norm() < 0.05 * alone.x.norm()


CHECKS = [name for name in dir() if name.startswith("check_")]


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3])
def test_across_ranks(ranks):
    # Three ranks have a middle one, and uneven shares, and so meet every case of layouts and gradients that two do.
    thorough = ("check_models_and_layouts", "check_gradients", "check_default_weights_counts_and_warm_starts")
    left_out = (
        thorough if ranks == 2 else ("check_a_volume_in_place", "check_blocks_of_coils", "check_blocks_with_samples")
    )
    torchrun(ranks, "tests.support.ranks", __name__, *(name for name in CHECKS if name not in left_out))


@pytest.mark.slow
@pytest.mark.oldest
def test_a_single_rank():
    torchrun(1, "tests.support.ranks", __name__, "check_a_volume", "check_a_cone_beam")
