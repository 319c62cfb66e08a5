"""A CT slice comes out of a batch as it does alone."""

import warnings

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.sinograms import FAN, chords, distance, ellipses, turn
from torchpdhg.ct import fdk, filtered_back_projection, find_centre
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import ConeBeam, Gradient, Radon

ANGLES = turn(24, 360) + 0.1 * (torch.arange(24) >= 12)
OPTIONS = {"angles": ANGLES, "centre": 12.5, "detector_pixel": 0.05, "tol": 1e-2}


def scans(**fan):
    """An object wider than the detector, a small one 25 times as dense, air, and a faint one that is wider still."""
    wide, small, wider = (chords(ANGLES, 26, pitch, **fan) * 0.05 / pitch for pitch in (0.05, 0.13, 0.03))
    noise = 0.002 * torch.randn(4, 24, 26, generator=torch.Generator().manual_seed(0))
    return torch.stack([wide, 25 * small, 0 * wide, 0.1 * wider]) + noise * torch.tensor([1, 1, 0, 0.1])[:, None, None]


def assert_as_alone(together, index, alone):
    assert_close(together.x.flatten(0, -3)[index], alone.x, atol=1e-6, rtol=1e-5)
    assert (together.status[index], together.iterations[index]) == (alone.status[0], alone.iterations[0])
    assert_close(together.objective[index], alone.objective[0], atol=1e-9, rtol=1e-5, equal_nan=True)


def test_a_wide_object_beside_a_dense_one():
    y = scans()
    together = pdhg.reconstruct_ct(y, **OPTIONS)
    assert distance(together.x[0, 4:-4, 4:-4], ellipses(40)[11:-11, 11:-11]) < 0.15
    for index, sinogram in enumerate(y):
        alone = pdhg.reconstruct_ct(sinogram, **OPTIONS)
        assert_as_alone(together, index, alone)
        assert_close((together.weight[index], together.noise[index]), (alone.weight[0], alone.noise[0]))


SHARES = torch.tensor([1.0, 3.0, 2.0, 0.5]).double()
CASES = {
    "tgv": lambda own: {"regularizer": "tgv"},
    "fan": lambda own: FAN,
    "wavelet": lambda own: {"regularizer": "wavelet", "weight": 1e-3 * SHARES[own]},
    "spdhg": lambda own: {"method": "spdhg", "tol": 0, "max_iter": 10},
    "steps": lambda own: {"tau": SHARES[own], "sigma": 0.02 / SHARES[own], "tol": 0, "max_iter": 10},
    "own fidelity": lambda own: {"fidelity": SquaredL2(0.0, SHARES[own].view(-1, 1, 1, 1)), "weight": 1e-3},
    "own function": lambda own: {"regularizer": L1(SHARES[own].view(-1, 1, 1, 1)), "weight": 1e-4},
    "own pair": lambda own: {"regularizer": (L21(1.0, 1), Gradient()), "weight": 1e-3},
    "maps": lambda own: {"weight": 1e-3 * SHARES[own].view(-1, 1, 1) * torch.linspace(1, 2, 26), "bounds": (0, 30)},
    "learned": lambda own: {"regularizer": "learned", "tol": 0, "max_iter": 3},
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.sampled(3)
def test_any_keyword_and_a_warm_start(case):
    y = scans(**FAN if case == "fan" else {})

    def solve(own, **more):
        return pdhg.reconstruct_ct(y[own], **OPTIONS | CASES[case](own), **more)

    together = solve(slice(None))
    again = solve(slice(None), init=together)
    for index in (0, 1):
        alone = solve(slice(index, index + 1))
        later = solve(slice(index, index + 1), init=alone)
        for whole, own in [(together, alone), (again, later)]:
            # The learned filters run in float32.
            assert_close(whole.x[index], own.x[0], atol=1e-4 if case == "learned" else 1e-6, rtol=1e-5)
            assert whole.iterations[index] == own.iterations[0]


def test_gradients_reach_each_slice_as_they_do_alone():
    y = scans().requires_grad_()

    def gradient(own):
        x = pdhg.reconstruct_ct(y[own], 1e-3, **OPTIONS | {"tol": 0, "max_iter": 5}).x
        return torch.autograd.grad(x.square().sum(), y)[0]

    assert_close(gradient(slice(None))[:2], (gradient(0) + gradient(1))[:2])


def test_a_callback_sees_the_whole_batch_and_no_object_is_cut():
    seen = []
    x = pdhg.reconstruct_ct(scans()[:2], callback=lambda solution: seen.append(solution.x.shape), **OPTIONS).x
    assert set(seen) == {(2, 26, 26)}
    assert distance(x[0, 4:-4, 4:-4], ellipses(40)[11:-11, 11:-11]) < 0.15


def test_a_batch_is_refused_only_for_what_one_of_its_slices_is():
    interior, small = chords(ANGLES, 26, 0.01), chords(ANGLES, 26, 0.13) / 2
    quick = OPTIONS | {"tol": 0, "max_iter": 1}
    assert pdhg.reconstruct_ct(torch.stack([interior] * 4 + [small]), **quick).x.isfinite().all()
    with pytest.raises(ValueError, match="needs line integrals"):
        pdhg.reconstruct_ct(torch.stack([10 * interior] * 20 + [60 * small]), fidelity="weighted", **quick)


HALF, WHOLE = turn(60), turn(60, 360)
SLICE = ellipses(32)


def draw_noise(*shape):
    return 0.002 * torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def scan_about(centres, angles=HALF, **geometry):
    clean = torch.stack([Radon(angles, 32, detectors=40, centre=centre, **geometry)(SLICE / 16) for centre in centres])
    return clean + draw_noise(*clean.shape)


def mix_axes():
    """A faint slice; a dense one with another axis; a dense one that is cut off; the first again; noise; and air."""
    faint, other = scan_about([19.5, 22])
    wide = Radon(HALF, 32, detectors=40, centre=19.5, pixel=2.0)(SLICE)
    return torch.stack([faint, 25 * other, wide, 2 * faint, draw_noise(60, 40), 0 * faint])


@pytest.mark.filterwarnings("ignore:rays are missing")
def test_each_slice_finds_the_axis_that_it_finds_alone():
    y, options = mix_axes(), {"angles": HALF, "tol": 1e-2}
    together, direct = pdhg.reconstruct_ct(y, **options), filtered_back_projection(y, angles=HALF)
    again = pdhg.reconstruct_ct(y, init=together, **options)
    assert distance(16 * together.x[0, 4:-4, 4:-4], SLICE) < 0.15
    assert distance(16 / 25 * together.x[1, 4:-4, 4:-4], SLICE) < 0.15
    for index, sinogram in enumerate(y[:4]):
        alone = pdhg.reconstruct_ct(sinogram, **options)
        assert_as_alone(together, index, alone)
        assert_as_alone(again, index, pdhg.reconstruct_ct(sinogram, init=alone, **options))
        assert_close(together.weight[index], alone.weight[0])
        assert_close(direct[index], filtered_back_projection(sinogram, angles=HALF))


@pytest.mark.filterwarnings("ignore:rays are missing")
def test_noise_borrows_an_axis_and_lends_none():
    y = torch.cat([scan_about([22]), draw_noise(30, 60, 40)])
    expected = filtered_back_projection(y, angles=HALF, centre=find_centre(y[0], angles=HALF))
    assert_close(filtered_back_projection(y, angles=HALF), expected)


def test_an_object_that_has_to_borrow_an_axis_is_named():
    angles = turn(12)
    y = torch.cat([scan_about([22], angles), scan_about([22], angles, pixel=2.0)])
    with pytest.warns(UserWarning, match="cannot be found from the views of sample 1, so that of the others, 2[12]"):
        pdhg.reconstruct_ct(y, angles=angles, tol=0, max_iter=1)


@pytest.mark.parametrize("options", [{}, {"method": "spdhg"}, {"fidelity": "l1"}, {"regularizer": "tgv"}])
@pytest.mark.sampled(2)
def test_a_callback_sees_the_whole_batch_with_an_axis_for_each_slice(options):
    y, seen = mix_axes()[[0, 1, 3]], []
    x = pdhg.reconstruct_ct(y, angles=HALF, tol=1e-2, callback=lambda own: seen.append(own.x.shape), **options).x
    assert set(seen) == {(3, 40, 40)}
    assert all(distance(16 / scale * own[4:-4, 4:-4], SLICE) < 0.2 for own, scale in zip(x, (1, 25, 2)))


@pytest.mark.parametrize("options", [{}, {"callback": lambda solution: None}])
def test_gradients_pass_through_slices_with_their_own_axes(options):
    y = scan_about([19.5, 22]).requires_grad_()

    def gradient(own):
        x = pdhg.reconstruct_ct(y[own], 1e-3, angles=HALF, tol=0, max_iter=5, tau=1e-3, sigma=0.1, **options).x
        return torch.autograd.grad(x.square().sum() + filtered_back_projection(y[own], angles=HALF).square().sum(), y)[
            0
        ]

    assert_close(gradient(slice(None)), gradient(0) + gradient(1))


@pytest.mark.slow
def test_the_axes_are_found_inside_a_compiled_function():
    def reconstruct(y):
        return filtered_back_projection(y, angles=HALF)

    y = scan_about([19.5, 22])
    assert_close(torch.compile(reconstruct, backend="eager")(y), reconstruct(y))


@pytest.mark.parametrize("scale", [25, 0.04])
def test_a_neighbour_does_not_decide_the_direction_of_a_fan(scale):
    fan = {"source_distance": 50.0}
    y = torch.cat([scale * scan_about([19.5], WHOLE, **fan), scan_about([19.5], -WHOLE, **fan)])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        pdhg.reconstruct_ct(y, angles=WHOLE, tol=0, max_iter=1, **fan)
    assert any("the data of sample 1 fit better if the fan turns" in str(own.message) for own in caught)


def test_a_dense_disc_does_not_hide_wrong_angles_from_back_projection():
    disc = (20**2 / 2 - (torch.arange(40) - 19.5) ** 2).relu().sqrt().expand(1, 60, 40)
    with pytest.warns(UserWarning, match="do not fit this geometry"):
        filtered_back_projection(torch.cat([disc, scan_about([19.5], WHOLE)]), angles=HALF)


def test_an_offset_detector_widens_the_whole_batch():
    y, options = scan_about([19.5, 27.5], WHOLE), {"angles": WHOLE, "tol": 1e-3}
    x, (narrow, wide) = pdhg.reconstruct_ct(y, **options).x, (pdhg.reconstruct_ct(own, **options).x for own in y)
    assert (x.shape, narrow.shape) == ((2, 56, 56), (40, 40))
    assert_close(x[1], wide)
    assert distance(x[0, 8:-8, 8:-8], narrow) < 0.01
    assert_close(filtered_back_projection(y, angles=WHOLE)[0, 8:-8, 8:-8], filtered_back_projection(y[0], angles=WHOLE))


CONE = {"angles": turn(24, 360), "source_distance": 60, "detector_distance": 30, "detector_pixel": 1.5}


def scan_cones(centre):
    """A long rod on the middle column, a dense ball on another axis, and noise."""
    z, y, x = torch.meshgrid(torch.arange(40) - 19.5, *[torch.arange(16) - 7.5] * 2, indexing="ij")
    volumes = ((y - 1) ** 2 + x**2 < 25) * 0.03, (y**2 + (x - 1) ** 2 + z**2 < 12) * 0.75, 0 * z
    beams = (ConeBeam(shape=z.shape, detector_shape=(12, 16), centre=own, **CONE) for own in (7.5, centre, 7.5))
    return torch.stack([A(volume.double()) for A, volume in zip(beams, volumes)]) + draw_noise(3, 24, 12, 16)


@pytest.mark.parametrize(("centre", "side"), [(8.5, 16), (9.5, 20)])
def test_each_cone_beam_scan_finds_the_axis_that_it_finds_alone(centre, side):
    y = scan_cones(centre)
    solved, direct = pdhg.reconstruct_cone_beam(y, **CONE), fdk(y, **CONE)
    watched = pdhg.reconstruct_cone_beam(y, callback=lambda solution: None, init=solved, **CONE)
    assert solved.x.shape == direct.shape == (3, 12, side, side)
    for index, scan in enumerate(y[:2]):
        alone = pdhg.reconstruct_cone_beam(scan, **CONE)
        margin = (side - alone.x.shape[-1]) // 2
        kept = index, slice(None), *[slice(margin, side - margin)] * 2
        assert distance(solved.x[kept], alone.x) < (0.02 if margin else 1e-9)
        assert distance(watched.x[kept], alone.x) < 0.05
        assert_close(solved.weight[index], alone.weight[0])
        assert_close(direct[kept], fdk(scan, **CONE))
