"""Non-Cartesian k-space as users pass it, checked and put into batches."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, is_broadcastable, require_device, require_finite
from torchpdhg.core.devices import is_readable
from torchpdhg.mri.inputs import as_complex
from torchpdhg.mri.sampling import density_compensation
from torchpdhg.mri.smooth_maps import smooth_maps
from torchpdhg.operators import NUFFT

# A trajectory that ends within this many cycles is in other units, unless the image is tiny.
NORMALISED, TINY = 1.02 * math.pi, 16


class Samples(NamedTuple):
    """`data` is (B, coils, *samples)."""

    data: Tensor
    transform: NUFFT
    # The caller's axes before the coils, and whether there was none for the coils.
    leading: tuple[int, ...]
    bare: bool

    def _points(self) -> Tensor:
        """(B or 1, S, ndim)."""
        trajectory = self.transform.trajectory.detach()
        return trajectory.reshape(-1, math.prod(self.transform.samples), trajectory.shape[-1])

    def areas(self) -> Tensor:
        """Density compensation, with a value for each point of the trajectory."""
        areas = torch.stack([density_compensation(points, self.transform.shape) for points in self._points()])
        return areas.reshape(self.transform.trajectory.shape[:-1]).to(tree.real_dtype(self.data))

    def weighted(self, weights: Tensor) -> NUFFT:
        own = self.transform
        return NUFFT(own.trajectory, own.shape, weights=weights, batched=own.batched)

    def estimated_maps(self, pooled: bool = False) -> Tensor:
        """(B, coils, *shape); or if `pooled`, one set of maps from the samples of the whole batch."""
        data, shape = self.data.detach().flatten(2), self.transform.shape
        points = self._points().expand(len(data), -1, -1)
        if data.shape[1] == 1:
            return data.new_ones((1 if pooled else len(data), 1, *shape))
        if pooled:
            data, points = data.transpose(0, 1).flatten(1)[None], points.flatten(0, 1)[None]
        with torch.no_grad():
            return torch.stack([smooth_maps(*pair, shape) for pair in zip(data, points, strict=True)])

    def checked_maps(self, value: Any) -> Tensor:
        maps, each = as_tensor(value, "maps"), (self.data.shape[1], *self.transform.shape)
        if (1, *maps.shape)[-len(each) :] != each or not is_broadcastable(maps.shape[: -len(each)], self.leading):
            raise ValueError(f"maps has shape {tuple(maps.shape)}, but this kspace and shape need {each}")
        require_device(maps, "maps", self.data, "kspace")
        require_finite(maps, "maps")
        maps = maps if maps.numel() == math.prod(each) else maps.expand(*self.leading, *each)
        return maps.reshape(-1, *each).to(self.data.dtype)


def is_non_cartesian(trajectory: Any, shape: Any, mask: Any) -> bool:
    if trajectory is None and shape is not None:
        raise ValueError("shape goes with a trajectory; Cartesian k-space has the shape of its image")
    if trajectory is not None and mask is not None:
        raise ValueError("mask is for Cartesian k-space; with a trajectory, leave the unwanted samples out of both")
    return trajectory is not None


def as_samples(kspace: Any, trajectory: Any, shape: Sequence[int] | None, framed: bool = False) -> Samples:
    """With `framed`, kspace is (frames, coils, *samples), and the trajectory may have an axis for the frames."""
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    require_device(points, "trajectory", data, "kspace")
    if points.is_complex() or points.ndim < 2 or points.shape[-1] not in (2, 3):
        raise ValueError(
            f"trajectory is {points.dtype} of shape {tuple(points.shape)}, but must be real, with 2 or 3 coordinates "
            "on its last axis; see torch.view_as_real and torch.movedim"
        )
    require_finite(points, "trajectory")
    transform = NUFFT(
        points, least_shape(points) if shape is None else shape, batched=framed and points.ndim == data.ndim
    )
    if (
        is_readable(points)
        and max(transform.shape) > TINY
        and (reach := float(points.detach().abs().max())) <= NORMALISED
    ):
        raise ValueError(_in_other_units(reach))
    axes = data.ndim - len(transform.samples)
    if data.shape[axes:] != transform.samples or (
        framed and (axes != 2 or (transform.batched and len(points) != len(data)))
    ):
        layout = (
            "(frames, coils, *samples) and (frames, *samples, 2)"
            if framed
            else "(…, coils, *samples) and (*samples, 2)"
        )
        raise ValueError(
            f"kspace has shape {tuple(data.shape)} and trajectory {tuple(points.shape)}, which do not fit {layout}"
        )
    batch = data.reshape(-1, data.shape[axes - 1] if axes else 1, *transform.samples)
    return Samples(batch, transform, tuple(data.shape[: max(axes - 1, 0)]), axes == 0)


def least_shape(trajectory: Tensor) -> tuple[int, ...]:
    """Even sides that hold the trajectory. Those within a tenth of the longest are made equal to it."""
    reaches = trajectory.detach().abs().flatten(0, -2).amax(0).tolist()
    if max(reaches) <= NORMALISED:
        raise ValueError(_in_other_units(max(reaches)))
    reaches = [max(reaches) if reach > 0.9 * max(reaches) else reach for reach in reaches]
    return tuple(max(2 * math.ceil(reach - 0.01), 1) for reach in reaches)


def _in_other_units(reach: float) -> str:
    return (
        f"trajectory reaches only {reach:.3g}, so it looks normalised, but must be in cycles per field of view: "
        "scale it so that the edge of k-space lies at half the image's side"
    )
