"""Timing, accuracy and tables."""

import statistics
import time
import warnings

import numpy as np
import skimage.data
import skimage.transform
import torch

import torchpdhg as pdhg


def photograph(size=512, name="camera"):
    image = getattr(skimage.data, name)() / 255
    image = image if image.ndim == 2 else image.mean(-1)
    if image.shape != (size, size):
        image = skimage.transform.resize(image, (size, size))
    return torch.from_numpy(image).float()


def noisy(image, sigma=0.1, seed=0):
    return image + sigma * torch.randn(image.shape, generator=torch.Generator().manual_seed(seed))


def seconds(call, repeats=5):
    """The median of `repeats` warm runs."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        call()
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


def timed(call):
    """The seconds that one long call on the CPU takes, and its result."""
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def side_by_side(calls, turns=5):
    """Each call's median time. They take turns, so that a slow spell of the machine falls on all of them."""
    repeats = [min(int(0.3 / seconds(call, 1)) + 1, 101) for call in calls]
    return np.median([[seconds(*pair) for pair in zip(calls, repeats, strict=True)] for _ in range(turns)], 0)


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pdhg.ConvergenceWarning)
        return call(*arguments, **options)


def trace(solve, count, every):
    """The objective of one of our solves, by the number of iterations."""
    values = {}
    solve(max_iter=count, check_every=every, callback=lambda s: values.update({int(s.iterations): float(s.objective)}))
    return values


def least_count(reaches, start=16, limit=50_000):
    """The fewest iterations, to within 3%, for which `reaches(count)` holds; for peers with no callback."""
    low, high = 0, start
    while not reaches(high):
        low, high = high, 2 * high
        if high > limit:
            raise RuntimeError(f"the accuracy was not reached in {limit} iterations")
    while high - low > max(1, 0.03 * high):
        middle = (low + high) // 2
        low, high = (low, middle) if reaches(middle) else (middle, high)
    return high


class Reached(Exception):
    """Raised from a peer's callback to end its run."""


def first_reaching(run, good, limit):
    """The first iteration at which `good(x)` holds, or None; `run(limit, callback)` calls back with x."""
    count = 0

    def callback(x):
        nonlocal count
        count += 1
        if good(x):
            raise Reached

    try:
        run(limit, callback)
    except Reached:
        return count
    return None


def best_on_grid(count_for, grid, limit=20_000, start=100):
    """The (count, value) with the fewest iterations; `count_for(value, cap)` is None if `cap` is too few."""
    cap = start
    while True:
        best = None
        for value in grid:
            count = count_for(value, cap if best is None else best[0])
            if count is not None and (best is None or count < best[0]):
                best = (count, value)
        if best is not None or cap >= limit:
            return best or (None, None)
        cap = min(3 * cap, limit)


def total_variation(x, periodic=False):
    x = np.asarray(x, np.float64)
    down, across = (np.diff(x, axis=axis, append=x.take([0 if periodic else -1], axis)) for axis in (0, 1))
    return np.hypot(down, across).sum()


def table(title, header, rows):
    print(f"\n{title}\n")
    for row in [header, ["---"] * len(header), *rows]:
        print("| " + " | ".join(str(cell) for cell in row) + " |", flush=True)


def milliseconds(duration):
    return f"{1e3 * duration:.3g} ms" if duration < 1 else f"{1e3 * duration:.0f} ms"
