"""A small phantom, its non-Cartesian scans, and the direct sum that a NUFFT approximates."""

import math

import cvxpy as cp
import torch

from tests.support.scans import phantom
from torchpdhg.mri import simulate_coils
from torchpdhg.operators import NUFFT

SHAPE = (32, 28)
IMAGE = torch.from_numpy(phantom(*SHAPE)).float()
MAPS = simulate_coils(SHAPE, 4)


def points(shape, *count):
    return (torch.rand(*count, len(shape), dtype=torch.float64) - 0.5) * torch.tensor(shape)


def direct(trajectory, shape):
    places = torch.cartesian_prod(*[(torch.arange(n).double() - n // 2) / n for n in shape]).reshape(-1, len(shape))
    return torch.exp(-2j * math.pi * (trajectory.flatten(0, -2).double() @ places.T)) / math.sqrt(math.prod(shape))


def distance(result, expected):
    return float((result - expected).norm() / expected.norm())


def scan(t, noise=0.01):
    kspace = NUFFT(t, SHAPE)(MAPS * IMAGE)
    return kspace + noise * torch.randn_like(kspace)


def lengths(*parts):
    return cp.sum(cp.norm(cp.vstack([f(part) for part in parts for f in (cp.real, cp.imag)]), 2, axis=0))
