"""Coil sensitivities by ESPIRiT (Uecker et al. 2014)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import require_count
from torchpdhg.core.devices import by_way_of_float64
from torchpdhg.core.layout import as_kspace, as_mask
from torchpdhg.mri.echo import LEAST_CALIBRATION, calibration_region, echo_offset, phase_ramp, sides, windowed
from torchpdhg.mri.non_cartesian import as_samples, is_non_cartesian
from torchpdhg.operators.fourier import centred_ifft

# A pixel with this share of the brightest one's signal is tissue, whatever its eigenvalue.
TISSUE_SHARE = 0.03
POWER_STEPS = 12
# Eigenvalues above this survive all the steps in float32 with no rescaling.
UNDERFLOW_FREE = 0.6
# The pixel-wise matrices are built this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19


@by_way_of_float64
def estimate_maps(
    kspace: Any,
    mask: Any = None,
    *,
    calibration: int = 24,
    kernel_size: int = 6,
    threshold: float = 0.02,
    crop: float = 0.95,
    sets: int = 1,
    trajectory: Any = None,
    shape: Sequence[int] | None = None,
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
        threshold: Kernels count if their singular value is above this share of the largest.
        crop: Pixels whose eigenvalue is below this are outside the object, unless they show signal.
        sets: Above 1 the result is (…, sets, coils, H, W). A second set describes tissue that has folded over,
            where the object is wider than the field of view.
        trajectory, shape: As in `reconstruct_mri`. The maps are then (…, coils, *shape), are found together with a
            coarse image, and are zero nowhere. The other options do not apply.
    """
    if is_non_cartesian(trajectory, shape, mask):
        if sets != 1:
            raise ValueError("several sets of maps need Cartesian k-space; with a trajectory, enlarge shape instead")
        samples = as_samples(kspace, trajectory, shape)
        return samples.estimated_maps().reshape(*samples.leading, -1, *samples.transform.shape)
    scan = as_kspace(kspace)
    require_count(calibration, "calibration", LEAST_CALIBRATION)
    require_count(kernel_size, "kernel_size", 2)
    require_count(sets, "sets")
    data = scan.data.detach()
    if sets > data.shape[1]:
        raise ValueError(f"sets={sets} needs at least as many coils, but kspace has {data.shape[1]}")
    if data.shape[1] == 1:
        return torch.ones_like(data).reshape(scan.shape)
    maps = data.new_zeros((len(data), sets, *data.shape[1:]))
    for index, sampled in enumerate(as_mask(mask, scan).expand_as(data)):
        measured = data[index] * sampled
        if not measured.any():
            continue
        offset = echo_offset(measured)
        region = calibration_region(sampled.all(0), offset, calibration)
        if min(sides(region)) < LEAST_CALIBRATION:
            raise ValueError(
                "no calibration region: the fully sampled centre of k-space is {}×{}, and estimating coil maps needs "
                "{least}×{least}; pass maps from a reference scan or a time average".format(
                    *sides(region), least=LEAST_CALIBRATION
                )
            )
        size = min(kernel_size, max(min(sides(region)) // 2, 2))
        maps[index], principal = _espirit(measured[(..., *region)], data.shape[2:], size, threshold, crop, sets)
        maps[index, 0] = _covering(maps[index, 0], centred_ifft(windowed(measured, region)), principal)
        if any(offset):
            maps[index] *= phase_ramp(data.shape[2:], offset, data)
    return maps.reshape(scan.shape if sets == 1 else (*scan.shape[:-3], *maps.shape[1:]))


def _covering(maps: Tensor, blurred: Tensor, principal: Tensor) -> Tensor:
    """Where the maps are zero but the blurred coil images show tissue, those images serve as maps."""
    blurred = blurred / blurred.abs().max().clamp_min(1e-37)
    strength = blurred.abs().square().sum(0).sqrt()
    missed = (strength > TISSUE_SHARE * strength.max()) & ~maps.any(0)
    reference = torch.tensordot(principal.conj(), blurred, 1).sgn().conj()
    return torch.where(missed, blurred * reference / strength.clamp_min(1e-18), maps)


def _espirit(
    centre: Tensor, shape: torch.Size, size: int, threshold: float, crop: float, sets: int
) -> tuple[Tensor, Tensor]:
    """(sets, coils, H, W) maps, and the coils' principal component."""
    coils, dtype = len(centre), centre.dtype
    centre = centre.to(torch.complex128)
    centre = centre / centre.abs().max().clamp_min(1e-300)
    patches = centre.unfold(1, size, 1).unfold(2, size, 1).permute(0, 3, 4, 1, 2).reshape(coils * size**2, -1)
    kernels = _signal_space(patches, threshold)

    # The operator at a pixel is the Fourier series of the projector's sums along its diagonals. That series
    # is short, so two small matrix products evaluate it, where the kernels would each need an FFT.
    projector = (kernels @ kernels.mH).reshape(coils, size, size, coils, size, size).permute(1, 2, 4, 5, 0, 3)
    series = projector.new_zeros((2 * size - 1, 2 * size - 1, coils, coils))
    for i in range(size):
        for j in range(size):
            series[size - 1 - i :, size - 1 - j :][:size, :size] += projector[:, :, i, j]
    down, across = (_waves(length, size, centre.device) for length in shape)
    by_row = torch.einsum("hi,ijcd->hjdc", down, series / size**2).flatten(2).to(dtype)

    flat = centre.flatten(1)
    principal = torch.linalg.eigh(flat @ flat.mH).eigenvectors.flip(1)[:, :sets].T
    # An eigenvector's phase is arbitrary, so fix it.
    principal = (principal * principal.gather(1, principal.abs().argmax(1, keepdim=True)).sgn().conj()).to(dtype)
    rows = max(CHUNK_ENTRIES // (shape[1] * coils**2), 1)
    parts = [_leading(across.to(dtype) @ part, principal, crop) for part in by_row.split(rows)]
    return torch.cat(parts).reshape(*shape, sets, coils).permute(2, 3, 0, 1), principal[0]


def _signal_space(patches: Tensor, threshold: float) -> Tensor:
    """The leading left singular vectors, from whichever Gram matrix is the smaller."""
    tall = patches.shape[0] > patches.shape[1]
    power, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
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
