"""Settling what a file of projections holds: its angles, its kind of values, and its axis."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.ct.angle_lists import read_angles
from torchpdhg.ct.axis import Axis, locate_axis, locate_mirror_axis
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.orientation import FEWEST, find_direction
from torchpdhg.ct.projections import Projections
from torchpdhg.ct.reading import read_field
from torchpdhg.ct.rows import levelled, sinograms
from torchpdhg.ct.sinograms import get_edges, is_raw_counts, is_truncated, measure_arc, require_line_integrals
from torchpdhg.ct.upright import OPAQUE, has_horizontal_axis, transpose_scan
from torchpdhg.storage.reading import FileError

# The axis is found in this many rows. One that leans by more columns for each row is no turn of the detector.
AXIS_ROWS, STEEPEST, TURNING_STEPS = 7, 0.1, 3
# A cone's axis that seems to lean further comes from a few rows that cross a sloping face of the object.
STEEPEST_CONE = math.tan(math.radians(20))
# A cone's direction of turning is found in this many, since each row sees other matter from the other side.
CONE_ROWS = 32
# An axis that is found within this many columns of the file's confirms it.
SAME_AXIS = 0.25
# Given angles within this of the file's differ only as a stage's readings do from its steps.
SAME_ANGLES = math.radians(0.5)
# Angles in the wrong unit span less than this, or more turns than any scan that is not in large steps.
LEAST_ARC, MOST_TURNS, GOLDEN_STEP = math.radians(7), 8, 2.5


class Survey(NamedTuple):
    """A scan with its angles and fields, the detector rows to reconstruct, whether it holds counts, and its axis."""

    scan: Projections
    rows: range
    counts: bool
    axis: Axis = Axis(0.0)
    # The axis that the data show, if they show one.
    found: Axis | None = None
    # The rows that a slice falls by for each column.
    slope: float = 0.0
    truncated: bool = False
    # Whether it is taken as a cone beam, and the row in the source's plane.
    cone: bool = False
    centre_row: float = 0.0
    notes: dict[str, str] = {}  # noqa: RUF012


def surveyed(scan: Projections, options: CTOptions) -> Survey:
    stated_angles, scan = scan.angles, _with_angles(scan, options)
    if options.angles is not None and stated_angles is not None:
        _compare_angles(scan, stated_angles)
    flats, darks = (
        own if given is None else read_field(given, scan.data)
        for own, given in [(scan.flats, options.flat), (scan.darks, options.dark)]
    )
    for name, stack in [("flat", flats), ("dark", darks)]:
        if stack is not None and stack.shape[1:] != scan.data.shape[1:]:
            sizes = f"{stack.shape[1:]}, but its projections {scan.data.shape[1:]}"
            raise FileError(scan.path, f"its {name} fields are {sizes}")
    names = ("detector_pixel", "source_distance", "detector_distance")
    geometry = scan.geometry | {name: value for name in names if (value := getattr(options, name)) is not None}
    row_pitch = options.detector_pixel or scan.row_pitch or geometry.get("detector_pixel")
    scan = replace(scan, flats=flats, darks=darks, geometry=geometry, row_pitch=row_pitch)
    notes = {}
    if has_horizontal_axis(scan, options):
        scan, notes["transposed"] = (
            transpose_scan(scan, options),
            "projections transposed, since the axis is horizontal",
        )
    height = scan.data.shape[1]
    cone = "source_distance" in geometry and height > 2 and options._corrects("cone")
    if not cone and (options.centre_row is not None or options.tilt is not None):
        raise FileError(
            scan.path, "centre_row= and tilt= are for a cone beam, which needs source_distance= and three rows"
        )
    stated = (height - 1) / 2 if scan.alignment is None or not cone else scan.alignment.centre_row
    row, counts = stated if options.centre_row is None else options.centre_row, _holds_counts(scan, options)
    if counts and flats is None:
        warnings.warn(f"{scan.path}: has no flat field, so its edges stand for the open beam; see flat=", stacklevel=1)
    survey = Survey(scan, _rows(scan, options.slices), counts, cone=cone, centre_row=row, notes=notes)
    return _aligned(survey, options)


def _with_angles(scan: Projections, options: CTOptions) -> Projections:
    """In radians, within one turn, and as many as there are projections."""
    path, ends = scan.path, _range_of(options.angles)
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
    count, *detector = scan.data.shape
    if ends is not None:
        angles, unit = np.linspace(ends[0], ends[1], count, endpoint=bool(ends[2])), None
    if len(angles) != count or not np.isfinite(angles).all() or not np.ptp(angles):
        span = f", from {angles.min():g} to {angles.max():g}," if len(angles) else ""
        raise FileError(
            path,
            f"its {len(angles)} angles{span} do not fit its {count} projections of {detector[0]}×{detector[1]}; "
            "pass angles=, or angle_axis=",
        )
    scan = scan.with_angles(angles, options.angle_unit or unit)
    assert scan.angles is not None
    arc, golden = np.ptp(scan.angles), np.median(abs(np.diff(scan.angles))) > 1.5
    if not LEAST_ARC < arc < max(MOST_TURNS * 2 * math.pi, GOLDEN_STEP * golden * count):
        raise FileError(path, f"its angles span {np.degrees(arc):.4g}° if in {scan.angle_unit}; check angle_unit=")
    return replace(scan, angles=scan.angles % (2 * math.pi))


def _compare_angles(scan: Projections, stated: np.ndarray) -> None:
    """Warn if the given angles contradict the file's. Another start or sign only turns or mirrors the picture."""
    assert scan.angles is not None
    if len(stated) != len(scan.angles) or not np.isfinite(stated).all() or not np.ptp(stated):
        return
    apart = min(np.ptp(np.unwrap(scan.angles + sign * stated)) for sign in (-1, 1))
    if apart > SAME_ANGLES:
        first, last = np.degrees(stated[[0, -1]])
        message = f"angles= differs by up to {np.degrees(apart):.3g}° from its own, which run from {first:.4g}°"
        warnings.warn(f"{scan.path}: {message} to {last:.4g}°; drop angles= unless those are wrong", stacklevel=1)


def _range_of(given: Any) -> tuple[float, float, bool] | None:
    """The ends of a range such as 0:180, and whether it includes the last."""
    if not isinstance(given, str) or Path(given).exists() or given.count(":") not in (1, 2):
        return None
    try:
        start, stop = map(float, given.removesuffix(":").split(":"))
    except ValueError:
        raise ValueError(f"angles={given} is neither a file nor a range such as 0:180") from None
    return start, stop, given.endswith(":")


def _rows(scan: Projections, given: Any) -> range:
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
        raise FileError(
            scan.path, f"slices={given} picks none of its {len(every)} rows; pass START:STOP, counted from 0"
        )
    return rows


def _holds_counts(scan: Projections, options: CTOptions) -> bool:
    if options.values is not None:
        return options.values == "counts"
    middle = scan.data.shape[1] // 2
    sinogram = torch.from_numpy(scan.data.load(slice(middle, middle + 1))[:, 0]).nan_to_num(0.0, 0.0, 0.0)
    if scan.flats is not None or is_raw_counts(sinogram):
        return True
    # With the axis near one edge, only the other shows air: it is steady and brightest, and nothing is near zero.
    low, high = (get_edges(sinogram)[side] for side in get_edges(sinogram).median(1).values.argsort())
    steady = high.std() < 0.2 * (high.median() - low.median()) and high.median() > 0.9 * sinogram.median(0).values.max()
    if steady and low.median() > max(0.02 * high.median(), 3 * low.diff().std()):
        return True
    if float(get_edges(sinogram).median()) > OPAQUE:
        # Noise may hide a faint object in each view, but not in their mean.
        if is_raw_counts(sinogram.mean(0, keepdim=True)):
            return True
        message = "its edges show no air, so it may hold raw counts or line integrals; pass flat=, or values="
        if options.rotation_axis is None and scan.data.shape[1] >= FEWEST:
            message += "; or, if the object turns about a horizontal axis, rotation_axis='horizontal'"
        raise FileError(scan.path, message)
    return False


def _aligned(survey: Survey, options: CTOptions) -> Survey:
    """With the direction of turning and the axis, from a few rows."""
    scan, notes, height = survey.scan, dict(survey.notes), survey.scan.data.shape[1]
    assert scan.angles is not None
    rows = np.unique(np.linspace(0.1, 0.9, AXIS_ROWS) * height // 1).astype(int)
    data = torch.stack([own.values for own in sinograms(scan, rows.tolist(), survey.counts, options)])
    require_line_integrals(data)
    angles = torch.from_numpy(scan.angles)
    strongest = data[data.mean(1).std(1).argmax()]
    if options._corrects("direction") and _turns_other_way(survey, data, options):
        pivot, what = (angles[0], "steps") if scan.fixed_start and options.angles is None else (0.0, "angles")
        angles = (2 * pivot - angles) % (2 * math.pi)
        notes["direction"] = f"{what} negated, since the fan turns the other way"
        scan = replace(scan, angles=angles.numpy())
    leaning = options.centre is None and options.tilt is None and options._corrects("lean")
    found = locate_axis(data, angles, rows, scan.geometry, leaning)
    pitch = scan.geometry.get("detector_pixel", 1.0)
    aspect = (scan.row_pitch or pitch) / pitch
    if survey.cone and leaning and measure_arc(angles).is_full:
        # A tilted row crosses many slices, so its own centre misleads. The spread over the views holds no stripes.
        plain = replace(options, skip=options.CORRECTIONS, model=None)
        spread = [own.values.std(0) for own in sinograms(scan, range(height), survey.counts, plain)]
        found = locate_mirror_axis(torch.stack(spread), found, aspect)
    if survey.cone and found is not None and abs(found.lean) > STEEPEST_CONE * aspect:
        found = locate_axis(data, angles, rows, scan.geometry, False)
    found = _reconcile_axes(survey, found, aspect)
    if found is None and options.centre is None:
        message = "the rotation axis cannot be found from these views, so the detector's middle is taken; give centre="
        warnings.warn(f"{scan.path}: {message}", stacklevel=1)
    axis = found or Axis((scan.data.shape[2] - 1) / 2)
    if options.centre is not None:
        lean = axis.lean if scan.alignment is not None and survey.cone else 0.0
        axis = Axis(options.centre - lean * survey.centre_row, lean)
    if options.tilt is not None:
        lean, contrasts = math.tan(math.radians(options.tilt)) * aspect, data.mean(1).std(1).numpy()
        # A centre that was found is that of the rows which show the object.
        row = survey.centre_row if options.centre is not None else float(rows @ contrasts / max(contrasts.sum(), 1e-30))
        axis = Axis(axis.at(row) - lean * row, lean)
    truncated = bool(is_truncated(strongest[None], angles))
    survey = survey._replace(scan=scan, axis=axis, found=found, truncated=truncated, notes=notes)
    if axis.lean:
        survey = survey if survey.cone else _turned(survey, rows.tolist(), options)
        notes["lean"] = f"axis leans by {survey.axis.lean * (height - 1):.2f} columns over the rows"
        notes["lean"] += ", and the rows are turned with it" * bool(survey.slope)
    return survey


def _turns_other_way(survey: Survey, data: Tensor, options: CTOptions) -> bool:
    """Whether the scan fits better with its angles negated. `data` holds the sinograms of a few rows."""
    scan, height = survey.scan, survey.scan.data.shape[1]
    if survey.cone:
        rows = range(height)[:: math.ceil(height / CONE_ROWS)]
        data = torch.stack([own.values for own in sinograms(scan, rows, survey.counts, options)])
    return find_direction(data, angles=scan.angles, centre=options.centre, **scan.geometry) < 0


def _reconcile_axes(survey: Survey, found: Axis | None, aspect: float) -> Axis | None:
    """The axis that the data show, or the file's if they show none or cannot tell the two apart.

    A file may hold the values of an earlier calibration, so the data come first.
    """
    scan, (height, width) = survey.scan, survey.scan.data.shape[1:]
    if scan.alignment is None:
        return found
    centre, row, (turn, _, swing) = scan.alignment
    lean, middle = math.tan(turn) * aspect, (height - 1) / 2
    stated = Axis(centre - lean * row, lean)
    # The search takes the detector to be square to the ray through the axis. If it is not, its edges are this far off.
    span = scan.geometry["source_distance"] + scan.geometry["detector_distance"]
    bias = abs(swing) * max(centre, width - centre) ** 2 * scan.geometry["detector_pixel"] / span
    if (
        found is None
        or max(abs(found.at(own) - stated.at(own)) for own in (middle / 2, 1.5 * middle)) <= bias + SAME_AXIS
    ):
        return stated
    return found


def _turned(survey: Survey, rows: list[int], options: CTOptions) -> Survey:
    """With the slope of the object's slices, if the detector is turned. Along a true slice, all views have one sum."""
    scan, axis, rough = survey.scan, survey.axis, replace(options, skip=("stripes",), model=None)
    if abs(axis.lean) > STEEPEST or survey.truncated:
        return survey
    pitch = scan.geometry.get("detector_pixel", 1.0)
    aspect = pitch / (scan.row_pitch or pitch)

    def slices(axis: Axis, slope: float) -> Tensor:
        return torch.stack([own.values for own in levelled(scan, rows, survey.counts, rough, axis, slope)])

    # A row that crosses several slices has a false centre, so the axis is found again along the slope.
    for _ in range(TURNING_STEPS):
        data = slices(axis, slope := -axis.lean * aspect**2)
        axis = locate_axis(data, scan.angles, np.array(rows), scan.geometry) or axis
    level, turned = (float(own.sum(2).var(1).sum()) for own in (slices(survey.axis, 0.0), data))
    return survey._replace(axis=axis, slope=slope) if turned < 0.8 * level and axis.lean else survey
