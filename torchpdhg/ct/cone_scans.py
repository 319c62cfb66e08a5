"""Cone-beam projections as users pass them: checking them, and reading their axis and the object's extent."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.ct.axis import NEAR_VIEWS, build_projectors, find_each_centre, locate_centre
from torchpdhg.ct.sinograms import as_sinogram, build_radon, measure_arc, require_line_integrals
from torchpdhg.operators import ConeBeam
from torchpdhg.operators.block import PerSample, as_per_sample
from torchpdhg.operators.radon import as_angles

GEOMETRY = (
    *("detector_shape", "source_distance", "detector_distance", "pixel", "detector_pixel"),
    *("centre", "centre_row", "centre_slice", "tilt"),
)
# So many rows stand for a scan.
SAMPLED_ROWS = 12
# The rows within this angle of the source's plane count as a fan. They may not be this much fainter than the others.
FLAT, FAINT = math.radians(1), 0.2
# The side of a default volume is at most this multiple of the source's distance, which keeps its corners inside.
WIDEST = 1.35


def as_projections(value: Any, counts: bool = False) -> Tensor:
    data = as_sinogram(value, "projections")
    if data.ndim < 3:
        raise ValueError(f"projections has shape {tuple(data.shape)}; pass (…, angles, rows, columns)")
    if not counts:
        require_line_integrals(data[..., :: math.ceil(data.shape[-2] / SAMPLED_ROWS), :].transpose(-3, -2))
    return data


def centre_cone_projectors(
    scans: Tensor, angles: Any, shape: Sequence[int] | None, geometry: dict[str, Any]
) -> PerSample:
    """The `ConeBeam` that each of (B, …, angles, rows, columns) scans gets alone, with any missing centre found."""
    if geometry.get("centre") is not None:
        return as_per_sample(cone_projector(scans, angles, shape, geometry), len(scans))
    probe = _build_probe(scans, angles, geometry)
    centres = find_each_centre(scans.detach().flatten(0, -4), lambda scan: located_cone_centre(probe, scan))
    return build_projectors(centres, lambda centre: cone_projector(scans, angles, shape, geometry | {"centre": centre}))


def widen_alike(projectors: PerSample) -> PerSample:
    """Give all the widest volume, since the default one grows as the axis nears an edge of the detector."""
    shape = max([A.shape for A in projectors.operators])
    return projectors.convert(lambda A: A._replace(shape=shape, fan=A.fan._resize(max(shape[1:]))))


def _build_probe(data: Tensor, angles: Any, geometry: dict[str, Any]) -> ConeBeam:
    """The checked beam and detector, round a volume that has no extent."""
    angles, (views, *detector) = as_angles(angles), data.shape[-3:]
    if len(angles) != views:
        hint = "; pass projections.transpose(-3, -2)" if len(angles) == detector[0] else ""
        raise ValueError(
            f"angles has {len(angles)} entries, but the projections of shape {tuple(data.shape)} have {views} views on "
            f"their third axis from the end{hint}"
        )
    if tuple(geometry.get("detector_shape") or detector) != tuple(detector):
        raise ValueError(f"detector_shape is {geometry['detector_shape']}, but each view is {tuple(detector)}")
    if missing := [name for name in ("source_distance", "detector_distance") if geometry.get(name) is None]:
        raise ValueError(f"a cone beam needs {'= and '.join(missing)}=, measured from the axis in the unit of pixel")
    angles = angles.to(tree.widest(data)).to(data.device)
    stated = {name: value for name, value in geometry.items() if value is not None}
    return ConeBeam(angles, (1, 1, 1), **{**stated, "detector_shape": detector, "pixel": 1e-30})


def cone_projector(data: Tensor, angles: Any, shape: Sequence[int] | None, geometry: dict[str, Any]) -> ConeBeam:
    """For line integrals of this shape, with the centre in `geometry`. No shape takes what the detector sees."""
    probe = _build_probe(data, angles, geometry)
    angles, detector = probe.angles, probe.detector_shape
    geometry = {name: value for name, value in geometry.items() if value is not None} | {"detector_shape": detector}
    if shape is not None:
        return ConeBeam(angles, shape, **geometry)
    own = fan_geometry(probe) | {"centre": probe.centre, "pixel": geometry.get("pixel") or probe.fan.pitch}
    pixel = own["pixel"]
    side = build_radon(data[..., 0, :], angles, None, own | {"source_distance": None, **_at_axis(probe)}).size
    if side * pixel / 2 >= probe.source_distance:
        raise ValueError(
            f"source_distance is {probe.source_distance:g}, but the detector sees {side * pixel / 2:.3g} to each side "
            "of the axis, so the source would be inside the object; give the distances and detector_pixel= in one unit"
        )
    side = max(min(side, math.floor(WIDEST * probe.source_distance / pixel) - 2), 1)
    slices = max(round(detector[0] * probe.row_pitch / pixel), 1)
    level = (slices - 1) / 2 + (probe.centre_row - (detector[0] - 1) / 2) * probe.row_pitch / pixel
    return ConeBeam(angles, (slices, side, side), **{"centre_slice": level, **geometry, "pixel": pixel})


def _at_axis(A: ConeBeam) -> dict[str, float]:
    return {"detector_pixel": A.fan.pitch, "detector_distance": 0.0}


def fan_geometry(A: ConeBeam) -> dict[str, Any]:
    return {name: getattr(A.fan, name) for name in ("detector_pixel", "source_distance", "detector_distance")}


def upright(A: ConeBeam, views: Tensor) -> Tensor:
    """(views, rows, columns), as the detector would see them without its tilt."""
    if not any(A.tilt):
        return views
    places = zip(
        A._locate_pixels(A._compute_homography().inverse()), (A.centre_row, A.centre), A.detector_shape, strict=True
    )
    grid = torch.stack([(2 * (place + middle) + 1) / length - 1 for place, middle, length in places][::-1], -1)
    grid = grid.detach().to(views.dtype)[None]
    return functional.grid_sample(views[None], grid, padding_mode="border", align_corners=False)[0]


def fans_of(A: ConeBeam, scan: Tensor) -> list[Tensor]:
    """Sinograms that show the axis: that of the source's plane, unless it is faint; and the mean of all rows."""
    views = upright(A, scan)
    reach = max(FLAT * A.source_distance / A.row_pitch, 0.5)
    plane = views[:, max(math.ceil(A.centre_row - reach), 0) : max(math.floor(A.centre_row + reach) + 1, 0)].mean(1)
    whole = views.mean(1)
    return [plane, whole] if plane.mean(0).std() >= FAINT * whole.mean(0).std() else [whole]


def located_cone_centre(A: ConeBeam, scan: Tensor) -> float | None:
    """Over a whole turn, any row is as symmetric round the axis as that of a fan is."""
    # Few views are judged by their moments, which need all the photons; many by their opposites, which need a plane.
    fans = fans_of(A, scan)[:: 1 if measure_arc(A.angles).widths.max() < NEAR_VIEWS else -1]
    found = (locate_centre(sinogram, A.angles, fan_geometry(A)) for sinogram in fans)
    return next((centre for centre in found if centre is not None), None)


def typical_rows(data: Tensor) -> Tensor:
    """For (B, 1, angles, rows, columns), the (B, `SAMPLED_ROWS`) rows that divide each scan's energy evenly."""
    energy = tree.double(torch.linalg.vector_norm(data.detach(), dim=(1, 2, 4))).square().cumsum(1)
    shares = (torch.arange(SAMPLED_ROWS, device=data.device) + 0.5) / SAMPLED_ROWS
    return (energy[:, None] < (energy[:, -1:] * shares)[..., None]).sum(2)


def sinograms_at(data: Tensor, rows: Tensor) -> Tensor:
    """(B·rows, 1, angles, columns)."""
    return data[:, 0].transpose(1, 2)[torch.arange(len(data), device=data.device)[:, None], rows].flatten(0, 1)[:, None]
