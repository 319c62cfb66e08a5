"""The k-space, masks, coil maps and trajectories that users pass, checked and put into batches."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpdhg.core import tree
from torchpdhg.core.checks import (
    as_data,
    as_tensor,
    as_working_batch,
    is_broadcastable,
    require_device,
    require_finite,
    widen,
)
from torchpdhg.core.devices import is_readable, is_transformed
from torchpdhg.core.layout import Images, name_space_axes, parse_mask
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_choice
from torchpdhg.mri.sampling import density_compensation
from torchpdhg.operators import NUFFT

# Along an axis of k-space of this many entries, the power falls by this factor from the middle to the outer quarters.
SHORTEST, STEEP = 6, 20.0
# Along an axis of coils or of slices it falls by less than this.
FLAT = 3.0
# A trajectory that ends within this many cycles is in other units, unless the image is tiny.
NORMALISED, TINY = 1.02 * math.pi, 16


def as_complex(value: Any) -> Tensor:
    """Convert k-space to a complex tensor, and refuse it if it is real or not finite."""
    data = widen(as_data(value, "kspace"))
    if not data.is_complex():
        raise ValueError(
            f"kspace is {data.dtype} but must be complex; if its last axis holds real and imaginary parts, "
            "pass torch.view_as_complex(kspace)"
        )
    require_finite(data, "kspace")
    return data


def as_kspace(value: Any, ndim: int = 2) -> Images:
    """Convert k-space with `ndim` spatial axes and any coil and batch axes to a complex (B, coils, *space) batch."""
    data, axes = as_complex(value), name_space_axes(ndim)
    if data.ndim < ndim:
        raise ValueError(f"kspace has shape {tuple(data.shape)}; pass ({axes}) or (…, coils, {axes})")
    shape = tuple(data.shape)
    coils = shape[-ndim - 1] if data.ndim > ndim else 1
    return Images(data.reshape(math.prod(shape[: -ndim - 1]), coils, *shape[-ndim:]), shape, data.dtype, "kspace")


def get_image_shape(kspace: Images, sets: int = 1) -> tuple[int, ...]:
    """Get the shape of the images that this k-space gives, with one channel for each set of coil maps."""
    return kspace.shape if len(kspace.shape) == 2 else (*kspace.shape[:-3], sets, *kspace.shape[-2:])


def as_mask(mask: Any, kspace: Images) -> Tensor:
    """Check a sampling mask, or read it from the zeros of k-space if it is None.

    A mask of whole lines comes back with length 1 along them.
    """
    sampled = (kspace.data != 0).any(1, keepdim=True) if mask is None else kspace.align(parse_mask(mask), "mask")
    sampled = sampled if sampled.dtype == torch.bool else match_precision(sampled, kspace.data)
    if is_readable(sampled) and not (sampled.requires_grad or is_transformed()):
        for axis in range(2, sampled.ndim):
            if ((line := sampled.narrow(axis, 0, 1)) == sampled).all():
                sampled = line.clone()
                if sampled.ndim == 4:
                    break
    return sampled


def as_maps(maps: Any, kspace: Images) -> Tensor:
    """Validate coil sensitivity maps against k-space, and reshape them to (B or 1, coils, H, W).

    Maps with one axis more than k-space come in sets, and are shaped as (B or 1, sets, coils, H, W).
    """
    given, rank = as_tensor(maps, "maps"), kspace.data.ndim - 1
    if (1, *given.shape)[-rank:] != tuple(kspace.data.shape[1:]):
        wanted = f"one ({name_space_axes(rank - 1)}) map per coil"
        raise ValueError(f"maps has shape {tuple(given.shape)} but kspace has {kspace.shape}; pass {wanted}")
    require_finite(given, "maps")
    if given.ndim == len(kspace.shape) + 1 > rank:
        return torch.stack([kspace.align(one, "maps") for one in given.unbind(-rank - 1)], 1).to(kspace.data.dtype)
    return kspace.align(given, "maps").to(kspace.data.dtype)


def as_cartesian(kspace: Any, ndim: int | None) -> Images:
    """Convert Cartesian k-space to a batch, and raise if the power along its axes suggests a wrong axis order.

    With `ndim=2` the caller vouches for the layout. None also means 2, but is checked.
    """
    require_choice(ndim, (None, 2, 3), "ndim")
    scan = as_kspace(kspace, ndim or 2)
    scan = scan._replace(data=as_working_batch(scan.data, "kspace"))
    data, rank = scan.data.detach(), ndim or 2
    if ndim == 2 or not is_readable(data) or (rank == 2 and data.shape[1] < SHORTEST):
        return scan
    coils, *profiles = _measure_profiles(data)
    if _is_like_kspace(coils):
        layouts = "(…, coils, H, W)" if rank == 2 else "(…, coils, X, Y, Z)"
        advice = "; for a volume pass ndim=3, and if they are coils after all, ndim=2" * (rank == 2)
        raise ValueError(
            f"kspace of shape {scan.shape} is taken as {layouts}, but its axis {-rank - 1} is strongest in the middle, "
            f"as one of k-space is; if the coils are last, pass kspace.movedim(-1, {-rank - 1}){advice}"
        )
    if rank == 3:
        falls = {axis: _measure_decay(profiles[axis]) for axis in (-3, -2, -1) if data.shape[axis] > 1}
        if min(falls.values(), default=FLAT) < FLAT < STEEP < max(falls.values(), default=0):
            flattest = min(falls, key=falls.__getitem__)
            raise ValueError(
                f"kspace of shape {scan.shape} is taken as (…, coils, X, Y, Z), but its axis {flattest} "
                "has no echo in the middle, so it counts coils or slices, or is not centred; slices need ndim=2"
            )
    return scan


def _measure_profiles(data: Tensor) -> list[Tensor]:
    """Measure the peak power of k-space at each sampled index along the coils, and along a volume's three axes."""
    sizes = torch.view_as_real(data.resolve_conj()).abs()
    profiles = [sizes.amax((0, *range(2, sizes.ndim)))]
    if data.ndim == 5:
        # Once the coils are gone, the other axes cost little.
        sizes = sizes.amax((0, 1))
        profiles += [sizes.amax([other for other in range(4) if other != axis]) for axis in range(3)]
    return [peaks[peaks > 0].cpu().double().square() for peaks in profiles]


def _measure_decay(profile: Tensor) -> float:
    """Measure how steeply signal power falls off along an axis, as the ratio of its peak to its level near an end."""
    if len(profile) < 2:
        return FLAT
    quarter, peak = max(len(profile) // 4, 1), int(profile.argmax())
    inside = 0 < peak < len(profile) - 1 or peak == len(profile) // 2
    return float(profile.max() / min(profile[:quarter].median(), profile[-quarter:].median())) if inside else 1.0


def _is_like_kspace(profile: Tensor) -> bool:
    """Whether the power along an array axis peaks near the middle, as along k-space but not along the coils."""
    if len(profile) < SHORTEST or _measure_decay(profile) < STEEP:
        return False
    distances = (torch.arange(len(profile), device="cpu") - (peak := int(profile.argmax()))).abs()
    likeness = torch.corrcoef(torch.stack([profile.log(), (distances + 0.5).double().log()]))[0, 1]
    return abs(peak - len(profile) // 2) <= len(profile) // 4 - 1 and float(likeness) < -0.7 - 1.2 / len(profile)


class Samples(NamedTuple):
    """A batch of non-Cartesian k-space, shaped (B, coils, *samples), with the NUFFT of its trajectory."""

    data: Tensor
    transform: NUFFT
    # The caller's axes before the coils, and whether there was none for the coils.
    leading: tuple[int, ...]
    bare: bool

    @property
    def points(self) -> Tensor:
        """The trajectory as a (B or 1, S, ndim) list of points."""
        trajectory = self.transform.trajectory
        return trajectory.reshape(-1, math.prod(self.transform.samples), trajectory.shape[-1])

    def compute_areas(self) -> Tensor:
        """Compute the density compensation: the area of k-space that each point of the trajectory stands for."""
        areas = torch.stack([density_compensation(points, self.transform.shape) for points in self.points])
        return areas.reshape(self.transform.trajectory.shape[:-1]).to(tree.real_dtype(self.data))

    def build_transform(self, weights: Tensor) -> NUFFT:
        """Build the NUFFT of these samples with a weight for each point of the trajectory."""
        own = self.transform
        return NUFFT(own.trajectory, own.shape, weights=weights, batched=own.batched)

    def check_maps(self, value: Any) -> Tensor:
        """Check a caller's coil maps against these samples, and shape them as (B or 1, coils, *shape)."""
        maps, each = as_tensor(value, "maps"), (self.data.shape[1], *self.transform.shape)
        if (1, *maps.shape)[-len(each) :] != each or not is_broadcastable(maps.shape[: -len(each)], self.leading):
            raise ValueError(f"maps has shape {tuple(maps.shape)}, but this kspace and shape need {each}")
        require_device(maps, "maps", self.data, "kspace")
        require_finite(maps, "maps")
        maps = maps if maps.numel() == math.prod(each) else maps.expand(*self.leading, *each)
        return maps.reshape(-1, *each).to(self.data.dtype)


def is_non_cartesian(trajectory: Any, shape: Any, mask: Any) -> bool:
    """Whether a trajectory is given; raises for `mask` with a trajectory, or for `shape` without one."""
    if trajectory is None and shape is not None:
        raise ValueError("shape goes with a trajectory; Cartesian k-space has the shape of its image")
    if trajectory is not None and mask is not None:
        raise ValueError("mask is for Cartesian k-space; with a trajectory, leave the unwanted samples out of both")
    return trajectory is not None


def as_samples(kspace: Any, trajectory: Any, shape: Sequence[int] | None, framed: bool = False) -> Samples:
    """Validate non-Cartesian k-space against its trajectory, and return it as a batch with the trajectory's NUFFT.

    With `framed`, kspace is (frames, coils, *samples), and the trajectory may have an axis for the frames.
    """
    data, points = as_complex(kspace), as_tensor(trajectory, "trajectory")
    require_device(points, "trajectory", data, "kspace")
    if points.is_complex() or points.ndim < 2 or points.shape[-1] not in (2, 3):
        raise ValueError(
            f"trajectory is {points.dtype} of shape {tuple(points.shape)}, but must be real, with 2 or 3 coordinates "
            "on its last axis; see torch.view_as_real and torch.movedim"
        )
    require_finite(points, "trajectory")
    shape = find_least_shape(points) if shape is None else shape
    transform = NUFFT(points, shape, batched=framed and points.ndim == data.ndim)
    if is_readable(points) and max(transform.shape) > TINY:
        _require_cycles(float(points.detach().abs().max()))
    axes = data.ndim - len(transform.samples)
    is_series = axes == 2 and (not transform.batched or len(points) == len(data))
    if data.shape[axes:] != transform.samples or (framed and not is_series):
        layout = "(frames, coils, *samples) and (frames, " if framed else "(…, coils, *samples) and ("
        raise ValueError(
            f"kspace has shape {tuple(data.shape)} and trajectory {tuple(points.shape)}, "
            f"which do not fit {layout}*samples, 2)"
        )
    batch = as_working_batch(data.reshape(-1, data.shape[axes - 1] if axes else 1, *transform.samples), "kspace")
    return Samples(batch, transform, tuple(data.shape[: max(axes - 1, 0)]), axes == 0)


def find_least_shape(trajectory: Tensor) -> tuple[int, ...]:
    """Find the smallest even image shape whose k-space holds a trajectory.

    Sides within a tenth of the longest are set to the longest.
    """
    reaches = trajectory.detach().abs().flatten(0, -2).amax(0).tolist()
    _require_cycles(max(reaches))
    reaches = [max(reaches) if reach > 0.9 * max(reaches) else reach for reach in reaches]
    return tuple(max(2 * math.ceil(reach - 0.01), 1) for reach in reaches)


def _require_cycles(reach: float) -> None:
    if reach <= NORMALISED:
        raise ValueError(
            f"trajectory reaches only {reach:.3g}, so it looks normalised, but must be in cycles per field of view: "
            "scale it so that the edge of k-space lies at half the image's side"
        )
