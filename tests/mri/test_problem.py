from argparse import Namespace

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.quality import default_and_best, folded_errors
from benchmarks.scans import VALIDATION, cases
from tests.support.references import COMPLEX, randn
from tests.support.scans import coil_images, phantom, relative_error, to_kspace
from torchpdhg import mri
from torchpdhg.operators.sense import Sense, move_to_hybrid_space


@pytest.mark.parametrize("kind", ["random", "variable_density", "poisson"])
def test_random_masks_are_seeded_and_hit_their_rate(kind):
    first, same, other = (mri.sampling_mask((48, 96), 4, kind, centre=8, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert float(first.float().mean()) == pytest.approx(0.25, rel=0.03)
    assert first.expand(48, 96)[20:28, 44:52].all()


def test_mask_patterns():
    assert mri.sampling_mask((4, 20), 4, centre=4)[0].nonzero().flatten().tolist() == [
        0,
        4,
        8,
        9,
        10,
        11,
        12,
        16,
    ]
    density = torch.cat(
        [mri.sampling_mask((1, 64), 4, "variable_density", centre=0, seed=seed) for seed in range(40)]
    ).float()
    assert density[:, 24:40].mean() > 3 * density[:, :8].mean()
    disc = mri.sampling_mask((64, 64), 10, "poisson", centre=0)
    # A uniform draw at this rate would put a neighbour beside one point in ten.
    assert (disc[:, 1:] & disc[:, :-1]).sum() < 0.04 * disc.sum()
    with pytest.raises(ValueError, match="centre of 24 alone"):
        mri.sampling_mask((64, 64), 8, "random")


@pytest.mark.parametrize("shape", [(48, 40), (41, 47)])
def test_espirit_recovers_the_maps(shape):
    image, truth = phantom(*shape), mri.simulate_coils(shape, 6)
    kspace = torch.from_numpy(to_kspace(truth.numpy() * image)) * mri.sampling_mask(shape, 3, centre=16)
    maps = pdhg.estimate_maps(torch.stack([kspace, 1e12 * kspace, 0 * kspace]))
    assert (maps[0].conj() * truth).sum(0).abs()[image > 0].min() > 0.99
    assert_close(maps[1][:, image > 0], maps[0][:, image > 0], atol=1e-3, rtol=0)
    assert not maps[2].any()


def test_no_calibration_region():
    kspace = randn(4, 32, 32, dtype=COMPLEX) * mri.sampling_mask((32, 32), 2, centre=0)
    with pytest.raises(ValueError, match="no calibration region"):
        pdhg.reconstruct_mri(kspace)


def test_coil_tools():
    image, mixing = phantom(16, 16), randn(6, 3, dtype=COMPLEX)
    three = torch.from_numpy(to_kspace(coil_images(image, 3)))
    assert_close(mri.root_sum_of_squares(three)[0].numpy(), image.astype(np.float32))
    six = torch.einsum("ab,bhw->ahw", mixing, three.to(COMPLEX))
    assert_close(mri.root_sum_of_squares(mri.compress_coils(six, 3)), mri.root_sum_of_squares(six))
    noise = (mixing[:3] @ randn(3, 400, dtype=COMPLEX)).reshape(3, 20, 20)
    white = mri.prewhiten(noise, noise.flatten(1)).flatten(1)
    assert_close(white @ white.mH, torch.eye(3, dtype=COMPLEX) * noise.abs().square().sum() / 3)
    with pytest.raises(ValueError, match="zero in some coil"):
        mri.prewhiten(noise, 0 * noise.flatten(1))


@pytest.mark.parametrize("regularizer", ["tv", "tgv", "wavelet", "tv_wavelet"])
def test_reconstruction_needs_nothing_but_kspace(regularizer):
    image = phantom(41, 48)
    kspace = torch.from_numpy(to_kspace(coil_images(image, 6))) + 0.005 * torch.randn(6, 41, 48, dtype=torch.complex64)
    kspace = kspace * mri.sampling_mask((41, 48), 3, centre=14)
    x = pdhg.reconstruct_mri(
        kspace, regularizer=regularizer, tol=1e-3, wavelet="haar" if "wavelet" in regularizer else None
    ).x
    assert x.shape == (1, 41, 48)
    assert relative_error(x, image) < 0.7 * relative_error(mri.root_sum_of_squares(kspace), image)


def test_shapes_and_per_sample_weights():
    kspace = randn(2, 3, 1, 6, 5, dtype=COMPLEX)
    assert pdhg.reconstruct_mri(kspace).x.shape == (2, 3, 1, 6, 5)
    assert pdhg.reconstruct_mri(kspace[0, 0, 0]).x.shape == (6, 5)
    together = pdhg.reconstruct_mri(kspace[0], torch.tensor([0.1, 0.2, 0.5]).double()).x
    assert_close(together[2], pdhg.reconstruct_mri(kspace[0, 2], 0.5).x)
    for bad, message in [
        ({"maps": kspace[0, :, 0]}, "one .* map per coil"),
        ({"mask": torch.ones(6)}, "mask has shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            pdhg.reconstruct_mri(kspace, **bad)
    with pytest.raises(ValueError, match="view_as_complex"):
        pdhg.reconstruct_mri(torch.view_as_real(kspace))


def test_real_scans_match_the_reference_figures(real_data):
    for case, zero_filled, sigpy in zip(
        cases(Namespace(data=real_data, device="cpu")), (25.45, 25.61), (35.47, 39.78), strict=True
    ):
        assert case.psnr(mri.root_sum_of_squares(case.kspace)) == pytest.approx(zero_filled, abs=0.05)
        assert case.psnr(case.reconstruct(None, tol=0, max_iter=60).x) > sigpy


def test_nested_iterations_cross_the_background_sooner_and_hand_over(monkeypatch):
    image, mask = torch.zeros(1, 1, 48, 48), pdhg.mri.sampling_mask((48, 48), 3, centre=8)
    image[..., 16:32, 18:30] = 1 + torch.rand(16, 12)
    maps = pdhg.mri.simulate_coils((48, 48), 4) * torch.nn.functional.max_pool2d(image[0], 9, 1, 4).bool()
    kspace = pdhg.operators.Sense(maps, mask)(image + 0.05)

    def objective(count, **options):
        return pdhg.reconstruct_mri(kspace, 0.03, mask=mask, maps=maps, tol=0, max_iter=count, **options).objective

    best = objective(900)
    assert objective(100) - best < (objective(100, method="pdfp") - best) / 10
    monkeypatch.setattr("torchpdhg.solvers.methods.inexact.FISTA_LENGTH", 100)
    assert objective(900) == pytest.approx(best, rel=1e-3)


def test_the_default_weight_is_near_the_best(real_data):
    for case in cases(Namespace(data=real_data, device="cpu"), VALIDATION[:1]):
        default, best = default_and_best(case)
        assert best - 0.5 < default


@pytest.mark.slow
def test_the_folded_brain_is_level_with_bart(real_data):
    ours, theirs = folded_errors(real_data)
    assert ours < 1.2 * (theirs if theirs > 0 else 0.04)


@pytest.mark.parametrize("turned", [False, True])
def test_hybrid_space_keeps_the_misfit_and_the_answer(turned):
    generator = torch.Generator().manual_seed(0)
    maps = torch.randn(2, 3, 20, 18, dtype=torch.cdouble, generator=generator)
    mask = (torch.arange(20) % 3 < 2)[:, None] if turned else torch.arange(18) % 3 < 2
    x, other = torch.randn(2, 2, 1, 20, 18, dtype=torch.cdouble, generator=generator)
    A = Sense(maps, mask)
    hybrid, data = move_to_hybrid_space(A, y := A(other))
    assert data.numel() < 0.75 * y.numel()
    assert_close((hybrid(x) - data).norm(), (A(x) - y).norm())
    assert_close(hybrid.H(data), A.H(y))
    # A named method keeps the data in k-space.
    results = []
    for method in ("auto", "adaptive"):
        given = y.clone().requires_grad_()
        solution = pdhg.reconstruct_mri(given, 0.3, maps=maps, mask=mask, method=method, tol=1e-6, check=False)
        results.append((solution.x, solution.objective, *torch.autograd.grad(solution.x.abs().sum(), given)))
    assert_close(*results, atol=1e-4, rtol=1e-4)
