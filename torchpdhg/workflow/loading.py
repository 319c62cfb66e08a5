"""Turning a pipeline's options into objects: the torch device, the network or regularizer, and input paths."""

import copy
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from torchpdhg.files.cfl import find_data_file
from torchpdhg.files.formats import is_path
from torchpdhg.model_files import load
from torchpdhg.problems.plug_and_play import PlugAndPlay, is_denoiser
from torchpdhg.problems.priors import check_regularizer, has_network
from torchpdhg.problems.regularizers import REGULARIZERS
from torchpdhg.storage.reading import FileError, Record


class LoadedPrior(NamedTuple):
    """A reconstruction prior that is ready to use: an end-to-end network or a regularizer, and its display name."""

    network: Any
    # What the problems take as `regularizer`.
    regularizer: Any
    # What messages call it.
    name: str

    @property
    def word(self) -> str | None:
        """The regularizer's name, such as `"tv"`, or None if it was not given by name or a network replaces it."""
        return self.regularizer if self.network is None and isinstance(self.regularizer, str) else None

    @property
    def reads_spacing(self) -> bool:
        """Whether the regularizer is a built-in one with finite differences, and so depends on the pixel spacing."""
        return self.word in REGULARIZERS and "spacing" in REGULARIZERS[self.word].settings


def find_device(name: str | torch.device | None) -> torch.device:
    """Return the named torch device, by default CUDA if available, and raise if it cannot be used."""
    name = name or ("cuda" if torch.cuda.is_available() else "cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, ImportError):
        raise ValueError(f"device={name} is not available; pass cpu, or a CUDA device that exists") from None


def load_prior(
    model: Any, regularizer: Any, words: Sequence[str], networks: tuple[type, ...], device: torch.device
) -> LoadedPrior:
    """Load the neural network `model` (a module, file or pretrained name), or else `regularizer`, onto the device.

    `words` are the names that `regularizer` may have.
    A model runs end to end if it is one of the `networks` or the user's own. A denoiser becomes a plug-and-play
    prior, and a learned regularizer goes to the solver.
    """
    given = regularizer if model is None else model
    name = str(given) if is_path(given) else type(given).__name__
    if model is None:
        return LoadedPrior(None, _copy_to(check_regularizer(regularizer, words), device), name)
    loaded = _copy_to(load(model) if is_path(model) else model, device)
    if not callable(loaded):
        raise TypeError(f"model must be a shipped name, a model file or a module, not {type(loaded).__name__}")
    if isinstance(loaded, networks):
        return LoadedPrior(loaded, regularizer, name)
    if is_denoiser(loaded):
        return LoadedPrior(None, _copy_to(PlugAndPlay(model if is_path(model) else loaded), device), name)
    if has_network(loaded):
        return LoadedPrior(None, loaded, name)
    if networks and not type(loaded).__module__.startswith("torchpdhg."):
        return LoadedPrior(loaded, regularizer, name)
    kinds = " or a ".join(dict.fromkeys([*(kind.__name__ for kind in networks), "Denoiser", "LearnedRegularizer"]))
    raise FileError(name, f"is a {type(loaded).__name__}, but this task needs a {kinds}")


def _copy_to(model: Any, device: torch.device) -> Any:
    """Copy a module to the device unless it is already there, so that the caller's module is never moved."""
    tensors = [*model.parameters(), *model.buffers()] if isinstance(model, nn.Module) else []
    return copy.deepcopy(model).to(device) if any(own.device != device for own in tensors) else model


def find_sources(value: Any) -> Sequence[Path]:
    """List the input paths that an option's value refers to: the path itself, or the files its data were read from."""
    if isinstance(value, Record):
        return value.sources
    return [path.absolute()] if is_path(value) and os.path.exists(path := find_data_file(Path(value))) else []
