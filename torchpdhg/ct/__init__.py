"""Tools round a CT reconstruction. A sinogram holds line integrals and is shaped (…, angles, detectors)."""

from torchpdhg.ct.centre import find_centre
from torchpdhg.ct.fbp import filtered_back_projection

__all__ = ["filtered_back_projection", "find_centre"]
