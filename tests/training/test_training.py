"""`torchpdhg-train` and the Lightning modules."""

import codecs
import signal
import subprocess
import sys
from functools import partial

import lightning
import nibabel
import numpy as np
import pytest
import torch
import yaml
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close

import torchpdhg as pdhg
from tests.support import ranks
from tests.support.references import ROOT, blocks
from tests.support.scans import phantom, write_fastmri
from tests.support.training import QUIET, arguments, printed
from torchpdhg.cli import train
from torchpdhg.training import DenoiseData, InverseData, MRIData, OperatorData, Reconstruction
from torchpdhg.training.config_files import read_config
from torchpdhg.training.data import collate
from torchpdhg.training.operator_data import SHARES
from torchpdhg.training.soap import Soap

CONFIGS = sorted(path.stem for path in (ROOT / "configs").glob("*.yaml"))
# These have their papers' sizes, and no shipped weights.
PUBLISHED = ("mri-modl", "mri-unet", "mri-varnet")


@pytest.fixture
def pictures(tmp_path):
    (tmp_path / "pictures").mkdir()
    for index in range(4):
        Image.fromarray((255 * blocks(86, 82, 0.02).clamp(0, 1)).byte().numpy()).save(
            tmp_path / "pictures" / f"{index}.png"
        )
    return tmp_path / "pictures"


def small_data(config, pictures):
    if config == "ct-ellipses":
        return ["--data.size=24"]
    return (
        ["--data.width=48", "--data.val_every=10", "--data.rows=16"]
        if "mri" in config
        else [f"--data.train_dir={pictures}"]
    )


@pytest.mark.parametrize("config", CONFIGS)
@pytest.mark.sampled(4)
def test_every_shipped_config_trains(config, pictures, tmp_path):
    short = [
        "--trainer.max_steps=2",
        "--data.epoch_steps=2",
        "--data.batch_size=1",
        *small_data(config, pictures),
        *["--data.patch_size=36"] * (config in ("denoise-lpd-finish", "learned")),
        *["--model.model.init_args.network.init_args.width=2"] * (config in PUBLISHED),
    ]
    assert train(arguments("fit", config, tmp_path, *short)) == 0
    checkpoint, model = (
        torch.load(tmp_path / "last.ckpt", weights_only=True),
        pdhg.load(tmp_path / "model.pt"),
    )
    assert checkpoint["global_step"] == 2
    if not isinstance(yaml.safe_load(read_config(config))["model"]["model"], str):
        assert_close(pdhg.load(tmp_path / "best.ckpt").state_dict(), model.state_dict())
    if "quick" not in config and config not in PUBLISHED:
        shipped = pdhg.load(
            config.removesuffix("-start")
            .removesuffix("-finish")
            .replace("learned-finetune", "learned")
            .replace("finetune", "lpd")
        ).state_dict()
        assert {k: v.shape for k, v in model.state_dict().items()} == {k: v.shape for k, v in shipped.items()}


@pytest.mark.oldest
def test_training_learns_and_every_subcommand_runs(pictures, tmp_path):
    data = [
        f"--data.train_dir={pictures}",
        "--data.batch_size=2",
        "--data.patch_size=24",
        "--data.epoch_steps=15",
    ]
    assert train(arguments("fit", "denoise-quick", tmp_path, "--trainer.max_steps=30", *data)) == 0
    for command in ("validate", "test", "predict"):
        assert train(arguments(command, "denoise-quick", tmp_path, f"--ckpt_path={tmp_path / 'best.ckpt'}", *data)) == 0
    fit, _, test = (EventAccumulator(str(tmp_path / "lightning_logs" / f"version_{n}")).Reload() for n in range(3))
    first, last = (event.value for event in fit.Scalars("val_psnr"))
    assert 24 < first < last
    assert fit.Tags()["images"]
    assert 0 < test.Scalars("test_ssim")[0].value < 1
    (prediction,) = (np.load(path) for path in (tmp_path / "predictions").iterdir())
    error = prediction.clip(0, 1) - np.asarray(Image.open(pictures / "3.png")) / 255
    assert test.Scalars("test_psnr")[0].value == pytest.approx(-10 * np.log10(np.mean(error**2)), abs=1e-3)


def test_a_new_regularizer_learns_and_its_file_is_a_prior(pictures, tmp_path):
    small = "--model.model.width=6", "--model.model.filters=8", "--model.model.size=3", "--model.model.rounds=2"
    data = f"--data.train_dir={pictures}", "--data.patch_size=24", "--data.batch_size=2", "--data.epoch_steps=20"
    tasks = '--data.tasks={"denoise": 2, "motion": 1}'
    assert train(arguments("fit", "learned", tmp_path, "--trainer.max_steps=40", tasks, *small, *data)) == 0
    clean = blocks(40, 40, 0).float()
    y, untrained = clean + 0.1 * torch.randn(40, 40), pdhg.nn.LearnedRegularizer(8, 3, 6, 2, memory=True)
    before, after = (pdhg.denoise(y, regularizer=each).x - clean for each in (untrained, tmp_path / "model.pt"))
    assert after.norm() < 0.9 * before.norm()


@pytest.mark.parametrize("task", SHARES)
def test_each_task_of_a_regularizer_holds_the_noise_that_it_states(task, pictures):
    data = InverseData(train_dir=str(pictures), patch_size=48, tasks={task: 1})
    batch = data.on_after_batch_transfer(collate([data.examples("train")[index] for index in range(2)]), 0)
    y, A, noise = batch["inputs"]
    assert_close((y - A(batch["target"])).flatten(1).std(1), noise, rtol=0.2, atol=0)
    model = pdhg.load("learned").train()
    model(y, A, noise).abs().sum().backward()
    assert all(weight.grad.isfinite().all() and weight.grad.any() for weight in model.parameters())


@pytest.mark.parametrize("split", ["train", "val"])
def test_a_teacher_sets_most_of_the_target_in_training_alone(split, pictures):
    def draw(**options):
        data = InverseData(train_dir=str(pictures), patch_size=48, tasks={"denoise": 1}, noise=(20, 30), **options)
        return data.on_after_batch_transfer(collate([data.examples(split)[0]]), 0)

    plain, taught = draw(), draw(teacher="denoise-lpd")
    (y, _, noise), clean = plain["inputs"], plain["target"]
    error = pdhg.load("denoise-lpd")(y, noise) - clean
    expected = 0.8 * (split == "train") * error
    assert torch.equal(taught["inputs"][0], y)
    # The teacher sees the image turned, which changes its answer a little.
    assert (taught["target"] - clean - expected).norm() <= 0.5 * expected.norm()
    with pytest.raises(ValueError, match="teacher must be a Denoiser"):
        draw(teacher="learned")


def test_a_regularizer_trains_on_ones_own_operator_and_names_wrong_data(pictures):
    task, trainer = (
        Reconstruction("learned"),
        partial(lightning.Trainer, max_steps=1, logger=False, enable_checkpointing=False, **QUIET),
    )
    before = task.model.taps.detach().clone()
    trainer().fit(task, OperatorData(pdhg.operators.Downsample(2), 16, train_dir=str(pictures), epoch_steps=1))
    assert not torch.equal(task.model.taps, before)
    with pytest.raises(ValueError, match="is a LearnedRegularizer, but DenoiseData is for a Denoiser"):
        trainer().fit(task, DenoiseData(train_dir=str(pictures)))


@pytest.mark.parametrize("config", ["denoise-quick", "mri-quick", "learned-finetune"])
def test_mixed_precision(config, pictures, tmp_path):
    short = [
        "--trainer.max_steps=2",
        "--data.epoch_steps=2",
        "--data.batch_size=1",
        "--trainer.precision=bf16-mixed",
    ]
    assert train(arguments("fit", config, tmp_path, *short, *small_data(config, pictures))) == 0
    assert all(weight.isfinite().all() for weight in pdhg.load(tmp_path / "model.pt").parameters())


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_weights(pictures, tmp_path):
    options = [
        "--trainer.max_steps=9",
        "--data.epoch_steps=3",
        "--data.batch_size=1",
        f"--data.train_dir={pictures}",
    ]
    assert train(arguments("fit", "denoise-quick", tmp_path / "whole", *options)) == 0
    killer = "--trainer.callbacks+=tests.support.callbacks.KillAtStepFive"
    command = [
        sys.executable,
        "-m",
        "torchpdhg.training",
        *arguments("fit", "denoise-quick", tmp_path / "cut", *options, killer),
    ]
    assert subprocess.run(command, cwd=ROOT, capture_output=True).returncode == -signal.SIGKILL
    last = tmp_path / "cut" / "last.ckpt"
    assert torch.load(last, weights_only=True)["global_step"] == 3
    assert train(arguments("fit", "denoise-quick", tmp_path / "cut", *options, f"--ckpt_path={last}")) == 0
    assert_close(pdhg.load(last).state_dict(), pdhg.load(tmp_path / "whole" / "last.ckpt").state_dict())


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [1, 2])
def test_two_processes_share_weights_but_not_masks(nodes, tmp_path):
    options = [
        f"--trainer.devices={2 // nodes}",
        f"--trainer.num_nodes={nodes}",
        "--trainer.strategy=ddp",
        "--data.width=64",
        "--data.rows=16",
        "--data.val_every=3",
    ]
    fit = ["--trainer.max_steps=4", "--data.epoch_steps=2", "--trainer.callbacks+=tests.support.callbacks.RecordRank"]
    for command, more in [("fit", fit), ("predict", [f"--ckpt_path={tmp_path / 'last.ckpt'}"])]:
        words = arguments(command, "mri-quick", tmp_path, *options, *more)
        if nodes == 1:
            processes = [ranks.start(["-m", "torchpdhg.training", *words])]
        else:
            port = ranks.free_port()
            processes = [ranks.agent(1, "torchpdhg.training", *words, nodes=2, node=node, port=port) for node in (0, 1)]
        for status, _, err in [ranks.finished(process) for process in processes]:
            assert status == 0, err[-3000:]
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert_close(first["weights"], second["weights"], atol=0, rtol=0)
    assert first["weights"]["model.network.primal.0.layers.2.weight"].any()
    assert not any(torch.equal(a, b) for a, b in zip(first["train"], second["train"], strict=True))
    assert not torch.equal(first["train"][0], first["train"][2])
    assert_close(first["val"][:2], first["val"][2:])
    assert len(list((tmp_path / "predictions").iterdir())) == 4


def test_testing_then_fitting_with_a_derived_adjoint(pictures, tmp_path):
    class Shaded(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.network = pdhg.nn.UnrolledPDHG(iterations=2)

        def forward(self, y, sigma):
            # Under `test` this tensor is made in inference mode, where autograd may not store it.
            shade = 1 + 0 * y
            return self.network(y, pdhg.operators.Custom(lambda x: shade * x, like=y))

    module, data = Reconstruction(Shaded()), DenoiseData(train_dir=str(pictures), epoch_steps=2)
    trainer = lightning.Trainer(max_steps=2, logger=False, default_root_dir=tmp_path, **QUIET)
    assert trainer.test(module, data, verbose=False)[0]["test_psnr"] > 21
    trainer.fit(module, data)
    assert module.model.network.log_weight.any()


def test_mri_data_from_volumes_and_fastmri_files(tmp_path):
    nibabel.save(nibabel.Nifti1Image(np.stack([phantom(40, 44)] * 2, -1), np.eye(4)), tmp_path / "a.nii.gz")
    write_fastmri(tmp_path / "b.h5", width=48)
    write_fastmri(tmp_path / "c.h5", width=56, coils=None)
    data = MRIData(width=48, train_dir=str(tmp_path), val_dir=str(tmp_path), batch_size=1, epoch_steps=12)
    assert {example["name"][0] for example in data.examples("train")} == {"a", "b", "c"}
    for example in [*data.examples("train"), *data.examples("val")]:
        (kspace, mask, maps), target = example["inputs"], example["target"]
        assert (pdhg.operators.Sense(maps, mask)(target[None]) - kspace).norm() < 0.5 * kspace.norm()
        assert 0 < mask.float().mean() < 0.5


def test_soap_solves_an_ill_conditioned_problem_that_adam_does_not():
    rotation = torch.linalg.qr(torch.randn(12, 12)).Q
    inputs, truth, losses = (
        torch.randn(200, 12) * torch.logspace(0, -2.5, 12) @ rotation,
        torch.randn(4, 12),
        [],
    )
    for kind in (Soap, torch.optim.Adam):
        weight = torch.zeros(4, 12, requires_grad=True)
        optimizer = kind([weight], lr=0.05)
        for step in range(400):
            optimizer.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
            optimizer.zero_grad()
            (inputs @ (weight - truth).T).square().mean().backward()
            optimizer.step()
        losses.append((weight - truth).norm())
    assert losses[0] < losses[1] / 3


@pytest.mark.parametrize(("mark", "encoding"), [(codecs.BOM_UTF8, "utf-8"), (codecs.BOM_UTF16_LE, "utf-16-le")])
def test_configs_saved_on_windows(mark, encoding, tmp_path, capsys):
    text = (ROOT / "configs" / "denoise-lpd-start.yaml").read_text("utf-8")
    (tmp_path / "config.yaml").write_bytes(
        mark + text.replace("1.5e-3", "15e-4").replace("\n", "\r\n").encode(encoding)
    )
    assert "1.5e-3" in text
    assert printed(tmp_path / "config.yaml", capsys) == printed("denoise-lpd-start", capsys)


def test_a_config_may_name_a_class_by_a_module_that_has_moved(tmp_path, capsys):
    text = (ROOT / "configs" / "learned.yaml").read_text("utf-8")
    assert "torchpdhg.nn." in text
    (tmp_path / "config.yaml").write_text(text.replace("torchpdhg.nn.", "torchpdhg.priors.learned."))
    assert printed(tmp_path / "config.yaml", capsys) == printed("learned", capsys)


@pytest.mark.parametrize(
    ("name", "data"),
    [("denoise-colour", "DenoiseData"), ("mri-lpd", "MRIData"), ("learned", "InverseData")],
)
def test_a_trained_model_states_its_config_for_fine_tuning(name, data, capsys):
    with pytest.raises(SystemExit, match="0"):
        train(["fit", f"--model.model={name}", "--print_config"])
    settings = yaml.safe_load(capsys.readouterr().out)["data"]
    assert settings["class_path"] == f"torchpdhg.training.{data}"
    assert settings["init_args"].get("channels", 1) == (3 if "colour" in name else 1)


def test_accents_in_a_config_do_not_depend_on_the_locale(tmp_path, capsys):
    text = (ROOT / "configs" / "denoise-lpd-start.yaml").read_text("utf-8").replace("runs/", "données−1/")
    (tmp_path / "config.yaml").write_text(f"# σ\n{text}", encoding="utf-8")
    assert read_config(str(tmp_path / "config.yaml")).isascii()
    assert printed(tmp_path / "config.yaml", capsys)["trainer"]["default_root_dir"] == "données−1/denoise-lpd-start"


@pytest.mark.parametrize(("text", "cause"), [("model:\n\tloss: mse\n", "line 2"), ("# later\n", "no settings")])
def test_a_broken_config_is_named_in_one_line(text, cause, tmp_path, capsys):
    (tmp_path / "broken.yaml").write_text(text)
    assert train(["fit", "--config", str(tmp_path / "broken.yaml")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "broken.yaml" in line
    assert cause in line


@pytest.mark.parametrize("key", ["learning_rate", "patch_size", "dual_memory", "max_steps"])
def test_a_misspelt_key_is_named_in_one_line(key, tmp_path, capsys):
    (tmp_path / "config.yaml").write_text(
        (ROOT / "configs" / "denoise-lpd-start.yaml").read_text("utf-8").replace(key, key[:-1] + "z")
    )
    assert train(["fit", "--config", str(tmp_path / "config.yaml")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert key[:-1] + "z" in line


def test_a_new_run_keeps_an_earlier_runs_results(pictures, tmp_path):
    (tmp_path / "model.pt").write_text("an hour's work")
    short = ["--trainer.max_steps=1", "--data.epoch_steps=1", f"--data.train_dir={pictures}"]
    assert train(arguments("fit", "denoise-quick", tmp_path, *short)) == 0
    assert (tmp_path / "previous_1" / "model.pt").read_text("utf-8") == "an hour's work"


def test_missing_config_and_data_are_one_line(tmp_path, capsys):
    assert train(["fit", "--config", "nothing"]) == 1
    assert "not a shipped config (ct-ellipses, ct-quick" in capsys.readouterr().err
    assert train(arguments("fit", "denoise-quick", tmp_path, f"--data.train_dir={tmp_path / 'none'}")) == 1
    assert "is not a folder" in capsys.readouterr().err.splitlines()[-1]
