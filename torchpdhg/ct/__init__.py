"""Tools round a CT reconstruction. A sinogram holds line integrals and is shaped (…, angles, detectors)."""

from torchpdhg.ct.alignment import find_axis
from torchpdhg.ct.centre import find_centre
from torchpdhg.ct.corrections import fill_dead_columns, level_beam, remove_zingers
from torchpdhg.ct.fbp import filtered_back_projection
from torchpdhg.ct.fdk import fdk
from torchpdhg.ct.orientation import find_direction
from torchpdhg.ct.stripes import remove_stripes

__all__ = [
    "fdk",
    "fill_dead_columns",
    "filtered_back_projection",
    "find_axis",
    "find_centre",
    "find_direction",
    "level_beam",
    "remove_stripes",
    "remove_zingers",
]
