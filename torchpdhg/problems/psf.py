"""Bringing a point spread function (PSF), as programs and microscopes save it, into the form that `Convolution` takes.

Each step acts only on what is plainly a spot of light, so a kernel such as that of camera shake stays as it is.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import readable
from torchpdhg.problems.stuck_pixels import FAINT, fill_pixels, rank_neighbours

# A kernel is in the FFT's layout if reading it so makes its variance this many times smaller, and if its edges
# have this share of its peak.
WRAPPED, EDGE = 4.0, 0.2
# The least correlation of a flat spot with its mirror image. Real camera shakes have up to 0.75.
SYMMETRIC = 0.85
# A hot pixel is this many times as bright as its neighbours. More of them than this are a pattern, and no fault.
HOT, MOST_HOT = 2.0, 3
# A spot between two voxels stays where it is, as does one that noise has moved a little further.
NEAR = 0.6
LEAST_SIDE = 5


def tidy_kernel(kernel: Tensor, ndim: int, measured: bool = False) -> Tensor:
    """Unwrap and centre a PSF and remove its hot pixels, for each channel and sample by itself.

    A `measured` one is known to show a bead, which is centred wherever it lies. Any other is moved only from the corner
    or from n/2 − 1, which are the centres of other programs.
    """
    if ndim < 2 or kernel.ndim < ndim or kernel.is_complex() or kernel.requires_grad or not readable(kernel):
        return kernel
    given = list(kernel.reshape(-1, *kernel.shape[-ndim:]).cpu())
    tidied = [_tidy(one, measured) for one in given]
    if all(new is old for new, old in zip(tidied, given, strict=True)):
        return kernel
    stacked = stack_kernels(tidied).to(kernel.device)
    return stacked.reshape(*kernel.shape[:-ndim], *stacked.shape[1:])


def stack_kernels(kernels: Sequence[Tensor]) -> Tensor:
    """Stack kernels of different sizes, with zeros round the smaller ones so that their centres meet."""
    shape = [max(sizes) for sizes in zip(*(kernel.shape for kernel in kernels), strict=True)]
    return torch.stack([_pad_round(kernel, [size // 2 for size in kernel.shape], shape) for kernel in kernels])


def _tidy(kernel: Tensor, measured: bool) -> Tensor:
    if not kernel.sum() > 0 or min(kernel.shape[-2:]) < LEAST_SIDE:
        return kernel
    smooth = fill_pixels(kernel, spikes := _find_spikes(kernel))
    if wrapped := _is_wrapped(smooth):
        kernel, smooth, spikes = (torch.fft.fftshift(each) for each in (kernel, smooth, spikes))
    if not smooth.max() > 0 or not (measured or _is_spot(smooth)):
        return kernel
    hot = spikes & _off_core(kernel, smooth) & (kernel > FAINT * smooth.max())
    if not measured and hot.reshape(-1, *hot.shape[-2:]).any(0).sum() > MOST_HOT:
        return kernel
    if hot.any():
        mended = fill_pixels(kernel, hot)
        kernel = mended if measured else mended * (kernel.sum() / mended.sum())
    offsets = [place - size // 2 for place, size in zip(find_centre(kernel), kernel.shape, strict=True)]
    shifts = [round(offset) * (abs(offset) > NEAR) for offset in offsets]
    usual = all(shift == 0 or (shift, size % 2) == (-1, 0) for shift, size in zip(shifts, kernel.shape, strict=True))
    if not any(shifts) or not (measured or wrapped or usual):
        return kernel
    centre = [size // 2 + shift for size, shift in zip(kernel.shape, shifts, strict=True)]
    reaches = [max(place, size - 1 - place) for place, size in zip(centre, kernel.shape, strict=True)]
    return _pad_round(kernel, centre, [2 * reach + 1 for reach in reaches])


def _pad_round(kernel: Tensor, centre: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Pad to `shape`, so that the index `centre` comes to lie at `size // 2`."""
    befores = [size // 2 - place for size, place in zip(shape, centre, strict=True)]
    pairs = [(before, new - old - before) for before, new, old in zip(befores, shape, kernel.shape, strict=True)]
    return functional.pad(kernel, [width for pair in reversed(pairs) for width in pair])


def find_centre(kernel: Tensor) -> list[float]:
    """Compute the centre of mass of the entries that are at least half as bright as the peak."""
    bright = kernel >= kernel.max() / 2
    return (kernel[bright] @ bright.nonzero().to(kernel) / kernel[bright].sum()).tolist()


def _find_spikes(kernel: Tensor) -> Tensor:
    """Mark the entries that stand far above their plane's neighbours, which in the FFT's layout lie across the edge."""
    return kernel > HOT * rank_neighbours(kernel, "circular").abs()


def _off_core(kernel: Tensor, smooth: Tensor) -> Tensor:
    """Mark where a spike is not the PSF's own: a narrow core, or the bright points on its axis, out of focus."""
    grids = torch.meshgrid(*(torch.arange(size, device=kernel.device) for size in kernel.shape), indexing="ij")
    near = [(grid - place).abs() < 1 for grid, place in zip(grids, find_centre(smooth), strict=True)]
    middle = torch.stack([grid == size // 2 for grid, size in zip(grids, kernel.shape, strict=True)]).all(0)
    core = near[-2] & near[-1]
    if kernel.ndim == 3:
        core &= near[0] | (kernel <= HOT * torch.maximum(kernel.roll(1, 0), kernel.roll(-1, 0)))
    return ~(core | middle)


def _is_wrapped(kernel: Tensor) -> bool:
    """Tell whether the light lies round the first entry and across the edges, as an FFT wants it."""
    plain = wrapped = 0.0
    # The squares leave out the faint cone that fills every plane of a widefield PSF.
    power = tree.ratio(kernel, kernel.abs().max()).square()
    power = tree.ratio(power, power.sum())
    for axis, size in enumerate(kernel.shape):
        shares, places = power.movedim(axis, 0).flatten(1).sum(1), torch.arange(size).to(kernel)
        plain += float(shares @ (places - shares @ places).square())
        wrapped += float(shares @ torch.minimum(places, size - places).square())
    # Two spots near opposite corners are two copies of the scene, unless their light reaches the edges.
    edges = torch.stack([kernel[..., [0, -1], :].max(), kernel[..., [0, -1]].max()])
    return plain > WRAPPED * wrapped and bool(edges.min() > EDGE * kernel.max())


def _is_spot(kernel: Tensor) -> bool:
    """Tell whether it has one peak, spreads along both rows and columns, fades, and is no trail of a moving camera."""
    peaks = (kernel >= 0.999 * kernel.max()).nonzero()
    *plane, row, column = peaks[0].tolist()
    around = kernel[tuple(plane)][max(row - 1, 0) : row + 2, max(column - 1, 0) : column + 2]
    if len(peaks) > 3**kernel.ndim or (peaks - peaks[0]).abs().max() > 2 or around.numel() < 9 or around.min() <= 0:
        return False
    if max(kernel[..., [0, -1], :].max(), kernel[..., [0, -1]].max()) > kernel.max() / 2:
        return False
    if kernel.ndim == 3:
        return True
    bright = (kernel / kernel.max() - FAINT).relu()
    mirrored = torch.fft.irfftn(torch.fft.rfftn(bright).square(), kernel.shape)
    return bool(mirrored.max() > SYMMETRIC * bright.square().sum())


def resample_kernel(kernel: Tensor, ratios: Sequence[float], sides: Sequence[int]) -> Tensor:
    """Interpolate a centred PSF on voxels that are `ratios` times its own, out to `sides` from its centre."""
    from scipy.interpolate import CubicSpline

    values = kernel.cpu().numpy()
    for axis, (ratio, side, place) in enumerate(zip(ratios, sides, find_centre(kernel), strict=True)):
        if ratio == 1 or (size := values.shape[axis]) == 1:
            continue
        # Half of a coarse voxel can be several fine ones.
        centre = place if abs(place - size // 2) <= NEAR else size // 2
        reach = min(math.ceil((size // 2) / ratio), side)
        padded = np.pad(values, [(1, 1) if own == axis else (0, 0) for own in range(values.ndim)])
        spline = CubicSpline(np.arange(-1, size + 1), padded, axis)
        # A larger voxel gathers light from further round, by what the PSF's own voxel has not gathered already.
        half = math.sqrt(max(ratio**2 - 1, 1e-4)) / 2
        places, integral = centre + ratio * np.arange(-reach, reach + 1), spline.antiderivative()
        values = integral((places + half).clip(-1, size)) - integral((places - half).clip(-1, size))
    resampled = torch.from_numpy(np.ascontiguousarray(values / values.sum())).to(kernel)
    resampled = resampled.relu() if kernel.min() >= 0 else resampled
    return resampled / resampled.sum()
