"""Finding from the data whether the rotation axis leans."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchpdhg.core.devices import by_way_of_float64
from torchpdhg.ct.centre import centre_or_middle, located_centre
from torchpdhg.ct.sinograms import as_sinogram

# Rows with less than this share of the strongest one's contrast are air.
FAINT = 0.1
# The axis leans if it moves by this many columns over the rows, and by so many times the scatter of their centres.
LEAST_LEAN, CLEAR = 0.4, 4.0
# A mirror line is sought on so many pixels along a side, in at most so many moves of each size. It must leave less than
# this share of the mismatch, and of the image's energy.
MIRRORED_SIDE, MOST_MOVES, SYMMETRIC, MOST_ASYMMETRY = 256, 20, 0.7, 0.05
# A line that nothing else confirms must leave less than this share of the mismatch of lines so many pixels beside it.
SHARP, BESIDE = 0.5, 2


class Axis(NamedTuple):
    """Row r has the rotation axis at the column `centre + lean·r`."""

    centre: float
    lean: float = 0.0

    def at(self, row: float) -> float:
        return self.centre + self.lean * row


@by_way_of_float64
def find_axis(
    sinograms: Any, *, angles: Any, rows: Sequence[float] | None = None, **geometry: Any
) -> tuple[float, float]:
    """The rotation axis as `(centre, lean)`: in detector row r it falls on the column `centre + lean·r`.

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
    axis = located_axis(data, angles, np.arange(len(data)) if rows is None else np.array(rows), geometry)
    return tuple(axis or Axis(centre_or_middle(None, data.shape[2])))  # type: ignore[return-value]


def located_axis(
    data: Tensor, angles: Any, rows: np.ndarray, geometry: dict[str, Any], leaning: bool = True
) -> Axis | None:
    contrasts = data.mean(1).std(1)
    seen = (contrasts >= FAINT * contrasts.max()).numpy()
    found = [located_centre(own, angles, geometry) for own in data[seen]] if leaning and seen.sum() > 1 else []
    places = np.array([(row, centre) for row, centre in zip(rows[seen], found) if centre is not None])
    if len(places) > 1:
        lean, centre = _median_line(places)
        scatter = np.median(np.abs(centre + lean * places[:, 0] - places[:, 1]))
        # Two rows have no scatter to judge by.
        if abs(lean) * np.ptp(places[:, 0]) > max(LEAST_LEAN * (1 + (len(places) == 2)), CLEAR * scatter):
            return Axis(float(centre), float(lean))
    common = located_centre(data[seen].mean(0), angles, geometry)
    return None if common is None else Axis(common)


def mirror_axis(image: Tensor, near: Axis | None, aspect: float) -> Axis | None:
    """The line near that one in which the image is most nearly symmetric, if that is clearly more so.

    Over a whole turn, any statistic of each pixel of a cone beam's views is such an image. `aspect` is a pixel's height
    over its width. With none to start from, it is sought from the middle, and must clearly beat those beside it.
    """
    (rows, columns), middle = image.shape, (len(image) - 1) / 2
    image = functional.avg_pool2d(image[None, None].float(), 3, 1, 1, count_include_pad=False)
    stride = math.ceil(max(rows, columns) / MIRRORED_SIDE)
    row, column = torch.meshgrid(*(torch.arange(0, n, stride, device="cpu") for n in (rows, columns)), indexing="ij")

    def mismatch(line: tuple[float, float]) -> float:
        """`line` holds the column in the middle row, and how far it moves from there to the last."""
        lean = line[1] / middle
        step = 2 * (column - line[0] - lean * (row - middle)) / (1 + (lean / aspect) ** 2)
        grid = torch.stack([(column - step) / (columns - 1), (row + step * lean / aspect**2) / (rows - 1)], -1) * 2 - 1
        other, inside = functional.grid_sample(image, grid[None], align_corners=True)[0, 0], (grid.abs() <= 1).all(-1)
        own = image[0, 0, ::stride, ::stride]
        return float((own - other)[inside].square().sum() / (own**2 + other**2)[inside].sum().clamp_min(1e-30))

    def best(line: tuple[float, float], moves: list[tuple[int, int]]) -> tuple[float, float]:
        for spacing in (2.0**-power for power in range(-1, 6)):
            for _ in range(MOST_MOVES):
                near = [line, *((line[0] + a * spacing, line[1] + b * spacing) for a, b in moves)]
                if (found := min(near, key=mismatch)) == line:
                    break
                line = found
        return line

    start = near or Axis((columns - 1) / 2)
    given = best((start.at(middle), start.lean * middle), [(1, 0), (-1, 0)])
    if near is None:
        beside = min(mismatch((given[0] + sign * BESIDE * stride, 0.0)) for sign in (-1, 1))
        if not mismatch(given) < min(SHARP * beside, MOST_ASYMMETRY):
            return None
        near = Axis(given[0])
    line = best(given, [(a, b) for a in (-1, 0, 1) for b in (-1, 0, 1) if a or b])
    if 2 * abs(line[1]) < LEAST_LEAN or not mismatch(line) < min(SYMMETRIC * mismatch(given), MOST_ASYMMETRY):
        return near
    return Axis(line[0] - line[1], line[1] / middle)


def _median_line(points: np.ndarray) -> tuple[float, float]:
    """The slope and intercept of the Theil-Sen line. SciPy has it, but takes a second to import."""
    run, rise = (points[:, None] - points).transpose(2, 0, 1)
    slope = np.median(rise[run > 0] / run[run > 0]) if run.any() else 0.0
    return slope, np.median(points[:, 1] - slope * points[:, 0])
