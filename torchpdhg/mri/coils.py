"""Combining, compressing, whitening and simulating receiver coils, and their smooth phase. Coils lie on axis −3."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import FAINTEST, as_data, require_finite
from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.core.scalars import require_count
from torchpdhg.mri.inputs import as_kspace
from torchpdhg.operators.fourier import centred_ifft

# In pixels. A blur this wide uses only the centre of k-space, which is free of aliasing.
PHASE_BLUR = 5


@fall_back_to_cpu
def root_sum_of_squares(kspace: Any) -> Tensor:
    """Compute the (…, 1, H, W) magnitude image of (…, coils, H, W) k-space, with unsampled points taken as zero."""
    scan = as_kspace(kspace)
    coils = centred_ifft(scan.data).abs()
    # In float64, since the squares of raw scanner values can leave float32's range.
    image = torch.linalg.vector_norm(coils, dim=1, keepdim=True, dtype=torch.float64).to(coils.dtype)
    return image.reshape(scan.shape) if len(scan.shape) == 2 else image.reshape(*scan.shape[:-3], *image.shape[1:])


@fall_back_to_cpu
def compress_coils(kspace: Any, coils: int) -> Tensor:
    """Compress (…, coils, H, W) k-space to each sample's `coils` principal virtual coils, strongest first."""
    scan = as_kspace(kspace)
    require_count(coils, "coils")
    if coils >= scan.data.shape[1]:
        return scan.data.reshape(scan.shape)
    return mix_coils(find_compression(scan.data, coils), scan.data).reshape(*scan.shape[:-3], coils, *scan.shape[-2:])


@fall_back_to_cpu
def prewhiten(kspace: Any, noise: Any) -> Tensor:
    """Mix the coils of k-space so that their noise is uncorrelated and equal, keeping its mean power.

    `noise` is (coils, samples), measured with no signal.
    """
    scan = as_kspace(kspace)
    return mix_coils(find_whitening(as_data(noise, "noise"), scan.data.shape[1]), scan.data).reshape(scan.shape)


def mix_coils(matrix: Tensor, data: Tensor) -> Tensor:
    """Multiply the coil axis of (…, coils, H, W) k-space or maps by a (new coils, coils) matrix."""
    return (matrix.to(data.device, data.dtype) @ data.flatten(-2)).unflatten(-1, data.shape[-2:])


def find_compression(kspace: Tensor, coils: int) -> Tensor:
    """Find the matrix that maps the coils of k-space to their `coils` principal components, strongest first."""
    samples = kspace.detach().flatten(-2).to(torch.complex128)
    return torch.linalg.eigh(samples @ samples.mH).eigenvectors.flip(-1)[..., :coils].mH


def find_whitening(noise: Tensor, coils: int) -> Tensor:
    """Find the matrix that whitens (coils, samples) noise, and keeps its mean power."""
    if noise.ndim != 2 or noise.shape[0] != coils or noise.shape[1] < coils:
        raise ValueError(f"noise has shape {tuple(noise.shape)}, but must be ({coils}, samples) with samples ≥ {coils}")
    require_finite(noise, "noise")
    samples = noise.to(torch.complex128)
    power, directions = torch.linalg.eigh(samples @ samples.mH)
    if not power[0] > 1e-12 * power[-1]:
        raise ValueError("noise is zero in some coil, or copied between coils, so drop that coil to whiten the rest")
    return (directions * (power / power.mean()).rsqrt()) @ directions.mH


def find_smooth_phase(image: Tensor, blur: int = PHASE_BLUR) -> Tensor:
    """Compute the phase of blurred complex planes of about unit size, as numbers of modulus 1."""
    offsets = torch.arange(-3 * blur, 3 * blur + 1, device=image.device, dtype=tree.real_dtype(image))
    taps, parts = torch.exp(-0.5 * (offsets / blur) ** 2), torch.stack([image.real, image.imag])
    for _ in range(2):
        parts = (functional.pad(parts, [3 * blur] * 2).unfold(-1, len(taps), 1) * taps).sum(-1).mT
    if parts.requires_grad:
        # Where there is no signal the phase is arbitrary, and its derivative would overflow.
        parts = torch.where(parts.abs().amax(0) > FAINTEST, parts, parts.detach())
    return torch.polar(torch.ones_like(parts[0]), torch.atan2(parts[1], parts[0]))


def simulate_coils(shape: tuple[int, int], coils: int = 8, *, seed: int = 0) -> Tensor:
    """Simulate smooth complex (coils, H, W) sensitivities of loops round the image, with unit root sum of squares."""
    require_count(coils, "coils")
    generator = torch.Generator("cpu").manual_seed(seed)

    def draw(low: float, high: float, count: int = coils) -> Tensor:
        draws = torch.rand(count, 1, 1, generator=generator, device="cpu")
        return low + (high - low) * draws.to(torch.get_default_device())

    rows, columns = torch.linspace(-1, 1, shape[0])[:, None], torch.linspace(-1, 1, shape[1])
    angle = (torch.arange(coils)[:, None, None] + draw(-0.25, 0.25) + draw(0, 1, 1)) * 2 * math.pi / coils
    radius = draw(1.0, 1.5, 1) * draw(0.95, 1.1)
    down, across = rows - radius * angle.sin(), columns - radius * angle.cos()
    strength = (down**2 + across**2 + draw(0.3, 0.8, 1) ** 2) ** -draw(0.6, 1.5, 1) * draw(0.7, 1.3)
    outward = -(down * angle.sin() + across * angle.cos())
    sideways = down * angle.cos() - across * angle.sin()
    phase = draw(0.6, 1.6, 1) * torch.atan(sideways / (outward.clamp_min(-0.3) + 0.8))
    phase = phase + draw(-0.5, 0.5) * rows + draw(-0.5, 0.5) * columns + draw(0, 2 * math.pi)
    return torch.polar(strength / strength.square().sum(0).sqrt(), phase)
