"""The shapes that image functions take, and the (B, C, …) form that they work in."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    is_number,
    require_broadcast,
    require_choice,
    require_device,
    require_finite,
    require_nonnegative,
    widen,
)
from torchpdhg.core.devices import is_traced, is_transformed, readable
from torchpdhg.core.masks import parse_mask
from torchpdhg.core.module import in_precision

# With this many channels and rows, and a width of 1, 3 or 4, an image has its channels last.
LEAST_SIDE = 8


class Images(NamedTuple):
    """A checked input, with what is needed to give a result its shape and dtype back."""

    data: Tensor
    shape: tuple[int, ...]
    dtype: torch.dtype
    name: str
    # For each spatial axis, the entries before and after the result that are solved for and then dropped.
    margins: tuple[tuple[int, int], ...] = ()

    def restore(self, x: Tensor) -> Tensor:
        return (
            x[self.inside(x)].reshape(self.shape).to(self.dtype)
            if self.margins
            else x.reshape(self.shape).to(self.dtype)
        )

    def stacked(self, x: Tensor) -> Tensor:
        """A result, in the layout of `data`."""
        return x.reshape(self.data.shape)

    def inside(self, x: Tensor) -> tuple[Any, ...]:
        axes = enumerate(self.margins, -len(self.margins))
        return ..., *(slice(before, x.shape[axis] - after) for axis, (before, after) in axes)

    def extended(self, value: Any) -> Any:
        """The input, or a map over it, continued into the margins by its edges."""
        for axis, (before, after) in enumerate(self.margins, -len(self.margins)):
            if isinstance(value, Tensor) and value.shape[axis] == (length := self.data.shape[axis]):
                sources = torch.arange(-before, length + after, device=value.device).clamp(0, length - 1)
                value = value.index_select(axis, sources)
        return value

    def companion(self, value: Any, name: str) -> Tensor:
        """A tensor that broadcasts against the input, given as many axes as `data` has."""
        tensor = as_tensor(value, name)
        require_device(tensor, name, self.data, self.name)
        require_broadcast(tensor, name, self.shape, self.name)
        extra = len(self.shape) - self.data.ndim
        if extra > 0:
            tensor = tensor.reshape((1,) * (len(self.shape) - tensor.ndim) + tuple(tensor.shape))
            return tensor.expand(*self.shape[: extra + 1], *tensor.shape[extra + 1 :]).flatten(0, extra)
        return tensor.reshape((1,) * (self.data.ndim - tensor.ndim) + tuple(tensor.shape))

    def weight(self, value: Any, name: str = "weight") -> Tensor | float:
        """A number, a (B,) tensor or a map, checked and shaped to broadcast against `data`."""
        if is_number(value):
            require_nonnegative(value, name)
            return float(value)
        tensor = as_tensor(value, name)
        require_nonnegative(tensor, name)
        batch, batched = self.data.shape[0], len(self.shape) >= self.data.ndim
        if tensor.ndim == 1 and batched and tensor.shape[0] > 1:
            if tensor.shape[0] == batch:
                require_device(tensor, name, self.data, self.name)
                return in_precision(tensor, self.data).reshape((batch,) + (1,) * (self.data.ndim - 1))
            if batch > 1 and self.data.ndim > 3:
                raise ValueError(
                    f"{name} has {tensor.shape[0]} entries but {self.name} has {batch} samples; pass one for "
                    "each sample, or a map with as many axes as the image"
                )
        if tensor.ndim == 0:
            tensor = tensor.to(self.data.device, non_blocking=True)
        return in_precision(self.companion(tensor, name), self.data)

    def by_direction(self, value: Any, ndim: int) -> Tensor | None:
        """A weight with a map for each of `ndim` directions as (B, ndim, C, …), and None for any other.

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
        return torch.stack([in_precision(self.companion(each, "weight"), self.data) for each in maps], 1)


def space_axes(ndim: int) -> str:
    return ", ".join(("D", "H", "W")[-ndim:])


def as_images(value: Any, ndim: int = 2, name: str = "y") -> Images:
    require_choice(ndim, (1, 2, 3), "ndim")
    data = as_data(value, name)
    if not ndim <= data.ndim <= ndim + 2:
        axes = space_axes(ndim)
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}; with ndim={ndim} pass ({axes}), (C, {axes}) or "
            f"(B, C, {axes}), or change ndim"
        )
    if (
        not is_traced(data)
        and data.ndim > ndim > 1
        and data.shape[-1] in (1, 3, 4)
        and min(data.shape[-ndim - 1 : -1]) >= LEAST_SIDE
    ):
        raise ValueError(
            f"{name} has shape {tuple(data.shape)}, which looks like (H, W, C) with the channels last, but images "
            f"are (C, H, W); pass torch.as_tensor({name}).movedim(-1, {-ndim - 1})"
        )
    wide = widen(data)
    require_finite(wide, name)
    batch = wide.reshape((1,) * (ndim + 2 - data.ndim) + tuple(data.shape))
    return Images(batch, tuple(data.shape), data.dtype, name)


def as_complex(value: Any) -> Tensor:
    data = widen(as_data(value, "kspace"))
    if not data.is_complex():
        raise ValueError(
            f"kspace is {data.dtype} but must be complex; if its last axis holds real and imaginary parts, "
            "pass torch.view_as_complex(kspace)"
        )
    require_finite(data, "kspace")
    return data


def as_kspace(value: Any, ndim: int = 2) -> Images:
    """(…, coils, H, W) or (H, W) k-space as a complex (B, coils, H, W) batch; likewise a volume's."""
    data, axes = as_complex(value), space_axes(ndim)
    if data.ndim < ndim:
        raise ValueError(f"kspace has shape {tuple(data.shape)}; pass ({axes}) or (…, coils, {axes})")
    shape = tuple(data.shape)
    coils = shape[-ndim - 1] if data.ndim > ndim else 1
    return Images(data.reshape(math.prod(shape[: -ndim - 1]), coils, *shape[-ndim:]), shape, data.dtype, "kspace")


def image_shape(kspace: Images, sets: int = 1) -> tuple[int, ...]:
    return kspace.shape if len(kspace.shape) == 2 else (*kspace.shape[:-3], sets, *kspace.shape[-2:])


def as_mask(mask: Any, kspace: Images) -> Tensor:
    """The parsed sampling mask, read from the zeros if `mask` is None, with repeated lines stored once."""
    sampled = (kspace.data != 0).any(1, keepdim=True) if mask is None else kspace.companion(parse_mask(mask), "mask")
    sampled = sampled if sampled.dtype == torch.bool else in_precision(sampled, kspace.data)
    if readable(sampled) and not (sampled.requires_grad or is_transformed()):
        for axis in range(2, sampled.ndim):
            if ((line := sampled.narrow(axis, 0, 1)) == sampled).all():
                sampled = line.clone()
                if sampled.ndim == 4:
                    break
    return sampled


def as_maps(maps: Any, kspace: Images) -> Tensor:
    """(B or 1, coils, H, W). Maps with one axis more than k-space come in sets: (B or 1, sets, coils, H, W)."""
    given, rank = as_tensor(maps, "maps"), kspace.data.ndim - 1
    if (1, *given.shape)[-rank:] != tuple(kspace.data.shape[1:]):
        raise ValueError(
            f"maps has shape {tuple(given.shape)} but kspace has {kspace.shape}; pass one ({space_axes(rank - 1)}) map "
            "per coil"
        )
    require_finite(given, "maps")
    if given.ndim == len(kspace.shape) + 1 > rank:
        return torch.stack([kspace.companion(one, "maps") for one in given.unbind(-rank - 1)], 1).to(kspace.data.dtype)
    return kspace.companion(given, "maps").to(kspace.data.dtype)
