"""Which classes and functions a config may name."""

import inspect
import pkgutil
import re
import sys
from argparse import Namespace
from contextlib import suppress
from typing import Any, get_type_hints

import lightning.pytorch as pl
import torch
import yaml
from lightning.pytorch import accelerators, loggers, plugins, profilers, strategies
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBarTheme
from lightning.pytorch.cli import SaveConfigCallback

from torchpdhg.model_files.limits import require_small_counts
from torchpdhg.training.config_files import require_small_yaml

BUILDABLE = (
    torch.nn.Module,
    torch.optim.Optimizer,
    torch.optim.lr_scheduler.LRScheduler,
    pl.LightningDataModule,
    pl.Callback,
    accelerators.Accelerator,
    loggers.Logger,
    plugins.CheckpointIO,
    plugins.ClusterEnvironment,
    plugins.LayerSync,
    plugins.Precision,
    profilers.Profiler,
    strategies.Strategy,
    RichProgressBarTheme,
)
# It writes a file of any name.
UNBUILDABLE = (SaveConfigCallback,)
# Eleven classes inside one another, or a model with 500 networks. The shipped configs count up to 16.
MOST_PARSINGS = 2048
# Text with none of these is a plain word or number.
YAML_MARKS = re.compile(r"""[:\[{'"?]|-\s""")


def require_safe(value: Any) -> None:
    """Refuse settings, as written or as parsed, that name anything but modules and Lightning's parts at any depth.

    The parser builds whatever a `class_path` names where an argument's type is loose, and reads strings as YAML there.
    """
    if isinstance(value, Namespace):
        value = vars(value)
    if isinstance(value, dict):
        for key, part in value.items():
            if str(key).endswith("class_path") and isinstance(part, str) and "." in part:
                _require_buildable(part, value.get("init_args"))
            require_safe(part)
    elif isinstance(value, (list, tuple, set)):
        for part in value:
            require_safe(part)
    elif isinstance(value, str):
        _require_safe_text(value)
    elif inspect.isclass(value):
        _require_subclass(value, f"{value.__module__}.{value.__qualname__}")
    elif inspect.isroutine(value):
        _require_tensor_function(value)


def _require_safe_text(text: str) -> None:
    if ".__main__." in text:
        raise ValueError(f"{text} is part of a program, which importing it would run")
    if not YAML_MARKS.search(text):
        return
    with suppress(yaml.YAMLError):
        require_small_yaml(text)
        # The base loader makes only strings, lists and dictionaries, whatever the text's tags.
        if (inner := yaml.load(text, yaml.BaseLoader)) != text:
            require_safe(inner)
            if _count_parsings(inner) > MOST_PARSINGS:
                raise ValueError(
                    f"the settings name more than the limit of {MOST_PARSINGS} classes, where one inside another "
                    "counts twice as much as that one"
                )


def _count_parsings(value: Any) -> int:
    """How often the parser reads a class's arguments, which doubles with each class around it."""
    parts = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    inside = sum(map(_count_parsings, parts))
    return 1 + 2 * inside if isinstance(value, dict) and "class_path" in value else inside


def _require_buildable(name: str, arguments: Any) -> None:
    named = None
    if name.split(".")[0] not in sys.stdlib_module_names and "__main__" not in name.split(".")[1:]:
        try:
            named = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(f"class_path {name} cannot be imported ({error})") from None
    if inspect.isfunction(named):
        with suppress(NameError):
            named = get_type_hints(named).get("return")
    _require_subclass(type(named) if isinstance(named, torch.nn.Module) else named, name)
    if name.startswith("torchpdhg.") and isinstance(arguments, (dict, Namespace)):
        require_small_counts(name.rsplit(".", 1)[1], arguments if isinstance(arguments, dict) else vars(arguments))


def _require_subclass(kind: Any, name: str) -> None:
    if not (inspect.isclass(kind) and issubclass(kind, BUILDABLE)) or issubclass(kind, UNBUILDABLE):
        raise ValueError(
            f"a config builds only torch modules, optimisers, schedulers, data modules and the parts of Lightning's "
            f"Trainer, and {name} is none of them"
        )


def _require_tensor_function(function: Any) -> None:
    """A function, such as a loss, is called with tensors. None of Python's own is for that, nor all of torch's."""
    module, name = getattr(function, "__module__", None) or "builtins", function.__name__
    package = module.split(".")[0]
    of_torch = package == "torch" and not (module.startswith("torch.nn.") or inspect.isbuiltin(function))
    if package in sys.stdlib_module_names or of_torch:
        raise ValueError(f"a config names only functions of tensors, and {module}.{name} is not one")
