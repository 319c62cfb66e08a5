import pytest

import torchpdhg as pdhg
from tests.support.references import randn
from torchpdhg import operators as op


def test_check_adjoint_tells_right_from_wrong():
    x = randn(1, 50)
    assert op.check_adjoint(op.Gradient(1), x) < 1e-14
    with pytest.raises(ValueError, match="adjoint is wrong"):
        op.check_adjoint(op.Custom(lambda v: v.roll(1, 1), lambda v: v.roll(1, 1)), x)
    with pytest.raises(ValueError, match="not linear"):
        pdhg.solve(pdhg.functions.SquaredL2(x), pdhg.functions.L1(), lambda v: v + 1, x)
