"""A denoiser as a prior."""

from functools import partial

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.tasks import SHAKE, best_tv, camera, decibels, five_tasks, measured, noisy
from torchpdhg.operators import Convolution


def blurred(side=24):
    return noisy(Convolution(SHAKE)(camera(side)), 0.02)


@pytest.mark.parametrize("task", five_tasks())
def test_it_beats_tv_at_its_best_weight_and_claims_nothing(task):
    A, y = measured(task, clean := camera())
    solution = pdhg.reconstruct(A, y, regularizer=pdhg.PlugAndPlay("denoise-lpd"))
    assert decibels(solution.x, clean) > best_tv(partial(pdhg.reconstruct, A, y), clean) + 0.7
    assert solution.status == ("completed",)
    assert not (solution.converged or solution.certified)
    assert solution.gap.isnan() & solution.objective.isnan()


def test_noise_that_is_stated_too_low_does_not_run_away():
    A, y = measured("blur 4%", clean := camera(64))
    right, low = (pdhg.reconstruct(A, y, noise=s, regularizer=pdhg.PlugAndPlay("denoise-lpd")).x for s in (0.04, 0.034))
    assert decibels(low, clean) > decibels(right, clean) - 1


@pytest.mark.oldest
def test_a_callable_gets_one_image_and_a_falling_number():
    calls = []

    def denoiser(x, sigma):
        calls.append((x.shape, sigma))
        return pdhg.denoise(x, 0.7 * sigma).x

    y = torch.cat([blurred(), blurred()])
    x = pdhg.deblur(y, SHAKE, regularizer=pdhg.PlugAndPlay(denoiser, steps=5), bounds=(0.1, 0.8)).x
    assert [(shape, type(sigma)) for shape, sigma in calls] == [((1, 1, 24, 24), float)] * 10
    assert calls[0][1] > calls[-2][1] > 0
    assert 0.1 <= x.min() <= x.max() <= 0.8 + 1e-7


def test_a_denoiser_of_deepinv():
    deepinv = pytest.importorskip("deepinv")
    y, clean = blurred(48), camera(48)
    x = pdhg.deblur(y, SHAKE, regularizer=pdhg.PlugAndPlay(deepinv.models.TVDenoiser(n_it_max=50))).x
    assert decibels(x, clean) > decibels(y, clean) + 2


def test_gradients_against_finite_differences():
    y, strength = blurred(10).double().requires_grad_(), torch.tensor(0.5).double().requires_grad_()

    def restored(y, strength):
        def denoiser(x, sigma):
            return x + strength * torch.tanh(Convolution(torch.ones(3, 3) / 9)(x) - x)

        return pdhg.deblur(y, SHAKE, 0.02, regularizer=pdhg.PlugAndPlay(denoiser, steps=3), tol=1e-16).x

    assert torch.autograd.gradcheck(restored, (y, strength), fast_mode=True)


def test_a_shipped_denoiser_takes_any_units_and_complex_images():
    y, prior = blurred(), pdhg.PlugAndPlay("denoise-pdhg", steps=3)
    usual, large = (pdhg.deblur(scale * y, SHAKE, regularizer=prior).x / scale for scale in (1, 1e4))
    assert_close(usual, large, atol=2e-3, rtol=0)
    model, wave = pdhg.load("denoise-pdhg"), camera(32) * (1 + 1j)
    for level in (0.1, None):
        assert decibels(model(noisy(wave, 0.1), level).detach(), wave) > 25


@pytest.mark.parametrize(
    ("denoiser", "options", "error", "cause"),
    [
        (lambda x, sigma: x * torch.nan, {}, ValueError, "returned NaN"),
        (lambda x, sigma: x[0], {}, ValueError, r"shape \(1, 24, 24\).*given, \(1, 1, 24, 24\)"),
        (pdhg.denoise, {}, TypeError, "returned a Solution"),
        ("mri-lpd", {}, ValueError, "pass a Denoiser"),
        (3, {}, TypeError, "callable"),
        ("denoise-pdhg", {"certify": True}, ValueError, "proves nothing"),
        ("denoise-pdhg", {"weight": torch.rand(24, 24)}, ValueError, "cannot be a map"),
        ("denoise-pdhg", {"steps": 3}, TypeError, "steps"),
    ],
)
def test_refusals(denoiser, options, error, cause):
    with pytest.raises(error, match=cause):
        pdhg.deblur(blurred(), SHAKE, regularizer=pdhg.PlugAndPlay(denoiser), **options)


@pytest.mark.parametrize("prior", ["learned", pdhg.PlugAndPlay(lambda x, sigma: x)])
def test_a_wrong_adjoint_is_refused(prior):
    A = pdhg.operators.Custom(lambda x: x + x.roll(1, -1), lambda y: y + y.roll(1, -1))
    with pytest.raises(ValueError, match="adjoint"):
        pdhg.reconstruct(A, blurred(), regularizer=prior)
