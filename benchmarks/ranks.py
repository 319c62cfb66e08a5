"""Two ranks of one thread beside one such process, and a model of time and traffic for 2048³. Linux only."""

import json
import math
import statistics
import sys
import time
from pathlib import Path

import torch
from torch import distributed

import torchpdhg as pdhg
from benchmarks.common import table
from benchmarks.memory import _status
from tests import volumes
from tests.ranks import finished, start, torchrun
from torchpdhg.solvers.sharded import MARGIN, RUN

CASES = {
    "TV, 256³": ("tv", (256, 256, 256)),
    "TV, 384³": ("tv", (384, 384, 384)),
    "TV, 1024×256×256": ("tv", (1024, 256, 256)),
    "Huber, 384³": ("huber", (384, 384, 384)),
    "TGV, 384×96×96": ("tgv", (384, 96, 96)),
    "Cone beam, 96³ from 360 views": ("cone", (360, 96, 96)),
}
TURNS = 3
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
        y += _slices(shape, first, end) % 0.5
    else:
        y = _slices(shape, first, end)
    if distributed.is_initialized():
        from torch.distributed.tensor import DTensor, Shard, init_device_mesh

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


def run(options):
    rows, rates = [], {}
    for name, (kind, shape) in CASES.items():
        turns = [
            (finished(start(["-m", __name__, name]), 3000)[1], torchrun(2, __name__, name, "shared")[0])
            for _ in range(TURNS)
        ]
        one, two = (
            [
                statistics.median(own)
                for own in zip(*(map(max, zip(*map(json.loads, out.splitlines()))) for out in side))
            ]
            for side in zip(*turns)
        )
        model = "" if kind == "cone" else f"{traffic(kind, shape, 2, two[3]) / 1e6:.1f} MB"
        times = [f"{one[0]:.1f} s", f"{two[0]:.1f} s", f"{one[0] / two[0]:.2f}×", f"{one[3]}, {two[3]}"]
        rows.append([name, *times, f"{one[1] / 1e9:.2f} GB", f"{two[1] / one[1]:.2f}", f"{two[2] / 1e6:.1f} MB", model])
        rates[name] = one[0] / one[3] / math.prod(shape)
    header = ["Case", "One", "Two", "Speed", "Iterations", "One's memory", "Each of two", "Sent", "Model"]
    table("One process and two ranks, each of one thread", header, rows)
    rate, side, rows = rates["TV, 384³"], 2048, []
    for ranks in (8, 16, 32, 64):
        sent, depth = traffic("tv", (side,) * 3, 2, 100), side // ranks
        work, memory = 100 * rate * side**2 * (depth + MARGIN), 4 * side**2 * (10 * (depth + 2 * MARGIN) + 150)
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
