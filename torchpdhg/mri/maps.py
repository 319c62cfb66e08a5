"""Coil sensitivities by ESPIRiT (Uecker et al. 2014)."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.core.scalars import require_count
from torchpdhg.mri.echo import (
    LEAST_CALIBRATION,
    calibration_region,
    find_echo_offset,
    phase_ramp,
    sides,
    suffices,
    windowed,
)
from torchpdhg.mri.inputs import as_mask, cartesian_kspace
from torchpdhg.mri.misfit import unexplained_share
from torchpdhg.mri.non_cartesian import as_samples, is_non_cartesian
from torchpdhg.operators.fourier import centred_ifft

# A pixel with this share of the brightest one's signal is tissue, whatever its eigenvalue.
TISSUE_SHARE = 0.03
# So is one with this smaller share in a sharper image, if it is so many times the median outside the object. The noise
# of two coils passes that in one pixel of 10⁵. On the validation scans, it adds maps to under 1% of the pixels.
FAINTEST_SHARE, ABOVE_BACKGROUND = 0.004, 3.0
POWER_STEPS, CALIBRATION = 12, 24
# A threshold that the data choose is this multiple of the median singular value, within these limits.
ABOVE_MEDIAN, THRESHOLDS = 8.0, (0.005, 0.02)
# A second set of maps is used if it explains this much more of the calibration.
SECOND_SET_SHARE = 0.015
# Eigenvalues above this survive all the steps in float32 with no rescaling.
UNDERFLOW_FREE = 0.6
# The pixel-wise matrices are built this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19
# The kernels of a volume shrink to keep the calibration matrix about this narrow.
MOST_KERNEL_ENTRIES = 1100


@fall_back_to_cpu
def estimate_maps(
    kspace: Any,
    mask: Any = None,
    *,
    calibration: int = CALIBRATION,
    kernel_size: int = 6,
    threshold: float | None = 0.02,
    crop: float = 0.95,
    sets: int = 1,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
    ndim: int | None = None,
) -> Tensor:
    """Sensitivity maps shaped as `kspace`, (…, coils, H, W), from the fully sampled part round its echo.

    The maps have unit norm over the coils, and are zero outside the object. Their phase is relative to the
    coils' principal component, which is smooth wherever there is signal, and it takes up the ramp of an echo
    that is off centre. They carry no gradient.

    Args:
        kspace: Complex and centred.
        mask: True where sampled. None reads it from the zeros.
        calibration: The largest side of the centre to use.
        kernel_size: Side of the k-space kernels; it shrinks for a small centre.
        threshold: Kernels count if their singular value is above this share of the largest. None takes 0.005 to
            0.02, by the level of the weaker half.
        crop: Pixels whose eigenvalue is below this are outside the object, unless they show signal.
        sets: Above 1 the result is (…, sets, coils, H, W). A second set describes tissue that has folded over,
            where the object is wider than the field of view.
        trajectory, shape: As in `reconstruct_mri`. The maps are then (…, coils, *shape), are found together with a
            coarse image, and are zero nowhere. The other options do not apply.
        ndim: As in `reconstruct_mri`.
    """
    if is_non_cartesian(trajectory, shape, mask):
        if sets != 1:
            raise ValueError("several sets of maps need Cartesian k-space; with a trajectory, enlarge shape instead")
        samples = as_samples(kspace, trajectory, shape)
        return samples.estimated_maps().reshape(*samples.leading, -1, *samples.transform.shape)
    scan = cartesian_kspace(kspace, ndim)
    require_count(calibration, "calibration", LEAST_CALIBRATION)
    require_count(kernel_size, "kernel_size", 2)
    require_count(sets, "sets")
    data, axes = scan.data.detach(), tuple(range(2 - scan.data.ndim, 0))
    if sets > data.shape[1]:
        raise ValueError(f"sets={sets} needs at least as many coils, but kspace has {data.shape[1]}")
    if data.shape[1] == 1:
        return torch.ones_like(data).reshape(scan.shape)
    maps = data.new_zeros((len(data), sets, *data.shape[1:]))
    for index, sampled in enumerate((as_mask(mask, scan) != 0).expand_as(data)):
        measured = data[index] * sampled
        if not measured.any():
            continue
        offset = find_echo_offset(measured)
        region = calibration_region(sampled.all(0), offset, calibration)
        if not suffices(region, data.shape[2:]):
            raise ValueError(
                f"no calibration region: the fully sampled centre of k-space is {'×'.join(map(str, sides(region)))}, "
                f"and estimating coil maps needs {'×'.join([str(LEAST_CALIBRATION)] * len(axes))}; pass maps from "
                "a reference scan or a time average"
            )
        sizes = _kernel_sides(sides(region), kernel_size, len(measured))
        maps[index], principal = _espirit(measured[(..., *region)], data.shape[2:], sizes, threshold, crop, sets)
        maps[index, 0] = _covering(maps[index, 0], centred_ifft(windowed(measured, region, offset), axes), principal)
        if sides(widest := calibration_region(sampled.all(0), offset, max(data.shape[2:]))) != sides(region):
            sharp = centred_ifft(windowed(measured, widest, offset), axes)
            maps[index, 0] = _cover_small_objects(maps[index, 0], sharp, principal)
        if any(offset):
            maps[index] *= phase_ramp(data.shape[2:], offset, data)
    return maps.reshape(scan.shape if sets == 1 else (*scan.shape[: -len(axes) - 1], *maps.shape[1:]))


@fall_back_to_cpu
def choose_maps(kspace: Any) -> Tensor:
    """(sets, coils, H, W) maps of one (coils, H, W) slice, with as many sets and kernels as its calibration needs.

    There is a second set wherever tissue folds over, even in a narrow strip. Pass the result to `reconstruct_mri`, and
    take the root sum of squares of its channels.
    """
    scan = cartesian_kspace(kspace, 2)
    if len(scan.shape) != 3:
        raise ValueError(
            f"kspace has shape {scan.shape}, but the maps are chosen for one (coils, H, W) slice at a time"
        )
    data = scan.data[0].detach()
    maps = estimate_maps(data, threshold=None, sets=min(len(data), 2), ndim=2).reshape(-1, *data.shape)
    offset = find_echo_offset(data)
    blurred = centred_ifft(windowed(data, calibration_region(data.any(0), offset, CALIBRATION), offset))
    one, both = (unexplained_share(own, blurred) for own in (maps[:1], maps))
    return maps if one**2 - both**2 > SECOND_SET_SHARE**2 else maps[:1]


def _kernel_sides(region: list[int], largest: int, coils: int) -> list[int]:
    if len(region) == 2:
        return [min(largest, max(min(region) // 2, 2))] * 2
    largest = min(largest, max(int((MOST_KERNEL_ENTRIES / coils) ** (1 / 3)), 4))
    return [min(largest, max(side // 2, 2), side) for side in region]


def _covering(maps: Tensor, blurred: Tensor, principal: Tensor) -> Tensor:
    """Where the maps are zero in tissue, the blurred coil images serve as maps.

    Tissue is where those images show some, and whatever that and the maps enclose, such as a dark lung.
    """
    from scipy.ndimage import binary_fill_holes

    blurred = blurred / blurred.abs().max().clamp_min(1e-37)
    strength = blurred.abs().square().sum(0).sqrt()
    shown = (strength > TISSUE_SHARE * strength.max()) | maps.any(0)
    return _fill_maps(maps, binary_fill_holes(shown.cpu().numpy()), blurred, strength, principal)


def _cover_small_objects(maps: Tensor, sharp: Tensor, principal: Tensor) -> Tensor:
    """Give maps to what stands clear of the noise in the sharpest unfolded coil images, such as a marker.

    The calibration blurs a small object away, so that ESPIRiT leaves it out.
    """
    from scipy.ndimage import binary_dilation

    if not (outside := ~maps.any(0)).any():
        return maps
    sharp = sharp / sharp.abs().max().clamp_min(1e-37)
    strength = sharp.abs().square().sum(0).sqrt()
    least = torch.maximum(ABOVE_BACKGROUND * strength[outside].median(), FAINTEST_SHARE * strength.max())
    # Ghosts, as of motion or of a mean over frames, run along whole lines, and so raise the median of their own.
    background = torch.where(outside, strength, math.nan)
    for axis in range(strength.ndim):
        least = torch.fmax(least, ABOVE_BACKGROUND * background.nanmedian(axis, keepdim=True).values)
    shown = (outside & (strength > least)).cpu().numpy()
    return _fill_maps(maps, binary_dilation(shown, iterations=2), sharp, strength, principal)


def _fill_maps(maps: Tensor, wanted: np.ndarray, images: Tensor, strength: Tensor, principal: Tensor) -> Tensor:
    """Where maps are wanted and are zero, take the coil images over their root sum of squares, `strength`."""
    missed = torch.from_numpy(wanted).to(maps.device) & ~maps.any(0)
    reference = torch.tensordot(principal.conj(), images, 1).sgn().conj()
    return torch.where(missed, images * reference / strength.clamp_min(1e-18), maps)


def _espirit(
    centre: Tensor, shape: torch.Size, sizes: list[int], threshold: float | None, crop: float, sets: int
) -> tuple[Tensor, Tensor]:
    """(sets, coils, *shape) maps, and the coils' principal component."""
    coils, dtype, ndim = len(centre), centre.dtype, len(shape)
    patches = centre = centre.to(torch.complex128) / centre.abs().max().double().clamp_min(1e-300)
    for axis, size in enumerate(sizes, 1):
        patches = patches.unfold(axis, size, 1)
    kernels = _signal_space(patches.flatten(1, ndim).movedim(1, -1).flatten(0, ndim), threshold)

    # The operator at a pixel is the Fourier series of the projector's sums along its diagonals. That series
    # is short, so small matrix products evaluate it, where the kernels would each need an FFT.
    projector = (kernels @ kernels.mH).reshape(coils, *sizes, coils, -1).movedim((ndim + 1, 0), (-2, -1))
    series = projector.new_zeros((*(2 * size - 1 for size in sizes), coils, coils))
    for number, shift in enumerate(itertools.product(*map(range, sizes))):
        series[tuple(slice(size - 1 - n, 2 * size - 1 - n) for size, n in zip(sizes, shift))] += projector[
            ..., number, :, :
        ]
    waves = [_waves(length, size, centre.device) for length, size in zip(shape, sizes, strict=True)]
    by_row = torch.tensordot(waves[0], series / math.prod(sizes), 1).to(dtype)

    def matrices(part: Tensor) -> Tensor:
        for along in waves[1:]:
            part = (along.to(dtype) @ part.flatten(2)).reshape(-1, *part.shape[2:])
        return part

    flat = centre.flatten(1)
    principal = torch.linalg.eigh(flat @ flat.mH).eigenvectors.flip(1)[:, :sets].T
    # An eigenvector's phase is arbitrary, so fix it.
    principal = (principal * principal.gather(1, principal.abs().argmax(1, keepdim=True)).sgn().conj()).to(dtype)
    rows = max(CHUNK_ENTRIES // (math.prod(shape[1:]) * coils**2), 1)
    parts = [_leading(matrices(part), principal, crop) for part in by_row.split(rows)]
    return torch.cat(parts).reshape(*shape, sets, coils).movedim((-2, -1), (0, 1)), principal[0]


def _signal_space(patches: Tensor, threshold: float | None) -> Tensor:
    """The leading left singular vectors, from whichever Gram matrix is the smaller."""
    tall = patches.shape[0] > patches.shape[1]
    power, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    if threshold is None:
        threshold = min(
            max(ABOVE_MEDIAN * float((power.median().abs() / power[-1]).sqrt()), THRESHOLDS[0]), THRESHOLDS[1]
        )
    kept = power > threshold**2 * power[-1]
    return patches @ vectors[:, kept] / power[kept].sqrt() if tall else vectors[:, kept]


def _waves(length: int, size: int, device: torch.device) -> Tensor:
    positions = (torch.arange(length, dtype=torch.float64, device=device) - length // 2) / length
    return torch.exp(2j * math.pi * positions[:, None] * torch.arange(1 - size, size, device=device))


def _leading(transposed: Tensor, starts: Tensor, crop: float) -> Tensor:
    """Each pixel's leading eigenvectors, by power iteration on the operator's fourth power.

    All pixels start alike, so the result stays smooth where two eigenvalues meet and any mixture would do.
    """
    sets, coils = starts.shape
    matrices, found = transposed.reshape(-1, coils, coils), []
    for index, start in enumerate(starts, 1):
        # Folded tissue is a narrow strip, where the calibration resolves eigenvalues less sharply.
        least = crop if index == 1 else crop**4
        fourth = matrices @ matrices
        fourth = fourth @ fourth
        vectors = start.expand(len(matrices), 1, coils)
        for _ in range(POWER_STEPS):
            vectors = vectors @ fourth
            if least < UNDERFLOW_FREE:
                vectors = vectors * _inverse_length(vectors)
        vectors = vectors * _inverse_length(vectors)
        eigenvalues = ((vectors @ matrices) * vectors.conj()).real.sum(-1, keepdim=True)
        found.append(vectors * (eigenvalues > least))
        if index < sets:
            matrices = matrices - (matrices @ vectors.mH) * vectors
            matrices = matrices - vectors.mH * (vectors @ matrices)
    return torch.cat(found, 1)


def _inverse_length(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).square().sum((-1, -2)).clamp_min(1e-37).rsqrt()[..., None]
