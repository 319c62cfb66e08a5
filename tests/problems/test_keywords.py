"""A keyword that is mistyped, misread or does not apply is refused in the name of the call that got it."""

import math

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import FFT, Gradient, Identity

Y = torch.rand(2, 1, 16, 16, generator=torch.Generator().manual_seed(0))
ANGLES, CONE = torch.arange(16) * math.pi / 8, {"source_distance": 60, "detector_distance": 0}
IMAGES = {
    "denoise": lambda **more: pdhg.denoise(Y, **more),
    "deblur": lambda **more: pdhg.deblur(Y, torch.ones(3, 3) / 9, **more),
    "inpaint": lambda **more: pdhg.inpaint(Y, Y > 0.3, **more),
    "reconstruct": lambda **more: pdhg.reconstruct(Identity(), Y, **more),
    "reconstruct_mri": lambda **more: pdhg.reconstruct_mri(FFT()(Y), **more),
    "reconstruct_ct": lambda **more: pdhg.reconstruct_ct(Y, angles=ANGLES, **more),
    "reconstruct_cone_beam": lambda **more: pdhg.reconstruct_cone_beam(
        torch.ones(16, 8, 8), angles=ANGLES, **CONE, **more
    ),
    "TVLayer": pdhg.nn.TVLayer,
}
PROBLEMS = IMAGES | {
    "reconstruct_dynamic_mri": lambda **more: pdhg.reconstruct_dynamic_mri(FFT()(Y), **more),
    "lasso": lambda **more: pdhg.lasso(Y[0, 0], Y[1, 0], 0.1, **more),
    "fused_lasso": lambda **more: pdhg.fused_lasso(Y[0, 0], Y[1, 0], 0.1, 0.1, **more),
}
CALLS = PROBLEMS | {
    "SolverLayer": lambda **more: pdhg.nn.SolverLayer(L1(), **more),
    "UnrolledPDHG.solve": lambda **more: pdhg.nn.UnrolledPDHG(shared=True).solve(Y, **more),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_mistyped_keyword(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\) got an unexpected keyword argument 'maxiter'.*mean max_iter="):
        CALLS[name](maxiter=5)


@pytest.mark.parametrize("name", IMAGES)
def test_a_mistyped_keyword_beside_a_network(name):
    with pytest.raises(TypeError, match=rf"^{name}\(\) .* 'regulariser'; did you mean regularizer="):
        IMAGES[name](regularizer="learned", regulariser="tv")


@pytest.mark.parametrize("name", PROBLEMS)
def test_sigma_is_not_taken_for_the_noise(name):
    with pytest.raises(ValueError, match=rf"^{name}\(\): sigma= is the solver's dual step.*tau=.*noise="):
        PROBLEMS[name](sigma=25 / 255)


def test_sigma_is_still_a_step():
    expected = pdhg.denoise(Y, 0.1, tol=1e-6).x
    for steps in ({"tau": 0.1, "sigma": 1.2}, {"method": "admm", "sigma": 2.0}):
        assert_close(pdhg.denoise(Y, 0.1, **steps).x, expected, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", IMAGES)
@pytest.mark.parametrize(
    ("regularizer", "setting", "value"),
    [
        ("tv", "wavelet", "nonsense"),
        ("tv", "delta", "x"),
        ("tv_aniso", "levels", 2),
        ("huber", "tgv_ratio", 2.0),
        ("wavelet", "spacing", (1, 2)),
        ("wavelet", "wavelet_ratio", 0.3),
        ("ti_wavelet", "boundary", "periodic"),
        ("learned", "delta", 0.1),
    ],
)
def test_a_setting_of_another_regularizer(name, regularizer, setting, value):
    with pytest.raises(ValueError, match=rf"^{name}\(\): {setting}= shapes only regularizer='"):
        IMAGES[name](regularizer=regularizer, **{setting: value})


@pytest.mark.parametrize(
    "options",
    [
        {"block": 4},
        {"regularizer": "llr", "spacing": (1, 2)},
        {"regularizer": "llr", "time_weight": 1},
        {"compensate": True},
    ],
    ids=str,
)
def test_a_setting_that_a_series_does_not_read(options):
    with pytest.raises(ValueError, match=rf"^reconstruct_dynamic_mri\(\): {list(options)[-1]}= "):
        PROBLEMS["reconstruct_dynamic_mri"](**options)


@pytest.mark.parametrize(
    "options",
    [
        {"noise": "x"},
        {"noise": -1.0},
        {"regularizer": "tgv", "tgv_ratio": "x"},
        {"regularizer": "tv_wavelet", "wavelet_ratio": -1},
        {"regularizer": "wavelet", "wavelet": "nonsense"},
    ],
    ids=str,
)
def test_a_bad_value_is_named(options):
    with pytest.raises((TypeError, ValueError), match=list(options)[-1]):
        pdhg.denoise(Y, 0.1, **options)


@pytest.mark.parametrize("regularizer", ["tv", "llr", "tv_llr", "learned"])
def test_a_series_reports_its_noise_level(regularizer):
    maps, still = pdhg.mri.simulate_coils((24, 24), 4), torch.ones(3, 1, 24, 24)
    kspace = pdhg.operators.Sense(maps)(still) + 0.05 * torch.randn(3, 4, 24, 24, dtype=torch.complex64)
    options = {"maps": maps, "regularizer": regularizer, "tol": 1e-2}
    assert float(pdhg.reconstruct_dynamic_mri(kspace, **options).noise) == pytest.approx(0.05, rel=0.05)
    assert float(pdhg.reconstruct_dynamic_mri(kspace, noise=0.07, **options).noise) == pytest.approx(0.07)
    timed = {"time_weight": 0.1} if "tv" in regularizer else {}
    assert pdhg.reconstruct_dynamic_mri(kspace, 0.1, **options, **timed).noise is None


@pytest.mark.parametrize(
    ("stored", "same"),
    [
        ({"regularizer": "wavelet", "spacing": (1, 2)}, lambda: pdhg.denoise(Y, 0.1, regularizer="wavelet")),
        ({"sigma": 0.5}, lambda: pdhg.solve(SquaredL2(Y), L21(0.1, (1, 2)), Gradient(), Y, sigma=0.5)),
    ],
    ids=["an ignored setting", "sigma alone"],
)
def test_a_stored_layer_keeps_keywords_that_a_new_one_refuses(stored, same, tmp_path):
    layer = pdhg.nn.TVLayer(0.1)
    layer.options |= stored
    pdhg.save(layer, tmp_path / "layer.pt")
    assert_close(pdhg.load(tmp_path / "layer.pt")(Y), same().x)


@pytest.mark.parametrize("name", ["regularizer", "boundary"])
def test_none_gives_the_default_where_it_cannot_mean_no_regularizer(name, tmp_path):
    y = torch.rand(1, 1, 8, 8)
    pdhg.save(pdhg.nn.TVLayer(0.1, iterations=3, **{name: None}), tmp_path / "layer.pt")
    assert torch.equal(pdhg.load(tmp_path / "layer.pt")(y), pdhg.nn.TVLayer(0.1, iterations=3)(y))
    assert torch.equal(pdhg.denoise(y, 0.1, **{name: None}).x, pdhg.denoise(y, 0.1).x)
    with pytest.raises(ValueError, match="regularizer= cannot be None"):
        pdhg.deblur(y, torch.ones(3, 3), 0.1, regularizer=None)
