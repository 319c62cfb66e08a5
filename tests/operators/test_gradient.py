import math

import numpy as np
import pytest
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import differences, rand, randn
from torchpdhg import operators as op


@pytest.mark.parametrize("periodic", [False, True])
def test_gradient_is_numpys_forward_difference(periodic):
    x = randn(1, 3, 4, 5)
    expected = np.stack([D @ x.numpy().ravel() for D in differences((3, 4, 5), 3, periodic)])
    assert_close(op.Gradient(3, "periodic" if periodic else "neumann")(x).reshape(3, -1).numpy(), expected)


@pytest.mark.parametrize("spacing", [(1, 2, 3), (1, 0), (1, math.nan), "ab"])
def test_bad_spacing(spacing):
    with pytest.raises(ValueError, match="spacing must be 2 positive"):
        pdhg.denoise(rand(4, 4), 0.1, spacing=spacing)
