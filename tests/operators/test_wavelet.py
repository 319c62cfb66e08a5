import numpy as np
import pytest
import pywt
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support.devices import as_on_a_gpu
from tests.support.references import COMPLEX, randn
from torchpdhg import operators as op


@pytest.mark.parametrize("name", ["haar", "db4", "sym5", "coif1"])
def test_wavelet_is_pywavelets(name):
    x = randn(1, 64, 48)
    expected = pywt.coeffs_to_array(pywt.wavedec2(x[0].numpy(), name, "periodization", level=2))[0]
    assert_close(op.Wavelet(name, 2)(x)[0].numpy(), expected)
    odd = randn(1, 13, 7)
    assert_close(op.Wavelet(name).normal(odd), odd)


def test_stationary_wavelets_are_the_mean_over_all_shifts():
    x = randn(8, 12)
    shifts = [np.roll(x, (i, j), (0, 1)) for i in range(4) for j in range(4)]
    details = [pywt.wavedec2(shifted, "haar", "periodization", 2)[1:] for shifted in shifts]
    expected = np.mean([sum(np.abs(level).sum() for level in levels) for levels in details])
    assert float(op.StationaryWavelet("haar", 2)(x[None]).abs().sum()) == pytest.approx(expected)


@pytest.mark.parametrize(("shape", "ndim"), [((2, 1, 37, 22), 2), ((1, 9, 10, 7), 3), ((3, 5), 1), ((1, 2, 1), 2)])
def test_the_wavelet_kernel_agrees_with_torch(shape, ndim):
    x, W = randn(*shape, dtype=COMPLEX), pdhg.operators.Wavelet(ndim=ndim)
    with as_on_a_gpu():
        expected = W(x), W.H(x)
    assert_close((W(x), W.H(x)), expected)
