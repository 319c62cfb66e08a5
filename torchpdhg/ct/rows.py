"""Reading a scan's detector rows in bounded memory, as line integrals with the detector's flaws corrected."""

import math
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.ct import corrections as correct
from torchpdhg.ct.axis import Axis
from torchpdhg.ct.projections import Projections, Stack
from torchpdhg.ct.sinograms import get_edges
from torchpdhg.ct.stripes import estimate_stripes

# An edge with less than this share of the counts near it is not in the open beam. Noise and gains differ by less.
SHADED = 0.9


class Flaws(NamedTuple):
    """What was taken out of a detector row: counts of columns and readings, and the largest stripe and drift."""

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
    """A CT scan with its angles and fields, the detector rows to reconstruct, whether it holds counts, and its axis."""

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


def read_rows(survey: Survey, rows: Sequence[int], corrections: Collection[str]) -> Iterator[Sinogram]:
    """Read the sinograms of some rising rows with the named corrections, along the slope of the survey's slices."""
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
    """Make the named corrections to one sinogram: the beam's drift in the order of time, and the rest in `order`."""
    values, in_time = raw[order], np.argsort(order)
    bad = correct.find_dead_pixels(values) if "dead" in corrections else ~np.isfinite(values)
    whole = correct.fill_gaps(values, bad)
    values = correct.replace_zingers(whole) if "zingers" in corrections else whole
    flaws = Flaws(int(bad.all(0).sum()), int((values != whole).sum() + bad[:, ~bad.all(0)].sum()))
    if "fading" in corrections:
        drift = correct.estimate_drift(values[in_time])
        values, flaws = values - drift[order, None], flaws._replace(drift=float(np.ptp(drift)))
    if "stripes" in corrections:
        stripes = estimate_stripes(values, centre)
        values, flaws = values - stripes, flaws._replace(stripes=float(np.abs(stripes).max()))
    return values[in_time], flaws


def describe_flaws(flaws: Sequence[Flaws]) -> dict[str, str]:
    """Describe what the corrections changed in all rows, as a picture's notes."""
    dead, zingers, stripes, drifts = zip(Flaws(), *flaws, strict=True)
    notes = {
        "dead": (sum(dead), f"{sum(dead)} dead pixel(s) filled in"),
        "zingers": (sum(zingers), f"{sum(zingers)} zinger(s) or lost reading(s) replaced"),
        "stripes": (max(stripes), f"stripes of up to {max(stripes):.2g} removed"),
        "fading": (max(drifts), f"a beam that drifts by {1 - math.exp(-max(drifts)):.0%} levelled"),
    }
    return {topic: note for topic, (size, note) in notes.items() if size}


def _average_images(field: Stack | None, rows: slice) -> Tensor | None:
    """Average some rows of flat or dark images over the middle half of each pixel's values, which drops cosmic rays."""
    if field is None:
        return None
    images = field.load(rows)
    return torch.from_numpy(np.sort(images, 0)[len(images) // 4 : len(images) - len(images) // 4].mean(0))


def _guess_open_beam(counts: Tensor) -> Tensor:
    """Guess the open beam's counts from a sinogram's brighter edge, or from nearby if a collimator shades that."""
    edge, count = get_edges(counts).nanmedian(1).values.max(), counts.shape[1] // 4
    usual = correct.filter_median(counts.nanmedian(0).values.nan_to_num(0.0).numpy(), max(count // 10, 1))
    nearby = float(np.r_[0, usual[:count], usual[len(usual) - count :]].max())
    return (edge.new_tensor(nearby) if edge < SHADED * nearby else edge).expand(counts.shape[1])
