"""Finding a CT scan's rotation axis from the data: its detector column, its tilt, and whether it is horizontal."""

import math
import statistics
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import fall_back_to_cpu
from torchpdhg.ct.sinograms import (
    AIR,
    as_sinogram,
    build_probe,
    is_cut_off,
    measure_arc,
    measure_typical_ray,
    require_line_integrals,
)
from torchpdhg.estimation.noise import estimate_row_noise
from torchpdhg.operators import Radon
from torchpdhg.solvers.reports import find_caller_level

# A fan adds harmonics to a view's first moment, which fall as powers of the object's radius over the source's distance.
FAN_HARMONICS = 3
# Views this many radians apart are near enough to interpolate between; so many of them are compared with their mirrors.
NEAR_VIEWS, COMPARED = 0.06, 24
# Where the moments fail, those of a fan may be this far apart.
COARSE_VIEWS = 0.15
# Opposite views must share this much of the detector, and differ by less than this share of their variance.
LEAST_OVERLAP, LIKENESS = 0.06, 0.3
# The centres from moments and from opposites agree within this many detectors.
AGREEMENT = 0.15
# Trial centres are compared together up to so many rays, which stay in a processor's cache.
TRIED_RAYS = 2**16
# Data hold an object if neighbouring detectors agree by so many standard errors, which noise does once in 30,000; or if
# they vary this many times more than their noise.
CORRELATED, ABOVE_NOISE = 4.0, 2.0
# Rows with less than this share of the strongest one's contrast are air.
FAINT = 0.1
# The axis leans if it moves by this many columns over the rows, and by so many times the scatter of their centres.
LEAST_LEAN, CLEAR = 0.4, 4.0
# A mirror line is sought on so many pixels along a side, in at most so many moves of each size. It must leave less than
# this share of the mismatch, and of the image's energy.
MIRRORED_SIDE, MOST_MOVES, SYMMETRIC, MOST_ASYMMETRY = 256, 20, 0.7, 0.05
# A line that nothing else confirms must leave less than this share of the mismatch of lines so many pixels beside it.
SHARP, BESIDE = 0.5, 2
# Fewer views than this tell nothing, and nor do fewer pixels across the axis.
FEWEST = 12
# Evidence counts if it is so many standard errors. Chance gives that once in 1,000.
SIGNIFICANT = 3.5
# The axis lies along the rows if their sums vary this many times more than the columns' do. In simulated scans of eight
# kinds of object, with cones of up to 50°, the sums across the axis varied less, and for a thin helix about as much.
MORE_MOTION = 1.5
# Motion below this share of the data's spread may be the beam's. Edges below this share of the mean ray are air.
LEAST_MOTION, AIRY_EDGES = 0.005, 0.25
NO_AXIS = "the rotation axis cannot be found from these views, so the detector's middle is taken"


class Axis(NamedTuple):
    """The rotation axis as the detector sees it: in row r it falls on the column `centre + lean·r`."""

    centre: float
    lean: float = 0.0

    def at(self, row: float) -> float:
        """Compute the column on which the axis falls in a detector row."""
        return self.centre + self.lean * row


@fall_back_to_cpu
def find_centre(sinogram: Any, *, angles: Any, **geometry: Any) -> float:
    """Find the detector index on which the rotation axis falls, for all (…, angles, detectors) sinograms together.

    Each ray is compared with its opposite, which needs closely spaced views over at least half a turn. From fewer
    views, the axis is what the centre of mass circles, if the object is within the detector. Where neither tells, the
    result is the detector's middle, with a warning. `geometry` is as in `Radon`.

    Pass it as `centre=` to give the slices of one scan a common axis. Otherwise each gets what this finds for it alone.
    """
    data = as_sinogram(sinogram).detach()
    require_line_integrals(data)
    return choose_centre(locate_centre(data.reshape(-1, *data.shape[-2:]).mean(0), angles, geometry), data.shape[-1])


def choose_centre(found: float | None, detectors: int) -> float:
    """Return the centre of rotation `found`, or if that is None, warn and return the detector's middle."""
    if found is None:
        warnings.warn(f"{NO_AXIS}; give the centre", stacklevel=find_caller_level())
    return (detectors - 1) / 2 if found is None else found


def locate_centre(sinogram: Tensor, angles: Any, geometry: dict[str, Any]) -> float | None:
    """Estimate the centre of rotation from one (angles, detectors) sinogram, or return None if that fails."""
    if torch.compiler.is_dynamo_compiling():
        # The search branches on values at every step, so a compiler has nothing to gain.
        return torch.compiler.disable(locate_centre)(sinogram, angles, geometry)
    data, angles = sinogram.cpu().double(), torch.as_tensor(angles, device="cpu").detach()
    with torch.device("cpu"):
        A = build_probe(data, angles, geometry | {"centre": None})
        if not data.any():
            return A.centre
        rough = None if is_cut_off(data[None]) else _locate_by_moments(data, A)
        found = _locate_by_opposites(data, A, rough)
    # Moments are exact on clean data, but beam hardening and drift bias them.
    found = rough if found is None or (rough is not None and abs(found - rough) < AGREEMENT) else found
    # Rounded, it is constant under small changes of the scan, so that gradients which hold it fixed are exact.
    return None if found is None else round(found * 256) / 256


def _locate_by_moments(data: Tensor, A: Radon) -> float | None:
    """Estimate the centre of rotation by fitting a sinusoid to the views' centres of mass; None if the fit is poor.

    Round the true axis, a view's first moment is a sum of harmonics of its angle, with no constant.
    """
    data, index = _subtract_air(data), torch.arange(A.detectors, dtype=torch.float64)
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


def _subtract_air(data: Tensor) -> Tensor:
    """Subtract from each view a linear background fitted to the air beside the object.

    That background would bias the view's centre of mass.
    """
    index, level = torch.arange(data.shape[1], dtype=data.dtype), AIR * measure_typical_ray(data[None])[0]
    seen = (_smooth(data) > level).any(0).nonzero()[:, 0]
    margin = 3 + data.shape[1] // 50
    air = (index < seen.min() - margin) | (index > seen.max() + margin) if len(seen) else index < 0
    if not (air[0] and air[-1]):
        return data
    line = torch.stack([torch.ones_like(index), index], 1)
    return (data - (line @ torch.linalg.pinv(line[air]) @ data[:, air].T).T) * ~air


def _smooth(data: Tensor) -> Tensor:
    padded, total = functional.pad(data[:, None], [3, 3], "replicate")[:, 0], torch.zeros_like(data)
    for first, tap in enumerate([1, 6, 15, 20, 15, 6, 1]):
        total.add_(padded[:, first : first + data.shape[1]], alpha=tap / 64)
    return total


def pair_opposites(
    data: Tensor, A: Radon, close: bool, most: int
) -> Callable[[Any, int], tuple[Tensor, Tensor, Tensor]] | None:
    """Make a function that pairs each ray of a sinogram with its conjugate ray, measured from the opposite side.

    The function takes a centre of rotation and the sign of the angles.
    It gives up to `most` smoothed views in the order of their angles, their opposite rays, and a mask of those that
    were measured. Centres of shape (K, 1, 1) give the last two a first axis. With `close`, opposites are interpolated
    between views. If there is nothing to compare, there is no function.
    """
    arc = measure_arc(A.angles)
    if arc.is_full:
        # Rounding would choose where an even turn starts, and with that the views that are compared.
        first = ((A.angles + 1e-6) % (2 * math.pi)).argmin()
        arc = arc._replace(start=float(A.angles[first] - arc.widths[first] / 2))
    places, order = ((A.angles - arc.start) % (2 * math.pi)).sort()
    distinct = places.diff(prepend=places[:1] - 1) > 1e-6
    places, data, index = places[distinct], _smooth(data[order][distinct]), torch.arange(A.detectors).double()
    step = float(arc.widths.max())
    # In a parallel beam a view may have its exact opposite, however few there are. In a fan only a stray ray has.
    if len(places) < 2 or A.detectors < 2 or not (close or A.source_distance is None):
        return None
    reach = 0.51 * step if close else 1e-4

    def wrap(angles: Tensor) -> Tensor:
        """Wrap angles modulo 2π into the full turn that is centred on the middle of the scan's angular range."""
        spare = math.pi - arc.length / 2
        return (angles + spare) % (2 * math.pi) - spare

    def is_covered(angles: Tensor) -> Tensor:
        if close:
            return (angles > -1.1 * reach) & (angles < arc.length + 1.1 * reach)
        return (angles[..., None] - places).abs().amin(-1) < reach

    views = is_covered(wrap(places + math.pi)).nonzero()[:, 0]
    views = views[:: len(views) // most + 1]

    def pair(centre: Any, sign: int) -> tuple[Tensor, Tensor, Tensor]:
        lean = sign * (index - centre) * A.pitch / A.source_distance if A.source_distance else index[:1]
        angles, mirrored = wrap(places[views, None] + math.pi - 2 * lean.atan()), 2 * centre - index
        usable = is_covered(angles) & (mirrored >= 0) & (mirrored <= A.detectors - 1)
        view = (torch.searchsorted(places, angles) - 1).clamp(0, len(places) - 2)
        left = mirrored.floor().clamp(0, A.detectors - 2).long()
        corner = view * A.detectors + left
        before, after = (
            rays.take(corner).lerp(rays[1:].take(corner), mirrored - left)
            for rays in (data.flatten(), data[1:].flatten())
        )
        return data[views], before.lerp(after, (angles - places[view]) / places.diff()[view]), usable

    return pair


def _locate_by_opposites(data: Tensor, A: Radon, rough: float | None) -> float | None:
    """Locate the centre of rotation at which a sinogram's rays best match their opposites, near any `rough` guess."""
    widest = NEAR_VIEWS if A.source_distance is None or rough is not None else COARSE_VIEWS
    if (pair := pair_opposites(data, A, bool(measure_arc(A.angles).widths.max() < widest), COMPARED)) is None:
        return None
    # Air that holds no noise matches air exactly, which must not count.
    blank = 1e-6 * float(data.var()) + 1e-300

    def measure_mismatch(centres: Tensor) -> Tensor:
        own, other, usable = pair(centres[:, None, None], 1)
        count, own, other = usable.sum((1, 2)), (own * usable).flatten(1), (other * usable).flatten(1)
        spread = sum(rays.square().sum(1) - rays.sum(1) ** 2 / count for rays in (own, other)) / (count - 1)
        ratios = ((own - other).square().sum(1) / count + blank) / (spread + blank)
        return ratios.where(count >= max(LEAST_OVERLAP * own.shape[1], 2), math.inf)

    def choose(centres: Tensor) -> tuple[float, float]:
        parts = centres.double().split(max(TRIED_RAYS // (COMPARED * A.detectors), 1))
        least, place = torch.cat([measure_mismatch(part) for part in parts]).min(0)
        return float(centres[place]), float(least)

    spacing = max(A.detectors / 400, 0.5)
    near = [0, A.detectors - 1] if rough is None else [rough - 12 * spacing, rough + 12 * spacing]
    centre, least = choose(torch.arange(near[0], near[1] + spacing, spacing))
    while spacing > 0.01:
        spacing /= 2
        centre, least = choose(data.new_tensor([centre, centre - spacing, centre + spacing]))
    return centre if least < LIKENESS else None


def find_each_centre(samples: Tensor, locate: Callable[[Tensor], float | None]) -> list[float]:
    """Find the centre of rotation of each scan in a batch, by calling `locate` on each scan separately.

    Where that fails, a scan takes the median of the others' centres, or failing that the centre of the mean scan.
    """
    if len(samples) == 1:
        return [choose_centre(locate(samples[0]), samples.shape[-1])]
    # Noise alone would sometimes match its mirror image by chance.
    objects = [_has_object(sample) for sample in samples]
    found = [locate(sample) if held else None for sample, held in zip(samples, objects, strict=True)]
    shown = [centre for centre in found if centre is not None]
    common = statistics.median_low(shown) if shown else choose_centre(locate(samples.mean(0)), samples.shape[-1])
    if shown and (lost := [n for n, centre in enumerate(found) if centre is None and objects[n]]):
        warnings.warn(
            f"the rotation axis cannot be found from the views of {name_samples(lost)}, so that of the others, "
            f"{common:.2f}, is taken; give the centre",
            stacklevel=find_caller_level(),
        )
    return [common if centre is None else centre for centre in found]


def _has_object(sample: Tensor) -> bool:
    """Whether (angles, …, detectors) line integrals show an object, and not just a constant plus white noise."""
    sinogram = sample.reshape(len(sample), -1, sample.shape[-1]).mean(1).cpu().double()
    changes = sinogram - sinogram.mean()
    products = changes[:, 1:] * changes[:, :-1]
    return bool(
        products.sum() > CORRELATED * products.norm()
        or changes.std(correction=0) > ABOVE_NOISE * estimate_row_noise(sinogram[None])
    )


def name_samples(indices: Sequence[int]) -> str:
    """Format batch indices for a message, as in "samples 0, 1, 2, 3, 4 and 7 more"."""
    listed, more = ", ".join(map(str, indices[:5])), len(indices) - 5
    return f"sample{'s' * (len(indices) > 1)} {listed}" + (f" and {more} more" if more > 0 else "")


@fall_back_to_cpu
def find_axis(
    sinograms: Any, *, angles: Any, rows: Sequence[float] | None = None, **geometry: Any
) -> tuple[float, float]:
    """Find the rotation axis as `(centre, lean)`: in detector row r it falls on the column `centre + lean·r`.

    It is the robust line through each row's `find_centre`. The lean is 0 unless it moves the axis by 0.4 of a column.

    Args:
        sinograms: (rows, angles, detectors) line integrals.
        angles, **geometry: As in `find_centre`.
        rows: The number of each sinogram's row; by default 0, 1, 2 and so on.
    """
    data = as_sinogram(sinograms, "sinograms").detach().cpu()
    if data.ndim != 3 or (rows is not None and len(rows) != len(data)):
        raise ValueError(
            f"sinograms has shape {tuple(data.shape)}; pass (rows, angles, detectors), and a number for each row"
        )
    axis = locate_axis(data, angles, np.arange(len(data)) if rows is None else np.array(rows), geometry)
    return tuple(axis or Axis(choose_centre(None, data.shape[2])))  # type: ignore[return-value]


def locate_axis(
    data: Tensor, angles: Any, rows: np.ndarray, geometry: dict[str, Any], leaning: bool = True
) -> Axis | None:
    """Estimate the rotation axis by a robust line fit to some detector rows' centres of rotation; None on failure."""
    contrasts = data.mean(1).std(1)
    seen = (contrasts >= FAINT * contrasts.max()).numpy()
    found = [locate_centre(own, angles, geometry) for own in data[seen]] if leaning and seen.sum() > 1 else []
    places = np.array([(row, centre) for row, centre in zip(rows[seen], found) if centre is not None])
    if len(places) > 1:
        lean, centre = _fit_median_line(places)
        scatter = np.median(np.abs(centre + lean * places[:, 0] - places[:, 1]))
        # Two rows have no scatter to judge by.
        if abs(lean) * np.ptp(places[:, 0]) > max(LEAST_LEAN * (1 + (len(places) == 2)), CLEAR * scatter):
            return Axis(float(centre), float(lean))
    common = locate_centre(data[seen].mean(0), angles, geometry)
    return None if common is None else Axis(common)


def locate_mirror_axis(image: Tensor, near: Axis | None, aspect: float) -> Axis | None:
    """Estimate the rotation axis as the line about which an image is most nearly mirror-symmetric; None on failure.

    Over a whole turn, any statistic of each pixel of a cone beam's views is such an image. `aspect` is a pixel's height
    over its width. The guess `near` is kept unless another line is clearly better. With no guess, the search starts
    from the middle, and the line must clearly beat those beside it.
    """
    (rows, columns), middle = image.shape, (len(image) - 1) / 2
    image = functional.avg_pool2d(image[None, None].float(), 3, 1, 1, count_include_pad=False)
    stride = math.ceil(max(rows, columns) / MIRRORED_SIDE)
    row, column = torch.meshgrid(*(torch.arange(0, n, stride, device="cpu") for n in (rows, columns)), indexing="ij")

    def measure_asymmetry(line: tuple[float, float]) -> float:
        """Measure the relative squared difference between the image and its reflection about a line.

        The line is given by its column in the middle row, and its shift from there to the last row.
        """
        lean = line[1] / middle
        step = 2 * (column - line[0] - lean * (row - middle)) / (1 + (lean / aspect) ** 2)
        grid = torch.stack([(column - step) / (columns - 1), (row + step * lean / aspect**2) / (rows - 1)], -1) * 2 - 1
        other, inside = functional.grid_sample(image, grid[None], align_corners=True)[0, 0], (grid.abs() <= 1).all(-1)
        own = image[0, 0, ::stride, ::stride]
        return float((own - other)[inside].square().sum() / (own**2 + other**2)[inside].sum().clamp_min(1e-30))

    def descend(line: tuple[float, float], moves: list[tuple[int, int]]) -> tuple[float, float]:
        for spacing in (2.0**-power for power in range(-1, 6)):
            for _ in range(MOST_MOVES):
                near = [line, *((line[0] + a * spacing, line[1] + b * spacing) for a, b in moves)]
                if (found := min(near, key=measure_asymmetry)) == line:
                    break
                line = found
        return line

    start = near or Axis((columns - 1) / 2)
    given = descend((start.at(middle), start.lean * middle), [(1, 0), (-1, 0)])
    if near is None:
        beside = min(measure_asymmetry((given[0] + sign * BESIDE * stride, 0.0)) for sign in (-1, 1))
        if not measure_asymmetry(given) < min(SHARP * beside, MOST_ASYMMETRY):
            return None
        near = Axis(given[0])
    line = descend(given, [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b])
    is_better = measure_asymmetry(line) < min(SYMMETRIC * measure_asymmetry(given), MOST_ASYMMETRY)
    return Axis(line[0] - line[1], line[1] / middle) if is_better and 2 * abs(line[1]) >= LEAST_LEAN else near


def _fit_median_line(points: np.ndarray) -> tuple[float, float]:
    """Fit the Theil-Sen line to points, as a slope and an intercept. SciPy has it, but takes a second to import."""
    run, rise = (points[:, None] - points).transpose(2, 0, 1)
    slope = np.median(rise[run > 0] / run[run > 0]) if run.any() else 0.0
    return slope, np.median(points[:, 1] - slope * points[:, 0])


def compute_t_value(values: Tensor) -> float:
    """Compute the mean of independent values in units of its standard error, which is Student's t."""
    return float((values.mean() / values.std() * len(values) ** 0.5).nan_to_num(0.0))


class _Change(NamedTuple):
    """Statistics of how much a scan's 1-D detector profiles change from one rotation angle to the next.

    They are the variance, the covariance of neighbouring views, and the t value of that covariance.
    """

    total: float
    shared: float
    significance: float


def is_axis_along_rows(views: Tensor) -> bool:
    """Whether (angles, rows, columns) projections, sorted by angle, show a rotation about a horizontal axis.

    Matter moves across the axis and hardly along it. So the sum of each line of pixels that crosses the axis stays the
    same, while the sums of the lines that run along it form a sinogram.
    """
    if views.shape[1] < FEWEST or len(views) < 4:
        return False
    rows, columns = _measure_motion(views), _measure_motion(views.mT)
    least = max(MORE_MOTION * columns.shared, (LEAST_MOTION * float(views.std())) ** 2)
    return rows.significance > SIGNIFICANT and rows.shared > least and rows.total > columns.total


def _measure_motion(views: Tensor) -> _Change:
    """Measure how much the mean of each detector row varies as the object turns."""
    still, count = views.mean(0), max(views.shape[2] // 16, 1)
    profiles, edges = views.mean(2).double(), torch.cat([views[..., :count], views[..., -count:]], 2).mean(2)
    darkest = still.flatten().kthvalue(max(still.numel() // 20, 1)).values
    # Bands that drift in the beam, as a monochromator's do, show in the air too.
    has_air = edges.mean() - darkest < AIRY_EDGES * (still.mean() - darkest)
    return min(_measure_change(own) for own in [profiles, *[profiles - edges] * bool(has_air)])


def _measure_change(profiles: Tensor) -> _Change:
    """Measure how (angles, rows) profiles vary with the rotation angle, ignoring each view's offset and gain."""
    usual = profiles.mean(0)
    basis = torch.linalg.qr(torch.stack([torch.ones_like(usual), usual], 1)).Q
    changes = (profiles - usual) - (profiles - usual) @ basis @ basis.T
    shared = (changes[1:] * changes[:-1]).mean()
    likeness = torch.cosine_similarity(changes[1:], changes[:-1], eps=1e-30)
    return _Change(float(changes.square().mean()), float(shared), compute_t_value(likeness))
