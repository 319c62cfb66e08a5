"""Standing a scan upright, so that its rotation axis runs down the detector's columns."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.ct.options import CTOptions
from torchpdhg.ct.orientation import FEWEST, is_axis_along_rows
from torchpdhg.ct.projections import Projections, Stack, wrap_stack
from torchpdhg.ct.rows import BLOCK_ENTRIES
from torchpdhg.ct.sinograms import is_raw_counts
from torchpdhg.storage.reading import FileError, release, spool

# The axis's direction is read from at most so many views, in so many bands of rows and of columns.
VIEWS, BANDS = 180, 64
# Each band is the mean of at most so many neighbouring rows, which bounds what is read of a large detector.
BAND_ROWS = 4
# The logarithm of measured counts stays below this.
OPAQUE = 15.0


def has_horizontal_axis(scan: Projections, options: CTOptions) -> bool:
    """Whether the axis lies along the rows, as the options say or the data show. Formats with a layout have none."""
    if options.rotation_axis is not None:
        return options.rotation_axis == "horizontal"
    if scan.bare is None or scan.data.shape[1] < FEWEST:
        return False
    assert scan.angles is not None
    chosen = np.argsort(scan.angles)[:: math.ceil(len(scan.angles) / VIEWS)]
    views = _read_coarsely(scan.data, chosen)
    middles = views[:, views.shape[1] // 2], views[:, :, views.shape[2] // 2]
    counts = scan.flats is not None or views.median() > OPAQUE or any(map(is_raw_counts, middles))
    if counts if options.values is None else options.values == "counts":
        # The open beam is the same in all views, so it hardly matters here.
        views = -views.clamp_min(1e-3 * float(views.mean().abs()) + 1e-30).log()
    return is_axis_along_rows(views)


def _read_coarsely(data: Stack, chosen: np.ndarray) -> Tensor:
    """These views, averaged in bands of rows and of columns. A pixel that is ever missing counts as constant."""
    count, height, width = data.shape
    bands, step = [], math.ceil(height / BANDS)
    # A compressed file is decoded whole for each read, so as many bands as fit are read together.
    together = max(BLOCK_ENTRIES // (count * width * step), 1) * step
    for first in range(0, height, together):
        block = data.load(slice(first, first + together - step + min(step, BAND_ROWS)))
        for start in range(0, block.shape[1], step):
            band = torch.from_numpy(block[chosen, start : start + min(step, BAND_ROWS)])
            band = torch.where(band.isfinite().all(0), band, band.nanmedian().nan_to_num(0.0, 0.0, 0.0))
            bands.append(functional.avg_pool1d(band.mean(1), math.ceil(width / BANDS)))
    return torch.stack(bands, 1)


def transpose_scan(scan: Projections, options: CTOptions) -> Projections:
    """Swap the rows and the columns of each projection and field. Large ones are copied to disk."""
    if scan.alignment is not None:
        raise FileError(scan.path, "places its detector for a vertical axis; drop rotation_axis=")

    def transpose(stack: Stack) -> Stack:
        count, height, width = stack.shape
        stored, step = spool((width, count, height), np.float32, options._folder), BLOCK_ENTRIES // (count * width) or 1
        for first in range(0, height, step):
            stored[..., first : first + step] = stack.load(slice(first, first + step)).transpose(2, 0, 1)
            release(stored)
        return wrap_stack(scan.path, stored, 1)

    flats, darks = (None if stack is None else transpose(stack) for stack in (scan.flats, scan.darks))
    width = scan.geometry.get("detector_pixel")
    geometry = scan.geometry | ({"detector_pixel": scan.row_pitch} if scan.row_pitch else {})
    data = transpose(scan.data)
    return replace(scan, data=data, flats=flats, darks=darks, geometry=geometry, row_pitch=width, bare=None)
