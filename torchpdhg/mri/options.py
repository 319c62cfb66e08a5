"""TODO: say what this file holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from torchpdhg.core import scalars
from torchpdhg.core.scalars import require_choice
from torchpdhg.mri.dynamic import MULTIPLES as IN_TIME
from torchpdhg.mri.networks import DynamicMRIReconstructor, MRIReconstructor
from torchpdhg.networks.tasks import Reconstructor
from torchpdhg.problems.priors import REGULARIZERS
from torchpdhg.workflow.options import Options


@dataclass(frozen=True, kw_only=True)
class MRIOptions(Options):
    key: str | None = None
    coil_axis: int | str | None = None
    slice_axis: int | None = None
    frame_axis: int | None = None
    volume: bool = False
    encoding: int | None = None
    trajectory: Any = None
    matrix: int | Sequence[int] | None = None
    trajectory_edge: float | None = None

    fftshift: str = "auto"
    force: bool = False
    spokes_per_frame: int | None = None
    separately: bool = False
    time_weight: float | None = None
    maps: Any = None
    calibration: Any = None
    sets: int | None = None
    coils: int | None = None
    undersample: float | None = None
    pattern: str = "equispaced"
    centre: int = 24
    seed: int = 0

    NETWORKS = (MRIReconstructor, DynamicMRIReconstructor, Reconstructor)
    WORDS = tuple(dict.fromkeys([*REGULARIZERS, *IN_TIME]))
    CORRECTIONS = scalars.MRI_CORRECTIONS
    READING: ClassVar = (
        *("key", "coil_axis", "slice_axis", "frame_axis", "volume", "encoding"),
        *("trajectory", "matrix", "trajectory_edge"),
    )

    def __post_init__(self) -> None:
        self._require_numbers(0, "time_weight")
        self._require_numbers(1, "undersample")
        self._require_counts(1, "spokes_per_frame", "sets", "coils")
        self._require_counts(0, "centre", "seed")
        require_choice(self.fftshift, scalars.SHIFTS, "fftshift")
        require_choice(self.pattern, scalars.MASK_KINDS, "pattern")
        if self.maps is not None and self.calibration is not None:
            raise ValueError("maps= and calibration= each give the coil maps; drop one")
        super().__post_init__()
