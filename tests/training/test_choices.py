"""Losses, schedules, volumes, and training with no clean images."""

from functools import partial

import lightning
import nibabel
import numpy as np
import pytest
import scipy.io
import skimage.metrics
import tifffile
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import torchpdhg as pdhg
from tests.support.commands import failure, run
from tests.support.references import blocks
from tests.support.training import QUIET, arguments
from torchpdhg import nn
from torchpdhg.cli import train
from torchpdhg.imaging import pipeline
from torchpdhg.operators import Convolution, Identity, Radon
from torchpdhg.training import CTData, DenoiseData, DynamicMRIData, OperatorData, Reconstruction
from torchpdhg.training.data import collate
from torchpdhg.workflow import tiles

Trainer = partial(lightning.Trainer, logger=False, enable_checkpointing=False, **QUIET)
# Lightning warns when a step that logs is called with no trainer.
pytestmark = pytest.mark.filterwarnings("ignore:You are trying to `self.log")


def network(**options):
    return nn.LearnedPrimalDual(2, width=8, memory=2, **options)


def test_each_loss_is_what_its_name_says():
    clean = blocks(24, 24, 0).float().expand(2, 1, -1, -1)
    noisy = clean + 0.1 * torch.randn(2, 1, 24, 24)

    def value(loss, **options):
        return float(Reconstruction(network(), loss=loss, **options).training_step((noisy, clean), 0).detach())

    absolute = float((noisy - clean).abs().mean())
    for loss in ("l1", torch.nn.L1Loss(), torch.nn.L1Loss(reduction="none"), lambda a, b: (a - b).abs().mean()):
        assert value(loss) == pytest.approx(absolute)
    assert value("l1", deep_supervision=0.5) == pytest.approx(1.5 * absolute)
    options = {"data_range": 1, "gaussian_weights": True, "use_sample_covariance": False, "full": True}
    maps = [skimage.metrics.structural_similarity(y[0].numpy(), clean[0, 0].numpy(), **options)[1] for y in noisy]
    # The two differ in how they pad the border.
    assert value("ssim") == pytest.approx(1 - np.mean(maps), abs=0.02)


def test_a_loss_decides_what_is_learned_and_is_not_trained_itself():
    class Level(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.zeros(()))

        def forward(self, y):
            return self.level + 0 * y

    class Weighted(Level):
        def forward(self, output, target):
            return (1 + self.level) * (output - target).abs().mean()

    targets = (torch.arange(16.0) % 4 == 0).float().reshape(1, 1, 4, 4).expand(150, -1, -1, -1) + 0.5
    for loss, expected in [("mse", 0.75), ("l1", 0.5), (own := Weighted(), 0.5)]:
        task = Reconstruction(Level(), 0.03, loss=loss)
        Trainer(max_epochs=1).fit(task, DataLoader(TensorDataset(targets, targets)))
        assert float(task.model.level.detach()) == pytest.approx(expected, abs=0.02)
    assert own.level == 0


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Reconstruction(network(), loss="L2"), "loss must be one of"),
        (lambda: Reconstruction(network(), loss=torch.nn.L1Loss), r"pass L1Loss\(\)"),
        (lambda: Reconstruction(network(), optimizer="SOAP"), "optimizer must be one of"),
        (lambda: Reconstruction(torch.nn.Identity(), deep_supervision=1), "takes iterates="),
        (lambda: OperatorData(Identity(), noisy=True, method="n2n"), "method must be one of"),
        (lambda: OperatorData(Identity(), method="r2r"), "pass noisy=True"),
        (lambda: OperatorData(Identity(), noisy=True, method="noise2noise", train_dir="."), "target_dir must"),
        (lambda: DenoiseData(ndim=3).examples("train"), "name your files with train_dir"),
        (lambda: Trainer().fit(Reconstruction(nn.Denoiser(network(ndim=3))), DenoiseData()), "data have ndim=2"),
    ],
)
def test_wrong_choices_are_refused(build, words):
    with pytest.raises((ValueError, TypeError), match=words):
        build()


@pytest.mark.parametrize("limits", [{"max_epochs": 2}, {"max_epochs": -1}])
def test_a_stream_of_unknown_length_trains(limits):
    class Stream(IterableDataset):
        def __iter__(self):
            return ((torch.rand(1, 8, 8), torch.rand(1, 8, 8)) for _ in range(25))

    class Rates(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            rates.append(trainer.optimizers[0].param_groups[0]["lr"])
            trainer.should_stop = len(rates) == 50

    rates = []
    Trainer(callbacks=Rates(), **limits).fit(Reconstruction(network(), 1e-3), DataLoader(Stream()))
    assert (len(rates), max(rates)) == (50, 1e-3)
    assert min(rates) > 0
    assert rates[-1] == pytest.approx(5e-4 if limits["max_epochs"] > 0 else 1e-3, rel=0.03)


def volume(shape=(12, 24, 28)):
    x = np.full(shape, 0.2, np.float32)
    x[3:-3, 6:-6, 8:] = 0.8
    return x


def test_a_model_trains_on_files_of_volumes_and_series_and_the_command_runs_it_in_tiles(tmp_path, monkeypatch, capsys):
    (folder := tmp_path / "volumes").mkdir()
    nibabel.save(nibabel.Nifti1Image(volume().T, np.eye(4)), folder / "a.nii.gz")
    tifffile.imwrite(folder / "b.tif", volume(), imagej=True, metadata={"axes": "TYX"})
    np.save(folder / "c.npy", volume())
    data = DenoiseData(16, ndim=3, patch_depth=6, train_dir=str(folder), batch_size=2, epoch_steps=40)
    assert {tuple(example["target"].shape) for example in data.examples("train")} == {(1, 6, 16, 16)}
    task = Reconstruction(nn.Denoiser(network(ndim=3)), 5e-3)
    lightning.Trainer(max_steps=40, default_root_dir=tmp_path, enable_checkpointing=False, **QUIET).fit(task, data)
    assert EventAccumulator(str(tmp_path / "lightning_logs" / "version_0")).Reload().Tags()["images"]
    pdhg.save(task.model, model := tmp_path / "model.pt")

    clean = np.tile(volume(), (2, 4, 3))
    np.save(tmp_path / "noisy.npy", noisy := clean + np.random.default_rng(0).normal(0, 0.1, clean.shape).astype("f"))
    monkeypatch.setattr(pipeline, "VOLUME_MODEL_TILES", tiles.Tiling(0, 100_000, 16))
    assert run("denoise", tmp_path / "noisy.npy", tmp_path / "out.npy", "--model", model) == 0
    result = np.load(tmp_path / "out.npy")
    assert np.std(result - clean) < 0.06
    assert np.std(result - pdhg.load(model)(noisy, 0.1).detach().numpy()) < 0.005
    assert " tiles" in capsys.readouterr().out
    np.save(tmp_path / "flat.npy", noisy[0])
    assert "has no slices or frames" in failure(
        capsys, "denoise", tmp_path / "flat.npy", tmp_path / "x.npy", "--model", model
    )
    with pytest.raises(ValueError, match="has only 12 slices"):
        DenoiseData(16, ndim=3, train_dir=str(folder)).examples("train")
    short = f"--data.train_dir={folder}", "--data.patch_size=16", "--data.patch_depth=4", "--trainer.max_steps=1"
    assert train(["fit", f"--model.model={model}", *arguments("fit", "", tmp_path / "more", *short)[3:]]) == 0


def test_signals_train_from_the_rows_of_a_file_and_from_a_loader(tmp_path):
    np.save(tmp_path / "signals.npy", volume()[5])
    task = Reconstruction(nn.Denoiser(network(ndim=1)), loss="ssim")
    trainer = Trainer(max_steps=2)
    trainer.fit(task, DenoiseData(16, ndim=1, train_dir=str(tmp_path), epoch_steps=2))
    assert 15 < trainer.callback_metrics["val_psnr"] < 40
    for shape in [(4, 20), (4, 1, 20)]:
        loader = DataLoader(TensorDataset(signals := torch.rand(shape), signals + 0.1), 2)
        assert Trainer().validate(Reconstruction(network(ndim=1)), loader, verbose=False)[0]["val_psnr"] > 19


@pytest.mark.parametrize("config", ["denoise-quick", "denoise-finetune", "mri-quick", "ct-quick"])
@pytest.mark.sampled(3)
def test_true_half_precision(config, tmp_path):
    short = ["--trainer.max_steps=2", "--data.epoch_steps=2", "--data.batch_size=1", "--trainer.precision=bf16-true"]
    short += ["--data.width=48", "--data.val_every=10"] if "mri" in config else []
    assert train(arguments("fit", config, tmp_path, *short)) == 0
    assert all(weight.isfinite().all() for weight in pdhg.load(tmp_path / "model.pt").parameters())


def test_ct_slices_share_one_scale(tmp_path):
    tissue = np.zeros((16, 16), np.float32)
    tissue[2:-2, 2:-2] = 1000
    for name, spot in [("a", 1000), ("b", 3000)]:
        tissue[6:9, 6:9] = spot
        np.save(tmp_path / f"{name}.npy", tissue)
    data = CTData(4, 16, train_dir=str(tmp_path), val_dir=str(tmp_path))
    assert [float(example["target"][0, 3, 3]) for example in data.examples("val")] == pytest.approx([1 / 3] * 2)
    assert data.units == (0, 3000)


def batch_of(data, split="train"):
    return data.on_after_batch_transfer(collate([data.examples(split)[index] for index in range(1)]), 0)


def test_ssdu_hides_whole_views_of_sinograms_from_the_input(tmp_path):
    A = Radon(torch.arange(16) * np.pi / 16, 24)
    sinograms = A(torch.rand(5, 1, 24, 24))
    np.save(tmp_path / "scan.npy", sinograms[:, 0].numpy())
    data = CTData(16, 24, noisy=True, sigma=0.0, train_dir=str(tmp_path))
    batch = batch_of(data, "val")
    y, seen = batch["inputs"]
    held_out = ~y.any(-1, keepdim=True)
    assert 1 <= held_out.sum() <= 4
    assert_close(seen(x := torch.rand(1, 1, 24, 24)), A(x) * ~held_out)
    assert_close((y, batch["target"]), (sinograms[-1:] * ~held_out, sinograms[-1:]))
    assert_close(batch_of(data, "predict")["inputs"][0], sinograms[-1:])
    with pytest.raises(ValueError, match="a file holds measurements"):
        CTData(12, 24, noisy=True, train_dir=str(tmp_path)).examples("train")


@pytest.mark.parametrize("method", ["ssdu", "r2r", "noise2noise"])
def test_each_method_learns_from_measurements_alone(method, tmp_path):
    A, clean = Convolution(torch.tensor([[0.8, 0.2]])), torch.stack([blocks(16, 16, 0).rot90(k) for k in range(4)])
    clean = (clean.repeat(10, 1, 1) * (0.5 + torch.rand(40, 1, 1)))[:, None].float()
    for folder in ("first", "second"):
        (tmp_path / folder).mkdir()
        np.save(tmp_path / folder / "y.npy", (A(clean) + 0.1 * torch.randn_like(clean))[:, 0].numpy())
    options = {"target_dir": str(tmp_path / "second")} if method == "noise2noise" else {}
    data = OperatorData(A, 16, noisy=True, method=method, train_dir=str(tmp_path / "first"), epoch_steps=150, **options)
    model, y = nn.Reconstructor(network()), A(clean) + 0.1 * torch.randn_like(clean)
    before = (model(y, A) - clean).norm()
    Trainer(max_steps=150).fit(Reconstruction(model, 1e-2), data)
    # This operator leaves no gaps, so what SSDU spends on learning to fill them is lost in so short a run.
    assert (model(y, A) - clean).norm() < (0.75 if method == "ssdu" else 0.65) * before


@pytest.mark.parametrize("method", ["ssdu", "r2r", "noise2noise"])
def test_built_in_images_are_never_the_target(method):
    data = CTData(8, 16, noise=0.05, noisy=True, method=method, epoch_steps=1, batch_size=2)
    batch = batch_of(data)
    assert batch["target"].shape == batch["inputs"][0].shape != (1, 1, 16, 16)
    trainer = Trainer(max_steps=1)
    trainer.fit(Reconstruction(nn.Reconstructor(network())), data)
    assert trainer.callback_metrics["val_psnr"].isfinite()


def test_series_come_from_matlab_files_and_pages(tmp_path):
    series = volume((5, 24, 32)) * np.arange(1, 6, dtype="f")[:, None, None]
    scipy.io.savemat(tmp_path / "a.mat", {"images": np.moveaxis(series * 1j, 0, -1)})
    np.save(tmp_path / "b.npy", series)
    data = DynamicMRIData(
        train_dir=str(tmp_path), val_dir=str(tmp_path), noise=(1e-6, 1e-6), epoch_steps=4, batch_size=1
    )
    for example in data.examples("val"):
        assert_close(example["target"][:, 0].abs(), torch.from_numpy(series / series.max()))
    for example in data.examples("train"):
        kspace, mask, maps = example["inputs"]
        assert_close(pdhg.operators.Sense(maps, mask)(example["target"]), kspace, atol=1e-4, rtol=0)
        assert not (mask == mask[0]).all()
