"""Filtered back-projection, for parallel and fan beams, and its cone-beam form, FDK."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import fft, tree
from torchpdhg.core.devices import is_eager_cpu, is_on_host, is_readable, is_recorded, is_transformed
from torchpdhg.core.module import list_tensors
from torchpdhg.core.placement import place_arguments
from torchpdhg.ct.consistency import describe_misfit, describe_missing_rays
from torchpdhg.ct.scans import ConeScans, Scans, undo_tilt
from torchpdhg.ct.sinograms import follow_arc
from torchpdhg.kernels import filtered_views
from torchpdhg.operators import ConeBeam, Radon
from torchpdhg.operators.fourier import find_fast_length
from torchpdhg.operators.radon import read_numbers
from torchpdhg.solvers.reports import find_caller_level

# Where rays are measured twice, one copy fades in over this many radians, or this share of the detector.
ARC_FADE, DETECTOR_FADE = 0.3, 0.1
# A fan's pixel counts as at least this share of the source's distance from it.
NEAREST = 0.1
# So many slices are filtered at a time.
SLICES = 16
# A cone beam's views are filtered in groups of about so many entries, and at least so many at once. On a device, where
# each group costs launches and a pass over the volume, they are as large as keeps their spectra under a gigabyte.
GROUP_ENTRIES, DEVICE_GROUP_ENTRIES, LEAST_VIEWS = 2**19, 2**24, 16
# So many slices of a stack are fitted to check its geometry, since a fit costs about as much as a back-projection.
FITTED = 16


@place_arguments
def filtered_back_projection(sinogram: Any, *, angles: Any, size: int | None = None, **geometry: Any) -> Tensor:
    """Reconstruct (…, size, size) slices from sinograms directly, by back-projection with a ramp filter.

    The arguments are as in `reconstruct_ct`. Rays that a scan measures twice share their weight smoothly, so short fan
    scans and offset detectors work too. It warns if some lines through the object were not measured, as in a scan of
    under half a turn. Where it has to find the centre, it also warns if the views do not agree with one another, as
    they do not with wrong angles. That check takes the strongest slice, and one for each of up to 16 axes.
    """
    scans, shape = Scans.parse(sinogram, angles, size, **geometry)
    if is_readable(scans.data):
        alone, strongest = scans.alone, int(torch.linalg.vector_norm(scans.data.detach(), dim=(1, 2, 3)).argmax())
        _warn_of_missing_rays(alone.get_operator(strongest), scans.data[strongest])
        if scans.centre_found:
            # Slices that found one axis share their whole geometry, so one fit speaks for them.
            firsts = [alone.owners.index(owner) for owner in range(len(alone.operators))]
            for sample in sorted({strongest, *firsts[:: math.ceil(len(firsts) / FITTED)]}):
                if _warn_of_misfit(alone.get_operator(sample), scans.data[sample]):
                    break
    return scans.projectors.map_groups(back_project, scans.data[:, 0]).reshape(shape)


@place_arguments
def fdk(projections: Any, *, angles: Any, shape: Sequence[int] | None = None, **geometry: Any) -> Tensor:
    """Reconstruct (…, Z, H, W) volumes from cone-beam projections directly, after Feldkamp, Davis and Kress (1984).

    The arguments are as in `reconstruct_cone_beam`. Short scans and offset detectors work as they do in
    `filtered_back_projection`. It is exact only in the source's plane. An object is taken to go on beyond the
    detector's first and last rows as it is in them.
    """
    scans, shape = ConeScans.parse(projections, angles, shape, **geometry)
    for sample, scan in enumerate(scans.data[:, 0] if is_readable(scans.data) else ()):
        fan, rows = scans.alone.get_operator(sample).fan, scan.transpose(0, 1)
        _warn_of_missing_rays(fan, rows)
        if scans.centre_found:
            _warn_of_misfit(fan, rows, cone=True)
    return scans.projectors.map_groups(back_project, scans.data[:, 0]).reshape(shape)


def _warn_of_missing_rays(A: Radon, sinograms: Tensor) -> None:
    if missing := describe_missing_rays(A, sinograms):
        warnings.warn(f"{missing}; an iterative reconstruction does better", stacklevel=find_caller_level())


def _warn_of_misfit(A: Radon, sinograms: Tensor, cone: bool = False) -> bool:
    """Warn if (B, angles, detectors) sinograms are inconsistent with the projector's geometry; True if it warned."""
    if misfit := describe_misfit(A, sinograms, cone):
        warnings.warn(f"{misfit}; check the angles, their direction and the distances", stacklevel=find_caller_level())
    return bool(misfit)


def back_project(A: Radon | ConeBeam, data: Tensor) -> Tensor:
    """Filter and back-project (B, angles, …) line integrals to B slices or volumes on the projector's grid."""
    followed = is_transformed() or is_recorded(*list_tensors(A))
    A, use_kernel = A if followed else A._freeze(), is_eager_cpu(data) and not (followed or data.requires_grad)
    if isinstance(A, Radon):
        return _back_project_slices(A, data, use_kernel)
    volumes = [_back_project_cone(A, scan, use_kernel) for scan in data]
    return torch.stack(volumes) if len(volumes) > 1 else volumes[0][None]


def _back_project_slices(A: Radon, sinograms: Tensor, use_kernel: bool) -> Tensor:
    centre, filter_views = _make_ramp_filter(A, sinograms, A.size / math.sqrt(2))
    angles, curvature = A.angles, 1 / A._distance
    images = sinograms.new_empty((len(sinograms), A.size, A.size))
    for first in range(0, len(sinograms), SLICES):
        views = filter_views(sinograms[first : first + SLICES], slice(None))
        if use_kernel:
            from torchpdhg.kernels.cpu.rays import sum_views

            across = (torch.arange(A.size, dtype=views.dtype, device=views.device) - (A.size - 1) / 2) * A.pixel
            sums = sum_views(views, angles, across, (centre, 1 / A.pitch, curvature, NEAREST))
        else:
            geometry = centre, A.pixel / A.pitch, 0, A.pixel * curvature if curvature else 0, 0, 0
            sums = filtered_views.sum_views(views, angles, (A.size, A.size), geometry, NEAREST)
        images[first : first + SLICES] = sums
    return images


def _back_project_cone(A: ConeBeam, scan: Tensor, use_kernel: bool) -> Tensor:
    centre, filter_views = _make_ramp_filter(A.fan, scan, math.hypot(*A.shape[1:]) / 2)
    cosines = 1 / A._compute_slants(*A._locate_pixels()).to(scan.dtype)
    steps = A.pixel / A.fan.pitch, A.pixel / A.row_pitch, A.pixel / A.source_distance
    geometry = centre, *steps, A.centre_row, A.centre_slice
    count = max((GROUP_ENTRIES if is_on_host(scan) else DEVICE_GROUP_ENTRIES) // scan[0].numel(), LEAST_VIEWS)

    def filter_groups() -> Iterator[tuple[Tensor, Tensor]]:
        for first in range(0, len(scan), count):
            views = slice(first, first + count)
            rows = (undo_tilt(A, scan[views]) * cosines).transpose(0, 1)
            yield filter_views(rows, views).transpose(0, 1), A.angles[views]

    if use_kernel:
        from torchpdhg.kernels.cpu.cones import sum_cone_views

        return sum_cone_views(filter_groups(), scan, A.shape, geometry)
    parts = (filtered_views.sum_views(views[None], angles, A.shape, geometry)[0] for views, angles in filter_groups())
    return sum(parts, scan.new_zeros(()))


def _make_ramp_filter(A: Radon, like: Tensor, corner: float) -> tuple[Any, Callable[[Tensor, slice], Tensor]]:
    """Make the weighting and ramp filter of filtered back-projection, as a function of sinograms.

    It also returns the rotation axis's column in the filtered views, which are padded.

    A filtered view has tails beyond the detector, which pixels up to `corner` from the axis need.
    """
    distance, centre, radius, pitch = map(read_numbers, (A._distance, A.centre, corner * A.pixel, A.pitch))
    reach = radius / math.sqrt(max(1 - (radius / distance) ** 2, 0.1)) / pitch
    margin = math.ceil(max(reach - min(centre, A.detectors - 1 - centre), A.detectors / 4))
    index = torch.arange(-margin, A.detectors + margin, dtype=tree.widest(like), device=like.device)
    # An object that is cut off is continued and faded out, since a step would ring.
    beyond = (index.clamp(0, A.detectors - 1) - index).abs()
    weights = (_weigh_rays(A, index) * _fade(1 - 4 * beyond / A.detectors) / A.pitch).to(like.dtype)
    # The filter is sampled in space, which gets the mean right (Ramachandran and Lakshminarayanan 1971).
    length = find_fast_length(2 * len(index))
    lag = torch.fft.fftfreq(length, 1 / length, dtype=like.dtype, device=like.device).abs().round()
    response = fft.rfft(torch.where(lag == 0, 0.25, -(lag % 2) / (math.pi * lag.clamp_min(1)) ** 2)).real

    def filter_views(sinograms: Tensor, views: slice) -> Tensor:
        weighted = functional.pad(sinograms, [margin] * 2, "replicate") * weights[views]
        return fft.irfft(fft.rfft(weighted, length) * response, length)[..., : len(index)]

    return A.centre + margin, filter_views


def _fade(share: Tensor) -> Tensor:
    return torch.sin(math.pi / 2 * share.clamp(0, 1)) ** 2


def _weigh_rays(A: Radon, index: Tensor) -> Tensor:
    """Compute each ray's back-projection weight: angular step × fan-angle cosine × redundancy weight.

    The redundancy weights are those of Noo, Defrise, Clackdoyle and Kudo (2002).
    """
    arc, angles, centre = follow_arc(A.angles), tree.double(A.angles)[:, None], A.centre
    lean, is_full = ((index - centre) * A.pitch / A._distance).atan(), bool(arc.is_full)

    def fade_at_ends(angles: Tensor, index: Tensor) -> Tensor:
        seen = _fade(torch.minimum(index + 0.5, A.detectors - 0.5 - index) / (DETECTOR_FADE * A.detectors)) + 1e-6
        place = (angles - arc.start) % (2 * math.pi)
        return seen if is_full else seen * _fade(torch.minimum(place, arc.length - place) / ARC_FADE)

    own, opposite = fade_at_ends(angles, index), fade_at_ends(angles + math.pi - 2 * lean, 2 * centre - index)
    return arc.widths[:, None] * lean.cos() * tree.ratio(own, own + opposite, 1.0)
