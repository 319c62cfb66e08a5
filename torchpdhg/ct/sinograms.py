"""Validating sinograms, building their projectors, and measuring their noise, truncation and angular range."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core import tree
from torchpdhg.core.checks import as_tensor, require_broadcast, require_finite, require_nonnegative, widen
from torchpdhg.core.devices import is_readable
from torchpdhg.estimation.noise import estimate_row_noise
from torchpdhg.operators import Radon
from torchpdhg.operators.radon import as_angles, read_numbers

# The keywords of `Radon` that describe the beam, whatever the slice and the axis.
BEAM = ("detector_pixel", "source_distance", "detector_distance")
# The side of a pixel that stands for the axis alone, where only the rays matter.
POINT = 1e-30
# Line integrals beyond this leave no photons, so they are not in natural units.
OPAQUE = 25.0
# The edges of a sinogram show air if they are below this share of its typical value.
AIR = 0.05
# A gap between angles that is this many times the next largest is outside the scan.
MISSING = 2.5
# Noise is also read between views this many radians apart, in so many columns together, up to a limit.
CLOSE_VIEWS, BINNED, MOST_HIDDEN = 0.04, 2, 10.0


class Arc(NamedTuple):
    """The angular range of a CT scan, as a start and a length in radians, with each view's angular step."""

    start: Any
    length: Any
    widths: Tensor

    @property
    def is_full(self) -> bool:
        return self.length > 2 * math.pi - 1e-6


def measure_arc(angles: Tensor) -> Arc:
    """Measure the angular range that a scan covers, and each view's angular step.

    A gap much wider than all others lies outside the range.
    """
    start, length, widths = follow_arc(angles.detach())
    return Arc(float(start), float(length), widths)


def follow_arc(angles: Tensor) -> Arc:
    """Measure the angular range as `measure_arc` does, but as tensors that have gradients in the angles."""
    turned, order = (tree.double(angles) % (2 * math.pi)).sort()
    gaps = turned.diff(append=turned[:1] + 2 * math.pi)
    widest, others = int(gaps.argmax()), gaps.sort().values[:-1]
    if len(others) and gaps[widest] > MISSING * others[-1]:
        gaps[widest] = others.sum() / (others > 1e-6).sum().clamp_min(1)
    widths = torch.empty_like(gaps).index_copy(0, order, (gaps + gaps.roll(1)) / 2)
    return Arc(turned[(widest + 1) % len(gaps)] - gaps[widest] / 2, gaps.sum(), widths)


def as_sinogram(value: Any, name: str = "sinogram") -> Tensor:
    """Check (…, angles, detectors) data, and give them as a float tensor. Integers keep their values."""
    data = as_tensor(value, name)
    if data.ndim < 2 or data.numel() == 0 or data.is_complex():
        raise ValueError(f"{name} is {data.dtype} of shape {tuple(data.shape)}; pass real (…, angles, detectors)")
    data = widen(data) if data.is_floating_point() else data.float()
    if is_readable(data) and data.isposinf().any():
        raise ValueError(
            f"{name} holds infinite values, as the logarithm of zero counts does; pass the counts themselves to "
            "reconstruct_ct, with flat="
        )
    require_finite(data, name)
    return data


def build_radon(
    sinogram: Tensor, angles: Any, size: int | None, /, detectors: Any = None, pixel: Any = None, **geometry: Any
) -> Radon:
    """Build the `Radon` projector for `sinogram`, onto a slice `size` pixels wide, by default the field of view."""
    angles, (views, columns) = as_angles(angles), sinogram.shape[-2:]
    if len(angles) != views:
        hint = "; it looks transposed, so pass sinogram.mT" if len(angles) == columns else ""
        raise ValueError(
            f"angles has {len(angles)} entries, but the sinogram of shape {tuple(sinogram.shape)} has {views} views "
            f"on its axis before last{hint}"
        )
    if detectors not in (None, columns):
        raise ValueError(f"detectors is {detectors}, but the sinogram has {columns} on its last axis")
    angles = angles.to(tree.widest(sinogram)).to(sinogram.device)
    if size is None:
        probe = Radon(angles, 1, detectors=columns, pixel=POINT, **geometry)
        pixel, probe = pixel or probe.pitch, probe._freeze()
        reach = float(probe.offsets().abs().max()) + probe.pitch / 2
        # A detector that is set well to one side sees its other half in the second half of a turn.
        wide = reach > 0.6 * columns * probe.pitch and is_readable(angles) and measure_arc(angles).is_full
        size = max(round((2 * reach if wide else columns * probe.pitch) / read_numbers(pixel)), 1)
    return Radon(angles, size, detectors=columns, pixel=1.0 if pixel is None else pixel, **geometry)


def build_probe(sinogram: Tensor, angles: Any, geometry: dict[str, Any]) -> Radon:
    """Build a `Radon` projector with a single tiny pixel, which serves only to describe a sinogram's ray geometry.

    The pixel is too small to contain any source. The geometry takes no gradient.
    """
    return build_radon(sinogram, angles, 1, **geometry | {"pixel": POINT})._freeze()


def get_beam(A: Radon) -> dict[str, Any]:
    """Get a projector's detector pixel size and source and detector distances, as keyword arguments for another."""
    return {name: getattr(A, name) for name in BEAM} | {"detector_pixel": A._width}


def measure_radii(A: Radon, sides: Sequence[int]) -> Tensor:
    """Measure each pixel's distance from the rotation axis, in a slice with these sides."""
    down, across = ((torch.arange(n, device=A.angles.device) - (n - 1) / 2) * A.pixel for n in sides)
    return torch.hypot(down[:, None], across)


def convert_counts(counts: Tensor, flat: Any, layout: Sequence[int]) -> tuple[Tensor, Tensor]:
    """Convert counts to (line integrals, transmission) with the flat field `flat`, and reshape both to `layout`."""
    beam = as_tensor(flat, "flat").to(counts)
    require_broadcast(beam, "flat", counts.shape, "the counts")
    require_nonnegative(counts, "with flat=, the sinogram holds counts, and so")
    if is_readable(beam) and not ((beam > 0) & beam.isfinite()).all():
        raise ValueError("flat must be positive and finite; fill in dead detectors from their neighbours")
    shares = (counts / beam).reshape(layout)
    # A ray with no counts is taken to have had half of the fewest that any has.
    least = -tree.largest(-torch.where(shares > 0, shares, 1.0))
    return -torch.maximum(shares, tree.spread(least / 2, shares)).log(), shares


def compute_transmission(data: Tensor, fidelity: str) -> Tensor:
    """Compute exp(−data) for a batch of line integrals, and refuse any that are too large to come from counts."""
    if is_readable(data) and (measure_typical_ray(data) > OPAQUE).any():
        raise ValueError(
            f"fidelity={fidelity!r} needs line integrals that are -log(counts / flat), but these reach "
            f"{data.max():.3g}; scale them, or pass counts with flat="
        )
    return torch.exp(-data)


def require_line_integrals(sinogram: Tensor) -> None:
    """Raise a ValueError if sinograms look like raw detector counts and not line integrals."""
    if not is_readable(sinogram) or not is_raw_counts(sinogram):
        return
    if any(map(is_raw_counts, sinogram.reshape(-1, *sinogram.shape[-2:]))):
        raise ValueError(
            "the sinogram is brightest at its edges, so it looks like raw counts or transmission, not line integrals; "
            "pass -log(counts / flat), or give reconstruct_ct the open beam as flat="
        )


def get_edges(sinogram: Tensor) -> Tensor:
    """Get the values of a sinogram's outermost detectors on each side, as (2, entries)."""
    count = max(sinogram.shape[-1] // 100, 1)
    return torch.stack([sinogram.detach()[..., :count].flatten(), sinogram.detach()[..., -count:].flatten()])


def is_raw_counts(sinogram: Tensor) -> bool:
    """Tell whether a sinogram looks like raw counts, with the air at its edges brightest and not near zero."""
    values = sinogram.detach().flatten()[:: sinogram.numel() // 10**6 | 1]
    low, high = (float(values.kthvalue(max(round(share * len(values)), 1)).values) for share in (0.02, 0.98))
    rim = float(get_edges(sinogram).median(1).values.min())
    noise = float(estimate_row_noise(sinogram.detach().flatten(0, -2)[None]))
    return (
        sinogram.shape[-1] >= 8
        and high - low > 8 * noise
        and rim > max(low + 0.7 * (high - low), high / 2) > 0
        and low >= -3 * noise
    )


def measure_typical_ray(sinograms: Tensor) -> Tensor:
    """Measure each sinogram's typical line integral through the object, as Σv² / Σ|v|, which ignores the air."""
    return tree.ratio(tree.dot(sinograms, sinograms), tree.total(sinograms.abs()))


def _average_edges(sinograms: Tensor) -> Tensor:
    """Average the outermost detectors on each side of each sinogram, as (B, 2)."""
    return get_edges(sinograms).reshape(2, len(sinograms), -1).mean(2).T


def is_cut_off(sinograms: Tensor, level: Tensor | None = None) -> Tensor:
    """Whether each sinogram's object extends past either edge of the detector.

    The edge values are compared with `level`, by default the typical line integral.
    """
    return _average_edges(sinograms).amax(1) > AIR * (measure_typical_ray(sinograms) if level is None else level)


def is_truncated(sinograms: Tensor, angles: Tensor, share: float = AIR) -> Tensor:
    """Whether each sinogram is truncated, with edge values above the fraction `share` of a typical line integral.

    A whole turn makes up for one edge.
    """
    rims = _average_edges(sinograms)
    return (rims.amin(1) if measure_arc(angles).is_full else rims.amax(1)) > share * measure_typical_ray(sinograms)


def estimate_ray_noise(data: Tensor, shares: Tensor | None, angles: Tensor) -> Tensor:
    """Estimate the (B,) noise level of sinograms, each ray weighted by the square root of its transmission `shares`.

    A scintillator blurs the noise along the detector, which hides it there. Between close views it is still white.
    """
    along = estimate_row_noise(data, shares)
    if not is_readable(data) or min(data.shape[-2:]) < 8 * BINNED or not angles.diff().abs().median() < CLOSE_VIEWS:
        return along
    binned = functional.avg_pool2d(data, (1, BINNED)).mT
    weights = None if shares is None else functional.avg_pool2d(shares, (1, BINNED)).mT
    near, far = (
        BINNED**0.5 * estimate_row_noise(binned[..., ::step], None if weights is None else weights[..., ::step])
        for step in (1, 2)
    )
    # The object's own share grows with the step.
    blurred = (far < 1.2 * near) & (near > 1.2 * along)
    return torch.where(blurred, torch.minimum(near, MOST_HIDDEN * along), along)
