"""Reading a point spread function (PSF), as programs and microscopes save it, into the form that `Convolution` takes.

Each step acts only on what is plainly a spot of light, so a kernel such as that of camera shake stays as it is.
"""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.devices import is_readable
from torchpdhg.core.preparation import compute_once
from torchpdhg.files.geometry import Geometry
from torchpdhg.files.picture import Picture, compute_brightness
from torchpdhg.imaging.stuck_pixels import fill_pixels
from torchpdhg.solvers.reports import find_caller_level
from torchpdhg.storage.reading import FileError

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
# A smaller kernel is left as it is.
LEAST_SIDE = 5
# A stack's kernel is suspect if its darkest level holds this share of its light.
PEDESTAL = 0.3
# Voxels are alike within this share. Beyond this factor, one file's size is a program's default and not a measurement.
ALIKE, MOST_RATIO = 0.02, 12.0
# A flat picture's pixel of more millimetres than this states the size of a print, which says nothing of the optics.
LARGEST_PIXEL = 0.005
# One nm, µm, mm, cm, inch and metre, in mm. Programs write such a size where they know none.
DEFAULT_SIZES = (1e-6, 1e-3, 1.0, 10.0, 25.4, 1e3)
Voxel = list[float | None]


def tidy_kernel(kernel: Tensor, ndim: int, measured: bool = False, name: object = "kernel") -> Tensor:
    """Apply any missing fftshift to a PSF, centre it and remove its hot pixels, with a warning.

    Each channel and sample is treated separately.

    A `measured` one is known to show a bead, which is centred wherever it lies. Any other is moved only from the corner
    or from n/2 − 1, which are the centres of other programs. Gradients pass through the changes.
    """
    if ndim < 2 or kernel.ndim < ndim or kernel.is_complex() or not is_readable(kernel):
        return kernel
    each = kernel.reshape(-1, *kernel.shape[-ndim:])
    results = compute_once(lambda: [_tidy(one, measured) for one in each.cpu()], each, measured)
    if not (changes := dict.fromkeys(change for _, own in results for change in own)):
        return kernel
    # The words hold no values, so Python shows them once in a loop of training.
    advice = ", as one that is being trained should be" if kernel.requires_grad else ""
    message = f"{' and '.join(changes)}; pass as_given=True to have it used as it is{advice}"
    warnings.warn(f"{name}: {message}", stacklevel=find_caller_level())
    stacked = stack_kernels([tidied for tidied, _ in results]).to(kernel.device)
    return stacked.reshape(*kernel.shape[:-ndim], *stacked.shape[1:])


def stack_kernels(kernels: Sequence[Tensor]) -> Tensor:
    """Stack kernels of different sizes, with zeros round the smaller ones so that their centres meet."""
    shape = [max(sizes) for sizes in zip(*(kernel.shape for kernel in kernels), strict=True)]
    return torch.stack([_pad_round(kernel, [size // 2 for size in kernel.shape], shape) for kernel in kernels])


def _tidy(kernel: Tensor, measured: bool) -> tuple[Tensor, list[str]]:
    """Apply any missing fftshift to one PSF, centre it and remove its hot pixels; also list the changes."""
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
    """Pad a kernel with zeros to `shape`, so that the index `centre` comes to lie at `size // 2`."""
    befores = [size // 2 - place for size, place in zip(shape, centre, strict=True)]
    pairs = [(before, new - old - before) for before, new, old in zip(befores, shape, kernel.shape, strict=True)]
    return functional.pad(kernel, [width for pair in reversed(pairs) for width in pair])


def find_centre(kernel: Tensor, level: float = 0.5) -> list[float]:
    """Compute the centre of mass of a kernel's entries that have at least `level` times its peak."""
    bright = kernel >= level * kernel.max()
    return (kernel[bright] @ bright.nonzero().to(kernel) / kernel[bright].sum()).tolist()


def has_stray_peak(kernel: Tensor) -> bool:
    """Whether a PSF's brightest pixel is an isolated spike away from the centre of its main lobe."""
    body = torch.cat([kernel[None], _gather_neighbours(kernel)]).median(0).values
    is_spike = bool(0 < body.max() < kernel.max() / HOT)
    return is_spike and math.dist(find_centre(kernel)[-2:], find_centre(body)[-2:]) > NEAR


def _measure_shifts(kernel: Tensor) -> list[int]:
    """Compute the offset in pixels of a blur kernel's peak from the middle of its array, along each axis."""
    centre = find_centre(kernel)
    offsets = [place - size // 2 for place, size in zip(centre, kernel.shape, strict=True)]
    return [round(offset) * (abs(offset) > NEAR) for offset in offsets]


def _is_single(kernel: Tensor) -> bool:
    """Whether a PSF has a single lobe, judged by whether its bright core and its fainter light share a centroid."""
    return math.dist(find_centre(kernel)[-2:], find_centre(kernel, LOBE)[-2:]) < 1


def _gather_neighbours(kernel: Tensor) -> Tensor:
    """Stack each kernel entry's four side and four corner neighbours, wrapping round the edges as an FFT does."""
    steps = [(-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1)]
    return torch.stack([kernel.roll(step, (-2, -1)) for step in steps])


def _find_lone(kernel: Tensor) -> Tensor:
    """Return a mask of a PSF's isolated spikes: pixels far brighter than their flat in-plane neighbourhood."""
    around = _gather_neighbours(kernel)
    flanks = around[:4].mean(0) - around[4:].mean(0)
    noise, heights = flanks.abs().median(), kernel - around.mean(0)
    return (kernel > HOT * around.abs().amax(0)) & (flanks < FLANK * heights + 4 * noise) & (heights > 50 * noise)


def _choose_hot(kernel: Tensor, smooth: Tensor, lone: Tensor) -> Tensor:
    """Return a mask of a PSF's hot pixels: the spikes marked in `lone` that lie off its main lobe and optical axis.

    The axis is spared since it is bright out of focus. `smooth` is the kernel without its spikes.
    """
    middle = tuple(size // 2 for size in kernel.shape)
    hot = lone & (kernel > FAINT * max(smooth.max(), kernel[middle])) & (smooth < OUTSIDE * smooth.max())
    for row, column in {middle[-2:], tuple(round(place) for place in find_centre(smooth)[-2:])}:
        hot[..., row, column] = False
    # A camera's fault is in every slice, also in those where the PSF's light hides it.
    return hot | (hot.sum(0) > max(len(hot) / 2, 2)) if kernel.ndim == 3 else hot


def _find_wrapped_axes(kernel: Tensor) -> list[int]:
    """List the axes along which a PSF needs an fftshift, because its peak is at index 0 and wraps round the edge."""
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
    """Whether an n×n blur kernel is a flat defocus disc whose centre is exactly at index n/2 − 1 on both axes."""
    size = kernel.shape[-1]
    if kernel.shape != (size, size) or size % 2 or kernel[-1].any() or not torch.allclose(kernel, kernel.T):
        return False
    inner, middle = kernel[:-1, :-1], slice(size // 2 - 2, size // 2 + 1)
    return torch.allclose(inner, inner.flip(0)) and bool(inner[middle, middle].min() > kernel.max() / 2)


def _is_spot(kernel: Tensor) -> bool:
    """Tell whether a kernel is a spot of light: one peak that fades in all directions, and no trail of camera shake."""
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
    """Resample a centred PSF on voxels `ratios` times as large as its own, with a radius of at most `sides` voxels."""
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


class PSF(NamedTuple):
    """A point spread function read from a file: (C, Z, H, W) kernels, each centred and with a sum of 1."""

    kernels: Tensor
    source: Picture
    # Whether C counts the colours of a picture, so that their brightness may serve for all.
    coloured: bool

    def fit(self, geometry: Geometry | None, spacing: Sequence[float] | None, channels: int, ndim: int) -> Tensor:
        """Resample the PSF on a picture's voxel grid, and return (`channels` or 1, …) kernels with `ndim` spatial axes.

        They stay on their own voxels if there is no `geometry`. A `spacing` corrects the proportions of its voxels.
        """
        kernels, path = self.kernels, self.source.path
        if ndim < 3 and kernels.shape[1] > 1:
            raise ValueError(f"it has no slices, but the kernel has {kernels.shape[1]}")
        if len(kernels) not in (1, channels):
            if not self.coloured:
                raise FileError(path, f"has {len(kernels)} channels, but the picture has {channels}; give one for each")
            kernels = compute_brightness(kernels[None])[0]
        ratios, remark = ([1.0] * 3, "") if geometry is None else self._compare_voxels(geometry, spacing)
        if remark:
            warnings.warn(f"{path}: {remark}", stacklevel=find_caller_level())
        if geometry is not None and ratios != [1, 1, 1]:
            sides = [1 if (depth := geometry.depth()) is None else geometry.shape[depth], *geometry.shape[-2:]]
            kernels = stack_kernels([resample_kernel(kernel, ratios, sides) for kernel in kernels])
        return kernels if ndim == 3 else kernels[:, 0]

    def measure_side(self, geometry: Geometry | None, spacing: Sequence[float] | None) -> int:
        """Compute the length of the PSF's longest side, in voxels, once resampled on the voxel grid of a picture."""
        ratios = [1.0] * 3 if geometry is None else self._compare_voxels(geometry, spacing)[0]
        return max(math.ceil(size / ratio) for size, ratio in zip(self.kernels.shape[1:], ratios, strict=True))

    def _compare_voxels(self, geometry: Geometry, spacing: Sequence[float] | None) -> tuple[list[float], str]:
        """Compute the ratios of the picture's voxel sizes to the PSF's along Z, Y and X, and a warning text if they
        differ.

        A ratio is 1 where a size is in doubt.
        """
        theirs, own, first = _get_voxel(geometry), _get_voxel(self.source.geometry), int(self.kernels.shape[1] == 1)
        own[0] = None if first else own[0]
        trusted = [_is_measured(size) for size in theirs]
        if spacing is not None:
            theirs, sure = _apply_spacing(spacing, theirs, own)
            trusted = [sure] * 3
        stated = [a / b if a and b and abs(a / b - 1) > ALIKE else 1.0 for a, b in zip(theirs, own, strict=True)]
        ratios = [ratio if sure and _is_measured(size) else 1.0 for ratio, sure, size in zip(stated, trusted, own)]
        # A format that must state a Z has the side of a pixel there, if none was known.
        filled = spacing is None and ratios[1:] == [1, 1] and any(_are_equal(theirs[0], side) for side in theirs[1:])
        if filled or max(max(ratios), 1 / min(ratios)) > MOST_RATIO:
            ratios = [1.0] * 3
        done = "".join(name for name, ratio in zip("ZYX", ratios, strict=True) if ratio != 1)
        left = "".join(name for name, ratio, wanted in zip("ZYX", ratios, stated, strict=True) if ratio != wanted)
        if not done and not left:
            return ratios, ""
        sizes = ["×".join(f"{1000 * size:.3g}" if size else "?" for size in each[first:]) for each in (own, theirs)]
        other = f"the picture {sizes[1]}" if spacing is None else f"spacing={'×'.join(f'{size:g}' for size in spacing)}"
        phrases = [f"states voxels of {sizes[0]} µm, and {other}"]
        if done:
            phrases.append(f"it is resampled along {done}, which as_given=True prevents")
        if left:
            phrases.append(f"one may be a default or wrong, so it is not resampled along {left}")
            phrases.append("if they do differ, state the true sizes in both files and in spacing=, or resample it")
        return ratios, "; ".join(phrases)


def read_psf(picture: Picture, volume: bool, as_given: bool = False) -> PSF:
    """Read a PSF from an image file and normalise it, and unless `as_given` centre it and remove its hot pixels.

    The file's pages are Z slices if `volume` is true.
    """
    geometry, path = picture.geometry, picture.path
    values = picture.without_ink().read()
    depth = geometry.depth()
    if depth is not None and geometry.axes[depth].name == "page":
        # A bare array may have its channels before or after its slices.
        depth = max(range(len(geometry.leading)), key=lambda axis: (geometry.shape[axis], axis))
    values = values[..., None, :, :] if depth is None else values.movedim(1 + depth, -3)
    if values.shape[-3] > 1 and not volume:
        raise FileError(path, f"has {values.shape[-3]} pages, but one serves for all; for a stack pass volume=True")
    others = [axis for place, axis in enumerate(geometry.leading) if place != depth and axis.length > 1]
    if len(others) + (len(values) > 1) > 1 or any(axis.name not in ("channel", "page") for axis in others):
        names = " and ".join(f"{axis.length} entries of {axis.name}" for axis in others)
        raise FileError(path, f"has {names}, but a PSF has only slices and channels; save one of them")
    kernels, coloured = values.reshape(-1, *values.shape[-3:]), len(values) == 3
    if coloured and not kernels.is_complex() and ((kernels == kernels[0]).all() or not kernels.flatten(1).any(1).all()):
        # A grey kernel, saved in colour or in one of them.
        kernels = kernels.mean(0, keepdim=True)
    if kernels.is_complex() or not (kernels.flatten(1).sum(1) > 0).all():
        raise FileError(path, "a blur kernel must be real with a positive sum")
    flat = kernels.flatten(1)
    if min(kernels.shape[1:]) > 4 and (share := float((flat.amin(1) / flat.mean(1)).max())) > PEDESTAL:
        message = f"{share:.0%} of its light is an even level; take the camera's offset off it"
        warnings.warn(f"{path}: {message}", stacklevel=1)
    if not as_given:
        deep = kernels.shape[1] > 1
        kernels = tidy_kernel(kernels, 2 + deep, measured=deep, name=path)
        if deep and min(kernels.shape[1:]) > 4 and any(has_stray_peak(kernel) for kernel in kernels):
            message = "is brightest at a spike beside its centre, which is left; if those are hot pixels, remove them"
            warnings.warn(f"{path}: {message}", stacklevel=find_caller_level())
    return PSF(kernels / kernels.sum((1, 2, 3), keepdim=True), picture, coloured)


def find_channel_axis(geometry: Geometry, volume: bool) -> int | None:
    """Find the index of a picture's channel axis among its leading axes, or None.

    In a volume with no axis named "channel", an axis of no known meaning serves.
    """
    depth = geometry.depth() if volume else None
    names = [axis.name if place != depth and axis.length > 1 else "" for place, axis in enumerate(geometry.leading)]
    wanted = "page" if volume and "channel" not in names else "channel"
    return max((place for place, name in enumerate(names) if name == wanted), default=None)


def _are_equal(size: float | None, other: float | None) -> bool:
    return bool(size and other and math.isclose(size, other, rel_tol=1e-6))


def _is_measured(size: float | None) -> bool:
    return size is not None and not any(_are_equal(size, default) for default in DEFAULT_SIZES)


def _apply_spacing(spacing: Sequence[float], stated: Voxel, psf: Voxel) -> tuple[Voxel, bool]:
    """Convert the user's voxel sizes `spacing` to mm, and also return whether their unit is certain.

    The unit is certain if the pixel width among the file's `stated` sizes confirms it.
    """
    width, given = stated[-1], [*[None] * (3 - len(spacing)), *spacing]
    sure = False
    if width and _is_measured(width):
        sure = spacing[-1] == 1 or any(abs(spacing[-1] * unit / width - 1) < ALIKE for unit in DEFAULT_SIZES[:3])
    if not sure:
        # Multiples of a pixel's side tell only the proportions. Other sizes are compared as µm.
        width = psf[-1] if spacing[-1] == 1 else spacing[-1] / 1000
    return [size * width / spacing[-1] if size and width else None for size in given], sure


def _get_voxel(geometry: Geometry) -> Voxel:
    """Give a picture's voxel sizes along Z, Y and X in mm, where they are known."""
    axes = [None if (depth := geometry.depth()) is None else geometry.axes[depth], *geometry.axes[-2:]]
    steps = [axis.step if axis is not None and axis.unit == "mm" else None for axis in axes]
    largest = LARGEST_PIXEL if steps[0] is None else math.inf
    return [step if step and step <= largest else None for step in steps]
