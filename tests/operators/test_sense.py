import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.references import COMPLEX, rand, randn
from torchpdhg import operators as op


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("shape", [(8, 6), (5, 7)])
def test_sense_is_sigpys(shape):
    import sigpy.mri

    maps, mask, x = randn(3, *shape, dtype=COMPLEX), rand(*shape) > 0.5, randn(1, 1, *shape, dtype=COMPLEX)
    theirs, ours = sigpy.mri.linop.Sense(maps.numpy(), weights=mask.double().numpy()), op.Sense(maps, mask)
    assert_close(ours(x)[0].numpy(), theirs(x[0, 0].numpy()))
    assert_close(ours.normal(x)[0, 0].numpy(), theirs.H(theirs(x[0, 0].numpy())))


def test_sense_is_differentiable_in_the_maps():
    x, maps, mask = randn(1, 1, 3, 5, dtype=COMPLEX), randn(2, 3, 5, dtype=COMPLEX), rand(1, 5) > 0.4
    assert torch.autograd.gradcheck(lambda m: op.Sense(m, mask).normal(x), maps.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("shape", [(7, 9), (8, 6), (600, 45)])
def test_a_prepared_sense_agrees_with_the_centred_transforms(shape):
    maps, mask, x = randn(3, *shape, dtype=COMPLEX), rand(2, 1, 1, shape[1]) < 0.5, randn(2, 1, *shape, dtype=COMPLEX)
    A = pdhg.operators.Sense(maps, mask)
    ready = A.specialised_for(x)
    assert_close((ready(x), ready.H(A(x)), ready.normal(x)), (A(x), A.H(A(x)), A.H(A(x))))
