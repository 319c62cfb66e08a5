"""A CPU kernel for the gradient step of inexact FISTA on a large volume under TV, which takes torch twenty passes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.core.slabs import Slab
from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.workspace import allocate
from torchpdhg.kernels.threads import run_in_shares

_kernel: Any = partial(compile_variant, key="descent", **OPTIONS)


@_kernel
def _look_ahead(inputs: Any, outputs: Any, numbers: Any, first: int, low: int, high: int) -> None:
    (y, origin, gradient, seen, subgradient), (last, point, slope) = inputs, outputs
    (step, momentum, gains), (depth, height, width), real = numbers, point.shape, point.dtype.type
    for z in range(first + low, first + high):
        for row in range(height):
            # Kᴴy, in which nothing flows across a border.
            line, front, back = slope[z - first, row], y[0, max(z - 1, 0), row], y[0, z, row]
            above, below, along = y[1, z, max(row - 1, 0)], y[1, z, row], y[2, z, row]
            a, b = gains[0] * real(z > 0), gains[0] * real(z < depth - 1)
            c, d = gains[1] * real(row > 0), gains[1] * real(row < height - 1)
            for i in range(np.uint64(width)):
                line[i] = (a * front[i] - b * back[i]) + (c * above[i] - d * below[i])
            after = line[1:]
            for i in range(np.uint64(width - 1)):
                after[i] += gains[2] * along[i]
            for i in range(np.uint64(width - 1)):
                line[i] -= gains[2] * along[i]
            old, own, weight, target = last[z, row], subgradient[z, row], seen[z, row], point[z, row]
            for i in range(np.uint64(width)):
                adjoint = line[i] + own[i] / step
                line[i], old[i] = adjoint + momentum * (adjoint - old[i]), adjoint
            start, pull = origin[z, row], gradient[z, row]
            for i in range(np.uint64(width)):
                target[i] = start[i] + real(weight[i]) * step * line[i] - own[i]
                line[i] = real(weight[i]) * (pull[i] + line[i])


def find_point(
    slabs: Sequence[Slab],
    inputs: Sequence[Tensor],
    last: Tensor | None,
    point: Tensor,
    numbers: tuple[float, float, Sequence[float]],
    apply_filter: Callable[[Tensor], Tensor],
) -> Tensor:
    """Write to `point` what `_look_ahead` and `_move` of the method compute, for a real volume of one channel.

    `inputs` are y, the origin, the gradient, the mask of what the data reach, and f's subgradient. `numbers` are the
    step, the duals' momentum and the voxel's size. It returns Kᴴy plus the subgradient, in the memory of the `last`.
    """
    (step, momentum, spacing), space, real = numbers, point.shape[-3:], point.numpy().dtype.type
    if last is None:
        last, momentum = allocate(point.shape, point.dtype).zero_(), 0.0
    y, *others = (np.ascontiguousarray(each.numpy(force=True)).reshape(-1, *space) for each in inputs)
    given, constants = (y, *(each[0] for each in others)), (real(step), real(momentum), 1 / np.array(spacing, real))
    for slab in slabs:
        slope = allocate((own := slab.cut(point)).shape, point.dtype)
        outputs = tuple(each.view(-1, *space[1:]).numpy() for each in (last, point, slope))
        run_in_shares(partial(_look_ahead, given, outputs, constants, slab.own.start), len(slab.own), 4 * own.numel())
        own.addcmul_(slab.cut(inputs[3]), apply_filter(slope), value=-1)
    return last
