"""A tiny config and a finished run of it."""

import numpy as np
import pytest
import yaml

from tests.support.references import blocks
from tests.support.training import settings, words
from torchpdhg.cli import train


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    folder = tmp_path_factory.mktemp("private")
    (folder / "pictures").mkdir()
    for index in range(3):
        np.save(folder / "pictures" / f"{index}.npy", blocks(24, 24, 0.02).float().numpy())
    (folder / "tiny.yaml").write_text(yaml.safe_dump(settings(folder / "pictures")))
    return folder / "tiny.yaml"


@pytest.fixture(scope="module")
def finished(config):
    assert train(words("fit", config, config.with_name("finished"))) == 0
    return config.with_name("finished")
