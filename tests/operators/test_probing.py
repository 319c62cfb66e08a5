import pytest
import torch
from torch.testing import assert_close

from torchpdhg.operators import Convolution, Diagonal
from torchpdhg.operators.probing import NormalProbe


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("circulant", [False, True])
def test_a_circulant_or_diagonal_normal_operator_is_told_apart_and_inverted(circulant, dtype):
    x, entries = torch.randn(2, 1, 8, 9, dtype=dtype), torch.rand(8, 9, dtype=torch.float64) + 0.5
    A = Convolution(entries[:3, :3]) if circulant else Diagonal(entries)
    probe, penalty = NormalProbe(A.normal, x, 2), torch.tensor(0.3, dtype=torch.float64)
    assert (probe.find_circulant_spectrum() is not None) == circulant
    near = probe.approximate()
    assert near.diagonal.tolist() == [not circulant] * 2
    assert_close(near.invert_with(lambda: penalty, lambda: penalty)(probe.apply(x) + penalty * x), x)
