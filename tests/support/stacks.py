"""A small stack of photon counts behind a blur."""

import torch

from tests.support.volumes import blurred, gaussian, specimen

KERNEL = gaussian(2, 1, 1)
TRUTH = 200 * specimen("balls", (24, 40, 40))


def counts(background=5.0, truth=TRUTH, kernel=KERNEL):
    return torch.poisson(blurred(truth, kernel).relu() + background)
