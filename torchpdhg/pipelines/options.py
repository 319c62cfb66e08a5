"""The options of the pipelines. Each is a flag of the command too."""

import copy
import os
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import nn

from torchpdhg import choices
from torchpdhg.core.checks import is_number, require_choice, require_count
from torchpdhg.io.cfl import data_path
from torchpdhg.io.files import FileError, Record
from torchpdhg.io.formats import is_path
from torchpdhg.io.models import load
from torchpdhg.nn.denoisers import Denoiser
from torchpdhg.nn.tasks import MRIReconstructor, Reconstructor
from torchpdhg.nn.weight_maps import DynamicMRIReconstructor
from torchpdhg.priors.learned import LearnedRegularizer
from torchpdhg.priors.plug_and_play import PlugAndPlay
from torchpdhg.problems.dynamic import MULTIPLES as IN_TIME
from torchpdhg.problems.dynamic import takes_spacing
from torchpdhg.problems.fidelities import require_fidelity
from torchpdhg.problems.regularizers import REGULARIZERS, checked_regularizer, has_network

ANYWAY = "force=True reconstructs it anyway"
# The tolerance, for a problem with no default of its own.
TOL = 1e-3
# Pipelines compute in float32.
SMALLEST, LARGEST = 1e-30, 1e30

File = str | os.PathLike[str]
# The options that may name a file.
FILE_OPTIONS = (
    "regularizer",
    "model",
    "kernel",
    "mask",
    "maps",
    "calibration",
    "trajectory",
    "angles",
    "flat",
    "dark",
    "support",
)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those that all pipelines share."""

    weight: float | None = None
    model: File | nn.Module | None = None
    regularizer: Any = "tv"
    tol: float | None = TOL
    max_iter: int = choices.MAX_ITER
    device: str | torch.device | None = None
    quiet: bool = False
    scratch: File | None = None
    skip: str | Sequence[str] = ()

    # The networks that do the pipeline's whole task, and its words for `regularizer`.
    NETWORKS: ClassVar[tuple[type[nn.Module], ...]] = ()
    WORDS: ClassVar[Sequence[str]] = tuple(REGULARIZERS)
    CORRECTIONS: ClassVar[Sequence[str]] = ()

    def __post_init__(self) -> None:
        self._require_numbers(0, "weight", "tol")
        require_count(self.max_iter, "max_iter")
        for name in [self.skip] if isinstance(self.skip, str) else self.skip:
            require_choice(name, self.CORRECTIONS, "skip")
        if self.model is not None and self.weight is not None:
            raise ValueError("a model has no weight; drop model= or weight=")
        if self.model is not None and not (isinstance(self.regularizer, str) and self.regularizer in self.WORDS):
            raise ValueError("model= and regularizer= each name a prior; drop one")
        # A wrong name or device is found before any work.
        _ = self._device, self._loaded

    def _corrects(self, name: str) -> bool:
        return name not in ([self.skip] if isinstance(self.skip, str) else self.skip)

    def _require_numbers(self, least: float, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None and not (
                (is_number(value) or getattr(value, "ndim", None) == 0) and least <= value <= LARGEST
            ):
                raise ValueError(f"{name}= must be a number from {least:g} to {LARGEST:g}, not {value!r:.40}")

    def _require_counts(self, least: int, *names: str) -> None:
        for name in names:
            if (value := getattr(self, name)) is not None:
                require_count(value, name, least)

    @cached_property
    def _device(self) -> torch.device:
        name = self.device or ("cuda" if torch.cuda.is_available() else "cpu")
        try:
            return torch.empty(0, device=name).device
        except (RuntimeError, AssertionError, ImportError):
            raise ValueError(f"device={name} is not available; pass cpu, or a CUDA device that exists") from None

    @cached_property
    def _loaded(self) -> tuple[Any, Any]:
        """The network for the whole task, if there is one; and what the problems take as `regularizer`."""
        if self.model is None:
            return None, self._placed(checked_regularizer(self.regularizer, self.WORDS))
        model = self._placed(load(self.model) if isinstance(self.model, (str, os.PathLike)) else self.model)
        if not callable(model):
            raise TypeError(f"model must be a shipped name, a model file or a module, not {type(model).__name__}")
        if isinstance(model, self.NETWORKS):
            return model, self.regularizer
        if isinstance(model, Denoiser):
            return None, self._placed(PlugAndPlay(self.model if is_path(self.model) else model))
        if has_network(model):
            return None, model
        if self.NETWORKS and not type(model).__module__.startswith("torchpdhg."):
            return model, self.regularizer
        kinds = " or a ".join(dict.fromkeys(kind.__name__ for kind in (*self.NETWORKS, Denoiser, LearnedRegularizer)))
        raise FileError(self._name, f"is a {type(model).__name__}, but this task needs a {kinds}")

    def _placed(self, model: Any) -> Any:
        """The caller's module stays where it is."""
        tensors = [*model.parameters(), *model.buffers()] if isinstance(model, nn.Module) else []
        return copy.deepcopy(model).to(self._device) if any(own.device != self._device for own in tensors) else model

    @property
    def _network(self) -> Any:
        return self._loaded[0]

    @property
    def _prior(self) -> Any:
        return self._loaded[1]

    @property
    def _word(self) -> str | None:
        """The regularizer, if it is a named one and no network takes its place."""
        return self._prior if self._network is None and isinstance(self._prior, str) else None

    @property
    def _name(self) -> str:
        given = self.regularizer if self.model is None else self.model
        return str(given) if is_path(given) else type(given).__name__

    @property
    def _folder(self) -> Path | None:
        return None if self.scratch is None else Path(self.scratch)

    def _settings(self, spacing: tuple[float, ...] | None = None) -> dict[str, Any]:
        """The keywords that every problem takes. Only regularizers that take differences know of a pixel's size."""
        settings = {"regularizer": self._prior, "tol": TOL if self.tol is None else self.tol, "max_iter": self.max_iter}
        return settings | {"spacing": spacing} if spacing and self._word and takes_spacing(self._word) else settings

    @property
    def sources(self) -> tuple[Path, ...]:
        """The files and folders that these options name."""
        return tuple(path for name in FILE_OPTIONS for path in self._find_sources(name))

    def _find_sources(self, name: str) -> Sequence[Path]:
        if isinstance(value := getattr(self, name, None), Record):
            return value.sources
        if name == "regularizer" and isinstance(value, str) and value in self.WORDS:
            return []
        is_file = isinstance(value, (str, os.PathLike)) and os.path.exists(path := data_path(Path(value)))
        return [path.absolute()] if is_file else []

    def _history(self, task: str) -> str:
        """The options that shape the picture and differ from their defaults. Outputs hold this, so it names no file."""
        values = {own.name: (getattr(self, own.name), own.default) for own in fields(self)}
        values |= {name: ("file", None) for name in FILE_OPTIONS if self._find_sources(name)}
        words = [
            f"{name}={value}"
            for name, (value, default) in values.items()
            if _is_plain(value) and value != default and name not in ("quiet", "scratch", "device")
        ]
        return " ".join([task, *words])


def _is_plain(value: Any) -> bool:
    return all(map(_is_plain, value)) if isinstance(value, tuple) else isinstance(value, (str, int, float))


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
    CORRECTIONS = choices.MRI_CORRECTIONS
    READING: ClassVar = (
        *("key", "coil_axis", "slice_axis", "frame_axis", "volume", "encoding"),
        *("trajectory", "matrix", "trajectory_edge"),
    )

    def __post_init__(self) -> None:
        self._require_numbers(0, "time_weight")
        self._require_numbers(1, "undersample")
        self._require_counts(1, "spokes_per_frame", "sets", "coils")
        self._require_counts(0, "centre", "seed")
        require_choice(self.fftshift, choices.SHIFTS, "fftshift")
        require_choice(self.pattern, choices.MASK_KINDS, "pattern")
        if self.maps is not None and self.calibration is not None:
            raise ValueError("maps= and calibration= each give the coil maps; drop one")
        super().__post_init__()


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
    CORRECTIONS = choices.CT_CORRECTIONS

    def __post_init__(self) -> None:
        self._require_numbers(SMALLEST, "detector_pixel", "source_distance", "pixel", "upper_bound")
        self._require_numbers(0, "detector_distance")
        self._require_numbers(-LARGEST, "centre", "centre_row", "tilt")
        if abs(self.tilt or 0) > 45:
            raise ValueError(f"tilt={self.tilt:g} is beyond 45 degrees; for a detector on its side, see rotation_axis=")
        self._require_counts(2, "size")
        self._require_counts(0, "angle_axis")
        require_choice(self.angle_unit, (*choices.ANGLE_UNITS, None), "angle_unit")
        require_choice(self.values, (*choices.CT_VALUES, None), "values")
        require_choice(self.rotation_axis, (*choices.ROTATION_AXES, None), "rotation_axis")
        require_fidelity(self.fidelity or "l2", choices.CT_FIDELITIES)
        super().__post_init__()
        if (self.fbp or self._network is not None) and (self.support is not None or self.upper_bound is not None):
            raise ValueError("support= and upper_bound= need the solver; drop them, or drop fbp=True and model=")
        if self.fbp and self._word is None:
            raise ValueError("fbp=True uses no prior; drop it, or drop model= and regularizer=")
