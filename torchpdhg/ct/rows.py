"""The corrected line integrals of a scan's detector rows, in bounded memory."""

import math
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchpdhg.ct.axis import Axis
from torchpdhg.ct.corrections import (
    estimate_drift,
    fill_gaps,
    filter_median,
    find_dead_pixels,
    normalise_counts,
    replace_zingers,
)
from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.projections import Projections
from torchpdhg.ct.sinograms import get_edges
from torchpdhg.ct.stripes import estimate_stripes

# Rows are read in blocks of this many entries, since files store whole projections one after another.
BLOCK_ENTRIES = 2**25
# An edge with less than this share of the counts near it is not in the open beam. Noise and gains differ by less.
SHADED = 0.9


class Flaws(NamedTuple):
    """What was taken out of a row: columns and readings, and the largest stripe and drift as line integrals."""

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


def sinograms(
    scan: Projections, rows: Sequence[int], counts: bool, options: CTOptions, axis: Axis | None = None
) -> Iterator[Sinogram]:
    """Of these rising rows. Stripes are told from round features by the axis, so without it they stay."""
    views, _, columns = scan.data.shape
    block, flats, darks, loaded = np.empty(0), None, None, range(0)
    assert scan.angles is not None
    order = _by_angle(scan.angles)
    for row in rows:
        if row not in loaded:
            last = max(other for other in rows if other < row + max(BLOCK_ENTRIES // (views * columns), 1))
            loaded, span = range(row, last + 1), slice(row, last + 1)
            block = scan.data.load(span)
            flats, darks = (
                None if stack is None else _typical_image(stack.load(span)) for stack in (scan.flats, scan.darks)
            )
        sinogram = torch.from_numpy(block[:, row - loaded[0]])
        if counts:
            dark = torch.zeros(columns, device="cpu") if darks is None else darks[row - loaded[0]]
            beam = _open_beam(sinogram) if flats is None else flats[row - loaded[0]]
            sinogram = normalise_counts(sinogram, beam, dark)
        if not sinogram.isfinite().any():
            warnings.warn(f"{scan.path}: some rows have no beam, or no finite values, and are black", stacklevel=1)
        centre = None if axis is None else axis.at(row)
        values, flaws = _corrected(sinogram.numpy(), order, centre, options)
        yield Sinogram(row, torch.from_numpy(values), counts, centre, flaws, counts and flats is None)


def _by_angle(angles: np.ndarray) -> np.ndarray:
    """The order in which neighbouring views are alike: as they were taken, unless they jump about."""
    steps = np.abs(np.diff(np.unwrap(angles)))
    return np.argsort(angles) if np.median(steps) > 4 * math.pi / len(angles) else np.arange(len(angles))


def _corrected(
    raw: np.ndarray, order: np.ndarray, centre: float | None, options: CTOptions
) -> tuple[np.ndarray, Flaws]:
    """The beam drifts in time, and all else is judged in the order of the angles."""
    values = raw[order]
    bad = find_dead_pixels(values) if options._corrects("dead") else ~np.isfinite(values)
    whole = fill_gaps(values, bad)
    values = replace_zingers(whole) if options._corrects("zingers") else whole
    flaws = Flaws(int(bad.all(0).sum()), int((values != whole).sum() + bad[:, ~bad.all(0)].sum()))
    if options._corrects("fading"):
        drift = estimate_drift(values[np.argsort(order)])
        values, flaws = values - drift[order, None], flaws._replace(drift=float(np.ptp(drift)))
    if centre is not None and options._corrects("stripes") and not options.keep_rings:
        stripes = estimate_stripes(values, centre)
        values, flaws = values - stripes, flaws._replace(stripes=float(np.abs(stripes).max()))
    return values[np.argsort(order)], flaws


def _typical_image(images: np.ndarray) -> Tensor:
    """The mean of the middle half at each pixel, which drops cosmic rays and keeps most of the averaging."""
    return torch.from_numpy(np.sort(images, 0)[len(images) // 4 : len(images) - len(images) // 4].mean(0))


def _open_beam(counts: Tensor) -> Tensor:
    """The counts at the brighter edge of a row, or nearby if the edge is shaded, as by a collimator or a holder."""
    edge, count = get_edges(counts).nanmedian(1).values.max(), counts.shape[1] // 4
    usual = filter_median(counts.nanmedian(0).values.nan_to_num(0.0).numpy(), max(count // 10, 1))
    nearby = float(np.r_[0, usual[:count], usual[len(usual) - count :]].max())
    return (edge.new_tensor(nearby) if edge < SHADED * nearby else edge).expand(counts.shape[1])


def levelled(
    scan: Projections, rows: Sequence[int], counts: bool, options: CTOptions, axis: Axis, slope: float
) -> Iterator[Sinogram]:
    """Along lines that fall by `slope` rows for each column from the axis, as those across a turned detector do."""
    _, height, columns = scan.data.shape
    places = {row: (row + slope * (np.arange(columns) - axis.at(row))).clip(0, height - 1) for row in rows}
    spans = {row: range(math.floor(own.min()), math.ceil(own.max()) + 1) for row, own in places.items()}
    source = sinograms(scan, sorted({other for span in spans.values() for other in span}), counts, options, axis)
    kept: dict[int, Sinogram] = {}
    for row in rows:
        kept = {other: own for other, own in kept.items() if other >= spans[row][0]}
        while spans[row][-1] not in kept:
            following = next(source)
            kept[following.row] = following
        shares = {other: torch.from_numpy((1 - np.abs(places[row] - other)).clip(0)).float() for other in spans[row]}
        yield kept[row]._replace(
            values=torch.stack([kept[other].values * share for other, share in shares.items()]).sum(0)
        )
