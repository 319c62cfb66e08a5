"""Checking, from where its power lies, that an array of k-space has the axes that it is taken to have."""

import math
from typing import Any

import torch
from torch import Tensor

from torchpdhg.core.checks import as_data, as_tensor, require_finite, widen
from torchpdhg.core.devices import is_readable, is_transformed
from torchpdhg.core.layout import Images, name_space_axes, parse_mask
from torchpdhg.core.module import match_precision
from torchpdhg.core.scalars import require_choice

# Along an axis of k-space of this many entries, the power falls by this factor from the middle to the outer quarters.
SHORTEST, STEEP = 6, 20.0
# Along an axis of coils or of slices it falls by less than this.
FLAT = 3.0


def cartesian_kspace(kspace: Any, ndim: int | None) -> Images:
    """With `ndim=2` the caller vouches for the layout, and None is 2 unless the data say otherwise."""
    require_choice(ndim, (None, 2, 3), "ndim")
    scan = as_kspace(kspace, ndim or 2)
    data, rank = scan.data.detach(), ndim or 2
    if ndim == 2 or not is_readable(data) or (rank == 2 and data.shape[1] < SHORTEST):
        return scan
    if data.shape[1] >= SHORTEST and _falls_steadily(_profile(data, 1)):
        layouts = "(…, coils, H, W)" if rank == 2 else "(…, coils, X, Y, Z)"
        advice = "; for a volume pass ndim=3, and if they are coils after all, ndim=2" * (rank == 2)
        raise ValueError(
            f"kspace of shape {scan.shape} is taken as {layouts}, but its axis {-rank - 1} is strongest in the middle, "
            f"as one of k-space is; if the coils are last, pass kspace.movedim(-1, {-rank - 1}){advice}"
        )
    if rank == 3:
        falls = {axis: _fall(_profile(data, axis)) for axis in (-3, -2, -1) if data.shape[axis] > 1}
        if min(falls.values(), default=FLAT) < FLAT < STEEP < max(falls.values(), default=0):
            flattest = min(falls, key=falls.__getitem__)
            raise ValueError(
                f"kspace of shape {scan.shape} is taken as (…, coils, X, Y, Z), but its axis {flattest} "
                "has no echo in the middle, so it counts coils or slices, or is not centred; slices need ndim=2"
            )
    return scan


def _profile(data: Tensor, axis: int) -> Tensor:
    """The peak power at each place along the axis, with the places that were not measured left out."""
    peaks = (
        torch.view_as_real(data.resolve_conj()).abs().movedim(axis % data.ndim, 0).amax(tuple(range(1, data.ndim + 1)))
    )
    return peaks[peaks > 0].cpu().double().square()


def _fall(profile: Tensor) -> float:
    """From the peak, if that is at neither end, to the weaker outer quarter."""
    if len(profile) < 2:
        return FLAT
    quarter, peak = max(len(profile) // 4, 1), int(profile.argmax())
    inside = 0 < peak < len(profile) - 1 or peak == len(profile) // 2
    return float(profile.max() / min(profile[:quarter].median(), profile[-quarter:].median())) if inside else 1.0


def _falls_steadily(profile: Tensor) -> bool:
    """Steeply, from near the middle, and on both sides alike, as the strengths of coils do not."""
    if len(profile) < SHORTEST or _fall(profile) < STEEP:
        return False
    distances = (torch.arange(len(profile), device="cpu") - (peak := int(profile.argmax()))).abs()
    likeness = torch.corrcoef(torch.stack([profile.log(), (distances + 0.5).double().log()]))[0, 1]
    return abs(peak - len(profile) // 2) <= len(profile) // 4 - 1 and float(likeness) < -0.7 - 1.2 / len(profile)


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
    data, axes = as_complex(value), name_space_axes(ndim)
    if data.ndim < ndim:
        raise ValueError(f"kspace has shape {tuple(data.shape)}; pass ({axes}) or (…, coils, {axes})")
    shape = tuple(data.shape)
    coils = shape[-ndim - 1] if data.ndim > ndim else 1
    return Images(data.reshape(math.prod(shape[: -ndim - 1]), coils, *shape[-ndim:]), shape, data.dtype, "kspace")


def get_image_shape(kspace: Images, sets: int = 1) -> tuple[int, ...]:
    return kspace.shape if len(kspace.shape) == 2 else (*kspace.shape[:-3], sets, *kspace.shape[-2:])


def as_mask(mask: Any, kspace: Images) -> Tensor:
    """The parsed sampling mask, read from the zeros if `mask` is None, with repeated lines stored once."""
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
    """(B or 1, coils, H, W). Maps with one axis more than k-space come in sets: (B or 1, sets, coils, H, W)."""
    given, rank = as_tensor(maps, "maps"), kspace.data.ndim - 1
    if (1, *given.shape)[-rank:] != tuple(kspace.data.shape[1:]):
        raise ValueError(
            f"maps has shape {tuple(given.shape)} but kspace has {kspace.shape}; pass one ({name_space_axes(rank - 1)}) map "
            "per coil"
        )
    require_finite(given, "maps")
    if given.ndim == len(kspace.shape) + 1 > rank:
        return torch.stack([kspace.align(one, "maps") for one in given.unbind(-rank - 1)], 1).to(kspace.data.dtype)
    return kspace.align(given, "maps").to(kspace.data.dtype)
