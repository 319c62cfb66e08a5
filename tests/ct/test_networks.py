"""`CTReconstructor`, the shipped `ct-ellipses`, and the data that it is trained on."""

import math

import lightning
import pytest
import torch
from torch.testing import assert_close

import torchpdhg as pdhg
from torchpdhg.operators import Radon
from torchpdhg.training import EllipseData, Reconstruction

ANGLES = torch.arange(30) * math.pi / 30


def measure(count):
    data = EllipseData()
    batches = [data.on_after_batch_transfer(batch, 0) for batch, _ in zip(data.val_dataloader(), range(count))]
    return torch.cat([b["inputs"][0] for b in batches]), data.operator, torch.cat([b["target"] for b in batches])


def test_the_data_are_those_of_the_published_case():
    y, _, x = measure(4)
    exact = Radon(ANGLES, 128, detectors=182)(x)
    assert y.shape == (4, 1, 30, 182)
    assert_close((y - exact).std((1, 2, 3)), 0.05 * exact.abs().mean((1, 2, 3)), rtol=0.04, atol=0)
    assert x.min() < 0 < x.max()
    with pytest.raises(ValueError, match="takes no train_dir"):
        EllipseData(train_dir=".")


@torch.no_grad()
def test_the_shipped_model_beats_tuned_tv_on_unseen_ellipses():
    y, A, x = measure(2)
    tv = min((pdhg.reconstruct(A, y, weight, tol=1e-3).x - x).norm() for weight in (0.3, 0.6, 1.2))
    assert (pdhg.load("ct-ellipses")(y, A) - x).norm() < 0.8 * tv


@torch.no_grad()
def test_units_layout_and_neighbours_do_not_matter():
    model, (y, A, _) = pdhg.load("ct-ellipses"), measure(2)
    alone, options = model(y[0, 0], A), {"atol": 2e-3, "rtol": 0}
    batch = model(torch.stack([1e4 * y[0, 0], y[1, 0], 0 * y[1, 0]]).double().numpy(), A)
    assert (alone.shape, batch.shape, batch.dtype) == ((128, 128), (3, 128, 128), torch.float64)
    assert_close(batch[0].float() / 1e4, alone, **options)
    assert not batch[2].any()
    halved = Radon(ANGLES, 128, detectors=182, pixel=0.5, detector_pixel=0.5)
    assert_close(model(y[0, 0] / 2, halved), alone, **options)


def test_negative_targets_are_scored_without_clipping():
    x = torch.rand(2, 1, 16, 16) - 0.5
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(0.98 * x, x))
    trainer = lightning.Trainer(logger=False, enable_progress_bar=False, accelerator="cpu")
    (scores,) = trainer.validate(Reconstruction(torch.nn.Identity()), loader, verbose=False)
    assert scores["val_psnr"] == pytest.approx(float(-10 * (0.02 * x).square().mean().log10()), abs=0.05)
