from .axis import find_axis, find_centre
from .back_projection import fdk, filtered_back_projection
from .consistency import find_direction
from .corrections import fill_dead_columns, level_beam, remove_stripes, remove_zingers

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
