from types import SimpleNamespace

import pytest
import torch
from torch.testing import assert_close

from torchpdhg.core.iteration import Step
from torchpdhg.core.slabs import Margins, Slab, map_slabs
from torchpdhg.operators import Gradient


def test_a_slab_cuts_records_and_passes_on_what_is_constant_along_its_axis():
    slab, volume, constant = Slab(range(2, 4), range(1, 5), -2), torch.randn(6, 3), torch.randn(1, 3)
    wide = slab.cut_wide(Step(volume, (constant, None), 2.0))
    assert_close(wide.tau, volume[1:5])
    assert wide.sigma[0] is constant
    assert (wide.sigma[1], wide.theta) == (None, 2.0)
    assert_close((slab.trim(wide).tau, slab.cut(volume)), (volume[2:4], volume[2:4]))


@pytest.mark.parametrize(("lengths", "rank", "count"), [([40], 0, 3), ([5, 33, 2], 1, 3), ([20, 0, 20], 1, 0)])
def test_a_ranks_slabs_cover_its_share_and_give_its_differences(lengths, rank, count):
    margins = Margins(SimpleNamespace(rank=rank, size=len(lengths)), -3, lengths, 3, periodic=False)
    large = torch.zeros(()).expand(1, len(margins.held), 1024, 1024)
    slabs, x = margins.split_into_slabs(large, reach=1), torch.randn(1, len(margins.held), 2, 3)
    assert len(slabs) == count
    assert [place for slab in slabs for place in slab.own] == list(margins.own)
    if slabs:
        (result,) = map_slabs(slabs, lambda part: [part], [x], [None], Gradient(3).normal)
        assert_close(margins.trim(result), margins.trim(Gradient(3).normal(x)))
