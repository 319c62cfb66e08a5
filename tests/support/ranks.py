"""Starting ranks on the loopback interface. `python -m tests.support.ranks MODULE NAME…` calls those checks in each."""

import importlib
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import torch
from torch import distributed

ROOT = Path(__file__).parents[2]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo", "OMP_NUM_THREADS": "1"}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def start(words, **variables):
    environment = os.environ | LOOPBACK | {name: str(value) for name, value in variables.items()}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, words)], cwd=ROOT, env=environment, **pipes)


def agent(ranks, module, *words, nodes=1, node=0, port=None, restarts=0):
    """One torchrun."""
    place = ["--master-addr=127.0.0.1", f"--master-port={port or free_port()}", "--local-addr=127.0.0.1"]
    counts = [f"--nproc-per-node={ranks}", f"--nnodes={nodes}", f"--node-rank={node}", f"--max-restarts={restarts}"]
    return start(["-m", "torch.distributed.run", *place, *counts, "-m", module, *words])


def finished(process, timeout=600):
    """Its exit status, and what it printed."""
    try:
        out, err = process.communicate(timeout=timeout)
    finally:
        process.terminate()
    return process.returncode, out, err


def torchrun(ranks, module, *words):
    status, out, err = finished(agent(ranks, module, *words))
    assert status == 0, err[:6000]
    return out, err


def sharded(whole, axis, lengths=None):
    """A `DTensor` with torch's own shares, or with these."""
    from torch.distributed.tensor import DeviceMesh, DTensor, Shard

    size, rank = distributed.get_world_size(), distributed.get_rank()
    if lengths is None:
        longest = -(-whole.shape[axis] // size)
        lengths = [min(max(whole.shape[axis] - longest * own, 0), longest) for own in range(size)]
    mesh, part = DeviceMesh.from_group(distributed.group.WORLD, "cpu"), whole.split(lengths, axis)[rank].clone()
    stride = torch.empty(whole.shape, device="meta").stride()
    return DTensor.from_local(part, mesh, [Shard(axis % whole.ndim)], shape=whole.shape, stride=stride)


def joined(value):
    """The whole of a `DTensor`, whatever its shares."""
    parts = [None] * distributed.get_world_size()
    distributed.all_gather_object(parts, value.to_local().detach().clone())
    return torch.cat(parts, value.placements[0].dim)


if __name__ == "__main__":
    import torchpdhg

    warnings.simplefilter("error", torchpdhg.ConvergenceWarning)
    distributed.init_process_group("gloo")
    for name in sys.argv[2:]:
        torch.manual_seed(0)
        getattr(importlib.import_module(sys.argv[1]), name)()
    distributed.barrier()
    distributed.destroy_process_group()
    # A thread that torch leaves behind can abort a rank while Python shuts down, after all its checks have passed.
    sys.stdout.flush()
    os._exit(0)


def steps(*shape, dtype=torch.float32):
    clean = sum((torch.arange(n) // 7 % 2).reshape(-1, *[1] * axis) for axis, n in enumerate(shape[::-1]))
    return clean.to(dtype) / 2 + 0.1 * torch.randn(shape, dtype=dtype)
