"""A checkpoint builds only our own classes, and a config only modules and Lightning's parts."""

import json
import logging
import os

import pytest
import torch
import yaml

import torchpdhg as pdhg
from tests.support.networks import Trap
from tests.support.training import words
from torchpdhg.cli import train
from torchpdhg.training import OperatorData, Reconstruction
from torchpdhg.training.config_files import require_safe


def own_loss(output, target) -> torch.Tensor:
    return (output - target).abs().mean()


def own_network() -> torch.nn.Module:
    return torch.nn.Identity()


@pytest.fixture
def victim(tmp_path):
    (tmp_path / "victim.txt").write_text("a thesis")
    yield tmp_path / "victim.txt"
    assert (tmp_path / "victim.txt").read_text() == "a thesis"


def handler(victim, name="logging.FileHandler", key="init_args"):
    return {"class_path": name, key: {"filename": str(victim), "mode": "w"}}


def layer(weight, key="init_args"):
    return {"class_path": "torchpdhg.nn.TVLayer", key: {"weight": weight}}


PLACES = {
    "any": layer,
    "list": lambda spec: layer([[spec]]),
    "dictionary": lambda spec: layer({"a": {"b": spec}}),
    "dict_kwargs": lambda spec: layer(spec, "dict_kwargs"),
    "text": lambda spec: layer(json.dumps(spec)),
    "text in text": lambda spec: layer(json.dumps(json.dumps(spec).replace("class_", r"\u0063lass_")), "dict_kwargs"),
}


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "name",
    [
        "logging.FileHandler",
        "torch.hub.load",
        "numpy.memmap",
        "h5py.File",
        "tests.training.test_config_files.logging.FileHandler",
    ],
)
def test_other_classes_are_refused_wherever_they_stand(place, name, victim):
    with pytest.raises(ValueError, match=r"builds only torch modules|cannot be imported"):
        require_safe(PLACES[place](handler(victim, name)))


@pytest.mark.parametrize("value", [os.truncate, open, torch.save, logging.FileHandler, "venv.__main__.main"])
def test_other_functions_are_refused(value):
    with pytest.raises(ValueError, match=r"a config|part of a program"):
        require_safe({"loss": value})


@pytest.mark.sampled(9)
@pytest.mark.parametrize("route", ["second file", "config", "flag", "dotted flags", "loss"])
def test_the_command_refuses_them_by_every_route(route, config, victim, tmp_path, capsys):
    (tmp_path / "model.yaml").write_text(yaml.safe_dump({"model": layer(handler(victim))}))
    (tmp_path / "whole.yaml").write_text(yaml.safe_dump({"model": {"model": layer(handler(victim))}}))
    flags = {
        "second file": [f"--model={tmp_path / 'model.yaml'}"],
        "config": ["-c", tmp_path / "whole.yaml"],
        "flag": [f"--model={json.dumps({'model': layer(handler(victim))})}"],
        "dotted flags": ["--trainer.callbacks+=LambdaCallback", "--trainer.callbacks.setup=os.getcwd"],
        "loss": ["--model.loss={class_path: functools.partial}"],
    }[route]
    assert train(words("fit", config, tmp_path, *flags)) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "a config" in line


@pytest.mark.sampled(9)
@pytest.mark.parametrize(
    "flags",
    [
        [
            "--model.loss=tests.training.test_config_files.own_loss",
            "--model.model.network={class_path: tests.training.test_config_files.own_network}",
            "--trainer.logger={class_path: CSVLogger, init_args: {save_dir: logs}}",
            "--trainer.callbacks+=LearningRateMonitor",
            "--trainer.plugins=lightning.pytorch.plugins.environments.LightningEnvironment",
            "--trainer.profiler=SimpleProfiler",
        ],
        ["--model.loss=torch.nn.functional.l1_loss", "--trainer.strategy={class_path: SingleDeviceStrategy}"],
        [
            "--model.loss=torch.nn.SmoothL1Loss",
            "--trainer.callbacks+=TQDMProgressBar",
            "--trainer.enable_progress_bar=true",
        ],
    ],
)
def test_ones_own_parts_and_lightnings_are_built(flags, config, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert train(words("validate", config, tmp_path, *flags, "--trainer.limit_val_batches=0")) == 0


@pytest.fixture
def download(finished, victim, tmp_path):
    instantiator = {"_instantiator": "lightning.pytorch.cli.instantiate_module"}
    named = {
        "hyper_parameters": {"model": layer(handler(victim)), **instantiator},
        "datamodule_hyper_parameters": {"operator": handler(victim), **instantiator},
    }
    torch.save(torch.load(finished / "last.ckpt", weights_only=True) | named, tmp_path / "download.ckpt")
    return tmp_path / "download.ckpt"


@pytest.mark.sampled(9)
@pytest.mark.parametrize("command", ["test", "fit", "validate", "predict"])
def test_a_checkpoints_hyperparameters_are_not_built(command, config, download, tmp_path):
    assert train(words(command, config, tmp_path, f"--ckpt_path={download}")) == 0


def test_nor_are_they_in_python(download):
    assert isinstance(pdhg.load(download), pdhg.nn.Denoiser)
    assert isinstance(Reconstruction.load_from_checkpoint(download).model, pdhg.nn.Denoiser)
    with pytest.raises(TypeError, match="not dict"):
        OperatorData.load_from_checkpoint(download)


def test_a_checkpoints_pickled_objects_are_never_loaded(victim, tmp_path):
    torch.save({"state_dict": Trap(victim)}, tmp_path / "trap.ckpt")
    with pytest.raises(ValueError, match="never loaded"):
        Reconstruction.load_from_checkpoint(tmp_path / "trap.ckpt", weights_only=False)
