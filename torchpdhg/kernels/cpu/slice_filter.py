"""A CPU kernel that filters each slice of a real volume by a real frequency response, without leaving the cache.

Such a filter keeps real and imaginary parts apart, so two slices share one complex FFT. The lanes hold neighbouring
columns for the transform down a slice, and neighbouring rows for the one across it. A last strip of lanes that would
be short overlaps the one before it.
"""

from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import OPTIONS, compile_variant
from torchpdhg.kernels.cpu.fft import invert, name_radices, plan_fft, transform, transpose
from torchpdhg.kernels.cpu.simd import get_vector_bytes, load, store
from torchpdhg.kernels.cpu.workspace import allocate
from torchpdhg.kernels.threads import run_in_shares


def can_filter_slices(x: Tensor) -> bool:
    """Whether the sides of the slices fill a vector, and have no large prime factor."""
    return all(side * x.element_size() >= get_vector_bytes() and plan_fft(side) for side in x.shape[-2:])


def filter_slices(x: Tensor, gains: Tensor) -> Tensor:
    """Filter (B, …, H, W) by the (B or 1, H, W) response `gains`, of which a real result sees only the even part."""
    volumes = np.ascontiguousarray(x.numpy(force=True)).reshape(len(x), -1, *x.shape[-2:])
    real, result, responses = volumes.dtype, allocate(x.shape, x.dtype), np.ascontiguousarray(gains.numpy(force=True))
    (height, width), lanes, pairs = x.shape[-2:], get_vector_bytes() // real.itemsize, -(-volumes.shape[1] // 2)
    plans: Any = plan_fft(height), plan_fft(width)
    tables = tuple((plan.stages, plan.roots.astype(real), plan.frequencies) for plan in plans)
    kernel = _build_kernel(name_radices(*plans), lanes)
    arrays, count = (volumes, responses, result.numpy().reshape(volumes.shape)), -(-height // lanes)

    def job(low: int, high: int) -> None:
        shapes = (height, 2, lanes), (count, width, 2, lanes), (count, width, lanes)
        kernel(arrays, tables, tuple(x.new_empty(shape).numpy() for shape in shapes), pairs, low, high)

    run_in_shares(job, len(x) * pairs, x.numel())
    return result


@cache
def _build_kernel(radices: str, lanes: int) -> Any:
    def slices(arrays: Any, tables: Any, work: Any, pairs: int, low: int, high: int) -> None:
        (x, gains, result), (line, strips, response) = arrays, work
        (down, down_roots, rows), (across, across_roots, columns) = tables
        (depth, height, width), pitch = x.shape[1:], 2 * lanes
        for task in range(low, high):
            sample, pair = task // pairs, task % pairs
            if task == low or (pair == 0 and len(gains) > 1):
                own = gains[sample % len(gains)]
                for strip in range(len(strips)):
                    for lane in range(lanes):
                        row = rows[min(strip * lanes, height - lanes) + lane]
                        for place in range(width):
                            both = own[row, columns[place]] + own[-row, -columns[place]]
                            response[strip, place, lane] = both * (0.5 / (height * width))
            first = (sample * depth + 2 * pair) * height * width
            second = first + height * width * (2 * pair + 1 < depth)
            for start in range(0, width, lanes):
                left = min(start, width - lanes)
                for row in range(height):
                    store(line, row * pitch, load(x, first + row * width + left, lanes))
                    store(line, row * pitch + lanes, load(x, second + row * width + left, lanes))
                transform(line, 0, down, down_roots, radices)
                for strip in range(len(strips)):
                    top, at = min(strip * lanes, height - lanes) * pitch, (strip * width + left) * pitch
                    for part in (0, lanes):
                        transpose(line, (top + part, pitch), strips, (at + part, pitch), (lanes, lanes))
            for strip in range(len(strips)):
                entries = strips[strip]
                transform(entries, 0, across, across_roots, radices)
                for at in range(2 * width):
                    gain = load(response, (strip * width + (at >> 1)) * lanes, lanes)
                    store(entries, at * lanes, load(entries, at * lanes, lanes) * gain)
                invert(entries, 0, across, across_roots, radices)
            for start in range(0, width, lanes):
                left = min(start, width - lanes)
                for strip in range(len(strips)):
                    top, at = min(strip * lanes, height - lanes) * pitch, (strip * width + left) * pitch
                    for part in (0, lanes):
                        transpose(strips, (at + part, pitch), line, (top + part, pitch), (lanes, lanes))
                invert(line, 0, down, down_roots, radices)
                for row in range(height):
                    store(result, second + row * width + left, load(line, row * pitch + lanes, lanes))
                    store(result, first + row * width + left, load(line, row * pitch, lanes))

    return compile_variant(slices, f"{radices}_{lanes}", **OPTIONS)
