"""Sums along rays, and their transpose, on the CPU.

Positions are fixed-point numbers, so both directions meet exactly the same pixels with exactly the same weights.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.kernels.cpu.compiled import compiled
from torchpdhg.kernels.threads import run_all, thread_count

BITS = 40
ONE = 1 << BITS
# Neighbouring rays cross the same pixels, which stay in cache if this many lines are taken at a time.
BAND = 64


@compiled
def _crossings(rays: Any, size: int) -> Any:
    """Each ray's first and end line inside the padded image, its place on the first, and its step."""
    table = np.zeros((len(rays), 4), np.int64)
    for ray in range(len(rays)):
        start, slope = rays[ray, 0] + 1, rays[ray, 1]
        if not -size < start < 2 * size + 2:
            continue
        place, step, limit = np.int64(start * ONE), np.int64(slope * ONE), (size + 1) * ONE - 1
        if step == 0:
            first, end = 0, size if 0 <= place <= limit else 0
        else:
            below, above = (-place, limit - place) if step > 0 else (limit - place, -place)
            first, end = max(int(-(-below // step)), 0), min(int(above // step) + 1, size)
        table[ray, 0], table[ray, 1], table[ray, 2], table[ray, 3] = first, end, place, step
    return table


def _gather(planes: Any, rays: Any, table: Any, sums: Any, low: int, high: int) -> None:
    size, flat, zero = planes.shape[1], planes.ravel(), planes.dtype.type(0)
    pitch, unit = (size + 2) << BITS, planes.dtype.type(1 / ONE)
    for band in range(0, size, BAND):
        for ray in range(low, high):
            first, end = max(table[ray, 0], band), min(table[ray, 1], band + BAND)
            lines = flat[(first + size * np.int64(rays[ray, 3])) * (size + 2) :]
            place, step, level, rise = table[ray, 2] + first * table[ray, 3], table[ray, 3] + pitch, zero, zero
            for _ in range(end - first):
                left = lines[np.uint64(place >> BITS)]
                level += left
                rise += (lines[np.uint64((place >> BITS) + 1)] - left) * planes.dtype.type(place & (ONE - 1))
                place += step
            sums[ray] += (level + rise * unit) * rays[ray, 2]


def _scatter(planes: Any, rays: Any, table: Any, sums: Any, low: int, high: int) -> None:
    size, flat = planes.shape[1], planes.ravel()
    pitch = (size + 2) << BITS
    for band in range(low, high, BAND):
        for ray in range(len(rays)):
            first, end = max(table[ray, 0], band), min(table[ray, 1], band + BAND, high)
            lines = flat[(first + size * np.int64(rays[ray, 3])) * (size + 2) :]
            place, step = table[ray, 2] + first * table[ray, 3], table[ray, 3] + pitch
            value = planes.dtype.type(sums[ray] * rays[ray, 2])
            unit = value * planes.dtype.type(1 / ONE)
            for _ in range(end - first):
                right = unit * planes.dtype.type(place & (ONE - 1))
                lines[np.uint64(place >> BITS)] += value - right
                lines[np.uint64((place >> BITS) + 1)] += right
                place += step


_gather, _scatter = (compiled(kernel, fastmath={"contract"}) for kernel in (_gather, _scatter))


def _run(kernel: Any, planes: Tensor, rays: Tensor, sums: Tensor, length: int) -> None:
    """Threads take whole images where there are enough, and otherwise parts of `length`, which never overlap."""
    size, geometry = planes.shape[2], rays.double().contiguous().numpy()
    table, threads = _crossings(geometry, size), thread_count(sums.numel() * size)
    cuts = np.linspace(0, length, threads // math.gcd(threads, len(sums)) + 1).astype(int).tolist()
    jobs = [(*pair, *span) for pair in zip(planes.numpy(), sums.numpy(), strict=True) for span in zip(cuts, cuts[1:])]  # noqa: RUF007

    def work(first: int) -> None:
        for image, row, low, high in jobs[first::threads]:
            kernel(image, geometry, table, row, low, high)

    run_all(work, range(threads))


def project(images: Tensor, rays: Tensor) -> Tensor:
    planes = torch.nn.functional.pad(torch.stack([images.detach(), images.detach().mT], 1), [1, 1]).contiguous()
    sums = images.new_zeros((len(images), len(rays)))
    _run(_gather, planes, rays, sums, len(rays))
    return sums


def back_project(sums: Tensor, rays: Tensor, size: int) -> Tensor:
    planes = sums.new_zeros((len(sums), 2, size, size + 2))
    _run(_scatter, planes, rays, sums.detach().resolve_neg().contiguous(), size)
    return planes[:, 0, :, 1:-1] + planes[:, 1, :, 1:-1].mT
