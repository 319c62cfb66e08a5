"""One default cone-beam reconstruction at a real size."""

import time

import torch

from benchmarks.common import table, timed
from benchmarks.volumes import few_views
from tests.support import volumes

SIDE, VIEWS = 256, 60


@torch.no_grad()
def run(options):
    # This is large enough to load the same kernels.
    few_views(180, 12)[1](tol=0, max_iter=1)
    solve, start = few_views(SIDE, VIEWS)[1], time.process_time()
    duration, solution = timed(solve)
    times = f"{duration:.0f} s", f"{time.process_time() - start:.0f} s"
    error = volumes.relative_error(solution.x, volumes.voxels(volumes.balls(), SIDE))
    header = ["Relative error", "Iterations", "Time", "Processor time"]
    table(f"{SIDE}³ from {VIEWS} noisy views of balls", header, [[f"{error:.4f}", int(solution.iterations), *times]])
