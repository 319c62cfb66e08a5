"""Bringing a point spread function (PSF), as programs and microscopes save it, into the form that `Convolution` takes.

Each step acts only on what is plainly a spot of light, so a kernel such as that of camera shake stays as it is.
"""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import readable
from torchpdhg.problems.stuck_pixels import fill_pixels
from torchpdhg.solvers.reports import caller_level

# A kernel is in the FFT's layout if reading it so makes its variance this many times smaller, and if its edges
# have this share of its peak.
WRAPPED, EDGE = 4.0, 0.2
# The least correlation of a flat spot with its mirror image. Real camera shakes have up to 0.75.
SYMMETRIC = 0.85
# A feature of a kernel below this share of its peak may be noise.
FAINT = 0.02
# A hot pixel is this many times as bright as its neighbours. More of them than this are a pattern, and no fault.
HOT, MOST_HOT = 2.0, 3
# Its flanks are below this share of it, where a Gaussian of 0.4 pixels has 4%, and the PSF's light round it is below
# this share of the peak.
FLANK, OUTSIDE = 0.02, 0.1
# A spot between two voxels stays where it is, as does one that noise has moved a little further.
NEAR = 0.6
# Light with this share of the peak belongs to the PSF's body.
LOBE = 0.25
LEAST_SIDE = 5


def tidy_kernel(kernel: Tensor, ndim: int, measured: bool = False, name: object = "kernel") -> Tensor:
    """Unwrap and centre a PSF and remove its hot pixels, for each channel and sample by itself, with a warning.

    A `measured` one is known to show a bead, which is centred wherever it lies. Any other is moved only from the corner
    or from n/2 − 1, which are the centres of other programs. Gradients pass through the changes.
    """
    if ndim < 2 or kernel.ndim < ndim or kernel.is_complex() or not readable(kernel):
        return kernel
    results = [_tidy(one, measured) for one in kernel.reshape(-1, *kernel.shape[-ndim:]).cpu()]
    if not (changes := dict.fromkeys(change for _, own in results for change in own)):
        return kernel
    # The words hold no values, so Python shows them once in a loop of training.
    advice = ", as one that is being trained should be" if kernel.requires_grad else ""
    message = f"{' and '.join(changes)}; pass as_given=True to have it used as it is{advice}"
    warnings.warn(f"{name}: {message}", stacklevel=caller_level())
    stacked = stack_kernels([tidied for tidied, _ in results]).to(kernel.device)
    return stacked.reshape(*kernel.shape[:-ndim], *stacked.shape[1:])


def stack_kernels(kernels: Sequence[Tensor]) -> Tensor:
    """Stack kernels of different sizes, with zeros round the smaller ones so that their centres meet."""
    shape = [max(sizes) for sizes in zip(*(kernel.shape for kernel in kernels), strict=True)]
    return torch.stack([_pad_round(kernel, [size // 2 for size in kernel.shape], shape) for kernel in kernels])


def _tidy(kernel: Tensor, measured: bool) -> tuple[Tensor, list[str]]:
    """Give the tidied kernel, and a phrase for each change."""
    changes: list[str] = []
    if not kernel.detach().sum() > 0 or min(kernel.shape[-2:]) < LEAST_SIDE:
        return kernel, changes
    smooth = fill_pixels(kernel.detach(), lone := _find_lone(kernel.detach()))
    if not smooth.max() > 0:
        return kernel, changes
    if axes := _find_wrapped_axes(smooth):
        kernel, smooth, lone = (torch.fft.fftshift(each, axes) for each in (kernel, smooth, lone))
        changes.append("its peak is moved from the edge, where an FFT has it, to the middle")
    if not (measured or _is_spot(smooth) or _is_disc(smooth)):
        return kernel, changes
    hot = _choose_hot(kernel.detach(), smooth, lone)
    if not measured and hot.reshape(-1, *hot.shape[-2:]).any(0).sum() > MOST_HOT:
        return kernel, changes
    if hot.any():
        mended = fill_pixels(kernel, hot)
        kernel = mended if measured else mended * (kernel.sum() / mended.sum())
        changes.append("its hot pixels are removed")
    shifts = _measure_shifts(kernel.detach())
    usual = all(shift == 0 or (shift, size % 2) == (-1, 0) for shift, size in zip(shifts, kernel.shape, strict=True))
    wanted = any(shifts) and (usual or ((measured or axes) and _is_single(kernel.detach())))
    if not wanted or has_stray_peak(kernel.detach()):
        return kernel, changes
    centre = [size // 2 + shift for size, shift in zip(kernel.shape, shifts, strict=True)]
    reaches = [max(place, size - 1 - place) for place, size in zip(centre, kernel.shape, strict=True)]
    changes.append(f"it is moved by {tuple(-shift for shift in shifts)} to put its peak at size // 2")
    return _pad_round(kernel, centre, [2 * reach + 1 for reach in reaches]), changes


def _pad_round(kernel: Tensor, centre: Sequence[int], shape: Sequence[int]) -> Tensor:
    """Pad to `shape`, so that the index `centre` comes to lie at `size // 2`."""
    befores = [size // 2 - place for size, place in zip(shape, centre, strict=True)]
    pairs = [(before, new - old - before) for before, new, old in zip(befores, shape, kernel.shape, strict=True)]
    return functional.pad(kernel, [width for pair in reversed(pairs) for width in pair])


def find_centre(kernel: Tensor, level: float = 0.5) -> list[float]:
    """Compute the centre of mass of the entries that have at least this share of the peak."""
    bright = kernel >= level * kernel.max()
    return (kernel[bright] @ bright.nonzero().to(kernel) / kernel[bright].sum()).tolist()


def has_stray_peak(kernel: Tensor) -> bool:
    """Tell whether a kernel's brightest entries are a spike that lies beside the body of its light."""
    body = torch.cat([kernel[None], _gather_neighbours(kernel)]).median(0).values
    return (
        bool(0 < body.max() < kernel.max() / HOT) and math.dist(find_centre(kernel)[-2:], find_centre(body)[-2:]) > NEAR
    )


def _measure_shifts(kernel: Tensor) -> list[int]:
    """Compute how many entries the spot lies from the middle."""
    centre = find_centre(kernel)
    offsets = [place - size // 2 for place, size in zip(centre, kernel.shape, strict=True)]
    return [round(offset) * (abs(offset) > NEAR) for offset in offsets]


def _is_single(kernel: Tensor) -> bool:
    """Tell whether the fainter light lies round the brightest, and forms no second lobe."""
    return math.dist(find_centre(kernel)[-2:], find_centre(kernel, LOBE)[-2:]) < 1


def _gather_neighbours(kernel: Tensor) -> Tensor:
    """Stack each entry's four sides and then its four corners, which in the FFT's layout lie across the edge."""
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
    return torch.stack([kernel.roll(step, (-2, -1)) for step in steps])


def _find_lone(kernel: Tensor) -> Tensor:
    """Mark the entries that stand far above their plane's neighbours, and have no flanks beyond the noise."""
    around = _gather_neighbours(kernel)
    flanks = around[:4].mean(0) - around[4:].mean(0)
    noise, heights = flanks.abs().median(), kernel - around.mean(0)
    return (kernel > HOT * around.abs().amax(0)) & (flanks < FLANK * heights + 4 * noise) & (heights > 50 * noise)


def _choose_hot(kernel: Tensor, smooth: Tensor, lone: Tensor) -> Tensor:
    """Choose the lone entries that lie outside the PSF's own light, and off its axis, which is bright out of focus."""
    middle = tuple(size // 2 for size in kernel.shape)
    hot = lone & (kernel > FAINT * max(smooth.max(), kernel[middle])) & (smooth < OUTSIDE * smooth.max())
    for row, column in {middle[-2:], tuple(round(place) for place in find_centre(smooth)[-2:])}:
        hot[..., row, column] = False
    # A camera's fault is in every slice, also in those where the PSF's light hides it.
    return hot | (hot.sum(0) > max(len(hot) / 2, 2)) if kernel.ndim == 3 else hot


def _find_wrapped_axes(kernel: Tensor) -> list[int]:
    """List the axes along which the light lies round the first entry and across the edges, as an FFT wants it."""
    # The squares leave out the faint cone that fills every plane of a widefield PSF.
    power = tree.ratio(kernel, kernel.abs().max()).square()
    power = tree.ratio(power, power.sum())
    plain, wrapped, centred, lit = [], [], [], []
    for axis, size in enumerate(kernel.shape):
        shares, places = power.movedim(axis, 0).flatten(1).sum(1), torch.arange(size).to(kernel)
        plain.append(float(shares @ (places - shares @ places).square()))
        wrapped.append(float(shares @ torch.minimum(places, size - places).square()))
        centred.append(float(shares @ (places - size // 2).square()))
        # Two spots near opposite corners are two copies of the scene, unless their light reaches the edges.
        lit.append(bool(kernel.movedim(axis, 0)[[0, -1]].max() > EDGE * kernel.max()))
    if sum(plain[-2:]) > WRAPPED * sum(wrapped[-2:]) and all(lit[-2:]) and kernel.count_nonzero() > 2:
        return [axis for axis in range(kernel.ndim) if axis >= kernel.ndim - 2 or wrapped[axis] < centred[axis]]
    deep = kernel.ndim == 3 and len(kernel) >= LEAST_SIDE
    return [0] if deep and plain[0] > WRAPPED * wrapped[0] and lit[0] else []


def _is_disc(kernel: Tensor) -> bool:
    """Tell whether it is flat, filled, and exactly symmetric about n/2 − 1, as the blur of a lens out of focus is."""
    size = kernel.shape[-1]
    if kernel.shape != (size, size) or size % 2 or kernel[-1].any() or not torch.allclose(kernel, kernel.T):
        return False
    inner, middle = kernel[:-1, :-1], slice(size // 2 - 2, size // 2 + 1)
    return torch.allclose(inner, inner.flip(0)) and bool(inner[middle, middle].min() > kernel.max() / 2)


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
