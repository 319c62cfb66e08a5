"""TODO: say what this file holds."""

from dataclasses import dataclass
from typing import Any

from torchpdhg.core import scalars
from torchpdhg.core.scalars import require_choice
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.problems.inverse import require_fidelity
from torchpdhg.workflow.options import LARGEST, SMALLEST, Options


@dataclass(frozen=True, kw_only=True)
class CTOptions(Options):
    tol: float | None = None
    key: str | None = None
    angles: Any = None
    angle_unit: str | None = None
    angle_axis: int | None = None
    flat: Any = None
    dark: Any = None
    values: str | None = None
    rotation_axis: str | None = None
    centre: float | None = None
    centre_row: float | None = None
    tilt: float | None = None
    detector_pixel: float | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    size: int | None = None
    pixel: float | None = None
    slices: int | slice | range | str | None = None
    fidelity: Any = None
    fbp: bool = False
    keep_rings: bool = False
    allow_negative: bool = False
    support: Any = None
    upper_bound: float | None = None
    force: bool = False

    NETWORKS = (Reconstructor,)
    CORRECTIONS = scalars.CT_CORRECTIONS

    def __post_init__(self) -> None:
        self._require_numbers(SMALLEST, "detector_pixel", "source_distance", "pixel", "upper_bound")
        self._require_numbers(0, "detector_distance")
        self._require_numbers(-LARGEST, "centre", "centre_row", "tilt")
        if abs(self.tilt or 0) > 45:
            raise ValueError(f"tilt={self.tilt:g} is beyond 45 degrees; for a detector on its side, see rotation_axis=")
        self._require_counts(2, "size")
        self._require_counts(0, "angle_axis")
        require_choice(self.angle_unit, (*scalars.ANGLE_UNITS, None), "angle_unit")
        require_choice(self.values, (*scalars.CT_VALUES, None), "values")
        require_choice(self.rotation_axis, (*scalars.ROTATION_AXES, None), "rotation_axis")
        require_fidelity(self.fidelity or "l2", scalars.CT_FIDELITIES)
        super().__post_init__()
        if (self.fbp or self._network is not None) and (self.support is not None or self.upper_bound is not None):
            raise ValueError("support= and upper_bound= need the solver; drop them, or drop fbp=True and model=")
        if self.fbp and self._word is None:
            raise ValueError("fbp=True uses no prior; drop it, or drop model= and regularizer=")
