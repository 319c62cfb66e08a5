"""The kernels at the extremes: a large image, a small one, and TV-L1 beside OpenCV."""

import cv2
import numpy as np
import torch

import torchpdhg as pdhg
from benchmarks.common import milliseconds, noisy, photograph, side_by_side, table
from benchmarks.eager import eager_tv
from benchmarks.memory import extra_bytes

SIDE = 4096


def large_image(device):
    return noisy(photograph().repeat(SIDE // 512, SIDE // 512)).to(device)


def _large_solve(device):
    y = large_image(device)
    return lambda: pdhg.denoise(y[:600, :600], 0.1), lambda: pdhg.denoise(y, 0.1)


def run(options):
    images = 1 + extra_bytes(_large_solve, options.device) / (4 * SIDE**2)
    rows = [["4096², peak memory with the input", f"{images:.1f} images", "", "", ""]]

    grey = (255 * noisy(photograph())).clamp(0, 255).to(torch.uint8)
    result, on_device = np.empty((512, 512), np.uint8), grey.to(options.device)
    calls = [
        lambda: pdhg.denoise(on_device, 1.0, fidelity="l1", tol=0, max_iter=200),
        lambda: cv2.denoise_TVL1([grey.numpy()], result, 1.0, 200),
    ]
    ours, theirs = side_by_side(calls, 3) / 200
    rows.append(
        [
            "TV-L1 512², one iteration",
            milliseconds(ours),
            "OpenCV `denoise_TVL1`",
            milliseconds(theirs),
            f"{theirs / ours:.1f}×",
        ]
    )

    small = noisy(photograph(64)).to(options.device)
    calls = [lambda: pdhg.denoise(small, 0.1, tol=0, max_iter=100), lambda: eager_tv(small, 0.1, 100)]
    ours, theirs = side_by_side(calls)
    rows.append(
        [
            "64², 100 iterations",
            milliseconds(ours),
            "Eager torch loop",
            milliseconds(theirs),
            f"{theirs / ours:.1f}×",
        ]
    )
    table("Kernels", ["Case", "Ours", "Beside", "Theirs", "Over ours"], rows)
