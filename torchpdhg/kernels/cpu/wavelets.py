"""One level of a periodic wavelet transform along one axis, in place."""

from functools import lru_cache, partial
from typing import Any

import numpy as np
from torch import Tensor

from torchpdhg.kernels.cpu.compiler import compile_kernel

Taps = tuple[tuple[float, ...], tuple[float, ...]]
# Entries that are filtered at once, so that they stay in the first cache.
CHUNK = 1024


def transform(whole: Tensor, corner: tuple[int, ...], axis: int, taps: Taps, inverse: bool) -> None:
    """Apply one level of a wavelet transform or its inverse in place, along one axis of the approximation subband.

    That subband is the leading block of shape `corner`, and `axis` is negative. `whole` is real and contiguous.
    """
    flat = whole.view(-1).numpy()
    *tables, filters = _plan(tuple(whole.shape), corner, axis, taps, inverse)
    _filter_lines(flat, *tables, filters.astype(flat.dtype))


@lru_cache(maxsize=64)
def _plan(shape: tuple[int, ...], corner: tuple[int, ...], axis: int, taps: Taps, inverse: bool) -> tuple[Any, ...]:
    """Precompute the memory offsets and polyphase filters for one level of a wavelet transform.

    Both ways, two sequences of entries are filtered into two others: the even and odd ones, or the two bands.
    """
    lengths, strides = [*shape[: -len(corner)], *corner], np.cumprod([1, *shape[:0:-1]])[::-1]
    starts = np.zeros(1, np.int64)
    for other in range(-len(shape), -1):
        starts = starts if other == axis else (starts[:, None] + strides[other] * np.arange(lengths[other])).ravel()
    length, reach = lengths[axis], len(taps[0]) // 2
    half, parts = length // 2, np.arange(2)[:, None]
    steps, filters = np.arange(half + reach - 1), np.array(taps).reshape(2, reach, 2).transpose(0, 2, 1)
    samples, bands = (2 * steps + parts - (reach - 1)) % (2 * half), (length - half) * parts
    sources, targets, odd = samples, steps[:half] + bands, [length - 1, half]
    if inverse:
        sources, targets, odd = (steps - (reach - 1)) % half + bands, samples[:, :half], odd[::-1]
        filters = filters.transpose(1, 0, 2)[:, :, ::-1]
    offsets = [(strides[axis] * np.array(each)).astype(np.uint64) for each in (sources, targets, odd[: length % 2 * 2])]
    return starts.astype(np.uint64), 1 if axis == -1 else lengths[-1], *offsets, np.ascontiguousarray(filters)


@partial(compile_kernel, fastmath={"contract"})
def _filter_lines(flat: Any, starts: Any, run: int, sources: Any, targets: Any, odd: Any, filters: Any) -> None:
    """Apply a two-band wavelet analysis or synthesis filter in place to each 1-D line of a flat array.

    Each entry of a line is a `run` of neighbours. An odd length moves one entry, from `odd[0]` to `odd[1]`.
    """
    size, width = targets.shape[1] * run, np.uint64(run)
    inputs, outputs = np.empty((2, sources.shape[1] * run), flat.dtype), np.empty((2, size), flat.dtype)
    for start in starts:
        line = flat[start:]
        for part in range(2):
            gathered, places = inputs[part], sources[part]
            if run == 1:
                for i in range(len(places)):
                    gathered[i] = line[places[i]]
                continue
            for i in range(len(places)):
                source, target = line[places[i] :], gathered[i * run :]
                for column in range(run):
                    target[column] = source[column]
        for column in range(run if len(odd) else 0):
            line[odd[1] + np.uint64(column)] = line[odd[0] + np.uint64(column)]
        for begin in range(0, size, CHUNK):
            low, high = outputs[0, begin : begin + CHUNK], outputs[1, begin : begin + CHUNK]
            for i in range(len(low)):
                low[i], high[i] = 0, 0
            for tap in range(filters.shape[2]):
                first, second = inputs[0, begin + tap * run :], inputs[1, begin + tap * run :]
                a, b, c, d = filters[0, 0, tap], filters[0, 1, tap], filters[1, 0, tap], filters[1, 1, tap]
                for i in range(len(low)):
                    low[i] += a * first[i] + b * second[i]
                    high[i] += c * first[i] + d * second[i]
        for part in range(2):
            filtered, places = outputs[part], targets[part]
            if run == 1:
                for i in range(len(places)):
                    line[places[i]] = filtered[i]
                continue
            for i in range(len(places)):
                source, target = filtered[np.uint64(i) * width :], line[places[i] :]
                for column in range(run):
                    target[column] = source[column]
