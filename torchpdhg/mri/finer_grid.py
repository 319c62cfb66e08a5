"""A finer grid for Cartesian MRI, on which the coils do not wrap one edge of k-space round to the other.

Multiplying by a map blurs k-space, and on a grid that blur is periodic. A scanner's k-space goes on past its edge. In a
small scan with little noise, that difference is most of the error.
"""

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.operators import Sense
from torchpdhg.operators.fourier import crop_or_pad, find_fast_length

# K-space gets at least this many more samples along an axis, which is about the width of the coils' blur.
MARGIN = 10


def choose_finer_sides(undersampled: list[bool], sides: torch.Size) -> list[int]:
    """Lengthen the sides of k-space along which the mask leaves samples out."""
    return [find_fast_length(side + MARGIN) if own else side for side, own in zip(sides, undersampled, strict=True)]


def interpolate_maps(maps: Tensor, sides: list[int]) -> Tensor:
    """Interpolate (B, coils, …) maps linearly at other sides, keeping their strength up to the rim of their support."""
    inside = (maps != 0).any(1, keepdim=True).to(tree.real_dtype(maps))
    for axis, side in enumerate(sides, 2):
        if side != (old := maps.shape[axis]):
            places = (torch.arange(side, device=maps.device) - side // 2) * old + old // 2 * side
            before, shares = places // side, (places % side).to(inside).view(-1, *[1] * (maps.ndim - axis - 1)) / side
            maps, inside = (
                each.index_select(axis, before % old) * (1 - shares)
                + each.index_select(axis, (before + 1) % old) * shares
                for each in (maps, inside)
            )
    return maps * tree.ratio(torch.ones_like(inside), inside)


def combine_coils(kspace: Tensor, maps: Tensor) -> Tensor:
    """Fit (B, 1, …) images to full k-space, which is first cropped or padded to the grid of the maps."""
    power = tree.real_product(maps, maps).sum(1, keepdim=True)
    coils = crop_or_pad(kspace, maps.shape[2:], centred=True)
    return Sense(maps, ndim=maps.ndim - 2).adjoint(coils) * tree.ratio(torch.ones_like(power), power)
