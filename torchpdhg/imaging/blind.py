"""Estimating the blur of a picture from the picture alone."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import is_traced, use_full_precision
from torchpdhg.core.layout import as_images
from torchpdhg.core.scalars import require_count
from torchpdhg.estimation import estimate_noise
from torchpdhg.estimation.blocks import estimate_block_error, remove_blocks
from torchpdhg.files.picture import Picture
from torchpdhg.imaging.kernel_fit import Frame, fit_to_edges, fit_to_likelihood
from torchpdhg.imaging.kernel_spectrum import Periodogram, thin_kernel
from torchpdhg.solvers.reports import find_caller_level


class Search(NamedTuple):
    """The settings of one search for a kernel. Each fails on other pictures, so the best of several is taken."""

    # The window is so many times the size, but at least this side.
    factor: float
    side: int
    # As in `fit_to_edges`.
    misfit: float
    ridge: float
    # Whether the spectrum corrects the kernel at each scale.
    guided: bool


# The constants were chosen on simulated shakes. The wide search shows a size that is too small.
SEARCHES = (Search(1.3, 7, 0.8, 12.0, True), Search(1.2, 7, 0.6, 3.0, False), Search(2.0, 41, 0.6, 8.0, True))
# Each scale is this many times as fine as the last. At the first, the kernel is a Gaussian of this width in a window of
# this side.
RATIO, FIRST_WIDTH, FIRST_SIDE = 2**0.5, 1.5, 7
# A scale is fitted on its best region of this side, or of so many windows. The picture is first cut to a few of those.
REGION, REGION_WINDOWS, REGIONS = 384, 4, 3
# The shortest side of a picture, and of a scale whose spectrum is read.
LEAST_SIDE, LEAST_SPECTRUM = 32, 72
# Entries below this share of the peak join no parts of a kernel, and a part with less of the light is dropped.
DIM, SPECK = 0.03, 0.02
# A trail is moved by one of these parts of a pixel, to where it is thinnest.
SHIFTS = (0, -0.25, 0.25, 0.5)
# Entries below this share of the peak are zero in the result.
FAINTEST = 0.01
# A kernel must lower the spectrum's misfit by this more than a point does, and by this for each pixel of its area.
# Between two kernels, area costs less.
LEAST_GAIN, AREA_COST, CHOICE_COST = 0.004, 3.5e-4, 1.5e-4
# A rise of the clutter that may be chance, and the share of a kernel's gain that excuses more.
CLUTTER, EXCUSE = 0.008, 0.1
# The further gain that a kernel needs if a search found a point.
DOUBT = 0.03
# A sharp picture gives no kernel with a lower peak, so the user is told if such a one is not confirmed.
SPREAD_OUT = 0.1
# A spectrum with more scatter is a regular pattern's. Photographs had up to 0.65, and patterns 0.86 or more.
PATTERN = 0.8
# A kernel with this share of its light in one pixel is a sharp picture's own softness, or nearly so.
POINT, NEARLY_POINT = 0.36, 0.21
# A size is too small if it loses this share of the light.
LOST = 0.04


def estimate_kernel(y: Any, size: int | Sequence[int]) -> Tensor:
    """Estimate the blur of the image y from y alone, such as the trail of a camera's shake, as a kernel for `deblur`.

    The kernel is non-negative, sums to 1, and has its centre of mass at `size // 2`. A sharp picture gives a point. So
    does one whose blur cannot be found, with a warning, and a blur that is larger than `size` also gets a warning. The
    blur must be the same all over the picture and in every channel. The work is done on the CPU, and has no gradient.

    Args:
        y: A real (H, W) or (C, H, W) image, or a (B, C, H, W) batch. A large one is read where it has most detail.
        size: The kernel's side in pixels, or its height and width. Choose it generously, up to half of the image's.

    Returns:
        A (height, width) kernel, or for a batch (B, 1, height, width) with one for each sample.

    >>> y = torch.zeros(48, 48)
    >>> y[10:30, 12:36] = 1
    >>> float(estimate_kernel(y, 5)[2, 2])
    1.0
    """
    images = as_images(y.pixels.squeeze(0) if isinstance(y, Picture) else y)
    if images.data.is_complex():
        raise ValueError("y is complex, but a blur is estimated from a real picture; pass its real part or y.abs()")
    if is_traced(images.data):
        raise RuntimeError(
            "estimate_kernel reads y's values, so it cannot be traced or transformed; call it beforehand"
        )
    names = [f"y[{index}]" for index in range(len(images.data))] if len(images.shape) == 4 else ["y"]
    kernels = [find_kernel(sample, size, name) for sample, name in zip(images.data.detach(), names, strict=True)]
    result = torch.stack(kernels)[:, None] if len(images.shape) == 4 else kernels[0]
    return result.to(images.dtype).to(images.data.device)


def _check_size(size: Any, sides: Sequence[int], option: str = "size") -> list[int]:
    shape = list(size) if isinstance(size, Sequence) and len(size) == 2 else [size, size]
    for length in shape:
        require_count(length, f"{option}, or each of its two entries,")
    if any(side < max(2 * length, LEAST_SIDE) for side, length in zip(sides, shape, strict=True)):
        raise ValueError(
            f"the picture is {sides[0]}×{sides[1]}, too small to show a blur of {shape[0]}×{shape[1]}; each side needs "
            f"twice the blur's, and at least {LEAST_SIDE} pixels"
        )
    return shape


def find_kernel(pixels: Tensor, size: Any, name: object, option: str = "size") -> Tensor:
    """Estimate the float64 kernel of one real (C, H, W) picture. Warnings call it `name`, and the size `option`."""
    shape, pixels = _check_size(size, pixels.shape[1:], option), pixels.cpu()
    with use_full_precision(pixels):
        kernel = _search(pixels, shape)
    if isinstance(kernel, str):
        warnings.warn(f"{name} {kernel}, so the kernel is a point", stacklevel=find_caller_level())
        kernel = np.ones((1, 1))
    kernel, needed = _cut_out(kernel, shape)
    if needed:
        message = f"is blurred further than {option}={size} holds; try {option}={needed} or more"
        warnings.warn(f"{name} {message}", stacklevel=find_caller_level())
    return torch.from_numpy(kernel)


def _search(pixels: Tensor, shape: Sequence[int]) -> np.ndarray | str:
    """Find the kernel that best explains a picture, in a window larger than `shape`, or say why there is none."""
    point, blank = np.ones((1, 1)), "has too little detail above its noise to show a blur"
    grey, top = pixels.mean(0), pixels.amax((1, 2), keepdim=True)
    clipped = ((pixels == top) & (top > pixels.amin((1, 2), keepdim=True))).sum(0, dtype=torch.float32) / len(pixels)
    if not (span := grey.max() - grey.min()) > 0:
        return blank
    planes = torch.stack([((grey - grey.min()) / span).float(), clipped])
    side = max(REGION, REGION_WINDOWS * max(shape))
    planes = _choose_region(planes, max(REGIONS * REGION, side))
    if error := float(estimate_block_error(planes[None, :1])):
        # The blocks of a JPEG file would pass for sharp edges.
        planes[0] = remove_blocks(planes[0], error)
    finest = _choose_region(planes, side)[0]
    coarse, noise = functional.avg_pool2d(finest[None], 4)[0], float(estimate_noise(finest))
    contrast = 4 * math.sqrt(sum(float(coarse.diff(dim=axis).square().mean()) for axis in (0, 1)))
    # White noise alone has a contrast of twice its level.
    if contrast <= 2.3 * noise:
        return blank
    planes[0], noise = planes[0] / contrast, noise / contrast
    finest = _choose_region(planes, side)
    spectrum = Periodogram(finest[0].double().numpy(), max(max(shape) / 2, 8))

    def score(kernel: np.ndarray) -> float:
        return sum(spectrum.judge(kernel)) + CHOICE_COST * _measure_area(kernel)

    def fit_closely(kernel: np.ndarray) -> np.ndarray:
        start = torch.from_numpy(kernel).float()
        return _prune(fit_to_likelihood(Frame(finest, start.shape), start, noise).double().numpy())

    drafts = {search: _fit_scales(planes, shape, noise, search) for search in SEARCHES}
    kernels = [_polish(draft, spectrum) for draft in drafts.values()]
    best = min(kernels, key=score)
    if all(spectrum.measure_scatter(kernel) > PATTERN for kernel in (best, point)):
        # Only the edges can tell the blur of a regular pattern.
        best = thin_kernel(fit_closely(next(drafts[search] for search in SEARCHES if not search.guided)), SHIFTS)
        if best.max() > NEARLY_POINT:
            return point
        return "is a regular pattern, whose echoes hide any blur" if _cut_out(best, shape)[1] else best
    if best.max() < POINT:
        # The spectrum cannot tell a kernel from its half turn.
        best = _polish(fit_closely(min(best, np.flip(best).copy(), key=score)), spectrum, SHIFTS)
        # The spectrum's fit only approaches zero.
        best = np.where(best > FAINTEST * best.max(), best, 0)
        best = best / best.sum()
    doubted = any(kernel.max() > NEARLY_POINT for kernel in (*kernels, best))
    if _is_confirmed(best, spectrum, doubted):
        return best
    return "seems blurred, but no blur that was found sharpens it" if best.max() < SPREAD_OUT else point


def _is_confirmed(kernel: np.ndarray, spectrum: Periodogram, doubted: bool) -> bool:
    """Whether a kernel explains a picture better than a point does, and is no echo of a regular pattern.

    Undoing such an echo smears the edges. So does a half turn. A kernel is `doubted` if a search nearly found a point.
    """
    gain, tidied = np.subtract(spectrum.judge(np.ones((1, 1))), spectrum.judge(kernel))
    least = LEAST_GAIN + AREA_COST * _measure_area(kernel) + DOUBT * doubted
    keeps_edges = -tidied < CLUTTER + (0 if doubted else EXCUSE * gain)
    return bool(kernel.max() < POINT and keeps_edges and gain > least)


def _fit_scales(planes: Tensor, size: Sequence[int], noise: float, search: Search) -> np.ndarray:
    """Fit a kernel to a picture and its clipped pixels, from a scale at which the blur is slight to the full one."""
    pairs = zip(size, planes.shape[1:], strict=True)
    window = [min(max(search.factor * length + 2, search.side), 0.6 * side) for length, side in pairs]
    bell = np.exp(-0.5 * (np.arange(-FIRST_SIDE, FIRST_SIDE + 1) * RATIO / FIRST_WIDTH) ** 2)
    kernel = np.outer(bell, bell) / bell.sum() ** 2
    for level in range(max(2, math.ceil(math.log(max(window) / FIRST_SIDE, RATIO))), -1, -1):
        scale = max(RATIO**-level, 8 / min(planes.shape[1:]))
        shape = [max(math.ceil(side * scale) | 1, 3) for side in window]
        small = functional.interpolate(planes[None], scale_factor=scale, mode="bicubic", antialias=True)[0]
        small = _choose_region(small, max(REGION, REGION_WINDOWS * max(shape) // 2))
        guess = torch.from_numpy(_enlarge(kernel, shape)).float()
        found = fit_to_edges(Frame(small, shape), guess, noise * scale, search.misfit / scale, search.ridge)
        kernel = _prune(found.double().numpy())
        if search.guided and level and min(small.shape[1:]) >= LEAST_SPECTRUM and kernel.max() < POINT:
            kernel = _prune(Periodogram(small[0].double().numpy(), 8).refine(kernel))
    return kernel


def _polish(kernel: np.ndarray, spectrum: Periodogram, shifts: Sequence[float] = (0,)) -> np.ndarray:
    """Thin a kernel and fit it to the spectrum. A point is left, since a regular pattern would give it echoes."""
    kernel = thin_kernel(kernel, shifts)
    return _prune(spectrum.refine(kernel)) if kernel.max() < POINT else kernel


def _measure_area(kernel: np.ndarray) -> float:
    return float(np.sqrt(kernel).sum() ** 2)


def _choose_region(planes: Tensor, side: int) -> Tensor:
    """Crop a picture and its clipped pixels to about side² pixels, where edges run both ways and little is clipped."""
    height, width = planes.shape[1:]
    columns = min(width, side * side // min(height, side))
    rows = min(height, side * side // columns)
    if rows * columns > 0.8 * height * width:
        return planes
    y, clipped = functional.avg_pool2d(planes, 4).numpy()
    down, across = np.gradient(y) * (1 - ndimage.maximum_filter(clipped, 3) / 2)
    box = np.ones((rows // 4, columns // 4))
    a, b, c = (signal.fftconvolve(product, box, "valid") for product in (down * down, across * across, down * across))
    top, left = (4 * int(place) for place in np.unravel_index((a + b - np.hypot(a - b, 2 * c)).argmax(), a.shape))
    return planes[:, top : top + rows, left : left + columns]


def _enlarge(kernel: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """Resample a kernel on the next finer scale, in a window of `shape` round its centre of mass."""
    down, across = (
        np.maximum(1 - np.abs((np.arange(new)[:, None] - new // 2) / RATIO + centre - np.arange(old)), 0)
        for new, old, centre in zip(shape, kernel.shape, ndimage.center_of_mass(kernel), strict=True)
    )
    kernel = down @ kernel @ across.T + 1e-12
    return kernel / kernel.sum()


def _prune(kernel: np.ndarray) -> np.ndarray:
    """Drop the specks and the haze that lie apart from a kernel's trail."""
    parts = ndimage.label(kernel > DIM * kernel.max(), np.ones((3, 3)))[0]
    light = np.bincount(parts.ravel(), np.where(parts, kernel, 0).ravel())
    kernel = kernel * ndimage.maximum_filter((light >= min(SPECK * light.sum(), light.max()))[parts], 3)
    return kernel / kernel.sum()


def _cut_out(kernel: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, int]:
    """Cut a window of `shape` round a kernel's centre of mass, and give the side that it needs if that is more, or 0.

    A window that is too small moves to where it holds the most light.
    """
    kernel = np.pad(kernel, 2 * max(shape))
    centre = np.round(ndimage.center_of_mass(kernel)).astype(int)
    held = signal.fftconvolve(kernel, np.ones(shape), "valid")
    corner, needed = centre - np.array(shape) // 2, 0
    if held[*corner] < 1 - LOST:
        distances = np.abs(np.indices(kernel.shape) - centre[:, None, None]).max(0)
        radius = np.searchsorted(np.bincount(distances.ravel(), kernel.ravel()).cumsum(), 1 - LOST / 8)
        places = np.argwhere(held > held.max() - LOST / 8)
        corner, needed = places[np.square(places - corner).sum(1).argmin()], 2 * int(radius) + 3
    part = kernel[corner[0] : corner[0] + shape[0], corner[1] : corner[1] + shape[1]]
    if not needed and part.sum() < 1 - 1e-6:
        # The light that is left out had moved the centre.
        return _cut_out(part / part.sum(), shape)[0], 0
    return part / part.sum(), needed
