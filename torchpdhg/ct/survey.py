"""Determining a CT scan's angles, flat fields and rotation axis, and reading its rows as corrected sinograms."""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.ct import corrections as correct
from torchpdhg.ct.angle_lists import read_angles
from torchpdhg.ct.axis import FEWEST, NO_AXIS, Axis, is_axis_along_rows, locate_axis, locate_mirror_axis
from torchpdhg.ct.consistency import find_direction
from torchpdhg.ct.formats import read_field
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.projections import Projections, Stack
from torchpdhg.ct.sinograms import BEAM, get_edges, is_raw_counts, is_truncated, measure_arc, require_line_integrals
from torchpdhg.storage.reading import FileError

# The axis is found in this many rows. One that leans by more columns for each row is no turn of the detector.
AXIS_ROWS, STEEPEST, TURNING_STEPS = 7, 0.1, 3
# A cone's axis that seems to lean further comes from a few rows that cross a sloping face of the object.
STEEPEST_CONE = math.tan(math.radians(20))
# A cone's direction of turning is found in this many rows, since each row sees other matter from the other side.
CONE_ROWS = 32
# An axis that is found within this many columns of the file's confirms it.
SAME_AXIS = 0.25
# Given angles within this of the file's differ only as a stage's readings do from its steps.
SAME_ANGLES = math.radians(0.5)
# Angles in the wrong unit span less than this, or more turns than any scan that is not in large steps.
LEAST_ARC, MOST_TURNS, GOLDEN_STEP = math.radians(7), 8, 2.5
# Whether the axis is horizontal is read from at most so many views, in so many bands of rows and of columns. Each band
# is the mean of at most so many neighbouring rows, which bounds what is read of a large detector.
VIEWS, BANDS, BAND_ROWS = 180, 64, 4
# The logarithm of measured counts stays below this.
OPAQUE = 15.0
# An edge with less than this share of the counts near it is not in the open beam. Noise and gains differ by less.
SHADED = 0.9


class Flaws(NamedTuple):
    """The artefacts corrected in one sinogram: counts of dead columns and zingers, and the stripe and drift sizes."""

    dead: int = 0
    zingers: int = 0
    stripes: float = 0.0
    drift: float = 0.0


class Sinogram(NamedTuple):
    """The (angles, columns) line integrals of one detector row, and the column of the axis in it."""

    row: int
    values: Tensor
    from_counts: bool
    centre: float | None
    flaws: Flaws
    # Whether they are counts with no flat field.
    beam_guessed: bool = False


class Survey(NamedTuple):
    """A CT scan with what is determined before reconstruction: its rotation axis, beam type and rows to reconstruct."""

    scan: Projections
    rows: range
    counts: bool
    # Whether it is taken as a cone beam, and the row in the source's plane.
    cone: bool
    centre_row: float
    notes: dict[str, str]
    axis: Axis = Axis(0.0)
    # The axis that the data show, if they show one.
    found: Axis | None = None
    # The rows that a slice falls by for each column, as it does across a turned detector.
    slope: float = 0.0
    truncated: bool = False


def survey_scan(scan: Projections, options: CTOptions) -> Survey:
    """Determine a scan's angles, flat and dark fields, geometry and rotation axis, and whether it holds raw counts."""
    scan, notes = _apply_fields_and_lengths(_apply_angles(scan, options), options), {}
    if _has_horizontal_axis(scan, options):
        if scan.alignment is not None:
            raise FileError(scan.path, "places its detector for a vertical axis; drop rotation_axis=")
        scan = scan.transpose(options.scratch_folder)
        notes["transposed"] = "projections transposed, since the axis is horizontal"
    height = scan.data.shape[1]
    cone = "source_distance" in scan.geometry and height > 2 and options.corrects("cone")
    if not cone and (options.centre_row is not None or options.tilt is not None):
        message = "centre_row= and tilt= are for a cone beam, which needs source_distance= and three rows"
        raise FileError(scan.path, message)
    stated = (height - 1) / 2 if scan.alignment is None or not cone else scan.alignment.centre_row
    row, counts = stated if options.centre_row is None else options.centre_row, _has_counts(scan, options)
    if counts and scan.flats is None:
        warnings.warn(f"{scan.path}: has no flat field, so its edges stand for the open beam; see flat=", stacklevel=1)
    return _align(Survey(scan, _choose_rows(scan, options.slices), counts, cone, row, notes), options)


def _apply_angles(stored: Projections, options: CTOptions) -> Projections:
    """Set a scan's projection angles from the options or its file, validated and converted to radians in [0, 2π)."""
    scan, path, ends = stored, stored.path, _parse_range(options.angles)
    unit: str | None
    if options.angles is None:
        if (stated := scan.stated_angles()) is None:
            raise FileError(path, "names no angles; pass them with angles=, as 0:180, as 0:360 or in a file")
        angles, unit = stated, scan.angle_unit
    elif ends is None:
        angles, unit = read_angles(options.angles, scan.data.shape[:1] if scan.bare is None else scan.bare.shape)
    if scan.bare is not None:
        fitting = [axis for axis, length in enumerate(scan.bare.shape) if ends is None and length == len(angles)]
        scan = scan.with_angle_axis(next(iter(fitting), 0) if options.angle_axis is None else options.angle_axis)
    count, height, width = scan.data.shape
    if ends is not None:
        angles, unit = np.linspace(ends[0], ends[1], count, endpoint=ends[2]), None
    if not _is_turning(angles, count):
        span = f", from {angles.min():g} to {angles.max():g}," if len(angles) else ""
        message = f"its {len(angles)} angles{span} do not fit its {count} projections of {height}×{width}"
        raise FileError(path, f"{message}; pass angles=, or angle_axis=")
    scan = scan.with_angles(angles, options.angle_unit or unit)
    assert scan.angles is not None
    arc, golden = np.ptp(scan.angles), np.median(abs(np.diff(scan.angles))) > 1.5
    if not LEAST_ARC < arc < max(MOST_TURNS * 2 * math.pi, GOLDEN_STEP * golden * count):
        raise FileError(path, f"its angles span {np.degrees(arc):.4g}° if in {scan.angle_unit}; check angle_unit=")
    angles = scan.angles % (2 * math.pi)
    if options.angles is not None and stored.angles is not None and _is_turning(stored.angles, count):
        _warn_of_other_angles(path, angles, stored.angles)
    return replace(scan, angles=angles)


def _warn_of_other_angles(path: Path, given: np.ndarray, stored: np.ndarray) -> None:
    """Warn if the `given` projection angles differ from the file's `stored` ones by more than an offset or a sign."""
    if (apart := min(np.ptp(np.unwrap(given + sign * stored)) for sign in (-1, 1))) > SAME_ANGLES:
        first, last = np.degrees(stored[[0, -1]])
        message = f"angles= differs by up to {np.degrees(apart):.3g}° from its own, which run from {first:.4g}°"
        warnings.warn(f"{path}: {message} to {last:.4g}°; drop angles= unless those are wrong", stacklevel=1)


def _is_turning(angles: np.ndarray, count: int) -> bool:
    """Whether `angles` is usable as a scan's projection angles: `count` finite values that are not all equal."""
    return bool(len(angles) == count and np.isfinite(angles).all() and np.ptp(angles))


def _parse_range(given: Any) -> tuple[float, float, bool] | None:
    """Parse a range of angles such as 0:180 into its ends and whether it includes the last, or else give None."""
    if not isinstance(given, str) or Path(given).exists() or given.count(":") not in (1, 2):
        return None
    try:
        start, stop = map(float, given.removesuffix(":").split(":"))
    except ValueError:
        raise ValueError(f"angles={given} is neither a file nor a range such as 0:180") from None
    return start, stop, given.endswith(":")


def _apply_fields_and_lengths(scan: Projections, options: CTOptions) -> Projections:
    """Override a scan's flat field, dark field, detector pixel size and distances with any that the options give."""
    flats = scan.flats if options.flat is None else read_field(options.flat, scan.data)
    darks = scan.darks if options.dark is None else read_field(options.dark, scan.data)
    for name, stack in [("flat", flats), ("dark", darks)]:
        if stack is not None and stack.shape[1:] != scan.data.shape[1:]:
            sizes = f"{stack.shape[1:]}, but its projections {scan.data.shape[1:]}"
            raise FileError(scan.path, f"its {name} fields are {sizes}")
    geometry = scan.geometry | {name: value for name in BEAM if (value := getattr(options, name)) is not None}
    row_pitch = options.detector_pixel or scan.row_pitch or geometry.get("detector_pixel")
    return replace(scan, flats=flats, darks=darks, geometry=geometry, row_pitch=row_pitch)


def _choose_rows(scan: Projections, given: Any) -> range:
    """Parse the user's selection of slices, such as "100:200:10", into a range of detector rows."""
    every = range(scan.data.shape[1])
    try:
        if isinstance(given, (range, slice)):
            rows = every[given.start : given.stop : given.step]
        else:
            bounds = [int(word) if word else None for word in (":" if given is None else str(given)).split(":")]
            rows = every[slice(*bounds)] if len(bounds) > 1 else every[bounds[0] :][:1]
    except (ValueError, TypeError):
        rows = range(0)
    if not rows or rows.step < 0:
        message = f"slices={given} picks none of its {len(every)} rows; pass START:STOP, counted from 0"
        raise FileError(scan.path, message)
    return rows


def _has_horizontal_axis(scan: Projections, options: CTOptions) -> bool:
    """Whether the rotation axis is horizontal on the detector, as the user states or else as the projections show."""
    if options.rotation_axis is not None:
        return options.rotation_axis == "horizontal"
    if scan.bare is None or scan.data.shape[1] < FEWEST:
        return False
    assert scan.angles is not None
    views = _read_coarsely(scan.data, np.argsort(scan.angles)[:: math.ceil(len(scan.angles) / VIEWS)])
    middles = views[:, views.shape[1] // 2], views[:, :, views.shape[2] // 2]
    counts = scan.flats is not None or views.median() > OPAQUE or any(map(is_raw_counts, middles))
    if counts if options.values is None else options.values == "counts":
        # The open beam is the same in all views, so it hardly matters here.
        views = -views.clamp_min(1e-3 * float(views.mean().abs()) + 1e-30).log()
    return is_axis_along_rows(views)


def _read_coarsely(data: Stack, chosen: np.ndarray) -> Tensor:
    """Read the `chosen` projections at low resolution, as a (views, binned rows, binned columns) tensor."""
    (_, height, width), bands = data.shape, []
    step = math.ceil(height / BANDS)
    # A compressed file is decoded whole for each read, so as many bands as fit are read together.
    together = max(data.block_rows // step, 1) * step
    for first in range(0, height, together):
        block = data.load(slice(first, first + together - step + min(step, BAND_ROWS)))
        for start in range(0, block.shape[1], step):
            band = torch.from_numpy(block[chosen, start : start + min(step, BAND_ROWS)])
            # A pixel that is missing in any view is given one constant value in all views.
            band = torch.where(band.isfinite().all(0), band, band.nanmedian().nan_to_num(0.0, 0.0, 0.0))
            bands.append(functional.avg_pool1d(band.mean(1), math.ceil(width / BANDS)))
    return torch.stack(bands, 1)


def _has_counts(scan: Projections, options: CTOptions) -> bool:
    """Whether a scan holds raw counts and not line integrals.

    It raises if the options do not say and the middle row is ambiguous.
    """
    if options.values is not None or scan.flats is not None:
        return options.values != "integrals"
    middle = scan.data.shape[1] // 2
    sinogram = torch.from_numpy(scan.data.load(slice(middle, middle + 1))[:, 0]).nan_to_num(0.0, 0.0, 0.0)
    if is_raw_counts(sinogram):
        return True
    # With the axis near one edge, only the other shows air: it is steady and brightest, and nothing is near zero.
    edges = get_edges(sinogram)
    low, high = edges[edges.median(1).values.argsort()]
    steady = high.std() < 0.2 * (high.median() - low.median()) and high.median() > 0.9 * sinogram.median(0).values.max()
    if steady and low.median() > max(0.02 * high.median(), 3 * low.diff().std()):
        return True
    if edges.median() <= OPAQUE:
        return False
    # Noise may hide a faint object in each view, but not in their mean.
    if is_raw_counts(sinogram.mean(0, keepdim=True)):
        return True
    message = "its edges show no air, so it may hold raw counts or line integrals; pass flat=, or values="
    if options.rotation_axis is None and scan.data.shape[1] >= FEWEST:
        message += "; or, if the object turns about a horizontal axis, rotation_axis='horizontal'"
    raise FileError(scan.path, message)


def _align(survey: Survey, options: CTOptions) -> Survey:
    """Estimate a scan's rotation direction and axis from a few detector rows, and return `survey` updated with them."""
    scan, notes, height = survey.scan, survey.notes, survey.scan.data.shape[1]
    assert scan.angles is not None
    rows = np.unique(np.linspace(0.1, 0.9, AXIS_ROWS) * height // 1).astype(int)
    # Stripes are told from round features by the axis, so they stay until it is known.
    corrections, angles = options.corrections - {"stripes"}, scan.angles
    data = stack_rows(survey, rows.tolist(), corrections)
    require_line_integrals(data)
    if options.corrects("direction"):
        spaced = range(0, height, math.ceil(height / CONE_ROWS))
        judged = stack_rows(survey, spaced, corrections) if survey.cone else data
        if find_direction(judged, angles=angles, centre=options.centre, **scan.geometry) < 0:
            pivot, what = (angles[0], "steps") if scan.fixed_start and options.angles is None else (0.0, "angles")
            angles = (2 * pivot - angles) % (2 * math.pi)
            survey = survey._replace(scan=replace(scan, angles=angles))
            notes["direction"] = f"{what} negated, since the fan turns the other way"
    found, contrasts = _search_axis(survey, data, rows, options), data.mean(1).std(1).numpy()
    # A centre that was found is that of the rows which show the object.
    axis = _choose_axis(survey, found, float(rows @ contrasts / max(contrasts.sum(), 1e-30)), options)
    truncated = bool(is_truncated(data[contrasts.argmax()][None], torch.from_numpy(angles)))
    survey = survey._replace(axis=axis, found=found, truncated=truncated)
    if axis.lean:
        survey = survey if survey.cone else _find_slope(survey, rows)
        notes["lean"] = f"axis leans by {survey.axis.lean * (height - 1):.2f} columns over the rows"
        notes["lean"] += ", and the rows are turned with it" * bool(survey.slope)
    return survey


def _search_axis(survey: Survey, data: Tensor, rows: np.ndarray, options: CTOptions) -> Axis | None:
    """Estimate the rotation axis from the sinograms `data` of some detector rows; None if no axis is found.

    A file may hold the values of an earlier calibration, so the data come first. The axis that it states is taken
    only if the estimate fails or agrees with it.
    """
    scan, (_, height, width) = survey.scan, survey.scan.data.shape
    angles, geometry = torch.as_tensor(scan.angles, device="cpu"), scan.geometry
    leaning = options.centre is None and options.tilt is None and options.corrects("lean")
    found = locate_axis(data, angles, rows, geometry, leaning)
    if survey.cone and leaning and measure_arc(angles).is_full:
        # A tilted row crosses many slices, so its own centre misleads. The spread over the views holds no stripes.
        spread = torch.stack([own.values.std(0) for own in read_rows(survey, range(height), ())])
        found = locate_mirror_axis(spread, found, scan.aspect)
    if survey.cone and found is not None and abs(found.lean) > STEEPEST_CONE * scan.aspect:
        found = locate_axis(data, angles, rows, geometry, False)
    if scan.alignment is None:
        return found
    centre, row, (turn, _, swing) = scan.alignment
    lean, quarter = math.tan(turn) * scan.aspect, (height - 1) / 4
    stated = Axis(centre - lean * row, lean)
    # The search takes the detector to be square to the ray through the axis. If it is not, its edges are this far off.
    span = geometry["source_distance"] + geometry["detector_distance"]
    bias = abs(swing) * max(centre, width - centre) ** 2 * geometry["detector_pixel"] / span
    apart = 0 if found is None else max(abs(found.at(own) - stated.at(own)) for own in (quarter, 3 * quarter))
    return stated if apart <= bias + SAME_AXIS else found


def _choose_axis(survey: Survey, found: Axis | None, object_row: float, options: CTOptions) -> Axis:
    """Choose the rotation axis: `found` or else the detector's middle, overridden by the user's centre and tilt."""
    scan, row = survey.scan, object_row if options.centre is None else survey.centre_row
    if found is None and options.centre is None:
        warnings.warn(f"{scan.path}: {NO_AXIS}; give centre=", stacklevel=1)
    axis = found or Axis((scan.data.shape[2] - 1) / 2)
    if options.centre is not None:
        lean = axis.lean if scan.alignment is not None and survey.cone else 0.0
        axis = Axis(options.centre - lean * row, lean)
    if options.tilt is not None:
        lean = math.tan(math.radians(options.tilt)) * scan.aspect
        axis = Axis(axis.at(row) - lean * row, lean)
    return axis


def _find_slope(survey: Survey, rows: np.ndarray) -> Survey:
    """Correct for a detector that is rotated in its own plane, by finding the slope at which slices cross its rows.

    Returns `survey` with that slope, in rows per column. Along a true slice, all views have the same sum.
    """
    if abs(survey.axis.lean) > STEEPEST or survey.truncated:
        return survey
    scan, turned, corrections = survey.scan, survey, set(CTOptions.CORRECTIONS) - {"stripes"}
    # A row that crosses several slices has a false centre, so the axis is found again along the slope.
    for _ in range(TURNING_STEPS):
        turned = turned._replace(slope=-turned.axis.lean / scan.aspect**2)
        data = stack_rows(turned, rows.tolist(), corrections)
        turned = turned._replace(axis=locate_axis(data, scan.angles, rows, scan.geometry) or turned.axis)
    before, after = (float(own.sum(2).var(1).sum()) for own in (stack_rows(survey, rows.tolist(), corrections), data))
    return turned if after < 0.8 * before and turned.axis.lean else survey


def read_rows(survey: Survey, rows: Sequence[int], corrections: Collection[str]) -> Iterator[Sinogram]:
    """Yield the sinogram of each of these detector rows, in ascending order, with the named corrections applied.

    If the detector is rotated in its plane, the rows are resampled along the object's slices.
    """
    if not survey.slope:
        yield from _read_level_rows(survey, rows, corrections)
        return
    _, height, columns = survey.scan.data.shape
    places = {
        row: (row + survey.slope * (np.arange(columns) - survey.axis.at(row))).clip(0, height - 1) for row in rows
    }
    spans = {row: range(math.floor(own.min()), math.ceil(own.max()) + 1) for row, own in places.items()}
    source = _read_level_rows(survey, sorted({other for span in spans.values() for other in span}), corrections)
    kept: dict[int, Sinogram] = {}
    for row in rows:
        kept = {other: own for other, own in kept.items() if other >= spans[row][0]}
        while spans[row][-1] not in kept:
            following = next(source)
            kept[following.row] = following
        shares = {other: torch.from_numpy((1 - np.abs(places[row] - other)).clip(0)).float() for other in spans[row]}
        yield kept[row]._replace(values=torch.stack([kept[n].values * share for n, share in shares.items()]).sum(0))


def stack_rows(survey: Survey, rows: Sequence[int], corrections: Collection[str]) -> Tensor:
    """Read a few detector rows, with the named corrections, as (rows, angles, columns) line integrals."""
    return torch.stack([sinogram.values for sinogram in read_rows(survey, rows, corrections)])


def _read_level_rows(survey: Survey, rows: Sequence[int], corrections: Collection[str]) -> Iterator[Sinogram]:
    scan, counts, loaded = survey.scan, survey.counts, range(0)
    assert scan.angles is not None
    # The views are judged in the order in which neighbours are alike: as they were taken, unless they jump about.
    jumps = np.median(np.abs(np.diff(np.unwrap(scan.angles)))) > 4 * math.pi / len(scan.angles)
    order = np.argsort(scan.angles) if jumps else np.arange(len(scan.angles))
    for row in rows:
        if row not in loaded:
            last = max(other for other in rows if other < row + scan.data.block_rows)
            loaded, span = range(row, last + 1), slice(row, last + 1)
            block = scan.data.load(span)
            flats, darks = (_average_images(own, span) for own in (scan.flats, scan.darks))
        sinogram = torch.from_numpy(block[:, (place := row - loaded[0])])
        if counts:
            beam = _guess_open_beam(sinogram) if flats is None else flats[place]
            sinogram = correct.normalise_counts(sinogram, beam, 0.0 if darks is None else darks[place])
        if not sinogram.isfinite().any():
            warnings.warn(f"{scan.path}: some rows have no beam, or no finite values, and are black", stacklevel=1)
        values, flaws = _correct_flaws(sinogram.numpy(), order, survey.axis.at(row), corrections)
        yield Sinogram(row, torch.from_numpy(values), counts, survey.axis.at(row), flaws, counts and flats is None)


def _correct_flaws(
    raw: np.ndarray, order: np.ndarray, centre: float, corrections: Collection[str]
) -> tuple[np.ndarray, Flaws]:
    """Apply the named corrections (dead pixels, zingers, beam drift, stripes) to one sinogram, and report each.

    Drift is estimated with the views in order of time, and the rest with them in `order`.
    """
    values, in_time = raw[order], np.argsort(order)
    bad = correct.find_dead_pixels(values) if "dead" in corrections else ~np.isfinite(values)
    whole = correct.fill_gaps(values, bad)
    values = correct.replace_zingers(whole) if "zingers" in corrections else whole
    flaws = Flaws(int(bad.all(0).sum()), int((values != whole).sum() + bad[:, ~bad.all(0)].sum()))
    if "fading" in corrections:
        drift = correct.estimate_drift(values[in_time])
        values, flaws = values - drift[order, None], flaws._replace(drift=float(np.ptp(drift)))
    if "stripes" in corrections:
        stripes = correct.estimate_stripes(values, centre)
        values, flaws = values - stripes, flaws._replace(stripes=float(np.abs(stripes).max()))
    return values[in_time], flaws


def describe_flaws(flaws: Sequence[Flaws]) -> dict[str, str]:
    """Summarise the dead pixels, zingers, stripes and beam drift corrected in all sinograms, as messages by topic."""
    dead, zingers, stripes, drifts = zip(Flaws(), *flaws, strict=True)
    notes = {
        "dead": (sum(dead), f"{sum(dead)} dead pixel(s) filled in"),
        "zingers": (sum(zingers), f"{sum(zingers)} zinger(s) or lost reading(s) replaced"),
        "stripes": (max(stripes), f"stripes of up to {max(stripes):.2g} removed"),
        "fading": (max(drifts), f"a beam that drifts by {1 - math.exp(-max(drifts)):.0%} levelled"),
    }
    return {topic: note for topic, (size, note) in notes.items() if size}


def _average_images(field: Stack | None, rows: slice) -> Tensor | None:
    """Average flat or dark images, in some rows, by each pixel's interquartile mean, which drops cosmic rays."""
    if field is None:
        return None
    images = field.load(rows)
    return torch.from_numpy(np.sort(images, 0)[len(images) // 4 : len(images) - len(images) // 4].mean(0))


def _guess_open_beam(counts: Tensor) -> Tensor:
    """Estimate a missing flat field from the counts at a sinogram's brighter edge.

    If a collimator shades that edge, nearby columns are used.
    """
    edge, count = get_edges(counts).nanmedian(1).values.max(), counts.shape[1] // 4
    usual = correct.filter_median(counts.nanmedian(0).values.nan_to_num(0.0).numpy(), max(count // 10, 1))
    nearby = float(np.r_[0, usual[:count], usual[len(usual) - count :]].max())
    return (edge.new_tensor(nearby) if edge < SHADED * nearby else edge).expand(counts.shape[1])
