"""Exact 1-D TV beside prox_tv, which gets float64 arrays, as it needs."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import noisy
from benchmarks.ratios.rows import faster, peer, within


def rows(device):
    if (prox_tv := peer("prox_tv")) is None:
        return []
    signal = noisy(noisy(torch.zeros(300), 1, seed=1).repeat_interleave(1000), 0.5)
    wide, result = signal.double().numpy(), []
    for weight in (0.1, 2.0, 100.0):
        ours, theirs = partial(pdhg.denoise, signal.to(device), weight, ndim=1), partial(prox_tv.tv1_1d, wide, weight)
        assert np.allclose(ours().x.cpu(), theirs(), atol=1e-5)
        result.append(within(f"300,000 samples, weight {weight:g}", ours, "prox_tv", theirs))
    batch = noisy(signal[::150].expand(512, 1, -1), 0.5)
    shares = np.array_split(batch[:, 0].double().numpy(), torch.get_num_threads())
    with ThreadPoolExecutor(len(shares)) as pool:

        def threaded():
            return list(pool.map(lambda share: [prox_tv.tv1_1d(row, 2.0) for row in share], shares))

        ours = partial(pdhg.denoise, batch.to(device), 2.0, ndim=1)
        return [*result, faster("512 signals of 2,000, weight 2", ours, "prox_tv, on as many threads", threaded)]
