"""Training on what users have, and from models that exist."""

import lightning
import nibabel
import numpy as np
import pytest
import scipy.ndimage
import skimage.data
import tifffile
import torch
from PIL import Image
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import torchpdhg as pdhg
from tests.support.commands import RANDOM, psnr, run
from tests.support.references import ROOT
from tests.support.scans import coil_images, phantom, to_kspace, write_cfl, write_fastmri
from tests.support.training import QUIET, arguments, printed
from torchpdhg.cli import train
from torchpdhg.estimation import fit_noise_model
from torchpdhg.nn import Denoiser, LearnedPrimalDual, UnrolledPDHG
from torchpdhg.training import DenoiseData, MRIData, Reconstruction
from torchpdhg.training.mri_data import list_slices

CAMERA = skimage.data.camera()[::2, ::2]
TILES = [CAMERA[top : top + 64, left : left + 64] for top in (32, 96) for left in (64, 128)]


def folder_of(path, arrays, suffix=".tif"):
    path.mkdir()
    for index, array in enumerate(arrays):
        (tifffile.imwrite if suffix == ".tif" else np.save)(path / f"{index}{suffix}", array)
    return str(path)


def noisy(arrays, sigma=25):
    return [(array + RANDOM.normal(0, sigma, array.shape)).astype(np.float32) for array in arrays]


def fitted(model, data, steps):
    trainer = lightning.Trainer(max_steps=steps, logger=False, enable_checkpointing=False, limit_val_batches=0, **QUIET)
    trainer.fit(Reconstruction(model, 5e-3), data)
    return model.eval()


def small(channels=1):
    return Denoiser(LearnedPrimalDual(1, channels=channels, width=16, memory=2, dual_memory=1))


def gain_of(model, sigma=25):
    (y,) = noisy([CAMERA[100:200, 100:200]], sigma)
    return psnr(model(y, sigma).detach(), CAMERA[100:200, 100:200]) - psnr(y, CAMERA[100:200, 100:200])


@pytest.mark.parametrize("source", ["pairs", "noisy", "dataset"])
def test_learning_from_files_that_are_noisy_already(source, tmp_path):
    inputs = noisy(TILES)
    options = {"train_dir": folder_of(tmp_path / "noisy", inputs), "patch_size": 32, "batch_size": 4}
    if source == "dataset":
        data = DataLoader(TensorDataset(*(torch.tensor(np.stack(part)).float() for part in (inputs, TILES))), 2)
    elif source == "pairs":
        data = DenoiseData(target_dir=folder_of(tmp_path / "clean", TILES, ".npy"), **options)
    else:
        data = DenoiseData(noisy=True, **options)
    assert gain_of(fitted(small(), data, 100)) > 3.5


def test_pairs_that_do_not_match_are_listed_before_training(tmp_path, capsys):
    inputs, targets = folder_of(tmp_path / "noisy", TILES), folder_of(tmp_path / "clean", [TILES[0], CAMERA, TILES[2]])
    tifffile.imwrite(tmp_path / "clean" / "spare.tif", CAMERA)
    assert (
        train(arguments("fit", "denoise-quick", tmp_path, f"--data.train_dir={inputs}", f"--data.target_dir={targets}"))
        == 1
    )
    line = capsys.readouterr().err.splitlines()[-1]
    assert all(
        part in line for part in ("1.tif has shape (64, 64) but", "3.tif has no partner", "spare.tif is only in")
    )
    assert not (tmp_path / "last.ckpt").exists()


def test_every_page_is_used(tmp_path):
    stack = np.arange(1, 7, dtype=np.uint8)[:, None, None] * np.ones((6, 16, 16), np.uint8)
    data = DenoiseData(8, train_dir=folder_of(tmp_path / "stack", [stack]), epoch_steps=20)
    levels = [{round(255 * float(e["target"].mean())) for e in data.examples(split)} for split in ("train", "val")]
    assert levels == [{1, 2, 3, 4, 5}, {6}]


def test_units_do_not_matter(tmp_path):
    def first(name, arrays):
        return DenoiseData(train_dir=folder_of(tmp_path / name, arrays)).examples("train")[0]["inputs"][0]

    expected = first("bytes", [CAMERA] * 2)
    assert_close(first("floats", [CAMERA.astype(np.float32)] * 2), expected)
    assert_close(first("hounsfield", [CAMERA.astype(np.int16) * 9 - 1000] * 2), expected, atol=0.02, rtol=0)
    assert_close(first("12 bits", [CAMERA.astype(np.uint16) * 16] * 2), expected, atol=0.02, rtol=0)


def test_channels_and_volumes(tmp_path):
    stack = np.stack([TILES + TILES[:1]] * 3)
    for name in "ab":
        tifffile.imwrite(tmp_path / f"{name}.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    data = DenoiseData(16, channels=5, train_dir=str(tmp_path), photons=(20, 200))
    assert len(data.examples("val")) == 3
    assert fitted(small(5), data, 2)(stack[0], 9).shape == (5, 64, 64)
    nibabel.save(nibabel.Nifti1Image(stack[0].T, np.eye(4)), tmp_path / "c.nii.gz")
    assert len(DenoiseData(val_dir=str(tmp_path)).examples("val")) == 35
    with pytest.raises(ValueError, match=r"c\.nii\.gz has 1 channel"):
        data.examples("val")


@pytest.mark.parametrize(("gain", "offset", "sigma"), [(1, 0, 0), (7, 100, 9)])
def test_photon_counts(gain, offset, sigma, tmp_path, capsys):
    clean = gain * 40 * (CAMERA / 255) ** 2 + offset
    counts = (gain * RANDOM.poisson((clean - offset) / gain) + RANDOM.normal(offset, sigma, clean.shape)).round()
    assert fit_noise_model(torch.from_numpy(counts)[None]).gain == pytest.approx(gain, rel=0.2)
    tifffile.imwrite(tmp_path / "in.tif", counts.astype(np.float32))
    scores = []
    for flags in ([], ["--sigma", (counts - clean).std()]):
        assert run("denoise", tmp_path / "in.tif", tmp_path / "out.tif", "--model", "denoise-lpd", *flags) == 0
        scores.append(psnr(result := tifffile.imread(tmp_path / "out.tif"), clean))
        assert result.mean() == pytest.approx(clean.mean(), rel=0.01)
    assert "photon noise" in capsys.readouterr().out
    assert scores[0] > scores[1] + 0.5


def test_pairs_with_correlated_noise_train_by_its_record(tmp_path):
    clean = skimage.data.camera()[64:192, 160:288].astype(np.float32)
    white = np.random.default_rng(0).normal(size=clean.shape)
    smeared = scipy.ndimage.gaussian_filter(white, 1)
    for folder in ("noisy", "clean"):
        (tmp_path / folder).mkdir()
    for name, noise in {"a": 35 * smeared, "b": 10 * white, "c": 35 * smeared.T}.items():
        np.save(tmp_path / "noisy" / f"{name}.npy", clean + noise)
        np.save(tmp_path / "clean" / f"{name}.npy", clean)
    data = DenoiseData(train_dir=str(tmp_path / "noisy"), target_dir=str(tmp_path / "clean"), epoch_steps=1)
    y, record = next(iter(data.val_dataloader()))["inputs"]
    assert not record.is_white and float(record) == pytest.approx(float(pdhg.estimate_noise(y)))
    task = Reconstruction("denoise-pdhg")
    lightning.Trainer(max_steps=1, **QUIET).fit(task, data)
    start = pdhg.load("denoise-pdhg")
    assert any((a != b).any() for a, b in zip(task.model.parameters(), start.parameters(), strict=True))


@pytest.mark.parametrize("scene", [CAMERA, CAMERA // 4])
def test_gaussian_noise_is_not_taken_for_photons(scene):
    for sigma in (5, 25):
        assert not fit_noise_model(torch.from_numpy(noisy([scene], sigma)[0].clip(0, 255))[None]).gain


def test_the_command_picks_the_colour_model(tmp_path, capsys):
    clean = skimage.data.astronaut()[30:158, 150:278]
    np.save(tmp_path / "in.npy", y := noisy([clean])[0])
    assert run("denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--model", "denoise-lpd", "--sigma", 25) == 0
    assert "denoise-colour" in capsys.readouterr().out
    grey, colour = (
        pdhg.load(name)(y.transpose(2, 0, 1), 25).detach().permute(1, 2, 0)
        for name in ("denoise-lpd", "denoise-colour")
    )
    np.testing.assert_allclose(np.load(tmp_path / "out.npy"), colour, atol=0.01)
    assert psnr(colour, clean) > psnr(grey, clean)


def test_raw_scans_of_any_width_and_format(tmp_path):
    write_fastmri(tmp_path / "a.h5", width=48)
    write_fastmri(tmp_path / "b.h5", width=56, coils=3)
    write_cfl(tmp_path / "c.cfl", to_kspace(coil_images(phantom(40, 44))).transpose(1, 2, 0)[:, :, None])
    np.save(tmp_path / "d.npy", coil_images(phantom(40, 44), 2))
    Image.fromarray(skimage.data.astronaut()[::8, ::8]).save(tmp_path / "e.png")
    (tmp_path / "._a.h5").write_text("Finder's notes")
    data = MRIData(48, train_dir=str(tmp_path), val_dir=str(tmp_path), batch_size=4)
    assert [example["name"][0] for example in data.examples("val")] == list("aabbcdde")
    network = LearnedPrimalDual(1, width=4, memory=2, complex_valued=True, data_steps=1)
    fitted(pdhg.nn.MRIReconstructor(network), data, 3)
    assert network.primal[0].layers[-1].weight.any()


@pytest.mark.parametrize("kind", ["grappa", "poisson"])
def test_undersampled_scans_are_split(kind, tmp_path):
    mask = pdhg.mri.sampling_mask((40, 64), 2, kind, centre=16)
    np.save(tmp_path / "scan.npy", to_kspace(coil_images(phantom(40, 64))) * mask.numpy())
    data = MRIData(train_dir=str(tmp_path), epoch_steps=2)
    (checked,), (predicted,) = data.examples("val"), data.examples("predict")
    assert torch.equal(predicted["inputs"][1][0], mask)
    for example in data.examples("train"):
        (kspace, given, _), held = example["inputs"], example["held_out"]
        assert held.any()
        assert not ((given & held) | ((given | held) & (checked["held_out"] | ~mask)) | (kspace != 0) & ~given).any()
    words = [f"--data.train_dir={tmp_path}", "--trainer.max_steps=1", "--data.batch_size=1"]
    assert train(arguments("fit", "mri-finetune", tmp_path / ".run", *words)) == 0
    assert isinstance(pdhg.load(tmp_path / ".run" / "model.pt"), pdhg.nn.MRIReconstructor)


def test_saved_models_are_tested_and_untrained_ones_are_not(tmp_path, capsys):
    files = f"--data.test_dir={folder_of(tmp_path / 'clean', TILES[:1])}"
    assert train(arguments("test", "denoise-quick", tmp_path, files)) == 1
    assert "--model.model" in capsys.readouterr().err.splitlines()[-1]
    pdhg.save(pdhg.load("denoise-pdhg"), path := tmp_path / "model.pt")
    scores = set()
    for flags in (["--model.model", "denoise-pdhg"], [f"--model.model={path}"]):
        words = arguments("test", "denoise-quick", tmp_path, files, *flags)
        assert train(words if len(flags) == 1 else words[:1] + words[3:]) == 0
        scores |= {
            float(line.split()[-1])
            for line in capsys.readouterr().out.replace("│", " ").splitlines()
            if "test_psnr" in line
        }
    assert train(arguments("test", "denoise-quick", tmp_path, files, f"--ckpt_path={path}")) == 1
    assert "give a model file as --model.model" in capsys.readouterr().err
    assert len(scores) == 1
    assert scores.pop() > 27
    for name, cause in [("mri-lpd", "is for a Denoiser"), ("mri-ldp", "not a shipped model")]:
        assert train(arguments("test", "denoise-quick", tmp_path, files, "--model.model", name)) == 1
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize("resumed", [False, True])
def test_fine_tuning_never_ends_below_its_start(resumed, tmp_path, capsys):
    words = [f"--data.train_dir={folder_of(tmp_path / 'clean', TILES)}", "--model.model=denoise-pdhg"]
    fit = arguments("fit", "denoise-quick", tmp_path, *words, "--model.learning_rate=0.3")
    assert train([*fit, "--trainer.max_steps=3"]) == 0
    if resumed:
        (tmp_path / "model.pt").unlink()
        capsys.readouterr()
        assert train([*fit, "--trainer.max_steps=5", f"--ckpt_path={tmp_path / 'last.ckpt'}"]) == 0
    assert "did not improve" in capsys.readouterr().out
    assert_close(pdhg.load(tmp_path / "model.pt").state_dict(), pdhg.load("denoise-pdhg").state_dict())


class Shrink(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.share = torch.nn.Parameter(torch.ones(()))

    def forward(self, x):
        return self.share * x


def test_three_steps_with_a_prox_of_ones_own_give_a_model_file(tmp_path):
    config = (ROOT / "configs" / "denoise-quick.yaml").read_text("utf-8").split("          operator:")
    own = "          prox: {class_path: tests.training.test_own_data.Shrink}\n          iterations: 2\ndata:"
    (tmp_path / "own.yaml").write_text(config[0] + own + config[1].split("data:", 1)[1])
    files = f"--data.train_dir={folder_of(tmp_path / 'clean', TILES)}"
    assert train(arguments("fit", tmp_path / "own.yaml", tmp_path, files, "--trainer.max_steps=3")) == 0
    with pytest.raises(ValueError, match=r"Shrink.*into=model"):
        pdhg.load(tmp_path / "model.pt")
    model = pdhg.load(tmp_path / "model.pt", into=Denoiser(UnrolledPDHG(prox=Shrink(), iterations=2)))
    assert model.network.proxes[0].share != 1
    assert train(arguments("test", tmp_path / "own.yaml", tmp_path, files, "--model.model", tmp_path / "model.pt")) == 0


def test_a_config_in_windows_1252(tmp_path, capsys):
    text = (ROOT / "configs" / "mri-finetune.yaml").read_text("utf-8").replace("runs/", "données/")
    (tmp_path / "config.yaml").write_text(text, encoding="cp1252")
    assert printed(tmp_path / "config.yaml", capsys)["trainer"]["default_root_dir"] == "données/mri-finetune"


def test_images_whose_middle_page_says_little_are_not_taken_for_kspace(tmp_path):
    pages = coil_images(phantom(40, 44), 3)
    pages[1] = pages[1].mean(1, keepdims=True) * np.exp(1j * np.random.default_rng(0).uniform(0, 6.3, 44))
    np.save(tmp_path / "images.npy", pages)
    assert [source.raw for source in list_slices(tmp_path / "images.npy")] == [False] * 3
