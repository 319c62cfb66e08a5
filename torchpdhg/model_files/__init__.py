"""Saving and loading models, with no code in the file."""

import importlib
import inspect
import os
import pickle
import zipfile
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchpdhg.core.module import Module
from torchpdhg.model_files.limits import (
    BuildingBudget,
    PastLimit,
    require_small_archive,
    require_small_contents,
    require_small_counts,
)
from torchpdhg.storage.escaping import escape
from torchpdhg.storage.reading import FileError, require_readable, shorten_line
from torchpdhg.storage.writing import open_atomically

# Format 2 added constructor arguments with defaults, and a mark for parts of the user's own. Format 3 added
# the `views` of an MRIReconstructor. Format 4 added `ndim`, `checkpoint`, backbones and `final_steps`. Format 5
# added learned operators, tensors in CT's geometry, and the classes of the baselines.
FORMAT_VERSION = 5
# Lightning checkpoints hold the same record under this key, and the weights under this prefix.
CHECKPOINT_KEY = "torchpdhg"
CHECKPOINT_PREFIX = "model."
# A model that was trained together with its forward operator holds that in this attribute, and its file under this key.
LEARNED_OPERATOR = "learned_operator"
PRETRAINED = Path(__file__).parent.parent / "pretrained"
# The classes that a file may name, by the module that offers them. Their names, constructor arguments and state keys
# are the format. A module is imported only when it is needed, since most of them load models themselves.
CLASSES = {
    "torchpdhg": "PlugAndPlay",
    "torchpdhg.nn": """
        CNN CTReconstructor ColourDenoiser Deblurrer Denoiser DynamicMRIReconstructor LearnedMask LearnedPrimalDual
        LearnedRegularizer LearnedTrajectory MRIReconstructor MoDL Reconstructor SolverLayer TVLayer UNet
        UnrolledPDHG VarNet""",
    "torchpdhg.operators": """
        Block Coils ConeBeam Convolution Crop Custom Diagonal Downsample FFT FilterBank Foreign Gradient Identity Mask
        Matrix Nonlinear NUFFT Radon Reshape SecondDifference Sense Stack StationaryWavelet SymmetrisedGradient
        Wavelet""",
    "torchpdhg.functions": """
        Bounded Box Conjugate HalfSpace Hinge Huber KL L1 L1Ball L2 L21 L2Ball LeastSquares Linear Linf Nuclear Pinball
        Point Prox SeparableSum Simplex Smooth SquaredL2 TotalVariation Zero""",
    # Arithmetic on operators and functions makes these, and so do the ready-made problems.
    "torchpdhg.operators.base": "Adjoint Composition Multiple Sum",
    "torchpdhg.operators.block": "PerSample SecondOrder",
    "torchpdhg.functions.base": "Composed Scaled Summed Translated",
    "torchpdhg.functions.indicators": "ConjugateSet Localised",
    # No public call returns these, but a layer that was built from one of them could always be saved.
    "torchpdhg.functions.norms": "GroupNorm",
    "torchpdhg.operators.convolution": "WeightedFilters",
    "torchpdhg.solvers.presolve": "_Part",
    "torchpdhg.problems.learned_regularizer": "Penalty",
    "torchpdhg.problems.regression": "_Centring",
    "torchpdhg.ct.problem": "Transmission",
    "torchpdhg.mri.dynamic": "Framewise LocalNuclear",
    "torchpdhg.mri.networks": "_UnitSense",
    "torchpdhg.training.self_supervision": "Subsampled",
}
MODULE_OF = {name: module for module, names in CLASSES.items() for name in names.split()}
# The classes that older files hold under another name.
RENAMED = {"Frames": "Framewise"}


class OwnPart(ValueError):
    """The error on loading a model that contains a user-defined module or function, which a file cannot store."""


class OwnOperatorWeights(nn.Module):
    """The learned weights of an operator that a model file cannot build, such as a user's own, in its place."""

    def __init__(self, weights: dict[str, Tensor], cause: str = "") -> None:
        super().__init__()
        self._cause = cause
        parts: dict[str, dict[str, Tensor]] = {}
        for path, value in weights.items():
            name, _, rest = path.partition(".")
            parts.setdefault(name, {})[rest] = value
        for name, own in parts.items():
            if "" in own:
                self.register_buffer(name, own[""])
            else:
                self.add_module(name, OwnOperatorWeights(own))

    def forward(self, *_: Any) -> Tensor:
        raise OwnPart(
            f"the learned operator {self._cause}, so only its weights were loaded; build it as A, and call "
            f"A.load_state_dict(model.{LEARNED_OPERATOR}.state_dict())"
        )


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Save a model's class, constructor arguments and weights to a file for `load`, replacing any file atomically.

    No code is stored, so a model with parts of your own is built again by you, and filled by `load(path, into=)`.
    An operator that was trained with the model is saved too, as `model.learned_operator`.
    """
    weights = {name: value.detach().cpu().clone() for name, value in model.state_dict().items()}
    record = {**describe(model), "weights": weights}
    with open_atomically(path) as file:
        torch.save(record, file)


def load(path_or_name: str | os.PathLike[str], into: nn.Module | None = None) -> nn.Module:
    """Open a model file, a checkpoint of `torchpdhg-train`, or a shipped model, on the CPU in eval mode.

    The shipped models are `"denoise-pdhg"`, `"denoise-lpd"`, `"denoise-colour"`, `"mri-lpd"`, `"ct-ellipses"` and
    `"learned"`. No code in a file is run. With `into`, the weights are put into that model, as they must be if it has
    parts of your own.

    >>> load("denoise-pdhg")(torch.rand(32, 32), 0.1).shape
    torch.Size([32, 32])
    """
    shipped = list_shipped_models()
    path = shipped.get(path_or_name, Path(path_or_name))  # type: ignore[arg-type]
    if not path.exists():
        raise FileNotFoundError(f"{escape(path)}: no such file, and not a shipped model ({', '.join(shipped)})")
    record = _read_record(path)
    if record["format_version"] > FORMAT_VERSION:
        raise FileError(
            path,
            f"model format {record['format_version']} is newer than this torchpdhg reads ({FORMAT_VERSION}); "
            "upgrade torchpdhg",
        )
    try:
        # Initial weights are random, and loading must not move the caller's generator.
        with torch.random.fork_rng(devices=[]), BuildingBudget(path.stat().st_size):
            model = _build(record["model"]) if into is None else into
            restore_operator(model, record, record["weights"])
        if into is None:
            model.load_state_dict(record["weights"], assign=True)
    except OwnPart as error:
        raise OwnPart(
            f"{escape(path)}: holds {shorten_line(str(error), 100)}, which is not part of torchpdhg; build the model "
            "and call load(path, into=model), or give its config, and the file as model.weights"
        ) from None
    except PastLimit as error:
        raise FileError(path, f"{error}; to use it, build the model and call load(path, into=model)") from None
    except (LookupError, TypeError, RuntimeError, ValueError, AttributeError, ArithmeticError) as error:
        raise FileError(path, f"damaged model file ({shorten_line(str(error), 200)})") from error
    if into is not None:
        fill_weights(into, record["weights"], path)
    return model.eval()


def restore_operator(model: nn.Module, header: dict[str, Any], weights: dict[str, Any], prefix: str = "") -> None:
    """Give a model the learned operator that a model file's header describes, unless it has one to fill already.

    `prefix` comes before the names of the model's own `weights`.
    """
    if LEARNED_OPERATOR not in header or getattr(model, LEARNED_OPERATOR, None) is not None:
        return
    try:
        operator = _build(header[LEARNED_OPERATOR])
    except PastLimit:
        raise
    except ValueError as error:
        # Training may have carried a parameter out of its range, and the weights must not be lost for that.
        cause = "is not part of torchpdhg" if isinstance(error, OwnPart) else f"is not valid ({error})"
        prefix += f"{LEARNED_OPERATOR}."
        own = {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
        operator = OwnOperatorWeights(own, cause)
    model.add_module(LEARNED_OPERATOR, operator)


def fill_weights(model: nn.Module, weights: dict[str, Any], path: Path) -> None:
    """Load a state dict into a model, and raise a `FileError` that names `path` if the weights do not fit."""
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        raise FileError(path, f"its weights do not fit this model ({shorten_line(str(error), 300)})") from None


def list_shipped_models() -> dict[str, Path]:
    """List the files of the pretrained models by their names."""
    return {path.stem: path for path in sorted(PRETRAINED.glob("*.pt"))}


def find_class(name: str) -> type[Module]:
    """Import the class that a model file names."""
    return getattr(importlib.import_module(MODULE_OF[name]), name)


def describe(model: nn.Module) -> dict[str, Any]:
    """Build a model file's header: a dict of the format version and the model's class and constructor arguments."""
    header, operator = {"format_version": FORMAT_VERSION}, getattr(model, LEARNED_OPERATOR, None)
    return header | {"model": _encode(model)} | ({} if operator is None else {LEARNED_OPERATOR: _encode(operator)})


def read_contents(path: Path) -> dict[str, Any]:
    """Read the tensors and plain values in a model file or a checkpoint, on the CPU, without running its code."""
    require_readable(path)
    try:
        require_small_archive(path)
        contents = torch.load(path, map_location="cpu", weights_only=True)
    except (FileError, OSError):
        raise
    except zipfile.BadZipFile:
        raise FileError(path, "not a model file, or cut short") from None
    except pickle.UnpicklingError:
        raise FileError(path, "holds pickled objects, which are never loaded; use torchpdhg.save") from None
    except Exception as error:
        raise FileError(path, "not a model file, or damaged") from error
    require_small_contents(path, contents)
    return contents if isinstance(contents, dict) else {}


def _read_record(path: Path) -> dict[str, Any]:
    """Read the description and the weights of the model in a model file or a Lightning checkpoint."""
    record = read_contents(path)
    if isinstance(record.get(CHECKPOINT_KEY), dict) and isinstance(record.get("state_dict"), dict):
        weights = ((str(name), value) for name, value in record["state_dict"].items())
        own = {k.removeprefix(CHECKPOINT_PREFIX): v for k, v in weights if k.startswith(CHECKPOINT_PREFIX)}
        record = {**record[CHECKPOINT_KEY], "weights": own}
    if not isinstance(record.get("format_version"), int) or not isinstance(record.get("weights"), dict):
        raise FileError(path, "not written by torchpdhg.save or torchpdhg-train")
    return record


def _encode(value: Any) -> Any:
    """Serialise a model or a constructor argument recursively as tensors and plain Python values."""
    if isinstance(value, nn.Parameter):
        return {"parameter": value.detach().cpu().clone(), "trainable": value.requires_grad}
    if isinstance(value, Tensor):
        return value.detach().cpu().clone()
    if isinstance(value, (list, nn.ModuleList)):
        return [_encode(item) for item in value]
    if isinstance(value, tuple):
        return tuple(_encode(item) for item in value)
    if isinstance(value, dict):
        return {"mapping": {key: _encode(item) for key, item in value.items()}}
    if isinstance(value, (str, os.PathLike)) and os.path.dirname(value):
        # Such as a layer's regularizer. The names of the user's folders stay out of the file.
        return {"own": f"the file {os.path.basename(value)}"}
    if value is None or type(value) in (bool, int, float, complex, str):
        return value
    kind = type(value)
    is_listed = kind.__module__.startswith("torchpdhg.") and kind.__name__ in MODULE_OF
    if not is_listed or find_class(kind.__name__) is not kind:
        return {"own": getattr(value, "__name__", kind.__name__)}
    positional, named = [], {}
    if kind.__init__ is not nn.Module.__init__:
        for name, parameter in inspect.signature(kind.__init__).parameters.items():
            if parameter.kind is parameter.VAR_POSITIONAL:
                positional = _encode(list(getattr(value, name)))
            elif parameter.kind is parameter.VAR_KEYWORD:
                named.update({key: _encode(item) for key, item in getattr(value, name).items()})
            elif name != "self":
                named[name] = _encode(value._get_argument(name))
    return {"class": kind.__name__, "positional": positional, "arguments": named}


def _build(value: Any) -> Any:
    """Rebuild a model or a constructor argument recursively from its serialised tensors and plain Python values."""
    if isinstance(value, (list, tuple)):
        return type(value)(_build(item) for item in value)
    if not isinstance(value, dict):
        return value
    if "parameter" in value:
        return nn.Parameter(value["parameter"], value["trainable"])
    if "own" in value:
        raise OwnPart(value["own"])
    if "mapping" in value:
        return _build_each(value["mapping"])
    name: str = value["class"]
    kind = find_class(RENAMED.get(name, name))
    named = _build_each(_fill_in_ndim(kind.__name__, value["arguments"]))
    given = inspect.signature(kind.__init__).bind(None, *_build(value["positional"]), **named)
    require_small_counts(kind.__name__, given.arguments | given.kwargs)
    # `save` lists these. A single one would be copied for every iteration.
    if any(isinstance(given.arguments.get(name), nn.Module) for name in ("primal", "dual")):
        raise TypeError("the networks of the iterations are not a list")
    return kind._from_record(*given.args[1:], **given.kwargs)


def _fill_in_ndim(name: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """Return an old model file's constructor arguments, with `ndim` added to an unrolled network that lacks it."""
    network = arguments.get("network", {})
    if name not in ("Denoiser", "Deblurrer", "MRIReconstructor") or network.get("class") != "UnrolledPDHG":
        return arguments
    ndim = network["arguments"].get("ndim") or arguments.get("ndim") or 2
    return arguments | {"network": network | {"arguments": network["arguments"] | {"ndim": ndim}}}


def _build_each(values: dict[str, Any]) -> dict[str, Any]:
    return {key: _build(item) for key, item in values.items()}
