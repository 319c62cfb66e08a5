"""Running the kernel on a batch of programmes that share a matrix."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchpdhg.kernels.threads import count_threads, run_all
from torchpdhg.solvers.programmes import slices
from torchpdhg.solvers.programmes.halpern import RUN, Goal, advance
from torchpdhg.solvers.programmes.stopping import RUNNING


class Batch:
    """The iterates of all samples. Each of `tables`, `scales` and `start` has one item for x and one for y."""

    def __init__(
        self, entries: Any, tables: Sequence[Any], scales: Sequence[Any], start: Sequence[Any], guess: Any
    ) -> None:
        self.matrices = slices.sliced(entries.row, entries.col, entries.data, entries.shape)
        self.variables = [_variable(*each) for each in zip(self.matrices, tables, scales, start, strict=True)]
        self.runs, self.size = np.zeros(len(start[0]), RUN), entries.nnz + sum(entries.shape)
        self.runs["size"], self.runs["slope"], self.runs["first_weight"], self.runs["boost"] = guess

    def advance(self, until: int, goal: Goal) -> None:
        """Threads take the unfinished samples one by one, so a sample's iterates depend on no other."""
        kernel, (X, Y), runs = advance(), self.variables, self.runs
        waiting = np.flatnonzero(runs["status"] == RUNNING).tolist()
        work = self.size * int((until - runs["iteration"][waiting]).sum())
        samples = iter(waiting)

        def job(_: int) -> None:
            for sample in samples:
                kernel(*self.matrices, X[sample], Y[sample], runs, sample, until, goal)

        run_all(job, range(max(min(count_threads(work), len(waiting)), 1)))

    def field(self, row: int) -> list[np.ndarray]:
        """That field of x and of y, as (B, entries)."""
        return [V[:, row].take(matrix.places, 1) for V, matrix in zip(self.variables, self.matrices, strict=True)]


def _variable(matrix: slices.Slices, table: Sequence[np.ndarray], scale: np.ndarray, start: np.ndarray) -> np.ndarray:
    """(B, fields, entries), aligned for vectors. The entries that fill the last slice are fixed at zero."""
    shape = len(start), slices.FIELDS, (len(matrix.starts) - 1) * slices.WIDTH
    memory = np.zeros(int(np.prod(shape)) + 8)
    V = memory[-memory.ctypes.data % 64 // 8 :][: len(memory) - 8].reshape(shape)
    V[:, slices.SCALE] = V[:, slices.GAIN] = 1
    order = np.argsort(matrix.places)
    for row, value in [*enumerate(table), (slices.SCALE, scale), (slices.POINT, start)]:
        V[:, row, : len(order)] = value.take(order, 1)
    V[:, slices.ANCHOR] = V[:, slices.POINT]
    return V
