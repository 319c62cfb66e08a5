"""Multi-coil scans simulated from magnitude images."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional
from torchpdhg.training.data import gaussian_noise

from torchpdhg.mri.coils import simulate_coils
from torchpdhg.operators.fourier import centred_fft, centred_ifft


def random_phantom(size: int, generator: np.random.Generator) -> Tensor:
    """A head-sized ellipse with smaller ones inside."""
    axis = np.linspace(-1, 1, size)
    plane, image = axis[:, None] + 1j * axis, np.zeros((size, size))
    for index in range(16):
        centre = complex(*generator.uniform(-0.45, 0.45, 2)) * (index > 0)
        turned = (plane - centre) * np.exp(1j * generator.uniform(0, np.pi))
        long, short = generator.uniform(*((0.7, 0.9) if index == 0 else (0.03, 0.35)), size=2)
        image[np.hypot(turned.real / long, turned.imag / short) < 1] = generator.uniform(0.15, 1)
    return torch.from_numpy(image).float()


def vary(image: Tensor, width: int, generator: np.random.Generator) -> Tensor:
    """A randomly turned, zoomed and re-contrasted square of side `width`."""
    image = (image.flip(0) if generator.random() < 0.5 else image).rot90(int(generator.integers(4)))
    image = (image / image.max().clamp_min(1e-30)) ** generator.uniform(0.7, 1.3)
    zoom = width * generator.uniform(0.75, 1.3) / max(image.shape)
    # Cutting k-space resizes as a scanner does, with its sharp edges and ringing.
    spectrum = _fit(centred_fft(image), [round(zoom * length) for length in image.shape])
    return _fit(centred_ifft(spectrum).real, [width, width])


def _fit(x: Tensor, shape: list[int]) -> Tensor:
    widths = []
    for old, new in zip(x.shape[::-1], shape[::-1], strict=True):
        before = new // 2 - old // 2
        widths += [before, new - old - before]
    return functional.pad(x, widths)


def _smooth_field(shape: torch.Size, knots: int, generator: np.random.Generator, count: int = 1) -> Tensor:
    coarse = torch.from_numpy(generator.standard_normal((1, count, knots, knots), np.float32))
    return functional.interpolate(coarse, tuple(shape), mode="bicubic", align_corners=True)[0]


def simulate_scan(
    image: Tensor, coils: int, noise: float, rows: slice, generator: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Noisy coil images of the given rows, and maps that are as inexact as estimated ones."""
    shape, image = image.shape, image / image.max().clamp_min(1e-30)
    phase = generator.uniform(0, 1.5) * _smooth_field(shape, 3, generator) + generator.uniform(0, 2 * np.pi)
    phase += generator.uniform(0, 0.25) * _smooth_field(shape, 12, generator)
    # Tissues differ in phase as they do in brightness.
    phase += generator.normal(0, 0.5) * image * _smooth_field(shape, 4, generator)
    shaded = image * (generator.uniform(0, 0.3) * _smooth_field(shape, 4, generator)).exp()
    subject = (shaded / shaded.max().clamp_min(1e-30) * torch.polar(torch.ones_like(phase), phase))[:, rows]

    maps = simulate_coils((shape[0], shape[1]), coils, seed=int(generator.integers(2**31)))[:, rows]
    error = _smooth_field(subject.shape[1:], 6, generator, 2 * coils) * generator.uniform(0, 0.02) / coils**0.5
    coil_images = (maps + torch.complex(*error.chunk(2))) * subject
    if generator.random() < 0.7:
        # ESPIRiT's maps end a little outside the object.
        inside = image > 0.08
        spans = [(inside.cumsum(axis) > 0) & (inside.flip(axis).cumsum(axis).flip(axis) > 0) for axis in (0, 1)]
        support, margin = (spans[0] & spans[1]).float()[None], int(generator.integers(4, 16))
        for _ in range(2):
            support = functional.max_pool1d(support, 2 * margin + 1, 1, margin).mT
        if support[:, rows].mean() > 0.1:
            maps = maps * support[:, rows]
    return coil_images + noise * gaussian_noise(coil_images, generator), maps
