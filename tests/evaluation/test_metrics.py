"""The scores, against scikit-image and the fastmri package."""

import numpy as np
import pytest
import torch
from skimage import metrics as reference

from torchpdhg import metrics

pytestmark = pytest.mark.oldest


def pair(*shape, scale=1.0, dtype=np.float64):
    random = np.random.default_rng(0)
    target = random.random(shape).cumsum(-1) / shape[-1]
    return tuple((scale * each).astype(dtype) for each in (target + 0.05 * random.random(shape), target))


@pytest.mark.parametrize(
    ("shape", "scale", "dtype"),
    [((7, 9), 1, np.float64), ((3, 31, 18), 1e-25, np.float32), ((2, 3, 12, 15), 1e25, np.float32)],
)
def test_scores_are_scikit_images(shape, scale, dtype):
    result, target = pair(*shape, scale=scale, dtype=dtype)
    x, y = (each.astype(float).reshape(-1, *shape[-2:]) for each in (result, target))
    ssim = reference.structural_similarity(y, x, data_range=y.max(), channel_axis=0)
    assert float(metrics.ssim(result, target)) == pytest.approx(ssim, abs=1e-7)
    psnr = reference.peak_signal_noise_ratio(y, x, data_range=y.max())
    assert float(metrics.psnr(result, target)) == pytest.approx(psnr, abs=1e-5)
    assert float(metrics.nmse(result, target)) == pytest.approx(reference.normalized_root_mse(y, x) ** 2)


def test_scores_are_fastmris():
    theirs = pytest.importorskip("fastmri.evaluate")
    result, target = pair(3, 20, 20, scale=1e-4)
    for name in metrics.__all__:
        assert float(getattr(metrics, name)(result, target)) == pytest.approx(
            getattr(theirs, name)(target, result).item()
        )


def test_bytes_signals_and_windows():
    result, target = pair(20, 24, scale=200, dtype=np.uint8)
    assert float(metrics.psnr(result, target)) == pytest.approx(reference.peak_signal_noise_ratio(target, result))
    ssim = reference.structural_similarity(target, result, win_size=11)
    assert float(metrics.ssim(result, target, window=11)) == pytest.approx(ssim)
    ssim = reference.structural_similarity(target[0], result[0])
    assert float(metrics.ssim(result[0], target[0], ndim=1)) == pytest.approx(ssim)


@pytest.mark.parametrize("name", metrics.__all__)
def test_samples_phases_and_gradients(name):
    score, (result, target) = getattr(metrics, name), map(torch.from_numpy, pair(3, 2, 8, 9))
    target[1] *= 5
    alone = torch.stack([score(*each) for each in zip(result, target, strict=True)])
    torch.testing.assert_close(score(result * 1j, target, per_sample=True), alone)
    torch.testing.assert_close(score(result[:1], target[:1], per_sample=True), alone[:1])
    assert torch.autograd.gradcheck(lambda x: score(x, target[0, 0]), result[0, 0].requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((torch.ones(8, 8), torch.ones(1, 8, 8)), "one shape"),
        ((torch.ones(8, 8), torch.ones(8, 8, dtype=torch.uint8)), "one scale"),
        ((torch.ones(8, 8), torch.zeros(8, 8)), "all zero"),
        ((torch.ones(8, 8), torch.ones(8, 8), -1), "data_range"),
        ((torch.ones(8, 8, 3), torch.ones(8, 8, 3)), "channels come before"),
    ],
)
def test_refusals(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        metrics.ssim(*arguments)
