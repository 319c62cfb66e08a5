"""Combining, compressing and whitening coils."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.support.references import COMPLEX, randn
from tests.support.scans import coil_images, phantom, to_kspace
from torchpdhg import mri


def test_coil_tools():
    image, mixing = phantom(16, 16), randn(6, 3, dtype=COMPLEX)
    three = torch.from_numpy(to_kspace(coil_images(image, 3)))
    assert_close(mri.root_sum_of_squares(three)[0].numpy(), image.astype(np.float32))
    six = torch.einsum("ab,bhw->ahw", mixing, three.to(COMPLEX))
    assert_close(mri.root_sum_of_squares(mri.compress_coils(six, 3)), mri.root_sum_of_squares(six))
    noise = (mixing[:3] @ randn(3, 400, dtype=COMPLEX)).reshape(3, 20, 20)
    white = mri.prewhiten(noise, noise.flatten(1)).flatten(1)
    assert_close(white @ white.mH, torch.eye(3, dtype=COMPLEX) * noise.abs().square().sum() / 3)
    with pytest.raises(ValueError, match="zero in some coil"):
        mri.prewhiten(noise, 0 * noise.flatten(1))
