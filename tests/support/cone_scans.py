"""Cone-beam scans of one object made of balls, on detectors of several kinds."""

import torch

from tests.support.volumes import balls, chords, voxels

BALLS, SIDE = balls(), 32
TRUTH = voxels(BALLS, SIDE)
BEAM = {"detector_shape": (36, 40), "source_distance": 80.0, "detector_distance": 40.0, "detector_pixel": 1.5}
DETECTORS = [
    {},
    {"centre": 22.3, "centre_row": 15.2, "detector_pixel": (1.7, 1.4)},
    {"tilt": (0.1, 0.2, -0.15), "centre": 36.4, "detector_shape": (72, 80), "detector_pixel": 0.75},
    {"detector_shape": (110, 130), "detector_pixel": 0.5},
    {"source_distance": 30.0, "detector_distance": 0.0, "detector_pixel": 2.5},
]


def scan(angles, noise=0.0, **detector):
    exact = chords(BALLS, SIDE / 2, angles, **BEAM | detector)
    return exact + noise * exact.max() * torch.randn_like(exact)
