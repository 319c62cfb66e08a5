"""SENSE under a mask of whole columns, where the rows are independent.

A strip of rows fills the lanes of a vector. It is multiplied by a coil's map, transformed along the rows, masked,
transformed back and summed over the coils, all in the first cache.
"""

from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.cpu.compiled import compiled_variant
from torchpdhg.kernels.cpu.fourier import forward_stage, inverse_stage, plan_for
from torchpdhg.kernels.cpu.lanes import vector_bytes
from torchpdhg.kernels.cpu.memory import OPTIONS
from torchpdhg.kernels.cpu.vectors import filled, load, store
from torchpdhg.kernels.threads import in_shares

FORWARD, ADJOINT, NORMAL = range(3)


class Strips:
    """x ↦ mask·F(maps·x), with F the plain, orthonormal FFT along the last axis, on the sampled `columns` alone.

    `maps` is (B or 1, sets, coils, H, W), `mask` (B or 1, coils or 1, W), x (B, sets, H, W), and the
    samples (B, coils, columns, H). `plan_for` must have a plan for W.
    """

    def __init__(self, maps: Tensor, mask: Tensor) -> None:
        self.dtype, (self.sets, self.coils, self.height, self.width) = maps.dtype, maps.shape[1:]
        self.lanes, plan = 2 * vector_bytes() // maps.element_size(), plan_for(self.width)
        assert plan is not None
        parts = functional.pad(_parts(maps), [0, 0, 0, 0, 0, -self.height % self.lanes])
        self.maps = parts.unflatten(3, (-1, self.lanes)).permute(0, 3, 2, 1, 5, 6, 4).contiguous().numpy()
        self.columns = mask.flatten(0, 1).any(0).nonzero()[:, 0]
        gains = np.ascontiguousarray(mask.numpy()[..., plan.frequencies], self.maps.dtype)
        slots = np.argsort(plan.frequencies)[self.columns.numpy()]
        roots = plan.roots.astype(self.maps.dtype)
        # For each mode. The normal operator meets the mask twice.
        self.tables = [(plan.stages, roots, own, slots) for own in (gains, gains, gains**2)]
        self.radices = "_".join(map(str, plan.radices))

    def forward(self, x: Tensor) -> Tensor:
        samples = x.new_empty((len(x), self.coils, len(self.columns), self.height))
        self._run(FORWARD, x, samples, x)
        return samples

    def adjoint(self, samples: Tensor) -> Tensor:
        result = samples.new_empty((len(samples), self.sets, self.height, self.width))
        self._run(ADJOINT, result, samples, result)
        return result

    def normal(self, x: Tensor) -> Tensor:
        result = x.new_empty(x.shape)
        self._run(NORMAL, x, result, result)
        return result

    def _run(self, mode: int, x: Tensor, samples: Tensor, result: Tensor) -> None:
        arrays = tuple(_parts(each).contiguous().numpy() for each in (x, samples, result))
        gain = 1 / self.width if mode == NORMAL else self.width**-0.5
        kernel = partial(_kernel(self.radices, self.lanes), mode, gain, self.maps, self.tables[mode], arrays)

        def job(low: int, high: int) -> None:
            work = torch.zeros((3, self.sets, *self.maps.shape[4:]), dtype=self.dtype.to_real(), device="cpu").numpy()
            kernel((work[0], work[1], work[2]), low, high)

        in_shares(job, len(x) * self.maps.shape[1], 4 * self.coils * x.numel())


def _parts(values: Tensor) -> Tensor:
    return torch.view_as_real(values.detach().resolve_conj().resolve_neg())


@cache
def _kernel(radices: str, lanes: int) -> Any:
    def strips(mode: int, gain: float, maps: Any, tables: Any, arrays: Any, work: Any, low: int, high: int) -> None:
        (stages, roots, gains, slots), (x, samples, result), (image, line, total) = tables, arrays, work
        count, coils, sets, width = maps.shape[1:5]
        pitch, zero = 2 * lanes, filled(maps.dtype.type(0), lanes)
        for task in range(low, high):
            sample, top = task // count, task % count * lanes
            rows = min(lanes, x.shape[2] - top)
            for own in range(sets * (mode != ADJOINT)):
                for row in range(rows):
                    for column in range(width):
                        image[own, column, 0, row] = x[sample, own, top + row, column, 0]
                        image[own, column, 1, row] = x[sample, own, top + row, column, 1]
            for at in range(0, sets * width * pitch, lanes):
                store(total, at, zero)
            for coil in range(coils):
                first = ((sample % len(maps) * count + task % count) * coils + coil) * sets * width * pitch
                for at in range(0, width * pitch, pitch):
                    real = imaginary = zero
                    for here in range(at, sets * width * pitch * (mode != ADJOINT), width * pitch):
                        a, b = load(maps, first + here, lanes), load(maps, first + here + lanes, lanes)
                        c, d = load(image, here, lanes), load(image, here + lanes, lanes)
                        real, imaginary = real + a * c - b * d, imaginary + a * d + b * c
                    store(line, at, real)
                    store(line, at + lanes, imaginary)
                for stage in range(len(stages) * (mode != ADJOINT)):
                    radix, span = stages[stage, 0], stages[stage, 1]
                    forward_stage(line, roots, radix, span, width // (radix * span), radices)
                for column in range(len(slots) * (mode == ADJOINT)):
                    for row in range(rows):
                        line[0, slots[column], 0, row] = samples[sample, coil, column, top + row, 0]
                        line[0, slots[column], 1, row] = samples[sample, coil, column, top + row, 1]
                mask = gains[sample % len(gains), coil % gains.shape[1]]
                for at in range(2 * width):
                    store(line, at * lanes, load(line, at * lanes, lanes) * (mask[at >> 1] * maps.dtype.type(gain)))
                if mode == FORWARD:
                    for column in range(len(slots)):
                        for row in range(rows):
                            samples[sample, coil, column, top + row, 0] = line[0, slots[column], 0, row]
                            samples[sample, coil, column, top + row, 1] = line[0, slots[column], 1, row]
                    continue
                for stage in range(len(stages) - 1, -1, -1):
                    radix, span = stages[stage, 0], stages[stage, 1]
                    inverse_stage(line, roots, radix, span, width // (radix * span), radices)
                for own in range(sets):
                    for at in range(0, width * pitch, pitch):
                        here = own * width * pitch + at
                        a, b = load(maps, first + here, lanes), load(maps, first + here + lanes, lanes)
                        c, d = load(line, at, lanes), load(line, at + lanes, lanes)
                        store(total, here, load(total, here, lanes) + a * c + b * d)
                        store(total, here + lanes, load(total, here + lanes, lanes) + a * d - b * c)
            for own in range(sets * (mode != FORWARD)):
                for row in range(rows):
                    for column in range(width):
                        result[sample, own, top + row, column, 0] = total[own, column, 0, row]
                        result[sample, own, top + row, column, 1] = total[own, column, 1, row]

    return compiled_variant(strips, f"{radices}_{lanes}", **OPTIONS)
