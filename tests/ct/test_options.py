"""CT's options, and the work that its pipeline shares with its problem."""

import pytest

from tests.support.sinograms import chords, turn
from torchpdhg.ct import sinograms
from torchpdhg.ct.options import CTOptions
from torchpdhg.pipelines import ct


@pytest.mark.parametrize("skip", ["stripes", ["stripes"]])
def test_skip_leaves_the_other_corrections(skip):
    assert set(CTOptions.CORRECTIONS) - CTOptions(skip=skip).corrections == {"stripes"}


def test_the_weight_and_the_check_of_the_residual_share_one_estimate_of_the_noise(monkeypatch):
    calls, estimate = [], sinograms.estimate_ray_noise
    monkeypatch.setattr(sinograms, "estimate_ray_noise", lambda *given: calls.append(1) or estimate(*given))
    picture = ct(chords(turn(20), 32, 1 / 16), angles="0:180", tol=0.05)
    assert (len(calls), picture.figures["unexplained"] < 0.06) == (1, True)
