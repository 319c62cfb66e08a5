"""Simulated volumes: balls with their exact cone-beam projections, and fluorescence stacks with Richardson-Lucy."""

import math

import torch
from scipy.spatial.transform import Rotation


def balls(seed=0, count=10):
    """Each row is a centre (z, row, column), a radius and a value, with the volume from −1 to 1. One holds the rest."""
    inner = torch.rand(count, 5, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    inner = inner * inner.new_tensor([0.7, 0.7, 0.7, 0.15, 1]) + inner.new_tensor([-0.35, -0.35, -0.35, 0.07, -0.3])
    return torch.cat([inner.new_tensor([[0.02, 0.06, -0.04, 0.8, 1.0]]), inner])


def voxels(spheres, side, fine=2):
    places, slices = (torch.arange(side * fine) + 0.5) * 2 / (side * fine) - 1, []
    for levels in places.split(fine):
        slab = sum(
            value * ((levels[:, None, None] - z) ** 2 + (places[:, None] - y) ** 2 + (places - x) ** 2 < radius**2)
            for z, y, x, radius, value in spheres.tolist()
        )
        slices.append(torch.nn.functional.avg_pool3d(slab[None], fine)[0])
    return torch.cat(slices)


def chords(spheres, half, angles, *, detector_shape, source_distance, detector_distance, **geometry):
    """The exact line integrals, where the volume's side is 2·half. The keywords are those of `ConeBeam`."""
    pitches, (turn, nod, swing) = (
        torch.tensor(geometry.get("detector_pixel", 1.0)).expand(2),
        geometry.get("tilt", [0] * 3),
    )
    middles = (
        geometry.get(name, (n - 1) / 2) for name, n in zip(("centre_row", "centre"), detector_shape, strict=True)
    )
    lines = [(torch.arange(n).double() - m) * p for n, m, p in zip(detector_shape, middles, pitches, strict=True)]
    # As (height, sideways, away from the source).
    pixels = torch.stack([*torch.meshgrid(*lines, indexing="ij"), torch.zeros(detector_shape).double()], -1)
    rays = pixels @ torch.from_numpy(Rotation.from_euler("zyx", [-turn, -nod, swing]).as_matrix()).T
    rays = torch.nn.functional.normalize(rays + rays.new_tensor([0, 0, source_distance + detector_distance]), dim=-1)
    views = []
    for cos, sin in zip(angles.cos().tolist(), angles.sin().tolist(), strict=True):
        centres = half * spheres[:, :3] @ rays.new_tensor([[1, 0, 0], [0, -sin, -cos], [0, cos, -sin]])
        centres[:, 2] += source_distance
        squares = (half * spheres[:, 3]) ** 2 - centres.square().sum(1) + (rays @ centres.T) ** 2
        views.append((2 * squares.relu().sqrt() @ spheres[:, 4]).float())
    return torch.stack(views)


def gaussian(*widths):
    kernel = torch.ones(())
    for width in widths:
        kernel = kernel[..., None] * torch.exp(
            -0.5 * (torch.arange(-math.ceil(3 * width), math.ceil(3 * width) + 1) / width) ** 2
        )
    return kernel / kernel.sum()


def specimen(kind, shape, seed=0):
    """Balls, shells, cells, fibres or points, with a peak of 1."""
    generator, sides = torch.Generator().manual_seed(seed), torch.tensor(shape)
    grid, x = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1), torch.zeros(shape)
    texture = blurred(torch.randn(shape, generator=generator), gaussian(1.5, 1.5, 1.5))
    for _ in range({"points": 60, "cells": 7}.get(kind, 10)):
        place, direction, (size, value, _) = torch.rand(3, 3, generator=generator)
        offsets, direction = grid - (0.15 + 0.7 * place) * sides, (direction - 0.5) * torch.tensor([0.3, 1, 1])
        distance, along = offsets.norm(dim=-1), offsets @ direction / direction.norm()
        shapes = {
            "balls": (3.5 + 7 * size - distance).clamp(0, 1),
            "shells": (1.5 - (3 + 7 * size - distance).abs()).clamp(0, 1),
            "cells": (1 + 0.5 * texture / texture.std()).relu() * (5 + 4 * size - distance / 2).clamp(0, 1),
            "fibres": torch.exp((along**2 - distance**2) / 2),
            "points": torch.exp(-(distance**2) / 2),
        }
        x = torch.maximum(x, (0.3 + value) * shapes[kind])
    return x / x.max()


def transfer(kernel, shape):
    """For a kernel that is no larger than the stack."""
    padded = torch.nn.functional.pad(
        kernel, [w for n, k in zip(shape[::-1], kernel.shape[::-1], strict=True) for w in (0, n - k)]
    )
    return torch.fft.rfftn(padded.roll([-(k // 2) for k in kernel.shape], (0, 1, 2)))


def blurred(x, kernel):
    return torch.fft.irfftn(torch.fft.rfftn(x) * transfer(kernel, x.shape), x.shape)


def richardson_lucy(y, kernel, background):
    """Its iterates, without end."""
    spectrum, x = transfer(kernel, y.shape), torch.full_like(y, float(y.mean() - background))
    mirrored = spectrum.conj().resolve_conj()
    while True:
        model = torch.fft.irfftn(torch.fft.rfftn(x) * spectrum, y.shape).add_(background).clamp_min_(1e-6)
        x = x * torch.fft.irfftn(torch.fft.rfftn(y / model) * mirrored, y.shape)
        yield x


def relative_error(x, truth):
    return float((torch.as_tensor(x) - truth).norm() / truth.norm())


def best_richardson_lucy(y, kernel, background, truth):
    """The least error, and the count of iterations that gives it."""
    best = math.inf, 0
    for count, x in enumerate(richardson_lucy(y, kernel, background), 1):
        best = min(best, (relative_error(x, truth), count))
        if count > 1.5 * best[1] + 10:
            return best
