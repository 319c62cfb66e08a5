"""Every way of resuming is a resume, no command of `torchpdhg-train` loses a file, and no output names a folder."""

import io
import shutil
import subprocess
import sys
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close
from torch.utils.data import DataLoader

import torchpdhg as pdhg
from tests.support import ranks
from tests.support.training import QUIET, settings, words
from torchpdhg.cli import train
from torchpdhg.training import DenoiseData, Reconstruction
from torchpdhg.training.checkpoints import RUN_KEY, choose_furthest, find_checkpoints, prepare_folder


@pytest.fixture
def root(finished, tmp_path):
    """A finished run that has been moved."""
    return Path(shutil.copytree(finished, tmp_path / "run"))


@pytest.fixture
def slurm(monkeypatch):
    variables = {"NTASKS": 1, "JOB_NAME": "job", "PROCID": 0, "LOCALID": 0, "NODEID": 0, "NODELIST": "127.0.0.1"}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))


def contents(folder):
    return {path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def edit(path, change):
    checkpoint = torch.load(path, weights_only=True)
    change(checkpoint)
    torch.save(checkpoint, path)


def best_state(checkpoint):
    return next(state for state in checkpoint["callbacks"].values() if state.get("monitor"))


def make_unbeatable(path):
    def change(checkpoint):
        best_state(checkpoint).update(best_model_score=torch.tensor(99.0))
        best_state(checkpoint).update(best_k_models={"best.ckpt": torch.tensor(99.0)})

    edit(path, change)
    return path.read_bytes()


def test_no_checkpoint_or_model_names_a_folder(finished):
    for name in ("best.ckpt", "last.ckpt", "model.pt"):
        assert not any(part.encode() in (finished / name).read_bytes() for part in finished.parts[-3:])


def test_a_requeued_job_ends_as_an_unbroken_one(config, finished, slurm, tmp_path):
    with pytest.raises(SystemExit, match="requeued"):
        train(words("fit", config, tmp_path, "--trainer.callbacks+=tests.support.callbacks.RequeueAtStepThree"))
    best = make_unbeatable(tmp_path / "best.ckpt")
    assert train(words("fit", config, tmp_path)) == 0
    assert (tmp_path / "best.ckpt").read_bytes() == best
    assert not list(tmp_path.glob("previous_*")) + list(tmp_path.glob("hpc_*"))
    assert_close(pdhg.load(tmp_path / "model.pt").state_dict(), pdhg.load(tmp_path / "best.ckpt").state_dict())
    assert_close(pdhg.load(tmp_path / "last.ckpt").state_dict(), pdhg.load(finished / "last.ckpt").state_dict())


@pytest.mark.sampled(9)
@pytest.mark.parametrize("way", ["last", "hpc", "best", "path", "copy", "url", "restart", "done"])
def test_every_way_of_resuming_keeps_the_best_and_loses_no_model(way, config, root, tmp_path, monkeypatch):
    shutil.copy(root / "last.ckpt", root / "hpc_ckpt_1.ckpt" if way == "hpc" else tmp_path / "copy.ckpt")
    if way == "restart":
        monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
        (root / "model.pt").unlink()
    else:
        (root / "model.pt").write_text("an earlier model")
    best = make_unbeatable(root / "best.ckpt")
    named = {"path": root / "last.ckpt", "copy": tmp_path / "copy.ckpt", "url": (root / "last.ckpt").as_uri()}
    flags = [] if way == "restart" else [f"--ckpt_path={(named | {'done': 'last'}).get(way, way)}"]
    steps = 6 if way == "done" else 8
    assert train(words("fit", config, root, f"--trainer.max_steps={steps}", *flags)) == 0
    assert (root / "best.ckpt").read_bytes() == best
    assert torch.load(root / "last.ckpt", weights_only=True)["global_step"] == steps
    assert_close(pdhg.load(root / "model.pt").state_dict(), pdhg.load(root / "best.ckpt").state_dict())
    assert way == "restart" or b"an earlier model" in contents(root)


@pytest.mark.slow
def test_resuming_into_another_runs_folder_keeps_both(config, finished, root):
    for name in ("best.ckpt", "last.ckpt"):
        edit(root / name, lambda checkpoint: checkpoint.update({RUN_KEY: "another"}))
    theirs, ours = contents(root), contents(finished)
    assert train(words("fit", config, root, "--trainer.max_steps=8", f"--ckpt_path={finished / 'last.ckpt'}")) == 0
    assert theirs <= contents(root) and ours == contents(finished)
    assert sorted(path.name for path in (root / "previous_1").iterdir()) == ["best.ckpt", "last.ckpt", "model.pt"]


@pytest.mark.slow
def test_a_checkpoint_cannot_have_a_users_file_removed(config, root):
    def name_it(checkpoint):
        for state in (state for state in checkpoint["callbacks"].values() if "best_model_path" in state):
            state.update(dirpath=str(root), best_k_models={str(root / "mine.ckpt"): torch.tensor(0.0)})
            state.update(dict.fromkeys(("best_model_path", "kth_best_model_path"), str(root / "mine.ckpt")))

    (root / "mine.ckpt").write_text("mine")
    edit(download := shutil.copy(root / "last.ckpt", root.with_name("download.ckpt")), name_it)
    for name in ("best.ckpt", "last.ckpt"):
        (root / name).unlink()
    assert train(words("fit", config, root, "--trainer.max_steps=8", f"--ckpt_path={download}")) == 0
    assert (root / "mine.ckpt").read_text() == "mine"


@pytest.mark.slow
def test_a_new_run_keeps_every_file(config, root):
    """With no logger the config goes to the folder itself, and the run starts from a model that it must move."""
    (root / "config.yaml").write_text("the user's own")
    (root / "extra.ckpt").write_text("another callback's")
    shutil.copy(root / "last.ckpt", root / "hpc_ckpt_1.ckpt")
    before = contents(root)
    extra = "{class_path: ModelCheckpoint, init_args: {filename: extra, every_n_train_steps: 3}}"
    assert train(words("fit", config, root, "--model.model", root / "model.pt", f"--trainer.callbacks+={extra}")) == 0
    assert before <= contents(root)
    assert (root / "config.yaml").read_text() == "the user's own"
    assert (root / "previous_1" / "hpc_ckpt_1.ckpt").exists()


@pytest.mark.slow
def test_a_model_that_is_tested_under_slurm_is_not_a_requeued_runs(config, root, slurm, capsys):
    printed = []
    for _ in range(2):
        assert train(words("test", config, root, "--model.model", root / "model.pt")) == 0
        printed += [line for line in capsys.readouterr().out.splitlines() if "test_psnr" in line]
        shutil.copy(root / "last.ckpt", root / "hpc_ckpt_1.ckpt")
        edit(root / "hpc_ckpt_1.ckpt", lambda own: own["state_dict"]["model.network.log_weight"].add_(3))
    assert printed[0] == printed[1]


@pytest.mark.slow
def test_a_checkpoint_is_tested_with_no_config_and_its_name_is_escaped(config, root, monkeypatch, caplog):
    monkeypatch.chdir(root)
    named = shutil.copy(root / "best.ckpt", root / "a\x1b[31m.ckpt")
    assert train(["test", f"--ckpt_path={named}", f"--data.test_dir={config.with_name('pictures')}"]) == 0
    assert r"a\x1b[31m.ckpt" in caplog.text and "\x1b" not in "".join(caplog.messages)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "flag", "cause"),
    [
        ("fit", "--ckpt_path=hpc", "holds no checkpoint"),
        ("fit", "--ckpt_path=no\nsuch.ckpt", r"no\nsuch.ckpt: no such file"),
        ("fit", "--model.model.network.iterations=3", "do not fit this model"),
    ],
)
def test_a_checkpoint_that_cannot_be_resumed_changes_nothing(command, flag, cause, config, root, capsys):
    before = contents(root)
    assert train(words(command, config, root, "--ckpt_path=last", flag)) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert contents(root) == before and not list(root.glob("previous_*"))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the lock is POSIX's")
def test_a_second_run_in_a_folder_is_refused(config, root, capsys):
    code = "import fcntl, sys; fcntl.lockf(file := open(sys.argv[1], 'a'), fcntl.LOCK_EX); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, root / ".training"], **pipes) as first:
        first.stdout.readline()
        assert train(words("fit", config, root)) == 1
        first.communicate(b"\n")
    assert "another run is training here" in capsys.readouterr().err
    assert not list(root.glob("previous_*"))


def test_the_furthest_whole_checkpoint_of_the_run_is_chosen(root):
    for number, change in [(2, {"global_step": 7}), (9, {"global_step": 50, RUN_KEY: "another"}), (10, {})]:
        torch.save(torch.load(root / "last.ckpt", weights_only=True) | change, root / f"hpc_ckpt_{number}.ckpt")
    (root / "hpc_ckpt_11.ckpt").write_bytes((root / "last.ckpt").read_bytes()[:900])
    assert choose_furthest(find_checkpoints(root)).name == "hpc_ckpt_2.ckpt"


def test_going_back_moves_the_later_checkpoints_aside(root):
    torch.save(early := torch.load(root / "last.ckpt", weights_only=True) | {"global_step": 1}, root / "early.ckpt")
    key = next(key for key in early["callbacks"] if "val_psnr" in key)
    prepare_folder(root, root / "early.ckpt", [], key)
    assert [path.name for path in (root / "previous_1").iterdir()] == ["last.ckpt"]
    prepare_folder(root, root / "early.ckpt", [], "another score")
    assert [path.name for path in (root / "previous_2").iterdir()] == ["best.ckpt"]


def test_a_checkpoint_that_names_its_folder_still_resumes(config, root):
    def make_old(checkpoint):
        del checkpoint[RUN_KEY]
        for state in (state for state in checkpoint["callbacks"].values() if "best_model_path" in state):
            state["best_k_models"] = {f"/old/{name}": score for name, score in state["best_k_models"].items()}
            paths = {key: f"/old/{name}" for key, name in state.items() if key.endswith("_path") and name}
            state.update(paths, dirpath="/old")

    make_unbeatable(root / "best.ckpt")
    for name in ("best.ckpt", "last.ckpt"):
        edit(root / name, make_old)
    best, data = (root / "best.ckpt").read_bytes(), settings(config.with_name("pictures"))["data"]["init_args"]
    callback = ModelCheckpoint(root, "best", "val_psnr", mode="max")
    trainer = lightning.Trainer(max_steps=8, callbacks=callback, logger=False, **QUIET)
    task = Reconstruction.load_from_checkpoint(io.BytesIO((root / "last.ckpt").read_bytes()))
    assert_close(task.model.state_dict(), pdhg.load(root / "last.ckpt").state_dict())
    trainer.fit(task, DenoiseData(**data), ckpt_path=root / "last.ckpt")
    assert (callback.best_model_path, Path(callback.best_model_path).read_bytes()) == (str(root / "best.ckpt"), best)


def test_a_checkpoint_brings_its_settings_back(tmp_path):
    task = Reconstruction(pdhg.nn.Denoiser(pdhg.nn.UnrolledPDHG(iterations=1)), 1e-5, "adam", "l1")
    trainer = lightning.Trainer(logger=False, enable_checkpointing=False, **QUIET)
    trainer.strategy.connect(task)
    trainer.save_checkpoint(tmp_path / "a.ckpt")
    again = Reconstruction.load_from_checkpoint(tmp_path / "a.ckpt", optimizer="soap")
    assert (again.learning_rate, again.optimizer, again.loss) == (1e-5, "soap", "l1")


def test_predictions_replace_neither_earlier_ones_nor_each_other(tmp_path):
    (tmp_path / "predictions").mkdir()
    np.save(tmp_path / "predictions" / "scan.npy", np.ones((20, 20)))
    task = Reconstruction(torch.nn.Identity())
    trainer = lightning.Trainer(default_root_dir=tmp_path, logger=False, **QUIET)
    with pytest.raises(ValueError, match="both read and written"):
        trainer.predict(task, DenoiseData(test_dir=str(tmp_path / "predictions")))
    examples = [{"inputs": (torch.full((1, 4, 4), float(level)),), "name": "scan"} for level in (1, 2)]
    lightning.Trainer(default_root_dir=tmp_path, logger=False, **QUIET).predict(task, DataLoader(examples))
    assert np.load(tmp_path / "previous_1" / "predictions" / "scan.npy").shape == (20, 20)
    assert sorted(np.load(path).mean() for path in (tmp_path / "predictions").iterdir()) == [1, 2]


def test_a_model_file_names_no_folder_of_a_regularizer(tmp_path):
    pdhg.save(pdhg.nn.LearnedRegularizer(3, 3, 2, 1), tmp_path / "prior.pt")
    pdhg.save(pdhg.nn.TVLayer(regularizer=str(tmp_path / "prior.pt")), tmp_path / "layer.pt")
    assert tmp_path.name.encode() not in (tmp_path / "layer.pt").read_bytes()
    with pytest.raises(ValueError, match=r"the file prior\.pt.*into=model"):
        pdhg.load(tmp_path / "layer.pt")


@pytest.mark.slow
def test_restarted_ranks_resume_and_share_one_clock(config, tmp_path):
    flags = "--trainer.devices=2", "--trainer.strategy=ddp", "--trainer.max_time=00:10:00:00"
    fit = words("fit", config, tmp_path, *flags, "--trainer.callbacks+=tests.support.callbacks.SlowClockAndOneCrash")
    status, _, err = ranks.finished(ranks.agent(2, "torchpdhg.training", *fit, restarts=1))
    assert status == 0, err[-3000:]
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in (0, 1))
    assert list(first["rates"]) == [2, 3, 4, 5]
    assert_close(first, second, atol=0, rtol=0)
    assert (tmp_path / "model.pt").exists() and not list(tmp_path.glob("previous_*"))
