"""A small radial scan."""

import torch

from tests.support.scans import coil_images, phantom
from torchpdhg.mri import radial_trajectory
from torchpdhg.operators import NUFFT

IMAGE = phantom(24, 24)
POINTS = radial_trajectory((24, 24), 21, golden=True).numpy()


def measured(image, points=POINTS):
    return NUFFT(points, image.shape)(torch.from_numpy(coil_images(image, 3)).cfloat()).numpy()


KSPACE = measured(IMAGE)
QUICK = ("--tol", 0, "--max-iter", 40)
