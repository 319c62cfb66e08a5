"""Masks, trajectories and density compensation."""

import pytest
import torch

from tests.support.trajectories import IMAGE, SHAPE, distance
from torchpdhg import mri
from torchpdhg.mri import density_compensation, radial_trajectory, spiral_trajectory
from torchpdhg.operators import NUFFT


@pytest.mark.parametrize("kind", ["random", "variable_density", "poisson"])
def test_random_masks_are_seeded_and_hit_their_rate(kind):
    first, same, other = (mri.sampling_mask((48, 96), 4, kind, centre=8, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.equal(first, other)
    assert float(first.float().mean()) == pytest.approx(0.25, rel=0.03)
    assert first.expand(48, 96)[20:28, 44:52].all()


def test_mask_patterns():
    assert mri.sampling_mask((4, 20), 4, "grappa", centre=4)[0].nonzero().flatten().tolist() == [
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
        mri.sampling_mask((64, 64), 8, "random", centre=24)


@pytest.mark.parametrize(
    "t",
    [
        radial_trajectory(SHAPE, 60),
        radial_trajectory(SHAPE, 89, golden=True),
        spiral_trajectory(SHAPE, 4),
        spiral_trajectory(SHAPE, 6, power=2, acceleration=0.5),
    ],
)
def test_gridding_a_full_scan(t):
    smooth = torch.nn.functional.avg_pool2d(IMAGE[None], 3, 1, 1)[0]
    A = NUFFT(t, SHAPE)
    assert distance(A.H(density_compensation(t, SHAPE) * A(smooth)), smooth) < 0.08


@pytest.mark.parametrize("kind", ["equispaced", "random", "variable_density"])
@pytest.mark.parametrize(("width", "acceleration", "centre"), [(368, 4, 29), (368, 8, 15), (321, 2.5, 41), (64, 1, 20)])
def test_an_acceleration_counts_the_central_lines(kind, width, acceleration, centre):
    for seed in range(12):
        (mask,) = mri.sampling_mask((1, width), acceleration, kind, seed=seed)
        assert mask.sum() == round(width / acceleration)
        assert mask[width // 2 - centre // 2 :][:centre].all()
        if kind == "equispaced" and acceleration > 1:
            # The spacing of fastMRI's masks.
            gaps = mask[: width // 2 - centre // 2].nonzero().flatten().diff()
            assert ((gaps - (width - centre) / (round(width / acceleration) - centre)).abs() < 1).all()
