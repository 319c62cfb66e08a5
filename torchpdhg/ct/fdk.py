"""Filtered back-projection for a cone beam."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import at_hand, is_transformed, readable
from torchpdhg.ct.cone_scans import as_projections, centre_cone_projectors, upright, widen_alike
from torchpdhg.ct.fbp import CHUNK_ENTRIES, ramp_filter, warn_of_misfit, warn_of_missing_rays
from torchpdhg.operators import ConeBeam

# Views are filtered in groups of about so many entries, and at least so many at once.
GROUP_ENTRIES, LEAST_VIEWS = 2**19, 16


def fdk(projections: Any, *, angles: Any, shape: Sequence[int] | None = None, **geometry: Any) -> Tensor:
    """The direct reconstruction of Feldkamp, Davis and Kress (1984), (…, Z, H, W).

    The arguments are as in `reconstruct_cone_beam`. Short scans and offset detectors work as they do in
    `filtered_back_projection`. It is exact only in the source's plane. An object is taken to go on beyond the
    detector's first and last rows as it is in them.
    """
    data = as_projections(projections)
    scans = data.reshape(-1, *data.shape[-3:])
    projectors = centre_cone_projectors(scans, angles, shape, geometry)
    for sample, scan in enumerate(scans if readable(scans) else ()):
        fan, rows = projectors.get_operator(sample).fan, scan.transpose(0, 1)
        warn_of_missing_rays(fan, rows)
        if geometry.get("centre") is None:
            warn_of_misfit(fan, rows, cone=True)
    volumes = widen_alike(projectors).map_groups(fdk_of, scans)
    return volumes.reshape(*data.shape[:-3], *volumes.shape[1:])


def fdk_of(A: ConeBeam, scans: Tensor) -> Tensor:
    """(B, angles, rows, columns) to (B, Z, H, W)."""
    margin, filtered = ramp_filter(A.fan, scans, sum(side**2 for side in A.shape[1:]) ** 0.5 / 2)
    cosines, count = (
        1 / A._slants(*A._pixels()).detach().to(scans.dtype),
        max(GROUP_ENTRIES // scans[0, 0].numel(), LEAST_VIEWS),
    )
    steps = A.pixel / A.fan.pitch, A.pixel / A.row_pitch, A.pixel / A.source_distance
    geometry = float(A.centre) + margin, *steps, A.centre_row, A.centre_slice

    def groups(scan: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, len(scan), count):
            views = slice(first, first + count)
            rows = (upright(A, scan[views]) * cosines).transpose(0, 1)
            yield filtered(rows, views).transpose(0, 1), A.angles.detach()[views]

    summed: Any = _summed_in_torch
    if at_hand(scans) and not (scans.requires_grad or is_transformed()):
        from torchpdhg.kernels.cpu.cones import summed_views as summed
    volumes = [summed(groups(scan), scan, A.shape, geometry) for scan in scans]
    return torch.stack(volumes) if len(volumes) > 1 else volumes[0][None]


def _summed_in_torch(groups: Iterable[Any], like: Tensor, shape: Sequence[int], geometry: Sequence[float]) -> Tensor:
    """The arguments are those of the kernel, `summed_views`."""
    (centre, columns, rows, curvature, row, level), volume = geometry, like.new_zeros(shape)
    middles = level, (shape[1] - 1) / 2, (shape[2] - 1) / 2
    rise, down, right = (torch.arange(n, dtype=like.dtype, device=like.device) - m for n, m in zip(shape, middles))
    count = max(CHUNK_ENTRIES // volume.numel(), 1)
    for group, turns in groups:
        for views, angles in zip(functional.pad(group, [1, 1]).split(count), turns.split(count), strict=True):
            cos, sin = (wave.to(like.dtype)[:, None, None, None] for wave in (angles.cos(), angles.sin()))
            nearness = 1 / (1 - curvature * (sin * right + cos * down[:, None]))
            places = (cos * right - sin * down[:, None]) * nearness * columns + centre + 1
            places = [places, rise[:, None, None] * nearness * rows + row]
            shares = [(2 * place + 1) / n - 1 for place, n in zip(places, views.shape[:0:-1], strict=True)]
            grid = torch.stack(torch.broadcast_tensors(*shares), -1).flatten(2, 3)
            values = functional.grid_sample(views[:, None], grid, padding_mode="border", align_corners=False)
            volume = volume + (values.view(-1, *shape) * nearness**2).sum(0)
    return volume
