"""A PSF that was read from a file: one kernel for each of its channels, on the voxels of the blurred picture."""

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from torchpdhg.io.files import FileError
from torchpdhg.io.geometry import Geometry
from torchpdhg.io.picture import Picture, brightness
from torchpdhg.problems.psf import has_stray_peak, resample_kernel, stack_kernels, tidy_kernel
from torchpdhg.solvers.reports import caller_level

# A stack's kernel is suspect if its darkest level holds this share of its light.
PEDESTAL = 0.3
# Voxels are alike within this share. Beyond this factor, one file's size is a program's default and not a measurement.
ALIKE, MOST_RATIO = 0.02, 12.0
# A flat picture's pixel of more millimetres than this states the size of a print, which says nothing of the optics.
LARGEST_PIXEL = 0.005
# One nm, µm, mm, cm, inch and metre, in mm. Programs write such a size where they know none.
DEFAULT_SIZES = (1e-6, 1e-3, 1.0, 10.0, 25.4, 1e3)
Voxel = list[float | None]


class PSF(NamedTuple):
    """A file's kernels as (C, Z, H, W), each centred and with a sum of 1."""

    kernels: Tensor
    source: Picture
    # Whether C counts the colours of a picture, so that their brightness may serve for all.
    coloured: bool

    def fit(self, geometry: Geometry | None, spacing: Sequence[float] | None, channels: int, ndim: int) -> Tensor:
        """Give the kernels for a picture with that many channels, as (C or 1, …) with `ndim` axes on its voxels.

        They stay on their own voxels if there is no `geometry`. A `spacing` corrects the proportions of its voxels.
        """
        kernels, path = self.kernels, self.source.path
        if ndim < 3 and kernels.shape[1] > 1:
            raise ValueError(f"it has no slices, but the kernel has {kernels.shape[1]}")
        if len(kernels) not in (1, channels):
            if not self.coloured:
                raise FileError(path, f"has {len(kernels)} channels, but the picture has {channels}; give one for each")
            kernels = brightness(kernels[None])[0]
        ratios, remark = ([1.0] * 3, "") if geometry is None else self._compare_voxels(geometry, spacing)
        if remark:
            warnings.warn(f"{path}: {remark}", stacklevel=caller_level())
        if geometry is not None and ratios != [1, 1, 1]:
            sides = [1 if (depth := geometry.depth()) is None else geometry.shape[depth], *geometry.shape[-2:]]
            kernels = stack_kernels([resample_kernel(kernel, ratios, sides) for kernel in kernels])
        return kernels if ndim == 3 else kernels[:, 0]

    def measure_side(self, geometry: Geometry | None, spacing: Sequence[float] | None) -> int:
        """Compute the kernels' longest side, in the voxels of a picture."""
        ratios = [1.0] * 3 if geometry is None else self._compare_voxels(geometry, spacing)[0]
        return max(math.ceil(size / ratio) for size, ratio in zip(self.kernels.shape[1:], ratios, strict=True))

    def _compare_voxels(self, geometry: Geometry, spacing: Sequence[float] | None) -> tuple[list[float], str]:
        """Compute the picture's voxel over the PSF's along Z, Y and X, with 1 where in doubt, and say what differs."""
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
    """Take the kernels from a picture, whose pages are slices if `volume` is true, and tidy them unless `as_given`."""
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
            warnings.warn(f"{path}: {message}", stacklevel=caller_level())
    return PSF(kernels / kernels.sum((1, 2, 3), keepdim=True), picture, coloured)


def find_channel_axis(geometry: Geometry, volume: bool) -> int | None:
    """Find the leading axis that counts channels: the one of that name, or in a volume one of no known meaning."""
    depth = geometry.depth() if volume else None
    names = [axis.name if place != depth and axis.length > 1 else "" for place, axis in enumerate(geometry.leading)]
    found = [
        place
        for wanted in ("page" if volume else None, "channel")
        for place, name in enumerate(names)
        if name == wanted
    ]
    return found[-1] if found else None


def _are_equal(size: float | None, other: float | None) -> bool:
    return bool(size and other and math.isclose(size, other, rel_tol=1e-6))


def _is_measured(size: float | None) -> bool:
    return size is not None and not any(_are_equal(size, default) for default in DEFAULT_SIZES)


def _apply_spacing(spacing: Sequence[float], stated: Voxel, psf: Voxel) -> tuple[Voxel, bool]:
    """Give a picture's voxel in mm from a spacing, which has no unit, and whether its file bears out that scale."""
    width, given = stated[-1], [*[None] * (3 - len(spacing)), *spacing]
    sure = False
    if width and _is_measured(width):
        sure = spacing[-1] == 1 or any(abs(spacing[-1] * unit / width - 1) < ALIKE for unit in DEFAULT_SIZES[:3])
    if not sure:
        # Multiples of a pixel's side tell only the proportions. Other sizes are compared as µm.
        width = psf[-1] if spacing[-1] == 1 else spacing[-1] / 1000
    return [size * width / spacing[-1] if size and width else None for size in given], sure


def _get_voxel(geometry: Geometry) -> Voxel:
    """Give the sizes along Z, Y and X in mm, where they are known."""
    axes = [None if (depth := geometry.depth()) is None else geometry.axes[depth], *geometry.axes[-2:]]
    steps = [axis.step if axis is not None and axis.unit == "mm" else None for axis in axes]
    largest = LARGEST_PIXEL if steps[0] is None else math.inf
    return [step if step and step <= largest else None for step in steps]
