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

from torchpdhg.core import scalars
from torchpdhg.core.scalars import is_number, require_choice, require_count
from torchpdhg.files.cfl import find_data_file
from torchpdhg.files.formats import is_path
from torchpdhg.imaging.networks import Denoiser
from torchpdhg.model_files.records import load
from torchpdhg.mri.dynamic import takes_spacing
from torchpdhg.problems.learned_regularizer import LearnedRegularizer
from torchpdhg.problems.plug_and_play import PlugAndPlay
from torchpdhg.problems.priors import REGULARIZERS, check_regularizer, has_network
from torchpdhg.storage.reading import FileError, Record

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
    max_iter: int = scalars.MAX_ITER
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
            return None, self._placed(check_regularizer(self.regularizer, self.WORDS))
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
        is_file = isinstance(value, (str, os.PathLike)) and os.path.exists(path := find_data_file(Path(value)))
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
