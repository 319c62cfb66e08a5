"""Masks and trajectories that learn keep their constraints exactly."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.simulated import on_simulated_cuda
from torchpdhg.mri import radial_trajectory, simulate_coils, spiral_trajectory
from torchpdhg.nn import LearnedMask, LearnedTrajectory
from torchpdhg.operators import NUFFT, Mask, Sense


@pytest.mark.parametrize(
    ("shape", "acceleration", "centre", "count"),
    [((1, 37), 4, 5, 9), ((30, 1), 2.5, 0, 12), ((9, 14), 3, 4, 42), ((4, 5, 6), 5, 2, 24), ((8,), 2, 4, 4)],
)
def test_a_mask_has_its_exact_count_and_its_centre(shape, acceleration, centre, count):
    mask, seen = LearnedMask(shape, acceleration, centre=centre), set()
    middle = tuple(slice(n // 2 - centre // 2, n // 2 - centre // 2 + centre) if n > 1 else 0 for n in shape)
    for training in (True, False) * 4:
        mask.logits.data += 3 * torch.randn(shape) * training
        weights = mask.train(training)()
        assert weights.shape == shape
        assert weights.unique().tolist() == [0, 1]
        assert weights.sum() == count
        assert weights[middle].all()
        assert torch.equal(weights, mask())
        seen.add(tuple(weights.flatten().tolist()))
    assert (len(seen) > 1) == (count > centre)


def test_training_draws_by_the_logits_and_evaluation_takes_the_largest():
    mask, odds = LearnedMask((4,), 4, centre=0), torch.tensor([0.1, 0.2, 0.3, 0.4])
    draws = []
    for _ in range(1000):
        mask.logits.data = odds.log() + 1e-4 * torch.randn(4)
        draws.append(mask().detach())
    assert_close(torch.stack(draws).mean(0), odds, atol=0.05, rtol=0)
    assert mask.eval()().tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize("way", ["product", "solve", "operator"])
def test_a_mask_finds_the_lines_that_hold_the_signal(way):
    mask, wanted = LearnedMask((1, 16), 4), torch.isin(torch.arange(16), torch.tensor([0, 3, 8, 14]))
    optimizer = torch.optim.Adam(mask.parameters(), 0.3)
    for _ in range(60):
        kspace = torch.randn(1, 1, 8, 16, dtype=torch.complex64) * (wanted + 0.05)
        image, options = Sense().H(kspace), {"tol": 0, "max_iter": 3}
        if way == "product":
            x = Sense().H(Mask(mask())(kspace))
        elif way == "solve":
            x = pdhg.reconstruct_mri(kspace, 0.1, mask=mask(), maps=torch.ones(1, 8, 16), ndim=2, **options).x
        else:
            x = pdhg.reconstruct(mask @ Sense(), mask(kspace), 0.1, **options).x
        optimizer.zero_grad()
        (x - image).abs().square().mean().backward()
        optimizer.step()
    assert torch.equal(mask.eval()()[0] == 1, wanted)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("shape", "samples", "spacing"), [((256, 200), 301, 4), ((9, 12, 7), 20, 1), ((8, 8), 3, 9)])
def test_a_trajectory_keeps_its_limits_whatever_its_parameters(shape, samples, spacing, dtype):
    start = torch.zeros(3, samples, len(shape), dtype=dtype)
    trajectory = LearnedTrajectory(shape, start, speed=0.7, curvature=0.05, spacing=spacing)
    for scale in (0.3, 3, 1000):
        trajectory.controls.data = scale * torch.randn_like(trajectory.controls) + shape[0] / 3
        points = trajectory().double()
        speed, curvature = (points.diff(order, dim=1).norm(dim=2).max() for order in (1, 2))
        assert speed <= 0.7
        assert curvature <= 0.05
        assert (points.abs() <= torch.tensor(shape) / 2).all()


def test_a_start_within_the_limits_stays():
    spokes = LearnedTrajectory((24, 24), 5, speed=1.01, curvature=0.01)
    assert_close(spokes(), radial_trajectory((24, 24), 5, 24, golden=True), atol=1e-4, rtol=0)
    start = spiral_trajectory((24, 24), 4, 200)
    spiral = LearnedTrajectory((24, 24), start.numpy(), speed=3, curvature=2, spacing=2)
    assert (spiral() - start)[:, 10:].abs().max() < 0.02
    image = torch.rand(2, 1, 24, 24)
    assert_close(spiral(image), NUFFT(spiral(), (24, 24))(image))


@pytest.mark.parametrize(
    "build", [lambda: LearnedMask((12, 12), 3), lambda: LearnedTrajectory((12, 12), 4, speed=0.9, curvature=0.1)]
)
def test_a_sampler_is_an_operator_that_can_be_saved(build, tmp_path, device):
    sampler, image = build().to(device), torch.rand(2, 1, 12, 12, device=device)
    (parameter,) = sampler.parameters()
    parameter.data += 0.3 * torch.randn_like(parameter)
    pdhg.operators.check_adjoint(sampler, image + 0j)
    pdhg.reconstruct(sampler, sampler(image), 0.05, tol=0, max_iter=5).x.abs().square().sum().backward()
    assert parameter.grad.isfinite().all()
    assert parameter.grad.any()
    pdhg.save(sampler, tmp_path / "sampler.pt")
    assert_close(pdhg.load(tmp_path / "sampler.pt").to(device)(), sampler.eval()())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: LearnedMask((1, 32), 8, centre=5), "a centre of 5 alone"),
        (lambda: LearnedMask((1, 32), 0.25), "acceleration must lie between 1 and"),
        (lambda: LearnedMask(32, 4), "shape must"),
        (lambda: Sense(simulate_coils((8, 8), 2), LearnedMask((1, 8))), "pass what it returns"),
        (lambda: LearnedTrajectory((8, 8), 3, speed=0, curvature=1), "speed must be a positive"),
        (lambda: LearnedTrajectory((8, 8), torch.zeros(9, 2), speed=1, curvature=1), r"\(shots, samples, ndim\)"),
    ],
)
def test_bad_arguments_are_named(call, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        call()


@pytest.mark.slow
@on_simulated_cuda
def test_samplers_stay_on_their_device():
    for sampler in (LearnedMask((6, 9), 3), LearnedTrajectory((8, 8), 2, speed=0.9, curvature=0.1)):
        expected, found = sampler().detach(), sampler.to("cuda")()
        assert found.is_cuda
        assert_close(found.detach().cpu(), expected)
