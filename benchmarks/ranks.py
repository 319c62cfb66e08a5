"""Two ranks of one thread beside one such process, and a model of time and traffic for 2048³. Linux only."""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
import torch
from torch import distributed

import torchpdhg as pdhg
from benchmarks.common import noisy, table
from benchmarks.memory import _status
from tests.support import volumes
from tests.support.ranks import finished, start, torchrun
from torchpdhg.solvers.sharded import MARGIN, RUN

CASES = {
    "TV, 256³": ("tv", (256, 256, 256)),
    "TV, 384³": ("tv", (384, 384, 384)),
    "TV, 1024×256×256": ("tv", (1024, 256, 256)),
    "TGV, 384×48×48": ("tgv", (384, 48, 48)),
    "Cone beam, 64³ from 720 views": ("cone", (720, 64, 64)),
}
TURNS = {"tv": 3, "tgv": 1, "cone": 1}
# For the model: the bytes a second that each rank sends on a network of 25 Gbit/s.
BANDWIDTH = 25e9 / 8


def _slices(shape, first, end):
    """Of a ball with noise 0.1, made without the rest of the volume."""
    y = torch.empty(end - first, *shape[1:])
    z, down, across = (torch.linspace(-1, 1, side) ** 2 for side in shape)
    for level in range(first, end):
        noise = torch.randn(shape[1:], generator=torch.Generator().manual_seed(level))
        y[level - first] = (z[level] + down[:, None] + across < 0.6) + 0.1 * noise
    return y


def _call(kind, shape):
    rank, size = (distributed.get_rank(), distributed.get_world_size()) if distributed.is_initialized() else (0, 1)
    first, end = shape[0] * rank // size, shape[0] * (rank + 1) // size
    angles, beam = torch.arange(shape[0]) * 2 * math.pi / shape[0], {"source_distance": 200, "detector_distance": 0}
    if kind == "cone":
        y = volumes.chords(volumes.balls(), shape[1] / 2, angles[first:end], detector_shape=shape[1:], **beam)
        y += torch.stack([noisy(torch.zeros(shape[1:]), 0.5, view) for view in range(first, end)])
    else:
        y = _slices(shape, first, end)
    if distributed.is_initialized():
        from torch.distributed.device_mesh import init_device_mesh
        from torch.distributed.tensor import DTensor, Shard

        y = DTensor.from_local(y, init_device_mesh("cpu", (size,)), [Shard(0)])
    if kind == "cone":
        return lambda: pdhg.reconstruct_cone_beam(y, angles=angles, **beam)
    return lambda: pdhg.denoise(y, 0.1, ndim=3, regularizer=kind, tol=1e-3 if kind == "tgv" else 1e-4)


def _loopback_bytes():
    line = next(own for own in Path("/proc/net/dev").read_text("utf-8").splitlines() if own.strip().startswith("lo:"))
    return int(line.split(":")[1].split()[0])


def _measure(name):
    """In each process: the time of a warm call, its bytes, and the peak of the whole process, torch included."""
    torch.set_num_threads(1)
    kind, shape = CASES[name]
    _call(kind, (32, 32, 32))()
    call, wait = _call(kind, shape), distributed.barrier if distributed.is_initialized() else lambda: None
    wait()
    sent, began = _loopback_bytes(), time.perf_counter()
    iterations = int(call().iterations)
    wait()
    seconds, sent = time.perf_counter() - began, _loopback_bytes() - sent
    print(json.dumps([seconds, _status("VmHWM"), sent, iterations]) + "\n", end="")


def traffic(kind, shape, ranks, iterations):
    """The bytes that all ranks send: the margins of the data once, and those of the iterates after every run."""
    fields = 13 if kind == "tgv" else 4
    return 2 * (ranks - 1) * MARGIN * shape[1] * shape[2] * 4 * (1 + fields * math.ceil(iterations / RUN))


def _launched(name, ranks):
    """The figures of `_measure`, each the largest among the ranks. With none, it is a call on a plain tensor."""
    out = torchrun(ranks, __name__, name, "shared")[0] if ranks else finished(start(["-m", __name__, name]))[1]
    return np.max([json.loads(line) for line in out.splitlines()], 0)


def run(options):
    rows, rates = [], {}
    for name, (kind, shape) in CASES.items():
        plain, one, two = np.median([[_launched(name, ranks) for ranks in range(3)] for _ in range(TURNS[kind])], 0)
        times = [f"{two[0]:.1f} s", *(f"{own[0] / two[0]:.2f}×" for own in (plain, one))]
        memory = [f"{two[1] / 1e9:.1f} GB", *(f"{two[1] / own[1]:.2f}" for own in (plain, one))]
        model = "" if kind == "cone" else f"{traffic(kind, shape, 2, two[3]) / 1e6:.0f} MB"
        rows.append([name, *times, *memory, f"{two[2] / 1e6:.0f} MB", model, f"{plain[3]:g}, {two[3]:g}"])
        rates[name] = two[0] / two[3] / (math.prod(shape) / 2)
    beside = ["Beside a plain call", "Beside one rank"]
    table("Two ranks", ["Case", "Time", *beside, "Memory of each", *beside, "Sent", "Model", "Iterations"], rows)
    rate, side, rows = rates["TV, 384³"], 2048, []
    for ranks in (8, 16, 32, 64):
        sent, depth = traffic("tv", (side,) * 3, 2, 100), side // ranks
        work, memory = 100 * rate * side**2 * (depth + MARGIN), 4 * side**2 * 7 * (depth + 2 * MARGIN)
        rows.append(
            [ranks, f"{work:.0f} s", f"{sent / 1e9:.1f} GB", f"{sent / BANDWIDTH:.1f} s", f"{memory / 1e9:.0f} GB"]
        )
    title = f"A model of 100 iterations of TV on 2048³, at {1e9 * rate:.2f} ns for each voxel and iteration"
    table(title, ["Ranks", "Computing", "Sent by each", "Sending", "Memory of each"], rows)


if __name__ == "__main__":
    if sys.argv[2:]:
        distributed.init_process_group("gloo")
    _measure(sys.argv[1])
    if sys.argv[2:]:
        distributed.destroy_process_group()
