"""Reading the spectrum of a picture's noise, and the directions in which its channels share it."""

import math

import torch
from torch import Tensor

from torchpdhg.core.constants import get_constant
from torchpdhg.operators.fourier import make_cosine_basis

SIDE, MOST_PATCHES, LEAST_PATCHES, FLAT_SHARE = 16, 2000, 12, 0.1
# The edges of rings of frequencies, in half cycles across a patch.
RINGS = (0.5, 1.5, 2.5, 4.5, 6.5, 9, 12, 16, 30)


def read_spectrum(image: Tensor) -> tuple[Tensor, Tensor] | None:
    """Read the (C, n, n) noise power and its directions from a (C, D, H, W) image, or give None if it is white."""
    if min(image.shape[-2:]) < 3 * SIDE:
        return None
    stride = max(math.ceil(math.sqrt(image[0].numel() / MOST_PATCHES)), 4)
    patches = image.unfold(2, SIDE, stride).unfold(3, SIDE, stride).flatten(1, 3).double()
    basis = get_constant(tuple(map(tuple, make_cosine_basis(SIDE).tolist())), patches)
    waves = (basis @ (patches - patches[..., :1, :1]) @ basis.T).flatten(2)
    order = torch.arange(SIDE, device=image.device)
    radius, edges = (order[:, None] ** 2 + order**2).sqrt().flatten()[:, None], get_constant(RINGS, patches)
    rings = ((radius > edges[:-1]) & (radius <= edges[1:])).to(patches)
    power = waves.square().sum(0) @ (rings / rings.sum(0))
    usable = power[:, -1] > 0
    waves, power = waves[:, usable], power[usable]
    if len(power) < 4 * LEAST_PATCHES:
        return None
    flattest = power[:, 1:6].log().mean(1).argsort()[: max(int(FLAT_SHARE * len(power)), LEAST_PATCHES)]
    waves, profile = waves[:, flattest], power[flattest].mean(0)
    if profile[3] < 12 * profile[-1] or profile[1] / profile[3] > profile[3] / profile[6]:
        return None
    fine = waves[..., radius[:, 0] > RINGS[2]].flatten(1)
    directions = torch.linalg.eigh(fine @ fine.T).eigenvectors.T.flip(0)
    spectrum = torch.einsum("dc,cnk->dnk", directions, waves).square().mean(1)
    plateau = 1.5 * spectrum @ rings[:, 2:3] / rings[:, 2].sum()
    spectrum = torch.where(radius[:, 0] > RINGS[2], spectrum, plateau).unflatten(1, (SIDE, SIDE))
    logs = spectrum.clamp_min(1e-6 * spectrum.max()).log()
    return torch.nn.functional.avg_pool2d(logs, 3, 1, 1, count_include_pad=False).exp(), directions
