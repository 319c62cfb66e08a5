"""Finding the rotation axis from the data."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import by_way_of_float64
from torchpdhg.ct.sinograms import AIR, arc_of, as_sinogram, is_cut_off, projector, require_line_integrals, typical
from torchpdhg.operators import Radon

# A fan adds harmonics to a view's first moment, which fall as powers of the object's radius over the source's distance.
FAN_HARMONICS = 3
# Views this many radians apart are near enough to interpolate between; so many of them are compared with their mirrors.
NEAR_VIEWS, COMPARED = 0.06, 24
# Where the moments fail, those of a fan may be this far apart.
COARSE_VIEWS = 0.15
# Opposite views must share this much of the detector, and differ by less than this share of their variance.
LEAST_OVERLAP, LIKENESS = 0.06, 0.3
# The two ways agree within this many detectors.
AGREEMENT = 0.15


@by_way_of_float64
def find_centre(sinogram: Any, *, angles: Any, **geometry: Any) -> float:
    """The detector index on which the rotation axis falls, for all the slices of (…, angles, detectors) together.

    Each ray is compared with its opposite, which needs closely spaced views over at least half a turn. From fewer
    views, the axis is what the centre of mass circles, if the object is within the detector. Where neither tells, the
    result is the detector's middle, with a warning. `geometry` is as in `Radon`.
    """
    data = as_sinogram(sinogram).detach()
    require_line_integrals(data)
    return centre_or_middle(
        located_centre(data.reshape(-1, *data.shape[-2:]).mean(0), angles, geometry), data.shape[-1]
    )


def centre_or_middle(found: float | None, detectors: int) -> float:
    if found is None:
        warnings.warn(
            "the rotation axis cannot be found from these views, so the detector's middle is taken; give the centre",
            stacklevel=3,
        )
    return (detectors - 1) / 2 if found is None else found


def located_centre(sinogram: Tensor, angles: Any, geometry: dict[str, Any]) -> float | None:
    data = sinogram.cpu().double()
    with torch.device("cpu"):
        A = projector(data, torch.as_tensor(angles).detach(), 1, {**geometry, "pixel": 1e-30, "centre": None})
        if not data.any():
            return A.centre
        rough = None if is_cut_off(data[None]) else _by_moments(data, A)
        found = _by_opposites(data, A, rough)
    # Moments are exact on clean data, but beam hardening and drift bias them.
    return rough if found is None or (rough is not None and abs(found - rough) < AGREEMENT) else found


def _by_moments(data: Tensor, A: Radon) -> float | None:
    """Round the true axis, a view's first moment is a sum of harmonics of its angle, with no constant."""
    data, index = _without_air(data), torch.arange(A.detectors, dtype=torch.float64)
    harmonics = 1 if A.source_distance is None else max(min(FAN_HARMONICS, (len(data) - 2) // 4), 1)
    phases = A.angles[:, None] * torch.arange(1, harmonics + 1)
    design = torch.cat([torch.ones_like(phases[:, :1]), phases.cos(), phases.sin()], 1)
    spare, mass, centre = len(data) - design.shape[1], float(data.sum(1).mean()), A.centre
    if spare < 0 or not mass > 0 or torch.linalg.matrix_rank(design) < design.shape[1]:
        return None
    constant = torch.linalg.pinv(design)
    for _ in range(8):
        lean = (index - centre) * A.pitch / (A.source_distance or math.inf)
        moments = data @ ((index - centre) / (1 + lean**2) ** 1.5) / mass
        centre += float(constant[0] @ moments)
    error = float((moments - design @ (constant @ moments)).norm() * constant[0].norm()) / max(spare, 1) ** 0.5
    if abs(centre - A.centre) <= min(max(2 * error, 0.03), 0.25):
        return A.centre
    if error < 0.3 and 0 < centre < A.detectors - 1:
        return centre
    return A.centre if abs(centre - A.centre) < min(2 * error, 1) else None


def _without_air(data: Tensor) -> Tensor:
    """A beam that drifts leaves a level in the air, which has a long lever. Each view's is taken off, as a line."""
    index, level = torch.arange(data.shape[1], dtype=data.dtype), AIR * typical(data[None])[0]
    seen = (_smoothed(data) > level).any(0).nonzero()[:, 0]
    margin = 3 + data.shape[1] // 50
    air = (index < seen.min() - margin) | (index > seen.max() + margin) if len(seen) else index < 0
    if not (air[0] and air[-1]):
        return data
    line = torch.stack([torch.ones_like(index), index], 1)
    return (data - (line @ torch.linalg.pinv(line[air]) @ data[:, air].T).T) * ~air


def _smoothed(data: Tensor) -> Tensor:
    taps = data.new_tensor([1, 6, 15, 20, 15, 6, 1]) / 64
    return functional.conv1d(functional.pad(data[:, None], [3, 3], "replicate"), taps[None, None])[:, 0]


def pair_opposites(
    data: Tensor, A: Radon, close: bool, most: int
) -> Callable[[float, int], tuple[Tensor, Tensor, Tensor]] | None:
    """A function of the centre and the angles' sign, which gives some smoothed views, their opposite rays, and a mask.

    The mask marks the rays whose opposite was measured. With `close`, opposites are interpolated between views. At
    most `most` views are taken, in the order of their angles. The result is None if there is nothing to compare.
    """
    arc = arc_of(A.angles)
    if arc.is_full:
        # Rounding would choose where an even turn starts, and with that the views that are compared.
        first = ((A.angles + 1e-6) % (2 * math.pi)).argmin()
        arc = arc._replace(start=float(A.angles[first] - arc.widths[first] / 2))
    places, order = ((A.angles - arc.start) % (2 * math.pi)).sort()
    distinct = places.diff(prepend=places[:1] - 1) > 1e-6
    places, data, index = places[distinct], _smoothed(data[order][distinct]), torch.arange(A.detectors).double()
    step = float(arc.widths.max())
    # In a parallel beam a view may have its exact opposite, however few there are. In a fan only a stray ray has.
    if len(places) < 2 or A.detectors < 2 or not (close or A.source_distance is None):
        return None
    reach = 0.51 * step if close else 1e-4

    def turned(angles: Tensor) -> Tensor:
        """As a place on the arc, or beyond whichever of its ends is the nearer."""
        spare = math.pi - arc.length / 2
        return (angles + spare) % (2 * math.pi) - spare

    def covered(angles: Tensor) -> Tensor:
        if close:
            return (angles > -1.1 * reach) & (angles < arc.length + 1.1 * reach)
        return (angles[..., None] - places).abs().amin(-1) < reach

    views = covered(turned(places + math.pi)).nonzero()[:, 0]
    views = views[:: len(views) // most + 1]

    def pair(centre: float, sign: int) -> tuple[Tensor, Tensor, Tensor]:
        lean = sign * (index - centre) * A.pitch / (A.source_distance or math.inf)
        angles, mirrored = turned(places[views, None] + math.pi - 2 * lean.atan()), 2 * centre - index
        usable = covered(angles) & (mirrored >= 0) & (mirrored <= A.detectors - 1)
        view = (torch.searchsorted(places, angles) - 1).clamp(0, len(places) - 2)
        left = mirrored.floor().clamp(0, A.detectors - 2).long()
        before, after = (data[v, left].lerp(data[v, left + 1], mirrored - left) for v in (view, view + 1))
        return data[views], before.lerp(after, (angles - places[view]) / places.diff()[view]), usable

    return pair


def _by_opposites(data: Tensor, A: Radon, rough: float | None) -> float | None:
    close = arc_of(A.angles).widths.max() < (
        NEAR_VIEWS if A.source_distance is None or rough is not None else COARSE_VIEWS
    )
    if (pair := pair_opposites(data, A, bool(close), COMPARED)) is None:
        return None
    # Air that holds no noise matches air exactly, which must not count.
    blank = 1e-6 * float(data.var()) + 1e-300

    def mismatch(centre: float) -> float:
        own, other, usable = pair(centre, 1)
        if usable.sum() < LEAST_OVERLAP * usable.numel() or not usable.any():
            return math.inf
        own, other = own[usable], other[usable]
        return float(((own - other).square().mean() + blank) / (own.var() + other.var() + blank))

    spacing = max(A.detectors / 400, 0.5)
    near = [0, A.detectors - 1] if rough is None else [rough - 12 * spacing, rough + 12 * spacing]
    centre = min(torch.arange(near[0], near[1] + spacing, spacing).tolist(), key=mismatch)
    while spacing > 0.01:
        spacing /= 2
        centre = min((centre, centre - spacing, centre + spacing), key=mismatch)
    return centre if mismatch(centre) < LIKENESS else None


def centred_projector(sinogram: Tensor, angles: Any, size: int | None, geometry: dict[str, Any]) -> Radon:
    """For line integrals, with the centre found if it is not given."""
    if geometry.get("centre") is None:
        geometry = {**geometry, "centre": find_centre(sinogram, angles=angles, **geometry)}
    return projector(sinogram, angles, size, geometry)
