"""Simulating multi-coil MRI scans from images, with the artefacts of real ones, and random phantoms and masks."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.mri.coils import simulate_coils
from torchpdhg.mri.echo import LEAST_CALIBRATION
from torchpdhg.mri.maps import estimate_maps
from torchpdhg.mri.sampling import count_central_lines, sampling_mask
from torchpdhg.operators.fourier import centred_fft, crop_or_pad, resample_by_fft
from torchpdhg.training.data import Random

# Coil fields are smooth, so they are computed on this grid and interpolated.
COIL_GRID = 40
# The ellipses in a phantom.
ELLIPSES = 16


def divide_by_peak(image: Tensor) -> Tensor:
    return image / image.abs().max().clamp_min(1e-30)


def draw_ellipse_phantom(size: int, generator: np.random.Generator, swell: Any = 1.0) -> Tensor:
    """Draw a random Shepp-Logan-like phantom of ellipses; `swell` scales each ellipse's size and brightness."""
    swell = np.broadcast_to(swell, (2, ELLIPSES))
    axis = np.linspace(-1, 1, size)
    plane, image = axis[:, None] + 1j * axis, np.zeros((size, size))
    for index in range(ELLIPSES):
        centre = complex(*generator.uniform(-0.45, 0.45, 2)) * (index > 0)
        turned = (plane - centre) * np.exp(1j * generator.uniform(0, np.pi))
        long, short = generator.uniform(*((0.7, 0.9) if index == 0 else (0.03, 0.35)), size=2)
        inside = np.hypot(turned.real / long, turned.imag / short) < swell[0, index]
        image[inside] = generator.uniform(0.15, 1) * swell[1, index]
    return torch.from_numpy(image).float()


def draw_moving_phantom(size: int, frames: int, generator: Random) -> Tensor:
    """Draw a (frames, size, size) series of ellipses, of which some beat, and some brighten and fade."""
    seed, shape = generator.draw_seed(), (2, ELLIPSES)
    reach = generator.uniform(0, 0.3, shape) * (generator.random(shape) < 0.4) * (np.arange(ELLIPSES) > 0)
    phases = generator.uniform(0, 2 * np.pi, shape) + 2 * np.pi * np.arange(frames)[:, None, None] / frames
    return torch.stack([draw_ellipse_phantom(size, Random(seed), swell) for swell in 1 + reach * np.sin(phases)])


def add_contrast_uptake(series: Tensor, generator: Random) -> Tensor:
    """Brighten some tissues of a (frames, H, W) series, each at its own time, as a contrast agent would."""
    level, times = series.abs().mean(0), torch.linspace(0, 1, len(series))[:, None, None]
    for _ in range(3):
        field = divide_by_peak(level).sqrt() + 0.15 * _draw_smooth_field(level.shape, 6, generator)[0]
        tissue = torch.exp(-(((field - generator.uniform(0.2, 0.9)) / generator.uniform(0.1, 0.3)) ** 2))
        course = torch.sigmoid((times - generator.uniform(0, 1)) * generator.normal(0, 8))
        series = series * (1 + generator.uniform(0, 1.5) * tissue * course)
    # Such series are taken fast, and have noise of their own.
    return series + generator.uniform(0, 0.015) * series.abs().max() * generator.draw_noise(series)


def draw_strip(images: Tensor, rows: int, generator: Random) -> slice:
    """Choose a random range of `rows` consecutive rows of (N, H, W) images, round a row that contains signal.

    Under a mask of columns, such a strip is a whole scan.
    """
    energy = images[:, :, ::4].abs().square().sum((0, 2))
    occupied = torch.where(energy >= 0.05 * energy.max())[0]
    middle = int(occupied[generator.integers(len(occupied))])
    top = max(min(middle - rows // 2, len(energy) - rows), 0)
    return slice(top, top + rows)


def draw_smooth_phase(shape: torch.Size, generator: Random) -> Tensor:
    phase = generator.uniform(0, 1.5) * _draw_smooth_field(shape, 3, generator)[0] + generator.uniform(0, 2 * np.pi)
    return torch.polar(torch.ones_like(phase), phase)


def draw_outline(shape: torch.Size, generator: Random) -> Tensor:
    """Draw a random body outline, as a smooth 2-D level-set function that is below 1 inside a rounded blob."""
    rows, columns = (torch.linspace(-1, 1, length) for length in shape)
    power = generator.uniform(2, 4)
    radius = (rows[:, None].abs() ** power + columns.abs() ** power) ** (1 / power)
    return radius * generator.uniform(1.05, 1.25) + 0.04 * _draw_smooth_field(shape, 7, generator)[0]


def cut_out_body(photograph: Tensor, generator: Random) -> Tensor:
    """Make a photograph resemble an MRI slice by masking it to a random blob, often with a bright rim like fat."""
    radius = draw_outline(photograph.shape, generator)
    body = (photograph - photograph.min()) ** generator.uniform(0.8, 2)
    if generator.toss():
        rim = radius > generator.uniform(0.88, 0.97)
        body = torch.where(rim, body + generator.uniform(0.2, 1.2) * body.max(), body)
    return body * (radius < 1)


def turn_at_random(image: Tensor, generator: Random) -> Tensor:
    image = (image.flip(-2) if generator.toss() else image).rot90(int(generator.integers(4)), (-2, -1))
    return image.conj().resolve_conj() if generator.toss() else image


def add_phase(image: Tensor, generator: Random) -> Tensor:
    """Scale an image to a peak of 1 and give it a random phase.

    A magnitude image also gets a new contrast, and fine phase.
    """
    shape, image = image.shape, divide_by_peak(image)
    smooth, phase = draw_smooth_phase(shape, generator), torch.zeros(shape)
    if not image.is_complex():
        image = image.clamp_min(0) ** generator.uniform(0.7, 1.5)
        roughness = generator.uniform(0, 1) ** 2
        for knots in (6, 14, 32, 70):
            phase += roughness * generator.uniform(0, 4 / knots) * _draw_smooth_field(shape, knots, generator)[0]
        # Tissues differ in phase as they do in brightness.
        phase += generator.normal(0, 0.6) * image * _draw_smooth_field(shape, 4, generator)[0]
        if generator.toss(0.4):
            # Fat is out of phase with water, and the two cancel where they meet.
            level = image + 0.1 * _draw_smooth_field(shape, 8, generator)[0] - generator.uniform(0.3, 0.8)
            image = image * (1 + torch.sigmoid(40 * level) * complex(np.exp(1j * generator.uniform(-3.2, 3.2)) - 1))
    return image * smooth * torch.polar(torch.ones_like(phase), phase)


def zoom_by_fft(image: Tensor, zoom: float, shape: tuple[int, int]) -> Tensor:
    """Zoom an image by cropping or zero-padding its k-space, and then crop or pad the result to `shape`.

    This gives the sharp edges and the ringing of a scanner's images.
    """
    zoomed = resample_by_fft(image, [max(round(zoom * length), 1) for length in image.shape])
    return crop_or_pad(zoomed, shape, centred=True)


def _draw_smooth_field(shape: torch.Size, knots: int, generator: Random, count: int = 1) -> Tensor:
    return _enlarge(torch.from_numpy(generator.standard_normal((count, knots, knots), np.float32)), shape)


def _enlarge(planes: Tensor, shape: torch.Size) -> Tensor:
    return functional.interpolate(planes[None], tuple(shape), mode="bicubic", align_corners=True)[0]


def _draw_loop_fields(shape: torch.Size, coils: int, generator: Random) -> Tensor:
    """Draw the sensitivities of loop coils that face the body, as softened magnetic dipoles."""
    angle = 2 * np.pi * (np.arange(coils) + generator.uniform(-0.3, 0.3, coils)) / coils
    if generator.toss(0.3):
        angle -= 0.3 * np.sin(2 * angle)
    angle += generator.uniform(0, 2 * np.pi)
    height = generator.normal(0, generator.uniform(0, 0.6), coils)
    place = np.stack([np.cos(angle), np.sin(angle), height]) * generator.uniform(1.0, 1.5)
    normal = (place / np.linalg.norm(place, axis=0))[..., None, None]
    axis = np.linspace(-1, 1, COIL_GRID)
    offset = np.stack(np.broadcast_arrays(axis[:, None], axis, 0.0))[:, None] - place[..., None, None]
    size = generator.uniform(0.35, 0.9)
    squared = (offset**2).sum(0) + size**2
    field = (3 * offset * (normal * offset).sum(0) - normal * (squared - 3 * size**2)) / squared**2.5
    # Only the field across the magnet's axis is received, and that axis may lie in the slice.
    received = field[0] + 1j * field[1 if generator.toss(0.7) else 2]
    received *= generator.uniform(0.6, 1.4, (coils, 1, 1)) * np.exp(2j * np.pi * generator.random((coils, 1, 1)))
    received *= np.exp(1j * generator.uniform(0, 1.5) * np.sqrt(squared))
    return torch.complex(*(_enlarge(torch.from_numpy(part).float(), shape) for part in (received.real, received.imag)))


def simulate_scan(
    image: Tensor, coils: int, noise: float, generator: Random, ghost: float = 0.01, acceleration: float | None = None
) -> tuple[Tensor, Tensor]:
    """Simulate a multi-coil MRI scan of an image, and return the noisy coil images and ESPIRiT sensitivity maps.

    With `acceleration`, the maps come from the central columns of such a mask alone.
    """
    shape = image.shape
    if generator.toss(0.7):
        fields = _draw_loop_fields(shape, coils, generator)
        fields = fields / fields.abs().square().sum(0).sqrt().clamp_min(1e-12) ** generator.uniform(0.6, 1)
    else:
        fields = simulate_coils((shape[0], shape[1]), coils, seed=generator.draw_seed())
        fields = fields * (generator.uniform(0, 0.3) * _draw_smooth_field(shape, 4, generator)).exp()
    coil_images = fields * image
    if generator.toss(0.4):
        # Motion and flow leave a faint ghost that no map explains.
        moved = coil_images.roll(int(generator.integers(shape[1])), -1)
        coil_images = coil_images + generator.uniform(0, ghost) * _draw_smooth_field(shape, 10, generator) * moved
    if coils > 1 and generator.toss(0.6):
        # The fields vary across the slice's thickness, and so does the tissue, most of all at its edges.
        across = _draw_smooth_field(shape, 3, generator, 2 * coils)
        slope = image - image.roll(tuple(generator.integers(-2, 3, 2).tolist()), (0, 1))
        coil_images = coil_images + generator.uniform(0, 2 * ghost) * fields * torch.complex(*across.chunk(2)) * slope
    coil_images = coil_images / coil_images.abs().square().sum(0).max().sqrt().clamp_min(1e-30)
    # Coils share part of their noise.
    shared = generator.uniform(0, 0.5 / coils**0.5) * generator.draw_noise(fields.new_empty(coils, coils))
    mixing = torch.eye(coils) + shared
    coil_images = coil_images + noise * torch.tensordot(mixing, generator.draw_noise(coil_images), 1)
    calibration, crop = int(generator.choice([16, 20, 24, 24])), float(generator.choice([0.95, 0.95, 0.8, 0]))
    kspace = keep_centre(centred_fft(coil_images), acceleration)
    return coil_images, estimate_maps(kspace, calibration=calibration, crop=crop, ndim=2)


def keep_centre(kspace: Tensor, acceleration: float | None) -> Tensor:
    """Keep only the central columns of k-space that every mask of this acceleration has, or with None keep all."""
    if acceleration is None:
        return kspace
    width = kspace.shape[-1]
    # A toy scan may have fewer lines in all than maps need.
    centre = max(count_central_lines(width, acceleration), LEAST_CALIBRATION)
    return kspace * sampling_mask((1, width), width / centre, centre=centre)


def draw_line_mask(width: int, acceleration: float, generator: Random, varied: bool = False) -> Tensor:
    """Draw a mask of columns with fastMRI's centre, or if `varied` with a scanner's spacing and centre."""
    even = "grappa" if varied else "equispaced"
    kind = str(generator.choice([even, "random", "variable_density"], p=[0.6, 0.25, 0.15]))
    centre = min(int(generator.integers(14, 31)), width // 4) if varied else count_central_lines(width, acceleration)
    if varied and kind != even:
        centre = min(centre, round(0.8 * width / acceleration))
    return sampling_mask((1, width), acceleration, kind, centre=centre, seed=generator.draw_seed())


def draw_point_mask(shape: torch.Size, acceleration: float, generator: Random) -> Tensor:
    """Draw a mask of k-space points with variable density in two dimensions.

    Thresholded blue noise stands in for a Poisson disc, which is slow.
    """
    noise = torch.from_numpy(generator.standard_normal(tuple(shape), np.float32))
    if generator.toss(0.75):
        noise = noise - functional.avg_pool2d(noise[None], 3, 1, 1)[0]
    rank = (noise.flatten().argsort().argsort().reshape(shape) + 1) / noise.numel()
    rows, columns = (torch.linspace(-0.5, 0.5, length).abs() for length in shape)
    odds = rank * (1 + generator.uniform(0, 6) * torch.hypot(rows[:, None], columns)) ** 2
    centre = torch.maximum(rows[:, None], columns) < generator.uniform(0.04, 0.13)
    return (odds <= odds.quantile(1 / acceleration)) | centre
