"""Conversion of users' images, masks, weights and colours to the (B, C, …) layout in which the library works."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    as_working_batch,
    require_broadcast,
    require_device,
    require_finite,
    require_nonnegative,
)
from torchpdhg.core.devices import is_readable, is_traced, is_transformed
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import is_number, require_choice

# Training and finite differences carry a factor a little outside 0 to 1. These limits stop short of −1 and 2, so that
# no whole number is a mark in one mask and a factor in another.
LEAST_FACTOR, LARGEST_FACTOR = -0.5, 1.9
# A mask within so many rounding errors of whole numbers holds those, as after an FFT and its inverse.
ROUNDING, MOST_SLACK = 16, 0.01


def parse_mask(value: Any) -> Tensor:
    """Convert a mask of whole numbers, such as 0 and 255, to booleans, and leave a soft (fractional) mask as it is.

    A mask that requires a gradient always counts as soft.
    """
    if isinstance(value, nn.Module):
        raise TypeError(f"mask is a {type(value).__name__}; call it, and pass what it returns")
    mask = as_tensor(value, "mask")
    if not (mask.is_floating_point() or mask.is_complex()):
        return _read_marks(mask)
    require_finite(mask, "mask")
    if mask.is_floating_point() and (mask.requires_grad or isinstance(mask, nn.Parameter)):
        return mask
    sizes = mask.abs()
    marks = sizes.round()
    slack = ROUNDING * min(tree.eps(sizes), torch.finfo(torch.float32).eps) * (marks.max() if marks.numel() else 0)
    error = (sizes - marks).abs()
    whole = ((error <= slack) & (error < MOST_SLACK)).all()
    if not is_readable(mask) or is_transformed():
        return torch.where(whole & ((mask.real > 1) | (mask.real < 0)), marks.detach().clamp_max(1), mask.real)
    if whole:
        return _read_marks(marks)
    if mask.is_complex() or mask.min() < LEAST_FACTOR or mask.max() > LARGEST_FACTOR:
        farthest = mask.real.flatten()[(mask.real - 0.5).abs().argmax()]
        raise ValueError(
            f"mask is {mask.dtype} and reaches {farthest:g}, but holds neither whole numbers alone nor real factors "
            "between 0 and 1; divide it by its largest entry, or threshold it, as in mask > 0.5. For a density "
            "compensation, pass mask != 0"
        )
    return mask


def _read_marks(marks: Tensor) -> Tensor:
    """Convert whole numbers to booleans, but refuse a picture with dark shades, which could mean either."""
    known = marks != 0
    if marks.dtype != torch.bool and marks.numel() and is_readable(marks) and not is_transformed():
        shades = marks.float()
        white = float(shades.max())
        if (2**7 <= white < 2**8 or 2**15 <= white < 2**16) and (known & (shades < white / 2)).any():
            raise ValueError(
                f"mask has shades between 0 and {white:g}, as a JPEG or a picture with smooth edges does; threshold "
                f"it, as in mask > {white // 2:g}, or pass mask != 0 if every shade marks a known entry"
            )
    return known


def measure_mask_gain(mask: Tensor, like: Tensor) -> Tensor:
    """Compute the typical value √(Σmask⁴/Σmask²) of each sample's fractional mask; a boolean or zero mask gives 1."""
    if mask.dtype == torch.bool:
        return tree.fill(like, 1.0)
    squares = tree.double(mask).square().expand(len(like), *mask.shape[1:])
    return tree.ratio(tree.dot(squares, squares), tree.total(squares), 1.0).sqrt()


# Orthonormal, so white noise stays white.
OPPONENT_COLOURS = (
    (3**-0.5, 3**-0.5, 3**-0.5),
    (2**-0.5, 0.0, -(2**-0.5)),
    (6**-0.5, -2 * 6**-0.5, 6**-0.5),
)


def mix_colours(x: Tensor, inverse: bool) -> Tensor:
    """Convert (B, 3, …) RGB to brightness and two colour differences, or back. Other channel counts pass unchanged."""
    if x.shape[1] != 3:
        return x
    rows = tuple(zip(*OPPONENT_COLOURS, strict=True)) if inverse else OPPONENT_COLOURS
    return torch.stack([a * x[:, 0] + b * x[:, 1] + c * x[:, 2] for a, b, c in rows], 1)


# With this many channels and rows, and a width of 1, 3 or 4, an image has its channels last.
LEAST_SIDE = 8


class Images(NamedTuple):
    """A validated batch of images reshaped to (B, C, …), with the original shape and dtype to restore afterwards."""

    data: Tensor
    shape: tuple[int, ...]
    dtype: torch.dtype
    name: str
    # For each spatial axis, the entries before and after the result that are solved for and then dropped.
    margins: tuple[tuple[int, int], ...] = ()

    def restore(self, x: Tensor) -> Tensor:
        """Crop any padding off a (B, C, …) result, and give it the shape and dtype of the original images."""
        return (x[self.inside(x)] if self.margins else x).reshape(self.shape).to(self.dtype)

    def stack(self, x: Tensor) -> Tensor:
        """Reshape a tensor that has the original images' shape to the batched (B, C, …) layout."""
        return x.reshape(self.data.shape)

    def count_channels(self, ndim: int) -> int:
        return math.prod(self.data.shape[1:-ndim])

    def inside(self, x: Tensor) -> tuple[Any, ...]:
        """Return the tuple of slices that crops the padded border off the image x."""
        axes = enumerate(self.margins, -len(self.margins))
        return ..., *(slice(before, x.shape[axis] - after) for axis, (before, after) in axes)

    def extend(self, value: Any) -> Any:
        """Pad an image or a per-pixel weight map by the border widths in `self.margins`, repeating edge values."""
        for axis, (before, after) in enumerate(self.margins, -len(self.margins)):
            if isinstance(value, Tensor) and value.shape[axis] == (length := self.data.shape[axis]):
                sources = torch.arange(-before, length + after, device=value.device).clamp(0, length - 1)
                value = value.index_select(axis, sources)
        return value

    def align(self, value: Any, name: str) -> Tensor:
        """Check that a tensor broadcasts against the original images, and reshape it to the (B, C, …) layout."""
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        extra = len(self.shape) - self.data.ndim
        tensor = tensor.reshape((1,) * (max(len(self.shape), self.data.ndim) - tensor.ndim) + tuple(tensor.shape))
        if extra > 0:
            return tensor.expand(*self.shape[: extra + 1], *tensor.shape[extra + 1 :]).flatten(0, extra)
        return tensor

    def weight(self, value: Any, name: str = "weight") -> Tensor | float:
        """Check a weight (a number, one per sample, or one per pixel), and shape it to broadcast against the images."""
        if is_number(value):
            require_nonnegative(value, name)
            return float(value)
        tensor = as_tensor(value, name)
        require_nonnegative(tensor, name)
        batch, batched = self.data.shape[0], len(self.shape) >= self.data.ndim
        if tensor.ndim == 1 and batched and tensor.shape[0] > 1:
            if tensor.shape[0] == batch:
                require_device(tensor, name, self.data, self.name)
                return match_precision(tensor, self.data).reshape((batch,) + (1,) * (self.data.ndim - 1))
            if batch > 1 and self.data.ndim > 3:
                raise ValueError(
                    f"{name} has {tensor.shape[0]} entries but {self.name} has {batch} samples; pass one for "
                    "each sample, or a map with as many axes as the image"
                )
        if tensor.ndim == 0:
            tensor = tensor.to(self.data.device, non_blocking=True)
        return match_precision(self.align(tensor, name), self.data)

    def align_directions(self, value: Any, ndim: int) -> Tensor | None:
        """Reshape weight maps, one for each gradient direction, to (B, ndim, C, …); return None if not per direction.

        The directions have an axis of their own before the channels, or take the place of a single channel.
        """
        if is_number(value) or ndim == 1:
            return None
        tensor = as_tensor(value, "weight")
        if tensor.ndim == len(self.shape) + 1:
            maps = tensor.unbind(place := max(len(self.shape) - ndim - 1, 0))
            if len(maps) != ndim:
                raise ValueError(
                    f"weight has shape {tuple(tensor.shape)}, which does not broadcast against {self.name} of shape "
                    f"{self.shape}; for a map in each direction, give its axis {place} the length {ndim}"
                )
        elif ndim < tensor.ndim == len(self.shape) and (self.data.shape[1], tensor.shape[-ndim - 1]) == (1, ndim):
            maps = tensor.split(1, -ndim - 1)
        else:
            return None
        require_nonnegative(tensor, "weight")
        return torch.stack([match_precision(self.align(each, "weight"), self.data) for each in maps], 1)


def name_space_axes(ndim: int) -> str:
    return ", ".join(("D", "H", "W")[-ndim:])


def as_images(value: Any, ndim: int = 2, name: str = "y") -> Images:
    """Check an image, a multichannel image or a batch with `ndim` spatial axes, and reshape it to (B, C, …)."""
    require_choice(ndim, (1, 2, 3), "ndim")
    data = as_data(value, name)
    if not ndim <= data.ndim <= ndim + 2:
        axes = name_space_axes(ndim)
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}; with ndim={ndim} pass ({axes}), (C, {axes}) or "
            f"(B, C, {axes}), or change ndim"
        )
    stacked = data.ndim > ndim > 1 and not is_traced(data)
    if stacked and data.shape[-1] in (1, 3, 4) and min(data.shape[-ndim - 1 : -1]) >= LEAST_SIDE:
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}, which looks like (H, W, C) with the channels last, but images "
            f"are (C, H, W); pass torch.as_tensor({name}).movedim(-1, {-ndim - 1})"
        )
    batch = as_working_batch(data.reshape((1,) * (ndim + 2 - data.ndim) + tuple(data.shape)), name)
    return Images(batch, tuple(data.shape), data.dtype, name)
