"""Scores of a result against its target: PSNR, SSIM and NMSE, as scikit-image and fastMRI define them.

Each takes tensors or arrays of one shape, the result first, and compares complex ones by their magnitudes. It gives one
number for the whole array, as fastMRI does for a volume, or with `per_sample=True` one for each index of the first
axis. Nothing is clipped, and gradients pass through.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, widen
from torchpdhg.core.placement import place_arguments
from torchpdhg.core.scalars import require_count

__all__ = ["nmse", "psnr", "ssim"]

PICTURE_TYPES = (torch.uint8, torch.uint16)
# SSIM filters about so many pixels at a time, which bounds its memory.
CHUNK_PIXELS = 2**18


@place_arguments
def psnr(result: Any, target: Any, data_range: Any = None, *, per_sample: bool = False) -> Tensor:
    """Compute the peak signal-to-noise ratio in dB, 10·log₁₀(data_range² / mean squared error).

    `data_range` is a number, or one for each sample. None takes 255 for uint8, 65535 for uint16, and otherwise the
    target's maximum, less its minimum if that is negative. For photographs in [0, 1], pass 1.

    >>> round(float(psnr(torch.full((8, 8), 0.9), torch.ones(8, 8))), 3)
    20.0
    """
    # torchmetrics takes seconds to import.
    from torchmetrics.functional.image import peak_signal_noise_ratio

    x, y = (each.flatten(1) for each in _normalise(result, target, data_range, per_sample))
    scores = peak_signal_noise_ratio(x, y, 1.0, reduction="none", dim=1)
    return scores.reshape(-1 if per_sample else ())


@place_arguments
def ssim(
    result: Any, target: Any, data_range: Any = None, *, per_sample: bool = False, window: int = 7, ndim: int = 2
) -> Tensor:
    """Compute the structural similarity (Wang et al. 2004), with scikit-image's defaults.

    The last two axes are the image, or with `ndim=1` the last is a signal. Slices and channels come before them, and
    are averaged. The window is uniform, has `window` pixels a side, and stays inside the image. `data_range` is as in
    `psnr`.

    >>> image = torch.rand(3, 16, 16)
    >>> round(float(ssim(image, image)), 3)
    1.0
    """
    from torchmetrics.functional.image import structural_similarity_index_measure

    require_count(window, "window", 3)
    if window % 2 == 0 or ndim not in (1, 2):
        raise ValueError(f"window must be odd, and ndim 1 or 2, not {window} and {ndim}")
    x, y = _normalise(result, target, data_range, per_sample)
    if x.ndim <= ndim or min(x.shape[-ndim:]) < window:
        raise ValueError(
            f"SSIM needs {ndim} last axes of at least window={window} pixels, but an image has shape "
            f"{tuple(x.shape[1:])}; channels come before the rows and columns"
        )
    count, sides, edge = len(x), x.shape[-ndim:], window // 2
    x, y = (each.reshape(-1, 1, *(1, *sides)[-2:]).expand(-1, -1, *(window, *sides)[-2:]) for each in (x, y))
    # scikit-image takes the unbiased variance, which is the same as taking this smaller constant.
    options: Any = {"gaussian_kernel": False, "kernel_size": window, "k2": 0.03 * math.sqrt(1 - window**-ndim)}
    step, scores = max(CHUNK_PIXELS // x[0].numel(), 1), []
    with torch.autocast(x.device.type, enabled=False):
        for pair in zip(x.split(step), y.split(step), strict=True):
            local = structural_similarity_index_measure(*pair, data_range=1.0, return_full_image=True, **options)[1]
            scores.append(local[..., edge:-edge, edge:-edge].mean((1, 2, 3)))
    return torch.cat(scores).reshape(count, -1).mean(1).reshape(-1 if per_sample else ())


@place_arguments
def nmse(result: Any, target: Any, *, per_sample: bool = False) -> Tensor:
    """Compute the normalised mean squared error, ‖result − target‖² / ‖target‖².

    >>> round(float(nmse(torch.full((8, 8), 0.9), torch.ones(8, 8))), 3)
    0.01
    """
    from torchmetrics.functional import mean_squared_error

    x, y = (each.flatten(1).T.contiguous() for each in _normalise(result, target, 1.0, per_sample))
    error, energy = (mean_squared_error(each, y, num_outputs=y.shape[1]) for each in (x, torch.zeros_like(y)))
    return (error / energy).reshape(-1 if per_sample else ())


def _normalise(result: Any, target: Any, data_range: Any, per_sample: bool) -> tuple[Tensor, Tensor]:
    """Check a result and its target, and give both as real (samples, …) tensors, divided by the data range."""
    x, y = as_tensor(result, "result"), as_tensor(target, "target")
    if x.shape != y.shape or not y.numel() or y.ndim <= per_sample:
        raise ValueError(f"result and target must be images of one shape, not {tuple(x.shape)} and {tuple(y.shape)}")
    if x.dtype != y.dtype and (x.dtype in PICTURE_TYPES or y.dtype in PICTURE_TYPES):
        raise ValueError(f"result is {x.dtype} but target is {y.dtype}; convert both to floats on one scale")
    if data_range is None and y.dtype in PICTURE_TYPES:
        data_range = torch.iinfo(y.dtype).max
    x, y = (widen(each).abs() if each.is_complex() else each for each in (x, y))
    x, y = (tree.double(each if each.is_floating_point() else each.to(torch.float32)) for each in (x, y))
    x, y = (x, y) if per_sample else (x[None], y[None])
    if data_range is None:
        low, high = y.detach().flatten(1).aminmax(dim=1)
        span = high.clamp_min(0) - low.clamp_max(0)
        if (span == 0).any():
            raise ValueError("target is all zero, so it has no range; pass data_range")
    else:
        span = torch.as_tensor(data_range, dtype=y.dtype, device=y.device).reshape(-1)
        if len(span) not in (1, len(y)) or not ((span > 0) & span.isfinite()).all():
            raise ValueError(f"data_range must be a positive number, or one for each sample, not {data_range}")
    span = span.reshape(-1, *[1] * (y.ndim - 1))
    return x / span, y / span
