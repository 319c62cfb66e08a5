"""A PSF that was read from a file: one kernel for each of its channels, on the voxels of the blurred picture."""

import math
import warnings
from typing import NamedTuple

from torch import Tensor

from torchpdhg.io.files import FileError
from torchpdhg.io.geometry import Geometry
from torchpdhg.io.picture import Picture, brightness
from torchpdhg.problems.psf import resample_kernel, stack_kernels, tidy_kernel

# A stack's kernel is suspect if its darkest level holds this share of its light.
PEDESTAL = 0.3
# Voxels are alike within this share. Beyond this factor, one file's size is a program's default and not a measurement.
ALIKE, MOST_RATIO = 0.02, 12.0
# A flat picture's pixel of more millimetres than this states the size of a print, which says nothing of the optics.
LARGEST_PIXEL = 0.005


class PSF(NamedTuple):
    """A file's kernels as (C, Z, H, W), each centred and with a sum of 1."""

    kernels: Tensor
    source: Picture
    # Whether C counts the colours of a picture, so that their brightness may serve for all.
    coloured: bool

    def fit(self, geometry: Geometry | None, channels: int, ndim: int) -> Tensor:
        """Give the kernels for a picture with that many channels, as (C or 1, …) with `ndim` axes on its voxels."""
        kernels, path = self.kernels, self.source.path
        if ndim < 3 and kernels.shape[1] > 1:
            raise ValueError(f"it has no slices, but the kernel has {kernels.shape[1]}")
        if len(kernels) not in (1, channels):
            if not self.coloured:
                raise FileError(path, f"has {len(kernels)} channels, but the picture has {channels}; give one for each")
            kernels = brightness(kernels[None])[0]
        if geometry is not None and (ratios := self._compare_voxels(geometry)) != [1, 1, 1]:
            sides = [1 if (depth := geometry.depth()) is None else geometry.shape[depth], *geometry.shape[-2:]]
            kernels = stack_kernels([resample_kernel(kernel, ratios, sides) for kernel in kernels])
        return kernels if ndim == 3 else kernels[:, 0]

    def measure_side(self, geometry: Geometry) -> int:
        """Compute the kernels' longest side, in the voxels of a picture."""
        sizes = zip(self.kernels.shape[1:], self._compare_voxels(geometry), strict=True)
        return max(math.ceil(size / ratio) for size, ratio in sizes)

    def _compare_voxels(self, geometry: Geometry) -> list[float]:
        """Compute the picture's voxel over the PSF's along Z, Y and X, with 1 where they are alike or not known."""
        theirs, own = _get_voxel(geometry), _get_voxel(self.source.geometry)
        ratios = [a / b if a and b and abs(a / b - 1) > ALIKE else 1.0 for a, b in zip(theirs, own, strict=True)]
        ratios[0] = ratios[0] if self.kernels.shape[1] > 1 else 1.0
        if max(max(ratios), 1 / min(ratios)) <= MOST_RATIO:
            return ratios
        sizes = ["×".join(f"{1000 * size:.3g}" if size else "?" for size in each) for each in (own, theirs)]
        message = f"states voxels of {sizes[0]} µm, and the picture {sizes[1]}; one is wrong, so it is not resampled"
        warnings.warn(f"{self.source.path}: {message}", stacklevel=1)
        return [1.0] * 3


def read_psf(picture: Picture, volume: bool) -> PSF:
    """Take the kernels from a picture, whose pages are slices if `volume` is true."""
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
    kernels = tidy_kernel(kernels, 3, measured=True) if kernels.shape[1] > 1 else tidy_kernel(kernels, 2)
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


def _get_voxel(geometry: Geometry) -> list[float | None]:
    """Give the sizes along Z, Y and X in mm, where they are known."""
    axes = [None if (depth := geometry.depth()) is None else geometry.axes[depth], *geometry.axes[-2:]]
    steps = [axis.step if axis is not None and axis.unit == "mm" else None for axis in axes]
    largest = LARGEST_PIXEL if steps[0] is None else math.inf
    return [step if step and step <= largest else None for step in steps]
