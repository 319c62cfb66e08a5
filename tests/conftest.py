import os
from collections import Counter
from pathlib import Path

import pytest
import torch
from hypothesis import settings

from torchpdhg.kernels import first_use

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=6, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
# The suite runs one process per core, and tiny tensors gain nothing from threads.
torch.set_num_threads(1)
os.environ.setdefault("OMP_NUM_THREADS", "1")


def pytest_addoption(parser):
    default = "cuda" if torch.cuda.is_available() else "cpu"
    parser.addoption("--device", default=default, help="where the tests that take a device run")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    counts = Counter()
    for item in items:
        if (marker := item.get_closest_marker("sampled")) is not None:
            if counts[item.function] % marker.args[0]:
                item.add_marker(pytest.mark.slow)
            counts[item.function] += 1


@pytest.fixture
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def real_data():
    folder = Path(os.environ.get("TORCHPDHG_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip(f"no real data at {folder}; set TORCHPDHG_DATA")
    return folder


@pytest.fixture
def no_triton(monkeypatch):
    """Triton cannot take CPU tensors outside its interpreter."""
    monkeypatch.setattr(first_use, "_VERDICTS", {})
    monkeypatch.setattr(first_use, "has_triton", lambda: False)
