"""Masks as users bring them: marks of what is measured, or factors between 0 and 1."""

from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_finite
from torchpdhg.core.devices import is_transformed, readable

# Training and finite differences carry a factor a little outside 0 to 1. These limits stop short of −1 and 2, so that
# no whole number is a mark in one mask and a factor in another.
LEAST_FACTOR, LARGEST_FACTOR = -0.5, 1.9


def parse_mask(value: Any) -> Tensor:
    """A boolean tensor for a mask of whole numbers, such as 0 and 255, and otherwise the real factors as they are.

    A mask that takes a gradient always holds factors.
    """
    mask = as_tensor(value, "mask")
    if not (mask.is_floating_point() or mask.is_complex()):
        return mask != 0
    require_finite(mask, "mask")
    if mask.is_floating_point() and (mask.requires_grad or isinstance(mask, nn.Parameter)):
        return mask
    sizes = mask.abs()
    whole = (sizes == sizes.round()).all()
    if not readable(mask) or is_transformed():
        return torch.where(whole & (mask.real.abs() > 1), 1.0, torch.where(whole & (mask.real < 0), 1.0, mask.real))
    if whole:
        return mask != 0
    if mask.is_complex() or mask.min() < LEAST_FACTOR or mask.max() > LARGEST_FACTOR:
        farthest = mask.real.flatten()[(mask.real - 0.5).abs().argmax()]
        raise ValueError(
            f"mask is {mask.dtype} and reaches {farthest:g}, but holds neither whole numbers alone nor real factors "
            "between 0 and 1; divide it by its largest entry, or threshold it, as in mask > 0.5"
        )
    return mask


def typical_factor(mask: Tensor, like: Tensor) -> Tensor:
    """The (B,) size of a mask's entries, each counted by its own square; 1 for a boolean or an empty mask."""
    if mask.dtype == torch.bool:
        return tree.filled(like, 1.0)
    squares = tree.double(mask.detach()).square().expand(len(like), *mask.shape[1:])
    return tree.ratio(tree.dot(squares, squares), tree.total(squares), 1.0).sqrt()
