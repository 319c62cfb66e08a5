"""Coil sensitivities by ESPIRiT (Uecker et al. 2014)."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg._checks import require_count
from torchpdhg._layout import as_kspace, as_mask

# The fewest calibration lines that give usable maps.
LEAST_CALIBRATION = 6
POWER_STEPS = 12
# The pixel-wise matrices are built this many entries at a time, which bounds memory and stays in cache.
CHUNK_ENTRIES = 2**19


def estimate_maps(
    kspace: Any,
    mask: Any = None,
    *,
    calibration: int = 24,
    kernel_size: int = 6,
    threshold: float = 0.02,
    crop: float = 0.95,
) -> Tensor:
    """Sensitivity maps shaped as `kspace`, (…, coils, H, W), from its fully sampled centre.

    The maps have unit norm over the coils, and are zero outside the object. Their phase is relative to the
    coils' principal component, which is smooth wherever there is signal. They carry no gradient.

    Args:
        kspace: Complex and centred.
        mask: True where sampled. None reads it from the zeros.
        calibration: The largest side of the centre to use.
        kernel_size: Side of the k-space kernels; it shrinks for a small centre.
        threshold: Kernels count if their singular value is above this share of the largest.
        crop: Pixels whose eigenvalue is below this are outside the object.
    """
    scan = as_kspace(kspace)
    require_count(calibration, "calibration", LEAST_CALIBRATION)
    require_count(kernel_size, "kernel_size", 2)
    data = scan.data.detach()
    if data.shape[1] == 1:
        return torch.ones_like(data).reshape(scan.shape)
    maps = torch.zeros_like(data)
    for index, sampled in enumerate(as_mask(mask, scan).expand_as(data)):
        if data[index].any():
            centre = data[index][(..., *calibration_region(sampled.all(0).cpu(), calibration))]
            size = min(kernel_size, max(min(centre.shape[1:]) // 2, 2))
            maps[index] = _espirit(centre, data.shape[2:], size, threshold, crop)
    return maps.reshape(scan.shape)


def calibration_region(sampled: Tensor, largest: int) -> tuple[slice, slice]:
    """Grow a fully sampled rectangle from the centre, one edge at a time."""
    edges = [[length // 2, length // 2 + 1] for length in sampled.shape]
    growing = bool(sampled[edges[0][0], edges[1][0]])
    while growing:
        growing = False
        for axis, end, change in ((0, 0, -1), (0, 1, 1), (1, 0, -1), (1, 1, 1)):
            trial = [list(edge) for edge in edges]
            trial[axis][end] += change
            low, high = trial[axis]
            fits = low >= 0 and high <= sampled.shape[axis] and high - low <= largest
            if fits and sampled[slice(*trial[0]), slice(*trial[1])].all():
                edges, growing = trial, True
    height, width = (high - low for low, high in edges)
    if min(height, width) < LEAST_CALIBRATION:
        raise ValueError(
            f"no calibration region: the fully sampled centre of k-space is {height}×{width}, and estimating "
            f"coil maps needs {LEAST_CALIBRATION}×{LEAST_CALIBRATION}; pass maps, or check that k-space is centred"
        )
    return slice(*edges[0]), slice(*edges[1])


def _espirit(centre: Tensor, shape: torch.Size, size: int, threshold: float, crop: float) -> Tensor:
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
    principal = torch.linalg.eigh(flat @ flat.mH).eigenvectors[:, -1]
    # An eigenvector's phase is arbitrary, so fix it.
    principal = (principal * principal[principal.abs().argmax()].sgn().conj()).to(dtype)
    rows = max(CHUNK_ENTRIES // (shape[1] * coils**2), 1)
    parts = [_leading(across.to(dtype) @ part, principal, crop) for part in by_row.split(rows)]
    return torch.cat(parts).reshape(*shape, coils).movedim(-1, 0)


def _signal_space(patches: Tensor, threshold: float) -> Tensor:
    """The leading left singular vectors, from whichever Gram matrix is the smaller."""
    tall = patches.shape[0] > patches.shape[1]
    power, vectors = torch.linalg.eigh(patches.mH @ patches if tall else patches @ patches.mH)
    kept = power > threshold**2 * power[-1]
    return patches @ vectors[:, kept] / power[kept].sqrt() if tall else vectors[:, kept]


def _waves(length: int, size: int, device: torch.device) -> Tensor:
    positions = (torch.arange(length, dtype=torch.float64, device=device) - length // 2) / length
    return torch.exp(2j * math.pi * positions[:, None] * torch.arange(1 - size, size, device=device))


def _leading(transposed: Tensor, principal: Tensor, crop: float) -> Tensor:
    """Each pixel's leading eigenvector, by power iteration on the operator's fourth power."""
    coils = len(principal)
    matrices = transposed.reshape(-1, coils, coils)
    fourth = matrices @ matrices
    fourth = fourth @ fourth
    vectors = principal.expand(len(matrices), 1, coils)
    for _ in range(POWER_STEPS):
        vectors = vectors @ fourth
    # Eigenvalues lie in [0, 1], so only pixels that are cropped anyway can underflow.
    vectors = vectors * _inverse_length(vectors)
    eigenvalues = ((vectors @ matrices) * vectors.conj()).real.sum(-1)
    return vectors[:, 0] * (eigenvalues > crop)


def _inverse_length(vectors: Tensor) -> Tensor:
    return torch.view_as_real(vectors).square().sum((-1, -2)).clamp_min(1e-37).rsqrt()[..., None]
