"""The kernel that filters a volume's slices, against NumPy's FFT."""

from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support.references import rand, randn
from torchpdhg.kernels.cpu import slice_filter
from torchpdhg.operators import fourier


@pytest.mark.parametrize(
    ("shape", "responses", "runs"),
    [((2, 1, 3, 45, 20), 2, True), ((3, 2, 4, 16, 50), 1, True), ((1, 2, 37, 16), 1, False), ((1, 2, 3, 16), 1, False)],
    ids=["ragged", "channels", "prime", "narrow"],
)
def test_slices_are_filtered_as_by_numpy(shape, responses, runs, monkeypatch):
    monkeypatch.setattr(fourier, "LARGE_STACK", 1)
    x, gains = randn(*shape).mT.contiguous().mT, rand(responses, *[1] * (len(shape) - 3), *shape[-2:])
    gains = gains + gains.flip(-2, -1).roll((1, 1), (-2, -1))
    with mock.patch.object(slice_filter, "filter_slices", wraps=slice_filter.filter_slices) as kernel:
        found = fourier.filter_mirrored(x, gains)
        assert kernel.called == runs
    assert_close(found.numpy(), np.fft.ifft2(np.fft.fft2(x.numpy()) * gains.numpy()).real)
    assert torch.equal(fourier.filter_mirrored(x[-1:], gains[-1:]), found[-1:]) or not runs
    assert fourier.filter_mirrored(x.requires_grad_(), gains).requires_grad
