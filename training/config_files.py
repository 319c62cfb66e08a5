"""Reading training configs, and refusing those that are too large or that name classes which may not be built."""

import inspect
import itertools
import math
import pkgutil
import re
import sys
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib import resources
from pathlib import Path
from typing import Any, get_type_hints

import jsonargparse
import lightning.pytorch as pl
import torch
import yaml
from lightning.pytorch import accelerators, loggers, plugins, profilers, strategies
from lightning.pytorch.callbacks.progress.rich_progress import RichProgressBarTheme
from lightning.pytorch.cli import SaveConfigCallback

from torchpdhg.model_files import MODULE_OF
from torchpdhg.model_files.limits import require_small_counts
from torchpdhg.storage.reading import FileError, read_text, require_readable

SHIPPED = Path(str(resources.files("torchpdhg.configs")))
# The shipped configs have under 1 kB, 70 values and 9 levels. A list of angles may add some thousand values.
LARGEST_BYTES, MOST_VALUES, DEEPEST = 2**20, 50_000, 32
OWN_CLASS_PATH = re.compile(r"""(class_path['"]?:\s+['"]?)torchpdhg\.(?:\w+\.)+(\w+)""")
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


def require_small_yaml(text: str) -> None:
    """Refuse YAML that is too long, too deep or too large once its aliases are written out, without building it."""
    if len(text) > 4 * LARGEST_BYTES:
        raise ValueError(f"the settings are larger than the limit of {LARGEST_BYTES >> 20} MB")
    # For each open list or mapping its anchor, the count before it, and the deepest level inside it.
    enclosing: list[list[Any]] = []
    anchored: dict[str | None, tuple[float, int]] = {}
    count = 0.0
    for event in yaml.parse(text, yaml.SafeLoader):
        values, levels = 0.0, 0
        if isinstance(event, yaml.CollectionStartEvent):
            enclosing.append([event.anchor, count, 0])
            # An alias inside its own anchor never ends.
            values, anchored[event.anchor] = 1, (math.inf, 0)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before, deepest = enclosing.pop()
            levels = deepest - len(enclosing)
            anchored[anchor] = count - before, levels
        elif isinstance(event, yaml.AliasEvent):
            values, levels = anchored.get(event.anchor, (1, 0))
        elif isinstance(event, yaml.ScalarEvent):
            values, levels = anchored[event.anchor] = 1 + len(event.value) // 100, 0
        count += values
        if enclosing:
            enclosing[-1][2] = max(enclosing[-1][2], len(enclosing) + levels)
        if len(enclosing) + levels > DEEPEST:
            raise ValueError(f"the settings are nested deeper than the limit of {DEEPEST} levels")
        if count > MOST_VALUES:
            raise ValueError(f"the settings hold more than the limit of {MOST_VALUES} values, counting aliases in full")


def read_config(name: str) -> str:
    """Read a config file, or the shipped config of that name, as YAML in ASCII, which suits any locale."""
    shipped = {path.stem: path for path in sorted(SHIPPED.glob("*.yaml"))}
    path = Path(name)
    if not path.is_file():
        if name.removesuffix(".yaml") not in shipped:
            raise FileError(path, f"no such file, and not a shipped config ({', '.join(shipped)})")
        path = shipped[name.removesuffix(".yaml")]
    require_readable(path)
    if path.stat().st_size > LARGEST_BYTES:
        raise FileError(path, f"is larger than the limit of {LARGEST_BYTES >> 20} MB for a config")
    text = read_text(path)
    if "\0" in text:
        raise FileError(path, "is not UTF-8 and has no byte-order mark; save the file as UTF-8")
    try:
        require_small_yaml(text)
        settings = yaml.compose(text, yaml.SafeLoader)
    except ValueError as error:
        raise FileError(path, str(error)) from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        cause = str(error) if mark is None else f"line {mark.line + 1}: {getattr(error, 'problem', '')}"
        raise FileError(path, f"is not valid YAML ({cause})") from None
    if settings is None:
        raise FileError(path, "holds no settings")
    return OWN_CLASS_PATH.sub(_make_class_path_public, yaml.serialize(settings))


def _make_class_path_public(match: re.Match[str]) -> str:
    """Rewrite a matched `class_path` of a torchpdhg class to its public import path.

    A run's `config.yaml` may hold an internal path, which can change.
    """
    key, name = match.groups()
    return f"{key}{MODULE_OF[name]}.{name}" if name in MODULE_OF else match[0]


@contextmanager
def guard_settings(arguments: list[str]) -> Iterator[list[str]]:
    """Check command-line arguments for unsafe classes, and yield them with each config replaced by a checked copy.

    The copies are temporary files in ASCII.

    Meanwhile the parser checks each text before it reads it, so also the files that a setting names.
    """
    words, read = list(arguments), jsonargparse.get_loader("yaml")
    for word in words:
        require_safe(word.split("=", 1)[-1] if word.startswith("-") else word)

    def check_and_read(text: str) -> Any:
        require_safe(text)
        return read(text)

    with tempfile.TemporaryDirectory(prefix="torchpdhg-") as folder:
        for index, (flag, name) in enumerate(itertools.pairwise(arguments), 1):
            if flag in ("--config", "-c"):
                copy = Path(folder, str(index), Path(name).name)
                copy.parent.mkdir()
                copy.write_text(read_config(name), encoding="utf-8")
                words[index] = str(copy)
        jsonargparse.set_loader("yaml", check_and_read, exceptions=(yaml.YAMLError,))
        try:
            yield words
        finally:
            jsonargparse.set_loader("yaml", read, exceptions=(yaml.YAMLError,))


def require_safe(value: Any) -> None:
    """Raise an error if a training config names, at any depth, a class or function that is not safe to build.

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
    """Count how many times jsonargparse would parse the classes in a config.

    Each level of nesting doubles the count.
    """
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
    """Reject a function named in a config, such as a loss, if it is from the standard library or a torch utility.

    Of torch, only `torch.nn` and the built-in tensor functions are allowed.
    """
    module, name = getattr(function, "__module__", None) or "builtins", function.__name__
    package = module.split(".")[0]
    of_torch = package == "torch" and not (module.startswith("torch.nn.") or inspect.isbuiltin(function))
    if package in sys.stdlib_module_names or of_torch:
        raise ValueError(f"a config names only functions of tensors, and {module}.{name} is not one")
