"""Forming a process group: after a restart, with ranks that share a GPU, and with no backend named."""

import os
import re
import signal
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import distributed

from tests.support.ranks import agent, finished
from tests.support.references import ROOT
from torchpdhg.core.ranks import Ranks, Start, choose_backend, meet_ranks


def test_each_start_has_an_empty_store_whoever_died_in_the_last(monkeypatch):
    store, places = distributed.HashStore(), []
    monkeypatch.setattr(distributed, "rendezvous", lambda *_, **__: iter([(store, places.pop(), 3)]))

    def start(*ranks, seconds=60):
        places.extend(ranks)
        with ThreadPoolExecutor(3) as pool:
            return list(pool.map(meet_ranks, [seconds] * len(ranks)))

    start(0, 1, 2)[0].store.set("address", "old")
    for survivors in [(1,), (0, 2)]:
        with pytest.raises(TimeoutError, match="not all 3 ranks"):
            start(*survivors, seconds=0.1)
    again = start(0, 1, 2)
    assert [own.restarts for own in again] == [2, 2, 2]
    assert not any(own.store.check(["address"]) for own in again)
    again[0].store.set("address", "new")
    assert again[2].store.get("address") == b"new"


@pytest.mark.parametrize(
    ("gpus", "backend"), [((0, 1), "cpu:gloo,cuda:nccl"), ((0, 0), "gloo"), ((0, None), "gloo"), ((None, None), "gloo")]
)
def test_nccl_is_for_ranks_with_a_gpu_each(gpus, backend, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda gpu: SimpleNamespace(uuid=f"GPU-{gpu}"))
    store = distributed.HashStore()
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(choose_backend, [Start(rank, 2, 0, store) for rank in (0, 1)], gpus)) == [backend] * 2


@pytest.mark.parametrize(
    ("backends", "carriers"),
    [("cuda:nccl", ["cuda", "cuda"]), ("cpu:gloo,cuda:nccl", ["cpu", "cuda"]), ("cpu:gloo,cuda:gloo", ["cpu", "cpu"])],
)
def test_tensors_are_sent_from_a_device_that_the_backend_takes(backends, carriers, monkeypatch):
    for name, answer in [("rank", 0), ("world_size", 2), ("backend", "undefined"), ("backend_config", backends)]:
        monkeypatch.setattr(distributed, f"get_{name}", lambda _, answer=answer: answer)
    ranks, tensors = Ranks(), [SimpleNamespace(device=torch.device(name)) for name in ("cpu", "cuda")]
    assert [str(ranks._choose_device(tensor)) for tensor in tensors] == carriers
    assert ranks._device == carriers[0]


def test_the_slurm_script_passes_its_cpus_on():
    assert re.search(r"^srun --cpus-per-task=", (ROOT / "docs" / "distributed.md").read_text("utf-8"), re.MULTILINE)


@pytest.mark.slow
def test_a_command_ends_after_torchrun_restarts_it(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).random((4, 32, 32), np.float32))
    words = "denoise", tmp_path / "in.npy", tmp_path / "out.npy", "--weight", 0.1
    status, _, err = finished(agent(2, __name__, *words, restarts=1))
    assert status == 0, err[-3000:]
    assert (tmp_path / "killed").exists()
    assert np.load(tmp_path / "out.npy").std() < 0.8 * np.load(tmp_path / "in.npy").std()


def die(*_):
    # torchrun reports only the first failure that it sees, which may be the survivor's.
    Path(sys.argv[2]).with_name("killed").touch()
    os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    from torchpdhg.cli import as_module

    if (os.environ["RANK"], os.environ["TORCHELASTIC_RESTART_COUNT"]) == ("1", "0"):
        Ranks._agree = die
    sys.exit(as_module())
