"""What MRI and CT make of the noise and of the model's error: default weights, network priors and `Noise` records."""

import math
from dataclasses import replace
from functools import cache, partial

import pytest
import skimage.data
import torch
from torch.nn import functional
from torch.testing import assert_close

import torchpdhg as pdhg
from benchmarks.quality import best_of
from benchmarks.scans import read_slice
from torchpdhg.files.images import read_image
from torchpdhg.mri import radial_trajectory, sampling_mask, simulate_coils
from torchpdhg.operators import NUFFT, Radon, Sense
from torchpdhg.operators.fourier import centred_fft, centred_ifft, crop_or_pad

SIDE, COILS, LEVEL = 48, 6, 0.02
MAPS, MASK = simulate_coils((SIDE, SIDE), COILS), sampling_mask((SIDE, SIDE), 3, "grappa", centre=8)
reconstruct = partial(pdhg.reconstruct_mri, maps=MAPS, tol=1e-3, check=False)


def draw(*shape, seed=0):
    return torch.randn(shape, dtype=torch.complex64, generator=torch.Generator().manual_seed(seed))


def psnr(x, reference):
    return float(-10 * (x.abs() - reference.abs()).square().mean().log10())


@cache
def simulate():
    """An image, its full k-space with noise that the coils share, and the covariance of that noise."""
    picture = functional.avg_pool2d(torch.from_numpy(skimage.data.camera()[None, 60:252, 160:352]) / 255, 4)
    image, mixing = picture * torch.exp(6j * torch.linspace(0, 1, SIDE)), torch.eye(COILS) + 0.4 * draw(COILS, COILS)
    mixing = LEVEL * COILS**0.5 * mixing / mixing.norm()
    noise = torch.tensordot(mixing, draw(COILS, SIDE, SIDE, seed=1), 1)
    return image, centred_fft(MAPS * image) + noise, mixing @ mixing.mH


@cache
def solve_by_default():
    return reconstruct(simulate()[1] * MASK, regularizer="learned")


def test_a_network_is_told_the_covariance_of_the_coils_and_gains_by_it():
    (image, full, covariance), solution = simulate(), solve_by_default()
    white = LEVEL**2 * torch.eye(COILS)
    assert (solution.noise_model.covariance[0] - covariance).norm() < 0.85 * (white - covariance).norm()
    assert psnr(solution.x, image) > psnr(reconstruct(full * MASK, noise=LEVEL, regularizer="learned").x, image) + 0.3


def test_the_reported_record_repeats_the_result_and_helps_tv():
    (image, full, _), solution = simulate(), solve_by_default()
    assert_close(reconstruct(full * MASK, noise=solution.noise_model, regularizer="learned").x, solution.x)
    plain, whitened = reconstruct(full * MASK), reconstruct(full * MASK, noise=solution.noise_model)
    assert_close(reconstruct(full * MASK, noise=plain.noise_model).x, plain.x)
    assert psnr(whitened.x, image) > psnr(plain.x, image) + 0.3


def test_a_scan_is_whitened_alike_in_any_batch_and_at_any_scale():
    kspace = simulate()[1] * MASK
    x = reconstruct(torch.stack([1e-6 * kspace, kspace.flip(0), 0 * kspace]), mask=MASK, regularizer="learned").x
    assert psnr(1e6 * x[0], solve_by_default().x) > 55
    assert not x[2].any()


def test_a_callback_and_a_start_have_the_phase_of_the_result():
    seen, solution = [], solve_by_default()
    again = reconstruct(simulate()[1] * MASK, regularizer="learned", init=solution, callback=seen.append)
    assert max((each.x - solution.x).norm() for each in (seen[0], again)) < 0.05 * solution.x.norm()


def test_no_gap_is_claimed_for_an_image_whose_samples_were_put_back():
    full, moved = simulate()[1], solve_by_default()
    assert moved.converged and not moved.certified and moved.gap.isnan() and moved.objective.isnan()
    assert reconstruct(full, regularizer="learned").gap.isfinite()
    proved = reconstruct(full * MASK, regularizer="learned", certify=True)
    assert proved.certified and proved.gap <= 1e-3 * proved.objective


def test_a_record_of_coils_stays_complex_when_it_is_cast():
    record = solve_by_default().noise_model
    assert record.covariance.imag.any()
    assert_close(record[0].to(torch.float64).covariance, record.covariance.cdouble(), atol=1e-8, rtol=0)


def scan_like_a_scanner(sides):
    """Full k-space that goes on past its edge, with little noise, and a mask of columns."""
    head = torch.from_numpy(skimage.data.shepp_logan_phantom()).float()[::4, ::4]
    full = crop_or_pad(centred_fft(simulate_coils((120, 120), 8) * functional.pad(head, [10] * 4)), sides, centred=True)
    return full + 0.002 * draw(8, *sides), sampling_mask((1, sides[1]), 3, "grappa", centre=16)


@pytest.mark.parametrize("sides", [(48, 48), (45, 49)])
def test_the_edges_of_kspace_are_not_wrapped_into_stripes(sides):
    full, mask = scan_like_a_scanner(sides)
    maps = pdhg.estimate_maps(full * mask)
    call, reference = partial(reconstruct, full * mask, maps=maps, regularizer="learned"), Sense(maps).H(full[None])
    finer = call()
    assert finer.auxiliary.shape[-2:] == sides
    assert psnr(finer.x, reference) > psnr(call(finer.weight).x, reference) + 1
    assert psnr(call(init=finer).x, finer.x) > 50


def test_each_scan_of_a_batch_gets_its_own_grid():
    full, mask = scan_like_a_scanner((SIDE, SIDE))
    exact = simulate_coils((SIDE, SIDE), 8)
    kspace = mask * torch.stack([full, centred_fft(exact * simulate()[0]) + 0.001 * draw(8, SIDE, SIDE)])
    maps = torch.stack([pdhg.estimate_maps(kspace[0]), exact])
    together = reconstruct(kspace, maps=maps, regularizer="learned")
    for number in range(2):
        alone = reconstruct(kspace[number], maps=maps[number], regularizer="learned")
        assert psnr(together.x[number], alone.x) > 55
        assert_close(together.noise_model.level[number], alone.noise[0])
    assert psnr(together.x[1], simulate()[0]) > 45


def test_a_network_takes_a_volume_on_a_finer_grid():
    axis = torch.linspace(-1, 1, 16).square()
    ball = (axis[:, None, None] + axis[:, None] + axis).lt(0.5)[None, None] + 0j
    maps = simulate_coils((16, 16), 4)[:, None] * (axis[:, None, None] + axis[:, None] + axis < 1)
    mask = sampling_mask((16, 16), 2, "poisson", centre=6)[:, None]
    kspace = Sense(maps, mask, ndim=3)(ball) + 0.02 * mask * draw(4, 16, 16, 16)
    solution = reconstruct(kspace, maps=maps, ndim=3, regularizer="learned")
    assert solution.auxiliary.shape == (1, 1, 16, 25, 16, 16)
    assert psnr(solution.x, ball) > psnr(Sense(maps, ndim=3).H(kspace), ball) + 3


def test_a_full_scan_is_denoised():
    image, full, _ = simulate()
    assert psnr(reconstruct(full, regularizer="learned").x, image) > psnr(Sense(MAPS).H(full[None]), image) + 1


def test_series_and_trajectories_take_a_record():
    (image, full, _), record = simulate(), solve_by_default().noise_model
    points = radial_trajectory((SIDE, SIDE), 24)
    spokes = NUFFT(points, (SIDE, SIDE))(centred_ifft(full)[None])[0]
    series = partial(pdhg.reconstruct_dynamic_mri, torch.stack([full * MASK] * 2), maps=MAPS, tol=1e-2)
    for call in (series, partial(reconstruct, spokes, trajectory=points, shape=(SIDE, SIDE), tol=1e-2)):
        whitened, plain = call(noise=record), call(noise=float(record))
        assert_close(whitened.noise_model.covariance, record.covariance)
        assert plain.noise_model.is_white.all()
        assert psnr(whitened.x, image) > psnr(plain.x, image)


def test_a_record_that_does_not_suit_kspace_is_refused():
    kspace, white = simulate()[1] * MASK, pdhg.Noise.white(torch.tensor([LEVEL]))
    smoothed = replace(white, spectrum=torch.tensor([[[[3.4, 0.2], [0.2, 0.2]]]]))
    for record, message in [(pdhg.Noise.white(white.level, 3), "3 channels"), (smoothed, "smoothed")]:
        with pytest.raises(ValueError, match=message):
            reconstruct(kspace, noise=record)


def test_the_noise_is_read_under_uneven_sampling():
    kspace = centred_fft(MAPS * simulate()[0]) + LEVEL * draw(COILS, SIDE, SIDE)
    solution = reconstruct(kspace * sampling_mask((SIDE, SIDE), 6, "poisson", centre=10))
    assert float(solution.noise) == pytest.approx(LEVEL, rel=0.25)


def test_the_unit_of_the_spacing_leaves_the_default_picture():
    fine, coarse = (reconstruct(simulate()[1] * MASK, spacing=(size, 2 * size)).x for size in (0.2, 1.0))
    assert psnr(fine, coarse) > 50


@pytest.mark.slow
def test_the_default_weight_of_a_volume_is_near_the_best(real_data):
    head = read_image(real_data / "mri_volumes/val/patient19_study2_T1W.nii.gz").grey()[:, 0]
    head = crop_or_pad(functional.interpolate(head[None], (48, 48), mode="area")[0], (16, 48, 48), centred=True)
    head, maps = head / head.max(), simulate_coils((48, 48), 8)[:, None].expand(-1, 16, -1, -1)
    mask = sampling_mask((48, 48), 8, "poisson", centre=10)
    kspace = mask * (Sense(maps, ndim=3)(head[None, None] + 0j) + 0.01 * draw(8, 16, 48, 48))
    call = partial(reconstruct, kspace, maps=maps, ndim=3)
    default = call()
    assert psnr(default.x, head) > best_of(lambda w: psnr(call(w).x, head), float(default.weight), 2)[0] - 0.5


@pytest.mark.slow
def test_both_network_priors_beat_tuned_tv_on_a_real_scan(real_data):
    full = read_slice(real_data / "mri_validation/loraks_mprage_4ch.npy")
    full, mask = full / pdhg.mri.root_sum_of_squares(full).max(), sampling_mask((1, 256), 4, "grappa", centre=24)
    maps = pdhg.estimate_maps(full * mask)[:, 120:184]
    full = centred_fft(centred_ifft(full)[:, 120:184])
    call, reference = partial(pdhg.reconstruct_mri, full * mask, maps=maps), Sense(maps).H(full[None])
    best = best_of(lambda w: psnr(call(w, tol=1e-3).x * maps.any(0), reference), float(call().weight))[0]
    for prior in ("learned", pdhg.PlugAndPlay("denoise-lpd")):
        assert psnr(call(regularizer=prior).x, reference) > best + 0.3


@cache
def project():
    angles, radii = torch.arange(40) * math.pi / 40, torch.linspace(-1, 1, 32).square()
    disc = functional.interpolate(simulate()[0].abs()[None], (32, 32), mode="area")[0, 0] * (
        radii[:, None] + radii < 0.7
    )
    rays = Radon(angles, 32)(disc)
    return disc, rays + 0.05 * draw(*rays.shape).real, partial(pdhg.reconstruct_ct, angles=angles, size=32, tol=1e-3)


def test_ct_takes_a_record_and_reports_one():
    _, rays, call = project()
    solution = call(rays)
    assert_close(solution.noise_model.level, solution.noise)
    assert_close(call(rays, noise=solution.noise_model).x, solution.x)


def test_a_network_in_ct_is_told_of_rays_that_no_image_explains():
    disc, rays, call = project()
    # The estimate of the noise passes over a few bad views.
    rays = rays + 3 * draw(*rays.shape, seed=1).real * (torch.arange(40)[:, None] % 14 == 0)
    told, untold = (call(rays, regularizer="learned", noise=level) for level in (None, call(rays).noise))
    assert psnr(told.x, disc) > psnr(untold.x, disc) + 0.5


def test_a_full_scan_is_zero_outside_its_maps_and_better_than_by_tv():
    inside = torch.linspace(-1, 1, SIDE)[:, None].hypot(torch.linspace(-1, 1, SIDE)) < 0.8
    image = simulate()[0] * inside
    kspace = centred_fft(MAPS * image) + LEVEL * draw(COILS, SIDE, SIDE)
    tv, learned = (reconstruct(kspace, maps=MAPS * inside, regularizer=name).x for name in ("tv", "learned"))
    assert not learned[:, ~inside].any()
    assert psnr(learned, image) > psnr(tv * inside, image)
