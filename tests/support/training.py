"""Quick, quiet training runs."""

import pytest
import yaml

from torchpdhg.cli import train

QUIET = {
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
    "accelerator": "cpu",
}


def arguments(command, config, folder, *more):
    settings = {**QUIET, "default_root_dir": folder}
    return [
        command,
        "--config",
        str(config),
        *(f"--trainer.{key}={value}" for key, value in settings.items()),
        *map(str, more),
    ]


def printed(path, capsys):
    with pytest.raises(SystemExit, match="0"):
        train(["fit", f"--config={path}", "--print_config"])
    return yaml.safe_load(capsys.readouterr().out)


NETWORK = {"class_path": "torchpdhg.nn.UnrolledPDHG", "init_args": {"iterations": 2}}


def settings(pictures):
    data = {"train_dir": str(pictures), "patch_size": 16, "batch_size": 1, "epoch_steps": 2}
    return {
        "model": {"model": {"class_path": "torchpdhg.nn.Denoiser", "init_args": {"network": NETWORK}}},
        "data": {"class_path": "torchpdhg.training.DenoiseData", "init_args": data},
        "trainer": QUIET | {"max_steps": 6, "logger": False, "devices": 1},
    }


def words(command, config, root, *more):
    return [command, f"--config={config}", f"--trainer.default_root_dir={root}", *map(str, more)]
