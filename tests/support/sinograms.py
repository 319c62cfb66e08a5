"""Ellipses and their exact sinograms."""

import math

import torch

# Centre, half axes and attenuation, with the slice from −1 to 1.
ELLIPSES = [(0.05, -0.05, 0.8, 0.65, 1.0), (-0.25, 0.2, 0.2, 0.3, -0.5), (0.4, -0.2, 0.15, 0.15, 0.8)]
FAN = {"source_distance": 3.0, "detector_distance": 1.5}
GEOMETRIES = [{}, {"centre": 31.3, "detector_pixel": 0.04}, FAN | {"detector_pixel": 0.05, "centre": 39.6}]


def turn(count, degrees=180):
    return torch.arange(count, dtype=torch.float64) * math.radians(degrees) / count


def ellipses(size):
    fine = (torch.arange(4 * size).double() + 0.5) / (2 * size) - 1
    image = sum(v * (((fine - x) / a) ** 2 + ((-fine[:, None] - y) / b) ** 2 < 1) for x, y, a, b, v in ELLIPSES)
    return image.double().view(size, 4, size, 4).mean((1, 3))


def chords(angles, detectors, detector_pixel, centre=None, source_distance=1e7, detector_distance=0.0):
    """The exact sinogram of the ellipses."""
    offsets = (torch.arange(detectors).double() - ((detectors - 1) / 2 if centre is None else centre)) * detector_pixel
    spin = torch.exp(1j * angles)[:, None]
    through = (offsets + 1j * detector_distance) * spin
    direction, total = (through + 1j * source_distance * spin).sgn(), 0
    for x, y, a, b, value in ELLIPSES:
        start, step = (torch.complex(z.real / a, z.imag / b) for z in (through - complex(x, y), direction))
        total = total + value * 2 * (1 - (start * step.sgn().conj()).imag ** 2).clamp_min(0).sqrt() / step.abs()
    return total


def distance(result, expected):
    return float((torch.as_tensor(result) - expected).norm() / expected.norm())
