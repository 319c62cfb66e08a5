"""A CT slice comes out of a batch as it does alone."""

import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.test_ct import FAN, chords, distance, ellipses, turn
from torchpdhg.functions import L1, L21, SquaredL2
from torchpdhg.operators import Gradient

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
