"""CPU kernels for the 2-D projector along arbitrary rays, its transpose, and the back-projection of FBP.

Several images share the lanes of a vector.

Positions are fixed-point numbers, so both directions meet exactly the same pixels with exactly the same weights.
Parallel views in float32 go to `parallel_rays.py`, which is as fast for one image.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.kernels.cpu import parallel_rays as parallel
from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_kernel, compile_variant
from torchpdhg.kernels.cpu.simd import fill, has_permutation, load, store
from torchpdhg.kernels.threads import run_in_shares

BITS = 40
ONE = 1 << BITS
# Neighbouring rays cross the same pixels, which stay in cache if this many lines are taken at a time.
BAND = 16
VECTOR_BYTES = 32


@compile_kernel
def _find_crossings(rays: Any, size: int) -> Any:
    """Find the range of image lines that each ray crosses, with its fixed-point start position and slope."""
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


@cache
def _build_gather(lanes: int) -> Any:
    def gather(planes: Any, rays: Any, table: Any, sums: Any, low: int, high: int) -> None:
        size, real = planes.shape[1], planes.dtype.type
        for band in range(0, size, BAND):
            for ray in range(low, high):
                first, end = max(table[ray, 0], band), min(table[ray, 1], band + BAND)
                top = (first + size * np.int64(rays[ray, 3])) * (size + 2)
                place, step = table[ray, 2] + first * table[ray, 3], table[ray, 3] + ((size + 2) << BITS)
                level = rise = fill(real(0), lanes)
                for _ in range(end - first):
                    at = (top + (place >> BITS)) * lanes
                    left, right = load(planes, at, lanes), load(planes, at + lanes, lanes)
                    level, rise, place = level + left, rise + (right - left) * (place & (ONE - 1)), place + step
                store(sums, ray * lanes, load(sums, ray * lanes, lanes) + (level + rise * (1 / ONE)) * rays[ray, 2])

    return compile_variant(gather, str(lanes), **OPTIONS)


@cache
def _build_scatter(lanes: int) -> Any:
    def scatter(planes: Any, rays: Any, table: Any, sums: Any, low: int, high: int) -> None:
        size = planes.shape[1]
        for band in range(low, high, BAND):
            for ray in range(len(rays)):
                first, end = max(table[ray, 0], band), min(table[ray, 1], band + BAND, high)
                top = (first + size * np.int64(rays[ray, 3])) * (size + 2)
                place, step = table[ray, 2] + first * table[ray, 3], table[ray, 3] + ((size + 2) << BITS)
                value = load(sums, ray * lanes, lanes) * rays[ray, 2]
                unit = value * (1 / ONE)
                for _ in range(end - first):
                    at, right = (top + (place >> BITS)) * lanes, unit * (place & (ONE - 1))
                    store(planes, at, load(planes, at, lanes) + (value - right))
                    store(planes, at + lanes, load(planes, at + lanes, lanes) + right)
                    place += step

    return compile_variant(scatter, str(lanes), **OPTIONS)


def group_by_lanes(batch: Tensor) -> Iterator[tuple[slice, int, int]]:
    """Split a batch into groups with one sample per SIMD lane, and yield each group's slice, size and vector width."""
    lanes = VECTOR_BYTES // batch.element_size()
    for first in range(0, len(batch), lanes):
        count = min(lanes, len(batch) - first)
        yield slice(first, first + count), count, lanes if count > 1 else 1


def _find_subsets(rays: np.ndarray, like: Tensor) -> np.ndarray:
    return parallel.find_subsets(rays) if like.dtype == torch.float32 and has_permutation() else np.empty(0)


def _bind_scratch(kernel: Callable[..., None], *arrays: np.ndarray) -> Callable[[int, int], None]:
    return lambda *span: kernel(*arrays, (np.empty(parallel.LANES, "f4"), np.empty(parallel.LANES, "u4")), *span)


def project(images: Tensor, rays: Tensor, *_: Any) -> Tensor:
    images, size, geometry = images.detach(), images.shape[-1], rays.double().contiguous().numpy()
    sums, work = images.new_zeros((len(images), len(rays))), len(rays) * size
    if len(subsets := _find_subsets(geometry, images)):
        planes = images.new_zeros((2, size, parallel.choose_pitch(size)))
        inside = planes[..., parallel.PAD : parallel.PAD + size]
        for image, row in zip(images, sums.numpy(), strict=True):
            inside[0], inside[1] = image, image.mT
            run_in_shares(_bind_scratch(parallel.gather, planes.numpy(), subsets, row), len(subsets), work)
        return sums
    table = _find_crossings(geometry, size)
    for group, count, lanes in group_by_lanes(images):
        planes, own = (images.new_zeros((*shape, lanes)) for shape in [(2, size, size + 2), [len(rays)]])
        planes[0, :, 1:-1, :count] = images[group].permute(1, 2, 0)
        planes[1, :, 1:-1] = planes[0, :, 1:-1].transpose(0, 1)
        run_in_shares(partial(_build_gather(lanes), planes.numpy(), geometry, table, own.numpy()), len(rays), work)
        sums[group] = own[:, :count].T
    return sums


def back_project(sums: Tensor, rays: Tensor, shape: Sequence[int]) -> Tensor:
    sums, size, geometry = sums.detach().resolve_neg().contiguous(), shape[-1], rays.double().contiguous().numpy()
    images, work = sums.new_empty((len(sums), size, size)), len(rays) * size
    if len(subsets := _find_subsets(geometry, sums)):
        planes = sums.new_zeros((2, size, parallel.choose_pitch(size)))
        inside, bands = planes[..., parallel.PAD : parallel.PAD + size], -(-size // parallel.WRITTEN_BAND)
        packed = np.zeros((len(subsets), parallel.choose_pitch(int(subsets[:, parallel.COUNT].max()))), np.float32)
        for image, row in zip(images, sums.numpy(), strict=True):
            parallel.pack(row, subsets, packed)
            run_in_shares(_bind_scratch(parallel.scatter, planes.zero_().numpy(), subsets, packed), bands, work)
            image.copy_(inside[1].mT).add_(inside[0])
        return images
    table = _find_crossings(geometry, size)
    for group, count, lanes in group_by_lanes(sums):
        planes, own = (sums.new_zeros((*shape, lanes)) for shape in [(2, size, size + 2), [len(rays)]])
        own[:, :count] = sums[group].T
        run_in_shares(partial(_build_scatter(lanes), planes.numpy(), geometry, table, own.numpy()), size, work)
        images[group] = (planes[0, :, 1:-1] + planes[1, :, 1:-1].transpose(0, 1))[..., :count].permute(2, 0, 1)
    return images


@cache
def _build_kernel(lanes: int) -> Any:
    def summed(views: Any, waves: Any, across: Any, geometry: Any, image: Any, spare: Any, low: int, high: int) -> None:
        (centre, per_length, curvature, nearest), size, real = geometry, len(across), views.dtype.type
        (index, before, after), last = spare, real(views.shape[1] - 2)
        for row in range(low, high):
            for view in range(len(views)):
                cos, sin = waves[view, 0], waves[view, 1]
                along, depth = sin * across[row], real(1) - curvature * cos * across[row]
                # A loop of its own, which the compiler turns into vector instructions.
                for column in range(size):
                    nearness = real(1) / max(depth - curvature * sin * across[column], nearest)
                    place = min(max((cos * across[column] - along) * nearness * per_length + centre, real(0)), last)
                    index[column] = np.int32(place)
                    after[column] = (place - real(index[column])) * nearness * nearness
                    before[column] = nearness * nearness - after[column]
                for column in range(size):
                    at, own = (view * views.shape[1] + index[column]) * lanes, (row * size + column) * lanes
                    total = load(image, own, lanes) + load(views, at, lanes) * before[column]
                    store(image, own, total + load(views, at + lanes, lanes) * after[column])

    return compile_variant(summed, str(lanes), **OPTIONS)


def sum_views(views: Tensor, angles: Tensor, across: Tensor, geometry: tuple[float, float, float, float]) -> Tensor:
    """Back-project filtered (B, angles, detectors) views to (B, size, size) images.

    `across` holds the pixels' coordinates along each axis. `geometry` holds the centre, the detectors per unit of
    length, the reciprocal of the source's distance, and the least share of that distance at which a pixel is taken to
    lie. A view is zero beyond its ends.
    """
    size, real = len(across), across.numpy().dtype.type
    waves = torch.stack([angles.cos(), angles.sin()], 1).to(views.dtype).numpy()
    constants = waves, across.numpy(), tuple(map(real, (geometry[0] + 1, *geometry[1:])))
    images = views.new_empty((len(views), size, size))

    def job(kernel: Any, low: int, high: int) -> None:
        kernel((np.empty(size, np.int32), np.empty(size, real), np.empty(size, real)), low, high)

    for group, count, lanes in group_by_lanes(views):
        own = functional.pad(views[group].detach().permute(1, 2, 0), [0, lanes - count, 1, 2]).contiguous()
        image = views.new_zeros((size, size, lanes))
        run_in_shares(
            partial(job, partial(_build_kernel(lanes), own.numpy(), *constants, image.numpy())),
            size,
            len(angles) * size**2,
        )
        images[group] = image[..., :count].permute(2, 0, 1)
    return images
