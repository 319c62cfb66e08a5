"""Filtered back-projection."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.core.devices import is_eager_cpu, is_readable, is_transformed
from torchpdhg.ct.axis import centre_projectors
from torchpdhg.ct.cone_scans import as_projections, centre_cone_projectors, upright, widen_alike
from torchpdhg.ct.consistency import describe_misfit, describe_missing_rays
from torchpdhg.ct.sinograms import as_sinogram, measure_arc, require_line_integrals
from torchpdhg.operators import ConeBeam, Radon
from torchpdhg.operators.fourier import find_fast_length

# Where rays are measured twice, one copy fades in over this many radians, or this share of the detector.
ARC_FADE, DETECTOR_FADE = 0.3, 0.1
# A fan's pixel counts as at least this share of the source's distance from it.
NEAREST = 0.1
# So many slices are filtered at a time, and torch holds so many places of pixels in views.
SLICES, CHUNK_ENTRIES = 16, 2**21
# So many slices of a stack are fitted to check its geometry, since a fit costs about as much as a back-projection.
FITTED = 16


def filtered_back_projection(sinogram: Any, *, angles: Any, size: int | None = None, **geometry: Any) -> Tensor:
    """The direct reconstruction with a ramp filter, (…, size, size). The arguments are as in `reconstruct_ct`.

    Rays that a scan measures twice share their weight smoothly, so short fan scans and offset detectors work too.
    It warns if some lines through the object were not measured, as in a scan of under half a turn. Where it has to find
    the centre, it also warns if the views do not agree with one another, as they do not with wrong angles. That
    check takes the strongest slice, and one for each of up to 16 axes.
    """
    data = as_sinogram(sinogram)
    require_line_integrals(data)
    sinograms = data.reshape(-1, *data.shape[-2:])
    projectors = centre_projectors(sinograms, angles, size, geometry)
    if is_readable(sinograms):
        strongest = int(torch.linalg.vector_norm(sinograms.detach(), dim=(1, 2)).argmax())
        warn_of_missing_rays(projectors.get_operator(strongest), sinograms[strongest, None])
        if geometry.get("centre") is None:
            # Slices that found one axis share their whole geometry, so one fit speaks for them.
            firsts = [projectors.owners.index(owner) for owner in range(len(projectors.operators))]
            for n in sorted({strongest, *firsts[:: math.ceil(len(firsts) / FITTED)]}):
                if warn_of_misfit(projectors.get_operator(n), sinograms[n, None]):
                    break
    side = max([A.size for A in projectors.operators])
    images = projectors.map_groups(lambda A, own: back_projected(A._resize(side), own), sinograms)
    return images.reshape(*data.shape[:-2], side, side)


def warn_of_missing_rays(A: Radon, sinograms: Tensor) -> None:
    """Warn if (B, angles, detectors) sinograms lack lines through the object."""
    if missing := describe_missing_rays(A, sinograms):
        warnings.warn(f"{missing}; an iterative reconstruction does better", stacklevel=3)


def warn_of_misfit(A: Radon, sinograms: Tensor, cone: bool = False) -> bool:
    """Warn if their views disagree, and say whether they do."""
    if misfit := describe_misfit(A, sinograms, cone):
        warnings.warn(f"{misfit}; check the angles, their direction and the distances", stacklevel=3)
    return bool(misfit)


def back_projected(A: Radon, sinograms: Tensor) -> Tensor:
    """(B, angles, detectors) to (B, size, size)."""
    margin, filtered = ramp_filter(A, sinograms, A.size / math.sqrt(2))
    images = sinograms.new_empty((len(sinograms), A.size, A.size))
    for first in range(0, len(sinograms), SLICES):
        views = filtered(sinograms[first : first + SLICES], slice(None))
        images[first : first + SLICES] = _summed(A, views, float(A.centre) + margin)
    return images


def ramp_filter(A: Radon, like: Tensor, corner: float) -> tuple[int, Callable[[Tensor, slice], Tensor]]:
    """The detectors that it adds on each side, and the map that weights and filters these views of some sinograms.

    A filtered view has tails beyond the detector, which pixels up to `corner` from the axis need.
    """
    distance, centre, radius = A.source_distance or math.inf, float(A.centre), corner * A.pixel
    reach = radius / math.sqrt(max(1 - (radius / distance) ** 2, 0.1)) / A.pitch
    margin = math.ceil(max(reach - min(centre, A.detectors - 1 - centre), A.detectors / 4))
    index = torch.arange(-margin, A.detectors + margin, dtype=tree.widest(like), device=like.device)
    # An object that is cut off is continued and faded out, since a step would ring.
    beyond = (index.clamp(0, A.detectors - 1) - index).abs()
    weights = (_shares(A, index, centre) * _fade(1 - 4 * beyond / A.detectors) / A.pitch).to(like.dtype)
    return margin, lambda own, views: _ramp_filtered(functional.pad(own, [margin] * 2, "replicate") * weights[views])


def _summed(A: Radon, filtered: Tensor, centre: float) -> Tensor:
    """Each pixel's sum over the views, which are read by linear interpolation."""
    real, distance = filtered.dtype, A.source_distance or math.inf
    across = ((torch.arange(A.size, device=filtered.device) - (A.size - 1) / 2) * A.pixel).to(real)
    if is_eager_cpu(filtered) and not (filtered.requires_grad or is_transformed()):
        from torchpdhg.kernels.cpu.rays import sum_views

        return sum_views(filtered, A.angles.detach(), across, (centre, 1 / A.pitch, 1 / distance, NEAREST))
    image = filtered.new_zeros((len(filtered), A.size, A.size))
    count = max(CHUNK_ENTRIES // image.numel(), 1)
    for angles, views in zip(A.angles.detach().split(count), filtered.transpose(0, 1).split(count), strict=True):
        cos, sin = (wave.to(real)[:, None, None] for wave in (angles.cos(), angles.sin()))
        place = cos * across - sin * across[:, None]
        if A.source_distance is not None:
            nearness = distance / (distance - sin * across - cos * across[:, None]).clamp_min(NEAREST * distance)
            place = place * nearness
        place = (place / A.pitch + centre) * (2 / (filtered.shape[-1] - 1)) - 1
        values = functional.grid_sample(views[:, :, None], functional.pad(place[..., None], [0, 1]), align_corners=True)
        image = image + (values if A.source_distance is None else values * nearness[:, None] ** 2).sum(0)
    return image


def _fade(share: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * share.clamp(0, 1)) ** 2


def _shares(A: Radon, index: Tensor, centre: float) -> Tensor:
    """Each ray's angle and cosine, times its share beside the opposite ray (Noo, Defrise, Clackdoyle and Kudo 2002)."""
    arc, angles = measure_arc(A.angles), tree.double(A.angles.detach())[:, None]
    lean = ((index - centre) * A.pitch / (A.source_distance or math.inf)).atan()

    def presence(angles: Tensor, index: Tensor) -> Tensor:
        seen = _fade(torch.minimum(index + 0.5, A.detectors - 0.5 - index) / (DETECTOR_FADE * A.detectors)) + 1e-6
        place = (angles - arc.start) % (2 * math.pi)
        return seen if arc.is_full else seen * _fade(torch.minimum(place, arc.length - place) / ARC_FADE)

    own, opposite = presence(angles, index), presence(angles + math.pi - 2 * lean, 2 * centre - index)
    return arc.widths[:, None] * lean.cos() * tree.ratio(own, own + opposite, 1.0)


def _ramp_filtered(views: Tensor) -> Tensor:
    """The filter is sampled in space, which gets the mean right (Ramachandran and Lakshminarayanan 1971)."""
    length = find_fast_length(2 * views.shape[-1])
    distance = torch.fft.fftfreq(length, 1 / length, dtype=views.dtype, device=views.device).abs().round()
    taps = torch.where(distance == 0, 0.25, -(distance % 2) / (math.pi * distance.clamp_min(1)) ** 2)
    return fft.irfft(fft.rfft(views, length) * fft.rfft(taps).real, length)[..., : views.shape[-1]]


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
    for sample, scan in enumerate(scans if is_readable(scans) else ()):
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
        1 / A._compute_slants(*A._locate_pixels()).detach().to(scans.dtype),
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
    if is_eager_cpu(scans) and not (scans.requires_grad or is_transformed()):
        from torchpdhg.kernels.cpu.cones import sum_cone_views as summed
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
