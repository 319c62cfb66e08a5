"""What a sparse Cholesky factorisation would cost."""

from typing import Any

import numpy as np

from torchpdhg.kernels.cpu.compiler import compile_kernel


@compile_kernel
def cholesky_work(starts: Any, columns: Any, limit: float) -> float:
    """The sum of the squared lengths of the factor's columns, for a symmetric CSR pattern; it stops beyond `limit`.

    Row i of the factor is the union of the paths in the elimination tree from the row's entries up to i (Liu 1990).
    """
    size = len(starts) - 1
    parents, marks, lengths, work = np.full(size, -1), np.full(size, -1), np.zeros(size, np.int64), 0.0
    for i in range(size):
        for j in columns[starts[i] : starts[i + 1]]:
            while j < i and marks[j] != i:
                parents[j] = i if parents[j] < 0 else parents[j]
                marks[j], lengths[j], work = i, lengths[j] + 1, work + 2 * lengths[j] + 1
                j = parents[j]
        if work > limit:
            break
    return work
